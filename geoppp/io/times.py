"""When each row of a table happened, from one column or several."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.days import YEAR_DAYS, days_of, following, moments_of
from geoppp._util.errors import InputError, listed
from geoppp._util.notes import Note
from geoppp.io.date_order import MONTHS
from geoppp.io.dates import (
    Times,
    as_text,
    as_times,
    holds_numbers,
    read_dates,
    times_of_day,
    without_false_midnights,
)
from geoppp.io.names import (
    attribute_columns,
    distinct_texts,
    find_column,
    matching_columns,
    name_words,
)
from geoppp.io.numbers import NO_VALUE
from geoppp.io.weeks import is_named_as_week, spelt_weeks

JOINED = "time"  # the name of the column that several make
_SPANS = {
    "year": (1000, 2999), "month": (1, 12), "day": (1, 31),
    "hour": (0, 24), "minute": (0, 59), "second": (0, 60),
}  # fmt: skip
_SHORT = {"yr": "year", "mon": "month", "hr": "hour", "min": "minute", "sec": "second"}
_SECONDS = {"hour": 3600, "minute": 60, "second": 1}
_BIRTH_WORD = re.compile(r"\w*(dob|birth|born|naissance|nacimiento|nasci|geburt|geboorte)\w*|bday")
_SAMPLE_ROWS = 300  # set by hand: enough to show how a column is written
_MONTH_NUMBERS = {name.casefold(): number for number, name in enumerate(MONTHS, start=1)}


def time_columns(table: pd.DataFrame, time: object, owner: str = "the events") -> list[str]:
    """The columns that time= names: one, a list, or names with commas between."""
    names: list[Any] = list(time) if isinstance(time, list | tuple) else [time]
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"time= (--time) must name a column of dates, or a list of columns, not {time!r}."
        )
    parts = [
        part.strip()
        for name in names
        for part in ([name] if matching_columns(table, name) else name.split(","))
    ]
    return [find_column(table, part, owner) for part in parts]


def event_time_columns(table: pd.DataFrame) -> list[list[str]]:
    """The columns, or sets of them, that look as if they say when each event happened."""
    sample = table.iloc[:: len(table) // _SAMPLE_ROWS + 1]
    names = [name for name in attribute_columns(table) if not is_named_as_birth(name)]
    dated = [[name] for name in names if _holds_dates(sample, name)]
    by_part = {name_words(name)[0]: name for name in names if len(name_words(name)) == 1}
    parts = list(takewhile(bool, (by_part.get(part, "") for part in _SPANS)))
    return dated or ([parts] if len(parts) >= 3 else [])


def is_named_as_birth(name: str) -> bool:
    return any(map(_BIRTH_WORD.fullmatch, name_words(name)))


def _holds_dates(sample: pd.DataFrame, name: str) -> bool:
    """Numbers count only under a name for dates, since identifiers can look like them."""
    column = sample[name].dropna()
    if column.empty or not all(map(types.is_hashable, column)):
        return False
    texts = column.astype(object).map(str)
    if texts.str.contains(r"\d").mean() <= 0.5:
        return False
    is_named = any(re.search("dat|time|stamp|when|week|month", word) for word in name_words(name))
    if not is_named and pd.to_numeric(texts, errors="coerce").notna().any():
        return False
    try:
        return table_times(sample, name).precision != "year"
    except InputError:
        return bool(texts.str.match(r"\d{1,4}[/.-]\d\d?[/.-]\d\d").mean() > 0.5) and is_named


def join_times(table: pd.DataFrame, columns: Sequence[str]) -> Times:
    """Parts are known by their names or, failing that, go from the year to the second."""
    joined = Note("times_joined", names=list(columns), name=JOINED)
    if weeks := _weeks_of_years(table, columns):
        return replace(weeks, notes=(*weeks.notes, joined))
    first, *rest = columns
    if rest and times_of_day(table[first]) and not holds_numbers(table[first], first):
        first, rest = rest[0], [first, *rest[1:]]
    has_clock = len(rest) == 1 and times_of_day(table[rest[0]])
    roles = _roles(columns, list(_SPANS))
    if roles or (holds_numbers(table[first], first) and not has_clock):
        roles = roles or dict(zip(_SPANS, columns, strict=False))
        _require_no_more(columns, len(_SPANS))
        days = _calendar_days(table, roles)
        clock = [roles[role] for role in _SECONDS if role in roles]
    else:
        _require_no_more(columns, 1 + len(_SECONDS))
        days, clock = read_dates(table[first], first), rest
        if days.timed.any():
            raise InputError(
                f"The dates in {first!r} have times of day already. Name that column alone in "
                "time= (--time)."
            )
    notes = (*days.notes, joined)
    if not clock:
        return replace(days, notes=notes)
    seconds = _clock_seconds(table, clock)
    written = days.written + pd.to_timedelta(np.nan_to_num(seconds), unit="s").as_unit("us")
    timed = np.isfinite(seconds) & written.notna().to_numpy() & bool(np.nansum(seconds))
    return without_false_midnights(
        Times(written, np.full(len(table), np.nan), timed, notes), JOINED
    )


def as_column(times: Times) -> pd.Series:
    """Joined times as a column that `read_dates` reads back alike."""
    if times.span == "week":
        return spelt_weeks(times.written)
    if times.span == "month":
        return times.written.dt.strftime("%Y-%m")
    if times.timed.any() and (~times.timed & times.written.notna()).any():
        return as_text(times.written, times.timed)
    return times.written


def _weeks_of_years(table: pd.DataFrame, columns: Sequence[str]) -> Times | None:
    """If the columns are a year and the number of a week."""
    *years, week = sorted(columns, key=is_named_as_week)
    if (
        len(years) != 1
        or not is_named_as_week(week)
        or not holds_numbers(table[years[0]], years[0])
    ):
        return None
    year = pd.Series(_whole_numbers(table, years[0], "year"), table.index)
    codes, texts = distinct_texts(table[week])
    number = np.array([None if text.casefold() in NO_VALUE else text for text in [*texts, ""]])
    numbers = pd.Series(number[codes], table.index, dtype="string")
    return read_dates(year.astype("Int64").astype("string") + "-" + numbers, week)


def _is_year(series: pd.Series, name: str) -> bool:
    """Whether a column is named as a year, and holds years."""
    if _roles([name], ["year"]) is None or not holds_numbers(series, name):
        return False
    return bool(pd.to_numeric(series, errors="coerce").dropna().between(*_SPANS["year"]).all())


def _roles(columns: Sequence[str], order: list[str]) -> dict[str, str] | None:
    """The column of each part, if their names say that they are the first parts of ``order``."""
    roles = {}
    for column in columns:
        words = {_SHORT.get(word, word) for word in name_words(column)} & set(_SPANS)
        if len(words) == 1:
            roles[words.pop()] = column
    if len(roles) < len(columns):
        return None
    if set(roles) == set(order[: len(columns)]):
        return roles
    if len(columns) > 1 and "year" in roles:
        lacking = next(part for part in order if part not in roles)
        raise InputError(f"time= (--time) names {listed(columns)}, but no column of the {lacking}.")
    return None


def _require_no_more(columns: Sequence[str], most: int) -> None:
    if len(columns) > most or len(set(columns)) < len(columns):
        raise InputError(
            f"time= (--time) cannot join {listed(columns)}. Name a date and a clock, or a year, "
            "a month, a day, an hour and a minute, each once."
        )


def _calendar_days(table: pd.DataFrame, roles: dict[str, str]) -> Times:
    parts = pd.DataFrame(index=table.index)
    for role in ("year", "month", "day"):
        parts[role] = _whole_numbers(table, roles[role], role) if role in roles else 1.0
    known = parts.notna().all(axis=1)
    written = pd.to_datetime(parts.fillna(1).astype(int), errors="coerce").where(known)
    if (impossible := known & written.isna()).any():
        year, month, day = parts[impossible].iloc[0].astype(int)
        raise InputError(
            f"The columns {listed(list(roles.values())[:3])} give a day that no calendar has: "
            f"{year}-{month:02}-{day:02}. Check their order in time= (--time)."
        )
    none = np.zeros(len(table), dtype=bool)
    offsets, written = np.full(len(table), np.nan), written.astype("datetime64[us]")
    return Times(written, offsets, none, span="day" if "day" in roles else "month")


def _clock_seconds(table: pd.DataFrame, columns: list[str]) -> Floats:
    """Since midnight, and NaN where the hour is blank."""
    if len(columns) == 1 and (clocks := times_of_day(table[columns[0]])):
        return clocks[0]
    seconds = np.zeros(len(table))
    for role, column in zip(_SECONDS, columns, strict=False):
        part = _whole_numbers(table, column, role)
        seconds += _SECONDS[role] * (part % 24 if role == "hour" else np.nan_to_num(part))
    return seconds


def _whole_numbers(table: pd.DataFrame, column: str, role: str) -> Floats:
    codes, texts = distinct_texts(table[column])
    (lowest, highest), values = _SPANS[role], np.full(len(texts) + 1, np.nan)
    for entry, text in enumerate(texts):
        if (folded := text.casefold()) in NO_VALUE:
            continue
        number = int(text) if re.fullmatch("[0-9]{1,4}", text) else -1
        if role == "month":
            number = _MONTH_NUMBERS.get(folded[:3], number)
        if not lowest <= number <= highest:
            raise InputError(
                f"In time= (--time), {column!r} stands for the {role}, but holds {text!r}. Name a "
                "date and a clock, or a year, a month, a day, an hour and a minute, in that order."
            )
        values[entry] = number
    return values[codes]


# Set by hand. A program's stand-in for no date, such as 1900-01-01, lies the first of these many
# days from the real ones, and a mistyped year the second. That may befall this share of the rows.
_STAND_IN_GAP, _TYPING_GAP, _MISTYPED = 20 * YEAR_DAYS, 300.0, 0.02
_GAP_CHANCE = 1e-6  # that evenly scattered dates would leave such a gap


def are_stand_ins(days: Floats) -> Bools:
    """Which rows have one of a few days that lie decades from the others."""
    distinct = np.unique(np.floor(pd.unique(days[np.isfinite(days)])))
    return _beyond_gaps(days, distinct, min(3, (len(distinct) - 1) // 2), _STAND_IN_GAP)


def _beyond_gaps(days: Floats, ordered: Floats, outer: int, shortest: float) -> Bools:
    """The days that a long gap parts from the rest. Only the ``outer`` few at each end may be."""
    if outer < 1 or len(ordered) <= 2 * outer:
        return np.zeros(len(days), dtype=bool)
    gaps = np.diff(ordered)
    (wide,) = np.nonzero(gaps > max(shortest, (ordered[-1 - outer] - ordered[outer]) / 4))
    first = ordered[wide[wide < outer].max(initial=-1) + 1]
    last = ordered[wide[wide >= len(gaps) - outer].min(initial=len(gaps))]
    return (days < first) | (days >= last + 1)


Precision = Literal["clock", "day", "week", "month", "year"]


@dataclass(frozen=True, eq=False)
class EventTimes:
    """Row for row with the study's events, and on the clock that the file has them in."""

    name: str
    days: Floats  # since 1970 began, or the column's own numbers. A day or month is its start
    timed: Bools  # whether the event has a time of day
    precision: Precision  # the finest that any event has
    is_dated: bool = True  # or else ``days`` are plain numbers
    notes: tuple[Note, ...] = ()
    columns: tuple[str, ...] = ()  # that they were read from
    in_utc: tuple[str, ...] = ()  # the parts, "hour" and "weekday", that are UTC's and not local

    @cached_property
    def strays(self) -> Bools:
        """The rows whose date is far from all the rest."""
        if not self.is_dated:
            return np.zeros(len(self.days), dtype=bool)
        stand_in = are_stand_ins(self.days)
        ordered = np.sort(np.floor(self.days[np.isfinite(self.days) & ~stand_in]))
        outer = max(1, int(_MISTYPED * len(ordered)))
        if len(inner := np.unique(ordered[outer:-outer])) < 2:
            return stand_in
        by_chance = np.ptp(inner) * (_GAP_CHANCE ** (-1 / len(inner)) - 1)
        shortest = max(_TYPING_GAP + self.closes(inner)[0] - inner[0], by_chance)
        return stand_in | _beyond_gaps(self.days, ordered, outer, shortest)

    def closes(self, opens: Floats) -> Floats:
        """The day after each day, week, month or year that starts on one of these days."""
        if unit := {"month": "M", "year": "Y"}.get(self.precision):
            return days_of(following(moments_of(opens).astype(f"datetime64[{unit}]")))
        return opens + (7 if self.precision == "week" else 1)

    def only(self, kept: Bools | Ints) -> "EventTimes":
        return replace(self, days=self.days[kept], timed=self.timed[kept])

    def of_others(self, table: pd.DataFrame) -> "EventTimes | None":
        """The times of another table, if it has the same columns."""
        for names in (self.columns, (self.name,)):
            if all(matching_columns(table, name) for name in names):
                return table_times(table, list(names), "the points")
        return None


