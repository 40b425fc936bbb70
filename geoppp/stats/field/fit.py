"""The field, the coefficients and the variances that fit the counts, and their errors.

The approximation is variational: Newton's method, on a log-likelihood that is averaged over the
posterior of each unit's value. Fellner and Schall's update (Wood and Fasiolo, 2017) moves each
variance θ up the restricted likelihood, with traces from a few random probes.

At that maximum the residuals have, at each length, just the variance that the model gives them. So
the errors hold for a covariate that varies over any of those lengths, even if the model is wrong.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from geoppp._util import progress
from geoppp._util.arrays import Floats
from geoppp._util.threads import threaded
from geoppp.stats.estimating import inverse, is_positive_definite
from geoppp.stats.field.likelihood import UnitLikelihood
from geoppp.stats.field.prior import Latent, LatentRows, Units
from geoppp.stats.field.system import Knots, Smooths, System, not_converged

Seen = TypeVar("Seen", bound=UnitLikelihood)
# For a shift b (q,): how far each unit's trend moves (n,), and the gradient of that (n, q).
Trend = Callable[[Floats], tuple[Floats, Floats]]

# Set on the tuning data of validation/power.py. Three times the rounds, or a tenth of each
# tolerance, moves no estimate by a twentieth of its error.
VARIANCE_ROUNDS = 9
UPDATE_POWER, UPDATE_RANGE = 1.5, (1 / 6, 3)  # of Fellner and Schall's ratio
STEP_TOLERANCE = 0.03  # the last step, in a log rate or log odds
ROUGH, FINE = 1.0, 0.01  # the squared errors that a solve may leave, in posterior deviations
LONGEST_STEP = 2.0  # with over 2.17, Newton's method can cycle
# Budgets of time.
MAX_NEWTON_STEPS = 60
PROBE_RANGE, DRAW_RANGE, DRAWS_AT_ONCE = (4, 64), (40, 200), 8
PROBE_WORK, DRAW_WORK = 100_000, 6_000_000  # over the nodes and units of one draw
KNOT_RANGE = (64, 600)  # 4 √events of them


class Noise(NamedTuple):
    """The standard normal variables behind j draws of the field and of the units' values."""

    white: Floats  # (j, *torus)
    of_groups: Floats  # (g, j)
    of_units: Floats  # (n, j)

    @classmethod
    def of(cls, units: Units, count: int, seed: Sequence[int]) -> "Noise":
        random, torus = np.random.default_rng(seed), units.scales.convolution.padded
        white = random.standard_normal((count, *torus), np.float32)
        each = (random.standard_normal((len(r), count), np.float32)[r] for r in units.ranks)
        return cls(white, *each)


class Sums(NamedTuple):
    """All that a fit needs of values t (n, j)."""

    at_nodes: Floats  # (d, j) Aᵀ W t
    with_terms: Floats  # (q, j) Xᵀ W t

    @classmethod
    def of(cls, units: Units, weighted: Floats) -> "Sums":
        """From W t."""
        return cls(units.spreading @ weighted, units.terms.T @ weighted)


@dataclass(frozen=True, eq=False)
class Regression:
    """Generalised least squares on the terms X, for values with the covariance V of a `System`."""

    units: Units
    system: System
    information: Floats  # (n,) W
    sums: Sums  # of X
    smooths: Smooths  # likewise
    covariance: Floats  # (q, q) the inverse of Xᵀ V⁻¹ X

    @classmethod
    def of(
        cls,
        units: Units,
        system: System,
        information: Floats,
        tolerance: float,
        last: "Regression | None",
    ) -> "Regression":
        sums = Sums.of(units, units.terms * information[:, None])
        if last is None:
            smooths = system.smooth(sums.at_nodes, FINE)
        else:  # in terms that have an information of about 1, so that the tolerance is relative
            turn = np.linalg.cholesky(last.covariance)
            smooths = system.smooth(sums.at_nodes @ turn, tolerance / 50, last.smooths.times(turn))
            smooths = smooths.times(np.linalg.inv(turn))
        precision = _products(smooths, sums, smooths)
        if not is_positive_definite(precision := (precision + precision.T) / 2):
            raise not_converged()
        return cls(units, system, information, sums, smooths, inverse(precision))

    def fitted(
        self, sums: Sums, tolerance: float, last: Smooths | None = None
    ) -> tuple[Smooths, Floats]:
        """The smooths of some values, and their coefficients (q, j)."""
        smooths = self.system.smooth(sums.at_nodes, tolerance, last)
        return smooths, self.covariance @ _products(self.smooths, sums, smooths)

    def coefficients(self, values: Floats) -> Floats:
        """Those (q, j) of values (n, j)."""
        scale = np.sqrt(np.average(values**2, 0, self.information)).clip(1e-300)
        sums = Sums.of(self.units, values / scale * self.information[:, None])
        return self.fitted(sums, FINE)[1] * scale

    def simulated(self, noise: Noise) -> tuple[Floats, Sums]:
        """Draws of the field (d, j) from its prior, and the sums of the values then seen."""
        fields = self.system.covariance.drawn(noise.white, noise.of_groups)
        errors = Sums.of(self.units, noise.of_units * np.sqrt(self.information)[:, None])
        at_nodes, with_terms = self.system.gram @ fields, self.sums.at_nodes.T @ fields
        return fields, Sums(at_nodes + errors.at_nodes, with_terms + errors.with_terms)


