"""The quick ways of checking a study, each against the plain one."""

import numpy as np
import pandas as pd
import pytest
import shapely

from geoppp.io.row_checks import site_numbers
from geoppp.space.window import union_of


@pytest.mark.parametrize(
    "other",
    [(1, 0, 2, 1), (1, 0.3, 2, 0.6), (0.5, 0.5, 2, 2), (0.2, 0.2, 0.8, 0.8), (1, 1, 2, 2)],
    ids=["one border", "part of a border", "overlapping", "inside", "at a corner"],
)
def test_the_union_is_right_however_zones_meet(other):
    polygons = np.array([shapely.box(0, 0, 1, 1), shapely.box(*other)])
    assert union_of(polygons).is_valid and union_of(polygons).equals(shapely.union_all(polygons))


@pytest.mark.parametrize("values", [3, 60, 10**6])
def test_points_share_a_number_just_when_they_share_a_place(values):
    xy = np.random.default_rng(0).integers(values, size=(500, 2)).astype(float)
    xy[:2] = [(np.e, 0), (0, 1)]  # different places with one key
    site, plain = site_numbers(xy), pd.factorize(pd.Series(map(tuple, xy)))[0]
    assert pd.factorize(site)[0].tolist() == plain.tolist() and site.max() == plain.max()
