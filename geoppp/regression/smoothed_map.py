"""What `smooth` and `exceedance` return, for either model."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.errors import require_positive
from geoppp._util.notes import Note, distinct
from geoppp._util.text import significant
from geoppp.io.content import (
    Facts,
    Figure,
    Layer,
    Picture,
    RasterLayer,
    ScaleKind,
    Section,
    SectionPart,
    Shading,
    Table,
    VectorLayer,
    finding_section,
    methods_section,
)
from geoppp.io.inputs import notes_of
from geoppp.io.sources import Source
from geoppp.regression.fit_report import require_no_small_class
from geoppp.regression.maps import by_zone
from geoppp.regression.smoothing import PREFIX, Smoothed, raised, ratio_ending
from geoppp.report.drawings import Map, NamedZones, raster_map, zone_map
from geoppp.report.figures import as_figure
from geoppp.report.naming import in_sentence, study_zones, zone_heading
from geoppp.report.record import Report, aligned
from geoppp.report.references import VARIANCE_UPDATE
from geoppp.report.result import Request, Saved
from geoppp.space.window import Window
from geoppp.space.zones import Surface, residual_zones, unpredicted, with_columns

LIKELY = 0.9  # the exceedance probability that the summary and the report call high
CHANCE_CAPTION = (
    f"Of the places above {LIKELY:g}, at least nine in ten can be expected to be that high. "
    "This is not a test of the whole map."
)
_HIGHEST = 10  # zones in the report's table
_ENDS = {
    "": "",
    "_low": ": lower end of the 95% interval",
    "_high": ": upper end of the 95% interval",
}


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
        """On streets, the layer of segments that takes the place of the rasters."""
        return self.smoothed.segment_layer(self.ratio)

    def section(self) -> Section:
        title = f"Chance of {self._raised(self.smoothed.wording.measure)}"
        return Section(title, [Picture(self._map, CHANCE_CAPTION)])

    def _map(self) -> Map:
        model, chances = self.smoothed.fit.solution, self.smoothed.wording.chances
        if self.lines:
            return model.segment_pieces.counts.map(self.lines, "exceedance", "")
        layers = {title: _raster(self, name, "chance") for name, (title, _) in chances.items()}
        window = model.study.window
        zones = window and study_zones(model.study)
        return raster_map(layers, "Chance", window=window and window.union, zones=zones)

    def facts(self) -> dict[str, str]:
        wording = self.smoothed.wording
        if self.lines:
            table = self.lines.table
            share = np.average(table["exceedance"] > LIKELY, weights=table["length_km"])
            label = f"Length very likely to have {self._raised(wording.measure)}"
            return {label: f"{share:.1%}"}
        return {
            f"Area very likely to have {self._raised(measure)}": (
                f"{np.sum(self[name] > LIKELY) / np.isfinite(self[name]).sum():.1%}"
            )
            for name, (_, measure) in wording.chances.items()
        }

    def _raised(self, measure: str) -> str:
        return raised(measure, self.ratio, self.smoothed.wording.usual)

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
        return [
            replace(
                _raster(self, name, "chance", f"Chance of {self._raised(measure)}"),
                name=PREFIX + name + ratio_ending(self.ratio),
            )
            for name, (_, measure) in self.smoothed.wording.chances.items()
        ]


@dataclass(frozen=True, eq=False, repr=False)
class SmoothedMap(Saved):
    """A fit's trend times the clustering that it leaves, from `MultitypeFit.smooth`.

    That of an intensity is a `SmoothedIntensity`. Pass either in ``include=`` to save it with the
    fit. All intervals are 95% ones.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> smoothed = geoppp.fit_intensity(events, "~ renters", window=tracts, exposure="population",
    ...                                 cell_size=400).smooth()
    >>> print(smoothed.summary())
    Smoothed map of 3,660 events...
    >>> print(smoothed.notes[-1])
    A smoothed map can show single addresses as bright cells...
    >>> list(smoothed.surface())[:4]
    ['intensity', 'intensity_se', 'intensity_low', 'intensity_high']
    >>> len(smoothed.zones()), len(smoothed.predict(city / "stations.geojson"))
    (83, 9)
    >>> chance = smoothed.exceedance(2)["exceedance"]
    >>> bool(0 < (chance > 0.9).sum() < (chance < 0.1).sum())
    True
    >>> smoothed.plot().savefig("smoothed.png")
    >>> "smoothed_rate" in smoothed.to_geopackage("smoothed.gpkg", min_count=5)
    True
    >>> smoothed.to_html("smoothed.html")
    """

    _smoothed: Smoothed

    def surface(self) -> Surface:
        """Give the map as arrays.

        Returns
        -------
        Surface
            The smoothed values of the bands that the fit's own surface has.
        """
        bands = {name: band.copy() for name, band in self._surface.items()}
        return replace(self._surface, bands=bands)

    def predict(self, points: Source) -> gpd.GeoDataFrame:
        """Read the map at some places.

        Parameters
        ----------
        points : path, GeoDataFrame or DataFrame
            The places, in any form that events may take.

        Returns
        -------
        GeoDataFrame
            The points, with the smoothed values of the columns that the fit's ``predict`` gives.
            They are null outside the area that the fit used.
        """
        table, xy = self._smoothed.fit.solution.study.locate_points(points)
        columns = self._smoothed.at(table, xy)
        return with_columns(table, columns, unpredicted(next(iter(columns.values()))))

    def zones(self, zones: Source | None = None) -> gpd.GeoDataFrame:
        """Give each zone's smoothed rate or probabilities, with intervals.

        Parameters
        ----------
        zones : path or GeoDataFrame, optional
            Polygons to use in place of the window's.

        Returns
        -------
        GeoDataFrame
            An intensity has the ``observed`` events, those ``expected`` by the trend, and the
            ``smoothed`` number; ``intensity`` per km² and any ``rate``, each with ``_se``, ``_low``
            and ``_high``; the ``ratio`` of that to the window's; and ``exceedance``, the chance
            that the ratio is over 1. Each type of a multitype fit has ``observed_<type>``,
            ``probability_<type>`` with those three, and ``exceedance_<type>``.
        """
        return self._smoothed.zones(zones)

    def exceedance(self, ratio: float = 1.0) -> Surface:
        """Map the chance that the rate, or a type's odds, is raised.

        Parameters
        ----------
        ratio : float
            How many times the window's rate or odds counts as raised. The map for 1 is always
            saved; pass others in ``include=``.

        Returns
        -------
        Surface
            The band ``exceedance``, or ``exceedance_<type>``. An intensity of points also has
            ``exceedance_nearby``, without each cell's own effect, which shows areas and not
            addresses.
        """
        require_positive("ratio (--exceedance)", ratio, optional=False)
        return ExceedanceMap.of(self._smoothed, float(ratio))

    def plot(self) -> Figure:
        """Draw the map.

        Returns
        -------
        matplotlib.figure.Figure
            The smoothed intensity and any rate, or the probabilities of the types.
        """
        return as_figure(self._map(self._smoothed.wording.bands))

    def _map(self, bands: Iterable[str], zones: NamedZones | None = None) -> Map:
        smoothed, model, layers = self._smoothed, self._smoothed.fit.solution, {}
        if lines := self._chances.lines:
            title = smoothed.shown_band("intensity").title
            return model.segment_pieces.counts.map(lines, "intensity", title)
        for name in bands:
            title, _, factor = smoothed.shown_band(name)
            layer = _raster(self._surface, name, "log")
            layers[title] = replace(
                layer, values=factor * layer.values, limit=smoothed.wording.limit
            )
        window, legend = model.study.window, model.wording.surface_legend
        return raster_map(layers, legend, window=window and window.union, zones=zones)

    def _options(self, request: Request) -> Collection[str]:
        return "zones", "include"

    @cached_property
    def _surface(self) -> Surface:
        return self._smoothed.surface()

    @cached_property
    def _chances(self) -> ExceedanceMap:
        return ExceedanceMap.of(self._smoothed, 1.0)

    @property
    def _settings(self) -> dict[str, object]:
        return {**self._smoothed.fit.settings, **self._smoothed.settings}

    def _facts(self) -> dict[str, str]:
        facts = {}
        for name in self._smoothed.wording.bands:
            _, legend, factor = self._smoothed.shown_band(name)
            if lines := self._chances.lines:
                table = lines.table[lines.table["length_km"] > 0]
                where = "on the middle 90% of the length"
                ends = np.quantile(
                    table[name], [0.05, 0.95], weights=table["length_km"], method="inverted_cdf"
                )
            else:
                where = "in the middle 90% of the area"
                ends = np.nanpercentile(self._surface[name], [5, 95])
            facts[f"{legend}, {where}"] = " to ".join(map(significant, factor * ends))
        return facts | self._chances.facts()

    def _report(self, request: Request) -> Report:
        disclosure, model = request.disclosure, self._smoothed.fit.solution
        require_no_small_class(model, disclosure)
        shown = disclosure.pooled(self, self._pooled)
        notes = shown._notes()
        inputs = {**model.study.inputs, **model.sampler.inputs}
        paths, layer, areas = [*model.study.paths, *model.sampler.paths], None, None
        if request.has_files and request.zones is None and model.study.window is None:
            notes.append(Note("smoothed_without_zones"))
        elif request.has_files:
            layer, areas = _zone_layer(shown._smoothed, request.zones)
            notes, paths = [*notes, *notes_of(layer.table)], [*paths, *areas.paths]
            inputs |= {} if request.zones is None else {"zones": areas.name}
        return Report(
            [self._smoothed.wording.heading],
            aligned(list(shown._facts().items())),
            distinct(notes),
            json=shown._json,
            layers=lambda: [*filter(None, [layer]), *shown._layers()],
            sections=lambda: shown._sections(layer and disclosure.layer(layer), areas),
            title=self._smoothed.wording.heading,
            model=f"smoothed {model.wording.model}",
            n_events=model.n_events,
            study=model.study,
            inputs=inputs,
            paths=paths,
            settings=self._settings,
            zones=layer.revealing.counts if layer and layer.revealing else None,
        )

    def _pooled(self, min_count: int) -> Self:
        return replace(self, _smoothed=self._smoothed.pooled(min_count))

    def _notes(self) -> list[Note]:
        smoothed = self._smoothed
        notes = [*smoothed.fit.notes, *smoothed.notes]
        if smoothed.min_count > 1:
            notes.append(Note("smoothed_pooled", min_count=smoothed.min_count))
        elif smoothed.fit.solution.has_points:
            notes.append(Note("smoothed_shows_addresses"))
        return notes

    def _json(self) -> dict[str, object]:
        return {"smoothed": {"scales": self._smoothed.scales, **self._smoothed.settings}}

    def _layers(self) -> list[Layer]:
        wording = self._smoothed.wording
        rasters = [
            replace(
                _raster(self._surface, name + end, "log", f"{legend}, smoothed{words}"),
                limit=wording.limit,
                leads=name + end == wording.main,
            )
            for name, (_, legend) in ({} if self._chances.lines else wording.bands).items()
            for end, words in _ENDS.items()
        ]
        about = "The variance of the smoothed map's field at each length, in metres"
        scales = Table(f"{PREFIX}scales", self._smoothed.scales, about)
        return [*rasters, *self._chances._layers(), scales]

    def _sections(self, layer: VectorLayer | None, areas: Window | None) -> list[Section]:
        smoothed, wording = self._smoothed, self._smoothed.wording
        study = smoothed.fit.solution.study
        zones = study_zones(study, areas) if areas else None
        bands = [wording.main] if smoothed.fit.solution.wording.unit else list(wording.bands)
        picture = Picture(partial(self._map, bands, zones), wording.caption)
        facts = self._facts()
        sections = [Section("Smoothed map", [picture, Facts(facts)], role="lead")]
        if layer and zones and len(zones.names) > 1:
            sections += _zone_sections(layer, zones, smoothed)
            facts = self._chances.facts() if len(bands) == 1 else {}
        sections.append(finding_section(*(f"{label}: {text}." for label, text in facts.items())))
        methods = methods_section("How the map was smoothed", wording.methods, VARIANCE_UPDATE)
        return [*sections, self._chances.section(), methods]


def _raster(surface: Surface, name: str, scale: ScaleKind, about: str = "") -> RasterLayer:
    return RasterLayer(PREFIX + name, surface[name], surface.grid, surface.crs, about, scale)


def _zone_layer(smoothed: Smoothed, zones: Source | None) -> tuple[VectorLayer, Window]:
    """The layer, and its zones."""
    fit, table, styles = smoothed.fit, smoothed.zones(zones), smoothed.wording.zone_styles
    about = "Smoothed estimates by zone, with 95% intervals"
    areas, zone, _ = residual_zones(fit.solution.study, zones)
    revealing = by_zone(fit, table, areas, zone)
    return VectorLayer(f"{PREFIX}zones", table, about, styles, revealing=revealing), areas


def _zone_sections(layer: VectorLayer, zones: NamedZones, smoothed: Smoothed) -> list[Section]:
    """The map by zone, and the highest zones. Those that the layer hides are in neither."""
    shadings = [style for style in layer.styles if isinstance(style, Shading)]
    some_are_hidden = layer.table.filter(regex="^observed").isna().any(axis=None)
    shown = " of the zones shown" if some_are_hidden else ""
    styles, values, rows, findings = [], pd.DataFrame(), [], []
    for style in shadings[: len(smoothed.posteriors)]:
        title, legend, factor = smoothed.shown_band(style.column)
        columns = [style.column + end for end in _ENDS]
        ends = factor * layer.table[columns].to_numpy(float, na_value=np.nan)
        styles.append(replace(style, name=title))
        values[style.column] = ends[:, 0]
        count = min(max(_HIGHEST // len(smoothed.posteriors), 3), np.isfinite(ends[:, 0]).sum())
        for rank, zone in enumerate(np.argsort(-ends[:, 0], kind="stable")[:count]):
            value, low, high = map(significant, ends[zone])
            rows.append((legend, zones.names[zone], value, f"{low} to {high}"))
            if rank == 0:
                findings.append(
                    f"{legend}, smoothed: highest{shown} in {in_sentence(zones.names[zone])}, at "
                    f"{value} (95% interval {low} to {high})."
                )
    table = pd.DataFrame(rows, columns=["type", "zone", "smoothed", "interval"])
    about = "The zones where the smoothed map is highest. The GeoPackage has them all."
    parts: list[SectionPart] = [
        Picture(partial(zone_map, zones, values, styles), "The smoothed map by zone."),
        Table("highest", table, about, headings={"zone": zone_heading(zones)}),
    ]
    return [finding_section(*findings), Section("Smoothed map by zone", parts)]
