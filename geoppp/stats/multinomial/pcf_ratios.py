"""Ratios of pair correlation functions between types (Hessellund et al., 2019, §3).

The sandwich needs sums over pairs of events of p_i(u) p_j(v) T_ij(u, v), as in (3.10).

With G the ratios at the distance between u and v, and g = p(u)ᵀ G p(v) the pooled one,

    T_ij(u, v) = (g + G_ij − (G p(v))_i − (G p(u))_j) / g.

Each function named ``*_terms`` makes a visitor for the pair sweep. Its sum counts a pair of sites
once, and `within_sites` gives the pairs of events at one site in the same form. Where events are
too many to pair one by one, the sums are made by FFT on a grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from geoppp._util.arrays import Bools, Floats, Ints, row_blocks, sum_by
from geoppp._util.grid import Grid, bounds_of
from geoppp._util.progress import tracked
from geoppp._util.threads import compiled, threaded
from geoppp.stats.convolution import Convolution, Spectrum
from geoppp.stats.estimating import weighted_sums
from geoppp.stats.multinomial.regression import MultinomialEquation
from geoppp.stats.pairs import Draw, Pairs, Visitor, ring_draws, sweep

RATIO_DISTANCES = 100  # from 0 to the range, as in the authors' R package
NODES = 991  # set by hand: nodes of the pairs' histogram, ten to each step between those distances
NEGATIVE_SHARE = 0.05  # of pairs with a negative T_ii, at which R* lies: the paper's Remark 1


@dataclass(frozen=True, eq=False)
class Ratios:
    """The matrix of g_ij(r) at distances from 0 to the range, each up to a common factor."""

    r: Floats  # (RATIO_DISTANCES,)
    values: Floats  # (RATIO_DISTANCES, p, p)

    @property
    def step(self) -> float:
        return float(self.r[1])

    @cached_property
    def between(self) -> Floats:
        """What a pair takes between two neighbouring distances: the mean of the two ends."""
        return np.ascontiguousarray(self.values[:-1] + self.values[1:]) / 2


def pair_histogram(fit: MultinomialEquation, max_distance: float) -> Floats:
    """The sum of 1 / (p_i(u) p_j(v)) over ordered pairs of events, by distance and types.

    The result is (NODES, p, p), on evenly spaced nodes from 0 to ``max_distance``. Each pair is
    shared between the two nodes beside it, so that sums of smooth kernels lose almost nothing.
    """
    weights = fit.sites.counts / (fit.probabilities + 1e-100)  # (m, p) Σ 1 / p_i
    site, kind = np.nonzero(weights)
    first_entry = site.searchsorted(np.arange(len(weights) + 1))
    entries, types = weights[site, kind], weights.shape[1]

    def visit(pairs: Pairs) -> Floats:
        histogram = np.zeros((NODES + 1, types, types))
        _add_pairs(*pairs, (NODES - 1) / max_distance, first_entry, kind, entries, histogram)
        return histogram[:-1]

    histogram = sweep(fit.xy, max_distance, visit, "Estimating pair correlations")
    histogram = histogram + histogram.transpose(0, 2, 1)
    histogram[0] += weights.T @ weights - np.diag(self_pairs(fit))
    return histogram.clip(0)


def self_pairs(fit: MultinomialEquation) -> Floats:
    """What pairs of an event with itself would add to the histogram's diagonal (p,)."""
    counts, probabilities = fit.sites.counts, fit.probabilities
    blocks = row_blocks(*counts.shape)
    parts = (counts[rows] / (probabilities[rows] + 1e-100) ** 2 for rows in blocks)
    return np.sum([np.ones(len(part)) @ part for part in parts], axis=0)


def naive_ratios(
    histogram: Floats, max_distance: float, bandwidth: float, reference: int
) -> Ratios:
    """Equations (3.14) and (3.15) with the Epanechnikov kernel, relative to one type's own.

    Where that type has no pairs, the ratios are relative to their mean, since the sandwich needs
    them only up to a factor. Where no type has, they are 1.
    """
    r = np.linspace(0, max_distance, RATIO_DISTANCES)
    lags = (np.linspace(0, max_distance, len(histogram)) - r[:, None]) / bandwidth
    sums = np.tensordot((1 - lags**2).clip(0), histogram, 1)
    of_reference, mean = sums[:, reference, reference], sums.mean(axis=(1, 2))
    scale = np.where(of_reference > 1e-9 * mean, of_reference, mean)[:, None, None]
    return Ratios(r, np.divide(sums, scale, out=np.ones_like(sums), where=scale > 0))


