import numpy as np
import pytest

from geoppp.stats.subsampling import (
    Layout,
    candidate_sizes,
    choose_size,
    measure_dependence,
    summing,
)

SIDE = 120
XY = np.indices((SIDE, SIDE)).reshape(2, -1).T + 0.5
LAYOUT = Layout((0, 0, SIDE, SIDE), XY, np.ones(len(XY)))


def dependence(width, columns=30):
    """Of moving sums of noise over squares, whose autocovariance is a tent in each direction."""
    noise = np.random.default_rng(width).standard_normal((SIDE + width, SIDE + width, columns))
    running = noise.cumsum(axis=0).cumsum(axis=1)
    rows = running[width:] - running[:-width]
    values = (rows[:, width:] - rows[:, :-width]).reshape(-1, columns)
    return measure_dependence(LAYOUT, XY, summing(values))


@pytest.mark.parametrize("size", [20, 40])
def test_the_captured_share_is_near_the_exact_one(size):
    place = np.arange(SIDE)
    tent = (8 - np.abs(place[:, None] - place)).clip(0)
    exact = (tent[place[:, None] // size == place // size].sum() / tent.sum()) ** 2
    assert dependence(8).captured(size) == pytest.approx(exact, abs=0.03)


def test_blocks_grow_with_the_reach_of_dependence():
    sizes = candidate_sizes(LAYOUT)
    none, some, much = (choose_size(sizes, dependence(width)) for width in (1, 3, 16))
    assert (none, much) == (SIDE / 7, SIDE / 3)
    assert none < some < much


def test_there_are_more_blocks_than_columns():
    assert all((SIDE / size) ** 2 > 300 for size in candidate_sizes(LAYOUT, 300))
