"""The one tiling of a study area into square blocks, which may overlap."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import InputError, require_positive
from geoppp._util.grid import Bounds, longer_side

MAX_BLOCKS = 1_000_000  # a memory budget, for a tiling whose empty blocks are kept too
_SLACK = 1e-9  # for rounding, in steps: a side that holds whole blocks gains no sliver


@dataclass(frozen=True)
class Tiling:
    """Squares of side ``size``, one every ``step``, numbered row by row from the south-west.

    A block holds its west and south edges. The last row and column may reach past the bounds,
    and they take any point beyond them, as the first do.
    """

    west: float
    south: float
    size: float
    step: float
    rows: int
    columns: int

    @classmethod
    def covering(cls, bounds: Bounds, size: float, overlap: float = 0.0) -> "Tiling":
        """As few blocks as cover ``bounds``. Neighbours share ``overlap`` of their area."""
        require_positive("The block size", size, optional=False)
        west, south, east, north = map(float, bounds)
        step = size * (1 - overlap)
        if max(east - west, north - south) > step * 2**30:
            raise _too_small(size)
        rows, columns = (
            1 + max(0, math.ceil((side - size) / step - _SLACK))
            for side in (north - south, east - west)
        )
        return cls(west, south, float(size), float(step), rows, columns)

    def widened(self) -> "Tiling":
        """With more blocks all round, so that points near the edge lie in as many as any other."""
        more = self.depth - 1
        west, south = self.west - more * self.step, self.south - more * self.step
        rows, columns = self.rows + 2 * more, self.columns + 2 * more
        return Tiling(west, south, self.size, self.step, rows, columns)

    @property
    def depth(self) -> int:
        """The most blocks along one axis that hold a point."""
        return math.ceil(self.size / self.step - _SLACK)

    @property
    def count(self) -> int:
        """The number of blocks, empty or not."""
        if self.rows * self.columns > MAX_BLOCKS:
            raise _too_small(self.size)
        return self.rows * self.columns

    def corners(self) -> Floats:
        """The south-west corner of each block (count, 2)."""
        row, column = np.divmod(np.arange(self.count), self.columns)
        return np.column_stack([self.west + column * self.step, self.south + row * self.step])

    def spans(self, xy: Floats) -> tuple[Ints, Ints]:
        """The first and the last (column, row) of the blocks that hold each point: (n, 2) each."""
        steps = (xy - (self.west, self.south)) / self.step + _SLACK
        first, last = np.floor(steps - self.size / self.step) + 1, np.floor(steps)
        top = (self.columns - 1, self.rows - 1)
        first = first.clip(last - self.depth + 1, last)
        return first.clip(0, top).astype(np.int64), last.clip(0, top).astype(np.int64)

    def labels(self, xy: Floats) -> tuple[Ints, int]:
        """Each point's block, numbered among those that hold a point, and how many those are.

        With overlap, two points share a label when they lie in just the same blocks.
        """
        first, last = self.spans(xy)
        column, row = (first + last).T
        occupied, labels = np.unique(row * 2 * self.columns + column, return_inverse=True)
        return labels, len(occupied)

    def layers(self, xy: Floats) -> Iterator[tuple[Ints, Ints]]:
        """Sets of blocks that do not overlap, and that between them have each occupied block.

        Each comes as the points' labels, −1 for a point in none, and the labelled blocks' numbers.
        """
        first, last = self.spans(xy)
        for phase in np.ndindex(self.depth, self.depth):
            place = first + (phase - first) % self.depth
            held = (place <= last).all(axis=1)
            labels = np.full(len(xy), -1)
            numbers = place[held, 1] * self.columns + place[held, 0]
            blocks, labels[held] = np.unique(numbers, return_inverse=True)
            yield labels, blocks

    def members(self, xy: Floats) -> tuple[Ints, Ints]:
        """Every (point, block) in which the block holds the point, as two index arrays."""
        first, last = self.spans(xy)
        width, height = (last - first + 1).T
        each = width * height
        point = np.repeat(np.arange(len(xy)), each)
        up, across = np.divmod(np.arange(len(point)) - (each.cumsum() - each)[point], width[point])
        return point, (first[point, 1] + up) * self.columns + first[point, 0] + across

    def totals(self, values: Floats, xy: Floats, partner: Floats | None = None) -> Floats:
        """Sums (count, q) of ``values`` (n, q) over the points in each block.

        With ``partner`` (n, 2), a value counts only in the blocks that hold both its points.
        """
        first, last = self.spans(xy)
        if partner is not None:
            other_first, other_last = self.spans(partner)
            first, last = np.maximum(first, other_first), np.minimum(last, other_last)
        totals = np.zeros((self.count, values.shape[1]))
        width, height = (last - first + 1).T
        corner = first[:, 1] * self.columns + first[:, 0]
        for up, across in np.ndindex(height.max(initial=0), width.max(initial=0)):
            held = (up < height) & (across < width)
            np.add.at(totals, corner[held] + up * self.columns + across, values[held])
        return totals


def _too_small(size: float) -> InputError:
    return InputError(
        f"Blocks of {size:g} m are too small for this study area: it would take more than "
        f"{MAX_BLOCKS:,} of them. Use larger blocks (in metres) or less overlap, and give a "
        "window if a few events lie far from the rest."
    )


def degrees_of_freedom(shares: Floats, tiling: Tiling) -> Floats:
    """Of a sum of squares over blocks, from each block's expected share (blocks, ...) of it.

    This is Satterthwaite's approximation. Overlapping blocks count for less, by the squares of
    their correlations.
    """
    shared = (1 - np.arange(1, tiling.depth) * tiling.step / tiling.size) ** 2
    return np.maximum(effective_count(shares) / (1 + 2 * shared.sum()) ** 2 - 1, 1.0)


def effective_count(weights: Floats) -> Floats:
    """(Σw)² / Σw² down the first axis: how many equal blocks these unequal ones are worth."""
    return weights.sum(axis=0) ** 2 / np.maximum((weights**2).sum(axis=0), np.finfo(float).tiny)


def size_for_count(bounds: Bounds, xy: Floats, weights: Floats, count: float) -> float:
    """The largest side of block at which the `effective_count` of ``weights`` (n,) is ``count``.

    It divides the longer side of ``bounds`` evenly. Where the points lie on too few sites for
    that many blocks, it is the largest side that does nearly as well as any.
    """
    stride = 1 + len(xy) // int(2000 + 60 * count)
    xy, weights = xy[::stride], weights[::stride]
    side = longer_side(bounds) or 1.0

    def effective_blocks(across: int) -> float:
        labels, _ = Tiling.covering(bounds, side / across).labels(xy)
        return float(effective_count(sum_by(labels, weights)))

    across = max(1, math.isqrt(int(count)))
    if effective_blocks(across) < count:
        count = min(count, 0.9 * effective_blocks(2**24))
        while effective_blocks(across) < count:
            across = max(across + 1, round(across * 1.1))
    return side / across
