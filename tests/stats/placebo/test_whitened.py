from dataclasses import replace

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from geoppp._util.grid import Grid
from geoppp.stats.convolution import CellParts
from geoppp.stats.placebo import WhitenedScores
from geoppp.stats.score_equation import IntensityEquation


@pytest.mark.parametrize("smoothing", [1.5, 4])
def test_the_variance_is_that_of_the_scores_of_drawn_fields(smoothing):
    random, grid = np.random.default_rng(0), Grid(0, 0, 10, 10, 48, 64)
    noise = random.standard_normal((1000, 48 + 32, 64 + 32))
    drawn = gaussian_filter(noise, smoothing, axes=(1, 2))[:, 16:-16, 16:-16].reshape(1000, -1)
    drawn -= drawn.mean(axis=1, keepdims=True)
    white = random.standard_normal(grid.shape)
    residuals = (white - 0.9 * gaussian_filter(white, 2)).ravel()  # with little that is broad
    residuals -= residuals.mean()
    design = drawn[:20].T
    even = IntensityEquation.of_counts(grid.centres(), design, np.ones(grid.size), 0 * residuals)
    equation = replace(even, whitened=residuals)
    parts = CellParts(grid, np.arange(grid.size), np.full(grid.size, 100.0))
    found = WhitenedScores(parts, equation, 330)
    typical = np.median([found(mix) for mix in np.eye(20)])
    assert 0.8 < typical / np.var(drawn @ residuals) < 1.5
