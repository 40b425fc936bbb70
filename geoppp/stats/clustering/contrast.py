"""Minimum-contrast fits of a pair correlation to a curve of K(r) − πr²."""

import math
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.stats.clustering.pair_correlation import (
    MAX_LOG_VARIANCE,
    PairCorrelation,
    disc_integral,
)

Shape = tuple[str, float | None]  # a family and, for "matern", its nu

# Those that Guan, Jalilian and Waagepetersen (2015) compare in §6.2, and the one of §7.
SHAPES: tuple[Shape, ...] = (
    ("thomas", None),
    ("matern", 0.25),
    ("matern", 0.5),
    ("matern", 1.0),
    ("cauchy", None),
    ("lgcp", None),
)
STARTING_SCALES = 10  # a judgement: scales tried for the start of each fit
NEGLIGIBLE_VARIANCE = 1e-3  # a judgement: a part that adds less of a count's variance is dropped


@dataclass(frozen=True, eq=False)
class Contrast:
    """Σ weight² [(base + model)^power − (base + observed)^power]² over t distances."""

    r: Floats  # (t,) increasing, above zero
    observed: Floats  # (t,) K − πr²
    base: Floats  # (t,)
    power: float
    weight: Floats  # (t,)
    atom: float  # K(0), which bounds the nugget
    longest_scale: float
    spacing: float  # about 1/λ in m²: an excess of this size doubles a count's variance

    def fit(self, shape: Shape) -> tuple[PairCorrelation, float]:
        """The best pair correlation of one shape, and its contrast."""
        from scipy.optimize import leastsq

        low, high = math.log(self.r[0] / 2), math.log(self.longest_scale)
        target = (self.base + self.observed) ** self.power

        def unpack(free: Floats) -> tuple[float, float, float]:
            """The variance, scale and nugget. Sines keep the last two within their bounds."""
            peak = math.exp(min(max(free[0], -30.0), MAX_LOG_VARIANCE - 1))  # g(0) − 1
            scale = math.exp(low + (high - low) * math.sin(free[1]) ** 2)
            nugget = self.atom * math.sin(free[-1]) ** 2
            return math.log1p(peak) if shape[0] == "lgcp" else peak, scale, nugget

        def misfit(free: Floats) -> Floats:
            variance, scale, nugget = unpack(free)
            model = nugget + scale**2 * disc_integral(*shape, variance, self.r / scale)
            return self.weight * ((self.base + model) ** self.power - target)

        start = self._start(shape, low, high)
        free, _, result, *_ = leastsq(misfit, start, full_output=True, ftol=1e-7, factor=1.0)
        variance, scale, nugget = unpack(free)
        mass = scale**2 * disc_integral(*shape, variance, self.r[-1:] / scale)[0]
        negligible = NEGLIGIBLE_VARIANCE * self.spacing
        variance = variance if mass > negligible else 0.0
        nugget = nugget if nugget > negligible else 0.0
        pcf = PairCorrelation(shape[0], variance, scale, shape[1], nugget=nugget)
        return pcf, float(result["fvec"] @ result["fvec"])

    def _start(self, shape: Shape, low: float, high: float) -> Floats:
        """The best of a few scales, each with the variance that suits the linearised contrast."""
        share = (np.arange(STARTING_SCALES) + 0.5) / STARTING_SCALES
        scales = np.exp(low + (high - low) * share)[:, None]
        family, nu = ("matern", 0.5) if shape[0] == "lgcp" else shape
        smooth = np.maximum(self.base + self.observed, self.base)
        slope = self.weight * smooth ** (self.power - 1)
        curves = slope * scales**2 * disc_integral(family, nu, 1.0, self.r / scales)
        target = slope * (self.observed - self.atom / 2)
        peaks = (curves @ target / (curves**2).sum(axis=1)).clip(1e-4)
        best = ((peaks[:, None] * curves - target) ** 2).sum(axis=1).argmin()
        start = [math.log(peaks[best]), math.asin(math.sqrt(share[best]))]
        return np.array([*start, math.pi / 4] if self.atom else start)


def k_contrast(r: Floats, k: Floats, atom: float, spacing: float) -> Contrast:
    """The usual contrast, ∫ [K(r)^¼ − K̂(r)^¼]² dr, for evenly spaced r."""
    poisson = math.pi * r**2
    weight = np.ones(len(r))
    return Contrast(r, k.clip(0) - poisson, poisson, 0.25, weight, atom, 10 * r[-1], spacing)
