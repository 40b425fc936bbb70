"""A study on streets: the streets in the window, and the events snapped to the nearest.

An event at a junction is shared among the streets there. Borders often follow streets, so a street
may have a different polygon on each side.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import geopandas as gpd
import numpy as np
import shapely
from scipy import sparse

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError, is_number, require_positive
from geoppp._util.grid import KM
from geoppp._util.notes import Note
from geoppp.io.crs import CrsLike, Frame, choose_frame
from geoppp.io.inputs import InputLayer
from geoppp.io.names import renumbered
from geoppp.io.sources import Source
from geoppp.space.cells import Geometries, edges_of, ranges
from geoppp.space.completeness import AtRisk, require_complete
from geoppp.space.counts import CountRows, left_out_notes, read_counts, study_of_counts
from geoppp.space.network import (
    INSIDE_EDGE,
    Edges,
    Network,
    build_network,
    middles,
    read_streets,
    single_lines,
    span_at,
    with_breaks,
)
from geoppp.space.study import Study, load_around, load_study
from geoppp.space.window import Window, load_window

# Set by hand. A border follows a street while it is this close to the centre line, in metres, and
# closes in on it by less than this share of the way along.
ON_CENTRE_LINE, _PARALLEL = 2.0, 0.2
_LONGEST_EDGE = 200.0  # a budget of time, in metres: a longer edge's box holds too many streets


@dataclass(frozen=True, eq=False)
class Sides:
    bounds: Floats  # (s + 1,) positions
    polygon: Ints  # (s, 2) to the left and to the right; −1 for both, or for neither

    def at(self, position: Floats) -> Ints:
        return self.polygon[span_at(self.bounds, position)]


def sides_of(edges: Edges, layer: Window, tolerance: float = 1.0) -> Sides:
    """A street with a polygon on only one side belongs wholly to it."""
    rings = shapely.get_rings(shapely.get_parts(layer.polygons))
    crossings, first, last = outline_contacts(edges, rings)
    bounds = with_breaks(edges.offsets, np.concatenate([crossings, first, last]))
    middle = middles(bounds)
    edge = edges.edge_at(middle)
    xy = edges.xy_at(middle, edge)
    polygon = np.repeat(layer.locate(xy, tolerance)[:, None], 2, axis=1)
    (border,) = np.nonzero(np.sort(first).searchsorted(middle) > np.sort(last).searchsorted(middle))
    step = 1.25 * ON_CENTRE_LINE * edges.heading(edge[border])[:, ::-1] * (-1, 1)
    beside = np.column_stack([layer.holding(xy[border] + side) for side in (step, -step)])
    beside = np.where(beside < 0, beside[:, ::-1], beside)
    polygon[border] = np.where(beside < 0, polygon[border], beside)
    changes = np.append(True, (polygon[1:] != polygon[:-1]).any(axis=1))
    return Sides(np.append(bounds[:-1][changes], bounds[-1]), polygon[changes])


def outline_contacts(edges: Edges, lines: Geometries) -> tuple[Floats, Floats, Floats]:
    """The positions where ``lines`` cross the streets, and start and stop following them."""
    _, start, end = edges_of(shapely.segmentize(lines, _LONGEST_EDGE))
    low, high = np.minimum(start, end) - ON_CENTRE_LINE, np.maximum(start, end) + ON_CENTRE_LINE
    outline, edge = edges.tree.query(shapely.box(*low.T, *high.T))
    (along, left), (along_end, left_end) = (
        edges.along_and_left(edge, xy[outline]) for xy in (start, end)
    )
    run, rise = along_end - along, left_end - left
    rise = np.where(np.abs(rise) < 1e-12, 1e-12, rise)

    def position_where_left_is(metres: float) -> Floats:
        share = ((metres - left) / rise).clip(0, 1)
        return edges.offsets[edge] + (along + share * run).clip(0, edges.length[edge])

    crossing = position_where_left_is(0)
    crosses = (left * left_end <= 0) & (crossing > edges.offsets[edge])
    crosses &= crossing < edges.offsets[edge + 1]
    first, last = np.sort([position_where_left_is(ON_CENTRE_LINE * side) for side in (-1, 1)], 0)
    follows = (np.abs(rise) <= _PARALLEL * np.abs(run)) & (last > first)
    return crossing[crosses], first[follows], last[follows]


DEFAULT_SNAP = 50.0  # set by hand, in metres: about the depth of a lot and half a street
# Set by hand. A point within the first of these metres of a junction is at it. So are those within
# a later one, if so many sites lie there, and so many times what chance would put there.
JUNCTION_REACHES, _MIN_SITES, _TIMES_CHANCE = (1e-6, 0.01, 0.1, 1.0, 3.0), 5, 4


@dataclass(frozen=True, eq=False)
class Shared:
    """t entries in order of point, one for each side of a street that has a share of a point."""

    point: Ints
    position: Floats
    side: Ints  # 0 for the left, and 1 for the right
    share: Floats  # a point's add up to 1

    def take(self, chosen: Bools) -> "Shared":
        """The entries that are left take over the shares of the others."""
        point, share = self.point[chosen], self.share[chosen]
        share = share / sum_by(point, share)[point]
        return Shared(point, self.position[chosen], self.side[chosen], share)

    def drawn(self, xy: Floats) -> Ints:
        """One entry of each point that has any, by a random number that its place determines."""
        first = np.flatnonzero(np.diff(self.point, prepend=-1))
        lot = xy[self.point[first]].round(1) @ (7.548776662, 5.698402910) % 1
        return first + (lot * np.diff(first, append=len(self.point))).astype(np.int64)


@dataclass(frozen=True, eq=False)
class Snapped:
    """n points on the streets. One that is too far from them stays where it was."""

    xy: Floats  # (n, 2)
    position: Floats
    distance: Floats  # that each was moved, or infinity
    left: Floats  # metres that it lay to the left of the centre line
    junction: Ints  # its node, or −1

    def take(self, chosen: Bools | Ints) -> "Snapped":
        return Snapped(*(field[chosen] for field in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Streets:
    """The streets of a study, and the rule by which points are put on them."""

    network: Network
    snap: float  # metres
    has_window: bool  # or else the study's is only an outline round the streets
    junction_reach: float = JUNCTION_REACHES[0]

    @property
    def edges(self) -> Edges:
        return self.network.edges

    def place(self, xy: Floats) -> Snapped:
        return self.at_feet(xy, *self.feet(xy))

    def feet(self, xy: Floats) -> tuple[Floats, Floats]:
        """`Edges.nearest`, worked out once for each address."""
        _, first, site = np.unique(
            np.nan_to_num(xy) @ (1, 1j), return_index=True, return_inverse=True
        )
        position, distance = self.edges.nearest(xy[first], self.snap)
        return position[site], distance[site]

    def at_feet(self, xy: Floats, position: Floats, distance: Floats) -> Snapped:
        edges, is_near = self.edges, np.isfinite(distance)
        edge = edges.edge_at(position)
        node, gap = edges.nearer_end(position)
        junction = np.where(
            is_near & self._is_junction[node] & (gap <= self.junction_reach), node, -1
        )
        position = np.where(junction < 0, position, self._legs[1][self._legs[0][node]])
        moved = np.where(is_near[:, None], edges.xy_at(position), xy)
        left = edges.along_and_left(edge, np.where(is_near[:, None], xy, 0))[1]
        return Snapped(moved, position, distance, left, junction)

    def reach_of_junctions(self, position: Floats) -> float:
        """Geocoders put events at junctions, and rounding or a change of CRS then moves them."""
        node, gap = self.edges.nearer_end(np.unique(position))
        observed = np.histogram(gap[self._is_junction[node]], JUNCTION_REACHES)[0]
        near_junctions = self.edges.degree[self._is_junction].sum() * np.diff(JUNCTION_REACHES)
        chance = len(gap) * near_junctions / self.edges.offsets[-1]
        is_piled = observed >= np.maximum(_MIN_SITES, _TIMES_CHANCE * chance)
        return float(np.array(JUNCTION_REACHES)[np.append(True, is_piled)].max())

    def shared(self, points: Snapped) -> Shared:
        """A point beside a street has that side. One on the centre line has both."""
        (first, leg_position), is_junction = self._legs, points.junction >= 0
        sides = np.where(is_junction | ~(np.abs(points.left) > ON_CENTRE_LINE), 2, 1)
        count = np.where(is_junction, self.edges.degree[points.junction], 1) * sides
        point, step = ranges(count * np.isfinite(points.distance))
        at_leg = leg_position[(first[points.junction[point]] + step // 2) * is_junction[point]]
        position = np.where(is_junction[point], at_leg, points.position[point])
        side = np.where(sides[point] == 2, step % 2, points.left[point] < 0)
        return Shared(point, position, side, 1 / count[point])

    def counts(self, points: Snapped) -> Floats:
        """The number of the points on each segment."""
        shared = self.shared(points)
        segment = self.edges.segment[self.edges.edge_at(shared.position)]
        return sum_by(segment, shared.share, len(self.network.table)).round(9)

    def count_at_junctions(self, position: Floats) -> int:
        """Of the positions of points that were snapped."""
        node, gap = self.edges.nearer_end(position)
        return int((self._is_junction[node] & (gap <= JUNCTION_REACHES[0])).sum())

    def junction_shares(self) -> sparse.csr_array:
        """Each segment's share (s, nodes) of an event at each junction."""
        edges, node = self.edges, self.edges.nodes.ravel()
        shares = self._is_junction[node] / edges.degree[node]
        return sparse.csr_array((shares, (edges.segment.repeat(2), node)))

    @cached_property
    def _legs(self) -> tuple[Ints, Floats]:
        """Each node's first place among the positions of the edges' ends, in order of node."""
        edges = self.edges
        ends = np.column_stack([edges.offsets[:-1] + INSIDE_EDGE, edges.offsets[1:] - INSIDE_EDGE])
        order = np.argsort(edges.nodes.ravel(), kind="stable")
        return np.cumsum(edges.degree) - edges.degree, ends.ravel()[order]

    @cached_property
    def _is_junction(self) -> Bools:
        """For each node, whether streets branch there or one segment gives way to another."""
        edges = self.edges
        one = np.zeros(len(edges.degree), np.int64)
        one[edges.nodes] = edges.segment[:, None]
        changes = edges.nodes[one[edges.nodes] != edges.segment[:, None]]
        return (edges.degree > 2) | (np.bincount(changes, minlength=len(one)) > 0)


