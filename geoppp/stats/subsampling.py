"""The subsampling variance of an additive statistic, its jackknife form, and its block size.

Biscio, C. A. N. and Waagepetersen, R. (2018). A general central limit theorem and subsampling
variance estimator for α-mixing point processes. Centre for Stochastic Geometry and Advanced
Bioimaging, Research Report 5.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.grid import Bounds, longer_side
from geoppp._util.progress import report
from geoppp.stats.estimating import EstimatingEquation
from geoppp.stats.tiling import Tiling, degrees_of_freedom, size_for_count


def subsampling_covariance(totals: Floats, areas: Floats, area: float) -> Floats:
    """The covariance (q, q) of the statistic on a window of ``area``, by equation (4.3).

    ``totals`` (G, q) is the statistic on each block, and ``areas`` (G,) is what each block has of
    the window. A block cut by the window's edge weighs in by its area, so with whole blocks this
    is ``area`` times (4.3) exactly.
    """
    deviations = centred(totals, areas)
    return deviations.T @ deviations * (area / areas.sum())


def jackknife_covariance(totals: Floats, areas: Floats, area: float) -> tuple[Floats, Floats]:
    """The same from leaving out each block, and the blocks' expected shares (G,) of it.

    A block's leverage on the mean is its share of the window. This corrects for that.
    """
    rest = 1 - areas / area
    steps = centred(totals, areas) / rest[:, None]
    return steps.T @ steps * (area / areas.sum()), areas / rest


def centred(totals: Floats, areas: Floats) -> Floats:
    """What each block's total (G, q) has over its area's share of them all."""
    return totals - np.outer(areas / areas.sum(), totals.sum(axis=0))


MAX_LEVERAGE = 0.8  # set by hand: a block with more of a contrast's information decides it
_BATCH_VALUES = 1 << 22  # a memory budget: values of the sensitivities held at once
_NULL = 1e-8  # for rounding: a contrast with a smaller share of the usual variance has none


@dataclass(frozen=True, eq=False)
class Deletions:
    """What leaving out each of G blocks does. Steps are in units of the Poisson errors."""

    tiling: Tiling
    root: Floats  # (k, k): turns those units into coefficients', as steps @ root
    blocks: Ints  # (G,) numbers in the tiling
    steps: Floats  # (G, k)
    shares: Floats  # (G, k): each coefficient's expected squared step, were events independent
    unseen: Floats  # (k, k): the information in contrasts that single blocks decide


@dataclass(frozen=True, eq=False)
class Spread:
    covariance: Floats  # (k, k)
    degrees: Floats  # (k,)
    borrowed: Bools  # (k,): whether much of the variance rests on the other coefficients'


def whitener(sensitivity: Floats) -> Floats:
    """R with R H Rᵀ = I, whatever the units of the coefficients."""
    scale = np.sqrt(np.diag(sensitivity))
    values, vectors = np.linalg.eigh((sensitivity + sensitivity.T) / 2 / np.outer(scale, scale))
    return (vectors / np.sqrt(values)).T / scale


def delete_blocks(equation: EstimatingEquation, tiling: Tiling) -> Deletions:
    """The block jackknife: leave out each block that holds a place.

    Leaving out block b moves the estimate by one Newton step, (H − H_b)⁻¹ U_b, where U_b and H_b
    are the block's score and sensitivity. The covariance is the sum of those steps' outer products.
    """
    root = whitener(equation.sensitivity)
    whole = root @ equation.sensitivity @ root.T
    blocks, steps, shares, unseen = [], [], [], np.zeros_like(whole)
    for numbers, scores, sensitivities in _batches(equation, tiling):
        leverages = root @ sensitivities @ root.T
        inverses, growth, held = _invert(whole - leverages, np.linalg.norm(leverages, axis=(1, 2)))
        blocks.append(numbers)
        steps.append(np.einsum("bij,bj->bi", inverses, scores @ root.T))
        shares.append((root * (growth @ root)).sum(axis=1).clip(0))
        unseen += held
    return Deletions(
        tiling, root, np.concatenate(blocks), np.vstack(steps), np.vstack(shares), unseen
    )


def spread(deletions: Deletions, correction: float = 1.0) -> Spread:
    """The coefficients' covariance: the sum of the steps' outer products, times ``correction``.

    The blocks say nothing of a contrast that one of them decides, such as that of a category
    within it. It takes its Poisson variance times the mean inflation of the other contrasts, so
    the covariance is always positive definite.
    """
    tiling, root = deletions.tiling, deletions.root
    weight = (tiling.step / tiling.size) ** 2  # one over the number of blocks that hold a place
    squares = deletions.steps.T @ deletions.steps * (weight * correction)
    unseen = weight * deletions.unseen
    inflation = max(np.trace(squares) / max(len(root) - np.trace(unseen), 1.0), 1.0)
    values, vectors = np.linalg.eigh(squares / inflation + unseen)
    null = vectors[:, values < _NULL]
    assumed = root.T @ (unseen + null @ null.T) @ root
    covariance = root.T @ squares @ root + inflation * assumed
    # The mean inflation comes from all the blocks, so the assumed part is shared among them.
    shares = weight * deletions.shares + np.diag(assumed) / len(deletions.shares)
    return Spread(
        (covariance + covariance.T) / 2,
        degrees_of_freedom(shares, tiling),
        np.diag(assumed) > 0.25 * (root**2).sum(axis=0),
    )


def _batches(equation: EstimatingEquation, tiling: Tiling) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Numbers, scores and sensitivities of the occupied blocks, a bounded number at a time."""
    room = max(_BATCH_VALUES // equation.sensitivity.size, 1)
    for layer, (labels, blocks) in enumerate(tiling.layers(equation.xy)):
        for start in range(0, len(blocks), room):
            report("Leaving out blocks", (layer + start / len(blocks)) / tiling.depth**2)
            numbers = blocks[start : start + room]
            inside = (labels >= start) & (labels < start + room)
            yield numbers, *equation.sums(np.where(inside, labels - start, -1), len(numbers))


def _invert(remainders: Floats, norms: Floats) -> tuple[Floats, Floats, Floats]:
    """Inverses of I − A_b (G, k, k) on the contrasts that the other blocks inform.

    Also what each inverse has over the identity there, and the information in the other contrasts.
    ``norms`` (G,) bounds the leverages A_b.
    """
    size = remainders.shape[1]
    inverses, unseen = np.empty_like(remainders), np.zeros((size, size))
    safe = norms < MAX_LEVERAGE
    inverses[safe] = np.linalg.inv(remainders[safe])
    growth = np.empty_like(inverses)
    growth[safe] = inverses[safe] - np.eye(size)
    for block in np.flatnonzero(~safe):
        left, values, right = np.linalg.svd(remainders[block])
        seen = values > 1 - MAX_LEVERAGE
        inverses[block] = (right[seen].T / values[seen]) @ left[:, seen].T
        growth[block] = inverses[block] - right[seen].T @ right[seen]
        unseen += (right[~seen].T * (1 - values[~seen])) @ right[~seen]
    return inverses, growth, unseen


# Set by hand. validation/real_work.py and validation/subsampling.py measure the coverage.
MIN_EFFECTIVE_BLOCKS = (
    6  # the minimum effective number: a square window is cut at least three by three
)
MAX_BLOCKS = 45  # with this many, the t quantile is within 3% of the normal one
WANTED_SHARE = 0.93  # of the variance, that the chosen size must capture
MIN_SHARE = 0.4  # so no variance is raised more than 2.5 times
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
    """The scores' autocovariance, summed over their columns and cut off where it is noise.

    Any block method misses the covariance of places that lie in different blocks. Two places at lag
    (h₁, h₂) share a block of side b with probability (1 − |h₁|/b)(1 − |h₂|/b), so the
    autocovariance of the scores says what share of the variance each size captures.
    """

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
        return float(np.clip(up @ self.autocovariance @ across / whole, MIN_SHARE, 1.0))


def measure_dependence(layout: Layout, xy: Floats, scores: Scores) -> Dependence:
    """The dependence between the scores of the places ``xy`` (m, 2)."""
    cell = layout.size_for(MIN_EFFECTIVE_BLOCKS) / _CELLS_TO_A_BLOCK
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
        for count in (MIN_EFFECTIVE_BLOCKS, MAX_BLOCKS)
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
