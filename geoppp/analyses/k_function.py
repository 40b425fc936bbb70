"""The K function and the pair correlation of events, in a window or along streets."""

import math
import os
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from geoppp._util.arrays import Bools, Floats
from geoppp._util.errors import InputError, counted, require_choice, require_positive
from geoppp._util.grid import KM, KM2, Grid
from geoppp._util.notes import Note, warnings_first
from geoppp.analyses.density import KernelDensity, StreetDensity
from geoppp.io.crs import CrsLike
from geoppp.io.events import read_events
from geoppp.io.inputs import InputLayer, with_origin
from geoppp.io.names import free_name
from geoppp.io.sources import Source
from geoppp.regression.rates.fit import IntensityFit, clustering_of
from geoppp.regression.sums import in_row_order, total_uncertainty
from geoppp.report.segments import street_graph
from geoppp.space.cells import cell_areas
from geoppp.space.covariates import Polygons, Raster
from geoppp.space.coverage import AtRisk, with_coverage
from geoppp.space.network import middles
from geoppp.space.sampler import resolve_covariates
from geoppp.space.street_support import served_area
from geoppp.space.streets import DEFAULT_SNAP, Streets, StreetStudy, load_street_study, require_snap
from geoppp.space.study import Study, load_study
from geoppp.space.window import Window
from geoppp.space.zones import Surface
from geoppp.stats.convolution import Lags, Overlap
from geoppp.stats.estimating import critical_value
from geoppp.stats.k_function import (
    affordable_range,
    default_range,
    estimate_k,
    k_by_site,
    ring_correlation,
    smoothing_distance,
)
from geoppp.stats.pairs import Sites
from geoppp.stats.streets import Graph, k_along

# --------------------------------------------------------------------------------------------------
# The intensity at each event, from whatever `k_function` is given for it.

FAR_OFF = 5.0  # Σ 1/λ and the window's area differ by this factor only if λ is wrong; a judgement


@dataclass(frozen=True, eq=False)
class GivenIntensity:
    study: Study
    values: Floats | None = None  # (n,) events per km², all positive; None if even
    cover: tuple[Grid, Floats] | None = None  # the m² in each cell, if not all the window counts
    notes: tuple[Note, ...] = ()


def study_with_intensity(
    events: Source, window: Source, intensity: Any, crs: CrsLike
) -> GivenIntensity:
    """Read the events and the window, and find the intensity at each event."""
    if is_on_streets(intensity):
        raise InputError(
            "This intensity is per km of street, so K must be measured along them. Give streets=."
        )
    if is_listed(intensity):
        return _from_values(events, window, intensity, crs)
    study = load_study(events, window, crs)
    if intensity is None:
        return GivenIntensity(with_coverage(study))
    if isinstance(intensity, IntensityFit):
        return _from_fit(study, intensity)
    if isinstance(intensity, KernelDensity):
        note = Note("kernel_absorbs_clustering", bandwidth=intensity.bandwidth)
        return _checked(study, values_at_events(study, intensity.surface()), (note,))
    return _checked(study, values_at_events(study, intensity))


def is_on_streets(intensity: object) -> bool:
    if isinstance(intensity, IntensityFit):
        return intensity._fitted.solution.segment_pieces is not None
    return isinstance(intensity, StreetDensity)


def is_listed(intensity: object) -> bool:
    return isinstance(intensity, np.ndarray | pd.Series | list | tuple)


def _from_values(events: Source, window: Source, values: Any, crs: CrsLike) -> GivenIntensity:
    numbers, study = _numbers(events, values), load_study(events, window, crs)
    if numbers.shape == (len(study.xy),):
        return _checked(study, numbers)
    table, name = with_value_column(events, values, crs)
    study = load_study(table, window, crs)
    return _checked(study, study.events[name].to_numpy())


def _numbers(events: Source, values: Any) -> Floats:
    if isinstance(events, pd.DataFrame):
        values = in_row_order(values, events.index)
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("intensity must hold numbers of events per km², one for each.") from None


def with_value_column(events: Source, values: Any, crs: CrsLike) -> tuple[pd.DataFrame, str]:
    """As a column, whose name is given, the values follow their events when some are left out."""
    numbers, table = _numbers(events, values), read_events(events, crs=crs)
    if numbers.shape != (len(table),):
        raise InputError(
            f"intensity has the shape {numbers.shape}, but there are "
            f"{counted(len(table), 'event')}. Give one value for each."
        )
    name = free_name("given intensity", table.columns)
    return table.assign(**{name: numbers}), name


