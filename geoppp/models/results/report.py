"""The Report: all that an analysis found, as data. Every output is written from one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from geoppp.models.results.text import wrapped
from geoppp.notes.note import Note, by_level, distinct
from geoppp.output.content import Counts, Layer, Section


@dataclass(frozen=True, eq=False)
class Report:
    """What costs time is a function, which only the output that needs it calls.

    A check, such as a cross-validation, gives only the first six fields.
    """

    heading: Sequence[str] = ()  # sentences, which open the summary
    body: Sequence[str] = ()  # its other lines, laid out
    notes: Sequence[Note] = ()
    json: Callable[[], Mapping[str, object]] = dict
    layers: Callable[[], Sequence[Layer]] = list  # of the GeoPackage
    sections: Callable[[], Sequence[Section]] = list  # of the page

    title: str = ""
    model: str = ""
    n_events: int = 0
    inputs: Mapping[str, str] = field(default_factory=dict)  # by role, a name to display
    paths: Sequence[Path] = ()  # the files read, which no output may replace
    settings: Mapping[str, object] = field(default_factory=dict)

    zones: Callable[[], Counts] | None = None  # those of its layer of zones, if it has one
    omits_events: bool = False  # whether some were hidden, which any total in a note would count

    def including(self, *others: "Report") -> "Report":
        """With all that the others hold after its own."""
        parts, body = (self, *others), list(self.body)
        for text in filter(None, (other.text(with_notes=False) for other in others)):
            body += ["", *text.splitlines()]
        return replace(
            self,
            body=body,
            notes=distinct(note for part in parts for note in part.notes),
            paths=[path for part in parts for path in part.paths],
            json=lambda: {key: value for part in parts for key, value in part.json().items()},
            layers=lambda: [layer for part in parts for layer in part.layers()],
            sections=lambda: [section for part in parts for section in part.sections()],
        )

    def text(self, with_notes: bool = True) -> str:
        """The heading, the warnings, the body and the routine notes, a blank line apart."""
        warnings, routine = by_level(self.notes if with_notes else ())
        parts = [wrapped(self.heading), wrapped(f"Warning: {note}" for note in warnings)]
        parts.append(list(self.body))
        if routine:
            parts.append(["Notes", *wrapped(f"- {note}" for note in routine)])
        return "\n\n".join("\n".join(lines) for lines in parts if lines)
