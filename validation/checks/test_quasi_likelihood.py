import pandas as pd

from validation import quasi_likelihood
from validation.checks.calibration import assert_calibrated


def test_the_study_runs_and_its_slopes_are_near_the_truth(tmp_path, capsys):
    cells = {}
    for only in ("side 1, kappa 100, omega 0.02, slope 1.0", "fitted as Thomas"):
        cells |= quasi_likelihood.main(["--small", "--only", only, "--folder", str(tmp_path)])
    printed, runs = capsys.readouterr().out, pd.concat(cells)
    assert "| QL paper | QL slope | QL sum |" in printed
    assert "Coverage in harder settings" in printed
    assert set(runs.method) == {"cl", "wcl", "ql", "jackknife"}
    assert (runs.slope < 0.5**2).all()


def test_the_errors_of_each_method_match_its_spread(tmp_path):
    only = "side 1, kappa 100, omega 0.02, slope 1.0"
    options = ["--small", "--runs", "30", "--only", only, "--folder", str(tmp_path)]
    runs = quasi_likelihood.main(options)[only]
    assert_calibrated(runs.assign(error=runs.slope**0.5), by="method")


def test_the_reduction_compares_the_same_runs():
    squares, baseline = pd.Series([1.0, 3.0], [0, 2]), pd.Series([2.0, 99.0, 6.0])
    assert quasi_likelihood.reduction(squares, baseline) == "50 ± 0"
