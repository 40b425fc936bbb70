"""Sums over places and times, against the whole table of both."""

import numpy as np
import pytest

from geoppp.stats.poisson import Terms
from geoppp.stats.score_equation import EquationByRow, Events, IntensityEquation

PLACES, DAYS = 400, 300


def model(in_space, in_time, seed=0):
    """An intercept, a term of place, one of time, and two products of the kinds named."""
    random = np.random.default_rng(seed)
    t = np.linspace(0, 3, DAYS)
    sides = {
        "binary": 1.0 * (random.random((PLACES, 2)) < 0.3),
        "smooth": random.normal(size=(PLACES, 2)),
        "step": np.column_stack([t > 1, t > 2]),
        "curve": np.column_stack([t, np.sin(2 * np.pi * t)]),
        "noise": random.normal(size=(DAYS, 2)),
    }
    places = np.column_stack(
        [np.ones(PLACES), random.normal(size=PLACES), np.ones(PLACES), sides[in_space]]
    )
    times = np.column_stack([np.ones((DAYS, 2)), np.cos(t), sides[in_time]])
    kinds = np.array([[0, 0, 1, 1, 1], [0, 0, 0, 1, 1]], bool)
    return Terms(places, times, random.uniform(1, 2, PLACES), random.uniform(1, 2, DAYS), *kinds)


def whole_table(found, estimate):
    terms = found.of_places[:, None] * found.of_rows
    return terms, np.outer(found.weight, found.row_weight) * np.exp(terms @ estimate)


@pytest.mark.parametrize(
    ("in_space", "in_time", "most"),
    [
        ("binary", "curve", 4),
        ("smooth", "step", 3),
        ("smooth", "curve", 80),
        ("smooth", "noise", DAYS),
    ],
)
def test_a_short_sum_of_products_equals_the_whole_table(in_space, in_time, most):
    found, estimate = model(in_space, in_time), np.array([-3, 0.5, -0.4, 0.3, -0.25])
    (terms, table), expected = whole_table(found, estimate), found.expected(estimate)
    assert expected.places.shape[1] <= most
    np.testing.assert_allclose(expected.places @ expected.rows.T, table, rtol=1e-6)
    information = np.einsum("ut,uti,utj->uij", table, terms, terms)
    np.testing.assert_allclose(expected.information, information.sum(axis=0), rtol=1e-7)
    labels = np.arange(PLACES) % 4 - 1
    by_label = [information[labels == label].sum(axis=0) for label in range(3)]
    np.testing.assert_allclose(expected.information_by(labels, 3), by_label, rtol=1e-6)


def test_blocks_of_places_and_of_rows_have_the_sums_of_a_plain_loop():
    random, found = np.random.default_rng(1), model("binary", "curve")
    estimate, shift = np.array([-5, 0.5, -0.4, 0.3, -0.25]), random.normal(size=(PLACES, 5))
    terms, table = whole_table(found, estimate)
    piece, cell, weights = (
        random.integers(0, PLACES, 900),
        random.integers(0, DAYS, 900),
        terms + shift[:, None],
    )
    mean, events = found.expected(estimate), Events(piece, cell, random.integers(1, 4, 900) * 1.0)
    equation = IntensityEquation(None, mean, events, weights[piece, cell], mean.place_means + shift)
    counts = np.zeros_like(table)
    np.add.at(counts, (piece, cell), events.count)
    scores = (counts - table)[:, :, None] * weights
    slopes = np.einsum("ut,uti,utj->utij", table, weights, terms)
    np.testing.assert_allclose(equation.sensitivity, slopes.sum(axis=(0, 1)))
    bread = np.linalg.inv(slopes.sum(axis=(0, 1)))
    variance = np.einsum("ut,uti,utj->ij", table, weights, weights)
    np.testing.assert_allclose(equation.poisson_covariance, bread @ variance @ bread.T)
    for axis, each in ((1, equation), (0, EquationByRow(equation, None))):
        labels = np.arange(table.shape[1 - axis]) % 3
        for got, cells in zip(each.sums(labels, 3), (scores, slopes), strict=True):
            np.testing.assert_allclose(
                got, [cells.sum(axis)[labels == k].sum(axis=0) for k in range(3)]
            )
