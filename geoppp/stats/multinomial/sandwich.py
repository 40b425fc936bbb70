"""The sandwich with PCF ratios (Hessellund et al., 2019), its tuning, and residuals' variances.

Pair sums are exact while that is affordable. Beyond it they are binned or sampled.

The tuning is not the paper's. A fit absorbs part of the very clustering that the ratios measure,
which makes the errors too small, and errors that rest on few independent areas are themselves
uncertain. Both grow with the share of all pairs of events that lie within the range.
"""

import math
from dataclasses import dataclass

import numpy as np

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp.stats.convolution import Convolution
from geoppp.stats.estimating import inverse, sandwich, weighted_squares
from geoppp.stats.multinomial import pcf_ratios
from geoppp.stats.multinomial.pcf_ratios import (
    Ratios,
    negative_terms,
    score_terms,
    within_sites,
    zone_terms,
)
from geoppp.stats.multinomial.regression import MultinomialEquation
from geoppp.stats.pairs import (
    Draw,
    Pairs,
    sampled_covariance,
    sampled_sweep,
    sweep,
    sweep_cost,
    thinned_sweep,
)

EXACT_RATIO_PAIRS = 30_000_000  # a time budget: candidate pairs of sites summed one by one
SAMPLED_PAIRS = 2_000_000  # a time budget: pairs looked at for a share, when there are more
SCORE_PAIRS = 40_000  # set by hand: pairs in one sample for the covariance
MAX_LIFT = 1.1  # set by hand: the most that lifting negative variances may raise an error


@dataclass(frozen=True, eq=False)
class RatioEstimate:
    """The ratios, and how they were made."""

    ratios: Ratios
    bandwidth: float
    constraint_start: float | None  # R*, if the ratios are refined
    cell_size: float | None  # of the grid that events were moved to, if they were


def estimate_ratios(
    fit: MultinomialEquation,
    max_distance: float,
    bandwidth: float,
    *,
    refined: bool,
    reference: int,
    seed: int,
) -> RatioEstimate:
    """The naive ratios (3.15) to the type ``reference``, or the refined ones (3.17)."""
    if binning := _binning(fit, max_distance, min(bandwidth / 8, max_distance / 64)):
        histogram = pcf_ratios.binned_histogram(fit, max_distance, binning)
    else:
        histogram = pcf_ratios.pair_histogram(fit, max_distance)
    cell_size = binning.grid.dx if binning else None
    naive = pcf_ratios.naive_ratios(histogram, max_distance, bandwidth, reference)
    if not refined:
        return RatioEstimate(naive, bandwidth, None, cell_size)
    start = _constraint_start(fit, naive, seed, binning is not None)
    return RatioEstimate(pcf_ratios.refine(naive, start, reference), bandwidth, start, cell_size)


def pair_mixtures(
    fit: MultinomialEquation, max_distance: float, shares: Floats
) -> tuple[Floats, Floats]:
    """Σ_ij s_i s_j F_ij and Σ_i s_i F_ii at each node of `pcf_ratios.pair_histogram` F."""
    if binning := _binning(fit, max_distance, max_distance / 200):
        return pcf_ratios.binned_mixtures(fit, max_distance, binning, shares)
    histogram = pcf_ratios.pair_histogram(fit, max_distance)
    return histogram @ shares @ shares, np.einsum("rii,i->r", histogram, shares)


def _binning(fit: MultinomialEquation, max_distance: float, cell_size: float) -> Convolution | None:
    """The cells to move the events to, if their pairs are too many to visit."""
    if sweep_cost(fit.xy, max_distance) <= EXACT_RATIO_PAIRS:
        return None
    binning = pcf_ratios.binning(fit.xy, max_distance, cell_size, fit.probabilities.shape[1])
    return binning if binning.grid.dx < max_distance / 4 else None  # or they would blur the range


def ratio_covariance(fit: MultinomialEquation, ratios: Ratios, seed: int) -> tuple[Floats, float]:
    """The covariance from (3.11) and (3.12), which need not be positive definite.

    With it comes the largest relative sampling error of a standard error, or 0 if it is exact.
    """
    visit = score_terms(fit, ratios)
    at_one_site = fit.sensitivity / 2 + visit(within_sites(fit))

    def covariance(sums: Floats) -> Floats:
        return sandwich(fit.sensitivity, sums + sums.T)

    def as_covariance(draw: Draw) -> Draw:
        return lambda random: covariance(draw(random))

    if sweep_cost(fit.xy, ratios.r[-1]) <= EXACT_RATIO_PAIRS:
        return covariance(at_one_site + sweep(fit.xy, ratios.r[-1], visit, "Standard errors")), 0.0
    known, draws = pcf_ratios.sampled_scores(fit, ratios, SCORE_PAIRS, seed)
    return sampled_covariance(
        covariance(at_one_site + known), list(map(as_covariance, draws)), seed
    )


