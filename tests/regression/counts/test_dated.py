"""Counts by polygon and date."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import statsmodels.api as sm
from scipy.optimize import minimize

import geoppp
from tests.command_line import run_geoppp
from tests.reference_data import reference_file
from tests.regression.counts.test_estimates import raster
from tests.regression.counts.wards import counts_of, estimates, fitted, notes_by_kind, wards

WARDS = wards().drop(columns="cases").assign(treated=lambda t: 1 * (t.index < 12))
DAY = "2021-01-04"


def dated(every="7D", count=104, first="2020-01-06", rate=0.06):
    """A row for each ward and interval, with its length and its middle day's noon, in years."""
    edges = pd.date_range(first, periods=count + 1, freq=every)
    days = (edges - edges[0]).days.to_numpy()
    noon = (days[1:] + days[:-1]) // 2 + 0.5
    times = {"date": edges[:-1], "years": np.diff(days) / 365.25, "middle": noon / 365.25}
    table = WARDS.merge(pd.DataFrame(times), how="cross")
    logs = (
        0.05 * (table.depriv - 20) + 0.2 * table.middle - 0.4 * table.treated * (table.date >= DAY)
    )
    table["cases"] = np.random.default_rng(0).poisson(
        rate * table["pop"] * table.years * np.exp(logs)
    )
    return table


def glm(table, *terms):
    design = sm.add_constant(np.column_stack(terms).astype(float))
    exposure = (table["pop"] * table.years).to_numpy()
    return sm.GLM(table.cases.to_numpy(), design, sm.families.Poisson(), exposure=exposure).fit(
        tol=1e-13
    )


def assert_same(fit, reference):
    np.testing.assert_allclose(estimates(fit), reference.params, atol=1e-6)
    np.testing.assert_allclose(fit.coefficients.se_poisson, reference.bse, rtol=1e-5)


@pytest.mark.parametrize(
    ("every", "count", "first"),
    [("D", 40, "2020-01-06"), ("7D", 104, "2020-01-05"), ("MS", 24, "2020-03-01"),
     ("QS-FEB", 9, "2020-02-01"), ("YS", 2, "2020-01-01"), ("YS-APR", 5, "2019-04-01")],
)  # fmt: skip
def test_each_length_of_interval_gives_the_glm_of_the_table(every, count, first):
    table = dated(every, count, first)
    fit = fitted(table, "~ depriv * trend(date)")
    reference = glm(table, table.depriv, table.middle, table.depriv * table.middle)
    assert_same(fit, reference)
    by_ward = reference.mu.reshape(36, count).sum(axis=1)
    np.testing.assert_allclose(fit.residuals().expected, by_ward, rtol=1e-6)
    line = fit.timeline()
    assert line.observed.sum() == fit.n_events == table.cases.sum()
    days = line.start.searchsorted(table.date, "right") - 1
    np.testing.assert_allclose(line.expected, np.bincount(days, reference.mu), rtol=1e-6)
    np.testing.assert_array_equal(line.observed, np.bincount(days, table.cases))


def test_a_covariate_that_is_finer_than_the_polygons_is_integrated_in_every_interval():
    table, pixels = dated("MS", 12, "2020-01-01"), np.random.default_rng(1).normal(size=(12, 12))
    pixels += np.linspace(-2, 2, 12)
    fit = fitted(
        table, "~ z + trend(date) + treated:trend(date)", covariates={"z": raster(pixels, 500)}
    )
    quarters = pixels[::-1].T.reshape(6, 2, 6, 2).transpose(0, 2, 1, 3).reshape(36, 4).repeat(12, 0)

    def deviance(beta):
        logs = beta[0] + (beta[2] + beta[3] * table.treated) * table.middle
        mean = table["pop"] * table.years * np.exp(logs) * np.exp(beta[1] * quarters).mean(axis=1)
        return np.sum(mean - table.cases * np.log(mean))

    best = minimize(deviance, [-3, 0, 0, 0], method="Nelder-Mead", options={"xatol": 1e-7})
    np.testing.assert_allclose(estimates(fit), best.x, atol=1e-5)


