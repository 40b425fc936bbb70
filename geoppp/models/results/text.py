"""Results as plain text."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from geoppp.basics.text import p_text
from geoppp.notes.note import Note, by_level, texts

LINE_WIDTH = 100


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
        parts = [_wrapped(self.heading), _wrapped(f"Warning: {note}" for note in warnings)]
        parts.append(list(self.body))
        if routine:
            parts.append(["Notes", *_wrapped(f"- {note}" for note in routine)])
        return "\n\n".join("\n".join(lines) for lines in parts if lines)


class Summarised(ABC):
    """A result that shows as its summary, at a prompt and in a notebook."""

    @abstractmethod
    def _summary_parts(self) -> Summary: ...

    def summary(self) -> str:
        """The main figures as text, after any warnings and before the routine notes.

        >>> print(fit.summary())
        Multitype regression of 3,660 events...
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
        """Any warnings, and then everything that was left out and every automatic choice.

        >>> any("UTM zone 16N" in note for note in fit.notes)
        True
        """
        return texts(self._summary_parts().notes)


def decimals(value: float) -> str:
    """Three decimals, or three significant digits for what is very small or very large."""
    if not math.isfinite(value):
        return str(value)
    return f"{value:.3f}" if value == 0 or 0.01 <= abs(value) < 1e5 else f"{value:.3g}"


def ratio_text(value: float) -> str:
    """With the digits that tell it from 1, as a ratio per metre or per dollar needs."""
    if 1e-8 < abs(value - 1) < 0.005:
        return f"{value:.{1 - math.floor(math.log10(abs(value - 1)))}f}"
    return decimals(value)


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


def coefficient_lines(table: pd.DataFrame, ratio: str = "ratio") -> list[str]:
    """A coefficient table, with the ratios if it has them, under a heading for each type."""
    regression = "ratio" in table
    middle = ["Poisson se", "p", ratio] if regression else []
    rows, kind = [["term", "estimate", "se", *middle, "95% interval"]], None
    for row in table.itertuples():
        if "type" in table and row.type != kind:
            rows.append([kind := row.type])
        cells = [f"  {row.term}" if kind else row.term, decimals(row.estimate), decimals(row.se)]
        if regression:
            cells += [decimals(row.se_poisson), p_text(row.p_value), ratio_text(row.ratio)]
            cells.append(f"{ratio_text(row.ratio_low)} to {ratio_text(row.ratio_high)}")
        else:
            cells.append(f"{decimals(row.ci_low)} to {decimals(row.ci_high)}")
        rows.append(cells)
    return aligned(rows)


def _wrapped(lines: Iterable[str]) -> list[str]:
    return [textwrap.fill(line, LINE_WIDTH, subsequent_indent="  ") for line in lines]
