"""Vector layers and tables inside a GeoPackage."""

import sqlite3
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from shapely import GeometryType

from geoppp.basics.errors import InputError
from geoppp.basics.names import double_quoted, free_name
from geoppp.basics.progress import report
from geoppp.output.columns import beside
from geoppp.output.content import Table, VectorLayer

GEOPACKAGE_VERSION = "1.2"  # GDAL 3.6, as in QGIS 3.22, warns about later ones
MAX_COLUMNS = 1998  # SQLite's 2,000, less the key and the geometry
ROWS_AT_ONCE = 50_000  # a memory budget: rows whose geometry is encoded together
PLAIN_TYPES = {"floating": "Float64", "mixed-integer-float": "Float64", "boolean": "boolean"}
# GDAL would wait for the disk several times a layer, and keep a journal there. The file is a
# scratch one, which the caller flushes once it is whole and deletes if it is not.
UNJOURNALLED = {"OGR_SQLITE_SYNCHRONOUS": "OFF", "OGR_SQLITE_JOURNAL": "MEMORY"}
GATHERERS = {
    GeometryType.POINT: shapely.multipoints,
    GeometryType.LINESTRING: shapely.multilinestrings,
    GeometryType.POLYGON: shapely.multipolygons,
}


def append_rows(path: Path, layers: Sequence[VectorLayer | Table]) -> None:
    """Add the layers to a GeoPackage, which is made if there is none."""
    done, total = 0, sum(len(layer.table) + 1 for layer in layers)

    def count(rows: int) -> None:
        nonlocal done
        report("Writing the GeoPackage", (done := done + rows) / total)

    count(0)
    with _unjournalled():
        for layer in layers:
            _append(path, layer, count)
            count(1)


def require_all_rows(database: sqlite3.Connection, tables: Sequence[VectorLayer | Table]) -> None:
    """GDAL commits as it closes a file, where pyogrio hears of no failure."""
    for layer in tables:
        (stored,) = database.execute(f"SELECT count(*) FROM {double_quoted(layer.name)}").fetchone()
        if stored != len(layer.table):
            raise OSError(f"the layer {layer.name!r} was not stored whole")


@contextmanager
def _unjournalled() -> Iterator[None]:
    before = {name: pyogrio.get_gdal_config_option(name) for name in UNJOURNALLED}
    pyogrio.set_gdal_config_options(UNJOURNALLED)
    try:
        yield
    finally:
        pyogrio.set_gdal_config_options(before)


def _append(path: Path, layer: VectorLayer | Table, count: Callable[[int], None]) -> None:
    table = beside(layer.table, pd.DataFrame(index=layer.table.index))[0]
    if len(table.columns) > MAX_COLUMNS:
        raise InputError(
            f"The layer {layer.name!r} would have {len(table.columns):,} columns, and a "
            f"GeoPackage holds {MAX_COLUMNS:,}. Remove the columns you do not need from the input."
        )
    options = {"FID": free_name("fid", table), "DESCRIPTION": layer.description}
    columns, spatial, shapes = dict(table.items()), dict[str, Any](), None
    if isinstance(layer, VectorLayer):
        options["GEOMETRY_NAME"] = free_name("geom", table)
        shapes = np.asarray(columns.pop(table.active_geometry_name).array)
        shapes, kind = _of_one_kind(shapes, "MultiPolygon" if layer.styles else "Point")
        spatial = {"geometry_name": options["GEOMETRY_NAME"], "geometry_type": kind}
        if crs := table.crs:
            spatial["crs"] = f"EPSG:{code}" if (code := crs.to_epsg()) else crs.to_wkt("WKT1_GDAL")
    arrays = {
        name: pa.array(_storable(column), from_pandas=True) for name, column in columns.items()
    }
    if isinstance(layer, VectorLayer) and layer.is_timed:  # the slider takes no text
        arrays |= {name: pa.array(table[name].dt.date, pa.date32()) for name in ("start", "end")}
    fields = [(name, array.type) for name, array in arrays.items()]
    schema = pa.schema(fields + ([(spatial["geometry_name"], pa.binary())] if spatial else []))

    def batches() -> Iterator[pa.RecordBatch]:
        for start in range(0, len(table), ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            part = [array[rows] for array in arrays.values()]
            if shapes is not None:
                part.append(pa.array(shapely.to_wkb(shapes[rows]), pa.binary()))
            yield from pa.table(part, schema).combine_chunks().to_batches()
            count(len(part[0]))

    with warnings.catch_warnings(), _streamed(schema, batches()) as stream:
        warnings.filterwarnings("ignore", "'crs' was not provided")  # plain metres have none
        pyogrio.write_arrow(
            stream,
            path,
            layer=layer.name,
            driver="GPKG",
            dataset_options={"VERSION": GEOPACKAGE_VERSION},
            layer_options=options,
            **spatial,
        )


@contextmanager
def _streamed(schema: pa.Schema, batches: Iterator[pa.RecordBatch]) -> Iterator[Any]:
    """A stream of the batches. An error among them, or Ctrl-C, is raised as itself afterwards."""
    failures: list[BaseException] = []

    def guarded() -> Iterator[pa.RecordBatch]:
        try:
            yield from batches
        except (Exception, KeyboardInterrupt) as error:
            failures.append(error)

    yield pa.RecordBatchReader.from_batches(schema, guarded())
    if failures:
        raise failures[0]


def _of_one_kind(shapes: np.ndarray, if_empty: str) -> tuple[np.ndarray, str]:
    """The shapes, made multi-part if they are of several kinds, and GDAL's name for their kind."""
    kinds = shapely.get_type_id(shapes)
    if len(present := set(pd.unique(kinds)) - {GeometryType.MISSING}) > 1:
        shapes = shapes.copy()
        for kind, gather in GATHERERS.items():
            if (single := kinds == kind).any():
                shapes[single] = gather(shapes[single, None])
        present = set(pd.unique(shapely.get_type_id(shapes))) - {GeometryType.MISSING}
    if len(present) != 1:
        return shapes, "Unknown" if present else if_empty
    name = shapes[(kinds != GeometryType.MISSING).argmax()].geom_type
    return shapes, f"{name} Z" if shapely.has_z(shapes).any() else name


def _storable(column: pd.Series) -> pd.Series:
    """The column in a type that the format has."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        classes = _storable(pd.Series(np.asarray(column.cat.categories)))
        if classes.dtype.kind == "i" and column.hasnans:  # as floats, long codes would lose digits
            classes = classes.astype("Int64")
        return pd.Series(classes.array.take(column.cat.codes.to_numpy(), allow_fill=True))
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        return column.dt.tz_convert("UTC")
    if column.dtype.kind in "bif" or isinstance(column.dtype, pd.StringDtype):
        return column
    kind = pd.api.types.infer_dtype(column)
    if column.dtype == object and kind in PLAIN_TYPES:
        return column.astype(PLAIN_TYPES[kind])
    if kind == "bytes":
        return column.where(column.notna(), None)
    if kind == "integer" and not (column.dropna().abs() >= 2**63).any():
        return column.astype("Int64")
    # The format's DATETIME is UTC, so a time with no zone is text too.
    texts = pd.Series([str(value) for value in column], dtype="string")
    return texts.where(column.notna().to_numpy())
