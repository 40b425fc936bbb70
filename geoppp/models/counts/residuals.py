"""Observed and expected counts, in the count polygons or in zones that group them."""

import geopandas as gpd
import numpy as np
import shapely

from geoppp.basics.arrays import Ints
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.study import Study
from geoppp.gis.study.window import Window
from geoppp.models.counts.ground import MOST_LACKING
from geoppp.models.intensity.residuals import with_measured_spread
from geoppp.models.results.zones import residual_zones, with_columns
from geoppp.notes.note import Note
from geoppp.stats.core.count_scores import count_scores
from geoppp.stats.core.estimating import summing_matrix
from geoppp.stats.intensity.overdispersion import Overdispersion, variances_after_fit
from geoppp.stats.intensity.totals import TotalsEquation

_OF_POINTS = ("events_in_no_zone", "most_in_no_zone")  # these would count the polygons as events


def count_residuals(
    study: Study, equation: TotalsEquation, spread: Overdispersion | None, zones: Source | None
) -> gpd.GeoDataFrame:
    """Each polygon goes whole to one zone. Without ``spread``, counts are taken to be Poisson."""
    layer, zone, notes = polygon_zones(study, zones)
    count = len(layer.polygons)
    adder = summing_matrix(zone, count, 1.0)
    observed, expected = (adder @ equation.counts).astype(np.int64), adder @ equation.expected
    variances = (spread or Overdispersion()).variances(equation.expected)
    variance = variances_after_fit(equation, variances, zone, count)
    if spread and np.bincount(zone + 1)[1:].max() > 1:  # neighbours' residuals add up
        variance, note = with_measured_spread(observed - expected, variance)
        notes += (note,)
    z = count_scores(observed, expected, variance)
    columns = {"observed": observed, "expected": expected, "residual": observed - expected, "z": z}
    return with_columns(layer.table, columns, notes, layer)


def polygon_zones(study: Study, zones: Source | None) -> tuple[Window, Ints, tuple[Note, ...]]:
    """`residual_zones`, with notes that speak of polygons."""
    layer, zone, notes = residual_zones(study, zones)
    assert study.window is not None
    if zones is not None:
        notes = tuple(note for note in notes if note.kind not in _OF_POINTS)
        notes += _straddling_notes(study.window, layer, zone)
    return layer, zone, notes


def _straddling_notes(polygons: Window, zones: Window, zone: Ints) -> tuple[Note, ...]:
    notes, placed = [], zone >= 0
    if not placed.all():
        notes.append(Note("count_polygons_in_no_zone", polygons=(~placed).sum(), zones=zones.name))
    shapes = polygons.polygons[placed]
    shared = shapely.area(shapely.intersection(shapes, zones.polygons[zone[placed]]))
    if split := (shared < (1 - MOST_LACKING) * shapely.area(shapes)).sum():
        notes.append(Note("count_polygons_straddle", polygons=split, zones=zones.name))
    return tuple(notes)
