"""Variances in time, against those of series whose covariance is known."""

import numpy as np
import pytest
from scipy import signal, stats

from geoppp.stats.poisson import Expected
from geoppp.stats.score_equation import Events
from geoppp.stats.time_series import (
    TimeSpectrum,
    choose_half_life,
    decay_weights,
    false_discovery_rates,
)

DAYS = np.arange(700)


@pytest.mark.parametrize("term", [DAYS / 365, np.cos(DAYS / 58), 1.0 * (DAYS % 7 == 0)])
def test_the_inflation_is_that_of_an_autoregression(term):
    random, term, kept = np.random.default_rng(0), term - term.mean(), 0.9
    covariance = np.eye(len(DAYS)) + 0.3 * kept ** np.abs(DAYS[:, None] - DAYS) / (1 - kept**2)
    terms, found = np.column_stack([DAYS**0, term]), []
    for noise in random.normal(size=(60, 2, len(DAYS))):
        series = noise[0] + np.sqrt(0.3) * signal.lfilter([1], [1, -kept], noise[1])
        found.append(TimeSpectrum.of(series, np.ones(len(DAYS)), terms).inflation(term)[0])
    assert np.mean(found) == pytest.approx(term @ covariance @ term / (term @ term), rel=0.25)


def test_a_saturated_fit_leaves_the_poisson_variance():
    spectrum = TimeSpectrum.of(np.zeros(4), np.ones(4), np.eye(4))
    assert spectrum.inflation(np.arange(4.0)) == (1, np.inf)


def test_false_discovery_rates_are_scipys():
    p_values = np.random.default_rng(2).random(40) ** 3
    np.testing.assert_allclose(
        false_discovery_rates(p_values), stats.false_discovery_control(p_values)
    )


@pytest.mark.parametrize(("patterns", "expected"), [(1, [np.inf]), (8, [1 / 8, 1 / 16, 1 / 32])])
def test_old_events_are_forgotten_only_if_the_map_moves(patterns, expected):
    random, times = np.random.default_rng(3), (np.arange(80) + 0.5) / 80
    maps = np.exp(signal.lfilter([0.7], [1, -0.7], random.normal(size=(patterns, 200)), axis=0))
    counts = random.poisson(maps[(times * patterns).astype(int)].T)
    piece, cell = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), 80)
    events = Events(piece, cell, np.ones(len(cell)))
    flat = Expected(None, None, np.ones((200, 1)), counts.mean(axis=0)[:, None])
    assert choose_half_life(flat, times, events, [np.arange(200) // 20, np.arange(200)]) in expected


def test_a_weighted_count_has_the_variance_of_its_mean():
    mean = np.linspace(1, 5, 50)
    weights = decay_weights(np.linspace(1, -0.2, 50), 0.25, mean)
    assert weights @ mean == pytest.approx(weights**2 @ mean)
    assert not weights[-8:].any()
