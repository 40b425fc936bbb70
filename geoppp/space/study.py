"""A study: events, their times and their window, together in the working CRS."""

import math
from dataclasses import dataclass, replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import if_accepted
from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import InputError
from geoppp._util.grid import KM2, Bounds, bounds_of, longer_side
from geoppp._util.notes import Note, distinct
from geoppp._util.progress import report
from geoppp.io.crs import LOCAL, CrsLike, Frame, choose_frame, parse_crs
from geoppp.io.events import to_points
from geoppp.io.filters import conditions_of
from geoppp.io.inputs import InputLayer, with_origin
from geoppp.io.layers import read_layer
from geoppp.io.names import renumbered
from geoppp.io.points import corners
from geoppp.io.row_checks import is_located, site_numbers
from geoppp.io.sources import Source
from geoppp.io.times import EventTimes, table_times
from geoppp.space.borders import polygons_meant
from geoppp.space.location_checks import (
    Loss,
    are_at_centres,
    datum_notes,
    default_addresses,
    explain_outside,
    find_strays,
    losses_by,
    misfit_notes,
)
from geoppp.space.window import Window, load_window

MANY_LEFT_OUT = 0.1  # set by hand: to lose more than this share of the events is a warning
PILES_AMONG_TYPES = 0.15  # set by hand: smaller piles move odds little, and may be care homes
_OUTLINE_SQUARES, _LEAST_SQUARE = 48, 100.0  # set by hand: across an outline at most; metres
_ASTRIDE = 0.1  # set by hand: the share of the picked polygons' events that a filter may drop


@dataclass(frozen=True)
class Study:
    """The events that are kept, row for row in ``events``, ``xy`` and ``zone``."""

    frame: Frame
    events: gpd.GeoDataFrame  # in their own CRS
    xy: Floats  # (n, 2) in the working CRS
    window: Window | None
    zone: Ints | None  # each event's row of the window
    notes: tuple[Note, ...]
    inputs: dict[str, str]  # by role, a name to display
    paths: tuple[Path, ...]  # the files read, which no output may replace
    crs: CrsLike  # the crs= argument, for inputs that carry none
    losses: tuple[Loss, ...] = ()  # the events that `keep` has left out
    times: EventTimes | None = None  # if the model has time
    count: str | None = None  # the column of counts, if each row is a total and not an event
    unlocated: pd.DataFrame | None = None  # the rows that had no location
    zeros: pd.DataFrame | None = None  # the points whose count was 0
    filters: tuple[tuple[str, pd.DataFrame], ...] = ()  # each with a sample of the rows it saw
    unsettled: tuple[Note, ...] = ()  # refusals that apply only to rates

    @property
    def bounds(self) -> Bounds:
        """Of the window or, without one, of the events."""
        return self.window.bounds if self.window else bounds_of(self.xy)

    def keep(self, mask: Bools, reason: str) -> "Study":
        """The study with only the events in ``mask``. The others are counted in a note.

        ``reason`` ends the sentence "Left out 3 events of 200 ...", as "with no type" does.
        """
        mask = np.asarray(mask, dtype=bool)
        if mask.all():
            return self
        if not mask.any():
            raise InputError(f"No events remain: all {len(mask):,} were left out {reason}.")
        note = left_out_note((~mask).sum(), len(mask), reason)
        return replace(
            self,
            events=self.events[mask].reset_index(drop=True),
            xy=self.xy[mask],
            zone=None if self.zone is None else self.zone[mask],
            times=None if self.times is None else self.times.only(mask),
            notes=(*self.notes, note),
            losses=(*self.losses, Loss(reason, self.events[~mask])),
        )

    def losses_by(self, column: str) -> tuple[Note, ...]:
        """Notes that count the events left out so far by their type, or another column."""
        lost = [(loss.reason, loss.rows[column]) for loss in self.losses]
        return losses_by(self.events[column], lost, column)

    def with_datum_notes(self) -> "Study":
        """The study with a warning for each input read so far whose datum shift is rough."""
        return replace(self, notes=distinct([*self.notes, *datum_notes(self.frame, self.bounds)]))

    def locate_points(self, points: Source) -> tuple[gpd.GeoDataFrame, Floats]:
        """Read other points, and give them in their own CRS and (n, 2) in the working one.

        Rows with no location are left out. The rest keep their index, and `notes_of`
        gives the table's notes.
        """
        crs = self.crs if self.frame.crs else LOCAL
        layer, xy = to_points(read_layer(points, crs=crs, role="points", kind="point"), "point")
        xy = self.frame.transform_from(xy, layer.table.crs)
        if not np.isfinite(xy).all():
            raise InputError(
                f"Some points of {layer.name} are too far from the study area to place. Check "
                "their CRS and the order of their coordinates."
            )
        return with_origin(layer), xy


