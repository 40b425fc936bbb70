"""The squares, placed freely, that hold the most of a forecast and do not overlap."""

import heapq
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geoppp._util.arrays import Floats, Ints, sum_by

STEPS = 10  # to a side: where a square may lie; set by hand
_ROUNDING = 1e-9


class Squares(NamedTuple):
    """h squares, with the most in the first."""

    corners: Floats  # (h, 2) south-west
    mass: Floats  # (h,)
    size: float

    @property
    def bounds(self) -> Floats:
        """(4, h)"""
        return np.vstack([self.corners.T, self.corners.T + self.size])

    def holding(self, xy: Floats) -> Ints:
        """The square of each point (n, 2), or −1."""
        square, steps = np.full(len(xy), -1), np.floor(xy * (STEPS / self.size))
        order = np.argsort(steps[:, 0], kind="stable")
        corners = np.round(self.corners * (STEPS / self.size))
        starts, stops = np.searchsorted(steps[order, 0], [corners[:, 0], corners[:, 0] + STEPS])
        for number, (start, stop, south) in enumerate(
            zip(starts, stops, corners[:, 1], strict=True)
        ):
            rows = order[start:stop]
            square[rows[(steps[rows, 1] >= south) & (steps[rows, 1] < south + STEPS)]] = number
        return square


def grid_squares(xy: Floats, mass: Floats, size: float, count: int) -> Squares:
    """Likewise, but those of a fixed grid."""
    tiles, tile = np.unique(np.floor(xy / size) @ (1, 1j), return_inverse=True)
    totals = sum_by(tile, mass)
    best = np.argsort(-totals, kind="stable")[:count]
    return Squares(size * np.column_stack([tiles.real, tiles.imag])[best], totals[best], size)


def credible_scores(xy: Floats, scores: Floats, size: float) -> Floats:
    """Each event's score, drawn towards the mean as far as its square's mean score is chance.

    That is Bühlmann's credibility, from the variances within and between a grid's squares.
    """
    tile = np.unique(np.floor(xy / size) @ (1, 1j), return_inverse=True)[1]
    events, mean = np.bincount(tile), scores.mean()
    means, spare = sum_by(tile, scores) / events, len(scores) - len(events)
    if len(events) < 2 or not spare or not np.ptp(scores):
        return scores
    within = np.sum((scores - means[tile]) ** 2) / spare
    between = events @ (means - mean) ** 2 - (len(events) - 1) * within
    between = max(between / (len(scores) - events @ events / len(scores)), 0)
    trust = events * between / (events * between + within)
    return np.asarray(mean + trust[tile] * (scores - mean))


def best_squares(
    xy: Floats, mass: Floats, density: Callable[[Floats], Floats], size: float, count: int
) -> Squares:
    """Of masses at points (n, 2), and a smooth ``density`` per m². Each holds one of the points.

    The best square is taken, then the best that is clear of it, and so on. A square with its corner
    in one tile of a grid lies in a block of four. That bounds its mass, so few blocks are searched.
    """
    steps = np.floor(xy * (STEPS / size)).astype(np.int64)
    tiles, tile = np.unique(steps // STEPS @ (1, 1j), return_inverse=True)
    order, ends = np.argsort(tile, kind="stable"), np.append(0, np.bincount(tile).cumsum())
    around = np.array([0, 1, 1j, 1 + 1j])
    blocks, block = np.unique((tiles[:, None] - around).ravel(), return_inverse=True)
    places = (blocks[:, None] + around + 0.5 + 0.5j).ravel() * size
    smooth = density(np.column_stack([places.real, places.imag])).reshape(-1, 4).max(axis=1)
    bounds = sum_by(block, sum_by(tile, mass).repeat(4)) + 2 * smooth * size**2
    lattice = np.stack(np.meshgrid(*[np.arange(2 * STEPS)] * 2, indexing="ij"), axis=-1)
    chosen, masses = np.empty((0, 2), np.int64), list[float]()

    def best_in(block: complex) -> tuple[float, Ints]:
        found = np.searchsorted(tiles, block + around).clip(max=len(tiles) - 1)
        rows = np.concatenate(
            [order[ends[t] : ends[t + 1]] for t in found[tiles[found] == block + around]]
        )
        origin = STEPS * np.array([block.real, block.imag], np.int64)
        cell = (steps[rows] - origin) @ (2 * STEPS, 1)
        spread = (
            density((origin + lattice.reshape(-1, 2) + 0.5) * size / STEPS) * (size / STEPS) ** 2
        )
        totals, points = (
            _window_sums(each)
            for each in (
                sum_by(cell, mass[rows], len(spread)) + spread,
                np.bincount(cell, None, len(spread)),
            )
        )
        corners = origin + lattice[:STEPS, :STEPS].reshape(-1, 2)
        is_clear = np.abs(corners[:, None] - chosen).max(axis=2).min(axis=1, initial=STEPS) >= STEPS
        totals = np.where(is_clear & (points > 0), totals, 0)
        return float(totals.max()), corners[totals.argmax()]

    queue = [(-bound, number) for number, bound in enumerate(bounds)]
    heapq.heapify(queue)
    while queue and len(masses) < count:
        number = heapq.heappop(queue)[1]
        total, corner = best_in(blocks[number])
        if total > 0 and (not queue or total >= -queue[0][0] * (1 - _ROUNDING)):
            chosen, masses = np.vstack([chosen, corner]), [*masses, total]
        if total > 0:
            heapq.heappush(queue, (-total, number))
    return Squares(chosen * (size / STEPS), np.array(masses), size)


def _window_sums(values: Floats | Ints) -> Floats:
    """Over each square whose corner is in the first tile of a block."""
    sums = np.pad(values.reshape(2 * STEPS, 2 * STEPS).cumsum(axis=0).cumsum(axis=1), (1, 0))
    near, far = slice(STEPS), slice(STEPS, 2 * STEPS)
    return np.asarray(sums[far, far] - sums[near, far] - sums[far, near] + sums[near, near]).ravel()
