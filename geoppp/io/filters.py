"""The `where` filter: comparisons joined by and, or and not. It is parsed here, and never run.

Both spellings that analysts know are taken: QGIS's ``"ward" IN (1, 2) AND kind = 'Theft'`` and
pandas's ``ward in [1, 2] & kind == "Theft"``. A column is compared as the numbers, dates or labels
that it holds.

Outputs quote the filter, so its values are sorted into those that describe the study, such as a
class or a period, and those that may belong to one person, which are withheld.
"""

import operator
import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property, reduce
from itertools import accumulate
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.days import calendar_part, days_of
from geoppp._util.errors import InputError, suggest
from geoppp._util.notes import Note, distinct
from geoppp._util.private import MANY_ROWS, are_few_rows, withhold
from geoppp.io.columns import Column, as_labels, as_numbers, as_stored, count_words
from geoppp.io.dates import (
    CLOCK,
    PART_NAMES,
    Times,
    clock_seconds,
    on_local_clock,
    read_dates,
    times_of_day,
)
from geoppp.io.names import distinct_texts, find_column, fold, fold_text
from geoppp.io.numbers import read_numerals, suspect_codes, suspect_codes_note, to_number
from geoppp.io.times import are_stand_ins, is_named_as_birth
from geoppp.io.weeks import is_named_as_week, is_week, week_numbers, week_parts

# Set by hand. In a large file even a surname has many rows, but few for the column's size.
_ROWS_A_CLASS, _CLASS_SHARE = 10, 0.1
_LONGEST_PERIOD = 30  # years: dates that span more are taken for dates of birth
_ROUND = re.compile(r"[+-]?[0.]*\d\.?\d?[0.]*|\d\d?:[03]0")  # 65, 50000, 0.25, 18:30


def _is_class(rows: float, total: int, distinct: int) -> bool:
    """Whether a value that ``rows`` have is a class, in a column of ``distinct`` values."""
    is_class = total >= _ROWS_A_CLASS * distinct or rows >= _CLASS_SHARE * total
    return rows >= MANY_ROWS and is_class


