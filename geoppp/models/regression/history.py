"""The record of how a fit's terms were chosen."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from geoppp.basics.text import p_text
from geoppp.models.results.report import Report
from geoppp.models.results.text import aligned, decimals
from geoppp.notes.note import Note
from geoppp.output.content import Layer, Picture, Section, Table

CAUTION = Note("selected_on_same_events")


@dataclass(frozen=True, eq=False)
class Round:
    """One round of choosing terms. ``table`` has a row for each term that was a candidate."""

    name: str  # of its table in a GeoPackage, and of its key in JSON
    title: str
    method: Note
    table: pd.DataFrame
    settings: Mapping[str, object]
    pictures: tuple[Picture, ...] = ()

    @property
    def note(self) -> Note:
        if removed := list(self.table["term"][~self.table["kept"]]):
            return Note("terms_removed", method=self.method, title=self.title, terms=removed)
        return Note("no_term_removed", method=self.method, title=self.title)


@dataclass(frozen=True, eq=False)
class Selection:
    """The rounds in their order."""

    rounds: tuple[Round, ...]

    @property
    def settings(self) -> dict[str, object]:
        return {name: dict(each.settings) for name, each in self._named.items()}

    @property
    def _named(self) -> dict[str, Round]:
        """By name; a second round of one kind is numbered."""
        names = [each.name for each in self.rounds]
        return {
            f"{name}_{index + 1}" if name in names[:index] else name: each
            for index, (name, each) in enumerate(zip(names, self.rounds, strict=True))
        }

    @property
    def notes(self) -> list[Note]:
        return [*(each.note for each in self.rounds), CAUTION]

    @property
    def lines(self) -> list[str]:
        return [line for each in self.rounds for line in ("", each.title, *_lines(each.table))]

    @property
    def report(self) -> Report:
        """The fit's own has the notes and the lines."""
        return Report(json=self._json, layers=self._layers, sections=self._sections)

    def _json(self) -> dict[str, Any]:
        return {name: each.table for name, each in self._named.items()}

    def _layers(self) -> list[Layer]:
        return [Table(name, each.table, each.title) for name, each in self._named.items()]

    def _sections(self) -> list[Section]:
        return [
            Section(each.title, [each.note, Table(each.name, each.table), *each.pictures, CAUTION])
            for each in self.rounds
        ]


def _lines(table: pd.DataFrame) -> list[str]:
    formats: dict[str, Callable[[Any], str]] = {"term": str, "df": str, "p_value": p_text}
    formats["kept"] = lambda kept: "yes" if kept else "no"
    columns = [
        [name, *("" if pd.isna(v) else formats.get(name, decimals)(v) for v in table[name])]
        for name in table
    ]
    return aligned(list(zip(*columns, strict=True)))
