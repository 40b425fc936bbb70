"""The inhomogeneous K function, and the global envelope test.

Baddeley, Møller and Waagepetersen (2000), with weights w = 1/λ and the window's overlap γ:

    K(r) = Σ_{i≠j} w_i w_j 1(|x_i − x_j| ≤ r) / γ(x_i − x_j).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.grid import Grid
from geoppp._util.notes import Note
from geoppp._util.threads import compiled
from geoppp.stats.convolution import Lags, Overlap
from geoppp.stats.estimating import CONFIDENCE
from geoppp.stats.pairs import Pairs, Sites, sweep, sweep_cost

EXACT_PAIRS = 60_000_000  # a time budget: candidate pairs of sites in the exact sweep
BINS_IN_EXACT_RANGE = 8  # set by hand: binning starts well beyond the distances that it blurs
MAX_BINS = 5_000_000  # a memory budget: cells of the grid that the further pairs are counted on
LOOKUP = 8192  # set by hand: even steps of distance, each with the first r that can hold it

_Total = Callable[[Pairs, Ints, Floats], Any]


@dataclass(frozen=True, eq=False)
class KEstimate:
    values: Floats  # in m², at each distance asked for
    notes: tuple[Note, ...] = ()


def default_range(shorter_side: float, intensity: float) -> float:
    """spatstat's rule: a quarter of the shorter side, or the radius that holds 1,000 events."""
    return min(shorter_side / 4, math.sqrt(1000 / (math.pi * intensity)))


def estimate_k(sites: Sites, weights: Floats, overlap: Overlap, r: Floats) -> KEstimate:
    """K at distances r, in any order. Pairs beyond the reach of the exact sweep are binned."""
    totals = sites.totals(weights)
    exact_range = affordable_range(sites.xy, float(r.max()))
    radii, place = np.unique(np.append(r.clip(max=exact_range), exact_range), return_inverse=True)
    coincident = sites.coincident(weights) / overlap.at_zero

    def by_ring(pairs: Pairs, ring: Ints, terms: Floats) -> Floats:
        return sum_by(ring, terms, len(radii))

    rings = _over_pairs(sites.xy, totals, overlap, radii, by_ring)
    exact = (coincident + 2 * np.cumsum(rings))[place]
    if exact_range >= r.max():
        return KEstimate(exact[:-1])
    binned, side = _binned(sites.xy, totals, overlap, np.append(r, exact_range))
    binned += coincident
    gap = abs(binned[-1] / exact[-1] - 1)
    note = Note("k_binned", exact_range=exact_range, side=side, gap=gap)
    return KEstimate(np.where(r <= exact_range, exact[:-1], binned[:-1]), (note,))


def k_by_site(sites: Sites, weights: Floats, overlap: Overlap, r: Floats) -> Floats:
    """Each site's part (s, t) of the exact K at t distances. The columns sum to K."""
    radii, place = np.unique(r, return_inverse=True)
    totals, shape = sites.totals(weights), (len(sites.xy), len(radii))

    def total(pairs: Pairs, ring: Ints, terms: Floats) -> Any:
        ends = np.append(pairs.first, pairs.second)
        return sparse.csr_array((np.tile(terms, 2), (ends, np.tile(ring, 2))), shape=shape)

    parts = _over_pairs(sites.xy, totals, overlap, radii, total).toarray()
    parts[:, 0] += (totals**2 - sites.totals(weights**2)) / overlap.at_zero
    return parts.cumsum(axis=1)[:, place]


def smoothing_distance(intensity: float) -> float:
    """Stoyan's half-width in metres for the rings of a pair correlation."""
    return 0.15 / math.sqrt(intensity)


def ring_correlation(inner: Floats, outer: Floats, k_inner: Floats, k_outer: Floats) -> Floats:
    """The mean of g over rings, from K at their two radii. Coincident pairs are in no ring."""
    return (k_outer - k_inner) / (math.pi * (outer**2 - inner**2))


def affordable_range(xy: Floats, wanted: float) -> float:
    """``wanted``, or the shorter distance within which the pairs of sites can all be visited."""
    if len(xy) ** 2 <= 2 * EXACT_PAIRS:
        return wanted
    sample = xy[np.random.default_rng(0).permutation(len(xy))[:50_000]]
    distance = wanted
    for _ in range(20):
        cost = sweep_cost(sample, distance) * (len(xy) / len(sample)) ** 2
        if cost <= EXACT_PAIRS:
            break
        distance *= 0.9 * math.sqrt(EXACT_PAIRS / cost)
    return distance


