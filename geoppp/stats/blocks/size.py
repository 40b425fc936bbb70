"""How far dependence reaches, and the size of block that follows from it.

Any block method misses the covariance of places that lie in different blocks. Two places at lag
(h₁, h₂) share a block of side b with probability (1 − |h₁|/b)(1 − |h₂|/b), so the autocovariance
of the scores says what share of the variance each size captures.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.bounds import Bounds, longer_side
from geoppp.stats.core.tiling import size_for_count

# Judgements. validation/real_work.py and validation/subsampling.py measure the coverage.
FEWEST_BLOCKS = 6  # the least effective number: a square window is cut at least three by three
MOST_BLOCKS = 45  # with this many, the t quantile is within 3% of the normal one
WANTED_SHARE = 0.93  # of the variance, that the chosen size must capture
LEAST_SHARE = 0.4  # so no variance is raised more than 2.5 times
_CELLS_TO_A_BLOCK = 20  # along the side of the largest block
_TORUS = 96  # cells. Places a whole turn apart share a cell, which adds noise but no bias
_RINGS = np.array([0, 1.5, 2.5, 4, 6, 8, 11, 15])  # the reaches to choose from, in cells
_LAGS = np.minimum(np.arange(_TORUS), _TORUS - np.arange(_TORUS))
_DISTANCES = np.hypot(_LAGS[:, None], _LAGS)

Scores = Callable[[Ints, int], Floats]  # labels and their count -> sums (count, k), on one scale


@dataclass(frozen=True, eq=False)
class Layout:
    """Where the information lies: places (m, 2) and their expected or observed counts (m,)."""

    bounds: Bounds
    xy: Floats
    weights: Floats

    def size_for(self, count: float) -> float:
        return size_for_count(self.bounds, self.xy, self.weights, count)


@dataclass(frozen=True, eq=False)
class Dependence:
    """The scores' autocovariance, summed over their columns and cut off where it is noise."""

    cell: float
    autocovariance: Floats  # by lag in cells, on the torus
    bounds: Bounds

    def captured(self, size: float) -> float:
        """The share of the variance that lies within blocks of this side."""
        west, south, east, north = self.bounds
        lags = _LAGS * self.cell
        # The study area's own edges part some pairs, and those are not the blocks' to lose.
        across, up = (
            (1 - lags / size).clip(0) / (1 - lags / max(side, size)).clip(1e-9)
            for side in (east - west, north - south)
        )
        whole = self.autocovariance.sum()
        if whole <= 0:
            return 1.0
        return float(np.clip(up @ self.autocovariance @ across / whole, LEAST_SHARE, 1.0))


def measure_dependence(layout: Layout, xy: Floats, scores: Scores) -> Dependence:
    """The dependence between the scores of the places ``xy`` (m, 2)."""
    cell = layout.size_for(FEWEST_BLOCKS) / _CELLS_TO_A_BLOCK
    column, row = (np.floor((xy - layout.bounds[:2]) / cell).astype(np.int64) % _TORUS).T
    fields = scores(row * _TORUS + column, _TORUS**2).T.reshape(-1, _TORUS, _TORUS)
    power = sum(np.abs(np.fft.rfft2(field)) ** 2 for field in fields)
    autocovariance = np.fft.irfft2(power, (_TORUS, _TORUS))
    within = _reach(autocovariance) >= _DISTANCES
    return Dependence(cell, autocovariance * within, layout.bounds)


def _reach(autocovariance: Floats) -> float:
    """One ring past that at which the variance within reach, less its own error, is greatest."""
    variance = np.array([autocovariance[ring >= _DISTANCES].sum() for ring in _RINGS])
    area = np.maximum(np.pi * _RINGS**2, 1) / (3 * _CELLS_TO_A_BLOCK) ** 2  # over the window's
    # Fitting removes about twice that share of the variance, and the error grows as its root.
    assured = variance / (1 - 2 * area) * (1 - 2 * np.sqrt(area))
    return float(_RINGS[min(assured.argmax() + 1, len(_RINGS) - 1)])


def candidate_sizes(layout: Layout, columns: int = 0) -> list[float]:
    """Sides that divide the study area evenly, rising. All give more blocks than ``columns``."""
    side = longer_side(layout.bounds) or 1.0
    fewest, most = (
        round(side / layout.size_for(max(count, columns + 1)))
        for count in (FEWEST_BLOCKS, MOST_BLOCKS)
    )
    across = np.unique(np.geomspace(fewest, max(fewest, most), 12).round())
    return (side / across[::-1]).tolist()


def choose_size(sizes: list[float], dependence: Dependence) -> float:
    """The smallest of the rising ``sizes`` from which on all capture enough, or the largest."""
    chosen = sizes[-1]
    for size in reversed(sizes):
        if dependence.captured(size) < WANTED_SHARE:
            break
        chosen = size
    return chosen


def summing(values: Floats) -> Scores:
    """The function that adds up the rows of ``values`` (m, k) by their labels."""
    return lambda labels, count: sum_by(labels, values, count)
