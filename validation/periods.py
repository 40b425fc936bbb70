"""Coverage of trends, seasons and changes, in simulations that cluster in space and in time.

Events fall on a square of 5 km over three years, about 4,000 of them. Their rate has a trend and a
season, and falls by a fifth in one disc for the last year. The study also counts the maps of
trends by zone that mark any zone when no rate is changing, and the zones marked among three whose
rates halve each year.
"""

import math
from dataclasses import dataclass
from functools import partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy import ndimage, signal

import geoppp
from geoppp._util.days import YEAR_DAYS, days_of, moments_of
from validation.harness import markdown, parse, percent

SIDE, CELLS, WEEKS, EVENTS = 5000.0, 25, 156, 4000
START = float(days_of(np.datetime64("2021-01-01")))
PERIOD, DAY = "2021-01-01/2023-12-28", "2023-01-06"
TRUTH = {"trend": -0.05, "sin": 0.1, "cos": -0.3, "change": math.log(0.8)}
TERMS = f"trend(date) + season(date) + treated * after(date, '{DAY}')"
IN_FULL = 0.33  # the share of runs that also fit types
FALLING = [7, 21, 28]  # of the 36 zones
DISC = shapely.Point(1600, 1900).buffer(900)


@dataclass(frozen=True)
class Setting:
    lasting: float = 0.5  # the variance of a field over 400 m that never changes
    moving: tuple[float, float] = (0, 1)  # that of one that does, and the weeks that it lasts
    shared: tuple[float, float] = (0, 1)  # likewise of shocks to the whole map
    repeats: float = 0.0  # further events that follow each within about 100 m and a week


SETTINGS = {
    "independent": Setting(lasting=0),
    "lasting clusters": Setting(),
    "near repeats": Setting(repeats=1),
    "clusters that last a month": Setting(moving=(0.8, 4)),
    "clusters that last a year": Setting(moving=(0.4, 52)),
    "shared shocks of a month": Setting(shared=(0.04, 4)),
    "all of those but the year's": Setting(moving=(0.5, 4), shared=(0.02, 4), repeats=0.5),
}


def _fields(count: int, random: np.random.Generator) -> np.ndarray:
    noise = ndimage.gaussian_filter(
        random.standard_normal((count, CELLS + 8, CELLS + 8)), (0, 1, 1)
    )
    return noise[:, 4:-4, 4:-4] * 2 * math.sqrt(math.pi)


def _persisting(noise: np.ndarray, variance: float, weeks: float) -> np.ndarray:
    """The log of a factor with mean 1."""
    kept = math.exp(-1 / weeks)
    noise[1:] *= math.sqrt(1 - kept**2)
    return math.sqrt(variance) * signal.lfilter([1], [1, -kept], noise, axis=0) - variance / 2


def draw(setting: Setting, truth: dict, random: np.random.Generator) -> pd.DataFrame:
    logs = _persisting(_fields(1, random), setting.lasting, 1)
    logs = logs + _persisting(_fields(WEEKS, random), *setting.moving)
    logs += _persisting(random.standard_normal((WEEKS, 1, 1)), *setting.shared)
    means = 1.6 * EVENTS / (1 + setting.repeats) * np.exp(logs) / logs.size
    cells = np.repeat(np.arange(means.size), random.poisson(means).ravel())
    points = np.column_stack(np.unravel_index(cells, means.shape)) + random.random((len(cells), 3))
    points *= (7, SIDE / CELLS, SIDE / CELLS)
    more = np.repeat(points, random.poisson(setting.repeats, len(points)), axis=0)
    more = (more + random.normal(0, (5, 70, 70), more.shape)) % (7 * WEEKS, SIDE, SIDE)
    days, x, y = np.vstack([points, more]).T
    angle, treated = 2 * np.pi * days / YEAR_DAYS, shapely.contains_xy(DISC, x, y)
    logs = (
        truth["trend"] * days / YEAR_DAYS
        + truth["sin"] * np.sin(angle)
        + truth["cos"] * np.cos(angle)
    )
    logs += truth["change"] * (treated & (START + days >= days_of(np.datetime64(DAY))))
    events = pd.DataFrame({"x": x, "y": y, "date": moments_of(START + np.floor(days))})
    return events[random.random(len(days)) < np.exp(logs) / 1.4]


