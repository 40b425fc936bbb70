"""The studies of residuals and envelopes run in their small mode."""

from validation import envelope, residuals


def test_the_envelope_study_rejects_a_wrong_model(tmp_path):
    table = envelope.main(["--small", "--only", "wrong: two", "--folder", str(tmp_path)])
    assert table["p ≤ 0.2, %"][0] == "100.0 ± 0.0"


def test_z_is_seldom_large_where_few_events_are_expected(tmp_path):
    table = residuals.main(["--small", "--only", "intensity, no", "--folder", str(tmp_path)])
    assert len(table) == 3
    assert (table["z > 3, %"].astype(float) < 1).all()
