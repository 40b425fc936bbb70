"""Weighted composite likelihood and quasi-likelihood for the intensity of a clustered process.

Guan, Y., Jalilian, A. and Waagepetersen, R. (2015). Quasi-likelihood for spatial point processes.
JRSS B 77, 677–697. Circulated as: Optimal estimation of the intensity function of a spatial point
process.

Both start from the composite likelihood fit, whose means μ̃ stay fixed inside the weights (§5.3).
"""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, cg

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import FitError
from geoppp._util.progress import report, tracked
from geoppp._util.threads import threaded
from geoppp.stats.convolution import CellParts, Convolution
from geoppp.stats.estimating import Evaluation, newton_step, orthonormal_basis, solve
from geoppp.stats.pair_correlation import CellCorrelation, CountCovariance

MAX_ITERATIONS = 2000  # a time budget: steps of conjugate gradients in one solve
SINGLE_RESIDUAL = 3e-4  # set by hand: the smallest share of a residual that single precision leaves
MAX_ROUNDS = 20  # a time budget: solves for what the one before left
# By counting iterations on six real data sets: the blocks of the coarse preconditioner, and the
# most that g may vary from one to the next, times a block's count, for it to be the better one.
COARSE_BLOCKS, MIN_CELLS_A_BLOCK, UNRESOLVED = 900, 25, 3.0
ADVICE = "Use method='cl' (--method cl), whose errors allow for clustering too."

Preconditioner = Callable[[Floats], Floats]


@dataclass(eq=False)
class Iterate:
    """A y (c,) on the cells that hold pieces, with its convolution (g − 1) √M y."""

    y: Floats
    convolved: Floats


@dataclass(frozen=True, eq=False)
class CellSystem:
    """The quasi-likelihood's linear system on the cells, (I + √M (g − 1) √M) y = c.

    M is each cell's expected count, less its repeats. Conjugate gradients solve it in single
    precision, and the residual is then worked out in double precision and solved for again.
    """

    counts: CountCovariance
    cells: Ints  # (c,) those with some mass
    root: Floats  # (c,) √M
    single: tuple[Floats, Floats]  # that and the spectrum of g − 1, in single precision
    precondition: Preconditioner

    @classmethod
    def of(cls, counts: CountCovariance) -> "CellSystem":
        mass = counts.pieces.gather(counts.mean / (1 + counts.repeats)).ravel()
        (cells,) = np.nonzero(mass > 0)
        mass = mass[cells]
        precondition = _by_blocks(counts, cells, mass) or _by_transform(counts, cells, mass)
        root, spectrum = np.sqrt(mass), counts.correlation.spectrum
        single = root.astype(np.float32), spectrum.astype(np.float32)
        return cls(counts, cells, root, single, precondition)

    def blank(self) -> Iterate:
        return Iterate(*np.zeros((2, len(self.cells))))

    def improve(self, guess: Iterate, target: Floats, of_target: float, of_residual: float) -> None:
        """Change ``guess`` until its residual is either share: of the target, or of what it was."""
        correlation = self.counts.correlation
        residual = target - guess.y - self.root * guess.convolved
        size = float(np.linalg.norm(residual))
        allowed = max(max(of_target, 1e-13) * float(np.linalg.norm(target)), of_residual * size)
        for _ in range(MAX_ROUNDS):
            if size <= allowed:
                return
            share = max(0.9 * allowed / size, SINGLE_RESIDUAL)
            guess.y += size * self._gradients((residual / size).astype(np.float32), share)
            guess.convolved = _applied(
                correlation.convolution, correlation.spectrum, self.cells, self.root * guess.y
            )
            residual = target - guess.y - self.root * guess.convolved
            size = float(np.linalg.norm(residual))
        raise self._failure()

    def _gradients(self, right: Floats, share: float) -> Floats:
        (root, spectrum), convolution = self.single, self.counts.correlation.convolution

        def times(y: Floats) -> Floats:
            return y + root * _applied(convolution, spectrum, self.cells, root * y)

        matrix, preconditioner = (
            LinearOperator((len(right), len(right)), function, dtype=np.float32)
            for function in (times, self.precondition)
        )
        solution, failed = cg(matrix, right, rtol=share, maxiter=MAX_ITERATIONS, M=preconditioner)
        if failed:
            raise self._failure()
        return solution.astype(float)

    def _failure(self) -> FitError:
        return FitError(
            f"The quasi-likelihood's linear system did not converge in {MAX_ITERATIONS:,} "
            f"iterations with the pair correlation {self.counts.pcf}. {ADVICE}"
        )


