"""A layer of centre lines as a network. Each of its rows is a segment."""

from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

from geoppp.basics.arrays import Floats, sum_by
from geoppp.basics.errors import InputError
from geoppp.basics.units import KM
from geoppp.gis.cells.overlay import Geometries
from geoppp.gis.crs import CrsLike, Frame
from geoppp.gis.reading.layers import InputLayer, Source, read_layer
from geoppp.gis.streets.edges import Edges
from geoppp.gis.streets.topology import JOINING_GAP, SAME_VERTEX, Joined, join_lines
from geoppp.gis.values.names import renumbered
from geoppp.notes.note import Note

# Judgements of when lines look as if they were never split at their junctions. Vancouver's have
# about one bridge to 40 junctions, and 99% of their length in one component.
_MOST_BRIDGES = 0.25  # to each junction
_LEAST_CONNECTED = 0.8  # of the length


@dataclass(frozen=True, eq=False)
class Network:
    """s segments. ``table`` is in the working CRS, and its index counts the file's rows from 0."""

    table: gpd.GeoDataFrame
    edges: Edges
    whole_length: Floats  # (s,) metres, before a window cut any off
    name: str
    paths: tuple[Path, ...]
    route_notes: tuple[Note, ...]  # for whatever follows the streets from one to the next

    @cached_property
    def length(self) -> Floats:
        """Of each segment, in metres."""
        return sum_by(self.edges.segment, self.edges.length, len(self.table))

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
        return replace(self, table=table, edges=edges, whole_length=self.whole_length[rows])


def read_streets(source: Source, crs: CrsLike) -> InputLayer:
    layer = read_layer(source, crs=crs, role="streets", kind="line")
    if not len(single_lines(np.asarray(layer.table.geometry.array))[0]):
        found = ", ".join(sorted(layer.table.geom_type.dropna().unique())) or "no geometry"
        raise InputError(
            f"The streets must be centre lines, but {layer.name} holds {found}. Give a layer of "
            "lines (streets=, --streets)."
        )
    return layer


def single_lines(shapes: Geometries) -> tuple[Geometries, np.ndarray]:
    """The lines among the parts of some shapes, and the shape that each is of."""
    row = np.arange(len(shapes))
    while (shapely.get_type_id(shapes) >= shapely.GeometryType.MULTIPOINT).any():
        shapes, parent = shapely.get_parts(shapes, return_index=True)
        row = row[parent]
    is_line = (shapely.get_dimensions(shapes) == 1) & ~shapely.is_empty(shapes)
    return shapes[is_line], row[is_line]


def build_network(layer: InputLayer, frame: Frame) -> tuple[Network, tuple[Note, ...]]:
    """Join a layer's lines in the working CRS, and count what is left out or mended."""
    shapes, name = frame.project_or_none(layer.table.geometry), layer.name
    lines, row = single_lines(shapes)
    if (joined := join_lines(lines, row)) is None:
        raise InputError(
            f"No line of {name} is {SAME_VERTEX:g} m long in the study area's CRS. Check its own "
            "CRS; |crs=CRS after its path names another."
        )
    table = renumbered(layer.table).set_geometry(gpd.array.from_shapely(shapes, frame.crs))
    length = sum_by(joined.edges.segment, joined.edges.length, len(table))
    longest = np.full(len(table), -1.0)
    np.maximum.at(longest, row, shapely.length(lines))
    notes = list(layer.notes)
    for lost, reason in (
        (longest < 0, "with no line, or with impossible coordinates"),
        ((longest >= 0) & (longest < SAME_VERTEX), f"under {SAME_VERTEX:g} m long"),
    ):
        if lost.any():
            notes.append(Note("streets_left_out", rows=lost.sum(), source=name, reason=reason))
    if joined.repeated:
        rows = int(((longest >= SAME_VERTEX) & (length == 0)).sum())
        notes.append(Note("streets_repeat", length=joined.repeated / KM, source=name, rows=rows))
    whole = Network(table, joined.edges, length, name, layer.paths, _route_notes(joined, name))
    return whole.reduced_to(joined.edges), tuple(notes)


def _route_notes(joined: Joined, name: str) -> tuple[Note, ...]:
    edges, notes = joined.edges, []
    if joined.near_misses:
        notes.append(
            Note("streets_joined", places=joined.near_misses, source=name, gap=JOINING_GAP)
        )
    if joined.crossings > max(_MOST_BRIDGES * (edges.degree > 2).sum(), 3):
        notes.append(Note("streets_not_split", places=joined.crossings, source=name))
    elif joined.crossings:
        notes.append(Note("streets_cross", places=joined.crossings, source=name))
    lengths = np.bincount(edges.components(), edges.length)
    if (parts := np.count_nonzero(lengths)) > 1:
        share = lengths.max() / lengths.sum()
        doubt = Note("streets_fragmented") if share < _LEAST_CONNECTED else None
        notes.append(Note("streets_in_parts", source=name, parts=parts, share=share, doubt=doubt))
    return tuple(notes)
