"""Coordinates, counts, and the rows that are left out."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from geoppp import InputError, read_events
from geoppp.io.inputs import notes_of
from tests.io.rows import read_rows

LON, LAT = [-77.03, -77.01], [38.89, 38.91]


def xy(events):
    return shapely.get_coordinates(events.geometry.array).tolist()


@pytest.mark.parametrize(
    ("x", "y"),
    [("lon", "lat"), ("Long", "LAT"), (" lng ", "Latitude"), ("LONGITUDE (°)", "LATITUDE (°)")],
)
def test_longitude_and_latitude_are_wgs84_in_any_order(x, y):
    events = read_events(pd.DataFrame({y: LAT, x: LON}))
    assert events.crs.to_epsg() == 4326
    assert xy(events) == [[-77.03, 38.89], [-77.01, 38.91]]


@pytest.mark.parametrize(
    ("x", "y"),
    [("x", "Y"), ("Easting", "Northing"), ("POINT_X", "POINT_Y"), ("X Coord", "Y Coord")],
)
def test_other_coordinates_need_a_crs(x, y):
    table = pd.DataFrame({y: [4306952.0], x: [326763.0]})
    with pytest.raises(InputError, match=r"no CRS .* near \(326763, 4306952\).*crs= \(--crs\)"):
        read_events(table)
    events = read_events(table, crs="EPSG:32618")
    assert (events.crs.to_epsg(), xy(events)) == (32618, [[326763, 4306952]])


def test_degrees_under_other_names_are_not_guessed():
    table = pd.DataFrame({"x": LON, "y": LAT})
    with pytest.raises(InputError, match="could be longitude and latitude, which is EPSG:4326"):
        read_events(table)
    assert "look like degrees" in notes_of(read_events(table, crs=32618))[0]


def test_crs_names_only_the_crs_of_inputs_that_carry_none():
    table = pd.DataFrame({"lon": LON, "lat": LAT})
    assert read_events(table, crs=26985).crs.to_epsg() == 4326
    assert read_events(table, crs="local").crs.to_epsg() == 4326
    assert read_events(table, crs=4269).crs.to_epsg() == 4269
    assert read_events(read_events(table), crs=4269).crs.to_epsg() == 4326


def test_metres_under_the_names_of_degrees():
    table = pd.DataFrame({"lon": [326763.0], "lat": [4306952.0]})
    with pytest.raises(InputError, match="should be degrees"):
        read_events(table)
    assert read_events(table, crs=32618).crs.to_epsg() == 32618


def test_well_known_text():
    table = pd.DataFrame(
        {"place": ["POINT (3 4)", "point z (5 6 7)", "POINT (", None, "POINT EMPTY"]}
    )
    events = read_events(table, crs="local")
    assert xy(events) == [[3, 4], [5, 6]]
    assert not events.has_z.any()
    assert "1 row" in notes_of(events)[0]
    assert "Left out 3 events of 5" in notes_of(events)[1]
    assert read_events(pd.DataFrame({"geom": ["SRID=27700;POINT(3 4)"]})).crs.to_epsg() == 27700
    assert xy(read_events(pd.DataFrame({"geometry": [shapely.Point(3, 4)]}), crs=27700)) == [[3, 4]]


def test_degrees_minutes_and_hemispheres():
    table = pd.DataFrame(
        {
            "lon": ["77°01′48″W", "W 77.01", "-77.5°"],
            "lat": ["38° 53' 24\" N", "38.91N", "38°30.6'"],
        }
    )
    np.testing.assert_allclose(
        xy(read_events(table)), [[-77.03, 38.89], [-77.01, 38.91], [-77.5, 38.51]], rtol=1e-12
    )


def test_two_pairs_that_disagree_must_be_chosen_between():
    table = pd.DataFrame({"x": [1.0], "y": [2.0], "easting": [3.0], "northing": [4.0]})
    with pytest.raises(InputError, match=r"could be 'x', 'y' or 'easting', 'northing'.*--x"):
        read_events(table, crs="local")
    assert xy(read_events(table, x="EASTING", y="Northing", crs="local")) == [[3, 4]]


def test_the_portal_export_works_as_it_is(dc):
    events = read_events(dc / "portal_export_2024.csv")
    assert (len(events), events.OFFENSE.nunique()) == (
        5731,
        9,
    )  # seven rows are the victims of three crimes
    assert events.CENSUS_TRACT.iloc[0] == "009804"
    assert "'LONGITUDE' and 'LATITUDE'" in notes_of(events)[0]
    other = read_events(dc / "portal_export_2024.csv", x="xblock", y="yblock", crs=26985)
    assert other.distance(events.to_crs(26985)).max() < 2


def test_swapped_axes_are_named_with_their_fix():
    table = pd.DataFrame({"lon": [37.77], "lat": [-122.42]})
    with pytest.raises(InputError, match=r"swapped.*x='lat', y='lon' \(--x lat --y lon\)"):
        read_events(table)
    assert xy(read_events(table, x="lat", y="lon")) == [[-122.42, 37.77]]
    with pytest.raises(InputError, match="Antarctic"):
        read_events(pd.DataFrame({"lon": LAT, "lat": LON}))


@pytest.mark.parametrize(
    "place",
    [
        (0, 0),
        (None, None),
        (-77.02, None),
        (0, 38.9),
        (-77.02, 0),
        (999, 999),
        ("NULL", "-"),
        (np.inf, 1),
    ],
)
def test_a_row_that_was_not_geocoded_is_counted(place):
    rows = [*zip(np.linspace(*LON, 30), np.linspace(*LAT, 30), strict=True), place]
    events = read_events(pd.DataFrame(rows, columns=["lon", "lat"]))
    assert events.total_bounds.tolist() == [-77.03, 38.89, -77.01, 38.91]
    assert "Left out 1 event of 31" in notes_of(events)[0]


def test_zero_is_a_real_place_in_a_local_plot_and_at_greenwich():
    steps = np.linspace(0, 100, 30)
    assert len(read_events(pd.DataFrame({"x": steps, "y": steps}), crs="local")) == 30
    far = np.append(steps + 5e5, 0)
    assert len(read_events(pd.DataFrame({"x": far, "y": far}), crs="local")) == 30
    london = pd.DataFrame({"lon": steps / 500, "lat": 51.4 + steps / 500})
    assert len(read_events(london)) == 30


def test_a_row_of_totals_is_counted():
    events = read_events(pd.DataFrame({"lon": [*LON, "Total"], "lat": [*LAT, 2]}))
    assert len(events) == 2
    assert "'lon' is not a number (row 3)" in notes_of(events)[0]


def test_multipoints_and_empty_geometry():
    shapes = [
        "MULTIPOINT Z (1 2 9, 3 4 9)",
        "POINT (5 6)",
        "MULTIPOINT EMPTY",
        "POLYGON EMPTY",
        None,
    ]
    layer = gpd.GeoDataFrame({"id": list("abcde")}, geometry=shapely.from_wkt(shapes), crs=27700)
    events = read_events(layer)
    assert (xy(events), events.id.tolist()) == ([[1, 2], [3, 4], [5, 6]], ["a", "a", "b"])
    assert "Split 1 multipoint" in notes_of(events)[0]
    assert "Left out 3 events of 6" in notes_of(events)[1]


def test_the_callers_table_is_left_alone():
    layer = gpd.GeoDataFrame(
        {
            " Kind ": ["a", "b"],
            "geometry": ["x", "y"],
            "shape": shapely.points([(1, 2, 3), (0, 0, 0)]),
        },
        geometry="shape",
        crs=27700,
        index=[7, 7],
    )
    before = layer.copy(deep=True)
    events = read_events(layer, where="kind != 'c'")
    assert list(events) == ["Kind", "geometry (attribute)", "geometry"]
    assert layer.equals(before)
    assert layer.attrs == {}


def test_counts_repeat_rows():
    table = pd.DataFrame({"lon": LON * 2, "lat": LAT * 2, "N": ["1,000", "2", "0", ""]})
    events = read_events(table, count="n")
    assert events.lon.value_counts().to_dict() == {-77.03: 1000, -77.01: 2}
    assert notes_of(events)[-2:] == (
        "Left out 1 row with no count.",
        "Left out 1 row with a count of 0.",
    )
    assert len(read_rows(table[["N"]], count="n", where="n < 5")) == 2


@pytest.mark.parametrize(
    ("counts", "message"),
    [
        ([1, 2.5], "whole numbers.* 2.5"),
        ([1, -1], "whole numbers.* -1"),
        ([1, "<5"], "should hold numbers, but has '<5'"),
        ([0, None], "zero or blank"),
        ([1, 10**15], "more than the limit"),
    ],
)
def test_bad_counts(counts, message):
    with pytest.raises(InputError, match=message):
        read_events(pd.DataFrame({"lon": LON, "lat": LAT, "n": counts}), count="n")


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ([1, 2], {}, "must be a path or a GeoDataFrame, not int"),
        (pd.DataFrame({"a": [1]}), {}, "No coordinates .* columns are 'a'"),
        (pd.DataFrame({"a": [1]}), {"x": "a"}, "Name both"),
        (pd.DataFrame({"a": [1]}), {"x": "a", "y": "A"}, "both name the column 'a'"),
        (pd.DataFrame({"a": [1]}), {"layer": "b"}, "does not apply"),
        (pd.DataFrame({"east": [1]}), {"x": "eats", "y": "b"}, "Did you mean 'east'"),
        (pd.DataFrame({"lon": [0], "lat": [0]}), {}, "No row .* has a location"),
        (pd.DataFrame({"lon": [1, "1.2.3"], "lat": [1, 2]}), {}, "not numbers: '1.2.3'"),
        (pd.DataFrame({"x": [1], "y": [1]}), {"crs": "UTM"}, "'UTM', which is no known map CRS"),
        (gpd.GeoSeries([shapely.Point(1, 1)], crs=4326), {"x": "a", "y": "b"}, "do not apply"),
        (gpd.GeoSeries([shapely.box(0, 0, 1, 1)], crs=4326), {}, "must be a point.* 1 Polygon"),
    ],
)
def test_refusals(source, options, message):
    with pytest.raises(InputError, match=message):
        read_events(source, **options)


@pytest.mark.parametrize(
    "columns",
    [
        {"lon": [*LON, "12 Elm Street"], "lat": [*LAT, 2]},
        {"wkt": ["POINT (1 2)", "POINT (2 3)", "POINT (12.5 Elm"]},
    ],
)
def test_a_note_quotes_nothing_that_may_be_an_address(columns):
    notes = " ".join(notes_of(read_events(pd.DataFrame(columns), crs=4326)))
    assert "In 1 row" in notes
    assert "Elm" not in notes


def test_a_users_own_attrs_are_not_taken_for_notes():
    table = pd.DataFrame({"lon": LON, "lat": LAT})
    table.attrs["notes"] = "From the records office"
    assert read_events(table).attrs["notes"] == []
    assert table.attrs == {"notes": "From the records office"}


def test_a_table_carries_its_notes_as_plain_json_and_gives_back_records():
    events = read_events(pd.DataFrame({"lon": LAT, "lat": LON}), accept="crs")
    assert json.loads(json.dumps(events.attrs)) == events.attrs
    assert [type(note) for note in events.attrs["notes"]] == [str]
    events.attrs["notes"].append("Checked against the register.")
    assert [(note.kind, note.level) for note in notes_of(read_events(events))] == [
        ("accepted", "routine"),
        ("as_given", "routine"),
    ]
