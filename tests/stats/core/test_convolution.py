from itertools import product

import numpy as np
import pytest

from geoppp._util.grid import Grid
from geoppp.stats.convolution import Convolution


@pytest.mark.parametrize("shape", [(1, 1), (1, 6), (5, 3), (7, 8), (11, 11)])
@pytest.mark.parametrize("distance", [2, 4, np.inf])
def test_folded_correlations_are_sums_over_pairs_of_cells(shape, distance):
    first, second = np.random.default_rng(0).random((2, *shape))
    convolution = Convolution.reaching(Grid(0, 0, 1, 1, *shape), distance)
    expected = np.zeros(shape)
    for u, v in product(np.ndindex(shape), repeat=2):
        expected[abs(u[0] - v[0]), abs(u[1] - v[1])] += first[u] * second[v]
    power = (convolution.spectrum(first).conj() * convolution.spectrum(second)).real
    rows, columns = convolution.reach
    np.testing.assert_allclose(convolution.folded(power), expected[: rows + 1, : columns + 1])
