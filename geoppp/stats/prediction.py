"""Prediction of held-out events: spatial folds, the elastic net and hit rates."""

import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import FitError, InputError, counted, require_count, require_positive
from geoppp._util.grid import bounds_of
from geoppp._util.progress import tracked
from geoppp.stats.estimating import Evaluation, solve
from geoppp.stats.multinomial.regression import evaluate, log_probabilities
from geoppp.stats.poisson import PoissonLikelihood
from geoppp.stats.tiling import Tiling, effective_count, size_for_count

BLOCKS_PER_FOLD = 6  # set by hand: their effective number, when the size is chosen here


@dataclass(frozen=True, eq=False)
class Folds:
    """The block and the fold of m places.

    Whole blocks keep a test set's neighbours out of training.
    """

    count: int
    size: float  # of a block, in metres
    block: Ints  # (m,)
    fold: Ints  # (m,)
    events: Floats  # (blocks,)

    def per_event(self, values: Floats) -> tuple[Floats, Floats]:
        """Totals of the blocks' ``values`` (blocks, r) per event, and their standard errors."""
        total, blocks = self.events.sum(), max(2.0, float(effective_count(self.events)))
        mean = values.sum(axis=0) / total
        squares = ((values - self.events[:, None] * mean) ** 2).sum(axis=0)
        return mean, np.sqrt(squares * blocks / (blocks - 1)) / total


