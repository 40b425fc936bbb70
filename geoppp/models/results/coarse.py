"""Outlines on a coarse grid, for places that must not be pointed at."""

import math

import numpy as np
import shapely

FINEST_SQUARE = 500.0  # metres; a judgement


def squared_off(outline: shapely.Geometry) -> shapely.Geometry:
    """The squares of a fixed grid that an outline touches."""
    west, south, east, north = outline.bounds
    side = FINEST_SQUARE * 2 ** math.ceil(math.log2(max((east - west) / 6 / FINEST_SQUARE, 1)))
    x, y = np.meshgrid(
        side * np.arange(west // side, east // side + 1),
        side * np.arange(south // side, north // side + 1),
    )
    squares = shapely.box(x, y, x + side, y + side).ravel()
    return shapely.union_all(squares[shapely.intersects(squares, outline)])
