"""Events piled on a few sites."""

import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp.space.study import load_study
from tests.ground import FOLDER, TRACTS, printed


@pytest.mark.parametrize(
    ("file", "told"),
    [
        ("piles.csv", "200 events of 700 lie on 9 sites"),
        ("centroids.csv", "600 events lie on only 36 sites"),
    ],
)
def test_piles_are_warned_of(file, told):
    (warning,) = printed(f"density {file} --window tracts.geojson --bandwidth 300")["warnings"]
    assert told in warning
    assert geoppp.kernel_density(FOLDER / file, window=TRACTS, bandwidth=300).notes[0] == warning


def test_rare_events_at_the_centres_of_many_zones():
    random = np.random.default_rng(0)
    corners = 100.0 * np.indices((15, 15)).reshape(2, -1).T
    zones = pd.DataFrame({"geometry": shapely.box(*corners.T, *(corners + 100).T)})
    table = pd.DataFrame(random.choice(corners, 200) + 50, columns=["x", "y"])
    assert [note.kind for note in load_study(table, zones, "local").notes] == ["all_on_few_sites"]
    assert not load_study(table + random.uniform(-40, 40, (200, 2)), zones, "local").notes


def test_ordinary_geocoding_is_not(city, dc):
    for events in (city / "incidents.csv", dc / "incidents.csv", dc / "portal_export_2024.csv"):
        assert not [note for note in load_study(events).notes if "site" in note]
