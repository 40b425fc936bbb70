"""The count to be expected in other days, from the course of the counts so far."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.days import YEAR_DAYS
from geoppp.stats.estimating import SIGNIFICANCE
from geoppp.stats.variation import MIN_EVENTS, NOISE, Variation, kernels

# Budgets of time: how far back a forecast looks, and in how many steps.
PAST_YEARS, PAST_HORIZONS = 5, 10  # whichever is longer
STEPS_PER_AGE, LONGEST_WEEKS, OLD_STEPS, COMING_STEPS = 13, 4, 65, 26
NEWTON_STEPS, SERIES_AT_ONCE = 20, 256
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(7)


@dataclass(frozen=True, eq=False)
class Steps:
    """Runs of the cells of a past and of the days to be forecast. The past's T steps come first."""

    of_past: Ints  # the step of each of its cells, or −1 if that is too old or not on record
    of_coming: Ints  # from T on
    spans: Floats  # (T + C, 2) days
    exposure: Floats  # (T + C,) days, each weighed by its day of the week

    @classmethod
    def of(cls, past: Floats, totals: Floats, coming: Floats) -> "Steps":
        """From the edges of both sets of cells, and the past cells' counts: NaN if not on record.

        Recent steps are weeks, or shorter if the forecast is. Older ones grow to four weeks.
        """
        horizon, cell = coming[-1] - coming[0], np.diff(past).mean()
        week = max(round(7 / cell), 1)
        kept = min(len(totals), round(max(PAST_YEARS * YEAR_DAYS, PAST_HORIZONS * horizon) / cell))
        longest = max(round(7 * LONGEST_WEEKS / cell), week * round(kept / week / OLD_STEPS), 1)
        ages, shortest = [0], int(np.clip(round(horizon / cell), 1, week))
        while ages[-1] < kept:
            unit = week if ages[-1] >= LONGEST_WEEKS * week else shortest
            length = unit * max(ages[-1] // (unit * STEPS_PER_AGE), 1)
            ages.append(min(ages[-1] + min(length, longest), kept))
        cuts = len(totals) - np.array(ages[::-1])
        cells = len(coming) - 1
        ahead = np.append(np.arange(0, cells, max(week, -(-cells // COMING_STEPS))), cells)
        of_past = np.searchsorted(cuts, np.arange(len(totals)), "right") - 1
        of_coming = np.searchsorted(ahead, np.arange(cells), "right") + len(cuts) - 2
        weights = _weekday_weights(past[cuts[0] :], totals[cuts[0] :])
        days = [np.diff(e) * weights[e[:-1].astype(int) % 7] for e in (past[cuts[0] :], coming)]
        days[0] *= np.isfinite(totals[cuts[0] :])
        exposure = sum_by(np.append(of_past[cuts[0] :], of_coming), np.concatenate(days))
        spans = [np.column_stack([e[:-1], e[1:]]) for e in (past[cuts], coming[ahead])]
        return cls(np.where(np.isnan(totals), -1, of_past), of_coming, np.vstack(spans), exposure)

    @property
    def past(self) -> int:
        return int(self.of_coming[0])

    def counts(self, series: Ints, cell: Ints, events: Floats, count: int) -> Floats:
        """The past counts (R, T) of ``count`` series, from those of rows in the past's cells."""
        step = self.of_past[cell]
        at = (series * self.past + step)[step >= 0]
        return sum_by(at, events[step >= 0], count * self.past).reshape(count, self.past)


def _weekday_weights(edges: Floats, totals: Floats) -> Floats:
    """(7,) by the day's number modulo 7, drawn towards 1 as far as chance explains them."""
    weekday, totals = edges[:-1][np.isfinite(totals)].astype(int) % 7, totals[np.isfinite(totals)]
    if len(totals) < 14 or np.diff(edges).max() > 1 or len(set(weekday)) < 7 or not totals.any():
        return np.ones(7)
    seen, due = sum_by(weekday, totals), np.bincount(weekday) * totals.mean()
    trust = max(1 - 6 / max(np.sum((seen - due) ** 2 / due), 1), 0)
    return 1 + trust * (seen / due - 1)


@dataclass(frozen=True, eq=False)
class CountForecast:
    """R counts, each Poisson about a gamma rate whose variance is itself uncertain."""

    mean: Floats
    variance: Floats  # of the log of the rate
    variance_error: Floats  # the variance of that estimate

    def cdf(self, counts: Floats) -> Floats:
        """P(N ≤ n)."""
        return 1 - self.above(counts)

    def above(self, counts: Floats) -> Floats:
        """P(N > n): a mixture of negative binomials, over a log-normal variance."""
        variance = self.variance.clip(1e-9)
        spread = np.log1p(self.variance_error / variance**2)
        shape = np.exp(spread / 2 - np.sqrt(spread) * _NODES[:, None]) / variance
        tails = special.betainc(counts.clip(0) + 1, shape, self.mean / (shape + self.mean))
        return np.where(counts < 0, 1, _NODE_WEIGHTS @ tails / _NODE_WEIGHTS.sum())

    def ends(self) -> tuple[Ints, Ints]:
        """The lowest and highest count of the range whose chance is nearest to 95%.

        What the lower tail cannot use, as when zero is common, goes to the upper.
        """
        low = self._nearest(np.full(len(self.mean), 1 - SIGNIFICANCE / 2), -1) + 1
        high = self._nearest(SIGNIFICANCE - self.cdf(low - 1), 0)
        return low.astype(np.int64), np.maximum(high, low).astype(np.int64)

    def _nearest(self, tail: Floats, first: int) -> Floats:
        """The count, from ``first``, above which the chance is nearest to ``tail``."""
        low = np.full(len(tail), first - 1.0)
        high = np.ceil(self.mean + 8 * np.sqrt(self.mean + self.variance * self.mean**2))
        while (high - low).max() > 1:
            middle = np.ceil((low + high) / 2)
            is_past = self.above(middle) + self.above(middle + 1) <= 2 * tail
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        return high

    def p_values(self, counts: Floats) -> Floats:
        """Twice the chance of a count as far out on its own side."""
        return (2 * np.minimum(self.above(counts - 1), self.cdf(counts))).clip(0, 1)

    def scores(self, counts: Floats) -> Floats:
        """The normal scores of the mid-p values."""
        middle = (self.above(counts - 1) + self.above(counts)) / 2
        return -special.ndtri(middle.clip(1e-15, 1 - 1e-15))


def forecast_total(counts: Floats, steps: Steps, terms: Floats | None = None) -> CountForecast:
    """Of one series (T,). ``terms`` (T + C, p) are known to move its rate, by any amounts."""
    design = np.ones((len(steps.spans), 1))
    for column in () if terms is None else terms.T:
        wider = np.column_stack([design, column])
        if np.linalg.matrix_rank(wider[: steps.past]) == wider.shape[1]:
            design = wider
    return _forecast(counts[None], 0.5, steps.exposure, np.zeros(1), design, steps)


def forecast_parts(counts: Floats, steps: Steps, total: CountForecast) -> CountForecast:
    """Of series (R, T) that add up to one whose forecast is given. Each forecasts its share."""
    sizes, totals = counts.sum(axis=1), counts.sum(axis=0)
    # The gamma prior on the series' levels, by moments: what a series with no events may expect.
    excess = sizes.var() - sizes.mean()
    prior = min(sizes.mean() ** 2 / excess, 1.0) if excess > 0 else 1.0
    shares, coming = (sizes + prior) / (sizes + prior).sum(), steps.exposure[steps.past :]
    exposure = np.append(totals if totals.any() else totals + 1, coming)
    own = _forecast(counts, prior, exposure, shares, np.ones((len(exposure), 1)), steps)
    shares = own.mean / own.mean.sum()
    return CountForecast(
        total.mean * shares,
        total.variance + (1 - shares) * own.variance,
        total.variance_error + (1 - shares) ** 2 * own.variance_error,
    )


def _forecast(
    counts: Floats, prior: float, exposure: Floats, shares: Floats, terms: Floats, steps: Steps
) -> CountForecast:
    """By kriging the log rates. Each series gets ``prior`` more events, evenly over its past."""
    past, covariances = steps.past, kernels(steps.spans)
    timing, sizes = exposure / exposure[:past].sum(), counts.sum(axis=1)
    means = np.outer(sizes, timing[:past])
    if terms.shape[1] > 1:
        means = _kriged(counts + prior * timing[:past], timing, terms, covariances, np.zeros(1))[0]
    variation = Variation.of(
        counts, means[:, :past], shares, terms[:past], covariances[:, :past, :past]
    )
    # A series with few events keeps its level, and every step has its weight by its exposure.
    mean = (sizes + prior) * timing[past:].sum()
    weights = np.tile(
        np.append(-timing[:past], timing[past:] / timing[past:].sum()), (len(mean), 1)
    )
    counting = 1 / (sizes + prior)
    scaled = variation.variances[:, None, None] * covariances
    followed = np.flatnonzero(sizes >= MIN_EVENTS)
    for first in range(0, len(followed), SERIES_AT_ONCE):
        rows = followed[first : first + SERIES_AT_ONCE]
        padded = counts[rows] + prior * timing[:past]
        fitted, weights[rows] = _kriged(padded, timing, terms, scaled, variation.factors[rows])
        mean[rows] = fitted[:, past:].sum(axis=1)
        counting[rows] = (weights[rows, :past] ** 2 / fitted[:, :past].clip(1e-12)).sum(axis=1)
    variance, error = variation.of_sum((weights @ covariances * weights).sum(axis=2).T)
    return CountForecast(mean, variance + counting, error)


def _kriged(
    counts: Floats, exposure: Floats, terms: Floats, covariances: Floats, factors: Floats
) -> tuple[Floats, Floats]:
    """The posterior mode of the means (R, T + C), and the weights of the forecast's error.

    The noise is not fitted: it lowers the weight of each count, as in a quasi-likelihood.
    """
    (rows, past), free = counts.shape, terms.shape[1]
    factor, diagonal = np.reshape(factors, (-1, 1)), np.arange(past)
    noise = factor * np.diag(covariances[NOISE])[:past]
    smooth = covariances.sum(axis=0) - covariances[NOISE]
    system = np.zeros((rows, past + free, past + free))
    system[:, :past, :past] = factor[:, None] * smooth[:past, :past]
    system[:, :past, past:], system[:, past:, :past] = terms[:past], terms[:past].T
    logs = np.log(counts.sum(axis=1, keepdims=True)) + np.zeros(len(exposure))
    for _ in range(NEWTON_STEPS):
        means = (exposure * np.exp(logs)).clip(1e-12)
        system[:, diagonal, diagonal] = (
            factor * np.diag(smooth)[:past] + noise + 1 / means[:, :past]
        )
        ahead = means[:, past:] / means[:, past:].sum(axis=1, keepdims=True)
        working = logs[:, :past] + (counts / means[:, :past] - 1) * (exposure[:past] > 0)
        wanted = np.hstack([factor * (ahead @ smooth[past:, :past]), ahead @ terms[past:]])
        sides = np.dstack([np.pad(working, ((0, 0), (0, free))), wanted])
        solved, weights = np.moveaxis(np.linalg.solve(system, sides), 2, 0)
        step = factor * (solved[:, :past] @ smooth[:past]) + solved[:, past:] @ terms.T - logs
        logs += step.clip(-1, 1)
        if np.abs(step).max() < 0.01:
            break
    return exposure * np.exp(logs), np.hstack([-weights[:, :past], ahead])
