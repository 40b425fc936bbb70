"""Seeded random dates, written in many ways, are read back as they were or else refused."""

import datetime

import numpy as np
import pandas as pd
import pytest

from geoppp import InputError
from geoppp._util.days import days_of
from geoppp.io.dates import read_dates
from geoppp.io.times import table_times
from tests.io.rows import read_rows

DAYS = {
    "dmy": ["%d/%m/%Y", "%d/%m/%y", "%d-%m-%y", "%d.%m.%Y", "%d.%m.%y", "%d-%b-%y", "%a %d/%m/%Y"],
    "mdy": ["%m/%d/%Y", "%m/%d/%y", "%m-%d-%Y", "%m-%d-%y", "%b %d, %Y", "%m%d%Y"],
    "ymd": ["%Y/%m/%d", "%y/%m/%d", "%y-%m-%d", "%Y%m%d", "%y%m%d"],
}
CLOCKS = ["", " %H:%M", " %I:%M:%S %p"]


def moments(rng, rows, days):
    start = pd.Timestamp("2005-01-01") + pd.Timedelta(days=int(rng.integers(7000)))
    return start + pd.to_timedelta(rng.integers(0, 1440 * days, rows), unit="min")


def days_read(source, **options):
    return read_dates(read_rows(source, **options)["date"], "date").written.dt.normalize().tolist()


def dated(texts):
    return pd.DataFrame({"date": texts})


@pytest.mark.parametrize(("order", "day"), [(o, day) for o, days in DAYS.items() for day in days])
def test_enough_dates_prove_their_order_and_few_are_never_misread(order, day):
    rng = np.random.default_rng(list(day.encode()))
    for rows, days in [(1, 1), (2, 9), (3, 400), (6, 20), (8, 2000), (80, 30), (80, 2000)]:
        true = moments(rng, rows, days)
        table, right = (
            dated(true.strftime(day + (rng.choice(CLOCKS) if len(day) > 6 else ""))),
            list(true.normalize()),
        )
        try:
            assert days_read(table) == right
        except InputError as error:
            assert rows < 10 and order in str(error)
            assert days_read(table, date_order=order) == right


@pytest.mark.parametrize("seed", range(6))
def test_each_file_is_read_in_its_own_order(tmp_path, seed):
    rng, right = np.random.default_rng(seed), []
    for month in range(1, 5):
        days = pd.date_range(f"2023-{month}-01", periods=28 if month != seed % 4 + 1 else 11)
        spelling = str(rng.choice(["%d/%m/%Y", "%m/%d/%Y", "%Y-%m-%d", "%m/%d/%y 10:30"]))
        dated(days.strftime(spelling)).assign(n=1).to_csv(tmp_path / f"{month}.csv", index=False)
        right += list(days)
    assert days_read(tmp_path) == days_read(sorted(tmp_path.iterdir())) == right


def test_a_file_that_proves_nothing_follows_the_others_only_if_they_agree():
    day_first, month_first, either = (
        dated(["13/01/2023"]),
        dated(["02/14/2023"]),
        dated(["1/3/2023"]),
    )
    assert days_read([day_first, either])[1] == pd.Timestamp("2023-03-01")
    assert len(read_rows([day_first, month_first, either])) == 3
    with pytest.raises(InputError, match="'1/3/2023', could have the day or the month first"):
        days_read([day_first, month_first, either])
    assert days_read([day_first, month_first, either], date_order="mdy") == list(
        pd.to_datetime(["2023-01-13", "2023-02-14", "2023-01-03"])
    )


def half_converted(days, spelling, swapped=True):
    def cell(day):
        if day.day > 12:
            return day.strftime(spelling)
        return datetime.datetime(
            day.year, *((day.day, day.month) if swapped else (day.month, day.day))
        )

    return dated(pd.Series([cell(day) for day in days], dtype=object))


