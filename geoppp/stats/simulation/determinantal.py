"""The Gaussian determinantal process, by the spectral method of Lavancier, Møller and Rubak.

Its kernel is C(x, y) = ρ exp(−|x − y|²/β²), so g(r) = 1 − exp(−2r²/β²). It exists while
ρπβ² ≤ 1 (Biscio and Waagepetersen 2018, (6.3)).
"""

import math

import numpy as np
from scipy.linalg import lapack

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError
from geoppp.basics.grid import Grid
from geoppp.basics.units import KM2
from geoppp.stats.simulation.processes import thinned

MAX_POINTS = 8_000  # a budget, before thinning: time grows with its cube, memory with its square
BATCH = 96  # a judgement: points drawn between updates of the basis


def determinantal_points(
    grid: Grid, rates: Floats, scale: float | None, rng: np.random.Generator
) -> Floats:
    """Points (n, 2) with ``rates`` (rows, columns) per m². No scale means the most repulsive."""
    peak = float(rates.max())
    if not peak:
        return np.empty((0, 2))
    longest = 1 / math.sqrt(math.pi * peak)
    scale = longest if scale is None else scale
    if scale > longest * (1 + 1e-9):
        raise InputError(
            f"No determinantal process has a scale of {scale:g} m at a peak intensity of "
            f"{peak * KM2:.4g} per km². Use a scale (scale=, --scale) below {longest:.4g} m, or "
            "leave it out for the most repulsive process."
        )
    torus = np.array([grid.columns * grid.dx, grid.rows * grid.dy]) + 3 * scale
    if (count := peak * torus.prod()) > MAX_POINTS:
        raise InputError(
            f"The peak intensity over the window's bounding box gives {count:,.0f} points, past "
            f"the limit of {MAX_POINTS:,} for a determinantal process. Use a lower intensity or "
            "a smaller window."
        )
    points = _projection_points(_frequencies(torus / scale, count, rng), rng)
    return thinned(points * torus, grid, rates, rng)


def _frequencies(sides: Floats, expected: float, rng: np.random.Generator) -> Floats:
    """Keep each whole frequency k with the probability that is its eigenvalue.

    ``sides`` are the torus's, in scales. The eigenvalue is ρπβ² exp(−π²|k/sides|²).
    """
    if (2.4 * sides + 3).prod() > 2_000 * MAX_POINTS:
        raise InputError(
            "The scale (scale=, --scale) is so short beside the window that the process is all "
            "but Poisson. Use a longer one, or simulate a Poisson process."
        )
    axes = [np.arange(-math.ceil(1.2 * side), math.ceil(1.2 * side) + 1) for side in sides]
    across, up = (np.exp(-((np.pi * k / side) ** 2)) for k, side in zip(axes, sides, strict=True))
    eigenvalues = np.outer(across, up) * (expected * np.pi / sides.prod())
    kept = np.nonzero(rng.random(eigenvalues.shape) < eigenvalues)
    return np.column_stack([axis[index] for axis, index in zip(axes, kept, strict=True)])


def _projection_points(frequencies: Floats, rng: np.random.Generator) -> Floats:
    """The n points on the unit torus of the projection onto n waves √2 cos(2πk·x − π/4).

    Each point has a density proportional to the squared length of its vector of waves, after the
    directions of the earlier points are removed. ``basis`` spans the directions that are left.
    """
    count = len(frequencies)
    waves = (2 * np.pi * frequencies.T).astype(np.float32)
    basis = np.eye(count, dtype=np.float32, order="F")
    points = [np.empty((0, 2))]
    while left := basis.shape[1]:
        xy = rng.random((2 * min(BATCH * count // left, count) + 8, 2))
        vectors = np.cos((xy - 0.5).astype(np.float32) @ waves - np.float32(np.pi / 4))
        thresholds = rng.random(len(xy)) * count  # no squared length exceeds n
        possible = _squared_lengths(vectors) > thresholds
        accepted, directions = _accept(vectors[possible] @ basis, thresholds[possible])
        points.append(xy[possible][accepted])
        basis = _without(basis, directions) if accepted else basis
    return np.concatenate(points)


def _accept(vectors: Floats, thresholds: Floats) -> tuple[list[int], Floats]:
    """Rejection sampling down the rows: those accepted, and their orthonormal directions."""
    excess = _squared_lengths(vectors) - thresholds
    vectors, rows, excess = vectors[excess > 0], np.flatnonzero(excess > 0), excess[excess > 0]
    directions = np.empty((min(vectors.shape), vectors.shape[1]), dtype=vectors.dtype)
    accepted: list[int] = []
    for index, vector in enumerate(vectors):
        overlap = directions[: len(accepted)] @ vector
        if len(accepted) < len(directions) and overlap @ overlap < excess[index]:
            rest = vector - overlap @ directions[: len(accepted)]
            directions[len(accepted)] = rest / np.linalg.norm(rest)
            accepted.append(rows[index])
    return accepted, directions[: len(accepted)]


def _without(basis: Floats, directions: Floats) -> Floats:
    """Reflect the basis so that the directions come first, and drop them."""
    reflectors, factors, *_ = lapack.sgeqrf(directions.T)
    workspace = 64 * len(basis) + 8192
    turned = lapack.sormqr("R", "N", reflectors, factors, basis, workspace, overwrite_c=True)[0]
    return turned[:, len(directions) :]


def _squared_lengths(vectors: Floats) -> Floats:
    return np.einsum("ij,ij->i", vectors, vectors)
