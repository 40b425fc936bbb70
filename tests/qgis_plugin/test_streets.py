"""Streets, through real QGIS to the real command."""

import pyogrio


def test_the_intensity_tool_fits_on_streets_and_opens_with_their_segments(qgis, city, tmp_path):
    parameters = {
        "EVENTS": {"text": city / "incidents.csv"},
        "STREETS": {"vector": city / "streets.gpkg", "filter": "name LIKE '2%'"},
        "STREET_FIELDS": ["road"],
        "LOG_PATH_LAYERS": [{"vector": city / "stations.geojson"}],
        "SNAP": 20,
        "SE": 4,
        "HOTSPOTS": 0.02,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    run = qgis("run", algorithm="intensity", parameters=parameters)
    assert run["error"] is None, run["error"]
    assert "over 20 m from any street" in run["log"]
    terms = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="coefficients").term.tolist()
    assert terms == ["Intercept", "road[T.Local]", "log(path_to_stations)"]
    assert run["outputs"]["SEGMENTS"].endswith("layername=segments")
    (layers,) = run["groups"].values()
    shown = {layer["name"]: layer for layer in layers if layer["shown"]}
    assert list(shown) == ["segments", "hotspots"]
    assert shown["segments"]["legend"][0] == "Expected events per km"
    assert {"#c4c4c4", "#b10026"} < {colour for (colour,) in shown["segments"]["colours"]}


def test_the_multitype_tool_maps_its_probabilities_on_streets(qgis, city, tmp_path):
    parameters = {
        "EVENTS": {"text": city / "incidents.csv"},
        "TYPE_FIELD": "offense",
        "MAPPED_STREETS": {"vector": city / "streets.gpkg"},
        "FORMULA": "road",
        "SE": 4,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    run = qgis("run", algorithm="multitype", parameters=parameters)
    assert run["error"] is None, run["error"]
    (layers,) = run["groups"].values()
    assert [layer["name"] for layer in layers if layer["shown"]] == ["segments"]
