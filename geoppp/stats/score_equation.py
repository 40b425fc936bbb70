"""A first-order estimating function at its root, and the variance of counts about its fit.

It is (4) of Guan, Jalilian and Waagepetersen (2015).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp.stats.estimating import (
    Evaluation,
    inverse,
    sandwich,
    solve,
    summing_matrix,
    weighted_sums,
)
from geoppp.stats.pair_correlation import CountCovariance
from geoppp.stats.poisson import Expected, Terms


@dataclass(frozen=True, eq=False)
class Events:
    """n entries, each of one event or of several that share a place and a row."""

    place: Ints
    row: Ints
    count: Floats

    @classmethod
    def at(cls, place: Ints) -> "Events":
        """Single events, in a model with one row."""
        return cls(place, np.zeros(len(place), int), np.ones(len(place)))

    def sums(self, values: Floats, places: int) -> Floats:
        """The sum (places, k) in each place of the values (n, k) of its events."""
        return weighted_sums(self.place, places, self.count, values)


@dataclass(frozen=True, eq=False)
class IntensityEquation:
    """Σ f(event) − Σ f μ = 0, for k coefficients, as a sum over u places with all their rows.

    The places are the pieces of the support or, for totals, the groups of them. f is z for the
    composite likelihood, wz for the weighted one and φ for the quasi-likelihood. Those two weigh
    only the comparison between places, so f − z is the same in every row of a place.
    """

    xy: Floats  # (u, 2)
    mean: Expected
    events: Events
    event_weights: Floats  # (n, k) f
    place_weights: Floats | None = None  # (u, k) the mean of f in each place, if f is not z
    damping: Floats | float = 1.0  # (u,) w, which the quasi-likelihood follows at broad scales
    whitened: Floats | None = None  # (u,) μ V⁻¹ (Y − μ), if that is not w (Y − μ)

    @classmethod
    def of_counts(
        cls, xy: Floats, design: Floats, expected: Floats, counts: Floats
    ) -> "IntensityEquation":
        """That of a Poisson regression of counts (u,) on terms (u, k)."""
        events = replace(Events.at(np.arange(len(counts))), count=counts)
        return cls(xy, Expected.in_places(design, expected), events, design)

    @property
    def design(self) -> Floats:
        """z̄ (u, k): the mean of z over each place's expected events."""
        return self.mean.place_means

    @property
    def weights(self) -> Floats:
        """Likewise of f."""
        return self.design if self.place_weights is None else self.place_weights

    @property
    def expected(self) -> Floats:
        """μ (u,)."""
        return self.mean.by_place

    @cached_property
    def counts(self) -> Floats:
        """The number of events (u,) in each place."""
        return sum_by(self.events.place, self.events.count, len(self.expected))

    @cached_property
    def sensitivity(self) -> Floats:
        return self.weights.T @ (self.design * self.expected[:, None]) + self.mean.within_places

    @property
    def poisson_covariance(self) -> Floats:
        """Of the estimates (k, k), were events independent."""
        between = self.weights.T @ (self.weights * self.expected[:, None])
        return sandwich(self.sensitivity, between + self.mean.within_places)

    def scores(self, labels: Ints, count: int) -> Floats:
        events = summing_matrix(labels[self.events.place], count, self.events.count)
        expected = summing_matrix(labels, count, self.expected) @ self.weights
        return events @ self.event_weights - expected

    def sums(self, labels: Ints, count: int) -> tuple[Floats, Floats]:
        between = self.mean.between_places_by(labels, count, self.weights)
        return self.scores(labels, count), between + self.mean.within_places_by(labels, count)

    def shifted(
        self, terms: Terms, start: Floats, shift: Floats, event_weights: Floats
    ) -> tuple[Floats, "IntensityEquation"]:
        """The root (k,) near ``start``, and the equation there, with f = z + ``shift`` (u, k)."""
        observed = self.events.count @ event_weights

        def at(estimate: Floats) -> IntensityEquation:
            mean = terms.expected(estimate)
            weights = mean.place_means + shift
            return replace(self, mean=mean, event_weights=event_weights, place_weights=weights)

        def evaluate(estimate: Floats) -> Evaluation:
            sensitivity = at(estimate).sensitivity
            return Evaluation(observed - sensitivity[:, 0], sensitivity)

        root = solve(evaluate, start)[0]
        return root, at(root)


@dataclass(frozen=True, eq=False)
class EquationByRow:
    """The same equation as a sum over its r rows, which are set out at ``xy`` (r, 2)."""

    whole: IntensityEquation
    xy: Floats

    @property
    def sensitivity(self) -> Floats:
        return self.whole.sensitivity

    def scores(self, labels: Ints, count: int) -> Floats:
        return self.sums(labels, count)[0]

    def sums(self, labels: Ints, count: int) -> tuple[Floats, Floats]:
        whole, mean = self.whole, self.whole.mean
        sensitivities = mean.transposed().information_by(labels, count)
        if whole.place_weights is not None:
            adder, shift = summing_matrix(labels, count, 1.0), whole.weights - whole.design
            rows = [mean.over_places(mean.of_places * d[:, None]) * mean.of_rows for d in shift.T]
            sensitivities += np.stack([adder @ row for row in rows], axis=1)
        events = summing_matrix(labels[whole.events.row], count, whole.events.count)
        return events @ whole.event_weights - sensitivities[:, :, 0], sensitivities


FITTED_EXACTLY = 1e-5  # a residual with less than this share of its count's variance is zero
REWEIGHTINGS = 8  # set by hand: a and b have then settled to well within their errors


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
    influence = gradients @ inverse(equation.sensitivity)
    with_score = counts.times(equation.weights)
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