SNAP_ARGUMENT = "snap (--snap)"
_COVERAGE_PLACES = 20_000  # a budget of time: evenly spaced, they stand for the streets
_OFF_STREET = 20.0  # set by hand, in metres: most geocoders put most addresses closer than this


@dataclass(frozen=True, eq=False)
class StreetStudy:
    study: Study  # its places are those on the streets
    streets: Streets
    events: Snapped  # row for row with the study

    def keep(self, mask: Bools, reason: str) -> "StreetStudy":
        return replace(self, study=self.study.keep(mask, reason), events=self.events.take(mask))

    def with_route_notes(self) -> "StreetStudy":
        """For what follows all the streets from one to the next, with no covariate."""
        edges, study = self.streets.edges, self.study
        assert study.window is not None
        step = edges.offsets[-1] / _COVERAGE_PLACES
        xy = edges.xy_at((np.arange(_COVERAGE_PLACES) + 0.5) * step)
        zone = study.window.locate(xy)
        at_risk = AtRisk(xy[zone >= 0], zone[zone >= 0], np.full((zone >= 0).sum(), step))
        study = replace(study, notes=study.notes + self.streets.network.route_notes)
        return replace(self, study=require_complete(study, at_risk) if len(at_risk.xy) else study)


def require_snap(streets: object, snap: object) -> None:
    if streets is not None:
        require_positive(SNAP_ARGUMENT, snap, optional=False)
    elif not (is_number(snap) and snap == DEFAULT_SNAP):
        raise InputError(
            f"{SNAP_ARGUMENT} is how far events may be moved onto streets, and there are none. "
            "Give them (streets=, --streets), or leave it out."
        )