def _applied(convolution: Convolution, spectrum: Floats, cells: Ints, values: Floats) -> Floats:
    """`Convolution.apply` to values at some cells, and at those cells."""
    field = np.zeros(convolution.grid.size, values.dtype)
    field[cells] = values
    return convolution.apply(spectrum, field.reshape(convolution.grid.shape)).ravel()[cells]


def _by_blocks(counts: CountCovariance, cells: Ints, mass: Floats) -> Preconditioner | None:
    """The exact inverse for fields that are constant on blocks, if blocks are fine enough for g.

    It follows any unevenness of M, such as a city's centre and its ragged border.
    """
    step = math.ceil(math.sqrt(max(len(cells) / COARSE_BLOCKS, MIN_CELLS_A_BLOCK)))
    coarse = CellParts(counts.pieces.grid, cells, mass).coarsened(step)
    blocks, block = np.unique(coarse.cell, return_inverse=True)
    totals = sum_by(block, mass)
    kernel = np.pad(CellCorrelation.on(coarse.grid, counts.pcf).quadrant, (0, 1))
    unresolved = totals * (kernel[0, 0] - max(kernel[0, 1], kernel[1, 0]))
    if np.average(unresolved, weights=totals) > UNRESOLVED:
        return None
    down, across = (
        np.minimum(np.abs(index[:, None] - index), size - 1)
        for index, size in zip(np.divmod(blocks, coarse.grid.columns), kernel.shape, strict=True)
    )
    matrix = np.eye(len(totals)) + np.sqrt(np.outer(totals, totals)) * kernel[down, across]
    try:
        factor = linalg.cholesky(matrix, lower=True, overwrite_a=True, check_finite=False)
    except linalg.LinAlgError:
        return None
    constant = np.sqrt(mass / totals[block])
    within = 1 / (1 + 0.15 * unresolved.clip(0))  # about the inverse for the rest of a block

    def precondition(values: Floats) -> Floats:
        means = sum_by(block, constant * values)
        solved = linalg.cho_solve((factor, True), means, check_finite=False) - within * means
        return (within[block] * values + constant * solved[block]).astype(np.float32)

    return precondition


def _by_transform(counts: CountCovariance, cells: Ints, mass: Floats) -> Preconditioner:
    """Were M one number, an FFT would invert the system. This is that inverse for the mean M,
    rescaled at each cell. It has a short reach, so it needs little padding."""
    grid = counts.pieces.grid
    narrow = Convolution.reaching(grid, max(grid.dx, grid.dy) * (4 + max(grid.shape) / 20))
    typical, spectrum = mass.mean(), counts.correlation.wrapped_spectrum(narrow)
    damped = (1 / (1 / typical + spectrum.clip(0))).astype(np.float32)
    floor = 2 * typical / np.sqrt(1 + typical * spectrum.max())
    scaling = (1 / np.sqrt(mass + floor)).astype(np.float32)  # about 1 / √M
    identity = ((floor / (mass + floor)) ** 2).astype(np.float32)  # 1 where g does not matter
    return lambda y: scaling * _applied(narrow, damped, cells, scaling * y) + identity * y


