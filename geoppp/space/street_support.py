"""The pieces of street over which an intensity is integrated, and each event's piece.

Streets are cut into short spans, within which no covariate changes much. A piece is a span or,
where a border follows the street, one side of a span. Counts per polygon, pixel or segment are
spread along the streets so that their totals are kept.
"""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError, require_positive
from geoppp._util.grid import KM, Grid, longer_side
from geoppp._util.notes import Note
from geoppp.space.area_support import figure_text, touching_notes
from geoppp.space.cells import ROUNDING, ranges
from geoppp.space.cuts import (
    CELLS_PER_RADIUS,
    LARGEST_MESH,
    MAX_CUTS,
    REACH,
    USUAL_CELLS,
    cut_window,
    density_notes,
    is_named_as_density,
    min_cell_size,
    patch_totals,
    refuse_negative,
    require_counts,
)
from geoppp.space.distances import DensityField, DistanceField
from geoppp.space.network import Edges, middles, span_at, with_breaks
from geoppp.space.rasters import RasterField
from geoppp.space.sampler import Field, Sampler, SegmentField, ZoneField
from geoppp.space.streets import ON_CENTRE_LINE, Snapped, Streets, StreetStudy, sides_of
from geoppp.space.support import Points, SharedEvents, Support
from geoppp.space.window import Window

# Set by hand, to weigh the error of the integral against time and memory, in spans.
MIN_SPANS, MAX_SPANS = 10_000, 2_000_000
MAX_PIXEL_SPANS = 300_000  # a raster that would make more, and is finer than a span, is averaged
_CELLS_TO_SCALE, _MIN_BLOCKS = 8, 8  # cells to a scale; blocks across the study area
_ALONG_FEATURE = 0.01  # set by hand: of a span's length, the most that it may then stray


def served_area(edges: Edges, window: Window) -> float:
    """The m² of the window that the streets spread over. A lone road is given some breadth."""
    breadth = min(longer_side(edges.bounds), edges.offsets[-1]) / 4
    return max(float(edges.hull().intersection(window.union).area), breadth**2)


def street_grid(edges: Edges, area: float, cell_size: float | None, events: int) -> Grid:
    """The cells of a map. By default they are no smaller than a quarter of a block."""
    require_positive("cell_size", cell_size)
    if cell_size is not None:
        return Grid.covering(edges.bounds, cell_size)
    usual = math.sqrt(area / max(USUAL_CELLS, events))
    return _affordable_grid(edges, area, max(usual, _block(edges, area) / 4))


def clustering_grid(edges: Edges, area: float, scale: float | None) -> Grid:
    """The cells between which pairs are counted, or which follow a pair correlation's ``scale``.

    To measure clustering they must be a block wide. Geocoders put events at the middles or corners
    of blocks, and finer cells show only that pattern.
    """
    block = _block(edges, area)
    return _affordable_grid(
        edges, area, block if scale is None else min(block, scale / _CELLS_TO_SCALE)
    )


def _block(edges: Edges, area: float) -> float:
    """The side of the blocks of a square grid that has as much street."""
    return min(2 * area / edges.offsets[-1], math.sqrt(area) / _MIN_BLOCKS)


def _affordable_grid(edges: Edges, area: float, size: float) -> Grid:
    size = max(size, min_cell_size(area, edges.bounds))
    return Grid.covering(edges.bounds, float(f"{size:.2g}"))


def _cut_spans(
    edges: Edges, cell: float, fields: Mapping[str, Field], borders: Iterable[Floats]
) -> tuple[Floats, set[str]]:
    """The positions between which the spans lie, and the rasters that are averaged over them."""
    total, bounds = edges.offsets[-1], edges.offsets
    radii = [each.radius for each in fields.values() if isinstance(each, DensityField)]
    step = min([cell / 2, total / MIN_SPANS, *(r / CELLS_PER_RADIUS for r in radii)])
    step, averaged = max(step, total / MAX_SPANS), set()
    for positions in borders:
        bounds = with_breaks(bounds, positions)
    bounds = evenly_cut(bounds, step)
    for name, field in fields.items():
        if isinstance(field, RasterField):
            most = MAX_SPANS if field.is_classes else MAX_PIXEL_SPANS
            if field.pixel >= min(step, total / most):
                bounds = with_breaks(bounds, _pixel_borders(edges, bounds, field))
            elif not field.is_classes:
                averaged.add(name)
    distances = [field for field in fields.values() if isinstance(field, DistanceField)]
    return _refined(edges, bounds, distances), averaged


