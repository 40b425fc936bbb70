"""The three values that a model of rates is given, how they are read, and faults in the dates.

The support says where events could have been, the rows what else divides each of its pieces, and
the observations what was seen: points, or totals over groups of pieces.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geoppp._util import progress
from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.days import YEAR_DAYS, moments_of
from geoppp._util.errors import InputError
from geoppp._util.notes import Note, by_level
from geoppp.io.counts import CASE, dimension_of, tested_columns
from geoppp.io.crs import CrsLike
from geoppp.io.inputs import is_counted, notes_of, with_origin
from geoppp.io.sources import Source
from geoppp.regression.design import factors_of
from geoppp.regression.formula import Formula
from geoppp.regression.rates.clustering import divide_cells
from geoppp.regression.rates.population import (
    Denominator,
    Population,
    cases_of,
    load_population,
    standardised,
)
from geoppp.regression.rates.rows import Dating, Period, Rows, period_ends
from geoppp.space.area_support import build_quadrature
from geoppp.space.borders import Borders
from geoppp.space.completeness import (
    AtRisk,
    Record,
    recorded_period,
    require_complete,
    require_located,
)
from geoppp.space.counts import load_counts, read_counts
from geoppp.space.sampler import Sampler, ZoneField, resolve_covariates
from geoppp.space.street_support import StreetSupport, build_street_quadrature
from geoppp.space.streets import Streets, load_counted_streets, load_street_study
from geoppp.space.study import Study, load_study
from geoppp.space.support import Observed, Points, Support, Totals
from geoppp.space.totals import polygon_totals, segment_totals, without_slivers
from geoppp.stats.convolution import CellParts
from geoppp.stats.pair_correlation import PairCorrelation
from geoppp.stats.score_equation import Events
from geoppp.stats.standardising import Risk, Standardised


@dataclass(frozen=True, eq=False)
class People:
    """The strata behind an exposure. The support has the mean of their people over the period."""

    area: Ints  # (m,) of each piece
    mean: Floats  # (a,)
    entry: Ints  # for each of the counts, the total that it is part of
    state: Standardised
    factor: Floats  # (m,) the people as they are weighted by their rates, over that mean
    course: Risk | None  # those in each row, over their own mean

    @classmethod
    def of(
        cls, area: Ints, mean: Floats, entry: Ints, state: Standardised, years: Floats
    ) -> "People":
        weighted, course = state.exposure(years)
        return cls(area, mean, entry, state, weighted[area] / mean[area], course)

    def at(self, state: Standardised, years: Floats) -> "People":
        return self.of(self.area, self.mean, self.entry, state, years)


@dataclass(frozen=True, eq=False)
class RateData:
    """All that a fit needs but its formula and its method."""

    study: Study  # has a row for each point, or for each group of pieces
    sampler: Sampler
    support: Support
    rows: Rows
    observed: Observed
    division: int = 1  # the support's cells to the side of one that was asked for
    people: People | None = None  # if they are by stratum or change, or counts are suppressed
    denominator: Denominator = field(default_factory=Denominator)

    def standardised(self, state: Standardised) -> "RateData":
        """With the exposure, and any suppressed counts, that these rates by stratum give."""
        assert self.people is not None
        observed, people = self.observed, self.people.at(state, self.rows.weight)
        if isinstance(observed, Totals):
            observed = replace(observed, count=sum_by(people.entry, state.counts))
        return replace(self, people=people, observed=observed)

    @property
    def course(self) -> tuple[Floats, Floats] | None:
        """Each piece's exposure in each row, over its mean, as products (m, L) and (r, L)."""
        if self.people is None or self.people.course is None or self.rows.period is None:
            return None
        return self.people.course.of_areas[self.people.area], self.people.course.of_cells

    def without_rows(self) -> "RateData":
        """The same events, over the whole period."""
        return replace(self, rows=Rows.single(len(self.observed.place)))

    @cached_property
    def events(self) -> Events:
        return Events(self.observed.place, self.rows.of_event, self.observed.count)

    @cached_property
    def total(self) -> float:
        """The events, with any suppressed count at its mean."""
        return float(self.events.count.sum())

    @property
    def n_events(self) -> int:
        return round(self.total)

    @property
    def worth(self) -> float:
        """The known events that would say as much of the overall rate as these counts do."""
        hidden = self.people.state.variances.sum() if self.people else 0.0
        return max(self.total - float(hidden), 1e-3)

    @cached_property
    def suppressed(self) -> Floats:
        """How many suppressed counts (n,) each point or total holds."""
        if self.people is None or isinstance(self.observed, Points):
            return np.zeros(len(self.observed.place))
        cases = self.people.state.cases
        return sum_by(self.people.entry, cases.least < cases.most)

    @property
    def exposures(self) -> Floats:
        """That (u,) of each place of the likelihood, over the whole period."""
        weight = self.weight * self.rows.weight.sum()
        return sum_by(self.observed.group, weight) if isinstance(self.observed, Totals) else weight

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
        return self.support.weight * self.scale * (self.people.factor if self.people else 1.0)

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
    denominator: Denominator
    cell_size: float | None
    crs: CrsLike
    dating: Dating | None

    @property
    def exposure(self) -> str | None:
        return self.denominator.exposure

    def against(self, population: Population | None) -> "RateInputs":
        """With the name that the exposure has in its table."""
        if population is None or self.exposure is not None:
            return self
        return replace(self, denominator=replace(self.denominator, exposure=population.name))

    @property
    def names(self) -> list[str]:
        """Of all that must be sampled."""
        exposure = [] if self.exposure is None else [self.exposure]
        return list(dict.fromkeys([*self.formula.undated_names, *exposure]))


