"""The record of one note, and the catalogue that words it."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from functools import cache
from importlib import resources
from string import Formatter
from typing import Any

from geoppp._util.errors import counted, listed
from geoppp._util.json import plain
from geoppp._util.text import amount

# Every note on data that were not used says so in one of these ways.
_LOSS = re.compile(r"left out|leaves? out [\d[]|did not count|^The filter ", re.I)


class Note(str):
    """A ``kind``, a ``level`` and plain ``values``. As text, it is their wording.

    A "warning" may change the conclusion, and a "routine" note records a choice. A note that
    quotes a warning among its values is a warning too. One that names classes of any column of the
    events, which the model may not use, gives that column as the value ``cells_of``. A "refusal"
    is for `unless_accepted`, and never reaches an output as it is.
    """

    kind: str
    level: str
    values: dict[str, Any]

    def __new__(cls, kind: str, /, **values: Any) -> "Note":
        level, wording = catalogue()[kind]
        for quoted in [value for value in values.values() if isinstance(value, Note)]:
            level = "warning" if quoted.level == "warning" else level
            values |= {k: quoted.values[k] for k in ("cells_of", "accepted") if k in quoted.values}
        return _restored(_Wording().vformat(wording, (), values), kind, level, plain(values))

    @property
    def tells_of_loss(self) -> bool:
        return bool(_LOSS.search(self))

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, self.stored()

    def stored(self) -> tuple[str, str, str, dict[str, Any]]:
        """The record in JSON's own types, for `recognised`."""
        return str(self), self.kind, self.level, self.values


def distinct(notes: Iterable[Note]) -> tuple[Note, ...]:
    return tuple(dict.fromkeys(notes))


def by_level(notes: Iterable[Note]) -> tuple[tuple[Note, ...], tuple[Note, ...]]:
    """The warnings and the routine notes, each once and in the order given."""
    notes = distinct(notes)
    warnings = tuple(note for note in notes if note.level == "warning")
    return warnings, tuple(note for note in notes if note.level != "warning")


def warnings_first(notes: Iterable[Note]) -> tuple[Note, ...]:
    warnings, routine = by_level(notes)
    return warnings + routine


def texts(notes: Iterable[Note]) -> list[str]:
    """Notes as users get them: plain text, each once, with the warnings first."""
    return [str(note) for note in warnings_first(notes)]


def reworded(note: Note, text: str) -> Note:
    """The note with other text. It loses its values, which may hold what the text leaves out."""
    return note if text == note else _restored(text, note.kind, note.level, {})


def recognised(lines: Iterable[str], stored: Iterable[Any]) -> tuple[Note, ...]:
    """The records behind a list of `texts` that a user has held, and may have added to."""
    known = {record[0]: _restored(*record) for record in stored}
    return tuple(
        line if isinstance(line, Note) else known.get(line) or Note("as_given", text=line)
        for line in lines
    )


@cache
def catalogue() -> Mapping[str, tuple[str, str]]:
    """The level and the wording of each kind. A refusal has a line for each of its paragraphs."""
    return {
        kind: (level, "\n".join(" ".join(part.split()) for part in wording.split("\n\n")))
        for level, _, kinds in _tables()
        for kind, wording in kinds.items()
    }


@cache
def refusal_kinds() -> Mapping[str, str]:
    """For each refusal, what ``accept=`` calls it. Several wordings may share that word."""
    return {kind: word for _, word, kinds in _tables() if word for kind in kinds}


@cache
def _tables() -> list[tuple[str, str, dict[str, str]]]:
    """The level, any word that accepts them, and the wordings of each table of the catalogue."""
    folder = resources.files(__package__).joinpath("wording")
    files = [file for file in folder.iterdir() if file.name.endswith(".toml")]
    return [
        (level, word, kinds)
        for file in files
        for level, table in tomllib.loads(file.read_text("utf-8")).items()
        for word, kinds in (table if level == "refusal" else {"": table}).items()
    ]


def _restored(text: str, kind: str, level: str, values: dict[str, Any]) -> Note:
    note = str.__new__(Note, text)
    note.kind, note.level, note.values = kind, level, values
    return note


class _Wording(Formatter):
    """Python's formats, and ``{n:count event}``, ``{names:list}`` or ``{names:list 6}``,
    ``{size:in m}``, and ``{more:then}`` for a further sentence that may be None."""

    def format_field(self, value: Any, format_spec: str) -> str:
        match format_spec.split(" ", 1):
            case ["count", noun]:
                return counted(value, noun)
            case ["list", *most]:
                return listed(value, *map(int, most))
            case ["in", unit]:
                return amount(value, unit)
            case ["then"]:
                return f" {value}" if value else ""
        return format(value, format_spec)
