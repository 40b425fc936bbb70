import datetime
import json
import sqlite3
from contextlib import closing
from dataclasses import replace
from xml.etree import ElementTree

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pyproj
import pytest
import rasterio
import shapely

from geoppp import InputError
from geoppp._util.progress import listening
from geoppp.io import geopackage as rows
from geoppp.io.content import Outline, Shading, Table, VectorLayer
from geoppp.io.geopackage import write_geopackage
from tests.report.samples import ODD, UTM, raster, zones
from tests.report.validator import assert_valid

pytestmark = pytest.mark.filterwarnings("error")
EQUAL_AREA = pyproj.CRS("+proj=laea +lat_0=45 +lon_0=10 +datum=WGS84")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "out.gpkg"


def query(path, sql):
    with closing(sqlite3.connect(path)) as database:
        return database.execute(sql).fetchall()


@pytest.mark.parametrize("crs", [UTM, EQUAL_AREA, None])
def test_layers_come_back_as_they_were_written(path, crs):
    layers = [zones(crs), raster("first", crs), raster("盗窃", crs)]
    names = write_geopackage(path, layers, {})
    assert names == ["residuals", "first", "盗窃", "run", "layer_styles"]
    table = pyogrio.read_dataframe(path, layer="residuals")
    np.testing.assert_array_equal(table.z, [-2.5, 3.5, np.nan])
    assert table.crs == crs
    for layer in layers[1:]:
        with rasterio.open(path, TABLE=layer.name) as found:
            assert (found.nodata, found.dtypes) == (-9999, ("float32",))
            assert tuple(found.bounds) == layer.grid.bounds
            assert crs is None or pyproj.CRS(found.crs.to_wkt()).equals(crs)
            values = found.read(1, masked=True).filled(np.nan)
        np.testing.assert_array_equal(values, layer.values.astype(np.float32))
    assert_valid(path)


def test_columns_that_the_format_reserves_or_confuses_are_all_kept(path):
    columns = {"fid": [7] * 3, "GEOM": list("abc"), "name": list("def"), "Name": list("ghi")}
    write_geopackage(path, [zones(**columns)], {})
    table = pyogrio.read_dataframe(path, layer="residuals").drop(columns=["z", "geometry"])
    columns["Name_input"] = columns.pop("Name")
    assert table.to_dict("list") == columns
    assert query(path, "SELECT f_geometry_column FROM layer_styles") == [("geom_2",)]
    assert_valid(path)


def test_columns_of_any_type_are_kept(path):
    noon = pd.Timestamp("2024-03-01 12:00")
    columns = {
        "class": pd.Categorical(["a", None, "b"]),
        "naive": [noon, noon, None],
        "zoned": [noon.tz_localize("Etc/GMT+5")] * 3,
        "day": [datetime.date(2024, 3, 1)] * 3,
        "mixed": [1, "two", None],
        "lists": [[1], [2, 3], []],
        "empty": [None] * 3,
        "counts": pd.array([1, None, 3], dtype="Int64"),
        "huge": np.array([1, 2, 2**64 - 1], dtype=np.uint64),
        "centre": zones().table.centroid,
        ODD: [True, False, True],
    }
    write_geopackage(path, [zones(**columns)], {})
    rows = [row[3:] for row in query(path, "SELECT * FROM residuals")]
    times = ("2024-03-01 12:00:00", "2024-03-01T17:00:00.000Z", "2024-03-01")
    assert rows[0] == ("a", *times, "1", "[1]", None, 1, "1", "POINT (500050 4000050)", 1)
    assert (rows[1][0], rows[1][7], rows[2][1], rows[2][8]) == (None, None, None, str(2**64 - 1))
    assert_valid(path)


def test_binary_columns_and_loose_objects_are_kept(path):
    columns = {"blob": [b"\xff\x00", None, b""], "either": [b"\xff", "text", None]}
    loose = {"whole": [1, None, 3], "real": [1.0, None, 2], "flag": [True, None, False]}
    columns |= {name: np.array(values, dtype=object) for name, values in loose.items()}
    write_geopackage(path, [zones(**columns)], {})
    first, second, _ = (row[3:] for row in query(path, "SELECT * FROM residuals"))
    assert repr(first) == repr((b"\xff\x00", r"b'\xff'", 1, 1.0, 1))
    assert second == (None, "text", None, None, None)
    assert_valid(path)


