"""Counts over time: the variances of terms of time, and the half-life of old events."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import fft, special

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp.stats.estimating import critical_value, independent_basis
from geoppp.stats.placebo import (
    MIN_REGIONS,
    Margin,
    Placebos,
    Regions,
    regression_sums,
    split_places,
)
from geoppp.stats.poisson import Expected
from geoppp.stats.score_equation import Events, IntensityEquation

# Set on the simulations of validation/periods.py, with trial seeds.
MIN_WAVES = 10.0  # in a band
BAND_SHARE = 0.6  # of its frequency, that a band is wider than that
SHAPE_COST = 0.6  # the share of the degrees of freedom that fitting the autoregression leaves
# Budgets of time for that fit: its steps, the corners that it tries, and the frequencies it sees.
WHITTLE_STEPS, CORNERS, SLOW_WAVES = 15, 2.0 ** np.arange(1.5, 9), 1024


@dataclass(frozen=True, eq=False)
class TimeSpectrum:
    """The spectrum of residuals in T cells of time, in units of the Poisson variance.

    The cosine transform makes a stationary series nearly independent. The variance at each
    frequency is the mean square of its neighbours, as in the equal-weighted cosine estimator of
    Lazarus, Lewis, Stock and Watson (2018). Here the band widens as the frequency rises, and allows
    for the part of each cosine that the fitted terms have absorbed. A mean over a band would
    flatten a spectrum that rises towards slow change, so it is taken about that of an
    autoregression.
    """

    root: Floats  # (T,) of the weights
    power: Floats  # (T,) by frequency, at least 1
    free: Floats  # (T,) the share of each cosine that the fit has left
    first: Ints  # (T,) the band of each frequency
    stop: Ints

    @classmethod
    def of(cls, residuals: Floats, weights: Floats, terms: Floats) -> "TimeSpectrum":
        """``weights`` (T,) are Poisson variances, and ``terms`` (T, p) include a constant."""
        root = np.sqrt(weights.clip(1e-300))
        fitted = terms @ independent_basis(terms, weights) * root[:, None]
        scaled = residuals / root
        waves = fft.dct(scaled - fitted @ (fitted.T @ scaled), norm="ortho")
        free = (1 - (fft.dct(fitted, axis=0, norm="ortho") ** 2).sum(axis=1)).clip(0)
        shape = _autoregression(waves**2, free)
        mass, squares = (np.append(0, np.cumsum(each)) for each in (free, waves**2 / shape))
        centre = mass[:-1] + free / 2
        width = np.minimum(MIN_WAVES + BAND_SHARE * centre, mass[-1])
        low = (centre - width / 2).clip(0, mass[-1] - width)
        first = (np.searchsorted(mass, low, "right") - 1).clip(0, len(free) - 1)
        stop = np.searchsorted(mass, low + width - 1e-9).clip(first + 1, len(free))
        held = mass[stop] - mass[first]
        power = np.where(held > 0.5, shape * (squares[stop] - squares[first]) / held.clip(0.5), 1)
        return cls(root, power.clip(1), free, first, stop)

    @property
    def is_measured(self) -> bool:
        """Whether the fit has left any residual to measure by."""
        return bool(self.free.sum() > 0.5)

    def covariance(self, terms: Floats) -> Floats:
        """Of the sums (p, p) of the residuals times ``terms`` (T, p)."""
        waves = fft.dct(terms * self.root[:, None], axis=0, norm="ortho")
        return waves.T @ (waves * self.power[:, None])

    def inflation(self, term: Floats) -> tuple[float, float]:
        """Such a sum's variance over its Poisson one, and Satterthwaite's degrees of freedom."""
        if not self.is_measured:
            return 1.0, np.inf
        shares = fft.dct(term * self.root, norm="ortho") ** 2
        shares /= shares.sum()
        mass, count = np.append(0, np.cumsum(self.free)), len(shares) + 1
        each = shares * self.power / (mass[self.stop] - mass[self.first]).clip(0.5)
        steps = np.bincount(self.first, each, count) - np.bincount(self.stop, each, count)
        weights = np.cumsum(steps)[:-1]  # of each squared cosine in the estimate
        degrees = (weights @ self.free) ** 2 / (weights**2 @ self.free)
        return float(shares @ self.power), float(max(SHAPE_COST * degrees, 1))


def _autoregression(squares: Floats, free: Floats) -> Floats:
    """The spectrum a + b / (1 + (j / c)²) at each frequency j, by Whittle's likelihood."""
    seen, weights = squares[:SLOW_WAVES] + 1e-12, free[:SLOW_WAVES] + 1e-12
    falling = 1 / (1 + (np.arange(len(seen)) / CORNERS[:, None]) ** 2)
    parts = np.stack([np.ones_like(falling), falling], axis=1)
    sizes = np.ones((len(CORNERS), 2, 1))
    for _ in range(WHITTLE_STEPS):
        fitted = (sizes * parts).sum(axis=1, keepdims=True)
        gains, costs = (parts * seen / fitted**2, parts * weights / fitted)
        sizes *= gains.sum(axis=2, keepdims=True) / costs.sum(axis=2, keepdims=True)
    fitted = (sizes * parts).sum(axis=1)
    best = np.sum(weights * np.log(fitted) + seen / fitted, axis=1).argmin()
    flat, slow = sizes[best, :, 0]
    return flat + slow / (1 + (np.arange(len(squares)) / CORNERS[best]) ** 2)


