"""Events: one row and one point for each, with a count of every row that is left out."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.errors import InputError, counted
from geoppp.gis.crs import CrsLike
from geoppp.gis.formats.sources import require_within_limit
from geoppp.gis.reading.layers import InputLayer, Source, read_attributes, read_layer, with_origin
from geoppp.gis.reading.where import filter_rows
from geoppp.gis.values.coercion import as_numbers
from geoppp.gis.values.names import find_column, renumbered
from geoppp.notes.note import Note


def read_events(
    source: Source,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: CrsLike = None,
    layer: str | None = None,
    where: str | None = None,
    count: str | None = None,
) -> gpd.GeoDataFrame:
    """Read events from a table or a GIS layer, as one point for each.

    Every fit reads its events this way. Call it yourself to use its options, and pass the result
    on: the fit still reports the rows that were left out here, which are listed in
    ``attrs["notes"]``.

    Parameters
    ----------
    source
        A path (CSV, TSV, xlsx, GeoParquet or any vector format of GDAL), a GeoDataFrame, or a
        DataFrame with coordinate columns.
    x, y
        The coordinate columns of a table, if they are not called longitude and latitude, x and
        y, or easting and northing.
    crs
        The CRS of a source that carries none, or "local" for plain metres.
    layer
        The layer or sheet of a file that has several.
    where
        Keep the rows that meet a condition, such as ``"year(date) = 2023 and ward in (1, 2)"``.
    count
        A column that says how many events each row stands for.

    Examples
    --------
    >>> import geoppp, pandas as pd
    >>> table = pd.DataFrame({"Lon": [-77.03, -77.01, 0], "Lat": [38.90, 38.91, 0], "n": [2, 1, 1]})
    >>> events = geoppp.read_events(table, count="n")
    >>> len(events), events.crs.to_epsg()
    (3, 4326)
    >>> events.attrs["notes"][-1]
    'Left out 1 event of 4 in the events table with no location: blank, zero or impossible...'
    """
    read = read_layer(source, crs=crs, layer=layer, role="events", kind="point", x=x, y=y)
    located, _ = to_points(_select(read, where, count))
    return with_origin(replace(located, table=renumbered(located.table)))


def read_rows(
    source: Source, *, where: str | None = None, count: str | None = None
) -> pd.DataFrame:
    """Read events whose places are not needed, one row for each."""
    read = _select(read_attributes(source, role="events", kind="point"), where, count)
    return with_origin(replace(read, table=renumbered(pd.DataFrame(read.table))))


def to_points(layer: InputLayer, noun: str = "event") -> tuple[InputLayer, Floats]:
    """The layer with one point in each row, under its old index, and those points (n, 2)."""
    layer = _single_points(layer, noun)
    table, shapes = layer.table, np.asarray(layer.table.geometry.array)
    xy = shapely.bounds(shapes)[:, :2]
    located = _is_located(xy, table)
    if not located.any():
        raise InputError(
            f"No row of {layer.name} has a location: all coordinates are blank, zero or impossible."
        )
    if located.all():
        return layer, xy
    points = counted((~located).sum(), noun)
    note = Note("no_location", points=points, total=len(table), source=layer.name)
    return replace(layer, table=table[located], notes=(*layer.notes, note)), xy[located]


def _select(layer: InputLayer, where: str | None, count: str | None) -> InputLayer:
    if where is not None:
        keep, notes = filter_rows(layer.table, where, layer.name)
        layer = replace(layer, table=layer.table[keep], notes=layer.notes + notes)
    return layer if count is None else _repeat(layer, count)


def _repeat(layer: InputLayer, count: str) -> InputLayer:
    """Each row as many times as its count says. The column goes, since it no longer applies."""
    column = find_column(layer.table, count, layer.name)
    numbers, notes = as_numbers(layer.table[column], column)
    counts = numbers.fillna(0).to_numpy()
    if (wrong := (counts < 0) | (counts % 1 != 0)).any():
        raise InputError(
            f"The column {column!r} must hold whole numbers of events to serve as count= "
            f"(--count), but has {counts[wrong][0]:g}."
        )
    require_within_limit(counts.sum(), f"The counts in {column!r} add up to")
    if not counts.any():
        raise InputError(f"Every count in the column {column!r} of {layer.name} is zero or blank.")
    rows, events = (counts > 0).sum(), counts.sum()
    notes += (Note("rows_repeated", name=column, rows=rows, source=layer.name, events=events),)
    if blank := numbers.isna().sum():
        notes += (Note("count_blank", rows=blank),)
    if zero := (numbers == 0).sum():
        notes += (Note("count_zero", rows=zero),)
    repeated = np.repeat(np.arange(len(counts)), counts.astype(int))
    table = layer.table.drop(columns=column).take(repeated)
    return replace(layer, table=table, notes=layer.notes + notes)


def _single_points(layer: InputLayer, noun: str) -> InputLayer:
    """Split multipoints into their points, and refuse lines and polygons."""
    table, shapes = layer.table, np.asarray(layer.table.geometry.array)
    others = shapely.get_type_id(shapes) > shapely.GeometryType.POINT
    if not others.any():
        return layer
    if (extended := (shapely.get_dimensions(shapes) > 0) & ~shapely.is_empty(shapes)).any():
        raise InputError(
            f"Each {noun} must be a point, but {layer.name} holds "
            f"{counted(extended.sum(), shapes[extended][0].geom_type)}. Check that it is the right "
            'layer, or make points of it with "Point on surface" in QGIS.'
        )
    sizes = shapely.get_num_coordinates(shapes)
    require_within_limit(sizes.sum(), f"The multipoints of {layer.name} hold")
    rows = np.repeat(np.arange(len(shapes)), np.maximum(sizes, 1))
    points = np.full(len(rows), None)
    points[sizes[rows] > 0] = shapely.points(shapely.get_coordinates(shapes))
    table = table.take(rows).set_geometry(gpd.array.GeometryArray(points, crs=table.crs))
    notes = layer.notes
    if several := (sizes > 1).sum():
        made = counted(sizes[sizes > 1].sum(), noun)
        notes += (Note("multipoints_split", multipoints=several, source=layer.name, points=made),)
    return replace(layer, table=table, notes=notes)


def _is_located(xy: Floats, table: gpd.GeoDataFrame) -> Bools:
    """False for what geocoders write when they fail: blanks, zeros and numbers such as 999."""
    located = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    if table.crs is not None and table.crs.is_geographic:
        located &= (np.abs(xy) <= (360, 90)).all(axis=1)
    zero = xy == 0
    if not zero.any():
        return located
    others = xy[located & ~zero.any(axis=1)]
    far = np.zeros(2, dtype=bool)  # for each axis, whether zero lies well beyond the other points
    if len(others) >= 20:  # this, and twice the spread of the middle 90%, are judgements
        low, high = np.quantile(others, [0.05, 0.95], axis=0)
        far = np.maximum(low, -high) > 2 * (high - low).max()
    if table.crs is None:  # the corner of a local plot is a real place
        return located & ~(zero.all(axis=1) & far.any())
    return located & ~zero.all(axis=1) & ~(zero & far).any(axis=1)
