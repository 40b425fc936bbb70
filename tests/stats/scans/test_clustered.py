"""The null that allows for clustering."""

import numpy as np
import pytest

from geoppp import PairCorrelation
from geoppp._util.grid import Grid
from geoppp.stats.scan_test import CellField, ClusteredCases, as_uneven
from geoppp.stats.score_equation import IntensityEquation

GRID = Grid(0, 2000, 100, 100, 20, 20)
XY = GRID.centres()


def equation(counts, design=None):
    design = np.ones((400, 1)) if design is None else design
    return IntensityEquation.of_counts(XY, design, np.full(400, counts.mean()), 1.0 * counts)


@pytest.mark.parametrize("family", ["thomas", "lgcp"])
def test_the_field_has_the_pair_correlation(family):
    pcf, rng = PairCorrelation(family, 0.4, 300), np.random.default_rng(0)
    field = CellField.of(GRID, np.arange(400), pcf)
    drawn = np.array([field(rng) for _ in range(600)]).reshape(-1, 20, 20)
    assert drawn.mean() == pytest.approx(1, abs=0.03)
    for lag in (1, 3, 8):
        assert (drawn[..., lag:] * drawn[..., :-lag]).mean() == pytest.approx(pcf(100 * lag), 0.06)


def test_repeats_add_to_the_variance_and_the_total_is_kept():
    null = ClusteredCases(equation(np.full(400, 10)), None, np.full(400, 2.0))
    table = null(np.random.default_rng(0), 100).table
    assert (table.sum(axis=0) == 4000).all() and table.var() == pytest.approx(30, 0.05)


def test_what_a_term_would_absorb_is_taken_out():
    field = CellField.of(GRID, np.arange(400), PairCorrelation("lgcp", 0.3, 600))
    east, counts = (XY[:, 0] - 1000) / XY[:, 0].std(), np.full(400, 100)
    scores = [
        east @ ClusteredCases(equation(counts, design), field, 0 * east)(rng, 50).table
        for design in (None, np.column_stack([np.ones(400), XY[:, 0]]))
        for rng in [np.random.default_rng(0)]
    ]
    assert scores[0].std() > 2000 and scores[1].std() == pytest.approx(200, 0.3)


def test_neighbours_are_alike_only_if_the_counts_say_so():
    rng = np.random.default_rng(1)
    rates = CellField.of(GRID, np.arange(400), PairCorrelation("lgcp", 0.2, 250))(rng)
    alike, apart = (
        ClusteredCases.measured(equation(rng.poisson(50 * values)))
        for values in (rates, rng.permutation(rates))
    )
    for null, least, most in ((alike, 0.3, 0.9), (apart, -0.05, 0.1)):
        counts = null(rng, 20).table.reshape(20, 20, -1)
        assert least < np.corrcoef(counts[1:].ravel(), counts[:-1].ravel())[0, 1] < most


def test_replicates_are_moved_to_the_datas_unevenness():
    measures = np.random.default_rng(0).normal(size=(199, 2))
    maxima, own = 10 * np.exp(measures @ [0.5, 0.2]), np.array([1.0, -1.0])
    best = 10 * np.exp(0.3)
    np.testing.assert_allclose(as_uneven(maxima, measures, best, own), best)
