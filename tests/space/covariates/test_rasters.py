import pickle

import geopandas as gpd
import numpy as np
import pytest
import rasterio
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine

from geoppp import InputError, Raster
from geoppp._util.accept import accepting
from geoppp._util.grid import Grid
from geoppp.space import rasters
from geoppp.space.area_support import build_quadrature
from geoppp.space.sampler import resolve_covariates
from geoppp.space.study import load_study
from geoppp.space.zones import Surface
from tests.space.gridded import ORIGIN, UTM, points, sampled, scatter, write_raster

VALUES = np.array([[1.5, 2.5], [3.5, 4.5]], dtype="float32")
CENTRES = [[250, 750], [750, 750], [250, 250], [750, 250]]
NUMBERED = np.arange(200 * 200, dtype="float32").reshape(200, 200)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "z.tif"


def by_rasterio(path, xy):
    with rasterio.open(path) as file:
        there = shapely.get_coordinates(points(xy).to_crs(file.crs).geometry)
        return np.concatenate(list(file.sample(there)))


def test_a_border_goes_east_and_south_and_the_outer_edge_is_inside(path):
    xy = [[500, 750], [250, 500], [500, 500], [0, 1000], [1000, 0], [1000.01, 0], [-0.01, 9]]
    values, _ = sampled(write_raster(path, VALUES), xy)
    assert_array_equal(values, [2.5, 3.5, 4.5, 1.5, 4.5, np.nan, np.nan])
    assert_array_equal(values[:4], by_rasterio(path, xy[:4]))


@pytest.mark.parametrize(
    ("crs", "transform"),
    [
        (UTM, Affine(9, 0, ORIGIN[0] - 99, 0, 8, ORIGIN[1] - 99)),
        (UTM, Affine(-9, 0, ORIGIN[0] + 1200, 0, -8, ORIGIN[1] + 1200)),
        (UTM, Affine(8, 3, ORIGIN[0] - 600, 3, -8, ORIGIN[1] + 1050)),
        ("EPSG:4326", Affine(1e-4, 0, -75.003, 0, -1e-4, 38.863)),
        ("+proj=utm +zone=18 +datum=WGS84 +units=us-ft", Affine(30, 0, 164e4, 0, -30, 14112e3)),
    ],
    ids=["south-up", "east-to-west", "rotated", "degrees", "feet"],
)
def test_any_grid_gives_the_pixel_that_gdal_gives(path, crs, transform):
    xy = scatter(60)
    values, _ = sampled(write_raster(path, NUMBERED, transform=transform, crs=crs), xy)
    assert_array_equal(values, by_rasterio(path, xy))


def test_longitudes_from_0_to_360(tmp_path):
    east, west = (
        write_raster(tmp_path / f"{x}.tif", NUMBERED, transform=transform, crs="EPSG:4326")
        for x in (284.997, -75.003)
        for transform in [Affine(1e-4, 0, x, 0, -1e-4, 38.863)]
    )
    assert_array_equal(sampled(east, scatter(20))[0], by_rasterio(west, scatter(20)))


def test_a_world_raster_under_a_window_across_the_antimeridian(path):
    world = np.tile(np.arange(1.0, 361), (180, 1))
    write_raster(path, world, transform=Affine(1, 0, -180, 0, -1, 90), crs="EPSG:4326")
    window = gpd.GeoDataFrame(geometry=[shapely.box(179, -17, 181, -16)], crs=4326)
    events = gpd.GeoDataFrame(geometry=shapely.points([179.5, -179.5], -16.5), crs=4326)
    study = load_study(events, window)
    sampler = resolve_covariates(["z"], {"z": path}, study, event_columns=False)
    assert sampler.at_events(study).z.tolist() == [360, 1]
    pieces, _ = build_quadrature(study, sampler, exposure="z", cell_size=10_000)
    assert pieces.weight.sum() == pytest.approx(361, rel=1e-3)


