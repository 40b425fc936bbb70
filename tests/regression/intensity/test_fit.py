import pickle
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm

import geoppp
from geoppp import InputError, PairCorrelation
from geoppp.regression.formula import parse_formula
from geoppp.stats.estimating import count_scores

PCF = PairCorrelation("thomas", 1.5, 200)
FULL = "~ log(income) + renters + lights + log(station)"


@pytest.fixture(scope="module")
def squares():
    """Squares of 100 m with a hole, each with its own covariates and count of events."""
    random = np.random.default_rng(0)
    x, y = np.mgrid[0:1200:100, 0:1000:100].reshape(2, -1).astype(float)
    x, y = (values[np.hypot(x - 400, y - 500) > 150] for values in (x, y))
    table = gpd.GeoDataFrame(geometry=shapely.box(x, y, x + 100, y + 100))
    table = table.assign(east=x + 50, north=y + 50, a=random.normal(size=len(x)), b=y / 1000)
    table["n"] = random.poisson(np.exp(1.5 + table.a / 2 + np.sin(x / 150) * np.cos(y / 200)))
    return table


def fit_squares(squares, formula="~ a + b", **options):
    corners = np.repeat(squares[["east", "north"]].to_numpy(), squares.n, axis=0)
    xy = corners + np.random.default_rng(1).uniform(-45, 45, corners.shape)
    options = {"window": squares, "crs": "local", "cell_size": 100, "pcf": PCF, **options}
    return geoppp.fit_intensity(pd.DataFrame(xy, columns=["x", "y"]), formula, **options)


def dense_fit(squares, method):
    """The estimate, the means, the influence S⁻¹fᵀ and V, straight from the paper."""
    z, y = np.column_stack([np.ones(len(squares)), squares.a, squares.b]), squares.n.to_numpy()
    xy = squares[["east", "north"]].to_numpy()
    c = PCF(np.linalg.norm(xy[:, None] - xy, axis=2)) - 1
    beta = sm.GLM(y, z, sm.families.Poisson(), exposure=np.full(len(y), 0.01)).fit(tol=1e-12).params
    first = 0.01 * np.exp(z @ beta)
    for _ in range(80):
        mu = 0.01 * np.exp(z @ beta)
        fixed = np.diag(mu) + np.sqrt(np.outer(mu * first, mu * first)) * c
        f = {
            "cl": z,
            "wcl": z / (1 + first * c.sum(axis=1))[:, None],
            "ql": np.linalg.solve(fixed, mu[:, None] * z),
        }[method]
        influence = np.linalg.solve(f.T * mu @ z, f.T)
        beta = beta + influence @ (y - mu)
    return beta, mu, z, influence, np.diag(mu) + np.outer(mu, mu) * c


@pytest.mark.parametrize("method", ["cl", "wcl", "ql"])
@pytest.mark.usefixtures("ql_to_all_digits")
def test_each_method_equals_dense_algebra_on_a_grid_with_a_hole(squares, method):
    fit = fit_squares(squares, method=method)
    beta, mu, z, influence, v = dense_fit(squares, method)
    np.testing.assert_allclose(fit.coefficients.estimate, beta, rtol=0, atol=1e-6)
    np.testing.assert_allclose(fit.covariance, influence @ v @ influence.T, rtol=0, atol=1e-7)
    poisson = np.sqrt(np.diag(influence * mu @ influence.T))
    np.testing.assert_allclose(fit.coefficients.se_poisson, poisson, rtol=1e-6)

    residual = np.eye(len(mu)) - mu[:, None] * z @ influence
    expected_z = count_scores(squares.n.to_numpy(), mu, np.diag(residual @ v @ residual.T))
    np.testing.assert_allclose(fit.residuals().z, expected_z, atol=1e-5)
    labels = np.arange(len(mu)) % 4
    scores, sensitivities = fit._fitted.solution.equation.sums(labels, 4)
    np.testing.assert_allclose(scores.sum(axis=0), 0, atol=1e-3)
    np.testing.assert_allclose(
        sensitivities.sum(axis=0), fit._fitted.solution.equation.sensitivity, atol=1e-9
    )


