"""An evaluation, through real QGIS to the real command."""

import geopandas as gpd
import pyogrio


def test_areas_start_on_the_days_in_their_field(qgis, city, tmp_path):
    days = ["2023-01-01", "2023-01-01", "2023-03-01", "2023-03-01"]
    gpd.read_file(city / "patrols.geojson").assign(start=days).to_file(tmp_path / "patrols.gpkg")
    parameters = {
        "EVENTS": {"text": city / "calls.csv"},
        "WINDOW": {"vector": city / "tracts.gpkg"},
        "TREATED": {"vector": tmp_path / "patrols.gpkg"},
        "DATE_FIELD": "start",
        "BUFFER": 0,
        "SE": 4,
        "OUTPUT": (path := tmp_path / "out.gpkg"),
    }
    run = qgis("run", algorithm="before-after", parameters=parameters)
    assert run["error"] is None, run["error"]
    assert run["outputs"]["AREAS"].endswith("layername=areas")
    assert pyogrio.read_dataframe(path, layer="areas").date.astype(str).str[:10].tolist() == days
    (layers,) = qgis("stored_project", path=path)["groups"].values()
    assert [layer["name"] for layer in layers if layer["shown"]] == ["compared_with", "areas"]
