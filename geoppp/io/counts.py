"""Rows that stand for several events: counts, suppressed counts, and positives out of a number."""

import re
from collections.abc import Sequence
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pandas.api import types

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Floats, Ints
from geoppp._util.errors import InputError, counted
from geoppp._util.notes import Note, distinct
from geoppp.io.columns import as_numbers
from geoppp.io.incidents import first_of_each
from geoppp.io.inputs import InputLayer
from geoppp.io.names import distinct_texts, find_column, free_name, name_words, renumbered
from geoppp.io.sources import require_within_limit

CASE, CONTROL = "case", "control"
# What agencies print in place of a small count: "<5", "1-4", "*", "[c]", "Suppressed".
_BELOW = re.compile(r"(?:(<=|≤)|<|less than|fewer than|under)\s*(\d{1,3})", re.IGNORECASE)
_BETWEEN = re.compile(r"([01])\s*(?:-|–|to)\s*(\d{1,3})", re.IGNORECASE)
_WITHHELD = re.compile(
    r"[*^]+|[\[(]?[cds][\])]?|supp(r|ressed)?\.?|masked|withheld|redacted|confidential",
    re.IGNORECASE,
)
_UNAVAILABLE = re.compile(r"[.:~#]+|[\[(]?x[\])]?", re.IGNORECASE)
_HIGHEST_THRESHOLD = 20  # below which agencies suppress; 3, 5, 10 and 11 are usual
_COUNT_WORD = re.compile(r"cases|counts?|deaths|events|observed|incidents|n|freq(uency)?")


def dimension_of(table: object) -> int:
    """2 if a table holds any polygon, or else 1 if it holds any line, or else 0."""
    return int(_dimensions(table).max(initial=0)) if isinstance(table, gpd.GeoDataFrame) else 0


def bound_columns(count: str) -> list[str]:
    """The columns that hold the least and the most that a suppressed count can be."""
    return [f"{count} (least)", f"{count} (most)"]


def as_counts(
    layer: InputLayer, count: str, unique: str | Sequence[str] | None = None
) -> InputLayer:
    """The layer with numbers in its column of counts, which it names as its ``count``.

    A suppressed count is blank there, and what is known of it is in the `bound_columns`.
    """
    table, notes = layer.table, layer.notes
    shape = _require_one_shape(layer) if layer.area is None else None
    if unique:
        keep, more = first_of_each(table, unique, None, layer.name)
        table, notes = table[keep], notes + more
    column = find_column(table, count, layer.name)
    values, more = _whole_numbers(table[column], column)
    mark = Note(
        "counts_by_area"
        if shape is None
        else "counts_by_segment"
        if shape == 1
        else "counts_by_polygon",
        name=column,
        source=layer.name,
    )
    notes = tuple(note for note in notes if note.kind != mark.kind)
    notes = distinct([*notes, *([] if is_line_list(layer) else [mark]), *more])
    table = table.copy(deep=False)
    for name, numbers in zip([column, *bound_columns(column)], values, strict=False):
        table[name] = numbers
    return replace(layer, table=table, notes=notes, count=column)


def as_line_list(layer: InputLayer) -> InputLayer:
    """A table by area with a row for each event, as counts of 1."""
    notes = (*layer.notes, Note("line_list", source=layer.name))
    for name, column in layer.table.items():
        is_named = any(map(_COUNT_WORD.fullmatch, name_words(name)))
        if is_named and types.is_numeric_dtype(column) and (column != 1).any():
            notes += (unless_accepted(Note("rows_may_be_counts", name=name)),)
    name = free_name("events", layer.table.columns)
    return replace(layer, table=layer.table.assign(**{name: 1.0}), notes=notes, count=name)


def is_line_list(layer: InputLayer) -> bool:
    return any(note.kind == "line_list" for note in layer.notes)


def with_controls(layer: InputLayer, count: str, out_of: str) -> InputLayer:
    """Each row twice: with its cases, and with the rest of those tested as controls."""
    table = renumbered(layer.table)
    names = [find_column(table, name, layer.name) for name in (count, out_of)]
    (cases, notes), (tested, more) = (as_numbers(table[name], name) for name in names)
    if (wrong := (cases > tested) | (cases.notna() & tested.isna())).any():
        raise InputError(
            f"In {counted(wrong.sum(), 'row')} of {layer.name}, {names[1]!r} is blank or less than "
            f"{names[0]!r}. out_of= (--out-of) names all who were tested, positive or not."
        )
    column = free_name("type", table.columns)
    both = [
        table.assign(**{names[0]: number, column: label})
        for label, number in ((CASE, cases), (CONTROL, tested - cases))
    ]
    note = Note("counts_out_of", name=names[0], tested=names[1], column=column)
    table = pd.concat(both).sort_index(kind="stable").reset_index(drop=True)
    return replace(layer, table=table, notes=(*layer.notes, *notes, *more, note))


