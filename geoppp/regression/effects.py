"""Effect curves: what a fit predicts as one covariate varies and the others stay typical."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from geoppp._util.arrays import as_list
from geoppp._util.days import YEAR_DAYS, calendar_part
from geoppp._util.errors import InputError, suggest
from geoppp._util.text import significant
from geoppp.io.content import Figure, Picture, Section, Table
from geoppp.regression.expressions import calendar_classes, class_name
from geoppp.regression.fitted import Fitted
from geoppp.regression.solution import Wording
from geoppp.report.drawings import Curve, CurvePlot, Panel
from geoppp.report.figures import as_figure
from geoppp.report.record import Report, aligned, decimals
from geoppp.report.result import Request, Summarised
from geoppp.space.distances import DistanceField
from geoppp.stats.estimating import with_level_at

SHARES = np.linspace(0.01, 0.99, 99)  # of the events, at whose values a curve is drawn
DRAWN_IN_FULL = 20  # a covariate with no more values, such as a count, is drawn at each
MAX_DATES = 400  # points on a curve over time: enough to look smooth
PARTS = {"estimate": "", "se": "_se", "ci_low": "_low", "ci_high": "_high"}
MEANING = (
    "Each covariate runs over its values at the events, without the outer 1% at each end. The "
    "others stay at their median, or commonest class. Bands are 95% intervals for the change from "
    "the covariate's own median or commonest class, so they close there."
)


@dataclass(frozen=True, eq=False, repr=False)
class Effects(Summarised):
    """What a fit predicts as each covariate varies and the rest stay typical, from `Fit.effect`.

    ``summary()`` gives the two ends of each curve. Pass the result in ``include=`` to save it with
    the fit.

    Examples
    --------
    In the simulated city, assaults are a smaller share of incidents where income is higher:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_multitype(events, "offense ~ log(income)", window=tracts)
    >>> curves = fit.effect("income")
    >>> print(curves.summary())
    Probability at low and high values...
    >>> bool(curves.table.query("type == 'Assault'").estimate.is_monotonic_decreasing)
    True
    >>> curves.plot().savefig("effects.png")
    """

    _table: pd.DataFrame
    _wording: Wording
    _across: Mapping[str, str]  # by covariate, the label of its axis

    @property
    def table(self) -> pd.DataFrame:
        """A row for each ``covariate``, ``value`` (or ``class``) and, if there are types, ``type``.

        The prediction is ``estimate``, with its ``se`` and the 95% interval ``ci_low`` to
        ``ci_high``. Those are for the change from the typical value, and leave out the level.
        """
        return self._table.copy()

    def plot(self) -> Figure:
        """Draw the curves.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each covariate.
        """
        return as_figure(self._drawing())

    def _report(self, request: Request) -> Report:
        """The two ends of each curve, and every class."""
        keys = [key for key in ("covariate", "type") if key in self._table]
        table, label = self._as_shown()
        rows = [["", "at", "estimate", "95% interval"]]
        for names, part in table.groupby(keys, sort=False):
            for _, row in (part if part["value"].isna().all() else part.iloc[[0, -1]]).iterrows():
                at = row["class"] if pd.isna(row["value"]) else decimals(row["value"])
                interval = f"{significant(row.ci_low)} to {significant(row.ci_high)}"
                rows.append([", ".join(map(str, names)), at, significant(row.estimate), interval])
        about = f"{self._wording.response} as each covariate varies"
        picture = Picture(self._drawing, MEANING)
        return Report(
            body=[f"{label} at low and high values", *aligned(rows)],
            json=lambda: {"effects": self._table},
            layers=lambda: [Table("effects", self._table, about)],
            sections=lambda: [Section("Effect of each covariate", [picture])],
        )

    def _drawing(self) -> CurvePlot:
        (table, measure), panels = self._as_shown(), []
        for name, rows in table.groupby("covariate", sort=False):
            kinds = rows.groupby("type", sort=False) if "type" in rows else [("", rows)]
            curves, label = [_curve(str(kind), part) for kind, part in kinds], measure
            if len(curves) == 2:  # the baseline only mirrors the other, and would flatten it
                curves, label = curves[:1], f"{measure} of {curves[0].label}"
            panels.append(Panel(str(name), curves, self._across.get(str(name), ""), label))
        return CurvePlot(panels)

    def _as_shown(self) -> tuple[pd.DataFrame, str]:
        """The table with rates in the unit that they are shown in, and what they then are."""
        if (unit := self._wording.unit) is None:
            return self._table, self._wording.response
        scaled = {part: unit.factor * self._table[part] for part in PARTS}
        return self._table.assign(**scaled), f"Events {unit.text}"


def effect_plot(fit: Fitted) -> CurvePlot:
    """Of every covariate."""
    return effects(fit, None)._drawing()


def effects(fit: Fitted, names: str | Sequence[str] | None) -> Effects:
    known = fit.formula.names
    if not known:
        raise InputError("The formula has no covariate, so there is no effect to draw.")
    names = list(dict.fromkeys(() if names is None else as_list(names))) or known
    for name in names:
        if name not in known:
            raise InputError(f"The formula has no covariate {name!r}. {suggest(name, known)}")
    data = fit.solution.event_data[list(known)]
    typical = pd.DataFrame({name: typical_value(fit, data[name]) for name in known})
    axes = [axis for name in names for axis in _axes(fit, typical, data[name])]
    tables = [table for axis in axes for table in _along(fit, typical, axis)]
    across = {name: _axis_label(fit, data[name]) for name in names}
    return Effects(pd.concat(tables, ignore_index=True), fit.solution.wording, across)


def _axis_label(fit: Fitted, values: pd.Series) -> str:
    if values.name in fit.formula.dated_names:
        return "Year"
    if isinstance(fit.solution.sampler.fields.get(str(values.name)), DistanceField):
        return "Distance (m)"
    return "" if _is_classes(fit, values) else f"Value of {values.name}"


def _is_classes(fit: Fitted, values: pd.Series) -> bool:
    coded = values.name in fit.formula.coded_names
    return coded or isinstance(values.dtype, pd.CategoricalDtype)


def typical_value(fit: Fitted, values: pd.Series) -> pd.Series:
    if _is_classes(fit, values):
        return values.mode()[:1]
    return pd.Series([values.quantile(0.5, "nearest")])


class _Axis(NamedTuple):
    """The values that a covariate takes, and what is shown for each: a number or a class."""

    title: str
    values: pd.Series
    shown: pd.Series


def _axes(fit: Fitted, typical: pd.DataFrame, seen: pd.Series) -> list[_Axis]:
    """Only values that occur are used, so that numbers that stand for classes stay valid."""
    if seen.name in fit.formula.dated_names:
        return _time_axes(fit, float(typical[seen.name].iloc[0]), seen)
    classes = _is_classes(fit, seen)
    if not classes and seen.nunique() > DRAWN_IN_FULL:
        seen = seen.quantile(SHARES, "nearest")
    values = seen.drop_duplicates().sort_values().reset_index(drop=True)
    shown = values.map(class_name).astype("string") if classes else values
    return [_Axis(str(values.name), values, shown)]


def _time_axes(fit: Fitted, middle: float, seen: pd.Series) -> list[_Axis]:
    """Through the period in whole weeks, shown in years; and through one week, and one day."""
    functions = {function for function, name, _ in fit.formula.time_calls if name == seen.name}
    cycles = {"weekday": middle + np.arange(7) + 1 - calendar_part(np.array(middle), "weekday")}
    cycles["hour"] = np.floor(middle) + (np.arange(24) + 0.5) / 24
    axes = []
    if functions - set(cycles):
        step = 7 if "weekday" in functions else 1
        ends = (np.array([seen.min(), seen.max()]) - middle) / step
        steps = np.unique(np.linspace(np.ceil(ends[0]), np.floor(ends[1]), MAX_DATES).round())
        days = pd.Series(middle + step * steps, name=seen.name)
        axes.append(_Axis(str(seen.name), days, 1970 + days / YEAR_DAYS))
    for part in (part for part in cycles if part in functions):
        names = pd.Series(calendar_classes(part, calendar_part(cycles[part], part)), dtype="string")
        axes.append(_Axis(f"{part}({seen.name})", pd.Series(cycles[part], name=seen.name), names))
    return axes


def _along(fit: Fitted, typical: pd.DataFrame, axis: _Axis) -> list[pd.DataFrame]:
    data = typical.loc[np.zeros(len(axis.values), int)].reset_index(drop=True)
    data[axis.values.name] = axis.values
    design = fit.solution.design
    errors = with_level_at(fit.uncertainty, design.matrix(typical)[0])
    response = fit.solution.response(design.matrix(data), errors)
    classes = axis.shown.dtype == "string"
    place = {
        "covariate": axis.title,
        "value": np.nan if classes else axis.shown,
        "class": axis.shown if classes else pd.Series([None] * len(data), dtype="string"),
    }
    return [
        pd.DataFrame(
            {**place, **kind} | {part: response[name + end] for part, end in PARTS.items()}
        )
        for kind, name in zip(fit.solution.outcomes, list(response)[:: len(PARTS)], strict=True)
    ]


def _curve(label: str, rows: pd.DataFrame) -> Curve:
    x = list(rows["class"]) if rows["value"].isna().all() else rows["value"].to_numpy()
    return Curve(label, x, *(rows[part].to_numpy() for part in ("estimate", "ci_low", "ci_high")))
