"""Made-up records with gaps, each with its right answer, and sound ones that look alike."""

import json
import pickle
import re
import shlex
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp import InputError
from geoppp.io.filters import conditions_of
from geoppp.space import gaps
from tests.command_line import run_geoppp
from tests.reference_data import reference_file

WINDOW = "--window tracts.geojson"
QUICK = "--method cl --se poisson --cell-size 250"
RATES = f'--exposure population --formula "~ log(income)" {QUICK}'
PATROLS = "--treated patrols.geojson --date 2023-01-01 --buffer 0 --se poisson"
OPTIONS = {"method": "cl", "se": "poisson", "cell_size": 250, "crs": "local"}


@pytest.fixture(autouse=True)
def _in_the_folder(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent / "city")


def run(line, *more, status=0):
    """The command's JSON or, if it is refused, its message."""
    result = run_geoppp(*shlex.split(line), *more, "--json")
    assert result.exit_code == status, result.output
    return result.stderr if status else json.loads(result.stdout)


def slope(printed):
    return printed["coefficients"][1]["estimate"]


def said(notes, words):
    return any(words in note for note in notes)


def offered_window(message):
    return "tracts.geojson" + re.search(r'"(\|subset=.*?)"', message)[1]


@pytest.mark.parametrize(
    "events",
    [
        "events.csv --where \"district = 'Ashby'\"",
        "\"events.csv|subset=district not in ('Brill', 'Corve')\"",
        "events.csv --where \"year(date) between 2000 and 2030 and district like 'a%'\"",
    ],
)
def test_a_filter_on_a_district_cuts_the_window(events):
    printed = run(f"intensity {events} {WINDOW} {RATES}")
    assert slope(printed) == pytest.approx(0.04, abs=0.005)
    assert said(printed["notes"], "cut to the 12 polygons") and not printed["warnings"]


def test_the_cut_can_be_declined():
    line = f"intensity events.csv {WINDOW} {RATES} --where \"district = 'Ashby'\""
    printed = run(line, "--accept", "part-of-window")
    assert slope(printed) == pytest.approx(-2.73, abs=0.005)
    assert printed["settings"]["accept"] == ["part-of-window"]


def test_a_scan_of_one_district_is_of_its_polygons():
    line = f"scan events.csv {WINDOW} --exposure population --where \"district = 'Ashby'\""
    printed = run(line, "--replicates", 99)
    assert said(printed["notes"], "totals 34,400")
    assert min(cluster["p_value"] for cluster in printed["clusters"]) > 0.05


def test_an_extract_is_refused_and_the_way_on_is_right(tmp_path):
    events = pd.read_csv("events.csv").query("district == 'Ashby'")
    events.drop(columns="district").to_csv(path := tmp_path / "ashby.csv", index=False)
    for command in (f"intensity {RATES}", "scan --exposure population", "density"):
        message = run(f"{command} {WINDOW}", path, status=2)
        assert "district 'Brill', 'Corve'" in message and "--accept part-of-window" in message
    printed = run(f"intensity {RATES}", path, "--window", offered_window(message))
    assert slope(printed) == pytest.approx(0.04, abs=0.005)


def test_a_district_that_stops_is_named_and_without_it_the_patrols_worked():
    message = run(f"before-after district_stops.csv {WINDOW} {PATROLS}", status=2)
    assert "district 'Corve' from 2023-02-01 to 2023-12-31" in message
    printed = run(f"before-after district_stops.csv {PATROLS} --window", offered_window(message))
    assert printed["coefficients"][-1]["ratio"] == pytest.approx(0.64, abs=0.005)


@pytest.mark.parametrize(
    "command",
    [
        f'intensity {WINDOW} --formula "~ trend(date)"',
        f'intensity {WINDOW} --by "year(date)"',
        f"density {WINDOW}",
        f"scan {WINDOW} --time date",
        "scan --time date",
        "near-repeat --time date --no-trends",
    ],
)
def test_it_is_refused_wherever_it_would_change_the_answer(command):
    assert "--accept gap" in run(command, "district_stops.csv", status=2)


@pytest.mark.parametrize("model", ['--formula "~ year(date)"', '--by "year(date)"'])
def test_a_year_that_was_not_geocoded_is_named(model):
    message = run(f"intensity year_unlocated.csv {WINDOW} {QUICK} {model}", status=2)
    assert "In 2022, 285 of 526 rows have no location" in message
    assert "--accept unlocated" in message


