"""One GeoPackage with a result's vector layers, rasters, tables, QGIS styles and project."""

import json
import shutil
import sqlite3
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyogrio
import shapely
from pyogrio.errors import DataLayerError, DataSourceError
from pyproj import CRS
from shapely import GeometryType

from geoppp._util.arrays import Floats
from geoppp._util.errors import InputError
from geoppp._util.json import plain
from geoppp._util.progress import report, tracked
from geoppp._util.threads import threaded
from geoppp._util.version import __version__
from geoppp.io.content import Layer, RasterLayer, Table, VectorLayer
from geoppp.io.names import beside, double_quoted, free_name
from geoppp.io.qgis_project import Styles, layer_styles, store_project, xml_text
from geoppp.io.safe_writing import replacing, scratch_database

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


def _append_rows(path: Path, layers: Sequence[VectorLayer | Table]) -> None:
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


def _require_all_rows(database: sqlite3.Connection, tables: Sequence[VectorLayer | Table]) -> None:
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
        spatial["crs"] = _definition(table.crs)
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


def _definition(crs: CRS | None) -> str | None:
    """A code only if it is that very CRS. A near match may have another datum."""
    if crs is None:
        return None
    if code := crs.to_authority(min_confidence=100):
        return ":".join(code)
    own = crs.to_json_dict()
    own.get("source_crs", own).pop("id", None)  # GDAL would trust it over the definition
    return CRS.from_json_dict(own).to_wkt()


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


NODATA = -9999.0  # the usual code in GIS programs


def _append_rasters(path: Path, layers: Sequence[RasterLayer]) -> None:
    """Add the rasters to a GeoPackage, and read them back: GDAL hides some failed writes."""
    import rasterio
    from rasterio.errors import RasterioError

    failure = OSError("the rasters were not stored whole")
    try:
        with rasterio.Env(**UNJOURNALLED):
            for layer in tracked(layers, "Writing the rasters", len(layers)):
                _append_raster(path, layer)
            with scratch_database(path) as database:  # rasterio loses this value in this format
                database.execute(
                    "UPDATE gpkg_2d_gridded_coverage_ancillary SET data_null = ?", [NODATA]
                )
            whole = all(list(threaded(partial(_is_stored, path), layers)))
    except (RasterioError, TypeError) as error:  # rasterio 1.4 gives TypeError on a full disk
        raise failure from error
    if not whole:
        raise failure


def _crs_layers(layers: Sequence[Layer]) -> list[VectorLayer]:
    """An empty vector layer in the rasters' CRS, if no other is in it.

    QGIS opens a raster with the file's vector layers, and from GDAL 3.12 is then told their CRS,
    or none if they differ. With this layer a raster gets its own CRS or none, never a wrong one.
    As points, with a late name, it goes on top if all layers are added. A new project then takes
    its CRS, in which rasters that have none are drawn.
    """
    crs = next((layer.crs for layer in layers if isinstance(layer, RasterLayer)), None)
    if crs is None or any(v.table.crs == crs for v in layers if isinstance(v, VectorLayer)):
        return []
    about = f"No features. The rasters of this file are in {crs.name}"
    return [VectorLayer("working_crs", gpd.GeoDataFrame(geometry=[], crs=crs), about)]


def _pixels(layer: RasterLayer) -> Floats:
    largest = np.finfo(np.float32).max
    pixels = np.clip(layer.values, -largest, largest, out=np.empty(layer.values.shape, np.float32))
    pixels[np.isnan(pixels)] = NODATA
    return pixels


def _append_raster(path: Path, layer: RasterLayer) -> None:
    import rasterio

    grid = layer.grid
    with rasterio.open(
        path,
        "w",
        driver="GPKG",
        height=grid.rows,
        width=grid.columns,
        count=1,
        dtype="float32",
        crs=_definition(layer.crs),
        transform=rasterio.Affine(*grid.transform),
        nodata=NODATA,
        RASTER_TABLE=layer.name,
        RASTER_DESCRIPTION=layer.description,
        FIELD_NAME=layer.description or layer.name,  # QGIS's legend would say "Height"
        QUANTITY_DEFINITION=layer.description or layer.name,
        GRID_CELL_ENCODING="grid-value-is-area",
        APPEND_SUBDATASET="YES",  # without it the whole file is replaced
    ) as raster:
        raster.write(_pixels(layer), 1)


