"""A smoothed map in the GeoPackage and the report, from Python and from the command line."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import rasterio

from tests.command_line import run_geoppp


def raster(path, name):
    with rasterio.open(f"GPKG:{path}:{name}") as source:
        return source.read(1, masked=True).filled(np.nan)


def run_table(path):
    return pyogrio.read_dataframe(path, layer="run").set_index("key").value


@pytest.fixture
def run(city):
    def invoke(*flags, formula="~ log(income) + renters"):
        arguments = ["intensity", city / "incidents.csv", "--window", city / "tracts.gpkg"]
        arguments += ["--formula", formula, "--se", "poisson", *flags]
        return run_geoppp(*arguments)

    return invoke


def test_the_layers_hold_what_the_methods_give(smoothed, tmp_path):
    path, twice = tmp_path / "map.gpkg", smoothed.exceedance(2.5)
    names = smoothed.to_geopackage(path, include=[twice, smoothed.exceedance(1)])
    assert len(names) == len(set(names))
    for name, values in {
        "smoothed_rate_low": smoothed.surface()["rate_low"],
        "smoothed_exceedance": smoothed.exceedance()["exceedance"],
        "smoothed_exceedance_nearby_2_5": twice["exceedance_nearby"],
    }.items():
        np.testing.assert_allclose(raster(path, name), values, rtol=1e-5, atol=1e-30)
    zones = gpd.read_file(path, layer="smoothed_zones")
    np.testing.assert_allclose(zones.rate_high, smoothed.zones().rate_high)
    assert "can show single addresses" in run_table(path).notes
    assert json.loads(run_table(path).settings)["node_spacing"] == 150


def test_min_count_pools_the_map_and_hides_the_zones_that_the_residuals_do(run, city, tmp_path):
    path = tmp_path / "map.gpkg"
    flags = ["--cell-size", 200, "--smooth", "--hotspots", 0.05, "--min-count", 15, "-o", path]
    result = run(*flags, formula="~ 1")
    assert "were pooled" in result.stderr
    assert "can show single addresses" not in result.stderr
    with rasterio.open(f"GPKG:{path}:smoothed_intensity") as source:
        events = pd.read_csv(city / "incidents.csv")
        points = gpd.points_from_xy(events.longitude, events.latitude, crs=4326).to_crs(source.crs)
        pixels = rasterio.transform.rowcol(source.transform, points.x, points.y)
        rows, columns = np.array(pixels, int)  # rasterio 1.4.0 gives floats
        values = pd.Series(source.read(1)[rows, columns])
    assert values.nunique() > 50
    assert values.value_counts().min() >= 15
    zones, residuals = (gpd.read_file(path, layer=name) for name in ("smoothed_zones", "residuals"))
    hidden = residuals.observed.isna()
    assert hidden.any()
    for name in ("observed", "smoothed", "intensity", "intensity_se", "ratio", "exceedance"):
        assert zones[name].isna().equals(hidden)


def test_the_command_scores_and_ranks_the_smoothed_map(run, smoothed, city, tmp_path):
    halves = gpd.read_file(city / "tracts.gpkg").assign(half=lambda t: t.index % 2).dissolve("half")
    halves[["geometry"]].to_file(tmp_path / "halves.gpkg")
    flags = ["--exposure", "population", "--cell-size", 150, "--smooth", "--exceedance", 2]
    flags += ["--hotspots", 0.02, "--score", city / "incidents.csv", "--json", "--no-events"]
    flags += ["--zones", tmp_path / "halves.gpkg", "-o", tmp_path / "a.gpkg"]
    record = json.loads(run(*flags, "--report", tmp_path / "a.html").stdout)
    expected = smoothed.score(city / "incidents.csv", 0.02)["log_score"]
    assert record["score"]["log_score"] == pytest.approx(expected, rel=1e-4)
    assert len(record["hotspots"]) == len(smoothed.hotspots(0.02))
    assert {"residuals", "smoothed_rate", "smoothed_exceedance_2"} < set(record["layers"])
    assert len(gpd.read_file(tmp_path / "a.gpkg", layer="smoothed_zones")) == 2
    assert any("can show single addresses" in text for text in record["notes"])
    report = (tmp_path / "a.html").read_text("utf-8")
    assert "Smoothed map" in report
    assert "Chance of a rate over 2 times" in report


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--exceedance", 2], "--smooth, which is not given"),
        (["--smooth", "--exceedance", 0], "positive number"),
        (["--smooth", "--by", "offense"], "smooths a model"),
    ],
)
def test_options_that_do_not_apply_are_refused(run, flags, message):
    result = run(*flags)
    assert result.exit_code == 2
    assert message in result.stderr
