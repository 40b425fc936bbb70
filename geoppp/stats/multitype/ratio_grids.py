"""The multitype pair sums for events too many to pair one by one: by FFT on a grid."""

import math
from itertools import combinations_with_replacement

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.bounds import bounds_of
from geoppp.basics.grid import Grid
from geoppp.basics.progress import tracked
from geoppp.stats.core.convolution import Convolution
from geoppp.stats.core.pairs import Pairs, sampled_sweep
from geoppp.stats.multitype import ratio_sums
from geoppp.stats.multitype.multinomial import MultinomialEquation
from geoppp.stats.multitype.pcf_ratios import NODES, Ratios, self_pairs, type_weights

GRID_VALUES = 24_000_000  # a memory budget: cells times fields held at once


def binning(xy: Floats, distance: float, cell_size: float, fields: int) -> Convolution:
    """Lags up to ``distance`` on cells of ``cell_size``, or larger if ``fields`` need the room."""
    west, south, east, north = bounds = bounds_of(xy)
    width, height = east - west, north - south
    padded = (width + min(distance, width)) * (height + min(distance, height))
    cells = GRID_VALUES / max(fields, 4)
    size = max(cell_size, math.sqrt(padded / cells), 2 * max(width, height) / cells)
    return Convolution.reaching(Grid.covering(bounds, size), distance)


def spectra(convolution: Convolution, cell: Ints, values: Floats) -> Floats:
    """The transform of ``values`` (m,) summed by cell."""
    grid = convolution.grid
    return convolution.spectrum(sum_by(cell, values, grid.size).reshape(grid.shape))


def lag_sums(
    convolution: Convolution, fields: list[Floats], bins: Ints, count: int, label: str
) -> Floats:
    """Σ f_i(u) f_j(v) over ordered pairs of cells (count, f, f), by the bin of their lag.

    ``fields`` are spectra. Lags whose bin is ``count`` are left out.
    """
    sums = np.zeros((count, len(fields), len(fields)))
    couples = list(combinations_with_replacement(range(len(fields)), 2))
    for i, j in tracked(couples, label, len(couples)):
        products = convolution.correlate(fields[i], fields[j])
        sums[:, i, j] = sums[:, j, i] = np.bincount(bins.ravel(), products.ravel(), count + 1)[:-1]
    return sums


def binned_histogram(
    fit: MultinomialEquation, max_distance: float, convolution: Convolution
) -> Floats:
    """`pcf_ratios.pair_histogram`, with each event moved to the centre of its cell."""
    cell, distance = convolution.grid.cell_of(fit.xy), convolution.lag_distances()
    fields = [spectra(convolution, cell, weights) for weights in type_weights(fit).T]
    nodes = np.rint(distance * (NODES - 1) / max_distance).astype(np.int64)
    nodes[distance > max_distance] = NODES
    histogram = lag_sums(convolution, fields, nodes, NODES, "Estimating pair correlations")
    histogram[0] -= self_pairs(fit)
    # Sums are of products of weights of 1 or more, so anything smaller is rounding.
    return np.where(histogram > 0.5, histogram, 0.0)


def sampled_scores(
    fit: MultinomialEquation, ratios: Ratios, budget: float, replicates: int, seed: int
) -> Floats:
    """Unbiased estimates (replicates, k, k) of the sweep of `ratio_sums.score_terms`.

    The summand would be a product of a function of u, one of v and one of the lag between their
    cells, if its denominator g depended on distance alone. That stand-in is summed exactly by FFT,
    and only what it misses is sampled.
    """
    max_distance, types = ratios.r[-1], ratios.values.shape[1]
    fields = len(fit.estimate) * types // 2
    convolution = binning(fit.xy, max_distance, max_distance / 24, 2 * fields)
    grid, flat = convolution.grid, np.ones((1, types, types))  # T is 0 where all ratios are equal
    shares = fit.totals @ fit.probabilities / fit.totals.sum()
    exact = np.concatenate([ratios.between, flat])
    stand_in = exact / (exact @ shares @ shares)[:, None, None]
    cell = grid.cell_of(fit.xy)
    row, column = np.divmod(cell, grid.columns)

    def table(distance: Floats) -> Ints:
        return np.where(distance <= max_distance, ratio_sums.intervals(ratios, distance), -1)

    by_lag = table(convolution.lag_distances())
    quadrant = by_lag[convolution.reach[0] :, convolution.reach[1] :]
    by_offset = np.pad(quadrant, (0, 1), constant_values=-1)

    def missed(pairs: Pairs) -> Floats:
        down, across = (
            np.minimum(np.abs(index[pairs.first] - index[pairs.second]), size - 1)
            for index, size in zip((row, column), by_offset.shape, strict=True)
        )
        whole = ratio_sums.score_sum(fit, pairs, exact, table(pairs.distance), True)
        return whole - ratio_sums.score_sum(fit, pairs, stand_in, by_offset[down, across], False)

    sites = np.arange(len(cell))
    selves = Pairs(sites, sites, np.zeros(len(sites)), np.ones(len(sites)))
    own = ratio_sums.score_sum(fit, selves, stand_in, np.zeros_like(sites), False)
    known = (_separable_sum(fit, convolution, cell, stand_in, by_lag) - own) / 2
    reach = max_distance + math.hypot(grid.dx, grid.dy)
    rest = sampled_sweep(fit.xy, reach, missed, budget=budget, replicates=replicates, seed=seed)
    return known + rest


def _separable_sum(
    fit: MultinomialEquation, convolution: Convolution, cell: Ints, tables: Floats, by_lag: Ints
) -> Floats:
    """Σ z(u) z(v)ᵀ ⊗ A(u) G A(v) over ordered pairs of sites, where A = diag(p) − p pᵀ."""
    probability, terms = fit.probabilities.T, np.ascontiguousarray(fit.sites.design.T)
    others, size = len(probability) - 1, len(fit.estimate)
    # The rows of A sum to zero, so the baseline can be taken out of both A and G.
    contrasts = (
        tables[:, :-1, :-1] - tables[:, :-1, -1:] - tables[:, -1:, :-1] + tables[:, -1:, -1:]
    )
    couples = list(combinations_with_replacement(range(others), 2))
    position = np.empty((others, others), np.int64)
    frequencies = convolution.padded[0], convolution.padded[1] // 2 + 1
    fields = np.empty((len(couples), len(terms), *frequencies), complex)
    kernels = np.empty((len(couples), *frequencies))
    for index, (i, j) in enumerate(tracked(couples, "Summing over cells", len(couples))):
        position[i, j] = position[j, i] = index
        entry = fit.totals * probability[i] * ((i == j) - probability[j])
        fields[index] = [spectra(convolution, cell, entry * term) for term in terms]
        kernels[index] = convolution.kernel_spectrum(contrasts[:, i, j][by_lag])
    kernels[..., 1 : (convolution.padded[1] + 1) // 2] *= 2  # these stand for their mirror images
    total = np.zeros((size, size))
    for line in range(frequencies[0]):
        spectrum = fields[:, :, line].transpose(2, 0, 1)[:, position].reshape(-1, others, size)
        kernel = kernels[:, line].T[:, position]
        for part in (spectrum.real.copy(), spectrum.imag.copy()):
            total += part.reshape(-1, size).T @ (kernel @ part).reshape(-1, size)
    return total / math.prod(convolution.padded)