def _over_pairs(xy: Floats, weights: Floats, overlap: Overlap, r: Floats, total: _Total) -> Any:
    """The sum of ``total`` over chunks of pairs, given the first r that holds each and its term."""
    x, y = np.ascontiguousarray((xy - xy[0]).T / [[overlap.dx], [-overlap.dy]])
    table, per_metre = overlap.table.ravel(), LOOKUP / (r[-1] or 1.0)
    rows, columns = overlap.table.shape
    first_guess = np.searchsorted(r, (np.arange(LOOKUP + 1) - 1e-6) / per_metre)

    def visit(pairs: Pairs) -> Any:
        ring, terms = np.empty(len(pairs.first), np.int64), np.empty(len(pairs.first))
        _fill_terms(
            pairs.first, pairs.second, pairs.distance, x, y, weights, table, rows, columns, r,
            first_guess, per_metre, ring, terms,
        )  # fmt: skip
        return total(pairs, ring, terms)

    return sweep(xy, float(r[-1]), visit, "Counting pairs of events")


@compiled
def _fill_terms(
    first: Ints,
    second: Ints,
    distance: Floats,
    x: Floats,
    y: Floats,
    weights: Floats,
    flat: Floats,
    rows: int,
    columns: int,
    r: Floats,
    first_guess: Ints,
    per_metre: float,
    rings: Ints,
    terms: Floats,
) -> None:
    one, width = np.uint64(1), np.uint64(columns)  # unsigned indices are fast
    min_overlap = (
        1e-3 * flat[rows // 2 * columns + columns // 2]
    )  # events may lie outside the window
    for pair in range(len(first)):
        i, j = np.uint64(first[pair]), np.uint64(second[pair])
        down = min(max(y[j] - y[i] + rows // 2, 0.0), rows - 1.001)
        across = min(max(x[j] - x[i] + columns // 2, 0.0), columns - 1.001)
        row, column = int(down), int(across)
        down, across, at = down - row, across - column, np.uint64(row * columns + column)
        upper = flat[at] + across * (flat[at + one] - flat[at])
        lower = flat[at + width] + across * (flat[at + width + one] - flat[at + width])
        terms[pair] = weights[i] * weights[j] / max(upper + down * (lower - upper), min_overlap)
        ring = np.uint64(first_guess[np.uint64(int(distance[pair] * per_metre))])
        while distance[pair] > r[ring]:
            ring += one
        rings[pair] = ring


def _binned(xy: Floats, weights: Floats, overlap: Overlap, r: Floats) -> tuple[Floats, float]:
    """The sum over pairs of distinct sites moved to the centres of cells, and the cells' side."""
    extent = np.ptp(xy, axis=0)
    finest = math.sqrt((extent + 2 * r.max()).prod() / MAX_BINS)
    side = max(float(r[-1]) / BINS_IN_EXACT_RANGE, finest)
    grid = Grid.covering((*(xy.min(axis=0) - side / 2), *(xy.max(axis=0) + side / 2)), side)
    lags = Lags.reaching(grid, float(r.max()))
    field = sum_by(grid.cell_of(xy), weights, grid.size).reshape(grid.shape)
    products = lags.products(field)
    products[lags.middle] -= weights @ weights / lags.cell_area
    divisor = overlap.at_lags(lags).clip(1e-3 * overlap.at_zero)
    return lags.within(products / divisor, r), side


class RankEnvelope(NamedTuple):
    """A 95% band (t,). The observed curve leaves it somewhere only if ``p_value`` ≤ 0.05."""

    low: Floats
    high: Floats
    p_value: float


def rank_envelope(observed: Floats, simulated: Floats) -> RankEnvelope:
    """Compare a curve (t,) with s simulated ones (s, t), ordered by extreme rank length."""
    curves = np.vstack([observed, simulated])
    # At each distance, a curve's rank from the nearer end. Tied curves share the mildest rank.
    from_below = np.column_stack([np.sort(c).searchsorted(c, "right") for c in curves.T])
    from_above = np.column_stack([np.sort(-c).searchsorted(-c, "right") for c in curves.T])
    ranks = np.sort(np.minimum(from_below, from_above), axis=1)
    # Rows in dictionary order: the most extreme rank decides, then how often it is reached.
    _, group, sizes = np.unique(ranks, axis=0, return_inverse=True, return_counts=True)
    as_extreme = np.cumsum(sizes)[group.ravel()] / len(curves)
    ordinary = curves[as_extreme > 1 - CONFIDENCE + 1e-12]
    return RankEnvelope(ordinary.min(axis=0), ordinary.max(axis=0), float(as_extreme[0]))
