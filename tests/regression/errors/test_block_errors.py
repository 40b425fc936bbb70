"""The block methods through the public interface, against plain versions of their formulas."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
import shapely
import statsmodels.api as sm

import geoppp
from geoppp import FitError, InputError, se, simulate
from geoppp.regression.rates import errors as block_variance
from geoppp.stats.estimating import is_positive_definite

SQUARE = shapely.box(0, 0, 1000, 1000)
ELL = SQUARE - shapely.box(600, 700, 1000, 1000)
CELL = 25
CENTRES = (np.indices((40, 40)).reshape(2, -1).T + 0.5) * CELL
FIELD = simulate.gaussian_field(SQUARE, scale=200, variance=0.2, cell_size=CELL, crs="local")


def design(xy):
    column, row = (xy // CELL).astype(int).clip(0, 39).T
    return np.column_stack([np.ones(len(xy)), FIELD["field"][39 - row, column]])


def fitted(window=SQUARE, slope=1.0, **options):
    """A fit to clustered events, and their coordinates."""
    shared = {"covariates": {"z": geoppp.Raster(FIELD)}, "crs": "local"}
    truth = {"Intercept": 5.8, "z": slope}
    events = simulate.thomas(window, truth, variance=2, scale=40, **shared)
    pcf = geoppp.PairCorrelation("thomas", 2, 40)  # a fitted one would cut the cells finer
    options = {"se": "poisson", "pcf": pcf, "cell_size": CELL, **shared, **options}
    fit = geoppp.fit_intensity(events, "~ z", window=window, **options)
    return fit, shapely.get_coordinates(events.geometry.array)


def intensity(fit, xy, window=SQUARE):
    """Per m², and zero outside the window."""
    rate = np.exp(design(xy) @ fit.coefficients.estimate.to_numpy()) / 1e6
    return rate * shapely.contains_xy(window, xy)


def sandwiched(fit, variance, window=SQUARE):
    z = design(CENTRES)
    bread = np.linalg.inv((z.T * intensity(fit, CENTRES, window)) @ z * CELL**2)
    return bread @ variance @ bread


def corners(size, overlap=0.0):
    starts = np.arange(0, 1000 - size + 1e-6, size * (1 - overlap))
    return np.array(list(product(starts, starts)))


def within(xy, corner, size):
    return ((corner <= xy) & (xy < corner + size)).all(axis=1)


def typed(count=1500, types=3, seed=0):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.uniform(0, 1000, (count, 2)), columns=["x", "y"])
    kinds = [f"type {kind:02}" for kind in random.integers(types, size=count)]
    return table.assign(kind=kinds, z=random.standard_normal(count))


def multitype(table, formula="kind ~ z", **options):
    return geoppp.fit_multitype(table, formula, **{"se": "jackknife", "crs": "local", **options})


@pytest.fixture(scope="module")
def square():
    return fitted()


@pytest.mark.parametrize(("size", "overlap"), [(200, 0), (500, 0.5), (200, 0.875)])
def test_subsampling_equals_a_plain_4_3(square, size, overlap):
    fit, xy = square
    expected = design(CENTRES) * intensity(fit, CENTRES)[:, None] * CELL**2
    scores = [
        design(xy[within(xy, corner, size)]).sum(0) - expected[within(CENTRES, corner, size)].sum(0)
        for corner in corners(size, overlap)
    ]
    variance = 1e6 * np.cov(np.transpose(scores) / size, bias=True)
    found = fit.with_se(se.Subsampling(size, overlap))
    np.testing.assert_allclose(found.covariance, sandwiched(fit, variance), rtol=1e-5)
    table = found.coefficients
    np.testing.assert_allclose((table.ci_high - table.estimate) / table.se, 1.959964, rtol=1e-6)


@pytest.mark.parametrize(("window", "overlap"), [(SQUARE, 0), (SQUARE, 0.5), (ELL, 0), (ELL, 0.5)])
def test_blocks_equal_guans_sums_over_pairs(window, overlap):
    fit, xy = fitted(window)
    sources = [c for c in corners(250, overlap) if window.covers(shapely.box(*c, *(c + 250)))]
    source, event = np.nonzero([within(xy, corner, 250) for corner in sources])
    distinct = event[:, None] != event
    weights = distinct * ((source[:, None] == source) / len(sources) - 1 / len(sources) ** 2)
    z = design(CENTRES)
    variance = (z.T * intensity(fit, CENTRES, window)) @ z * CELL**2
    for target in corners(250):
        moved = xy[event] - np.array(sources)[source] + target
        terms = design(moved).T * intensity(fit, moved, window) / intensity(fit, xy[event])
        variance += terms @ weights @ terms.T
    found = fit.with_se(se.Blocks(250, overlap)).covariance
    np.testing.assert_allclose(found, sandwiched(fit, variance, window), rtol=1e-5)


def test_the_bootstrap_nears_the_block_variance_and_follows_the_seed(square):
    fit, _ = square
    many = fit.with_se(se.ThinnedBootstrap(thinnings=300, replicates=100)).coefficients.se
    np.testing.assert_allclose(many, fit.with_se("blocks").coefficients.se, rtol=0.06)
    same, again, other = (
        each.with_se(se.ThinnedBootstrap(200)).coefficients.se[1]
        for each in (fit, fit, fitted(seed=1)[0])
    )
    assert same == again != other
    assert same == pytest.approx(fit.with_se(se.Blocks(200)).coefficients.se[1], rel=0.2)


def test_a_lattice_for_many_events_changes_little(square, monkeypatch):
    exact = square[0].with_se(se.Blocks(240, 0.5))
    monkeypatch.setattr(block_variance, "MAX_EXACT_EVENTS", 10)
    near = square[0].with_se(se.Blocks(240, 0.5))
    np.testing.assert_allclose(near.coefficients.se, exact.coefficients.se, rtol=0.05)
    assert any("lattice of 24 m" in note for note in near.notes)


def test_the_jackknife_is_near_refits_by_statsmodels():
    table = typed(types=2)
    block = (table.x // 250 * 4 + table.y // 250).to_numpy()

    def refit(rows):
        return sm.Logit(rows.kind == "type 01", sm.add_constant(rows.z)).fit(disp=0).params

    steps = np.array([refit(table[block != each]) - refit(table) for each in range(16)])
    fit = multitype(table, window=SQUARE, baseline="type 00", se=se.Jackknife(250))
    np.testing.assert_allclose(fit.coefficients.se, np.sqrt((steps**2).sum(axis=0)), rtol=0.005)
    margin = (fit.coefficients.ci_high - fit.coefficients.estimate) / fit.coefficients.se
    assert margin.between(2.131, 2.16).all()  # t on a little under 15 degrees of freedom


@pytest.mark.parametrize("method", ["cl", "wcl", "ql"])
def test_every_block_method_is_near_the_true_sandwich(method):
    fit, _ = fitted(method=method, se="pcf")
    names = ["jackknife", "subsampling", "blocks", "thinned-bootstrap"]
    for choice in [*names, se.Subsampling(overlap=0.5), se.Blocks(overlap=0.5)]:
        other = fit.with_se(choice)
        assert (other.coefficients.se / fit.coefficients.se).between(0.65, 1.6).all()
        assert other._settings["block_size_chosen"]
        assert any("was chosen from how far" in note for note in other.notes)


def test_subsampling_says_when_it_is_the_jackknife(square):
    fit = square[0].with_se("subsampling")
    np.testing.assert_allclose(fit.covariance, fit.with_se("jackknife").covariance)
    assert any("equals the jackknife" in note for note in fit.notes)


def test_many_coefficients_get_more_blocks_than_there_are_of_them():
    fit = multitype(typed(6000, 12), "kind ~ z + x + y + I(z**2) + x:y")
    assert fit._settings["blocks"] > len(fit.coefficients) == 66
    assert is_positive_definite(fit.covariance.to_numpy())
    assert (fit.coefficients.se / fit.coefficients.se_poisson).between(0.7, 1.5).all()


def test_a_category_in_one_block_is_named_and_keeps_a_sound_error():
    table = typed(3000)
    table["park"] = np.where((table.x < 90) & (table.y < 90), "yes", "no")
    fit = multitype(table, "kind ~ z + park")
    assert (fit.coefficients.se / fit.coefficients.se_poisson).between(0.7, 1.5).all()
    assert any("Too few blocks inform" in note and "park" in note for note in fit.notes)
    with pytest.raises(FitError, match="a category or a rare type lies in too few"):
        fit.with_se(se.Subsampling(250))


def test_a_rare_type_in_one_block_gets_a_wider_error_than_poisson():
    table = typed()
    table.loc[table[(table.x < 100) & (table.y < 100)].index[:8], "kind"] = "rare"
    fit = multitype(table)
    intercept = fit.coefficients.set_index(["type", "term"]).loc["rare", "Intercept"]
    assert intercept.se > 2 * intercept.se_poisson
    assert is_positive_definite(fit.covariance.to_numpy())


@pytest.mark.parametrize("method", ["jackknife", "subsampling", se.Subsampling(200, 0.5)])
def test_a_stray_event_and_no_window_do_not_spoil_the_blocks(method):
    table = typed()
    table.loc[0, ["x", "y"]] = 400_000
    errors = multitype(table, se=method).coefficients
    assert (errors.se / errors.se_poisson).between(0.6, 1.4).all()


def test_events_along_one_street_have_blocks():
    errors = multitype(typed().assign(y=0.0)).coefficients
    assert (errors.se / errors.se_poisson).between(0.7, 1.4).all()


def test_events_on_three_sites_are_refused():
    table = typed().assign(x=np.tile([0.0, 500, 900], 500), y=np.tile([0.0, 800, 100], 500))
    with pytest.raises(FitError, match="the data fill only 3 blocks"):
        multitype(table)


@pytest.mark.parametrize("method", [se.Jackknife, se.Subsampling, se.Blocks, se.ThinnedBootstrap])
def test_blocks_too_large_or_too_small_are_refused(square, method):
    with pytest.raises(
        InputError, match=r"5,000 m is as large .* 1,000 m by 1,000 m. Use about 200"
    ):
        square[0].with_se(method(5000))
    with pytest.raises(InputError, match="smaller than the model's cells of 25 m"):
        square[0].with_se(method(0.5))


def test_too_few_blocks_are_refused(square):
    with pytest.raises(InputError, match="Too few blocks: the window holds 1 whole block of 600 m"):
        square[0].with_se(se.Blocks(600))
    with pytest.raises(InputError, match=r"gives 4 blocks, .* 4 coefficients need at least 5"):
        multitype(typed(), se=se.Jackknife(600))


def test_a_window_too_thin_for_whole_blocks_points_to_the_jackknife():
    fit, _ = fitted(SQUARE - shapely.box(20, 20, 980, 980) - shapely.box(0, 0, 5, 1000))
    with pytest.raises(FitError, match=r"Too few blocks.*se='jackknife'"):
        fit.with_se("blocks")
    assert np.isfinite(fit.with_se("jackknife").coefficients.se).all()


def test_thinning_that_leaves_nothing_points_to_blocks():
    with pytest.raises(FitError, match=r"leaves about \d events? of .* Use se='blocks'"):
        fitted(slope=5.0)[0].with_se(se.ThinnedBootstrap(250))


def test_events_where_the_model_expects_none_are_not_weighed_up(dc):
    """Tract 62.02, the National Mall, has crime but almost no residents."""
    events, tracts = dc / "incidents.csv", dc / "tracts.gpkg"
    fit = geoppp.fit_intensity(events, window=tracts, exposure="population", se="poisson")
    with pytest.raises(FitError, match="where the model expects almost none"):
        fit.with_se("blocks")


def test_blocks_smaller_than_the_clusters_earn_a_note(square):
    assert any("miss about" in note for note in square[0].with_se(se.Jackknife(50)).notes)
    assert not any("miss about" in note for note in square[0].with_se(se.Jackknife(340)).notes)


def test_a_total_of_the_score_has_the_variance_behind_the_coefficients(square):
    fit, xy = square
    totals = fit.total(lambda places: {"n": np.ones(len(places)), "z": places.z}, se=se.Blocks(250))
    np.testing.assert_allclose(totals.coefficients.estimate, design(xy).sum(axis=0), rtol=1e-6)
    expected = fit.with_se(se.Blocks(250)).covariance
    np.testing.assert_allclose(sandwiched(fit, totals.covariance.to_numpy()), expected, rtol=1e-5)


def test_a_total_may_use_the_geometry_but_not_other_errors(square):
    fit, xy = square
    row = fit.total(lambda places: places.geometry.x < 500).coefficients.iloc[0]
    assert row.estimate == np.sum(xy[:, 0] < 500) < row.se**2
    with pytest.raises(InputError, match=r"geoppp.subsample"):
        fit.total("z", se="jackknife")
    with pytest.raises(FitError, match="zero on all"):
        fit.total(lambda places: places.z > 99)
