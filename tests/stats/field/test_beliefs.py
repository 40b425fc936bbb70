import numpy as np
import pytest
from scipy import stats

from geoppp._util.grid import Grid
from geoppp.stats.pooling import pool_labels
from geoppp.stats.posterior_rates import RatePosterior, SharePosterior


@pytest.mark.parametrize(("variance", "shape"), [(0, 0.4), (0, 30), (0.8, 1e6), (0.3, 1.5), (1, 5)])
def test_a_rate_has_the_quantiles_of_a_gamma_times_a_log_normal(variance, shape):
    random = np.random.default_rng(0)
    draws = random.gamma(shape, 7 / shape, 200_000)
    draws *= random.lognormal(-variance / 2, np.sqrt(variance), len(draws))
    belief = RatePosterior(*np.array([[7.0], [variance], [shape]]))
    _, error, low, high = (values[0] for values in belief.columns("rate").values())
    assert error == pytest.approx(draws.std(), rel=0.03)
    assert [np.mean(draws < low), np.mean(draws > high)] == pytest.approx([0.025] * 2, abs=0.003)
    assert belief.chance_over(5)[0] == pytest.approx(np.mean(draws > 5), abs=0.01)


def test_a_share_is_the_beta_with_its_moments():
    beta = stats.beta(2, 9)
    belief = SharePosterior.of(np.array([beta.mean()]), np.array([beta.var()]))
    found = np.ravel(list(belief.columns("p").values()))
    np.testing.assert_allclose(found, [beta.mean(), beta.std(), *beta.interval(0.95)])
    assert belief.chance_over(0.3)[0] == pytest.approx(beta.sf(0.3))


@pytest.mark.parametrize("seed", range(12))
def test_no_pool_holds_a_small_count_and_a_place_with_enough_needs_no_other(seed):
    random = np.random.default_rng(seed)
    grid, least = Grid(0, 0, 1, 1, *random.integers(1, 40, 2).tolist()), int(random.integers(2, 12))
    cell = random.integers(grid.size, size=300)
    counts = random.poisson(random.gamma(0.2, 15, (300, 1 + seed % 2))).astype(float)
    label = pool_labels(grid, cell, counts, least)
    totals = np.array([counts[label == pool].sum(axis=0) for pool in range(label.max() + 1)])
    assert totals.min() >= least
    assert (np.bincount(label)[label[(counts >= least).all(axis=1)]] > 1).sum() <= 1


def test_too_few_events_make_one_pool():
    label = pool_labels(Grid(0, 0, 1, 1, 3, 3), np.arange(9), np.eye(9)[:, :1], 5)
    assert label.tolist() == [0] * 9