@pytest.mark.parametrize("spelling", ["%d/%m/%Y", "%m/%d/%Y", "%d/%m/%y"])
@pytest.mark.parametrize("days", [40, 180, 365, 900])
def test_what_a_spreadsheet_swapped_is_swapped_back(spelling, days):
    true = moments(np.random.default_rng(days), 150, days).normalize()
    assert days_read(half_converted(true, spelling)) == list(true)


def test_a_spreadsheets_day_numbers():
    assert read_dates(pd.Series([45322.75]), "Date").written[0] == pd.Timestamp("2024-01-31 18:00")
    true = pd.date_range("2023-02-01", "2023-06-30")
    cells = half_converted(true, "%d/%m/%Y").date
    zero = datetime.datetime(1899, 12, 30)
    numbers = [cell if isinstance(cell, str) else str((cell - zero).days) for cell in cells]
    assert days_read(dated(numbers)) == list(true)
    with pytest.raises(InputError, match="plain numbers"):
        read_dates(pd.Series([45322]), "loss")


def test_cells_that_fit_the_text_are_left_alone():
    true = pd.date_range("2023-02-01", "2023-06-30")
    assert days_read(half_converted(true, "%d/%m/%Y", swapped=False)) == list(true)


def test_a_workbook_that_was_converted_whole(tmp_path):
    true = pd.date_range("2023-02-01", "2023-03-11")
    for month in (2, 3):
        table = half_converted(true[true.month == month], "%d/%m/%Y").assign(n=1)
        table.to_excel(march := tmp_path / f"{month}.xlsx", index=False)
    assert days_read(tmp_path) == list(true)
    with pytest.raises(InputError, match="may have swapped"):
        days_read(march)
    assert days_read(f"{march}|dates=dmy") == list(true[28:])
    assert {day.day for day in days_read(march, date_order="ymd")} == {3}


def test_a_filter_keeps_the_order_that_the_other_rows_proved():
    table = dated(["01/02/2023", "03/04/2023", "25/04/2023"])
    assert days_read(table, where="date < '2023-04-10'") == list(
        pd.to_datetime(["2023-02-01", "2023-04-03"])
    )
    assert read_rows(table, where="month(date) = 4").date.tolist() == ["03/04/2023", "25/04/2023"]


@pytest.mark.parametrize(
    ("texts", "message"),
    [
        ([f"01/{n:02}/2023" for n in range(1, 13)], "day or the month first"),
        ([f"{d}/{m}/2023" for d in range(1, 13) for m in range(1, 7)], "day or the month first"),
        ([f"23/03/{day:02}" for day in range(1, 29)] + ["23/02/30"], "'23/02/30' cannot be"),
        (["202301", "202314"], "If these are weeks, say which kind"),
        (["2023-W01", "2023-W53"], "'2023-W53' is no week"),
    ],
)
def test_no_order_or_an_absurd_one_is_refused(texts, message):
    with pytest.raises(InputError, match=message):
        days_read(dated(texts))


@pytest.mark.parametrize("spelling", ["15/%m/%Y", "%m/15/%y", "01/%m/%Y", "%m/01/%y", "15-%b-%y"])
def test_one_day_in_each_month_is_not_absurd(spelling):
    months = pd.date_range("2021-01-01", periods=30, freq="MS")
    assert [day.replace(day=1) for day in days_read(dated(months.strftime(spelling)))] == list(
        months
    )


@pytest.mark.parametrize(
    ("name", "spelling"),
    [("t", "%G-W%V"), ("t", "%Gw%V"), ("t", "Week %V %G"), ("year_week", "%G-%V"), ("t", "%G%V")],
)
def test_iso_weeks_agree_with_python(name, spelling):
    mondays = pd.date_range("2014-12-22", "2021-01-11", freq="7D")
    times = table_times(pd.DataFrame({name: mondays.strftime(spelling)}), name)
    assert times.precision == "week" and times.days.tolist() == days_of(mondays).tolist()


