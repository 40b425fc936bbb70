"""Events observed and expected in zones, on segments and over time."""

import math
from functools import partial
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.notes import Note
from geoppp.io.sources import Source
from geoppp.regression.empty_classes import zeroed
from geoppp.regression.rates.data import RateData
from geoppp.regression.rates.estimate import RateEstimate
from geoppp.regression.rates.rows import MAX_INTERVALS, Intervals
from geoppp.report.segments import needs_streets
from geoppp.space.street_support import StreetSupport
from geoppp.space.support import Points, Totals
from geoppp.space.totals import MAX_MISSING
from geoppp.space.window import Window
from geoppp.space.zones import residual_zones, with_columns
from geoppp.stats.estimating import (
    Uncertainty,
    count_scores,
    independent_basis,
)
from geoppp.stats.score_equation import (
    Covariance,
    IndependentCounts,
    IntensityEquation,
    Shares,
    residual_variances,
)
from geoppp.stats.standardising import censored_limits, poisson_limits
from geoppp.stats.time_series import (
    choose_half_life,
    decay_weights,
)

MIN_ZONES = 10  # to measure the residuals' dispersion from; set by hand
_OF_POINTS = ("events_in_no_zone", "most_in_no_zone")  # these would count totals as single events


class InZones(NamedTuple):
    layer: Window
    of_event: Ints  # (n,) the zone of each point or total, or −1
    shares: Shares  # of the places of the likelihood
    notes: tuple[Note, ...]


def in_zones(data: RateData, zones: Source | None) -> InZones:
    """By default the window's. A total goes whole to the zone at the middle of its shape."""
    study, support, observed = data.study, data.support, data.observed
    locate = None
    if isinstance(support, StreetSupport) and isinstance(observed, Points):
        locate = partial(support.polygons_beside, observed)
    layer, zone, notes = residual_zones(study, zones, locate)
    count = len(layer.polygons)
    if isinstance(observed, Totals):
        notes = tuple(note for note in notes if note.kind not in _OF_POINTS)
        notes += _whole_shape_notes(data, layer, zone)
        return InZones(layer, zone[observed.place], Shares.whole(zone, count), notes)
    if zones is None:
        return InZones(layer, zone, Shares.whole(support.zone, count), notes)
    return InZones(layer, zone, Shares(*support.polygon_shares(layer), count), notes)


def zone_residuals(
    fit: RateEstimate, errors: Uncertainty, zones: Source | None
) -> gpd.GeoDataFrame:
    data = fit.data
    layer, zone, shares, notes = in_zones(data, zones)
    observed = sum_by(zone + 1, data.events.count, shares.zones + 1)[1:]
    hidden = sum_by(zone + 1, data.suppressed, shares.zones + 1)[1:].astype(np.int64)
    columns, more = _residual_columns(
        fit, errors, observed if hidden.any() else observed.astype(np.int64), shares
    )
    if hidden.any():
        columns["suppressed"] = hidden
    if data.denominator.has_standard:
        standard = shares.totals(data.exposures[:, None])[:, 0]
        columns |= {"expected": standard, "expected_by_model": columns["expected"]}
        columns |= _standardised_ratios(data, zone, observed, standard)
    return with_columns(layer.table, columns, notes + more, layer)


def _standardised_ratios(
    data: RateData, zone: Ints, observed: Floats, expected: Floats
) -> dict[str, Floats]:
    limits = poisson_limits(observed, observed)
    if data.suppressed.any() and (people := data.people):
        cases, label = people.state.cases, zone[people.entry] + 1
        parts = (people.state.variances, cases.least, cases.most)
        limits = censored_limits(
            observed, *(sum_by(label, v, len(observed) + 1)[1:] for v in parts)
        )
    expected = np.where(expected > 0, expected, np.nan)
    return {
        "sir": observed / expected,
        "sir_low": limits[0] / expected,
        "sir_high": limits[1] / expected,
    }


def segment_residuals(fit: RateEstimate, errors: Uncertainty) -> gpd.GeoDataFrame:
    data, years = fit.data, fit.data.rows.weight.sum()
    if (pieces := fit.segments) is None:
        raise needs_streets()
    counts = pieces.counts
    shares = Shares.whole(data.observed.of_places(pieces.segment), len(counts.observed))
    residuals, notes = _residual_columns(fit, errors, counts.observed, shares)
    expected = 1.0 * residuals["expected"]
    columns = {"expected": expected, "intensity": expected / counts.km / years}
    if data.support.exposure is not None:
        exposure = pieces.totals(data.weight)
        columns["rate"] = expected / years / np.where(exposure > 0, exposure, np.nan)
    return counts.table(
        columns | {name: 1.0 * residuals[name] for name in ("residual", "z")}, notes
    )


def _residual_columns(
    fit: RateEstimate, errors: Uncertainty, observed: Ints | Floats, shares: Shares
) -> tuple[dict[str, Ints | Floats], tuple[Note, ...]]:
    """A count that holds shares of events has a z between those of the whole numbers beside it."""
    equation, clustering = fit.place_equation, fit.clustering
    mean, notes = equation.expected, tuple[Note, ...]()
    if fit.estimator.method == "field":  # its slopes take up next to none of a zone's residual
        level = equation.design[:, :1]
        equation = IntensityEquation.of_counts(equation.xy, level, mean, equation.counts)
    counts: Covariance
    if errors.settings["se"] == "poisson":
        counts, needs_dispersion = IndependentCounts(mean), False
    elif clustering is None:  # nothing says how alike the neighbours in one zone are
        counts = IndependentCounts(fit.overdispersion.variances(mean))
        needs_dispersion = shares.zones > 1 and bool(np.bincount(shares.zone).max() > 1)
    else:
        counts = clustering.covariance(mean, clustering.corrected)
        needs_dispersion = clustering.is_masked
        notes = clustering.notes if needs_dispersion else ()
    expected = zeroed(shares.totals(mean[:, None])[:, 0])
    residual, variance = observed - expected, residual_variances(equation, counts, shares)
    if needs_dispersion:
        variance, note = _with_pearson_dispersion(residual, variance)
        notes += (note,)
    whole = observed.astype(np.int64)
    z = count_scores(whole, expected, variance)
    if (observed > whole).any():
        z += (observed - whole) * (count_scores(whole + 1, expected, variance) - z)
    return {"observed": observed, "expected": expected, "residual": residual, "z": z}, notes