def table_times(
    table: pd.DataFrame, time: object, owner: str = "the events", *, numbers: bool = False
) -> EventTimes:
    """The time of each row, which is NaN where it is blank."""
    columns = time_columns(table, time, owner)
    return replace(_column_times(table, columns, numbers), columns=tuple(columns))


def guess_times(table: pd.DataFrame) -> EventTimes | None:
    """From the first column of dates that can be read, less strays. No estimate rests on them."""
    for columns in event_time_columns(table):
        with suppress(InputError):
            times = table_times(table, columns[:3])
            return replace(times, days=np.where(times.strays, np.nan, times.days))
    return None


def timeline_of(series: pd.Series, name: str) -> tuple[pd.Series, tuple[Note, ...]]:
    """`as_times`, with a blank for each date that is far from all the rest."""
    times, notes = as_times(series, name)
    if (
        times.dtype.kind == "M"
        and (strays := _from_dates(name, read_dates(times, name)).strays).any()
    ):
        return times.mask(strays), (*notes, Note("dates_stray", rows=strays.sum(), name=name))
    return times, notes


def _column_times(table: pd.DataFrame, columns: list[str], numbers: bool) -> EventTimes:
    if len(columns) > 1:
        return _from_dates(JOINED, join_times(table, columns))
    name, series = columns[0], table[columns[0]]
    if _roles([name], ["year"]):
        row, distinct = pd.factorize(series, use_na_sentinel=False)
        if _is_year(pd.Series(distinct), name):
            years = replace(join_times(pd.DataFrame({name: distinct}), columns), notes=())
            return replace(_from_dates(name, years), precision="year").only(row)
    if is_named_as_week(name) and holds_numbers(series, name):
        raise InputError(
            f"{name!r} holds the numbers of weeks, but not their year. Name the column of years "
            "with it in time= (--time), or write the weeks as 2024-W05."
        )
    if numbers and holds_numbers(series, name):
        days = as_times(series, name)[0].to_numpy(float)
        timed = np.full(len(days), (days[np.isfinite(days)] % 1).any())
        return EventTimes(name, days, timed, "clock" if timed.any() else "day", is_dated=False)
    return _from_dates(name, read_dates(series, name))


def _from_dates(name: str, times: Times) -> EventTimes:
    notes = times.notes
    if times.days_in_utc:
        notes += (Note("clock_in_utc", name=name),)
    precision: Precision = "clock" if times.timed.any() else "day"
    dates = times.written.dropna()
    # Registers write the first of the month for a date of which only the month is known.
    are_firsts = precision == "day" and dates.nunique() > 2 and (dates.dt.day == 1).all()
    if times.span == "week":
        precision = "week"
    elif times.span == "month" or are_firsts:
        precision = "year" if dates.nunique() > 2 and (dates.dt.month == 1).all() else "month"
    days = days_of(times.written)
    in_utc = ("hour",) * times.in_utc + ("weekday",) * times.days_in_utc
    return EventTimes(name, days, times.timed, precision, notes=notes, in_utc=in_utc)
