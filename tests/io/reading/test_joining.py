"""Tables joined to polygons."""

import geopandas as gpd
import pandas as pd
import pytest
import shapely

from geoppp import InputError, join_table
from geoppp.io.layers import read_layer

CODES = ["06001400100", "06001400200", "06001400300", "06001400400"]
SQUARES = [shapely.box(place, 0, place + 1, 1) for place in range(4)]
TRACTS = gpd.GeoDataFrame(
    {"STATE": "06", "tract": CODES, "OBJECTID": range(1, 5)}, geometry=SQUARES
)


@pytest.mark.parametrize("spelling", ["{}", "1400000US{}", "{:.0f}", "{:.1f}"])
def test_identifiers_match_however_they_are_written(tmp_path, spelling):
    codes = [spelling.format(float(code) if "f" in spelling else code) for code in CODES]
    rows = [f"{row + 1},{code},6,{10 * (4 - row)}" for row, code in enumerate(codes[::-1])]
    header = ["fid,GEO_ID,state,pop", "Row,Geography,State,Estimate!!Total"]
    (path := tmp_path / "census.csv").write_text("\n".join(header + rows))
    joined = join_table(TRACTS, path)
    assert joined["pop"].tolist() == [10, 20, 30, 40]
    assert "holds labels" in joined.attrs["notes"][0]


def test_what_did_not_match_is_counted_on_each_side():
    table = pd.DataFrame({"code": [*CODES[:3], "1", "2"], "pop": range(5)})
    joined = join_table(TRACTS, table, on=("tract", "code"))
    assert joined["pop"].isna().tolist() == [False, False, False, True]
    counts, warning = joined.attrs["notes"]
    assert "3 of 4 polygons found a row, and 2 of 5 rows found no polygon" in counts
    assert CODES[3] in warning


def test_a_missing_crs_is_left_for_the_fit_to_name():
    joined = join_table(TRACTS, pd.DataFrame({"tract": CODES, "pop": 1}))
    assert read_layer(joined, crs=4326).table.crs.to_epsg() == 4326


def test_a_column_of_the_polygons_is_never_replaced():
    joined = join_table(TRACTS.assign(pop=5), pd.DataFrame({"tract": CODES, "pop": 7}))
    assert (joined["pop"][0], joined["pop_joined"][0]) == (5, 7)
    assert "have their own 'pop'" in joined.attrs["notes"][-1]


def test_a_row_shared_by_polygons_is_pointed_out():
    joined = join_table(TRACTS, pd.DataFrame({"STATE": [6], "pop": [9]}), on="state")
    assert "4 polygons share a 'STATE'" in joined.attrs["notes"][-1]


@pytest.mark.parametrize(
    ("table", "on", "message"),
    [
        ({"a": CODES, "b": CODES[::-1]}, None, "any of 'tract=a', 'tract=b'"),
        ({"code": list("abcd")}, None, "No column of"),
        ({"tract": list("abcd")}, "tract", "such as '06001400100'.*such as 'a'"),
        ({"tract": CODES * 2, "year": [1] * 4 + [2] * 4}, "tract", "several different rows"),
        ({"tract": CODES}, ("a", "b", "c"), "a column or a pair"),
    ],
)
def test_doubtful_joins_are_refused(table, on, message):
    with pytest.raises(InputError, match=message):
        join_table(TRACTS, pd.DataFrame(table), on=on)
