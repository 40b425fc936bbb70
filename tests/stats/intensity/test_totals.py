import numpy as np
import pytest
from scipy.optimize import approx_fprime

from geoppp.stats.intensity.overdispersion import fit_overdispersion, variances_after_fit
from geoppp.stats.intensity.totals import TotalsEquation, TotalsLikelihood, find_maxima


def equation_of(counts, design, weight):
    likelihood = TotalsLikelihood(design, weight, np.arange(len(counts)), counts)
    _, expected, means = likelihood.moments(find_maxima(likelihood)[0])
    return TotalsEquation(design[:, :2], means, expected, counts)


def test_the_score_and_the_curvature_are_the_derivatives():
    random, polygon = np.random.default_rng(0), np.repeat(np.arange(20), 3)
    design = np.column_stack([np.ones(60), random.normal(size=(60, 2))])
    counts = random.poisson(4, 20).astype(float)
    likelihood = TotalsLikelihood(design, random.uniform(1, 2, 60), polygon, counts)
    at = np.array([0.1, 0.2, -0.1])
    found = likelihood.evaluate(at)
    slope = approx_fprime(at, lambda beta: likelihood.parts(beta).sum(), 1e-7)
    curve = approx_fprime(at, lambda beta: likelihood.evaluate(beta).score, 1e-7)
    np.testing.assert_allclose(found.score, slope, atol=1e-4)
    np.testing.assert_allclose(found.sensitivity, -curve, atol=1e-4)


@pytest.mark.parametrize(("linear", "quadratic"), [(1, 0), (3, 0), (1, 0.25)])
def test_both_kinds_of_overdispersion_are_recovered(linear, quadratic):
    random = np.random.default_rng(1)
    mean = random.lognormal(2, 1, 8000)
    rates = mean * (random.gamma(1 / quadratic, quadratic, 8000) if quadratic else 1)
    counts = 1.0 * linear * random.poisson(rates / linear)
    found = fit_overdispersion(equation_of(counts, np.ones((8000, 1)), mean))
    assert found.linear == pytest.approx(linear, rel=0.1)
    assert found.quadratic == pytest.approx(quadratic, abs=0.03)


def test_the_variances_of_residuals_are_those_of_the_hat_matrix():
    random, zone = np.random.default_rng(2), np.array([0, 0, 1, 1, 1, 2, -1, 3])
    design = np.column_stack([np.ones(8), random.normal(size=8), zone == 3])
    equation = equation_of(1.0 + random.poisson(9, 8), design, np.ones(8))
    variances = random.uniform(10, 30, 8)
    hat = (design * equation.expected[:, None]) @ np.linalg.solve(equation.sensitivity, design.T)
    rows = (zone == np.arange(3)[:, None]) @ (np.eye(8) - hat)
    found = variances_after_fit(equation, variances, zone, 4)
    np.testing.assert_allclose(found, [*rows**2 @ variances, np.nan])
