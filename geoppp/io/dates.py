"""Dates, clocks and time zones in their usual spellings."""

import re
from dataclasses import dataclass, replace
from difflib import get_close_matches
from typing import Literal
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.arrays import Bools, Floats
from geoppp._util.days import moments_of
from geoppp._util.errors import InputError, listed
from geoppp._util.notes import Note
from geoppp.io.date_order import MONTHS, WrittenDays
from geoppp.io.names import distinct_texts, name_words
from geoppp.io.numbers import NO_VALUE, certain_codes, read_numerals
from geoppp.io.weeks import week_starts

DAY_SECONDS = 86_400
CLOCK = re.compile(
    r"(?:^|,? |T| at |(?<=[a-z]{3}\d{4}):)(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?$",
    re.IGNORECASE | re.ASCII,
)


def clock_seconds(clock: re.Match[str]) -> float:
    """Seconds since midnight, or NaN for a time that no clock shows."""
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    total = 3600 * hour + 60 * minute + second
    return total if minute < 60 and second < 61 and total <= DAY_SECONDS else np.nan


def _utc_offset(zone: str | None) -> float:
    """Seconds ahead of UTC, or NaN for a time with no zone."""
    if zone is None:
        return np.nan
    if zone[0] not in "+-":
        return 0.0
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    return 60.0 * minutes * (-1 if zone[0] == "-" else 1)


def times_of_day(series: pd.Series) -> tuple[Floats, Floats] | None:
    """Each row's seconds since midnight and offset from UTC, if the column holds only clocks.

    Those are "21:30", "9:30 PM" and "21h30", or whole numbers such as 2130.
    """
    no_offsets = np.full(len(series), np.nan)
    if types.is_timedelta64_dtype(series):
        seconds = series.dt.total_seconds().to_numpy()
        within = not ((seconds < 0) | (seconds > DAY_SECONDS)).any()
        return (seconds % DAY_SECONDS, no_offsets) if within else None
    if types.is_datetime64_any_dtype(series):
        return None
    codes, texts = distinct_texts(series)
    written = {entry: text for entry, text in enumerate(texts) if text.casefold() not in NO_VALUE}
    if all(re.fullmatch("[0-9]{1,4}", text) for text in written.values()):
        numbers = [int(text) for text in written.values()]
        if max(numbers, default=0) < 100 or all(1900 <= number <= 2100 for number in numbers):
            return None  # hours, minutes or years
        written = {at: f"{int(text) // 100}:{int(text) % 100:02}" for at, text in written.items()}
    parsed = np.full((2, len(texts) + 1), np.nan)
    for entry, text in written.items():
        clock = CLOCK.fullmatch(text)
        if clock is None or np.isnan(second := clock_seconds(clock)):
            return None
        parsed[:, entry] = second % DAY_SECONDS, _utc_offset(clock["zone"])
    return parsed[0, codes], parsed[1, codes]


PART_NAMES = {"month": MONTHS, "weekday": ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")}
_ISO = r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9]{2}:[0-9]{2}(?::[0-9]{2}(?:\.[0-9]{1,6})?)?)?"
_COMPACT_DAY = r"(19|20)[0-9]{2}[01][0-9][0-3][0-9]"
_COMPACT = {6: "%Y%m", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}  # by their digits
_NO_DATE = NO_VALUE | {"0000-00-00", "0000-00-00 00:00:00", "00/00/0000", "00.00.0000"}
_EPOCH_UNITS = {"seconds": 1, "milliseconds": 1e3, "microseconds": 1e6, "nanoseconds": 1e9}
_EPOCH_SECONDS = (1e8, 4.2e9)  # 1973 to 2103: no number is in this span in two units
# A spreadsheet's, from 1982 to 2064. The day numbers of R, SAS and Stata are still far below them.
_DAY_NUMBERS, _DAY_NUMBER_OF_1970 = (30_000, 60_000), 25_569
_DATE_WORD = re.compile(r"\w*(date|datum)\w*|dat|dt|fecha")
_UNIT = "datetime64[us]"
# Set by hand. A heap at midnight has so many times the rows of any other time. On a local clock it
# has this share of them too, since people round to midnight there.
_HEAP_SHARE, _HEAP_FACTOR = 0.15, 5
_FEW_TIMES = 0.05  # set by hand: of the rows, too few for their zone to bear on the days


