"""The copies of a shape, and the regression among them, against slow or outside versions."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
import statsmodels.api as sm

from geoppp.space.copies import Ground, Lattice, Stencil, cut_into_sites
from geoppp.space.window import load_window
from geoppp.stats import matching
from geoppp.stats.matching import Excess, Histories, Levels, match


def points(count=4000):
    xy = np.random.default_rng(0).uniform(0, 1000, (count, 2))
    return xy[np.argsort(xy[:, 0])]


def test_a_stencil_finds_the_points_that_shapely_finds():
    xy, random = points(), np.random.default_rng(1)
    shape = shapely.LineString([(0, 0), (200, 50), (220, 300)]).buffer(40)
    stencil, shifts = Stencil.of(shape, random), random.uniform(-100, 900, (20, 2))
    slow = np.array([shapely.contains_xy(shape, *(xy - shift).T) for shift in shifts])
    members = stencil.members(shifts, xy)
    assert (members.toarray() != slow).sum() < 0.04 * slow.sum()
    np.testing.assert_allclose(stencil.sums(shifts, xy, xy), members @ xy)


@pytest.mark.parametrize("step", [100, 130])
def test_copies_on_and_off_a_grid_stand_for_the_whole_window(step):
    xy, window = points(), load_window(shapely.box(0, 0, 1000, 1000), "local")[1]
    xy[:, 1] = xy[:, 1] ** 2 / 1000
    grid, x = Ground.pixels(window), step * np.array([1.0, 3, 6])
    density = 1.0 * (window.holding(grid.centres()) >= 0)
    ground = Ground(xy, grid, density, shapely.box(x, 500, x + 100, 600), np.zeros(3))
    whole, free = ground.copies(np.arange(3), 0, np.ones((4000, 2)), 3000, np.random.default_rng(0))
    assert (np.abs(whole.shift / 100 - np.round(whole.shift / 100)).max() < 1e-9) == (step == 100)
    assert whole.cover @ whole.size == pytest.approx(1e6, rel=0.12)
    assert whole.cover @ whole.members.sum(axis=1) == pytest.approx(4000, rel=0.15)
    assert not free.members.sum(axis=0)[ground.site_of_row >= 0].any()


def test_hexagons_make_a_lattice_and_a_large_area_is_cut_up():
    turns = np.arange(6) * np.pi / 3
    corners = np.column_stack([np.cos(turns), np.sin(turns)])
    centres = np.array([[0, 0], [3, 0], [1.5, 1.5 * 3**0.5]])
    lattice = Lattice.of(shapely.polygons(corners + centres[:, None]))
    shift = lattice.shifts_to(centres[2:] + np.array([0.9, 0]))
    np.testing.assert_allclose(lattice.origin + shift, centres[2:], atol=1e-9)
    sites, owner = cut_into_sites(shapely.box([-100], 0, 500, 150), shapely.box(0, 0, 1000, 1000))
    assert owner.tolist() == [0, 0, 0] and shapely.area(sites).sum() == pytest.approx(500 * 150)


def histories(random, count, shape=2.0):
    """Gamma rates with a mean of 10, in surroundings that say nothing."""
    rate, ones = random.gamma(shape, 10 / shape, count), np.ones(count)
    earlier = random.poisson(rate[:, None] * [0.5, 0.5]).astype(float)
    around, around_size = np.full((count, 2, 2), [1e4, 5e3]), np.full((count, 2), 1e4)
    xy, later = random.random((count, 2)), 1.0 * random.poisson(rate)
    return Histories(xy, earlier, earlier.sum(1), 10 * ones, around, around_size, later, ones, ones)


def test_levels_are_the_gamma_posterior():
    places = histories(np.random.default_rng(0), 4000)
    level, variance = Levels.of(places).at(places)
    usual = (places.count > 2) & (places.count < 35)
    np.testing.assert_allclose(level[usual], (2 + places.count[usual]) / 1.2, rtol=0.05)
    np.testing.assert_allclose(variance[usual], 1 / (2 + places.count[usual]), rtol=0.15)


def test_with_no_prior_the_regression_is_a_weighted_glm():
    random = np.random.default_rng(0)
    design, (weight, offset) = (
        sm.add_constant(random.normal(size=(200, 2))),
        random.random((2, 200)),
    )
    counts = random.poisson(np.exp(design @ [1, 0.3, -0.2]))
    ours, information = matching._ridge_poisson(design, counts, weight, offset, np.zeros(3))
    glm = sm.GLM(counts, design, sm.families.Poisson(), offset=offset, var_weights=weight).fit()
    np.testing.assert_allclose(ours, glm.params, atol=1e-4)
    np.testing.assert_allclose(np.linalg.inv(information), glm.cov_params(), atol=1e-5)


def test_influence_is_how_far_the_expected_total_moves_with_the_later_counts():
    random = np.random.default_rng(0)
    sites, others = histories(random, 10), histories(random, 300)
    given = Levels.of(others), np.array([0.5, 0.5]), 1.0, np.zeros(2)
    found, step = match(sites, others, *given), 0.2 * random.random(300)
    moved = match(sites, replace(others, later=others.later + step), *given)
    assert (moved.expected - found.expected).sum() == pytest.approx(
        found.influence @ step, rel=0.05
    )


def test_excess_tells_a_places_own_swings_from_its_regions():
    random = np.random.default_rng(0)
    xy, mean = random.random((700, 2)), np.full(700, 100.0)
    squares = ((xy[:, None] - xy) ** 2).sum(axis=2)
    covariance = 0.02 * np.exp(-0.5 * squares * 13**2) + (0.03 + 1 / 100) * np.eye(700)
    residual = mean * (np.linalg.cholesky(covariance) @ random.normal(size=700))
    excess = Excess.of(xy, residual, mean, mean, np.ones(700), np.zeros(2))
    assert excess.own + excess.shared.sum() == pytest.approx(0.05, abs=0.01)
    assert excess.shared[2:].sum() == pytest.approx(0.02, abs=0.01)
