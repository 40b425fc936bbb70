"""Reads a GeoPackage that geoppp wrote, and loads it as a styled group."""

from __future__ import annotations

import sqlite3
from contextlib import closing, suppress
from dataclasses import dataclass
from enum import IntEnum
from pathlib import Path

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsLayerTreeGroup,
    QgsLayerTreeLayer,
    QgsMapLayer,
    QgsMapLayerStyle,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtXml import QDomDocument

FORMAT_VERSION = "1"
OUTLINES = ("hotspots", "raised_risk")  # these lie over the main layer, and are shown with it
UNLOADED = ("layer_styles", "covariance")
CONTENTS = """
SELECT table_name, data_type, CASE
    WHEN upper(organization) = 'EPSG' THEN 'EPSG:' || organization_coordsys_id
    WHEN srs_id <= 0 OR srs_name = 'Undefined SRS' THEN '' ELSE 'WKT:' || definition END
FROM gpkg_contents LEFT JOIN gpkg_spatial_ref_sys USING (srs_id) ORDER BY gpkg_contents.rowid"""
_placers: list[_Placer] = []  # QGIS does not keep the Python side of a post-processor alive


class Height(IntEnum):
    """Places in the layer list, from the top."""

    OUTLINE, POINTS, ZONES, RASTER, TABLE = range(5)


@dataclass(frozen=True)
class Entry:
    """A layer of the file, with the names and QML of its styles, the default one first."""

    name: str
    kind: str  # "features", "attributes" or "2d-gridded-coverage"
    styles: list[tuple[str, str]]
    crs: str  # a code or WKT; empty for plain metres

    @property
    def height(self) -> Height:
        if self.kind != "features":
            return Height.TABLE if self.kind == "attributes" else Height.RASTER
        if self.name in OUTLINES:
            return Height.OUTLINE
        return Height.ZONES if self.name.startswith("residuals") else Height.POINTS


@dataclass(frozen=True)
class Result:
    path: str
    entries: list[Entry]
    run: dict[str, str]

    def source(self, name: str) -> str:
        return f"{self.path}|layername={name}"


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
        query = "SELECT styleName, styleQML FROM layer_styles WHERE f_table_name = ? ORDER BY id"
        entries = [
            Entry(name, kind, database.execute(query, [name]).fetchall(), crs)
            for name, kind, crs in database.execute(CONTENTS).fetchall()
        ]
    return Result(path, entries, run)


def load_on_completion(result: Result, title: str, context: QgsProcessingContext) -> None:
    """Have QGIS add the layers to the project, in one group, with the main map showing."""
    entries = [entry for entry in result.entries if entry.name not in UNLOADED]
    entries.sort(key=lambda entry: entry.height)
    layers = [_styled_layer(result, entry) for entry in entries]
    # The residual of a study area that is one polygon makes no map.
    maps = (
        entry.name
        for entry, layer in zip(entries, layers)
        if entry.height == Height.RASTER
        or (entry.height == Height.ZONES and layer.featureCount() > 1)
    )
    main = next(maps, None)
    shown = {layer.id() for layer in layers if layer.name() in (main, *OUTLINES)}
    group = _Group(f"{title}: {Path(result.path).stem}", [layer.id() for layer in layers], shown)
    for layer in layers:
        context.temporaryLayerStore().addMapLayer(layer)
        details = QgsProcessingContext.LayerDetails(layer.name(), context.project(), layer.name())
        details.forceName = True
        _placers.append(_Placer(group))
        details.setPostProcessor(_placers[-1])
        context.addLayerToLoadOnCompletion(layer.id(), details)


def _styled_layer(result: Result, entry: Entry) -> QgsMapLayer:
    if entry.height != Height.RASTER:
        layer = QgsVectorLayer(result.source(entry.name), entry.name, "ogr")
    else:
        layer = QgsRasterLayer(f"GPKG:{result.path}:{entry.name}", entry.name, "gdal")
        # From GDAL 3.12, QGIS is told the CRS of the file's vector layers, not the raster's own.
        layer.setCrs(QgsCoordinateReferenceSystem(entry.crs))
    if not layer.isValid():
        raise QgsProcessingException(f"QGIS cannot open '{entry.name}' in '{result.path}'.")
    manager = layer.styleManager()
    # The default style goes last, to stay in force. The others go in the layer's Styles menu.
    for name, qml in reversed(entry.styles):
        document = QDomDocument()
        document.setContent(qml)
        layer.importNamedStyle(document)
        if name == entry.styles[0][0]:
            manager.renameStyle(manager.currentStyle(), name)
        else:
            style = QgsMapLayerStyle()
            style.readFromLayer(layer)
            manager.addStyle(name, style)
    return layer


@dataclass
class _Group:
    """A group that is made when its first layer arrives. QGIS adds layers in no set order."""

    title: str
    order: list[str]
    shown: set[str]
    node: QgsLayerTreeGroup | None = None

    def receive(self, layer: QgsMapLayer, root: QgsLayerTreeGroup) -> None:
        if self.node is None:
            self.node = root.insertGroup(0, self.title)
        earlier, loose = self.order[: self.order.index(layer.id())], root.findLayer(layer.id())
        node = QgsLayerTreeLayer(layer)
        node.setItemVisibilityChecked(layer.id() in self.shown)
        node.setExpanded(layer.id() in self.shown)
        # QGIS may have put its own node for the layer inside this group.
        above = [index for index, other in enumerate(self.node.findLayerIds()) if other in earlier]
        self.node.insertChildNode(max(above, default=-1) + 1, node)
        if loose is not None:
            loose.parent().removeChildNode(loose)
        for expanded in (False, True):  # the view shows a group that began empty as closed
            self.node.setExpanded(expanded)


class _Placer(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, group: _Group) -> None:
        super().__init__()
        self.group = group

    def postProcessLayer(
        self, layer: QgsMapLayer, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> None:
        self.group.receive(layer, context.project().layerTreeRoot())
