"""What a kernel density gives, and its form in the plane."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import geopandas as gpd
import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import counted
from geoppp.basics.units import KM2
from geoppp.gis.cells.outlines import cell_within
from geoppp.gis.reading.layers import Source
from geoppp.models.hotspots.forecast import Forecast
from geoppp.models.hotspots.places import Cells
from geoppp.models.hotspots.ranking import Forecasting
from geoppp.models.kernels.base import KernelMap
from geoppp.models.kernels.pooled import pooled_density
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.naming import in_sentence, study_zones
from geoppp.models.results.rate_unit import RateUnit
from geoppp.models.results.references import KERNEL_DENSITY
from geoppp.models.results.zones import unpredicted, with_columns
from geoppp.models.segments.table import needs_streets
from geoppp.notes.note import Note
from geoppp.output.content import (
    Figure,
    Layer,
    Picture,
    RasterLayer,
    Section,
    caution_section,
    finding_section,
    methods_section,
)
from geoppp.output.drawings.map_kinds import raster_map
from geoppp.output.drawings.maps import Map
from geoppp.output.figures.figure import as_figure
from geoppp.output.numbers import ratio_text, significant

UNITS = "Events per km²"


@dataclass(frozen=True, eq=False, repr=False)
class KernelDensity(KernelMap, Forecasting):
    """A map of events per km², or per km of street, from `kernel_density`.

    Attributes
    ----------
    bandwidth : float
        The kernel's standard deviation in metres, as given or chosen.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> density = geoppp.kernel_density(events, window=tracts, bandwidth=200, cell_size=100)
    >>> print(density.summary())
    Kernel density of 3,660 events
    Bandwidth 200 m, cells of 100 m...
    >>> print(density.notes[0])
    Distances and areas are measured in WGS 84 / UTM zone 16N (EPSG:32616).
    >>> density.n_events, list(density.surface())
    (3660, ['intensity'])
    >>> bool((density.predict(city / "stations.geojson").intensity > 0).all())
    True
    >>> density.score(city / "calls.csv")["pai"] > 1
    True
    >>> density.plot().savefig("density.png")
    >>> "hotspots" in density.to_geopackage("density.gpkg", include=[density.hotspots()])
    True
    >>> density.to_html("density.html")

    On streets:

    >>> lines = geoppp.kernel_density(events, streets=city / "streets.gpkg", bandwidth=200)
    >>> round(lines.segments().expected.sum()) == lines.n_events
    True
    """

    _is_automatic: bool  # whether the bandwidth is

    _model = "density"

    def predict(self, points: Source) -> gpd.GeoDataFrame:
        """Read the map at some places.

        Parameters
        ----------
        points : path, GeoDataFrame or DataFrame
            The places, in any form that events may take.

        Returns
        -------
        GeoDataFrame
            The points, with the ``intensity`` of their cell or, on streets, at the nearest street.
            It is null off the map.
        """
        table, xy = self._study.locate_points(points)
        values = self._at(xy)
        return with_columns(table, {"intensity": values}, unpredicted(values))

    def segments(self) -> gpd.GeoDataFrame:
        """Give the count and the density of each street segment. It needs a map on streets.

        Returns
        -------
        GeoDataFrame
            The streets' rows with ``length_km``, the events ``observed`` and ``observed_per_km``,
            those ``expected`` by the map, its ``intensity``, and the ``rank``.
        """
        raise needs_streets()

    @abstractmethod
    def _at(self, xy: Floats) -> Floats: ...

    def _pooled_forecast(self, least: int) -> Any:
        return self._without_small_counts(least)._forecast()

    @abstractmethod
    def plot(self) -> Figure:
        """Draw the map.

        Returns
        -------
        matplotlib.figure.Figure
            Events per km², or the streets by their events per km.
        """


@dataclass(frozen=True, eq=False, repr=False)
class AreaDensity(KernelDensity):
    _areas: Floats  # (rows, columns) m² inside the window

    def _at(self, xy: Floats) -> Floats:
        cell = cell_within(xy, self._surface.grid, self._areas)
        return np.where(
            self._window.locate(xy) >= 0, self._surface["intensity"].ravel()[cell], np.nan
        )

    def plot(self) -> Figure:
        return as_figure(self._map())

    def _map(self) -> Map:
        title = f"Kernel density, bandwidth {self.bandwidth:,g} m"
        zones = study_zones(self._study)
        return raster_map({title: self._raster()}, UNITS, window=self._window.union, zones=zones)

    def _forecast(self) -> Forecast[Cells]:
        cells = Cells(self._study, self._surface.grid, self._areas, self._areas)
        expected = self._surface["intensity"][cells.inside] * cells.size / KM2
        automatic = self.bandwidth if self._is_automatic else None
        return Forecast(cells, expected, self._pooled_forecast, automatic)

    def _without_small_counts(self, least: int) -> Self:
        xy, grid, areas = self._study.xy, self._surface.grid, self._areas
        per_m2 = pooled_density(xy, self.bandwidth, grid, self._window, areas, least)
        bands = {"intensity": np.where(areas > 0, per_m2 * KM2, np.nan)}
        notes = (*self._own_notes, Note("kernel_pooled", least=least))
        return replace(self, _surface=replace(self._surface, bands=bands), _own_notes=notes)

    def _raster(self) -> RasterLayer:
        surface = self._surface
        return RasterLayer("intensity", surface["intensity"], surface.grid, surface.crs, UNITS)

    def _title(self) -> str:
        return f"Kernel density of {counted(self.n_events, 'event')}"

    def _facts(self) -> dict[str, str]:
        area = self._window.area / KM2
        return {
            "Area of the window, km²": significant(area),
            "Mean events per km²": significant(self.n_events / area),
            "Highest events per km²": significant(float(np.nanmax(self._surface["intensity"]))),
        }

    def _layers(self) -> list[Layer]:
        return [self._raster()]

    def _sections(self, disclosure: Disclosure) -> list[Section]:
        values, zones = self._surface["intensity"], study_zones(self._study)
        peak = self._surface.grid.centres(np.array([np.nanargmax(values)]))
        (zone,) = self._window.locate(peak, tolerance=self._surface.grid.dx)
        place = (
            f", in {in_sentence(zones.names[zone])}" if len(zones.names) > 1 and zone >= 0 else ""
        )
        unit = RateUnit(KM2 * self.n_events / self._window.area)
        methods = (
            "The events were smoothed by a Gaussian kernel with a standard deviation of "
            f"{self.bandwidth:,g} m, corrected for the edge of the study area (Diggle, 1985). "
            f"Distances and areas were measured in {self._study.frame.description}."
        )
        return [
            *density_sections(unit, float(np.nanmax(values)), place, self._map),
            methods_section("Methods", methods, KERNEL_DENSITY),
        ]


def density_sections(
    unit: RateUnit, peak: float, place: str, draw: Callable[[], Map]
) -> list[Section]:
    """The first screen. ``place`` follows the ``peak`` in its sentence."""
    picture = Picture(draw, f"Events {unit.text}, over the whole period of the data.")
    found = [f"The overall rate is {unit.overall()}."]
    if peak > unit.mean:  # a peak that is lower, or none, is what is left when others are hidden
        found.append(
            f"The highest value shown is {unit.worded(peak)}{place}. That is "
            f"{ratio_text(peak / unit.mean)} times the overall rate."
        )
    return [
        finding_section(*found),
        caution_section(
            "The map shows where events are, not where each person's risk is high, and it has no "
            "test. A narrower bandwidth would give higher peaks."
        ),
        Section("Kernel density", [picture], role="lead"),
    ]
