"""The QGIS styles of layers, and the project that a GeoPackage stores them in.

QGIS finds the styles (QML) in the table ``layer_styles``. The project opens every layer in its
place and style, and the plugin too reads from it the order of the layers and which of them show.
"""

import io
import re
import sqlite3
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise, product
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from pyproj import CRS, Transformer
from pyproj.exceptions import ProjError

from geoppp._util.grid import Bounds, longer_side
from geoppp.io.colours import (
    BORDER,
    CASING_WIDTH,
    MISSING,
    MISSING_LINE,
    Classes,
    classify,
    line_looks,
    palette,
    raster_range,
)
from geoppp.io.content import Layer, Outline, RasterLayer, Shading, Table, VectorLayer
from geoppp.io.names import double_quoted

QGIS_VERSION = "3.22.0"  # the oldest that is supported; later ones read its styles
NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
OPEN_END = 1e300  # stands for infinity at the ends of a graduated style


@dataclass(frozen=True)
class NamedStyle:
    name: str
    document: Element


def layer_styles(layer: Layer) -> list[NamedStyle]:
    """The styles of a layer, the default one first."""
    if isinstance(layer, RasterLayer):
        return [NamedStyle(layer.name, _document(_raster_pipe(layer)))]
    if isinstance(layer, VectorLayer):
        kind = geometry_kind(layer)
        return [
            NamedStyle(
                style.name,
                _labelled(_document(_renderer(layer, kind, style), layer.is_timed), style),
            )
            for style in (replace(each, name=as_label(each.name)) for each in layer.styles)
        ]
    return []


def geometry_kind(layer: VectorLayer) -> str:
    """QGIS's word for the kind of the layer's first geometry."""
    first = next((shape.geom_type for shape in layer.table.geometry.array if shape is not None), "")
    return next((kind for kind in ("Point", "Line") if kind in first), "Polygon")


def as_label(text: str) -> str:
    """Text in which QGIS finds no [% expression %] to evaluate.

    Layouts evaluate labels and the layer list does not, so only an invisible joiner suits both.
    """
    return text.replace("[%", "[\N{WORD JOINER}%")


def xml_text(root: Element) -> str:
    """A style or a project as text, without the characters that XML cannot hold."""
    return "<!DOCTYPE qgis>\n" + NOT_XML.sub(" ", tostring(root, encoding="unicode"))


def _document(body: Element, is_timed: bool = False) -> Element:
    root = Element("qgis", version=QGIS_VERSION, styleCategories="Symbology")
    root.append(body)
    if is_timed:  # mode 2 takes the start and the end from two fields
        root.set("styleCategories", "Symbology|Temporal")
        SubElement(root, "temporal", enabled="1", mode="2", startField="start", endField="end")
    return root


def _labelled(root: Element, style: Shading | Outline) -> Element:
    if isinstance(style, Outline) and style.label:
        root.attrib |= {
            "labelsEnabled": "1",
            "styleCategories": f"{root.get('styleCategories')}|Labeling",
        }
        is_lines = root.find(".//symbol[@type='line']") is not None  # level, or round a point
        settings = SubElement(SubElement(root, "labeling", type="simple"), "settings")
        look = {"fontSize": "10", "fontWeight": "75", "textColor": "0,0,0,255", "textOpacity": "1"}
        text = SubElement(settings, "text-style", look, fieldName=style.label)
        SubElement(
            text,
            "text-buffer",
            bufferDraw="1",
            bufferSize="1",
            bufferSizeUnits="MM",
            bufferColor="255,255,255,255",
            bufferOpacity="1",
        )
        SubElement(
            settings, "placement", placement="4" if is_lines else "0", dist="2", distUnits="MM"
        )
        SubElement(settings, "rendering", displayAll="1", drawLabels="1")
    return root