def values_at_events(study: Study, source: Any, streets: Streets | None = None) -> Floats:
    """From a number, a column's name, or a raster or polygons."""
    if isinstance(source, Real):
        require_positive("intensity", source)
        return np.full(len(study.xy), float(source))
    if isinstance(source, str) and not Path(source).exists():
        sampler = resolve_covariates([source], None, study, event_columns=True, streets=streets)
    elif isinstance(source, str | os.PathLike | Raster | Polygons | Surface):
        layer = Raster(source) if isinstance(source, Surface) else source
        sampler = resolve_covariates(
            ["intensity"], {"intensity": layer}, study, event_columns=False
        )
    else:
        raise InputError(
            "intensity must be a result of fit_intensity or kernel_density, a raster, a column's "
            f"name, a value for each event or a number; not a {type(source).__name__}."
        )
    values = sampler.at_events(study).iloc[:, 0]
    if isinstance(values.dtype, pd.CategoricalDtype):
        raise InputError("intensity must hold numbers of events per km², and holds classes.")
    return values.to_numpy(float)


def _from_fit(study: Study, fit: IntensityFit) -> GivenIntensity:
    """On its own window, the area that a fit left out is no part of K's window either."""
    clustering_of(fit, "K about a fit", "Fit the points, or give its surface() as intensity=.")
    model = fit._fitted.solution
    window = model.study.window
    frame, quadrature, pieces = model.study.frame, model.data.support, model.data.cells
    if (frame.crs is None) != (study.frame.crs is None):
        raise InputError("The fit and the events must both have a CRS, or both be 'local'.")
    assert study.window is not None and window is not None
    xy = frame.transform_from(study.xy, study.frame.crs)
    if not shapely.equals_exact(study.window.union, window.union):
        return _checked(study, model.years * model.at(xy, fit._fitted.uncertainty)["intensity"])
    piece = quadrature.locate(xy)
    study = study.keep(piece >= 0, "where the fit has no covariate or no exposure")
    values = (KM2 * model.expected / quadrature.area)[piece[piece >= 0]]
    whole = pieces.area.sum() > (1 - 1e-6) * window.area
    cover = None if whole else (pieces.grid, pieces.gather(pieces.area))
    advice = Note("not_the_fits_events")
    ground = AtRisk(quadrature.xy, quadrature.zone, quadrature.weight)
    own_zones = replace(study, window=window, zone=quadrature.zone[piece[piece >= 0]])
    study = replace(study, notes=with_coverage(own_zones, ground, model.exposure).notes)
    return GivenIntensity(study, values, cover, _area_misfit(values, pieces.area.sum(), advice))


def require_positive_intensity(values: Floats) -> None:
    if bad := int((~(np.isfinite(values) & (values > 0))).sum()):
        raise InputError(
            f"The intensity is missing, zero or negative at {bad:,} of "
            f"{counted(len(values), 'event')}. It must be positive throughout the window: use a "
            "window within the area that it covers."
        )


def _checked(study: Study, values: Floats, notes: tuple[Note, ...] = ()) -> GivenIntensity:
    require_positive_intensity(values)
    assert study.window is not None
    notes += _area_misfit(values, study.window.area, Note("check_intensity_unit"))
    return GivenIntensity(with_coverage(study.with_datum_notes()), values, None, notes)


def _area_misfit(values: Floats, area: float, advice: Note) -> tuple[Note, ...]:
    return intensity_misfit(float(np.sum(KM2 / values)) / area, "window's area", advice)


def intensity_misfit(ratio: float, ground: str, advice: Note) -> tuple[Note, ...]:
    """``ratio`` is that of Σ 1/λ to the ``ground``."""
    if 1 / FAR_OFF < ratio < FAR_OFF:
        return ()
    return (Note("intensity_misfits", ratio=ratio, ground=ground, advice=advice),)


# --------------------------------------------------------------------------------------------------
# What the K function along streets is measured on: the events, the streets and the intensity.


@dataclass(frozen=True, eq=False)
class StreetPattern:
    found: StreetStudy
    graph: Graph
    counted: Bools  # the links on which an event could have been kept
    values: Floats | None = None  # (n,) events per km, all positive; None if even
    notes: tuple[Note, ...] = ()

    @property
    def length(self) -> float:
        return float(self.graph.length[self.counted].sum())


