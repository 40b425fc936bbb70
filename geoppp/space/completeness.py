"""Where and when events could have been recorded: the one check over zones and periods.

What marks a gap in the records is emptiness that begins at a border or on a day, or rows that have
no location. The arithmetic is in `gaps`. A filter by place and a default address are settled
earlier, by `load_study`.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import if_accepted, unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints, distinct_rows, sum_by
from geoppp._util.days import YEAR_DAYS, day_text, moments_of
from geoppp._util.errors import InputError
from geoppp._util.grid import Grid, bounds_of
from geoppp._util.notes import Note
from geoppp._util.progress import report
from geoppp.io.columns import as_labels
from geoppp.io.inputs import sampled_rows
from geoppp.io.times import EventTimes, guess_times
from geoppp.space import gaps
from geoppp.space.borders import Borders, Division, follows_place
from geoppp.space.cells import overlay
from geoppp.space.location_checks import compass_point, keeps_less
from geoppp.space.study import Study
from geoppp.space.support import Support
from geoppp.space.window import Window

_PLACES, _MAX_EVENTS = 4000, 20_000  # budgets of time
# These are tried in validation/refusals.py.
_MIN_EVENTS = 30  # fewer show nothing
_MIN_DUE = 20  # events that a zone must lack
_STRAYS = 0.02  # of the events due, so many may be placed in an empty area by mistake
_PART = 0.05  # of the window: less that is empty changes little
_LARGEST_PARK = 0.3  # of the window: bare polygons that make up less may be one
_ONE_TOWN = 0.01  # of the window's area: events that fill less are an outbreak
_MOST, _EXTRACT_SITES = 0.7, 200  # so much empty, beside so many sites, is seldom clustering
_OUTBREAK_DAYS = 56  # a shorter rush of events, amid next to none, is an outbreak
_OUTBREAK_SPREAD = 0.2  # of the window's side, and half that of events spread evenly
_SITES_A_CLASS = 5  # with fewer in most classes, an empty one says nothing
_BUSIER = 1.5  # times the rate of the rest: what a zone had beyond that may have been an outbreak
_LOCATED = 0.9  # of the others' share with a location, below which rates are too low
_LOCATED_LEVEL = 1e-5


@dataclass(frozen=True, eq=False)
class AtRisk:
    """Where events could be: m small pieces, each weighted by its area or its exposure."""

    xy: Floats  # (m, 2)
    zone: Ints  # (m,) polygon of the window
    weight: Floats  # (m,) in any unit
    is_peopled: bool = False  # whether the weight is an exposure

    @classmethod
    def evenly(cls, window: Window, exposure: Floats | None = None) -> "AtRisk":
        """``exposure`` is that of each polygon."""
        west, south, east, north = window.bounds
        area = max(window.area, (east - west) * (north - south) / 50)
        grid = Grid.covering(window.bounds, math.sqrt(area / _PLACES))
        zone, cell, weight = overlay(window.polygons, grid)
        if exposure is not None:
            weight = weight * (exposure / shapely.area(window.polygons))[zone]
        return cls(grid.centres(cell), zone, weight, exposure is not None)

    @classmethod
    def of(cls, support: Support, piece: Ints) -> "AtRisk":
        """Without any class of a covariate that no event's ``piece`` has: its rate is 0."""
        weight = support.weight
        for _, column in support.data.items():
            is_classes = isinstance(column.dtype, pd.CategoricalDtype)
            if is_classes or column.isin([0, 1]).all():
                code = column.cat.codes.to_numpy() if is_classes else column.to_numpy()
                weight = weight * np.isin(code, pd.unique(code[piece]))
        return cls(support.xy, support.zone, weight, support.exposure is not None)

    def places(self, polygons: Bools) -> tuple[Floats, Ints]:
        """Places in these polygons that are equally likely to have events, and their zones."""
        running = np.cumsum(self.weight * polygons[self.zone])
        steps = np.arange(_PLACES) + np.random.default_rng(0).random(_PLACES)
        piece = np.searchsorted(running, steps * running[-1] / _PLACES)
        return self.xy[piece], self.zone[piece]


