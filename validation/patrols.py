"""How many later real events the 20 hotspots catch, over those in the 20 busiest grid squares.

Each set is cut at several dates, and scored on up to a year after. The grid's catch is the mean
over ten placings of it.
"""

import argparse

import numpy as np
import pandas as pd
import shapely

import geoppp
from geoppp.io.times import table_times
from geoppp.stats.squares import grid_squares
from validation.harness import markdown
from validation.real_events import reference_file

CUTS, PLACINGS, SIZE, TOP = (0.4, 0.6, 0.8), 10, 250.0, 20
DC = ("dc", "portal_export_2024.csv"), None, ["REPORT_DAT"]
CHICAGO = ("chicago_assaults", "chicago_aggravated_assaults.csv.gz"), None, ["date"]
VANCOUVER = ("vancouver", "vancouver_thefts.csv.gz"), 32610, ["YEAR", "MONTH", "DAY"]
SETS = {
    "DC 2024": (*DC, None),
    "DC 2024, thefts from cars": (*DC, "OFFENSE = 'THEFT F/AUTO'"),
    "Chicago assaults": (*CHICAGO, None),
    "Chicago assaults in homes": (*CHICAGO, "loc_cat = 'residence'"),
    "Vancouver thefts": (*VANCOUVER, None),
    "Vancouver, thefts from cars": (*VANCOUVER, "TYPE = 'Theft from Vehicle'"),
}


def catches(events, time, cut) -> tuple[int, int, float]:
    """The later events, those in the hotspots, and those in the busiest squares."""
    days = table_times(events, time).days
    day = np.floor(np.quantile(days, cut))
    earlier, later = events[days < day], events[(days >= day) & (days < day + 365)]
    areas = geoppp.hotspots(earlier, time=time, size=SIZE, top=TOP).areas
    before, after = (
        each.to_crs(areas.crs).get_coordinates().to_numpy() for each in (earlier, later)
    )
    in_grids = [
        np.sum(
            grid_squares(before + shift, np.ones(len(before)), SIZE, TOP).holding(after + shift)
            >= 0
        )
        for shift in np.random.default_rng(0).uniform(0, SIZE, (PLACINGS, 2))
    ]
    return len(after), shapely.intersects_xy(areas.union_all(), after).sum(), np.mean(in_grids)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m validation.patrols", description=__doc__)
    parser.add_argument("--only", default="", help="only the sets whose names hold this text")
    only, rows = parser.parse_args(argv).only, []
    for name, (path, crs, time, where) in SETS.items():
        if only in name:
            events = geoppp.read_events(reference_file(*path), crs=crs, where=where)
            later, ours, grid = np.array([catches(events, time, cut) for cut in CUTS]).T
            gains = 100 * (ours / grid - 1)
            shares = (f"{each.sum() / later.sum():.1%}" for each in (ours, grid))
            rows.append(
                [name, *shares, f"{gains.mean():.0f}", f"{gains.min():.0f} to {gains.max():.0f}"]
            )
    print(
        markdown(
            pd.DataFrame(
                rows, columns=["Events", "Hotspots", "Busiest squares", "More caught (%)", "By cut"]
            )
        )
    )


if __name__ == "__main__":
    main()
