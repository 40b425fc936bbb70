"""How far each kind of feature reaches: the radius of a `Near` covariate, chosen from the data.

One fit has a step at every radius. Its estimates and their covariance give the test of each step
as if it stood alone, and how those tests are correlated. The strongest is kept. Its interval is
then made wide enough to hold for all the radii at once, and so for whichever was chosen.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.errors import FitError
from geoppp._util.progress import report
from geoppp.regression.expressions import Expression
from geoppp.regression.fitted import Fitted
from geoppp.regression.formula import Formula, Reach, Term
from geoppp.regression.solution import AMPLE_PER_TERM, Solution
from geoppp.space.sampler import Sampler
from geoppp.stats.estimating import CONFIDENCE, critical_value, inverse, is_positive_definite

USUAL_RADII = (25.0, 50.0, *(first * 2.0**step for step in range(11) for first in (100, 150)))
MOST_WITHIN = 0.9  # set by hand: of the events, for a usual radius, so that some are far away
# Far out, the tests of real events have the tails of a t. Set on validation/radii.py, with seed 0.
TAIL_DEGREES = 40
STEPS_AT_ONCE, DRAWS = 80, 100_000  # budgets of time


def given_reaches(sampler: Sampler) -> dict[str, Reach]:
    """Of the covariates that have only one radius."""
    return {n: Reach(r, (math.nan,)) for n, r in sampler.radii.items() if r and len(r) == 1}


def with_radii(
    formula: Formula,
    sampler: Sampler,
    solve: Callable[[Formula], Solution],
    samples: Sequence[pd.DataFrame],
) -> Formula:
    """``samples`` are covariates of which each ring must hold some, those of the events first."""
    formula = replace(formula, reaches=(fixed := given_reaches(sampler)))
    tried = {
        name: _far_enough_apart(name, radii, [each[name].to_numpy() for each in samples])
        for name, radii in sampler.radii.items()
        if name not in fixed
    }
    rest = formula.keeping(t.label for t in formula.terms if not tried.keys() & t.names)
    fits, reaches = math.ceil(sum(map(len, tried.values())) / STEPS_AT_ONCE), dict(fixed)
    for names in (list(tried)[first::fits] for first in range(fits)):
        report("Choosing radii")
        steps = {name: [_step(name, radius) for radius in tried[name]] for name in names}
        terms = (*rest.terms, *(term for each in steps.values() for term in each))
        try:
            fit = Fitted.of(solve(replace(rest, terms=terms)), None)
            reaches |= {name: _strongest(fit, steps[name], tried[name]) for name in names}
        except FitError as error:
            raise FitError(
                f"No radius could be chosen. {error} Or give fewer radii (radii=, or after @ in "
                "--near)."
            ) from None
    return replace(formula, reaches={name: reaches[name] for name in sampler.radii})


def _far_enough_apart(
    name: str, given: tuple[float, ...] | None, distances: Sequence[Floats]
) -> tuple[float, ...]:
    """A ring that is nearly empty is joined to the next."""
    kept: list[float] = []
    for radius in given or USUAL_RADII:
        inner = kept[-1] if kept else -1.0
        fewest = min(
            min(((d > inner) & (d <= radius)).sum(), (d > radius).sum()) for d in distances
        )
        if fewest >= AMPLE_PER_TERM and (given or np.mean(distances[0] <= radius) <= MOST_WITHIN):
            kept.append(radius)
    if not kept:
        raise FitError(
            f"No radius can be chosen for {name!r}: none has {AMPLE_PER_TERM} events both within "
            f"it and beyond it. Half of the events are within {np.median(distances[0]):,.0f} m. "
            "Check the features, or give one radius (radii=, or after @ in --near)."
        )
    return tuple(kept)


def _step(name: str, radius: float) -> Term:
    return Term((Expression.parse(f"I({Expression.lookup(name).source} <= {radius})"),))


def _strongest(fit: Fitted, steps: Sequence[Term], radii: tuple[float, ...]) -> Reach:
    """With several types, a radius is tested in all of them together."""
    design, estimate = fit.solution.design, fit.solution.estimate
    columns = [design.term_columns[term.label].start for term in steps]
    at = np.add.outer(columns, np.arange(0, len(estimate), len(design.columns)))
    covariance = fit.uncertainty.covariance[np.ix_(at.ravel(), at.ravel())]
    if not is_positive_definite(covariance):
        raise FitError("The data cannot tell the radii apart.")
    precision = inverse(covariance)
    scores = (precision @ estimate[at.ravel()]).reshape(at.shape)
    blocks = precision.reshape(*at.shape, *at.shape)
    statistics = [u @ np.linalg.solve(blocks[k, :, k], u) for k, u in enumerate(scores)]
    shared = np.trace(blocks, axis1=1, axis2=3)
    root = np.linalg.cholesky(shared) / np.sqrt(np.diag(shared))[:, None]
    random = np.random.default_rng(0)
    largest = np.abs(root @ random.standard_normal((len(radii), DRAWS))).max(axis=0)
    largest /= np.sqrt(random.chisquare(TAIL_DEGREES, DRAWS) / TAIL_DEGREES)
    widening = np.quantile(largest, CONFIDENCE) / critical_value()
    return Reach(radii, tuple(map(float, statistics)), float(widening) if len(radii) > 1 else 1.0)
