"""False alarms and power of the scans.

The events are simulated, but for the measles. That and two of the maps need GEOPPP_REFERENCE_DATA.
"""

import os
from functools import cache, partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geoppp
from geoppp import simulate
from validation.harness import markdown, parse, percent
from validation.near_repeats import LEVEL, SIDE, independent, table_of

REAL = os.environ.get("GEOPPP_REFERENCE_DATA")


@cache
def wards():
    """144 squares with people, and a covariate."""
    rng, side = np.random.default_rng(0), SIDE / 12
    x, y = side * np.indices((12, 12)).reshape(2, -1)
    columns = {"people": rng.integers(500, 3000, 144), "z": rng.normal(size=144) + x / SIDE}
    return gpd.GeoDataFrame(columns, geometry=shapely.box(x, y, x + side, y + side))


def ward_counts(rng, own=0.0, shared=0.0, slope=0.0, hot=1.0):
    """About 1,500 cases. Log rates have a variance of their own, and one shared over 800 m."""
    table = wards()
    xy = shapely.get_coordinates(table.centroid)
    between = shared * np.exp(-np.linalg.norm(xy[:, None] - xy, axis=2) / 800)
    noise = np.linalg.cholesky(between + (own + 1e-9) * np.eye(144)) @ rng.normal(size=144)
    rate = table.people * np.exp(slope * table.z + noise)
    rate *= np.where(np.hypot(*(xy - 1250).T) < 400, hot, 1)
    counts = table.assign(cases=rng.poisson(1500 * rate / rate.sum()))
    return geoppp.read_events(counts, count="cases", crs="local")


def first_cluster(found):
    """Whether any cluster raises an alarm."""
    alarms = (found.clusters[["p_value", "p_classical"]] <= LEVEL).any()
    return {"p_value": alarms.p_value, "p_classical": alarms.p_classical}


def scanned(events, rng, **options):
    seed = int(rng.integers(2**31))
    return first_cluster(geoppp.scan(events, replicates=99, crs="local", seed=seed, **options))


def poisson(rng, **truth):
    return scanned(ward_counts(rng, **truth), rng, exposure="people")


def bernoulli(rng, share=0.3):
    events = independent(rng, 300).assign(kind=np.where(rng.random(300) < share, "case", "control"))
    return scanned(events, rng, column="kind", case="case")


def space_time(prospective, rng):
    """Events crowd in one corner, and grow commoner everywhere over 40 days."""
    events = table_of(SIDE * rng.random((120, 2)) ** 2, 40 * rng.random(120) ** 0.7)
    return scanned(events, rng, time="day", max_days=10, prospective=prospective)


@cache
def areas(name):
    """Squares about the areas' centres, with the cases that each expects."""
    if name == "144 wards":
        xy, people, total = shapely.get_coordinates(wards().centroid), wards().people, 1500
    elif name == "30 districts":
        rng = np.random.default_rng(30)
        xy, people, total = rng.uniform(0, SIDE, (30, 2)), rng.lognormal(0, 0.5, 30), 900
    else:
        folder, file, area, column, total = {
            "Pennsylvania": ("penn_lung", "counties", "county", "population", 10_000),
            "Scotland": ("scotland_lip", "districts", "district", "expected", 536),
        }[name]
        shapes = gpd.read_file(Path(REAL, folder, f"{file}.gpkg"))
        people = pd.read_csv(Path(REAL, folder, "cases.csv")).groupby(area)[column].sum()
        xy, people = shapely.get_coordinates(shapes.centroid), people[shapes[area]]
    columns = {"code": [f"A{row}" for row in range(len(xy))], "people": np.asarray(people, float)}
    table = gpd.GeoDataFrame(columns, geometry=shapely.box(*(xy - 1).T, *(xy + 1).T))
    return table, total * table.people.to_numpy() / table.people.sum()


def extra(ratio, rng, means):
    """Gamma factors that give a count of the average size that much variance, over its mean."""
    shape = means.mean() / (ratio - 1)
    return rng.gamma(shape, 1 / shape, means.shape)


def lognormal(variance, rng, means):
    return rng.lognormal(-variance / 2, variance**0.5, means.shape)


def batches(rng, means):
    """Every count's variance is 2.5 times its mean."""
    return rng.gamma(means / 1.5, 1.5 / means)


