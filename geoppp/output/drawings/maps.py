"""Maps of zones, surfaces and streets, as data.

They have the colours of the QGIS styles, and none draws an event. All geometry is in metres.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import shapely

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.bounds import Bounds, longer_side
from geoppp.basics.grid import Grid
from geoppp.basics.units import KM
from geoppp.output import scales
from geoppp.output.content import Drawing, RasterLayer
from geoppp.output.numbers import joined, ratio_text, significant

# Judgements of what a page can show.
LABEL_GAP = 0.06  # between a label and its shape, as a fraction of the map's side
MOST_TIPS = 6000  # shapes in one picture that say what they are when pointed at


@dataclass(frozen=True, eq=False)
class NamedZones:
    polygons: np.ndarray
    names: Sequence[str]
    column: str | None = None  # that the names are from


@dataclass(frozen=True)
class Ink:
    """How shapes look. ``width`` is in points."""

    fill: str | None = None
    line: str | None = scales.BORDER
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
    """A raster in continuous colours, painted only on ``ground`` if that is given."""

    layer: RasterLayer
    label: str
    ground: Any = None
    is_of_log_ratios: bool = False  # its values are then shown as ratios

    @cached_property
    def ends(self) -> tuple[float, float]:
        return scales.raster_range(self.layer)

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
        if not (ramps and self.tells_zone_values and 0 < len(polygons) <= MOST_TIPS):
            return [np.full(len(polygons), np.nan)] * len(self.panels)
        cells = _cells_of(polygons, ramps[0].layer.grid)
        return [np.array([_median(ramp.layer.values.flat[own]) for own in cells]) for ramp in ramps]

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
    found = []
    for polygon, top, left, bottom, right, own in zip(polygons, *first, *last, inside, strict=True):
        cells = (
            np.arange(top, bottom + 1)[:, None] * grid.columns + np.arange(left, right + 1)
        ).ravel()
        cells = cells[shapely.intersects_xy(polygon, *grid.centres(cells).T)]
        found.append(cells if len(cells) else np.array([own]))
    return found


def _median(values: Floats) -> float:
    """NaN unless most are known, as a zone that was left out still has its neighbours' edges."""
    known = values[np.isfinite(values)]
    return float(np.median(known)) if len(known) > len(values) / 2 else math.nan
