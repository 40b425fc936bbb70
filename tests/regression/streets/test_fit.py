"""Intensity models on streets."""

import pickle

import numpy as np
import pytest
import shapely
import statsmodels.api as sm

import geoppp
from geoppp._util.grid import Grid
from geoppp.space.zones import Surface
from tests.town import boxes, grid_town, lines, points, scatter

LOCAL = {"crs": "local", "se": "poisson"}


def glm(counts, column, exposure):
    terms = sm.add_constant(np.asarray(column, float))
    return sm.GLM(
        np.asarray(counts), terms, sm.families.Poisson(), exposure=np.asarray(exposure)
    ).fit(tol=1e-12)


def assert_same(fit, reference):
    np.testing.assert_allclose(fit.coefficients.estimate, reference.params, atol=1e-6)
    np.testing.assert_allclose(fit.coefficients.se, reference.bse, rtol=1e-5)


@pytest.mark.parametrize("exposure", [None, "doors"])
def test_segment_columns_give_the_glm_of_the_segments_with_junctions_shared(exposure):
    town = grid_town(5, crooked=12).assign(width=lambda t: np.arange(len(t)) % 7 + 0.5)
    town["doors"] = np.arange(len(town)) % 5 + 1.5
    xy, row = scatter(town, 300, rate=np.exp(0.2 * town.width.to_numpy()))
    corners = shapely.get_point(town.geometry.to_numpy()[::3], 0)
    legs = np.array([town.intersects(corner) for corner in corners])
    counts = np.bincount(row, minlength=len(town)) + (legs / legs.sum(axis=1, keepdims=True)).sum(
        axis=0
    )
    events = points([*xy, *shapely.get_coordinates(corners), (-900, 0), (50, -70)])
    fit = geoppp.fit_intensity(events, "~ width", streets=town, exposure=exposure, **LOCAL)
    reference = glm(counts, town.width, town.doors if exposure else town.length / 1000)
    assert_same(fit, reference)
    table = fit.segments()
    np.testing.assert_allclose(table[["observed", "expected"]].T, [counts, reference.mu], atol=1e-5)
    assert table.sort_values("rank").intensity.round(6).is_monotonic_decreasing
    assert "Left out 2 events of 322 for lying over 50 m from any street." in fit.notes


def test_where_borders_follow_streets_each_side_has_its_own_polygon():
    town, random = grid_town(6), np.random.default_rng(0)
    bounds = [(x, y, x + 200, y + 300) for x in (0, 200, 400) for y in (0, 300)]
    tracts = boxes(*bounds, z=random.normal(size=6), people=random.integers(50, 500, 6))
    xy, row = scatter(town, 600)
    xy += random.choice([-4.0, 4.0], (600, 1)) * np.where(
        town.avenue.to_numpy()[row, None], (1, 0), (0, 1)
    )
    xy = xy[(np.abs(xy % 100 - 50) < 45).any(axis=1) & (np.abs(xy - 300) < 300).all(axis=1)]
    counts = [shapely.contains_xy(tract, xy).sum() for tract in tracts.geometry]
    fit = geoppp.fit_intensity(
        points(xy), "~ z", window=tracts, streets=town, exposure="people", **LOCAL
    )
    assert_same(fit, reference := glm(counts, tracts.z, tracts.people))
    for table in (fit.residuals(), fit.residuals(tracts.copy())):
        np.testing.assert_allclose(
            table[["observed", "expected"]].T, [counts, reference.mu], atol=1e-5
        )
    assert fit.segments().length_km.sum() == pytest.approx(8.4)


