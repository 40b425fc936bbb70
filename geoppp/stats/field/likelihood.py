"""The likelihood of counts, averaged over a Gaussian posterior of their latent values."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy import special

from geoppp._util.arrays import Bools, Floats

# Gauss and Hermite's rule of three points, for a mean over a standard normal variable.
NORMAL_NODES, NORMAL_WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
SHAPE_RANGE = (1e-3, 1e6)  # set by hand: no data ask for less, and more is no effect
FALSE_OUTLIERS = 0.5  # set by hand: units of a map that may pass for outliers by chance
# Budgets of time, for choosing a shape.
LOG_MEAN_STEP = 0.01  # to which log means are rounded
MAX_SHARED_UNITS = 5000


class Slopes(NamedTuple):
    """The log-likelihood's expected gradient (n,), and minus its second derivatives (n,)."""

    gradient: Floats
    information: Floats


def logistic_means(centre: Floats, variance: Floats) -> tuple[Floats, Floats]:
    """The means of p = 1 / (1 + e⁻ᵗ) and of p (1 − p), for Gaussian t."""
    deviation, (chance, slope) = np.sqrt(variance), np.zeros((2, len(centre)))
    for node, weight in zip(NORMAL_NODES, NORMAL_WEIGHTS, strict=True):
        odds = np.exp((centre + node * deviation).clip(-100, 100))
        part = weight * odds / (1 + odds)
        chance += part
        slope += part / (1 + odds)
    return chance, slope


@dataclass(frozen=True, eq=False)
class UnitLikelihood(ABC):
    """The likelihood of n units' latent values, when those are Gaussian with known variances.

    Events at one address come in runs, so each unit also has an effect of its own, with a mean of
    no change. Both likelihoods are then of the form y t − s log(1 + eᵗ), where t moves with the
    value.
    """

    observed: Floats  # (n,)
    offset: Floats  # (n,) the trend's log mean, or its log odds
    shape: float  # of the effects: the weight, in events, that a unit's own are set against
    prior: ClassVar = (0.0, 1.0)  # of each θ: a gamma's weight in degrees of freedom, and its mode

    @abstractmethod
    def slopes(self, mean: Floats, variance: Floats) -> Slopes: ...

    def with_best_shape(self, mean: Floats, variance: Floats) -> Self:
        """With the shape that has the highest expected log-likelihood."""
        from scipy.optimize import minimize_scalar

        loss = self._loss(mean + self.offset + NORMAL_NODES[:, None] * np.sqrt(variance))
        optimum = minimize_scalar(
            lambda log: loss(np.exp(log)), bounds=np.log(SHAPE_RANGE), options={"xatol": 0.01}
        )
        is_needed = optimum.fun < loss(SHAPE_RANGE[1]) - 1e-3
        return replace(self, shape=float(np.exp(optimum.x)) if is_needed else SHAPE_RANGE[1])

    @property
    def has_effects(self) -> bool:
        return self.shape < SHAPE_RANGE[1]

    @abstractmethod
    def _loss(self, values: Floats) -> Callable[[float], float]:
        """Minus the expected log-likelihood of a shape, given the log means or odds (3, n)."""


