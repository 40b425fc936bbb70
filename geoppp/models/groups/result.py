"""The fits of several groups, as one result."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import pandas as pd

from geoppp.gis.reading.layers import Source
from geoppp.models.fit import Fit
from geoppp.models.groups.files import group_report
from geoppp.models.groups.outcomes import Outcomes
from geoppp.models.groups.report import group_plot
from geoppp.models.results.report import Report
from geoppp.models.results.result import Request, Saved, write
from geoppp.output.content import Figure
from geoppp.output.figures.figure import as_figure


@dataclass(frozen=True, eq=False, repr=False)
class GroupFits(Saved):
    """One model fitted to each group, from `fit_groups`.

    A group is named by its value as text, such as "2023".

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> years = geoppp.fit_groups(geoppp.fit_intensity, events, "~ renters", by="year(date)",
    ...                           window=tracts, cell_size=400)
    >>> print(years.summary())
    Intensity regression by year(date): 3 groups, 3,660 events...
    >>> print(years.notes[0])
    Distances and areas are measured in WGS 84 / UTM zone 16N (EPSG:32616).
    >>> years.n_events, years.failures, years.fits["2022"].test("renters").df
    (3660, {}, 1)
    >>> years.coefficients.pivot(index="term", columns="group", values="ratio").shape
    (2, 3)
    >>> years.plot().savefig("years.png")
    >>> years.to_geopackage("years.gpkg")[:2]
    ['residuals_2021', 'residuals_2022']
    >>> years.to_html("years.html")
    """

    _fitted: Outcomes
    _fits: Mapping[str, Fit]

    @property
    def fits(self) -> dict[str, Fit]:
        """The fit of each group that has one, by the group's name."""
        return dict(self._fits)

    @property
    def failures(self) -> dict[str, str]:
        """Why each of the other groups has no fit, by the group's name."""
        return dict(self._fitted.failures)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fits' coefficient tables, one below the other, with a first column ``group``."""
        return self._fitted.coefficients

    @property
    def n_events(self) -> int:
        """The number of events that the fits used."""
        return self._fitted.n_events

    def plot(self) -> Figure:
        """Draw the groups' estimates side by side.

        Returns
        -------
        matplotlib.figure.Figure
            Each term's ratio and interval, for up to 60 groups.
        """
        return as_figure(group_plot(self._fitted))

    def to_geopackage(
        self,
        path: str | PathLike[str],
        *,
        zones: Source | None = None,
        events: bool = False,
        overwrite: bool = False,
        min_count: int | None = None,
    ) -> list[str]:
        """Write every group's tables and residuals to one file. For surfaces, save a group's fit.

        Parameters
        ----------
        path, zones, events, overwrite
            As for `Fit.to_geopackage`.
        min_count : int, optional
            Hide counts from 1 to one less than this, and the fits of groups that small.

        Returns
        -------
        list of str
            The names of the layers written.
        """
        options: Any = {"zones": zones, "overwrite": overwrite, "min_count": min_count}
        return write(self, geopackage=path, events=events, **options)

    def _report(self, request: Request) -> Report:
        return group_report(self._fitted, request)
