"""The study window and other sets of zones: valid polygons in metres, and the events in each."""

from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Bools, Floats, Ints, stable_order
from geoppp._util.errors import InputError
from geoppp._util.grid import KM2, Bounds
from geoppp._util.notes import Note
from geoppp._util.progress import watched
from geoppp.io.crs import LOCAL, CrsLike, Frame, choose_frame
from geoppp.io.formats import ROW_NUMBERS
from geoppp.io.inputs import InputLayer
from geoppp.io.layers import read_layer
from geoppp.io.names import column_key, fold, renumbered
from geoppp.io.sources import Source

_POLYGONAL = (shapely.GeometryType.POLYGON, shapely.GeometryType.MULTIPOLYGON)
_ROUNDING = 1e-9  # set by hand: the share of an area that is only floating-point error
_NARROW_GAP = 10.0  # set by hand: metres across a hole that nobody meant to draw


def make_polygons(shapes: np.ndarray, owner: str) -> tuple[np.ndarray, tuple[Note, ...]]:
    """Valid polygons, row for row. A shape with no area becomes an empty one."""
    invalid = ~shapely.is_valid(shapes) & ~shapely.is_missing(shapes)
    polygons = shapes.copy()
    polygons[invalid] = shapely.make_valid(
        shapes[invalid], method="structure", keep_collapsed=False
    )
    for row in np.flatnonzero(~np.isin(shapely.get_type_id(polygons), _POLYGONAL)):
        parts = shapely.get_parts(polygons[row])
        areas = parts[shapely.get_dimensions(parts) == 2]
        polygons[row] = shapely.union_all(areas) if len(areas) else shapely.Polygon()
    note = Note("polygons_repaired", polygons=invalid.sum(), source=owner)
    return polygons, (note,) if invalid.any() else ()


def shape_keys(shapes: np.ndarray) -> np.ndarray:
    """Bytes that are equal for equal shapes, at whichever vertex they start."""
    return shapely.to_wkb(shapely.normalize(shapes))


def _duplicates(polygons: np.ndarray, attributes: pd.DataFrame) -> tuple[Bools, list[str]]:
    """Which rows repeat an earlier polygon, as after a join, and the columns that then disagree."""
    shape, _ = pd.factorize(shape_keys(polygons))
    repeats = pd.Series(shape).duplicated().to_numpy()
    if not repeats.any():
        return repeats, []
    first = np.unique(shape, return_index=True)[1][shape[repeats]]
    text = attributes.astype(str).fillna("").to_numpy()
    differs = (text[repeats] != text[first]).any(axis=0)
    return repeats, [name for name in attributes.columns[differs] if fold(name) not in ROW_NUMBERS]


def _precedence(polygons: np.ndarray) -> Ints:
    """An order of the polygons, smallest first, that does not depend on the order of the rows."""
    size = np.log(shapely.area(polygons)).round(4)
    return np.lexsort((*shapely.bounds(polygons).T[::-1], size))


def union_of(polygons: np.ndarray) -> shapely.Geometry:
    """Zones that share their borders exactly are joined ten times as fast as any others."""
    with suppress(shapely.errors.GEOSException):
        union, area = shapely.coverage_union_all(polygons), shapely.area(polygons).sum()
        if abs(union.area - area) <= _ROUNDING * area and union.is_valid:
            return union
    return shapely.union_all(polygons)


def remove_overlaps(
    polygons: np.ndarray, union: shapely.Geometry, owner: str
) -> tuple[np.ndarray, tuple[Note, ...]]:
    """Give any area that two polygons share to the smaller. A polygon may be left empty."""
    areas = shapely.area(polygons)
    excess = areas.sum() - union.area
    if excess <= _ROUNDING * union.area:
        return polygons, ()
    rank = np.argsort(_precedence(polygons))
    loser, winner = shapely.STRtree(polygons).query(polygons, predicate="intersects")
    loser, winner = (side[rank[winner] < rank[loser]] for side in (loser, winner))
    shared = ~shapely.touches(polygons[loser], polygons[winner])
    trimmed = polygons.copy()
    for row, rivals in pd.Series(winner[shared]).groupby(loser[shared]):
        trimmed[row] = polygons[row].difference(shapely.union_all(polygons[rivals.to_numpy()]))
    trimmed[shapely.area(trimmed) < 1e-6 * areas] = shapely.Polygon()
    percent = 100 * excess / union.area
    return trimmed, (Note("polygons_overlap", source=owner, area=_area(excess), percent=percent),)


