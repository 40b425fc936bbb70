"""Polygons on a grid of cells, and polygons from its cells.

The area and centroid that a polygon has in each cell are exact, and nothing is clipped. By Green's
theorem, each edge of a boundary adds or takes away the area to its east. So the cells that a
boundary crosses follow from the edges inside them, and the cells between are wholly in or out. The
work grows with the length of the boundaries.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely
from numpy.typing import NDArray

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.grid import Grid

Geometries = NDArray[Any]

ROUNDING = 1e-12  # set by hand: a smaller share of a cell is rounding error
WHOLE_CELL = np.array([[1.0], [0.5], [0.5]])  # the share and the centroid of a whole cell


@dataclass(frozen=True)
class Mesh:
    """A grid whose lines need not be evenly spaced. Rows run from north to south."""

    west: float
    north: float
    across: Floats  # (columns + 1,) rising distances east of `west`
    down: Floats  # (rows + 1,) rising distances south of `north`

    @classmethod
    def of(cls, grid: Grid) -> "Mesh":
        across, down = np.arange(grid.columns + 1.0), np.arange(grid.rows + 1.0)
        return cls(grid.west, grid.north, across * grid.dx, down * grid.dy)

    def subdivided(self, times: int) -> "Mesh":
        """The mesh with each side of each cell cut into ``times`` equal parts."""
        across, down = (
            np.append(at[:-1, None] + np.diff(at)[:, None] * (np.arange(times) / times), at[-1])
            for at in (self.across, self.down)
        )
        return Mesh(self.west, self.north, across, down)

    def sides(self, row: Ints, column: Ints) -> tuple[Floats, Floats]:
        """The width and height of each given cell."""
        return np.diff(self.across)[column], np.diff(self.down)[row]

    def parts(
        self, polygon: Ints, row: Ints, column: Ints, moments: Floats = WHOLE_CELL
    ) -> "Parts":
        """Parts in metres, from their shares of their cells and their centroids within them."""
        (share, east, south), (width, height) = moments, self.sides(row, column)
        x = self.west + (self.across[column] + east * width)
        y = self.north - (self.down[row] + south * height)
        return Parts(polygon, row, column, share * width * height, np.column_stack([x, y]))


@dataclass(frozen=True)
class Parts:
    """What polygons have in cells: a row for each polygon and cell that overlap."""

    polygon: Ints
    row: Ints
    column: Ints
    area: Floats  # m²
    xy: Floats  # (m, 2) centroids

    def take(self, chosen: Ints | Bools) -> "Parts":
        return Parts(*(field[chosen] for field in vars(self).values()))

    @classmethod
    def joined(cls, several: list["Parts"]) -> "Parts":
        fields = zip(*(vars(parts).values() for parts in several), strict=True)
        return cls(*map(np.concatenate, fields))


@dataclass(frozen=True)
class Coverage:
    """The cells of a mesh that polygons' boundaries cross, from which all the others follow."""

    mesh: Mesh
    shape: tuple[int, int, int]  # rows, polygons, columns with one more at each end
    keys: Ints  # (b,) rising flat indices into `shape`
    moments: Floats  # (3, b) share of the cell covered; centroid in cell sides from its corner
    inside_after: Bools  # (b,) whether the cells up to the next key are inside the polygon

    def parts(self, start: int, stop: int) -> Parts:
        """Every part in the rows from ``start`` up to ``stop``."""
        per_row = self.shape[1] * self.shape[2]
        first, last = np.searchsorted(self.keys, [start * per_row, stop * per_row])
        keys = self.keys[first:last]
        lengths = np.where(self.inside_after[first:last], np.diff(keys, append=keys[-1:] + 1), 1)
        entry, step = ranges(lengths)
        row, polygon, column = (index[entry] for index in np.unravel_index(keys, self.shape))
        return self._measured(polygon, row, column + step - 1, entry + first, step == 0)

    def parts_among(self, polygon: Ints, row: Ints, column: Ints) -> Parts:
        """The parts, if any, that the given polygons have in the given cells."""
        keys = np.ravel_multi_index((row, polygon, column + 1), self.shape)
        entry = np.searchsorted(self.keys, keys, side="right") - 1
        crossed = self.keys[entry] == keys
        met = crossed | self.inside_after[entry]
        return self._measured(polygon[met], row[met], column[met], entry[met], crossed[met])

    def _measured(self, polygon: Ints, row: Ints, column: Ints, entry: Ints, cut: Bools) -> Parts:
        keep = (column >= 0) & (column < self.shape[2] - 2)
        keep &= ~cut | (self.moments[0, entry] > ROUNDING)
        polygon, row, column, entry = (index[keep] for index in (polygon, row, column, entry))
        cut = cut[keep]
        moments = np.repeat(WHOLE_CELL, len(row), axis=1)
        moments[:, cut] = self.moments[:, entry[cut]]
        return self.mesh.parts(polygon, row, column, moments)


