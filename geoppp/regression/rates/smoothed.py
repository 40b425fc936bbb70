"""The smoothed map of an intensity: the trend, times a latent field, times each place's effect."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import geopandas as gpd
import numpy as np
from scipy import sparse

from geoppp._util.arrays import Floats, Ints, largest_by, sum_by
from geoppp._util.errors import counted
from geoppp._util.notes import Note
from geoppp.io.content import Shading, VectorLayer
from geoppp.io.sources import Source
from geoppp.regression.empty_classes import zeroed
from geoppp.regression.fitted import Fitted
from geoppp.regression.formula import parse_formula
from geoppp.regression.rates.data import RateData
from geoppp.regression.rates.estimate import Estimator, RateEstimate, estimate_rates
from geoppp.regression.rates.field import FieldFit
from geoppp.regression.rates.residuals import Recent, in_zones, recent_weights
from geoppp.regression.rates.solution import RateSolution
from geoppp.regression.smoothing import Smoothed, SmoothedWording, smoothed_segment_layer
from geoppp.space.street_support import StreetSupport
from geoppp.space.support import Support, Totals
from geoppp.space.zones import Surface, surface_of_cells, with_columns
from geoppp.stats.convolution import CellParts
from geoppp.stats.estimating import summing_matrix
from geoppp.stats.field.fit import Posterior
from geoppp.stats.field.likelihood import SHAPE_RANGE, UnitCounts
from geoppp.stats.pairs import distinct_sites
from geoppp.stats.pooling import pool_labels
from geoppp.stats.posterior_rates import RatePosterior, smoothed_totals
from geoppp.stats.score_equation import Shares

_SMOOTHED = "the rate"


class FittedPieces(NamedTuple):
    """The m pieces over the whole period, standing for all the area that the counts are of."""

    cells: CellParts  # in the cells of the map
    weight: Floats  # (m,) km², km or exposure
    expected: Floats  # (m,)


class CountedUnits(NamedTuple):
    """What the map works from the counts of: n pieces, count polygons or parts of segments.

    There are t entries, one for each unit that has a share of a point or a total.
    """

    of_piece: Ints  # (m,)
    shown: Ints  # (n,) those with one label share their factor, as the pieces of a cell do
    of_entry: Ints  # (t,)
    events: Floats  # (t,)
    source: Ints  # (t,) the point or total
    locate: Callable[[Floats], Ints]  # the unit of each point (n, 2), or −1


@dataclass(frozen=True, eq=False, kw_only=True)
class SmoothedRates(Smoothed):
    fit: Fitted[RateSolution]
    pieces: FittedPieces
    units: CountedUnits
    weighted: Floats  # the units' `events`, by how recent they are
    scale: float  # turns weighted events into those of the whole period
    half_life: float | None

    def surface(self) -> Surface:
        pieces, events = self.pieces, self._cell_events[1]
        area, weight = (self._by_cell(each) for each in (pieces.cells.size, pieces.weight))
        return self._on_cells(self._columns(events, area, weight))

    def exceedance(self, ratio: float) -> Surface:
        limit = ratio * self._window_rate * self._by_cell(self.pieces.weight)
        bands = {"exceedance": self._cell_events[1].chance_over(limit)}
        if self.fit.solution.has_points:
            nearby = self._without_effects if self.min_count == 1 else self._cell_events[1]
            bands["exceedance_nearby"] = nearby.chance_over(limit)
        return self._on_cells(bands)

    def at(self, table: gpd.GeoDataFrame, xy: Floats) -> dict[str, Floats]:
        model, unit = self.fit.solution, self.units.locate(xy)
        factor = self._factors.take(unit).times(np.where(unit < 0, np.nan, 1))
        trend = model.at(xy, self.fit.uncertainty)
        return {
            column: values
            for name in self.wording.bands
            for column, values in factor.times(trend[name]).columns(name).items()
        }

    def zones(self, zones: Source | None) -> gpd.GeoDataFrame:
        """A zone keeps its own events, also in a cell that it shares with another."""
        data = self.fit.solution.data
        layer, zone, shares, notes = in_zones(data, zones)
        if isinstance(data.observed, Totals):
            of_group = np.full(len(data.xy), -1)
            of_group[shares.place] = shares.zone
            shares = Shares.whole(of_group[data.observed.group], shares.zones)
        observed, events = self._in_groups(shares, zone[self.units.source])
        columns = {
            "observed": observed.round().astype(np.int64),
            **self._group_columns(shares, events),
        }
        return with_columns(layer.table, columns, notes, layer)

    def segment_layer(self, ratio: float = 1.0) -> VectorLayer | None:
        if (streets := self.fit.solution.segment_pieces) is None:
            return None
        segment, count = streets.segment, len(streets.counts.observed)
        shares = Shares.whole(segment, count)
        if self.min_count == 1:
            events = self._in_groups(shares, segment[self._main_piece][self.units.of_entry])[1]
        else:  # a segment has the variance of the pool that holds most of it
            unit = np.zeros(count, np.int64)
            order = np.argsort(self.pieces.expected)
            unit[segment[order]] = self.units.of_piece[order]
            events = replace(
                self._factors.take(unit),
                mean=streets.totals(self.pieces.expected * self.piece_factors),
            )
        table = streets.counts.table(self._group_columns(shares, events, ratio))
        return smoothed_segment_layer(streets.counts, table, self.wording, ratio)

    def _in_groups(self, shares: Shares, group: Ints) -> tuple[Floats, RatePosterior]:
        """The observed and the smoothed events of zones or segments. ``group`` is each entry's."""
        pieces, units, seen = self.pieces, self.units, self.posterior.likelihood
        of_piece, shape = units.of_piece[shares.place], (shares.zones, len(seen.observed))
        part = shares.share * pieces.expected[shares.place] / self.scale / self._trend[of_piece]
        rows = np.flatnonzero(group >= 0)
        weighted = sparse.csr_array(
            (self.weighted[rows], (group[rows], units.of_entry[rows])), shape
        )
        effects = sparse.csr_array((part * seen.shapes[of_piece], (shares.zone, of_piece)), shape)
        observed = sum_by(group[rows], units.events[rows], shares.zones)
        return observed, smoothed_totals(self.posterior, weighted + effects).times(self.scale)

    def _group_columns(
        self, shares: Shares, events: RatePosterior, ratio: float = 1.0
    ) -> dict[str, Floats]:
        pieces = self.pieces
        expected, size, weight = shares.totals(
            np.column_stack([pieces.expected, pieces.cells.size, pieces.weight])
        ).T
        events = events.times(np.where(weight > 0, 1, np.nan))
        size, weight = np.where(weight > 0, [size, weight], np.nan)
        usual = weight * self._window_rate
        columns = {
            "expected": usual if self.fit.solution.data.denominator.has_standard else expected,
            "smoothed": events.mean,
            **self._columns(events, size, weight),
        }
        columns["ratio"] = events.mean / usual
        return self._zeroed(columns) | {"exceedance": events.chance_over(ratio * usual)}

    def effect_variance(self, shape: float) -> float:
        return 1 / shape

    @property
    def posterior(self) -> Posterior[UnitCounts]:
        return self.posteriors[_SMOOTHED]

    @property
    def expected(self) -> Floats:
        """The smoothed number of events in each piece."""
        return self.pieces.expected * self.piece_factors / self.fit.solution.data.scale

    @property
    def piece_factors(self) -> Floats:
        """Those over the trend's."""
        return self._factors.mean[self.units.of_piece]

    @property
    def settings(self) -> dict[str, object]:
        is_timed = self.fit.solution.data.rows.period is not None
        return super().settings | ({"half_life_days": self.half_life} if is_timed else {})

    @cached_property
    def _factors(self) -> RatePosterior:
        """Each unit's smoothed rate over its trend; or that of its pool."""
        seen, units, pool = self.posterior.likelihood, self.units, self.units.shown
        if self.min_count > 1:
            cell = self.pieces.cells.cell[largest_by(pool[units.of_piece], self.pieces.expected)]
            events = sum_by(pool[units.of_entry], units.events, len(cell))
            pool = pool_labels(self.pieces.cells.grid, cell, events[:, None], self.min_count)[pool]
        totals = smoothed_totals(
            self.posterior, summing_matrix(pool, pool.max() + 1, seen.observed + seen.shapes)
        )
        return totals.times(1 / sum_by(pool, self._trend)).take(pool)

    @cached_property
    def _main_piece(self) -> Ints:
        """Of each unit."""
        return largest_by(self.units.of_piece, self.pieces.expected)

    @cached_property
    def _cell_events(self) -> tuple[Ints, RatePosterior]:
        return self._in_cells(self._factors)

    def _in_cells(self, factors: RatePosterior) -> tuple[Ints, RatePosterior]:
        """The cells with pieces, and their events. One on a border has its main unit's variance."""
        main, unit = largest_by(self._cell_of_piece, self.pieces.expected), self.units.of_piece
        mean = self._by_cell(self.pieces.expected * factors.mean[unit])
        return self.pieces.cells.cell[main], replace(factors.take(unit[main]), mean=mean)

    @cached_property
    def _without_effects(self) -> RatePosterior:
        """The events of each cell by the trend and the field alone."""
        posterior = self.posterior
        variance = posterior.variance_of(posterior.units)
        logs = posterior.likelihood.offset + posterior.units.values(posterior.mean)
        mean = np.exp(logs + variance / 2) / self._trend
        return self._in_cells(RatePosterior(mean, variance, np.full(len(mean), SHAPE_RANGE[1])))[1]

    @cached_property
    def _cell_of_piece(self) -> Ints:
        return np.unique(self.pieces.cells.cell, return_inverse=True)[1]

    @cached_property
    def _trend(self) -> Floats:
        """The events (n,) that each unit expects by the fit, as they were weighted."""
        return sum_by(self.units.of_piece, self.pieces.expected) / self.scale

    @property
    def _window_rate(self) -> float:
        """Over the whole period: the study's own or, if there is one, the outside standard's."""
        model = self.fit.solution
        if model.data.denominator.has_standard:
            return model.years
        return model.data.total / float(self.pieces.weight.sum())

    def _by_cell(self, values: Floats) -> Floats:
        return sum_by(self._cell_of_piece, values)

    def _columns(self, events: RatePosterior, area: Floats, weight: Floats) -> dict[str, Floats]:
        events = events.times(1 / self.fit.solution.years)
        columns = events.per(area).columns("intensity")
        if self.fit.solution.exposure is not None:
            columns |= events.per(weight).columns("rate")
        return self._zeroed(columns)

    def _zeroed(self, columns: dict[str, Floats]) -> dict[str, Floats]:
        return {name: zeroed(values) for name, values in columns.items()}

    def _on_cells(self, bands: dict[str, Floats]) -> Surface:
        crs = self.fit.solution.study.frame.crs
        return surface_of_cells(self.pieces.cells.grid, crs, self._cell_events[0], bands)


