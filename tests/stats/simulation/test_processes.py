"""Cluster processes and fields against their exact second moments."""

import numpy as np
import pytest
from scipy import fft
from scipy.spatial import KDTree

from geoppp import InputError, PairCorrelation
from geoppp._util.grid import Grid
from geoppp.stats import simulation as processes
from geoppp.stats.pair_correlation import excess
from geoppp.stats.simulation import draw_on_cells, embedding


@pytest.mark.parametrize(
    "pcf",
    [
        PairCorrelation("thomas", 4, 20),
        PairCorrelation("thomas", 0.5, 20),
        PairCorrelation("cauchy", 4, 20),
        PairCorrelation("matern", 4, 10, nu=0.25),
        PairCorrelation("matern", 4, 10, nu=1.5),
    ],
    ids=str,
)
def test_each_family_has_its_k_function(pcf, monkeypatch):
    monkeypatch.setattr(processes, "OFFSPRING_AT_ONCE", 7_000)
    grid, rate = Grid(0, 8000, 8000, 8000, 1, 1), 5e-4
    xy = processes.cluster_points(grid, np.array([[rate]]), pcf, np.random.default_rng(0))
    assert len(xy) == pytest.approx(rate * 8000**2, rel=0.05)
    r = np.array([8.0, 25.0])
    k = (KDTree(xy).count_neighbors(KDTree(xy), r) - len(xy)) / len(xy) ** 2 * 8000**2
    assert k == pytest.approx(np.pi * r**2 + excess(pcf, r), rel=0.06)


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("scale", [0.5, 5, 40])
def test_the_embedding_gives_every_correlation(power, scale):
    torus, root = embedding((12, 30), (2 / scale, 1 / scale), power)
    distances = np.hypot(2 * np.arange(12)[:, None], np.arange(30)) / scale
    assert fft.irfft2(root**2, torus)[:12, :30] == pytest.approx(
        np.exp(-(distances**power)), abs=2e-3
    )


def test_a_scale_far_beyond_the_grid_is_drawn_on_coarser_cells():
    field = draw_on_cells(Grid(0, 0, 1, 1, 200, 300), 3000, np.random.default_rng(0))
    assert field.shape == (200, 300)
    assert len(np.unique(field)) == 4


def test_a_torus_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr("geoppp.stats.simulation.MAX_CELLS", 1000)
    with pytest.raises(InputError, match="too long to simulate"):
        embedding((20, 20), (0.01, 0.01), 1)
