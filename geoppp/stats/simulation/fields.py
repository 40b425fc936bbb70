"""Stationary Gaussian random fields on a grid, by circulant embedding."""

import math
from functools import lru_cache

import numpy as np
from scipy import fft

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError
from geoppp.basics.grid import Grid
from geoppp.basics.limits import MAX_CELLS

# The correlation at distance r is exp(−(r/scale)^power).
CORRELATION_POWERS = {"exponential": 1, "gaussian": 2}
TOLERANCE = 1e-3  # a judgement: the largest error allowed in any correlation
FINEST = 20  # a judgement: cells to a scale, past which a latent field gains nothing


def draw_field(
    grid: Grid, scale: float, rng: np.random.Generator, correlation: str = "exponential"
) -> Floats:
    """A field (rows, columns) of mean 0 and variance 1 at the centres of the cells.

    The grid is a corner of a torus, on which the Fourier basis diagonalises the covariance.
    """
    power = CORRELATION_POWERS[correlation]
    torus, root = embedding(grid.shape, (grid.dy / scale, grid.dx / scale), power)
    field = fft.irfft2(fft.rfft2(rng.standard_normal(torus)) * root, s=torus)
    return field[: grid.rows, : grid.columns].copy()


def draw_on_cells(grid: Grid, scale: float, rng: np.random.Generator) -> Floats:
    """An exponential field, constant on groups of cells where cells are far below the scale."""
    down, across = (max(1, int(scale / side / FINEST)) for side in (grid.dy, grid.dx))
    down, across = min(down, grid.rows), min(across, grid.columns)
    rows, columns = np.arange(grid.rows) // down, np.arange(grid.columns) // across
    coarse = Grid(0, 0, grid.dx * across, grid.dy * down, int(rows[-1]) + 1, int(columns[-1]) + 1)
    return draw_field(coarse, scale, rng)[np.ix_(rows, columns)]


def lognormal_factor(field: Floats, deviation: float) -> Floats:
    """exp(σZ − σ²/2), which has mean 1 for a standard normal Z."""
    return np.exp(deviation * field - deviation**2 / 2)


@lru_cache(maxsize=4)
def embedding(
    shape: tuple[int, int], steps: tuple[float, float], power: int
) -> tuple[tuple[int, ...], Floats]:
    """The shape of a torus that is large enough, and the roots of the eigenvalues on it.

    ``steps`` are a cell's sides in units of the scale. Negative eigenvalues are set to zero,
    which moves no correlation by more than their mean.
    """
    reach = (-math.log(TOLERANCE)) ** (1 / power)
    sides: list[float] = [
        cells + min(cells, reach / step) for cells, step in zip(shape, steps, strict=True)
    ]
    while math.prod(sides) <= 4 * MAX_CELLS:
        torus = tuple(fft.next_fast_len(math.ceil(side), real=True) for side in sides)
        down, across = (
            np.minimum(np.arange(cells), cells - np.arange(cells)) * step
            for cells, step in zip(torus, steps, strict=True)
        )
        eigenvalues = fft.rfft2(np.exp(-(np.hypot(down[:, None], across) ** power))).real
        if -eigenvalues.clip(max=0).mean() < TOLERANCE:
            return torus, np.sqrt(eigenvalues.clip(min=0))
        shortest = min(side * step for side, step in zip(sides, steps, strict=True))
        sides = [max(side, 1.4 * shortest / step) for side, step in zip(sides, steps, strict=True)]
    raise InputError(
        f"A scale of {1 / min(steps):,.0f} cells is too long to simulate on a grid of "
        f"{shape[0]:,} by {shape[1]:,}. Use larger cells (cell_size=, --cell-size) or a shorter "
        "scale (scale=, --scale)."
    )
