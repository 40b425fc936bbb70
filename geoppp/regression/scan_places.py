"""The locations of a scan, the rows that lie at them, and the outlines of its clusters."""

import hashlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError
from geoppp._util.grid import bounds_of, longer_side
from geoppp._util.notes import Note
from geoppp.io.crs import LOCAL, CrsLike
from geoppp.io.inputs import is_counted, notes_of, with_origin
from geoppp.io.layers import read_layer
from geoppp.io.points import corners
from geoppp.io.row_checks import is_located
from geoppp.io.sources import Source, require_within_limit
from geoppp.report.drawings import NamedZones
from geoppp.report.naming import area_codes, named_zones, row_labels, row_names, study_zones
from geoppp.space.areas import NEARLY_WHOLE, polygons_round_centres
from geoppp.space.counts import CountRows, PolygonCounts, left_out_notes, load_counts
from geoppp.space.study import Study, load_study
from geoppp.space.window import Window
from geoppp.stats.pairs import distinct_sites
from geoppp.stats.scan_test import Cluster
from geoppp.stats.standardising import between_bounds

IMPUTING_STEPS = 10  # set by hand: by then a suppressed count has settled to well within 1


@dataclass(frozen=True, eq=False)
class Locations:
    """The s locations of a scan. Without ``shapes`` they are the events' own places."""

    xy: Floats  # (s, 2)
    shapes: np.ndarray | None = None
    noun: str = "place"
    names: list[str] | None = None  # if they are areas
    codes: list[str] | None = None  # by which the user's table knows them

    @classmethod
    def of_zones(
        cls, study: Study, used: Bools | slice = slice(None), xy: Floats | None = None
    ) -> "Locations":
        """The polygons of its window, each at its centroid unless it has an ``xy``."""
        assert study.window is not None
        zones, table = study_zones(study), study.window.table
        shapes, names = zones.polygons[used], np.array(zones.names)[used].tolist()
        matched = [note.values["ours"] for note in study.notes if note.kind == "areas_matched"]
        codes = None
        if matched and matched[0] in table:
            codes = np.array(row_labels(table, matched[0], "Zone"))[used].tolist()
        xy = centroids(shapes) if xy is None else xy[used]
        return cls(xy, shapes, "area" if matched else "polygon", names, codes)


class Incidents(NamedTuple):
    """The cases of a scan, if each is a row of the user's."""

    rows: pd.DataFrame
    place: Ints  # (n,) among the locations, or −1
    days: Floats | None = None


class Sources(NamedTuple):
    """The only centres of a focused scan."""

    xy: Floats
    names: list[str]


def load_sources(study: Study, near: Source | None) -> tuple[Study, Sources | None]:
    """The study gains their file and its notes."""
    if near is None:
        return study, None
    layer = read_layer(
        near, crs=study.crs if study.frame.crs else LOCAL, role="sources", kind="point"
    )
    table, xy = study.locate_points(with_origin(layer))
    inputs, paths = study.inputs | {"near": layer.name}, study.paths + layer.paths
    study = replace(noted(study, *notes_of(table)), inputs=inputs, paths=paths)
    return study, Sources(xy, row_names(table, "Source"))


def centroids(shapes: np.ndarray) -> Floats:
    return shapely.get_coordinates(shapely.centroid(shapes))