def tested_columns(notes: Sequence[Note]) -> tuple[str, str] | None:
    """If the events were read with out_of=, the columns of their type and of the number tested."""
    found = (note.values for note in notes if note.kind == "counts_out_of")
    return next(((values["column"], values["tested"]) for values in found), None)


def refuse_counts(layer: InputLayer) -> None:
    """For whatever needs each event's own place, time or marks."""
    if layer.count is None:
        return
    by = "area" if layer.area is not None else "polygon"
    uses = (
        "given to rates, fit_intensity, scan, before_after or compare_periods (geoppp rates, "
        "intensity, scan, before-after or compare)"
    )
    if dimension_of(layer.table) == 1:
        by, uses = "street segment", "fitted, by fit_intensity (geoppp intensity)"
    raise InputError(
        f"The rows of {layer.name} are counts by {by}, and this needs each event by itself, as a "
        f"point. Counts by {by} can only be {uses}."
    )


def one_for_each_event(layer: InputLayer, count: str) -> InputLayer:
    """Each row as many times as its count says. The column goes, since it no longer applies."""
    column = find_column(layer.table, count, layer.name)
    numbers, notes = as_numbers(layer.table[column], column)
    counts = numbers.fillna(0).to_numpy()
    _require_counts(counts, column)
    if not counts.any():
        raise InputError(f"Every count in the column {column!r} of {layer.name} is zero or blank.")
    require_within_limit(counts.sum(), f"The counts in {column!r} add up to")
    rows, events = (counts > 0).sum(), counts.sum()
    notes += (Note("rows_repeated", name=column, rows=rows, source=layer.name, events=events),)
    if blank := numbers.isna().sum():
        notes += (Note("count_blank", rows=blank),)
    table, unused = layer.table.drop(columns=column), layer.unused
    if (zero := (numbers == 0).to_numpy()).any():
        notes += (Note("count_zero", rows=zero.sum()),)
        unused = replace(unused, zeros=table[zero])
    table = table.take(np.repeat(np.arange(len(counts)), counts.astype(int)))
    return replace(layer, table=table, notes=layer.notes + notes, unused=unused, count=None)


def _require_one_shape(layer: InputLayer) -> int:
    """The dimension of all the rows' shapes."""
    dimensions = _dimensions(layer.table)
    if others := ((dimensions >= 0) & (dimensions < dimensions.max())).sum():
        shape, rest = (
            ("line", "points") if dimensions.max() == 1 else ("polygon", "points or lines")
        )
        raise InputError(
            f"Beside its {shape}s, {layer.name} has {counted(others, 'row')} of {rest}. "
            f"Counts are by {shape} or by point, not both: keep one kind (where=, --where)."
        )
    return int(dimensions.max())


def _dimensions(table: gpd.GeoDataFrame) -> Ints:
    """Of each row's shape, or −1 if it has none."""
    shapes = np.asarray(table.geometry.array)
    return np.where(shapely.is_empty(shapes), -1, shapely.get_dimensions(shapes))


def _whole_numbers(series: pd.Series, name: str) -> tuple[list[Floats], tuple[Note, ...]]:
    """The counts, NaN where blank or suppressed; and if any is suppressed, its least and most."""
    marks: dict[int, tuple[float, float]] = {}
    if not types.is_numeric_dtype(series):
        codes, texts = distinct_texts(series)
        marks = {code: ends for code, text in enumerate(texts) if (ends := _bounds(text))}
        series = series.astype(object).mask(np.isin(codes, list(marks)))
    numbers, notes = as_numbers(series, name)
    counts = numbers.to_numpy(float)
    _require_counts(counts, name)
    if not marks:
        return [counts], notes
    bounds = np.full((len(texts) + 1, 2), np.nan)
    bounds[list(marks)] = list(marks.values())
    below_all = counts[counts > 0].min(initial=np.inf) - 1
    bounds[np.isinf(bounds)] = below_all if 0 < below_all < _HIGHEST_THRESHOLD else np.nan
    note = Note("counts_suppressed", name=name, texts=sorted(texts[code] for code in marks))
    return [counts, *bounds[codes].T], (note, *(n for n in notes if n.kind != "numbers_as_text"))


def _bounds(text: str) -> tuple[float, float] | None:
    """The least and the most that a mark stands for. NaN is unsaid, and inf is "too few"."""
    if below := _BELOW.fullmatch(text):
        return np.nan, int(below[2]) - (below[1] is None)
    if between := _BETWEEN.fullmatch(text):
        return int(between[1]), int(between[2])
    if _WITHHELD.fullmatch(text):
        return np.nan, np.inf
    return (np.nan, np.nan) if _UNAVAILABLE.fullmatch(text) else None


def _require_counts(counts: Floats, name: str) -> None:
    if (wrong := (counts < 0) | (counts > np.floor(counts))).any():
        raise InputError(
            f"The column {name!r} must hold whole numbers of events to serve as count= (--count), "
            f"but has {counts[wrong][0]:g}. Give counts, not rates; if that is a code for a "
            "suppressed count, name it as missing (missing=, --missing)."
        )
