"""What a Report may show of the people behind the events. No other module decides that.

An analysis says which counts each of its tables rests on (`Revealing`), and writes its sentences
from the tables as they are shown. A map that follows single events offers a pooled form of itself.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import InputError, require_count
from geoppp._util.notes import Note, distinct, reworded
from geoppp._util.private import HIDDEN, NUMBER, QUOTED, without_rare_labels
from geoppp.io.content import (
    Bullets,
    Counts,
    Layer,
    Picture,
    RasterLayer,
    Revealing,
    Section,
    SectionPart,
    Shading,
    VectorLayer,
)
from geoppp.io.row_checks import is_named_as_type
from geoppp.report.record import Report
from geoppp.report.small_counts import (
    HiddenZones,
    blanked,
    is_small,
    isolating_column,
    rows_to_hide,
    squared_off,
    total_reveals,
    without_copies,
)

_Map = TypeVar("_Map")
_Layer = TypeVar("_Layer", bound=Layer)

# Counts reach the outputs in the messages of failed fits too, which are only text. So they are
# found by the ways in which all of geoppp words them.
_NOUN = r"(?:usable |repeated )?(?:event|case|control|row)s?\b"
_COUNTS = (
    re.compile(rf"(?<!than )(?<!needs ){NUMBER} {_NOUN}(?: of {NUMBER}\b)?"),  # 3 events of 200
    re.compile(rf"{NUMBER} of (?:the )?{NUMBER}(?! polygons)\b"),  # 3 of the 200 events
    re.compile(rf"['\"]: {NUMBER}(?: of {NUMBER})?"),  # 'Arson': 3 of 200
    re.compile(rf"{NUMBER} (?:would|had)\b"),  # Of those, 3 would be inside
)
_TYPE_COUNT = re.compile(rf" {NUMBER}(?=, |$)")  # 200 events: Arson 3, Theft 197


@dataclass(frozen=True, eq=False)
class Disclosure:
    """The writers' ``events`` and ``min_count``. By default, no event's place or row is shown."""

    events: bool = False
    min_count: int | None = None
    zones: HiddenZones | None = None  # those that are written with the result

    def __post_init__(self) -> None:
        if self.min_count is not None:
            require_count("min_count= (--min-count)", self.min_count, 1)

    def apply(self, report: Report) -> Report:
        if self.hides(report.n_events):
            raise InputError(
                f"min_count= (--min-count) is {self.min_count}, but there are fewer events than "
                "that in all, so nothing can be shown. Use more events, or a lower limit."
            )
        limit = {} if self.min_count is None else {"min_count": self.min_count}
        return replace(
            report,
            title=self.text(report.title),
            heading=list(map(self.text, report.heading)),
            body=list(map(self.text, report.body)),
            notes=self._notes(report),
            settings={**report.settings, **limit},
            layers=lambda: list(map(self.layer, report.layers())),
            sections=lambda: list(map(self._section, report.sections())),
        )

    def beside(self, zones: Callable[[], Counts] | None) -> "Disclosure":
        """For whatever is written with a layer of these zones, and must not undo its blanks."""
        if zones is None or self._limit == 1:
            return self
        counts = zones()
        return replace(self, zones=HiddenZones(counts, self._hidden(counts), self._limit))

    @property
    def shows_events(self) -> bool:
        return self.events and self._limit == 1

    def hides(self, *counts: float) -> bool:
        return bool(is_small(np.array(counts), self._limit).any())

    def pooled(self, whole: _Map, pool: Callable[[int], _Map] | None) -> _Map:
        """A map, or else its form in which no place stands for a small count."""
        return whole if pool is None or self._limit == 1 else pool(self._limit)

    def small_class(
        self, terms: Callable[[], Mapping[str, Floats]], columns: Sequence[str]
    ) -> str | None:
        """In words, any type or class with a small count and a coefficient of its own.

        A fit makes the expected count of such a class equal the observed one. ``terms`` gives, by
        the words for each type, the sums (r, q) of the design's ``columns`` over each row's events.
        """
        for kind, sums in terms().items() if self._limit > 1 else ():
            if sums[:, 0].sum() < self._limit:
                return f"the few events{kind}"
            if (column := isolating_column(sums, self._limit)) is not None:
                return f"the few events{kind} that {columns[column]!r} sets apart"
        return None

    def layer(self, layer: _Layer) -> _Layer:
        """Without its small counts, and with a legend that says so."""
        shown: Any = layer
        if isinstance(layer, RasterLayer) or shown.revealing is None:
            return layer
        table = self.table(shown.table, shown.revealing)
        if isinstance(layer, VectorLayer) and table is not layer.table:
            styles = [_for_hidden(style, shown.table, table) for style in layer.styles]
            shown = replace(layer, styles=tuple(styles))
        return replace(shown, table=table, revealing=None)

    def table(self, table: pd.DataFrame, revealing: Revealing) -> pd.DataFrame:
        if self._limit == 1:
            return table
        counts = revealing.counts()
        places = self._hidden(counts)
        rows = places if revealing.place is None else places[revealing.place]
        if revealing.copied and places.any():
            table = without_copies(table, places, counts.values, revealing)
        table = blanked(table, rows, revealing.columns) if rows.any() else table
        if revealing.coarsened:
            which = rows | (revealing.coarsened == "all")
            shapes = [
                squared_off(s) if w else s for s, w in zip(table.geometry, which, strict=True)
            ]
            table = table.set_geometry(
                gpd.GeoSeries(shapes, table.index, table.crs, name="geometry")
            )
        return table

    def text(self, text: str, *, always: bool = False) -> str:
        """If one count in the text is small, all go, since the others may add up to it."""
        if not self.events:
            text = without_rare_labels(text)
        if not (always or self._has_small_count(text)):
            return text
        matches = _counts_in(text)
        spans = {m.span(i + 1) for m in matches for i, digits in enumerate(m.groups()) if digits}
        for start, stop in sorted(spans, reverse=True):
            text = text[:start] + HIDDEN + text[stop:]
        return text

    @property
    def _limit(self) -> int:
        """The smallest count, zero apart, that may be shown."""
        return self.min_count or 1

    def _hidden(self, counts: Counts) -> Bools:
        """The places with a small count, and the others that would give one back."""
        also = np.zeros(len(counts.values), bool)
        if counts.segments is not None:
            also |= self._beside_segments(len(also), *counts.segments)
        if self.zones is not None and counts.zones is not None:
            also |= self.zones.rows
        if self.zones is not None and counts.areas is not None:
            also |= self.zones.revealing(counts.areas, counts.values[:, 0])
        rows = rows_to_hide(counts.values, self._limit, counts.sums, also)
        if self.hides(counts.rest) and not rows.any():
            rows[-1:] = True
        return rows

    def _beside_segments(self, zones: int, counts: Counts, segment: Ints, zone: Ints) -> Bools:
        """The zones whose count, less those of their shown segments, gives a hidden one back."""
        reveals, kept = np.zeros(zones, bool), self._hidden(counts)[segment] & (zone >= 0)
        for index, segments in pd.Series(segment[kept]).groupby(zone[kept]):
            parts = segments.value_counts().to_numpy(float)[:, None]
            reveals[index] = len(parts) == 1 or total_reveals(parts, self._limit)[0]
        return reveals

    def _has_small_count(self, text: str) -> bool:
        numbers = (_numbers(match.groups()) for match in _counts_in(text) if self._limit > 1)
        return any(self.hides(*each, abs(each[-1] - each[0])) for each in numbers)

    def _notes(self, report: Report) -> tuple[Note, ...]:
        notes, settings = report.notes, report.settings
        # One note's total, less the events used, would be another's small loss.
        always = report.omits_events or any(map(self._has_small_count, notes))
        if not self.events:
            model = " ".join(str(settings.get(name, "")) for name in ("formula", "by", "column"))
            notes = [shown for note in notes for shown in _without_other_cells(note, model)]
        notes = [reworded(note, self.text(note, always=always)) for note in notes]
        if self._limit > 1:
            notes = [note for note in notes if note.kind != "segments_show_addresses"]
            notes.append(Note("small_counts_hidden", min_count=self._limit))
        return distinct(notes)

    def _section(self, section: Section) -> Section:
        return replace(section, parts=list(map(self._part, section.parts)))

    def _part(self, part: SectionPart) -> SectionPart:
        if isinstance(part, str):
            return self.text(part)
        if isinstance(part, Bullets):
            return Bullets(list(map(self.text, part.items)))
        if isinstance(part, Picture) and self._limit > 1:
            return replace(part, draw=lambda: part.draw().guarded())
        return part


def _for_hidden(style: Any, whole: pd.DataFrame, shown: pd.DataFrame) -> Any:
    if isinstance(style, Shading) and shown[style.column].count() < whole[style.column].count():
        return replace(style, missing=f"Hidden, or {style.missing.lower()}")
    return style


def _counts_in(text: str) -> list[re.Match[str]]:
    matches = [match for pattern in _COUNTS for match in pattern.finditer(text)]
    if (start := text.find(" events: ")) >= 0:
        matches += _TYPE_COUNT.finditer(text, start)
    return matches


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
