"""A made-up map of 36 square wards with counts, in plain metres."""

import geopandas as gpd
import numpy as np
import shapely

import geoppp

SIDE = 1000


def wards(across=6, seed=0):
    random = np.random.default_rng(seed)
    x, y = SIDE * np.indices((across, across)).reshape(2, -1)
    pop, depriv = random.integers(500, 4000, len(x)), random.normal(20, 5, len(x))
    columns = {
        "name": [f"W{row}" for row in range(len(x))],
        "half": np.where(x < SIDE * across / 2, "west", "east"),
        "pop": pop,
        "depriv": depriv,
        "cases": random.poisson(pop * np.exp(-7.5 + 0.05 * depriv)),
    }
    return gpd.GeoDataFrame(columns, geometry=shapely.box(x, y, x + SIDE, y + SIDE))


def counts_of(table, **options):
    return geoppp.read_events(table, count="cases", crs="local", **options)


def fitted(table, formula="~ depriv", **options):
    defaults = {"window": table, "exposure": "pop", "se": "poisson", "cell_size": 500}
    return geoppp.fit_intensity(counts_of(table), formula, crs="local", **defaults | options)


def estimates(fit):
    return fit.coefficients.estimate.to_numpy()


def notes_by_kind(fit):
    return {note.kind: note for note in fit._fitted.notes}
