"""Columns as numbers, classes and times."""

import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from geoppp import InputError
from geoppp.io.columns import as_covariate, as_labels, find_label
from geoppp.io.dates import as_times
from geoppp.io.names import find_column

NAN = np.nan


@pytest.mark.parametrize(
    ("written", "values"),
    [
        (["1,234", "56", "1,234,567.5"], [1234, 56, 1234567.5]),
        (["1,234", "0,5"], [1.234, 0.5]),
        (["1.234", "1.234,5"], [1234, 1234.5]),
        (["1 234", "1\u202f234.5", "1'234", "12,34,567"], [1234, 1234.5, 1234, 1234567]),
        (["１２．５", "－３"], [12.5, -3]),
        (["12%", "3.5 %", "0"], [12, 3.5, 0]),
        (["$1,200", "-$5", "(30)", "−2", "7 €"], [1200, -5, -30, -2, 7]),
        (["250,000+", "2,500-", "-", "(X)", "**", "N"], [250000, 2500, NAN, NAN, NAN, NAN]),
        (["1", "NA", "#N/A", " ", None], [1, NAN, NAN, NAN, NAN]),
        (["52000", "-666,666,666"], [52000, NAN]),
        ([52000, -666666666, -999999999], [52000, NAN, NAN]),
        (np.float32([52000, -666666666, -3.4028235e38]), [52000, NAN, NAN]),
        ([3.5, -9999, -99, np.inf], [3.5, NAN, NAN, NAN]),
    ],
)
def test_numbers_are_read_and_never_without_a_word(written, values):
    numbers, notes = as_covariate(pd.Series(written), "income")
    np.testing.assert_array_equal(numbers, values)
    assert "'income'" in notes[0]


@pytest.mark.parametrize(
    ("written", "values"),
    [
        ([-99, -120, 40], [-99, -120, 40]),
        ([True, None, False], [1, NAN, 0]),
        (pd.array([1, None], dtype="Int64"), [1, NAN]),
        ([Decimal("1.5"), None], [1.5, NAN]),
        ([None, None], [NAN, NAN]),
    ],
)
def test_real_numbers_stand(written, values):
    numbers, notes = as_covariate(pd.Series(written), "height")
    np.testing.assert_array_equal(numbers, values)
    assert notes == ()


@pytest.mark.parametrize("values", [[31, 45, 999], [-15, 20, -99]])
def test_a_possible_code_is_pointed_out(values):
    numbers, notes = as_covariate(pd.Series(values), "v")
    assert numbers.tolist() == values
    assert f"{values[-1]} stands apart from the others" in notes[0]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        ([*map(str, range(20)), "<5"], "should hold numbers, but has '<5'"),
        ([*(f"{n}.5" for n in range(20)), "2,5"], "should hold numbers, but has '2,5'"),
        (["1.5", "2.5", "3.5", "about 4"], "should hold numbers, but has 'about 4'"),
        (["12%", "0.12"], "mixes percentages"),
        (pd.to_datetime(["2024-01-01"]), "holds dates"),
        ([[1], [2]], "holds lists"),
    ],
)
def test_doubtful_covariates_are_refused(written, message):
    with pytest.raises(InputError, match=message):
        as_covariate(pd.Series(written), "v")


@pytest.mark.parametrize(
    ("written", "classes", "note"),
    [
        (["Y", "N"], ["N", "Y"], None),
        (["01", "10", "02"], ["01", "02", "10"], "leading zeros"),
        (["1", "2", "3A"], ["1", "2", "3A"], "holds 1 word among its numbers"),
        (["park", "NA"], ["park"], "'NA' was taken as missing"),
        (["EU", "NA", "AF"], ["AF", "EU", "NA"], "'NA' is taken as a class"),
        (pd.Categorical([1, 3], categories=[3, 2, 1]), ["3", "1"], None),
    ],
)
def test_classes(written, classes, note):
    labels, notes = as_covariate(pd.Series(written), "v")
    assert list(labels.cat.categories) == classes
    assert note in notes[0] if note else notes == ()


