import numpy as np
import pytest

from geoppp._util.text import count_text, ratio_text, significant


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (0.0, "0"),
        (-0.0000724, "−0.0000724"),
        (0.5, "0.500"),
        (1.0, "1.00"),
        (9.999, "10.0"),
        (12345.6, "12,346"),
        (3e12, "3.00e+12"),
        (np.inf, "∞"),
    ],
)
def test_significant_digits(value, text):
    assert significant(value) == text


def test_a_small_error_keeps_more_digits():
    assert [significant(2020.3456, error) for error in (50, 0.5, 0.02)] == [
        "2,020",
        "2,020.3",
        "2,020.35",
    ]


def test_ratios():
    texts = {
        1e-9: "<0.0001", 0.0123: "0.012", 0.05: "0.050", 0.456: "0.46", 0.994: "0.99",
        0.9962: "0.996", 1.0: "1.00", 1.004: "1.004", 2.345678: "2.35", 45.67: "45.7",
        1234.4: "1,234", 1.8e10: ">10,000", np.nan: "–",
    }  # fmt: skip
    assert list(map(ratio_text, texts)) == list(texts.values())


def test_counts():
    texts = {0: "0", 1e-5: "<0.01", 0.432: "0.43", 7.0: "7", 7.46: "7.5", 1234.56: "1,235"}
    assert list(map(count_text, texts)) == list(texts.values())
