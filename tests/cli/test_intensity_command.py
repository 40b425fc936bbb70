import json

import joblib
import pandas as pd
import pyogrio
import pytest

import geoppp
from tests.command_line import run_geoppp


@pytest.fixture
def run(city):
    def invoke(*arguments):
        start = ["intensity", city / "incidents.csv", "--window", city / "tracts.gpkg"]
        return run_geoppp(*start, *arguments)

    return invoke


def test_flags_give_the_same_fit_as_python_and_its_checks(run, city, tmp_path):
    options = {"exposure": "population", "method": "ql", "pcf": "cauchy", "cell_size": 150}
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in options.items()]
    flags += ["--envelope", "--simulations=19", "--hotspots=0.05", "-o", tmp_path / "out.gpkg"]
    with joblib.parallel_config(n_jobs=1):
        result = run("--formula", "~ renters", *flags, "--json")
    assert result.exit_code == 0, result.output
    printed = json.loads(result.stdout)
    fit = geoppp.fit_intensity(
        city / "incidents.csv", "~ renters", window=city / "tracts.gpkg", **options
    )
    pd.testing.assert_frame_equal(pd.DataFrame(printed["coefficients"]), fit.coefficients)
    assert printed["settings"].items() >= options.items()
    assert {"residuals", "intensity", "intensity_se", "pcf", "hotspots"} <= set(printed["layers"])
    envelope = pyogrio.read_dataframe(tmp_path / "out.gpkg", layer="envelope")
    assert set(envelope.p_value) == {printed["envelope"]["p_value"]}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--simulations", 99], "--envelope, which is not given"),
        (["--envelope", "--simulations", 5], "at least 19"),
        (["--method", "ml"], "method cannot be 'ml'"),
        (["--bandwidth", 50], "does not apply"),
    ],
)
def test_options_that_cannot_work_exit_with_2(run, flags, message):
    result = run(*flags)
    assert result.exit_code == 2
    assert message in result.stderr