def test_polygons_and_pixels_cut_the_streets_exactly():
    town = grid_town(5, crooked=10)
    xy = scatter(town, 400)[0]
    values = np.random.default_rng(0).normal(size=(3, 3))
    squares = [(x, y, x + 210, y + 210) for y in (360, 150, -60) for x in (-60, 150, 360)]
    zones = boxes(*squares, z=values.ravel())
    counts = [shapely.contains_xy(zone, xy).sum() for zone in zones.geometry]
    reference = glm(counts, zones.z, zones.intersection(town.union_all()).length / 1000)
    raster = Surface(Grid(-60.0, 570.0, 210.0, 210.0, 3, 3), None, {"z": values})
    for covariate in (geoppp.Polygons(zones, "z"), geoppp.Raster(raster)):
        assert_same(
            geoppp.fit_intensity(
                points(xy), "~ z", streets=town, covariates={"z": covariate}, **LOCAL
            ),
            reference,
        )


def test_exposure_keeps_its_total_and_what_has_no_street_is_counted():
    town = grid_town(4)
    events, window = (
        points(scatter(town, 200)[0]),
        boxes((-20, -20, 420, 420), (420, -20, 520, 420), n=[900, 100]),
    )
    pixels = Surface(Grid(-20.0, 420.0, 20.0, 20.0, 22, 22), None, {"n": np.full((22, 22), 2.5)})
    overhanging = geoppp.Polygons(boxes((-460, -20, 420, 420), n=[900]), "n")
    for covariates, total in (
        ({}, 900),
        ({"n": geoppp.Raster(pixels)}, 1210),
        ({"n": overhanging}, 450),
    ):
        fit = geoppp.fit_intensity(
            events, window=window, streets=town, exposure="n", covariates=covariates, **LOCAL
        )
        assert fit.coefficients.ratio[0] == pytest.approx(200 / total)
        assert ("10.0% of the exposure 'n', in 1 polygon with no street" in fit.notes[0]) == (
            not covariates
        )


def test_a_window_cuts_the_streets_and_a_missing_value_leaves_a_segment_out():
    town = grid_town(4).assign(z=lambda t: np.where(np.arange(len(t)) == 0, np.nan, t.avenue))
    xy, row = scatter(town, 300)
    fit = geoppp.fit_intensity(
        points(xy), "~ z", window=boxes((-9, -9, 250, 409)), streets=town, **LOCAL
    )
    table = fit.segments()
    assert (
        fit.n_events == ((xy[:, 0] <= 251) & (row > 0)).sum() == pytest.approx(table.observed.sum())
    )
    assert (table.length.sum(), table.length_km.sum()) == pytest.approx((2450, 2.35))
    assert table.loc[0, ["intensity", "z", "rank"]].isna().all()
    assert fit.predict(points([(50, 3), (150, 3), (900, 0)])).intensity.isna().tolist() == [
        True,
        False,
        True,
    ]


@pytest.fixture(scope="module")
def clustered():
    """Clusters of about eight events on 30 km of street, with twice the rate on avenues."""
    town, random = grid_town(12, crooked=8), np.random.default_rng(3)
    xy = scatter(town, 12_000, rate=1 + town.avenue.to_numpy())[0]
    parents = random.uniform(-100, 1300, (120, 2))
    nearby = np.exp(-((xy[:, None] - parents) ** 2).sum(axis=2) / (2 * 45**2)).sum(axis=1)
    events = points(xy[random.random(len(xy)) < nearby / 10])
    return {"events": events, "formula": "~ avenue", "streets": town, "crs": "local"}


@pytest.fixture(scope="module")
def fit(clustered):
    return geoppp.fit_intensity(**clustered, se="pcf")


def test_every_error_sees_the_clustering_in_the_level_and_little_in_the_fine_term(fit):
    table = fit.compare_se().set_index("term").drop(columns="estimate")
    ratios = table.drop(columns="poisson").div(table.poisson, axis=0)
    assert len(ratios.columns) == 6
    assert ratios.loc["avenue"].between(0.7, 2).all()
    assert ratios.loc["Intercept"].drop("placebo").between(1.2, 4).all()  # that is this window's


@pytest.mark.parametrize("method", ["wcl", "ql"])
def test_the_weighted_methods_find_the_slope(clustered, fit, method):
    slope = geoppp.fit_intensity(**clustered, method=method).coefficients.iloc[1]
    assert (
        slope.ci_low < np.log(2) < slope.ci_high and slope.estimate != fit.coefficients.estimate[1]
    )


