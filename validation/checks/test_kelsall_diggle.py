from validation import kelsall_diggle


def test_the_study_runs_in_its_small_mode(tmp_path, capsys):
    table = kelsall_diggle.main(["--small", "--only", "Four times", "--folder", str(tmp_path)])
    assert "| Four times the risk within 1.5 km | 2 |" in capsys.readouterr().out
    assert table["Any pointwise p ≤ 0.05, %"][0] == "100.0 ± 0.0"
