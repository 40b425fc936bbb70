"""The K function and the pair correlation of events in a polygon window, or along streets."""

import math
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, counted, require_choice
from geoppp.basics.grid import Grid
from geoppp.basics.units import KM, KM2
from geoppp.gis.cells.overlay import cell_areas
from geoppp.gis.crs import CrsLike
from geoppp.gis.quadrature.street_cuts import served_area
from geoppp.gis.reading.layers import InputLayer, Source, with_origin
from geoppp.gis.streets.snapping import DEFAULT_SNAP
from geoppp.gis.streets.study import require_snap
from geoppp.gis.study.window import Window
from geoppp.models.patterns.along_streets import StreetPattern, street_pattern
from geoppp.models.patterns.given_intensity import study_with_intensity
from geoppp.models.sums.subsample import total_uncertainty
from geoppp.notes.note import Note, warnings_first
from geoppp.stats.clustering import k_function as stats
from geoppp.stats.core.inference import critical_value
from geoppp.stats.core.lags import Lags, Overlap
from geoppp.stats.core.sites import Sites
from geoppp.stats.streets.k_function import k_along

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
    usual = stats.default_range(shorter, count / area)
    half = min(stats.smoothing_distance(count / area), usual / 4)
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
    estimate = stats.estimate_k(sites, weights, overlap, np.concatenate([r, inner, outer]))
    k, *ends = estimate.values.reshape(3, -1)
    columns = {"r": r, "k": k, "k_poisson": math.pi * r**2, "l": np.sqrt(k.clip(0) / math.pi)}
    columns["g"] = stats.ring_correlation(inner, outer, *ends)
    notes = (*study.notes, *given.notes, *_weight_notes(weights), *estimate.notes)
    if se is not None:
        _require_affordable(sites.xy, r, stats.affordable_range(sites.xy, float(r.max())))
        parts = stats.k_by_site(sites, weights, overlap, r)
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
    usual = stats.default_range(math.sqrt(area), count / area)
    r = np.linspace(0, usual, TABLE_ROWS) if r is None else r
    half = min(stats.smoothing_distance(count / area), usual / 4)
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
    return with_origin(
        InputLayer(pd.DataFrame(columns), warnings_first(notes), "the K function", None)
    )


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