def _gap_notes(union: shapely.Geometry, owner: str) -> tuple[Note, ...]:
    """Point out holes so narrow that they are probably borders that fail to meet."""
    rings, part = shapely.get_rings(shapely.get_parts(union), return_index=True)
    holes = rings[1:][np.diff(part) == 0]
    if not len(holes):
        return ()
    areas = shapely.area(shapely.polygons(holes))
    gaps = (areas > 1) & (2 * areas / shapely.length(holes) < _NARROW_GAP)
    if not gaps.any():
        return ()
    return (Note("narrow_gaps", source=owner, gaps=gaps.sum(), area=_area(areas[gaps].sum())),)


def _area(square_metres: float) -> str:
    if square_metres >= KM2 / 10:
        return f"{square_metres / KM2:,.2f} km²"
    return f"{square_metres:,.0f} m²" if square_metres >= 1 else "less than 1 m²"


# Points are moved this far (metres) before they are located. One on a border then goes east or
# south, as it does in a raster, whatever rounding a change of CRS has left in it. Its size is
# above that rounding, and below any survey's accuracy.
_NUDGE = np.array([1e-6, -0.7e-6])
_SLACK = 1e-5  # metres added to a tolerance, to make up for the nudge


@dataclass(frozen=True)
class Window:
    """Zones that do not overlap. ``polygons`` is ``table`` in the working CRS, row for row."""

    table: gpd.GeoDataFrame
    polygons: np.ndarray
    union: shapely.Geometry
    name: str = "the window"
    paths: tuple[Path, ...] = ()  # of its file, and of the tables that were joined to it
    disputed: tuple[str, ...] = ()  # columns left out, since the copies of a polygon disagreed

    def require_agreed(self, name: str) -> None:
        if column_key(name) in map(column_key, self.disputed):
            raise InputError(
                f"Some polygons of {self.name} are repeated, and the copies disagree on {name!r}. "
                "Keep one row for each area: for instance, one year's."
            )

    @property
    def area(self) -> float:
        """In square metres."""
        return float(self.union.area)

    @property
    def bounds(self) -> Bounds:
        return self.union.bounds

    @property
    def is_rectangle(self) -> bool:
        """Whether the window fills its bounds."""
        west, south, east, north = self.bounds
        return self.area >= (1 - 1e-6) * (east - west) * (north - south)

    def only(self, kept: Bools) -> "Window":
        """With only some of the polygons."""
        polygons, table = self.polygons[kept], renumbered(self.table[kept])
        return replace(self, table=table, polygons=polygons, union=union_of(polygons))

    def locate(self, xy: Floats, tolerance: float = 1.0) -> Ints:
        """The zone of each point (n, 2): the nearest within ``tolerance`` metres, or else -1."""
        zone = np.full(len(xy), -1)
        reach = tolerance + _SLACK
        lower, upper = np.array(self.bounds[:2]) - reach, np.array(self.bounds[2:]) + reach
        near = np.flatnonzero(((xy >= lower) & (xy <= upper)).all(axis=1))
        zone[near] = self._containing(xy[near] + _NUDGE)
        missed = near[zone[near] < 0]
        if len(missed):
            zone[missed] = self._nearest(xy[missed] + _NUDGE, reach)
        return zone

    def holding(self, xy: Floats) -> Ints:
        """As `locate`, with no tolerance: of two windows that touch, only one holds a point."""
        return self._containing(xy + _NUDGE)

    def _containing(self, xy: Floats) -> Ints:
        """Sorted by x, the points between a polygon's west and east are one slice."""
        order = stable_order(xy[:, 0])
        x, y = np.ascontiguousarray(xy.take(order, axis=0).T)
        west, south, east, north = shapely.bounds(self.polygons).T
        starts, stops = np.searchsorted(x, west), np.searchsorted(x, east, side="right")
        zone = np.full(len(xy), -1)
        shapely.prepare(self.polygons)
        for row in watched(np.flatnonzero(stops > starts), f"Searching {self.name}", len(xy)):
            strip = y[starts[row] : stops[row]]
            boxed = starts[row] + np.flatnonzero((strip >= south[row]) & (strip <= north[row]))
            zone[order[boxed[shapely.intersects_xy(self.polygons[row], x[boxed], y[boxed])]]] = row
        return zone

    def _nearest(self, xy: Floats, reach: float) -> Ints:
        points = shapely.points(xy)
        row, point = shapely.STRtree(points).query(self.polygons, "dwithin", distance=reach)
        distance = shapely.distance(self.polygons[row], points[point]).round(7)
        rank = np.argsort(_precedence(self.polygons))
        order = np.lexsort((rank[row], distance, point))
        near, first = np.unique(point[order], return_index=True)
        zone = np.full(len(xy), -1)
        zone[near] = row[order][first]
        return zone


