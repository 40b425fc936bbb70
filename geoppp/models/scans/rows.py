"""The rows that a scan reads, and their locations: points, or polygons with counts."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.basics.errors import InputError
from geoppp.gis.crs import CrsLike
from geoppp.gis.formats.sources import require_within_limit
from geoppp.gis.reading.layers import Source
from geoppp.gis.reading.records import is_counted
from geoppp.gis.study.counts import PolygonCounts, left_out_notes, load_counts
from geoppp.gis.study.study import Study, load_study
from geoppp.gis.study.window import Window
from geoppp.notes.note import Note
from geoppp.stats.core.sites import distinct_sites

NEARLY_WHOLE = 0.95  # of a polygon: with this much in the window, it keeps its count, as in a fit


@dataclass(frozen=True, eq=False)
class Locations:
    """The s locations of a scan. Without ``shapes`` they are the events' own places."""

    xy: Floats  # (s, 2)
    shapes: np.ndarray | None = None
    noun: str = "place"

    @classmethod
    def of_polygons(cls, shapes: np.ndarray) -> "Locations":
        return cls(shapely.get_coordinates(shapely.centroid(shapes)), shapes, "polygon")


@dataclass(frozen=True, eq=False)
class ScanRows:
    """The study has a row for each event or, with ``counted``, for each count."""

    study: Study
    counted: PolygonCounts | None = None  # its polygons are then the study's window
    used: Bools | None = None  # which of those polygons are scanned

    @property
    def weights(self) -> Ints:
        """The events in each row."""
        if self.counted is None:
            return np.ones(len(self.study.xy), np.int64)
        return self.study.events[self.counted.file.column].to_numpy(np.int64)

    def located(self) -> tuple[Locations, Ints]:
        """The locations, and that of each row."""
        if self.counted is None:
            xy, of_row, _ = distinct_sites(self.study.xy)
            return Locations(xy), of_row
        assert self.used is not None
        locations = Locations.of_polygons(self.counted.layer.polygons[self.used])
        return locations, (np.cumsum(self.used) - 1)[self.study.zone]

    def keep(self, kept: Bools, reason: str) -> "ScanRows":
        """As `Study.keep`, counting events and not rows."""
        if self.counted is None:
            return replace(self, study=self.study.keep(kept, reason))
        lost, total = self.weights[~kept].sum(), self.weights.sum()
        if lost == total:
            raise InputError(f"No events remain: all {total:,} were left out {reason}.")
        notes = [Note("many_events_left_out", events=lost, total=total, reason=reason)]
        study = _only(self.study, np.flatnonzero(kept))
        return replace(self, study=noted(study, *notes) if lost else study)

    def one_for_each_event(self, columns: list[str]) -> "ScanRows":
        """With only these columns. `weights` no longer applies."""
        if self.counted is None:
            return self
        narrow = replace(self.study, events=self.study.events[list(dict.fromkeys(columns))])
        return replace(self, study=_only(narrow, np.arange(len(narrow.xy)).repeat(self.weights)))


def noted(study: Study, *notes: Note) -> Study:
    return replace(study, notes=(*study.notes, *notes))


def load_rows(events: Source, window: Source | None, crs: CrsLike) -> ScanRows:
    if not is_counted(events):
        return ScanRows(load_study(events, window, crs))
    counted = load_counts(events, events if window is None else window, crs)
    study, counts, polygons = counted.study, counted.file.counts, counted.layer.polygons
    assert study.window is not None
    inside = np.ones(len(counts)) if window is None else _share_inside(polygons, study.window)
    outside, cut = inside < 1e-3, (inside >= 1e-3) & (inside < NEARLY_WHOLE)
    blank, notes = (inside >= NEARLY_WHOLE) & np.isnan(counts), []
    if outside.any():
        events = int(np.nansum(counts[outside]))
        notes.append(
            Note("count_polygons_outside", polygons=outside.sum(), noun="polygon", events=events)
        )
    notes += left_out_notes(counts, cut, f"with over {1 - NEARLY_WHOLE:.0%} outside the window")
    if blank.any():
        notes.append(Note("scan_polygons_blank", polygons=blank.sum()))
    used = ~(outside | cut | blank)
    if not counts[used].any():
        raise InputError(f"No polygon with events is left to scan. {' '.join(notes)}")
    require_within_limit(counts[used].sum(), f"The counts in {counted.file.column!r} add up to")
    by_row = replace(
        noted(study, *notes),
        events=counted.file.rows,
        xy=Locations.of_polygons(polygons).xy[counted.file.shape_of_row],
        window=counted.layer,
        zone=counted.file.shape_of_row,
        inputs={"events": study.inputs["events"]} if window is None else study.inputs,
    )
    kept = _only(by_row, np.flatnonzero(used[counted.file.shape_of_row]))
    return ScanRows(kept.with_datum_notes(), counted, used)


def _share_inside(polygons: np.ndarray, window: Window) -> Floats:
    shapely.prepare(window.union)
    share, cut = np.ones(len(polygons)), ~shapely.covers(window.union, polygons)
    inside = shapely.intersection(polygons[cut], window.union)
    share[cut] = shapely.area(inside) / shapely.area(polygons[cut])
    return share


def _only(study: Study, rows: Ints) -> Study:
    assert study.zone is not None
    events = study.events.take(rows).reset_index(drop=True)
    return replace(study, events=events, xy=study.xy[rows], zone=study.zone[rows])
