"""Plots and maps, as data.

Maps have the colours of the QGIS styles, and none draws an event. All geometry is in metres.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Floats, Ints
from geoppp._util.grid import KM, Bounds, Grid, longer_side
from geoppp._util.text import count_text, joined, ratio_text, significant
from geoppp.io.colours import (
    BORDER,
    CASING_WIDTH,
    GREY,
    MISSING,
    MISSING_LINE,
    Classes,
    classify,
    line_looks,
    raster_range,
    series_colours,
)
from geoppp.io.content import Drawing, Outline, RasterLayer, Shading

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from pandas import DataFrame

MAX_DESCRIBED = 12  # curves or intervals that a description tells of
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
    tips: Sequence[str] | None = None  # if it is only dots, what each says when it is pointed at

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
        return series_colours(c.label for panel in self.panels for c in panel.curves)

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
        colours = series_colours(self.table["series"])
        return colours | ({list(colours)[1]: GREY} if len(colours) == 2 else {})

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
    rest = len(sentences) - MAX_DESCRIBED
    more = [f"There are {rest:,} more."] if rest > 0 else []
    return " ".join([lead, *sentences[:MAX_DESCRIBED], *more])


# What a page can show.
LABEL_GAP = 0.06  # between a label and its shape, as a fraction of the map's side
MAX_TIPS = 6000  # shapes in one picture that say what they are when pointed at


@dataclass(frozen=True, eq=False)
class NamedZones:
    polygons: np.ndarray
    names: Sequence[str]
    column: str | None = None  # that the names are from


@dataclass(frozen=True)
class Ink:
    """How shapes look. ``width`` is in points."""

    fill: str | None = None
    line: str | None = BORDER
    width: float = 0.4
    is_hatched: bool = False
    is_of_lines: bool = False
    opacity: float = 1.0
    is_dashed: bool = False


@dataclass(frozen=True, eq=False)
class Shapes:
    geometry: np.ndarray
    ink: Ink
    tips: Sequence[str] = ()  # what each says when it is pointed at


@dataclass(frozen=True, eq=False)
class Ramp:
    """A raster in continuous colours, painted only on ``mask`` if that is given."""

    layer: RasterLayer
    label: str
    mask: Any = None
    is_of_log_ratios: bool = False  # its values are then shown as ratios

    @cached_property
    def ends(self) -> tuple[float, float]:
        return raster_range(self.layer)

    def values(self, most: int) -> Floats:
        """Thinned, if need be, to ``most`` along a side."""
        step = math.ceil(max(self.layer.grid.shape) / most)
        return self.layer.values[::step, ::step]

    def text(self, value: float) -> str:
        return ratio_text(math.exp(value)) if self.is_of_log_ratios else significant(value)


@dataclass(frozen=True, eq=False)
class MapPanel:
    title: str
    shapes: Sequence[Shapes]  # from the bottom up, over any ramp
    ramp: Ramp | None = None
    about: str = ""  # what the shapes show, in words


@dataclass(frozen=True, eq=False)
class Map(Drawing):
    panels: Sequence[MapPanel]
    bounds: Bounds
    legend: Mapping[str, Ink] = field(default_factory=dict)
    labels: Mapping[str, Any] = field(default_factory=dict)  # short texts, each with its geometry
    zones: NamedZones | None = None  # by which a reader finds a place
    tells_zone_values: bool = True  # whether each of those may give its ramp's typical value
    shows_names: bool = False  # whether their names are written on it

    def guarded(self) -> Self:
        """A zone's value on a sharp map, times its area, is nearly its count."""
        return replace(self, tells_zone_values=False)

    @cached_property
    def typical_values(self) -> list[Floats]:
        """For each panel, the median of its ramp in each zone; NaN where there is none to tell."""
        ramps = [panel.ramp for panel in self.panels if panel.ramp]
        polygons = self.zones.polygons if self.zones else np.empty(0)
        if not (ramps and self.tells_zone_values and 0 < len(polygons) <= MAX_TIPS):
            return [np.full(len(polygons), np.nan)] * len(self.panels)
        cells = _cells_of(polygons, ramps[0].layer.grid)
        return [
            np.array([_median(ramp.layer.values.flat[each]) for each in cells]) for ramp in ramps
        ]

    @property
    def description(self) -> str:
        parts = []
        for panel, typical in zip(self.panels, self.typical_values, strict=True):
            parts += [f"Map: {panel.title}.", panel.about]
            if ramp := panel.ramp:
                parts.append("Its colours run from {} to {}.".format(*map(ramp.text, ramp.ends)))
            known = np.flatnonzero(np.isfinite(typical))
            if (
                self.zones
                and len(known) > 1
                and not np.allclose(typical[known], typical[known[0]], atol=0)
            ):
                top = known[np.argsort(-typical[known])[: min(3, len(known) - 1)]]
                parts.append(f"It is highest in {joined([self.zones.names[row] for row in top])}.")
        return " ".join(filter(None, parts))

    @property
    def frame(self) -> Bounds:
        """The bounds with a margin, and room below for the scale bar."""
        (west, south, east, north), margin = self.bounds, 0.01 * longer_side(self.bounds)
        return west - margin, south - 7 * margin, east + margin, north + margin

    @property
    def scale_bar(self) -> tuple[float, float, float, str]:
        """The x and y of its start, its length and its text."""
        west, south, east, _ = self.bounds
        longest = max(east - west, longer_side(self.bounds) / 10) / 4
        power = 10.0 ** math.floor(math.log10(longest))
        length = max(step * power for step in (1, 2, 5) if step * power <= longest * (1 + 1e-9))
        text = f"{length / KM:,g} km" if length >= KM else f"{length:g} m"
        return west, south - 0.04 * longer_side(self.bounds), length, text

    @cached_property
    def placed_labels(self) -> list[tuple[str, Floats, Floats]]:
        """Each with a point of its shape, and a place near that which is clear of the others."""
        gap, placed = LABEL_GAP * longer_side(self.bounds), []
        shapes = np.array(list(self.labels.values()), object)
        taken = anchors = shapely.get_coordinates(shapely.point_on_surface(shapes))
        turns = np.pi / 4 + np.arange(12) * np.pi / 6
        ring = gap * np.column_stack([np.cos(turns), np.sin(turns)])
        for text, anchor in zip(self.labels, anchors, strict=True):
            places = (anchor + np.vstack([ring, 2 * ring])).clip(self.bounds[:2], self.bounds[2:])
            clear = np.linalg.norm(places[:, None] - taken, axis=2).min(axis=1)
            place = places[np.argmax(clear.clip(max=0.99 * gap))]
            taken = np.vstack([taken, place])
            placed.append((text, anchor, place))
        return placed


