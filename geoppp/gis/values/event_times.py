"""When each row of a table happened, and how precisely that is known."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.basics.days import days_of
from geoppp.gis.values.dates import Times, as_times, holds_numbers, read_dates
from geoppp.gis.values.joined_times import JOINED, is_year, join_times, time_columns
from geoppp.gis.values.names import matching_columns
from geoppp.notes.note import Note

Precision = Literal["clock", "day", "month", "year"]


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


def _column_times(table: pd.DataFrame, columns: list[str], numbers: bool) -> EventTimes:
    if len(columns) > 1:
        return _from_dates(JOINED, join_times(table, columns))
    name, series = columns[0], table[columns[0]]
    if is_year(series, name):
        years = replace(join_times(table, columns), notes=())
        return replace(_from_dates(name, years), precision="year")
    if numbers and holds_numbers(series, name):
        days = as_times(series, name)[0].to_numpy(float)
        timed = np.full(len(days), (days[np.isfinite(days)] % 1).any())
        return EventTimes(name, days, timed, "clock" if timed.any() else "day", is_dated=False)
    return _from_dates(name, read_dates(series, name))


def _from_dates(name: str, times: Times) -> EventTimes:
    notes = times.notes
    if times.in_utc:
        notes += (Note("clock_in_utc", what="Days and hours", name=name),)
    precision: Precision = "clock" if times.timed.any() else "day"
    dates = times.written.dropna()
    # Registers write the first of the month for a date of which only the month is known.
    if times.monthly or (precision == "day" and dates.nunique() > 2 and (dates.dt.day == 1).all()):
        precision = "year" if dates.nunique() > 2 and (dates.dt.month == 1).all() else "month"
    return EventTimes(name, days_of(times.written), times.timed, precision, notes=notes)
