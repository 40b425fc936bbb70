"""Automatic bandwidths that repeated addresses cannot drive to zero."""

import math
from collections.abc import Callable

import numpy as np

from geoppp.basics import progress
from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.bounds import Bounds
from geoppp.basics.grid import Grid
from geoppp.stats.core.sites import distinct_sites
from geoppp.stats.kernels.smoothing import (
    CELLS_PER_BANDWIDTH,
    Binning,
    Smoother,
    share_inside,
    working_grid,
)

BANDWIDTH_STEP = 2**0.25  # a judgement: the ratio between the bandwidths that are tried
PATIENCE = 4  # a judgement: steps past the best before the search stops
MOST_TRIAL_CELLS = 1_500_000  # a time budget: cells in the grid of the narrowest bandwidth


def candidates(bounds: Bounds, area: float, sites: int) -> Floats:
    """Falling bandwidths, from half the window's size to a quarter of the sites' mean spacing."""
    box = (bounds[2] - bounds[0]) * (bounds[3] - bounds[1])
    resolved = CELLS_PER_BANDWIDTH * math.sqrt(box / MOST_TRIAL_CELLS)
    least = max(math.sqrt(area / sites) / 4, resolved)
    most = max(math.sqrt(area) / 2, least)
    steps = math.floor(math.log(most / least, BANDWIDTH_STEP))
    return most / BANDWIDTH_STEP ** np.arange(1 + steps)


def cross_validated(
    xy: Floats, bandwidths: Floats, bounds: Bounds, cell_areas: Callable[[Grid], Floats]
) -> float:
    """The one of the falling ``bandwidths`` that best predicts each site from all the others."""
    sites, _, counts = distinct_sites(xy)
    scores: list[float] = []
    for bandwidth in bandwidths:
        progress.report("Choosing the bandwidth", len(scores) / len(bandwidths))
        grid, _ = working_grid(Grid.covering(bounds, bandwidth / CELLS_PER_BANDWIDTH), bandwidth)
        scores.append(left_out_likelihood(sites, counts, bandwidth, grid, cell_areas(grid)))
        if len(scores) - np.argmax(scores) > PATIENCE:
            break
    return float(bandwidths[np.argmax(scores)])


def left_out_likelihood(
    sites: Floats, counts: Ints, bandwidth: float, grid: Grid, areas: Floats
) -> float:
    """Σ_s n_s log λ₋ₛ(x_s) − ∫_W λ (Loader, 1999, §5.3), leaving out all n_s events of a site.

    λ₋ₛ has one more event spread over the window, so that no lone site decides the bandwidth.
    """
    binning, smoother = Binning.of(sites, grid), Smoother.of(grid, bandwidth, binnings=2)
    sums, inside = smoother(binning.totals(counts)), share_inside(smoother, areas)
    others = np.maximum(binning.interpolate(sums) - counts * smoother.own_share(binning), 0)
    left_out = others / binning.interpolate(inside) + 1 / areas.sum()
    return float(counts @ np.log(left_out) - (sums / inside * areas).sum())


def oversmoothed(xy: Floats, count: float) -> float:
    """Terrell's (1990) widest bandwidth that could be best for ``count`` points in the plane.

    The spread is that of the distinct sites.
    """
    deviation = math.sqrt(distinct_sites(xy)[0].var(axis=0, ddof=1).mean())
    return deviation * (625 / (384 * count)) ** (1 / 6)
