"""The latent field before any event is seen, and the units through which it is seen.

Its covariance is Σ θ_l exp(−r²/2ℓ_l²), over a geometric series of lengths ℓ. Its grid is padded and
wrapped into a torus, on which the FFT makes every such covariance diagonal. Groups of units, such
as tracts, may also have independent effects, with one more variance θ for each kind of group.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from geoppp._util.arrays import Floats, Ints
from geoppp._util.grid import Grid
from geoppp.stats.convolution import Convolution
from geoppp.stats.kernels import Binning

SHORTEST = 0.5  # of the spacing of the nodes, which are then nearly independent
LONGEST = 1 / 4  # of the grid's longer side. It stands for broader lengths too
PADDING = (
    2.0  # longest lengths. Opposite edges then have a correlation of 0.14, at that length alone
)
LENGTH_RATIO = 2.0  # set by hand: the most between two lengths, whose sums then mimic any between


@dataclass(frozen=True, eq=False)
class Scales:
    """L lengths, with the spectra of their correlations along each axis of the torus."""

    convolution: Convolution
    lengths: Floats  # (L,) metres, from one cell up
    down: Floats  # (L, padded rows)
    across: Floats  # (L, padded columns)

    @classmethod
    def on(cls, grid: Grid, spacings: float = SHORTEST) -> "Scales":
        """The shortest length is so many ``spacings`` of the nodes."""
        shortest = spacings * max(grid.dx, grid.dy)
        longest = max(LONGEST * max(grid.rows * grid.dy, grid.columns * grid.dx), shortest)
        lengths = np.geomspace(
            shortest, longest, 1 + math.ceil(math.log(longest / shortest, LENGTH_RATIO))
        )
        convolution = Convolution.reaching(grid, PADDING * longest)
        sides = zip(convolution.padded, (grid.dy, grid.dx), strict=True)
        return cls(convolution, lengths, *(_spectra(lengths / side, n) for n, side in sides))

    @property
    def grid(self) -> Grid:
        return self.convolution.grid

    def spectrum(self, variances: Floats) -> Floats:
        """Of the covariance whose θ (L,) are these, as `Convolution.apply` takes it."""
        return (self.down.T * variances) @ self._half_across

    def quadratic_forms(self, fields: Floats) -> Floats:
        """Σ field(u) field(v) exp(−|u − v|²/2ℓ²) (j, L), for fields (j, rows, columns)."""
        power = np.abs(self.convolution.spectrum(fields)) ** 2
        rows, columns = self.convolution.padded
        power[..., 1 : (columns + 1) // 2] *= 2  # each stands for its mirror image too
        return np.sum(self.down @ power * self._half_across, axis=-1) / (rows * columns)

    def variances_left(self, variances: Floats, information: Floats) -> Floats:
        """Each length's approximate posterior variance (L, cells), given each cell's information.

        It is exact where the information is even. Each length sees its mean over that distance.
        """
        nodes, weights = np.polynomial.laguerre.laggauss(24)
        cells = self.lengths**2 / (self.grid.dx * self.grid.dy)
        levels = np.geomspace(1e-9, 1e7, 100)
        left = np.empty((len(cells), self.grid.size), np.float32)
        for index, unit in enumerate(np.eye(len(cells))):
            power = np.exp(-nodes[:, None] * cells / cells[index]) @ (2 * np.pi * cells * variances)
            shares = 1 / (1 + levels[:, None] * power) @ weights
            kernel = self.spectrum(unit).astype(np.float32)
            near = self.convolution.apply(kernel / kernel[0, 0], information.astype(np.float32))
            left[index] = variances[index] * np.interp(near.ravel(), levels, shares)
        return left

    @property
    def _half_across(self) -> Floats:
        return self.across[:, : self.convolution.padded[1] // 2 + 1]


def _spectra(lengths: Floats, count: int) -> Floats:
    """(L, count) of Gaussian correlations, with lengths in cells, round a circle of ``count``."""
    lag = np.arange(count) + count * np.arange(-4, 4)[:, None, None]
    wrapped = np.exp(-0.5 * (lag / lengths[:, None]) ** 2).sum(axis=0)
    return fft.fft(wrapped / wrapped[:, :1]).real.clip(0)


class Latent(NamedTuple):
    field: Floats  # (d,) f at the nodes, and then the effects of the groups
    shift: Floats  # (q,) b, a change in the coefficients of the trend


@dataclass(frozen=True, eq=False)
class LatentRows:
    """Linear functions of the latent field and shift: one a row."""

    averaging: sparse.csr_array  # (n, d) A
    terms: Floats  # (n, q) X

    def values(self, latent: Latent) -> Floats:
        return self.averaging @ latent.field + self.terms @ latent.shift

    def combined(self, weights: sparse.csr_array) -> "LatentRows":
        """The sums of these rows that ``weights`` (m, n) give."""
        return LatentRows(weights @ self.averaging, weights @ self.terms)


@dataclass(frozen=True, eq=False)
class Units(LatentRows):
    """The n units through which a latent field is seen, such as cells or polygons.

    A unit's latent value is A f + X b. The d parts of f have the covariance K, with c variances θ:
    one for each length, and then one for each kind of group.
    """

    scales: Scales
    spread: Floats  # (n,) m²: the variance of a unit's places along one axis
    groups: tuple[int, ...] = ()  # how many there are of each kind

    @property
    def components(self) -> int:
        return len(self.scales.lengths) + len(self.groups)

    @cached_property
    def spreading(self) -> sparse.csr_array:
        """Aᵀ."""
        return self.averaging.T.tocsr()

    @cached_property
    def ranks(self) -> tuple[Ints, Ints]:
        """Of the groups (g,) and the units (n,) by place, whatever the order of a file."""
        nodes, groups = self.scales.grid.size, self.spreading[self.scales.grid.size :]
        places = self.spreading[:nodes].T @ np.arange(nodes)
        of_groups = groups @ places / groups.sum(axis=1) + nodes * self._component_of_group
        first, second = (np.argsort(each.round(4), kind="stable") for each in (of_groups, places))
        return np.argsort(first), np.argsort(second)

    def covariance(self, variances: Floats) -> "Covariance":
        spectrum = self.scales.spectrum(variances[: len(self.scales.lengths)])
        return Covariance(self, spectrum.astype(np.float32), variances[self._component_of_group])

    def parts(self, vectors: Floats) -> tuple[Floats, Floats]:
        """Of vectors (d, j): the fields (j, rows, columns), and the groups' values (g, j)."""
        grid = self.scales.grid
        return vectors[: grid.size].T.reshape(-1, *grid.shape), vectors[grid.size :]

    def quadratic_forms(self, vectors: Floats) -> Floats:
        """vᵀ K v (j, c) for vectors (d, j), were one θ at 1 and the others at 0."""
        fields, of_groups = self.parts(vectors)
        forms = of_groups.T**2 @ np.eye(self.components)[self._component_of_group]
        forms[:, : len(self.scales.lengths)] = self.scales.quadratic_forms(
            fields.astype(np.float32)
        )
        return forms

    def rough_variances(self, variances: Floats, information: Floats) -> Floats:
        """The approximate posterior variance (n,) of each unit's value of the field."""
        lengths = self.scales.lengths
        (at_nodes,), of_groups = self.parts((self.spreading @ information)[:, None])
        left = np.zeros((self.averaging.shape[1], len(lengths)), np.float32)
        left[: at_nodes.size] = self.scales.variances_left(variances[: len(lengths)], at_nodes).T
        seen = self.averaging @ left / (1 + 2 * self.spread[:, None] / lengths**2)
        prior = variances[self._component_of_group]
        effects = np.append(0 * at_nodes, prior / (1 + prior * of_groups[:, 0]))
        return np.minimum(seen.sum(axis=1) + self.averaging @ effects, 1 / information)

    @cached_property
    def _component_of_group(self) -> Ints:
        return np.repeat(np.arange(len(self.scales.lengths), self.components), self.groups)


