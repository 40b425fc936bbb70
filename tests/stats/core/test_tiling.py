import numpy as np
import pytest

from geoppp import InputError
from geoppp.stats.tiling import Tiling, degrees_of_freedom, size_for_count

BOUNDS = (100.0, -50.0, 1100.0, 630.0)


def points(seed, count=300):
    return np.random.default_rng(seed).uniform(BOUNDS[:2], BOUNDS[2:], (count, 2))


def held(tiling, xy):
    """Whether each block holds each point (blocks, points), the obvious way."""
    corners = tiling.corners()[:, None]
    return ((corners <= xy) & (xy < corners + tiling.size)).all(axis=2)


def test_half_overlap_gives_the_centres_of_biscio_and_waagepetersen():
    centres = Tiling.covering((0, 0, 1, 1), 0.5, 0.5).corners() + 0.25
    assert centres.tolist() == [[x, y] for y in (0.25, 0.5, 0.75) for x in (0.25, 0.5, 0.75)]


@pytest.mark.parametrize(("overlap", "count"), [(0, 16), (4 / 7, 64), (8 / 11, 144)])
def test_rounding_adds_no_sliver_to_guans_blocks(overlap, count):
    assert Tiling.covering((0, 0, 1000, 1000), 250, overlap).count == count


@pytest.mark.parametrize("overlap", [0, 0.3, 0.5, 0.875])
@pytest.mark.parametrize("size", [170, 250, 800])
def test_every_view_of_the_blocks_agrees_with_plain_comparisons(size, overlap):
    tiling, xy, other = Tiling.covering(BOUNDS, size, overlap), points(1), points(2)
    expected, values = held(tiling, xy), points(3)
    assert expected.any(axis=0).all()
    np.testing.assert_allclose(tiling.totals(values, xy), expected @ values)
    both = expected & held(tiling, other)
    np.testing.assert_allclose(tiling.totals(values, xy, other), both @ values)
    point, block = tiling.members(xy)
    assert sorted(zip(block, point, strict=True)) == list(zip(*expected.nonzero(), strict=True))
    layered = np.zeros(expected.shape, int)
    for labels, blocks in tiling.layers(xy):
        layered[blocks[labels[labels >= 0]], labels >= 0] += 1
    np.testing.assert_array_equal(layered, expected)
    labels, count = tiling.labels(xy)
    assert count == np.unique(expected, axis=1).shape[1]
    assert count == np.unique(np.vstack([labels, expected]), axis=1).shape[1]


def test_points_on_or_just_past_the_edge_belong_to_the_nearest_block():
    tiling = Tiling.covering((0, 0, 10, 10), 5)
    xy = np.array([[10, 10], [-0.5, 0], [5, 0], [4.9, 10.5]])
    assert tiling.members(xy)[1].tolist() == [3, 0, 1, 2]


def test_a_widened_tiling_covers_every_point_equally_often():
    tiling = Tiling.covering(BOUNDS, 300, 0.75).widened()
    assert set(np.bincount(tiling.members(points(4))[0])) == {16}


def test_equal_blocks_have_one_degree_of_freedom_fewer_than_their_number():
    assert degrees_of_freedom(np.ones(16), Tiling.covering(BOUNDS, 250)) == 15
    assert degrees_of_freedom(np.ones(81), Tiling.covering(BOUNDS, 250, 0.5)) == 81 / 1.5**2 - 1


def test_the_size_for_a_count_follows_the_events_and_not_a_stray_one():
    xy = np.vstack([np.random.default_rng(0).uniform(0, 1000, (5000, 2)), [[5e6, 5e6]]])
    size = size_for_count((0, 0, 5e6, 5e6), xy, np.ones(len(xy)), 25)
    assert 170 < size < 215


def test_the_size_for_a_count_stops_when_there_are_too_few_sites():
    xy = np.repeat([[0.0, 0.0], [900, 0], [0, 900]], 10, axis=0)
    assert size_for_count((0, 0, 900, 900), xy, np.ones(30), 64) == 900 / 8


@pytest.mark.parametrize("size", [0.1, 1e-8])
def test_tiny_blocks_are_refused_before_memory_is_taken(size):
    with pytest.raises(InputError, match="too small for this study area"):
        Tiling.covering(BOUNDS, size).corners()
