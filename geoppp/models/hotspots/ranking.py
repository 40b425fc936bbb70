"""`score` and `hotspots`, for any result that predicts where events will be."""

from typing import Any

from geoppp.basics.errors import require_share
from geoppp.gis.reading.layers import Source
from geoppp.models.hotspots.forecast import Forecast
from geoppp.models.hotspots.places import Segments
from geoppp.models.hotspots.polygons import Hotspots, naming_zones, rank_hotspots
from geoppp.models.hotspots.score import Score, score_forecast
from geoppp.models.hotspots.streets import HotStreets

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

        Ground that a fit left out is never a hotspot.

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
        kind = HotStreets if isinstance(forecast.places, Segments) else Hotspots
        return rank_hotspots(kind, forecast, area_share, naming_zones(forecast.places, zones))