def coverage(polygons: Geometries, mesh: Mesh) -> Coverage:
    """Lay valid polygons over a mesh. What lies beyond the mesh is ignored."""
    shape = (len(mesh.down) - 1, len(polygons), len(mesh.across) + 1)
    polygon, x0, y0, x1, y1 = _edges(polygons, mesh)
    edge, row, y0, y1, x0, x1 = _cut(y0, y1, x0, x1, mesh.down)
    within = (row >= 0) & (row < shape[0])
    polygon, row = polygon[edge[within]], row[within]
    edge, column, x0, x1, y0, y1 = _cut(x0[within], x1[within], y0[within], y1[within], mesh.across)
    polygon, row = polygon[edge], row[edge]

    x0, x1 = (_in_cell(x, column, mesh.across) for x in (x0, x1))
    y0, y1 = (_in_cell(y, row, mesh.down) for y in (y0, y1))
    keys, entry = np.unique(
        np.ravel_multi_index((row, polygon, column + 1), shape), return_inverse=True
    )

    def summed(mean_along_edge: Floats | float) -> Floats:
        return sum_by(entry, (y1 - y0) * mean_along_edge, len(keys))

    # Each row of each polygon sums to zero, so one running total serves them all.
    height, height_moment = np.cumsum(summed(1.0)), np.cumsum(summed((y0 + y1) / 2))
    share = height - summed((x0 + x1) / 2)
    east = height / 2 - summed((x0 * x0 + x0 * x1 + x1 * x1) / 6)
    south = height_moment - summed((2 * x0 * y0 + x0 * y1 + x1 * y0 + 2 * x1 * y1) / 6)
    centroid = (np.array([east, south]) / np.maximum(share, ROUNDING)).clip(0, 1)
    return Coverage(mesh, shape, keys, np.vstack([share.clip(0, 1), centroid]), height > 0.5)


def overlay(polygons: Geometries, grid: Grid) -> tuple[Ints, Ints, Floats]:
    """The polygon, the cell and the shared area in m² of each pair that overlaps."""
    parts = coverage(polygons, Mesh.of(grid)).parts(0, grid.rows)
    return parts.polygon, parts.row * grid.columns + parts.column, parts.area


def cell_areas(geometry: shapely.Geometry, grid: Grid) -> Floats:
    """The area in m² of each cell (rows, columns) that lies inside ``geometry``."""
    covered = coverage(np.array([geometry]), Mesh.of(grid))
    size = grid.rows * (grid.columns + 2)
    starts = np.append(0, covered.keys)
    shares = np.repeat(np.append(0.0, covered.inside_after), np.diff(starts, append=size))
    shares[covered.keys] = np.where(covered.moments[0] > ROUNDING, covered.moments[0], 0)
    return shares.reshape(grid.rows, -1)[:, 1:-1] * (grid.dx * grid.dy)


def quartered(parts: Parts, polygons: Geometries, mesh: Mesh) -> Parts:
    """Parts on ``mesh``, cut along the lines of ``mesh.subdivided(2)``."""
    width, height = mesh.sides(parts.row, parts.column)
    whole = np.repeat(parts.area == width * height, 4)
    polygon = np.repeat(parts.polygon, 4)
    row, column = quarters_of(parts.row, parts.column)
    finer = mesh.subdivided(2)
    quarters = finer.parts(polygon[whole], row[whole], column[whole])
    if whole.all():
        return quarters
    involved, among = np.unique(polygon[~whole], return_inverse=True)
    cut = coverage(polygons[involved], finer).parts_among(among, row[~whole], column[~whole])
    return Parts.joined([quarters, replace(cut, polygon=involved[cut.polygon])])


