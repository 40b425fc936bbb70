"""An input as it was read, and how a table carries that record to the next function."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd

from geoppp.notes.note import Note, recognised

_ORIGIN = "geoppp"  # the key in DataFrame.attrs for the name, the paths and the notes' records


@dataclass(frozen=True)
class InputLayer:
    """An input as it was read. Once it has geometry, a CRS of None means local metres."""

    table: gpd.GeoDataFrame
    notes: tuple[Note, ...]
    name: str
    path: Path | None
    other_paths: tuple[Path, ...] = ()  # of files that were stacked under it or joined to it
    own_crs: bool = True  # or else it took the one that crs= names, or still has none
    vetted: bool = False  # these very rows were already looked through for repeats
    count: str | None = None  # the column of counts, if each row is a total and not an event

    @property
    def paths(self) -> tuple[Path, ...]:
        """Every file that was read, none of which an output may replace."""
        return (*filter(None, [self.path]), *self.other_paths)


def with_origin(layer: InputLayer, *, crs_pending: bool = False) -> gpd.GeoDataFrame:
    """The layer's table, carrying its notes, name and paths for whichever function reads it next.

    With ``crs_pending``, a missing CRS is left for that function's crs= to name.
    """
    table = layer.table.copy(deep=False)
    table.attrs["notes"] = [str(note) for note in layer.notes]  # plain types, as users save tables
    table.attrs[_ORIGIN] = {
        "name": layer.name,
        "path": layer.path and str(layer.path),
        "other_paths": [str(path) for path in layer.other_paths],
        "local": isinstance(table, gpd.GeoDataFrame) and table.crs is None and not crs_pending,
        "rows": len(table),
        "count": layer.count,
        "notes": [list(note.stored()) for note in layer.notes],
    }
    return table


def from_table(source: pd.DataFrame, role: str) -> InputLayer:
    """A table in memory, with what `with_origin` left on it."""
    origin: dict[str, Any] = source.attrs.get(_ORIGIN, {})
    table = source.copy(deep=False)
    table.attrs = {}
    return InputLayer(
        table,
        notes_of(source),
        origin.get("name") or f"the {role} table",
        Path(origin["path"]) if origin.get("path") else None,
        tuple(map(Path, origin.get("other_paths", ()))),
        vetted=len(table) <= origin.get("rows", -1),
        count=origin.get("count"),
    )


def is_counted(source: object) -> bool:
    """Whether `read_events` gave a table whose rows are totals, and not events."""
    return isinstance(source, pd.DataFrame) and bool(source.attrs.get(_ORIGIN, {}).get("count"))


def is_in_local_metres(source: object) -> bool:
    """Whether a table was read with crs="local"."""
    return isinstance(source, pd.DataFrame) and bool(source.attrs.get(_ORIGIN, {}).get("local"))


def notes_of(table: pd.DataFrame) -> tuple[Note, ...]:
    """The notes that a table carries from its reading. A user's own attrs are not those."""
    if _ORIGIN not in table.attrs:
        return ()
    return recognised(table.attrs.get("notes", ()), table.attrs[_ORIGIN].get("notes", ()))