class _Weighted(NamedTuple):
    """The field, fitted to events that count by how recent they are."""

    posterior: Posterior[UnitCounts]
    events: Floats  # (t,) of the units' entries
    expected: Floats  # (m,) those of each piece, by the trend
    scale: float  # turns them into those of the whole period
    recent: Recent | None

    @classmethod
    def of(cls, fit: RateEstimate, field: FieldFit, units: CountedUnits) -> "_Weighted":
        whole = fit.in_pieces.by_place.clip(1e-100)
        recent = recent_weights(fit, units.shown[units.of_piece]) if fit.data.rows.period else None
        events, expected = units.events, whole
        if is_weighted := bool(recent and recent.half_life):
            assert recent is not None
            expected, events = recent.expected.clip(1e-100), events * recent.weights[units.source]
        counts = sum_by(units.of_entry, events, len(units.shown))
        posterior = field.fitted_to(counts, expected) if is_weighted else field.posterior
        if not isinstance(fit.data.observed, Totals):
            _, site, repeats = distinct_sites(fit.data.study.xy)
            repeats = np.where(repeats > 2, repeats, 1)[site[units.source]]
            once = sum_by(units.of_entry, events / repeats, len(counts))
            posterior = _with_outliers_apart(posterior, field, expected, once)
        return cls(posterior, events, expected, float(whole.sum() / expected.sum()), recent)


