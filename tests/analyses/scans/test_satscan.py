"""Against SaTScan's own output for its New York, New Mexico and graveyard data.

by_satscan.json is from SaTScan 10.3.2. Its p-values are ranks among 9,999 replicates or more, and
its expected counts were worked out by SaTScan's rules, since it prints only two decimals.
"""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from tests.reference_data import satscan_table

RUNS = json.loads((Path(__file__).parent / "by_satscan.json").read_text())


def assert_p_values(found, theirs):
    """Each has at least 999 replicates."""
    theirs = np.array(theirs)
    assert (abs(found - theirs) <= 0.002 + 3.5 * np.sqrt(2 * theirs * (1 - theirs) / 999)).all()


def test_leukaemia_by_the_poisson_model():
    table = satscan_table("satscan_ny_coords.txt", "x", "y") * 1e5  # it took degrees as a plane
    table["cases"] = satscan_table("satscan_ny_cases.txt", "cases", "year").cases
    table["people"] = satscan_table("satscan_ny_pop.txt", "year", "people").people
    tracts = gpd.GeoDataFrame(table, geometry=shapely.buffer(shapely.points(table[["x", "y"]]), 9))
    counts = geoppp.read_events(tracts, count="cases", crs="local")
    found = geoppp.scan(counts, exposure="people", max_share=0.1).clusters[:7]
    ratios = [11.577255, 9.019716, 6.11414, 4.651839, 4.169203, 3.363518, 3.209485]
    np.testing.assert_allclose(found.llr, ratios, atol=1e-6)
    assert found.observed.tolist() == [85, 38, 64, 25, 28, 12, 11]
    assert found.locations.tolist() == [26, 8, 33, 4, 7, 4, 3]
    assert found.relative_risk[:3].round(2).tolist() == [1.84, 2.22, 1.64]
    assert_p_values(found.p_classical, [0.001, 0.013, 0.216, 0.609, 0.755, 0.961, 0.976])


def test_graves_by_the_bernoulli_model():
    graves = satscan_table("satscangravecoords.txt", "x", "y")
    graves["affected"] = satscan_table("satscangravecases.txt", "cases", "year").cases
    found = geoppp.scan(graves, column="affected", case=1, crs="local").clusters[:3]
    np.testing.assert_allclose(found.llr, [7.41934, 4.808517, 3.177442], atol=1e-6)
    assert found.locations.tolist() == [19, 3, 2]
    assert found.radius.round(2).tolist() == [1359.71, 362.46, 1]
    assert found.relative_risk[:2].round(2).tolist() == [3.78, 5.19]
    assert_p_values(found.p_classical, [0.05, 0.665, 0.997])


@pytest.mark.parametrize("by_polygon", [False, True])
def test_fever_by_the_prospective_permutation_model(by_polygon):
    codes = satscan_table("NYCfever.geo", "latitude", "longitude")
    rows = codes.join(satscan_table("NYCfever.cas", "cases", "date")).fillna({"cases": 0})
    events = rows.reset_index(drop=True)
    if by_polygon:  # the codes with no case are then locations too, as in SaTScan
        places = gpd.points_from_xy(rows.longitude, rows.latitude, crs=4326).to_crs(32618)
        events = gpd.GeoDataFrame(events[["cases", "date"]], geometry=places.buffer(1))
    events = geoppp.read_events(events, count="cases")
    found = geoppp.scan(events, time="date", prospective=True, max_radius=3000, max_days=7)
    first = found.clusters[:3]
    assert first.observed.tolist() == [4, 2, 2]
    assert first.expected.round(2).tolist() == [0.67, 0.16, 0.29]
    assert ((first.end - first.start).dt.days + 1).tolist() == [3, 1, 2]
    assert (first.end == pd.Timestamp("2001-11-24")).all()
    np.testing.assert_allclose(first.llr, [3.845418371, 3.164201157, 2.137258872], atol=1e-6)
    if by_polygon:
        assert first.locations.tolist() == [9, 1, 1]
        assert first.radius[0] == pytest.approx(2908, abs=6)
        # From 2,000 shuffles of a plain search. SaTScan prints 0.242, 0.575 and 0.966.
        assert_p_values(first.p_classical, [0.208, 0.494, 0.956])


def named(name, *columns):
    return satscan_table(name, *columns).reset_index()


def assert_clusters(found, run):
    theirs = pd.DataFrame(RUNS[run])
    found = found[: len(theirs)]
    assert list(map(set, found.members)) == list(map(set, theirs.ids))
    for name in ("observed", "expected", "llr"):
        np.testing.assert_allclose(found[name], theirs[name], atol=2e-6)
    assert_p_values(found.p_classical, theirs.p_value)
    return found, theirs


@pytest.mark.parametrize("run", [run for run in RUNS if run.startswith("new_mexico")])
def test_brain_cancer_by_the_poisson_model(run):
    cases = named("nm.cas", "cases", "year", "age", "sex")
    options = {"time": "year", "max_days": 9 * 366, "prospective": "prospective" in run}
    result = geoppp.scan(
        geoppp.read_events(cases, count="cases", area="id"),
        window=named("nm.geo", "latitude", "longitude"),
        population=named("nm.pop", "year", "people", "age", "sex"),
        exposure="people",
        strata="none" if "crude" in run else ["age", "sex"],
        **({} if "spatial" in run else options),
    )
    found, theirs = assert_clusters(result.clusters, run)
    assert found.relative_risk.round(2).tolist() == theirs.relative_risk.tolist()
    if "spatial" not in run:
        assert found.start.astype(str).tolist() == theirs.start.tolist()
        assert found.end.astype(str).tolist() == theirs.end.tolist()
    if "prospective" in run:
        np.testing.assert_allclose(found.recurrence_days, 365.25 / found.p_value, 1e-3)


@pytest.mark.parametrize("run", [run for run in RUNS if run.startswith("nyc")])
def test_fever_by_its_postal_codes(run):
    result = geoppp.scan(
        geoppp.read_events(named("NYCfever.cas", "cases", "date"), count="cases", area="id"),
        window=named("NYCfever.geo", "latitude", "longitude"),
        time="date",
        prospective="prospective" in run,
        max_radius=3000,
        max_days=7,
        weekdays=True if "weekday" in run else None,
    )
    found, theirs = assert_clusters(result.clusters, run)
    assert found.end.astype(str).tolist() == theirs.end.tolist()
