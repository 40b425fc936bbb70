from validation import scans


def test_the_study_runs_in_its_small_mode(tmp_path, capsys):
    (table,) = scans.main(["--small", "--only", "recorded twice", "--folder", str(tmp_path)])
    assert "| A tenth recorded twice | 2 |" in capsys.readouterr().out
    assert table["Classical, %"][0].startswith("100.0")


def test_counts_by_area_run_in_the_small_mode(tmp_path):
    only = "30 districts, prospective: Variance × 4"
    (table,) = scans.main(["--small", "--only", only, "--folder", str(tmp_path)])
    assert table["Variance × 4"][0].startswith("0.0 (")