@dataclass(frozen=True, eq=False)
class Covariance:
    """K, at some variances θ."""

    units: Units
    spectrum: Floats  # of the field, in single precision
    of_groups: Floats  # (g,)

    def times(self, vectors: Floats) -> Floats:
        """K times vectors (d, j)."""
        fields, of_groups = self.units.parts(vectors)
        return self._joined(
            self.spectrum, fields.astype(np.float32), self.of_groups[:, None] * of_groups
        )

    def drawn(self, white: Floats, of_groups: Floats) -> Floats:
        """Vectors (d, j) with this covariance, from standard normals (j, *torus) and (g, j)."""
        effects = np.sqrt(self.of_groups)[:, None] * of_groups
        return self._joined(np.sqrt(self.spectrum), white, effects)

    def _joined(self, spectrum: Floats, fields: Floats, of_groups: Floats) -> Floats:
        fields = self.units.scales.convolution.apply(spectrum, fields)
        return np.vstack([fields.reshape(len(fields), -1).T, of_groups], dtype=float)


def node_grid(cells: Grid, spacing: float) -> Grid:
    """A grid whose centres start at the first centre of ``cells``, and reach past the last."""
    sides = ((cells.rows - 1) * cells.dy, (cells.columns - 1) * cells.dx)
    rows, columns = (max(math.ceil(side / spacing - 1e-6), 1) + 1 for side in sides)
    west, north = cells.west + (cells.dx - spacing) / 2, cells.north - (cells.dy - spacing) / 2
    return Grid(west, north, spacing, spacing, rows, columns)


def interpolation(xy: Floats, nodes: Grid) -> sparse.csr_array:
    """The matrix (n, nodes) that gives a field at points (n, 2)."""
    binning, starts = Binning.of(xy, nodes), np.arange(0, 4 * len(xy) + 1, 4, dtype=np.int32)
    parts = (binning.shares.round(6).ravel(), binning.cells.ravel().astype(np.int32), starts)
    matrix = sparse.csr_array(parts, shape=(len(xy), nodes.size))
    matrix.eliminate_zeros()
    return matrix
