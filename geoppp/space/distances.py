"""Distance to features, straight or along streets, and their density."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
from scipy import sparse
from scipy.sparse import csgraph

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import InputError
from geoppp._util.grid import KM, KM2
from geoppp._util.notes import Note
from geoppp.io.inputs import InputLayer
from geoppp.space.cells import Geometries, edges_of, single_parts
from geoppp.space.covariates import Density, Distance, Near
from geoppp.space.network import Edges, Network, middles
from geoppp.space.streets import outline_contacts
from geoppp.space.study import Study

# Memory budgets: the points handed to GEOS at a time, and the matches that it may find.
POINTS_AT_ONCE, MATCHES_AT_ONCE = 100_000, 10_000_000
# Set by hand: a CRS that was only assumed is wrong if it puts features this many metres away or,
# where their coordinates could be degrees, this many times the study area's extent.
WRONG_CRS_GAP, WRONG_CRS_EXTENTS = 200_000, 10
TOUCHING = 0.005  # set by hand, in metres: closer is the same place, but for a change of CRS


@dataclass(frozen=True, eq=False)
class DistanceField:
    """Metres to the nearest feature. Each member is None if there are no such features."""

    points: Any  # k-d tree
    edges: shapely.STRtree | None  # the straight edges of lines and of polygons' boundaries
    interior: shapely.Geometry | None
    touching: float
    labels = None

    def at(self, xy: Floats) -> Floats:
        distance = np.zeros(len(xy))
        outside = ~self.inside(xy)
        distance[outside] = self.to_outline(xy[outside])
        return np.where(distance < self.touching, 0, distance)

    def inside(self, xy: Floats) -> Bools:
        """Whether each point is inside a polygon."""
        if self.interior is None:
            return np.zeros(len(xy), dtype=bool)
        shapely.prepare(self.interior)
        return shapely.contains_xy(self.interior, *xy.T)

    def to_outline(self, xy: Floats) -> Floats:
        """Metres to the nearest point, line or boundary of a polygon."""
        distance = np.full(len(xy), np.inf) if self.points is None else self.points.query(xy)[0]
        if self.edges is not None:
            for start in range(0, len(xy), POINTS_AT_ONCE):
                part = slice(start, start + POINTS_AT_ONCE)
                _, nearest = self.edges.query_nearest(
                    shapely.points(xy[part]), return_distance=True, all_matches=False
                )
                distance[part] = np.minimum(distance[part], nearest)
        return distance


@dataclass(frozen=True, eq=False)
class DensityField:
    """Features per km² within ``radius``."""

    points: Any  # k-d tree, or None
    shapes: shapely.STRtree | None
    radius: float
    labels = None

    def at(self, xy: Floats) -> Floats:
        count = np.zeros(len(xy))
        if self.points is not None:
            count += self.points.query_ball_point(xy, self.radius, return_length=True)
        if self.shapes is not None:
            step = max(1, min(POINTS_AT_ONCE, MATCHES_AT_ONCE // len(self.shapes)))
            for start in range(0, len(xy), step):
                places = shapely.points(xy[start : start + step])
                near, _ = self.shapes.query(places, predicate="dwithin", distance=self.radius)
                count[start : start + step] += np.bincount(near, minlength=len(places))
        return count / (math.pi * self.radius**2 / KM2)


def load_features(
    covariate: Distance | Density | Near, layer: InputLayer, study: Study
) -> tuple[DistanceField | DensityField, tuple[Note, ...]]:
    """Index a layer's features in the working CRS."""
    shapes, bounds = study.frame.project(layer.table.geometry), study.bounds
    usable = np.isfinite(shapely.bounds(shapes)).all(axis=1)
    if not usable.any():
        raise InputError(f"{layer.name} has no features with a location near the study area.")
    shapes, notes = shapes[usable], layer.notes
    if unusable := (~usable).sum():
        notes += (Note("features_without_location", features=unusable, source=layer.name),)
    gap = shapely.distance(shapely.envelope(shapes), shapely.box(*bounds)).min()
    extent = math.dist(bounds[:2], bounds[2:])
    like_degrees = (np.abs(layer.table.total_bounds) <= (360, 90, 360, 90)).all()
    degrees_as_metres = like_degrees and not (layer.table.crs and layer.table.crs.is_geographic)
    too_far = gap > WRONG_CRS_GAP or (degrees_as_metres and gap > WRONG_CRS_EXTENTS * extent)
    if not layer.declares_crs and gap > extent and too_far:
        example = "EPSG:4326, as they look like degrees" if degrees_as_metres else "CRS"
        raise InputError(
            f"{layer.name} has no CRS, and in the one that crs= (--crs) names its nearest feature "
            f"is {gap / KM:,.0f} km from the study area. Name its own by ending its path with "
            f"|crs={example}."
        )
    if isinstance(covariate, Density) and gap > covariate.radius:
        raise InputError(
            f"The nearest feature of {layer.name} is {gap / KM:,.1f} km from the study area, so "
            f"its density within {covariate.radius:g} m is zero everywhere. Check the file and its "
            "CRS, or use a larger radius."
        )
    if gap > extent:
        notes += (Note("features_far_away", source=layer.name, km=gap / KM),)
    if not isinstance(covariate, Density):
        return _distance_field(shapes, min(TOUCHING, extent * 1e-5)), notes
    are_points = shapely.get_dimensions(shapes) == 0
    others = shapely.STRtree(shapes[~are_points]) if not are_points.all() else None
    return DensityField(_point_tree(shapes[are_points]), others, float(covariate.radius)), notes