@pytest.mark.parametrize("how", ["value", "nan", "mask", -9999, -3.4028235e38, np.inf])
def test_nodata_however_it_is_marked(path, how):
    values = VALUES.copy()
    values[0, 1] = {"value": 77, "nan": np.nan, "mask": 2.5}.get(how, how)
    write_raster(path, values, nodata=77 if how == "value" else None)
    if how == "mask":
        with rasterio.open(path, "r+") as file:
            file.write_mask(values != 2.5)
    found, notes = sampled(path, CENTRES)
    assert_array_equal(found, [1.5, np.nan, 3.5, 4.5])
    assert ("does not declare it" in notes) == (not isinstance(how, str))


def test_a_doubtful_code_is_refused_unless_it_is_accepted(path):
    with pytest.raises(InputError, match="pixels of 255, though all others lie from 3 to 20"):
        sampled(write_raster(path, np.uint8([[3, 255], [9, 20]])), CENTRES)
    with accepting("codes"):
        assert sampled(path, CENTRES)[0][1] == 255
    assert not sampled(write_raster(path, np.uint8([[3, 255], [90, 200]])), CENTRES)[1]


def test_scale_and_offset_apply_to_values_but_hide_no_code(path):
    write_raster(path, np.int16([[10, -9999], [30, -1]]), nodata=-1)
    with rasterio.open(path, "r+") as file:
        file.scales, file.offsets = [0.1], [5]
    found, notes = sampled(path, CENTRES)
    assert_allclose(found, [6, np.nan, 8, np.nan])
    assert "-9999 were taken as missing" in notes


def test_bands_by_number_and_by_name(path):
    write_raster(path, [VALUES, 10 * VALUES])
    with rasterio.open(path, "r+") as file:
        file.descriptions = ("day", "night")
    assert "has 2 bands; band 1 was used" in sampled(path, CENTRES)[1]
    for band in (2, "night"):
        assert sampled(Raster(path, band), CENTRES)[0][0] == 15
    with pytest.raises(InputError, match=r"no band 3 in z\.tif: it has 2 bands"):
        sampled(Raster(path, 3), CENTRES)
    with pytest.raises(InputError, match="Did you mean 'night'"):
        sampled(Raster(path, "nigth"), CENTRES)


def test_one_of_the_rasters_in_a_geopackage(tmp_path):
    path, transform = tmp_path / "z.gpkg", Affine(500, 0, ORIGIN[0], 0, -500, ORIGIN[1] + 1000)
    for name, factor in (("day", 1), ("night", 10)):
        table = {"RASTER_TABLE": name, "APPEND_SUBDATASET": "YES"}
        with rasterio.open(path, "w", "GPKG", 2, 2, 1, UTM, transform, "float32", **table) as file:
            file.write(factor * VALUES, 1)
        assert sampled(f"{path}|layername={name}", CENTRES)[0][0] == 1.5 * factor
    with pytest.raises(InputError, match=r"several rasters .* 'z\.gpkg\|layername=day'"):
        sampled(path, CENTRES)
    with pytest.raises(InputError, match="Did you mean 'night'"):
        sampled(f"{path}|layername=nigth", CENTRES)


def test_a_surface_in_memory_is_a_raster():
    grid = Grid(ORIGIN[0], ORIGIN[1] + 1000, 500, 500, 2, 2)
    surface = Surface(grid, points(CENTRES).crs, {"a": VALUES, "b": -VALUES})
    assert_array_equal(sampled(surface, CENTRES)[0], VALUES.ravel())
    assert_array_equal(sampled(Raster(surface, "b"), CENTRES)[0], -VALUES.ravel())


def test_only_the_window_of_a_national_raster_is_read(path):
    transform = Affine(10, 0, ORIGIN[0] - 4e5, 0, -10, ORIGIN[1] + 4e5 + 1000)
    layout = {"tiled": True, "sparse_ok": True, "blockxsize": 512, "blockysize": 512}
    with rasterio.open(
        path, "w", "GTiff", 10**5, 10**5, 1, UTM, transform, "float32", **layout
    ) as f:
        f.write(NUMBERED, 1, window=((40_000, 40_200), (40_000, 40_200)))  # of 40 GB
    assert sampled(path, [[15, 995], [1995, -995]])[0].tolist() == [1, NUMBERED[-1, -1]]


