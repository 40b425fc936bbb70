"""How much the rates of some series of counts vary over time, and how fast.

The log of a rate is its own level plus a sum of independent components: noise, swings that last
about a week, a month or 18 months, the waves of the season, and a steady trend. Forecasts and tests
of trends both take their variances from here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.days import YEAR_DAYS
from geoppp.stats.estimating import SIGNIFICANCE

NOISE, *SWINGS, SEASON, HARMONICS, TREND = range(7)
SWING_YEARS, LAST_HARMONIC = (1 / 52, 1 / 12, 1.5), 8
# Set on the simulations and the tuning data of validation/forecasts.py.
PRIOR_SD = 0.13  # the mean of the exponential prior on each component's standard deviation
PRIOR_STEADY = 0.3  # the prior chance that a rate has no more than a trend and a plain season
LOG_FROM = 100.0  # events: residuals are logs of ratios well above this, and differences below it
MIN_EVENTS = 5  # a series with fewer tells nothing of how it varies
# Grids, and budgets of time.
_POWERS, _SPREADS = np.linspace(0, 1, 5), np.array([0.25, 0.5, 1.0, 1.5])
_LOG_FACTORS = np.linspace(-4, 6, 21)
_PRIOR_DRAWS, _SMALLER, _DRAWS, _MOVES, _STEP_SIZES = 2048, 4, 192, 10, (0, 0.1, 0.7)
_QUANTILES = (np.arange(_DRAWS) + 0.5) / _DRAWS
_ROUNDS, _SLOPE_STEPS, _SIZE_CLASSES = 3, 30, 2.0  # the last is to each unit of the log


def kernels(spans: Floats) -> Floats:
    """Each component's covariance (k, T, T) between its means over ``spans`` (T, 2) of days.

    At a variance of 1, the noise has that variance over a week, and the trend changes by that
    in a year. Each covariance is a second difference of its kernel's second integral.
    """
    ends = (spans - spans.mean()) / YEAR_DAYS
    lags = np.abs(ends.T[:, None, :, None] - ends.T[None, :, None, :])
    lengths, middles = ends[:, 1] - ends[:, 0], ends.mean(axis=1)
    swings = [years * (lags + years * np.exp(-lags / years)) for years in SWING_YEARS]
    integrals = np.array([lags / 2 * 7 / YEAR_DAYS, *swings])
    random = integrals[:, 0, 1] + integrals[:, 1, 0] - integrals[:, 0, 0] - integrals[:, 1, 1]
    harmonics = np.arange(1, LAST_HARMONIC + 1)
    waves = np.exp(2j * np.pi * np.outer(middles, harmonics))
    waves *= np.sinc(np.outer(lengths, harmonics)) / harmonics
    seasons = [(part @ part.conj().T).real for part in (waves[:, :1], waves[:, 1:])]
    return np.array([*random / np.outer(lengths, lengths), *seasons, np.outer(middles, middles)])


@dataclass(frozen=True, eq=False)
class Variation:
    """The variance of component k in series r is ``factors[r] * variances[k]``."""

    draws: Floats  # (n, k) of the variances, from their posterior
    factors: Floats  # (R,)
    factor_errors: Floats  # (R,) as shares of the factors

    @classmethod
    def of(
        cls, counts: Floats, means: Floats, shares: Floats, terms: Floats, covariances: Floats
    ) -> "Variation":
        """From ``counts`` (R, T) about ``means``, which fit each series its own ``terms`` (T, p).

        A series is taken to hold ``shares`` (R,) of a total that the means already follow.

        The residuals are turned to the eigenvectors of their covariance, where they are nearly
        independent. The variances are pooled over the series, and each is averaged over its
        posterior, so one that the data cannot rule out is not taken to be zero. Small series vary
        more than large ones, by a power of their size. Each also has a log-normal factor of its
        own, whose spread is estimated too, as Smyth (2004) does for genes.
        """
        sizes = counts.sum(axis=1)
        used = (sizes >= MIN_EVENTS) & (shares < 1)
        random = np.random.default_rng(0)
        sds, log_weights = _prior_draws(len(covariances), random)
        factors: Floats = np.ones(len(counts))
        factor_errors: Floats = np.zeros(len(counts))
        timing = means[used].sum(axis=0)
        if (seen := timing > 0).sum() <= terms.shape[1]:
            return cls(_resampled(sds, log_weights) ** 2, factors, factor_errors)
        root = np.sqrt(timing[seen] / timing.sum())
        free = np.linalg.svd(terms[seen] * root[:, None])[0][:, terms.shape[1] :]
        residuals = _residuals(counts[used][:, seen], means[used][:, seen]) @ free
        residuals /= np.sqrt(1 - shares[used, None])
        weighted = free * root[:, None]
        parts = weighted.T @ covariances[:, seen][:, :, seen] @ weighted
        small = np.exp(np.log(sizes[used]).mean()) / sizes.clip(sizes[used].min())
        for turn in range(_ROUNDS):
            basis = np.linalg.eigh(np.tensordot(np.mean(sds**2, axis=0), parts, 1))[1]
            spectra = (parts @ basis * basis).sum(axis=1).clip(0)
            squares = (residuals @ basis) ** 2
            fit = _Pooled.of(squares, (sizes * factors)[used], spectra).likelihoods
            sds = _moved(sds if turn else _resampled(sds, log_weights + fit(sds)), fit, random)
            if used.sum() > 1:
                spectrum = np.mean(sds**2, axis=0) @ spectra
                factors, factor_errors = _factors(squares, spectrum, sizes, small, used)
        return cls(sds**2, factors, factor_errors)

    @property
    def variances(self) -> Floats:
        return self.draws.mean(axis=0)

    def of_sum(self, parts: Floats) -> tuple[Floats, Floats]:
        """The variance (R,) of a weighted sum of the log rates, and the variance of that estimate.

        ``parts`` (R, k) is the sum's variance under each kernel.
        """
        variance = self.factors * (parts @ self.variances)
        pooled = self.factors**2 * (parts @ np.cov(self.draws.T) * parts).sum(axis=1).clip(0)
        return variance, pooled + (variance * self.factor_errors) ** 2

    def draws_of_sum(self, parts: Floats) -> Floats:
        """That variance's posterior (R, n), with a log-normal error in each factor."""
        spread = np.sqrt(np.log1p(self.factor_errors**2))[:, None]
        normal = np.random.default_rng(0).permutation(special.ndtri(_QUANTILES))
        factors = self.factors[:, None] * np.exp(spread * normal - spread**2 / 2)
        return factors * (parts @ self.draws.T)