@dataclass(frozen=True, eq=False)
class ScanRows:
    """The study has a row for each event or, with ``counted``, for each count."""

    study: Study
    counted: PolygonCounts | None = None  # its polygons are then the study's window
    used: Bools | None = None  # which of those polygons are scanned
    centres: Floats | None = None  # of all of them

    @property
    def weights(self) -> Ints:
        """The events in each row."""
        if self.counted is None:
            return np.ones(len(self.study.xy), np.int64)
        return self.study.events[self.counted.file.column].to_numpy(np.int64)

    def without_events(self) -> pd.DataFrame | None:
        """The rows with a count of 0, which say that their dates are on record."""
        if self.counted is None:
            return self.study.zeros
        return None if self.counted.file.is_line_list else self.study.events[self.weights == 0]

    def located(self, *, with_zeros: bool = False) -> tuple[Locations, Ints]:
        """The locations, and that of each row. A place may be one ``with_zeros`` alone."""
        study = self.study
        if self.counted is not None:
            assert self.used is not None
            locations = Locations.of_zones(study, self.used, self.centres)
            return locations, (np.cumsum(self.used) - 1)[study.zone]
        if study.zeros is None or not with_zeros:
            xy, of_row, _ = distinct_sites(study.xy)
            return Locations(xy), of_row
        xy = corners(study.zeros.geometry.array)
        kept = is_located(xy, study.zeros)
        xy[kept] = study.frame.transform_from(xy[kept], study.events.crs)
        kept &= np.isfinite(xy).all(axis=1)
        if study.window is not None:
            kept[kept] = study.window.locate(xy[kept]) >= 0
        xy, of_row, _ = distinct_sites(np.vstack([study.xy, xy[kept]]))
        rows = pd.concat([t.drop(columns="geometry") for t in (study.events, study.zeros[kept])])
        codes = area_codes(rows, of_row)
        return Locations(xy, None, "area" if codes else "place", codes), of_row[: len(study.xy)]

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


def load_rows(events: Source, window: Source | None, crs: CrsLike, piles: float) -> ScanRows:
    if not is_counted(events):
        return ScanRows(load_study(events, window, crs, piles=piles))
    centres = None
    if window is not None:
        window, centres = polygons_round_centres(window, crs)
    counted = load_counts(events, window, crs)
    study, polygons, file = counted.study, counted.layer.polygons, counted.file
    by_row, on_bounds = _within_bounds(file)
    counts = sum_by(file.shape_of_row, by_row, len(polygons))
    assert study.window is not None
    inside = np.ones(len(counts)) if window is None else _share_inside(polygons, study.window)
    outside, cut = inside < 1e-3, (inside >= 1e-3) & (inside < NEARLY_WHOLE)
    blank, notes = (inside >= NEARLY_WHOLE) & np.isnan(counts), [*on_bounds]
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
    xy = centroids(polygons)
    if centres is not None:
        given = shapely.get_coordinates(study.frame.project(centres))
        area = counted.layer.holding(given)
        xy[area[area >= 0]] = given[area >= 0]
    rows = replace(
        noted(study, *notes),
        events=file.rows.assign(**{file.column: by_row}),
        xy=xy[file.shape_of_row],
        window=counted.described,
        zone=file.shape_of_row,
        inputs={"events": study.inputs["events"]} if window is None else study.inputs,
    )
    kept = _only(rows, np.flatnonzero(used[file.shape_of_row]))
    return ScanRows(kept.with_datum_notes(), counted, used, xy)


def _within_bounds(file: CountRows) -> tuple[Floats, list[Note]]:
    """Each row's count. A suppressed one has its mean at its area's rate, given its bounds."""
    (least, most), area = file.bounds, file.shape_of_row
    counts, hidden = least.copy(), least < most
    if not hidden.any():
        return counts, []
    for _ in range(IMPUTING_STEPS):
        means = sum_by(area, np.nan_to_num(counts)) / np.bincount(area).clip(1)
        counts[hidden] = between_bounds(means[area[hidden]] + 0.01, least[hidden], most[hidden])[0]
    counts[hidden] = whole_numbers(counts[hidden])
    return counts, [Note("scan_counts_suppressed")]


def whole_numbers(counts: Floats) -> Ints:
    """Rounded up or down, so that every run of them keeps its total."""
    running = np.floor(counts.cumsum() + 0.5).astype(np.int64)
    return np.diff(running, prepend=0).reshape(counts.shape)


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


# Set by hand.
MIN_MARGIN = 0.01  # of the map's side: how far an outline goes beyond its places, if it has room
TRIES = 4  # outlines drawn for each cluster
_SIDES = 16  # to a quarter of a circle


