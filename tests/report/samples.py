"""Small layers for the tests of the writers."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pyproj
import shapely

from geoppp._util.grid import Grid
from geoppp.io.content import RasterLayer, Shading, VectorLayer

FORMAT_1 = Path(__file__).with_name("format_1.gpkg")
ODD = '<b>"A&B"</b>\'; --'
UTM = pyproj.CRS(32616)


def zones(crs=UTM, **columns):
    """Three squares in a row; the last has no value."""
    squares = [shapely.box(500_000 + x, 4e6, 500_100 + x, 4e6 + 100) for x in (0, 100, 200)]
    table = gpd.GeoDataFrame({"z": [-2.5, 3.5, np.nan], **columns}, geometry=squares, crs=crs)
    return VectorLayer("residuals", table, "Zones", (Shading(ODD, "z", "z"),))


def raster(name="intensity", crs=UTM, side=300):
    """Random values, with a corner larger than a tile left blank."""
    values = np.random.default_rng(0).random((side, side + 20))
    values[:260, :260] = np.nan
    return RasterLayer(name, values, Grid(500_000, 4e6, 10, 20, *values.shape), crs, "Values")