@pytest.mark.parametrize("method", ["wcl", "ql"])
@pytest.mark.parametrize("variance", [0, 1e-12])
def test_the_weighted_methods_are_cl_when_g_is_one(squares, method, variance):
    near = {"near": geoppp.Distance(gpd.GeoDataFrame(geometry=[shapely.Point(830, 420)]))}
    options = {"covariates": near, "pcf": replace(PCF, variance=variance)}
    plain = fit_squares(squares, "~ a + near", **options).coefficients
    other = fit_squares(squares, "~ a + near", method=method, **options).coefficients
    pd.testing.assert_frame_equal(other, plain, rtol=1e-6)


def test_residuals_in_other_zones_share_out_the_pieces(squares):
    fit = fit_squares(squares)
    boxes = shapely.box([-50, 300, 300, 5000], [-50, 0, 450, 0], [300, 1300, 1300, 5100], 450)
    boxes[0], boxes[2] = shapely.box(-50, -50, 300, 1100), shapely.box(300, 450, 1300, 1100)
    table = fit.residuals(gpd.GeoDataFrame(geometry=boxes))
    share = shapely.area(shapely.intersection(boxes[:, None], squares.geometry.values)) / 1e4
    np.testing.assert_allclose(table.expected, share @ dense_fit(squares, "cl")[1], atol=1e-6)
    assert table.observed.sum() == squares.n.sum()
    assert table.z.isna().tolist() == [False, False, False, True]
    whole = fit.residuals(gpd.GeoDataFrame(geometry=[shapely.box(-1, -1, 2000, 2000)]))
    assert whole.z.isna().all()  # the intercept makes that residual zero


def test_predictions_and_the_surface_follow_the_delta_method(squares):
    fit = fit_squares(squares.assign(people=50.0), exposure="people")
    beta, mu, z, influence, v = dense_fit(squares, "cl")
    error = np.sqrt(np.diag(z @ influence @ v @ influence.T @ z.T))
    points = pd.DataFrame({"x": [*squares.east, 450], "y": [*squares.north, 550]})
    table = fit.predict(points)
    assert table.iloc[-1][["intensity", "rate_se"]].isna().all()
    np.testing.assert_allclose(table.intensity[:-1], 100 * mu, rtol=1e-6)
    np.testing.assert_allclose(table.rate_se[:-1], mu / 50 * error, rtol=1e-6)
    np.testing.assert_allclose(table.intensity_high[:-1], 100 * mu * np.exp(1.959964 * error), 1e-6)
    surface = fit.surface()
    cells = surface.grid.cell_of(points.to_numpy())
    for name, band in surface.items():
        np.testing.assert_allclose(band.ravel()[cells], table[name], rtol=1e-9)
    assert fit.coefficients.estimate[0] == pytest.approx(beta[0] - np.log(5000))


def test_events_with_no_exposure_or_covariate_are_counted(squares):
    changed = squares.assign(people=np.where(squares.index < 5, 0, 50.0))
    changed.loc[5:8, "a"] = np.nan
    fit = fit_squares(changed, exposure="people")
    assert fit.n_events == squares.n[9:].sum() == fit.residuals().observed.sum()
    notes = " ".join(fit.notes)
    assert f"{squares.n[:5].sum()} events where the exposure 'people' is zero" in notes
    assert f"{squares.n[5:9].sum()} events where 'a' is missing" in notes
    assert np.isfinite(fit.coefficients.se).all()


def test_a_fit_survives_pickling_and_refits_fewer_terms(squares):
    fit = pickle.loads(pickle.dumps(fit_squares(squares, method="wcl")))
    smaller = fit._fitted.refit(parse_formula("~ a", response=False))
    direct = fit_squares(squares, "~ a", method="wcl")
    pd.testing.assert_frame_equal(smaller.coefficients, direct.coefficients)


