"""Warnings stand apart in every output, and no flag is dropped."""

import json

import pytest

import geoppp
from tests.ground import FOLDER, TRACTS, printed, run, run_table
from tests.report.page import Page

PILES = "density piles.csv --window tracts.geojson --bandwidth 300"


def test_warnings_come_first_everywhere(tmp_path):
    layers, report = tmp_path / "out.gpkg", tmp_path / "out.html"
    result = run(PILES, "--json", "-o", layers, "--report", report)
    record = json.loads(result.stdout)
    (warning,), (first, *routine) = record["warnings"], record["notes"]
    assert first == warning and routine
    lines = [f"Warning: {warning}", *(f"Note: {note}" for note in routine)]
    assert result.stderr.splitlines()[: len(lines)] == lines
    stored = run_table(layers)
    assert [json.loads(stored[key]) for key in ("warnings", "notes")] == [
        [warning],
        record["notes"],
    ]
    heading = "Warning: this may change the conclusion"
    assert Page(report).texts[2:6] == [
        "From 500 events in piles.csv.",
        heading,
        warning,
        "Findings",
    ]


def test_the_summary_marks_warnings_above_its_figures():
    density = geoppp.kernel_density(FOLDER / "piles.csv", window=TRACTS, bandwidth=300)
    _, warning, figures, notes = density.summary().split("\n\n")
    assert warning.startswith("Warning: 200 events of 700") and figures.startswith("Area")
    assert notes.startswith("Notes") and "700" not in notes
    assert {type(note) for note in density.notes} == {str}


def test_quiet_hides_notes_and_not_warnings():
    (line,) = run(PILES, "--quiet").stderr.splitlines()
    assert line.startswith("Warning: ")


def test_the_sample_city_raises_none(city, multitype_fit, intensity_fit, group_fits):
    for fit in (multitype_fit, intensity_fit, group_fits):
        assert "Warning" not in fit.summary()
    assert (
        printed("density", city / "incidents.csv", "--window", city / "tracts.gpkg")["warnings"]
        == []
    )


@pytest.mark.parametrize(
    ("more", "flag"),
    [("--bandwidth=200", "--bandwidth"), ("-o a.gpkg --output b.gpkg", "--output or -o")],
)
def test_a_flag_given_twice_is_refused(more, flag):
    assert f"Error: {flag} is given 2 times" in run(f"{PILES} {more}", status=2).stderr


def test_a_repeating_flag_repeats():
    record = printed("marks named.csv --column age --column bmi --replicates 100 --block-size 1000")
    assert [row["term"] for row in record["coefficients"]] == ["age", "bmi"]
