"""Exposures that are densities, and rasters in zips or with a CRS of their own."""

import zipfile

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely

import geoppp
from geoppp.space.area_support import build_quadrature
from geoppp.space.cuts import density_notes
from geoppp.space.rasters import open_band
from geoppp.space.sampler import resolve_covariates
from geoppp.space.study import load_study

SIDES = np.geomspace(100, 1000, 12)
EDGES = np.append(0, SIDES.cumsum())
SQUARES = [shapely.box(x, 0, x + side, side) for x, side in zip(EDGES, SIDES, strict=False)]
ZONES = gpd.GeoDataFrame({"people": 1000 + 40 * (np.arange(12) % 3)}, geometry=SQUARES)
ZONES["crowding"] = ZONES.people / SIDES**2 * 1e6
STUDY = load_study(gpd.GeoDataFrame(geometry=ZONES.centroid), ZONES, "local")


def raster(path, value):
    transform = rasterio.Affine(100, 0, 0, 0, -100, 1000)
    with rasterio.open(path, "w", "GTiff", 60, 10, 1, transform=transform, dtype="float32") as file:
        file.write(np.full((1, 10, 60), value))
    return path


def total_and_warnings(covariate):
    sampler = resolve_covariates(["e"], {"e": covariate}, STUDY, event_columns=False)
    weights = build_quadrature(STUDY, sampler, exposure="e", cell_size=200)[0].weight
    return weights.sum(), " ".join(density_notes("e", sampler.fields["e"]))


def test_a_column_that_is_a_density():
    people = pytest.approx(ZONES.people.sum())
    assert total_and_warnings(geoppp.Polygons(ZONES, "people")) == (people, "")
    assert total_and_warnings(geoppp.Polygons(ZONES, "crowding", per_km2=True)) == (people, "")
    assert "smallest polygons" in total_and_warnings(geoppp.Polygons(ZONES, "crowding"))[1]


def test_a_raster_that_is_a_density(tmp_path):
    path, km2 = raster(tmp_path / "a.tif", 5000), (SIDES**2).sum() / 1e6
    assert total_and_warnings(geoppp.Raster(path, per_km2=True)) == (pytest.approx(5000 * km2), "")
    assert "its values" in total_and_warnings(path)[1]
    with pytest.raises(geoppp.InputError, match="name of its file"):
        total_and_warnings(raster(tmp_path / "usa_pd_2020.tif", 20))
    assert not total_and_warnings(raster(tmp_path / "usa_ppp_2020.tif", 20))[1]


def test_rasters_in_a_zip(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "maps.zip", "w") as archive:
        archive.write(raster(tmp_path / "a.tif", 1), "data/a.tif")
    assert next(open_band(path, 1).read([(0, 1, 0, 1)])) == 1
    with zipfile.ZipFile(path, "a") as archive:
        archive.write(raster(tmp_path / "b.tif", 2), "b.tif")
    with pytest.raises(geoppp.InputError, match="several rasters"):
        open_band(path, 1)
    band = open_band(f"{path}|layername=b|crs=EPSG:32617", 1)
    assert next(band.read([(0, 1, 0, 1)])) == 2 and band.crs.to_epsg() == 32617
