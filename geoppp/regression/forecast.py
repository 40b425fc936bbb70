"""A map of where events are expected, and its score on other events."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError, counted
from geoppp._util.grid import KM, KM2, Grid
from geoppp._util.notes import Note, by_level, recognised, texts
from geoppp._util.private import HIDDEN
from geoppp._util.text import ratio_text
from geoppp.io import content
from geoppp.io.content import ScaleKind
from geoppp.io.inputs import notes_of
from geoppp.io.layers import read_attributes
from geoppp.io.sources import Source
from geoppp.report.disclosure import Disclosure
from geoppp.report.record import Report, aligned
from geoppp.report.result import Request
from geoppp.report.segments import SegmentCounts, heat_by_segment, street_graph
from geoppp.space.cells import Geometries, cell_areas, cell_within, overlay, regions
from geoppp.space.street_support import served_area
from geoppp.space.study import Study
from geoppp.space.window import Window
from geoppp.stats.convolution import CellParts
from geoppp.stats.kernels import MIN_SITES, density_per_m2, likeliest_bandwidth
from geoppp.stats.pairs import distinct_sites
from geoppp.stats.prediction import scores
from geoppp.stats.streets import HeatMap, heat_bandwidth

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
        return self.counts.streets.network.street_length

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


_Places = TypeVar("_Places", bound=Cells | Segments, covariant=True)


class LaterCount(NamedTuple):
    """How many events came in another period, and how many a model with time expected."""

    figures: dict[str, float]
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class Forecast(Generic[_Places]):
    """The events expected in each of u places; zero where the model has nothing."""

    places: _Places
    expected: Floats  # (u,)
    pooled: "Callable[[int], Forecast[_Places]] | None" = None  # a map that shows no address
    automatic_bandwidth: float | None = None  # of the study's kernel map, if it is known already
    scale: ScaleKind = "sequential"  # of its picture, on cells
    years: float = 1.0  # that the expected events are of, if there is time
    later_count: Callable[[pd.DataFrame], LaterCount] | None = None  # likewise
    noun: str = "events"  # or "harm", if that is what it expects

    @property
    def intensity(self) -> Floats:
        """Per m², or per metre of street."""
        return self.expected / self.places.size


LONE_SITES = 20  # so many never all have a new event by chance
_OF_HITS = ("hit_rate", "pai", "pei")  # each gives the number of hits, and so of misses
_HEADINGS = ("Hit rate", "PAI", "PEI", "Log score")
_FORMATS = {"hit_rate": ".1%", "pai": ".2f", "pei": ".2f", "log_score": ".3f"}


class Score(dict[str, float]):
    """How well a map picks out other events, as from `KernelDensity.score`. It is a dict.

    - ``hit_rate`` is the share of the events that fall in the hotspots.
    - ``pai`` is that over the hotspots' share of the area or street length.
    - ``pei`` is that over the best that any cells or segments of the same extent could do.
    - ``log_score`` is the mean log of the map's density at the events over a flat map's.

    With time, it also has the events ``observed``, and those ``expected`` from their first day to
    their last, with the 95% interval ``expected_low`` to ``expected_high``.

    Attributes
    ----------
    notes : list of str
        What was scored, and what was left out.
    baselines : DataFrame
        The same four scores for each ``baseline``: the "past counts" of the cells, and the
        automatic "kernel map" on those cells.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> earlier = geoppp.read_events(events, where="year(date) < 2023")
    >>> later = geoppp.read_events(events, where="year(date) = 2023")
    >>> score = geoppp.kernel_density(earlier, window=tracts, cell_size=100).score(later)
    >>> score["pai"] > 2, score.baselines.baseline.tolist()
    (True, ['past counts', 'kernel map'])
    >>> "Hit rate" in score.summary()
    True
    """

    notes: list[str]
    baselines: pd.DataFrame
    _area_share: float
    _events: int
    _records: list[Note]
    _sources: list[Path]
    _measure: str  # what the share is of
    _noun: str  # what is ranked

    def __repr__(self) -> str:
        warnings, routine = by_level(self._report(Request()).notes)
        lines = [*(f"# Warning: {note}" for note in warnings), *(f"# {note}" for note in routine)]
        return "\n".join([super().__repr__(), *lines])

    def summary(self) -> str:
        """Give the scores as text.

        Returns
        -------
        str
            Any warnings, the map's scores, and those of the baselines.
        """
        parts = self._report(Request())
        return replace(parts, notes=by_level(parts.notes)[0]).text()

    def _report(self, request: Request) -> Report:
        shown = self._shown(request.disclosure)
        rows = [["Baseline", *_HEADINGS], *shown._baseline_rows()]
        body = [*aligned(list(shown._facts().items())), "", *aligned(rows)]
        notes = recognised(self.notes, map(Note.stored, self._records))
        figures = {"area_share": self._area_share, **shown}
        json = {"score": figures, "score_baselines": shown.baselines}
        parts = (lambda: json, shown._layers, shown._sections)
        return Report(["Score on other events"], body, notes, *parts, paths=self._sources)

    def _shown(self, disclosure: Disclosure) -> "Score":
        def without_few_hits(table: pd.DataFrame) -> pd.DataFrame:
            hits = np.round(table["hit_rate"].to_numpy() * self._events)
            values = np.column_stack([hits, self._events - hits, np.full(len(hits), self._events)])
            return disclosure.table(
                table, content.Revealing(lambda: content.Counts(values), _OF_HITS)
            )

        shown = copy(self)
        shown.update(without_few_hits(pd.DataFrame([self]))[list(_OF_HITS)].iloc[0])
        if disclosure.hides(self.get("observed", 0)):
            shown["observed"] = math.nan
        shown.baselines = without_few_hits(self.baselines)
        return shown

    def _baseline_rows(self) -> list[list[str]]:
        rows = self.baselines.to_dict("records")
        return [[row["baseline"].capitalize(), *_worded(row)] for row in rows]

    def _facts(self) -> dict[str, str]:
        labels = (
            f"Hit rate in the top {100 * self._area_share:g}% of the {self._measure}",
            "Predictive accuracy index (PAI)",
            "Predictive efficiency index (PEI)",
            "Log score",
        )
        facts = dict(zip(labels, _worded(self), strict=True))
        if "expected" in self:
            ends = f"{self['expected_low']:,.0f} to {self['expected_high']:,.0f}"
            facts["Events expected (95% interval)"] = f"{self['expected']:,.0f} ({ends})"
            facts["Events seen"] = (
                HIDDEN if math.isnan(self["observed"]) else f"{self['observed']:,.0f}"
            )
        return facts

    def _layers(self) -> list[content.Layer]:
        table = pd.DataFrame([{"area_share": self._area_share, **self}])
        return [
            content.Table("score", table, "How well the map picks out other events"),
            content.Table("score_baselines", self.baselines, "The same scores for simple maps"),
        ]

    def _sections(self) -> list[content.Section]:
        unit = self._noun
        reading = (
            "The hit rate is the share of the other events that fall in the hotspots. PAI is how "
            "many times more that is than by chance. PEI compares it with the best choice of "
            f"{unit}s in hindsight. The log score judges the whole map: a flat map scores 0, and "
            "higher is better."
        )
        caption = (
            f"This map beside simple ones, made from the same events on the same {unit}s. Past "
            f"counts expect nothing in a {unit} that had no event, so their log score is often "
            "below zero."
        )
        rows = [["This map", *_worded(self)], *self._baseline_rows()]
        table = pd.DataFrame(rows, columns=["Map", *_HEADINGS])
        parts = (content.Facts(self._facts()), reading, content.Table("", table, caption))
        findings = []
        if not math.isnan(self["hit_rate"]):
            findings.append(
                f"The top {100 * self._area_share:g}% of the {self._measure} holds "
                f"{self['hit_rate']:.1%} of the events that were scored, which is "
                f"{ratio_text(self['pai'])} times its share."
            )
        return [content.finding_section(*findings), content.Section("Score on other events", parts)]


def _worded(figures: dict[str, float]) -> list[str]:
    return [
        HIDDEN if math.isnan(figures[name]) else format(figures[name], form)
        for name, form in _FORMATS.items()
    ]


def score_forecast(forecast: Forecast[Any], events: Source, area_share: float) -> Score:
    places: Cells | Segments = forecast.places
    table, xy = places.study.locate_points(events)
    within = places.window.locate(xy) >= 0
    if not within.any():
        raise InputError(
            f"None of the {counted(len(xy), 'event')} to score lies in the window. Check the "
            "file and its CRS."
        )
    later = places.locate(xy, within)
    score = partial(scores, area=places.size, counts=later.counts, area_share=area_share)
    result, (past, ranked_by) = Score(score(forecast.intensity)), places.past_counts()
    baselines = {"past counts": score(past / places.size, ranked_by=ranked_by)}
    kernel, on_kernel = _kernel_map(places, forecast.automatic_bandwidth)
    if kernel is not None:
        baselines["kernel map"] = score(kernel)
    notes = list(later.notes)
    if later.outside:
        notes.append(Note("scored_events_outside", events=later.outside))
    if unexpected := round(later.counts[forecast.expected == 0].sum()):
        notes.append(Note("scored_events_unexpected", events=unexpected))
    notes += [on_kernel, *_reuse_notes(places.study.xy, later.xy)]
    if forecast.later_count is not None:
        count = forecast.later_count(table[later.used])
        result.update(count.figures)
        notes += count.notes
    notes += [Note("among_scored_events", note=note) for note in notes_of(table)]
    result.baselines = pd.DataFrame([{"baseline": name, **row} for name, row in baselines.items()])
    result.notes, result._records, result._area_share = texts(notes), notes, float(area_share)
    result._events, result._measure, result._noun = len(later.xy), places.measure, places.noun
    result._sources = list(read_attributes(table).paths)
    return result


def _kernel_map(places: Cells | Segments, bandwidth: float | None) -> tuple[Floats | None, Note]:
    """The intensity by the automatic kernel map, if there can be one."""
    if not places.has_points:
        return None, Note("baselines_of_polygons")
    if places.study.count:
        return None, Note("no_kernel_baseline", reason="the events are counts by segment")
    if len(distinct_sites(places.study.xy)[0]) < MIN_SITES:
        return None, Note("no_kernel_baseline", reason="the events lie at too few places")
    try:
        bandwidth, intensity = places.kernel_map(bandwidth)
    except InputError:
        return None, Note("no_kernel_baseline", reason="it would take too many cells")
    return intensity, Note("kernel_baseline", size=bandwidth)


def _reuse_notes(training: Floats, scored: Floats) -> list[Note]:
    """Say so if the events that made the map are all among those that it is scored on."""
    if len(scored) < len(training):
        return []
    sites, site = np.unique(np.vstack([training, scored]).round(2) @ (1, 1j), return_inverse=True)
    had, has = (np.bincount(part, minlength=len(sites)) for part in np.split(site, [len(training)]))
    if (has == had).all():
        return [Note("scored_on_same_events")]
    # New events come back to every busy address, but not to every one that had a single event.
    if (has >= had).all() and (had == 1).sum() >= LONE_SITES:
        return [Note("scored_on_own_events_too")]
    return []
