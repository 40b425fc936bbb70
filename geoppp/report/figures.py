"""The one renderer: any drawing as a matplotlib figure, without a screen or pyplot.

A drawing is laid out as panels that can each be drawn on any axes. `plot()` puts them on one
figure. A report gives each its own picture, and sets the titles and legends as text round them, so
that a narrow page can rearrange them. Sizes are in points.
"""

import io
import math
import textwrap
import unicodedata
from collections.abc import Callable, Container, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Floats
from geoppp._util.grid import longer_side
from geoppp.io.colours import MISSING, colour_map, log_ticks, palette
from geoppp.io.content import Drawing, Figure
from geoppp.report.drawings import (
    MAX_TIPS,
    Curve,
    CurvePlot,
    Ink,
    IntervalPlot,
    Map,
    MapPanel,
    Panel,
    Ramp,
    RatioGrid,
    Shapes,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.collections import Collection
    from matplotlib.colors import Normalize
    from matplotlib.path import Path


FONT_SIZE = 8.5
LINE_HEIGHT = 1.2 * FONT_SIZE
AXIS_COLOUR = "#525c66"
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

Ticks = dict[float, str]
Tooltips = dict["Collection", Sequence[str]]  # a text for each member, or none. All look alike


@dataclass(frozen=True)
class ColourBar:
    palette: Sequence[str]
    norm: "Normalize"
    ticks: Ticks
    label: str
    extend: Any  # the ends that some values lie beyond, in matplotlib's words


@dataclass(frozen=True)
class Subplot:
    title: str
    draw: Callable[["Axes"], Tooltips]
    x_label: str = ""
    y_label: str = ""
    colour_bar: ColourBar | None = None
    x_kind: Hashable = None  # panels of one kind may be drawn in turn on the same axes


@dataclass(frozen=True)
class PanelLayout:
    subplots: Sequence[Subplot]
    height: float  # of each one's axes
    legend: Mapping[str, Ink] = field(default_factory=dict)
    label: str = ""  # of all the x axes
    shares_rows: bool = False  # whether all have the same names down the side
    aspect: float | None = None  # of a map: width over height
    min_width: float = 0.0  # of axes whose text would otherwise overlap

    @property
    def columns(self) -> int:
        return 2 if len(self.subplots) == 4 else min(len(self.subplots), 3)


def label_text(text: object, width: int = 32, lines: int = 3) -> str:
    """Text wrapped to fit, which matplotlib will not read as mathematics, and SVG can hold."""
    letters = (" " if unicodedata.category(each) in ("Cc", "Cs") else each for each in str(text))
    wrapped = textwrap.wrap("".join(letters).translate({0xFFFE: " ", 0xFFFF: " "}), width)
    shown = "\n".join(wrapped[:lines]) + ("…" if len(wrapped) > lines else "")
    return shown.replace("$", r"\$")


def shortened(text: object, letters: int) -> str:
    """A label of one line."""
    text = str(text)
    return label_text(text if len(text) <= letters else f"{text[: letters - 1]}…", letters)


def text_width(text: str, size: float = FONT_SIZE) -> float:
    """About that of the longest line. It cannot be measured, as a browser chooses the font."""
    return size * max(sum(map(_letter_width, line)) for line in text.split("\n"))


def _letter_width(letter: str) -> float:
    return 1.0 if unicodedata.east_asian_width(letter) in "WF" else 0.7 if letter.isupper() else 0.6


def tick_text(value: float, position: object = None) -> str:
    return f"{value:z,.10g}".replace("-", "−")


def round_locator(steps: int = 5) -> Any:
    from matplotlib.ticker import MaxNLocator

    return MaxNLocator(steps, steps=[1, 2, 5, 10])


def round_ticks(low: float, high: float) -> Ticks:
    slack = 1e-9 * (high - low)
    values = round_locator().tick_values(low, high).tolist()
    return {value: tick_text(value) for value in values if low - slack <= value <= high + slack}


def ratio_ticks(low: float, high: float) -> Ticks:
    """By their logs, up to six round numbers whose logs lie between the limits."""
    from matplotlib.ticker import LogLocator

    span, decade = high - low, math.log(10)
    if span >= 5.5 or abs(high) >= 30:  # where the ratios themselves may overflow
        powers = round_ticks(low / decade, high / decade)
        return {power * decade: _power_text(round(power)) for power in powers if power % 1 == 0}
    steps = (1, 1.5, 2, 3, 5) if span < 2.2 else (1, 2, 5) if span < 3.8 else (1, 3)
    locator = round_locator() if span < 1.3 else LogLocator(subs=steps, numticks=9)
    values = locator.tick_values(*np.exp([low, high]))
    return {math.log(v): tick_text(v) for v in values if v > 0 and low <= math.log(v) <= high}


def _power_text(power: int) -> str:
    return tick_text(10.0**power) if abs(power) < 5 else f"10{str(power).translate(_SUPERSCRIPTS)}"


MAX_DOTTED = 14  # points of a curve that are each marked
MAX_CLASS_LABELS = 16
_DATE_FORMATS = ["%Y", "%b %Y", "%d %b", "%H:%M", "%H:%M", "%S"]


def interval_layout(plot: IntervalPlot) -> PanelLayout:
    names = [label_text(row, 26) for row in plot.rows]
    lines = 1 + max(name.count("\n") for name in names)
    row_height = max(9 + 5 * len(plot.colours), 5 + LINE_HEIGHT * lines)
    subplots = [
        Subplot(str(title), partial(_draw_intervals, plot, part, names))
        for title, part in plot.table.groupby("panel", sort=False)
    ]
    legend = _legend(plot.colours)
    return PanelLayout(subplots, row_height * len(names), legend, plot.label, shares_rows=True)


def curve_layout(plot: CurvePlot) -> PanelLayout:
    subplots = [
        Subplot(
            panel.title,
            partial(_draw_curves, panel, plot.colours),
            panel.x_label,
            panel.y_label,
            x_kind=(np.asarray(panel.curves[0].x).dtype.kind, panel.log_x),
        )
        for panel in plot.panels
    ]
    dashed = {curve.label for panel in plot.panels for curve in panel.curves if curve.dashed}
    dots = {c.label for panel in plot.panels for c in panel.curves if c.tips is not None}
    legend = _legend({k: colour for k, colour in plot.colours.items() if k not in dots}, dashed)
    return PanelLayout(subplots, 200 if dots else 135 if len(subplots) < 3 else 115, legend)


def grid_layout(grid: RatioGrid) -> PanelLayout:
    columns = [label_text(name, max(48 // len(grid.columns), 5)) for name in grid.columns]
    cell = 5 + max(text_width(text) for texts in (columns, *grid.texts) for text in texts)
    subplot = Subplot(grid.title, partial(_draw_grid, grid, columns), grid.x_label, grid.y_label)
    return PanelLayout([subplot], 19 * len(grid.rows), min_width=cell * len(columns))


def _legend(colours: Mapping[str, str], dashed: Container[str] = ()) -> dict[str, Ink]:
    return {
        label: Ink(line=colour, width=2, is_of_lines=True, is_dashed=label in dashed)
        for label, colour in colours.items()
        if len(colours) > 1
    }


def _draw_intervals(
    plot: IntervalPlot, table: pd.DataFrame, names: Sequence[str], axes: "Axes"
) -> Tooltips:
    _style_axes(axes)
    tooltips: Tooltips = {}
    values = table[["estimate", "low", "high"]].to_numpy(float)
    heights, texts = plot.heights(table), np.array(plot.texts(table))
    ends = axes.set_xlim(_limits([values, [0] if plot.zero else []]))
    for series, colour in plot.colours.items():
        if (rows := table["series"].to_numpy() == series).any():
            (estimate, low, high), y = values[rows].clip(*ends).T, heights[rows]
            tooltips[axes.hlines(y, low, high, color=colour, linewidth=1.8)] = texts[rows].tolist()
            axes.plot(estimate, y, "o", color=colour, markersize=4)
    if plot.zero:
        axes.axvline(0, color="black", linewidth=0.6, zorder=0)
    if plot.ratios:
        ticks = ratio_ticks(*ends)
        axes.set_xticks(list(ticks), ticks.values())
    else:
        _mark_numbers(axes.xaxis, 4)
    # Where a browser's font is narrower, the lines of a name still start together.
    axes.set_yticks(range(len(names)), names, multialignment="left")
    axes.set_ylim(len(names) - 0.5, -0.5)
    return tooltips


def _draw_curves(panel: Panel, colours: Mapping[str, str], axes: "Axes") -> Tooltips:
    _style_axes(axes)
    dots = [curve for curve in panel.curves if curve.tips is not None]
    values = [each for c in dots or panel.curves for each in (c.y, c.low, c.high)]
    values += [np.median(curve.y, keepdims=True) for curve in panel.curves if dots and len(curve.y)]
    ends, tooltips = axes.set_ylim(_limits([*values, panel.reference])), Tooltips()
    for curve in panel.curves:
        if curve.tips is None:
            _draw_curve(axes, curve, colours[curve.label], ends)
            continue
        # Each is a stub of a line, as the page can point at those.
        x, size = np.asarray(curve.x), float(np.clip(40 / math.sqrt(len(curve.y) + 1), 1.5, 4.5))
        look: Any = {"linewidth": size, "capstyle": "round", "snap": False, "zorder": 3}
        drawn = axes.hlines(curve.y, x, 1.001 * x, colours[curve.label], **look)
        tooltips[drawn] = curve.tips if len(curve.tips) <= MAX_TIPS else ()
    if panel.reference is not None:
        axes.axhline(panel.reference, color="black", linewidth=0.7, zorder=1)
    if panel.mark is not None:
        axes.axvline(panel.mark, color="black", linewidth=0.7, linestyle="--")  # type: ignore[arg-type]
    axes.grid(axis="y", color="#e4e8ec", linewidth=0.75)
    _mark_numbers(axes.yaxis, 7)
    first = panel.curves[0]
    if first.is_of_classes:
        places = range(0, len(first.x), math.ceil(len(first.x) / MAX_CLASS_LABELS))
        names = [shortened(first.x[place], 18) for place in places]
        axes.set_xticks(places, names, rotation=40, ha="right", rotation_mode="anchor")
        axes.set_xlim(-0.5, len(first.x) - 0.5)
    elif np.asarray(first.x).dtype.kind == "M":
        _mark_dates(axes.xaxis)
    elif panel.log_x:
        axes.set_xscale("log")
        axes.autoscale_view()
        ticks = ratio_ticks(*np.log(axes.get_xlim()))
        axes.set_xticks(np.exp(list(ticks)), ticks.values())
        axes.set_xticks([], minor=True)
    else:
        _mark_numbers(axes.xaxis, 5)
    return tooltips


def _draw_curve(axes: "Axes", curve: Curve, colour: str, ends: tuple[float, float]) -> None:
    x = np.arange(len(curve.x)) if curve.is_of_classes else np.asarray(curve.x)
    if curve.low is not None and curve.high is not None:
        low, high = np.clip([curve.low, curve.high], *ends)
        if curve.is_of_classes:
            axes.vlines(x, low, high, color=colour, linewidth=2, alpha=0.6)
        else:
            axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    line = "--" if curve.dashed else "o-" if len(x) <= MAX_DOTTED else "-"
    style = "o" if curve.is_of_classes else line
    axes.plot(x, curve.y, style, color=colour, linewidth=1.3, markersize=3.5)
    # The axis covers hidden values too.
    axes.update_datalim([(place, 0) for place in axes.convert_xunits(x)], updatey=False)


def _draw_grid(grid: RatioGrid, columns: Sequence[str], axes: "Axes") -> Tooltips:
    _style_axes(axes)
    colours = colour_map("diverging").with_extremes(bad=MISSING)
    axes.pcolormesh(grid.depths, cmap=colours, vmin=-1, vmax=1, edgecolors="white", linewidth=1.5)
    for (row, column), depth in np.ndenumerate(grid.depths):
        text = grid.texts[row][column]
        axes.text(
            column + 0.5,
            row + 0.5,
            label_text(text),
            ha="center",
            va="center_baseline",
            fontsize=FONT_SIZE,
            color="white" if abs(depth) > 0.75 else "black",
            fontweight="bold" if text.endswith("*") else "normal",
        )
    axes.set_xticks(np.arange(len(columns)) + 0.5, columns)
    axes.set_yticks(np.arange(len(grid.rows)) + 0.5, map(label_text, grid.rows))
    axes.set_ylim(len(grid.rows), 0)
    axes.tick_params(length=0)
    axes.spines["bottom"].set_visible(False)
    return {}


def _limits(parts: Iterable[object]) -> tuple[float, float]:
    """A little beyond the finite values. An interval without an end is drawn up to these."""
    values = np.concatenate([np.asarray(part, float).ravel() for part in parts])
    values = values[np.isfinite(values)]
    low, high = (values.min(), values.max()) if len(values) else (0.0, 1.0)
    is_flat = high - low <= 1e-9 * abs(high)
    margin = 0.05 * ((abs(high) or 1.0) if is_flat else high - low)
    return low - margin, high + margin


def _style_axes(axes: "Axes") -> None:
    axes.spines[["top", "right", "left"]].set_visible(False)
    axes.spines["bottom"].set_color(AXIS_COLOUR)
    axes.tick_params(labelsize=FONT_SIZE, color=AXIS_COLOUR, left=False, pad=2.5)
    axes.set_axisbelow(True)


def _mark_numbers(axis: "Axis", steps: int) -> None:
    axis.set_major_locator(round_locator(steps))
    axis.set_major_formatter(tick_text)


def _mark_dates(axis: "Axis") -> None:
    from matplotlib.dates import AutoDateLocator, ConciseDateFormatter

    axis.set_major_locator(locator := AutoDateLocator(minticks=2, maxticks=6))
    formats = {"formats": _DATE_FORMATS, "zero_formats": _DATE_FORMATS}
    axis.set_major_formatter(ConciseDateFormatter(locator, show_offset=False, **formats))


# What a map can show.
MAX_PIXELS = 1000  # along a side: a finer raster is thinned before it is drawn
DETAIL = 1500  # lines are simplified to this fraction of the map's side
MAX_VECTORS = 20_000  # shapes of a panel. With more, the large classes become images
MIN_RASTERISED = 2000  # shapes of such a class
_USUAL_SIDE = 300  # points, at which names are kept from touching
_NAME_SIZE = 7

_Paths = Callable[[np.ndarray], list["Path"]]


def map_layout(drawn: Map) -> PanelLayout:
    west, south, east, north = drawn.frame
    paths = partial(_cached_paths, {}, longer_side(drawn.frame) / DETAIL)
    subplots = []
    for panel in drawn.panels:
        bar = _colour_bar(panel.ramp) if panel.ramp else None
        draw = partial(_draw_map, drawn, panel, bar, paths)
        subplots.append(Subplot(panel.title, draw, colour_bar=bar))
    height = 324 if len(subplots) == 1 else 252
    return PanelLayout(subplots, height, drawn.legend, aspect=(east - west) / (north - south))


def polygon_style(ink: Ink) -> dict[str, Any]:
    return {
        "facecolor": (ink.fill, ink.opacity) if ink.fill else "none",
        # Clear, and not "none": some releases leave out a shape that is only there to point at.
        "edgecolor": (ink.line, ink.opacity) if ink.line else ("white", 0),
        "linewidth": ink.width,
        "hatch": "////" if ink.is_hatched else None,
    }


def _colour_bar(ramp: Ramp) -> ColourBar:
    from matplotlib.colors import LogNorm, Normalize

    kind, (low, high), values = ramp.layer.scale, ramp.ends, ramp.values(MAX_PIXELS)
    norm = (LogNorm if kind == "log" else Normalize)(low, high)
    if kind == "log":
        ticks = {tick: f"{tick:,g}" for tick in log_ticks(low, high)}
    else:
        ticks = (ratio_ticks if ramp.is_of_log_ratios else round_ticks)(low, high)
    extend = ("neither", "min", "max", "both")[
        int((values < low).any() + 2 * (values > high).any())
    ]
    return ColourBar(palette(kind), norm, ticks, ramp.label, extend)


def _draw_map(
    drawn: Map, panel: MapPanel, bar: ColourBar | None, paths: _Paths, axes: "Axes"
) -> Tooltips:
    west, south, east, north = drawn.frame
    axes.set(xlim=(west, east), ylim=(south, north), aspect="equal")
    axes.set_axis_off()
    if panel.ramp and bar:
        _draw_raster(axes, panel.ramp, bar, paths)
    tooltips: Tooltips = {}
    is_crowded = sum(len(shapes.geometry) for shapes in panel.shapes) > MAX_VECTORS
    for order, shapes in enumerate(panel.shapes):
        is_image = is_crowded and len(shapes.geometry) >= MIN_RASTERISED and not shapes.tips
        collection = axes.add_collection(_collection(shapes, is_image, paths), autolim=False)
        collection.set_zorder(1 + order / len(panel.shapes))
        if not is_image:
            tooltips[collection] = shapes.tips
    for name, (x, y) in _placed_names(drawn):
        axes.text(x, y, name, fontsize=_NAME_SIZE, ha="center", va="center", gid="halo")
    _draw_labels(axes, drawn)
    if panel is drawn.panels[0]:
        x, y, length, text = drawn.scale_bar
        axes.plot([x, x + length], [y, y], color="black", linewidth=1.5, solid_capstyle="butt")
        axes.text(x + length, y, f"\N{NO-BREAK SPACE}{text}", fontsize=FONT_SIZE, va="center")
    return tooltips


def _draw_raster(axes: "Axes", ramp: Ramp, bar: ColourBar, paths: _Paths) -> None:
    west, south, east, north = ramp.layer.grid.bounds
    values = ramp.values(MAX_PIXELS)
    image = axes.imshow(
        values.clip(min=ramp.ends[0]) if ramp.layer.scale == "log" else values,  # 0 has no log
        extent=(west, east, south, north),
        origin="upper",
        cmap=colour_map(ramp.layer.scale),
        norm=bar.norm,
        interpolation="none",
    )
    if ramp.mask is not None:  # cells on the edge reach past it
        image.set_clip_path(paths(np.array([ramp.mask]))[0], axes.transData)


def _collection(shapes: Shapes, is_image: bool, paths: _Paths) -> Any:
    """One path draws far faster than many, so shapes are joined where none needs its own."""
    from matplotlib.collections import PathCollection

    ink, geometry = shapes.ink, shapes.geometry
    if is_image:
        join = shapely.multilinestrings if ink.is_of_lines else shapely.multipolygons
        geometry = np.array([join(shapely.get_parts(geometry))])
    elif ink.is_of_lines and len(geometry) and not shapes.tips:
        geometry = shapely.line_merge([shapely.multilinestrings(shapely.get_parts(geometry))])
    style = polygon_style(ink)
    return PathCollection(paths(geometry), capstyle="round", rasterized=is_image, **style)


def _draw_labels(axes: "Axes", drawn: Map) -> None:
    for text, anchor, place in drawn.placed_labels:
        axes.plot(*np.column_stack([anchor, place]), color="black", linewidth=0.6)
        axes.annotate(
            label_text(text),
            tuple(anchor),
            tuple(place),
            fontsize=8,
            fontweight="bold",
            ha="center",
            va="center_baseline",
            bbox={"boxstyle": "circle,pad=0.25", "fc": "white", "ec": "black", "linewidth": 0.5},
        )


def _placed_names(drawn: Map) -> Iterator[tuple[str, Floats]]:
    """The largest zones first, and each only if its name touches no other text."""
    if not (drawn.shows_names and drawn.zones):
        return
    (west, south, east, north), zones = drawn.frame, drawn.zones
    point = longer_side(drawn.frame) / _USUAL_SIDE
    line = point * LINE_HEIGHT
    taken = [(place, 2 * line) for *_, place in drawn.placed_labels]
    centres = shapely.get_coordinates(shapely.point_on_surface(zones.polygons))
    for row in np.argsort(-shapely.area(zones.polygons)):
        name = shortened(zones.names[row], 22)
        width = point * text_width(name, _NAME_SIZE)
        x, y = centres[row]
        if not (west < x < east and south < y < north):
            continue
        centre = np.array([max(min(x, east - width / 2), west + width / 2), y])
        if not any((abs(centre - at) < ((width + other) / 2, line)).all() for at, other in taken):
            taken.append((centre, width))
            yield name, centre


def _cached_paths(
    cache: dict[int, tuple[Any, "Path"]], tolerance: float, geometry: np.ndarray
) -> list["Path"]:
    """One path for each zone, however many panels show it."""
    new = np.array([each for each in geometry if id(each) not in cache], object)
    for each, path in zip(new, _paths(new, tolerance), strict=True):
        cache[id(each)] = each, path  # kept, so that its id stays its own
    return [cache[id(each)][1] for each in geometry]


def _paths(geometry: np.ndarray, tolerance: float) -> list["Path"]:
    """A path for each of some lines, or of some polygons with their holes."""
    from matplotlib.path import Path

    parts, owner = shapely.get_parts(shapely.orient_polygons(geometry), return_index=True)
    if is_closed := bool((shapely.get_dimensions(parts) == 2).any()):
        parts, polygon = shapely.get_rings(parts, return_index=True)
        owner = owner[polygon]
    parts = shapely.simplify(parts, tolerance, preserve_topology=False)
    xy, part = shapely.get_coordinates(parts, return_index=True)
    codes = np.where(np.diff(part, prepend=-1), Path.MOVETO, Path.LINETO)
    if is_closed:
        codes[np.diff(part, append=-1) != 0] = Path.CLOSEPOLY
    starts = np.searchsorted(owner[part], np.arange(len(geometry) + 1))
    return [Path(xy[start:stop], codes[start:stop]) for start, stop in pairwise(starts)]


FIGURE_WIDTH = 9.0  # inches
_LAYOUTS: dict[type, Callable[[Any], PanelLayout]] = {
    CurvePlot: curve_layout,
    IntervalPlot: interval_layout,
    RatioGrid: grid_layout,
    Map: map_layout,
}


def as_layout(drawing: Drawing) -> PanelLayout:
    return _LAYOUTS[type(drawing)](drawing)


def as_figure(drawing: Drawing) -> Figure:
    import matplotlib.figure

    layout = as_layout(drawing)
    columns = layout.columns
    rows = math.ceil(len(layout.subplots) / columns)
    figure = matplotlib.figure.Figure(figsize=_inches(layout, rows))
    # With this a notebook shows the figure, whether or not pyplot is in use.
    figure._repr_png_ = partial(_png, figure)  # type: ignore[attr-defined]
    figure.set_layout_engine("constrained", w_pad=0.1, h_pad=0.07)
    panels = [figure.add_subplot(rows, columns, at + 1) for at in range(len(layout.subplots))]
    for at, (axes, subplot) in enumerate(zip(panels, layout.subplots, strict=True)):
        subplot.draw(axes)
        axes.set_title(label_text(subplot.title, 75 // columns), fontsize=10, fontweight="bold")
        axes.set_xlabel(label_text(subplot.x_label, 108 // columns), fontsize=9)
        axes.set_ylabel(label_text(subplot.y_label, 30), fontsize=9)
        if layout.shares_rows and at % columns:
            axes.tick_params(labelleft=False)
        if subplot.colour_bar:
            _add_colour_bar(axes, subplot.colour_bar, columns)
    if layout.label:
        figure.supxlabel(label_text(layout.label, 90), fontsize=10)
    if layout.legend:
        _add_legend(figure, layout)
    return figure


def _inches(layout: PanelLayout, rows: int) -> tuple[float, float]:
    is_alone = len(layout.subplots) == 1
    width = 0.75 * FIGURE_WIDTH if is_alone else FIGURE_WIDTH
    if layout.aspect is None:
        width = max(width, layout.min_width / 72 + 1.5)
        return width, rows * (1.45 * layout.height / 72 + 0.7) + 0.6
    height = min(max(width / layout.columns / layout.aspect, 1.0), 5.5 if is_alone else 4)
    height += 1.2 if layout.subplots[0].colour_bar else 0.45
    return width, rows * height + 0.1 * min(2 * len(layout.legend), 7)


def _add_colour_bar(axes: "Axes", bar: ColourBar, columns: int) -> None:
    place: dict[str, Any] = {"ax": axes, "location": "bottom", "shrink": 0.7, "pad": 0.02}
    drawn = axes.figure.colorbar(axes.images[0], extend=bar.extend, **place)
    drawn.set_label(label_text(bar.label, 110 // columns), fontsize=9)
    drawn.set_ticks(list(bar.ticks), labels=list(bar.ticks.values()), fontsize=8)
    drawn.minorticks_off()


def _add_legend(figure: Figure, layout: PanelLayout) -> None:
    """One for all the panels, above them."""
    columns = min(len(layout.legend), 4 if len(layout.subplots) > 1 else 3)
    legend = figure.legend(
        list(map(_handle, layout.legend.values())),
        ["label"] * len(layout.legend),  # some releases hide labels that start with an underscore
        loc="outside upper center",
        ncols=columns,
        frameon=False,
        fontsize=9,
    )
    for text, label in zip(legend.get_texts(), layout.legend, strict=True):
        text.set_text(label_text(label, 130 // columns, lines=2))


def _handle(ink: Ink) -> Any:
    from matplotlib.lines import Line2D
    from matplotlib.patches import Patch

    if ink.is_of_lines:
        return Line2D([], [], color=ink.line, lw=ink.width, ls="--" if ink.is_dashed else "-")
    return Patch(**polygon_style(replace(ink, width=max(ink.width, 0.4))))


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()
