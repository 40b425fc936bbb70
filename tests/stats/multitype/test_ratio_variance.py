import numpy as np
import pytest
from scipy.optimize import minimize

from geoppp.stats import pairs
from geoppp.stats import pairs as stratified
from geoppp.stats.multinomial import pcf_ratios
from geoppp.stats.multinomial import sandwich as ratio_variance
from tests.stats import multitype_paper as paper

REACH, BANDWIDTH = 400.0, 90.0


def estimate(fit, refined=True, reach=REACH, bandwidth=BANDWIDTH):
    return ratio_variance.estimate_ratios(
        fit, reach, bandwidth, refined=refined, reference=2, seed=0
    )


@pytest.fixture(scope="module", params=[1, 2])
def events(request):
    return paper.clustered(request.param)


def test_naive_ratios_match_a_double_loop(events):
    ratios = estimate(events.fit, refined=False).ratios
    sums = paper.kernel_sums(events, ratios.r, REACH, BANDWIDTH)
    np.testing.assert_allclose(ratios.values, sums / sums[:, -1:, -1:], rtol=2e-3)


@pytest.mark.parametrize("refined", [False, True])
def test_sandwich_matches_a_double_loop(events, refined, monkeypatch):
    monkeypatch.setattr(pairs, "PAIRS_AT_ONCE", 300)
    ratios = estimate(events.fit, refined).ratios
    covariance, error = ratio_variance.ratio_covariance(events.fit, ratios, 0)
    np.testing.assert_allclose(covariance, paper.covariance(events, ratios), rtol=1e-6, atol=1e-9)
    assert error == 0


def test_residual_variances_match_a_double_loop(events):
    ratios = estimate(events.fit).ratios

    def zone(xy):
        return (xy[:, 0] // 300).astype(int) - 1  # the first strip is in no zone; the last is empty

    variances, sampled = ratio_variance.zone_variances(
        events.fit, ratios, zone(events.fit.xy), 4, 0
    )
    expected = paper.zone_variances(events, ratios, zone(events.xy), 4)
    np.testing.assert_allclose(variances, expected, rtol=1e-9)
    assert not sampled


def test_constraint_starts_where_remark_1_says(events):
    naive = estimate(events.fit, refined=False).ratios
    negative, total = np.zeros((99, 3)), np.zeros(99)
    for u, v, distance in events.pairs(REACH):
        interval = min(int(distance / naive.step), 98)
        negative[interval] += np.diag(paper.t_matrix(events, naive, u, v, distance)) < 0
        total[interval] += 1
    first = np.flatnonzero(negative.max(axis=1) > 0.05 * total)[0]
    refined = estimate(events.fit)
    assert refined.constraint_start == naive.r[first]
    np.testing.assert_array_equal(refined.ratios.values[: first + 1], naive.values[: first + 1])
    assert not np.allclose(refined.ratios.values, naive.values)


@pytest.mark.parametrize("seed", range(8))
def test_refinement_matches_a_general_optimiser(seed):
    rng = np.random.default_rng(seed)
    naive = rng.gamma(3, 0.4, (4, 4))
    naive = (naive + naive.T) / 2
    naive[3, 3], naive[0, 0] = 1, naive[0, 0] * (seed % 2)  # a rare type may have no pairs
    upper = np.triu_indices(4)

    def matrix(free):
        theta = np.zeros((4, 4))
        theta[upper] = [*free, 1]
        return theta + np.triu(theta, 1).T

    def slack(free):
        theta = matrix(free)
        return (np.outer(np.diag(theta), np.diag(theta)) - theta**2)[np.triu_indices(4, 1)]

    best = minimize(
        lambda free: ((matrix(free) - naive) ** 2).sum(),
        np.ones(9),
        method="SLSQP",
        constraints={"type": "ineq", "fun": slack},
        tol=1e-13,
    )
    np.testing.assert_allclose(pcf_ratios.nearest_constrained(naive, 3), matrix(best.x), atol=1e-5)


def test_distances_with_no_pairs_give_no_nan():
    events = paper.clustered(3, events=40, addresses=25, side=20_000)
    ratios = estimate(events.fit, bandwidth=5).ratios
    assert np.isfinite(ratios.values).all()
    assert np.isfinite(ratio_variance.ratio_covariance(events.fit, ratios, 0)[0]).all()


def test_the_grid_stand_in_leaves_the_sum_unchanged(events):
    """With a budget that covers every pair, the FFT part must cancel exactly."""
    ratios = estimate(events.fit).ratios
    exact = pairs.sweep(events.fit.xy, REACH, pcf_ratios.score_terms(events.fit, ratios))
    known, draws = pcf_ratios.sampled_scores(events.fit, ratios, 1e9, 0)
    full = known + sum(draw(np.random.default_rng(0)) for draw in draws)
    np.testing.assert_allclose(full + full.T, exact + exact.T, rtol=1e-8, atol=1e-8)


def test_large_inputs_switch_to_close_approximations(monkeypatch):
    fit = paper.clustered(4, events=6000, addresses=3000).fit
    zone = (fit.xy[:, 0] // 250).astype(int)

    def errors():
        result = estimate(fit, reach=200, bandwidth=20)
        covariance, error = ratio_variance.ratio_covariance(fit, result.ratios, 0)
        variances, sampled = ratio_variance.zone_variances(fit, result.ratios, zone, 4, 0)
        return np.sqrt(np.diag(covariance)), np.sqrt(variances), (result.cell_size, error, sampled)

    exact, exact_zones, switches = errors()
    assert not any(switches)
    monkeypatch.setattr(ratio_variance, "EXACT_RATIO_PAIRS", 0)
    monkeypatch.setattr(ratio_variance, "SAMPLED_PAIRS", 100_000)
    approximate, zones, switches = errors()
    assert all(switches)
    np.testing.assert_allclose(approximate, exact, rtol=0.02)
    np.testing.assert_allclose(zones, exact_zones, rtol=0.02)


def test_the_sums_that_choose_the_range_equal_those_of_the_whole_histogram():
    fit = paper.clustered(4, events=2000, addresses=1500).fit
    shares, binning = fit.sites.counts.mean(axis=0), pcf_ratios.binning(fit.xy, 200, 4, 4)
    histogram = pcf_ratios.binned_histogram(fit, 200, binning)
    whole = histogram @ shares @ shares, np.einsum("rii,i->r", histogram, shares)
    mixtures = pcf_ratios.binned_mixtures(fit, 200, binning, shares)
    np.testing.assert_allclose(np.cumsum(mixtures, axis=1), np.cumsum(whole, axis=1), rtol=1e-4)


def test_samples_are_added_until_the_stated_error_is_small_and_it_is_about_right(monkeypatch):
    fit = paper.clustered(4, events=3000, addresses=2000).fit
    ratios = estimate(fit, reach=200, bandwidth=20).ratios
    exact = np.diag(ratio_variance.ratio_covariance(fit, ratios, 0)[0])
    monkeypatch.setattr(ratio_variance, "EXACT_RATIO_PAIRS", 0)
    monkeypatch.setattr(ratio_variance, "SCORE_PAIRS", 2000)
    first = ratio_variance.ratio_covariance(fit, ratios, 0)[1]
    monkeypatch.setattr(stratified, "SAMPLING_ERROR", first / 2)
    covariance, error = ratio_variance.ratio_covariance(fit, ratios, 0)
    assert 0 < error <= first / 2
    assert np.abs(np.sqrt(np.diag(covariance) / exact) - 1).max() < 3 * error