@dataclass(frozen=True)
class Times:
    """A column of dates, row for row."""

    written: pd.Series  # the date and the clock as they are written, with no zone
    offsets: Floats  # seconds ahead of UTC, or NaN where none is written
    timed: Bools  # whether the row has a time of day
    notes: tuple[Note, ...] = ()
    span: Literal["day", "week", "month"] = "day"  # a week or a month is held as its first day
    local: bool = False  # they carry the zone of a place, whatever its offset

    @property
    def in_utc(self) -> bool:
        """Whether times of day are on UTC's clock. Beside +01:00, +00:00 is a local winter."""
        offsets = self.offsets[self.timed]
        return bool(not self.local and (offsets == 0).any() and not (offsets == 3600).any())

    @property
    def days_in_utc(self) -> bool:
        """Whether enough rows have such a time, and not a bare date, for the days to be UTC's."""
        return self.in_utc and bool(self.timed.sum() > _FEW_TIMES * self.written.count())

    @property
    def instants(self) -> pd.Series:
        """On UTC's clock, where an offset is written."""
        return self.written - pd.to_timedelta(np.nan_to_num(self.offsets), unit="s")


def as_times(series: pd.Series, name: str) -> tuple[pd.Series, tuple[Note, ...]]:
    """A timeline: datetimes without a time zone, or plain numbers as floats. Blanks are null."""
    if (numbers := _plain_numbers(series, name)) is not None:
        coded = _numbered_times(series, numbers, name)
        return (numbers, ()) if not coded or coded.span == "day" else (coded.written, coded.notes)
    times = _written_times(series, name)
    zoned = times.offsets[np.isfinite(times.offsets)]
    if not len(zoned) or types.is_datetime64_any_dtype(series):
        return times.written, times.notes
    if np.ptp(zoned) > 3600:  # more than summer time: the clocks are of two places
        instants = times.instants.astype(_UNIT).rename(series.name)
        return instants, (*times.notes, Note("times_to_utc", name=name))
    return times.written, (*times.notes, Note("times_as_written", name=name))


def read_dates(series: pd.Series, name: str) -> Times:
    """A column that must hold dates. Numbers may be 202401, 202401311430 or a count from 1970."""
    numbers = _plain_numbers(series, name)
    times = (
        _written_times(series, name) if numbers is None else _numbered_times(series, numbers, name)
    )
    if times is None:
        raise InputError(
            f"The column {name!r} holds plain numbers, not dates. If they are a spreadsheet's day "
            "numbers, format them as dates and save the file again."
        )
    if _is_named_as_utc(name):
        times = replace(times, offsets=np.nan_to_num(times.offsets))
    return without_false_midnights(times, name)


def without_false_midnights(times: Times, name: str) -> Times:
    """Programs write midnight after a date that has no time, so a heap there is such dates."""
    clocks = (times.written - times.written.dt.normalize())[times.timed]
    at_midnight = (clocks == pd.Timedelta(0)).to_numpy()
    if at_midnight.all():
        return replace(times, timed=np.zeros(len(times.timed), dtype=bool))
    share, midnights = at_midnight.mean(), at_midnight.sum()
    if (share < _HEAP_SHARE and not times.in_utc) or midnights <= _HEAP_FACTOR:
        return times
    if share <= 0.5 and midnights <= _HEAP_FACTOR * clocks[~at_midnight].value_counts().max():
        return times
    timed = times.timed.copy()
    timed[times.timed] = ~at_midnight
    note = Note("midnights_are_dates", rows=midnights, total=len(clocks), name=name)
    return replace(times, timed=timed, notes=(*times.notes, note))


