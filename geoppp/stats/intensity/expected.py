"""The events that a log-linear intensity expects in m places by r rows, without an m by r table.

Rows divide every place alike, as stretches of time do. A model without them has a single row. Each
of the k terms is a product S(u) R(t) of a term of the place and one of the row. The expected counts
are then a short sum of products, μ(u, t) = Σ_l P(u, l) Q(t, l), with a single one unless some term
varies in both. An exposure that differs by place and row, as that of strata does, would add a
product for each stratum in `Terms.expected`, and leave `Expected` as it is.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.stats.core.estimating import summing_matrix

# Budgets of time. With more distinct values on both sides, a few rows stand for all the others.
MOST_PRODUCTS, PROBES = 32, 160
PRODUCT_TOLERANCE = 1e-11  # of each place's expected counts, when they do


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

    @classmethod
    def of_pieces(cls, design: Floats, weight: Floats) -> "Terms":
        """With a single row."""
        none = np.zeros(design.shape[1], bool)
        return cls(design, np.ones((1, len(none))), weight, np.ones(1), none, none)

    def at(self, places: Bools) -> "Terms":
        return replace(self, of_places=self.of_places[places], weight=self.weight[places])

    def of_columns(self, kept: Bools) -> "Terms":
        sides = (self.of_places[:, kept], self.of_rows[:, kept], self.weight, self.row_weight)
        return Terms(*sides, self.by_row[kept], self.crossed[kept])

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
        in_rows = self.of_rows @ (estimate * (self.by_row & ~self.crossed))
        # Each factor's largest log is moved to the places, so that none overflows alone.
        in_places = self.of_places @ (estimate * ~self.by_row) + in_rows.max()
        rows = (self.row_weight * np.exp(in_rows - in_rows.max()))[:, None]
        if not self.crossed.any():
            places = (self.weight * np.exp(in_places))[:, None]
            return Expected(self.of_places, self.of_rows, places, rows)
        (left, of_place), (right, of_row) = self._distinct
        first, second, shift = _exponential_factors(left * estimate[self.crossed], right)
        places = (self.weight * np.exp(in_places + shift[of_place]))[:, None]
        parts = first[of_place] * places, second[of_row] * rows
        return Expected(self.of_places, self.of_rows, *parts)

    @cached_property
    def _distinct(self) -> list[tuple[Floats, Ints]]:
        """For each side, the distinct values of the crossed columns, and which each one has."""
        return [_distinct_rows(side[:, self.crossed]) for side in (self.of_places, self.of_rows)]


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
    if min(len(left), len(right)) <= MOST_PRODUCTS:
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
