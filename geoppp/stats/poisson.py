"""The Poisson likelihood of a log-linear intensity, and the events that it expects.

The expected counts in m places by r rows are never formed as an m by r table.

Rows divide every place alike, as intervals of time do. A model without them has a single row.
Each of the k terms is a product S(u) R(t) of a term of the place and one of the row. The expected
counts are then a short sum of products, μ(u, t) = Σ_l P(u, l) Q(t, l), with a single one unless
some term varies in both, or the exposure does, as a population that grows in one area.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import FitError
from geoppp._util.limits import require_room
from geoppp.stats.estimating import Evaluation, is_positive_definite, solve, summing_matrix

# Budgets of time. With more distinct values on both sides, a few rows stand for all the others.
MAX_PRODUCTS, PROBES = 32, 160
PRODUCT_TOLERANCE = 1e-11  # of each place's expected counts, when they do
LOG_ZERO = -100.0  # of a ratio that stands for 0: lost in any sum, and its powers do not underflow


@dataclass(frozen=True, eq=False)
class Expected:
    """μ, with the terms that it was made from."""

    of_places: Floats  # (m, k) S
    of_rows: Floats  # (r, k) R
    places: Floats  # (m, L) P
    rows: Floats  # (r, L) Q

    @classmethod
    def in_places(cls, design: Floats, expected: Floats) -> "Expected":
        """With a single row, from the terms (m, k) and μ (m,)."""
        return cls(design, np.ones((1, design.shape[1])), expected[:, None], np.ones((1, 1)))

    @cached_property
    def by_place(self) -> Floats:
        return self.places @ self.rows.sum(axis=0)

    @cached_property
    def by_row(self) -> Floats:
        return self.rows @ self.places.sum(axis=0)

    def over_rows(self, values: Floats) -> Floats:
        """Σ_t μ(u, t) values(t), for values (r,) or (r, j)."""
        return self.places @ (self.rows.T @ values)

    def over_places(self, values: Floats) -> Floats:
        """Σ_u μ(u, t) values(u), for values (m,) or (m, j)."""
        return self.rows @ (self.places.T @ values)

    def row_means(self, values: Floats) -> Floats:
        """The means (m, j) of values (r, j) over each place's expected events."""
        return self.over_rows(values) / self.by_place.clip(1e-300)[:, None]

    @cached_property
    def place_means(self) -> Floats:
        """z̄ (m, k): the terms' means over each place's expected events."""
        return self.of_places * self.row_means(self.of_rows) if self._has_rows else self.of_places

    @cached_property
    def information(self) -> Floats:
        """Σ μ z zᵀ (k, k)."""
        pairs = zip(self.places.T, self.rows.T, strict=True)
        return np.sum(
            [_moments(self.of_places, p) * _moments(self.of_rows, q) for p, q in pairs], 0
        )

    @cached_property
    def within_places(self) -> Floats:
        """Σ μ (z − z̄)(z − z̄)ᵀ (k, k): what the events' rows tell, given their places."""
        if not self._has_rows:
            return np.zeros((self.of_rows.shape[1],) * 2)
        return self.information - _moments(self.place_means, self.by_place)

    def information_by(self, labels: Ints, count: int) -> Floats:
        """`information` (count, k, k) of the places with each label. −1 is skipped."""
        adder, rows = summing_matrix(labels, count, 1.0), []
        for of_place, of_row in zip(self.of_places.T, self.of_rows.T, strict=True):
            products = self.over_rows(self.of_rows * of_row[:, None])
            rows.append(adder @ (products * self.of_places * of_place[:, None]))
        return np.stack(rows, axis=1)

    def between_places_by(self, labels: Ints, count: int, weights: Floats) -> Floats:
        """Likewise Σ μ f z̄ᵀ, for ``weights`` f (m, k)."""
        adder = summing_matrix(labels, count, self.by_place)
        return np.stack([adder.multiply(f) @ self.place_means for f in weights.T], axis=1)

    def within_places_by(self, labels: Ints, count: int) -> Floats:
        """Likewise `within_places`."""
        if not self._has_rows:
            return self.within_places
        between = self.between_places_by(labels, count, self.place_means)
        return self.information_by(labels, count) - between

    def transposed(self) -> "Expected":
        """With the rows in the role of places."""
        return Expected(self.of_rows, self.of_places, self.rows, self.places)

    @property
    def _has_rows(self) -> bool:
        return bool((self.of_rows != 1).any())


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms, and the exposure of each place and each row."""

    of_places: Floats  # (m, k) S, with the intercept first
    of_rows: Floats  # (r, k) R
    weight: Floats  # (m,) km², km or exposure
    row_weight: Floats  # (r,) such as the length in years
    by_row: Bools  # (k,) the columns whose R is not 1
    crossed: Bools  # (k,) those whose S is not 1 either
    held: tuple[Floats, Floats] | None = None  # S and R of products whose coefficient is LOG_ZERO
    course: tuple[Floats, Floats] | None = None  # (m, L), (r, L): products that scale the exposure

    @classmethod
    def of_pieces(cls, design: Floats, weight: Floats) -> "Terms":
        """With a single row."""
        none = np.zeros(design.shape[1], bool)
        return cls(design, np.ones((1, len(none))), weight, np.ones(1), none, none)

    def at(self, places: Bools | Ints) -> "Terms":
        held = self.held and (self.held[0][places], self.held[1])
        kept = self.of_places[places]
        course = self.course and (self.course[0][places], self.course[1])
        return replace(self, of_places=kept, weight=self.weight[places], held=held, course=course)

    def of_columns(self, kept: Bools) -> "Terms":
        sides = (self.of_places[:, kept], self.of_rows[:, kept], self.weight, self.row_weight)
        return Terms(*sides, self.by_row[kept], self.crossed[kept], self.held, self.course)

    def holding(self, zero: Bools) -> "Terms":
        """With an offset, as if the coefficients of those columns were `LOG_ZERO`."""
        in_places = self.of_places @ (LOG_ZERO * (zero & ~self.by_row))
        in_rows = self.of_rows @ (LOG_ZERO * (zero & self.by_row & ~self.crossed))
        crossed = zero & self.crossed
        return replace(
            self,
            weight=self.weight * np.exp(in_places.clip(LOG_ZERO)),
            row_weight=self.row_weight * np.exp(in_rows.clip(LOG_ZERO)),
            held=(self.of_places[:, crossed], self.of_rows[:, crossed]) if crossed.any() else None,
        )

    @property
    def centre(self) -> Floats:
        """Each term's mean (k,) over the exposure, or 0 for the intercept and crossed terms."""
        means = self.weight @ self.of_places * (self.row_weight @ self.of_rows)
        means[0] = 0.0
        return np.where(self.crossed, 0.0, means / (self.weight.sum() * self.row_weight.sum()))

    def spread(self, column: int | np.integer) -> float:
        """A term's deviation over all pairs of a place and a row."""
        place, row = self.of_places[:, column], self.of_rows[:, column]
        return float(np.sqrt(place.var() * np.mean(row**2) + place.mean() ** 2 * row.var()))

    def standardised(self, centre: Floats, spread: Floats) -> "Terms":
        """(z − centre) / spread. A crossed term would be no product unless its centre is 0."""
        of_places = self.of_places - centre * ~self.by_row
        of_places /= np.where(self.by_row, 1, spread)
        of_rows = np.where(self.by_row, (self.of_rows - centre) / spread, 1.0)
        return replace(self, of_places=of_places, of_rows=of_rows)

    def expected(self, estimate: Floats) -> Expected:
        mean = self._at_steady_exposure(estimate)
        if self.course is None:
            return mean
        places, rows = (
            (ours[:, :, None] * theirs[:, None]).reshape(len(ours), -1)
            for ours, theirs in zip((mean.places, mean.rows), self.course, strict=True)
        )
        return replace(mean, places=places, rows=rows)

    def _at_steady_exposure(self, estimate: Floats) -> Expected:
        in_rows = self.of_rows @ (estimate * (self.by_row & ~self.crossed))
        # Each factor's largest log is moved to the places, so that none overflows alone.
        in_places = self.of_places @ (estimate * ~self.by_row) + in_rows.max()
        rows = (self.row_weight * np.exp(in_rows - in_rows.max()))[:, None]
        if not self.crossed.any() and not self.held:
            places = (self.weight * np.exp(in_places))[:, None]
            return Expected(self.of_places, self.of_rows, places, rows)
        (left, of_place), (right, of_row) = self._distinct
        slopes = np.append(estimate[self.crossed], [LOG_ZERO] * left.shape[1])[: left.shape[1]]
        first, second, shift = _exponential_factors(left * slopes, right)
        places = (self.weight * np.exp(in_places + shift[of_place]))[:, None]
        parts = first[of_place] * places, second[of_row] * rows
        return Expected(self.of_places, self.of_rows, *parts)

    @cached_property
    def _distinct(self) -> list[tuple[Floats, Ints]]:
        """For each side, the distinct values of the crossed columns, and which each one has."""
        sides = [side[:, self.crossed] for side in (self.of_places, self.of_rows)]
        if self.held:
            sides = [np.hstack(pair) for pair in zip(sides, self.held, strict=True)]
        return [_distinct_rows(side) for side in sides]


