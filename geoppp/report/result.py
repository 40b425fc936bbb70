"""What all results share: each gives a Report, which is disclosed once and then written."""

import html
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

from geoppp._util.errors import InputError, listed
from geoppp._util.notes import texts
from geoppp.io.safe_writing import PathLike
from geoppp.io.sources import Source
from geoppp.report.backdrop import with_backdrop
from geoppp.report.disclosure import Disclosure
from geoppp.report.files import save
from geoppp.report.record import Report


@dataclass(frozen=True, eq=False)
class Request:
    """What a Report is wanted for."""

    disclosure: Disclosure = field(default_factory=Disclosure)
    zones: Source | None = None  # in place of the window's polygons
    has_layers: bool = False  # whether a GeoPackage is written, or its tables
    has_page: bool = False
    title: str | None = None
    backdrop: Source | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.title, str | None):
            raise InputError(f"title must be text, not {self.title!r}.")

    @property
    def has_files(self) -> bool:
        """Or else it is only printed, and needs no maps."""
        return self.has_layers or self.has_page


@runtime_checkable
class Reporting(Protocol):
    """A result, or a check that ``include=`` takes. They are public, so this method is private."""

    def _report(self, request: Request) -> Report: ...


class Summarised(ABC):
    """A result that shows as its summary, at a prompt and in a notebook."""

    @abstractmethod
    def _report(self, request: Request) -> Report: ...

    def summary(self) -> str:
        """The main figures as text, after any warnings and before the routine notes.

        Returns
        -------
        str
            The text, which ``print`` lays out.
        """
        return disclosed(self, Request()).text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


class Noted(Summarised):
    """A result that has notes."""

    @property
    def notes(self) -> list[str]:
        """Any warnings, and then everything that was left out and every automatic choice."""
        return texts(self._report(Request(Disclosure(events=True))).notes)


class Saved(Noted):
    """A result that has files of its own."""

    def to_geopackage(
        self,
        path: PathLike,
        *,
        zones: Source | None = None,
        events: bool = False,
        include: Iterable[Any] = (),
        overwrite: bool = False,
        min_count: int | None = None,
        title: str | None = None,
        backdrop: Source | None = None,
    ) -> list[str]:
        """Write the maps and tables as styled layers for QGIS.

        Fits by group give their tables and residuals. For surfaces, save one group's fit.

        Parameters
        ----------
        path : path
            The file to write, ending in ``.gpkg``.
        zones : path or GeoDataFrame, optional
            For a fit, fits by group or a smoothed map: polygons in place of the window's.
        events : bool
            True adds the exact place and every column of events: ``probabilities`` for a multitype
            fit, and ``members`` for hotspots and scans. No other layer has an event's place.
        include : list
            For one fit or map, results to save too: those of its ``effect``, ``cross_validate``,
            ``smooth``, ``exceedance``, ``hotspots``, ``score``, ``envelope`` and ``scan``, or
            "errors" for ``compare_se``.
        overwrite : bool
            Replace a file that exists. An input is never replaced.
        min_count : int, optional
            Hide counts from 1 to one less than this, what would reveal them, and the fits of groups
            that small. A density or a smoothed map is made from pools of that many events, and a
            risk map is blank where it rests on fewer.
        title : str, optional
            The name of the QGIS project in the file, or the heading of a report.
        backdrop : path or GeoDataFrame, optional
            Streets or borders, which show faintly through the maps.

        Returns
        -------
        list of str
            The names of the layers written.
        """
        request = Request(Disclosure(events, min_count), zones, True, False, title, backdrop)
        return save(self._disclosed(request, include), path, None, overwrite)

    def to_csv(
        self,
        folder: PathLike,
        *,
        zones: Source | None = None,
        events: bool = False,
        include: Iterable[Any] = (),
        overwrite: bool = False,
        min_count: int | None = None,
    ) -> list[str]:
        """Write each table of the GeoPackage, without its shapes, as a file for a spreadsheet.

        Parameters
        ----------
        folder : path
            Where to put them. It is made if need be.
        zones, events, include, overwrite, min_count
            As for `to_geopackage`.

        Returns
        -------
        list of str
            The names of the tables written.

        Examples
        --------
        >>> import geoppp
        >>> events = geoppp.sample_city() / "incidents.csv"
        >>> geoppp.fit_multitype(events, "offense ~ 1", se="poisson").to_csv("tables")[0]
        'coefficients'
        """
        request = Request(Disclosure(events, min_count), zones, has_layers=True)
        return save(self._disclosed(request, include), None, None, overwrite, folder)

    def to_html(
        self,
        path: PathLike,
        *,
        zones: Source | None = None,
        include: Iterable[Any] = (),
        overwrite: bool = False,
        min_count: int | None = None,
        title: str | None = None,
        backdrop: Source | None = None,
    ) -> None:
        """Write a report in one file that needs no network and shows no event's location.

        Parameters
        ----------
        path : path
            The file to write, ending in ``.html``.
        zones, include, overwrite, min_count, title, backdrop
            As for `to_geopackage`. Fits by group take no ``zones`` here.
        """
        request = Request(Disclosure(False, min_count), zones, False, True, title, backdrop)
        save(self._disclosed(request, include), None, path, overwrite)

    def _options(self, request: Request) -> Collection[str]:
        """Which of ``zones``, ``events`` and ``include`` apply."""
        return ()

    def _named_checks(self) -> Mapping[str, Callable[[], Reporting]]:
        """Those that ``include=`` takes by name."""
        return {}

    def _disclosed(self, request: Request, include: Any) -> Report:
        checks = _as_checks(include, self._named_checks())
        given = {"zones": request.zones is not None, "events": request.disclosure.events}
        for name, value in (given | {"include": checks}).items():
            if value and name not in self._options(request):
                raise InputError(f"{name}= does not apply to this result. Leave it out.")
        return disclosed(self, request, checks)


def disclosed(result: Reporting, request: Request, checks: Iterable[Reporting] = ()) -> Report:
    """The one Report of a result and its checks, without what may not be shown."""
    report = result._report(request)
    request = replace(request, disclosure=request.disclosure.beside(report.zones))
    report = report.including(*(check._report(request) for check in checks))
    if accepted := {note.values["accepted"] for note in report.notes if "accepted" in note.values}:
        report = replace(report, settings={**report.settings, "accept": sorted(accepted)})
    report = replace(request.disclosure.apply(report), given_title=request.title)
    return report if request.backdrop is None else with_backdrop(report, request.backdrop)


def _as_checks(include: Any, named: Mapping[str, Callable[[], Reporting]]) -> list[Reporting]:
    """The checks that ``include=`` gives: one or a list, each a result or a key of ``named``."""
    many = isinstance(include, Iterable) and not isinstance(include, Reporting | str | Mapping)
    checks: list[Any] = [
        named[item]() if isinstance(item, str) and item in named else item
        for item in (include if many else [include])
    ]
    for check in checks:
        if not isinstance(check, Reporting):
            given = repr(check) if isinstance(check, str) else f"a {type(check).__name__}"
            words = f", or {listed(named)}" if named else ""
            raise InputError(
                f"include= takes the results of checks, such as fit.cross_validate(){words}; "
                f"not {given}."
            )
    return checks
