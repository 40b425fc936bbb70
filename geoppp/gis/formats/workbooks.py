"""Excel workbooks, as the same cells of text that a CSV file gives."""

import re
import warnings
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

from geoppp.basics.errors import InputError
from geoppp.gis.formats.delimited import SAMPLE_LINES, Cells, to_columns
from geoppp.gis.formats.headers import header_row, names_places
from geoppp.gis.formats.sources import File, choose_layer
from geoppp.notes.note import Note

_EXCEL_ROWS = 1_048_576  # Excel's limit for a sheet


def read_workbook(file: File, sheet: str | None) -> Cells:
    """The cells of the sheet named, else of the only sheet with data or with coordinates."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"), file.open("rb") as stream:
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            return _read_sheet(book, sheet, file.name)
    except (BadZipFile, KeyError, ParseError) as error:
        raise InputError(
            f"{file.name} cannot be read as an Excel workbook ({error}). Remove any password and "
            "save it again as .xlsx or CSV."
        ) from None


def _read_sheet(book: Any, sheet: str | None, owner: str) -> Cells:
    samples = {each.title: list(islice(_rows(each), SAMPLE_LINES)) for each in book.worksheets}
    used = [title for title, rows in samples.items() if any(map(any, rows))]
    located = [title for title in used if any(map(names_places, samples[title]))]
    title, notes = choose_layer(used, sheet, located, owner)
    sample = samples[title]
    place = header_row(sample)
    width = max(map(len, sample))
    rows = chain(sample[place:], islice(_rows(book[title]), len(sample), None))
    padded = (row[:width] + [""] * (width - len(row)) for row in rows)
    header, columns = next(padded), to_columns(padded, width)
    if place + 1 + len(columns[0]) == _EXCEL_ROWS and any(each[-1].as_py() for each in columns):
        notes += (Note("workbook_full", file=owner),)
    return Cells(sample[:place], header, columns, None, notes)


def _rows(sheet: Any) -> Iterator[list[str]]:
    sheet.reset_dimensions()  # some programs declare a smaller sheet than they write
    return ([_text(cell) for cell in row] for row in sheet.iter_rows())


def _text(cell: Any) -> str:
    """A cell's full value. A format such as 00000 keeps the zeros that it shows."""
    if cell.value is None:
        return ""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return str(cell.value).strip()
