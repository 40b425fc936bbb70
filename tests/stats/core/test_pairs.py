import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform

from geoppp.stats import pairs


def as_matrix(size):
    def visit(chunk):
        matrix = np.zeros((2, size, size))
        np.add.at(matrix, (0, chunk.first, chunk.second), chunk.weight)
        np.add.at(matrix, (1, chunk.first, chunk.second), chunk.distance)
        return matrix + matrix.transpose(0, 2, 1)

    return visit


@pytest.mark.parametrize("seed", range(12))
def test_every_pair_is_visited_once(seed, monkeypatch):
    monkeypatch.setattr(pairs, "PAIRS_AT_ONCE", 500)
    rng = np.random.default_rng(seed)
    # On a lattice, with repeats, and with many pairs at exactly the range.
    xy = rng.integers(0, rng.integers(1, 30, 2), (150, 2)) * 10.0 + [300_000, 4_300_000]
    reach = rng.choice([0, 10, 50, 130, 5000])
    distance = squareform(pdist(xy))
    near = (distance <= reach) & ~np.eye(len(xy), dtype=bool)
    visits, distances = pairs.sweep(xy, reach, as_matrix(len(xy)))
    np.testing.assert_array_equal(visits, near)
    np.testing.assert_allclose(distances, distance * near)
    assert pairs.sweep_cost(xy, reach) >= near.sum() / 2


@pytest.mark.parametrize("count", [0, 1])
def test_too_few_points_make_no_pair(count):
    assert pairs.sweep(np.zeros((count, 2)), 5, lambda chunk: chunk.weight.sum()) == 0


def test_no_chunk_grows_with_the_number_of_pairs(monkeypatch):
    monkeypatch.setattr(pairs, "PAIRS_AT_ONCE", 1000)
    sizes = []
    xy = np.random.default_rng(0).random((400, 2))
    total = pairs.sweep(xy, 2, lambda chunk: sizes.append(len(chunk.first)) or chunk.weight.sum())
    assert total == 400 * 399 / 2
    assert max(sizes) < 1000 + 400


def test_sums_do_not_depend_on_the_threads(monkeypatch):
    monkeypatch.setattr(pairs, "PAIRS_AT_ONCE", 1000)
    xy = np.random.default_rng(0).random((400, 2))
    sums = set()
    for threads in "125":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        sums.add(float(pairs.sweep(xy, 0.3, lambda chunk: np.sin(chunk.distance).sum())))
    assert len(sums) == 1


def drawn(xy, distance, visit, budget, count=1):
    draws, random = pairs.ring_draws(xy, distance, visit, budget=budget), np.random.default_rng(0)
    return np.array([sum(draw(random) for draw in draws) for _ in range(count)])


@pytest.mark.parametrize("budget", [2000, 40_000], ids=["from some points", "from all"])
def test_samples_are_unbiased_and_seeded(budget):
    xy = np.random.default_rng(0).random((1500, 2)).round(2)
    edges = [0, 1e-9, 0.02, 0.1, 0.3]

    def visit(chunk):
        return np.histogram(chunk.distance, edges, weights=chunk.weight)[0]

    exact = pairs.sweep(xy, 0.3, visit)
    samples = drawn(xy, 0.3, visit, budget, 60)
    error = samples.std(axis=0) / np.sqrt(60)
    assert error[-1] > 0
    assert (np.abs(samples.mean(axis=0) - exact) <= 4 * error).all()
    again = drawn(xy, 0.3, visit, budget)[0]
    np.testing.assert_array_equal(samples[0], again)
    np.testing.assert_array_equal(drawn(xy, 0.3, visit, 1e9)[0], exact)


def test_thinning_the_points_keeps_totals_and_costs(monkeypatch):
    xy = np.random.default_rng(0).random((3000, 2))

    def visit(chunk):
        return chunk.weight @ (xy[chunk.first, 0] * xy[chunk.second, 0])

    exact, cost = pairs.sweep(xy, 0.1, visit), pairs.sweep_cost(xy, 0.1)
    monkeypatch.setattr(pairs, "SAMPLED_POINTS", 1500)
    monkeypatch.setattr(pairs, "COSTED_POINTS", 500)
    thinned = pairs.thinned_sweep(xy, 0.1, visit, budget=1e5, seed=0, label="")
    assert thinned == pytest.approx(exact, rel=0.1)
    monkeypatch.setattr(pairs, "MAX_SORTED", 1500)
    monkeypatch.setattr(pairs, "MAX_STARTS", 1000)
    assert drawn(xy, 0.1, visit, 1e5)[0] == pytest.approx(exact, rel=0.1)
    spaced = pairs.sampled_sweep(xy, 0.1, visit, budget=1e5, seed=0, label="")
    assert spaced == pytest.approx(exact, rel=0.1) and spaced != exact
    assert pairs.sweep_cost(xy, 0.1) == pytest.approx(cost, rel=0.03)


@pytest.mark.parametrize("radius", [0.5, 3.0, 5.0, 40.0])
def test_surroundings_hold_every_neighbour_in_order(radius):
    xy = np.random.default_rng(0).integers(20, size=(150, 2)).astype(float)
    surroundings = pairs.Neighbours.of(xy, radius)
    for point, own in enumerate(xy):
        near, distance = surroundings.around(point)
        plain = np.sqrt(((xy - own) ** 2).sum(axis=1))
        assert sorted(near) == np.flatnonzero(plain <= radius).tolist()
        assert (distance == plain[near]).all() and (np.diff(distance) >= 0).all()
