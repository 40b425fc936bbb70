"""Hot streets: the segments with the most expected events per km, up to a share of the length."""

from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp.basics.arrays import Ints
from geoppp.basics.errors import counted
from geoppp.gis.cells.overlay import Geometries
from geoppp.models.hotspots.forecast import Forecast
from geoppp.models.hotspots.places import Segments
from geoppp.models.hotspots.polygons import REVEALING, Hotspots, NamingZones
from geoppp.models.results.naming import street_names, zones_beside
from geoppp.notes.note import Note
from geoppp.output import content
from geoppp.output.drawings.map_kinds import MOST_STREET_TIPS, street_map
from geoppp.output.drawings.maps import Map

_STYLE = content.Outline("Hot streets")


class HotStreets(Hotspots):
    """Hotspots that are segments."""

    _extent, _style = ("length_km", "km"), _STYLE
    _remedy = "smooth it (smooth(), --smooth)"

    def summary(self) -> str:
        extent = f"{counted(len(self), 'hot segment')} of {self.length_km.sum():,.2f} km in all"
        if self.observed.isna().any():
            return extent
        return f"{extent}, where {counted(round(self.observed.sum()), 'event')} lie"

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
    def _cover_note(covered: float, held: float, passed: float | None) -> Note:
        tied = Note("segments_tied", percent=100 * passed) if passed else None
        return Note("hot_streets_cover", length=covered, events=held, tied=tied)

    def _revealing(self) -> content.Revealing:
        counts, segment = self._ranking.forecast.places.counts, self._ranking.place
        return content.Revealing(counts.true_counts, REVEALING, segment[self["rank"] - 1])

    def _places(self, table: pd.DataFrame) -> pd.Series:
        names = table[["street", "zones"]].to_numpy()
        return pd.Series(
            [", ".join(filter(pd.notna, row)) for row in names], table.index, name="where"
        )

    def _sections(self) -> list[content.Section]:
        table = self._attributes()
        table = table.drop(
            columns=[name for name in ("street", "zones") if table[name].isna().all()]
        )
        return self._ranked_sections(table, "The numbers are the first ranks.", "hot segments")

    def _picture(self) -> Map:
        forecast = self._ranking.forecast
        streets = forecast.places.counts.streets
        values = {"value": forecast.expected / forecast.places.counts.km / forecast.years}
        drawn = street_map(
            gpd.GeoDataFrame(values, geometry=streets.network.table.geometry.array),
            content.Shading(f"Events {self._unit.text}", "value", "peaks", "Not modelled"),
            window=forecast.places.window.union if streets.has_window else None,
            zones=self._zones,
            marked=(_STYLE, np.asarray(self.geometry.array), self._tips()[:MOST_STREET_TIPS]),
        )
        return self._numbered(drawn)
