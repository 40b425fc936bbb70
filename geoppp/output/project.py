"""A QGIS project, stored in the GeoPackage, that opens every layer in its place and style.

The plugin reads the order of the layers, and which of them show, from this project too.
"""

import io
import sqlite3
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from geoppp.basics.bounds import Bounds, longer_side
from geoppp.output.content import Layer, Outline, RasterLayer, Table, VectorLayer
from geoppp.output.styles import QGIS_VERSION, NamedStyle, as_label, geometry_kind, xml_text

Styles = Mapping[str, list[NamedStyle]]  # by the name of the layer

PROJECT_NAME = "maps"
UNLISTED = ("covariance",)  # tables for programs rather than for people
MARGIN = 0.06  # round the first view, as a share of its longer side; a judgement


def store_project(
    database: sqlite3.Connection, path: Path, layers: Sequence[Layer], styles: Styles
) -> None:
    """Add the project in the form that QGIS itself saves: a zip, in hexadecimal.

    QGIS has no path for "this file", so the layers are found by its name in its own folder.
    """
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        text = xml_text(_project(path, layers, styles))
        packed.writestr(zipfile.ZipInfo(f"{PROJECT_NAME}.qgs"), text, zipfile.ZIP_DEFLATED)
    database.execute(
        "CREATE TABLE qgis_projects (name TEXT PRIMARY KEY, metadata BLOB, content BLOB)"
    )
    database.execute(
        "INSERT INTO qgis_projects VALUES "
        """(?, strftime('{"last_modified_time": "%Y-%m-%dT%H:%M:%S"}', 'now'), ?)""",
        (PROJECT_NAME, archive.getvalue().hex()),
    )


def _arranged(layers: Sequence[Layer]) -> list[tuple[Layer, bool]]:
    """The layers from the top down, each with whether it shows.

    Outlines show, over one main map. That is the lowest, so that any other shows once it is ticked.
    Outlines of streets are wide lines, which go under it.
    """
    vectors = [layer for layer in layers if isinstance(layer, VectorLayer)]
    outlines = [v for v in vectors if v.styles and isinstance(v.styles[0], Outline)]
    points = [v for v in vectors if v not in outlines and geometry_kind(v) == "Point"]
    areas = [v for v in vectors if v not in outlines and v not in points]
    rasters = [layer for layer in layers if isinstance(layer, RasterLayer)]
    tables = [layer for layer in layers if isinstance(layer, Table) and layer.name not in UNLISTED]
    several = [v for v in areas if len(v.table) > 1]  # one polygon makes no map
    leading = [layer for layer in layers if not isinstance(layer, Table) and layer.leads]
    ranked: list[Layer] = [*leading, *several, *rasters, *points, *areas]
    stacked: list[Layer] = [*points, *rasters, *areas]
    main = ranked[:1]
    others = [layer for layer in stacked if layer not in main]
    under = [outline for outline in outlines if geometry_kind(outline) == "Line"]
    over = [outline for outline in outlines if outline not in under]
    ordered: list[Layer] = [*over, *others, *main, *under, *tables]
    return [(layer, layer in outlines or layer in main) for layer in ordered]


def _project(path: Path, layers: Sequence[Layer], styles: Styles) -> Element:
    title = as_label(path.stem)
    root = Element("qgis", version=QGIS_VERSION, projectname=title)
    _add_texts(root, title=title)
    tree, listed = SubElement(root, "layer-tree-group"), SubElement(root, "projectlayers")
    for index, (layer, shown) in enumerate(_arranged(layers)):
        identifier = f"geoppp_layer_{index}"  # QGIS replaces one of under 11 letters
        state = {"checked": "Qt::Checked" if shown else "Qt::Unchecked", "expanded": f"{shown:d}"}
        SubElement(tree, "layer-tree-layer", state, id=identifier, name=layer.name)
        listed.append(_map_layer(path, identifier, layer, styles[layer.name]))
    properties = SubElement(root, "properties")
    SubElement(SubElement(properties, "Paths"), "Absolute", type="bool").text = "false"
    if extents := _extents(layers):
        crs, bounds = extents[0]
        west, south, east, north = bounds + MARGIN * longer_side(bounds) * np.array([-1, -1, 1, 1])
        switches = SubElement(properties, "SpatialRefSys")
        SubElement(switches, "ProjectionsEnabled", type="int").text = "1"
        _add_crs(root, "projectCrs", crs)
        canvas = SubElement(root, "mapcanvas", name="theMapCanvas")
        _add_texts(SubElement(canvas, "extent"), xmin=west, ymin=south, xmax=east, ymax=north)
        _add_crs(canvas, "destinationsrs", crs)
        root.append(_transformations(layers, crs))
    return root


