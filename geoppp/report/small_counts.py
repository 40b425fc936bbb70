"""Which rows, columns and outlines to hide, so that no small count can be worked out."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp.io.content import Counts, Revealing
from geoppp.io.names import fold
from geoppp.report.naming import is_label_column
from geoppp.space.cells import Geometries

_ROUNDING = 1e-7  # in the leverages of standardised columns


def is_small(counts: Floats, min_count: int) -> Bools:
    return (counts > 0) & (counts < min_count)


def rows_to_hide(
    counts: Floats, min_count: int, sums: Floats | None = None, also: Bools | None = None
) -> Bools:
    """The rows of ``counts`` (r, k) with one from 1 to ``min_count`` − 1, and others to mask them.

    ``sums`` (r, q) are the weights of the sums over rows that a reader knows: a column of ones for
    a total, and a regression's terms, against which its residuals add up to zero. Rows are added,
    smallest first, until those sums give no small count away. ``also`` are hidden in any case.
    """
    small = np.asarray(is_small(counts, min_count).any(axis=1))
    hidden = small.copy() if also is None else small | also
    if sums is None or not small.any():
        return hidden
    sums = sums / np.linalg.norm(sums, axis=0).clip(1e-300)
    size = counts.sum(axis=1)
    while True:
        padding = counts[:, total_reveals(counts[hidden], min_count)].sum(axis=1) > 0
        helpful = _masking_rows(sums, hidden, small) | padding
        candidates = np.flatnonzero(helpful & ~hidden & (size > 0))
        if not len(candidates):
            return hidden
        hidden[candidates[size[candidates].argmin()]] = True


def total_reveals(hidden: Floats, min_count: int) -> Bools:
    """By column of some hidden counts (r, k): is their total small, or split in only one way?"""
    total, rows = hidden.sum(axis=0), len(hidden)
    is_forced = total == rows * (min_count - 1)
    if hidden.shape[1] == 1:
        is_forced |= total == rows
    return is_small(total, min_count) | (is_forced & (rows > 0))


def isolating_column(terms: Floats, min_count: int) -> int | None:
    """Any column by which a design tells fewer than ``min_count`` events from all the rest.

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
    high = (basis**2).sum(axis=1) / events > 1 / (min_count - 1) - _ROUNDING
    basis, events = basis[high], events[high]
    for row in basis:
        alike = np.argsort(-(basis @ row) / np.sqrt(events), kind="stable")
        if len(few := alike[np.cumsum(events[alike]) < min_count]):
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


def _masking_rows(sums: Floats, hidden: Bools, small: Bools) -> Bools:
    """The rows that enter an equation which now solves for a small count alone."""
    solver = np.linalg.pinv(sums[hidden], rcond=1e-10)
    leverage = np.einsum("hq,qh->h", sums[hidden], solver)
    solved = (leverage > 1 - _ROUNDING) & small[hidden]
    return np.asarray((np.abs(sums @ solver[:, solved]) > _ROUNDING).any(axis=1))


_SLIVER = 1e-3  # of a zone's area: less is a difference in how borders were drawn


@dataclass(frozen=True, eq=False)
class HiddenZones:
    counts: Counts
    rows: Bools  # (r,) those that are hidden
    min_count: int

    def revealing(self, areas: Geometries, observed: Floats) -> Bools:
        """The areas whose count, set against those of the zones under them, leaves a small one."""
        polygons, sums = self.counts.zones, self.counts.sums
        assert polygons is not None and sums is not None
        totals, reveals = self.counts.values.sum(axis=1), np.zeros(len(areas), bool)
        area, zone = shapely.STRtree(polygons).query(areas, "intersects")
        overlap = shapely.intersection(areas[area], polygons[zone])
        share = shapely.area(overlap) / shapely.area(polygons[zone])
        for index, count in enumerate(observed):
            inside, touched = np.zeros((2, len(totals)), bool)
            inside[zone[(area == index) & (share > 1 - _SLIVER)]] = True
            touched[zone[(area == index) & (share > _SLIVER)]] = True
            gaps = [count - totals[inside & ~self.rows].sum(), totals[touched].sum() - count]
            reveals[index] = is_small(np.array(gaps), self.min_count).any()
            if not reveals[index] and (inside == touched).all() and (inside & self.rows).any():
                more = np.column_stack([sums, inside])
                reveals[index] = self._reveals(inside, more)
                sums = sums if reveals[index] else more
        return reveals

    def _reveals(self, inside: Bools, sums: Floats) -> bool:
        """Whether the total of the zones ``inside`` may not be known, beside these ``sums``."""
        parts = (self.counts.values[self.rows & side] for side in (inside, ~inside))
        return any(total_reveals(part, self.min_count).any() for part in parts) or bool(
            (rows_to_hide(self.counts.values, self.min_count, sums, self.rows) != self.rows).any()
        )


