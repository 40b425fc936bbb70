"""Any supported file as a DataFrame, or a GeoDataFrame where it has geometry."""

import json
import lzma
import re
import struct
import warnings
import zipfile
import zlib
from codecs import BOM_UTF8
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
import pyarrow as pa
import pyogrio
from pyogrio.errors import DataLayerError, DataSourceError

from geoppp._util.errors import InputError
from geoppp._util.notes import Note
from geoppp.io.names import renumbered
from geoppp.io.sources import (
    choose_layer,
    first_bytes,
    foreign_format,
    is_delimited,
    read_utf8,
    require_no_encoding,
    require_within_limit,
    why_unknown,
    zip_members,
)
from geoppp.io.tables import is_table, read_table, to_frame

Rows = tuple[pd.DataFrame, tuple[Note, ...]]

# Formats that carry their columns' types, and that GDAL does not read.
BINARY_TABLES = (".parquet", ".geoparquet", ".feather", ".arrow", ".ipc", ".dta")


def _read_binary(path: Path, layer: str | None) -> Rows:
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


def _read_stata(path: Path) -> Rows:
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


ROW_NUMBERS = ("", "fid", "objectid", "ogc_fid", "gid", "id", "index")
# As column keys, the names under which programs number the rows that they export.
EXPORT_KEYS = ("column1", "fid", "objectid", "ogcfid", "gid", "index", "unnamed:0")
_SHAPEFILE_PARTS = "A shapefile needs its .shx and .dbf files, and its .prj, in the same folder."
_UNICODE_DRIVERS = ("GPKG", "OpenFileGDB", "FlatGeobuf", "GML", "GPX", "KML", "LIBKML")
_UNREADABLE = (
    DataLayerError,
    DataSourceError,
    EOFError,
    OSError,
    lzma.LZMAError,
    UnicodeError,
    pa.ArrowException,
    zipfile.BadZipFile,
    zlib.error,
)


def read_file(path: Path, layer: str | None, kind: str | None, encoding: str | None) -> Rows:
    """Read one layer. Among several, the only one of this ``kind`` of geometry needs no name."""
    try:
        return _read_by_format(path, layer, kind, encoding)
    except _UNREADABLE as error:
        if "not recognized as" in str(error):
            raise InputError(f"{path.name} {why_unknown(path, first_bytes(path))}") from None
        raise InputError(f"{path.name} cannot be read. {_reason(error)}") from None


def _read_by_format(path: Path, layer: str | None, kind: str | None, encoding: str | None) -> Rows:
    suffix, start = path.suffix.lower(), first_bytes(path)
    if suffix in BINARY_TABLES:
        require_no_encoding(path.name, encoding)
        return _read_binary(path, layer)
    if suffix == ".zip":
        return _read_zip(path, layer, kind, encoding)
    if is_table(path) or suffix == ".xls":  # many a web site's ".xls" is text, or a newer workbook
        if foreign := foreign_format(start):
            raise InputError(f"{path.name} {foreign}")
        workbook = start.startswith(b"PK\3\4") and re.search(
            rb"\[Content_Types\]|xl/|docProps", start
        )
        if is_table(path) or workbook or is_delimited(path, start):
            return read_table(path, layer, encoding, workbook=bool(workbook))
        raise InputError(f"{path.name} is in Excel's old format. Save it as .xlsx or CSV.")
    has_columns = any(path.with_suffix(end).exists() for end in (".dbf", ".DBF"))
    if suffix == ".shp" and not has_columns and kind != "line":  # streets need no columns
        raise InputError(f"{path.name} cannot be read. {_SHAPEFILE_PARTS}")
    if suffix in (".geojson", ".json"):
        return _read_geojson(path, layer, kind, encoding)
    try:
        return _read_gdal(_address(path), path.name, layer, kind, encoding)
    except DataSourceError:
        if not is_delimited(path, start):
            raise
    return read_table(path, layer, encoding)


def _address(path: Path) -> str:
    """The path for pyogrio, which would cut a plain one at "!" or ";" as if it were a URL."""
    address = str(path.absolute())
    return address if {"!", ";"}.isdisjoint(address) else f"/vsisubfile/0,{address}"


def _reason(error: Exception) -> str:
    text = str(error).split("; It might help")[0].rstrip(".")
    if ".shx" in text:
        return _SHAPEFILE_PARTS
    return f"{text}. Check that the file is whole and that you may open it, or export it again."


def _read_geojson(path: Path, layer: str | None, kind: str | None, encoding: str | None) -> Rows:
    """GDAL takes only UTF-8, and skips without a word any feature whose "type" is misspelt."""
    text, notes = read_utf8(path, encoding)
    source = _address(path) if path.read_bytes().removeprefix(BOM_UTF8) == text else text
    table, more = _read_gdal(source, path.name, layer, kind, None)
    features = _count_features(text) if text.count(b'"geometry"') > len(table) else 0
    if features > len(table):
        raise InputError(
            f"Only {len(table):,} of the {features:,} features in {path.name} can be read. Each "
            'must have "type": "Feature", spelt just so.'
        )
    return table, notes + more


def _count_features(text: bytes) -> int:
    try:
        return len(json.loads(text)["features"])
    except (ValueError, KeyError, TypeError):  # one feature a line, or a lone geometry
        return 0