def left_out_note(lost: int, total: int, reason: str) -> Note:
    if lost > MANY_LEFT_OUT * total:
        return Note("many_events_left_out", events=lost, total=total, reason=reason)
    return Note("events_left_out", events=lost, total=total, reason=reason)


def load_study(
    events: Source,
    window: Source | shapely.Geometry | None = None,
    crs: CrsLike = None,
    *,
    piles: float = 0.0,
) -> Study:
    """Read the events and the window, choose the working CRS, and keep the events inside.

    A filter by place cuts the window. Events on default addresses are set aside, if they are over
    the share ``piles`` of all.
    """
    layer, file_xy = to_points(read_layer(events, crs=crs, role="events", kind="point"))
    if window is None:
        study = _without_window(layer, file_xy, crs)
    else:
        study = _within_window(layer, file_xy, window, crs)
    return _with_place_notes(_as_filtered(study, layer), piles)


def with_outline(study: Study) -> Study:
    """For a study with no window: one made of the large squares near its events, less any strays.

    The squares are fixed, so that no corner of the outline is at an event.
    """
    if study.window is not None:
        return study
    notes = tuple(note for note in study.notes if note.kind != "stray_events")
    study = replace(study, notes=notes).keep(
        ~find_strays(study.xy, None)[0], "for lying far from all the rest"
    )
    side = 2.0 ** math.ceil(
        math.log2(max(longer_side(study.bounds) / _OUTLINE_SQUARES, _LEAST_SQUARE))
    )
    corners = side * np.unique(np.floor(study.xy / side) @ (1, 1j))
    boxes = shapely.box(corners.real, corners.imag, corners.real + side, corners.imag + side)
    reach = side * max(1.0, _OUTLINE_SQUARES / math.sqrt(len(corners)) / 2)
    parts = shapely.get_parts(shapely.union_all(boxes).buffer(reach + side, 4).buffer(-reach, 4))
    outline = shapely.union_all(shapely.polygons(shapely.get_exterior_ring(parts)))
    table = gpd.GeoDataFrame(geometry=[outline], crs=study.frame.crs)
    window = Window(table, np.array([outline]), outline, "the outline of the events")
    notes = (*study.notes, Note("window_outlined", area=window.area / KM2))
    return replace(study, window=window, zone=np.zeros(len(study.xy), np.int64), notes=notes)


def load_around(events: Source, frame: Frame, outline: Window, crs: CrsLike) -> Study:
    """Read events whose window is only an ``outline``, and keep even those outside it."""
    layer, file_xy = to_points(read_layer(events, crs=crs, role="events", kind="point"))
    study = _all_events(layer, file_xy, frame, crs)
    outside = outline.locate(study.xy) < 0
    hints = explain_outside(layer, file_xy, outside, frame, outline, parse_crs(crs))
    notes = study.notes + tuple(hint for hint in hints if hint.level == "warning")
    zone = np.zeros(len(file_xy), np.int64)
    study = replace(study, window=outline, zone=zone, notes=notes)
    return _with_place_notes(_as_filtered(study, layer), piles=0.0)


def _as_filtered(study: Study, layer: InputLayer) -> Study:
    """With only the polygons that the events' filters pick, if those go by place."""
    for where, sample in layer.unused.filters:
        if (window := study.window) is None or (sample.crs is None) != (study.frame.crs is None):
            continue
        xy = corners(sample.geometry.array)
        rows = np.flatnonzero(is_located(xy, sample))
        zone = window.locate(xy := study.frame.transform_from(xy[rows], sample.crs))
        rows, xy, zone = rows[zone >= 0], xy[zone >= 0], zone[zone >= 0]
        kept, findings = np.ones(len(window.polygons), bool), []
        for condition in conditions_of(sample.take(rows), where):
            if (picked := polygons_meant(condition, xy, zone, window)) is None:
                continue
            met, finding = condition.met, Note("filter_by_place", names=condition.columns)
            if record := if_accepted(finding):
                study = replace(study, notes=(*study.notes, record))
            elif picked[zone[met]].mean() < 0.5 or met[picked[zone]].mean() < 1 - _ASTRIDE:
                findings.append(finding)
            else:
                kept &= picked
        study = replace(_only_polygons(study, kept), unsettled=(*study.unsettled, *findings))
    return study


def _only_polygons(study: Study, kept: Bools) -> Study:
    assert study.window is not None and study.zone is not None
    if kept.all():
        return study
    note = Note("window_cut", kept=kept.sum(), total=len(kept), source=study.window.name)
    cut = replace(study, zone=(kept.cumsum() - 1)[study.zone], notes=(*study.notes, note))
    cut = cut.keep(kept[study.zone], "for lying outside those polygons")
    return replace(cut, window=study.window.only(kept))


