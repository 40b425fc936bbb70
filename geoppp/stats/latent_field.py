"""A latent Gaussian field behind counts, and a Gaussian approximation to its posterior.

The field's covariance is Σ θ_l exp(−r²/2ℓ_l²), over a geometric series of lengths ℓ. Its grid is
padded and wrapped into a torus, on which the FFT makes every such covariance diagonal.

The approximation is variational: Newton's method, on a log-likelihood that is averaged over the
posterior of each unit's value. Fellner and Schall's update (Wood and Fasiolo, 2017) moves each
variance θ up the marginal likelihood, with traces from a few posterior draws.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Generic, NamedTuple, Self, TypeVar

import numpy as np
from scipy import fft, sparse, special
from scipy.sparse.linalg import LinearOperator, cg

from geoppp._util import progress
from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import FitError
from geoppp._util.grid import Grid
from geoppp._util.threads import threaded
from geoppp.stats.convolution import Convolution
from geoppp.stats.estimating import orthonormal_basis
from geoppp.stats.kernels import Binning

LONGEST = 1 / 8  # set by hand: of the grid's longer side. It stands for broader lengths too
PADDING = 3.0  # longest lengths, so that opposite edges have a correlation of at most 1%
LENGTH_RATIO = (
    2.0  # set by hand: at most this ratio between lengths, whose sums then mimic any between
)


@dataclass(frozen=True, eq=False)
class Scales:
    """L lengths, with the spectra of their correlations along each axis of the torus."""

    convolution: Convolution
    lengths: Floats  # (L,) metres, from one cell up
    down: Floats  # (L, padded rows)
    across: Floats  # (L, padded columns)

    @classmethod
    def on(cls, grid: Grid) -> "Scales":
        shortest = max(grid.dx, grid.dy)
        longest = max(LONGEST * max(grid.rows * grid.dy, grid.columns * grid.dx), shortest)
        lengths = np.geomspace(
            shortest, longest, 1 + math.ceil(math.log(longest / shortest, LENGTH_RATIO))
        )
        convolution = Convolution.reaching(grid, PADDING * longest)
        sides = zip(convolution.padded, (grid.dy, grid.dx), strict=True)
        return cls(convolution, lengths, *(_spectra(lengths / side, n) for n, side in sides))

    @property
    def grid(self) -> Grid:
        return self.convolution.grid

    def spectrum(self, variances: Floats) -> Floats:
        """Of the covariance whose θ (L,) are these, as `Convolution.apply` takes it."""
        return (self.down.T * variances) @ self._half_across

    def quadratic_forms(self, field: Floats) -> Floats:
        """Σ field(u) field(v) exp(−|u − v|²/2ℓ²) for each length."""
        power = np.abs(self.convolution.spectrum(field)) ** 2
        rows, columns = self.convolution.padded
        power[:, 1 : (columns + 1) // 2] *= 2  # each stands for its mirror image too
        return np.sum(self.down @ power * self._half_across, axis=1) / (rows * columns)

    def variances_left(self, variances: Floats, information: Floats) -> Floats:
        """Each length's approximate posterior variance (L, cells), given each cell's information.

        It is exact where the information is even. Each length sees its mean over that distance.
        """
        nodes, weights = np.polynomial.laguerre.laggauss(24)
        cells = self.lengths**2 / (self.grid.dx * self.grid.dy)
        levels = np.geomspace(1e-9, 1e7, 100)
        left = np.empty((len(cells), self.grid.size), np.float32)
        for index, unit in enumerate(np.eye(len(cells))):
            power = np.exp(-nodes[:, None] * cells / cells[index]) @ (2 * np.pi * cells * variances)
            shares = 1 / (1 + levels[:, None] * power) @ weights
            kernel = self.spectrum(unit).astype(np.float32)
            near = self.convolution.apply(kernel / kernel[0, 0], information.astype(np.float32))
            left[index] = variances[index] * np.interp(near.ravel(), levels, shares)
        return left

    @property
    def _half_across(self) -> Floats:
        return self.across[:, : self.convolution.padded[1] // 2 + 1]


def _spectra(lengths: Floats, count: int) -> Floats:
    """(L, count) of Gaussian correlations, with lengths in cells, round a circle of ``count``."""
    lag = np.arange(count) + count * np.arange(-4, 4)[:, None, None]
    wrapped = np.exp(-0.5 * (lag / lengths[:, None]) ** 2).sum(axis=0)
    return fft.fft(wrapped / wrapped[:, :1]).real.clip(0)


PRIOR_DEVIATION = (
    3.0  # set by hand: the prior deviation of the change in a standardised coefficient
)


class Latent(NamedTuple):
    field: Floats  # (nodes,) f
    shift: Floats  # (q,) b, which is standard normal before the events are seen


@dataclass(frozen=True, eq=False)
class LatentRows:
    """Linear functions of the latent field and shift: one a row."""

    averaging: sparse.csr_array  # (n, nodes) A
    terms: Floats  # (n, q) X

    def values(self, latent: Latent) -> Floats:
        return self.averaging @ latent.field + self.terms @ latent.shift

    def combined(self, weights: sparse.csr_array) -> "LatentRows":
        """The sums of these rows that ``weights`` (m, n) give."""
        return LatentRows(weights @ self.averaging, weights @ self.terms)


@dataclass(frozen=True, eq=False)
class Units(LatentRows):
    """The n units through which a latent field is seen, such as cells or polygons.

    A unit's latent value is A f + X b: its mean of a field f on a grid of nodes, plus a change b in
    the coefficients of the trend. So the values have the prior covariance C = A K Aᵀ + X Xᵀ.
    """

    scales: Scales
    spread: Floats  # (n,) m²: the variance of a unit's places along one axis

    def take(self, rows: Ints) -> "Units":
        return Units(self.averaging[rows], self.terms[rows], self.scales, self.spread[rows])

    def on_grid(self, values: Floats) -> Floats:
        """Aᵀ times ``values`` (n,), as (rows, columns)."""
        return (self._spreading @ values).reshape(self.scales.grid.shape)

    def covariance_times(self, spectrum: Floats, weights: Floats) -> Latent:
        """K Aᵀ and Xᵀ times ``weights`` (n,), whose `values` are C times those.

        The transform has the precision of the spectrum.
        """
        gridded = self.on_grid(weights).astype(spectrum.dtype, copy=False)
        return Latent(
            self.scales.convolution.apply(spectrum, gridded).ravel(), weights @ self.terms
        )

    def rough_variances(self, variances: Floats, information: Floats) -> Floats:
        """The approximate posterior variance (n,) of each unit's value of the field."""
        scales, total = self.scales, np.zeros(len(information))
        left = scales.variances_left(variances, self.on_grid(information))
        for length, remaining in zip(scales.lengths, left, strict=True):
            total += self.averaging @ remaining / (1 + 2 * self.spread / length**2)
        return np.minimum(total, 1 / information)

    @cached_property
    def _spreading(self) -> sparse.csc_array:
        return self.averaging.T