# Set on trial seeds of validation/interventions.py and validation/periods.py.
TREND_LENGTH = 0.25  # of the map's extent: local trends are taken to be related over so much
CLEAR_RATIO = 2.5  # times as much variance
EXCESS_SHARE = 0.85  # that is kept, as placebos take the further of an interval's two ends
REGIONS_PER_TERM = 4  # set by hand: with fewer, the terms leave placebos nothing to measure


class Inflation(NamedTuple):
    factor: float
    degrees: float


class Residuals(Protocol):
    """e(u, t) at r places and T cells of time, with its Poisson variance w(u, t)."""

    @property
    def xy(self) -> Floats: ...

    @property
    def totals(self) -> Floats:
        """The weight (r,) of each place over the whole period."""

    def by_time(self, a: Floats) -> tuple[Floats, Floats]:
        """Σ a e and Σ a² w (T,)."""

    def by_place(self, b: Floats) -> tuple[Floats, Floats]:
        """Σ b e and Σ b² w (r,), once anything that lasts at a place is taken out."""


@dataclass(frozen=True, eq=False)
class CountResiduals:
    """Of an intensity. A place's total is taken as given, so lasting clusters cancel."""

    equation: IntensityEquation

    @property
    def xy(self) -> Floats:
        return self.equation.xy

    @property
    def totals(self) -> Floats:
        return self.equation.counts

    def by_time(self, a: Floats) -> tuple[Floats, Floats]:
        events, expected = self.equation.events, self.equation.mean
        level = self.totals / expected.by_place.clip(1e-300)
        mean, variance = expected.over_places(np.column_stack([a, a**2]) * level[:, None]).T
        return sum_by(events.row, events.count * a[events.place], len(mean)) - mean, variance

    def by_place(self, b: Floats) -> tuple[Floats, Floats]:
        events, expected = self.equation.events, self.equation.mean
        mean, square = expected.row_means(np.column_stack([b, b**2])).T
        observed = sum_by(events.place, events.count * b[events.row], len(mean))
        return observed - self.totals * mean, self.totals * (square - mean**2).clip(0)


@dataclass(frozen=True, eq=False)
class EventResiduals:
    """Of the types of events. Each event is a place."""

    xy: Floats
    totals: Floats  # w
    residuals: Floats
    cell: Ints

    def by_time(self, a: Floats) -> tuple[Floats, Floats]:
        return sum_by(self.cell, a * self.residuals), sum_by(self.cell, a**2 * self.totals)

    def by_place(self, b: Floats) -> tuple[Floats, Floats]:
        return b[self.cell] * self.residuals, b[self.cell] ** 2 * self.totals


