"""The top of a forecast, as hotspots or hot streets that are ranked and named."""

import textwrap
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.arrays import Ints
from geoppp._util.errors import InputError, counted, require_share
from geoppp._util.grid import KM2
from geoppp._util.notes import Note, recognised, texts
from geoppp._util.private import HIDDEN
from geoppp.io import content
from geoppp.io.sources import Source
from geoppp.regression.forecast import Cells, Forecast, Score, Segments, score_forecast
from geoppp.report.drawings import (
    MAX_STREET_TIPS,
    Map,
    NamedZones,
    outlined,
    raster_map,
    street_map,
)
from geoppp.report.naming import (
    in_sentence,
    street_names,
    study_zones,
    zone_heading,
    zone_names,
    zones_beside,
)
from geoppp.report.rate_unit import RateUnit
from geoppp.report.record import Report, aligned
from geoppp.report.result import Request
from geoppp.space.cells import Geometries
from geoppp.space.location_checks import datum_notes
from geoppp.space.window import Window, load_zones
from geoppp.stats.prediction import top_share

REVEALING = ("observed", "expected", "intensity")
# What can be taken in at a glance.
FIRST_PRINTED, FIRST_REPORTED = 5, 10
PRINTED_NAME = 56  # characters


@dataclass(frozen=True, eq=False)
class NamingZones:
    """The polygons that name hotspots, and what reading them gave."""

    layer: Window
    notes: tuple[Note, ...] = ()
    paths: tuple[Path, ...] = ()


@dataclass(frozen=True, eq=False)
class HotspotRanking:
    """What a table of hotspots was made from."""

    forecast: Forecast[Any]
    area_share: float
    zones: NamingZones
    notes: tuple[Note, ...]  # the first says what the hotspots cover
    place: Ints  # for each rank, one of its places


