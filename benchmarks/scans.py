"""Near repeats and scans: time and peak memory, beside surveillance and pointpats.

    python -m benchmarks.scans [CASE ...]

Each case runs in a new process, with 999 shuffles or replicates. Times leave out starting the
interpreter and loading code; memory is the whole process's. A peer that is not installed is passed
over, and one that is gets 30 s and 4 GB. Neither has Kulldorff's scans.
"""

import importlib.util
import os
import resource
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geoppp
from benchmarks.harness import reference_data, run_function, show

SIDE = 10_000
PEER_SECONDS, PEER_BYTES = 30, 4 * 10**9
# What each case is, and the most seconds that it may take.
CASES = {
    "few": ("Knox's test of 2,000 events, 400 m and 14 days", None),
    "knox": ("Knox's test of 20,000 events, 400 m and 14 days", 5),
    "repeats": ("Near repeats of 20,000 events", 5),
    "chicago": ("Near repeats of Chicago's 148,636 assaults", 60),
    "chicago-classical": ("The same, by the classical test", 60),
    "zones": ("Poisson scan of 3,000 zones", 5),
    "overdispersed": ("The same, with rates that differ at random", 5),
    "weekly": ("Prospective Poisson scan of 3,000 zones over 52 weeks", 30),
    "retrospective": ("Space-time Poisson scan of 300 zones over 52 weeks", 30),
    "prospective": ("Prospective scan of 20,000 events, 1 km and 30 days", 30),
    "unlimited": ("The same, with no limit on the radius", None),
    "refusal": ("Refusing to scan 200,000 events over all times", None),
}
BY_ZONE = {  # zones, the deviation of their log rates, and weeks
    "zones": (3000, 0, 0),
    "overdispersed": (3000, 0.3, 0),
    "weekly": (3000, 0, 52),
    "retrospective": (300, 0, 52),
}
PEERS = {
    "surveillance": (
        "Rscript", "-e",
        "suppressMessages(library(surveillance)); e <- read.csv(commandArgs(TRUE)); "
        "cat(system.time(knox(dist(e$day), dist(e[1:2]), 14, 400, .verbose = FALSE))[[3]])",
    ),
    "pointpats": (
        sys.executable, "-c",
        "import sys, time, pandas; from pointpats import Knox; "
        "e = pandas.read_csv(sys.argv[1]).to_numpy(); start = time.perf_counter(); "
        "Knox(e[:, :2], e[:, 2:], 400, 14, permutations=999); print(time.perf_counter() - start)",
    ),
}  # fmt: skip


def dated_events(count):
    """Simulated, evenly over a square of 10 km and a year."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, SIDE, (2, count))
    return pd.DataFrame({"x": x, "y": y, "day": rng.integers(365, size=count)})


def zones(count, spread=0.0, weeks=0):
    """Simulated, with ten cases each on average, or else one in each of so many weeks."""
    rng, square = np.random.default_rng(0), shapely.box(0, 0, SIDE, SIDE)
    cells = shapely.voronoi_polygons(shapely.multipoints(rng.uniform(0, SIDE, (count, 2))))
    people = rng.integers(500, 3500, count)
    table = gpd.GeoDataFrame({"people": people}, geometry=shapely.intersection(cells.geoms, square))
    if not weeks:
        cases = rng.poisson(people / 200 * (rng.lognormal(0, spread, count) if spread else 1))
        return geoppp.read_events(table.assign(cases=cases), count="cases", crs="local"), {}
    table["code"] = [f"Z{row}" for row in range(count)]
    dates = pd.date_range("2023-01-02", periods=weeks, freq="7D")
    rows = pd.MultiIndex.from_product([table.code, dates], names=["code", "week"]).to_frame(False)
    rows["cases"] = rng.poisson(people.repeat(weeks) / 2000)
    options = {"window": table, "time": "week", "crs": "local"}
    return geoppp.read_events(rows, count="cases", area="code"), options


def call_of(case, size=None):
    """The function of a case, with its events and options. ``size`` shrinks it."""
    dated = {"time": "day", "crs": "local"}
    if case.startswith("chicago") and not size:
        path = reference_data().parent / "chicago_assaults" / "chicago_aggravated_assaults.csv.gz"
        return geoppp.near_repeat, path, {"time": "date", "trends": case == "chicago"}
    if case in BY_ZONE:
        count, spread, weeks = BY_ZONE[case]
        events, options = zones(size or count, spread, weeks)
        return (
            geoppp.scan,
            events,
            options | {"exposure": "people", "prospective": case == "weekly"},
        )
    events = dated_events(size or {"few": 2000, "refusal": 200_000}.get(case, 20_000))
    if case in ("few", "knox"):
        bands = {"distances": [0, 400], "days": [0, 14], "trends": False}
        return geoppp.near_repeat, events, dated | bands
    if case in ("prospective", "unlimited"):
        radius = 1000 if case == "prospective" else None
        return geoppp.scan, events, dated | {"prospective": True, "max_radius": radius}
    return geoppp.scan if case == "refusal" else geoppp.near_repeat, events, dated


def timed(case):
    """Wall seconds, and those of this process's own work."""
    function, events, options = call_of(case, 30)
    function(events, **options)
    function, events, options = call_of(case)
    start, used = time.perf_counter(), time.process_time()
    try:
        function(events, **options)
    except geoppp.InputError:
        if case != "refusal":
            raise
    return time.perf_counter() - start, time.process_time() - used


def peer(name, count):
    what = f"  {name}"
    if not (shutil.which("Rscript") if name == "surveillance" else importlib.util.find_spec(name)):
        print(f"{what} is not installed")
        return
    with tempfile.TemporaryDirectory() as folder:
        dated_events(count).to_csv(path := Path(folder) / "events.csv", index=False)
        try:
            done = subprocess.run(
                [*PEERS[name], path],
                capture_output=True,
                text=True,
                timeout=PEER_SECONDS,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (PEER_BYTES,) * 2),
            )
        except subprocess.TimeoutExpired:
            print(f"{what} had not finished in {PEER_SECONDS} s")
            return
    if done.returncode:
        print(f"{what} failed: {' '.join(done.stderr.splitlines()[-3:])[:150]}")
    else:
        show(what, float(done.stdout.split()[-1]), "s")


def main():
    for case in sys.argv[1:] or CASES:
        what, most = CASES[case]
        if case.startswith("chicago") and reference_data() is None:
            print(f"{what}: GEOPPP_REFERENCE_DATA is not set")
            continue
        run = run_function("benchmarks.scans", "timed", case)
        show(what, run.result[0], "s", most=most)
        show("  of the main process's own time", run.result[1], "s")
        show("  peak memory", run.megabytes, "MB", most=1000)
        for name in PEERS if case in ("few", "knox") else ():
            peer(name, 2000 if case == "few" else 20_000)


if __name__ == "__main__":
    main()
