"""Events and person-time by area, stratum and time, for what needs no covariates."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely

from geoppp._util import progress
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.days import calendar_part
from geoppp._util.errors import InputError
from geoppp._util.notes import Note, distinct
from geoppp.io.crs import CrsLike
from geoppp.io.inputs import is_counted
from geoppp.io.names import find_column, matching_columns, renumbered
from geoppp.io.sources import Source
from geoppp.regression.formula import parse_formula
from geoppp.regression.rates.data import counts_in_period, on_record, positives
from geoppp.regression.rates.population import (
    Denominator,
    Population,
    cases_of,
    load_population,
    of_polygons,
    standardised,
)
from geoppp.regression.rates.rows import Dating, Period, Rows, given_ends
from geoppp.space.area_support import figure_text
from geoppp.space.areas import NEARLY_WHOLE, polygons_round_centres
from geoppp.space.completeness import AtRisk, require_complete
from geoppp.space.counts import PolygonCounts, load_counts
from geoppp.space.strata import is_of_time
from geoppp.space.study import Study, load_study
from geoppp.space.totals import usable_shapes
from geoppp.space.window import Window
from geoppp.stats.standardising import Cases, Standardised


@dataclass(frozen=True, eq=False)
class AreaCounts:
    """Of a areas, in t steps of time. Without time there is one step.

    Every area has people. Centres that were given in place of polygons are the ``xy``, and their
    ``shapes`` are then the ground nearest to each.
    """

    study: Study  # its window is the areas, and it has no events
    xy: Floats  # (a, 2)
    period: Period | None  # its cells are the steps
    asked: Denominator
    population: Population
    standardised: Standardised
    of_source: Ints  # (a,) each area's place among all that were read
    points: Study | None  # the events, unless they came as counts

    @property
    def areas(self) -> Window:
        assert self.study.window is not None
        return self.study.window

    @property
    def shapes(self) -> np.ndarray:
        return self.areas.polygons

    @property
    def table(self) -> pd.DataFrame:
        return self.areas.table

    @property
    def edges(self) -> Floats | None:
        """(t + 1,) days."""
        return None if self.period is None else self.period.edges

    @property
    def has_standard(self) -> bool:
        return self.asked.has_standard

    @cached_property
    def observed(self) -> Floats:
        """(a, t). A suppressed count is taken at its mean, given its bounds."""
        return self.totals(self.standardised.counts)

    @cached_property
    def is_censored(self) -> Bools:
        cases = self.standardised.cases
        return self.totals(cases.most - cases.least) > 0

    @cached_property
    def exposure(self) -> Floats:
        """(a, t) person-years or, without time, people."""
        return self.standardised.person_time.weighted(np.ones(len(self.standardised.rates)))

    @cached_property
    def expected(self) -> Floats:
        """(a, t) by the outside standard, or else at the study's own rate for each stratum."""
        if self.has_standard:
            return self.exposure
        return self.standardised.person_time.weighted(self.standardised.rates)

    def totals(self, values: Floats) -> Floats:
        """The sums (a, t) of a value for each of the counts."""
        cases, steps = self.standardised.cases, self.standardised.person_time.spans.shape[1]
        size = len(self.xy) * steps
        return sum_by(cases.area * steps + cases.cell, values, size).reshape(-1, steps)


def load_area_counts(
    events: Source,
    *,
    window: Source | None,
    exposure: str | None = None,
    population: Source | None = None,
    strata: Any = (),
    expected: str | None = None,
    time: Any = None,
    period: Any = None,
    every: str | None = None,
    crs: CrsLike = None,
    in_calendar_years: bool = False,
    may_be_quiet: bool = False,
) -> AreaCounts:
    """From points in the window's polygons, polygons with counts, or a table by area.

    ``every`` is the length of a step: by default that of the dates, and "all" for the whole period.
    A ``period`` with no ``time`` says what years the counts are of, and is one step. With
    ``in_calendar_years``, a year of 365 days and one of 366 each count as one. If it
    ``may_be_quiet``, every count may be 0.
    """
    asked, centres = Denominator.of(exposure, population, strata, expected), None
    dating = None if time is None else Dating(parse_formula("~ 1", response=False), time, period)
    if window is not None:
        window, centres = polygons_round_centres(window, crs)
    events, asked = positives(events, asked)
    if asked.exposure is None and asked.population is None:
        raise InputError(
            "Name the people at risk: a column (exposure=, --exposure), a table (population=, "
            "--population), or expected counts (expected=, --expected)."
        )
    counted = None
    if is_counted(events):
        events, rows = counts_in_period(events, dating, crs)
        counted = load_counts(events, window, crs, rows.of_event if rows else None)
        study, areas = counted.study, counted.described
    elif window is None:
        raise InputError(
            "The people at risk are those of areas. Give their polygons as window= (--window), or "
            "give polygons with counts as the events (count=, --count)."
        )
    else:
        study, rows = _points(load_study(events, window, crs), dating)
        areas = study.window  # type: ignore[assignment]
    span = rows.period if rows else period and Period("", np.array(given_ends(period)), "day")
    progress.report("Reading the populations")
    people = _people(asked, study, areas, counted, span)
    edges, years = (span.edges, span.years) if span else (None, np.ones(1))
    years = _calendar_years(span.edges) if span and in_calendar_years else years
    mean, file = people.mean(edges, years), counted.file if counted else None
    cases, notes = cases_of(people, study, file, rows.of_event if rows else None)
    used, on_areas = _used(people.name, mean, cases, study, counted, may_be_quiet)
    if counted is None:
        study = require_complete(study, AtRisk.evenly(areas, np.where(used, mean, 0)))
    person_time = people.person_time(edges, years)
    person_time = replace(person_time, people=person_time.people[used])
    state, on_counts = standardised(people, person_time, cases.of_areas(used))
    span, state = _in_steps(span, state, every if rows else None)
    total = figure_text(mean[used].sum() * (years.sum() if asked.is_amount else 1))
    notes += (*on_areas, Note("exposure_total", name=people.name, total=total))
    notes += on_counts
    study, areas = people.added_to(study), areas.only(used)
    xy = shapely.get_coordinates(shapely.centroid(areas.polygons))
    if centres is not None:
        given = shapely.get_coordinates(study.frame.project(centres))
        area = areas.holding(given)
        xy[area[area >= 0]] = given[area >= 0]
    points = study if counted is None else None
    study = replace(
        study, events=renumbered(study.events[:0]), xy=xy[:0], zone=np.empty(0, int), times=None,
        window=areas, notes=distinct([*study.notes, *notes]),
    ).with_datum_notes()  # fmt: skip
    return AreaCounts(study, xy, span, asked, people, state, np.flatnonzero(used), points)


