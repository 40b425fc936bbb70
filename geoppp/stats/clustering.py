"""The clustering of events about a fitted intensity, as a pair correlation function.

Two fits are made in one family. `MeasuredK.fit` is the usual minimum-contrast fit to K (Guan,
Jalilian and Waagepetersen 2015, §5.3). It understates the clustering, because the fitted intensity
has absorbed some, so the standard errors use `fit_corrected`: a fit to the residual curve, with
that part corrected.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.notes import Note
from geoppp.stats.convolution import CellParts, Lags, Overlap
from geoppp.stats.estimating import orthonormal_basis
from geoppp.stats.k_function import KEstimate, default_range, estimate_k
from geoppp.stats.pair_correlation import (
    CellCorrelation,
    Contrast,
    PairCorrelation,
    Shape,
    excess,
    is_clustered,
    k_contrast,
)
from geoppp.stats.pairs import Sites

INTENSITY_FLOOR = 0.5  # set by hand: as a share of the median intensity at the events


@dataclass(frozen=True, eq=False)
class Weighting:
    """The weights for one fitted intensity, and the overlap that goes with them.

    The usual weight 1/λ is huge for an event in a park, or in a tract with few residents. Any other
    weight w also gives an unbiased K, if the window's overlap is replaced by that of q = w λ (Shaw,
    Møller and Waagepetersen 2020).
    """

    pieces: CellParts
    mean: Floats  # (m,) μ
    weight: Floats  # (rows, columns) w in m²
    cover: Floats  # (rows, columns) the integral of q over each cell, in m²
    lags: Lags
    overlap: Overlap
    reach: float  # the longest distance at which clustering is measured

    @classmethod
    def floored(cls, pieces: CellParts, mean: Floats, event_piece: Ints) -> "Weighting":
        """w = 1 / max(λ, floor): the usual K wherever the intensity varies mildly."""
        area = pieces.gather(pieces.area)
        intensity = pieces.gather(mean) / np.where(area > 0, area, 1.0)
        floor = INTENSITY_FLOOR * np.median(intensity.ravel()[pieces.cell[event_piece]])
        reach = default_range(min(pieces.sides()), mean.sum() / area.sum())
        if pieces.length is not None:
            side = math.sqrt(area.sum())
            reach = max(default_range(side, mean.sum() / area.sum()), 2 * pieces.grid.dx)
        return cls._of(pieces, mean, 1 / intensity.clip(floor), reach)

    @classmethod
    def even(cls, pieces: CellParts, mean: Floats) -> "Weighting":
        """One weight everywhere, so that pairs count as they do in the variance of the score."""
        area = pieces.area.sum()
        weight = np.full(pieces.grid.shape, area / mean.sum())
        return cls._of(pieces, mean, weight, math.sqrt(area) / 4)

    @classmethod
    def _of(cls, pieces: CellParts, mean: Floats, weight: Floats, reach: float) -> "Weighting":
        lags, cover = Lags.reaching(pieces.grid, reach), weight * pieces.gather(mean)
        at_zero = float(np.sum((pieces.spread(weight) * mean) ** 2 / pieces.area))
        if pieces.length is not None:
            at_zero = float(np.vdot(cover, cover)) / lags.cell_area
        overlap = Overlap.of(lags.products(cover), pieces.grid, at_zero)
        return cls(pieces, mean, weight, cover, lags, overlap, reach)

    @property
    def k_range(self) -> float:
        """The reach, or less if the translation correction cannot go so far."""
        if self.pieces.length is not None:
            return self.reach
        return min(self.reach, self.overlap.trusted_range())

    @property
    def ring_overlap(self) -> Floats:
        """At each of the ``lags``, the overlap's mean over all directions."""
        return self.lags.ring_means(self.overlap.table[1:-1, 1:-1]).clip(
            1e-3 * self.overlap.at_zero
        )

    @property
    def spacing(self) -> float:
        """The area per event, in m², as the weights average it: about 1/λ."""
        return float(np.vdot(self.weight, self.cover)) / self.overlap.at_zero

    @property
    def area(self) -> float:
        """The area in m² of an evenly covered window that would tell as much about K."""
        pieces = self.pieces
        area = pieces.gather(pieces.area).clip(1e-300) if pieces.length is None else 1.0
        squares = self.cover**2 / area
        return float(squares.sum() ** 2 / np.vdot(squares, squares) * self.lags.cell_area)

    def k(self, sites: Sites, cells: Ints, r: Floats) -> tuple[KEstimate, float]:
        """K of the events in ``cells`` (n,), and the factor |W| / Σ 1/λ that renormalises it."""
        weights = self.weight.ravel()[cells]
        factor = float(self.cover.sum() / weights.sum())
        if self.pieces.length is None:
            return estimate_k(sites, weights, self.overlap, r), factor
        lags, totals = self.lags, sites.totals(weights)
        products = lags.products(
            sum_by(cells, weights, self.weight.size).reshape(self.weight.shape)
        )
        products[lags.middle] -= totals @ totals / lags.cell_area
        coincident = sites.coincident(weights) / self.overlap.at_zero
        return KEstimate(coincident + lags.within(products / self.ring_overlap, r)), factor


