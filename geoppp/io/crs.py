"""The CRS rule: which metres to work in, and the way to and from them."""

from dataclasses import dataclass, field
from functools import lru_cache

import geopandas as gpd
import numpy as np
import pyproj
import shapely
from pyproj.exceptions import ProjError

from geoppp._util.arrays import Floats, by_blocks
from geoppp._util.errors import InputError
from geoppp._util.grid import Bounds, bounds_of, lattice

CrsLike = str | int | pyproj.CRS | None

LOCAL = "local"
WGS84 = pyproj.CRS.from_epsg(4326)
_EARTH_RADIUS = 6_371_000.0  # metres, the mean
_WGS84_RADIUS = 6_378_137.0  # metres at the equator, and that of GRS 80 too
TRUE_SCALE = 0.005  # set by hand: the share by which a working CRS may stretch or shrink a length
# Set by hand, in metres: an edge that bends visibly from one CRS to another, and its pieces.
_LONG_EDGE, _EDGE_PIECE = 100_000.0, 2_000.0


@dataclass(frozen=True)
class Frame:
    """The working CRS, which is None for local metres.

    ``met`` collects the CRS of every input that is laid over it, whichever module reads that.
    """

    crs: pyproj.CRS | None
    description: str
    source: pyproj.CRS | None = None  # of the input that it was chosen by
    met: dict[pyproj.CRS, None] = field(default_factory=dict, compare=False, repr=False)

    def project(self, geometry: gpd.GeoSeries) -> np.ndarray:
        """Flat copies of the geometries in the working CRS; infinite where it cannot hold them."""
        shapes, source = np.asarray(geometry.array), geometry.crs
        self._meet(source)
        if _same(source, self.crs):
            return shapely.force_2d(shapes)
        if shapely.get_dimensions(shapes).max(initial=0) > 0:
            shapes = _follow_long_edges(shapes, source)
        return shapely.transform(shapes, lambda xy: self.transform_from(xy, source))

    def project_or_none(self, geometry: gpd.GeoSeries) -> np.ndarray:
        """As `project`, with None for each geometry that the working CRS cannot wholly hold."""
        shapes = self.project(geometry)
        xy, row = shapely.get_coordinates(shapes, return_index=True)
        shapes[np.unique(row[~np.isfinite(xy).all(axis=1)])] = None
        return shapes

    def transform_from(self, xy: Floats, crs: pyproj.CRS | None) -> Floats:
        """Points (n, 2) in ``crs``, in the working CRS."""
        self._meet(crs)
        return _transform(xy, crs, self.crs)

    def transform_to(self, xy: Floats, crs: pyproj.CRS | None) -> Floats:
        """Points (n, 2) in the working CRS, in ``crs``."""
        self._meet(crs)
        return _transform(xy, self.crs, crs)

    def points(self, xy: Floats) -> gpd.GeoSeries:
        """Points (n, 2) in the working CRS, as geometry."""
        return gpd.GeoSeries(gpd.points_from_xy(xy[:, 0], xy[:, 1], crs=self.crs))

    def degrees(self, point: Floats) -> Floats:
        """The longitude and latitude of a point (2,) in the working CRS."""
        return _transform(point[None], self.crs, WGS84)[0]

    def shift_error(self, point: Floats, crs: pyproj.CRS) -> float:
        """The metres by which PROJ may misplace a point (2,) of the working CRS in ``crs``.

        It is infinite where PROJ knows no shift between the datums, and applies none.
        """
        if self.crs is None or crs.datum == self.crs.datum:
            return 0.0
        transformer = _transformer(self.crs, crs)
        transformer.transform(*point)
        try:
            used = transformer.get_last_used_operation()
        except ProjError:  # there was only one to use
            used = transformer
        if "ballpark" not in used.description.lower():
            return max(used.accuracy, 0.0)
        return 0.0 if _is_modern(crs) and _is_modern(self.crs) else np.inf

    def _meet(self, crs: pyproj.CRS | None) -> None:
        if (crs is None) != (self.crs is None):
            named = pyproj.CRS(crs or self.crs).name
            raise InputError(
                f'One input is in plain metres (crs="local") and another is in {named}, so they '
                "cannot be laid over each other. Name the first one's real CRS with crs= (--crs)."
            )
        if crs is not None:
            self.met[crs] = None


