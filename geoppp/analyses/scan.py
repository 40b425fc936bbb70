"""The scan statistic: the circles in which events most outnumber those expected."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from geoppp._util import progress
from geoppp._util.accept import Accept, accepted_kinds, accepting, takes_accept
from geoppp._util.errors import FitError, InputError, counted, listed, require_positive
from geoppp._util.notes import Note
from geoppp.analyses.risk import find_cases
from geoppp.analyses.scan_in_time import (
    Steps,
    Timing,
    as_counts_at_points,
    dated_events,
    permutation_scan,
)
from geoppp.io.columns import as_labels
from geoppp.io.counts import CASE, tested_columns
from geoppp.io.crs import CrsLike
from geoppp.io.incidents import require_one_value
from geoppp.io.inputs import InputLayer, is_counted, notes_of, with_origin
from geoppp.io.layers import read_layer
from geoppp.io.names import attribute_columns, find_column
from geoppp.io.sources import Source
from geoppp.io.times import is_named_as_birth
from geoppp.regression.rates.area_counts import AreaCounts, load_area_counts
from geoppp.regression.scan_places import (
    Incidents,
    Locations,
    ScanRows,
    load_rows,
    load_sources,
    noted,
    whole_numbers,
)
from geoppp.regression.scanning import Question, ScanOptions, answer
from geoppp.report.clusters import Scan, ScanWording, require_switch
from geoppp.report.references import SPATIAL_SCAN
from geoppp.space.completeness import require_types_throughout
from geoppp.space.counts import read_counts
from geoppp.space.strata import is_of_time
from geoppp.space.study import PILES_AMONG_TYPES
from geoppp.stats.scan import MIN_CASES, Expectation
from geoppp.stats.scan_test import DatedCases, relabelled_cases

_VARIED = "risk differed at random from {noun} to {noun}{when}, as much as it does here"


def _incidents(areas: AreaCounts) -> Incidents | None:
    if (points := areas.points) is None:
        return None
    place = pd.Index(areas.of_source).get_indexer(points.zone)
    return Incidents(points.events, place, points.times.days if points.times else None)


def _spatial_question(areas: AreaCounts) -> Question:
    """The Poisson scan: the cases in each area, against those that it expects."""
    cases, expected = whole_numbers(areas.observed)[:, 0], areas.expected[:, 0]
    parts = _of_areas(areas, "Poisson scan of {}", "everywhere", "", {})
    return Question.in_space(cases, expected / expected.sum(), **parts)


def _space_time_question(
    areas: AreaCounts, timing: Timing, steps: Steps, adjust_time: bool
) -> Question:
    """Likewise in each area and step of time."""
    assert areas.edges is not None
    cases, expected = (
        table.reshape(len(table), -1, steps.merged).sum(axis=2)
        for table in (whole_numbers(areas.observed), areas.expected)
    )
    expected = expected if expected.any() else np.ones(cases.shape)
    edges, by_step = areas.edges[:: steps.merged], cases.sum(axis=0)
    opens, closes, share = edges[:-1], edges[1:], expected.sum(axis=1) / expected.sum()
    last_day = opens if steps.are_weeks_dated and closes[0] - opens[0] == 7 else closes - 1
    calendar, notes = timing.calendar(opens, closes, last_day, opens.repeat(by_step))
    if timing.prospective and timing.period is None and not steps.lists_zeros:
        notes.append(Note("scan_ends_with_last_event"))
    if adjust_time:
        expected = expected * by_step / expected.sum(axis=0).clip(1e-300)
    else:
        expected = expected * by_step.sum() / expected.sum()
    in_spells = slice(calendar.spells(expected.sum(axis=0)).skipped, None)
    null = DatedCases(expected[:, in_spells], int(by_step.sum()), adjust_time)
    parts = _of_areas(
        replace(areas, study=noted(areas.study, *notes)),
        f"{calendar.kind} Poisson scan of {{}}, {' to '.join(calendar.ends)}",
        "everywhere, on each date" if adjust_time else "everywhere and at all times",
        " and from one date to the next",
        {"time": timing.time, **calendar.settings, "adjust_time": bool(adjust_time)},
    )
    return Question(
        counts=sparse.csr_array(cases),
        expectation=Expectation.of(expected),
        share=share,
        observed=null.observed(cases[:, in_spells]),
        null=null,
        calendar=calendar,
        **parts,
    )


def _of_areas(
    areas: AreaCounts, title: str, where: str, when: str, settings: dict[str, Any]
) -> dict[str, Any]:
    """The parts that both Poisson questions have."""
    study, name, strata = areas.study, areas.population.name, areas.asked.strata
    if areas.is_censored.any():
        study = noted(study, Note("scan_counts_suppressed"))
    if study.count is None:
        study = noted(study, Note("scan_by_polygon", zones=areas.areas.name))
    locations = Locations.of_zones(study, xy=areas.xy)
    events, noun = counted(round(areas.observed.sum()), "event"), locations.noun
    by = f", by {', '.join(strata)}," if strata else ""
    wording = ScanWording(
        title.format(f"{events} in {counted(len(areas.xy), noun)}"),
        "event",
        "the expected events" if strata or areas.has_standard else f"the exposure {name!r}",
        f"events were independent, and in proportion to {name}{by} {where}",
        _VARIED.format(noun=noun, when=when),
        SPATIAL_SCAN,
    )
    by_strata = {"strata": list(strata)} if strata else {}
    return {
        "study": study,
        "locations": locations,
        "wording": wording,
        "settings": {"model": "Poisson", "exposure": name, **by_strata, **settings},
        "incidents": _incidents(areas),
        "standard": float(areas.expected.sum()) if areas.has_standard else None,
    }


def _over_the_period(events: Source, **reading: Any) -> AreaCounts:
    """A period, or a population that changes, needs dates, though time= is not given."""
    try:
        return load_area_counts(events, **reading)
    except InputError:
        table = _layer(events, reading["crs"]).table
        dates = [name for name in attribute_columns(table) if is_of_time(table, name)]
        dates = [name for name in dates if not is_named_as_birth(name)]
        for name in sorted(dates, key=lambda name: -table[name].nunique()):
            with suppress(InputError):
                areas = load_area_counts(events, time=name, every="all", **reading)
                return replace(areas, study=noted(areas.study, Note("scan_dated_by", name=name)))
        raise


def _layer(events: Source, crs: CrsLike) -> InputLayer:
    if is_counted(events):
        return read_counts(events, crs)
    return read_layer(events, crs=crs, role="events", kind="point")


def _poisson_question(
    events: Source, timing: Timing | None, adjust_time: bool, **reading: Any
) -> Question:
    if timing is None:
        return _spatial_question(_over_the_period(events, **reading))
    layer = _layer(events, reading["crs"])
    events, steps = events if layer.count else with_origin(layer), Steps.of(layer, timing)
    # Rows of zeros at points are the table's own word that those dates had no events.
    is_vouched = layer.unused.zeros is not None and "gap" not in accepted_kinds()
    with accepting(["gap"] * is_vouched):
        areas = load_area_counts(
            events,
            time=timing.time,
            period=steps.period,
            may_be_quiet=timing.prospective,
            **reading,
        )
    if is_vouched:
        notes = tuple(note for note in areas.study.notes if note.values.get("accepted") != "gap")
        areas = replace(areas, study=replace(areas.study, notes=notes))
    areas = replace(areas, study=as_counts_at_points(areas.study))
    return _space_time_question(areas, timing, steps, adjust_time)


def _bernoulli_question(rows: ScanRows, column: str, case: object) -> Question:
    """The Bernoulli scan: cases against controls."""
    column = find_column(rows.study.events, column, "the events")
    require_one_value(rows.study.notes, column)
    labels, notes = as_labels(rows.study.events[column], column)
    rows = rows.keep(labels.notna().to_numpy(), f"with no {column!r}")
    notes += rows.study.losses_by(column)
    is_case, chosen, control_notes = find_cases(labels, column, case)
    if rows.counted is None:
        rows = replace(
            rows, study=require_types_throughout(rows.study, np.where(is_case, "cases", "controls"))
        )
    locations, of_row = rows.located()
    people, cases = (
        np.bincount(of_row, weights, len(locations.xy)).astype(np.int64)
        for weights in (rows.weights, rows.weights * is_case)
    )
    total, controls = int(cases.sum()), int((people - cases).sum())
    sizes = f"{counted(total, 'case')} and {counted(controls, 'control')}"
    if min(total, controls) < MIN_CASES:
        raise FitError(
            f"With {listed(chosen)} as the cases, the column {column!r} gives {sizes}, but a scan "
            f"needs {MIN_CASES} of each."
        )
    label = " or ".join(chosen)
    null = "every case and control were as likely to be a case, each independently"
    title = f"Bernoulli scan of {label}: {sizes}"
    share, varied = people / people.sum(), _VARIED.format(noun=locations.noun, when="")
    return Question.in_space(
        cases,
        share,
        study=noted(rows.study, *notes, *control_notes),
        locations=locations,
        null=partial(relabelled_cases, people, total),
        wording=ScanWording(title, "case", "the cases and controls", null, varied, SPATIAL_SCAN),
        settings={"model": "Bernoulli", "column": column, "case": label},
        people=people,
        incidents=None
        if rows.counted
        else Incidents(rows.study.events, np.where(is_case, of_row, -1)),
    )


_OF_A_FIT = "fit an intensity and scan that (fit.scan(), geoppp intensity --scan)"


@takes_accept
def scan(
    events: Source,
    *,
    window: Source | None = None,
    exposure: str | None = None,
    column: str | None = None,
    case: object = None,
    time: str | Sequence[str] | None = None,
    population: Source | None = None,
    strata: str | Sequence[str] = (),
    expected: str | None = None,
    period: str | Sequence[Any] | None = None,
    near: Source | None = None,
    adjust_time: bool = False,
    weekdays: bool | None = None,
    max_share: float = 0.5,
    max_radius: float | None = None,
    max_days: float | None = None,
    prospective: bool = False,
    replicates: int = 999,
    crs: CrsLike = None,
    seed: int = 0,
    accept: Accept = (),
) -> Scan:
    """Find clusters of events, with p-values that allow for the search (Kulldorff, 1997).

    Give something to compare the events with: an ``exposure`` or ``expected`` for the Poisson
    model, ``column`` and ``case`` for the Bernoulli model, or ``time`` alone for the space-time
    permutation model. With an exposure, ``time`` makes the space-time Poisson scan.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event, as `read_events` takes them. For counts by polygon, give
        ``read_events(polygons, count=...)``, and for a table by area add ``area=``.
    window : path or GeoDataFrame, optional
        Polygons, which name the clusters. Events outside them are left out. For a table by area,
        the areas' centres will also do.
    exposure : str, optional
        The column of people at risk: of the window, of the counts or of ``population``.
    column : str, optional
        The column that tells cases from controls.
    case : value or list, optional
        The value in it, or the values, of the cases. All the others are controls.
    time : str or list of str, optional
        A column of dates, or of numbers of days; or a list of columns.
    population : path or DataFrame, optional
        A table of people by area, and by stratum and year if it has them.
    strata : str or list of str
        Columns to adjust for, such as age and sex. "none" adds the strata up.
    expected : str, optional
        A column of expected counts from an outside standard, in place of an exposure.
    period : str or pair, optional
        The days on record, such as "2023-01-01/2023-06-30". By default they run from the first row
        to the last, and a row with a count of 0 is one.
    near : path or GeoDataFrame, optional
        Points, such as sources of pollution, on which alone the circles are centred.
    adjust_time : bool
        With an exposure and ``time``: a period that is busy everywhere is no cluster.
    weekdays : bool, optional
        With ``time`` alone: whether each place has its own share of each weekday. By default it
        does if, without that, weekdays help to make a significant cluster.
    max_share : float
        The most that a circle may hold of the expected cases, of the cases and controls, or of the
        events at usual times.
    max_radius : float, optional
        The largest radius in metres.
    max_days : float, optional
        The longest that a cluster lasts: by default half of the period or, for a prospective scan,
        about 30 days.
    prospective : bool
        Look only for clusters that last until the end of the period.
    replicates : int
        The number of random data sets that give the p-values.
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    seed : int
        The same seed gives the same result, with any number of workers.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    Scan
        The clusters in rank order. Not every one of them is significant.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> result = geoppp.scan(events, window=tracts, exposure="population", replicates=99)
    >>> first = result.clusters.iloc[0]
    >>> bool(first.observed > first.expected), float(first.p_classical)
    (True, 0.01)
    """
    options = ScanOptions(max_share, max_radius, replicates, seed)
    require_positive("max_days= (--max-days)", max_days)
    require_switch("prospective", prospective)
    require_switch("adjust_time", adjust_time)
    require_switch("weekdays", weekdays or False)
    people = {"exposure": exposure, "expected": expected, "population": population}
    has_people = any(value is not None for value in people.values())
    tested = tested_columns(notes_of(events)) if isinstance(events, pd.DataFrame) else None
    if tested and not has_people and column is None and case is None:
        has_people = bool(time is not None or strata)  # the number tested is then the exposure
        column, case = (None, None) if has_people else (tested[0], CASE)
    _require_one_model(people | {"time": time}, column, case, has_people)
    timing = None if time is None else Timing(time, period, max_days, prospective)
    in_time = {"prospective": prospective, "max_days": max_days, "adjust_time": adjust_time}
    _require_scope(timing, "a scan in time (time=, --time)", **in_time)
    _require_scope(timing or has_people, "a scan in time, or against people", period=period)
    against = "a scan against people at risk (exposure=, --exposure)"
    _require_scope(has_people, against, strata=strata, adjust_time=adjust_time)
    by_itself = "a scan in time (time=, --time) with no exposure"
    _require_scope(timing and not has_people, by_itself, weekdays=weekdays is not None)
    progress.report("Reading the events")
    if has_people:
        reading = {"window": window, "strata": strata, "crs": crs, **people}
        reading |= {} if timing else {"period": period}
        question = _poisson_question(events, timing, adjust_time, **reading)
    elif timing:
        # A scan in time sets each place against its own past, so a pile does it no harm.
        dated = dated_events(load_rows(events, window, crs, piles=1.0), timing)
        study, sources = load_sources(dated.study, near)
        return permutation_scan(dated._replace(study=study), weekdays, options, sources)
    else:
        rows = load_rows(events, window, crs, PILES_AMONG_TYPES)
        question = _bernoulli_question(rows, str(column), case)
    study, sources = load_sources(question.study, near)
    return answer(replace(question, study=study), options, sources)


def _require_scope(applies: object, scope: str, **given: object) -> None:
    for name, value in given.items():
        if value and not applies:
            raise InputError(f"{name}= (--{name.replace('_', '-')}) applies only to {scope}.")


def _require_one_model(
    others: dict[str, Any], column: object, case: object, has_people: bool
) -> None:
    if (column is None) != (case is None):
        raise InputError(
            "column= (--column) and case= (--case) go together: the column that tells cases from "
            "controls, and its value for cases."
        )
    given = [f"{name}= (--{name})" for name, value in others.items() if value is not None]
    if column is None and not given and not has_people:
        raise InputError(
            "A scan needs something to compare the events with: the people at risk (exposure=, "
            "--exposure), controls (column= and case=, --column and --case), or their own dates "
            f"(time=, --time). To compare with the area or with covariates, {_OF_A_FIT}."
        )
    if column is not None and given:
        raise InputError(f"column= (--column) and {given[0]} each choose a model. Give only one.")
    if not isinstance(exposure := others["exposure"], str | None):
        raise InputError(
            f"exposure must name a column of the polygons, not {exposure!r}. For a raster or "
            f"another layer, {_OF_A_FIT}."
        )
