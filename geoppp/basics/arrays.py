"""The array types used in annotations, a sum by label, and arguments that may be lists."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]


def sum_by(labels: Ints, values: Floats | Ints | Bools, count: int = 0) -> Floats:
    """The sum of ``values`` (m,) or (m, k) for each label from 0, with at least ``count`` sums."""
    if values.ndim == 2:
        return np.column_stack([sum_by(labels, column, count) for column in values.T])
    return np.bincount(labels, values, count).astype(float, copy=False)


def as_list(given: Any) -> list[Any]:
    """The items of an argument that takes one or several. Text is one item."""
    return [given] if isinstance(given, str) or not np.iterable(given) else list(given)
