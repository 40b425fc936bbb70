"""The study of refusals, in its small mode."""

from validation import refusals


def test_few_sound_cities_are_stopped_and_most_gaps_are(tmp_path, capsys):
    runs = refusals.main(["--small", "--folder", str(tmp_path)])
    assert "| Planted gap |" in capsys.readouterr().out
    assert runs[runs.is_sound].stopped.mean() < 0.03
    assert runs[~runs.is_sound & (runs.check == "per km²")].stopped.mean() > 0.6
