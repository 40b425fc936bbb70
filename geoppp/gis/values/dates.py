"""Dates and times in their usual spellings. A column that could be read two ways is refused."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp.basics.errors import InputError, listed
from geoppp.gis.values.names import distinct_texts
from geoppp.gis.values.number_text import NO_VALUE, read_numerals
from geoppp.notes.note import Note

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = re.compile(
    r"(?:,? |T| at )(?P<hour>\d{1,2})(?::(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r"|(?= ?[ap]\.?m))(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?$",
    re.IGNORECASE,
)
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?"
_UNIT = "datetime64[us]"


def as_times(series: pd.Series, name: str) -> tuple[pd.Series, tuple[Note, ...]]:
    """Dates as datetimes without a time zone, or plain numbers as floats. Blanks are null."""
    if types.is_datetime64_any_dtype(series):  # a zone's own clock is what an analyst means
        return series.dt.tz_localize(None).astype(_UNIT), ()
    if types.is_numeric_dtype(series):
        values = series.astype(float)
        days = values.dropna()
        if not len(days) or not (days.between(19000101, 21001231) & (days % 1 == 0)).all():
            return values.where(np.isfinite(values)), ()
    codes, distinct = distinct_texts(series)
    texts = pd.Series(distinct, dtype=str)
    texts = texts[~texts.str.casefold().isin(NO_VALUE)]
    if not texts.str.fullmatch(r"(19|20)\d\d[01]\d[0-3]\d").all():
        if types.is_numeric_dtype(series):
            return series.astype(float), ()
        if not read_numerals(texts.head(1000)).unreadable.any():
            numerals = read_numerals(series)
            _refuse(name, numerals.where(numerals.unreadable))
            return pd.Series(numerals.rows, index=series.index, name=series.name), ()
    times, notes = _parse(texts, name)
    return times.reindex(codes).set_axis(series.index).rename(series.name), notes


def _parse(texts: pd.Series, name: str) -> tuple[pd.Series, tuple[Note, ...]]:
    """The time that each of the distinct ``texts`` spells."""
    if texts.str.fullmatch(_ISO).all():
        times = pd.to_datetime(texts, format="ISO8601", errors="coerce").astype(_UNIT)
        _refuse(name, list(texts[times.isna()]))
        return times, ()
    clocks = [_CLOCK.search(text) for text in texts]
    day_texts = [
        text[: clock.start()] if clock else text for text, clock in zip(texts, clocks, strict=True)
    ]
    days, notes = _days(sorted(set(day_texts)), name)
    seconds = np.array([_seconds(clock) if clock else 0.0 for clock in clocks])
    offsets = np.array([_offset(clock["zone"] if clock else None) for clock in clocks])
    zoned = offsets[np.isfinite(offsets)]
    if len(zoned) and np.ptp(zoned) > 3600:  # more than summer time: the clocks are of two places
        seconds -= np.nan_to_num(offsets)
        notes += (Note("times_to_utc", name=name),)
    elif len(zoned):
        notes += (Note("times_as_written", name=name),)
    times = days[day_texts].set_axis(texts.index) + pd.to_timedelta(seconds, unit="s").round("us")
    _refuse(name, list(texts[times.isna()]))
    return times.astype(_UNIT), notes


def _offset(zone: str | None) -> float:
    """Seconds ahead of UTC, or NaN for a time with no zone."""
    if zone is None or zone[0] not in "+-":
        return np.nan if zone is None else 0.0
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    return 60.0 * minutes * (-1 if zone[0] == "-" else 1)


def _seconds(clock: re.Match[str]) -> float:
    """Seconds since midnight, or NaN for a time that no clock shows."""
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    total = 3600 * hour + 60 * minute + second
    return total if minute < 60 and second < 61 and total <= 86400 else np.nan


def _days(texts: list[str], name: str) -> tuple[pd.Series, tuple[Note, ...]]:
    """The day that each text spells, indexed by the text, and NaT where it spells none."""
    parts = pd.DataFrame(
        [_day_parts(text) for text in texts], texts, ["year", "month", "day", "either_order"]
    )
    either = parts.pop("either_order").astype(bool)
    for text in texts:
        if re.fullmatch(r"\d\d-\d\d-\d\d", text):
            raise InputError(
                f"The dates in {name!r}, such as {text!r}, could have the year or the day first. "
                "Write them with all four digits of the year, such as 2024-01-31."
            )
    day_first, month_first = either & (parts["month"] > 12), either & (parts["day"] > 12)
    notes: tuple[Note, ...] = ()
    if day_first.any() and month_first.any():
        raise InputError(
            f"The dates in {name!r} put the day first in {day_first.idxmax()!r} but not in "
            f"{month_first.idxmax()!r}. Write them all as year-month-day, such as 2024-01-31."
        )
    dotted = all("." in text for text in parts.index[either])  # nobody writes month.day.year
    if day_first.any() or (dotted and either.any() and not month_first.any()):
        parts.loc[either, ["month", "day"]] = parts.loc[either, ["day", "month"]].to_numpy()
        notes = (Note("dates_day_first", name=name),)
    elif month_first.any():
        notes = (Note("dates_month_first", name=name),)
    elif (unsure := either & (parts["month"] != parts["day"])).any():
        raise InputError(
            f"The dates in {name!r}, such as {unsure.idxmax()!r}, could have the day or the month "
            "first. Write them as year-month-day, such as 2024-01-31."
        )
    spelled = [f"{year:04}-{month:02}-{day:02}" for year, month, day in parts.to_numpy()]
    return pd.to_datetime(pd.Series(spelled, texts), format="%Y-%m-%d", errors="coerce"), notes


def _day_parts(text: str) -> tuple[int, int, int, bool]:
    """Year, month, day, and whether the last two could be the other way round."""
    text = _WEEKDAY.sub("", text.casefold())
    if re.fullmatch(r"\d{8}", text, re.ASCII):
        return int(text[:4]), int(text[4:6]), int(text[6:]), False
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    numbers, words = re.findall(r"[0-9]+", text), re.findall(r"[^\W\d]+", text)
    nothing = (0, 0, 0, False)
    if len(words) > 1 or (words and words[0][:3] not in _MONTHS) or not numbers:
        return nothing
    year_first = len(numbers[0]) == 4
    written = numbers.pop(0 if year_first else -1)
    rest = [_MONTHS.index(word[:3]) + 1 for word in words] + [int(part[:3]) for part in numbers]
    if len(written) == 4 and len(rest) == 1:  # a month stands for its first day
        return int(written), rest[0], 1, False
    if len(written) not in (2, 4) or len(rest) != 2:
        return nothing
    year = int(written) if len(written) == 4 else 1969 + (int(written) - 69) % 100  # as in POSIX
    return year, rest[0], rest[1], not (year_first or words)


def _refuse(name: str, unreadable: list[str]) -> None:
    if unreadable:
        raise InputError(
            f"The column {name!r} should hold dates, but has {listed(unreadable, most=3)}. Write "
            "dates as year-month-day, such as 2024-01-31 or 2024-01-31 14:30, or leave them blank."
        )
