"""A cluster's likelihood ratio where areas, and their counts from step to step, differ at random.

Such a ratio has about the distribution that the classical one has among independent cases. So it is
ranked among the classical replicates, and no second search is needed.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import betaln, expit, gammaln, logit, wrightomega, xlogy

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp.stats.scan import Expectation, log_ratio
from geoppp.stats.scan_test import Cluster

# The log likelihoods of counts, less log(count!), from their means and their effects' variances.
Mixture = Callable[[Floats, Floats, Floats | float], Floats]


def poisson(counts: Floats, means: Floats) -> Floats:
    return xlogy(counts, means) - means


def gamma_mixture(counts: Floats, means: Floats, variance: Floats | float) -> Floats:
    """The negative binomial."""
    shape, odds = 1 / variance, means * variance
    rising = gammaln(counts + shape) - gammaln(shape)
    return rising + xlogy(counts, odds) - (counts + shape) * np.log1p(odds)


def lognormal_mixture(counts: Floats, means: Floats, variance: Floats | float) -> Floats:
    """By Laplace's method, about the most likely rate."""
    spread = np.log1p(variance)
    log_median = np.log(means) - spread / 2
    curvature = wrightomega(np.log(spread) + log_median + spread * counts)
    effect = spread * counts - curvature
    at_mode = counts * (log_median + effect) - (curvature + effect**2 / 2) / spread
    return at_mode - np.log1p(curvature) / 2


# The log likelihoods (m,) of m sets of parameters (m, p), which are logarithms.
_Model = Callable[[Floats], Floats]
# Set by hand.
_DIFFERENCE, _LONGEST_STEP, _FURTHEST = 1e-3, 2.0, 12.0  # in those parameters
_SETTLED, _MOST_STEPS = 1e-3, 60  # the log likelihood that is left to gain


def _maximum(model: _Model, start: Floats) -> tuple[float, Floats]:
    """By Newton's method. Each step's differences are taken in one call, for speed."""
    axes, (rows, columns) = np.eye(len(start)), np.triu_indices(len(start), 1)
    ways = _DIFFERENCE * np.vstack([axes, axes[rows] + axes[columns]])
    best, point, step = -math.inf, start, 0 * start
    for _ in range(_MOST_STEPS):
        tried = (point + step).clip(start - _FURTHEST, start + _FURTHEST)
        values = model(tried + np.vstack([0 * start, ways, -ways]))
        if not values[0] > best:
            if np.abs(step := step / 4).max() < _DIFFERENCE:
                break
            continue
        best, point, (up, down) = float(values[0]), tried, values[1:].reshape(2, -1)
        slope = (up - down)[: len(start)] / (2 * _DIFFERENCE)
        along, across = np.split((2 * best - up - down) / _DIFFERENCE**2, [len(start)])
        curvature = np.diag(along)
        curvature[columns, rows] = (across - along[rows] - along[columns]) / 2
        sizes, directions = np.linalg.eigh(curvature)
        step = directions @ (slope @ directions / np.abs(sizes).clip(_SETTLED))
        if slope @ step < 2 * _SETTLED:
            break
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1)
    return best, point


PENALTY = 1.0  # the log likelihood that random effects must gain, by Akaike's rule
SMALL_MAP = 5  # from validation/scans.py: with s areas, Bartlett's factor is 1 + this / s
_EXCESSES = 4.0 ** np.arange(-2, 10)  # tried first: a typical count's extra variance, over its mean