def _with_pearson_dispersion(residual: Floats, variance: Floats) -> tuple[Floats, Note]:
    """Variances that took events for independent, times the residuals' Pearson dispersion."""
    if (known := np.isfinite(variance)).sum() < MIN_ZONES:
        return np.full(len(variance), np.nan), Note("too_few_zones_for_z", zones=MIN_ZONES)
    dispersion = max(1.0, float(np.mean(residual[known] ** 2 / variance[known])))
    return variance * dispersion, Note("z_scaled_by_spread", spread=dispersion**0.5)


def _whole_shape_notes(data: RateData, zones: Window, zone: Ints) -> tuple[Note, ...]:
    notes, placed, polygons = [], zone >= 0, data.study.window
    if not placed.all():
        lost = (~placed).sum()
        notes.append(
            Note("count_polygons_in_no_zone", polygons=lost, noun=data.noun, zones=zones.name)
        )
    if isinstance(data.support, StreetSupport):
        notes += [Note("count_segments_go_whole")] if len(zones.polygons) > 1 else []
    elif polygons is not None and zones is not polygons:
        whole = polygons.polygons[placed]
        shared = shapely.area(shapely.intersection(whole, zones.polygons[zone[placed]]))
        if split := (shared < (1 - MAX_MISSING) * shapely.area(whole)).sum():
            notes.append(Note("count_polygons_straddle", polygons=split, zones=zones.name))
    return tuple(notes)


MAX_VERTICES = 3_000_000  # a budget for the size of a file, which repeats each zone's outline
FORCED = 1e-6  # for rounding: a residual with less of its count's variance is forced to zero


def timeline(fit: RateEstimate, every: str, is_poisson: bool) -> pd.DataFrame:
    intervals, mean = fit.period.intervals(every), fit.equation.mean.by_row
    observed, expected = intervals.totals(fit.row_counts), intervals.totals(mean)
    model = (fit.estimated or fit).terms
    terms = model.of_rows[:, (model.by_row & ~model.crossed) | (np.arange(len(model.by_row)) == 0)]
    fitted = intervals.totals(terms @ independent_basis(terms, mean) * mean[:, None])
    unabsorbed = 1 - (fitted**2).sum(axis=1) / expected
    columns = _timeline_columns(observed, expected, unabsorbed, is_poisson)
    return pd.DataFrame(intervals.dates | {"observed": observed.astype(np.int64)} | columns)


def zone_counts(fit: RateEstimate, zones: InZones, intervals: Intervals) -> Floats:
    """Of the events (zones, intervals)."""
    shape, inside = (zones.shares.zones, len(intervals.edges) - 1), zones.of_event >= 0
    at = zones.of_event[inside] * shape[1] + intervals.of_cell[fit.data.events.row[inside]]
    return sum_by(at, fit.data.events.count[inside], shape[0] * shape[1]).reshape(shape)


def zone_timeline(
    fit: RateEstimate, zones: InZones, every: str, is_poisson: bool
) -> gpd.GeoDataFrame:
    """A row for each zone and interval, zone by zone."""
    shares, layer, mean = zones.shares, zones.layer, fit.equation.mean
    most = MAX_VERTICES // max(shapely.get_num_coordinates(layer.polygons).sum(), 1)
    intervals = fit.period.intervals(every, min(MAX_INTERVALS, most))
    shape = (shares.zones, len(mean.places))
    adder = sparse.csr_array((shares.share, (shares.zone, shares.place)), shape)
    observed = zone_counts(fit, zones, intervals)
    expected = (adder @ mean.places) @ intervals.totals(mean.rows).T
    share = expected / expected.sum(axis=1, keepdims=True).clip(1e-300)
    usual = share * observed.sum(axis=1, keepdims=True)
    against_usual = _timeline_columns(
        observed.ravel(), usual.ravel(), 1 - share.ravel(), is_poisson
    )
    columns = {name: np.tile(dates, shares.zones) for name, dates in intervals.dates.items()}
    columns["observed"] = observed.ravel().astype(np.int64)
    columns |= _timeline_columns(
        observed.ravel(), expected.ravel(), np.ones(usual.size), is_poisson
    )
    columns |= {"usual": against_usual["expected"], "z_usual": against_usual["z"]}
    rows = layer.table.iloc[np.repeat(np.arange(shares.zones), observed.shape[1])]
    return with_columns(rows.reset_index(drop=True), columns, zones.notes, layer)


def _timeline_columns(
    observed: Floats, expected: Floats, unabsorbed: Floats, is_poisson: bool
) -> dict[str, Floats]:
    """``unabsorbed`` is one less the leverage: the share of a count's variance in its residual."""
    expected = zeroed(expected)
    free = (unabsorbed > FORCED) & (expected > 0)
    variance = np.where(free, unabsorbed * expected, np.nan)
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


ACROSS = (8, 32, 128)  # blocks across the map at each level of the quick forecaster; set by hand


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
