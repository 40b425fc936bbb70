"""A matplotlib figure as SVG within a page: compact, with tooltips, and the same on every run."""

import io
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import TYPE_CHECKING
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np

from geoppp.output.content import Figure
from geoppp.output.figures.layout import FONT_SIZE, Tooltips

if TYPE_CHECKING:
    from matplotlib.path import Path

_DPI = 250  # of shapes that are too many to write one by one; a judgement
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))
_LINK = "{http://www.w3.org/1999/xlink}href"
_EXCESS_DIGITS = re.compile(r"(?<=\.\d)\d+")  # a tenth of a point is too small to see
_STROKE = re.compile(r"(?<=stroke-width: )[\d.]+")
_FONT = re.compile(r"font(?:-size)?: (?:(\d+) )?([\d.]+)px[^;]*|; font-family:[^;]*")


@dataclass
class Definitions:
    """The zones, markers, clips and hatches of all a page's pictures, each written once."""

    ids: dict[str, str] = field(default_factory=dict)  # by the markup that has it
    # A path is only ever drawn at one size, as the panels that share it are alike.
    path_ids: dict["Path", str] = field(default_factory=dict)

    def id_of(self, markup: str) -> str:
        return self.ids.setdefault(markup, f"d{len(self.ids)}")

    def __str__(self) -> str:
        starts = (re.split(r"(?=[ >])", markup, maxsplit=1) for markup in self.ids)
        return "".join(f'{tag} id="d{at}"{rest}' for at, (tag, rest) in enumerate(starts))


def inline_svg(figure: Figure, tooltips: Tooltips, definitions: Definitions) -> str:
    """What goes inside the `svg` element, in points."""
    members = [list(collection.get_paths()) for collection in tooltips]
    for at, (collection, paths) in enumerate(zip(tooltips, members, strict=True)):
        new = [path for path in paths if path not in definitions.path_ids]
        if len(new) < len(paths):
            collection.set_paths(new or paths[:1])  # one is drawn for its style
        # The links say which element is which path. With only one, a path would become a marker.
        collection.set_urls([str(row) for row in range(len(paths) + 1)])
        collection.set_gid(f"collection-{at}")
    written = io.StringIO()
    figure.savefig(written, format="svg", dpi=_DPI, metadata=_NO_METADATA)
    root = fromstring(written.getvalue())
    for element in root.iter():
        _shorten(element)
    _move_definitions(root, definitions)
    for at, (collection, tips) in enumerate(tooltips.items()):
        (group,) = root.findall(f".//g[@id='collection-{at}']")
        for link in group:
            path, style = collection.get_paths()[int(link.attrib["href"])], link[0].attrib
            markup = f'<path d="{style.pop("d", "")}"/>'
            definitions.path_ids[path] = definitions.id_of(markup)
            group.attrib |= style
        if tips:
            group.set("class", "zones" if any(map(_is_closed, members[at])) else "lines")
        _fill(group, [definitions.path_ids.get(path) for path in members[at]], tips)
    return "".join(map(_markup, _ungrouped(root)))


def _markup(element: Element) -> str:
    return tostring(element, "unicode")


def _shorten(element: Element) -> None:
    """Drop idle digits, spaces and namespaces. Text takes the page's font."""
    element.tag, element.tail = element.tag.rpartition("}")[2], None
    if link := element.attrib.pop(_LINK, None):
        element.set("href", link.replace("\n", "").replace(" ", ""))
    if path := element.get("d"):
        path = _EXCESS_DIGITS.sub("", path).replace("  L", "").replace("  ", "")
        element.set("d", path.replace("M ", "M").strip())
    for key in element.attrib.keys() & {"x", "y"}:
        element.set(key, _EXCESS_DIGITS.sub("", element.attrib[key]))
    if style := element.get("style"):
        style = _STROKE.sub(lambda width: _in_ems(width[0]), style)
        element.set("style", _FONT.sub(_relative_font, style))
    if element.tag != "text":
        element.text = None
    if element.get("transform", "").startswith("rotate(-0 "):
        del element.attrib["transform"]


def _relative_font(match: re.Match[str]) -> str:
    weight, size = match.groups()
    style = f"font-size: {_in_ems(size)}" if size else ""
    return f"font-weight: {weight}; {style}" if weight else style


def _in_ems(points: str) -> str:
    """The page can then keep text and lines fine where it enlarges a picture."""
    return f"{float(points) / FONT_SIZE:.2g}em"


def _move_definitions(root: Element, definitions: Definitions) -> None:
    """matplotlib's own ids are random, and may repeat from one figure to the next."""
    ids = {}
    for each in root.findall(".//defs/*[@id]"):
        old = each.attrib.pop("id")
        ids[old] = definitions.id_of(_markup(each))
    for element in root.iter():
        for key, value in element.items():
            if value.startswith("#") or "url(#" in value:
                element.set(key, re.sub(r"(?<=#)\w+", lambda old: ids.get(old[0], old[0]), value))


def _is_closed(path: "Path") -> bool:
    return path.CLOSEPOLY in np.asarray(path.codes)


def _fill(group: Element, ids: Sequence[str | None], tips: Sequence[str]) -> None:
    """Refer to each path that was drawn, with its tip as a title."""
    del group[:]
    for name, tip in zip_longest(ids, tips):
        if name:
            member = SubElement(group, "use", href=f"#{name}")
            if tip:
                SubElement(member, "title").text = tip


def _ungrouped(parent: Element) -> list[Element]:
    """The children, without ids, definitions or groups that do nothing."""
    children: list[Element] = []
    for child in parent:
        if child.attrib.pop("id", None) == "halo":
            child.set("class", "halo")
        if child.tag == "g":
            child[:] = _ungrouped(child)
            children += [child] if child.attrib else child
        elif child.tag != "defs":
            children.append(child)
    return children
