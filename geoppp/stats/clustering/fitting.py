"""The clustering of events about a fitted intensity: the second step of the two-step fit.

Two fits are made in one family. One is the usual minimum-contrast fit to K (Guan, Jalilian and
Waagepetersen 2015, §5.3). It understates the clustering, because the fitted intensity has absorbed
some, so the standard errors use another: to the residual curve, with that part corrected.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.notes.note import Note
from geoppp.stats.clustering.contrast import Contrast, Shape, k_contrast
from geoppp.stats.clustering.pair_correlation import PairCorrelation, excess, is_clustered
from geoppp.stats.clustering.residual_k import Absorption, ResidualCurve, address_spacing
from geoppp.stats.clustering.weighting import Weighting
from geoppp.stats.core.sites import Sites

K_DISTANCES = 128  # a judgement: distances at which K is measured
PILOT: Shape = ("matern", 0.5)  # a judgement: the shape fitted while the correction is iterated
CROWDED = 3.0  # a judgement: other events at an event's address, on average, that can hide g
# Set on simulations, and so that the errors for bei and DC agree with spatstat's and with
# tract-clustered ones. validation/quasi_likelihood.py measures the coverage on other seeds.
THRESHOLD = 2.4  # of `evidence`; about one Poisson pattern in twenty passes it
MISFIT = 0.1  # no family is expected to follow the residual curve more closely than this share
LONG_RANGE = 0.75  # the power of r in its weights: the errors depend most on long distances
DEGREES = 12.0  # of a variance that is all clustering; simulations give 6 to 18


@dataclass(frozen=True, eq=False)
class MeasuredK:
    """The renormalised K of the events, at evenly spaced distances from zero."""

    r: Floats
    k: Floats
    spacing: float
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, weighting: Weighting, sites: Sites, event_piece: Ints) -> "MeasuredK":
        r = np.linspace(0, weighting.k_range, K_DISTANCES + 1)
        estimate, factor = weighting.k(sites, weighting.pieces.cell[event_piece], r)
        return cls(r, factor * estimate.values, weighting.spacing, estimate.notes)

    @property
    def fitted(self) -> Bools:
        """Which of the distances a model is held to."""
        return self.r > min(address_spacing(self.k[0]), self.r[-1] / 4)

    def fit(self, shape: Shape) -> PairCorrelation:
        r, k = self.r[self.fitted], self.k[self.fitted]
        return k_contrast(r, k, self.k[0], self.spacing).fit(shape)[0]


@dataclass(frozen=True, eq=False)
class Clustering:
    """A pair correlation, with the form that its nugget takes over m pieces."""

    pcf: PairCorrelation
    repeats: Floats  # (m,) the mean number of other events at an event's address

    @classmethod
    def of(cls, pcf: PairCorrelation, weighting: Weighting, power: float) -> "Clustering":
        """With repeats of c λ^power, and c such that K jumps by the nugget under ``weighting``."""
        pieces, mean = weighting.pieces, weighting.mean
        if not pcf.nugget:
            return cls(pcf, np.zeros(len(mean)))
        shape = (mean / pieces.area) ** power
        jump = pieces.spread(weighting.weight**2) * mean @ shape / weighting.overlap.at_zero
        return cls(pcf, pcf.nugget / jump * shape)


def repeat_power(intensity: Floats, others: Ints) -> float:
    """The p from 0 to 1 for which λ^p (n,) best follows the other events at each one's address.

    Snapping to addresses makes p = 1. Several records of each incident make p = 0.
    """
    logs = np.log(intensity)

    def likelihood(power: float) -> float:
        return power * (others @ logs) - others.sum() * np.log(np.exp(power * logs).sum())

    return float(max(np.linspace(1, 0, 11), key=likelihood))


def fit_corrected(
    curve: ResidualCurve, design: Floats, power: float, shapes: Sequence[Shape]
) -> Clustering | None:
    """The best of ``shapes`` for the corrected curve; or g = 1, with no sign of clustering.

    There is none if the events were moved to a coarse grid, or to the centres of zones.
    """
    weighting, r = curve.weighting, curve.r
    absorption = Absorption.of(weighting, design)
    tolerance = np.hypot(r * math.sqrt(2 * math.pi / weighting.area), MISFIT)

    def correct(pcf: PairCorrelation) -> Floats:
        return curve.excess + absorption.under(pcf, Clustering.of(pcf, weighting, power).repeats, r)

    def contrast(guess: PairCorrelation) -> Contrast:
        corrected = correct(guess)
        # An excess only grows with r. A dip in the curve is noise, and must not earn more weight.
        running_max = np.maximum.accumulate(corrected.clip(0))
        size = weighting.spacing + (excess(guess, r) if is_clustered(guess) else running_max)
        weight = (r / r[-1]) ** LONG_RANGE / np.hypot(size * tolerance, curve.blur)
        limits = (curve.atom, weighting.reach, weighting.spacing)
        return Contrast(r, corrected, np.zeros(len(r)), 1.0, weight, *limits)

    pcf = PairCorrelation(shapes[0][0], 0.0, weighting.reach, shapes[0][1])
    if evidence(curve, correct(pcf)) >= THRESHOLD:
        for _ in range(2):  # what was absorbed depends on the clustering
            pcf, _ = contrast(pcf).fit(PILOT)
        pcf, _ = min(map(contrast(pcf).fit, shapes), key=lambda fitted: fitted[1])
    return None if _is_masked(curve, pcf) else Clustering.of(pcf, weighting, power)


def _is_masked(curve: ResidualCurve, fitted: PairCorrelation) -> bool:
    """Whether the events lie on so few sites that the steps in the curve drown its shape."""
    if curve.atom < CROWDED * curve.weighting.spacing:
        return False
    is_short = address_spacing(curve.atom) > curve.weighting.reach / 4
    return is_short or bool(excess(fitted, curve.r[-1:])[0] < 2 * curve.atom)


def evidence(curve: ResidualCurve, corrected: Floats) -> float:
    """The corrected curve's greatest height above zero, as a standard normal score."""
    noise = np.hypot(curve.noise, curve.blur)
    pairs = (math.pi * curve.r**2 / noise) ** 2  # a Poisson count with the same relative error
    found = pairs + np.sqrt(pairs) * corrected / noise
    return float(2 * np.max(np.sqrt(found.clip(0)) - np.sqrt(pairs)))


def pcf_degrees(poisson_share: Floats) -> Floats:
    """Satterthwaite's, for variances (k,) whose Poisson share is known and whose rest is fitted."""
    return DEGREES / (1 - poisson_share).clip(1e-3) ** 2
