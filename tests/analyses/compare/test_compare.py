"""The comparison of periods, against counts made with pandas."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely

import geoppp
from tests.command_line import run_geoppp

LAST, DAY = pd.Timestamp("2023-03-11"), pd.Timedelta(days=1)
COUNTS = ["latest", "previous", "year_before"]
X, Y = 1000.0 * np.indices((3, 3)).reshape(2, -1)
ZONES = gpd.GeoDataFrame(
    {"name": list("abcdefghi")}, geometry=shapely.box(X, Y, X + 1000, Y + 1000)
)


@pytest.fixture(scope="module")
def events():
    """Twenty a day for 500 days, of three kinds. ``age`` is in days before the last."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(0, 3000, (10_000, 2)), columns=["x", "y"])
    table["age"] = random.integers(500, size=len(table))
    clock = pd.to_timedelta(random.integers(1440, size=len(table)), "min")
    kinds = random.choice(["Theft", "Robbery", "Arson"], len(table), p=[0.9, 0.096, 0.004])
    area = ZONES.name.to_numpy()[(table.x // 1000 * 3 + table.y // 1000).astype(int)]
    return table.assign(date=LAST - DAY * table.age + clock, kind=kinds, area=area)


def compare(events, zones=ZONES, **options):
    return geoppp.compare_periods(events, zones=zones, **{"time": "date", "crs": "local"} | options)


def noted(result, text):
    return any(text in note for note in result.notes)


def test_each_period_is_counted_and_later_events_change_nothing(events):
    result = compare(events, by="kind", days=14, end="2023-03-01")
    table = result.table.set_index(["zone", "kind"])
    for name, last in zip(COUNTS, ("2023-03-01", "2023-02-15", "2022-03-01"), strict=True):
        inside = events[(pd.Timestamp(last) - events.date.dt.floor("D")).dt.days.between(0, 13)]
        plain = inside.groupby(["area", "kind"]).size().reindex(table.index, fill_value=0)
        assert table[name].tolist() == plain.tolist()
        assert result.totals[name].iloc[-1] == len(inside)
    assert len(table) == 27 and not table.unusual.any()
    change = 100 * (table.latest / table.previous - 1).where(table.previous > 0)
    np.testing.assert_allclose(table.change, change)
    assert table.expected.xs("Theft", level=1).mean() == pytest.approx(28, rel=0.05)
    cut = compare(events[events.age >= 10], by="kind", days=14)
    pd.testing.assert_frame_equal(cut.table, result.table)


def test_a_rise_in_one_zone_is_the_answer_and_does_not_move_what_is_expected(events):
    moved = (events.age < 28) & (events.area != "a") & (events.index % 20 == 0)
    risen = events.assign(
        x=events.x.mask(moved, events.x % 1000), y=events.y.mask(moved, events.y % 1000)
    )
    result = compare(risen.assign(kind=risen.kind.mask(moved, "Robbery")), by="kind")
    assert result.table.query("unusual")[["zone", "kind"]].to_numpy().tolist() == [["a", "Robbery"]]
    assert result.summary().startswith("In the 28 days to 2023-03-11 there were")
    count = (moved | (events.age < 28) & (events.area == "a") & (events.kind == "Robbery")).sum()
    assert f"Robbery in a: {count} events, above the expected range" in result.summary()
    np.testing.assert_allclose(result.table.expected, compare(events, by="kind").table.expected)
    assert result.plot().axes and result.plot("timeline").axes


def test_a_fall_everywhere_is_a_finding_and_no_gap(events):
    result = compare(events[(events.age >= 28) | (events.index % 2 == 0)])
    assert "2023-03-11" in result.summary()[:40] and result.totals.unusual[0]


def test_under_a_year_has_no_year_before_and_wider_ranges(events):
    short, whole = compare(events[events.age < 70]), compare(events)
    assert short.table.year_before.isna().all() and noted(short, "season is not known")
    assert "Year before" not in short.summary()
    widths = [
        np.ptp(r.totals[["expected_low", "expected_high"]].to_numpy()) for r in (short, whole)
    ]
    assert widths[0] > widths[1]


def test_days_that_are_only_partly_there_are_left_off_the_end(events):
    morning = events[events.date < LAST + DAY / 3]
    assert noted(compare(morning), "ends on 2023-03-10, since")
    assert noted(compare(morning, end=LAST), "seem to be incomplete after 2023-03-10")
    late = events[(events.age > 2) | (events.index % 8 == 0)]
    assert noted(compare(late.assign(date=late.date.dt.floor("D"))), "ends on 2023-03-08, since")
    mistyped = pd.concat([events, events[:1].assign(date=LAST + 40 * DAY)])
    assert noted(compare(mistyped), "ends on 2023-03-11, since")
    months = compare(events.assign(date=events.date.dt.strftime("%Y-%m")))
    assert months.summary().startswith("In the month to 2023-02-28")


def test_an_earlier_gap_is_no_part_of_what_is_expected(events):
    result = compare(events[~events.age.between(30, 50)])
    assert result.table.previous.isna().all() and noted(result, "taken to be missing")
    assert result.totals.expected[0] == pytest.approx(560, rel=0.04)


def test_missing_rows_in_the_latest_period_are_refused(events):
    holed = events[~events.age.between(5, 14)]
    with pytest.raises(geoppp.InputError, match="false fall"):
        compare(holed)
    assert compare(holed, accept="gap").totals.latest[0] == (holed.age < 28).sum()
    with pytest.raises(geoppp.InputError, match='end="2023-03-11"'):
        compare(events, end="2023-03-21")
    with pytest.raises(geoppp.InputError, match="rows have no location"):
        compare(events.assign(x=events.x.mask((events.age < 14) & (events.index % 2 == 0))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"days": 0}, "at least 1"),
        ({"days": 300}, "too short to set 300 days"),
        ({"end": "11/03/2023"}, "year-month-day"),
        ({"end": "2020-01-01"}, "records run from"),
        ({"by": "knid"}, "Did you mean 'kind'"),
        ({"by": "date"}, "past the limit"),
    ],
)
def test_bad_options_are_refused(events, options, message):
    with pytest.raises(geoppp.InputError, match=message):
        compare(events, **options)


