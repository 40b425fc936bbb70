import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
import shapely

from geoppp.io.content import VectorLayer
from geoppp.io.geopackage import write_geopackage

pytestmark = pytest.mark.filterwarnings("error")
CORNER = np.array([500_000.3, 4_300_000.7])  # single precision rounds these by up to 25 cm


def scattered(count, radius=0):
    shapes = shapely.points(CORNER + np.random.default_rng(0).random((count, 2)).round(3) * 100)
    return shapely.buffer(shapes, radius, quad_segs=1) if radius else shapes


@pytest.fixture
def write(tmp_path):
    def written(shapes, name="events"):
        table = gpd.GeoDataFrame({"n": range(len(shapes)), "fid": "a"}, geometry=shapes, crs=32618)
        write_geopackage(path := tmp_path / "a.gpkg", [VectorLayer(name, table, "Text")], {})
        return path

    return written


def query(path, sql, *values):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(sql, values).fetchall()


def assert_finds(path, shapes, name="events"):
    assert query(path, "SELECT rtreecheck(?)", f"rtree_{name}_geom") == [("ok",)]
    for x, y in shapely.get_coordinates(shapes)[::-1][:20]:
        for box in ((x - 9, y - 9, x, y), (x, y, x + 30, y + 2)):
            *_, (found,) = pyogrio.raw.read(path, layer=name, bbox=box, columns=["n"])
            expected = np.flatnonzero(shapely.intersects(shapes, shapely.box(*box)))
            assert sorted(found) == expected.tolist()


@pytest.mark.parametrize("count", [1, 3000])
@pytest.mark.parametrize("radius", [0, 2])
def test_gdal_finds_through_the_index_what_a_search_of_all_rows_does(write, count, radius):
    assert_finds(write(shapes := scattered(count, radius)), shapes)


def test_an_odd_name_and_rows_with_no_place_are_indexed(write):
    shapes, name = scattered(300), 'an "odd" name\'s'
    shapes[0], shapes[70] = None, shapely.Point()
    assert_finds(write(shapes, name), shapes, name)


def test_a_layer_with_no_places_has_an_empty_index(write):
    assert query(write(np.array([None] * 3)), "SELECT count(*) FROM rtree_events_geom") == [(0,)]
