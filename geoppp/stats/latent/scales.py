"""Gaussian fields on a grid whose covariance is Σ θ_l exp(−r²/2ℓ_l²), over a ladder of lengths ℓ.

The grid is padded and wrapped into a torus, on which the FFT makes every such covariance diagonal.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from geoppp.basics.arrays import Floats
from geoppp.basics.grid import Grid
from geoppp.stats.core.convolution import Convolution

LONGEST = 1 / 8  # of the grid's longer side; a judgement. Its variance stands for broader ones too
PADDING = 3.0  # longest lengths, so that opposite edges have a correlation of at most 1%
RUNG = 2.0  # a judgement: at most this ratio between lengths, whose sums then mimic any between


@dataclass(frozen=True, eq=False)
class Scales:
    """L lengths, with the spectra of their correlations along each axis of the torus."""

    convolution: Convolution
    lengths: Floats  # (L,) metres, from one cell up
    down: Floats  # (L, padded rows)
    across: Floats  # (L, padded columns)

    @classmethod
    def on(cls, grid: Grid) -> "Scales":
        shortest = max(grid.dx, grid.dy)
        longest = max(LONGEST * max(grid.rows * grid.dy, grid.columns * grid.dx), shortest)
        lengths = np.geomspace(shortest, longest, 1 + math.ceil(math.log(longest / shortest, RUNG)))
        convolution = Convolution.reaching(grid, PADDING * longest)
        sides = zip(convolution.padded, (grid.dy, grid.dx), strict=True)
        return cls(convolution, lengths, *(_spectra(lengths / side, n) for n, side in sides))

    @property
    def grid(self) -> Grid:
        return self.convolution.grid

    def spectrum(self, variances: Floats) -> Floats:
        """Of the covariance whose θ (L,) are these, as `Convolution.apply` takes it."""
        return (self.down.T * variances) @ self._half_across

    def energies(self, field: Floats) -> Floats:
        """Σ field(u) field(v) exp(−|u − v|²/2ℓ²) for each length."""
        power = np.abs(self.convolution.spectrum(field)) ** 2
        rows, columns = self.convolution.padded
        power[:, 1 : (columns + 1) // 2] *= 2  # each stands for its mirror image too
        return np.sum(self.down @ power * self._half_across, axis=1) / (rows * columns)

    def variances_left(self, variances: Floats, information: Floats) -> Floats:
        """About how much (L, cells) of each θ is still in doubt, given each cell's information.

        It is exact where the information is even. Each length sees its mean over that distance.
        """
        nodes, weights = np.polynomial.laguerre.laggauss(24)
        cells = self.lengths**2 / (self.grid.dx * self.grid.dy)
        levels = np.geomspace(1e-9, 1e7, 100)
        left = np.empty((len(cells), self.grid.size), np.float32)
        for rung, unit in enumerate(np.eye(len(cells))):
            power = np.exp(-nodes[:, None] * cells / cells[rung]) @ (2 * np.pi * cells * variances)
            shares = 1 / (1 + levels[:, None] * power) @ weights
            kernel = self.spectrum(unit).astype(np.float32)
            near = self.convolution.apply(kernel / kernel[0, 0], information.astype(np.float32))
            left[rung] = variances[rung] * np.interp(near.ravel(), levels, shares)
        return left

    @property
    def _half_across(self) -> Floats:
        return self.across[:, : self.convolution.padded[1] // 2 + 1]


def _spectra(lengths: Floats, count: int) -> Floats:
    """(L, count) of Gaussian correlations, with lengths in cells, round a circle of ``count``."""
    lag = np.arange(count) + count * np.arange(-4, 4)[:, None, None]
    wrapped = np.exp(-0.5 * (lag / lengths[:, None]) ** 2).sum(axis=0)
    return fft.fft(wrapped / wrapped[:, :1]).real.clip(0)
