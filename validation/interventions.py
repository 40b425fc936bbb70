"""Whether `before_after` survives regression to the mean, on real and on simulated events.

Places are picked from the earlier events, as police would pick them, and nothing is done to them:
so the true change is zero. Then 30% of their later events are removed, to make a known fall.
"Phased" places are the busiest, and start in three waves.
The rules were set on other seeds of Chicago, Vancouver and the simulations. DC had no part in that.
"""

from dataclasses import replace
from functools import cache, partial
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import geoppp
from geoppp.analyses.before_after import DEFAULT_BUFFER, Areas
from geoppp.analyses.evaluation import evaluate
from geoppp.analyses.trial import Trial
from geoppp.regression.rates.rows import Period
from geoppp.space.copies import Ground, cut_into_sites
from geoppp.space.window import Window
from validation.harness import markdown, parse, percent
from validation.real_events import reference_file

REAL = ("Chicago", "Vancouver", "DC")
SIMULATED = ("even", "clustered", "patchwork", "drifting")
PICKS = ("random", "busiest", "some of the busiest", "busiest lately", "fastest rising", "phased")
SHAPES = ("squares", "circles", "strips", "beats", "one large", "tiny")
SITES = {"beats": 6, "one large": 1, "tiny": 5}  # of any other shape, 20
KEPT = 0.7
ENOUGH = 500  # earlier events in the treated places, for the figure of power
SIDE, CELLS = 10_000, 200  # of a simulated city


class City(NamedTuple):
    xy: np.ndarray
    days: np.ndarray  # from the start of the period
    window: shapely.Geometry
    day: int
    stop: int


@cache
def real_events(name: str):
    if name == "Chicago":
        folder, crs = reference_file("chicago_assaults"), 32616
        table = pd.read_csv(folder / "chicago_aggravated_assaults.csv.gz").dropna(subset="latitude")
        points = gpd.GeoSeries.from_xy(table.longitude, table.latitude, crs=4326).to_crs(crs)
        xy, dates = points.get_coordinates().to_numpy(), pd.to_datetime(table.date)
        zones = gpd.read_file(folder / "chicago_police_districts.kml")
    elif name == "DC":
        folder, crs = reference_file("dc"), 32618
        table = geoppp.read_events(folder / "portal_export_2024.csv").to_crs(crs)
        xy, dates = table.get_coordinates().to_numpy(), pd.to_datetime(table.REPORT_DAT)
        zones = gpd.read_file(folder / "tracts.gpkg")
    else:
        folder, crs = reference_file("vancouver"), 32610
        table = pd.read_csv(folder / "vancouver_thefts.csv.gz")
        xy, dates = table[["X", "Y"]].to_numpy(), pd.to_datetime(table[["YEAR", "MONTH", "DAY"]])
        zones = gpd.read_file(folder / "vancouver_neighbourhoods.geojson")
    window = shapely.force_2d(zones.to_crs(crs).make_valid().union_all()).simplify(10)
    inside = shapely.contains_xy(window, *xy.T)
    return xy[inside], (dates - dates.min()).dt.days.to_numpy()[inside], window


def real_city(name: str, random: np.random.Generator) -> City:
    """Before the day lie 6 to 48 months in Chicago; elsewhere, 25% to 67% of the record."""
    xy, days, window = real_events(name)
    if name == "Chicago":
        before, after = random.choice([182, 365, 365, 730, 1460]), random.choice([182, 365])
    else:
        least = (days.max() + 1) // 4
        before = random.integers(least, 2.7 * least)
        after = random.integers(least, days.max() + 2 - before)
    start = random.integers(days.max() + 2 - before - after)
    kept = (days >= start) & (days < start + before + after)
    return City(xy[kept], days[kept] - start, window, before, before + after)


