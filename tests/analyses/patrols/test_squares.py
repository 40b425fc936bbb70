"""The search for the best squares, against one that tries every place."""

import numpy as np
import pytest

from geoppp.stats.squares import STEPS, best_squares, credible_scores

SIZE = 200.0


@pytest.mark.parametrize("seed", range(5))
def test_each_square_is_the_best_that_is_clear_of_those_before(seed):
    random, step = np.random.default_rng(seed), SIZE / STEPS
    xy = random.normal(random.choice([-300, 150], (120, 2)), 120)
    mass, level = random.exponential(size=120), 1e-5 * (seed % 2)
    found = best_squares(xy, mass, lambda xy: np.full(len(xy), level), SIZE, 8)
    corners = step * np.mgrid[-50:35, -50:35].reshape(2, -1).T
    totals = ((xy >= corners[:, None]) & (xy < corners[:, None] + SIZE)).all(axis=2) @ mass
    for number, corner in enumerate(found.corners):
        assert found.mass[number] == pytest.approx(totals.max() + level * SIZE**2)
        assert mass[found.holding(xy) == number].sum() == pytest.approx(totals.max())
        totals[(np.abs(corners - corner) < SIZE - 1e-6).all(axis=1)] = 0
    assert len(found.corners) == 8


def test_scores_are_believed_as_far_as_places_differ_in_them():
    random = np.random.default_rng(0)
    xy, noise = random.uniform(0, 2000, (2000, 2)), random.exponential(size=2000)
    assert np.std(credible_scores(xy, noise, SIZE)) < 0.2
    by_place = noise + 50 * (xy[:, 0] > 1000)
    np.testing.assert_allclose(credible_scores(xy, by_place, SIZE), by_place, atol=0.05)
