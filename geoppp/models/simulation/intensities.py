"""The intensity of a simulation: a number, a surface, or the coefficients of a model."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import shapely

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, is_number, listed
from geoppp.basics.grid import Grid
from geoppp.basics.units import KM2
from geoppp.gis.crs import CrsLike
from geoppp.gis.quadrature.support import Support
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.study import Study
from geoppp.gis.study.window import Window, load_window
from geoppp.models.results.surface import Surface
from geoppp.models.simulation.coefficients import model_intensities
from geoppp.notes.note import Note

Intensity = float | Surface | Mapping[str, float]


@dataclass(frozen=True, eq=False)
class Rates:
    """An intensity in events per m², as a bound on each cell and a share of it at each point."""

    grid: Grid
    peak: Floats  # (rows, columns)
    share: Callable[[Floats], Any]  # at points (n, 2): from 0, outside the window, to 1
    notes: tuple[Note, ...] = ()

    def thin(self, xy: Floats, rng: np.random.Generator) -> Floats:
        """Turn a pattern (n, 2) with the peak intensity into one with this intensity."""
        return xy[rng.random(len(xy)) < self.share(xy)]


def empty_study(window: Source | shapely.Geometry, crs: CrsLike) -> Study:
    """A window that has no events yet."""
    frame, zones, notes = load_window(window, crs)
    return Study(
        frame=frame,
        events=gpd.GeoDataFrame(geometry=[], crs=zones.table.crs),
        xy=np.empty((0, 2)),
        window=zones,
        zone=np.empty(0, dtype=int),
        notes=notes,
        inputs={"window": zones.name},
        paths=zones.paths,
        crs=crs,
    )


def window_of(study: Study) -> Window:
    assert study.window is not None
    return study.window


def resolve_rates(
    study: Study,
    intensities: list[Intensity],
    covariates: Mapping[str, Any] | None,
    exposure: str | None,
) -> list[Rates]:
    """The rates of each of ``intensities``, all on one grid."""
    if all(is_coefficients(intensity) for intensity in intensities):
        quadrature, columns, notes = model_intensities(study, intensities, covariates, exposure)
        parts = [piece_rates(quadrature, column) for column in columns]
        return [replace(part, notes=notes) for part in parts]
    if covariates or exposure is not None or any(map(is_coefficients, intensities)):
        raise InputError(
            "covariates= and exposure= go with coefficients such as {'Intercept': 3, 'income': "
            "-0.1} (--coefficient), and then every intensity must be given that way."
        )
    surfaces = [intensity for intensity in intensities if isinstance(intensity, Surface)]
    if len({surface.grid for surface in surfaces}) > 1:
        raise InputError("The intensity surfaces lie on different grids. Make them all on one.")
    window = window_of(study)
    west, south, east, north = window.bounds
    grid, part = Grid(west, north, east - west, north - south, 1, 1), (slice(None), slice(None))
    if surfaces:
        grid, part = _cropped(surfaces[0].grid, window)
    return [_grid_rates(study, grid, part, intensity) for intensity in intensities]


def piece_rates(support: Support, expected: Floats) -> Rates:
    """The rates that spread each piece's expected count (m,) evenly over it."""
    grid, rate = support.grid, expected / support.area
    peak = np.zeros(grid.size)
    np.maximum.at(peak, support.cell, rate)

    def share(xy: Floats) -> Floats:
        piece, bound = support.locate(xy, tolerance=0), peak[grid.cell_of(xy)]
        return np.divide(
            rate[piece], bound, out=np.zeros(len(xy)), where=(piece >= 0) & (bound > 0)
        )

    return Rates(grid, peak.reshape(grid.shape), share)


def is_coefficients(intensity: object) -> bool:
    return isinstance(intensity, Mapping) and not isinstance(intensity, Surface)


def _grid_rates(study: Study, grid: Grid, part: tuple[slice, slice], intensity: object) -> Rates:
    union = window_of(study).union
    shapely.prepare(union)

    def inside(xy: Floats) -> Any:
        return shapely.intersects_xy(union, xy[:, 0], xy[:, 1])

    if isinstance(intensity, Surface):
        values = _band(intensity, study)[part]
    elif is_number(intensity):
        values = np.full(grid.shape, float(intensity))
    else:
        raise InputError(
            "An intensity is a number of events per km², a surface of them, or coefficients such "
            f"as {{'Intercept': 3, 'income': -0.1}}; not {intensity!r}."
        )
    blank = np.isnan(values) if isinstance(intensity, Surface) else np.zeros(grid.shape, bool)
    if (wrong := ~blank & ~((values >= 0) & (values < math.inf))).any():
        raise InputError(
            f"An intensity must be zero or more events per km², not {values[wrong].min():g}. If "
            "the values are logs, take their exponential."
        )
    gaps = int(inside(grid.centres(np.flatnonzero(blank))).sum())
    notes = (Note("intensity_has_gaps", cells=gaps),) if gaps else ()
    return Rates(grid, np.where(blank, 0, values) / KM2, inside, notes)


def _band(surface: Surface, study: Study) -> Floats:
    if surface.crs != study.frame.crs:
        raise InputError(
            f"The intensity surface is not in this window's working CRS, {study.frame.description}."
            " Make it on the same window, or use it as a covariate with a coefficient."
        )
    if len(surface) != 1 and "intensity" not in surface:
        raise InputError(
            f"An intensity surface has one band, or one called 'intensity', not {listed(surface)}."
        )
    values = np.asarray(surface.get("intensity", next(iter(surface.values()))), dtype=float)
    if values.shape != surface.grid.shape:
        raise InputError(f"A band of shape {values.shape} lies on a grid of {surface.grid.shape}.")
    return values


def _cropped(grid: Grid, window: Window) -> tuple[Grid, tuple[slice, slice]]:
    """The rows and columns that the window reaches."""
    west, south, east, north = window.bounds
    top, left = (grid.north - north) / grid.dy, (west - grid.west) / grid.dx
    bottom, right = (grid.north - south) / grid.dy, (east - grid.west) / grid.dx
    top, left = math.floor(top + 1e-6), math.floor(left + 1e-6)
    bottom, right = math.ceil(bottom - 1e-6), math.ceil(right - 1e-6)
    if min(top, left) < 0 or bottom > grid.rows or right > grid.columns:
        raise InputError("The intensity surface does not cover the window. Make it on that window.")
    corner = (grid.west + left * grid.dx, grid.north - top * grid.dy)
    cropped = Grid(*corner, grid.dx, grid.dy, bottom - top, right - left)
    return cropped, (slice(top, bottom), slice(left, right))
