"""Kernel density along streets: events per km, spread by the heat kernel."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import geopandas as gpd
import numpy as np

from geoppp.basics import progress
from geoppp.basics.arrays import Floats, sum_by
from geoppp.basics.errors import counted
from geoppp.basics.grid import Grid
from geoppp.basics.units import KM
from geoppp.gis.quadrature.street_cuts import MOST_SPANS, evenly_cut, served_area, street_grid
from geoppp.gis.streets.edges import Edges, middles
from geoppp.gis.streets.study import StreetStudy
from geoppp.models.hotspots.forecast import Forecast
from geoppp.models.hotspots.places import Segments
from geoppp.models.kernels.base import count_sites
from geoppp.models.kernels.density_result import KernelDensity, density_sections
from geoppp.models.kernels.pooled import pooled_heat
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.naming import in_sentence
from geoppp.models.results.rate_unit import RateUnit
from geoppp.models.results.references import HEAT_KERNEL
from geoppp.models.results.surface import surface_of_cells
from geoppp.models.segments import table as segments
from geoppp.models.segments.concentration import Concentration
from geoppp.models.segments.heat import heat_by_segment, street_graph
from geoppp.notes.note import Note
from geoppp.output.content import (
    Figure,
    Layer,
    RasterLayer,
    Section,
    Shading,
    VectorLayer,
    finding_section,
    methods_section,
)
from geoppp.output.drawings.maps import Map
from geoppp.output.figures.figure import as_figure
from geoppp.output.numbers import significant
from geoppp.stats.streets.bandwidth import heat_bandwidth
from geoppp.stats.streets.heat import HeatMap

_STYLE = Shading(segments.PER_KM, "intensity", "peaks")


@dataclass(frozen=True, eq=False, repr=False)
class StreetDensity(KernelDensity):
    """The result of `kernel_density` on streets. Its ``intensity`` is per km."""

    _counts: segments.SegmentCounts
    _heat: HeatMap
    _writes_raster: bool  # whether a cell size was asked for

    def plot(self) -> Figure:
        return as_figure(self._map(self._segment_layer))

    def _map(self, layer: VectorLayer) -> Map:
        return self._counts.map(layer, "intensity", "Events per km of street")

    def segments(self) -> gpd.GeoDataFrame:
        expected = self._expected
        return self._counts.table({"expected": expected, "intensity": expected / self._counts.km})

    def _at(self, xy: Floats) -> Floats:
        position, distance = self._counts.streets.feet(xy)
        return np.where(np.isfinite(distance), KM * self._heat.at(position), np.nan)

    @cached_property
    def _expected(self) -> Floats:
        return heat_by_segment(self._heat, self._counts.streets.edges)

    @cached_property
    def _concentration(self) -> Concentration:
        return Concentration.of(self._counts)

    def _forecast(self) -> Forecast[Segments]:
        automatic = self.bandwidth if self._is_automatic else None
        return Forecast(Segments(self._counts), self._expected, self._pooled_forecast, automatic)

    @property
    def _settings(self) -> dict[str, Any]:
        return super()._settings | {"snap": self._counts.streets.snap}

    def _json(self, disclosure: Disclosure) -> dict[str, object]:
        return {"concentration": self._concentration.table}

    def _heading(self) -> list[str]:
        return [self._title(), f"Bandwidth {self.bandwidth:,g} m", self._concentration.sentence]

    def _title(self) -> str:
        return f"Kernel density of {counted(self.n_events, 'event')} along the streets"

    def _facts(self) -> dict[str, str]:
        km = self._counts.km
        return {
            "Length of the streets, km": significant(km.sum()),
            "Mean events per km of street": significant(self.n_events / km.sum()),
            "Highest events per km of a segment": significant((self._expected / km).max()),
        }

    def _without_small_counts(self, least: int) -> Self:
        grid, edges = self._surface.grid, self._counts.streets.edges
        heat = pooled_heat(self._counts, self.bandwidth, grid, least)
        cells, values = _cell_means(heat, edges, grid, self.bandwidth)
        surface = surface_of_cells(grid, self._surface.crs, cells, {"intensity": values})
        notes = (*self._own_notes, Note("kernel_pooled", least=least))
        return replace(self, _heat=heat, _surface=surface, _own_notes=notes)

    @property
    def _segment_layer(self) -> VectorLayer:
        about = "Observed and smoothed events by street segment"
        styles = (_STYLE, segments.OBSERVED_STYLE)
        revealing = self._counts.revealing("expected", "intensity")
        return VectorLayer("segments", self.segments(), about, styles, revealing=revealing)

    def _layers(self) -> list[Layer]:
        layers: list[Layer] = [self._segment_layer, self._concentration.layer]
        if self._writes_raster:
            grid, crs = self._surface.grid, self._surface.crs
            layers.append(
                RasterLayer("intensity", self._surface["intensity"], grid, crs, _STYLE.name)
            )
        return layers

    def _sections(self, disclosure: Disclosure) -> list[Section]:
        layer = disclosure.layer(self._segment_layer)
        shown = layer.table["intensity"].to_numpy(float, na_value=np.nan)
        row = int(np.nan_to_num(shown).argmax())
        street, *zones = (names[0] for names in self._counts.places([row]).values())
        place = f", on {street}"
        if zones and zones[0]:
            place += f", in {in_sentence(str(zones[0]))}"
        unit = RateUnit(self.n_events / self._counts.km.sum(), is_on_streets=True)
        methods = (
            f"Each event was moved to the nearest street within {self._counts.streets.snap:g} m, "
            "and spread along the streets by the heat kernel, with a standard deviation of "
            f"{self.bandwidth:,g} m (McSwiggan, Baddeley and Nair, 2017). Lengths were measured "
            f"in {self._study.frame.description}."
        )
        return [
            *density_sections(unit, float(shown[row]), place, lambda: self._map(layer)),
            finding_section(f"{self._concentration.sentence}."),
            self._concentration.section,
            methods_section("Methods", methods, HEAT_KERNEL),
        ]


def street_density(
    found: StreetStudy, bandwidth: float | None, cell_size: float | None
) -> StreetDensity:
    study, streets, position = found.study, found.streets, found.events.position
    assert study.window is not None
    graph, area = street_graph(streets.edges), served_area(streets.edges, study.window)
    grid, notes = (
        street_grid(streets.edges, area, cell_size, len(position)),
        [Note("segments_show_addresses")],
    )
    is_automatic = bandwidth is None
    if bandwidth is None:
        count_sites(study.xy)
        chosen = heat_bandwidth(graph, position, area)
        limit = Note("bandwidth_is_narrowest") if chosen.is_narrowest else None
        limit = Note("bandwidth_is_widest") if chosen.is_widest else limit
        bandwidth = chosen.size
        notes.insert(
            0, Note("bandwidth_by_likelihood", size=bandwidth, sites=chosen.sites, limit=limit)
        )
    progress.report("Smoothing")
    heat = HeatMap.of(graph, position, bandwidth)
    cells, values = _cell_means(heat, streets.edges, grid, bandwidth)
    surface = surface_of_cells(grid, study.frame.crs, cells, {"intensity": values})
    observed, length = streets.counts(found.events), streets.network.length
    counts = segments.SegmentCounts(study, streets, observed, length, position)
    shared = (float(bandwidth), study, surface, tuple(notes), is_automatic)
    return StreetDensity(*shared, counts, heat, cell_size is not None)


def _cell_means(
    heat: HeatMap, edges: Edges, grid: Grid, bandwidth: float
) -> tuple[np.ndarray, Floats]:
    """The cells that hold streets, and the events per km of those."""
    step = max(min(grid.dx, bandwidth) / 3, edges.offsets[-1] / MOST_SPANS)
    bounds = evenly_cut(edges.offsets, step)
    middle, length = middles(bounds), np.diff(bounds)
    cells, cell = np.unique(grid.cell_of(edges.xy_at(middle)), return_inverse=True)
    return cells, KM * sum_by(cell, heat.at(middle) * length) / sum_by(cell, length)
