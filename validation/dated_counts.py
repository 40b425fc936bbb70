"""How often 95% intervals hold the truth, for counts by polygon and week."""

from functools import partial

import numpy as np
import pandas as pd
from scipy import signal

import geoppp
from validation.counts import made_up_map
from validation.harness import markdown, parse, percent

WEEKS, DAY = 104, "2021-01-04"
# Polygons; their mean count a week; the deviations of the log rates: of each polygon and week, of
# shocks that all share, and of each polygon's own slow changes.
SETTINGS = {
    "Poisson, 100 polygons": (100, 1, 0.0, 0.0, 0.0),
    "Overdispersed, 100 polygons": (100, 3, 0.6, 0.0, 0.0),
    "Shared shocks, 25 polygons": (25, 5, 0.3, 0.2, 0.0),
    "Local changes, 100 polygons": (100, 2, 0.3, 0.1, 0.3),
    "Local changes, 25 polygons": (25, 5, 0.3, 0.1, 0.3),
    "Local changes, 8 polygons": (8, 10, 0.3, 0.1, 0.3),
}
FORMULAS = {"Trend": "~ trend(date)", "Change": f"~ treated * after(date, '{DAY}')"}


def _persisting(shape: tuple[int, ...], kept: float, random: np.random.Generator) -> np.ndarray:
    """Series of variance 1, of which the share ``kept`` lasts from week to week."""
    noise = random.standard_normal((*shape, WEEKS)) * np.sqrt(1 - kept**2)
    noise[..., 0] /= np.sqrt(1 - kept**2)
    return signal.lfilter([1], [1, -kept], noise)


def replicate(setting: tuple, random: np.random.Generator) -> dict:
    """No rate has a trend, and the treatment, of a quarter of the map, does nothing."""
    polygons, mean, cells, shared, local = setting
    zones = made_up_map(polygons).study.window.table[["population", "geometry"]]
    distance = zones.centroid.distance(zones.centroid.iloc[random.integers(polygons)])
    zones = zones.assign(treated=1 * (distance <= distance.quantile(0.25)))
    logs = random.normal(0, cells, (polygons, WEEKS)) + shared * _persisting((1,), 0.7, random)
    logs += local * _persisting((polygons,), 0.9, random)
    rates = (zones.population / zones.population.mean()).to_numpy()[:, None] * np.exp(logs)
    weeks = pd.DataFrame({"date": pd.date_range("2020-01-06", periods=WEEKS, freq="7D")})
    table = zones.merge(weeks, how="cross").assign(n=random.poisson(mean * rates).ravel())
    counts, row = geoppp.read_events(table, count="n", crs="local"), {}
    for name, formula in FORMULAS.items():
        fit = geoppp.fit_intensity(
            counts, formula, window=zones, exposure="population", cell_size=1000, crs="local"
        )
        last = fit.coefficients.iloc[-1]
        row[name] = bool(last.ci_low < 0 < last.ci_high)
        row[f"{name}, Poisson"] = bool(abs(last.estimate) < 1.96 * last.se_poisson)
    return row


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("dated_counts", __doc__, argv)
    runs = pd.concat(study.run(name, partial(replicate, s), 200) for name, s in SETTINGS.items())
    table = runs.drop(columns="run").groupby("cell", sort=False).agg(percent)
    print(markdown(table.reset_index(names="Counts")))
    return runs


if __name__ == "__main__":
    main()