class Hotspots(gpd.GeoDataFrame):
    """A GeoDataFrame of ranked hotspots, as from `KernelDensity.hotspots`. ``include=`` takes it.

    Its columns are ``rank``, ``area_km2``, the ``expected`` events, their ``intensity`` per km²,
    the events ``observed`` there, and the names of the ``zones`` that hold most of it. The hotspot
    that expects most events comes first. ``observed`` is null for counts by polygon, which do not
    say where in it events lie.

    On streets, each row is a segment, with its ``length_km`` and any name of its ``street``, and
    the intensity is per km.

    Attributes
    ----------
    notes : list of str
        What the hotspots cover, and what was left out.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> density = geoppp.kernel_density(events, window=tracts, bandwidth=200, cell_size=100)
    >>> top = density.hotspots(0.05)  # of 46.5 km²
    >>> round(float(top.area_km2.sum()), 1), top.zones[0]
    (2.3, '99001...')
    >>> top.summary()
    '... hotspots of ... km² in all, where ... events lie'
    """

    _metadata = [*gpd.GeoDataFrame._metadata, "notes", "_ranking"]  # noqa: RUF012
    notes: list[str]
    _ranking: HotspotRanking
    _extent = ("area_km2", "km²")  # the column of their size, and its unit
    _style, _noun = content.Outline("Hotspots"), "hotspot"
    _remedy = "use smaller cells"  # for a flat map

    def summary(self) -> str:
        """Describe the hotspots in a line.

        Returns
        -------
        str
            Their number, area and events.
        """
        column, unit = self._extent
        extent = f"{counted(len(self), self._noun)} of {self[column].sum():,.2f} {unit} in all"
        if self.observed.isna().any():
            return extent
        return f"{extent}, where {counted(round(self.observed.sum()), 'event')} lie"

    @staticmethod
    def _names(
        forecast: Forecast[Any], shapes: Geometries, place: Ints, zones: NamingZones
    ) -> tuple[dict[str, Any], list[Note]]:
        """The columns that say where each is, and the notes on them."""
        names, notes = zone_names(shapes, zones.layer, forecast.places.study.count)
        return {"zones": names}, notes

    @staticmethod
    def _cover_note(covered: float, held: float, passed: float | None, noun: str) -> Note:
        """``passed`` is the share that was asked for, if ties took them beyond it."""
        tied = Note("cells_tied", percent=100 * passed) if passed else None
        return Note("hotspots_cover", area=covered, events=held, tied=tied, noun=noun)

    def _report(self, request: Request) -> Report:
        pool = self._ranking.forecast.pooled and self._pooled
        ranked = request.disclosure.pooled(self, pool)
        shown = type(self)(request.disclosure.table(ranked, ranked._revealing()))
        shown._ranking = ranking = ranked._ranking
        return Report(
            body=[shown.summary(), *shown._first_lines()],
            notes=recognised(ranked.notes, map(Note.stored, ranking.notes)),
            json=lambda: {"hotspots": shown._attributes()},
            layers=shown._layers,
            sections=shown._sections,
            paths=ranking.zones.paths,
        )

    def _pooled(self, min_count: int) -> "Hotspots":
        ranking, why = self._ranking, Note("hotspots_pooled", min_count=min_count)
        assert ranking.forecast.pooled is not None
        forecast = replace(ranking.forecast.pooled(min_count), pooled=None)
        ranked = rank_hotspots(forecast, ranking.area_share, ranking.zones, why)
        ranked.notes += [note for note in self.notes if note not in ranking.notes]
        return ranked

    def _revealing(self) -> content.Revealing:
        values = self[["observed"]].fillna(0).to_numpy(float)
        areas = (
            np.asarray(self.geometry.array) if self._ranking.forecast.places.has_points else None
        )
        counts = content.Counts(values, np.ones_like(values), areas=areas)
        return content.Revealing(lambda: counts, REVEALING)

    def _places(self, table: pd.DataFrame) -> pd.Series:
        """Where each is, for the printed rows."""
        return table["zones"]

    def _first_lines(self) -> list[str]:
        table = self._attributes()
        first, (size, unit) = table.head(FIRST_PRINTED), self._extent
        places = self._places(first)
        rows, names = [["rank", unit, "expected", "observed"]], [places.name]
        unknown = HIDDEN if self._ranking.forecast.places.has_points else "-"
        for row, extent, place in zip(first.itertuples(), first[size], places, strict=True):
            observed = unknown if pd.isna(row.observed) else f"{round(row.observed, 2):,.10g}"
            expected = HIDDEN if pd.isna(row.expected) else f"{row.expected:,.1f}"
            rows.append([str(row.rank), f"{extent:,.3f}", expected, observed])
            names.append("" if pd.isna(place) else textwrap.shorten(place, PRINTED_NAME))
        lines = [
            f"{line}  {name}".rstrip() for line, name in zip(aligned(rows), names, strict=True)
        ]
        if (rest := len(table) - FIRST_PRINTED) > 0:
            lines.append(f"and {rest:,} more")
        return lines

    def _attributes(self) -> pd.DataFrame:
        return pd.DataFrame(self.drop(columns="geometry"))

    def _layers(self) -> list[content.Layer]:
        table = gpd.GeoDataFrame(self)
        return [
            content.VectorLayer("hotspots", table, "Where intensity is highest", (self._style,))
        ]

    def _reported(self) -> tuple[pd.DataFrame, str]:
        """The report's table, and what to add to the caption of its map."""
        is_whole = self._ranking.forecast.places.modelled.all()
        return self._attributes(), "" if is_whole else " Blank areas were left out of the fit."

    def _sections(self) -> list[content.Section]:
        table, remark = self._reported()
        caption = f"The numbers are the first ranks.{remark}"
        names = sorted(table, key=lambda name: name not in ("rank", "street", "zones"))
        about = f"The first {self._noun}s, by the {self._ranking.forecast.noun} that they expect."
        headings = {"intensity": f"Expected {self._unit.text}", "zones": zone_heading(self._zones)}
        top = content.Table("hotspots", table[names], about, FIRST_REPORTED, headings)
        first = [
            f" The first is in {in_sentence(place)}."
            for place in self._places(self._attributes()[:1]).dropna()
            if place
        ]
        parts: list[content.SectionPart] = [content.Picture(self._picture, caption), top]
        return [
            content.finding_section("".join([self._ranking.notes[0], *first])),
            content.Section(self._style.name, parts, role="lead"),
        ]

    @property
    def _unit(self) -> RateUnit:
        forecast = self._ranking.forecast
        is_timed = forecast.later_count is not None
        return RateUnit(is_on_streets=isinstance(forecast.places, Segments), is_yearly=is_timed)

    @property
    def _zones(self) -> NamedZones:
        return study_zones(self._ranking.forecast.places.study, self._ranking.zones.layer)

    def _tips(self) -> list[str]:
        places = self._places(self._attributes()).fillna("")
        return [
            f"Rank {rank}: {place}".removesuffix(": ")
            for rank, place in zip(self["rank"], places, strict=True)
        ]

    def _numbered(self, drawn: Map) -> Map:
        first = self.head(FIRST_REPORTED)
        return replace(
            drawn, labels=dict(zip(map(str, first["rank"]), first.geometry, strict=True))
        )

    def _picture(self) -> Map:
        forecast: Forecast[Cells] = self._ranking.forecast
        cells, modelled = forecast.places, forecast.places.modelled
        values = KM2 / forecast.years * forecast.expected / np.where(modelled > 0, modelled, np.nan)
        layer = content.RasterLayer(
            "intensity", cells.on_grid(values), cells.grid, cells.crs, scale=forecast.scale
        )
        outlines = outlined(self._style, np.asarray(self.geometry.array), self._tips())
        drawn = raster_map(
            {"Hotspots": layer},
            f"{forecast.noun.capitalize()} {self._unit.text}",
            window=cells.window.union,
            zones=self._zones,
            mask=cells.modelled_region,
            over={self._style.name: outlines},
        )
        return self._numbered(drawn)


