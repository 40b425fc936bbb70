"""Events, as one point for each or as counts, with a count of every row that is left out."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pandas.api import types

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats, Ints
from geoppp._util.errors import InputError, counted
from geoppp._util.notes import Note, distinct
from geoppp.io.columns import as_numbers
from geoppp.io.crs import CrsLike
from geoppp.io.dates import find_zone
from geoppp.io.filters import all_of, filter_rows, filter_values
from geoppp.io.incidents import first_of_each, one_row_each
from geoppp.io.inputs import InputLayer, with_origin
from geoppp.io.layers import read_attributes, read_layer
from geoppp.io.names import distinct_texts, find_column, fold, matching_columns, renumbered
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

# What agencies print in place of a small count: "<5", "1-4", "*", "x", "[c]", "Suppressed".
_SUPPRESSED = re.compile(
    r"(<=?|≤|less than|under)\s*\d+|[01]\s*(-|–|to)\s*\d+|[*.:~^#]+|[\[(]?[cdsx][\])]?"
    r"|supp(r|ressed)?\.?|masked|withheld|redacted|confidential",
    re.IGNORECASE,
)


def dimension_of(table: object) -> int:
    """2 if a table holds any polygon, or else 1 if it holds any line, or else 0."""
    return int(_dimensions(table).max(initial=0)) if isinstance(table, gpd.GeoDataFrame) else 0


def as_counts(
    layer: InputLayer, count: str, unique: str | Sequence[str] | None = None
) -> InputLayer:
    """The layer with numbers in its column of counts, which it names as its ``count``."""
    table, notes, dimensions = layer.table, layer.notes, _dimensions(layer.table)
    is_lines = dimensions.max() == 1
    if others := ((dimensions >= 0) & (dimensions < dimensions.max())).sum():
        shape, rest = ("line", "points") if is_lines else ("polygon", "points or lines")
        raise InputError(
            f"Beside its {shape}s, {layer.name} has {counted(others, 'row')} of {rest}. "
            f"Counts are by {shape} or by point, not both: keep one kind (where=, --where)."
        )
    if unique:
        keep, more = first_of_each(table, unique, None, layer.name)
        table, notes = table[keep], notes + more
    column = find_column(table, count, layer.name)
    counts, more = _whole_numbers(table[column], column, layer.name)
    mark = Note(
        "counts_by_segment" if is_lines else "counts_by_polygon", name=column, source=layer.name
    )
    notes = tuple(note for note in notes if note.kind != mark.kind)
    table = table.copy(deep=False)
    table[column] = counts
    return replace(layer, table=table, notes=distinct([*notes, mark, *more]), count=column)


def refuse_counts(layer: InputLayer) -> None:
    """For whatever needs each event's own place, time or marks."""
    if layer.count is None:
        return
    by, scan = "polygon", ", or scanned for clusters, by scan (geoppp scan)"
    if dimension_of(layer.table) == 1:
        by, scan = "street segment", ""
    raise InputError(
        f"The rows of {layer.name} are counts by {by}, and this needs each event by itself, as a "
        f"point. Counts by {by} can only be fitted, by fit_intensity (geoppp intensity){scan}."
    )


def _dimensions(table: gpd.GeoDataFrame) -> Ints:
    """Of each row's shape, or −1 if it has none."""
    shapes = np.asarray(table.geometry.array)
    return np.where(shapely.is_empty(shapes), -1, shapely.get_dimensions(shapes))


def _whole_numbers(series: pd.Series, name: str, source: str) -> tuple[Floats, tuple[Note, ...]]:
    """Counts, with NaN where one is blank or suppressed."""
    notes: tuple[Note, ...] = ()
    if not types.is_numeric_dtype(series):
        series = series.astype(object)
        marks = [
            text
            for text in series.dropna().unique()
            if isinstance(text, str) and _SUPPRESSED.fullmatch(text.strip())
        ]
        if marks:
            series = series.mask(series.isin(marks))
            notes += (Note("counts_suppressed", name=name, texts=sorted(marks)),)
    numbers, more = as_numbers(series, name)
    counts = numbers.to_numpy(float)
    _require_counts(counts, name, source)
    return counts, notes + more


def _require_counts(counts: Floats, name: str, source: str) -> None:
    if (wrong := (counts < 0) | (counts % 1 > 0)).any():
        raise InputError(
            f"The column {name!r} must hold whole numbers of events to serve as count= (--count), "
            f"but has {counts[wrong][0]:g}. Give counts, not rates; if that is a code for a "
            "suppressed count, name it as missing (missing=, --missing)."
        )
    if not (counts > 0).any():
        raise InputError(f"Every count in the column {name!r} of {source} is zero or blank.")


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
        keep their shapes. `fit_intensity` takes both, and `scan` takes polygons.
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
        A row and a point for each event, or the shapes with their counts. ``attrs["notes"]``
        counts what was left out.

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
    read = read_layer(
        source, crs=crs, layer=layer, role="events", kind="point", x=x, y=y, date_order=date_order
    )
    rules = RowRules(where, count, missing, unique, timezone, merge, (x, y), time=time)
    events = select_events(read, rules)
    events["geometry"] = gpd.array.GeometryArray(events.geometry.array)  # with its points made
    return events


def unplaced_layer(source: Source, date_order: str | None = None) -> InputLayer:
    """Events whose places are not needed, as a plain table."""
    read = read_attributes(source, role="events", kind="point", date_order=date_order)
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
    if (count := rules.count or layer.count) and dimension_of(layer.table):
        layer = as_counts(layer, count, rules.unique)
        return with_origin(replace(layer, table=renumbered(layer.table)))
    layer = without_repeats(layer, rules.unique, has_counts=rules.count is not None)
    if rules.count is not None:
        layer = _repeat(layer, rules.count)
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


def _repeat(layer: InputLayer, count: str) -> InputLayer:
    """Each row as many times as its count says. The column goes, since it no longer applies."""
    column = find_column(layer.table, count, layer.name)
    numbers, notes = as_numbers(layer.table[column], column)
    counts = numbers.fillna(0).to_numpy()
    _require_counts(counts, column, layer.name)
    require_within_limit(counts.sum(), f"The counts in {column!r} add up to")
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
