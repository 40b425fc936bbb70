"""Counts by polygon and the scan of their fit, through real QGIS to the real command."""

import shutil

import pyogrio
import pytest

import geoppp
from tests.analyses.rates import study
from tests.qgis_plugin.installation import PROJECT


def test_the_intensity_tool_takes_polygons_with_a_count_and_scans_its_fit(qgis, tmp_path):
    wards = shutil.copy(PROJECT / "tests" / "cases" / "counts" / "ward_counts.gpkg", tmp_path)
    parameters = {
        "EVENTS": wards,
        "COUNT_FIELD": "cases",
        "WINDOW": wards,
        "EXPOSURE": "pop",
        "FORMULA": "depriv",
        "CELL_SIZE": 500,
        "SCAN": True,
        "REPLICATES": 19,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    run = qgis("run", algorithm="intensity", parameters=parameters)
    assert run["error"] is None, run["error"]
    assert run["outputs"]["N_EVENTS"] == 94
    table = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="coefficients")
    assert table.estimate_cl.round(4).tolist() == [-5.8784, -0.0319]
    assert run["outputs"]["CLUSTERS"].endswith("layername=clusters")
    assert "p_clustered" in pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="clusters")


def test_the_rates_tool_takes_plain_tables_and_opens_on_the_smoothed_ratios(qgis, tmp_path):
    names = ("cases.gpkg", "people.gpkg", "areas.gpkg", "out.gpkg")
    cases, people, areas, output = (tmp_path / name for name in names)
    pyogrio.write_dataframe(study.TABLE.drop(columns="people"), cases)
    pyogrio.write_dataframe(study.PEOPLE, people)
    study.AREAS.to_file(areas)
    parameters = {"EVENTS": cases, "COUNT_FIELD": "cases", "WINDOW": areas, "POPULATION": people}
    parameters |= {"STRATA_FIELDS": ["age", "sex"], "TIME_FIELDS": ["year"], "EVERY": 1}
    run = qgis("run", algorithm="rates", parameters=parameters | {"OUTPUT": output})
    assert run["error"] is None, run["error"]
    (group,) = run["groups"].values()
    assert [layer["name"] for layer in group if layer["shown"]] == ["rates"]
    found = pyogrio.read_dataframe(output, layer="rates_by_period")
    assert found.sir.tolist() == pytest.approx(study.rates(every="year").table.sir.tolist())


def test_the_hotspots_tool_needs_only_the_events(qgis, city, tmp_path):
    parameters = {
        "EVENTS": {"text": city / "incidents.csv"},
        "TOP": 3,
        "OUTPUT": tmp_path / "a.gpkg",
    }
    run = qgis("run", algorithm="hotspots", parameters=parameters)
    assert run["error"] is None, run["error"]
    (group,) = run["groups"].values()
    assert [layer["name"] for layer in group if layer["shown"]] == ["hotspots"]
    found = pyogrio.read_dataframe(tmp_path / "a.gpkg", layer="hotspots")
    assert found.observed.equals(geoppp.hotspots(city / "incidents.csv", top=3).areas.observed)


def test_a_tool_takes_a_title_a_backdrop_and_a_folder_for_the_tables(qgis, city, tmp_path):
    parameters = {"EVENTS": {"text": city / "incidents.csv"}, "WINDOW": city / "tracts.gpkg"}
    parameters |= {"NEAR_LAYERS": [city / "stations.geojson"], "CELL_SIZE": 400, "TITLE": "-Week 1"}
    parameters |= {"BACKDROP": city / "streets.gpkg", "CSV": tmp_path / "tables"}
    files = {"OUTPUT": tmp_path / "a.gpkg", "REPORT": tmp_path / "a.html"}
    run = qgis("run", algorithm="intensity", parameters=parameters | files)
    assert run["error"] is None, run["error"]
    (group,) = run["groups"].values()
    assert (group[0]["name"], group[0]["shown"]) == ("backdrop", True)
    assert "<h1>-Week 1</h1>" in files["REPORT"].read_text("utf-8")
    assert "near_stations" in (tmp_path / "tables" / "radii.csv").read_text("utf-8")