def require_complete(study: Study, at_risk: AtRisk | None = None) -> Study:
    """For rates: refuse events that were not recorded throughout their window.

    ``at_risk`` is by default the whole window, by its area.
    """
    if study.window is None:
        return study
    report("Looking for gaps in the records")
    borders, at_risk = Borders(study.window), at_risk or AtRisk.evenly(study.window)

    def findings() -> Iterator[Note]:
        yield from _empty_parts(study, at_risk, borders)
        yield from _silent_zones(study, study.times, at_risk, borders)

    return _with_accepted(require_rows_settled(study), findings())


def require_rows_settled(study: Study) -> Study:
    """For rates: refuse what the rows that were filtered out, or had no location, showed."""
    findings = chain(study.unsettled, _unlocated_places(study))
    return replace(_with_accepted(study, findings), unsettled=())


def require_steady(study: Study, times: EventTimes) -> Study:
    """For what compares places over time: refuse a zone that stops or starts reporting."""
    if study.window is None:
        return _with_accepted(study, _silent_zones(study, times, None, None))
    at_risk = AtRisk.evenly(study.window)
    return _with_accepted(study, _silent_zones(study, times, at_risk, Borders(study.window)))


def require_types_throughout(study: Study, labels: pd.Series | np.ndarray) -> Study:
    """For odds: refuse a type that was recorded in only part of the area that the others cover.

    Types that each have an area of their own, as districts do, are so by design.
    """
    code, names = pd.factorize(labels)
    if study.window is None or study.zone is None:
        return study
    rows, borders, zone = sampled_rows(len(code), _MAX_EVENTS), Borders(study.window), study.zone

    def findings() -> Iterator[Note]:
        for each in np.flatnonzero(np.bincount(code[rows]) >= _MIN_EVENTS):
            ours, others = rows[code[rows] == each], rows[code[rows] != each]
            if len(others) >= _MIN_EVENTS:
                of_type = replace(study, xy=study.xy[ours], zone=zone[ours])
                at_risk = AtRisk(study.xy[others], zone[others], np.ones(len(others)), True)
                for finding in _empty_parts(of_type, at_risk, borders, str(names[each])):
                    if not follows_place(study.xy[rows], code[rows]):
                        yield finding

    return _with_accepted(study, findings())


def _with_accepted(study: Study, findings: Iterator[Note]) -> Study:
    notes = [unless_accepted(note) if note.level == "refusal" else note for note in findings]
    return replace(study, notes=(*study.notes, *notes))


def _empty_parts(
    study: Study, at_risk: AtRisk, borders: Borders, kind: str | None = None
) -> Iterator[Note]:
    """At most one: districts, polygons, or all beyond a rectangle.

    One ``kind`` of event may well keep to a part of the map, so for that only districts count.
    """
    from scipy.spatial import KDTree

    assert study.zone is not None
    rows = sampled_rows(len(study.xy), _MAX_EVENTS)
    rows = rows[distinct_rows(*study.xy[rows].T)[0]]  # repeats at an address tell no more
    xy, polygons = study.xy[rows], len(borders.window.polygons)
    if len(xy) < _MIN_EVENTS:
        return
    sites = np.bincount(study.zone[rows], minlength=polygons).astype(float)
    places, zone = at_risk.places(~borders.may_be_bare(sites))
    shares = np.bincount(zone, minlength=polygons) / len(zone)

    def edge_of(empty: Bools, stray: Bools) -> gaps.Edge:
        part = empty.mean()
        if not _PART <= part < 1 or stray.mean() > _STRAYS * min(part / (1 - part), 1.5):
            return gaps.Edge.NONE
        first, same = distinct_rows(*places[~empty].T)  # places that coincide share their events
        nearest = KDTree(places[~empty][first]).query(xy[~stray])[1]
        counts = np.full(len(places), stray.sum() / empty.sum())
        counts[~empty] = (np.bincount(nearest, minlength=len(first)) / np.bincount(same))[same]
        return gaps.edge_of(places, counts, empty)

    doubt, noun = [], "events" if kind is None else f"events of {kind!r}"
    areas = shapely.area(borders.window.polygons) / borders.window.area
    for division in borders.divisions:
        held, share = np.bincount(division.code, sites), np.bincount(division.code, shares)
        due = share * len(xy) / share[held > 0].sum().clip(0.01)
        empty = (held <= _STRAYS * due)[division.code]
        parts = borders.parts(empty)
        empty &= (np.bincount(parts, shares) >= _PART)[parts]
        part, needed = shares[empty].sum(), gaps.Edge.REACHED
        if division.is_of_polygons:  # then the events themselves drew the border
            may_be_park = not at_risk.is_peopled and min(part, 2 * empty.mean()) < _LARGEST_PARK
            if kind is not None or areas[~empty].sum() < _ONE_TOWN:
                return
            if may_be_park:
                continue
            if len(xy) < _EXTRACT_SITES:
                needed = gaps.Edge.SHARP
            elif part < _MOST:
                needed = gaps.Edge.EVEN
        if np.median(held[held > 0]) < _SITES_A_CLASS:
            continue
        classes, edge = (
            np.bincount(division.code, empty) > 0,
            edge_of(empty[zone], empty[study.zone[rows]]),
        )
        if edge >= needed:
            names, way = division.names(classes), _way_round(division, classes)
            yield Note("zones_empty", events=noun, zones=names, share=part, way=way)
            return
        if edge and part >= _MOST and len(xy) >= _EXTRACT_SITES:
            doubt = [Note("mostly_empty", events=noun, share=1 - part)]
    west, south, east, north = bounds_of(xy)
    beyond = (places.clip([west, south], [east, north]) != places).sum(axis=1) > 0
    is_large = _LARGEST_PARK <= beyond.mean() <= 1 - _PART
    if is_large and edge_of(beyond, np.zeros(len(xy), bool)) == gaps.Edge.SHARP:
        yield Note("rectangle_filled", events=noun, share=1 - beyond.mean())
    else:
        yield from doubt