def lasting(rng, means):
    return lognormal(0.1, rng, means[:, :1])


def raised(size, deviations, rng, means, xy):
    """So many neighbours have an excess of about so many deviations, in the last three steps."""
    factors = np.ones(means.shape)
    members = np.argsort(np.hypot(*(xy - xy[rng.integers(len(xy))]).T))[:size]
    factors[members, -3:] = (1 + deviations / 2 / means[members, -3:].sum() ** 0.5) ** 2
    return factors


def by_area(name, truths, rng, weeks=1, **options):
    """Counts in the areas of a map, whose means are multiplied by each of the ``truths``."""
    window, means = areas(name)
    means, xy = (
        np.outer(means, np.full(weeks, 2 / weeks if weeks > 1 else 1)),
        window.bounds.to_numpy()[:, :2],
    )
    rates = means.copy()
    for truth in truths:
        rates *= raised(*truth, rng, means, xy) if isinstance(truth, tuple) else truth(rng, means)
    dates = pd.date_range("2023-01-02", periods=weeks, freq="7D")
    table = pd.MultiIndex.from_product([window.code, dates], names=["code", "week"]).to_frame(False)
    counts = table.assign(cases=rng.poisson(rates).ravel())
    counts = geoppp.read_events(counts, count="cases", area="code")
    return scanned(counts, rng, window=window, **options)


def tested(spread, rng):
    """Positives of 200 tested in each ward, whose log odds have that deviation."""
    chance = 1 / (1 + np.exp(2 + spread * rng.normal(size=144)))
    table = wards().assign(cases=rng.binomial(200, chance), tested=200)
    return scanned(geoppp.read_events(table, count="cases", out_of="tested", crs="local"), rng)


def market(rng):
    """Eight events a day, and three more at one corner each Sunday, up to one of those."""
    day = np.append(rng.integers(84, size=672), np.arange(6, 84, 7).repeat(rng.poisson(3, 12)))
    xy = np.vstack([rng.uniform(0, SIDE, (672, 2)), rng.normal(1000, 30, (len(day) - 672, 2))])
    options = {"prospective": True, "max_radius": 500, "max_days": 7}
    return scanned(table_of(xy, day), rng, time="day", **options)


def replay_measles():
    """A prospective scan with the defaults in every week, from the first with a case."""
    counts = geoppp.read_events(Path(REAL, "measles", "cases.csv"), count="cases", area="district")
    cases, rows = counts.groupby("week_start").cases.sum(), []
    options = {"window": Path(REAL, "measles", "districts.gpkg"), "exposure": "population"}
    for week in cases.index[cases.cumsum() > 0]:
        period = ("2001", f"{pd.Timestamp(week) + pd.Timedelta(days=6):%F}")
        found = geoppp.scan(counts, time="week_start", period=period, prospective=True, **options)
        rows.append({"recent": cases[:week].iloc[-4:].sum(), **first_cluster(found)})
    table = pd.DataFrame(rows)
    bands = pd.cut(
        table.pop("recent"),
        [-1, 1, 19, 99, 999],
        labels=["0 or 1", "2 to 19", "20 to 99", "100 or more"],
    )
    weeks = table.assign(Weeks=1).groupby(bands.rename("Cases in the last 4 weeks"), observed=True)
    return weeks.sum()[["Weeks", "p_value", "p_classical"]].reset_index()


def fitted(events, window, rng, **options):
    fit = geoppp.fit_intensity(events, "~ z", window=window, se="poisson", crs="local", **options)
    return first_cluster(fit.scan(replicates=99, seed=int(rng.integers(2**31))))


def fitted_points(process, rng, hot=0):
    """About 1,000 events, and ``hot`` more within about 200 m of one place."""
    window = wards()[["z", "geometry"]]
    events = process(window, {"Intercept": 3.4, "z": 0.4}, crs="local", seed=rng)
    xy = np.vstack([shapely.get_coordinates(events.geometry), rng.normal(1250, 100, (hot, 2))])
    return fitted(table_of(xy, 0), window, rng, cell_size=SIDE / 12)


def fitted_counts(rng, **truth):
    counts = ward_counts(rng, slope=0.4, **truth)
    return fitted(counts, counts, rng, exposure="people", cell_size=SIDE / 12)


