import numpy as np
import pytest
from scipy.optimize import approx_fprime

from geoppp.stats.poisson import PoissonLikelihood, Terms, fit_poisson
from geoppp.stats.score_equation import (
    IndependentCounts,
    IntensityEquation,
    Shares,
    fit_overdispersion,
    residual_variances,
)


def equation_of(counts, design, weight):
    expected = weight * np.exp(design @ fit_poisson(design, weight, counts[:, None] * design))
    return IntensityEquation.of_counts(design[:, :2], design, expected, counts)


@pytest.mark.parametrize("rows", [1, 7])
@pytest.mark.parametrize("size", [1, 3])
def test_the_likelihood_and_its_derivatives_are_those_of_the_whole_table(rows, size):
    """Of 20 places, which are pieces or groups of three. Two terms are of the row, one crossed."""
    random, group = np.random.default_rng(0), np.arange(20).repeat(size)
    one, in_rows = np.ones(len(group)), random.normal(size=(rows, 2))
    of_places = np.column_stack([one, random.normal(size=(len(one), 2)), one, group % 3])
    of_rows = np.column_stack([np.ones((rows, 3)), in_rows])
    weights = random.uniform(1, 2, len(one)), random.uniform(1, 2, rows) / rows
    terms = Terms(of_places, of_rows, *weights, np.arange(5) > 2, np.arange(5) > 3)
    counts = random.poisson(1.5 * size * 1.5 / rows, (20, rows))
    sums = of_places[::size] * (counts @ of_rows)
    likelihood = PoissonLikelihood(terms, sums, group if size > 1 else None)

    def by_place(beta):
        table = np.outer(*weights) * np.exp((of_places[:, None] * of_rows) @ beta)
        table = table.reshape(20, size, rows).sum(axis=1)
        return np.sum(counts * np.log(table) - table, axis=1)

    at = np.array([0.1, 0.2, -0.1, 0.15, -0.05])
    gain = likelihood.parts(at) - likelihood.parts(0 * at)
    np.testing.assert_allclose(gain, by_place(at) - by_place(0 * at))
    found = likelihood.evaluate(at)
    slope = approx_fprime(at, lambda beta: by_place(beta).sum(), 1e-7)
    curve = approx_fprime(at, lambda beta: likelihood.evaluate(beta).score, 1e-7)
    np.testing.assert_allclose(found.score, slope, atol=1e-4)
    if rows > 1:  # with one row its terms are collinear, and the expected curvature is used
        np.testing.assert_allclose(found.sensitivity, -curve, atol=1e-4)
    three = likelihood.of_terms(np.arange(5) < 3)
    curve = approx_fprime(at[:3], lambda beta: three.evaluate(beta).score, 1e-7)
    np.testing.assert_allclose(three.evaluate(at[:3]).sensitivity, -curve, atol=1e-4)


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
    found = residual_variances(equation, IndependentCounts(variances), Shares.whole(zone, 4))
    np.testing.assert_allclose(found, [*rows**2 @ variances, np.nan])
