from validation import forecasts, formula_changes, interventions, near_repeats, periods


def test_the_simulation_runs_in_its_small_mode(tmp_path):
    runs = periods.main(["--small", "--runs", "1", "--only", "near", "--folder", str(tmp_path)])
    assert runs.filter(like="default").dropna().to_numpy(float).mean() > 0.5
    assert not runs.marked.dropna().any()


def test_the_study_of_ranges_runs_in_its_small_mode(tmp_path):
    ranges, later = forecasts.main(["--small", "--only", "near rep", "--folder", str(tmp_path)])
    assert float(ranges["Held, %"][0].split()[0]) > 80 and len(later) == 1


def test_the_study_of_near_repeats_runs_in_its_small_mode(tmp_path):
    table = near_repeats.main(["--small", "--only", "recorded twice", "--folder", str(tmp_path)])
    assert table["Classical, %"][0].startswith("100.0")


def test_made_up_interventions_run_in_their_small_mode(tmp_path):
    runs = formula_changes.main(["--small", "--only", "clmfires, disc", "--folder", str(tmp_path)])
    assert len(runs) == 4 and runs.missed.sum() <= runs.poisson.sum()


def test_the_busiest_places_fall_back_only_in_the_plain_comparison(tmp_path):
    words = ["--small", "--runs", "4", "--only", "even, busiest lately", "--folder", str(tmp_path)]
    runs = interventions.main(words)
    assert (runs.plain < runs.none).all() and runs.fall.mean() < runs.none.mean()
