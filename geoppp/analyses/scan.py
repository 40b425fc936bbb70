"""The scan statistic: the circles in which events most outnumber those expected."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import shapely

from geoppp._util import progress
from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats, Ints
from geoppp._util.days import day_text
from geoppp._util.errors import FitError, InputError, counted, listed, require_positive
from geoppp._util.notes import Note
from geoppp.analyses.risk import find_cases
from geoppp.io.columns import as_labels, as_numbers
from geoppp.io.crs import CrsLike
from geoppp.io.incidents import require_one_value
from geoppp.io.names import find_column, matching_columns
from geoppp.io.numbers import refusing_codes
from geoppp.io.sources import Source
from geoppp.io.times import EventTimes, time_columns
from geoppp.regression.scanning import (
    NEARLY_WHOLE,
    Calendar,
    Locations,
    Question,
    ScanOptions,
    ScanRows,
    answer,
    load_rows,
    noted,
)
from geoppp.report.clusters import Scan, ScanWording, require_switch
from geoppp.report.references import SPATIAL_SCAN
from geoppp.space.completeness import (
    AtRisk,
    require_complete,
    require_steady,
    require_types_throughout,
)
from geoppp.space.counts import PolygonCounts, left_out_notes
from geoppp.space.cuts import density_notes, refuse_negative
from geoppp.space.parts import exposure_shares
from geoppp.space.sampler import ZoneField
from geoppp.space.study import PILES_AMONG_TYPES, Study, read_times
from geoppp.space.window import Window
from geoppp.stats.knox import pairs_among, usual_span
from geoppp.stats.scan import MIN_CASES, CaseSets, Spells
from geoppp.stats.scan_test import poisson_cases, redated_cases, relabelled_cases


def _poisson_question(rows: ScanRows, exposure: str) -> Question:
    """The Poisson scan: the events in each polygon, against its population."""
    study, zones = rows.study, rows.study.window
    if zones is None or study.zone is None:
        raise InputError(
            f"The exposure {exposure!r} must be a column of polygons. Give them as window= "
            "(--window), or give polygons with counts as the events (count=, --count)."
        )
    if rows.counted is None:
        people, notes = _people(zones, exposure, study)
    else:
        people, notes = _polygon_people(rows.counted, exposure)
    notes = refusing_codes(notes)
    refuse_negative(exposure, people)
    cases = np.bincount(study.zone, rows.weights, len(people)).astype(np.int64)
    used = np.ones(len(people), dtype=bool) if rows.used is None else rows.used
    blank, empty = used & np.isnan(people), used & (people == 0)
    notes += left_out_notes(1.0 * cases, blank, f"with no value of {exposure!r}")
    notes += left_out_notes(
        1.0 * cases, empty & (cases > 0), f"with an exposure {exposure!r} of zero"
    )
    if (idle := empty & (cases == 0)).any():
        notes += (Note("count_polygons_empty", polygons=idle.sum(), noun="polygon"),)
    used = used & ~blank & ~empty
    if not cases[used].any():
        raise InputError(f"No polygon with events is left to scan. {' '.join(notes)}")
    field = ZoneField(zones, np.append(people, np.nan), None, True, column=exposure)
    notes += density_notes(exposure, field)
    notes += (Note("exposure_total", name=exposure, total=f"{people[used].sum():,.10g}"),)
    if rows.counted is None:
        notes += (Note("scan_by_polygon", zones=zones.name),)
        study = require_complete(study, AtRisk.evenly(zones, np.where(used, people, 0)))
    share, total = people[used] / people[used].sum(), int(cases[used].sum())
    title = f"Poisson scan of {counted(total, 'event')} in {counted(used.sum(), 'polygon')}"
    null = f"events were in proportion to {exposure} everywhere, and independent"
    return Question(
        study=noted(study, *notes),
        locations=Locations.of_polygons(zones.polygons[used]),
        share=share,
        cases=cases[used],
        observed=CaseSets(cases[used, None]),
        null=partial(poisson_cases, share, total),
        wording=ScanWording(title, "event", f"the exposure {exposure!r}", null, SPATIAL_SCAN),
        settings={"model": "Poisson", "exposure": exposure},
        private=rows.study.count,
    )


def _people(zones: Window, exposure: str, study: Study) -> tuple[Floats, tuple[Note, ...]]:
    zones.require_agreed(exposure)
    column = find_column(zones.table.drop(columns="geometry"), exposure, zones.name)
    numbers, notes = as_numbers(zones.table[column], column)
    shares, on_parts = exposure_shares(zones, column, numbers.to_numpy(float), study.notes)
    return numbers.to_numpy(float) * shares, notes + on_parts


def _polygon_people(counts: PolygonCounts, exposure: str) -> tuple[Floats, tuple[Note, ...]]:
    """From the window if its polygons are the same, or else from the counts' own rows."""
    window, layer = counts.study.window, counts.layer
    assert window is not None
    once: tuple[Note, ...] = ()
    if len(counts.file.rows) > len(layer.polygons):
        once = (Note("exposure_taken_once", name=exposure, noun="polygon"),)
    if matching_columns(window.table, exposure):
        twin = window.locate(shapely.get_coordinates(shapely.point_on_surface(layer.polygons)))
        sizes = shapely.area(layer.polygons) / shapely.area(window.polygons[twin])
        if ((twin < 0) | (np.minimum(sizes, 1 / sizes) >= NEARLY_WHOLE)).all():
            people, notes = _people(window, exposure, counts.study)
            return np.append(people, np.nan)[twin], notes + once
        if not matching_columns(counts.file.rows, exposure):
            raise InputError(
                f"The exposure {exposure!r} is a column of {window.name}, whose polygons are not "
                "those of the counts. Fit it with fit_intensity, which shares it out, and scan "
                "that fit (geoppp intensity --scan)."
            )
    column = find_column(counts.file.rows, exposure, layer.name)
    if column in layer.table:
        people, notes = _people(layer, column, counts.study)
        return people, notes + once
    totals, notes = counts.file.by_shape(column, is_exposure=True)
    return totals.to_numpy(float), notes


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
    return Question(
        study=noted(rows.study, *notes, *control_notes),
        locations=locations,
        share=people / people.sum(),
        cases=cases,
        observed=CaseSets(cases[:, None]),
        null=partial(relabelled_cases, people, total),
        wording=ScanWording(title, "case", "the cases and controls", null, SPATIAL_SCAN),
        settings={"model": "Bernoulli", "column": column, "case": label},
        controls=controls,
        private=rows.study.count,
    )