def _renderer(layer: VectorLayer, kind: str, style: Shading | Outline) -> Element:
    is_lines = kind == "Line"
    if isinstance(style, Outline):
        renderer = Element("renderer-v2", type="singleSymbol")
        border = _fill(style.colour, "no", border=style.colour, width=0.6)
        line = _line(style.colour, CASING_WIDTH)
        if style.is_faint:
            line = _line(style.colour.replace("#", "#70"), 0.1)
        _add_symbols(renderer, [line if is_lines else border])
        return renderer
    values = layer.table[style.column].to_numpy(dtype=float, na_value=np.nan)
    classes = classify(values, style.scale)
    if kind == "Point":
        return _graduated_points(style, classes)
    if not is_lines:
        return _ruled(style, classes, [*map(_fill, classes.colours), _fill(MISSING)])
    looks = [*line_looks(classes, style.scale), MISSING_LINE]
    renderer = _ruled(style, classes, [_line(*look) for look in looks])
    renderer.set("symbollevels", "1")
    return renderer


def _graduated_points(style: Shading, classes: Classes) -> Element:
    renderer = Element(
        "renderer-v2", type="graduatedSymbol", attr=style.column, graduatedMethod="GraduatedColor"
    )
    ranges = SubElement(renderer, "ranges")
    for index, (low, high) in enumerate(pairwise([-OPEN_END, *classes.breaks, OPEN_END])):
        limits = {"lower": repr(low), "upper": repr(high), "render": "true"}
        label = f"{style.name}: {classes.labels[index].lower()}"
        SubElement(ranges, "range", limits, symbol=str(index), label=label)
    _add_symbols(renderer, [_marker(colour) for colour in classes.colours])
    return renderer


def _ruled(style: Shading, classes: Classes, symbols: list[Element]) -> Element:
    """Rules, since a graduated renderer would not draw nulls, whose symbol is the last."""
    column = double_quoted(style.column)
    lower = ["", *(f"{column} > {value!r}" for value in classes.breaks)]
    upper = [*(f"{column} <= {value!r}" for value in classes.breaks), ""]
    tests = [" AND ".join(filter(None, pair)) for pair in zip(lower, upper, strict=True)]
    rules = list(zip(classes.labels, tests, symbols[:-1], strict=True))[::-1]
    rules.append((style.missing, f"{column} IS NULL", symbols[-1]))
    if style.count:
        hatch = _fill(BORDER, "b_diagonal")
        rules.append(("No events", f"{double_quoted(style.count)} = 0", hatch))
    renderer = Element("renderer-v2", type="RuleRenderer")
    parent = SubElement(renderer, "rules", key="root")
    SubElement(parent, "rule", key="heading", label=style.name, filter="FALSE")  # for the legend
    for index, (label, test, _) in enumerate(rules):
        SubElement(parent, "rule", key=f"rule{index}", symbol=str(index), label=label, filter=test)
    _add_symbols(renderer, [symbol for _, _, symbol in rules])
    return renderer


def _raster_pipe(layer: RasterLayer) -> Element:
    low, high = raster_range(layer)
    pipe = Element("pipe")
    renderer = SubElement(
        pipe,
        "rasterrenderer",
        {"classificationMin": repr(low), "classificationMax": repr(high)},
        type="singlebandpseudocolor",
        band="1",
        opacity="1",
    )
    shader = SubElement(
        SubElement(renderer, "rastershader"),
        "colorrampshader",
        {"minimumValue": repr(low), "maximumValue": repr(high)},
        colorRampType="INTERPOLATED",
        clip="0",
    )
    colours = palette(layer.scale)
    spaced = np.geomspace if layer.scale == "log" else np.linspace
    for value, colour in zip(spaced(low, high, len(colours)).tolist(), colours, strict=True):
        label = _brief(value)
        SubElement(shader, "item", value=repr(value), color=colour, alpha="255", label=label)
    is_bar = f"{layer.scale != 'log':d}"  # QGIS's bar is linear, so a log scale lists its steps
    legend = SubElement(shader, "rampLegendSettings", orientation="2", useContinuousLegend=is_bar)
    legend.set("minimumLabel", _brief(low) + (" or less" if (layer.values < low).any() else ""))
    legend.set("maximumLabel", _brief(high) + (" or more" if (layer.values > high).any() else ""))
    return pipe


