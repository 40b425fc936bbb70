"""The latent field by FFTs and conjugate gradients, against dense matrices on a small grid."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg, optimize, sparse, special, stats

from geoppp._util.grid import Grid
from geoppp.stats.field import fit as posterior
from geoppp.stats.field.likelihood import UnitCounts, UnitShares
from geoppp.stats.field.prior import Scales, Units, interpolation, node_grid
from geoppp.stats.field.scores import restricted_maximum
from geoppp.stats.field.system import Knots, System

GRID = Grid(0, 0, 50, 50, 17, 22)
KINDS = ["cells", "coarse", "polygons", "groups"]


def correlations(scales):
    """Each length's, between all nodes. The grid is wrapped, so each node also has images."""
    row, column = np.divmod(np.arange(scales.grid.size), scales.grid.columns)

    def along(index, period, length):
        lags = np.arange(index.max() + 1)[:, None] + period * np.arange(-5, 6)
        wrapped = np.exp(-0.5 * (lags * scales.grid.dx / length) ** 2).sum(axis=1)
        return wrapped[abs(index[:, None] - index)] / wrapped[0]

    rows, columns = scales.convolution.padded
    return np.array([along(row, rows, ell) * along(column, columns, ell) for ell in scales.lengths])


def components(units):
    """The covariance (c, d, d) of the field and the groups' effects, for each θ at 1."""
    fields, effects = correlations(units.scales), np.eye(sum(units.groups))
    parts = [linalg.block_diag(each, 0 * effects) for each in fields]
    return np.array(parts + [linalg.block_diag(0 * fields[0], effects)] * len(units.groups))


def covariance(units, variances):
    a = units.averaging.toarray()
    return a @ np.tensordot(variances, components(units), 1) @ a.T


def projection(covariance, terms):
    """The inverse of a covariance, once the terms are fitted; and their own covariance."""
    inverse = np.linalg.inv(covariance)
    of_terms = np.linalg.inv(terms.T @ inverse @ terms)
    return inverse - inverse @ terms @ of_terms @ terms.T @ inverse, of_terms


def restricted_loss(covariance, terms, values):
    left, of_terms = projection(covariance, terms)
    logs = np.linalg.slogdet(covariance)[1] - np.linalg.slogdet(of_terms)[1]
    return (logs + values @ left @ values) / 2


