"""`geoppp scan` and `geoppp near-repeat`, against the Python functions."""

import json

import pytest

import geoppp
from tests.command_line import run_geoppp


def test_scan_prints_and_writes_what_python_gives(sample_data, tmp_path):
    cases = sample_data / "chorley" / "cases.gpkg"
    words = ("scan", cases, "--column", "cancer", "--case", "larynx", "--max-radius", 1000)
    words += ("--replicates", 19, "--seed", 3, "--json")
    record = json.loads(run_geoppp(*words, "-o", tmp_path / "out.gpkg").stdout)
    options = {"max_radius": 1000, "replicates": 19, "seed": 3}
    found = geoppp.scan(cases, column="cancer", case="larynx", **options).clusters
    assert [row["sentence"] for row in record["clusters"]] == found.sentence.tolist()
    assert record["layers"][0] == "clusters" and record["n_events"] == 1036
    first = json.loads(run_geoppp(*words, "--min-count", 5).stdout)["clusters"][0]
    assert found.observed[0] == 4 and first["observed"] is None and first["llr"] is None


def test_near_repeat_prints_what_python_gives(city):
    events = geoppp.read_events(city / "incidents.csv", where="offense = 'Burglary'")
    bands = {"distances": [0, 1, 200], "days": [0, 7, float("inf")]}
    found = geoppp.near_repeat(events, "date", **bands, metric="manhattan", trends=False)
    words = ("near-repeat", city / "incidents.csv", "--where", "offense = 'Burglary'")
    words += ("--time", "date", "--distances", "0,1,200", "--days", "0, 7, inf")
    record = json.loads(run_geoppp(*words, "--metric", "manhattan", "--no-trends", "--json").stdout)
    assert [row["p_value"] for row in record["near_repeats"]] == found.table.p_value.tolist()
    assert record["p_value"] == found.p_value and record["settings"]["days"] == [0, 7, "inf"]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("near-repeat --time date --days week", "takes numbers with commas"),
        ("near-repeat --time date --join census.csv", "near-repeat takes none"),
        ("scan --prospective --exposure people", "only to a scan in time"),
    ],
)
def test_flags_that_do_not_apply_are_refused(city, words, message):
    result = run_geoppp(*words.split(), city / "incidents.csv")
    assert result.exit_code == 2 and message in result.stderr
