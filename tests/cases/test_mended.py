"""Inputs in the simulated town of `city/` that once ended in a refusal or a wrong file."""

import json
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import geoppp
from tests.command_line import run_geoppp

CITY = Path(__file__).parent / "city"
TRACTS = CITY / "tracts.geojson"
AFTER = "after(date, '2023-01-01')"
QUICK = {"method": "cl", "se": "poisson", "cell_size": 1000}


@pytest.fixture(scope="module")
def tracts():
    return gpd.read_file(TRACTS)


@pytest.fixture(scope="module")
def events():
    return geoppp.read_events(CITY / "events.csv")


def exact_limit(base_events, exposure_ratio):
    share = stats.binomtest(0, base_events).proportion_ci().high
    return share / (1 - share) / exposure_ratio


def test_an_hour_with_no_events_has_a_rate_of_zero(tmp_path):
    files = ["-o", tmp_path / "out.gpkg", "--report", tmp_path / "out.html", "--json"]
    model = ["--time", "date", "--formula", "~ hour(date)", "--method", "cl", "--cell-size", 1000]
    run = run_geoppp("intensity", CITY / "quiet_hour.csv", "--window", TRACTS, *model, *files)
    table = pd.DataFrame(json.loads(run.stdout)["coefficients"]).set_index("term")
    assert table.ratio["hour(date)[T.1]"] == pytest.approx(1.37, abs=0.005)
    quiet = table.loc["hour(date)[T.4]"]
    assert (quiet.ratio, quiet.ratio_low) == (0, 0) and np.isnan(quiet.se)
    assert quiet.ratio_high == pytest.approx(exact_limit(35, 1))
    stored = gpd.read_file(tmp_path / "out.gpkg", layer="coefficients")
    np.testing.assert_allclose(stored.ratio_high, table.ratio_high)
    assert "There are no events from 4:00." in (tmp_path / "out.html").read_text("utf-8")


@pytest.mark.parametrize(("empty", "base"), [("Brill", "Ashby"), ("Ashby", "Brill")])
def test_an_empty_class_leaves_the_others_as_they_are_without_it(tracts, events, empty, base):
    kept, formula = events[events.district != empty], "~ district * log(income)"
    counted = tracts.assign(n=[kept.to_crs(tracts.crs).within(g).sum() for g in tracts.geometry])
    others = counted[counted.district != empty].assign(log_income=lambda t: np.log(t.income))
    family = sm.families.Poisson()
    glm = smf.glm("n ~ district * log_income", others, family=family, exposure=others.population)
    counts = geoppp.read_events(counted, count="n")
    fit = geoppp.fit_intensity(counts, formula, window=tracts, exposure="population", **QUICK)
    table = fit.coefficients.set_index("term")
    np.testing.assert_allclose(table.dropna().estimate, glm.fit().params, atol=1e-6)
    np.testing.assert_allclose(table.dropna().se, glm.fit().bse, rtol=1e-5)
    assert table.ratio[f"district[T.{empty}]"] == 0
    assert table.loc[f"district[T.{empty}]:log(income)"].isna().all()
    assert f"The classes of district are compared with {base!r}." in fit.notes
    assert (fit.residuals().expected == 0).tolist() == (tracts.district == empty).tolist()


def test_an_empty_class_has_its_limit_in_maps_sentences_and_tests(tracts, events, tmp_path):
    tracts = tracts.assign(open=1 * (tracts.district != "Corve"))
    kept = events[events.district != "Corve"]
    fit = geoppp.fit_intensity(kept, "~ open", window=tracts, exposure="population", **QUICK)
    people = tracts.groupby("open").population.sum()
    limit = exact_limit(len(kept), people[0] / people[1])
    assert fit.coefficients.ratio_high[1] == pytest.approx(limit, rel=1e-4)
    there = fit.predict(events[events.district == "Corve"][:1]).iloc[0]
    assert (there.rate, there.rate_low) == (0, 0)
    assert there.rate_high == pytest.approx(limit * len(kept) / people[1], rel=1e-4)
    assert np.nanmin(fit.surface()["rate"]) == fit.smooth().zones().smoothed.min() == 0
    deviance = 2 * len(kept) * np.log(people.sum() / people[1])
    assert fit.test("open").statistic == pytest.approx(deviance, rel=1e-4)
    assert len(fit.select().coefficients) == 2
    fit.to_html(tmp_path / "out.html", min_count=3)
    assert "goes with no events at all (ratio 0," in (tmp_path / "out.html").read_text("utf-8")


def test_an_empty_cell_of_place_and_time_is_a_fall_of_all_its_events(tracts, events):
    late = pd.to_datetime(events.date) >= "2023-01-01"
    kept = events[~(late & (events.district == "Ashby"))]
    fit = geoppp.fit_intensity(kept, f"~ district * {AFTER}", window=tracts, **QUICK)
    n = pd.crosstab(kept.district, late[kept.index])
    odds = n[True] / n[False]
    change = fit.change().set_index("area")
    assert change.change.tolist() == pytest.approx([-100, 100 * (odds.Corve / odds.Brill - 1)])
    ashby = change.loc["district = Ashby"]
    assert ashby.prevented == pytest.approx(n[False].Ashby * odds.Brill)
    assert ashby.prevented_low < 0.8 * ashby.prevented and -100 < ashby.change_high < -90
    with pytest.raises(geoppp.FitError, match="none before a date"):
        treated = tracts.assign(treated=1 * (tracts.district == "Ashby"))
        kept = events[late | (events.district != "Ashby")]
        geoppp.fit_intensity(kept, f"~ treated * {AFTER}", window=treated, **QUICK)
