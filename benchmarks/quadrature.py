"""Covariates and quadrature at scale, on a simulated region: python -m benchmarks.quadrature

The largest case has 1,000,000 events, 2,000 tracts, 5 rasters and 1,000,000 cells. The rasters are
either on the grid, or differ from it and from each other in resolution, origin and CRS.
"""

import sys
import tempfile
import time
from pathlib import Path

import geopandas as gpd
import numpy as np
import pyproj
import rasterio
import shapely

from benchmarks.harness import run_function, show
from geoppp.space.area_support import build_quadrature
from geoppp.space.sampler import resolve_covariates
from geoppp.space.study import load_study

CRS, WEST, SOUTH, CELL = "EPSG:32616", 400_000, 4_600_000, 30
RASTERS = {  # CRS, pixel in cells, and shift in metres
    "aligned": [(CRS, 1, 0)] * 5,
    "mixed": [(CRS, 1, 0), (CRS, 0.5, 0), (CRS, 3, 7), ("EPSG:4326", 1, 0), ("EPSG:5070", 1, 0)],
}


def write_raster(path, side, crs, pixel, shift, rng):
    to_raster = pyproj.Transformer.from_crs(CRS, crs, always_xy=True)
    box = (WEST - shift, SOUTH, WEST + side, SOUTH + side + shift)
    west, south, east, north = box if crs == CRS else to_raster.transform_bounds(*box)
    step = CELL * pixel / (100_000 if crs == "EPSG:4326" else 1)
    shape = [int(np.ceil(length / step)) for length in (north - south, east - west)]
    transform = rasterio.Affine(step, 0, west, 0, -step, north)
    with rasterio.open(path, "w", "GTiff", *shape[::-1], 1, crs, transform, "float32") as raster:
        raster.write(rng.random(shape, np.float32), 1)


def measure(share, rasters):
    """Seconds to read the covariates and cut the pieces, at a share of the largest case."""
    rng, side = np.random.default_rng(0), CELL * round(1000 * share**0.5)
    box = shapely.box(WEST, SOUTH, WEST + side, SOUTH + side)
    centres, xy = (rng.random((int(n * share), 2)) * side + [WEST, SOUTH] for n in (2e3, 1e6))
    cells = shapely.voronoi_polygons(shapely.multipoints(centres), extend_to=box)
    polygons = shapely.segmentize(shapely.intersection(shapely.get_parts(cells), box), 25)
    columns = {"people": rng.integers(500, 5000, len(polygons))}
    tracts = gpd.GeoDataFrame(columns, geometry=polygons, crs=CRS)
    study = load_study(gpd.GeoDataFrame(geometry=gpd.points_from_xy(*xy.T), crs=CRS), tracts)
    with tempfile.TemporaryDirectory() as folder:
        covariates = {f"z{i}": Path(folder) / f"{i}.tif" for i in range(5)}
        for path, layout in zip(covariates.values(), RASTERS[rasters], strict=True):
            write_raster(path, side, *layout, rng)
        start = time.process_time()
        sampler = resolve_covariates(
            [*covariates, "people"], covariates, study, event_columns=False
        )
        build_quadrature(study, sampler, exposure="people", cell_size=CELL)
        return time.process_time() - start


def main(shares=(0.25, 1)):
    for rasters in RASTERS:
        for share in shares:
            run = run_function("benchmarks.quadrature", "measure", share, rasters)
            what = f"{share * 1e6:,.0f} events and cells, {rasters} rasters"
            show(f"{what}: CPU time", run.result, "s", most=15)
            show(f"{what}: peak of the process", run.megabytes, "MB", most=1000)


if __name__ == "__main__":
    main((0.01,)) if "--small" in sys.argv else main()