THOMAS = partial(simulate.thomas, variance=1.5, scale=200)
LOG_GAUSSIAN = partial(simulate.lgcp, variance=0.5, scale=300)
SCANS = {
    "Poisson, no cluster": (poisson, 500),
    "Bernoulli, no cluster": (bernoulli, 500),
    "Bernoulli, rarer cases": (partial(bernoulli, share=0.1), 500),
    "Space-time, no cluster": (partial(space_time, False), 500),
    "Prospective, no cluster": (partial(space_time, True), 500),
    "Poisson, overdispersed": (partial(poisson, own=0.1), 500),
    "Poisson, neighbours alike": (partial(poisson, own=0.03, shared=0.1), 200),
    "Poisson, overdispersed, with 4 wards at triple": (partial(poisson, own=0.1, hot=3), 200),
    "Positives of those tested, overdispersed": (partial(tested, 0.3), 200),
    "Prospective, a Sunday market": (market, 200),
}
IN_SPACE = {
    "Variance × 1.5": [partial(extra, 1.5)],
    "Variance × 4": [partial(extra, 4)],
    "Lognormal": [partial(lognormal, 0.3)],
    "Batches": [batches],
    "Power, 1 area": [(1, 3.8)],
    "Power, 4 areas": [(4, 3.8)],
}
IN_TIME = {**IN_SPACE, "Lasting": [lasting], "Lasting and noise": [lasting, partial(extra, 2)]}
_WEEKLY = {"weeks": 26, "time": "week", "max_days": 28}
_NOW = {**_WEEKLY, "prospective": True}
BY_AREA = {
    **{
        name: (name, IN_SPACE, {"exposure": "people"}, 400)
        for name in ("144 wards", "30 districts", *(["Pennsylvania", "Scotland"] if REAL else []))
    },
    "30 districts, prospective": ("30 districts", IN_TIME, _NOW | {"exposure": "people"}, 200),
    "30 districts, retrospective": ("30 districts", IN_TIME, _WEEKLY | {"exposure": "people"}, 100),
    "144 wards, prospective, adjusted for time": (
        "144 wards", IN_TIME, _NOW | {"exposure": "people", "adjust_time": True}, 200,
    ),
    "30 districts, prospective permutation": ("30 districts", IN_TIME, _NOW, 200),
}  # fmt: skip
FITS = {
    "Fit of points, independent": (partial(fitted_points, simulate.poisson), 500),
    "Fit of points, Thomas": (partial(fitted_points, THOMAS), 500),
    "Fit of points, log-Gaussian": (partial(fitted_points, LOG_GAUSSIAN), 500),
    "Fit of counts, overdispersed": (partial(fitted_counts, own=0.1), 250),
    "Fit of counts, neighbours alike": (partial(fitted_counts, own=0.03, shared=0.1), 250),
    "Fit of points, Thomas, with 80 more at one place": (
        partial(fitted_points, THOMAS, hot=80),
        50,
    ),
    "Fit of counts, overdispersed, with 4 wards at triple": (
        partial(fitted_counts, own=0.1, hot=3),
        50,
    ),
}


def main(argv=None):
    study, tables = parse("scans", __doc__, argv), []
    for cells in (SCANS, FITS):
        rows = []
        for name, (replicate, count) in cells.items():
            if len(runs := study.run(name, replicate, count)):
                shares = {f"{test}, %": percent(runs[test]) for test in runs.columns[2:]}
                rows.append({"Events": name, "Runs": len(runs), **shares})
        if rows:
            tables.append(pd.DataFrame(rows))
    rows = {}
    for title, (name, truths, options, count) in BY_AREA.items():
        for truth, factors in truths.items():
            replicate = partial(by_area, name, factors, **options)
            if len(runs := study.run(f"By area: {title}: {truth}", replicate, count)):
                shares = 100 * runs[["p_value", "p_classical"]].mean()
                row = rows.setdefault(title, {"Map": title, "Runs": len(runs)})
                row[truth] = "{:.1f} ({:.0f})".format(*shares)
    if rows:
        tables.append(pd.DataFrame(rows.values()).fillna(""))
    if REAL and study.wants("Measles") and not study.small:
        tables.append(replay_measles())
    print(*map(markdown, tables), sep="\n\n")
    return tables


if __name__ == "__main__":
    main()
