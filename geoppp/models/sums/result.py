"""Sums over events with their uncertainty: the result, and its errors from a fitted intensity."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geoppp import se as errors
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, InputError, counted, listed
from geoppp.models.checks.wald import WaldTest
from geoppp.models.intensity.block_variance import sum_uncertainty
from geoppp.models.regression.block_errors import layout_of
from geoppp.models.regression.methods import Method, resolve_method
from geoppp.models.results.text import Summarised, coefficient_lines, summary_text
from geoppp.models.sums.statistic import Statistic, point_values
from geoppp.stats.blocks.size import measure_dependence, summing
from geoppp.stats.core.estimating import Uncertainty, is_positive_definite
from geoppp.stats.core.inference import CONFIDENCE, coefficient_table, wald_test

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

    from geoppp.models.intensity.result import IntensityFit

JACKKNIFE = "se='jackknife' (--se jackknife)"


@dataclass(frozen=True, eq=False, repr=False)
class Totals(Summarised):
    """Sums over events, with intervals and a confidence ellipsoid for their expected values."""

    _heading: str
    _names: tuple[str, ...]
    _estimate: Floats  # (q,)
    _uncertainty: Uncertainty
    _notes: tuple[str, ...]

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each sum with its standard error and 95% interval.

        >>> list(intensity_fit.total("renters").coefficients.columns)
        ['term', 'estimate', 'se', 'ci_low', 'ci_high']
        """
        spread = self._uncertainty
        numbers = coefficient_table(self._estimate, spread.covariance, spread.degrees)
        return pd.DataFrame({"term": self._names, **numbers}, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the sums.

        >>> intensity_fit.total(["renters", "income"]).covariance.shape
        (2, 2)
        """
        names = list(self._names)
        return pd.DataFrame(self._uncertainty.covariance, names, names, copy=True)

    @property
    def notes(self) -> list[str]:
        """Everything that was left out, with its reason, and every automatic choice.

        >>> any("block size" in note for note in intensity_fit.total("renters").notes)
        True
        """
        return list(dict.fromkeys([*self._notes, *self._uncertainty.notes]))

    def summary(self) -> str:
        """The table as text, with the notes.

        >>> print(intensity_fit.total("renters").summary())
        Sums over 3,660 events...
        """
        heading = [self._heading, f"Standard errors: {self._uncertainty.label}"]
        lines = coefficient_lines(self.coefficients)
        return summary_text(heading, lines, self.notes)

    def test(self, expected: float | Sequence[float]) -> WaldTest:
        """A test that the sums have these expected values.

        They lie in the 95% confidence ellipsoid when ``p_value`` is 0.05 or more.

        >>> totals = intensity_fit.total(["renters", "income"])
        >>> totals.test(totals.coefficients.estimate).p_value
        1.0
        """
        count = len(self._names)
        try:
            if isinstance(expected, pd.Series) and set(expected.index) == set(self._names):
                expected = expected[list(self._names)]
            values = np.atleast_1d(np.asarray(expected, dtype=float))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.shape != (count,) or not np.isfinite(values).all():
            raise InputError(
                f"expected must be {counted(count, 'number')}, for {listed(self._names)}, not "
                f"{expected!r}."
            )
        covariance, degrees = self._joint()
        statistic, p_value = wald_test(self._estimate - values, covariance, degrees)
        said = (f"{name} = {value:g}" for name, value in zip(self._names, values, strict=True))
        return WaldTest(", ".join(said), statistic, count, p_value)

    def ellipsoid(self) -> pd.DataFrame:
        """The semi-axes of the 95% confidence ellipsoid about the estimates, longest first.

        Each row is a vector. The ellipsoid is the estimates plus every combination of the rows
        whose weights have squares that add to 1 or less.

        >>> intensity_fit.total(["renters", "income"]).ellipsoid().shape
        (2, 2)
        """
        from scipy import special

        covariance, degrees = self._joint()
        count = len(covariance)
        bound = special.chdtri(count, 1 - CONFIDENCE)
        if np.isfinite(degrees):
            left = degrees - count + 1
            bound = special.fdtri(count, left, CONFIDENCE) * degrees * count / left
        # The singular values of a Cholesky factor stay exact when the sums' units differ widely.
        vectors, lengths, _ = np.linalg.svd(np.linalg.cholesky(covariance))
        return pd.DataFrame((vectors * lengths * np.sqrt(bound)).T, columns=list(self._names))

    def _joint(self) -> tuple[Floats, float]:
        covariance, degrees = self._uncertainty.covariance, np.min(self._uncertainty.degrees)
        if degrees < len(covariance):
            raise FitError(
                f"An ellipsoid for {len(covariance)} sums needs as many degrees of freedom, and "
                f"the blocks give {degrees:.1f}. Use fewer sums, or smaller blocks."
            )
        if not is_positive_definite(covariance):
            raise FitError(
                f"There is no ellipsoid, as one of {listed(self._names)} is constant or follows "
                "from the others. Leave it out."
            )
        return covariance, float(degrees)


def fit_total(fit: "IntensityFit", statistic: Statistic, se: str | Method) -> Totals:
    """The sum over a fit's events of a function of place, with Guan's variance (section 3.2)."""
    method = resolve_method(se, "intensity")
    if not isinstance(method, errors.Blocks | errors.ThinnedBootstrap):
        raise InputError(
            f"A total's errors come from se='blocks' or 'thinned-bootstrap', not {se!r}. For "
            "errors that need no fitted intensity, use geoppp.subsample."
        )
    equation = fit._equation
    names, at_events, at_pieces, notes = _values(fit, statistic)
    poisson = (at_pieces.T * equation.expected) @ at_pieces
    if not is_positive_definite(poisson):
        raise FitError(
            f"One of {listed(names)} is zero on all the model's cells, or follows from the others. "
            "Leave it out, or use a smaller cell_size if it marks a very small area."
        )
    residuals = (
        at_pieces * (equation.counts - equation.expected)[:, None] / np.sqrt(np.diag(poisson))
    )
    layout = layout_of(fit)
    dependence = measure_dependence(layout, equation.xy, summing(residuals))
    try:
        uncertainty = sum_uncertainty(fit, at_pieces, method, layout, dependence)
    except (FitError, InputError) as error:  # what it offers for coefficients, a total lacks
        raise type(error)(str(error).replace(JACKKNIFE, "geoppp.subsample")) from None
    return Totals(
        f"Sums over {counted(fit.n_events, 'event')}",
        tuple(names),
        at_events.sum(axis=0),
        uncertainty,
        (*fit._study.notes, *fit._sampler.notes, *notes),
    )


def _values(
    fit: "IntensityFit", statistic: Statistic
) -> tuple[list[str], Floats, Floats, tuple[str, ...]]:
    """The names, the values at the events (n, q) and on the pieces (m, q), and the notes."""
    data, xy, count = fit._event_data, fit._study.xy, fit.n_events
    try:
        names, at_events, notes = point_values(statistic, _places(fit, data, xy))
    except (AttributeError, KeyError) as error:
        raise InputError(
            f"The statistic failed: {error}. Its table has only the geometry and the fit's "
            f"covariates ({listed(data.columns) or 'none'}). To sum a column of the events, use "
            "geoppp.subsample."
        ) from error
    data = pd.concat([data, fit._quadrature.data])
    again, values, _ = point_values(
        statistic, _places(fit, data, np.vstack([xy, fit._equation.xy]))
    )
    if again != names or not np.allclose(values[:count], at_events, rtol=1e-9, atol=0):
        raise InputError(
            "The statistic must treat each place on its own, but its values change with the other "
            "rows of the table, as a median, a rank or a length does. Put a fixed number there."
        )
    return names, at_events, values[count:], notes


def _places(fit: "IntensityFit", data: pd.DataFrame, xy: Floats) -> "GeoDataFrame":
    import geopandas

    return geopandas.GeoDataFrame(
        data.reset_index(drop=True), geometry=fit._study.frame.points(xy).array
    )
