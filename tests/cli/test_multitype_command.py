import json
import re
import subprocess
import sys

import pandas as pd
import pytest

import geoppp
from tests.command_line import run_geoppp


@pytest.fixture
def run(city):
    def invoke(*arguments, formula="offense ~ renters", env=None):
        start = ["multitype", city / "incidents.csv", "--window", city / "tracts.gpkg"]
        arguments = [*start, "--formula", formula, *arguments]
        return run_geoppp(*arguments, env=env)

    return invoke


def test_flags_give_the_same_fit_as_python(run, city):
    formula = "offense ~ lights + log(station) + bars + vacant"
    result = run(
        *("--raster", f"lights={city / 'lights.tif'}|band=1"),
        *("--distance", f"station={city / 'stations.geojson'}"),
        *("--density", f"bars={city / 'bars.gpkg'}@300"),
        *("--polygons", f"vacant={city / 'tracts.gpkg'}"),
        *("--where", "offense != 'Burglary'", "--baseline", "Assault"),
        *("--max-distance", 600, "--bandwidth", 60, "--json", "--effects"),
        formula=formula,
    )
    fit = geoppp.fit_multitype(
        geoppp.read_events(city / "incidents.csv", where="offense != 'Burglary'"),
        formula,
        window=city / "tracts.gpkg",
        covariates={
            "lights": city / "lights.tif",
            "station": geoppp.Distance(city / "stations.geojson"),
            "bars": geoppp.Density(city / "bars.gpkg", 300),
        },
        baseline="Assault",
        se=geoppp.se.PCFRatios(600, 60),
    )
    record = json.loads(result.stdout)
    released = {"coefficients", "n_events", "notes", "settings", "layers", "effects"}
    assert set(record) == released | {"warnings"}
    pd.testing.assert_frame_equal(pd.DataFrame(record["coefficients"]), fit.coefficients)
    assert (record["n_events"], record["notes"]) == (fit.n_events, fit.notes)


def test_results_go_to_standard_output_and_the_rest_to_standard_error(run):
    result = run(env={"GEOPPP_PROGRESS": "lines"})
    assert "odds ratio" in result.stdout
    assert not re.search("Note|progress", result.stdout)
    assert "Note: The baseline is 'Theft'" in result.stderr
    assert "progress: 100% Standard errors" in result.stderr
    assert run("--quiet").stderr == ""


@pytest.mark.parametrize(
    ("arguments", "formula", "message"),
    [
        ((), "offense ~ incme", "Did you mean 'income'"),
        ((), "offence ~ income", "Did you mean 'offense'"),
        ((), "offense ~ log(renters - renters)", "zero or negative at 3,660 of 3,660"),
        ((), "offense ~ income + I(income / 2)", "collinear"),
        (("--where", "offense == 'Theft'"), "offense ~ 1", "only the type 'Theft'"),
        (("--block-size", 500), "offense ~ 1", "--block-size does not apply to --se auto"),
        (("--se", "jackknife", "--overlap", 0.5), "offense ~ 1", "--overlap does not apply"),
        (("--max-distance", -1), "offense ~ 1", "max_distance must be a positive"),
        (("--distance", "stations.gpkg"), "offense ~ 1", "takes NAME=PATH"),
        (("--density", "bars=bars.gpkg"), "offense ~ bars", "NAME=PATH@RADIUS"),
        (("--raster", "a=a.tif", "--distance", "a=b.gpkg"), "offense ~ a", "Two covariates"),
        (("--zones", "zones.gpkg"), "offense ~ 1", "needs -o or --report"),
    ],
)
def test_errors_exit_with_2_and_a_message(run, arguments, formula, message):
    result = run(*arguments, formula=formula)
    assert (result.exit_code, result.stdout) == (2, "")
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr


def test_an_output_that_exists_is_kept(run, tmp_path):
    (path := tmp_path / "result.gpkg").write_text("earlier work")
    result = run("-o", path)
    assert (result.exit_code, path.read_text()) == (2, "earlier work")
    assert "--overwrite" in result.stderr


def test_help_loads_no_heavy_library():
    code = "import sys, geoppp.cli.app; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not {"numpy", "pandas", "numba", "shapely"} & set(loaded.stdout.split())


def test_effects_are_skipped_if_selection_leaves_no_term(run):
    steps = ["--select", "--select-level", 1e-99, "--effects", "--se", "poisson", "--json"]
    assert {row["term"] for row in json.loads(run(*steps).stdout)["coefficients"]} == {"Intercept"}