def holds_numbers(series: pd.Series, name: str) -> bool:
    """Whether a column is plain numbers, and not dates such as 202401 or a count from 1970."""
    numbers = _plain_numbers(series, name)
    return numbers is not None and _numbered_times(series, numbers, name) is None


def _is_named_as_utc(name: object) -> bool:
    """Whether a column's name says that its times are in UTC, as "date_utc" does."""
    return not {"utc", "gmt"}.isdisjoint(name_words(name))


def _plain_numbers(series: pd.Series, name: str) -> pd.Series | None:
    """The column as floats, unless it holds dates. 20240131 is a date."""
    if types.is_datetime64_any_dtype(series):
        return None
    if types.is_numeric_dtype(series):
        values = series.astype(float)
        days = values.dropna()
        if not len(days) or not (days.between(19000101, 21001231) & (days % 1 == 0)).all():
            return values.where(np.isfinite(values))
    texts = _filled_texts(series)[1]
    if texts.str.fullmatch(_COMPACT_DAY).all():
        return None
    if types.is_numeric_dtype(series):
        return series.astype(float)
    if read_numerals(texts.head(1000)).unreadable.any():
        return None
    numerals = read_numerals(series)
    _refuse(name, numerals.where(numerals.unreadable))
    return pd.Series(numerals.rows, index=series.index, name=series.name)


def _filled_texts(series: pd.Series) -> tuple[np.ndarray, pd.Series]:
    """Each row's entry, and the distinct texts that are not blank, indexed by their entry."""
    codes, distinct = distinct_texts(series)
    texts = pd.Series(distinct, dtype=str)
    return codes, texts[~texts.str.casefold().isin(_NO_DATE)]


