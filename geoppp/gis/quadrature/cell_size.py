"""Choosing the grid of a quadrature, and the finer mesh on which its rasters are read."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.bounds import Bounds
from geoppp.basics.errors import require_positive
from geoppp.basics.grid import Grid
from geoppp.gis.cells.overlay import Mesh, subdivided
from geoppp.gis.covariates.features import DensityField
from geoppp.gis.covariates.pixels import Lines
from geoppp.gis.covariates.rasters import RasterField
from geoppp.gis.study.window import Window
from geoppp.notes.note import Note

# Judgements that weigh the error of the integral against time and memory, in cells.
USUAL_CELLS = 40_000  # inside the window
MOST_CELLS = 250_000  # inside the window, however fine the rasters
MOST_BOX_CELLS = 1_000_000  # in the window's bounding box
FEW_CELLS = 2_000  # inside the window; only one that hardly fills its bounding box gets fewer
CELLS_PER_RADIUS = 8  # of a density
CHEAP_MESH = 1_000_000  # up to this, a pixel is read more than once
LARGEST_MESH = 6_500_000  # past this, some pixels are not read
SAME_LINE = 0.005  # a judgement, in pixels: borders this close are one line


def default_grid(
    window: Window, fields: Iterable[object] = (), cell_size: float | None = None, events: int = 0
) -> Grid:
    """A grid over the window, along the pixels of the finest raster among ``fields`` if it can be.

    A ``cell_size`` is used as given; it lines up if it is a multiple or a fraction of the pixel.
    """
    require_positive("cell_size", cell_size)
    fields = list(fields)
    rasters = [field for field in fields if isinstance(field, RasterField)]
    finest = min(rasters, key=lambda raster: round(math.log(raster.pixel), 2), default=None)
    lines = None if finest is None else finest.lines
    if cell_size is not None:
        if lines and all(_commensurate(cell_size, side) for side in (lines.dx, lines.dy)):
            return _along(lines, window.bounds, cell_size, cell_size)
        return Grid.covering(window.bounds, cell_size)

    west, south, east, north = window.bounds
    box = (east - west) * (north - south)
    least = math.sqrt(max(window.area / MOST_CELLS, box / MOST_BOX_CELLS))
    radii = [field.radius for field in fields if isinstance(field, DensityField)]
    # The error of the integral must stay small beside a standard error, which falls with events.
    usual = math.sqrt(window.area / max(USUAL_CELLS, events))
    usual = max(least, min([usual, *(radius / CELLS_PER_RADIUS for radius in radii)]))
    if lines:
        dx, dy = (_fitting(side, usual, least) for side in (lines.dx, lines.dy))
        return _along(lines, window.bounds, dx, dy)
    size = usual if finest is None else min(usual, max(finest.pixel, least))
    return Grid.covering(window.bounds, float(f"{size:.2g}"))


def sparse_window_notes(window: Window, grid: Grid) -> tuple[Note, ...]:
    """Say so if the limit on the bounding box has left the window with few automatic cells."""
    cells = window.area / (grid.dx * grid.dy)
    if cells >= FEW_CELLS:
        return ()
    return (Note("sparse_window", percent=100 * cells / grid.size, cells=max(1, round(cells))),)


def reading_mesh(grid: Grid, rasters: Sequence[RasterField]) -> tuple[Mesh, Sequence[RasterField]]:
    """The grid's cells cut up to resolve the rasters, and the rasters that it follows exactly.

    Cells are cut along the very borders of pixels that run with the grid, and evenly for others.
    """
    exact = [raster for raster in rasters if raster.lines]
    mesh = _evenly(grid, [raster for raster in rasters if not raster.lines])
    across, down = mesh.across, mesh.down
    for lines in filter(None, (raster.lines for raster in exact)):
        if grid.size * (grid.dx / lines.dx) * (grid.dy / lines.dy) > 1.01 * largest_mesh(grid):
            return _evenly(grid, rasters), ()
        across = _with_borders(across, lines.x - grid.west, lines.dx)
        down = _with_borders(down, grid.north - lines.y, lines.dy)
    if (len(across) - 1) * (len(down) - 1) > largest_mesh(grid):
        return _evenly(grid, rasters), ()
    return Mesh(grid.west, grid.north, across, down), exact


def largest_mesh(grid: Grid) -> int:
    return max(LARGEST_MESH, grid.size)


def _commensurate(first: float, second: float) -> bool:
    ratio = max(first, second) / min(first, second)
    return abs(ratio - round(ratio)) < 1e-6


def _fitting(pixel: float, usual: float, least: float) -> float:
    """The pixel, or the whole fraction nearest above ``usual``, or the least whole multiple."""
    if pixel < least:
        return pixel * math.ceil(least / pixel - 1e-9)
    return pixel / max(1, math.floor(pixel / usual + 1e-9))


def _along(lines: Lines, bounds: Bounds, dx: float, dy: float) -> Grid:
    """Cells of the given sides over ``bounds``, from the nearest border that they can share."""
    west, south, east, north = bounds
    step_x, step_y = min(dx, lines.dx), min(dy, lines.dy)
    west = lines.x + math.floor((west - lines.x) / step_x + 1e-9) * step_x
    north = lines.y + math.ceil((north - lines.y) / step_y - 1e-9) * step_y
    rows, columns = (
        max(1, math.ceil(cells - 1e-9)) for cells in ((north - south) / dy, (east - west) / dx)
    )
    return Grid(float(west), float(north), float(dx), float(dy), rows, columns)


def _evenly(grid: Grid, rasters: Sequence[RasterField]) -> Mesh:
    """Cells cut to the size of the smallest pixel and, while that is cheap, to a quarter of it."""
    mesh = Mesh.of(grid)
    if not rasters:
        return mesh
    pixels = max(grid.dx, grid.dy) / min(raster.pixel for raster in rasters)
    needed = max(1, math.ceil(pixels - 0.01))
    spare = min(math.ceil(4 * pixels / needed), math.isqrt(CHEAP_MESH // grid.size) // needed)
    times = min(needed * max(1, spare), math.isqrt(largest_mesh(grid) // grid.size))
    return Mesh(grid.west, grid.north, subdivided(mesh.across, times), subdivided(mesh.down, times))


def _with_borders(lines: Floats, border: float, pixel: float) -> Floats:
    """Add to ``lines`` the pixel borders that fall between them."""
    borders = np.arange(border % pixel, lines[-1], pixel)
    after = np.searchsorted(lines, borders).clip(1, len(lines) - 1)
    gap = np.minimum(borders - lines[after - 1], lines[after] - borders)
    return np.union1d(lines, borders[gap > SAME_LINE * min(pixel, np.diff(lines).max())])
