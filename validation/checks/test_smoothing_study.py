from validation import smoothing


def test_the_study_runs_in_its_small_mode(tmp_path):
    table = smoothing.main(["--small", "--only", "Counts by tract, a", "--folder", str(tmp_path)])
    assert 85 < float(table["Zones covered, %"].item().split()[0]) < 100