def load_points(inputs: RateInputs, pcf: str | PairCorrelation) -> RateData:
    """The events that have a piece. The cells must be fine enough for ``pcf``."""
    dating, size, division = inputs.dating, inputs.cell_size, 1
    population: Population | None = None
    mean: Floats | None = None

    def select(study: Study) -> Study:
        nonlocal population, mean
        study = on_record(dating, study) if dating else study
        rows, areas = dating.rows_of(study)[0] if dating else Rows.single(0), study.window
        assert areas is not None
        population = load_population(inputs.denominator, study, areas, None, rows.edges)
        if population is None:
            return study
        mean = population.mean(rows.edges, rows.weight)
        return population.added_to(study).keep(
            population.stratum_of(study.events) >= 0, population.unknown
        )

    def sampled(study: Study, streets: Streets | None) -> tuple[Sampler, str | None]:
        named = inputs.against(population)
        return _sampler(named, study, streets, mean), named.exposure

    notes: tuple[Note, ...] = ()
    support: Support
    if inputs.streets is None:
        study = select(load_study(inputs.events, inputs.window, inputs.crs))
        sampler, exposure = sampled(study, None)
        division, notes = divide_cells(study, size, pcf)
        size = None if size is None else size / division
        support, points = build_quadrature(study, sampler, exposure=exposure, cell_size=size)
    else:
        progress.report("Reading the events and the streets")
        sources = (inputs.events, inputs.window, inputs.streets)
        located = load_street_study(*sources, inputs.snap, inputs.crs, select)
        study, (sampler, exposure) = located.study, sampled(located.study, located.streets)
        progress.report("Cutting the streets")
        scale = pcf.scale if isinstance(pcf, PairCorrelation) and pcf.variance else None
        support, points = build_street_quadrature(
            located, sampler, exposure=exposure, cell_size=size, scale=scale
        )
    kept = points.piece >= 0
    used = study.keep(kept, "where a covariate is missing or there is no exposure")
    points = points.keep(kept)
    many_lost = by_level(used.notes[len(study.notes) :])[0]  # the support counts them anyway
    study = replace(used, notes=study.notes + notes + many_lost + support.notes)
    if inputs.streets is not None:
        study = replace(study, zone=support.zone[points.piece])
    study = require_complete(study.with_datum_notes(), AtRisk.of(support, points.piece))
    rows, notes = dating.rows_of(study) if dating else (Rows.single(len(study.xy)), ())
    study = replace(study, notes=study.notes + notes)
    data = RateData(study, sampler, support, rows, points, division)
    if population is not None and mean is not None:
        cases = cases_of(population, study, None, rows.of_event)[0]
        state, notes = standardised(
            population, population.person_time(rows.edges, rows.weight), cases
        )
        data = replace(data, study=replace(study, notes=study.notes + notes))
        data = replace(data, people=People.of(support.zone, mean, cases.area, state, rows.weight))
    return replace(data, denominator=inputs.denominator)


