"""The array types used in annotations, and small things done to arrays and lists."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from geoppp._util import progress

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

BLOCK_VALUES = 1 << 18  # a memory budget: rows are taken in blocks of about this many values
PACKED_ROWS = 1000  # set by hand: fewer are sorted as fast by `np.lexsort`


def sum_by(labels: Ints, values: Floats | Ints | Bools, count: int = 0) -> Floats:
    """The sum of ``values`` (m,) or (m, k) for each label from 0, with at least ``count`` sums."""
    if values.ndim == 2:
        return np.column_stack([sum_by(labels, column, count) for column in values.T])
    return np.bincount(labels, values, count).astype(float, copy=False)


def largest_by(labels: Ints, values: Floats) -> Ints:
    """For each label from 0, the row that has its largest value."""
    return np.lexsort((values, labels))[np.cumsum(np.bincount(labels)) - 1]


def row_blocks(rows: int, width: int) -> list[slice]:
    """Runs of rows, few enough that work on ``width`` values a row stays in the cache."""
    step = max(BLOCK_VALUES // max(width, 1), 256)
    return [slice(start, start + step) for start in range(0, max(rows, 1), step)]


def by_blocks(function: Callable[[Any], Any], rows: NDArray[Any], label: str) -> NDArray[Any]:
    """``function`` of ``rows``, which it treats one by one. Many go in blocks, with progress."""
    if len(rows) <= progress.LONG_ROWS:
        return np.asarray(function(rows))
    blocks = progress.watched(row_blocks(len(rows), 4), label, len(rows))
    return np.concatenate([function(rows[block]) for block in blocks])


def stable_order(key: Floats | Ints, *further: Floats | Ints) -> Ints:
    """The rows in order of ``key``, with ties settled by the ``further`` keys and then by row.

    It is `np.lexsort`, but many times as fast. Numbers sort far faster than their indices do, so
    each row's index is packed below the leading bits of its key.
    """
    keys = (key, *further)
    span = float(key.max()) - float(key.min()) if len(key) >= PACKED_ROWS else 0.0
    if not 1e-200 < span < math.inf:
        return np.lexsort(keys[::-1])
    bits = len(key).bit_length()
    scale = 2.0 ** (62 - bits) / span
    packed = (np.subtract(key, key.min(), dtype=float) * scale).astype(np.int64)
    packed <<= bits
    packed |= np.arange(len(key))
    packed.sort()
    order, leading = packed & ((1 << bits) - 1), packed >> bits
    (tied,) = np.nonzero(leading[1:] == leading[:-1])
    if len(unsettled := tied[_differ(keys, order[tied], order[tied + 1])]):
        run = np.cumsum(np.diff(leading, prepend=0) > 0)
        places = np.isin(run, run[unsettled], kind="table")
        rows = order[places]
        if further:
            rows = rows[stable_order(*(each[rows] for each in further))]
        order[places] = rows[stable_order(key[rows]) if further else key[rows].argsort(stable=True)]
    return order


def distinct_rows(*columns: Floats | Ints) -> tuple[Ints, Ints]:
    """The first of each set of equal rows, in `stable_order`, and each row's place among those."""
    order = stable_order(*columns)
    leading, starts = columns[0][order], np.ones(len(order), bool)
    (alike,) = np.nonzero(leading[1:] == leading[:-1])
    starts[alike + 1] = _differ(columns[1:], order[alike], order[alike + 1])
    place = np.empty(len(order), np.int64)
    place[order] = np.cumsum(starts) - 1
    return order[starts], place


def _differ(columns: tuple[Floats | Ints, ...], rows: Ints, others: Ints) -> Bools:
    differ = np.zeros(len(rows), bool)
    for column in columns:
        differ |= column[rows] != column[others]
    return differ


def as_list(given: Any) -> list[Any]:
    """The items of an argument that takes one or several. Text is one item."""
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)