@dataclass(frozen=True, eq=False)
class Inflations:
    """How many times its Poisson variance a sum Σ a(u) b(t) e(u, t) of residuals has.

    The model has p columns of time, of which c are crossed with places.

    There are two views of the sum. Added up over places, the residuals are a series in time, which
    shows shocks that places share. Added up over time, they are a map of change, which shows local
    trends however slow they are. Each view misses what the other sees, so the larger variance
    counts.
    """

    residuals: Residuals
    of_times: Floats  # (T, p) R
    of_places: Floats  # (r, c) S of the crossed columns
    crossed: Ints  # (c,) their places among the p
    replicates: int
    _placebos: dict[bytes, Placebos] = field(default_factory=dict)

    @cached_property
    def spectrum(self) -> TimeSpectrum:
        """Of the whole map's series."""
        return self._spectrum(np.ones(len(self.residuals.xy)))

    def of_time(self, b: Floats) -> Inflation:
        """Where a is 1 and b (T,) is given."""
        b = b - np.average(b, weights=self._time_weights)
        in_space = Inflation(1.0, np.inf)
        if self._regions is not None:
            constant = np.ones((len(self._used), 1))
            in_space = _as_inflation(self._map_of(b, constant).level(TREND_LENGTH))
        return _larger(Inflation(*self.spectrum.inflation(b)), in_space)

    def of_product(self, mix: Floats) -> Inflation:
        """For the combination (c,) of the crossed columns, or the product that is nearest to it."""
        (sigma, to_places), (rho, to_times) = self._place_basis, self._time_basis
        left, _, right = np.linalg.svd((to_places * mix) @ to_times.T)
        a, turn = left[:, 0], right[0] * np.sign(right[0][np.abs(right[0]).argmax()])
        in_time = Inflation(*self._spectrum(sigma @ a).inflation(rho @ turn))
        if self._regions is None or self._regions.label.max() < REGIONS_PER_TERM * len(a):
            return _larger(in_time)
        if (key := (turn.round(6) + 0).tobytes()) not in self._placebos:
            design = np.column_stack([np.ones(len(self._used)), sigma[self._used]])
            self._placebos[key] = self._map_of(rho @ turn, design)
        placebos = self._placebos[key]
        even, local = placebos.even_and_local(*placebos.fitted(np.append(0, a)))
        return _of_product(in_time, even, local)

    def _map_of(self, b: Floats, design: Floats) -> Placebos:
        """Placebos for the regression of each place's change on some terms."""
        assert self._regions is not None
        scores, weights = (each[self._used] for each in self.residuals.by_place(b))
        sums = regression_sums(design, weights.clip(1e-12), scores, self._regions.label)
        return Placebos(self._regions, sums, self.replicates)

    def _spectrum(self, a: Floats) -> TimeSpectrum:
        series, weights = self.residuals.by_time(a)
        return TimeSpectrum.of(
            series, weights, np.column_stack([np.ones(len(series)), self.of_times])
        )

    @cached_property
    def _time_weights(self) -> Floats:
        return self.spectrum.root**2

    @cached_property
    def _used(self) -> Ints:
        return np.flatnonzero(self.residuals.totals > 0)

    @cached_property
    def _regions(self) -> Regions | None:
        xy, weight = self.residuals.xy[self._used], self.residuals.totals[self._used]
        label = split_places(xy, weight)
        return Regions.of(xy, weight, label) if label.max() + 1 >= MIN_REGIONS else None

    @cached_property
    def _place_basis(self) -> tuple[Floats, Floats]:
        return _centred_basis(self.of_places, self.residuals.totals)

    @cached_property
    def _time_basis(self) -> tuple[Floats, Floats]:
        return _centred_basis(self.of_times[:, self.crossed], self._time_weights)


