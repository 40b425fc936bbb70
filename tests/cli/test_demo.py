"""``geoppp demo``, and the city that it copies."""

import json
import shlex

import pandas as pd
import pyogrio
import pytest

from geoppp.cli import demo
from sample_data import make_city
from tests.command_line import run_geoppp


def test_the_demo_prints_the_command_it_runs_and_recovers_the_truth(tmp_path):
    folder = tmp_path / "my demo"
    done = run_geoppp("demo", folder)
    assert done.exit_code == 0, done.output
    line = next(line for line in done.stdout.splitlines() if line.startswith("  geoppp"))
    assert shlex.split(line.replace('"', "'"))[1:-4] == list(demo.ARGUMENTS)
    assert f"Open {folder / 'result.gpkg'} in QGIS" in done.stdout
    assert (folder / "report.html").stat().st_size > 10_000
    truth = json.loads((folder / "truth.json").read_text())["multitype"]["coefficients"]
    table = pyogrio.read_dataframe(folder / "result.gpkg", layer="coefficients")
    misses = table["estimate"] - [truth[row.type][row.term] for row in table.itertuples()]
    assert (misses / table["se"]).abs().max() < 3
    assert (table["se"] / table["se_poisson"]).median() > 1.3


def test_a_rerun_replaces_nothing(tmp_path):
    mine = {"incidents.csv": "not,a,table\n", "result.gpkg": "edited", "report-2.html": "edited"}
    for name, text in mine.items():
        (tmp_path / name).write_text(text)
    done = run_geoppp("demo", tmp_path)
    assert done.exit_code == 2
    assert "Your incidents.csv differs" in done.stdout
    assert "-o result-3.gpkg" in done.stdout
    assert {name: (tmp_path / name).read_text() for name in mine} == mine


def test_a_file_in_the_way_is_explained(tmp_path):
    (tmp_path / "taken").touch()
    done = run_geoppp("demo", tmp_path / "taken")
    assert done.exit_code == 2
    assert "Name another folder" in done.stderr


def test_the_script_makes_the_stored_city(city):
    drawn = make_city.draw_incidents(make_city.make_city(), make_city.INCIDENT_SEED)
    stored = pd.read_csv(city / "incidents.csv")
    assert drawn["offense"].tolist() == stored["offense"].tolist()
    assert drawn["longitude"].to_numpy() == pytest.approx(stored["longitude"], abs=2e-6)
    assert make_city.truth() == json.loads((city / "truth.json").read_text())