def _way_round(division: Division, classes: Bools) -> Note:
    subset = division.without(classes)
    return Note("subset_that_fits", subset=subset) if subset else Note("subset_unknown")


def _silent_zones(
    study: Study, times: EventTimes | None, at_risk: AtRisk | None, borders: Borders | None
) -> Iterator[Note]:
    """Of events. With no ``times``, any dates that they have are looked at."""
    rows = sampled_rows(len(study.xy), _MAX_EVENTS)
    times = times.only(rows) if times else guess_times(study.events.take(rows))
    if times is not None and (known := np.isfinite(times.days)).sum() >= _MIN_EVENTS:
        rows, zone = rows[known], None if study.zone is None else study.zone[rows[known]]
        events = np.full(len(rows), len(study.xy) / len(known))
        record = Record(study.xy[rows], zone, times.days[known], events, times.is_dated)
        yield from record.silent_zones(at_risk, borders)


@dataclass(frozen=True, eq=False)
class Record:
    """n events or counts, with their places and days."""

    xy: Floats
    zone: Ints | None
    days: Floats
    events: Floats  # that each stands for
    is_dated: bool = True  # or else the days are plain numbers

    @cached_property
    def is_steady(self) -> bool:
        return gaps.is_steady(*self._sample)

    def is_outbreak(self, days: float, period: float, window: Window) -> bool:
        """Whether events that fill only so many ``days`` of a period are of one, or of several."""
        xy = self._sample[0]
        spread = np.median(np.hypot(*(xy - np.median(xy, axis=0)).T)) / math.sqrt(window.area)
        is_local = days < YEAR_DAYS and spread < _OUTBREAK_SPREAD
        return bool(is_local or days < min(_OUTBREAK_DAYS, period / 2) or not self.is_steady)

    @cached_property
    def _sample(self) -> tuple[Floats, Floats]:
        """The places and days of some single events, in no order."""
        running = self.events.cumsum()
        events = np.random.default_rng(0).permutation(sampled_rows(int(running[-1]), _PLACES))
        picked = np.searchsorted(running, events, "right")
        return self.xy[picked], self.days[picked]

    def silent_zones(self, at_risk: AtRisk | None, borders: Borders | None) -> Iterator[Note]:
        """At most one: zones that have next to no events for a time, while the rest go on."""
        days, step = np.unique(np.floor(self.days), return_inverse=True)
        if len(days) < 2:
            return
        edges = np.append(days, days[-1] + np.median(np.diff(days)))
        unit = max(self.events.min(), 1)  # a sample shows no more than its own events do
        totals, lengths = np.bincount(step, self.events / unit), np.diff(edges)

        def gap_of(rows: Bools, share: float) -> gaps.Gap | None:
            counts = sum_by(step[rows], self.events[rows] / unit, len(days))
            for gap in gaps.gaps_in(counts, lengths, has_control=True):
                during = slice(gap.first, gap.stop)
                rest, rest_during = (totals - counts).sum(), (totals - counts)[during].sum()
                odds = (counts.sum() - gap.events) / max(rest - rest_during, 1)
                due = min(gap.due, rest_during * min(odds, _BUSIER * share / max(1 - share, 1e-9)))
                is_material = due >= max(gaps.MATERIAL * totals.sum(), _MIN_DUE)
                if is_material and gap.events <= gaps.THIN / 4 * due:
                    goes_on = gaps.is_filled(totals - counts, lengths, 0.75) and self.is_steady
                    return gap._replace(due=due) if goes_on else None
            return None

        def finding(gap: gaps.Gap, zones: str, way: Note) -> Note:
            period = _period_text(edges[gap.first], edges[gap.stop], self.is_dated)
            return Note("zones_silent", zones=zones, period=period, due=gap.due * unit, way=way)

        least = gaps.MATERIAL * self.events.sum()
        if borders and at_risk and self.zone is not None:
            for division in borders.divisions:
                code, count = division.code[self.zone], len(division.values)
                share = np.bincount(division.code[at_risk.zone], at_risk.weight, count)
                large = np.flatnonzero(np.bincount(code, self.events) >= least)
                found = {
                    k: gap for k in large if (gap := gap_of(code == k, share[k] / share.sum()))
                }
                if found:
                    classes = np.isin(np.arange(count), list(found))
                    gap = max(found.values(), key=lambda each: each.due)
                    yield finding(gap, division.names(classes), _way_round(division, classes))
                    return
        for rows, part in self._regions():
            if gap := gap_of(rows, part):
                offset = np.median(self.xy[rows], axis=0) - np.median(self.xy, axis=0)
                yield finding(
                    gap, f"an area to the {compass_point(offset)}", Note("subset_unknown")
                )
                return

    def _regions(self) -> Iterator[tuple[Bools, float]]:
        """For borders that no column draws: quarters, eighths and so on of the events' own area."""
        west, south, east, north = bounds = bounds_of(self.xy)
        if not (side := max(east - west, north - south) / 32):
            return
        grid = Grid.covering(bounds, side)
        occupied, place = np.unique(grid.cell_of(self.xy), return_inverse=True)
        for count in (4, 8, 16, 32):
            cell = gaps.equal_cells(grid.centres(occupied), count)
            yield from ((cell[place] == each, np.mean(cell == each)) for each in np.unique(cell))


