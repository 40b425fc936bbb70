"""Plots of intervals, of curves and of a grid of ratios."""

import math
from collections.abc import Container, Iterable, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geoppp.output import scales
from geoppp.output.drawings.maps import Ink
from geoppp.output.drawings.plots import Curve, CurvePlot, IntervalPlot, Panel, RatioGrid
from geoppp.output.figures.layout import (
    AXIS_COLOUR,
    FONT_SIZE,
    LINE_HEIGHT,
    PanelLayout,
    Subplot,
    Tooltips,
    label_text,
    ratio_ticks,
    round_locator,
    shortened,
    text_width,
    tick_text,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Judgements.
MOST_DOTTED = 14  # points of a curve that are each marked
MOST_CLASS_LABELS = 16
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
    return PanelLayout(subplots, 135 if len(subplots) < 3 else 115, _legend(plot.colours, dashed))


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
    values = [each for c in panel.curves for each in (c.y, c.low, c.high)]
    ends = axes.set_ylim(_limits([*values, panel.reference]))
    for curve in panel.curves:
        _draw_curve(axes, curve, colours[curve.label], ends)
    if panel.reference is not None:
        axes.axhline(panel.reference, color="black", linewidth=0.7, zorder=1)
    if panel.mark is not None:
        axes.axvline(panel.mark, color="black", linewidth=0.7, linestyle="--")  # type: ignore[arg-type]
    axes.grid(axis="y", color="#e4e8ec", linewidth=0.75)
    _mark_numbers(axes.yaxis, 7)
    first = panel.curves[0]
    if first.is_of_classes:
        places = range(0, len(first.x), math.ceil(len(first.x) / MOST_CLASS_LABELS))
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
    return {}


def _draw_curve(axes: "Axes", curve: Curve, colour: str, ends: tuple[float, float]) -> None:
    x = np.arange(len(curve.x)) if curve.is_of_classes else np.asarray(curve.x)
    if curve.low is not None and curve.high is not None:
        low, high = np.clip([curve.low, curve.high], *ends)
        if curve.is_of_classes:
            axes.vlines(x, low, high, color=colour, linewidth=2, alpha=0.6)
        else:
            axes.fill_between(x, low, high, color=colour, alpha=0.2, linewidth=0)
    line = "--" if curve.dashed else "o-" if len(x) <= MOST_DOTTED else "-"
    style = "o" if curve.is_of_classes else line
    axes.plot(x, curve.y, style, color=colour, linewidth=1.3, markersize=3.5)
    # The axis covers hidden values too.
    axes.update_datalim([(place, 0) for place in axes.convert_xunits(x)], updatey=False)


def _draw_grid(grid: RatioGrid, columns: Sequence[str], axes: "Axes") -> Tooltips:
    _style_axes(axes)
    colours = scales.colour_map("diverging").with_extremes(bad=scales.MISSING)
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
