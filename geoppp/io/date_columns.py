"""Columns of dates rewritten as year-month-day, where their order would otherwise be lost.

That is where the user names it, where files or kinds of cell differ in it, and where the rows that
prove it are about to be left out. Dates whose order is not settled stay as they are written, and
are refused only if they are used.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from geoppp._util.arrays import Bools
from geoppp._util.days import day_text
from geoppp._util.errors import InputError
from geoppp._util.notes import Note
from geoppp.io.date_order import ORDERS, Reading, WrittenDays, are_daily, swap_error
from geoppp.io.dates import with_separators
from geoppp.io.names import attribute_columns
from geoppp.io.numbers import NO_VALUE
from geoppp.io.weeks import WEEK_MARKS, marked_weeks

DATE_ORDERS = (*ORDERS, *WEEK_MARKS)
_DAY = (
    r"(?:[A-Za-z]{3,9}\.?,? )?"  # a weekday
    r"(?:\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/. ] ?(?:\d\d?|[A-Za-z]{3})[-/. ] ?(?:\d{4}|\d\d?))"
)
_DATE = re.compile(rf"\s*({_DAY})(?:$|[T, ])")
_SAMPLE_ROWS = 300  # set by hand: enough to show how a column is written


class Part(NamedTuple):
    """One of the tables that are stacked."""

    table: pd.DataFrame
    name: str
    is_workbook: bool = False


@dataclass(frozen=True, eq=False)
class _Column:
    """A column of dates, each cut into its day and whatever follows that."""

    series: pd.Series
    written: WrittenDays
    entry: pa.Array  # each row's place among the written days, or null
    rest: pa.Array

    @classmethod
    def of(cls, series: pd.Series) -> "_Column":
        texts = pa.array(series.astype("string"), pa.large_string())
        texts = texts.combine_chunks() if isinstance(texts, pa.ChunkedArray) else texts
        parts = pc.extract_regex(texts, rf"^\s*(?P<day>{_DAY})(?P<rest>$|[T, ].*)")
        days = pc.dictionary_encode(pc.struct_field(parts, "day"))
        written = WrittenDays(days.dictionary.to_pylist())
        return cls(series, written, days.indices, pc.struct_field(parts, "rest"))

    def rewritten(self, reading: Reading) -> pd.Series:
        days = [day_text(day) if np.isfinite(day) else None for day in self.written.days(reading)]
        day = pa.array(days, self.rest.type).take(self.entry)
        texts = pc.binary_join_element_wise(day, self.rest, pa.scalar("", self.rest.type))
        return texts.to_pandas().set_axis(self.series.index).fillna(self.series.astype("string"))


def in_date_order(
    parts: Sequence[Part], order: str | None
) -> tuple[list[pd.DataFrame], tuple[Note, ...]]:
    """The tables, with dates that read alike once they are stacked."""
    tables, notes = [part.table for part in parts], list[Note]()
    if order in WEEK_MARKS:
        tables, order = (
            [_rewritten(table, partial(marked_weeks, WEEK_MARKS[order])) for table in tables],
            None,
        )
    elif order:
        tables = [_rewritten(table, with_separators) for table in tables]
    for name in dict.fromkeys(name for table in tables for name in table.columns):
        kinds = {at: _kinds(table[name]) for at, table in enumerate(tables) if name in table}
        is_mixed = any(len(each) > 1 for each in kinds.values())
        is_open = any("open" in each for each in kinds.values()) and (order or len(tables) > 1)
        if not (is_mixed or is_open or any(parts[at].is_workbook for at in kinds)):
            continue
        columns = {at: _Column.of(tables[at][name]) for at, each in kinds.items() if each}
        books = [at for at in columns if parts[at].is_workbook]
        readings = _readings({at: each.written for at, each in columns.items()}, books, name, order)
        orders = {each.order for at, each in readings.items() if columns[at].written.is_open.any()}
        differ = len(orders) > 1 or len(readings) < len(columns)
        for at, reading in readings.items():
            if reading.swapped or ((order or differ) and columns[at].written.is_open.any()):
                tables[at] = tables[at].assign(**{name: columns[at].rewritten(reading)})
                notes += columns[at].written.notes(reading, name, parts[at].name)
    return tables, tuple(notes)


def kept_rows(table: pd.DataFrame, keep: Bools) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """Some of the rows, with dates that still read as they do among all."""
    notes: tuple[Note, ...] = ()
    for name in (name for name in table.columns if "open" in _kinds(table[name])):
        column = _Column.of(table[name])
        kept = pc.unique(column.entry.filter(pa.array(keep)).drop_null()).to_pylist()
        some = WrittenDays([column.written.texts[entry] for entry in kept])
        if (reading := _settled(column.written, name)) and reading != _settled(some, name):
            table = table.assign(**{name: column.rewritten(reading)})
            notes += column.written.notes(reading, name)
    return table[keep], notes


def _readings(
    files: dict[int, WrittenDays], workbooks: list[int], name: str, order: str | None
) -> dict[int, Reading]:
    """Of the files that settle their own, and then of those that can follow them."""
    readings = {at: each for at in files if (each := _settled(files[at], name, order))}
    orders = {each.order for at, each in readings.items() if _proves_order(files[at])}
    usual = orders.pop() if len(orders) == 1 else None
    daily = any(are_daily(files[at].days(each)) for at, each in readings.items())
    for at in files:
        if at not in readings and (each := _settled(files[at], name, order, usual, daily)):
            readings[at] = each
    swaps = order or any(each.swapped for each in readings.values())
    for at in workbooks:
        if order != "ymd" and not files[at].is_open.any() and files[at].looks_swapped:
            if not swaps:
                raise swap_error(name)
            readings[at] = Reading("ymd", swapped=True)
    return readings


def _proves_order(written: WrittenDays) -> bool:
    """03/03/2024 reads alike with the day or the month first, and so proves neither."""
    one, other = (written.days(Reading(order)) for order in ("dmy", "mdy"))
    return not np.array_equal(one, other, equal_nan=True)


def _settled(
    written: WrittenDays,
    name: str,
    named: str | None = None,
    usual: str | None = None,
    daily: bool = False,
) -> Reading | None:
    try:
        return written.reading(name, named, usual, daily)
    except InputError:
        return None


def _kinds(series: pd.Series) -> set[str]:
    """For a column of dates as text, "iso" if some have the year first, and "open" for others."""
    if not (types.is_string_dtype(series.dtype) or isinstance(series.dtype, pd.CategoricalDtype)):
        return set()
    sample = [str(value) for value in series.iloc[:: len(series) // _SAMPLE_ROWS + 1].dropna()]
    dates = [_DATE.match(text) for text in sample if text.strip().casefold() not in NO_VALUE]
    if sum(map(bool, dates)) <= len(dates) / 2:
        return set()
    return {"iso" if date[1][:4].isdigit() else "open" for date in dates if date}


def _rewritten(
    table: pd.DataFrame, rewrite: Callable[[pd.Series, str], pd.Series | None]
) -> pd.DataFrame:
    """With each column for which ``rewrite`` gives a new one."""
    names = attribute_columns(table)
    plain = [name for name in names if all(map(types.is_hashable, table[name].head(_SAMPLE_ROWS)))]
    new = {name: rewrite(table[name], name) for name in plain}
    return table.assign(**{name: column for name, column in new.items() if column is not None})
