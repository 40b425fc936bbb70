"""Block bootstraps for the means of marks (Garner and Politis, §3.1 and §4.1).

Places are (n, 2). Times are places whose second coordinate is zero. Blocks move in whole cells of
a lattice much finer than a block, so a replicate costs one look-up a block.
"""

import math
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.bounds import Bounds
from geoppp.basics.errors import InputError
from geoppp.basics.progress import tracked

MAX_LATTICE_BLOCKS = 250_000  # a time budget: each replicate costs one look-up a block
MAX_LATTICE_CELLS = 1_000_000  # a memory budget: blocks move in coarser steps beyond it
CELLS_ACROSS = {1: 32, 2: 12}  # a judgement: cells to a block's side, by the axes that are cut
LOOKUPS = 250_000  # a memory budget: look-ups made at once

Pair = tuple[int, int]


@dataclass(frozen=True)
class Lattice:
    """A box cut into ``blocks`` along each axis, and each block into ``cells``."""

    bounds: Bounds
    blocks: Pair
    cells: Pair

    @classmethod
    def cutting(cls, bounds: Bounds, size: float, *, replica: bool = False) -> "Lattice":
        """Whole numbers of blocks as near to ``size`` as may be.

        They are nearly square or, with ``replica``, small copies of the box as in §3.1.
        """
        sides = np.subtract(bounds[2:], bounds[:2])
        measured = np.where(sides > 0, math.sqrt(sides.prod()), 0) if replica else sides
        counts = np.maximum(1, np.round((measured if sides.all() else sides) / size))
        if counts.prod() > MAX_LATTICE_BLOCKS:
            raise InputError(
                f"A block size of {size:.4g} makes {counts.prod():,.0f} blocks, past the limit of "
                f"{MAX_LATTICE_BLOCKS:,}. Use a larger block size or bandwidth, and leave out "
                "events that lie far from the rest, as wrong places and dates do (--where)."
            )
        axes = max(1, int((counts > 1).sum()))
        affordable = 2 * int((MAX_LATTICE_CELLS / counts.prod()) ** (1 / axes) / 2)
        cells = np.where(counts > 1, min(CELLS_ACROSS[axes], affordable), 1)
        return cls(bounds, (int(counts[0]), int(counts[1])), (int(cells[0]), int(cells[1])))

    @property
    def shape(self) -> Pair:
        return self.blocks[0] * self.cells[0], self.blocks[1] * self.cells[1]

    @property
    def block_sides(self) -> Floats:
        return np.subtract(self.bounds[2:], self.bounds[:2]) / self.blocks

    def padded(self, bandwidth: float) -> "Lattice":
        """With an empty margin, so that wrapping lets blocks overhang an edge but joins none."""
        sides = self.block_sides
        across, up = (
            count + min(count, math.ceil(bandwidth / side) + 1) if count > 1 else 1
            for count, side in zip(self.blocks, sides, strict=True)
        )
        west, south = self.bounds[:2]
        bounds = (west, south, west + across * sides[0], south + up * sides[1])
        return Lattice(bounds, (across, up), self.cells)

    def totals(self, xy: Floats, values: Floats) -> Floats:
        """Sums (across, up, q) of ``values`` (n, q) in each cell."""
        steps = np.where(self.block_sides > 0, self.block_sides / self.cells, 1.0)
        index = ((xy - self.bounds[:2]) / steps).astype(np.int64)
        cell = np.ravel_multi_index(tuple(index.T), self.shape, mode="clip")
        return sum_by(cell, values, math.prod(self.shape)).reshape(*self.shape, -1)

    def counts(self, xy: Floats) -> Floats:
        """The number of events in each block of the template."""
        cells = self.totals(xy, np.ones((len(xy), 1)))
        split = (self.blocks[0], self.cells[0], self.blocks[1], self.cells[1])
        return cells.reshape(split).sum(axis=(1, 3)).ravel()