def simulated_city(name: str, random: np.random.Generator) -> City:
    """Two years. A drifting city has busy addresses, and local swings that last about a year."""

    def field(cells: float) -> np.ndarray:
        values = gaussian_filter(random.normal(size=(CELLS, CELLS)), cells, mode="wrap")
        return values / values.std()

    logs = np.zeros((CELLS, CELLS))
    if name == "patchwork":
        logs = np.log(np.kron(random.gamma(2, size=(CELLS // 5,) * 2), np.ones((5, 5))))
    elif name != "even":
        logs = 0.7 * (field(15) + field(2) + (name == "drifting") * field(0.1))
    events, swing, xy, days = random.choice([6000, 12_000, 30_000]), 0.0, [], []
    for quarter in range(8):
        if name == "drifting":
            shock = 0.4 * field(2) + 0.15 * field(15)
            swing = 0.8 * swing + 0.6 * shock if quarter else shock
        mean = np.exp(logs + swing)
        cell = np.repeat(
            np.arange(CELLS**2), random.poisson(mean / mean.sum() * events / 8).ravel()
        )
        corners = np.column_stack(np.divmod(cell, CELLS))
        xy.append((corners + random.random(corners.shape)) * SIDE / CELLS)
        days.append(91 * quarter + random.integers(91, size=len(cell)))
    return City(np.vstack(xy), np.concatenate(days), shapely.box(0, 0, SIDE, SIDE), 364, 728)


def picked(city: City, shape: str, pick: str, random: np.random.Generator) -> np.ndarray:
    """Circles go wherever they score best, and the other shapes are the cells of a random grid."""
    xy, age = city.xy[city.days < city.day], city.days[city.days < city.day] / city.day
    scores = {"busiest lately": 1.0 * (age >= 0.75), "fastest rising": np.sign(age - 0.5 + 1e-9)}
    score, count = scores.get(pick, np.ones(len(xy))), SITES.get(shape, 20)
    sides = {
        "beats": city.window.area**0.5 / 16,
        "one large": city.window.area**0.5 / 5,
        "tiny": 80,
    }
    side = sides.get(shape) or random.choice([150, 250, 500])
    listed = 3 * count if pick == "some of the busiest" else count
    if shape in ("circles", "tiny"):
        radius = side / np.sqrt(np.pi)
        centres = xy[random.integers(len(xy), size=4000)] + random.normal(0, side / 8, (4000, 2))
        totals = [score[near].sum() for near in KDTree(xy).query_ball_point(centres, radius)]
        rows: list[int] = []
        for row in np.argsort(random.random(4000) - (pick != "random") * np.array(totals)):
            if (
                len(rows) < listed
                and (np.hypot(*(centres[rows] - centres[row]).T) > 2 * radius).all()
            ):
                rows.append(row)
        shapes = shapely.buffer(shapely.points(centres[rows]), radius, quad_segs=4)
    else:
        size = side * np.array([2.5, 0.25] if shape == "strips" else [1, 1])
        origin = random.random(2) * size
        cells, cell = np.unique((xy - origin) // size, axis=0, return_inverse=True)
        rows = np.argsort(random.random(len(cells)) - np.bincount(cell.ravel(), score))[:listed]
        if pick == "random":  # the cells of random events
            rows = random.choice(len(cells), count, False, np.bincount(cell.ravel()) / len(xy))
        corners = cells[rows] * size + origin
        shapes = shapely.box(*corners.T, *(corners + size).T)
    return random.permutation(shapes)[:count]


def as_window(polygons: np.ndarray) -> Window:
    return Window(gpd.GeoDataFrame(geometry=polygons), polygons, shapely.union_all(polygons))


@cache
def pixels(window: shapely.Geometry):
    grid = Ground.pixels(as_window(np.array([window])))
    shapely.prepare(window)
    return grid, 1.0 * shapely.contains_xy(window, *grid.centres().T)


def trial_of(city: City, shapes: np.ndarray, waves: int = 1) -> Trial:
    """What `before_after` makes of them by default, without its reading and its plain fit."""
    starts = city.day + np.arange(len(shapes)) % waves * ((city.stop - city.day) // (waves + 1))
    areas = Areas.of(as_window(shapes), 1.0 * starts, DEFAULT_BUFFER, None, ())
    sites, owner = cut_into_sites(areas.polygons, city.window)
    order, ones = np.argsort(city.xy[:, 0], kind="stable"), np.ones(len(city.xy))
    ground = Ground(city.xy[order], *pixels(city.window), sites, areas.starts[owner])
    period = Period.cut("date", 0, city.stop, "day", False)
    rows = (city.days[order], ones, ones)
    return Trial(ground, areas.role[owner], period, city.stop, *rows, city.window.bounds)


def replicate(name: str, pick: str, random: np.random.Generator) -> dict:
    city = (real_city if name in REAL else simulated_city)(name, random)
    shape = str(random.choice(SHAPES))
    trial = trial_of(city, picked(city, shape, pick, random), 3 if pick == "phased" else 1)
    try:
        found = evaluate(trial)
    except (geoppp.InputError, geoppp.FitError):
        return {"shape": shape, "refused": True}
    # The comparison does not use the treated places' later events, so it holds for the fall too.
    is_treated = np.isin(trial.ground.site_of_row, found.treated.sites) & (
        trial.days >= trial.closes
    )
    thinned = replace(trial, count=1.0 * (~is_treated | (random.random(len(city.xy)) < KEPT)))
    row = {"shape": shape, "refused": False}
    row["earlier"] = trial.totals(trial.count)[found.treated.sites, 0].sum()
    estimates = {
        "none": (trial, found.treated),
        "fall": (thinned, found.treated),
        "plain": (trial, found.against_rest),
        "buffer": (trial, found.buffer),
    }
    for key, (events, contrast) in estimates.items():
        if contrast:
            logs, p_value = events.estimate(contrast)
            row |= {key: 100 * np.expm1(logs[0]), f"{key}_p": p_value}
    return row


def mean(values: pd.Series) -> str:
    return f"{values.mean():+.1f} ± {values.sem():.1f}"


def summary(runs: pd.DataFrame) -> dict:
    answered = runs[~runs.refused]
    large = answered[answered.earlier >= ENOUGH]
    return {
        "Runs": len(runs),
        "Refused": f"{100 * runs.refused.mean():.0f}",
        "Plain": f"{answered.plain.mean():+.0f}",
        "No change": mean(answered.none),
        "Significant": percent(answered.none_p < 0.05),
        "Fall of 30%": mean(answered.fall),
        "Found": f"{100 * ((large.fall_p < 0.05) & (large.fall < 0)).mean():.0f}"
        if len(large)
        else "",
        "Buffer significant": f"{100 * (answered.buffer_p.dropna() < 0.05).mean():.0f}",
    }


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("interventions", __doc__, argv)
    runs = pd.concat(
        study.run(
            f"{name}, {pick}",
            partial(replicate, name, pick),
            80 if name in REAL[:2] and pick != "phased" else 25,
        ).assign(data=name, pick=pick)
        for name in (*REAL, *SIMULATED)
        for pick in PICKS
    )
    runs = runs.astype({"refused": bool}).assign(
        city=runs.data.where(runs.data.isin(REAL), "Simulated")
    )
    for keys in (["city", "pick"], ["city", "shape"], ["data"]):
        rows = [
            dict(zip(keys, key, strict=True)) | summary(each) for key, each in runs.groupby(keys)
        ]
        print(markdown(pd.DataFrame(rows)), end="\n\n")
    return runs


if __name__ == "__main__":
    main()
