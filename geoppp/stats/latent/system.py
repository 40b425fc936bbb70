"""Solving with B = I + √W C √W, where the events give the units the diagonal information W.

The posterior covariance is C − C √W B⁻¹ √W C, so all follows from that alone. B times a vector
is one convolution, so conjugate gradients solve it. Only a few broad patterns make that slow, and
the preconditioner inverts those exactly, on a lattice of a few hundred knots.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator, cg

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.errors import FitError
from geoppp.stats.latent.units import Units

MOST_SOLVER_STEPS = 1000  # a budget of time; a dozen is usual


@dataclass(frozen=True, eq=False)
class Knots:
    """The k knots that some unit lies near. A field is taken to be linear between them."""

    basis: sparse.csr_array  # (n, k) each knot's tent, as the units see it
    spreading: sparse.csr_array  # its transpose
    down: Floats  # (L, rows, rows) each length's correlation between rows of knots
    across: Floats  # (L, columns, columns)
    used: Ints  # (k,) places in the whole lattice

    @classmethod
    def of(cls, units: Units, wanted: float) -> "Knots":
        """With about ``wanted`` knots over the whole grid."""
        scales, grid = units.scales, units.scales.grid
        step = max(math.sqrt(grid.size / wanted), 2 * max(grid.shape) / wanted, 1)
        down, across = (_tents(count, step) for count in grid.shape)
        basis = units.averaging @ sparse.kron(*map(sparse.csr_array, (down, across)), "csr")
        basis = basis[:, used := np.flatnonzero(basis.sum(axis=0))]
        between = (_between(down, scales.down), _between(across, scales.across))
        return cls(basis, basis.T.tocsr(), *between, used)

    def covariance(self, variances: Floats) -> Floats:
        """(k, k), of the tents' least-squares fit to a field with these θ."""
        whole = np.tensordot(self.down * variances[:, None, None], self.across, (0, 0))
        row, column = np.divmod(self.used, self.across.shape[1])
        return whole[row[:, None], row, column[:, None], column]


@dataclass(frozen=True, eq=False)
class LatentSystem:
    units: Units
    lattice: Knots
    spectrum: Floats  # of K, in single precision
    root: Floats  # (n,) √W
    coarse: Floats  # the posterior covariance of the knots and the shift

    @classmethod
    def of(
        cls, units: Units, lattice: Knots, variances: Floats, information: Floats
    ) -> "LatentSystem":
        spreading, knots = lattice.spreading.copy(), len(lattice.used)
        spreading.data *= information[spreading.indices]
        cross, own = spreading @ units.terms, (spreading @ lattice.basis).toarray()
        seen = np.block([[own, cross], [cross.T, units.terms.T * information @ units.terms]])
        prior = np.eye(len(seen))
        prior[:knots, :knots] = lattice.covariance(variances)
        coarse = np.linalg.solve(np.eye(len(seen)) + prior @ seen, prior)
        spectrum = units.scales.spectrum(variances).astype(np.float32)
        return cls(units, lattice, spectrum, np.sqrt(information), (coarse + coarse.T) / 2)

    def solve(self, right: Floats, residual: float, start: Floats | None = None) -> Floats:
        """B⁻¹ times ``right`` (n,), leaving a ``residual`` of at most that length."""
        shape = (len(right), len(right))
        matrix, rough = (LinearOperator(shape, f, dtype=float) for f in (self._times, self._rough))
        solution, failed = cg(
            matrix, right, start, rtol=0, atol=residual, maxiter=MOST_SOLVER_STEPS, M=rough
        )
        if failed:
            raise not_smoothed()
        return solution

    def _times(self, vector: Floats) -> Floats:
        units = self.units
        return vector + self.root * units.values(units.pulled(self.spectrum, self.root * vector))

    def _rough(self, vector: Floats) -> Floats:
        """B⁻¹ times it, were the field linear between the knots."""
        lattice, terms, pull = self.lattice, self.units.terms, self.root * vector
        fitted = self.coarse @ np.append(lattice.spreading @ pull, pull @ terms)
        knots = len(lattice.used)
        return vector - self.root * (lattice.basis @ fitted[:knots] + terms @ fitted[knots:])


def not_smoothed() -> FitError:
    return FitError(
        "The smoothed map did not converge. Try a simpler formula, or a window cut to where the "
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
