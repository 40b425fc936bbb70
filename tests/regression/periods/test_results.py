"""Trends, residuals and forecasts over time, and their files."""

import json
import sqlite3
from contextlib import closing

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geoppp
from geoppp.io.colours import classify
from tests.command_line import run_geoppp


def is_treated(events):
    return events.x.between(1000, 2000) & events.y.between(1000, 2000)


def test_residuals_by_period_add_up_and_show_a_burst(fit_dated, events):
    burst = events[:40].assign(
        x=np.linspace(10, 990, 40), y=500.0, date=pd.Timestamp("2020-05-10 12:00")
    )
    fit = fit_dated("~ trend(date)", pd.concat([events, burst])).with_se("jackknife")
    table, line = fit.residuals(every="month"), fit.timeline("month")
    for column in ("observed", "expected"):
        np.testing.assert_allclose(table.groupby("zone")[column].sum(), fit.residuals()[column])
        np.testing.assert_allclose(table.groupby("start")[column].sum(), line[column])
    worst = table.loc[table.z_usual.idxmax()]
    assert (worst.zone, str(worst.start)[:10], str(worst.end)[:10]) == (
        "a",
        "2020-05-01",
        "2020-06-01",
    )
    assert line.z.idxmax() == 16 and 0.8 < table.z.std() < 1.1
    assert fit_dated("~ year(date)").timeline("year").z.isna().all()
    with pytest.raises(geoppp.InputError, match="needs a model with time"):
        fit_dated(time=None, period=None).timeline()


def test_only_the_zone_that_falls_is_marked(fit_dated, events):
    years = (events.date - events.date.min()).dt.days / 365.25
    kept = ~is_treated(events) | (np.random.default_rng(0).random(len(events)) < 0.5**years)
    table = fit_dated(table=events[kept]).trends()
    assert table.trend.tolist() == ["no clear change"] * 4 + ["falling"] + ["no clear change"] * 4
    assert table.change_low[4] < -50 < table.change_high[4]


def test_the_smoothed_map_follows_a_hot_spot_that_moves_and_the_count_is_forecast(
    fit_dated, events
):
    random = np.random.default_rng(1)
    days = np.sort(random.uniform(0, 1461, 2000))
    spot = pd.DataFrame(
        random.normal(0, 120, (2000, 2)) + np.outer(days.clip(max=1000), [2, 2]) + 500,
        columns=["x", "y"],
    )
    spot["date"] = pd.Timestamp("2019") + pd.to_timedelta(days.round(), unit="D")
    earlier, later = pd.concat([events[:900], spot[days < 1095]]), spot[days > 1097]
    recent = fit_dated(table=earlier, cell_size=200).smooth()
    plain = fit_dated(table=earlier, cell_size=200, time=None, period=None).smooth()
    score = recent.score(later)
    assert score["log_score"] > plain.score(later)["log_score"] + 0.3
    assert recent.zones().observed.tolist() == plain.zones().observed.tolist()
    assert recent.zones().intensity.sum() == pytest.approx(len(earlier) / 3, rel=0.05)
    span = (later.date.max() - later.date.min()).days + 1
    assert score["expected"] == pytest.approx(len(earlier) * span / 1096, rel=0.05)
    assert score["observed"] == len(later) < score["expected_low"]
    assert "never saw" in " ".join(fit_dated("~ year(date)").score(later).notes)


def test_simulated_dates_follow_their_coefficients(zones):
    truth = {"Intercept": 6, "treated": 0.5, "season(date)[cos]": -0.6, "treated:trend(date)": -0.4}
    drawn = geoppp.simulate.poisson(zones, truth, period="2020/2021", crs="local")
    formula = "~ treated + season(date) + treated:trend(date)"
    fit = geoppp.fit_intensity(
        drawn, formula, window=zones, crs="local", se="poisson", cell_size=1000
    )
    again = geoppp.fit_intensity(
        geoppp.simulate.from_fit(fit),
        formula,
        window=zones,
        crs="local",
        se="poisson",
        cell_size=1000,
    )
    for table in (fit.coefficients, again.coefficients):
        assert (abs(table.estimate - [6, 0.5, 0, -0.6, -0.4]) < 4 * table.se).all()
    even = geoppp.simulate.poisson(zones, 100, period="2020/2021", crs="local")
    assert len(even) == pytest.approx(1800, rel=0.08) and set(even.date.dt.year) == {2020, 2021}