PERMUTATION_SCAN = (
    "Kulldorff, M., Heffernan, R., Hartman, J., Assunção, R. and Mostashari, F. (2005). A "
    "space-time permutation scan statistic for disease outbreak detection. PLoS Medicine 2, e59."
)
# Set by hand.
RECENT_DAYS, RECENT_EVENTS, RECENT_STEPS = 30, 30, 3  # a prospective spell may hold so many
STRAY_GAP = 20  # usual gaps between dates: a last date that lies further on may be a typing error
MIN_TIES = 5  # places and days with several events, for those to be a habit of the records


def _permutation_question(
    rows: ScanRows, time: object, max_days: float | None, prospective: bool
) -> Question:
    """The space-time permutation scan: places whose share of the events rose for a time."""
    rows = rows.one_for_each_event(time_columns(rows.study.events, time))
    study, times = read_times(rows.study, time, numbers=True)
    if rows.counted is None:
        study = require_steady(study, times)
    locations, of_event = replace(rows, study=study).located()
    opens, step, events = np.unique(np.floor(times.days), return_inverse=True, return_counts=True)
    closes, notes = times.closes(opens), _time_notes(times)
    if len(opens) == 1:
        raise FitError(
            f"All the events have one date in {times.name!r}, so no time stands out. For a scan in "
            "space alone, give an exposure or controls in place of time= (--time)."
        )
    longest_step = float((closes - opens).max())
    if max_days is None:
        max_days = _default_max_days(times, closes[-1] - opens[0], longest_step, prospective)
        notes.append(Note("scan_days_chosen", days=max_days))
    elif max_days < longest_step:
        raise InputError(
            f"max_days= (--max-days) is {max_days:g}, but a date in {times.name!r} stands for up "
            f"to {counted(longest_step, 'day')}. Use at least that."
        )
    first, last = (_day(day, times) for day in (opens[0], closes[-1] - 1))
    if prospective:
        notes.append(Note("scan_prospective", last=last))
        gaps = np.diff(opens)
        if gaps[-1] > max(STRAY_GAP * np.median(gaps), RECENT_DAYS):
            notes.append(Note("scan_last_day_stray", last=last, days=gaps[-1]))
    notes += _tie_notes(of_event, step)
    spells = Spells.of(opens, closes, events, max_days, prospective)
    cases = np.bincount(of_event, minlength=len(locations.xy))
    steps = (step[np.argsort(of_event, kind="stable")] - spells.skipped).clip(-1)
    observed = CaseSets(steps[:, None], np.append(0, cases.cumsum()))
    kind = "Prospective space-time scan" if prospective else "Space-time scan"
    title = f"{kind} of {counted(len(step), 'event')}, {first} to {last}"
    null = "all places shared one course over time, and events were independent"
    kept = slice(spells.skipped, None)
    settings = {"time": times.name, "max_days": float(max_days), "prospective": bool(prospective)}
    return Question(
        study=noted(study, *notes),
        locations=locations,
        share=cases / len(step),
        cases=cases,
        observed=observed,
        null=partial(redated_cases, observed),
        wording=ScanWording(title, "event", "all the events", null, PERMUTATION_SCAN),
        settings={"model": "space-time permutation", **settings},
        calendar=Calendar(spells, opens[kept], closes[kept] - 1, times.is_dated),
        private=rows.study.count,
    )


