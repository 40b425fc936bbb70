"""The check that standard errors are the size of the estimates' real errors."""

import math


def assert_calibrated(runs, by):
    """In each group, the root mean squares of ``se`` and ``error`` agree within a factor of √2.

    That range spans a factor of two, so errors that pass would fail if doubled or halved.
    """
    squares = runs.set_index(by)[["se", "error"]].astype(float) ** 2
    means = squares.groupby(by).mean()
    ratios = (means.se / means.error) ** 0.5
    assert len(ratios)
    assert ratios.between(1 / math.sqrt(2), math.sqrt(2), inclusive="neither").all(), ratios
