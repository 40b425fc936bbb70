"""Marks with their places or times, and the statistic that is made of their means."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats, as_list
from geoppp.basics.bounds import Bounds, bounds_of
from geoppp.basics.errors import FitError, InputError, listed
from geoppp.gis.crs import CrsLike
from geoppp.gis.reading.counts import refuse_counts
from geoppp.gis.reading.layers import InputLayer, Source, read_attributes
from geoppp.gis.study.study import Study, load_study
from geoppp.gis.values.coercion import as_numbers
from geoppp.gis.values.dates import as_times
from geoppp.gis.values.names import find_column
from geoppp.models.formulas.expressions import Expression
from geoppp.notes.note import Note

MeansStatistic = str | Callable[[Any], Any] | None
FEWEST_MARKED = 10  # events; a judgement


@dataclass(frozen=True, eq=False)
class Marks:
    """n events with q marks each. Times are places with a second coordinate of zero."""

    columns: tuple[str, ...]
    values: Floats  # (n, q)
    xy: Floats  # (n, 2)
    bounds: Bounds
    unit: str  # of lengths or times, as it follows a number
    time: str | None
    origin: float  # what was taken from the times, if they are numbers, to start them at zero
    is_rectangle: bool  # whether the bounds are the region that was observed
    notes: tuple[Note, ...]
    inputs: dict[str, str]
    paths: tuple[Path, ...]


def load_marks(
    events: Source, columns: str | Sequence[str], window: Any, time: str | None, crs: CrsLike
) -> Marks:
    """Read the events, and keep those that have every mark and, if it is needed, a time."""
    study = load_study(events, window, crs) if time is None or window is not None else None
    if study is None and crs is not None:
        raise InputError("crs= (--crs) does not apply to marks in time unless there is a window.")
    layer = _layer(events, study)
    names, marks, notes = _read_columns(layer, columns)
    if time is not None:
        time = find_column(layer.table, time, layer.name)
        times, more = as_times(layer.table[time], time)
        marks, notes = {**marks, time: marks.get(time, times)}, notes + more
    keep, losses = _complete(marks)
    values = np.column_stack([marks[name].to_numpy(float)[keep] for name in names])
    if constant := [name for name, v in zip(names, values.T, strict=True) if not np.ptp(v)]:
        raise InputError(
            f"{listed(constant)} is the same at every event, so its mean has no error."
        )
    if study and time is None:
        xy, unit, origin = study.xy[keep], "m", 0.0
        bounds = study.window.bounds if study.window else bounds_of(xy)
    else:
        xy, bounds, unit, origin = _timeline(times[keep], str(time))
    return Marks(
        columns=names,
        values=values,
        xy=xy,
        bounds=bounds,
        unit=unit,
        time=time,
        origin=origin,
        is_rectangle=time is not None or bool(study and study.window and study.window.is_rectangle),
        notes=layer.notes + notes + losses,
        inputs=study.inputs if study else {"events": layer.name},
        paths=study.paths if study else layer.paths,
    )


def _layer(events: Source, study: Study | None) -> InputLayer:
    if study is None:
        layer = read_attributes(events, role="events", kind="point")
        refuse_counts(layer)
        return layer
    return InputLayer(study.events, study.notes, study.inputs["events"], None)


def _read_columns(
    layer: InputLayer, columns: str | Sequence[str]
) -> tuple[tuple[str, ...], dict[str, pd.Series], tuple[Note, ...]]:
    asked = as_list(columns)
    if not asked:
        raise InputError("Name at least one column of marks (columns=, --column).")
    marks: dict[str, pd.Series] = {}
    notes: list[Note] = []
    for name in (find_column(layer.table, name, layer.name) for name in asked):
        column = layer.table[name]
        if name in marks:
            raise InputError(f"The column {name!r} is named twice. Name each mark once.")
        if column.dtype.kind in "mM" or column.dtype.name == "geometry":
            raise InputError(
                f"The column {name!r} holds {column.dtype.name} values, but marks must be numbers. "
                "Add a column of numbers, such as minutes."
            )
        marks[name], more = as_numbers(column, name)
        notes += more
    return tuple(marks), marks, tuple(notes)


def _complete(columns: Mapping[str, pd.Series]) -> tuple[Any, tuple[Note, ...]]:
    """Which events have a value in every column, and a note on each column that loses some."""
    count = len(next(iter(columns.values())))
    keep, notes = np.ones(count, dtype=bool), []
    for name, column in columns.items():
        if lost := int((keep & column.isna().to_numpy()).sum()):
            notes.append(Note("marks_missing", events=lost, total=count, column=name))
        keep &= column.notna().to_numpy()
    if keep.sum() < FEWEST_MARKED:
        raise InputError(
            f"A bootstrap needs at least {FEWEST_MARKED} events with a value in {listed(columns)}, "
            f"but there are {keep.sum()}. {' '.join(notes)}".strip()
        )
    return keep, tuple(notes)


def _timeline(times: pd.Series, name: str) -> tuple[Floats, Bounds, str, float]:
    """Times from the start of a period that reaches half an average gap past the first and last."""
    dates = times.dtype.kind == "M"
    values = ((times - times.min()) / pd.Timedelta(days=1) if dates else times).to_numpy(float)
    if not (span := float(np.ptp(values))):
        raise InputError(f"Every event has the same {name!r}, so there are no blocks of time.")
    gap = span / (len(np.unique(values)) - 1)
    origin = float(values.min()) - gap / 2
    xy = np.column_stack([values - origin, np.zeros(len(values))])
    return xy, (0.0, 0.0, span + gap, 0.0), "days" if dates else f"units of {name!r}", origin


class _Means(np.ndarray):
    """The means that a user's statistic receives: an array that takes the columns' names too."""

    names: tuple[str, ...]

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key not in self.names:
            raise InputError(f"The statistic asks for {key!r}, but has {listed(self.names)}.")
        return np.asarray(self)[self.names.index(key) if isinstance(key, str) else key]


@dataclass(frozen=True, eq=False)
class Smooth:
    """H of Garner and Politis's Remark 4.19: r named functions of q means."""

    terms: tuple[str, ...]
    of_rows: Callable[[Floats], Floats]  # (k, q) to (k, r)

    def __call__(self, means: Floats) -> Floats:
        with np.errstate(all="ignore"):
            values = self.of_rows(means)
        if not np.isfinite(values).all():
            raise FitError(
                "The statistic is infinite or undefined at or near the means of the marks. It must "
                "be smooth there: look for a division by, or a log of, a mean that is near zero."
            )
        return values

    def influence(self, values: Floats) -> Floats:
        """The first-order effect (n, r) of each event's marks (n, q) on the statistic."""
        mean, steps = values.mean(axis=0), 1e-3 * values.std(axis=0) / np.sqrt(len(values))
        steps = np.maximum(steps, 1e-10 * np.abs(mean))  # well above the means' rounding
        slopes = (self(mean + np.diag(steps)) - self(mean - np.diag(steps))) / (2 * steps[:, None])
        influence = (values - mean) @ slopes
        if flat := [term for term, v in zip(self.terms, influence.T, strict=True) if not v.any()]:
            raise InputError(f"The statistic {listed(flat)} does not change with the means.")
        return influence