def node_grid(cells: Grid, step: int) -> Grid:
    """A grid whose centres are every ``step``-th centre of ``cells``, and reach past the last."""
    rows, columns = (max((count - 2) // step, 0) + 2 for count in cells.shape)
    west, north = cells.west - cells.dx * (step - 1) / 2, cells.north + cells.dy * (step - 1) / 2
    return Grid(west, north, cells.dx * step, cells.dy * step, rows, columns)


def interpolation(xy: Floats, nodes: Grid) -> sparse.csr_array:
    """The matrix (n, nodes) that gives a field at points (n, 2)."""
    binning, starts = Binning.of(xy, nodes), np.arange(0, 4 * len(xy) + 1, 4, dtype=np.int32)
    parts = (binning.shares.round(6).ravel(), binning.cells.ravel().astype(np.int32), starts)
    matrix = sparse.csr_array(parts, shape=(len(xy), nodes.size))
    matrix.eliminate_zeros()
    return matrix


def vague_basis(design: Floats, weight: Floats) -> Floats:
    """The matrix (q, q) that turns rows of the design into those of X."""
    return PRIOR_DEVIATION * orthonormal_basis(design, weight / weight.sum())


MAX_SOLVER_STEPS = 1000  # a budget of time; a dozen is usual


@dataclass(frozen=True, eq=False)
class Knots:
    """The k knots that some unit lies near. A field is taken to be linear between them."""

    basis: sparse.csr_array  # (n, k) each knot's tent, as the units see it
    spreading: sparse.csr_array  # its transpose
    down: Floats  # (L, rows, rows) each length's correlation between rows of knots
    across: Floats  # (L, columns, columns)
    used: Ints  # (k,) places in the whole lattice

    @classmethod
    def of(cls, units: Units, wanted: float) -> "Knots":
        """With about ``wanted`` knots over the whole grid."""
        scales, grid = units.scales, units.scales.grid
        step = max(math.sqrt(grid.size / wanted), 2 * max(grid.shape) / wanted, 1)
        down, across = (_tents(count, step) for count in grid.shape)
        basis = units.averaging @ sparse.kron(*map(sparse.csr_array, (down, across)), "csr")
        basis = basis[:, used := np.flatnonzero(basis.sum(axis=0))]
        between = (_between(down, scales.down), _between(across, scales.across))
        return cls(basis, basis.T.tocsr(), *between, used)

    def covariance(self, variances: Floats) -> Floats:
        """(k, k), of the tents' least-squares fit to a field with these θ."""
        whole = np.tensordot(self.down * variances[:, None, None], self.across, (0, 0))
        row, column = np.divmod(self.used, self.across.shape[1])
        return whole[row[:, None], row, column[:, None], column]


@dataclass(frozen=True, eq=False)
class LatentSystem:
    """Solving with B = I + √W C √W, where the events give the units the diagonal information W.

    The posterior covariance is C − C √W B⁻¹ √W C, so all follows from that alone. B times a vector
    is one convolution, so conjugate gradients solve it. Only a few broad patterns make that slow,
    and the preconditioner inverts those exactly, on a lattice of a few hundred knots.
    """

    units: Units
    lattice: Knots
    spectrum: Floats  # of K, in single precision
    root: Floats  # (n,) √W
    coarse: Floats  # the posterior covariance of the knots and the shift

    @classmethod
    def of(
        cls, units: Units, lattice: Knots, variances: Floats, information: Floats
    ) -> "LatentSystem":
        spreading, knots = lattice.spreading.copy(), len(lattice.used)
        spreading.data *= information[spreading.indices]
        cross, of_knots = spreading @ units.terms, (spreading @ lattice.basis).toarray()
        gram = np.block([[of_knots, cross], [cross.T, units.terms.T * information @ units.terms]])
        prior = np.eye(len(gram))
        prior[:knots, :knots] = lattice.covariance(variances)
        coarse = np.linalg.solve(np.eye(len(gram)) + prior @ gram, prior)
        spectrum = units.scales.spectrum(variances).astype(np.float32)
        return cls(units, lattice, spectrum, np.sqrt(information), (coarse + coarse.T) / 2)

    def solve(self, right: Floats, residual: float, start: Floats | None = None) -> Floats:
        """B⁻¹ times ``right`` (n,), leaving a ``residual`` of at most that length."""
        shape = (len(right), len(right))
        matrix, rough = (LinearOperator(shape, f, dtype=float) for f in (self._times, self._rough))
        solution, failed = cg(
            matrix, right, start, rtol=0, atol=residual, maxiter=MAX_SOLVER_STEPS, M=rough
        )
        if failed:
            raise not_smoothed()
        return solution

    def _times(self, vector: Floats) -> Floats:
        units = self.units
        return vector + self.root * units.values(
            units.covariance_times(self.spectrum, self.root * vector)
        )

    def _rough(self, vector: Floats) -> Floats:
        """B⁻¹ times it, were the field linear between the knots."""
        lattice, terms, weighted = self.lattice, self.units.terms, self.root * vector
        fitted = self.coarse @ np.append(lattice.spreading @ weighted, weighted @ terms)
        knots = len(lattice.used)
        return vector - self.root * (lattice.basis @ fitted[:knots] + terms @ fitted[knots:])


def not_smoothed() -> FitError:
    return FitError(
        "The smoothed map did not converge. Try a simpler formula, or a window cut to where the "
        "events lie."
    )


def _tents(count: int, step: float) -> Floats:
    """(count, knots): the weights of linear interpolation between knots about ``step`` apart."""
    knots = math.ceil((count - 1) / step) + 1
    return (1 - np.abs(np.linspace(0, knots - 1, count)[:, None] - np.arange(knots))).clip(0)


def _between(tents: Floats, spectra: Floats) -> Floats:
    """The correlations (L, knots, knots) of the tents' fit to fields along one axis."""
    waves = fft.fft(np.linalg.pinv(tents), spectra.shape[1])
    return np.stack([(waves * each @ waves.conj().T).real for each in spectra]) / spectra.shape[1]


# Gauss and Hermite's rule of three points, for a mean over a standard normal variable.
NORMAL_NODES, NORMAL_WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
SHAPE_RANGE = (1e-3, 1e6)  # set by hand: no data ask for less, and more is no effect
# Budgets of time, for choosing a shape.
LOG_MEAN_STEP = 0.01  # to which log means are rounded
MAX_SHARED_UNITS = 5000


class Slopes(NamedTuple):
    """The log-likelihood's expected gradient (n,), and minus its second derivatives (n,)."""

    gradient: Floats
    information: Floats


def logistic_means(centre: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The means of p = 1 / (1 + e⁻ᵗ) and of p (1 − p), for Gaussian t."""
    deviation, (chance, slope) = np.sqrt(variance), np.zeros((2, len(centre)))
    for node, weight in zip(NORMAL_NODES, NORMAL_WEIGHTS, strict=True):
        odds = np.exp((centre + node * deviation).clip(-100, 100))
        part = weight * odds / (1 + odds)
        chance += part
        slope += part / (1 + odds)
    return chance, slope


@dataclass(frozen=True, eq=False)
class UnitLikelihood(ABC):
    """The likelihood of n units' latent values, when those are Gaussian with known variances.

    Events at one address come in runs, so each unit also has an effect of its own, with a mean of
    no change. Both likelihoods are then of the form y t − s log(1 + eᵗ), where t moves with the
    value.
    """

    observed: Floats  # (n,)
    offset: Floats  # (n,) the trend's log mean, or its log odds
    shape: float  # of the effects: the weight, in events, that a unit's own are set against

    @abstractmethod
    def slopes(self, mean: Floats, variance: Floats) -> Slopes: ...

    def with_best_shape(self, mean: Floats, variance: Floats) -> Self:
        """With the shape that has the highest expected log-likelihood."""
        from scipy.optimize import minimize_scalar

        loss = self._loss(mean + self.offset + NORMAL_NODES[:, None] * np.sqrt(variance))
        optimum = minimize_scalar(
            lambda log: loss(np.exp(log)), bounds=np.log(SHAPE_RANGE), options={"xatol": 0.01}
        )
        is_needed = optimum.fun < loss(SHAPE_RANGE[1]) - 1e-3
        return replace(self, shape=float(np.exp(optimum.x)) if is_needed else SHAPE_RANGE[1])

    @property
    def has_effects(self) -> bool:
        return self.shape < SHAPE_RANGE[1]

    @abstractmethod
    def _loss(self, values: Floats) -> Callable[[float], float]:
        """Minus the expected log-likelihood of a shape, given the log means or odds (3, n)."""


@dataclass(frozen=True, eq=False)
class UnitCounts(UnitLikelihood):
    """Poisson counts whose means m have gamma effects, so that they are negative binomial."""

    def trust(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """`logistic_means` of p = m / (m + shape). A unit then expects (y + shape) p events."""
        return logistic_means(mean + self.offset - np.log(self.shape), variance)

    def slopes(self, mean: Floats, variance: Floats) -> Slopes:
        (chance, slope), size = self.trust(mean, variance), self.observed + self.shape
        return Slopes(self.observed - size * chance, size * slope)

    def _loss(self, values: Floats) -> Callable[[float], float]:
        place = (values.clip(-30, 30) / LOG_MEAN_STEP).round().astype(int)
        means = np.exp(LOG_MEAN_STEP * np.arange(place.min(), place.max() + 1))
        place -= place.min()
        units, events = (
            NORMAL_WEIGHTS @ [np.bincount(row, weights, len(means)) for row in place]
            for weights in (None, self.observed)
        )
        counts, times = np.unique(self.observed[self.observed > 0], return_counts=True)

        def loss(shape: float) -> float:
            ways = -special.betaln(counts, shape) - counts * np.log(shape)
            return float((events + shape * units) @ np.log1p(means / shape) - times @ ways)

        return loss


@dataclass(frozen=True, eq=False)
class UnitShares(UnitLikelihood):
    """Counts of one type among all events, whose chances have beta effects.

    The slopes are the quasi-likelihood's: the binomial's, over the design effect.
    """

    totals: Floats  # (n,)

    def slopes(self, mean: Floats, variance: Floats) -> Slopes:
        chance, slope = logistic_means(mean + self.offset, variance)
        weight = (self.shape + 1) / (self.shape + self.totals)
        return Slopes(weight * (self.observed - self.totals * chance), weight * self.totals * slope)

    def _loss(self, values: Floats) -> Callable[[float], float]:
        shared = np.flatnonzero(self.totals > 1)  # a lone event says nothing of the shape
        shared = shared[:: 1 + len(shared) // MAX_SHARED_UNITS]
        chance = special.expit(values[:, shared].clip(-30, 30))
        yes, no = self.observed[shared], (self.totals - self.observed)[shared]

        def loss(shape: float) -> float:
            a, b = shape * chance, shape * (1 - chance)
            logs = special.betaln(a + yes, b + no) - special.betaln(a, b)
            return -float(NORMAL_WEIGHTS @ logs.sum(axis=1))

        return loss


Seen = TypeVar("Seen", bound=UnitLikelihood)
_Solved = TypeVar("_Solved")

# Set by hand. Each θ has a weak gamma prior, which keeps it off zero where the data cannot tell.
PRIOR_WEIGHT, PRIOR_MODE = 0.5, 0.3  # in degrees of freedom; a variance
UPDATE_POWER = 1.5  # of Fellner and Schall's update: above 1, it lengthens each step
LONGEST_STEP = 2.0  # in a log rate or log odds; with over 2.17, Newton's method can cycle
STEP_TOLERANCE = 0.01  # the last step, in those units
# The squared residual that a solve may leave, for each degree of freedom of the field. In the last
# steps and the draws, it adds under 1% to the variance of a zone's total on real crime.
ROUGH_MISFIT, FINE_MISFIT = 0.03, 0.002
# Measured on two cores: a solve on fewer values holds the interpreter lock for so much of its time
# that threads make the map slower.
THREADED_WORK = 40_000
# Budgets of time.
VARIANCE_ROUNDS, MAX_NEWTON_STEPS = 12, 60
PROBE_RANGE, DRAW_RANGE = (2, 8), (40, 200)
KNOT_RANGE = (64, 600)  # 3 √events of them; the draws, which share a lattice, have more
FINER_LATTICE = 2.5
PROBE_WORK, DRAW_WORK = 300_000, 6_000_000  # over the nodes and units of one draw


@dataclass(frozen=True, eq=False)
class Posterior(Generic[Seen]):
    units: Units
    likelihood: Seen
    variances: Floats  # (L,) θ
    degrees_of_freedom: Floats  # (L,) about how many separate features the field has at each length
    mean: Latent
    rough_variance: Floats  # (n,) of each unit's value, as the likelihood was averaged over
    draws: Sequence[Latent]  # less the mean

    @property
    def evidence(self) -> float:
        """About the log of the Bayes factor against no field at all, if the field is faint."""
        values, of_field = self.units.values(self.mean), self.units.averaging @ self.mean.field
        gradient, information = self.likelihood.slopes(values, self.rough_variance)
        return (
            float(of_field @ (information * of_field + gradient) - self.degrees_of_freedom.sum())
            / 2
        )

    def variance_of(self, rows: LatentRows) -> Floats:
        total = np.zeros(len(rows.terms))
        for draw in self.draws:
            total += rows.values(draw) ** 2
        return total / len(self.draws)


class _Noise(NamedTuple):
    """The standard normal variables behind one draw."""

    white: Floats  # on the torus
    shift: Floats
    of_units: Floats  # (n,)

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
        right = system.root * system.units.values(prior) + self.of_units
        start = None if guess is None else guess / system.root
        return system.root * system.solve(right, residual, start)


@dataclass(eq=False)
class _FitState(Generic[Seen]):
    """The state of `fit_field` between its iterations."""

    units: Units
    lattice: Knots
    likelihood: Seen
    block: Ints  # the row of ``units`` whose value each count shares
    variances: Floats
    values: Floats  # (n,) where the log-likelihood is expanded
    value_variances: Floats  # (n,)
    weights: Floats  # (n,) α, such that the mean is C α
    degrees_of_freedom: Floats  # (L,)
    probed: dict[int, Floats] = field(default_factory=dict)  # each probe's last weights

    def residual(self, misfit: float) -> float:
        return math.sqrt(misfit * (self.degrees_of_freedom.sum() + 1))

    def slopes(self) -> Slopes:
        each = self.likelihood.slopes(self.values[self.block], self.value_variances[self.block])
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

    def update_value_variances(self) -> None:
        self.value_variances = self.units.rough_variances(self.variances, self.slopes().information)

    def update_shape(self) -> None:
        each = (self.values[self.block], self.value_variances[self.block])
        self.likelihood = self.likelihood.with_best_shape(*each)

    def update_variances(self, system: LatentSystem, probes: Sequence[_Noise]) -> None:
        def quadratic_forms(weights: Floats) -> Floats:
            return self.units.scales.quadratic_forms(self.units.on_grid(weights))

        def trace(index: int) -> Floats:
            probe, residual = probes[index], self.residual(ROUGH_MISFIT)
            weights = probe.weights(system, probe.prior(system), residual, self.probed.get(index))
            self.probed[index] = weights
            return quadratic_forms(weights)

        traces = _solves(trace, len(probes), self.units)
        self.degrees_of_freedom = self.variances * np.mean(list(traces), axis=0)
        numerator = self.variances * quadratic_forms(self.weights) + PRIOR_WEIGHT
        ratio = numerator / (self.degrees_of_freedom + PRIOR_WEIGHT * self.variances / PRIOR_MODE)
        self.variances = self.variances * ratio.clip(1 / 3, 3) ** UPDATE_POWER

    @property
    def mean(self) -> Latent:
        return self.units.covariance_times(self.units.scales.spectrum(self.variances), self.weights)


def fit_field(
    units: Units, likelihood: Seen, seed: int, block: Ints | None = None
) -> Posterior[Seen]:
    """``likelihood`` has a first guess of its shape.

    Several of its counts may share a latent value: ``block`` is then the row of ``units`` for each.
    """
    block = np.arange(len(units.terms)) if block is None else block
    lengths, count, work = len(units.scales.lengths), len(units.terms), _work(units)
    probe_count = np.clip(PROBE_WORK // work, *PROBE_RANGE)
    probes = [_Noise.of(units, (seed, 0, index)) for index in range(probe_count)]
    events = float(likelihood.observed.sum())
    knots = np.clip(3 * math.sqrt(events), *KNOT_RANGE)
    values, value_variances, weights = np.zeros((3, count))
    variances, degrees_of_freedom = np.full((2, lengths), [[1], [min(events, count) / 5]]) / lengths
    lattice = Knots.of(units, knots)
    state = _FitState(
        units,
        lattice,
        likelihood,
        block,
        variances,
        values,
        value_variances,
        weights,
        degrees_of_freedom,
    )
    state.update_value_variances()
    state.step()
    for _ in progress.tracked(range(VARIANCE_ROUNDS), "Smoothing", VARIANCE_ROUNDS):
        system, _ = state.step()
        state.update_shape()
        state.update_variances(system, probes)
        state.update_value_variances()
    for _ in range(MAX_NEWTON_STEPS):
        system, distance = state.step(FINE_MISFIT / 10)
        if distance < STEP_TOLERANCE:
            break
    else:
        raise not_smoothed()
    wanted = int(np.clip(DRAW_WORK // work, *DRAW_RANGE))
    lattice = Knots.of(units, FINER_LATTICE * knots)
    system = LatentSystem.of(units, lattice, state.variances, system.root**2)
    drawn = _solves(partial(_draw, system, state.residual(FINE_MISFIT), seed), wanted, units)
    draws = list(progress.tracked(drawn, "Finding the smoothed map's intervals", wanted))
    return Posterior(
        units.take(block),
        state.likelihood,
        state.variances,
        state.degrees_of_freedom,
        state.mean,
        state.value_variances[block],
        draws,
    )


def _work(units: Units) -> int:
    """The values that one step of a solve goes over."""
    return math.prod(units.scales.convolution.padded) + len(units.terms)


def _solves(solve: Callable[[int], _Solved], count: int, units: Units) -> Iterator[_Solved]:
    return (threaded if _work(units) > THREADED_WORK else map)(solve, range(count))


def _draw(system: LatentSystem, residual: float, seed: int, index: int) -> Latent:
    noise = _Noise.of(system.units, (seed, 1, index))
    prior = noise.prior(system)
    correction = system.units.covariance_times(
        system.spectrum, noise.weights(system, prior, residual)
    )
    return Latent(prior.field - correction.field, prior.shift - correction.shift)
