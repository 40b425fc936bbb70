"""The local block bootstrap for the means of marks.

Garner, W. and Politis, D. N. (2016). Local block bootstrap for inhomogeneous Poisson marked point
processes. Manuscript; published in 2018, in Bernoulli 24, 592–615. Section and equation numbers are
the manuscript's. The bootstraps are those of §3.1 and §4.1.

Places are (n, 2). Times are places whose second coordinate is zero. Blocks move in whole cells of
a lattice much finer than a block, so a replicate costs one look-up a block.

`piecewise` and `smoothed` are the changes of time that make a Poisson process homogeneous (§3.2 and
§5). Each gives the estimated cumulative intensity Λ at ``times`` (n,), as a share of its total over
the period from 0 to ``span``.
"""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import InputError
from geoppp._util.grid import Bounds
from geoppp._util.progress import tracked
from geoppp.stats.pairs import distinct_sites
from geoppp.stats.tiling import effective_count, size_for_count

MAX_LATTICE_BLOCKS = 250_000  # a time budget: each replicate costs one look-up a block
MAX_LATTICE_CELLS = 1_000_000  # a memory budget: blocks move in coarser steps beyond it
CELLS_ACROSS = {1: 32, 2: 12}  # set by hand: cells to a block's side, by the axes that are cut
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
    across, up = (
        min(2 * blocks + 1, count) for blocks, count in zip(reach, lattice.blocks, strict=True)
    )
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


# Set by hand, tuned on simulations and checked on other seeds by validation/garner_politis.py.
BLOCKS_AT_LARGEST = 8  # the effective number of blocks at the largest size that is tried
SIZES = 5  # that are tried, each with twice as many blocks as the last
MIN_FILLED = 3.5  # the minimum effective number of blocks: four with nearly equal counts
MIN_GAIN = 1.1  # the factor in that number that makes a smaller size worth trying
MIN_EVENTS_PER_BLOCK = 4  # the fewest events to a block
TOLERATED_SHORTFALL = 0.12  # the most 1 − V(b/2)/V(b) of the size that is chosen
SECOND_ORDER = 1.2  # the weight of the squared shortfall at b/2


@dataclass(frozen=True, eq=False)
class Trial:
    """What blocks of one size say of the means of r series.

    Blocks of side b weigh a pair of events by 1 − distance/b in (4.1), so the bootstrap variance
    V(b) falls short by about a constant over b. V(b) − V(b/2) estimates that shortfall, which gives
    both a rule for b and a correction. Where marks agree over much of a block that is not enough,
    and the square of the same shortfall at b/2 adds a term of second order.
    """

    size: float
    blocks: float  # their effective number, (Σn)²/Σn²
    variance: Floats  # (r,) V(b)
    shortfall: Floats  # (r,) 1 − V(b/2)/V(b), or zero if that is negative
    half_shortfall: Floats  # (r,) the same at b/2, which is steadier and less hidden by centring

    @property
    def degrees(self) -> float:
        """Of freedom of the t quantile."""
        return self.blocks - 1

    @property
    def inflation(self) -> Floats:
        """The factor (r,) that makes up the shortfall: two parts, each kept between 1 and 2."""
        first = 1 / (1 - np.minimum(self.shortfall, 0.5))
        second = 1 / (1 - np.minimum(SECOND_ORDER * self.half_shortfall**2, 0.5))
        return first * second


