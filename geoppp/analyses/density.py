"""Kernel density: events per km², or per km of street."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import geopandas as gpd
import numpy as np

from geoppp._util import progress
from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats, sum_by
from geoppp._util.errors import counted, require_positive
from geoppp._util.grid import KM, KM2, Grid
from geoppp._util.notes import Note
from geoppp._util.text import ratio_text, significant
from geoppp.analyses.kernel_map import (
    KernelMap,
    count_sites,
    load_mapped,
    map_grid,
    pooled_density,
    pooled_heat,
)
from geoppp.io.content import (
    Figure,
    Layer,
    Picture,
    RasterLayer,
    Section,
    Shading,
    VectorLayer,
    caution_section,
    finding_section,
    methods_section,
)
from geoppp.io.crs import CrsLike
from geoppp.io.harm import Harm, harm_of
from geoppp.io.sources import Source
from geoppp.regression.forecast import Cells, Forecast, Segments
from geoppp.regression.hotspots import Forecasting
from geoppp.report import segments
from geoppp.report.disclosure import Disclosure
from geoppp.report.drawings import Map, raster_map
from geoppp.report.figures import as_figure
from geoppp.report.naming import in_sentence, study_zones
from geoppp.report.rate_unit import RateUnit
from geoppp.report.references import HEAT_KERNEL, KERNEL_DENSITY
from geoppp.report.segments import Concentration, heat_by_segment, needs_streets, street_graph
from geoppp.space.cells import cell_areas, cell_within
from geoppp.space.completeness import require_complete
from geoppp.space.network import Network, middles
from geoppp.space.street_support import MAX_SPANS, evenly_cut, served_area, street_grid
from geoppp.space.streets import DEFAULT_SNAP, StreetStudy, load_street_study, require_snap
from geoppp.space.study import Study
from geoppp.space.zones import Surface, surface_of_cells, unpredicted, with_columns
from geoppp.stats.kernels import ChosenBandwidth, density_per_m2, likeliest_bandwidth
from geoppp.stats.streets import HeatMap, heat_bandwidth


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

    _is_automatic: bool  # whether the bandwidth was chosen from the data
    _harm: Harm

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

    @property
    def _noun(self) -> str:
        """What the map is of."""
        return "events" if self._harm.name is None else "harm"

    @property
    def _total(self) -> float:
        return float(self._harm.scores.sum())

    @property
    def _of_events(self) -> str:
        events = counted(self.n_events, "event")
        return events if self._harm.name is None else f"the harm of {events}"

    @property
    def _settings(self) -> dict[str, Any]:
        return super()._settings | ({"weight": self._harm.name} if self._harm.name else {})

    @abstractmethod
    def _at(self, xy: Floats) -> Floats: ...

    def _forecast_on(self, places: Any, expected: Floats) -> Forecast[Any]:
        automatic = self.bandwidth if self._is_automatic else None
        return Forecast(places, expected, self._pooled_forecast, automatic, noun=self._noun)

    def _pooled_forecast(self, min_count: int) -> Any:
        return self._without_small_counts(min_count)._forecast()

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
        return raster_map(
            {title: self._raster()}, self._units, window=self._window.union, zones=zones
        )

    def _forecast(self) -> Forecast[Cells]:
        cells = Cells(self._study, self._surface.grid, self._areas, self._areas)
        expected = self._surface["intensity"][cells.inside] * cells.size / KM2
        return self._forecast_on(cells, expected)

    def _without_small_counts(self, min_count: int) -> Self:
        xy, grid, areas = self._study.xy, self._surface.grid, self._areas
        per_m2 = pooled_density(
            xy, self.bandwidth, grid, self._window, areas, min_count, self._harm.scores
        )
        bands = {"intensity": np.where(areas > 0, per_m2 * KM2, np.nan)}
        notes = (*self._analysis_notes, Note("kernel_pooled", min_count=min_count))
        return replace(self, _surface=replace(self._surface, bands=bands), _analysis_notes=notes)

    @property
    def _units(self) -> str:
        return f"{self._noun.capitalize()} per km²"

    def _raster(self) -> RasterLayer:
        surface = self._surface
        return RasterLayer(
            "intensity", surface["intensity"], surface.grid, surface.crs, self._units
        )

    def _title(self) -> str:
        return f"Kernel density of {self._of_events}"

    def _facts(self) -> dict[str, str]:
        area = self._window.area / KM2
        return {
            "Area of the window, km²": significant(area),
            f"Mean {self._noun} per km²": significant(self._total / area),
            f"Highest {self._noun} per km²": significant(
                float(np.nanmax(self._surface["intensity"]))
            ),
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
        unit = RateUnit(KM2 * self._total / self._window.area)
        methods = (
            "The events were smoothed by a Gaussian kernel with a standard deviation of "
            f"{self.bandwidth:,g} m, corrected for the edge of the study area (Diggle, 1985). "
            f"Distances and areas were measured in {self._study.frame.description}."
        )
        return [
            *_density_sections(self._noun, unit, float(np.nanmax(values)), place, self._map),
            methods_section("Methods", methods, KERNEL_DENSITY),
        ]


def _density_sections(
    noun: str, unit: RateUnit, peak: float, place: str, draw: Callable[[], Map]
) -> list[Section]:
    """The first screen. ``place`` follows the ``peak`` in its sentence."""
    picture = Picture(draw, f"{noun.capitalize()} {unit.text}, over the whole period of the data.")
    findings = [f"The overall rate{' of harm' * (noun == 'harm')} is {unit.overall()}."]
    if peak > unit.mean:  # a peak that is lower, or none, is what is left when others are hidden
        findings.append(
            f"The highest value shown is {unit.worded(peak)}{place}. That is "
            f"{ratio_text(peak / unit.mean)} times the overall rate."
        )
    return [
        finding_section(*findings),
        caution_section(
            "The map shows where events are, not where each person's risk is high, and it has no "
            "test. A narrower bandwidth would give higher peaks."
        ),
        Section("Kernel density", [picture], role="lead"),
    ]


@dataclass(frozen=True, eq=False, repr=False)
class StreetDensity(KernelDensity):
    """The result of `kernel_density` on streets. Its ``intensity`` is per km."""

    _counts: segments.SegmentCounts
    _heat: HeatMap
    _writes_raster: bool  # whether a cell size was asked for

    def plot(self) -> Figure:
        return as_figure(self._map(self._segment_layer))

    def _map(self, layer: VectorLayer) -> Map:
        return self._counts.map(layer, "intensity", self._style.name)

    @property
    def _style(self) -> Shading:
        return Shading(f"{self._noun.capitalize()} per km of street", "intensity", "peaks")

    def segments(self) -> gpd.GeoDataFrame:
        expected = self._expected
        return self._counts.table({"expected": expected, "intensity": expected / self._counts.km})

    def _at(self, xy: Floats) -> Floats:
        position, distance = self._counts.streets.feet(xy)
        share = self._counts.streets.network.share_at(position)
        return np.where(np.isfinite(distance), KM * self._heat.at(position) / share, np.nan)

    @cached_property
    def _expected(self) -> Floats:
        return heat_by_segment(self._heat, self._counts.streets.edges)

    @cached_property
    def _concentration(self) -> Concentration:
        return Concentration.of(self._counts)

    def _forecast(self) -> Forecast[Segments]:
        return self._forecast_on(Segments(self._counts), self._expected)

    @property
    def _settings(self) -> dict[str, Any]:
        return super()._settings | {"snap": self._counts.streets.snap}

    def _json(self, disclosure: Disclosure) -> dict[str, object]:
        return {"concentration": self._concentration.table}

    def _heading(self) -> list[str]:
        return [self._title(), f"Bandwidth {self.bandwidth:,g} m", self._concentration.sentence]

    def _title(self) -> str:
        return f"Kernel density of {self._of_events} along the streets"

    def _facts(self) -> dict[str, str]:
        km = self._counts.km
        return {
            "Length of the streets, km": significant(km.sum()),
            f"Mean {self._noun} per km of street": significant(self._total / km.sum()),
            f"Highest {self._noun} per km of a segment": significant((self._expected / km).max()),
        }

    def _without_small_counts(self, min_count: int) -> Self:
        grid, network = self._surface.grid, self._counts.streets.network
        heat = pooled_heat(self._counts, self.bandwidth, grid, min_count, self._harm.scores)
        surface = _street_surface(heat, network, grid, self._surface.crs, self.bandwidth)
        notes = (*self._analysis_notes, Note("kernel_pooled", min_count=min_count))
        return replace(self, _heat=heat, _surface=surface, _analysis_notes=notes)

    @property
    def _segment_layer(self) -> VectorLayer:
        about = "Observed and smoothed events by street segment"
        styles = (self._style, segments.OBSERVED_STYLE)
        revealing = self._counts.revealing("expected", "intensity")
        return VectorLayer("segments", self.segments(), about, styles, revealing=revealing)

    def _layers(self) -> list[Layer]:
        layers: list[Layer] = [self._segment_layer, self._concentration.layer]
        if self._writes_raster:
            grid, crs = self._surface.grid, self._surface.crs
            layers.append(
                RasterLayer("intensity", self._surface["intensity"], grid, crs, self._style.name)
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
        unit = RateUnit(self._total / self._counts.km.sum(), is_on_streets=True)
        methods = (
            f"Each event was moved to the nearest street within {self._counts.streets.snap:g} m, "
            "and spread along the streets by the heat kernel, with a standard deviation of "
            f"{self.bandwidth:,g} m (McSwiggan, Baddeley and Nair, 2017). Lengths were measured "
            f"in {self._study.frame.description}."
        )
        return [
            *_density_sections(
                self._noun, unit, float(shown[row]), place, lambda: self._map(layer)
            ),
            finding_section(f"{self._concentration.sentence}."),
            self._concentration.section,
            methods_section("Methods", methods, HEAT_KERNEL),
        ]


def _street_density(
    located: StreetStudy, bandwidth: float | None, cell_size: float | None, weight: Any
) -> StreetDensity:
    study, streets, position = located.study, located.streets, located.events.position
    assert study.window is not None
    graph, area = street_graph(streets.edges), served_area(streets.edges, study.window)
    grid = street_grid(streets.edges, area, cell_size, len(position))
    notes: tuple[Note, ...] = (Note("segments_show_addresses"),)
    is_automatic = bandwidth is None
    if bandwidth is None:
        count_sites(study.xy)
        chosen = heat_bandwidth(graph, position, area)
        bandwidth, notes = chosen.size, _bandwidth_notes(chosen) + notes
    progress.report("Smoothing")
    study, harm = _with_harm(study, weight)
    heat = HeatMap.of(graph, position, bandwidth, harm.scores)
    surface = _street_surface(heat, streets.network, grid, study.frame.crs, bandwidth)
    observed, length = streets.counts(located.events), streets.network.street_length
    counts = segments.SegmentCounts(study, streets, observed, length, position)
    shared = (float(bandwidth), study, surface, notes, is_automatic, harm)
    return StreetDensity(*shared, counts, heat, cell_size is not None)


def _street_surface(
    heat: HeatMap, network: Network, grid: Grid, crs: Any, bandwidth: float
) -> Surface:
    """The mean events per km in each cell that holds streets."""
    edges = network.edges
    step = max(min(grid.dx, bandwidth) / 3, edges.offsets[-1] / MAX_SPANS)
    bounds = evenly_cut(edges.offsets, step)
    middle, length = middles(bounds), np.diff(bounds)
    cells, cell = np.unique(grid.cell_of(edges.xy_at(middle)), return_inverse=True)
    per_km = (
        KM
        * sum_by(cell, heat.at(middle) * length)
        / sum_by(cell, length * network.share_at(middle))
    )
    return surface_of_cells(grid, crs, cells, {"intensity": per_km})


@takes_accept
def kernel_density(
    events: Source,
    *,
    window: Source | None = None,
    bandwidth: float | None = None,
    cell_size: float | None = None,
    crs: CrsLike = None,
    streets: Source | None = None,
    snap: float = DEFAULT_SNAP,
    weight: Any = None,
    accept: Accept = (),
) -> KernelDensity:
    """Map events per km², or per km of street, by kernel smoothing.

    λ(u) = Σᵢ k(u − xᵢ) / ∫_W k(u − v) dv, where k is a Gaussian density and the xᵢ are the events.
    The divisor makes up for the part of the kernel outside the window W (Diggle, 1985). On streets,
    k is the heat kernel, which follows them and loses nothing at junctions or ends.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event. It is read by `read_events`, so a list, folder or pattern of files
        will do too.
    window : path or GeoDataFrame, optional
        Polygons. Events outside them are left out. By default, an outline of the events or the
        streets.
    bandwidth : float, optional
        The kernel's standard deviation in metres; the "radius" of a GIS heat map is about 2.8 times
        this. By default, the one that best predicts each address from all the others, with
        allowance for locations that were rounded or that nearly repeat.
    cell_size : float, optional
        The side of the map's cells in metres. By default it is chosen, and a note gives it.
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    streets, snap
        Centre lines, and the metres by which an event may be moved onto one.
    weight : str, path, DataFrame or dict, optional
        A column of harm scores, or a table of them by type. The map is then of harm.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    KernelDensity
        The map, with its hotspots and writers.

    Examples
    --------
    The map adds up to about the number of events:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> import numpy as np
    >>> density = geoppp.kernel_density(events, window=tracts, bandwidth=200, cell_size=50)
    >>> total = np.nansum(density.surface()["intensity"]) * 0.05**2
    >>> round(float(total / density.n_events), 1)
    1.0
    """
    require_snap(streets, snap)
    if streets is not None:
        require_positive("bandwidth", bandwidth)
        located = load_street_study(events, window, streets, snap, crs).with_route_notes()
        return _street_density(located, bandwidth, cell_size, weight)
    study, zones = load_mapped(events, window, bandwidth, cell_size, crs)
    study, harm = _with_harm(study if window is None else require_complete(study), weight)
    notes: tuple[Note, ...] = ()
    is_automatic = bandwidth is None
    inside = partial(cell_areas, zones.union)
    if bandwidth is None:
        count_sites(study.xy)
        chosen = likeliest_bandwidth(study.xy, zones.bounds, zones.area, inside)
        bandwidth, notes = chosen.size, _bandwidth_notes(chosen)
    progress.report("Smoothing")
    grid, grid_notes = map_grid(zones, bandwidth, cell_size)
    areas = inside(grid)
    per_m2 = density_per_m2(study.xy, bandwidth, grid, inside, harm.scores)
    intensity = np.where(areas > 0, per_m2 * KM2, np.nan)
    surface = Surface(grid, study.frame.crs, {"intensity": intensity})
    return AreaDensity(
        float(bandwidth), study, surface, notes + grid_notes, is_automatic, harm, areas
    )


def _with_harm(study: Study, weight: Any) -> tuple[Study, Harm]:
    harm = harm_of(study.events, weight)
    return replace(study, notes=study.notes + harm.notes, paths=study.paths + harm.paths), harm


def _bandwidth_notes(chosen: ChosenBandwidth) -> tuple[Note, ...]:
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
    return tuple(notes)