def _is_event_date(column: pd.Series, name: str) -> bool:
    """Whether a bound on this column of dates is one of the study's period."""
    if is_named_as_birth(name):
        return False
    some = column.iloc[:: max(1, len(column) // 200)].astype(str)
    years = some.str.extract(r"(?<!\d)((?:19|20)\d\d)(?!\d)", expand=False).astype(float)
    return not years.quantile(0.95) - years.quantile(0.05) > _LONGEST_PERIOD


Comparison = Callable[[Any, Any], Any]

ISO_DAY = r"\d{4}[-/]\d\d?[-/]\d\d?"
ISO_MONTH = r"\d{4}[-/](0?[1-9]|1[0-2])"


def date_part(series: pd.Series, name: str, part: str) -> Column:
    """The year, month, weekday (1 for Monday) or hour of each row."""
    if part == "hour":
        seconds, notes = _seconds_of_day(series, name)
        return seconds // 3600, notes
    times = _true_dates(series, name)
    if part == "weekday" and times.span != "day":
        raise InputError(f"{name!r} holds {times.span}s, so it has no weekdays.")
    notes = (Note("part_in_utc", part=part, name=name),) if times.days_in_utc else ()
    if part == "weekday" and times.days_in_utc:
        notes = (unless_accepted(Note("hours_in_utc", name=name)),)
    # A week is in the month and the year of its middle day.
    days = calendar_part(days_of(times.written) + 3 * (times.span == "week"), part)
    return pd.Series(days, times.written.index), times.notes + notes


def _true_dates(series: pd.Series, name: str) -> Times:
    """With a blank for a stand-in such as 1900-01-01."""
    times = read_dates(series, name)
    if not (false := are_stand_ins(days_of(times.written))).any() or not _is_event_date(
        series, name
    ):
        return times
    note = Note("dates_stray", rows=false.sum(), name=name)
    return replace(times, written=times.written.mask(false), notes=(*times.notes, note))


def _compare_clocks(series: pd.Series, name: str, test: Comparison, value: str) -> Column:
    """Test each row's time of day against one such as "22:00", which stands for that minute."""
    clock = CLOCK.fullmatch(value)
    if clock is None or np.isnan(second := clock_seconds(clock)):
        raise InputError(
            f"The filter compares {name!r} with {value!r}, which is not a time of day."
        )
    if clock["zone"]:
        raise InputError(
            f"The filter gives {value!r} an offset from UTC. Leave it out, and write the time as "
            f"the clock of {name!r} shows it."
        )
    seconds, notes = _seconds_of_day(series, name)
    if clock["second"] is None:
        seconds = seconds // 60 * 60
    return _verdict(test(seconds, second), seconds), notes


def _compare_dates(series: pd.Series, name: str, test: Comparison, value: str) -> Column:
    """Test each row against a moment, or against the whole of a day or a month."""
    if is_week(value, name) and (weeks := read_dates(series, name)).span == "week":
        year, week, _ = week_parts(value) or (0, 0, "")
        numbers = week_numbers(weeks.written)
        return _verdict(test(numbers, 100 * year + week), numbers), weeks.notes
    is_month = re.fullmatch(ISO_MONTH, value)
    if not (is_month or re.match(ISO_DAY, value)):
        raise InputError(
            f"{name!r} holds dates, so write {value!r} as year-month-day, such as '2024-01-31', "
            f"or compare year({name})."
        )
    times = _true_dates(series, name)
    asked = read_dates(pd.Series([value]), "the filter")
    moment, offset, written = asked.written.iloc[0], asked.offsets[0], times.written
    if np.isfinite(offset) and (times.offsets[written.notna()] != offset).any():
        raise InputError(
            f"The filter gives {value!r} an offset from UTC that the times of {name!r} do not all "
            "have. Leave it out, and write the time as their own clock shows it."
        )
    if is_month:
        written = written + pd.Timedelta(days=3 * (times.span == "week"))
        met = test(12 * written.dt.year + written.dt.month, 12 * moment.year + moment.month)
        notes = (Note("part_in_utc", part="month", name=name),) if times.days_in_utc else ()
        return _verdict(met, written), times.notes + notes
    if re.fullmatch(ISO_DAY, value):
        written = written.dt.normalize()
    undecided = _undecided(times, test, moment) & written.notna()
    if undecided.any() and not times.timed.any():
        held = "dates with no time" if times.span == "day" else f"{times.span}s"
        example = {"day": value[:10], "week": f"{moment:%G-W%V}", "month": value[:7]}[times.span]
        raise InputError(
            f"{name!r} holds {held}, so it cannot tell which rows come before {value!r}. Compare "
            f"it with a {times.span}, such as {example!r}."
        )
    notes = (Note("clock_in_utc", name=name),) if times.days_in_utc else ()
    met = test(written, moment).astype("boolean")
    return met.mask(written.isna() | undecided), times.notes + notes


def _undecided(times: Times, test: Comparison, moment: pd.Timestamp) -> pd.Series:
    """The rows known only to the day or month, where the moment falls inside that."""
    start = times.written
    if times.span == "month":
        end = start + pd.to_timedelta(start.dt.days_in_month - 1, unit="D")
    elif times.span == "week":
        end = start + pd.Timedelta(days=6)
    else:
        end = start + pd.Timedelta(hours=23, minutes=59)
    inside = (start < moment) & (moment <= end) & ~times.timed
    if test in (operator.eq, operator.ne):
        return inside
    return inside & (test(start, moment) != test(end, moment))


def _seconds_of_day(series: pd.Series, name: str) -> Column:
    """Seconds since midnight, and NaN for a date with no time."""
    notes: tuple[Note, ...] = ()
    if clocks := times_of_day(series):
        seconds, in_utc = pd.Series(clocks[0], series.index), (clocks[1] == 0).any()
    else:
        times = read_dates(series, name)
        if not times.timed.any():
            raise InputError(
                f"The dates in {name!r} have no times of day, or only midnight, so they have no "
                "hour. If the time is in another column, use that one, as in hour(time)."
            )
        written, notes, in_utc = times.written, times.notes, times.in_utc
        seconds = (written - written.dt.normalize()).dt.total_seconds().where(times.timed)
        if untimed := (written.notna() & ~times.timed).sum():
            notes += (Note("dates_without_time", rows=untimed, name=name),)
    if in_utc:
        notes += (unless_accepted(Note("hours_in_utc", name=name)),)
    return seconds, notes


COMPARISONS: dict[str, Comparison] = {
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
DATE_PARTS = ("year", "month", "weekday", "hour")
_BLANKING = ("text_as_missing", "no_data_code")  # the notes on values that were taken as missing
_WRITTEN_DAY = rf"({ISO_DAY}|\d\d?[/.]\d\d?[/.]\d{{4}})(?!\d)"


@dataclass(frozen=True)
class Operand:
    """A column in a filter. Each test gives nullable booleans, null where the column is blank."""

    series: pd.Series
    name: str
    notes: list[Note] = field(default_factory=list)
    zone: ZoneInfo | None = None  # whose clock to read times on
    # The rows that may hold a no-data code, and their numbers. They matter only if they are kept.
    suspects: list[tuple[Bools, Floats]] = field(default_factory=list)
    # Values that the column was compared with, and that may be one person's.
    private: list[str] = field(default_factory=list)
    absent: list[str] = field(default_factory=list)  # sentences on those, for an error only
    names: tuple[str, ...] = ()  # of the numbers from 1, such as the months'
    is_date_part: bool = False

    def compare(self, symbol: str, value: str) -> pd.Series:
        test = COMPARISONS[symbol]
        if test in (operator.eq, operator.ne):
            same = self.is_among([value])
            return same if test is operator.eq else ~same
        if CLOCK.fullmatch(value):
            if not _ROUND.fullmatch(value):
                self.private.append(value)
            return self._noted(_compare_clocks(self.local_times(), self.name, test, value))
        if (
            self._is_of_dates([value])
            or re.fullmatch(ISO_MONTH, value)
            or is_week(value, self.name)
        ):
            if not _is_event_date(self.series, self.name):
                self.private.append(value)
            return self._noted(_compare_dates(self.local_times(), self.name, test, value))
        if types.is_numeric_dtype(self.series) or np.isfinite(to_number(value, ".")):
            numbers, limit = self._numbers(), self._number(value)
            met, equal = _verdict(test(numbers, limit), numbers), (numbers == limit).sum()
            marks_a_row = equal and are_few_rows(min(met.sum(), (~met).sum()))
            if marks_a_row or not (self.is_date_part or _ROUND.fullmatch(value)):
                self._keep_private_if_rare(value, equal)
            return met
        raise InputError(
            f"The filter compares {self.name!r} by size with {value!r}, which is neither a number "
            "nor a date written as year-month-day, such as '2024-01-31'."
        )

    def is_among(self, values: list[str]) -> pd.Series:
        if all(map(CLOCK.fullmatch, values)) and times_of_day(self.series):
            return self._at_any(_compare_clocks, self.series, values)
        if self._is_of_dates(values):
            return self._at_any(_compare_dates, self.local_times(), values)
        if types.is_numeric_dtype(self.series):
            wanted, numbers = [self._number(value) for value in values], self.series.astype(float)
            met = numbers.isin(wanted)
            rows = numbers[met].value_counts()
            for value, number in zip(values, wanted, strict=True):
                self._keep_private_if_rare(value, rows.get(number, 0))
            return _verdict(met, self._numbers()) | met
        codes, texts = distinct_texts(self.series)
        keys, wanted_keys = [_label_key(text) for text in texts], set(map(_label_key, values))
        matches = [bool(text) and key in wanted_keys for text, key in zip(texts, keys, strict=True)]
        sizes = np.bincount(codes + 1, minlength=len(texts) + 1)[1:]
        rows = pd.Series(sizes).groupby(keys).sum()
        for value in values:
            self._keep_private_if_rare(value, rows.get(_label_key(value), 0))
            if _label_key(value) not in rows.index:
                self._note_absence(value)
        return self._text_verdict(np.array([*matches, False])[codes])

    def is_like(self, pattern: str) -> pd.Series:
        """SQL's LIKE, in any case: % stands for any text and _ for one character."""
        wildcards = {"%": "*", "_": "?", "*": "[*]", "?": "[?]", "[": "[[]"}
        glob = "".join(wildcards.get(character, character) for character in fold_text(pattern))
        codes, texts = distinct_texts(self.series)
        matches = [bool(text) and fnmatchcase(fold_text(text), glob) for text in texts]
        met = np.array([*matches, False])[codes] & ~self.is_blank().to_numpy(bool)
        self._keep_private_if_rare(pattern, met.sum())
        return self._text_verdict(met)

    def is_blank(self) -> pd.Series:
        """In a column of numbers, a no-data code or a dash is a blank too."""
        read = as_numbers if self._holds_numbers() else as_labels
        return read(self.series, self.name)[0].isna().astype("boolean")

    def local_times(self) -> pd.Series:
        """The column on the clock of ``zone``, if there is one and the column holds dates."""
        if self.zone is None or times_of_day(self.series):
            return self.series
        return self._noted(on_local_clock(self.series, self.name, self.zone))

    def _holds_numbers(self) -> bool:
        if types.is_numeric_dtype(self.series):
            return True
        numerals = read_numerals(self.series)
        return bool(np.isfinite(numerals.values).any()) and not count_words(numerals)

    def _at_any(
        self, compare: Callable[..., Column], times: pd.Series, values: list[str]
    ) -> pd.Series:
        tests = [self._noted(compare(times, self.name, operator.eq, value)) for value in values]
        for value, met in zip(values, tests, strict=True):
            if not (re.fullmatch(ISO_MONTH, value) and _is_event_date(self.series, self.name)):
                self._keep_private_if_rare(value, met.sum())
        return reduce(operator.or_, tests)

    def _keep_private_if_rare(self, value: str, rows: int) -> None:
        if not _is_class(rows, len(self.series), self._distinct):
            self.private.append(value)

    @cached_property
    def _distinct(self) -> int:
        return len(self.series.unique())

    def _note_absence(self, value: str) -> None:
        """The warning offers only classes. An error may name any cell, and the value itself."""
        rows = as_labels(self.series, self.name)[0].value_counts(sort=False)[:1000]
        total = len(self.series)
        classes = [
            label for label, count in rows.items() if _is_class(count, total, self._distinct)
        ]
        hint = suggest(value, classes)
        self.notes.append(Note("filter_value_absent", name=self.name, suggestion=hint))
        self.absent.append(f"No row has {value!r} in {self.name!r}. {suggest(value, rows.index)}")

    def _text_verdict(self, met: Bools) -> pd.Series:
        """A missing value meets no test, unless the filter asks for that very spelling."""
        labels, notes = as_labels(self.series, self.name)
        self.notes.extend(note for note in notes if note.kind in _BLANKING)
        if any(note.kind == "possible_no_data_code" for note in notes):
            numbers = read_numerals(self.series).rows
            self.suspects.append((suspect_codes(numbers) & ~met, numbers))
        return _verdict(pd.Series(met), labels) | met

    def _is_of_dates(self, values: list[str]) -> bool:
        """Whether a test is of dates. A year or a month is, if the column starts with dates."""
        if types.is_datetime64_any_dtype(self.series) or all(re.match(ISO_DAY, v) for v in values):
            return True
        if all(is_week(value, "") for value in values) and is_named_as_week(self.name):
            return True
        first = [str(value) for value in self.series.dropna().head(20) if value != ""]
        if all(re.fullmatch(ISO_MONTH, value) for value in values):
            # Beside "2019-20", "2011-12" is a financial year, and is matched as a label.
            return not any(re.fullmatch(r"\d{4}[-/]\d\d", text) for text in first)
        years = all(re.fullmatch(r"\d{4}", value) for value in values)
        return years and bool(first) and all(re.match(_WRITTEN_DAY, text) for text in first)

    def _noted(self, column: Column) -> pd.Series:
        self.notes.extend(column[1])
        return column[0]

    def _numbers(self) -> pd.Series:
        numbers, notes = as_numbers(self.series, self.name)
        self.notes.extend(note for note in notes if note.kind != "possible_no_data_code")
        self.suspects.append((suspect_codes(numbers.to_numpy()), numbers.to_numpy()))
        return numbers

    def _number(self, value: str) -> float:
        if len(value) >= 3 and value[:3].capitalize() in self.names:
            return self.names.index(value[:3].capitalize()) + 1.0
        number = {"true": 1.0, "false": 0.0}.get(value.lower(), to_number(value, "."))
        if np.isnan(number):
            raise InputError(f"{self.name!r} holds numbers, but the filter gives it {value!r}.")
        return as_stored(number, self.series)


def operand(
    table: pd.DataFrame, name: str, part: str | None, owner: str, zone: ZoneInfo | None = None
) -> Operand:
    """A column of ``table`` or, with ``part``, the year, month, weekday or hour of it."""
    column = find_column(table, name, owner)
    if table[column].dtype.name == "geometry":
        raise InputError("The geometry cannot be compared. To choose an area, give a window.")
    whole = Operand(table[column].reset_index(drop=True), column, zone=zone)
    if part is None:
        return whole
    values, notes = date_part(whole.local_times(), column, part)
    notes, names = (*whole.notes, *notes), PART_NAMES.get(part, ())
    return Operand(values, f"{part}({column})", [*notes], names=names, is_date_part=True)


def split_date_part(text: str) -> tuple[str, str | None]:
    """The column's name and the part in "year(date)", or ``text`` and None."""
    call = re.fullmatch(rf"\s*({'|'.join(DATE_PARTS)})\s*\((.+)\)\s*", text, re.IGNORECASE)
    return (call[2].strip(' `"'), call[1].lower()) if call else (text, None)


def _label_key(text: str) -> str:
    """In a column of text, 2 still equals "02", "2.0" and "$2"."""
    number = np.nan if text.isdigit() else to_number(text, ".")
    return f"{number:.0f}" if number % 1 == 0 else fold(text)


def _verdict(met: pd.Series, values: pd.Series) -> pd.Series:
    """As in SQL, a test of a null is neither true nor false."""
    return met.astype("boolean").mask(values.isna())


_TOKEN = re.compile(
    r"""\s*('(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`|\d{4}-\d\d(?:-\d\d)?(?!\d)|\d\d?(?::\d\d)+"""
    r"|[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?(?!\w)|\w+|[<>=!]=|<>|&&|\|\||\S)"
)
_BARE_VALUE = re.compile(r"[+-]?\.?\d.*|true|false", re.IGNORECASE)
_MAX_DEPTH = 50  # well inside Python's limit on recursion


def filter_rows(
    table: pd.DataFrame,
    where: str,
    owner: str,
    *,
    zone: ZoneInfo | None = None,
    private: bool = False,
) -> tuple[Bools, tuple[Note, ...]]:
    """Which rows meet the condition. As in SQL, a comparison with a blank is not met.

    If the rows are ``private``, the notes leave out any value that may be one person's.
    """
    if not isinstance(where, str):
        raise InputError(f"where= must be text, such as \"kind = 'Theft'\", not {where!r}.")
    parser = _Parser(table, owner, where, _TOKEN.findall(_plain_quotes(where)), zone)
    verdict = parser.either(0)
    if parser.tokens:
        raise parser.expected("'and' or 'or'")
    keep, columns = verdict.fillna(False).to_numpy(dtype=bool), parser.columns
    notes = [note for column in columns for note in column.notes]
    if not keep.any():
        said = [note for note in distinct(notes) if note.kind != "filter_value_absent"]
        hints = [*said, *(hint for column in columns for hint in column.absent)]
        raise InputError(" ".join([f"No row of {owner} meets the filter {where!r}.", *hints]))
    for column in columns:
        for suspect, numbers in column.suspects:
            if (suspect & keep).any():
                notes.append(suspect_codes_note(column.name, numbers[suspect & keep]))
    if private:
        withhold(values := {value for column in columns for value in column.private})
        where = filter_without(where, values)
    blanks = Note("filter_blanks", rows=verdict.isna().sum()) if verdict.isna().any() else None
    kept, total = keep.sum(), len(keep)
    note = Note("filter_kept", where=where, kept=kept, total=total, source=owner, blanks=blanks)
    return keep, (*distinct(notes), note)


class Condition(NamedTuple):
    """One of those that a filter joins by "and", tried on n rows."""

    text: str
    columns: list[str]
    met: Bools  # (n,)
    classes: Ints  # (n,) a number for each value of its first column


def conditions_of(table: pd.DataFrame, where: str) -> list[Condition]:
    """Those that some of the rows meet and some do not."""
    conditions = []
    for tokens in _conjuncts(_TOKEN.findall(_plain_quotes(where))):
        parser = _Parser(table, "the events", where, list(tokens), None)
        with suppress(InputError):  # a sample may not show in which order its dates are
            met = parser.either(0).fillna(False).to_numpy(dtype=bool)
            classes = pd.factorize(parser.columns[0].series)[0] + 1
            if 0 < met.sum() < len(met):
                names = [column.name for column in parser.columns]
                conditions.append(Condition(" ".join(tokens), names, met, classes))
    return conditions


def _conjuncts(tokens: list[str]) -> list[list[str]]:
    depths = list(accumulate((token == "(") - (token == ")") for token in tokens))
    if len(tokens) > 2 and min(depths[:-1]) > 0:
        return _conjuncts(tokens[1:-1])
    words = ["" if depth else token.lower() for token, depth in zip(tokens, depths, strict=True)]
    for place, word in enumerate([] if {"or", "|", "||"} & set(words) else words):
        if word in ("and", "&", "&&") and words[place - 2] != "between":
            return _conjuncts(tokens[:place]) + _conjuncts(tokens[place + 1 :])
    return [tokens]


def all_of(filters: str | Sequence[str] | None) -> str | None:
    """One filter that is met where each of several is."""
    if not isinstance(filters, list | tuple):
        return filters  # type: ignore[return-value]
    if len(filters) <= 1:
        return filters[0] if filters else None
    for text in filters:
        tokens = _TOKEN.findall(_plain_quotes(text)) if isinstance(text, str) else ["("]
        depths = list(accumulate((token == "(") - (token == ")") for token in tokens))
        if not depths or min(depths) < 0 or depths[-1]:
            raise InputError(f"The filter {text!r} is not text with brackets that pair up.")
    return " and ".join(f"({_plain_quotes(text)})" for text in filters)


def filter_values(where: str) -> list[str]:
    """The texts that a filter has in quotation marks."""
    return [_unquote(token) for token in _TOKEN.findall(_plain_quotes(where)) if token[0] in "'\""]


def filter_without(where: str, values: Collection[str]) -> str:
    """The filter with an ellipsis in place of each of these values."""

    def shown(match: re.Match[str]) -> str:
        return match[0].replace(match[1], "…") if _unquote(match[1]) in values else match[0]

    return _TOKEN.sub(shown, _plain_quotes(where)) if values else where


def _plain_quotes(where: str) -> str:
    return where.translate(str.maketrans("‘’“”", "''\"\"")) if "'" not in where else where


@dataclass
class _Parser:
    """Recursive descent. Each rule gives, for every row, true, false or unknown."""

    table: pd.DataFrame
    owner: str
    where: str
    tokens: list[str]
    zone: ZoneInfo | None
    columns: list[Operand] = field(default_factory=list)
    typed: list[str] = field(default_factory=list)  # the values so far

    def either(self, depth: int) -> pd.Series:
        first, verdict = len(self.typed), self.both(depth)
        while self.take("or", "|", "||"):
            verdict = verdict | self.both(depth)
            self.guard(first, ~verdict)
        return verdict

    def both(self, depth: int) -> pd.Series:
        first, verdict = len(self.typed), self.single(depth)
        while self.take("and", "&", "&&"):
            verdict = verdict & self.single(depth)
            self.guard(first, verdict)
        return verdict

    def guard(self, first: int, picked: pd.Series) -> None:
        """Common values pick out a person if few rows have them together."""
        if are_few_rows(picked.sum()):
            self.columns[-1].private.extend(self.typed[first:])

    def single(self, depth: int) -> pd.Series:
        if depth > _MAX_DEPTH:
            raise InputError(f"The filter nests more than {_MAX_DEPTH} deep. Simplify it.")
        if self.take("not", "~", "!"):
            return ~self.single(depth + 1)
        if self.take("("):
            verdict = self.either(depth + 1)
            self.require(")")
            return verdict
        self.columns.append(self.column())
        return self.comparison(self.columns[-1])

    def comparison(self, column: Operand) -> pd.Series:
        if symbol := self.take(*COMPARISONS):
            return column.compare(symbol, self.value())
        if self.take("is"):
            negated = self.take("not")
            self.require("null", "none")
            return ~column.is_blank() if negated else column.is_blank()
        negated = self.take("not")
        if self.take("in"):
            verdict = column.is_among(self.values())
        elif self.take("like", "ilike"):
            verdict = column.is_like(self.value())
        elif self.take("between"):
            verdict = self.between(column)
        else:
            raise self.expected("=, !=, <, <=, >, >=, in, like, between or is null")
        return ~verdict if negated else verdict

    def between(self, column: Operand) -> pd.Series:
        """From one time of day to an earlier one is through midnight."""
        low = self.value()
        self.require("and")
        high = self.value()
        after, before = column.compare(">=", low), column.compare("<=", high)
        start, end = CLOCK.fullmatch(low), CLOCK.fullmatch(high)
        if start and end and clock_seconds(start) > clock_seconds(end):
            return after | before
        self.guard(len(self.typed) - 2, after & before)
        return after & before

    def column(self) -> Operand:
        if not self.tokens or not re.match(r'\w|["`].', self.tokens[0]):
            raise self.expected("a column's name")
        if self.tokens[1:2] == ["("] and (part := self.take(*DATE_PARTS)):
            self.require("(")
            name = _unquote(self.tokens.pop(0)) if self.tokens else ""
            self.require(")")
            return operand(self.table, name, part, self.owner, self.zone)
        if self.tokens[1:2] == ["("]:
            raise self.expected(f"a column's name or one of {', '.join(DATE_PARTS)}")
        return operand(self.table, _unquote(self.tokens.pop(0)), None, self.owner, self.zone)

    def value(self) -> str:
        token = self.tokens[0] if self.tokens else ""
        if not (_BARE_VALUE.fullmatch(token) or re.match("['\"].", token, re.DOTALL)):
            raise self.expected("a number, or text in quotation marks")
        self.typed.append(_unquote(self.tokens.pop(0)))
        return self.typed[-1]

    def values(self) -> list[str]:
        closing = {"(": ")", "[": "]"}[self.require("(", "[")]
        values = [self.value()]
        while self.take(",") and self.tokens[:1] != [closing]:
            values.append(self.value())
        self.require(closing)
        return values

    def take(self, *words: str) -> str | None:
        """Consume the next token if it is one of ``words``."""
        is_next = self.tokens and self.tokens[0].lower() in words
        return self.tokens.pop(0).lower() if is_next else None

    def require(self, *words: str) -> str:
        if word := self.take(*words):
            return word
        raise self.expected(repr(words[0]))

    def expected(self, what: str) -> InputError:
        instead = f"has {self.tokens[0]!r}" if self.tokens else "ends"
        return InputError(
            f"The filter {self.where!r} (where=, --where) {instead} where it needs {what}. A "
            "filter looks like this: offense in ('Robbery', 'Burglary') and `report year` >= 2020"
        )


def _unquote(token: str) -> str:
    quote = token[0]
    return token[1:-1].replace(quote * 2, quote) if quote in "'\"`" else token
