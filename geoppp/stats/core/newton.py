"""The one Newton solver: for concave likelihoods, and for estimating functions without one."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError
from geoppp.stats.core.estimating import inverse

MAX_STEPS = 100  # a judgement: Newton steps before a fit is given up
MAX_HALVINGS = 40  # a judgement: of one step, which is then 1e-12 of its length
LONG_STEP = 1e-2  # a judgement: squared, in the errors at the start; no fit ends on a longer one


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
    """The root of an estimating function, and the last evaluation, made at that root.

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
        finite = np.isfinite(trial.score).all() and np.isfinite(trial.sensitivity).all()
        if finite and _no_worse(trial.objective, current.objective):
            return estimate + step, trial
        step = step / 2
    raise FitError("No step improves the fit. Put covariates with extreme values on a log scale.")


def _no_worse(new: float | None, old: float | None) -> bool:
    return new is None or old is None or new >= old - 1e-11 * (1 + abs(old))