def mend_correlations(covariance: Floats, poisson: Floats) -> Floats | None:
    """A positive definite matrix with the variances of a slightly indefinite one, or else None.

    Combinations whose variance is not positive get their Poisson variance, and the result is
    scaled back to the original diagonal.
    """
    root = np.linalg.cholesky(poisson)
    whitened = np.linalg.solve(root, np.linalg.solve(root, covariance).T)
    inflation, directions = np.linalg.eigh(whitened)
    basis = root @ directions
    lifted = (basis * np.where(inflation > 0, inflation, 1)) @ basis.T
    kept = np.diag(covariance) / np.diag(lifted)
    if not (kept > MAX_LIFT**-2).all():
        return None
    return lifted * np.sqrt(np.outer(kept, kept))


def zone_variances(
    fit: MultinomialEquation, ratios: Ratios | None, zone: Ints, zones: int, seed: int
) -> tuple[Floats, bool]:
    """The variance (zones, p) of each raw residual (§6.2), and whether pairs were sampled.

    ``zone`` is that of each site, or −1. Without ratios, events are taken to be independent.
    """
    inside = np.flatnonzero(zone >= 0)
    variances = np.column_stack(
        [sum_by(zone + 1, fit.totals * p * (1 - p), zones + 1)[1:] for p in fit.probabilities.T]
    )
    if ratios is None or not len(inside):
        return variances, False
    terms = zone_terms(fit, ratios, zone, zones)

    def visit(pairs: Pairs) -> Floats:
        return terms(pairs._replace(first=inside[pairs.first], second=inside[pairs.second]))

    apart, span = _set_apart(fit.xy[inside], zone[inside], zones)
    reach = min(ratios.r[-1], span)
    if sampled := sweep_cost(apart, reach) > EXACT_RATIO_PAIRS:
        budget = SAMPLED_PAIRS * np.clip(zones / 25, 2, 8)
        between = sampled_sweep(apart, reach, visit, budget=budget, seed=seed, label="Residuals")
    else:
        between = sweep(apart, reach, visit, "Residuals")
    repeats = within_sites(fit)
    within = terms(Pairs._make(column[zone[repeats.first] >= 0] for column in repeats))
    return variances + 2 * (between + within), sampled


def _constraint_start(fit: MultinomialEquation, naive: Ratios, seed: int, is_binned: bool) -> float:
    """R*. It is usually among the near pairs, which go first unless they too must be sampled."""
    xy, visit = fit.xy, negative_terms(fit, naive)
    repeats, label = visit(within_sites(fit)), "Refining pair correlations"
    steps, budget = ([-1], SAMPLED_PAIRS / 2) if is_binned else ([10, 33, -1], SAMPLED_PAIRS)
    for reach in naive.r[steps]:
        if is_binned or sweep_cost(xy, reach) > EXACT_RATIO_PAIRS:
            signs = thinned_sweep(xy, reach, visit, budget=budget, seed=seed, label=label)
        else:
            signs = sweep(xy, reach, visit, label)
        if (start := pcf_ratios.constraint_start(naive, signs + repeats)) < reach:
            break
    return start


def _set_apart(xy: Floats, zone: Ints, zones: int) -> tuple[Floats, float]:
    """The points with each zone moved away from the others, and a bound on a zone's diameter.

    Points within that bound of each other are then in the same zone.
    """
    local = xy.T.copy()
    for axis in local:
        corners = np.full(zones, np.inf)
        np.minimum.at(corners, zone, axis)
        axis -= np.floor(corners)[zone]  # whole metres, which lose no digits
    span = math.ceil(np.hypot(*local.max(axis=1))) + 1
    for axis, slot in zip(local, np.divmod(np.arange(zones), math.isqrt(zones) + 1), strict=True):
        axis += (3 * span * slot)[zone]
    return local.T, span


LARGEST_SHARE = 0.125  # set by hand: of all pairs, in the longest range; about 8 degrees of freedom
MIN_NEIGHBOURS = 5  # set by hand: of the average event, within the shortest distance tried
RINGS = 12  # set by hand: rings of distance in the correction of the bias
MOMENT_PAIRS = 200_000  # a time budget: pairs sampled for that correction


