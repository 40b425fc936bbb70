"""Saving any result, with the checks that were asked for, as a GeoPackage or a report."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Protocol, runtime_checkable

from geoppp.basics.errors import InputError, counted, listed
from geoppp.models.results.appendix import data_section, repeat_section
from geoppp.models.results.disclosure import BY_DEFAULT, Disclosure
from geoppp.models.results.text import Summary
from geoppp.notes.note import Note, by_level, distinct, texts
from geoppp.output.command import without_secrets
from geoppp.output.content import Layer, Section
from geoppp.output.files import PathLike
from geoppp.output.geopackage import write_geopackage
from geoppp.output.report import write_report


@runtime_checkable
class Check(Protocol):
    """What ``include=`` takes.

    Results are public, so they keep these methods private. With ``_settings``, they are all that
    the writers and the command line ask of one.
    """

    def _summary_parts(self) -> Summary: ...

    def _json(self) -> Mapping[str, object]: ...

    def _layers(self) -> Sequence[Layer]: ...

    def _sections(self) -> Sequence[Section]: ...


@runtime_checkable
class _Hiding(Protocol):
    """A check whose own figures can give away a small count."""

    def _hiding(self, disclosure: Disclosure) -> Check: ...


@runtime_checkable
class _Zoned(Protocol):
    """A check that has a layer of zones."""

    def _in_zones(self, zones: Any) -> Check: ...


@dataclass(frozen=True)
class Record:
    """How a result was made."""

    model: str
    inputs: Mapping[str, str]  # by role, a name to display
    paths: Sequence[Path]  # the files read, which no output may replace
    settings: Mapping[str, object]
    notes: Sequence[Note]
    n_events: int


def save_geopackage(
    path: PathLike,
    layers: Sequence[Layer],
    record: Record,
    *,
    include: Iterable[Any] = (),
    overwrite: bool = False,
    disclosure: Disclosure = BY_DEFAULT,
) -> list[str]:
    """Write the layers, those of the checks and the ``run`` table, and return their names."""
    checks = shown_checks(as_checks(include), disclosure)
    record = shown_record(with_checks(record, checks), disclosure)
    formula = {key: value for key, value in record.settings.items() if key == "formula"}
    run = {
        "model": record.model,
        "inputs": dict(record.inputs),
        **formula,
        "n_events": record.n_events,
        "settings": dict(record.settings),
        "notes": texts(record.notes),
        "warnings": texts(by_level(record.notes)[0]),
    }
    layers = [*layers, *(layer for check in checks for layer in check._layers())]
    layers = list(map(disclosure.part, layers))
    return write_geopackage(path, layers, run, overwrite=overwrite, inputs=record.paths)


def save_report(
    path: PathLike,
    title: str,
    sections: Sequence[Section],
    record: Record,
    *,
    include: Iterable[Any] = (),
    overwrite: bool = False,
    disclosure: Disclosure = BY_DEFAULT,
) -> None:
    """Write the sections, with those of the checks, the inputs, the notes and the settings."""
    checks = shown_checks(as_checks(include), disclosure)
    record = shown_record(with_checks(record, checks), disclosure)
    sections = [*sections, *(section for check in checks for section in check._sections())]
    sections = [replace(each, parts=list(map(disclosure.part, each.parts))) for each in sections]
    sections.append(data_section(record.inputs, record.n_events, record.notes))
    sections.append(repeat_section(record.settings))
    write_report(
        path,
        disclosure.text(title),
        sections,
        byline=_byline(record, disclosure),
        warnings=by_level(record.notes)[0],
        overwrite=overwrite,
        inputs=record.paths,
    )


def as_checks(include: Any, named: Mapping[str, Check] | None = None) -> list[Check]:
    """The checks that ``include=`` gives: one or a list, each a result or a key of ``named``."""
    many = isinstance(include, Iterable) and not isinstance(include, Check | str | Mapping)
    checks: list[Any] = [
        (named or {}).get(item, item) if isinstance(item, str) else item
        for item in (include if many else [include])
    ]
    for check in checks:
        if not isinstance(check, Check):
            given = repr(check) if isinstance(check, str) else f"a {type(check).__name__}"
            words = f", or {listed(named)}" if named else ""
            raise InputError(
                f"include= takes the results of checks, such as fit.cross_validate(){words}; "
                f"not {given}."
            )
    return checks


def with_checks(record: Record, checks: Sequence[Check]) -> Record:
    """The record with the checks' notes and input files too."""
    parts = [check._summary_parts() for check in checks]
    notes = distinct([*record.notes, *(note for part in parts for note in part.notes)])
    paths = [*record.paths, *(path for part in parts for path in part.sources)]
    return replace(record, notes=notes, paths=paths)


def shown_checks(checks: Iterable[Check], disclosure: Disclosure) -> list[Check]:
    return [each._hiding(disclosure) if isinstance(each, _Hiding) else each for each in checks]


def checks_in_zones(checks: Iterable[Check], zones: Any) -> list[Check]:
    return [each._in_zones(zones) if isinstance(each, _Zoned) else each for each in checks]


def shown_record(record: Record, disclosure: Disclosure) -> Record:
    """The record without what its notes and settings may not show."""
    disclosure.require_enough(record.n_events)
    notes = disclosure.notes(record.notes, record.settings)
    return replace(record, notes=notes, settings=disclosure.settings(record.settings))


def _byline(record: Record, disclosure: Disclosure) -> str:
    source = without_secrets(record.inputs.get("events", "the data"))
    byline = f"From {counted(record.n_events, 'event')} in {source}."
    if disclosure.least > 1:
        byline += f" Counts below {disclosure.least:,}, other than zero, are hidden."
    return byline