def test_the_command_writes_layers_for_the_time_slider_and_hides_small_counts(city, tmp_path):
    out, report = tmp_path / "out.gpkg", tmp_path / "out.html"
    words = [city / "calls.csv", "--window", city / "tracts.gpkg", "--time", "date"]
    words += [
        "--formula",
        "~ renters + after(date, '2023-01-01')",
        "--se",
        "jackknife",
        "--min-count",
        "3",
        "-o",
        out,
        "--report",
        report,
    ]
    result = run_geoppp("intensity", *words, "--json")
    assert result.exit_code == 0, result.output
    assert [row["area"] for row in json.loads(result.stdout)["change"]] == ["the whole window"]
    assert all(text in report.read_text() for text in ("events prevented", "rising or falling"))
    table, totals = (
        gpd.read_file(out, layer=name) for name in ("residuals_by_period", "residuals")
    )
    assert table.start.dtype.kind == "M" and not table.observed.between(1, 2).any()
    shown = table.groupby("geoid")["observed"].count().to_numpy()
    assert set(shown) == {0, 36} and not shown[totals.observed.isna()].any()
    with closing(sqlite3.connect(out)) as database:
        query = "SELECT styleQML FROM layer_styles WHERE f_table_name = 'residuals_by_period'"
        assert all('startField="start"' in style for (style,) in database.execute(query))


def test_a_trend_over_a_short_period_is_not_blown_up_to_a_year(fit_dated, events):
    days = (events.date - events.date.min()).dt.days // 20
    kept = np.random.default_rng(0).random(len(events)) < 0.25 ** (days / 55)
    short = events.assign(date=events.date.min() + pd.to_timedelta(days, "D"))[kept]
    fit = fit_dated(table=short, period=None)
    assert fit.trends().days[0] == 55 and fit.trends().change.median() == pytest.approx(-75, abs=8)
    assert "over the 55 days" in fit.plot("trends").axes[0].get_title()
    assert classify(np.array([-99, 9900.0]), "change").breaks == (-75, -60, -33, 50, 150, 300)


def test_a_forecast_from_a_short_fit_stays_near_the_counts_and_keeps_a_step(fit_dated, events):
    earlier, later = (
        events[events.date < "2019-07"],
        events[events.date.dt.strftime("%Y-%m") == "2019-07"],
    )
    score = fit_dated("~ trend(date) + season(date)", earlier, period=None).score(later)
    assert 50 < score["expected_low"] < 85 < score["expected_high"] < 125
    halved = events[(events.date < "2021-10-01") | (events.index % 2 == 0)]
    earlier, later = halved[halved.date < "2021-11-15"], halved[halved.date >= "2021-11-15"]
    score = fit_dated("~ after(date, '2021-10-01')", earlier, period=None).score(later)
    assert score["expected"] == pytest.approx(
        (earlier.date >= "2021-10-01").sum() * 47 / 45, rel=0.1
    )


def test_a_zone_whose_people_grow_with_its_cases_has_no_trend(zones):
    years = pd.DataFrame({"year": np.arange(2010, 2022)}).merge(zones[["zone"]], how="cross")
    people = years.assign(pop=1e5 * np.where(years.zone == "e", 1.1 ** (years.year - 2010), 1))
    cases = years.assign(cases=np.random.default_rng(0).poisson(people["pop"] / 1000))
    counts = geoppp.read_events(cases, count="cases", area="zone")
    options = {
        "window": zones[["zone", "geometry"]],
        "time": "year",
        "crs": "local",
        "se": "poisson",
    }
    rates = geoppp.fit_intensity(counts, population=people, exposure="pop", **options).trends()
    assert (rates.trend == "no clear change").all() and abs(rates.change[4]) < 2
    assert geoppp.fit_intensity(counts, **options).trends().change[4] == pytest.approx(10, abs=2)
