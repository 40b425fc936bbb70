"""What divides each piece of the support: nothing, or the cells of a period of time."""

import datetime
import re
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.days import YEAR_DAYS, day_text, days_of, following, moments_of
from geoppp._util.errors import InputError, counted, listed, require_choice
from geoppp._util.notes import Note
from geoppp.io.counts import is_line_list
from geoppp.io.filters import split_date_part
from geoppp.io.inputs import InputLayer
from geoppp.io.names import column_key
from geoppp.io.times import JOINED, EventTimes, Precision, table_times, time_columns
from geoppp.regression.design import require_separable
from geoppp.regression.expressions import first_day_after
from geoppp.regression.formula import Formula, bare_date_error
from geoppp.space.groups import Grouping
from geoppp.space.study import Study, left_out_note, read_times

INTERVALS = ("day", "week", "month", "quarter", "year")
MAX_INTERVALS = 48  # what a plot and a time slider can show
MAX_TIME_CELLS = 500_000  # a memory budget: 57 years of hours
_UNITS = {"clock": "D", "day": "D", "month": "M", "year": "Y"}
_TOO_FINE = {
    "week": ("hour", "weekday"),
    "quarter": ("hour", "weekday", "month"),
    "clock": (),
    "day": ("hour",),
    "month": ("hour", "weekday"),
    "year": ("hour", "weekday", "month", "season"),
}
_HELD = {
    "day": "dates with no times of day",
    "month": "only months",
    "week": "only weeks",
    "quarter": "only quarters",
    "year": "only years",
}
_STEPS = {
    ("D", 1): "day",
    ("D", 7): "week",
    ("M", 1): "month",
    ("M", 3): "quarter",
    ("M", 12): "year",
}


class Intervals(NamedTuple):
    """Weeks, months or the like. The first and the last may be cut short by the period."""

    every: str
    of_cell: Ints  # (T,)
    edges: Floats  # (s + 1,) days

    def totals(self, values: Floats) -> Floats:
        return sum_by(self.of_cell, values)

    @property
    def dates(self) -> dict[str, pd.DatetimeIndex]:
        """The ``start`` of each, and its ``end``, which is the start of the next."""
        moments = pd.DatetimeIndex(moments_of(self.edges))
        return {"start": moments[:-1], "end": moments[1:]}


