"""Events, as one point for each or as counts, with a count of every row that is left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any
from zoneinfo import ZoneInfo

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats
from geoppp._util.errors import InputError, counted
from geoppp._util.notes import Note, distinct
from geoppp.io.coordinates import NoPlaces
from geoppp.io.counts import (
    as_counts,
    as_line_list,
    dimension_of,
    one_for_each_event,
    refuse_counts,
    with_controls,
)
from geoppp.io.crs import CrsLike
from geoppp.io.dates import find_zone
from geoppp.io.filters import all_of, filter_rows, filter_values
from geoppp.io.incidents import first_of_each, one_row_each
from geoppp.io.inputs import InputLayer, is_by_area, with_origin
from geoppp.io.layers import read_attributes, read_layer
from geoppp.io.names import (
    attribute_columns,
    distinct_texts,
    fold,
    matching_columns,
    renumbered,
)
from geoppp.io.points import corners, is_lazy
from geoppp.io.recoding import (
    Merges,
    Missing,
    apply_merges,
    blank_missing,
    find_merges,
    in_zone,
    missing_codes,
    require_columns,
    unused_code_notes,
)
from geoppp.io.row_checks import is_located, unlocated_notes
from geoppp.io.sources import Source, require_within_limit
from geoppp.io.times import JOINED, as_column, join_times, time_columns


@dataclass(frozen=True)
class RowRules:
    """The arguments of `read_events` that act on the rows once they are read."""

    where: str | Sequence[str] | None = None
    count: str | None = None
    missing: Missing = ()
    unique: str | Sequence[str] | None = None
    timezone: str | None = None
    merge: Merges | None = None
    coordinates: tuple[str | None, ...] = ()  # the columns that x= and y= name
    type_column: str | None = None  # where a merge looks first
    time: str | Sequence[str] | None = None  # the columns to join
    out_of: str | None = None


@takes_accept
def read_events(
    source: Source,
    *,
    x: str | None = None,
    y: str | None = None,
    crs: CrsLike = None,
    layer: str | None = None,
    where: str | Sequence[str] | None = None,
    count: str | None = None,
    area: str | None = None,
    out_of: str | None = None,
    missing: Missing = (),
    unique: str | Sequence[str] | None = None,
    timezone: str | None = None,
    merge: Merges | None = None,
    time: Sequence[str] | None = None,
    date_order: str | None = None,
    accept: Accept = (),
) -> gpd.GeoDataFrame:
    """Read events from a table or a GIS layer, as one point for each.

    Every fit reads its events this way. Call it yourself to use its options, and pass the result
    on: the fit still reports the rows that were left out here.

    Parameters
    ----------
    source : path, GeoDataFrame, DataFrame or list
        A file (text, xlsx, Parquet, Feather, Stata or any vector format of GDAL), a GeoDataFrame,
        or a DataFrame with coordinate columns. A list of those, a folder, a pattern such as
        ``"2023/*.csv"`` or a zip of tables is stacked by column name.
    x, y : str, optional
        The coordinate columns of a table, if they are not called longitude and latitude, x and y,
        or easting and northing.
    crs : str or CRS, optional
        The CRS of a source that carries none, or "local" for plain metres.
    layer : str, optional
        The layer or sheet of a file that has several.
    where : str or list of str, optional
        Keep the rows that meet a condition, such as ``"year(date) = 2023 and ward in (1, 2)"``, or
        every one of a list of conditions.
    count : str, optional
        A column that says how many events each row stands for. Polygons or lines with a count
        keep their shapes. `fit_intensity` takes both, and `rates` and `scan` take polygons. One
        such as "<5" is known to lie between its bounds.
    area : str, optional
        The column of area codes in a plain table, whose rows are counts or else single events. The
        codes are matched to a column of the window, which ``"code=GEOID"`` names too. A table with
        a ``count`` and no coordinates needs none if only one of its columns matches.
    out_of : str, optional
        A column with the number tested. A row is then ``count`` events of the type "case" and the
        rest of the type "control", in a column called ``type``.
    missing : list or dict
        Values that mean "missing": ``[888, "NK"]`` in any column, or ``{"age": 888}`` in one.
    unique : str or list of str, optional
        Keep one row for each value of this column, or of these columns together. Without it, rows
        that share an incident's identifier count once.
    timezone : str, optional
        A zone such as "America/New_York". Times in UTC or with an offset are put on its clock.
    merge : dict, optional
        Types to group, as ``{"Violent": ["Robbery", "Assault"]}``. If several columns hold those
        values, start the name with the column: ``"offense: Violent"``.
    time : list of str, optional
        Columns to join into one called ``time``, for filters and formulas: a date and a clock, or a
        year, a month, a day and so on.
    date_order : {"dmy", "mdy", "ymd", "isoweek", "epiweek"}, optional
        How to read dates that do not show it themselves: the order of their day, month and year,
        or for a year and a week, whether weeks start on Monday (ISO) or on Sunday.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    GeoDataFrame
        A row and a point for each event, or the shapes with their counts. A table by area stays a
        plain DataFrame. ``attrs["notes"]`` counts what was left out.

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
    rules = RowRules(where, count, missing, unique, timezone, merge, (x, y), None, time, out_of)
    events = select_events(event_layer(source, rules, area, crs, layer, date_order), rules)
    if isinstance(events, gpd.GeoDataFrame):  # with its points made
        events["geometry"] = gpd.array.GeometryArray(events.geometry.array)
    return events


