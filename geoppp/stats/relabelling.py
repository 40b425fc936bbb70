"""Kernel relative risk, and its tests by relabelling whole addresses (Kelsall and Diggle, 1995).

S₁(u) and S(u) are the kernel sums over the cases and over all events, so S₁/S is the local share
of cases. Under the null hypothesis, the cases at an address do not depend on where it lies.
"""

import math
from dataclasses import dataclass

import numpy as np

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.progress import tracked
from geoppp.stats.kernels import Binning, CroppedGrid, Smoother
from geoppp.stats.pairs import distinct_sites

# Set by hand, checked by validation/kelsall_diggle.py.
FULL_STRATUM = 20  # addresses: a size that has fewer is pooled with the next
WIDEST_STRATUM = 2  # the most that a stratum's largest size may be, as a multiple of its smallest
REPEATS_Z = 2.0  # standard errors by which a label must favour shared addresses to be repeats


@dataclass(frozen=True, eq=False)
class Addresses:
    """The s distinct places of the events."""

    event: Ints  # (s,) one of the events at each
    sizes: Ints  # (s,) their events, less any that are taken for repeats
    shares: Floats  # (s,) of cases among all their events
    correlation: float  # ρ, between the labels of two events at one address

    @classmethod
    def of(cls, xy: Floats, is_case: Bools) -> "Addresses":
        """If the rarer label repeats more than the other, it adds just one to an address's size.

        Otherwise a repeat victim, who may live anywhere, would be exchanged with blocks of flats.
        """
        _, site, events = distinct_sites(xy)
        event = np.empty(len(events), np.int64)
        event[site] = np.arange(len(site))
        cases = np.bincount(site[is_case], minlength=len(events))
        rarer = cases if is_case.mean() <= 0.5 else events - cases
        correlation, sizes = _correlation(events, cases), events
        if _repeats_more(events, rarer, correlation):
            sizes = events - (rarer - 1).clip(0)
        return cls(event, sizes, cases / events, correlation)

    @property
    def weights(self) -> Floats:
        """n / (1 + (n − 1)ρ): the number (s,) of independent events that each is worth."""
        return self.sizes / (1 + (self.sizes - 1) * self.correlation)

    def shuffles(self, count: int, rng: np.random.Generator) -> list[tuple[Ints, Floats]]:
        """For each of ``count`` shuffles, the addresses that may have cases, and their shares.

        An address's share of cases moves to another address of its size. Large addresses lie in
        other places than small ones, so only those of one size are exchangeable. The shuffle is
        then exact however alike their events are, but for the rare sizes, which are pooled. A share
        that moves to an address of another size stays as many standard deviations from the mean of
        its stratum.
        """
        stratum, weights = size_strata(self.sizes), self.weights
        strata = [np.flatnonzero(stratum == index) for index in range(stratum.max() + 1)]
        # Among addresses of one size, those without cases fill whatever places are left.
        moving = [
            members if np.ptp(self.sizes[members]) else members[self.shares[members] > 0]
            for members in strata
        ]
        moved, spread = np.concatenate(moving), 1 / np.sqrt(weights)
        means = sum_by(stratum, weights * self.shares, len(strata)) / np.bincount(stratum, weights)
        mean = means[stratum[moved]]
        standardised = (self.shares[moved] - mean) / spread[moved]
        result = []
        for _ in range(count):
            draws = zip(strata, moving, strict=True)
            to = np.concatenate(
                [rng.choice(members, len(some), replace=False) for members, some in draws]
            )
            result.append((to, (mean + standardised * spread[to]).clip(0, 1)))
        return result


def size_strata(sizes: Ints) -> Ints:
    """The stratum (s,) of each address: its size, or a run of rare sizes."""
    counts = np.bincount(sizes)
    strata = np.zeros(len(counts), np.int64)
    current, smallest, held = 0, sizes.min(), 0
    for size in np.flatnonzero(counts):
        if held >= FULL_STRATUM or size > WIDEST_STRATUM * smallest:
            current, smallest, held = current + 1, size, 0
        strata[size] = current
        held += counts[size]
    return strata[sizes]


def _repeats_more(events: Ints, labelled: Ints, correlation: float) -> bool:
    """Whether a label has a larger share of the shared addresses than of the others."""
    contrast, shares = (events > 1) - np.mean(events > 1), labelled / events
    variances = shares.mean() * (1 - shares.mean()) * (1 + (events - 1) * correlation) / events
    return bool(contrast @ shares > REPEATS_Z * math.sqrt(contrast**2 @ variances))


def _correlation(events: Ints, cases: Ints) -> float:
    """The moment estimate of ρ, from pairs of events at one address. Each address counts once."""
    if not (shared := events > 1).any():
        return 0.0
    share = cases.sum() / events.sum()
    n, c = 1.0 * events[shared], 1.0 * cases[shared]
    products = (c - n * share) ** 2 - c * (1 - share) ** 2 - (n - c) * share**2
    return float(np.clip(np.mean(products / (n * (n - 1))) / (share * (1 - share)), 0, 1))


