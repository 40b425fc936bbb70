"""The pieces of the window over which an intensity is integrated, and each event's piece."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.basics.errors import InputError
from geoppp.basics.grid import Grid
from geoppp.basics.progress import report
from geoppp.basics.units import KM2
from geoppp.gis.cells.overlay import overlay
from geoppp.gis.covariates.features import DensityField, DistanceField
from geoppp.gis.covariates.polygons import ZoneField
from geoppp.gis.covariates.rasters import RasterField
from geoppp.gis.covariates.sampler import Field, Sampler
from geoppp.gis.quadrature.cell_size import default_grid, sparse_window_notes
from geoppp.gis.quadrature.cutting import CuttingPlan, Pieces, Reason, cut_pieces, plan_cuts
from geoppp.gis.quadrature.exposure import density_notes, refuse_negative, require_counts
from geoppp.gis.quadrature.polygon_cuts import match_rows
from geoppp.gis.quadrature.refinement import distance_over
from geoppp.gis.quadrature.support import Points, Support
from geoppp.gis.study.study import Study
from geoppp.gis.study.window import Window
from geoppp.notes.note import Note

# Judgements, as are the thresholds of the notes below.
NEGLIGIBLE_AREA = 1e-9  # a smaller share of the window is rounding error
SLIVER = 1e-7  # of a cell: a zone that has less of it only touches it, but for rounding
ON, NEAR = 1, 20  # metres: by chance, few events within the second are within the first


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaSupport(Support):
    """Its pieces are in order of cell, and its patches are the window cut by every polygon."""

    _sampler: Sampler
    _plan: CuttingPlan
    _pieces: Pieces

    def locate(self, xy: Floats, tolerance: float = 1.0) -> Ints:
        zone = self._plan.patches.layers[0].locate(xy, tolerance)
        own = self._sampler.values_at(xy, zone, self._plan.fields)
        usable = zone >= 0
        for _, places in self._plan.unusable(own):
            usable &= ~places
        return _event_pieces(self._plan, self._pieces, xy, zone, own, usable)

    def covariates_at(self, xy: Floats) -> tuple[pd.DataFrame, Floats]:
        data = self._sampler.at_points(xy)
        if self.exposure is None:
            return data, np.ones(len(xy))
        return data, self._sampler.exposure_at(self.exposure, xy)

    def polygon_shares(self, layer: Window) -> tuple[Ints, Ints, Floats]:
        """The pieces of one patch in one cell are shared alike."""
        patches, grid = self._plan.patches.polygons, self.grid
        zone, patch = shapely.STRtree(patches).query(layer.polygons, "intersects")
        parts = shapely.intersection(layer.polygons[zone], patches[patch])
        parts, pair = shapely.get_parts(parts, return_index=True)
        pair, parts = pair[shapely.area(parts) > 0], parts[shapely.area(parts) > 0]
        if not len(parts):
            return zone[:0], zone[:0], np.empty(0)
        part, cell, area = overlay(parts, grid)
        cut = {"zone": zone[pair[part]], "patch": patch[pair[part]], "cell": cell, "area": area}
        whole = dict(zip(("patch", "cell", "whole"), overlay(patches, grid), strict=True))
        pieces = {"patch": self.patch, "cell": self.cell, "piece": np.arange(len(self.cell))}
        table = pd.DataFrame(cut).merge(pd.DataFrame(whole)).merge(pd.DataFrame(pieces))
        table = table[table["area"] > SLIVER * grid.dx * grid.dy]
        share = (table["area"] / table["whole"]).to_numpy().clip(max=1)
        return table["zone"].to_numpy(), table["piece"].to_numpy(), share

    def only(self, kept: Bools) -> Self:
        some, values = super().only(kept), {n: v[kept] for n, v in self._pieces.values.items()}
        pieces = Pieces(some.patch, some.xy, some.area, some.weight, values, self._pieces.lost)
        return replace(some, _pieces=pieces)


def build_quadrature(
    study: Study, sampler: Sampler, *, exposure: str | None = None, cell_size: float | None = None
) -> tuple[AreaSupport, Points]:
    """Cut the study's window into pieces. ``exposure`` is one of the sampler's names."""
    assert study.window is not None and study.zone is not None
    if exposure is not None:
        require_counts(exposure, sampler.fields[exposure])
    grid = default_grid(study.window, sampler.fields.values(), cell_size, len(study.xy))
    plan = plan_cuts(study.window, grid, sampler.fields, exposure)
    pieces = cut_pieces(plan)

    own = sampler.values_at(study.xy, study.zone)
    if exposure is not None:
        refuse_negative(exposure, own[exposure])
    usable, lost_events = np.ones(len(study.xy), dtype=bool), {}
    for reason, events in plan.unusable(own):
        lost_events[reason] = int(events.sum())
        usable &= ~events
    losses = _loss_notes(pieces.lost, lost_events, study.window.area)
    if not len(pieces.area) or (len(usable) and not usable.any()):
        left = "event" if len(pieces.area) else "part of the window"
        raise InputError(
            f"No {left} is left to fit. {' '.join(losses)} Check that the covariates cover the "
            "window, and that each has the right CRS."
        )
    event_piece = _event_pieces(plan, pieces, study.xy, study.zone, own, usable)
    if stranded := int((usable & (event_piece < 0)).sum()):
        losses += (Note("events_without_piece", events=stranded),)

    values = {name: _on_pieces(name, f, plan, pieces) for name, f in sampler.fields.items()}
    # Both sides of the likelihood must see the same covariate: an event's own pixel, set against
    # averages in the integral, would inflate the coefficient.
    for name in plan.fields.keys() - plan.splitting:
        own[name] = np.where(event_piece < 0, own[name], values[name][event_piece])
    notes = _grid_notes(plan, pieces, sampler.fields)
    if cell_size is None:
        chosen = Note("cell_size_chosen", size=_sides(grid))
        notes = (chosen, *notes, *sparse_window_notes(study.window, grid))
    support = AreaSupport(
        grid=grid,
        cell=grid.cell_of(pieces.xy),
        zone=plan.patches.member[0][pieces.patch],
        patch=pieces.patch,
        xy=pieces.xy,
        area=pieces.area,
        weight=pieces.weight,
        data=sampler.table(values, len(pieces.area)),
        exposure=exposure,
        notes=notes + losses + touching_notes(own, sampler),
        _sampler=sampler,
        _plan=plan,
        _pieces=pieces,
    )
    return support, Points(event_piece, sampler.table(own, len(study.xy)))


def _on_pieces(name: str, field: Field, plan: CuttingPlan, pieces: Pieces) -> Floats:
    if isinstance(field, RasterField):
        return pieces.values[name]
    if isinstance(field, ZoneField):
        return field.values[plan.patches.polygon_in(field)][pieces.patch]
    if isinstance(field, DistanceField):
        return distance_over(field, pieces.xy, pieces.area)
    return field.at(pieces.xy)


def _event_pieces(
    plan: CuttingPlan,
    pieces: Pieces,
    xy: Floats,
    zone: Ints,
    own: Mapping[str, Floats],
    usable: Bools,
) -> Ints:
    """The piece that each event lies in or, for one on an edge, the nearest one like it."""
    report("Placing the events on the grid")
    patch = plan.patches.locate(xy, zone)
    piece = match_rows(plan.keys(pieces.patch, pieces.xy, pieces.values), plan.keys(patch, xy, own))
    piece[~usable] = -1
    alike: list[tuple[Ints | Floats, Ints | Floats]] = [
        (plan.patches.member[0][pieces.patch], zone),
        (pieces.patch, patch),
    ]
    alike += [
        (pieces.values[name], own[name])
        for name, field in plan.fields.items()
        if isinstance(field, RasterField) and field.is_classes
    ]
    while alike and len(rest := np.flatnonzero(usable & (piece < 0))):
        known, sought = [pair[0] for pair in alike], [pair[1][rest] for pair in alike]
        piece[rest] = _nearest_alike(plan.grid, pieces.xy, known, xy[rest], sought)
        alike.pop()
    return piece


def _nearest_alike(
    grid: Grid,
    centroids: Floats,
    known: list[Ints | Floats],
    xy: Floats,
    sought: list[Ints | Floats],
) -> Ints:
    """For each point, the nearest centroid whose row of ``known`` is its row of ``sought``."""
    from scipy.spatial import KDTree

    centroid_group, group = match_rows(sought, known), match_rows(sought, sought)
    candidates = np.flatnonzero(centroid_group >= 0)
    if not len(candidates):
        return np.full(len(xy), -1)
    # A third axis holds the groups further apart than any two places are.
    apart = 4 * (grid.rows * grid.dy + grid.columns * grid.dx + np.ptp(xy, axis=0).sum() + 1)
    places = np.column_stack([centroids[candidates], centroid_group[candidates] * apart])
    tree = KDTree(places, balanced_tree=False, compact_nodes=False)
    nearest = candidates[tree.query(np.column_stack([xy, group * apart]))[1]]
    return np.where(centroid_group[nearest] == group, nearest, -1)


def _loss_notes(
    areas: Mapping[Reason, float], events: Mapping[Reason, int], window_area: float
) -> tuple[Note, ...]:
    notes = []
    for (name, kind), count in events.items():
        area = areas[name, kind]
        reason = f"{name!r} is missing" if kind == "missing" else f"the exposure {name!r} is zero"
        if area > NEGLIGIBLE_AREA * window_area:
            km2, pct = figure_text(area / KM2), figure_text(100 * area / window_area)
            notes.append(Note("area_unusable", km2=km2, percent=pct, events=count, reason=reason))
        elif count:
            notes.append(Note("events_unusable", events=count, reason=reason))
    return tuple(notes)


def _grid_notes(plan: CuttingPlan, pieces: Pieces, fields: Mapping[str, Field]) -> tuple[Note, ...]:
    notes, grid, size = [], plan.grid, _sides(plan.grid)
    spacing = max(np.diff(plan.mesh.across).max(), np.diff(plan.mesh.down).max())
    for name, field in fields.items():
        if isinstance(field, DensityField) and field.radius < 2 * max(grid.dx, grid.dy):
            notes.append(Note("cells_coarse_for_radius", size=size, radius=field.radius, name=name))
        if isinstance(field, RasterField):
            pixel = figure_text(field.pixel)
            if name not in plan.exact and spacing > 1.05 * field.pixel:
                notes.append(Note("pixels_thinned", pixel=pixel, name=name, spacing=spacing))
            if name not in plan.splitting and name != plan.exposure:
                notes.append(Note("pixels_averaged", pixel=pixel, name=name))
    if plan.exposure is not None:
        total = figure_text(pieces.weight.sum())
        notes.append(Note("exposure_total", name=plan.exposure, total=total))
        notes += density_notes(plan.exposure, fields[plan.exposure])
    return tuple(notes)


def touching_notes(own: Mapping[str, Floats], sampler: Sampler) -> tuple[Note, ...]:
    """Geocoders put events on the very addresses or street lines that features mark."""
    notes = []
    for name, field in sampler.fields.items():
        if isinstance(field, DistanceField) and field.interior is None:
            touching, near = (int((own[name] < reach).sum()) for reach in (ON, NEAR))
            if max(5, near / 3) <= touching < len(own[name]):
                notes.append(Note("events_on_features", events=touching, reach=ON, name=name))
    return tuple(notes)


def _sides(grid: Grid) -> str:
    return " by ".join(dict.fromkeys(figure_text(side) for side in (grid.dx, grid.dy)))


def figure_text(value: float) -> str:
    """Three significant figures or a whole number, without an exponent."""
    if value >= 100:
        return f"{value:,.0f}"
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")