def event_layer(
    source: Source,
    rules: RowRules,
    area: str | None,
    crs: CrsLike,
    layer: str | None = None,
    date_order: str | None = None,
) -> InputLayer:
    """The rows with their places or, if they are by ``area``, as a plain table."""
    x, y = rules.coordinates
    if area is not None and (x or y):
        raise InputError("Place the rows by area= (--area) or by x= and y= (--x, --y), not both.")
    if area is None and not is_by_area(source):
        options: Any = {"crs": crs, "layer": layer, "x": x, "y": y, "date_order": date_order}
        try:
            return read_layer(source, role="events", kind="point", **options)
        except NoPlaces:
            if rules.count is None:
                raise
    read = unplaced_layer(source, date_order, layer)
    table = read.table[attribute_columns(read.table)]
    return replace(read, table=table, area=area or read.area or "")


def unplaced_layer(
    source: Source, date_order: str | None = None, layer: str | None = None
) -> InputLayer:
    """Events whose places are not needed, as a plain table."""
    read = read_attributes(source, role="events", kind="point", date_order=date_order, layer=layer)
    return replace(read, table=pd.DataFrame(read.table))


def select_events(
    layer: InputLayer, rules: RowRules, window: InputLayer | None = None
) -> pd.DataFrame:
    """The events under the rules, one row for each, and as points if the layer has geometry.

    ``window`` is a layer to which the same codes for missing values were applied.
    """
    beside = [window] if window else []
    require_columns(codes := missing_codes(rules.missing), [layer, *beside])
    layer = blank_missing(layer, codes, rules.coordinates)
    unused = unused_code_notes(codes, [note for each in (layer, *beside) for note in each.notes])
    zone = None if rules.timezone is None else find_zone(rules.timezone)
    layer = _with_joined_time(layer if zone is None else in_zone(layer, zone), rules.time)
    layer = _filtered(layer, rules, zone)
    if zone is not None and not any(note.kind == "times_to_zone" for note in layer.notes):
        unused += (Note("timezone_unused", zone=str(zone), source=layer.name),)
    layer = replace(layer, notes=distinct(layer.notes + unused))
    count, unique = rules.count or layer.count, rules.unique
    if rules.out_of is not None:
        if count is None:
            raise InputError("out_of= (--out-of) needs the positives, as count= (--count).")
        layer, unique = without_repeats(layer, unique, has_counts=True), None
        layer = with_controls(layer, count, rules.out_of)
    if layer.area is not None and count is None:
        layer = as_line_list(without_repeats(layer, unique))
        return with_origin(replace(layer, table=renumbered(layer.table)))
    if count and (layer.area is not None or dimension_of(layer.table)):
        layer = as_counts(layer, count, unique)
        return with_origin(replace(layer, table=renumbered(layer.table)))
    layer = without_repeats(layer, unique, has_counts=rules.count is not None)
    if rules.count is not None:
        layer = one_for_each_event(layer, rules.count)
    if isinstance(layer.table, gpd.GeoDataFrame):
        layer, _ = to_points(layer)
    return with_origin(replace(layer, table=renumbered(layer.table)))


