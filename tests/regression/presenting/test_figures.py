"""The figures in summaries and reports, on counts from which they can be worked out by hand."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from tests.report.page import Page

# Squares of 1 km². With a term for income, each pair has its own rate: 400 events among 40,000
# people, and 100 among 20,000. That is 10 and 5 per 1,000, and the log of their ratio has the
# error sqrt(1/400 + 1/100) = 0.1118.
EVENTS = {"Ash": 260, "Birch": 140, "Cedar": 97, "Dale": 3}
WARDS = gpd.GeoDataFrame(
    {
        "name": list(EVENTS),
        "population": [20_000, 20_000, 19_000, 1000],
        "income": [20_000, 20_000, 60_000, 60_000],
    },
    geometry=[shapely.box(x, 0, x + 1000, 1000) for x in range(0, 4000, 1000)],
)
OPTIONS = {"window": WARDS, "crs": "local", "se": "poisson", "cell_size": 250}
PER_PERSON = OPTIONS | {"exposure": "population"}
MISSES = ("On the map", "Zone", "Observed", "Expected", "z")


@pytest.fixture(scope="module")
def events():
    x, y = np.random.default_rng(0).uniform(5, 995, (2, 500))
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.arange(500) * 367 % 1461, "D")
    ward = np.repeat(range(4), list(EVENTS.values()))
    kind = np.where(np.arange(500) % 5, "Theft", "Arson")
    return pd.DataFrame({"x": x + 1000 * ward, "y": y, "date": days, "kind": kind})


@pytest.fixture(scope="module")
def fit(events):
    return geoppp.fit_intensity(events, "~ income", **PER_PERSON)


@pytest.fixture
def report(tmp_path):
    def write(result, **options):
        result.to_html(tmp_path / "report.html", overwrite=True, **options)
        return Page(tmp_path / "report.html")

    return write


def line_of(summary, start):
    return next(line.split() for line in summary.splitlines() if line.strip().startswith(start))


def test_a_summary_gives_ratios_for_a_step_and_none_for_the_intercept(fit):
    summary = fit.summary()
    assert "Overall rate: 8.33 per 1,000 residents over the period of the data" in summary
    # Half the gap of 40,000: exp((log(1/2) ± 1.96 × 0.1118) / 2).
    assert line_of(summary, "income")[-5:] == ["+20,000", "0.71", "0.63", "to", "0.79"]
    assert len(line_of(summary, "Intercept")) == 5
    assert fit.coefficients.ratio[1] == pytest.approx(0.5 ** (1 / 40_000), rel=1e-9)


def test_an_intercept_alone_gives_the_rate_or_the_odds(events, report):
    alone = geoppp.fit_intensity(events, **PER_PERSON)  # 8.33 × exp(± 1.96 / sqrt(500))
    assert line_of(alone.summary(), "Intercept")[-4:] == ["8.33", "7.63", "to", "9.10"]
    odds = geoppp.fit_multitype(events, "kind ~ 1", crs="local", se="poisson")
    assert "The odds of Arson are 0.250 (95% interval 0.201 to 0.311)." in report(odds).texts


def test_a_curve_has_no_ratio_and_an_interaction_of_classes_has(events):
    events = events.assign(east=events.x > 2000, north=events.y > 500)
    formula = "kind ~ east * north + poly(y, 2)"
    summary = geoppp.fit_multitype(events, formula, crs="local", se="poisson").summary()
    assert "to" in line_of(summary, "east:north") and "to" not in line_of(summary, "poly")


def test_with_time_rates_are_a_year(events, report):
    period = ("2020-01-01", "2023-12-31")
    timed = geoppp.fit_intensity(events, "~ income", time="date", period=period, **PER_PERSON)
    assert "Overall rate: 2.08 per 1,000 residents a year\n" in timed.summary()
    page = report(timed, include=timed.hotspots(0.5))
    assert {"Expected events per 1,000 residents a year", "Expected per km² a year"} < set(
        page.texts
    )
    assert {"Ash: typically 2.50", "Ash: typically 50.0"} < set(page.tips)


def test_the_most_unusual_intervals_are_listed(events, report):
    events = events.assign(date=events.date.mask(events.index < 60, pd.Timestamp("2021-03-15")))
    timed = geoppp.fit_intensity(events, time="date", period="2020-01-01/2023-12-31", **OPTIONS)
    seen = (events.date.dt.strftime("%Y-%m") == "2021-03").sum()
    first = report(timed).rows_under("From", "Observed", "Expected", "z")[0]
    assert first[:3] == ["2021-03-01", str(seen), "10.6"]  # 500 × 31 / 1,461


def test_a_report_names_zones_with_their_rates_and_counts(fit, report):
    page = report(fit, include=fit.effect())
    assert "The overall rate is 8.33 per 1,000 residents over the period of the data." in page.texts
    assert page.rows_under("Term", "Step", "Rate ratio", "95% interval", "p\u2011value")[0] == [
        "income", "+20,000", "0.71", "0.63 to 0.79", "<0.001",
    ]  # fmt: skip
    per_person, per_km2 = {"Ash: typically 10.0", "Dale: typically 5.00"}, {"Cedar: typically 95.0"}
    assert per_person | per_km2 | {"Birch: 140 observed, 200 expected"} < set(page.tips)
    rows = page.rows_under(*MISSES)[:4]
    assert sorted(row[1:4] for row in rows[:2]) == [["Ash", "260", "200"], ["Birch", "140", "200"]]
    assert [abs(float(row[4].replace("−", "-"))) for row in rows] == pytest.approx(
        sorted(fit.residuals().z.abs(), reverse=True), abs=0.05
    )
    assert f"misses most in {rows[0][1]}, which has {rows[0][2]} events against 200" in page.text
    assert "income goes from 10.0 to 5.00" in " ".join(page.descriptions)
    assert "made in Python" in page.text


def test_no_jargon_comes_before_the_appendix(intensity_fit, report):
    before, _, appendix = report(intensity_fit).text.partition("Appendix:")
    for word in ("nugget", "per unit of", "Intercept", "variance"):
        assert word not in before
    assert "nugget" in appendix and "nugget" not in intensity_fit.summary()


def test_hidden_counts_are_in_no_tip_table_or_sentence(events, report):
    page = report(geoppp.fit_intensity(events, **PER_PERSON), min_count=5)
    assert {row[1] for row in page.rows_under(*MISSES)[:2]} == {"Ash", "Birch"}
    assert not [row for row in page.rows if {"Dale", "Cedar"} & set(row)]  # 97 would give 3 away
    assert {f"{name}: hidden, or not modelled" for name in ("Cedar", "Dale")} < set(page.tips)
    assert "Dale" in page.tips and "typically" not in page.text
    assert "Of the zones shown, the model misses most in Ash, which has 260 events" in page.text
    assert "Counts below 5, other than zero, are hidden." in page.text


def test_groups_share_one_step_and_one_unit(events, report):
    groups = geoppp.fit_groups(geoppp.fit_intensity, events, "~ income", by="kind", **PER_PERSON)
    assert groups.summary().count("+20,000") == 2
    texts = report(groups).texts
    assert (
        "The overall rate is highest in Theft, at 6.67 per 1,000 residents, and lowest in Arson, "
        "at 1.67 per 1,000 residents." in texts
    )
    assert "A rise of 20,000 in income goes with a lower rate in every group." in texts


def test_each_groups_zones_are_set_against_its_own_rate(events, report):
    by_kind = geoppp.fit_groups(geoppp.fit_intensity, events, "~ 1", by="kind", **PER_PERSON)
    rows = report(by_kind).rows_under("Zone", "Group", "Observed", "Expected", "z")
    assert rows[0][:4] == ["Ash", "Theft", "208", "133"]  # a third of 400
    options = PER_PERSON | {"window": WARDS.assign(side=list("WWEE"))}
    page = report(geoppp.fit_groups(geoppp.fit_intensity, events, "~ 1", by="side", **options))
    assert {"Ash: 260 observed, 200 expected", "Dale: 3 observed, 5.0 expected"} < set(page.tips)
    assert not [tip for tip in report(by_kind, min_count=5).tips if tip.startswith("Dale: 2")]


def test_zones_that_share_a_name_or_have_a_code_are_told_apart(events, report):
    window = WARDS.assign(name=["12", "12", "13", "14"])
    page = report(geoppp.fit_intensity(events, **PER_PERSON | {"window": window}))
    assert "misses most in zone 12 (row 1), which has 260 events against 167 expected." in page.text


def test_before_and_after_opens_with_the_areas(events, report):
    options = {"window": WARDS, "crs": "local", "se": "poisson", "buffer": 0}
    page = report(geoppp.before_after(events, treated=WARDS[:1], date="2022-01-01", **options))
    assert page.texts[0] == "Before and after 2022-01-01"
    assert page.descriptions[0].startswith("Map: Change from the first day, %.")


def test_a_smoothed_map_names_its_highest_zones(fit, report):
    smoothed = fit.smooth()
    top = smoothed.zones().iloc[0]
    low, rate, high = (f"{1000 * top[name]:.1f}" for name in ("rate_low", "rate", "rate_high"))
    page = report(smoothed)
    assert (
        f"residents, smoothed: highest in Ash, at {rate} (95% interval {low} to {high})."
        in page.text
    )
    assert ["Ash", rate, f"{low} to {high}"] in page.rows
    assert not [row for row in report(smoothed, min_count=5).rows if "Dale" in row]


def test_a_kernel_map_says_where_it_peaks(events, report):
    density = geoppp.kernel_density(events, window=WARDS, bandwidth=300, crs="local")
    peak, page = np.nanmax(density.surface()["intensity"]), report(density)
    assert "The overall rate is 125 per km² over the period of the data." in page.texts
    assert f"is {peak:.0f} per km², in Ash. That is {peak / 125:.2f} times the overall" in page.text


def test_hotspots_and_their_score_are_among_the_findings(fit, events, report):
    page = report(fit, include=[fit.hotspots(0.5), fit.score(events[100:], 0.5)])
    assert "hold 80.0% of the expected events. The first is in Ash; Birch." in page.text
    scored = "holds 75.0% of the events that were scored, which is 1.50 times its share."
    assert f"The top 50% of the area {scored}" in page.texts  # 300 of 400
    (row,) = page.rows_under(
        "Rank", "Zone", "Area (km²)", "Expected", "Expected per km²", "Observed"
    )
    assert row == ["1", "Ash; Birch", "2.00", "400", "200", "400"]


def test_raised_risk_is_named_by_its_zone_and_shown_as_a_ratio(events, report):
    events = events.assign(ill=(events.x < 1000) & (np.arange(500) % 4 > 0))
    options = {"window": WARDS, "crs": "local", "bandwidth": 200, "permutations": 39}
    risk = geoppp.relative_risk(events, "ill", case=True, **options)
    page, west = report(risk), risk.surface()["log_risk"]
    west = west[:, : round(1000 / risk.surface().grid.dx)]
    assert (
        f"in 1 area, of {risk.raised_risk.area_km2[0]:.3g} km² in all. The first is in Ash."
        in page.text
    )
    assert f"Ash: typically {np.exp(np.nanmedian(west)):.2f}" in page.tips


def test_a_mean_keeps_the_digits_that_its_error_needs(events, report):
    year = events.assign(year=2020 + np.arange(500) % 2)
    means = geoppp.bootstrap_marks(year, "year", crs="local", replicates=200, block_size=500)
    low, high = means.coefficients.loc[0, ["ci_low", "ci_high"]]
    said = f"The mean of year is 2,020.50 (95% interval {low:,.2f} to {high:,.2f})."
    assert said in report(means).texts