def test_the_errors_and_results_over_time_are_those_of_the_same_events_as_points():
    table = dated("D", 500, rate=0.03)
    each = table.loc[table.index.repeat(table.cases), ["date", "geometry"]]
    points = each.set_geometry(each.centroid)
    formula = f"~ treated * after(date, '{DAY}') + season(date)"
    options = {"window": WARDS, "exposure": "pop", "crs": "local", "cell_size": 1000}
    independent = geoppp.PairCorrelation("thomas", 0, 100)
    theirs = geoppp.fit_intensity(points, formula, pcf=independent, se="placebo", **options)
    ours = geoppp.fit_intensity(counts_of(table), formula, method="cl", **options)
    np.testing.assert_allclose(estimates(ours), estimates(theirs), atol=1e-7)
    of_time = ours.coefficients.term.str.contains("season|:")
    np.testing.assert_allclose(
        ours.coefficients.se[of_time], theirs.coefficients.se[of_time], rtol=0.01
    )
    pd.testing.assert_frame_equal(ours.change(), theirs.change(), rtol=0.02)
    pd.testing.assert_frame_equal(ours.timeline(), theirs.timeline(), rtol=1e-5)
    np.testing.assert_allclose(ours.trends().q_value, theirs.trends().q_value, rtol=1e-5)
    for name in ("observed", "expected", "z_usual"):
        both = (fit.residuals(every="quarter")[name] for fit in (ours, theirs))
        np.testing.assert_allclose(*both, rtol=1e-5, atol=1e-6)
    both = (fit.with_se("jackknife").coefficients.se for fit in (ours, theirs))
    np.testing.assert_allclose(*both, rtol=0.25)
    both = (fit.cross_validate(block_size=2000).table.gain for fit in (ours, theirs))
    np.testing.assert_allclose(*both, atol=1e-5)
    place = gpd.GeoDataFrame({"date": ["2021-03-01"]}, geometry=[shapely.Point(500, 500)])
    for where in (place, place[["geometry"]]):
        assert ours.predict(where).rate[0] == pytest.approx(theirs.predict(where).rate[0])
    assert ours.smooth().zones().smoothed.sum() == pytest.approx(ours.n_events, rel=0.02)


def test_rows_of_zero_may_be_missing_and_strata_add_up_on_request():
    table = dated(rate=0.03)
    expected = estimates(fitted(table, "~ trend(date)"))
    sparse = fitted(table[table.cases > 0], "~ trend(date)")
    np.testing.assert_allclose(estimates(sparse), expected)
    assert "count_rows_uneven" in notes_by_kind(sparse)
    men = table.assign(sex="m", cases=table.cases // 2, pop=table["pop"] // 3)
    women = table.assign(sex="f", cases=table.cases - men.cases, pop=table["pop"] - men["pop"])
    by_sex = fitted(pd.concat([men, women]), "~ trend(date)", strata="none")
    np.testing.assert_allclose(estimates(by_sex), expected)
    assert "exposure_strata_added" in notes_by_kind(by_sex) and "a year" in by_sex.summary()


def test_a_period_picks_rows_and_an_interval_with_no_row_is_pointed_out():
    table = dated()
    table.loc[0, "cases"] = None  # outside the period, so its ward stays
    fit = fitted(table, "~ depriv", time="date", period="2020-01-13/2021-01-03")
    part = table[(table.date > "2020-01-06") & (table.date < DAY)]
    assert_same(fit, glm(part, part.depriv))
    assert not [
        note for note in fit._fitted.notes if note.level == "warning" and "count" in note.kind
    ]
    holed = fitted(part[part.date != "2020-06-01"], time="date", accept="gap")
    assert "lack 1 week of the period" in notes_by_kind(holed)["count_intervals_missing"]


def test_before_and_after_takes_whole_polygons_despite_slivers():
    table = dated()
    area = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 2000.3, 6000)])
    options = {"window": WARDS, "treated": area, "date": DAY, "crs": "local", "exposure": "pop"}
    fit = geoppp.before_after(counts_of(table), buffer=0, **options)
    after = table.date >= DAY
    assert_same(fit, glm(table, table.treated, after, table.treated * after))
    assert fit.change().after[0] == table.cases[after & (table.treated == 1)].sum()
    assert "change_lacks_comparison" not in notes_by_kind(fit)
    with pytest.raises(geoppp.InputError, match=r"'buffer' varies within 6 polygons.*buffer=0"):
        geoppp.before_after(counts_of(table), **options)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda t: t[t.date == DAY], {}, "do not say what interval"),
        (lambda t: t[::2], {}, "do not say what interval"),
        (lambda t: t.assign(date=t.date + pd.Timedelta(hours=9)), {}, "do not say what interval"),
        (
            lambda t: t.assign(date=t.date.replace(pd.Timestamp(DAY), pd.Timestamp("2021-01-01"))),
            {},
            "do not say",
        ),
        (lambda t: t.assign(date=t.date.mask(t.index == 3)), {}, "1 row with no date"),
        (None, {"formula": "~ weekday(date)"}, "only weeks, so the formula cannot"),
        (None, {"formula": "~ after(date, '2021-01-01')"}, f"day of a week, such as {DAY}"),
        (None, {"formula": "~ middle"}, "differs between rows"),
        (None, {"period": "2020/2021"}, "must start with a week"),
        (None, {"period": "2023-01-02/2023-01-08"}, "No event lies in the period"),
    ],
)
def test_what_the_table_does_not_settle_is_refused(change, options, message):
    table = dated(count=60)
    with pytest.raises(geoppp.InputError, match=message):
        fitted(change(table) if change else table, **{"time": "date"} | options)