def recorded_period(
    record: Record, edges: Floats, window: Window, *, may_cut: bool
) -> tuple[float, float, tuple[Note, ...]]:
    """The first day on record and the day after the last, of the steps between ``edges``.

    Ends that are only partly there are left out if it ``may_cut`` them. Other gaps are refused.
    """
    counts = sum_by(np.searchsorted(edges, record.days + 1e-8) - 1, record.events, len(edges) - 1)
    found, whole = gaps_on_record(record, edges, window), (edges[0], edges[-1])
    first = max((gap.stop for gap in found if gap.first == 0), default=0)
    stop = min((gap.first for gap in found if gap.stop == len(counts)), default=len(counts))
    within = [gap for gap in found if first < gap.first and gap.stop < stop]
    notes = []
    for gap in within:
        period = _period_text(edges[gap.first], edges[gap.stop])
        notes.append(unless_accepted(Note("period_empty", period=period, due=gap.due)))
    if (filled := (edges[first], edges[stop])) != whole:
        period, text = _period_text(*whole), _period_text(*filled)
        events, argument = counts.sum() - counts[first:stop].sum(), text.replace(" to ", "/")
        finding = Note("period_not_filled", period=period, events=events, filled=argument)
        if may_cut and not if_accepted(finding):
            return *filled, (*notes, Note("period_cut", period=text, events=events))
        notes.append(unless_accepted(finding))
    return *whole, tuple(notes)


