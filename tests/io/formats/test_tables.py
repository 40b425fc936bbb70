"""Each way of saving the same table must give the same events."""

import bz2
import datetime
import gzip
import lzma
import tracemalloc
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from geopandas.testing import assert_geodataframe_equal

from geoppp import InputError, read_events
from geoppp._util import limits
from geoppp.io.inputs import notes_of
from geoppp.io.layers import read_attributes
from geoppp.io.numbers import read_numerals
from tests.io.rows import read_rows

CLEAN = """longitude,latitude,offense,loss,tract
-77.0365,38.8977,Vol à l’étalage,1234.5,001100
-77.0091,38.8899,Robbery,20.25,010200
-77.0502,38.8893,NA,,001100
"""
HEADER, *ROWS = CLEAN.splitlines()
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian": ("\ufeff" + CLEAN).encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Excel's Unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252": CLEAN.encode("cp1252"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "DOS end mark": CLEAN + "\x1a",
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": EUROPEAN,
    "decimal commas and thousands": EUROPEAN.replace("1234,5", "1.234,5"),
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "declared separator": "sep=;\n" + EUROPEAN,
    "quoted decimal commas": '"' + EUROPEAN.replace(";", '","').replace("\n", '"\n"')[:-1],
    "title": "Incidents, by place\nExported 1 May\n\n" + CLEAN,
    "padded title": "Incidents;;;;\n;;;;\n" + EUROPEAN,
    "empty rows": "\n".join(["", HEADER, "", ROWS[0], ",,,,", ROWS[1], "  ", ROWS[2], "", ""]),
    "trailing separators": CLEAN.replace("\n", ",,\n"),
    "trailing separators below the header": HEADER + "\n" + ",\n".join([*ROWS, ""]),
    "trailing separator in the header": "\n".join([HEADER + ",", *ROWS]),
    "empty first column": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "spaces": CLEAN.replace(",", " , "),
    "spaces before quotes": CLEAN.replace(",Robbery", ', "Robbery"'),
    "two files joined": "\n".join([HEADER, ROWS[0], "\ufeff" + HEADER, *ROWS[1:]]),
}


