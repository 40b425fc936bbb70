"""What the outputs show of people: their rows, their cells and their small counts."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pyogrio
import pytest
from scipy.optimize import linprog

import geoppp
from geoppp.report.disclosure import Disclosure
from geoppp.report.small_counts import rows_to_hide
from tests.ground import EVENTS, FOLDER, TRACTS, layer, printed, run, run_table
from tests.report.page import Page

NAMED = 'multitype --baseline control --window wards.geojson --formula "status ~ age" --se poisson'
TABLE = pd.read_csv(EVENTS)


def test_a_run_says_when_it_writes_people(tmp_path):
    said = "holds the exact place of every event, with its columns 'id', 'patient'"
    assert said in run(NAMED, "named.csv", "--events", "-o", tmp_path / "a.gpkg").stderr
    assert said in run_table(tmp_path / "a.gpkg")["notes"]
    by_group = ["--by", "smoker", "--events", "-o", tmp_path / "b.gpkg"]
    assert said in run(NAMED, "named.csv", *by_group).stderr
    assert said not in run(NAMED, "named.csv", "-o", tmp_path / "c.gpkg").stderr
    assert "needs -o" in run(NAMED, "named.csv", "--events", status=2).stderr


def test_without_events_no_cell_reaches_any_output(tmp_path):
    table = pd.read_csv(FOLDER / "named.csv", dtype=str)
    table.loc[4, "longitude"], table.loc[6, "status"] = "Canary Lane", "Canary Smith"
    table.loc[7, ["status", "latitude"]] = "Canary Jones", "46.5"
    table["ward"] = np.where(table.index < 20, "Canary Wing", "Main")
    table.loc[8:19, "latitude"] = None
    table.loc[8:9, "status"] = "Canary Brown"
    table.to_csv(tmp_path / "in.csv", index=False)
    layers, report = tmp_path / "out.gpkg", tmp_path / "out.html"
    flags = ["--no-events", "--json", "-o", layers, "--report", report]
    result = run(NAMED, tmp_path / "in.csv", *flags)
    outputs = [result.output, layers.read_bytes().decode("latin-1"), Page(report).text]
    for cell in ("Canary", "Made Up", "P000", "Madeup", table.longitude[0], table.onset[0]):
        assert not any(cell in output for output in outputs), cell
    assert "too rare to fit" in result.stderr and "evenly over 'ward'" in result.stderr


def test_small_counts_of_any_type_blank_their_zone(tmp_path):
    zones = gpd.read_file(TRACTS)
    fit = geoppp.fit_multitype(EVENTS, "offense ~ log(income)", window=zones, se="poisson")
    true = fit.residuals()
    zones["robberies"] = true.observed_robbery
    names = fit.to_geopackage(tmp_path / "out.gpkg", zones=zones, min_count=3)
    shown, counts = layer(tmp_path / "out.gpkg", "residuals"), true.filter(like="observed")
    small = counts.isin([1, 2]).any(axis=1)
    ours = list(true.filter(regex="^(observed|expected|residual|z)_"))
    assert "probabilities" not in names and 3 < small.sum() < 30
    assert shown.loc[small, [*ours, "robberies"]].isna().all(axis=None)
    np.testing.assert_allclose(shown.loc[~small, ours], true.loc[~small, ours])
    assert shown["pop"].notna().all() and fit.residuals().equals(true)


def test_one_small_count_does_not_follow_from_the_total_or_the_coefficients(tmp_path):
    fit = geoppp.fit_intensity(EVENTS, "~ log(income)", window=TRACTS, se="poisson")
    true = fit.residuals()
    fit.to_geopackage(tmp_path / "out.gpkg", min_count=true.observed.min() + 1)
    shown = layer(tmp_path / "out.gpkg", "residuals")
    hidden = shown.observed.isna()
    assert hidden[true.observed.idxmin()] and hidden.sum() == 3  # one more than the equations
    assert shown.loc[hidden, ["residual", "z"]].isna().all(axis=None)


@pytest.mark.parametrize("seed", range(5))
def test_no_small_count_can_be_solved_for(seed):
    random = np.random.default_rng(seed)
    counts = random.poisson(9, (24, 1)).clip(5) * 1.0
    counts[random.integers(24)] = 2
    sums = np.column_stack([np.eye(4)[np.arange(24) % 4], random.normal(size=24)])
    hidden = rows_to_hide(counts, 5, sums)
    known = {"A_eq": sums[hidden].T, "b_eq": sums[hidden].T @ counts[hidden, 0]}
    target = 1.0 * (counts[hidden, 0] == 2)
    assert linprog(target, **known).fun < -linprog(-target, **known).fun - 1e-3
    assert hidden.sum() < 12


@pytest.mark.parametrize(
    ("counts", "hidden"),
    [([1, 2, 9, 8, 0], [0, 1, 3]), ([1] * 5 + [7, 9], range(6)), ([4, 4, 7, 9], range(3))],
)
def test_a_hidden_total_that_tells_too_much_is_padded(counts, hidden):
    rows = rows_to_hide(np.array(counts, float)[:, None], 5, np.ones((len(counts), 1)))
    assert list(np.flatnonzero(rows)) == list(hidden)


def test_hotspots_and_scores_in_every_output(tmp_path):
    layers, report = tmp_path / "out.gpkg", tmp_path / "out.html"
    command = "density events.csv --window tracts.geojson --bandwidth 150 --hotspots 0.02"
    command += " --score events.csv --score-where 'id < 20'"
    true = printed(command)
    record = printed(command, "--min-count", 6, "-o", layers, "--report", report)
    counts, shown = (pd.DataFrame(each["hotspots"]).observed for each in (true, record))
    assert counts.between(1, 5).any() and not shown.between(1, 5).any()
    assert 0 < shown.isna().sum() < len(shown)
    hidden = pd.DataFrame(record["hotspots"])[["expected", "intensity"]].isna()
    assert hidden.eq(shown.isna(), axis=0).all(axis=None)
    np.testing.assert_array_equal(layer(layers, "hotspots").observed, shown)
    assert Page(report).texts.count("–") / 3 == shown.head(10).isna().sum() > 0
    assert 0 < true["score"]["hit_rate"] * 19 < 6
    assert record["score"]["hit_rate"] is record["score"]["pai"] is None
    assert layer(layers, "score").pei.isna().all() and "[hidden]" in Page(report).texts


def test_the_counts_of_a_risk_map(tmp_path):
    near = np.hypot(TABLE.longitude - TABLE.longitude[0], TABLE.latitude - TABLE.latitude[0])
    TABLE.assign(ill=(near.rank() <= 8) * 1).to_csv(tmp_path / "in.csv", index=False)
    command = "risk --window tracts.geojson --column ill --case 1 --permutations 39 --bandwidth 400"
    flags = ["--min-count", 10, "-o", tmp_path / "out.gpkg", "--report", tmp_path / "out.html"]
    record = printed(command, tmp_path / "in.csv", *flags)
    assert any("blank on 100%" in note for note in record["notes"])
    (area,) = record["raised_risk"]
    assert area["cases"] is area["controls"] is area["relative_risk"] is None
    for name in ("raised_risk", "global_test"):
        assert layer(tmp_path / "out.gpkg", name)[["cases", "controls"]].isna().all(axis=None)


def test_a_small_group_or_type_is_in_no_output(tmp_path):
    table = TABLE.assign(team=np.where(TABLE.id <= 37, "few", "many"))
    table.to_csv(tmp_path / "in.csv", index=False)
    layers = tmp_path / "out.gpkg"
    command = "multitype --formula 'offense ~ 1' --by team --se poisson --where 'id > 0'"
    flags = [tmp_path / "in.csv", "--min-count", 40]
    record = printed(command, *flags, "-o", layers)
    assert list(record["failures"]) == ["few"] and record["n_events"] == 563
    assert set(layer(layers, "coefficients").group) == {"many"}
    assert layer(layers, "groups").events.isna().tolist() == [True, False]
    text = json.dumps(record["notes"]) + run_table(layers)["notes"] + run(command, *flags).stdout
    assert not {"37", "600"} & set(text.replace(",", " ").split())
    assert "probabilities" not in pyogrio.list_layers(layers)[:, 0]
    table.loc[100:116, "offense"] = "Arson"
    table.to_csv(tmp_path / "in.csv", index=False)
    assert "of some type or class" in run(command, *flags, status=2).stderr
    refusal = run(command.replace("--by team", ""), *flags, status=2).stderr
    assert "would give away the count of the few events of 'Arson'" in refusal


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("Left out 3 events of 1,200 with no 'age'.", "Left out # events of # with no 'age'."),
        ("Left out 1,003 events of 1,200.", None),
        ("They are 'a': 8 of 10, 'b': 70 of 900.", "They are 'a': # of #, 'b': # of #."),
        ("Lost: 3 of the 152 of 'a'.", "Lost: # of the # of 'a'."),
        ("Risk of flu: 4 cases, 200 controls", "Risk of flu: # cases, # controls"),
        ("Of 90 events: type 2 86, b 4", "Of # events: type 2 #, b #"),
        ("With fewer than 4 events, in cells of 2 m, 0 events and 1.4 events.", None),
    ],
)
def test_counts_in_text(text, shown):
    assert Disclosure(min_count=5).text(text) == (shown or text).replace("#", "[hidden]")


def test_limits_that_cannot_work_are_refused(tmp_path):
    density = geoppp.kernel_density(EVENTS, window=TRACTS, bandwidth=500)
    with pytest.raises(geoppp.InputError, match=r"whole number of at least 1, not 2\.5"):
        density.to_html(tmp_path / "out.html", min_count=2.5)
    with pytest.raises(geoppp.InputError, match="fewer events than that in all"):
        density.to_geopackage(tmp_path / "out.gpkg", min_count=601)
