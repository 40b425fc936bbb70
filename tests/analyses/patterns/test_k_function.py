import math
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp import InputError
from geoppp.io.inputs import notes_of
from geoppp.stats import k_function as stats

BOX = shapely.box(0, 0, 1000, 600)
RAGGED = (
    shapely.Polygon([(0, 0), (900, 80), (1000, 600), (480, 330), (60, 560)])
    .difference(shapely.Point(300, 200).buffer(90, quad_segs=3))
    .union(shapely.box(1050, 0, 1200, 200))
)


def scatter(window, count, seed=0):
    xy = np.random.default_rng(seed).uniform(0, [1200, 600], (4 * count, 2))
    return pd.DataFrame(xy[shapely.contains_xy(window, *xy.T)][:count], columns=["x", "y"])


def k_of(events, window=BOX, **options):
    return geoppp.k_function(events, window=window, crs="local", **options)


def brute_force(events, window, weights, r):
    xy, total = events[["x", "y"]].to_numpy(), np.zeros(len(r))
    for i, j in zip(*np.triu_indices(len(xy), 1), strict=True):
        if (distance := math.dist(xy[i], xy[j])) <= max(r):
            shifted = shapely.affinity.translate(window, *(xy[j] - xy[i]))
            total += (
                2 * weights[i] * weights[j] / window.intersection(shifted).area * (distance <= r)
            )
    return total


@pytest.mark.parametrize(("window", "tolerance"), [(BOX, 1e-9), (RAGGED, 2e-3)])
def test_k_equals_a_loop_over_exactly_shifted_windows(window, tolerance):
    events = scatter(window, 60)
    events = pd.concat([events, events[:3], events[:1]], ignore_index=True)
    intensity, r = 60 + events.x.to_numpy() / 10, np.array([150, 0, 30, 77.7, 30])
    plain = brute_force(events, window, 1e6 / intensity, r)
    found = k_of(events, window, intensity=intensity, r=r, renormalise=False).k
    np.testing.assert_allclose(found, plain, rtol=tolerance)
    renormalised = k_of(events.assign(level=intensity), window, intensity="level", r=r).k
    np.testing.assert_allclose(
        renormalised, plain * window.area / np.sum(1e6 / intensity), tolerance
    )
    even = brute_force(events, window, np.ones(64), r) * window.area**2 / (64 * 63)
    np.testing.assert_allclose(k_of(events, window, r=r).k, even, rtol=tolerance)


def test_a_poisson_pattern_in_a_ragged_window_has_g_of_one():
    table = k_of(scatter(RAGGED, 2000), RAGGED)
    assert table.r.iloc[-1] == pytest.approx(150)
    np.testing.assert_allclose(table.k[32:], table.k_poisson[32:], rtol=0.03)
    np.testing.assert_allclose(table.g[16:], 1, atol=0.06)


def test_g_follows_a_thomas_process_and_leaves_out_coincident_pairs():
    window, truth = shapely.box(0, 0, 3000, 3000), geoppp.PairCorrelation("thomas", 2, 30)
    events = geoppp.simulate.thomas(window, 800, variance=2, scale=30, crs="local")
    table = k_of(pd.concat([events, events]), window, r=[0, 15, 30, 90])
    np.testing.assert_allclose(table.g, truth(table.r), rtol=0.12)
    assert table.k[0] == pytest.approx(window.area / (2 * len(events) - 1))


def test_pairs_beyond_the_budget_are_binned_within_the_stated_error(monkeypatch):
    events = geoppp.simulate.thomas(RAGGED, 8000, variance=1, scale=20, crs="local")
    events = pd.concat([events, events[:500]])
    exact = k_of(events, RAGGED)
    monkeypatch.setattr(stats, "EXACT_PAIRS", 60_000)
    binned = k_of(events, RAGGED)
    assert "k_binned" not in [note.kind for note in notes_of(exact)]
    assert "counted on a grid" in notes_of(binned)[-1]
    np.testing.assert_allclose(binned.k[:15], exact.k[:15], rtol=1e-12)
    assert 1e-6 < np.abs(binned.k / exact.k - 1).max() < 0.005
    with pytest.raises(InputError, match="need r up to"):
        k_of(events, RAGGED, se="subsampling")


def test_intervals_have_about_the_poisson_variance():
    r = np.array([0, 10, 20])
    table = k_of(scatter(BOX, 2000), r=r, se="subsampling")
    np.testing.assert_allclose(table.k_se[1:], np.sqrt(2 * math.pi * BOX.area) * r[1:] / 2000, 0.35)
    assert (table.k_low < table.k)[1:].all() and (table.k < table.k_high)[1:].all()
    assert table.k_se.isna().tolist() == [True, False, False]


def test_every_form_of_intensity_gives_the_same_k():
    events = pd.concat([pd.DataFrame({"x": [-500], "y": [0]}), scatter(BOX, 200)])
    field = geoppp.simulate.gaussian_field(BOX, scale=200, cell_size=50, crs="local")
    surface = replace(field, bands={"intensity": 300 * np.exp(field["field"] / 3)})
    values = surface["intensity"].ravel()[field.grid.cell_of(events.to_numpy())]
    expected = k_of(events, intensity=surface).k
    for form in (values, list(values), pd.Series(values), geoppp.Raster(surface)):
        np.testing.assert_allclose(k_of(events, intensity=form).k, expected)
    flat = geoppp.fit_intensity(events, window=BOX, crs="local", se="poisson", cell_size=20)
    np.testing.assert_allclose(k_of(events, intensity=flat).k, k_of(events).k * 199 / 200)
    smooth = geoppp.kernel_density(events, window=BOX, crs="local", bandwidth=300, cell_size=50)
    assert "kernel map" in notes_of(k_of(events, intensity=smooth))[0]
    assert "events per km²" in notes_of(k_of(events, intensity=200 / BOX.area))[0]


def test_area_that_a_fit_left_out_is_no_part_of_the_window():
    halves = [shapely.box(0, 0, 500, 600), shapely.box(500, 0, 1000, 600)]
    window, events = gpd.GeoDataFrame({"people": [9, 0]}, geometry=halves), scatter(BOX, 300)
    options = {"exposure": "people", "se": "poisson", "cell_size": 20, "crs": "local"}
    fit = geoppp.fit_intensity(events, window=window, **options)
    west = k_of(events[events.x < 500], halves[0], intensity=fit.n_events / 0.3, r=[40, 100])
    np.testing.assert_allclose(k_of(events, window, intensity=fit, r=[40, 100]).k, west.k)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"r": [10, 590]}, "hardly overlaps"),
        ({"r": [-1]}, "zero or more"),
        ({"r": []}, "one or more finite"),
        ({"r": "far"}, "one or more finite"),
        ({"intensity": [1, 2]}, "one value for each"),
        ({"intensity": np.arange(20)}, "zero or negative at 1 of 20 events"),
        ({"intensity": 0}, "positive number"),
        ({"intensity": {}}, "not a dict"),
        ({"se": "blocks"}, "se cannot be 'blocks'"),
        ({"renormalise": "no"}, "True or False"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        k_of(scatter(BOX, 20), **options)
