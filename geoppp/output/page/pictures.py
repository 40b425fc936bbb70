"""The pictures of a report. Each panel is an SVG of its own, so that a narrow page can stack them.

Sizes are in points.
"""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from threading import Lock
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.output.content import Drawing
from geoppp.output.drawings.maps import MOST_TIPS, Ink, Map, MapPanel, Shapes
from geoppp.output.figures.figure import as_layout
from geoppp.output.figures.layout import LINE_HEIGHT, PanelLayout, Subplot, text_width
from geoppp.output.page.svg import Definitions, inline_svg

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Judgements.
MOST_NAMED = 30  # zones whose names are written on the map
PAGE_WIDTH = 870  # on a desktop. The main picture has half
WIDEST_PANEL, SMALL_MAP = 290, 160  # a phone holds one, and two
MOST_ENLARGED = 1.5
_SETTINGS = {
    "svg.fonttype": "none",  # text stays text
    "figure.frameon": False,
    "image.composite_image": False,
    "hatch.linewidth": 0.6,
}

_drawing = Lock()


@dataclass(frozen=True)
class PagePanel:
    subplot: Subplot
    svg: str
    width: int
    height: int
    max_width: int  # at which it is shown

    @property
    def is_too_wide(self) -> bool:
        """Whether a narrow page must scroll it, as its text would shrink too far."""
        return self.width > WIDEST_PANEL


@dataclass(frozen=True)
class PagePicture:
    layout: PanelLayout
    panels: Sequence[PagePanel]
    description: str
    hint: str


def page_picture(drawing: Drawing, definitions: Definitions, is_main: bool) -> PagePicture:
    description, hint = drawing.description, ""
    if isinstance(drawing, Map):
        drawing, hint = _with_names(drawing)
    with _default_settings():
        layout = as_layout(drawing)
        axes = {kind: _new_axes() for kind in {each.x_kind for each in layout.subplots}}
        panels = [
            _panel(axes[each.x_kind], each, layout, is_main, definitions)
            for each in layout.subplots
        ]
    return PagePicture(layout, panels, description, hint)


@contextmanager
def _default_settings() -> Iterator[None]:
    """A report looks the same whatever the caller's settings, which are put back afterwards."""
    import matplotlib

    defaults: Any = dict(matplotlib.rcParamsDefault.items())
    del defaults["backend"], defaults["date.epoch"]  # these would outlast the context
    with _drawing, matplotlib.rc_context(defaults | _SETTINGS), warnings.catch_warnings():
        # It is the browser that sets the text, in its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _new_axes() -> "Axes":
    from matplotlib.figure import Figure

    axes = Figure().add_axes((0, 0, 1, 1))
    axes.patch.set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_label_coords(0, 0)  # or matplotlib measures every tick, to place an empty label
    return axes


def _panel(
    axes: "Axes", subplot: Subplot, layout: PanelLayout, is_main: bool, definitions: Definitions
) -> PagePanel:
    """Draw it, and leave the axes empty for the next: new ones take as long as the drawing."""
    tooltips = subplot.draw(axes)
    _simplify_images(axes)
    room = min((PAGE_WIDTH / 2 if is_main else PAGE_WIDTH) / layout.columns, WIDEST_PANEL)
    if layout.aspect:
        tallest = 180 if is_main and layout.columns > 1 else layout.height
        room = min(room, SMALL_MAP) if len(layout.subplots) > 2 else room
        width = math.ceil(min(room, tallest * layout.aspect))
        height = math.ceil(width / layout.aspect)
        widest = min(MOST_ENLARGED * width, tallest * layout.aspect)
    else:
        left, bottom, right, top = _margins(axes)
        width = math.ceil(max(room, left + max(layout.min_width, 100) + right))
        inner, height = width - left - right, math.ceil(bottom + layout.height + top)
        widest = max(MOST_ENLARGED * room, width)
        axes.set_position((left / width, bottom / height, inner / width, layout.height / height))
    figure = cast("Figure", axes.figure)
    figure.set_size_inches(width / 72, height / 72)
    svg = inline_svg(figure, tooltips, definitions)
    for artist in (*axes.lines, *axes.collections, *axes.images, *axes.texts):
        artist.remove()
    axes.relim()
    axes.set_autoscale_on(True)
    return PagePanel(subplot, svg, width, height, math.ceil(widest))


