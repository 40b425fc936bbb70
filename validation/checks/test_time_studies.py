from validation import interventions, periods


def test_the_simulation_runs_in_its_small_mode(tmp_path):
    runs = periods.main(["--small", "--runs", "1", "--only", "near", "--folder", str(tmp_path)])
    assert runs.filter(like="default").to_numpy(float).mean() > 0.5 and not runs.marked.any()


def test_made_up_interventions_run_in_their_small_mode(tmp_path):
    runs = interventions.main(["--small", "--only", "clmfires, disc", "--folder", str(tmp_path)])
    assert len(runs) == 4 and runs.missed.sum() <= runs.poisson.sum()
