import random

import geopandas as gpd
import pandas as pd
import shapely

from geoppp.io.names import SUFFIXES, beside, slugs

LABELS = ["a b", "A-B", "a_b_2", "a b se", "a b low", "", "?", "type", "é", "e", "x" * 60, "x" * 61]
LABELS += ["Кража", "кража", "चोरी", "चोर", "1", "-1", "1.0", "ß", "ss"]


def test_slugs_are_readable():
    found = slugs(["Motor vehicle theft", "Theft f/auto", "Straße", "Кража", "चोरी", 12])
    assert found == ["motor_vehicle_theft", "theft_f_auto", "strasse", "кража", "चोरी", "12"]


def test_no_two_labels_share_a_column_whatever_their_order():
    generator = random.Random(0)
    for _ in range(200):
        labels = generator.sample(LABELS, generator.randint(2, len(LABELS)))
        names = slugs(labels)
        columns = {(name + end).casefold() for name in names for end in ("", *SUFFIXES)}
        assert len(columns) == 4 * len(labels)
        assert slugs(labels[::-1]) == names[::-1]


def test_the_users_columns_give_way_and_nothing_is_lost():
    own = pd.DataFrame([[1, 2, 3, 4]], columns=["z", "Z", "z_input", 2020], index=[7])
    table, notes = beside(own, pd.DataFrame({"z": [0.5]}))
    expected = {"z_input_2": 1, "Z_input_3": 2, "z_input": 3, "2020": 4, "z": 0.5}
    assert table.to_dict("index") == {7: expected}
    assert len(notes) == 2
    assert list(own) == ["z", "Z", "z_input", 2020]


def test_the_geometry_survives_a_clash():
    own = gpd.GeoDataFrame({"z": [shapely.Point(1, 2)]}, geometry="z", crs=4326)
    table, _ = beside(own, pd.DataFrame({"z": [0.5]}))
    assert (table.geometry.name, table.crs, table.z[0]) == ("z_input", own.crs, 0.5)
