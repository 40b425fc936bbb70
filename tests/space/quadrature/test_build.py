from contextlib import nullcontext

import numpy as np
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal
from rasterio import Affine
from scipy.integrate import quad

from geoppp import Density, Distance, InputError, Polygons, Raster
from geoppp._util.grid import KM2
from geoppp.space import area_support as cutting
from tests.space.gridded import (
    ORIGIN,
    layer,
    points,
    quadrature,
    ragged_zones,
    scatter,
    write_raster,
)

HALVES = [shapely.box(0, 0, 500, 1000), shapely.box(500, 0, 1000, 1000)]
ROUGH = np.random.default_rng(1).random((100, 100))
DEGREES = {"transform": Affine(2e-4, 0, -75.003, 0, -2e-4, 38.863), "crs": "EPSG:4326"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "z.tif"


def on_borders(zones):
    """Events at the zones' corners, and up to a metre from them."""
    corners = shapely.get_coordinates(zones)
    return np.vstack(
        [corners, corners + np.random.default_rng(0).uniform(-0.7, 0.7, corners.shape)]
    )


@pytest.mark.parametrize(("seed", "cell_size"), [(0, 9.7), (1, 50), (2, 333), (3, 5000), (4, None)])
def test_each_zone_keeps_its_area_its_exposure_and_its_events(seed, cell_size, path):
    zones = ragged_zones(seed)
    people = np.arange(1.0, len(zones) + 1)
    covariates = {"z": write_raster(path, ROUGH[:7, :7]), "d": Distance(points(scatter(2, seed)))}
    window, xy = layer(zones, people=people), np.vstack([scatter(200), on_borders(zones)])
    study, q, events = quadrature(
        xy, window, covariates, ["people"], exposure="people", cell_size=cell_size
    )
    assert_allclose(np.bincount(q.zone, q.area), shapely.area(zones), rtol=1e-6)
    assert q.area.sum() == pytest.approx(study.window.area, rel=1e-10)
    assert_allclose(np.bincount(q.zone, q.weight), people, rtol=1e-8)
    assert (events.piece >= 0).all() and (q.weight > 0).all() and (np.diff(q.cell) >= 0).all()
    assert_array_equal(q.zone[events.piece], study.zone)
    assert_array_equal(q.data.people.to_numpy()[events.piece], people[study.zone])
    assert_array_equal(q.cell[events.piece[:50]], q.grid.cell_of(study.xy[:50]))
    assert_array_equal(q.locate(study.xy), events.piece)


def test_cells_are_split_where_any_polygon_layer_changes():
    first, second = ragged_zones(0), ragged_zones(1, 5)
    covariates = {
        name: Polygons(layer(zones, code=np.arange(len(zones))).to_crs(4326), "code")
        for name, zones in (("a", first), ("b", second))
    }
    _, q, events = quadrature(scatter(400), layer(HALVES), covariates, cell_size=170)
    shared = shapely.intersection(first[:, None], second)
    found = np.zeros((2, *shared.shape))
    np.add.at(found, (q.zone, q.data.a.astype(int), q.data.b.astype(int)), q.area)
    assert_allclose(
        found, [shapely.area(shapely.intersection(shared, h)) for h in HALVES], atol=1e-3
    )
    kept = events.piece >= 0
    assert_array_equal(kept, events.data.notna().all(axis=1))
    assert_array_equal(q.data.to_numpy()[events.piece[kept]], events.data[kept])


@pytest.mark.parametrize("cell_size", [20, 37, 250])
def test_a_finer_raster_is_averaged_exactly_for_pieces_and_events_alike(path, cell_size):
    _, q, events = quadrature(
        scatter(50), covariates={"z": write_raster(path, ROUGH)}, cell_size=cell_size
    )
    metres = np.kron(ROUGH, np.ones((10, 10)))
    assert q.data.z[0] == pytest.approx(metres[:cell_size, :cell_size].mean())
    assert q.data.z @ q.area / KM2 == pytest.approx(ROUGH.mean())
    assert len(q.cell) == q.grid.size
    assert_array_equal(events.data.z, q.data.z.to_numpy()[events.piece])
    assert "The 10 m pixels of 'z' were averaged" in q.notes[0]


@pytest.mark.parametrize("cell_size", [None, 100, 73])
def test_pixels_as_large_as_the_cells_are_never_blended(path, cell_size):
    xy = np.vstack([scatter(50), [[100, 900], [300, 300], [1000, 0]]])
    raster = write_raster(path, ROUGH[:11, :11], 100, corner=(-30, 1000))
    _, q, events = quadrature(xy, covariates={"z": raster}, cell_size=cell_size)
    widths = np.array([0.07, *[0.1] * 9, 0.03])
    assert np.exp(5 * q.data.z) @ q.area / KM2 == pytest.approx(
        0.1 * (np.exp(5 * ROUGH[:10, :11]) @ widths).sum()
    )
    assert_array_equal(events.data.z[:-1], q.data.z.to_numpy()[events.piece[:-1]])
    assert events.data.z[50] == ROUGH[1, 1]


@pytest.mark.parametrize("how", ["categories", "C()", "few values"])
def test_classes_keep_their_exact_areas_in_coarse_cells(path, how):
    codes = (ROUGH**3 * (5 if how == "few values" else 60)).astype("uint8")
    raster = Raster(write_raster(path, codes), categories=how == "categories")
    classes = ["z"] * (how == "C()")
    _, q, events = quadrature(
        scatter(300), covariates={"z": raster}, classes=classes, cell_size=130
    )
    assert_allclose(np.bincount(q.data.z.astype(int), q.area), np.bincount(codes.ravel()) * 100)
    assert events.data.z.tolist() == q.data.z[events.piece].tolist()


@pytest.mark.parametrize("cell_size", [None, 130])
def test_missing_area_leaves_with_its_events_and_is_counted(path, cell_size):
    values = ROUGH[:, :90].copy()  # the raster stops 100 m short
    values[:25, :40] = np.nan
    xy = scatter(500)
    lost = (xy[:, 0] > 900) | ((xy[:, 0] < 400) & (xy[:, 1] > 750))
    _, q, events = quadrature(
        xy, covariates={"z": write_raster(path, values, 10)}, cell_size=cell_size
    )
    assert q.area.sum() == pytest.approx(0.8 * KM2)
    assert_array_equal(events.piece < 0, lost)
    assert_array_equal(q.locate(np.vstack([xy, [-5, 5]]) + ORIGIN) < 0, [*lost, True])
    note = f"Left out 0.2 km² (20% of the window) and {lost.sum()} events where 'z' is missing."
    assert note in q.notes


def test_events_at_zero_or_missing_exposure_are_reported():
    window = layer([shapely.box(x, 0, x + 250, 1000) for x in (0, 250, 500)], people=[0, 7, None])
    xy = [[10, 10], [20, 10], [300, 10], [600, 10]]
    _, q, events = quadrature(xy, window, names=["people"], exposure="people", cell_size=300)
    assert (events.piece >= 0).tolist() == [False, False, True, False]
    assert q.notes == (
        "The exposure 'people' totals 7 in the area used.",
        "Left out 0.25 km² (33.3% of the window) and 1 event where 'people' is missing.",
        "Left out 0.25 km² (33.3% of the window) and 2 events where the exposure 'people' is zero.",
    )


@pytest.mark.parametrize(
    ("name", "doubted"),
    [("density", True), ("POPDENS20", True), ("pop_per_km2", True), ("pop_per_tract", False)],
)
def test_an_exposure_named_like_a_density_is_refused(name, doubted):
    window = layer(HALVES, **{name: [40, 30]})
    with pytest.raises(InputError, match="looks like a density") if doubted else nullcontext():
        quadrature(scatter(9), window, names=[name], exposure=name, cell_size=300)


def test_a_polygon_that_overhangs_the_window_brings_only_its_share():
    districts = layer([shapely.box(-1500, 0, 500, 1000), HALVES[1]], people=[400, 30])
    covariates = {"people": Polygons(districts, "people")}
    _, q, _ = quadrature(scatter(9), covariates=covariates, exposure="people", cell_size=300)
    assert q.weight.sum() == pytest.approx(130)


@pytest.mark.parametrize("cell_size", [15, 140])
@pytest.mark.parametrize("placing", [{"pixel": 13, "corner": (-7, 1111)}, DEGREES])
def test_counts_per_pixel_keep_their_total_in_each_zone(path, placing, cell_size):
    counts, zones = np.where(ROUGH < 0.3, 0, 50 * ROUGH), ragged_zones(2, 4)[:-2]
    transform = placing.get("transform", Affine(13, 0, ORIGIN[0] - 7, 0, -13, ORIGIN[1] + 1111))
    row, column = np.indices(counts.shape).reshape(2, -1)
    x, y = transform.c + column * transform.a, transform.f + row * transform.e
    pixels = shapely.box(x, y + transform.e, x + transform.a, y)
    there = layer(shapely.segmentize(zones, 20)).to_crs(placing.get("crs", 32618)).geometry.values
    zone, pixel = shapely.STRtree(pixels).query(there, "intersects")
    shares = (
        shapely.area(shapely.intersection(np.asarray(there)[zone], pixels[pixel])) / pixels[0].area
    )
    covariates = {"people": write_raster(path, counts, **placing)}
    _, q, _ = quadrature(
        scatter(300), layer(zones), covariates, exposure="people", cell_size=cell_size
    )
    expected = np.bincount(zone, shares * counts.ravel()[pixel])
    assert_allclose(np.bincount(q.zone, q.weight), expected, rtol=1e-5)
    assert (q.weight > 0).all()
    assert any("the exposure 'people' is zero" in note for note in q.notes)


@pytest.mark.parametrize(
    "centre", [(500, 500), (525, 525), (500 + 25 / 64, 500 + 25 / 64), (511, 493)]
)
@pytest.mark.parametrize("power", [-1, -0.5])
def test_log_distance_integrates_soundly_round_a_point(centre, power):
    disc = shapely.Point(centre).buffer(400, quad_segs=256)
    window = layer([disc, shapely.box(0, 0, 1000, 1000) - disc])
    _, q, _ = quadrature(scatter(5), window, {"d": Distance(points([centre]))}, cell_size=50)
    distance, area = q.data.d[q.zone == 0], q.area[q.zone == 0]
    total = 2 * np.pi * 400 ** (power + 2) / (power + 2)
    assert distance**power @ area == pytest.approx(total, rel=2e-3)
    mean_log = np.average(np.log(distance), weights=distance**power * area)
    assert mean_log == pytest.approx(
        np.log(400) - 1 / (power + 2), abs=0.01 if power == -1 else 0.002
    )


def test_log_distance_integrates_soundly_along_a_line_through_the_cells_centres():
    road = layer(shapely.LineString([(0, 0), (1000, 1000)]))
    _, q, _ = quadrature(scatter(5), covariates={"d": Distance(road)}, cell_size=100)
    reach = 1000 / np.sqrt(2)
    mean_log = quad(lambda d: np.log(d) * 2 * (reach - d) / reach**2, 0, reach)[0]
    assert np.log(q.data.d) @ q.area / KM2 == pytest.approx(mean_log, abs=0.004)


def test_distance_is_zero_just_inside_polygons_and_exact_at_events():
    park = layer(shapely.box(110, 110, 410, 410))
    _, q, events = quadrature(
        [[200, 200], [413, 414]], covariates={"d": Distance(park)}, cell_size=100
    )
    assert q.area[q.data.d == 0].sum() == pytest.approx(0.09 * KM2, rel=0.01)
    assert_allclose(events.data.d, [0, 5])


def test_the_default_grid_follows_the_finest_raster(tmp_path):
    covariates = {
        "coarse": write_raster(tmp_path / "a.tif", ROUGH, 25),
        "fine": write_raster(tmp_path / "b.tif", np.tile(ROUGH, (2, 2)), 6, corner=(-20, 1001)),
    }
    grid = quadrature(scatter(5), covariates=covariates)[1].grid
    assert (grid.dx, grid.dy, grid.west - ORIGIN[0], grid.north - ORIGIN[1]) == (6, 6, -2, 1001)
    assert quadrature(scatter(5), covariates={"z": covariates["coarse"]})[1].grid.dx == 5


def test_too_fine_a_raster_gets_whole_multiples_and_then_a_sample(path, monkeypatch):
    for name, value in {"MAX_WINDOW_CELLS": 500, "USUAL_CELLS": 100, "LARGEST_MESH": 2000}.items():
        monkeypatch.setattr(f"geoppp.space.cuts.{name}", value)
    _, q, _ = quadrature(scatter(5), covariates={"z": write_raster(path, ROUGH)})
    assert q.grid.dx == 50
    assert "too many to use all; one was read every 25 m" in q.notes[1]


def test_a_density_gets_cells_to_suit_its_radius_or_a_note():
    covariates = {"z": Density(points(scatter(30)), 32)}
    assert quadrature(scatter(5), covariates=covariates)[1].grid.dx == 4
    assert (
        "coarse for the 32 m"
        in quadrature(scatter(5), covariates=covariates, cell_size=50)[1].notes[0]
    )


def test_strips_change_nothing(path, monkeypatch):
    covariates = {"z": write_raster(path, ROUGH, **DEGREES), "d": Distance(points([[400, 400]]))}
    inputs = scatter(99), layer(ragged_zones(0)), covariates
    _, whole, in_whole = quadrature(*inputs, cell_size=45)
    monkeypatch.setattr(cutting, "STRIP_CELLS", 9000)
    _, strips, in_strips = quadrature(*inputs, cell_size=45)
    assert_allclose(strips.data, whole.data)
    assert_array_equal(in_strips.piece, in_whole.piece)


@pytest.mark.parametrize(
    ("people", "options", "message"),
    [
        ([1, 2], {"cell_size": 0.01}, "past the limit of 16,000,000 cells. Use a cell size of"),
        ([1, 2], {"cell_size": -5}, "cell_size must be a positive number"),
        ([1, -2], {"exposure": "people"}, "goes down to -2"),
        (["a", "b"], {"exposure": "people"}, "holds classes"),
        ([0, 0], {"exposure": "people"}, "No part of the window is left"),
        ([None, 1], {}, "No event is left.*'people' is missing"),
    ],
)
def test_refusals(people, options, message):
    with pytest.raises(InputError, match=message):
        quadrature([[9, 9]], layer(HALVES, people=people), names=["people"], **options)


def test_events_geocoded_onto_the_features_are_pointed_out():
    covariates = {"bars": Distance(points(scatter(8, seed=1)))}
    assert not quadrature(scatter(2000), covariates=covariates, cell_size=100)[1].notes
    xy = np.vstack([scatter(200), scatter(8, seed=1)])
    [note] = quadrature(xy, covariates=covariates, cell_size=100)[1].notes
    assert note.startswith("8 events lie within 1 m of the features of 'bars'")
