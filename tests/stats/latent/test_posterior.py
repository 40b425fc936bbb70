"""The latent field by FFTs and conjugate gradients, against dense matrices on a small grid."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize, sparse, special, stats

from geoppp._util.grid import Grid
from geoppp.stats import latent_field as posterior
from geoppp.stats.latent_field import (
    Knots,
    LatentSystem,
    Scales,
    UnitCounts,
    Units,
    UnitShares,
    interpolation,
    node_grid,
)

GRID = Grid(0, 0, 50, 50, 17, 22)


def correlations(scales):
    """Each length's, between all nodes. The grid is wrapped, so each node also has images."""
    row, column = np.divmod(np.arange(scales.grid.size), scales.grid.columns)

    def along(index, period, length):
        lags = np.arange(index.max() + 1)[:, None] + period * np.arange(-5, 6)
        wrapped = np.exp(-0.5 * (lags * scales.grid.dx / length) ** 2).sum(axis=1)
        return wrapped[abs(index[:, None] - index)] / wrapped[0]

    rows, columns = scales.convolution.padded
    return np.array([along(row, rows, ell) * along(column, columns, ell) for ell in scales.lengths])


def prior(units, variances):
    a = units.averaging.toarray()
    return (
        a @ np.tensordot(variances, correlations(units.scales), 1) @ a.T
        + units.terms @ units.terms.T
    )


