"""Plots of intervals, of curves and of a grid of ratios, as data."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.output import scales
from geoppp.output.content import Drawing
from geoppp.output.numbers import ratio_text, significant

# Judgements.
MOST_DESCRIBED = 12  # curves or intervals that a description tells of
WIDEST_RATIO = 3.0  # the colours of a grid go no further either way
LARGEST_LOG = 700  # exp() of more overflows


@dataclass(frozen=True, eq=False)
class Curve:
    """A line, with a shaded band if ``low`` and ``high`` are given.

    ``x`` may be dates, or class names. Curves with one label share a colour in all panels.
    """

    label: str
    x: Floats | Sequence[str]
    y: Floats
    low: Floats | None = None
    high: Floats | None = None
    dashed: bool = False

    @property
    def is_of_classes(self) -> bool:
        return np.asarray(self.x).dtype.kind not in "iufM"


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    curves: Sequence[Curve]
    x_label: str = ""
    y_label: str = ""
    reference: float | None = None  # the height of a thin line, such as 1 for a ratio
    log_x: bool = False
    mark: np.datetime64 | None = None  # the place of an upright line, where x is dates


@dataclass(frozen=True, eq=False)
class CurvePlot(Drawing):
    """Curves, with one legend for all the panels."""

    panels: Sequence[Panel]

    @property
    def colours(self) -> dict[str, str]:
        """By label."""
        return scales.series_colours(c.label for panel in self.panels for c in panel.curves)

    @property
    def description(self) -> str:
        first = self.panels[0]
        across = f" by {first.x_label}" if first.x_label else ""
        courses = [_course(panel.title, curve) for panel in self.panels for curve in panel.curves]
        return _first_of(f"Chart of {first.y_label}{across}.", list(filter(None, courses)))


@dataclass(frozen=True, eq=False)
class IntervalPlot(Drawing):
    """Estimates with their intervals. Each panel has its own scale.

    ``table`` has the columns ``panel``, ``row``, ``series``, ``estimate``, ``low`` and ``high``.
    With ``ratios`` the values are logs, and the axis is marked with their exponentials.
    """

    table: pd.DataFrame
    label: str
    ratios: bool = False
    zero: bool = True  # whether a line marks it

    @property
    def rows(self) -> list[str]:
        return list(dict.fromkeys(self.table["row"]))

    @property
    def colours(self) -> dict[str, str]:
        """By series. The second of two is only there for comparison."""
        colours = scales.series_colours(self.table["series"])
        return colours | ({list(colours)[1]: scales.GREY} if len(colours) == 2 else {})

    def heights(self, part: pd.DataFrame) -> Floats:
        """Of some of the table, in rows from the top. The series of a row lie close together."""
        series = list(self.colours)
        shift = 0.6 * ((part["series"].map(series.index).to_numpy(float) + 0.5) / len(series) - 0.5)
        return np.asarray(part["row"].map(self.rows.index).to_numpy(float) + shift)

    def texts(self, part: pd.DataFrame) -> list[str]:
        """Each row of some of the table, in words."""
        values = part[["estimate", "low", "high"]].to_numpy(float)
        worded = ratio_text if self.ratios and self.zero else significant
        values = np.exp(values.clip(-LARGEST_LOG, LARGEST_LOG)) if self.ratios else values
        names = (
            ", ".join(filter(None, row)) for row in part[["panel", "row", "series"]].to_numpy(str)
        )
        return [
            "{}: {} ({} to {}).".format(name, *map(worded, row))
            for name, row in zip(names, values, strict=True)
        ]

    @property
    def description(self) -> str:
        return _first_of(f"Chart: {self.label}.", self.texts(self.table))


@dataclass(frozen=True, eq=False)
class RatioGrid(Drawing):
    """A cell for each ratio (rows, columns), with its text. One that is NaN is grey."""

    title: str
    ratios: Floats
    texts: Sequence[Sequence[str]]  # those that end in * are in bold
    rows: Sequence[str]
    columns: Sequence[str]
    x_label: str
    y_label: str

    @property
    def depths(self) -> Floats:
        """Each cell's place on the diverging scale, from −1 to 1."""
        return np.asarray(
            np.log(self.ratios.clip(1 / WIDEST_RATIO, WIDEST_RATIO)) / np.log(WIDEST_RATIO)
        )

    @property
    def description(self) -> str:
        starred = [
            f"{self.rows[row]} and {self.columns[column]}: {text}."
            for row, texts in enumerate(self.texts)
            for column, text in enumerate(texts)
            if text.endswith("*")
        ]
        lead = f"Grid by {self.y_label.lower()} and {self.x_label.lower()}: {self.title}."
        return _first_of(lead, starred or ["No cell has a star."])


def _course(title: str, curve: Curve) -> str:
    y = np.asarray(curve.y, float)
    x, y = np.asarray(curve.x)[np.isfinite(y)], y[np.isfinite(y)]
    if not len(y):
        return ""
    name = ", ".join(filter(None, dict.fromkeys([title, curve.label]))) or "It"
    peak = x[y.argmax()]
    place = significant(peak) if x.dtype.kind in "iuf" else str(peak)
    place = place[:10] if x.dtype.kind == "M" else place
    ends = f"from {significant(y[0])} to {significant(y[-1])}"
    return f"{name} goes {ends}, and is highest at {place}."


def _first_of(lead: str, sentences: list[str]) -> str:
    rest = len(sentences) - MOST_DESCRIBED
    more = [f"There are {rest:,} more."] if rest > 0 else []
    return " ".join([lead, *sentences[:MOST_DESCRIBED], *more])
