"""How well maps of real earlier events pick out the later ones, on cells of 100 m.

No map sees the later events, apart from the best kernel maps, whose bandwidths they choose.
"""

import argparse
from contextlib import suppress
from operator import itemgetter

import numpy as np
import pandas as pd
from shapely import box

import geoppp
from validation.harness import markdown
from validation.real_events import reference_file

AREA_SHARE, CELL_SIZE = 0.01, 100
BANDWIDTHS = (20, 30, 45, 65, 100, 150, 225, 340)  # metres


def dc():
    events = geoppp.read_events(reference_file("dc", "portal_export_2024.csv"))
    dates = pd.to_datetime(events.REPORT_DAT)
    return events[dates < dates.median()], events[dates >= dates.median()], ("dc", "tracts.gpkg")


def chicago():
    path = reference_file("chicago_assaults", "chicago_aggravated_assaults.csv.gz")
    years = (geoppp.read_events(path, where=f"year(date) = {year}") for year in (2018, 2019))
    return *years, ("chicago_assaults", "chicago_police_districts.kml")


def vancouver():
    events = geoppp.read_events(reference_file("vancouver", "vancouver_thefts.csv.gz"), crs=32610)
    halves = (events[events.MONTH <= 6], events[events.MONTH > 6])
    return *halves, ("vancouver", "vancouver_neighbourhoods.geojson")


def repeating_sites():
    """Simulated: 1,000 single events, half of them in eight towns, and ten busy addresses."""
    random = np.random.default_rng(10)
    towns = random.uniform(2e3, 18e3, (8, 2))
    xy = np.vstack(
        [
            random.choice(towns, 505) + random.normal(0, 1400, (505, 2)),
            random.uniform(0, 2e4, (505, 2)),
        ]
    )
    xy = random.permutation(xy).clip(1, 2e4 - 1)
    xy = np.vstack(
        [xy[10:], xy[:10].repeat(random.poisson(12 * random.lognormal(0, 0.7, 10)), axis=0)]
    )
    events = geoppp.read_events(
        pd.DataFrame(random.permutation(xy), columns=["x", "y"]), crs="local"
    )
    return events[::2], events[1::2], None


SPLITS = {
    "DC 2024, split at the median date": dc,
    "Chicago assaults, 2018 and 2019": chicago,
    "Vancouver thefts, the halves of 2020": vancouver,
    "Simulated, sparse but for ten addresses": repeating_sites,
}


def scores(split) -> dict:
    earlier, later, window = split()
    options = (
        {"window": reference_file(*window)}
        if window
        else {"window": box(0, 0, 2e4, 2e4), "crs": "local"}
    )
    options["cell_size"] = CELL_SIZE
    own = geoppp.fit_intensity(earlier, se="poisson", **options).smooth().score(later, AREA_SHARE)
    kernels = []
    for size in BANDWIDTHS:
        with suppress(geoppp.InputError):  # Chicago is too large for the narrowest
            density = geoppp.kernel_density(earlier, bandwidth=size, **options)
            kernels.append(density.score(later, AREA_SHARE))
    rows = {"smoothed": own, **own.baselines.set_index("baseline").to_dict("index")}
    for name, key in (("log score", "log_score"), ("hit rate", "hit_rate")):
        rows[f"kernel map with the best {name}"] = max(kernels, key=itemgetter(key))
    return {name: f"{row['hit_rate']:.1%}, {row['log_score']:.2f}" for name, row in rows.items()}


def main(argv: list[str] | None = None) -> pd.DataFrame:
    parser = argparse.ArgumentParser("python -m validation.later_events", description=__doc__)
    parser.add_argument("--only", default="", help="only the splits whose names hold this text")
    only = parser.parse_args(argv).only
    rows = [{"Events": name, **scores(split)} for name, split in SPLITS.items() if only in name]
    print(markdown(table := pd.DataFrame(rows)))
    return table


if __name__ == "__main__":
    main()
