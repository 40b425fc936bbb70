"""The lattice bootstrap against Garner and Politis's lemmas and their algorithm as written."""

import math

import numpy as np
import pytest

from geoppp.stats import local_bootstrap as time_change
from geoppp.stats.local_bootstrap import Lattice, Trial, nets, resampled_sums, try_size

PERIOD = (0.0, 0.0, 200.0, 0.0)


def on_line(times):
    return np.column_stack([times, np.zeros(len(times))])


def weights(lattice, bandwidth, wrap, xy, replicates=20_000):
    """W_i in each replicate."""
    sources, rng = nets(lattice, bandwidth, wrap), np.random.default_rng(0)
    return resampled_sums(lattice, sources, xy, np.eye(len(xy)), replicates, rng)


@pytest.mark.parametrize("padded", [False, True])
def test_every_event_is_drawn_once_on_average(padded):
    """Lemma 4.5, which overhanging blocks keep without joining the ends."""
    lattice = Lattice.cutting(PERIOD, 10)
    xy = on_line([0.1, 3.0, 77.7, 199.9])
    drawn = weights(lattice.padded(25) if padded else lattice, 25, True, xy)
    assert drawn.mean(axis=0) == pytest.approx(1, abs=0.025)
    assert (np.cov(drawn.T)[0, 3] > 0) != padded  # whether a block ever holds both ends


@pytest.mark.parametrize("wrap", [True, False])
def test_covariance_of_weights_away_from_the_edges(wrap):
    """Lemma 4.10: 1 − distance/b − b/2h, to within (b/h)²."""
    gaps = np.array([0, 1.25, 2.5, 3.75])
    drawn = weights(Lattice.cutting(PERIOD, 5), 30, wrap, on_line(100.1 + gaps))
    assert np.cov(drawn.T)[0] == pytest.approx(1 - gaps / 5 - 5 / 60, abs=0.028)


def as_written(xy, marks, sides, size, bandwidth, wrap, rng):
    """One replicate of §4.1, with continuous shifts."""
    corners = np.array(list(np.ndindex(*(sides // size)))) * size
    low, high = corners - bandwidth, corners + bandwidth
    if not wrap:
        low, high = low.clip(min=0), np.minimum(high, sides - size)
    offsets = (xy - rng.uniform(low, high)[:, None]) % sides
    counts = (offsets < size).all(axis=2).sum(axis=0)
    return counts.sum(), counts @ marks


@pytest.mark.parametrize("wrap", [True, False])
def test_agrees_with_the_algorithm_as_written_in_space(wrap):
    rng, sides = np.random.default_rng(1), np.array([60, 40])
    xy = rng.random((60, 2)) ** 1.3 * sides
    marks = np.sin(xy[:, 0] / 6) + 0.3 * rng.standard_normal(60)
    slow = np.array([as_written(xy, marks, sides, 10, 15, wrap, rng) for _ in range(3000)])
    lattice, values = Lattice.cutting((0, 0, 60, 40), 10), np.column_stack([np.ones(60), marks])
    fast = resampled_sums(lattice, nets(lattice, 15, wrap), xy, values, 6000, rng)
    assert fast.mean(axis=0) == pytest.approx(slow.mean(axis=0), rel=0.06)
    assert fast.std(axis=0) == pytest.approx(slow.std(axis=0), rel=0.07)


def test_tapered_variance_is_a_double_loop_over_pairs():
    """Equation (4.1), for events at the centres of the lattice's cells."""
    rng = np.random.default_rng(2)
    xy = rng.integers(0, (48, 36), (80, 2)) + 0.5
    marks = np.sin(xy[:, 0] / 5) + np.cos(xy[:, 1] / 5)
    marks -= marks.mean()

    def slow(size):
        taper = (1 - np.abs(xy[:, None] - xy) / size).clip(min=0).prod(axis=2)
        return marks @ taper @ marks / (80**2 - taper.sum())

    trial = try_size((0, 0, 48, 36), 12, xy, marks[:, None], replica=False)
    assert trial.variance == pytest.approx([slow(12)])
    assert trial.shortfall == pytest.approx([1 - slow(6) / slow(12)])
    assert trial.half_shortfall == pytest.approx([1 - slow(3) / slow(6)])


def test_each_part_of_the_correction_at_most_doubles_the_variance():
    trial = Trial(1.0, 8.0, np.ones(3), np.array([0, 0.2, 0.9]), np.array([0, 0.5, 0.9]))
    assert trial.inflation == pytest.approx([1, 1 / 0.8 / 0.7, 4])


def test_circular_blocks_are_small_copies_of_the_window():
    lattice = Lattice.cutting((0, 0, 400, 100), 40, replica=True)
    assert lattice.blocks == (5, 5)
    assert [net.width.tolist() for net in nets(lattice, math.inf, True)] == [[60] * 5] * 2


@pytest.mark.parametrize("change", [time_change.piecewise, time_change.smoothed])
def test_time_changes_recover_the_cumulative_rate(change):
    times = 100 * np.sqrt(np.random.default_rng(3).random(20_000))
    assert change(times, 100, 2) == pytest.approx((times / 100) ** 2, abs=0.01)
