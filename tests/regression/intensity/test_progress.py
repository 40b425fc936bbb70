from collections import defaultdict

import pandas as pd

import geoppp
from geoppp._util.progress import listening


def test_long_inputs_show_how_far_each_step_is_and_give_the_same_fit(monkeypatch):
    city = geoppp.sample_city()

    def fit():
        shares = defaultdict(set)
        with listening(lambda label, done: shares[label].add(done)):
            found = geoppp.fit_intensity(
                geoppp.read_events(city / "incidents.csv"),
                "~ lights + renters",
                window=city / "tracts.gpkg",
                covariates={"lights": city / "lights.tif"},
                se="poisson",
            )
        return found, {label for label, seen in shares.items() if len(seen) > 2}

    usual, few = fit()
    monkeypatch.setattr("geoppp._util.progress.LONG_ROWS", 1000)
    monkeypatch.setattr("geoppp._util.arrays.BLOCK_VALUES", 4000)
    in_blocks, many = fit()
    pd.testing.assert_frame_equal(in_blocks.coefficients, usual.coefficients)
    assert in_blocks.notes == usual.notes
    steps = {label.split()[0] for label in many - few}
    assert steps >= {"Tidying", "Reading", "Making", "Checking", "Reprojecting", "Searching"}