def test_weekly_counts_by_area_give_what_their_events_do(events):
    events = events[events.age < 497]
    week = (LAST - DAY * (events.age // 7 * 7 + 6)).rename("date")
    counts = events.groupby([week, "area", "kind"]).size().reset_index(name="cases")
    table = compare(geoppp.read_events(counts, count="cases", area="area"), by="kind").table
    columns = ["latest", "previous", "expected", "expected_low", "expected_high"]
    np.testing.assert_allclose(table[columns], compare(events, by="kind").table[columns], rtol=1e-6)


def test_the_command_writes_a_map_and_hides_small_counts(events, tmp_path):
    source, zones, out, page = (tmp_path / n for n in ("e.csv", "z.gpkg", "out.gpkg", "out.html"))
    moved = (events.age < 28) & (events.index % 4 == 0)
    events = events.assign(
        x=events.x.mask(moved, events.x % 1000), y=events.y.mask(moved, events.y % 1000)
    )
    events.loc[events.age.nsmallest(2).index, "kind"] = "Arson"
    events.assign(x=events.x + 5e5, y=events.y + 5e6).to_csv(source, index=False)
    polygons = ZONES.set_geometry(ZONES.translate(5e5, 5e6), crs=32630)
    polygons.assign(crimes=events.groupby("area").size().to_numpy()).to_file(zones)
    words = ["compare", source, "--zones", zones, "--time", "date", "--by", "kind", "--json"]
    words += ["--crs", "EPSG:32630", "--min-count", "5", "-o", out, "--report", page]
    record, truth = json.loads(run_geoppp(*words).stdout), compare(events, by="kind")
    shown = pyogrio.read_dataframe(out, layer="comparison")
    totals = pyogrio.read_dataframe(out, layer="comparison_totals").set_index("kind")
    for table in (shown, pd.DataFrame(record["comparison"])):
        for name in COUNTS:
            is_hidden, true = table[name].isna(), truth.table[name]
            assert is_hidden[true.between(1, 4)].all() and (table[name] == true)[~is_hidden].all()
            for kind, hidden in true[is_hidden].groupby(table.kind):
                assert pd.isna(totals[name][kind]) or (len(hidden) > 1 and hidden.sum() >= 5)
        assert (
            table[["expected", "z", "p_value", "change"]][table.latest.isna()].isna().all(axis=None)
        )
    assert totals.latest.isna().tolist() == [True, False, False, True]
    assert shown.crimes[shown.latest.isna()].isna().all()
    assert pyogrio.read_dataframe(out, layer="unusual").zone.tolist()[0] == "a"
    assert len(pyogrio.read_dataframe(out, layer="comparison_map")) == 9
    assert "Theft in a" in page.read_text() and "[hidden]" in record["findings"][0]
