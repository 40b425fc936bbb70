"""How many times its Poisson variance a sum Σ a(u) b(t) e(u, t) of residuals has.

There are two views of it. Added up over places, the residuals are a series in time, which shows
shocks that places share. Added up over time, they are a map of change, which shows local trends
however slow they are. Each view misses what the other sees, so the larger variance counts.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.stats.core.estimating import independent_basis
from geoppp.stats.core.inference import critical_value
from geoppp.stats.intensity.equation import IntensityEquation
from geoppp.stats.periods.spectrum import TimeSpectrum
from geoppp.stats.placebo.margins import Margin, Placebos
from geoppp.stats.placebo.regions import FEWEST_REGIONS, Regions, split_places
from geoppp.stats.placebo.sums import regression_sums

# Set on trial seeds of validation/interventions.py and validation/periods.py.
TREND_LENGTH = 0.25  # of the map's extent: local trends are taken to be related over so much
CLEARLY = 2.5  # times as much variance
EXCESS_SHARE = 0.85  # that is kept, as placebos take the further of an interval's two ends
REGIONS_PER_TERM = 4  # a judgement: with fewer, the terms leave placebos nothing to measure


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
    """For one model, whose p columns of time include c that are crossed with places."""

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
        return Regions.of(xy, weight, label) if label.max() + 1 >= FEWEST_REGIONS else None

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
    if in_time.factor > CLEARLY * in_space.factor:  # it is then more likely too high than too low
        return _larger(in_space, Inflation(in_time.factor, np.inf))
    return _larger(in_space)


def _larger(*views: Inflation) -> Inflation:
    """Each step up from the Poisson variance brings the doubt of the view that asks for it."""
    reached, doubt = 1.0, 0.0
    for view in sorted(views, key=lambda view: -view.degrees):
        doubt += max(view.factor - reached, 0) / view.degrees
        reached = max(reached, view.factor)
    return Inflation(reached, reached / max(doubt, 1e-9))
