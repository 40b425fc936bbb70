"""Counts by polygon and their window, together in the working CRS."""

from dataclasses import dataclass, replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Bools, Floats, Ints, sum_by
from geoppp.basics.errors import InputError
from geoppp.gis.crs import CrsLike, Frame
from geoppp.gis.formats.files import EXPORT_KEYS
from geoppp.gis.reading.layers import InputLayer, Source, read_layer, with_origin
from geoppp.gis.reading.polygon_counts import as_polygon_counts
from geoppp.gis.study import repair
from geoppp.gis.study.study import Study, notes_on_crs
from geoppp.gis.study.window import Window, load_window
from geoppp.gis.values.names import column_key, matching_columns, renumbered
from geoppp.notes.note import Note

_IDENTIFYING = 0.25  # a judgement: a column of names has a value for this share of the polygons


@dataclass(frozen=True, eq=False)
class PolygonCounts:
    """n distinct polygons that do not overlap, and the r rows that they came from."""

    study: Study  # the window, with no event
    layer: Window  # with the columns on which each polygon's rows agree, and its total count
    column: str
    counts: Floats  # (n,) NaN if any of the polygon's rows is blank
    drawn_area: Floats  # (n,) m², with whatever a polygon lost to others that overlap it
    rows: pd.DataFrame
    polygon_of_row: Ints  # (r,)


def read_counts(events: Source, crs: CrsLike) -> tuple[InputLayer, str]:
    """A result of `read_events` for which `is_counted` holds, and its column of counts."""
    layer = read_layer(events, crs=crs, role="events", kind="polygon")
    assert layer.count is not None
    return as_polygon_counts(layer, layer.count), layer.count


def load_counts(events: Source, window: Source | shapely.Geometry, crs: CrsLike) -> PolygonCounts:
    """Read the counts and the window, and add up the rows of each polygon."""
    layer, column = read_counts(events, crs)
    frame, zones, notes = load_window(_one_row_each(window, column, crs), crs)
    rows = renumbered(layer.table)
    polygon = distinct_shapes(rows)
    table = _agreed(rows, polygon)
    counts = sum_by(polygon, rows[column].to_numpy(float))
    table[column] = counts
    drawn, shapes, more = _placed(table, frame, layer.name)
    notes += _row_notes(rows, polygon, column, layer.name) + more
    notes += left_out_notes(counts, drawn == 0, "for having no shape, or impossible coordinates")
    covered = (drawn > 0) & shapely.is_empty(shapes)
    notes += left_out_notes(counts, covered, "for lying wholly under other polygons with counts")
    kept = ~shapely.is_empty(shapes)
    shapes = shapes[kept]
    polygons = Window(
        renumbered(table[kept]), shapes, shapely.union_all(shapes), layer.name, layer.path
    )
    study = Study(
        frame=frame,
        events=polygons.table[:0],
        xy=np.empty((0, 2)),
        window=zones,
        zone=np.empty(0, dtype=int),
        notes=layer.notes + notes,
        inputs={"events": layer.name, "window": zones.name},
        paths=layer.paths + zones.paths,
        crs=crs,
        events_path=layer.path,
        count=column,
    )
    return PolygonCounts(
        study=replace(study, notes=study.notes + notes_on_crs(study)),
        layer=polygons,
        column=column,
        counts=counts[kept],
        drawn_area=drawn[kept],
        rows=pd.DataFrame(rows[kept[polygon]].drop(columns="geometry")),
        polygon_of_row=(np.cumsum(kept) - 1)[polygon[kept[polygon]]],
    )


def distinct_shapes(table: gpd.GeoDataFrame) -> Ints:
    """A number for each row's shape, in the order in which the shapes first come."""
    shapes = shapely.to_wkb(shapely.normalize(np.asarray(table.geometry.array)))
    missing = np.flatnonzero(pd.isna(shapes))
    shapes[missing] = list(missing)  # such rows are not one polygon
    return pd.factorize(shapes)[0]


def left_out_notes(counts: Floats, lost: Bools, reason: str) -> tuple[Note, ...]:
    if not lost.any():
        return ()
    events = int(np.nansum(counts[lost]))
    return (Note("count_polygons_left_out", polygons=lost.sum(), events=events, reason=reason),)


def _one_row_each(window: Source | shapely.Geometry, column: str, crs: CrsLike) -> gpd.GeoDataFrame:
    """The window. If it is the counts' own file, that may have a row for each year or sex."""
    layer = read_layer(window, crs=crs, role="window", kind="polygon")
    if matching_columns(layer.table, column):
        layer = replace(layer, table=_agreed(layer.table, distinct_shapes(layer.table)))
    return with_origin(layer)


def _agreed(rows: gpd.GeoDataFrame, polygon: Ints) -> gpd.GeoDataFrame:
    """A row for each polygon, without the columns that differ among a polygon's rows."""
    first = np.unique(polygon, return_index=True)[1]
    if len(first) == len(rows):
        return rows.copy()
    codes = {name: pd.factorize(rows[name].astype(str))[0] for name in rows if name != "geometry"}
    varying = [name for name, code in codes.items() if (code != code[first][polygon]).any()]
    return renumbered(rows.drop(columns=varying).take(first))


def _placed(
    table: gpd.GeoDataFrame, frame: Frame, name: str
) -> tuple[Floats, np.ndarray, tuple[Note, ...]]:
    """Each polygon's area as drawn, and its shape in metres once none overlap. It may be empty."""
    shapes = frame.project_or_none(table.geometry)
    shapes, notes = repair.make_polygons(shapes, name)
    drawn = shapely.area(shapes)
    if not (some := drawn > 0).any():
        raise InputError(f"No polygon of {name} has any area here. Check its CRS.")
    shapes[some], more = repair.remove_overlaps(shapes[some], shapely.union_all(shapes), name)
    shapes[~some] = shapely.Polygon()
    return drawn, shapes, notes + more


def _row_notes(rows: gpd.GeoDataFrame, polygon: Ints, column: str, source: str) -> tuple[Note, ...]:
    """Say that rows were added up, and warn where that may count events twice or miss some."""
    notes, sizes = [], np.bincount(polygon)
    if sizes.max() > 1:
        notes.append(Note("count_rows_added", rows=len(rows), polygons=len(sizes), source=source))
    if sizes.min() < sizes.max():
        notes.append(Note("count_rows_uneven", fewest=sizes.min(), most=sizes.max()))
    names = [name for name in rows if name != "geometry" and column_key(name) not in EXPORT_KEYS]
    values = pd.DataFrame(rows[names]).astype(str)
    texts = rows[names].select_dtypes(exclude=["number", "bool"])
    # The parts of a polygon that was split each keep its name and its whole count.
    are_named = (texts.nunique() > max(_IDENTIFYING * len(sizes), 2)).any()
    alike = values if are_named else pd.concat([values, pd.Series(polygon)], axis=1)
    if len(names) > 1 and (copies := (alike.duplicated() & (rows[column] > 0)).sum()):
        notes.append(Note("count_rows_copied", rows=copies, source=source))
    return tuple(notes)
