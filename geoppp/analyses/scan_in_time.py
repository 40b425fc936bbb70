"""The period of a scan in time, and the space-time permutation model."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from geoppp._util.arrays import Floats, Ints
from geoppp._util.days import calendar_part, day_text, days_of, moments_of
from geoppp._util.errors import FitError, InputError, counted
from geoppp._util.notes import Note
from geoppp.io.counts import is_line_list
from geoppp.io.inputs import InputLayer
from geoppp.io.times import EventTimes, table_times, time_columns
from geoppp.regression.rates.rows import given_ends
from geoppp.regression.scan_places import Incidents, Locations, ScanRows, Sources, noted
from geoppp.regression.scanning import (
    RECENT_DAYS,
    RECENT_STEPS,
    Calendar,
    Found,
    Question,
    ScanOptions,
    answer,
    search,
)
from geoppp.report.clusters import Scan, ScanWording
from geoppp.space.completeness import require_steady
from geoppp.space.study import Study, read_times
from geoppp.stats.estimating import SIGNIFICANCE
from geoppp.stats.knox import pairs_among, usual_span
from geoppp.stats.scan import CaseSets, Expectation, log_ratio
from geoppp.stats.scan_test import Cluster, redated_cases

PERMUTATION_SCAN = (
    "Kulldorff, M., Heffernan, R., Hartman, J., Assunção, R. and Mostashari, F. (2005). A "
    "space-time permutation scan statistic for disease outbreak detection. PLoS Medicine 2, e59."
)
# Set by hand.
RECENT_EVENTS = 30  # a prospective spell may hold so many
STRAY_GAP = 20  # usual gaps between dates: a last date that lies further on may be a typing error
MIN_TIES = 5  # places and days with several events, for those to be a habit of the records
OUTBREAK_SHARE = 0.1  # of the events: with so many beyond the usual, they do not size the circles
WEEKDAY_LEVEL = 0.01  # of the test that a cluster's place is always busy on its weekdays


@dataclass(frozen=True)
class Timing:
    """The user's options for a scan in time."""

    time: Any
    period: object
    max_days: float | None
    prospective: bool

    def calendar(
        self, opens: Floats, closes: Floats, last_day: Floats, days: Floats, is_dated: bool = True
    ) -> tuple[Calendar, list[Note]]:
        """Of these steps, and events on these ``days``."""
        step, max_days, notes = float((closes - opens).max()), self.max_days, []
        if len(opens) == 1:
            raise FitError(
                f"All the events have one date in {self.time!r}, so no time stands out. For a scan "
                "in space alone, give an exposure or controls, and leave out time= (--time)."
            )
        if max_days is None:
            max_days = self._default_days(days, closes[-1] - opens[0], step)
            notes.append(Note("scan_days_chosen", days=max_days))
        elif max_days < step:
            raise InputError(
                f"max_days= (--max-days) is {max_days:g}, but a date in {self.time!r} stands for "
                f"up to {counted(step, 'day')}. Use at least that."
            )
        calendar = Calendar(opens, closes, last_day, is_dated, float(max_days), self.prospective)
        if self.prospective:
            notes.append(Note("scan_prospective", last=calendar.ends[1]))
        return calendar, notes

    def _default_days(self, days: Floats, period: float, step: float) -> float:
        usual = usual_span(days) if len(days) else period
        has_strays = len(days) and usual < np.ptp(days)
        longest = min(period, usual + 2 * step) // 2 if has_strays else period // 2
        if self.prospective:
            to_fill = math.ceil(RECENT_EVENTS * usual / max(len(days), 1))
            longest = min(longest, max(RECENT_DAYS, RECENT_STEPS * step, to_fill))
        return max(longest, step)


class DatedEvents(NamedTuple):
    """n events at s locations."""

    study: Study
    locations: Locations
    place: Ints  # (n,)
    step: Ints  # (n,)
    calendar: Calendar
    name: str  # of the dates
    incidents: Incidents | None


