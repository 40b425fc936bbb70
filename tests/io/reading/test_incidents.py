"""Rows of one incident count once, and events that only share a place stay apart."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geoppp
from geoppp import InputError, read_events

N = 300


def incidents(clock=True):
    rng = np.random.default_rng(0)
    moments = pd.Timestamp("2023-01-01") + pd.to_timedelta(rng.integers(0, 500_000, N), unit="min")
    sites = rng.uniform((-77.1, 38.8), (-77, 38.9), (200, 2))[rng.integers(0, 200, N)]
    return pd.DataFrame(
        {
            "key": rng.permutation(N) + 7000,
            "date": moments if clock else moments.normalize(),
            "kind": rng.choice(["Theft", "Assault"], N),
            "lon": sites[:, 0],
            "lat": sites[:, 1],
        }
    )


def victims(table, metres=0, minutes=0):
    """One to three rows for each, in no order."""
    rng = np.random.default_rng(1)
    rows = table.loc[table.index.repeat(rng.integers(1, 4, len(table)))]
    rows = rows.assign(age=rng.integers(18, 80, len(rows)))
    rows[["lon", "lat"]] += rng.uniform(-1, 1, (len(rows), 2)) * metres / 1e5
    rows["date"] += pd.to_timedelta(rng.integers(0, minutes + 1, len(rows)), unit="min")
    return rows.sample(frac=1, random_state=0)


def count(table, name="key", **options):
    return len(read_events(table.rename(columns={"key": name}), **options))


@pytest.mark.parametrize("name", ["INCIDENT_KEY", "Case Number", "ref", "TARGET_FID", "saksnummer"])
@pytest.mark.parametrize(("metres", "minutes"), [(0, 0), (60, 0), (0, 25), (60, 25)])
def test_victims_under_any_name(name, metres, minutes):
    table = victims(incidents(), metres, minutes)
    assert count(table, name) == N
    assert count(table, name, accept="repeats") == len(table)


def test_where_the_proof_is_weaker_the_name_decides():
    by_day, undated = victims(incidents(clock=False)), victims(incidents()).drop(columns="date")
    assert count(by_day, "ref") == count(undated, "crime_no") == N
    assert count(undated, "parish") == len(undated)
    for table, name in ((by_day, "saksnummer"), (undated, "ref")):
        with pytest.raises(InputError, match=f"only 300 values of '{name}'.*unique=\"{name}\""):
            count(table, name)
        assert count(table, name, unique=name) == N


def test_an_incident_whose_rows_lie_far_apart_is_refused():
    with pytest.raises(InputError, match="'incident_id'"):
        count(victims(incidents(), metres=3000), "incident_id")


@pytest.mark.parametrize("name", ["household_id", "Address", "BEAT", "block", "hh"])
def test_a_household_is_no_incident_even_on_one_day(name):
    table = victims(incidents(clock=False))
    assert count(table, name) == len(table)


@pytest.mark.parametrize("name", ["id", "ref", "plats"])
def test_a_code_for_a_place_is_no_identifier(name):
    table = incidents(clock=False)
    table["key"] = table.groupby("lon").ngroup()
    assert count(table.assign(dob=pd.to_datetime(table.key, unit="D")), name) == N


def test_an_address_that_recurs_on_another_day_is_another_event():
    table = incidents()
    table.loc[:9, ["key", "lon", "lat"]] = table.loc[10:19, ["key", "lon", "lat"]].to_numpy()
    assert count(victims(table), "plats") >= N


def test_identifiers_that_start_again_or_are_blank():
    table = incidents().assign(key=np.arange(N) % 100 + 1)
    assert count(table, "id") == count(victims(table), "id") == N
    blanks = victims(incidents().assign(key=lambda t: t.key.astype(str).mask(t.index < 50, "N/A")))
    assert count(blanks, "crime_id") == N - 50 + (blanks.key == "N/A").sum()


def test_a_spatial_join_in_geopandas():
    events = read_events(incidents().drop(columns="key"))
    events.attrs = {}
    zones = [shapely.box(-77.1, 38.8, east, 38.9) for east in (-77.05, -77)]
    joined = events.sjoin(gpd.GeoDataFrame(geometry=zones, crs=4326))
    assert len(joined) > N == len(read_events(joined))


def test_the_number_of_a_small_zone_is_no_identifier():
    table = incidents().drop(columns=["date", "kind"])
    table["key"] = table.groupby("lon").ngroup()
    table["lat"] += np.arange(N) * 1e-7
    assert (
        count(read_events(table).drop(columns=["lon", "lat"]).iloc[[*range(N), 0]], "id") == N + 1
    )


def test_rows_with_counts_are_not_merged():
    table = victims(incidents()).assign(n=2)
    assert count(table, "id", count="n") == 2 * len(table)


def test_overlapping_downloads(tmp_path):
    table = incidents().drop(columns="key")
    assert count(pd.concat([table, table[50:80]]).assign(OBJECTID=range(N + 30))) == N
    assert len(read_events([table, table])) == N
    assert len(read_events([table, table], accept="repeats")) == 2 * N
    with pytest.raises(InputError, match="repeat earlier ones in the same order"):
        count(pd.concat([table, table[50:80]]).drop(columns="date"))


def test_a_column_in_which_an_incidents_rows_differ():
    table = victims(incidents()).rename(columns={"key": "incident_id"})
    charges = table.assign(kind=np.where(table.age > 50, "Theft", "Assault"))
    options, area = {"se": "poisson"}, shapely.box(-77.1, 38.8, -77, 38.9)
    assert geoppp.fit_multitype(table, "kind ~ 1", **options).n_events == N
    for analyse in (
        lambda: geoppp.fit_multitype(charges, "kind ~ 1", **options),
        lambda: geoppp.fit_multitype(read_events(table), "kind ~ age", **options),
        lambda: geoppp.fit_groups(geoppp.fit_multitype, charges, by="kind", formula="age ~ 1"),
        lambda: geoppp.scan(charges, column="kind", case="Theft"),
        lambda: geoppp.relative_risk(charges, "kind", case="Theft", window=area, crs=4326),
        lambda: geoppp.bootstrap_marks(table, "age", time="date"),
    ):
        with pytest.raises(InputError, match="The rows of one 'incident_id' differ in"):
            analyse()
    each_type = read_events(charges, unique=["incident_id", "kind"])
    pairs = len(charges.drop_duplicates(["incident_id", "kind"]))
    assert geoppp.fit_multitype(each_type, "kind ~ 1", **options).n_events == pairs
    thefts = charges[charges.kind == "Theft"].incident_id.nunique()
    assert len(read_events(charges, where="kind = 'Theft'")) == thefts
