"""A fitted multitype model."""

from dataclasses import dataclass

import geopandas as gpd
import pandas as pd

from geoppp.basics.errors import InputError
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
    """A fitted comparison of types, from `fit_multitype`. It has all that a `Fit` has.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events = geoppp.read_events(city / "incidents.csv", where="offense in ('Robbery', 'Theft')")
    >>> fit = geoppp.fit_multitype(events, "offense ~ renters", window=city / "tracts.gpkg")
    >>> stations = fit.predict(city / "stations.geojson")
    >>> bool((stations.p_robbery_low < stations.p_robbery).all())
    True
    >>> list(fit.surface(cell_size=200))[:3]
    ['probability_robbery', 'probability_robbery_se', 'probability_robbery_low']
    >>> int(fit.residuals().observed_robbery.sum()), list(fit.pcf)
    (440, ['r', 'type_a', 'type_b', 'ratio'])
    >>> tracts = fit.smooth().zones()
    >>> bool((tracts.probability_robbery < tracts.probability_robbery_high).all())
    True

    On streets:

    >>> roads = geoppp.fit_multitype(events, "offense ~ road", streets=city / "streets.gpkg")
    >>> roads.segments().probability_robbery.round(9).nunique() == len(roads.coefficients)
    True
    """

    _fitted: Fitted[MultitypeSolution]

    @property
    def pcf(self) -> pd.DataFrame:
        """The pair correlation of ``type_a`` and ``type_b`` at ``r`` metres, as a ``ratio``.

        The ratio is to the baseline's own. Above 1, the two types lie together at that distance
        more than the baseline does with itself. It is null where the baseline has no pairs.
        """
        return self._fitted.solution.pcf_table(self._fitted.uncertainty)

    def predict(self, points: Source) -> gpd.GeoDataFrame:
        """Give the probability of each type, for an event at each of some places.

        On streets, the covariates are those of the nearest street.

        Parameters
        ----------
        points : path, GeoDataFrame or DataFrame
            The places, in any form that events may take.

        Returns
        -------
        GeoDataFrame
            The points, with ``p_<type>``, and that name with ``_se``, ``_low`` and ``_high``. The
            intervals are made on the log-odds scale. All are null where a covariate is missing.
        """
        model = self._fitted.solution
        table, xy = model.study.locate_points(points)
        matrix = model.terms_at(table, xy)
        columns = model.response(matrix, self._fitted.uncertainty, "p")
        return with_columns(table, columns, unpredicted(matrix[:, 0]))

    def surface(self, cell_size: float | None = None) -> Surface:
        """Give the probabilities as a map, of the window or else of the events' convex hull.

        On streets they are at the mean of the terms along those in each cell, and null where there
        are none.

        Parameters
        ----------
        cell_size : float, optional
            The side of a cell in metres. By default it is chosen from the size of the map.

        Returns
        -------
        Surface
            ``probability_<type>``, and that name with ``_se``, ``_low`` and ``_high``.
        """
        return self._fitted.solution.surface(self._fitted.uncertainty, cell_size)

    def segments(self) -> gpd.GeoDataFrame:
        """Give each type's probability on each street segment. It needs a fit on streets.

        Returns
        -------
        GeoDataFrame
            The streets' rows with ``length_km`` and the columns of `surface`, which are taken at
            the mean of the terms along each segment. They are null where a covariate is missing,
            or is of a class that has no event.
        """
        return self._fitted.solution.segments(self._fitted.uncertainty)

    def smooth(self) -> SmoothedMap:
        """Map each type's probability so that it follows the events nearby, as well as the trend.

        The odds of each type are multiplied by a random field, whose scales are chosen from the
        data. A fit on streets has no such map.

        Returns
        -------
        SmoothedMap
            The map. On it, a column of the events, such as age, is held at its typical value.
        """
        if self._fitted.solution.support is not None:
            raise InputError(
                "A multitype fit on streets has no smoothed map. Fit it without streets= "
                "(--streets), or smooth each type's own intensity on them."
            )
        return SmoothedMap(smooth_types(self._fitted))

    def residuals(self, zones: Source | None = None) -> gpd.GeoDataFrame:
        """Set each zone's count of each type against the model's.

        Parameters
        ----------
        zones : path or GeoDataFrame, optional
            Polygons to use in place of the window's.

        Returns
        -------
        GeoDataFrame
            The zones, with ``observed_<type>``, ``expected_<type>``, their difference
            ``residual_<type>``, and ``z_<type>``: the normal score of the count, which allows for
            clustering unless the fit's errors are Poisson. It is null in a zone with no events, or
            with all of them.
        """
        return self._fitted.solution.residuals(self._fitted.uncertainty, zones)