@dataclass(frozen=True, eq=False)
class Net:
    """Along one axis, the first cell and the number of cells at which each block may start."""

    first: Ints
    width: Ints
    share: Floats  # Σp²/Σp over the cells' chances p of being drawn: about b/2h (Lemma 4.10)


def nets(lattice: Lattice, bandwidth: float, wrap: bool) -> list[Net]:
    """Where blocks may come from: within the bandwidth and, without wrapping, inside the box."""
    result = []
    for blocks, cells, side in zip(lattice.blocks, lattice.cells, lattice.block_sides, strict=True):
        length, home = blocks * cells, np.arange(blocks) * cells
        reach = round(min(bandwidth / side * cells, length)) if side else 0
        first, last = home - reach, home + reach
        if wrap and 2 * reach + 1 >= length:
            result.append(Net(0 * home, np.full(blocks, length), np.full(blocks, 1 / blocks)))
            continue
        if not wrap:
            first, last = first.clip(min=0), last.clip(max=length - cells)
        width = last - first + 1
        short, long = np.minimum(width, cells), np.maximum(width, cells)
        squares = long * short**2 - short * (short**2 - 1) / 3
        result.append(Net(first, width, squares / (width**2 * cells)))
    return result


def moving_sums(totals: Floats, cells: Pair) -> Floats:
    """The sum over the block that starts at each cell, on the torus, by summed areas."""
    for axis, width in enumerate(cells):
        along = np.moveaxis(totals, axis, 0)
        running = np.concatenate([0 * along[:1], along, along[: width - 1]]).cumsum(axis=0)
        totals = np.moveaxis(running[width:] - running[:-width], 0, axis)
    return totals


def resampled_sums(
    lattice: Lattice,
    sources: list[Net],
    xy: Floats,
    values: Floats,
    replicates: int,
    rng: np.random.Generator,
) -> Floats:
    """Σ W_i values_i (replicates, q), where W_i counts the blocks that drew event i."""
    table = moving_sums(lattice.totals(xy, values), lattice.cells).reshape(-1, values.shape[1])
    columns, targets = np.ascontiguousarray(table.T), _targets(lattice, sources, xy)
    chunk = max(1, LOOKUPS // len(targets[0]))
    starts = range(0, replicates, chunk)
    sums = []
    for start in tracked(starts, "Resampling blocks", len(starts)):
        corner = np.zeros((min(chunk, replicates - start), len(targets[0])), dtype=np.int64)
        for net, length, target in zip(sources, lattice.shape, targets, strict=True):
            if length > 1:
                shift = (rng.random(corner.shape) * net.width[target]).astype(np.int64)
                corner = corner * length + (net.first[target] + shift) % length
        sums.append(np.column_stack([column[corner].sum(axis=1) for column in columns]))
    return np.concatenate(sums)


def _targets(lattice: Lattice, sources: list[Net], xy: Floats) -> tuple[Ints, ...]:
    """The column and the row of the blocks that lie near enough to an event to draw it."""
    near = lattice.counts(xy).reshape(*lattice.blocks, 1)
    reach = [
        int(net.width.max()) // cells + 2 for net, cells in zip(sources, lattice.cells, strict=True)
    ]
    across, up = (min(2 * own + 1, count) for own, count in zip(reach, lattice.blocks, strict=True))
    return np.nonzero(np.roll(moving_sums(near, (across, up))[..., 0], reach, axis=(0, 1)))


def retained_share(lattice: Lattice, sources: list[Net], xy: Floats, sizes: Floats) -> float:
    """The bootstrap variance of a mean of independent marks, as a share of the true variance.

    ``sizes`` are the replicates' numbers of events. Variance is lost because a block varies only
    about the mean of its net (Lemma 4.10), and because marks are centred on their own mean. A
    little is gained because the number of events varies.
    """
    local = np.outer(sources[0].share, sources[1].share).ravel() @ lattice.counts(xy) / len(xy)
    centring = sizes.var() / len(xy) ** 2
    return float(max(1 - local - centring, 0.25) * len(xy) * np.mean(1 / sizes[sizes > 0.5]))
