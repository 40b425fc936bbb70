"""Polygons from chosen cells of a grid, and the cell of the window that a point falls in."""

import numpy as np
import shapely

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.basics.grid import Grid
from geoppp.gis.cells.overlay import Geometries, areal


def regions(chosen: Bools, grid: Grid, window: shapely.Geometry) -> tuple[Geometries, Ints]:
    """Join the chosen cells (rows, columns) that share a side, and clip them to the window.

    Also gives each cell's region, or -1.
    """
    from scipy import ndimage

    labels, count = ndimage.label(chosen)
    steps = np.diff(np.pad(chosen, ((0, 0), (1, 1))).astype(np.int8))
    (row, start), (_, stop) = np.nonzero(steps > 0), np.nonzero(steps < 0)
    west, east = grid.west + start * grid.dx, grid.west + stop * grid.dx
    runs = shapely.box(west, grid.north - (row + 1) * grid.dy, east, grid.north - row * grid.dy)
    order = np.argsort(labels[row, start], kind="stable")
    ends = np.cumsum(np.bincount(labels[row, start], minlength=count + 1))
    polygons = np.empty(count, dtype=object)
    polygons[:] = [shapely.union_all(runs[order[ends[i] : ends[i + 1]]]) for i in range(count)]
    shapely.prepare(window)
    crossing = ~shapely.contains(window, polygons)
    polygons[crossing] = areal(shapely.intersection(polygons[crossing], window))
    return polygons, labels - 1


def cell_within(xy: Floats, grid: Grid, areas: Floats) -> Ints:
    """The cell of each point (n, 2) or, if that has no area in the window, the nearest that has."""
    cell = grid.cell_of(xy)
    if (stray := areas.ravel()[cell] == 0).any():
        from scipy.spatial import KDTree

        inside = np.flatnonzero(areas)
        cell[stray] = inside[KDTree(grid.centres(inside)).query(xy[stray])[1]]
    return cell
