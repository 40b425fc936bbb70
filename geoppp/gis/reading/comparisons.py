"""Comparing a column with a typed value, as the numbers, dates or labels that it holds."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property, reduce
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.errors import InputError, suggest
from geoppp.basics.private import are_few_rows
from geoppp.gis.reading.date_tests import (
    ISO_DAY,
    ISO_MONTH,
    Comparison,
    compare_clocks,
    compare_dates,
    date_part,
)
from geoppp.gis.reading.literals import dates_the_events, is_round, is_shared
from geoppp.gis.values.clocks import CLOCK, times_of_day
from geoppp.gis.values.coercion import Column, as_labels, as_numbers, as_stored, count_words
from geoppp.gis.values.dates import PART_NAMES
from geoppp.gis.values.names import distinct_texts, find_column, fold, fold_text
from geoppp.gis.values.number_text import read_numerals, to_number
from geoppp.gis.values.sentinels import doubtful_codes
from geoppp.gis.values.time_zones import on_local_clock
from geoppp.notes.note import Note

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
    doubts: list[tuple[Bools, Floats]] = field(default_factory=list)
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
            if not is_round(value):
                self.private.append(value)
            return self._noted(compare_clocks(self.local_times(), self.name, test, value))
        if self._is_of_dates([value]) or re.fullmatch(ISO_MONTH, value):
            if not dates_the_events(self.series, self.name):
                self.private.append(value)
            return self._noted(compare_dates(self.local_times(), self.name, test, value))
        if types.is_numeric_dtype(self.series) or np.isfinite(to_number(value, ".")):
            numbers, limit = self._numbers(), self._number(value)
            met, equal = _verdict(test(numbers, limit), numbers), (numbers == limit).sum()
            marks_a_row = equal and are_few_rows(min(met.sum(), (~met).sum()))
            if marks_a_row or not (self.is_date_part or is_round(value)):
                self._keep_private_if_rare(value, equal)
            return met
        raise InputError(
            f"The filter compares {self.name!r} by size with {value!r}, which is neither a number "
            "nor a date written as year-month-day, such as '2024-01-31'."
        )

    def is_among(self, values: list[str]) -> pd.Series:
        if all(map(CLOCK.fullmatch, values)) and times_of_day(self.series):
            return self._at_any(compare_clocks, self.series, values)
        if self._is_of_dates(values):
            return self._at_any(compare_dates, self.local_times(), values)
        if types.is_numeric_dtype(self.series):
            wanted, numbers = [self._number(value) for value in values], self.series.astype(float)
            met = numbers.isin(wanted)
            rows = numbers[met].value_counts()
            for value, number in zip(values, wanted, strict=True):
                self._keep_private_if_rare(value, rows.get(number, 0))
            return _verdict(met, self._numbers()) | met
        codes, texts = distinct_texts(self.series)
        keys, wanted_keys = [_label_key(text) for text in texts], set(map(_label_key, values))
        found = [bool(text) and key in wanted_keys for text, key in zip(texts, keys, strict=True)]
        sizes = np.bincount(codes + 1, minlength=len(texts) + 1)[1:]
        rows = pd.Series(sizes).groupby(keys).sum()
        for value in values:
            self._keep_private_if_rare(value, rows.get(_label_key(value), 0))
            if _label_key(value) not in rows.index:
                self._note_absence(value)
        return self._text_verdict(np.array([*found, False])[codes])

    def is_like(self, pattern: str) -> pd.Series:
        """SQL's LIKE, in any case: % stands for any text and _ for one character."""
        wildcards = {"%": "*", "_": "?", "*": "[*]", "?": "[?]", "[": "[[]"}
        glob = "".join(wildcards.get(character, character) for character in fold_text(pattern))
        codes, texts = distinct_texts(self.series)
        found = [bool(text) and fnmatchcase(fold_text(text), glob) for text in texts]
        met = np.array([*found, False])[codes] & ~self.is_blank().to_numpy(bool)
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
            if not (re.fullmatch(ISO_MONTH, value) and dates_the_events(self.series, self.name)):
                self._keep_private_if_rare(value, met.sum())
        return reduce(operator.or_, tests)

    def _keep_private_if_rare(self, value: str, rows: int) -> None:
        if not is_shared(rows, len(self.series), self._distinct):
            self.private.append(value)

    @cached_property
    def _distinct(self) -> int:
        return len(self.series.unique())

    def _note_absence(self, value: str) -> None:
        """The warning offers only classes. An error may name any cell, and the value itself."""
        rows = as_labels(self.series, self.name)[0].value_counts(sort=False)[:1000]
        total = len(self.series)
        classes = [
            label for label, count in rows.items() if is_shared(count, total, self._distinct)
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
            self.doubts.append((doubtful_codes(numbers) & ~met, numbers))
        return _verdict(pd.Series(met), labels) | met

    def _is_of_dates(self, values: list[str]) -> bool:
        """Whether a test is of dates. A year or a month is, if the column starts with dates."""
        if types.is_datetime64_any_dtype(self.series) or all(re.match(ISO_DAY, v) for v in values):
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
        self.doubts.append((doubtful_codes(numbers.to_numpy()), numbers.to_numpy()))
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
    return met.astype("boolean").mask(values.isna())
