"""A fitted intensity model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp import se
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import counted
from geoppp.basics.text import amount
from geoppp.gis.quadrature.build import Quadrature
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.window import Window
from geoppp.models.fit import Fit
from geoppp.models.formulas.parsing import Formula
from geoppp.models.hotspots.ranking import Forecast, Forecasting
from geoppp.models.intensity import sandwich
from geoppp.models.intensity.clustering import FirstStep
from geoppp.models.intensity.residuals import residual_variances, with_measured_spread, zone_shares
from geoppp.models.regression.methods import Method
from geoppp.models.results.surface import Surface
from geoppp.models.results.zones import residual_zones, unpredicted, with_columns
from geoppp.stats.clustering.count_covariance import CountCovariance
from geoppp.stats.clustering.pair_correlation import INDEPENDENT, PairCorrelation
from geoppp.stats.core.estimating import Uncertainty
from geoppp.stats.core.inference import critical_value, delta_errors
from geoppp.stats.intensity.equation import IntensityEquation

if TYPE_CHECKING:
    from geoppp.models.intensity.envelope import Envelope
    from geoppp.models.sums.result import Totals

ESTIMATORS = {
    "cl": "composite likelihood",
    "wcl": "weighted composite likelihood",
    "ql": "quasi-likelihood",
}


@dataclass(frozen=True)
class IntensityOptions:
    """The arguments that a refit repeats."""

    exposure: str | None
    method: str
    pcf: str | PairCorrelation
    division: int  # the quadrature's cells to the side of one that was asked for


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class IntensityFit(Fit, Forecasting):
    """What `geoppp.fit_intensity` returns."""

    _model: ClassVar[str] = "intensity"

    _equation: IntensityEquation
    _quadrature: Quadrature  # holds only the events that were used
    _choices: IntensityOptions
    _first: FirstStep

    @property
    def pcf(self) -> PairCorrelation:
        """The pair correlation: as fitted to K by minimum contrast, or as it was given.

        Its variance is zero where the events show no clustering, or lie on too few sites to tell.

        >>> bool(intensity_fit.pcf(100) > intensity_fit.pcf(1000) >= 1)
        True
        """
        return self._first.clustering.pcf

    def predict(self, points: Source) -> gpd.GeoDataFrame:
        """The points, with the ``intensity`` per km² and, given an exposure, the ``rate`` per unit.

        Each also has that name with ``_se``, ``_low`` and ``_high``. The errors are those of the
        fitted trend, and its 95% intervals are made on the log scale. All are null where a
        covariate is missing.

        >>> stations = intensity_fit.predict(city / "stations.geojson")
        >>> bool((stations.intensity_low < stations.intensity).all())
        True
        """
        table, xy = self._study.locate_points(points)
        columns = self._at(xy)
        return with_columns(table, columns, unpredicted(columns["intensity"]))

    def surface(self) -> Surface:
        """What `predict` gives, averaged over each cell of the grid that the fit used.

        >>> list(intensity_fit.surface())[:5]
        ['intensity', 'intensity_se', 'intensity_low', 'intensity_high', 'rate']
        """
        equation, quadrature = self._equation, self._quadrature
        pieces = self._first.pieces.coarsened(self._choices.division)
        cells = np.flatnonzero(pieces.gather(pieces.area))

        def by_cell(values: Floats) -> Floats:
            return pieces.gather(values).ravel()[cells]

        expected = by_cell(equation.expected)
        gradient = np.column_stack([by_cell(equation.expected * z) for z in equation.design.T])
        error = delta_errors(
            gradient / expected.clip(1e-300)[:, None], self._uncertainty.covariance
        )
        bands = self._with_errors("intensity", expected / by_cell(quadrature.area), error)
        if self._exposure is not None:
            bands |= self._with_errors("rate", expected / by_cell(quadrature.weight), error)
        return Surface._scattered(pieces.grid, self._study.frame.crs, cells, bands)

    def residuals(self, zones: Source | None = None) -> gpd.GeoDataFrame:
        """The zones, by default the window's, with the ``observed`` and ``expected`` events.

        ``residual`` is their difference, and ``z`` is that over its standard deviation, which
        allows for the fitted coefficients and, unless the fit's errors are Poisson, for
        clustering. ``z`` is null where nothing is expected, or the fit forces a residual of zero.

        >>> tracts = intensity_fit.residuals()
        >>> len(tracts), int(tracts.observed.sum()), round(tracts.expected.sum())
        (83, 3660, 3660)
        """
        layer, zone, notes = residual_zones(self._study, zones)
        shares = zone_shares(self._quadrature, self._window, layer)
        mean = self._equation.expected
        observed = np.bincount(zone[zone >= 0], minlength=shares.zones)
        expected = shares.totals(mean[:, None])[:, 0]
        if is_poisson := self._uncertainty.settings["se"] == "poisson":
            counts = CountCovariance(self._first.pieces, mean, INDEPENDENT, np.zeros(len(mean)))
        else:
            counts = self._counts
        residual = observed - expected
        z: Floats = residual / np.sqrt(residual_variances(self, counts, shares))
        if not is_poisson and self._first.is_masked:
            z, note = with_measured_spread(z)
            notes += (*self._first.notes, note)
        columns = {"observed": observed, "expected": expected, "residual": residual, "z": z}
        return with_columns(layer.table, columns, notes, layer)

    def envelope(self, simulations: int = 199, *, seed: int | None = None) -> "Envelope":
        """Test whether the events cluster as the model says, by simulating from it.

        The result has the ``p_value`` of a global rank test on K, the ``table`` of K with its
        band, and ``plot()``. To test against no clustering at all, fit with a `PairCorrelation`
        of variance zero. ``seed`` defaults to the fit's.

        >>> result = intensity_fit.envelope(19)
        >>> 0.05 <= result.p_value <= 1
        True
        """
        from geoppp.models.intensity.envelope import make_envelope

        return make_envelope(self, simulations, self._seed if seed is None else seed)

    def total(self, statistic: Any, *, se: str | Method = "blocks") -> "Totals":
        """Sums over the events, with errors that allow for their clustering about this fit.

        ``statistic`` is a covariate's name, a list of names, or a function of a table of places
        that has the fit's covariates and a geometry. The events in tracts of mostly renters:

        >>> result = intensity_fit.total(lambda places: places.renters > 0.5)
        >>> bool(result.coefficients.se[0] > result.coefficients.estimate[0] ** 0.5)
        True
        """
        from geoppp.models.sums.result import fit_total

        return fit_total(self, statistic, se)

    def _at(self, xy: Floats) -> dict[str, Floats]:
        """The columns of `predict`, at points (n, 2) in the working CRS."""
        columns = self._response(self._design.matrix(self._sampler.at_points(xy)))
        if self._exposure is None:
            return columns
        density = self._sampler.exposure_at(self._exposure, xy)
        per_km2 = {name.replace("rate", "intensity"): v * density for name, v in columns.items()}
        return per_km2 | columns

    def _response(self, matrix: Floats) -> dict[str, Floats]:
        with np.errstate(over="ignore"):
            values = np.exp(matrix @ self._estimate)
        error = delta_errors(matrix, self._uncertainty.covariance)
        return self._with_errors("intensity" if self._exposure is None else "rate", values, error)

    def _with_errors(self, name: str, values: Floats, log_error: Floats) -> dict[str, Floats]:
        multiple = critical_value(float(np.min(self._uncertainty.degrees)))
        with np.errstate(over="ignore", invalid="ignore"):
            factor = np.exp(multiple * log_error)
            return {
                name: values,
                f"{name}_se": values * log_error,
                f"{name}_low": values / factor,
                f"{name}_high": values * factor,
            }

    def _forecast(self) -> Forecast:
        pieces = self._first.pieces.coarsened(self._choices.division)
        return Forecast.of_pieces(self._study, pieces.grid, pieces.cell, self._equation.expected)

    def _pcf_errors(self, method: se.PCF | se.PCFRatios | None) -> Uncertainty:
        return sandwich.uncertainty(self, automatic=method is None)

    def _refit(self, formula: Formula) -> "IntensityFit":
        from geoppp.models.intensity.fit import fit_pieces

        parts = (self._study, self._sampler, self._quadrature)
        return fit_pieces(*parts, formula, self._choices, self._se, self._seed)

    def _pcf_table(self) -> pd.DataFrame:
        return self._first.table()

    @property
    def _exposure(self) -> str | None:
        return self._choices.exposure

    @property
    def _window(self) -> Window:
        assert self._study.window is not None
        return self._study.window

    @property
    def _counts(self) -> CountCovariance:
        """The covariance of the pieces' counts that the standard errors take."""
        return self._first.covariance(self._equation.expected, self._first.restored)

    @property
    def _repeats(self) -> Floats:
        """The mean number of other events at an event's address (m,), under `pcf`."""
        return self._first.counts.repeats

    @property
    def _event_data(self) -> pd.DataFrame:
        return self._quadrature.event_data

    @property
    def _heading(self) -> list[str]:
        unit = "km²" if self._exposure is None else f"unit of {self._exposure}"
        area = amount(self._quadrature.area.sum(), "km²")
        return [
            f"Intensity regression of {counted(self.n_events, 'event')} in {area}, by "
            f"{ESTIMATORS[self._choices.method]}",
            f"Log of the events per {unit}",
        ]

    @property
    def _model_settings(self) -> Mapping[str, object]:
        settings = {
            "method": self._choices.method,
            "exposure": self._exposure,
            "cell_size": self._quadrature.grid.dx * self._choices.division,
        }
        return settings if self._choices.method == "cl" else settings | self._first.settings
