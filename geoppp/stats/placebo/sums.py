"""A fitted model as a weighted regression of residuals on q terms, summed over n regions."""

from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.stats.core.estimating import inverse, orthonormal_basis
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
    basis = orthonormal_basis(equation.design, weight)
    residual = equation.whitened
    if residual is None:
        residual = equation.damping * (equation.counts - equation.expected)
    # An event's own covariates may differ from its piece's, as a distance does.
    own = equation.event_weights - equation.weights[equation.event_piece]
    scores = sum_by(label, equation.design * residual[:, None])
    scores += sum_by(label[equation.event_piece], own, count)
    pulls = sum_by(label, equation.weights * equation.expected[:, None]) @ basis
    squares = _squares(equation.design @ basis, weight, label)
    sensitivity = basis.T @ equation.sensitivity @ basis
    return RegionSums(basis, basis[0, 0], squares, scores @ basis, pulls, sensitivity)


def multinomial_sums(equation: MultinomialEquation, label: Ints) -> list[RegionSums]:
    """One for each type but the baseline, of the residuals that decide its odds against that."""
    design, probability = equation.sites.design, equation.probabilities[:, :-1]
    residuals = equation.sites.counts[:, :-1] - equation.totals[:, None] * probability
    terms, found = design.shape[1], []
    for kind, row in enumerate(inverse(equation.sensitivity[::terms, ::terms])):
        mix = row / row[kind]
        weight = equation.totals * (probability @ mix**2 - (probability @ mix) ** 2).clip(0)
        basis = orthonormal_basis(design, weight)
        squares = _squares(design @ basis, weight, label)
        scores = sum_by(label, design * (residuals @ mix)[:, None]) @ basis
        pulls = squares[:, 0] / basis[0, 0]
        found.append(RegionSums(basis, basis[0, 0], squares, scores, pulls, np.eye(terms)))
    return found


def _squares(design: Floats, weight: Floats, label: Ints) -> Floats:
    order = np.argsort(label.astype(np.int16), kind="stable")
    rows = np.split((design * np.sqrt(weight)[:, None])[order], np.cumsum(np.bincount(label))[:-1])
    return np.stack([part.T @ part for part in rows])
