import numpy as np
import pytest

from geoppp import FitError
from geoppp.stats.estimating import Diverging, Evaluation, solve


def poisson(count):
    def evaluate(log_mean):
        mean = np.exp(log_mean)
        return Evaluation(count - mean, np.diag(mean), float((count * log_mean - mean).sum()))

    return evaluate


def test_finds_the_root_when_a_full_step_would_overflow():
    estimate, last = solve(poisson(np.array([5e4, 3.0])), np.zeros(2))
    np.testing.assert_allclose(estimate, np.log([5e4, 3]), atol=1e-7)
    np.testing.assert_allclose(np.diag(last.sensitivity), [5e4, 3], rtol=1e-6)


def test_a_likelihood_with_no_maximum_names_its_direction():
    with pytest.raises(Diverging) as caught:
        solve(poisson(np.array([4.0, 0.0])), np.zeros(2))
    np.testing.assert_allclose(caught.value.direction, [0, -1], atol=1e-6)


def test_steps_that_never_settle_are_an_error():
    with pytest.raises(FitError, match="did not converge"):
        solve(lambda x: Evaluation(-2 * x, np.eye(1)), np.ones(1))


def test_no_information_is_an_error():
    with pytest.raises(FitError, match="no information"):
        solve(lambda x: Evaluation(np.ones(2), np.ones((2, 2))), np.zeros(2))
