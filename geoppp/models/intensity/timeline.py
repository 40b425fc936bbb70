"""Events observed and expected in each stretch of time, and where rates are rising or falling."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geoppp.basics.arrays import Floats, sum_by
from geoppp.basics.days import YEAR_DAYS
from geoppp.basics.errors import InputError
from geoppp.models.formulas.time_terms import CYCLES
from geoppp.models.intensity.estimate import RateEstimate
from geoppp.models.intensity.residuals import InZones
from geoppp.models.intensity.rows import MOST_STRETCHES, Period, Stretches
from geoppp.models.results.zones import with_columns
from geoppp.stats.core.count_scores import count_scores
from geoppp.stats.core.estimating import independent_basis
from geoppp.stats.core.inference import critical_value, p_values
from geoppp.stats.periods.slopes import false_discovery_rates, zone_slopes

MOST_VERTICES = 3_000_000  # a budget for the size of a file, which repeats each zone's outline
NO_ROOM = 1e-6  # for rounding: a residual with less of its count's variance is forced to zero
FALSE_DISCOVERIES = 0.05  # by convention: the expected share of the marked zones that are chance
# Judgements.
FEWEST_IN_ZONE = 10  # events
FEWEST_STRETCHES, ENOUGH_STRETCHES = 5, 160


def timeline(fit: RateEstimate, every: str, is_poisson: bool) -> pd.DataFrame:
    stretches, mean = fit.period.stretches(every), fit.equation.mean.by_row
    observed, expected = stretches.totals(fit.row_counts), stretches.totals(mean)
    model = fit.terms
    terms = model.of_rows[:, (model.by_row & ~model.crossed) | (np.arange(len(model.by_row)) == 0)]
    fitted = stretches.totals(terms @ independent_basis(terms, mean) * mean[:, None])
    room = 1 - (fitted**2).sum(axis=1) / expected
    columns = _residual_columns(observed, expected, room, is_poisson)
    return pd.DataFrame(stretches.dates | {"observed": observed.astype(np.int64)} | columns)


def _zone_counts(fit: RateEstimate, zones: InZones, stretches: Stretches) -> Floats:
    """Of the events (zones, stretches)."""
    shape, inside = (zones.shares.zones, len(stretches.edges) - 1), zones.of_event >= 0
    at = zones.of_event[inside] * shape[1] + stretches.of_cell[fit.data.events.row[inside]]
    return sum_by(at, fit.data.events.count[inside], shape[0] * shape[1]).reshape(shape)


def zone_timeline(
    fit: RateEstimate, zones: InZones, every: str, is_poisson: bool
) -> gpd.GeoDataFrame:
    """A row for each zone and stretch, zone by zone."""
    shares, layer, mean = zones.shares, zones.layer, fit.equation.mean
    most = MOST_VERTICES // max(shapely.get_num_coordinates(layer.polygons).sum(), 1)
    stretches = fit.period.stretches(every, min(MOST_STRETCHES, most))
    shape = (shares.zones, len(mean.places))
    adder = sparse.csr_array((shares.share, (shares.zone, shares.place)), shape)
    observed = _zone_counts(fit, zones, stretches)
    expected = (adder @ mean.places) @ stretches.totals(mean.rows).T
    share = expected / expected.sum(axis=1, keepdims=True).clip(1e-300)
    usual = share * observed.sum(axis=1, keepdims=True)
    own = _residual_columns(observed.ravel(), usual.ravel(), 1 - share.ravel(), is_poisson)
    columns = {name: np.tile(dates, shares.zones) for name, dates in stretches.dates.items()}
    columns["observed"] = observed.ravel().astype(np.int64)
    columns |= _residual_columns(
        observed.ravel(), expected.ravel(), np.ones(usual.size), is_poisson
    )
    columns |= {"usual": own["expected"], "z_usual": own["z"]}
    rows = layer.table.iloc[np.repeat(np.arange(shares.zones), observed.shape[1])]
    return with_columns(rows.reset_index(drop=True), columns, zones.notes, layer)


def _residual_columns(
    observed: Floats, expected: Floats, room: Floats, is_poisson: bool
) -> dict[str, Floats]:
    """``room`` is the share of each count's variance that the fit has left in its residual."""
    free = (room > NO_ROOM) & (expected > 0)
    variance = np.where(free, room * expected, np.nan)
    if not is_poisson and free.any():
        squares = (observed - expected)[free] ** 2 / variance[free]
        variance *= 1 + _excess(squares, expected[free]) * expected
    z = count_scores(observed.astype(np.int64), expected, variance)
    return {"expected": expected, "residual": observed - expected, "z": z}


def _excess(squares: Floats, expected: Floats) -> float:
    """The b of a negative binomial variance, μ + b μ², from squared Pearson residuals."""
    excess = 0.0
    for _ in range(8):
        weights = expected / (1 + excess * expected) ** 2 / (2 + 1 / expected)
        excess = max(float(weights @ (squares - 1) / (weights @ expected)), 0.0)
    return excess


def has_trends(period: Period) -> bool:
    return len(period.stretches("auto", ENOUGH_STRETCHES).edges) > FEWEST_STRETCHES


def zone_trends(fit: RateEstimate, zones: InZones) -> gpd.GeoDataFrame:
    period = fit.period
    if not has_trends(period):
        raise InputError(
            f"The period {period.text} is too short for a trend in each zone, which needs "
            f"{FEWEST_STRETCHES} days, or as many months or years if the dates are only those."
        )
    stretches = period.stretches("auto", ENOUGH_STRETCHES)
    counts = _zone_counts(fit, zones, stretches)
    # With all its events at one end, a zone's slope would be infinite.
    tested = (counts.sum(axis=1) >= FEWEST_IN_ZONE) & ((counts > 0).sum(axis=1) > 1)
    names = ("change", "change_low", "change_high", "p_value", "q_value")
    columns = {name: np.full(len(counts), np.nan) for name in names}
    if tested.any():
        slopes = zone_slopes(counts[tested], *_cycles_and_years(fit, stretches))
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


def _cycles_and_years(fit: RateEstimate, stretches: Stretches) -> tuple[Floats, Floats]:
    """Each stretch's length, weighed by the fitted seasons and other cycles; and its middle."""
    period, model, products = fit.period, fit.terms, fit.products
    cyclic = model.by_row & ~model.crossed
    for column in np.flatnonzero(cyclic):
        factors = products.term_of(column).factors
        cyclic[column] = all(factor.time_functions <= set(CYCLES) for factor in factors)
    exposure = period.years * np.exp(model.of_rows @ (fit.coefficients * cyclic))
    totals = stretches.totals(exposure)
    return totals, stretches.totals(exposure * period.middles) / totals / YEAR_DAYS