def street_pattern(
    events: Source,
    window: Source | None,
    streets: Source,
    snap: float,
    intensity: Any,
    crs: CrsLike,
) -> StreetPattern:
    if is_listed(intensity):
        events, intensity = with_value_column(events, intensity, crs)
    found = load_street_study(events, window, streets, snap, crs).with_route_notes()
    study, graph = found.study, street_graph(found.streets.edges)
    pattern = StreetPattern(found, graph, np.ones(len(graph.nodes), bool))
    if intensity is None:
        return pattern
    if isinstance(intensity, IntensityFit | KernelDensity) and not is_on_streets(intensity):
        raise InputError(
            "K along the streets needs events per km of street, and this intensity is per km². "
            "Make it with the same streets=."
        )
    if isinstance(intensity, IntensityFit):
        return _about_fit(pattern, intensity)
    notes: tuple[Note, ...] = ()
    if isinstance(intensity, StreetDensity):
        values = intensity.predict(study.frame.points(study.xy))["intensity"].to_numpy()
        notes = (Note("kernel_absorbs_clustering", bandwidth=intensity.bandwidth),)
    else:
        values = values_at_events(study, intensity, found.streets)
    require_positive_intensity(values)
    return _with_values(pattern, values, Note("check_street_intensity_unit"), notes)


def _about_fit(pattern: StreetPattern, fit: IntensityFit) -> StreetPattern:
    """The streets that a fit left out are no part of K's either, though paths may use them."""
    found, frame = pattern.found, pattern.found.study.frame

    def intensity_at(xy: Floats) -> Floats:
        return fit.predict(frame.points(xy))["intensity"].to_numpy()

    edges = found.streets.edges
    counted = intensity_at(edges.xy_at(middles(pattern.graph.bounds))) > 0
    values = intensity_at(found.study.xy)
    kept = (values > 0) & counted[pattern.graph.link_at(found.events.position)]
    found = found.keep(kept, "where the fit has no covariate or no exposure")
    pattern = replace(pattern, found=found, counted=counted)
    return _with_values(pattern, values[kept], Note("not_the_fits_events"), ())


def _with_values(
    pattern: StreetPattern, values: Floats, advice: Note, notes: tuple[Note, ...]
) -> StreetPattern:
    ratio = float(np.sum(KM / values)) / pattern.length
    return replace(
        pattern,
        values=values,
        notes=notes + intensity_misfit(ratio, "streets' length", advice),
    )


# --------------------------------------------------------------------------------------------------

# Judgements, and budgets of memory.
TABLE_ROWS = 129
CELLS_TO_THICKNESS = 16  # to the window's mean thickness, its area over its perimeter
FEWEST_COVER_CELLS, MOST_COVER_CELLS = 128**2, 1500**2
MOST_PARTS = 20_000_000  # sites times distances, for the intervals
DOMINANT = 0.1  # an event with this share of all the weight is pointed out
CUT_SHORT = 0.03  # as is this share of the events on streets that end within the longest r


