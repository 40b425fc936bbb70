"""The block size for a bootstrap of marks, and the variance that blocks of that size miss.

Blocks of side b weigh a pair of events by 1 − distance/b (Garner and Politis, (4.1)), so the
bootstrap variance V(b) falls short by about a constant over b. V(b) − V(b/2) estimates that
shortfall, which gives both a rule for b and a correction. Where marks agree over much of a block
that is not enough, and the square of the same shortfall at b/2 adds a term of second order.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.bounds import Bounds
from geoppp.stats.core.sites import distinct_sites
from geoppp.stats.core.tiling import effective_count, size_for_count
from geoppp.stats.marks.bootstrap import Lattice, Pair, moving_sums

# Judgements, tuned on simulations and checked on other seeds by validation/garner_politis.py.
BLOCKS_AT_LARGEST = 8  # the effective number of blocks at the largest size that is tried
SIZES = 5  # that are tried, each with twice as many blocks as the last
LEAST_FILLED = 3.5  # the least effective number of blocks: four with nearly equal counts
LEAST_GAIN = 1.1  # the factor in that number that makes a smaller size worth trying
SPARSEST = 4  # the fewest events to a block
TOLERATED_SHORTFALL = 0.12  # the most 1 − V(b/2)/V(b) of the size that is chosen
SECOND_ORDER = 1.2  # the weight of the squared shortfall at b/2


@dataclass(frozen=True, eq=False)
class Trial:
    """What blocks of one size say of the means of r series."""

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
        if trials and trial.blocks < LEAST_GAIN * trials[0].blocks:
            break
        if trial.blocks >= LEAST_FILLED:
            trials.insert(0, trial)
    return trials


def _sizes(bounds: Bounds, xy: Floats, replica: bool) -> list[float]:
    """Falling sizes. The first gives eight blocks, were no site to hold over half of one."""
    sides = np.subtract(bounds[2:], bounds[:2])
    if not sides.any():
        return []
    stretch = np.sqrt(sides.prod()) / sides if replica and sides.all() else np.ones(2)
    places, _, counts = distinct_sites((xy - bounds[:2]) * stretch)
    weights = np.minimum(counts, max(1, len(xy) / (2 * BLOCKS_AT_LARGEST)))
    width, height = sides * stretch
    side = max(width, height)
    across = side / size_for_count((0, 0, width, height), places, weights, BLOCKS_AT_LARGEST)
    axes = 2 if min(width, height) * across > side else 1
    steps = [step for step in range(1, SIZES) if BLOCKS_AT_LARGEST * 2**step * SPARSEST <= len(xy)]
    return sorted({side / round(across * 2 ** (step / axes)) for step in [0, *steps]}, reverse=True)


def choose(trials: list[Trial]) -> Trial:
    """The smallest blocks that miss little, unless the next size up shows that they do."""
    for trial, larger in pairwise(trials):
        noise = 1 / np.sqrt(larger.blocks)
        if max(trial.shortfall.max(), larger.shortfall.max() - noise) <= TOLERATED_SHORTFALL:
            return trial
    return trials[-1]