@pytest.mark.parametrize("place", [(-75.79, 40.5), (-70.0, 41.0)], ids=["inside", "outside"])
def test_so_is_a_year_that_went_to_a_default_address(place):
    events = pd.read_csv("year_unlocated.csv").fillna(dict(zip(("lon", "lat"), place, strict=True)))
    with pytest.raises(InputError, match="In 2022, 285 of 526 rows"):
        geoppp.fit_intensity(events, "~ year(date)", window="tracts.geojson")


def test_a_default_address_is_set_aside_and_counted():
    line = "near-repeat station_pile.csv --time date --permutations 99"
    printed = run(line)
    assert printed["n_events"] == 910 and "400 events of 1,310" in printed["warnings"][0]
    assert printed["settings"]["distances"][:3] == [0, 1, 100]
    said = re.search(r"is ([\d.]+) times as high", run_geoppp(*shlex.split(line)).stdout)
    assert float(said[1]) == pytest.approx(4.3, rel=0.05)
    assert run(line, "--accept", "pile")["n_events"] == 1310


# Other instances, in a simulated city of 36 tracts in 3 districts

CORNERS = 1000.0 * np.indices((6, 6)).reshape(2, -1).T
TRACTS = gpd.GeoDataFrame(
    {"ward": (CORNERS[:, 0] // 2000 + 1).astype(int), "people": 3000},
    geometry=shapely.box(*CORNERS.T, *(CORNERS + 1000).T),
)
SQUARE = shapely.box(0, 0, 6000, 6000)


@pytest.fixture
def events():
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(0, 6000, (3000, 2)), columns=["x", "y"])
    days = pd.to_timedelta(random.integers(1096, size=3000), "D")
    return table.assign(
        date=pd.Timestamp("2020-01-01") + days,
        area=np.array(["West", "Mid", "East"])[(table.x // 2000).astype(int)],
        kind=random.choice(["case", "control"], 3000),
    )


def fit(table, formula="~ 1", window=TRACTS, where=None, **options):
    table = geoppp.read_events(table, crs="local", where=where)
    return geoppp.fit_intensity(table, formula, window=window, **OPTIONS | options)


def rate(result):
    return result.coefficients.ratio[0]


@pytest.mark.parametrize(
    ("where", "km2"),
    [("area = 'Mid'", 12), ("area != 'Mid' and kind = 'case'", 24), ("y < 3000", 18)],
)
def test_a_filter_by_place_needs_no_like_column_in_the_window(events, where, km2):
    result = fit(events, window=TRACTS[["geometry"]], where=where)
    assert rate(result) == pytest.approx(result.n_events / km2)


def test_a_filter_that_the_polygons_do_not_follow_is_refused_for_rates_only(events):
    with pytest.raises(InputError, match="The filter on 'area' keeps the events of only part"):
        fit(events, window=SQUARE, where="area != 'Mid'")
    some = geoppp.read_events(events, crs="local", where="area != 'Mid'")
    with pytest.raises(InputError, match="The filter on 'area'"):
        geoppp.fit_groups(geoppp.fit_intensity, some, by="kind", window=SQUARE, **OPTIONS)
    odds = geoppp.fit_multitype(some, "kind ~ 1", window=SQUARE, crs="local", se="poisson")
    assert odds.n_events == len(some)


def test_the_rows_that_a_filter_dropped_are_not_saved_with_the_table(events):
    some = geoppp.read_events(events, crs="local", where="area = 'Mid'")
    assert b"East" not in pickle.dumps(some.attrs) and len(json.dumps(some.attrs)) < 1000


@pytest.mark.parametrize(
    ("where", "texts"),
    [
        ("(x < 9 and (y < 9)) AND kind = 'a'", ["x < 9", "y < 9", "kind = 'a'"]),
        ("x between 1 and 9 & not y < 9", ["x between 1 and 9", "not y < 9"]),
        ("x < 9 and y < 9 or y > 10", ["x < 9 and y < 9 or y > 10"]),
        ("(x < 9) and (y > 0)", ["x < 9"]),
    ],
)
def test_a_filter_is_split_only_where_each_part_must_hold(where, texts):
    table = pd.DataFrame({"x": [5, 10], "y": [5, 10], "kind": ["a", "b"]})
    assert [condition.text for condition in conditions_of(table, where)] == texts


def test_every_kind_of_rate_refuses_a_missing_district(events):
    some, options = events[events.area != "Mid"], {"window": TRACTS, "crs": "local"}
    grid = shapely.get_exterior_ring(TRACTS.geometry.array).tolist()
    streets = gpd.GeoDataFrame(geometry=shapely.get_parts(shapely.union_all(grid)))
    for analysis in (
        lambda: geoppp.kernel_density(some, **options),
        lambda: geoppp.k_function(some, **options),
        lambda: geoppp.subsample(some, "x", **options),
        lambda: geoppp.fit_intensity(some, streets=streets, snap=500, **options),
    ):
        with pytest.raises(InputError, match=r"ward '2'.*subset=ward != 2"):
            analysis()


def test_an_estimator_takes_the_word_too(events):
    model = geoppp.IntensityRegressor(events[events.area != "Mid"], crs="local", cell_size=250)
    with pytest.raises(InputError, match="ward '2'"):
        model.fit(TRACTS)
    assert model.set_params(accept="part-of-window").fit(TRACTS) is model


def test_an_extract_of_polygons_or_of_a_rectangle_is_refused(events):
    with pytest.raises(InputError, match="no events in 18 polygons"):
        fit(events[events.y < 3000], window=TRACTS[["geometry"]])
    with pytest.raises(InputError, match="fill a rectangle"):
        fit(events[events.x.between(1500, 4200) & (events.y < 4400)], window=SQUARE)


def test_cases_from_only_some_districts_are_refused(events):
    some = events[(events.kind == "control") | (events.area != "East")]
    options = {"window": TRACTS, "crs": "local"}
    for analysis in (
        lambda: geoppp.fit_multitype(some, "kind ~ 1", **options),
        lambda: geoppp.relative_risk(some, "kind", case="case", **options),
        lambda: geoppp.scan(some, column="kind", case="case", **options),
    ):
        with pytest.raises(InputError, match=r"no events of 'cases?' in ward '3'"):
            analysis()


def test_a_district_that_starts_late_or_pauses_is_refused(events):
    with pytest.raises(InputError, match="ward '1' from 2020-01-01 to 2021-06"):
        fit(events[(events.area != "West") | (events.date >= "2021-07-01")], "~ trend(date)")
    with pytest.raises(InputError, match=r"ward '2' from 202[01]-"):
        fit(events[(events.area != "Mid") | (events.date.dt.year != 2021)], "~ trend(date)")


def test_a_district_that_lacks_the_last_of_three_years_is_refused(events):
    some = events.assign(year=events.date.dt.year).query("area != 'East' or year < 2022")
    with pytest.raises(InputError, match="ward '3' from 2022-01-01"):
        fit(some.drop(columns="date"), "~ trend(year)")


def test_last_weeks_whose_reports_are_still_coming_in_are_cut(events):
    some = events[(events.date < "2022-12-04") | (events.index % 3 == 0)]
    assert said(fit(some, time="date").notes, "cut to 2020-01-01 to 2022-12-0")


def test_a_group_that_starts_late_has_its_own_period(events):
    some = events[(events.kind == "control") | (events.date >= "2021-07-01")]
    options = {"window": TRACTS, "time": "date", **OPTIONS}
    groups = geoppp.fit_groups(geoppp.fit_intensity, some, by="kind", **options)
    assert [rate(each) for each in groups.fits.values()] == pytest.approx([500 / 36] * 2, rel=0.06)
    assert "Warning" not in groups.summary()


def test_a_district_that_was_not_geocoded_is_refused(events):
    lost = (events.area == "East") & (events.index % 2 == 0)
    with pytest.raises(InputError, match=r"In area 'East', \d+ of [\d,]+ rows have no location"):
        fit(events.assign(x=events.x.mask(lost)))


def test_missing_months_are_refused_and_a_closed_season_is_not(events):
    with pytest.raises(InputError, match=r"no events from 2021-0(2-2.|3-01) to 2021-0(4-30|5-0)"):
        fit(events[~events.date.between("2021-03-01", "2021-04-30")], time="date")
    assert fit(events[events.date.dt.month.isin(range(4, 11))], time="date").n_events > 1500


def test_ends_that_are_only_partly_on_record_are_cut_unless_the_period_is_given(events):
    some = events[(events.date < "2022-10-01") | (events.index % 12 == 0)]
    result = fit(some, time="date")
    assert said(result.notes, "The period was cut to 2020-01-01 to 2022-")
    assert rate(result) == pytest.approx(1000 / 36, rel=0.02)
    assert fit(some, time="date", accept="gap").n_events == len(some)
    with pytest.raises(InputError, match='period="2020-01-01/2022-12-31"'):
        fit(events, time="date", period="2019/2022")


def test_a_last_month_that_is_partly_there_is_cut_from_events_and_refused_in_counts(events):
    some = events[events.date < "2022-12-11"]
    some = some.assign(date=some.date.dt.strftime("%Y-%m"))
    assert said(fit(some, time="date").notes, "cut to 2020-01-01 to 2022-11-30")
    tract = (some.x // 1000 * 6 + some.y // 1000).astype(int).rename("tract")
    cases = some.groupby([tract, "date"]).size().rename("cases").reset_index()
    counts = geoppp.read_events(
        TRACTS.merge(cases, left_index=True, right_on="tract"), count="cases", crs="local"
    )
    with pytest.raises(InputError, match='period="2020-01-01/2022-11-30"'):
        geoppp.fit_intensity(counts, window=TRACTS, time="date", **OPTIONS)


def outbreak(size=600):
    random = np.random.default_rng(1)
    table = pd.DataFrame(random.normal((1000, 3000), 250, (size, 2)), columns=["x", "y"])
    days = pd.to_timedelta(random.normal(0, 12, size).round(), "D")
    return table.assign(date=pd.Timestamp("2021-06-01") + days, kind="outbreak")


def assert_untouched(result, events):
    assert result.n_events == events
    assert not said(result.notes, "was cut")


def test_an_outbreak_is_not_refused(events):
    assert_untouched(fit(outbreak(), time="date", period="2021"), 600)
    assert_untouched(fit(pd.concat([outbreak(), events[:25]]), time="date"), 625)
    assert_untouched(fit(pd.concat([outbreak(), events]), where="kind = 'outbreak'"), 600)
    assert_untouched(fit(pd.concat([outbreak(60).assign(x=500, y=500), events])), 3060)


def test_a_park_and_a_rare_disease_are_not_refused(events):
    park = TRACTS.assign(name=np.where(TRACTS.ward == 2, "Lakeside Park", "Town"))
    some = events[events.area != "Mid"]
    assert_untouched(fit(some, window=park), len(some))
    assert_untouched(fit(some, window=TRACTS.assign(people=3000 * (TRACTS.ward != 2))), len(some))
    assert_untouched(fit(some[:20]), 20)


def test_the_best_run_is_that_of_a_plain_search():
    for scores in np.random.default_rng(0).normal(size=(20, 15)):
        first, stop = gaps.best_run(scores)
        best = max(scores[a:b].sum() for a in range(15) for b in range(a, 16))
        assert scores[first:stop].sum() == pytest.approx(best)


def test_real_crime_is_cut_to_its_ward_and_to_the_days_on_record(dc):
    window = gpd.read_file(dc / "tracts.gpkg")
    events = geoppp.read_events(dc / "portal_export_2024.csv")
    options = OPTIONS | {"window": window, "crs": None}
    ward = geoppp.fit_intensity(geoppp.read_events(events, where="WARD = 3"), **options)
    assert re.search(r"cut to the 1\d polygons", " ".join(ward.notes))
    assert_untouched(geoppp.fit_intensity(events, time="REPORT_DAT", **options), len(events))
    assert said(geoppp.fit_intensity(events, time="START_DATE", **options).notes, "cut to 2023-12")


@pytest.mark.parametrize("kept", ["DISTRICT <= 3", "WARD != 2"])
def test_an_extract_of_real_crime_is_refused_with_no_column_to_show_it(dc, kept):
    events = geoppp.read_events(dc / "portal_export_2024.csv").query(kept)[["geometry"]]
    options = OPTIONS | {"window": dc / "tracts.gpkg", "crs": None, "exposure": "population"}
    with pytest.raises(InputError, match="next to no events in geoid"):
        geoppp.fit_intensity(events, **options)


def test_the_real_measles_epidemic_raises_nothing():
    districts = gpd.read_file(reference_file("measles/districts.gpkg"))
    cases = pd.read_csv(reference_file("measles/cases.csv"), dtype={"district": str})
    counts = geoppp.read_events(districts.merge(cases), count="cases")
    options = {"exposure": "population", "cell_size": 5000, "method": "cl", "se": "poisson"}
    result = geoppp.fit_intensity(counts, window=districts, time="week_start", **options)
    assert result.n_events == 1283 and "Warning" not in result.summary()


def test_a_small_populous_town_is_no_density():
    line = "scan ../health/town.geojson --count cases --exposure pop --replicates 19"
    assert not said(run(line)["notes"], "density")