def _centred_basis(columns: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """Orthonormal columns (n, j) that span the centred ones (n, c), and the map (j, c) back."""
    centred = columns - weights @ columns / weights.sum()
    basis = centred @ independent_basis(centred, weights)
    return basis, (basis * weights[:, None]).T @ centred


def _as_inflation(margin: Margin) -> Inflation:
    return Inflation(float(margin.width / critical_value(margin.degrees)) ** 2, margin.degrees)


def _of_product(in_time: Inflation, even: Margin, local: Margin) -> Inflation:
    """The whole map tells how far changes exceed Poisson's, and local placebos how much more or
    less than that they do about this area. Its own series is short, so it counts only if it is
    clearly worse."""
    excess = (_as_inflation(even).factor - 1) * (local.width / even.width) ** 2
    in_space = Inflation(1 + EXCESS_SHARE * max(excess, 0), even.degrees)
    if (
        in_time.factor > CLEAR_RATIO * in_space.factor
    ):  # it is then more likely too high than too low
        return _larger(in_space, Inflation(in_time.factor, np.inf))
    return _larger(in_space)


def _larger(*views: Inflation) -> Inflation:
    """The largest. Each step up from the Poisson variance has its view's degrees of freedom."""
    reached, noise = 1.0, 0.0
    for view in sorted(views, key=lambda view: -view.degrees):
        noise += max(view.factor - reached, 0) / view.degrees
        reached = max(reached, view.factor)
    return Inflation(reached, reached / max(noise, 1e-9))


FALSE_DISCOVERIES = 0.05  # by convention: the expected share of the marked rows that are chance


def false_discovery_rates(p_values: Floats) -> Floats:
    """Benjamini and Hochberg's (1995) adjusted p-values, without the slow import of scipy.stats."""
    order = np.argsort(p_values)[::-1]
    adjusted = np.empty(len(order))
    adjusted[order] = np.minimum.accumulate(
        p_values[order] * len(order) / np.arange(len(order), 0, -1)
    )
    return adjusted


# Set by hand.
HALF_LIVES = (math.inf, 1 / 2, 1 / 4, 1 / 8, 1 / 16, 1 / 32)  # as shares of the period
FORECASTS = ((0.7, 0.85), (0.85, 1.0))  # likewise: where each held-out interval starts and stops
PRIOR_EVENTS = (0.25, 1.0, 4.0, 16.0, 64.0, 1e6)  # the events that a larger area's rate counts as
MIN_HALF_LIFE_GAIN = 3.0  # in log-likelihood, for forgetting faster


def decay_weights(ages: Floats, half_life: float, expected: Floats) -> Floats:
    """For cells (T,) of time, scaled so that a weighted count's variance is its mean.

    Cells of negative age lie in the future, and weigh nothing.
    """
    weights = np.where(ages < 0, 0, 0.5 ** (ages.clip(0) / half_life))
    return weights * (expected @ weights) / (expected @ weights**2)


def choose_half_life(
    expected: Expected, times: Floats, events: Events, levels: Sequence[Ints]
) -> float:
    """The half-life that forecasts best: a share of the period, as ``times`` (T,) are.

    ``levels`` label the places, coarse first.

    The last intervals of the period are forecast from the earlier ones, with each of some
    half-lives. The forecaster is a quick stand-in for the smoothed map: the rate of each small area
    is shrunk towards that of the larger one about it.
    """
    finest, chosen, best = levels[-1], math.inf, -math.inf
    member = np.empty(finest.max() + 1, np.int64)
    member[finest] = np.arange(len(finest))
    areas = [np.unique(level[member], return_inverse=True)[1] for level in levels]

    def totals(weights: Floats) -> tuple[Floats, Floats]:
        observed = sum_by(finest[events.place], events.count * weights[events.row], len(member))
        return observed, sum_by(finest, expected.over_rows(weights))

    later = {first: totals(1.0 * ((times > first) & (times < stop))) for first, stop in FORECASTS}
    later = {first: each for first, each in later.items() if each[0].any() and times[0] < first}
    for half_life in HALF_LIVES:
        score = sum(
            _forecast_score(
                totals(decay_weights(first - times, half_life, expected.by_row)), test, areas
            )
            for first, test in later.items()
        )
        if score < best:
            break
        if score > best + MIN_HALF_LIFE_GAIN:
            chosen, best = half_life, score
    return chosen


def _forecast_score(
    earlier: tuple[Floats, Floats], later: tuple[Floats, Floats], areas: Sequence[Ints]
) -> float:
    """The log-likelihood of where the later events fell, with the best shape at each level."""
    factor, score = np.ones(len(earlier[0])), -math.inf
    for area in areas:
        observed, prior = sum_by(area, earlier[0]), sum_by(area, earlier[1] * factor)
        seen, coming = sum_by(area, later[0]), sum_by(area, later[1] * factor)
        ratios = [(observed + shape) / (prior + shape) for shape in PRIOR_EVENTS]
        scores = [special.xlogy(seen, r).sum() - seen.sum() * np.log(coming @ r) for r in ratios]
        score = max(scores) + special.xlogy(later[0], factor).sum()
        factor = factor * ratios[int(np.argmax(scores))][area]
    return float(score)