@dataclass(frozen=True, eq=False)
class UnitCounts(UnitLikelihood):
    """Poisson counts whose means m have gamma effects, so that they are negative binomial."""

    sizes: Floats | None = None  # (n,) where a unit has only this share of a cell, and of its shape

    @property
    def shapes(self) -> Floats:
        return self.shape * self._sizes

    def trust(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """`logistic_means` of p = m / (m + shape). A unit then expects (y + shape) p events."""
        return logistic_means(mean + self.offset - np.log(self.shapes), variance)

    def slopes(self, mean: Floats, variance: Floats) -> Slopes:
        (chance, slope), size = self.trust(mean, variance), self.observed + self.shapes
        return Slopes(self.observed - size * chance, size * slope)

    def beyond_effects(self, mean: Floats, variance: Floats, once: Floats) -> Bools:
        """The units with more events than gamma effects allow, as a hospital or a mall may have.

        Such units would widen the effects enough to hide themselves. So all start with only the
        events that they have if each busy address counts ``once`` (n,), and get theirs back in turn
        as the effects of the rest allow.
        """
        gradient, information = self.slopes(mean, variance)
        mean = mean - gradient * variance / (1 - variance * information).clip(0.1)  # by the others
        logs = self.offset + mean + NORMAL_NODES[:, None] * np.sqrt(variance)
        usual, apart = NORMAL_WEIGHTS @ np.exp(logs), once < self.observed - 1
        while len(rows := np.flatnonzero(apart)):
            counts = np.where(apart, once, self.observed)
            level = np.log(counts.sum() / usual.sum())
            rest = replace(self, observed=counts, offset=self.offset + level)
            shapes = rest.with_best_shape(mean, variance).shapes[rows]
            chances = special.expit(logs[:, rows] + level - np.log(shapes))
            tail = NORMAL_WEIGHTS @ special.betainc(self.observed[rows], shapes, chances)
            if not (is_usual := tail >= FALSE_OUTLIERS / len(mean)).any():
                break
            apart[rows[is_usual]] = False
        return apart

    def trusting(self, observed: Floats, units: Bools, mean: Floats, variance: Floats) -> Self:
        """With these counts, of which those of some ``units`` are taken as they are.

        The level of the others moves, so that together they expect what they have.
        """
        gradient, information = self.slopes(mean, variance)
        offset = self.offset + gradient[~units].sum() / information[~units].sum()
        sizes = np.where(units, 1e-12, self._sizes)
        return replace(self, observed=observed, offset=offset, sizes=sizes)

    @property
    def _sizes(self) -> Floats:
        return np.ones(len(self.observed)) if self.sizes is None else self.sizes

    def _loss(self, values: Floats) -> Callable[[float], float]:
        sizes, seen = self._sizes, self.observed > 0
        place = ((values - np.log(sizes)).clip(-30, 30) / LOG_MEAN_STEP).round().astype(int)
        means = np.exp(LOG_MEAN_STEP * np.arange(place.min(), place.max() + 1))
        place -= place.min()
        units, events = (
            NORMAL_WEIGHTS @ [np.bincount(row, weights, len(means)) for row in place]
            for weights in (sizes, self.observed)
        )
        pairs = self.observed[seen] + 1j * np.log(sizes[seen]).round(1)
        pairs, times = np.unique(pairs, return_counts=True)

        def loss(shape: float) -> float:
            ways = -special.betaln(pairs.real, shape * np.exp(pairs.imag))
            ways -= pairs.real * np.log(shape)
            return float((events + shape * units) @ np.log1p(means / shape) - times @ ways)

        return loss


@dataclass(frozen=True, eq=False)
class UnitShares(UnitLikelihood):
    """Counts of one type among all events, whose chances have beta effects.

    The slopes are the quasi-likelihood's: the binomial's, over the design effect.
    """

    totals: Floats  # (n,)
    # Set by hand. A rare type seldom shows whether there is a field, and with none its map's
    # intervals would be too narrow.
    prior: ClassVar = (0.5, 0.3)

    def slopes(self, mean: Floats, variance: Floats) -> Slopes:
        chance, slope = logistic_means(mean + self.offset, variance)
        weight = (self.shape + 1) / (self.shape + self.totals)
        return Slopes(weight * (self.observed - self.totals * chance), weight * self.totals * slope)

    def _loss(self, values: Floats) -> Callable[[float], float]:
        shared = np.flatnonzero(self.totals > 1)  # a lone event says nothing of the shape
        shared = shared[:: 1 + len(shared) // MAX_SHARED_UNITS]
        chance = special.expit(values[:, shared].clip(-30, 30))
        yes, no = self.observed[shared], (self.totals - self.observed)[shared]

        def loss(shape: float) -> float:
            a, b = shape * chance, shape * (1 - chance)
            logs = special.betaln(a + yes, b + no) - special.betaln(a, b)
            return -float(NORMAL_WEIGHTS @ logs.sum(axis=1))

        return loss
