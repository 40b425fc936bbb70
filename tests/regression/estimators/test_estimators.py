"""The scikit-learn estimators, on the simulated city and other simulated events."""

import json
import pickle
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pytest
import shapely
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score

import geoppp
from geoppp import InputError, IntensityRegressor, MultitypeClassifier, SpatialBlockCV
from tests.space.gridded import layer, points, scatter

CORNERS = np.indices((4, 4)).reshape(2, -1).T * 250
RNG = np.random.default_rng(0)
SQUARES = layer(
    shapely.box(*CORNERS.T, *(CORNERS.T + 250)),
    z=RNG.normal(size=16),
    people=RNG.integers(50, 99, 16),
)
COUNTS = RNG.poisson(0.5 * SQUARES.people * np.exp(0.6 * SQUARES.z))
SQUARE_OF = np.repeat(np.arange(16), COUNTS)
EVENTS = points(
    CORNERS[SQUARE_OF] + scatter(COUNTS.sum()) / 4,
    kind=np.where(RNG.logistic(size=COUNTS.sum()) < SQUARES.z[SQUARE_OF], "ill", "well"),
)


def regressor(events=EVENTS, formula="~ z"):
    return IntensityRegressor(events, formula, exposure="people", cell_size=50)


def pooled(model, X, fold, events):
    """The folds' scores as one score per event."""
    splits = [(np.flatnonzero(fold != k), np.flatnonzero(fold == k)) for k in range(4)]
    return np.average(cross_val_score(model, X, cv=splits), weights=np.bincount(fold, events))


def test_the_regressor_scores_as_cross_validate_does_on_the_same_folds():
    options = {"window": SQUARES, "exposure": "people", "cell_size": 50, "se": "poisson"}
    fit = geoppp.fit_intensity(EVENTS, "~ z", **options)
    model = fit._fitted.solution
    fold = np.empty(16, int)
    fold[model.data.support.zone] = model.folds(4, 250, 0).fold
    assert (fold[model.data.support.zone] == model.folds(4, 250, 0).fold).all()
    gain = fit.cross_validate(folds=4, block_size=250).table.gain[0]
    assert pooled(regressor(), SQUARES, fold, COUNTS) == pytest.approx(gain, rel=1e-4)


def test_the_classifier_scores_as_cross_validate_does_on_the_same_folds():
    fit = geoppp.fit_multitype(EVENTS, "kind ~ z", window=SQUARES, se="poisson")
    fold = fit._fitted.solution.folds(4, 250, 0).fold
    gain = fit.cross_validate(folds=4, block_size=250).table.gain[0]
    model = MultitypeClassifier("kind ~ z", window=SQUARES)
    assert pooled(model, EVENTS, fold, None) == pytest.approx(gain, rel=1e-4)


def test_points_and_their_counts_both_match_a_poisson_regression():
    train, test = SQUARES[:11], SQUARES[11:]
    terms = sm.add_constant(SQUARES.z)
    glm = sm.GLM(COUNTS[:11], terms[:11], sm.families.Poisson(), exposure=train.people).fit()
    expected = glm.predict(terms[11:], exposure=test.people)
    of_points, of_counts = regressor().fit(train), regressor(None).fit(train, COUNTS[:11])
    assert_allclose(of_points.predict(test), expected, rtol=1e-5)
    assert_allclose(of_counts.predict(test), expected, rtol=1e-5)
    assert of_counts.score(test, COUNTS[11:]) == pytest.approx(of_points.score(test), rel=1e-4)


def test_an_event_on_or_near_a_border_is_in_one_fold_only():
    border = [[x, y] for x in (499.5, 500, 500.5) for y in range(100, 1000, 100)]
    events = points(np.vstack([scatter(100), border]))
    west, east = (regressor(events).fit(half) for half in (SQUARES[:8], SQUARES[8:]))
    assert west._fit.n_events + east._fit.n_events == len(events)
    assert any("on the edge of the polygons" in note for note in west._fit.notes)


def test_ground_that_lacks_a_covariate_gains_nothing_but_its_events_count():
    model = regressor().fit(SQUARES[:11])
    gappy = SQUARES[11:].assign(z=SQUARES.z[11:].mask(lambda z: z.index == 15))
    share = COUNTS[11:15].sum() / COUNTS[11:].sum()
    assert model.score(gappy) == pytest.approx(share * model.score(SQUARES[11:15]))
    assert model.predict(gappy)[-1] == 0