def evenly_cut(bounds: Floats, step: float) -> Floats:
    """With each span cut into equal ones, of at most ``step``."""
    count = np.ceil(np.diff(bounds) / step).astype(np.int64).clip(1)
    span, part = ranges(count)
    return np.append(bounds[span] + (np.diff(bounds) / count)[span] * part, bounds[-1])


def _mean_over_spans(edges: Edges, bounds: Floats, raster: RasterField) -> Floats:
    """Of the pixels along each span, where those have a value."""
    fine = evenly_cut(bounds, max(raster.pixel, bounds[-1] / LARGEST_MESH))
    values, span = raster.at(edges.xy_at(middles(fine))), bounds.searchsorted(middles(fine)) - 1
    known = sum_by(span, ~np.isnan(values))
    return sum_by(span, np.nan_to_num(values)) / np.where(known > 0, known, np.nan)


def _distance_along(edges: Edges, low: Floats, high: Floats, field: DistanceField) -> Floats:
    """The distance that stands for each span. It is zero only for one that lies on a feature."""
    middle = edges.xy_at((low + high) / 2)
    distance = field.at(middle)
    (met,) = np.nonzero((distance == 0) & ~field.inside(middle))
    length = (high - low)[met]
    quarters = (edges.xy_at(low[met] + share * length) for share in (0.25, 0.75))
    beside = np.mean([field.to_outline(xy) for xy in quarters], axis=0)
    distance[met] = np.where(beside > _ALONG_FEATURE * length, beside, 0)
    return distance


def _pixel_borders(edges: Edges, bounds: Floats, raster: RasterField) -> Floats:
    edge, positions = edges.edge_at(middles(bounds)), []
    start, end = (
        raster.placement.position(edges.xy_at(at, edge)) for at in (bounds[:-1], bounds[1:])
    )
    for first, last in zip(start.T, end.T, strict=True):
        (span,) = np.nonzero(np.abs(last - first) < 4 * np.diff(bounds) / raster.pixel + 1)
        low, high = np.floor(np.sort([first[span], last[span]], axis=0))
        which, step = ranges((high - low).astype(np.int64))
        span = span[which]
        share = (low[which] + 1 + step - first[span]) / (last - first)[span]
        positions.append(bounds[span] + share * np.diff(bounds)[span])
    return np.concatenate(positions)


def _refined(edges: Edges, bounds: Floats, features: list[DistanceField]) -> Floats:
    """Halve the spans close to a feature, where log(distance) changes fast, again and again."""
    low, high, cuts = bounds[:-1], bounds[1:], [np.empty(0)]
    for reach in REACH if features else ():
        middle = (low + high) / 2
        each = (_distance_along(edges, low, high, field) for field in features)
        distance = np.min([np.where(metres > 0, metres, np.inf) for metres in each], axis=0)
        near = np.flatnonzero(distance < reach * (high - low))
        near = near[np.argsort(distance[near], kind="stable")[:MAX_CUTS]]
        cuts.append(middle[near])
        low, high = np.append(low[near], middle[near]), np.append(middle[near], high[near])
    return with_breaks(bounds, np.concatenate(cuts))


_TRAFFIC = re.compile(r"a?adt|aadf|traffic|flow|volume|footfall", re.I)
_MUCH_LOST = 0.05  # set by hand: of the exposure

ExposureOfPieces = tuple[Floats, tuple[Note, ...]]


def _exposure_by_segment(
    name: str, field: SegmentField, segment: Ints, length: Floats
) -> ExposureOfPieces:
    """A segment that leaves the window brings only its share."""
    weight = (field.values / field.streets.network.whole_length)[segment] * length
    is_flow = _TRAFFIC.search(field.column) or is_named_as_density(field.column)
    return weight, (Note("exposure_is_flow", name=name),) if is_flow else ()


