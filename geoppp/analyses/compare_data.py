"""What a comparison of periods counts: events by zone, class and day, and the days on record."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import if_accepted, unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.days import YEAR_DAYS, day_text, days_of, moments_of
from geoppp._util.errors import InputError, counted
from geoppp._util.limits import MAX_GROUPS
from geoppp._util.notes import Note
from geoppp.io.columns import as_labels
from geoppp.io.crs import CrsLike
from geoppp.io.incidents import require_one_value
from geoppp.io.inputs import is_counted, with_origin
from geoppp.io.names import find_column
from geoppp.io.sources import Source
from geoppp.regression.formula import parse_formula
from geoppp.regression.rates.rows import Dating, Period, given_ends, period_ends
from geoppp.space.completeness import Record, gaps_on_record, require_steady
from geoppp.space.counts import left_out_notes, load_counts, read_counts
from geoppp.space.location_checks import keeps_less
from geoppp.space.study import Study, load_study, read_times
from geoppp.space.window import Window
from geoppp.stats.count_forecast import PAST_HORIZONS, PAST_YEARS, Steps, forecast_total

# Tried in validation/forecasts.py, where whole days must seldom be taken for parts.
SHORT_LEVEL = 0.005  # the chance of so few events, or so early a last one, in a whole day
LATE_DAYS = 4  # that may be short together; a longer run is a gap
MIN_CELLS = 7  # before those, to judge them by
RECENT_DAYS = 112  # in which gaps are sought again, since a short one is slight among years
_LOCATED, _LOCATED_LEVEL = 0.95, 1e-5


@dataclass(frozen=True, eq=False)
class Tally:
    """n events, or counts of events, in the zones of a study and the cells of a period."""

    study: Study  # with the notes
    period: Period
    xy: Floats  # (n, 2)
    zone: Ints
    days: Floats
    events: Floats  # that each stands for
    labels: pd.Series | None  # its class, named for the column

    @property
    def zones(self) -> Window:
        assert self.study.window is not None
        return self.study.window

    @cached_property
    def cell(self) -> Ints:
        return self.period.cell_of(self.days)

    @cached_property
    def totals(self) -> Floats:
        """Of each cell."""
        return sum_by(self.cell, self.events, len(self.period.middles))

    def noted(self, *notes: Note) -> "Tally":
        return replace(self, study=replace(self.study, notes=(*self.study.notes, *notes)))

    def within(self, start: float, stop: float) -> "Tally":
        """The cells that these days touch, which may run past the last event."""
        edges = self.period.edges
        if stop > edges[-1] and self.period.precision in ("clock", "day"):
            edges = np.arange(edges[0], stop + 1)
        edges = edges[max(np.searchsorted(edges, start, "right") - 1, 0) :]
        edges = edges[edges <= stop]
        kept = (self.days >= edges[0]) & (self.days < edges[-1])
        labels = None if self.labels is None else self.labels[kept]
        rows = self.xy[kept], self.zone[kept], self.days[kept], self.events[kept]
        return Tally(self.study, replace(self.period, edges=edges), *rows, labels)


def load_tally(events: Source, zones: Source, time: object, by: str | None, crs: CrsLike) -> Tally:
    if is_counted(events):
        return _tally_of_counts(events, zones, time, by, crs)
    # Each zone is set against its own past, so a pile does no harm, and a new one is a finding.
    study, times = read_times(load_study(events, zones, crs, piles=1.0), time)
    study, labels = replace(study, times=times), None
    if by is not None:
        labels, notes = _labels(study.events, by)
        require_one_value(study.notes, str(labels.name))
        study = replace(study, notes=study.notes + notes)
        study, labels = study.keep(labels.notna(), f"with no {labels.name!r}"), labels.dropna()
    assert study.times is not None and study.zone is not None
    period = Period.cut(times.name, *period_ends(None, times), times.precision, hourly=False)
    ones = np.ones(len(study.xy))
    return Tally(study, period, study.xy, study.zone, study.times.days, ones, labels)


def _tally_of_counts(
    events: Source, zones: Source, time: object, by: str | None, crs: CrsLike
) -> Tally:
    """Each count goes whole to the zone at the middle of its polygon."""
    dating = Dating(parse_formula("~ 1", response=False), time, None)
    layer, rows = dating.select_counts(read_counts(events, crs))
    counts = load_counts(with_origin(layer), zones, crs, rows.of_event)
    study, file, window = counts.study, counts.file, counts.study.window
    assert window is not None and rows.period is not None
    polygons = counts.layer.polygons
    xy = shapely.get_coordinates(shapely.point_on_surface(polygons))
    zone = window.locate(xy)
    notes = left_out_notes(file.counts, zone < 0, "for lying outside the zones")
    shared = shapely.area(shapely.intersection(polygons, window.polygons[zone]))
    if split := ((zone >= 0) & (shared < 0.95 * shapely.area(polygons))).sum():
        notes += (Note("count_polygons_straddle", polygons=split, zones=window.name),)
    known = np.ones(len(window.polygons), bool)
    known[zone[(zone >= 0) & np.isnan(file.counts)]] = False
    if not known[zone[zone >= 0]].any():
        raise InputError(f"No zone of {window.name} has a count in every row of {file.name}.")
    if not known.all():
        notes += (Note("compare_blank_counts", zones=np.sum(~known)),)
        zone = np.where((zone >= 0) & known[zone], known.cumsum()[zone] - 1, -1)
        study = replace(study, window=window.only(known))
    kept, labels = zone[file.shape_of_row] >= 0, None
    values = file.rows[file.column].to_numpy(float)
    if by is not None:
        labels, on_labels = _labels(file.rows, by)
        if lost := values[kept & labels.isna()].sum():
            reason, total = f"with no {labels.name!r}", int(values[kept].sum())
            notes += (Note("many_events_left_out", events=int(lost), total=total, reason=reason),)
        kept &= labels.notna().to_numpy()
        labels, notes = labels[kept], notes + on_labels
    shape, days = file.shape_of_row[kept], rows.period.edges[file.interval[kept]]
    tally = Tally(study, rows.period, xy[shape], zone[shape], days, values[kept], labels)
    return tally.noted(*notes)


def _labels(table: pd.DataFrame, by: str) -> tuple[pd.Series, tuple[Note, ...]]:
    if not isinstance(by, str):
        raise InputError(f"by= (--by) must name one column of the events, not {by!r}.")
    column = find_column(table.drop(columns="geometry", errors="ignore"), by, "the events")
    labels, notes = as_labels(table[column], column)
    if (classes := len(labels.cat.categories)) > MAX_GROUPS:
        raise InputError(
            f"by= (--by) is {by!r}, which has {classes:,} values, past the limit of "
            f"{MAX_GROUPS:,}. Group them (merge=, --merge), or name a column of broader types."
        )
    return labels.rename(column), notes


@dataclass(frozen=True, eq=False)
class Periods:
    """The cells of a tally that each column counts. The latest period is its last ``length``."""

    tally: Tally
    length: int
    recorded: Bools  # (T,)

    @property
    def first(self) -> int:
        """The cell that the latest period starts with."""
        return len(self.recorded) - self.length

    @property
    def stops(self) -> dict[str, int]:
        """The cell after each period's last. Weeks go back to the nearest to the same date."""
        edges = self.tally.period.edges
        last = pd.Timestamp(moments_of(edges[-1])) - pd.DateOffset(years=1)
        year = int(np.abs(edges - days_of(last.to_datetime64())).argmin())
        return {"latest": len(self.recorded), "previous": self.first, "year_before": year}

    def is_known(self, stop: int) -> bool:
        return bool(stop >= self.length and self.recorded[stop - self.length : stop].all())

    def text(self, stop: int) -> str:
        start, after = self.tally.period.edges[[stop - self.length, stop]]
        return f"{day_text(start)} to {day_text(after - 1)}"

    @property
    def length_text(self) -> str:
        return counted(self.length, self.tally.period.precision.replace("clock", "day"))

    def steps(self, totals: Floats) -> Steps:
        """For a forecast of the latest period, from the counts (T,) of each cell."""
        edges, known = self.tally.period.edges, np.where(self.recorded, totals, np.nan)
        return Steps.of(edges[: self.first + 1], known[: self.first], edges[self.first :])


