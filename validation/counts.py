"""How often the intervals hold a slope, when events are known only as counts by polygon.

Simulated counts have a slope of 0.3 on a smooth covariate. To real counts a made-up covariate is
added, whose slope is 0. The covariate's smoothing is drawn anew in each run.
"""

from dataclasses import replace
from functools import cache, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geoppp
from geoppp import se
from geoppp._util.arrays import sum_by
from geoppp.regression.fitted import Fitted
from geoppp.regression.formula import parse_formula
from geoppp.regression.rates.estimate import Estimator
from geoppp.regression.rates.rows import Rows
from geoppp.regression.rates.solution import RateSolution, solve_rates
from geoppp.space.support import Totals
from validation.coverage import margins_of
from validation.harness import markdown, parse, percent
from validation.made_up import NAME, Places
from validation.real_events import base_fit

SLOPE, SIDE = 0.3, 10_000  # for one standard deviation; metres
SMOOTHINGS = (0.02, 0.05, 0.1)  # of the covariate, in widths of the map
# Polygons; their mean count; the deviation of their log rates, and its smoothing; a fine covariate.
SIMULATED = {
    "Poisson, 100 polygons": (100, 20, 0.0, None, False),
    "Overdispersed, 8 polygons": (8, 50, 0.4, None, False),
    "Overdispersed, 25 polygons": (25, 20, 0.4, None, False),
    "Overdispersed, 100 polygons, mean count 1": (100, 1, 0.6, None, False),
    "Correlated, 8 polygons": (8, 50, 0.4, 0.08, False),
    "Correlated, 25 polygons": (25, 20, 0.4, 0.08, False),
    "Correlated, 100 polygons": (100, 20, 0.4, 0.08, False),
    "Correlated, 100 polygons, finer covariate": (100, 20, 0.4, 0.08, True),
}
REAL = ("imdepi", "DC 2017")


def _solved(polygons: gpd.GeoDataFrame, formula: str, crs: str | None = None) -> RateSolution:
    width = np.ptp(polygons.total_bounds.reshape(2, 2), axis=0).max()
    return geoppp.fit_intensity(
        geoppp.read_events(polygons, count="events", crs=crs), formula, window=polygons,
        exposure="population", se="poisson", cell_size=width / 40, crs=crs,
    )._fitted.solution  # fmt: skip


@cache
def made_up_map(count: int) -> RateSolution:
    """Voronoi polygons whose populations are log-normal."""
    random, square = np.random.default_rng(count), shapely.box(0, 0, SIDE, SIDE)
    seeds = shapely.multipoints(random.uniform(0, SIDE, (count, 2)))
    cells = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=square))
    columns = {"events": np.ones(count), "population": random.lognormal(8, 0.6, count)}
    polygons = gpd.GeoDataFrame(columns, geometry=shapely.intersection(cells, square))
    return _solved(polygons, "~ 1", "local")


@cache
def real_counts(name: str) -> RateSolution:
    points = base_fit(name, "cl")._fitted.solution
    window = points.study.window
    polygons = window.table.set_geometry(window.polygons, crs=points.study.frame.crs)
    polygons["events"] = np.bincount(points.study.zone, minlength=len(polygons))
    return _solved(polygons, points.design.formula.text)


def field(model: RateSolution, shape: str, smoothing: float, random) -> np.ndarray:
    """Made-up values at the pieces."""
    pieces = model.data.support
    corner, far = np.reshape(model.study.bounds, (2, 2))
    xy = (pieces.grid.centres(pieces.cell) - corner) / np.max(far - corner)
    return Places(xy.clip(0, 1), None, pieces.zone, None).draw(shape, smoothing, random)


def covered(model: RateSolution, values: np.ndarray, counts: np.ndarray, slope: float) -> dict:
    support, group = model.data.support, model.data.observed.group
    support = replace(support, data=support.data.assign(**{NAME: values}))
    totals = Totals.on(
        support, group, sum_by(group, model.data.weight), np.arange(len(counts)), counts
    )
    data = replace(model.data, support=support, rows=Rows.single(len(counts)), observed=totals)
    formula = parse_formula(f"{model.design.formula.text} + {NAME}", response=False)
    solved = solve_rates(data, formula, Estimator("field"), 0)
    methods = {"Default": None, "Placebo": se.Placebo(), "Poisson": se.Poisson()}
    fits = {name: Fitted.of(solved, method) for name, method in methods.items()}
    return {
        name: bool(abs(fit.solution.estimate[-1] - slope) <= margins_of(fit.uncertainty)[-1])
        for name, fit in fits.items()
    }


def simulated(setting: tuple, random: np.random.Generator) -> dict:
    polygons, mean, deviation, smoothing, is_fine = setting
    model = made_up_map(polygons)
    polygon = model.data.observed.group
    values = field(model, "Gaussian" if is_fine else "tracts", random.choice(SMOOTHINGS), random)
    noise = random.standard_normal(polygons)[polygon]
    if smoothing:
        noise = field(model, "Gaussian", smoothing, random)
    rates = sum_by(polygon, model.data.support.weight * np.exp(SLOPE * values + deviation * noise))
    return covered(model, values, 1.0 * random.poisson(rates * mean / rates.mean()), SLOPE)


def on_real_counts(name: str, random: np.random.Generator) -> dict:
    model = real_counts(name)
    values = field(model, "tracts", random.choice(SMOOTHINGS), random)
    return covered(model, values, model.equation.counts, 0.0)


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("counts", __doc__, argv)
    cells = {name: partial(simulated, setting) for name, setting in SIMULATED.items()}
    cells |= {f"{name}, real counts": partial(on_real_counts, name) for name in REAL}
    runs = pd.concat(study.run(name, replicate, 200) for name, replicate in cells.items())
    table = runs.drop(columns="run").groupby("cell", sort=False).agg(percent)
    print(markdown(table.reset_index(names="Counts")))
    return runs


if __name__ == "__main__":
    main()
