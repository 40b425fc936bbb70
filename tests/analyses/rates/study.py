"""A simulated long table: 16 areas by 3 ages, 2 sexes and 6 years."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geoppp

AGES = {"0-39": 0.3, "40-64": 1.0, "65+": 4.0}
_random = np.random.default_rng(0)
AREAS = gpd.GeoDataFrame(
    {
        "code": [f"{number:03}" for number in range(1, 17)],
        "region": ["south"] * 8 + ["north"] * 8,
        "poverty": _random.uniform(0, 1, 16),
    },
    geometry=[
        shapely.box(x, y, x + 2000, y + 2000)
        for y in range(5_800_000, 5_808_000, 2000)
        for x in range(500_000, 508_000, 2000)
    ],
    crs=32630,
)


def long_table(rate=0.004, seed=0):
    """The poorer areas are older, and the northern ones grow."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(AREAS.drop(columns="geometry"))
    for name, values in {"age": AGES, "sex": ["female", "male"], "year": range(2015, 2021)}.items():
        table = table.merge(pd.DataFrame({name: list(values)}), how="cross")
    risk, since = table.age.map(AGES), table.year - 2015
    people = 3000 * (1 + 0.1 * since * (table.region == "north")) * risk ** (table.poverty - 0.7)
    table["people"] = (people * random.uniform(0.9, 1.1, len(table))).round().astype(int)
    logs = 0.5 * table.poverty + 0.05 * since + 0.3 * (table.sex == "male")
    table["cases"] = random.poisson(rate * table.people * risk * np.exp(logs))
    return table.drop(columns=["region", "poverty"])


TABLE = long_table()
PEOPLE = TABLE.drop(columns="cases")
OPTIONS = {"exposure": "people", "strata": ["age", "sex"], "time": "year"}
UNSMOOTHED = ["observed", "exposure", "rate", "expected", "sir", "sir_low", "direct_rate_high"]


def counts(table=TABLE, **options):
    return geoppp.read_events(table, **{"count": "cases", "area": "code"} | options)


def rates(events=None, window=AREAS, **options):
    return geoppp.rates(counts() if events is None else events, window=window, **OPTIONS | options)


def fit(events=None, formula="~ poverty + trend(year)", **options):
    options = OPTIONS | {"window": AREAS, "se": "poisson", "cell_size": 1000} | options
    return geoppp.fit_intensity(counts() if events is None else events, formula, **options)


def line_list(table=TABLE):
    rows = table.loc[table.index.repeat(table.cases)].drop(columns=["cases", "people"])
    return rows.reset_index(drop=True).assign(case_id=lambda rows: rows.index + 1)


def points(table=TABLE):
    rows, random = line_list(table), np.random.default_rng(1)
    corners = AREAS.set_index("code").bounds.loc[rows.code, ["minx", "miny"]].to_numpy()
    x, y = (corners + random.uniform(1, 1999, corners.shape)).T
    return gpd.GeoDataFrame(rows.drop(columns="code"), geometry=gpd.points_from_xy(x, y), crs=32630)
