"""Sums over events, with their uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, InputError, counted, listed
from geoppp.models.checks.wald import WaldTest
from geoppp.models.results.report import Report
from geoppp.models.results.result import Noted, Request
from geoppp.models.results.text import coefficient_lines
from geoppp.notes.note import Note
from geoppp.stats.core.estimating import Uncertainty, is_positive_definite
from geoppp.stats.core.inference import CONFIDENCE, coefficient_table, wald_test


@dataclass(frozen=True, eq=False, repr=False)
class Totals(Noted):
    """Sums over events with their errors, from `subsample` or `IntensityFit.total`.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> totals = geoppp.subsample(events, ["loss", "response_minutes"], window=tracts)
    >>> print(totals.summary())
    Sums over 3,660 events...
    >>> print(totals.notes[1])
    Subsampling takes each sum's expected value per km² to be the same all over the window...
    >>> totals.covariance.shape, totals.ellipsoid().shape
    ((2, 2), (2, 2))
    >>> totals.test(totals.coefficients.estimate).p_value
    1.0
    """

    _heading: str
    _names: tuple[str, ...]
    _estimate: Floats  # (q,)
    _uncertainty: Uncertainty
    _notes: tuple[Note, ...]

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each ``term``'s sum as ``estimate``, its ``se``, and ``ci_low`` to ``ci_high``.

        The interval is a 95% one, for the sum's expected value.
        """
        spread = self._uncertainty
        numbers = coefficient_table(self._estimate, spread.covariance, spread.degrees)
        return pd.DataFrame({"term": self._names, **numbers}, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the sums."""
        names = list(self._names)
        return pd.DataFrame(self._uncertainty.covariance, names, names, copy=True)

    def _report(self, request: Request) -> Report:
        heading = [self._heading, f"Standard errors: {self._uncertainty.label}"]
        notes = (*self._notes, *self._uncertainty.notes)
        return Report(heading, coefficient_lines(self.coefficients), notes)

    def test(self, expected: float | Sequence[float]) -> WaldTest:
        """Test that the sums have given expected values.

        Parameters
        ----------
        expected : float or list of float
            A value for each sum.

        Returns
        -------
        WaldTest
            The values lie in the 95% confidence ellipsoid when its ``p_value`` is 0.05 or more.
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
        """Give the 95% confidence ellipsoid about the estimates.

        Returns
        -------
        DataFrame
            Its semi-axes, a vector in each row, longest first. The ellipsoid is the estimates plus
            every combination of the rows whose weights have squares that add to 1 or less.
        """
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
