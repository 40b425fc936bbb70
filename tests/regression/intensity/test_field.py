"""The default estimator of rates: its estimates, when it is used, and what is shown beside it."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm
from scipy import stats

import geoppp
from geoppp._util.grid import Grid
from geoppp.space.zones import Surface
from tests import ground
from tests.regression.counts.wards import counts_of, wards

HEALTH = Path(__file__).parents[2] / "cases" / "health"
BOX, PIXELS = shapely.box(0, 0, 2000, 2000), Grid(0, 2000, 40, 40, 50, 50)
EAST, NORTH = PIXELS.centres().T.reshape(2, 50, 50) / 2000
PLAIN = {"crs": "local", "cell_size": 40}


def drawn(logs, count=1500, seed=0):
    """Independent events whose log intensity is this, but for a constant."""
    intensity = np.exp(logs) * count / 4 / np.exp(logs).mean()
    surface = Surface(PIXELS, None, {"intensity": intensity})
    return geoppp.simulate.poisson(BOX, surface, crs="local", seed=seed)


def fitted(events, z, formula="~ z", **options):
    covariates = {"z": geoppp.Raster(Surface(PIXELS, None, {"z": z}))}
    return geoppp.fit_intensity(
        events, formula, window=BOX, covariates=covariates, **PLAIN, **options
    )


@pytest.fixture(scope="module")
def confounded():
    """The term has a slope of 0.3, and is higher in the east, where events are fewer."""
    z = np.random.default_rng(0).normal(size=PIXELS.shape) + 3 * EAST
    return drawn(0.3 * z - 4 * EAST), z


@pytest.fixture(scope="module")
def fit(confounded):
    return fitted(*confounded)


@pytest.mark.parametrize(
    ("name", "estimates", "errors"),
    [("bei", [0.04672, 7.2], [0.0326, 1.22]), ("gorillas", [0.001302, -0.4687], [0.00168, 0.122])],
)
def test_real_events_give_mgcvs_slopes(name, estimates, errors):
    """Those of `python -m benchmarks.mgcv`, with mgcv 1.9-4."""
    from benchmarks.mgcv import FITS

    table = FITS[name]().coefficients[1:]
    assert (np.abs(table.estimate - estimates) < errors).all()
    np.testing.assert_allclose(table.se, errors, rtol=0.25)
    assert table.p_value.iloc[-1] < 0.001 and table.se.iloc[-1] < table.se_cl.iloc[-1] / 2


def test_a_broad_confounder_is_taken_up_and_the_difference_is_told(fit, tmp_path):
    slope = fit.coefficients.iloc[1]
    assert slope.estimate_cl < 0.1 < slope.ci_low < 0.3 < slope.ci_high < 0.4
    assert fit.notes[0].startswith("For 'z', the estimate differs clearly")
    assert f"{slope.estimate_cl:.3f}" in fit.summary()
    fit.to_html(tmp_path / "report.html")
    assert "With no field" in (tmp_path / "report.html").read_text("utf-8")
    fit.to_geopackage(tmp_path / "fit.gpkg")
    saved = ground.layer(tmp_path / "fit.gpkg", "coefficients")
    pd.testing.assert_frame_equal(saved, fit.coefficients, check_dtype=False)


def test_where_nothing_clusters_it_is_near_the_ordinary_regression():
    z = geoppp.simulate.gaussian_field(BOX, scale=100, **PLAIN)["field"]
    fit = fitted(drawn(0.5 * z), z)
    slope = fit.coefficients.iloc[1]
    assert abs(slope.estimate - slope.estimate_cl) < 0.3 * slope.se
    assert 1 < slope.se / slope.se_poisson < 1.2
    assert not ground.warnings_of(fit._fitted.notes)


@pytest.mark.parametrize("options", [{"se": "jackknife"}, {"se": "placebo"}, {"pcf": "thomas"}])
def test_naming_the_papers_errors_or_clustering_gives_the_composite_likelihood(
    confounded, fit, options
):
    named = fitted(*confounded, **options).coefficients
    np.testing.assert_array_equal(named.estimate, fit.coefficients.estimate_cl)
    assert "estimate_cl" not in named
    with pytest.raises(geoppp.InputError, match="'field' has its own errors"):
        fitted(*confounded, method="field", **options)


def test_other_errors_come_with_the_estimates_that_they_belong_to(confounded, fit):
    composite, table = fitted(*confounded, method="cl"), fit.coefficients
    np.testing.assert_array_equal(
        composite.coefficients[["estimate", "se"]], table[["estimate_cl", "se_cl"]]
    )
    other = fit.with_se("jackknife")
    pd.testing.assert_frame_equal(other.coefficients, composite.with_se("jackknife").coefficients)
    pd.testing.assert_frame_equal(other.with_se("auto").coefficients, table)
    compared = fit.compare_se()[["estimate", "placebo", "estimate_field", "field"]]
    np.testing.assert_array_equal(compared, table[["estimate_cl", "se_cl", "estimate", "se"]])


def test_the_trend_expects_all_the_events_and_leaves_the_field_in_the_residuals(fit):
    halves = gpd.GeoDataFrame(geometry=shapely.box([0, 1000], 0, [1000, 2000], 2000))
    zones = fit.residuals(halves)
    assert zones.expected.sum() == pytest.approx(fit.n_events)
    assert zones.residual[0] > 0.3 * fit.n_events


def test_the_smoothed_map_is_the_same_fit(fit):
    (posterior,) = fit.smooth()._smoothed.posteriors.values()
    assert posterior is fit._fitted.solution.field.posterior
    maps = (each.smooth().surface()["intensity"] for each in (fit, fit.with_se("poisson")))
    np.testing.assert_allclose(*maps)


def test_a_value_averaged_by_tract_is_not_judged_by_the_borders():
    """The rate follows a smooth value, so it does not jump where the tracts' means do."""
    z = np.sin(9 * EAST) + np.cos(11 * NORTH)
    corners = np.mgrid[0:2000:200, 1800:-1:-200].reshape(2, -1)
    means = z.reshape(10, 5, 10, 5).mean(axis=(1, 3)).T.ravel()
    tracts = gpd.GeoDataFrame({"z": means}, geometry=shapely.box(*corners, *corners + 200))
    fit = geoppp.fit_intensity(drawn(0.6 * z, 20_000), "~ z", window=tracts, **PLAIN)
    assert fit.coefficients.estimate[1] == pytest.approx(0.6, abs=0.03)
    assert fit._settings["terms_by_polygon"] == 1


