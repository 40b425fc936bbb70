"""Intensity regression: from files and a formula to a fitted model of rates."""

from collections.abc import Mapping, Sequence
from typing import Any

from geoppp.basics.errors import InputError, require_choice, require_count
from geoppp.basics.threads import blas_on_one_thread
from geoppp.gis.crs import CrsLike
from geoppp.gis.reading.counts import dimension_of
from geoppp.gis.reading.layers import Source
from geoppp.gis.reading.records import is_counted
from geoppp.gis.streets.snapping import DEFAULT_SNAP
from geoppp.gis.streets.study import require_snap
from geoppp.models.formulas.parsing import parse_formula
from geoppp.models.intensity.clustering import require_pcf
from geoppp.models.intensity.data import RateInputs, load_points, load_totals, needs_points
from geoppp.models.intensity.estimate import ESTIMATORS, Estimator
from geoppp.models.intensity.result import IntensityFit
from geoppp.models.intensity.rows import Dating
from geoppp.models.intensity.solution import OTHER_ERRORS, solve_rates
from geoppp.models.regression.fitted import Fitted
from geoppp.models.regression.methods import NEED_POINTS, Method, method_name, resolve_method
from geoppp.stats.clustering.pair_correlation import PairCorrelation


def fit_intensity(
    events: Source,
    formula: str = "~ 1",
    *,
    window: Source | None = None,
    covariates: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    method: str = "cl",
    pcf: str | PairCorrelation = "auto",
    se: str | Method = "auto",
    cell_size: float | None = None,
    crs: CrsLike = None,
    seed: int = 0,
    streets: Source | None = None,
    snap: float = DEFAULT_SNAP,
    time: str | Sequence[str] | None = None,
    period: str | Sequence[Any] | None = None,
) -> IntensityFit:
    """Fit which features of a place go with more events, per km², per km of street or per resident.

    The intensity at u is exp(βᵀz(u)) events per km², or per unit of ``exposure``, where z holds the
    formula's terms (Guan, Jalilian and Waagepetersen, 2015). It needs a ``window``, ``streets`` or
    both.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event, as `read_events` takes them. For counts by polygon or by street
        segment, give ``read_events(shapes, count=...)``: the likelihood is then that of their
        totals. Counted lines are themselves the streets, and need no window.
    formula : str
        ``~ terms``. A name is an entry of ``covariates`` or a column of the window or the streets.
    window : path or GeoDataFrame, optional
        Polygons within which every event was recorded. They are the zones of the residuals too.
        With ``streets``, only the streets inside them are used.
    covariates : dict, optional
        From a name in the formula to a `Raster`, `Polygons`, `Distance` or `Density`. A bare path
        stands for a raster.
    exposure : str, optional
        A covariate or window column of counts, such as people per polygon or per pixel.
    method : {"cl", "wcl", "ql"}
        The composite (Poisson) likelihood; the same weighted down where events are dense; or the
        quasi-likelihood, the most precise if the formula is right.
    pcf : str or PairCorrelation
        The clustering: "auto" for the family that fits best; "thomas", "matern", "cauchy" or
        "lgcp"; or a `PairCorrelation`, which is used as it is.
    se : str or a method of `geoppp.se`
        The standard errors. "auto" is "placebo", or "pcf" if the pair correlation is given.
    cell_size : float, optional
        The side in metres of the cells over which the intensity is integrated or, on streets, of
        its surface and its smoothed field. By default it is chosen, and a note gives it.
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    seed : int
        The same seed gives the same result, with any number of workers.
    streets : path or GeoDataFrame, optional
        Centre lines. The events are moved onto them, and the intensity is per km of street.
    snap : float
        Events further than this many metres from any street are left out, and counted.
    time : str or list of str, optional
        A column of dates, or a list of columns (a date and a clock; a year, a month, a day and so
        on), which is joined into one called ``time``. Rates are then per year, and the formula may
        use ``trend``, ``season``, ``after``, ``year``, ``month``, ``weekday`` and ``hour`` of it.
        A count is of the day, week, month, quarter or year that starts on its date.
    period : str or pair of dates, optional
        The first and last day on which events could have been recorded, as "2021-01-01/2023-12-31".
        By default, those of the events.

    Returns
    -------
    IntensityFit
        The estimates, with the maps, checks and writers that follow from them.

    Examples
    --------
    The simulated city was made with a coefficient of 1.2 for renters, which the interval holds:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.fit_intensity(
    ...     city / "incidents.csv", "~ log(income) + renters + lights + log(station)",
    ...     window=city / "tracts.gpkg", exposure="population", cell_size=100,
    ...     covariates={"lights": city / "lights.tif",
    ...                 "station": geoppp.Distance(city / "stations.geojson")})
    >>> row = fit.coefficients.set_index("term").loc["renters"]
    >>> bool(row.ci_low < 1.2 < row.ci_high)
    True
    """
    errors, parsed = resolve_method(se, "intensity"), parse_formula(formula, response=False)
    require_choice("method", method, ESTIMATORS)
    require_pcf(pcf)
    require_count("seed", seed, 0)
    require_snap(streets, snap)
    is_on_lines = is_counted(events) and dimension_of(events) == 1
    require_places(events if is_on_lines else streets if window is None else window, exposure)
    dating, estimator = Dating.of(parsed, time, period), Estimator(method, pcf)
    inputs = RateInputs(
        events, parsed, window, streets, snap, covariates, exposure, cell_size, crs, dating
    )
    with blas_on_one_thread():
        if is_counted(events):
            _refuse_for_totals(streets, estimator, errors, "segment" if is_on_lines else "polygon")
            data = load_totals(inputs)
        else:
            data = load_points(inputs, pcf)
        return IntensityFit(Fitted.of(solve_rates(data, parsed, estimator, seed), errors))


def _refuse_for_totals(
    streets: object, estimator: Estimator, errors: Method | None, noun: str
) -> None:
    if streets is not None and noun == "segment":
        raise InputError(
            "These events are counts by segment, so their own lines are the streets. Leave out "
            "streets= (--streets), and give the segments with no events a count of 0."
        )
    if streets is not None:
        raise needs_points("A model on streets", "Leave out streets= (--streets).")
    if estimator.method != "cl":
        raise needs_points(
            f"The method {estimator.method!r}", "Leave out method= (--method).", noun
        )
    if estimator.pcf != "auto":
        raise needs_points("A pair correlation", "Leave out pcf= (--pcf).", noun)
    if errors is not None and method_name(errors) in NEED_POINTS:
        raise needs_points(f"The standard error {method_name(errors)!r}", OTHER_ERRORS, noun)


def require_places(window: object, exposure: object) -> None:
    if window is None:
        raise InputError(
            "An intensity model needs to know where events could have been recorded. Give those "
            "polygons as window= (--window), or lines as streets= (--streets)."
        )
    if exposure is not None and not isinstance(exposure, str):
        raise InputError(
            f"exposure must name a window column or an entry of covariates, not {exposure!r}. For "
            "a raster, use covariates={'people': path} with exposure='people'."
        )
