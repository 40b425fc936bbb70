"""The simulators against their known moments."""

import math
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pytest
import shapely
from scipy.spatial import KDTree

import geoppp
from geoppp import InputError, simulate

SQUARE = shapely.box(0, 0, 1000, 1000)
FRAME = shapely.box(0, 0, 1000, 1000) - shapely.box(300, 300, 700, 800)
LOCAL = {"crs": "local"}


def places(events):
    return shapely.get_coordinates(events.geometry.array)


def assert_mean(values, expected):
    assert np.mean(values) == pytest.approx(expected, abs=4 * np.std(values) / len(values) ** 0.5)


def neighbours(first, second, radius):
    """Pairs within the radius whose first point lies well inside the square, per m² of it."""
    inner = first[((first > radius) & (first < 1000 - radius)).all(axis=1)]
    pairs = KDTree(inner).count_neighbors(KDTree(second), radius) - len(inner) * (first is second)
    return pairs / (1000 - 2 * radius) ** 2


def disc_integral(g, radius):
    r = (np.arange(2000) + 0.5) * radius / 2000
    return (2 * np.pi * r * g(r)).mean() * radius


@pytest.mark.parametrize(
    ("process", "options", "g"),
    [
        (simulate.poisson, {}, lambda r: 1),
        (simulate.thomas, {"variance": 3, "scale": 40}, lambda r: 1 + 3 * np.exp(-((r / 40) ** 2))),
        (simulate.lgcp, {"variance": 1, "scale": 50}, lambda r: np.exp(np.exp(-r / 50))),
        (simulate.determinantal, {"scale": 35}, lambda r: 1 - np.exp(-2 * (r / 35) ** 2)),
    ],
    ids=["poisson", "thomas", "lgcp", "determinantal"],
)
def test_counts_and_close_pairs_match_theory(process, options, g):
    runs = [places(process(SQUARE, 200, **options, **LOCAL, seed=seed)) for seed in range(30)]
    assert_mean([len(xy) for xy in runs], 200)
    for radius in (20, 60):
        assert_mean([neighbours(xy, xy, radius) for xy in runs], 2e-4**2 * disc_integral(g, radius))


def test_cross_pair_correlation_is_that_of_the_shared_field():
    options = {"variance": 0.3, "scale": 60, "shared_scale": 60, **LOCAL}
    pairs, counts = [], []
    for seed in range(30):
        events = simulate.multitype_lgcp(
            SQUARE, {"a": 400, "b": 200}, loadings={"a": 0.8, "b": -0.8}, seed=seed, **options
        )
        first, second = (places(events[events["type"] == kind]) for kind in "ab")
        pairs.append(neighbours(first, second, 40))
        counts.append(len(second))
    assert_mean(counts, 200)
    assert_mean(pairs, 8e-8 * disc_integral(lambda r: np.exp(-0.64 * np.exp(-r / 60)), 40))


@pytest.mark.parametrize("correlation", ["exponential", "gaussian"])
def test_field_has_the_stated_covariance(correlation):
    surface = simulate.gaussian_field(
        shapely.box(0, 0, 4000, 3000),
        scale=20,
        variance=2,
        correlation=correlation,
        cell_size=10,
        **LOCAL,
    )
    field = surface["field"]
    assert field.shape == (300, 400)
    far = math.exp(-2 if correlation == "exponential" else -4)
    found = [
        (field**2).mean(),
        (field[2:] * field[:-2]).mean(),
        (field[:, 4:] * field[:, :-4]).mean(),
    ]
    assert found == pytest.approx([2, 2 * math.exp(-1), 2 * far], abs=0.1)


@pytest.mark.parametrize(
    ("process", "options"),
    [
        (simulate.poisson, {}),
        (simulate.thomas, {"variance": 1, "scale": 30}),
        (simulate.lgcp, {"variance": 0.5, "scale": 40}),
        (simulate.determinantal, {}),
    ],
)
def test_events_follow_a_surface_and_avoid_holes(process, options):
    field = simulate.gaussian_field(SQUARE, scale=100, cell_size=500, **LOCAL)
    surface = replace(field, bands={"rate": np.array([[150.0, 0.0], [30.0, 90.0]])})
    runs = [places(process(FRAME, surface, **options, **LOCAL, seed=seed)) for seed in range(15)]
    assert shapely.contains_xy(FRAME, np.concatenate(runs)).all()
    counts = np.array([np.histogram2d(*xy.T, 2, [(0, 1000)] * 2)[0].ravel() for xy in runs])
    for found, expected in zip(counts.T, [30 * 0.21, 150 * 0.19, 90 * 0.21, 0], strict=True):
        assert_mean(found, expected)


def test_coefficients_with_exposure_give_each_tract_its_count(city):
    tracts = gpd.read_file(city / "tracts.gpkg")
    model = {"Intercept": 1.0, "log(income)": -1.0, 'I(land_use=="Industrial")': 1.0}
    events = simulate.poisson(tracts, model, exposure="population")
    assert events.crs == tracts.crs
    observed = np.bincount(tracts.sindex.query(events.geometry, "intersects")[1], minlength=83)
    expected = tracts.population * np.exp(1 + (tracts.land_use == "Industrial")) / tracts.income
    assert observed.sum() == len(events)
    assert 45 < ((observed - expected) ** 2 / expected).sum() < 130  # chi-squared on 83


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (["scale(z)"], "Write the arithmetic out"),
        (["sqrt(z)", "sqrt( z )"], "two coefficients"),
        (["use"], "just one column of numbers"),
    ],
)
def test_terms_with_no_plain_meaning_are_refused(terms, message):
    zones = gpd.GeoDataFrame({"z": [0, 1], "use": ["a", "b"]}, geometry=[FRAME, SQUARE - FRAME])
    with pytest.raises(InputError, match=message):
        simulate.poisson(zones, dict.fromkeys(["Intercept", *terms], 1), **LOCAL)


