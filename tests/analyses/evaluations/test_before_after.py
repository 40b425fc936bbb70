"""Evaluations against like places, against the user's controls, by harm and from several days."""

import json
import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from tests.command_line import run_geoppp

DAY, SIDE = "2022-01-01", 4000
WINDOW = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, SIDE, SIDE)])
OPTIONS = {"window": WINDOW, "crs": "local", "buffer": 0, "date": DAY, "period": "2021/2022"}
PLAIN = "treated, against the rest of the window"
_X, _Y = 200.0 * np.indices((20, 20)).reshape(2, -1)
CELLS = gpd.GeoDataFrame({"cell": np.arange(400)}, geometry=shapely.box(_X, _Y, _X + 200, _Y + 200))


@pytest.fixture(scope="module")
def events():
    """Two years in which each cell keeps its rate, of which a count shows about half."""
    random = np.random.default_rng(0)
    cell = np.repeat(np.arange(400), random.poisson(random.gamma(8, 2, 400)))
    xy = np.column_stack([_X, _Y])[cell] + random.uniform(0, 200, (len(cell), 2))
    dates = pd.Timestamp("2021") + pd.to_timedelta(random.integers(0, 730, len(cell)), unit="D")
    harm = random.choice([1, 2, 10], len(cell))
    return pd.DataFrame(xy, columns=["x", "y"]).assign(date=dates, cell=cell, harm=harm)


def busiest(events, count, score=None):
    earlier = events.date < DAY
    totals = (earlier if score is None else score * earlier).groupby(events.cell).sum()
    return CELLS.loc[totals.nlargest(count).index]


def thinned(events, areas, days=DAY):
    """Half the areas' events from their days on are removed."""
    start = events.cell.map(pd.Series(pd.to_datetime(days), areas.cell))
    return events[~(events.date >= start) | (events.index % 2 == 0)]


def changes(events, treated, **options):
    fit = geoppp.before_after(events, treated=treated, **OPTIONS | {"se": "poisson"} | options)
    return fit.change().set_index("area")


def test_all_the_busiest_places_fall_back_and_only_a_true_fall_is_credited(events):
    treated = busiest(events, 50)
    none, fall = changes(events, treated), changes(thinned(events, treated), treated)
    assert none.change_high[PLAIN] < -10
    assert abs(none.change.treated) < 10 and none.p_value.treated > 0.05
    assert fall.change_low.treated < -50 < fall.change_high.treated < -30
    would_have = [(table.after + table.prevented).treated for table in (none, fall)]
    assert would_have[0] == pytest.approx(would_have[1], rel=0.02)


def test_own_controls_give_the_ratio_of_ratios_and_unlike_ones_are_warned_of(events):
    treated, harm = busiest(events, 50), events.harm
    controls = CELLS.drop(treated.index)[::3]
    cells = [events.cell.isin(areas.cell) for areas in (treated, controls)]
    sides = [inside & side for inside in cells for side in (events.date < DAY, events.date >= DAY)]
    for weight, values in {None: 0 * harm + 1, "harm": harm}.items():
        fit = geoppp.before_after(
            events, treated=treated, controls=controls, weight=weight, se="poisson", **OPTIONS
        )
        row, totals = fit.change().iloc[0], np.array([values[side].sum() for side in sides])
        assert (row.before, row.after) == tuple(totals[:2])
        assert 1 + row.change / 100 == pytest.approx(totals[1] / totals[0] * totals[2] / totals[3])
        error = np.sqrt(sum((values[side] ** 2).sum() / values[side].sum() ** 2 for side in sides))
        width = np.log((100 + row.change_high) / (100 + row.change))
        assert width == pytest.approx(1.96 * error, rel=0.03)
        assert "compared with the control areas" in " ".join(fit.summary().split())
        assert "may not be alike" in fit.notes[0]


def test_places_picked_for_their_harm_fall_back_too(events):
    treated = busiest(events, 50, events.harm)
    table = changes(events, treated, weight="harm")
    assert table.change_high[PLAIN] < -15 and abs(table.change.treated) < 12


def test_an_area_is_a_control_only_until_it_starts(events):
    """Half of the window starts later, and is then nearly emptied. The rest never starts."""
    first, second = CELLS[CELLS.cell % 10 == 0][:20], CELLS[200:]
    treated = pd.concat([first.assign(start="2021-10-01"), second.assign(start="2022-04-01")])
    gone = events.cell.isin(second.cell) & (events.date >= "2022-04-01") & (events.index % 4 > 0)
    options = OPTIONS | {"date": "start", "se": "poisson", "accept": "gap"}
    fit = geoppp.before_after(events[~gone], treated=treated, **options)
    totals = fit.areas().groupby("date")[["after", "expected"]].sum()
    np.testing.assert_allclose(totals.after / totals.expected, [1, 0.25], rtol=0.15)
    assert "each area's first day (2021-10-01 to 2022-04-01)" in fit.summary()
    assert fit.plot("change").axes[0].get_xlabel() == "Weeks from the start"


