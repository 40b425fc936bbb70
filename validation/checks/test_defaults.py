"""The studies of the default fits, in their small mode."""

import pytest

from validation import defaults, power
from validation.checks.calibration import assert_calibrated


@pytest.mark.parametrize(
    "only", ["side 1, kappa 100, omega 0.04, slope 0.5", "City, multitype: clu"]
)
def test_the_default_errors_match_the_spread_on_simulated_events(only, tmp_path):
    runs = defaults.main(["--small", "--runs", "20", "--only", only, "--folder", str(tmp_path)])
    assert_calibrated(runs, by="cell")


def test_thinned_real_events_give_the_known_slope(tmp_path, capsys):
    runs = power.main(["--small", "--only", "bei, intensity, fine", "--folder", str(tmp_path)])
    assert runs.found.all() and (runs.error.abs() < 3 * runs.se).all()
    assert "| bei |" in capsys.readouterr().out
