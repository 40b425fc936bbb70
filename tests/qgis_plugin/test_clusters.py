"""The scan and the near-repeat test, through real QGIS to the real command."""

from pathlib import Path

import pyogrio

import geoppp
from geoppp.io import colours as scales


def test_the_scan_tool_loads_styled_clusters(qgis, sample_data, tmp_path):
    cases, path = sample_data / "chorley" / "cases.gpkg", tmp_path / "out.gpkg"
    parameters = {"EVENTS": cases, "TYPE_FIELD": "cancer", "CASES": "larynx", "MAX_RADIUS": 1000}
    run = qgis("run", algorithm="scan", parameters=parameters | {"REPLICATES": 99, "OUTPUT": path})
    assert run["error"] is None, run["error"]
    options = {"column": "cancer", "case": "larynx", "max_radius": 1000, "replicates": 99}
    found = geoppp.scan(cases, **options).clusters
    stored = pyogrio.read_dataframe(path, layer="clusters")
    assert stored.sentence.tolist() == found.sentence.tolist()
    assert run["outputs"]["SIGNIFICANT_CLUSTERS"] == f"{path}|layername=significant_clusters"
    colours = qgis("opened", path=path, name="clusters")["colours"]
    assert colours[0] == [scales.P_COLOURS[1]] and colours[-1] == [scales.P_COLOURS[2]]


def test_the_near_repeat_tool_gives_the_numbers_of_python(qgis, city, tmp_path):
    parameters = {
        "EVENTS": {"text": city / "incidents.csv"},
        "TIME_FIELDS": ["date"],
        "DISTANCES": "0, 1, 200",
        "DAYS": "0,7",
        "METRIC": 1,
        "PERMUTATIONS": 99,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    run = qgis("run", algorithm="near-repeat", parameters=parameters)
    assert run["error"] is None, run["error"]
    options = {"distances": [0, 1, 200], "days": [0, 7], "metric": "manhattan", "permutations": 99}
    expected = geoppp.near_repeat(city / "incidents.csv", "date", **options).table
    assert pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="near_repeats").equals(expected)


def test_the_scan_tool_takes_a_weekly_table_a_population_and_sources(qgis, tmp_path):
    health, path = Path(__file__).parents[1] / "cases" / "health", tmp_path / "out.gpkg"
    parameters = {
        "EVENTS": health / "weekly.csv",
        "COUNT_FIELD": "cases",
        "WINDOW": health / "districts.geojson",
        "EXPOSURE": "pop",
        "TIME_FIELDS": ["week"],
        "PERIOD": "2023-01-02/2023-05-14",
        "PROSPECTIVE": True,
        "ADJUST_TIME": True,
        "REPLICATES": 99,
    }
    run = qgis("run", algorithm="scan", parameters=parameters | {"OUTPUT": path})
    assert run["error"] is None, run["error"]
    first = pyogrio.read_dataframe(path, layer="significant_clusters").iloc[0]
    assert sorted(first.members.split("; ")) == ["D20", "D25", "D26"]
    assert (first.end, first.recurrence_days) == ("2023-05-08", 700)
    focused = {"NEAR": health / "source.geojson", "OUTPUT": tmp_path / "near.gpkg"}
    assert qgis("run", algorithm="scan", parameters=parameters | focused)["error"] is None
    assert pyogrio.read_dataframe(focused["OUTPUT"], layer="clusters").source[0] == "Works"