def test_a_class_of_whole_streets_has_the_error_of_a_sample_of_streets():
    town, random = grid_town(24), np.random.default_rng(0)
    across = np.where(town.avenue, town.bounds.minx, town.bounds.miny)
    street = np.unique(across + town.avenue, return_inverse=True)[1]
    town["main"] = 1.0 * (street % 3 == 1)
    xy, row = scatter(town, 6000, rate=random.gamma(2, size=50)[street])
    fit = geoppp.fit_intensity(points(xy), "~ main", streets=town, crs="local")
    counts = np.bincount(row, minlength=len(town))
    model = sm.GLM(counts, sm.add_constant(town.main), sm.families.Poisson())
    by_street = model.fit(cov_type="cluster", cov_kwds={"groups": street}).bse["main"]
    slope = fit.coefficients.iloc[1]
    assert 0.95 < slope.se / by_street < 1.3 and 0.95 < slope.se_cl / by_street < 1.3
    assert slope.ci_low < 0 < slope.ci_high


def test_a_street_grid_is_not_taken_for_clustering():
    town = grid_town(10)
    fits = [
        geoppp.fit_intensity(points(scatter(town, 3000, seed)[0]), streets=town, **LOCAL)
        for seed in range(4)
    ]
    assert max(abs(each.pcf(30) - 1) for each in fits) < 0.05
    assert all(0.85 < each.segments().z.std() < 1.15 for each in fits)


def test_clustering_is_seen_in_events_that_were_geocoded_to_the_middles_of_blocks(clustered, fit):
    town = clustered["streets"]
    rows = town.sindex.nearest(clustered["events"].geometry, return_all=False)[1]
    middles = town.interpolate(0.5, normalized=True).take(rows)
    moved = geoppp.fit_intensity(**clustered | {"events": middles})
    assert (moved.coefficients.se / fit.compare_se().placebo).between(1, 2).all()
    with pytest.raises(geoppp.FitError, match="sites"):  # the blocks are as wide as the clusters
        geoppp.fit_intensity(**clustered | {"events": middles}, se="pcf")


def test_the_sandwich_of_a_given_pair_correlation_is_its_double_integral_along_the_streets():
    town, pcf = grid_town(3, crooked=10), geoppp.PairCorrelation("thomas", 2.0, 40.0)
    fit = geoppp.fit_intensity(
        points(scatter(town, 500)[0]), "~ avenue", streets=town, pcf=pcf, crs="local"
    )
    along = (np.arange(25) + 0.5) / 25
    xy = shapely.get_coordinates(
        shapely.line_interpolate_point(town.geometry.to_numpy()[:, None], along, normalized=True)
    )
    terms, mean = (
        sm.add_constant(town.avenue.to_numpy().repeat(25)),
        fit.segments().expected.to_numpy().repeat(25) / 25,
    )
    variance = np.diag(mean) + np.outer(mean, mean) * (
        pcf(np.linalg.norm(xy[:, None] - xy, axis=2)) - 1
    )
    bread = np.linalg.inv(terms.T * mean @ terms)
    np.testing.assert_allclose(
        fit.coefficients.se, np.sqrt(np.diag(bread @ terms.T @ variance @ terms @ bread)), rtol=0.02
    )


def test_simulations_lie_on_the_streets_and_cluster_as_the_fit_does(clustered, fit):
    events = geoppp.simulate.from_fit(fit)
    assert events.distance(clustered["streets"].union_all()).max() < 1e-6
    again = geoppp.fit_intensity(**clustered | {"events": events}, se="poisson")
    assert again.pcf(30) > 1.1 and abs(again.coefficients.estimate[1] - np.log(2)) < 0.3
    assert fit.envelope(19).p_value > 0.05


