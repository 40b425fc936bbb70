import numpy as np
import pytest

from geoppp import FitError, PairCorrelation
from geoppp._util.grid import Grid
from geoppp.stats import quasi_likelihood as quasi
from geoppp.stats.pair_correlation import CellCorrelation, excess
from tests.stats.dense_quadrature import dense_correlation, dense_covariance, small_problem

PCFS = [
    PairCorrelation("thomas", 2, 20),
    PairCorrelation("matern", 1.5, 40, 1),
    PairCorrelation("cauchy", 1, 30),
    PairCorrelation("lgcp", 1, 70),
]


@pytest.mark.parametrize("pcf", PCFS, ids=lambda pcf: pcf.family)
def test_products_with_v_equal_the_dense_matrix(pcf):
    design, _, counts = small_problem(pcf, repeats=0.3)
    dense = dense_covariance(counts)
    np.testing.assert_allclose(counts.times(design), dense @ design, rtol=1e-6)
    piece = np.arange(len(design))
    zone, share = piece % 40 // 15, np.linspace(0.2, 1, len(piece))
    members = (zone == np.arange(4)[:, None]) * share
    expected = members @ (np.diag(dense - np.outer(counts.mean, counts.mean) * (pcf(0) - 1)))
    expected += np.diag(
        members * counts.mean @ dense_correlation(counts) @ (members * counts.mean).T
    )
    np.testing.assert_allclose(counts.of_totals(zone, piece, share, 4), expected, rtol=1e-6)


@pytest.mark.parametrize("family", ["thomas", "matern", "lgcp"])
@pytest.mark.parametrize("scale", [0.01, 3, 12])
def test_cells_coarser_than_the_clustering_keep_its_whole_integral(family, scale):
    pcf = PairCorrelation(family, 3, scale)
    spectrum = CellCorrelation.on(Grid(0, 0, 10, 14, 40, 40), pcf).spectrum
    assert spectrum[0, 0] * 140 == pytest.approx(excess(pcf, np.array([1e4]))[0], rel=0.01)
    assert spectrum.min() > -1e-6 * spectrum.max()


def test_cell_averages_equal_a_monte_carlo_mean():
    pcf, random = PairCorrelation("matern", 3, 5), np.random.default_rng(0)
    gaps = (random.random((400_000, 2)) - random.random((400_000, 2))) * [14, 10]
    quadrant = CellCorrelation.on(Grid(0, 0, 10, 14, 9, 9), pcf).quadrant
    for lag in [(0, 0), (0, 1), (1, 0), (2, 1)]:
        mean = np.mean(pcf(np.hypot(*(gaps + np.multiply(lag, [14, 10])).T)) - 1)
        assert quadrant[lag] == pytest.approx(mean, rel=0.01)


