import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
import shapely

from geoppp.basics.progress import listening
from geoppp.output import rows
from geoppp.output.content import VectorLayer
from geoppp.output.geopackage import write_geopackage
from tests.output.validator import assert_valid

pytestmark = pytest.mark.filterwarnings("error")
CORNER = np.array([500_000.3, 4_300_000.7])  # single precision rounds these by up to 25 cm


def scattered(count, radius=0):
    shapes = shapely.points(CORNER + np.random.default_rng(0).random((count, 2)).round(3) * 100)
    return shapely.buffer(shapes, radius, quad_segs=1) if radius else shapes


@pytest.fixture
def write(tmp_path, monkeypatch):
    def written(shapes, name="events", packed=True):
        monkeypatch.setattr(rows, "PACKED_INDEX_ROWS", 1 if packed else 10**9)
        table = gpd.GeoDataFrame({"n": range(len(shapes)), "fid": "a"}, geometry=shapes, crs=32618)
        write_geopackage(
            path := tmp_path / f"{packed}.gpkg", [VectorLayer(name, table, "Text")], {}
        )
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


@pytest.mark.parametrize("count", [1, 51, 52, 51**2, 51**2 + 1], ids=str)  # a node holds 51
@pytest.mark.parametrize("radius", [0, 2])
def test_gdal_finds_through_the_index_what_a_search_of_all_rows_does(write, count, radius):
    assert_finds(write(shapes := scattered(count, radius)), shapes)


def test_the_file_is_as_gdal_would_make_it(write):
    shapes, name, labels = scattered(300), 'an "odd" name\'s', []
    shapes[0], shapes[70] = None, shapely.Point()
    with listening(lambda label, done: labels.append(label)):
        packed = write(shapes, name)
    usual = write(shapes, name, packed=False)
    assert f"Indexing the layer {name} (3 of 3)" in labels
    assert_finds(packed, shapes, name)
    for sql in (
        "SELECT type, name, sql FROM sqlite_master ORDER BY name",
        "SELECT table_name, description, min_x, max_y, srs_id FROM gpkg_contents",
        "SELECT * FROM gpkg_extensions",
        "SELECT * FROM gpkg_ogr_contents",
        'SELECT * FROM "an ""odd"" name\'s"',
        'SELECT id FROM "rtree_an ""odd"" name\'s_geom" ORDER BY id',
    ):
        assert query(packed, sql) == query(usual, sql)


def test_the_file_meets_the_standard(write):
    assert_valid(write(scattered(300)))


def test_a_layer_with_no_places_has_an_empty_index(write):
    assert query(write(np.array([None] * 3)), "SELECT count(*) FROM rtree_events_geom") == [(0,)]


def test_the_index_follows_later_edits(write):
    shapes = scattered(3200)
    path = write(shapes[:3000])
    more = gpd.GeoDataFrame({"n": range(3000, 3200)}, geometry=shapes[3000:], crs=32618)
    more.to_file(path, layer="events", mode="a")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("DELETE FROM events WHERE n < 2000")
    shapes[:2000] = None
    assert_finds(path, shapes)
