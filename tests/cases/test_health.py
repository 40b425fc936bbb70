"""Made-up tables of a health analyst, each with its right result."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pyogrio
import pytest

import geoppp
from tests.command_line import run_geoppp

HEALTH = Path(__file__).parent / "health"
DISTRICTS = HEALTH / "districts.geojson"


def counts(name):
    return geoppp.read_events(HEALTH / name, count="cases")


def overall(fit):
    return (
        (1e5 * fit.coefficients.loc[0, ["ratio", "ratio_low", "ratio_high"]])
        .astype(float)
        .round(1)
        .tolist()
    )


def test_ages_are_not_added_up_unasked():
    with pytest.raises(geoppp.InputError, match="given by 'age'"):
        geoppp.rates(counts("by_age.geojson"), exposure="pop")
    table = geoppp.rates(counts("by_age.geojson"), exposure="pop", strata="age").table
    np.testing.assert_allclose(table.sir, 1)
    assert table.set_index("name").expected["Dorvath"] == pytest.approx(97)


@pytest.mark.parametrize("flag", ["--expected", "--exposure"])
def test_expected_counts_are_not_rescaled(flag, tmp_path):
    path, output = HEALTH / "expected.geojson", tmp_path / "out.gpkg"
    words = ["intensity", path, "--count", "cases", "--window", path, flag, "expected"]
    printed = run_geoppp(*words, "--smooth", "--cell-size", 500, "-o", output).stdout
    assert "1.50 times the expected" in printed and "1.38 to 1.62" in printed
    zones = pyogrio.read_dataframe(output, layer="residuals").set_index("name")
    row = zones.loc["Brinath", ["observed", "expected", "sir", "sir_low", "sir_high"]]
    assert row.astype(float).round(2).tolist() == [27, 18, 1.5, 0.99, 2.18]
    assert zones.expected.sum() == pytest.approx(408)
    smoothed = pyogrio.read_dataframe(output, layer="smoothed_zones")
    np.testing.assert_allclose(smoothed.ratio, 1.5, rtol=0.02)


def test_expected_counts_of_the_whole_period_are_shared_among_its_weeks():
    window = gpd.read_file(DISTRICTS).assign(expected=10.0)
    options = {"window": window, "expected": "expected", "time": "week"}
    fit = geoppp.fit_intensity(counts("weekly.csv"), cell_size=500, se="poisson", **options)
    assert fit.coefficients.ratio[0] == pytest.approx(610 / 310)
    both = geoppp.rates(counts("weekly.csv"), exposure="pop", **options).overall
    assert [both.sir, both.rate] == pytest.approx([610 / 310, 1e5 * 610 / 236_000 * 365 / 182])


def test_a_growing_population_is_no_rising_rate():
    fit = geoppp.fit_intensity(
        HEALTH / "growth.csv",
        "~ trend(date)",
        window=DISTRICTS,
        exposure="pop",
        crs="EPSG:32630",
        population=HEALTH / "pop_by_year.csv",
        time="date",
        period="2015/2022",
        se="poisson",
        cell_size=500,
    )
    trend = fit.coefficients.loc[1, ["ratio", "ratio_low", "ratio_high"]].tolist()
    assert trend == pytest.approx([1.0, 0.973, 1.029], abs=0.002)
    assert "39.9 per 100,000 residents a year" in fit.summary()
    with pytest.raises(geoppp.InputError, match="goes in as population="):
        geoppp.join_table(DISTRICTS, HEALTH / "pop_by_year.csv")


@pytest.mark.parametrize("suffix", ["csv", "geojson"])
def test_districts_with_no_row_or_a_suppressed_count_stay(suffix):
    options = {"window": DISTRICTS, "exposure": "pop", "cell_size": 500}
    assert overall(geoppp.fit_intensity(counts(f"no_zeros.{suffix}"), **options)) == [
        17.8,
        12.8,
        24.1,
    ]
    fit = geoppp.fit_intensity(counts(f"suppressed.{suffix}"), **options)
    rate, low, high = overall(fit)
    assert rate == 55.3 and low < 56.8 < high
    assert any("between 98 and 152" in note for note in fit.notes)  # 41.5 to 64.4 per 100,000
    found = geoppp.rates(counts(f"suppressed.{suffix}"), window=DISTRICTS, exposure="pop")
    assert round(found.overall.rate, 1) == 55.3 and found.table.suppressed.sum() == 18


@pytest.mark.parametrize("mark", ["1-4", "≤4", "*", "Suppressed", "fewer than 5"])
def test_other_marks_of_a_small_count_have_the_same_bounds(mark, tmp_path):
    path = tmp_path / "marked.csv"
    path.write_text((HEALTH / "suppressed.csv").read_text().replace("<5", mark), "utf-8")
    events = geoppp.read_events(path, count="cases")
    fit = geoppp.fit_intensity(events, window=DISTRICTS, exposure="pop", cell_size=500)
    assert overall(fit)[0] == 55.3
