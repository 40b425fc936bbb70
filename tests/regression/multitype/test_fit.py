import pickle
from dataclasses import FrozenInstanceError

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from statsmodels.discrete.discrete_model import MNLogit

import geoppp
from geoppp import FitError, InputError, se
from geoppp.regression.multitype.errors import unabsorbed_shares
from geoppp.stats.estimating import share_scores
from geoppp.stats.multinomial import sandwich as ratio_variance

TYPES = ["theft", "assault", "burglary", "robbery"]


@pytest.fixture
def events():
    rng = np.random.default_rng(0)
    x, y = rng.random((2, 600)) * 4000
    kind = np.where(rng.random(600) < 0.2 + x / 10_000, "case", "control")
    return pd.DataFrame({"x": x, "y": y, "kind": kind, "east": x / 1000, "age": rng.random(600)})


def fit(events, formula="kind ~ east", **options):
    return geoppp.fit_multitype(events, formula, crs="local", **options)


@pytest.fixture(scope="module")
def joined(city):
    """The city's events with their tracts, by another route than geoppp's."""
    table, tracts = pd.read_csv(city / "incidents.csv"), gpd.read_file(city / "tracts.gpkg")
    points = gpd.points_from_xy(table.longitude, table.latitude, crs=4326)
    return gpd.GeoDataFrame(table, geometry=points).to_crs(tracts.crs).sjoin(tracts)


@pytest.fixture(scope="module")
def oracle(joined):
    design = np.column_stack([np.ones(len(joined)), np.log(joined.income), joined.renters])
    return MNLogit(joined.offense.str.lower().map(TYPES.index), design).fit(disp=False)


def test_chorley_matches_r(sample_data):
    # glm(marks(chorley) == "larynx" ~ log(distance), family = binomial), with spatstat 3.2.1.
    folder = sample_data / "chorley"
    table = geoppp.fit_multitype(
        folder / "cases.gpkg",
        "cancer ~ log(distance)",
        window=folder / "region.gpkg",
        covariates={"distance": geoppp.Distance(folder / "incinerator.gpkg")},
        se="pcf-ratios",
    ).coefficients
    assert table.type.tolist() == ["larynx"] * 2
    np.testing.assert_allclose(table.estimate, [-0.2615971, -0.2855684], rtol=1e-5)
    np.testing.assert_allclose(table.se_poisson, [2.15564, 0.2406709], rtol=1e-4)
    assert (table.se / table.se_poisson).between(0.85, 1.3).all()


def test_coefficients_match_statsmodels(multitype_fit, oracle):
    table = multitype_fit.with_se("poisson").coefficients
    assert " ".join(table) == (
        "type term estimate se se_poisson p_value ci_low ci_high ratio ratio_low ratio_high"
    )
    np.testing.assert_allclose(table.estimate, oracle.params.T.to_numpy().ravel(), atol=1e-6)
    np.testing.assert_allclose(table.p_value, oracle.pvalues.T.to_numpy().ravel(), rtol=1e-4)
    np.testing.assert_allclose(table[["ci_low", "ci_high"]], oracle.conf_int(), atol=1e-6)
    np.testing.assert_allclose(table[["ratio_low", "ratio_high"]], np.exp(oracle.conf_int()), 1e-5)


def test_residuals_add_up_by_zone(multitype_fit, joined, oracle):
    zones = multitype_fit.with_se("poisson").residuals().set_index("geoid")
    solution, totals = multitype_fit._fitted.solution, zones.filter(like="observed_").sum(axis=1)
    site_zone, totals = np.empty(len(solution.equation.xy), int), totals.to_numpy()
    site_zone[solution.site] = solution.study.zone
    left = unabsorbed_shares(solution.equation, site_zone, len(zones))
    for kind, p in zip(TYPES, oracle.predict().T, strict=True):
        seen = joined.offense.str.lower() == kind
        sums = pd.DataFrame({"o": seen, "e": p, "v": p * (1 - p)}).groupby(joined.geoid).sum()
        sums = sums.reindex(zones.index, fill_value=0)
        np.testing.assert_array_equal(zones[f"observed_{kind}"], sums.o)
        np.testing.assert_allclose(zones[f"expected_{kind}"], sums.e, atol=1e-5)
        variance = sums.v.to_numpy() * left[:, solution.types.index(kind.title())]
        z = share_scores(sums.o.to_numpy(), totals, sums.e.to_numpy(), variance)
        np.testing.assert_allclose(zones[f"z_{kind}"], z, atol=1e-5)
        assert abs(zones[f"residual_{kind}"].sum()) < 1e-5
    assert zones.crs.to_epsg() == 3435


