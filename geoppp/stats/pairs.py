"""The distinct places of events, and sums over pairs of nearby ones, exact or sampled.

A sweep never holds more than a chunk of pairs. Points are sorted into horizontal strips and by x
within each. The later neighbours of a point then lie in three runs of that order: the rest of its
own strip, and a part of each of the next two.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geoppp._util.arrays import Floats, Ints, distinct_rows, stable_order, sum_by
from geoppp._util.progress import LONG_ROWS, report, tracked
from geoppp._util.threads import compiled, threaded


def distinct_sites(xy: Floats) -> tuple[Floats, Ints, Ints]:
    """The distinct places (s, 2), each point's place, and the number of points at each."""
    first, site = distinct_rows(*xy.T)
    return xy.take(first, axis=0).astype(float, copy=False), site, np.bincount(site)


@dataclass(frozen=True, eq=False)
class Sites:
    """The s distinct locations of n events."""

    xy: Floats  # (s, 2)
    of_event: Ints  # (n,)

    @classmethod
    def of(cls, xy: Floats) -> "Sites":
        places, of_event, _ = distinct_sites(xy)
        return cls(places, of_event)

    def totals(self, weights: Floats) -> Floats:
        """The sum (s,) at each location of the events' weights (n,)."""
        return sum_by(self.of_event, weights, len(self.xy))

    def others_at_site(self) -> Ints:
        """The number of other events (n,) at each event's location."""
        return np.bincount(self.of_event)[self.of_event] - 1

    def coincident(self, weights: Floats) -> float:
        """Σ w_i w_j over ordered pairs of distinct events at one location."""
        return float(weights @ (self.totals(weights)[self.of_event] - weights))


PAIRS_AT_ONCE = 1 << 17  # a memory budget: candidate pairs handed to a thread at a time
SAMPLED_POINTS = 100_000  # a time budget: points kept where only a mean or a share is needed
PAIRS_A_POINT = 8  # set by hand: a sample with room for fewer starts from only some of the points
MAX_SORTED = 2_000_000  # a memory budget: points that are held in each ring's order at once
MAX_STARTS = 1_000_000  # a memory budget: points from which a sample of pairs starts
COSTED_POINTS = 10_000  # a time budget: points whose candidates are counted to estimate a cost
STRIPS = 2  # set by hand: strips to one maximum distance
STRATA = (1 / 27, 1 / 9, 1 / 3, 1.0)  # set by hand: outer radii of sampled rings, over the maximum


class Pairs(NamedTuple):
    """A chunk of c unordered pairs of distinct points. Those with one ``first`` lie together."""

    first: Ints
    second: Ints
    distance: Floats
    weight: Floats  # the number of pairs that each stands for: 1 unless sampled


Visitor = Callable[[Pairs], Floats]
Draw = Callable[[np.random.Generator], Floats]  # an unbiased estimate of one part of a sum


def sweep(xy: Floats, max_distance: float, visit: Visitor, label: str = "Summing pairs") -> Floats:
    """The sum of ``visit`` over chunks that hold every pair within ``max_distance`` once.

    Pairs of distinct points at distance 0 count. ``visit`` runs on several threads at once, and
    gets at least one chunk, which may be empty.
    """
    if is_long := len(xy) > LONG_ROWS:
        report("Sorting the events")
    strips = _Strips.of(xy, max_distance)
    if is_long:
        report(label)
    runs = _Runs.of(strips)
    ones = np.ones(len(xy), np.int64)
    return runs.total(visit, -1.0, ones, ones - 1, label)


def sampled_sweep(
    xy: Floats, max_distance: float, visit: Visitor, *, budget: float, seed: int, label: str
) -> Floats:
    """An unbiased estimate, from about ``budget`` pairs, of a sweep that is linear in ``weight``.

    The sample is systematic, and stratified by point and by ring of distance, so sparse places and
    short distances are summed in full.
    """
    random, each = np.random.default_rng(seed), budget / (len(xy) * len(STRATA))
    spacing = math.ceil(len(xy) / MAX_STARTS)
    totals = []
    for ring, share in enumerate(STRATA):
        step = f"{label} (ring {ring + 1} of {len(STRATA)})"
        report(step)
        strips = _Strips.of(xy, share * max_distance)
        inner = STRATA[ring - 1] * max_distance if ring else -1.0
        totals.append(_ring_total(strips, inner, visit, each, spacing, random, step))
        del strips  # before the next are made
    return np.sum(totals, axis=0)


def ring_draws(
    xy: Floats, max_distance: float, visit: Visitor, *, budget: float, seed: int = 0
) -> list[Draw]:
    """A `sampled_sweep` as a draw for each ring, from as few points as suit its budget."""
    xy, visit = _thinned(xy, visit, MAX_SORTED, seed)
    each = budget / (len(xy) * len(STRATA))
    spacing = min(math.ceil(PAIRS_A_POINT / each), len(xy))
    sorted_at = threaded(lambda share: _Strips.of(xy, share * max_distance), STRATA, xy.size)
    rings = list(tracked(sorted_at, "Sorting the events", len(STRATA)))
    inner_radii = [-1.0, *(ring.radius for ring in rings[:-1])]
    return [
        partial(_ring_total, ring, inner, visit, each, spacing, label="Sampling pairs")
        for ring, inner in zip(rings, inner_radii, strict=True)
    ]