def refine(naive: Ratios, start: float, reference: int) -> Ratios:
    """Equation (3.17) at the distances beyond ``start``, which is R*."""
    values = naive.values.copy()
    values[naive.r > start] = nearest_constrained(values[naive.r > start], reference)
    return Ratios(naive.r, values)


def nearest_constrained(ratios: Floats, reference: int) -> Floats:
    """The nearest matrices (..., p, p) with θ_ij² ≤ θ_ii θ_jj and the reference's own unchanged.

    Given the diagonal, each other entry is clipped to its bound. What is left is convex in the
    diagonal, and its slope in each entry is concave, so Newton steps from below settle.
    """
    types = np.arange(ratios.shape[-1])
    target, crossed = ratios[..., types, types], ratios * (types[:, None] != types)
    fixed = (types == reference) & (target > 1e-9)
    diagonal = target.clip(1e-12)
    for _ in range(2000):
        root = np.sqrt(diagonal)
        bound, slope = root[..., :, None] * root[..., None, :], root[..., None, :] / root[..., None]
        excess = (crossed - bound).clip(0)
        gradient = diagonal - target - (slope * excess).sum(axis=-1)
        curvature = 1 + (slope * crossed * (excess > 0)).sum(axis=-1) / (2 * diagonal)
        step = np.where(fixed, 0, -gradient / curvature).clip(-diagonal / 2)
        diagonal = (diagonal + step).clip(1e-12)
        if (np.abs(step) <= 1e-9 * diagonal + 1e-12).all():
            break
    root = np.sqrt(diagonal)
    refined = np.minimum(ratios, root[..., :, None] * root[..., None, :])
    refined[..., types, types] = diagonal
    return refined


def constraint_start(naive: Ratios, signs: Floats) -> float:
    """R* of Remark 1: the first distance past which over 5% of some type's T_ii are negative.

    ``signs`` (RATIO_DISTANCES − 1, p + 1) counts, between neighbouring distances, the pairs with a
    negative T_ii for each type and then all pairs.
    """
    exceeded = signs[:, :-1].max(axis=1) > NEGATIVE_SHARE * signs[:, -1]
    return float(naive.r[exceeded.argmax() if exceeded.any() else -1])


@compiled
def _add_pairs(
    first: Ints,
    second: Ints,
    distance: Floats,
    weight: Floats,
    nodes_per_metre: float,
    first_entry: Ints,
    kind: Ints,
    entries: Floats,
    histogram: Floats,
) -> None:
    for pair in range(len(first)):
        position = distance[pair] * nodes_per_metre
        node = int(position)
        for one in range(first_entry[first[pair]], first_entry[first[pair] + 1]):
            for other in range(first_entry[second[pair]], first_entry[second[pair] + 1]):
                product = weight[pair] * entries[one] * entries[other]
                histogram[node, kind[one], kind[other]] += product * (node + 1 - position)
                histogram[node + 1, kind[one], kind[other]] += product * (position - node)


def within_sites(fit: MultinomialEquation) -> Pairs:
    """Each site of n > 1 events, paired with itself and weighted for its n (n − 1) / 2 pairs."""
    sites = np.flatnonzero(fit.totals > 1)
    return Pairs(sites, sites, np.zeros(len(sites)), (1 - 1 / fit.totals[sites]) / 2)


def score_terms(fit: MultinomialEquation, ratios: Ratios) -> Visitor:
    """The pair sum of (3.12), (k, k), over one order of each pair: add its transpose."""
    return lambda pairs: score_sum(
        fit, pairs, ratios.between, intervals(ratios, pairs.distance)[None], (True,)
    )


