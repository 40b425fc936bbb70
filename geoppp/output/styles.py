"""QGIS styles (QML), which QGIS finds in a GeoPackage's ``layer_styles`` table."""

import re
from dataclasses import dataclass, replace
from itertools import pairwise
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np

from geoppp.basics.names import double_quoted
from geoppp.output import scales
from geoppp.output.content import Layer, Outline, RasterLayer, Shading, VectorLayer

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
            NamedStyle(style.name, _document(_renderer(layer, kind, style), layer.is_timed))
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


def _renderer(layer: VectorLayer, kind: str, style: Shading | Outline) -> Element:
    is_lines = kind == "Line"
    if isinstance(style, Outline):
        renderer = Element("renderer-v2", type="singleSymbol")
        border = _fill(style.colour, "no", border=style.colour, width=0.6)
        _add_symbols(renderer, [_line(style.colour, scales.CASING_WIDTH) if is_lines else border])
        return renderer
    values = layer.table[style.column].to_numpy(dtype=float, na_value=np.nan)
    classes = scales.classify(values, style.scale)
    if kind == "Point":
        return _graduated_points(style, classes)
    if not is_lines:
        return _ruled(style, classes, [*map(_fill, classes.colours), _fill(scales.MISSING)])
    looks = [*scales.line_looks(classes, style.scale), scales.MISSING_LINE]
    renderer = _ruled(style, classes, [_line(*look) for look in looks])
    renderer.set("symbollevels", "1")
    return renderer


def _graduated_points(style: Shading, classes: scales.Classes) -> Element:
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


def _ruled(style: Shading, classes: scales.Classes, symbols: list[Element]) -> Element:
    """Rules, since a graduated renderer would not draw nulls, whose symbol is the last."""
    column = double_quoted(style.column)
    lower = ["", *(f"{column} > {value!r}" for value in classes.breaks)]
    upper = [*(f"{column} <= {value!r}" for value in classes.breaks), ""]
    tests = [" AND ".join(filter(None, pair)) for pair in zip(lower, upper, strict=True)]
    rules = list(zip(classes.labels, tests, symbols[:-1], strict=True))[::-1]
    rules.append((style.missing, f"{column} IS NULL", symbols[-1]))
    if style.count:
        hatch = _fill(scales.BORDER, "b_diagonal")
        rules.append(("No events", f"{double_quoted(style.count)} = 0", hatch))
    renderer = Element("renderer-v2", type="RuleRenderer")
    parent = SubElement(renderer, "rules", key="root")
    SubElement(parent, "rule", key="heading", label=style.name, filter="FALSE")  # for the legend
    for index, (label, test, _) in enumerate(rules):
        SubElement(parent, "rule", key=f"rule{index}", symbol=str(index), label=label, filter=test)
    _add_symbols(renderer, [symbol for _, _, symbol in rules])
    return renderer


def _raster_pipe(layer: RasterLayer) -> Element:
    low, high = scales.raster_range(layer)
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
    colours = scales.palette(layer.scale)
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
    colour: str, pattern: str = "solid", border: str = scales.BORDER, width: float = 0.15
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
