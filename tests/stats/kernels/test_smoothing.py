import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from geoppp._util.grid import Grid
from geoppp.stats.kernels import (
    Binning,
    CroppedGrid,
    Smoother,
    edge_corrected,
    left_out_likelihood,
    oversmoothed,
    working_grid,
)
from geoppp.stats.prediction import scores, top_share
from geoppp.stats.relabelling import Addresses, relabel

SQUARE = (0, 0, 100, 100)


def kernel(places, xy, bandwidth):
    return norm.pdf(places[:, None] - xy, scale=bandwidth).prod(axis=2)


def inside_square(places, bandwidth):
    return (norm.cdf(100, places, bandwidth) - norm.cdf(0, places, bandwidth)).prod(axis=1)


def square_areas(grid):
    """For a working grid, whose outermost cells lie outside the square."""
    return np.pad(np.full((grid.rows - 2, grid.columns - 2), grid.dx * grid.dy), 1)


@pytest.mark.parametrize(("cell", "tolerance"), [(1, 5e-4), (4, 0.01), (20, 0.01)])
def test_density_matches_the_plain_sum_whatever_the_cells(cell, tolerance):
    xy = np.vstack([np.random.default_rng(0).random((40, 2)) * 100, [[0, 0], [100, 37]]])
    grid = Grid.covering(SQUARE, cell)
    fine, centres = working_grid(grid, 12)
    found = edge_corrected(Smoother.of(fine, 12), Binning.of(xy, fine).totals(), square_areas(fine))
    exact = kernel(grid.centres(), xy, 12).sum(axis=1) / inside_square(grid.centres(), 12)
    assert_allclose(found[centres].ravel(), exact, atol=tolerance * exact.max())


@pytest.mark.parametrize("bandwidth", [3, 15])
def test_left_out_likelihood_matches_a_double_loop(bandwidth):
    rng, grid = np.random.default_rng(1), Grid.covering(SQUARE, 1)
    sites, counts = rng.random((30, 2)) * 100, rng.integers(1, 9, 30)
    between = kernel(sites, sites, bandwidth) * (1 - np.eye(30))
    left_out = between @ counts / inside_square(sites, bandwidth) + 1e-4
    total = (
        kernel(grid.centres(), sites, bandwidth) @ counts / inside_square(grid.centres(), bandwidth)
    )
    fine, _ = working_grid(grid, bandwidth)
    found = left_out_likelihood(sites, counts, bandwidth, fine, square_areas(fine))
    assert found == pytest.approx(counts @ np.log(left_out) - total.sum(), rel=5e-4)


def test_oversmoothing_is_terrells_constant_times_the_spread_of_the_sites():
    corners = np.array([[0.0, 0], [0, 6], [6, 0], [6, 6]])
    repeated = np.vstack([corners, np.zeros((99, 2))])
    assert oversmoothed(repeated, 64) == pytest.approx(1.0846 * np.sqrt(12) / 2, rel=1e-4)


def test_shuffling_approaches_the_exact_permutation_p_values():
    xy = np.random.default_rng(3).random((10, 2)) * 100
    is_case = np.isin(np.arange(10), np.argsort(xy[:, 0])[[0, 1, 4]])
    grid, _ = working_grid(Grid.covering(SQUARE, 10), 30)
    areas, weights = square_areas(grid), kernel(grid.centres(), xy, 30)
    pooled = weights.sum(axis=1)
    samples = [np.flatnonzero(is_case), *itertools.combinations(range(10), 3)]
    share = np.array([weights[:, list(sample)].sum(axis=1) for sample in samples]) / pooled
    departure = (share - 0.3) ** 2 @ (pooled * areas.ravel())
    z = np.arcsin(np.sqrt(share)) - np.arcsin(np.sqrt(0.3))
    z *= 2 * pooled / np.sqrt((weights**2).sum(axis=1))
    peaks = z[:, areas.ravel() > 0].max(axis=1)

    addresses = Addresses.of(xy, is_case)
    test = relabel(addresses, Binning.of(xy[addresses.event], grid), 30, areas, areas > 0, 3999, 0)
    assert_allclose(test.z.ravel(), z[0], atol=0.03)
    assert test.p_value == pytest.approx(np.mean(departure[1:] >= departure[0] - 1e-12), abs=0.025)
    assert_allclose(test.pointwise.ravel(), np.mean(z[1:] >= z[0] - 1e-12, axis=0), atol=0.04)
    adjusted = test.adjusted(test.z[areas > 0].max())
    assert adjusted == pytest.approx(np.mean(peaks[1:] >= peaks[0] - 1e-12), abs=0.03)


def test_scores_by_hand():
    """Ten cells of 1 km². The top two by the map hold 3 + 1 of 10 events; the best two, 4 + 3."""
    intensity, counts = (
        np.array([8.0, 4, 1, 1, 1, 1, 1, 1, 1, 0]),
        np.array([3, 1, 4, 1] + [0] * 5 + [1]),
    )
    log_score = (3 * np.log(81 / 20) + np.log(41 / 20) + 5 * np.log(11 / 20) + np.log(1 / 20)) / 10
    expected = {"hit_rate": 0.4, "pai": 2, "pei": 4 / 7, "log_score": log_score}
    assert scores(intensity, np.ones(10), counts, 0.2) == pytest.approx(expected)


def test_ties_and_the_last_cell_count_in_proportion():
    taken = top_share(np.array([2.0, 9, 2, 1]), np.array([1.0, 2, 3, 4]), 0.3)
    assert_allclose(taken, [0.25, 1, 0.25, 0])
    flat = scores(np.full(4, 7.0), np.array([1.0, 2, 3, 4]), np.array([5, 0, 0, 1]), 0.05)
    assert (flat["pai"], flat["log_score"]) == pytest.approx((1, 0))


def test_sums_on_the_closed_up_grid_are_those_on_the_whole():
    random, grid = np.random.default_rng(0), Grid(0, 300, 1, 1, 300, 400)
    towns = np.array([(3, 296), (200, 150), (215, 40), (399, 0)])
    binning = Binning.of(towns.repeat(20, axis=0) + random.normal(0, 2, (80, 2)), grid)
    near = CroppedGrid.of(binning, 3)
    assert near.binning.grid.size < grid.size / 4
    whole = Smoother.of(grid, 3)(binning.totals())
    part = Smoother.of(near.binning.grid, 3)(near.binning.totals())
    assert_allclose(near.padded(part, 0), whole, atol=1e-14)
    assert_allclose(near.part(whole), part, atol=1e-14)