def _is_modern(crs: pyproj.CRS) -> bool:
    """Whether a datum has the ellipsoid of WGS 84, or the sphere of a global raster. Nearly all
    such lie within a metre or two of WGS 84."""
    shape = crs.ellipsoid
    return shape is not None and shape.semi_major_metre in (shape.semi_minor_metre, _WGS84_RADIUS)


def is_local(crs: object) -> bool:
    """Whether the crs= argument asks for plain planar metres."""
    return isinstance(crs, str) and crs.strip().lower() == LOCAL


def parse_crs(crs: CrsLike) -> pyproj.CRS | None:
    """The CRS that the crs= argument names. None if there is none, or for local metres."""
    if crs is None or is_local(crs):
        return None
    try:
        known = _from_text(crs) if isinstance(crs, str | int) else pyproj.CRS.from_user_input(crs)
        parsed = located_on_earth(known)
    except ProjError:
        parsed = None
    if parsed is None:
        raise InputError(
            f"crs= (--crs) is {crs!r}, which is no known map CRS. Give a code such as "
            '"EPSG:32618", or "local" for plain metres.'
        )
    return parsed


def located_on_earth(crs: pyproj.CRS | None) -> pyproj.CRS | None:
    """``crs`` without any heights, or None for the placeholders that mean "undefined"."""
    if crs is None or crs.name.lower().startswith("undefined"):
        return None
    if not (crs.is_projected or crs.is_geographic):
        return None
    return crs.to_2d() if len(crs.axis_info) > 2 else crs


def choose_frame(xy: Floats, crs: pyproj.CRS | None) -> Frame:
    """The working CRS for a study area with these points or vertices (n, 2) in ``crs``.

    That is ``crs`` if its metres are true there, else the UTM zone if that is, else a Lambert
    equal-area projection centred on the area.
    """
    if crs is None:
        return Frame(None, "plain metres, with no CRS")
    in_metres = crs.is_projected and crs.axis_info[0].unit_conversion_factor == 1
    if in_metres and _distortion(crs, bounds_of(xy)) <= TRUE_SCALE:
        return Frame(crs, _describe(crs), crs)
    west, south, east, north = _degree_bounds(_transform(xy, crs, WGS84), crs)
    longitude, latitude = ((west + east) / 2 + 180) % 360 - 180, (south + north) / 2
    outline = lattice((west, south, east, north), 5)
    zone = _from_text(f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6)}")
    if _distortion(zone, bounds_of(_transform(outline, WGS84, zone))) <= TRUE_SCALE:
        return Frame(zone, _describe(zone), crs)
    centred = _from_text(
        f"+proj=laea +lat_0={latitude:.2f} +lon_0={longitude:.2f} +datum=WGS84 +units=m"
    )
    error = _distortion(centred, bounds_of(_transform(outline, WGS84, centred)))
    if not error < 0.5:
        raise InputError(
            f"The study area spans longitudes {west:.0f} to {east:.0f} and latitudes {south:.0f} "
            f"to {north:.0f}, too much of the globe for one flat map. Check the CRS, or give a "
            "smaller window."
        )
    return Frame(
        centred,
        f"an equal-area projection centred on longitude {longitude:.2f}, latitude {latitude:.2f}, "
        f"in which lengths err by up to {error:.1%}",
        crs,
    )


_from_text = lru_cache(maxsize=32)(pyproj.CRS)


@lru_cache(maxsize=32)
def _describe(crs: pyproj.CRS) -> str:
    authority = crs.to_authority(min_confidence=100)
    return f"{crs.name} ({':'.join(authority)})" if authority else crs.name


