"""Estimates in space and time, against statsmodels, R and the spatial fit."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import geoppp

AFTER = "after(date, '2020-07-15')"


def daily_table(events, zones):
    """A row for each zone and day."""
    days = pd.date_range("2019-01-01", "2021-12-31")
    table = pd.DataFrame(zones.drop(columns="geometry")).merge(pd.DataFrame({"day": days}), "cross")
    at = (events.x // 1000 * 3 + events.y // 1000) * len(days) + (events.date - days[0]).dt.days
    day, length = table.day.dt, np.where(table.day.dt.is_leap_year, 366, 365)
    return table.assign(
        n=np.bincount(at.astype(int), minlength=len(table)),
        later=1 * (table.day >= "2020-07-15"),
        year=day.year,
        weekday=day.day_of_week,
        t=((table.day - days[0]).dt.days + 0.5) / 365.25,
        angle=2 * np.pi * (day.day_of_year - 0.5) / length,
    )


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (
            f"zone + year(date) + {AFTER} + treated:{AFTER}",
            "zone + C(year) + later + treated:later",
        ),
        ("zone * year(date)", "zone * C(year)"),
        ("weekday(date) + log(people) * trend(date)", "C(weekday) + np.log(people) * t"),
        ("season(date) + treated:season(date)", "WAVES + treated:(WAVES)"),
        ("I(weekday(date) >= 6) + zone:trend(date)", "I(1 * (weekday >= 5)) + zone:t"),
    ],
)
def test_a_model_equals_the_poisson_regression_of_its_counts(
    fit_dated, events, zones, ours, theirs
):
    theirs = theirs.replace("WAVES", "np.sin(angle) + np.cos(angle)")
    table, found = (
        daily_table(events, zones),
        fit_dated(f"~ {ours}", exposure="people").coefficients,
    )
    exposure = table.people / 365.25
    glm = smf.glm(f"n ~ {theirs}", table, family=sm.families.Poisson(), exposure=exposure).fit(
        tol=1e-12
    )
    ours, theirs = np.argsort(found.estimate.to_numpy()), np.argsort(glm.params.to_numpy())
    np.testing.assert_allclose(found.estimate.iloc[ours], glm.params.iloc[theirs], atol=1e-6)
    np.testing.assert_allclose(found.se.iloc[ours], glm.bse.iloc[theirs], rtol=1e-6)


def test_hours_have_the_rate_ratios_of_their_counts(fit_dated, events):
    counts = events.date.dt.hour.value_counts().sort_index().to_numpy()
    fit = fit_dated("~ hour(date)")
    np.testing.assert_allclose(fit.coefficients.ratio[1:], counts[1:] / counts[0], rtol=1e-6)
    assert fit.effect().table["class"].tolist() == [str(hour) for hour in range(24)]


def test_imdepis_trend_and_season_match_continuous_time(dc):
    # The trend, sine and cosine that maximise the likelihood in continuous time, computed apart
    # from geoppp with years of 365 days.
    estimate, se = [-0.0438595, 0.3388149, 0.2671367], np.array([0.0197591, 0.0580673, 0.0572431])
    folder = dc.parent / "imdepi"
    fit = geoppp.fit_intensity(
        folder / "cases.csv", "~ trend(datetime) + season(datetime)", exposure="population",
        window=folder / "districts.gpkg", period="2002/2008", crs=3035, se="poisson",
        cell_size=50_000,
    )  # fmt: skip
    assert (abs(fit.coefficients.estimate[1:] - estimate) / se).max() < 0.15
    np.testing.assert_allclose(fit.coefficients.se[1:], se, rtol=0.01)


@pytest.mark.parametrize("method", ["cl", "wcl", "ql"])
@pytest.mark.usefixtures("ql_to_all_digits")
def test_without_products_places_keep_their_spatial_estimates_and_errors(city, method):
    options = {"window": city / "tracts.gpkg", "method": method, "cell_size": 300, "se": "pcf"}
    plain = geoppp.fit_intensity(city / "incidents.csv", "~ renters", **options)
    timed = geoppp.fit_intensity(city / "incidents.csv", "~ renters + season(date)", **options)
    for column in ("estimate", "se", "se_poisson", "ci_high"):
        assert timed.coefficients[column][1] == pytest.approx(plain.coefficients[column][1], 1e-4)
    years = 1095 / 365.25
    np.testing.assert_allclose(
        years * timed.surface()["intensity"], plain.surface()["intensity"], 1e-4
    )
    np.testing.assert_allclose(timed.residuals().z, plain.residuals().z, atol=1e-3)


def test_the_simulated_citys_trend_season_and_patrols_are_found(timed_fit, city):
    truth = json.loads((city / "calls_truth.json").read_text())["coefficients"]
    rows = timed_fit.coefficients.iloc[[1, 2, 3, -1]]
    known = [value for term, value in truth.items() if "weekday" not in term]
    assert ((rows.ci_low < known) & (known < rows.ci_high)).all()
    assert (rows.se > 1.1 * rows.se_poisson).all()


def test_a_prediction_is_at_the_points_date_or_else_over_the_period(fit_dated):
    fit = fit_dated("~ treated * trend(date)")
    days = pd.DataFrame({"x": 1500.0, "y": 1500.0, "date": pd.date_range("2019", "2021-12-31")})
    dated, noon = fit.predict(days).intensity, 0.5 / 365.25
    assert dated[0] == pytest.approx(np.exp(fit.coefficients.estimate @ [1, 1, noon, noon]))
    assert fit.predict(days[["x", "y"]][:1]).intensity[0] == pytest.approx(dated.mean())


def test_shared_shocks_widen_the_errors_of_time_by_every_method(fit_dated, events):
    random = np.random.default_rng(1)
    busy = random.gamma(1, 1, 200)[(events.date - events.date.min()).dt.days // 7]
    fit = fit_dated(
        "~ treated * season(date)", events.loc[events.index.repeat(random.poisson(2 * busy))]
    )
    for method in ("placebo", "jackknife"):
        table = fit.with_se(method).coefficients
        assert (table.se / table.se_poisson)[2:4].min() > 3


def test_choosing_terms_and_scoring_folds_work_with_time(fit_dated, events):
    kept = np.random.default_rng(2).random(len(events)) < np.exp(2019 - events.date.dt.year)
    fit = fit_dated("~ people * trend(date) + season(date)", events[kept])
    assert "trend(date)" in set(fit.select(0.001).coefficients.term)
    scores = fit.cross_validate("~ season(date)", folds=3, block_size=1000).table
    assert scores.difference[1] < -3 * scores.difference_se[1]


def test_time_works_on_streets(city):
    options = {"streets": city / "streets.gpkg", "se": "poisson", "cell_size": 400}
    fit = geoppp.fit_intensity(city / "incidents.csv", "~ season(date)", **options)
    table = fit.segments()
    assert (table.intensity * table.length_km).sum() == pytest.approx(fit.n_events * 365.25 / 1095)


def test_the_types_of_events_can_drift(events):
    random = np.random.default_rng(3)
    shocks = random.normal(0, 1, 40)[(events.date - events.date.min()).dt.days // 30]
    years = (events.date.dt.normalize() - pd.Timestamp("2019")).dt.days / 365.25 + 0.5 / 365.25
    is_case = random.random(len(events)) < 1 / (1 + np.exp(-shocks))
    table = events.assign(kind=np.where(is_case, "case", "control"))
    fit = geoppp.fit_multitype(
        table, "kind ~ trend(date)", baseline="control", crs="local", se="jackknife"
    )
    logit = sm.Logit(is_case, sm.add_constant(years)).fit(disp=False)
    np.testing.assert_allclose(fit.coefficients.estimate, logit.params, atol=1e-6)
    assert fit.coefficients.se[1] > 2.5 * logit.bse.iloc[1]
    assert fit.predict(table[:3]).filter(like="case").notna().all(axis=None)
