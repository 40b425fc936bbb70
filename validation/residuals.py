"""How often a residual's z passes 2 and 3 when the model is true, in large zones and in tiny ones.

The events are simulated in the sample city. The zones are its tracts, or squares that expect
far fewer events.
"""

from functools import cache, partial

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from sample_data import make_city
from validation import harness, settings

MODELS = {
    "intensity": partial(settings.fit_intensity, se="pcf"),
    "multitype": partial(settings.fit_multitype, se="pcf-ratios"),
}
PROCESSES = ["no clustering", "snapped, clustered", "repeat addresses"]
BANDS = {"under 0.5": 0, "0.5 to 5": 0.5, "over 5": 5}  # of the expected count
TAILS = {"z > 2": (1, 2), "z < −2": (-1, 2), "z > 3": (1, 3), "z < −3": (-1, 3)}


@cache
def squares() -> gpd.GeoDataFrame:
    """The squares of a 500 m grid, each shrunk to 400 m or 100 m."""
    west, south, east, north = make_city.BOUNDS
    x, y = np.mgrid[west:east:500, south:north:500].reshape(2, -1)
    sides = np.random.default_rng(0).choice([400, 100], len(x))
    return gpd.GeoDataFrame(geometry=shapely.box(x, y, x + sides, y + sides), crs=make_city.CRS)


def replicate(model, process, rng):
    fit = MODELS[model](process, rng)
    zones = pd.concat([fit.residuals(), fit.residuals(squares())])
    z, expected = (zones.filter(regex=f"^{name}").to_numpy().ravel() for name in ("z", "expected"))
    band = np.digitize(expected, list(BANDS.values())) - 1
    rows = []
    for index, name in enumerate(BANDS):
        own = z[(band == index) & np.isfinite(z)]
        tails = {tail: int((sign * own > limit).sum()) for tail, (sign, limit) in TAILS.items()}
        rows.append({"band": name, "zones": len(own), **tails})
    return rows


def main(argv=None):
    study, rows = harness.parse("residuals", __doc__, argv), []
    for model in MODELS:
        for process in PROCESSES:
            runs = study.run(f"{model}, {process}", partial(replicate, model, process), 40)
            for band, own in runs.groupby("band", sort=False) if len(runs) else ():
                count = own["zones"].sum()
                shares = {f"{tail}, %": f"{100 * own[tail].sum() / count:.2f}" for tail in TAILS}
                names = {"Setting": own["cell"].iloc[0], "Expected": band}
                rows.append({**names, "Values": f"{count:,}", **shares})
    print(harness.markdown(table := pd.DataFrame(rows)))
    return table


if __name__ == "__main__":
    main()