def _with_outliers_apart(
    posterior: Posterior[UnitCounts], field: FieldFit, expected: Floats, once: Floats
) -> Posterior[UnitCounts]:
    """A few very busy addresses would widen the effects, and so make too much of single events."""
    seen, values = posterior.likelihood, posterior.units.values(posterior.mean)
    if not (apart := seen.beyond_effects(values, posterior.rough_variance, once)).any():
        return posterior
    counts = np.where(apart, once, seen.observed)
    share = counts.sum() / seen.observed.sum()
    rest = field.fitted_to(counts, expected * share)
    moments = rest.units.values(rest.mean), rest.rough_variance
    return replace(rest, likelihood=rest.likelihood.trusting(seen.observed, apart, *moments))


class SmoothedParts(NamedTuple):
    """The smoothed map of some points, in two parts."""

    of_events: Floats  # (n,) the events that are expected where each one was
    of_pieces: Floats  # (m,) those that are expected anywhere in each piece
    notes: tuple[Note, ...]


def smoothed_parts(data: RateData, seed: int) -> SmoothedParts:
    """With no covariates, and without the intervals that take most of a map's time."""
    fit = estimate_rates(data, parse_formula("~ 1", response=False), Estimator("cl"))
    field = FieldFit(fit.spatial, seed)
    units = _counted_units(field)
    posterior, events, expected, scale, recent = _Weighted.of(fit, field, units)
    seen, unit = posterior.likelihood, units.of_piece
    trust = scale * seen.trust(posterior.units.values(posterior.mean), posterior.rough_variance)[0]
    of_events = sum_by(units.source, events * trust[units.of_entry], data.n_events)
    of_pieces = (trust * seen.shapes / sum_by(unit, expected))[unit] * expected
    return SmoothedParts(of_events, of_pieces, (recent.note,) if recent else ())