def _same(first: pyproj.CRS | None, second: pyproj.CRS | None) -> bool:
    return first is second or first == second  # comparing two is slow


@lru_cache(maxsize=32)
def _transformer(source: pyproj.CRS, target: pyproj.CRS) -> pyproj.Transformer:
    try:
        return pyproj.Transformer.from_crs(source, target, always_xy=True)
    except ProjError:
        raise InputError(
            f"There is no way to convert from {source.name} to {target.name}. Check each input's "
            "CRS."
        ) from None


def _transform(xy: Floats, source: pyproj.CRS | None, target: pyproj.CRS | None) -> Floats:
    if _same(source, target):
        return xy

    def moved(points: Floats) -> Floats:
        x, y = points.T
        if len(x) == 1:  # pyproj takes an array of one for a scalar
            return np.array([_transformer(source, target).transform(x[0], y[0])])
        return np.column_stack(_transformer(source, target).transform(x, y))

    return by_blocks(moved, np.asarray(xy, dtype=float), "Reprojecting")


def _degree_bounds(degrees: Floats, crs: pyproj.CRS) -> Bounds:
    """Bounds whose east passes 180 where the area lies across the antimeridian."""
    if not np.isfinite(degrees).all() or np.abs(degrees[:, 1]).max() > 90:
        raise InputError(
            f"Some coordinates of the study area are impossible in {crs.name}. Check the CRS."
        )
    eastward = np.column_stack([degrees[:, 0] % 360, degrees[:, 1]])
    plain, across = bounds_of(degrees), bounds_of(eastward)
    return across if 0 < across[2] - across[0] < plain[2] - plain[0] - 1 else plain


@lru_cache(maxsize=64)
def _distortion(crs: pyproj.CRS, bounds: Bounds) -> float:
    """The largest share by which a length in ``bounds`` differs from that on the ellipsoid.

    Measured, since the formulas of Web Mercator take the earth for a sphere and understate it.
    """
    if not np.isfinite(bounds).all():
        return np.inf
    step, angles = 10.0, np.linspace(0, np.pi, 12, endpoint=False)
    starts = np.repeat(lattice(bounds, 5), len(angles), axis=0)
    ends = starts + step * np.tile(np.column_stack([np.cos(angles), np.sin(angles)]), (25, 1))
    degrees = np.hstack([_transform(points, crs, WGS84) for points in (starts, ends)])
    if not np.isfinite(degrees).all():
        return np.inf
    lengths = pyproj.Geod(ellps="WGS84").inv(*degrees.T)[2]
    return float(np.abs(step / np.maximum(lengths, 1e-9) - 1).max())


def _follow_long_edges(shapes: np.ndarray, crs: pyproj.CRS) -> np.ndarray:
    """Add vertices where a border, such as a parallel, is too long to stay straight."""
    metres = crs.axis_info[0].unit_conversion_factor * (_EARTH_RADIUS if crs.is_geographic else 1)
    west, _, east, _ = shapely.bounds(shapes).T
    shapes = shapes.copy()
    if crs.is_geographic:  # an edge from 179 to -179 takes the short way round
        across = (east - west > 180) & ((west > -180) | (east < 180))
        shapes[across] = shapely.transform(
            shapes[across], lambda xy: np.column_stack([xy[:, 0] % 360, xy[:, 1]])
        )
    large = shapes[shapely.length(shapes) * metres > _LONG_EDGE]
    polygonal = shapely.get_dimensions(large) == 2
    rings = shapely.get_parts(np.where(polygonal, shapely.boundary(large), large))
    xy, ring = shapely.get_coordinates(rings, return_index=True)
    edges = np.hypot(*np.diff(xy, axis=0).T)[np.diff(ring) == 0] * metres
    if _LONG_EDGE < edges.max(initial=0) < np.pi * _EARTH_RADIUS:
        shapes = shapely.segmentize(shapely.make_valid(shapes), _EDGE_PIECE / metres)
    return shapes
