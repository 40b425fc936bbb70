"""What a model of rates expects in zones and on segments, and how far the counts may stray."""

from functools import partial
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.gis.quadrature.streets import StreetSupport
from geoppp.gis.quadrature.support import Points, Totals
from geoppp.gis.quadrature.totals import MOST_LACKING
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.window import Window
from geoppp.models.intensity.data import RateData
from geoppp.models.intensity.estimate import RateEstimate
from geoppp.models.results.zones import residual_zones, with_columns
from geoppp.models.segments.table import needs_streets
from geoppp.notes.note import Note
from geoppp.stats.core.count_scores import count_scores
from geoppp.stats.core.estimating import Uncertainty
from geoppp.stats.intensity.residuals import (
    Covariance,
    IndependentCounts,
    Shares,
    residual_variances,
)

FEWEST_ZONES = 10  # to measure the residuals' spread from; a judgement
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
    layer, zone, shares, notes = in_zones(fit.data, zones)
    observed = sum_by(zone + 1, fit.data.events.count, shares.zones + 1)[1:].astype(np.int64)
    columns, more = _residual_columns(fit, errors, observed, shares)
    return with_columns(layer.table, columns, notes + more, layer)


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
    counts: Covariance
    if errors.settings["se"] == "poisson":
        counts, needs_spread = IndependentCounts(mean), False
    elif clustering is None:  # nothing says how alike the neighbours in one zone are
        counts = IndependentCounts(fit.overdispersion.variances(mean))
        needs_spread = shares.zones > 1 and bool(np.bincount(shares.zone).max() > 1)
    else:
        counts, needs_spread = (
            clustering.covariance(mean, clustering.corrected),
            clustering.is_masked,
        )
        notes = clustering.notes if needs_spread else ()
    expected = shares.totals(mean[:, None])[:, 0]
    residual, variance = observed - expected, residual_variances(equation, counts, shares)
    if needs_spread:
        variance, note = _with_measured_spread(residual, variance)
        notes += (note,)
    whole = observed.astype(np.int64)
    z = count_scores(whole, expected, variance)
    if (observed > whole).any():
        z += (observed - whole) * (count_scores(whole + 1, expected, variance) - z)
    return {"observed": observed, "expected": expected, "residual": residual, "z": z}, notes


def _with_measured_spread(residual: Floats, variance: Floats) -> tuple[Floats, Note]:
    """Variances that took events for independent, times the residuals' Pearson dispersion."""
    if (known := np.isfinite(variance)).sum() < FEWEST_ZONES:
        return np.full(len(variance), np.nan), Note("too_few_zones_for_z", zones=FEWEST_ZONES)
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
        if split := (shared < (1 - MOST_LACKING) * shapely.area(whole)).sum():
            notes.append(Note("count_polygons_straddle", polygons=split, zones=zones.name))
    return tuple(notes)