def _exposure_by_polygon(
    name: str, field: ZoneField, polygon: Ints, length: Floats, window: Window, has_window: bool
) -> ExposureOfPieces:
    """A polygon that overhangs a window brings the share of its area that is inside."""
    area = inside = shapely.area(field.layer.polygons)
    if not field.is_window:
        shapely.prepare(window.union)
        inside = area * shapely.intersects(window.union, field.layer.polygons)
        cut = (inside > 0) & ~shapely.contains(window.union, field.layer.polygons)
        inside[cut] = shapely.area(shapely.intersection(field.layer.polygons[cut], window.union))
    count = field.counts
    within, street = count * inside / area, sum_by(polygon + 1, length, len(area) + 1)[1:]
    notes = density_notes(name, field) + _bare_notes(name, within, street == 0)
    overhang = np.nansum((count - within)[street > 0])
    if not has_window and overhang > 5 * _MUCH_LOST * np.nansum(count[street > 0]):
        notes += (unless_accepted(Note("exposure_beyond_streets", name=name)),)
    per_metre = (within if has_window else count) / np.where(street > 0, street, np.inf)
    return np.append(per_metre, np.nan)[polygon] * length, notes


def _exposure_by_pixel(
    name: str, raster: RasterField, amount: Floats, xy: Floats, zone: Ints, window: Window
) -> ExposureOfPieces:
    """Each polygon of the window shares out its total by ``amount``: length times the pixel."""
    weight = amount / raster.placement.counted_area(xy)
    sampled = sum_by(zone, np.nan_to_num(weight), len(window.polygons))
    totals = patch_totals(raster, cut_window(window, ()))
    factor = np.divide(totals, sampled, out=np.ones(len(totals)), where=sampled > 0)
    notes = density_notes(name, raster) + _bare_notes(name, totals, sampled == 0)
    return weight * factor[zone], notes


def _bare_notes(name: str, totals: Floats, has_no_street: Bools) -> tuple[Note, ...]:
    """Count the exposure of the polygons that have no street to spread theirs along."""
    total = np.nansum(totals)
    bare = has_no_street & (totals > ROUNDING * total)
    if not bare.any():
        return ()
    share = totals[bare].sum() / total
    warning = Note("much_exposure_lost") if share > _MUCH_LOST else None
    return (
        Note(
            "exposure_without_streets", polygons=bare.sum(), share=share, name=name, warning=warning
        ),
    )


@dataclass(frozen=True, eq=False)
class Spans:
    """s spans of the streets, and the m pieces that they make."""

    streets: Streets
    sampler: Sampler
    bounds: Floats  # (s + 1,) positions
    piece: Ints  # (s, 2) on the left and on the right, or −1 if that is left out
    values: Mapping[str, Floats]  # (m,) of each covariate

    def place(self, points: Snapped) -> Points:
        entries, count = self.streets.shared(points), len(points.xy)
        piece = self.piece[span_at(self.bounds, entries.position), entries.side]
        entries, piece = entries.take(piece >= 0), piece[piece >= 0]
        drawn = entries.drawn(points.xy)
        drawn_piece, position, side = np.full(count, -1), np.zeros(count), np.zeros(count, np.int64)
        point = entries.point[drawn]
        drawn_piece[point] = piece[drawn]
        position[point], side[point] = entries.position[drawn], entries.side[drawn]
        at_points = {
            name: field.at(points.xy[point])
            for name, field in self.sampler.fields.items()
            if isinstance(field, DistanceField | DensityField)
        }

        def table(rows: Ints, pieces: Ints) -> pd.DataFrame:
            """Distances and densities are a point's own. The rest are its piece's."""
            values = {name: np.append(each, np.nan)[pieces] for name, each in self.values.items()}
            for name, at_point in at_points.items():
                exact = np.full(count, np.nan)
                exact[point] = at_point
                values[name] = np.where(np.isnan(exact[rows]), values[name], exact[rows])
            return self.sampler.table(values, len(rows))

        several = (sum_by(entries.point, piece != drawn_piece[entries.point], count) > 0)[
            entries.point
        ]
        parts = (entries.point[several], piece[several])
        shared = SharedEvents(*parts, entries.share[several], table(*parts))
        return Points(drawn_piece, table(np.arange(count), drawn_piece), shared, position, side)


