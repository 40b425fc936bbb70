"""Marks with their places or times, and the options of their bootstrap."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats, as_list
from geoppp._util.errors import (
    FitError,
    InputError,
    listed,
    require_choice,
    require_count,
    require_positive,
)
from geoppp._util.grid import Bounds, bounds_of, longer_side
from geoppp._util.notes import Note
from geoppp._util.text import amount
from geoppp.io.columns import as_numbers
from geoppp.io.counts import refuse_counts
from geoppp.io.crs import CrsLike
from geoppp.io.events import without_repeats
from geoppp.io.incidents import require_one_value
from geoppp.io.inputs import InputLayer
from geoppp.io.layers import read_attributes
from geoppp.io.names import find_column
from geoppp.io.numbers import refusing_codes
from geoppp.io.sources import Source
from geoppp.io.times import timeline_of
from geoppp.regression.expressions import Expression
from geoppp.space.study import load_study
from geoppp.stats.local_bootstrap import Lattice, Trial, choose

MeansStatistic = str | Callable[[Any], Any] | None
MIN_MARKED = 10  # set by hand: events that a bootstrap needs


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
    is_placed = time is None or window is not None
    study = load_study(events, window, crs, piles=1.0) if is_placed else None
    if study is None and crs is not None:
        raise InputError("crs= (--crs) does not apply to marks in time unless there is a window.")
    if study is None:
        layer = read_attributes(events, role="events", kind="point")
        refuse_counts(layer)
        layer = without_repeats(layer)
    else:
        layer = InputLayer(study.events, study.notes, study.inputs["events"])
    marks, notes = _read_columns(layer, columns)
    names, notes = tuple(marks), refusing_codes(notes)
    if time is not None:
        time = find_column(layer.table, time, layer.name)
        times, more = timeline_of(layer.table[time], time)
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


def _read_columns(
    layer: InputLayer, columns: str | Sequence[str]
) -> tuple[dict[str, pd.Series], tuple[Note, ...]]:
    asked = as_list(columns)
    if not asked:
        raise InputError("Name at least one column of marks (columns=, --column).")
    marks: dict[str, pd.Series] = {}
    notes: list[Note] = []
    for name in (find_column(layer.table, name, layer.name) for name in asked):
        require_one_value(layer.notes, name)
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
    return marks, tuple(notes)


def _complete(columns: Mapping[str, pd.Series]) -> tuple[Any, tuple[Note, ...]]:
    """Which events have a value in every column, and a note on each column that loses some."""
    count = len(next(iter(columns.values())))
    keep, notes = np.ones(count, dtype=bool), []
    for name, column in columns.items():
        if lost := int((keep & column.isna().to_numpy()).sum()):
            notes.append(Note("marks_missing", events=lost, total=count, column=name))
        keep &= column.notna().to_numpy()
    if keep.sum() < MIN_MARKED:
        raise InputError(
            f"A bootstrap needs at least {MIN_MARKED} events with a value in {listed(columns)}, "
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
class SmoothFunction:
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


def smooth_function(statistic: MeansStatistic, marks: Marks) -> SmoothFunction:
    """The means themselves, an expression in the columns' names, or a user's function."""
    if statistic is None:
        return SmoothFunction(marks.columns, lambda means: means)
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
            return SmoothFunction(tuple(named(marks.values.mean(axis=0))), of_rows)
    except (TypeError, IndexError, AttributeError) as error:
        raise InputError(
            f"The statistic failed: {error}. It takes one array, of the means of "
            f"{listed(marks.columns)}, as in lambda means: means[0] / means[1]."
        ) from error


def _expression(text: str, columns: tuple[str, ...]) -> SmoothFunction:
    expression, table = Expression.parse(text.strip()), pd.DataFrame(columns=list(columns))
    owner = "the marks (columns=, --column)"
    places = {name: columns.index(find_column(table, name, owner)) for name in expression.names}

    if re.search(r"\b(C|scale|poly|bs)\s*\(", re.sub(r"`[^`]*`", "", text)):
        raise InputError(f"A statistic takes arithmetic, log, log1p and sqrt; not {text!r}.")

    def of_rows(rows: Floats) -> Floats:
        data = pd.DataFrame({name: rows[:, at] for name, at in places.items()}, range(len(rows)))
        return expression.evaluate(data, {}, None)[:, None]

    return SmoothFunction((text.strip(),), of_rows)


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


BOOTSTRAPS = {
    "local": "local block bootstrap",
    "circular": "circular block bootstrap",
    "piecewise": "circular block bootstrap, in time evened out by a piecewise constant rate",
    "smoothed": "circular block bootstrap, in time evened out by a moving average rate",
}
GIVEN_RATE = "circular block bootstrap, in time evened out by the given rate"
MAX_REPLICATES = 1_000_000  # a budget of memory
# Set by hand: when a note is due.
UNSETTLED_SHORTFALL = 0.45  # the variance still all but doubles with the block size
NOTABLE_RATIO = 1.15  # of two standard errors


@dataclass(frozen=True)
class Plan:
    """The options as they were given, and the bandwidth that is used once it is known."""

    method: Any
    block_size: float | None
    bandwidth: float | None
    wrap: bool
    replicates: int
    seed: int
    reach: float = math.inf

    def __post_init__(self) -> None:
        if not callable(self.method):
            require_choice("method", self.method, BOOTSTRAPS)
        require_positive("block_size", self.block_size)
        require_positive("bandwidth", self.bandwidth)
        require_count("replicates", self.replicates, 50)
        require_count("seed", self.seed, 0)
        if self.replicates > MAX_REPLICATES:
            raise InputError(
                f"replicates can be at most {MAX_REPLICATES:,}, not {self.replicates}."
            )
        if not isinstance(self.wrap, bool | np.bool_):
            raise InputError(f"wrap must be True or False, not {self.wrap!r}.")
        if self.wrap and not self.local:
            raise InputError("wrap= (--wrap) goes with the method 'local'. The others always wrap.")
        if self.bandwidth and (self.method == "circular" or callable(self.method)):
            raise InputError(
                "bandwidth= (--bandwidth) does not apply to this method, which draws blocks from "
                "anywhere and estimates no rate."
            )

    @property
    def local(self) -> bool:
        return self.method == "local"

    def overhangs(self, marks: Marks) -> bool:
        """Whether blocks may pass the edge. Those kept inside seldom draw the events there."""
        return self.local and not self.wrap and not (self.block_size and marks.is_rectangle)


def require_suitable(plan: Plan, marks: Marks) -> None:
    if marks.time is None and plan.method not in ("local", "circular"):
        raise InputError(
            "That method evens out the rate of events in time, so it needs time= (--time). In "
            "space, use the method 'local'."
        )
    if (plan.wrap or not plan.local) and not marks.is_rectangle:
        raise InputError(
            "Wrapping joins opposite edges, so it needs a window (window=, --window) that is a "
            "north-up rectangle. Use the method 'local' without wrap= (--wrap), which takes any."
        )
    if plan.block_size and plan.block_size > (side := longer_side(marks.bounds)):
        raise InputError(
            f"Blocks of {amount(plan.block_size, marks.unit)} are larger than the "
            f"{'period' if marks.time else 'window'}, which spans {amount(side, marks.unit)}. "
            "Use a smaller block_size= (--block-size), or leave it out."
        )


def described(
    plan: Plan, marks: Marks, lattice: Lattice, trial: Trial, factor: Floats
) -> tuple[str, dict[str, object], tuple[Note, ...]]:
    """The label, settings and notes of a bootstrap whose errors were raised by ``factor`` (r,)."""
    sides = lattice.block_sides[lattice.block_sides > 0]
    blocks = " by ".join(dict.fromkeys(amount(side, marks.unit) for side in sides))
    name = "given" if callable(plan.method) else plan.method
    label = BOOTSTRAPS.get(name, GIVEN_RATE) + (" with wrapping" if plan.wrap else "")
    label += f", {plan.replicates:,} replicates, blocks of {blocks}"
    banded = name in ("local", "piecewise", "smoothed")
    if banded:
        label += f", bandwidth {amount(plan.reach, marks.unit)}"
    settings: dict[str, object] = {
        "method": name,
        "time": marks.time,
        "unit": marks.unit,
        "block_size": float(trial.size),
        "block_sides": sides.tolist(),
        "bandwidth": plan.reach if banded else None,
        "wrap": bool(plan.wrap or not plan.local),
        "correction": factor.tolist(),
        "degrees_of_freedom": trial.degrees,
        "replicates": int(plan.replicates),
        "seed": int(plan.seed),
    }
    notes = []
    if plan.block_size is None:
        times = ", ".join(f"{value:.2f}" for value in factor)
        notes.append(Note("mark_blocks_chosen", blocks=blocks, factors=times))
    elif np.abs(sides / plan.block_size - 1).max() > 0.01:
        notes.append(Note("mark_blocks_fitted", blocks=blocks))
    if banded and plan.bandwidth is None:
        notes.append(Note("mark_bandwidth_chosen", size=amount(plan.reach, marks.unit)))
    return label, settings, tuple(notes)


def advice(
    plan: Plan, marks: Marks, smooth: SmoothFunction, trials: list[Trial], used: Trial
) -> tuple[Note, ...]:
    """Notes on intervals that the data show to be too narrow."""
    terms, notes = np.array(smooth.terms), []
    best = choose(trials) if trials else used
    if (plan.block_size or plan.bandwidth) and used.size < best.size:
        variance = used.variance * (1 if plan.block_size else used.inflation)
        ratio = np.sqrt(best.variance * best.inflation / np.maximum(variance, np.finfo(float).tiny))
        if (low := ratio > NOTABLE_RATIO).any():
            notes.append(Note("mark_blocks_too_small", terms=terms[low], ratio=ratio.max()))
    if (unsettled := best.shortfall > UNSETTLED_SHORTFALL).any():
        size = amount(best.size, marks.unit)
        notes.append(Note("marks_trend", terms=terms[unsettled], size=size))
    return tuple(notes)