def fitted_counts(table, formula="~ depriv"):
    options = {"window": table, "exposure": "pop", "crs": "local", "cell_size": 1000}
    return geoppp.fit_intensity(counts_of(table), formula, **options)


def test_overdispersed_counts_give_about_the_negative_binomial_regression():
    table, random = wards(12), np.random.default_rng(0)
    means = table["pop"] * np.exp(-5 + 0.05 * table.depriv) * random.gamma(5, 1 / 5, 144)
    table["cases"] = random.poisson(means)
    model = sm.NegativeBinomial(table.cases, sm.add_constant(table.depriv), exposure=table["pop"])
    theirs, ours = model.fit(disp=False), fitted_counts(table).coefficients.iloc[1]
    assert abs(ours.estimate - theirs.params["depriv"]) < 0.4 * ours.se
    assert ours.se == pytest.approx(theirs.bse["depriv"], rel=0.12)


def test_a_districts_value_has_the_error_of_a_sample_of_districts():
    table, random = wards(12), np.random.default_rng(0)
    district = random.permutation(144) % 16
    table["grant"], effects = random.normal(size=(2, 16))[:, district]
    table["cases"] = random.poisson(table["pop"] * np.exp(-4 + 0.4 * effects))
    means = np.log(table.cases / table["pop"]).groupby(district).mean()
    theirs = sm.OLS(means, sm.add_constant(table.grant.groupby(district).mean())).fit()
    ours = fitted_counts(table, "~ grant").coefficients.se[1]
    assert ours == pytest.approx(theirs.bse["grant"], rel=0.2)


