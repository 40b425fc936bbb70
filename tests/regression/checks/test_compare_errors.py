import numpy as np
import pyogrio
import pytest

from geoppp import se
from geoppp.regression.compare_errors import ErrorComparison
from geoppp.report.figures import as_figure


def test_each_column_is_what_that_method_gives(multitype_fit):
    table = multitype_fit.compare_se()
    methods = ["placebo", "pcf-ratios", "jackknife", "subsampling", "poisson"]
    assert list(table.columns[3:]) == ["field", *methods]
    np.testing.assert_allclose(table.field, multitype_fit.coefficients.se)
    for name in methods:
        method = se.Subsampling(overlap=0.5) if name == "subsampling" else name
        np.testing.assert_allclose(table[name], multitype_fit.with_se(method).coefficients.se)


def test_the_fits_own_method_keeps_its_settings(multitype_fit):
    fit = multitype_fit.with_se(se.Jackknife(900))
    np.testing.assert_allclose(fit.compare_se().jackknife, fit.coefficients.se)


def test_a_method_that_refuses_the_data_is_left_out_with_its_reason(intensity_fit, monkeypatch):
    monkeypatch.setattr("geoppp.regression.rates.errors.WANTED_SOURCES", 10_000)
    table = intensity_fit.compare_se()
    assert list(table.columns[2:-2]) == ["placebo", "pcf", "jackknife", "subsampling", "poisson"]
    assert any("no 'blocks'. Too few blocks" in note for note in table.attrs["notes"])


def test_errors_by_block_size_are_the_jackknifes_and_rise_with_it(intensity_fit):
    groups = list(intensity_fit.compare_se(by="block-size").groupby("block_size"))
    (_, smallest), (size, larger) = groups[0], groups[-3]
    expected = intensity_fit.with_se(se.Jackknife(size)).coefficients
    np.testing.assert_allclose(larger[["se", "ci_low"]], expected[["se", "ci_low"]])
    assert larger.se.mean() > smallest.se.mean()


@pytest.mark.parametrize("name", ["multitype_fit", "intensity_fit"])
def test_both_plots_have_a_panel_for_each_term(name, request):
    comparison = ErrorComparison(request.getfixturevalue(name)._fitted)
    for figure in map(as_figure, (comparison.method_plot(), comparison.block_size_plot())):
        titles = [axes.get_title() or axes.get_title("left") for axes in figure.axes]
        assert titles == ["Intercept", "log(income)", "renters"]


def test_the_tables_reach_the_geopackage(multitype_fit, tmp_path):
    layers = multitype_fit.to_geopackage(tmp_path / "fit.gpkg", events=False, include=["errors"])
    assert "errors_by_block_size" in layers
    saved = pyogrio.read_dataframe(tmp_path / "fit.gpkg", layer="errors")
    np.testing.assert_allclose(saved.jackknife, multitype_fit.compare_se().jackknife)
