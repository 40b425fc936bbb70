"""Smoothed ratios, and what `rates` prints and writes."""

import json

import numpy as np
import pyogrio
import pytest
from scipy import stats

from geoppp.io.colours import DIVERGING, classify
from geoppp.stats.posterior_rates import RatePosterior
from geoppp.stats.smoothed_ratios import smoothed_in_space, smoothed_in_time
from tests.analyses.rates.study import AREAS, long_table
from tests.command_line import run_geoppp


def test_smoothed_ratios_are_nearer_the_truth_and_their_intervals_hold_it():
    random = np.random.default_rng(0)
    xy, expected = random.uniform(0, 1e4, (300, 2)), random.lognormal(1.5, 0.8, 300)
    truth = np.exp(0.4 * np.sin(xy[:, 0] / 1500) + random.normal(0, 0.15, 300))
    observed = 1.0 * random.poisson(expected * truth)
    found = smoothed_in_space(observed, expected, xy, np.full(300, 3e5), 0).columns("sir")
    assert np.std(found["sir"] - truth) < 0.5 * np.std(observed / expected - truth)
    assert 0.9 < np.mean((found["sir_low"] < truth) & (truth < found["sir_high"])) < 0.99


@pytest.mark.parametrize("weight", [20, 400])
def test_periods_borrow_as_much_as_the_model_that_made_them(weight):
    random, usual = np.random.default_rng(0), np.linspace(0.5, 1.5, 12) / 12
    observed = 1.0 * random.multinomial(72, random.dirichlet(weight * usual, 400))
    whole = RatePosterior(np.ones(400), np.zeros(400), np.full(400, 1e9))
    found = smoothed_in_time(whole, observed, np.full((400, 12), 6.0)).columns("sir")
    share = stats.beta(weight * usual + observed, weight * (1 - usual) + 72 - observed)
    np.testing.assert_allclose(found["sir"], 12 * share.mean().ravel(), atol=0.08)
    assert np.median(found["sir_se"] / (12 * share.std().ravel())) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("spread", [0.02, 0.3, 2])
def test_a_map_of_ratios_diverges_at_one(spread):
    classes = classify(np.random.default_rng(0).lognormal(0.3, spread, 50), "ratio")
    assert classes.colours[np.searchsorted(classes.breaks, 1)] == DIVERGING[3]
    np.testing.assert_allclose(np.multiply(classes.breaks, classes.breaks[::-1]), 1, atol=0.01)


def test_the_command_writes_its_layers_and_hides_small_counts(tmp_path):
    table, names = long_table(rate=2e-5), ("cases.csv", "areas.gpkg", "out.gpkg", "out.html")
    cases, areas, output, report = (tmp_path / name for name in names)
    table.to_csv(cases, index=False)
    AREAS.assign(name="<b>" + AREAS.code).to_file(areas)
    run = run_geoppp(
        "rates",
        cases,
        "--count",
        "cases",
        "--window",
        areas,
        "--exposure",
        "people",
        "--strata",
        "age",
        "--time",
        "year",
        "--every",
        "year",
        "--min-count",
        5,
        "-o",
        output,
        "--report",
        report,
        "--json",
    )
    printed, totals = json.loads(run.stdout), table.groupby("code").cases.sum().to_numpy()
    assert printed["overall"]["observed"] == totals.sum() and len(printed["rates"]) == 96
    assert printed["layers"][:4] == ["rates", "overall", "rates_by_period", "overall_by_period"]
    whole, yearly = (
        pyogrio.read_dataframe(output, layer=name) for name in ("rates", "rates_by_period")
    )
    small = (totals > 0) & (totals < 5)
    assert small.any() and whole.observed.notna().any()
    assert (
        whole.loc[small, ["observed", "rate", "sir_low", "smoothed_sir", "exceedance"]]
        .isna()
        .all(axis=None)
    )
    assert not yearly.observed.between(1, 4).any()
    assert yearly.observed[whole.observed.isna().to_numpy().repeat(6)].isna().all()
    page = report.read_text("utf-8")
    assert "Funnel plot" in page and "&lt;b&gt;001" in page and "<b>001" not in page
