"""What a fit to counts by polygon offers, writes and refuses."""

import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp.regression.rates.presentation import correlogram
from tests import ground
from tests.regression.counts.wards import counts_of, fitted, notes_by_kind, wards

TABLE = wards()


@pytest.fixture(scope="module")
def fit():
    return fitted(TABLE, se="auto")


def test_the_default_errors_allow_for_neighbours_being_alike():
    table, random = wards(12), np.random.default_rng(0)
    x, y = table.centroid.x / 1000, table.centroid.y / 1000
    table["depriv"] = np.sin(x / 1.5) + np.cos(y / 1.2)
    table["cases"] = random.poisson(table["pop"] / 50 * np.exp(0.5 * np.sin(x / 1.3 + 1)))
    fit = fitted(table, se="auto", cell_size=1000)
    independent = fit._fitted.solution.model_errors(None).covariance[1, 1] ** 0.5
    row = fit.coefficients.iloc[1]
    assert row.se > 2 * independent > 4 * row.se_poisson
    assert "polygons_taken_as_independent" not in notes_by_kind(fit)
    distance, correlation = correlogram(np.column_stack([x, y]), fit.residuals().z.to_numpy())
    assert distance[0] == pytest.approx(1) and correlation[0] > 0.5 > correlation[-1]


def test_with_few_polygons_the_errors_say_what_they_leave_out():
    few = fitted(TABLE[:8].assign(cases=[0, 40, 3, 25, 1, 60, 9, 2]), se="auto")
    assert few._settings["se"] == "overdispersion"
    assert (few.coefficients.se > 2 * few.coefficients.se_poisson).all()
    assert notes_by_kind(few)["polygons_taken_as_independent"].level == "warning"
    assert "counts_saturated" in notes_by_kind(fitted(TABLE[:2].assign(cases=[4, 9]), se="auto"))


def test_z_allows_for_overdispersion_and_for_tiny_expected_counts():
    table, random = wards(20), np.random.default_rng(1)
    table["cases"] = random.poisson(table["pop"] / 100 * random.gamma(4, 1 / 4, 400))
    table.loc[0, ["pop", "cases"]] = [2, 1]  # 0.02 are expected, so Pearson's residual is 7
    fit = fitted(table, cell_size=1000)
    assert fit.residuals().z.std() > 2
    z = fit.with_se("jackknife").residuals().z
    assert z.std() == pytest.approx(1, abs=0.1) and 1.5 < z[0] < 2.5


