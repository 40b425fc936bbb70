import pickle

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from geoppp import Density, Distance, InputError, Polygons, Raster
from geoppp.space.sampler import resolve_covariates
from geoppp.space.study import load_study
from tests.space.gridded import ORIGIN, layer, points, sampled, scatter

HALVES = [shapely.box(0, 0, 500, 1000), shapely.box(500, 0, 1000, 1000)]
FEATURES = [
    shapely.Point(100, 100),
    shapely.Point(100, 100),
    shapely.MultiLineString([[(0, 900), (400, 700), (420, 990)], [(900, 0), (990, 50)]]),
    shapely.box(500, 300, 900, 700) - shapely.box(600, 400, 800, 600),
    shapely.GeometryCollection([shapely.Point(300, 400), shapely.LineString([(0, 0), (0, 300)])]),
]


@pytest.fixture(scope="module")
def study():
    events = points(
        [[100, 100], [900, 100], [1000.5, 500]], age=[30, None, 50], shift=list("NDN"), both=1
    )
    return load_study(events, layer(HALVES, Income=["1,200", "3,400"], use=["shop", None], both=2))


def resolve(study, *names, event_columns=True, **covariates):
    return resolve_covariates(names, covariates, study, event_columns=event_columns)


def test_columns_of_the_window_and_of_the_events(study):
    sampler = resolve(study, "income", "use", "age", "shift")
    data = sampler.at_events(study)
    assert data.income.tolist() == [1200, 3400, 3400]
    assert data.use.isna().tolist() == [False, True, True]
    assert_array_equal(data.age, [30, np.nan, 50])
    assert data["shift"].tolist() == list("NDN")
    assert sampler.event_names == ("age", "shift")
    assert list(sampler.only({"use", "income"}).at_points(study.xy)) == ["income", "use"]


def test_other_points_bring_their_own_event_columns(study):
    sampler, xy = resolve(study, "income", "shift"), ORIGIN + np.array([[1, 1], [-9, 1]])
    data = sampler.at_points(xy, pd.DataFrame({"SHIFT": ["n", None]}))
    assert_array_equal(data.income, [1200, np.nan])
    assert data["shift"].cat.codes.tolist() == [1, -1]
    with pytest.raises(InputError, match="Give points that have a column 'shift'"):
        sampler.at_points(xy)
    with pytest.raises(InputError, match="'X', which no event has"):
        sampler.at_points(xy, pd.DataFrame({"shift": ["X", "D"]}))
    with pytest.raises(InputError, match="must hold numbers"):
        resolve(study, "age").at_points(xy, pd.DataFrame({"age": ["old", "young"]}))


def test_a_name_in_both_is_refused_until_an_entry_settles_it(study):
    with pytest.raises(InputError, match=r"both the window and the events.*--polygons both=WINDOW"):
        resolve(study, "both")
    settled = resolve(study, "both", both=Polygons(study.window.table, "both"))
    for sampler in (settled, resolve(study, "both", event_columns=False)):
        assert sampler.at_events(study).both.tolist() == [2, 2, 2]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("incme", {}, "Did you mean 'Income'"),
        ("polise", {"police": "x.tif"}, "Did you mean 'police'"),
        ("geometry", {}, "neither a covariate nor a column"),
        ("age", {"event_columns": False}, "known only at the events"),
        ("age", {"police": "x.tif"}, "does not use the covariate 'police'"),
        ("z", {"z": points([[0, 0]])}, "is a GeoDataFrame. Wrap it in"),
        ("z", {"z": Raster(np.ones((2, 2)))}, "not a ndarray"),
        ("z", {"z": Polygons(layer(HALVES, rate=1), "rat")}, "Did you mean 'rate'"),
        ("z", {"z": Polygons(points([[0, 0]], rate=1), "rate")}, "must be polygons"),
        ("z", {"z": Polygons(layer(shapely.box(9e3, 0, 1e4, 9), a=1), "a")}, "does not reach"),
        ("z", {"z": Density(points([[9000, 0]]), 100)}, "8.0 km from the study area"),
    ],
)
def test_refusals(study, name, options, message):
    with pytest.raises(InputError, match=message):
        resolve(study, name, **options)


@pytest.mark.parametrize(
    "make", [lambda: Density("a", 0), lambda: Raster("a", band=0), lambda: Polygons("a", 3)]
)
def test_bad_arguments_are_refused_before_anything_is_read(make):
    with pytest.raises(InputError, match="must be"):
        make()


@pytest.mark.parametrize("crs", ["EPSG:32618", "EPSG:4326", "EPSG:2248", "EPSG:3857"])
def test_distance_density_and_polygons_match_brute_force_in_any_crs(crs):
    xy, features = scatter(300), layer(FEATURES).to_crs(crs)
    apart = shapely.distance(shapely.points(xy)[:, None], np.array(FEATURES))
    assert_allclose(sampled(Distance(features), xy)[0], apart.min(axis=1), atol=1e-4)
    within = (apart <= 200).sum(axis=1)
    assert_allclose(sampled(Density(features, 200), xy)[0], within / (np.pi * 0.2**2))
    halves = Polygons(layer(HALVES, side=[0, 1]).to_crs(crs), "side")
    assert_array_equal(sampled(halves, xy)[0], xy[:, 0] > 500)


def test_an_event_at_a_feature_is_at_zero_whatever_the_crs():
    assert sampled(Distance(points([[123, 456]]).to_crs(2248)), [[123, 456]])[0][0] == 0


def test_empty_and_distant_features_are_pointed_out():
    values, notes = sampled(Distance(layer([shapely.Point(9000, 0), None])), [[0, 0]])
    assert values[0] == 9000
    assert "1 feature of the z features table with no usable location" in notes
    assert "8.0 km from the study area" in notes


def test_a_sampler_survives_pickling(study):
    features = layer(FEATURES)
    sampler = resolve(study, "use", "a", "b", a=Distance(features), b=Density(features, 300))
    copy = pickle.loads(pickle.dumps(sampler))
    pd.testing.assert_frame_equal(copy.at_events(study), sampler.at_events(study))
