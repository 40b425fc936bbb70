"""Pools of neighbouring places, none of which holds a small count."""

import numpy as np

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.grid import Grid


def pool_labels(grid: Grid, cell: Ints, counts: Floats, min_count: int) -> Ints:
    """A pool for each of n places, such that each of its ``counts`` (n, k) comes to ``min_count``.

    A place that has enough stands alone. The others are gathered in squares of 1, 2, 4, … cells,
    until a square's have enough. Any left at the end join the smallest pool.
    """
    row, column = np.divmod(cell, grid.columns)
    label, made = np.full(len(cell), -1), 0
    squares = [np.arange(len(cell))]
    squares += [
        (row >> level) * grid.columns + (column >> level)
        for level in range(max(grid.shape).bit_length() + 1)
    ]
    for square in squares:
        if not len(left := np.flatnonzero(label < 0)):
            break
        full = (sum_by(square[left], counts[left]) >= min_count).all(axis=1)
        label[left] = np.where(full, made + np.cumsum(full) - 1, -1)[square[left]]
        made += int(full.sum())
    sizes = sum_by(label + 1, counts.sum(axis=1), 2)[1:]
    return np.where(label < 0, sizes.argmin(), label)
