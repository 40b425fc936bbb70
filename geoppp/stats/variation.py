"""How much the rates of some series of counts vary over time, and how fast.

The log of a rate is its own level plus a sum of independent components: noise, swings that last
about a month, a random walk, a steady trend, and the waves of the season. Forecasts and tests of
trends both take their variances from here.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.days import YEAR_DAYS

NOISE, SWINGS, WALK, TREND, SEASON, HARMONICS = range(6)
SWING_YEARS, LAST_HARMONIC = 1 / 12, 8
# Set on the simulations and the tuning data of validation/forecasts.py.
PRIOR_SD = 0.1  # the mean of the exponential prior on each component's standard deviation
LOG_FROM = 10.0  # events: residuals are logs of ratios well above this, and differences below it
MIN_EVENTS = 5  # a series with fewer tells nothing of how it varies
# Grids, and budgets of time.
_SDS = np.geomspace(0.002, 4, 34)
_POWERS = np.linspace(0, 1, 5)
_LOG_FACTORS, _SPREADS = np.linspace(-4, 6, 21), np.array([0.25, 0.5, 1.0, 1.5])
_ROUNDS, _SWEEPS, _SIZE_CLASSES = 3, 3, 3.0  # the last is to each unit of the log


def kernels(spans: Floats) -> Floats:
    """Each component's covariance (k, T, T) between its means over ``spans`` (T, 2) of days.

    At a variance of 1, the noise has that variance over a week, and the walk and the trend change
    by it in a year. Each covariance is a second difference of its kernel's second integral.
    """
    ends = (spans - spans.mean()) / YEAR_DAYS
    lags = np.abs(ends.T[:, None, :, None] - ends.T[None, :, None, :])
    lengths, middles = ends[:, 1] - ends[:, 0], ends.mean(axis=1)
    integrals = np.array(
        [
            lags / 2 * 7 / YEAR_DAYS,
            SWING_YEARS * (lags + SWING_YEARS * np.exp(-lags / SWING_YEARS)),
            -(lags**3) / 12,
        ]
    )
    random = integrals[:, 0, 1] + integrals[:, 1, 0] - integrals[:, 0, 0] - integrals[:, 1, 1]
    harmonics = np.arange(1, LAST_HARMONIC + 1)
    waves = np.exp(2j * np.pi * np.outer(middles, harmonics))
    waves *= np.sinc(np.outer(lengths, harmonics)) / harmonics
    seasons = [(part @ part.conj().T).real for part in (waves[:, :1], waves[:, 1:])]
    return np.array([*random / np.outer(lengths, lengths), np.outer(middles, middles), *seasons])


@dataclass(frozen=True, eq=False)
class Variation:
    """The variance of component k in series r is ``factors[r] * variances[k]``."""

    variances: Floats  # (k,) posterior means
    variance_errors: Floats  # (k,) posterior standard deviations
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
        log_prior = np.log(_SDS) - _SDS / PRIOR_SD
        first, second = _moments(log_prior, _SDS**2)
        variances, errors = np.full(len(covariances), first), np.full(len(covariances), second)
        factors: Floats = np.ones(len(counts))
        factor_errors: Floats = np.zeros(len(counts))
        timing = means[used].sum(axis=0)
        if (seen := timing > 0).sum() <= terms.shape[1]:
            return cls(variances, errors, factors, factor_errors)
        root = np.sqrt(timing[seen] / timing.sum())
        free = np.linalg.svd(terms[seen] * root[:, None])[0][:, terms.shape[1] :]
        residuals = _residuals(counts[used][:, seen], means[used][:, seen]) @ free
        residuals /= np.sqrt(1 - shares[used, None])
        weighted = free * root[:, None]
        parts = weighted.T @ covariances[:, seen][:, :, seen] @ weighted
        small = np.exp(np.log(sizes[used]).mean()) / sizes.clip(sizes[used].min())
        for _ in range(_ROUNDS):
            basis = np.linalg.eigh(np.tensordot(variances, parts, 1))[1]
            spectra = (parts @ basis * basis).sum(axis=1).clip(0)
            squares = (residuals @ basis) ** 2
            pooled = _Pooled.of(squares, (sizes * factors)[used])
            for component in np.tile(np.arange(len(variances)), _SWEEPS):
                others = variances @ spectra - variances[component] * spectra[component]
                fits = pooled.likelihoods(others + np.outer(_SDS**2, spectra[component]))
                variances[component], errors[component] = _moments(fits + log_prior, _SDS**2)
            if used.sum() > 1:
                spectrum = variances @ spectra
                factors, factor_errors = _factors(squares, spectrum, sizes, small, used)
        return cls(variances, errors, factors, factor_errors)

    def of_sum(self, parts: Floats) -> tuple[Floats, Floats]:
        """The variance (R,) of a weighted sum of the log rates, and the variance of that estimate.

        ``parts`` (R, k) is the sum's variance under each kernel.
        """
        variance = self.factors * (parts @ self.variances)
        pooled = self.factors**2 * (parts**2 @ self.variance_errors**2)
        return variance, pooled + (variance * self.factor_errors) ** 2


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

    @classmethod
    def of(cls, squares: Floats, sizes: Floats) -> "_Pooled":
        classes = np.round(_SIZE_CLASSES * np.log(sizes))
        _, group, series = np.unique(classes, return_inverse=True, return_counts=True)
        return cls(sum_by(group, squares), series, sum_by(group, sizes) / series)

    def likelihoods(self, spectra: Floats) -> Floats:
        """The Gaussian log-likelihood (n,) of each spectrum (n, J)."""
        variances = 1 + self.sizes[:, None] * spectra[:, None]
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