def choose_periods(tally: Tally, days: int, end: object) -> Periods:
    """Settle the last day, and find any days that are missing from the records."""
    whole, unit = tally.period, tally.period.precision.replace("clock", "day")
    length = max(round(days / np.diff(whole.edges).mean()), 1)
    if unit != "day":
        steps = counted(length, unit)
        tally = tally.noted(Note("compare_whole_steps", name=whole.name, unit=unit, steps=steps))
    complete = _complete_until(tally) if end is None else _given_stop(end, whole)
    if end is None and complete < whole.stop:
        last = day_text(whole.stop - 1)
        tally = tally.noted(Note("compare_end_moved", end=day_text(complete - 1), last=last))
    elif end is None:
        tally = tally.noted(Note("compare_end", end=day_text(complete - 1)))
    elif complete >= whole.stop:
        until = _complete_until(tally.within(whole.start, complete))
        tally = _with_short_end(tally, until, complete) if until < complete else tally
    reach = max(PAST_YEARS * YEAR_DAYS, PAST_HORIZONS * days) + days
    total, tally = tally.events.sum(), tally.within(complete - reach, complete)
    recorded, notes = _recorded(tally, length)
    if unused := int(total - tally.events.sum()):
        notes.append(Note("compare_days_used", period=tally.period.text, events=unused))
    periods = Periods(tally, length, recorded)
    if recorded[: max(periods.first, 0)].sum() < length or not tally.events.any():
        raise InputError(
            f"The records run from {tally.period.text}, which is too short to set "
            f"{periods.length_text} against as many before. Add earlier events, or use a shorter "
            "period (days=, --days)."
        )
    if tally.period.edges[periods.first] - tally.period.start < YEAR_DAYS - 1:
        notes.append(Note("compare_short_past", first=day_text(tally.period.start)))
    return replace(periods, tally=_with_places_checked(periods).noted(*notes))


