"""Reads a GeoPackage that geoppp wrote, and opens its layers in their places and styles."""

from __future__ import annotations

import io
import json
import sqlite3
import zipfile
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsMapLayer,
    QgsMapLayerStyle,
    QgsProcessingException,
    QgsProviderRegistry,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtXml import QDomDocument

FORMAT_VERSION = "1"
RASTER = "2d-gridded-coverage"
CONTENTS = """
SELECT table_name, data_type, gpkg_contents.description, CASE
    WHEN upper(organization) = 'EPSG' THEN 'EPSG:' || organization_coordsys_id
    WHEN srs_id <= 0 OR srs_name = 'Undefined SRS' THEN '' ELSE 'WKT:' || definition END
FROM gpkg_contents LEFT JOIN gpkg_spatial_ref_sys USING (srs_id) ORDER BY gpkg_contents.rowid"""
STYLES = "SELECT styleName, styleQML FROM layer_styles WHERE f_table_name = ? ORDER BY id"


@dataclass(frozen=True)
class Entry:
    """A layer of the file, with the names and QML of its styles, the default one first."""

    name: str
    kind: str  # "features", "attributes" or RASTER
    description: str
    crs: str  # a code or WKT; empty for plain metres
    styles: list[tuple[str, str]]


@dataclass(frozen=True)
class Result:
    path: str
    entries: dict[str, Entry]
    shown: dict[str, bool]  # the layers to load, from the top down, and whether each shows
    run: dict[str, str]

    @property
    def warnings(self) -> list[str]:
        return json.loads(self.run.get("warnings", "[]"))

    def source(self, name: str) -> str:
        if self.entries[name].kind != RASTER:
            return f"{self.path}|layername={name}"
        if ":" in self.path[len(Path(self.path).drive) :]:  # GDAL splits the usual form at colons
            return f"{self.path}|option:TABLE={name}"
        return f"GPKG:{self.path}:{name}"

    def layer(self, name: str) -> QgsMapLayer:
        entry = self.entries[name]
        if entry.kind == RASTER:
            layer = QgsRasterLayer(self.source(name), name, "gdal")
        else:
            layer = QgsVectorLayer(self.source(name), name, "ogr")
        if not layer.isValid():
            raise QgsProcessingException(f"QGIS cannot open '{name}' in '{self.path}'.")
        # From GDAL 3.12, QGIS is told the CRS of the file's vector layers, not a raster's own.
        if entry.kind == RASTER or not entry.crs:
            layer.setCrs(QgsCoordinateReferenceSystem(entry.crs))
        metadata = layer.metadata()
        metadata.setAbstract(entry.description)
        layer.setMetadata(metadata)
        _add_styles(layer, entry.styles)
        return layer


def is_result(path: str) -> bool:
    """Whether geoppp wrote this file."""
    with suppress(sqlite3.Error), closing(sqlite3.connect(path)) as database:
        return bool(database.execute("SELECT 1 FROM run WHERE key = 'geoppp_version'").fetchone())
    return False


def read(path: str) -> Result:
    with closing(sqlite3.connect(path)) as database:
        run = dict(database.execute("SELECT key, value FROM run"))
        if run["format_version"] != FORMAT_VERSION:
            raise QgsProcessingException(
                f"geoppp {run['geoppp_version']} wrote '{path}' in a format that this plugin does "
                "not know. Install the plugin that goes with that version."
            )
        entries = {
            row[0]: Entry(*row, database.execute(STYLES, row[:1]).fetchall())
            for row in database.execute(CONTENTS).fetchall()
        }
        return Result(path, entries, _stored_order(database) or _plain_order(entries), run)


def mend_rasters(layers: list[QgsMapLayer]) -> None:
    """Give their CRS to results' rasters that were added by hand, unless the user has set one."""
    for layer in layers:
        is_raster = layer.isValid() and layer.providerType() == "gdal"
        if not is_raster or layer.crs() != layer.dataProvider().crs():
            continue
        parts = QgsProviderRegistry.instance().decodeUri("gdal", layer.source())
        path = parts.get("path") or ""
        if not (path.lower().endswith(".gpkg") and Path(path).is_file() and is_result(path)):
            continue
        with closing(sqlite3.connect(path)) as database:
            rasters = {row[0]: row[3] for row in database.execute(CONTENTS) if row[1] == RASTER}
        name = parts.get("layerName") or next(iter(rasters), None)  # a lone raster goes unnamed
        if name in rasters:
            layer.setCrs(QgsCoordinateReferenceSystem(rasters[name]))


def _stored_order(database: sqlite3.Connection) -> dict[str, bool]:
    """The layer list of the project that geoppp stores in the file, if it has one."""
    if not database.execute("SELECT 1 FROM sqlite_master WHERE name = 'qgis_projects'").fetchone():
        return {}
    (content,) = database.execute("SELECT content FROM qgis_projects ORDER BY rowid").fetchone()
    with zipfile.ZipFile(io.BytesIO(bytes.fromhex(content))) as archive:
        document = _parsed(archive.read(archive.namelist()[0]).decode("utf-8"))
    found = document.elementsByTagName("layer-tree-layer")
    nodes = (found.item(index).toElement() for index in range(found.count()))
    return {node.attribute("name"): node.attribute("checked") == "Qt::Checked" for node in nodes}


def _plain_order(entries: dict[str, Entry]) -> dict[str, bool]:
    """For a file of geoppp 0.1, which has no project: the maps, the first showing, then tables."""
    maps = [name for name, entry in entries.items() if entry.kind != "attributes"]
    tables = [name for name in entries if name not in (*maps, "covariance", "layer_styles")]
    return {name: name in maps[:1] for name in (*maps[1:], *maps[:1], *tables)}


def _add_styles(layer: QgsMapLayer, styles: list[tuple[str, str]]) -> None:
    manager = layer.styleManager()
    # The default style goes last, to stay in force. The others go in the layer's Styles menu.
    for name, qml in reversed(styles):
        layer.importNamedStyle(_parsed(qml))
        if name == styles[0][0]:
            manager.renameStyle(manager.currentStyle(), name)
        else:
            style = QgsMapLayerStyle()
            style.readFromLayer(layer)
            manager.addStyle(name, style)


def _parsed(xml: str) -> QDomDocument:
    document = QDomDocument()
    document.setContent(xml)
    return document
