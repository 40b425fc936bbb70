"""The smoothed map: of Washington DC, and of a million simulated events on a million cells.

    python -m benchmarks.smoothing [--small]

Times are of ``smooth()`` with its surface and its zones, after the fit. Memory is the peak of the
whole process, which holds the fit too.
"""

import argparse
import math
import tempfile
import time
from pathlib import Path

import geoppp
from benchmarks.harness import best_time, reference_data, run_function, show
from benchmarks.intensity import RASTERS, SIDE, write_city


def mapped(fit) -> None:
    smoothed = fit.smooth()
    smoothed.surface()
    smoothed.zones()


def large(folder: str, cells: int) -> float:
    fit = geoppp.fit_intensity(
        Path(folder, "all.csv"),
        f"~ renters + {' + '.join(RASTERS)}",
        window=Path(folder, "tracts.gpkg"),
        covariates={name: Path(folder, f"{name}.tif") for name in RASTERS},
        cell_size=SIDE / math.isqrt(cells),
        se="poisson",
    )
    start = time.perf_counter()
    mapped(fit)
    return time.perf_counter() - start


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.smoothing", description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run, to see that it works")
    size = 10_000 if parser.parse_args().small else 1_000_000
    if dc := reference_data():
        events, terms, tracts = dc / "incidents.csv", "renters + log(income)", dc / "tracts.gpkg"
        for cells, name in ((100, "100 m"), (None, "automatic")):
            options = {"window": tracts, "exposure": "population", "cell_size": cells}
            fit = geoppp.fit_intensity(events, f"~ {terms}", **options)
            show(f"DC, {name} cells", best_time(lambda fit=fit: mapped(fit), 2), "s", most=2)
        types = geoppp.fit_multitype(events, f"offense ~ {terms}", window=tracts)
        show("DC, six types", best_time(lambda: mapped(types), 1), "s")
    with tempfile.TemporaryDirectory() as folder:
        write_city(Path(folder), size, size, size // 500)
        run = run_function("benchmarks.smoothing", "large", folder, size)
    show(f"{size:,} events and cells", run.result, "s", most=60)
    show("  with the fit", run.seconds, "s")
    show("  peak memory", run.megabytes, "MB", most=2000)


if __name__ == "__main__":
    main()