def test_epidemiological_weeks_start_on_sunday():
    # From the CDC's calendars: 2014 had 53 weeks, and 2015 began on 4 January.
    sundays = days_of(pd.to_datetime(["2014-12-28", "2015-01-04", "2023-01-01"])).tolist()
    codes, apart = [201453, 201501, 202301], {"year": [2014, 2015, 2023], "week": [53, 1, 1]}
    assert table_times(pd.DataFrame({"mmwr": codes}), "mmwr").days.tolist() == sundays
    assert table_times(pd.DataFrame(apart), "week,year").days.tolist() == sundays
    named = read_rows(pd.DataFrame({"t": codes[1:]}), date_order="epiweek")
    assert table_times(named, "t").days.tolist() == sundays[1:]
    joined = read_rows(pd.DataFrame(apart)[1:], date_order="epiweek", time=["year", "week"])
    assert table_times(joined, "time").days.tolist() == sundays[1:]
    with pytest.raises(InputError, match="but not their year"):
        table_times(pd.DataFrame(apart), "week", numbers=True)


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("year(week) = 2020", 3),
        ("week >= '2020-W02'", 2),
        ("week = '2020-W1'", 1),
        ("week < '2020-05'", 3),
    ],
)
def test_filters_on_weeks(where, rows):
    weeks = pd.DataFrame({"week": ["2019-52", "2020-01", "2020-02", "2020-15"]})
    assert len(read_rows(weeks, where=where)) == rows


@pytest.mark.parametrize("name", ["date", "date_utc"])
@pytest.mark.parametrize("share", [0.1, 0.5, 0.98])
def test_midnight_in_utc_keeps_its_day_and_real_times_move(name, share):
    rng = np.random.default_rng(0)
    true, is_date = moments(rng, 300, 90), rng.random(300) < share
    written = true.where(~is_date, true.normalize())
    table = pd.DataFrame({name: written.strftime("%Y-%m-%dT%H:%M:%SZ")})
    local = table_times(read_rows(table, timezone="Pacific/Honolulu"), name)
    assert local.days == pytest.approx(days_of(written) - ~is_date * 10 / 24, abs=1e-6)
    assert local.timed.tolist() == (~is_date).tolist()


def test_shifts_that_start_at_midnight_are_times():
    assert read_dates(
        pd.Series([f"2023-01-05 {h:02}:00" for h in (0, 8, 16)] * 50), "t"
    ).timed.all()


@pytest.mark.parametrize(
    "strays",
    [
        ["1900-01-01"] * 90,
        ["1970-01-01", "2099-12-31"],
        ["2013-05-06"],
        ["2025-06-01", "2032-01-01"],
    ],
)
def test_dates_far_from_the_rest(strays):
    days = pd.date_range("2023-01-01", "2023-12-31", 200).strftime("%Y-%m-%d")
    assert table_times(dated([*strays, *days]), "date").strays.tolist() == (
        [True] * len(strays) + [False] * 200
    )


def test_sound_dates_have_no_strays():
    rng = np.random.default_rng(0)
    for rows, days in zip(rng.integers(3, 300, 60), rng.choice([10, 400, 9000], 60), strict=True):
        assert not table_times(dated(moments(rng, rows, days)), "date").strays.any()
    outbreak = pd.Timestamp("2023-06-01") + pd.to_timedelta([-150, *rng.gamma(3, 6, 200)], unit="D")
    assert not table_times(dated(outbreak), "date").strays.any()
    assert not table_times(pd.DataFrame({"year": [2019, *[2020, 2021] * 99]}), "year").strays.any()


def test_a_stand_in_meets_no_test_of_a_filter():
    table = dated(["1900-01-01", *pd.date_range("2023-01-01", periods=60).strftime("%Y-%m-%d")])
    kept = read_rows(table, where="month(date) = 1")
    assert len(kept) == 31 and "far from all other dates" in kept.attrs["notes"][0]
