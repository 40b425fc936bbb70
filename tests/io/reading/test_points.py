"""Points that are made only when asked for, against those that geopandas makes."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp.io.points import LazyPoints, corners, is_lazy
from geoppp.space.study import load_study

XY = np.array([[1, 2], [np.nan, 3], [4, 5], [6, np.inf], [7, 8]])
POINTS = [shapely.Point(xy) if np.isfinite(xy).all() else None for xy in XY]


def changed(table):
    table = table.copy()
    table.loc[0, "geometry"] = shapely.Point(9, 9)
    return table[::2]


@pytest.mark.parametrize(
    ("step", "stays_lazy"),
    [
        (lambda t: t[t.n > 1].reset_index(drop=True).copy(), True),
        (lambda t: t.take([4, 0, 0, 1])[1:], True),
        (lambda t: t[:0], True),
        (lambda t: t.reindex([0, 9]), False),
        (lambda t: pickle.loads(pickle.dumps(pd.concat([t, t]))).to_crs(4326), False),
        (changed, False),
    ],
)
def test_a_table_of_them_behaves_as_any_other(step, stays_lazy):
    lazy, plain = (
        step(gpd.GeoDataFrame({"n": range(5)}, geometry=shapes, crs=32618))
        for shapes in (LazyPoints(XY), POINTS)
    )
    np.testing.assert_array_equal(corners(lazy.geometry.array), plain.bounds[["minx", "miny"]])
    assert is_lazy(lazy.geometry.array) == stays_lazy
    assert list(lazy.geometry) == list(plain.geometry) and lazy.crs == plain.crs


def test_a_study_makes_none_and_a_user_gets_them_made(city):
    study = load_study(city / "incidents.csv", city / "tracts.gpkg")
    assert is_lazy(study.events.geometry.array)
    events = geoppp.read_events(city / "incidents.csv")
    assert type(events.geometry.array) is gpd.array.GeometryArray