def test_labels_that_differ_in_case_or_spaces_are_one():
    written = pd.Series(
        ["CAR THEFT", "Car theft", " Car\u00a0 theft", "Arson", " ", None, "Cafe\u0301", "Café"]
    )
    for order in (written, written[::-1]):
        labels, _ = as_labels(order, "offense")
        assert labels.value_counts().to_dict() == {"Car theft": 3, "Café": 2, "Arson": 1}
        assert labels.isna().sort_index().tolist() == [False] * 4 + [True] * 2 + [False] * 2
        assert "merged into 'Car theft'" in as_labels(order.repeat(2), "v")[1][0]


def test_labels_that_differ_in_typography_are_one():
    labels, _ = as_labels(
        pd.Series(["Owner's car", "Owner’s car.", "Ｏwner's car", "Owner's car"]), "v"
    )
    assert list(labels.cat.categories) == ["Owner's car"]


def test_numeric_labels():
    labels, _ = as_labels(pd.Series([10.0, 2.0, NAN, 2.5]), "code")
    assert list(labels.cat.categories) == ["2", "2.5", "10"]
    assert find_label(labels.cat.categories, 10.0, "baseline=") == "10"
    with pytest.raises(InputError, match="baseline= is 3, which no event has"):
        find_label(labels.cat.categories, 3, "baseline=")


def test_columns_are_found_in_any_case_unless_that_is_ambiguous():
    table = pd.DataFrame(columns=["Median Income", "z", "Z", "AB", "Ab"])
    assert find_column(table, "median_income") == "Median Income"
    assert find_column(table, "Z") == "Z"
    with pytest.raises(InputError, match="any of the columns 'AB', 'Ab'"):
        find_column(table, "ab")


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M",
        "%Y-%m-%dT%H:%M:%S.000Z",
        "%Y/%m/%d %H:%M:%S+00",
        "%Y-%m-%dT%H:%M:%S-05:00",
        "%m/%d/%Y %I:%M:%S %p",
        "%d/%m/%Y %H:%M",
        "%d.%m.%y, %H:%M",
        "%d-%b-%Y %H:%M",
        "%A, %B %d, %Y at %I:%M %p",
        "%Y%m%d %H:%M",
    ],
)
def test_spellings_of_dates(spelling):
    moments = pd.to_datetime(["2024-01-02 00:30", "2023-12-25 12:05", None, "1999-03-04 23:59"])
    times, _ = as_times(pd.Series(moments.strftime(spelling), index=[5, 5, 2, 0]), "when")
    assert times.tolist() == moments.tolist()


@pytest.mark.parametrize(
    "written",
    [
        [20240102],
        ["2nd Jan 2024"],
        ["2.1.2024"],
        [datetime.date(2024, 1, 2)],
        pd.to_datetime(["2024-01-02"]).tz_localize("US/Eastern"),
    ],
)
def test_other_forms_of_a_day(written):
    assert as_times(pd.Series(written), "when")[0].tolist() == [pd.Timestamp("2024-01-02")]


def test_times_from_several_zones_are_put_on_one_clock():
    times, notes = as_times(pd.Series(["2024-01-02T05:00Z", "2024-01-02T00:00-05:00"]), "when")
    assert times[0] == times[1]
    assert "converted to UTC" in notes[0]


def test_plain_numbers_stay_numbers():
    assert as_times(pd.Series([2019, 2020.5]), "t")[0].tolist() == [2019, 2020.5]
    assert as_times(pd.Series(["1,200", "3"]), "t")[0].tolist() == [1200, 3]


@pytest.mark.parametrize(
    ("written", "message"),
    [
        (["01/02/2024", "03/04/2024"], "'01/02/2024', could have the day or the month first"),
        (["13/02/2024", "02/13/2024"], "day first in '13/02/2024' but not in '02/13/2024'"),
        (["24-01-02", "24-03-04"], "could have the year or the day first"),
        (["2024-02-30"], "should hold dates, but has '2024-02-30'"),
        (["2024-01-02", "soon"], "but has 'soon'"),
        (["2024/01/02 25:00"], "but has '2024/01/02 25:00'"),
    ],
)
def test_doubtful_dates_are_refused(written, message):
    with pytest.raises(InputError, match=message):
        as_times(pd.Series(written), "when")
