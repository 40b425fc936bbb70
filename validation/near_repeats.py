"""False alarms and power of the near-repeat test. All the events are simulated.

They fall in a town 5 km square, over a year unless a setting says otherwise.
"""

from functools import partial

import numpy as np
import pandas as pd

import geoppp
from validation.harness import markdown, parse, percent

SIDE, YEAR, LEVEL = 5000.0, 365.0, 0.05
ONE_CELL = {"distances": [0, 400], "days": [0, 14]}


def table_of(xy, day):
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "day": day})


def independent(rng, count=2000):
    return table_of(rng.uniform(0, SIDE, (count, 2)), rng.uniform(0, YEAR, count))


def with_slopes(xy, slopes, rng, days=YEAR):
    """Events whose log rates change by so much over the period."""
    shares = np.log1p(rng.random(len(xy)) * np.expm1(slopes)) / slopes
    return table_of(xy, days * shares)


def opposite_trends(rng, count=2000, ratio=2.0, days=YEAR):
    """The rate is multiplied by the ratio in the west, and divided by it in the east."""
    xy = rng.uniform(0, SIDE, (count, 2))
    return with_slopes(xy, np.log(ratio) * np.where(xy[:, 0] < SIDE / 2, 1, -1), rng, days)


def hot_spots(rng, count=2500):
    """Half the events lie in 20 spots about 400 m wide, each with a steep trend of its own."""
    spot = rng.integers(20, size=count // 2)
    xy = rng.uniform(0, SIDE, (20, 2))[spot] + rng.normal(0, 100, (len(spot), 2))
    spots = with_slopes(xy, rng.normal(0, 1.5, 20)[spot], rng)
    return pd.concat([spots, independent(rng, count // 2)], ignore_index=True)


def bending_trends(rng, count=10_000):
    """In the west, the rate doubles by the middle of the year and falls back."""
    events = independent(rng, count * 6 // 5)
    kept = np.where(events.x < SIDE / 2, 1 - 2 * (events.day / YEAR - 0.5) ** 2, 5 / 6)
    return events[rng.random(len(events)) < kept]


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


def contagion(share, rng, draw=independent):
    """That share of the events follow another, about 150 m away and 5 days later on average."""
    first = draw(rng, round(2000 * (1 - share)))
    parents = first[: 2000 - len(first)]
    xy = parents[["x", "y"]].to_numpy() + rng.normal(0, 120, (len(parents), 2))
    later = table_of(xy, parents.day.to_numpy() + rng.exponential(5, len(parents)))
    return pd.concat([first, later[later.day < YEAR]], ignore_index=True)


def repeats(draw, bands, rng):
    events, options = draw(rng), {"crs": "local", "seed": int(rng.integers(2**31)), **bands}
    test = partial(
        geoppp.near_repeat, events, "day", permutations=99, accept=["repeats", "gap"], **options
    )
    return {"Default": test().p_value <= LEVEL, "Classical": test(trends=False).p_value <= LEVEL}


LARGE = partial(opposite_trends, count=10_000)
STEEP = partial(opposite_trends, count=2500, ratio=5.0)
SETTINGS = {
    "No contagion": (independent, ONE_CELL),
    "Opposite trends": (opposite_trends, ONE_CELL),
    "Opposite trends, default bands": (opposite_trends, {}),
    "Opposite trends, 10,000 events": (LARGE, ONE_CELL),
    "Opposite trends, 10,000 events, default bands": (LARGE, {}),
    "Fivefold trends, 2,500 events": (STEEP, ONE_CELL),
    "Fivefold trends, 2,500 events, default bands": (STEEP, {}),
    "Fivefold trends over three years, 2,500 events": (partial(STEEP, days=3 * YEAR), ONE_CELL),
    "Hot spots with trends, 2,500 events": (hot_spots, ONE_CELL),
    "Hot spots with trends, 2,500 events, default bands": (hot_spots, {}),
    "A trend that bends, 10,000 events": (bending_trends, ONE_CELL),
    "A sudden rise in one half": (sudden_change, ONE_CELL),
    "Busy addresses and whole days, default bands": (busy_addresses, {}),
    "A tenth recorded twice": (several_records, ONE_CELL),
    "Contagion, 5% of events": (partial(contagion, 0.05), ONE_CELL),
    "Contagion, 8% of events": (partial(contagion, 0.08), ONE_CELL),
    "Contagion, 8% of events, with opposite trends": (
        partial(contagion, 0.08, draw=opposite_trends),
        ONE_CELL,
    ),
    "Contagion, 5% of events, default bands": (partial(contagion, 0.05), {}),
}


def main(argv=None):
    study, rows = parse("near_repeats", __doc__, argv), []
    for name, setting in SETTINGS.items():
        if len(
            runs := study.run(name, partial(repeats, *setting), 200 if "10,000" in name else 300)
        ):
            shares = {f"{test}, %": percent(runs[test]) for test in runs.columns[2:]}
            rows.append({"Events": name, "Runs": len(runs), **shares})
    print(markdown(table := pd.DataFrame(rows)))
    return table


if __name__ == "__main__":
    main()
