import numpy as np
import pandas as pd
import patsy
import pytest

from geoppp import FitError, InputError
from geoppp.regression.design import Design
from geoppp.regression.formula import parse_formula


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    names = ("a", "b", "odd name", "pop.2020", "scale", "km²", "class")
    numbers = {name: rng.random(300) for name in names}
    return pd.DataFrame(
        numbers
        | {
            "use": pd.Categorical(rng.choice(["home", "park", "shop"], 300)),
            "ward": rng.integers(1, 4, 300),
            "id": pd.Categorical(map(str, range(300))),
        }
    )


def learn(text, data):
    return Design.learn(parse_formula(text, response=False), data)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("a * b", None),
        ("`a` + a * b + log(`b`)", "a * b + np.log(b)"),
        ("use * a", None),
        ("use:a", None),
        ("use * C(ward)", None),
        ("bs(a, df=5)", None),
        ("log(a) + sqrt(b) + log1p(a)", "np.log(a) + np.sqrt(b) + np.log1p(a)"),
        ("I(a^2 * 3 + b)", "I(a**2 * 3 + b)"),
        ("I((a - 0.4)^2) + I(a^(1/3))", "I((a - 0.4)**2) + I(a**(1/3))"),
        ("log((2 * a)^(b + 1)) + I((-b)^2)", "np.log((2 * a)**(b + 1)) + I((-b)**2)"),
        ("(a + b + scale)^2 - a:b", "(a + b + scale)**2 - a:b"),
        ("I(use != 'PARK ') + I(2 == ward)", "I(1.0 * (use != 'park')) + I(1.0 * (ward == 2))"),
        ("log(`km²`) + sqrt(`class`)", "np.log(Q('km²')) + np.sqrt(Q('class'))"),
        ("scale(scale)", "standardize(scale, ddof=1)"),
        ("C(ward, base=2)", "C(ward, Treatment(2))"),
        ("log(`odd name`) + pop.2020", "np.log(Q('odd name')) + Q('pop.2020')"),
        ("I((use == 'park') & (a > 0.5))", "I(1.0 * (use == 'park') * (a > 0.5))"),
    ],
)
def test_columns_match_patsy(data, ours, theirs):
    matrix, expected = learn(ours, data)[1], np.asarray(patsy.dmatrix(theirs or ours, data))
    assert matrix.shape == expected.shape
    gaps = np.abs(matrix[:, :, None] - expected[:, None, :]).max(axis=0)
    assert gaps.min(axis=0).max() < 1e-12


def test_poly_spans_the_powers(data):
    matrix, powers = learn("poly(a, 3)", data)[1], np.vander(data.a, 4)
    np.testing.assert_allclose(matrix @ np.linalg.lstsq(matrix, powers)[0], powers, atol=1e-10)


def test_other_data_use_what_was_learned(data):
    design, matrix = learn("scale(a) + poly(b, 2) + bs(scale, df=4) + C(ward, base=3) * use", data)
    np.testing.assert_allclose(design.matrix(data[:2]), matrix[:2])
    assert design.columns[0] == "Intercept"
    assert [column for span in design.term_columns.values() for column in span] == list(
        range(matrix.shape[1])
    )
    assert "compared with '3'" in design.notes[0]


def test_rows_that_cannot_be_predicted_are_nan(data):
    design = learn("log(a) + C(ward) + I(b > 0.5)", data)[0]
    new = pd.DataFrame(
        {"a": [1, 0, 1, 1, 1], "ward": [1, 1, 9, np.nan, 1], "b": [1] * 4 + [np.nan]}
    )
    assert np.isnan(design.matrix(new)).all(axis=1).tolist() == [False, True, True, True, True]


def test_a_comparison_with_an_undefined_value_is_not_false(data):
    design = learn("I((log(a) > -1) | (b > 0.9))", data)[0]
    matrix = design.matrix(pd.DataFrame({"a": [1, 0.1, -1], "b": 0.0}))
    np.testing.assert_array_equal(matrix[:, 1], [1, 0, np.nan])


