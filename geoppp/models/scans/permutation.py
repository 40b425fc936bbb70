"""The space-time permutation scan: places whose share of the events rose for a time."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.days import day_text, days_of, following, moments_of
from geoppp.basics.errors import FitError, InputError, counted
from geoppp.gis.study.times import read_times
from geoppp.gis.values.event_times import EventTimes
from geoppp.gis.values.joined_times import time_columns
from geoppp.models.scans.question import Calendar, Question, ScanWording
from geoppp.models.scans.rows import ScanRows, noted
from geoppp.notes.note import Note
from geoppp.stats.scans.candidates import Spells
from geoppp.stats.scans.nulls import redated_cases
from geoppp.stats.scans.strata import pairs_among, usual_span
from geoppp.stats.scans.tally import CaseSets

PERMUTATION_SCAN = (
    "Kulldorff, M., Heffernan, R., Hartman, J., Assunção, R. and Mostashari, F. (2005). A "
    "space-time permutation scan statistic for disease outbreak detection. PLoS Medicine 2, e59."
)
# Judgements.
RECENT_DAYS, RECENT_EVENTS, RECENT_STEPS = 30, 30, 3  # a prospective spell may hold so many
STRAY_GAP = 20  # usual gaps between dates: a last date that lies further on may be a slip
FEWEST_TIES = 5  # places and days with several events, for those to be a habit of the records


def permutation_question(
    rows: ScanRows, time: object, max_days: float | None, prospective: bool
) -> Question:
    rows = rows.one_for_each_event(time_columns(rows.study.events, time))
    study, times = read_times(rows.study, time, numbers=True)
    locations, of_event = replace(rows, study=study).located()
    opens, step, events = np.unique(np.floor(times.days), return_inverse=True, return_counts=True)
    closes, notes = _closes(opens, times), _time_notes(times)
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


def _closes(opens: Floats, times: EventTimes) -> Floats:
    """The day after each day, month or year."""
    if unit := {"month": "M", "year": "Y"}.get(times.precision):
        return days_of(following(moments_of(opens).astype(f"datetime64[{unit}]")))
    return opens + 1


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
    if (sizes > 1).sum() < FEWEST_TIES or tied < 1.25 * chance + 4 * math.sqrt(chance):
        return []
    return [Note("scan_ties", times=tied / max(chance, 1))]