def _moments(terms: Floats, weight: Floats) -> Floats:
    if (rows := weight != 0).mean() < 0.5:
        terms, weight = terms[rows], weight[rows]
    return terms.T @ (terms * weight[:, None])


def _distinct_rows(matrix: Floats) -> tuple[Floats, Ints]:
    mix = np.random.default_rng(0).uniform(1, 2, matrix.shape[1]) / matrix.std(axis=0).clip(1e-100)
    _, first, which = np.unique((matrix * mix).sum(axis=1), return_index=True, return_inverse=True)
    return matrix[first], which


def _exponential_factors(left: Floats, right: Floats) -> tuple[Floats, Floats, Floats]:
    """A (G, L), B (H, L) and s (G,), such that exp(left rightᵀ − s) = A Bᵀ."""
    if min(len(left), len(right)) <= MAX_PRODUCTS:
        table, shift = _exponentials(left, right)
        if len(left) <= len(right):
            return np.eye(len(left)), table.T, shift
        return table, np.eye(len(right)), shift
    probes = _exponentials(left[_spread_out(left * right.std(axis=0))], right)[0]
    if not np.isfinite(probes).all():
        return np.full((len(left), 1), np.nan), np.ones((len(right), 1)), np.zeros(len(left))
    triangle, order = linalg.qr(probes, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    rank = int(np.sum(sizes > PRODUCT_TOLERANCE * sizes[0]))
    if rank > PROBES / 2:  # as with classes on both sides, where nothing is smooth
        table, shift = _exponentials(left, right)
        return table, np.eye(len(right)), shift
    mixes = np.empty((len(right), rank))
    mixes[order] = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank]).T
    table, shift = _exponentials(left, right[order[:rank]])
    return table, mixes, shift


