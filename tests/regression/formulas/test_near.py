"""Choosing a radius, among simulated events that are three times as dense near bars."""

from functools import cache, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import statsmodels.api as sm
from scipy import stats

import geoppp
from geoppp import Distance, FitError, InputError, Near
from tests.command_line import run_geoppp

CORNER, SIDE, RADII = np.array([500_000, 5_800_000]), 4000, [100, 200, 400]
RANDOM = np.random.default_rng(0)


def points(count):
    xy = CORNER + RANDOM.uniform(0, SIDE, (count, 2))
    return gpd.GeoDataFrame(geometry=shapely.points(xy), crs=32630)


WINDOW = gpd.GeoDataFrame(geometry=[shapely.box(*CORNER, *CORNER + SIDE)], crs=32630)
BARS, PARKS, EVERY = points(20), points(12), points(4500)
EVERY["metres"] = EVERY.distance(BARS.union_all())
EVERY["kind"] = np.where((EVERY.metres <= 200) | (RANDOM.random(4500) < 1 / 3), "fight", "fall")
EVERY.loc[RANDOM.random(4500) < 0.1, "kind"] = "fall"
EVENTS = EVERY[EVERY.kind == "fight"]
PLACE = {"window": WINDOW, "cell_size": 200}


def fitted(covariate, formula="~ bars", **options):
    return geoppp.fit_intensity(EVENTS, formula, covariates={"bars": covariate}, **PLACE, **options)


@cache
def usual():
    near = {"bars": Near(BARS), "parks": Near(PARKS, RADII)}
    return geoppp.fit_intensity(EVENTS, "~ bars + parks", covariates=near, **PLACE)


def test_the_planted_radius_and_ratio_are_found():
    fit = usual()
    bars, parks = (fit.coefficients.set_index("term").loc[name] for name in ("bars", "parks"))
    assert fit.radii.query("covariate == 'bars' and plausible").radius.tolist() == [200]
    assert bars.ratio_low < 3 < bars.ratio_high and parks.p_value > 0.05
    assert "within 200 m" in fit.summary()
    assert fit.select().radii.covariate.unique().tolist() == ["bars"]


def test_one_radius_is_the_comparison_of_two_areas():
    inside, near = (EVENTS.metres <= 300).sum(), BARS.buffer(300).union_all() & WINDOW.geometry[0]
    odds = inside / (len(EVENTS) - inside) * (SIDE**2 - near.area) / near.area
    row = fitted(Near(BARS, 300), se="poisson").coefficients.iloc[1]
    assert row.ratio == pytest.approx(odds, rel=0.02)
    assert row.se == pytest.approx((1 / inside + 1 / (len(EVENTS) - inside)) ** 0.5, rel=1e-4)


def test_the_interval_holds_for_every_radius_at_once():
    """Nested areas have tests whose correlation is known."""
    chosen, given = (fitted(Near(BARS, r), se="poisson").coefficients for r in (RADII, 200))
    np.testing.assert_allclose(chosen.estimate, given.estimate)
    odds = np.array([(EVENTS.metres <= r).sum() / (EVENTS.metres > r).sum() for r in RADII])
    shared = np.sqrt(np.minimum.outer(odds, odds) / np.maximum.outer(odds, odds))
    bound = np.full(3, 1.96 * chosen.se[1] / given.se[1])
    held = stats.multivariate_t(shape=shared, df=40, seed=0).cdf(bound, lower_limit=-bound)
    assert held == pytest.approx(0.95, abs=0.006)


def test_it_is_a_covariate_in_products_predictions_and_other_formulas():
    near = fitted(Near(BARS, 200), "~ C(bars)", se="poisson")
    by_hand = fitted(Distance(BARS), "~ I(bars <= 200)", se="poisson")
    np.testing.assert_allclose(near.predict(PARKS).intensity, by_hand.predict(PARKS).intensity)
    gains = near.cross_validate("~ bars").table.gain
    assert gains[0] == pytest.approx(gains[1]) and gains[0] > 0


def test_types_are_compared_as_by_logistic_regression():
    options = {"covariates": {"bars": Near(BARS)}, "baseline": "fall"}
    fit = geoppp.fit_multitype(EVERY, "kind ~ bars", **options)
    logit = sm.Logit(EVERY.kind == "fight", sm.add_constant(1.0 * (EVERY.metres <= 200))).fit(
        disp=0
    )
    np.testing.assert_allclose(fit.coefficients.estimate, logit.params, rtol=1e-5)
    assert fit.with_se("poisson").coefficients.se[1] > 1.2 * logit.bse.iloc[1]


def test_on_streets_with_time_and_by_polygon():
    steps = np.arange(50, SIDE, 100)
    lines = [shapely.LineString(CORNER + np.array([[0, y], [SIDE, y]])) for y in steps]
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(EVENTS)) % 366, "D")
    near = {"covariates": {"bars": Near(BARS, [50, 200, 800])}}
    streets = gpd.GeoDataFrame(geometry=lines, crs=32630)
    timed = geoppp.fit_intensity(
        EVENTS.assign(day=days), "~ bars * trend(day)", streets=streets, time="day", **near
    )
    corners = CORNER + np.mgrid[0:SIDE:200, 0:SIDE:200].reshape(2, -1).T
    squares = gpd.GeoDataFrame(geometry=shapely.box(*corners.T, *(corners + 200).T), crs=32630)
    squares["events"] = [EVENTS.within(square).sum() for square in squares.geometry]
    counts = geoppp.read_events(squares, count="events")
    for fit in (timed, geoppp.fit_intensity(counts, "~ bars", window=squares, **near)):
        assert fit.radii.query("chosen").radius.item() == 200
        assert 2 < fit.coefficients.ratio[1] < 4


def test_a_simulation_needs_one_radius():
    draw = partial(geoppp.simulate.poisson, WINDOW, {"Intercept": 4, "bars": 2})
    events = draw(covariates={"bars": Near(BARS, 200)})
    assert 0.45 < (events.distance(BARS.union_all()) <= 200).mean() < 0.65
    with pytest.raises(InputError, match="one radius"):
        draw(covariates={"bars": Near(BARS)})


@pytest.mark.parametrize("radii", [[], 0, [100, -1], "100", [100, np.nan]])
def test_radii_are_positive_numbers(radii):
    with pytest.raises(InputError, match="radii"):
        Near(BARS, radii)


def test_radii_that_no_event_is_within_are_refused():
    with pytest.raises(FitError, match="No radius can be chosen for 'bars'"):
        fitted(Near(BARS, [1, 2]))


def test_the_command_writes_the_radii_and_says_how_far_they_reach(tmp_path):
    for name, table in {"events": EVENTS, "window": WINDOW, "bars@home": BARS}.items():
        table.to_file(tmp_path / f"{name}.gpkg")
    given = ["intensity", tmp_path / "events.gpkg", "--window", tmp_path / "window.gpkg"]
    given += ["--formula", "~ bars", "--near", f"bars={tmp_path}/bars@home.gpkg@100,200,400"]
    run_geoppp(
        *given, "--cell-size", 200, "-o", tmp_path / "o.gpkg", "--report", tmp_path / "o.html"
    )
    radii = pyogrio.read_dataframe(tmp_path / "o.gpkg", layer="radii")
    assert radii.radius.tolist() == RADII and radii.chosen.tolist() == [False, True, False]
    assert "Being within 200 m of bars goes with" in (tmp_path / "o.html").read_text("utf-8")
