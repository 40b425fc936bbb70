"""Simulated fields and events in any polygon window.

An ``intensity`` is in events per km², and is one of these:

- a number;
- a surface, such as that of a fit or of `gaussian_field` with its band replaced;
- coefficients by term, such as ``{"Intercept": 8, "log(income)": -1}``. Terms read the window's
  columns and ``covariates``, and ``exposure`` works as it does in `geoppp.fit_intensity`.

With ``period``, such as "2021-01-01/2023-12-31", the intensity is per year and events have a
``date``. Coefficients may then be of terms of time, such as "trend(date)" or "season(date)[cos]".

Events come back as a GeoDataFrame in the window's CRS. ``seed`` is a whole number, a list of them
or a NumPy Generator. Different functions give unrelated draws from the same seed.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from geopandas import GeoDataFrame
from shapely import Geometry

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats
from geoppp._util.errors import InputError, require_choice, require_positive
from geoppp._util.grid import Grid
from geoppp.io.crs import CrsLike
from geoppp.io.sources import Source
from geoppp.regression import simulation as drawing
from geoppp.regression.rates.envelope import fitted_sampler
from geoppp.regression.rates.fit import IntensityFit, clustering_of
from geoppp.regression.simulation import (
    Dates,
    Intensity,
    Seed,
    dated_rates,
    empty_study,
    events_table,
    generator,
)
from geoppp.space.window import load_window
from geoppp.space.zones import Surface
from geoppp.stats.pair_correlation import INDEPENDENT, PairCorrelation
from geoppp.stats.simulation import CORRELATION_POWERS, determinantal_points, draw_field

__all__ = [
    "determinantal",
    "from_fit",
    "gaussian_field",
    "lgcp",
    "multitype_lgcp",
    "poisson",
    "thomas",
]


def gaussian_field(
    window: Source | Geometry,
    *,
    scale: float,
    variance: float = 1.0,
    correlation: str = "exponential",
    cell_size: float | None = None,
    crs: CrsLike = None,
    seed: Seed = 0,
) -> Surface:
    """Draw a Gaussian random field of mean zero.

    Parameters
    ----------
    window : path, GeoDataFrame or shapely polygon
        The field covers its bounding box.
    scale : float
        The metres over which the correlation falls to 1/e.
    variance : float
        That of the field at any one place.
    correlation : {"exponential", "gaussian"}
        At distance r it is exp(−r/scale), or exp(−(r/scale)²).
    cell_size : float, optional
        The side of a cell in metres. By default it is chosen from the scale and the window.
    crs, seed
        As for `poisson`.

    Returns
    -------
    Surface
        It has the band ``field``. `geoppp.Raster` takes it as a covariate.

    Examples
    --------
    >>> import geoppp
    >>> tracts = geoppp.sample_city() / "tracts.gpkg"
    >>> field = geoppp.simulate.gaussian_field(tracts, scale=100, variance=4)
    >>> round(float(field["field"].std()))
    2
    """
    require_positive("scale", scale, optional=False)
    require_positive("variance", variance, optional=False)
    require_choice("correlation", correlation, CORRELATION_POWERS)
    frame, zones, _ = load_window(window, crs)
    if cell_size is None:
        side = max(np.subtract(zones.bounds[2:], zones.bounds[:2]))
        cell_size = float(np.clip(side / 100, scale / 50, scale / drawing.CELLS_PER_SCALE))
    grid = Grid.covering(zones.bounds, cell_size)
    field = draw_field(grid, scale, generator(seed, "field"), correlation)
    return Surface(grid, frame.crs, {"field": math.sqrt(variance) * field})


@takes_accept
def poisson(
    window: Source | Geometry,
    intensity: Intensity,
    *,
    covariates: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    crs: CrsLike = None,
    seed: Seed = 0,
    period: str | None = None,
    accept: Accept = (),
) -> GeoDataFrame:
    """Draw independent events.

    Parameters
    ----------
    window : path, GeoDataFrame or shapely polygon
        The area to fill.
    intensity : float, Surface or dict
        Events per km²: one number, a surface, or coefficients by term. See `geoppp.simulate`.
    covariates, exposure
        For coefficients, as in `geoppp.fit_intensity`.
    crs : str or CRS, optional
        The CRS of a window that carries none. "local" means plain metres.
    seed : int, list of int or numpy.random.Generator
        The same seed gives the same events.
    period : str, optional
        Such as "2021-01-01/2023-12-31". The intensity is then per year, and events have a ``date``.
    accept
        As for `fit_intensity`.

    Returns
    -------
    GeoDataFrame
        A point for each event, in the window's CRS.

    Examples
    --------
    >>> import geoppp
    >>> tracts = geoppp.sample_city() / "tracts.gpkg"
    >>> events = geoppp.simulate.poisson(tracts, {"Intercept": 5.0, "renters": 2.0})
    >>> fit = geoppp.fit_intensity(events, "~ renters", window=tracts, se="poisson", cell_size=400)
    >>> fit.coefficients.estimate.round().tolist()
    [5.0, 2.0]
    """
    return _single_type(window, intensity, covariates, exposure, crs, seed, period, INDEPENDENT)


@takes_accept
def lgcp(
    window: Source | Geometry,
    intensity: Intensity,
    *,
    variance: float,
    scale: float,
    covariates: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    cell_size: float | None = None,
    crs: CrsLike = None,
    seed: Seed = 0,
    period: str | None = None,
    accept: Accept = (),
) -> GeoDataFrame:
    """Draw a log-Gaussian Cox process, with pair correlation exp(variance · exp(−r/scale)).

    Parameters
    ----------
    window : path, GeoDataFrame or shapely polygon
        The area to fill.
    intensity : float, Surface or dict
        Events per km²: one number, a surface, or coefficients by term. See `geoppp.simulate`.
    variance : float
        That of the latent field, which is added to the log of the intensity.
    scale : float
        The range of the clustering, in metres.
    cell_size : float, optional
        The latent field is constant on cells of this side in metres: by default a fifth of the
        scale, or up to half of it in a window that would need over a million of them.
    covariates, exposure, crs, seed, period
        As for `poisson`.
    accept
        As for `fit_intensity`.

    Returns
    -------
    GeoDataFrame
        A point for each event, in the window's CRS.

    Examples
    --------
    >>> import geoppp
    >>> tracts = geoppp.sample_city() / "tracts.gpkg"
    >>> events = geoppp.simulate.lgcp(tracts, 100, variance=1, scale=150)
    >>> 3500 < len(events) < 6000  # 4,650 on average
    True
    """
    pcf = PairCorrelation("lgcp", variance, scale)
    require_positive("cell_size", cell_size)
    return _single_type(window, intensity, covariates, exposure, crs, seed, period, pcf, cell_size)


@takes_accept
def thomas(
    window: Source | Geometry,
    intensity: Intensity,
    *,
    variance: float,
    scale: float,
    covariates: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    crs: CrsLike = None,
    seed: Seed = 0,
    period: str | None = None,
    accept: Accept = (),
) -> GeoDataFrame:
    """Draw a Thomas cluster process, with pair correlation 1 + variance · exp(−(r/scale)²).

    Parameters
    ----------
    window : path, GeoDataFrame or shapely polygon
        The area to fill.
    intensity : float, Surface or dict
        Events per km²: one number, a surface, or coefficients by term. See `geoppp.simulate`.
    variance : float
        The strength of the clustering: 1/(4πω²κ), for κ parents per m² and a dispersal of ω metres.
    scale : float
        Its range in metres: 2ω.
    covariates, exposure, crs, seed, period
        As for `poisson`.
    accept
        As for `fit_intensity`.

    Returns
    -------
    GeoDataFrame
        A point for each event, in the window's CRS.

    Examples
    --------
    >>> import geoppp
    >>> tracts = geoppp.sample_city() / "tracts.gpkg"
    >>> 3500 < len(geoppp.simulate.thomas(tracts, 100, variance=3, scale=100)) < 6000
    True
    """
    pcf = PairCorrelation("thomas", variance, scale)
    return _single_type(window, intensity, covariates, exposure, crs, seed, period, pcf)


@takes_accept
def determinantal(
    window: Source | Geometry,
    intensity: Intensity,
    *,
    scale: float | None = None,
    covariates: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    crs: CrsLike = None,
    seed: Seed = 0,
    period: str | None = None,
    accept: Accept = (),
) -> GeoDataFrame:
    """Draw events that repel one another, with pair correlation 1 − exp(−2(r/scale)²).

    Time grows with the cube of the number of events, and a few thousand take seconds.

    Parameters
    ----------
    window : path, GeoDataFrame or shapely polygon
        The area to fill.
    intensity : float, Surface or dict
        Events per km²: one number, a surface, or coefficients by term. See `geoppp.simulate`.
    scale : float, optional
        The range of the repulsion in metres. It is at most 1/√(π · peak intensity), which is the
        default.
    covariates, exposure, crs, seed, period
        As for `poisson`.
    accept
        As for `fit_intensity`.

    Returns
    -------
    GeoDataFrame
        A point for each event, in the window's CRS.

    Examples
    --------
    >>> import geoppp, shapely
    >>> events = geoppp.simulate.determinantal(shapely.box(0, 0, 1000, 1000), 100, crs="local")
    >>> 75 < len(events) < 125
    True
    """
    require_positive("scale", scale)
    rng, study = generator(seed, "determinantal"), empty_study(window, crs)
    ((rates, dates),) = dated_rates(study, [intensity], covariates, exposure, period)
    xy = rates.thin(determinantal_points(rates.grid, rates.peak, scale, rng), rng)
    return events_table(study, xy, rates.notes, **_dated(dates, xy, rng))


@takes_accept
def multitype_lgcp(
    window: Source | Geometry,
    intensities: Mapping[str, Intensity],
    *,
    variance: float | Mapping[str, float],
    scale: float | Mapping[str, float],
    loadings: float | Mapping[str, float] = 0.0,
    shared_scale: float | None = None,
    covariates: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    cell_size: float | None = None,
    crs: CrsLike = None,
    seed: Seed = 0,
    period: str | None = None,
    accept: Accept = (),
) -> GeoDataFrame:
    """Draw several types of event that cluster alone and together.

    Type i has the random intensity λ_i exp(α_i Y + σ_i U_i − α_i²/2 − σ_i²/2), where Y and the U_i
    are standard exponential fields (Hessellund, Xu, Guan and Waagepetersen, 2019, equation 5.1).

    Parameters
    ----------
    intensities : dict
        From each type to its λ_i, in any form that `poisson` takes.
    variance, scale : float or dict
        σ_i², and the scale of U_i in metres: one for all types, or a dict by type.
    loadings : float or dict
        α_i, the weight of each type on the shared field.
    shared_scale : float, optional
        The scale of Y in metres. Give it if, and only if, there are loadings.
    window, covariates, exposure, cell_size, crs, seed, period
        As for `lgcp`.
    accept
        As for `fit_intensity`.

    Returns
    -------
    GeoDataFrame
        A point for each event in the window's CRS, with its ``type``.

    Examples
    --------
    >>> import geoppp
    >>> events = geoppp.simulate.multitype_lgcp(
    ...     geoppp.sample_city() / "tracts.gpkg", {"control": 100, "case": 10}, variance=0.5,
    ...     scale=150, loadings={"control": 0.3, "case": 0.6}, shared_scale=300)
    >>> events["type"].value_counts().index.tolist()
    ['control', 'case']
    """
    if not isinstance(intensities, Mapping) or isinstance(intensities, Surface) or not intensities:
        raise InputError("intensities must map each type to its intensity: {'case': 10, ...}.")
    types = list(intensities)
    named = {"variance": variance, "scale": scale, "loadings": loadings}
    variances, scales, shares = (drawing.by_type(*item, types) for item in named.items())
    require_positive("scale", min(scales))
    require_positive("shared_scale", shared_scale)
    if any(shares) != (shared_scale is not None):
        raise InputError(
            "loadings= (--loading) and shared_scale= (--shared-scale) describe the field that the "
            "types share. Give both or neither."
        )
    rng, study = generator(seed, "multitype"), empty_study(window, crs)
    dated = dated_rates(study, list(intensities.values()), covariates, exposure, period)
    rates = [each for each, _ in dated]
    patterns = drawing.draw_cox(rates, variances, scales, shares, shared_scale, cell_size, rng)
    labels = np.repeat(np.array(types, dtype=object), [len(xy) for xy in patterns])
    notes = [note for part in rates for note in part.notes]
    times = [_dated(dates, xy, rng) for (_, dates), xy in zip(dated, patterns, strict=True)]
    columns = {name: np.concatenate([each[name] for each in times]) for name in times[0]}
    return events_table(study, np.concatenate(patterns), notes, type=labels, **columns)


def from_fit(fit: Any, *, seed: Seed = 0) -> GeoDataFrame:
    """Draw new events from a fit: its intensity, clustering, repeated addresses and time.

    Parameters
    ----------
    fit : IntensityFit
        A fit to points. A multitype fit leaves the overall intensity unknown.
    seed
        As for `poisson`.

    Returns
    -------
    GeoDataFrame
        A point for each event, in the window's CRS.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_intensity(events, "~ renters", window=tracts, exposure="population",
    ...                            cell_size=200)
    >>> 0.7 < len(geoppp.simulate.from_fit(fit)) / fit.n_events < 1.3
    True
    """
    if not isinstance(fit, IntensityFit):
        raise InputError(
            f"from_fit takes the result of fit_intensity, not a {type(fit).__name__}. A multitype "
            "fit leaves the overall intensity and clustering unknown: use multitype_lgcp."
        )
    clustering = clustering_of(
        fit, "Simulating a fit's clustering", "Use poisson or lgcp with its surface()."
    )
    rng, model, dates = generator(seed, "fit"), fit._fitted.solution, None
    xy = fitted_sampler(model, clustering)(rng)
    if period := model.data.rows.period:
        dates = Dates(period, model.equation.mean, model.data.support.locate)
    return events_table(replace(model.study, notes=()), xy, (), **_dated(dates, xy, rng))


def _single_type(
    window: Source | Geometry,
    intensity: Intensity,
    covariates: Mapping[str, Any] | None,
    exposure: str | None,
    crs: CrsLike,
    seed: Seed,
    period: str | None,
    pcf: PairCorrelation,
    cell_size: float | None = None,
) -> GeoDataFrame:
    rng, study = generator(seed, pcf.family), empty_study(window, crs)
    ((rates, dates),) = dated_rates(study, [intensity], covariates, exposure, period)
    xy = drawing.draw(rates, pcf, rng, cell_size)
    return events_table(study, xy, rates.notes, **_dated(dates, xy, rng))


def _dated(dates: Dates | None, xy: Floats, rng: np.random.Generator) -> dict[str, Any]:
    return {} if dates is None else dates.columns(xy, rng)
