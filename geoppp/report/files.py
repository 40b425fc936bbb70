"""A Report as a GeoPackage, as tables, and as a page with its notes and how to repeat the run."""

import re
from collections.abc import Collection, Mapping, Sequence
from functools import cache

from geoppp._util.errors import counted
from geoppp._util.notes import by_level, texts
from geoppp._util.version import __version__
from geoppp.io.content import Bullets, Facts, Section, SectionPart, Verbatim
from geoppp.io.csv_folder import check_folder, write_tables
from geoppp.io.filters import filter_without
from geoppp.io.geopackage import write_geopackage
from geoppp.io.names import fold
from geoppp.io.safe_writing import PathLike, check_target
from geoppp.io.sources import PATH_OPTIONS
from geoppp.report.command import current_command, typed, without_secrets
from geoppp.report.html import write_report
from geoppp.report.record import Report

_ONLY_WARNINGS = "Only what the warnings at the top tell of."
_VALUES = "Each … stands for a value that may be one person's, so put it back."
_FOLDERS = (
    "The folders of some files are left out, so put them back. QGIS runs the command on copies of "
    "its layers: to repeat such a run, open it under Processing > History."
)


def save(
    report: Report,
    geopackage: PathLike | None,
    page: PathLike | None,
    overwrite: bool,
    tables: PathLike | None = None,
) -> list[str]:
    """Write any of these, and return the names of the layers or else of the tables."""
    # All are checked first, so that one file is not written if another is refused.
    if page is not None:
        page = check_target(page, overwrite, report.paths, ".html", ".htm")
    if geopackage is not None:
        geopackage = check_target(geopackage, overwrite, report.paths, ".gpkg")
    names, layers, run = [], cache(report.layers), _run(report)
    if tables is not None:
        names = write_tables(
            check_folder(tables, overwrite), layers(), run, report.paths, overwrite
        )
    if geopackage is not None:
        names = write_geopackage(geopackage, layers(), run, overwrite=overwrite)
    if page is not None:
        sections = [*report.sections(), *_data_sections(report), _repeat_section(report.settings)]
        title, warnings = report.given_title or report.title, by_level(report.notes)[0]
        write_report(
            page, title, sections, byline=_byline(report), warnings=warnings, overwrite=overwrite
        )
    return names


def _run(report: Report) -> dict[str, object]:
    return {
        **({"title": report.given_title} if report.given_title else {}),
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
    byline = f"From {(events := counted(report.n_events, 'event'))} in {source}."
    if report.given_title:
        byline = f"{report.title}. {f'From {source}.' if events in report.title else byline}"
    if (limit := report.settings.get("min_count", 1)) != 1:
        byline += f" Counts below {limit:,}, other than zero, are hidden."
    return byline


def _data_sections(report: Report) -> list[Section]:
    """What was left out follows the results. The other routine notes are in the appendix."""
    inputs, (warnings, routine) = report.inputs, by_level(report.notes)
    named = {role[:1].upper() + role[1:]: without_secrets(name) for role, name in inputs.items()}
    parts: list[SectionPart] = [Facts({**named, "Events used": report.n_events})]
    losses = [note for note in routine if note.tells_of_loss]
    if choices := [note for note in routine if note not in losses]:
        parts += ["These notes record each automatic choice.", Bullets(choices)]
    left_out: list[SectionPart] = [Bullets(losses)] if losses else []
    if any(note.tells_of_loss for note in warnings):
        left_out.append("The warnings at the top tell of more." if losses else _ONLY_WARNINGS)
    return [
        Section("What was left out", left_out or ["Nothing was left out."]),
        Section("Data and notes", parts, role="appendix"),
    ]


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
