"""Comparing a column with a typed value, as the numbers, dates or labels that it holds."""

import operator
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp.basics.errors import InputError, suggest
from geoppp.gis.values.coercion import Column, as_labels, as_numbers
from geoppp.gis.values.dates import as_times
from geoppp.gis.values.names import find_column, fold
from geoppp.gis.values.number_text import is_identifier, read_numerals, to_number
from geoppp.notes.note import Note

COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<>": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
DATE_PARTS = ("year", "month", "hour")
_DAY = r"\d{4}[-/]\d\d?[-/]\d\d?"
_WRITTEN_DAY = rf"({_DAY}|\d\d?[/.]\d\d?[/.]\d{{4}})(?!\d)"


@dataclass(frozen=True)
class Operand:
    """A column in a filter. Each test gives nullable booleans, null where the column is blank."""

    series: pd.Series
    name: str
    notes: list[Note] = field(default_factory=list)

    def compare(self, symbol: str, value: str) -> pd.Series:
        test = COMPARISONS[symbol]
        if self._is_of_dates([value]):
            return self._compare_times(test, value)
        if test in (operator.eq, operator.ne):
            same = self.is_among([value])
            return same if test is operator.eq else ~same
        if types.is_numeric_dtype(self.series) or np.isfinite(to_number(value, ".")):
            numbers = self._read(as_numbers)
            return _verdict(test(numbers, self._number(value)), numbers)
        raise InputError(
            f"The filter compares {self.name!r} by size with {value!r}, which is neither a number "
            "nor a date written as year-month-day, such as '2024-01-31'."
        )

    def is_among(self, values: list[str]) -> pd.Series:
        if self._is_of_dates(values):
            return reduce(operator.or_, (self._compare_times(operator.eq, v) for v in values))
        if types.is_numeric_dtype(self.series):
            wanted = np.array([self._number(value) for value in values])
            if self.series.dtype == np.float32:
                wanted = wanted.astype(np.float32)
            return _verdict(self.series.astype(float).isin(wanted.astype(float)), self.series)
        labels, _ = as_labels(self.series, self.name)
        by_key = {_label_key(label): label for label in labels.cat.categories}
        for value in values:
            if _label_key(value) not in by_key:
                hint = suggest(value, labels.cat.categories[:1000])
                note = Note("filter_value_absent", value=value, name=self.name, suggestion=hint)
                self.notes.append(note)
        keys = set(map(_label_key, values))
        found = [label for label in labels.cat.categories if _label_key(label) in keys]
        return _verdict(labels.isin(found), labels)

    def is_like(self, pattern: str) -> pd.Series:
        """SQL's LIKE, in any case: % stands for any text and _ for one character."""
        wildcards = {"%": "*", "_": "?", "*": "[*]", "?": "[?]", "[": "[[]"}
        glob = "".join(wildcards.get(character, character) for character in fold(pattern))
        labels, _ = as_labels(self.series, self.name)
        found = [label for label in labels.cat.categories if fnmatchcase(fold(label), glob)]
        return _verdict(labels.isin(found), labels)

    def is_blank(self) -> pd.Series:
        """In a column of numbers, a no-data code or a dash is a blank too."""
        numeric = types.is_numeric_dtype(self.series)
        if not numeric:
            numerals = read_numerals(self.series)
            numeric = np.isfinite(numerals.values).any() and not numerals.unreadable.any()
        read = as_numbers if numeric else as_labels
        return read(self.series, self.name)[0].isna().astype("boolean")

    def dates(self) -> pd.Series:
        times = self._read(as_times)
        if not types.is_datetime64_any_dtype(times):
            raise InputError(
                f"The column {self.name!r} holds plain numbers, not dates. If they are a "
                "spreadsheet's day numbers, format them as dates and save the file again."
            )
        return times

    def _is_of_dates(self, values: list[str]) -> bool:
        """Whether a test is of dates. A bare year is, if the column starts with dates as text."""
        if types.is_datetime64_any_dtype(self.series) or all(re.match(_DAY, v) for v in values):
            return True
        first = [str(value) for value in self.series.head(20).dropna() if value != ""]
        years = all(re.fullmatch(r"\d{4}", value) for value in values)
        return years and bool(first) and all(re.match(_WRITTEN_DAY, text) for text in first)

    def _compare_times(self, test: Callable[[Any, Any], Any], value: str) -> pd.Series:
        """A day with no time stands for the whole of that day."""
        if not re.match(_DAY, value):
            raise InputError(
                f"{self.name!r} holds dates, so write {value!r} as year-month-day, such as "
                f"'2024-01-31', or compare year({self.name})."
            )
        times, moment = self.dates(), as_times(pd.Series([value]), "the filter")[0].iloc[0]
        if re.fullmatch(_DAY, value):
            times = times.dt.normalize()
        return _verdict(test(times, moment), times)

    def _read(self, reader: Callable[..., Column]) -> pd.Series:
        values, notes = reader(self.series, self.name)
        self.notes.extend(notes)
        return values

    def _number(self, value: str) -> float:
        number = {"true": 1.0, "false": 0.0}.get(value.lower(), to_number(value, "."))
        if np.isnan(number):
            raise InputError(f"{self.name!r} holds numbers, but the filter gives it {value!r}.")
        return number


def operand(table: pd.DataFrame, name: str, part: str | None, owner: str) -> Operand:
    """A column of ``table`` or, with ``part``, the year, month or hour of its dates."""
    column = find_column(table, name, owner)
    if table[column].dtype.name == "geometry":
        raise InputError("The geometry cannot be compared. To choose an area, give a window.")
    whole = Operand(table[column].reset_index(drop=True), column)
    if part is None:
        return whole
    return Operand(getattr(whole.dates().dt, part), f"{part}({column})", whole.notes)


def split_date_part(text: str) -> tuple[str, str | None]:
    """The column's name and the part in "year(date)", or ``text`` and None."""
    call = re.fullmatch(rf"\s*({'|'.join(DATE_PARTS)})\s*\((.+)\)\s*", text, re.IGNORECASE)
    return (call[2].strip(' `"'), call[1].lower()) if call else (text, None)


def _label_key(text: str) -> str | float:
    """In a column of text, 2 still equals "2.0" and "$2", but not the identifier "02"."""
    number = np.nan if is_identifier(text) else to_number(text, ".")
    return number if number % 1 == 0 else fold(text)


def _verdict(met: pd.Series, values: pd.Series) -> pd.Series:
    return met.astype("boolean").mask(values.isna())
