"""Selection, screening and cross-validation, for both kinds of fit."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
import shapely
import statsmodels.formula.api as smf
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor

import geoppp
from geoppp import FitError, InputError, SpatialBlockCV
from geoppp.regression import formula as hierarchy
from geoppp.regression.formula import parse_formula
from tests.command_line import run_geoppp
from validation import selection


@pytest.fixture(scope="module")
def zones():
    """A 10 by 10 board on which only a and b matter."""
    rng = np.random.default_rng(1)
    x, y = 100 * np.indices((10, 10)).reshape(2, -1)
    columns = {name: rng.standard_normal(100) for name in "abcd"}
    columns["corner"] = np.where(x + y == 0, "yes", "no")
    return gpd.GeoDataFrame(columns, geometry=shapely.box(x, y, x + 100, y + 100))


@pytest.fixture(scope="module")
def events(zones):
    models = {"case": {"Intercept": 6.5, "a": 0.6, "b": -0.5}, "control": {"Intercept": 7}}
    return geoppp.simulate.multitype_lgcp(zones, models, variance=0, scale=500, crs="local")


@pytest.fixture(params=["multitype", "intensity"])
def fitter(request, zones, events):
    def fit(right, **options):
        options = {"window": zones, "crs": "local", "se": "poisson", **options}
        if request.param == "multitype":
            return geoppp.fit_multitype(events, f"type ~ {right}", **options)
        cases = events[events["type"] == "case"]
        return geoppp.fit_intensity(cases, f"~ {right}", cell_size=100, **options)

    return fit


def terms(fit):
    return fit.coefficients["term"].tolist()[1:]


def test_selection_ends_at_the_fit_of_the_true_terms_and_says_so(fitter):
    chosen = fitter("a * c + b + d", se="jackknife").select(0.01)
    pd.testing.assert_frame_equal(chosen.coefficients, fitter("a + b", se="jackknife").coefficients)
    assert "intervals and p-values are optimistic" in " ".join(chosen.with_se("poisson").notes)
    assert chosen.summary().count("optimistic") == 1


def test_selection_is_a_loop_over_the_largest_p_value(fitter):
    left, removed = list("abcd"), []
    while (p := fitter(" + ".join(left)).coefficients["p_value"][1:]).max() > 0.01:
        removed.append((left.pop(p.argmax()), pytest.approx(p.max())))
    table = fitter("a + b + c + d").select(0.01)._fitted.selection[0].table
    assert list(table[~table["kept"]][["term", "p_value"]].itertuples(index=False)) == removed
    assert len(removed) == 2


def test_kept_terms_keep_their_margins(fitter):
    fit = fitter("a + b + c * d")
    assert terms(fit.select(keep="c:d")) == terms(fit)
    assert terms(fit.screen(keep="d")) == ["a", "b", "d"]


@pytest.mark.parametrize(
    ("right", "free"),
    [
        ("a * b + c", ["c", "a:b"]),
        ("a + I(a**2) + I(a**3)", ["I(a ** 3)"]),
        ("log(a) + I(log(a)**2) + a", ["I(log(a) ** 2)", "a"]),
        ("a + b + I(a * b)", ["I(a * b)"]),
        ("a:b + a:c + a:b:c + sqrt(a)", ["sqrt(a)", "a:b:c"]),
    ],
)
def test_only_terms_that_nothing_builds_on_may_go(right, free):
    assert hierarchy.removable(parse_formula(f"~ {right}", response=False)) == free


def test_the_screen_keeps_the_true_terms_and_selection_can_follow(fitter):
    screened = fitter("a + b + c + d + corner").screen()
    assert terms(screened) == ["a", "b"]
    assert [choice.name for choice in screened.select()._fitted.selection] == [
        "screen",
        "selection",
    ]


def test_when_no_term_matters_none_is_left(fitter):
    assert terms(fitter("c + d").select(1e-9).select()) == []


def test_cross_validation_of_types_matches_statsmodels(zones, events):
    fit = geoppp.fit_multitype(events, "type ~ a + b", window=zones, crs="local", se="poisson")
    data = gpd.sjoin(events, zones).sort_index()
    data["case"] = 1.0 * (data["type"] == "case")
    scores = np.zeros(3)
    for train, test in SpatialBlockCV(4, block_size=250, crs="local").split(events):
        for index, right in enumerate(["a + b", "poly2", "1"]):
            right = right.replace("poly2", "a + I(a**2)")
            p = smf.logit(f"case ~ {right}", data.iloc[train]).fit(disp=0).predict(data.iloc[test])
            scores[index] += np.log(np.where(data["case"].iloc[test], p, 1 - p)).sum() / len(data)
    table = fit.cross_validate("type ~ poly(a, 2)", folds=4, block_size=250).table
    assert table["gain"].to_numpy() == pytest.approx(scores[:2] - scores[2], abs=1e-5)
    assert table["difference"][1] == pytest.approx(scores[1] - scores[0], abs=1e-5)


def test_cross_validation_of_counts_matches_statsmodels(zones, events):
    """With a block and a fold for each zone, it is leave-one-out Poisson regression."""
    zones = zones[zones.bounds["maxx"] <= 100].reset_index(drop=True)
    fit = geoppp.fit_intensity(
        events,
        "~ a",
        window=zones,
        crs="local",
        pcf=geoppp.PairCorrelation("thomas", 0, 1000),
        cell_size=100,
    )
    data = fit.residuals()
    gains = np.zeros(10)
    for row in range(10):
        for sign, right in [(1, "a"), (-1, "1")]:
            model = smf.poisson(f"observed ~ {right}", data.drop(index=row)).fit(disp=0)
            mean = model.predict(data.iloc[[row]]).item()
            gains[row] += sign * (data["observed"][row] * np.log(mean) - mean)
    counts, row = data["observed"], fit.cross_validate(folds=10, block_size=90).table.iloc[0]
    assert row.gain == pytest.approx(gains.sum() / fit.n_events, abs=1e-5)
    blocks = counts.sum() ** 2 / (counts**2).sum()
    variance = ((gains - row.gain * counts) ** 2).sum() * blocks / (blocks - 1)
    assert row.gain_se == pytest.approx(variance**0.5 / fit.n_events, rel=1e-3)


def test_cross_validation_tells_true_terms_from_noise(fitter):
    table = fitter("a + b + c").cross_validate().table.set_index("model")
    z = table["difference"] / table["difference_se"]
    assert max(z["without a"], z["without b"]) < -3 < -2 < z["without c"]


def test_cross_validation_says_that_it_refits_by_the_plain_likelihood(zones, events):
    options = {"window": zones, "crs": "local", "cell_size": 100, "method": "wcl"}
    fit = geoppp.fit_intensity(
        events, "~ a", pcf=geoppp.PairCorrelation("thomas", 1, 200), **options
    )
    assert "with no latent field or weights" in fit.cross_validate(folds=2).notes[-1]


def test_a_class_within_one_fold_is_explained(fitter):
    with pytest.raises(FitError, match="without one of the folds"):
        fitter("a + corner").cross_validate(block_size=300)


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("select", {"level": 5}, "above 0 and below 1"),
        ("select", {"keep": "aa"}, "Did you mean 'a'"),
        ("select", {"keep": ["a", "b"]}, "nothing to choose from"),
        ("screen", {"l1_ratio": 0}, "above 0 and at most 1"),
        ("screen", {"folds": 1}, "at least 2"),
        ("cross_validate", {"block_size": 5000}, "only 1 block of 5,000 m"),
        ("cross_validate", {"formulas": "~ c"}, "which the fit did not"),
        ("cross_validate", {"formulas": "kind ~ a"}, "must model|has a left-hand side"),
    ],
)
def test_bad_options_are_explained(fitter, method, options, message):
    with pytest.raises(InputError, match=message):
        getattr(fitter("a + b"), method)(**options)


def test_the_splitter_holds_out_whole_blocks_once_each():
    xy = np.vstack([[0, 0], 1000 * np.random.default_rng(0).random((999, 2))])
    block = (xy // 200) @ [5, 1]
    splits = list(SpatialBlockCV(5, block_size=200).split(xy))
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(1000))
    for train, test in splits:
        assert not set(block[train]) & set(block[test])
        assert 170 < len(test) < 230


def test_the_splitter_serves_a_grid_search_and_does_not_flatter():
    rng = np.random.default_rng(0)
    xy = 1000 * rng.random((40, 2)).repeat(10, axis=0)
    values = rng.standard_normal(40).repeat(10)  # noise that only a neighbour can predict
    folds = SpatialBlockCV(4, locations=xy)
    search = GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [1, 200]}, cv=folds).fit(
        xy, values
    )
    assert search.best_params_ == {"n_neighbors": 200}


def test_the_splitter_refuses_rows_that_it_cannot_place(events):
    with pytest.raises(InputError, match="give the places as locations="):
        list(SpatialBlockCV().split(np.ones((9, 3))))
    with pytest.raises(InputError, match="usable locations for 9 rows"):
        list(SpatialBlockCV(locations=events.geometry, crs="local").split(np.ones((9, 3))))


def test_the_command_writes_each_step(zones, events, tmp_path):
    for name, table in {"zones": zones, "events": events}.items():
        table.set_crs(32616).translate(5e5, 4e6).to_frame("geometry").join(
            table.drop(columns="geometry")
        ).to_file(tmp_path / f"{name}.gpkg")
    words = ["multitype", tmp_path / "events.gpkg", "--window", tmp_path / "zones.gpkg"]
    words += ["--formula", "type ~ a + b + c", "--se", "poisson"]
    steps = ["--screen", "--select", "--cross-validate", "--folds", 3, "--json"]
    done = run_geoppp(*words, *steps, "-o", tmp_path / "out.gpkg")
    printed = json.loads(done.stdout)
    assert [row["term"] for row in printed["coefficients"]] == ["Intercept", "a", "b"]
    assert {"screen", "selection", "cross_validation"} <= set(printed["layers"]) & set(printed)
    assert pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="screen")["kept"].sum() == 2
    refused = run_geoppp(*words, "--keep", "a")
    assert "--keep goes with --select or --screen" in refused.stderr


def test_the_study_runs_in_its_small_mode(tmp_path, capsys):
    selection.main(
        ["--small", "--runs", "1", "--only", "multitype select", "--folder", str(tmp_path)]
    )
    assert "| multitype | select | 1 | 100.0" in capsys.readouterr().out
