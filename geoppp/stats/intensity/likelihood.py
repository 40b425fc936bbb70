"""The Poisson likelihood of a log-linear intensity, from points or from totals.

For points it is Σ z(event)·β − Σ μ, the composite likelihood (3) of Guan, Jalilian and
Waagepetersen (2015). For the totals y of groups of pieces it is Σ y log μ − Σ μ, where a group's μ
is the sum of its pieces'. Either way the score is Σ z̄(event) − Σ μ z, where z̄ is the mean of z
over the places where the event may have been. If z is constant within each group, that is the
Poisson regression with the log of the exposure as its offset.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.basics.errors import FitError
from geoppp.stats.core import newton
from geoppp.stats.core.estimating import is_positive_definite, summing_matrix
from geoppp.stats.intensity.expected import Expected, Terms

# A judgement. The likelihood of totals need not be concave, so a step uses its true curvature only
# where that is at least this share of the expected one.
LEAST_CURVATURE = 0.1
WORST_PART = -1e100  # so that the score of a wild forecast stays finite


class Moments(NamedTuple):
    """What the likelihood needs of its u places, at one value of the coefficients."""

    mean: Expected
    event_sums: Floats  # (u, k) Σ z̄ over the events
    event_logs: Floats  # (u,) Σ log μ over the events, up to a constant


@dataclass(frozen=True, eq=False)
class PoissonLikelihood:
    """Its u places are the m pieces or, for totals, the groups of them.

    ``event_sums`` has the terms of each place's events, added up, so its first column counts them.
    A total does not say where in its group an event was, so the other terms of place alone are then
    not read. In a product with a term of the rows, the term of place must be constant in a group.
    """

    terms: Terms
    event_sums: Floats  # (u, k)
    group: Ints | None = None  # (m,) of each piece

    @property
    def events(self) -> Floats:
        return self.event_sums[:, 0]

    def of_terms(self, columns: Bools) -> "PoissonLikelihood":
        terms, sums = self.terms.of_columns(columns), self.event_sums[:, columns]
        return PoissonLikelihood(terms, sums, self.group)

    def at(self, places: Bools) -> "PoissonLikelihood":
        if self.group is None:
            return PoissonLikelihood(self.terms.at(places), self.event_sums[places])
        kept = places[self.group]
        group = (np.cumsum(places) - 1)[self.group[kept]]
        return PoissonLikelihood(self.terms.at(kept), self.event_sums[places], group)

    def merged(self) -> "PoissonLikelihood":
        """The same likelihood with one piece to a group, if no term varies within any."""
        if self.group is None:
            return self
        terms, rows = self.terms, np.empty(self.event_sums.shape)
        rows[self.group] = terms.of_places
        if not np.array_equal(rows[self.group], terms.of_places):
            return self
        terms = replace(terms, of_places=rows, weight=self._adder @ terms.weight)
        return PoissonLikelihood(terms, self.event_sums, np.arange(len(rows)))

    def standardised(self, centre: Floats, spread: Floats) -> "PoissonLikelihood":
        """With (z − centre) / spread for terms, given as `Terms.standardised` takes them."""
        sums = (self.event_sums - np.outer(self.events, centre)) / spread
        return PoissonLikelihood(self.terms.standardised(centre, spread), sums, self.group)

    def start(self) -> Floats:
        """The fit of the intercept alone, as all the coefficients (1, k)."""
        rate = self.events.sum() / (self.terms.weight.sum() * self.terms.row_weight.sum())
        return np.log(rate) * np.eye(self.event_sums.shape[1])[:1]

    def moments(self, estimate: Floats) -> Moments:
        terms, mean = self.terms, self.terms.expected(estimate)
        if self.group is None:
            return Moments(mean, self.event_sums, self.event_sums @ estimate)
        in_pieces = self._in_pieces(estimate)
        in_groups = self._adder @ in_pieces
        means = self._adder @ (terms.of_places * in_pieces[:, None]) / in_groups[:, None]
        return Moments(
            replace(mean, of_places=means, places=(self._adder @ mean.places)),
            np.where(terms.by_row, self.event_sums, means * self.events[:, None]),
            self.events * np.log(in_groups) + self.event_sums @ (estimate * terms.by_row),
        )

    def evaluate(self, estimate: Floats) -> newton.Evaluation:
        mean, sums, logs = self.moments(estimate)
        curvature = information = mean.information
        if self.group is not None and self._has_variation_in_groups:
            in_pieces = self._in_pieces(estimate)
            excess = (self.events - mean.by_place) / (self._adder @ in_pieces)
            within = self.terms.of_places - mean.of_places[self.group]
            observed = information - within.T @ (within * (in_pieces * excess[self.group])[:, None])
            if is_positive_definite(observed - LEAST_CURVATURE * information):
                curvature = observed
        score = np.ones(len(sums)) @ sums - information[0]
        return newton.Evaluation(score, curvature, float(logs.sum() - information[0, 0]))

    def parts(self, estimate: Floats) -> Floats:
        """Each place's part (u,) of the log likelihood."""
        with np.errstate(over="ignore", invalid="ignore"):
            mean, _, logs = self.moments(estimate)
            return np.fmax(logs - mean.by_place, WORST_PART)

    def maxima(self) -> list[Floats]:
        """Estimates (k,) at which the likelihood peaks, the highest first.

        A total rises with the spread of z·β in its group, whatever the sign of β. So where terms
        vary within groups, a second search starts from the first one's slopes reversed.
        """
        merged = self.merged()
        centre = merged.terms.centre
        centred = merged.standardised(centre, np.ones(len(centre)))
        estimates = [newton.solve(centred.evaluate, centred.start().ravel())[0]]
        if merged._has_variation_in_groups:
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    start = np.where(self.terms.by_row, estimates[0], -estimates[0])
                    total = centred.terms.expected(start).by_place.sum()
                    start[0] += np.log(self.events.sum() / total)
                    estimates.append(newton.solve(centred.evaluate, start)[0])
            except (FitError, FloatingPointError):
                pass  # no peak lies that way
            estimates.sort(key=lambda estimate: -centred.parts(estimate).sum())
        return [estimate - np.eye(len(centre))[0] * (centre @ estimate) for estimate in estimates]

    @property
    def _has_variation_in_groups(self) -> bool:
        return len(self.terms.weight) > len(self.event_sums)

    @cached_property
    def _adder(self) -> sparse.csr_array:
        assert self.group is not None
        return summing_matrix(self.group, len(self.event_sums), 1.0)

    def _in_pieces(self, estimate: Floats) -> Floats:
        """Each piece's weight (m,) in its group, which is the same in every row."""
        terms = self.terms
        return (terms.weight * np.exp(terms.of_places @ (estimate * ~terms.by_row))).clip(1e-300)


def fit_poisson(design: Floats, weight: Floats, event_sums: Floats) -> Floats:
    """The estimate (k,) from points, with one row to each piece.

    Scaling a piece's ``weight`` and its ``event_sums`` by w(u) gives the weighted composite
    likelihood of §3.2.
    """
    return PoissonLikelihood(Terms.of_pieces(design, weight), event_sums).maxima()[0]
