"""Units of length and area, bounding boxes, and the north-up grid that every map shares.

Inside the package lengths are in m and areas in m². Users meet km of street, and km².
"""

import math
from dataclasses import dataclass

import numpy as np

from geoppp._util.arrays import Floats, Ints, row_blocks
from geoppp._util.errors import InputError, require_positive
from geoppp._util.limits import MAX_CELLS

KM = 1e3  # m
KM2 = 1e6  # m²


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


@dataclass(frozen=True)
class Grid:
    """Cells numbered row by row from the north-west corner, as GDAL numbers pixels."""

    west: float
    north: float
    dx: float
    dy: float
    rows: int
    columns: int

    def __post_init__(self) -> None:
        if self.size > MAX_CELLS:
            enough = math.sqrt(self.dx * self.dy * self.size / MAX_CELLS) * 1.06
            raise InputError(
                f"Cells of {self.dx:g} m make a grid of {self.rows:,} by {self.columns:,}, past "
                f"the limit of {MAX_CELLS:,} cells. Use a cell size of {enough:.3g} m or more "
                "(cell_size=, --cell-size), or a smaller window."
            )

    @classmethod
    def covering(cls, bounds: Bounds, cell_size: float) -> "Grid":
        """Square cells from the north-west corner of ``bounds``, as many as cover them."""
        require_positive("cell_size", cell_size, optional=False)
        west, south, east, north = map(float, bounds)
        rows, columns = (
            max(1, math.ceil(side / cell_size - 1e-9)) for side in (north - south, east - west)
        )
        return cls(west, north, float(cell_size), float(cell_size), rows, columns)

    @property
    def shape(self) -> tuple[int, int]:
        return self.rows, self.columns

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def bounds(self) -> Bounds:
        south, east = self.north - self.rows * self.dy, self.west + self.columns * self.dx
        return self.west, south, east, self.north

    @property
    def transform(self) -> tuple[float, ...]:
        """The affine coefficients from (column, row) to (x, y), in rasterio's order."""
        return self.dx, 0.0, self.west, 0.0, -self.dy, self.north

    def centres(self, cells: Ints | None = None) -> Floats:
        """Centres (m, 2) of the numbered cells, or of every cell."""
        row, column = np.divmod(np.arange(self.size) if cells is None else cells, self.columns)
        return np.column_stack(
            [self.west + (column + 0.5) * self.dx, self.north - (row + 0.5) * self.dy]
        )

    def cell_of(self, xy: Floats) -> Ints:
        """The cell of each point (n, 2). A point beyond the grid takes the nearest cell.

        A point on a border belongs to the cell east or south of it, as in GDAL.
        """
        cell = np.empty(len(xy), np.int64)
        for rows in row_blocks(len(xy), 8):
            column = np.floor((xy[rows, 0] - self.west) / self.dx).clip(0, self.columns - 1)
            row = np.floor((self.north - xy[rows, 1]) / self.dy).clip(0, self.rows - 1)
            cell[rows] = row * self.columns + column
        return cell
