"""The default errors of a multitype fit, from a field that is fitted to its residuals."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit

import geoppp

HEALTH = Path(__file__).parents[2] / "cases" / "health"


def test_a_point_source_among_independent_people_is_found():
    source = {"source": geoppp.Distance(HEALTH / "source.geojson")}
    fit = geoppp.fit_multitype(
        HEALTH / "near_source.csv", "status ~ log(source)", covariates=source, crs=32630
    )
    slope = fit.coefficients.iloc[1]
    assert (round(slope.estimate, 3), round(slope.se_poisson, 3)) == (-0.658, 0.115)
    assert slope.se < 1.5 * slope.se_poisson and slope.p_value < 0.001


def villages(seed, deviation):
    """A hundred, far apart, each with its own value and its own odds of two of three types."""
    random = np.random.default_rng(seed)
    village = np.arange(100).repeat(30)
    xy = random.uniform(0, 50_000, (100, 2))[village] + random.normal(0, 5, (3000, 2))
    value, shared = random.normal(size=(2, 100))[:, village]
    is_rare = random.random(3000) < expit(deviation * shared)
    kind = np.where(is_rare, random.choice(["a", "b"], 3000), "c")
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": value, "kind": kind}), village


@pytest.mark.parametrize("deviation", [0, 1])
def test_the_errors_are_about_those_of_a_sample_of_villages(deviation):
    events, village = villages(0, deviation)
    fit, pair = geoppp.fit_multitype(events, "kind ~ value", crs="local"), events.kind != "b"
    model = sm.Logit(events.kind[pair] == "a", sm.add_constant(events.value[pair]))
    theirs = model.fit(cov_type="cluster", cov_kwds={"groups": village[pair]}, disp=False)
    assert fit.coefficients.se[1] == pytest.approx(theirs.bse["value"], rel=0.2)


def test_what_two_types_share_cancels_from_the_odds_between_them():
    events, _ = villages(1, 1)
    shared, apart = (
        geoppp.fit_multitype(events, "kind ~ value", baseline=kind, crs="local").coefficients.iloc[
            1
        ]
        for kind in "cb"
    )
    assert shared.se / shared.se_poisson > 1.8 > 1.4 > apart.se / apart.se_poisson
