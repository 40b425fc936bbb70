"""Codes in filters, repeated rows, merged types, and rows with no location."""

import numpy as np
import pandas as pd
import pytest

from geoppp import InputError, read_events
from geoppp.io.inputs import notes_of


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "id": range(200),
            "kind": ["Theft", "Assault, simple", "Robbery", "Arson"] * 50,
            "age": random.integers(20, 60, 200),
            "lon": random.uniform(-77.1, -77, 200),
            "lat": random.uniform(38.8, 38.9, 200),
        }
    )


def warned(events):
    return {note.kind: note for note in notes_of(events) if note.level == "warning"}


@pytest.mark.parametrize("kind", [int, str])
def test_a_no_data_code_meets_no_test_but_its_own(table, kind):
    table["age"] = [kind(age) for age in [-9999, *[30] * 9, *[40] * 190]]
    assert len(read_events(table, where="age != 30")) == 190
    assert len(read_events(table, where="age not in (30, 41)")) == 190
    assert len(read_events(table, where="age = -9999")) == 1


def test_a_doubtful_code_matters_only_if_the_filter_keeps_it(table):
    table.loc[:4, "age"] = 888
    assert "in 5 rows" in warned(read_events(table, where="age > 50"))["possible_no_data_code"]
    assert not warned(read_events(table, where="age < 50"))
    assert not warned(read_events(table, where="age > 50", missing={"age": "0888"}))


def test_missing_in_one_column_or_in_all(table):
    table.loc[0, "age"] = 99
    assert read_events(table, missing=99)[["id", "age"]].isna().sum().tolist() == [1, 1]
    assert read_events(table, missing="age=99")[["id", "age"]].isna().sum().tolist() == [0, 1]
    assert "missing_unused" in warned(read_events(table, missing=[8888]))


def test_repeats_that_are_normal_raise_no_warning(table):
    snapped = table.drop(columns="id").sample(600, replace=True, random_state=0)
    assert not warned(read_events(snapped))
    assert not warned(read_events(table.assign(n=2), count="n"))
    assert not warned(read_events(read_events(table.assign(n=2), count="n")))


def test_unique_keeps_blanks_and_prefers_a_located_row():
    table = pd.DataFrame({"id": ["7", "007", None, None, "8", "8"], "lon": [None, 1, 1, 1, 2, 3]})
    events = read_events(table.assign(lat=5), unique="ID")
    assert events.lon.tolist() == [1, 1, 1, 2]
    assert "1 lay far from" in warned(events)["unique_elsewhere"]


@pytest.mark.parametrize("where", ["kind = 'Violent'", "kind in ('Robbery', 'Assault, simple')"])
def test_a_filter_may_name_old_types_or_new(table, where):
    events = read_events(table, merge={"Violent": "robbery,Assault, simple"}, where=where)
    assert events.kind.tolist() == ["Violent"] * 100


@pytest.mark.parametrize(
    ("merge", "message"),
    [
        ({"V": ["Robery", "Arson"]}, "Did you mean 'Robbery'"),
        ({"V": [30, 31]}, "in the columns 'id', 'age'.*'id: V'"),
        ({"V": ["Arson"], "W": ["arson"]}, "in both 'V' and 'W'"),
        (["V"], "must be a dict"),
    ],
)
def test_doubtful_merges_are_refused(table, merge, message):
    with pytest.raises(InputError, match=message):
        read_events(table, merge=merge)


def test_filters_in_a_list_cannot_reach_into_each_other(table):
    with pytest.raises(InputError, match="brackets"):
        read_events(table, where=["age > 1) or (age < 1", "age = 30"])


def test_an_even_loss_is_routine_and_a_lopsided_one_warns(table):
    even = read_events(table.assign(lon=table.lon.mask(table.id < 12)))
    assert not warned(even) and "3 of the 50 of 'Arson'" in even.attrs["notes"][0]
    lost = (table.kind == "Arson") & (table.id < 60)
    note = warned(read_events(table.assign(lon=table.lon.mask(lost))))["unlocated_lopsided"]
    assert "15 of the 50 of 'Arson'" in note


@pytest.mark.parametrize(
    ("place", "cause"),
    [((1_297_000, 445_000), "feet or metres among degrees"), ((-7705, 38.85), "decimal point")],
)
def test_why_a_location_is_impossible(table, place, cause):
    table.loc[3, ["lon", "lat"]] = place
    note = warned(read_events(table))["impossible_because"]
    assert cause in note and "(row 4)" in note
