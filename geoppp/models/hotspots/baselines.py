"""The simple maps that any other should beat, scored on the same cells."""

from functools import partial

import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.errors import InputError
from geoppp.gis.cells.outlines import cell_within
from geoppp.gis.cells.overlay import cell_areas, overlay
from geoppp.gis.quadrature.street_cuts import served_area
from geoppp.models.hotspots.forecast import Forecast, StreetForecast
from geoppp.models.segments.heat import heat_by_segment, street_graph
from geoppp.notes.note import Note
from geoppp.stats.core.sites import distinct_sites
from geoppp.stats.kernels.bandwidth import FEWEST_SITES, likeliest_bandwidth
from geoppp.stats.kernels.density import density_per_m2
from geoppp.stats.prediction.hit_rates import scores
from geoppp.stats.streets.bandwidth import heat_bandwidth
from geoppp.stats.streets.heat import HeatMap


def score_baselines(
    forecast: Forecast, counts: Ints, area_share: float
) -> tuple[pd.DataFrame, Note]:
    """A row for each baseline, given the ``counts`` of other events in the window's cells."""
    inside = forecast.areas > 0
    areas, past = forecast.areas[inside], _past_counts(forecast)[inside]
    ranked = past if forecast.has_points else past / areas
    rows = {"past counts": scores(past / areas, areas, counts, area_share, ranked_by=ranked)}
    kernel, note = _kernel_map(forecast)
    if kernel is not None:
        rows["kernel map"] = scores(kernel[inside], areas, counts, area_share)
    return _table(rows), note


def score_street_baselines(
    forecast: StreetForecast, counts: Floats, area_share: float
) -> tuple[pd.DataFrame, Note]:
    """The same on segments, whose past counts are ranked per km."""
    past, edges = forecast.counts, forecast.counts.streets.edges
    length, kernel = past.streets.network.length, forecast.automatic_kernel
    rows = {"past counts": scores(past.observed / length, length, counts, area_share)}
    if past.study.count:
        return _table(rows), Note("no_kernel_baseline", reason="the events are counts by segment")
    if len(distinct_sites(past.study.xy)[0]) < FEWEST_SITES:
        return _table(rows), Note("no_kernel_baseline", reason="the events lie at too few places")
    if kernel is None:
        graph = street_graph(edges)
        size = heat_bandwidth(graph, past.position, served_area(edges, forecast.window)).size
        kernel = size, heat_by_segment(HeatMap.of(graph, past.position, size), edges)
    rows["kernel map"] = scores(kernel[1] / length, length, counts, area_share)
    return _table(rows), Note("kernel_baseline", size=kernel[0])


def _table(rows: dict[str, dict[str, float]]) -> pd.DataFrame:
    return pd.DataFrame([{"baseline": name, **row} for name, row in rows.items()])


def _past_counts(forecast: Forecast) -> Floats:
    """The map's own events in each cell. A polygon's count is spread evenly over it."""
    study, grid = forecast.study, forecast.grid
    if forecast.has_points:
        cell, events = cell_within(study.xy, grid, forecast.areas), np.ones(len(study.xy))
    else:
        polygons, table = forecast.window.polygons, forecast.window.table
        density = table[study.count].to_numpy(float) / shapely.area(polygons)
        polygon, cell, area = overlay(polygons, grid)
        events = density[polygon] * area
    return sum_by(cell, events, grid.size).reshape(grid.shape)


def _kernel_map(forecast: Forecast) -> tuple[Floats | None, Note]:
    """Events per m² by the automatic kernel map, if there can be one."""
    if not forecast.has_points:
        return None, Note("baselines_of_polygons")
    xy, window, size = forecast.study.xy, forecast.window, forecast.automatic_bandwidth
    if len(distinct_sites(xy)[0]) < FEWEST_SITES:
        return None, Note("no_kernel_baseline", reason="the events lie at too few places")
    areas = partial(cell_areas, window.union)
    try:
        size = size or likeliest_bandwidth(xy, window.bounds, window.area, areas).size
        return density_per_m2(xy, size, forecast.grid, areas), Note("kernel_baseline", size=size)
    except InputError:
        return None, Note("no_kernel_baseline", reason="it would take too many cells")
