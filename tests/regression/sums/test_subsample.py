from itertools import product

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import geoppp
from geoppp import FitError, InputError

SQUARE = shapely.box(0, 0, 1000, 1000)


@pytest.fixture(scope="module")
def events():
    random = np.random.default_rng(0)
    xy = random.uniform(0, 1000, (300, 2))[[*range(300), 0, 0, 1]]
    return pd.DataFrame(xy, columns=["x", "y"]).assign(loss=random.gamma(2, 50, 303), kind="a")


def subsample(events, statistic, window=SQUARE, **options):
    return geoppp.subsample(events, statistic, window=window, crs="local", **options)


def plain_4_3(events, total, size, overlap):
    """The window's area times (4.3), with ``total`` worked out afresh on each block's events."""
    starts = np.arange(0, 1000 - size + 1e-6, size * (1 - overlap))
    scaled = [
        total(events[events.x.between(x, x + size) & events.y.between(y, y + size)]) / size
        for x, y in product(starts, starts)
    ]
    deviations = np.array(scaled) - np.mean(scaled, axis=0)
    return 1e6 * np.mean([np.outer(each, each) for each in deviations], axis=0)


def both(table):
    return {"count": np.ones(len(table)), "loss": table.loss}


@pytest.mark.parametrize(("size", "overlap"), [(250, 0), (400, 0.25), (500, 0.75)])
def test_a_statistic_of_points_equals_a_plain_4_3(events, size, overlap):
    def total(table):
        return np.array([len(table), table.loss.sum()])

    found = subsample(events, both, block_size=size, overlap=overlap)
    np.testing.assert_allclose(found.coefficients.estimate, total(events))
    np.testing.assert_allclose(found.covariance, plain_4_3(events, total, size, overlap))


@pytest.mark.parametrize("overlap", [0, 0.5])
def test_a_statistic_of_ordered_pairs_equals_a_plain_4_3(events, overlap):
    def statistic(first, second, distance):
        return np.column_stack([distance, first.loss * (first.geometry.x <= second.geometry.x)])

    def total(table):
        x, y, loss = (table[name].to_numpy() for name in ("x", "y", "loss"))
        distance = np.hypot(x[:, None] - x, y[:, None] - y)
        near = (distance <= 60) & ~np.eye(len(x), dtype=bool)
        return np.array([distance[near].sum(), (loss[:, None] * (x[:, None] <= x))[near].sum()])

    found = subsample(events, statistic, block_size=250, overlap=overlap, max_distance=60)
    np.testing.assert_allclose(found.coefficients.estimate, total(events))
    np.testing.assert_allclose(found.covariance, plain_4_3(events, total, 250, overlap))
    assert any("wholly inside" in note for note in found.notes)


def test_partial_blocks_count_by_their_area():
    """These events are very even, so a triangle's cut blocks must add almost no spread."""
    xy = 1000 * stats.qmc.Halton(2, scramble=False).random(10_000)
    table = pd.DataFrame(xy, columns=["x", "y"]).assign(one=1)
    triangle = shapely.Polygon([(0, 0), (1000, 0), (0, 1000)])
    for size in (None, 300):
        row = subsample(table, "one", triangle, block_size=size).coefficients.iloc[0]
        assert row.se < 0.5 * np.sqrt(row.estimate)


@pytest.mark.parametrize("overlap", [0, 0.5])
def test_a_chosen_size_finds_the_poisson_variance(overlap):
    xy = np.random.default_rng(1).uniform(0, 1000, (4000, 2))
    marks = np.random.default_rng(2).standard_normal((4000, 20))
    found = subsample(pd.DataFrame(xy, columns=["x", "y"]), lambda _: marks + 1, overlap=overlap)
    assert np.diag(found.covariance).mean() == pytest.approx(4000 * 2, rel=0.25)
    assert any("was chosen" in note for note in found.notes)


@pytest.mark.parametrize("size", [None, 250])
def test_the_ellipsoid_is_where_the_test_gives_five_percent(events, size):
    found = subsample(events, both, block_size=size)
    centre = found.coefficients.estimate.to_numpy()
    for angle in (0, 1, 2):
        edge = centre + np.array([np.cos(angle), np.sin(angle)]) @ found.ellipsoid().to_numpy()
        assert found.test(edge).p_value == pytest.approx(0.05)
    assert (found.test(edge).statistic == pytest.approx(stats.chi2.ppf(0.95, 2))) == bool(size)
    assert found.test(pd.Series(centre[::-1], ["loss", "count"])).p_value == 1


def test_a_statistic_cannot_change_the_callers_events(events):
    def meddling(table):
        table["loss"] *= 2
        return table.loss

    before = events.loss.sum()
    assert subsample(events, meddling).coefficients.estimate[0] == pytest.approx(2 * before)
    assert events.loss.sum() == before


@pytest.mark.parametrize(
    ("statistic", "options", "message"),
    [
        (len, {}, "a value for each event"),
        ("kind", {}, "must be numbers"),
        ("los", {}, "Did you mean 'loss'"),
        (3, {}, "must be a function"),
        (lambda table: table.loss.where(table.index > 1), {}, "missing or infinite for 2 events"),
        (lambda a, b, distance: distance, {}, "give max_distance"),
        (both, {"max_distance": 50}, "must take 3 arguments"),
        ("loss", {"max_distance": 50}, "must be a function"),
        ("loss", {"block_size": 1500}, "as large as the study area or larger"),
        ("loss", {"block_size": 600, "window": shapely.box(0, 0, 1000, 500)}, "Too few blocks"),
        ("loss", {"block_size": -1}, "positive number"),
        ("loss", {"overlap": 1}, "overlap"),
        ("loss", {"window": None}, "needs a window"),
    ],
)
def test_bad_input_is_explained(events, statistic, options, message):
    with pytest.raises(InputError, match=message):
        subsample(events, statistic, **options)


def test_what_the_blocks_cannot_measure_is_refused(events):
    with pytest.raises(InputError, match=r"No two events lie within 0.01 m"):
        subsample(events[:300], lambda a, b, distance: distance, max_distance=0.01)
    with pytest.raises(FitError, match="the same in every block"):
        subsample(events, lambda table: table.loss < 0)
    twice = subsample(events, lambda table: {"a": table.loss, "b": 2 * table.loss})
    with pytest.raises(FitError, match="follows from the others"):
        twice.ellipsoid()
    with pytest.raises(InputError, match="expected must be 2 numbers"):
        twice.test([1, 2, 3])


def test_a_statistic_that_comes_back_sorted_keeps_its_places(events):
    plain = subsample(events, lambda table: table.geometry.x).coefficients
    result = subsample(events, lambda table: table.geometry.x.sort_values()).coefficients
    pd.testing.assert_frame_equal(result, plain)


@pytest.mark.parametrize(
    ("statistic", "message"),
    [
        (lambda places: places.renters / len(places), "each place on its own"),
        (lambda places: places.renters > places.renters.median(), "each place on its own"),
        (lambda places: places.loss, "only the geometry and the fit's covariates"),
    ],
)
def test_a_total_must_be_a_function_of_place(intensity_fit, statistic, message):
    with pytest.raises(InputError, match=message):
        intensity_fit.total(statistic)


def test_a_total_offers_no_method_that_it_refuses(intensity_fit):
    with pytest.raises(InputError, match=r"Too few blocks.*or geoppp\.subsample,"):
        intensity_fit.total("renters", se=geoppp.se.Blocks(5000))
