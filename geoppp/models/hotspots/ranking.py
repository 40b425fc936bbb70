"""`score` and `hotspots`, for any result that predicts where events will be."""

import math
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, counted, require_share
from geoppp.basics.grid import Grid
from geoppp.basics.units import KM2
from geoppp.gis.cells.outlines import cell_within, regions
from geoppp.gis.cells.overlay import cell_areas
from geoppp.gis.reading.layers import Source, notes_of, read_attributes
from geoppp.gis.study.study import Study
from geoppp.models.results.disclosure import HIDDEN, Disclosure
from geoppp.models.results.text import Summary, aligned
from geoppp.notes.note import Note, by_level, recognised, texts
from geoppp.output import content
from geoppp.output.maps import raster_map
from geoppp.stats.core.cell_parts import CellParts
from geoppp.stats.prediction.hit_rates import scores, top_share

HOTSPOT_STYLE = content.Outline("Hotspots")
SHARE_ARGUMENT = "The share of the area (area_share=, --hotspots)"
LONE_SITES = 20  # so many never all have a new event by chance


@dataclass(frozen=True, eq=False)
class Forecast:
    """Expected events per km² in each cell of the window; zero where the model has nothing."""

    study: Study
    grid: Grid
    areas: Floats  # (rows, columns) m² inside the window
    intensity: Floats  # (rows, columns)
    has_points: bool = True  # or else the events are counts by polygon
    pooled: "Callable[[int], Forecast] | None" = None  # by min_count, a map that shows no address

    @classmethod
    def of_pieces(cls, study: Study, pieces: CellParts, expected: Floats) -> "Forecast":
        """From the expected count of each piece of a quadrature."""
        assert study.window is not None
        areas = cell_areas(study.window.union, pieces.grid)
        intensity = KM2 * pieces.gather(expected) / np.where(areas > 0, areas, np.inf)
        return cls(study, pieces.grid, areas, intensity)

    @property
    def expected(self) -> Floats:
        return self.intensity * self.areas / KM2


class Score(dict[str, float]):
    """A dict of the four scores. ``notes`` says what was scored, and counts what was left out."""

    notes: list[str]
    _area_share: float
    _events: int
    _records: list[Note]
    _sources: list[Path]

    def __repr__(self) -> str:
        warnings, routine = by_level(self._summary_parts().notes)
        lines = [*(f"# Warning: {note}" for note in warnings), *(f"# {note}" for note in routine)]
        return "\n".join([super().__repr__(), *lines])

    def summary(self) -> str:
        """The scores as text, with any warnings.

        >>> print(intensity_fit.score(city / "incidents.csv").summary())
        Score on other events...
        """
        parts = self._summary_parts()
        return replace(parts, notes=by_level(parts.notes)[0]).text()

    def _hiding(self, disclosure: Disclosure) -> "Score":
        """The first three scores each give the number of hits, and so of misses."""
        hits = round(self["hit_rate"] * self._events)
        if not disclosure.hides(hits, self._events - hits, self._events):
            return self
        shown = copy(self)
        shown.update(dict.fromkeys(("hit_rate", "pai", "pei"), math.nan))
        return shown

    def _summary_parts(self) -> Summary:
        body = aligned(list(self._facts().items()))
        notes = recognised(self.notes, map(Note.stored, self._records))
        return Summary(["Score on other events"], body, notes, self._sources)

    def _json(self) -> dict[str, object]:
        return {"score": {"area_share": self._area_share, **self}}

    def _facts(self) -> dict[str, str]:
        top = f"the top {100 * self._area_share:g}% of the area"
        of_hits = {
            f"Hit rate in {top}": f"{self['hit_rate']:.1%}",
            "Predictive accuracy index (PAI)": f"{self['pai']:.2f}",
            "Predictive efficiency index (PEI)": f"{self['pei']:.2f}",
        }
        if math.isnan(self["hit_rate"]):
            of_hits = dict.fromkeys(of_hits, HIDDEN)
        return {**of_hits, "Log score": f"{self['log_score']:.3f}"}

    def _layers(self) -> list[content.Layer]:
        table = pd.DataFrame([{"area_share": self._area_share, **self}])
        return [content.Table("score", table, "How well the map picks out other events")]

    def _sections(self) -> list[content.Section]:
        reading = (
            "The hit rate is the share of the other events that fall in the hotspots. PAI is how "
            "many times more that is than by chance. PEI compares it with the best choice of cells "
            "in hindsight. The log score judges the whole map: a flat map scores 0, and higher is "
            "better."
        )
        return [content.Section("Score on other events", [content.Facts(self._facts()), reading])]