CURVE_DISTANCES = 32  # set by hand: distances at which the curve is measured
MIN_PAIRS = 10  # set by hand: pairs expected by chance within the first of them
NEAR_CELLS = 4  # set by hand: the grid cannot tell distances apart within this many cells
BIAS_CELLS = 2500  # a time budget: the bias is smooth, so a grid of this many cells serves


@dataclass(frozen=True, eq=False)
class ResidualCurve:
    """The residual form of K − πr², in m², at t distances.

    With the weights w of `Weighting`, the residual measure e = w (N − λ̂) and q = w λ̂, the
    residual form of K(r) − πr² is

        ∫_{|h| ≤ r} [∫ e(u) e(u + h) du] / [∫ q(u) q(u + h) du] dh,

    leaving out each event's pair with itself. Unlike K it has no term of first order in e, so it is
    steadier at long distances, and its bias from fitting λ̂ has a closed form.
    """

    weighting: Weighting
    r: Floats
    excess: Floats
    noise: Floats  # its standard deviation for a Poisson process
    blur: Floats  # how far it may be off because a cell hides the shape of what is in it
    atom: float  # K(0)
    notes: tuple[Note, ...]

    @classmethod
    def of(cls, weighting: Weighting, sites: Sites, event_piece: Ints) -> "ResidualCurve":
        """From the counts in the cells; but within a few cells, from K less its linear term."""
        pieces, lags, weight = weighting.pieces, weighting.lags, weighting.weight
        cells, cover, at_zero = pieces.cell[event_piece], weighting.cover, weighting.overlap.at_zero
        atom = sites.coincident(weight.ravel()[cells]) / at_zero
        r = _distances(weighting, atom)
        rings = weighting.ring_overlap

        counts = np.bincount(cells, minlength=weight.size).reshape(weight.shape)
        residual = weight * counts - cover
        products = lags.products(residual)
        products[lags.middle] -= np.vdot(weight**2, counts) / lags.cell_area
        excess = lags.within(products / rings, r)

        near = r <= min(NEAR_CELLS * max(pieces.grid.dx, pieces.grid.dy), weighting.k_range)
        notes: tuple[Note, ...] = ()
        if near.any():
            linear = 2 * lags.within(lags.products(residual, cover) / rings, r[near])
            k, _ = weighting.k(sites, cells, r[near])
            excess[near], notes = k.values - math.pi * r[near] ** 2 - linear, k.notes

        noise = np.sqrt(2 * lags.within(lags.products(weight * cover) / rings**2, r))
        hidden = abs(1 - np.vdot(cover, cover) / lags.cell_area / at_zero)
        return cls(weighting, r, excess, noise, hidden * math.pi * r**2 * near, atom, notes)