@dataclass(frozen=True, eq=False)
class AreaEffects:
    """The rate of each of s areas has a random factor of its own, which lasts the whole period.

    The factors are gamma or lognormal with one variance, or else gamma with a variance that falls
    with the area's size, as when cases come in batches. Their kind and variance are fitted both
    with the cluster and without it, so a real cluster is not taken for dispersion.
    """

    observed: Floats  # (s,)
    weight: Floats  # (s,) positive, and in proportion to the cases expected
    people: Floats | None = None  # (s,) cases and controls: the chance of a case is then beta

    @property
    def differ(self) -> bool:
        return bool(self._null)

    @cached_property
    def expected(self) -> Floats:
        return self.weight * self.observed.sum() / self.weight.sum()

    def only(self, kept: Bools) -> "AreaEffects":
        people = None if self.people is None else self.people[kept]
        return AreaEffects(self.observed[kept], self.weight[kept], people)

    def log_ratio(self, inside: Floats, cases: float) -> float:
        """Of a cluster that has so many ``cases``, and these shares (s,) of what areas expect."""
        due, total = self.expected @ inside, self.observed.sum()
        if cases <= due:
            return 0.0
        controls = 0 if self.people is None else self.people.sum() - total
        classical = float(log_ratio(np.array(cases), due, total, controls))
        if not self._null:
            return classical
        level = math.log(max(total - cases, 0.5) / (total - due))
        without, within = self._null[0][0], self._independent + classical
        for _, kind, (_, variance) in self._null:
            start = np.array([level, variance, math.log(cases / due) - level])
            value, found = _maximum(self._model(kind, inside, cases), start)
            within = max(within, value - PENALTY if found[2] > 0 else without)
        return max(within - without, 0.0) / (1 + SMALL_MAP / len(inside))

    @cached_property
    def rates(self) -> Floats:
        """Each area's likely factor (s,), if there is no cluster."""
        if not self._null:
            return np.ones(len(self.observed))
        _, kind, (level, variance) = self._null[0]
        shape = 1 / (math.exp(variance) * self._kinds[kind][1])
        return (self.observed + shape) / (self.expected + shape / math.exp(level))

    @cached_property
    def _kinds(self) -> list[tuple[Mixture, Floats | float]]:
        """Each with its variances, where a typical count's is twice its mean."""
        one = len(self.expected) / self.expected.sum()
        if self.people is not None:
            return [(gamma_mixture, one)]
        return [(gamma_mixture, one), (lognormal_mixture, one), (gamma_mixture, 1 / self.expected)]

    @cached_property
    def _independent(self) -> float:
        if self.people is None:
            return float(poisson(self.observed, self.expected).sum())
        totals = np.array([self.observed.sum(), (self.people - self.observed).sum()])
        return float(xlogy(totals, totals / totals.sum()).sum())

    @cached_property
    def _null(self) -> list[tuple[float, int, Floats]]:
        """Each kind's fit with no cluster, the best first. None if the areas do not differ."""
        if not self.observed.any() or (self.people is not None and self.people.max() < 2):
            return []
        fits = []
        for kind in range(len(self._kinds)):
            model = self._model(kind, 0 * self.expected, 0)
            tried = np.column_stack([0 * _EXCESSES, np.log(_EXCESSES)])
            value, found = _maximum(model, tried[model(tried).argmax()])
            fits.append((value - PENALTY, kind, found))
        fits.sort(key=lambda fit: -fit[0])
        return fits if fits[0][0] > self._independent else []

    def _model(self, kind: int, inside: Floats, cases: float) -> _Model:
        """Its parameters are the level, the factors' variance, and any cluster's relative risk."""
        (mixture, variances), observed, people = self._kinds[kind], self.observed, self.people
        (members,) = inside.nonzero()

        def of_counts(logs: Floats) -> Floats:
            """An area's total has the mixture. How it falls about the spell is binomial."""
            level, variance, risk = logs[:, :1], logs[:, 1:2], logs[:, 2:].sum(1, keepdims=True)
            means, raised = np.exp(level) * self.expected, 1 + np.expm1(risk) * inside[members]
            means[:, members] *= raised
            totals = mixture(observed, means, np.exp(variance) * variances).sum(axis=1)
            return totals + cases * risk[:, 0] - np.log(raised) @ observed[members]

        def of_people(logs: Floats) -> Floats:
            assert people is not None
            level, variance, risk = logs[:, :1], logs[:, 1:2], logs[:, 2:].sum(1, keepdims=True)
            odds = logit(observed.sum() / people.sum()) + level + risk * inside
            weight = people.mean() / np.exp(variance)
            ill, well = weight * expit(odds), weight * expit(-odds)
            after = betaln(observed + ill, people - observed + well)
            return (after - betaln(ill, well)).sum(axis=1)

        return of_counts if people is None else of_people


OUTBREAK_RATIO = 5.0  # set by hand: noise passes it in about one count of 1,000
CLEAR_NOISE = 1.0  # from validation/scans.py: standard errors, for an excess of variance to count