@dataclass(frozen=True, eq=False, kw_only=True)
class StreetSupport(Support):
    """Its pieces are in order along the streets, and a piece's cell is that of its middle.

    ``area`` shares out the area that the streets serve in proportion to ``length``. ``grid``
    is for the clustering, and ``map_grid`` for surfaces and the smoothed map. The patches are
    the polygons of the exposure's layer, or else of the window.
    """

    length: Floats
    map_grid: Grid
    spans: Spans
    span: Ints  # (m,)
    segment: Ints  # (m,) row of the network

    @property
    def streets(self) -> Streets:
        return self.spans.streets

    @property
    def drawn_length(self) -> Floats:
        """Of each piece's line, which for a carriageway is more than its share of the street."""
        return self.length / self.streets.network.share[self.segment]

    @property
    def whole_street(self) -> Ints:
        """A label (m,) that the pieces along each street share."""
        edges = self.streets.edges
        return edges.whole_street[edges.edge_at(middles(self.spans.bounds))[self.span]]

    def locate(self, xy: Floats, tolerance: float = 1.0) -> Ints:
        """Whatever the ``tolerance``, a point may be as far from a street as an event may."""
        return self.place(xy).piece

    def place(self, xy: Floats) -> Points:
        return self.spans.place(self.streets.place(xy))

    def covariates_at(self, xy: Floats) -> tuple[pd.DataFrame, Floats]:
        """Those of the nearest street, which are null if that is too far or was left out."""
        points = self.place(xy)
        is_off, density = points.piece < 0, (KM * self.weight / self.length)[points.piece]
        return points.data.mask(pd.Series(is_off), axis=0), np.where(is_off, np.nan, density)

    def only(self, kept: Bools) -> Self:
        number = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        values = {name: each[kept] for name, each in self.spans.values.items()}
        spans = replace(self.spans, piece=number[self.spans.piece], values=values)
        return replace(super().only(kept), spans=spans)

    def polygons_beside(self, points: Points, layer: Window) -> Ints:
        """The polygon on each point's side of its street, or −1."""
        assert points.position is not None
        beside = sides_of(self.streets.edges, layer).at(points.position)
        return beside[np.arange(len(beside)), points.side]

    def polygon_shares(self, layer: Window) -> tuple[Ints, Ints, Floats]:
        sides, spans = sides_of(self.streets.edges, layer), self.spans
        bounds = with_breaks(spans.bounds, sides.bounds)
        middle = middles(bounds)
        polygon, piece = (
            sides.at(middle).ravel(),
            spans.piece[span_at(spans.bounds, middle)].ravel(),
        )
        used = (polygon >= 0) & (piece >= 0)
        key, pair = np.unique(polygon[used] * len(self.span) + piece[used], return_inverse=True)
        polygon, piece = np.divmod(key, len(self.span))
        share = sum_by(pair, np.diff(bounds).repeat(2)[used] / 2) / self.drawn_length[piece]
        return polygon, piece, share


