"""An input as it was read, and several files stacked as one."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.accept import ACCEPTED, accepted_kinds, if_accepted
from geoppp._util.arrays import Bools, Ints
from geoppp._util.errors import InputError, counted, listed
from geoppp._util.notes import Note, recognised
from geoppp.io.coordinates import geometry_column
from geoppp.io.date_columns import Part, in_date_order, kept_rows
from geoppp.io.formats import EXPORT_KEYS
from geoppp.io.names import column_key, tidy
from geoppp.io.sources import require_within_limit
from geoppp.io.tables import coordinate_columns

_ORIGIN = "geoppp"  # the key in DataFrame.attrs for the name, the paths and the notes' records

_FILTER_SAMPLE = 20_000  # rows, a budget of time


@dataclass(frozen=True, eq=False)
class Unused:
    """What is known of the rows that were left out, for the check of completeness."""

    filters: tuple[tuple[str, pd.DataFrame], ...] = ()  # each with a sample of the rows that it saw
    unlocated: pd.DataFrame | None = None
    zeros: pd.DataFrame | None = None  # points with a count of 0, which say what was on record


class _Name(str):
    """A table's name, which brings its unused rows along in memory. Saved, it is plain text."""

    unused = Unused()

    def __deepcopy__(self, memo: object) -> "_Name":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return str, (str(self),)


def sampled_rows(rows: int, most: int) -> Ints:
    """All of so many rows, or the same ``most`` of them at random each time."""
    if rows <= most:
        return np.arange(rows)
    return np.sort(np.random.default_rng(0).choice(rows, most, replace=False))


@dataclass(frozen=True)
class InputLayer:
    """An input as it was read. Once it has geometry, a CRS of None means local metres."""

    table: gpd.GeoDataFrame
    notes: tuple[Note, ...]
    name: str
    paths: tuple[Path, ...] = ()  # every file that was read, none of which an output may replace
    declares_crs: bool = True  # or else it took the one that crs= names, or still has none
    vetted: bool = False  # these very rows were already looked through for repeats
    count: str | None = None  # the column of counts, if each row is a total and not an event
    area: str | None = None  # the area= of a plain table of counts, or "" if it is to be found
    is_workbook: bool = False  # whose cells of dates have yet to be checked
    unused: Unused = field(default_factory=Unused)

    def filtered(self, where: str, keep: Bools, notes: tuple[Note, ...]) -> "InputLayer":
        """With only the rows that a filter keeps."""
        sample = self.table.take(sampled_rows(len(keep), _FILTER_SAMPLE))
        unused = Unused((*self.unused.filters, (where, sample)))
        table, on_dates = kept_rows(self.table, keep)
        return replace(self, table=table, notes=self.notes + on_dates + notes, unused=unused)


def with_origin(layer: InputLayer, *, crs_pending: bool = False) -> gpd.GeoDataFrame:
    """The layer's table, carrying its notes, name and paths for whichever function reads it next.

    With ``crs_pending``, a missing CRS is left for that function's crs= to name.
    """
    table = layer.table.copy(deep=False)
    table.attrs["notes"] = [str(note) for note in layer.notes]  # plain types, as users save tables
    if kinds := accepted_kinds():
        table.attrs[ACCEPTED] = kinds
    name = _Name(layer.name)
    name.unused = layer.unused
    table.attrs[_ORIGIN] = {
        "name": name,
        "paths": [str(path) for path in layer.paths],
        "local": isinstance(table, gpd.GeoDataFrame) and table.crs is None and not crs_pending,
        "rows": len(table) if layer.vetted else -1,
        "count": layer.count,
        "area": layer.area,
        "notes": [list(note.stored()) for note in layer.notes],
    }
    return table


def from_table(source: pd.DataFrame, role: str) -> InputLayer:
    """A table in memory, with what `with_origin` left on it."""
    origin: dict[str, Any] = source.attrs.get(_ORIGIN, {})
    table = source.copy(deep=False)
    table.attrs = {}
    unused = getattr(origin.get("name"), "unused", Unused())
    if len(table) != origin.get("rows"):  # the user has since picked among the located rows alone
        unused = replace(unused, unlocated=None, zeros=None)
    return InputLayer(
        table,
        notes_of(source),
        str(origin.get("name") or f"the {role} table"),
        tuple(map(Path, origin.get("paths", ()))),
        vetted=len(table) <= origin.get("rows", -1),
        count=origin.get("count"),
        area=origin.get("area"),
        unused=unused,
    )