def test_when_all_areas_start_in_the_end_the_last_serve_until_they_do(events):
    days = np.where(CELLS.cell % 7 == 0, DAY, "2022-10-01")
    options = OPTIONS | {"date": "start", "window": CELLS, "se": "poisson"}
    fit = geoppp.before_after(
        thinned(events, CELLS, days), treated=CELLS.assign(start=days), **options
    )
    (row,) = fit.change().itertuples()
    assert row.change_low < -50 < row.change_high < -25
    assert any("2022-10-01 next to no ground" in note for note in fit.notes)


def test_counts_by_polygon_give_what_their_events_give(events):
    treated = busiest(events, 30)
    month = events.date.dt.to_period("M").dt.start_time
    table = events.groupby(["cell", month]).size().unstack(fill_value=0).stack().rename("n")
    window = CELLS[CELLS.cell.isin(events.cell)]
    counts = geoppp.read_events(window.merge(table.reset_index()), count="n", crs="local")
    tables = [changes(each, treated, window=window) for each in (events, counts)]
    np.testing.assert_allclose(tables[0].change, tables[1].change, atol=1)


def test_a_table_by_area_allows_for_people_who_come(events):
    """From the day on, twice the people in the treated cells have twice the events."""
    treated = CELLS[::9]
    year = events.date.dt.to_period("Y").dt.start_time
    table = events.groupby(["cell", year]).size().unstack(fill_value=0).stack().rename("n")
    table = table.reset_index().assign(people=100)
    grown = table.copy()
    grown.loc[grown.cell.isin(treated.cell) & (grown.date >= DAY), ["n", "people"]] *= 2
    steady, growing = (
        changes(
            geoppp.read_events(each, count="n", area="cell"),
            treated,
            window=CELLS,
            exposure="people",
        )
        for each in (table, grown)
    )
    assert growing.after.treated == 2 * steady.after.treated
    np.testing.assert_allclose(growing.change, steady.change, atol=5)


def test_a_place_with_no_like_is_refused_unless_accepted(events):
    spot = events[::4].assign(x=lambda t: 1000 + t.x / 20, y=lambda t: 1000 + t.y / 20)
    table, treated = pd.concat([events, spot]), shapely.box(1000, 1000, 1200, 1200)
    with pytest.raises(geoppp.InputError, match=r"nearly as busy.*regression to the mean"):
        changes(table, treated)
    row = changes(table, treated, accept="incomparable").iloc[0]
    assert row.change_low < 0 < row.change_high


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"date": "begun"}, "or a column of the treated areas"),
        ({"date": "start", "treated": CELLS[:2].assign(start=[DAY, None])}, "no first day for 1"),
        ({"date": "start", "treated": CELLS[:2].assign(start=[DAY, "2020-01-01"])}, "before it"),
        ({"controls": CELLS[1:3]}, "overlap the treated area"),
        ({"controls": shapely.box(-900, 0, -500, 900)}, "control area.*outside the window"),
        ({"weight": "loss"}, "no column 'loss'"),
        ({"weight": "debt"}, "blank or negative"),
    ],
)
def test_refusals(events, options, message):
    with pytest.raises(geoppp.InputError, match=message):
        changes(events[::5].assign(debt=lambda t: t.harm - 2), **{"treated": CELLS[:2]} | options)


def test_the_files_open_on_the_areas_and_hide_small_counts(events, tmp_path):
    files = [tmp_path / name for name in ("events.csv", "window.gpkg", "spots.gpkg", "out.gpkg")]
    spots = busiest(events, 12).centroid.buffer(70)
    events.to_csv(files[0], index=False)
    for layer, file in zip((WINDOW, spots), files[1:], strict=False):
        layer.set_crs(32618).to_file(file)
    words = [files[0], "--crs", "EPSG:32618", "--window", files[1], "--treated", files[2]]
    words += ["--date", DAY, "--buffer", 50, "--se", "poisson", "--min-count", 5, "--json"]
    result = run_geoppp("before-after", *words, "-o", files[3], "--report", tmp_path / "out.html")
    assert result.exit_code == 0, result.output
    printed = json.loads(result.stdout)
    assert [row["area"] for row in printed["change"]][:3] == ["treated", PLAIN, "buffer"]

    areas, others = (gpd.read_file(files[3], layer=name) for name in ("areas", "compared_with"))
    assert set(areas.role) == {"treated", "buffer"} and 0 < areas.change.count() < len(areas)
    assert not areas[["before", "after"]].isin(range(1, 5)).any(axis=None)
    assert [row["after"] is None for row in printed["areas"]] == areas.after.isna().tolist()
    assert others.intersection(areas.union_all()).area.sum() < 1
    assert others.area.min() > 3 * spots.area.max()  # no outline marks a busy address
    with closing(sqlite3.connect(files[3])) as database:
        query = "SELECT styleQML FROM layer_styles WHERE f_table_name = 'areas'"
        assert "&quot;change&quot;" in database.execute(query).fetchone()[0]
    page = (tmp_path / "out.html").read_text("utf-8")
    assert "Weeks from the start" in page and "Compared with" in page
