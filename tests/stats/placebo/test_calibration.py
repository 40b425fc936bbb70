import numpy as np
import pytest

from geoppp.stats.placebo import with_variances


@pytest.mark.parametrize("seed", range(20))
def test_it_is_the_limit_of_scaling_one_contrast_at_a_time(seed):
    random = np.random.default_rng(seed)
    root = random.normal(size=(6, 12)) * 10.0 ** random.integers(-4, 4, (6, 1))
    covariance = root @ root.T
    contrasts = np.linalg.qr(random.normal(size=(6, 4)))[0].T / np.sqrt(np.diag(covariance))
    wanted = np.sum(contrasts @ covariance * contrasts, axis=1) * np.exp(random.uniform(-1, 4, 4))
    slow = covariance.copy()
    for row, variance in [*zip(contrasts, wanted, strict=True)] * 500:
        shared, now = slow @ row, row @ slow @ row
        slow += (variance - now) / now**2 * np.outer(shared, shared)
    scale = np.sqrt(np.outer(np.diag(slow), np.diag(slow)))
    found = with_variances(covariance, contrasts, wanted)
    np.testing.assert_allclose(found / scale, slow / scale, atol=1e-4)


def test_a_well_known_sum_of_collinear_terms_stays_well_known():
    covariance = np.array([[1, -0.9999], [-0.9999, 1]])
    found = with_variances(covariance, np.eye(2), np.array([100.0, 100.0]))
    np.testing.assert_allclose(np.diag(found), 100, rtol=1e-5)
    assert found.sum() == pytest.approx(covariance.sum(), rel=0.01)
