"""Intensity regression: from files and a formula to a fitted model of rates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp import se
from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats
from geoppp._util.errors import FitError, InputError, counted, listed, require_choice, require_count
from geoppp._util.notes import Note
from geoppp._util.threads import blas_on_one_thread
from geoppp.io.counts import dimension_of
from geoppp.io.crs import CrsLike
from geoppp.io.inputs import is_counted
from geoppp.io.sources import Source
from geoppp.regression.error_methods import NEED_POINTS, Method, method_name, resolve_method
from geoppp.regression.fit import Fit
from geoppp.regression.fitted import Fitted
from geoppp.regression.forecast import Forecast
from geoppp.regression.formula import parse_formula
from geoppp.regression.hotspots import Forecasting
from geoppp.regression.radii import with_radii
from geoppp.regression.rates.clustering import ClusteringFit, require_pcf
from geoppp.regression.rates.data import (
    RateInputs,
    load_points,
    load_totals,
    needs_points,
    positives,
)
from geoppp.regression.rates.envelope import Envelope, make_envelope
from geoppp.regression.rates.errors import MovedBlocks, sum_uncertainty
from geoppp.regression.rates.estimate import ESTIMATORS, Estimator
from geoppp.regression.rates.over_time import OverTime
from geoppp.regression.rates.population import Denominator
from geoppp.regression.rates.residuals import segment_residuals
from geoppp.regression.rates.rows import Dating
from geoppp.regression.rates.smoothed import SmoothedRates, smooth_rates
from geoppp.regression.rates.solution import OTHER_ERRORS, RateSolution, solve_rates
from geoppp.regression.scanning import ScanOptions, scan_fitted_counts, scan_fitted_points
from geoppp.regression.smoothed_map import SmoothedMap
from geoppp.regression.sums import Statistic, Totals, point_values
from geoppp.report.clusters import Scan
from geoppp.report.segments import needs_streets
from geoppp.space.streets import DEFAULT_SNAP, require_snap
from geoppp.space.zones import Surface, unpredicted, with_columns
from geoppp.stats.estimating import is_positive_definite
from geoppp.stats.pair_correlation import PairCorrelation
from geoppp.stats.subsampling import measure_dependence, summing


def fit_total(solution: RateSolution, statistic: Statistic, choice: str | Method) -> Totals:
    """The sum over a fit's events of a function of place, with Guan's variance (section 3.2)."""
    method = resolve_method(choice, "intensity")
    if not isinstance(method, se.Blocks | se.ThinnedBootstrap):
        raise InputError(
            f"A total's errors come from se='blocks' or 'thinned-bootstrap', not {choice!r}. For "
            "errors that need no fitted intensity, use geoppp.subsample."
        )
    equation = solution.fit.place_equation
    names, at_events, at_pieces, notes = _values(solution, statistic)
    poisson = (at_pieces.T * equation.expected) @ at_pieces
    if not is_positive_definite(poisson):
        raise FitError(
            f"One of {listed(names)} is zero on all the model's cells, or follows from the others. "
            "Leave it out, or use a smaller cell_size if it marks a very small area."
        )
    residuals = (
        at_pieces * (equation.counts - equation.expected)[:, None] / np.sqrt(np.diag(poisson))
    )
    dependence = measure_dependence(solution.layout, equation.xy, summing(residuals))
    blocks = MovedBlocks(solution, solution.data.support, equation, "geoppp.subsample")
    notes = (*solution.study.notes, *solution.sampler.notes, *notes)
    heading = f"Sums over {counted(solution.n_events, 'event')}"
    errors = sum_uncertainty(blocks, at_pieces, at_events, method, dependence)
    return Totals(heading, tuple(names), at_events.sum(axis=0), errors, notes)


def _values(
    solution: RateSolution, statistic: Statistic
) -> tuple[list[str], Floats, Floats, tuple[Note, ...]]:
    """The names, the values at the events (n, q) and on the pieces (m, q), and the notes."""
    data, xy, count = solution.data.observed.data, solution.study.xy, solution.n_events
    try:
        names, at_events, notes = point_values(statistic, _places(solution, data, xy))
    except (AttributeError, KeyError) as error:
        raise InputError(
            f"The statistic failed: {error}. Its table has only the geometry and the fit's "
            f"covariates ({listed(data.columns) or 'none'}). To sum a column of the events, use "
            "geoppp.subsample."
        ) from error
    data = pd.concat([data, solution.data.support.data])
    again, values, _ = point_values(
        statistic, _places(solution, data, np.vstack([xy, solution.equation.xy]))
    )
    if again != names or not np.allclose(values[:count], at_events, rtol=1e-9, atol=0):
        raise InputError(
            "The statistic must treat each place on its own, but its values change with the other "
            "rows of the table, as a median, a rank or a length does. Put a fixed number there."
        )
    return names, at_events, values[count:], notes


def _places(solution: RateSolution, data: pd.DataFrame, xy: Floats) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(
        data.reset_index(drop=True), geometry=solution.study.frame.points(xy).array
    )


@dataclass(frozen=True, eq=False, repr=False)
class SmoothedIntensity(SmoothedMap, Forecasting):
    """The smoothed map of an intensity: a `SmoothedMap` that also has hotspots and scores.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> earlier = geoppp.read_events(city / "incidents.csv", where="year(date) < 2023")
    >>> later = geoppp.read_events(city / "incidents.csv", where="year(date) = 2023")
    >>> smoothed = geoppp.fit_intensity(earlier, streets=city / "streets.gpkg",
    ...                                 cell_size=400).smooth()
    >>> table = smoothed.segments()
    >>> bool((table.intensity_low < table.intensity).all())
    True
    >>> round(float(smoothed.hotspots(0.05).length_km.sum()))  # of 595 km
    30
    >>> smoothed.score(later)["pai"] > 2
    True
    """

    _smoothed: SmoothedRates

    def segments(self) -> gpd.GeoDataFrame:
        """Give the smoothed rate of each street segment. It needs a fit on streets.

        Returns
        -------
        GeoDataFrame
            The streets' rows with the columns of `~SmoothedMap.zones`, per km, and the ``rank`` of
            each.
        """
        if (layer := self._smoothed.segment_layer()) is None:
            raise needs_streets()
        return layer.table

    def _forecast(self) -> Forecast[Any]:
        smoothed, fit = self._smoothed, self._smoothed.fit
        forecast = fit.solution.forecast(smoothed.expected)
        return replace(forecast, pooled=self._pooled_forecast, scale="log")

    def _pooled_forecast(self, min_count: int) -> Forecast[Any]:
        return self._pooled(min_count)._forecast()


@dataclass(frozen=True, eq=False, repr=False)
class IntensityFit(Fit, Forecasting):
    """A fitted intensity, from `fit_intensity` or `before_after`. It has all that a `Fit` has.

    Examples
    --------
    Maps and residuals:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_intensity(events, "~ log(income) + renters", window=tracts,
    ...                            exposure="population", cell_size=400)
    >>> list(fit.surface())[:5]
    ['intensity', 'intensity_se', 'intensity_low', 'intensity_high', 'rate']
    >>> stations = fit.predict(city / "stations.geojson")
    >>> bool((stations.rate_low < stations.rate).all())
    True
    >>> zones = fit.residuals()
    >>> len(zones), int(zones.observed.sum()), round(zones.expected.sum())
    (83, 3660, 3660)
    >>> bool(abs(fit.smooth().zones().smoothed.sum() - 3660) < 20)
    True
    >>> fit.hotspots(0.05).zones[0], fit.score(city / "calls.csv")["pai"] > 1
    ('99001...', True)

    The clustering that the covariates leave:

    >>> bool(fit.pcf(100) > fit.pcf(1000) >= 1)
    True
    >>> list(fit.envelope(19).table)[:2]
    ['r', 'k']
    >>> first = fit.scan(max_radius=500, replicates=19).clusters.iloc[0]
    >>> bool(first.p_classical <= first.p_value)
    True
    >>> renting = fit.total(lambda places: places.renters > 0.5).coefficients
    >>> bool(renting.se[0] > renting.estimate[0] ** 0.5)
    True

    With time:

    >>> timed = geoppp.fit_intensity(
    ...     city / "calls.csv", "~ trend(date) + I(patrol == 0) * after(date, '2023-01-01')",
    ...     window=tracts, covariates={"patrol": geoppp.Distance(city / "patrols.geojson")},
    ...     time="date", cell_size=400)
    >>> timed.timeline("year").start.dt.year.tolist()
    [2021, 2022, 2023]
    >>> bool(timed.trends().change.median() < 0), timed.change().area.tolist()
    (True, ['I(patrol == 0)'])

    On streets:

    >>> roads = geoppp.fit_intensity(events, "~ road", streets=city / "streets.gpkg")
    >>> round(roads.segments().expected.sum()) == roads.n_events
    True
    """

    _fitted: Fitted[RateSolution]

    @property
    def pcf(self) -> PairCorrelation:
        """The `PairCorrelation`, as fitted to K by minimum contrast or as it was given.

        Its variance is zero where the events show no clustering, or lie on too few sites to tell.
        """
        advice = "plot('pcf') shows how alike the residuals of neighbours are."
        return clustering_of(self, "A pair correlation", advice).by_contrast.pcf

    def predict(self, points: Source) -> gpd.GeoDataFrame:
        """Give the fitted trend at some places.

        On streets the values are those of the nearest street, and per km. With time they are per
        year: at each point's date if it has one, or else over the period.

        Parameters
        ----------
        points : path, GeoDataFrame or DataFrame
            The places, in any form that events may take.

        Returns
        -------
        GeoDataFrame
            The points, with the ``intensity`` per km² and, given an exposure, the ``rate`` per unit
            of it. Each also has that name with ``_se``, ``_low`` and ``_high``; the intervals are
            made on the log scale. All are null where a covariate is missing.
        """
        model = self._fitted.solution
        table, xy = model.study.locate_points(points)
        times = model.data.rows.times and model.data.rows.times.of_others(table)
        columns = model.at(xy, self._fitted.uncertainty, times.days if times else None)
        return with_columns(table, columns, unpredicted(columns["intensity"]))

    def surface(self) -> Surface:
        """Give the fitted trend as a map.

        Returns
        -------
        Surface
            The columns of `predict`, averaged over each cell of the grid that the fit used. On
            streets they are averaged over the streets in each cell, and null where there are none.
        """
        return self._fitted.solution.surface(self._fitted.uncertainty)

    def smooth(self) -> SmoothedIntensity:
        """Make the best map of where events will be: the trend, times the clustering that is left.

        The intensity is the trend × exp(f) × an effect of each cell, where the field f varies over
        several lengths and the effects stand for addresses that repeat. Their variances are chosen
        from the data. With time, recent events weigh more, by a half-life that is chosen too.

        Returns
        -------
        SmoothedIntensity
            The map. With an exposure, it is the smoothed rate map of disease mapping.
        """
        return SmoothedIntensity(smooth_rates(self._fitted))

    def residuals(
        self, zones: Source | None = None, *, every: str | None = None
    ) -> gpd.GeoDataFrame:
        """Set each zone's count against the model's.

        Parameters
        ----------
        zones : path or GeoDataFrame, optional
            Polygons. By default the window's or, for counts by polygon, those polygons.
        every : str, optional
            With time, give a row for each zone and interval of this length, as in `timeline`.
            ``usual`` is then what the zone's own total leads one to expect, and ``z_usual`` is
            against that.

        Returns
        -------
        GeoDataFrame
            The zones, with the events ``observed`` and ``expected``, their difference ``residual``,
            and ``z``. That is the normal score of the count, which allows for the fitted
            coefficients and, unless the fit's errors are Poisson, for clustering. It is null where
            nothing is expected, or the fit forces a residual of zero.
        """
        if every is not None:
            return self._over_time(zones).zone_timeline(every)
        return self._fitted.solution.residuals(self._fitted.uncertainty, zones)

    def timeline(self, every: str = "auto") -> pd.DataFrame:
        """Set the count in each time interval against the model's. It needs a fit with time.

        Parameters
        ----------
        every : {"auto", "day", "week", "month", "quarter", "year"}
            The length of an interval. "auto" is the shortest that gives at most 48.

        Returns
        -------
        DataFrame
            ``observed``, ``expected``, ``residual`` and ``z``. Each runs from its ``start`` up
            to its ``end``, which is the start of the next.
        """
        return self._over_time().timeline(every)

    def trends(self, zones: Source | None = None) -> gpd.GeoDataFrame:
        """Find the zones that are rising or falling. It needs a fit with time.

        Parameters
        ----------
        zones : path or GeoDataFrame, optional
            Polygons to use in place of the window's.

        Returns
        -------
        GeoDataFrame
            The zones, with their own ``change`` in percent a year, and its interval. ``trend`` says
            "rising" or "falling" where ``q_value`` is at most 0.05, so on average at most 5% of the
            zones so marked are false alarms. The season and passing swings are allowed for. In a
            period of under a year, the change is over its ``days``.
        """
        return self._over_time(zones).trends

    def change(self) -> pd.DataFrame:
        """Give the change after a day, for `before_after` or a formula ``treated * after(...)``.

        Returns
        -------
        DataFrame
            A row for each treated ``area``, and one for two or three together. ``before`` and
            ``after`` count its events. The ``change`` in percent and the events ``prevented`` each
            have an interval, in ``_low`` and ``_high``.
        """
        return self._over_time().change

    def _over_time(self, zones: Source | None = None) -> OverTime:
        return self._fitted.solution.over_time(self._fitted.uncertainty, zones)

    def segments(self) -> gpd.GeoDataFrame:
        """Give the count and the fitted rate of each street segment. It needs a fit on streets.

        Returns
        -------
        GeoDataFrame
            The streets' rows with ``length_km``, and the events ``observed`` and ``expected``.
            ``observed_per_km`` and ``intensity`` are those per km, and ``rate`` is the expected
            events per unit of any exposure. ``residual`` and ``z`` are as in `residuals`. ``rank``
            is by intensity, and then by count. An event at a junction counts in shares.
        """
        return segment_residuals(self._fitted.solution.fit, self._fitted.uncertainty)

    def envelope(self, simulations: int = 199, *, seed: int | None = None) -> Envelope:
        """Test whether the events cluster as the model says, by simulating from it.

        To test against no clustering at all, fit with a `PairCorrelation` of variance zero.

        Parameters
        ----------
        simulations : int
            At least 19. Each is refitted.
        seed : int, optional
            By default the fit's.

        Returns
        -------
        Envelope
            The p-value, and K with the simulations' band.
        """
        clustering = clustering_of(self, "An envelope", "Look at the residuals instead.")
        return make_envelope(self._fitted.solution.papers, clustering, simulations, seed)

    def scan(
        self,
        *,
        max_share: float = 0.5,
        max_radius: float | None = None,
        replicates: int = 999,
        seed: int | None = None,
    ) -> Scan:
        """Find clusters that the covariates do not explain.

        Parameters
        ----------
        max_share, max_radius, replicates
            As for `geoppp.scan`.
        seed : int, optional
            By default the fit's.

        Returns
        -------
        Scan
            Clusters with two p-values. ``p_classical`` takes events to be independent. ``p_value``,
            also called ``p_clustered``, lets them cluster all over the map as the fit says, and so
            asks whether one place stands out from the rest. ``include=`` takes the result.
        """
        model = self._fitted.solution.papers
        options = ScanOptions(
            max_share, max_radius, replicates, model.seed if seed is None else seed
        )
        equation = model.fit.place_equation
        if not (model.has_points or model.segment_pieces):
            return scan_fitted_counts(model.study, equation, options)
        fitted = clustering_of(self, "A scan", "Look at the residuals instead.")
        clustering = None if fitted.is_masked else fitted.corrected
        return scan_fitted_points(model.study, model.data.map_cells, equation, clustering, options)

    def total(self, statistic: Any, *, se: str | Method = "blocks") -> Totals:
        """Sum a value over the events, with errors that allow for their clustering about this fit.

        Parameters
        ----------
        statistic : str, list of str or callable
            The names of covariates, or a function of a table of places that has the fit's
            covariates and a geometry. It must treat each row on its own.
        se : str or a method of `geoppp.se`
            "blocks" or "thinned-bootstrap", or one of those with its settings.

        Returns
        -------
        Totals
            The sums, with intervals for their expected values.
        """
        clustering_of(self, "A sum over events", "Add up the observed counts of residuals().")
        return fit_total(self._fitted.solution.papers, statistic, se)

    def _forecast(self) -> Forecast[Any]:
        model = self._fitted.solution
        return model.forecast(model.expected)


def clustering_of(fit: IntensityFit, subject: str, fix: str) -> ClusteringFit:
    """That of a fit to points, for a ``subject`` that totals cannot serve."""
    model = fit._fitted.solution
    if model.fit.clustering is None:
        raise needs_points(subject, fix, model.data.noun)
    return model.fit.clustering


@takes_accept
def fit_intensity(
    events: Source,
    formula: str = "~ 1",
    *,
    window: Source | None = None,
    covariates: Mapping[str, Any] | None = None,
    exposure: str | None = None,
    population: Source | None = None,
    strata: str | Sequence[str] = (),
    expected: str | None = None,
    method: str = "auto",
    pcf: str | PairCorrelation = "auto",
    se: str | Method = "auto",
    cell_size: float | None = None,
    crs: CrsLike = None,
    seed: int = 0,
    streets: Source | None = None,
    snap: float = DEFAULT_SNAP,
    time: str | Sequence[str] | None = None,
    period: str | Sequence[Any] | None = None,
    accept: Accept = (),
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
        From a name in the formula to a `Raster`, `Polygons`, `Distance`, `Near` or `Density`. A
        bare path stands for a raster.
    exposure : str, optional
        A covariate or window column of counts, such as people per polygon or per pixel. It may also
        be a column of the counts, or of ``population``.
    population : path or DataFrame, optional
        A table of people by area, and by stratum and year if it has them.
    strata : str or list of str, optional
        Columns, such as age and sex, whose combinations each have a rate of their own. Rates are
        then standardised to the whole study's people. "none" asks for crude rates.
    expected : str, optional
        A column of expected counts from an outside standard, in place of an exposure.
    method : {"auto", "field", "cl", "wcl", "ql"}
        "field" fits the coefficients together with a latent field, which takes up whatever else
        varies across the map. The others are the paper's: the composite (Poisson) likelihood, the
        same weighted down where events are dense, and the quasi-likelihood. "auto" is "field",
        unless ``se`` or ``pcf`` is given, when it is "cl".
    pcf : str or PairCorrelation
        The clustering: "auto" for the family that fits best; "thomas", "matern", "cauchy" or
        "lgcp"; or a `PairCorrelation`, which is used as it is.
    se : str or a method of `geoppp.se`
        The standard errors. "auto" is the field's own. For the paper's estimators it is "placebo",
        or "pcf" if the pair correlation is given.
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
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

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
    require_pcf(pcf)
    method = _resolved(method, pcf, errors)
    require_count("seed", seed, 0)
    require_snap(streets, snap)
    is_on_lines = is_counted(events) and dimension_of(events) == 1
    require_places(events if is_on_lines else streets if window is None else window, exposure)
    dating, estimator = Dating.of(parsed, time, period), Estimator(method, pcf)
    events, asked = positives(events, Denominator.of(exposure, population, strata, expected))
    inputs = RateInputs(
        events, parsed, window, streets, snap, covariates, asked, cell_size, crs, dating
    )
    with blas_on_one_thread():
        if is_counted(events):
            _refuse_for_totals(streets, estimator, errors, "segment" if is_on_lines else "polygon")
            data = load_totals(inputs)
        else:
            data = load_points(inputs, pcf)
        solve = partial(solve_rates, data, estimator=Estimator("field"), seed=seed)
        parsed = with_radii(parsed, data.sampler, solve, [data.event_data, data.support.data])
        return IntensityFit(Fitted.of(solve_rates(data, parsed, estimator, seed), errors))


def _resolved(method: str, pcf: str | PairCorrelation, errors: Method | None) -> str:
    require_choice("method", method, ["auto", *ESTIMATORS])
    is_papers = errors is not None or pcf != "auto"
    if method == "field" and is_papers:
        raise InputError(
            "The method 'field' has its own errors and its own model of the clustering. Leave out "
            "se= (--se) and pcf= (--pcf), or use method='cl' (--method cl)."
        )
    return method if method != "auto" else "cl" if is_papers else "field"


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
    if estimator.method in ("wcl", "ql"):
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
