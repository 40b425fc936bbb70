"""The studies of the block methods, in their small mode."""

import numpy as np
import pandas as pd
import pytest

from validation import guan, real_work, settings, subsampling, sums
from validation.checks.calibration import assert_calibrated
from validation.coverage import coverage_table


@pytest.mark.parametrize(
    ("study", "only", "count", "heading"),
    [
        (guan, "0.02", 30, "| OB, 144 blocks |"),
        (subsampling, "Poisson", 30, "b = 0.5, κ = 0.75"),
        (real_work, "repeat", 16, "| multitype: repeat addresses |"),
    ],
)
def test_the_errors_of_a_study_match_its_spread(study, only, count, heading, tmp_path, capsys):
    runs = study.main(["--small", "--runs", str(count), "--only", only, "--folder", str(tmp_path)])
    assert heading in capsys.readouterr().out
    # Poisson errors under clustering, and the paper's four large blocks, are known to be too small.
    sound = runs[~runs.method.str.match("poisson|b = 0.5")].dropna(subset="se")
    assert {"jackknife", "subsampling", "blocks"} <= set(sound.method)
    assert_calibrated(sound.explode(["error", "se"]), by=["cell", "method"])


def test_the_determinantal_cells_run(tmp_path):
    runs = subsampling.main(["--small", "--only", "determinantal", "--folder", str(tmp_path)])
    assert runs.query("method == 'jackknife'").se.notna().sum() == 2


def test_each_interval_for_a_sum_usually_covers_but_not_always(tmp_path):
    # Halved errors would cover about 67% of the time, and doubled ones 99.99%.
    runs = sums.main(["--small", "--runs", "100", "--only", "Thomas", "--folder", str(tmp_path)])
    coverage = runs.drop(columns=["cell", "run"]).mean()
    assert coverage.between(0.85, 0.99).all(), coverage


def test_snapping_keeps_the_intensity_model_true():
    random = np.random.default_rng(0)
    fits = (
        settings.fit_intensity("snapped, no clustering", random, se="poisson") for _ in range(30)
    )
    table = pd.concat(map(settings.scored, fits))
    assert_calibrated(table.assign(error=table.estimate - table.truth), by="term")


def test_coverage_counts_refusals_apart():
    rows = [{"error": [0.5, -3], "margin": [1, 1]}, {"error": [0, 0], "margin": [1, 1]}, {}]
    table = coverage_table(pd.DataFrame(rows).assign(cell="a", method="m"), ["m"])
    assert table.m[0] == "75.0 ± 17.7 (1 refused)"
