import math

import numpy as np
import pytest
from scipy import integrate, special

from geoppp import InputError, PairCorrelation
from geoppp.stats.pair_correlation import SHAPES, correlation_range, excess, k_contrast


@pytest.mark.parametrize(
    ("family", "nu", "at_scale"),
    [
        ("thomas", None, 1 + 2 / math.e),
        ("matern", None, 1 + 2 / math.e),
        ("matern", 1, 1 + 2 * special.k1(1)),
        ("matern", 1.5, 1 + 4 / math.e),
        ("cauchy", None, 1 + 2 / 8**0.5),
        ("lgcp", None, math.exp(2 / math.e)),
    ],
)
def test_each_family_has_the_papers_form(family, nu, at_scale):
    g = PairCorrelation(family, 2, 40, nu)
    at_zero = math.exp(2) if family == "lgcp" else 3
    assert g([0, 40, math.inf]) == pytest.approx([at_zero, at_scale, 1])


@pytest.mark.parametrize(("family", "nu"), [*SHAPES, ("matern", 20)])
@pytest.mark.parametrize("variance", [0.01, 9])
def test_excess_is_the_nugget_plus_the_integral_of_g(family, nu, variance):
    g = PairCorrelation(family, variance, 40, nu, nugget=7)
    for r in (3, 60, 900):
        ring = integrate.quad(lambda s: 2 * math.pi * s * (g(s) - 1), 0, r, points=[1])[0]
        assert excess(g, np.array([r]))[0] == pytest.approx(7 + ring, rel=1e-6)


def test_a_thomas_process_has_the_excess_one_over_kappa():
    kappa, omega = 1e-4, 20
    g = PairCorrelation("thomas", 1 / (4 * math.pi * omega**2 * kappa), 2 * omega)
    assert excess(g, np.array([1e4]))[0] == pytest.approx(1 / kappa)
    assert correlation_range(g, 0.01) == pytest.approx(2 * omega * math.log(100) ** 0.5, rel=0.09)


@pytest.mark.parametrize(("family", "nu"), SHAPES)
@pytest.mark.parametrize(("variance", "scale", "nugget"), [(2, 30, 0), (0.2, 90, 0), (5, 8, 300)])
def test_minimum_contrast_recovers_an_exact_curve(family, nu, variance, scale, nugget):
    r = np.linspace(2, 250, 125)
    k = math.pi * r**2 + excess(PairCorrelation(family, variance, scale, nu, nugget=nugget), r)
    contrast = k_contrast(r, k, atom=1.5 * nugget, spacing=1000)
    fitted, cost = contrast.fit((family, nu))
    found = (fitted.variance, fitted.scale, fitted.nugget)
    assert found == pytest.approx((variance, scale, nugget), rel=2e-3)
    assert cost < contrast.fit(("cauchy" if family == "thomas" else "thomas", None))[1]


@pytest.mark.parametrize("seed", range(5))
def test_rounding_does_not_move_a_fit_whose_nugget_is_at_its_bound(seed):
    """Or else a seeded simulation from it would differ between processors."""
    r, random = np.linspace(2, 250, 125), np.random.default_rng(seed)
    k = math.pi * r**2 + excess(PairCorrelation("thomas", 2, 30), r) * (1 - np.exp(-r / 20))
    scales = [
        k_contrast(r, k * (1 + 1e-14 * random.normal(size=len(r))), atom=300, spacing=1000)
        .fit(("thomas", None))[0]
        .scale
        for _ in range(2)
    ]
    assert scales[0] == pytest.approx(scales[1], rel=1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("gauss", 1, 1), "family cannot be 'gauss'"),
        (("thomas", -1, 1), "variance must be a number of zero or more, not -1"),
        (("thomas", math.nan, 1), "not nan"),
        (("thomas", 1, 0), "scale must be a positive number"),
        (("thomas", 1, 1, 0.5), "nu shapes only the 'matern' family"),
        (("matern", 1, 1, 50), "at most 20"),
        (("lgcp", 800, 1), "log intensity"),
    ],
)
def test_impossible_parameters_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        PairCorrelation(*arguments)


@pytest.mark.parametrize("r", [-1, [3, math.nan], "far"])
def test_impossible_distances_are_refused(r):
    with pytest.raises(InputError, match="r must hold distances"):
        PairCorrelation("thomas", 1, 1)(r)
