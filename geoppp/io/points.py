"""A column of points that stay numbers until their geometry is asked for.

A million shapely points take a second to make and 200 MB to keep, and a fit reads only their
coordinates. Whatever else is asked of the column makes the points, and is left to geopandas.
"""

from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas.array import GeometryArray

from geoppp._util.arrays import Floats, by_blocks


class LazyPoints(GeometryArray):
    """The points at ``xy`` (n, 2), with None where a coordinate is not finite."""

    def __init__(self, xy: Floats, crs: object = None) -> None:
        self.xy, self._crs, self._sindex = xy, None, None
        self.crs = crs

    @cached_property
    def _data(self) -> np.ndarray:
        """Where geopandas keeps an array's shapes."""
        points = by_blocks(shapely.points, self.xy, "Making points")
        points[~np.isfinite(self.xy).all(axis=1)] = None
        return points

    @property
    def size(self) -> int:
        return len(self.xy if is_lazy(self) else self._data)

    def __getitem__(self, rows: Any) -> Any:
        if is_lazy(self) and not isinstance(rows, Integral | tuple):
            return LazyPoints(self.xy[pd.api.indexers.check_array_indexer(self, rows)], self.crs)
        return super().__getitem__(rows)

    def copy(self) -> GeometryArray:
        return self[:] if is_lazy(self) else super().copy()

    def take(self, rows: Any, allow_fill: bool = False, fill_value: Any = None) -> GeometryArray:
        if is_lazy(self) and np.min(rows, initial=0) >= 0:
            return self[np.asarray(rows, int)]
        return super().take(rows, allow_fill, fill_value)


def is_lazy(shapes: object) -> bool:
    """Whether these are points that have not been made, and so cannot have been changed."""
    return isinstance(shapes, LazyPoints) and "_data" not in vars(shapes)


def flattened(shapes: Any) -> Any:
    """Without heights. It is the same array if there are none."""
    if is_lazy(shapes) or not shapely.has_z(np.asarray(shapes)).any():
        return shapes
    return shapely.force_2d(np.asarray(shapes))


def with_crs(shapes: Any, crs: object) -> GeometryArray:
    return LazyPoints(shapes.xy, crs) if is_lazy(shapes) else GeometryArray(np.asarray(shapes), crs)


def corners(shapes: Any) -> Floats:
    """The south-west corner (n, 2) of each, which for a point is its place, or else NaN."""
    if is_lazy(shapes):
        return np.where(np.isfinite(shapes.xy).all(axis=1, keepdims=True), shapes.xy, np.nan)
    label = "Checking the coordinates"
    return by_blocks(lambda some: shapely.bounds(some)[:, :2], np.asarray(shapes), label)