def test_zones_take_whole_polygons(fit):
    rows = TABLE[["geometry"]].dissolve(TABLE.index // 3)
    found, own = fit.residuals(rows), fit.residuals()
    for column in ("observed", "expected"):
        np.testing.assert_allclose(found[column], own[column].groupby(own.index // 3).sum())
    assert not any("cut through" in note for note in found.attrs["notes"])
    cut = fit.residuals(shapely.box(0, 0, 1700, 6000))
    assert cut.observed[0] == TABLE.cases[:12].sum()
    assert "cut through 6 polygons" in cut.attrs["notes"][0]


def test_predictions_and_checks(fit):
    rates = np.exp(np.polyval(fit.coefficients.estimate[::-1], TABLE.depriv))
    at_centres = fit.predict(TABLE.set_geometry(TABLE.centroid))
    np.testing.assert_allclose(at_centres.rate, rates)
    np.testing.assert_allclose(at_centres.intensity, rates * TABLE["pop"])
    assert fit.surface()["intensity"].sum() / 4 == pytest.approx(TABLE.cases.sum())
    assert fit.test("depriv").p_value == pytest.approx(fit.coefficients.p_value[1])
    assert fit.effect().table.estimate.is_monotonic_increasing
    compared = fit.compare_se()
    assert list(compared)[2:-2] == ["placebo", "jackknife", "subsampling", "poisson"]
    assert len(compared.attrs["notes"]) == 4
    top = fit.hotspots(1 / 36)
    assert top.expected[0] == pytest.approx(fit.residuals().expected.max())
    assert top.observed.isna().all() and "lie" not in top.summary()


def test_choosing_keeps_the_true_term():
    table, random = wards(), np.random.default_rng(4)
    table["noise"] = random.normal(size=36)
    table["cases"] = random.poisson(table["pop"] * np.exp(-6 + 0.1 * table.depriv))
    fit = fitted(table, "~ depriv + noise")
    for chosen in (fit.select(), fit.screen(folds=3)):
        assert list(chosen.coefficients.term) == ["Intercept", "depriv"]
    scores = fit.cross_validate(folds=3).table.set_index("model").difference
    assert scores["without depriv"] < -0.05 < scores["without noise"]


def test_the_files_hide_small_counts_and_what_gives_them_away(tmp_path):
    rate = TABLE.cases / TABLE["pop"]
    table = TABLE.assign(rate=rate, percent=rate.map("{:.3%}".format), men=TABLE.cases // 2)
    names = fitted(table).to_geopackage(tmp_path / "out.gpkg", min_count=5)
    assert {"residuals", "intensity", "rate", "coefficients"} <= set(names) and "pcf" not in names
    shown, small = ground.layer(tmp_path / "out.gpkg", "residuals"), TABLE.cases.between(1, 4)
    hidden = ["observed", "residual", "z", "cases", "rate", "percent", "men"]
    assert small.any() and shown.loc[small, hidden].isna().all(axis=None)
    assert shown[["name", "pop"]].notna().all(axis=None) and shown.observed.notna().any()
    assert ground.run_table(tmp_path / "out.gpkg")["n_events"] == str(TABLE.cases.sum())


def test_the_report_speaks_of_counts(tmp_path):
    fitted(TABLE[:9].assign(cases=TABLE.cases**2), se="auto").to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "known only as counts in 9 polygons" in page and "take polygons to be indep" in page


PLACE = {"window": TABLE, "crs": "local"}
REFUSED = {
    "wcl": lambda fit: fitted(TABLE, method="wcl"),
    "ql": lambda fit: fitted(TABLE, method="ql"),
    "pcf=": lambda fit: fitted(TABLE, pcf="thomas"),
    "se": lambda fit: fitted(TABLE, se="pcf"),
    "with_se": lambda fit: fit.with_se("blocks"),
    "pcf": lambda fit: fit.pcf,
    "envelope": lambda fit: fit.envelope(),
    "total": lambda fit: fit.total("depriv"),
    "score": lambda fit: fit.score(counts_of(TABLE)),
    "from_fit": geoppp.simulate.from_fit,
    "K of the fit": lambda fit: geoppp.k_function(TABLE.centroid, intensity=fit, **PLACE),
    "K": lambda fit: geoppp.k_function(counts_of(TABLE), **PLACE),
    "multitype": lambda fit: geoppp.fit_multitype(counts_of(TABLE), "half ~ 1"),
    "density": lambda fit: geoppp.kernel_density(counts_of(TABLE), **PLACE),
    "risk": lambda fit: geoppp.relative_risk(counts_of(TABLE), "half", case="east", **PLACE),
    "marks": lambda fit: geoppp.bootstrap_marks(counts_of(TABLE), "depriv"),
    "marks in time": lambda fit: geoppp.bootstrap_marks(counts_of(TABLE), "depriv", time="pop"),
}


@pytest.mark.parametrize("call", REFUSED.values(), ids=REFUSED)
def test_what_needs_points_is_refused(fit, call):
    with pytest.raises(geoppp.InputError, match="are counts by polygon"):
        call(fit)


def test_polygons_need_a_count_and_no_points_among_them():
    with pytest.raises(geoppp.InputError, match=r"read_events\(..., count=\)"):
        geoppp.fit_intensity(TABLE, **PLACE)
    with pytest.raises(geoppp.InputError, match="2 rows of points or lines"):
        counts_of(pd.concat([TABLE, TABLE[:2].set_geometry(TABLE.centroid[:2])]))
