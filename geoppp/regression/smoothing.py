"""What each model's smoothed map must be able to do. `smoothed_map` presents it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import geopandas as gpd
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.notes import Note
from geoppp.io.content import (
    Shading,
    VectorLayer,
)
from geoppp.io.sources import Source
from geoppp.regression.fitted import Fitted
from geoppp.report.segments import OBSERVED_STYLE, SegmentCounts
from geoppp.space.zones import Surface
from geoppp.stats.field.fit import Posterior

PREFIX = "smoothed_"

# Which lengths a note names; set by hand.
MIN_EVIDENCE = 2.0  # for naming any
MIN_FEATURES = 2.0  # degrees of freedom
MIN_VARIANCE_SHARE = 0.15  # of the field's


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
    usual: str = "window"  # or whatever else it compares that with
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
    min_count: int = 1  # above 1, the surfaces are of pools that hold this many events or more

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

    def pooled(self, min_count: int) -> Self:
        return self if min_count <= self.min_count else replace(self, min_count=min_count)

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        return (*(_scale_note(*each) for each in self.posteriors.items()), *self.smoothing_notes)

    @property
    def scales(self) -> pd.DataFrame:
        """All that was chosen from the data. A length of 0 is the effect of single places."""
        tables = []
        for what, posterior in self.posteriors.items():
            likelihood = posterior.likelihood
            effect = self.effect_variance(likelihood.shape) if likelihood.has_effects else 0.0
            columns = {"length": [0.0, *posterior.units.scales.lengths]}
            tables.append(
                pd.DataFrame({"of": what, **columns, "variance": [effect, *posterior.of_lengths]})
            )
        return pd.concat(tables, ignore_index=True)

    @property
    def settings(self) -> dict[str, object]:
        first = next(iter(self.posteriors.values()))
        return {"node_spacing": first.units.scales.grid.dx, "draws": len(first.draws)}


def _scale_note(what: str, posterior: Posterior[Any]) -> Note:
    lengths = posterior.units.scales.lengths
    variances = posterior.of_lengths * (
        posterior.degrees_of_freedom[: len(lengths)] >= MIN_FEATURES
    )
    if posterior.evidence < MIN_EVIDENCE or not variances.any():
        return Note("smoothed_is_trend", what=what)
    main = lengths[variances >= min(MIN_VARIANCE_SHARE * variances.sum(), variances.max())]
    ends = dict.fromkeys(f"{float(f'{length:.2g}'):,g}" for length in main[[0, -1]])
    between = " to ".join(ends)
    return Note("smoothed_scales", what=what, main=between, first=lengths[0], last=lengths[-1])


def ratio_ending(ratio: float) -> str:
    return "" if ratio == 1 else f"_{ratio:g}".translate(str.maketrans(".-", "__", "+"))


def raised(measure: str, ratio: float, usual: str) -> str:
    times = "" if ratio == 1 else f"{ratio:g} times "
    return f"{measure} over {times}the {usual}'s"


def smoothed_segment_layer(
    counts: SegmentCounts,
    table: gpd.GeoDataFrame,
    wording: SmoothedWording,
    ratio: float,
) -> VectorLayer:
    """For a ratio other than 1, it is a layer of that exceedance alone."""
    about = f"Chance of {raised(wording.measure, ratio, wording.usual)}"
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
