from validation import scans


def test_the_study_runs_in_its_small_mode(tmp_path, capsys):
    scans.main(["--small", "--only", "Bernoulli, rarer", "--folder", str(tmp_path)])
    assert "| Bernoulli, rarer cases | 2 |" in capsys.readouterr().out


def test_counts_by_area_run_in_the_small_mode(tmp_path):
    only = "30 districts, prospective: Variance × 4"
    (table,) = scans.main(["--small", "--only", only, "--folder", str(tmp_path)])
    assert table["Variance × 4"][0].startswith("0.0 (")
