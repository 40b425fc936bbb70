"""Draws from point processes in a window, with an intensity that a user states."""

import math
import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Floats, Ints
from geoppp._util.days import moments_of
from geoppp._util.errors import InputError, is_number, listed, require_choice, require_positive
from geoppp._util.grid import KM2, Grid
from geoppp._util.notes import Note, distinct
from geoppp.io.crs import CrsLike
from geoppp.io.inputs import InputLayer, with_origin
from geoppp.io.sources import Source
from geoppp.regression.design import Design, Products, require_separable
from geoppp.regression.expressions import ORIGIN
from geoppp.regression.formula import INTERCEPT, Formula, Term, parse_formula
from geoppp.regression.radii import given_reaches
from geoppp.regression.rates.rows import Period, given_ends
from geoppp.space.area_support import build_quadrature
from geoppp.space.sampler import resolve_covariates
from geoppp.space.study import Study
from geoppp.space.support import Support
from geoppp.space.window import Window, load_window
from geoppp.space.zones import Surface
from geoppp.stats.pair_correlation import MAX_LOG_VARIANCE, PairCorrelation
from geoppp.stats.poisson import Expected, Terms
from geoppp.stats.simulation import (
    cluster_points,
    draw_on_cells,
    lognormal_factor,
    poisson_points,
    refined,
    require_drawable,
)

_OF_COLUMN = re.compile(r"(?<=\))\[[\w.]+\](?=:|$)")  # as in season(date)[sin]


def _formula_of(models: Sequence[Mapping[str, float]]) -> Formula:
    for model in models:
        if INTERCEPT not in model:
            raise InputError(
                f"The coefficients {dict(model)} have no {INTERCEPT!r}: the log of the events per "
                "km², or per unit of exposure, where every term is zero."
            )
        for term, value in model.items():
            if not is_number(value) or not math.isfinite(value):
                raise InputError(f"The coefficient of {term!r} must be a number, not {value!r}.")
    terms = dict.fromkeys(
        _OF_COLUMN.sub("", str(term)) for model in models for term in model if term != INTERCEPT
    )
    return parse_formula("~ " + " + ".join(["1", *terms]), response=False)


def _vector_of(model: Mapping[str, float], design: Design) -> Floats:
    """The coefficients in the order of the design's columns. Those not given are zero."""
    if design.memory.keys() - {ORIGIN}:
        raise InputError(
            "scale(), poly() and bs() take their centres from events, and there are none yet. "
            "Write the arithmetic out, as in I((income - 60) / 25)."
        )
    spans = {_factors(t): design.term_columns[t.label] for t in design.formula.terms}
    given = {0: model[INTERCEPT]}
    for text in (text for text in model if text != INTERCEPT):
        if _OF_COLUMN.search(text):
            require_choice("A coefficient's name", text, design.columns)
            given[design.columns.index(text)] = model[text]
            continue
        terms = parse_formula(f"~ {text}", response=False).terms
        columns = [column for term in terms for column in spans.get(_factors(term), ())]
        if len(columns) != 1 or any(f.text in design.classes for f in terms[0].factors):
            raise InputError(
                f"The term {text!r} does not make just one column of numbers. Give each "
                "coefficient a term of its own, such as a:b, I(land_use == 'Industrial') or "
                "season(date)[sin]."
            )
        if columns[0] in given:
            raise InputError(f"The term {text!r} has two coefficients. Give it once.")
        given[columns[0]] = model[text]
    return np.array([given.get(column, 0.0) for column in range(len(design.columns))], float)


def _factors(term: Term) -> frozenset[str]:
    return frozenset(factor.text for factor in term.factors)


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


@dataclass(frozen=True, eq=False)
class Dates:
    """Gives each event a time, by how the rate at its place changes. Clusters last throughout."""

    period: Period
    expected: Expected
    locate: Callable[[Floats], Ints]  # the row of that for each point

    def columns(self, xy: Floats, rng: np.random.Generator) -> dict[str, Any]:
        """Dates, with times of day only if the rate depends on the hour."""
        places, edges = self.expected.places[self.locate(xy)], self.period.edges
        totals = np.cumsum(self.expected.rows, axis=0)
        target = rng.random(len(xy)) * (places @ totals[-1])
        low, high = np.zeros(len(xy), int), np.full(len(xy), len(totals) - 1)
        while (low < high).any():
            middle = (low + high) // 2
            is_later = np.sum(places * totals[middle], axis=1) < target
            low = np.where(is_later, np.minimum(middle + 1, high), low)
            high = np.where(is_later, high, middle)
        days = edges[low] + rng.random(len(xy)) * np.diff(edges)[low]
        steps = 1440 if edges[1] - edges[0] < 1 else 1
        return {self.period.name: moments_of(np.floor(days * steps) / steps)}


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


