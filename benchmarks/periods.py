"""Fits in space and time, as whole commands from files to a GeoPackage.

Each has a trend, a season, weekdays and an intervention. A comparison of periods is timed too.
Chicago needs GEOPPP_REFERENCE_DATA.
"""

import tempfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd

from benchmarks import intensity
from benchmarks.harness import GEOPPP, Run, reference_data, run_process, show
from benchmarks.real_jobs import in_floors, written

TERMS = "trend(date) + season(date) + weekday(date) + treated * after(date, '2016-06-01')"


def fit(folder: Path, events: Path, window: gpd.GeoDataFrame, terms: str, *flags: object) -> Run:
    window = window.assign(treated=1 * (np.arange(len(window)) % 12 == 4))
    window.to_file(folder / "window.gpkg")
    command = [*GEOPPP, "intensity", events, "--window", folder / "window.gpkg", "--time", "date"]
    command += ["--formula", f"~ {terms}", *flags, "-o", folder / "result.gpkg"]
    return run_process([*command, "--overwrite", "--json", "--quiet"])


def chicago(folder: Path, data: Path) -> None:
    window = gpd.read_file(data / "chicago_police_districts.kml")[["Name", "geometry"]]
    run = fit(folder, data / "chicago_aggravated_assaults.csv.gz", window, TERMS)
    show(f"Chicago, {run.result['n_events']:,} assaults over ten years", run.seconds, "s", most=15)
    show("  memory", run.megabytes, "MB")


def comparison(folder: Path, data: Path) -> None:
    command = [*GEOPPP, "compare", data / "chicago_aggravated_assaults.csv.gz", "--time", "date"]
    command += ["--zones", data / "chicago_police_districts.kml", "--by", "loc_cat"]
    command += ["--report", folder / "result.html", *written(folder)]
    in_floors("Chicago, compare by district and kind of place", command, 8, repeats=3)


def a_million(folder: Path) -> None:
    intensity.write_city(folder, 1_000_000, 250_000, 2000)
    events = pd.read_csv(folder / "all.csv")
    days = np.random.default_rng(0).integers(0, 3652, len(events))
    events.assign(date=np.datetime64("2010-01-01") + days).to_csv(folder / "all.csv", index=False)
    window, raster = gpd.read_file(folder / "tracts.gpkg"), f"--raster=a={folder / 'a.tif'}"
    for what, terms in (("", "a"), (", with a raster times the trend", "a * trend(date)")):
        run = fit(folder, folder / "all.csv", window, f"renters + {terms} + {TERMS}", raster)
        show(f"{run.result['n_events']:,} simulated events{what}", run.seconds, "s", most=60)
        show("  memory", run.megabytes, "MB", most=2000)


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        if dc := reference_data():
            chicago(Path(folder), dc.parent / "chicago_assaults")
            comparison(Path(folder), dc.parent / "chicago_assaults")
        a_million(Path(folder))


if __name__ == "__main__":
    main()
