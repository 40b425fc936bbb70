"""``geoppp marks``."""

import json

import pandas as pd
import pytest

import geoppp
from tests.command_line import run_geoppp


def run(*arguments):
    return run_geoppp("marks", *arguments)


def test_it_gives_what_python_gives(city, tmp_path):
    events, window, ratio = city / "incidents.csv", city / "tracts.gpkg", "loss / response_minutes"
    done = run(
        *(events, "--column", "loss", "--column", "response_minutes", "--window", window),
        *("--statistic", ratio, "--seed", 3, "--json", "-o", tmp_path / "out.gpkg"),
    )
    printed = json.loads(done.stdout)
    columns = ["loss", "response_minutes"]
    result = geoppp.bootstrap_marks(events, columns, window=window, statistic=ratio, seed=3)
    assert printed["coefficients"] == result.coefficients.to_dict("records")
    assert printed["settings"]["bandwidth"] == pytest.approx(5 * printed["settings"]["block_size"])
    assert "block_sizes" in printed["layers"]


def test_marks_in_time_need_no_coordinates(city, tmp_path):
    table = pd.read_csv(city / "incidents.csv")[["date", "offense", "loss"]]
    table.to_csv(tmp_path / "calls.csv", index=False)
    options = ("--column", "loss", "--time", "date", "--where", "offense = 'Robbery'")
    done = run(tmp_path / "calls.csv", *options)
    assert "440 events, resampled in time" in done.stdout
    assert f"{table['loss'][table['offense'] == 'Robbery'].mean():.3f}" in done.stdout
    assert "do not apply" in run(tmp_path / "calls.csv", *options, "--x", "loss").stderr


def test_wrapping_a_city_is_refused(city):
    done = run(
        city / "incidents.csv", "--column", "loss", "--window", city / "tracts.gpkg", "--wrap"
    )
    assert done.exit_code == 2
    assert "rectangle" in done.stderr
