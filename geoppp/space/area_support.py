"""The pieces of the window over which an intensity is integrated, and each event's piece.

The window is cut a strip of rows at a time. Rasters are read on a mesh finer than the grid. Its
parts are then joined into pieces: those of one cell and one patch, unless they differ in a raster
that is not averaged or lie close to a feature.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import InputError
from geoppp._util.grid import KM2, Grid
from geoppp._util.notes import Note
from geoppp._util.progress import report, tracked
from geoppp.space.cells import Mesh, Parts, coverage, overlay
from geoppp.space.cuts import (
    Patches,
    Refinement,
    cut_window,
    default_grid,
    density_notes,
    distance_over,
    match_rows,
    reading_mesh,
    refine_near,
    refuse_negative,
    require_counts,
    rescaling,
    row_keys,
    sparse_window_notes,
)
from geoppp.space.distances import DensityField, DistanceField
from geoppp.space.rasters import RasterField
from geoppp.space.sampler import Field, Sampler, ZoneField, per_km2
from geoppp.space.study import Study
from geoppp.space.support import Points, Support
from geoppp.space.window import Window

# Budgets of memory and time, in cells of the mesh.
STRIP_CELLS = 250_000  # cut at once
MAX_PIXEL_PIECES = 1_500_000  # on a larger mesh, cells are not split at every pixel's border

Reason = tuple[str, str]  # a name, and "missing" or "zero"


@dataclass(frozen=True)
class CuttingPlan:
    """Where the window is cut."""

    grid: Grid
    mesh: Mesh
    patches: Patches
    refinement: Refinement
    fields: Mapping[str, ZoneField | RasterField]
    splitting: tuple[str, ...]  # rasters that split a cell, where the others are averaged over it
    exact: tuple[str, ...]  # rasters whose pixel borders are lines of the mesh
    exposure: str | None

    def keys(self, patch: Ints, xy: Floats, values: Mapping[str, Floats]) -> list[Ints | Floats]:
        """Columns that are equal for places in the same piece; the first is the cell."""
        leaves = self.refinement.leaves(xy) if self.refinement.cut else ()
        return [self.grid.cell_of(xy), patch, *leaves, *(values[name] for name in self.splitting)]

    def unusable(self, values: Mapping[str, Floats]) -> Iterator[tuple[Reason, Bools]]:
        """Each reason to leave places out, with the places that no earlier reason covers."""
        reasons = [((name, "missing"), np.isnan(values[name])) for name in self.fields]
        if self.exposure is not None:
            reasons.append(((self.exposure, "zero"), values[self.exposure] == 0))
        earlier: Bools | np.bool_ = np.False_
        for reason, places in reasons:
            yield reason, places & ~earlier
            earlier = earlier | places


@dataclass(frozen=True)
class Pieces:
    """The usable pieces in order of cell."""

    patch: Ints
    xy: Floats
    area: Floats  # m²
    weight: Floats  # km², or exposure
    values: Mapping[str, Floats]  # of the rasters


def _plan_cuts(
    window: Window, grid: Grid, fields: Mapping[str, Field], exposure: str | None
) -> CuttingPlan:
    rasters = {name: field for name, field in fields.items() if isinstance(field, RasterField)}
    mesh, exact = reading_mesh(grid, list(rasters.values()))
    may_split = (len(mesh.across) - 1) * (len(mesh.down) - 1) <= max(MAX_PIXEL_PIECES, grid.size)
    splitting = tuple(
        name
        for name, raster in rasters.items()
        if raster.is_classes or (may_split and raster.pixel**2 > 0.98 * grid.dx * grid.dy)
    )
    return CuttingPlan(
        grid,
        mesh,
        cut_window(window, fields.values()),
        refine_near([field for field in fields.values() if isinstance(field, DistanceField)], grid),
        {name: f for name, f in fields.items() if isinstance(f, ZoneField | RasterField)},
        splitting,
        tuple(name for name, raster in rasters.items() if raster in exact),
        exposure,
    )


def _cut_pieces(plan: CuttingPlan) -> tuple[Pieces, Mapping[Reason, float]]:
    """Cut the window, read the covariates and spread the exposure. Also gives the m² left out."""
    polygons = plan.patches.polygons
    rasters = [name for name, field in plan.fields.items() if isinstance(field, RasterField)]
    lost: dict[Reason, float] = defaultdict(float)
    sampled = np.zeros(len(polygons))
    strips = []
    for parts in _strips(plan):
        values = _values(plan, parts)
        weight = _weight(plan, parts, values)
        sampled += np.bincount(parts.polygon, np.nan_to_num(weight), minlength=len(polygons))
        usable = np.ones(len(weight), dtype=bool)
        for reason, places in plan.unusable(values):
            lost[reason] += parts.area[places].sum()
            usable &= ~places
        values = {name: values[name] for name in rasters}
        if not usable.all():
            parts, weight = parts.take(usable), weight[usable]
            values = {name: column[usable] for name, column in values.items()}
        strips.append(_joined(plan, parts, weight, values))

    patch, xy, area, weight, *columns = map(np.concatenate, zip(*strips, strict=True))
    if plan.exposure and isinstance(counts := plan.fields[plan.exposure], RasterField):
        weight *= rescaling(counts, plan.patches, sampled)[patch]
        some = weight > 0
        lost[plan.exposure, "zero"] += area[~some].sum()
        patch, xy, area, weight, *columns = (v[some] for v in (patch, xy, area, weight, *columns))
    return Pieces(patch, xy, area, weight, dict(zip(rasters, columns, strict=True))), lost


def _strips(plan: CuttingPlan) -> Iterator[Parts]:
    """The parts of the mesh, in strips of whole rows of the grid."""
    grid, mesh, polygons = plan.grid, plan.mesh, plan.patches.polygons
    cover = coverage(polygons, mesh)
    step = max(1, STRIP_CELLS * grid.rows // (len(mesh.across) * len(mesh.down)))
    borders = np.append(np.arange(0, grid.rows, step), grid.rows) * grid.dy
    rows = np.searchsorted(mesh.down, borders - 1e-9 * grid.dy)
    for strip in tracked(range(len(rows) - 1), "Laying the grid", len(rows) - 1):
        yield plan.refinement.refined(cover.parts(rows[strip], rows[strip + 1]), polygons, mesh)


def _values(plan: CuttingPlan, parts: Parts) -> dict[str, Floats]:
    return {
        name: plan.patches.values_of(field)[parts.polygon]
        if isinstance(field, ZoneField)
        else field.at(parts.xy)
        for name, field in plan.fields.items()
    }


def _weight(plan: CuttingPlan, parts: Parts, values: Mapping[str, Floats]) -> Floats:
    if plan.exposure is None:
        return parts.area / KM2
    field, counts = plan.fields[plan.exposure], values[plan.exposure]
    refuse_negative(plan.exposure, counts)
    if isinstance(field, RasterField):
        return counts * parts.area / field.placement.counted_area(parts.xy)
    return per_km2(field)[plan.patches.polygon_in(field)][parts.polygon] * parts.area / KM2


def _joined(
    plan: CuttingPlan, parts: Parts, weight: Floats, values: Mapping[str, Floats]
) -> list[Ints | Floats]:
    """The patch, centroid, area, weight and raster values of the pieces that the parts make."""
    key = row_keys(plan.keys(parts.polygon, parts.xy, values))
    order = np.argsort(key, kind="stable")
    starts = np.flatnonzero(np.diff(key[order], prepend=-1))
    if len(starts) == len(key):
        columns = (parts.xy, parts.area, weight, *values.values())
        return [parts.polygon[order], *(column[order] for column in columns)]
    first, area, weight = order[starts], parts.area[order], weight[order]
    lengths = np.diff(starts, append=len(key))

    def mean(column: Floats, by: Floats) -> Floats:
        """Taken about the first value, so that equal values give exactly that value."""
        offset = column[order] - np.repeat(column[first], lengths)
        return column[first] + np.add.reduceat(offset * by, starts) / np.add.reduceat(by, starts)

    # Events arise in proportion to exposure, so a piece's value is the mean over its exposure.
    return [
        parts.polygon[first],
        np.column_stack([mean(coordinate, area) for coordinate in parts.xy.T]),
        np.add.reduceat(area, starts),
        np.add.reduceat(weight, starts),
        *(v[first] if name in plan.splitting else mean(v, weight) for name, v in values.items()),
    ]


# Set by hand, as are the thresholds of the notes below.
NEGLIGIBLE_AREA = 1e-9  # a smaller share of the window is rounding error
SLIVER = 1e-7  # of a cell: a zone that has less of it only touches it, but for rounding
ON, NEAR = 1, 20  # metres: by chance, few events within the second are within the first


@dataclass(frozen=True, eq=False, kw_only=True)
class AreaSupport(Support):
    """Its pieces are in order of cell, and its patches are the window cut by every polygon."""

    _sampler: Sampler
    _plan: CuttingPlan
    _rasters: Mapping[str, Floats]  # (m,) the values of each, as they were read

    def locate(self, xy: Floats, tolerance: float = 1.0) -> Ints:
        zone = self._plan.patches.layers[0].locate(xy, tolerance)
        at_points = self._sampler.values_at(xy, zone, self._plan.fields)
        usable = zone >= 0
        for _, places in self._plan.unusable(at_points):
            usable &= ~places
        pieces = Pieces(self.patch, self.xy, self.area, self.weight, self._rasters)
        return _event_pieces(self._plan, pieces, xy, zone, at_points, usable)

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
        rasters = {name: values[kept] for name, values in self._rasters.items()}
        return replace(super().only(kept), _rasters=rasters)


def build_quadrature(
    study: Study, sampler: Sampler, *, exposure: str | None = None, cell_size: float | None = None
) -> tuple[AreaSupport, Points]:
    """Cut the study's window into pieces. ``exposure`` is one of the sampler's names."""
    assert study.window is not None and study.zone is not None
    if exposure is not None:
        require_counts(exposure, sampler.fields[exposure])
    grid = default_grid(study.window, sampler.fields.values(), cell_size, len(study.xy))
    plan = _plan_cuts(study.window, grid, sampler.fields, exposure)
    pieces, lost_area = _cut_pieces(plan)

    at_points = sampler.values_at(study.xy, study.zone)
    if exposure is not None:
        refuse_negative(exposure, at_points[exposure])
    usable, lost_events = np.ones(len(study.xy), dtype=bool), {}
    for reason, events in plan.unusable(at_points):
        lost_events[reason] = int(events.sum())
        usable &= ~events
    losses = _loss_notes(lost_area, lost_events, study.window.area)
    if not len(pieces.area) or (len(usable) and not usable.any()):
        left = "event" if len(pieces.area) else "part of the window"
        raise InputError(
            f"No {left} is left to fit. {' '.join(losses)} Check that the covariates cover the "
            "window, and that each has the right CRS."
        )
    event_piece = _event_pieces(plan, pieces, study.xy, study.zone, at_points, usable)
    if stranded := int((usable & (event_piece < 0)).sum()):
        losses += (Note("events_without_piece", events=stranded),)

    values = {name: _on_pieces(name, f, plan, pieces) for name, f in sampler.fields.items()}
    # Both sides of the likelihood must see the same covariate: an event's own pixel, set against
    # averages in the integral, would inflate the coefficient.
    for name in plan.fields.keys() - plan.splitting:
        at_points[name] = np.where(event_piece < 0, at_points[name], values[name][event_piece])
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
        notes=notes + losses + touching_notes(at_points, sampler),
        _sampler=sampler,
        _plan=plan,
        _rasters=pieces.values,
    )
    return support, Points(event_piece, sampler.table(at_points, len(study.xy)))


def _on_pieces(name: str, field: Field, plan: CuttingPlan, pieces: Pieces) -> Floats:
    if isinstance(field, RasterField):
        return pieces.values[name]
    if isinstance(field, ZoneField):
        return plan.patches.values_of(field)[pieces.patch]
    if isinstance(field, DistanceField):
        return distance_over(field, pieces.xy, pieces.area)
    return field.at(pieces.xy)


def _event_pieces(
    plan: CuttingPlan,
    pieces: Pieces,
    xy: Floats,
    zone: Ints,
    at_points: Mapping[str, Floats],
    usable: Bools,
) -> Ints:
    """The piece that each event lies in or, for one on an edge, the nearest one like it."""
    report("Placing the events on the grid")
    patch = plan.patches.locate(xy, zone)
    piece = match_rows(
        plan.keys(pieces.patch, pieces.xy, pieces.values), plan.keys(patch, xy, at_points)
    )
    piece[~usable] = -1
    alike: list[tuple[Ints | Floats, Ints | Floats]] = [
        (plan.patches.member[0][pieces.patch], zone),
        (pieces.patch, patch),
    ]
    alike += [
        (pieces.values[name], at_points[name])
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


def touching_notes(at_points: Mapping[str, Floats], sampler: Sampler) -> tuple[Note, ...]:
    """Geocoders put events on the very addresses or street lines that features mark."""
    notes = []
    for name, field in sampler.fields.items():
        if (
            isinstance(field, DistanceField)
            and field.interior is None
            and name not in sampler.radii
        ):
            touching, near = (int((at_points[name] < reach).sum()) for reach in (ON, NEAR))
            if max(5, near / 3) <= touching < len(at_points[name]):
                notes.append(Note("events_on_features", events=touching, reach=ON, name=name))
    return tuple(notes)


def _sides(grid: Grid) -> str:
    return " by ".join(dict.fromkeys(figure_text(side) for side in (grid.dx, grid.dy)))


def figure_text(value: float) -> str:
    """Three significant figures or a whole number, without an exponent."""
    if value >= 100:
        return f"{value:,.0f}"
    return np.format_float_positional(value, precision=3, fractional=False, trim="-")
