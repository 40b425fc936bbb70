"""Against plain loops over the equations of Guan."""

from itertools import product

import numpy as np
import pytest

from geoppp._util.grid import Grid
from geoppp.stats.block_variance import Moves, WeightedIntensity, block_excess, thinned_bootstrap
from geoppp.stats.tiling import Tiling

BOUNDS = (0, 0, 90, 60)
SIZE = 30
GRID = Grid.covering(BOUNDS, 7.5)
TARGETS = Tiling.covering(BOUNDS, SIZE).corners()


@pytest.fixture(scope="module")
def pattern():
    """A field, and events with their intensities. Some share a site."""
    random = np.random.default_rng(0)
    intensity = 0.005 * np.exp(random.uniform(-0.5, 0.5, GRID.size))
    design = np.column_stack([np.ones(GRID.size), random.standard_normal(GRID.size)])
    xy = random.uniform((0, 0), (90, 60), (14, 2))[[*range(14), 0, 0, 3]]
    return WeightedIntensity(GRID, design * intensity[:, None]), xy, intensity[GRID.cell_of(xy)]


def plain_terms(field, xy, intensity, sources):
    """V̂₁, V̂₂ and V̂₃: (15), (16) and (11)."""
    inside = [np.flatnonzero(((c <= xy) & (xy < c + SIZE)).all(axis=1)) for c in sources]
    first, second, third = np.zeros((3, 2, 2))
    for target in TARGETS:
        moved = [
            (j, x, field.at(xy[[x]] - sources[j] + target)[0] / intensity[x])
            for j, events in enumerate(inside)
            for x in events
        ]
        for (j1, x, at_x), (j2, y, at_y) in product(moved, moved):
            term = np.outer(at_x, at_y)
            first += term * (x != y and j1 == j2)
            second += term * (x != y)
            third += term * intensity[x] * (x == y and j1 == j2)
    return first / len(sources), second / len(sources) ** 2, third / len(sources)


@pytest.mark.parametrize(
    ("overlap", "left_out"), [(0, []), (0.5, []), (0.25, [0, 3, 7, 8, 9, 10, 11])]
)
def test_nob_and_ob_equal_plain_loops(pattern, overlap, left_out):
    field, xy, intensity = pattern
    tiling = Tiling.covering(BOUNDS, SIZE, overlap)
    usable = ~np.isin(np.arange(tiling.count), left_out)
    first, second, _ = plain_terms(field, xy, intensity, tiling.corners()[usable])
    found = block_excess(field, Moves.between(xy, tiling, usable, TARGETS), intensity)
    np.testing.assert_allclose(found, first - second, rtol=1e-10)


def test_the_thinned_bootstrap_approaches_equation_8(pattern):
    field, xy, intensity = pattern
    lowest, count = field.values[:, 0].min(), len(TARGETS)
    first, second, third = plain_terms(field, xy, intensity, TARGETS)
    own_limit = lowest * third * (1 - 1 / count)
    limit = lowest**2 * (first - second) + own_limit
    moves = Moves.between(xy, Tiling.covering(BOUNDS, SIZE), np.ones(count, bool), TARGETS)

    def miss(thinnings, replicates, seed):
        random = np.random.default_rng(seed)
        found = thinned_bootstrap(field, moves, lowest / intensity, thinnings, replicates, random)
        pairs = zip(found, (limit, own_limit), strict=True)
        return max(np.linalg.norm(ours - exact) / np.linalg.norm(exact) for ours, exact in pairs)

    few, more = (np.mean([miss(n, n, seed) for seed in range(8)]) for n in (4, 64))
    assert miss(2000, 200, 0) < 0.02 < more < few / 2.5


def test_the_field_is_zero_beyond_its_grid(pattern):
    assert not pattern[0].at(np.array([[-1.0, 5], [91, 5], [5, -1], [5, 61]])).any()
