"""How far counts may stray from a fit, and how much more than Poisson counts they do."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.stats.clustering.count_covariance import CountCovariance
from geoppp.stats.core.estimating import inverse
from geoppp.stats.intensity.equation import IntensityEquation

FITTED_EXACTLY = 1e-5  # a residual with less than this share of its count's variance is zero
REWEIGHTINGS = 8  # a judgement: a and b have then settled to well within their errors


class Shares(NamedTuple):
    """Each pair of a zone and a place that overlap, with the share of the place in the zone."""

    zone: Ints
    place: Ints
    share: Floats
    zones: int

    @classmethod
    def whole(cls, zone: Ints, zones: int) -> "Shares":
        """Each place lies wholly in its zone (u,), or in none if that is −1."""
        (place,) = np.nonzero(zone >= 0)
        return cls(zone[place], place, np.ones(len(place)), zones)

    def totals(self, values: Floats) -> Floats:
        """The sum in each zone (zones, k) of the places' values (u, k)."""
        sums = [np.bincount(self.zone, self.share * v[self.place], self.zones) for v in values.T]
        return np.column_stack(sums)


@dataclass(frozen=True, eq=False)
class IndependentCounts:
    """A diagonal covariance of the places' counts, with the methods of a `CountCovariance`."""

    variances: Floats  # (u,)

    def times(self, weights: Floats) -> Floats:
        return weights * self.variances[:, None]

    def of_totals(self, zone: Ints, place: Ints, share: Floats, zones: int) -> Floats:
        return sum_by(zone, share * self.variances[place], zones)


Covariance = CountCovariance | IndependentCounts


def score_variance(equation: IntensityEquation, counts: Covariance) -> Floats:
    """fᵀ V f (k, k), where V is the covariance of the places' counts."""
    return equation.weights.T @ counts.times(equation.weights)


def residual_variances(equation: IntensityEquation, counts: Covariance, shares: Shares) -> Floats:
    """Var(N − μ̂) in each zone, NaN where the fit leaves no room for a residual.

    To first order the residual is 1ᵀ(Y − μ) − dᵀ S⁻¹ fᵀ(Y − μ), where d is the zone's gradient.
    """
    gradients = shares.totals(equation.design * equation.expected[:, None])
    influence, with_score = (
        gradients @ inverse(equation.sensitivity),
        counts.times(equation.weights),
    )
    of_count = counts.of_totals(*shares)
    of_fit = np.sum(influence @ (equation.weights.T @ with_score) * influence, axis=1)
    variance = of_count - 2 * np.sum(influence * shares.totals(with_score), axis=1) + of_fit
    return np.where(variance > FITTED_EXACTLY * of_count, variance, np.nan)


@dataclass(frozen=True)
class Overdispersion:
    """Var y = a μ + b μ² for independent counts, with a ≥ 1 and b ≥ 0.

    Events that come in small clusters raise a, as in the quasi-Poisson model. Rates that differ
    from place to place raise b, as in the negative binomial.
    """

    linear: float = 1.0  # a
    quadratic: float = 0.0  # b

    def variances(self, expected: Floats) -> Floats:
        return self.linear * expected + self.quadratic * expected**2


def fit_overdispersion(equation: IntensityEquation) -> Overdispersion:
    """Match the squared residuals to their means, which allow for the fitted coefficients."""
    from scipy.optimize import nnls

    mean = equation.expected
    each = Shares.whole(np.arange(len(mean)), len(mean))
    parts = np.column_stack(
        [residual_variances(equation, IndependentCounts(v), each) for v in (mean, mean**2)]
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
        estimate = nnls(parts / deviation[:, None], (squares - parts[:, 0]) / deviation)[0]
        extra = (extra + estimate) / 2 if step else estimate
    return Overdispersion(1 + float(extra[0]), float(extra[1]))