def _exponentials(left: Floats, right: Floats) -> tuple[Floats, Floats]:
    require_room(len(left), len(right), "places, one column for each time,", copies=3)
    logs = left @ right.T
    shift = logs.max(axis=1)
    return np.exp(logs - shift[:, None]), shift


def _spread_out(points: Floats) -> Ints:
    """Some of the rows, each as far as can be from the earlier ones, so the extremes are in."""
    if len(points) <= PROBES:
        return np.arange(len(points))
    chosen, distance = [], ((points - points.mean(axis=0)) ** 2).sum(axis=1)
    for turn in range(PROBES):
        chosen.append(int(distance.argmax()))
        further = ((points - points[chosen[-1]]) ** 2).sum(axis=1)
        distance = np.minimum(distance, further) if turn else further
    return np.array(chosen)


# Set by hand. The likelihood of totals need not be concave, so a step uses its true curvature only
# where that is at least this share of the expected one.
MIN_CURVATURE = 0.1
WORST_PART = -1e100  # so that the score of a wild forecast stays finite


class Moments(NamedTuple):
    """What the likelihood needs of its u places, at one value of the coefficients."""

    mean: Expected
    event_sums: Floats  # (u, k) Σ z̄ over the events
    event_logs: Floats  # (u,) Σ log μ over the events, up to a constant


@dataclass(frozen=True, eq=False)
class PoissonLikelihood:
    """The likelihood as a sum over u places: the m pieces or, for totals, the groups of them.

    ``event_sums`` has the terms of each place's events, added up, so its first column counts them.
    A total does not say where in its group an event was, so the other terms of place alone are then
    not read. In a product with a term of the rows, the term of place must be constant in a group.

    For points the log likelihood is Σ z(event)·β − Σ μ, the composite likelihood (3) of Guan,
    Jalilian and Waagepetersen (2015). For the totals y of groups of pieces it is Σ y log μ − Σ μ,
    where a group's μ is the sum of its pieces'. Either way the score is Σ z̄(event) − Σ μ z, where
    z̄ is the mean of z over the places where the event may have been. If z is constant within each
    group, that is the Poisson regression with the log of the exposure as its offset.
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
        piece = np.empty(len(self.event_sums), int)
        piece[self.group] = np.arange(len(self.group))
        terms = replace(self.terms.at(piece), weight=self._adder @ self.terms.weight)
        if not np.array_equal(terms.of_places[self.group], self.terms.of_places):
            return self
        return PoissonLikelihood(terms, self.event_sums, np.arange(len(piece)))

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

    def evaluate(self, estimate: Floats) -> Evaluation:
        mean, sums, logs = self.moments(estimate)
        curvature = information = mean.information
        if self.group is not None and self._has_variation_in_groups:
            in_pieces = self._in_pieces(estimate)
            excess = (self.events - mean.by_place) / (self._adder @ in_pieces)
            within = self.terms.of_places - mean.of_places[self.group]
            observed = information - within.T @ (within * (in_pieces * excess[self.group])[:, None])
            if is_positive_definite(observed - MIN_CURVATURE * information):
                curvature = observed
        score = np.ones(len(sums)) @ sums - information[0]
        return Evaluation(score, curvature, float(logs.sum() - information[0, 0]))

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
        estimates = [solve(centred.evaluate, centred.start().ravel())[0]]
        if merged._has_variation_in_groups:
            try:
                with np.errstate(over="raise", invalid="raise", divide="raise"):
                    start = np.where(self.terms.by_row, estimates[0], -estimates[0])
                    total = centred.terms.expected(start).by_place.sum()
                    start[0] += np.log(self.events.sum() / total)
                    estimates.append(solve(centred.evaluate, start)[0])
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
