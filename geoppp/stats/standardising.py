"""Rates by stratum, counts that are known only between bounds, and the intervals of rates.

A count of area a, stratum s and time t has the mean N(a, s, t) λ(s) f(a, t), where N is its
person-time and f is the relative risk that a model gives. For any f, the rates λ have a simple
maximum. A model then sees the strata only through its exposure, Σ N λ.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from geoppp._util.arrays import Bools, Floats, Ints, row_blocks, sum_by
from geoppp._util.errors import FitError
from geoppp.stats.estimating import CONFIDENCE, is_positive_definite

_TAIL = (1 - CONFIDENCE) / 2
_ROUNDING = 1e-10  # of all the events, for a stratum's rate to have settled; and of a factor
MAX_STEPS = 100


class Cases(NamedTuple):
    """n counts. One that was suppressed has a ``least`` below its ``most``."""

    area: Ints
    stratum: Ints
    cell: Ints  # of time
    least: Floats
    most: Floats

    def only(self, kept: Bools) -> "Cases":
        return self if kept.all() else Cases(*(each[kept] for each in self))  # type: ignore[arg-type]

    def of_areas(self, kept: Bools) -> "Cases":
        cases = self.only(kept[self.area])
        return cases._replace(area=(np.cumsum(kept) - 1)[cases.area])


class Risk(NamedTuple):
    """f(a, t), as a short sum of products."""

    of_areas: Floats  # (a, L)
    of_cells: Floats  # (t, L)


@dataclass(frozen=True, eq=False)
class PersonTime:
    """N(a, s, t) is ``people`` times ``spans``, summed over the k dates that have a population."""

    people: Floats  # (a, s, k)
    spans: Floats  # (k, t) the years for which each stands in each cell of time

    @cached_property
    def by_stratum(self) -> Floats:
        """(a, s) over the whole period."""
        return self.people @ self.spans.sum(axis=1)

    def weighted(self, rates: Floats) -> Floats:
        """Σ N λ (a, t)."""
        return (rates @ self.people) @ self.spans

    def of(self, cases: Cases) -> Floats:
        """That (n,) of each count."""
        if self.spans.shape[1] <= len(self.spans):
            return (self.people @ self.spans)[cases.area, cases.stratum, cases.cell]
        blocks = row_blocks(len(cases.area), len(self.spans))
        parts = (
            self.people[cases.area[b], cases.stratum[b]] * self.spans.T[cases.cell[b]]
            for b in blocks
        )
        return np.concatenate([part.sum(axis=1) for part in parts])


@dataclass(frozen=True, eq=False)
class Standardised:
    """The most likely rates, and what the suppressed counts then are on average."""

    person_time: PersonTime
    cases: Cases
    rates: Floats  # (s,)
    counts: Floats  # (n,)
    variances: Floats  # (n,) given the bounds, so 0 for a count that is known

    @classmethod
    def of(cls, person_time: PersonTime, cases: Cases, risk: Risk | None = None) -> "Standardised":
        """By default the risk is the same everywhere."""
        areas, strata, _ = person_time.people.shape
        risk = risk or Risk(np.ones((areas, 1)), np.ones((person_time.spans.shape[1], 1)))
        by_date = risk.of_areas @ (person_time.spans @ risk.of_cells).T
        at_risk = np.einsum("ask,ak->s", person_time.people, by_date).clip(1e-300)
        counts, variances = (cases.least + cases.most) / 2, np.zeros(len(cases.area))
        rates = sum_by(cases.stratum, counts, strata) / at_risk
        if (is_hidden := cases.least < cases.most).any():
            hidden = cases.only(is_hidden)
            size = np.einsum("nl,nl->n", risk.of_areas[hidden.area], risk.of_cells[hidden.cell])
            size *= person_time.of(hidden)
            known = sum_by(cases.stratum, counts * ~is_hidden, strata)
            rates, counts[is_hidden], variances[is_hidden] = _censored_rates(
                rates, known, at_risk, hidden, size
            )
        return cls(person_time, cases, rates, counts, variances)

    @property
    def weights(self) -> Floats:
        """The rates (s,) over the crude one, so that the people keep their total."""
        at_risk = self.person_time.by_stratum.sum(axis=0)
        return self.rates * at_risk.sum() / (self.rates @ at_risk)

    def exposure(self, years: Floats) -> tuple[Floats, Risk | None]:
        """Each area's mean (a,) of weighted people, and over that, its course if they change."""
        people, spans = self.weights @ self.person_time.people, self.person_time.spans
        mean = (people @ spans.sum(axis=1) / years.sum()).clip(1e-300)
        if len(spans) == 1:
            return mean, None
        left, sizes, right = linalg.svd(people / mean[:, None], full_matrices=False)
        rank = np.sum(sizes > _ROUNDING * sizes[0])
        return mean, Risk((left * sizes)[:, :rank], (right[:rank] @ spans / years).T)

    def information(self, moments: Floats, at_counts: Floats, whole: Floats) -> Floats:
        """What is left (q, q) of the ``whole`` information Σ μ z zᵀ on a model's slopes.

        The rates take some, and the bounds hide some. ``moments`` (a, k, 1 + q) are the sums of
        f, and of f z, over each date's spans. ``at_counts`` (n', q) is z at the suppressed counts.
        """
        is_hidden = self.cases.least < self.cases.most
        terms = np.column_stack([np.ones(len(at_counts)), at_counts])
        unseen = terms * self.variances[is_hidden, None]
        sums = np.einsum("ask,akj->sj", self.person_time.people, moments, optimize=True)
        sums *= self.rates[:, None]
        sums -= sum_by(self.cases.stratum[is_hidden], unseen, len(sums))
        sums = sums[sums[:, 0] > _ROUNDING * sums[:, 0].sum()]
        return whole - at_counts.T @ unseen[:, 1:] - sums[:, 1:].T @ (sums[:, 1:] / sums[:, :1])

    def only(self, kept: Bools) -> "Standardised":
        """Afresh, of some of the areas."""
        person_time = replace(self.person_time, people=self.person_time.people[kept])
        return self.of(person_time, self.cases.of_areas(kept))


