"""Results as plain text."""

import html
import math
import textwrap
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence

import pandas as pd

from geoppp.basics.text import p_text

LINE_WIDTH = 100


class Summarised(ABC):
    """A result that shows as its summary, at a prompt and in a notebook."""

    @abstractmethod
    def summary(self) -> str: ...

    def __repr__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"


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
        cells = [
            ("  " if kind else "") + row.term,
            decimals(row.estimate),
            decimals(row.se),
        ]
        if regression:
            cells += [decimals(row.se_poisson), p_text(row.p_value), ratio_text(row.ratio)]
            cells.append(f"{ratio_text(row.ratio_low)} to {ratio_text(row.ratio_high)}")
        else:
            cells.append(f"{decimals(row.ci_low)} to {decimals(row.ci_high)}")
        rows.append(cells)
    return aligned(rows)


def summary_text(heading: Iterable[str], body: Iterable[str], notes: Sequence[str] = ()) -> str:
    """The heading, the body and the notes, a blank line apart."""
    wrapped = [textwrap.fill(line, LINE_WIDTH, subsequent_indent="  ") for line in heading]
    lines = [*wrapped, "", *body]
    if notes:
        bullets = (textwrap.fill(f"- {note}", LINE_WIDTH, subsequent_indent="  ") for note in notes)
        lines += ["", "Notes", *bullets]
    return "\n".join(lines)