def _points(study: Study, dating: Dating | None) -> tuple[Study, Rows | None]:
    if dating is None:
        return study, None
    rows, notes = dating.rows_of(study := on_record(dating, study))
    return replace(study, notes=study.notes + notes), rows


def _people(
    asked: Denominator,
    study: Study,
    areas: Window,
    counted: PolygonCounts | None,
    span: Period | None,
) -> Population:
    """From a table or else, as in a fit, from the window's column before that of the counts."""
    file, edges = counted.file if counted else None, span.edges if span else None
    if file and span and not span.name and any(is_of_time(file.rows, n) for n in file.divided_by):
        raise InputError(
            f"The rows of {file.name} have dates, which period= (--period) needs. Name their "
            "column as time= (--time)."
        )
    if found := load_population(asked, study, areas, file, edges):
        return found
    name, window = str(asked.exposure), study.window
    assert window is not None
    is_own = counted is not None and bool(matching_columns(counted.file.rows, name))
    whole = np.arange(len(areas.polygons)) if counted is None else counted.of_window
    if (
        counted is not None
        and is_own
        and (whole is None or not matching_columns(window.table, name))
    ):
        column = find_column(counted.file.rows, name)
        notes = counted.file.by_shape(column, is_exposure=True)[1]
        found = of_polygons(asked, counted.layer, column, study)
        return replace(found, notes=notes + found.notes)
    window.require_agreed(name)
    owner = window.name if counted is None else f"{window.name} or {counted.file.name}"
    column = find_column(window.table.drop(columns="geometry"), name, owner)
    if whole is None:
        raise InputError(
            f"The exposure {name!r} is a column of {window.name}, whose polygons are not those of "
            "the counts. Fit it with fit_intensity, which shares it out, and smooth or scan that "
            "fit (geoppp intensity --smooth, --scan)."
        )
    found = of_polygons(asked, window, column, study)
    people = sum_by(whole + 1, found.people.ravel(), len(areas.polygons) + 1)[1:]
    return replace(found, people=people[:, None, None])


def _used(
    name: str,
    people: Floats,
    cases: Cases,
    study: Study,
    counted: PolygonCounts | None,
    may_be_quiet: bool,
) -> tuple[Bools, tuple[Note, ...]]:
    """The areas whose count and people are both known."""
    faults = {
        f"no value of {name!r}": np.isnan(people),
        f"an exposure {name!r} of zero": people == 0,
    }
    notes: tuple[Note, ...] = ()
    if counted is None:
        counts, outside = sum_by(cases.area, cases.most, len(people)), np.zeros(len(people), bool)
    else:
        inside = _share_inside(counted)
        faults = {f"over {1 - NEARLY_WHOLE:.0%} outside the window": inside < NEARLY_WHOLE} | faults
        counts, outside, notes = counted.file.events, inside < 1e-3, counted.absent_notes(people)
    used, more = usable_shapes(
        counts, "polygon", outside, people == 0, faults, outside, may_be_quiet
    )
    return used, more + notes


def _share_inside(counted: PolygonCounts) -> Floats:
    polygons, window = counted.layer.polygons, counted.study.window
    assert window is not None
    if (whole := counted.of_window) is not None:
        return 1.0 * np.isin(np.arange(len(polygons)), whole)
    shapely.prepare(window.union)
    share, cut = np.ones(len(polygons)), ~shapely.covers(window.union, polygons)
    inside = shapely.intersection(polygons[cut], window.union)
    share[cut] = shapely.area(inside) / shapely.area(polygons[cut])
    return share


def _calendar_years(edges: Floats) -> Floats:
    """The length of each cell, as a share of the years that it is in."""
    year = calendar_part(edges, "year").astype(int) - 1970
    first, following = (
        np.array(y, "datetime64[Y]").astype("datetime64[D]").astype(float) for y in (year, year + 1)
    )
    return np.diff(year + (edges - first) / (following - first))


def _in_steps(
    span: Period | None, state: Standardised, every: str | None
) -> tuple[Period | None, Standardised]:
    if span is None or every is None:
        return span, state
    step, edges = np.zeros(len(span.years), int), span.edges[[0, -1]]
    if every != "all":
        every, step, edges = span.intervals(every)
    person_time = replace(state.person_time, spans=sum_by(step, state.person_time.spans.T).T)
    state = replace(
        state, person_time=person_time, cases=state.cases._replace(cell=step[state.cases.cell])
    )
    return Period(span.name, edges, span.precision if every == "all" else every), state
