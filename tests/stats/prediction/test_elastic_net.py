"""The elastic net against solvers that work on the whole likelihood."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from geoppp.stats import prediction as elastic_net
from geoppp.stats.poisson import PoissonLikelihood, Terms
from geoppp.stats.prediction import TypeLikelihood

RNG = np.random.default_rng(0)
DESIGN = np.column_stack([np.ones(400), RNG.standard_normal((400, 5)) + RNG.normal(size=(400, 1))])
LINEAR = DESIGN @ [0.3, 0.6, -0.4, 0.1, 0, 0]
CASES, COUNTS = RNG.random(400) < expit(LINEAR), RNG.poisson(np.exp(LINEAR))
INTERCEPT = np.arange(6) == 0


def test_two_types_match_scikit_learns_logistic_regression():
    likelihood = TypeLikelihood(DESIGN, np.column_stack([CASES, ~CASES]).astype(float))
    (ours,) = elastic_net.path(likelihood, INTERCEPT, 0.7, np.array([0.04]))
    needs_penalty = LogisticRegression().get_params().get("penalty") == "l2"
    options = {"penalty": "elasticnet"} if needs_penalty else {}
    theirs = LogisticRegression(C=1 / 16, l1_ratio=0.7, solver="saga", tol=1e-9, **options)
    theirs.fit(DESIGN[:, 1:], CASES)
    assert ours == pytest.approx(np.append(theirs.intercept_, theirs.coef_), abs=1e-4)
    assert (ours[1:] == 0).tolist() == (theirs.coef_[0] == 0).tolist()
    assert (ours == 0).any()


def test_counts_match_statsmodels_with_a_free_term():
    likelihood = PoissonLikelihood(Terms.of_pieces(DESIGN, np.ones(400)), COUNTS[:, None] * DESIGN)
    free = INTERCEPT | (np.arange(6) == 5)
    (ours,) = elastic_net.path(likelihood, free, 0.7, np.array([0.1]))
    model = sm.GLM(COUNTS, DESIGN, sm.families.Poisson())
    theirs = model.fit_regularized(alpha=0.1 * COUNTS.mean() * ~free, L1_wt=0.7, cnvrg_tol=1e-9)
    assert ours == pytest.approx(theirs.params, abs=2e-3)
    assert ours[4] == 0 != ours[5]


def test_the_grid_starts_where_the_first_term_enters():
    likelihood = PoissonLikelihood(Terms.of_pieces(DESIGN, np.ones(400)), COUNTS[:, None] * DESIGN)
    top = elastic_net.penalty_grid(likelihood, INTERCEPT, 0.5)[0]
    estimates = elastic_net.path(likelihood, INTERCEPT, 0.5, top * np.array([1, 0.98]))
    assert [np.count_nonzero(estimate[1:]) for estimate in estimates] == [0, 1]