def replicate(setting: Setting, in_full: float, random: np.random.Generator) -> dict:
    events, square = draw(setting, TRUTH, random), shapely.box(0, 0, SIDE, SIDE)
    window = gpd.GeoDataFrame({"treated": [1, 0]}, geometry=[DISC, square - DISC])
    options = {"window": window, "crs": "local"}
    fit = geoppp.fit_intensity(events, f"~ {TERMS}", period=PERIOD, cell_size=200, **options)
    row = {}
    for label, each in {"default": fit, "Poisson": fit.with_se("poisson")}.items():
        row |= _covered(label, each.coefficients)
    if random.random() > in_full:
        return row
    controls = draw(Setting(lasting=0), dict.fromkeys(TRUTH, 0.0), random)
    both = pd.concat([events.assign(kind="case"), controls.assign(kind="control")])
    types = geoppp.fit_multitype(
        both, f"kind ~ {TERMS}", baseline="control", se=geoppp.se.Jackknife(SIDE / 5), **options
    )
    return row | _covered("multitype", types.coefficients)


def squares() -> gpd.GeoDataFrame:
    corners = np.indices((6, 6)).reshape(2, -1) * SIDE / 6
    return gpd.GeoDataFrame(geometry=shapely.box(*corners, *(corners + SIDE / 6)))


def trend_maps(setting: Setting, random: np.random.Generator) -> dict:
    """A map of trends takes nothing from a fit's errors, so the quickest are asked for."""
    steady = draw(setting, TRUTH | {"trend": 0, "change": 0}, random)
    zone = steady.x // (SIDE / 6) * 6 + steady.y // (SIDE / 6)
    kept = 0.5 ** ((days_of(steady.date) - START) / YEAR_DAYS * zone.isin(FALLING))
    options = {"window": squares(), "period": PERIOD, "se": "poisson", "cell_size": SIDE / 6}
    before, after = (
        geoppp.fit_intensity(events, "~ season(date)", crs="local", **options).trends()
        for events in (steady, steady[random.random(len(steady)) < kept])
    )
    found = (after.trend[FALLING] == "falling").mean()
    return {"marked": before.clear_change.notna().any(), "found": found}


def _covered(label: str, table: pd.DataFrame) -> dict:
    rows = table.iloc[[1, 2, 3, -1]]
    covered = (rows.ci_low <= list(TRUTH.values())) & (list(TRUTH.values()) <= rows.ci_high)
    return {f"{label} {term}": hit for term, hit in zip(TRUTH, covered, strict=True)}


def summary(runs: pd.DataFrame) -> dict:
    row = {}
    for label in ("default", "multitype", "Poisson"):
        trend, sin, cos, change = (runs[f"{label} {term}"].dropna().astype(float) for term in TRUTH)
        parts = {"Trend": trend, "Season": pd.concat([sin, cos]), "Change": change}
        if label == "default":
            row |= {term: percent(hits) for term, hits in parts.items()}
        else:
            row[label.capitalize()] = ", ".join(
                f"{100 * hits.mean():.0f}" for hits in parts.values()
            )
    return row


def main(argv: list[str] | None = None) -> pd.DataFrame:
    study = parse("periods", __doc__, argv)
    runs, terms, maps = [], [], []
    for name, setting in SETTINGS.items():
        fits = partial(replicate, setting, 1 if study.small else IN_FULL)
        if len(of_terms := study.run(f"terms, {name}", fits, 50)):
            terms.append({"Clustering": name} | summary(of_terms))
        if len(of_maps := study.run(f"maps, {name}", partial(trend_maps, setting), 100)):
            marked, found = percent(of_maps.marked), percent(of_maps.found)
            maps.append({"Clustering": name, "Maps with a false alarm": marked, "Power": found})
        runs += [of_terms, of_maps]
    for rows in filter(None, (terms, maps)):
        print(markdown(pd.DataFrame(rows)), end="\n\n")
    return pd.concat(runs)


if __name__ == "__main__":
    main()