def is_counted(source: object) -> bool:
    """Whether `read_events` gave a table whose rows are totals, and not events."""
    return isinstance(source, pd.DataFrame) and bool(source.attrs.get(_ORIGIN, {}).get("count"))


def is_by_area(source: object) -> bool:
    """Whether `read_events` gave a plain table whose rows have the codes of areas."""
    return (
        isinstance(source, pd.DataFrame) and source.attrs.get(_ORIGIN, {}).get("area") is not None
    )


def is_in_local_metres(source: object) -> bool:
    """Whether a table was read with crs="local"."""
    return isinstance(source, pd.DataFrame) and bool(source.attrs.get(_ORIGIN, {}).get("local"))


def notes_of(table: pd.DataFrame) -> tuple[Note, ...]:
    """The notes that a table carries from its reading. A user's own attrs are not those."""
    if _ORIGIN not in table.attrs:
        return ()
    return recognised(table.attrs.get("notes", ()), table.attrs[_ORIGIN].get("notes", ()))


_ALIKE_NOTES = 3  # set by hand: more routine notes of one kind are only counted


def stack_layers(
    layers: Iterable[InputLayer],
    name: str | None,
    *,
    gathered: bool = False,
    date_order: str | None = None,
) -> InputLayer:
    """The layers as one. If they were ``gathered`` from a folder, they must be of one kind."""
    parts, rows = [], 0
    for layer in layers:
        parts.append(layer)
        require_within_limit(rows := rows + len(layer.table), "The files together have")
    if len(parts) == 1:
        (only,), on_dates = _dated(parts, date_order)
        return replace(only, notes=only.notes + on_dates)
    name = name or f"{parts[0].name} and {counted(len(parts) - 1, 'more file')}"
    filled = [part for part in parts if len(part.table)]
    if not filled:
        raise InputError(f"There are no rows in {name}.")
    spellings: dict[str, str] = {}
    filled = [replace(part, table=_respelt(part.table, spellings)) for part in filled]
    if gathered:
        _require_one_kind(filled, name)
    filled, on_copies = _without_copies(filled)
    filled, on_dates = _dated(filled, date_order)
    notes = [Note("files_stacked", rows=rows, files=len(parts), names=[p.name for p in parts])]
    if empty := [part.name for part in parts if not len(part.table)]:
        notes.append(Note("files_empty", files=empty))
    notes += (
        _column_notes(filled)
        + on_copies
        + _shortened([*(n for part in filled for n in part.notes), *on_dates])
    )
    paths = tuple(dict.fromkeys(path for part in parts for path in part.paths))
    declares_crs = all(part.declares_crs for part in filled)
    last = next((part for part in reversed(filled) if part.count), filled[-1])
    stacked = InputLayer(_joined(filled), tuple(notes), name, paths, declares_crs)
    return replace(stacked, count=last.count, area=last.area)


def _dated(parts: list[InputLayer], order: str | None) -> tuple[list[InputLayer], tuple[Note, ...]]:
    tables, notes = in_date_order([Part(p.table, p.name, p.is_workbook) for p in parts], order)
    pairs = zip(parts, tables, strict=True)
    return [replace(part, table=table, is_workbook=False) for part, table in pairs], notes


def _respelt(table: pd.DataFrame, spellings: dict[str, str]) -> pd.DataFrame:
    """Columns under the spelling that an earlier file gave them, which ``spellings`` gathers."""
    keys = Counter(map(column_key, table.columns))
    alone = [name for name in table.columns if keys[column_key(name)] == 1 and name != "geometry"]
    return table.rename(columns={n: spellings.setdefault(column_key(n), n) for n in alone})


def _attributes(part: InputLayer) -> set[str]:
    names = {name for name in part.table.columns if column_key(name) not in EXPORT_KEYS}
    return names - coordinate_columns(part.table.columns) - {geometry_column(part.table)}