def _with_place_notes(study: Study, piles: float) -> Study:
    report("Checking the places of the events")
    site, notes = site_numbers(study.xy), notes_on_crs(study)
    are_counts = any(note.kind == "rows_repeated" for note in study.notes)
    if are_at_centres(site, study.zone):
        notes += (Note("all_on_few_sites", events=len(site), sites=site.max() + 1),)
    elif piles < 1 and not are_counts and len(found := default_addresses(site, study.events)):
        piled = np.isin(site, found)
        finding = Note("pile", events=piled.sum(), total=len(site), sites=len(found))
        if record := if_accepted(finding):
            notes += (record,)
        elif piled.mean() <= piles:
            notes += (Note("pile_kept", finding=finding),)
        else:
            notes += (Note("pile_set_aside", finding=finding),)
            kept = _as_unlocated(study, piled).keep(~piled, "on a default address")
            study = replace(kept, notes=study.notes)
    return replace(study, notes=study.notes + notes).with_datum_notes()


def _as_unlocated(study: Study, rows: Bools | Ints) -> Study:
    """With these events, which lie on a default address, among the rows that had no location."""
    tables = [study.unlocated, study.events.iloc[rows]]
    columns = [table.drop(columns="geometry") for table in tables if table is not None]
    return replace(study, unlocated=pd.concat(columns, ignore_index=True))


def _all_events(layer: InputLayer, file_xy: Floats, frame: Frame, crs: CrsLike) -> Study:
    """Every row of the layer, with no window yet."""
    return Study(
        frame=frame,
        events=renumbered(layer.table),
        xy=np.ascontiguousarray(frame.transform_from(file_xy, layer.table.crs)),
        window=None,
        zone=None,
        notes=layer.notes,
        inputs={"events": layer.name},
        paths=layer.paths,
        crs=crs,
        unlocated=layer.unused.unlocated,
        zeros=layer.unused.zeros,
        filters=layer.unused.filters,
    )


def _without_window(layer: InputLayer, file_xy: Floats, crs: CrsLike) -> Study:
    strays, notes = find_strays(file_xy, layer.table.crs)
    study = _all_events(layer, file_xy, choose_frame(file_xy[~strays], layer.table.crs), crs)
    study = study.keep(np.isfinite(study.xy[:, 0]), "for being too far away to map")
    return replace(study, notes=study.notes + notes)


def _within_window(
    layer: InputLayer, file_xy: Floats, source: Source | shapely.Geometry, crs: CrsLike
) -> Study:
    frame, window, notes = load_window(source, crs)
    study = _all_events(layer, file_xy, frame, crs)
    report("Placing the events in the window")
    zone = window.locate(study.xy)
    outside = zone < 0
    hints = explain_outside(layer, file_xy, outside, frame, window, parse_crs(crs))
    site = site_numbers(study.xy[outside])
    if len(site) and (piled := np.bincount(site)[site] > len(site) / 2).sum() > 1:
        study = _as_unlocated(study, np.flatnonzero(outside)[piled])
    study = replace(
        study,
        window=window,
        zone=zone,
        notes=study.notes + notes,
        inputs=study.inputs | {"window": window.name},
        paths=study.paths + window.paths,
    ).keep(~outside, "for lying outside the window")
    return replace(study, notes=study.notes + hints)


def notes_on_crs(study: Study) -> tuple[Note, ...]:
    """Record a working CRS that geoppp chose, and a crs= that is overruled or does not fit."""
    tables = [study.events] + ([study.window.table] if study.window else [])
    notes: tuple[Note, ...] = ()
    if study.frame.crs is not tables[-1].crs and study.frame.crs != tables[-1].crs:
        notes += (Note("working_crs", crs=study.frame.description),)
    applied = study.crs is not None and parse_crs(study.crs) in [table.crs for table in tables]
    if study.crs is not None and not applied:
        inputs = "events and the window" if study.window else "events"
        notes += (Note("crs_not_applied", inputs=inputs),)
    if applied or any(note.kind in ("crs_of_path", "crs_replaced") for note in study.notes):
        name = study.inputs.get("window", study.inputs["events"])
        notes += misfit_notes(study.frame, tables[-1].crs, study.bounds, name)
    return notes


def read_times(
    study: Study, time: object, *, numbers: bool = False, strays: bool = False
) -> tuple[Study, EventTimes]:
    """The study of the events that have a time, with notes on how it was read, and those times.

    ``time`` is a column or a list of them. With ``numbers``, plain numbers are taken as days. With
    ``strays``, dates that are far from all the rest stay.
    """
    times = table_times(study.events, time, numbers=numbers)
    known = np.isfinite(times.days)
    study = replace(study, notes=study.notes + times.notes)
    study, times = study.keep(known, f"with no date in {times.name!r}"), times.only(known)
    near = strays | ~times.strays
    return study.keep(near, f"with a date in {times.name!r} far from all the rest"), times.only(
        near
    )
