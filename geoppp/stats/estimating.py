"""Estimating equations: what they hand to the variance methods, their roots, and inference."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse, special

from geoppp._util.arrays import BLOCK_VALUES, Floats, Ints, row_blocks
from geoppp._util.errors import FitError
from geoppp._util.notes import Note


class EstimatingEquation(Protocol):
    """An estimating function at its root, as a sum over m places, for k coefficients."""

    @property
    def xy(self) -> Floats:
        """The places (m, 2): sites of events, and pieces of the quadrature if there is one."""

    @property
    def sensitivity(self) -> Floats:
        """Minus the derivative of the whole estimating function (k, k)."""

    def scores(self, labels: Ints, count: int) -> Floats:
        """The score (count, k) of the places with each label. Places labelled −1 are skipped."""

    def sums(self, labels: Ints, count: int) -> tuple[Floats, Floats]:
        """Those scores, and the sensitivities (count, k, k) of the same places."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance of k estimates, and how it was made."""

    covariance: Floats
    label: str  # follows "Standard errors: " in the summary
    degrees: float | Floats = math.inf  # of freedom of the t quantile: one number, or (k,)
    settings: Mapping[str, object] = field(default_factory=dict)  # plain JSON values
    notes: tuple[Note, ...] = ()
    from_blocks: bool = True  # the spread of block sums, not a model of the clustering
    events: float = math.inf  # the count, if the level's error is only that of one

    def degrees_at(self, rows: Floats) -> float | Floats:
        """Of the predictions at rows (n, q) of the design."""
        return float(np.min(self.degrees))

    def margins(self, symmetric: Floats) -> tuple[Floats, Floats]:
        """How far intervals of log rates reach down and up, with the count's part made exact."""
        if math.isinf(count := self.events):
            return symmetric, symmetric
        rest, tail = (symmetric**2 - critical_value() ** 2 / count).clip(0), (1 - CONFIDENCE) / 2
        down, up = np.log(special.gammaincinv([count, count + 1], [tail, 1 - tail]) / count)
        return np.sqrt(rest + down**2), np.sqrt(rest + up**2)


@dataclass(frozen=True, eq=False, kw_only=True)
class CentredUncertainty(Uncertainty):
    """The further fields have each type's level at some values of the terms, in the place of its
    intercept."""

    centre: Floats  # (types, q) those values, with 0 for the intercept
    variances: Floats  # (types, q)
    inverse_degrees: Floats  # (types, q)

    def degrees_at(self, rows: Floats) -> Floats:
        """Each part's degrees of freedom count by its share of a prediction's variance."""
        total, per_degree = np.full(len(rows), 1e-200), np.zeros(len(rows))
        for centre, variances, inverses in zip(
            self.centre, self.variances, self.inverse_degrees, strict=True
        ):
            squares = (rows - centre) ** 2
            total += squares @ variances
            per_degree += squares @ (variances * inverses)
        return total / per_degree.clip(1e-12 * total)


def centred(errors: Uncertainty, centre: Floats, variances: Floats, degrees: Floats) -> Uncertainty:
    """``errors`` with the ``degrees`` (types, q) of each type's level and slopes."""
    centre = centre * (np.arange(centre.shape[1]) > 0)
    shares = np.column_stack([variances[:, 0], centre[:, 1:] ** 2 * variances[:, 1:]]) + 1e-200
    own = degrees.copy()
    own[:, 0] = 1 / np.average(1 / degrees, 1, shares).clip(1e-12)
    shared = {name: getattr(errors, name) for name in Uncertainty.__annotations__}
    shared["degrees"] = own.ravel()
    return CentredUncertainty(
        **shared, centre=centre, variances=variances, inverse_degrees=1 / degrees
    )


