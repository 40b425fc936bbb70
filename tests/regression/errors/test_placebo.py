"""Placebo errors and the default ones: all agrees with them, and they are honest on real events."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import geoppp
from geoppp.stats.estimating import critical_value
from validation import placebo

ONE_CITY = Path(__file__).parents[2] / "cases" / "one_city"


@pytest.fixture(params=["intensity_fit", "multitype_fit"])
def fit(request):
    return request.getfixturevalue(request.param)


@pytest.fixture(scope="module")
def tracts(city):
    table = gpd.read_file(city / "tracts.gpkg")
    return table.assign(east=table.to_crs(32616).centroid.x, rich=table.income > 60)


def rate(city, tracts, formula, **options):
    options = {
        "window": tracts,
        "exposure": "population",
        "cell_size": 150,
        "method": "cl",
        **options,
    }
    return geoppp.fit_intensity(city / "incidents.csv", formula, **options)


def test_the_composite_likelihood_has_placebo_errors_unless_others_are_named(city, tracts):
    fit = rate(city, tracts, "~ log(income) + renters")
    pd.testing.assert_frame_equal(fit.with_se("placebo").coefficients, fit.coefficients)
    more = fit.with_se(geoppp.se.Placebo(replicates=9999)).coefficients.se
    assert (more != fit.coefficients.se).any()
    np.testing.assert_allclose(more, fit.coefficients.se, rtol=0.03)


@pytest.mark.parametrize("se", ["auto", "placebo"])
def test_intervals_p_values_covariance_and_tests_agree(fit, se):
    fit = fit.with_se(se)
    table, covariance = fit.coefficients, fit.covariance
    np.testing.assert_allclose(np.diag(covariance), table.se**2)
    assert np.linalg.eigvalsh(covariance).min() > 0
    for name, row in zip(covariance, table.itertuples(), strict=True):
        assert fit.test(f"`{name}` = 0").p_value == pytest.approx(row.p_value)
        if name != "Intercept":  # whose interval is skewed, as that of a count is
            assert fit.test(f"`{name}` = {row.ci_high:.14f}").p_value == pytest.approx(0.05)


@pytest.mark.parametrize("method", ["cl", "field"])
def test_a_prediction_at_zero_has_the_interval_of_the_intercept(city, tracts, method):
    fit = rate(city, tracts, "~ I(1 * (income > 60))", method=method)
    poor = fit.predict(tracts[~tracts.rich].representative_point().to_frame("geometry")[:1])
    row = fit.coefficients.iloc[0]
    assert [*poor.rate_low, *poor.rate_high] == pytest.approx([row.ratio_low, row.ratio_high])
    assert np.isclose(fit.surface()["rate_low"], row.ratio_low).any()


@pytest.mark.parametrize("method", ["cl", "field"])
def test_the_origin_and_unit_of_a_covariate_change_nothing(city, tracts, method):
    plain = rate(city, tracts, "~ income + renters", method=method)
    moved = rate(city, tracts, "~ I(1000 * income - 4e6) + I(1 - renters)", method=method)
    np.testing.assert_allclose(moved.coefficients.p_value[1:], plain.coefficients.p_value[1:], 1e-3)
    np.testing.assert_allclose(moved.surface()["rate_low"], plain.surface()["rate_low"], 1e-3)


def test_a_trend_across_the_map_is_called_too_broad(city, tracts):
    fit = rate(city, tracts, "~ east + renters")
    assert fit.notes[0].startswith("The map holds too few separate highs and lows of 'east' to")
    own, sandwich = (f.coefficients.iloc[1] for f in (fit, fit.with_se("pcf")))
    assert own.ci_high - own.ci_low > 2 * (sandwich.ci_high - sandwich.ci_low)


def test_the_sample_city_raises_no_warning(fit):
    assert not [note for note in fit._fitted.notes if note.level == "warning"]


def test_a_given_pair_correlation_is_used_as_it_is(city, tracts):
    fit = rate(city, tracts, "~ renters", pcf=geoppp.PairCorrelation("thomas", 1, 100))
    assert fit.covariance.equals(fit.with_se("pcf").covariance)
    assert not fit.covariance.equals(fit.with_se("placebo").covariance)


def test_one_outbreak_in_a_large_window_gets_the_wider_error():
    fit = geoppp.fit_intensity(
        ONE_CITY / "cases.csv", "~ log(clinic)", window=ONE_CITY / "country.gpkg", exposure="pop",
        covariates={"clinic": geoppp.Distance(ONE_CITY / "clinics.gpkg")}, crs="EPSG:32629",
    )  # fmt: skip
    assert fit.with_se("pcf").coefficients.se[1] == pytest.approx(0.017, abs=0.001)
    assert 0.136 < fit.coefficients.se_cl[1] < 0.3  # the jackknife's is 0.136


def test_a_column_of_independent_events_keeps_about_its_ordinary_error():
    random = np.random.default_rng(0)
    events = pd.DataFrame(random.uniform(0, 5000, (2000, 3)), columns=["x", "y", "age"])
    events["kind"] = random.choice(["a", "b"], 2000)
    row = geoppp.fit_multitype(events, "kind ~ age", crs="local").coefficients.iloc[1]
    assert 1 <= (row.ci_high - row.estimate) / (1.96 * row.se_poisson) + 1e-4 < 1.15


def test_events_at_very_few_places_take_the_sandwich():
    random = np.random.default_rng(0)
    events = pd.DataFrame(random.uniform(0, 5000, (9, 2)).repeat(40, axis=0), columns=["x", "y"])
    events["kind"] = random.choice(["a", "b"], 360)
    fit = geoppp.fit_multitype(events, "kind ~ 1", crs="local")
    assert fit._settings["se"] in ("pcf-ratios", "jackknife")


@pytest.mark.parametrize("replicates", [98, 2.5, "many", 10**7])
def test_replicates_are_checked(replicates):
    with pytest.raises(geoppp.InputError, match="replicates"):
        geoppp.se.Placebo(replicates)


def test_many_quantiles_at_once_are_those_of_t():
    degrees = np.geomspace(1, 1e7, 2000)
    np.testing.assert_allclose(critical_value(degrees), stats.t.ppf(0.975, degrees), 1e-5)


def test_broad_placebos_raise_few_false_alarms_on_real_crime(dc):
    cell, random = placebo.Cell("DC 2017", "cl", "Gaussian", 10), np.random.default_rng(0)
    runs = pd.DataFrame(placebo.replicate(cell, random, in_full=0.04) for _ in range(150))
    assert runs.poisson.mean() > 0.7
    assert runs.missed.mean() <= 0.08
    assert 0.8 < runs.margin.median() / runs.error.quantile(0.95) < 1.5