def load_window(
    source: Source | shapely.Geometry, crs: CrsLike = None
) -> tuple[Frame, Window, tuple[Note, ...]]:
    """Read the window, and choose the working CRS by it."""
    layer = _read_polygons(source, crs, "window")
    frame = choose_frame(shapely.get_coordinates(layer.table.geometry.array), layer.table.crs)
    return frame, *_to_window(layer, frame)


def load_zones(
    source: Source | shapely.Geometry, frame: Frame, crs: CrsLike = None, role: str = "zones"
) -> tuple[Window, tuple[Note, ...]]:
    """Read other polygons into a working CRS that is already chosen."""
    return _to_window(_read_polygons(source, crs if frame.crs else LOCAL, role), frame)


def _read_polygons(source: Source | shapely.Geometry, crs: CrsLike, role: str) -> InputLayer:
    layer = read_layer(source, crs=crs, role=role, kind="polygon")
    shapes = np.asarray(layer.table.geometry.array)
    if not ((shapely.get_dimensions(shapes) == 2) & ~shapely.is_empty(shapes)).any():
        held = ", ".join(sorted(layer.table.geom_type.dropna().unique())) or "no geometry"
        raise InputError(f"The {role} must be polygons, but {layer.name} holds {held}.")
    return layer


def _to_window(layer: InputLayer, frame: Frame) -> tuple[Window, tuple[Note, ...]]:
    table, name = layer.table, layer.name
    shapes = frame.project_or_none(table.geometry)
    polygons, notes = make_polygons(shapes, name)

    def keep(mask: np.ndarray, reason: str) -> None:
        nonlocal table, polygons, notes
        if not mask.any():
            raise InputError(f"No polygon of {name} has any area here. Check its CRS.")
        if not mask.all():
            notes += (Note("polygons_left_out", rows=(~mask).sum(), source=name, reason=reason),)
            table, polygons = table[mask], polygons[mask]

    keep(shapely.area(polygons) > 0, "with no area, or with impossible coordinates")
    repeats, disputed = _duplicates(polygons, table.drop(columns="geometry"))
    keep(~repeats, "for repeating an earlier polygon")
    if disputed:
        table = table.drop(columns=disputed)
        notes += (Note("copies_disagree", source=name, names=disputed),)
    union = union_of(polygons)
    polygons, overlaps = remove_overlaps(polygons, union, name)
    notes += overlaps + _gap_notes(union, name)
    keep(~shapely.is_empty(polygons), "for lying wholly under smaller polygons")
    window = Window(renumbered(table), polygons, union, name, layer.paths, tuple(disputed))
    return window, layer.notes + notes