def _products(of_terms: Smooths, sums: Sums, smooths: Smooths) -> Floats:
    """Xᵀ V⁻¹ t (q, j), in the form that errors in the smooths move least."""
    return sums.with_terms - of_terms.means.T @ sums.at_nodes - of_terms.misfit.T @ smooths.weights


@dataclass(frozen=True, eq=False)
class Posterior(Generic[Seen]):
    likelihood: Seen
    regression: Regression  # at the mean
    variances: Floats  # (c,) θ
    degrees_of_freedom: Floats  # (c,) about how many separate features the field has at each
    mean: Latent
    rough_variance: Floats  # (n,) of each unit's value, as the likelihood was averaged over
    probes: int
    seed: int

    @property
    def units(self) -> Units:
        return self.regression.units

    @property
    def of_lengths(self) -> Floats:
        """The variances (L,) of the field itself."""
        return self.variances[: len(self.units.scales.lengths)]

    def errors(self, basis: Floats) -> tuple[Floats, Floats]:
        """The covariance of ``basis`` (j, q) times the shift, and its degrees of freedom (j,).

        Each θ is known about as well as a variance from its degrees of freedom. That gives
        Satterthwaite's degrees, and Kenward and Roger's allowance for weights that were fitted.
        """
        units, known = self.units, self.regression.covariance
        moved = self.regression.smooths.weights @ known
        each = (units.covariance(one).times(moved) for one in np.diag(self.variances))
        parts = np.array([moved.T @ product for product in each])  # (c, q, q) of that covariance
        shared = parts - parts @ inverse(known) @ parts
        covariance = known + np.tensordot(4 / (self.degrees_of_freedom + 1), shared, 1)
        total, *shares = np.sum(basis @ np.array([known, *parts]) * basis, axis=2)
        noise = (1 + 1 / self.probes) / self.degrees_of_freedom.clip(1e-9) @ np.square(shares)
        degrees = total**2 / noise.clip(total**2 / max(len(units.terms) - len(known), 1))
        return basis @ (covariance + covariance.T) @ basis.T / 2, degrees.clip(1)

    @property
    def evidence(self) -> float:
        """About the log of the Bayes factor against no field at all, if the field is faint."""
        values, of_field = self.units.values(self.mean), self.units.averaging @ self.mean.field
        gradient, information = self.likelihood.slopes(values, self.rough_variance)
        fit = float(of_field @ (information * of_field + gradient))
        return (fit - self.degrees_of_freedom.sum()) / 2

    @cached_property
    def draws(self) -> list[Latent]:
        """From the posterior, less its mean."""
        count = int(np.clip(DRAW_WORK // _work(self.units), *DRAW_RANGE)) // DRAWS_AT_ONCE
        drawn = threaded(self._draw, range(count), DRAWS_AT_ONCE * _work(self.units))
        tracked = progress.tracked(drawn, "Finding the smoothed map's intervals", count)
        return [draw for some in tracked for draw in some]

    def variance_of(self, rows: LatentRows) -> Floats:
        total = np.zeros(len(rows.terms))
        for draw in self.draws:
            total += rows.values(draw) ** 2
        return total / len(self.draws)

    def _draw(self, index: int) -> list[Latent]:
        """Each is the error of a fit to values that were simulated."""
        noise = Noise.of(self.units, DRAWS_AT_ONCE, (self.seed, 1, index))
        fields, sums = self.regression.simulated(noise)
        smooths, shifts = self.regression.fitted(sums, ROUGH / 10)
        errors = smooths.means - self.regression.smooths.means @ shifts - fields
        return [Latent(*each) for each in zip(errors.T.copy(), shifts.T, strict=True)]


@dataclass(eq=False)
class _Search(Generic[Seen]):
    """The state of `fit_field` between its iterations."""

    units: Units
    knots: Knots
    likelihood: Seen
    trend: Trend
    variances: Floats
    degrees_of_freedom: Floats
    mean: Latent
    values: Floats  # (n,) of the field, where the log-likelihood is expanded
    moved: Floats  # (n,) likewise of the trend
    value_variances: Floats  # (n,)
    weights: Floats  # (d, 1) K⁻¹ times the field
    regression: Regression | None = None
    smooths: Smooths | None = None  # of the working values
    probed: Smooths | None = None

    def step(self, tolerance: float) -> float:
        """Take one of Newton's steps. Return how far a unit's value had to go."""
        gradient, information = self.slopes()
        system = System.of(self.units, self.knots, self.variances, information)
        self.regression = Regression.of(self.units, system, information, tolerance, self.regression)
        sums = Sums.of(self.units, (information * self.values + gradient)[:, None])
        self.smooths, step = self.regression.fitted(sums, tolerance, self.smooths)
        self.weights = self.smooths.weights - self.regression.smooths.weights @ step
        field = (self.smooths.means - self.regression.smooths.means @ step)[:, 0]
        self.mean, before = Latent(field, self.mean.shift + step[:, 0]), self.values + self.moved
        self.moved, terms = self.trend(self.mean.shift)
        self.units.terms[:] = terms  # the search's own copy
        change = self.units.averaging @ field + self.moved - before
        self.values = before + change.clip(-LONGEST_STEP, LONGEST_STEP) - self.moved
        return float(np.abs(change).max())

    def slopes(self) -> tuple[Floats, Floats]:
        gradient, information = self.likelihood.slopes(
            self.values + self.moved, self.value_variances
        )
        return gradient, information.clip(1e-12)

    def update_value_variances(self) -> None:
        self.value_variances = self.units.rough_variances(self.variances, self.slopes()[1])

    def update_shape(self) -> None:
        values = self.values + self.moved
        self.likelihood = self.likelihood.with_best_shape(values, self.value_variances)

    def update_variances(self, probes: Noise) -> None:
        """The residuals' size at each length is set against that of simulated ones."""
        regression = self.regression
        assert regression is not None
        self.probed, shifts = regression.fitted(regression.simulated(probes)[1], ROUGH, self.probed)
        simulated = self.probed.weights - regression.smooths.weights @ shifts
        seen, *usual = self.units.quadratic_forms(np.hstack([self.weights, simulated]))
        self.degrees_of_freedom = self.variances * np.mean(usual, axis=0)
        weight, mode = self.likelihood.prior
        ratio = (self.variances * seen + weight) / (
            self.degrees_of_freedom + weight * self.variances / mode + 1e-300
        )
        self.variances = self.variances * ratio.clip(*UPDATE_RANGE) ** UPDATE_POWER


def fit_field(
    units: Units, likelihood: Seen, seed: int, trend: Trend | None = None
) -> Posterior[Seen]:
    """``likelihood`` has a first guess of its shape. By default the ``trend`` is X b."""
    terms, count = units.terms, int(np.clip(PROBE_WORK // _work(units), *PROBE_RANGE))
    probes, events = Noise.of(units, count, (seed, 0)), float(likelihood.observed.sum())
    variances, degrees = np.full((2, units.components), 1 / units.components)
    values, moved, value_variances = np.zeros((3, len(terms)))
    search = _Search(
        replace(units, terms=terms.copy()),
        Knots.of(units, np.clip(4 * math.sqrt(events), *KNOT_RANGE)),
        likelihood,
        trend or (lambda shift: (terms @ shift, terms)),
        variances,
        degrees,
        Latent(np.zeros(units.averaging.shape[1]), np.zeros(terms.shape[1])),
        values,
        moved,
        value_variances,
        np.zeros((units.averaging.shape[1], 1)),
    )
    search.update_value_variances()
    search.step(ROUGH)
    for _ in progress.tracked(range(VARIANCE_ROUNDS), "Fitting the field", VARIANCE_ROUNDS):
        search.step(ROUGH)
        search.update_shape()
        search.update_variances(probes)
        search.update_value_variances()
    if not any(search.step(FINE) < STEP_TOLERANCE for _ in range(MAX_NEWTON_STEPS)):
        raise not_converged()
    assert search.regression is not None
    bent = search.moved - search.units.terms @ search.mean.shift
    return Posterior(
        replace(search.likelihood, offset=likelihood.offset + bent),
        search.regression,
        search.variances,
        search.degrees_of_freedom,
        search.mean,
        search.value_variances,
        count,
        seed,
    )


def _work(units: Units) -> int:
    """The values that one draw goes over."""
    return math.prod(units.scales.convolution.padded) + len(units.terms)
