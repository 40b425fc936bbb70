"""A layer of centre lines as a network. Each of its rows is a segment.

The straight edges are laid end to end, so that a place on them is one number. Lines meet at a
vertex that they share, and where one ends on or close to another, but not where they only cross,
as on a bridge, unless they do so too often. Nothing is moved.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from geoppp._util.accept import if_accepted
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError
from geoppp._util.grid import KM, Bounds, bounds_of
from geoppp._util.notes import Note
from geoppp.io.crs import CrsLike, Frame
from geoppp.io.inputs import InputLayer
from geoppp.io.layers import read_layer
from geoppp.io.names import renumbered
from geoppp.io.sources import Source
from geoppp.space.carriageways import length_shares
from geoppp.space.cells import Geometries, edges_of, single_parts

NO_LENGTH = 1e-4  # set by hand, in metres: nothing shorter is cut off an edge
INSIDE_EDGE = 1e-7  # metres: keeps the position of an edge's end from rounding onto the next edge
_STRAIGHT_ON = 0.87  # set by hand: the cosine of the widest turn of one street at a junction, 30°
_POINTS_AT_ONCE = 100_000  # a memory budget


@dataclass(frozen=True, eq=False)
class Edges:
    """e edges in order of segment. A position is the metres from the start of the first."""

    start: Floats  # (e, 2)
    end: Floats  # (e, 2)
    nodes: Ints  # (e, 2) edges meet only where they share a node
    segment: Ints  # (e,) row of the streets

    @cached_property
    def length(self) -> Floats:
        return np.hypot(*(self.end - self.start).T)

    @cached_property
    def offsets(self) -> Floats:
        """The positions (e + 1,) between which the edges lie."""
        return np.append(0, np.cumsum(self.length))

    @cached_property
    def degree(self) -> Ints:
        """The number of edges that end at each node."""
        return np.bincount(self.nodes.ravel())

    @cached_property
    def tree(self) -> shapely.STRtree:
        return shapely.STRtree(self.lines(), node_capacity=4)

    @property
    def bounds(self) -> Bounds:
        return bounds_of(np.vstack([self.start, self.end]))

    def hull(self) -> shapely.Geometry:
        return shapely.convex_hull(shapely.linestrings(np.vstack([self.start, self.end])))

    def lines(self) -> np.ndarray:
        return shapely.linestrings(np.stack([self.start, self.end], axis=1))

    def edge_at(self, position: Floats) -> Ints:
        return span_at(self.offsets, position)

    def xy_at(self, position: Floats, edge: Ints | None = None) -> Floats:
        edge = self.edge_at(position) if edge is None else edge
        return self.start[edge] + (position - self.offsets[edge])[:, None] * self.heading(edge)

    def heading(self, edge: Ints) -> Floats:
        """The unit vectors (n, 2) along some edges."""
        return (self.end[edge] - self.start[edge]) / self.length[edge, None]

    def along_and_left(self, edge: Ints, xy: Floats) -> tuple[Floats, Floats]:
        """The metres that each point (n, 2) lies along its edge's line, and to the left of it."""
        (east, north), (x, y) = self.heading(edge).T, (xy - self.start[edge]).T
        return x * east + y * north, y * east - x * north

    def foot(self, edge: Ints, xy: Floats) -> tuple[Floats, Floats]:
        """The position on its edge that is nearest to each point (n, 2), and how far that is."""
        along, left = self.along_and_left(edge, xy)
        within = along.clip(INSIDE_EDGE, self.length[edge] - INSIDE_EDGE)
        return self.offsets[edge] + within, np.hypot(along - along.clip(0, self.length[edge]), left)

    def nearest(self, xy: Floats, reach: float | None = None) -> tuple[Floats, Floats]:
        """`foot` on the nearest edge. The distance is infinite if none is within ``reach``."""
        position, distance = np.zeros(len(xy)), np.full(len(xy), np.inf)
        finite = np.flatnonzero(np.isfinite(xy).all(axis=1))
        for first in range(0, len(finite), _POINTS_AT_ONCE):
            rows = finite[first : first + _POINTS_AT_ONCE]
            point, edge = self.tree.query_nearest(
                shapely.points(xy[rows]), reach, all_matches=False
            )
            position[rows[point]], distance[rows[point]] = self.foot(edge, xy[rows[point]])
        return position, distance

    def nearer_end(self, position: Floats) -> tuple[Ints, Floats]:
        """The nearer node of the edge at each position, and the metres to it."""
        edge = self.edge_at(position)
        gaps = np.column_stack([position - self.offsets[edge], self.offsets[edge + 1] - position])
        return self.nodes[edge, gaps.argmin(axis=1)], gaps.min(axis=1)

    def take(self, chosen: Bools | Ints) -> "Edges":
        return Edges(self.start[chosen], self.end[chosen], self.nodes[chosen], self.segment[chosen])

    def cut(self, positions: Floats, min_length: float = NO_LENGTH) -> "Edges":
        """With a new node at each position, unless one is within ``min_length``. Positions stay."""
        bounds = with_breaks(self.offsets, positions, min_length)
        edge = self.edge_at(middles(bounds))
        is_first, is_last = np.diff(edge, prepend=-1) > 0, np.diff(edge, append=-1) != 0
        new = self.nodes.max() + np.cumsum(~is_first)
        return Edges(
            np.where(is_first[:, None], self.start[edge], self.xy_at(bounds[:-1], edge)),
            np.where(is_last[:, None], self.end[edge], self.xy_at(bounds[1:], edge)),
            np.where(np.column_stack([is_first, is_last]), self.nodes[edge], new[:, None] + [0, 1]),
            self.segment[edge],
        )

    def merged(self, pairs: Ints) -> "Edges":
        """With each pair of nodes (p, 2) made one. No edge moves."""
        return replace(self, nodes=connected_parts(pairs, len(self.degree))[self.nodes])

    def components(self) -> Ints:
        """For each edge, a label that it shares with those that can be reached from it."""
        return connected_parts(self.nodes, len(self.degree))[self.nodes[:, 0]]

    @cached_property
    def whole_street(self) -> Ints:
        """For each edge, a label that it shares along its street.

        Two edges at a junction are one street if each is the other's straightest way on.
        """
        node, heading = self.nodes.ravel(), self.heading(np.arange(len(self.nodes)))
        away, legs = np.stack([heading, -heading], axis=1).reshape(-1, 2), np.argsort(node)
        onward = np.arange(len(node))
        straightest = np.where(self.degree[node] == 2, -np.inf, _STRAIGHT_ON)
        for step in range(1, self.degree.max()):
            (meet,) = np.nonzero(node[legs[:-step]] == node[legs[step:]])
            pair = legs[meet], legs[meet + step]
            cosine = -(away[pair[0]] * away[pair[1]]).sum(axis=1)
            for one, other in (pair, pair[::-1]):
                better = cosine > straightest[one]
                onward[one[better]], straightest[one[better]] = other[better], cosine[better]
        (mutual,) = np.nonzero(onward[onward] == np.arange(len(node)))
        return connected_parts(np.column_stack([mutual, onward[mutual]]) // 2, len(self.nodes))

    def links(self) -> tuple[Floats, Ints]:
        """The k unbranched runs of edges within a segment: bounds (k + 1,) and nodes (k, 2)."""
        node = self.nodes[1:, 0]
        goes_on = (node == self.nodes[:-1, 1]) & (self.degree[node] == 2)
        first = np.flatnonzero(np.append(True, ~goes_on | (np.diff(self.segment) != 0)))
        after = np.append(first[1:], len(self.nodes))
        ends = np.column_stack([self.nodes[first, 0], self.nodes[after - 1, 1]])
        return self.offsets[np.append(0, after)], np.unique(ends, return_inverse=True)[1]


def span_at(bounds: Floats, position: Floats) -> Ints:
    """Which of the spans between rising ``bounds`` each position lies in."""
    return (np.searchsorted(bounds, position, "right") - 1).clip(0, len(bounds) - 2)


def middles(bounds: Floats) -> Floats:
    return (bounds[:-1] + bounds[1:]) / 2


def with_breaks(bounds: Floats, more: Floats, min_length: float = NO_LENGTH) -> Floats:
    """Rising ``bounds``, with those of ``more`` that cut off at least ``min_length``."""
    more = np.unique(more)
    span = span_at(bounds, more)
    more = more[np.minimum(more - bounds[span], bounds[span + 1] - more) > min_length]
    return np.union1d(bounds, more[np.diff(more, prepend=-np.inf) > min_length])


def connected_parts(pairs: Ints, count: int) -> Ints:
    """A label for each of ``count`` nodes, shared by those that chains of ``pairs`` (p, 2) join."""
    graph = sparse.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
    return csgraph.connected_components(graph, directed=False)[1].astype(np.int64)


# Set by hand, in metres. In Vancouver's file, nine near misses in ten are within the first.
SAME_VERTEX = 0.1  # closer vertices are one, and a shorter line is only a junction
JOINING_GAP = 1.0  # the end of a line meets what it comes this close to


def _join_lines(
    lines: Geometries, segment: Ints, name: str
) -> tuple[Edges, float, tuple[Note, ...]]:
    """The edges of single ``lines``, each of a ``segment``.

    Also gives the metres that lay on an earlier line, and the notes on how the lines connect.
    """
    line, start, end = edges_of(lines)
    is_tiny_line = shapely.length(lines) < SAME_VERTEX
    is_tiny = (np.hypot(*(end - start).T) < 2 * NO_LENGTH) | is_tiny_line[line]
    if is_tiny.all():
        raise InputError(
            f"No line of {name} is {SAME_VERTEX:g} m long in the study area's CRS. Check its own "
            "CRS; |crs=CRS after its path names another."
        )
    vertices, nodes = np.unique(
        np.column_stack([start @ (1, 1j), end @ (1, 1j)]), return_inverse=True
    )
    drawn = Edges(start, end, nodes, segment[line])
    is_tip = np.column_stack([np.diff(line, prepend=-1) != 0, np.diff(line, append=-1) != 0])
    close = _close_vertices(drawn, np.column_stack([vertices.real, vertices.imag]), is_tip)
    merged = drawn.merged(np.vstack([close, nodes[is_tiny]]))
    edges = merged.take(~is_tiny)
    is_end = np.bincount(merged.nodes[is_tip], minlength=len(merged.degree)) > 0

    first, second = _neighbours(edges)
    node, position, pair, is_miss = _touches(edges, is_end, first, second)
    crossings, places = _crossings(edges, first, second, pair)
    cut = edges.cut(position, SAME_VERTEX)
    cut = cut.merged(np.column_stack([node, cut.nearer_end(position)[0]]))
    cut, notes = _joined_at_crossings(cut, crossings, places, name)
    kept = np.sort(
        np.unique(np.sort(cut.nodes, axis=1) @ (len(cut.degree), 1), return_index=True)[1]
    )
    misses = len(close) + len(np.unique(node[is_miss]))
    edges, repeated = cut.take(kept), float(np.delete(cut.length, kept).sum())
    return edges, repeated, notes + _route_notes(edges, misses, name)


def _short_runs(edges: Edges) -> Ints:
    """A label for each node, shared along short edges. Merging those would shorten the way."""
    return connected_parts(edges.nodes[edges.length <= JOINING_GAP], len(edges.degree))


def _close_vertices(edges: Edges, xy: np.ndarray, is_tip: Bools) -> Ints:
    """The pairs (p, 2) of nodes that are meant to be one."""
    from scipy.spatial import KDTree

    pairs = KDTree(xy, balanced_tree=False).query_pairs(JOINING_GAP, output_type="ndarray")
    are_ends = np.isin(pairs, edges.nodes[is_tip]).all(axis=1)
    are_same = np.hypot(*(xy[pairs[:, 0]] - xy[pairs[:, 1]]).T) <= SAME_VERTEX
    run = _short_runs(edges)[pairs]
    return pairs[(are_ends | are_same) & (run[:, 0] != run[:, 1])]


def _neighbours(edges: Edges) -> tuple[Ints, Ints]:
    """The ordered pairs of edges whose bounding boxes nearly meet."""
    low, high = np.minimum(edges.start, edges.end), np.maximum(edges.start, edges.end)
    first, second = edges.tree.query(shapely.box(*(low - JOINING_GAP).T, *(high + JOINING_GAP).T))
    return first[first != second], second[first != second]


def _touches(
    edges: Edges, is_end: Bools, first: Ints, second: Ints
) -> tuple[Ints, np.ndarray, Ints, Bools]:
    """The nodes that lie on another edge, where, in which pair, and whether with a gap.

    They are the ends of lines, and of edges that run along the other. A loose end reaches further.
    """
    feet = [edges.foot(second, xy[first]) for xy in (edges.start, edges.end)]
    position, gap = (np.column_stack(each) for each in zip(*feet, strict=True))
    pair, tip = np.nonzero(gap <= JOINING_GAP)
    runs_along = (gap[pair] <= SAME_VERTEX).all(axis=1)
    position, gap = position[pair, tip], gap[pair, tip]
    node, behind = edges.nodes[first[pair], tip], edges.nodes[first[pair], 1 - tip]
    other, run = edges.nodes[second[pair]], _short_runs(edges)
    is_foreign = (run[other] != run[node, None]).all(axis=1)
    is_on = is_foreign & (gap <= SAME_VERTEX) & (is_end[node] | runs_along)
    is_loose = is_foreign & (edges.degree[node] == 1) & (other != behind[:, None]).all(axis=1)
    loose = np.flatnonzero(is_loose)[np.argsort(gap[is_loose], kind="stable")]
    kept = np.union1d(np.flatnonzero(is_on), loose[np.unique(node[loose], return_index=True)[1]])
    return node[kept], position[kept], pair[kept], gap[kept] > NO_LENGTH


def _crossings(edges: Edges, first: Ints, second: Ints, touching: Ints) -> tuple[Floats, int]:
    """Where pairs that share no node and do not touch cross: positions (c, 2), and their places."""
    key = np.minimum(first, second) * len(edges.nodes) + np.maximum(first, second)
    shares_node = (edges.nodes[first, :, None] == edges.nodes[second, None]).any(axis=(1, 2))
    apart = (first < second) & ~shares_node & ~np.isin(key, key[touching])
    lines = edges.tree.geometries
    places = shapely.intersection(lines[first[apart]], lines[second[apart]])
    xy, pair = shapely.get_coordinates(places, return_index=True)
    positions = [edges.foot(each[apart][pair], xy)[0] for each in (first, second)]
    return np.column_stack(positions), len(np.unique(xy.round(2), axis=0))


def _joined_at_crossings(
    edges: Edges, crossings: Floats, places: int, name: str
) -> tuple[Edges, tuple[Note, ...]]:
    """Lines that cross too often for bridges were never split at their junctions."""
    if places <= max(_MAX_BRIDGES * (edges.degree > 2).sum(), 3):
        return edges, (Note("streets_cross", places=places, source=name),) if places else ()
    if record := if_accepted(Note("streets_not_split", places=places, source=name)):
        return edges, (record,)
    cut = edges.cut(crossings.ravel(), SAME_VERTEX)
    cut = cut.merged(cut.nearer_end(crossings.ravel())[0].reshape(-1, 2))
    return cut, (Note("streets_split", places=places, source=name),)


# Set by hand: when lines look as if they were never split at their junctions. Vancouver's have
# about one bridge to 40 junctions, and 99% of their length in one component.
_MAX_BRIDGES = 0.25  # to each junction
_MIN_CONNECTED = 0.8  # of the length


@dataclass(frozen=True, eq=False)
class Network:
    """s segments. ``table`` is in the working CRS, and its index counts the file's rows from 0."""

    table: gpd.GeoDataFrame
    edges: Edges
    whole_length: Floats  # (s,) metres, before a window cut any off
    name: str
    paths: tuple[Path, ...]
    route_notes: tuple[Note, ...]  # for whatever follows the streets from one to the next
    share: Floats  # (s,) of the length that is street: a half for one of two carriageways

    @cached_property
    def length(self) -> Floats:
        """Of each segment, in metres."""
        return sum_by(self.edges.segment, self.edges.length, len(self.table))

    @property
    def street_length(self) -> Floats:
        """Likewise, with each road counted once."""
        return self.length * self.share

    def share_at(self, position: Floats) -> Floats:
        return self.share[self.edges.segment[self.edges.edge_at(position)]]

    @property
    def middles(self) -> Floats:
        """The position of each segment's middle."""
        return np.cumsum(self.length) - self.length / 2

    def reduced_to(self, edges: Edges) -> "Network":
        """With only these parts of its segments. A segment that has none loses its row."""
        rows, segment = np.unique(edges.segment, return_inverse=True)
        edges, table = replace(edges, segment=segment), self.table.iloc[rows]
        lines = np.array(table.geometry.array)
        is_short = np.abs(shapely.length(lines) - sum_by(segment, edges.length)) > SAME_VERTEX
        is_short |= shapely.get_type_id(lines) == shapely.GeometryType.GEOMETRYCOLLECTION
        if is_short.any():
            left = edges.take(is_short[segment])
            row = np.unique(left.segment, return_inverse=True)[1]
            lines[is_short] = shapely.line_merge(
                shapely.multilinestrings(left.lines(), indices=row)
            )
            table = table.set_geometry(gpd.array.from_shapely(lines, table.crs))
        whole, share = self.whole_length[rows], self.share[rows]
        return replace(self, table=table, edges=edges, whole_length=whole, share=share)


def read_streets(source: Source, crs: CrsLike) -> InputLayer:
    layer = read_layer(source, crs=crs, role="streets", kind="line")
    if not len(single_lines(np.asarray(layer.table.geometry.array))[0]):
        held = ", ".join(sorted(layer.table.geom_type.dropna().unique())) or "no geometry"
        raise InputError(
            f"The streets must be centre lines, but {layer.name} holds {held}. Give a layer of "
            "lines (streets=, --streets)."
        )
    return layer


def single_lines(shapes: Geometries) -> tuple[Geometries, np.ndarray]:
    """The lines among the parts of some shapes, and the shape that each is of."""
    shapes, row = single_parts(shapes)
    is_line = shapely.get_dimensions(shapes) == 1
    return shapes[is_line], row[is_line]


def build_network(layer: InputLayer, frame: Frame) -> tuple[Network, tuple[Note, ...]]:
    """Join a layer's lines in the working CRS, and count what is left out or mended."""
    shapes, name = frame.project_or_none(layer.table.geometry), layer.name
    lines, row = single_lines(shapes)
    edges, repeated, route_notes = _join_lines(lines, row, name)
    table = renumbered(layer.table).set_geometry(gpd.array.from_shapely(shapes, frame.crs))
    length = sum_by(edges.segment, edges.length, len(table))
    longest = np.full(len(table), -1.0)
    np.maximum.at(longest, row, shapely.length(lines))
    notes = list(layer.notes)
    for lost, reason in (
        (longest < 0, "with no line, or with impossible coordinates"),
        ((longest >= 0) & (longest < SAME_VERTEX), f"under {SAME_VERTEX:g} m long"),
    ):
        if lost.any():
            notes.append(Note("streets_left_out", rows=lost.sum(), source=name, reason=reason))
    if repeated:
        rows = int(((longest >= SAME_VERTEX) & (length == 0)).sum())
        notes.append(Note("streets_repeat", length=repeated / KM, source=name, rows=rows))
    network = Network(table, edges, length, name, layer.paths, route_notes, np.ones(len(table)))
    network = network.reduced_to(edges)
    share, on_roads = length_shares(network.table, name)
    return replace(network, share=share), (*notes, *on_roads)


def _route_notes(edges: Edges, near_misses: int, name: str) -> tuple[Note, ...]:
    """Lines meet with no shared vertex at so many ``near_misses``."""
    notes = []
    if near_misses:
        notes.append(Note("streets_joined", places=near_misses, source=name, gap=JOINING_GAP))
    lengths = np.bincount(edges.components(), edges.length)
    if (parts := np.count_nonzero(lengths)) > 1:
        share = lengths.max() / lengths.sum()
        warning = Note("streets_fragmented") if share < _MIN_CONNECTED else None
        notes.append(
            Note("streets_in_parts", source=name, parts=parts, share=share, warning=warning)
        )
    return tuple(notes)
