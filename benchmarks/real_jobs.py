"""Whole commands on real data, from starting Python to the finished files.

    python -m benchmarks.real_jobs [JOB ...]

Each time is the best of several, and is also given in floors. A floor is the time that Python takes
to load the libraries, and is measured before each run of a job. The jobs on Washington DC and
Chicago need GEOPPP_REFERENCE_DATA.
"""

import shutil
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from benchmarks import multitype
from benchmarks.harness import GEOPPP, Run, reference_data, run_process, show

FLOOR = (sys.executable, "-c", "import geopandas, rasterio, scipy.fft, numba")
TERMS = (
    "sqrt(black) + sqrt(hispanic) + sqrt(young_male) + log(income) + renters + bachelor"
    " + log(police)"
)
FIT_A_MILLION = (
    "import sys, geoppp, pandas; "
    f"geoppp.fit_multitype(pandas.read_parquet(sys.argv[1]), {multitype.FORMULA!r}, crs='local')"
)
Command = Sequence[object]


def best_run(command: Command, repeats: int = 5) -> tuple[Run, float]:
    """The fastest run after one that fills the caches, and the shortest floor between them."""
    run_process(command)
    runs = [(run_process(FLOOR).seconds, run_process(command)) for _ in range(repeats)]
    return min((run for _, run in runs), key=lambda run: run.seconds), min(s for s, _ in runs)


def in_floors(title: str, command: Command, most: float, repeats: int = 5) -> None:
    run, floor = best_run(command, repeats)
    what = f"{title}: {run.seconds:.2f} s, {run.megabytes:,.0f} MB, floor {floor:.2f} s"
    show(what, run.seconds / floor, "floors", most=most)


def written(folder: Path) -> list[object]:
    return ["-o", folder / "result.gpkg", "--overwrite", "--quiet"]


def washington(folder: Path) -> dict[str, Command]:
    dc = reference_data()
    inputs = [dc / "incidents.csv", "--window", dc / "tracts.gpkg", *written(folder)]
    inputs += ["--distance", f"police={dc / 'police_stations.geojson'}", "--formula"]
    return {
        "types": [*GEOPPP, "multitype", *inputs, f"offense ~ {TERMS}", "--events"],
        "rates": [*GEOPPP, "intensity", *inputs, f"~ {TERMS}", "--exposure", "population"],
    }


def dc(folder: Path) -> None:
    for name, command in washington(folder).items():
        in_floors(f"DC, {name}", command, 1.7)


def report(folder: Path) -> None:
    for name, command in washington(folder).items():
        in_floors(f"DC, {name}, with a report", [*command, "--report", folder / "report.html"], 3)


def ql(folder: Path) -> None:
    in_floors("DC, rates by QL", [*washington(folder)["rates"], "--method", "ql"], 2.2)


def first(folder: Path) -> None:
    """With numba's cache empty, as after installing."""
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    for name, command in washington(folder).items():
        firsts = []
        for _ in range(3):
            shutil.rmtree(folder / "cache", ignore_errors=True)
            firsts.append(run_process(command, cache).seconds)
        later, floor = best_run(command, 3)
        extra = min(firsts) - later.seconds
        show(f"DC, {name}, first run: {extra:.2f} s more", extra / floor, "floors", most=1)


def chicago(folder: Path) -> None:
    data = reference_data().parent / "chicago_assaults"
    command = [*GEOPPP, "multitype", data / "chicago_aggravated_assaults.csv.gz", *written(folder)]
    command += ["--window", data / "chicago_police_districts.kml", "--formula", "loc_cat ~ 1"]
    in_floors("Chicago, loc_cat ~ 1", [*command, "--events"], 4, repeats=3)


def country(folder: Path) -> None:
    """3,000 simulated cases and controls in one city, in its own window and in a country's."""
    random, centre = np.random.default_rng(0), np.array([380_000, 1_000_000])
    events = pd.DataFrame(centre + random.normal(0, 2000, (3000, 2)).round(), columns=["x", "y"])
    events["status"] = np.where(random.random(3000) < 0.3, "case", "control")
    events.to_csv(folder / "city.csv", index=False)
    windows = {
        "city": shapely.box(*(centre - 12_000), *(centre + 12_000)),
        "country": shapely.box(*(centre - 100_000), *(centre + 200_000)),
    }
    seconds = {}
    for name, window in windows.items():
        gpd.GeoSeries([window], crs=32629).to_file(folder / f"{name}.gpkg")
        command = [*GEOPPP, "risk", folder / "city.csv", "--window", folder / f"{name}.gpkg"]
        command += ["--crs", "EPSG:32629", "--column", "status", "--case", "case"]
        seconds[name] = best_run([*command, "--permutations", 39, *written(folder)], 3)[0].seconds
    what = f"Risk in a country: {seconds['country']:.2f} s, against {seconds['city']:.2f} s"
    show(what, seconds["country"] / seconds["city"], "times", most=2)


def million(folder: Path) -> None:
    multitype.simulated(1_000_000).to_parquet(folder / "million.parquet")
    command = [sys.executable, "-c", FIT_A_MILLION, folder / "million.parquet"]
    in_floors("A million simulated events, multitype", command, 5, repeats=3)


REAL: list[Callable[[Path], None]] = [dc, report, ql, first, chicago]
SIMULATED: list[Callable[[Path], None]] = [country, million]


def main() -> None:
    jobs = {job.__name__: job for job in (REAL if reference_data() else []) + SIMULATED}
    if unknown := set(sys.argv[1:]) - set(jobs):
        sys.exit(f"There is no job {unknown.pop()!r} here. Choose from {', '.join(jobs)}.")
    for name in sys.argv[1:] or jobs:
        with tempfile.TemporaryDirectory() as folder:
            jobs[name](Path(folder))


if __name__ == "__main__":
    main()