def dated_events(rows: ScanRows, timing: Timing) -> DatedEvents:
    """The steps are the dates on record, of which a row of zeros is one, and the period's end."""
    columns, idle = time_columns(rows.study.events, timing.time), rows.without_events()
    rows = rows.one_for_each_event(columns)
    keeps_strays = timing.period is not None or idle is not None
    study, times = read_times(rows.study, timing.time, numbers=True, strays=keeps_strays)
    on_record = times if idle is None else _with_zeros(study.events, idle, columns)
    times = replace(times, precision=on_record.precision)
    if timing.period is None:  # cases after a long silence are no strays, if its zeros are there
        near = ~on_record.strays[: len(times.days)] | (idle is None)
        study, times = study.keep(near, "with a date far from all the rest"), times.only(near)
    opens = np.union1d(_dates(on_record), np.floor(times.days))
    stride = _stride(opens)
    if timing.period is not None:
        start, stop = _period_ends(timing.period, times)
        inside = (times.days >= start) & (times.days < stop)
        study, times = _within(study, inside, start, stop), times.only(inside)
        ends = _steps_of(np.array([start, stop - 1]), opens[0], times, stride)
        opens = np.union1d(opens[(opens >= start) & (opens < stop)], ends[ends >= start])
    if rows.counted is None and idle is None:
        study = require_steady(study, times)
    closes = times.closes(opens)
    calendar, notes = timing.calendar(
        opens, np.maximum(closes, opens + stride), closes - 1, times.days, times.is_dated
    )
    unit = times.precision
    unit = unit if unit not in ("clock", "day") else "week" if stride == 7 else "day"
    notes.insert(0, Note("scan_steps", name=times.name, unit=unit))
    if not times.is_dated:
        notes.insert(0, Note("time_taken_as_days", name=times.name))
    if timing.prospective and timing.period is None and idle is None:
        notes.append(Note("scan_ends_with_last_event"))
        if (gaps := np.diff(opens))[-1] > max(STRAY_GAP * np.median(gaps), RECENT_DAYS):
            notes.append(Note("scan_last_day_stray", last=calendar.ends[1], days=gaps[-1]))
    locations, place = replace(rows, study=study).located(with_zeros=True)
    step = opens.searchsorted(np.floor(times.days))
    if rows.counted is None and idle is None:
        notes += _tie_notes(place, step)
    incidents = None if rows.counted else Incidents(study.events, place, times.days)
    study = noted(as_counts_at_points(study), *notes)
    return DatedEvents(study, locations, place, step, calendar, times.name, incidents)


def as_counts_at_points(study: Study) -> Study:
    """Without the notes that do not hold where rows of zeros were used, and places are areas."""
    unwanted = ("count_zero", "all_on_few_sites") if study.zeros is not None else ()
    return replace(study, notes=tuple(note for note in study.notes if note.kind not in unwanted))


def _with_zeros(events: pd.DataFrame, zeros: pd.DataFrame | None, columns: list[str]) -> EventTimes:
    tables = [table[columns] for table in (events, zeros) if table is not None and len(table)]
    return table_times(pd.concat(tables, ignore_index=True), columns, numbers=True)


def _dates(times: EventTimes) -> Floats:
    return np.unique(np.floor(times.days[~times.strays & np.isfinite(times.days)]))


def _stride(dates: Floats) -> int:
    """7 if the dates are those of weeks, as more than three would not be by chance; or else 1."""
    return 7 if len(dates) > 3 and not (np.diff(dates) % 7).any() else 1


