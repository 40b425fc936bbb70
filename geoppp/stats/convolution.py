"""Sums over the cells of a grid by FFT, and the pieces of a quadrature in those cells."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.grid import KM, KM2, Grid
from geoppp._util.threads import thread_count


@dataclass(frozen=True, eq=False)
class CellParts:
    """m pieces of the window. A cell may hold none, one or several.

    Pieces of street have a ``length``, and their ``area`` is that times one nominal breadth. Where
    in a cell its streets run is not known here, so pairs are counted only from cell to cell.
    """

    grid: Grid
    cell: Ints  # (m,)
    area: Floats  # (m,) in m²
    length: Floats | None = None  # (m,) in m

    @property
    def size(self) -> Floats:
        """What an intensity is per: km² or km of street (m,)."""
        return self.area / KM2 if self.length is None else self.length / KM

    @property
    def crowding(self) -> float:
        """How many times its even share of streets a street's cell holds. It is 1 for areas."""
        if self.length is None:
            return 1.0
        return float(
            np.sum(self.gather(self.area) ** 2) / self.area.sum() / (self.grid.dx * self.grid.dy)
        )

    def gather(self, values: Floats) -> Floats:
        """The sum in each cell (rows, columns) of the pieces' values (m,)."""
        return sum_by(self.cell, values, self.grid.size).reshape(self.grid.shape)

    def spread(self, field: Floats) -> Floats:
        """The value (m,) of each piece's cell in a field (rows, columns)."""
        return field.ravel()[self.cell]

    def sides(self) -> tuple[float, float]:
        """The width and height in metres of the cells that hold pieces."""
        row, column = np.divmod(self.cell, self.grid.columns)
        return float(np.ptp(column) + 1) * self.grid.dx, float(np.ptp(row) + 1) * self.grid.dy

    def coarsened(self, step: int) -> "CellParts":
        """The same pieces, in cells whose sides are ``step`` times as long."""
        grid = self.grid
        rows, columns = -(-grid.rows // step), -(-grid.columns // step)
        coarse = Grid(grid.west, grid.north, grid.dx * step, grid.dy * step, rows, columns)
        row, column = np.divmod(self.cell, grid.columns)
        return replace(self, grid=coarse, cell=row // step * columns + column // step)


Spectrum = NDArray[Any]
THREADED_CELLS = 100_000  # set by hand: waking threads costs more than a smaller transform does


@dataclass(frozen=True)
class Convolution:
    """Sums over pairs of cells of ``grid``, exact for lags up to the reach along each axis.

    The FFTs are padded just enough that nothing wraps round the edges. Arrays may have leading
    axes, which are carried through.
    """

    grid: Grid
    reach: tuple[int, int]  # in rows and columns
    padded: tuple[int, int]

    @classmethod
    def reaching(cls, grid: Grid, distance: float = math.inf) -> "Convolution":
        """For kernels that are zero beyond ``distance`` metres."""
        rows = math.ceil(min(distance / grid.dy, grid.rows - 1))
        columns = math.ceil(min(distance / grid.dx, grid.columns - 1))
        padded = (
            fft.next_fast_len(grid.rows + rows, real=True),
            fft.next_fast_len(grid.columns + columns, real=True),
        )
        return cls(grid, (rows, columns), padded)

    @property
    def lags(self) -> list[Ints]:
        """The lags in rows, and those in columns, from −reach to reach."""
        return [np.arange(-reach, reach + 1) for reach in self.reach]

    def lag_distances(self) -> Floats:
        """The length in metres of each lag (2 reach + 1, 2 reach + 1); lag 0 is in the middle."""
        rows, columns = self.lags
        return np.hypot(rows[:, None] * self.grid.dy, columns * self.grid.dx)

    def spectrum(self, fields: Floats) -> Spectrum:
        """The transform of fields (..., rows, columns)."""
        across = fft.rfft(fields, self.padded[1], workers=self._workers)  # not the rows of padding
        return fft.fft(across, self.padded[0], -2, overwrite_x=True, workers=self._workers)

    def kernel_spectrum(self, kernel: Floats) -> Floats:
        """The transform, which is real, of an even kernel laid out like ``lag_distances``."""
        wrapped = np.zeros((*kernel.shape[:-2], *self.padded), kernel.dtype)
        rows, columns = self.lags
        wrapped[..., rows[:, None], columns] = kernel
        return self.spectrum(wrapped).real.copy()

    def apply(self, kernel_spectrum: Floats, fields: Floats) -> Floats:
        """Σ_v kernel(u − v) field(v) at each cell u."""
        product = self.spectrum(fields) * kernel_spectrum
        return self._inverse(product, slice(self.grid.rows))[..., : self.grid.columns]

    def correlate(self, first: Spectrum, second: Spectrum) -> Floats:
        """Σ_u first(u) second(u + lag), from two spectra, laid out like ``lag_distances``."""
        rows, columns = self.lags
        return self._inverse(first.conj() * second, rows)[..., columns]

    def folded(self, power: Floats) -> Floats:
        """`correlate` at lags of 0, 1, ... rows and columns, each summed with its mirror images.

        That needs only ``power``, the real part of the product of the spectra, and cosines.
        """
        down, across = (each.astype(power.dtype, copy=False) for each in self._cosines)
        return down @ power @ across.T

    @cached_property
    def _cosines(self) -> tuple[Floats, Floats]:
        tables = []
        for reach, size in zip(self.reach, self.padded, strict=True):
            wave = np.cos(2 * np.pi * np.arange(size) / size) / size
            tables.append(wave[np.outer(np.arange(reach + 1), np.arange(size)) % size])
            tables[-1][1:] *= 2
        down, across = tables
        across[:, 1 : (self.padded[1] + 1) // 2] *= 2  # a spectrum leaves out their mirror images
        return down, across[:, : self.padded[1] // 2 + 1].copy()

    def _inverse(self, spectrum: Spectrum, rows: Any) -> Floats:
        """Some rows of the inverse transform."""
        down = fft.ifft(spectrum, axis=-2, overwrite_x=True, workers=self._workers)[..., rows, :]
        return fft.irfft(down, self.padded[1], workers=self._workers)

    @property
    def _workers(self) -> int:
        return thread_count() if self.padded[0] * self.padded[1] > THREADED_CELLS else 1


RINGS_PER_CELL = 2  # set by hand: rings to the shorter side of a cell
MIN_OVERLAP = 0.05  # set by hand: no translation correction exceeds one over this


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
        scant = self.table < MIN_OVERLAP * self.at_zero
        return float(distance[scant].min()) - MIN_OVERLAP * min(self.dx, self.dy)


def _steps(count: int) -> Ints:
    """An odd number of whole numbers, with zero in the middle."""
    return np.arange(count) - count // 2
