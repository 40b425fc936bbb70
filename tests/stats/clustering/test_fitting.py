"""The residual curve and what a fit absorbs of it, against dense sums; and the fits to it."""

import math

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp import PairCorrelation
from geoppp._util.grid import Grid
from geoppp.stats.clustering import Absorption, ResidualCurve, Weighting
from geoppp.stats.convolution import CellParts
from geoppp.stats.pairs import Sites
from tests.stats.dense_quadrature import dense_covariance, small_problem

BOX = shapely.box(0, 0, 1000, 1000)


def ring_integral(weighting, pair_values, r):
    """Σ over rings of (the ring's sum of values) / (its sum of q q), times the ring's area."""
    lags, pieces = weighting.lags, weighting.pieces
    row, column = np.divmod(pieces.cell, pieces.grid.columns)
    down, across = (v - v[:, None] + n for v, n in zip((row, column), lags.middle, strict=True))
    near = (
        (down >= 0) & (down < len(lags.distance)) & (across >= 0) & (across < len(lags.distance.T))
    )
    q, tables = pieces.spread(weighting.weight) * weighting.mean, []
    for values in (pair_values, np.outer(q, q)):
        tables.append(np.zeros(lags.distance.shape))
        np.add.at(tables[-1], (down[near], across[near]), values[near])
    return lags.within(tables[0] / lags.ring_means(tables[1]), r)


