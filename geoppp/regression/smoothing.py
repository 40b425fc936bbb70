"""What each model's smoothed map must be able to do, and its layers and sections."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.notes import Note
from geoppp._util.text import significant
from geoppp.io.content import (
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
from geoppp.io.sources import Source
from geoppp.regression.fitted import Fitted
from geoppp.regression.maps import by_zone
from geoppp.report.drawings import Map, NamedZones, raster_map, zone_map
from geoppp.report.naming import in_sentence, study_zones, zone_heading
from geoppp.report.segments import OBSERVED_STYLE, SegmentCounts
from geoppp.space.window import Window
from geoppp.space.zones import Surface, residual_zones
from geoppp.stats.latent_field import Posterior

# --------------------------------------------------------------------------------------------------

# Judgements of which lengths a note names.
LEAST_EVIDENCE = 2.0  # for naming any
FEWEST_FEATURES = 2.0  # degrees of freedom
LEAST_VARIANCE_SHARE = 0.15  # of the field's


class ShownBand(NamedTuple):
    title: str
    legend: str
    factor: int  # of the stored values


@dataclass(frozen=True, kw_only=True)
class SmoothedWording:
    heading: str
    bands: Mapping[str, tuple[str, str]]  # by the name of each main one: its title and its legend
    main: str  # the one that a GeoPackage opens with
    limit: float = math.inf  # that no band can pass
    measure: str  # what an exceedance compares with the window's
    chances: Mapping[str, tuple[str, str]]  # by band of that: its title, and its own measure
    zone_styles: tuple[Shading, ...]
    caption: str
    methods: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Smoothed(ABC):
    fit: Fitted[Any]
    wording: SmoothedWording
    posteriors: Mapping[str, Posterior[Any]]  # by what each is of
    smoothing_notes: tuple[Note, ...]
    least: int = 1  # above 1, the surfaces are of pools that hold this many events or more

    @abstractmethod
    def surface(self) -> Surface: ...

    @abstractmethod
    def exceedance(self, ratio: float) -> Surface: ...

    @abstractmethod
    def at(self, table: gpd.GeoDataFrame, xy: Floats) -> dict[str, Floats]:
        """The columns of `predict`, for points (n, 2) in the working CRS."""

    @abstractmethod
    def zones(self, zones: Source | None) -> gpd.GeoDataFrame: ...

    @abstractmethod
    def effect_variance(self, shape: float) -> float:
        """What the table of scales gives for the effects of single places."""

    def segment_layer(self, ratio: float = 1.0) -> VectorLayer | None:
        """The map by segment, with the chance of passing ``ratio``, if it is on streets."""
        return None

    def shown_band(self, name: str) -> ShownBand:
        """A band or a column as a reader sees it, which for a rate is not as it is stored."""
        if (unit := self.fit.solution.wording.unit) is None:
            return ShownBand(*self.wording.bands[name], 1)
        unit = unit.of_band(name)
        return ShownBand(f"Smoothed events {unit.text}", f"Events {unit.text}", unit.factor)

    def pooled(self, least: int) -> Self:
        return self if least <= self.least else replace(self, least=least)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        return (*(_scale_note(*each) for each in self.posteriors.items()), *self.smoothing_notes)

    @property
    def scales(self) -> pd.DataFrame:
        """All that was chosen from the data. A length of 0 is the effect of single places."""
        tables = []
        for what, found in self.posteriors.items():
            seen = found.likelihood
            own = self.effect_variance(seen.shape) if seen.has_effects else 0.0
            columns = {"length": [0.0, *found.units.scales.lengths]}
            tables.append(
                pd.DataFrame({"of": what, **columns, "variance": [own, *found.variances]})
            )
        return pd.concat(tables, ignore_index=True)

    @property
    def settings(self) -> dict[str, object]:
        first = next(iter(self.posteriors.values()))
        return {"node_spacing": first.units.scales.grid.dx, "draws": len(first.draws)}


def _scale_note(what: str, found: Posterior[Any]) -> Note:
    lengths = found.units.scales.lengths
    variances = found.variances * (found.degrees_of_freedom >= FEWEST_FEATURES)
    if found.evidence < LEAST_EVIDENCE or not variances.any():
        return Note("smoothed_is_trend", what=what)
    main = lengths[variances >= min(LEAST_VARIANCE_SHARE * variances.sum(), variances.max())]
    ends = dict.fromkeys(f"{float(f'{length:.2g}'):,g}" for length in main[[0, -1]])
    between = " to ".join(ends)
    return Note("smoothed_scales", what=what, main=between, first=lengths[0], last=lengths[-1])


# --------------------------------------------------------------------------------------------------
# A smoothed map as layers, pictures and sections of a report.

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


# --------------------------------------------------------------------------------------------------
# A smoothed map on streets, where a layer of segments takes the place of the rasters.


def smoothed_segment_layer(
    counts: SegmentCounts,
    table: gpd.GeoDataFrame,
    wording: SmoothedWording,
    ratio: float,
) -> VectorLayer:
    """For a ratio other than 1, it is a layer of that exceedance alone."""
    about = f"Chance of {raised(wording.measure, ratio)}"
    chance = Shading(about, "exceedance", "chance", "Not modelled")
    if ratio != 1:
        name = f"{PREFIX}exceedance{ratio_ending(ratio)}"
        return VectorLayer(name, table[["length_km", "exceedance", "geometry"]], about, (chance,))
    styles = [
        Shading(title, name, "peaks", "Not modelled") for name, (title, _) in wording.bands.items()
    ]
    about = "Smoothed estimates by street segment, with 95% intervals"
    layer = VectorLayer(f"{PREFIX}segments", table, about, (*styles, chance, OBSERVED_STYLE), True)
    return replace(layer, revealing=counts.revealing())


def segment_map(smoothed: Smoothed, layer: VectorLayer, column: str = "intensity") -> Map:
    title = smoothed.shown_band(column).title if column in smoothed.wording.bands else ""
    return smoothed.fit.solution.segment_pieces.counts.map(layer, column, title)


def segment_chance_section(smoothed: Smoothed, layer: VectorLayer, ratio: float) -> Section:
    picture = Picture(partial(segment_map, smoothed, layer, "exceedance"), CHANCE_CAPTION)
    return Section(f"Chance of {raised(smoothed.wording.measure, ratio)}", [picture])


def segment_facts(smoothed: Smoothed, layer: VectorLayer) -> dict[str, str]:
    table, facts = layer.table[layer.table["length_km"] > 0], {}
    for name in smoothed.wording.bands:
        _, legend, factor = smoothed.shown_band(name)
        ends = np.quantile(
            table[name], [0.05, 0.95], weights=table["length_km"], method="inverted_cdf"
        )
        facts[f"{legend}, on the middle 90% of the length"] = " to ".join(
            map(significant, factor * ends)
        )
    return facts


def segment_chance_facts(smoothed: Smoothed, layer: VectorLayer, ratio: float) -> dict[str, str]:
    share = np.average(layer.table["exceedance"] > LIKELY, weights=layer.table["length_km"])
    return {f"Length very likely to have {raised(smoothed.wording.measure, ratio)}": f"{share:.1%}"}
