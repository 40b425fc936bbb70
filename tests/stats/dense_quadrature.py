"""A small quadrature with a hole, and the dense matrices that the fast code never forms."""

import numpy as np

from geoppp._util.grid import Grid
from geoppp.stats.convolution import CellParts
from geoppp.stats.pair_correlation import CountCovariance
from geoppp.stats.poisson import fit_poisson


def small_problem(pcf, repeats=0.0, seed=0):
    """The design, the counts, and V at the Poisson fit. Some cells are split, or slivers."""
    random = np.random.default_rng(seed)
    grid = Grid(0, 140, 10, 10, 14, 17)
    outside_hole = np.flatnonzero(np.hypot(*(grid.centres() - [60, 70]).T) > 25)
    cell = np.sort(np.append(outside_hole, outside_hole[::5]))
    area = 100 / np.bincount(cell)[cell] * np.where(random.random(len(cell)) < 0.05, 1e-9, 1)
    x = grid.centres(cell)[:, 0]
    design = np.column_stack([np.ones(len(cell)), 1000 + x / 100, random.normal(size=len(cell))])
    observed = random.poisson(area / 40 * np.exp(x / 200 + design[:, 2] / 2 + np.sin(x / 15) / 2))
    observed[area.argmin()] = 1
    mean = area * np.exp(design @ fit_poisson(design, area, observed[:, None] * design))
    return design, observed, CountCovariance(CellParts(grid, cell, area), mean, pcf, repeats * mean)


def dense_correlation(counts):
    """g − 1 between the centres of the pieces' cells."""
    xy = counts.pieces.grid.centres(counts.pieces.cell)
    return counts.pcf(np.linalg.norm(xy[:, None] - xy, axis=2)) - 1


def dense_covariance(counts):
    mean = counts.mean
    return np.diag(mean * (1 + counts.repeats)) + np.outer(mean, mean) * dense_correlation(counts)
