"""Changes to cells that the user asks for: codes for missing values, time zones, merged types."""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.arrays import Bools, as_list
from geoppp._util.errors import InputError, is_number, listed, suggest
from geoppp._util.notes import Note
from geoppp._util.private import MANY_ROWS, Unquoted, if_shared, withhold
from geoppp.io.columns import as_stored, perhaps_blank
from geoppp.io.dates import may_have_zone, on_local_clock
from geoppp.io.inputs import InputLayer
from geoppp.io.names import distinct_texts, find_column, fold, matching_columns, tidy
from geoppp.io.numbers import decimal_mark, to_number
from geoppp.io.tables import coordinate_columns, retyped

_MAX_LABELS = 5000  # set by hand: a column with more values holds no types
_CODE = re.compile(r".{0,2}|-?(\d)\1*\.?\d?")

Missing = str | float | Iterable[str | float] | Mapping[str, str | float | Iterable[str | float]]
Merges = Mapping[str, str | Iterable[object]]


@dataclass(frozen=True)
class MissingCode:
    value: str
    column: str | None  # or None for every column


@dataclass(frozen=True)
class Merge:
    """The ``labels`` of a column that are to be called ``name``."""

    column: str
    name: str
    labels: list[str]


def missing_codes(missing: Missing | None) -> list[MissingCode]:
    """The codes in 888, "age=888", a list of those, or {"age": [888, 999]}."""
    if isinstance(missing, Mapping):
        return [
            MissingCode(value, str(column))
            for column, values in missing.items()
            for value in _texts(values)
        ]
    codes = []
    for text in _texts(() if missing is None else missing):
        column, _, value = (part.strip() for part in text.partition("="))
        is_named = column.strip("<>!") and value
        codes.append(MissingCode(value, column) if is_named else MissingCode(text, None))
    return codes


def require_columns(codes: Iterable[MissingCode], layers: Sequence[InputLayer]) -> None:
    """Refuse a code for a column that none of the layers has."""
    for column in filter(None, (code.column for code in codes)):
        if not any(matching_columns(layer.table, column) for layer in layers):
            names = [name for layer in layers for name in layer.table if name != "geometry"]
            raise InputError(
                f"missing= (--missing) names the column {column!r}, which is not in "
                f"{' or '.join(layer.name for layer in layers)}. {suggest(column, names)}"
            )


def blank_missing(
    layer: InputLayer, codes: Iterable[MissingCode], spared: Collection[str | None] = ()
) -> InputLayer:
    """The layer with blanks for the codes. Coordinates, and the ``spared`` columns, stay."""
    table, notes = layer.table.copy(deep=False), []
    places = coordinate_columns(table.columns)
    places.update(name for each in spared for name in matching_columns(table, each))
    for code in codes:
        names = [name for name in table.columns if name not in places]
        if code.column is not None:
            names = matching_columns(table, code.column)
        for name in names:
            if (is_code := _holds(table[name], code.value)).any():
                table[name] = _blanked(table[name], is_code)
                rows, source = is_code.sum(), layer.name
                value = _shown_code(code.value, rows)
                note = Note("missing_as_asked", rows=rows, value=value, name=name, source=source)
                notes.append(note)
    return replace(layer, table=table, notes=(*layer.notes, *notes))


def unused_code_notes(codes: Iterable[MissingCode], notes: Iterable[Note]) -> tuple[Note, ...]:
    """Point out the codes that, by the ``notes`` of `blank_missing`, no cell held."""
    used = {note.values["value"] for note in notes if note.kind == "missing_as_asked"}
    unused = [code.value for code in codes if code.value not in used]
    return tuple(Note("missing_unused", value=_shown_code(value, 0)) for value in unused)


def in_zone(layer: InputLayer, zone: ZoneInfo) -> InputLayer:
    """The layer with every column of times that show their zone on the clock of ``zone``."""
    table, notes = layer.table.copy(deep=False), layer.notes
    for name in _plain_columns(table):
        if may_have_zone(table[name]):
            try:
                table[name], more = on_local_clock(table[name], name, zone)
            except InputError:  # not dates after all; if they are used as dates, that says why
                continue
            notes += more
    return replace(layer, table=table, notes=notes)


def find_merges(table: pd.DataFrame, merges: Merges, likely: str | None) -> list[Merge]:
    """The column and the labels of each merge. ``likely`` is the column of types, if known."""
    if not isinstance(merges, Mapping):
        raise InputError(
            f"merge= must be a dict such as {{'Violent': ['Robbery', 'Assault']}}, not {merges!r}."
        )
    resolved = [_find_merge(table, tidy(name), given, likely) for name, given in merges.items()]
    taken: dict[tuple[str, str], str] = {}
    for merge in resolved:
        for label in merge.labels:
            if (other := taken.setdefault((merge.column, fold(label)), merge.name)) != merge.name:
                raise InputError(
                    f"merge= (--merge) puts {label!r} in both {other!r} and {merge.name!r}. A type "
                    "can be in only one."
                )
    return resolved


