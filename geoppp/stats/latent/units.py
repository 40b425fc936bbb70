"""The n units through which a latent field is seen, such as cells or polygons.

A unit's latent value is A f + X b: its mean of a field f on a grid of nodes, plus a change b in the
coefficients of the trend. So the values have the prior covariance C = A K Aᵀ + X Xᵀ.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.grid import Grid
from geoppp.stats.core.estimating import orthonormal_basis
from geoppp.stats.kernels.smoothing import Binning
from geoppp.stats.latent.scales import Scales

VAGUE = 3.0  # a judgement: the prior deviation of the change in a standardised coefficient


class Latent(NamedTuple):
    field: Floats  # (nodes,) f
    shift: Floats  # (q,) b, which is standard normal before the events are seen


@dataclass(frozen=True, eq=False)
class LatentRows:
    """Linear functions of the latent field and shift: one a row."""

    averaging: sparse.csr_array  # (n, nodes) A
    terms: Floats  # (n, q) X

    def values(self, latent: Latent) -> Floats:
        return self.averaging @ latent.field + self.terms @ latent.shift

    def combined(self, weights: sparse.csr_array) -> "LatentRows":
        """The sums of these rows that ``weights`` (m, n) give."""
        return LatentRows(weights @ self.averaging, weights @ self.terms)


@dataclass(frozen=True, eq=False)
class Units(LatentRows):
    scales: Scales
    spread: Floats  # (n,) m²: the variance of a unit's places along one axis

    def take(self, rows: Ints) -> "Units":
        return Units(self.averaging[rows], self.terms[rows], self.scales, self.spread[rows])

    def on_grid(self, values: Floats) -> Floats:
        """Aᵀ times ``values`` (n,), as (rows, columns)."""
        return (self._spreading @ values).reshape(self.scales.grid.shape)

    def pulled(self, spectrum: Floats, weights: Floats) -> Latent:
        """K Aᵀ and Xᵀ times ``weights`` (n,), whose `values` are C times those.

        The transform has the precision of the spectrum.
        """
        pull = self.on_grid(weights).astype(spectrum.dtype, copy=False)
        return Latent(self.scales.convolution.apply(spectrum, pull).ravel(), weights @ self.terms)

    def rough_variances(self, variances: Floats, information: Floats) -> Floats:
        """About how much (n,) doubt is left in each unit's value of the field."""
        scales, total = self.scales, np.zeros(len(information))
        left = scales.variances_left(variances, self.on_grid(information))
        for length, own in zip(scales.lengths, left, strict=True):
            total += self.averaging @ own / (1 + 2 * self.spread / length**2)
        return np.minimum(total, 1 / information)

    @cached_property
    def _spreading(self) -> sparse.csc_array:
        return self.averaging.T


def node_grid(cells: Grid, step: int) -> Grid:
    """A grid whose centres are every ``step``-th centre of ``cells``, and reach past the last."""
    rows, columns = (max((count - 2) // step, 0) + 2 for count in cells.shape)
    west, north = cells.west - cells.dx * (step - 1) / 2, cells.north + cells.dy * (step - 1) / 2
    return Grid(west, north, cells.dx * step, cells.dy * step, rows, columns)


def interpolation(xy: Floats, nodes: Grid) -> sparse.csr_array:
    """The matrix (n, nodes) that gives a field at points (n, 2)."""
    binning, starts = Binning.of(xy, nodes), np.arange(0, 4 * len(xy) + 1, 4, dtype=np.int32)
    parts = (binning.shares.round(6).ravel(), binning.cells.ravel().astype(np.int32), starts)
    matrix = sparse.csr_array(parts, shape=(len(xy), nodes.size))
    matrix.eliminate_zeros()
    return matrix


def vague_basis(design: Floats, weight: Floats) -> Floats:
    """The matrix (q, q) that turns rows of the design into those of X."""
    return VAGUE * orthonormal_basis(design, weight / weight.sum())
