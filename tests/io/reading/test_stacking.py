"""Many files as one table, and what may follow a path."""

import zipfile

import geopandas as gpd
import pandas as pd
import pytest

from geoppp import InputError, read_events
from geoppp.io.layers import read_layer

FILES = {
    "01/01-street.csv": "lon,lat,Ward,kind\n1.5,2.5,1,a\n",
    "02/02-street.csv": "KIND;ward;Latitude;Longitude\nb;3A;4,5;3,5\n",
    "03/03-street.csv": "lon,lat,Ward,kind\n",
}


@pytest.fixture
def folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name, text in FILES.items():
            (path := tmp_path / "all" / name).parent.mkdir(parents=True)
            path.write_text(text)
            archive.write(path, name)
    (tmp_path / "all" / "README.txt").write_text("Some words, and more.\n")
    return tmp_path / "all"


@pytest.mark.parametrize(
    "ending", ["", "/*/*.csv", "/**/*street*", ".zip", ".zip|layername=*t", None]
)
def test_files_are_stacked_by_column_name(folder, ending):
    source = [folder / name for name in FILES] if ending is None else f"{folder}{ending}"
    events = read_events(source)
    assert events.geometry.x.tolist() == [1.5, 3.5]
    assert events[["Ward", "kind"]].to_numpy().tolist() == [["1", "a"], ["3A", "b"]]
    assert events.attrs["notes"][0].startswith("Stacked 2 rows from 3 files")


def test_every_file_is_remembered(folder):
    events = read_events(folder)
    assert set(read_layer(events).paths) == {folder / name for name in FILES}


def test_tables_of_different_kinds_are_not_stacked_unasked(folder):
    (folder / "01" / "01-outcomes.csv").write_text("lon,lat,outcome\n1.5,2.5,none\n")
    with pytest.raises(InputError, match=r"different kinds of table.*\*-street\.csv"):
        read_events(folder)
    assert "do not all have the same columns" in " ".join(
        read_events(f"{folder}/01/*").attrs["notes"]
    )


def test_a_second_copy_of_a_file_is_pointed_out(folder):
    (folder / "01-street (1).csv").write_text(FILES["01/01-street.csv"])
    assert "holds the same rows" in " ".join(read_events(folder).attrs["notes"])


def test_layers_in_different_crss(folder):
    first = read_events(folder / "01/01-street.csv")
    both = read_events([first, first.to_crs(3857)])
    assert both.geometry.x.tolist() == pytest.approx([1.5, 1.5])


def test_subset_crs_and_missing_follow_a_path(tmp_path):
    (path := tmp_path / "a.csv").write_text("x,y,n\n5e5,4e6,1\n6e5,4e6,2\n7e5,4e6,3\n")
    events = read_events(f"{path}|subset=n = 1 | n >= 2|crs=EPSG:32617|missing=3|subset=n > 1")
    assert events.n.tolist() == [2] and events.crs.to_epsg() == 32617


def test_a_crs_after_a_path_overrules_with_a_warning_but_converts_nothing(tmp_path):
    points = gpd.GeoDataFrame(geometry=gpd.points_from_xy([5e5], [4e6]), crs=32617)
    points.to_file(path := tmp_path / "a.gpkg")
    assert (
        "but was taken to be in EPSG:32618"
        in read_events(f"{path}|crs=EPSG:32618").attrs["notes"][0]
    )
    points.to_crs(4326).to_file(path)
    with pytest.raises(InputError, match="converts nothing"):
        read_events(f"{path}|crs=EPSG:32618")


def test_whole_numbers_keep_their_digits_where_a_file_lacks_the_column():
    places = pd.DataFrame({"lon": [1.5], "lat": [2.5]})
    assert read_events([places.assign(cell=2**60 + 1), places]).cell[0] == 2**60 + 1
