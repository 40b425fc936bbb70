from validation import bandwidth


def test_the_study_runs_in_its_small_mode(tmp_path):
    table = bandwidth.main(["--small", "--only", "All rounded", "--folder", str(tmp_path)])
    assert float(table["Plain"][0]) < 0 < float(table["Its worst run"][0])