def test_too_few_counts_give_the_composite_likelihood_and_say_so():
    fit = fitted_counts(wards(3))
    np.testing.assert_array_equal(fit.coefficients.estimate, fit.coefficients.estimate_cl)
    assert "No latent field could be fitted" in fit.summary() and fit._settings["method"] == "cl"


def test_terms_of_time_keep_the_composite_likelihoods_estimates(confounded, fit):
    events, z = confounded
    days = np.random.default_rng(0).triangular(0, 1000, 1500, len(events)).clip(0, 999).round()
    dated = events.assign(date=pd.Timestamp("2020-01-01") + pd.to_timedelta(days, "D"))
    table = fitted(dated, z, "~ z + trend(date)").coefficients
    assert table.estimate[2] == pytest.approx(table.estimate_cl[2]) and table.ci_low[2] > 0
    np.testing.assert_allclose(
        table.iloc[1, 1:3].to_list(), fit.coefficients.iloc[1, 1:3].to_list()
    )


@pytest.mark.parametrize("more", ["", "--method cl"])
def test_an_overall_rate_has_the_exact_poisson_interval(more):
    path = HEALTH / "uneven.geojson"
    found = ground.printed(f"intensity --count cases --exposure pop {more}", path, "--window", path)
    (row,) = found["coefficients"]
    exact = stats.chi2.ppf([0.025, 0.975], [2 * 498, 2 * 499]) / 2 / 236_000
    assert [row["ratio_low"], row["ratio_high"]] == pytest.approx(exact)
    assert np.round(1000 * exact, 2).tolist() == [1.93, 2.30]


def test_the_maps_of_an_overall_rate_have_that_interval_too():
    fit = geoppp.fit_intensity(drawn(0 * EAST, 12), window=BOX, **PLAIN)
    exact = stats.chi2.ppf([0.025, 0.975], [2 * fit.n_events, 2 * fit.n_events + 2]) / 2 / 4
    for name, end in zip(("intensity_low", "intensity_high"), exact, strict=True):
        np.testing.assert_allclose(fit.surface()[name], end)


@pytest.mark.parametrize("se", ["auto", "pcf"])
def test_an_effect_curve_has_the_slopes_interval_and_not_the_levels(fit, se):
    fit = fit.with_se(se)
    curve, slope = fit.effect().table, fit.coefficients.iloc[1]
    middle = curve.value[curve.se.idxmin()]
    expected = (slope.ci_high - slope.estimate) * np.abs(curve.value - middle)
    np.testing.assert_allclose(np.log(curve.ci_high / curve.estimate), expected, atol=2e-3)


def test_errors_are_compared_without_a_class_that_has_no_events(tmp_path):
    tracts = gpd.read_file(geoppp.sample_city() / "tracts.gpkg")
    events = geoppp.read_events(geoppp.sample_city() / "incidents.csv").to_crs(tracts.crs)
    window = tracts.assign(quiet=1 * (tracts.index == 3))
    events = events[~events.intersects(tracts.geometry[3].buffer(1))]
    options = {"window": window, "exposure": "population", "cell_size": 200}
    fit = geoppp.fit_intensity(events, "~ quiet + renters", **options)
    compared, kept = fit.compare_se(), fit.coefficients.query("term != 'quiet'")
    assert list(compared.term) == ["Intercept", "renters"]
    np.testing.assert_allclose(compared[["estimate_field", "field"]], kept[["estimate", "se"]])
    np.testing.assert_allclose(compared.estimate, kept.estimate_cl)
    fit.to_geopackage(tmp_path / "fit.gpkg", include=["errors"])
    by_size = gpd.read_file(tmp_path / "fit.gpkg", layer="errors_by_block_size")
    assert set(by_size.term) == {"Intercept", "renters"}
