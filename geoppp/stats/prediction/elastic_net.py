"""The elastic net for either likelihood, by proximal Newton steps.

It maximises loglik/n − penalty · Σ (ρ|β| + (1 − ρ)β²/2) over the penalised coefficients, for n
events and the share ρ = ``l1_ratio``. Each step's quadratic problem is scikit-learn's.
"""

import warnings
from functools import partial

import numpy as np

from geoppp.basics.arrays import Bools, Floats
from geoppp.stats.core import newton
from geoppp.stats.prediction.held_out import Likelihood

PENALTIES = 25  # a judgement: penalties that are tried
LEAST_PENALTY = 1e-3  # a judgement: as a share of the least that removes every term
RIDGE = 1e-8  # a judgement, per event: keeps steps defined when a fold leaves a class empty


def penalty_grid(likelihood: Likelihood, free: Bools, l1_ratio: float) -> Floats:
    """Penalties from the least that removes every term that is not ``free`` (q,), downwards."""
    (base,) = path(likelihood, free, l1_ratio, np.array([1e6]))
    score = likelihood.evaluate(base).score.reshape(-1, len(free))[:, ~free]
    largest = 1.001 * np.abs(score).max() / (likelihood.events.sum() * l1_ratio)
    return max(largest, 1e-8) * np.geomspace(1, LEAST_PENALTY, PENALTIES)


def path(likelihood: Likelihood, free: Bools, l1_ratio: float, penalties: Floats) -> list[Floats]:
    """The estimate at each of the falling ``penalties``. Terms (q,) that are ``free`` bear none."""
    start = likelihood.start()
    estimate, penalised, estimates = start.ravel(), np.tile(~free, len(start)), []
    for weight in penalties * likelihood.events.sum():
        evaluate = partial(_evaluate, likelihood, penalised, weight, l1_ratio)
        estimate, last = newton.solve(evaluate, estimate, 0.02)
        estimate = estimate + np.linalg.solve(last.sensitivity, last.score)
        estimate[penalised & (np.abs(estimate) < 1e-7)] = 0
        estimates.append(estimate)
    return estimates


def refitted(likelihood: Likelihood, terms: Bools, penalty: float) -> Floats:
    """The estimate with only those terms (q,), under a penalty just enough to keep it finite."""
    estimate = likelihood.start()
    if terms[1:].any():
        intercept = np.arange(terms.sum()) == 0
        (own,) = path(likelihood.of_terms(terms), intercept, 1.0, np.array([penalty]))
        estimate[:, terms] = own.reshape(len(estimate), -1)
    return estimate.ravel()


def _evaluate(
    likelihood: Likelihood, penalised: Bools, weight: float, l1_ratio: float, estimate: Floats
) -> newton.Evaluation:
    """An evaluation whose Newton step leads to the maximum of the penalised quadratic."""
    score, curvature, objective = plain = likelihood.evaluate(estimate)
    if objective is None or not np.isfinite(curvature).all() or curvature.max() > 1e100:
        return plain
    curvature = curvature + RIDGE * curvature.trace() / len(score) * np.eye(len(score))
    target = _minimise(curvature, score, penalised, weight, l1_ratio, estimate)
    shrunk = estimate[penalised]
    cost = weight * (l1_ratio * np.abs(shrunk).sum() + (1 - l1_ratio) * shrunk @ shrunk / 2)
    return newton.Evaluation(curvature @ (target - estimate), curvature, objective - cost)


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
