"""Events known only as counts: polygons or lines, and a column with the number in each."""

import re
from collections.abc import Sequence
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pandas.api import types

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.errors import InputError, counted
from geoppp.gis.reading.records import InputLayer
from geoppp.gis.reading.repeats import first_of_each
from geoppp.gis.values.coercion import as_numbers
from geoppp.gis.values.names import find_column
from geoppp.notes.note import Note, distinct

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
    if (wrong := (counts < 0) | (counts % 1 > 0)).any():
        raise InputError(
            f"The column {name!r} must hold whole numbers of events to serve as count= (--count), "
            f"but has {counts[wrong][0]:g}. Give counts, not rates; if that is a code for a "
            "suppressed count, name it as missing (missing=, --missing)."
        )
    if not (counts > 0).any():
        raise InputError(f"Every count in the column {name!r} of {source} is zero or blank.")
    return counts, notes + more