def _read_zip(path: Path, layer: str | None, kind: str | None, encoding: str | None) -> Rows:
    members = zip_members(path)
    notes: tuple[Note, ...] = ()
    if len(members) == 1 and layer not in members:
        (name,) = members
    else:
        (name, notes), layer = choose_layer(list(members), layer, [], path.name), None
    with zipfile.ZipFile(path) as archive:
        member = zipfile.Path(archive, members[name])
        if is_table(member):
            table, more = read_table(member, layer, encoding)
        else:
            inside = f"/vsizip/{{{path.absolute()}}}/{members[name]}"
            table, more = _read_gdal(inside, path.name, layer, kind, encoding)
    return table, notes + more


def _read_gdal(
    address: str | bytes, owner: str, layer: str | None, kind: str | None, encoding: str | None
) -> Rows:
    with warnings.catch_warnings(record=True, action="always") as caught:
        shapes = {
            name: (shape or "").lower()
            for name, shape in pyogrio.list_layers(address)
            if name != "layer_styles"
        }
        fitting = [
            name
            for name, shape in shapes.items()
            if shape and (kind is None or kind in shape or shape == "unknown")
        ]
        if layer is None and len(shapes) > 1 and len(fitting) != 1 and isinstance(address, str):
            fitting = [
                name
                for name in fitting or shapes
                if len(pyogrio.read_dataframe(address, layer=name, max_features=1))
            ]
        name, notes = choose_layer(list(shapes), layer, fitting, owner)
        chosen = name if isinstance(address, str) else None  # bytes get a new name at each call
        info = pyogrio.read_info(address, layer=chosen, encoding=encoding)
        if info["driver"] in _UNICODE_DRIVERS:
            require_no_encoding(owner, encoding)
        require_within_limit(info["features"], f"{owner} has")
        key = info["fid_column"]  # a GeoPackage's primary key may be an identifier worth keeping
        keep_key = key.lower() not in ROW_NUMBERS and key not in info["fields"]
        table = pyogrio.read_dataframe(
            address,
            layer=chosen,
            encoding=encoding,
            force_2d=True,
            on_invalid="fix",
            fid_as_index=keep_key,
            datetime_as_string=True,
        )
        _restore_dates(table, info)
        _restore_whole_numbers(table, address, chosen, info)
    if keep_key:
        table = table.rename_axis(key).reset_index()
    if info["driver"] == "ESRI Shapefile" and not encoding:
        table = _mend_utf8(table)
    said = dict.fromkeys(
        _without_values(str(each.message).replace(str(address), owner))
        for each in caught or ()
        if each.category is RuntimeWarning
    )
    notes += tuple(Note("gdal_message", file=owner, message=text) for text in list(said)[:3])
    return table, notes


def _without_values(message: str) -> str:
    """GDAL's warnings quote cells and coordinates, which notes may not."""
    message = re.split(r"[:,]\s|\n", re.sub(r"""'.*'|".*\"""", "…", message), maxsplit=1)[0]
    return re.sub(r"(?<== )\S+|(?<!\S)(?<!record )(?<!line )\S*\d\S*", "…", message).rstrip(".")


def _restore_dates(table: pd.DataFrame, info: dict[str, Any]) -> None:
    """Dates as datetimes, but as text if their offsets differ: pyogrio would make those UTC."""
    for name, kind in zip(info["fields"], info["dtypes"], strict=True):
        if not kind.startswith("datetime"):
            continue
        texts = table[name].dropna().astype(str)
        zones = texts.str.extract(r"T.*?(Z|[+-][\d:]+)$", expand=False)
        if zones.nunique(dropna=False) <= 1:
            times = pd.to_datetime(table[name], format="ISO8601", errors="coerce")
            if times.count() == len(texts):
                table[name] = times.dt.as_unit("ms")


def _restore_whole_numbers(
    table: pd.DataFrame, address: str | bytes, layer: str | None, info: dict[str, Any]
) -> None:
    """pyogrio makes floats of a field of whole numbers or booleans that has a blank."""
    for name, kind in zip(info["fields"], info["dtypes"], strict=True):
        if not kind.startswith(("int", "bool")) or table[name].dtype.kind != "f":
            continue
        if table[name].abs().max() < 2**53:
            table[name] = table[name].astype("boolean" if kind == "bool" else "Int64")
        elif table[name].notna().any():  # an identifier, such as an H3 cell, has lost digits
            _, exact = pyogrio.read_arrow(address, layer=layer, columns=[name], read_geometry=False)
            table[name] = to_frame(exact)[name].array


def _mend_utf8(table: pd.DataFrame) -> pd.DataFrame:
    """Undo the reading of UTF-8 as Latin-1, which befalls a shapefile with no .cpg file."""

    def mended(text: str) -> str:
        try:
            return text.encode("latin-1").decode("utf-8")
        except UnicodeError:
            return text

    for name in table.columns:
        if pd.api.types.infer_dtype(table[name]) == "string":
            garbled = table[name].str.contains("[\xc2-\xf4][\x80-\xbf]", na=False)
            table.loc[garbled, name] = table.loc[garbled, name].map(mended)
    return table.rename(columns=mended)
