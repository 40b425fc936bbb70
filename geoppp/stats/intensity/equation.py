"""A first-order estimating function (Guan, Jalilian and Waagepetersen 2015, (4)) at its root."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geoppp.basics.arrays import Floats, Ints
from geoppp.stats.core.estimating import summing_matrix


@dataclass(frozen=True, eq=False)
class IntensityEquation:
    """Σ f(event) − Σ f(piece) μ(piece) = 0, for n events in m pieces and k coefficients.

    f is z for the composite likelihood, wz for the weighted one and φ for the quasi-likelihood.
    The places of the equation are the pieces, each with its own events.
    """

    xy: Floats  # (m, 2)
    design: Floats  # (m, k) z
    weights: Floats  # (m, k) f
    expected: Floats  # (m,) μ
    event_piece: Ints  # (n,)
    event_weights: Floats  # (n, k) f
    damping: Floats | float = 1.0  # (m,) w, which the quasi-likelihood follows at broad scales
    whitened: Floats | None = None  # (m,) μ V⁻¹ (Y − μ), if that is not w (Y − μ)

    @cached_property
    def counts(self) -> Ints:
        """The number of events (m,) in each piece."""
        return np.bincount(self.event_piece, minlength=len(self.xy))

    @cached_property
    def sensitivity(self) -> Floats:
        return self.weights.T @ (self.design * self.expected[:, None])

    def moved(
        self,
        change: Floats,
        weights: Floats,
        event_weights: Floats,
        damping: Floats,
        whitened: Floats | None = None,
    ) -> "IntensityEquation":
        """The equation with other f, whose root lies ``change`` (k,) from this one's."""
        expected = self.expected * np.exp(self.design @ change)
        parts = (weights, expected, self.event_piece, event_weights, damping, whitened)
        return IntensityEquation(self.xy, self.design, *parts)

    def scores(self, labels: Ints, count: int) -> Floats:
        observed = summing_matrix(labels[self.event_piece], count, 1.0) @ self.event_weights
        return observed - summing_matrix(labels, count, self.expected) @ self.weights

    def sums(self, labels: Ints, count: int) -> tuple[Floats, Floats]:
        adder = summing_matrix(labels, count, self.expected)
        rows = [adder.multiply(column) @ self.design for column in self.weights.T]
        return self.scores(labels, count), np.stack(rows, axis=1)