def to_points(layer: InputLayer, noun: str = "event") -> tuple[InputLayer, Floats]:
    """The layer with one point in each row, under its old index, and those points (n, 2)."""
    refuse_counts(layer)
    if noun == "event":
        layer = without_repeats(layer)
    layer = _single_points(layer, noun)
    table, xy = layer.table, corners(layer.table.geometry.array)
    located = is_located(xy, table)
    if not located.any():
        raise InputError(
            f"No row of {layer.name} has a location: all coordinates are blank, zero or impossible."
        )
    if located.all():
        return layer, xy
    notes = unlocated_notes(table, xy, located, noun, layer.name)
    unused = replace(layer.unused, unlocated=table[~located])
    layer = replace(layer, table=table[located], notes=layer.notes + notes, unused=unused)
    return layer, xy[located]


def _with_joined_time(layer: InputLayer, time: object) -> InputLayer:
    """Any column that has the joined one's name already is kept under another."""
    if not time or len(columns := time_columns(layer.table, time, layer.name)) == 1:
        return layer
    times = join_times(layer.table, columns)
    taken = {name: f"{name} (as read)" for name in matching_columns(layer.table, JOINED)}
    table = layer.table.rename(columns=taken).assign(**{JOINED: as_column(times)})
    return replace(layer, table=table, notes=layer.notes + times.notes)


def _filtered(layer: InputLayer, rules: RowRules, zone: ZoneInfo | None) -> InputLayer:
    """Filter and merge. A filter sees the types as the file has them, unless it names a new one."""
    where = all_of(rules.where)
    merges = find_merges(layer.table, rules.merge or {}, rules.type_column)
    if where is None:
        return apply_merges(layer, merges)
    quoted = set(map(fold, filter_values(where))) if isinstance(where, str) else set()
    for merge in merges:
        old = set(map(fold, distinct_texts(layer.table[merge.column])[1]))
        if fold(merge.name) in quoted - old:
            layer, merges = apply_merges(layer, merges), []
            break
    keep, notes = filter_rows(layer.table, where, layer.name, zone=zone, private=True)
    return apply_merges(layer.filtered(where, keep, notes), merges)


def without_repeats(
    layer: InputLayer, unique: str | Sequence[str] | None = None, *, has_counts: bool = False
) -> InputLayer:
    """Keep one row for each value of ``unique`` or, without that, for each incident."""
    table, xy = layer.table, None
    if layer.vetted and not unique:
        return layer
    if isinstance(table, gpd.GeoDataFrame):
        xy = corners(table.geometry.array)
        xy[~is_located(xy, table)] = np.nan
    if unique:
        keep, notes = first_of_each(table, unique, xy, layer.name)
    else:
        keep, notes = one_row_each(table, xy, layer.name, has_counts=has_counts)
    table = table if keep.all() else table[keep]
    return replace(layer, table=table, notes=layer.notes + notes, vetted=True)


def _single_points(layer: InputLayer, noun: str) -> InputLayer:
    """Split multipoints into their points, and refuse lines and polygons."""
    if is_lazy(layer.table.geometry.array):
        return layer
    table, shapes = layer.table, np.asarray(layer.table.geometry.array)
    others = shapely.get_type_id(shapes) > shapely.GeometryType.POINT
    if not others.any():
        return layer
    if (extended := (shapely.get_dimensions(shapes) > 0) & ~shapely.is_empty(shapes)).any():
        raise InputError(
            f"Each {noun} must be a point, but {layer.name} holds "
            f"{counted(extended.sum(), shapes[extended][0].geom_type)}. Check that it is the right "
            'layer, or make points of it with "Point on surface" in QGIS. If its rows hold '
            "counts of events, fit_intensity takes them with read_events(..., count=) (--count)."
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
