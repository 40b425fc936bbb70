"""Intensity fits of a simulated city of a million events, from files to a GeoPackage.

    python -m benchmarks.intensity [--small]

The city is a 20 km square with 2,000 tracts and 5 rasters of 20 m pixels. Each run is a whole
``geoppp intensity`` process. --small divides the events, cells and tracts by 100.
"""

import argparse
import math
import tempfile
from dataclasses import replace
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import rasterio
import shapely

import geoppp
from benchmarks.harness import GEOPPP, Run, run_process, show
from geoppp.stats import k_function

SIDE, CRS = 20_000.0, "EPSG:32618"
SQUARE = shapely.box(490_000, 4_300_000, 490_000 + SIDE, 4_300_000 + SIDE)
RASTERS = {"a": (0.3, 100.0), "b": (-0.2, 200.0), "c": (0.2, 400), "d": (-0.1, 800), "e": (0, 1600)}
RENTERS = 0.5  # the tract covariate's coefficient; each raster has its own, and a scale in metres
CLUSTERS = {"variance": 1.0, "scale": 100.0}


def write_city(folder: Path, events: int, cells: int, tracts: int) -> None:
    """tracts.gpkg, the rasters, and all.csv and tenth.csv with about so many events."""
    random, pixel = np.random.default_rng(0), SIDE / math.isqrt(cells)
    seeds = shapely.multipoints(random.uniform(SQUARE.bounds[:2], SQUARE.bounds[2:], (tracts, 2)))
    shapes = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=SQUARE)) & SQUARE
    table = gpd.GeoDataFrame({"renters": random.random(tracts)}, geometry=shapes, crs=CRS)
    table.to_file(folder / "tracts.gpkg")

    log_intensity, shared = 0.0, {"crs": CRS, "seed": random}
    for name, (slope, scale) in RASTERS.items():
        field = geoppp.simulate.gaussian_field(SQUARE, scale=scale, cell_size=pixel, **shared)
        rows, columns = field["field"].shape
        profile = {"crs": CRS, "transform": field.transform, "dtype": "float32"}
        with rasterio.open(
            folder / f"{name}.tif", "w", "GTiff", columns, rows, 1, **profile
        ) as out:
            out.write(field["field"], 1)
        log_intensity = log_intensity + slope * field["field"]

    # Draw for a city of renters only, then thin each tract to its own share.
    intensity = np.exp(log_intensity)
    intensity *= events / (SIDE**2 / 1e6) / intensity.mean() * RENTERS / -math.expm1(-RENTERS)
    surface = replace(field, bands={"intensity": intensity})
    points = geoppp.simulate.thomas(SQUARE, surface, **CLUSTERS, **shared).geometry
    tract, point = shapely.STRtree(points).query(shapes, "contains")
    kept = random.random(len(point)) < np.exp(RENTERS * (table.renters.to_numpy()[tract] - 1))
    degrees = points.iloc[random.permutation(point[kept])].to_crs(4326)
    rows = pd.DataFrame({"longitude": degrees.x, "latitude": degrees.y}).round(7)
    rows.to_csv(folder / "all.csv", index=False)
    rows[: len(rows) // 10].to_csv(folder / "tenth.csv", index=False)


def fit(folder: Path, events: str, cells: int, method: str) -> Run:
    command = [*GEOPPP, "intensity", folder / events, "--window", folder / "tracts.gpkg"]
    command += ["--formula", f"~ renters + {' + '.join(RASTERS)}", "--method", method]
    command += ["--se", "pcf"]  # benchmarks.default_errors has what the default adds
    command += [f"--raster={name}={folder / name}.tif" for name in RASTERS]
    command += ["--cell-size", SIDE / math.isqrt(cells), "-o", folder / "result.gpkg"]
    return run_process([*command, "--overwrite", "--json", "--quiet"])


def furthest_from_truth(run: Run) -> float:
    truth = {"renters": RENTERS, **{name: slope for name, (slope, _) in RASTERS.items()}}
    rows = run.result["coefficients"][1:]
    return max(abs(row["estimate"] - truth[row["term"]]) / row["se"] for row in rows)


def binning_error(folder: Path) -> float:
    """Binned K against exact K, on events few enough for both and with a tenth of their budget."""
    events, budget = geoppp.read_events(folder / "tenth.csv"), k_function.EXACT_PAIRS
    curves = []
    for pairs in (math.inf, budget * len(events) / 1e6):
        k_function.EXACT_PAIRS = pairs
        curves.append(geoppp.k_function(events, window=SQUARE, crs=CRS).k[1:])
    k_function.EXACT_PAIRS = budget
    return float(np.abs(curves[1] / curves[0] - 1).max())


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.intensity", description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run, to see that it works")
    size = 10_000 if parser.parse_args().small else 1_000_000
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_city(folder, size, size, size // 500)
        for method, seconds in (("cl", 60), ("ql", 120)):
            whole = fit(folder, "all.csv", size, method)
            print(f"{method.upper()}, {whole.result['n_events']:,} events, {size:,} cells")
            show("  time", whole.seconds, "s", most=seconds)
            show("  peak memory", whole.megabytes, "MB", most=3000)
            show("  slope furthest from the truth", furthest_from_truth(whole), "se")
            smaller = {
                "events": fit(folder, "tenth.csv", size, method),
                "cells": fit(folder, "all.csv", size // 10, method),
                "events and cells": fit(folder, "tenth.csv", size // 10, method),
            }
            for what, run in smaller.items():
                show(f"  ten times the {what}: time", whole.seconds / run.seconds, "x", most=15)
                memory = whole.megabytes / run.megabytes
                show(f"  ten times the {what}: memory", memory, "x", most=10)
        show("Largest error of binned K", 100 * binning_error(folder), "%")


if __name__ == "__main__":
    main()
