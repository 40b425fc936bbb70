"""Results as plain text."""

import math
import textwrap
from collections.abc import Iterable, Sequence

import pandas as pd

LINE_WIDTH = 100
_ESTIMATES = ["term", "estimate", "se", "ci_low", "ci_high"]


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


def wrapped(lines: Iterable[str]) -> list[str]:
    return [textwrap.fill(line, LINE_WIDTH, subsequent_indent="  ") for line in lines]
