"""Vector formats, and the choice of a layer."""

import json
import shutil
import zipfile

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

from geoppp import InputError, read_events
from geoppp.io.layers import read_layer

POINTS = gpd.GeoDataFrame(
    {"kind": ["Vol à l’étalage", "盗窃"], "tract": ["001100", "010200"], "loss": [1.5, np.nan]},
    geometry=shapely.points([(326763.5, 4306952.25), (324456.75, 4306247.5)]),
    crs=32618,
)
AREA = gpd.GeoDataFrame(geometry=[shapely.box(324000, 4306000, 327000, 4307000)], crs=32618)


def assert_points(layer):
    table = layer.table
    assert table.crs.to_epsg() == 32618
    assert table.distance(POINTS).max() < 1e-3
    pd.testing.assert_frame_equal(
        table[["kind", "tract", "loss"]], POINTS[["kind", "tract", "loss"]], check_frame_type=False
    )


def zip_folder(folder, inside=""):
    with zipfile.ZipFile(path := folder.with_suffix(".zip"), "w") as archive:
        for file in folder.rglob("*"):
            archive.write(file, f"{inside}{file.relative_to(folder)}")
    return path


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.gdb", "a.parquet", "é b.gpkg"])
def test_formats(tmp_path, name):
    path = tmp_path / name
    if path.suffix == ".parquet":
        POINTS.to_parquet(path)
    else:
        POINTS.to_file(path, driver="OpenFileGDB" if path.suffix == ".gdb" else None)
    layer = read_layer(str(path))
    assert_points(layer)
    assert (layer.name, layer.paths, layer.notes) == (name, (path,), ())


@pytest.mark.parametrize("name", ["a;b.gpkg", "wow!.gpkg", "a#1?.gpkg", "50%.gpkg"])
def test_odd_file_names(tmp_path, name):
    POINTS.to_file(tmp_path / "plain.gpkg")
    assert_points(read_layer((tmp_path / "plain.gpkg").rename(tmp_path / name)))


@pytest.mark.parametrize("name", ["a.shp", "a.geojson"])
def test_odd_folder_names(tmp_path, name):
    (folder := tmp_path / "plain").mkdir()
    POINTS.to_file(folder / name)
    assert_points(read_layer(folder.rename(tmp_path / "urgent!") / name))


def test_shapefiles_zipped_and_missing_their_parts(tmp_path):
    (folder := tmp_path / "parts").mkdir()
    POINTS.to_file(path := folder / "events.shp")
    assert_points(read_layer(zip_folder(folder)))
    assert_points(read_layer(zip_folder(folder, "download/v2/")))
    path.with_suffix(".cpg").unlink()
    assert_points(read_layer(path))
    path.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match=r"no CRS for events\.shp"):
        read_layer(path)
    assert_points(read_layer(path, crs=32618))
    AREA.to_file(folder / "city.shp")
    with pytest.raises(InputError, match="several layers: 'city', 'events'"):
        read_layer(zip_folder(folder))
    assert_points(read_layer(f"{zip_folder(folder)}|layername=events", crs=32618))
    for part in (".dbf", ".shx"):
        path.with_suffix(part).unlink()
        with pytest.raises(InputError, match=r"needs its \.shx and \.dbf"):
            read_layer(path, crs=32618)


def test_a_zipped_file_geodatabase(tmp_path):
    POINTS.to_file(folder := tmp_path / "crime.gdb", driver="OpenFileGDB", layer="events")
    assert_points(read_layer(zip_folder(folder, "crime.gdb/"), layer="events"))


def test_a_geopackage_with_several_layers(tmp_path):
    path = tmp_path / "city.gpkg"
    AREA.to_file(path, layer="border")
    POINTS.to_file(path, layer="thefts")
    pyogrio.write_dataframe(pd.DataFrame({"a": [1]}), path, layer="layer_styles")
    layer = read_layer(path, kind="point")
    assert_points(layer)
    assert layer.notes == ("Of the 2 layers in city.gpkg, 'thefts' was read.",)
    POINTS.head(1).to_file(path, layer="arsons")
    with pytest.raises(InputError, match=r"several layers.*city\.gpkg\|layername="):
        read_events(path)
    assert (
        len(read_events(f"{path}|layername=arsons")) == len(read_events(path, layer="Arsons")) == 1
    )
    with pytest.raises(InputError, match=r"no layer 'theft'\. Did you mean 'thefts'"):
        read_events(path, layer="theft")
    with pytest.raises(InputError, match="Give one"):
        read_events(f"{path}|layername=arsons", layer="thefts")
    with pytest.raises(InputError, match=r"Only '\|layername=NAME'.*geometrytype"):
        read_events(f"{path}|layername=thefts|geometrytype=Point")


def test_a_primary_key_with_a_name_is_kept(tmp_path):
    POINTS.assign(case=[7, 9]).to_file(tmp_path / "a.gpkg", FID="case")
    assert read_layer(tmp_path / "a.gpkg").table["case"].tolist() == [7, 9]


def test_geojson_that_is_not_in_degrees(tmp_path):
    (path := tmp_path / "a.geojson").write_text(json.dumps(POINTS.to_geo_dict()))
    with pytest.raises(InputError, match="should be degrees"):
        read_layer(path)
    assert read_layer(path, crs=32618).table.crs.to_epsg() == 32618


def test_geojson_in_another_encoding_or_with_a_misspelt_feature(tmp_path):
    text = POINTS.to_crs(4326).to_json(ensure_ascii=False)
    (path := tmp_path / "a.geojson").write_text(text, "utf-16")
    assert read_layer(path).table.kind.tolist() == POINTS.kind.tolist()
    path.write_text(text.replace('"Feature"', '"Feature "', 1), "utf-8")
    with pytest.raises(InputError, match="Only 1 of the 2 features"):
        read_layer(path)


def test_a_shapefile_cut_short_is_refused(tmp_path):
    pd.concat([POINTS] * 20).to_file(tmp_path / "a.shp")
    (part := tmp_path / "a.dbf").write_bytes(part.read_bytes()[:-400])
    with pytest.raises(InputError, match=r"a\.shp cannot be read"):
        read_layer(tmp_path / "a.shp")


def test_paths_that_name_no_vector_file(tmp_path, city):
    shutil.copy(city / "tracts.gpkg", tmp_path)
    with pytest.raises(InputError, match=r"window file .* does not exist\. Did you mean 'tracts"):
        read_layer(tmp_path / "tract.gpkg", role="window")
    with pytest.raises(InputError, match="not a table or a vector layer"):
        read_layer(city / "lights.tif")
    with pytest.raises(InputError, match="must be a file on disk"):
        read_layer(f"zip://{tmp_path}/tracts.zip")
