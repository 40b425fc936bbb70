"""Poisson, log-Gaussian Cox and cluster processes whose intensity is constant on grid cells.

Each takes ``rates`` (rows, columns) in events per m² and gives points (n, 2). Independent
thinning keeps a pair correlation, so the caller thins to a window or to finer detail.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.errors import InputError
from geoppp.basics.grid import Grid
from geoppp.basics.limits import MAX_EVENTS
from geoppp.stats.clustering.pair_correlation import PairCorrelation, correlation_range, excess

OFFSPRING_AT_ONCE = 1_000_000  # a memory budget: candidate points held at once
MAX_CANDIDATES = 25 * MAX_EVENTS  # a time budget: points drawn before thinning
MARGIN_SCALES = 15  # a judgement: a Cauchy covariance has fallen to 3e-4 of its peak here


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