def _given_stop(end: object, period: Period) -> float:
    """The day after ``end``, or after the week, month or year that it falls in."""
    try:
        stop = given_ends([end, end])[1]
    except InputError:
        raise InputError(
            f"end= (--end) cannot be {end!r}. Give the last day of the latest period as "
            "year-month-day, such as 2023-06-30."
        ) from None
    is_daily = period.precision in ("clock", "day")
    if not period.start < stop <= period.stop + is_daily * (period.stop - period.start):
        raise InputError(
            f"end= (--end) is {day_text(stop - 1)}, but the records run from {period.text}."
        )
    return stop if is_daily else float(period.edges[np.searchsorted(period.edges, stop)])


def _complete_until(tally: Tally) -> float:
    """The day after the last that is wholly on record.

    An export is made in the course of a day or a month, reports take a few days to come in, and a
    mistyped date may lie beyond them all.
    """
    edges = tally.period.edges
    totals, gaps = tally.totals.copy(), _gaps(tally, RECENT_DAYS)
    for gap in gaps:
        totals[slice(*gap)] = np.nan
    stop = min((first for first, after in gaps if after == len(totals)), default=len(totals))
    known = stop - (LATE_DAYS if tally.period.precision in ("clock", "day") else 1)
    while stop > known > 0 and np.isfinite(totals[:known]).sum() >= MIN_CELLS:
        steps = Steps.of(edges[: known + 1], totals[:known], edges[stop - 1 : stop + 1])
        cells = np.arange(known)
        counts = steps.counts(0 * cells, cells, tally.totals[:known], 1)
        chance = forecast_total(counts[0], steps).cdf(tally.totals[stop - 1 : stop])[0]
        if min(chance, _chance_of_last_time(tally, edges[stop - 1])) >= SHORT_LEVEL:
            break
        stop -= 1
    return float(edges[stop])


