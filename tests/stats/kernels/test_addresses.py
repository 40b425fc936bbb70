import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from geoppp._util.grid import Grid
from geoppp.stats import relabelling as module
from geoppp.stats.kernels import Binning, working_grid
from geoppp.stats.relabelling import Addresses, relabel, size_strata


def events_at(sizes, cases, places=None):
    """Places and labels of the events. The addresses run from west to east."""
    places = np.outer(np.arange(len(sizes)), [1.0, 0]) if places is None else places
    labels = [np.arange(n) < c for n, c in zip(sizes, cases, strict=True)]
    return places.repeat(sizes, axis=0), np.concatenate(labels)


def test_rare_sizes_are_pooled_but_never_with_very_different_ones():
    sizes = np.array([1] * 20 + [2] * 5 + [3, 4, 5, 9, 100])
    assert size_strata(sizes).tolist() == [0] * 20 + [1] * 7 + [2, 2, 3]


def test_shuffling_approaches_every_arrangement_within_sizes(monkeypatch):
    monkeypatch.setattr(module, "REPEATS_Z", np.inf)
    places = np.sort(np.random.default_rng(3).random((9, 2)) * 100, axis=0)
    sizes, cases = np.array([1, 3, 1, 3, 1, 3, 1, 3, 1]), np.array([1, 3, 0, 2, 1, 0, 0, 0, 0])
    xy, is_case = events_at(sizes, cases, places)
    addresses = Addresses.of(xy, is_case)
    labels = (is_case - is_case.mean()) / is_case.std()
    pairs = [
        labels[i] * labels[j]
        for i, j in itertools.permutations(range(len(xy)), 2)
        if (xy[i] == xy[j]).all()
    ]
    assert addresses.correlation == pytest.approx(np.mean(pairs))

    weights, own = sizes / (1 + (sizes - 1) * np.mean(pairs)), cases / sizes
    arrangements = [own]
    for lone, shared in itertools.product(*map(itertools.permutations, (own[::2], own[1::2]))):
        arrangements.append(np.insert(lone, [1, 2, 3, 4], shared))
    grid, _ = working_grid(Grid.covering((0, 0, 100, 100), 10), 30)
    kernels = norm.pdf(grid.centres()[:, None] - places, scale=30).prod(axis=2)
    pooled, overall = kernels @ weights, np.average(own, weights=weights)
    share = (arrangements * weights) @ kernels.T / pooled
    departure = (share - overall) ** 2 @ pooled
    z = np.arcsin(np.sqrt(share)) - np.arcsin(np.sqrt(overall))
    z *= 2 * pooled / np.sqrt(kernels**2 @ weights)

    areas = np.ones(grid.shape)
    test = relabel(addresses, Binning.of(places, grid), 30, areas, areas > 0, 2999, 0)
    assert_allclose(test.z.ravel(), z[0], atol=0.04)
    assert test.p_value == pytest.approx(np.mean(departure[1:] >= departure[0] - 1e-12), abs=0.015)
    assert_allclose(test.pointwise.ravel(), np.mean(z[1:] >= z[0] - 1e-12, axis=0), atol=0.04)


def test_a_share_keeps_its_standard_score_at_an_address_of_another_size():
    addresses = Addresses(np.arange(2), np.array([100, 200]), np.array([0.4, 0.1]), 0.0)
    results = {
        tuple(shares[np.argsort(where)].round(4))
        for where, shares in addresses.shuffles(20, np.random.default_rng(0))
    }
    assert results == {(0.4, 0.1), (round(0.2 - 0.1 * 2**0.5, 4), round(0.2 + 0.2 / 2**0.5, 4))}


def test_repeats_of_the_rarer_label_add_nothing_to_a_size():
    rng = np.random.default_rng(0)
    people, ill = rng.geometric(0.7, 900), rng.random(900) < 0.1
    assert_array_equal(Addresses.of(*events_at(people, people * ill)).sizes, people)
    records = ill * rng.geometric(0.4, 900)
    xy, is_case = events_at(people - ill + records, records)
    for labels in (is_case, ~is_case):
        assert_array_equal(Addresses.of(xy, labels).sizes, people)
