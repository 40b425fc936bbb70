"""Kernel maps of pooled events, whose bumps mark no event's place and no small count."""

from functools import partial

import numpy as np

from geoppp.basics.arrays import Floats, sum_by
from geoppp.basics.grid import Grid
from geoppp.gis.cells.outlines import cell_within
from geoppp.gis.cells.overlay import cell_areas
from geoppp.gis.quadrature.street_cuts import MOST_SPANS, evenly_cut
from geoppp.gis.streets.edges import middles
from geoppp.gis.study.window import Window
from geoppp.models.segments.heat import street_graph
from geoppp.models.segments.table import SegmentCounts
from geoppp.stats.kernels.density import density_per_m2
from geoppp.stats.latent.pooling import pool_labels
from geoppp.stats.streets.heat import HeatMap


def pooled_density(
    xy: Floats, bandwidth: float, grid: Grid, window: Window, areas: Floats, min_count: int
) -> Floats:
    """Events per m² (rows, columns), from the counts of pools of cells alone.

    Each pool's events are spread evenly over it. The kernel of a large pool is about as wide as
    the pool, so that its edges do not show.
    """
    cells = np.flatnonzero(areas > 0)
    events = np.bincount(cell_within(xy, grid, areas), minlength=grid.size)[cells]
    pool = pool_labels(grid, cells, 1.0 * events[:, None], min_count)
    centres, area = grid.centres(cells), areas.ravel()[cells]
    share = area / sum_by(pool, area)[pool]
    offsets = centres - sum_by(pool, share[:, None] * centres)[pool]
    variance = sum_by(pool, share * (offsets**2).mean(axis=1))
    doublings = np.log2(np.sqrt(variance).clip(bandwidth) / bandwidth).round()[pool]
    weights, inside = share * sum_by(pool, 1.0 * events)[pool], partial(cell_areas, window.union)
    density = np.zeros(grid.shape)
    for times in np.unique(doublings):
        own = doublings == times
        density += density_per_m2(centres[own], bandwidth * 2**times, grid, inside, weights[own])
    return density


def pooled_heat(counts: SegmentCounts, bandwidth: float, grid: Grid, min_count: int) -> HeatMap:
    """From the counts of pools of segments alone, each spread evenly along its streets."""
    edges = counts.streets.edges
    bounds = evenly_cut(edges.offsets, max(bandwidth / 3, edges.offsets[-1] / MOST_SPANS))
    middle, length = middles(bounds), np.diff(bounds)
    segment = edges.segment[edges.edge_at(middle)]
    cell = np.zeros(len(counts.observed), np.int64)
    cell[segment] = grid.cell_of(edges.xy_at(middle))
    pool = pool_labels(grid, cell, counts.observed[:, None], min_count)
    weights = sum_by(pool, counts.observed)[pool[segment]] * length
    weights /= sum_by(pool[segment], length)[pool[segment]]
    return HeatMap.of(street_graph(edges), middle, bandwidth, weights)