class StepNoise(NamedTuple):
    """Var y = μ + batches μ, or else μ + variance μ², for the count of one area in one step.

    Both come from the differences between one step and the next. Noise shows in those, and an
    area's own level or the slow swell of an epidemic does not.
    """

    batches: float = 0.0
    variance: float = 0.0

    @classmethod
    def of(
        cls, counts: sparse.csr_array, expectation: Expectation, places: Ints, steps: slice
    ) -> "StepNoise":
        """From counts (s, t), less those of a cluster at these places and steps."""
        pairs = (counts[:, :-1] + counts[:, 1:]).tocoo()
        beside = (pairs.col >= steps.start - 1) & (pairs.col < steps.stop)
        kept = ~(beside & np.isin(pairs.row, places))
        place, step, both = pairs.row[kept], pairs.col[kept], 1.0 * pairs.data[kept]
        if not (both > 1).any():
            return cls()
        first = 1.0 * counts[place, step]
        # What the others expect during the cluster may have been raised by it.
        others, course = np.setdiff1d(np.arange(counts.shape[0]), places), np.ones(counts.shape[1])
        elsewhere = counts[others].sum(axis=0) / expectation.of_steps(others).clip(1e-12)
        course[steps] = elsewhere[steps]
        by_step = expectation.by_step * course[:, None]
        due, next_due = (
            np.einsum("nk,nk->n", expectation.by_place[place], by_step[each])
            for each in (step, step + 1)
        )
        chance = due / (due + next_due).clip(1e-300)
        spread = (chance * (1 - chance)).clip(0)
        # Its mean is 0 for a binomial split, and for a single case it is 0 itself.
        excess = (first - both * chance) ** 2 - both * spread
        excess -= (1 - 2 * chance) * (first - both * chance)
        by_chance = 2 * both * (both - 1) * spread**2

        def estimate(weight: Floats, slope: Floats) -> float:
            total, error = weight @ excess, math.sqrt(1.5 * weight**2 @ by_chance)
            return float(total / (weight @ slope)) if total > CLEAR_NOISE * error > 0 else 0.0

        mean = (counts.sum(axis=1) / expectation.of_places().clip(1e-300))[place] * (due + next_due)
        batches = estimate(1 / (1 + mean), both * spread)
        slope, variance = 2 * spread * first * (both - first), 0.0
        for _ in range(2 if slope.any() else 0):
            variance = estimate(1 / (1 + variance * mean / 2) ** 2, slope)
        return cls(batches, variance)

    def forms(self) -> Iterator[Callable[[Floats, Floats], Floats]]:
        """The log likelihood of counts from their means, without the noise and with each form."""
        yield poisson
        if self.batches:
            yield lambda counts, means: gamma_mixture(counts, means, self.batches / means)
        if self.variance:
            yield lambda counts, means: lognormal_mixture(counts, means, self.variance)

    def log_ratios(self, counts: Floats, means: Floats) -> Floats:
        """For the total of these cells against its mean: the Poisson ratio, and each form's.

        The cells' own factors average out, but not if a few cells make most of the total.
        """
        total, mean = 1.0 * counts.sum(keepdims=True).ravel(), means.sum(initial=1e-12)
        in_one_cell = (counts * (counts - 1.0)).sum() / max(total[0] * (total[0] - 1), 1)
        concentration = max(in_one_cell, (means**2).sum() / mean**2, 1e-6)
        of_total = self._replace(variance=self.variance * concentration)

        def gain(form: Callable[[Floats, Floats], Floats]) -> float:
            value = _maximum(lambda logs: form(total, np.exp(logs[:, 0])), np.log(total + 1e-3))[0]
            return max(value - form(total, np.array([mean]))[0], 0.0)

        return np.array([gain(form) for form in of_total.forms()])

    def outbreaks(self, counts: Floats, expected: Floats) -> Bools:
        """The counts (s, t) that are far above their area's median, even with this noise."""
        rates = np.ma.median(np.ma.masked_array(counts, expected < 1e-12) / expected.clip(1e-12), 1)
        usual = 1 + rates.filled(0)[:, None] * expected
        found = counts > usual
        high, usual = 1.0 * counts[found], usual[found]
        gains = [form(high, high) - form(high, usual) for form in self.forms()]
        found[found] = np.min(gains, axis=0) > OUTBREAK_RATIO
        return found


# Set by hand, checked by validation/scans.py.
MOST_MASKING, MASKED_SHARE = 4, 0.25  # clusters that may hide one another, and their share of areas
IN_SPACE_ALONE = 4.0  # past the log of the number of areas: a ratio whose p-value is about 0.01
LARGE_PART = 0.2  # of its places' cases, or of its steps'
BEYOND_DOUBT = 3.0  # past the critical ratio: a p-value of about 0.0025


