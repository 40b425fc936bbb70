"""The z of a multitype model's residuals."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.special import softmax

from geoppp.regression.multitype.errors import unabsorbed_shares
from geoppp.stats.multinomial.regression import fit_multinomial, gather


def test_leverage_follows_from_numerical_gradients():
    rng = np.random.default_rng(0)
    xy = rng.integers(0, 12, (400, 2)) * 1.0
    sites, _ = gather(xy, np.column_stack([np.ones(400), xy[:, 0]]), rng.integers(3, size=400), 3)
    fit, zone = fit_multinomial(sites), (sites.xy[:, 0] // 3).astype(int) - 1
    member = (zone == np.arange(3)[:, None]) * fit.totals

    def chances(estimate):
        return softmax(sites.design @ np.append(estimate, [0, 0]).reshape(3, 2).T, axis=1)

    p = chances(fit.estimate)
    gradient = np.stack([member @ (chances(fit.estimate + h) - p) for h in 1e-7 * np.eye(4)]) / 1e-7
    absorbed = np.einsum("azt,ab,bzt->zt", gradient, np.linalg.inv(fit.sensitivity), gradient)
    expected = 1 - absorbed / (member @ (p * (1 - p)))
    assert_allclose(unabsorbed_shares(fit, zone, 3), expected, atol=1e-5)