def dated_rates(
    study: Study,
    intensities: list[Intensity],
    covariates: Mapping[str, Any] | None,
    exposure: str | None,
    period: object,
) -> Sequence[tuple[Rates, Dates | None]]:
    """Each intensity's rates over the whole period, all on one grid, and any period's dates."""
    ends = None if period is None else given_ends(period)
    if all(map(_is_coefficients, intensities)):
        return _from_coefficients(study, intensities, covariates, exposure, ends)
    if covariates or exposure is not None or any(map(_is_coefficients, intensities)):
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
    rates = [_grid_rates(study, grid, part, intensity) for intensity in intensities]
    if ends is None:
        return [(each, None) for each in rates]
    days, one = Period.cut("date", *ends, "day", False), np.ones((1, 1))
    even = Expected(one, np.ones((len(days.years), 1)), one, days.years[:, None])
    dates = Dates(days, even, lambda xy: np.zeros(len(xy), int))
    return [(replace(each, peak=each.peak * days.years.sum()), dates) for each in rates]


def _from_coefficients(
    study: Study,
    models: list[Any],
    covariates: Mapping[str, Any] | None,
    exposure: str | None,
    ends: tuple[float, float] | None,
) -> Sequence[tuple[Rates, Dates | None]]:
    """Log-linear intensities, on the quadrature that a fit would use."""
    formula = _formula_of(models)
    if ends is None and formula.dated_names:
        raise InputError("Terms of time need the days to draw from, as period= (--period).")
    require_separable(formula)
    name, *others = formula.dated_names or ["date"]
    if others:
        raise InputError(f"The events have one date, but the terms name {listed([name, *others])}.")
    period = Period.cut(name, *ends, "clock", formula.is_hourly) if ends else None
    names = formula.undated_names + ([] if exposure is None else [exposure])
    sampler = resolve_covariates(names, covariates, study, event_columns=False, exposure=exposure)
    if any(len(radii or ()) != 1 for radii in sampler.radii.values()):
        raise InputError("To simulate, give each Near one radius (radii=, or after @ in --near).")
    formula = replace(formula, reaches=given_reaches(sampler))
    support, _ = build_quadrature(study, sampler, exposure=exposure, cell_size=None)
    places, notes = support.data, (*sampler.notes, *support.notes)
    if period is None:
        design, matrix = Design.learn(formula, places, "cells")
        with np.errstate(over="ignore"):
            counts = [support.weight * np.exp(matrix @ _vector_of(m, design)) for m in models]
        return [(piece_rates(support, each, notes), None) for each in counts]
    times = period.table()
    both = pd.DataFrame({name: np.resize(period.middles, len(places))}).join(places)
    products = Products.learn(formula, places, times, both, period.start)
    sides = (products.of_places(places), products.of_times(times), support.weight, period.years)
    terms = Terms(*sides, products.timed, products.crossed)
    with np.errstate(over="ignore", invalid="ignore"):
        expected = [terms.expected(_vector_of(m, products.design)) for m in models]
    return [
        (piece_rates(support, each.by_place, notes), Dates(period, each, support.locate))
        for each in expected
    ]


def piece_rates(support: Support, expected: Floats, notes: tuple[Note, ...] = ()) -> Rates:
    """The rates that spread each piece's expected count (m,) evenly over it."""
    grid, rate = support.grid, expected / support.area
    peak = np.zeros(grid.size)
    np.maximum.at(peak, support.cell, rate)

    def share(xy: Floats) -> Floats:
        piece, bound = support.locate(xy, tolerance=0), peak[grid.cell_of(xy)]
        return np.divide(
            rate[piece], bound, out=np.zeros(len(xy)), where=(piece >= 0) & (bound > 0)
        )

    return Rates(grid, peak.reshape(grid.shape), share, notes)


def _is_coefficients(intensity: object) -> bool:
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


Seed = int | Sequence[int] | np.random.Generator
CELLS_PER_SCALE = 5  # of a latent field, so that its correlation is resolved; set by hand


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
        return rates.thin(poisson_points(rates.grid, rates.peak, rng), rng)
    if pcf.family == "lgcp":
        return draw_cox([rates], [pcf.variance], [pcf.scale], [0.0], None, cell_size, rng)[0]
    return rates.thin(cluster_points(rates.grid, rates.peak, pcf, rng), rng)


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
    size = cell_size or _latent_cell_size(rates[0].grid, min(*scales, shared_scale or math.inf))
    shared: Any = None
    patterns = []
    for part, variance, scale, loading in zip(rates, variances, scales, loadings, strict=True):
        require_drawable(part.grid, part.peak)
        grid, peak = refined(part.grid, part.peak, size)
        if loading and shared_scale:
            shared = draw_on_cells(grid, shared_scale, rng) if shared is None else shared
            peak *= lognormal_factor(shared, loading)
        if variance:
            peak *= lognormal_factor(draw_on_cells(grid, scale, rng), math.sqrt(variance))
        patterns.append(part.thin(poisson_points(grid, peak, rng), rng))
    return patterns


def _latent_cell_size(grid: Grid, scale: float) -> float:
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
    native = study.frame.transform_to(xy, crs)
    table = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(*native.T, crs=crs))
    labelled = tuple(Note("from_simulation", note=n) for n in distinct([*study.notes, *notes]))
    return with_origin(InputLayer(table, labelled, "the simulated events", vetted=True))
