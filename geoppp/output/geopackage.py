"""One GeoPackage with a result's vector layers, rasters, tables, QGIS styles and project."""

import json
import shutil
import sqlite3
import tempfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd
from pyogrio.errors import DataLayerError, DataSourceError

from geoppp.basics.errors import InputError
from geoppp.basics.json import plain
from geoppp.basics.progress import report, tracked
from geoppp.basics.version import __version__
from geoppp.output.content import Layer, RasterLayer, Table
from geoppp.output.files import PathLike, check_target, replacing, scratch_database
from geoppp.output.project import Styles, store_project
from geoppp.output.rasters import append_rasters, crs_layers
from geoppp.output.rows import append_rows, require_all_rows
from geoppp.output.styles import layer_styles, xml_text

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
    path: PathLike,
    layers: Sequence[Layer],
    run: Mapping[str, object],
    *,
    overwrite: bool = False,
    inputs: Iterable[PathLike] = (),
) -> list[str]:
    """Write ``layers``, the ``run`` table, the styles and a project, and return the layers' names.

    Values of ``run`` that are not text are stored as JSON. ``inputs`` are never replaced.
    """
    target = check_target(path, overwrite, inputs, ".gpkg")
    listed = [*layers, _run_table(run)]
    layers = [*listed, *crs_layers(layers)]
    _require_distinct(layers)
    failures = (DataLayerError, DataSourceError, sqlite3.Error)
    with (
        replacing(target, *failures, overwrite=overwrite) as partial,
        _reachable(partial) as scratch,
    ):
        tables = [layer for layer in layers if not isinstance(layer, RasterLayer)]
        append_rows(scratch, tables)
        if rasters := [layer for layer in layers if isinstance(layer, RasterLayer)]:
            append_rasters(scratch, rasters)
        with scratch_database(scratch) as database:
            report("Counting the rows")
            require_all_rows(database, tables)
            styles = {
                layer.name: layer_styles(layer)
                for layer in tracked(layers, "Styling the layers", len(layers))
            }
            _write_styles(database, styles)
            store_project(database, target, listed, styles)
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


def _run_table(run: Mapping[str, object]) -> Table:
    entries = {"format_version": FORMAT_VERSION, "geoppp_version": __version__, **run}
    values = [
        value if isinstance(value, str) else json.dumps(plain(value), ensure_ascii=False)
        for value in entries.values()
    ]
    table = pd.DataFrame({"key": list(entries), "value": values})
    return Table("run", table, "Inputs, settings and notes of the run that made this file")


def _require_distinct(layers: Sequence[Layer]) -> None:
    names = [layer.name.casefold() for layer in layers]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"Two layers would be called {name!r}. Include each check once.")


def _write_styles(database: sqlite3.Connection, styles: Styles) -> None:
    database.execute(STYLES_TABLE)
    database.execute(
        "INSERT INTO gpkg_contents (table_name, data_type, identifier, description, srs_id) "
        "VALUES ('layer_styles', 'attributes', 'layer_styles', 'QGIS styles', 0)"
    )
    columns = dict(database.execute("SELECT table_name, column_name FROM gpkg_geometry_columns"))
    rows = [
        (name, columns.get(name, ""), style.name, xml_text(style.document), not index)
        for name, own in styles.items()
        for index, style in enumerate(own)
    ]
    database.executemany(
        "INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, "
        "f_geometry_column, styleName, styleQML, styleSLD, useAsDefault, description, owner) "
        "VALUES ('', '', ?, ?, ?, ?, '', ?, '', '')",
        rows,
    )
