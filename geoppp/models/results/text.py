"""Results as plain text."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from geoppp.basics.private import without_rare_labels
from geoppp.notes.note import Note, by_level, texts

LINE_WIDTH = 100
_ESTIMATES = ["term", "estimate", "se", "ci_low", "ci_high"]


@dataclass(frozen=True)
class Summary:
    """What a result says of itself."""

    heading: Sequence[str]
    body: Sequence[str]
    notes: Sequence[Note] = ()
    sources: Sequence[Path] = ()  # files that a check read, which no output may replace

    def text(self, with_notes: bool = True) -> str:
        """The heading, the warnings, the body and the routine notes, a blank line apart."""
        warnings, routine = by_level(self.notes if with_notes else ())
        warned = (f"Warning: {without_rare_labels(note)}" for note in warnings)
        parts = [_wrapped(self.heading), _wrapped(warned)]
        parts.append(list(self.body))
        if routine:
            parts.append(["Notes", *_wrapped(f"- {without_rare_labels(note)}" for note in routine)])
        return "\n\n".join("\n".join(lines) for lines in parts if lines)


class Summarised(ABC):
    """A result that shows as its summary, at a prompt and in a notebook."""

    @abstractmethod
    def _summary_parts(self) -> Summary: ...

    def summary(self) -> str:
        """The main figures as text, after any warnings and before the routine notes.

        Returns
        -------
        str
            The text, which ``print`` lays out.
        """
        return self._summary_parts().text()

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


class Noted(Summarised):
    """A result that has notes."""

    @property
    def notes(self) -> list[str]:
        """Any warnings, and then everything that was left out and every automatic choice."""
        return texts(self._summary_parts().notes)


def decimals(value: float) -> str:
    """Three decimals, or three significant digits for what is very small or very large."""
    if not math.isfinite(value):
        return str(value)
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


def _wrapped(lines: Iterable[str]) -> list[str]:
    return [textwrap.fill(line, LINE_WIDTH, subsequent_indent="  ") for line in lines]
