"""The smoothed map of an intensity, from points and from counts by polygon."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import geoppp
from validation import later_events, smoothing

BOX = shapely.box(0, 0, 2000, 2000)


def smooth(events, formula="~ 1", window=BOX, cell_size=100, **options):
    options |= {"window": window, "cell_size": cell_size, "crs": "local", "se": "poisson"}
    return geoppp.fit_intensity(events, formula, **options).smooth()


def quarters():
    corners = np.mgrid[0:2000:1000, 0:2000:1000].reshape(2, -1)
    return gpd.GeoDataFrame(geometry=shapely.box(*corners, *corners + 1000))


def test_it_predicts_later_crime_in_dc(dc):
    earlier, later, _ = later_events.dc()
    fit = geoppp.fit_intensity(earlier, window=dc / "tracts.gpkg", cell_size=100, se="poisson")
    score = fit.smooth().score(later, 0.01)
    assert score["hit_rate"] > 0.24
    assert score["log_score"] > 1.17


@pytest.mark.parametrize("replicate", [smoothing.of_points, smoothing.of_counts])
def test_intervals_and_chances_hold_in_a_simulated_city(replicate):
    row = replicate(smoothing.BROAD, 1, np.random.default_rng(5))
    assert 0.88 < row["zones covered"] < 1
    assert row["zones right"] > 0.88 * row["zones flagged"] > 8


def test_the_surface_the_zones_and_the_points_agree(smoothed, city):
    surface, tracts = smoothed.surface(), smoothed.zones()
    fitted = smoothed._smoothed.pieces.cells
    events = np.nansum(surface["intensity"] * fitted.gather(fitted.area)) / 1e6
    assert events == pytest.approx(tracts.smoothed.sum(), rel=1e-9)
    assert events == pytest.approx(3660, rel=0.005)
    np.testing.assert_allclose(tracts.rate * tracts.population, tracts.smoothed)
    np.testing.assert_allclose(tracts.ratio, tracts.rate / (3660 / tracts.population.sum()))
    assert ((tracts.exceedance > 0.975) == (tracts.rate_low > tracts.rate / tracts.ratio)).all()
    cells = surface.to_frame()
    inner = gpd.read_file(city / "tracts.gpkg").to_crs(cells.crs).buffer(-110).union_all()
    cells = cells[cells.within(inner)]
    points = smoothed.predict(cells[["geometry"]])
    pd.testing.assert_frame_equal(points[list(surface)], cells[list(surface)], rtol=1e-6)


def test_each_zone_lies_nearer_its_count_than_the_trend_does(smoothed):
    tracts = smoothed.zones()
    misses = (tracts[["smoothed", "expected"]].T - tracts.observed).abs().T
    assert (misses.smoothed < misses.expected).mean() > 0.85


def test_with_no_clustering_it_is_the_trend_with_about_poissons_interval():
    events = geoppp.simulate.poisson(BOX, 300, crs="local")
    smoothed = smooth(events)
    assert np.nanstd(smoothed.surface()["intensity"]) < 0.05 * 300
    assert any("little pattern" in note for note in smoothed.notes)
    whole = smoothed.zones().iloc[0]
    exact = stats.gamma(len(events), scale=1 / 4).interval(0.95)
    assert [whole.intensity_low, whole.intensity_high] == pytest.approx(exact, rel=0.012)


def test_a_busy_address_keeps_its_events_and_does_not_lift_its_neighbours():
    random = np.random.default_rng(0)
    sites = np.vstack([random.uniform(0, 2000, (300, 2)), [999, 1050]])
    xy = sites.repeat([*random.geometric(0.5, 300), 80], axis=0)
    smoothed = smooth(
        pd.DataFrame(xy, columns=["x", "y"]), window=quarters(), cell_size=90, accept="pile"
    )
    busy, beside = smoothed.predict(pd.DataFrame({"x": [999, 1180], "y": 1050})).intensity
    assert busy > 15 * beside
    assert any("Events repeat at single places" in note for note in smoothed.notes)
    zones = smoothed.zones()  # its cell lies mostly in another zone
    assert zones.smoothed.idxmax() == zones.observed.idxmax() == 1


def test_a_field_of_two_scales_is_found_at_both():
    window, random = shapely.box(0, 0, 5000, 5000), np.random.default_rng(1)
    shared = {"correlation": "gaussian", "cell_size": 50, "crs": "local", "seed": random}
    fine, broad = (
        geoppp.simulate.gaussian_field(window, scale=scale, variance=0.4, **shared)
        for scale in (141, 850)  # lengths of 100 and 600 m
    )
    truth = type(fine)(fine.grid, None, {"intensity": 300 * np.exp(fine["field"] + broad["field"])})
    events = geoppp.simulate.poisson(window, truth, crs="local", seed=random)
    scales = smooth(events, window=window)._smoothed.scales.query("length > 0")
    near, between, far = (
        np.exp(-0.5 * np.outer([50, 250, 400], 1 / scales.length) ** 2) @ scales.variance
    )
    assert near - between == pytest.approx(0.37, abs=0.1)  # the fall in the true covariance
    assert between - far < 0.15 < far


def test_counts_by_polygon_are_shrunk_most_where_they_are_small(smoothed, city):
    tracts = smoothed.zones()[["geometry", "population", "observed"]].rename(
        columns={"observed": "n"}
    )
    fit = geoppp.fit_intensity(
        geoppp.read_events(tracts, count="n"), window=tracts, exposure="population", cell_size=200
    )
    counts = fit.smooth()
    zones = counts.zones()
    kept = (zones.smoothed - zones.expected) / (zones.observed - zones.expected)
    assert 0.7 < kept.median() < 1
    assert list(counts.exceedance()) == ["exceedance"]
    middles = counts.predict(tracts.representative_point().to_frame("geometry"))
    np.testing.assert_allclose(middles.rate, zones.rate)
    whole = counts.zones(tracts.dissolve()[["geometry"]])
    assert whole.smoothed[0] == pytest.approx(zones.smoothed.sum())
    assert not any("single addresses" in note for note in counts.notes)


def test_ground_that_was_left_out_is_blank():
    window = quarters().assign(people=[100, 0, 300, 200])
    events = geoppp.simulate.poisson(window.drop(1), 100, crs="local")
    smoothed = smooth(events, window=window, exposure="people")
    assert np.isnan(smoothed.surface()["rate"]).sum() == 100
    assert np.isnan(smoothed.exceedance()["exceedance"]).sum() == 100
    assert smoothed.zones().rate.isna().tolist() == [False, True, False, False]
    points = smoothed.predict(pd.DataFrame({"x": [500, 500, 9000], "y": [500, 1500, 500]}))
    assert points.rate.isna().tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("window", "count", "cell_size"),
    [(BOX, 3, 100), (BOX, 200, 2000), (shapely.box(0, 0, 20_000, 40), 300, 50)],
    ids=["three events", "one cell", "one row"],
)
def test_extreme_shapes_give_a_map_that_adds_up(window, count, cell_size):
    xy = np.random.default_rng(0).uniform(window.bounds[:2], window.bounds[2:], (count, 2))
    whole = smooth(pd.DataFrame(xy, columns=["x", "y"]), "~ 1", window, cell_size).zones()
    assert whole.smoothed[0] == pytest.approx(count, rel=0.1)


def test_nodes_further_apart_than_the_cells_give_about_the_same_map(monkeypatch):
    events = geoppp.simulate.lgcp(BOX, 400, variance=1, scale=400, crs="local")
    coarse = smooth(events)
    monkeypatch.setattr("geoppp.regression.rates.field.NODE_RANGE", (400, 400))
    fine = smooth(events, cell_size=50)
    assert any("varying mostly over" in note for note in fine.notes)
    assert fine._settings["node_spacing"] == 100
    means = fine.surface()["intensity"].reshape(20, 2, 20, 2).mean(axis=(1, 3))
    assert np.std(np.log(means / coarse.surface()["intensity"])) < 0.1 * np.std(np.log(means))
    for name in ("intensity", "intensity_low"):
        np.testing.assert_allclose(
            fine.zones(quarters())[name], coarse.zones(quarters())[name], rtol=0.02
        )


def test_events_at_one_address_alone_give_a_map():
    smoothed = smooth(pd.DataFrame({"x": [550] * 50, "y": 550}))
    assert np.nanmax(smoothed.surface()["intensity"]) == pytest.approx(5000, rel=0.1)


def test_the_same_call_gives_the_same_map_with_any_threads_and_after_pickling(monkeypatch):
    events, maps = geoppp.simulate.thomas(BOX, 100, variance=2, scale=150, crs="local"), []
    monkeypatch.setattr("geoppp._util.threads.THREADED_VALUES", 0)
    for threads in "12":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        maps.append(pickle.loads(pickle.dumps(smooth(events))).surface()["intensity_high"])
    np.testing.assert_allclose(*maps, rtol=1e-5)


@pytest.mark.parametrize("ratio", [0, -1, "2", None, np.inf])
def test_a_ratio_must_be_positive(smoothed, ratio):
    with pytest.raises(geoppp.InputError, match="ratio"):
        smoothed.exceedance(ratio)