def make_folds(xy: Floats, events: Floats, count: int, size: float | None, seed: int) -> Folds:
    """Deal the blocks of places (m, 2) to folds, so that each has a like share of ``events`` (m,).

    Blocks are dealt from the fullest down, a round at a time, in a random order in each round.
    """
    require_count("The number of folds", count, 2)
    require_positive("block_size", size)
    require_count("seed", seed, 0)
    bounds, used = bounds_of(xy), events > 0
    size = size or size_for_count(bounds, xy[used], events[used], BLOCKS_PER_FOLD * count)
    block, blocks = Tiling.covering(bounds, size).labels(xy)
    totals = sum_by(block, events, blocks)
    if (filled := int((totals > 0).sum())) < count:
        raise InputError(
            f"The events lie in only {counted(filled, 'block')} of {size:,.0f} m, too few for "
            f"{count} folds. Use smaller blocks (block_size=, --cv-block-size) or fewer folds."
        )
    rng = np.random.default_rng(seed)
    dealt = rng.permuted(np.tile(np.arange(count), (blocks // count + 1, 1)), axis=1).ravel()
    fold = np.empty(blocks, np.int64)
    fold[np.argsort(-totals, kind="stable")] = dealt[:blocks]
    return Folds(count, float(size), block, fold[block], totals)


@dataclass(frozen=True, eq=False)
class TypeLikelihood:
    """Hessellund et al.'s (3.4), for p types at m places. The first of q terms is the intercept."""

    design: Floats  # (m, q)
    counts: Floats  # (m, p)

    @property
    def events(self) -> Floats:
        return self.counts.sum(axis=1)

    def of_terms(self, terms: Bools) -> "TypeLikelihood":
        return TypeLikelihood(self.design[:, terms], self.counts)

    def at(self, places: Bools) -> "TypeLikelihood":
        return TypeLikelihood(self.design[places], self.counts[places])

    def start(self) -> Floats:
        """The fit of the intercepts alone, as all the coefficients (p − 1, q)."""
        totals = self.counts.sum(axis=0)
        if not totals.all():
            raise FitError("One type has no event outside that fold.")
        return np.outer(np.log(totals[:-1] / totals[-1]), np.eye(self.design.shape[1])[0])

    def evaluate(self, estimate: Floats) -> Evaluation:
        return evaluate(self.design, self.counts, estimate)

    def parts(self, estimate: Floats) -> Floats:
        """Each place's part (m,) of the log likelihood."""
        return (self.counts * log_probabilities(self.design, estimate)).sum(axis=1)


Likelihood = TypeLikelihood | PoissonLikelihood


def maximum(likelihood: Likelihood) -> list[Floats]:
    """The plain estimate, as the only one of a list of candidates."""
    start = likelihood.start().ravel()
    information = np.linalg.eigvalsh(likelihood.evaluate(start).sensitivity)
    if information[0] < 1e-13 * information[-1]:
        raise FitError("A term does not vary outside that fold.")
    return [solve(likelihood.evaluate, start, 1e-4)[0]]


def held_out_scores(
    likelihood: Likelihood, folds: Folds, fit: Callable[[Likelihood], Iterable[Floats]] = maximum
) -> Floats:
    """Each block's log likelihood (blocks, r) under r estimates made without its fold."""
    scores = []
    for fold in tracked(range(folds.count), "Cross-validating", folds.count):
        held = folds.fold == fold
        test, block = likelihood.at(held), folds.block[held]
        estimates = fit(likelihood.at(~held))
        scores.append([np.bincount(block, test.parts(e), len(folds.events)) for e in estimates])
    return np.sum(scores, axis=0).T


PENALTIES = 25  # set by hand: penalties that are tried
MIN_PENALTY = 1e-3  # set by hand: as a share of the smallest that removes every term
RIDGE = 1e-8  # set by hand, per event: keeps steps defined when a fold leaves a class empty


def penalty_grid(likelihood: Likelihood, free: Bools, l1_ratio: float) -> Floats:
    """Penalties from the smallest that removes every term that is not ``free`` (q,), downwards."""
    (base,) = path(likelihood, free, l1_ratio, np.array([1e6]))
    score = likelihood.evaluate(base).score.reshape(-1, len(free))[:, ~free]
    largest = 1.001 * np.abs(score).max() / (likelihood.events.sum() * l1_ratio)
    return max(largest, 1e-8) * np.geomspace(1, MIN_PENALTY, PENALTIES)


def path(likelihood: Likelihood, free: Bools, l1_ratio: float, penalties: Floats) -> list[Floats]:
    """The estimate at each of the falling ``penalties``. Terms (q,) that are ``free`` bear none.

    Proximal Newton steps maximise the elastic net's loglik/n − penalty · Σ (ρ|β| + (1 − ρ)β²/2)
    over the penalised coefficients, for n events and the share ρ = ``l1_ratio``. Each step's
    quadratic problem is scikit-learn's.
    """
    start = likelihood.start()
    estimate, penalised, estimates = start.ravel(), np.tile(~free, len(start)), []
    for weight in penalties * likelihood.events.sum():
        evaluate = partial(_evaluate, likelihood, penalised, weight, l1_ratio)
        estimate, last = solve(evaluate, estimate, 0.02)
        estimate = estimate + np.linalg.solve(last.sensitivity, last.score)
        estimate[penalised & (np.abs(estimate) < 1e-7)] = 0
        estimates.append(estimate)
    return estimates


def refitted(likelihood: Likelihood, terms: Bools, penalty: float) -> Floats:
    """The estimate with only those terms (q,), under a penalty just enough to keep it finite."""
    estimate = likelihood.start()
    if terms[1:].any():
        intercept = np.arange(terms.sum()) == 0
        (reduced,) = path(likelihood.of_terms(terms), intercept, 1.0, np.array([penalty]))
        estimate[:, terms] = reduced.reshape(len(estimate), -1)
    return estimate.ravel()


def _evaluate(
    likelihood: Likelihood, penalised: Bools, weight: float, l1_ratio: float, estimate: Floats
) -> Evaluation:
    """An evaluation whose Newton step leads to the maximum of the penalised quadratic."""
    score, curvature, objective = plain = likelihood.evaluate(estimate)
    if objective is None or not np.isfinite(curvature).all() or curvature.max() > 1e100:
        return plain
    curvature = curvature + RIDGE * curvature.trace() / len(score) * np.eye(len(score))
    target = _minimise(curvature, score, penalised, weight, l1_ratio, estimate)
    shrunk = estimate[penalised]
    cost = weight * (l1_ratio * np.abs(shrunk).sum() + (1 - l1_ratio) * shrunk @ shrunk / 2)
    return Evaluation(curvature @ (target - estimate), curvature, objective - cost)


def _minimise(
    curvature: Floats, score: Floats, penalised: Bools, weight: float, l1_ratio: float, at: Floats
) -> Floats:
    """The β that minimises β'Hβ/2 − (H at + score)·β and the penalty, free ones profiled out."""
    from sklearn import config_context
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.linear_model import enet_path

    free, linear = ~penalised, curvature @ at + score
    cross = curvature[np.ix_(free, penalised)]
    solved = np.linalg.solve(curvature[np.ix_(free, free)], np.column_stack([linear[free], cross]))
    lower = np.linalg.cholesky(curvature[np.ix_(penalised, penalised)] - cross.T @ solved[:, 1:])
    response = np.linalg.solve(lower, linear[penalised] - cross.T @ solved[:, 0])
    with warnings.catch_warnings(), config_context(skip_parameter_validation=True):
        warnings.simplefilter("ignore", ConvergenceWarning)  # the next Newton step goes on
        shrunk = enet_path(
            np.asfortranarray(lower.T),
            response,
            l1_ratio=l1_ratio,
            alphas=[weight / len(response)],
            precompute=False,
            coef_init=at[penalised].copy(),
            tol=1e-9,
            max_iter=2000,
            check_input=False,
        )[1][:, 0]
    result = np.empty(len(linear))
    result[penalised], result[free] = shrunk, solved[:, 0] - solved[:, 1:] @ shrunk
    return result


SAME = 1e-9  # for rounding: values this close, in proportion, are tied


def top_share(values: Floats, area: Floats, area_share: float) -> Floats:
    """How much of each cell (m,) is among the highest ``area_share`` of the area.

    Cells tied at the cut all get the same fraction, as they would on average if drawn by lot.
    """
    order = np.argsort(-values, kind="stable")
    falling = values[order]
    tie = np.cumsum(np.append(False, falling[1:] < falling[:-1] * (1 - SAME)))
    tied_area = np.bincount(tie, area[order])
    wanted = area_share * area.sum() - (np.cumsum(tied_area) - tied_area)
    taken = np.empty(len(values))
    taken[order] = np.where(wanted > SAME * area.sum(), wanted / tied_area, 0).clip(max=1)[tie]
    return taken


def scores(
    intensity: Floats,
    area: Floats,
    counts: Ints | Floats,
    area_share: float,
    ranked_by: Floats | None = None,
) -> dict[str, float]:
    """Score the ``intensity`` of cells (m,) against the ``counts`` of other events in them.

    The log score is the mean log of the map's density at the events over a flat map's. One event is
    spread evenly under the map first, so that a surprise costs much, but not infinitely much. The
    top cells are those highest in ``ranked_by``, by default the intensity. The predictive accuracy
    index is Chainey, Tompson and Uhlig's (2008).
    """
    hits = counts @ top_share(intensity if ranked_by is None else ranked_by, area, area_share)
    most = counts @ top_share(counts / area, area, area_share)
    lift = (intensity * area.sum() + 1) / (intensity @ area + 1)
    return {
        "hit_rate": float(hits / counts.sum()),
        "pai": float(hits / counts.sum() / area_share),
        "pei": float(hits / most),
        "log_score": float(counts @ np.log(lift) / counts.sum()),
    }