def naming_zones(places: Cells | Segments, zones: Source | None) -> NamingZones:
    """The given zones, or else the window's."""
    if zones is None:
        return NamingZones(places.window)
    study = places.study
    frame = replace(study.frame, met={})
    layer, notes = load_zones(zones, frame, study.crs)
    if not layer.union.intersects(places.window.union):
        raise InputError(
            f"None of the zones of {layer.name} lies in the window, so they cannot name hotspots. "
            "Check their CRS and extent."
        )
    return NamingZones(layer, notes + datum_notes(frame, study.bounds), layer.paths)


def rank_hotspots(
    forecast: Forecast[Any], area_share: float, zones: NamingZones, *notes: Note
) -> Hotspots:
    """The places are those that `score` counts, without any that were left out."""
    places: Cells | Segments = forecast.places
    kind = HotStreets if isinstance(places, Segments) else Hotspots
    is_top = top_share(forecast.intensity, places.size, area_share) > 0
    chosen = is_top & (places.usable > 0) & (forecast.expected > 0)
    if not chosen.any() or (area_share < 0.5 and chosen.sum() == np.count_nonzero(places.usable)):
        raise InputError(
            f"The map is flat or has too few {places.noun}s, so no {100 * area_share:g}% of it "
            f"is higher than the rest. Add covariates, or {kind._remedy}."
        )
    label, shapes, size, observed = places.outlines(chosen)
    expected = np.bincount(label, forecast.expected[chosen])
    order = np.argsort(-expected, kind="stable")
    place = np.flatnonzero(chosen)[np.unique(label, return_index=True)[1]][order]
    names, on_names = kind._names(forecast, shapes[order], place, zones)
    columns = {
        "rank": np.arange(1, len(order) + 1),
        kind._extent[0]: size[order] / places.unit,
        "expected": expected[order],
        "intensity": (expected / size)[order] * places.unit / forecast.years,
        "observed": observed[order],
        **{name: pd.Series(values, dtype=object) for name, values in names.items()},
    }
    result = kind(columns, geometry=shapes[order], crs=places.crs)
    covered, held = size.sum() / places.size.sum(), expected.sum() / forecast.expected.sum()
    passed = area_share if covered > 1.02 * area_share else None
    cover = kind._cover_note(covered, held, passed, forecast.noun)
    notes = (cover, *notes, *zones.notes, *on_names)
    result._ranking = HotspotRanking(forecast, area_share, zones, notes, place)
    result.notes = texts(notes)
    return result