def _transformations(layers: Sequence[Layer], shown_in: CRS | None) -> Element:
    """The changes of datum that geoppp makes, so that QGIS opens with no question about them."""
    root = Element("transformContext")
    targets = dict.fromkeys([shown_in, CRS(4326)])  # QGIS keeps each layer's extent in degrees too
    for (crs, bounds), target in product(dict(_extents(layers)).items(), targets):
        if crs is None or target is None or crs.datum == target.datum:
            continue
        with suppress(ProjError):  # QGIS then chooses
            transformer = Transformer.from_crs(crs, target, always_xy=True)
            transformer.transform(np.mean(bounds[::2]), np.mean(bounds[1::2]), errcheck=True)
            steps = transformer.get_last_used_operation().to_proj4()
            pair = SubElement(root, "srcDest", coordinateOp=steps or "", allowFallback="1")
            _add_crs(pair, "src", crs)
            _add_crs(pair, "dest", target)
    return root


def _map_layer(path: Path, identifier: str, layer: Layer, styles: list[NamedStyle]) -> Element:
    if isinstance(layer, RasterLayer):
        element = Element("maplayer", type="raster")
        _add_texts(element, datasource=_raster_source(path, layer.name), provider="gdal")
        _add_crs(element, "srs", layer.crs)
    else:
        element = Element("maplayer", type="vector")
        _add_texts(element, datasource=f"./{path.name}|layername={layer.name}", provider="ogr")
    if isinstance(layer, VectorLayer):
        element.set("geometry", geometry_kind(layer))
        _add_crs(element, "srs", layer.table.crs)
    _add_texts(element, id=identifier, layername=layer.name)
    _add_texts(SubElement(element, "resourceMetadata"), abstract=as_label(layer.description))
    if styles:
        element.extend(styles[0].document)
        menu = SubElement(element, "map-layer-style-manager", current=styles[0].name)
        SubElement(menu, "map-layer-style", name=styles[0].name)
        for style in styles[1:]:
            SubElement(menu, "map-layer-style", name=style.name).append(style.document)
    return element


def _raster_source(path: Path, table: str) -> str:
    """GDAL splits the usual form at each colon. Some of QGIS's tools take only that form."""
    if ":" in str(path).removeprefix(path.drive):
        return f"./{path.name}|option:TABLE={table}"
    return f"GPKG:./{path.name}:{table}"


def _extents(layers: Sequence[Layer]) -> list[tuple[CRS | None, Bounds]]:
    """The CRS and the bounds of each raster, and then of each layer that has features."""
    found = [(r.crs, r.grid.bounds) for r in layers if isinstance(r, RasterLayer)]
    found += [(v.table.crs, v.table.total_bounds) for v in layers if isinstance(v, VectorLayer)]
    return [(crs, bounds) for crs, bounds in found if np.isfinite(bounds).all()]


def _add_crs(parent: Element, tag: str, crs: CRS | None) -> None:
    """An empty element stands for no CRS, as plain metres have."""
    element = SubElement(SubElement(parent, tag), "spatialrefsys")
    if crs is not None:
        code = crs.to_authority(min_confidence=100)
        _add_texts(element, wkt=crs.to_wkt(), authid=":".join(code or ()))


def _add_texts(parent: Element, **texts: object) -> None:
    for tag, text in texts.items():
        SubElement(parent, tag).text = str(text)