@pytest.mark.parametrize("unresolved", [-1, np.inf], ids=["by transform", "by blocks"])
@pytest.mark.parametrize(("pcf", "repeats"), list(zip(PCFS, [0, 0, 0.3, 2], strict=True)))
def test_quasi_likelihood_equals_a_dense_solve_of_equation_21(
    pcf, repeats, unresolved, monkeypatch, request
):
    monkeypatch.setattr(quasi, "UNRESOLVED", unresolved)
    design, observed, counts = small_problem(pcf, repeats)
    offset, first_root = np.array([0, 0.02, -0.4]), np.sqrt(counts.mean)
    inverse = np.linalg.inv(dense_covariance(counts) / np.outer(first_root, first_root))
    change = np.zeros(3)
    for _ in range(60):
        mean = counts.mean * np.exp(design @ change)
        phi = inverse @ (np.sqrt(mean)[:, None] * design) / np.sqrt(mean)[:, None]
        change += np.linalg.solve(phi.T * mean @ design, (observed - mean) @ phi + offset)
    miss, information = (
        quasi.fit_quasi(design, observed, offset, counts)[0] - change,
        phi.T * mean @ design,
    )
    assert miss @ information @ miss < 0.001**2
    request.getfixturevalue("ql_to_all_digits")
    found, weights, _ = quasi.fit_quasi(design, observed, offset, counts)
    assert np.abs(change).max() > 0.01
    np.testing.assert_allclose(found, change, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(weights / phi.std(axis=0), phi / phi.std(axis=0), atol=1e-3)


def test_quasi_likelihood_is_the_composite_likelihood_when_g_is_one():
    design, observed, counts = small_problem(PairCorrelation("thomas", 0, 20))
    change, weights, _ = quasi.fit_quasi(design, observed, np.zeros(3), counts)
    np.testing.assert_allclose(design @ change, 0, atol=1e-7)
    np.testing.assert_allclose(weights, design, rtol=1e-5, atol=1e-5)


def test_the_weights_of_the_weighted_likelihood_follow_section_3_2():
    _, _, counts = small_problem(PCFS[2])
    area = counts.pieces.area
    expected = 1 / (1 + counts.mean / area * (dense_correlation(counts) @ area))
    np.testing.assert_allclose(quasi.composite_weights(counts), expected, rtol=1e-9)


@pytest.mark.usefixtures("ql_to_all_digits")
def test_the_true_slope_is_the_derivative_and_finds_the_root_where_broyden_fails(monkeypatch):
    design, observed, counts = small_problem(PCFS[1], repeats=0.3)
    offset, system = np.array([0, 0.02, -0.4]), quasi.CellSystem.of(counts)
    scoring = quasi._Scoring(system, design, observed, offset, design)
    at, steps = np.array([0.1, 0, 0]), np.diag(1e-3 / np.abs(design).max(axis=0))

    def evaluate(change):
        return scoring.with_true_slope(change, [system.blank() for _ in range(3)])

    changes = [(evaluate(at - step).score - evaluate(at + step).score) / 2 for step in steps]
    np.testing.assert_allclose(evaluate(at).sensitivity @ steps, np.transpose(changes), rtol=0.02)
    usual = quasi.fit_quasi(design, observed, offset, counts)[0]
    monkeypatch.setattr(quasi._Scoring, "_slope", lambda *_: np.zeros((3, 3)))
    found = quasi.fit_quasi(design, observed, offset, counts)[0]
    np.testing.assert_allclose(design @ found, design @ usual, atol=1e-4)


def test_a_solve_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(quasi, "MAX_ITERATIONS", 2)
    design, observed, counts = small_problem(PCFS[0])
    with pytest.raises(FitError, match=r"did not converge.*--method cl"):
        quasi.fit_quasi(design, observed, np.zeros(3), counts)


def distance_from_root(design, observed, offset, counts, change):
    """In standard errors, by dense algebra."""
    first_root, mean = np.sqrt(counts.mean), counts.mean * np.exp(design @ change)
    correlation = dense_covariance(counts) / np.outer(first_root, first_root)
    phi = np.linalg.solve(correlation, np.sqrt(mean)[:, None] * design) / np.sqrt(mean)[:, None]
    score = (observed - mean) @ phi + offset
    return np.sqrt(abs(score @ np.linalg.solve(phi.T * mean @ design, score)))


def test_where_scoring_diverges_the_result_is_a_true_root_or_an_error():
    """The steps are chaotic here, so each tiny change of the data tries another path."""
    design, observed, counts = small_problem(PairCorrelation("matern", 5, 40, 1))
    refusals = 0
    for change in [0, *np.geomspace(1e-12, 1e-3, 10)]:
        offset = np.array([0, 0.02, -0.4]) * (1 + change)
        try:
            found = quasi.fit_quasi(design, observed, offset, counts)[0]
        except FitError as error:
            refusals += "no root" in str(error)
        else:
            assert distance_from_root(design, observed, offset, counts, found) < 0.01
    assert refusals


def test_a_slope_that_makes_every_step_look_short_gives_no_false_root(monkeypatch):
    design, observed, counts = small_problem(PairCorrelation("matern", 3, 40, 1))
    monkeypatch.setattr(quasi._Scoring, "_slope", lambda self, *_: 1e12 * self.initial)
    offset = np.array([0, 0.02, -0.4])
    found = quasi.fit_quasi(design, observed, offset, counts)[0]
    assert distance_from_root(design, observed, offset, counts, found) < 0.001
