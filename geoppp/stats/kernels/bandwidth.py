"""Automatic bandwidths that repeated addresses and rounded locations cannot drive to zero."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from geoppp.basics import progress
from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.bounds import Bounds
from geoppp.basics.grid import Grid
from geoppp.stats.core.sites import distinct_sites
from geoppp.stats.kernels.clumps import false_clumps, snapped_addresses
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
FEWEST_SITES = 5  # to choose a bandwidth from; a judgement
GAIN_KEPT = 0.5  # a judgement: the least share of a bandwidth's gain that is not owed to clumps
ADDRESS_SLACK = 2.0  # a judgement: once near duplicates are known to mislead, wider ones go too
# Of a lattice's spacing s. Its smoothed map then ripples by 2 exp(−2π²h²/s²), or 1.4%, each way.
ROUNDING_SHARE = 0.5

CellAreas = Callable[[Grid], Floats]  # the m² of each cell (rows, columns) inside the window


@dataclass(frozen=True)
class ChosenBandwidth:
    size: float  # metres, to three digits
    sites: int  # that it was chosen from
    is_widest: bool  # of those tried
    is_narrowest: bool
    merged: int = 0  # sites that were taken for near duplicates of others
    rounding: float | None = None  # metres between the places that events were rounded to


def likeliest_bandwidth(
    xy: Floats, bounds: Bounds, area: float, cell_areas: CellAreas
) -> ChosenBandwidth:
    """The cross-validated bandwidth for events (n, 2) in a window of ``area`` m².

    It is chosen again if it owes most of its gain over a flat map to false clumps: no narrower
    than the rounding allows or, for near duplicates, with each address as one site.
    """

    def choose(points: Floats, least: float = 0.0) -> ChosenBandwidth:
        sites = len(distinct_sites(points)[0])
        tried = candidates(bounds, area, sites)
        if least > tried[-1]:
            tried = np.append(tried[tried > least], least)
        best = cross_validated(points, tried, bounds, cell_areas)
        ends = bool(best == tried[0]), bool(best == tried[-1])
        return ChosenBandwidth(float(f"{best:.3g}"), sites, *ends)

    plain = choose(xy)
    if plain.is_widest:
        return plain
    clumps = false_clumps(xy, area)
    if not FEWEST_SITES <= len(distinct_sites(clumps.snapped)[0]) < plain.sites:
        return plain
    grid = _trial_grid(bounds, plain.size)
    areas = cell_areas(grid)
    gain, kept = (_gain(points, plain.size, grid, areas) for points in (xy, clumps.snapped))
    if kept >= GAIN_KEPT * gain:
        return plain
    if clumps.rounding is None:
        chosen = choose(snapped_addresses(xy, area, ADDRESS_SLACK))
        return replace(chosen, merged=plain.sites - chosen.sites)
    if plain.size >= (least := ROUNDING_SHARE * clumps.rounding):
        return plain
    return replace(choose(xy, least), rounding=clumps.rounding)


def _gain(xy: Floats, bandwidth: float, grid: Grid, areas: Floats) -> float:
    """The left-out likelihood, less that of a flat map from which each site is left out too."""
    sites, _, counts = distinct_sites(xy)
    flat = counts @ np.log((len(xy) - counts + 1) / areas.sum()) - len(xy)
    return left_out_likelihood(sites, counts, bandwidth, grid, areas) - float(flat)


def _trial_grid(bounds: Bounds, bandwidth: float) -> Grid:
    return working_grid(Grid.covering(bounds, bandwidth / CELLS_PER_BANDWIDTH), bandwidth)[0]


def candidates(bounds: Bounds, area: float, sites: int) -> Floats:
    """Falling bandwidths, from half the window's size to a quarter of the sites' mean spacing."""
    box = (bounds[2] - bounds[0]) * (bounds[3] - bounds[1])
    resolved = CELLS_PER_BANDWIDTH * math.sqrt(box / MOST_TRIAL_CELLS)
    least = max(math.sqrt(area / sites) / 4, resolved)
    most = max(math.sqrt(area) / 2, least)
    steps = math.floor(math.log(most / least, BANDWIDTH_STEP))
    return most / BANDWIDTH_STEP ** np.arange(1 + steps)


def cross_validated(xy: Floats, bandwidths: Floats, bounds: Bounds, cell_areas: CellAreas) -> float:
    """The one of the falling ``bandwidths`` that best predicts each site from all the others."""
    sites, _, counts = distinct_sites(xy)
    scores: list[float] = []
    for bandwidth in bandwidths:
        progress.report("Choosing the bandwidth", len(scores) / len(bandwidths))
        grid = _trial_grid(bounds, bandwidth)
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
