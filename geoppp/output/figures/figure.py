"""Any drawing as a matplotlib figure. It needs no screen and leaves pyplot alone."""

import io
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

from geoppp.output.content import Drawing, Figure
from geoppp.output.drawings.maps import Ink, Map
from geoppp.output.drawings.plots import CurvePlot, IntervalPlot, RatioGrid
from geoppp.output.figures.charts import curve_layout, grid_layout, interval_layout
from geoppp.output.figures.layout import ColourBar, PanelLayout, label_text
from geoppp.output.figures.maps import map_layout, polygon_style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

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