def choose_range(fit: MultinomialEquation, seed: int) -> float:
    """Twice the first distance past which the clustering adds no more than noise to the errors.

    The measure is the variance of the types' totals over that under independence, counting pairs up
    to each distance. Distances rise by steps of √2, and two steps must add under one
    standard error of it.
    """
    longest = longest_range(fit, seed)
    events, shares = fit.totals.sum(), np.einsum("mi->i", fit.sites.counts) / fit.totals.sum()
    contrasts = len(shares) - 1
    fractions = 2 ** (np.arange(-14, 1) / 2)
    sums = np.cumsum(pair_mixtures(fit, longest, shares), axis=1)
    pairs, same_type = sums[:, np.rint(fractions * (len(sums.T) - 1)).astype(int)]
    within = (pairs / events**2).clip(0, 0.5)
    inflation = (1 + (same_type - pairs) / (events * contrasts)) / (1 - within)
    for step in range(len(fractions) - 2):
        ahead = slice(step + 1, step + 3)
        noise = max(inflation[step], 1) * np.sqrt(2 * (within[ahead] - within[step]) / contrasts)
        # Repeats at one address are no sign of how far the clustering reaches.
        enough = pairs[step] - pairs[0] >= MIN_NEIGHBOURS * events
        if enough and (inflation[ahead] - inflation[step] <= noise).all():
            return _rounded(longest * fractions[step + 2])
    return _rounded(longest)


def choose_bandwidth(max_distance: float) -> float:
    return _rounded(max_distance / 8)


def corrected(
    fit: MultinomialEquation, covariance: Floats, max_distance: float, seed: int
) -> tuple[Floats, Floats]:
    """The covariance corrected for the bias from fitting, and its degrees of freedom (k,).

    Residual log odds at distance r lack the covariance of the fitted ones, c(r) = mean z(u)ᵀ V z(v)
    over such pairs. The sandwich is linear in it, so V = V₀ + Σ_r c(r) ⊗ B(r), where B(r) is the
    sum over those pairs of a(u) a(v)ᵀ and a = (Σ z zᵀ)⁻¹ z. That is solved by iteration.
    """
    design = fit.sites.design
    terms, others = design.shape[1], len(covariance) // design.shape[1]
    moments = _pair_moments(fit, max_distance, seed)
    moments = moments[moments[:, 0, 0] > 0]
    pairs = moments[:, 0, 0]
    gram_inverse = inverse(weighted_squares(design, fit.totals))
    leverage = gram_inverse @ moments @ gram_inverse
    start = blocks = covariance.reshape(others, terms, others, terms)
    for _ in range(4):  # the series would not end if the range took in every pair
        absorbed = np.tensordot(moments / pairs[:, None, None], blocks, ((1, 2), (1, 3)))
        blocks = start + np.tensordot(absorbed, leverage, (0, 0)).transpose(0, 2, 1, 3)
    covariance = blocks.reshape(covariance.shape)
    # Satterthwaite's rule: from the pairs with leverage on a coefficient, or else from all of
    # them for the part of its variance that is due to clustering.
    relative = np.einsum("raa->ra", leverage) / np.diag(gram_inverse)
    by_leverage = np.tile((relative**2 / pairs[:, None]).sum(axis=0), others)
    poisson = np.diag(inverse(fit.sensitivity))
    clustered = 1 - poisson / np.maximum(np.diag(covariance), poisson)
    shared = clustered**2 * pairs.sum() / fit.totals.sum() ** 2
    return covariance, 1 / np.maximum(by_leverage, shared).clip(1e-9, 1)


def longest_range(fit: MultinomialEquation, seed: int) -> float:
    """The distance within which `LARGEST_SHARE` of the pairs of events lie."""
    shares = fit.totals / fit.totals.sum()
    ends = np.random.default_rng(seed).choice(len(fit.xy), (2, 50_000), p=shares)
    distances = np.hypot(*(fit.xy[ends[0]] - fit.xy[ends[1]]).T)
    apart = distances[distances > 0]
    return float(np.quantile(apart, LARGEST_SHARE)) if len(apart) else 1.0


def _rounded(length: float) -> float:
    return float(f"{length:.2g}")


def _pair_moments(fit: MultinomialEquation, max_distance: float, seed: int) -> Floats:
    """Σ z(u) z(v)ᵀ over ordered pairs of events in each ring of distance (RINGS, q, q)."""
    design, totals = fit.sites.design, fit.totals

    def visit(pairs: Pairs) -> Floats:
        ring = np.minimum(pairs.distance / max_distance * RINGS, RINGS - 1).astype(np.int8)
        weight, moments = pairs.weight * totals[pairs.first] * totals[pairs.second], []
        for index in range(RINGS):
            rows = np.flatnonzero(ring == index)
            first, second = (design.take(ends[rows], axis=0) for ends in pairs[:2])
            moments.append((first.T * weight[rows]) @ second)
        return np.array(moments)

    label = "Correcting the standard errors"
    apart = thinned_sweep(fit.xy, max_distance, visit, budget=MOMENT_PAIRS, seed=seed, label=label)
    moments = apart + visit(within_sites(fit))
    return moments + moments.transpose(0, 2, 1)
