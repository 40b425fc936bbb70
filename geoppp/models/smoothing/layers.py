"""A smoothed map as layers, pictures and sections of a report."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from geoppp.gis.reading.layers import Source
from geoppp.gis.study.window import Window
from geoppp.models.presenting.layers import by_zone
from geoppp.models.results.naming import in_sentence, study_zones, zone_heading
from geoppp.models.results.surface import Surface
from geoppp.models.results.zones import residual_zones
from geoppp.models.smoothing.smoothed import Smoothed
from geoppp.output.content import (
    Picture,
    RasterLayer,
    ScaleKind,
    Section,
    SectionPart,
    Shading,
    Table,
    VectorLayer,
    finding_section,
)
from geoppp.output.drawings.map_kinds import raster_map, zone_map
from geoppp.output.drawings.maps import Map, NamedZones
from geoppp.output.numbers import significant

PREFIX = "smoothed_"
LIKELY = 0.9  # a judgement: the chance that the summary and the report call high
CHANCE_CAPTION = (
    f"Of the places above {LIKELY:g}, at least nine in ten can be expected to be that high. "
    "This is not a test of the whole map."
)
_HIGHEST = 10  # zones in a table; a judgement
_ENDS = {
    "": "",
    "_low": ": lower end of the 95% interval",
    "_high": ": upper end of the 95% interval",
}


def estimate_rasters(smoothed: Smoothed, surface: Surface) -> list[RasterLayer]:
    wording = smoothed.wording
    return [
        replace(
            _raster(surface, name + end, "log", f"{legend}, smoothed{words}"),
            limit=wording.limit,
            leads=name + end == wording.main,
        )
        for name, (_, legend) in wording.bands.items()
        for end, words in _ENDS.items()
    ]


def chance_rasters(smoothed: Smoothed, surface: Surface, ratio: float) -> list[RasterLayer]:
    """Those of a ratio other than 1 have it in their names."""
    return [
        replace(
            _raster(surface, name, "chance", f"Chance of {raised(measure, ratio)}"),
            name=PREFIX + name + ratio_ending(ratio),
        )
        for name, (_, measure) in smoothed.wording.chances.items()
    ]


def zone_layer(smoothed: Smoothed, zones: Source | None) -> tuple[VectorLayer, Window]:
    """The layer, and its zones."""
    fit, table, styles = smoothed.fit, smoothed.zones(zones), smoothed.wording.zone_styles
    about = "Smoothed estimates by zone, with 95% intervals"
    areas, zone, _ = residual_zones(fit.solution.study, zones)
    revealing = by_zone(fit, table, areas, zone)
    return VectorLayer(f"{PREFIX}zones", table, about, styles, revealing=revealing), areas


def estimate_map(
    smoothed: Smoothed, surface: Surface, names: Iterable[str], zones: NamedZones | None
) -> Map:
    layers = {}
    for name in names:
        title, _, factor = smoothed.shown_band(name)
        layer = _raster(surface, name, "log")
        layers[title] = replace(layer, values=factor * layer.values, limit=smoothed.wording.limit)
    legend = smoothed.fit.solution.wording.surface_legend
    return raster_map(layers, legend, window=_outline(smoothed), zones=zones)


def chance_section(smoothed: Smoothed, surface: Surface, ratio: float) -> Section:
    chances, study = smoothed.wording.chances, smoothed.fit.solution.study
    layers = {title: _raster(surface, name, "chance") for name, (title, _) in chances.items()}
    zones = study.window and study_zones(study)
    draw = partial(raster_map, layers, "Chance", window=_outline(smoothed), zones=zones)
    title = f"Chance of {raised(smoothed.wording.measure, ratio)}"
    return Section(title, [Picture(draw, CHANCE_CAPTION)])


def zone_sections(layer: VectorLayer, zones: NamedZones, smoothed: Smoothed) -> list[Section]:
    """The map by zone, and the highest zones. Those that the layer hides are in neither."""
    shadings = [style for style in layer.styles if isinstance(style, Shading)]
    some_are_hidden = layer.table.filter(regex="^observed").isna().any(axis=None)
    shown = " of the zones shown" if some_are_hidden else ""
    styles, values, tables, found = [], {}, [], []
    for style in shadings[: len(smoothed.posteriors)]:
        title, legend, factor = smoothed.shown_band(style.column)
        ends = factor * layer.table[[style.column + end for end in _ENDS]].to_numpy(
            float, na_value=np.nan
        )
        styles.append(replace(style, name=title))
        values[style.column] = ends[:, 0]
        most = min(max(_HIGHEST // len(smoothed.posteriors), 3), np.isfinite(ends[:, 0]).sum())
        rows = [
            (
                legend,
                zones.names[row],
                significant(ends[row, 0]),
                " to ".join(map(significant, ends[row, 1:])),
            )
            for row in np.argsort(-ends[:, 0], kind="stable")[:most]
        ]
        tables += rows
        if rows:
            _, name, value, interval = rows[0]
            found.append(
                f"{legend}, smoothed: highest{shown} in {in_sentence(name)}, at {value} (95% "
                f"interval {interval})."
            )
    table = pd.DataFrame(tables, columns=["type", "zone", "smoothed", "interval"])
    about = "The zones where the smoothed map is highest. The GeoPackage has them all."
    parts: list[SectionPart] = [
        Picture(
            partial(zone_map, zones, pd.DataFrame(values), styles), "The smoothed map by zone."
        ),
        Table("highest", table, about, headings={"zone": zone_heading(zones)}),
    ]
    return [finding_section(*found), Section("Smoothed map by zone", parts)]


def ratio_ending(ratio: float) -> str:
    return "" if ratio == 1 else f"_{ratio:g}".translate(str.maketrans(".-", "__", "+"))


def raised(measure: str, ratio: float) -> str:
    times = "" if ratio == 1 else f"{ratio:g} times "
    return f"{measure} over {times}the window's"


def _raster(surface: Surface, name: str, scale: ScaleKind, about: str = "") -> RasterLayer:
    return RasterLayer(PREFIX + name, surface[name], surface.grid, surface.crs, about, scale)


def _outline(smoothed: Smoothed) -> object:
    window = smoothed.fit.solution.study.window
    return window and window.union
