"""Smoothed rates and probabilities with their intervals, from the posterior of a latent field."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse, special
from scipy.special import expit, logit

from geoppp._util.arrays import Floats, Ints
from geoppp.stats.estimating import CONFIDENCE, summing_matrix
from geoppp.stats.field.fit import Posterior
from geoppp.stats.field.likelihood import UnitCounts, UnitShares, logistic_means
from geoppp.stats.field.prior import LatentRows

_TAILS = ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)
_LOG_SHAPES = np.linspace(np.log(0.02), np.log(1e7), 2000)  # from the most skewed to normal


@dataclass(frozen=True, eq=False)
class RatePosterior:
    """Of m positive numbers, each a gamma variable times a log-normal one.

    The log of one is taken to be a multiple of the log of a gamma variable, plus a constant, with
    the same three cumulants. That is exact when either factor is constant.
    """

    mean: Floats
    log_variance: Floats  # of the log-normal factor
    shape: Floats  # of the gamma factor

    def times(self, factor: Floats | float) -> "RatePosterior":
        return replace(self, mean=self.mean * factor)

    def per(self, amount: Floats) -> "RatePosterior":
        return self.times(1 / amount)

    def take(self, rows: Ints) -> "RatePosterior":
        return RatePosterior(self.mean[rows], self.log_variance[rows], self.shape[rows])

    def columns(self, name: str) -> dict[str, Floats]:
        """The mean, its standard error and its 95% interval."""
        error = self.mean * np.sqrt(np.exp(self.log_variance) * (1 + 1 / self.shape) - 1)
        centre, deviation, log_shape = self._of_log
        low, high = (
            self.mean * np.exp(centre + deviation * np.interp(log_shape, _LOG_SHAPES, quantiles))
            for quantiles in _standard_quantiles()
        )
        return {name: self.mean, f"{name}_se": error, f"{name}_low": low, f"{name}_high": high}

    def chance_over(self, limit: Floats | float) -> Floats:
        centre, deviation, log_shape = self._of_log
        score, shape = (np.log(limit / self.mean) - centre) / deviation, np.exp(log_shape)
        log = special.digamma(shape) + score * np.sqrt(special.zeta(2, shape))
        return special.gammaincc(shape, np.exp(log.clip(-700, 700)))

    @cached_property
    def _of_log(self) -> tuple[Floats, Floats, Floats]:
        """The mean of the log less the log of the mean; its deviation; the log of a like shape."""
        centre = special.digamma(self.shape) - np.log(self.shape) - self.log_variance / 2
        variance = special.zeta(2, self.shape) + self.log_variance
        skew = -2 * special.zeta(3, self.shape) / variance**1.5
        shapes = np.exp(_LOG_SHAPES)
        skews = -2 * special.zeta(3, shapes) / special.zeta(2, shapes) ** 1.5
        return centre, np.sqrt(variance), np.interp(skew, skews, _LOG_SHAPES)


def smoothed_totals(posterior: Posterior[UnitCounts], sizes: sparse.csr_array) -> RatePosterior:
    """Of sums of the events that parts of units expect.

    Given the field, a part's is p times a gamma variable. The shape of that is its entry in
    ``sizes`` (m, n): its count, plus its share of the effect's shape.
    """
    trust, slope = posterior.likelihood.trust(
        posterior.units.values(posterior.mean), posterior.rough_variance
    )
    mean = (sizes @ trust).clip(1e-150)
    of_field = posterior.variance_of(posterior.units.combined(sizes.multiply(slope).tocsr()))
    return RatePosterior(mean, of_field / mean**2, mean**2 / (sizes @ trust**2).clip(1e-300))


@cache
def _standard_quantiles() -> list[Floats]:
    """Of the standardised logs of gamma variables with each of the shapes."""
    shapes = np.exp(_LOG_SHAPES)
    centre, deviation = special.digamma(shapes), np.sqrt(special.zeta(2, shapes))
    return [(np.log(special.gammaincinv(shapes, tail)) - centre) / deviation for tail in _TAILS]


@dataclass(frozen=True, eq=False)
class SharePosterior:
    """Of m probabilities, each a beta variable."""

    mean: Floats
    size: Floats  # the sum of the beta's two parameters

    @classmethod
    def of(cls, mean: Floats, variance: Floats) -> "SharePosterior":
        mean = mean.clip(1e-12, 1 - 1e-12)
        return cls(mean, (mean * (1 - mean) / variance.clip(1e-300) - 1).clip(0.01, 1e9))

    def columns(self, name: str) -> dict[str, Floats]:
        """The mean, its standard error and its 95% interval."""
        error = np.sqrt(self.mean * (1 - self.mean) / (self.size + 1))
        low, high = (special.betaincinv(*self._parameters, tail) for tail in _TAILS)
        return {name: self.mean, f"{name}_se": error, f"{name}_low": low, f"{name}_high": high}

    def chance_over(self, limit: Floats | float) -> Floats:
        return 1 - special.betainc(*self._parameters, limit)

    @property
    def _parameters(self) -> tuple[Floats, Floats]:
        return self.mean * self.size, (1 - self.mean) * self.size


class SharePlaces(NamedTuple):
    rows: LatentRows
    trend: Floats  # (n, types) the fitted probabilities, or NaN
    unit: Ints  # (n,) −1 in a cell with no event


class _AtPlaces(NamedTuple):
    mean: Floats
    slope: Floats  # of the mean, in the latent value
    of_effect: Floats  # the variance from the effect of the place's cell


def smoothed_shares(
    posteriors: Sequence[Posterior[UnitShares]], places: SharePlaces, means: sparse.csr_array | None
) -> list[SharePosterior]:
    """Of each type at the n places, or of the ``means`` (m, n) of those.

    There is a posterior for each type or, of two types, for the first.
    """
    count = len(places.unit)
    means = sparse.eye_array(count, format="csr") if means is None else means
    each = [
        _at(posterior, places, trend)
        for posterior, trend in zip(posteriors, places.trend.T, strict=False)
    ]
    total = 1.0 if len(each) == 1 else sum(one.mean for one in each)
    # The places in one cell share its effect.
    cell = np.unique(
        np.where(places.unit < 0, -1 - np.arange(count), places.unit), return_inverse=True
    )[1]
    by_cell = summing_matrix(cell, count, 1.0).T
    shares = []
    for posterior, one in zip(posteriors, each, strict=True):
        slopes, effects = (
            means.multiply(v / total).tocsr() for v in (one.slope, np.sqrt(one.of_effect))
        )
        variance = posterior.variance_of(places.rows.combined(slopes))
        variance += (effects @ by_cell).power(2).sum(axis=1)
        mean = np.where(means.sum(axis=1) > 0, means @ (one.mean / total), np.nan)
        shares.append(SharePosterior.of(mean, variance))
    if len(shares) == 1:
        shares.append(SharePosterior(1 - shares[0].mean, shares[0].size))
    return shares


def _at(posterior: Posterior[UnitShares], places: SharePlaces, trend: Floats) -> _AtPlaces:
    """A cell's own events move the odds of all its places alike."""
    likelihood, units, rows = posterior.likelihood, posterior.units, places.rows
    smooth = logistic_means(
        likelihood.offset + units.values(posterior.mean), posterior.rough_variance
    )[0]
    size = likelihood.totals + likelihood.shape
    of_cell = (likelihood.observed + likelihood.shape * smooth) / size
    following = likelihood.shape / size * smooth * (1 - smooth) / (of_cell * (1 - of_cell))
    change, following, size = (
        np.append(values, empty)[places.unit]
        for values, empty in (
            (logit(of_cell) - logit(smooth), 0),
            (following, 1),
            (size, likelihood.shape),
        )
    )
    chance, slope = logistic_means(
        logit(trend) + rows.values(posterior.mean), posterior.variance_of(rows)
    )
    mean = expit(logit(chance) + change)
    spread = mean * (1 - mean)
    return _AtPlaces(
        mean, spread * following * slope / (chance * (1 - chance)), spread / (size + 1)
    )