def problem(kind, seed=0):
    """Units, and counts that follow a field. ``kind`` is "cells", "coarse" or "polygons"."""
    random = np.random.default_rng(seed)
    xy = GRID.centres()
    xy = xy[xy[:, 0] - xy[:, 1] < 1500]
    nodes = node_grid(GRID, 2 if kind == "coarse" else 1)
    averaging = interpolation(xy, nodes)
    if kind == "polygons":
        label = np.unique(xy // 130 @ (1, 100), return_inverse=True)[1]
        means = np.eye(label.max() + 1)[label].T
        averaging = sparse.csr_array(means / means.sum(axis=1, keepdims=True)) @ averaging
    count = averaging.shape[0]
    terms = np.column_stack([np.ones(count), random.normal(size=count)])
    units = Units(averaging, terms, Scales.on(nodes), np.zeros(count))
    field = random.multivariate_normal(np.zeros(nodes.size), 0.5 * correlations(units.scales)[-1])
    trend = random.normal(0.5, 0.5, count)
    means = np.exp(trend + averaging @ field) * random.gamma(3, 1 / 3, count)
    return units, UnitCounts(1.0 * random.poisson(means), trend, 1.0)


def test_the_wrapped_correlations_are_gaussian_ones_to_a_hundredth():
    scales = Scales.on(GRID)
    xy = GRID.centres()
    squared = ((xy[:, None] - xy) ** 2).sum(axis=2)
    plain = np.exp(-0.5 * squared / scales.lengths[:, None, None] ** 2)
    np.testing.assert_allclose(correlations(scales), plain, atol=0.012)


def test_energies_are_quadratic_forms():
    scales, field = Scales.on(GRID), np.random.default_rng(0).normal(size=GRID.shape)
    expected = correlations(scales) @ field.ravel() @ field.ravel()
    np.testing.assert_allclose(scales.quadratic_forms(field), expected)


@pytest.mark.parametrize("information", [0.05, 1, 10])
def test_the_rough_variance_is_the_dense_one_where_information_is_even(information):
    scales = Scales.on(Grid(0, 0, 50, 50, 25, 25))
    variances = np.linspace(0.2, 0.6, len(scales.lengths))
    covariance = np.tensordot(variances, correlations(scales), 1)
    exact = np.linalg.solve(np.eye(625) + information * covariance, covariance)[312, 312]
    rough = scales.variances_left(variances, np.full((25, 25), information)).sum(axis=0)[312]
    assert rough == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("kind", ["cells", "coarse", "polygons"])
def test_a_solve_equals_the_dense_one(kind):
    units, _ = problem(kind)
    random, variances = np.random.default_rng(1), np.linspace(0.2, 1, len(units.scales.lengths))
    information, right = random.lognormal(0, 1.5, (2, len(units.terms)))
    system = LatentSystem.of(units, Knots.of(units, 30), variances, information)
    dense = np.eye(len(right)) + np.outer(system.root, system.root) * prior(units, variances)
    np.testing.assert_allclose(system.solve(right, 1e-4), np.linalg.solve(dense, right), atol=1e-3)


@pytest.mark.parametrize("kind", ["cells", "coarse", "polygons"])
def test_the_posterior_equals_a_dense_calculation(kind, monkeypatch):
    monkeypatch.setattr(posterior, "DRAW_RANGE", (800, 800))
    units, likelihood = problem(kind)
    found = posterior.fit_field(units, likelihood, 0)
    covariance, shape = prior(units, found.variances), found.likelihood.shape
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    spread = likelihood.offset + nodes[:, None] * np.sqrt(found.rough_variance)
    y, mean = likelihood.observed, np.zeros(len(covariance))
    for _ in range(12):
        m = np.exp(mean + spread)
        gradient = weights @ (y - m * (y + shape) / (m + shape)) / weights.sum()
        information = weights @ (m * shape * (y + shape) / (m + shape) ** 2) / weights.sum()
        left = np.linalg.solve(np.eye(len(y)) + covariance * information, covariance)
        mean = left @ (information * mean + gradient)
    np.testing.assert_allclose(units.values(found.mean), mean, atol=0.005)
    ratios = found.variance_of(units) / np.diag(left)
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert ratios.std() < 1.3 * np.sqrt(2 / 800)
    total = found.variance_of(units.combined(sparse.csr_array(information[None])))
    assert total[0] == pytest.approx(information @ left @ information, rel=0.15)


def test_the_variances_nearly_maximise_the_dense_marginal_likelihood():
    units, likelihood = problem("cells", seed=3)
    found = posterior.fit_field(units, likelihood, 0)
    values = units.values(found.mean)
    gradient, information = found.likelihood.slopes(values, found.rough_variance)
    a, response = units.averaging.toarray(), values + gradient / information
    parts, rest = a @ correlations(units.scales) @ a.T, units.terms @ units.terms.T

    def loss(logs):
        covariance = np.tensordot(np.exp(logs), parts, 1) + rest + np.diag(1 / information)
        penalty = posterior.PRIOR_WEIGHT * np.sum(np.exp(logs) / posterior.PRIOR_MODE - logs)
        fit = np.linalg.slogdet(covariance)[1] + response @ np.linalg.solve(covariance, response)
        return (fit + penalty) / 2

    ours = np.log(found.variances)
    best = optimize.minimize(loss, ours, options={"maxiter": 8}).fun
    assert loss(ours) - best < 0.5 < min(loss(ours + 1.5), loss(ours - 1.5)) - best


def test_the_shapes_are_the_maximum_likelihood_ones_when_the_values_are_known():
    random, zeros = np.random.default_rng(0), np.zeros(2000)
    offset, totals = random.normal(size=2000), random.integers(1, 9, 2000)
    mean, chance = np.exp(offset), special.expit(offset)
    counts = random.negative_binomial(0.7, 0.7 / (0.7 + mean))
    shares = random.binomial(totals, random.beta(4 * chance, 4 * (1 - chance)))
    for likelihood, distribution in (
        (UnitCounts(1.0 * counts, offset, 1.0), lambda k: stats.nbinom(k, k / (k + mean))),
        (
            UnitShares(1.0 * shares, offset, 1.0, 1.0 * totals),
            lambda s: stats.betabinom(totals, s * chance, s * (1 - chance)),
        ),
    ):
        best = optimize.minimize_scalar(
            lambda shape, d=distribution, y=likelihood.observed: -d(shape).logpmf(y).sum(),
            bounds=(0.1, 20),
        )
        assert likelihood.with_best_shape(zeros, zeros).shape == pytest.approx(best.x, rel=0.02)
    even = UnitCounts(mean.round(), offset, 1.0)
    assert not even.with_best_shape(zeros, zeros).has_effects
    assert replace(even, shape=5.0).has_effects