_SAME_COUNTS = 0.8  # of the rows with events, as a few may have been left out


def without_copies(
    table: gpd.GeoDataFrame, hidden: Bools, counts: Floats, revealing: Revealing
) -> gpd.GeoDataFrame:
    """Blank all that the user's columns say of the ``hidden`` ones of r places.

    No test can prove a column harmless, as it may be a rate of a population that is elsewhere, so
    only names, codes and the exposure stay. Each place may have several rows, one after another.
    """
    repeats = len(table) // len(hidden)
    users = table.iloc[::repeats, : revealing.copied].drop(columns=table.active_geometry_name)
    totals, spared = counts.sum(axis=1), set(map(fold, revealing.covariates))
    at_risk = revealing.exposure and fold(revealing.exposure)
    here, everywhere = list[str](), list[str]()
    nearest = _nearest(np.asarray(table.geometry.array)[::repeats])
    for name, column in users.items():
        values = pd.to_numeric(column.astype(str), errors="coerce").to_numpy(float, na_value=np.nan)
        is_constant = len(users) > 1 and column.astype(str).nunique(dropna=False) == 1
        if _is_copy(values, np.column_stack([counts, totals])):
            here.append(name)
        elif not (is_constant or is_label_column(name, column) or fold(name) == at_risk):
            is_pooled = fold(name) not in spared and _is_of_several_rows(values, totals, nearest)
            (everywhere if is_pooled else here).append(name)
    table = blanked(table, hidden.repeat(repeats), here)
    return blanked(table, np.ones(len(table), bool), everywhere)


def _is_copy(values: Floats, counts: Floats) -> bool:
    same = ((values[:, None] == counts) & (counts > 0)).sum(axis=0)
    return bool((same > _SAME_COUNTS * (counts > 0).sum(axis=0)).any())


def _is_of_several_rows(values: Floats, totals: Floats, nearest: Ints) -> bool:
    """Whether a shown row's value may tell of a hidden one's count.

    A district's figure is the same in neighbouring zones, that of any class may be its total, and a
    running total rises by each count.
    """
    known = np.isfinite(values) & (totals > 0)
    if len(np.unique(values[known])) < 2:
        return False
    by_value = pd.Series(totals).groupby(values).transform("sum").to_numpy()
    order = np.argsort(values[known], kind="stable")
    steps = np.diff(values[known][order]) / totals[known][order][1:]
    usual = np.median(steps)
    return bool(
        np.mean((values == values[nearest])[known]) > 0.5
        or np.mean((values == by_value)[known]) > _SAME_COUNTS
        or (usual > 0 and np.mean(np.abs(steps / usual - 1) < 0.1) > _SAME_COUNTS)
    )


def _nearest(shapes: Geometries) -> Ints:
    """For each place, the nearest other one."""
    from scipy.spatial import KDTree

    corners = np.nan_to_num(shapely.bounds(shapes))
    middles = (corners[:, :2] + corners[:, 2:]) / 2
    return np.asarray(KDTree(middles).query(middles, k=2)[1][:, 1] % len(shapes))


FINEST_SQUARE = 500.0  # metres


def squared_off(outline: shapely.Geometry) -> shapely.Geometry:
    """The squares of a fixed grid that an outline touches."""
    west, south, east, north = outline.bounds
    side = FINEST_SQUARE * 2 ** math.ceil(math.log2(max((east - west) / 6 / FINEST_SQUARE, 1)))
    x, y = np.meshgrid(
        side * np.arange(west // side, east // side + 1),
        side * np.arange(south // side, north // side + 1),
    )
    squares = shapely.box(x, y, x + side, y + side).ravel()
    return shapely.union_all(squares[shapely.intersects(squares, outline)])