def load_street_study(
    events: Source,
    window: Source | None,
    source: Source,
    snap: float,
    crs: CrsLike,
    select: Callable[[Study], Study] = lambda study: study,
) -> StreetStudy:
    """Without a window, the study is of all the streets, and the working CRS is chosen by them."""
    layer = read_streets(source, crs)
    if window is None:
        frame = _frame_of(layer)
        network, notes = build_network(layer, frame)
        study = load_around(events, frame, _outline(network, layer, frame, snap), crs)
    else:
        study = load_study(events, window, crs)
        network, notes = build_network(layer, study.frame)
        assert study.window is not None
        network, clipped = _within(network, study.window)
        notes += clipped
    inputs, paths = study.inputs | {"streets": layer.name}, study.paths + layer.paths
    study = replace(study, notes=study.notes + notes, inputs=inputs, paths=paths)
    streets = Streets(network, float(snap), window is not None)
    return _snapped(select(study.with_datum_notes()), streets)


def load_counted_streets(
    events: Source, window: Source | None, crs: CrsLike, interval: Ints | None = None
) -> tuple[CountRows, StreetStudy]:
    """Counts by segment, and a study with no event whose streets are their distinct lines."""
    layer = read_counts(events, crs)
    file, notes = CountRows.of(layer, interval)
    lines = replace(layer, table=file.table, notes=())
    frame, zones, on_window = (
        (_frame_of(lines), None, ()) if window is None else load_window(window, crs)
    )
    network, on_lines = build_network(lines, frame)
    is_lost = ~np.isin(np.arange(len(file.table)), network.table.index)
    reason = "for having no line, or lying wholly along other lines"
    notes += on_window + on_lines + left_out_notes(file.counts, is_lost, reason, file.noun)
    file, network = file.only(~is_lost), replace(network, table=renumbered(network.table))
    if zones is None:
        zones = _outline(network, lines, frame, DEFAULT_SNAP)
    else:
        network = _within(network, zones)[0]
    study = study_of_counts(layer, frame, zones, notes, crs)
    if window is None:
        study = replace(study, inputs={"events": layer.name})
    streets = Streets(network, DEFAULT_SNAP, window is not None)
    return file, StreetStudy(study, streets, streets.place(study.xy))