def score_sum(
    fit: MultinomialEquation, pairs: Pairs, tables: Floats, table: Ints, exact: Sequence[bool]
) -> Floats:
    """Σ z(u) z(v)ᵀ p_i(u) p_j(v) T_ij with G = ``tables[row]``, for each row of ``table``.

    A row that is ``exact`` is added. Any other is a stand-in: it is taken times g, and subtracted.
    """
    design, others = fit.sites.design, tables.shape[1] - 1
    terms, size = design.shape[1], len(fit.estimate)
    total = np.zeros((terms, terms * others * others))
    # Pairs that share their first site lie together, so its covariates multiply their sum once.
    starts = np.flatnonzero(np.diff(pairs.first, prepend=-1, append=-1))
    scratch = np.empty(others + 1), np.empty(others + 1), np.empty(others * others)
    weight = pairs.weight * fit.totals[pairs.first] * fit.totals[pairs.second]
    second, at_second = pairs.second, (fit.probabilities, design)
    if len(second) < len(design):  # rows that are read only once are faster fetched together
        at_second = fit.probabilities.take(second, axis=0), design.take(second, axis=0)
        second = np.arange(len(second))
    batch = max((1 << 17) // total.shape[1], 1)
    for begin in range(0, len(starts) - 1, batch):
        edges = starts[begin : begin + batch + 1]
        partial = np.zeros((len(edges) - 1, terms, others * others))
        _add_scores(
            pairs.first, second, weight, edges, tables, table, np.array(exact),
            fit.probabilities, *at_second, *scratch, partial,
        )  # fmt: skip
        total += design[pairs.first[edges[:-1]]].T @ partial.reshape(len(partial), -1)
    return total.reshape(terms, terms, others, others).transpose(2, 0, 3, 1).reshape(size, size)


def negative_terms(fit: MultinomialEquation, ratios: Ratios) -> Visitor:
    """In each interval of distance, the pairs with a negative T_ii for each type, then all."""
    return _diagonal_terms(fit, ratios, None, len(ratios.between))


def zone_terms(fit: MultinomialEquation, ratios: Ratios, zone: Ints, zones: int) -> Visitor:
    """Half the pair sum of §6.2 for each zone and type (zones, p), from pairs within a zone."""
    visit = _diagonal_terms(fit, ratios, zone.astype(np.int64, copy=False), zones)
    return lambda pairs: visit(pairs)[:, :-1]


def intervals(ratios: Ratios, distance: Floats) -> Ints:
    """Which of ``ratios.between`` each distance takes."""
    return np.minimum((distance / ratios.step).astype(np.int64), len(ratios.between) - 1)


def _diagonal_terms(
    fit: MultinomialEquation, ratios: Ratios, zone: Ints | None, labels: int
) -> Visitor:
    """Sums (labels, p + 1) of the terms T_ii by zone or, with no zones, their signs by distance."""

    def visit(pairs: Pairs) -> Floats:
        interval = intervals(ratios, pairs.distance)
        label = interval if zone is None else zone[pairs.first]
        sums = np.zeros((labels, fit.probabilities.shape[1] + 1))
        _add_diagonal_terms(
            pairs.first, pairs.second, pairs.weight, ratios.between, interval, label,
            zone is None, fit.probabilities, fit.totals, np.empty(sums.shape[1]), sums,
        )  # fmt: skip
        return sums

    return visit


@compiled
def _add_scores(
    first: Ints,
    second: Ints,
    weight: Floats,
    edges: Ints,
    tables: Floats,
    table: Ints,
    exact: Bools,
    p_first: Floats,
    p_second: Floats,
    z_second: Floats,
    given_u: Floats,
    given_v: Floats,
    term: Floats,
    partial: Floats,
) -> None:
    types = p_first.shape[1]
    others = types - 1
    for group in range(len(edges) - 1):
        for pair in range(edges[group], edges[group + 1]):
            u, v = first[pair], second[pair]
            for entry in range(others * others):
                term[entry] = 0.0
            for version in range(len(exact)):
                at, pooled = table[version, pair], 0.0
                for i in range(types):
                    from_u, from_v = 0.0, 0.0
                    for j in range(types):
                        from_u += tables[at, i, j] * p_first[u, j]
                        from_v += tables[at, i, j] * p_second[v, j]
                    given_u[i], given_v[i] = from_u, from_v
                    pooled += p_first[u, i] * from_v
                scale = weight[pair] / (pooled if exact[version] else -1.0)
                for i in range(others):
                    left, shift = scale * p_first[u, i], pooled - given_v[i]
                    for j in range(others):
                        bracket = shift + tables[at, i, j] - given_u[j]
                        term[np.uint64(i * others + j)] += left * p_second[v, j] * bracket
            for column in range(z_second.shape[1]):
                value = z_second[v, column]
                for entry in range(others * others):
                    partial[group, column, entry] += value * term[entry]


@compiled
def _add_diagonal_terms(
    first: Ints,
    second: Ints,
    weight: Floats,
    tables: Floats,
    table: Ints,
    label: Ints,
    signs: bool,
    probability: Floats,
    totals: Floats,
    given_both: Floats,
    sums: Floats,
) -> None:
    types = probability.shape[1]
    for pair in range(len(first)):
        u, v, at = first[pair], second[pair], table[pair]
        pooled = 0.0
        for i in range(types):
            from_u, from_v = 0.0, 0.0
            for j in range(types):
                from_u += tables[at, i, j] * probability[u, j]
                from_v += tables[at, i, j] * probability[v, j]
            given_both[i] = from_u + from_v
            pooled += probability[u, i] * from_v
        events = weight[pair] * totals[u] * totals[v]
        for i in range(types):
            term = 1 + (tables[at, i, i] - given_both[i]) / pooled
            if not signs:
                sums[label[pair], i] += events * (probability[u, i] * probability[v, i] * term)
            elif term < -1e-12:
                sums[label[pair], i] += events
        sums[label[pair], types] += events


GRID_VALUES = 24_000_000  # a memory budget: cells times fields held at once


def binning(xy: Floats, distance: float, cell_size: float, fields: int) -> Convolution:
    """Lags up to ``distance`` on cells of ``cell_size``, or larger if ``fields`` need the room."""
    west, south, east, north = bounds = bounds_of(xy)
    width, height = east - west, north - south
    padded = (width + min(distance, width)) * (height + min(distance, height))
    cells = GRID_VALUES / max(fields, 4)
    size = max(cell_size, math.sqrt(padded / cells), 2 * max(width, height) / cells)
    return Convolution.reaching(Grid.covering(bounds, size), distance)


def binned_histogram(
    fit: MultinomialEquation, max_distance: float, convolution: Convolution
) -> Floats:
    """`pair_histogram`, with each event moved to the centre of its cell."""
    fields, nodes = _type_spectra(fit, convolution, np.float64), _nodes(convolution, max_distance)
    couples = list(combinations_with_replacement(range(len(fields)), 2))

    def by_node(couple: tuple[int, int]) -> Floats:
        products = convolution.folded((fields[couple[0]].conj() * fields[couple[1]]).real.copy())
        return sum_by(nodes, products.ravel(), NODES + 1)[:-1]

    histogram = np.zeros((NODES, len(fields), len(fields)))
    sums = tracked(threaded(by_node, couples), "Estimating pair correlations", len(couples))
    for (i, j), values in zip(couples, sums, strict=True):
        histogram[:, i, j] = histogram[:, j, i] = values
    histogram[0] -= np.diag(self_pairs(fit))
    # Sums are of products of weights of 1 or more, so anything smaller is rounding.
    return np.where(histogram > 0.5, histogram, 0.0)


def binned_mixtures(
    fit: MultinomialEquation, max_distance: float, convolution: Convolution, shares: Floats
) -> tuple[Floats, Floats]:
    """Σ_ij s_i s_j F_ij and Σ_i s_i F_ii (NODES,) of that histogram F, without forming it."""
    fields, nodes = _type_spectra(fit, convolution, np.float32), _nodes(convolution, max_distance)
    pooled, same_type = np.zeros_like(fields[0]), np.zeros(fields[0].shape, np.float32)
    for share, field in zip(shares.tolist(), fields, strict=True):
        pooled += share * field
        same_type += share * np.abs(field) ** 2
    selves, mixtures = self_pairs(fit), []
    for power, weights in ((np.abs(pooled) ** 2, shares**2), (same_type, shares)):
        mixtures.append(sum_by(nodes, convolution.folded(power).ravel(), NODES + 1)[:-1])
        mixtures[-1][0] -= weights @ selves
    return mixtures[0], mixtures[1]


def _type_spectra(
    fit: MultinomialEquation, convolution: Convolution, precision: type
) -> list[Spectrum]:
    """For each type, the transform of its events' 1 / p_i."""
    grid, counts = convolution.grid, fit.sites.counts
    cell = grid.cell_of(fit.xy)

    def of_type(kind: int) -> Spectrum:
        (sites,) = np.nonzero(counts[:, kind])
        weights = counts[sites, kind] / (fit.probabilities[sites, kind] + 1e-100)
        totals = sum_by(cell[sites], weights, grid.size).reshape(grid.shape)
        return convolution.spectrum(totals.astype(precision, copy=False))

    return list(threaded(of_type, range(counts.shape[1])))


def _nodes(convolution: Convolution, max_distance: float) -> Ints:
    """The histogram's node for each folded lag, or ``NODES`` beyond the last."""
    distance = convolution.lag_distances()[convolution.reach[0] :, convolution.reach[1] :].ravel()
    nodes = np.rint(distance * (NODES - 1) / max_distance).astype(np.int64)
    return np.where(distance > max_distance, NODES, nodes)


def sampled_scores(
    fit: MultinomialEquation, ratios: Ratios, budget: float, seed: int
) -> tuple[Floats, list[Draw]]:
    """The sweep (k, k) of `score_terms`: what is known of it, and draws of the rest.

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
        return np.where(distance <= max_distance, intervals(ratios, distance), -1)

    by_lag = table(convolution.lag_distances())
    quadrant = by_lag[convolution.reach[0] :, convolution.reach[1] :]
    by_offset = np.pad(quadrant, (0, 1), constant_values=-1) % len(exact) + len(exact)
    both = np.concatenate([exact, stand_in])

    def missed(pairs: Pairs) -> Floats:
        down, across = (
            np.minimum(np.abs(index[pairs.first] - index[pairs.second]), size - 1)
            for index, size in zip((row, column), by_offset.shape, strict=True)
        )
        rows = np.stack([table(pairs.distance) % len(exact), by_offset[down, across]])
        return score_sum(fit, pairs, both, rows, (True, False))

    def with_themselves(sites: Ints, weight: float) -> Floats:
        """Takes out of the stand-in the pairs of a site with itself, which the FFT counts."""
        selves = Pairs(sites, sites, np.zeros(len(sites)), np.full(len(sites), weight / 2))
        return score_sum(fit, selves, stand_in, np.zeros_like(sites)[None], (False,))

    (lone,), (shared,) = np.nonzero(fit.totals == 1), np.nonzero(fit.totals != 1)
    stride = math.ceil(len(lone) / budget * 4) or 1

    def of_lone_events(random: np.random.Generator) -> Floats:
        return with_themselves(lone[random.integers(stride) :: stride], stride)

    known = _separable_sum(fit, convolution, cell, stand_in, by_lag) / 2
    known += sum(
        threaded(lambda rows: with_themselves(shared[rows], 1), row_blocks(len(shared), 4))
    )
    reach = max_distance + math.hypot(grid.dx, grid.dy)
    return known, [*ring_draws(fit.xy, reach, missed, budget=budget, seed=seed), of_lone_events]


def _separable_sum(
    fit: MultinomialEquation, convolution: Convolution, cell: Ints, tables: Floats, by_lag: Ints
) -> Floats:
    """Σ z(u) z(v)ᵀ ⊗ A(u) G A(v) over ordered pairs of sites, where A = diag(p) − p pᵀ."""
    probability, design = fit.probabilities.T, fit.sites.design
    others, size, grid = len(probability) - 1, len(fit.estimate), convolution.grid
    # The rows of A sum to zero, so the baseline can be taken out of both A and G.
    contrasts = (
        tables[:, :-1, :-1] - tables[:, :-1, -1:] - tables[:, -1:, :-1] + tables[:, -1:, -1:]
    )
    couples = list(combinations_with_replacement(range(others), 2))
    position = np.empty((others, others), np.int64)
    frequencies = convolution.padded[0], convolution.padded[1] // 2 + 1
    fields = np.empty((len(couples), design.shape[1], *frequencies), complex)
    kernels = np.empty((len(couples), *frequencies))

    def transform(index: int) -> None:
        i, j = couples[index]
        position[i, j] = position[j, i] = index
        entry = fit.totals * probability[i] * ((i == j) - probability[j])
        sums = weighted_sums(cell, grid.size, entry, design)
        fields[index] = convolution.spectrum(sums.T.reshape(-1, *grid.shape))
        kernels[index] = convolution.kernel_spectrum(contrasts[:, i, j][by_lag])

    list(tracked(threaded(transform, range(len(couples))), "Summing over cells", len(couples)))
    kernels[..., 1 : (convolution.padded[1] + 1) // 2] *= 2  # these stand for their mirror images
    total = np.zeros((size, size))
    for line in range(frequencies[0]):
        spectrum = fields[:, :, line].transpose(2, 0, 1)[:, position].reshape(-1, others, size)
        kernel = kernels[:, line].T[:, position]
        for part in (spectrum.real.copy(), spectrum.imag.copy()):
            total += part.reshape(-1, size).T @ (kernel @ part).reshape(-1, size)
    return total / math.prod(convolution.padded)