def _brief(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _fill(
    colour: str, pattern: str = "solid", border: str = BORDER, width: float = 0.15
) -> Element:
    options = {"color": colour, "style": pattern, "outline_color": border}
    return _symbol("fill", "SimpleFill", options | {"outline_width": str(width)})


def _line(colour: str, width: float) -> Element:
    """Wider lines are drawn later."""
    options = {"line_color": colour, "line_width": str(width), "capstyle": "round"}
    symbol = _symbol("line", "SimpleLine", options | {"joinstyle": "round"})
    symbol[0].set("pass", str(round(20 * width)))
    return symbol


def _marker(colour: str) -> Element:
    options = {"name": "circle", "color": colour, "size": "1.6"}
    border = {"outline_color": "#40000000", "outline_width": "0"}
    return _symbol("marker", "SimpleMarker", options | border)


def _symbol(kind: str, symbol_class: str, options: dict[str, str]) -> Element:
    symbol = Element("symbol", type=kind, alpha="1", clip_to_extent="1")
    layer = SubElement(symbol, "layer", {"class": symbol_class, "enabled": "1"})
    parent = SubElement(layer, "Option", type="Map")
    for name, value in options.items():
        SubElement(parent, "Option", name=name, value=value, type="QString")
    return symbol


def _add_symbols(renderer: Element, symbols: list[Element]) -> None:
    parent = SubElement(renderer, "symbols")
    for index, symbol in enumerate(symbols):
        symbol.set("name", str(index))
        parent.append(symbol)


Styles = Mapping[str, list[NamedStyle]]  # by the name of the layer

PROJECT_NAME = "maps"
UNLISTED = ("covariance",)  # tables for programs rather than for people
MARGIN = 0.06  # round the first view, as a share of its longer side; set by hand


def store_project(
    database: sqlite3.Connection, path: Path, layers: Sequence[Layer], styles: Styles, title: str
) -> None:
    """Add the project in the form that QGIS itself saves: a zip, in hexadecimal.

    QGIS has no path for "this file", so the layers are found by its name in its own folder.
    """
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w") as packed:
        text = xml_text(_project(path, layers, styles, as_label(title)))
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
    lines = [outline for outline in outlines if geometry_kind(outline) == "Line"]
    under = [outline for outline in lines if not getattr(outline.styles[0], "is_faint", False)]
    over = [outline for outline in outlines if outline not in under]
    ordered: list[Layer] = [*over, *others, *main, *under, *tables]
    return [(layer, layer in outlines or layer in main) for layer in dict.fromkeys(ordered)]


def _project(path: Path, layers: Sequence[Layer], styles: Styles, title: str) -> Element:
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
        element.set("labelsEnabled", styles[0].document.get("labelsEnabled", "0"))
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
    extents = [(r.crs, r.grid.bounds) for r in layers if isinstance(r, RasterLayer)]
    extents += [(v.table.crs, v.table.total_bounds) for v in layers if isinstance(v, VectorLayer)]
    return [(crs, bounds) for crs, bounds in extents if np.isfinite(bounds).all()]


def _add_crs(parent: Element, tag: str, crs: CRS | None) -> None:
    """An empty element stands for no CRS, as plain metres have."""
    element = SubElement(SubElement(parent, tag), "spatialrefsys")
    if crs is not None:
        code = crs.to_authority(min_confidence=100)
        _add_texts(element, wkt=crs.to_wkt(), authid=":".join(code or ()))


def _add_texts(parent: Element, **texts: object) -> None:
    for tag, text in texts.items():
        SubElement(parent, tag).text = str(text)