def test_cells_too_coarse_to_measure_clustering_are_cut_or_pointed_out(squares):
    coarse, fine = (fit_squares(squares, pcf="thomas", cell_size=size) for size in (600, 20))
    np.testing.assert_allclose(coarse.coefficients.se, fine.coefficients.se, rtol=0.1)
    assert coarse.surface().grid.dx == pytest.approx(600)
    assert any("too coarse to measure clustering" in note for note in coarse.notes)
    assert any("coarse for this window" in note for note in fit_squares(squares).notes)


def test_a_class_with_no_events_is_named(squares):
    changed = squares.assign(use=np.where(squares.index < 9, "park", "homes"))
    changed.loc[:8, "n"] = 0
    notes = fit_squares(changed, "~ a + use").notes
    assert any("There are no events in 'use[T.park]'" in note for note in notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "ml"}, "method cannot be 'ml'"),
        ({"pcf": "tomas"}, "Did you mean 'thomas'"),
        ({"pcf": 3}, "pcf must be"),
        ({"se": "pcf-ratios"}, "does not apply to intensity"),
        ({"window": None}, "--window"),
        ({"exposure": geoppp.Raster("people.tif")}, "exposure must name"),
        ({"cell_size": 0.01}, r"past the limit.*--cell-size"),
        ({"cell_size": "fine"}, "cell_size must be a positive number"),
    ],
)
def test_bad_arguments_are_refused(squares, options, message):
    with pytest.raises(InputError, match=message):
        fit_squares(squares, **options)


def test_covariates_that_cannot_serve_are_refused(city, sample_data):
    events, window = city / "incidents.csv", city / "tracts.gpkg"
    with pytest.raises(InputError, match=r"'loss'.*only at the events"):
        geoppp.fit_intensity(events, "~ loss", window=window)
    far = {"height": sample_data / "gorillas/elevation.tif"}
    with pytest.raises(InputError, match=r"elevation.tif.*CRS"):
        geoppp.fit_intensity(events, "~ height", window=window, covariates=far)


def fit_city(city, crs=None, **options):
    events, stations = geoppp.read_events(city / "incidents.csv"), city / "stations.geojson"
    window = gpd.read_file(city / "tracts.gpkg")
    if crs:
        events, window, stations = (
            t.to_crs(crs) for t in (events, window, gpd.read_file(stations))
        )
    covariates = {"lights": city / "lights.tif", "station": geoppp.Distance(stations)}
    return geoppp.fit_intensity(
        events, FULL, window=window, covariates=covariates, exposure="population", **options
    )


def test_the_crs_and_a_finer_grid_change_nothing(city):
    in_feet = fit_city(city)
    table, halved = in_feet.coefficients, in_feet._settings["cell_size"] / 2
    for options in ({"crs": 4326}, {"crs": 3857}, {"cell_size": halved}):
        other = fit_city(city, **options).coefficients
        assert (np.abs(other.estimate_cl - table.estimate_cl) < 0.1 * table.se_poisson).all()
        assert (np.abs(other.estimate - table.estimate) < 0.3 * table.se).all()
        if "crs" in options:
            np.testing.assert_allclose(other.se_cl, table.se_cl, rtol=0.01)
        np.testing.assert_allclose(other.se, table.se, rtol=0.15)  # as another seed would


def test_tract_covariates_give_the_glm_on_tract_counts(intensity_fit):
    tracts = intensity_fit.with_se("poisson").residuals()
    terms = np.column_stack([np.ones(len(tracts)), np.log(tracts.income), tracts.renters])
    glm = sm.GLM(tracts.observed, terms, sm.families.Poisson(), exposure=tracts.population)
    result, table = glm.fit(tol=1e-12), intensity_fit.with_se("poisson").coefficients
    np.testing.assert_allclose(table.estimate, result.params, rtol=0, atol=1e-6)
    np.testing.assert_allclose(table.se_poisson, result.bse, rtol=1e-6)
    variance = result.mu * (1 - result.get_influence().hat_matrix_diag)
    z = count_scores(tracts.observed.to_numpy(), result.mu, variance)
    np.testing.assert_allclose(tracts.z, z, atol=1e-5)
