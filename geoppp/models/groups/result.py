"""The fits of several groups, as one result."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING

import pandas as pd

from geoppp.basics.errors import FitError, InputError, counted, listed
from geoppp.models.fit import Fit
from geoppp.models.results.text import Summarised, summary_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from geoppp.gis.reading.layers import Source


@dataclass(frozen=True, eq=False, repr=False)
class GroupFits(Summarised):
    """One model fitted to each group. A group is named by its value as text, such as "2023"."""

    _by: str
    _outcomes: Mapping[str, Fit | InputError | FitError]
    _sizes: Mapping[str, int]  # events in each group, before its fit left any out
    _splits_window: bool
    _shared_notes: tuple[str, ...]

    @property
    def fits(self) -> dict[str, Fit]:
        """The fit of each group that has one.

        >>> group_fits.fits["2022"].test("renters").df
        3
        """
        return {label: fit for label, fit in self._outcomes.items() if isinstance(fit, Fit)}

    @property
    def failures(self) -> dict[str, str]:
        """Why each of the other groups has none.

        >>> group_fits.failures
        {}
        """
        return {
            label: str(why) for label, why in self._outcomes.items() if not isinstance(why, Fit)
        }

    @property
    def coefficients(self) -> pd.DataFrame:
        """The fits' coefficient tables, one below the other, with a first column ``group``.

        >>> table = group_fits.coefficients
        >>> table.pivot(index=["type", "term"], columns="group", values="ratio").shape
        (6, 3)
        """
        return stacked({label: fit.coefficients for label, fit in self.fits.items()})

    @property
    def n_events(self) -> int:
        """The number of events that the fits used.

        >>> group_fits.n_events
        3660
        """
        return sum(fit.n_events for fit in self.fits.values())

    @property
    def notes(self) -> list[str]:
        """The failures, what was left out and each automatic choice, by group where they differ.

        >>> any("commonest type over all groups" in note for note in group_fits.notes)
        True
        """
        failures = [
            f"Group {label!r}, with {counted(self._sizes[label], 'event')}, was not fitted. {why}"
            for label, why in self.failures.items()
        ]
        own = {
            label: [note for note in fit.notes if note not in self._shared_notes]
            for label, fit in self.fits.items()
        }
        first = [*failures, *self._shared_notes]
        return [*first, *self._caveats(), *gathered_notes(own)]

    def summary(self) -> str:
        """Each group's coefficient table as text, with the notes.

        >>> print(group_fits.summary())
        Multitype regression by year(date): 3 groups, 3,660 events...
        """
        return summary_text(*self._summary_parts(), self.notes)

    def plot(self) -> "Figure":
        """A matplotlib figure of each term's ratio and interval, group by group.

        >>> group_fits.plot().savefig("years.png")
        """
        from geoppp.models.groups.files import group_plot

        return group_plot(self)

    def to_geopackage(
        self,
        path: str | PathLike[str],
        *,
        zones: "Source | None" = None,
        events: bool = True,
        overwrite: bool = False,
    ) -> list[str]:
        """Write every group's tables and residuals to one file, and return the layers' names.

        ``events=False`` leaves out the layer of event locations. For a group's surfaces, save its
        own fit.

        >>> group_fits.to_geopackage("years.gpkg")[:2]
        ['residuals_2021', 'residuals_2022']
        """
        from geoppp.models.groups.files import write_group_files

        names, _ = write_group_files(
            self, geopackage=path, zones=zones, events=events, overwrite=overwrite
        )
        return names

    def to_html(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write a report in one file that sets the groups' estimates side by side.

        >>> group_fits.to_html("years.html")
        """
        from geoppp.models.groups.files import write_group_files

        write_group_files(self, report=path, overwrite=overwrite)

    @property
    def _first(self) -> Fit:
        return next(iter(self.fits.values()))

    @property
    def _title(self) -> str:
        return f"{self._first._model.capitalize()} regression by {self._by}"

    @property
    def _table(self) -> pd.DataFrame:
        """A row for every group, fitted or not."""
        fits, labels = self.fits, list(self._outcomes)
        return pd.DataFrame(
            {
                "group": labels,
                "events": [self._sizes[label] for label in labels],
                "events_used": [fits[label].n_events if label in fits else 0 for label in labels],
                "failure": pd.Series(labels).map(self.failures.get),
            }
        )

    @property
    def _settings(self) -> dict[str, object]:
        """The settings that all the fits share and, under "groups", those that differ."""
        each = {label: fit._settings for label, fit in self.fits.items()}
        shared = {
            name: value
            for name, value in self._first._settings.items()
            if all(name in other and other[name] == value for other in each.values())
        }
        own = {
            label: {name: value for name, value in settings.items() if name not in shared}
            for label, settings in each.items()
        }
        return {**shared, "by": self._by, **({"groups": own} if any(own.values()) else {})}

    def _summary_parts(self) -> tuple[list[str], list[str]]:
        groups, events = counted(len(self.fits), "group"), counted(self.n_events, "event")
        heading = [f"{self._title}: {groups}, {events}", f"Formula: {self._settings['formula']}"]
        if self.failures:
            heading.append(f"Not fitted: {listed(self.failures)}")
        body = []
        for label, fit in self.fits.items():
            own, lines = fit._summary_parts()
            own = [line for line in own if line not in heading]
            body += ["", *summary_text([f"Group {label}", *own], lines).splitlines()]
        return heading, body[1:]

    def _caveats(self) -> list[str]:
        """Where a coefficient means one thing in one group and another in the next."""
        designs = [fit._design for fit in self.fits.values()]
        notes = [
            f"The classes of {text} are not compared with the same class in every group, so their "
            "coefficients, and the intercept, cannot be compared between groups."
            for text in designs[0].classes
            if len({design.classes.get(text, ("",))[0] for design in designs}) > 1
        ]
        if designs[0].memory and len(designs) > 1:
            notes.append(
                "Each group has its own centres, spreads and knots for scale, poly and bs, so "
                "those coefficients need not be on one scale from group to group."
            )
        return notes


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """The groups' tables as one, with a first column ``group``."""
    table = pd.concat(tables, names=["group"])  # a covariance may have a term of that name too
    return table.reset_index("group", allow_duplicates=True).reset_index(drop=True)


def gathered_notes(notes: Mapping[str, list[str]]) -> list[str]:
    """Each note once, after the names of the groups that have it."""
    owners: dict[str, list[str]] = {}
    for label, own in notes.items():
        for note in dict.fromkeys(own):
            owners.setdefault(note, []).append(label)
    return [
        f"In each group: {note}"
        if len(labels) == len(notes) > 1
        else f"In {listed(labels, len(labels))}: {note}"
        for note, labels in owners.items()
    ]