def _censored_rates(
    rates: Floats, known: Floats, at_risk: Floats, hidden: Cases, size: Floats
) -> tuple[Floats, Floats, Floats]:
    """Newton's method on each stratum's log rate; and the hidden counts' means and variances."""
    for _ in range(MAX_STEPS):
        means, variances = between_bounds(size * rates[hidden.stratum], hidden.least, hidden.most)
        expected = rates * at_risk
        score = known + sum_by(hidden.stratum, means, len(rates)) - expected
        if np.abs(score).max() <= _ROUNDING * max(expected.sum(), 1):
            break
        curvature = expected - sum_by(hidden.stratum, variances, len(rates))
        rates = rates * np.exp((score / curvature.clip(1e-300)).clip(-1, 1))
    return rates, means, variances


def between_bounds(mean: Floats, least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """The mean and the variance of Poisson counts, given that each lies between its bounds."""
    sums, chance = np.zeros((3, len(mean))), np.ones(len(mean))
    for extra in range(int((most - least).max(initial=0)) + 1):
        sums += np.outer([1, extra, extra**2], chance)
        chance = chance * mean / (least + extra + 1) * (least + extra < most)
        scale = np.maximum(chance, 1)  # so that a large mean does not overflow
        sums, chance = sums / scale, chance / scale
    extras = sums[1] / sums[0]
    return least + extras, (sums[2] / sums[0] - extras**2).clip(0)


def widening(whole: Floats, left: Floats) -> Floats:
    """A, such that A ``whole``⁻¹ Aᵀ is ``left``⁻¹, for two informations (q, q)."""
    if not is_positive_definite(left - 1e-6 * whole):
        raise FitError(
            "A term of the formula cannot be told apart from the strata, or from the suppressed "
            "counts. Remove the term, or use fewer strata (strata=, --strata)."
        )
    shares, directions = linalg.eigh(left, whole)
    return directions / np.sqrt(shares) @ np.linalg.inv(directions)


def poisson_limits(least: Floats, most: Floats) -> tuple[Floats, Floats]:
    """Garwood's exact interval for the mean of a count, or of any count between two."""
    (lows, low), (highs, high) = (np.unique(end, return_inverse=True) for end in (least, most))
    lows = special.gammaincinv(np.maximum(lows, 1e-300), _TAIL) * (lows > 0)
    return lows[low], special.gammaincinv(highs + 1, 1 - _TAIL)[high]


def censored_limits(
    count: Floats, variance: Floats, least: Floats, most: Floats
) -> tuple[Floats, Floats]:
    """Likewise for a sum with suppressed parts, which says as much as ``count − variance`` do."""
    low, high = poisson_limits(least, most)
    if (hidden := least < most).any():
        worth = (count - variance)[hidden].clip(1e-9)
        below, above = np.array(poisson_limits(worth, worth)) * count[hidden] / worth
        low[hidden] = np.maximum(low[hidden], below)
        high[hidden] = np.where(count[hidden] > 1, np.minimum(high[hidden], above), high[hidden])
    return low, high


def binomial_limits(count: Floats, tested: Floats) -> tuple[Floats, Floats]:
    """Clopper and Pearson's exact interval for the mean of a count out of so many."""
    low = special.betaincinv(np.maximum(count, 1e-9), tested - count + 1, _TAIL)
    high = special.betaincinv(count + 1, np.maximum(tested - count, 1e-9), 1 - _TAIL)
    return tested * low * (count > 0), tested * np.where(count < tested, high, 1)


def gamma_limits(rate: Floats, variance: Floats, heaviest: Floats) -> tuple[Floats, Floats]:
    """Fay and Feuer's (1997) interval for a weighted sum of counts, given its largest weight."""
    with np.errstate(divide="ignore", invalid="ignore"):
        low = special.gammaincinv(rate**2 / variance, _TAIL) * variance / rate
        more, wider = rate + heaviest, variance + heaviest**2
        high = special.gammaincinv(more**2 / wider, 1 - _TAIL) * wider / more
    return np.where(rate == 0, 0.0, low), high