def try_size(bounds: Bounds, size: float, xy: Floats, centred: Floats, replica: bool) -> Trial:
    """V(b) and its shortfall for marks (n, r) that sum to zero."""
    lattice = Lattice.cutting(bounds, size, replica=replica)
    totals = lattice.totals(xy, np.column_stack([np.ones(len(xy)), centred]))
    across, up = lattice.cells
    whole, half, quarter = (
        _tapered_variance(totals, (max(1, across // parts), max(1, up // parts)))
        for parts in (1, 2, 4)
    )
    blocks = float(effective_count(lattice.counts(xy)))
    return Trial(size, blocks, whole, _shortfall(whole, half), _shortfall(half, quarter))


def _shortfall(whole: Floats, half: Floats) -> Floats:
    return np.divide(whole - half, whole, out=np.zeros_like(whole), where=whole > 0).clip(min=0)


def _tapered_variance(totals: Floats, cells: Pair) -> Floats:
    """(4.1) over n², from cell totals of 1 and of each mark, made unbiased for independence."""
    padded = np.pad(totals, [(0, cells[0] - 1), (0, cells[1] - 1), (0, 0)])
    squares = (moving_sums(padded, cells) ** 2).sum(axis=(0, 1)) / (cells[0] * cells[1])
    events = totals[..., 0].sum()
    return squares[1:] / max(events**2 - squares[0], 1.0)


def try_sizes(bounds: Bounds, xy: Floats, centred: Floats, replica: bool) -> list[Trial]:
    """Trials from small blocks to large. Each has enough blocks, and more than the next."""
    trials: list[Trial] = []
    for size in _sizes(bounds, xy, replica):
        trial = try_size(bounds, size, xy, centred, replica)
        if trials and trial.blocks < MIN_GAIN * trials[0].blocks:
            break
        if trial.blocks >= MIN_FILLED:
            trials.insert(0, trial)
    return trials


def _sizes(bounds: Bounds, xy: Floats, replica: bool) -> list[float]:
    """Falling sizes. The first gives eight blocks, were no site to hold over half of one."""
    sides = np.subtract(bounds[2:], bounds[:2])
    if not sides.any():
        return []
    aspect = np.sqrt(sides.prod()) / sides if replica and sides.all() else np.ones(2)
    places, _, counts = distinct_sites((xy - bounds[:2]) * aspect)
    weights = np.minimum(counts, max(1, len(xy) / (2 * BLOCKS_AT_LARGEST)))
    width, height = sides * aspect
    side = max(width, height)
    across = side / size_for_count((0, 0, width, height), places, weights, BLOCKS_AT_LARGEST)
    axes = 2 if min(width, height) * across > side else 1
    steps = [
        step
        for step in range(1, SIZES)
        if BLOCKS_AT_LARGEST * 2**step * MIN_EVENTS_PER_BLOCK <= len(xy)
    ]
    return sorted({side / round(across * 2 ** (step / axes)) for step in [0, *steps]}, reverse=True)


def choose(trials: list[Trial]) -> Trial:
    """The smallest blocks that miss little, unless the next size up shows that they do."""
    for trial, larger in pairwise(trials):
        noise = 1 / np.sqrt(larger.blocks)
        if max(trial.shortfall.max(), larger.shortfall.max() - noise) <= TOLERATED_SHORTFALL:
            return trial
    return trials[-1]


MAX_KNOTS = 1_000_000  # a memory budget: pieces of the estimated intensity


def piecewise(times: Floats, span: float, bandwidth: float) -> Floats:
    """Method 1: the intensity is constant on pieces of about twice the bandwidth."""
    pieces = int(np.clip(round(span / (2 * bandwidth)), 1, MAX_KNOTS))
    counts, knots = np.histogram(times, pieces, (0, span))
    return _share(times, knots, counts)


def smoothed(times: Floats, span: float, bandwidth: float) -> Floats:
    """Method 2: the intensity is the rate over the part of the period within the bandwidth."""
    steps = int(np.clip(100 * span / bandwidth, 100, MAX_KNOTS))
    knots = np.linspace(0, span, steps + 1)
    middles, reach = (knots[1:] + knots[:-1]) / 2, max(bandwidth, span / steps)
    low, high = (middles - reach).clip(min=0), (middles + reach).clip(max=span)
    ordered = np.sort(times)
    counts = np.searchsorted(ordered, high, side="right") - np.searchsorted(ordered, low)
    return _share(times, knots, counts / (high - low))


def _share(times: Floats, knots: Floats, rates: Floats) -> Floats:
    return np.interp(times, knots, np.append(0, np.cumsum(rates)) / rates.sum())
