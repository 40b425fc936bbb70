"""The automatic bandwidth of `kernel_density`, on locations that were rounded or nearly repeat.

All is simulated, in a square of 10 km. A map of 1,500 events, recorded with some fault, is scored
on 3,000 later ones, recorded exactly. It stands beside the map of plain cross-validation.
"""

from functools import partial

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

import geoppp
from geoppp.space.cells import cell_areas
from geoppp.stats.kernels import candidates, cross_validated
from validation.harness import markdown, parse

SIDE, EVENTS = 10_000, 1500
WINDOW = shapely.box(0, 0, SIDE, SIDE)


def clusters(rng, count=8, spread=900, background=0.4):
    """A function that draws events from one set of clusters."""
    centres = rng.random((count, 2)) * SIDE

    def draw(n):
        near = centres[rng.integers(count, size=n)] + rng.normal(0, spread, (n, 2))
        return np.where(rng.random((n, 1)) < background, rng.random((n, 2)) * SIDE, near) % SIDE

    return draw


def _moved(xy, places, share, jitter, rng):
    moved = rng.random((len(xy), 1)) < share
    return np.where(moved, places + rng.normal(0, jitter, xy.shape), xy) % SIDE


def rounded(share, jitter, rng):
    draw = clusters(rng)
    xy = draw(EVENTS)
    return _moved(xy, xy // 1000 * 1000 + 500, share, jitter, rng), draw


def at_centroids(share, jitter, rng):
    """The 80 zones are smaller where events are dense."""
    draw = clusters(rng)
    xy, seeds = draw(EVENTS), draw(80)
    zones = shapely.voronoi_polygons(shapely.multipoints(seeds), extend_to=WINDOW, ordered=True)
    centroids = shapely.get_coordinates(shapely.centroid(shapely.get_parts(zones) & WINDOW))
    return _moved(xy, centroids[KDTree(seeds).query(xy)[1]], share, jitter, rng), draw


def near_duplicates(jitter, rng):
    draw = clusters(rng)
    xy = np.repeat(draw(EVENTS // 4), rng.geometric(0.25, EVENTS // 4), axis=0)
    return _moved(xy, xy, 1, jitter, rng), draw


def exact(count, spread, background, rng):
    draw = clusters(rng, count, spread, background)
    return draw(EVENTS), draw


FAULTS = {
    "Half rounded to 1 km": partial(rounded, 0.5, 0),
    "Half rounded to 1 km, jittered by 40 m": partial(rounded, 0.5, 40),
    "All rounded to 1 km, jittered by 5 m": partial(rounded, 1, 5),
    "Half at the centroids of zones, jittered by 30 m": partial(at_centroids, 0.5, 30),
    "Each address recorded about 4 times, jittered by 3 m": partial(near_duplicates, 3),
    "Each address recorded about 4 times, jittered by 10 m": partial(near_duplicates, 10),
}
SOUND = {
    "Exact: 50 true clusters of 10 m": partial(exact, 50, 10, 0),
    "Exact: 300 true clusters of 15 m": partial(exact, 300, 15, 0),
    "Exact: 200 true clusters of 30 m": partial(exact, 200, 30, 0.2),
    "Exact: 50 true clusters of 150 m": partial(exact, 50, 150, 0.2),
}


def replicate(pattern, rng):
    xy, draw = pattern(rng)
    past, later = (pd.DataFrame(each, columns=["x", "y"]) for each in (xy, draw(2 * EVENTS)))
    tried = candidates(WINDOW.bounds, WINDOW.area, len(past.drop_duplicates()))
    plain = float(f"{cross_validated(xy, tried, WINDOW.bounds, partial(cell_areas, WINDOW)):.3g}")
    options = {"window": WINDOW, "crs": "local", "cell_size": 50}
    score = geoppp.kernel_density(past, bandwidth=plain, **options).score(later)
    automatic = score.baselines.set_index("baseline").log_score["kernel map"]
    return {"plain": score["log_score"], "automatic": automatic}


def main(argv=None):
    study, rows = parse("bandwidth", __doc__, argv), []
    for name, pattern in (FAULTS | SOUND).items():
        if len(runs := study.run(name, partial(replicate, pattern), 10)):
            means = {"Plain": runs.plain.mean(), "Automatic": runs.automatic.mean()}
            scores = means | {"Its worst run": runs.automatic.min()}
            rows.append({"Locations": name} | {key: f"{v:.2f}" for key, v in scores.items()})
    print(markdown(table := pd.DataFrame(rows)))
    return table


if __name__ == "__main__":
    main()