def test_a_field_serves_as_a_covariate_and_is_unrelated_to_the_hidden_one():
    field = simulate.gaussian_field(SQUARE, scale=30, **LOCAL)
    covariates = {"z": geoppp.Raster(field)}
    model = {"Intercept": 9.0, "z": 0.5}
    events = simulate.lgcp(SQUARE, model, variance=0.5, scale=30, covariates=covariates, **LOCAL)
    at_events = field["field"].ravel()[field.grid.cell_of(places(events))]
    assert at_events.mean() - field["field"].mean() == pytest.approx(0.5, abs=0.15)


def test_draws_from_a_fit_repeat_addresses_and_keep_its_total(intensity_fit):
    runs = [places(simulate.from_fit(intensity_fit, seed=seed)) for seed in range(12)]
    assert_mean([len(xy) for xy in runs], intensity_fit.n_events)
    counts = [np.unique(xy, axis=0, return_counts=True)[1] for xy in runs]
    repeats = (
        intensity_fit._fitted.solution.fit.clustering.by_contrast.repeats
        @ intensity_fit._fitted.solution.equation.expected
    )
    assert repeats > 1000
    assert_mean([count @ (count - 1) for count in counts], repeats)


def test_a_multitype_fit_cannot_be_simulated(multitype_fit):
    with pytest.raises(InputError, match="use multitype_lgcp"):
        simulate.from_fit(multitype_fit)


def test_a_seed_fixes_the_draw():
    first, again, other = (simulate.poisson(SQUARE, 50, seed=seed, **LOCAL) for seed in (1, 1, 2))
    assert first.equals(again)
    assert not first.equals(other)


def test_no_intensity_gives_no_events():
    assert simulate.poisson(SQUARE, 0, **LOCAL).empty
    assert simulate.determinantal(SQUARE, 0, **LOCAL).empty
    assert simulate.thomas(SQUARE, 0, variance=1, scale=9, **LOCAL).empty


def test_an_endless_scale_gives_one_level_throughout():
    events = simulate.lgcp(SQUARE, 2000, variance=0.01, scale=1e13, **LOCAL)
    assert len(events) == pytest.approx(2000, rel=0.4)


def test_rows_of_the_window_that_are_left_out_are_counted():
    window = gpd.GeoDataFrame(geometry=[SQUARE, None])
    assert "Left out 1 row" in simulate.poisson(window, 5, **LOCAL).attrs["notes"][0]


def test_gaps_in_a_surface_are_counted():
    field = simulate.gaussian_field(SQUARE, scale=100, cell_size=500, **LOCAL)
    surface = replace(field, bands={"rate": np.array([[np.nan, 40], [40, 40]])})
    (note,) = simulate.poisson(SQUARE, surface, **LOCAL).attrs["notes"]
    assert "missing in 1 cell" in note


def test_surfaces_that_do_not_suit_are_refused(city):
    field = simulate.gaussian_field(SQUARE, scale=100, **LOCAL)
    with pytest.raises(InputError, match="take their exponential"):
        simulate.poisson(SQUARE, field, **LOCAL)
    with pytest.raises(InputError, match="does not cover"):
        simulate.poisson(SQUARE.buffer(50), field, **LOCAL)
    with pytest.raises(InputError, match="working CRS"):
        simulate.poisson(SQUARE, replace(field, crs="EPSG:32616"), **LOCAL)


@pytest.mark.parametrize(
    ("process", "intensity", "options", "message"),
    [
        (simulate.poisson, -1, {}, "zero or more"),
        (simulate.poisson, math.nan, {}, "zero or more"),
        (simulate.poisson, "many", {}, "not 'many'"),
        (simulate.poisson, 1e12, {}, "past the limit"),
        (simulate.poisson, {"Intercept": 900}, {}, "past the limit"),
        (simulate.poisson, {"z": 1}, {}, "no 'Intercept'"),
        (simulate.poisson, {"Intercept": "3"}, {}, "must be a number"),
        (simulate.poisson, 5, {"exposure": "people"}, "go with coefficients"),
        (simulate.poisson, 5, {"seed": -1}, "seed must be"),
        (simulate.thomas, 5, {"variance": -1, "scale": 5}, "variance must be"),
        (simulate.thomas, 1e4, {"variance": 1, "scale": 1e6}, "far longer than the window"),
        (simulate.lgcp, 5, {"variance": 1, "scale": 0.01}, "cell size"),
        (simulate.determinantal, 100, {"scale": 60}, "below 56.42 m"),
        (simulate.determinantal, 100, {"scale": 1e-9}, "all but Poisson"),
        (simulate.determinantal, 1e5, {}, "past the limit"),
        (simulate.multitype_lgcp, 5, {"variance": 1, "scale": 50}, "map each type"),
        (simulate.multitype_lgcp, {"a": 5}, {"variance": {"b": 1}, "scale": 50}, "the types 'a'"),
        (simulate.multitype_lgcp, {"a": 5}, {"variance": 1, "scale": 50, "loadings": 1}, "both"),
    ],
)
def test_bad_input_is_explained(process, intensity, options, message):
    with pytest.raises(InputError, match=message):
        process(SQUARE, intensity, **options, **LOCAL)
