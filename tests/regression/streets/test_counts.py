"""Counts by street segment."""

import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import statsmodels.api as sm
from scipy.optimize import minimize

import geoppp
from tests.command_line import run_geoppp
from tests.regression.counts.wards import estimates
from tests.regression.streets.test_fit import LOCAL, assert_same, glm
from tests.town import boxes, grid_town, lines, points, scatter


def counted_town(crooked=12.0):
    town = grid_town(6, crooked).assign(width=lambda t: np.arange(len(t)) % 7 + 0.5)
    town["doors"] = np.arange(len(town)) % 5 + 1.5
    row = scatter(town, 500, rate=np.exp(0.2 * town.width.to_numpy()))[1]
    return town.assign(n=np.bincount(row, minlength=len(town)))


def fitted(table, formula="~ width", **options):
    counts = geoppp.read_events(table, count="n", crs="local")
    return geoppp.fit_intensity(counts, formula, **LOCAL | options)


@pytest.mark.parametrize("exposure", [None, "doors"])
def test_it_is_the_glm_of_the_segments(exposure):
    town = counted_town()
    fit = fitted(town, exposure=exposure)
    reference = glm(town.n, town.width, town.doors if exposure else town.length / 1000)
    assert_same(fit, reference)
    table = fit.segments()
    np.testing.assert_allclose(table[["observed", "expected"]].T, [town.n, reference.mu], atol=1e-6)
    np.testing.assert_allclose(table.intensity, 1000 * reference.mu / town.length, rtol=1e-6)
    assert "500 events counted on 84 segments" in fit.summary()


def test_it_agrees_with_the_same_events_as_points():
    town = counted_town()
    middles = town.interpolate(0.5, normalized=True).get_coordinates().to_numpy().repeat(town.n, 0)
    ours = fitted(town)
    theirs = geoppp.fit_intensity(points(middles), "~ width", streets=town, **LOCAL)
    pd.testing.assert_frame_equal(ours.segments(), theirs.segments(), atol=1e-6, check_dtype=False)
    assert ours.summary().splitlines()[1] == theirs.summary().splitlines()[1]  # the concentration
    pd.testing.assert_frame_equal(ours.predict(points(middles)), theirs.predict(points(middles)))
    both = (fit.smooth().segments().smoothed for fit in (ours, theirs))
    assert np.corrcoef(*both)[0, 1] > 0.98  # the two fields have different nodes
    scores = [fit.score(points(middles)) for fit in (ours, theirs)]
    assert scores[0]["pai"] == pytest.approx(scores[1]["pai"])
    assert scores[0].baselines.baseline.tolist() == ["past counts"]
    zones = boxes((-99, -99, 320, 699), (320, -99, 699, 699))
    west = middles[:, 0] < 320
    assert ours.residuals(zones).observed.tolist() == [west.sum(), (~west).sum()]


def test_a_covariate_that_changes_along_a_segment_is_integrated():
    town, halves = counted_town(0), boxes((-9, -9, 230, 609), (230, -9, 609, 609), east=[0, 1])
    fit = fitted(town, "~ width + east", window=halves)
    east = town.intersection(halves.geometry[1]).length

    def deviance(beta):
        km = (town.length - east + east * np.exp(beta[2])) / 1000
        mean = km * np.exp(beta[0] + beta[1] * town.width)
        return np.sum(mean - town.n * np.log(mean))

    best = minimize(deviance, [3, 0, 0], method="Nelder-Mead", options={"xatol": 1e-7})
    np.testing.assert_allclose(estimates(fit), best.x, atol=1e-5)


