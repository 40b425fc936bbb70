"""What a model with time says of the near future: which events still count, and how many come."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.days import YEAR_DAYS
from geoppp.models.hotspots.forecast import LaterCount
from geoppp.models.intensity.estimate import RateEstimate
from geoppp.models.intensity.rows import Period, period_ends
from geoppp.notes.note import Note
from geoppp.stats.core.estimating import Uncertainty, contrast_degrees
from geoppp.stats.core.inference import critical_value, delta_errors
from geoppp.stats.periods.decay import choose_half_life, decay_weights
from geoppp.stats.periods.spectrum import TimeSpectrum

ACROSS = (8, 32, 128)  # a judgement: the blocks of each level of the quick forecaster


class Recent(NamedTuple):
    """Weights that fall with an event's age, for the smoothed map."""

    weights: Floats  # (n,)
    expected: Floats  # (m,) the weighted events that each piece expects
    half_life: float | None  # days
    note: Note


def recent_weights(fit: RateEstimate, unit: Ints) -> Recent:
    """For a smoothed map of the ``unit`` (m,) that each piece is in."""
    period, data, expected = fit.period, fit.data, fit.in_pieces
    cells, length, events = data.map_cells, period.stop - period.start, data.events
    sizes = sorted({max(cells.grid.shape) // count for count in ACROSS} - {0, 1}, reverse=True)
    levels = [*(cells.coarsened(size).cell for size in sizes), unit]
    times = (period.middles - period.start) / length
    levels = [data.observed.of_places(level) for level in levels]
    share = choose_half_life(fit.equation.mean, times, events, levels)
    in_rows = decay_weights(1 - times, share, expected.by_row)
    weights = in_rows[events.row]
    if math.isinf(share):
        return Recent(weights, expected.by_place, None, Note("no_decay"))
    days, recent = round(share * length, 1), expected.over_rows(in_rows)
    recent *= events.count @ weights / recent.sum()
    return Recent(weights, recent, days, Note("decay_chosen", days=days))


def later_count(
    fit: RateEstimate, errors: Uncertainty, factors: Floats | float, events: pd.DataFrame
) -> LaterCount:
    """Of other ``events``, against the model's count for their days, times each piece's factor."""
    own, model, formula = (
        fit.data.rows.times,
        fit.terms,
        fit.products.design.formula,
    )
    assert own is not None
    times = own.of_others(events)
    if times is None or not (dated := np.isfinite(times.days)).any():
        return LaterCount({}, (Note("later_events_undated", name=own.name),))
    ends = period_ends(None, times.only(dated))
    period = Period.cut(fit.period.name, *ends, times.precision, formula.is_hourly)
    of_times = fit.products.of_times(period.table())
    if not np.isfinite(of_times).all():
        return LaterCount({}, (Note("later_period_unknown", period=period.text),))
    later = replace(model, of_rows=of_times, row_weight=period.years, weight=model.weight * factors)
    coming, past = (
        later.expected(fit.coefficients).information[0],
        fit.in_pieces.information[0],
    )
    # The same area is forecast, so its level is known as well as the past count is.
    gradient = (coming / coming[0] - past / past[0])[None]
    factor, degrees = (1.0, math.inf) if errors.settings["se"] == "poisson" else _dispersion(fit)
    of_counts, of_terms = (
        factor * (1 / coming[0] + 1 / past[0]),
        delta_errors(gradient, errors.covariance)[0] ** 2,
    )
    per_degree = of_counts / degrees + of_terms / contrast_degrees(gradient + 1e-150, errors)
    variance = of_counts + of_terms
    spread = math.exp(
        critical_value(variance / max(per_degree, 1e-12 * variance)) * math.sqrt(variance)
    )
    figures = {"observed": float(dated.sum()), "expected": float(coming[0])}
    figures |= {"expected_low": coming[0] / spread, "expected_high": coming[0] * spread}
    notes = [
        Note(
            "later_period",
            period=period.text,
            undated=Note("later_some_undated", events=np.sum(~dated)) if not dated.all() else None,
        )
    ]
    beyond = max(period.stop - fit.period.stop, fit.period.start - period.start)
    if beyond > fit.period.stop - fit.period.start and any(
        f == "trend" for f, _, _ in formula.time_calls
    ):
        notes.append(Note("trend_carried_far", years=beyond / YEAR_DAYS))
    return LaterCount({name: float(value) for name, value in figures.items()}, tuple(notes))


def _dispersion(fit: RateEstimate) -> tuple[float, float]:
    """Of a count over a long stretch of time, and its degrees of freedom."""
    mean, model = fit.equation.mean.by_row, fit.terms
    terms = np.column_stack([np.ones(len(mean)), model.of_rows[:, model.by_row]])
    return TimeSpectrum.of(fit.row_counts - mean, mean, terms).inflation(terms[:, 0])