def test_splines_are_level_beyond_the_data(data):
    design, matrix = learn("bs(a, df=4)", data)
    np.testing.assert_allclose(
        design.matrix(pd.DataFrame({"a": [7.0]}))[0], matrix[data.a.argmax()]
    )


def test_text_reads_back_as_the_same_formula():
    formula = parse_formula("`the type`~{a+1}+`odd name`*log(`odd name`)", response=True)
    assert (formula.response, formula.names) == ("the type", ("a", "odd name"))
    assert parse_formula(formula.text, response=True).text == formula.text
    assert parse_formula("~I((`a^b`-1)^2)", response=False).text == "~ I((`a^b` - 1) ^ 2)"
    assert formula.keeping([]).text == "`the type` ~ 1"


@pytest.mark.parametrize(
    "code",
    [
        "I(open('ran', 'w'))",
        "I(a.to_csv('ran'))",
        "{__import__('os').mkdir('ran')}",
        "I([open('ran', 'w') for _ in a])",
        "log(a, out=open('ran', 'w'))",
        "I((lambda: a)())",
        "I(a[0])",
        "np.log(a)",
    ],
)
def test_a_formula_runs_no_code(data, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"cannot call|not allowed"):
        learn(code, data)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "error", "message"),
    [
        ("a +", InputError, "Cannot read the formula"),
        ("log(a", InputError, "Cannot read the formula"),
        ("a < 2", InputError, r"comparison inside I\(\)"),
        ("a + ward == 2", InputError, r"comparison inside I\(\)"),
        ("a - 1", InputError, "removes the intercept"),
        ("a | b", InputError, "several parts"),
        ("kind ~ a", InputError, "an intensity model has none"),
        ("log(ward - 1)", InputError, r"ward - 1 is zero or negative at \d+ of 300 events.*log1p"),
        ("scale(sqrt(a - 2))", InputError, "negative at 300 of 300"),
        ("I(1 / (ward - 1))", InputError, "division by zero"),
        ("I(a * 9**9**9)", InputError, "infinite"),
        ("log(use)", InputError, "holds classes"),
        ("log(a, 10)", InputError, "takes one value"),
        ("poly(ward, 3)", InputError, "at most 2"),
        ("bs(a, width=3)", InputError, "Cannot work out.*width"),
        ("C(use, base='prk')", InputError, "Did you mean 'park'"),
        ("a + id", InputError, "300 columns|301 columns"),
        ("a + b + I(a - 2 * b)", FitError, r"'I\(a - 2 \* b\)' is collinear with 'a', 'b'"),
        ("I(a > 7)", FitError, "the same, or almost, at all the events"),
        ("I((use == 'home') | (use == 'prk'))", InputError, "no class 'prk'. Did you mean 'park'"),
        ("I((ward == '1') | (a > 0.5))", InputError, "'1' is text"),
        ("I(a > 0.5 & b)", InputError, "each comparison in brackets"),
        ("I((ward - 1) / (ward - 1) > a)", InputError, "division by zero"),
        ("C((ward - 1) / (ward - 1) * ward)", InputError, "division by zero"),
        ("C(poly(a, 2))", InputError, "several columns"),
        ("a + a^2", InputError, r"write I\(a\^2\)"),
        ("a + (a - 40)**2", InputError, r"write I\(a\^2\)"),
        ("a - b", InputError, "does not subtract"),
        ("a / b", InputError, "does not divide"),
    ],
)
def test_bad_formulas_name_their_fault(data, text, error, message):
    with pytest.raises(error, match=message):
        learn(text, data)


@pytest.mark.parametrize("text", ["~ a", "log(kind) ~ a", "kind + b ~ a", "a ~ log(a)"])
def test_a_response_is_one_plain_column(text):
    with pytest.raises(InputError, match=r"must start with the column|both sides"):
        parse_formula(text, response=True)
