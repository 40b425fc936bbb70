"""The three values that a model of rates is given, and how they are read from files.

The support says where events could have been, the rows what else divides each of its pieces, and
the observations what was seen: points, or totals over groups of pieces.
"""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from geoppp.basics import progress
from geoppp.basics.arrays import Floats, sum_by
from geoppp.basics.errors import InputError
from geoppp.gis.covariates.sampler import Sampler, resolve_covariates
from geoppp.gis.crs import CrsLike
from geoppp.gis.quadrature.build import build_quadrature
from geoppp.gis.quadrature.streets import StreetSupport, build_street_quadrature
from geoppp.gis.quadrature.support import Observed, Points, Support, Totals
from geoppp.gis.quadrature.totals import polygon_totals, segment_totals, without_slivers
from geoppp.gis.reading.counts import dimension_of
from geoppp.gis.reading.layers import Source, with_origin
from geoppp.gis.streets.snapping import Streets
from geoppp.gis.streets.study import load_counted_streets, load_street_study
from geoppp.gis.study.counts import load_counts, read_counts
from geoppp.gis.study.coverage import with_coverage
from geoppp.gis.study.study import Study, load_study
from geoppp.gis.study.voids import AtRisk
from geoppp.models.formulas.parsing import Formula
from geoppp.models.formulas.products import factors_of
from geoppp.models.intensity.clustering import divide_cells
from geoppp.models.intensity.rows import Dating, Rows
from geoppp.notes.note import Note, by_level
from geoppp.stats.clustering.pair_correlation import PairCorrelation
from geoppp.stats.core.cell_parts import CellParts
from geoppp.stats.intensity.equation import Events


@dataclass(frozen=True, eq=False)
class RateData:
    """All that a fit needs but its formula and its method."""

    study: Study  # has a row for each point, or for each group of pieces
    sampler: Sampler
    support: Support
    rows: Rows
    observed: Observed
    division: int = 1  # the support's cells to the side of one that was asked for

    def without_rows(self) -> "RateData":
        """The same events, over the whole period."""
        return replace(self, rows=Rows.single(len(self.observed.place)))

    @cached_property
    def events(self) -> Events:
        return Events(self.observed.place, self.rows.of_event, self.observed.count)

    @cached_property
    def n_events(self) -> int:
        return int(self.events.count.sum())

    @property
    def noun(self) -> str:
        """For what a total is of, in messages."""
        return "segment" if isinstance(self.support, StreetSupport) else "polygon"

    @property
    def scale(self) -> Floats | float:
        """By which each piece stands for more than itself: a total is of its whole shape."""
        return self.observed.scale if isinstance(self.observed, Totals) else 1.0

    @cached_property
    def weight(self) -> Floats:
        """The pieces' weights (m,) in the likelihood."""
        return self.support.weight * self.scale

    @cached_property
    def xy(self) -> Floats:
        """The places (u, 2) of the likelihood. A group's is the centre of its exposure."""
        support, observed = self.support, self.observed
        if isinstance(observed, Points):
            return support.xy
        moments = sum_by(observed.group, support.xy * support.weight[:, None])
        return moments / sum_by(observed.group, support.weight)[:, None]

    @cached_property
    def event_data(self) -> pd.DataFrame:
        """The covariates and any dates of the events or, for totals, of stand-ins for them."""
        data, row = self.observed.data, self.rows.of_event
        if isinstance(self.observed, Totals):
            piece, entry = self.observed.stand_ins(self.support.weight)
            data, row = self.support.data.take(piece).reset_index(drop=True), row[entry]
        return data.assign(**{name: v.to_numpy()[row] for name, v in self.rows.table.items()})

    @property
    def cells(self) -> CellParts:
        """The pieces in the cells between which clustering is measured."""
        support = self.support
        return CellParts(support.grid, support.cell, support.area, support.length)

    @cached_property
    def map_cells(self) -> CellParts:
        """The pieces in the cells of the maps."""
        if not isinstance(support := self.support, StreetSupport):
            return self.cells.coarsened(self.division)
        return replace(self.cells, grid=support.map_grid, cell=support.map_grid.cell_of(support.xy))


@dataclass(frozen=True, eq=False)
class RateInputs:
    """The arguments of `fit_intensity` that say what to read."""

    events: Source
    formula: Formula
    window: Source | None  # which only streets can do without
    streets: Source | None
    snap: float
    covariates: Mapping[str, Any] | None
    exposure: str | None
    cell_size: float | None
    crs: CrsLike
    dating: Dating | None

    @property
    def names(self) -> list[str]:
        """Of all that must be sampled."""
        exposure = [] if self.exposure is None else [self.exposure]
        names = [name for name in self.formula.names if name not in self.formula.dated_names]
        return list(dict.fromkeys([*names, *exposure]))