def cluster_area(cluster: Cluster, locations: Locations, window: Window | None) -> shapely.Geometry:
    """Its polygons or cells together, or else its circle, whose centre may be someone's home."""
    if locations.shapes is None:
        return shapely.Point(cluster.centre).buffer(max(cluster.radius, 1.0))
    union = shapely.union_all(locations.shapes[cluster.members])
    if locations.noun != "cell" or window is None:
        return union
    parts = shapely.get_parts(shapely.intersection(union, window.union))
    return shapely.multipolygons(parts[shapely.area(parts) > 0])


def place_outlines(clusters: list[Cluster], xy: Floats) -> list[shapely.Polygon]:
    """For each cluster of the places (s, 2), a polygon that holds those of its circle and no other.

    Each is lopsided at random. The places themselves are the seed, so the same events give the same
    outlines, and a reader who lacks them cannot undo the draw.
    """
    digest = hashlib.sha256(np.round(xy).tobytes()).digest()
    random = np.random.default_rng(int.from_bytes(digest))
    reach, outlines = MIN_MARGIN * longer_side(bounds_of(xy)), []
    for cluster in clusters:
        drawn = [_outline(cluster, xy, reach, random) for _ in range(TRIES)]
        middles = shapely.get_coordinates(shapely.centroid(drawn))
        gaps = [np.hypot(*(xy[cluster.members] - middle).T).min() for middle in middles]
        outlines.append(drawn[np.argmax(gaps)])
    return outlines


def _outline(
    cluster: Cluster, xy: Floats, reach: float, random: np.random.Generator
) -> shapely.Polygon:
    """A larger circle about another centre, cut by a line between the members and each outsider.

    On the side of that centre the lines pass nearer to the outsiders, and opposite it nearer to the
    members, so that the outline stays lopsided where places are dense.
    """
    members, angle = xy[cluster.members], random.uniform(0, math.tau)
    way, room = np.array([math.cos(angle), math.sin(angle)]), max(reach, cluster.radius / 4)
    centre = cluster.centre + room * random.uniform(0.3, 1) * way
    radius = np.hypot(*(members - centre).T).max() + room * random.uniform(0.2, 0.6)
    outline = shapely.Point(centre).buffer(radius, quad_segs=_SIDES)
    is_outsider = np.hypot(*(xy - centre).T) < 1.01 * radius
    is_outsider[cluster.members] = False
    outsiders = xy[is_outsider][np.argsort(np.hypot(*(xy[is_outsider] - cluster.centre).T))]
    hull = shapely.convex_hull(shapely.multipoints(members))
    while len(outsiders):
        foot, outsider = shapely.get_coordinates(
            shapely.shortest_line(hull, shapely.Point(outsiders[0]))
        )
        outsiders, gap = outsiders[1:], math.dist(foot, outsider)
        if gap < 1e-6:  # one place, but for rounding
            continue
        normal = (outsider - foot) / gap
        share = 0.5 + 0.3 * normal @ way + random.uniform(-0.1, 0.1)
        on_line, along = foot + share * (outsider - foot), np.array([-normal[1], normal[0]])
        corners = np.array([along, -along, -along - normal, along - normal])
        outline = outline.intersection(shapely.Polygon(on_line + 4 * radius * corners))
        outsiders = outsiders[(outsiders - on_line) @ normal < (1 - share) * gap / 2]
    return outline


def backdrop(locations: Locations, window: Window | None, private: str | None) -> NamedZones:
    """Polygons to draw under the clusters. They show no event's place."""
    if window is not None:
        return named_zones(window, private)
    side = max(longer_side(bounds_of(locations.xy)), 1.0)
    step = 2 ** math.ceil(math.log2(side / 16))
    squares = np.unique(np.floor(locations.xy / step), axis=0) + 0.5
    hull = shapely.convex_hull(shapely.multipoints(step * squares))
    return NamedZones(np.array([hull.buffer(step)]), ["The area scanned"])
