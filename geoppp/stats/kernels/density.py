"""The edge-corrected kernel density, on cells of any size."""

import math

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.grid import Grid
from geoppp.stats.kernels.bandwidth import CellAreas
from geoppp.stats.kernels.smoothing import Binning, Smoother, edge_corrected, working_grid

_FAR = 1e-8  # of one event's peak: a smaller sum is the transform's rounding error


def density_per_m2(
    xy: Floats, bandwidth: float, grid: Grid, cell_areas: CellAreas, weights: Floats | None = None
) -> Floats:
    """The value at each cell's centre or, if cells are wider than the bandwidth, its mean."""
    fine, centres = working_grid(grid, bandwidth)
    areas = cell_areas(fine)
    totals = Binning.of(xy, fine).totals(weights)
    smooth = edge_corrected(Smoother.of(fine, bandwidth), totals, areas)
    if max(grid.dx, grid.dy) <= bandwidth:
        return smooth[centres]
    blocks = (grid.rows, centres[0].step, grid.columns, centres[1].step)
    events, area = (v[1:-1, 1:-1].reshape(blocks).sum(axis=(1, 3)) for v in (smooth * areas, areas))
    return events / np.where(area > 0, area, np.inf)


def effective_counts(xy: Floats, bandwidth: float, grid: Grid) -> Floats:
    """(Σk)² / Σk² at each cell's centre: on how many of the events a kernel sum there rests."""
    narrow = bandwidth / math.sqrt(2)  # that of k²
    fine, centres = working_grid(grid, narrow)
    totals = Binning.of(xy, fine).totals()
    first, second = (
        2 * math.pi * each**2 * Smoother.of(fine, each)(totals)[centres]
        for each in (bandwidth, narrow)
    )
    return first**2 / second.clip(_FAR)
