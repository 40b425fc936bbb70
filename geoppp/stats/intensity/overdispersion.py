"""How much more than Poisson counts vary, taking polygons to be independent.

Var y = a μ + b μ², with a ≥ 1 and b ≥ 0. Events that come in small clusters raise a, as in the
quasi-Poisson model. Rates that differ from polygon to polygon raise b, as in the negative binomial.
"""

from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Floats, Ints
from geoppp.stats.core.estimating import inverse, sandwich, summing_matrix
from geoppp.stats.intensity.totals import TotalsEquation

REWEIGHTINGS = 8  # a judgement: a and b have then settled to well within their errors
NO_FREEDOM = 1e-6  # for rounding: a residual with less of its count's variance is forced to zero


@dataclass(frozen=True)
class Overdispersion:
    linear: float = 1.0  # a
    quadratic: float = 0.0  # b

    def variances(self, expected: Floats) -> Floats:
        return self.linear * expected + self.quadratic * expected**2

    def covariance(self, equation: TotalsEquation) -> Floats:
        """Of the estimates (k, k)."""
        spread = equation.design * self.variances(equation.expected)[:, None]
        return sandwich(equation.sensitivity, equation.design.T @ spread)


def fit_overdispersion(equation: TotalsEquation) -> Overdispersion:
    """Match the squared residuals to their means, which allow for the fitted coefficients."""
    from scipy.optimize import nnls

    mean, own = equation.expected, np.arange(len(equation.expected))
    parts = np.column_stack(
        [variances_after_fit(equation, v, own, len(own)) for v in (mean, mean**2)]
    )
    if not (free := np.isfinite(parts[:, 0])).any():
        return Overdispersion()
    parts, squares = np.nan_to_num(parts[free]), (equation.counts - mean)[free] ** 2
    extra = np.zeros(2)  # a − 1 and b
    for step in range(REWEIGHTINGS):
        variance = parts[:, 0] + parts @ extra
        # The deviation of a squared residual, which is far more than normal for a small count.
        ratio = variance / parts[:, 0]
        deviation = variance * np.sqrt(2 + ratio / mean[free])
        found = nnls(parts / deviation[:, None], (squares - parts[:, 0]) / deviation)[0]
        extra = (extra + found) / 2 if step else found
    return Overdispersion(1 + float(extra[0]), float(extra[1]))


def variances_after_fit(
    equation: TotalsEquation, variances: Floats, zone: Ints, zones: int
) -> Floats:
    """Var Σ (y − μ̂) over each zone's polygons; NaN where the fit leaves no room for a residual.

    To first order that sum is Σ (y − μ) − dᵀ S⁻¹ Σ z̄ (y − μ), where d = Σ μ z̄ over the zone.
    """
    design, adder = equation.design, summing_matrix(zone, zones, 1.0)
    pull = adder @ (design * equation.expected[:, None]) @ inverse(equation.sensitivity)
    with_score = design * variances[:, None]
    of_count = adder @ variances
    of_fit = np.sum(pull @ (design.T @ with_score) * pull, axis=1)
    variance = of_count - 2 * np.sum(pull * (adder @ with_score), axis=1) + of_fit
    return np.where(variance > NO_FREEDOM * of_count, variance, np.nan)
