import math

import numpy as np
import pytest
from statsmodels.discrete.discrete_model import MNLogit

from geoppp._util import arrays
from geoppp.stats.estimating import Diverging, inverse
from geoppp.stats.multinomial import regression as multinomial
from tests.stats.multitype_paper import clustered


@pytest.fixture(scope="module")
def events():
    return clustered(0, events=900, addresses=400)


@pytest.fixture(scope="module")
def oracle(events):
    return MNLogit((events.types + 1) % 3, events.z).fit(disp=False, tol=1e-12)


def test_sites_keep_every_event(events):
    sites = events.fit.sites
    assert len(sites.xy) == len(np.unique(np.hstack([events.xy, events.z]), axis=0)) < 900
    np.testing.assert_array_equal(sites.xy[events.site], events.xy)
    np.testing.assert_array_equal(sites.design[events.site], events.z)
    np.testing.assert_array_equal(sites.counts.sum(axis=0), np.bincount(events.types))


def test_fit_matches_statsmodels(events, oracle, monkeypatch):
    monkeypatch.setattr(arrays, "BLOCK_VALUES", 1)
    fit = multinomial.fit_multinomial(events.fit.sites)
    np.testing.assert_allclose(fit.estimate, oracle.params.T.ravel(), atol=1e-7)
    np.testing.assert_allclose(inverse(fit.sensitivity), oracle.cov_params(), atol=1e-8)


def test_sums_by_label_match_statsmodels_scores(events, oracle):
    labels = np.random.default_rng(0).integers(-1, 3, len(events.fit.xy))
    each = oracle.model.score_obs(oracle.params.T.ravel())
    expected = [each[labels[events.site] == label].sum(axis=0) for label in range(4)]
    np.testing.assert_allclose(events.fit.scores(labels, 4), expected, atol=1e-5)
    np.testing.assert_allclose(events.fit.sums(labels, 4)[0], expected, atol=1e-5)
    np.testing.assert_allclose(events.fit.sums(labels + 1, 4)[1].sum(0), events.fit.sensitivity)


def test_delta_method_matches_numerical_derivatives(events):
    z, estimate, covariance = events.z[:20], events.fit.estimate, inverse(events.fit.sensitivity)

    def logits(beta):
        p = np.exp(multinomial.log_probabilities(z, beta))
        return np.log(p / (1 - p))

    slopes = np.array([logits(estimate + h) - logits(estimate - h) for h in 1e-6 * np.eye(6)])
    expected = np.sqrt(np.einsum("ani,ab,bni->ni", slopes, covariance, slopes)) / 2e-6
    logit, error = multinomial.logit_errors(z, estimate, covariance)
    np.testing.assert_allclose(logit, logits(estimate))
    np.testing.assert_allclose(error, expected, rtol=1e-6)


def test_the_error_of_an_almost_certain_type_keeps_its_digits():
    _, error = multinomial.logit_errors(np.ones((1, 1)), np.array([40.0, 0]), np.eye(2))
    np.testing.assert_allclose(error[0], [math.sqrt(1 + 0.5**2), math.sqrt(2), 1])


@pytest.mark.parametrize("rare", [False, True], ids=["usual", "a class that the few lack"])
def test_a_start_from_a_few_sites_gives_the_same_fit(monkeypatch, rare):
    random = np.random.default_rng(0)
    design = np.column_stack([np.ones(4000), random.normal(size=4000), np.zeros(4000)])
    design[1 :: 40 if rare else 3, 2] = 1
    kinds = (np.outer(design[:, 1], [1, -1, 0]) + random.gumbel(size=(4000, 3))).argmax(axis=1)
    sites = multinomial.TypedSites(random.random((4000, 2)), design, np.eye(3)[kinds])
    usual = multinomial.fit_multinomial(sites).estimate
    monkeypatch.setattr(multinomial, "PILOT_SITES", 400)
    np.testing.assert_allclose(multinomial.fit_multinomial(sites).estimate, usual, atol=1e-7)


def test_separation_is_told_even_where_a_pilot_fit_has_gone_far_towards_it(monkeypatch):
    random, count = np.random.default_rng(0), 4000
    design = np.column_stack([np.ones(count), random.normal(size=count), np.zeros(count)])
    kinds = (np.outer(design[:, 1], [1, -1, 0]) + random.gumbel(size=(count, 3))).argmax(axis=1)
    design[[0, 10], 1:], kinds[[0, 10]] = (0, 1), (1, 2)  # a class with no event of the first type
    sites = multinomial.TypedSites(random.random((count, 2)), design, np.eye(3)[kinds])
    monkeypatch.setattr(multinomial, "PILOT_SITES", 400)
    with pytest.raises(Diverging) as caught:
        multinomial.fit_multinomial(sites)
    assert np.abs(caught.value.direction).argmax() == 2
