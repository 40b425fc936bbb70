"""Where a window is cut into pieces, and how an exposure is spread over them.

The quadrature has a grid, and a finer mesh on which rasters are read. The window is also cut into
patches wherever a polygon covariate changes. Close to features, log(distance) changes too fast for
whole cells, so a square is cut in four while a feature lies within a few of its sides, as in a
quadtree. Counts per polygon or per pixel are spread over the pieces so that their totals are kept.
"""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Floats, Ints
from geoppp._util.errors import InputError, require_positive
from geoppp._util.grid import KM2, Bounds, Grid, longer_side
from geoppp._util.notes import Note
from geoppp.space.cells import Geometries, Mesh, Parts, areal, coverage, quartered, quarters_of
from geoppp.space.distances import DensityField, DistanceField
from geoppp.space.rasters import Lines, RasterField, is_nodata_code
from geoppp.space.sampler import Field, SegmentField, ZoneField
from geoppp.space.window import Window

# Set by hand, to weigh the error of the integral against time and memory, in cells.
USUAL_CELLS = 40_000  # inside the window
MAX_WINDOW_CELLS = 250_000  # inside the window, however fine the rasters
MAX_BOX_CELLS = 1_000_000  # in the window's bounding box
FEW_CELLS = 2_000  # inside the window; only one that hardly fills its bounding box gets fewer
CELLS_PER_RADIUS = 8  # of a density
CHEAP_MESH = 1_000_000  # up to this, a pixel is read more than once
LARGEST_MESH = 6_500_000  # past this, some pixels are not read
SAME_LINE = 0.005  # set by hand, in pixels: borders this close are one line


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

    min_size = min_cell_size(window.area, window.bounds)
    radii = [field.radius for field in fields if isinstance(field, DensityField)]
    # The error of the integral must stay small beside a standard error, which falls with events.
    usual = math.sqrt(window.area / max(USUAL_CELLS, events))
    usual = max(min_size, min([usual, *(radius / CELLS_PER_RADIUS for radius in radii)]))
    if lines:
        dx, dy = (_fitting(side, usual, min_size) for side in (lines.dx, lines.dy))
        return _along(lines, window.bounds, dx, dy)
    size = usual if finest is None else min(usual, max(finest.pixel, min_size))
    return Grid.covering(window.bounds, float(f"{size:.2g}"))


def min_cell_size(area: float, bounds: Bounds) -> float:
    """The side of the smallest automatic cells, for an ``area`` in m² within ``bounds``."""
    west, south, east, north = bounds
    return math.sqrt(max(area / MAX_WINDOW_CELLS, (east - west) * (north - south) / MAX_BOX_CELLS))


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
    exact, limit = [raster for raster in rasters if raster.lines], max(LARGEST_MESH, grid.size)
    mesh = _evenly(grid, [raster for raster in rasters if not raster.lines])
    across, down = mesh.across, mesh.down
    for lines in filter(None, (raster.lines for raster in exact)):
        if grid.size * (grid.dx / lines.dx) * (grid.dy / lines.dy) > 1.01 * limit:
            return _evenly(grid, rasters), ()
        across = _with_borders(across, lines.x - grid.west, lines.dx)
        down = _with_borders(down, grid.north - lines.y, lines.dy)
    if (len(across) - 1) * (len(down) - 1) > limit:
        return _evenly(grid, rasters), ()
    return Mesh(grid.west, grid.north, across, down), exact


def _commensurate(first: float, second: float) -> bool:
    ratio = max(first, second) / min(first, second)
    return abs(ratio - round(ratio)) < 1e-6


