"""Tables indexed by the lag between two cells: integrals over discs, and a window's overlap."""

import math
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.grid import Grid
from geoppp.stats.core.convolution import Convolution

RINGS_PER_CELL = 2  # a judgement: rings to the shorter side of a cell
LEAST_OVERLAP = 0.05  # a judgement: no translation correction exceeds one over this


@dataclass(frozen=True, eq=False)
class Lags:
    """The lags of a grid out to some distance, sorted into narrow rings."""

    convolution: Convolution
    distance: Floats  # laid out like each table, with lag 0 in the middle
    ring: Ints  # of each lag, flattened
    members: Ints  # the number of lags in each ring

    @classmethod
    def reaching(cls, grid: Grid, distance: float) -> "Lags":
        """Every ring is whole, even where the grid is too narrow to have such lags."""
        distance += max(grid.dx, grid.dy)
        convolution = Convolution.reaching(grid, distance)
        down, across = (_steps(2 * math.ceil(distance / s) + 1) * s for s in (grid.dy, grid.dx))
        distances = np.hypot(down[:, None], across)
        ring = np.rint(distances.ravel() * RINGS_PER_CELL / min(grid.dx, grid.dy)).astype(np.int64)
        return cls(convolution, distances, ring, np.bincount(ring))

    @property
    def middle(self) -> tuple[int, int]:
        """The place of lag 0 in a table."""
        return len(self.distance) // 2, len(self.distance.T) // 2

    @property
    def cell_area(self) -> float:
        return self.convolution.grid.dx * self.convolution.grid.dy

    def products(self, first: Floats, second: Floats | None = None) -> Floats:
        """∫ a(u) b(u + lag) du, for densities whose totals in each cell are given.

        Stacks (k, rows, columns) are multiplied in pairs and summed. ``second`` defaults to
        ``first``.
        """
        spectrum = self.convolution.spectrum(first)
        other = spectrum if second is None else self.convolution.spectrum(second)
        table = self.convolution.correlate(spectrum, other) / self.cell_area
        margins = np.subtract(self.middle, self.convolution.reach)[:, None]
        return np.pad(table.sum(axis=0) if table.ndim == 3 else table, margins)

    def ring_means(self, table: Floats) -> Floats:
        """The table with each value replaced by the mean of its ring."""
        means = np.bincount(self.ring, table.ravel()) / self.members.clip(1)
        return means[self.ring].reshape(table.shape)

    def within(self, table: Floats, r: Floats) -> Floats:
        """The integral of the table over discs of radii r. A table of ones gives exactly πr²."""
        areas = np.append(0, np.cumsum(self.members)) * self.cell_area
        totals = np.append(0, np.cumsum(np.bincount(self.ring, table.ravel()))) * self.cell_area
        return np.interp(math.pi * r**2, areas, totals)


@dataclass(frozen=True, eq=False)
class Overlap:
    """γ(h) = ∫ q(u) q(u + h) du in m². For q = 1 in a window W, that is |W ∩ (W + h)|."""

    table: Floats  # with lag 0 in the middle, and a border of zeros; bilinear between lags
    dx: float
    dy: float

    @classmethod
    def of(cls, products: Floats, grid: Grid, at_zero: float) -> "Overlap":
        """From `Lags.products` of q, and the exact γ(0), which partly filled cells understate."""
        table = np.pad(products.clip(0), 1)
        table[table.shape[0] // 2, table.shape[1] // 2] = at_zero
        return cls(table, grid.dx, grid.dy)

    @property
    def at_zero(self) -> float:
        return float(self.table[self.table.shape[0] // 2, self.table.shape[1] // 2])

    def at_lags(self, lags: Lags) -> Floats:
        """γ at the lags of another grid."""
        table, grid = self.table, lags.convolution.grid
        steps = (grid.dy / self.dy, grid.dx / self.dx)
        for count, step in zip(lags.distance.shape, steps, strict=True):
            position = (_steps(count) * step + len(table) // 2).clip(0, len(table) - 1)
            below = position.astype(np.int64).clip(max=len(table) - 2)
            beyond = (position - below)[:, None]
            table = ((1 - beyond) * table[below] + beyond * table[below + 1]).T
        return table

    def trusted_range(self) -> float:
        """The distance within which no shift, in any direction, leaves too little overlap."""
        rows, columns = map(_steps, self.table.shape)
        distance = np.hypot(rows[:, None] * self.dy, columns * self.dx)
        scant = self.table < LEAST_OVERLAP * self.at_zero
        return float(distance[scant].min()) - LEAST_OVERLAP * min(self.dx, self.dy)


def _steps(count: int) -> Ints:
    """An odd number of whole numbers, with zero in the middle."""
    return np.arange(count) - count // 2