@dataclass(frozen=True, eq=False)
class Period:
    """T cells of an hour, a day or longer. Terms and events take each cell's middle."""

    name: str  # of the dates, as the formula has it
    edges: Floats  # (T + 1,) days
    precision: str  # of the dates: "clock", or one of the intervals

    @classmethod
    def cut(
        cls, name: str, start: float, stop: float, precision: Precision, hourly: bool
    ) -> "Period":
        if (stop - start) * (24 if hourly else 1) > MAX_TIME_CELLS:
            raise InputError(
                f"The period from {day_text(start)} to {day_text(stop - 1)} is too long to take "
                f"{'hour by hour' if hourly else 'day by day'}. If some dates are mistaken, give "
                "the true period (period=, --period)."
            )
        if precision == "week":
            return cls(name, np.arange(start, stop + 1, 7), precision)
        unit = f"datetime64[{'h' if hourly else _UNITS[precision]}]"
        first, last = moments_of(np.array([start, stop])).astype(unit)
        return cls(
            name, days_of(np.arange(first, following(last), following(first) - first)), precision
        )

    @property
    def start(self) -> float:
        return float(self.edges[0])

    @property
    def stop(self) -> float:
        return float(self.edges[-1])

    @property
    def text(self) -> str:
        return f"{day_text(self.start)} to {day_text(self.stop - 1)}"

    @cached_property
    def years(self) -> Floats:
        """The length (T,) of each cell."""
        return np.diff(self.edges) / YEAR_DAYS

    @cached_property
    def middles(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2

    def table(self) -> pd.DataFrame:
        return pd.DataFrame({self.name: self.middles})

    def cell_of(self, days: Floats) -> Ints:
        return np.searchsorted(self.edges, days + 1e-8, "right") - 1

    def intervals(self, every: str = "auto", max_count: int = MAX_INTERVALS) -> Intervals:
        """For "auto", the shortest that the dates allow and that number ``max_count`` or fewer."""
        require_choice("every", every, ("auto", *INTERVALS))
        allowed = INTERVALS[INTERVALS.index(self.precision.replace("clock", "day")) :]
        if every == "auto":
            candidates = (self.intervals(each) for each in allowed)
            return next(s for s in candidates if len(s.edges) <= max_count + 1 or s.every == "year")
        if every not in allowed:
            raise InputError(f"{self.name!r} holds {_HELD[self.precision]}, so it has no {every}s.")
        days = np.floor(self.middles)
        months = moments_of(days).astype("datetime64[M]").astype(int)
        labels = (days, (days + 3) // 7, months, months // 3, months // 12)
        _, first, of_cell = np.unique(labels[INTERVALS.index(every)], True, True)
        return Intervals(every, of_cell, np.append(self.edges[first], self.stop))


@dataclass(frozen=True, eq=False)
class Rows:
    """The r rows into which every piece of the support is divided, and the row of each event."""

    table: pd.DataFrame  # the covariates of each
    weight: Floats  # (r,) its share of the exposure: with time, its length in years
    of_event: Ints  # (n,)
    period: Period | None = None  # whose cells they are
    times: EventTimes | None = None  # of the events

    @classmethod
    def single(cls, events: int) -> "Rows":
        return cls(pd.DataFrame(index=range(1)), np.ones(1), np.zeros(events, int))

    @classmethod
    def in_period(cls, period: Period, times: EventTimes) -> "Rows":
        return cls(period.table(), period.years, period.cell_of(times.days), period, times)

    @property
    def edges(self) -> Floats | None:
        return None if self.period is None else self.period.edges

    def in_cells(self, of_event: Ints) -> "Rows":
        """For totals in these rows, each of which is dated by the start of its row."""
        times = self.times
        if times is not None and self.period is not None:
            times = replace(times, days=self.period.edges[of_event], timed=of_event < 0)
        return replace(self, of_event=of_event, times=times)


@dataclass(frozen=True, eq=False)
class Dating:
    """The arguments on time. With no ``time``, the formula's own column of dates is taken."""

    formula: Formula
    time: object
    period: object

    @classmethod
    def of(cls, formula: Formula, time: object, period: object) -> "Dating | None":
        """None for a model without time."""
        if time is not None or formula.dated_names:
            require_separable(formula)
            return cls(formula, time, period)
        if period is not None:
            raise InputError("period= (--period) needs the column of dates, as time= (--time).")
        return None

    def select(self, study: Study) -> Study:
        """The study of the events that are dated within the period, with their ``times``."""
        study, times = read_times(study, self._columns(study.events), strays=bool(self.period))
        start, stop = period_ends(self.period, times)
        inside = (times.days >= start) & (times.days < stop)
        study, text = replace(study, times=times), _require_some(times.days, start, stop)
        require_precise(self.formula, times.name, times.precision, start, stop)
        study = replace(study, notes=study.notes + clock_notes(self.formula, times))
        if not inside.all():  # a choice, as a filter is, so however many go it is no warning
            note = Note("events_outside_period", events=np.sum(~inside), period=text)
            study = replace(study.keep(inside, "outside the period"), notes=(*study.notes, note))
        if self.formula.is_hourly:
            return study.keep(times.timed[inside], "with no time of day")
        return study

    def rows_of(self, study: Study) -> tuple[Rows, tuple[Note, ...]]:
        """For a study that `select` has given."""
        assert study.times is not None
        return self._rows_at(study.times)

    def _rows_at(self, times: EventTimes) -> tuple[Rows, tuple[Note, ...]]:
        start, stop = period_ends(self.period, times)
        require_precise(self.formula, times.name, times.precision, start, stop)
        name = self._dated or times.name
        period = Period.cut(name, start, stop, times.precision, self.formula.is_hourly)
        notes = (Note("period_chosen", period=period.text),) if self.period is None else ()
        return Rows.in_period(period, times), notes

    def select_counts(self, layer: InputLayer) -> tuple[InputLayer, Rows]:
        """The counts that are dated within the period. Each is of the interval that it starts."""
        times = table_times(layer.table, self._columns(layer.table))
        if is_line_list(layer):
            return self._select_cases(layer, times)
        if undated := np.isnan(times.days).sum():
            raise InputError(
                f"{layer.name} has {counted(undated, 'row')} with no date in {times.name!r}. If "
                "they are totals of the others, leave them out (where=, --where)."
            )
        near = times.only(~times.strays)
        start, stop = near.days.min(), near.days.max()
        if self.period is not None:
            start, stop = given_ends(self.period)
            near = times.only(~times.strays | ((times.days >= start) & (times.days < stop)))
        edges, interval = _count_intervals(near, start, stop)
        if self.period is None:
            stop = edges[-1]
        rule = f"period= (--period) must start with a {interval}, and end the day before one starts"
        for day in (start, stop):
            _require_edge(day, times.name, interval, rule, edges)
        _require_some(times.days, start, stop)
        require_precise(self.formula, times.name, interval, start, stop, edges)
        period = Period(self._dated or times.name, edges[edges <= stop], interval)
        inside = (times.days >= start) & (times.days < stop)
        rows = Rows.in_period(period, times.only(inside))
        notes = [*times.notes, Note("counts_by_interval", interval=interval, name=times.name)]
        if not inside.all():
            events = int(layer.table[layer.count][~inside].sum())
            notes.append(Note("events_outside_period", events=events, period=period.text))
        if missing := len(rows.weight) - len(np.unique(rows.of_event)):
            notes.append(Note("count_intervals_missing", missing=missing, interval=interval))
        return replace(layer, table=layer.table[inside], notes=(*layer.notes, *notes)), rows

    def _select_cases(self, layer: InputLayer, times: EventTimes) -> tuple[InputLayer, Rows]:
        """Likewise for rows that are single events, as `select` takes points."""
        is_dated = np.isfinite(times.days) & (bool(self.period) | ~times.strays)
        notes, total = list(times.notes), len(is_dated)
        if lost := int(np.sum(~is_dated)):
            reason = f"with no date in {times.name!r}, or one far from all the rest"
            notes.append(left_out_note(lost, total, reason))
        start, stop = period_ends(self.period, times.only(is_dated))
        inside = is_dated & (times.days >= start) & (times.days < stop)
        text = _require_some(times.days[is_dated], start, stop)
        if outside := np.sum(is_dated & ~inside):
            notes.append(Note("events_outside_period", events=outside, period=text))
        rows, more = self._rows_at(times.only(inside))
        notes += [*clock_notes(self.formula, times), *more]
        return replace(layer, table=layer.table[inside], notes=(*layer.notes, *notes)), rows

    def periods_of(self, grouping: Grouping, by: str) -> dict[str, str]:
        """The period of each group: that of them all, or for "year(date)" its year's part of it."""
        times = self.select(grouping.study).times
        assert times is not None
        (start, stop), part = period_ends(self.period, times), split_date_part(by)[1]
        if part not in (None, "year"):
            raise InputError(
                f"Groups by {by!r} would each have their events spread over the whole period, so "
                f"their rates per year would be wrong. Put {by} in the formula instead."
            )
        periods = {}
        for group in grouping.groups:
            first, after = given_ends(group.label) if part else (start, stop)
            if times.precision == "week":  # a week is in the year of its middle day
                first, after = (day - 3 + (start - day + 3) % 7 for day in (first, after))
            periods[group.label] = f"{day_text(max(first, start))}/{day_text(min(after, stop) - 1)}"
        return periods

    @property
    def _dated(self) -> str | None:
        return next(iter(self.formula.dated_names), None)

    def _columns(self, table: pd.DataFrame) -> object:
        """Those that hold the dates, which must be the ones that the formula reads."""
        names = list(self.formula.dated_names)
        if len(names) > 1:
            raise InputError(
                f"An intensity has one time, but the formula reads dates from {listed(names)}. If "
                "those are a date and a clock, name both in time= (--time), and write hour(time)."
            )
        if self.time is None:
            return self._dated
        columns = time_columns(table, self.time)
        name = JOINED if len(columns) > 1 else columns[0]
        if names and column_key(names[0]) != column_key(name):
            raise InputError(
                f"The formula reads dates from {names[0]!r}, but time= (--time) makes them "
                f"{name!r}. Write that name in the formula, as in trend({name})."
            )
        if not names and name in self.formula.names:
            raise bare_date_error(name)
        return self.time


def _require_some(days: Floats, start: float, stop: float) -> str:
    """The period as text, if any of the ``days`` lies in it."""
    text = f"{day_text(start)} to {day_text(stop - 1)}"
    if not ((days >= start) & (days < stop)).any():
        raise InputError(
            f"No event lies in the period {text}. They run from {day_text(days.min())} to "
            f"{day_text(days.max())}."
        )
    return text


def period_ends(period: object, times: EventTimes) -> tuple[float, float]:
    """Its first day and the day after its last. By default they hold the events."""
    if period is None:
        first, last = np.floor([times.days.min(), times.days.max()])
        return float(first), float(times.closes(last))
    start, stop = given_ends(period)
    rule = f"period= (--period) must start and end with a whole {times.precision}"
    for day in (start, stop):
        in_weeks = (
            np.array([day - (day - times.days[0]) % 7]) if times.precision == "week" else None
        )
        _require_edge(day, times.name, times.precision, rule, in_weeks)
    return start, stop


def clock_notes(formula: Formula, times: EventTimes) -> tuple[Note, ...]:
    """Refuse a formula's hours and weekdays, if the times are in UTC."""
    if any(call[0] in times.in_utc for call in formula.time_calls):
        return (unless_accepted(Note("hours_in_utc", name=times.name)),)
    return ()


def given_ends(period: object) -> tuple[float, float]:
    """The first day of "2021-01-01/2023-12-31" or of a pair, and the day after its last."""
    ends = period.split("/") if isinstance(period, str) else period
    if isinstance(ends, list) and len(ends) == 1:
        ends = ends * 2
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise _unreadable(period)
    first, last = (_span(end, period) for end in ends)
    start, stop = float(days_of(first)), float(days_of(following(last)))
    if stop <= start:
        raise InputError(f"period= (--period) ends before it starts: {period!r}.")
    return start, stop


def require_precise(
    formula: Formula,
    name: str,
    precision: str,
    start: float,
    stop: float,
    edges: Floats | None = None,
) -> None:
    """Refuse a term that the dates ``name`` are too coarse for, or that is constant in the period.

    ``edges`` are those of its cells, unless these are the calendar's days, months or years.
    """
    if edges is None and precision == "week":
        edges = np.arange(start, stop + 1, 7)
    for function, _, call in formula.time_calls:
        if function in _TOO_FINE[precision]:
            raise InputError(
                f"{name!r} holds {_HELD[precision]}, so the formula cannot use {function}(). If "
                "more of the time is in other columns, name them all in time= (--time)."
            )
        if function == "after":
            day = first_day_after(call)
            if not start < day < stop:
                raise InputError(
                    f"The day {day_text(day)} of after() must have part of the period before it "
                    f"and part after, and that is {day_text(start)} to {day_text(stop - 1)}."
                )
            rule = f"after() must name the first day of a {precision}"
            _require_edge(day, name, precision, rule, edges)


def _require_edge(
    day: float, name: str, precision: str, rule: str, edges: Floats | None = None
) -> None:
    if edges is None:
        edges = days_of(moments_of(np.array([day])).astype(f"datetime64[{_UNITS[precision]}]"))
    if day not in edges:
        nearest = day_text(edges[np.abs(edges - day).argmin()])
        example = f", such as {nearest}" if precision in ("week", "quarter") else ""
        raise InputError(f"{name!r} holds {_HELD[precision]}, so {rule}{example}.")


def _count_intervals(times: EventTimes, start: float, stop: float) -> tuple[Floats, str]:
    """The edges of the intervals that dated counts are of, past both ends, and their length."""
    days = np.unique(times.days)
    months = moments_of(days).astype("datetime64[M]")
    unit = "M" if (days_of(months) == days).all() else "D"
    steps = (months if unit == "M" else days).astype(int)
    gaps = np.unique(np.diff(steps))
    step = int(gaps[0]) if len(gaps) else 0
    if times.precision == "year" or (times.precision == "week" and unit == "D"):
        step = 12 if unit == "M" else 7
    if (days % 1).any() or (unit, step) not in _STEPS or (gaps % step).any():
        raise InputError(
            f"The dates in {times.name!r} do not say what interval each count covers. They must be "
            "the first days of two or more days, weeks, months, quarters or years that follow "
            "each other. Add rows with a count of 0 for any that had no events."
        )
    ends = moments_of(np.array([start, stop])).astype(f"datetime64[{unit}]").astype(int)
    first, last = (ends - steps[0]) // step
    edges = steps[0] + step * np.arange(first, last + 2)
    return days_of(edges.astype(f"datetime64[{unit}]")), _STEPS[unit, step]


def _span(end: object, period: object) -> np.datetime64:
    """A day, or a whole month or year."""
    if isinstance(end, datetime.date | np.datetime64):
        end = str(end)[:10]
    if not re.fullmatch(r"\d{4}(-\d\d){0,2}", text := str(end).strip()):
        raise _unreadable(period)
    try:
        return np.datetime64(text)
    except ValueError:
        raise _unreadable(period) from None


def _unreadable(period: object) -> InputError:
    return InputError(
        f"period= (--period) cannot be {period!r}. Give its first and last day as year-month-day, "
        "such as '2021-01-01/2023-12-31'."
    )