def _prior_draws(components: int, random: np.random.Generator) -> tuple[Floats, Floats]:
    """Standard deviations (n, k), more of them small than the prior has, and their log weights."""
    shape = (_PRIOR_DRAWS, components)
    sds = random.exponential(1, shape) / random.choice([1, _SMALLER], shape)
    log_weights = -np.log((1 + _SMALLER * np.exp((1 - _SMALLER) * sds)) / 2)
    absent = np.zeros(shape, bool)
    absent[: round(PRIOR_STEADY * _PRIOR_DRAWS), [NOISE, *SWINGS, HARMONICS]] = True
    return PRIOR_SD * sds * ~absent, (log_weights * ~absent).sum(axis=1)


def _resampled(draws: Floats, log_weights: Floats) -> Floats:
    shares = special.softmax(log_weights).cumsum()
    return draws[np.searchsorted(shares, _QUANTILES)]


def _moved(sds: Floats, fit: Callable[[Floats], Floats], random: np.random.Generator) -> Floats:
    """Draws (n, k) after some steps of Metropolis's, on their logs. A zero stays zero."""
    current = fit(sds)
    for _ in range(_MOVES):
        steps = random.normal(size=sds.shape) * random.choice(_STEP_SIZES, sds.shape) * (sds > 0)
        tried = sds * np.exp(steps)
        fits, prior = fit(tried), (steps - (tried - sds) / PRIOR_SD).sum(axis=1)
        taken = fits - current + prior > -random.exponential(size=len(sds))
        sds, current = np.where(taken[:, None], tried, sds), np.where(taken, fits, current)
    return sds


def _residuals(counts: Floats, means: Floats) -> Floats:
    """With a variance of about 1 for Poisson counts, however few."""
    logs = np.log((counts + LOG_FROM) / (means + LOG_FROM))
    return logs * (means + LOG_FROM) / np.sqrt(means.clip(1e-12))


