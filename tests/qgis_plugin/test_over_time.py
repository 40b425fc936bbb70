"""Time, through real QGIS to the real command."""

import pyogrio


def test_before_and_after_takes_a_population_and_its_layer_follows_the_slider(qgis, city, tmp_path):
    parameters = {
        "EVENTS": {"text": city / "calls.csv"},
        "WINDOW": {"vector": city / "tracts.gpkg"},
        "TREATED": {"vector": city / "patrols.geojson"},
        "DATE": "2023-01-01",
        "EXPOSURE": "population",
        "SE": 4,
        "OUTPUT": (path := tmp_path / "out.gpkg"),
    }
    run = qgis("run", algorithm="before-after", parameters=parameters)
    assert run["error"] is None, run["error"]
    assert "events prevented" in run["log"] and "residents a year" in run["log"]
    assert run["outputs"]["CHANGE"].endswith("layername=change")
    days = {"first": "2022-03-10", "last": "2022-03-20"}
    assert qgis("on_slider", path=path, name="residuals_by_period", **days) == ["2022-03-01"] * 83


def test_the_intensity_tool_adds_the_terms_of_time_that_are_ticked(qgis, city, tmp_path):
    parameters = {
        "EVENTS": {"text": city / "incidents.csv"},
        "WINDOW": {"vector": city / "tracts.gpkg"},
        "TREND": True,
        "SEASON": True,
        "SE": 4,
        "CELL_SIZE": 500,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    assert (
        "needs the date field" in qgis("run", algorithm="intensity", parameters=parameters)["error"]
    )
    run = qgis("run", algorithm="intensity", parameters=parameters | {"TIME_FIELDS": ["date"]})
    assert run["error"] is None, run["error"]
    terms = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="coefficients").term.tolist()
    assert terms == ["Intercept", "trend(date)", "season(date)[sin]", "season(date)[cos]"]


def test_the_comparison_opens_on_its_map(qgis, city, tmp_path):
    parameters = {
        "EVENTS": {"text": city / "incidents.csv"},
        "ZONES": {"vector": city / "tracts.gpkg"},
        "TIME_FIELDS": ["date"],
        "BY": "offense",
        "END": "2023-06-30",
        "OUTPUT": (path := tmp_path / "out.gpkg"),
    }
    run = qgis("run", algorithm="compare", parameters=parameters)
    assert run["error"] is None, run["error"]
    assert "2023-06-30 there were" in run["log"]
    assert run["outputs"]["COMPARISON_MAP"].endswith("layername=comparison_map")
    (layers,) = run["groups"].values()
    assert [layer["name"] for layer in layers if layer["shown"]][-1:] == ["comparison_map"]
    assert pyogrio.read_dataframe(path, layer="comparison").offense.nunique() > 1
