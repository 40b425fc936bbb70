"""A solved intensity model in space and time. Its rates are per year."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp import se
from geoppp.basics import progress
from geoppp.basics.arrays import Floats
from geoppp.gis.reading.layers import Source
from geoppp.models.formulas.design import Design
from geoppp.models.formulas.parsing import Formula
from geoppp.models.formulas.products import without_time
from geoppp.models.hotspots.forecast import LaterCount
from geoppp.models.intensity.rates import (
    CountedUnits,
    FittedPieces,
    InZones,
    RatesAt,
    RateSolution,
    Recent,
)
from geoppp.models.intensity.solution import IntensitySolution
from geoppp.models.periods.areas import ComparedArea, compared_areas, comparison_notes
from geoppp.models.periods.errors import space_time_uncertainty, with_blocks_of_time
from geoppp.models.periods.estimate import TimedEstimate, TimedTerms
from geoppp.models.periods.outlook import later_count, recent_weights
from geoppp.models.periods.period import Period
from geoppp.models.periods.presentation import OverTime, timed_wording
from geoppp.models.periods.recording import recording_notes
from geoppp.models.regression.methods import Method, replicates_of
from geoppp.models.regression.solution import Solution, few_events_notes
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.result import Reporting
from geoppp.output.content import Layer, Picture, Section
from geoppp.stats.core.estimating import Uncertainty, sandwich
from geoppp.stats.periods.equation import SpaceTimeEquation, SpaceTimeLikelihood
from geoppp.stats.placebo.margins import Placebos
from geoppp.stats.placebo.regions import Regions


@dataclass(frozen=True, eq=False, kw_only=True)
class TimedSolution(RateSolution):
    equation: SpaceTimeEquation
    found: TimedEstimate
    areas: list[ComparedArea]

    @cached_property
    def over_period(self) -> IntensitySolution:
        """The spatial fit, expecting what this model does over the whole period."""
        spatial = self.found.spatial
        equation = replace(spatial.equation, expected=self.equation.expected.by_place)
        return replace(spatial, equation=equation, years=self.years, wording=self.wording)

    @property
    def exposure(self) -> str | None:
        return self.found.spatial.exposure

    @property
    def fitted_pieces(self) -> FittedPieces:
        return self.over_period.fitted_pieces._replace(design=self.equation.expected.place_means)

    @property
    def counted_units(self) -> CountedUnits:
        return self.over_period.counted_units

    def in_zones(self, zones: Source | None) -> InZones:
        return self.over_period.in_zones(zones)

    def refit(self, formula: Formula) -> "TimedSolution":
        spatial = self.found.spatial.refit(without_time(formula))
        return solve_in_time(spatial, formula, self.found.period)

    def likelihood(self, formula: Formula) -> tuple[Design, SpaceTimeLikelihood]:
        terms = TimedTerms.of(formula, self.found.spatial, self.found.period)
        return terms.products.design, terms.likelihood

    def errors(self, method: Method, in_space: Callable[[Solution], Uncertainty]) -> Uncertainty:
        if isinstance(method, se.Jackknife | se.Subsampling):
            return with_blocks_of_time(in_space(self), self.equation, self.found.period)
        return space_time_uncertainty(
            self.found, in_space(self.found.spatial), replicates_of(method)
        )

    def own_errors(self, method: Method | None) -> Uncertainty:
        return self.errors(method or se.PCF(), lambda spatial: spatial.own_errors(method))

    def place_weights(self) -> Floats:
        return self.found.spatial.place_weights()

    def placebos(self, regions: Regions, replicates: int) -> list[Placebos]:
        return self.found.spatial.placebos(regions, replicates)

    def rates_at(self, xy: Floats, days: Floats | None) -> RatesAt:
        """On those days or, without any, as the mean over the period."""
        data, density = self.over_period.covariates_at(xy)
        products, model = self.found.terms.products, self.found.terms.model
        matrix = products.of_places(data)
        matrix[data.isna().any(axis=1) | ~np.isfinite(matrix).all(axis=1)] = np.nan
        if days is not None:
            matrix *= products.of_times(pd.DataFrame({self.found.period.name: days}))
            return RatesAt(np.exp(matrix @ self.estimate), matrix, density)
        rates, known = np.full(len(xy), np.nan), np.isfinite(matrix[:, 0])
        if known.any():
            own = replace(model, of_places=matrix[known], weight=np.ones(known.sum()))
            expected = own.expected(self.estimate)
            rates[known], matrix[known] = expected.by_place / self.years, expected.place_means
        return RatesAt(rates, matrix, density)

    def recent(self) -> Recent:
        return recent_weights(self.found)

    def later_count(
        self, errors: Uncertainty, factors: Floats | float, events: pd.DataFrame
    ) -> LaterCount:
        return later_count(self.found, errors, factors, events)

    def residuals(self, errors: Uncertainty, zones: Source | None) -> gpd.GeoDataFrame:
        return self.over_period.residuals(errors, zones)

    def pcf_table(self, errors: Uncertainty) -> pd.DataFrame:
        return self.over_period.pcf_table(errors)

    def pcf_picture(self, errors: Uncertainty) -> Picture:
        return self.over_period.pcf_picture(errors)

    def over_time(self, errors: Uncertainty, zones: Source | None = None) -> OverTime:
        return OverTime(self.found, self.areas, errors, zones)

    def own_checks(self, errors: Uncertainty) -> list[Reporting]:
        return [self.over_time(errors)]

    def own_plots(self, errors: Uncertainty) -> dict[str, Picture]:
        return self.over_period.own_plots(errors) | self.over_time(errors).pictures

    def own_layers(self, errors: Uncertainty) -> list[Layer]:
        return self.over_period.own_layers(errors)

    def own_sections(self, errors: Uncertainty, disclosure: Disclosure) -> list[Section]:
        return self.over_period.own_sections(errors, disclosure)

    def segments(self, errors: Uncertainty) -> gpd.GeoDataFrame:
        return self.over_period.segments(errors)


def solve_in_time(spatial: IntensitySolution, formula: Formula, period: Period) -> TimedSolution:
    """From the fit of the formula's terms of place alone, to the same events."""
    progress.report("Fitting over time")
    found = TimedEstimate.of(spatial, formula, period)
    spatial, terms, estimate, equation = found.spatial, found.terms, found.estimate, found.equation
    design, study, areas = terms.products.design, spatial.study, compared_areas(found)
    assert study.times is not None
    notes = [note for note in spatial.notes if note.kind != "few_events_for_terms"]
    notes += few_events_notes(len(study.xy), len(estimate))
    notes += [*recording_notes(study.times.days, period, formula), *comparison_notes(found, areas)]
    return TimedSolution(
        study=study,
        sampler=spatial.sampler,
        event_data=terms.event_data,
        design=design,
        estimate=estimate,
        equation=equation,
        poisson=sandwich(equation.sensitivity, equation.poisson_variance),
        layout=spatial.layout,
        smallest_block=spatial.smallest_block,
        default_errors=spatial.default_errors,
        labels={"term": list(design.columns)},
        wording=timed_wording(spatial, period, areas),
        tables=spatial.tables,
        settings={
            **spatial.settings,
            "time": period.name,
            "period": period.text.replace(" to ", "/"),
        },
        seed=spatial.seed,
        notes=tuple(notes),
        segment_pieces=spatial.segment_pieces,
        years=float(period.years.sum()),
        found=found,
        areas=areas,
    )
