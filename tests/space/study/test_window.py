"""The CRS rule, the repair of polygons, and the zone of a point."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
from shapely import box

from geoppp import InputError
from geoppp.space.window import load_window, load_zones


def local(*shapes, **columns):
    _, window, notes = load_window(gpd.GeoDataFrame(columns, geometry=list(shapes)), "local")
    return window, " ".join(notes)


def true_area(polygon):
    dense = shapely.segmentize(polygon, 0.01)
    return abs(pyproj.Geod(ellps="WGS84").geometry_area_perimeter(dense)[0])


@pytest.mark.parametrize(
    ("centre", "crs", "working"),
    [
        ((-77, 38.9), 4326, 32618),
        ((-77, 38.9), 26985, 26985),  # Maryland, in metres
        ((-77, 38.9), 2248, 32618),  # Maryland, in feet
        ((-77, 38.9), 3857, 32618),
        ((-77, 38.9), 32614, 32618),  # four zones away
        ((-77, 38.9), "EPSG:26985+5703", 26985),
        ((36.8, -1.3), 3857, 32737),  # on the equator, Web Mercator is still 0.7% too tall
        ((2.3, 48.8), 4807, 32631),  # grads east of Paris
        ((18, 59.3), 3006, 3006),  # northing first
    ],
)
def test_the_crs_rule(centre, crs, working):
    square = shapely.Point(centre).buffer(0.05, cap_style="square")
    frame, window, _ = load_window(gpd.GeoSeries([square], crs=4326).to_crs(crs))
    assert frame.crs.to_epsg() == working
    assert window.area == pytest.approx(true_area(square), rel=2e-3)


def test_a_window_as_wide_as_a_country():
    country = box(-124, 30, -70, 49)
    frame, window, _ = load_window(country, 4326)
    assert "equal-area projection centred on longitude -97.00, latitude 39.50" in frame.description
    assert window.area == pytest.approx(true_area(country), rel=1e-6)
    along_the_parallels = np.array([[-97, 48.999], [-97, 49.001], [-97, 30.001], [-97, 29.999]])
    xy = frame.transform_from(along_the_parallels, pyproj.CRS(4326))
    assert window.locate(xy).tolist() == [0, -1, 0, -1]


def test_a_window_200_metres_wide():
    plot = gpd.GeoSeries([box(326000, 4306000, 326200, 4306200)], crs=32618)
    _, window, _ = load_window(plot.to_crs(4326))
    assert window.area == pytest.approx(40_000, rel=1e-9)
    assert window.is_rectangle


@pytest.mark.parametrize(
    "shapes",
    [
        [box(179.9, -17, 180, -16.8), box(-180, -17, -179.8, -16.8)],
        [box(179.9, -17, 180, -16.8).union(box(-180, -17, -179.8, -16.8))],
        [box(179.9, -17, 180.2, -16.8)],
        [shapely.Polygon([(179.9, -17), (-179.8, -17), (-179.8, -16.8), (179.9, -16.8)])],
    ],
)
@pytest.mark.parametrize("crs", [4326, 3857])
def test_a_window_across_the_antimeridian(shapes, crs):
    frame, window, _ = load_window(gpd.GeoSeries(shapes, crs=4326).to_crs(crs))
    assert frame.crs.to_epsg() == 32701
    assert window.area == pytest.approx(true_area(box(179.9, -17, 180.2, -16.8)), rel=3e-3)
    points = np.array([[179.95, -16.9], [-179.9, -16.9], [180, -16.9], [179.8, -16.9], [0, -16.9]])
    inside = window.locate(frame.transform_from(points, pyproj.CRS(4326))) >= 0
    assert inside.tolist() == [True, True, True, False, False]


def test_the_whole_globe_is_refused():
    with pytest.raises(InputError, match="too much of the globe"):
        load_window(box(-180, -90, 180, 90), 4326)


def test_holes_and_islands():
    window, notes = local(box(0, 0, 100, 100).difference(box(30, 30, 70, 70)), box(200, 0, 210, 10))
    assert (window.area, window.is_rectangle, notes) == (8500, False, "")
    points = np.array([[10, 10], [50, 50], [205, 5], [30.9, 50], [31.1, 50], [np.nan, 5]])
    assert window.locate(points).tolist() == [0, -1, 1, 0, -1, -1]
    assert window.locate(np.array([[100, 0], [100.1, 0]]), tolerance=0).tolist() == [0, -1]


def test_invalid_and_empty_polygons():
    bow_tie = shapely.Polygon([(0, 0), (10, 10), (10, 0), (0, 10)])
    mixed = shapely.GeometryCollection([box(20, 0, 30, 10), shapely.Point(50, 50)])
    flat = shapely.Polygon([(0, 20), (5, 20), (9, 20)])
    raised = shapely.force_3d(box(40, 0, 50, 10), 7)
    window, notes = local(bow_tie, None, mixed, shapely.Polygon(), flat, raised, id=list("abcdef"))
    assert shapely.area(window.polygons).tolist() == [50, 100, 100]
    assert window.table.id.tolist() == ["a", "c", "f"]
    assert "Repaired 2 invalid polygons" in notes
    assert "Left out 3 rows" in notes


def test_overlaps_go_to_the_smaller_polygon_in_any_row_order():
    shapes = [box(0, 0, 100, 100), box(90, 0, 140, 100), box(10, 10, 20, 20)]
    for step in (1, -1):
        window, notes = local(*shapes[::step])
        assert shapely.area(window.polygons).tolist()[::step] == [8900, 5000, 100]
        assert "overlap by 1,100 m²" in notes


def test_an_outline_among_its_own_tracts_is_left_out():
    window, notes = local(
        box(0, 0, 20, 10), box(0, 0, 10, 10), box(10, 0, 20, 10), people=[3, 1, 2]
    )
    assert window.table.people.tolist() == [1, 2]
    assert "wholly under smaller polygons" in notes


def test_duplicates_count_once_unless_they_disagree():
    shapes = box(0, 0, 10, 10), box(10, 0, 20, 10), box(0, 0, 10, 10).reverse()
    window, notes = local(*shapes, people=[5, 7, 5], note=[None, "a", None], OBJECTID=[1, 2, 3])
    assert window.table.people.tolist() == [5, 7]
    assert "Left out 1 row" in notes
    window, notes = local(*shapes, people=[5, 7, 6])
    assert "people" not in window.table and "disagree on 'people'" in notes
    with pytest.raises(InputError, match="copies disagree on 'People'"):
        window.require_agreed("People")


def test_a_gap_is_noted_and_its_events_go_to_the_nearest_polygon():
    window, notes = local(
        box(0, 0, 50, 100), box(51.5, 0, 99, 100), box(0, 100, 99, 110), box(0, -9, 99, 0)
    )
    assert "1 narrow gap, 150 m²" in notes
    assert window.locate(np.array([[50.7, 50], [50.8, 50]])).tolist() == [0, 1]


def test_locate_agrees_with_the_distance_to_every_polygon():
    random = np.random.default_rng(1)
    cells = shapely.get_parts(
        shapely.voronoi_polygons(shapely.multipoints(random.uniform(0, 60, (30, 2))))
    )
    window, _ = local(*shapely.intersection(cells, shapely.Point(30, 30).buffer(28))[::2])
    xy = random.uniform(-5, 65, (2000, 2))
    distances = shapely.distance(window.polygons[:, None], shapely.points(xy))
    nearest = np.sort(distances, axis=0)
    clear = nearest[1] - nearest[0] > 1e-6
    expected = np.where(nearest[0] <= 1, distances.argmin(axis=0), -1)
    np.testing.assert_array_equal(window.locate(xy)[clear], expected[clear])


def test_a_point_on_a_border_goes_east_or_south_in_any_order_and_crs():
    x, y = 326000, 4306000
    corners = {"nw": (-90, 0), "ne": (0, 0), "sw": (-90, -90), "se": (0, -90)}
    shapes = [box(x + a, y + b, x + a + 90, y + b + 90) for a, b in corners.values()]
    tracts = gpd.GeoDataFrame({"id": list(corners)}, geometry=shapes, crs=32618)
    points = np.array([[x, y], [x, y + 45], [x - 45, y]])
    for table in (tracts, tracts[::-1], tracts.to_crs(4326), tracts.to_crs(2248)):
        _, window, _ = load_window(table)
        assert window.table.id[window.locate(points)].tolist() == ["se", "ne", "sw"]


def test_zones_are_read_into_the_frame(city):
    frame, window, _ = load_window(city / "tracts.gpkg")
    zones, notes = load_zones(window.table.to_crs(4326), frame)
    assert (zones.table.crs.to_epsg(), notes) == (4326, ())
    np.testing.assert_allclose(
        shapely.area(zones.polygons), shapely.area(window.polygons), rtol=1e-7
    )
    with pytest.raises(
        InputError, match=r"zones must be polygons, but stations\.geojson holds Point"
    ):
        load_zones(city / "stations.geojson", frame)
