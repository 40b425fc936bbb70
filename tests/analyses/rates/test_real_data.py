"""Rates, ratios and regressions of three real tables, against R's."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geoppp
from tests.reference_data import reference_file

R = json.loads(Path(__file__).with_name("from_r.json").read_text())
PENN, SCOTLAND = R["penn_lung"], R["scotland_lip"]
PENN_FILES = Path(__file__).parents[3] / "sample_data" / "penn_lung"
ALL_STRATA = ("race", "gender", "age")


def penn(function=geoppp.rates, *formula, **options):
    cases = geoppp.read_events(PENN_FILES / "cases.csv", count="cases", area="county")
    return function(cases, *formula, window=PENN_FILES / "counties.gpkg", **options)


def scotland(function=geoppp.rates, *formula, **options):
    cases = geoppp.read_events(reference_file("scotland_lip/cases.csv"), count="cases")
    window = reference_file("scotland_lip/districts.gpkg")
    return function(cases, *formula, window=window, expected="expected", **options)


@cache
def penn_rates(strata):
    return penn(exposure="population", strata=strata)


def assert_row(row, name, reference):
    found = [row[name], row[f"{name}_low"], row[f"{name}_high"]]
    assert found == pytest.approx([reference[end] for end in ("estimate", "lower", "upper")], 1e-7)
    theirs = {"cases": "observed", "population": "exposure"}
    for key in reference.keys() & {"cases", "population", "observed", "expected"}:
        assert row[theirs.get(key, key)] == pytest.approx(reference[key], 1e-8)


def test_crude_rates():
    found = penn_rates("none")
    assert_row(found.overall, "rate", PENN["crude"])
    for county, reference in PENN["crude_by_area"].items():
        assert_row(found.table.set_index("county").loc[county], "rate", reference)
    cases = geoppp.read_events(reference_file("measles/cases.csv"), count="cases")
    window = reference_file("measles/districts.gpkg")
    measles = geoppp.rates(cases, window=window, exposure="population")
    assert_row(measles.overall, "rate", R["measles"]["crude"])


@pytest.mark.parametrize("strata", PENN["standardised"])
def test_standardised_rates_and_ratios(strata):
    table = penn_rates(tuple(strata.split("_"))).table.set_index("county")
    for county, reference in PENN["standardised"][strata].items():
        assert_row(table.loc[county], "sir", reference["sir"])
        assert_row(table.loc[county], "direct_rate", reference["direct"])


def test_every_expected_count():
    expected = penn_rates(ALL_STRATA).table.set_index("county").expected
    assert expected.to_dict() == pytest.approx(PENN["expected_race_gender_age"], 1e-8)


def test_ratios_against_an_outside_standard():
    found = scotland()
    assert_row(found.overall, "sir", SCOTLAND["overall_sir"])
    for district, reference in SCOTLAND["sir"].items():
        assert_row(found.table.set_index("district").loc[district], "sir", reference)
    assert found.table[["exposure", "rate", "direct_rate"]].isna().all(axis=None)


def assert_glm(fit, reference, observed, expected, terms):
    """The rows' Pearson dispersion checks the fitted counts."""
    row = fit.coefficients.set_index("term").loc[reference["term"].strip("()")]
    dispersion = np.sum((observed - expected) ** 2 / expected) / (len(observed) - terms)
    assert len(observed) == reference["rows"]
    assert [row.estimate, row.se, dispersion, row.se * dispersion**0.5] == pytest.approx(
        [reference[name] for name in ("estimate", "se", "pearson_dispersion", "quasi_se")], 1e-5
    )


def test_a_regression_with_a_level_for_each_stratum():
    options = {"exposure": "population", "strata": ALL_STRATA, "se": "poisson", "cell_size": 1e4}
    fit = penn(geoppp.fit_intensity, "~ smoking", **options)
    zones, rows = fit.residuals(), pd.read_csv(PENN_FILES / "cases.csv")
    rows = rows[rows.population > 0].merge(zones[["county", "smoking"]])
    rows["size"] = rows.population * np.exp(fit.coefficients.estimate[1] * rows.smoking)
    sums = rows.groupby(list(ALL_STRATA))[["cases", "size"]].transform("sum")
    expected = rows["size"] * sums.cases / sums["size"]
    assert_glm(fit, PENN["glm"]["strata"], rows.cases, expected, 17)
    by_county = expected.groupby(rows.county).sum()[zones.county]
    np.testing.assert_allclose(zones.expected, by_county, rtol=1e-6)


def test_regressions_on_one_row_for_each_area():
    options = {"se": "poisson", "cell_size": 1e4}
    crude = penn(geoppp.fit_intensity, "~ smoking", exposure="population", strata="none", **options)
    zones = crude.residuals()
    assert_glm(crude, PENN["glm"]["no_strata"], zones.observed, zones.expected, 2)
    table = penn_rates(ALL_STRATA).table[["smoking", "observed", "expected", "geometry"]]
    counts = geoppp.read_events(table, count="observed")
    offset = geoppp.fit_intensity(counts, "~ smoking", window=table, expected="expected", **options)
    lip = scotland(geoppp.fit_intensity, "~ aff", **options)
    for fit, reference in [
        (offset, PENN["glm"]["expected_offset"]),
        *((lip, each) for each in SCOTLAND["glm"].values()),
    ]:
        zones = fit.residuals()
        assert_glm(fit, reference, zones.observed, zones.expected_by_model, 2)
