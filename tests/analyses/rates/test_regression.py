"""Strata, changing populations and suppressed counts in the model of rates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import geoppp
from geoppp.stats.standardising import between_bounds
from tests.analyses.rates.study import (
    AREAS,
    OPTIONS,
    PEOPLE,
    TABLE,
    counts,
    fit,
    long_table,
    points,
)


def design_of(table, crossed=False):
    """A column for each stratum, and then the terms; and the person-years."""
    rows = table.merge(AREAS[["code", "poverty"]], how="left")
    starts, ends = (pd.to_datetime((rows.year + more).astype(str)) for more in (0, 1))
    first, last = ((each - starts.min()).dt.days for each in (starts, ends))
    middle = ((first + last) // 2 + 0.5) / 365.25
    terms = [rows.poverty, middle, *[rows.poverty * middle] * crossed]
    levels = pd.get_dummies(rows.age + rows.sex, dtype=float)
    return np.column_stack([levels, *terms]), (rows.people * (last - first) / 365.25).to_numpy()


@pytest.mark.parametrize("form", ["counts", "points", "crossed"])
def test_it_is_the_glm_with_a_level_for_each_stratum(form):
    design, exposure = design_of(TABLE, form == "crossed")
    glm = sm.GLM(TABLE.cases, design, sm.families.Poisson(), exposure=exposure).fit(tol=1e-12)
    formula = f"~ poverty {'*' if form == 'crossed' else '+'} trend(year)"
    found = fit(points(), population=PEOPLE) if form == "points" else fit(formula=formula)
    np.testing.assert_allclose(found.coefficients.estimate[1:], glm.params[6:], atol=1e-6)
    np.testing.assert_allclose(found.coefficients.se[1:], glm.bse[6:], rtol=1e-5)
    expected = glm.mu.reshape(16, 6, 6).sum(axis=1)
    np.testing.assert_allclose(found.residuals(every="year").expected, expected.ravel(), rtol=1e-5)


def test_the_default_fit_and_its_maps_are_standardised():
    found, middles = fit(se="auto"), AREAS.assign(geometry=AREAS.centroid)
    row = found.coefficients.set_index("term").loc["poverty"]
    assert row.estimate == pytest.approx(fit().coefficients.estimate[1], abs=0.01)
    assert row.ci_high < fit(strata="none").coefficients.estimate[1]
    events = found.predict(middles).intensity * 4 * 6
    np.testing.assert_allclose(events, found.residuals().expected, rtol=0.02)
    smoothed = fit(formula="~ 1").smooth().zones()
    sir = geoppp.rates(counts(), window=AREAS, **OPTIONS).table.sir
    np.testing.assert_allclose(smoothed.ratio, sir, rtol=0.05)


def test_growth_is_no_trend_in_any_zone():
    steady = TABLE.assign(cases=np.random.default_rng(0).poisson(0.05 * TABLE.people))
    trends = fit(counts(steady), "~ 1").trends()
    assert trends.change.abs().max() < 3 and (trends.trend == "no clear change").all()


def test_suppressed_counts_give_the_censored_likelihoods_estimate():
    table = long_table(rate=5e-4)
    hidden = table.cases.between(1, 4).to_numpy()
    assert hidden.mean() > 0.4
    design, exposure = design_of(table)

    def loss(estimate):
        counts_of = stats.poisson(exposure * np.exp(design @ estimate))
        chance = np.where(hidden, counts_of.cdf(4) - counts_of.cdf(0), counts_of.pmf(table.cases))
        return -np.log(chance.clip(1e-300)).sum()

    start = sm.GLM(table.cases, design, sm.families.Poisson(), exposure=exposure).fit().params
    best = optimize.minimize(loss, start, method="BFGS", jac="3-point").x
    errors = np.sqrt(np.diag(np.linalg.inv(approx_hess(best, loss))))
    found = fit(counts(table.assign(cases=table.cases.astype(str).mask(hidden, "<5"))))
    np.testing.assert_allclose(found.coefficients.estimate[1:], best[6:], atol=1e-5)
    np.testing.assert_allclose(found.coefficients.se[1:], errors[6:], rtol=1e-3)
    assert found.residuals().suppressed.sum() == hidden.sum()


@pytest.mark.parametrize("mean", [1e-9, 0.3, 4.0, 900.0])
def test_the_moments_between_bounds_are_those_of_a_plain_sum(mean):
    least, most = np.array([0.0, 1, 1, 3]), np.array([4.0, 4, 19, 3])
    for ends, *found in zip(
        zip(least, most, strict=True), *between_bounds(np.full(4, mean), least, most), strict=True
    ):
        values = np.arange(ends[0], ends[1] + 1)
        logs = stats.poisson.logpmf(values, mean)
        weights = np.exp(logs - logs.max())
        centre = np.average(values, weights=weights)
        assert found == pytest.approx(
            [centre, np.average((values - centre) ** 2, weights=weights)], abs=1e-9
        )


def test_a_term_that_the_strata_hold_is_refused():
    table = TABLE.merge(AREAS[["code", "region"]])
    with pytest.raises(geoppp.FitError, match="cannot be told apart from the strata"):
        fit(counts(table), "~ region", strata=["age", "sex", "region"])


def test_positives_by_area_give_the_logistic_regression():
    table = TABLE.groupby("code", as_index=False).cases.sum().assign(tested=3000)
    table["cases"] //= 3
    found = geoppp.fit_multitype(
        counts(table, out_of="tested"),
        "type ~ poverty",
        window=AREAS,
        baseline="control",
        se="poisson",
    )
    both = np.column_stack([table.cases, table.tested - table.cases])
    glm = sm.GLM(both, sm.add_constant(AREAS.poverty), sm.families.Binomial()).fit()
    np.testing.assert_allclose(found.coefficients.estimate, glm.params, rtol=1e-6)


@pytest.mark.parametrize(
    ("by", "column"),
    [("sex", TABLE.sex), ("region", (TABLE.code > "008").map({True: "north", False: "south"}))],
)
def test_each_group_of_a_table_has_its_own_people(by, column):
    table = TABLE[TABLE.year == 2015]
    options = {"window": AREAS, "population": table.drop(columns="cases"), "strata": "age"}
    events = counts(table.drop(columns="people"))
    fits = geoppp.fit_groups(
        geoppp.fit_intensity, events, "~ 1", by=by, cell_size=1000, **options
    ).fits
    for name, rows in table.groupby(column):
        assert fits[name].coefficients.ratio[0] == pytest.approx(
            rows.cases.sum() / rows.people.sum()
        )