def build_street_quadrature(
    located: StreetStudy,
    sampler: Sampler,
    *,
    exposure: str | None = None,
    cell_size: float | None = None,
    scale: float | None = None,
) -> tuple[StreetSupport, Points]:
    """Cut the study's streets into pieces. ``exposure`` is one of the sampler's names.

    ``scale`` is that of a pair correlation which is given, and need not be measured.
    """
    streets, window, fields = located.streets, located.study.window, sampler.fields
    assert window is not None
    if exposure is not None:
        require_counts(exposure, fields[exposure])
    edges, area = streets.edges, served_area(streets.edges, window)
    map_grid = street_grid(edges, area, cell_size, len(located.study.xy))
    grid = clustering_grid(edges, area, scale)
    layers = {id(f.layer): f.layer for f in fields.values() if isinstance(f, ZoneField)}
    sides = {key: sides_of(edges, each) for key, each in layers.items() if each is not window}
    sides[id(window)] = sides_of(edges, window, 2 * ON_CENTRE_LINE)  # it holds every street
    cell = min(grid.dx, map_grid.dx)
    bounds, averaged = _cut_spans(edges, cell, fields, [each.bounds for each in sides.values()])

    middle = middles(bounds)
    beside = {key: each.at(middle) for key, each in sides.items()}
    is_split = np.any([each[:, 0] != each[:, 1] for each in beside.values()], axis=0)
    span, side = np.nonzero(np.column_stack([np.ones(len(middle), bool), is_split]))
    polygon = {key: each[span, side] for key, each in beside.items()}
    length, edge = (np.diff(bounds) / (1 + is_split))[span], edges.edge_at(middle)[span]
    xy, segment, zone = edges.xy_at(middle[span], edge), edges.segment[edge], polygon[id(window)]

    def on_pieces(name: str, field: Field) -> Floats:
        if isinstance(field, ZoneField):
            return field.values[polygon[id(field.layer)]]
        if isinstance(field, SegmentField):
            return field.values[segment]
        if isinstance(field, RasterField) and name in averaged:
            return _mean_over_spans(edges, bounds, field)[span]
        if isinstance(field, DistanceField):
            return _distance_along(edges, bounds[:-1], bounds[1:], field)[span]
        return field.at(xy)

    values = {name: on_pieces(name, field) for name, field in fields.items()}
    drawn, length = length, length * streets.network.share[segment]
    weight, patch, notes = length / KM, zone, tuple[Note, ...]()
    reasons = {f"{name!r} is missing": np.isnan(each) for name, each in values.items()}
    if exposure is not None:
        refuse_negative(exposure, values[exposure])
        people = fields[exposure]
        if isinstance(people, SegmentField):
            weight, notes = _exposure_by_segment(exposure, people, segment, drawn)
        elif isinstance(people, RasterField):
            amount = values[exposure] * length
            weight, notes = _exposure_by_pixel(exposure, people, amount, xy, zone.clip(0), window)
        elif isinstance(people, ZoneField):
            patch = polygon[id(people.layer)]
            weight, notes = _exposure_by_polygon(
                exposure, people, patch, length, window, streets.has_window
            )
        reasons[f"the exposure {exposure!r} is zero"] = weight == 0
    reasons["the street leaves the window"] = zone < 0
    reason = np.argmax([*reasons.values(), np.ones(len(span), bool)], axis=0)
    used = reason == len(reasons)
    every = np.searchsorted(span, np.arange(len(middle)))[:, None] + np.outer(is_split, (0, 1))
    values = {name: each[used] for name, each in values.items()}
    spans = Spans(streets, sampler, bounds, np.where(used, np.cumsum(used) - 1, -1)[every], values)

    events = spans.place(located.events)
    lost = streets.shared(located.events.take(events.piece < 0))
    of_lost = every[span_at(bounds, lost.position), lost.side][
        lost.drawn(located.events.xy[events.piece < 0])
    ]
    losses = _loss_notes(list(reasons), sum_by(reason, length, len(reasons) + 1), reason[of_lost])
    if not used.any() or (len(events.piece) and (events.piece < 0).all()):
        raise InputError(
            f"No event is left to fit. {' '.join(losses)} Check that the covariates cover the "
            "streets, and that each has the right CRS."
        )
    if exposure is not None:
        total = figure_text(weight[used].sum())
        notes = (Note("exposure_total", name=exposure, total=total), *notes)
    notes += tuple(Note("pixels_averaged_along", name=name) for name in sorted(averaged))
    if cell_size is None:
        notes = (Note("cell_size_chosen", size=figure_text(map_grid.dx)), *notes)
    if scale is None:
        notes += (Note("clustering_by_blocks", size=grid.dx),)
    if is_split.any():
        notes += (Note("streets_on_borders", share=np.diff(bounds)[is_split].sum() / bounds[-1]),)
    off_streets = sampler.only([name for name, each in values.items() if each.all()])
    at_events = {name: events.data[name].to_numpy() for name in off_streets.fields}
    support = StreetSupport(
        grid=grid,
        cell=grid.cell_of(xy[used]),
        zone=zone[used],
        xy=xy[used],
        area=length[used] * (area / length.sum()),
        weight=weight[used],
        data=sampler.table(values, int(used.sum())),
        exposure=exposure,
        notes=notes + losses + touching_notes(at_events, off_streets),
        length=length[used],
        map_grid=map_grid,
        spans=spans,
        span=span[used],
        segment=segment[used],
        patch=patch[used],
    )
    return support, events


def _loss_notes(reasons: list[str], metres: Floats, of_events: Ints) -> tuple[Note, ...]:
    """``metres`` of street have each of the ``reasons`` and, last, none."""
    events = np.bincount(of_events, minlength=len(reasons))
    return tuple(
        Note(
            "streets_unusable",
            length=lost / KM,
            percent=figure_text(100 * lost / metres.sum()),
            events=count,
            reason=reason,
        )
        for reason, lost, count in zip(reasons, metres, events, strict=False)
        if lost
    )