def test_residuals_that_allow_for_clustering_have_unit_spread(multitype_fit):
    robust, plain = (
        f.residuals().filter(like="z_") for f in (multitype_fit, multitype_fit.with_se("poisson"))
    )
    assert 0.8 < robust.stack().std() < 1.15 < plain.stack().std()


def test_other_zones_keep_empty_ones_and_count_events_in_none(events):
    boxes = [shapely.box(0, 0, 2000, 4000), shapely.box(9000, 0, 9100, 100)]
    zones = fit(events).residuals(gpd.GeoDataFrame({"Z_case": [7, 8]}, geometry=boxes))
    assert zones.observed_case.tolist() == [len(events.query("x <= 2001 and kind == 'case'")), 0]
    assert zones.z_case.isna().tolist() == [False, True]
    assert zones.Z_case_input.tolist() == [7, 8]
    assert f"leave out {(events.x > 2001).sum()} events" in str(zones.attrs)
    everything = gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 4000, 4000)])
    assert fit(events).residuals(everything).z_case.isna().all()
    with pytest.raises(InputError, match="no window"):
        fit(events).residuals()


def test_predictions_surfaces_and_effects_agree(multitype_fit, city, oracle):
    points = multitype_fit.predict(city / "incidents.csv")
    np.testing.assert_allclose(points[[f"p_{kind}" for kind in TYPES]], oracle.predict(), atol=1e-6)
    cells = multitype_fit.surface(cell_size=300).to_frame()
    assert len(cells) * 0.09 == pytest.approx(46.5, rel=0.03)
    again = multitype_fit.predict(cells[["geometry"]])
    np.testing.assert_allclose(again.p_robbery_high, cells.probability_robbery_high)
    curve = multitype_fit.effect("renters").table.query("type == 'Robbery'")
    income = np.quantile(oracle.model.exog[:, 1], 0.5, method="nearest")
    design = np.column_stack([np.ones(len(curve)), np.full(len(curve), income), curve.value])
    np.testing.assert_allclose(curve.estimate, oracle.predict(design)[:, 3], atol=1e-6)


def test_two_types_have_the_logistic_interval(events):
    result = fit(events)
    place = result.predict(pd.DataFrame({"x": [1.0], "y": [1.0], "east": [0.0]}))
    row = result.with_se("poisson").coefficients.iloc[0]
    exact = result.with_se("poisson").predict(place[["east", "geometry"]]).iloc[0]
    assert exact.p_case_low == pytest.approx(row.ratio_low / (1 + row.ratio_low))
    assert exact.p_case_se == pytest.approx(exact.p_case * exact.p_control * row.se)
    with pytest.raises(InputError, match="known only at the events"):
        result.surface()


def test_effects_of_classes(events):
    events["shift"] = np.where(events.age < 0.3, "night", "day")
    effect = fit(events, "kind ~ shift").effect()
    shares = (events.kind == "case").groupby(events["shift"]).mean()
    table = effect.table.query("type == 'case'").set_index("class")
    np.testing.assert_allclose(table.estimate[shares.index], shares, rtol=1e-6)
    assert "night" in effect.summary()
    assert effect.plot().axes[0].get_ylabel() == "Probability of case"
    with pytest.raises(InputError, match="Did you mean 'shift'"):
        fit(events, "kind ~ shift").effect("shifts")