def test_what_a_fit_absorbs_equals_the_dense_projection():
    pcf = PairCorrelation("thomas", 2, 20, nugget=5)
    design, observed, counts = small_problem(pcf, repeats=0.3)
    piece = np.repeat(np.arange(len(observed)), observed)
    weighting, r = Weighting.floored(counts.pieces, counts.mean, piece), np.array([4, 15, 30.0])
    gradient, v = design * counts.mean[:, None], dense_covariance(counts)
    leftover = np.eye(len(v)) - gradient @ np.linalg.solve(design.T @ gradient, design.T)
    w = counts.pieces.spread(weighting.weight)
    expected = ring_integral(weighting, np.outer(w, w) * (v - leftover @ v @ leftover.T), r)
    found = Absorption.of(weighting, design).under(pcf, counts.repeats, r)
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_the_residual_curve_of_a_poisson_process_has_mean_zero_and_the_stated_noise():
    random, scores = np.random.default_rng(0), []
    cells = np.flatnonzero(np.arange(600) % 30 + np.arange(600) // 30 < 35)
    pieces = CellParts(Grid(0, 0, 10, 10, 20, 30), cells, np.full(len(cells), 100.0))
    mean = np.exp(random.normal(size=len(pieces.cell)) / 2)
    weighting = Weighting.even(pieces, mean)
    for _ in range(150):
        piece = np.repeat(np.arange(len(mean)), random.poisson(mean))
        xy = pieces.grid.centres(pieces.cell[piece]) + random.uniform(-5, 5, (len(piece), 2))
        curve = ResidualCurve.of(weighting, Sites.of(xy), piece)
        scores.append(curve.excess / curve.noise)
    assert np.abs(np.mean(scores, axis=0)).max() < 0.3
    np.testing.assert_allclose(np.std(scores, axis=0), 1, atol=0.3)


def fit_events(events, formula="~ 1", window=BOX, **options):
    options = {"se": "pcf", "crs": "local"} | options
    return geoppp.fit_intensity(events, formula, window=window, **options)


@pytest.mark.parametrize("method", ["cl", "ql"])
def test_no_clustering_falls_back_to_poisson_with_a_note(method):
    fit = fit_events(geoppp.simulate.poisson(BOX, 500, crs="local"), method=method, cell_size=20)
    assert fit.coefficients.se[0] == pytest.approx(fit.n_events**-0.5)
    assert fit.pcf([0, 10]).tolist() == [1, 1]
    assert sum("no clustering" in note for note in fit.notes) == 1


def test_auto_finds_a_thomas_process_and_equals_naming_it():
    window = shapely.box(0, 0, 3000, 3000)
    events = geoppp.simulate.thomas(window, 500, variance=3, scale=40, crs="local")
    fit = fit_events(events, window=window, cell_size=30)
    named = fit_events(events, window=window, cell_size=30, pcf=fit.pcf.family)
    np.testing.assert_allclose(fit.pcf([20, 40, 100]), [3.34, 2.10, 1.01], rtol=0.12)
    assert any(f"{fit.pcf.family!r} fits best" in note for note in fit.notes)
    true_error = math.sqrt((1 + 500e-6 * math.pi * 3 * 40**2) / 4500)
    assert fit.coefficients.se[0] == pytest.approx(true_error, rel=0.2)
    assert named.pcf == fit.pcf


@pytest.fixture(scope="module")
def uneven():
    """Independent events in a field, and the arguments that fit them."""
    field = geoppp.simulate.gaussian_field(BOX, scale=200, cell_size=20, crs="local")
    options = {"covariates": {"z": geoppp.Raster(field)}}
    events = geoppp.simulate.poisson(BOX, {"Intercept": 7, "z": 1}, crs="local", **options)
    return pd.DataFrame(events.get_coordinates()), {"cell_size": 20, **options}


def test_recording_each_event_three_times_leaves_the_errors_alone(uneven):
    events, options = uneven
    once = fit_events(events, "~ z", se="poisson", **options)
    thrice = fit_events(pd.concat([events] * 3), "~ z", **options)
    assert thrice.pcf.nugget > 0
    np.testing.assert_allclose(thrice.coefficients.se, once.coefficients.se, rtol=0.12)


def test_snapping_independent_events_to_addresses_does_not_inflate_the_errors(uneven):
    events, options = uneven
    fit = fit_events(events // 20 * 20 + 10, "~ z", **options)
    assert fit._fitted.solution.fit.clustering.measured.k[0] == pytest.approx(400, rel=0.15)
    np.testing.assert_allclose(fit.coefficients.se, fit.coefficients.se_poisson, rtol=0.15)


def test_events_where_almost_none_is_expected_do_not_upset_the_fit(intensity_fit, city):
    tracts = gpd.read_file(city / "tracts.gpkg")
    quiet = intensity_fit.residuals().observed.replace(0, np.nan).idxmin()
    tracts["population"] = tracts.population.where(tracts.index != quiet, 1)
    options = {"window": tracts, "exposure": "population", "cell_size": 125}
    fit = geoppp.fit_intensity(city / "incidents.csv", "~ log(income) + renters", **options)
    np.testing.assert_allclose(fit.coefficients.se, intensity_fit.coefficients.se, rtol=0.1)
    np.testing.assert_allclose(fit.pcf([200, 500]), intensity_fit.pcf([200, 500]), rtol=0.1)


def test_a_window_thinner_than_the_clusters_still_gets_their_errors():
    strip, truth = shapely.box(0, 0, 30_000, 30), PairCorrelation("thomas", 2, 60)
    events = geoppp.simulate.thomas(strip, 3000, variance=2, scale=60, crs="local")
    fit, known = (fit_events(events, window=strip, cell_size=15, pcf=p) for p in ("thomas", truth))
    assert fit.coefficients.se[0] == pytest.approx(known.coefficients.se[0], rel=0.15)
    assert fit.pcf.scale == pytest.approx(60, rel=0.3)


def test_a_lattice_is_not_called_clustered_and_a_missed_trend_is_pointed_out():
    lattice = pd.DataFrame(np.mgrid[10:1000:20, 10:1000:20].reshape(2, -1).T, columns=["x", "y"])
    assert "no clustering" in fit_events(lattice, cell_size=20).notes[-1]
    half = fit_events(lattice.query("x < 500"), cell_size=20, accept="part-of-window")
    assert any("broad trend" in note for note in half.notes)


def test_a_curve_that_dips_below_zero_at_long_range_keeps_its_clustering():
    truth = PairCorrelation("thomas", 3, 30)
    events = geoppp.simulate.thomas(BOX, 400, variance=3, scale=30, crs="local")
    fit, known = (fit_events(events, cell_size=20, pcf=pcf) for pcf in ("thomas", truth))
    assert fit._fitted.solution.fit.clustering._curve.excess[-1] < 0
    assert fit.coefficients.se[0] == pytest.approx(known.coefficients.se[0], rel=0.3)


@pytest.mark.parametrize("side", [250, 500, 1000])
def test_events_moved_to_a_coarse_grid_keep_errors_that_allow_for_clustering(city, side):
    events = geoppp.read_events(city / "incidents.csv").to_crs(32616)
    options = {"window": city / "tracts.gpkg", "exposure": "population", "cell_size": 125}
    sites = shapely.points((events.get_coordinates().to_numpy() // side + 0.5) * side)
    fit = geoppp.fit_intensity(events.set_geometry(sites, crs=32616), "~ renters", **options)
    assert (2 * fit.coefficients.se_poisson < fit.coefficients[["se", "se_cl"]].T).all(axis=None)
    fit = fit.with_se("placebo")
    assert not any("no clustering" in note for note in fit.notes)
    if side > 250:
        assert fit._settings["sandwich"] == "jackknife"
        with pytest.raises(geoppp.FitError, match=r"lie on only .* sites.*--se jackknife"):
            fit.with_se("pcf")
