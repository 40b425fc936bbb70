"""The fits of several groups, as one result."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike

import pandas as pd

from geoppp.gis.reading.layers import Source
from geoppp.models.fit import Fit
from geoppp.models.groups.files import group_plot, write_group_files
from geoppp.models.groups.outcomes import Outcomes
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.text import Noted, Summary
from geoppp.output.content import Figure


@dataclass(frozen=True, eq=False, repr=False)
class GroupFits(Noted):
    """One model fitted to each group. A group is named by its value as text, such as "2023"."""

    _fitted: Outcomes
    _fits: Mapping[str, Fit]

    @property
    def fits(self) -> dict[str, Fit]:
        """The fit of each group that has one.

        >>> group_fits.fits["2022"].test("renters").df
        3
        """
        return dict(self._fits)

    @property
    def failures(self) -> dict[str, str]:
        """Why each of the other groups has none.

        >>> group_fits.failures
        {}
        """
        return dict(self._fitted.failures)

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fits' coefficient tables, one below the other, with a first column ``group``.

        >>> table = group_fits.coefficients
        >>> table.pivot(index=["type", "term"], columns="group", values="ratio").shape
        (6, 3)
        """
        return self._fitted.coefficients

    @property
    def n_events(self) -> int:
        """The number of events that the fits used.

        >>> group_fits.n_events
        3660
        """
        return self._fitted.n_events

    def plot(self) -> Figure:
        """A matplotlib figure of each term's ratio and interval, group by group.

        >>> group_fits.plot().savefig("years.png")
        """
        return group_plot(self._fitted)

    def to_geopackage(
        self,
        path: str | PathLike[str],
        *,
        zones: Source | None = None,
        events: bool = True,
        overwrite: bool = False,
        min_count: int | None = None,
    ) -> list[str]:
        """Write every group's tables and residuals to one file, and return the layers' names.

        ``events=False`` leaves out the layer of event locations. ``min_count`` hides counts from 1
        to one less than it, and the fits of groups that small. For a group's surfaces, save its own
        fit.

        >>> group_fits.to_geopackage("years.gpkg")[:2]
        ['residuals_2021', 'residuals_2022']
        """
        groups = self._fitted.shown(Disclosure(events, min_count))
        return write_group_files(groups, geopackage=path, zones=zones, overwrite=overwrite)[0]

    def to_html(
        self, path: str | PathLike[str], *, overwrite: bool = False, min_count: int | None = None
    ) -> None:
        """Write a report in one file that sets the groups' estimates side by side.

        ``min_count`` is as for `to_geopackage`.

        >>> group_fits.to_html("years.html")
        """
        groups = self._fitted.shown(Disclosure(min_count=min_count))
        write_group_files(groups, report=path, overwrite=overwrite)

    @property
    def _settings(self) -> dict[str, object]:
        return self._fitted.settings

    def _summary_parts(self) -> Summary:
        return self._fitted.summary
