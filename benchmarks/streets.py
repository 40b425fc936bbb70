"""Models on streets: Vancouver beside spatstat, and a simulated region of a million events.

    python -m benchmarks.streets [--small] [--cap SECONDS]

geoppp's commands are timed whole, from starting Python to the GeoPackage. Its K, and spatstat's
tasks, are timed once the data are read and the events are on the streets; spatstat is stopped at
the cap. Vancouver needs GEOPPP_REFERENCE_DATA, and spatstat needs Rscript.
"""

import argparse
import math
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import geoppp
from benchmarks.harness import GEOPPP, reference_data, run_function, run_process, show
from geoppp.space.streets import load_street_study

CRS, CORNER = "EPSG:32616", np.array([400_000.0, 4_400_000.0])
BLOCK = 90.0  # metres
BANDWIDTH, REACH = 100, 500  # metres, for the density and for K


def write_region(folder: Path, segments: int, events: int) -> None:
    """A crooked grid whose segments have a bend, with tracts, stations and clustered events."""
    random, side = np.random.default_rng(0), math.ceil(math.sqrt(segments / 2)) + 1
    corners = np.stack(np.meshgrid(*[np.arange(side)] * 2), -1) + random.normal(
        0, 0.1, (side, side, 2)
    )
    corners = CORNER + BLOCK * corners
    start = np.vstack([corners[:, :-1].reshape(-1, 2), corners[:-1].reshape(-1, 2)])[:segments]
    end = np.vstack([corners[:, 1:].reshape(-1, 2), corners[1:].reshape(-1, 2)])[:segments]
    bend = (start + end) / 2 + random.normal(0, 3, start.shape)
    lines = shapely.linestrings(np.stack([start, bend, end], axis=1))
    road = random.choice(["Local", "Collector", "Arterial"], segments, p=[0.7, 0.2, 0.1])
    gpd.GeoDataFrame({"road": road}, geometry=lines, crs=CRS).to_file(folder / "streets.gpkg")

    box = shapely.box(*(CORNER - BLOCK), *(CORNER + BLOCK * side))
    seeds = shapely.multipoints(bend[random.choice(segments, segments // 400 + 12, replace=False)])
    tracts = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(seeds)), box)
    columns = {"renters": random.random(len(tracts)), "people": shapely.area(tracts) / 300}
    gpd.GeoDataFrame(columns, geometry=tracts, crs=CRS).to_file(folder / "tracts.gpkg")
    stations = shapely.points(bend[random.choice(segments, 40, replace=False)] + 20)
    gpd.GeoDataFrame(geometry=stations, crs=CRS).to_file(folder / "stations.gpkg")

    field = geoppp.simulate.gaussian_field(box, scale=400, cell_size=BLOCK, crs=CRS, seed=random)
    rate = np.exp(field["field"].ravel()[field.grid.cell_of(bend)] + (road == "Arterial"))
    chosen = random.choice(segments, events, p=rate / rate.sum())
    xy = start[chosen] + random.random((events, 1)) * (end - start)[chosen]
    table = pd.DataFrame((xy + random.normal(0, 5, xy.shape)).round(1), columns=["x", "y"])
    table.to_csv(folder / "events.csv", index=False)


def command(
    title: str, arguments: list, seconds: float | None, megabytes: float | None = None
) -> None:
    with tempfile.TemporaryDirectory() as folder:
        run = run_process([*GEOPPP, *arguments, "--quiet", "-o", Path(folder, "result.gpkg")])
    show(title, run.seconds, "s", most=seconds)
    show("  peak memory", run.megabytes, "MB", most=megabytes)


def k_seconds(folder: str) -> float:
    """With the reading and the snapping, but without compiling."""
    events, options = (
        Path(folder, "vancouver_thefts.csv.gz"),
        {"crs": 32610, "r": range(0, REACH + 1, 10)},
    )
    options["streets"] = Path(folder, "public-streets.shp")
    geoppp.k_function(events, **options | {"r": [1]})
    start = time.perf_counter()
    geoppp.k_function(events, **options)
    return time.perf_counter() - start


def write_for_spatstat(vancouver: Path, folder: Path) -> None:
    """The network as geoppp joins it, and the events as it snaps them."""
    events, streets = vancouver / "vancouver_thefts.csv.gz", vancouver / "public-streets.shp"
    found = load_street_study(events, None, streets, 50.0, 32610)
    edges, position = found.streets.edges, found.events.position
    _, first, nodes = np.unique(edges.nodes, return_index=True, return_inverse=True)
    xy = np.stack([edges.start, edges.end], axis=1).reshape(-1, 2)[first]
    is_used, edge = nodes[:, 0] != nodes[:, 1], edges.edge_at(position)
    places = {
        "seg": np.cumsum(is_used)[edge],
        "tp": (position - edges.offsets[edge]) / edges.length[edge],
    }
    pd.DataFrame(xy, columns=["x", "y"]).to_csv(folder / "nodes.csv", index=False)
    pd.DataFrame(nodes[is_used] + 1, columns=["from", "to"]).to_csv(
        folder / "edges.csv", index=False
    )
    pd.DataFrame(places).to_csv(folder / "events.csv", index=False)


def spatstat(folder: Path, task: str, title: str, cap: int) -> None:
    script = Path(__file__).with_suffix(".R")
    try:
        run = run_process(["timeout", cap, "Rscript", script, folder, task, BANDWIDTH, REACH])
    except subprocess.CalledProcessError as error:
        print(
            f"spatstat, {title}: {f'not done in {cap} s' if error.returncode == 124 else 'failed'}"
        )
        return
    show(f"spatstat, {title}", run.result["seconds"], "s")
    show("  peak memory", run.megabytes, "MB")


def vancouver_tasks(data: Path, cap: int) -> None:
    given = [data / "vancouver_thefts.csv.gz", "--crs", "EPSG:32610"]
    given += ["--streets", data / "public-streets.shp"]
    given += ["--window", data / "vancouver_neighbourhoods.geojson"]
    command("Vancouver: fit with default errors", ["intensity", *given], 10)
    command(
        "Vancouver: fit, smoothed map and hot streets",
        ["intensity", *given, "--smooth", "--hotspots", 0.01],
        10,
    )
    command(
        f"Vancouver: density at {BANDWIDTH} m", ["density", *given, "--bandwidth", BANDWIDTH], 10
    )
    command("Vancouver: density, automatic bandwidth", ["density", *given], 10)
    run = run_function("benchmarks.streets", "k_seconds", str(data))
    show(f"Vancouver: K to {REACH} m", run.result, "s")
    show("  peak memory", run.megabytes, "MB")
    if cap and shutil.which("Rscript") and shutil.which("timeout"):
        with tempfile.TemporaryDirectory() as folder:
            write_for_spatstat(data, Path(folder))
            spatstat(Path(folder), "fit", "lppm with Poisson errors", cap)
            spatstat(Path(folder), "density", f"densityHeat at {BANDWIDTH} m", cap)
            spatstat(Path(folder), "k", f"linearK to {REACH} m", cap)


def region_tasks(segments: int, events: int) -> None:
    with tempfile.TemporaryDirectory() as name:
        write_region(folder := Path(name), segments, events)
        given = [folder / "events.csv", "--crs", CRS, "--streets", folder / "streets.gpkg"]
        given += ["--window", folder / "tracts.gpkg"]
        model = ["--formula", "~ road + renters + log(station)", "--exposure", "people"]
        model += ["--distance", f"station={folder / 'stations.gpkg'}"]
        size = f"{segments:,} segments, {events:,} events"
        command(f"{size}: fit with default errors", ["intensity", *given, *model], 60, 2000)
        command(f"{size}: density, automatic bandwidth", ["density", *given], 60, 2000)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.streets", description=__doc__)
    parser.add_argument("--small", action="store_true", help="a quick run, to see that it works")
    parser.add_argument("--cap", type=int, default=60, help="seconds for each of spatstat's tasks")
    options = parser.parse_args()
    if (dc := reference_data()) and not options.small:
        vancouver_tasks(dc.parent / "vancouver", options.cap)
    region_tasks(*((2000, 10_000) if options.small else (200_000, 1_000_000)))


if __name__ == "__main__":
    main()
