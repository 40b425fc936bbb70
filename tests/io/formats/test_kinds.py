"""Files under other names and in other formats, and coordinates under other names."""

import bz2
import gzip
import sqlite3
from contextlib import closing

import pandas as pd
import pytest

from geoppp import InputError, read_events

TABLE = pd.DataFrame({"lon": [-3.7, -3.6], "lat": [40.4, 40.5], "age": [30, 98]})
TEXT = TABLE.to_csv(index=False).encode()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        *((name, TEXT) for name in ("a.text", "a.asc", "a", "a.xls", "a.CSV")),
        ("a.tab", TEXT.replace(b",", b"\t")),
        ("a.export", TEXT.decode().encode("utf-16")),
        ("a.gz", gzip.compress(TEXT)),
        ("a.csv.bz2", bz2.compress(TEXT)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_text_under_any_name(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert read_events(tmp_path / name).age.tolist() == [30, 98]


@pytest.mark.parametrize("spatial", [False, True])
def test_feather(tmp_path, spatial):
    (read_events(TABLE).to_crs(3857) if spatial else TABLE).to_feather(tmp_path / "a.feather")
    assert read_events(tmp_path / "a.feather").crs.to_epsg() == (3857 if spatial else 4326)


def test_stata_labels_are_classes_only_if_every_value_has_one(tmp_path):
    labels = {"sick": {0: "No", 1: "Yes"}, "age": {98: "Refused"}, "twin": {0: "a", 1: "a"}}
    TABLE.assign(sick=[1, 0], twin=[0, 1]).to_stata(tmp_path / "a.dta", value_labels=labels)
    events = read_events(tmp_path / "a.dta")
    assert events[["sick", "age"]].to_numpy().tolist() == [["Yes", 30], ["No", 98]]
    assert "only some values of 'age'" in events.attrs["notes"][0]


def test_a_message_of_gdal_quotes_no_cell(tmp_path):
    events = read_events(TABLE).assign(born=pd.Timestamp("1970-01-01"))
    events.to_file(path := tmp_path / "a.gpkg", SPATIAL_INDEX="NO")
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE a SET born = iif(age = 30, 'ask Rose', '1931/02/03 04:05')")
    notes = " ".join(read_events(path).attrs["notes"])
    assert "GDAL said" in notes and "Rose" not in notes and "1931" not in notes
    notes = " ".join(read_events(path.rename(tmp_path / "a.sqlite")).attrs["notes"])
    assert "File a.sqlite has" in notes


def test_the_only_layer_with_rows(tmp_path):
    events = read_events(TABLE)
    events[:0].to_file(tmp_path / "a.gpkg", layer="empty", geometry_type="Point")
    events.to_file(tmp_path / "a.gpkg", layer="full")
    assert len(read_events(tmp_path / "a.gpkg")) == 2


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.sav", b"$FL2@(#) IBM SPSS\0", "an SPSS file"),
        ("a.rds", gzip.compress(b"X\n\0\0\0\3"), "R's own"),
        ("a.csv", b"<!DOCTYPE html>\n<p>Sign in, please</p>\n", "a web page"),
        ("a.json", b'[{"lon": 1, "lat": 2}]', "JSON, but not GeoJSON"),
        ("a.bin", b"\1\2\0\3", "not in a format"),
        ("a.dta", b"\x75\2\1\0 cut short", "as a Stata file"),
        ("a.feather", b"ARROW1\0\0", "cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_read_is_named_and_not_called_damaged(tmp_path, name, content, message):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=message) as caught:
        read_events(tmp_path / name)
    assert "damaged" not in str(caught.value).replace(str(tmp_path), "")


@pytest.mark.parametrize(
    "names",
    [
        ("Longitud", "Latitud"),
        ("longitudine", "latitudine"),
        ("Längengrad", "Breitengrad"),
        ("geogr. Laenge", "geogr. Breite"),
        ("Geographische Länge", "Geographische Breite"),
        ("lengtegraad", "breedtegraad"),
        ("Długość geograficzna", "Szerokość geograficzna"),
        ("Долгота", "Широта"),
        ("Γεωγραφικό μήκος", "Γεωγραφικό πλάτος"),
        ("decimalLongitude", "decimalLatitude"),
        ("coordenada_x", "coordenada_y"),
        ("Rechtswert", "Hochwert"),
    ],
)
def test_coordinates_in_other_languages(names):
    events = read_events(TABLE.set_axis([*names, "age"], axis=1), crs=4326)
    assert events.geometry.x.tolist() == [-3.7, -3.6]


def test_the_usual_names_come_before_a_length_and_a_width():
    table = TABLE.rename(columns={"lon": "x", "lat": "y"}).assign(Länge=4.2, Breite=1.8)
    assert read_events(table, crs=4326).geometry.x.tolist() == [-3.7, -3.6]


@pytest.mark.parametrize(
    ("name", "cell"),
    [
        ("Location", "(40.4, -3.7)"),
        ("geo_point_2d", "40.4,-3.7"),
        ("Address", "1 Main St\nTown\n(40.4°, -3.7°)"),
        ("coordinates", "[-3.7, 40.4]"),
        ("longitude, latitude", "(-3.7, 40.4)"),
    ],
)
def test_both_coordinates_in_one_column(name, cell):
    point = read_events(pd.DataFrame({name: [cell]})).geometry[0]
    assert (point.x, point.y) == (-3.7, 40.4)
