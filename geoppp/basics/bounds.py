"""Bounding boxes."""

import numpy as np

from geoppp.basics.arrays import Floats

Bounds = tuple[float, float, float, float]  # west, south, east, north


def bounds_of(xy: Floats) -> Bounds:
    """The bounding box of points (n, 2)."""
    x, y = xy.T
    return float(x.min()), float(y.min()), float(x.max()), float(y.max())


def longer_side(bounds: Bounds) -> float:
    """The width or the height of ``bounds``, whichever is greater."""
    return max(bounds[2] - bounds[0], bounds[3] - bounds[1])


def lattice(bounds: Bounds, side: int) -> Floats:
    """Evenly spaced points (side², 2) from corner to corner of ``bounds``."""
    x, y = np.meshgrid(np.linspace(*bounds[::2], side), np.linspace(*bounds[1::2], side))
    return np.column_stack([x.ravel(), y.ravel()])