def _ring_total(
    strips: "_Strips",
    inner: float,
    visit: Visitor,
    each: float,
    spacing: int,
    random: np.random.Generator,
    label: str,
) -> Floats:
    """From ``each`` candidates for each point, all taken by the points ``spacing`` apart."""
    runs = _Runs.of(strips, spacing, random.integers(spacing))
    stride = np.ceil(runs.candidates / (each * spacing)).astype(np.int64).clip(1)
    return spacing * runs.total(visit, inner, stride, random.integers(stride), label)


def thinned_sweep(
    xy: Floats, max_distance: float, visit: Visitor, *, budget: float, seed: int, label: str
) -> Floats:
    """A `sampled_sweep` of at most ``SAMPLED_POINTS`` points: enough for a mean or a share."""
    xy, visit = _thinned(xy, visit, SAMPLED_POINTS, seed)
    return sampled_sweep(xy, max_distance, visit, budget=budget, seed=seed, label=label)


def sweep_cost(xy: Floats, max_distance: float) -> int:
    """Roughly the candidates that an exact sweep would look at: about 1.3 for each pair."""
    kept = _thinning(len(xy), SAMPLED_POINTS, 0)
    spacing = max(len(kept) // COSTED_POINTS, 1)
    candidates = _Runs.of(_Strips.of(xy[kept], max_distance), spacing, spacing // 2).candidates
    return int(spacing * candidates.sum() * (len(xy) / max(len(kept), 1)) ** 2)


def _thinned(xy: Floats, visit: Visitor, most: int, seed: int) -> tuple[Floats, Visitor]:
    """At most so many of the points, and a visitor that weighs their pairs to stand for all."""
    if len(xy) <= most:
        return xy, visit
    kept, scale = _thinning(len(xy), most, seed), math.comb(len(xy), 2) / math.comb(most, 2)

    def visit_kept(pairs: Pairs) -> Floats:
        return visit(
            Pairs(kept[pairs.first], kept[pairs.second], pairs.distance, scale * pairs.weight)
        )

    return xy[kept], visit_kept


def _thinning(count: int, most: int, seed: int) -> Ints:
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, most, replace=False))


@dataclass(frozen=True, eq=False)
class Neighbours:
    """The sweep's pairs a point at a time, for work that needs all of a point's neighbours."""

    radius: float
    _strips: "_Strips"
    _position: Ints  # (n,) of each point in the strips' order
    _runs: Ints  # (n, 2 STRIPS + 1, 2)

    @classmethod
    def of(cls, xy: Floats, radius: float) -> "Neighbours":
        strips = _Strips.of(xy, radius)
        runs = np.array([strips.run(above) for above in range(-STRIPS, STRIPS + 1)])
        return cls(radius, strips, np.argsort(strips.order), runs.transpose(2, 0, 1))

    def around(self, point: int) -> tuple[Ints, Floats]:
        """The points within the radius, itself included, and their distances: the nearest first."""
        strips, place = self._strips, self._position[point]
        near = np.concatenate([np.arange(*run) for run in self._runs[place].tolist()])
        across, up = strips.x[near] - strips.x[place], strips.y[near] - strips.y[place]
        distance = np.sqrt(across**2 + up**2)
        nearest = np.argsort(distance)[: np.count_nonzero(distance <= self.radius)]
        return strips.order[near[nearest]], distance[nearest]


@dataclass(frozen=True, eq=False)
class _Strips:
    """n points, sorted into strips and by x within each."""

    radius: float
    order: Ints
    x: Floats
    y: Floats
    key: Floats  # rising: a point's place when the strips are laid end to end
    reach: float
    width: float  # of a strip, with room to spare

    @classmethod
    def of(cls, xy: Floats, radius: float) -> "_Strips":
        x, y = (axis - (axis.min() if len(xy) else 0) for axis in xy.T.astype(float, copy=False))
        # The margin outweighs rounding in the keys, so no pair at the radius itself is missed.
        reach = radius * (1 + 1e-6) + 1e-6 * max(x.max(initial=0), y.max(initial=0)) + 1e-12
        width = x.max(initial=0) + 3 * reach
        key = np.floor(y / (reach / STRIPS)) * width + x
        order = stable_order(key)
        return cls(float(radius), order, x[order], y[order], key[order], reach, width)

    def run(self, above: int) -> tuple[Ints, Ints]:
        """Where the points in reach of each start and stop, in the strip so many above its own."""
        low, high = self.span(above, slice(None))
        return self.key.searchsorted(low, "left"), self.key.searchsorted(high, "right")

    def span(self, above: int, points: slice) -> tuple[Floats, Floats]:
        """The keys between which those lie."""
        y, height = self.y[points], self.reach / STRIPS
        gap = (np.floor(y / height) + above + (above < 0)) * height - y
        chord = np.sqrt((self.reach**2 - gap**2).clip(0)) if above else self.reach
        middle = self.key[points] + above * self.width
        return middle - chord, middle + chord


