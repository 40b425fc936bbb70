"""The coefficients of a model of rates, fitted together with a latent field.

The field is fitted to the counts of the finest units: pieces of cells, parts of street segments,
or whatever totals are of. That fit is also the smoothed map. But a value that is given by polygon,
such as a tract's income, does not really jump at the polygon's border, which is all that those
units would see of it. So such terms are fitted to the polygons' totals, with a field of their own.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from geoppp._util.arrays import Bools, Floats, Ints, largest_by, sum_by
from geoppp._util.errors import FitError, counted
from geoppp._util.grid import Grid, longer_side
from geoppp.regression.rates.data import RateData
from geoppp.regression.rates.estimate import RateEstimate, carried
from geoppp.space.cuts import row_keys
from geoppp.space.network import middles
from geoppp.space.sampler import SegmentField, ZoneField
from geoppp.space.street_support import StreetSupport
from geoppp.space.support import Totals
from geoppp.stats.estimating import Uncertainty, orthonormal_basis, summing_matrix
from geoppp.stats.field.fit import Posterior, fit_field
from geoppp.stats.field.likelihood import UnitCounts
from geoppp.stats.field.prior import Scales, Units, interpolation, node_grid
from geoppp.stats.tiling import effective_count

# Budgets of time. Between these there is a node for each event.
NODE_RANGE = (8000, 50_000)  # in the window
MAX_BOX_NODES = 100_000  # in its bounding box
MIN_ACROSS = 24  # nodes, for a few large polygons
LONGEST_UNIT = 250.0  # metres, set by hand: a longer segment with points on it is cut into parts
MIN_SPARE = 10  # polygons beyond the terms, by which to measure how polygons differ; set by hand


class Estimates(NamedTuple):
    """For the q terms of place."""

    shift: Floats  # (q,) from the composite likelihood's estimate
    covariance: Floats  # (q, q)
    degrees: Floats  # (q,)

    @classmethod
    def of(cls, posterior: Posterior[UnitCounts], basis: Floats) -> "Estimates":
        """In the terms that ``basis`` turned into the posterior's."""
        return cls(basis @ posterior.mean.shift, *posterior.errors(basis))


