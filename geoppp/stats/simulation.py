"""Poisson, log-Gaussian Cox, cluster and determinantal processes, and Gaussian fields, on a grid.

Each process takes ``rates`` (rows, columns) in events per m² and gives points (n, 2). Independent
thinning keeps a pair correlation, so the caller thins to a window or to finer detail.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache

import numpy as np
from scipy import fft
from scipy.linalg import lapack

from geoppp._util.arrays import Floats, Ints
from geoppp._util.errors import InputError
from geoppp._util.grid import KM2, Grid
from geoppp._util.limits import MAX_CELLS, MAX_EVENTS
from geoppp.stats.pair_correlation import PairCorrelation, correlation_range, excess

# The correlation at distance r is exp(−(r/scale)^power).
CORRELATION_POWERS = {"exponential": 1, "gaussian": 2}
TOLERANCE = 1e-3  # set by hand: the largest error allowed in any correlation
FINEST = 20  # set by hand: cells to a scale, past which a latent field gains nothing


def draw_field(
    grid: Grid, scale: float, rng: np.random.Generator, correlation: str = "exponential"
) -> Floats:
    """A field (rows, columns) of mean 0 and variance 1 at the centres of the cells.

    This is circulant embedding: the grid is a corner of a torus, on which the Fourier basis
    diagonalises the covariance.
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


OFFSPRING_AT_ONCE = 1_000_000  # a memory budget: candidate points held at once
MAX_CANDIDATES = 25 * MAX_EVENTS  # a time budget: points drawn before thinning
MARGIN_SCALES = 15  # set by hand: a Cauchy covariance has fallen to 3e-4 of its peak here


def require_drawable(grid: Grid, rates: Floats) -> None:
    """Refuse rates that would give more events than geoppp takes."""
    expected = float(rates.sum()) * grid.dx * grid.dy
    if not expected <= MAX_EVENTS:
        raise InputError(
            f"That intensity gives about {expected:.3g} events, past the limit of "
            f"{MAX_EVENTS:,}. Intensities are events per km², and an Intercept is a log of that."
        )


def poisson_points(grid: Grid, rates: Floats, rng: np.random.Generator) -> Floats:
    """A Poisson process."""
    require_drawable(grid, rates)
    running = np.cumsum(rates.ravel() * (grid.dx * grid.dy))
    draws = rng.random(rng.poisson(running[-1])) * running[-1]
    cells = np.searchsorted(running, draws, side="right")
    return grid.centres(cells) + rng.uniform(-0.5, 0.5, (len(cells), 2)) * (grid.dx, grid.dy)


def refined(grid: Grid, rates: Floats, cell_size: float) -> tuple[Grid, Floats]:
    """The same rates with each cell cut into equal parts no longer than ``cell_size``."""
    down, across = (max(1, math.ceil(side / cell_size - 1e-9)) for side in (grid.dy, grid.dx))
    rows, columns = grid.rows * down, grid.columns * across
    fine = replace(grid, dx=grid.dx / across, dy=grid.dy / down, rows=rows, columns=columns)
    return fine, rates.repeat(down, axis=0).repeat(across, axis=1)


def thinned(xy: Floats, grid: Grid, rates: Floats, rng: np.random.Generator) -> Floats:
    """Thin a stationary pattern of the peak rate, given in metres from the south-west corner."""
    west, south, east, north = grid.bounds
    xy = xy[(xy < (east - west, north - south)).all(axis=1)] + np.array([west, south])
    return xy[rng.random(len(xy)) * rates.max() < rates.ravel()[grid.cell_of(xy)]]


def cluster_points(
    grid: Grid, rates: Floats, pcf: PairCorrelation, rng: np.random.Generator
) -> Floats:
    """A Thomas, Matérn or Cauchy cluster process (Guan, Jalilian and Waagepetersen 2015, §6.2).

    Offspring wrap round a torus that is wider than the grid, so none is lost at the edge however
    heavy the tail of their dispersal.
    """
    require_drawable(grid, rates)
    margin = min(correlation_range(pcf, 1e-3), MARGIN_SCALES * pcf.scale)
    torus = np.array([grid.columns * grid.dx, grid.rows * grid.dy]) + margin
    candidates = float(rates.max() * torus.prod())
    if candidates > MAX_CANDIDATES:
        raise InputError(
            f"Simulating {pcf} needs {candidates:.3g} candidate points, past the limit of "
            f"{MAX_CANDIDATES:,}: the scale is far longer than the window, or the intensity has a "
            "narrow peak. Use a shorter scale, or the 'lgcp' family."
        )
    parent_rate = 1 / float(excess(replace(pcf, nugget=0), np.array(math.inf)))
    sizes = _cluster_sizes(parent_rate * torus.prod(), rates.max() / parent_rate, rng)
    parents = rng.random((len(sizes), 2)) * torus
    kept: list[Floats] = [np.empty((0, 2))]
    for parent in _chunks(np.cumsum(sizes)):
        offspring = parents[parent] + _dispersal(pcf, len(parent), rng)
        kept.append(thinned(offspring % torus, grid, rates, rng))
    return np.concatenate(kept)


def _cluster_sizes(parents: float, mean: float, rng: np.random.Generator) -> Ints:
    """The Poisson sizes of the clusters that are not empty, which may be very few of them."""
    occupied = -math.expm1(-mean)
    first_arrival = -np.log1p(-occupied * rng.random(rng.poisson(parents * occupied)))
    return 1 + rng.poisson((mean - first_arrival).clip(min=0))


def _chunks(ends: Ints) -> Iterator[Ints]:
    """The cluster of each offspring, a chunk at a time, from the clusters' running sizes."""
    total = int(ends[-1]) if len(ends) else 0
    for start in range(0, total, OFFSPRING_AT_ONCE):
        offspring = np.arange(start, min(start + OFFSPRING_AT_ONCE, total))
        yield np.searchsorted(ends, offspring, side="right")


def _dispersal(pcf: PairCorrelation, count: int, rng: np.random.Generator) -> Floats:
    """Steps (count, 2) from parent to offspring: each family is a scale mixture of normals."""
    steps = rng.standard_normal((count, 2)) * pcf.scale
    if pcf.family == "thomas":
        return steps / 2
    if pcf.nu is None:
        return steps / 2 / np.abs(rng.standard_normal((count, 1)))
    return steps * np.sqrt(rng.gamma((pcf.nu + 1) / 2, 2, (count, 1)))


MAX_POINTS = 8_000  # a budget, before thinning: time grows with its cube, memory with its square
BATCH = 96  # set by hand: points drawn between updates of the basis


def determinantal_points(
    grid: Grid, rates: Floats, scale: float | None, rng: np.random.Generator
) -> Floats:
    """The Gaussian determinantal process, by the spectral method of Lavancier, Møller and Rubak.

    Its kernel is C(x, y) = ρ exp(−|x − y|²/β²), so g(r) = 1 − exp(−2r²/β²). It exists while ρπβ² ≤
    1 (Biscio and Waagepetersen 2018, (6.3)). The ``scale`` is β, and None gives the most repulsive
    process.
    """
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
