"""Ten million simulated events, from a CSV file to a GeoPackage: memory, time and progress.

    python -m benchmarks.ten_million [--events N] [--folder FOLDER] [MODEL ...]

The city is that of `benchmarks.intensity`, with each event of a tenth of the number scattered into
ten, of six types. The files take 4 GB of disk.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv

from benchmarks import intensity
from benchmarks.harness import GEOPPP, run_process, show

TERMS = f"renters + {' + '.join(intensity.RASTERS)}"
FORMULAS = {"intensity": f"~ {TERMS}", "multitype": f"type ~ {TERMS}"}
LONGEST_SILENCE = 2  # seconds
# It runs a command, and prints each line of its progress with the seconds until the next.
WATCH = """
import json, subprocess, sys, time
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)
marks = [("Starting", time.perf_counter())]
for line in child.stderr:
    if line.startswith("progress: "):
        marks.append((line.removeprefix("progress: ").strip(), time.perf_counter()))
    elif line.startswith("Error"):
        print(line, file=sys.stderr)
ends = [at for _, at in marks[1:]] + [time.perf_counter()]
print(json.dumps([(end - at, step) for (step, at), end in zip(marks, ends)]))
sys.exit(child.wait())
"""


def write_events(folder: Path, events: int) -> None:
    intensity.write_city(folder, events // 10, 1_000_000, 2000)
    random, centres = np.random.default_rng(0), pd.read_csv(folder / "all.csv").to_numpy()
    degrees = (centres[random.integers(len(centres), size=events)]).T
    longitude, latitude = (degrees + random.normal(0, 2e-4, degrees.shape)).round(7)
    kind = pa.DictionaryArray.from_arrays(random.binomial(5, 0.5, events), list("ABCDEF"))
    table = pa.table({"longitude": longitude, "latitude": latitude, "type": kind.cast(pa.string())})
    csv.write_csv(table, folder / "events.csv")


def command(folder: Path, model: str) -> list[object]:
    words = [*GEOPPP, model, folder / "events.csv", "--window", folder / "tracts.gpkg"]
    words += [f"--raster={name}={folder / name}.tif" for name in intensity.RASTERS]
    words += ["--events"] if model == "multitype" else []
    return [*words, "--formula", FORMULAS[model], "-o", folder / "result.gpkg", "--overwrite"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", metavar="MODEL", help="intensity or multitype")
    parser.add_argument("--events", type=int, default=10_000_000)
    parser.add_argument("--folder", type=Path, help="keep the files here, and use any that are")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.folder or Path(scratch)
        if not (folder / "events.csv").exists():
            folder.mkdir(parents=True, exist_ok=True)
            write_events(folder, options.events)
        for model in options.models or FORMULAS:
            watched = [sys.executable, "-c", WATCH, *command(folder, model)]
            run = run_process(watched, {"GEOPPP_PROGRESS": "lines"})
            show(f"{model}: time", run.seconds, "s")
            show("  peak memory", run.megabytes / 1000, "GB", most=8)
            for seconds, step in run.result:
                if seconds > LONGEST_SILENCE or seconds == max(run.result)[0]:
                    show(f"  no news after '{step}' for", seconds, "s", most=LONGEST_SILENCE)


if __name__ == "__main__":
    main()