def _is_stored(path: Path, layer: RasterLayer) -> bool:
    import rasterio

    with rasterio.open(path, TABLE=layer.name) as raster:
        return np.array_equal(raster.read(1), _pixels(layer))


FORMAT_VERSION = 1
STYLES_TABLE = """
CREATE TABLE layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256),
    f_table_schema TEXT(256), f_table_name TEXT(256), f_geometry_column TEXT(256),
    styleName TEXT, styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN, description TEXT,
    owner TEXT(30), ui TEXT(30),
    update_time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now'))
)"""


def write_geopackage(
    target: Path, layers: Sequence[Layer], run: Mapping[str, object], *, overwrite: bool = False
) -> list[str]:
    """Write ``layers``, the ``run`` table, the styles and a project, and return the layers' names.

    ``target`` is from `check_target`. Values of ``run`` that are not text are stored as JSON.
    """
    listed = [*layers, run_table(run)]
    layers = [*listed, *_crs_layers(layers)]
    names = [layer.name.casefold() for layer in layers]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two layers would be called {repeated[0]!r}. Include each check once.")
    failures = (DataLayerError, DataSourceError, sqlite3.Error)
    with (
        replacing(target, *failures, overwrite=overwrite) as unfinished,
        _reachable(unfinished) as scratch,
    ):
        tables = [layer for layer in layers if not isinstance(layer, RasterLayer)]
        _append_rows(scratch, tables)
        if rasters := [layer for layer in layers if isinstance(layer, RasterLayer)]:
            _append_rasters(scratch, rasters)
        with scratch_database(scratch) as database:
            report("Counting the rows")
            _require_all_rows(database, tables)
            styles = {
                layer.name: layer_styles(layer)
                for layer in tracked(layers, "Styling the layers", len(layers))
            }
            _write_styles(database, styles)
            store_project(database, target, listed, styles, str(run.get("title", target.stem)))
    Path(f"{target}.aux.xml").unlink(missing_ok=True)  # GDAL's statistics of the old rasters
    return [layer.name for layer in layers] + ["layer_styles"]


@contextmanager
def _reachable(path: Path) -> Iterator[Path]:
    """``path``, or a stand-in that is copied there: pyogrio takes a "!" to mark an archive."""
    if "!" not in str(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="geoppp-") as folder:
        yield (stand_in := Path(folder) / path.name)
        shutil.copyfile(stand_in, path)


def run_table(run: Mapping[str, object]) -> Table:
    entries = {"format_version": FORMAT_VERSION, "geoppp_version": __version__, **run}
    values = [
        value if isinstance(value, str) else json.dumps(plain(value), ensure_ascii=False)
        for value in entries.values()
    ]
    table = pd.DataFrame({"key": list(entries), "value": values})
    return Table("run", table, "Inputs, settings and notes of the run that made this file")


def _write_styles(database: sqlite3.Connection, styles: Styles) -> None:
    database.execute(STYLES_TABLE)
    database.execute(
        "INSERT INTO gpkg_contents (table_name, data_type, identifier, description, srs_id) "
        "VALUES ('layer_styles', 'attributes', 'layer_styles', 'QGIS styles', 0)"
    )
    columns = dict(database.execute("SELECT table_name, column_name FROM gpkg_geometry_columns"))
    rows = [
        (name, columns.get(name, ""), style.name, xml_text(style.document), not index)
        for name, of_layer in styles.items()
        for index, style in enumerate(of_layer)
    ]
    database.executemany(
        "INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, "
        "f_geometry_column, styleName, styleQML, styleSLD, useAsDefault, description, owner) "
        "VALUES ('', '', ?, ?, ?, ?, '', ?, '', '')",
        rows,
    )
