import json

import pyogrio
import pytest

import geoppp
from tests.command_line import run_geoppp


@pytest.fixture
def density(city):
    inputs = (city / "incidents.csv", "--window", city / "tracts.gpkg")
    return ("density", *inputs, "--bandwidth", 200, "--cell-size", 60)


def test_density_scores_later_rows_and_writes_both_files(density, city, tmp_path):
    events, report = city / "incidents.csv", tmp_path / "map.html"
    earlier, later = "offense == 'Theft'", "offense != 'Theft'"
    result = run_geoppp(
        *density,
        *("--where", earlier, "--score", events, "--score-where", later, "--hotspots", 0.1),
        *("-o", tmp_path / "map.gpkg", "--report", report, "--json"),
    )
    printed = json.loads(result.stdout)
    expected = geoppp.kernel_density(
        geoppp.read_events(events, where=earlier),
        window=city / "tracts.gpkg",
        bandwidth=200,
        cell_size=60,
    ).score(geoppp.read_events(events, where=later), 0.1)
    assert printed["score"] == {"area_share": 0.1, **expected}
    assert {"intensity", "hotspots", "score"} <= set(printed["layers"])
    text = report.read_text(encoding="utf-8")
    assert text.count('role="img"') == 2 and f"{expected['pai']:.2f}" in text


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--hotspots", 5), "as 0.05 is for 5%"),
        (("--score-where", "a > 1"), "--score, which is not"),
    ],
)
def test_density_refuses_bad_flags(density, flags, message):
    result = run_geoppp(*density, *flags)
    assert result.exit_code == 2 and message in result.stderr


def test_risk_with_nothing_raised_still_writes_its_layers(sample_data, tmp_path):
    chorley, out, report = sample_data / "chorley", tmp_path / "risk.gpkg", tmp_path / "risk.html"
    result = run_geoppp(
        *("risk", chorley / "cases.gpkg", "--window", chorley / "region.gpkg"),
        *("--column", "cancer", "--case", "larynx", "--permutations", 99, "--cell-size", 200),
        *("-o", out, "--report", report),
    )
    assert "58 cases, 978 controls" in result.stdout
    assert "cluster among themselves" in result.stderr
    assert pyogrio.read_dataframe(out, "global_test").p_value[0] > 0.05
    assert pyogrio.read_info(out, layer="raised_risk")["features"] == 0
    assert "cluster among themselves" in report.read_text(encoding="utf-8")


def test_intensity_takes_the_same_flags(city, tmp_path):
    events = city / "incidents.csv"
    result = run_geoppp(
        *("intensity", events, "--window", city / "tracts.gpkg", "--formula", "~ renters"),
        *("--se", "poisson", "--cell-size", 150, "--hotspots", 0.1, "--score", events),
        *("-o", tmp_path / "fit.gpkg", "--json"),
    )
    printed = json.loads(result.stdout)
    assert {"hotspots", "score"} <= set(printed["layers"])
    assert printed["score"]["pai"] > 1 and printed["hotspots"][0]["rank"] == 1
