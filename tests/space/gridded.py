"""Small rasters, windows and quadratures for tests."""

import geopandas as gpd
import numpy as np
import rasterio
import shapely

from geoppp.space.area_support import build_quadrature
from geoppp.space.sampler import resolve_covariates
from geoppp.space.study import load_study

UTM = "EPSG:32618"
ORIGIN = np.array([500_000.0, 4_300_000.0])
SQUARE = shapely.box(0, 0, 1000, 1000)


def layer(shapes, **columns):
    """Shapes given in metres from ``ORIGIN``, as a layer."""
    moved = shapely.transform(np.atleast_1d(shapes), lambda xy: xy + ORIGIN)
    return gpd.GeoDataFrame(columns, index=range(len(moved)), geometry=moved, crs=UTM)


def points(xy, **columns):
    return layer(shapely.points(np.asarray(xy, dtype=float)), **columns)


def scatter(count, seed=0):
    return np.random.default_rng(seed).random((count, 2)) * 1000


def write_raster(path, values, pixel=None, corner=(0, 1000), *, transform=None, crs=UTM, **options):
    """By default the pixels fill ``SQUARE``."""
    values = np.asarray(values)
    bands = values.reshape(-1, *values.shape[-2:])
    pixel = pixel or 1000 / bands.shape[2]
    west, north = ORIGIN + corner
    transform = transform or rasterio.Affine(pixel, 0, west, 0, -pixel, north)
    shape = bands.shape[::-1]
    with rasterio.open(path, "w", "GTiff", *shape, crs, transform, bands.dtype, **options) as file:
        file.write(bands)
    return path


def sampled(covariate, xy, window=SQUARE, crs=None):
    """A covariate's values at points, and its notes."""
    study = load_study(points([[500, 500]]), layer(window), crs)
    sampler = resolve_covariates(["z"], {"z": covariate}, study, event_columns=False)
    return sampler.at_points(np.asarray(xy) + ORIGIN).z, " ".join(sampler.notes)


def quadrature(xy, window=SQUARE, covariates=None, names=(), classes=(), **options):
    """The study, its support, and its events on that."""
    window = window if isinstance(window, gpd.GeoDataFrame) else layer(window)
    study = load_study(points(xy), window)
    names = [*(covariates or ()), *names]
    sampler = resolve_covariates(names, covariates, study, event_columns=False, classes=classes)
    return study, *build_quadrature(study, sampler, **options)


def ragged_zones(seed, count=12):
    """Zones that tile a blob with holes, then an island and a sliver a centimetre wide."""
    rng = np.random.default_rng(seed)
    blobs = shapely.buffer(shapely.points(rng.uniform(250, 750, (6, 2))), 220, quad_segs=3)
    holes = shapely.buffer(shapely.points(rng.uniform(300, 700, (3, 2))), 40, quad_segs=2)
    land = shapely.union_all(blobs) - shapely.union_all(holes)
    cells = shapely.voronoi_polygons(shapely.multipoints(scatter(count, seed)), extend_to=SQUARE)
    zones = shapely.intersection(shapely.get_parts(cells), land)
    extras = [shapely.box(985, 985, 991, 993), shapely.Polygon([(3, 2), (900, 9), (900, 9.01)])]
    return np.array([*zones[shapely.area(zones) > 0], *extras])