def _simplify_images(axes: "Axes") -> None:
    """Borders and smooth lines would make an image of shapes several times as large.

    Areas keep smooth edges: otherwise each class would grow over those drawn before it.
    """
    for collection in axes.collections:
        if not collection.get_rasterized():
            continue
        if len(collection.get_facecolor()) or collection.get_hatch():
            collection.set_linewidth(0)
        else:
            collection.set_antialiased(False)


def _margins(axes: "Axes") -> tuple[float, float, float, float]:
    """Room for the labels of the ticks. A layout engine would take longer than the drawing."""
    left, bottom = 14.0, 0.0
    for label in axes.get_yticklabels():
        left = max(left, text_width(label.get_text()))
    for label in axes.get_xticklabels():
        text, slant = label.get_text(), math.radians(label.get_rotation())
        depth = LINE_HEIGHT * (1 + text.count("\n")) + text_width(text) * math.sin(slant)
        bottom = max(bottom, depth)
        if slant and label.get_position()[0] == 0:
            left = max(left, text_width(text) * math.cos(slant) - 12)
    return left + 8, bottom + 7, 12, 4


def _with_names(drawn: Map) -> tuple[Map, str]:
    """The map with its zones to point at, within the budget, and the line that says so."""
    zones = [
        _zones_to_point_at(drawn, panel, typical)
        for panel, typical in zip(drawn.panels, drawn.typical_values, strict=True)
    ]
    layers = [*zones, *(panel.shapes for panel in drawn.panels)]
    tipped = [shapes for each in layers for shapes in each if shapes.tips]
    kept = _within_budget(tipped)
    panels = []
    for panel, under in zip(drawn.panels, zones, strict=True):
        shapes = [each for each in under if each in kept]
        shapes += [each if each in kept else replace(each, tips=()) for each in panel.shapes]
        panels.append(replace(panel, shapes=shapes))
    named = len(drawn.zones.names) if drawn.zones and drawn.zones.column is not None else 0
    shows_names = 1 < named <= MOST_NAMED and len(panels) < 3
    some = "" if len(kept) == len(tipped) else " There are too many for all to answer."
    hint = f"Point at a place for its name.{some}" if kept else ""
    return replace(drawn, panels=panels, shows_names=shows_names), hint


def _zones_to_point_at(drawn: Map, panel: MapPanel, typical: Floats) -> list[Shapes]:
    """Unless the zones are themselves what is coloured."""
    zones, ramp = drawn.zones, panel.ramp
    if (
        zones is None
        or len(zones.names) < 2
        or any(each.ink.fill and each.tips for each in panel.shapes)
    ):
        return []
    tips = [
        f"{name}: typically {ramp.text(value)}" if ramp and np.isfinite(value) else name
        for name, value in zip(zones.names, typical, strict=True)
    ]
    ink = Ink(width=min(0.4, 3 / len(tips) ** 0.5), opacity=0.6)
    return [Shapes(zones.polygons, ink, tips)] if len(tips) <= MOST_TIPS else []


def _within_budget(tipped: list[Shapes]) -> set[Shapes]:
    """The smallest classes, which are those that stand out, as far as the budget goes."""
    tipped = sorted(tipped, key=lambda shapes: len(shapes.tips))
    totals = np.cumsum([len(shapes.tips) for shapes in tipped])
    return {shapes for shapes, total in zip(tipped, totals, strict=True) if total <= MOST_TIPS}
