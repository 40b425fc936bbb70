"""A first-order estimating function (Guan, Jalilian and Waagepetersen 2015, (4)) at its root."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.stats.core import newton
from geoppp.stats.core.estimating import sandwich, summing_matrix, weighted_sums
from geoppp.stats.intensity.expected import Expected, Terms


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

        def evaluate(estimate: Floats) -> newton.Evaluation:
            sensitivity = at(estimate).sensitivity
            return newton.Evaluation(observed - sensitivity[:, 0], sensitivity)

        root = newton.solve(evaluate, start)[0]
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
