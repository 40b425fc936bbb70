"""The Report: all that an analysis found, as data, and its plain text."""

import math
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import pandas as pd

from geoppp._util.notes import Note, by_level, distinct
from geoppp.io.content import Counts, Layer, Section
from geoppp.space.study import Study

LINE_WIDTH = 100
_ESTIMATES = ["term", "estimate", "se", "ci_low", "ci_high"]


def decimals(value: float) -> str:
    """Three decimals, or three significant digits for what is very small or very large."""
    if not math.isfinite(value):
        return "–" if math.isnan(value) else str(value)
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.3g}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines of a table: the first column to the left, and the others to the right.

    A row of one cell is a heading, and sets no width.
    """
    full = [row for row in rows if len(row) > 1]
    widths = [max(map(len, column)) for column in zip(*full, strict=True)]
    return [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    ]


def coefficient_lines(table: pd.DataFrame) -> list[str]:
    """A table of estimates with their errors and intervals."""
    rows = [
        [term, decimals(estimate), decimals(se), f"{decimals(low)} to {decimals(high)}"]
        for term, estimate, se, low, high in table[_ESTIMATES].to_numpy()
    ]
    return aligned([["term", "estimate", "se", "95% interval"], *rows])


def wrapped(lines: Iterable[str]) -> list[str]:
    return [textwrap.fill(line, LINE_WIDTH, subsequent_indent="  ") for line in lines]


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

    study: Study | None = None  # if it has maps, for what is drawn under them
    given_title: str | None = None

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