@pytest.fixture
def save(tmp_path):
    def write(content, name="events.csv"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_clean_file(save):
    events = read_events(save(CLEAN))
    assert events.crs.to_epsg() == 4326
    assert events.geometry.x.tolist() == [-77.0365, -77.0091, -77.0502]
    assert events.geometry.y.tolist() == [38.8977, 38.8899, 38.8893]
    assert events.offense.tolist() == ["Vol à l’étalage", "Robbery", "NA"]
    assert events.tract.tolist() == ["001100", "010200", "001100"]
    np.testing.assert_array_equal(events.loss, [1234.5, 20.25, np.nan])
    assert notes_of(events) == ()


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_clean_file(save, form):
    assert_geodataframe_equal(read_events(save(FORMS[form])), read_events(save(CLEAN)))


@pytest.mark.parametrize(
    ("form", "note"),
    [
        ("Windows-1252", "read as Windows-1252"),
        ("title", "Skipped 2 rows above the header"),
        ("decimal commas", "a comma was read as the decimal mark"),
        ("two files joined", "Skipped 1 repeat of the header"),
    ],
)
def test_liberties_are_noted(save, form, note):
    assert note in notes_of(read_events(save(FORMS[form])))[0]


def test_compressed_files(save, tmp_path):
    clean = read_events(save(CLEAN))
    with zipfile.ZipFile(tmp_path / "download.zip", "w") as archive:
        archive.writestr("export/events.csv", CLEAN)
        archive.writestr("__MACOSX/export/._events.csv", "\0")
    assert_geodataframe_equal(read_events(tmp_path / "download.zip"), clean)
    for suffix, packer in {"gz": gzip, "bz2": bz2, "xz": lzma}.items():
        packed = save(packer.compress(CLEAN.encode("utf-16")), f"e.csv.{suffix}")
        assert_geodataframe_equal(read_events(packed), clean)


def test_a_workbook_with_a_title_and_a_second_sheet(save, tmp_path):
    clean = read_events(save(CLEAN))
    rows = clean.drop(columns="geometry").astype(object).replace(np.nan, None).to_numpy().tolist()
    data = [["Incidents"], [], HEADER.split(","), *rows, []]
    path = workbook(tmp_path / "events.xlsx", About=[["Made by", "the records office"]], Data=data)
    assert_geodataframe_equal(read_events(path), clean)
    assert "'Data' was read" in notes_of(read_events(path))[0]
    workbook(path, Old=data[:4], New=data)
    with pytest.raises(InputError, match=r"several layers: 'Old', 'New'.*\|layername=Old"):
        read_events(path)
    assert len(read_events(path, layer="new")) == 3


def test_a_workbook_keeps_dates_and_formatted_zeros(tmp_path):
    moment = datetime.datetime(2024, 1, 2, 14, 30)
    path = workbook(tmp_path / "a.xlsx", Data=[["when", "zip"], [moment, 2134]])
    book = openpyxl.load_workbook(path)
    book["Data"]["B2"].number_format = "00000"
    book.save(path)
    assert read_rows(path).iloc[0].tolist() == ["2024-01-02 14:30:00", "02134"]


def test_line_breaks_and_separators_inside_quotes(save):
    table = read_rows(save('id,story\n1,"ran,\nthen hid"\n2,"said ""stop"""\n3,a 5" pipe\n'))
    assert table.story.tolist() == ["ran,\nthen hid", 'said "stop"', 'a 5" pipe']


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("a;b\n1,234;x\n", [1.234]),
        ("a;b\n1.234;x\n", [1.234]),
        ("a;b\n1.234;0,5\n", [1234]),
        ('a,b\n1.234,"1,2"\n', [1.234]),
        ('a,b\n="007",x\n', ["007"]),
        ("a;b\n1,234;0.5\n", ["1,234"]),
        ('a,b\n"1,234",x\n', ["1,234"]),
        ("a,b\n250.1,x\n250.10,x\n", ["250.1", "250.10"]),
        ("a,b\n1.0,x\n1,x\n2.50,x\n", [1, 1, 2.5]),
        ("a,b\n12E3,x\n14,x\n", ["12E3", "14"]),
        ("a,b\n1e-05,x\n2.5E+3,x\n", [1e-5, 2500]),
        ("a,b\n12345678901234567,x\n", ["12345678901234567"]),
    ],
)
def test_only_plain_numbers_become_numbers(save, text, values):
    assert read_rows(save(text)).a.tolist() == values


def test_a_table_without_coordinates_finds_its_header(save):
    assert list(read_rows(save("Losses by day\n\nday,loss\n1,20\n2,30\n"))) == ["day", "loss"]
    assert list(read_rows(save(",day,loss\n0,1,20\n1,2,30\n"))) == ["column 1", "day", "loss"]
    assert read_rows(save("loss\n20\n30\n")).loss.tolist() == [20, 30]


def test_degrees_are_never_thousands(save):
    assert read_events(save("lon;lat;loss\n10.751;59.921;0,5\n")).lon.tolist() == [10.751]


def test_a_footer_is_a_row_without_a_place(save):
    events = read_events(save(CLEAN + "\n(3 rows affected)\n"))
    assert len(events) == 3
    assert "is not a number (row 4)" in notes_of(events)[1]


def test_a_short_row_is_noted(save):
    events = read_events(save(CLEAN + "-77.01,38.9,Rob"))
    assert len(events) == 4
    assert "1 row with too few cells, first on line 5" in notes_of(events)[0]


