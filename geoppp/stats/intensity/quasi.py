"""Weighted composite likelihood and quasi-likelihood (Guan, Jalilian and Waagepetersen 2015).

Both start from the composite likelihood fit, whose means μ̃ stay fixed inside the weights (§5.3).
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.errors import FitError
from geoppp.basics.progress import report
from geoppp.stats.clustering.count_covariance import CountCovariance
from geoppp.stats.core.convolution import Convolution
from geoppp.stats.core.estimating import orthonormal_basis
from geoppp.stats.core.newton import Evaluation, solve

MAX_ITERATIONS = 2000  # a time budget: steps of conjugate gradients in one solve
ROUGH, FINE = 1e-2, 1e-6  # judgements: residuals allowed in φ, to steer steps and at the root
STEP_RESIDUAL = 1e-2  # a judgement: the share of its residual that each step's solve may leave
ADVICE = "Use method='cl' (--method cl), whose errors allow for clustering too."


def composite_weights(counts: CountCovariance) -> Floats:
    """w(u) = 1 / [1 + λ(u) A(u)] (m,), where A(u) integrates g − 1 over the window (§3.2)."""
    pieces = counts.pieces
    integral = pieces.spread(counts.correlation.times(pieces.gather(pieces.area)))
    return 1 / (1 + counts.repeats + counts.mean / pieces.area * integral.clip(0))


def fit_quasi(
    design: Floats, observed: Ints, offset: Floats, counts: CountCovariance
) -> tuple[Floats, Floats, Floats]:
    """The root of (20) as a change (k,) from the first fit, φ = V⁻¹D (m, k), and μV⁻¹(Y − μ) (m,).

    ``observed`` (m,) counts the events in each piece. ``offset`` (k,) is what the events add to
    the score by having covariates that differ from their pieces', as in (15).
    """
    system = _System.of(counts)
    # The work is done in coefficients that are uncorrelated, so that one tolerance suits all.
    basis = orthonormal_basis(design, counts.mean)
    terms = design @ basis
    guesses = np.zeros((terms.shape[1], *counts.pieces.grid.shape))
    weights = system.weights(terms, counts.mean, guesses, ROUGH)
    scoring = _Scoring(system, terms, observed, offset @ basis, weights)
    try:
        start, _ = solve(scoring.with_first_weights, np.zeros(terms.shape[1]), ROUGH)
        change, _ = solve(scoring.evaluate, start)
    except FitError as error:
        raise FitError(
            "The quasi-likelihood did not converge: it may have no root near the composite "
            f"likelihood's. {ADVICE}"
        ) from error
    weights = system.weights(terms, counts.mean * np.exp(terms @ change), guesses, FINE)
    return basis @ change, weights @ np.linalg.inv(basis), scoring.whitened


@dataclass(frozen=True, eq=False)
class _System:
    """Solves B x = b, where V = √μ B √μ and B = diag(1 + repeats) + √μ̃ (g − 1) √μ̃.

    Pieces in one cell share g − 1, so this comes down to (I + √M (g − 1) √M) y = c on the cells,
    where M sums μ̃ / (1 + repeats). Were M one number, an FFT would invert that. The inverse for
    the mean M, rescaled at each cell, is the preconditioner.
    """

    counts: CountCovariance
    root: Floats  # (rows, columns) √M
    narrow: Convolution  # the inverse has a short reach, so it needs little padding
    damped: Floats  # the spectrum of (1 / mean M + g − 1)⁻¹
    scaling: Floats  # (rows, columns) about 1 / √M
    identity: Floats  # (rows, columns) near 1 where M is too small for g to matter

    @classmethod
    def of(cls, counts: CountCovariance) -> "_System":
        mass = counts.pieces.gather(counts.mean / (1 + counts.repeats))
        grid = counts.pieces.grid
        narrow = Convolution.reaching(grid, max(grid.dx, grid.dy) * (4 + max(grid.shape) / 20))
        typical, spectrum = mass[mass > 0].mean(), counts.correlation.wrapped_spectrum(narrow)
        damped = (1 / (1 / typical + spectrum.clip(0))).astype(np.float32)
        floor = 2 * typical / np.sqrt(1 + typical * spectrum.max())
        scaling = (mass > 0) / np.sqrt(mass + floor)
        identity = (floor / (mass + floor)) ** 2
        return cls(counts, np.sqrt(mass), narrow, damped, scaling, identity)

    def weights(self, terms: Floats, mean: Floats, guesses: Floats, tolerance: float) -> Floats:
        """φ (m, k) at the means ``mean``, improving ``guesses`` (k, rows, columns) in place."""
        root, weights = np.sqrt(mean), np.empty_like(terms)
        for column, guess in enumerate(guesses):
            report("Solving for the quasi-likelihood's weights", column / len(guesses))
            weights[:, column] = self.solve(root * terms[:, column], guess, tolerance, 0.0) / root
        return weights

    def solve(self, right: Floats, guess: Floats, of_right: float, of_residual: float) -> Floats:
        """x (m,), improving ``guess`` of y in place until its residual is either share."""
        counts, inside = self.counts, self.root > 0
        first_root, diagonal = np.sqrt(counts.mean), 1 + counts.repeats
        divisor = np.where(inside, self.root, 1.0)
        target = counts.pieces.gather(first_root * right / diagonal) / divisor
        floor = max(of_right, 1e-13) * float(np.linalg.norm(target))
        guess += self._conjugate_gradients(target - self._times(guess), floor, of_residual)
        # Two forms of (g − 1) √M y. The first is the more exact, except in a sliver of a cell.
        pull = (target - guess) / divisor
        if (slivers := inside & (self.root < 0.03 * self.root[inside].mean())).any():
            pull[slivers] = counts.correlation.times(self.root * guess)[slivers]
        return (right - first_root * counts.pieces.spread(pull)) / diagonal

    def _times(self, field: Floats) -> Floats:
        return field + self.root * self.counts.correlation.times(self.root * field)

    def _precondition(self, field: Floats) -> Floats:
        scaled = (self.scaling * field).astype(np.float32)
        return self.scaling * self.narrow.apply(self.damped, scaled) + self.identity * field

    def _conjugate_gradients(self, right: Floats, absolute: float, relative: float) -> Floats:
        shape, square = right.shape, (right.size, right.size)
        matrix, preconditioner = (
            LinearOperator(square, lambda x, f=function: f(x.reshape(shape)).ravel(), dtype=float)
            for function in (self._times, self._precondition)
        )
        solution, failed = cg(
            matrix, right.ravel(), rtol=relative, atol=absolute, maxiter=MAX_ITERATIONS,
            M=preconditioner,
        )  # fmt: skip
        if failed:
            raise FitError(
                f"The quasi-likelihood's linear system did not converge in {MAX_ITERATIONS:,} "
                f"iterations with the pair correlation {self.counts.pcf}. {ADVICE}"
            )
        return solution.reshape(shape)


class _Scoring:
    """The score (20) at the cost of one solve, with Broyden's running estimate of its slope."""

    def __init__(
        self, system: _System, terms: Floats, observed: Ints, offset: Floats, weights: Floats
    ) -> None:
        self.system, self.terms, self.observed, self.offset = system, terms, observed, offset
        self.guess = np.zeros(system.root.shape)
        self.weights = weights
        self.whitened = np.zeros(len(terms))  # μV⁻¹(Y − μ) at the last evaluation
        self.initial = self.with_first_weights(np.zeros(len(offset))).sensitivity
        self.last: tuple[Floats, Evaluation] | None = None

    def with_first_weights(self, change: Floats) -> Evaluation:
        """The score with φ held at the first fit (§4). It needs no solve, and its root is near."""
        mean = self.system.counts.mean * np.exp(self.terms @ change)
        score = (self.observed - mean) @ self.weights + self.offset
        return Evaluation(score, self.weights.T @ (self.terms * mean[:, None]))

    def evaluate(self, change: Floats) -> Evaluation:
        report("Solving the quasi-likelihood equation")
        log_ratio = self.terms @ change
        if np.abs(log_ratio).max() > 100:  # the solver then halves its step
            return Evaluation(np.full(len(change), np.nan), self.initial)
        root = np.sqrt(self.system.counts.mean * np.exp(log_ratio))
        solution = self.system.solve(self.observed / root - root, self.guess, 0.0, STEP_RESIDUAL)
        self.whitened = root * solution
        score = self.whitened @ self.terms + self.offset
        self.last = change, Evaluation(score, self._slope(change, score))
        return self.last[1]

    def _slope(self, change: Floats, score: Floats) -> Floats:
        if self.last is None:
            return self.initial
        step, (before, slope, _) = change - self.last[0], self.last[1]
        metric = self.initial @ step
        with np.errstate(over="ignore", invalid="ignore"):  # as when there is no root
            slope = slope + np.outer(before - score - slope @ step, metric) / (metric @ step)
        return slope if (np.diag(slope) > 0).all() else self.initial