def quarters_of(row: Ints, column: Ints) -> tuple[Ints, Ints]:
    """The rows and columns of each cell's four quarters, in a grid twice as fine."""
    rows, columns = np.add.outer(2 * row, [0, 0, 1, 1]), np.add.outer(2 * column, [0, 1, 0, 1])
    return rows.ravel(), columns.ravel()


def ranges(lengths: Ints) -> tuple[Ints, Ints]:
    """For runs of the given lengths laid end to end: each item's run, and its place in the run."""
    run = np.repeat(np.arange(len(lengths)), lengths)
    return run, np.arange(len(run)) - (np.cumsum(lengths) - lengths)[run]


def single_parts(shapes: Geometries) -> tuple[Geometries, Ints]:
    """The points, lines and polygons in some shapes, none empty, and the shape that each is of."""
    row = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, parent = shapely.get_parts(shapes, return_index=True)
        row = row[parent]
    filled = ~shapely.is_empty(shapes)
    return shapes[filled], row[filled]


def edges_of(lines: Geometries) -> tuple[Ints, Floats, Floats]:
    """The line, the start (e, 2) and the end (e, 2) of each straight edge of lines or rings."""
    vertices, line = shapely.get_coordinates(lines, return_index=True)
    start = np.flatnonzero(line[:-1] == line[1:])
    return line[start], vertices[start], vertices[start + 1]


def _edges(polygons: Geometries, mesh: Mesh) -> tuple[Ints, Floats, Floats, Floats, Floats]:
    """Each straight edge's polygon and ends, running south where the polygon is to its east."""
    singles, polygon = shapely.get_parts(shapely.orient_polygons(polygons), return_index=True)
    rings, single = shapely.get_rings(singles, return_index=True)
    ring, *ends = edges_of(rings)
    (x0, y0), (x1, y1) = ((end[:, 0] - mesh.west, mesh.north - end[:, 1]) for end in ends)
    return polygon[single[ring]], x0, y0, x1, y1


def _cut(
    a0: Floats, a1: Floats, b0: Floats, b1: Floats, lines: Floats
) -> tuple[Ints, Ints, Floats, Floats, Floats, Floats]:
    """Cut edges where coordinate a crosses ``lines``: each part's edge, gap and ends."""
    first, last = (np.searchsorted(lines, a, side="right") - 1 for a in (a0, a1))
    edge, step = ranges(np.abs(last - first) + 1)
    a0, a1, b0, b1 = (ends[edge] for ends in (a0, a1, b0, b1))
    first, last = first[edge], last[edge]
    gap = first + step * np.sign(last - first)
    walls = np.concatenate([[-np.inf], lines, [np.inf]])
    start, end = (a.clip(walls[gap + 1], walls[gap + 2]) for a in (a0, a1))
    slope = np.divide(b1 - b0, a1 - a0, out=np.zeros_like(a0), where=first != last)
    at_end = np.where(gap == last, b1, b0 + slope * (end - a0))
    return edge, gap, start, end, b0 + slope * (start - a0), at_end


def _in_cell(coordinate: Floats, gap: Ints, lines: Floats) -> Floats:
    """A coordinate as a share of the way across its cell."""
    gap = gap.clip(0, len(lines) - 2)
    return ((coordinate - lines[gap]) / np.diff(lines)[gap]).clip(0, 1)


def areal(shapes: Geometries) -> Geometries:
    """The shapes without the lines and points where polygons only touch."""
    mixed = shapely.get_type_id(shapes) == shapely.GeometryType.GEOMETRYCOLLECTION
    for index in np.flatnonzero(mixed):
        parts = shapely.get_parts(shapes[index])
        shapes[index] = shapely.union_all(parts[shapely.area(parts) > 0])
    return np.where(shapely.area(shapes) > 0, shapes, shapely.Polygon())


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
