"""Made-up outbreaks and tables, each with the right result of its scan."""

import json
import shlex
from pathlib import Path

import pyogrio
import pytest

from tests.command_line import run_geoppp

WEEKLY = "--crs EPSG:32630 --count cases --time week --prospective"
PEOPLE = "--window health/districts.geojson --exposure pop"


@pytest.fixture(autouse=True)
def _in_the_folder(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent)


def scan(line):
    return json.loads(run_geoppp("scan", *shlex.split(line), "--json").stdout)


def figures(cluster):
    return cluster["observed"], round(cluster["expected"], 2), round(cluster["llr"], 2)


def test_a_permutation_scans_ratio_is_observed_over_expected():
    first = scan("city/outbreak.csv --time date --prospective --replicates 99")["clusters"][0]
    assert "observed over expected is 3.47" in first["sentence"]
    assert "relative risk" not in first["sentence"]
    assert first["relative_risk"] == pytest.approx((58 / 8) / (84 / 410))
    assert (first["p_value"], first["recurrence_days"]) == (0.01, 100)


def test_a_sunday_market_raises_no_alarm():
    line = "city/market.csv --time date --prospective --max-radius 500 --replicates 99"
    allowed, plain = scan(line), scan(f"{line} --weekdays no")
    assert min(cluster["p_classical"] for cluster in allowed["clusters"]) > 0.05
    assert plain["clusters"][0]["p_classical"] <= 0.05
    assert allowed["settings"]["weekdays"] and not plain["settings"]["weekdays"]


@pytest.mark.parametrize(
    ("people", "members", "right"),
    [("", ["D05"], (110, 70.79, 16.59)), (PEOPLE, ["Brinuthorn"], (110, 0.46, 532.40))],
)
def test_an_outbreak_with_most_of_the_cases_is_found(people, members, right):
    first = scan(f"health/big_outbreak.csv {WEEKLY} {people}")["clusters"][0]
    assert (first["members"], first["start"], first["end"]) == (members, "2023-06-12", "2023-06-26")
    assert figures(first) == pytest.approx(right, abs=0.05) and figures(first)[2] == right[2]
    assert (first["p_value"], first["recurrence_days"]) == (0.001, 7000)


@pytest.mark.parametrize("more", ["", PEOPLE, "--max-days 91", f"{PEOPLE} --max-days 119"])
def test_an_outbreak_that_is_over_raises_no_alarm(more):
    record = scan(f"health/ended.csv {WEEKLY} {more} --replicates 99")
    assert record["settings"]["last"] == "2023-06-26"
    assert not any(cluster["p_classical"] <= 0.05 for cluster in record["clusters"])


def test_an_old_district_is_no_cluster():
    line = "health/by_age.geojson --count cases --exposure pop --replicates 19"
    refused = run_geoppp("scan", *line.split())
    assert refused.exit_code == 2 and "'age'" in refused.stderr
    assert scan(f"{line} --strata age")["clusters"] == []
    assert scan(f"{line} --strata none")["clusters"][0]["observed"] == 97


@pytest.mark.parametrize("flag", ["--exposure", "--expected"])
def test_a_map_that_is_high_throughout_says_so(flag):
    line = f"health/expected.geojson --count cases {flag} expected --replicates 19"
    record, printed = scan(line), " ".join(run_geoppp("scan", *line.split()).stdout.split())
    assert record["clusters"] == [] and record["overall"]["expected"] == pytest.approx(408)
    assert (
        "612 events against 408.0 expected by the standard, a ratio of 1.50 (1.38 to 1.62)"
        in printed
    )


def test_a_cluster_is_named_by_its_town_and_lists_its_members(tmp_path):
    words = "scan health/town.geojson --count cases --exposure pop --replicates 99 -o"
    assert "Warning" not in run_geoppp(*words.split(), tmp_path / "out.gpkg").output
    first = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="significant_clusters").iloc[0]
    town, *others = first.members.split("; ")
    assert (town, first.observed, first.zones.count(";")) == ("Quillmarket", 420, 2)
    assert first.zones.startswith("Quillmarket; ") and first.zones.endswith(" and 6 more")
    assert " ".join(sorted(others)) == (
        "Caldisby Caldowick Dorvisby Dorvuthorn Fenlath Fenluthorn Garrath Garremere"
    )


def test_weekly_counts_are_joined_by_their_code():
    record = scan(f"health/weekly.csv --count cases {PEOPLE} --time week --replicates 99")
    first = record["clusters"][0]
    assert record["n_events"] == 610 and sorted(first["members"]) == ["D20", "D25", "D26"]
    assert (first["start"], first["end"]) == ("2023-04-17", "2023-05-08")
    assert figures(first) == (49, 9.74, 41.21) and first["p_value"] == 0.01