@dataclass(frozen=True, eq=False)
class Dispersion:
    """Of counts (s, t) about their expectation."""

    counts: sparse.csr_array
    expectation: Expectation
    has_area_effects: bool  # unless each location is set against its own total already
    people: Floats | None = None  # (s,) cases and controls, in the Bernoulli model
    history: int = 0  # the first steps, which no spell reaches

    def ratios(self, clusters: list[Cluster], critical: float) -> Floats:
        """For clusters in rank order. None is above the classical one.

        The areas of a cluster that passes the ``critical`` ratio are set aside for the others.
        """
        noise = StepNoise()
        if self.counts.shape[1] > 1:
            first = clusters[0]
            noise = StepNoise.of(self.counts, self.expectation, first.members, first.steps)
        every = self._areas(noise) if self.has_area_effects else None
        if every is None or not every.differ:
            return np.array([each.llr * self._left(each, noise, 1.0) for each in clusters])

        # The critical ratio allows for a search of spells, which a lasting rise need not pay for.
        for_spells = max(critical - math.log(len(every.observed)) - IN_SPACE_ALONE, 0)

        @lru_cache(2)
        def without(aside: frozenset[int]) -> tuple[Bools, AreaEffects]:
            kept = np.ones(len(every.observed), bool)
            for rank in aside:
                kept[clusters[rank].members] = False
            return kept, every.only(kept) if aside else every

        @cache
        def ratio(rank: int, aside: frozenset[int]) -> float:
            cluster = clusters[rank]
            in_spell, throughout = self._ratios(cluster, every.weight, *without(aside), noise)
            return min(max(in_spell, throughout and throughout + for_spells), cluster.llr)

        # Clusters can hide one another. One that is beyond doubt when the stronger ones are set
        # aside shows those to be real too, as in Rosner's test for outliers.
        real, bar = set[int](), critical + BEYOND_DOUBT
        sizes = np.cumsum([len(cluster.members) for cluster in clusters[:MOST_MASKING]])
        for rank in range(1, int(sizes.searchsorted(MASKED_SHARE * len(every.observed)))):
            if clusters[rank].llr > bar and ratio(rank, frozenset(range(rank))) > bar:
                real = set(range(rank + 1))
        ratios = []
        for rank in range(len(clusters)):
            ratios.append(ratio(rank, frozenset(real - {rank})))
            if ratios[-1] > critical:
                real.add(rank)
        return np.array(ratios)

    def _areas(self, noise: StepNoise) -> AreaEffects:
        """An earlier outbreak is no sign that an area's rate is always high, so it is left out."""
        observed, expected = 1.0 * self.counts.sum(axis=1), self.expectation.of_places()
        if self.history:
            counts = self.counts[:, : self.history].toarray()
            means = self.expectation.block(np.arange(len(counts)), slice(self.history))
            outbreaks = noise.outbreaks(counts, means)
            observed -= (counts * outbreaks).sum(axis=1)
            expected = expected - (means * outbreaks).sum(axis=1)
        return AreaEffects(observed, expected.clip(1e-12), self.people)

    def _ratios(
        self, cluster: Cluster, weight: Floats, kept: Bools, areas: AreaEffects, noise: StepNoise
    ) -> tuple[float, float]:
        """In its spell and throughout, among the ``areas`` ``kept`` of those with a ``weight``."""
        members, steps = cluster.members, cluster.steps
        place, inside = (kept.cumsum() - 1)[members], np.zeros(len(areas.observed))
        inside[place] = self.expectation.block(members, steps).sum(axis=1) / weight[members]
        ratio = areas.log_ratio(inside.clip(0, 1), self.counts[members][:, steps].sum())
        if self.counts.shape[1] == 1:
            return ratio, 0.0
        level = areas.expected[place] / weight[members]
        ratio *= self._left(cluster, noise, level * areas.rates[place])
        if ratio >= cluster.llr or not areas.differ:
            return ratio, 0.0
        # A rise that lasts longer than any spell fills its areas' own past, and shows only here.
        inside[place] = 1
        throughout = areas.log_ratio(inside, areas.observed[place].sum())
        if any(noise):
            means = level[:, None] * self.expectation.block(members)
            counts = self.counts[members].toarray()
            throughout = min(throughout, noise.log_ratios(counts, means).min())
        return ratio, throughout

    def _left(self, cluster: Cluster, noise: StepNoise, rates: Floats | float) -> float:
        """The part of its ratio that the noise leaves, where its areas have these factors."""
        if not any(noise):
            return 1.0
        members, steps = cluster.members, cluster.steps
        means = self.expectation.block(members, steps) * np.c_[rates]
        counts = self.counts[members][:, steps].toarray()
        if counts.sum() <= means.sum():
            return 0.0
        gains = noise.log_ratios(counts, means)
        if not self.has_area_effects:
            # With both margins fixed, much of the evidence for a large cluster is in what is
            # lacking: at its places at other times, and elsewhere during it.
            if means.sum() > LARGE_PART * self.expectation.of_steps(members).sum():
                blocks = self.counts[members].toarray(), self.expectation.block(members)
                gains += noise.log_ratios(*(np.delete(block, steps, axis=1) for block in blocks))
            if means.sum() > LARGE_PART * self.expectation.of_steps()[steps].sum():
                others = np.setdiff1d(np.arange(self.counts.shape[0]), members)
                counts = self.counts[others][:, steps].toarray()
                gains += noise.log_ratios(counts, self.expectation.block(others, steps))
        return float(gains.min() / gains[0]) if gains[0] else 0.0