def test_terms_are_chosen_among_those_of_place_and_of_time():
    fit = fitted(
        dated(rate=0.3), f"~ depriv + trend(date) + season(date) + treated * after(date, '{DAY}')"
    )
    for chosen in (fit.select(0.001), fit.screen()):
        terms = " ".join(chosen.coefficients.term)
        assert "depriv" in terms and "treated:after" in terms and "season" not in terms


def test_groups_are_refused():
    with pytest.raises(geoppp.InputError, match="cannot be fitted in groups"):
        geoppp.fit_groups(
            geoppp.fit_intensity, counts_of(dated()), by="half", window=WARDS, time="date"
        )


def test_the_command_writes_the_layers_of_time_and_hides_their_small_counts(tmp_path):
    source, out, report = (tmp_path / name for name in ("in.gpkg", "out.gpkg", "out.html"))
    table = dated("QS", 6, "2020-01-01", rate=0.02).set_crs(32618)
    table.to_file(source)
    words = ["intensity", source, "--count", "cases", "--window", source, "--exposure", "pop"]
    words += ["--cell-size", 1000, "--min-count", 5, "-o", out, "--report", report, "--formula"]
    assert run_geoppp(*words, "~ trend(date)").exit_code == 0
    cells = pyogrio.read_dataframe(out, layer="residuals_by_period")
    has_small = table.cases.between(1, 4).groupby(table.name).transform("any").to_numpy()
    assert has_small.any() and cells[["observed", "cases"]][has_small].isna().all(axis=None)
    shown = cells.observed.notna()
    assert shown.any() and cells.observed[shown].tolist() == table.cases[shown].tolist()
    assert {"timeline", "trends"} < set(pyogrio.list_layers(out)[:, 0])
    assert "Over time" in report.read_text("utf-8")


def test_a_coefficient_that_gives_away_a_small_count_in_time_is_not_written(tmp_path):
    table = dated("YS", 3, "2020-01-01")
    table.loc[table.date.dt.year == 2022, "cases"] = [2] + [0] * 35
    with pytest.raises(geoppp.InputError, match="would give away"):
        fitted(table, "~ year(date)", accept="gap").to_geopackage(
            tmp_path / "out.gpkg", min_count=5
        )


def test_weekly_measles_give_the_glm():
    districts = gpd.read_file(reference_file("measles/districts.gpkg"))
    cases = pd.read_csv(reference_file("measles/cases.csv"), dtype={"district": str})
    table = districts.merge(cases).assign(pop=lambda t: t.population, years=7 / 365.25)
    fit = geoppp.fit_intensity(
        geoppp.read_events(table, count="cases"), "~ vacc_1dose + trend(week_start)",
        window=districts, exposure="population", cell_size=5000, method="cl",
    )  # fmt: skip
    days = (pd.to_datetime(table.week_start) - pd.Timestamp("2001-01-01")).dt.days + 3.5
    assert_same(fit, glm(table, table.vacc_1dose, days / 365.25))
    assert (fit.coefficients.se > 5 * fit.coefficients.se_poisson).all()