def test_mixed_and_empty_polygon_layers_are_polygon_layers(path):
    mixed = zones()
    mixed.table.loc[0, "geometry"] = shapely.MultiPolygon([mixed.table.geometry[0]])
    empty = replace(mixed, name="hotspots", table=mixed.table[:0], styles=(Outline("Hot"),))
    write_geopackage(path, [mixed, empty], {})
    assert [kind for _, kind in pyogrio.list_layers(path)[:2]] == ["MultiPolygon"] * 2
    assert_valid(path)


def test_the_run_table_holds_text_and_strict_json(path):
    settings = {"size": np.float64(2.5), "degrees": np.inf, "baseline": ODD}
    write_geopackage(path, [], {"formula": ODD, "settings": settings})
    run = dict(query(path, "SELECT key, value FROM run"))
    assert (run["format_version"], run["formula"]) == ("1", ODD)
    assert json.loads(run["settings"]) == {"size": 2.5, "degrees": None, "baseline": ODD}


def test_odd_names_stay_text_in_the_styles(path):
    styles = (Shading(ODD, ODD, "z", missing=f"{ODD}\x07"), Shading("Second", "z"))
    write_geopackage(path, [replace(zones(**{ODD: [1, 2, 3]}), styles=styles)], {})
    rows = query(path, "SELECT styleName, useAsDefault, styleQML FROM layer_styles")
    assert [row[:2] for row in rows] == [(ODD, 1), ("Second", 0)]
    last = ElementTree.fromstring(rows[0][2]).findall(".//rule")[-1]
    assert last.get("label").strip() == ODD
    assert last.get("filter") == '"<b>""A&B""</b>\'; --" IS NULL'


@pytest.mark.parametrize("folder", ["a!b", "a#b?c", "x.zip", "é à %20", "a'b;c"])
def test_any_folder_name_will_do(tmp_path, folder):
    (tmp_path / folder).mkdir()
    write_geopackage(path := tmp_path / folder / "out.gpkg", [zones(), raster()], {})
    assert len(query(path, "SELECT * FROM gpkg_contents")) == 4
    assert list(tmp_path.glob("**/*")) == [path.parent, path]


def test_layers_that_cannot_be_stored_are_refused(path):
    with pytest.raises(InputError, match="Two layers would be called 'residuals'"):
        write_geopackage(path, [zones(), zones()], {})
    with pytest.raises(InputError, match="2,001 columns"):
        write_geopackage(path, [Table("wide", pd.DataFrame(np.zeros((1, 2001))))], {})
    assert not list(path.parent.iterdir())


def test_rows_that_are_written_in_batches_all_arrive_with_progress(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "ROWS_AT_ONCE", 4)
    shapes = [shapely.box(n, 0, n + 1, 1) for n in range(10)]
    shapes[3], shapes[8] = None, shapely.multipolygons(shapes[:3:2])
    kinds = pd.Categorical([1, None, 2, 2, 1] * 2)
    table = gpd.GeoDataFrame({"n": range(10), "kind": kinds}, geometry=shapes, crs=32618)
    shares = []
    with listening(lambda label, done: shares.append(done) if "GeoPackage" in label else None):
        write_geopackage(tmp_path / "a.gpkg", [VectorLayer("zones", table, "")], {})
    stored = gpd.read_file(tmp_path / "a.gpkg", layer="zones")
    assert stored.n.tolist() == list(range(10))
    assert stored.kind.fillna(0).tolist() == [1, 0, 2, 2, 1] * 2
    assert set(stored.geom_type.dropna()) == {"MultiPolygon"}
    assert stored.geometry.geom_equals(table.geometry).tolist() == [n != 3 for n in range(10)]
    assert len(set(shares)) > 4 and shares == sorted(shares) and shares[-1] == 1


def test_ctrl_c_between_batches_stays_ctrl_c_and_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr(rows, "ROWS_AT_ONCE", 4)

    def interrupt(label, done):
        if done > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), listening(interrupt):
        write_geopackage(tmp_path / "a.gpkg", [Table("t", pd.DataFrame({"n": range(10)}), "")], {})
    assert not list(tmp_path.iterdir())


def test_classes_that_are_long_whole_numbers_keep_their_digits_beside_a_null(path):
    codes = [2**60 + 1, None, 3]
    write_geopackage(path, [zones(code=pd.Categorical(pd.array(codes, dtype="Int64")))], {})
    assert query(path, "SELECT code FROM residuals") == [(code,) for code in codes]