@pytest.mark.parametrize("surveyed", [0, 10**9])
def test_reading_by_tiles_gives_the_same_values_and_notes(path, monkeypatch, surveyed):
    values = NUMBERED.copy()
    values[100, 100] = -9999
    held = sampled(write_raster(path, values), scatter(200))
    for name, value in {"HELD_PIXELS": 0, "TILE": 64, "SURVEYED_PIXELS": surveyed}.items():
        monkeypatch.setattr(rasters, name, value)
    tiled = sampled(path, scatter(200))
    assert_array_equal(tiled[0], held[0])
    assert tiled[1] == held[1] != ""


@pytest.mark.parametrize(
    ("categories", "labels", "levels"),
    [
        (True, ["7", "2", "2", "5"], ["2", "5", "7"]),
        (np.array([7, 5, 2]), ["7", "2", "2", "5"], ["7", "5", "2"]),
        ({5: "Town", 7: "Wood", 2: "Town"}, ["Wood", "Town", "Town", "Town"], ["Town", "Wood"]),
    ],
)
def test_categories(path, categories, labels, levels):
    write_raster(path, np.uint8([[7, 2], [2, 5]]))
    found, _ = sampled(Raster(path, categories=categories), [*CENTRES, [-5, 0]])
    assert (found[:4].tolist(), list(found.cat.categories)) == (labels, levels)
    assert found.isna()[4]


def test_a_raster_with_no_crs_takes_the_one_that_is_named(path):
    write_raster(path, VALUES, crs=None)
    assert sampled(path, CENTRES, crs=UTM)[0][3] == 4.5
    with pytest.raises(InputError, match=r"has no CRS\. Name it \(crs=, --crs\)"):
        sampled(path, CENTRES)


def test_a_sampler_survives_pickling_and_the_loss_of_its_file(path):
    study = load_study(points(CENTRES))
    sampler = resolve_covariates(
        ["z"], {"z": write_raster(path, VALUES)}, study, event_columns=True
    )
    assert sampler.paths == (path.resolve(),)
    path.unlink()
    assert_array_equal(pickle.loads(pickle.dumps(sampler)).at_events(study).z, VALUES.ravel())


@pytest.mark.parametrize(
    ("values", "options", "categories", "message"),
    [
        (VALUES, {"corner": (9000, 1000)}, None, "does not reach the study area"),
        (VALUES, {"crs": "EPSG:4326"}, None, "does not reach the study area"),
        (VALUES * 0, {"nodata": 0}, None, "has no data in the study area"),
        (VALUES, {}, True, "does not hold classes"),
        (VALUES - 0.5, {}, {1: "a", 2: "b"}, "does not list: '3', '4'"),
        (VALUES, {}, ["Wood", "Town"], "Give a dict from whole-number code to label"),
        (VALUES * 1j, {}, None, "complex numbers"),
    ],
)
def test_refusals(path, values, options, categories, message):
    with pytest.raises(InputError, match=message):
        sampled(Raster(write_raster(path, values, **options), categories=categories), CENTRES)


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_files_that_are_no_usable_raster(path, city):
    with pytest.raises(InputError, match="does not exist"):
        sampled(path, CENTRES)
    with pytest.raises(InputError, match="use Distance, Density or Polygons"):
        sampled(city / "stations.geojson", CENTRES)
    with pytest.raises(InputError, match="does not say where its pixels lie"):
        sampled(write_raster(path, VALUES, transform=Affine.identity()), CENTRES)
    path.write_bytes(write_raster(path, NUMBERED).read_bytes()[:50_000])
    with pytest.raises(InputError, match="cannot be read as a raster"):
        sampled(path, CENTRES)
