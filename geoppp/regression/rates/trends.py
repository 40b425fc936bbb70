"""The trend of each zone, and the count to be expected in a later period."""

import math
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.days import YEAR_DAYS
from geoppp._util.errors import InputError
from geoppp._util.notes import Note
from geoppp.regression.expressions import CYCLES
from geoppp.regression.forecast import LaterCount
from geoppp.regression.rates.estimate import RateEstimate
from geoppp.regression.rates.residuals import InZones, zone_counts
from geoppp.regression.rates.rows import Intervals, Period, period_ends
from geoppp.space.zones import with_columns
from geoppp.stats.estimating import (
    Uncertainty,
    contrast_degrees,
    critical_value,
    delta_errors,
    p_values,
)
from geoppp.stats.time_series import (
    FALSE_DISCOVERIES,
    TimeSpectrum,
    false_discovery_rates,
    zone_slopes,
)

# What a zone's trend needs; set by hand.
MIN_IN_ZONE = 10  # events
MIN_INTERVALS, ENOUGH_INTERVALS = 5, 160


def has_trends(period: Period) -> bool:
    return len(period.intervals("auto", ENOUGH_INTERVALS).edges) > MIN_INTERVALS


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
        slopes = zone_slopes(counts[tested], *_cycles_and_years(fit, intervals))
        margin = critical_value(slopes.degrees) * slopes.se
        for end, side in (("", 0), ("_low", -1), ("_high", 1)):
            logs = (slopes.slope + side * margin).clip(max=100)
            columns[f"change{end}"][tested] = 100 * np.expm1(logs)
        columns["p_value"][tested] = p_values(slopes.slope / slopes.se, slopes.degrees)
        columns["q_value"][tested] = false_discovery_rates(columns["p_value"][tested])
    clear = columns["q_value"] <= FALSE_DISCOVERIES
    words = np.where(columns["change"] > 0, "rising", "falling")
    words = np.where(clear, words, np.where(tested, "no clear change", "too few events"))
    more = {"trend": words, "clear_change": np.where(clear, columns["change"], np.nan)}
    observed = {"observed": counts.sum(axis=1).astype(np.int64)}
    return with_columns(zones.layer.table, observed | columns | more, zones.notes, zones.layer)


def _cycles_and_years(fit: RateEstimate, intervals: Intervals) -> tuple[Floats, Floats]:
    """Each interval's length, weighed by the fitted seasons and other cycles; and its middle."""
    period, model, products = fit.period, fit.terms, fit.products
    cyclic = model.by_row & ~model.crossed
    for column in np.flatnonzero(cyclic):
        factors = products.term_of(column).factors
        cyclic[column] = all(factor.time_functions <= set(CYCLES) for factor in factors)
    exposure = period.years * np.exp(model.of_rows @ (fit.coefficients * cyclic))
    totals = intervals.totals(exposure)
    return totals, intervals.totals(exposure * period.middles) / totals / YEAR_DAYS


def later_count(
    fit: RateEstimate, errors: Uncertainty, factors: Floats | float, events: pd.DataFrame
) -> LaterCount:
    """Of other ``events``, against the model's count for their days, times each piece's factor."""
    fitted_times, model, formula = fit.data.rows.times, fit.terms, fit.design.formula
    assert fitted_times is not None
    times = fitted_times.of_others(events)
    if times is None or not (dated := np.isfinite(times.days) & ~times.strays).any():
        return LaterCount({}, (Note("later_events_undated", name=fitted_times.name),))
    ends = period_ends(None, times.only(dated))
    period = Period.cut(fit.period.name, *ends, times.precision, formula.is_hourly)
    of_times = fit.products.of_times(period.table())
    if not np.isfinite(of_times).all():
        return LaterCount({}, (Note("later_period_unknown", period=period.text),))
    later = replace(model, of_rows=of_times, row_weight=period.years, weight=model.weight * factors)
    coming, past = later.expected(fit.coefficients).information[0], fit.in_pieces.information[0]
    # The same area is forecast, so its level is known as well as the past count is.
    gradient = (coming / coming[0] - past / past[0])[None]
    factor, degrees = (1.0, math.inf) if errors.settings["se"] == "poisson" else _dispersion(fit)
    of_counts = factor * (1 / coming[0] + 1 / past[0])
    of_terms = delta_errors(gradient, errors.covariance)[0] ** 2
    per_degree = of_counts / degrees + of_terms / contrast_degrees(gradient + 1e-150, errors)
    variance = of_counts + of_terms
    multiple = math.exp(
        critical_value(variance / max(per_degree, 1e-12 * variance)) * math.sqrt(variance)
    )
    figures = {"observed": float(dated.sum()), "expected": float(coming[0])}
    figures |= {"expected_low": coming[0] / multiple, "expected_high": coming[0] * multiple}
    undated = None if dated.all() else Note("later_some_undated", events=np.sum(~dated))
    notes = [Note("later_period", period=period.text, undated=undated)]
    beyond = max(period.stop - fit.period.stop, fit.period.start - period.start)
    has_trend = any(function == "trend" for function, _, _ in formula.time_calls)
    if has_trend and beyond > fit.period.stop - fit.period.start:
        notes.append(Note("trend_carried_far", years=beyond / YEAR_DAYS))
    return LaterCount({name: float(value) for name, value in figures.items()}, tuple(notes))


def _dispersion(fit: RateEstimate) -> tuple[float, float]:
    """Of a count over a long interval of time, and its degrees of freedom."""
    mean, model = fit.equation.mean.by_row, (fit.estimated or fit).terms
    terms = np.column_stack([np.ones(len(mean)), model.of_rows[:, model.by_row]])
    return TimeSpectrum.of(fit.row_counts - mean, mean, terms).inflation(terms[:, 0])