def _distance_field(shapes: Geometries, touching: float) -> DistanceField:
    shapes = single_parts(shapes)[0]
    points, lines, polygons = (shapes[shapely.get_dimensions(shapes) == d] for d in range(3))
    _, starts, ends = edges_of(np.concatenate([lines, shapely.get_rings(polygons)]))
    edges = shapely.linestrings(np.stack([starts, ends], axis=1))
    filled = shapely.make_valid(polygons, method="structure", keep_collapsed=False)
    return DistanceField(
        _point_tree(points),
        shapely.STRtree(edges, node_capacity=4) if len(edges) else None,
        shapely.union_all(filled) if len(polygons) else None,
        touching,
    )


def _point_tree(points: Geometries) -> Any:
    from scipy.spatial import KDTree

    return KDTree(shapely.get_coordinates(points)) if len(points) else None


# Set by hand, in metres.
_OUTLINE_STEP = 10.0  # between the places at which a line or polygon can be left
_FRAGMENT = 1000.0  # a feature beside a component with less street also leads to the next street
_FAR_FROM_STREET = 200.0
_MANY_FAR, _EVENTS_TRIED = 0.1, 2000  # the share that warns, and how many events are tried


@dataclass(frozen=True, eq=False)
class PathField(DistanceField):
    """Metres straight to the nearest street, along the streets, and straight to a feature."""

    streets: Edges
    at_nodes: Floats  # infinite where no street leads to a feature

    def to_outline(self, xy: Floats) -> Floats:
        """NaN where the nearest street leads to no feature."""
        position, gap = self.streets.nearest(xy)
        edge = self.streets.edge_at(position)
        along = position - self.streets.offsets[edge]
        first, second = self.at_nodes[self.streets.nodes[edge]].T
        distance = gap + np.minimum(first + along, second + self.streets.length[edge] - along)
        return np.where(np.isfinite(distance), distance, np.nan)


def path_field(
    straight: DistanceField, network: Network, name: str, events: Floats, on_streets: bool
) -> tuple[PathField, tuple[Note, ...]]:
    """Unless the study is ``on_streets``, a place starts at the nearest street that leads on."""
    gaps = network.edges.nearest(events[:: 1 + len(events) // _EVENTS_TRIED])[1]
    if len(gaps) and gaps.min() > _FRAGMENT:
        raise InputError(
            f"The streets of {network.name}, along which {name!r} is measured, come no closer "
            f"than {gaps.min():,.0f} m to the events. Check that it is the right file and CRS."
        )
    position, gap, far = _entrances(straight, network.edges)
    edges = network.edges.cut(position)
    at_nodes = _shortest(edges, edges.nearer_end(position)[0], gap)
    notes = network.route_notes
    if len(gaps) and (share := np.mean(gaps > _FAR_FROM_STREET)) > _MANY_FAR:
        notes += (Note("events_off_paths", share=share, name=name, gap=_FAR_FROM_STREET),)
    if far:
        notes += (Note("features_off_streets", features=far, name=name, gap=_FAR_FROM_STREET),)
    leads = np.isfinite(at_nodes[edges.nodes[:, 0]])
    if not on_streets and not leads.all():
        share = edges.length[~leads].sum() / edges.length.sum()
        edges = edges.take(leads)
        notes += (Note("streets_lead_nowhere", share=share, name=name),)
    features = (straight.points, straight.edges, straight.interior, straight.touching)
    return PathField(*features, edges, at_nodes), notes


def _entrances(features: DistanceField, edges: Edges) -> tuple[Floats, Floats, int]:
    """The positions from which a feature is reached, how far it is, and the points that are far."""
    xy = np.empty((0, 2)) if features.points is None else features.points.data
    crossings: Floats = np.empty(0)
    points = len(xy)
    if features.edges is not None:
        outlines = features.edges.geometries
        xy = np.vstack([xy, shapely.get_coordinates(shapely.segmentize(outlines, _OUTLINE_STEP))])
        crossings = outline_contacts(edges, outlines)[0]
    position, gap = edges.nearest(xy)
    component = edges.components()
    size = np.bincount(component, edges.length)[component]
    is_main = size >= min(_FRAGMENT, size.max())
    main, stranded = edges.take(is_main), xy[~is_main[edges.edge_at(position)]]
    next_edge = np.flatnonzero(is_main)[main.edge_at(main.nearest(stranded)[0])]
    next_position, next_gap = edges.foot(next_edge, stranded)
    inside = middles(edges.offsets)[features.inside((edges.start + edges.end) / 2)]
    touching = np.append(crossings, inside)
    return (
        np.concatenate([position, next_position, touching]),
        np.concatenate([gap, next_gap, np.zeros(len(touching))]),
        int((gap[:points] > _FAR_FROM_STREET).sum()),
    )


def _shortest(edges: Edges, sources: Ints, start: Floats) -> Floats:
    """Dijkstra's distances from one more node, which is 1 + ``start`` metres from the sources."""
    count = len(edges.degree)
    pairs = np.vstack([edges.nodes, np.column_stack([np.full(len(sources), count), sources])])
    lengths = np.append(edges.length, 1 + start)
    order = np.argsort(lengths, kind="stable")  # a sparse matrix would add up repeated pairs
    order = order[np.unique(pairs[order] @ (count + 1, 1), return_index=True)[1]]
    graph = sparse.csr_array(
        (lengths[order], tuple(pairs[order].T.astype(np.int32))), (count + 1,) * 2
    )
    return csgraph.dijkstra(graph, directed=False, indices=count)[:-1] - 1
