"""The heat kernel, K and the concentration, against closed forms and plain loops."""

import numpy as np
import pytest
from scipy import sparse
from scipy.sparse.csgraph import shortest_path
from scipy.stats import norm

from geoppp.stats.streets import (
    Graph,
    HeatMap,
    heat_bandwidth,
    k_along,
    length_holding,
    length_holding_by_chance,
)


def graph_of(nodes, lengths):
    return Graph(np.append(0.0, np.cumsum(lengths)), np.array(nodes))


@pytest.mark.parametrize("legs", [1, 2, 5])
def test_heat_is_gaussian_and_splits_at_a_junction(legs):
    star = graph_of([(0, leg + 1) for leg in range(legs)], [500] * legs)
    heat, x = HeatMap.of(star, np.array([20.0]), 30.0), np.arange(1.0, 90, 7)
    direct, mirrored = norm.pdf(x, 20, 30), norm.pdf(x, -20, 30)
    np.testing.assert_allclose(heat.at(x), direct + (2 / legs - 1) * mirrored, rtol=3e-3)
    if legs > 1:
        np.testing.assert_allclose(heat.at(500 + x), 2 / legs * mirrored, atol=1e-5)


@pytest.mark.parametrize("bandwidth", [3.0, 80.0, 1e5])
def test_heat_keeps_each_component_s_events(bandwidth):
    graph = graph_of([(0, 1), (1, 1), (1, 2), (3, 4)], [100, 60, 0.001, 40])
    heat = HeatMap.of(graph, np.array([5.0, 130, 160.0005, 170, 199]), bandwidth)
    events, is_apart = heat.elements.integrals(heat.values), heat.elements.fine.bounds[1:] > 160.002
    np.testing.assert_allclose([events[~is_apart].sum(), events[is_apart].sum()], [3, 2], rtol=1e-4)


def test_the_bandwidth_follows_the_scale_of_the_pattern_and_not_repeats():
    road, random = graph_of([(0, 1)], [40_000]), np.random.default_rng(0)
    centres = random.uniform(4000, 36_000, 12)
    narrow, wide = (random.normal(centres, s, (30, 12)).ravel() for s in (60, 700))
    sizes = [heat_bandwidth(road, x, 1e8).size for x in (narrow, wide, wide.repeat(5))]
    assert 20 < sizes[0] < 100 and 250 < sizes[1] < 1000 and 250 < sizes[2] < 1000


@pytest.mark.parametrize("seed", range(3))
def test_k_is_the_sum_over_pairs_of_one_over_the_places_at_their_distance(seed):
    random = np.random.default_rng(seed)
    nodes = np.array([(0, 1), (1, 2), (2, 0), (2, 3), (3, 1), (3, 3), (3, 4), (0, 1), (5, 6)])
    graph = graph_of(nodes, random.uniform(20, 90, len(nodes)))
    position, weights = random.uniform(0, graph.total, 25), random.uniform(1, 2, 25)
    # Cut at the events, with a node in each middle so that no two links join the same nodes.
    cuts = np.union1d(graph.bounds, position)
    cuts = np.union1d(cuts, (cuts[1:] + cuts[:-1]) / 2)
    link, ends = graph.link_at(cuts[:-1]), 7 + np.arange(len(cuts) - 1)[:, None] + [0, 1]
    for side, at in enumerate((cuts[:-1], cuts[1:])):
        ends[:, side] = np.where(at == graph.bounds[link + side], nodes[link, side], ends[:, side])
    matrix = np.zeros((ends.max() + 1,) * 2)
    matrix[tuple(ends.T)] = np.diff(cuts)
    events = 7 + cuts.searchsorted(position)
    distances, r = shortest_path(matrix, directed=False)[events], np.array([150.0, 10, 60])
    expected = np.zeros(3)
    for i, j in zip(*np.nonzero(~np.eye(25, dtype=bool)), strict=True):
        if (t := distances[i, events[j]] - 1e-6) < r.max():
            near = distances[i, ends]
            places = ((near < t) & (t < (near.sum(axis=1) + np.diff(cuts))[:, None] / 2)).sum()
            expected += (t <= r) * weights[i] * weights[j] / places / graph.total
    found = k_along(graph, np.ones(len(nodes), bool), position, weights, r)
    np.testing.assert_allclose(found.k, expected, rtol=1e-9)


def test_events_at_one_place_count_from_zero():
    road, position = graph_of([(0, 1)], [100]), np.array([50.0, 50, 50, 90])
    found = k_along(road, np.ones(1, bool), position, np.ones(4), np.zeros(1))
    assert found.k == pytest.approx(3 * 2 / 2 / 100)


def test_concentration_takes_the_densest_segments_first():
    counts, length = np.array([4.0, 0, 3, 1]), np.array([400.0, 450, 100, 50])
    np.testing.assert_allclose(
        length_holding(counts, length, np.array([0.25, 0.5, 1])), [0.2 / 3, 0.15, 0.55]
    )
    equal, half = np.ones(2000), np.array([0.5])
    fours = sparse.csr_array(np.eye(500).repeat(4, axis=0) / 4)
    whole, shared = (length_holding_by_chance(10, equal, half, 0, fours, n) for n in (0, 10))
    np.testing.assert_allclose([whole, shared], [[5 / 2000], [20 / 2000]], rtol=0.04)
    assert 0.48 < length_holding_by_chance(10**7, equal, half, 0, fours, 0)[0] < 0.5
