"""The end of every report: the data, the notes, and how to repeat the run."""

from collections.abc import Mapping, Sequence

from geoppp.basics.version import __version__
from geoppp.models.results.private_words import without_values
from geoppp.notes.note import Note, by_level
from geoppp.output.command import current_command, typed, without_secrets
from geoppp.output.content import Bullets, Facts, Section, SectionPart, Verbatim

_VALUES = "Each … stands for a value that may be one person's, so put it back."
_FOLDERS = (
    "The folders of some files are left out, so put them back. QGIS runs the command on copies of "
    "its layers: to repeat such a run, open it under Processing > History."
)


def data_section(inputs: Mapping[str, str], events: int, notes: Sequence[Note]) -> Section:
    named = {role[:1].upper() + role[1:]: without_secrets(name) for role, name in inputs.items()}
    parts: list[SectionPart] = [Facts({**named, "Events used": events})]
    warnings, routine = by_level(notes)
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


def repeat_section(settings: Mapping[str, object]) -> Section:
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