def _chance_of_last_time(tally: Tally, day: float) -> float:
    """That all a day's events come as early as they do, by the times of day of earlier ones."""
    since = tally.days - day
    own, earlier = since[(since >= 0) & (since < 1)], since[(since < 0) & (since >= -YEAR_DAYS)]
    if tally.period.precision != "clock" or not len(own) or not len(earlier) or since.max() >= 1:
        return 1.0
    return float(((np.sum(earlier % 1 <= own.max() + 1e-8) + 1) / (len(earlier) + 1)) ** len(own))


def _with_short_end(tally: Tally, until: float, stop: float) -> Tally:
    """For an ``end`` on or after the last event, when the days from ``until`` fall short."""
    is_coarse = tally.period.precision not in ("clock", "day")
    if is_coarse or (stop <= tally.period.stop + 1 and stop - until <= LATE_DAYS):
        return tally.noted(Note("compare_end_short", whole=day_text(until - 1)))
    before = tally.within(until - RECENT_DAYS, until).totals
    return tally.noted(_days_empty(until, stop, before.mean() * (stop - until)))


def _days_empty(start: float, stop: float, due: float) -> Note:
    period, before = f"{day_text(start)} to {day_text(stop - 1)}", day_text(start - 1)
    return unless_accepted(Note("compare_days_empty", period=period, due=due, before=before))


def _gaps(tally: Tally, recent: float) -> dict[tuple[int, int], float]:
    """The events due in each gap, by its first cell and the one after its last."""
    found: dict[tuple[int, int], float] = {}
    for part in (tally, tally.within(tally.period.stop - recent, tally.period.stop)):
        if part.events.any():
            record = Record(part.xy, part.zone, part.days, part.events)
            shift = len(tally.totals) - len(part.totals)
            for gap in gaps_on_record(record, part.period.edges, tally.zones, short_ends=False):
                if not any(a < gap.stop + shift and gap.first + shift < b for a, b in found):
                    found[gap.first + shift, gap.stop + shift] = gap.due
    return found


def _recorded(tally: Tally, length: int) -> tuple[Bools, list[Note]]:
    """A gap in the latest period is refused, and an earlier one is left out."""
    recorded, notes, edges = np.ones(len(tally.totals), bool), [], tally.period.edges
    recent = max(RECENT_DAYS, 4 * length * np.diff(edges).mean())
    for (first, stop), due in _gaps(tally, recent).items():
        period = f"{day_text(edges[first])} to {day_text(edges[stop] - 1)}"
        if stop == len(recorded):  # `_complete_until` has found it
            continue
        if stop > len(recorded) - length:
            notes.append(_days_empty(edges[first], edges[stop], due))
        elif record := if_accepted(Note("period_empty", period=period, due=due)):
            notes.append(record)
        else:
            recorded[first:stop] = False
            notes.append(Note("compare_gap", period=period))
    return recorded, notes


def _with_places_checked(periods: Periods) -> Tally:
    """Refuse a zone that stops reporting, and recent rows that have yet to be geocoded."""
    tally, study = periods.tally, periods.tally.study
    if (times := study.times) is None:
        return tally
    used = (times.days >= tally.period.start) & (times.days < tally.period.stop)
    notes = require_steady(replace(study.keep(used, ""), notes=()), times.only(used)).notes
    try:
        lost = None if study.unlocated is None else times.of_others(study.unlocated)
    except InputError:
        lost = None
    if lost is not None:
        sides = tally.period.edges[[0, periods.first, -1]] - 1e-8
        missing, found = (np.histogram(days, sides)[0][::-1] for days in (lost.days, tally.days))
        ours, others = np.column_stack([missing, missing + found])
        if keeps_less(missing, missing + found, _LOCATED, _LOCATED_LEVEL)[0]:
            notes += (unless_accepted(Note("compare_unlocated", ours=ours, others=others)),)
    return tally.noted(*notes)
