"""What `exceedance` returns: the chance that a rate or an odds is raised."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from geoppp.models.results.report import Report
from geoppp.models.results.result import Request
from geoppp.models.results.surface import Surface
from geoppp.models.results.text import aligned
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

    def _report(self, request: Request) -> Report:
        if self.ratio == 1:  # the smoothed map itself has that one
            return Report()
        pooled = request.disclosure.pooled(self.smoothed, self.smoothed.pooled)
        shown = self if pooled is self.smoothed else self.of(pooled, self.ratio)
        body = aligned(list(shown.facts().items()))
        return Report(body=body, layers=shown._layers, sections=lambda: [shown.section()])

    def _layers(self) -> list[Layer]:
        if self.lines:
            return [self.lines]
        return [*layers.chance_rasters(self.smoothed, self, self.ratio)]
