"""The K function and the pair correlation of events, in a window or along streets."""

import math
import os
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import ArrayLike

from geoppp._util.accept import Accept, takes_accept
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
from geoppp.space.completeness import require_complete
from geoppp.space.covariates import Polygons, Raster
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

MISFIT_RATIO = 5.0  # set by hand: Σ 1/λ and the area differ by this factor only if λ is wrong


@dataclass(frozen=True, eq=False)
class GivenIntensity:
    study: Study
    values: Floats | None = None  # (n,) events per km², all positive; None if even
    cover: tuple[Grid, Floats] | None = None  # the m² in each cell, if not all the window counts
    notes: tuple[Note, ...] = ()


def _area_intensity(events: Source, window: Source, intensity: Any, crs: CrsLike) -> GivenIntensity:
    """Read the events and the window, and find the intensity at each event."""
    if _is_on_streets(intensity):
        raise InputError(
            "This intensity is per km of street, so K must be measured along them. Give streets=."
        )
    if _is_listed(intensity):
        return _from_values(events, window, intensity, crs)
    study = load_study(events, window, crs)
    if intensity is None:
        return GivenIntensity(require_complete(study))
    if isinstance(intensity, IntensityFit):
        return _from_fit(study, intensity)
    source = intensity.surface() if isinstance(intensity, KernelDensity) else intensity
    return _checked(study, _values_at_events(study, source), _kernel_notes(intensity))


def _is_on_streets(intensity: object) -> bool:
    if isinstance(intensity, IntensityFit):
        return intensity._fitted.solution.segment_pieces is not None
    return isinstance(intensity, StreetDensity)


def _is_listed(intensity: object) -> bool:
    return isinstance(intensity, np.ndarray | pd.Series | list | tuple)


def _from_values(events: Source, window: Source, values: Any, crs: CrsLike) -> GivenIntensity:
    numbers, study = _numbers(events, values), load_study(events, window, crs)
    if numbers.shape == (len(study.xy),):
        return _checked(study, numbers)
    table, name = _with_value_column(events, values, crs)
    study = load_study(table, window, crs)
    return _checked(study, study.events[name].to_numpy())


def _numbers(events: Source, values: Any) -> Floats:
    if isinstance(events, pd.DataFrame):
        values = in_row_order(values, events.index)
    try:
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError("intensity must hold numbers of events per km², one for each.") from None


def _with_value_column(events: Source, values: Any, crs: CrsLike) -> tuple[pd.DataFrame, str]:
    """As a column, whose name is given, the values follow their events when some are left out."""
    numbers, table = _numbers(events, values), read_events(events, crs=crs)
    if numbers.shape != (len(table),):
        raise InputError(
            f"intensity has the shape {numbers.shape}, but there are "
            f"{counted(len(table), 'event')}. Give one value for each."
        )
    name = free_name("given intensity", table.columns)
    return table.assign(**{name: numbers}), name


def _values_at_events(study: Study, source: Any, streets: Streets | None = None) -> Floats:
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
    return GivenIntensity(
        study, values, cover, _misfit_notes(values, pieces.area.sum(), KM2, advice)
    )


def _require_positive_intensity(values: Floats) -> None:
    if bad := int((~(np.isfinite(values) & (values > 0))).sum()):
        raise InputError(
            f"The intensity is missing, zero or negative at {bad:,} of "
            f"{counted(len(values), 'event')}. It must be positive throughout the window: use a "
            "window within the area that it covers."
        )


def _checked(study: Study, values: Floats, notes: tuple[Note, ...] = ()) -> GivenIntensity:
    _require_positive_intensity(values)
    assert study.window is not None
    notes += _misfit_notes(values, study.window.area, KM2, Note("check_intensity_unit"))
    return GivenIntensity(require_complete(study.with_datum_notes()), values, None, notes)


def _kernel_notes(intensity: object) -> tuple[Note, ...]:
    if isinstance(intensity, KernelDensity):
        return (Note("kernel_absorbs_clustering", bandwidth=intensity.bandwidth),)
    return ()


def _misfit_notes(intensity: Floats, size: float, unit: float, advice: Note) -> tuple[Note, ...]:
    """Σ 1/λ should be near the ``size``, in m² or metres. The intensity is per ``unit`` of that."""
    ratio = float(np.sum(unit / intensity)) / size
    if 1 / MISFIT_RATIO < ratio < MISFIT_RATIO:
        return ()
    measure = "streets' length" if unit == KM else "window's area"
    return (Note("intensity_misfits", ratio=ratio, measure=measure, advice=advice),)


def _street_metres(located: StreetStudy, graph: Graph, links: Bools) -> float:
    return float(
        (graph.length * located.streets.network.share_at(middles(graph.bounds)))[links].sum()
    )


def _street_intensity(
    located: StreetStudy, graph: Graph, intensity: Any
) -> tuple[StreetStudy, Bools, Floats | None, tuple[Note, ...]]:
    """The events that are kept, the links that count, the events per km at each event, and notes.

    The streets that a fit left out are no part of K's either, though paths may use them.
    """
    study, links = located.study, np.ones(len(graph.nodes), bool)
    if intensity is None:
        return located, links, None, ()
    is_result = isinstance(intensity, IntensityFit | KernelDensity)
    if is_result and not _is_on_streets(intensity):
        raise InputError(
            "K along the streets needs events per km of street, and this intensity is per km². "
            "Make it with the same streets=."
        )

    def predicted(xy: Floats) -> Floats:
        return intensity.predict(study.frame.points(xy))["intensity"].to_numpy()

    values = (
        predicted(study.xy) if is_result else _values_at_events(study, intensity, located.streets)
    )
    if isinstance(intensity, IntensityFit):
        links = predicted(located.streets.edges.xy_at(middles(graph.bounds))) > 0
        kept = (values > 0) & links[graph.link_at(located.events.position)]
        located = located.keep(kept, "where the fit has no covariate or no exposure")
        values, advice = values[kept], Note("not_the_fits_events")
    else:
        _require_positive_intensity(values)
        advice = Note("check_street_intensity_unit")
    misfit = _misfit_notes(values, _street_metres(located, graph, links), KM, advice)
    return located, links, values, _kernel_notes(intensity) + misfit


