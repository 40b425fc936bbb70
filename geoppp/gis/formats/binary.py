"""Tables that carry their own types: Parquet, Feather and Stata."""

import json
import struct
import warnings
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pyarrow as pa

from geoppp.basics.errors import InputError
from geoppp.gis.formats.sources import require_within_limit
from geoppp.gis.values.names import renumbered
from geoppp.notes.note import Note

BINARY_TABLES = (".parquet", ".geoparquet", ".feather", ".arrow", ".ipc", ".dta")


def read_binary(path: Path, layer: str | None) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """The rows of a file whose suffix is one of `BINARY_TABLES`."""
    if layer is not None:
        raise InputError(f"{path.name} is one table, so it has no layer {layer!r}. Name none.")
    suffix, notes = path.suffix.lower(), tuple[Note, ...]()
    if suffix == ".dta":
        table, notes = _read_stata(path)
    else:
        table = _read_parquet(path) if suffix.endswith("parquet") else _read_feather(path)
    table.attrs = {}
    return renumbered(table), notes


def _has_geometry(schema: pa.Schema) -> bool:
    return bool(json.loads((schema.metadata or {}).get(b"geo", "null")))


def _read_parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    dataset = pyarrow.parquet.ParquetDataset(path)
    require_within_limit(sum(part.count_rows() for part in dataset.fragments), f"{path.name} has")
    return gpd.read_parquet(path) if _has_geometry(dataset.schema) else pd.read_parquet(path)


def _read_feather(path: Path) -> pd.DataFrame:
    with path.open("rb") as stream:
        first_version = stream.read(4) == b"FEA1"
        spatial = not first_version and _has_geometry(pa.ipc.open_file(stream).schema)
    return gpd.read_feather(path) if spatial else pd.read_feather(path)


def _read_stata(path: Path) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """A variable whose values all have labels is those labels. Any other stays numbers."""
    try:
        with warnings.catch_warnings(action="ignore"):
            table = pd.read_stata(path, convert_categoricals=False)
            labelled = _stata_labels(path, list(table.columns))
    except (ValueError, struct.error, KeyError, IndexError, StopIteration) as error:
        raise InputError(
            f"{path.name} cannot be read as a Stata file ({str(error).partition('. ')[0]}). Save "
            "it again, or export it as CSV."
        ) from None
    notes = []
    for name, column in labelled.items():
        is_label = [isinstance(category, str) for category in column.cat.categories]
        if all(is_label):
            table[name] = column
        elif any(is_label):
            rows = column.isin(column.cat.categories[is_label]).sum()
            notes.append(Note("partly_labelled", name=name, file=path.name, rows=rows))
    return table, tuple(notes)


def _stata_labels(path: Path, names: list[str]) -> dict[str, pd.Series]:
    try:
        table = pd.read_stata(path, columns=names)
    except ValueError:  # two values share a label, so that variable keeps its numbers
        if len(names) == 1:
            return {}
        half = len(names) // 2
        return _stata_labels(path, names[:half]) | _stata_labels(path, names[half:])
    return dict(table.select_dtypes("category").items())
