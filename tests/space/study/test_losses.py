"""Events that are left out, by type and by group, and why their places are impossible."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geoppp
from geoppp.space.location_checks import loss_note
from geoppp.space.study import load_study
from tests.ground import EVENTS, TRACTS, warnings_of

TABLE, ZONES = pd.read_csv(EVENTS), gpd.read_file(TRACTS)
ASSAULTS = TABLE.offense == "Assault"
METRES = geoppp.read_events(TABLE).to_crs(32617).get_coordinates()


def fit(table, formula="offense ~ 1", **options):
    return geoppp.fit_multitype(table, formula, window=ZONES, se="poisson", **options)


def moved(rows):
    return TABLE.assign(latitude=TABLE.latitude + 0.2 * rows)


def test_a_whole_type_outside_the_window_is_named():
    (warning,) = [n for n in warnings_of(fit(moved(ASSAULTS))._fitted.notes) if "By 'offense'" in n]
    assert "No event at all is left of some ('Assault': 152 of 152)" in warning
    with pytest.raises(geoppp.InputError, match="'Assault': 152 of 152"):
        fit(moved(ASSAULTS), baseline="Assault")


def test_a_missing_covariate_is_counted_by_type():
    even = TABLE.assign(age=TABLE.id.where(TABLE.id % 20 > 0) % 50)
    (note,) = [n for n in fit(even, "offense ~ age")._fitted.notes if n.kind == "lost_by_class"]
    lost = even.age.isna().groupby(even.offense).agg(["sum", "size"])
    assert all(f"{kind!r}: {n} of {total}" in note for kind, n, total in lost.itertuples())
    assert note.level == "routine"
    lopsided = TABLE.assign(age=TABLE.id.mask(ASSAULTS & (TABLE.id % 4 == 0)) % 50)
    assert "uneven" in fit(lopsided, "offense ~ age").notes[0]


@pytest.mark.parametrize(
    ("lost", "totals", "level"),
    [
        ([50, 30], [100, 1000], "warning"),
        ([500, 300], [1000, 1000], "warning"),
        ([2, 0], [20, 20], "routine"),  # chance
        ([300, 0], [30_000, 30_000], "routine"),  # too little to matter
    ],
)
def test_what_is_lopsided(lost, totals, level):
    lost, totals = (pd.Series(counts, ["a", "b"]) for counts in (lost, totals))
    assert loss_note(lost, totals, lost == totals, "type", "somehow").level == level


def test_groups_that_are_lost_before_or_in_their_fits():
    table = moved(TABLE.ward == 3)
    table["offense"] = table.offense.mask((table.ward == 2) & (table.id % 2 == 0))
    groups = geoppp.fit_groups(
        geoppp.fit_multitype, table, "offense ~ 1", by="ward", window=ZONES, se="poisson"
    )
    first, second = (n for n in warnings_of(groups._fitted.notes) if n.startswith("By 'ward'"))
    assert "left of some ('3': 206 of 206)" in first
    assert f"'2': {table.offense.isna().sum()} of 201. The loss is uneven" in second


def test_to_lose_many_events_for_want_of_exposure_is_a_warning():
    zones = ZONES.assign(pop=ZONES["pop"] * (ZONES.district > 1))
    result = geoppp.fit_intensity(TABLE, window=zones, exposure="pop", se="poisson")
    assert warnings_of(result._fitted.notes)[0].startswith("Left out 193 events of 600 where")


@pytest.mark.parametrize("window", [ZONES, None], ids=["window", "none"])
def test_slips_of_sign_and_unit_are_told(window):
    table = TABLE.copy()
    table.loc[:6, "longitude"] *= -1
    told = "7 events would lie in the study area with the sign of longitude changed"
    assert any(told in note for note in warnings_of(load_study(table, window).notes))
    table = METRES.copy()
    table.loc[:3] /= 0.3048
    table.loc[4:5] = TABLE.loc[4:5, ["longitude", "latitude"]].to_numpy()
    notes = " ".join(load_study(table, window, 32617).notes)
    assert "4 events would lie in the study area with their coordinates read as feet" in notes
    assert "2 events would lie in the study area with their coordinates read as degrees" in notes


def test_a_slip_in_every_row_is_told_in_the_refusal():
    with pytest.raises(geoppp.InputError, match=r"600 events would .* a minus sign is lost"):
        load_study(TABLE.assign(longitude=-TABLE.longitude), ZONES)


def test_no_slip_is_blamed_near_the_origin():
    xy = np.random.default_rng(0).uniform(-100, 100, (200, 2))
    window = gpd.GeoSeries.from_wkt(["POLYGON ((0 0, 100 0, 100 100, 0 100, 0 0))"]).iloc[0]
    study = load_study(pd.DataFrame(xy, columns=["x", "y"]), window, "local")
    assert [note.kind for note in study.notes] == ["many_events_left_out"]