SUPPORT = 5.0  # set by hand: with no event within this many bandwidths, there is no estimate
ROUNDING_FLOOR = 1e-10  # of one event's peak: a smaller sum is the FFT's rounding error
BATCH_VALUES = 2_000_000  # a memory budget: cells times shuffles smoothed at once
TIE = 1e-9  # statistics this close differ only by rounding


@dataclass(frozen=True)
class Relabelling:
    """The observed statistics, and what they come to when the labels are shuffled."""

    z: Floats  # (rows, columns) standardised excess of cases
    pointwise: Floats  # (rows, columns) one-sided p-value of each place on its own
    peaks: Floats  # (permutations,) the largest z on each shuffled map, in rising order
    p_value: float  # of the global test

    def adjusted(self, z: Floats) -> Floats:
        """The chance that a map with no true difference reaches ``z`` anywhere."""
        above = len(self.peaks) - np.searchsorted(self.peaks, z - TIE)
        return (1 + above) / (1 + len(self.peaks))


def case_share(cases: Floats, controls: Floats, bandwidth: float) -> tuple[Floats, Floats]:
    """S₁/S and log(S₁/S₀) from the two kernel sums; NaN far from every event."""
    peak = 1 / (2 * math.pi * bandwidth**2)
    supported = np.where(cases + controls >= peak * math.exp(-(SUPPORT**2) / 2), 1, np.nan)
    cases, controls = (np.maximum(sums, ROUNDING_FLOOR * peak) for sums in (cases, controls))
    return supported * cases / (cases + controls), supported * np.log(cases / controls)


def relabel(
    addresses: Addresses,
    binning: Binning,
    bandwidth: float,
    areas: Floats,
    tested: Bools,
    permutations: int,
    seed: int,
) -> Relabelling:
    """Test on the grid of the addresses' ``binning``, whose cells have ``areas`` in the window.

    Here S sums the addresses' weights w, and S₁ those times their shares of cases. The global
    statistic is ∫_W S (S₁/S − p)², where p is the overall share. The local one is
    z = 2√m (arcsin √(S₁/S) − arcsin √p), where m = S²/Σk²w is the effective number of events.
    Its largest value is sought among the ``tested`` cells.
    """
    near = CroppedGrid.of(binning, bandwidth)
    binning, areas, tested = near.binning, near.part(areas), near.part(tested)
    weights, shares = addresses.weights, addresses.shares
    smoother, totals = Smoother.of(binning.grid, bandwidth), binning.totals(weights)
    floor = ROUNDING_FLOOR / bandwidth**2
    pooled = np.maximum(smoother(totals), floor)
    narrower = Smoother.of(binning.grid, bandwidth / math.sqrt(2))  # k² is a Gaussian too
    squares = narrower(totals) / (4 * math.pi * bandwidth**2)
    supported = np.isfinite(case_share(pooled, 0 * pooled, bandwidth)[0])
    # Far from events Σk² is lost in rounding, but m is never below one.
    effective = np.maximum(pooled**2 / np.maximum(squares, ROUNDING_FLOOR / bandwidth**4), 1)
    scale, weight = 2 * np.sqrt(effective) * supported, pooled * areas * supported
    overall = weights @ shares / weights.sum()

    def statistics(samples: list[tuple[Ints, Floats]]) -> tuple[Floats, Floats]:
        cases = [
            binning.take(where).totals(weights[where] * of_cases) for where, of_cases in samples
        ]
        sums = smoother(np.stack(cases))
        share = np.minimum(np.where(sums > floor, sums, 0) / pooled, 1)
        departure = (weight * (share - overall) ** 2).sum(axis=(1, 2))
        return scale * (np.arcsin(np.sqrt(share)) - math.asin(math.sqrt(overall))), departure

    observed = [values[0] for values in statistics([(np.arange(len(shares)), shares)])]
    reached = [np.ones(np.shape(values)) for values in observed]
    peaks, rng = [], np.random.default_rng(seed)
    batch = max(1, BATCH_VALUES // max(binning.grid.size, int((shares > 0).sum())))
    starts = range(0, permutations, batch)
    for start in tracked(starts, "Shuffling the labels", len(starts)):
        shuffled = statistics(addresses.shuffles(min(batch, permutations - start), rng))
        for tally, values, of_data in zip(reached, shuffled, observed, strict=True):
            tally += (values >= of_data - TIE * (1 + np.abs(of_data))).sum(axis=0)
        peaks.append(shuffled[0][:, tested].max(axis=1))
    pointwise, p_value = (tally / (1 + permutations) for tally in reached)
    maps = near.padded(observed[0], 0), near.padded(pointwise, 1)
    return Relabelling(*maps, np.sort(np.concatenate(peaks)), float(p_value))
