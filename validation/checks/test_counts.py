from validation import counts, dated_counts


def test_the_study_runs_in_its_small_mode(tmp_path, capsys):
    runs = counts.main(["--small", "--only", "Correlated, 25", "--folder", str(tmp_path)])
    assert "| Correlated, 25 polygons |" in capsys.readouterr().out
    assert len(runs) == 2 and (runs["Placebo"] >= runs["Poisson"]).all()


def test_the_study_of_dated_counts_runs_in_its_small_mode(tmp_path):
    runs = dated_counts.main(["--small", "--only", "Poisson", "--folder", str(tmp_path)])
    assert len(runs) == 2 and runs[["Trend", "Change"]].all(axis=None)