def k_function(
    events: Source,
    *,
    window: Source | None = None,
    intensity: Any = None,
    r: ArrayLike | None = None,
    renormalise: bool = True,
    crs: CrsLike = None,
    se: str | None = None,
    streets: Source | None = None,
    snap: float = DEFAULT_SNAP,
) -> pd.DataFrame:
    """Ripley's K and the pair correlation, with the translation edge correction.

    K(r) is the number of other events within r metres of an event, over the intensity. Without
    clustering it is πr². With weights 1/λ it measures the clustering that an uneven intensity does
    not explain (Baddeley, Møller and Waagepetersen, 2000).

    On ``streets``, distances are shortest paths, intensities are per km, and the correction is that
    of Ang, Baddeley and Nair (2012). K is then in metres, as is ``l``, and r without clustering.

    Parameters
    ----------
    events, window, crs, streets, snap
        As for `fit_intensity`.
    intensity : result, path, str, array or float, optional
        In events per km²: a result of `fit_intensity` or `kernel_density`, a raster, a column of
        the events or the window, a value for each event, or one number. By default it is even.
    r : array, optional
        Distances in metres; by default from zero to a quarter of the window's shorter side, or to
        the radius that holds 1,000 events.
    renormalise : bool
        Scale K by the window's area over Σ 1/λ, which steadies it. It has no effect without
        ``intensity``.
    se : {"subsampling"}, optional
        Adds ``k_se`` and the pointwise 95% interval ``k_low`` to ``k_high``.

    Returns
    -------
    DataFrame
        ``r``; ``k`` in m²; ``k_poisson``, which is πr²; ``l``, which is √(K/π); and ``g``, the mean
        pair correlation in a narrow ring about r. Events at one address count in K from r = 0, and
        not in g. What was left out or approximated is in ``attrs["notes"]``, after any warnings.

    Examples
    --------
    A fitted intensity explains much of the simulated city's clustering, but not all:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_intensity(events, "~ log(income) + renters", window=tracts,
    ...                            exposure="population", cell_size=100)
    >>> even = geoppp.k_function(events, window=tracts, r=[100, 400])
    >>> fitted = geoppp.k_function(events, window=tracts, r=[100, 400], intensity=fit)
    >>> bool((even.k > fitted.k).all() and (fitted.k > fitted.k_poisson).all())
    True
    """
    require_snap(streets, snap)
    _require_options(renormalise, se)
    asked = None if r is None else _distances(r)
    if streets is not None:
        pattern = street_pattern(events, window, streets, snap, intensity, crs)
        return _along_streets(pattern, asked, renormalise, se is not None)
    if window is None:
        raise InputError("K needs the polygons within which events were recorded, as window=.")
    given = study_with_intensity(events, window, intensity, crs)
    study, polygons, count = given.study, given.study.window, len(given.study.xy)
    assert polygons is not None
    grid, cover = given.cover or _cover(polygons)
    area = float(cover.sum())
    weights, power = _weights(given.values, count, area, KM2, renormalise)

    west, south, east, north = polygons.bounds
    shorter = min(east - west, north - south)
    usual = default_range(shorter, count / area)
    half = min(smoothing_distance(count / area), usual / 4)
    reach = min(usual if asked is None else asked.max(), shorter) + half
    overlap = Overlap.of(Lags.reaching(grid, reach).products(cover), grid, area)
    trusted = overlap.trusted_range()
    r = np.linspace(0, min(usual, trusted), TABLE_ROWS) if asked is None else asked
    if r.max() > trusted:
        raise InputError(
            f"r reaches {r.max():,.0f} m, but beyond {trusted:,.0f} m the window hardly overlaps "
            "a shifted copy of itself, so K cannot be corrected for its edges. Use shorter r."
        )

    sites = Sites.of(study.xy)
    inner, outer = (r - half).clip(0), (r + half).clip(max=trusted)
    estimate = estimate_k(sites, weights, overlap, np.concatenate([r, inner, outer]))
    k, *ends = estimate.values.reshape(3, -1)
    columns = {"r": r, "k": k, "k_poisson": math.pi * r**2, "l": np.sqrt(k.clip(0) / math.pi)}
    columns["g"] = ring_correlation(inner, outer, *ends)
    notes = (*study.notes, *given.notes, *_weight_notes(weights), *estimate.notes)
    if se is not None:
        _require_affordable(sites.xy, r, affordable_range(sites.xy, float(r.max())))
        parts = k_by_site(sites, weights, overlap, r)
        intervals, chosen = _intervals(parts, sites, weights, power, polygons)
        columns, notes = columns | intervals, notes + chosen
    return _table(columns, notes)


def _along_streets(
    pattern: StreetPattern, r: Floats | None, renormalise: bool, with_errors: bool
) -> pd.DataFrame:
    study, position = pattern.found.study, pattern.found.events.position
    assert study.window is not None
    count, area = len(position), served_area(pattern.found.streets.edges, study.window)
    weights, power = _weights(pattern.values, count, pattern.length, KM, renormalise)
    usual = default_range(math.sqrt(area), count / area)
    r = np.linspace(0, usual, TABLE_ROWS) if r is None else r
    half = min(smoothing_distance(count / area), usual / 4)
    inner, outer = (r - half).clip(0), r + half
    data = (pattern.graph, pattern.counted, position, weights)
    found = k_along(*data, np.concatenate([r, inner, outer]))
    k, k_inner, k_outer = found.k.reshape(3, -1)
    columns = {"r": r, "k": k, "k_poisson": r, "l": k, "g": (k_outer - k_inner) / (outer - inner)}
    notes = (*study.notes, *pattern.notes, *_weight_notes(weights))
    if (short := float(np.mean(found.furthest < r.max()))) > CUT_SHORT:
        notes += (Note("k_beyond_streets", share=short, reach=r.max()),)
    if with_errors:
        sites = Sites(study.xy[np.unique(found.site, return_index=True)[1]], found.site)
        _require_affordable(sites.xy, r, float(r.max()))
        parts = k_along(*data, r, by_site=True).k
        intervals, chosen = _intervals(parts, sites, weights, power, study.window)
        columns, notes = columns | intervals, notes + chosen
    return _table(columns, notes)


