"""Normal scores of counts against scipy's distributions, summed term by term."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from geoppp.stats.estimating import count_scores, share_scores


def mid_p_score(distribution, n, last):
    logs = distribution.logpmf(np.arange(last + 1))
    logs[n] -= np.log(2)
    lower, upper = special.logsumexp(logs[: n + 1]), special.logsumexp(logs[n:])
    return special.ndtri_exp(lower) if lower < upper else -special.ndtri_exp(upper)


@pytest.mark.parametrize("mean", [1e-4, 0.5, 12, 2000])
@pytest.mark.parametrize("ratio", [1, 1.5, 20])
def test_counts_follow_the_negative_binomial_into_the_far_tails(mean, ratio):
    counts = np.array([0, 1, 3, 31, 1990, 6000])
    exact = stats.nbinom(mean / (ratio - 1), 1 / ratio) if ratio > 1 else stats.poisson(mean)
    found = count_scores(counts, np.full(6, mean), np.full(6, mean * ratio))
    assert_allclose(found, [mid_p_score(exact, n, 8000) for n in counts], rtol=1e-3, atol=1e-5)


def test_shares_follow_the_beta_binomial():
    totals, counts = np.array([1, 4, 30, 30, 900, 3000]), np.array([1, 0, 30, 5, 200, 3000])
    share, correlation = np.array([0.02, 0.5, 0.1, 0.3, 0.2, 0.1]), [0, 0.3, 0.05, 0, 0.01, 0]
    exact = [
        stats.betabinom(n, p * (1 / r - 1), (1 - p) * (1 / r - 1)) if r else stats.binom(n, p)
        for n, p, r in zip(totals, share, correlation, strict=True)
    ]
    found = share_scores(counts, totals, totals * share, np.array([d.var() for d in exact]))
    assert_allclose(found, list(map(mid_p_score, exact, counts, totals)), rtol=1e-6)


@pytest.mark.parametrize("leverage", [0.1, 0.8])
def test_a_residual_with_leverage_is_near_the_exact_conditional_score(leverage):
    """Given the total of a class, a zone's Poisson count is binomial."""
    exact = stats.binom(round(80 / leverage), leverage)
    counts = (80 + exact.std() * np.array([-2, 0, 2])).round().astype(int)
    found = count_scores(counts, np.full(3, 80.0), np.full(3, exact.var()))
    assert_allclose(found, [mid_p_score(exact, n, 800) for n in counts], atol=0.15)


def test_there_is_no_score_without_a_variance():
    counts, mean, variance = np.array([0, 2, 2]), np.array([0, 1.0, 1]), np.array([0, np.nan, -1])
    assert np.isnan(count_scores(counts, mean, variance)).all()
    assert np.isnan(share_scores(counts, counts, mean, variance)).all()


def test_zones_that_are_scored_in_blocks_get_the_same_scores(monkeypatch):
    random = np.random.default_rng(0)
    totals = random.integers(0, 60, 40)
    zones = random.binomial(totals, 0.4), totals, 0.3 * totals, random.uniform(0.1, 1, 40) * totals
    together = share_scores(*zones)
    monkeypatch.setattr("geoppp.stats.estimating.BLOCK_VALUES", 50)
    assert_allclose(share_scores(*zones), together, rtol=1e-9)