@pytest.mark.parametrize(
    ("hypothesis", "contrasts", "values"),
    [
        ("renters", np.eye(9)[[2, 5, 8]], 0),
        ("income", np.eye(9)[[1, 4, 7]], 0),
        (["log( income )", "renters", "Robbery: renters"], np.eye(9)[[1, 2, 4, 5, 7, 8]], 0),
        ("Robbery: renters = 2 * `Assault: renters` + 1", np.eye(9)[[8]] - 2 * np.eye(9)[2], 1),
        ("Robbery: renters / 2 = -0.25", np.eye(9)[[8]], -0.5),
        ("Assault: renters = Burglary: renters = 0", np.eye(9)[[2, 5]], 0),
        ("renters = log(income)", np.eye(9)[[2, 5, 8]] - np.eye(9)[[1, 4, 7]], 0),
        ([[0, 1, 0, 0, -1, 0, 0, 0, 0]], np.eye(9)[[1]] - np.eye(9)[4], 0),
    ],
)
def test_wald_tests_match_statsmodels(multitype_fit, oracle, hypothesis, contrasts, values):
    result = multitype_fit.with_se("poisson").test(hypothesis)
    expected = oracle.wald_test((contrasts, np.full(len(contrasts), values)), scalar=True)
    assert (result.statistic, result.p_value) == pytest.approx(
        (expected.statistic, expected.pvalue), rel=1e-4
    )
    assert result.df == len(contrasts)


def test_one_coefficient_tests_as_in_the_table(multitype_fit):
    expected = multitype_fit.coefficients.p_value.iloc[-1]
    assert multitype_fit.test("Robbery: renters").p_value == pytest.approx(expected)


@pytest.mark.parametrize(
    "bad", ["renter", "renters * renters", "", [1, 2], ["renters=0", "renters=1"]]
)
def test_a_hypothesis_that_cannot_be_read_is_refused(multitype_fit, bad):
    with pytest.raises(InputError, match="hypothesis"):
        multitype_fit.test(bad)


def test_a_fit_cannot_be_changed_and_can_be_pickled(multitype_fit):
    before = multitype_fit.summary()
    table, covariance = multitype_fit.coefficients, multitype_fit.covariance
    table.loc[:, "estimate"] = covariance.iloc[:, :] = 0.0
    multitype_fit.notes.clear()
    with pytest.raises(FrozenInstanceError):
        multitype_fit._fitted = 1
    assert pickle.loads(pickle.dumps(multitype_fit)).summary() == before


def test_automatic_choices_are_recorded(multitype_fit):
    fit = multitype_fit.with_se("placebo")
    settings, notes = fit._settings, " ".join(fit.notes)
    assert f"a range of {settings['max_distance']:g} m" in notes
    assert f"a bandwidth of {settings['bandwidth']:g} m" in notes
    assert "The baseline is 'Theft'" in notes


def test_the_baseline_does_not_change_the_automatic_errors(events):
    events.loc[events.age < 0.25, "kind"] = "other"
    first, second = (fit(events, baseline=kind).predict(events) for kind in ("case", "control"))
    np.testing.assert_allclose(first.p_other_se, second.p_other_se, rtol=1e-5)


def test_an_indefinite_covariance_is_never_reported(events, monkeypatch):
    # With the range past the whole window, the naive sandwich estimates a variance of about zero.
    with pytest.raises(FitError, match=r"not positive definite.*jackknife"):
        fit(events, "kind ~ poly(east, 5)", se=se.PCFRatios(6000, 20, refined=False))
    monkeypatch.setattr(ratio_variance, "sandwich", lambda sensitivity, variance: -variance)
    automatic = fit(events, se="placebo")
    sandwich = automatic._fitted.solution.model_errors(None)
    assert sandwich.settings["se"] == automatic._settings["sandwich"] == "jackknife"
    jackknife = fit(events, se="jackknife", baseline=automatic._fitted.solution.types[-1])
    np.testing.assert_allclose(sandwich.covariance, jackknife.covariance)
    assert any("no valid errors" in note and "jackknife" in note for note in automatic.notes)


def test_approximations_are_noted(events, monkeypatch):
    monkeypatch.setattr(ratio_variance, "EXACT_RATIO_PAIRS", 0)
    monkeypatch.setattr(ratio_variance, "SAMPLED_PAIRS", 20_000)
    notes = " ".join(fit(events, se=se.PCFRatios(1500, 300)).notes)
    assert f"cell of {1500 / 64:.1f} m" in notes
    assert "sample of the pairs" in notes


