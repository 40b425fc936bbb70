"""The u places that a forecast is for: the cells of a window, or the segments of its streets."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import shapely
from pyproj import CRS

from geoppp.basics.arrays import Bools, Floats, Ints, sum_by
from geoppp.basics.errors import InputError, counted
from geoppp.basics.grid import Grid
from geoppp.basics.units import KM, KM2
from geoppp.gis.cells.outlines import cell_within, regions
from geoppp.gis.cells.overlay import Geometries, cell_areas, overlay
from geoppp.gis.quadrature.street_cuts import served_area
from geoppp.gis.study.study import Study
from geoppp.gis.study.window import Window
from geoppp.models.segments.heat import heat_by_segment, street_graph
from geoppp.models.segments.table import SegmentCounts
from geoppp.notes.note import Note
from geoppp.stats.core.cell_parts import CellParts
from geoppp.stats.kernels.bandwidth import likeliest_bandwidth
from geoppp.stats.kernels.density import density_per_m2
from geoppp.stats.streets.bandwidth import heat_bandwidth
from geoppp.stats.streets.heat import HeatMap

CELL_SLIVER = 1e-6  # a smaller share of a cell is rounding error


class Located(NamedTuple):
    """n other events, counted in the places."""

    counts: Floats  # (u,)
    used: Bools  # (n,)
    xy: Floats  # of those used, on any streets
    outside: int  # the window
    notes: list[Note]


class Outlines(NamedTuple):
    """The h hotspots that some places make."""

    label: Ints  # of each of those places
    shapes: Geometries  # (h,)
    size: Floats  # (h,) m², or metres
    observed: Floats  # (h,) NaN if the events' places are not known


@dataclass(frozen=True, eq=False)
class Cells:
    """Those of a grid that have some of the window, in the order of its rows."""

    study: Study
    grid: Grid
    areas: Floats  # (rows, columns) m² inside the window
    modelled_areas: Floats  # (rows, columns) of those, the m² that were not left out
    has_points: bool = True  # or else the events are counts by polygon

    noun, measure, unit = "cell", "area", KM2

    @classmethod
    def of_pieces(cls, study: Study, pieces: CellParts, has_points: bool) -> "Cells":
        assert study.window is not None and pieces.length is None
        areas = cell_areas(study.window.union, pieces.grid)
        return cls(study, pieces.grid, areas, pieces.gather(pieces.area), has_points)

    @property
    def window(self) -> Window:
        assert self.study.window is not None
        return self.study.window

    @property
    def crs(self) -> CRS | None:
        return self.study.frame.crs

    @property
    def inside(self) -> Bools:
        return self.areas > 0

    @property
    def size(self) -> Floats:
        return self.areas[self.inside]

    @property
    def modelled(self) -> Floats:
        return self.modelled_areas[self.inside]

    def on_grid(self, values: Floats | Bools, fill: float = np.nan) -> Floats:
        grid = np.full(self.grid.shape, fill, float)
        grid[self.inside] = values
        return grid

    def locate(self, xy: Floats, within: Bools) -> Located:
        cell = cell_within(xy[within], self.grid, self.areas)
        counts = np.bincount(cell, minlength=self.grid.size)[self.inside.ravel()]
        note = Note("events_scored", events=len(cell), size=self.grid.dx)
        return Located(1.0 * counts, within, xy[within], int((~within).sum()), [note])

    def past_counts(self) -> tuple[Floats, Floats]:
        """The study's own events, and what to rank them by. A polygon's are spread evenly."""
        if self.has_points:
            counts = self.locate(self.study.xy, np.ones(len(self.study.xy), bool)).counts
            return counts, counts
        polygons, table = self.window.polygons, self.window.table
        density = table[self.study.count].to_numpy(float) / shapely.area(polygons)
        polygon, cell, area = overlay(polygons, self.grid)
        counts = sum_by(cell, density[polygon] * area, self.grid.size)[self.inside.ravel()]
        return counts, counts / self.size

    def kernel_map(self, bandwidth: float | None) -> tuple[float, Floats]:
        """The bandwidth, by default the automatic one, and the events per m² in each cell."""
        xy, window = self.study.xy, self.window
        areas = partial(cell_areas, window.union)
        bandwidth = bandwidth or likeliest_bandwidth(xy, window.bounds, window.area, areas).size
        return bandwidth, density_per_m2(xy, bandwidth, self.grid, areas)[self.inside]

    @cached_property
    def modelled_region(self) -> shapely.Geometry:
        """The window without the polygons that were left out whole, such as those with no people.

        Such a polygon has no event, and its part of each cell fits in what the cell lacks. So that
        a small neighbour is not taken for one, it must also be all that some cell lacks, or lie
        in a cell that lacks everything.
        """
        window, sliver = self.window, CELL_SLIVER * self.grid.dx * self.grid.dy
        modelled, count = self.modelled_areas.ravel(), len(window.polygons)
        lacking = self.areas.ravel() - modelled
        if lacking.max() <= sliver:
            return window.union
        polygon, cell, area = overlay(window.polygons, self.grid)
        spare = lacking[cell] - area
        is_proof = (area > sliver) & ((np.abs(spare) <= sliver) | (modelled[cell] <= sliver))
        left_out = sum_by(polygon, is_proof * 1.0, count) > 0
        left_out[polygon[spare < -sliver]] = False
        left_out[self.study.zone] = False
        return shapely.union_all(window.polygons[~left_out]) if left_out.any() else window.union

    @cached_property
    def usable(self) -> Floats:
        """The m² of each cell that may be in a hotspot."""
        region = self.modelled_region
        areas = self.areas if region is self.window.union else cell_areas(region, self.grid)
        area = areas[self.inside]
        return np.where((self.modelled > 0) & (area > CELL_SLIVER * self.size), area, 0)

    def outlines(self, chosen: Bools) -> Outlines:
        """Cells that touch are one hotspot."""
        shapes, region = regions(self.on_grid(chosen, 0) > 0, self.grid, self.modelled_region)
        label, observed = region[self.inside][chosen], np.full(len(shapes), np.nan)
        if self.has_points:
            of_events = region.ravel()[cell_within(self.study.xy, self.grid, self.areas)]
            observed = np.bincount(of_events + 1, minlength=len(shapes) + 1)[1:]
        return Outlines(label, shapes, sum_by(label, self.usable[chosen]), observed)


@dataclass(frozen=True, eq=False)
class Segments:
    """Each has the members of `Cells`, with metres of street in place of m²."""

    counts: SegmentCounts

    noun, measure, unit = "segment", "street length", KM
    has_points = True  # or at any rate, each segment's count is known

    @property
    def study(self) -> Study:
        return self.counts.study

    @property
    def window(self) -> Window:
        assert self.study.window is not None
        return self.study.window

    @property
    def crs(self) -> CRS | None:
        return self.counts.streets.network.table.crs

    @property
    def size(self) -> Floats:
        return self.counts.streets.network.length

    @property
    def usable(self) -> Floats:
        return np.where(self.counts.modelled > 0, self.size, 0)

    def locate(self, xy: Floats, within: Bools) -> Located:
        streets = self.counts.streets
        within = within | (not streets.has_window)
        points = streets.place(xy[within])
        if not (is_near := np.isfinite(points.distance)).any():
            raise InputError(
                f"None of the {counted(len(xy), 'event')} to score lies within {streets.snap:g} m "
                "of a street. Check the file and its CRS."
            )
        notes = [Note("segments_scored", events=is_near.sum(), segments=len(self.size))]
        if far := int((~is_near).sum()):
            notes.append(Note("scored_events_off_streets", events=far, snap=streets.snap))
        used = within.copy()
        used[within] = is_near
        return Located(
            streets.counts(points), used, points.xy[is_near], int((~within).sum()), notes
        )

    def past_counts(self) -> tuple[Floats, Floats]:
        return self.counts.observed, self.counts.observed / self.size

    def kernel_map(self, bandwidth: float | None) -> tuple[float, Floats]:
        edges, position = self.counts.streets.edges, self.counts.position
        graph, area = street_graph(edges), served_area(edges, self.window)
        bandwidth = bandwidth or heat_bandwidth(graph, position, area).size
        return bandwidth, heat_by_segment(HeatMap.of(graph, position, bandwidth), edges) / self.size

    def outlines(self, chosen: Bools) -> Outlines:
        """Each segment stands alone."""
        lines = np.asarray(self.counts.streets.network.table.geometry.array)[chosen]
        return Outlines(
            np.arange(len(lines)), lines, self.size[chosen], self.counts.observed[chosen]
        )
