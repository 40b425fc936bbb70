import geopandas as gpd
import joblib
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp.regression.rates.envelope import KAndFit, Refit, moved_to_first_fit
from geoppp.stats.k_function import rank_envelope

BOX = shapely.box(0, 0, 1000, 1000)


def test_the_rank_test_on_a_case_worked_by_hand():
    # Sorted ranks: (1, 1) for the observed curve, then (1, 2), (2, 2), (3, 3) and (1, 2).
    simulated = np.array([[1, 2], [2, 4], [3, 3], [4, 1]])
    assert rank_envelope(np.array([5, 5]), simulated).p_value == 1 / 5
    assert rank_envelope(np.array([3, 3]), np.array([[1, 2], [2, 4], [5, 5], [4, 1]])).p_value == 1
    assert rank_envelope(np.zeros(2), np.zeros((19, 2))).p_value == 1


def test_the_rank_test_has_its_level_and_agrees_with_its_band():
    curves = np.random.default_rng(0).normal(size=(100, 12)).cumsum(axis=1)
    bands = [rank_envelope(curves[i], np.delete(curves, i, axis=0)) for i in range(100)]
    rejected = np.array([band.p_value <= 0.05 for band in bands])
    outside = [((c < b.low) | (c > b.high)).any() for c, b in zip(curves, bands, strict=True)]
    assert rejected.sum() == 5
    assert outside == rejected.tolist()


@pytest.fixture(scope="module")
def clustered():
    events = geoppp.simulate.thomas(BOX, 400, variance=3, scale=30, crs="local")

    def fit(pcf):
        return geoppp.fit_intensity(events, window=BOX, crs="local", cell_size=25, pcf=pcf)

    return fit


def test_the_right_model_passes_and_a_poisson_model_fails(clustered):
    with joblib.parallel_config(n_jobs=1):
        right = clustered("thomas").envelope(39)
        wrong = clustered(geoppp.PairCorrelation("thomas", 0, 1)).envelope(39)
    assert right.p_value > 0.1
    assert "cluster as the model says" in right.summary()
    assert wrong.p_value == 1 / 40
    assert "more clustered" in wrong.summary()
    np.testing.assert_allclose(wrong.table.k_mean[10:], wrong.table.k_poisson[10:], rtol=0.03)


def test_the_result_depends_on_the_seed_and_not_on_the_workers(clustered):
    fit, tables = clustered("thomas"), []
    for workers, seed in ((1, 0), (2, 0), (1, 1)):
        with joblib.parallel_config(backend="threading", n_jobs=workers):
            tables.append(fit.envelope(19, seed=seed).table)
    pd.testing.assert_frame_equal(tables[0], tables[1], check_exact=True)
    assert not tables[0].equals(tables[2])


@pytest.mark.parametrize("simulations", [18, 1e3, 10**6])
def test_a_number_of_simulations_that_cannot_work_is_refused(clustered, simulations):
    with pytest.raises(geoppp.InputError, match="--simulations"):
        clustered("thomas").envelope(simulations)


def test_snapping_to_a_street_grid_does_not_fail_the_test():
    events = geoppp.simulate.thomas(BOX, 2000, variance=1, scale=60, crs="local")
    snapped = events.get_coordinates() // 25 * 25 + 12.5
    fit = geoppp.fit_intensity(snapped, window=BOX, crs="local", cell_size=20, pcf="thomas")
    with joblib.parallel_config(n_jobs=1):
        result = fit.envelope(19)
    assert result.p_value > 0.05
    assert result.table.r[0] < 75
    assert "smoothed" in result.notes[1]


def test_a_refit_is_what_fitting_the_pattern_from_the_start_gives():
    covariates = {"d": geoppp.Distance(gpd.GeoDataFrame(geometry=[shapely.Point(0, 0)]))}
    options = {"window": BOX, "crs": "local", "cell_size": 20, "pcf": "thomas", "se": "poisson"}
    first, second = (
        geoppp.simulate.thomas(BOX, 400, variance=3, scale=30, crs="local", seed=seed)
        for seed in (0, 1)
    )
    size = min(len(first), len(second))
    solution, other = (
        geoppp.fit_intensity(
            events[:size], "~ d", covariates=covariates, **options
        )._fitted.solution.fit
        for events in (first, second)
    )
    pattern = (other.clustering.xy, other.equation.events.place)
    refitted, own = (Refit.of(s.clustering).curves(*pattern) for s in (solution, other))
    np.testing.assert_allclose(refitted.k, own.k, rtol=2e-3)
    np.testing.assert_allclose(refitted.fitted, own.fitted, rtol=2e-3)
    table = other.clustering.table()
    np.testing.assert_allclose(own.fitted, table.k_fitted[1::2], rtol=0.05)


def test_curves_keep_their_distance_from_their_own_fit():
    curves = [KAndFit(np.array([k**4]), np.array([f**4])) for k, f in [(3, 2), (5, 6), (0, 9)]]
    np.testing.assert_allclose(moved_to_first_fit(curves, 1).ravel(), [3**4, 1, 0])
    np.testing.assert_allclose(moved_to_first_fit(curves, 1.5).ravel(), [3**4, 3**4, 0])