def with_level_at(errors: Uncertainty, centre: Floats, events: float = math.inf) -> Uncertainty:
    """The slopes' errors, with the level at some terms (q,) known as well as a count of
    ``events`` is. By default it is taken as known."""
    of_type, count = np.eye(len(centre)), len(errors.covariance)
    of_type[0] = np.append(0, -centre[1:])
    moves = np.kron(np.eye(count // len(centre)), of_type)
    is_level = (np.arange(count) % len(centre) == 0).reshape(-1, len(centre))
    covariance = moves @ errors.covariance @ moves.T + np.diag(is_level.ravel() / events)
    variances = np.where(is_level, 1 / events, np.diag(covariance).reshape(is_level.shape))
    degrees = np.broadcast_to(errors.degrees, count).reshape(is_level.shape)
    errors = replace(errors, covariance=covariance, events=events)
    centre = np.broadcast_to(centre, is_level.shape)
    return centred(errors, centre, variances, np.where(is_level, np.inf, degrees))


def contrast_degrees(contrasts: Floats, errors: Uncertainty) -> float:
    """Of contrasts (c, k). Each coefficient's count by its share of a contrast's variance."""
    shares = contrasts**2 * np.diag(errors.covariance)
    shares = (shares / shares.sum(axis=1, keepdims=True)).mean(axis=0)
    reciprocal = float((shares / errors.degrees).sum())
    return 1 / reciprocal if reciprocal else math.inf


def sandwich(sensitivity: Floats, score_variance: Floats) -> Floats:
    """S⁻¹ Σ S⁻ᵀ, the covariance of the root of an estimating function."""
    bread = inverse(sensitivity)
    covariance = bread @ score_variance @ bread.T
    return (covariance + covariance.T) / 2


def inverse(matrix: Floats) -> Floats:
    """The inverse of a matrix with a positive diagonal, whatever the units of its rows."""
    scale = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
    return np.linalg.inv(matrix / scale) / scale


def is_positive_definite(matrix: Floats) -> bool:
    """Whether a symmetric matrix is finite and positive definite, whatever its rows' units."""
    diagonal = np.diag(matrix)
    if not np.isfinite(matrix).all() or (diagonal <= 0).any():
        return False
    return bool(np.linalg.eigvalsh(matrix / np.sqrt(np.outer(diagonal, diagonal)))[0] > 1e-14)


def weighted_squares(design: Floats, weight: Floats) -> Floats:
    """Σ weight z zᵀ (k, k) over the rows z of ``design``, which is never copied whole."""
    blocks = row_blocks(*design.shape)
    return np.sum([(design[rows].T * weight[rows]) @ design[rows] for rows in blocks], axis=0)


def orthonormal_basis(design: Floats, mean: Floats) -> Floats:
    """T (k, k), such that the columns of ``design`` T have the identity as their information."""
    return whitening(weighted_squares(design, mean))


def whitening(information: Floats) -> Floats:
    """The upper triangular T for which Tᵀ ``information`` T is the identity."""
    scale = np.sqrt(np.diag(information))
    lower = np.linalg.cholesky(information / np.outer(scale, scale))
    return np.linalg.inv(lower).T / scale[:, None]


def independent_basis(design: Floats, mean: Floats) -> Floats:
    """Likewise T (k, j), where only j of the k columns are independent."""
    information = weighted_squares(design, mean)
    scale = np.sqrt(np.diag(information))
    scale = np.where(scale > 1e-100, scale, np.inf)
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    kept = values > 1e-10
    return vectors[:, kept] / np.sqrt(values[kept]) / scale[:, None]


def summing_matrix(labels: Ints, count: int, factors: float | Floats) -> sparse.csr_array:
    """The matrix (count, m) that adds up rows by label, each times its factor. It skips −1."""
    (kept,) = np.nonzero(labels >= 0)
    values = np.broadcast_to(factors, labels.shape)[kept]
    return sparse.csr_array((values, (labels[kept], kept)), shape=(count, len(labels)))


def weighted_sums(labels: Ints, count: int, weights: Floats, design: Floats) -> Floats:
    """Σ weight z (count, k) over the rows z of ``design`` with each label, none of which is −1.

    It is `summing_matrix` used once, and spares the sorting and the copies that keeping one needs.
    """
    columns = np.arange(len(labels) + 1)
    return sparse.csc_array((weights, labels, columns), shape=(count, len(labels))) @ design


MAX_STEPS = 100  # set by hand: Newton steps before a fit is given up
MAX_HALVINGS = 40  # set by hand: of one step, which is then 1e-12 of its length
LONG_STEP = 1e-2  # set by hand: squared, in the errors at the start; no fit ends on a longer one


class Evaluation(NamedTuple):
    """An estimating function at one value of its k coefficients."""

    score: Floats  # (k,)
    sensitivity: Floats  # (k, k): minus the derivative of the score, or its expectation
    objective: float | None = None  # the log likelihood, if the score has one


class Diverging(FitError):
    """The likelihood rises for ever along one direction, so no finite estimate exists."""

    def __init__(self, direction: Floats) -> None:
        super().__init__(direction)
        self.direction = direction  # (k,), in units of each coefficient's starting error

    def __str__(self) -> str:
        return "The estimates grow without bound: the covariates separate the events."


def solve(
    evaluate: Callable[[Floats], Evaluation], start: Floats, tolerance: float = 1e-7
) -> tuple[Floats, Evaluation]:
    """The root of an estimating function by Newton's method, and the evaluation at that root.

    Stops when the next step would be under ``tolerance`` standard errors. Steps are halved until
    the objective, if there is one, does not fall.
    """
    estimate, current = start, evaluate(start)
    initial = current.sensitivity
    for _ in range(MAX_STEPS):
        step = newton_step(current)
        decrement = abs(step @ current.score)
        # Under separation the errors blow up, so steps look small beside them though they are not.
        reach = abs(step @ initial @ step)
        if decrement < 1e-8 and reach > LONG_STEP:
            raise Diverging(step * np.sqrt(np.diag(initial)))
        if decrement < tolerance**2 and reach < min(1e4 * tolerance**2, LONG_STEP):
            return estimate, current
        estimate, current = _advance(evaluate, estimate, current, step)
    raise FitError(
        f"The fit did not converge in {MAX_STEPS} steps. Simplify the formula, or put covariates "
        "with extreme values on a log scale."
    )


def newton_step(current: Evaluation) -> Floats:
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            return inverse(current.sensitivity) @ current.score
    except (np.linalg.LinAlgError, FloatingPointError):
        raise FitError(
            "The data hold no information on some of the terms. Remove terms that are almost "
            "collinear, or that mark out a place with no events."
        ) from None


def _advance(
    evaluate: Callable[[Floats], Evaluation], estimate: Floats, current: Evaluation, step: Floats
) -> tuple[Floats, Evaluation]:
    for _ in range(MAX_HALVINGS):
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            trial = evaluate(estimate + step)
        new, old = trial.objective, current.objective
        finite = np.isfinite(trial.score).all() and np.isfinite(trial.sensitivity).all()
        if finite and (new is None or old is None or new >= old - 1e-11 * (1 + abs(old))):
            return estimate + step, trial
        step = step / 2
    raise FitError("No step improves the fit. Put covariates with extreme values on a log scale.")


CONFIDENCE = 0.95  # of every interval and envelope, by convention
SIGNIFICANCE = 0.05  # of every test, likewise


def critical_value(degrees: float | Floats = math.inf) -> Floats:
    """The multiple of the standard error on each side of a 95% interval."""
    if np.size(degrees) > 1000:  # the quantile is slow, and its log nearly straight in 1/degrees
        reciprocals = np.linspace(0, 1, 1000).clip(1e-12)
        return np.exp(np.interp(1 / degrees, reciprocals, np.log(critical_value(1 / reciprocals))))
    return special.stdtrit(degrees, (1 + CONFIDENCE) / 2)


def p_values(statistics: Floats, degrees: float | Floats) -> Floats:
    """Two-sided, of t statistics."""
    return 2 * special.stdtr(degrees, -np.abs(statistics))


def coefficient_table(
    estimate: Floats,
    covariance: Floats,
    degrees: float | Floats = math.inf,
    poisson: Floats | None = None,
) -> dict[str, Floats]:
    """The numeric columns of a coefficient table.

    With ``poisson``, the covariance under independence, these are the columns of a regression on
    a log scale. Without it they are the estimate, its error and its interval alone.
    """
    se = np.sqrt(np.diag(covariance))
    margin = critical_value(degrees) * se
    low, high = estimate - margin, estimate + margin
    if poisson is None:
        return {"estimate": estimate, "se": se, "ci_low": low, "ci_high": high}
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        return {
            "estimate": estimate,
            "se": se,
            "se_poisson": np.sqrt(np.diag(poisson)),
            "p_value": p_values(estimate / se, degrees),
            "ci_low": low,
            "ci_high": high,
            "ratio": np.exp(estimate),
            "ratio_low": np.exp(low),
            "ratio_high": np.exp(high),
        }


def delta_errors(gradients: Floats, covariance: Floats) -> Floats:
    """Standard errors (n,) of functions of the estimates with the given gradients (n, k)."""
    return np.sqrt(np.einsum("nk,nk->n", gradients @ covariance, gradients).clip(0))


def wald_test(
    difference: Floats, covariance: Floats, degrees: float = math.inf, hotelling: bool = True
) -> tuple[float, float]:
    """The Wald statistic for a difference (c,) from zero, and its p-value.

    The reference is chi-squared, or F when the covariance has finite degrees of freedom. A sample
    covariance, whose every entry is noisy, needs ``hotelling`` and at least c degrees.
    """
    statistic = float(difference @ inverse(covariance) @ difference)
    count = len(difference)
    if math.isinf(degrees):
        return statistic, float(special.chdtrc(count, statistic))
    left = degrees - count + 1 if hotelling else degrees
    return statistic, float(special.fdtrc(count, left, statistic * left / (degrees * count)))


NEARLY_POISSON = 1e-6  # the smallest excess of variance over mean, as a share: less loses digits
SMALLEST_TAIL = 1e-250  # a smaller chance is worked out in logs, before it underflows


def count_scores(observed: Ints, mean: Floats, variance: Floats) -> Floats:
    """Normal scores (z,) under negative binomial distributions. They are NaN where the variance is.

    The score of a count n is Φ⁻¹ of its mid-p value, P(N < n) + ½ P(N = n), under a distribution
    with the given mean and variance. It stays near normal where a Pearson residual is badly skewed.
    """
    scores, known = np.full(len(mean), np.nan), (variance > 0) & (mean > 0)
    mean, ratio = mean[known], variance[known] / mean[known]
    excess = np.maximum(ratio - 1, NEARLY_POISSON * np.minimum(mean, 1))
    size, chance = mean / excess, excess / (1 + excess)

    def score(n: Ints) -> Floats:
        at = special.xlogy(n, chance) - size * np.log1p(excess)
        at -= np.log(n + size) + special.betaln(size, n + 1)
        below = np.where(n > 0, special.betainc(size, np.maximum(n, 1), 1 - chance), 0)
        above = special.betainc(n + 1, size, chance)
        # Far out, each chance is nearly a fixed multiple of the last.
        falling = n / (chance * (np.maximum(n, 1) - 1 + size))
        rising = chance * (n + size) / (n + 1)
        return _score(_log_tail(below, at, falling), at, _log_tail(above, at, rising))

    scores[known] = _rescaled(score, observed[known], mean, ratio)
    return scores


def share_scores(observed: Ints, totals: Ints, mean: Floats, variance: Floats) -> Floats:
    """Scores (z,) of counts out of ``totals``, under beta-binomial distributions."""
    scores, known = np.full(len(mean), np.nan), (variance > 0) & (mean > 0) & (mean < totals)
    block = np.cumsum(totals) // BLOCK_VALUES
    for index in np.unique(block[known]):
        some = known & (block == index)
        scores[some] = _share_scores(observed[some], totals[some], mean[some], variance[some])
    return scores


def _share_scores(observed: Ints, totals: Ints, mean: Floats, variance: Floats) -> Floats:
    share = mean / totals
    ratio = variance / (totals * share * (1 - share))
    correlation = ((ratio - 1) / np.maximum(totals - 1, 1)).clip(0, 1 - NEARLY_POISSON)
    # Each zone's counts from 0 to its total, laid end to end.
    starts = np.cumsum(totals + 1) - (totals + 1)
    zone = np.repeat(np.arange(len(totals)), totals + 1)
    count = np.arange(len(zone)) - starts[zone]
    before, after = np.maximum(count, 1) - 1, totals[zone] - count
    p, step = share[zone], (correlation / (1 - correlation))[zone]
    ratios = (after + 1) * (p + before * step) / ((before + 1) * (1 - p + after * step))
    logs = np.cumsum(np.log(np.where(count > 0, ratios, 1)))

    def log_total(included: Floats) -> Floats:
        peak = np.maximum.reduceat(included, starts)
        below_peak = included - peak.clip(-1e300)[zone]
        chances = np.exp(below_peak.clip(-100))  # less adds nothing, and is slow to underflow
        return peak + np.log(np.add.reduceat(chances, starts))

    whole = log_total(logs)

    def score(n: Ints) -> Floats:
        below = log_total(np.where(count < n[zone], logs, -np.inf))
        above = log_total(np.where(count > n[zone], logs, -np.inf))
        return _score(below - whole, logs[starts + n] - whole, above - whole)

    return _rescaled(score, observed, mean, ratio)


def _rescaled(
    score: Callable[[Ints], Floats], observed: Ints, mean: Floats, ratio: Floats
) -> Floats:
    """Fitting can leave a residual only a ``ratio`` of the smallest variance that its family has.

    Its score is then rescaled to match, about the score of the mean.
    """
    scores = score(observed)
    if (ratio >= 1).all():
        return scores
    whole = mean.astype(np.int64)
    low, high = score(whole), score(whole + 1)
    centre = low + (mean - whole) * (high - low)
    return centre + (scores - centre) / np.sqrt(np.minimum(ratio, 1))


def _log_tail(tail: Floats, at: Floats, ratio: Floats) -> Floats:
    """The log of a tail or, if that is too small, of the geometric series that it approaches."""
    ratio = ratio.clip(max=1 - 1e-12)
    with np.errstate(divide="ignore"):
        return np.where(tail > SMALLEST_TAIL, np.log(tail), at + np.log(ratio / (1 - ratio)))


def _score(below: Floats, at: Floats, above: Floats) -> Floats:
    """From the logs of the chances of a smaller, an equal and a larger count."""
    smaller_side = np.logaddexp(np.minimum(below, above), at - np.log(2))
    return np.where(below < above, 1, -1) * special.ndtri_exp(smaller_side)