def test_repeated_column_names_are_never_guessed(save):
    path = save("lon,lat,kind,kind\n-77,38,a,b\n")
    assert list(read_events(path))[2:4] == ["kind (column 3)", "kind (column 4)"]
    with pytest.raises(InputError, match="no column 'kind'"):
        read_events(path, where="kind = 'a'")


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        ("", "a.csv", "a.csv is empty"),
        ("\ufeff", "a.csv", "a.csv is empty"),
        ("".encode("utf-16"), "a.csv", "a.csv is empty"),
        ("x", "a.csv", "no rows in a.csv"),
        (HEADER, "a.csv", "no rows in a.csv"),
        (CLEAN.replace("Robbery", "Robbery, armed"), "a.csv", "Line 3 of a.csv has 6 cells"),
        (CLEAN.replace("Robbery", '"Robbery'), "a.csv", "Line 3 .* quotation mark"),
        (CLEAN.replace(",010200", ',"010200'), "a.csv", "Line 3 .* quotation mark"),
        (CLEAN.replace("Vol", '"Vol').replace("NA", 'NA"'), "a.csv", "Line 2 .* quotation mark"),
        (CLEAN.encode("utf-16-be"), "a.csv", r"line 1 has a NUL byte.*\|encoding="),
        (b"PK\x03\x04\x00\x81\x8d" * 9, "a.csv", "is not text"),
        (CLEAN, "a.xlsx", "cannot be read as an Excel workbook"),
        (b"\xd0\xcf\x11\xe0" + bytes(500), "a.xls", "old format"),
        (CLEAN, "a.zip", "a.zip cannot be read"),
        (CLEAN, "a.csv.gz", "a.csv.gz cannot be read"),
        (CLEAN, "a.parquet", "a.parquet cannot be read"),
        (CLEAN, "a.gpkg", "damaged, or is not what its name says"),
    ],
)
def test_broken_files_are_refused_with_the_cause(save, content, name, message):
    with pytest.raises(InputError, match=message):
        read_events(save(content, name))


def test_too_many_rows_are_refused_before_they_are_held(tmp_path):
    path = tmp_path / "huge.csv.gz"
    million = gzip.compress(b"1,2\n" * 1_000_000, compresslevel=1)
    path.write_bytes(gzip.compress(b"x,y\n") + million * (limits.MAX_EVENTS // 1_000_000 + 1))
    tracemalloc.start()
    with pytest.raises(InputError, match="more than the limit of 20,000,000 events"):
        read_events(path, crs="local")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # the text alone is 84 MB


@pytest.mark.parametrize("name", ["a.gpkg", "a.parquet", "a.geojson", "a.xlsx", None])
def test_the_limit_holds_for_every_source(save, tmp_path, monkeypatch, name):
    source = events = read_events(save(CLEAN))
    if name:
        source = tmp_path / name
        writers = {".parquet": events.to_parquet, ".xlsx": pd.DataFrame(events).to_excel}
        writers.get(source.suffix, events.to_file)(source)
    monkeypatch.setattr(limits, "MAX_EVENTS", 2)
    with pytest.raises(InputError, match="limit of 2 events"):
        read_events(source)


def test_a_workbooks_text_follows_its_decimal_commas_and_its_numbers_do_not(tmp_path):
    columns = {
        "share": ["0,25", "1,5"],
        "people": ["1.228", "950"],
        "number": [1.228, 3.501],
        "other": [0.5, 12.25],
    }
    pd.DataFrame(columns).to_excel(tmp_path / "a.xlsx", index=False)
    table = read_attributes(tmp_path / "a.xlsx").table
    assert table.to_dict("list") == columns | {"share": [0.25, 1.5], "people": [1228, 950]}


def test_a_workbooks_number_among_decimal_commas_is_not_multiplied(tmp_path):
    pd.DataFrame({"a": [1.228, "2,5"], "b": [1, 2]}).to_excel(tmp_path / "a.xlsx", index=False)
    assert read_numerals(read_attributes(tmp_path / "a.xlsx").table.a).rows[0] == 1.228


@pytest.mark.parametrize(("header", "first"), [("people;income", 2900), ("x;y", 2.9)])
def test_points_among_semicolons_group_thousands_unless_coordinates_have_them(
    tmp_path, header, first
):
    (path := tmp_path / "a.csv").write_text(f"{header}\n2.900;28.100\n3.000;36.600\n")
    assert read_attributes(path).table.iloc[0, 0] == first
