"""Hypotheses written as equations, against the same restrictions as numbers."""

import math

import geopandas as gpd
import numpy as np
import pytest

from geoppp import InputError, fit_intensity


@pytest.mark.parametrize(
    ("text", "contrasts", "values"),
    [
        ("renters = -0.5", [[0, 0, 1]], [-0.5]),
        ("renters == 1e-3", [[0, 0, 1]], [0.001]),
        ("renters = log(2)", [[0, 0, 1]], [math.log(2)]),
        ("2^2 * renters - log(income) / 4 + 1", [[0, -0.25, 4]], [-1]),
        ("-(renters - 1) = I(+log(income)) * -3", [[0, 3, -1]], [-1]),
        ("renters = log(income) = 0.5", [[0, -1, 1], [0, 1, 0]], [0, 0.5]),
    ],
)
def test_an_equation_is_read_exactly(intensity_fit, text, contrasts, values):
    fit, contrasts = intensity_fit.with_se("poisson"), np.array(contrasts)
    gap = contrasts @ fit.coefficients.estimate - values
    expected = gap @ np.linalg.solve(contrasts @ fit.covariance.to_numpy() @ contrasts.T, gap)
    assert (fit.test(text).statistic, fit.test(text).df) == (pytest.approx(expected), len(values))


@pytest.mark.parametrize(
    "text",
    ["renters * log(income) = 0", "1 / renters = 2", "renters / 0 = 1", "renters^2 = 1",
     "sqrt(renters) = 1", "renters > 0", "renters = 'a'", "renters = rent", "renters = log(0)"],
)  # fmt: skip
def test_what_is_not_linear_is_refused(intensity_fit, text):
    with pytest.raises(InputError, match="Cannot read the hypothesis"):
        intensity_fit.test(text)


@pytest.mark.parametrize("formula", ["~ `a b` + ab", "~ ab + `a b`"])
@pytest.mark.parametrize("term", ["`a b`", "a b", "ab"])
def test_names_that_differ_by_a_space_are_told_apart(formula, term, sample_data):
    tracts = gpd.read_file(sample_data / "city" / "tracts.gpkg")
    tracts = tracts.assign(**{"a b": tracts.renters, "ab": tracts.income})
    fit = fit_intensity(
        sample_data / "city" / "incidents.csv", formula, window=tracts, se="poisson"
    )
    row = fit.coefficients.set_index("term").loc[term.strip("`")]
    assert fit.test(term).statistic == pytest.approx((row.estimate / row.se) ** 2)
