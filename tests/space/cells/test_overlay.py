import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose

from geoppp._util.grid import Grid
from geoppp.space.cells import Mesh, cell_areas, cell_within, coverage, overlay, quartered, regions
from tests.space.gridded import ragged_zones


def clipped(polygons, mesh):
    """Every polygon cut by every cell with GEOS: (polygons, rows, columns)."""
    x, y = mesh.west + mesh.across, mesh.north - mesh.down[:, None]
    return shapely.intersection(polygons[:, None, None], shapely.box(x[:-1], y[1:], x[1:], y[:-1]))


def assert_same_parts(parts, shapes):
    index = parts.polygon, parts.row, parts.column
    areas = np.zeros(shapes.shape)
    np.add.at(areas, index, parts.area)
    assert_allclose(areas, shapely.area(shapes), atol=1e-7)
    centroids = shapely.get_coordinates(shapely.centroid(shapes[index]))
    assert_allclose(parts.xy[parts.area > 1e-3], centroids[parts.area > 1e-3], atol=1e-4)


def test_a_triangle_by_hand():
    triangle = shapely.Polygon([(0, 0), (2, 0), (0, 2)])
    assert_allclose(cell_areas(triangle, Grid(0, 2, 1, 1, 2, 2)), [[0.5, 0], [1, 0.5]])


@pytest.mark.parametrize("seed", range(4))
def test_areas_and_centroids_match_clipping_on_an_uneven_mesh_that_the_zones_overhang(seed):
    rng, zones = np.random.default_rng(seed), ragged_zones(seed)
    across, down = (np.append(0, rng.uniform(20, 150, 9).cumsum()) for _ in range(2))
    mesh = Mesh(rng.uniform(-50, 200), rng.uniform(800, 1050), across, down)
    parts = coverage(zones, mesh).parts(0, 9)
    assert_same_parts(parts, clipped(zones, mesh))
    assert_same_parts(quartered(parts, zones, mesh), clipped(zones, mesh.subdivided(2)))


@pytest.mark.parametrize("clockwise", [False, True])
def test_edges_and_corners_on_the_grid_lines(clockwise):
    ring = shapely.box(0, 0, 6, 6) - shapely.box(2, 2, 4, 3)
    diamond = shapely.Polygon([(3, 0), (6, 3), (3, 6), (0, 3)])
    shapes = shapely.orient_polygons(np.array([ring, diamond]), exterior_cw=clockwise)
    mesh = Mesh.of(Grid(0, 6, 1, 1, 6, 6))
    parts = coverage(shapes, mesh).parts(0, 6)
    assert_same_parts(parts, clipped(shapes, mesh))
    assert parts.area.min() == 0.5


def test_polygons_beyond_the_grid_or_all_round_it():
    grid = Grid(0, 2, 1, 1, 2, 2)
    shapes = np.array([shapely.box(5, 0, 6, 2), shapely.Polygon(), shapely.box(-9, -9, 9, 9)])
    polygon, cell, area = overlay(shapes, grid)
    assert (polygon.tolist(), cell.tolist(), area.tolist()) == ([2] * 4, [0, 1, 2, 3], [1] * 4)
    assert not cell_areas(shapely.box(0, 5, 1, 6), grid).any()


def test_regions_join_cells_that_share_a_side_and_stop_at_the_window():
    chosen = np.array([[1, 1, 1, 0], [1, 0, 1, 0], [1, 1, 1, 0], [0, 0, 0, 1]], dtype=bool)
    polygons, region = regions(chosen, Grid(0, 4, 1, 1, 4, 4), shapely.box(0, 0, 3.5, 4))
    assert polygons[0].equals(shapely.box(0, 1, 3, 4) - shapely.box(1, 2, 2, 3))
    assert polygons[1].equals(shapely.box(3, 0, 3.5, 1))
    assert region[:, -1].tolist() == [-1, -1, -1, 1]


def test_a_point_just_outside_the_window_takes_the_nearest_cell_inside():
    areas, xy = np.array([[1.0, 0, 0, 1]]), np.array([[1.0, 0.5], [2.9, 0.5]])
    assert cell_within(xy, Grid(0, 1, 1, 1, 1, 4), areas).tolist() == [0, 3]
