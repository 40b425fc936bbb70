import numpy as np
import pandas as pd
import pytest
import shapely

from geoppp.report.naming import name_column, zone_names
from geoppp.space.window import load_window
from tests.space.gridded import SQUARE, layer

COLUMNS = {
    "OBJECTID": [1, 2, 3, 4],
    "GlobalID": [f"{{0a1b2c3{n}-aaaa-4bbb-8ccc-0123456789ab}}" for n in range(4)],
    "edited": [f"2024-01-0{n}T10:00Z" for n in range(1, 5)],
    "population": [410, 520, 630, 740],
    "county_name": ["Ash"] * 4,
    "land_use": ["Homes", "Shops", "Homes", "Homes"],
    "reference": ["E01", "E02", "E03", "E04"],
    "beat": [111.0, 112.0, 113.0, 114.0],
    "quartier": ["Été", "Gare", "Port", "Parc"],
    "NAME10": ["1.01", "1.02", "2", "3"],
    "LSOA11NM": ["Ash 1", "Ash 2", "Ash 3", "Ash 4"],
}


def test_columns_are_preferred_in_order_and_some_never_serve():
    table, chosen = pd.DataFrame(COLUMNS), []
    while column := name_column(table):
        chosen.append(column)
        table = table.drop(columns=column)
    assert chosen == ["LSOA11NM", "NAME10", "quartier", "beat", "reference"]


def strips(**columns):
    boxes = [shapely.box(x, 0, x + 100, 1000) for x in range(0, 1000, 100)]
    return load_window(layer(boxes, **columns))[1]


def across(*spans):
    return np.asarray(layer([shapely.box(west, 0, east, 50) for west, east in spans]).geometry)


def test_the_largest_shares_come_first_until_most_is_named():
    spots = across((0, 100), (70, 170), (90, 200), (50, 750), (2000, 2100))
    names, notes = zone_names(spots, strips(name=list("ABCDEFGHIJ")))
    assert names == ["A", "B; A", "B", "B; C; D and 3 more", None]
    assert "by the column 'name'" in notes[0] and "miss 1 hotspot" in notes[1]


def test_zones_of_one_name_add_up_and_a_blank_gets_its_number():
    zones = strips(name=["A", "B", "A", None, "NULL", *"FGHIJ"])
    assert zone_names(across((40, 260), (300, 480)), zones)[0] == ["A; B", "Zone 4; Zone 5"]


def test_without_names_zones_are_numbered_and_counts_never_serve():
    names, notes = zone_names(across((210, 290)), strips(district=range(50, 60)), "district")
    assert names == ["Zone 3"] and "by the numbers" in notes[0]


@pytest.mark.parametrize(("columns", "name"), [({}, None), ({"name": ["Ashby"]}, "Ashby")])
def test_a_single_polygon_gives_its_name_or_none(columns, name):
    assert zone_names(across((0, 50)), load_window(layer(SQUARE, **columns))[1])[0] == [name]