def on_record(dating: Dating, study: Study) -> Study:
    """The study of the events in the period, less any end of it that is only partly there."""
    study = dating.select(study)
    times, window = study.times, study.window
    assert times is not None and window is not None
    start, stop = period_ends(dating.period, times)
    study = require_located(study, times, start, stop)
    period = Period.cut(times.name, start, stop, times.precision, hourly=False)
    record = Record(study.xy, study.zone, times.days, np.ones(len(study.xy)))
    start, stop, notes = recorded_period(
        record, period.edges, window, may_cut=dating.period is None
    )
    kept = study.keep((times.days >= start) & (times.days < stop), "outside the period")
    return replace(kept, notes=study.notes + notes)


def positives(events: Source, asked: Denominator) -> tuple[Source, Denominator]:
    """Of counts that were read with out_of=, the positives, with the number tested as exposure."""
    if not isinstance(events, pd.DataFrame) or not (columns := tested_columns(notes_of(events))):
        return events, asked
    is_case = events[columns[0]] == CASE
    if not is_counted(events) and not is_case.all():
        raise InputError(
            "These points are positives and negatives (out_of=, --out-of), which would all count "
            f"as events. Compare the two: fit {columns[0]!r} with fit_multitype (geoppp "
            "multitype), or map or scan the cases against the controls."
        )
    if asked.exposure is None and asked.population is None and is_counted(events):
        asked = replace(asked, exposure=columns[1], is_tested=True)
    return events[is_case].drop(columns=columns[0]), asked


def counts_in_period(
    events: Source, dating: Dating | None, crs: CrsLike
) -> tuple[Source, Rows | None]:
    if dating is None:
        return events, None
    layer, rows = dating.select_counts(read_counts(events, crs))
    return with_origin(layer), rows


def load_totals(inputs: RateInputs) -> RateData:
    """Counts by polygon, or by street segment."""
    progress.report("Reading the events")
    events, dated = counts_in_period(inputs.events, inputs.dating, inputs.crs)
    interval, rows = dated.of_event if dated else None, dated or Rows.single(0)
    population, mean, rest = None, None, (inputs.covariates, inputs.formula.class_names)
    if dimension_of(events) == 1:
        if inputs.denominator.strata or inputs.denominator.population is not None:
            raise needs_points(
                "A table of people", "Name a column of theirs (exposure=, --exposure).", "segment"
            )
        file, located = load_counted_streets(events, inputs.window, inputs.crs, interval)
        progress.report("Reading the covariates")
        counted = segment_totals(
            file, located, inputs.names, *rest, inputs.exposure, inputs.cell_size
        )
    else:
        polygons = load_counts(events, inputs.window, inputs.crs, interval)
        file, asked = polygons.file, inputs.denominator
        population = load_population(asked, polygons.study, polygons.described, file, rows.edges)
        if population is not None:
            polygons = replace(polygons, study=population.added_to(polygons.study))
            inputs, mean = inputs.against(population), population.mean(rows.edges, rows.weight)
        progress.report("Reading the covariates")
        counted = polygon_totals(
            polygons, inputs.names, *rest, inputs.exposure, inputs.cell_size, mean
        )
    cases, notes = cases_of(population, counted.study, file, None)
    cases, whole, steps = cases.of_areas(counted.used), counted.whole, len(rows.weight)
    entry, cells = pd.factorize(cases.area * steps + cases.cell)
    totals = Totals.on(
        counted.support, counted.group, whole, cells // steps, sum_by(entry, cases.least)
    )
    rows, people = rows.in_cells(cells % steps), None
    if population is not None or (cases.least < cases.most).any():
        kept = population.people[counted.used] if population else whole[:, None, None]
        population = replace(population or Population("", kept), people=kept)
        state, more = standardised(
            population, population.person_time(rows.edges, rows.weight), cases
        )
        mean = population.mean(rows.edges, rows.weight)
        people = People.of(counted.group, mean, entry, state, rows.weight)
        totals, notes = (
            replace(totals, count=sum_by(entry, state.counts)),
            notes + more,
        )
    crossed = [term for term in inputs.formula.terms if factors_of(term, time=True).factors]
    names = {name for term in crossed for name in factors_of(term, time=False).names}
    support = without_slivers(counted.support, totals, names)
    if rows.period:
        notes += _gaps_in_totals(counted.study, counted.support, totals, rows)
    study = replace(counted.study, notes=counted.study.notes + notes)
    return RateData(study, counted.sampler, support, rows, totals, 1, people, inputs.denominator)


