"""Missing values, sentinel codes, padded digits and the order of classes."""

import random

import numpy as np
import pandas as pd
import pytest

from geoppp.io.columns import as_covariate, as_labels, find_label

AGES = list(range(18, 91))


def warnings(notes):
    return [note for note in notes if note.level == "warning"]


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([*AGES, 888], "888"),
        ([*AGES, 997, 998, 999], "997, 998, 999"),
        ([*AGES, *[99] * 12], "99"),
        ([*AGES, -1], "-1"),
        ([*AGES, -9, -8], "-9, -8"),
        ([*AGES, -888], "-888"),
        ([0, 1, 1, 0, 9], "9"),
        ([1, 2, 2, 7, 9], "7, 9"),
        (np.float32([21.5, 30.2, 999.9]), "999.9"),
        ([*range(5000, 90000, 1000), *[9999] * 8], "9999"),
        ([*AGES, 99], None),
        ([*range(1, 10)], None),
        ([*range(-2, 3)], None),
        ([-1, 1, 1], None),
        ([*range(-9, 30)], None),
        ([700, 888, 650], None),
    ],
)
def test_codes_that_stand_apart(values, codes):
    _, notes = as_covariate(pd.Series(values), "v")
    assert [note.values["codes"] for note in notes] == ([codes] if codes else [])


@pytest.mark.parametrize("blank", ["NA", ".", ".A", "._", "NaN", "NULL", "#N/A", "-9999"])
@pytest.mark.parametrize("classes", [["0", "1"], ["case", "control"]])
def test_a_programs_missing_value_is_no_class(classes, blank):
    labels, notes = as_labels(pd.Series([*classes, blank]), "status")
    assert list(labels.cat.categories) == classes
    assert blank in notes[0]


@pytest.mark.parametrize("doubtful", ["None", "Unknown", "N/A", "99", "-1"])
@pytest.mark.parametrize("classes", [["0", "1"], ["case", "control"]])
def test_a_doubtful_class_is_kept_with_a_warning(classes, doubtful):
    labels, notes = as_labels(pd.Series([*classes, doubtful]), "status")
    assert labels.notna().all()
    assert doubtful in warnings(notes)[0]


def test_a_minus_beside_a_plus_is_a_result():
    labels, notes = as_labels(pd.Series(["+", "-"]), "test")
    assert labels.notna().all() and not notes


@pytest.mark.parametrize(
    ("name", "values", "kind", "warned"),
    [
        ("age", AGES, "float64", False),
        ("doses", [1, 2, 3], "float64", False),
        ("v", AGES, "float64", True),
        ("v", [1, 2, 3], "category", False),
        ("CENSUS_TRACT", AGES, "category", False),
    ],
)
def test_padded_digits(name, values, kind, warned):
    column, notes = as_covariate(pd.Series([f"{value:04}" for value in values]), name)
    assert column.dtype == kind
    assert column.astype(float).tolist() == values
    assert bool(warnings(notes)) == warned


def test_padding_does_not_split_or_hide_a_class():
    labels, _ = as_labels(pd.Series(["01", "1", "01", "02"]), "ward")
    assert labels.tolist() == ["01", "01", "01", "02"]
    assert find_label(labels.cat.categories, 2, "case=") == "02"
    assert find_label(["0.0", "1.0"], "1", "case=") == "1.0"


@pytest.mark.parametrize(
    "order",
    [
        ["<5", "5-9", "10-14", "65+", "Not given"],
        ["Under 18", "18 to 24", "100 and over"],
        ["Age <1", "Age 1-4", "Age 10", "Age >10"],
        ["(-Inf,0]", "(0,5]", "(5,100]", "(100,Inf]"],
        ["Less than $9,000", "$9,000-$24,999", "$100,000+"],
        ["Ward 2", "Ward 2 part 9", "Ward 2 part 10", "Ward 10", "Ward A"],
    ],
)
def test_classes_sort_naturally(order):
    labels, _ = as_labels(pd.Series(random.Random(0).sample(order, len(order))), "band")
    assert list(labels.cat.categories) == order
