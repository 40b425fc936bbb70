"""Kernel density: events per km², smoothed and corrected at the window's edge."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from geoppp.basics import progress
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import counted
from geoppp.basics.units import KM2
from geoppp.gis.cells.overlay import cell_areas
from geoppp.gis.crs import CrsLike
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.coverage import with_coverage
from geoppp.gis.study.window import Window
from geoppp.models.hotspots.forecast import Forecast
from geoppp.models.hotspots.ranking import Forecasting
from geoppp.models.kernels.base import KernelMap, count_sites, load_mapped, map_grid
from geoppp.models.results.references import KERNEL_DENSITY
from geoppp.models.results.surface import Surface
from geoppp.models.results.text import decimals
from geoppp.notes.note import Note
from geoppp.output.content import Facts, Figure, Layer, Picture, RasterLayer, Section
from geoppp.output.maps import raster_map
from geoppp.stats.kernels.bandwidth import likeliest_bandwidth
from geoppp.stats.kernels.density import density_per_m2

UNITS = "Events per km²"


@dataclass(frozen=True, eq=False, repr=False)
class KernelDensity(KernelMap, Forecasting):
    """The result of `kernel_density`. Its surface has one array, ``intensity``, per km²."""

    _areas: Floats  # (rows, columns) m² inside the window
    _is_automatic: bool  # whether the bandwidth is

    _model = "density"

    def plot(self) -> Figure:
        """The map, as a matplotlib figure.

        >>> density = geoppp.kernel_density(city / "incidents.csv", window=city / "tracts.gpkg")
        >>> density.plot().savefig("density.png")
        """
        title = f"Kernel density, bandwidth {self.bandwidth:,g} m"
        return raster_map({title: self._raster()}, UNITS, window=self._window.union)

    def _forecast(self) -> Forecast:
        intensity = np.nan_to_num(self._surface["intensity"])
        return Forecast(
            self._study,
            self._surface.grid,
            self._areas,
            intensity,
            fitted_areas=self._areas,
            automatic_bandwidth=self.bandwidth if self._is_automatic else None,
        )

    def _raster(self) -> RasterLayer:
        surface = self._surface
        return RasterLayer("intensity", surface["intensity"], surface.grid, surface.crs, UNITS)

    def _title(self) -> str:
        return f"Kernel density of {counted(self.n_events, 'event')}"

    def _facts(self) -> dict[str, str]:
        area = self._window.area / KM2
        return {
            "Area of the window, km²": decimals(area),
            "Mean events per km²": decimals(self.n_events / area),
            "Highest events per km²": decimals(float(np.nanmax(self._surface["intensity"]))),
        }

    def _layers(self) -> list[Layer]:
        return [self._raster()]

    def _sections(self) -> list[Section]:
        caption = (
            "Events per km² over the whole period of the data. The map shows where events are, "
            "not where each person's risk is high, and it has no test."
        )
        picture = Picture(self.plot, caption)
        methods = (
            "The events were smoothed by a Gaussian kernel with a standard deviation of "
            f"{self.bandwidth:,g} m, corrected for the edge of the study area (Diggle, 1985). "
            f"Distances and areas were measured in {self._study.frame.description}."
        )
        return [
            Section("Kernel density", [Facts(self._facts()), picture]),
            Section("Methods", [methods], (KERNEL_DENSITY,)),
        ]


def kernel_density(
    events: Source,
    *,
    window: Source,
    bandwidth: float | None = None,
    cell_size: float | None = None,
    crs: CrsLike = None,
) -> KernelDensity:
    """Map events per km² by kernel smoothing.

    λ(u) = Σᵢ k(u − xᵢ) / ∫_W k(u − v) dv, where k is a Gaussian density and the xᵢ are the events.
    The divisor makes up for the part of the kernel outside the window W (Diggle, 1985).

    Parameters
    ----------
    events
        A path, a GeoDataFrame, or a DataFrame with coordinate columns.
    window
        Polygons. Events outside them are left out.
    bandwidth
        The kernel's standard deviation in metres; the "radius" of a GIS heat map is about 2.8 times
        this. By default, the one that best predicts each address from all the others, with
        allowance for locations that were rounded or that nearly repeat.
    cell_size
        Of the map, in metres.
    crs
        The CRS of inputs that carry none; "local" means plain metres.

    Examples
    --------
    The map adds up to about the number of events:

    >>> import numpy as np
    >>> density = geoppp.kernel_density(city / "incidents.csv", window=city / "tracts.gpkg",
    ...                                 bandwidth=200, cell_size=50)
    >>> total = np.nansum(density.surface()["intensity"]) * 0.05**2
    >>> round(float(total / density.n_events), 1)
    1.0
    """
    study, zones = load_mapped(events, window, bandwidth, cell_size, crs)
    study = with_coverage(study)
    notes: tuple[Note, ...] = ()
    is_automatic = bandwidth is None
    if bandwidth is None:
        bandwidth, notes = _choose_bandwidth(study.xy, zones)
    progress.report("Smoothing")
    grid, grid_notes = map_grid(zones, bandwidth, cell_size)
    areas = cell_areas(zones.union, grid)
    per_m2 = density_per_m2(study.xy, bandwidth, grid, partial(cell_areas, zones.union))
    intensity = np.where(areas > 0, per_m2 * KM2, np.nan)
    surface = Surface(grid, study.frame.crs, {"intensity": intensity})
    return KernelDensity(float(bandwidth), study, surface, notes + grid_notes, areas, is_automatic)


def _choose_bandwidth(xy: Floats, window: Window) -> tuple[float, tuple[Note, ...]]:
    count_sites(xy)
    chosen = likeliest_bandwidth(xy, window.bounds, window.area, partial(cell_areas, window.union))
    limit, notes = None, []
    if chosen.is_widest:
        limit = Note("bandwidth_is_widest")
    elif chosen.is_narrowest and chosen.rounding is None:
        limit = Note("bandwidth_is_narrowest")
    elif chosen.is_narrowest:
        limit = Note("bandwidth_is_least_for_rounding")
    if chosen.rounding is not None:
        notes.append(Note("locations_look_rounded", spacing=float(f"{chosen.rounding:.2g}")))
    if chosen.merged:
        notes.append(Note("near_duplicates_merged", sites=chosen.merged))
    notes.append(Note("bandwidth_by_likelihood", size=chosen.size, sites=chosen.sites, limit=limit))
    return chosen.size, tuple(notes)