class Steps(NamedTuple):
    """How to load counts by area for a scan, and to tell their dates."""

    period: Any
    merged: int = 1  # the steps that are loaded for each of the scan's
    are_weeks_dated: bool = False  # by a day, which may be their first or their last
    lists_zeros: bool = True  # or else the period ends with the last event

    @classmethod
    def of(cls, layer: InputLayer, timing: Timing) -> "Steps":
        columns = time_columns(layer.table, timing.time, layer.name)
        if layer.count and not is_line_list(layer):
            precision = table_times(layer.table[:: len(layer.table) // 500 + 1], columns).precision
            return cls(timing.period, are_weeks_dated=precision != "week")
        zeros = layer.unused.zeros
        times = _with_zeros(layer.table, zeros, columns)
        dates = _dates(times)
        merged = _stride(dates) if times.precision == "day" else 1
        if not times.is_dated or not len(dates) or (merged == 1 and zeros is None):
            return cls(timing.period, lists_zeros=False)
        start, stop = dates[0], max(times.closes(dates)[-1], dates[-1] + merged)
        if timing.period is not None:
            ends = np.array(given_ends(timing.period))
            start, stop = ends + (dates[0] - ends) % merged
        return cls((day_text(start), day_text(stop - 1)), merged, merged == 7, zeros is not None)


def _period_ends(period: object, times: EventTimes) -> tuple[float, float]:
    if not times.is_dated:
        raise InputError(
            f"period= (--period) needs dates, and {times.name!r} holds plain numbers. Choose the "
            "days with where= (--where), and add a row with a count of 0 for the last."
        )
    return given_ends(period)


def _within(study: Study, inside: np.ndarray, start: float, stop: float) -> Study:
    text = f"{day_text(start)} to {day_text(stop - 1)}"
    if inside.all():
        return study
    note = Note("events_outside_period", events=np.sum(~inside), period=text)
    return replace(study.keep(inside, f"outside the period {text}"), notes=(*study.notes, note))


def _steps_of(days: Floats, any_start: float, times: EventTimes, stride: int) -> Floats:
    """The first day of the step that holds each."""
    if unit := {"month": "M", "year": "Y"}.get(times.precision):
        return days_of(moments_of(days).astype(f"datetime64[{unit}]"))
    return days - (days - any_start) % (7 if times.precision == "week" else stride)


def _tie_notes(location: Ints, step: Ints) -> list[Note]:
    """Warn if events share a place and a date, here and there, far more often than by chance."""
    group = np.unique(location * (step.max() + 1) + step, return_inverse=True)[1]
    sizes, tied = np.bincount(group), pairs_among(group)
    chance = pairs_among(location) * pairs_among(step) / max(math.comb(len(step), 2), 1)
    if (sizes > 1).sum() < MIN_TIES or tied < 1.25 * chance + 4 * math.sqrt(chance):
        return []
    return [Note("scan_ties", times=tied / max(chance, 1))]


def permutation_scan(
    events: DatedEvents, weekdays: bool | None, options: ScanOptions, sources: Sources | None
) -> Scan:
    """Unless ``weekdays`` settles it, they are allowed for if they help to make an alarm."""
    is_daily = events.calendar.step_days == 1
    if weekdays and not is_daily:
        raise InputError(
            f"weekdays= (--weekdays) needs dates by the day, and each in {events.name!r} stands "
            f"for about {events.calendar.step_days:.0f} days."
        )
    question = _question(events, by_weekday=bool(weekdays))
    found = search(question, options, sources)
    if weekdays is None and is_daily and _is_raised_by_weekdays(events, found):
        events = events._replace(study=noted(events.study, Note("scan_weekdays_needed")))
        question = _question(events, by_weekday=True)
        found = search(question, options, sources)
    if events.calendar.prospective and not (found.p_values <= SIGNIFICANCE).any():
        totals = question.counts.sum(axis=0)
        if totals[-1] > 2 * _most_usual(events.calendar, totals):
            question = replace(question, study=noted(question.study, Note("scan_busy_lately")))
    return answer(question, options, sources, found)


def _weekdays(calendar: Calendar) -> Ints:
    return calendar_part(calendar.opens, "weekday").astype(np.int64) - 1


def _question(events: DatedEvents, *, by_weekday: bool) -> Question:
    """A place expects its share of the events of each weekday, or else of them all."""
    order, calendar = np.argsort(events.place, kind="stable"), events.calendar
    place, step = events.place[order], events.step[order]
    shape = len(events.locations.xy), len(calendar.opens)
    counts = sparse.csr_array((np.ones(len(step), np.int64), (place, step)), shape=shape)
    cases, totals = counts.sum(axis=1), counts.sum(axis=0)
    label = _weekdays(calendar) if by_weekday else np.zeros(shape[1], np.int64)
    classes = 1.0 * (label[:, None] == np.unique(label))
    expectation = Expectation(
        counts @ classes / (totals @ classes).clip(1), totals[:, None] * classes
    )
    in_spells = (step - calendar.spells(1.0 * totals).skipped).clip(-1)
    observed = CaseSets(in_spells[:, None], np.append(0, cases.cumsum()))
    course = "all places shared one course over time" + by_weekday * " but for their weekdays"
    wording = ScanWording(
        f"{calendar.kind} scan of {counted(len(step), 'event')}, {' to '.join(calendar.ends)}",
        "event",
        "all the events",
        "events were also independent",
        f"{course}, and counts varied from one date to the next as much as these do",
        PERMUTATION_SCAN,
        is_permutation=True,
    )
    settings = {"time": events.name, **calendar.settings, "weekdays": by_weekday}
    return Question(
        study=events.study,
        locations=events.locations,
        counts=counts,
        expectation=expectation,
        share=cases / max(len(step), 1),
        observed=observed,
        null=partial(redated_cases, observed, classes=label[step]),
        wording=wording,
        settings={"model": "space-time permutation", **settings},
        calendar=calendar,
        usual_share=_usual_share(calendar, counts),
        incidents=events.incidents,
    )


def _most_usual(calendar: Calendar, totals: Ints) -> float:
    """Three deviations above the median step's events. A step that is not listed had none."""
    steps = round((calendar.closes[-1] - calendar.opens[0]) / calendar.step_days)
    median = float(np.median(np.pad(totals, (0, max(steps - len(totals), 0)))))
    return median + 3 * math.sqrt(median + 1)


def _usual_share(calendar: Calendar, counts: sparse.csr_array) -> Floats:
    """Of each location. An outbreak would make its circle too large, so its dates weigh less."""
    totals = counts.sum(axis=0)
    weights = (_most_usual(calendar, totals) / totals.clip(1)).clip(max=1)
    if weights @ totals > (1 - OUTBREAK_SHARE) * totals.sum():
        weights = np.ones(len(totals))
    return counts @ weights / max(weights @ totals, 1)


def _is_raised_by_weekdays(events: DatedEvents, found: Found) -> bool:
    alarms = found.clusters[: (found.p_classical <= SIGNIFICANCE).sum()]
    return any(_favours_its_weekdays(events, each, WEEKDAY_LEVEL / len(alarms)) for each in alarms)


def _favours_its_weekdays(events: DatedEvents, cluster: Cluster, level: float) -> bool:
    """Whether, on other dates, its circle is so busy on its weekdays that the ratio is inflated."""
    weekday = _weekdays(events.calendar)[events.step]
    inside = np.isin(events.place, cluster.members)
    during = (events.step >= cluster.steps.start) & (events.step < cluster.steps.stop)
    in_spell, others = (np.bincount(weekday[rows], minlength=7) for rows in (during, ~during))
    # An event on another date adds this much to what its place expects in the spell.
    adds = (in_spell / others.clip(1))[weekday[~during]]
    if not len(own := adds[inside[~during]]) or not adds.std():
        return False
    is_clear = own.mean() - adds.mean() > -special.ndtri(level) * adds.std() / math.sqrt(len(own))
    cases = np.array(1.0 * (inside & during).sum())
    expected = np.minimum(cluster.expected * own.mean() / adds.mean(), cases)
    return bool(is_clear and log_ratio(cases, expected, len(weekday)) < cluster.llr - 1)
