"""The polygons that stand for clusters on a map."""

import hashlib
import math

import numpy as np
import shapely

from geoppp.basics.arrays import Floats
from geoppp.basics.bounds import bounds_of, longer_side
from geoppp.gis.study.window import Window
from geoppp.models.results.naming import named_zones
from geoppp.models.scans.rows import Locations
from geoppp.output.drawings.maps import NamedZones
from geoppp.stats.scans.scanning import Cluster

# Judgements.
LEAST_REACH = 0.01  # of the map's side: how far an outline goes beyond its places, if it has room
TRIES = 4  # outlines drawn for each cluster
_SIDES = 16  # to a quarter of a circle


def cluster_area(cluster: Cluster, locations: Locations, window: Window | None) -> shapely.Geometry:
    """Its polygons or cells together, or else its circle, whose centre may be someone's home."""
    if locations.shapes is None:
        return shapely.Point(locations.xy[cluster.centre]).buffer(max(cluster.radius, 1.0))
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
    reach, outlines = LEAST_REACH * longer_side(bounds_of(xy)), []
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
    centre = xy[cluster.centre] + room * random.uniform(0.3, 1) * way
    radius = np.hypot(*(members - centre).T).max() + room * random.uniform(0.2, 0.6)
    outline = shapely.Point(centre).buffer(radius, quad_segs=_SIDES)
    is_outsider = np.hypot(*(xy - centre).T) < 1.01 * radius
    is_outsider[cluster.members] = False
    outsiders = xy[is_outsider][np.argsort(np.hypot(*(xy[is_outsider] - xy[cluster.centre]).T))]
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
