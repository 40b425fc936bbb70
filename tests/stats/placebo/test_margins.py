"""The placebos' half-widths, against least squares and against fields that are really drawn."""

import numpy as np
import pytest
import statsmodels.api as sm

from geoppp.stats.placebo import Margin, Placebos, Regions, half_width, intensity_sums, split_places
from geoppp.stats.poisson import fit_poisson
from geoppp.stats.score_equation import IntensityEquation

SIDE = 16
XY = 100.0 * np.indices((SIDE, SIDE)).reshape(2, -1).T
SQUARED = ((XY[:, None] - XY) ** 2).sum(axis=2)


def fields(length, count, random):
    root = np.linalg.cholesky(np.exp(-SQUARED / 2 / length**2) + 1e-8 * np.eye(len(XY)))
    return (root @ random.standard_normal((len(XY), count))).T


def fitted(length, seed):
    """A Poisson fit with a broad pattern left in its residuals. Each place is a region."""
    random = np.random.default_rng(seed)
    design = np.column_stack([np.ones(len(XY)), 50 + fields(300, 1, random)[0]])
    design = np.column_stack([design, fields(length, 1, random)[0]])
    exposure = random.uniform(5, 20, len(XY))
    counts = random.poisson(exposure * np.exp(0.5 * fields(400, 1, random)[0]))
    mean = exposure * np.exp(design @ fit_poisson(design, exposure, counts[:, None] * design))
    equation = IntensityEquation.of_counts(XY, design, mean, 1.0 * counts)
    regions = Regions.of(XY, exposure, np.arange(len(XY)))
    placebos = Placebos(regions, intensity_sums(equation, regions.label), 20_000)
    mix = placebos.sums.basis.T @ [0, 0, 1]
    return equation, placebos, placebos.covariate(mix / np.linalg.norm(mix))


def test_independent_placebos_give_the_t_interval_of_least_squares():
    equation, placebos, x = fitted(200, 0)
    weight = equation.expected
    least = sm.WLS(equation.counts / weight - 1, equation.design, weight).fit()
    found = placebos.against(x, np.diag(1 / weight))
    unit = np.sqrt(np.linalg.inv(equation.sensitivity)[2, 2])
    assert found.width * unit == pytest.approx(np.diff(least.conf_int()[2])[0] / 2, rel=0.01)
    assert found.degrees == pytest.approx(least.df_resid, rel=0.03)


@pytest.mark.parametrize(("length", "seed"), [(60, 1), (150, 2), (300, 3), (450, 4)])
def test_three_drawn_numbers_stand_in_for_whole_fields(length, seed):
    equation, placebos, x = fitted(length, seed)
    weight, others = equation.expected, equation.design[:, :2]

    def treated(columns):
        root = np.sqrt(weight)[:, None]
        columns = columns - others @ np.linalg.lstsq(others * root, columns * root)[0]
        return columns / np.sqrt(weight @ columns**2)

    z = treated(fields(length, 20_000, np.random.default_rng(seed)).T)
    a, b = (equation.counts - weight) @ z, (weight * treated(equation.design[:, 2:])[:, 0]) @ z
    found = placebos.against(x, np.exp(-SQUARED / 2 / length**2))
    reached = max(np.mean(np.abs(a + h * b) >= found.width) for h in (found.width, -found.width))
    assert reached == pytest.approx(0.05, abs=0.012)
    assert found.degrees == pytest.approx(1 / np.mean(b**2) - 1, rel=0.12)


@pytest.mark.parametrize("length", [80, 200, 400])
def test_the_fitted_covariance_has_the_length_of_the_field(length):
    random, ones = np.random.default_rng(length), np.ones(len(XY))
    regions, rough = Regions.of(XY, ones, np.arange(len(XY))), random.normal(size=(len(XY), 1))
    drawn = fields(length, 20, random) + rough.T  # the other term hides it
    covariance = np.mean([regions.covariance_like(field, rough) for field in drawn], axis=0)
    near, far = (1 - covariance[np.isclose(SQUARED, r**2)].mean() for r in (100, 300))
    truth = np.expm1(-0.5 * (100 / length) ** 2) / np.expm1(-0.5 * (300 / length) ** 2)
    assert near / far == pytest.approx(truth, rel=0.25)


def test_a_term_that_peaks_where_the_events_do_by_chance_is_seldom_called_significant():
    random, exposure = np.random.default_rng(0), np.ones(len(XY))
    downtown = np.exp(-((XY - 600) ** 2).sum(axis=1) / 2 / 220**2)
    counts = random.poisson(5 + 200 * downtown**3)
    regions, alarms = Regions.of(XY, exposure, np.arange(len(XY))), []
    for field in fields(130, 60, random):
        design = np.column_stack([exposure, field * (0.25 + 0.75 * downtown)])
        estimate = fit_poisson(design, exposure, counts[:, None] * design)
        mean = np.exp(design @ estimate)
        equation = IntensityEquation.of_counts(XY, design, mean, 1.0 * counts)
        placebos = Placebos(regions, intensity_sums(equation, regions.label), 199)
        score = abs(estimate[1]) / np.sqrt(np.linalg.inv(equation.sensitivity)[1, 1])
        even = placebos.against(*placebos.fitted(np.array([0.0, 1.0])))
        alarms.append([score > even.width, score > placebos.margin(np.array([0.0, 1.0])).width])
    by_even, by_both = np.mean(alarms, axis=0)
    assert by_both <= 0.08 < 0.2 < by_even


def test_regions_follow_the_weight_whatever_the_order_of_the_places():
    random = np.random.default_rng(0)
    xy = np.vstack([random.normal(0, 100, (3000, 2)), random.uniform(-5e4, 5e4, (1000, 2))])
    label, order = split_places(xy, np.ones(4000)), random.permutation(4000)
    assert np.array_equal(split_places(xy[order] + 5e6, np.ones(4000)), label[order])
    assert len(np.unique(label[:3000])) > 30  # an even grid would give the town one
    assert split_places(np.ones((9, 2)), np.ones(9)).max() == 0


def test_no_interval_is_narrower_than_the_poisson_one():
    assert half_width(Margin(0.3, 50), 2.0, 2.0) == pytest.approx(1.96 * 2, rel=1e-4)
    assert half_width(Margin(30, 4), 2.0, 2.0) == pytest.approx(60)
