"""What all results share: each gives a Report, which is disclosed once and then written."""

import html
import re
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, runtime_checkable

from geoppp._util.errors import InputError, counted, listed
from geoppp._util.notes import by_level, texts
from geoppp._util.version import __version__
from geoppp.io.content import Bullets, Facts, Section, SectionPart, Verbatim
from geoppp.io.filters import filter_without
from geoppp.io.geopackage import write_geopackage
from geoppp.io.names import fold
from geoppp.io.safe_writing import PathLike, check_target
from geoppp.io.sources import PATH_OPTIONS, Source
from geoppp.report.command import current_command, typed, without_secrets
from geoppp.report.disclosure import Disclosure
from geoppp.report.html import write_report
from geoppp.report.record import Report

# --------------------------------------------------------------------------------------------------
# A command without the values that were typed into it and may be one person's.

_FILTERS, _LISTS = ("--where", "--score-where"), ("--missing", "--merge")
_AFTER_PATH = re.compile(rf"\|(subset|missing)=(.*?)(?=\|(?:{'|'.join(PATH_OPTIONS)})=|$)", re.S)


def without_values(words: Sequence[str], values: Collection[str]) -> list[str]:
    """The words, with an ellipsis for each of the values in a filter, a code or a merge."""
    parts = {fold(part) for value in values for part in re.split("[=,]", value)}

    def shown(flag: str, text: str) -> str:
        if flag in (*_FILTERS, "subset"):
            return filter_without(text, values)
        if flag in (*_LISTS, "missing"):
            return re.sub("[^=,]+", lambda part: "…" if fold(part[0]) in parts else part[0], text)
        return _AFTER_PATH.sub(lambda option: f"|{option[1]}={shown(*option.groups())}", text)

    result = []
    for before, word in zip(["", *words], words, strict=False):
        flag, equals, text = word.partition("=")
        is_joined = flag in (*_FILTERS, *_LISTS)
        result.append(flag + equals + shown(flag, text) if is_joined else shown(before, word))
    return result


# --------------------------------------------------------------------------------------------------
# A Report as a GeoPackage, and as a page with its data, its notes and how to repeat the run.

_VALUES = "Each … stands for a value that may be one person's, so put it back."
_FOLDERS = (
    "The folders of some files are left out, so put them back. QGIS runs the command on copies of "
    "its layers: to repeat such a run, open it under Processing > History."
)


def save(
    report: Report, geopackage: PathLike | None, page: PathLike | None, overwrite: bool
) -> list[str]:
    """Write either file or both, and return the names of the layers."""
    if page is not None:  # so that one file is not written if the other is refused
        check_target(page, overwrite, report.paths, ".html", ".htm")
    names = []
    if geopackage is not None:
        check_target(geopackage, overwrite, report.paths, ".gpkg")
        layers, run = report.layers(), _run(report)
        names = write_geopackage(geopackage, layers, run, overwrite=overwrite, inputs=report.paths)
    if page is not None:
        write_report(
            page,
            report.title,
            [*report.sections(), _data_section(report), _repeat_section(report.settings)],
            byline=_byline(report),
            warnings=by_level(report.notes)[0],
            overwrite=overwrite,
            inputs=report.paths,
        )
    return names


def _run(report: Report) -> dict[str, object]:
    return {
        "model": report.model,
        "inputs": dict(report.inputs),
        **{key: value for key, value in report.settings.items() if key == "formula"},
        "n_events": report.n_events,
        "settings": dict(report.settings),
        "notes": texts(report.notes),
        "warnings": texts(by_level(report.notes)[0]),
    }


def _byline(report: Report) -> str:
    source = without_secrets(report.inputs.get("events", "the data"))
    byline = f"From {counted(report.n_events, 'event')} in {source}."
    if (limit := report.settings.get("min_count", 1)) != 1:
        byline += f" Counts below {limit:,}, other than zero, are hidden."
    return byline


