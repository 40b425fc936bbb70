"""Filters on dates and clocks, and time zones."""

import json

import pandas as pd
import pytest

from geoppp import InputError, read_events
from geoppp._util.accept import accepting
from tests.io.rows import read_rows

LOCAL = pd.to_datetime(["2023-01-31 23:30", "2023-07-01 00:10", "2023-07-15 12:00"])
UTC = LOCAL.tz_localize("America/Chicago").tz_convert("UTC")
SECONDS = UTC.as_unit("s").astype("int64")


def kept(values, where, **options):
    table = read_rows(
        pd.DataFrame({"row": range(len(values)), "t": values}), where=where, **options
    )
    return table.row.tolist(), " ".join(table.attrs["notes"])


@pytest.mark.parametrize(
    "values",
    [UTC, UTC.strftime("%Y-%m-%dT%H:%M:%S.000Z"), SECONDS, SECONDS * 1000, SECONDS.astype(str)],
)
@pytest.mark.parametrize("where", ["hour(t) = 23", "t = '2023-01-31'", "t = '2023-01'"])
def test_utc_is_put_on_the_local_clock(values, where):
    rows, notes = kept(values, where, timezone="america/chicago")
    assert rows == [0] and "taken in UTC" not in notes
    with accepting("utc"):
        rows, notes = kept(values, f"not {where}")
    assert rows == [0, 1, 2] and " in UTC" in notes


@pytest.mark.parametrize("name", ["a.geojson", "a.gpkg", "a.csv"])
@pytest.mark.parametrize("offsets", [("-06:00", "-05:00"), ("-08:00", "-05:00"), ("Z", "+01:00")])
def test_the_clock_is_taken_as_written(tmp_path, name, offsets):
    times = [f"2023-01-31T23:30:00{offsets[0]}", f"2023-07-01T23:10:00{offsets[1]}"]
    point = {"type": "Point", "coordinates": [1, 2]}
    features = [{"type": "Feature", "properties": {"t": t}, "geometry": point} for t in times]
    (path := tmp_path / "a.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    if name != path.name:
        import pyogrio

        table = pyogrio.read_dataframe(path, mixed_offsets_as_utc=False)
        extra = {"GEOMETRY": "AS_WKT"} if name == "a.csv" else {}
        pyogrio.write_dataframe(table, path := tmp_path / name, **extra)
    events = read_events(path, where="hour(t) = 23", crs=4326)
    assert len(events) == 2 and "UTC" not in " ".join(events.attrs["notes"])


@pytest.mark.parametrize(
    "values",
    [["23:30", "00:10", "12:00"], ["11:30 PM", "12:10 am", "12 PM"], [2330, 10, 1200], LOCAL.time],
)
def test_clocks_without_dates(values):
    assert kept(values, "hour(t) = 0")[0] == [1]
    assert kept(values, "t between '22:00' and '06:00'")[0] == [0, 1]
    with pytest.raises(InputError, match="dates"):
        kept(values, "year(t) = 2023")


@pytest.mark.parametrize(
    "values",
    [
        ["2023-01", "2023-07", "2024-01"],
        ["Jan 2023", "Jul 2023", "Jan 2024"],
        [202301, 202307, 202401],
    ],
)
def test_year_months(values):
    assert kept(values, "t between 2023-02 and '2024-01'")[0] == [1, 2]
    assert kept(values, "t = '2023-07' or year(t) = 2024")[0] == [1, 2]
    assert kept(values, "t <= '2023-07-31'")[0] == [0, 1]
    with pytest.raises(InputError, match="holds months"):
        kept(values, "t >= '2023-07-15'")


def test_a_column_named_as_utc_is_converted_once():
    table = pd.DataFrame({"time_utc": UTC.tz_localize(None)})
    for where in ("hour(time_utc) = 5", "weekday(time_utc) = 6", "time_utc > '05:00'"):
        with pytest.raises(InputError, match=r"in UTC.*Name the time zone"):
            read_rows(table, where=where)
    assert len(read_rows(table, where="hour(time_utc) = 23", timezone="America/Chicago")) == 1


def test_a_financial_year_is_a_label():
    assert kept(["2011-12", "2019-20"], "t = '2011-12'")[0] == [0]


def test_a_date_among_times_has_no_hour_in_any_zone():
    values = ["2023-01-31", "2023-01-31T07:00Z", "2023-01-31T20:00Z"]
    rows, notes = kept(values, "hour(t) < 6", timezone="America/Chicago")
    assert rows == [1] and "In 1 row, 't' is a date with no time" in notes


def test_dates_written_as_midnight_in_utc_keep_their_day():
    values = ["2023/01/31 00:00:00+00", "2023/02/01 00:00:00+00"]
    rows, notes = kept(values, "t = '2023-01-31'", timezone="America/Chicago")
    assert rows == [0] and "changed nothing" in notes
    with pytest.raises(InputError, match="no hour"):
        kept(values, "hour(t) < 6")


def test_a_heap_at_midnight_has_no_hour():
    values = [f"2023-01-31 {hour:02}:00" for hour in [*range(24), *[0] * 12]]
    rows, notes = kept(values, "hour(t) < 6")
    assert rows == [1, 2, 3, 4, 5] and "13 of the 36 times" in notes


@pytest.mark.parametrize(("zone", "hint"), [("New York", "'America/New_York'\\?"), ("EST", "city")])
def test_an_unknown_zone(zone, hint):
    with pytest.raises(InputError, match=hint):
        kept(UTC, None, timezone=zone)


@pytest.mark.parametrize(
    "values", [["2024-01", "2024-02"], [202401, 202402], ["Jan 2024", "Feb 2024"]]
)
def test_months_have_no_weekday(values):
    assert kept(values, "month(t) = 2")[0] == [1]
    with pytest.raises(InputError, match="holds months"):
        kept(values, "weekday(t) = 1")