@dataclass(frozen=True, eq=False)
class FieldFit:
    """Each fit is made when something asks for it, and then once."""

    composite: RateEstimate  # of the terms of place alone
    seed: int

    @property
    def data(self) -> RateData:
        return self.composite.data

    @cached_property
    def unit(self) -> Ints:
        """The finest unit (m,) of each piece."""
        support, observed = self.data.support, self.data.observed
        if isinstance(observed, Totals):
            return observed.group
        if not isinstance(support, StreetSupport):
            return np.arange(len(support.cell))
        length = support.streets.network.length
        along = middles(support.spans.bounds)[support.span]
        along -= (np.cumsum(length) - length)[support.segment]
        parts = np.ceil(length / LONGEST_UNIT)
        part = np.floor(along * (parts / length)[support.segment]).clip(0)
        return np.unique(support.segment + 1j * part, return_inverse=True)[1]

    @cached_property
    def posterior(self) -> Posterior[UnitCounts]:
        """Of the finest units."""
        return self.fitted_to(self._counts(self.unit), self._expected)

    def fitted_to(self, counts: Floats, expected: Floats) -> Posterior[UnitCounts]:
        """Likewise for any counts (n,) of those units, from the events (m,) that pieces expect."""
        data, support = self.data, self.data.support
        groups, sizes = [], None
        polygon, terms = self._polygon, self._of_polygons.sum()
        if 1 < terms <= polygon.max() and not self.terms_by_polygon:
            groups.append(polygon)
        if isinstance(support, StreetSupport):
            groups += self._streets(support.whole_street)
        elif isinstance(data.observed, Totals):
            groups += self._with_districts(self.unit)
        else:
            sizes = support.area / (support.grid.dx * support.grid.dy)
        units = _Units(data, self._design @ self._basis, expected, self.unit)
        return units.fitted(counts, groups, self.seed, sizes)

    @cached_property
    def estimates(self) -> Estimates:
        """It raises a `FitError` if the field cannot be fitted."""
        terms = self._design.shape[1]
        if (count := self.unit.max() + 1) < terms + MIN_SPARE and terms > 1:
            raise FitError(f"There are too few counts: only {counted(count, self.data.noun)}.")
        finest = Estimates(np.zeros(terms), np.eye(terms), np.full(terms, math.inf))
        if terms > 1 + self.terms_by_polygon:
            finest = Estimates.of(self.posterior, self._basis)
        return self._between_polygons(finest) if self.terms_by_polygon else finest

    @property
    def errors(self) -> Uncertainty:
        """The intercept's is not used, as the level is that of the window's own count."""
        label = "allow for clustering and for broad patterns, by the fitted field"
        settings = {"se": "field", "terms_by_polygon": self.terms_by_polygon}
        _, covariance, degrees = self.estimates
        return Uncertainty(covariance, label, degrees, settings, from_blocks=False)

    @cached_property
    def terms_by_polygon(self) -> int:
        """How many slopes are fitted to the totals of polygons. None are if those are few."""
        sizes, terms = sum_by(self._polygon, self.data.weight), int(self._of_polygons.sum())
        return (
            terms - 1 if min(float(effective_count(sizes)), len(sizes) - terms) >= MIN_SPARE else 0
        )

    def _between_polygons(self, finest: Estimates) -> Estimates:
        """The terms of polygons fitted to their totals, with the finer terms as they are given."""
        polygon, coarse, design = self._polygon, self._of_polygons, self._design
        shift = finest.shift * ~coarse
        expected = self._expected * np.exp(design @ shift)
        expected *= self.data.total / expected.sum()
        basis = orthonormal_basis(design[:, coarse], expected / expected.sum())
        units = _Units(self.data, design[:, coarse] @ basis, expected, polygon)
        posterior = units.fitted(self._counts(polygon), self._with_districts(polygon), self.seed)
        shift[coarse], own, own_degrees = Estimates.of(posterior, basis)
        # An error in a finer term moves them by its regression on them.
        carry = np.eye(len(shift))[:, ~coarse]
        if not coarse.all():
            carry[coarse] = -basis @ posterior.regression.coefficients(
                units.averaging @ design[:, ~coarse]
            )
        finer = finest.covariance[np.ix_(~coarse, ~coarse)]
        noise = (carry**2 * np.diag(finer)) ** 2 @ (1 / finest.degrees[~coarse])
        noise[coarse] += np.diag(own) ** 2 / own_degrees
        covariance = carry @ finer @ carry.T
        covariance[np.ix_(coarse, coarse)] += own
        return Estimates(shift, covariance, np.diag(covariance) ** 2 / noise.clip(1e-300))

    def _streets(self, whole: Ints) -> list[Ints]:
        """Whole streets, cut where a value of theirs changes; and uncut too, if that is often."""
        cut = np.unique(row_keys([whole, *self._values(SegmentField)]), return_inverse=True)[1]
        return [cut, whole] if cut.max() > 2 * len(np.unique(whole)) else [cut]

    def _with_districts(self, polygon: Ints) -> list[Ints]:
        """The polygons, and any far fewer sets of them that share a number, as a district's."""
        values = {each.tobytes(): each for each in self._values(ZoneField)}.values()
        fewest, most = self._design.shape[1], polygon.max() / 2
        return [polygon, *(each for each in values if fewest < each.max() < most)]

    def _values(self, kind: type) -> list[Ints]:
        """A label (m,) for the values of each covariate of that kind."""
        fields, table = self.data.sampler.fields, self.data.support.data
        return [table[name].factorize()[0] for name in fields if isinstance(fields[name], kind)]

    @cached_property
    def _polygon(self) -> Ints:
        """A label (m,) that changes at the borders of polygons, if points take values from any."""
        data, support, values = self.data, self.data.support, self._values(ZoneField)
        if not values or not (self.composite.clustering or isinstance(support, StreetSupport)):
            return np.zeros(len(support.cell), int)
        label = row_keys([support.patch, *values])
        if isinstance(data.observed, Totals):
            label = data.observed.of_places(label)[data.observed.group]
        return np.unique(label, return_inverse=True)[1]

    @cached_property
    def _of_polygons(self) -> Bools:
        """The columns (q,) that are constant on each of those, such as the intercept."""
        first = np.unique(self._polygon, return_index=True)[1]
        return (self._design == self._design[first][self._polygon]).all(axis=0)

    def _counts(self, label: Ints) -> Floats:
        _, piece, share = self.data.observed.shares()
        return sum_by(label[piece], share, label.max() + 1)

    @property
    def _design(self) -> Floats:
        return self.composite.terms.of_places

    @cached_property
    def _expected(self) -> Floats:
        return self.composite.in_pieces.by_place.clip(1e-100)

    @cached_property
    def _basis(self) -> Floats:
        return orthonormal_basis(self._design, self._expected / self._expected.sum())