class HotStreets(Hotspots):
    """The segments with the most expected events per km, up to a share of the street length."""

    _extent, _style = ("length_km", "km"), content.Outline("Hot streets")
    _noun, _remedy = "hot segment", "smooth it (smooth(), --smooth)"

    @staticmethod
    def _names(
        forecast: Forecast[Segments], shapes: Geometries, place: Ints, zones: NamingZones
    ) -> tuple[dict[str, Any], list[Note]]:
        streets = forecast.places.counts.streets
        names, notes = street_names(streets.network.table, streets.network.name)
        beside: list[str | None] = [None] * len(place)
        if streets.has_window or zones.layer is not forecast.places.window:
            beside, on_zones = zones_beside(shapes, zones.layer)
            notes += on_zones
        return {"street": names[place], "zones": beside}, notes

    @staticmethod
    def _cover_note(covered: float, held: float, passed: float | None, noun: str) -> Note:
        tied = Note("segments_tied", percent=100 * passed) if passed else None
        return Note("hot_streets_cover", length=covered, events=held, tied=tied, noun=noun)

    def _revealing(self) -> content.Revealing:
        counts, segment = self._ranking.forecast.places.counts, self._ranking.place
        return content.Revealing(counts.true_counts, REVEALING, segment[self["rank"] - 1])

    def _places(self, table: pd.DataFrame) -> pd.Series:
        names = table[["street", "zones"]].to_numpy()
        return pd.Series(
            [", ".join(filter(pd.notna, row)) for row in names], table.index, name="where"
        )

    def _reported(self) -> tuple[pd.DataFrame, str]:
        blank = [name for name in ("street", "zones") if self[name].isna().all()]
        return self._attributes().drop(columns=blank), ""

    def _picture(self) -> Map:
        forecast = self._ranking.forecast
        streets = forecast.places.counts.streets
        values = {"value": forecast.expected / forecast.places.counts.km / forecast.years}
        drawn = street_map(
            gpd.GeoDataFrame(values, geometry=streets.network.table.geometry.array),
            content.Shading(
                f"{forecast.noun.capitalize()} {self._unit.text}", "value", "peaks", "Not modelled"
            ),
            window=forecast.places.window.union if streets.has_window else None,
            zones=self._zones,
            marked=(self._style, np.asarray(self.geometry.array), self._tips()[:MAX_STREET_TIPS]),
        )
        return self._numbered(drawn)


SHARE_ARGUMENT = "The share of the area (area_share=, --hotspots)"


class Forecasting:
    """What a result gains by giving a `Forecast`."""

    def _forecast(self) -> Forecast[Any]:
        raise NotImplementedError

    def score(self, events: Source, area_share: float = 0.05) -> Score:
        """Score the map on events that it was not made from, such as later ones.

        Parameters
        ----------
        events : path, GeoDataFrame or DataFrame
            The other events. Those outside the window are left out, and counted.
        area_share : float
            The share of the window, or of the street length, that counts as hotspots.

        Returns
        -------
        Score
            The hit rate and three other scores, beside those of simple maps.
        """
        require_share(SHARE_ARGUMENT, area_share)
        return score_forecast(self._forecast(), events, area_share)

    def hotspots(self, area_share: float = 0.05, zones: Source | None = None) -> Hotspots:
        """Outline and rank the places with the highest intensity.

        An area that a fit left out is never a hotspot.

        Parameters
        ----------
        area_share : float
            The share of the window to take, as 0.05 is 5%. On streets it is a share of their
            length, in whole segments.
        zones : path or GeoDataFrame, optional
            Polygons that name the hotspots, in place of the window's.

        Returns
        -------
        Hotspots
            A GeoDataFrame of polygons or, on streets, of segments.
        """
        require_share(SHARE_ARGUMENT, area_share)
        forecast = self._forecast()
        return rank_hotspots(forecast, area_share, naming_zones(forecast.places, zones))