def _cells_of(polygons: np.ndarray, grid: Grid) -> list[Ints]:
    """The cells whose centres each polygon holds or, if it holds none, the cell that it lies in."""
    corners = shapely.bounds(polygons)
    first, last = (np.divmod(grid.cell_of(corners[:, at]), grid.columns) for at in ([0, 3], [2, 1]))
    inside = grid.cell_of(shapely.get_coordinates(shapely.point_on_surface(polygons)))
    shapely.prepare(polygons)
    held = []
    for polygon, top, left, bottom, right, middle in zip(
        polygons, *first, *last, inside, strict=True
    ):
        cells = (
            np.arange(top, bottom + 1)[:, None] * grid.columns + np.arange(left, right + 1)
        ).ravel()
        cells = cells[shapely.intersects_xy(polygon, *grid.centres(cells).T)]
        held.append(cells if len(cells) else np.array([middle]))
    return held


def _median(values: Floats) -> float:
    """NaN unless most are known, as a zone that was left out still has its neighbours' edges."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) > len(values) / 2 else math.nan


MAX_STREET_TIPS = 300  # the segments furthest along the scale
_SPACIOUS = 0.012  # lines thin when streets are closer than this share of the map
_POINTS_PER_MM = 2.83


def zone_map(
    zones: NamedZones,
    table: "DataFrame",
    styles: Sequence[Shading],
    details: Sequence[Sequence[str]] | None = None,
) -> Map:
    """A panel for each style. They share one scale, that of the first style, and one legend.

    The zones go with the rows of ``table``. Each says its name and its value or, for each style,
    its ``details``.
    """
    values = table[[style.column for style in styles]].to_numpy(dtype=float, na_value=np.nan)
    classes = classify(values, styles[0].scale)
    border = Ink(width=min(0.4, 5 / math.sqrt(len(table))))  # lest many borders hide the colours
    legend = {
        label: replace(border, fill=colour)
        for label, colour in zip(classes.labels, classes.colours, strict=True)
    }
    panels = []
    for index, (style, column) in enumerate(zip(styles, values.T, strict=True)):
        said = details[index] if details else [_value_text(value, style) for value in column]
        tips = [": ".join(filter(None, pair)) for pair in zip(zones.names, said, strict=True)]
        if np.isnan(column).any():
            legend[style.missing] = replace(border, fill=MISSING)
        members = _members(column, classes, style)
        shapes = [
            Shapes(zones.polygons[rows], legend[label], [tips[row] for row in rows])
            for label, rows in members.items()
        ]
        if style.count and (empty := np.flatnonzero(table[style.count].isin([0]))).size:
            legend["No events"] = replace(border, is_hatched=True)
            shapes.append(Shapes(zones.polygons[empty], legend["No events"]))
        panels.append(MapPanel(style.name, shapes, about=_tally("Zones", members)))
    return Map(panels, tuple(shapely.total_bounds(zones.polygons)), legend, zones=zones)


def raster_map(
    layers: Mapping[str, RasterLayer],
    label: str,
    *,
    window: Any = None,
    zones: NamedZones | None = None,
    mask: Any = None,
    over: Mapping[str, Shapes] | None = None,
    log_ratios: bool = False,
) -> Map:
    """A panel for each layer, by its title, with a colour bar that ``label`` explains.

    Only ``mask``, by default the window, is painted. ``over`` is drawn on top, and in the legend.
    """
    bounds = next(iter(layers.values())).grid.bounds if window is None else window.bounds
    over, mask = over or {}, window if mask is None else mask
    shapes = [*_border(window, 0.6), *over.values()]
    panels = [
        MapPanel(title, shapes, Ramp(layer, label, mask, log_ratios))
        for title, layer in layers.items()
    ]
    return Map(panels, bounds, {name: each.ink for name, each in over.items()}, zones=zones)


def outlined(style: Outline, polygons: np.ndarray, tips: Sequence[str] = ()) -> Shapes:
    """Thin enough that the outlines of many single cells do not hide their colours."""
    width = float(np.clip(6 / math.sqrt(max(len(polygons), 1)), 0.25, 1.3))
    return Shapes(polygons, Ink(line=style.colour, width=width), tips)


def street_map(
    table: "GeoDataFrame",
    style: Shading,
    names: Sequence[str] | None = None,
    *,
    window: Any = None,
    zones: NamedZones | None = None,
    marked: tuple[Outline, np.ndarray, Sequence[str]] | None = None,
) -> Map:
    """Lines by a column. With ``names``, those that stand out most say theirs, and their values.

    ``marked`` lines, which have their own tips, are wider, and lie under all but the dullest.
    """
    lines = np.asarray(table.geometry.array)
    bounds = tuple(shapely.total_bounds(lines)) if window is None else window.bounds
    spacing = longer_side(bounds) / shapely.length(lines).sum()
    thinning = float(np.clip(spacing / _SPACIOUS, 0.1, 1) ** 0.45)
    values = table[style.column].to_numpy(dtype=float, na_value=np.nan)
    classes = classify(values, style.scale)
    looks = dict(zip(classes.labels, line_looks(classes, style.scale), strict=True))
    if np.isnan(values).any():
        looks[style.missing] = MISSING_LINE
    legend = {label: _line(*look) for label, look in looks.items()}
    members = _members(values, classes, style)
    shapes = [
        Shapes(lines[members[label]], _line(looks[label][0], thinning * looks[label][1]))
        for label in sorted(members, key=lambda label: looks[label][1])
    ]
    unseen = Ink(line=None, width=4, is_of_lines=True)  # a line is too thin to point at
    if names is not None:
        rows = np.argsort(-np.abs(values))[: min(MAX_STREET_TIPS, np.isfinite(values).sum())][::-1]
        tips = [f"{names[row]}: {_value_text(values[row], style)}" for row in rows]
        shapes.append(Shapes(lines[rows], unseen, tips))
    if marked is not None:
        outline, hot, hot_tips = marked
        legend[outline.name] = _line(outline.colour, CASING_WIDTH)
        shapes.insert(1, Shapes(hot, _line(outline.colour, thinning * CASING_WIDTH)))
        shapes.append(Shapes(hot[: len(hot_tips)], unseen, hot_tips))
    panel = MapPanel(
        style.name, [*_border(window, 0.4), *shapes], about=_tally("Segments", members)
    )
    return Map([panel], bounds, legend, zones=zones)


def against_expected(observed: float, expected: float) -> str:
    return f"{count_text(observed)} observed, {count_text(expected)} expected"


def _members(values: Floats, classes: Classes, style: Shading) -> dict[str, Ints]:
    """The rows in each class that has any, by its label. Those with no value come first."""
    index = np.where(np.isnan(values), -1, np.searchsorted(classes.breaks, values))
    labels = (*classes.labels, style.missing)
    return {labels[each]: np.flatnonzero(index == each) for each in np.unique(index)}


def _tally(what: str, members: Mapping[str, Ints]) -> str:
    counts = "; ".join(f"{label} ({len(rows):,})" for label, rows in members.items())
    return f"{what} in each class: {counts}."


def _value_text(value: float, style: Shading) -> str:
    return style.missing.lower() if np.isnan(value) else significant(value)


def _border(window: Any, width: float) -> list[Shapes]:
    return [] if window is None else [Shapes(np.array([window]), Ink(width=width))]


def _line(colour: str, millimetres: float) -> Ink:
    return Ink(line=colour, width=_POINTS_PER_MM * millimetres, is_of_lines=True)
