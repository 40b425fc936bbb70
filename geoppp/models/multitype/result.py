"""A fitted multitype model."""

from dataclasses import dataclass

import geopandas as gpd
import pandas as pd

from geoppp.gis.reading.layers import Source
from geoppp.models.fit import Fit
from geoppp.models.multitype.smoothed import smooth_types
from geoppp.models.multitype.solution import MultitypeSolution
from geoppp.models.regression.fitted import Fitted
from geoppp.models.results.surface import Surface
from geoppp.models.results.zones import unpredicted, with_columns
from geoppp.models.smoothing.result import SmoothedMap


@dataclass(frozen=True, eq=False, repr=False)
class MultitypeFit(Fit):
    """What `geoppp.fit_multitype` returns."""

    _fitted: Fitted[MultitypeSolution]

    @property
    def pcf(self) -> pd.DataFrame:
        """The pair correlation of two types at ``r`` metres, as a ``ratio`` to the baseline's own.

        Above 1, the two types lie together at that distance more than the baseline does with
        itself. The ratio is null where the baseline has no pairs.

        >>> list(fit.pcf.columns)
        ['r', 'type_a', 'type_b', 'ratio']
        """
        return self._fitted.solution.pcf_table(self._fitted.uncertainty)

    def predict(self, points: Source) -> gpd.GeoDataFrame:
        """The points, with the probability of each type given an event there.

        Each type has ``p_<type>``, and that name with ``_se``, ``_low`` and ``_high``. The 95%
        intervals are made on the log-odds scale. All are null where a covariate is missing.

        >>> stations = fit.predict(city / "stations.geojson")
        >>> bool((stations.p_robbery_low < stations.p_robbery).all())
        True
        """
        model = self._fitted.solution
        table, xy = model.study.locate_points(points)
        matrix = model.design.matrix(model.sampler.at_points(xy, table))
        columns = model.response(matrix, self._fitted.uncertainty, "p")
        return with_columns(table, columns, unpredicted(matrix[:, 0]))

    def surface(self, cell_size: float | None = None) -> Surface:
        """Those probabilities on a grid, as ``probability_<type>`` with their errors and intervals.

        The grid covers the window or, without one, the convex hull of the events.

        >>> surface = fit.surface(cell_size=200)
        >>> list(surface)[:3]
        ['probability_assault', 'probability_assault_se', 'probability_assault_low']
        """
        return self._fitted.solution.surface(self._fitted.uncertainty, cell_size)

    def smooth(self) -> SmoothedMap:
        """A map of each type's probability that follows the events nearby, as well as the trend.

        The odds of each type are multiplied by a random field, whose scales are chosen from the
        data. A column of the events, such as age, is held at its typical value on the map.

        >>> tracts = fit.smooth().zones()
        >>> bool((tracts.probability_robbery < tracts.probability_robbery_high).all())
        True
        """
        return SmoothedMap(smooth_types(self._fitted))

    def residuals(self, zones: Source | None = None) -> gpd.GeoDataFrame:
        """The zones, by default the window's, with the fit of each type in each.

        For each type there are ``observed_<type>``, ``expected_<type>``, their difference
        ``residual_<type>``, and ``z_<type>``: the normal score of the count, which allows for
        clustering unless the fit's errors are Poisson. ``z`` is null in a zone with no events, or
        with all of them.

        >>> tracts = fit.residuals()
        >>> len(tracts), int(tracts.observed_robbery.sum())
        (83, 440)
        """
        return self._fitted.solution.residuals(self._fitted.uncertainty, zones)