def _require_one_kind(parts: list[InputLayer], name: str) -> None:
    """A download may hold crimes beside their outcomes, which would count each crime twice."""
    first = parts[0]
    for part in parts[1:]:
        ours, theirs = _attributes(first), _attributes(part)
        stems = {re.sub(r"[\d\W_]|^.*/", "", each.name).casefold() for each in (first, part)}
        if ours - theirs and theirs - ours and len(stems) > 1:
            ending = re.split(r"(?=[-_ ])", part.name)[-1]
            zipped = name.lower().endswith(".zip")
            pattern = f"{name}|layername=*{ending}" if zipped else f"{name}/**/*{ending}"
            raise InputError(
                f"{name} holds different kinds of table: {first.name} has "
                f"{listed(sorted(ours - theirs), 3)} where {part.name} has "
                f'{listed(sorted(theirs - ours), 3)}. Choose the files with a pattern, such as "'
                f'{pattern}".'
            )


def _column_notes(parts: list[InputLayer]) -> list[Note]:
    columns = [_attributes(part) for part in parts]
    shared, every = set.intersection(*columns), set.union(*columns)
    if shared == every:
        return []
    lacking = [part.name for part, names in zip(parts, columns, strict=True) if names != every]
    return [Note("columns_not_in_all", names=sorted(every - shared), files=lacking)]


def _without_copies(parts: list[InputLayer]) -> tuple[list[InputLayer], list[Note]]:
    """Leave out a file that was named twice, or downloaded twice."""
    earlier: dict[tuple[int, int], list[InputLayer]] = {}
    kept, notes = [], []
    for part in parts:
        alike = earlier.setdefault(part.table.shape, [])
        if twin := next((each for each in alike if each.table.equals(part.table)), None):
            record = if_accepted(Note("file_repeated", file=part.name, other=twin.name))
            notes.append(record or Note("file_left_out", file=part.name, other=twin.name))
            if not record:
                continue
        alike.append(part)
        kept.append(part)
    return kept, notes


def _shortened(of_files: list[Note]) -> list[Note]:
    """The files' own notes, without most of those that each file repeats."""
    kinds: Counter[str] = Counter()
    notes, skipped = [], 0
    for note in dict.fromkeys(of_files):
        kinds[note.kind] += 1
        if note.level == "warning" or kinds[note.kind] <= _ALIKE_NOTES or "filter" in note.kind:
            notes.append(note)
        else:
            skipped += 1
    return [*notes, Note("likewise", notes=skipped)] if skipped else notes


def _joined(parts: list[InputLayer]) -> pd.DataFrame:
    tables = [part.table for part in parts]
    spatial = all(geometry_column(table) == "geometry" for table in tables)
    names = dict.fromkeys(name for table in tables for name in table.columns)
    columns = {name: _column(tables, name) for name in names if name != "geometry"}
    table = pd.DataFrame(columns, index=pd.RangeIndex(sum(map(len, tables))))
    if not spatial:
        return table
    crs = tables[0].crs
    for part in parts:
        if (part.table.crs is None) != (crs is None):
            raise InputError(
                f"Only one of {parts[0].name} and {part.name} has a CRS, so they cannot be "
                "stacked. End the other's path with |crs=CRS."
            )
    shapes = np.concatenate([_shapes_in(each.geometry, crs) for each in tables])
    return gpd.GeoDataFrame(table, geometry=gpd.array.GeometryArray(shapes, crs=crs))


def _shapes_in(shapes: gpd.GeoSeries, crs: object) -> np.ndarray:
    if shapes.crs == crs:
        return np.asarray(shapes.array)
    # A geocoder's 0,0 would no longer be known as that in another CRS.
    unplaced = (shapes.bounds == 0).all(axis=1).to_numpy()
    moved = np.array(shapes.to_crs(crs).array)
    moved[unplaced] = None
    return moved


def _column(tables: list[pd.DataFrame], name: str) -> pd.Series:
    """One column of all the tables. Where they disagree on its type, it is text."""
    pieces, start = [], 0
    for table in tables:
        if name in table.columns and table[name].notna().any():
            pieces.append(table[name].set_axis(pd.RangeIndex(start, start + len(table))))
        start += len(table)
    if not pieces:
        return pd.Series(np.nan, pd.RangeIndex(start))
    if all(map(types.is_integer_dtype, pieces)) and sum(map(len, pieces)) < start:
        pieces = [piece.astype("Int64") for piece in pieces]  # as floats they could lose digits
    numeric = all(types.is_numeric_dtype(p) and not types.is_bool_dtype(p) for p in pieces)
    if not numeric and len({str(piece.dtype) for piece in pieces}) > 1:
        pieces = [piece.astype(object).map(tidy, na_action="ignore") for piece in pieces]
    return pd.concat(pieces).reindex(pd.RangeIndex(start))