# Set by hand, or budgets of memory.
TABLE_ROWS = 129  # distances, if none is given
CELLS_TO_THICKNESS = 16  # to the window's mean thickness, its area over its perimeter
MIN_COVER_CELLS, MAX_COVER_CELLS = 128**2, 1500**2
MAX_PARTS = 20_000_000  # sites times distances, for the intervals
DOMINANT_SHARE = 0.1  # an event with this share of all the weight is pointed out
CUT_SHORT_SHARE = 0.03  # as is this share of the events on streets that end within the longest r


@takes_accept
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
    accept: Accept = (),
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
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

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
    if not isinstance(renormalise, bool | np.bool_):
        raise InputError(f"renormalise must be True or False, not {renormalise!r}.")
    if se is not None:
        require_choice("se", se, ["subsampling"])
    asked = None if r is None else _distances(r)
    if streets is not None:
        if _is_listed(intensity):
            events, intensity = _with_value_column(events, intensity, crs)
        located = load_street_study(events, window, streets, snap, crs).with_route_notes()
        return _along_streets(located, intensity, asked, renormalise, se is not None)
    if window is None:
        raise InputError("K needs the polygons within which events were recorded, as window=.")
    given = _area_intensity(events, window, intensity, crs)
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
    located: StreetStudy, intensity: Any, r: Floats | None, renormalise: bool, with_errors: bool
) -> pd.DataFrame:
    graph = street_graph(located.streets.edges)
    located, links, values, intensity_notes = _street_intensity(located, graph, intensity)
    study, position = located.study, located.events.position
    assert study.window is not None
    count, area = len(position), served_area(located.streets.edges, study.window)
    weights, power = _weights(values, count, _street_metres(located, graph, links), KM, renormalise)
    weights = weights / located.streets.network.share_at(position)  # pairs are counted along lines
    usual = default_range(math.sqrt(area), count / area)
    r = np.linspace(0, usual, TABLE_ROWS) if r is None else r
    half = min(smoothing_distance(count / area), usual / 4)
    inner, outer = (r - half).clip(0), r + half
    data = (graph, links, position, weights)
    sums = k_along(*data, np.concatenate([r, inner, outer]))
    k, k_inner, k_outer = sums.k.reshape(3, -1)
    columns = {"r": r, "k": k, "k_poisson": r, "l": k, "g": (k_outer - k_inner) / (outer - inner)}
    notes = (*study.notes, *intensity_notes, *_weight_notes(weights))
    if (short := float(np.mean(sums.furthest < r.max()))) > CUT_SHORT_SHARE:
        notes += (Note("k_beyond_streets", share=short, reach=r.max()),)
    if with_errors:
        sites = Sites(study.xy[np.unique(sums.site, return_index=True)[1]], sums.site)
        _require_affordable(sites.xy, r, float(r.max()))
        parts = k_along(*data, r, by_site=True).k
        intervals, chosen = _intervals(parts, sites, weights, power, study.window)
        columns, notes = columns | intervals, notes + chosen
    return _table(columns, notes)


def _table(columns: dict[str, Floats], notes: tuple[Note, ...]) -> pd.DataFrame:
    return with_origin(InputLayer(pd.DataFrame(columns), warnings_first(notes), "the K function"))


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
        np.clip(side, *np.sqrt(width * height / np.array([MAX_COVER_CELLS, MIN_COVER_CELLS])))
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
    dominant = share >= max(DOMINANT_SHARE, 10 / len(weights))
    return (Note("one_event_dominates_k", share=share, events=len(weights)),) if dominant else ()


def _require_affordable(sites: Floats, r: Floats, affordable: float) -> None:
    if affordable < r.max() or len(sites) * len(r) > MAX_PARTS:
        raise InputError(
            f"Intervals for K at {counted(len(sites), 'location')} need r up to "
            f"{affordable:,.0f} m at most, and {counted(MAX_PARTS // len(sites), 'distance')} "
            "at most. Give fewer or shorter distances as r=."
        )


def _intervals(
    parts: Floats, sites: Sites, weights: Floats, power: int, window: Window
) -> tuple[dict[str, Floats], tuple[Note, ...]]:
    """Subsampling (Biscio and Waagepetersen 2018) of K's ``parts``, linearised in its divisor."""
    k, shares = parts.sum(axis=0), sites.totals(weights) / weights.sum()
    error, margin = np.full((2, len(k)), np.nan)
    notes: tuple[Note, ...] = ()
    if (has_pairs := k > 0).any():  # with no pair within r, there is nothing to resample
        linearised = (parts - power * np.outer(shares, k))[:, has_pairs]
        result = total_uncertainty(linearised, sites.xy, window)
        error[has_pairs] = np.sqrt(np.diag(result.covariance))
        margin[has_pairs] = critical_value(result.degrees) * error[has_pairs]
        notes = (Note("k_intervals", method=result.label), *result.notes)
    # K is positive and its error grows with it, so the interval is made on the log scale.
    factor = np.exp(margin / np.where(has_pairs, k, np.nan))
    return {"k_se": error, "k_low": k / factor, "k_high": k * factor}, notes