def address_spacing(atom: float) -> float:
    """Within this distance, K shows only the steps that snapping events to addresses makes."""
    return 2 * math.sqrt(atom / math.pi)


def _distances(weighting: Weighting, atom: float) -> Floats:
    spacing, reach = weighting.spacing, weighting.reach
    informative = spacing * math.sqrt(2 * MIN_PAIRS / (math.pi * weighting.area))
    first = max(informative, math.sqrt(spacing) / 20, address_spacing(atom))
    return np.geomspace(min(first, reach / 4), reach, CURVE_DISTANCES)


@dataclass(frozen=True, eq=False)
class Absorption:
    """The part of the residual curve that k coefficients absorb when they are fitted.

    The residuals are (I − H)(Y − μ) with H = D S⁻¹ Zᵀ, so their covariance falls short of V by
    D S⁻¹ (V Z)ᵀ, and by its transpose, less D S⁻¹ Zᵀ V Z S⁻¹ Dᵀ.
    """

    pieces: CellParts
    lags: Lags
    terms: Floats  # (m, k) Z, made orthonormal so that S = I
    mean: Floats  # (m,)
    weight: Floats  # (m,) w
    cover: Floats  # (rows, columns) q
    overlap: Floats  # the ring means of the products of q
    plain: Floats  # (k, rows, columns) D
    weighted: Floats  # (k, rows, columns) w D

    @classmethod
    def of(cls, weighting: Weighting, design: Floats) -> "Absorption":
        mean, weight = weighting.mean, weighting.pieces.spread(weighting.weight)
        pieces = weighting.pieces.coarsened(math.ceil(math.sqrt(weighting.cover.size / BIAS_CELLS)))
        lags = Lags.reaching(pieces.grid, weighting.reach)
        terms = design @ orthonormal_basis(design, mean)
        cover = pieces.gather(weight * mean)
        overlap = lags.ring_means(lags.products(cover))
        plain, weighted = (_fields(pieces, terms, factor) for factor in (mean, weight * mean))
        return cls(pieces, lags, terms, mean, weight, cover, overlap, plain, weighted)

    def under(self, pcf: PairCorrelation, repeats: Floats, r: Floats) -> Floats:
        """How far the residual curve is expected to lie below K − πr², at the distances r."""
        cross = self.weighted  # w V Z
        variance = np.eye(len(cross))  # Zᵀ V Z
        if pcf.nugget:
            cross = cross + _fields(self.pieces, self.terms, self.weight * self.mean * repeats)
            variance += self.terms.T @ (self.terms * (self.mean * repeats)[:, None])
        if pcf.variance:
            smoothed = CellCorrelation.on(self.pieces.grid, pcf).times(self.plain)
            cross = cross + self.cover * smoothed
            variance += np.tensordot(self.plain, smoothed, ((1, 2), (1, 2)))
        absorbed = 2 * cross - np.tensordot(variance, self.weighted, 1)
        products = self.lags.products(self.weighted, absorbed)
        return self.lags.within(products / self.overlap.clip(1e-3 * self.overlap.max()), r)


def _fields(pieces: CellParts, terms: Floats, factor: Floats) -> Floats:
    return np.stack([pieces.gather(factor * column) for column in terms.T])


K_DISTANCES = 128  # set by hand: distances at which K is measured
PILOT: Shape = ("matern", 0.5)  # set by hand: the shape fitted while the correction is iterated
CROWDED = 3.0  # set by hand: other events at an event's address, on average, that can hide g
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
    observed = pairs + np.sqrt(pairs) * corrected / noise
    return float(2 * np.max(np.sqrt(observed.clip(0)) - np.sqrt(pairs)))


def pcf_degrees(poisson_share: Floats) -> Floats:
    """Satterthwaite's, for variances (k,) whose Poisson share is known and whose rest is fitted."""
    return DEGREES / (1 - poisson_share).clip(1e-3) ** 2
