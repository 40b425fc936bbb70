"""What `exceedance` returns: the chance that a rate or an odds is raised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.surface import Surface
from geoppp.models.results.text import Summary, aligned
from geoppp.models.smoothing import layers, streets
from geoppp.models.smoothing.smoothed import Smoothed
from geoppp.output.content import Layer, Section, VectorLayer


@dataclass(frozen=True, eq=False, repr=False)
class ExceedanceMap(Surface):
    """An exceedance surface, which ``include=`` takes too."""

    smoothed: Smoothed
    ratio: float

    @classmethod
    def of(cls, smoothed: Smoothed, ratio: float) -> "ExceedanceMap":
        surface = smoothed.exceedance(ratio)
        return cls(surface.grid, surface.crs, surface.bands, smoothed, ratio)

    @cached_property
    def lines(self) -> VectorLayer | None:
        return self.smoothed.segment_layer(self.ratio)

    def section(self) -> Section:
        if self.lines:
            return streets.segment_chance_section(self.smoothed, self.lines, self.ratio)
        return layers.chance_section(self.smoothed, self, self.ratio)

    def facts(self) -> dict[str, str]:
        if self.lines:
            return streets.segment_chance_facts(self.smoothed, self.lines, self.ratio)
        wording = self.smoothed.wording
        return {
            f"Area very likely to have {layers.raised(measure, self.ratio)}": (
                f"{np.sum(self[name] > layers.LIKELY) / np.isfinite(self[name]).sum():.1%}"
            )
            for name, (_, measure) in wording.chances.items()
        }

    def _hiding(self, disclosure: Disclosure) -> "ExceedanceMap":
        pooled = self.smoothed.pooled(disclosure.least)
        return self if pooled is self.smoothed else self.of(pooled, self.ratio)

    def _summary_parts(self) -> Summary:
        return Summary([], [] if self.ratio == 1 else aligned(list(self.facts().items())))

    def _json(self) -> dict[str, object]:
        return {}

    def _layers(self) -> list[Layer]:
        """The map itself has those of a ratio of 1."""
        if self.ratio == 1:
            return []
        return (
            [self.lines]
            if self.lines
            else [*layers.chance_rasters(self.smoothed, self, self.ratio)]
        )

    def _sections(self) -> list[Section]:
        return [] if self.ratio == 1 else [self.section()]
