"""Hot streets: the segments with the most expected events per km, up to a share of the length."""

from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp.basics.errors import InputError, counted
from geoppp.basics.units import KM
from geoppp.models.hotspots.forecast import StreetForecast
from geoppp.models.hotspots.polygons import REVEALING, HotspotRanking, Hotspots, NamingZones
from geoppp.models.results.naming import street_names, zones_beside
from geoppp.notes.note import Note, texts
from geoppp.output import content
from geoppp.output.drawings.map_kinds import MOST_STREET_TIPS, street_map
from geoppp.output.drawings.maps import Map
from geoppp.stats.prediction.hit_rates import top_share

_STYLE = content.Outline("Hot streets")


class HotStreets(Hotspots):
    """Hotspots that are segments."""

    _ranking: HotspotRanking[StreetForecast]
    _extent, _style = ("length_km", "km"), _STYLE

    def summary(self) -> str:
        extent = f"{counted(len(self), 'hot segment')} of {self.length_km.sum():,.2f} km in all"
        if self.observed.isna().any():
            return extent
        return f"{extent}, where {counted(round(self.observed.sum()), 'event')} lie"

    def _ranked_again(self, least: int, why: Note) -> Hotspots:
        ranking = self._ranking
        assert ranking.forecast.pooled is not None
        forecast = replace(ranking.forecast.pooled(least), pooled=None)
        return rank_streets(forecast, ranking.area_share, ranking.zones, why)

    def _revealing(self) -> content.Revealing:
        ranking = self._ranking
        assert ranking.segments is not None
        segment = ranking.segments[self["rank"] - 1]
        return content.Revealing(ranking.forecast.counts.true_counts, REVEALING, segment)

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
        streets = forecast.counts.streets
        values = {"value": forecast.expected / forecast.counts.km / forecast.years}
        drawn = street_map(
            gpd.GeoDataFrame(values, geometry=streets.network.table.geometry.array),
            content.Shading(f"Events {self._unit.text}", "value", "peaks", "Not modelled"),
            window=forecast.window.union if streets.has_window else None,
            zones=self._zones,
            marked=(_STYLE, np.asarray(self.geometry.array), self._tips()[:MOST_STREET_TIPS]),
        )
        return self._numbered(drawn)


def rank_streets(
    forecast: StreetForecast, area_share: float, zones: NamingZones, *notes: Note
) -> HotStreets:
    """The segments are those that `score` counts."""
    counts, network = forecast.counts, forecast.counts.streets.network
    is_top = (top_share(forecast.per_metre, network.length, area_share) > 0) & (
        forecast.expected > 0
    )
    if area_share < 0.5 and is_top.sum() == np.count_nonzero(counts.modelled):
        raise InputError(
            f"The map is flat or has too few segments, so no {100 * area_share:g}% of it is higher "
            "than the rest. Add covariates, or smooth it (smooth(), --smooth)."
        )
    rows = np.flatnonzero(is_top)[np.argsort(-forecast.expected[is_top], kind="stable")]
    lines, length = np.asarray(network.table.geometry.array)[rows], network.length[rows]
    names: list[str | None] = [None] * len(rows)
    streets, on_names = street_names(network.table, network.name)
    if counts.streets.has_window or zones.layer is not forecast.window:
        names, on_zones = zones_beside(lines, zones.layer)
        on_names += on_zones
    columns = {
        "rank": np.arange(1, len(rows) + 1),
        "length_km": length / KM,
        "expected": forecast.expected[rows],
        "intensity": KM * forecast.per_metre[rows] / forecast.years,
        "observed": counts.observed[rows],
        "street": pd.Series(streets[rows], dtype=object),
        "zones": pd.Series(names, dtype=object),
    }
    result = HotStreets(columns, geometry=lines, crs=network.table.crs)
    covered, held = length.sum() / network.length.sum(), forecast.expected[rows].sum()
    tied = Note("segments_tied", percent=100 * area_share) if covered > 1.02 * area_share else None
    cover = Note(
        "hot_streets_cover", length=covered, events=held / forecast.expected.sum(), tied=tied
    )
    notes = (cover, *notes, *zones.notes, *on_names)
    result._ranking = HotspotRanking(
        forecast, area_share, zones, forecast.window.union, notes, segments=rows
    )
    result.notes = texts(notes)
    return result