def problem(kind, seed=0):
    """Units, and counts that follow a field. ``kind`` is one of `KINDS`."""
    random = np.random.default_rng(seed)
    xy = GRID.centres()
    xy = xy[xy[:, 0] - xy[:, 1] < 1500]
    nodes = node_grid(GRID, 50 if kind in ("cells", "polygons") else 100)
    averaging, groups = interpolation(xy, nodes), ()
    label = np.unique(xy // 130 @ (1, 100), return_inverse=True)[1]
    members = np.eye(label.max() + 1)[label]
    field = random.multivariate_normal(
        np.zeros(nodes.size), 0.5 * correlations(Scales.on(nodes))[-1]
    )
    if kind == "polygons":
        averaging = sparse.csr_array(members.T / members.sum(axis=0)[:, None]) @ averaging
    elif kind == "groups":
        averaging, groups = sparse.hstack([averaging, members], "csr"), (members.shape[1],)
        field = np.append(field, random.normal(0, 0.6, groups))
    count = averaging.shape[0]
    terms = np.column_stack([np.ones(count), random.normal(size=count)])
    units = Units(sparse.csr_array(averaging), terms, Scales.on(nodes), np.zeros(count), groups)
    trend = random.normal(0.5, 0.5, count)
    means = np.exp(trend + averaging @ field) * random.gamma(3, 1 / 3, count)
    return units, UnitCounts(1.0 * random.poisson(means), trend, 1.0)


def test_the_wrapped_correlations_are_gaussian_ones_but_for_the_longest_across_the_map():
    scales = Scales.on(GRID)
    xy = GRID.centres()
    squared = ((xy[:, None] - xy) ** 2).sum(axis=2)
    plain = np.exp(-0.5 * squared / scales.lengths[:, None, None] ** 2)
    np.testing.assert_allclose(correlations(scales)[:-1], plain[:-1], atol=0.012)
    np.testing.assert_allclose(correlations(scales)[-1], plain[-1], atol=0.14)


def test_energies_are_quadratic_forms():
    units, _ = problem("groups")
    vectors = np.random.default_rng(0).normal(size=(units.averaging.shape[1], 3))
    expected = np.einsum("dj,cde,ej->jc", vectors, components(units), vectors, optimize=True)
    np.testing.assert_allclose(units.quadratic_forms(vectors), expected, rtol=1e-5)


@pytest.mark.parametrize("information", [0.05, 1, 10])
def test_the_rough_variance_is_the_dense_one_where_information_is_even(information):
    scales = Scales.on(Grid(0, 0, 50, 50, 25, 25))
    variances = np.linspace(0, 0.6, len(scales.lengths))
    covariance = np.tensordot(variances, correlations(scales), 1)
    exact = np.linalg.solve(np.eye(625) + information * covariance, covariance)[312, 312]
    rough = scales.variances_left(variances, np.full((25, 25), information)).sum(axis=0)[312]
    assert rough == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_a_smooth_equals_the_dense_one_at_every_node(kind):
    units, _ = problem(kind)
    random, variances = np.random.default_rng(1), np.linspace(0.2, 1, units.components)
    information, *values = random.lognormal(0, 1.5, (3, len(units.terms)))
    system = System.of(units, Knots.of(units, 30), variances, information)
    found = system.smooth(units.spreading @ (information * values).T, 1e-8)
    whole = covariance(units, variances) + np.diag(1 / information)
    weights = units.spreading @ np.linalg.solve(whole, np.transpose(values))
    np.testing.assert_allclose(found.weights, weights, atol=2e-3)
    means = np.tensordot(variances, components(units), 1) @ weights
    np.testing.assert_allclose(found.means, means, atol=2e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_the_posterior_equals_a_dense_calculation(kind, monkeypatch):
    monkeypatch.setattr(posterior, "DRAW_RANGE", (800, 800))
    monkeypatch.setattr(posterior, "STEP_TOLERANCE", 0.003)
    monkeypatch.setattr(posterior, "FINE", 1e-4)
    units, likelihood = problem(kind)
    found = posterior.fit_field(units, likelihood, 0)
    prior, shape = covariance(units, found.variances), found.likelihood.shape
    nodes, weights = np.polynomial.hermite_e.hermegauss(20)
    spread = likelihood.offset + nodes[:, None] * np.sqrt(found.rough_variance)
    y, mean = likelihood.observed, np.zeros(len(prior))
    for _ in range(12):
        m = np.exp(mean + spread)
        gradient = weights @ (y - m * (y + shape) / (m + shape)) / weights.sum()
        information = weights @ (m * shape * (y + shape) / (m + shape) ** 2) / weights.sum()
        noise, response = np.diag(1 / information), mean + gradient / information
        left, of_terms = projection(prior + noise, units.terms)
        mean = response - noise @ left @ response
    np.testing.assert_allclose(units.values(found.mean), mean, atol=0.005)
    shift = of_terms @ units.terms.T @ np.linalg.solve(prior + noise, response)
    np.testing.assert_allclose(found.mean.shift, shift, atol=0.002)
    np.testing.assert_allclose(found.regression.covariance, of_terms, rtol=0.01, atol=1e-5)
    exact = noise - noise @ left @ noise
    ratios = found.variance_of(units) / np.diag(exact)
    assert ratios.mean() == pytest.approx(1, abs=0.03)
    assert ratios.std() < 1.3 * np.sqrt(2 / 800)
    total = found.variance_of(units.combined(sparse.csr_array(information[None])))
    assert total[0] == pytest.approx(information @ exact @ information, rel=0.15)


@pytest.mark.parametrize("kind", ["coarse", "groups"])
def test_the_variances_nearly_maximise_the_dense_restricted_likelihood(kind):
    units, likelihood = problem(kind, seed=3)
    found = posterior.fit_field(units, likelihood, 0)
    values = units.values(found.mean)
    gradient, information = found.likelihood.slopes(values, found.rough_variance)
    a, response = units.averaging.toarray(), values + gradient / information
    parts, noise = a @ components(units) @ a.T, np.diag(1 / information)

    def loss(variances):
        return restricted_loss(np.tensordot(variances, parts, 1) + noise, units.terms, response)

    ours, bounds = found.variances, [(0, None)] * len(parts)
    best = optimize.minimize(loss, ours, bounds=bounds, options={"maxiter": 6}).fun
    assert loss(ours) - best < 0.5 < min(loss(ours * 4.5), loss(ours / 4.5)) - best


def test_the_variances_of_regions_are_those_that_a_general_optimiser_finds():
    random = np.random.default_rng(0)
    xy, terms = random.uniform(size=(60, 2)), np.linalg.qr(random.normal(size=(60, 2)))[0]
    distance = np.hypot(*(xy[:, None] - xy).T)
    kernels = np.array([np.eye(60), np.exp(-distance / 0.1), np.exp(-distance / 0.5)])
    values = random.multivariate_normal(np.zeros(60), np.eye(60) + 6 * kernels[2])

    def loss(variances):
        return restricted_loss(np.eye(60) + np.tensordot(variances, kernels, 1), terms, values)

    best = optimize.minimize(loss, np.ones(3), bounds=[(0, None)] * 3)
    found = restricted_maximum(kernels, terms, values).variances
    assert loss(0 * found) - best.fun > 10
    assert loss(found) - best.fun < 0.02
    assert not restricted_maximum(kernels, terms, 0.5 * random.normal(size=60)).variances.any()


def test_the_shapes_are_the_maximum_likelihood_ones_when_the_values_are_known():
    random, zeros = np.random.default_rng(0), np.zeros(2000)
    offset, totals = random.normal(size=2000), random.integers(1, 9, 2000)
    mean, chance = np.exp(offset), special.expit(offset)
    sizes = random.choice([0.1, 0.5, 1], 2000)
    counts = random.negative_binomial(0.7, 0.7 / (0.7 + mean))
    shares = random.binomial(totals, random.beta(4 * chance, 4 * (1 - chance)))
    for likelihood, distribution in (
        (UnitCounts(1.0 * counts, offset, 1.0), lambda k: stats.nbinom(k, k / (k + mean))),
        (
            UnitCounts(1.0 * counts, offset, 1.0, sizes),
            lambda k: stats.nbinom(k * sizes, k * sizes / (k * sizes + mean)),
        ),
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
