"""What the files and the printed result may show of the people behind the events."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.errors import InputError, require_count
from geoppp.basics.private import HIDDEN, QUOTED, without_rare_labels
from geoppp.gis.cells.overlay import Geometries
from geoppp.gis.reading.unlocated import is_named_as_type
from geoppp.models.results.hidden_zones import HiddenZones
from geoppp.models.results.small_counts import blanked, is_small, rows_to_hide
from geoppp.models.results.text import Summary
from geoppp.notes.note import Note, distinct, reworded
from geoppp.output.content import Bullets, Picture, Table, VectorLayer

_Part = TypeVar("_Part")


@dataclass(frozen=True)
class _Counted:
    counts: tuple[str, ...]
    revealing: tuple[str, ...] = ()


# The tables that hold counts, by name. Others are hidden where they are made.
_TABLES = {
    "raised_risk": _Counted(("cases", "controls"), ("relative_risk",)),
    "global_test": _Counted(("cases", "controls")),
}

# Counts reach the outputs in the messages of failed fits too, which are only text. So they are
# found by the ways in which all of geoppp words them.
_NUMBER = r"(?<![\w.])(?<!\d,)(\d+(?:,\d{3})*)"
_NOUN = r"(?:usable |repeated )?(?:event|case|control|row)s?\b"
_COUNTS = (
    re.compile(rf"(?<!than )(?<!needs ){_NUMBER} {_NOUN}(?: of {_NUMBER}\b)?"),  # 3 events of 200
    re.compile(rf"{_NUMBER} of (?:the )?{_NUMBER}(?! polygons)\b"),  # 3 of the 200 events
    re.compile(rf"['\"]: {_NUMBER}(?: of {_NUMBER})?"),  # 'Arson': 3 of 200
    re.compile(rf"{_NUMBER} (?:would|had)\b"),  # Of those, 3 would be inside
)
_TYPE_COUNT = re.compile(rf" {_NUMBER}(?=, |$)")  # 200 events: Arson 3, Theft 197


@dataclass(frozen=True)
class Disclosure:
    """The writers' ``events`` and ``min_count``. By default, no event's place or row is shown."""

    events: bool = False
    min_count: int | None = None
    zones: HiddenZones | None = None  # those that are written with the result

    def __post_init__(self) -> None:
        if self.min_count is not None:
            require_count("min_count= (--min-count)", self.min_count, 1)

    @property
    def least(self) -> int:
        """The smallest count, zero apart, that may be shown."""
        return self.min_count or 1

    @property
    def shows_events(self) -> bool:
        return self.events and self.least == 1

    def hides(self, *counts: float) -> bool:
        return bool(is_small(np.array(counts), self.least).any())

    def hides_areas(self, areas: Geometries, observed: Floats) -> Bools:
        """Which areas' counts would give a small one back, beside those of the zones."""
        if self.zones is None:
            return np.zeros(len(areas), bool)
        return self.zones.revealing(areas, observed)

    def require_enough(self, events: int) -> None:
        if self.hides(events):
            raise InputError(
                f"min_count= (--min-count) is {self.least}, but there are fewer events than that "
                "in all, so nothing can be shown. Use more events, or a lower limit."
            )

    def text(self, text: str, *, always: bool = False) -> str:
        """If one count in the text is small, all go, since the others may add up to it."""
        if not self.events:
            text = without_rare_labels(text)
        found = _counts_in(text)
        if not (always or self._has_small_count(found)):
            return text
        spans = {m.span(i + 1) for m in found for i, digits in enumerate(m.groups()) if digits}
        for start, stop in sorted(spans, reverse=True):
            text = text[:start] + HIDDEN + text[stop:]
        return text

    def _has_small_count(self, found: list[re.Match[str]]) -> bool:
        numbers = [_numbers(match.groups()) for match in found]
        return any(self.hides(*each, abs(each[-1] - each[0])) for each in numbers)

    def notes(
        self, notes: Iterable[Note], settings: Mapping[str, Any], *, always: bool = False
    ) -> tuple[Note, ...]:
        """The notes of a run with these ``settings``. ``always`` hides even their large counts."""
        notes = list(notes)
        # One note's total, less the events used, would be another's small loss.
        always = always or any(self._has_small_count(_counts_in(note)) for note in notes)
        if not self.events:
            model = " ".join(str(settings.get(name, "")) for name in ("formula", "by", "column"))
            notes = [shown for note in notes for shown in _without_other_cells(note, model)]
        if self.least > 1:  # the advice to hide small counts is then moot
            notes = [note for note in notes if note.kind != "segments_show_addresses"]
        shown = [reworded(note, self.text(note, always=always)) for note in notes]
        if self.least > 1:
            shown.append(Note("small_counts_hidden", least=self.least))
        return distinct(shown)

    def summary(self, summary: Summary) -> Summary:
        """Its heading and its body. The notes of a run are gathered, and hidden together."""
        heading, body = ([*map(self.text, lines)] for lines in (summary.heading, summary.body))
        return replace(summary, heading=heading, body=body)

    def settings(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        limit = {} if self.min_count is None else {"min_count": self.min_count}
        return {**settings, **limit}

    def table(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        if self.least == 1 or name not in _TABLES:
            return table
        counted = _TABLES[name]
        rows = rows_to_hide(table[list(counted.counts)].to_numpy(float), self.least)
        return blanked(table, rows, counted.counts + counted.revealing)

    def part(self, part: _Part) -> _Part:
        """A layer of a GeoPackage, or a part of a section of a report."""
        shown: Any = part
        if isinstance(part, str):
            shown = self.text(part)
        elif isinstance(part, Bullets):
            shown = Bullets(list(map(self.text, part.items)))
        elif isinstance(part, Picture) and self.least > 1:
            shown = replace(part, draw=lambda: part.draw().guarded())
        elif isinstance(part, Table | VectorLayer):
            shown = replace(part, table=self.table(part.name, part.table))
        return shown


BY_DEFAULT = Disclosure()


def _counts_in(text: str) -> list[re.Match[str]]:
    found = [match for pattern in _COUNTS for match in pattern.finditer(text)]
    if (start := text.find(" events: ")) >= 0:
        found += _TYPE_COUNT.finditer(text, start)
    return found


def _numbers(texts: Iterable[str | None]) -> list[int]:
    return [int(text.replace(",", "")) for text in texts if text]


def _without_other_cells(note: Note, model: str) -> list[Note]:
    """Of a column that the model does not use, only a warning is given, and it names only types."""
    name = note.values.get("cells_of")
    if name is None or re.search(rf"(?<!\w){re.escape(name)}(?!\w)", model, re.I):
        return [note]
    if note.level != "warning":
        return []
    shown = note if is_named_as_type(name) else re.sub(rf"(?<= of ){QUOTED}", HIDDEN, note)
    return [reworded(note, shown)]