def test_a_count_is_scored_on_the_whole_of_a_polygon_that_is_half_covered():
    far = CORNERS + 250
    far[15, 0] -= 125
    ground = layer(shapely.box(*CORNERS.T, *far.T), z=SQUARES.z)
    covariates, X = {"z": geoppp.Polygons(ground, "z")}, SQUARES.drop(columns="z")
    model = IntensityRegressor(None, "~ z", covariates=covariates, exposure="people", cell_size=50)
    model.fit(X[:11], COUNTS[:11])
    flat = COUNTS[:11].sum() / X.people[:11].sum() * X.people[11:].to_numpy()
    expected = model.predict(X[11:]) + flat * [0, 0, 0, 0, 0.5]
    gain = COUNTS[11:] @ np.log(expected / flat) - (expected - flat).sum()
    assert model.score(X[11:], COUNTS[11:]) == pytest.approx(gain / COUNTS[11:].sum())


@pytest.mark.parametrize("kind", ["intensity", "multitype"])
def test_a_grid_search_picks_the_true_formula_of_the_simulated_city(city, kind):
    truth = json.loads((city / "truth.json").read_text())[kind]["formula"]
    events, tracts = geoppp.read_events(city / "incidents.csv"), gpd.read_file(city / "tracts.gpkg")
    given = {"lights": city / "lights.tif", "station": geoppp.Distance(city / "stations.geojson")}
    model, X = MultitypeClassifier(window=tracts, covariates=given), events
    if kind == "intensity":
        options = {"covariates": given, "exposure": "population", "cell_size": 100}
        model, X = IntensityRegressor(events, **options), tracts
    others = [truth.replace(" + lights", ""), truth.replace("renters", "young")]
    search = GridSearchCV(model, {"formula": [*others, truth]}, cv=SpatialBlockCV(3)).fit(X)
    assert search.best_params_ == {"formula": truth}
    assert search.best_estimator_._fit.n_events == len(events)


def test_the_result_is_the_usual_fit_and_clones_start_afresh():
    model = MultitypeClassifier("kind ~ z", window=SQUARES).fit(EVENTS)
    usual = geoppp.fit_multitype(EVENTS, "kind ~ z", window=SQUARES)
    assert pickle.loads(pickle.dumps(model)).result().coefficients.equals(usual.coefficients)
    assert_allclose(model.predict_proba(EVENTS), usual.predict(EVENTS)[["p_ill", "p_well"]])
    for fitted, X in [(model, EVENTS), (regressor().fit(SQUARES), SQUARES)]:
        with pytest.raises(NotFittedError):
            clone(fitted).predict(X)
        assert clone(fitted).fit(X).score(X) == fitted.score(X)


def test_y_keeps_its_own_values_and_scikit_learns_scores_apply():
    model, ill = MultitypeClassifier("~ z", window=SQUARES), (EVENTS.kind == "ill").to_numpy()
    assert model.fit(EVENTS, ill).classes_.tolist() == [False, True]
    assert np.mean(model.predict(EVENTS) == ill) > 0.6
    folds = SpatialBlockCV(3, block_size=250)
    assert cross_val_score(model, EVENTS, ill, cv=folds, scoring="roc_auc").mean() > 0.55
    scoring = "neg_mean_poisson_deviance"
    flat, true = (
        cross_val_score(regressor(None, formula), SQUARES, COUNTS, cv=folds, scoring=scoring)
        for formula in ("~ 1", "~ z")
    )
    assert true.mean() > flat.mean()


def test_rare_types_spellings_and_rows_without_covariates_still_get_probabilities():
    events = EVENTS.copy()
    events.loc[:5, "kind"] = ["odd", "odd", "ILL", None, "ill", "ill"]
    events.loc[4, "geometry"], events.loc[5, "geometry"] = None, points([[5000, 0]]).geometry[0]
    model = MultitypeClassifier("kind ~ z", window=SQUARES).fit(events[::-1])
    shares = events.kind.value_counts(normalize=True)[model.classes_]
    probabilities = model.predict_proba(events.set_axis([7] * len(events)))
    assert_allclose(probabilities.sum(axis=1), 1)
    assert_allclose(probabilities[[4, 5]], [shares, shares])
    assert_allclose(probabilities[:, model.classes_ == "odd"], shares["odd"])
    assert model.score(events.assign(kind="new")) == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: regressor().fit(EVENTS), "rows are areas, not events"),
        (lambda: regressor().fit(SQUARES, COUNTS), "either points"),
        (lambda: regressor(None).fit(SQUARES), "either points"),
        (lambda: regressor(None).fit(SQUARES, COUNTS[:3]), "each of the 16 rows"),
        (lambda: regressor().fit(SQUARES).predict(SQUARES.iloc[[0, 0]]), "polygon of its own"),
        (
            lambda: regressor(EVENTS[SQUARE_OF < 9]).fit(SQUARES[:9]).score(SQUARES[9:]),
            "No event lies",
        ),
        (lambda: MultitypeClassifier("~ z").fit(EVENTS), "names no column of types"),
        (lambda: MultitypeClassifier().fit(scatter(9), [0] * 9), "table of events"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_the_other_names_do_not_import_scikit_learn():
    code = "import sys, geoppp; geoppp.fit_intensity; print('sklearn' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