# On six real data sets, these move no estimate or error by more than 0.001 standard errors.
ROUGH, FINE = 1e-2, 3e-4  # residuals allowed in φ, to steer steps and at the root
ROOT = 5e-4  # the step, in standard errors, that is not worth taking
FALSE_ROOT = 0.01  # standard errors: a scoring step this long shows that a point is no root
NEWTON_EVALUATIONS = 25  # a time budget: of the score and its slope, once Broyden's steps fail
LARGEST_LOG_RATIO = 100  # of a mean to the first fit's: far from any root, and short of overflow
STEP_RESIDUAL = 1e-2  # set by hand: the share of its residual that each step's solve may leave


def composite_weights(counts: CountCovariance) -> Floats:
    """w(u) = 1 / [1 + λ(u) A(u)] (m,), where A(u) integrates g − 1 over the window (§3.2)."""
    pieces = counts.pieces
    integral = pieces.spread(counts.correlation.times(pieces.gather(pieces.area)))
    return 1 / (1 + counts.repeats + counts.mean / pieces.area * integral.clip(0))


def fit_quasi(
    design: Floats, observed: Floats, offset: Floats, counts: CountCovariance
) -> tuple[Floats, Floats, Floats]:
    """The root of (20) as a change (k,) from the first fit, φ = V⁻¹D (m, k), and μV⁻¹(Y − μ) (m,).

    ``observed`` (m,) counts the events in each piece. ``offset`` (k,) is what the events add to
    the score by having covariates that differ from their pieces', as in (15).
    """
    system = CellSystem.of(counts)
    # The work is done in coefficients that are uncorrelated, so that one tolerance suits all.
    basis = orthonormal_basis(design, counts.mean)
    terms = design @ basis
    guesses = [system.blank() for _ in terms.T]
    weights = _weights(system, terms, counts.mean, guesses, ROUGH)
    scoring = _Scoring(system, terms, observed, offset @ basis, weights)
    try:
        change, weights = scoring.root(guesses)
    except FitError as error:
        raise FitError(
            "The quasi-likelihood did not converge: it may have no root near the composite "
            f"likelihood's. {ADVICE}"
        ) from error
    return basis @ change, weights @ np.linalg.inv(basis), scoring.whitened


def _weights(
    system: CellSystem, terms: Floats, mean: Floats, guesses: list[Iterate], tolerance: float
) -> Floats:
    """φ (m, k) at the means ``mean``, improving the guess for each term."""
    root, weights = np.sqrt(mean), np.empty_like(terms)

    def fill(term: int) -> None:
        right = root * terms[:, term]
        weights[:, term] = _solve(system, right, guesses[term], tolerance, 0.0) / root

    label = "Solving for the quasi-likelihood's weights"
    filled = threaded(fill, range(len(guesses)), weights.size)
    list(tracked(filled, label, len(guesses)))
    return weights


def _solve(
    system: CellSystem, right: Floats, guess: Iterate, of_right: float, of_residual: float
) -> Floats:
    """x (m,) in B x = b, where V = √μ B √μ and B = diag(1 + repeats) + √μ̃ (g − 1) √μ̃.

    Pieces in one cell share g − 1, so this comes down to the system on the cells.
    """
    counts, root = system.counts, system.root
    first_root, diagonal = np.sqrt(counts.mean), 1 + counts.repeats
    target = counts.pieces.gather(first_root * right / diagonal).ravel()[system.cells] / root
    system.improve(guess, target, of_right, of_residual)
    # Two forms of (g − 1) √M y. The first is the more exact, except in a sliver of a cell.
    convolved = np.zeros(counts.pieces.grid.size)
    convolved[system.cells] = np.where(
        root < 0.03 * root.mean(), guess.convolved, (target - guess.y) / root
    )
    return (right - first_root * counts.pieces.spread(convolved)) / diagonal


