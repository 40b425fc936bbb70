"""The count of a formula's terms before they are written out."""

import pandas as pd
import pytest

from geoppp import InputError
from geoppp.regression.design import Design
from geoppp.regression.formula import parse_formula

NAMES = [f"v{number}" for number in range(40)]


@pytest.mark.parametrize(
    "text",
    [
        " * ".join(NAMES),
        f"({' + '.join(NAMES)})^9",
        ":".join(f"({a} + {a}x)" for a in NAMES),
        "(a + b + c)^40",
        "a^999999999999",
    ],
)
def test_too_many_terms_are_refused_unexpanded(text):
    with pytest.raises(InputError, match=r"past the limit|too high"):
        parse_formula(f"~ {text}", response=False)


def test_a_formula_just_within_the_limit_stands():
    assert len(parse_formula(f"~ ({' + '.join(NAMES[:19])})^2", response=False).terms) == 190


def test_padded_codes_can_be_calculated_with():
    data = pd.DataFrame({"v": pd.Categorical(["01", "02", "10"])})
    _, matrix = Design.learn(parse_formula("~ I(2 * v)", response=False), data)
    assert matrix[:, 1].tolist() == [2, 4, 20]