def test_checks_and_copies_keep_to_the_streets(fit):
    assert fit.cross_validate(folds=3).table.gain[0] > 0.02
    chosen = pickle.loads(pickle.dumps(fit.select()))
    np.testing.assert_allclose(chosen.segments().expected, fit.segments().expected)
    assert np.nanmean(fit.surface()["intensity"]) == pytest.approx(fit.n_events / 31.4, rel=0.1)
    assert fit.total("avenue").coefficients.estimate[0] == pytest.approx(
        fit.segments().eval("avenue * observed").sum(), abs=1
    )


def test_the_answer_does_not_depend_on_the_crs_or_the_order_of_the_rows(clustered, fit):
    def placed(table, crs):
        return table.set_geometry(table.translate(5e5, 4.5e6)).set_crs(32616).to_crs(crs).iloc[::-1]

    events, streets = placed(clustered["events"], 3857), placed(clustered["streets"], 4326)
    other = geoppp.fit_intensity(events, "~ avenue", streets=streets, se="pcf")
    np.testing.assert_allclose(other.coefficients.estimate, fit.coefficients.estimate, atol=1e-6)
    np.testing.assert_allclose(other.coefficients.se, fit.coefficients.se, rtol=0.02)


def test_a_feature_on_a_street_has_a_log_distance_unless_it_is_the_street():
    road = lines([(0, 0), (400, 0)], [(400, 0), (1000, 0)])
    x = 400 * (1 - np.linspace(0.0005, 0.9995, 1000) ** 2)  # an intensity of 1 / √distance
    events = points(np.column_stack([x, 0 * x]))
    given = {"window": boxes((0, -9, 400, 9)), "streets": road, **LOCAL}
    corner = {"d": geoppp.Distance(points([(400, 0)]))}
    fit = geoppp.fit_intensity(events[x < 399.99], "~ log(d)", covariates=corner, **given)
    assert fit.coefficients.estimate[1] == pytest.approx(-0.5, abs=0.02)
    with pytest.raises(geoppp.InputError, match="Use log1p"):
        geoppp.fit_intensity(events, "~ log(d)", covariates={"d": geoppp.Distance(road)}, **given)


def test_one_straight_road_can_be_fitted():
    road = lines(*([(x, 0), (x + 500, 0)] for x in range(0, 20_000, 500)), z=np.arange(40) % 2)
    fit = geoppp.fit_intensity(points(scatter(road, 400)[0]), "~ z", streets=road, crs="local")
    assert fit.coefficients.ci_low[0] < np.log(20) < fit.coefficients.ci_high[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"snap": 0}, "snap .* positive number"),
        ({"streets": None, "window": boxes((0, 0, 9, 9)), "snap": 20}, "there are none"),
        ({"streets": None}, "window=.*or lines as streets="),
        ({"events": points([(50, 50)]), "snap": 10}, "None of the 1 events lies within 10 m"),
        ({"events": points([(50, 50)]), "window": boxes((40, 40, 60, 60))}, "No street of"),
        ({"window": boxes((0, 0, 200, 200), avenue=[1])}, "both the window and the streets"),
        ({"formula": "~ avnue"}, "the window or the streets. Did you mean 'avenue'"),
    ],
)
def test_what_cannot_apply_is_refused(change, message):
    given = {"events": points([(5, 0), (0, 5)]), "formula": "~ avenue", "streets": grid_town(2)}
    with pytest.raises(geoppp.InputError, match=message):
        geoppp.fit_intensity(**given | LOCAL | change)


def test_counts_by_polygon_cannot_be_on_streets_and_other_fits_have_no_segments():
    wards = boxes((0, 0, 100, 200), (100, 0, 200, 200), n=[3, 4])
    counts = geoppp.read_events(wards, count="n", crs="local")
    with pytest.raises(geoppp.InputError, match=r"counts by polygon\. Leave out streets"):
        geoppp.fit_intensity(counts, window=wards, streets=grid_town(2), **LOCAL)
    with pytest.raises(geoppp.InputError, match="Only a result on streets"):
        geoppp.fit_intensity(counts, window=wards, cell_size=50, **LOCAL).segments()