def _fitting(pixel: float, usual: float, min_size: float) -> float:
    """The pixel, or the whole fraction nearest above ``usual``, or the first multiple to fit."""
    if pixel < min_size:
        return pixel * math.ceil(min_size / pixel - 1e-9)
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
    times = min(needed * max(1, spare), math.isqrt(max(LARGEST_MESH // grid.size, 1)))
    return mesh.subdivided(times)


def _with_borders(lines: Floats, border: float, pixel: float) -> Floats:
    """Add to ``lines`` the pixel borders that fall between them."""
    borders = np.arange(border % pixel, lines[-1], pixel)
    after = np.searchsorted(lines, borders).clip(1, len(lines) - 1)
    gap = np.minimum(borders - lines[after - 1], lines[after] - borders)
    return np.union1d(lines, borders[gap > SAME_LINE * min(pixel, np.diff(lines).max())])


@dataclass(frozen=True)
class Patches:
    """Polygons that tile the window, each within one polygon of every layer."""

    polygons: Geometries
    layers: tuple[Window, ...]  # the window comes first
    member: Ints  # (layers, patches) each patch's polygon in each layer, or -1 if it has none

    def polygon_in(self, field: ZoneField) -> Ints:
        """Each patch's polygon in the layer that ``field`` is a column of."""
        return self.member[[layer is field.layer for layer in self.layers].index(True)]

    def values_of(self, field: ZoneField) -> Floats:
        return field.values[self.polygon_in(field)]

    def locate(self, xy: Floats, zone: Ints) -> Ints:
        """The patch of each point (n, 2), or -1 if no patch joins the polygons it lies in."""
        if len(self.layers) == 1:
            return zone
        others = [layer.locate(xy) for layer in self.layers[1:]]
        return match_rows(list(self.member), [zone, *others])


def cut_window(window: Window, fields: Iterable[object]) -> Patches:
    """Cut the window by each other layer that ``fields`` draw on."""
    others = {id(f.layer): f.layer for f in fields if isinstance(f, ZoneField) and not f.is_window}
    polygons, member = window.polygons, np.arange(len(window.polygons))[None]
    for layer in others.values():
        patch, polygon = shapely.STRtree(layer.polygons).query(polygons, predicate="intersects")
        shared = areal(shapely.intersection(polygons[patch], layer.polygons[polygon]))
        covered = np.bincount(patch, shapely.area(shared), minlength=len(polygons))
        short = np.flatnonzero(covered < shapely.area(polygons) * (1 - 1e-9))
        spans = zip(np.searchsorted(patch, short), np.searchsorted(patch, short + 1), strict=True)
        cover = [shapely.union_all(layer.polygons[polygon[start:stop]]) for start, stop in spans]
        rest = areal(shapely.difference(polygons[short], np.array(cover, dtype=object)))
        polygons = np.concatenate([shared, rest])
        member = np.vstack([member[:, [*patch, *short]], [*polygon, *[-1] * len(short)]])
        kept = shapely.area(polygons) > 0
        polygons, member = polygons[kept], member[:, kept]
    return Patches(polygons, (window, *others.values()), member)


def row_keys(columns: list[Ints | Floats]) -> Ints:
    """One number for each distinct row of ``columns``, rising with the first, which is whole."""
    key = columns[0].astype(np.int64)
    for column in columns[1:]:
        if column.dtype.kind == "f":
            column = np.unique(column, return_inverse=True)[1]
        column = column - column.min(initial=0)
        count = int(column.max(initial=0)) + 1
        if int(np.abs(key).max(initial=0)) * count >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * count + column
    return key


def match_rows(known: list[Ints | Floats], sought: list[Ints | Floats]) -> Ints:
    """For each row of the columns ``sought``, an equal row of ``known``, or -1."""
    pairs: Iterable[Any] = zip(known, sought, strict=True)
    keys = row_keys([np.concatenate(pair) for pair in pairs])
    have, want = np.split(keys, [len(known[0])])
    order = np.argsort(have, kind="stable")
    row = order[np.searchsorted(have[order], want).clip(max=len(have) - 1)]
    return np.where(have[row] == want, row, -1)


# Set by hand, to weigh the error of the integral against time.
REACH = (6, 4, 3, 2, 2, 2)  # at each level, how many sides away a feature has a square cut
MAX_CUTS = 20_000  # at each level; the squares nearest to a feature come first
SEARCH_LEVELS = 3  # the search starts from squares this many doublings larger than a cell


@dataclass(frozen=True)
class Refinement:
    """The squares that are cut at each level. Level 0 is the grid's own cells."""

    grid: Grid
    cut: tuple[Ints, ...]

    def leaves(self, xy: Floats) -> tuple[Ints, Ints]:
        """The level and the number of the uncut square that each point lies in."""
        level, square = np.zeros(len(xy), np.int64), self.grid.cell_of(xy)
        active = np.arange(len(xy))
        for depth, cut in enumerate(self.cut, start=1):
            active = active[np.isin(square[active], cut)]
            level[active], square[active] = depth, self._square_of(xy[active], depth)
        return level, square

    def refined(self, parts: Parts, polygons: Geometries, mesh: Mesh) -> Parts:
        """The parts, cut until none is larger than the square it lies in."""
        done = []
        for _ in self.cut:
            width, height = mesh.sides(parts.row, parts.column)
            size = np.maximum(width / self.grid.dx, height / self.grid.dy)
            large = size * 2.0 ** self.leaves(parts.xy)[0] > 1.01
            done.append(parts.take(~large))
            parts, mesh = quartered(parts.take(large), polygons, mesh), mesh.subdivided(2)
        return Parts.joined([*done, parts]) if done else parts

    def _square_of(self, xy: Floats, level: int) -> Ints:
        grid, times = self.grid, 2**level
        rows, columns = grid.rows * times, grid.columns * times
        column = np.floor((xy[:, 0] - grid.west) / grid.dx * times).clip(0, columns - 1)
        row = np.floor((grid.north - xy[:, 1]) / grid.dy * times).clip(0, rows - 1)
        return row.astype(np.int64) * columns + column.astype(np.int64)


def refine_near(features: Sequence[DistanceField], grid: Grid) -> Refinement:
    """Choose the squares to cut. With no features there are none."""
    if not features:
        return Refinement(grid, ())
    start = (-(-side // 2**SEARCH_LEVELS) for side in grid.shape)
    squares: Ints = np.indices(tuple(start)).reshape(2, -1)
    cut = []
    for level, reach in enumerate((REACH[0],) * SEARCH_LEVELS + REACH, start=-SEARCH_LEVELS):
        scale = 2.0**-level
        row, column = squares[:, (squares.T * scale < grid.shape).all(axis=1)]
        x, y = (column + 0.5) * scale * grid.dx, (row + 0.5) * scale * grid.dy
        centres = np.column_stack([grid.west + x, grid.north - y])
        distance = np.min([field.to_outline(centres) for field in features], axis=0)
        near = np.flatnonzero(distance < reach * scale * max(grid.dx, grid.dy))
        if not len(near):
            break
        if level >= 0:
            near = near[np.argsort(distance[near], kind="stable")[:MAX_CUTS]]
            cut.append(row[near] * (grid.columns << level) + column[near])
        squares = np.array(quarters_of(row[near], column[near]))
    return Refinement(grid, tuple(cut))


def distance_over(field: DistanceField, xy: Floats, area: Floats) -> Floats:
    """The distance that stands for each piece, given its centroid and its area in m².

    A feature through the very centre of a square is on average a quarter of its side away.
    """
    distance = np.zeros(len(xy))
    outside = ~field.inside(xy)
    distance[outside] = np.maximum(field.to_outline(xy[outside]), np.sqrt(area[outside]) / 4)
    return distance


STRIP_PIXELS = 1_000_000  # a memory budget: pixels overlaid at once
_NOT_A_COUNT = re.compile(
    r"dens(ity|(?![a-z]))|(?<![a-z])(per.?(sq|km|ha|mi|acre|capita|\d)|(rate|pct|percent|share)(?![a-z]))",
    re.I,
)
_DENSITY_FILE = re.compile(
    r"dens(ity|idad|ite|(?![a-z]))|dichte|(?<![a-z])(pd|per.?(sq)?km)(?![a-z])", re.I
)
# Set by hand.
_DENSEST = 150_000  # residents a km², which hardly a neighbourhood on Earth reaches
_MIN_ZONES = 10  # to tell a density by its values
_EVENER = 0.6  # times its area, a density varies less than this share of what it did


def require_counts(name: str, field: Field) -> None:
    """Refuse an exposure whose field cannot hold counts."""
    if not isinstance(field, ZoneField | RasterField | SegmentField) or field.labels is not None:
        held = "a distance or a density" if field.labels is None else "classes"
        raise InputError(
            f"The exposure {name!r} holds {held}, but must be a count for each polygon or pixel, "
            "such as its residents (exposure=, --exposure)."
        )


def is_named_as_density(name: str) -> bool:
    """Whether a name is that of a density, a rate or a share."""
    return bool(_NOT_A_COUNT.search(name))


def density_notes(name: str, field: Field) -> tuple[Note, ...]:
    """Refuse an exposure that is read as counts, but named as a density. Warn if it looks one."""
    assert isinstance(field, ZoneField | RasterField)
    if isinstance(field, ZoneField):
        declared, sign = field.is_density, _zone_sign(field)
    else:
        declared, sign = field.placement.is_density, _raster_sign(field)
    if is_named_as_density(name):
        sign = "its name"
    if declared or sign is None:
        return ()
    if "name" not in sign:  # its values alone prove nothing
        return (Note("exposure_may_be_density", name=name, sign=sign),)
    return (unless_accepted(Note("exposure_looks_like_density", name=name, sign=sign)),)


def _zone_sign(field: ZoneField) -> str | None:
    """Zones are drawn to hold like numbers of people, so a density falls as their area grows."""
    if is_named_as_density(field.column):
        return "the name of its column"
    values, area = field.values[:-1], shapely.area(field.layer.polygons)
    usable = (values > 0) & (area > 0)
    values, area = values[usable], area[usable]
    if len(values) < _MIN_ZONES or np.ptp(np.log(area)) < np.log(2):
        return None
    as_count, as_density = (
        np.ptp(np.quantile(np.log(v), [0.1, 0.9])) for v in (values, values * area)
    )
    if as_density < _EVENER * as_count:
        return "its values, which are highest in the smallest polygons"
    return None


def _raster_sign(field: RasterField) -> str | None:
    if _DENSITY_FILE.search(field.band.name):
        return "the name of its file"
    pixels = np.empty(0) if field.held is None else field.held[1]
    pixels = pixels[(pixels > 0) & ~is_nodata_code(pixels)]
    if len(pixels) and np.quantile(pixels, 0.9) > _DENSEST * field.pixel**2 / KM2:
        return f"its values, which as counts would pass {_DENSEST:,} a km²"
    return None


def refuse_negative(name: str, counts: Floats) -> None:
    if (counts < 0).any():
        raise InputError(
            f"The exposure {name!r} goes down to {np.nanmin(counts):g}, but a count cannot be "
            "negative. If that is a code for no data, make it blank in the file."
        )


def rescaling(raster: RasterField, patches: Patches, sampled: Floats) -> Floats:
    """The factor for each patch that turns its ``sampled`` total of a raster into the true one.

    What lies in a patch so small that sampling found nothing goes to the rest of its zone or,
    failing that, of the window.
    """
    true, factor = patch_totals(raster, patches), np.ones(len(sampled))
    for group in (np.arange(len(sampled)), patches.member[0], np.zeros(len(sampled), int)):
        have, want = np.bincount(group, sampled * factor), np.bincount(group, true)
        factor *= np.divide(want, have, out=np.ones(len(have)), where=have > 0)[group]
    return factor


def patch_totals(raster: RasterField, patches: Patches) -> Floats:
    """Each patch's exact share of the pixels' counts, by an overlay in the raster's own grid."""
    # Straight edges bend in another CRS.
    bendable = shapely.segmentize(patches.polygons, longer_side(patches.layers[0].bounds) / 200)
    polygons = shapely.transform(bendable, lambda xy: raster.placement.position(xy) * [1, -1])
    left, bottom, right, top = shapely.total_bounds(polygons)
    left, top = int(np.floor(left)), int(np.ceil(top))
    mesh = Mesh(left, top, np.arange(right - left + 1), np.arange(top - bottom + 1))
    cover, totals = coverage(polygons, mesh), np.zeros(len(polygons))
    step = max(1, STRIP_PIXELS // len(mesh.across))
    for start in range(0, len(mesh.down), step):
        parts = cover.parts(start, start + step)
        counts = np.nan_to_num(raster.of_pixels(parts.row - top, parts.column + left))
        totals += np.bincount(parts.polygon, counts * parts.area, minlength=len(totals))
    if raster.placement.is_density:  # so far, each pixel has counted as a km²
        centres = shapely.get_coordinates(shapely.centroid(patches.polygons))
        totals *= raster.placement.pixel_area(centres) / KM2
    return totals
