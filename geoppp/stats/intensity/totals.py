"""A log-linear intensity of which only the totals y in n polygons are known.

Polygon i expects μᵢ = Σ wⱼ exp(zⱼ·β) over its pieces j, and the likelihood is Σ y log μ − μ. Its
score is Σ z̄ (y − μ), where z̄ is the mean of z over a polygon's expected events. Where z is
constant within each polygon, this is the Poisson regression with the offset log Σ w.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.basics.errors import FitError
from geoppp.stats.core import newton
from geoppp.stats.core.estimating import is_positive_definite, summing_matrix

# A judgement. The likelihood need not be concave, so a step uses its true curvature only where
# that is at least this share of the expected one.
LEAST_CURVATURE = 0.1


@dataclass(frozen=True, eq=False)
class TotalsLikelihood:
    """Of n polygons made of m pieces. The first of q terms is the intercept."""

    design: Floats  # (m, q) z
    weight: Floats  # (m,) w, area or exposure
    polygon: Ints  # (m,)
    events: Floats  # (n,) y

    @cached_property
    def adder(self) -> sparse.csr_array:
        return summing_matrix(self.polygon, len(self.events), 1.0)

    def merged(self) -> "TotalsLikelihood":
        """The same likelihood with one piece to a polygon, if no term varies within any."""
        rows = np.empty((len(self.events), self.design.shape[1]))
        rows[self.polygon] = self.design
        if not np.array_equal(rows[self.polygon], self.design):
            return self
        return TotalsLikelihood(rows, self.adder @ self.weight, np.arange(len(rows)), self.events)

    def of_terms(self, terms: Bools) -> "TotalsLikelihood":
        return TotalsLikelihood(self.design[:, terms], self.weight, self.polygon, self.events)

    def at(self, places: Bools) -> "TotalsLikelihood":
        kept = places[self.polygon]
        polygon = (np.cumsum(places) - 1)[self.polygon[kept]]
        return TotalsLikelihood(self.design[kept], self.weight[kept], polygon, self.events[places])

    def start(self) -> Floats:
        """The fit of the intercept alone, as all the coefficients (1, q)."""
        return np.log(self.events.sum() / self.weight.sum()) * np.eye(self.design.shape[1])[:1]

    def moments(self, estimate: Floats) -> tuple[Floats, Floats, Floats]:
        """The events that each piece (m,) and each polygon (n,) expects, and z̄ (n, q)."""
        in_pieces = (self.weight * np.exp(self.design @ estimate)).clip(1e-300)
        expected = self.adder @ in_pieces
        means = self.adder @ (self.design * in_pieces[:, None]) / expected[:, None]
        return in_pieces, expected, means

    def evaluate(self, estimate: Floats) -> newton.Evaluation:
        in_pieces, expected, means = self.moments(estimate)
        curvature = means.T @ (means * expected[:, None])
        if len(self.polygon) > len(self.events):
            within = self.design - means[self.polygon]
            excess = in_pieces * (self.events / expected - 1)[self.polygon]
            observed = curvature - within.T @ (within * excess[:, None])
            if is_positive_definite(observed - LEAST_CURVATURE * curvature):
                curvature = observed
        objective = float(self.events @ np.log(expected) - expected.sum())
        return newton.Evaluation(means.T @ (self.events - expected), curvature, objective)

    def parts(self, estimate: Floats) -> Floats:
        """Each polygon's part (n,) of the log likelihood."""
        linear = (self.design @ estimate).clip(-200, 200)  # so that a wild forecast stays finite
        expected = self.adder @ (self.weight * np.exp(linear))
        return self.events * np.log(expected) - expected


@dataclass(frozen=True, eq=False)
class TotalsEquation:
    """Σ z̄ (y − μ) = 0 at its root. Its places are the n polygons."""

    xy: Floats  # (n, 2)
    design: Floats  # (n, k) z̄
    expected: Floats  # (n,) μ
    counts: Floats  # (n,) y

    @cached_property
    def sensitivity(self) -> Floats:
        return self.design.T @ (self.design * self.expected[:, None])

    def scores(self, labels: Ints, count: int) -> Floats:
        return summing_matrix(labels, count, self.counts - self.expected) @ self.design

    def sums(self, labels: Ints, count: int) -> tuple[Floats, Floats]:
        adder = summing_matrix(labels, count, self.expected)
        rows = [adder.multiply(column) @ self.design for column in self.design.T]
        return self.scores(labels, count), np.stack(rows, axis=1)


def find_maxima(likelihood: TotalsLikelihood) -> list[Floats]:
    """Estimates (q,) at which the likelihood peaks, the highest first.

    A total rises with the spread of z·β in its polygon, whatever the sign of β. So where terms
    vary within polygons, a second search starts from the first one's slopes reversed.
    """
    likelihood = likelihood.merged()
    weight, events = likelihood.weight, likelihood.events
    centre = weight @ likelihood.design / weight.sum()
    centre[0] = 0.0
    centred = TotalsLikelihood(likelihood.design - centre, weight, likelihood.polygon, events)
    found = [newton.solve(centred.evaluate, centred.start().ravel())[0]]
    if len(weight) > len(events):
        try:
            with np.errstate(over="raise", invalid="raise", divide="raise"):
                start = -found[0]
                start[0] += np.log(events.sum() / centred.moments(start)[1].sum())
                found.append(newton.solve(centred.evaluate, start)[0])
        except (FitError, FloatingPointError):
            pass  # no peak lies that way
    found.sort(key=lambda estimate: -centred.parts(estimate).sum())
    return [estimate - np.eye(len(centre))[0] * (centre @ estimate) for estimate in found]
