from collections import Counter

import numpy as np
import pytest

from geoppp.stats import pairs as stratified


def noisy_parts(spreads, calls):
    def part(spread):
        def draw(random):
            calls[spread] += 1
            return np.diag(1 + spread * random.normal(size=2))

        return draw

    return list(map(part, spreads))


def test_draws_go_to_the_noisy_part_and_the_stated_error_is_about_right():
    calls, misses, errors = Counter(), [], []
    for seed in range(60):
        parts = noisy_parts([0, 0.01, 0.6], calls)
        covariance, error = stratified.sampled_covariance(np.eye(2), parts, seed)
        misses.append(np.sqrt(np.diag(covariance) / 4) - 1)
        errors.append(error)
    assert max(errors) <= stratified.SAMPLING_ERROR
    assert np.sqrt(np.mean(np.square(misses))) == pytest.approx(np.mean(errors), rel=0.25)
    assert calls[0] == calls[0.01] == 60 * stratified.MIN_DRAWS < calls[0.6] / 5


def test_a_sum_that_never_settles_stops_and_says_how_far_off_it_is():
    calls = Counter()
    _, error = stratified.sampled_covariance(np.eye(2), noisy_parts([9], calls), 0)
    assert error > stratified.SAMPLING_ERROR
    assert calls[9] < stratified.DRAWS_ALLOWED + stratified.DRAWS_AT_ONCE


def test_the_result_does_not_depend_on_the_threads(monkeypatch):
    results = set()
    for threads in "13":
        monkeypatch.setenv("OMP_NUM_THREADS", threads)
        parts = noisy_parts([0.3, 0.6], Counter())
        results.add(stratified.sampled_covariance(np.eye(2), parts, 0)[0].tobytes())
    assert len(results) == 1
