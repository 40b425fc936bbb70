"""Letters come out as they were written, or the user is told how to name their encoding."""

import zipfile

import geopandas as gpd
import pandas as pd
import pytest

from geoppp import InputError, join_table, read_events
from geoppp._util.notes import by_level
from geoppp.io.inputs import notes_of

WESTERN = [["£5–£10", "€20", "½"], ["É", "Ö", "Å"], ["77°01’48”W", "38°53’12”N"], ["Daños", "km²"]]
OTHERS = {
    "cp1251": ["Кража", "Грабёж"],
    "cp1255": ["גניבה", "שוד"],
    "shift_jis": ["万引き", "強盗"],
}


def table(words, rows=30):
    return pd.DataFrame({"lon": 10.5, "lat": 50.5, "kind": (words * rows)[:rows]})


def points(words):
    rows = table(words)
    return gpd.GeoDataFrame(rows, geometry=gpd.points_from_xy(rows.lon, rows.lat), crs=4326)


def saved(folder, words, encoding, rows=30):
    table(words, rows).to_csv(path := folder / "a.csv", index=False, encoding=encoding)
    return path


@pytest.mark.parametrize("words", [*WESTERN, *OTHERS.values(), ["≥65", "🚲", "charset=cp1252"]])
def test_unicode_is_never_taken_for_anything_else(tmp_path, words):
    for encoding, rows in (("utf-8", 3), ("utf-8", 300), ("utf-8-sig", 30), ("utf-16", 30)):
        events = read_events(saved(tmp_path, words, encoding, rows))
        assert (set(events.kind), notes_of(events)) == (set(words), ())


@pytest.mark.parametrize("words", WESTERN)
def test_windows_1252_is_read_and_can_be_confirmed(tmp_path, words):
    path = saved(tmp_path, words, "cp1252")
    assert set(read_events(path).kind) == set(words)
    assert notes_of(read_events(f"{path}|encoding=cp1252")) == ()


def test_letters_that_may_be_wrong_bring_a_warning(tmp_path):
    path = saved(tmp_path, OTHERS["cp1251"], "cp1251")
    cyrillic = path.read_bytes()
    mixed = saved(tmp_path, ["Daños"], "utf-8").read_bytes() + b"10.5,50.5,caf\xe9\n"
    for content in (cyrillic, mixed):
        path.write_bytes(content)
        (warning,), _ = by_level(notes_of(read_events(path)))
        assert "read as Windows-1252" in warning and "|encoding=" in warning


@pytest.mark.parametrize(("encoding", "words"), [*OTHERS.items(), ("utf-16-be", ["Daños"])])
def test_any_other_encoding_is_named(tmp_path, encoding, words):
    path = saved(tmp_path, words, encoding)
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.write(path, path.name)
    (tmp_path / "a.geojson").write_text(points(words).to_json(ensure_ascii=False), encoding)
    for name in ("a.csv", "a.zip", "*.csv", "a.geojson"):
        assert set(read_events(f"{tmp_path / name}|encoding={encoding}").kind) == set(words)


def test_a_shapefile_and_a_joined_table_take_a_name_too(tmp_path):
    words = OTHERS["cp1251"]
    points(words).to_file(tmp_path / "a.shp", encoding="cp1251")
    (tmp_path / "a.cpg").unlink()
    assert set(read_events(f"{tmp_path}/a.shp|encoding=cp1251").kind) == set(words)
    pd.DataFrame({"kind": words, "n": [7, 8]}).to_csv(
        tmp_path / "b.csv", index=False, encoding="cp1251"
    )
    zones = points(words)[:2].to_crs(32632)
    zones = zones.set_geometry(zones.buffer(10))
    assert join_table(zones, f"{tmp_path}/b.csv|encoding=cp1251", on="kind").n.tolist() == [7, 8]


@pytest.mark.parametrize(
    ("ending", "message"),
    [
        ("a.csv|encoding=utf-8", "a.csv is not text in utf-8"),
        ("a.csv|encoding=russian", "names no encoding"),
        ("a.csv|encoding=zlib", "names no encoding"),
        ("a.csv|encoding=cp1251|encoding=cp1250", "twice"),
        ("a.parquet|encoding=cp1251", "does not apply"),
        ("a.gpkg|encoding=cp1251", "does not apply"),
    ],
)
def test_a_wrong_name_is_refused(tmp_path, ending, message):
    saved(tmp_path, words := OTHERS["cp1251"], "cp1251")
    points(words).to_parquet(tmp_path / "a.parquet")
    points(words).to_file(tmp_path / "a.gpkg")
    with pytest.raises(InputError, match=message):
        read_events(f"{tmp_path}/{ending}")
