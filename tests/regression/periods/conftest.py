import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp


@pytest.fixture(scope="session")
def zones():
    """Nine squares of 1 km. The middle one is treated."""
    x, y = 1000.0 * np.indices((3, 3)).reshape(2, -1)
    columns = {"zone": list("abcdefghi"), "treated": 1 * (np.arange(9) == 4), "people": 100 + x / 9}
    return gpd.GeoDataFrame(columns, geometry=shapely.box(x, y, x + 1000, y + 1000))


@pytest.fixture(scope="session")
def events():
    """Independent, even and timed, over 2019 to 2021."""
    random = np.random.default_rng(0)
    table = pd.DataFrame(random.uniform(0, 3000, (3000, 2)), columns=["x", "y"])
    minutes = pd.to_timedelta(random.integers(0, 1096 * 1440, 3000), unit="min")
    return table.assign(date=pd.Timestamp("2019-01-01") + minutes)


@pytest.fixture(scope="session")
def fit_dated(zones, events):
    def fit(formula="~ 1", table=events, **options):
        usual = {"time": "date", "period": "2019/2021", "se": "poisson", "cell_size": 500}
        usual["pcf"] = geoppp.PairCorrelation("thomas", 0, 100)
        return geoppp.fit_intensity(table, formula, window=zones, crs="local", **usual | options)

    return fit