def _gaps_in_totals(study: Study, support: Support, totals: Totals, rows: Rows) -> tuple[Note, ...]:
    assert rows.period is not None and study.window is not None
    edges, piece = rows.period.edges, totals.main_piece[totals.place]
    record = Record(support.xy[piece], support.zone[piece], edges[rows.of_event], totals.count)
    findings = record.silent_zones(AtRisk.of(support, piece), Borders(study.window))
    return (
        *recorded_period(record, edges, study.window, may_cut=False)[2],
        *map(unless_accepted, findings),
    )


def needs_points(subject: str, fix: str, noun: str = "polygon") -> InputError:
    """The refusal of what cannot be done with totals."""
    return InputError(
        f"{subject} needs the events' own places, and these events are counts by {noun}. {fix}"
    )


def _sampler(
    inputs: RateInputs, study: Study, streets: Streets | None, people: Floats | None
) -> Sampler:
    """``people`` is each zone's exposure, if that came from a table."""
    progress.report("Reading the covariates")
    options: Any = {"classes": inputs.formula.class_names, "streets": streets}
    names = [name for name in inputs.names if people is None or name != inputs.exposure]
    sampler = resolve_covariates(
        names, inputs.covariates, study, event_columns=False, exposure=inputs.exposure, **options
    )
    if people is None or study.window is None:
        return sampler
    zones = ZoneField(study.window, np.append(people, np.nan), None, True)
    fields = {**sampler.fields, str(inputs.exposure): zones}
    return replace(sampler, names=tuple(inputs.names), fields=fields)


# For signs that dates tell how events were recorded, and not when they happened; set by hand.
HEAP_Z = 5.0
FIRST_DAY_RATIO, MIDNIGHT_RATIO = 1.3, 2.0  # to other days, and to other full hours
SEASONS_APART = 2 * YEAR_DAYS - 1  # in a shorter period, a trend may be the season


def recording_notes(
    in_cells: Floats, days: Floats, period: Period, formula: Formula
) -> tuple[Note, ...]:
    """From the count (T,) in each cell of the period, and the events' dates."""
    steps = period.intervals(period.precision.replace("clock", "day"))
    counts = steps.totals(in_cells)
    notes = _first_day_notes(counts, steps.edges[:-1]) if steps.every == "day" else []
    if period.precision == "clock":
        notes += midnight_notes(days, period.name, formula)
    return (*notes, *season_notes(period.stop - period.start, formula))


def midnight_notes(days: Floats, name: str, formula: Formula) -> list[Note]:
    minute = np.round(days % 1 * 1440, 3)
    on_the_hour = np.bincount((minute[minute % 60 == 0] // 60).astype(int), minlength=24)
    events, usual = on_the_hour[0], np.median(on_the_hour[1:])
    if events < max(MIDNIGHT_RATIO * usual, usual + HEAP_Z * np.sqrt(usual + 4)):
        return []
    if formula.is_hourly:
        return [Note("many_midnights", rows=events, total=len(days), name=name)]
    return [Note("midnights_unused", rows=events, total=len(days), name=name)]


def season_notes(length: float, formula: Formula) -> list[Note]:
    """For a period of that many days. A product with a place is set against other places."""
    functions = {function for function, _, _ in formula.time_calls}
    crossed = {f.text for term in formula.terms if len(term.factors) > 1 for f in term.factors}
    terms = [
        term.label
        for term in formula.terms
        if len(term.factors) == 1
        and term.factors[0].time_functions & {"trend", "after"}
        and term.label not in crossed
    ]
    if terms and length < SEASONS_APART and not functions & {"season", "month"}:
        return [Note("change_may_be_season", terms=terms)]
    return []


def _dispersion(counts: Floats) -> float:
    """Of one step's count about its neighbours', so that trends and gaps hardly raise it."""
    pairs = counts[1:] + counts[:-1]
    return max(float(np.sum(np.diff(counts) ** 2) / max(pairs.sum(), 1)), 1.0)


def _first_day_notes(counts: Floats, days: Floats) -> list[Note]:
    is_first = pd.DatetimeIndex(moments_of(days)).day == 1
    if is_first.sum() < 2:
        return []
    others = counts[~is_first]
    events, usual = counts[is_first].sum(), others.mean() * is_first.sum()
    spread = np.sqrt(usual * min(_dispersion(counts), _dispersion(others)) + 4)
    if events < max(FIRST_DAY_RATIO * usual, usual + HEAP_Z * spread):
        return []
    return [Note("many_first_days", events=int(events), usual=usual)]
