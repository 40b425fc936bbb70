"""How far the K of a pattern lies from that of the model when it is fitted to that pattern.

A model is nearer to the events that it was fitted to than to its own simulations. So each
simulation is fitted afresh, and what is compared is how far each pattern is from its own fit.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.errors import FitError
from geoppp.models.intensity.clustering import ClusteringFit
from geoppp.notes.note import Note
from geoppp.stats.clustering.contrast import SHAPES, Shape, k_contrast
from geoppp.stats.clustering.fitting import MeasuredK
from geoppp.stats.clustering.pair_correlation import excess, is_clustered
from geoppp.stats.clustering.residual_k import address_spacing
from geoppp.stats.clustering.weighting import Weighting
from geoppp.stats.core.cell_parts import CellParts
from geoppp.stats.core.sites import Sites
from geoppp.stats.intensity.likelihood import fit_poisson

# In spacings of the addresses. Set on simulations; validation/envelope.py uses other seeds.
BLUR = 0.4  # a Gaussian this wide smooths away a street grid's steps
FIRST_DISTANCE = 2.5  # nearer than this, snapping to addresses still shapes K
# Set on the same simulations. The fitted pair correlation is only near the true one, so events
# stray a little further from their fit than its simulations do from theirs.
WIDENING = 1.1


class KAndFit(NamedTuple):
    """The smoothed K (t,) of a pattern, and that of the model fitted to it."""

    k: Floats
    fitted: Floats  # πr², if there is no pair correlation to fit
    notes: tuple[Note, ...] = ()


@dataclass(frozen=True, eq=False)
class Refit:
    """What it takes to fit the model again, by composite likelihood and minimum contrast."""

    pieces: CellParts
    design: Floats  # (m, k)
    mean: Floats  # (m,) μ of the events' own fit
    shapes: Sequence[Shape]  # that the pair correlation was chosen from, if it was fitted
    measured: MeasuredK  # of the events

    @classmethod
    def of(cls, clustering: ClusteringFit) -> "Refit":
        pcf, equation = clustering.by_contrast.pcf, clustering.equation
        shapes: Sequence[Shape] = ()
        if is_clustered(pcf) and not clustering.is_fixed:
            shapes = SHAPES if clustering.choice == "auto" else [(pcf.family, pcf.nu)]
        parts = (clustering.pieces, equation.design, equation.expected)
        return cls(*parts, shapes, clustering.measured)

    @property
    def r(self) -> Floats:
        """The t distances at which curves are compared."""
        every, spacing = self.measured.r, address_spacing(self.measured.k[0])
        return every[every > min(FIRST_DISTANCE * spacing, every[-1] / 4)][::2]

    @property
    def blur(self) -> float:
        """The width in metres over which they are smoothed."""
        return BLUR * address_spacing(self.measured.k[0])

    def curves(self, xy: Floats, piece: Ints) -> KAndFit:
        """For points (n, 2) that lie in these pieces."""
        r, poisson = self.r, math.pi * self.r**2
        if len(xy) < 2:
            return KAndFit(0 * poisson, poisson)
        weighting = Weighting.floored(self.pieces, self._mean_of(piece), piece)
        estimate, factor = weighting.k(Sites.of(xy), self.pieces.cell[piece], self.measured.r)
        rough = factor**2 * estimate.values  # as if the intercept were fitted too
        k = self._smoothed(rough).clip(0)
        if not self.shapes:
            return KAndFit(k, poisson, estimate.notes)
        atom = max(rough[0], self.measured.k[0])  # as much room for a nugget as the events had
        fits = map(k_contrast(r, k, atom, weighting.spacing).fit, self.shapes)
        pcf, _ = min(fits, key=lambda fit: fit[1])
        return KAndFit(k, poisson + excess(pcf, r), estimate.notes)

    def _mean_of(self, piece: Ints) -> Floats:
        """The refitted μ, at the events' own total so that K keeps its range."""
        counts = np.bincount(piece, minlength=len(self.mean))
        try:
            change = fit_poisson(self.design, self.mean, counts[:, None] * self.design)
        except FitError:  # as when a small class drew no event
            return self.mean
        mean = self.mean * np.exp(self.design @ change)
        return mean * (self.mean.sum() / mean.sum())

    def _smoothed(self, k: Floats) -> Floats:
        """From K at every measured distance, K at `r` with K − πr² smoothed."""
        every, r = self.measured.r, self.r
        kernel = np.exp(-0.5 * ((every[:, None] - r) / max(self.blur, every[1] / 100)) ** 2)
        kernel /= kernel.sum(axis=0)
        return k @ kernel + math.pi * (r**2 - every**2 @ kernel)


def moved_to_first_fit(curves: Sequence[KAndFit], widening: float) -> Floats:
    """The K (s, t) of each, set as far from the first one's fit as it lies from its own.

    Distance is measured in K^¼, as in the contrast, where the noise depends little on the fit. The
    spread of all curves but the first is multiplied by ``widening``.
    """
    roots = np.array([curve.k for curve in curves]) ** 0.25
    fitted = np.array([curve.fitted for curve in curves]) ** 0.25
    moved = roots + (fitted[0] - fitted)
    moved[1:] += (widening - 1) * (moved[1:] - moved[1:].mean(axis=0))
    return moved.clip(0) ** 4
