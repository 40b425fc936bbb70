from validation import streets


def test_the_study_runs_in_its_small_mode(tmp_path):
    runs = streets.main(
        ["--runs", "1", "--jobs", "1", "--only", "middles", "--folder", str(tmp_path)]
    )
    assert runs.se.nunique() == 8 and runs[list(streets.CITY_SLOPES)].to_numpy().mean() > 0.5