def class_names(formula: Formula) -> set[str]:
    """The covariates that the formula wraps in C(), whose pixels must not be averaged."""
    factors = [factor for term in formula.terms for factor in term.factors]
    calls = [(factor, factor.tree.func) for factor in factors if isinstance(factor.tree, ast.Call)]
    return {name for factor, call in calls if ast.unparse(call) == "C" for name in factor.names}


def load_points(inputs: RateInputs, pcf: str | PairCorrelation) -> RateData:
    """The events that have a piece. The cells must be fine enough for ``pcf``."""
    dating, exposure, size, division = inputs.dating, inputs.exposure, inputs.cell_size, 1
    select: Callable[[Study], Study] = dating.select if dating else lambda study: study
    notes: tuple[Note, ...] = ()
    support: Support
    if inputs.streets is None:
        study = select(load_study(inputs.events, inputs.window, inputs.crs))
        sampler = _sampler(inputs, study, None)
        division, notes = divide_cells(study, size, pcf)
        size = None if size is None else size / division
        support, points = build_quadrature(study, sampler, exposure=exposure, cell_size=size)
    else:
        progress.report("Reading the events and the streets")
        sources = (inputs.events, inputs.window, inputs.streets)
        located = load_street_study(*sources, inputs.snap, inputs.crs, select)
        study, sampler = located.study, _sampler(inputs, located.study, located.streets)
        progress.report("Cutting the streets")
        scale = pcf.scale if isinstance(pcf, PairCorrelation) and pcf.variance else None
        support, points = build_street_quadrature(
            located, sampler, exposure=exposure, cell_size=size, scale=scale
        )
    kept = points.piece >= 0
    used, points = (
        study.keep(kept, "where a covariate is missing or there is no exposure"),
        points.keep(kept),
    )
    many_lost = by_level(used.notes[len(study.notes) :])[0]  # the support counts them anyway
    study = replace(used, notes=study.notes + notes + many_lost + support.notes)
    at_risk = AtRisk(support.xy, support.zone, support.weight)
    if inputs.streets is not None:
        study = replace(study, zone=support.zone[points.piece])
        at_risk = replace(at_risk, measure="street length")
    study = with_coverage(study.with_datum_notes(), at_risk, exposure)
    rows, notes = dating.rows_of(study) if dating else (Rows.single(len(study.xy)), ())
    study = replace(study, notes=study.notes + notes)
    return RateData(study, sampler, support, rows, points, division)


def load_totals(inputs: RateInputs) -> RateData:
    """Counts by polygon, or by street segment."""
    progress.report("Reading the events")
    events, rows, window = inputs.events, None, inputs.window
    if inputs.dating:
        layer, rows = inputs.dating.select_counts(read_counts(events, inputs.crs))
        events = with_origin(layer)
    interval = rows.of_event if rows else None
    asked = (inputs.names, inputs.covariates, class_names(inputs.formula), inputs.exposure)
    if dimension_of(events) == 1:
        file, located = load_counted_streets(events, window, inputs.crs, interval)
        progress.report("Reading the covariates")
        counted = segment_totals(file, located, *asked, inputs.cell_size)
    else:
        assert window is not None
        polygons = load_counts(events, window, inputs.crs, interval)
        progress.report("Reading the covariates")
        counted = polygon_totals(polygons, *asked, inputs.cell_size)
    rows = rows.of_events(counted.source_row) if rows else Rows.single(len(counted.source_row))
    crossed = [term for term in inputs.formula.terms if factors_of(term, time=True).factors]
    names = {name for term in crossed for name in factors_of(term, time=False).names}
    support = without_slivers(counted.support, counted.totals, names)
    return RateData(counted.study, counted.sampler, support, rows, counted.totals)


def needs_points(subject: str, fix: str, noun: str = "polygon") -> InputError:
    """The refusal of what cannot be done with totals."""
    return InputError(
        f"{subject} needs the events' own places, and these events are counts by {noun}. {fix}"
    )


def _sampler(inputs: RateInputs, study: Study, streets: Streets | None) -> Sampler:
    progress.report("Reading the covariates")
    options: Any = {"classes": class_names(inputs.formula), "streets": streets}
    return resolve_covariates(
        inputs.names, inputs.covariates, study, event_columns=False, **options
    )
