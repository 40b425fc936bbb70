"""A Report as a GeoPackage, and as a page with its data, its notes and how to repeat the run."""

import re
from collections.abc import Collection, Mapping, Sequence

from geoppp._util.errors import counted
from geoppp._util.notes import by_level, texts
from geoppp._util.version import __version__
from geoppp.io.content import Bullets, Facts, Section, SectionPart, Verbatim
from geoppp.io.filters import filter_without
from geoppp.io.geopackage import write_geopackage
from geoppp.io.names import fold
from geoppp.io.safe_writing import PathLike, check_target
from geoppp.io.sources import PATH_OPTIONS
from geoppp.report.command import current_command, typed, without_secrets
from geoppp.report.html import write_report
from geoppp.report.record import Report

_VALUES = "Each … stands for a value that may be one person's, so put it back."
_FOLDERS = (
    "The folders of some files are left out, so put them back. QGIS runs the command on copies of "
    "its layers: to repeat such a run, open it under Processing > History."
)


def save(
    report: Report, geopackage: PathLike | None, page: PathLike | None, overwrite: bool
) -> list[str]:
    """Write either file or both, and return the names of the layers."""
    # Both are checked first, so that one file is not written if the other is refused.
    if page is not None:
        page = check_target(page, overwrite, report.paths, ".html", ".htm")
    names = []
    if geopackage is not None:
        target = check_target(geopackage, overwrite, report.paths, ".gpkg")
        names = write_geopackage(target, report.layers(), _run(report), overwrite=overwrite)
    if page is not None:
        sections = [*report.sections(), _data_section(report), _repeat_section(report.settings)]
        byline, warnings = _byline(report), by_level(report.notes)[0]
        write_report(
            page, report.title, sections, byline=byline, warnings=warnings, overwrite=overwrite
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
