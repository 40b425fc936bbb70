import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from validation.rates import smoothed


@pytest.mark.parametrize("by_year", [False, True])
def test_smoothed_ratios_hold_the_truth_and_beat_the_raw_ones(by_year):
    random = np.random.default_rng(0)
    squares = [
        shapely.box(x, y, x + 1e4, y + 1e4)
        for x in np.arange(5e5, 58e4, 1e4)
        for y in np.arange(0, 8e4, 1e4)
    ]
    columns = {"code": [f"a{row}" for row in range(64)], "expected": random.lognormal(2, 1, 64)}
    table = gpd.GeoDataFrame(columns, geometry=squares, crs=32630)
    runs = pd.DataFrame([smoothed(table, "smooth", 0.3, by_year, random) for _ in range(10)]).mean()
    assert 0.9 < runs.held < 0.99 and runs.error < runs.raw_error / 2
