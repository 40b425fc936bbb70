"""The trend of each zone, and the count to be expected in a later period."""

import math

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.arrays import Bools, Floats, sum_by
from geoppp._util.days import YEAR_DAYS
from geoppp._util.errors import InputError
from geoppp._util.notes import Note
from geoppp.regression.expressions import CYCLES, first_day_after
from geoppp.regression.forecast import LaterCount
from geoppp.regression.rates.estimate import RateEstimate
from geoppp.regression.rates.residuals import InZones, zone_counts
from geoppp.regression.rates.rows import Intervals, Period, period_ends
from geoppp.space.zones import with_columns
from geoppp.stats.count_forecast import Steps, forecast_total
from geoppp.stats.time_series import (
    FALSE_DISCOVERIES,
    false_discovery_rates,
)
from geoppp.stats.variation import zone_slopes

# What a zone's trend needs; set by hand.
MIN_IN_ZONE = 10  # events
MIN_INTERVALS, ENOUGH_INTERVALS = 5, 160
MAX_RATIO = 100  # a rate that starts from next to nothing changes by no figure worth giving


def has_trends(period: Period) -> bool:
    return len(period.intervals("auto", ENOUGH_INTERVALS).edges) > MIN_INTERVALS


def trend_days(period: Period) -> float:
    """The days that a trend's change is given over: a year, but never more than were seen."""
    days = period.stop - period.start
    return YEAR_DAYS if days >= 52 * 7 else days


def zone_trends(fit: RateEstimate, zones: InZones) -> gpd.GeoDataFrame:
    period = fit.period
    if not has_trends(period):
        raise InputError(
            f"The period {period.text} is too short for a trend in each zone, which needs "
            f"{MIN_INTERVALS} days, or as many months or years if the dates are only those."
        )
    intervals = period.intervals("auto", ENOUGH_INTERVALS)
    counts = zone_counts(fit, zones, intervals)
    # With all its events at one end, a zone's slope would be infinite.
    tested = (counts.sum(axis=1) >= MIN_IN_ZONE) & ((counts > 0).sum(axis=1) > 1)
    names = ("change", "change_low", "change_high", "p_value", "q_value")
    columns = {name: np.full(len(counts), np.nan) for name in names}
    if tested.any():
        spans = np.column_stack([intervals.edges[:-1], intervals.edges[1:]])
        slopes = zone_slopes(counts[tested], _exposure(fit, zones, intervals)[tested], spans)
        margin = slopes.margins
        for end, side in (("", 0), ("_low", -1), ("_high", 1)):
            logs = (slopes.slope + side * margin) * trend_days(period) / YEAR_DAYS
            logs = logs.clip(-math.log(MAX_RATIO), math.log(MAX_RATIO))
            columns[f"change{end}"][tested] = 100 * np.expm1(logs)
        columns["p_value"][tested] = slopes.p_values(slopes.slope)
        columns["q_value"][tested] = false_discovery_rates(columns["p_value"][tested])
    clear = columns["q_value"] <= FALSE_DISCOVERIES
    words = np.where(columns["change"] > 0, "rising", "falling")
    words = np.where(clear, words, np.where(tested, "no clear change", "too few events"))
    more = {"trend": words, "clear_change": np.where(clear, columns["change"], np.nan)}
    more["days"] = np.full(len(counts), trend_days(period))
    observed = {"observed": counts.sum(axis=1).astype(np.int64)}
    return with_columns(zones.layer.table, observed | columns | more, zones.notes, zones.layer)


def _exposure(fit: RateEstimate, zones: InZones, intervals: Intervals) -> Floats:
    """The length of each interval (Z, B), weighed by the fitted cycles and by changes of people."""
    model, shares = fit.terms, zones.shares
    cycles = fit.period.years * np.exp(model.of_rows @ (fit.coefficients * _cyclic(fit)))
    if model.course is None:
        return np.tile(intervals.totals(cycles), (shares.zones, 1))
    places, rows = model.course
    places = fit.data.observed.of_places(places) * fit.equation.expected[:, None]
    return shares.totals(places) @ intervals.totals(rows * cycles[:, None]).T


def _cyclic(fit: RateEstimate) -> Bools:
    """The columns of the design that are seasons and other cycles of the whole map."""
    chosen = fit.terms.by_row & ~fit.terms.crossed
    for column in np.flatnonzero(chosen):
        factors = fit.products.term_of(column).factors
        chosen[column] = all(factor.time_functions <= set(CYCLES) for factor in factors)
    return chosen


def later_count(fit: RateEstimate, events: pd.DataFrame) -> LaterCount:
    """Of other ``events``, against the forecast for their days from the course of the fit's.

    A formula's trend and season, carried on as they were fitted, miss the level that counts have
    drifted to, and go wild if the period is short. So only its steps are taken from it.
    """
    fitted_times, past = fit.data.rows.times, fit.period
    assert fitted_times is not None
    times = fitted_times.of_others(events)
    if times is None or not (dated := np.isfinite(times.days) & ~times.strays).any():
        return LaterCount({}, (Note("later_events_undated", name=fitted_times.name),))
    ends = period_ends(None, times.only(dated))
    period = Period.cut(past.name, *ends, times.precision, hourly=False)
    if not np.isfinite(fit.products.of_times(period.table())).all():
        return LaterCount({}, (Note("later_period_unknown", period=period.text),))
    days = past.intervals(past.precision.replace("clock", "day"))
    totals = sum_by(days.of_cell[fit.data.events.row], fit.data.events.count, len(days.edges) - 1)
    steps, cells = Steps.of(days.edges, totals, period.edges), np.arange(len(totals))
    changes = [
        first_day_after(call) for f, _, call in fit.design.formula.time_calls if f == "after"
    ]
    after = (steps.spans[:, 1:] - np.array(changes)) / np.diff(steps.spans)
    forecast = forecast_total(steps.counts(0 * cells, cells, totals, 1)[0], steps, after.clip(0, 1))
    values = (dated.sum(), forecast.mean[0], *(end[0] for end in forecast.ends()))
    figures = dict(
        zip(
            ("observed", "expected", "expected_low", "expected_high"),
            map(float, values),
            strict=True,
        )
    )
    undated = None if dated.all() else Note("later_some_undated", events=np.sum(~dated))
    return LaterCount(figures, (Note("later_period", period=period.text, undated=undated),))