def _data_section(report: Report) -> Section:
    inputs = report.inputs
    named = {role[:1].upper() + role[1:]: without_secrets(name) for role, name in inputs.items()}
    parts: list[SectionPart] = [Facts({**named, "Events used": report.n_events})]
    warnings, routine = by_level(report.notes)
    if routine:
        lead = "With the warnings at the top, these notes" if warnings else "These notes"
        parts.append(
            f"{lead} count everything that was left out, and record each automatic choice."
        )
        parts.append(Bullets(routine))
    elif warnings:
        parts.append("There are no notes besides the warnings at the top.")
    else:
        parts.append("Nothing was left out.")
    return Section("Data and notes", parts, role="appendix")


def _repeat_section(settings: Mapping[str, object]) -> Section:
    seed = f" and the seed {settings['seed']}" if "seed" in settings else ""
    same = f"With the same files, geoppp {__version__}{seed}, it gives the same result."
    parts: list[SectionPart]
    if command := current_command():
        words = without_values(command.words, command.private)
        parts = [f"This command made the report. {same}", Verbatim(f"geoppp {typed(words)}")]
        parts += [_VALUES] if command.private else []
        parts += [_FOLDERS] if command.lacks_folders else []
    else:
        parts = [f"This was made in Python. Call the same function with the data above. {same}"]
    parts.append("These were the settings, whether given or chosen from the data.")
    parts.append(Facts({name: _exact(value) for name, value in settings.items()}))
    return Section("How to repeat this", parts, role="appendix")


def _exact(value: object) -> str:
    """A setting with the digits that are needed to repeat the run."""
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_exact(item)}" for name, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_exact, value))
    return f"{value:.6g}" if isinstance(value, float) else "none" if value is None else str(value)


# --------------------------------------------------------------------------------------------------


@dataclass(frozen=True, eq=False)
class Request:
    """What a Report is wanted for."""

    disclosure: Disclosure = field(default_factory=Disclosure)
    zones: Source | None = None  # in place of the window's polygons
    has_layers: bool = False  # whether a GeoPackage is written
    has_page: bool = False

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
        self, path: PathLike, *, overwrite: bool = False, min_count: int | None = None
    ) -> list[str]:
        """Write the result as layers for QGIS. No event's location is written.

        Parameters
        ----------
        path : path
            The file to write, ending in ``.gpkg``.
        overwrite : bool
            Replace a file that exists. An input is never replaced.
        min_count : int, optional
            Hide counts from 1 to one less than this, and what would reveal them.

        Returns
        -------
        list of str
            The names of the layers written.
        """
        return write(self, geopackage=path, overwrite=overwrite, min_count=min_count)

    def to_html(
        self, path: PathLike, *, overwrite: bool = False, min_count: int | None = None
    ) -> None:
        """Write a report in one file.

        Parameters
        ----------
        path : path
            The file to write, ending in ``.html``.
        overwrite, min_count
            As for `to_geopackage`.
        """
        write(self, page=path, overwrite=overwrite, min_count=min_count)


def disclosed(result: Reporting, request: Request, checks: Iterable[Reporting] = ()) -> Report:
    """The one Report of a result and its checks, without what may not be shown."""
    report = result._report(request)
    request = replace(request, disclosure=request.disclosure.beside(report.zones))
    report = report.including(*(check._report(request) for check in checks))
    return request.disclosure.apply(report)


def write(
    result: Reporting,
    *,
    geopackage: PathLike | None = None,
    page: PathLike | None = None,
    zones: Source | None = None,
    events: bool = False,
    include: Any = (),
    overwrite: bool = False,
    min_count: int | None = None,
) -> list[str]:
    """What the public writers do. It returns the names of the layers."""
    request = Request(
        Disclosure(events, min_count), zones, geopackage is not None, page is not None
    )
    return save(disclosed(result, request, as_checks(include)), geopackage, page, overwrite)


def as_checks(include: Any, named: Mapping[str, Reporting] | None = None) -> list[Reporting]:
    """The checks that ``include=`` gives: one or a list, each a result or a key of ``named``."""
    many = isinstance(include, Iterable) and not isinstance(include, Reporting | str | Mapping)
    checks: list[Any] = [
        (named or {}).get(item, item) if isinstance(item, str) else item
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
