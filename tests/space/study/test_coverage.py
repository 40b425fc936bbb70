"""Events that fill only part of their window."""

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp.io.filters import filter_rows
from geoppp.space.coverage import with_coverage
from geoppp.space.study import load_study
from tests.ground import EVENTS, TRACTS, printed

SQUARE = shapely.box(0, 0, 6000, 6000)
WARD_1 = 'intensity events.csv --exposure pop --formula "~ log(income)" --where "ward = 1"'


def scatter(n, east=6000, north=6000):
    xy = np.random.default_rng(0).uniform((0, 0), (east, north), (n, 2))
    return pd.DataFrame(xy, columns=["x", "y"])


def covered(events, window, crs=None):
    """The share that the warning gives, and the warning; or two Nones."""
    notes = with_coverage(load_study(events, window, crs)).notes
    if not notes or notes[0].kind != "part_of_window":
        return None, None
    return int(re.search(r"(\d+)%", notes[0])[1]), notes[0]


def test_one_ward_in_the_whole_city_is_warned_of_first_and_the_fix_works():
    record = printed(WARD_1, "--se", "poisson", "--window", "tracts.geojson")
    assert record["notes"][0] == record["warnings"][0]
    assert "cover only about 33% of the window's exposure 'pop'" in record["warnings"][0]
    fix = re.search(r'"(\|subset=district = 1)"', record["warnings"][0])[1]
    record = printed(WARD_1, "--se", "poisson", "--window", f"tracts.geojson{fix}")
    assert record["warnings"] == []
    assert record["coefficients"][1]["estimate"] == pytest.approx(-0.020, abs=5e-4)


def test_the_same_from_python():
    events = geoppp.read_events(EVENTS, where="ward = 1")
    options = {"window": f"{TRACTS}|subset=district = 1", "exposure": "pop", "se": "poisson"}
    fit = geoppp.fit_intensity(events, "~ log(income)", **options)
    assert "Warning" not in fit.summary()
    assert fit.coefficients.estimate[1] == pytest.approx(-0.020, abs=5e-4)


def test_every_rate_is_warned_of_and_odds_are_not():
    events = geoppp.read_events(EVENTS, where="ward = 1")
    fit = geoppp.fit_intensity(events, window=TRACTS, se="poisson")
    for notes in (
        fit.notes,
        geoppp.kernel_density(events, window=TRACTS, bandwidth=300).notes,
        geoppp.k_function(events, window=TRACTS, r=[100]).attrs["notes"],
        geoppp.k_function(events, window=TRACTS, r=[100], intensity=fit).attrs["notes"],
        geoppp.k_function(events, window=TRACTS, r=[100], intensity=5).attrs["notes"],
        geoppp.subsample(events, "ward", window=TRACTS, block_size=1000).notes,
    ):
        assert notes[0].startswith("The events cover only about 33% of the window's area")
    odds = geoppp.fit_multitype(events, "offense ~ 1", window=TRACTS, se="poisson")
    assert not any("cover only" in note for note in odds.notes)


def test_the_group_that_fills_only_part_is_named_first():
    events = geoppp.read_events(EVENTS, where="ward = 1 or offense != 'Theft'")
    events.loc[:2, "offense"] = None
    groups = geoppp.fit_groups(
        geoppp.fit_intensity, events, by="offense", window=TRACTS, se="poisson", cell_size=100
    )
    assert groups.notes[0].startswith("In 'Theft': The events cover only about 33%")
    assert sum("cover only" in note for note in groups.notes) == 1


def test_ground_with_no_exposure_is_no_void():
    tracts = gpd.read_file(TRACTS).assign(pop=lambda table: table["pop"] * (table.district == 1))
    events = geoppp.read_events(EVENTS, where="ward = 1")
    fit = geoppp.fit_intensity(events, window=tracts, exposure="pop", se="poisson")
    assert not any("cover only" in note for note in fit.notes)


@pytest.mark.parametrize(
    ("events", "share"),
    [
        (scatter(100, east=3000), 50),
        (pd.concat([scatter(1000, east=3000), scatter(8)]), 50),  # with wrongly placed events
        (scatter(500, east=300, north=300), 1),
        (scatter(2000).query("not 2000 < x < 4000"), 67),
    ],
)
def test_a_single_polygon_that_is_partly_empty(events, share):
    found, note = covered(events, SQUARE, "local")
    assert found == pytest.approx(share, abs=7)
    assert "|subset=FILTER" in note


@pytest.mark.parametrize("n", [5, 12, 30, 100, 1000])
def test_chance_gaps_are_no_void(n):
    assert covered(scatter(n), SQUARE, "local") == (None, None)


@pytest.mark.parametrize(
    ("wards", "subset"),
    [("1", "\"the name\" = 'O''Hare'"), ("1, 3", "\"the name\" != 'Mid'")],
)
def test_the_filter_offered_picks_the_right_polygons(wards, subset):
    tracts = gpd.read_file(TRACTS)
    tracts["the name"] = tracts.district.map({1: "O'Hare", 2: "Mid", 3: "East"})
    _, note = covered(geoppp.read_events(EVENTS, where=f"ward in ({wards})"), tracts)
    assert f"|subset={subset}" in note
    kept, _ = filter_rows(tracts, subset, "the window")
    assert ", ".join(map(str, sorted(set(tracts.district[kept])))) == wards


def test_uneven_sample_data_fill_their_windows(sample_data, city):
    assert covered(city / "incidents.csv", city / "tracts.gpkg")[0] is None
    assert covered(sample_data / "bei/trees.csv", sample_data / "bei/plot.gpkg", "local")[0] is None
    assert covered(*(sample_data / f"chorley/{n}.gpkg" for n in ("cases", "region")))[0] is None


def test_dc_is_warned_of_by_ward_and_not_by_offense(dc):
    events = geoppp.read_events(dc / "portal_export_2024.csv")
    tracts = gpd.read_file(dc / "tracts.gpkg")
    assert covered(events[events.WARD.isin([7, 8])], tracts)[0] == pytest.approx(25, abs=3)
    assert covered(events, tracts)[0] is None
    assert covered(events[events.OFFENSE == "ROBBERY"], tracts)[0] is None
