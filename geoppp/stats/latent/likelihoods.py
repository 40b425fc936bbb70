"""What n units' events say of their latent values, when those are Gaussian with known variances.

Events at one address come in runs, so each unit also has an effect of its own, with a mean of no
change. Both likelihoods are then of the form y t − s log(1 + eᵗ), where t moves with the value.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import special

from geoppp.basics.arrays import Floats

# Gauss and Hermite's rule of three points, for a mean over a standard normal variable.
NORMAL_NODES, NORMAL_WEIGHTS = np.sqrt(3) * np.array([-1, 0, 1]), np.array([1, 4, 1]) / 6
SHAPE_RANGE = (1e-3, 1e6)  # judgements: no data ask for less, and more is no effect
# Budgets of time, for choosing a shape.
LOG_MEAN_STEP = 0.01  # to which log means are rounded
MOST_SHARED_UNITS = 5000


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
    observed: Floats  # (n,)
    offset: Floats  # (n,) the trend's log mean, or its log odds
    shape: float  # of the effects: the weight, in events, that a unit's own are set against

    @abstractmethod
    def slopes(self, mean: Floats, variance: Floats) -> Slopes: ...

    def with_best_shape(self, mean: Floats, variance: Floats) -> Self:
        """With the shape that has the highest expected log-likelihood."""
        from scipy.optimize import minimize_scalar

        loss = self._loss(mean + self.offset + NORMAL_NODES[:, None] * np.sqrt(variance))
        found = minimize_scalar(
            lambda log: loss(np.exp(log)), bounds=np.log(SHAPE_RANGE), options={"xatol": 0.01}
        )
        is_needed = found.fun < loss(SHAPE_RANGE[1]) - 1e-3
        return replace(self, shape=float(np.exp(found.x)) if is_needed else SHAPE_RANGE[1])

    @property
    def has_effects(self) -> bool:
        return self.shape < SHAPE_RANGE[1]

    @abstractmethod
    def _loss(self, values: Floats) -> Callable[[float], float]:
        """Minus the expected log-likelihood of a shape, given the log means or odds (3, n)."""


@dataclass(frozen=True, eq=False)
class UnitCounts(UnitLikelihood):
    """Poisson counts whose means m have gamma effects, so that they are negative binomial."""

    def trust(self, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """`logistic_means` of p = m / (m + shape). A unit then expects (y + shape) p events."""
        return logistic_means(mean + self.offset - np.log(self.shape), variance)

    def slopes(self, mean: Floats, variance: Floats) -> Slopes:
        (chance, slope), size = self.trust(mean, variance), self.observed + self.shape
        return Slopes(self.observed - size * chance, size * slope)

    def _loss(self, values: Floats) -> Callable[[float], float]:
        place = (values.clip(-30, 30) / LOG_MEAN_STEP).round().astype(int)
        means = np.exp(LOG_MEAN_STEP * np.arange(place.min(), place.max() + 1))
        place -= place.min()
        units, events = (
            NORMAL_WEIGHTS @ [np.bincount(row, weights, len(means)) for row in place]
            for weights in (None, self.observed)
        )
        counts, times = np.unique(self.observed[self.observed > 0], return_counts=True)

        def loss(shape: float) -> float:
            ways = -special.betaln(counts, shape) - counts * np.log(shape)
            return float((events + shape * units) @ np.log1p(means / shape) - times @ ways)

        return loss


@dataclass(frozen=True, eq=False)
class UnitShares(UnitLikelihood):
    """Counts of one type among all events, whose chances have beta effects.

    The slopes are the quasi-likelihood's: the binomial's, over the design effect.
    """

    totals: Floats  # (n,)

    def slopes(self, mean: Floats, variance: Floats) -> Slopes:
        chance, slope = logistic_means(mean + self.offset, variance)
        weight = (self.shape + 1) / (self.shape + self.totals)
        return Slopes(weight * (self.observed - self.totals * chance), weight * self.totals * slope)

    def _loss(self, values: Floats) -> Callable[[float], float]:
        shared = np.flatnonzero(self.totals > 1)  # a lone event says nothing of the shape
        shared = shared[:: 1 + len(shared) // MOST_SHARED_UNITS]
        chance = special.expit(values[:, shared].clip(-30, 30))
        yes, no = self.observed[shared], (self.totals - self.observed)[shared]

        def loss(shape: float) -> float:
            a, b = shape * chance, shape * (1 - chance)
            logs = special.betaln(a + yes, b + no) - special.betaln(a, b)
            return -float(NORMAL_WEIGHTS @ logs.sum(axis=1))

        return loss
