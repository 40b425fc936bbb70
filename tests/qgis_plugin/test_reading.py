"""The inputs that say how to read the events, through real QGIS to the real command."""

import shutil

import pyogrio
import pytest

from tests.qgis_plugin.installation import PROJECT


@pytest.fixture
def cases(tmp_path):
    return shutil.copytree(PROJECT / "tests" / "cases" / "reading", tmp_path / "cases")


def test_the_order_of_dates_can_be_named(qgis, cases, tmp_path):
    events = pyogrio.read_dataframe(cases / "utc.csv", X_POSSIBLE_NAMES="longitude",
                                    Y_POSSIBLE_NAMES="latitude").set_crs(4326)  # fmt: skip
    events.assign(date=["01/02/2023", "02/01/2023", "01/02/2023"] * 200).to_file(cases / "a.gpkg")
    parameters = {
        "EVENTS": cases / "a.gpkg",
        "WINDOW": cases / "tracts.geojson",
        "WHERE": "month(date) = 2",
        "DATE_ORDER": 1,
        "BANDWIDTH": 500,
        "CELL_SIZE": 500,
        "LOAD_LAYERS": False,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    run = qgis("run", algorithm="density", parameters=parameters)
    assert run["error"] is None, run["error"]
    assert "kept 400 rows" in run["log"]


def test_stacking_zones_codes_merging_and_joining_reach_the_fit(qgis, cases, tmp_path):
    events = pyogrio.read_dataframe(cases / "utc.csv", X_POSSIBLE_NAMES="longitude",
                                    Y_POSSIBLE_NAMES="latitude").set_crs(4326)  # fmt: skip
    events["date"] = events["date"].astype("datetime64[ms, UTC]")
    events[:400].to_file(cases / "first.geojson")
    events[300:].to_file(cases / "second.gpkg")
    parameters = {
        "EVENTS": {"vector": str(cases / "first.geojson"), "select": "true"},
        "MORE_EVENTS": [{"vector": str(cases / "second.gpkg")}],
        "UNIQUE_FIELDS": ["id"],
        "WHERE": "hour(date) >= 22 or hour(date) < 6",
        "TIMEZONE": "America/New_York",
        "MERGE": "Violent=Robbery,Assault",
        "MISSING": "ward=3; NK",
        "WINDOW": cases / "bare_tracts.geojson",
        "JOIN_TABLES": [{"vector": str(cases / "census.csv")}],
        "JOIN_ON": "code",
        "EXPOSURE_COLUMN": "pop",
        "EXPOSURE_PER_KM2": True,
        "SE": 4,
        "LOAD_LAYERS": False,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    run = qgis("run", algorithm="intensity", parameters=parameters)
    assert run["error"] is None, run["error"]
    assert run["outputs"]["N_EVENTS"] == 206
    for said in ("became 'Violent'", "'3' was taken as missing", "36 of 36", "to be per km²"):
        assert said in run["log"]


def test_a_refusal_names_the_field_that_lifts_it(qgis, tmp_path):
    city = PROJECT / "tests" / "cases" / "city"
    names = {"X_POSSIBLE_NAMES": "lon", "Y_POSSIBLE_NAMES": "lat"}
    events = pyogrio.read_dataframe(city / "district_stops.csv", **names).set_crs(4326)
    events.to_file(tmp_path / "events.gpkg")
    parameters = {
        "EVENTS": tmp_path / "events.gpkg",
        "WINDOW": shutil.copy(city / "tracts.geojson", tmp_path),
        "BANDWIDTH": 500,
        "CELL_SIZE": 500,
        "LOAD_LAYERS": False,
        "OUTPUT": tmp_path / "out.gpkg",
    }
    run = qgis("run", algorithm="density", parameters=parameters)
    assert 'In QGIS, --accept is "Accept the data as they are' in run["error"]
    run = qgis("run", algorithm="density", parameters=parameters | {"ACCEPT": "pile; gap"})
    assert "Accepted as right (gap)" in run["log"]
