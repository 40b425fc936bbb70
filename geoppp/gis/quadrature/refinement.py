"""Smaller pieces close to features, where log(distance) changes too fast for whole cells.

A square is cut in four while a feature lies within a few of its sides, as in a quadtree.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.grid import Grid
from geoppp.gis.cells.overlay import Geometries, Mesh, Parts, quartered, quarters_of
from geoppp.gis.covariates.features import DistanceField

# Judgements that weigh the error of the integral against time.
REACH = (6, 4, 3, 2, 2, 2)  # at each level, how many sides away a feature has a square cut
MOST_CUTS = 20_000  # at each level; the squares nearest to a feature come first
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
            parts, mesh = quartered(parts.take(large), polygons, mesh), mesh.halved()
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
            near = near[np.argsort(distance[near], kind="stable")[:MOST_CUTS]]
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
