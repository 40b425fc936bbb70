from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.api as sm

from geoppp.stats import subsampling as jackknife
from geoppp.stats.estimating import is_positive_definite
from geoppp.stats.tiling import Tiling

TILING = Tiling.covering((0, 0, 1, 1), 0.25)


@dataclass
class LeastSquares:
    """For a linear equation, one Newton step is the exact refit."""

    xy: np.ndarray
    design: np.ndarray
    response: np.ndarray

    @property
    def sensitivity(self):
        return self.design.T @ self.design

    def solve(self, rows=slice(None)):
        return sm.OLS(self.response[rows], self.design[rows]).fit().params

    def sums(self, labels, count):
        chosen = labels == np.arange(count)[:, None]
        residual = self.response - self.design @ self.solve()
        outer = np.einsum("bn,ni,nj->bij", chosen, self.design, self.design)
        return chosen * residual @ self.design, outer


def equation(*extra):
    random = np.random.default_rng(0)
    xy = random.random((800, 2))
    columns = [np.ones(800), 1e4 * xy[:, 0] ** 3, random.standard_normal(800)]
    design = np.column_stack([*columns, *(column(xy) for column in extra)])
    return LeastSquares(xy, design, random.standard_normal(800))


def spread(model):
    return jackknife.spread(jackknife.delete_blocks(model, TILING))


@pytest.mark.parametrize("overlap", [0, 0.5])
def test_steps_equal_refits_by_statsmodels(overlap, monkeypatch):
    monkeypatch.setattr(jackknife, "_BATCH_VALUES", 50)
    model, tiling = equation(), Tiling.covering((0, 0, 1, 1), 0.25, overlap)
    deletions = jackknife.delete_blocks(model, tiling)
    corners = tiling.corners()[deletions.blocks, None]
    outside = ((model.xy < corners) | (model.xy >= corners + 0.25)).any(axis=2)
    refits = [model.solve() - model.solve(rows) for rows in outside]
    assert len(refits) == tiling.count
    np.testing.assert_allclose(deletions.steps @ deletions.root, refits, rtol=1e-7)


def test_a_covariate_that_few_blocks_inform_has_few_degrees_of_freedom():
    _, trend, noise = spread(equation()).degrees
    assert 13 < noise < 15
    assert 4 < trend < 9


def test_a_category_in_one_block_keeps_at_least_its_poisson_error():
    model = equation(lambda xy: (xy < 0.2).all(axis=1))
    found, poisson = spread(model), np.linalg.inv(model.sensitivity)
    assert found.borrowed.tolist() == [False, False, False, True]
    assert 1 <= found.covariance[3, 3] / poisson[3, 3] < 2
    assert found.degrees[3] > 10


def test_more_contrasts_than_the_blocks_that_hold_them_stay_positive_definite():
    def in_two_blocks(power):
        return lambda xy: (xy[:, 0] < 0.5) * (xy[:, 1] < 0.25) * np.sin(power * 1e3 * xy[:, 1])

    model = equation(*map(in_two_blocks, range(1, 6)))
    found = spread(model)
    assert is_positive_definite(found.covariance - 1e-4 * np.linalg.inv(model.sensitivity))
    assert found.borrowed[3:].any()
    assert not found.borrowed[:3].any()
