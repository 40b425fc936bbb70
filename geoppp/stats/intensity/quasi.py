"""Weighted composite likelihood and quasi-likelihood (Guan, Jalilian and Waagepetersen 2015).

Both start from the composite likelihood fit, whose means μ̃ stay fixed inside the weights (§5.3).
"""

from contextlib import suppress

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError
from geoppp.basics.progress import report, tracked
from geoppp.basics.threads import threaded
from geoppp.stats.clustering.count_covariance import CountCovariance
from geoppp.stats.core.estimating import orthonormal_basis
from geoppp.stats.core.newton import Evaluation, newton_step, solve
from geoppp.stats.intensity.cell_system import ADVICE, CellSystem, Guess

# On six real data sets, these move no estimate or error by more than 0.001 standard errors.
ROUGH, FINE = 1e-2, 3e-4  # residuals allowed in φ, to steer steps and at the root
ROOT = 5e-4  # the step, in standard errors, that is not worth taking
FALSE_ROOT = 0.01  # standard errors: a scoring step this long shows that a point is no root
NEWTON_EVALUATIONS = 25  # a time budget: of the score and its slope, once Broyden's steps fail
LARGEST_LOG_RATIO = 100  # of a mean to the first fit's: far from any root, and short of overflow
STEP_RESIDUAL = 1e-2  # a judgement: the share of its residual that each step's solve may leave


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
    system: CellSystem, terms: Floats, mean: Floats, guesses: list[Guess], tolerance: float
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
    system: CellSystem, right: Floats, guess: Guess, of_right: float, of_residual: float
) -> Floats:
    """x (m,) in B x = b, where V = √μ B √μ and B = diag(1 + repeats) + √μ̃ (g − 1) √μ̃.

    Pieces in one cell share g − 1, so this comes down to the system on the cells.
    """
    counts, root = system.counts, system.root
    first_root, diagonal = np.sqrt(counts.mean), 1 + counts.repeats
    target = counts.pieces.gather(first_root * right / diagonal).ravel()[system.cells] / root
    system.improve(guess, target, of_right, of_residual)
    # Two forms of the pull. The first is the more exact, except in a sliver of a cell.
    pull = np.zeros(counts.pieces.grid.size)
    pull[system.cells] = np.where(root < 0.03 * root.mean(), guess.pull, (target - guess.y) / root)
    return (right - first_root * counts.pieces.spread(pull)) / diagonal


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

    def root(self, guesses: list[Guess]) -> tuple[Floats, Floats]:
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
        self, change: Floats, last: Evaluation, guesses: list[Guess]
    ) -> tuple[Floats, Floats]:
        """A running estimate of the slope can grow until every step looks short. So the score is
        measured against the sensitivity DᵀV⁻¹D at the point itself."""
        mean = self.system.counts.mean * np.exp(self.terms @ change)
        weights = _weights(self.system, self.terms, mean, guesses, FINE)
        step = newton_step(Evaluation(last.score, weights.T @ (self.terms * mean[:, None])))
        if not abs(step @ last.score) < FALSE_ROOT**2:
            raise FitError("The steps ended where the score is not zero.")
        return change, weights

    def with_true_slope(self, change: Floats, guesses: list[Guess]) -> Evaluation:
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