def _table(columns: dict[str, Floats], notes: tuple[Note, ...]) -> pd.DataFrame:
    return with_origin(InputLayer(pd.DataFrame(columns), warnings_first(notes), "the K function"))


def _require_options(renormalise: object, se: object) -> None:
    if not isinstance(renormalise, bool | np.bool_):
        raise InputError(f"renormalise must be True or False, not {renormalise!r}.")
    if se is not None:
        require_choice("se", se, ["subsampling"])


def _distances(r: ArrayLike) -> Floats:
    try:
        distances = np.array(r, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        distances = np.empty(0)
    if distances.ndim != 1 or not distances.size or not np.isfinite(distances).all():
        raise InputError(f"r must be one or more finite distances in metres, not {r!r}.")
    if distances.min() < 0:
        raise InputError(f"r must hold distances of zero or more, not {distances.min():g}.")
    return distances


def _cover(window: Window) -> tuple[Grid, Floats]:
    """The window's area in each cell of a grid that fits its bounds and resolves its outline."""
    west, south, east, north = window.bounds
    width, height = east - west, north - south
    if window.is_rectangle:  # its overlap is bilinear, so any grid gives it exactly
        grid = Grid(west, north, width / 64, height / 64, 64, 64)
        return grid, np.full(grid.shape, window.area / grid.size)
    side = window.area / window.union.length / CELLS_TO_THICKNESS
    side = float(
        np.clip(side, *np.sqrt(width * height / np.array([MOST_COVER_CELLS, FEWEST_COVER_CELLS])))
    )
    rows, columns = math.ceil(height / side), math.ceil(width / side)
    grid = Grid(west, north, width / columns, height / rows, rows, columns)
    return grid, cell_areas(window.union, grid)


def _weights(
    intensity: Floats | None, count: int, area: float, unit: float, renormalise: bool
) -> tuple[Floats, int]:
    """Each event's 1/λ, and the power of the number of events that K is divided by.

    The intensity is per ``unit`` of the m² or the metres that ``area`` is in.
    """
    if count < 2:
        raise InputError(f"K needs two events or more in the window, and there is {count}.")
    if intensity is None:
        return np.full(count, area / math.sqrt(count * (count - 1))), 2
    weights = unit / intensity
    return (weights * math.sqrt(area / weights.sum()), 1) if renormalise else (weights, 0)


def _weight_notes(weights: Floats) -> tuple[Note, ...]:
    share = weights.max() / weights.sum()
    dominant = share >= max(DOMINANT, 10 / len(weights))
    return (Note("one_event_dominates_k", share=share, events=len(weights)),) if dominant else ()


def _require_affordable(sites: Floats, r: Floats, affordable: float) -> None:
    if affordable < r.max() or len(sites) * len(r) > MOST_PARTS:
        raise InputError(
            f"Intervals for K at {counted(len(sites), 'location')} need r up to "
            f"{affordable:,.0f} m at most, and {counted(MOST_PARTS // len(sites), 'distance')} "
            "at most. Give fewer or shorter distances as r=."
        )


def _intervals(
    parts: Floats, sites: Sites, weights: Floats, power: int, window: Window
) -> tuple[dict[str, Floats], tuple[Note, ...]]:
    """Subsampling (Biscio and Waagepetersen 2018) of K's ``parts``, linearised in its divisor."""
    k, shares = parts.sum(axis=0), sites.totals(weights) / weights.sum()
    error, margin = np.full((2, len(k)), np.nan)
    notes: tuple[Note, ...] = ()
    if (found := k > 0).any():  # with no pair within r, there is nothing to resample
        linearised = (parts - power * np.outer(shares, k))[:, found]
        result = total_uncertainty(linearised, sites.xy, window)
        error[found] = np.sqrt(np.diag(result.covariance))
        margin[found] = critical_value(result.degrees) * error[found]
        notes = (Note("k_intervals", method=result.label), *result.notes)
    # K is positive and its error grows with it, so the interval is made on the log scale.
    factor = np.exp(margin / np.where(found, k, np.nan))
    return {"k_se": error, "k_low": k / factor, "k_high": k * factor}, notes