def _moments(log_weights: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The mean and the standard deviation over a grid, which is the last axis."""
    weights = special.softmax(log_weights, axis=-1)
    mean = weights @ values
    return mean, np.sqrt((weights @ values**2 - mean**2).clip(0))


@dataclass(frozen=True, eq=False)
class _Pooled:
    """The squared residuals of series that are alike in size, added up."""

    squares: Floats  # (G, J)
    series: Ints  # (G,)
    sizes: Floats  # (G,)
    spectra: Floats  # (k, J) of the components

    @classmethod
    def of(cls, squares: Floats, sizes: Floats, spectra: Floats) -> "_Pooled":
        classes = np.round(_SIZE_CLASSES * np.log(sizes))
        _, group, series = np.unique(classes, return_inverse=True, return_counts=True)
        return cls(sum_by(group, squares), series, sum_by(group, sizes) / series, spectra)

    def likelihoods(self, sds: Floats) -> Floats:
        """The Gaussian log-likelihood (n,) of each set of standard deviations (n, k)."""
        variances = 1 + self.sizes[:, None] * (sds**2 @ self.spectra)[:, None]
        terms = self.series[:, None] * np.log(variances) + self.squares / variances
        return -terms.sum(axis=(1, 2)) / 2


def _factors(
    squares: Floats, spectrum: Floats, sizes: Floats, small: Floats, used: Bools
) -> tuple[Floats, Floats]:
    """Each series' posterior mean factor (R,), and its error as a share of that."""
    factors, fits = np.exp(_LOG_FACTORS), np.zeros((len(sizes), len(_LOG_FACTORS)))
    for at, factor in enumerate(factors):
        variances = 1 + factor * np.outer(sizes[used], spectrum)
        fits[used, at] = -(np.log(variances) + squares / variances).sum(axis=1) / 2
    centres = (
        _POWERS[:, None, None, None] * np.log(small)[:, None] - _SPREADS[:, None, None] ** 2 / 2
    )
    priors = -(((_LOG_FACTORS - centres) / _SPREADS[:, None, None]) ** 2) / 2
    joint = fits + special.log_softmax(priors, axis=-1)  # (powers, spreads, R, factors)
    each = special.logsumexp(joint, axis=-1, keepdims=True)
    evidence = each.sum(axis=2, keepdims=True)
    mean, error = _moments(special.logsumexp(joint - each + evidence, axis=(0, 1)), factors)
    return mean, error / mean


class ZoneSlopes(NamedTuple):
    """Each slope's error is normal, with any of n standard deviations that are equally likely."""

    slope: Floats  # (Z,) of the log rate, a year
    errors: Floats  # (Z, n)

    def p_values(self, slopes: Floats) -> Floats:
        return 2 * special.ndtr(-np.abs(slopes)[:, None] / self.errors).mean(axis=1)

    @property
    def margins(self) -> Floats:
        """Half the width of the 95% intervals, by bisection."""
        low, high = self.errors.min(axis=1), 2 * self.errors.max(axis=1)
        for _ in range(_SLOPE_STEPS):
            middle = np.sqrt(low * high)
            is_wide = self.p_values(middle) < SIGNIFICANCE
            low, high = np.where(is_wide, low, middle), np.where(is_wide, middle, high)
        return high


def zone_slopes(counts: Floats, exposure: Floats, spans: Floats) -> ZoneSlopes:
    """Log-linear trends, from counts (Z, T) in ``spans`` (T, 2) of days.

    The exposure is (T,), or (Z, T).

    A slope's variance is Poisson's, plus what every component but the trend adds: those of the
    total, which all zones share, and those of the zone's part in it.
    """
    years = (spans.mean(axis=1) - spans.mean()) / YEAR_DAYS
    terms, covariances = np.column_stack([years**0, years]), kernels(spans)[:TREND]
    slope, means = _log_linear(counts, exposure, years)
    centred = years - (means @ years / means.sum(axis=1))[:, None]
    information = (means * centred**2).sum(axis=1).clip(1e-12)
    weights = means * centred / information[:, None]
    parts = (weights @ covariances * weights).sum(axis=2).T
    total = counts.sum(axis=0, keepdims=True)
    shares, variances = counts.sum(axis=1) / total.sum(), 1 / information[:, None]
    in_all = shares @ (exposure / exposure.sum(axis=-1, keepdims=True) + 0 * counts)
    views = ((total, in_all, np.zeros(1)), (counts, total * exposure / in_all.clip(1e-300), shares))
    for series, offset, share in views:
        fitted = _log_linear(series, offset, years)[1]
        variation = Variation.of(series, fitted, share, terms, covariances)
        variances = variances + (1 - share)[:, None] * variation.draws_of_sum(parts)
    return ZoneSlopes(slope, np.sqrt(variances))


def _log_linear(counts: Floats, exposure: Floats, times: Floats) -> tuple[Floats, Floats]:
    """Each series' slope and means by Poisson regression. A step is at most one deviation."""
    totals, slope, longest = counts.sum(axis=1), np.zeros(len(counts)), 1 / times.std()
    for _ in range(_SLOPE_STEPS):
        shares = special.softmax(np.log(exposure.clip(1e-300)) + slope[:, None] * times, axis=1)
        mean = shares @ times
        variance = (shares @ times**2 - mean**2).clip(1e-12 / longest**2)
        slope += ((counts @ times / totals - mean) / variance).clip(-longest, longest)
    return slope, totals[:, None] * shares
