from dataclasses import replace

import numpy as np
import pytest

from geoppp.io.colours import DIVERGING, classify, raster_range, value_range
from tests.report.samples import raster

AWKWARD = [
    [],
    [np.nan],
    [0.0],
    [0.3] * 9,
    [-2.0] * 3,
    [0.5, 0.5 + 1e-12],
    [1e-30, 1e30],
    [0, np.inf],
]


def test_sequential_classes_hold_about_equal_numbers():
    values = np.random.default_rng(0).beta(2, 9, 7000)
    classes = classify(values, "sequential")
    counts = np.bincount(np.searchsorted(classes.breaks, values))
    assert counts == pytest.approx([1000] * 7, rel=0.25)  # the limits have two digits


def test_diverging_scales_are_centred_on_zero():
    values = np.linspace(-1, 8, 1000)
    classes, (low, high) = classify(values, "diverging"), value_range(values, "diverging")
    assert classes.breaks == (-6, -4, -2, 2, 4, 6)
    assert classes.colours == DIVERGING
    assert low == -high


def test_one_extreme_value_does_not_stretch_a_scale():
    assert value_range(np.append(np.linspace(0, 1, 999), 1e6), "sequential")[1] < 1


def test_a_limit_caps_the_scale_of_a_raster():
    assert raster_range(replace(raster(), scale="diverging", limit=0.25)) == (-0.25, 0.25)


@pytest.mark.parametrize("values", AWKWARD)
@pytest.mark.parametrize("kind", ["z", "diverging", "sequential"])
def test_any_values_give_a_usable_scale(values, kind):
    classes, (low, high) = classify(np.array(values), kind), value_range(np.array(values), kind)
    assert -np.inf < low < high < np.inf
    assert (np.diff(classes.breaks) > 0).all()
    assert len(set(classes.colours)) == len(set(classes.labels)) == len(classes.breaks) + 1


@pytest.mark.parametrize(
    ("values", "ends"),
    [([8, 8], (4, 16)), ([2, 2, 50, 50], (2, 50)), ([0, 0, 400, 400], (2, 400))],
    ids=["flat", "usual", "with zeros"],
)
def test_a_log_scale_neither_stretches_a_flat_map_nor_reaches_zero(values, ends):
    assert value_range(np.array(values, float), "log") == pytest.approx(ends)
