"""Poisson scans of real counts by area, against a plain search in R (by_r.json)."""

import json
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import geoppp
from tests.reference_data import reference_file

BY_R = json.loads((Path(__file__).parent / "by_r.json").read_text())
STRATA = {"no_strata": "none", "age": "age", "age_gender": ["age", "gender"]}
REPLICATES = 99


def runs(word):
    return [run for run in BY_R if run.startswith(word)]


@cache
def table(folder, area):
    return geoppp.read_events(reference_file(f"{folder}/cases.csv"), count="cases", area=area)


def measles(**options):
    window = reference_file("measles/districts.gpkg")
    options = {"exposure": "population", "replicates": REPLICATES, **options}
    return geoppp.scan(table("measles", "district"), window=window, **options)


def sunday(monday):
    return f"{pd.Timestamp(monday) + pd.Timedelta(days=6):%F}"


def assert_first(result, run):
    theirs = BY_R[run]
    assert result.n_events == theirs["total"]
    if not theirs["members"]:
        assert result.clusters.empty
        return
    first = result.clusters.iloc[0]
    assert sorted(first.members) == theirs["members"]
    for name in ("observed", "expected", "relative_risk", "llr"):
        assert first[name] == pytest.approx(theirs[name], 1e-7)
    if "first" in theirs:
        assert (f"{first.start:%F}", f"{first.end:%F}") == (theirs["first"], theirs["last"])
    if p := theirs.get("p_value"):
        assert abs(first.p_classical - p) <= 0.01 + 3 * np.sqrt(p * (1 - p) / REPLICATES)


@pytest.mark.parametrize("run", runs("penn_lung"))
def test_lung_cancer_by_strata(run):
    result = geoppp.scan(
        table("penn_lung", "county"),
        window=reference_file("penn_lung/counties.gpkg"),
        exposure="population",
        strata=STRATA.get(run.split()[1], ["race", "gender", "age"]),
        replicates=REPLICATES,
    )
    assert_first(result, run)


def test_lip_cancer_against_expected_counts():
    window = reference_file("scotland_lip/districts.gpkg")
    counts = table("scotland_lip", "district")
    result = geoppp.scan(counts, window=window, expected="expected", replicates=REPLICATES)
    assert_first(result, "scotland_lip expected")
    first = result.clusters.iloc[0]
    assert first.sir == pytest.approx(
        175 / counts.expected[counts.district.isin(first.members)].sum()
    )
    assert first.p_value == 0.01


def test_measles_in_space():
    assert_first(measles(), "measles no_strata")


@pytest.mark.parametrize("run", runs("weeks"))
def test_measles_in_space_and_time(run):
    options = {"max_days": 7 * int(run.split()[1]), "adjust_time": "adjusted" in run}
    result = measles(time="week_start", replicates=19, **options)
    assert_first(result, run)
    assert result.clusters.p_value[0] == 0.05


@pytest.mark.parametrize("run", runs("prospective"))
def test_measles_as_of_a_week(run):
    _, first, last, model = run.split()
    options = {"max_days": 28, "prospective": True, "adjust_time": "adjusted" in model}
    options |= {"time": "week_start", "period": (first, sunday(last))}
    assert_first(measles(**options), run)


def test_a_weekly_run_alarms_at_onsets_and_peaks_and_not_in_quiet_weeks():
    """validation/scans.py replays every week."""
    cases = table("measles", "district").groupby("week_start").cases.sum()
    quiet = cases.index[(cases.rolling(4).sum() <= 1) & (cases.cumsum() > 0)]
    busy = ["2001-03-05", "2001-04-09", "2001-06-18", "2001-12-17", "2002-02-18", "2002-03-04"]
    assert len(quiet) > 5
    for week in [*busy, *quiet]:
        found = measles(time="week_start", period=("2001", sunday(week)), prospective=True)
        assert (found.clusters.p_value <= 0.05).any() == (week in busy), week
