"""The QGIS project in a GeoPackage. tests/qgis_plugin opens it in QGIS itself."""

import io
import sqlite3
import zipfile
from contextlib import closing
from dataclasses import replace
from xml.etree import ElementTree

import pandas as pd
import pyogrio
import pytest
from pyproj import Transformer

from geoppp.io.content import Outline, Table
from geoppp.io.geopackage import write_geopackage
from geoppp.io.layers import read_layer
from tests.report.samples import ODD, raster, zones


def project(path):
    with closing(sqlite3.connect(path)) as database:
        ((content,),) = database.execute("SELECT content FROM qgis_projects")
    with zipfile.ZipFile(io.BytesIO(bytes.fromhex(content))) as archive:
        return archive.read("maps.qgs").decode()


def layer_list(path):
    nodes = ElementTree.fromstring(project(path)).iter("layer-tree-layer")
    return [node.get("name") + "*" * (node.get("checked") == "Qt::Checked") for node in nodes]


def test_outlines_show_over_one_main_map_that_hides_no_other(tmp_path):
    areas = zones()
    layers = [
        Table("covariance", pd.DataFrame({"a": [1]})),
        areas,
        raster(),
        replace(areas, name="more"),
        replace(areas, name="spots", table=areas.table.set_geometry(areas.table.centroid)),
        replace(areas, name="rings", styles=(Outline("Rings"),)),
    ]
    write_geopackage(path := tmp_path / "out.gpkg", layers, {})
    assert layer_list(path) == ["rings*", "spots", "intensity", "more", "residuals*", "run"]


def test_it_holds_relative_paths_and_odd_text_as_text(tmp_path):
    path = tmp_path / "a&b 'é'.gpkg"
    write_geopackage(path, [replace(zones(), description=f"{ODD}\x07"), raster()], {})
    root = ElementTree.fromstring(project(path))
    sources = [element.text for element in root.iter("datasource")]
    assert sources[:2] == [f"GPKG:./{path.name}:intensity", f"./{path.name}|layername=residuals"]
    assert f"{ODD} " in [element.text for element in root.iter("abstract")]
    assert tmp_path.name not in project(path)


@pytest.mark.parametrize("options", [{"events": False}, {"min_count": 5}])
def test_it_has_no_trace_of_events_that_are_left_out(multitype_fit, tmp_path, options):
    multitype_fit.to_geopackage(path := tmp_path / "out.gpkg", **options)
    assert "probability_theft" in layer_list(path)
    assert "probabilities" not in project(path)
    assert ("Hidden, or" in project(path)) == ("min_count" in options)


def test_it_says_how_to_change_datum(tmp_path):
    feet = replace(zones(), table=zones().table.to_crs(3435))
    write_geopackage(path := tmp_path / "out.gpkg", [feet, raster()], {})
    pair, to_degrees = ElementTree.fromstring(project(path)).iter("srcDest")
    assert [code.text for code in pair.iter("authid")] == ["EPSG:3435", "EPSG:32616"]
    assert to_degrees.findtext("dest//authid") == "EPSG:4326"
    corner = Transformer.from_pipeline(pair.get("coordinateOp")).transform(
        *feet.table.get_coordinates().iloc[0]
    )
    assert corner == pytest.approx((500_100, 4e6), abs=0.01)


def test_an_empty_layer_has_the_crs_of_the_rasters_if_no_other_has(tmp_path):
    feet = replace(zones(), table=zones().table.to_crs(3435))
    path = tmp_path / "out.gpkg"
    assert "working_crs" in write_geopackage(path, [feet, raster()], {})
    marker = pyogrio.read_dataframe(path, layer="working_crs")
    assert (len(marker), marker.crs.to_epsg()) == (0, 32616)
    assert "working_crs" not in layer_list(path)
    assert len(read_layer(path).table) == 3  # it is still the only one to choose
