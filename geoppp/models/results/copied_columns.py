"""The user's own columns beside hidden counts. Any of them may follow from the counts."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.gis.cells.overlay import Geometries
from geoppp.gis.values.names import fold
from geoppp.models.results.naming import is_label_column
from geoppp.models.results.small_counts import blanked
from geoppp.output.content import Revealing

_SAME_COUNTS = 0.8  # of the rows with events, as a few may have been left out; a judgement


def without_copies(
    table: gpd.GeoDataFrame, hidden: Bools, counts: Floats, revealing: Revealing
) -> gpd.GeoDataFrame:
    """Blank all that the user's columns say of the ``hidden`` ones of r places.

    No test can prove a column harmless, as it may be a rate of a population that is elsewhere, so
    only names, codes and the exposure stay. Each place may have several rows, one after another.
    """
    repeats = len(table) // len(hidden)
    own = table.iloc[::repeats, : revealing.copied].drop(columns=table.active_geometry_name)
    totals, spared = counts.sum(axis=1), set(map(fold, revealing.covariates))
    at_risk = revealing.exposure and fold(revealing.exposure)
    here, everywhere = list[str](), list[str]()
    nearest = _nearest(np.asarray(table.geometry.array)[::repeats])
    for name, column in own.items():
        values = pd.to_numeric(column.astype(str), errors="coerce").to_numpy(float, na_value=np.nan)
        is_constant = len(own) > 1 and column.astype(str).nunique(dropna=False) == 1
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