def _numbered_times(series: pd.Series, numbers: pd.Series, name: str) -> Times | None:
    """The dates that a column's ``numbers`` stand for, if any."""
    numbers = numbers.mask(certain_codes(numbers.to_numpy()) | (numbers == 0))
    known, filled = numbers.dropna(), numbers.notna().to_numpy()
    size = known.abs().median()
    digits = len(f"{size:.0f}")
    if digits in _COMPACT and (known // 10 ** (digits - 4)).between(1900, 2100).all():
        texts = numbers.map("{:.0f}".format).where(filled)
        if (
            digits == 6
            and not (known % 1).any()
            and week_starts(list(texts.dropna().unique()), name)
        ):
            return _written_times(texts, name)
        written = pd.to_datetime(texts, format=_COMPACT[digits], errors="coerce").astype(_UNIT)
        if written.count() == len(known):
            offsets = np.full(len(numbers), np.nan)
            return Times(written, offsets, filled, span="month" if digits == 6 else "day")
    if (texts := with_separators(series, name)) is not None:
        return _written_times(texts, name)
    if (written := _spreadsheet_days(numbers, name)).count() > 0.9 * len(known):
        note = Note("dates_from_day_numbers", name=name)
        return Times(written, np.full(len(numbers), np.nan), written.notna().to_numpy(), (note,))
    earliest, latest = _EPOCH_SECONDS
    for unit, per_second in _EPOCH_UNITS.items():
        if size >= earliest * per_second and known.abs().max() <= latest * per_second:
            written = pd.to_datetime((numbers * (1e6 / per_second)).round(), unit="us")
            note = Note("dates_from_epoch", name=name, unit=unit)
            return Times(written.astype(_UNIT), np.where(filled, 0.0, np.nan), filled, (note,))
    return None


def with_separators(series: pd.Series, name: str) -> pd.Series | None:
    """A column named for dates with 310124 as 31/01/24, or None unless it holds only such."""
    if not any(map(_DATE_WORD.fullmatch, name_words(name))) or series.dtype.kind == "M":
        return None
    codes, texts = _filled_texts(series)
    width = {6: 6, 7: 8, 8: 8}.get(texts.str.len().max())  # a leading zero may be lost
    if width is None or not texts.str.fullmatch(rf"[0-9]{{{width - 1},}}").all():
        return None
    if texts.str.fullmatch(rf"{_COMPACT_DAY}|(19|20)\d\d(0\d|1[0-2])").all():
        return None
    texts = texts.str.zfill(width).str.replace(r"^(..)(..)", r"\1/\2/", regex=True)
    return texts.reindex(codes).set_axis(series.index)


def _spreadsheet_days(numbers: pd.Series, name: str) -> pd.Series:
    """The moments that a spreadsheet's day numbers stand for, in a column named for dates."""
    is_day = numbers.between(*_DAY_NUMBERS) & any(map(_DATE_WORD.fullmatch, name_words(name)))
    days = numbers.where(is_day).to_numpy(float) - _DAY_NUMBER_OF_1970
    return pd.Series(moments_of(days), numbers.index).astype(_UNIT)


def _written_times(series: pd.Series, name: str) -> Times:
    if types.is_datetime64_any_dtype(series):  # a zone's own clock is what an analyst means
        written, offsets = series.dt.tz_localize(None), np.full(len(series), np.nan)
        if series.dt.tz is not None:
            offsets = (written - series.dt.tz_convert(None)).dt.total_seconds().to_numpy()
        local = re.match(r"(?!Etc/)\w+/", str(series.dt.tz)) is not None
        return Times(written.astype(_UNIT), offsets, series.notna().to_numpy(), local=local)
    codes, texts = _filled_texts(series)
    times = _parse(texts, name)

    def by_row(values: np.ndarray, blank: object) -> np.ndarray:
        return pd.Series(values, texts.index).reindex(codes, fill_value=blank).to_numpy()

    written = times.written.reindex(codes).set_axis(series.index).rename(series.name)
    offsets, timed = by_row(times.offsets, np.nan), by_row(times.timed, False)
    return replace(times, written=written, offsets=offsets, timed=timed)


def _parse(texts: pd.Series, name: str) -> Times:
    """The time that each of the distinct ``texts`` spells."""
    if texts.str.fullmatch(_ISO).all():
        times = pd.to_datetime(texts, format="ISO8601", errors="coerce").astype(_UNIT)
        _refuse(name, list(texts[times.isna()]))
        return Times(times, np.full(len(texts), np.nan), (texts.str.len() > 10).to_numpy(bool))
    if weeks := week_starts(list(texts), name):
        starts = pd.Series(moments_of(weeks[0]), texts.index).astype(_UNIT)
        untimed = np.zeros(len(texts), dtype=bool)
        return Times(starts, np.full(len(texts), np.nan), untimed, (weeks[1],), "week")
    numbered = _spreadsheet_days(pd.to_numeric(texts, errors="coerce"), name).dropna()
    texts = texts.mask(
        texts.index.isin(numbered.index), as_text(numbered, numbered.dt.normalize() != numbered)
    )
    clocks = [CLOCK.search(text) for text in texts]
    day_texts = [
        text[: clock.start()] if clock else text for text, clock in zip(texts, clocks, strict=True)
    ]
    if not any(day_texts):
        raise InputError(
            f"The column {name!r} holds times of day, such as {texts.iloc[0]!r}, but no dates. "
            f"Name the column of dates, or use hour({name})."
        )
    spelt = WrittenDays(sorted(set(day_texts)))
    reading = spelt.reading(name)
    days = pd.Series(moments_of(spelt.days(reading)), list(spelt.texts))
    seconds = np.array([clock_seconds(clock) if clock else 0.0 for clock in clocks])
    offsets = np.array([_utc_offset(clock["zone"] if clock else None) for clock in clocks])
    times = days[day_texts].set_axis(texts.index).astype(_UNIT)
    times += pd.to_timedelta(seconds, unit="s").round("us").as_unit("us")
    _refuse(name, list(texts[times.isna()]))
    timed = np.array([clock is not None for clock in clocks])
    monthly = all(len(re.findall(r"\d+|[^\W\d]+", text)) == 2 for text in spelt.texts)
    return Times(times, offsets, timed, spelt.notes(reading, name), "month" if monthly else "day")


def _refuse(name: str, unreadable: list[str]) -> None:
    if unreadable:
        raise InputError(
            f"The column {name!r} should hold dates, but has {listed(unreadable, most=3)}. Write "
            "dates as year-month-day, such as 2024-01-31 or 2024-01-31 14:30, or leave them blank."
        )


_TIME_WORD = re.compile(r"\w*(date|time|stamp|datum|zeit)\w*|dat|dt|ts|at|on|when|epoch|fecha|data")
_SAMPLE_ROWS = 300  # set by hand: enough to show how a column is written


def find_zone(name: object) -> ZoneInfo:
    """The time zone that timezone= names, in any letter case."""
    if isinstance(name, ZoneInfo):
        return name
    zones = {zone.casefold(): zone for zone in available_timezones()}
    key = str(name).strip().casefold().replace(" ", "_")
    if key in zones and key not in ("est", "mst"):  # those two have no summer time
        return ZoneInfo(zones[key])
    cities = [folded for folded in sorted(zones) if folded.endswith(f"/{key}")]
    near = cities or get_close_matches(key, [zone for zone in zones if "/" in zone], 1, 0.8)
    hint = f" Did you mean {zones[near[0]]!r}?" if near else ""
    raise InputError(
        f"timezone= (--timezone) cannot be {name!r}. Name a region and a city, such as "
        f"'America/New_York' or 'Europe/Madrid'.{hint}"
    )


def may_have_zone(series: pd.Series) -> bool:
    """Whether a column shows offsets from UTC, or is numbers under a name for times."""
    if _is_named_as_utc(series.name):
        return True
    if types.is_datetime64_any_dtype(series):
        return series.dt.tz is not None
    filled = series.dropna()
    sample = [str(value).strip() for value in filled.iloc[:: len(filled) // _SAMPLE_ROWS + 1]]
    if any(re.fullmatch(r"\d{9,19}(\.\d+)?", text) for text in sample):
        return any(map(_TIME_WORD.fullmatch, name_words(series.name)))
    return any((clock := CLOCK.search(text)) and clock["zone"] for text in sample)


def as_text(moments: pd.Series, timed: Bools) -> pd.Series:
    """Datetimes in ISO form, so that those which are not ``timed`` do not pass for midnight."""
    return moments.dt.strftime("%Y-%m-%d %H:%M:%S").where(timed, moments.dt.strftime("%Y-%m-%d"))


def on_local_clock(
    series: pd.Series, name: str, zone: ZoneInfo
) -> tuple[pd.Series, tuple[Note, ...]]:
    """The column on the zone's clock. Without notes, nothing had to change."""
    times = read_dates(series, name)
    zoned = np.isfinite(times.offsets) & times.timed
    if not zoned.any():
        return series, ()
    local = times.instants.dt.tz_localize("UTC").dt.tz_convert(zone)
    notes = (*times.notes, Note("times_to_zone", name=name, zone=str(zone)))
    has_days = (~times.timed & times.written.notna()).any()
    if _is_named_as_utc(name):  # it keeps its zone, or its name would have it converted again
        if has_days:
            days = times.written.dt.strftime("%Y-%m-%d")
            local = local.dt.strftime("%Y-%m-%d %H:%M:%S%z").where(zoned, days)
        return local, notes
    local = local.dt.tz_localize(None).where(zoned, times.written)
    if has_days:
        local = as_text(local, times.timed)
    if bare := (times.timed & ~zoned).sum():
        notes += (Note("some_times_without_zone", rows=bare, name=name),)
    return local.rename(series.name), notes
