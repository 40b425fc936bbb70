"""How fast old events lose their value for a map of what comes next.

The last stretches of the period are forecast from the earlier ones, with each of some half-lives.
The forecaster is a quick stand-in for the smoothed map: the rate of each small area is drawn
towards that of the larger one about it.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import special

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.stats.intensity.equation import Events
from geoppp.stats.intensity.expected import Expected

# Judgements.
HALF_LIVES = (math.inf, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)  # as shares of the period
FORECASTS = ((0.7, 0.85), (0.85, 1.0))  # likewise: where each held-out stretch starts and stops
PRIOR_EVENTS = (0.25, 1.0, 4.0, 16.0, 64.0, 1e6)  # the events that a larger area's rate counts as
GAIN_TO_FORGET = 3.0  # in log-likelihood, for forgetting faster


def decay_weights(ages: Floats, half_life: float, expected: Floats) -> Floats:
    """For cells (T,) of time, scaled so that a weighted count's variance is its mean.

    Cells of negative age lie in the future, and weigh nothing.
    """
    weights = np.where(ages < 0, 0, 0.5 ** (ages.clip(0) / half_life))
    return weights * (expected @ weights) / (expected @ weights**2)


def choose_half_life(
    expected: Expected, times: Floats, events: Events, levels: Sequence[Ints]
) -> float:
    """A share of the period, as ``times`` (T,) are. ``levels`` label the places, coarse first."""
    finest, chosen, best = levels[-1], math.inf, -math.inf
    member = np.empty(finest.max() + 1, np.int64)
    member[finest] = np.arange(len(finest))
    areas = [np.unique(level[member], return_inverse=True)[1] for level in levels]

    def totals(weights: Floats) -> tuple[Floats, Floats]:
        observed = sum_by(finest[events.place], events.count * weights[events.row], len(member))
        return observed, sum_by(finest, expected.over_rows(weights))

    later = {first: totals(1.0 * ((times > first) & (times < stop))) for first, stop in FORECASTS}
    later = {first: each for first, each in later.items() if each[0].any() and times[0] < first}
    for half_life in HALF_LIVES:
        score = sum(
            _forecast_score(
                totals(decay_weights(first - times, half_life, expected.by_row)), test, areas
            )
            for first, test in later.items()
        )
        if score < best:
            break
        if score > best + GAIN_TO_FORGET:
            chosen, best = half_life, score
    return chosen


def _forecast_score(
    earlier: tuple[Floats, Floats], later: tuple[Floats, Floats], areas: Sequence[Ints]
) -> float:
    """The log-likelihood of where the later events fell, with the best shape at each level."""
    factor, score = np.ones(len(earlier[0])), -math.inf
    for area in areas:
        observed, prior = sum_by(area, earlier[0]), sum_by(area, earlier[1] * factor)
        seen, coming = sum_by(area, later[0]), sum_by(area, later[1] * factor)
        ratios = [(observed + shape) / (prior + shape) for shape in PRIOR_EVENTS]
        scores = [special.xlogy(seen, r).sum() - seen.sum() * np.log(coming @ r) for r in ratios]
        score = max(scores) + special.xlogy(later[0], factor).sum()
        factor = factor * ratios[int(np.argmax(scores))][area]
    return float(score)
