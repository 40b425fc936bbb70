"""The Gaussian nearest to the posterior of a latent field, with its variances chosen from the data.

The approximation is variational: Newton's method, on a log-likelihood that is averaged over the
doubt in each unit's value. Fellner and Schall's update (Wood and Fasiolo, 2017) moves each variance
θ up the marginal likelihood, with traces from a few posterior draws.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from geoppp.basics import progress
from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.threads import threaded
from geoppp.stats.latent.likelihoods import Slopes, UnitLikelihood
from geoppp.stats.latent.system import Knots, LatentSystem, not_smoothed
from geoppp.stats.latent.units import Latent, LatentRows, Units

Seen = TypeVar("Seen", bound=UnitLikelihood)
_Solved = TypeVar("_Solved")

# Judgements. Each θ has a weak gamma prior, which keeps it off zero where the data cannot tell.
PRIOR_WEIGHT, PRIOR_MODE = 0.5, 0.3  # in degrees of freedom; a variance
HASTE = 1.5  # the power to which the update is raised
LONGEST_STEP = 2.0  # in a log rate or log odds; with over 2.17, Newton's method can cycle
SETTLED = 0.01  # the last step, in those units
# The squared residual that a solve may leave, for each degree of freedom of the field. In the last
# steps and the draws, it adds under 1% to the variance of a zone's total on real crime.
ROUGH_MISFIT, FINE_MISFIT = 0.03, 0.002
# Measured on two cores: a solve on fewer values holds the interpreter lock for so much of its time
# that threads make the map slower.
THREADED_WORK = 40_000
# Budgets of time.
VARIANCE_ROUNDS, MOST_NEWTON_STEPS = 12, 60
PROBE_RANGE, DRAW_RANGE = (2, 8), (40, 200)
KNOT_RANGE = (64, 600)  # 3 √events of them; the draws, which share a lattice, have more
FINER_LATTICE = 2.5
PROBE_WORK, DRAW_WORK = 300_000, 6_000_000  # over the nodes and units of one draw


@dataclass(frozen=True, eq=False)
class Posterior(Generic[Seen]):
    units: Units
    likelihood: Seen
    variances: Floats  # (L,) θ
    freedom: Floats  # (L,) about how many separate features the field has at each length
    mean: Latent
    rough_variance: Floats  # (n,) of each unit's value, as the likelihood was averaged over
    draws: Sequence[Latent]  # less the mean

    @property
    def evidence(self) -> float:
        """About the log of the Bayes factor against no field at all, if the field is faint."""
        values, own = self.units.values(self.mean), self.units.averaging @ self.mean.field
        gradient, information = self.likelihood.slopes(values, self.rough_variance)
        return float(own @ (information * own + gradient) - self.freedom.sum()) / 2

    def variance_of(self, rows: LatentRows) -> Floats:
        total = np.zeros(len(rows.terms))
        for draw in self.draws:
            total += rows.values(draw) ** 2
        return total / len(self.draws)


class _Noise(NamedTuple):
    """The standard normal variables behind one draw."""

    white: Floats  # on the torus
    shift: Floats
    own: Floats  # (n,)

    @classmethod
    def of(cls, units: Units, seed: Sequence[int]) -> "_Noise":
        random, (count, terms) = np.random.default_rng(seed), units.terms.shape
        sizes = (units.scales.convolution.padded, (terms,), (count,))
        return cls(*(random.standard_normal(size, np.float32) for size in sizes))

    def prior(self, system: LatentSystem) -> Latent:
        drawn = system.units.scales.convolution.apply(np.sqrt(system.spectrum), self.white)
        return Latent(drawn.ravel(), self.shift)

    def weights(
        self, system: LatentSystem, prior: Latent, residual: float, guess: Floats | None = None
    ) -> Floats:
        """r (n,) with the covariance (C + W⁻¹)⁻¹. The prior draw less C r is a posterior one."""
        right = system.root * system.units.values(prior) + self.own
        start = None if guess is None else guess / system.root
        return system.root * system.solve(right, residual, start)


@dataclass(eq=False)
class _Climb(Generic[Seen]):
    """The state of the iteration."""

    units: Units
    lattice: Knots
    likelihood: Seen
    block: Ints  # the row of ``units`` whose value each count shares
    variances: Floats
    values: Floats  # (n,) where the log-likelihood is expanded
    doubt: Floats  # (n,) the variances of the values
    weights: Floats  # (n,) α, such that the mean is C α
    freedom: Floats  # (L,)
    probed: dict[int, Floats] = field(default_factory=dict)  # each probe's last weights

    def residual(self, misfit: float) -> float:
        return math.sqrt(misfit * (self.freedom.sum() + 1))

    def slopes(self) -> Slopes:
        each = self.likelihood.slopes(self.values[self.block], self.doubt[self.block])
        gradient, information = (sum_by(self.block, part) for part in each)
        return Slopes(gradient, information.clip(1e-9))

    def step(self, misfit: float = ROUGH_MISFIT) -> tuple[LatentSystem, float]:
        """Take one of Newton's steps. Return its system, and how far a unit's value had to go."""
        gradient, information = self.slopes()
        system = LatentSystem.of(self.units, self.lattice, self.variances, information)
        root, residual = system.root, self.residual(misfit)
        right = root * self.values + gradient / root
        self.weights = root * system.solve(right, residual, self.weights / root)
        change = self.units.values(self.mean) - self.values
        self.values = self.values + change.clip(-LONGEST_STEP, LONGEST_STEP)
        return system, float(np.abs(change).max())

    def update_doubt(self) -> None:
        self.doubt = self.units.rough_variances(self.variances, self.slopes().information)

    def update_shape(self) -> None:
        each = (self.values[self.block], self.doubt[self.block])
        self.likelihood = self.likelihood.with_best_shape(*each)

    def update_variances(self, system: LatentSystem, probes: Sequence[_Noise]) -> None:
        def energies(weights: Floats) -> Floats:
            return self.units.scales.energies(self.units.on_grid(weights))

        def trace(index: int) -> Floats:
            probe, residual = probes[index], self.residual(ROUGH_MISFIT)
            weights = probe.weights(system, probe.prior(system), residual, self.probed.get(index))
            self.probed[index] = weights
            return energies(weights)

        traces = _solves(trace, len(probes), self.units)
        self.freedom = self.variances * np.mean(list(traces), axis=0)
        found = self.variances * energies(self.weights) + PRIOR_WEIGHT
        ratio = found / (self.freedom + PRIOR_WEIGHT * self.variances / PRIOR_MODE)
        self.variances = self.variances * ratio.clip(1 / 3, 3) ** HASTE

    @property
    def mean(self) -> Latent:
        return self.units.pulled(self.units.scales.spectrum(self.variances), self.weights)


def fit_field(
    units: Units, likelihood: Seen, seed: int, block: Ints | None = None
) -> Posterior[Seen]:
    """``likelihood`` has a first guess of its shape.

    Several of its counts may share a latent value: ``block`` is then the row of ``units`` for each.
    """
    block = np.arange(len(units.terms)) if block is None else block
    rungs, count, work = len(units.scales.lengths), len(units.terms), _work(units)
    probe_count = np.clip(PROBE_WORK // work, *PROBE_RANGE)
    probes = [_Noise.of(units, (seed, 0, index)) for index in range(probe_count)]
    events = float(likelihood.observed.sum())
    knots = np.clip(3 * math.sqrt(events), *KNOT_RANGE)
    values, doubt, weights = np.zeros((3, count))
    variances, freedom = np.full((2, rungs), [[1], [min(events, count) / 5]]) / rungs
    lattice = Knots.of(units, knots)
    climb = _Climb(units, lattice, likelihood, block, variances, values, doubt, weights, freedom)
    climb.update_doubt()
    climb.step()
    for _ in progress.tracked(range(VARIANCE_ROUNDS), "Smoothing", VARIANCE_ROUNDS):
        system, _ = climb.step()
        climb.update_shape()
        climb.update_variances(system, probes)
        climb.update_doubt()
    for _ in range(MOST_NEWTON_STEPS):
        system, distance = climb.step(FINE_MISFIT / 10)
        if distance < SETTLED:
            break
    else:
        raise not_smoothed()
    wanted = int(np.clip(DRAW_WORK // work, *DRAW_RANGE))
    lattice = Knots.of(units, FINER_LATTICE * knots)
    system = LatentSystem.of(units, lattice, climb.variances, system.root**2)
    drawn = _solves(partial(_draw, system, climb.residual(FINE_MISFIT), seed), wanted, units)
    draws = list(progress.tracked(drawn, "Finding the smoothed map's intervals", wanted))
    found = (climb.likelihood, climb.variances, climb.freedom, climb.mean, climb.doubt[block])
    return Posterior(units.take(block), *found, draws)


def _work(units: Units) -> int:
    """The values that one step of a solve goes over."""
    return math.prod(units.scales.convolution.padded) + len(units.terms)


def _solves(solve: Callable[[int], _Solved], count: int, units: Units) -> Iterator[_Solved]:
    return (threaded if _work(units) > THREADED_WORK else map)(solve, range(count))


def _draw(system: LatentSystem, residual: float, seed: int, index: int) -> Latent:
    noise = _Noise.of(system.units, (seed, 1, index))
    prior = noise.prior(system)
    pulled = system.units.pulled(system.spectrum, noise.weights(system, prior, residual))
    return Latent(prior.field - pulled.field, prior.shift - pulled.shift)
