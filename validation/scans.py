"""False alarms and power of the near-repeat test and the scans. All the events are simulated."""

from functools import cache, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geoppp
from geoppp import simulate
from validation.harness import markdown, parse, percent

SIDE, YEAR, LEVEL = 5000.0, 365.0, 0.05
ONE_CELL = {"distances": [0, 400], "days": [0, 14]}
OVERDISPERSED = "Even outside the clusters"


def table_of(xy, day):
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "day": day})


def independent(rng, count=2000):
    return table_of(rng.uniform(0, SIDE, (count, 2)), rng.uniform(0, YEAR, count))


def opposite_trends(rng, count=2000):
    """Over the year, the rate doubles in the west and halves in the east."""
    events = independent(rng, count)
    rising = YEAR * np.log2(1 + rng.random(count))
    return events.assign(day=np.where(events.x < SIDE / 2, rising, YEAR - rising))


def sudden_change(rng):
    """The rate in the west rises by half, on a day of its own in each run."""
    events = independent(rng, 2400)
    earlier = (events.x > SIDE / 2) | (events.day < rng.uniform(0.25, 0.75) * YEAR)
    return events[~earlier | (rng.random(len(events)) < 2 / 3)]


def busy_addresses(rng):
    """Whole days at 600 addresses, the busiest of which have several events a week."""
    places, weight = rng.uniform(0, SIDE, (600, 2)), 1 / np.arange(1, 601)
    return table_of(
        rng.choice(places, 2000, p=weight / weight.sum()), rng.integers(YEAR, size=2000)
    )


def several_records(rng):
    """One incident in ten is recorded twice."""
    events = independent(rng)
    return pd.concat([events, events[:200]], ignore_index=True)


def contagion(share, rng):
    """That share of the events follow another, about 150 m away and 5 days later on average."""
    first = independent(rng, round(2000 * (1 - share)))
    parents = first[: 2000 - len(first)]
    xy = parents[["x", "y"]].to_numpy() + rng.normal(0, 120, (len(parents), 2))
    later = table_of(xy, parents.day.to_numpy() + rng.exponential(5, len(parents)))
    return pd.concat([first, later[later.day < YEAR]], ignore_index=True)


def repeats(draw, bands, rng):
    events, options = draw(rng), {"crs": "local", "seed": int(rng.integers(2**31)), **bands}
    test = partial(geoppp.near_repeat, events, "day", permutations=99, accept="repeats", **options)
    return {"Default": test().p_value <= LEVEL, "Classical": test(trends=False).p_value <= LEVEL}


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
    first = found.clusters.iloc[0]
    row = {"Classical": first.p_value <= LEVEL}
    if "p_clustered" in first:
        return row | {"With clustering": first.p_clustered <= LEVEL}
    warned = any(note.startswith(OVERDISPERSED) for note in found.notes)
    return row | {"With no warning": row["Classical"] and not warned}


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
REPEATS = {
    "No contagion": (independent, ONE_CELL, 500),
    "Opposite trends": (opposite_trends, ONE_CELL, 500),
    "Opposite trends, default bands": (opposite_trends, {}, 500),
    "Busy addresses and whole days, default bands": (busy_addresses, {}, 200),
    "A tenth recorded twice": (several_records, ONE_CELL, 200),
    "A sudden rise in one half": (sudden_change, ONE_CELL, 200),
    "Opposite trends, 10,000 events": (partial(opposite_trends, count=10_000), ONE_CELL, 60),
    "Contagion, 5% of events": (partial(contagion, 0.05), ONE_CELL, 500),
    "Contagion, 8% of events": (partial(contagion, 0.08), ONE_CELL, 500),
}
SCANS = {
    "Poisson, no cluster": (poisson, 500),
    "Bernoulli, no cluster": (bernoulli, 500),
    "Bernoulli, rarer cases": (partial(bernoulli, share=0.1), 500),
    "Space-time, no cluster": (partial(space_time, False), 500),
    "Prospective, no cluster": (partial(space_time, True), 500),
    "Poisson, overdispersed": (partial(poisson, own=0.1), 100),
}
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
    near = {name: (partial(repeats, *cell), runs) for name, (*cell, runs) in REPEATS.items()}
    for cells in (near, SCANS, FITS):
        rows = []
        for name, (replicate, count) in cells.items():
            if len(runs := study.run(name, replicate, count)):
                shares = {f"{test}, %": percent(runs[test]) for test in runs.columns[2:]}
                rows.append({"Events": name, "Runs": len(runs), **shares})
        if rows:
            tables.append(pd.DataFrame(rows))
            print(markdown(tables[-1]), end="\n\n", flush=True)
    return tables


if __name__ == "__main__":
    main()
