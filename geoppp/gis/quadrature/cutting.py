"""Cutting the window into pieces, a strip of rows at a time.

Rasters are read on a mesh finer than the grid. Its parts are then joined into pieces: those of one
cell and one patch, unless they differ in a raster that is not averaged or lie close to a feature.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.basics.grid import Grid
from geoppp.basics.progress import tracked
from geoppp.basics.units import KM2
from geoppp.gis.cells.overlay import Mesh, Parts, coverage
from geoppp.gis.covariates.features import DistanceField
from geoppp.gis.covariates.polygons import ZoneField, per_km2
from geoppp.gis.covariates.rasters import RasterField
from geoppp.gis.covariates.sampler import Field
from geoppp.gis.quadrature.cell_size import reading_mesh
from geoppp.gis.quadrature.exposure import refuse_negative, rescaling
from geoppp.gis.quadrature.polygon_cuts import Patches, cut_window, row_keys
from geoppp.gis.quadrature.refinement import Refinement, refine_near
from geoppp.gis.study.window import Window

# Budgets of memory and time, in cells of the mesh.
STRIP_CELLS = 250_000  # cut at once
MOST_PIXEL_PIECES = 1_500_000  # on a larger mesh, cells are not split at every pixel's border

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
    """The usable pieces in order of cell, and the area left out."""

    patch: Ints
    xy: Floats
    area: Floats  # m²
    weight: Floats  # km², or exposure
    values: dict[str, Floats]  # of the rasters
    lost: Mapping[Reason, float]  # m²


def plan_cuts(
    window: Window, grid: Grid, fields: Mapping[str, Field], exposure: str | None
) -> CuttingPlan:
    rasters = {name: field for name, field in fields.items() if isinstance(field, RasterField)}
    mesh, exact = reading_mesh(grid, list(rasters.values()))
    may_split = (len(mesh.across) - 1) * (len(mesh.down) - 1) <= max(MOST_PIXEL_PIECES, grid.size)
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


def cut_pieces(plan: CuttingPlan) -> Pieces:
    """Cut the window, read the covariates and spread the exposure."""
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
    return Pieces(patch, xy, area, weight, dict(zip(rasters, columns, strict=True)), lost)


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
        name: field.values[plan.patches.polygon_in(field)][parts.polygon]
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
        return counts * parts.area / field.placement.pixel_area(parts.xy)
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