def test_a_segment_is_used_whole_or_not_at_all():
    town = counted_town(0).astype({"n": float})
    town.loc[0, "n"], town.loc[1, "width"] = np.nan, np.nan
    along = lines([(200, 0), (400, 0)], None, n=[7.0, 9.0], width=[1.0, 1.0])
    fit = fitted(pd.concat([town, along]), window=boxes((0, 0, 550, 596)))
    inside = town.intersection(shapely.box(0, 0, 550, 596)).length
    used = town[(inside > 95) & (town.index > 1)]
    assert_same(fit, glm(used.n, used.width, used.length / 1000))
    assert fit.segments().expected.sum() == pytest.approx(used.n.sum())
    text = " ".join(fit.notes)
    assert (
        "1 segment with a blank" in text and "2 segments and 16 events for having no line" in text
    )
    assert f"1 segment and {town.n[1]:.0f} events with a covariate missing" in text
    assert "In 6 segments, up to 5%" in text


def test_dated_rows_give_the_glm_of_segments_by_year():
    years = pd.DataFrame({"year": [2021, 2022, 2023]})
    table = counted_town().merge(years, how="cross")
    table["n"] = np.random.default_rng(0).poisson(1 + table.width * (table.year - 2020) / 3)
    fit, middle = fitted(table, "~ width * trend(year)"), (table.year - 2020.5) * 365 / 365.25
    design = sm.add_constant(np.column_stack([table.width, middle, table.width * middle]))
    exposure = table.length / 1000 * 365 / 365.25
    assert_same(fit, sm.GLM(table.n, design, sm.families.Poisson(), exposure=exposure).fit())
    assert fit.timeline().observed.tolist() == table.groupby("year").n.sum().tolist()


def test_the_default_errors_allow_for_overdispersion():
    town = counted_town()
    fit = fitted(town.assign(n=9 * town.n), se="auto")
    assert 2.4 < (fit.coefficients.se / fit.coefficients.se_poisson).min() < 5
    fit.plot("pcf")


def test_what_needs_more_than_the_counts_is_refused():
    town, window = counted_town(), boxes((-99, -99, 699, 699), people=[100])
    counts, fit = geoppp.read_events(town, count="n", crs="local"), fitted(town)
    for call, message in (
        (lambda: fitted(town, streets=town), "their own lines are the streets"),
        (lambda: fitted(town, method="ql"), "counts by segment"),
        (lambda: fitted(town, window=window, exposure="people"), "must be a column of"),
        (fit.scan, "counts by segment"),
        (fit.envelope, "counts by segment"),
        (lambda: geoppp.scan(counts, exposure="doors"), "counts by street segment"),
        (
            lambda: geoppp.kernel_density(counts, streets=town, crs="local"),
            "counts by street segment",
        ),
        (lambda: geoppp.fit_groups(geoppp.fit_intensity, counts, by="avenue"), "in groups"),
        (lambda: fitted(pd.concat([town, points([(0, 0)], n=[1])])), "by line or by point"),
    ):
        with pytest.raises(geoppp.InputError, match=message):
            call()


def test_a_zone_does_not_give_back_the_one_hidden_segment_in_it(tmp_path):
    town = counted_town(0).assign(n=20)
    town.loc[[0, 5, 40, 41], "n"] = 2, 3, 4, 4
    zones = boxes((-9, -9, 209, 309), (209, -9, 609, 309), (-9, 309, 609, 609))
    fitted(town, "~ 1", window=zones).to_geopackage(tmp_path / "out.gpkg", min_count=5)
    assert (
        pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="residuals").observed[:2].isna().all()
    )


def test_the_command_maps_the_segments_and_hides_their_small_counts(tmp_path):
    source, out, report = (tmp_path / name for name in ("in.gpkg", "out.gpkg", "out.html"))
    town = counted_town().assign(per_door=lambda t: t.n / t.doors).set_crs(32618)
    town.to_file(source)
    words = ["intensity", source, "--count", "n", "--formula", "~ width", "--smooth"]
    assert run_geoppp(*words, "--min-count", 5, "-o", out, "--report", report).exit_code == 0
    for layer in ("segments", "smoothed_segments"):
        table = pyogrio.read_dataframe(out, layer=layer)
        assert table[["n", "per_door", "observed"]][town.n.between(1, 4)].isna().all(axis=None)
        shown = table.observed.notna()
        assert shown.any() and table.observed[shown].tolist() == town.n[shown].tolist()
    assert "Expected events by street" in report.read_text("utf-8")
