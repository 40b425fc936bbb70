"""A solved model of rates: its errors, what it predicts, and what it adds to the files."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp import se
from geoppp._util.arrays import Floats, sum_by
from geoppp._util.errors import FitError, InputError
from geoppp._util.notes import Note
from geoppp.io.content import Layer, Picture, Section
from geoppp.io.sources import Source
from geoppp.regression.design import Design
from geoppp.regression.empty_classes import zeroed
from geoppp.regression.error_methods import FieldErrors, Method, method_name, replicates_of
from geoppp.regression.errors import block_uncertainty
from geoppp.regression.forecast import Cells, Forecast, Segments
from geoppp.regression.formula import Formula
from geoppp.regression.rates import presentation
from geoppp.regression.rates.change import ComparedArea, compared_areas, comparison_notes
from geoppp.regression.rates.data import RateData, needs_points, recording_notes
from geoppp.regression.rates.errors import (
    MovedBlocks,
    overdispersed_uncertainty,
    pcf_uncertainty,
    score_uncertainty,
    space_time_uncertainty,
    with_blocks_of_time,
)
from geoppp.regression.rates.estimate import (
    Estimator,
    RateEstimate,
    estimate_rates,
    learn_terms,
    with_empty_classes,
)
from geoppp.regression.rates.field import FieldFit, with_field
from geoppp.regression.rates.over_time import OverTime
from geoppp.regression.rates.residuals import segment_residuals, zone_residuals
from geoppp.regression.rates.trends import later_count
from geoppp.regression.solution import AMPLE_PER_TERM, Solution
from geoppp.report.disclosure import Disclosure
from geoppp.report.rate_unit import RateUnit
from geoppp.report.result import Reporting
from geoppp.report.segments import Concentration, SegmentPieces
from geoppp.space.street_support import StreetSupport
from geoppp.space.support import Totals
from geoppp.space.zones import Surface, surface_of_cells
from geoppp.stats.estimating import Uncertainty, critical_value, delta_errors, with_level_at
from geoppp.stats.placebo import Placebos, Regions, StreetPlacebos, WhitenedScores, intensity_sums
from geoppp.stats.poisson import PoissonLikelihood
from geoppp.stats.score_equation import IntensityEquation
from geoppp.stats.subsampling import Layout

OTHER_ERRORS = "Use 'auto', 'placebo', 'jackknife', 'subsampling' or 'poisson' (se=, --se)."


@dataclass(frozen=True, eq=False, kw_only=True)
class RateSolution(Solution):
    """With time, its rates are per year."""

    fit: RateEstimate
    equation: IntensityEquation
    areas: list[ComparedArea]  # that the formula compares before and after a day
    concentration: Concentration | None  # on streets
    asked: Estimator
    field: FieldFit  # which is shared by every estimate from these data and this formula
    start: "RateSolution | None" = None  # by composite likelihood, if the field has moved this

    @property
    def data(self) -> RateData:
        return self.fit.data

    @property
    def n_events(self) -> int:
        return self.data.n_events

    @property
    def exposure(self) -> str | None:
        return self.data.support.exposure

    @property
    def years(self) -> float:
        """The length of the period, or 1 without time."""
        return float(self.data.rows.weight.sum())

    @property
    def segment_pieces(self) -> SegmentPieces | None:
        return self.fit.segments

    @property
    def spatial(self) -> "RateSolution":
        """The fit of the terms of place alone, as far as its errors need it."""
        return replace(self, **_estimated(self.fit.spatial))

    @property
    def estimated(self) -> "RateSolution":
        if not self.fit.estimated:
            return self
        start = self.start and self.start.estimated
        return replace(self, **_estimated(self.fit.estimated), start=start)

    @property
    def composite(self) -> "RateSolution | None":
        return self.papers if self.asked.method == "field" else None

    @property
    def papers(self) -> "RateSolution":
        """By the estimator of the papers: the one that was named, or the composite likelihood."""
        return self.start or self

    def under(self, method: Method | None) -> "RateSolution":
        is_field = method is None and self.asked.method == "field"
        return self.papers._with_field if is_field else self.papers

    @cached_property
    def _with_field(self) -> "RateSolution":
        try:
            fit = with_empty_classes(with_field(self.estimated.fit, self.field.estimates.shift))
        except FitError as error:
            note = Note("field_not_fitted", reason=str(error))
            return replace(self, notes=(*self.notes, note), start=self)
        estimated = _estimated(fit)
        del estimated["poisson"]  # which stays that of the ordinary regression
        return replace(
            self,
            **estimated,
            default_errors=FieldErrors(),
            wording=presentation.rate_wording(fit, self.areas, self.concentration),
            settings=_settings(fit),
            start=self,
        )

    def event_terms(self) -> Floats:
        if self.has_points:
            return self.estimated.design.matrix(self.event_data)
        return self.data.events.sums(self.equation.event_weights, len(self.data.xy))

    def finest_terms(self) -> Floats:
        if self.has_points:
            return self.event_terms()
        return self.equation.event_weights * self.data.events.count[:, None]

    def refit(self, formula: Formula) -> "RateSolution":
        return solve_rates(self.data, formula, self.asked, self.seed)

    def likelihood(self, formula: Formula) -> tuple[Design, PoissonLikelihood]:
        learned = learn_terms(self.data, formula)
        design, terms = learned.products.design, learned.terms
        at_events = learned.at_events if self.has_points else design.matrix(self.event_data)
        scale = at_events.std(axis=0)
        for column in np.flatnonzero(np.ptp(at_events, axis=0) == 0):
            scale[column] = terms.spread(column) if column else 1.0
        return design, learned.likelihood(self.data).standardised(terms.centre, scale).merged()

    def errors(self, method: Method, in_space: Callable[[Solution], Uncertainty]) -> Uncertainty:
        if (period := self.data.rows.period) is None:
            errors = in_space(self)
        elif isinstance(method, se.Jackknife | se.Subsampling):
            errors = with_blocks_of_time(in_space(self), self.equation, period)
        else:
            fit = self.papers.estimated.fit
            errors = space_time_uncertainty(fit, in_space(self.spatial), replicates_of(method))
        errors = replace(errors, covariance=self.fit.widened(errors.covariance))
        if not isinstance(method, FieldErrors | se.Placebo):
            return errors
        sums = self.equation.mean.information[0]
        return with_level_at(errors, sums / sums[0], self.data.worth)

    def model_errors(self, method: Method | None) -> Uncertainty:
        assert self.data.rows.period is None  # `errors` asks this of `spatial`
        if isinstance(method, FieldErrors):
            return self.field.errors
        if (clustering := self.fit.clustering) is None:
            if method is not None:
                subject = f"The standard error {method_name(method)!r}"
                raise needs_points(subject, OTHER_ERRORS, self.data.noun)
            return overdispersed_uncertainty(self.fit)
        if isinstance(method, se.Blocks | se.ThinnedBootstrap):
            fallback = "se='jackknife' (--se jackknife)"
            blocks = MovedBlocks(self, self.data.support, self.equation, fallback)
            return score_uncertainty(blocks, method)
        if method is None and clustering.is_masked:
            errors = block_uncertainty(self, se.Jackknife())
            notes = (*clustering.notes, Note("jackknife_without_pcf"), *errors.notes)
            return replace(errors, notes=notes)
        return pcf_uncertainty(clustering, self.equation, self.poisson)

    def place_weights(self) -> Floats:
        weight, counts = self.data.support.weight, self.equation.counts
        if isinstance(observed := self.data.observed, Totals):
            weight = sum_by(observed.group, weight)
        return weight / weight.sum() + counts / counts.sum()

    def placebos(self, regions: Regions, replicates: int) -> list[Placebos]:
        data, equation, fine = self.data, self.fit.spatial.equation, None
        if equation.whitened is not None:
            fine = WhitenedScores(data.cells, equation, regions.extent)
        sums = intensity_sums(equation, regions.label)
        if not isinstance(data.support, StreetSupport):
            return [Placebos(regions, sums, replicates, fine)]
        street = data.observed.of_places(data.support.whole_street)
        by_street = intensity_sums(equation, (np.cumsum(np.bincount(street) > 0) - 1)[street])
        return [StreetPlacebos(regions, sums, replicates, fine, by_street=by_street)]

    def response(self, matrix: Floats, errors: Uncertainty) -> dict[str, Floats]:
        name = "intensity" if self.exposure is None else "rate"
        return self._with_errors(name, self._rates(matrix), matrix, errors)

    def at(self, xy: Floats, errors: Uncertainty, days: Floats | None = None) -> dict[str, Floats]:
        """The columns of `predict`, at points (n, 2) in the working CRS.

        With time they are on those ``days`` (n,) or, without any, the means over the period.
        """
        table, density = self.data.support.covariates_at(xy)
        period = self.data.rows.period
        if period is not None and days is None:
            rates, gradients = self._mean_rates(table)
        else:
            gradients = self.design.matrix(table.assign(**({period.name: days} if period else {})))
            rates = self._rates(gradients)
        if (people := self.data.people) and self.study.window and not self.segment_pieces:
            factors = np.ones(len(people.mean) + 1)
            factors[people.area] = people.factor
            density = density * factors[self.study.window.locate(xy)]
        columns = self._with_errors("intensity", rates * density, gradients, errors)
        if self.exposure is not None:
            columns |= self._with_errors("rate", rates, gradients, errors)
        return columns

    @cached_property
    def expected(self) -> Floats:
        """The events (m,) that each piece itself expects, over the whole period."""
        return self.fit.in_pieces.by_place / self.data.scale

    def surface(self, errors: Uncertainty) -> Surface:
        pieces, design = self.data.map_cells, self.fit.in_pieces.place_means
        cells = np.flatnonzero(pieces.gather(pieces.area))

        def by_cell(values: Floats) -> Floats:
            return pieces.gather(values).ravel()[cells]

        expected = by_cell(self.expected)
        gradient = np.column_stack([by_cell(self.expected * z) for z in design.T])
        rows = gradient / expected.clip(1e-300)[:, None]
        expected = expected / self.years
        bands = self._with_errors("intensity", expected / by_cell(pieces.size), rows, errors)
        if self.exposure is not None:
            bands |= self._with_errors(
                "rate", expected / by_cell(self.data.weight / self.data.scale), rows, errors
            )
        return surface_of_cells(pieces.grid, self.study.frame.crs, cells, bands)

    def forecast(self, expected: Floats) -> Forecast[Any]:
        """The map with so many events (m,) in each piece."""
        over_time: Any = {"years": self.years}
        if self.data.rows.period is not None:
            over_time["later_count"] = partial(later_count, self.fit)
        if (streets := self.segment_pieces) is not None:
            totals = streets.totals(expected * self.data.scale)
            return Forecast(Segments(streets.counts), totals, **over_time)
        cells = Cells.of_pieces(self.study, pieces := self.data.map_cells, self.has_points)
        return Forecast(cells, pieces.gather(expected)[cells.inside], **over_time)

    def residuals(self, errors: Uncertainty, zones: Source | None) -> gpd.GeoDataFrame:
        return zone_residuals(self.fit, errors, zones)

    def event_layer(self, errors: Uncertainty) -> None:
        return None

    def pcf_table(self, errors: Uncertainty) -> pd.DataFrame:
        return self.fit.clustering.table() if self.fit.clustering else pd.DataFrame()

    def pcf_picture(self, errors: Uncertainty) -> Picture:
        if self.fit.clustering:
            return presentation.clustering_picture(self.fit.clustering)
        if streets := self.segment_pieces:
            segment = self.data.observed.of_places(streets.segment)
            z = segment_residuals(self.fit, errors)["z"].to_numpy(float)[segment]
        else:
            z = self.residuals(errors, None)["z"].to_numpy(float)
        return presentation.correlogram_picture(self.equation.xy, z, self.data.noun)

    def over_time(self, errors: Uncertainty, zones: Source | None = None) -> OverTime:
        if self.data.rows.period is None:
            raise InputError(
                "This needs a model with time. Name the column of dates (time=, --time)."
            )
        return OverTime(self.fit, self.papers.fit, self.areas, errors, zones)

    def model_checks(self, errors: Uncertainty) -> list[Reporting]:
        return [self.over_time(errors)] if self.data.rows.period else []

    def model_layers(self, errors: Uncertainty) -> list[Layer]:
        return [presentation.fit_segment_layer(self.fit, errors)] if self.segment_pieces else []

    def model_plots(self, errors: Uncertainty) -> dict[str, Picture]:
        plots = {}
        if streets := self.segment_pieces:
            layer = partial(presentation.fit_segment_layer, self.fit, errors)
            plots["surface"], plots["segments"] = presentation.street_pictures(
                streets.counts, layer, self._unit
            )
            if not streets.counts.streets.has_window:  # the segments are then all the zones
                plots["residuals"] = plots["segments"]
        return plots | (self.over_time(errors).pictures if self.data.rows.period else {})

    def model_sections(self, errors: Uncertainty, disclosure: Disclosure) -> list[Section]:
        if self.segment_pieces is None or self.concentration is None:
            return []
        layer = disclosure.layer(presentation.fit_segment_layer(self.fit, errors))
        counts = self.segment_pieces.counts
        return presentation.street_sections(counts, layer, self.concentration, self._unit)

    @property
    def _unit(self) -> RateUnit:
        assert self.wording.unit is not None
        return self.wording.unit

    def _with_errors(
        self, name: str, values: Floats, rows: Floats, errors: Uncertainty
    ) -> dict[str, Floats]:
        """``rows`` (n, q) are the gradients of the logs of the values."""
        with np.errstate(over="ignore", invalid="ignore"):
            log_error = delta_errors(rows, errors.covariance)
            down, up = errors.margins(critical_value(errors.degrees_at(rows)) * log_error)
            factor, high = np.exp(down), values * np.exp(up)
            if self.empty:
                high, values = high + values * (self.empty.upper_factors(rows) - 1), zeroed(values)
            parts = {"": values, "_se": values * log_error, "_low": values / factor, "_high": high}
            return {name + end: part for end, part in parts.items()}

    def _rates(self, matrix: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.exp(matrix @ self.estimate)

    def _mean_rates(self, table: pd.DataFrame) -> tuple[Floats, Floats]:
        """Over the period, at places with these covariates; and the gradients of their logs."""
        matrix, rates = self.fit.products.of_places(table), np.full(len(table), np.nan)
        is_missing = table[list(self.sampler.names)].isna().any(axis=1).to_numpy()
        known = ~is_missing & np.isfinite(matrix).all(axis=1)
        matrix[~known] = np.nan
        if known.any():
            terms = replace(
                self.fit.terms, of_places=matrix[known], weight=np.ones(known.sum()), course=None
            )
            expected = terms.expected(self.estimate)
            rates[known], matrix[known] = expected.by_place / self.years, expected.place_means
        return rates, matrix


def solve_rates(data: RateData, formula: Formula, estimator: Estimator, seed: int) -> RateSolution:
    """By the estimator of the papers. `RateSolution.under` adds any field."""
    named = estimator._replace(method="cl") if estimator.method == "field" else estimator
    fit = with_empty_classes(estimate_rates(data, formula, named))
    clustering, spatial = fit.clustering, fit.spatial.equation
    rows, grid = data.rows, data.support.grid
    events, terms, notes = data.n_events, len(fit.coefficients), list(fit.notes)
    if events < AMPLE_PER_TERM * terms:
        notes.insert(
            0, Note("few_events_for_terms", events=events, terms=terms, ample=AMPLE_PER_TERM)
        )
    areas, concentration = [], None
    if fit.segments:
        concentration = Concentration.of(fit.segments.counts, seed)
        notes.append(Note("segments_show_addresses"))
    if rows.period and rows.times:
        areas = compared_areas(fit)
        notes += recording_notes(fit.row_counts, rows.times.days, rows.period, formula)
        notes += comparison_notes(fit, areas)
    return RateSolution(
        **_estimated(fit),
        study=data.study,
        sampler=data.sampler,
        event_data=data.event_data,
        layout=Layout(data.study.bounds, spatial.xy, spatial.expected),  # these do not cluster
        smallest_block=max(grid.dx, grid.dy) * (1 - 1e-9) if clustering else 0.0,
        default_errors=se.PCF() if clustering and clustering.is_fixed else se.Placebo(),
        wording=presentation.rate_wording(fit, areas, concentration),
        tables=(concentration.layer,) if concentration else (),
        settings=_settings(fit),
        seed=seed,
        has_points=clustering is not None,
        notes=tuple(notes),
        areas=areas,
        concentration=concentration,
        asked=estimator,
        field=FieldFit(fit.spatial, seed),
    )


def _estimated(fit: RateEstimate) -> dict[str, Any]:
    """The fields of a solution that hold its estimates."""
    poisson = fit.widened(fit.equation.poisson_covariance)
    poisson[0, 0] += 1 / fit.data.worth - 1 / fit.data.total
    return {
        "fit": fit,
        "design": fit.design,
        "estimate": fit.coefficients,
        "equation": fit.equation,
        "poisson": fit.empty.covariance(poisson) if fit.empty else poisson,
        "empty": fit.empty,
        "labels": {"term": list(fit.design.columns)},
    }


def _settings(fit: RateEstimate) -> dict[str, object]:
    data, support, method = fit.data, fit.data.support, fit.estimator.method
    settings: dict[str, object] = {"method": method, "exposure": support.exposure}
    settings["cell_size"] = data.map_cells.grid.dx
    if fit.clustering is None:
        settings[f"count_{data.noun}s"] = len(data.xy)
    else:
        settings |= fit.clustering.settings if method in ("wcl", "ql") else {}
        if isinstance(support, StreetSupport):
            settings |= {"clustering_cell_size": support.grid.dx, "snap": support.streets.snap}
    if period := data.rows.period:
        settings |= {"time": period.name, "period": period.text.replace(" to ", "/")}
    return settings
