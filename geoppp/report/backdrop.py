"""The streets or borders by which a reader finds a place on a result's maps."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import shapely

from geoppp._util.errors import InputError
from geoppp._util.grid import longer_side
from geoppp.io.content import Drawing, Outline, Picture, Section, VectorLayer
from geoppp.io.crs import LOCAL, CrsLike
from geoppp.io.inputs import InputLayer
from geoppp.io.layers import read_layer
from geoppp.io.sources import Source
from geoppp.report.drawings import Ink, Map, Shapes
from geoppp.report.record import Report
from geoppp.space.cells import single_parts

COLOUR = "#40464d"
MARGIN = 0.02  # of the study area's side


def read_backdrop(source: Source, crs: CrsLike) -> InputLayer:
    return read_layer(source, crs=crs, role="backdrop", kind="line")


def with_backdrop(report: Report, source: Source) -> Report:
    """Only the shapes are taken, and none of their columns."""
    if (study := report.study) is None:
        raise InputError("This result has no map, so it takes no backdrop= (--backdrop).")
    layer = read_backdrop(source, study.crs if study.frame.crs else LOCAL)
    shapes = single_parts(study.frame.project_or_none(layer.table.geometry))[0]
    dimension = shapely.get_dimensions(shapes)
    lines = np.append(shapes[dimension == 1], shapely.get_rings(shapes[dimension == 2]))
    if not len(lines):
        raise InputError(f"A backdrop is lines or polygons, and {layer.name} has none.")
    frame = study.bounds + MARGIN * longer_side(study.bounds) * np.array([-1, -1, 1, 1])
    if not len(lines := shapely.get_parts(shapely.clip_by_rect(lines, *frame))):
        raise InputError(
            f"No part of the backdrop, {layer.name}, is in the study area. Check that it is the "
            "right file, and its CRS."
        )
    table = gpd.GeoDataFrame(geometry=lines[~shapely.is_empty(lines)], crs=study.frame.crs)
    style = Outline("Backdrop", COLOUR, is_faint=True)
    stored = VectorLayer("backdrop", table, "Lines by which to find a place", (style,))
    return replace(
        report,
        layers=lambda: [*report.layers(), stored],
        sections=lambda: [_section_over(section, lines) for section in report.sections()],
        inputs={**report.inputs, "backdrop": layer.name},
        paths=(*report.paths, *layer.paths),
    )


def _section_over(section: Section, lines: np.ndarray) -> Section:
    def over(picture: Picture) -> Picture:
        return replace(picture, draw=lambda: _drawn_over(picture.draw(), lines))

    return replace(section, parts=[over(p) if isinstance(p, Picture) else p for p in section.parts])


def _drawn_over(drawn: Drawing, lines: np.ndarray) -> Drawing:
    """The lines show through the colours, and are fainter the closer they lie."""
    if not isinstance(drawn, Map):
        return drawn
    lines = shapely.get_parts(shapely.clip_by_rect(lines, *drawn.frame))
    crossings = shapely.length(lines).sum() / longer_side(drawn.bounds)
    width, opacity = np.clip(np.array([2.0, 3.0]) / np.sqrt(1 + crossings), 0.12, 0.5)
    faint = Shapes(lines, Ink(line=COLOUR, width=width, is_of_lines=True, opacity=opacity))
    panels = []
    for panel in drawn.panels if len(lines) else ():
        at = max((at + 1 for at, each in enumerate(panel.shapes) if each.ink.fill), default=0)
        panels.append(replace(panel, shapes=[*panel.shapes[:at], faint, *panel.shapes[at:]]))
    return replace(drawn, panels=panels or drawn.panels)
