import numpy as np
import pytest

from geoppp._util.arrays import distinct_rows, row_blocks, stable_order


@pytest.mark.parametrize("rows", [0, 1, 2, 500, 3000])
@pytest.mark.parametrize("values", [2, 300, 10**9])
def test_the_order_is_that_of_a_stable_sort_by_each_key(rows, values):
    first, second = np.random.default_rng(0).integers(values, size=(2, rows)).astype(float)
    expected = sorted(range(rows), key=lambda row: (first[row], second[row]))
    assert stable_order(first, second).tolist() == expected
    assert stable_order(first).tolist() == sorted(range(rows), key=first.__getitem__)


@pytest.mark.parametrize("outlier", [0, 1e-310, 1e18, -1e308, np.inf])
@pytest.mark.parametrize("scale", [1.0, 1e-12, 1e-300])
def test_keys_that_differ_only_in_their_last_bits_are_told_apart(outlier, scale):
    keys = np.random.default_rng(0).integers(-9, 9, size=(3, 3000)) * scale
    keys[:, 0], keys[0, 1] = outlier, -0.0
    assert stable_order(*keys).tolist() == np.lexsort(keys[::-1]).tolist()


@pytest.mark.parametrize("rows", [0, 1, 3000])
@pytest.mark.parametrize("values", [2, 20, 10**9])
def test_distinct_rows_are_those_of_numpy(rows, values):
    table = np.random.default_rng(0).integers(values, size=(rows, 3)) / 7
    _, first, place = np.unique(table, axis=0, return_index=True, return_inverse=True)
    assert [each.tolist() for each in distinct_rows(*table.T)] == [
        first.tolist(),
        place.ravel().tolist(),
    ]


@pytest.mark.parametrize("rows", [0, 256, 1000])
def test_blocks_hold_each_row_once(rows):
    blocks = row_blocks(rows, 10**6)
    assert [row for block in blocks for row in range(rows)[block]] == list(range(rows))
