"""A fitted model as a weighted regression of residuals on q terms, summed over n regions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.threads import threaded
from geoppp.stats.core.estimating import (
    inverse,
    orthonormal_basis,
    weighted_squares,
    weighted_sums,
    whitening,
)
from geoppp.stats.intensity.equation import IntensityEquation
from geoppp.stats.multitype.multinomial import MultinomialEquation


@dataclass(frozen=True, eq=False)
class RegionSums:
    """The terms x are made orthonormal under the weights w, with the intercept first."""

    basis: Floats  # (q, q) turns the model's terms into those
    constant: float  # the value of the first
    squares: Floats  # (n, q, q) Σ w x xᵀ
    scores: Floats  # (n, q) Σ e x, for residuals e
    pulls: Floats  # (n, q) how fast Σ e falls as each coefficient rises
    sensitivity: Floats  # (q, q)

    @property
    def totals(self) -> Floats:
        """Σ w x (n, q)."""
        return self.squares[:, 0] / self.constant

    @property
    def weights(self) -> Floats:
        """Σ w (n,)."""
        return (self.totals[:, 0] / self.constant).clip(1e-300)

    @property
    def residuals(self) -> Floats:
        """Σ e (n,)."""
        return self.scores[:, 0] / self.constant


def intensity_sums(equation: IntensityEquation, label: Ints) -> RegionSums:
    weight, count = equation.expected * equation.damping, int(label.max()) + 1
    basis, regions = orthonormal_basis(equation.design, weight), _rows_by_region(label)
    residual = equation.whitened
    if residual is None:
        residual = equation.damping * (equation.counts - equation.expected)
    # An event's own covariates may differ from its piece's, as a distance does.
    events = equation.events
    own = equation.event_weights - equation.weights[events.place]
    scores = sum_by(label, equation.design * residual[:, None])
    scores += weighted_sums(label[events.place], count, events.count, own)
    pulls = sum_by(label, equation.weights * equation.expected[:, None]) @ basis
    squares = np.stack(
        [
            weighted_squares(equation.design.take(rows, axis=0) @ basis, weight[rows])
            for rows in regions
        ]
    )
    sensitivity = basis.T @ equation.sensitivity @ basis
    return RegionSums(basis, basis[0, 0], squares, scores @ basis, pulls, sensitivity)


def multinomial_sums(equation: MultinomialEquation, label: Ints) -> list[RegionSums]:
    """One for each type but the baseline."""
    counts, probability, totals = equation.sites.counts, equation.probabilities, equation.totals
    mixes = _mixes(equation)

    def in_region(rows: Ints) -> tuple[Floats, Floats]:
        p, n = probability.take(rows, axis=0)[:, :-1].T, totals[rows]
        residuals = mixes @ (counts.take(rows, axis=0)[:, :-1].T - n * p)
        return n * (mixes**2 @ p - (mixes @ p) ** 2).clip(0), residuals

    return _regressions(equation.sites.design, totals, label, in_region)


def deciding_mixes(equation: MultinomialEquation) -> Iterator[tuple[Floats, Floats]]:
    """For each type but the baseline, the mix (p − 1,) of the types' residuals that decides its
    odds against that; and the variance of that mix for one event at each site."""
    probability = equation.probabilities[:, :-1]
    for mix in _mixes(equation):
        yield mix, (probability @ mix**2 - (probability @ mix) ** 2).clip(0)


def regression_sums(design: Floats, weight: Floats, residual: Floats, label: Ints) -> RegionSums:
    """For residuals (m,) of variance ``weight``, once the terms (m, q) are fitted to them."""
    (sums,) = _regressions(
        design, weight, label, lambda rows: (weight[None, rows], residual[None, rows])
    )
    return sums


def _mixes(equation: MultinomialEquation) -> Floats:
    terms = equation.sites.design.shape[1]
    rows = inverse(equation.sensitivity[::terms, ::terms])
    return rows / np.diag(rows)[:, None]


def _regressions(
    design: Floats, typical: Floats, label: Ints, in_region: Callable[[Ints], tuple[Floats, Floats]]
) -> list[RegionSums]:
    """j regressions on the same terms, given their weights and residuals (j, r) at some rows.

    The sums are of terms that are orthonormal under the ``typical`` weights, which keeps digits.
    """
    common = orthonormal_basis(design, typical)

    def sums(rows: Ints) -> tuple[Floats, Floats]:
        terms, (weights, residuals) = design.take(rows, axis=0) @ common, in_region(rows)
        return np.stack([weighted_squares(terms, weight) for weight in weights]), residuals @ terms

    parts = zip(*threaded(sums, _rows_by_region(label), len(label)), strict=True)
    found = []
    for squares, scores in zip(*(np.stack(part, axis=1) for part in parts), strict=True):
        basis = whitening(squares.sum(axis=0))
        squares, scores, basis = basis.T @ squares @ basis, scores @ basis, common @ basis
        scores, pulls = scores - squares @ scores.sum(axis=0), squares[:, 0] / basis[0, 0]
        found.append(RegionSums(basis, basis[0, 0], squares, scores, pulls, np.eye(len(basis))))
    return found


def _rows_by_region(label: Ints) -> list[Ints]:
    order = np.argsort(label.astype(np.min_scalar_type(label.max())), kind="stable")
    return np.split(order, np.cumsum(np.bincount(label))[:-1])
