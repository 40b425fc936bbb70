"""Shuffling cases by address, so that events which share one need not be independent.

An address's share of cases moves to another address of its size. Large addresses lie in other
places than small ones, so only those of one size are exchangeable. The shuffle is then exact
however alike their events are, but for the rare sizes, which are pooled.
"""

import math
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Bools, Floats, Ints, sum_by
from geoppp.stats.core.sites import distinct_sites

# Judgements, checked by validation/kelsall_diggle.py.
FULL_STRATUM = 20  # addresses: a size that has fewer is pooled with the next
WIDEST_STRATUM = 2  # the most that a stratum's largest size may be, as a multiple of its smallest
REPEATING = 2.0  # standard errors by which a label must favour shared addresses to be repeats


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

        A share that moves to an address of another size stays as many standard deviations from
        the mean of its stratum.
        """
        stratum, weights = size_strata(self.sizes), self.weights
        strata = [np.flatnonzero(stratum == index) for index in range(stratum.max() + 1)]
        # Among addresses of one size, those without cases fill whatever places are left.
        moving = [own if np.ptp(self.sizes[own]) else own[self.shares[own] > 0] for own in strata]
        moved, spread = np.concatenate(moving), 1 / np.sqrt(weights)
        means = sum_by(stratum, weights * self.shares, len(strata)) / np.bincount(stratum, weights)
        mean = means[stratum[moved]]
        standardised = (self.shares[moved] - mean) / spread[moved]
        result = []
        for _ in range(count):
            draws = zip(strata, moving, strict=True)
            to = np.concatenate([rng.choice(own, len(some), replace=False) for own, some in draws])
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
    return bool(contrast @ shares > REPEATING * math.sqrt(contrast**2 @ variances))


def _correlation(events: Ints, cases: Ints) -> float:
    """The moment estimate of ρ, from pairs of events at one address. Each address counts once."""
    if not (shared := events > 1).any():
        return 0.0
    share = cases.sum() / events.sum()
    n, c = 1.0 * events[shared], 1.0 * cases[shared]
    products = (c - n * share) ** 2 - c * (1 - share) ** 2 - (n - c) * share**2
    return float(np.clip(np.mean(products / (n * (n - 1))) / (share * (1 - share)), 0, 1))