class _Scoring:
    """The score (20) at the cost of one solve, with Broyden's running estimate of its slope."""

    def __init__(
        self, system: CellSystem, terms: Floats, observed: Floats, offset: Floats, weights: Floats
    ) -> None:
        self.system, self.terms, self.observed, self.offset = system, terms, observed, offset
        self.guess = system.blank()
        self.weights = weights
        self.whitened = np.zeros(len(terms))  # μV⁻¹(Y − μ) at the last evaluation
        self.initial = self.with_first_weights(np.zeros(len(offset))).sensitivity
        self.last: tuple[Floats, Evaluation] | None = None

    def root(self, guesses: list[Iterate]) -> tuple[Floats, Floats]:
        """The root and φ there: by Broyden's steps or, if the score bends too much, Newton's."""
        origin = np.zeros(len(self.offset))
        with suppress(FitError):
            start = solve(self.with_first_weights, origin, ROUGH)[0]
            return self._confirmed(*solve(self.evaluate, start, ROOT), guesses)
        self.guess, evaluations = self.system.blank(), 0

        def evaluate(change: Floats) -> Evaluation:
            nonlocal evaluations
            evaluations += 1
            if evaluations > NEWTON_EVALUATIONS:
                raise FitError("Newton's steps found no root.")
            return self.with_true_slope(change, guesses)

        return self._confirmed(*solve(evaluate, origin, 1e-4), guesses)

    def _confirmed(
        self, change: Floats, last: Evaluation, guesses: list[Iterate]
    ) -> tuple[Floats, Floats]:
        """A running estimate of the slope can grow until every step looks short. So the score is
        measured against the sensitivity DᵀV⁻¹D at the point itself."""
        mean = self.system.counts.mean * np.exp(self.terms @ change)
        weights = _weights(self.system, self.terms, mean, guesses, FINE)
        step = newton_step(Evaluation(last.score, weights.T @ (self.terms * mean[:, None])))
        if not abs(step @ last.score) < FALSE_ROOT**2:
            raise FitError("The steps ended where the score is not zero.")
        return change, weights

    def with_true_slope(self, change: Floats, guesses: list[Iterate]) -> Evaluation:
        """At the cost of a solve for each term. Its objective is minus the score's squared size."""
        if (mean := self._mean(change)) is None:
            return Evaluation(np.full(len(change), np.nan), self.initial)
        score, terms = self._score(mean, 1e-8, 0.0), self.terms
        weights = _weights(self.system, terms, mean, guesses, ROUGH / 10)
        slope = (weights.T * (self.observed + mean) - terms.T * self.whitened) @ terms / 2
        return Evaluation(score, slope, -float(score @ np.linalg.solve(self.initial, score)))

    def with_first_weights(self, change: Floats) -> Evaluation:
        """The score with φ held at the first fit (§4). It needs no solve, and its root is near."""
        mean = self.system.counts.mean * np.exp(self.terms @ change)
        score = (self.observed - mean) @ self.weights + self.offset
        return Evaluation(score, self.weights.T @ (self.terms * mean[:, None]))

    def evaluate(self, change: Floats) -> Evaluation:
        if (mean := self._mean(change)) is None:
            return Evaluation(np.full(len(change), np.nan), self.initial)
        score = self._score(mean, 0.0, STEP_RESIDUAL)
        self.last = change, Evaluation(score, self._slope(change, score))
        return self.last[1]

    def _mean(self, change: Floats) -> Floats | None:
        """μ, unless the step has gone so far that the solver must halve it."""
        log_ratio = self.terms @ change
        if np.abs(log_ratio).max() > LARGEST_LOG_RATIO:
            return None
        return self.system.counts.mean * np.exp(log_ratio)

    def _score(self, mean: Floats, of_right: float, of_residual: float) -> Floats:
        report("Solving the quasi-likelihood equation")
        root = np.sqrt(mean)
        right = self.observed / root - root
        self.whitened = root * _solve(self.system, right, self.guess, of_right, of_residual)
        return self.whitened @ self.terms + self.offset

    def _slope(self, change: Floats, score: Floats) -> Floats:
        if self.last is None:
            return self.initial
        step, (before, slope, _) = change - self.last[0], self.last[1]
        metric = self.initial @ step
        with np.errstate(over="ignore", invalid="ignore"):  # as when there is no root
            slope = slope + np.outer(before - score - slope @ step, metric) / (metric @ step)
        return slope if (np.diag(slope) > 0).all() else self.initial