class Hotspots(gpd.GeoDataFrame):
    """A GeoDataFrame of hotspots that also has ``notes``, and that ``include=`` takes."""

    _metadata = [*gpd.GeoDataFrame._metadata, "notes", "_forecast", "_note", "_share"]  # noqa: RUF012
    notes: list[str]
    _forecast: Forecast
    _note: Note
    _share: float

    def summary(self) -> str:
        """Their number, area and events, as text.

        >>> intensity_fit.hotspots().summary()
        '... hotspots of ... km² in all, where ... events lie'
        """
        extent = f"{counted(len(self), 'hotspot')} of {self.area_km2.sum():,.2f} km² in all"
        if self.observed.isna().any():
            return extent
        return f"{extent}, where {counted(self.observed.sum(), 'event')} lie"

    def _hiding(self, disclosure: Disclosure) -> "Hotspots":
        if self._forecast.pooled is None or disclosure.least == 1:
            return self
        return _ranked(replace(self._forecast.pooled(disclosure.least), pooled=None), self._share)

    def _summary_parts(self) -> Summary:
        return Summary([], [self.summary()], recognised(self.notes, [self._note.stored()]))

    def _json(self) -> dict[str, object]:
        return {"hotspots": self._attributes()}

    def _attributes(self) -> pd.DataFrame:
        return pd.DataFrame(self.drop(columns="geometry"))

    def _layers(self) -> list[content.Layer]:
        table = gpd.GeoDataFrame(self)
        return [
            content.VectorLayer("hotspots", table, "Where intensity is highest", (HOTSPOT_STYLE,))
        ]

    def _sections(self) -> list[content.Section]:
        forecast, window = self._forecast, self._forecast.study.window
        assert window is not None
        values = np.where(forecast.areas > 0, forecast.intensity, np.nan)
        layer = content.RasterLayer("intensity", values, forecast.grid, forecast.study.frame.crs)
        outlines = [(HOTSPOT_STYLE, self.union_all())]
        picture = content.Picture(
            lambda: raster_map(
                {"Hotspots": layer}, "Events per km²", window=window.union, outlines=outlines
            ),
            self._note,
        )
        top = content.Table("hotspots", self._attributes(), "The first hotspots.", most_rows=10)
        return [content.Section("Hotspots", [picture, top])]


