from validation import hessellund
from validation.checks.calibration import assert_calibrated


def test_the_small_study_prints_table_2_and_its_errors_match_its_spread(tmp_path, capsys):
    runs = hessellund.main(["--small", "--runs", "20", "--folder", str(tmp_path)])
    rows = [line for line in capsys.readouterr().out.splitlines() if line.startswith("| β1")]
    assert len(rows) == 3
    assert all(abs(float(row.split("|")[2])) < 0.1 for row in rows)  # three errors of the bias
    sound = runs.query("method in ('refined', 'auto', 'jackknife') and not failed")
    slopes = sound.assign(error=sound.error.str[3:6], se=sound.slope_se)
    assert_calibrated(slopes.explode(["error", "se"]), by="method")
