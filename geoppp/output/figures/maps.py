"""Maps of zones, surfaces and streets."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely

from geoppp.basics.arrays import Floats
from geoppp.basics.bounds import longer_side
from geoppp.output import scales
from geoppp.output.drawings.maps import Ink, Map, MapPanel, Ramp, Shapes
from geoppp.output.figures.layout import (
    FONT_SIZE,
    LINE_HEIGHT,
    ColourBar,
    PanelLayout,
    Subplot,
    Tooltips,
    label_text,
    ratio_ticks,
    round_ticks,
    shortened,
    text_width,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.path import Path

# Judgements of what a map can show.
MOST_PIXELS = 1000  # along a side: a finer raster is thinned before it is drawn
DETAIL = 1500  # lines are simplified to this fraction of the map's side
MOST_VECTORS = 20_000  # shapes of a panel. With more, the large classes become images
FEWEST_RASTERISED = 2000  # shapes of such a class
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

    kind, (low, high), values = ramp.layer.scale, ramp.ends, ramp.values(MOST_PIXELS)
    norm = (LogNorm if kind == "log" else Normalize)(low, high)
    if kind == "log":
        ticks = {tick: f"{tick:,g}" for tick in scales.log_ticks(low, high)}
    else:
        ticks = (ratio_ticks if ramp.is_of_log_ratios else round_ticks)(low, high)
    extend = ("neither", "min", "max", "both")[
        int((values < low).any() + 2 * (values > high).any())
    ]
    return ColourBar(scales.palette(kind), norm, ticks, ramp.label, extend)


def _draw_map(
    drawn: Map, panel: MapPanel, bar: ColourBar | None, paths: _Paths, axes: "Axes"
) -> Tooltips:
    west, south, east, north = drawn.frame
    axes.set(xlim=(west, east), ylim=(south, north), aspect="equal")
    axes.set_axis_off()
    if panel.ramp and bar:
        _draw_raster(axes, panel.ramp, bar, paths)
    tooltips: Tooltips = {}
    is_crowded = sum(len(shapes.geometry) for shapes in panel.shapes) > MOST_VECTORS
    for order, shapes in enumerate(panel.shapes):
        is_image = is_crowded and len(shapes.geometry) >= FEWEST_RASTERISED and not shapes.tips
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
    values = ramp.values(MOST_PIXELS)
    image = axes.imshow(
        values.clip(min=ramp.ends[0]) if ramp.layer.scale == "log" else values,  # 0 has no log
        extent=(west, east, south, north),
        origin="upper",
        cmap=scales.colour_map(ramp.layer.scale),
        norm=bar.norm,
        interpolation="none",
    )
    if ramp.ground is not None:  # cells on the edge reach past it
        image.set_clip_path(paths(np.array([ramp.ground]))[0], axes.transData)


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
    (west, _, east, _), zones = drawn.frame, drawn.zones
    point = longer_side(drawn.frame) / _USUAL_SIDE
    line = point * LINE_HEIGHT
    taken = [(place, 2 * line) for *_, place in drawn.placed_labels]
    centres = shapely.get_coordinates(shapely.point_on_surface(zones.polygons))
    for row in np.argsort(-shapely.area(zones.polygons)):
        name = shortened(zones.names[row], 22)
        width = point * text_width(name, _NAME_SIZE)
        x, y = centres[row]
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