def _frame_of(layer: InputLayer) -> Frame:
    lines = single_lines(np.asarray(layer.table.geometry.array))[0]
    return choose_frame(shapely.get_coordinates(lines), layer.table.crs)


def _outline(network: Network, layer: InputLayer, frame: Frame, snap: float) -> Window:
    """One polygon that holds every place within ``snap`` of a street."""
    hull = network.edges.hull().buffer(1.02 * snap + 1)
    in_file_crs = shapely.transform(hull, lambda xy: frame.transform_to(xy, layer.table.crs))
    table = gpd.GeoDataFrame(geometry=[in_file_crs], crs=layer.table.crs)
    return Window(table, np.array([hull]), hull, f"the outline of {layer.name}")


def _within(network: Network, window: Window) -> tuple[Network, tuple[Note, ...]]:
    sides = sides_of(network.edges, window)
    is_inside = sides.polygon[:, 0] >= 0
    if not is_inside.any():
        raise InputError(
            f"No street of {network.name} lies in the window. Check that they cover the same "
            "place, and that each has the right CRS; |crs=CRS after a path names another."
        )
    if is_inside.all():
        return network, ()
    edges = network.edges.cut(sides.bounds[1:-1][np.diff(is_inside)])
    inside = network.reduced_to(edges.take(sides.at(middles(edges.offsets))[:, 0] >= 0))
    lost, whole = (
        network.street_length.sum() - inside.street_length.sum(),
        network.street_length.sum(),
    )
    return inside, (Note("streets_outside", length=lost / KM, whole=whole / KM),)


def _snapped(study: Study, streets: Streets) -> StreetStudy:
    position, distance = streets.feet(study.xy)
    is_near = np.isfinite(distance)
    if not is_near.any():
        raise InputError(
            f"None of the {len(is_near):,} events lies within {streets.snap:g} m of a street of "
            f"{streets.network.name}. Check each one's CRS, or allow more ({SNAP_ARGUMENT})."
        )
    streets = replace(streets, junction_reach=streets.reach_of_junctions(position[is_near]))
    located = StreetStudy(study, streets, streets.at_feet(study.xy, position, distance))
    located = located.keep(is_near, f"for lying over {streets.snap:g} m from any street")
    events = located.events
    median, furthest = float(np.median(events.distance)), events.distance.max()
    warning = Note("events_far_from_streets") if median > _OFF_STREET else None
    notes = []
    if furthest := round(furthest, 2):
        notes.append(
            Note("events_snapped", median=round(median, 2), furthest=furthest, warning=warning)
        )
    if shared := int((events.junction >= 0).sum()):
        reach = streets.junction_reach
        how = f"within {reach:g} m of" if reach > JUNCTION_REACHES[0] else "at"
        notes.append(Note("events_at_junctions", events=shared, how=how))
    study = replace(located.study, xy=events.xy, notes=(*located.study.notes, *notes))
    return replace(located, study=study)
