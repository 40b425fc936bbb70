"""A fitted intensity model."""

from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import pandas as pd

from geoppp.gis.reading.layers import Source
from geoppp.models.fit import Fit
from geoppp.models.hotspots.forecast import Forecast
from geoppp.models.hotspots.ranking import Forecasting
from geoppp.models.intensity.clustering import ClusteringFit
from geoppp.models.intensity.data import needs_points
from geoppp.models.intensity.envelope import Envelope, make_envelope
from geoppp.models.intensity.over_time import OverTime
from geoppp.models.intensity.residuals import segment_residuals
from geoppp.models.intensity.smoothed import SmoothedRates, smooth_rates
from geoppp.models.intensity.solution import RateSolution
from geoppp.models.intensity.total import fit_total
from geoppp.models.regression.fitted import Fitted
from geoppp.models.regression.methods import Method
from geoppp.models.results.surface import Surface
from geoppp.models.results.zones import unpredicted, with_columns
from geoppp.models.scans.fitted import scan_fitted_counts, scan_fitted_points
from geoppp.models.scans.question import ScanOptions
from geoppp.models.scans.result import Scan
from geoppp.models.segments.table import needs_streets
from geoppp.models.smoothing.result import SmoothedMap
from geoppp.models.sums.result import Totals
from geoppp.stats.clustering.pair_correlation import PairCorrelation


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
        forecast = fit.solution.forecast(fit.uncertainty, smoothed.expected, smoothed.piece_factors)
        return replace(forecast, pooled=self._pooled_forecast, scale="log")

    def _pooled_forecast(self, least: int) -> Any:
        return SmoothedIntensity(self._smoothed.pooled(least))._forecast()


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
    >>> bool(first.p_value <= first.p_clustered)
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
            With time, give a row for each zone and stretch of this length, as in `timeline`.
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
        """Set the count in each stretch of time against the model's. It needs a fit with time.

        Parameters
        ----------
        every : {"auto", "day", "week", "month", "quarter", "year"}
            The length of a stretch. "auto" is the shortest that gives at most 48.

        Returns
        -------
        DataFrame
            ``observed``, ``expected``, ``residual`` and ``z``. A stretch runs from its ``start`` up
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
            zones so marked are false alarms. Cycles in the formula are allowed for.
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
        return make_envelope(self._fitted.solution, clustering, simulations, seed)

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
            Clusters with two p-values. ``p_value`` takes events to be independent. ``p_clustered``
            lets them cluster all over the map as the fit says, and so asks whether one place stands
            out from the rest. ``include=`` takes the result.
        """
        model = self._fitted.solution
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
        return fit_total(self._fitted.solution, statistic, se)

    def _forecast(self) -> Forecast[Any]:
        model = self._fitted.solution
        return model.forecast(self._fitted.uncertainty, model.expected)


def clustering_of(fit: IntensityFit, subject: str, fix: str) -> ClusteringFit:
    """That of a fit to points, for a ``subject`` that totals cannot serve."""
    model = fit._fitted.solution
    if model.fit.clustering is None:
        raise needs_points(subject, fix, model.data.noun)
    return model.fit.clustering