def test_what_is_left_out_is_counted(events):
    events.loc[:2, "kind"] = "arson"
    events.loc[3:6, "kind"] = None
    events.loc[6:10, "east"] = np.nan
    result = fit(events)
    assert result.n_events == 589
    assert [note for note in result.notes if note.startswith("Left out")] == [
        "Left out 4 events of 600 with no 'kind'.",
        "Left out 4 events of 596 with no value of 'east'.",
        "Left out 3 events of 592 of types too rare to fit, with fewer than 5 events ('arson': 3).",
    ]
    pd.testing.assert_frame_equal(result.coefficients, fit(events[11:]).coefficients)
    with pytest.raises(FitError, match="baseline 'arson' has 3 usable events"):
        fit(events, baseline="arson")


@pytest.mark.parametrize(
    "split",
    [
        lambda table: table.east.where(table.kind == "case", -table.east),
        lambda table: np.where((table.kind == "case") & (table.age < 0.02), "park", "street"),
    ],
    ids=["complete", "a class with one type"],
)
def test_separation_names_the_term(events, split):
    events["tell"] = split(events)
    with pytest.raises(FitError, match=r"Separation: some values of 'tell[^,]* tell 'case'"):
        fit(events, "kind ~ age + tell")


@pytest.mark.parametrize(
    ("change", "options", "error", "message"),
    [
        ({"kind": "case"}, {}, InputError, "only the type 'case'"),
        ({"kind": range(600)}, {}, InputError, "600 types, past the limit"),
        ({"kind": ["a"] * 597 + ["b"] * 3}, {}, FitError, "too rare to fit .'b': 3"),
        ({"east": np.nan}, {}, InputError, "'east'"),
        ({}, {"baseline": "contrl"}, InputError, "Did you mean 'control'"),
        ({}, {"se": "blocks"}, InputError, "does not apply to multitype"),
        ({}, {"se": "jacknife"}, InputError, "Did you mean 'jackknife'"),
        ({}, {"se": se.Jackknife}, InputError, "such as geoppp.se.Jackknife"),
        ({}, {"seed": -1}, InputError, "seed must be"),
    ],
)
def test_bad_input_is_refused(events, change, options, error, message):
    with pytest.raises(error, match=message):
        fit(events.assign(**change), **options)


def test_a_ratio_per_metre_is_given_for_a_step(events):
    result = fit(events, "kind ~ x", se="poisson")
    step, ratio = result.summary().partition("\n  x ")[2].split()[4:6]
    assert (step, ratio) == ("+1,000", f"{result.coefficients.ratio[1] ** 1000:.2f}")


def test_names_are_text_in_a_notebook(events):
    assert "&lt;b&gt;" in fit(events.replace({"kind": {"case": "<b>"}}))._repr_html_()


def test_with_two_types_an_equation_may_name_bare_terms(events):
    result = fit(events, "kind ~ east + age", se="poisson")
    assert result.test("east = age").statistic == pytest.approx(result.test([0, 1, -1]).statistic)


def test_points_with_no_prediction_are_counted(events):
    points = events[:3].assign(east=[1, 0, np.nan])
    table = fit(events, "kind ~ log(east)", se="poisson").predict(points)
    assert table.p_case.isna().tolist() == [False, True, True]
    assert "no prediction at 2 points" in table.attrs["notes"][0]


def test_lengths_that_smooth_the_clustering_away_are_pointed_out(events):
    for lengths, pointed_out in [((800, 100), False), ((4000, 2000), True), ((9000,), True)]:
        notes = fit(events, se=se.PCFRatios(*lengths)).notes
        assert any("smooths the clustering away" in note for note in notes) == pointed_out


def test_selection_keeps_the_note_on_the_baseline(events):
    chosen = fit(events, "kind ~ east + age", se="poisson").select(level=0.001)
    assert chosen.coefficients.term.tolist() == ["Intercept", "east"]
    assert "The baseline is 'control', the commonest type." in chosen.notes