@dataclass(frozen=True, eq=False)
class _Runs:
    """For each of m sorted points, the runs of later points that may lie within the radius."""

    strips: _Strips
    starts: Ints  # (STRIPS + 1, m). The first run starts just after the point itself
    stops: Ints

    @classmethod
    def of(cls, strips: _Strips, spacing: int = 1, first: int | np.integer = 0) -> "_Runs":
        """For every point, or for those ``spacing`` apart from the ``first``."""
        points = slice(first, None, spacing)
        places = np.arange(first, len(strips.x), spacing)
        starts, stops = np.empty((2, STRIPS + 1, len(places)), np.int64)

        def fill(above: int) -> None:
            low, high = strips.span(above, points)
            starts[above] = strips.key.searchsorted(low, "left") if above else places + 1
            stops[above] = strips.key.searchsorted(high, "right")

        list(threaded(fill, range(STRIPS + 1), starts.size))
        return cls(strips, starts, stops)

    @property
    def candidates(self) -> Ints:
        return (self.stops - self.starts).sum(axis=0)

    def total(self, visit: Visitor, inner: float, stride: Ints, skip: Ints, label: str) -> Floats:
        """Visit every ``stride``-th candidate after ``skip``, if it lies beyond ``inner``."""
        before = np.concatenate([[0], np.cumsum(-(-self.candidates // stride))])
        cuts = np.unique(before.searchsorted(np.arange(PAIRS_AT_ONCE, before[-1], PAIRS_AT_ONCE)))
        chunks, strips = list(pairwise([0, *cuts.tolist(), len(stride)])), self.strips

        def visit_chunk(points: tuple[int, int]) -> Floats:
            room = int(before[points[1]] - before[points[0]])
            indices, values = np.empty((2, room), np.int64), np.empty((2, room))
            count = _collect(
                strips.x, strips.y, strips.order, self.starts, self.stops, stride, skip,
                *points, inner, strips.radius, *indices, *values,
            )  # fmt: skip
            return visit(Pairs(*(row[:count] for row in (*indices, *values))))

        parts = tracked(threaded(visit_chunk, chunks), label, len(chunks))
        return sum(parts, start=next(parts))


@compiled
def _collect(
    x: Floats,
    y: Floats,
    order: Ints,
    starts: Ints,
    stops: Ints,
    stride: Ints,
    skip: Ints,
    begin: int,
    end: int,
    inner: float,
    outer: float,
    first: Ints,
    second: Ints,
    distances: Floats,
    weights: Floats,
) -> int:
    # Unsigned indices and values read once make this three times faster.
    count = np.uint64(0)
    for point in range(begin, end):
        offset, step, place = skip[point], stride[point], np.uint64(starts[0, point] - 1)
        index, point_x, point_y = order[place], x[place], y[place]
        for run in range(len(starts)):
            position, stop = starts[run, point] + offset, stops[run, point]
            while position < stop:
                other = np.uint64(position)
                across, up = point_x - x[other], point_y - y[other]
                distance = math.sqrt(across * across + up * up)
                first[count], second[count] = index, order[other]
                distances[count], weights[count] = distance, step
                count += np.uint64((inner < distance) & (distance <= outer))
                position += step
            offset = position - stop
    return int(count)


# Set by hand. Draws are added until their spread shows each standard error to be this close to the
# exact one. The counts are of draws for each part, on average.
SAMPLING_ERROR, MIN_DRAWS, DRAWS_ALLOWED = 0.01, 6, 100
DRAWS_AT_ONCE = 4  # whatever the number of threads, so that results do not depend on it


def sampled_covariance(known: Floats, draws: Sequence[Draw], seed: int) -> tuple[Floats, float]:
    """``known`` plus the mean of each part, and the largest relative error of a standard error.

    Further draws go to the part where they do most for the least precise of the variances.
    """
    random, total = np.random.default_rng(seed), np.zeros((len(draws), *known.shape))
    diagonals: list[list[Floats]] = [[] for _ in draws]
    wanted = [*range(len(draws))] * MIN_DRAWS
    report("Standard errors")
    while True:
        seeded = zip(wanted, random.spawn(len(wanted)), strict=True)
        drawn = threaded(lambda each: draws[each[0]](each[1]), seeded)
        for part, value in zip(wanted, drawn, strict=True):
            total[part] += value
            diagonals[part].append(np.diag(value).copy())
        counts = np.array([len(each) for each in diagonals])
        covariance = known + np.tensordot(1 / counts, total, 1)
        noise = np.array([np.var(each, axis=0, ddof=1) / len(each) for each in diagonals])
        noise /= (2 * np.diag(covariance)) ** 2
        worst = noise[:, noise.sum(axis=0).argmax()]
        error = float(np.sqrt(worst.sum()))
        if not error > SAMPLING_ERROR or counts.mean() >= DRAWS_ALLOWED:
            return covariance, error
        report("Standard errors", max((SAMPLING_ERROR / error) ** 2, counts.mean() / DRAWS_ALLOWED))
        wanted = [int((worst / counts).argmax())] * DRAWS_AT_ONCE