def apply_merges(layer: InputLayer, merges: Iterable[Merge]) -> InputLayer:
    """The layer with the merged types under their new names. Each merge sees the old ones."""
    table, notes = layer.table.copy(deep=False), layer.notes
    for merge in merges:
        codes, texts = distinct_texts(layer.table[merge.column])
        keys, folded = set(map(fold, merge.labels)), list(map(fold, texts))
        rows = np.array([key in keys for key in folded] + [False])[codes]
        written = table[merge.column].astype(object).map(tidy, na_action="ignore")
        table[merge.column] = written.mask(rows, merge.name)
        sizes = pd.Series(np.bincount(codes[rows], minlength=len(texts))).groupby(folded).sum()
        shown = [if_shared(label, sizes[fold(label)]) for label in merge.labels]
        withhold(label for label in shown if isinstance(label, Unquoted))
        note = Note(
            "types_merged", labels=", ".join(map(repr, shown)), name=merge.column,
            merged=merge.name, rows=rows.sum(),
        )  # fmt: skip
        notes += (note,)
    return replace(layer, table=table, notes=notes)


def _shown_code(value: str, rows: int) -> str:
    """A rare value that is like no code, such as 888 or "NK", may be a name in the wrong column."""
    if rows >= MANY_ROWS or perhaps_blank([value]) or _CODE.fullmatch(value):
        return value
    withhold([value])
    return Unquoted(value)


def _texts(values: object) -> list[str]:
    items = as_list(values)
    for value in items:
        if not (isinstance(value, str) or is_number(value)):
            raise InputError(f"missing= takes numbers or text, such as [888, 'NK'], not {value!r}.")
    return [tidy(value) for value in items]


def _plain_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table.columns if _is_plain(table[name])]


def _is_plain(series: pd.Series) -> bool:
    """Not geometry, and not the lists that GeoJSON may hold."""
    if series.dtype == object:
        return all(map(types.is_hashable, series))
    return series.dtype.name != "geometry"


def _holds(series: pd.Series, value: str) -> Bools:
    number = to_number(value, ".")
    if not _is_plain(series) or types.is_bool_dtype(series):
        return np.zeros(len(series), dtype=bool)
    if types.is_numeric_dtype(series):
        return series.to_numpy(dtype=float, na_value=np.nan) == as_stored(number, series)
    codes, texts = distinct_texts(series)
    mark, keys = decimal_mark(texts), (fold(value), fold(f"{value} 00:00:00"))
    matches = [fold(text) in keys or to_number(text, mark) == number for text in texts]
    return np.array([*matches, False])[codes]


def _blanked(series: pd.Series, rows: Bools) -> pd.Series:
    if types.is_integer_dtype(series):
        return series.astype("Int64").mask(rows)
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.mask(rows).cat.remove_unused_categories()
    return retyped(series.mask(rows))


def _find_merge(table: pd.DataFrame, name: str, given: object, likely: str | None) -> Merge:
    """A name such as "offense: Violent" says which column is meant."""
    prefix, colon, rest = name.partition(":")
    columns = _plain_columns(table)
    if colon and matching_columns(table, prefix.strip()):
        columns, name = [find_column(table, prefix.strip())], rest.strip()
    pieces = given.split(",") if isinstance(given, str) else list(map(tidy, as_list(given)))
    if not name or not pieces:
        raise InputError('merge= (--merge) needs a name and its types: "Violent=Robbery,Assault".')
    labels = {}
    for column in columns:
        if table[column].nunique() <= _MAX_LABELS:
            labels[column] = {fold(text): text for text in distinct_texts(table[column])[1]}
    matches = {column: _matched(pieces, known) for column, known in labels.items()}
    whole = [column for column, (_, unknown) in matches.items() if not unknown]
    whole = [column for column in matching_columns(table, likely) if column in whole] or whole
    if len(whole) == 1:
        return Merge(whole[0], name, matches[whole[0]][0])
    if whole:
        raise InputError(
            f"The types of {name!r} in merge= (--merge) are in the columns {listed(whole)}. Put "
            f"the column before the name, as in '{whole[0]}: {name}'."
        )
    best = min(matches, key=lambda c: (len(matches[c][1]), c != likely), default=None)
    if best is None or not (matches[best][0] or best == likely or len(columns) == 1):
        raise InputError(f"merge= (--merge) names {listed(pieces)}, which no column holds.")
    unknown = matches[best][1][0]
    raise InputError(
        f"merge= (--merge) names {unknown!r}, which no event has in {best!r}. "
        f"{suggest(unknown, labels[best].values())}"
    )


def _matched(pieces: list[str], known: dict[str, str]) -> tuple[list[str], list[str]]:
    """The labels that the pieces name, and the pieces left over. A label may hold commas."""
    labels, unknown, start = [], [], 0
    while start < len(pieces):
        spans = {end: fold(",".join(pieces[start:end])) for end in range(len(pieces), start, -1)}
        end = next((end for end, key in spans.items() if key and key in known), None)
        if end is None:
            unknown.append(pieces[start].strip())
        else:
            labels.append(known[spans[end]])
        start = end or start + 1
    return labels, unknown
