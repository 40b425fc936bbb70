"""A report as one HTML file that holds its pictures, runs no script and fetches nothing.

Each panel of a picture is a separate SVG, so that a narrow page can stack them. It is compact, has
tooltips, and is the same on every run. Sizes are in points.
"""

import io
import math
import pathlib
import re
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cache
from importlib import resources
from itertools import zip_longest
from numbers import Integral, Real
from threading import Lock
from typing import TYPE_CHECKING, Any, cast
from xml.etree.ElementTree import Element, SubElement, fromstring, tostring

import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.progress import tracked
from geoppp._util.text import count_text, p_text, ratio_text, significant
from geoppp._util.version import __version__
from geoppp.io.content import Drawing, Figure, Picture, Section, Table
from geoppp.io.safe_writing import replacing
from geoppp.report.drawings import MAX_TIPS, Ink, Map, MapPanel, Shapes
from geoppp.report.figures import (
    FONT_SIZE,
    LINE_HEIGHT,
    PanelLayout,
    Subplot,
    Tooltips,
    as_layout,
    text_width,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.path import Path


_DPI = 250  # of shapes that are too many to write one by one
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


MAX_NAMED = 30  # zones whose names are written on the map
PAGE_WIDTH = 870  # on a desktop. The main picture has half
WIDEST_PANEL, SMALL_MAP = 290, 160  # a phone holds one, and two
MAX_ENLARGED = 1.5
_SETTINGS = {
    "svg.fonttype": "none",  # text stays text
    "figure.frameon": False,
    "image.composite_image": False,
    "hatch.linewidth": 0.6,
}

_drawing = Lock()


@dataclass(frozen=True)
class PagePanel:
    subplot: Subplot
    svg: str
    width: int
    height: int
    max_width: int  # at which it is shown

    @property
    def is_too_wide(self) -> bool:
        """Whether a narrow page must scroll it, as its text would shrink too far."""
        return self.width > WIDEST_PANEL


@dataclass(frozen=True)
class PagePicture:
    layout: PanelLayout
    panels: Sequence[PagePanel]
    description: str
    hint: str


def page_picture(drawing: Drawing, definitions: Definitions, is_main: bool) -> PagePicture:
    description, hint = drawing.description, ""
    if isinstance(drawing, Map):
        drawing, hint = _with_names(drawing)
    with _default_settings():
        layout = as_layout(drawing)
        axes = {kind: _new_axes() for kind in {each.x_kind for each in layout.subplots}}
        panels = [
            _panel(axes[each.x_kind], each, layout, is_main, definitions)
            for each in layout.subplots
        ]
    return PagePicture(layout, panels, description, hint)


@contextmanager
def _default_settings() -> Iterator[None]:
    """A report looks the same whatever the caller's settings, which are put back afterwards."""
    import matplotlib

    defaults: Any = dict(matplotlib.rcParamsDefault.items())
    del defaults["backend"], defaults["date.epoch"]  # these would outlast the context
    with _drawing, matplotlib.rc_context(defaults | _SETTINGS), warnings.catch_warnings():
        # It is the browser that sets the text, in its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def _new_axes() -> "Axes":
    from matplotlib.figure import Figure

    axes = Figure().add_axes((0, 0, 1, 1))
    axes.patch.set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_label_coords(0, 0)  # or matplotlib measures every tick, to place an empty label
    return axes


def _panel(
    axes: "Axes", subplot: Subplot, layout: PanelLayout, is_main: bool, definitions: Definitions
) -> PagePanel:
    """Draw it, and leave the axes empty for the next: new ones take as long as the drawing."""
    tooltips = subplot.draw(axes)
    _simplify_images(axes)
    room = min((PAGE_WIDTH / 2 if is_main else PAGE_WIDTH) / layout.columns, WIDEST_PANEL)
    if layout.aspect:
        tallest = 180 if is_main and layout.columns > 1 else layout.height
        room = min(room, SMALL_MAP) if len(layout.subplots) > 2 else room
        width = math.ceil(min(room, tallest * layout.aspect))
        height = math.ceil(width / layout.aspect)
        widest = min(MAX_ENLARGED * width, tallest * layout.aspect)
    else:
        left, bottom, right, top = _margins(axes)
        width = math.ceil(max(room, left + max(layout.min_width, 100) + right))
        inner, height = width - left - right, math.ceil(bottom + layout.height + top)
        widest = max(MAX_ENLARGED * room, width)
        axes.set_position((left / width, bottom / height, inner / width, layout.height / height))
    figure = cast("Figure", axes.figure)
    figure.set_size_inches(width / 72, height / 72)
    svg = inline_svg(figure, tooltips, definitions)
    for artist in (*axes.lines, *axes.collections, *axes.images, *axes.texts):
        artist.remove()
    axes.relim()
    axes.set_autoscale_on(True)
    return PagePanel(subplot, svg, width, height, math.ceil(widest))


def _simplify_images(axes: "Axes") -> None:
    """Borders and smooth lines would make an image of shapes several times as large.

    Areas keep smooth edges: otherwise each class would grow over those drawn before it.
    """
    for collection in axes.collections:
        if not collection.get_rasterized():
            continue
        if len(collection.get_facecolor()) or collection.get_hatch():
            collection.set_linewidth(0)
        else:
            collection.set_antialiased(False)


def _margins(axes: "Axes") -> tuple[float, float, float, float]:
    """Room for the labels of the ticks. A layout engine would take longer than the drawing."""
    left, bottom = 14.0, 0.0
    for label in axes.get_yticklabels():
        left = max(left, text_width(label.get_text()))
    for label in axes.get_xticklabels():
        text, slant = label.get_text(), math.radians(label.get_rotation())
        depth = LINE_HEIGHT * (1 + text.count("\n")) + text_width(text) * math.sin(slant)
        bottom = max(bottom, depth)
        if slant and label.get_position()[0] == 0:
            left = max(left, text_width(text) * math.cos(slant) - 12)
    return left + 8, bottom + 7, 12, 4


def _with_names(drawn: Map) -> tuple[Map, str]:
    """The map with its zones to point at, within the budget, and the line that says so."""
    zones = [
        _zones_to_point_at(drawn, panel, typical)
        for panel, typical in zip(drawn.panels, drawn.typical_values, strict=True)
    ]
    layers = [*zones, *(panel.shapes for panel in drawn.panels)]
    tipped = [shapes for each in layers for shapes in each if shapes.tips]
    kept = _within_budget(tipped)
    panels = []
    for panel, under in zip(drawn.panels, zones, strict=True):
        shapes = [each for each in under if each in kept]
        shapes += [each if each in kept else replace(each, tips=()) for each in panel.shapes]
        panels.append(replace(panel, shapes=shapes))
    named = len(drawn.zones.names) if drawn.zones and drawn.zones.column is not None else 0
    shows_names = 1 < named <= MAX_NAMED and len(panels) < 3
    some = "" if len(kept) == len(tipped) else " There are too many for all to answer."
    hint = f"Point at a place for its name.{some}" if kept else ""
    return replace(drawn, panels=panels, shows_names=shows_names), hint


def _zones_to_point_at(drawn: Map, panel: MapPanel, typical: Floats) -> list[Shapes]:
    """Unless the zones are themselves what is coloured."""
    zones, ramp = drawn.zones, panel.ramp
    if (
        zones is None
        or len(zones.names) < 2
        or any(each.ink.fill and each.tips for each in panel.shapes)
    ):
        return []
    tips = [
        f"{name}: typically {ramp.text(value)}" if ramp and np.isfinite(value) else name
        for name, value in zip(zones.names, typical, strict=True)
    ]
    ink = Ink(width=min(0.4, 3 / len(tips) ** 0.5), opacity=0.6)
    return [Shapes(zones.polygons, ink, tips)] if len(tips) <= MAX_TIPS else []


def _within_budget(tipped: list[Shapes]) -> set[Shapes]:
    """The smallest classes, which are those that stand out, as far as the budget goes."""
    tipped = sorted(tipped, key=lambda shapes: len(shapes.tips))
    totals = np.cumsum([len(shapes.tips) for shapes in tipped])
    return {shapes for shapes, total in zip(tipped, totals, strict=True) if total <= MAX_TIPS}


FIRST_PAGE = 1500  # the letters that leave room for a map on a sheet of paper
MAX_ROWS = 1000  # of a table in a report
HEADINGS = {
    "se": "Standard error",
    "se_poisson": "Poisson error",
    "estimate_cl": "With no field",
    "se_cl": "Its error",
    "p_value": "p\u2011value",
    "ci_low": "95% from",
    "ci_high": "95% to",
    "interval": "95% interval",
    "pai": "PAI",
    "pei": "PEI",
    "pcf": "PCF",
    "pcf-ratios": "PCF ratios",
    "area_km2": "Area (km²)",
    "length_km": "Length (km)",
    "df": "df",
    "z": "z",
}
_FORMATS: dict[str, Callable[[float], str]] = {
    **dict.fromkeys(("p_value", "p_adjusted", "p_clustered", "p_classical"), p_text),
    **dict.fromkeys(("ratio", "relative_risk"), ratio_text),
    **dict.fromkeys(("observed", "expected"), count_text),
    "z": lambda z: f"{z:z.1f}".replace("-", "−"),
}
_FIGURE = r"[-−+<>]?\d[-\d,.:]*%?"  # or a date, or a time
_FIGURES = re.compile(rf"{_FIGURE}( (to )?{_FIGURE}| \({_FIGURE} to {_FIGURE}\))?|–|\[hidden\]|")


def cell_text(value: object, column: str = "") -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    if isinstance(value, Real):
        return "–" if np.isnan(float(value)) else _FORMATS.get(column, significant)(float(value))
    if isinstance(value, list | tuple):
        return ", ".join(map(cell_text, value))
    return "–" if value is None or value is pd.NA else str(value)


def table_text(table: Table) -> dict[str, Any]:
    """A first column of types or groups that repeat becomes headings among the rows."""
    shown = table.table.head(table.most_rows or MAX_ROWS)
    groups = [None] * len(shown)
    first = next(iter(shown.columns), None)
    if first in ("type", "group") and shown[first].duplicated().any():
        shown, groups = shown.drop(columns=first), list(shown[first])
    names = [str(name) for name in shown.columns]
    rows = [list(map(cell_text, row, names)) for row in shown.itertuples(index=False, name=None)]
    return {
        "headings": [table.headings.get(name) or _heading(name) for name in names],
        "numeric": [
            dtype.kind in "iuf" or (at > 0 and all(_FIGURES.fullmatch(row[at]) for row in rows))
            for at, dtype in enumerate(shown.dtypes)
        ],
        "rows": list(zip(groups, rows, strict=True)),
        "unshown": len(table.table) - len(shown),
    }


def _heading(column: str) -> str:
    words = re.sub("_se$", " error", column).replace("_", " ")
    return HEADINGS.get(column, words[:1].upper() + words[1:])


def write_report(
    target: pathlib.Path,
    title: str,
    sections: Sequence[Section],
    *,
    byline: str = "",
    warnings: Sequence[str] = (),
    overwrite: bool = False,
) -> None:
    """Write ``warnings`` and ``sections``, each by its role. ``target`` is from `check_target`."""
    pictures = [part for section in sections for part in section.parts if isinstance(part, Picture)]
    definitions, arranged = Definitions(), _arranged(sections, warnings)
    drawn = {
        picture: page_picture(picture.draw(), definitions, picture is arranged["main"])
        for picture in tracked(pictures, "Drawing the report", len(pictures))
    }
    page = _template().render(
        title=title,
        byline=byline,
        warnings=warnings,
        drawn=drawn,
        definitions=definitions,
        references=sorted({text for section in sections for text in section.references}),
        version=__version__,
        **arranged,
    )
    with replacing(target, overwrite=overwrite) as scratch:
        scratch.write_text(page, encoding="utf-8", errors="replace")


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {
        "kind": lambda part: type(part).__name__,
        "cell": cell_text,
        "grid": table_text,
    }
    files = resources.files(__package__).joinpath("page")
    style = {"style": files.joinpath("report.css").read_text("utf-8")}
    return environment.from_string(files.joinpath("report.html").read_text("utf-8"), style)


def _arranged(sections: Sequence[Section], warnings: Sequence[str]) -> dict[str, Any]:
    """The parts of the first screen, and the sections that follow it."""
    results = [section for section in sections if section.role in ("lead", "results")]
    main = None
    if leads := [at for at, section in enumerate(results) if section.role == "lead"]:
        lead = results[leads[-1]]
        main = next(part for part in lead.parts if isinstance(part, Picture))
        results[leads[-1]] = replace(lead, parts=[part for part in lead.parts if part is not main])
    first = {
        role: [part for section in sections if section.role == role for part in section.parts]
        for role in ("findings", "cautions")
    }
    return {
        **first,
        "main": main,
        "is_long": len(str([*first["findings"], *warnings])) > FIRST_PAGE,
        "results": [section for section in results if section.parts],
        "appendix": [section for section in sections if section.role == "appendix"],
    }