def gaps_on_record(
    record: Record, edges: Floats, window: Window, *, short_ends: bool = True
) -> list[gaps.Gap]:
    """Those among the steps between ``edges`` that no closed season or outbreak explains."""
    counts = sum_by(np.searchsorted(edges, record.days + 1e-8) - 1, record.events, len(edges) - 1)
    lengths, is_filled = np.diff(edges), np.ones(len(counts), bool)
    found = [*gaps.gaps_in(counts, lengths, has_control=False)]
    found += gaps.short_ends(counts, lengths) if short_ends else ()
    found = [gap for gap in found if not _recurs(gap, counts, edges)]
    for gap in found:
        is_filled[gap.first : gap.stop] = False
    days = float(lengths @ is_filled)
    return [] if found and record.is_outbreak(days, lengths.sum(), window) else found


def _recurs(gap: gaps.Gap, counts: Floats, edges: Floats) -> bool:
    """Whether the same days of the next year or the last are thin too, as in a closed season."""
    running, days = np.append(0, counts.cumsum()), edges[[gap.first, gap.stop]]
    for start, stop in (days - YEAR_DAYS, days + YEAR_DAYS):
        is_known = edges[0] - 7 <= start and stop <= edges[-1] + 7 and stop - start < YEAR_DAYS
        if is_known and np.ptp(np.interp([start, stop], edges, running)) < gap.due / 2:
            return True
    return False


def require_located(study: Study, times: EventTimes, start: float, stop: float) -> Study:
    """Refuse a run of months in which many more rows have no location than in the others."""
    try:
        lost = None if study.unlocated is None else times.of_others(study.unlocated)
    except InputError:
        lost = None
    if lost is None or not (inside := (lost.days >= start) & (lost.days < stop)).any():
        return study
    for unit in ("Y", "M"):
        spans = moments_of(np.append(lost.days[inside], times.days)).astype(f"datetime64[{unit}]")
        span = (spans - spans.min()).astype(np.int64)
        rows = np.bincount(span)
        missing = np.bincount(span[: inside.sum()], minlength=len(rows))
        first, last = gaps.best_run(missing - rows * missing.sum() / rows.sum())
        ours = np.array([missing[first:last].sum(), rows[first:last].sum()])
        others = np.array([missing.sum(), rows.sum()]) - ours
        is_material = ours[0] >= gaps.MATERIAL * rows.sum()
        lost_rows, all_rows = np.c_[ours, others]
        if is_material and keeps_less(lost_rows, all_rows, _LOCATED, _LOCATED_LEVEL)[0]:
            names = dict.fromkeys(
                map(str, spans.min() + np.array([first, last - 1], f"m8[{unit}]"))
            )
            finding = Note("period_unlocated", period=" to ".join(names), ours=ours, others=others)
            return replace(study, notes=(*study.notes, unless_accepted(finding)))
    return study


def _unlocated_places(study: Study) -> Iterator[Note]:
    """Districts, by the events' own column, in which many more rows have no location."""
    names = [note.values["cells_of"] for note in study.notes if note.kind == "unlocated_lopsided"]
    lost, rows = study.unlocated, sampled_rows(len(study.xy), _MAX_EVENTS)
    for name in names:
        if lost is None or name not in study.events:
            continue
        labels = as_labels(pd.concat([study.events[name], lost[name]], ignore_index=True), name)[0]
        code = labels.cat.codes.to_numpy(np.int64) + 1  # blanks are a class, and come first
        total = np.bincount(code)[1:]
        missing = np.bincount(code[len(study.xy) :], minlength=len(total) + 1)[1:]
        uneven = keeps_less(missing, total, _LOCATED, _LOCATED_LEVEL) & (missing < total)
        is_material = missing[uneven].sum() >= gaps.MATERIAL * len(code)
        if is_material and follows_place(study.xy[rows], code[rows]):
            ours = np.array([missing[uneven].sum(), total[uneven].sum()])
            others = np.array([missing.sum(), total.sum()]) - ours
            zones = Division(name, code, labels.cat.categories).names(uneven)
            yield Note("zones_unlocated", zones=zones, ours=ours, others=others)


def _period_text(start: float, stop: float, is_dated: bool = True) -> str:
    ends = [day_text(day) if is_dated else f"day {day:.0f}" for day in (start, stop - 1)]
    return " to ".join(ends)