def smooth_rates(fit: Fitted[RateSolution]) -> SmoothedRates:
    model = fit.solution
    data, cells, units = model.data, model.data.map_cells, _counted_units(model.field)
    length = None if cells.length is None else data.scale * cells.length
    cells = replace(cells, area=data.scale * cells.area, length=length)
    posterior, weighted, expected, scale, recent = _Weighted.of(model.fit, model.field, units)
    pieces = FittedPieces(cells, data.weight, scale * expected)
    notes = [recent.note] if recent else []
    if not model.has_points:
        notes.append(Note("smoothed_by_polygon", noun=data.noun))
    if posterior.likelihood.has_effects and model.segment_pieces:
        notes.append(Note("smoothed_own_segments"))
    elif posterior.likelihood.has_effects:
        by_cell = Note("smoothed_own_cells", size=pieces.cells.grid.dx)
        notes.append(by_cell if model.has_points else Note("smoothed_own_polygons"))
    return SmoothedRates(
        fit=fit,
        wording=_wording(model),
        posteriors={_SMOOTHED: posterior},
        smoothing_notes=tuple(notes),
        pieces=pieces,
        units=units,
        weighted=weighted,
        scale=scale,
        half_life=recent.half_life if recent else None,
    )


def _counted_units(field: FieldFit) -> CountedUnits:
    data, unit = field.data, field.unit
    support, observed, window = data.support, data.observed, data.study.window
    locate: Callable[[Floats], Ints] = partial(_unit_at, support, unit)
    shown: Ints = np.arange(unit.max() + 1)
    if not isinstance(support, StreetSupport):
        if not isinstance(observed, Totals):
            shown = np.unique(data.map_cells.cell, return_inverse=True)[1]
        elif window:
            locate = window.locate  # a polygon's factor holds even where it has no piece
    source, piece, share = observed.shares()
    return CountedUnits(unit, shown, unit[piece], share, source, locate)


def _unit_at(support: Support, of_piece: Ints, xy: Floats) -> Ints:
    return np.append(of_piece, -1)[support.locate(xy)]


def _wording(model: RateSolution) -> SmoothedWording:
    unit = "segment" if model.segment_pieces else "cell" if model.has_points else "polygon"
    per = "km" if model.segment_pieces else "km²"
    yearly = "" if model.data.rows.period is None else " a year"
    main = "intensity" if model.exposure is None else "rate"
    bands = {"intensity": (f"Smoothed events per {per}{yearly}", f"Events per {per}{yearly}")}
    if model.exposure is not None:
        bands["rate"] = (
            model.wording.response.replace("Events", "Smoothed events", 1),
            model.wording.response,
        )
    usual = "standard" if model.data.denominator.has_standard else "window"
    chances = {"exceedance": (f"In each {unit}", "a rate")}
    if model.has_points:
        chances["exceedance_nearby"] = ("In its neighbourhood", "a neighbourhood rate")
    return SmoothedWording(
        heading=f"Smoothed map of {counted(model.n_events, 'event')}",
        bands=bands,
        main=main,
        chances=chances,
        measure="a rate",
        usual=usual,
        zone_styles=(
            Shading(model.wording.response, main, missing="Not modelled"),
            Shading(f"Chance of a rate over the {usual}'s", "exceedance", missing="Not modelled"),
        ),
        caption="Where events are expected, given both the covariates and the events nearby, "
        + ("in a year" if yearly else "over a period as long as that of the data")
        + ". Where events are few, the map follows the trend."
        + ("" if model.segment_pieces else " Colours are on a log scale."),
        methods="The fitted intensity was multiplied by the exponential of a Gaussian random field "
        f"that varies over several lengths, and by an independent gamma effect for each {unit}. "
        "Their variances were chosen by an approximate marginal likelihood (Wood and Fasiolo, "
        "2017). The map is the posterior mean, by a variational approximation in which the "
        "coefficients may move too. Intervals take those variances as known.",
    )
