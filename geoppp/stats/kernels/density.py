"""The edge-corrected kernel density, on cells of any size."""

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.grid import Grid
from geoppp.stats.kernels.bandwidth import CellAreas
from geoppp.stats.kernels.smoothing import Binning, Smoother, edge_corrected, working_grid


def density_per_m2(xy: Floats, bandwidth: float, grid: Grid, cell_areas: CellAreas) -> Floats:
    """The value at each cell's centre or, if cells are wider than the bandwidth, its mean."""
    fine, centres = working_grid(grid, bandwidth)
    areas = cell_areas(fine)
    smooth = edge_corrected(Smoother.of(fine, bandwidth), Binning.of(xy, fine).totals(), areas)
    if max(grid.dx, grid.dy) <= bandwidth:
        return smooth[centres]
    blocks = (grid.rows, centres[0].step, grid.columns, centres[1].step)
    events, area = (v[1:-1, 1:-1].reshape(blocks).sum(axis=(1, 3)) for v in (smooth * areas, areas))
    return events / np.where(area > 0, area, np.inf)