def smooth_function(statistic: MeansStatistic, marks: Marks) -> Smooth:
    """The means themselves, an expression in the columns' names, or a user's function."""
    if statistic is None:
        return Smooth(marks.columns, lambda means: means)
    if isinstance(statistic, str):
        return _expression(statistic, marks.columns)
    if not callable(statistic):
        raise InputError(f"statistic must be a function or text like 'a / b', not {statistic!r}.")

    def named(row: Floats) -> dict[str, float]:
        means = row.copy().view(_Means)
        means.names = marks.columns
        return _named_numbers(statistic(means))

    def of_rows(rows: Floats) -> Floats:
        return np.array([list(named(row).values()) for row in rows])

    try:
        with np.errstate(all="ignore"):
            return Smooth(tuple(named(marks.values.mean(axis=0))), of_rows)
    except (TypeError, IndexError, AttributeError) as error:
        raise InputError(
            f"The statistic failed: {error}. It takes one array, of the means of "
            f"{listed(marks.columns)}, as in lambda means: means[0] / means[1]."
        ) from error


def _expression(text: str, columns: tuple[str, ...]) -> Smooth:
    expression, table = Expression.parse(text.strip()), pd.DataFrame(columns=list(columns))
    owner = "the marks (columns=, --column)"
    places = {name: columns.index(find_column(table, name, owner)) for name in expression.names}

    if re.search(r"\b(C|scale|poly|bs)\s*\(", re.sub(r"`[^`]*`", "", text)):
        raise InputError(f"A statistic takes arithmetic, log, log1p and sqrt; not {text!r}.")

    def of_rows(rows: Floats) -> Floats:
        data = pd.DataFrame({name: rows[:, at] for name, at in places.items()}, range(len(rows)))
        return expression.evaluate(data, {}, None)[:, None]

    return Smooth((text.strip(),), of_rows)


def _named_numbers(result: Any) -> dict[str, float]:
    labelled = isinstance(result, Mapping | pd.Series)
    try:
        items = dict(result) if labelled else dict(enumerate(np.ravel(result), start=1))
        numbers = {key: float(value) for key, value in items.items()}
    except (TypeError, ValueError):
        numbers = {}
    if not numbers:
        raise InputError(
            f"The statistic must return a number, several, or a dict of them; not {result!r}."
        )
    if labelled:
        return {str(key): value for key, value in numbers.items()}
    many = len(numbers) > 1
    return {f"statistic_{key}" if many else "statistic": value for key, value in numbers.items()}