def _day(day: float, times: EventTimes) -> str:
    return day_text(day) if times.is_dated else f"day {day:.0f}"


def _default_max_days(times: EventTimes, period: float, step: float, prospective: bool) -> float:
    usual = usual_span(times.days)
    days = min(period, usual + 2 * step) // 2 if usual < np.ptp(times.days) else period // 2
    if prospective:
        to_fill = math.ceil(RECENT_EVENTS * usual / len(times.days))
        days = min(days, max(RECENT_DAYS, RECENT_STEPS * step, to_fill))
    return max(days, step)


def _time_notes(times: EventTimes) -> list[Note]:
    unit = "day" if times.precision == "clock" else times.precision
    notes = [Note("scan_steps", name=times.name, unit=unit)]
    return notes if times.is_dated else [Note("time_taken_as_days", name=times.name), *notes]


def _tie_notes(location: Ints, step: Ints) -> list[Note]:
    """Warn if events share a place and a date, here and there, far more often than by chance."""
    group = np.unique(location * (step.max() + 1) + step, return_inverse=True)[1]
    sizes, tied = np.bincount(group), pairs_among(group)
    chance = pairs_among(location) * pairs_among(step) / math.comb(len(step), 2)
    if (sizes > 1).sum() < MIN_TIES or tied < 1.25 * chance + 4 * math.sqrt(chance):
        return []
    return [Note("scan_ties", times=tied / max(chance, 1))]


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

    Give one thing to compare the events with: an ``exposure`` for the Poisson model, ``column`` and
    ``case`` for the Bernoulli model, or ``time`` for the space-time permutation model.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event, as `read_events` takes them. For counts by polygon, give
        ``read_events(polygons, count=...)``.
    window : path or GeoDataFrame, optional
        Polygons, which name the clusters. Events outside them are left out.
    exposure : str, optional
        A column of the window, or of the count polygons, with their people or expected counts.
    column : str, optional
        The column that tells cases from controls.
    case : value or list, optional
        The value in it, or the values, of the cases. All the others are controls.
    time : str or list of str, optional
        A column of dates, or of numbers of days; or a list of columns.
    max_share : float
        The most that a circle may hold of the exposure, the cases and controls, or the events.
    max_radius : float, optional
        The largest radius in metres.
    max_days : float, optional
        The longest that a cluster lasts: by default half of the period or, for a prospective scan,
        about 30 days.
    prospective : bool
        Look only for clusters that last until the latest date.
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
    >>> bool(first.observed > first.expected), float(first.p_value)
    (True, 0.01)
    """
    options = ScanOptions(max_share, max_radius, replicates, seed)
    require_positive("max_days= (--max-days)", max_days)
    require_switch("prospective", prospective)
    _require_one_model(exposure, column, case, time)
    if time is None and (prospective or max_days is not None):
        option = "prospective= (--prospective)" if prospective else "max_days= (--max-days)"
        raise InputError(f"{option} applies only to a scan in time (time=, --time).")
    progress.report("Reading the events")
    # A scan in time sets each place against its own past, so a pile does it no harm.
    piles = 0.0 if exposure is not None else PILES_AMONG_TYPES if column is not None else 1.0
    rows = load_rows(events, window, crs, piles)
    if exposure is not None:
        return answer(_poisson_question(rows, exposure), options)
    if column is not None:
        return answer(_bernoulli_question(rows, column, case), options)
    return answer(_permutation_question(rows, time, max_days, prospective), options)


def _require_one_model(exposure: object, column: object, case: object, time: object) -> None:
    if (column is None) != (case is None):
        raise InputError(
            "column= (--column) and case= (--case) go together: the column that tells cases from "
            "controls, and its value for cases."
        )
    models = {"exposure= (--exposure)": exposure, "column= (--column)": column}
    given = [
        name for name, value in (models | {"time= (--time)": time}).items() if value is not None
    ]
    if not given:
        raise InputError(
            "A scan needs something to compare the events with: the people at risk (exposure=, "
            "--exposure), controls (column= and case=, --column and --case), or their own dates "
            f"(time=, --time). To compare with the area or with covariates, {_OF_A_FIT}."
        )
    if len(given) > 1:
        hint = " A scan in time needs neither people nor controls." if time is not None else ""
        raise InputError(f"{' and '.join(given)} each choose a model. Give only one.{hint}")
    if exposure is not None and not isinstance(exposure, str):
        raise InputError(
            f"exposure must name a column of the polygons, not {exposure!r}. For a raster or "
            f"another layer, {_OF_A_FIT}."
        )
