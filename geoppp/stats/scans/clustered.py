"""Sets of cases that cluster as a fit says, with no one cluster that stands apart.

The expected counts are multiplied by a random field, and by an independent gamma effect for
whatever clusters within a location. The fit's terms would absorb some of that, so it is taken out.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.bounds import bounds_of, longer_side
from geoppp.basics.grid import Grid
from geoppp.stats.clustering.count_covariance import CellCorrelation
from geoppp.stats.clustering.pair_correlation import PairCorrelation
from geoppp.stats.intensity.equation import IntensityEquation
from geoppp.stats.intensity.residuals import fit_overdispersion
from geoppp.stats.scans.tally import CaseSets

# Judgements.
REFIT_STEPS = 4
FIELD_SIDE = 64  # cells along the longer side of a map of polygons
RANGES = 6  # tried for their correlation, each half the last, from a quarter of that side
MOST_COMPARED = 2000  # polygons whose residuals measure it


@dataclass(frozen=True, eq=False)
class CellField:
    """A log-Gaussian field of mean 1 whose covariance between cells is g − 1."""

    cell: Ints  # (s,) on the padded grid
    padded: tuple[int, int]
    kernel: Floats  # the spectrum that turns white noise into its log
    log_variance: float

    @classmethod
    def of(cls, grid: Grid, cell: Ints, pcf: PairCorrelation) -> "CellField":
        correlation = CellCorrelation.on(grid, pcf)
        padded, (row, column) = correlation.convolution.padded, np.divmod(cell, grid.columns)
        log_covariance = np.log1p(fft.irfft2(correlation.spectrum, padded).clip(0))
        spectrum = fft.rfft2(log_covariance).real.clip(0)
        variance = float(fft.irfft2(spectrum, padded)[0, 0])
        return cls(row * padded[1] + column, padded, np.sqrt(spectrum), variance)

    def __call__(self, rng: np.random.Generator) -> Floats:
        logs = fft.irfft2(fft.rfft2(rng.standard_normal(self.padded)) * self.kernel, self.padded)
        return np.exp(logs.ravel()[self.cell] - self.log_variance / 2)


@dataclass(frozen=True, eq=False)
class ClusteredCases:
    """A null hypothesis for s locations."""

    equation: IntensityEquation
    field: CellField | None
    repeats: Floats  # (s,) the variance that is added to a count, over its mean
    log_variance: float = 0.0  # of a further log-normal effect of each location

    @classmethod
    def measured(cls, equation: IntensityEquation) -> "ClusteredCases":
        """From the overdispersion of the counts, part of which neighbours may share."""
        spread, mean = fit_overdispersion(equation), equation.expected
        bounds = bounds_of(equation.xy)
        variance, scale = _shared_variance(equation, spread.variances(mean), longer_side(bounds))
        field, shared = None, min(variance, spread.quadratic)
        if shared > 0:
            grid = Grid.covering(bounds, longer_side(bounds) / FIELD_SIDE)
            pcf = PairCorrelation("lgcp", float(np.log1p(shared)), scale)
            field = CellField.of(grid, grid.cell_of(equation.xy), pcf)
        own = np.log1p(spread.quadratic) - (field.log_variance if field else 0)
        return cls(equation, field, np.full(len(mean), spread.linear - 1), max(own, 0.0))

    def __call__(self, rng: np.random.Generator, sets: int) -> CaseSets:
        rates = np.tile(self.equation.expected, (sets, 1))
        if self.field:
            rates *= [self.field(rng) for _ in range(sets)]
        if self.log_variance:
            rates *= rng.lognormal(-self.log_variance / 2, self.log_variance**0.5, rates.shape)
        if self.repeats.any():
            repeats = self.repeats.clip(1e-9)
            rates = rng.gamma(rates / repeats, repeats).clip(1e-200)
        total = int(self.equation.counts.sum())
        return CaseSets(rng.multinomial(total, self._refitted(rates)).T)

    def _refitted(self, rates: Floats) -> Floats:
        """Shares (sets, s) that differ from the fit's in nothing that its terms could follow."""
        design, share = self.equation.design, self.equation.expected / self.equation.expected.sum()
        root = np.sqrt(share)[:, None]
        vectors, sizes, _ = np.linalg.svd(_scaled(design * root), full_matrices=False)
        basis = vectors[:, sizes > 1e-8 * sizes[0]] / root
        shares = rates / rates.sum(axis=1, keepdims=True)
        for _ in range(REFIT_STEPS if basis.shape[1] > 1 else 0):
            shares *= np.exp(((share - shares) @ basis @ basis.T).clip(-0.5, 0.5))
            shares /= shares.sum(axis=1, keepdims=True)
        return shares


def _scaled(columns: Floats) -> Floats:
    return columns / np.linalg.norm(columns, axis=0).clip(1e-300)


def _shared_variance(
    equation: IntensityEquation, variances: Floats, side: float
) -> tuple[float, float]:
    """The variance and scale of the exponential covariance that best fits pairs of residuals."""
    some = slice(None, None, -(-len(variances) // MOST_COMPARED))
    xy, mean, root = equation.xy[some], equation.expected[some], np.sqrt(variances[some])
    residual, pull = (equation.counts[some] - mean) / root, mean / root
    distance = np.hypot(*(values[:, None] - values for values in xy.T))
    np.fill_diagonal(distance, np.inf)
    fits = [(0.0, 0.0, side)]
    for scale in side / 4 / 2.0 ** np.arange(RANGES if side else 0):
        pattern = np.exp(-distance / scale) * np.outer(pull, pull)
        product, size = residual @ pattern @ residual, (pattern**2).sum()
        if product > 0 and size > 0:
            fits.append((product**2 / size, product / size, scale))
    return max(fits)[1:]
