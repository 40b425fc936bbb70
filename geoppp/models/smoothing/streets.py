"""A smoothed map on streets, where a layer of segments takes the place of the rasters."""

from dataclasses import replace
from functools import partial

import geopandas as gpd
import numpy as np

from geoppp.models.segments.table import OBSERVED_STYLE, SegmentCounts
from geoppp.models.smoothing.layers import CHANCE_CAPTION, LIKELY, PREFIX, raised, ratio_ending
from geoppp.models.smoothing.smoothed import Smoothed, SmoothedWording
from geoppp.output.content import Picture, Section, Shading, VectorLayer
from geoppp.output.drawings.maps import Map
from geoppp.output.numbers import significant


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
