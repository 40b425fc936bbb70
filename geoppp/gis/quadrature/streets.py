"""The pieces of street over which an intensity is integrated, and each event's share of them.

A piece is a span of street or, where a border follows the street, one side of a span.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats, Ints, sum_by
from geoppp.basics.errors import InputError
from geoppp.basics.grid import Grid
from geoppp.basics.units import KM
from geoppp.gis.covariates.features import DensityField, DistanceField
from geoppp.gis.covariates.polygons import ZoneField
from geoppp.gis.covariates.rasters import RasterField
from geoppp.gis.covariates.sampler import Field, Sampler
from geoppp.gis.covariates.street_columns import SegmentField
from geoppp.gis.quadrature import street_exposure as exposures
from geoppp.gis.quadrature.build import figure_text, touching_notes
from geoppp.gis.quadrature.exposure import refuse_negative, require_counts
from geoppp.gis.quadrature.street_cuts import (
    clustering_grid,
    cut_spans,
    distance_along,
    mean_over_spans,
    served_area,
    street_grid,
)
from geoppp.gis.quadrature.support import Points, SharedEvents, Support
from geoppp.gis.streets.borders import ON_CENTRE_LINE, sides_of
from geoppp.gis.streets.edges import middles, span_at, with_breaks
from geoppp.gis.streets.snapping import Snapped, Streets
from geoppp.gis.streets.study import StreetStudy
from geoppp.gis.study.window import Window
from geoppp.notes.note import Note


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
        own, position, side = np.full(count, -1), np.zeros(count), np.zeros(count, np.int64)
        point = entries.point[drawn]
        own[point], position[point], side[point] = (
            piece[drawn],
            entries.position[drawn],
            entries.side[drawn],
        )
        at_points = {
            name: field.at(points.xy[point])
            for name, field in self.sampler.fields.items()
            if isinstance(field, DistanceField | DensityField)
        }

        def table(rows: Ints, pieces: Ints) -> pd.DataFrame:
            """Distances and densities are a point's own. The rest are its piece's."""
            values = {name: np.append(each, np.nan)[pieces] for name, each in self.values.items()}
            for name, found in at_points.items():
                exact = np.full(count, np.nan)
                exact[point] = found
                values[name] = np.where(np.isnan(exact[rows]), values[name], exact[rows])
            return self.sampler.table(values, len(rows))

        several = (sum_by(entries.point, piece != own[entries.point], count) > 0)[entries.point]
        parts = (entries.point[several], piece[several])
        shared = SharedEvents(*parts, entries.share[several], table(*parts))
        return Points(own, table(np.arange(count), own), shared, position, side)


@dataclass(frozen=True, eq=False, kw_only=True)
class StreetSupport(Support):
    """Its pieces are in order along the streets, and a piece's cell is that of its middle.

    ``area`` shares out the ground that the streets serve in proportion to ``length``. ``grid``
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
        share = sum_by(pair, np.diff(bounds).repeat(2)[used] / 2) / self.length[piece]
        return polygon, piece, share


def build_street_quadrature(
    found: StreetStudy,
    sampler: Sampler,
    *,
    exposure: str | None = None,
    cell_size: float | None = None,
    scale: float | None = None,
) -> tuple[StreetSupport, Points]:
    """Cut the study's streets into pieces. ``exposure`` is one of the sampler's names.

    ``scale`` is that of a pair correlation which is given, and need not be measured.
    """
    streets, window, fields = found.streets, found.study.window, sampler.fields
    assert window is not None
    if exposure is not None:
        require_counts(exposure, fields[exposure])
    edges, area = streets.edges, served_area(streets.edges, window)
    map_grid = street_grid(edges, area, cell_size, len(found.study.xy))
    grid = clustering_grid(edges, area, scale)
    layers = {id(f.layer): f.layer for f in fields.values() if isinstance(f, ZoneField)}
    sides = {key: sides_of(edges, each) for key, each in layers.items() if each is not window}
    sides[id(window)] = sides_of(edges, window, 2 * ON_CENTRE_LINE)  # it holds every street
    cell = min(grid.dx, map_grid.dx)
    bounds, averaged = cut_spans(edges, cell, fields, [each.bounds for each in sides.values()])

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
            return mean_over_spans(edges, bounds, field)[span]
        if isinstance(field, DistanceField):
            return distance_along(edges, bounds[:-1], bounds[1:], field)[span]
        return field.at(xy)

    values = {name: on_pieces(name, field) for name, field in fields.items()}
    weight, patch, notes = length / KM, zone, tuple[Note, ...]()
    reasons = {f"{name!r} is missing": np.isnan(each) for name, each in values.items()}
    if exposure is not None:
        refuse_negative(exposure, values[exposure])
        people = fields[exposure]
        if isinstance(people, SegmentField):
            weight, notes = exposures.along_segments(exposure, people, segment, length)
        elif isinstance(people, RasterField):
            amount = values[exposure] * length
            weight, notes = exposures.along_pixels(
                exposure, people, amount, xy, zone.clip(0), window
            )
        elif isinstance(people, ZoneField):
            patch = polygon[id(people.layer)]
            weight, notes = exposures.along_polygons(
                exposure, people, patch, length, window, streets.has_window
            )
        reasons[f"the exposure {exposure!r} is zero"] = weight == 0
    reasons["the street leaves the window"] = zone < 0
    reason = np.argmax([*reasons.values(), np.ones(len(span), bool)], axis=0)
    used = reason == len(reasons)
    every = np.searchsorted(span, np.arange(len(middle)))[:, None] + np.outer(is_split, (0, 1))
    values = {name: each[used] for name, each in values.items()}
    spans = Spans(streets, sampler, bounds, np.where(used, np.cumsum(used) - 1, -1)[every], values)

    events = spans.place(found.events)
    lost = streets.shared(found.events.take(events.piece < 0))
    of_lost = every[span_at(bounds, lost.position), lost.side][
        lost.drawn(found.events.xy[events.piece < 0])
    ]
    losses = _loss_notes(list(reasons), sum_by(reason, length, len(reasons) + 1), reason[of_lost])
    if not used.any() or (len(events.piece) and (events.piece < 0).all()):
        raise InputError(
            f"No event is left to fit. {' '.join(losses)} Check that the covariates cover the "
            "streets, and that each has the right CRS."
        )
    if exposure is not None:
        notes = (
            Note("exposure_total", name=exposure, total=figure_text(weight[used].sum())),
            *notes,
        )
    notes += tuple(Note("pixels_averaged_along", name=name) for name in sorted(averaged))
    if cell_size is None:
        notes = (Note("cell_size_chosen", size=figure_text(map_grid.dx)), *notes)
    if scale is None:
        notes += (Note("clustering_by_blocks", size=grid.dx),)
    if is_split.any():
        notes += (Note("streets_on_borders", share=np.diff(bounds)[is_split].sum() / bounds[-1]),)
    off_streets = sampler.only([name for name, each in values.items() if each.all()])
    own = {name: events.data[name].to_numpy() for name in off_streets.fields}
    support = StreetSupport(
        grid=grid,
        cell=grid.cell_of(xy[used]),
        zone=zone[used],
        xy=xy[used],
        area=length[used] * (area / bounds[-1]),
        weight=weight[used],
        data=sampler.table(values, int(used.sum())),
        exposure=exposure,
        notes=notes + losses + touching_notes(own, off_streets),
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
