"""Likelihood ratios that allow for random effects, against scipy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, sparse, special, stats

from geoppp.stats import scan_dispersion as dispersion
from geoppp.stats.scan import Expectation, log_ratio
from geoppp.stats.scan_dispersion import AreaEffects, StepNoise

RNG = np.random.default_rng(0)
WEIGHT, INSIDE = RNG.uniform(5, 60, 80), 1.0 * (np.arange(80) < 4)
BARTLETT = 1 + dispersion.SMALL_MAP / 80


def test_the_lognormal_mixture_is_near_its_integral():
    counts, spread = np.array([0.0, 3, 40, 900]), np.log1p(0.6)
    effects = np.linspace(-8, 8, 20_001)[:, None]
    density = stats.poisson.pmf(counts, 12 * np.exp(effects * spread**0.5 - spread / 2))
    exact = np.log((density * stats.norm.pdf(effects)).sum(axis=0) * 16 / 20_000)
    ours = dispersion.lognormal_mixture(counts, np.full(4, 12.0), 0.6) - special.gammaln(counts + 1)
    np.testing.assert_allclose(ours, exact, atol=0.02)


def test_the_ratio_is_that_of_two_negative_binomial_regressions(monkeypatch):
    rng = np.random.default_rng(1)
    counts = 1.0 * rng.poisson(WEIGHT * (1 + 2 * INSIDE) * rng.gamma(5, 0.2, 80))
    monkeypatch.setattr(AreaEffects, "_kinds", [(dispersion.gamma_mixture, 0.03)])
    without, within = (
        sm.NegativeBinomial(counts, design, exposure=WEIGHT).fit(disp=0).llf
        for design in (np.ones((80, 1)), sm.add_constant(INSIDE))
    )
    ratio = AreaEffects(counts, WEIGHT).log_ratio(INSIDE, counts @ INSIDE)
    assert within - without > 5 and ratio * BARTLETT == pytest.approx(within - without, abs=0.01)


def test_with_controls_it_is_that_of_two_beta_binomial_fits():
    rng, people = np.random.default_rng(2), np.rint(5 * WEIGHT)
    counts = 1.0 * rng.binomial(people.astype(int), rng.beta(4 + 12 * INSIDE, 16))

    def best(inside):
        def loss(x):
            ill, size = special.expit(x[0] + x[1] * inside), np.exp(x[2])
            return -stats.betabinom.logpmf(counts, people, ill * size, (1 - ill) * size).sum()

        return -optimize.minimize(loss, [-1, 0, 3]).fun

    ratio = AreaEffects(counts, people, people).log_ratio(INSIDE, counts @ INSIDE)
    assert ratio * BARTLETT == pytest.approx(best(INSIDE) - best(0), abs=0.01)


def test_a_cluster_among_even_counts_keeps_its_classical_ratio():
    counts = np.rint(WEIGHT * (1 + 0.4 * INSIDE))
    areas, total = AreaEffects(counts, WEIGHT), counts.sum()
    classical = log_ratio(counts @ INSIDE, total * (WEIGHT @ INSIDE) / WEIGHT.sum(), total)
    assert not areas.differ and areas.log_ratio(INSIDE, counts @ INSIDE) == pytest.approx(classical)


def noise_of(counts, means):
    return StepNoise.of(sparse.csr_array(counts), Expectation.of(means), np.array([0]), slice(0, 1))


def test_noise_is_measured_and_an_epidemic_or_a_lasting_level_is_none():
    rng, means = np.random.default_rng(3), np.outer(WEIGHT / 5, np.tile([1, 1.5], 50))
    levels, swell = rng.lognormal(0, 0.7, (80, 1)), np.ones(means.shape)
    swell[5] += 30 * np.exp(-(((np.arange(100) - 60) / 12) ** 2))
    quiet = noise_of(rng.poisson(means * levels * swell), means)
    assert quiet.batches < 0.05 and quiet.variance < 0.005
    uneven = rng.poisson(means * levels * rng.gamma(5, 0.2, means.shape))
    assert noise_of(uneven, means).variance == pytest.approx(0.2, 0.1)
    assert noise_of(3 * rng.poisson(means / 3), means).batches == pytest.approx(2, 0.1)


def test_an_earlier_outbreak_is_told_from_noise():
    rng, means = np.random.default_rng(4), np.outer(WEIGHT / 10, np.ones(50))
    counts = rng.poisson(means * rng.gamma(5, 0.2, means.shape))
    counts[7, 20:30] += 100
    found = StepNoise(variance=0.2).outbreaks(counts, means)
    assert found[7, 20:30].all() and found.sum() < 15