def with_field(composite: RateEstimate, shift: Floats) -> RateEstimate:
    """The estimate with its terms of place moved, and an intercept that keeps the total."""
    coefficients = composite.coefficients + carried(composite) @ shift
    total = composite.terms.expected(coefficients).by_place.sum()
    coefficients[0] += math.log(composite.data.total / total)
    spatial = composite.without_rows and with_field(composite.without_rows, shift)
    equation = composite.equation_at(coefficients)
    estimator = composite.estimator._replace(method="field")
    moved = replace(composite, coefficients=coefficients, equation=equation, estimator=estimator)
    return replace(moved, without_rows=spatial)


@dataclass(frozen=True, eq=False)
class _Units:
    """The pieces with each label."""

    data: RateData
    design: Floats  # (m, q)
    expected: Floats  # (m,)
    label: Ints  # (m,)

    @cached_property
    def averaging(self) -> sparse.csr_array:
        """Over each unit's expected events."""
        return summing_matrix(
            self.label, len(self._totals), self.expected / self._totals[self.label]
        )

    def fitted(
        self, counts: Floats, groups: list[Ints], seed: int, sizes: Floats | None = None
    ) -> Posterior[UnitCounts]:
        """Each of the ``groups`` is a label (m,) of the pieces whose values have effects."""
        xy, averaging = self.data.support.xy, self.averaging
        spread = (averaging @ (xy - (averaging @ xy)[self.label]) ** 2).mean(axis=1)
        nodes = node_grid(self._cells, self._spacing(spread))
        main = largest_by(self.label, self.expected)
        labels = [np.unique(group[main], return_inverse=True)[1] for group in groups]
        effects = [summing_matrix(label, label.max() + 1, 1.0).T for label in labels]
        rows = sparse.hstack([averaging @ interpolation(xy, nodes), *effects], "csr")
        sizes_of_groups = tuple(each.shape[1] for each in effects)
        units = Units(rows, averaging @ self.design, Scales.on(nodes), spread, sizes_of_groups)
        likelihood = UnitCounts(counts, np.log(self._totals), 1.0, sizes)
        is_even = np.array_equal(self.design[main][self.label], self.design)
        return fit_field(units, likelihood, seed, None if is_even else self._trend)

    def _trend(self, shift: Floats) -> tuple[Floats, Floats]:
        moved = replace(self, expected=self.expected * np.exp((self.design @ shift).clip(-50, 50)))
        return np.log(moved._totals / self._totals), moved.averaging @ self.design

    @cached_property
    def _totals(self) -> Floats:
        return sum_by(self.label, self.expected)

    @property
    def _cells(self) -> Grid:
        support = self.data.support
        return support.map_grid if isinstance(support, StreetSupport) else support.grid

    def _spacing(self, spread: Floats) -> float:
        """Of the nodes, which need be no closer than the cells, or a small unit's width."""
        data, grid = self.data, self._cells
        width = max(grid.dx, math.sqrt(12 * np.quantile(spread, 0.25)))
        enough = min(width, longer_side(grid.bounds) / MIN_ACROSS)
        in_window = data.support.area.sum() / np.clip(data.n_events, *NODE_RANGE)
        in_box = grid.size * grid.dx * grid.dy / MAX_BOX_NODES
        return max(enough, math.sqrt(max(in_window, in_box)))
