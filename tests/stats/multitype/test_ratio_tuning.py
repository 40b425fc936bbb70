import numpy as np
import pytest

from geoppp.stats.estimating import inverse
from geoppp.stats.multinomial import sandwich as ratio_tuning
from geoppp.stats.multinomial.regression import fit_multinomial, gather
from tests.stats import multitype_paper as paper


def patchy(patch, seed):
    """Two types on a 10 km square, in shares that are constant on squares of side ``patch``."""
    rng = np.random.default_rng(seed)
    xy = rng.random((3000, 2)) * 10_000
    shares = rng.beta(1, 1, (10_000 // patch,) * 2)[*(xy // patch).astype(int).T]
    types = (rng.random(3000) < shares).astype(int)
    return fit_multinomial(gather(xy, np.ones((3000, 1)), types, 2)[0])


@pytest.mark.parametrize("seed", range(3))
def test_the_range_covers_the_clustering(seed):
    none, some = (ratio_tuning.choose_range(patchy(patch, seed), 0) for patch in (10, 1000))
    assert none < 1100
    assert 1400 < some < 2300  # the patches' diagonal, and the limit of an eighth of all pairs


def test_an_intercept_regains_the_share_of_pairs_within_range():
    fit = patchy(1000, 0)
    share = (np.hypot(*(fit.xy[:, None] - fit.xy).T) <= 1500).mean() - 1 / 3000
    covariance, degrees = ratio_tuning.corrected(fit, np.eye(1), 1500, 0)
    assert covariance[0, 0] == pytest.approx(1 / (1 - share), rel=1e-3)
    assert degrees[0] == pytest.approx(1 / share, rel=0.01)


def test_the_correction_solves_its_equation_by_a_double_loop():
    events = paper.clustered(0)
    start = 3 * inverse(events.fit.sensitivity)
    covariance = ratio_tuning.corrected(events.fit, start, 240, 0)[0]
    blocks, a = covariance.reshape(2, 3, 2, 3), events.z @ np.linalg.inv(events.z.T @ events.z)
    rings = {}
    for u, v, distance in events.pairs(240):
        fitted = np.einsum("a,iajb,b->ij", events.z[u], blocks, events.z[v])
        rings.setdefault(distance // 20, []).append((fitted, np.outer(a[u], a[v])))
    absorbed = sum(
        np.kron(np.mean([c for c, _ in ring], axis=0), np.sum([b for _, b in ring], axis=0))
        for ring in rings.values()
    )
    np.testing.assert_allclose(covariance - start, absorbed, rtol=0.01, atol=1e-5)


def test_events_at_one_place_get_a_range():
    types = np.arange(40) % 2
    fit = fit_multinomial(gather(np.zeros((40, 2)), np.ones((40, 1)), types, 2)[0])
    assert ratio_tuning.choose_range(fit, 0) == 1
