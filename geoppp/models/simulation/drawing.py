"""Draws from point processes in a window, and the tables of events that they become."""

import math
import zlib
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import geopandas as gpd
import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, is_number, listed, require_positive
from geoppp.basics.grid import Grid
from geoppp.gis.reading.layers import InputLayer, with_origin
from geoppp.gis.study.study import Study
from geoppp.models.simulation.intensities import Rates, window_of
from geoppp.notes.note import Note, distinct
from geoppp.stats.clustering.pair_correlation import MAX_LOG_VARIANCE, PairCorrelation
from geoppp.stats.simulation import processes
from geoppp.stats.simulation.fields import draw_on_cells, lognormal_factor

Seed = int | Sequence[int] | np.random.Generator
CELLS_PER_SCALE = 5  # of a hidden field; a judgement


def generator(seed: Seed, purpose: str) -> np.random.Generator:
    """A stream for one ``purpose``, so that a field and a process with one seed are unrelated."""
    if isinstance(seed, np.random.Generator):
        return seed
    parts = list(seed) if isinstance(seed, list | tuple) else [seed]
    if not all(isinstance(p, Integral) and not isinstance(p, bool) and int(p) >= 0 for p in parts):
        raise InputError(
            f"seed must be a whole number from 0, a list of them or a Generator, not {seed!r}."
        )
    return np.random.default_rng([zlib.crc32(purpose.encode()), len(parts), *parts])


def draw(
    rates: Rates, pcf: PairCorrelation, rng: np.random.Generator, cell_size: float | None = None
) -> Floats:
    """Points (n, 2) with the given intensity and pair correlation, but for its nugget."""
    if not pcf.variance:
        return rates.thin(processes.poisson_points(rates.grid, rates.peak, rng), rng)
    if pcf.family == "lgcp":
        return draw_cox([rates], [pcf.variance], [pcf.scale], [0.0], None, cell_size, rng)[0]
    return rates.thin(processes.cluster_points(rates.grid, rates.peak, pcf, rng), rng)


def draw_cox(
    rates: Sequence[Rates],
    variances: Sequence[float],
    scales: Sequence[float],
    loadings: Sequence[float],
    shared_scale: float | None,
    cell_size: float | None,
    rng: np.random.Generator,
) -> list[Floats]:
    """Each type's points of a log-Gaussian Cox process (Hessellund et al., (5.1))."""
    require_positive("cell_size", cell_size)
    for variance, loading in zip(variances, loadings, strict=True):
        if not 0 <= variance <= MAX_LOG_VARIANCE - loading**2:
            raise InputError(
                f"The variance of the log intensity, with any squared loading, must be from 0 to "
                f"{MAX_LOG_VARIANCE:g}, not {variance:g} with a loading of {loading:g}."
            )
    size = cell_size or _hidden_cell_size(rates[0].grid, min(*scales, shared_scale or math.inf))
    shared: Any = None
    patterns = []
    for part, variance, scale, loading in zip(rates, variances, scales, loadings, strict=True):
        processes.require_drawable(part.grid, part.peak)
        grid, peak = processes.refined(part.grid, part.peak, size)
        if loading and shared_scale:
            shared = draw_on_cells(grid, shared_scale, rng) if shared is None else shared
            peak *= lognormal_factor(shared, loading)
        if variance:
            peak *= lognormal_factor(draw_on_cells(grid, scale, rng), math.sqrt(variance))
        patterns.append(part.thin(processes.poisson_points(grid, peak, rng), rng))
    return patterns


def _hidden_cell_size(grid: Grid, scale: float) -> float:
    """A fifth of the scale, or up to half of it where that would take over a million cells."""
    affordable = math.sqrt(grid.size * grid.dx * grid.dy / 1e6)
    return float(np.clip(affordable, scale / CELLS_PER_SCALE, scale / 2))


def by_type(name: str, value: Any, types: Sequence[str]) -> list[float]:
    """A number for each type, from one number or a mapping with every type."""
    if isinstance(value, Mapping) and set(value) != set(types):
        raise InputError(f"{name} must have the types {listed(types)}, not {listed(value)}.")
    values = [value[kind] if isinstance(value, Mapping) else value for kind in types]
    for number in values:
        if not is_number(number) or not math.isfinite(number):
            raise InputError(f"{name} must be a number, or one for each type; not {number!r}.")
    return [float(number) for number in values]


def events_table(
    study: Study, xy: Floats, notes: Sequence[Note], **columns: Any
) -> gpd.GeoDataFrame:
    """Points in the window's own CRS, carrying their notes as `read_events` does."""
    crs = window_of(study).table.crs
    own = study.frame.transform_to(xy, crs)
    table = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*own.T, crs=crs))
    own_notes = tuple(Note("from_simulation", note=n) for n in distinct([*study.notes, *notes]))
    return with_origin(InputLayer(table, own_notes, "the simulated events", None))
