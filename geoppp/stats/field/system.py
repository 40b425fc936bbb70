"""The posterior of a latent field whose units are seen with Gaussian noise of precision W.

Values t (n,) have the covariance V = A K Aᵀ + W⁻¹. The field's posterior mean u solves
(I + K G) u = K Aᵀ W t, where G = Aᵀ W A, and then V⁻¹ t = W (t − A u). K times a vector is one
convolution, so conjugate gradients solve that, whatever the number of units. Only a few broad
patterns make it slow, and the preconditioner inverts those exactly, on a lattice of knots.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from geoppp._util.arrays import Floats, Ints
from geoppp._util.errors import FitError
from geoppp.stats.field.prior import Covariance, Units

MAX_SOLVER_STEPS = 1000  # a budget of time; a dozen is usual


@dataclass(frozen=True, eq=False)
class Knots:
    """The k knots that some unit lies near. A field is taken to be linear between them."""

    basis: sparse.csr_array  # (d, k) each knot's tent
    down: Floats  # (L, rows, rows) each length's correlation between rows of knots
    across: Floats  # (L, columns, columns)
    used: Ints  # (k,) places in the whole lattice

    @classmethod
    def of(cls, units: Units, wanted: float) -> "Knots":
        """With about ``wanted`` knots over the whole grid."""
        scales, grid = units.scales, units.scales.grid
        step = max(math.sqrt(grid.size / wanted), 2 * max(grid.shape) / wanted, 1)
        down, across = (_tents(count, step) for count in grid.shape)
        basis = sparse.kron(*map(sparse.csr_array, (down, across)), "csr")
        basis.resize((units.averaging.shape[1], basis.shape[1]))
        used = np.flatnonzero(units.averaging.sum(axis=0) @ basis)
        between = (_between(down, scales.down), _between(across, scales.across))
        return cls(basis[:, used], *between, used)

    def covariance(self, variances: Floats) -> Floats:
        """(k, k), of the tents' least-squares fit to a field with these θ."""
        down = self.down * variances[: len(self.down), None, None]
        whole = np.tensordot(down, self.across, (0, 0))
        row, column = np.divmod(self.used, self.across.shape[1])
        return whole[row[:, None], row, column[:, None], column]


class Smooths(NamedTuple):
    """For j sets of values t."""

    means: Floats  # (d, j) u
    weights: Floats  # (d, j) Aᵀ V⁻¹ t
    misfit: Floats  # (d, j) K times those, less u, which is zero for an exact solution

    def times(self, matrix: Floats) -> "Smooths":
        """Those of combinations (j, i) of the values."""
        return Smooths(*(each @ matrix for each in self))


@dataclass(frozen=True, eq=False)
class System:
    covariance: Covariance
    gram: sparse.csr_array | LinearOperator  # G
    knots: sparse.csr_array  # their basis
    coarse: Floats  # their posterior covariance

    @classmethod
    def of(cls, units: Units, knots: Knots, variances: Floats, information: Floats) -> "System":
        weighted = units.spreading.copy()
        weighted.data *= information[weighted.indices]
        if len(information) > units.scales.grid.size / 4:
            gram = weighted @ units.averaging
            of_knots = knots.basis.T @ (gram @ knots.basis)
        else:  # few units, each of which may join many nodes
            gram = aslinearoperator(weighted) @ aslinearoperator(units.averaging)
            of_knots = (knots.basis.T @ weighted) @ (units.averaging @ knots.basis)
        prior = knots.covariance(variances)
        coarse = np.linalg.solve(np.eye(len(prior)) + (of_knots @ prior).T, prior)
        return cls(units.covariance(variances), gram, knots.basis, (coarse + coarse.T) / 2)

    def smooth(self, sums: Floats, tolerance: float, last: Smooths | None = None) -> Smooths:
        """From the ``sums`` Aᵀ W t (d, j), starting near the ``last`` solutions.

        The gradients are conjugate under G. ``tolerance`` is about the error left in tᵀ V⁻¹ t.
        """
        gram, means = self.gram, self._on_knots(sums)
        if last is not None:
            means = last.means + self._on_knots(sums - gram @ last.means - last.weights)
        misfit = self.covariance.times(sums - gram @ means) - means
        active, direction, before = np.arange(sums.shape[1]), np.zeros(sums.shape), np.inf
        left = misfit
        for _ in range(MAX_SOLVER_STEPS):
            seen = gram @ left
            rough = left - self._on_knots(seen)
            energy = np.einsum("dj,dj->j", seen, rough)
            direction = rough + energy / before * direction
            if not (going := ~(energy <= tolerance)).any():
                return Smooths(means, sums - gram @ means, misfit)
            active, direction, before = active[going], direction[:, going], energy[going]
            seen = gram @ direction
            moved = direction + self.covariance.times(seen)
            length = before / np.einsum("dj,dj->j", seen, moved)
            means[:, active] += length * direction
            misfit[:, active] = left = left[:, going] - length * moved
        raise not_converged()

    def _on_knots(self, sums: Floats) -> Floats:
        """The posterior means, were the field linear between the knots."""
        return self.knots @ (self.coarse @ (self.knots.T @ sums))


def not_converged() -> FitError:
    return FitError(
        "The latent field did not converge. Try a simpler formula, or a window cut to where the "
        "events lie."
    )


def _tents(count: int, step: float) -> Floats:
    """(count, knots): the weights of linear interpolation between knots about ``step`` apart."""
    knots = math.ceil((count - 1) / step) + 1
    return (1 - np.abs(np.linspace(0, knots - 1, count)[:, None] - np.arange(knots))).clip(0)


def _between(tents: Floats, spectra: Floats) -> Floats:
    """The correlations (L, knots, knots) of the tents' fit to fields along one axis."""
    waves = fft.fft(np.linalg.pinv(tents), spectra.shape[1])
    return np.stack([(waves * each @ waves.conj().T).real for each in spectra]) / spectra.shape[1]
