"""Which rows of a table of counts to blank, so that no small count can be worked out."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats

_ROUNDING = 1e-7  # in the leverages of standardised columns; a judgement


def is_small(counts: Floats, least: int) -> Bools:
    return (counts > 0) & (counts < least)


def rows_to_hide(
    counts: Floats, least: int, sums: Floats | None = None, also: Bools | None = None
) -> Bools:
    """The rows of ``counts`` (r, k) with one from 1 to ``least`` − 1, and others to mask them.

    ``sums`` (r, q) are the weights of the sums over rows that a reader knows: a column of ones for
    a total, and a regression's terms, against which its residuals add up to zero. Rows are added,
    smallest first, until those sums give no small count away. ``also`` are hidden in any case.
    """
    small = np.asarray(is_small(counts, least).any(axis=1))
    hidden = small.copy() if also is None else small | also
    if sums is None or not small.any():
        return hidden
    sums = sums / np.linalg.norm(sums, axis=0).clip(1e-300)
    size = counts.sum(axis=1)
    while True:
        padding = counts[:, total_reveals(counts[hidden], least)].sum(axis=1) > 0
        helpful = _unsettling(sums, hidden, small) | padding
        candidates = np.flatnonzero(helpful & ~hidden & (size > 0))
        if not len(candidates):
            return hidden
        hidden[candidates[size[candidates].argmin()]] = True


def total_reveals(hidden: Floats, least: int) -> Bools:
    """By column of some hidden counts (r, k): is their total small, or split in only one way?"""
    total, rows = hidden.sum(axis=0), len(hidden)
    is_forced = total == rows * (least - 1)
    if hidden.shape[1] == 1:
        is_forced |= total == rows
    return is_small(total, least) | (is_forced & (rows > 0))


def isolating_column(terms: Floats, least: int) -> int | None:
    """A column by which a design tells fewer than ``least`` events from all the rest, if any does.

    ``terms`` (r, q) are sums over the events of each row, and start with the intercept. Rows are
    told apart so if the design's other rows have a lower rank. Each then has a high leverage.
    """
    terms = terms[terms[:, 0] > 0]
    events = terms[:, 0]
    scaled = terms / np.sqrt(events)[:, None]
    scaled[:, 1:] -= np.sqrt(events)[:, None] * terms[:, 1:].sum(axis=0) / events.sum()
    scaled /= np.linalg.norm(scaled, axis=0).clip(1e-300)
    basis, sizes, turn = np.linalg.svd(scaled, full_matrices=False)
    basis, sizes, turn = basis[:, sizes > 1e-9], sizes[sizes > 1e-9], turn[sizes > 1e-9]
    high = (basis**2).sum(axis=1) / events > 1 / (least - 1) - _ROUNDING
    basis, events = basis[high], events[high]
    for row in basis:
        alike = np.argsort(-(basis @ row) / np.sqrt(events), kind="stable")
        if len(few := alike[np.cumsum(events[alike]) < least]):
            _, shares, directions = np.linalg.svd(basis[few], full_matrices=False)
            if shares[0] > 1 - _ROUNDING:
                return 1 + int(np.abs(directions[0] / sizes @ turn)[1:].argmax())
    return None


def blanked(table: pd.DataFrame, rows: Bools, columns: Iterable[str]) -> pd.DataFrame:
    """A copy with nulls in those rows and columns. Whole numbers stay whole."""
    table = table.copy()
    for name in columns:
        column = table[name]
        table[name] = (column.astype("Int64") if column.dtype.kind in "iu" else column).mask(rows)
    return table


def _unsettling(sums: Floats, hidden: Bools, small: Bools) -> Bools:
    """The rows that enter an equation which now solves for a small count alone."""
    solver = np.linalg.pinv(sums[hidden], rcond=1e-10)
    leverage = np.einsum("hq,qh->h", sums[hidden], solver)
    solved = (leverage > 1 - _ROUNDING) & small[hidden]
    return np.asarray((np.abs(sums @ solver[:, solved]) > _ROUNDING).any(axis=1))