class Forecasting:
    """What a result gains by giving a `Forecast`."""

    def _forecast(self) -> Forecast:
        raise NotImplementedError

    def score(self, events: Source, area_share: float = 0.05) -> Score:
        """Score the map on events that it was not made from, such as later ones.

        The hotspots are the cells with the highest intensity, up to ``area_share`` of the window.
        The dict has ``hit_rate``, the share of the events in them; ``pai``, that over
        ``area_share``; ``pei``, that over the best any cells of that area could do; and
        ``log_score``, the mean log of the map's density at the events over a flat map's.

        >>> earlier = geoppp.read_events(city / "incidents.csv").iloc[:1800]
        >>> later = geoppp.read_events(city / "incidents.csv").iloc[1800:]
        >>> density = geoppp.kernel_density(earlier, window=city / "tracts.gpkg")
        >>> density.score(later)["pai"] > 2
        True
        """
        require_share(SHARE_ARGUMENT, area_share)
        forecast = self._forecast()
        study, grid, inside = forecast.study, forecast.grid, forecast.areas > 0
        assert study.window is not None
        table, xy = study.locate_points(events)
        within = study.window.locate(xy) >= 0
        if not within.any():
            raise InputError(
                f"None of the {counted(len(xy), 'event')} to score lies in the window. Check the "
                "file and its CRS."
            )
        cell = cell_within(xy[within], grid, forecast.areas)
        counts = np.bincount(cell, minlength=grid.size)[inside.ravel()]
        result = Score(
            scores(forecast.intensity[inside] / KM2, forecast.areas[inside], counts, area_share)
        )
        notes = [Note("events_scored", events=len(cell), size=grid.dx)]
        if outside := len(xy) - len(cell):
            notes.append(Note("scored_events_outside", events=outside))
        if blank := int(np.sum(forecast.intensity.ravel()[cell] == 0)):
            notes.append(Note("scored_events_unexpected", events=blank))
        notes += _reuse_notes(study.xy, xy[within])
        notes += [Note("among_scored_events", note=note) for note in notes_of(table)]
        result.notes, result._records, result._area_share = texts(notes), notes, float(area_share)
        result._events = len(cell)
        result._sources = list(read_attributes(table).paths)
        return result

    def hotspots(self, area_share: float = 0.05) -> Hotspots:
        """Polygons of the ``area_share`` of the window with the highest intensity.

        A GeoDataFrame with ``rank``, ``area_km2``, ``expected`` events, their ``intensity`` per
        km², and the events ``observed`` there. The hotspot that expects most events comes first.
        ``observed`` is null for counts by polygon, which do not say where in it events lie.

        >>> density = geoppp.kernel_density(city / "incidents.csv", window=city / "tracts.gpkg")
        >>> top = density.hotspots(0.05)  # of 46.5 km²
        >>> round(float(top.area_km2.sum()), 1)
        2.3
        """
        require_share(SHARE_ARGUMENT, area_share)
        return _ranked(self._forecast(), area_share)


def _ranked(forecast: Forecast, area_share: float) -> Hotspots:
    study, grid, areas = forecast.study, forecast.grid, forecast.areas
    assert study.window is not None
    chosen = areas > 0
    chosen[chosen] = top_share(forecast.intensity[chosen], areas[chosen], area_share) > 0
    if chosen.sum() == np.count_nonzero(areas) and area_share < 0.5:
        raise InputError(
            f"The map is flat or has too few cells, so no {100 * area_share:g}% of it is "
            "higher than the rest. Add covariates, or use smaller cells."
        )
    polygons, region = regions(chosen, grid, study.window.union)
    area = np.bincount(region[chosen], areas[chosen]) / KM2
    expected = np.bincount(region[chosen], forecast.expected[chosen])
    of_events = region.ravel()[cell_within(study.xy, grid, areas)]
    observed = np.bincount(of_events + 1, minlength=len(area) + 1)[1:]
    order = np.argsort(-expected, kind="stable")
    columns = {"area_km2": area, "expected": expected, "intensity": expected / area}
    columns = {name: v[order] for name, v in (columns | {"observed": observed}).items()}
    ranked = {"rank": np.arange(1, len(order) + 1), **columns}
    if not forecast.has_points:
        ranked["observed"] = np.full(len(order), np.nan)
    result = Hotspots(ranked, geometry=polygons[order], crs=study.frame.crs)
    covered, held = areas[chosen].sum() / areas.sum(), expected.sum() / forecast.expected.sum()
    tied = Note("cells_tied", percent=100 * area_share) if covered > 1.02 * area_share else None
    result._forecast, result._share = forecast, area_share
    result._note = Note("hotspots_cover", area=covered, events=held, tied=tied)
    result.notes = texts([result._note])
    return result


def _reuse_notes(own: Floats, scored: Floats) -> list[Note]:
    """Say so if the events that made the map are all among those that it is scored on."""
    if len(scored) < len(own):
        return []
    sites, site = np.unique(np.vstack([own, scored]).round(2) @ (1, 1j), return_inverse=True)
    had, has = (np.bincount(part, minlength=len(sites)) for part in np.split(site, [len(own)]))
    if (has == had).all():
        return [Note("scored_on_same_events")]
    # New events come back to every busy address, but not to every one that had a single event.
    if (has >= had).all() and (had == 1).sum() >= LONE_SITES:
        return [Note("scored_on_own_events_too")]
    return []
