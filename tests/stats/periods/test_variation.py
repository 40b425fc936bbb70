"""How rates vary, and forecasts from that, against plain sums, scipy and statsmodels."""

import numpy as np
import pytest
from scipy import signal, stats
from statsmodels.api import GLM, families

from geoppp.stats import count_forecast
from geoppp.stats.count_forecast import CountForecast, Steps, forecast_parts, forecast_total
from geoppp.stats.variation import NOISE, SWING_YEARS, Variation, kernels, zone_slopes


def spans_of(edges):
    return np.column_stack([edges[:-1], edges[1:]]).astype(float)


def swings(random, shape, variance, steps):
    """Factors with a mean of 1 whose logs are autoregressions along the last axis."""
    kept, noise = np.exp(-1 / steps), random.normal(size=shape)
    noise[..., 1:] *= np.sqrt(1 - kept**2)
    return np.exp(np.sqrt(variance) * signal.lfilter([1], [1, -kept], noise) - variance / 2)


def forecasts(daily, days):
    """Of the total and of each series (R, T), for the days that follow."""
    series, past = daily.shape
    steps = Steps.of(np.arange(past + 1.0), daily.sum(axis=0), past + np.arange(days + 1.0))
    counts = steps.counts(*np.indices(daily.shape).reshape(2, -1), 1.0 * daily.ravel(), series)
    total = forecast_total(counts.sum(axis=0), steps)
    return total, forecast_parts(counts, steps, total)


def test_kernels_are_means_of_the_covariances_of_moments():
    edges = np.array([0, 28, 35, 200, 203])
    years = np.arange(0.125, 203, 0.25) / 365.25
    means = np.eye(4)[np.searchsorted(edges, years * 365.25) - 1]
    means, lags = means / means.sum(axis=0), np.abs(years[:, None] - years)
    middle = spans_of(edges).mean() / 365.25
    plain = [
        28 * np.eye(len(years)),
        *(np.exp(-lags / length) for length in SWING_YEARS),
        np.cos(2 * np.pi * lags),
        sum(np.cos(2 * np.pi * h * lags) / h**2 for h in range(2, 9)),
        np.outer(years - middle, years - middle),
    ]
    expected = [means.T @ each @ means for each in plain]
    np.testing.assert_allclose(kernels(spans_of(edges)), expected, atol=2e-3)


def test_the_variances_of_noise_and_of_swings_are_recovered():
    random, shape = np.random.default_rng(0), (60, 104)
    rates = 40 * swings(random, shape, 0.02, 1e-9) * swings(random, shape, 0.05, 4.35)
    counts = 1.0 * random.poisson(rates)
    means = np.tile(counts.mean(axis=1, keepdims=True), 104)
    covariances = kernels(spans_of(7 * np.arange(105)))
    found = Variation.of(counts, means, np.zeros(60), np.ones((104, 1)), covariances)
    variances = found.variances * found.factors.mean()
    assert variances[NOISE : NOISE + 3].sum() == pytest.approx(0.07, rel=0.2)
    assert variances[NOISE + 2] == pytest.approx(0.05, rel=0.3) and variances[3:].sum() < 0.02


def test_zone_slopes_are_poisson_regressions_and_shared_shocks_widen_them():
    random, spans = np.random.default_rng(1), spans_of(30.4375 * np.arange(37))
    exposure, times = random.uniform(1, 2, 36), np.arange(36) / 12
    means = 30 * exposure * np.exp(np.outer(np.linspace(-0.3, 0.3, 20), times))
    counts = random.poisson(means)
    found = zone_slopes(1.0 * counts, exposure, spans)
    design = np.column_stack([times**0, times])
    fits = [GLM(row, design, families.Poisson(), exposure=exposure).fit() for row in counts]
    np.testing.assert_allclose(found.slope, [fit.params[1] for fit in fits], atol=1e-7)
    assert 1 <= np.median(found.margins / [1.96 * fit.bse[1] for fit in fits]) < 1.15
    shaken = zone_slopes(1.0 * random.poisson(means * random.gamma(10, 0.1, 36)), exposure, spans)
    assert np.median(shaken.margins / found.margins) > 1.6
    np.testing.assert_allclose(shaken.p_values(shaken.margins), 0.05, rtol=1e-6)


def test_swings_that_last_a_year_do_not_pass_for_trends():
    random, scores = np.random.default_rng(2), []
    for _ in range(5):
        counts = 1.0 * random.poisson(10 * swings(random, (40, 36), 0.2, 12))
        found = zone_slopes(counts, np.ones(36), spans_of(30.4375 * np.arange(37)))
        scores += list(1.96 * found.slope / found.margins)
    assert 0.8 < np.std(scores) < 1.25


def test_with_a_known_variance_the_count_is_negative_binomial():
    mean, variance = np.array([0.02, 0.6, 4.0, 90.0, 5000.0]), np.array([0.5, 0.1, 0.3, 1e-3, 0.01])
    forecast = CountForecast(mean, variance, 0 * mean)
    law, counts = stats.nbinom(1 / variance, 1 / (1 + variance * mean)), np.round(1.4 * mean) + 1
    np.testing.assert_allclose(forecast.cdf(counts), law.cdf(counts))
    np.testing.assert_allclose(forecast.p_values(counts), 2 * law.sf(counts - 1))
    low, high = forecast.ends()
    misses = [np.abs(law.cdf(high + more) - law.cdf(low - 1) - 0.95) for more in (0, -1, 1)]
    assert not np.argmin(misses, axis=0).any()
    np.testing.assert_allclose(low[-2:], law.ppf(0.025)[-2:], atol=1)


def test_with_no_variation_the_kriged_forecast_is_a_poisson_regressions():
    random, times = np.random.default_rng(3), np.linspace(0, 1, 22)
    design, exposure = np.column_stack([times**0, times]), random.uniform(1, 2, 22)
    counts, covariances = random.poisson(20 * exposure[:20]), kernels(spans_of(np.arange(23)))
    means, weights = count_forecast._kriged(
        counts[None], exposure, design, covariances, np.zeros(1)
    )
    fit = GLM(counts, design[:20], families.Poisson(), exposure=exposure[:20]).fit()
    np.testing.assert_allclose(means[0], fit.predict(design, exposure=exposure), rtol=1e-3)
    ahead = weights[0, 20:] @ design[20:]
    variance = np.sum(weights[0, :20] ** 2 / means[0, :20])
    assert variance == pytest.approx(ahead @ fit.cov_params() @ ahead, rel=0.02)


def test_a_forecast_follows_the_trend_the_season_and_the_weekdays():
    days = np.arange(1200)
    rates = (
        30 * np.exp(0.4 * np.sin(2 * np.pi * days / 365.25) - days / 2000) * (1 + (days % 7 > 4))
    )
    daily = np.random.default_rng(4).poisson(rates[None, :1100])
    for length in (3, 100):
        total = forecasts(daily, length)[0]
        assert total.mean[0] == pytest.approx(rates[1100 : 1100 + length].sum(), rel=0.06)


def test_ranges_hold_drifting_counts_of_all_sizes():
    random, held = np.random.default_rng(5), []
    for _ in range(4):
        rates = np.geomspace(0.002, 8, 100)[:, None] * swings(random, (100, 528), 0.1, 60)
        daily = random.poisson(rates)
        total, parts = forecasts(daily[:, :500], 28)
        (low, high), later = parts.ends(), daily[:, 500:].sum(axis=1)
        held += list((low <= later) & (later <= high))
        assert parts.mean.sum() == pytest.approx(total.mean[0]) and parts.mean.min() > 0
    assert 0.92 < np.mean(held) < 0.98
