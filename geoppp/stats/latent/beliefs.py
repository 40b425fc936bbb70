"""Distributions with given moments, from which a smoothed map takes its intervals and chances."""

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import special

from geoppp.basics.arrays import Floats, Ints
from geoppp.stats.core.inference import CONFIDENCE

_TAILS = ((1 - CONFIDENCE) / 2, (1 + CONFIDENCE) / 2)
_LOG_SHAPES = np.linspace(np.log(0.02), np.log(1e7), 2000)  # from the most skewed to normal


@dataclass(frozen=True, eq=False)
class RateBelief:
    """Of m positive numbers, each a gamma variable times a log-normal one.

    The log of one is taken to be a multiple of the log of a gamma variable, plus a constant, with
    the same three cumulants. That is exact when either factor is constant.
    """

    mean: Floats
    log_variance: Floats  # of the log-normal factor
    shape: Floats  # of the gamma factor

    def times(self, factor: Floats | float) -> "RateBelief":
        return replace(self, mean=self.mean * factor)

    def per(self, amount: Floats) -> "RateBelief":
        return self.times(1 / amount)

    def take(self, rows: Ints) -> "RateBelief":
        return RateBelief(self.mean[rows], self.log_variance[rows], self.shape[rows])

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


@cache
def _standard_quantiles() -> list[Floats]:
    """Of the standardised logs of gamma variables with each of the shapes."""
    shapes = np.exp(_LOG_SHAPES)
    centre, deviation = special.digamma(shapes), np.sqrt(special.zeta(2, shapes))
    return [(np.log(special.gammaincinv(shapes, tail)) - centre) / deviation for tail in _TAILS]


@dataclass(frozen=True, eq=False)
class ShareBelief:
    """Of m probabilities, each a beta variable."""

    mean: Floats
    size: Floats  # the sum of the beta's two parameters

    @classmethod
    def of(cls, mean: Floats, variance: Floats) -> "ShareBelief":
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
