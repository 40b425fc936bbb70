"""Delimited text and workbooks, as offices save them, as DataFrames.

Both are first split into cells of text, below any title. The header is known by the names of its
coordinate columns, if it has any. Plain numbers then become numbers, and the rest stays text.
"""

import csv
import io
import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from itertools import chain, islice
from typing import Any
from xml.etree.ElementTree import ParseError
from zipfile import BadZipFile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from geoppp._util.accept import unless_accepted
from geoppp._util.errors import InputError, counted
from geoppp._util.notes import Note
from geoppp._util.progress import watched
from geoppp.io.names import column_key, distinct_names, fold, tidy
from geoppp.io.numbers import decimal_marks
from geoppp.io.sources import (
    UNPACKERS,
    File,
    choose_layer,
    open_bytes,
    read_utf8,
    require_no_encoding,
    require_within_limit,
)

_LONGITUDE = ("longitude", "lon", "long", "lng")
_LATITUDE = ("latitude", "lat")
_PLANAR = (
    (("x", "pointx", "xcoord", "xcoordinate"), ("y", "pointy", "ycoord", "ycoordinate")),
    (("easting", "eastings"), ("northing", "northings")),
)
# Tried when a table has none of those. They are written without accents and signs.
_OTHER_DEGREES = (
    ("longitude|longitud|longitudine|lon|long|lng", "latitude|latitud|latitudine|lat"),
    ("lae?ngengrad|lae?nge", "breitengrad|breite"),
    ("lengtegraad", "breedtegraad"),
    ("l(æ|ae|e)ngdegrad|langdgrad", "bredde?grad"),
    ("pituusaste", "leveysaste"),
    ("d[łl]ugosc", "szerokosc"),
    ("delka|dlzka", "sirka"),
    ("hosszusag", "szelesseg"),
    ("долгота|довгота", "широта"),
    ("μηκοσ", "πλατοσ"),
)
_QUALIFIER = (
    "(geo|geogr|geogra(f|ph)[a-z]{2,5}|zemepisna|foldrajzi|γεωγραφικο"
    "|gps|wgs84|decimal|dd|deg|degrees)?"
)
_COORDINATE = "(utm|[ck]oo?rd([a-z]{0,7})|wspolrzedna)"
_OTHER_PLANAR = (
    (f"{_COORDINATE}x|x{_COORDINATE}", f"{_COORDINATE}y|y{_COORDINATE}"),
    ("rechtswert|ostwert|ost|east|este|est|leste", "hochwert|nordwert|nord|north|norte"),
)
_TITLE_ROWS = 30  # set by hand: the most rows above a header
_WKT = ("wkt", "geometry", "geom", "thegeom", "wktgeom", "shape")


def coordinate_pairs(names: Iterable[str], *, rarer: bool = True) -> list[tuple[str, str]]:
    """Every pair of columns named as coordinates, longitude and latitude first.

    The ``rarer`` names, such as those of other languages, count only if there are no usual ones.
    """
    keys = {name: _key(name) for name in names}
    usual = [
        (x, y)
        for x_names, y_names in ((_LONGITUDE, _LATITUDE), *_PLANAR)
        for x in keys
        if keys[x] in x_names
        for y in keys
        if keys[y] in y_names
    ]
    if usual or not rarer:
        return usual
    return _rarer_pairs(keys, _OTHER_DEGREES) + _rarer_pairs(keys, _OTHER_PLANAR)


def coordinate_columns(names: Iterable[str]) -> set[str]:
    return {name for pair in coordinate_pairs(names) for name in pair}


def are_degrees(x: str, y: str) -> bool:
    """Whether two columns are named longitude and latitude, in either order."""
    return bool(_rarer_pairs({x: _key(x), y: _key(y)}, _OTHER_DEGREES))


def _rarer_pairs(
    keys: dict[str, str], patterns: Iterable[tuple[str, str]]
) -> list[tuple[str, str]]:
    bare = {
        name: re.sub(r"\W", "", unicodedata.normalize("NFD", key))
        for name, key in keys.items()
        if len(key) < 40
    }

    def named(pattern: str) -> list[str]:
        whole = re.compile(f"{_QUALIFIER}({pattern}){_QUALIFIER}")
        return [name for name, key in bare.items() if whole.fullmatch(key)]

    return [(x, y) for xs, ys in patterns for x in named(xs) for y in named(ys)]


def wkt_columns(names: Iterable[str]) -> list[str]:
    """The columns named as if they held well-known text."""
    return [name for name in names if _key(name) in _WKT]


def _names_places(row: Sequence[str]) -> bool:
    """Whether a row names coordinate columns, as only a header does."""
    return bool(coordinate_pairs(row, rarer=False)) or (len(row) > 1 and bool(wkt_columns(row)))


def _header_row(rows: Sequence[Sequence[str]]) -> int:
    """The place of the header among the first rows of a table, below any title."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    usual = max(Counter(filter(None, filled)).items(), key=lambda item: item[::-1])[0]
    for place, row in enumerate(rows):
        if _names_places(row):
            return place
    for place, row in enumerate(rows[:_TITLE_ROWS]):
        if any(are_degrees(*pair) for pair in coordinate_pairs(row)):
            return place
    first = next(place for place, count in enumerate(filled) if count >= usual)
    above = [place for place in range(first) if filled[place]]
    cells = rows[first]
    holds_numbers = any(cell.strip().isdigit() for cell in cells) or decimal_marks(cells)
    if above and holds_numbers and filled[above[-1]] >= usual / 2:  # some columns have no name
        return above[-1]
    return first


@lru_cache(1000)
def _key(name: str) -> str:
    """A name without its unit, as in "Easting (m)"."""
    return column_key(re.sub(r"[(\[](?!column ).*[)\]]$|^#", "", fold(name)))


_SEPARATORS = "\t;|,"  # on a tie the first wins, since commas also occur in numbers
_FEED, _RETURN = ord("\n"), ord("\r")
SAMPLE_LINES = 200  # set by hand: enough to find the separator, and the header below any title
_BATCH_ROWS = 50_000  # a memory budget: rows held as Python objects at once


@dataclass(frozen=True)
class Cells:
    """A table before any column is given a type."""

    title: list[list[str]]  # the rows above the header
    header: list[str]
    columns: list[pa.ChunkedArray]  # of text, one for each cell of the header
    separator: str | None  # None for a spreadsheet
    notes: tuple[Note, ...]


def _read_delimited(file: File, encoding: str | None) -> Cells:
    """Split a text file into cells."""
    _require_few_lines(file)
    data, notes = read_utf8(file, encoding)
    sample = list(islice(_lines(data), SAMPLE_LINES))
    separator = _separator(sample)
    rows, ends = _sample_rows(sample, separator)
    if not any(cell.strip() for row in rows for cell in row):
        raise InputError(f"{file.name} is empty.")
    place = _header_row(rows)
    header, skip = rows[place], ends[place]
    columns = None
    if not any(f'{separator} "' in line for line in sample):
        columns = _regular_columns(data, separator, len(header), skip)
    if columns is None or len(columns[0]) != _count_lines(data) - skip:
        columns, more = _irregular_columns(data, file.name, separator, len(header), skip)
        notes += more
    title = [row for row in rows[:place] if not "".join(row).startswith("sep=")]
    return Cells(title, header, columns, separator, notes)


def _to_columns(rows: Iterator[list[str]], width: int) -> list[pa.ChunkedArray]:
    """Rows of ``width`` cells as columns, without holding them all as Python objects."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    while batch := list(islice(rows, _BATCH_ROWS)):
        for chunk, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            chunk.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks]


def _require_few_lines(file: File) -> None:
    """Refuse a file that is past the limit, before any memory is taken for it."""
    feeds = returns = 0
    with open_bytes(file) as stream:
        while chunk := stream.read(1 << 22):
            codes = np.frombuffer(chunk, np.uint8)
            feeds += int(np.count_nonzero(codes == _FEED))
            returns += int(np.count_nonzero(codes == _RETURN))
            rows = max(feeds, returns) - SAMPLE_LINES  # less any title and header
            require_within_limit(rows, f"{file.name} has")


def _count_lines(data: bytes) -> int:
    codes = np.frombuffer(data, np.uint8)
    after_returns = codes[np.flatnonzero(codes[:-1] == _RETURN) + 1]
    return 1 + int(np.count_nonzero(codes[:-1] == _FEED) + np.count_nonzero(after_returns != _FEED))


def _lines(data: bytes) -> Iterator[str]:
    """With every kind of line end as a newline, and without the end mark of DOS."""
    return (line.rstrip("\x1a") for line in io.TextIOWrapper(io.BytesIO(data), "utf-8"))


def _sample_rows(sample: list[str], separator: str) -> tuple[list[list[str]], list[int]]:
    """The first rows, and the line on which each ends."""
    reader = csv.reader(sample, delimiter=separator, skipinitialspace=True)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # a very long cell, such as a polygon: the rows before it are enough
        pass
    return rows, ends


def _separator(sample: list[str]) -> str:
    """The separator that Excel declares, else the one that splits the rows most evenly."""
    if sample and (declared := re.fullmatch(r'"?sep=([^"\n])"?\n', sample[0])):
        return declared[1]

    def merit(separator: str) -> tuple[bool, int]:
        rows, _ = _sample_rows(sample, separator)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        named = any(_names_places(row) or coordinate_pairs(row) for row in rows[:30])
        return named, max(widths.values(), default=0)

    text = "".join(sample)
    present = [each for each in _SEPARATORS if each in text]
    return present[0] if len(present) == 1 else max(_SEPARATORS, key=merit)


def _regular_columns(
    data: bytes, separator: str, width: int, skip: int
) -> list[pa.ChunkedArray] | None:
    """The columns of a file with ``width`` cells on every line, quickly. None for any other."""
    names = [str(place) for place in range(width)]
    try:
        return pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, skip_rows=skip, use_threads=False),
            pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        ).columns
    except pa.ArrowInvalid:
        return None


def _irregular_columns(
    data: bytes, owner: str, separator: str, width: int, skip: int
) -> tuple[list[pa.ChunkedArray], tuple[Note, ...]]:
    """The columns of a file with short rows, trailing separators or line breaks in cells."""
    lengths: dict[int, list[int]] = {}  # by number of cells: how many rows, and the first line

    def rows() -> Iterator[list[str]]:
        lines = islice(_lines(data), skip, None)
        reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
        line = skip + 1
        try:
            for row in reader:
                if "".join(row).strip():
                    _check_row(row, width, separator, f"Line {line:,} of {owner}")
                    lengths.setdefault(len(row), [0, line])[0] += 1
                    yield row[:width] + [""] * (width - len(row))
                line = skip + reader.line_num + 1
        except csv.Error as error:
            raise InputError(
                f"Line {line:,} of {owner} has a quotation mark that is not closed where its "
                f"cell ends ({error}). Close it or remove it."
            ) from None

    limit = csv.field_size_limit(2**31 - 1)
    try:
        columns = _to_columns(rows(), width)
    finally:
        csv.field_size_limit(limit)
    full = min(width, max(lengths, default=0))
    short = [tally for length, tally in lengths.items() if length < full]
    if not short:
        return columns, ()
    counts, lines = zip(*short, strict=True)
    return columns, (Note("short_rows", file=owner, rows=sum(counts), line=min(lines)),)


def _check_row(row: list[str], width: int, separator: str, place: str) -> None:
    lines = separator.join(row).split("\n")
    if len(lines) > 1 and width > 2 and {line.count(separator) for line in lines} == {width - 1}:
        raise InputError(
            f"{place} has a quotation mark that swallows {counted(len(lines) - 1, 'more row')}"
            ". Close it or remove it."
        )
    if "".join(row[width:]).strip():
        raise InputError(
            f"{place} has {len(row)} cells, but the header has {width}. Put quotation marks "
            f"around any value that contains {separator!r}, and give every column a name."
        )


_EXCEL_ROWS = 1_048_576  # Excel's limit for a sheet


def _read_workbook(file: File, sheet: str | None) -> Cells:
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
    located = [title for title in used if any(map(_names_places, samples[title]))]
    title, notes = choose_layer(used, sheet, located, owner)
    sample = samples[title]
    place = _header_row(sample)
    width = max(map(len, sample))
    rows = chain(sample[place:], islice(_rows(book[title]), len(sample), None))
    padded = (row[:width] + [""] * (width - len(row)) for row in rows)
    header, columns = next(padded), _to_columns(padded, width)
    if place + 1 + len(columns[0]) == _EXCEL_ROWS and any(each[-1].as_py() for each in columns):
        notes += (unless_accepted(Note("workbook_full", file=owner)),)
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
    if type(cell.value) is float and re.fullmatch(_GROUPED_BY_POINTS, str(cell.value)):
        return f"{cell.value}0"  # or the number 1.228 could be taken for the text of 1,228
    return str(cell.value).strip()


WORKBOOKS = (".xlsx", ".xlsm")
_TEXT = tuple(
    text + packing
    for text in (".csv", ".tsv", ".txt", ".psv", ".dat")
    for packing in ("", *UNPACKERS)
)

# Leading zeros and a 16th digit mark an identifier, as does the "E" of 12E345.
_WHOLE = r"-?(0|[1-9]\d{0,14})"
_PLAIN = rf"^({_WHOLE}|[+-]?(\d+\.\d*|\.\d+)([eE][+-]?\d+)?|-?\d[eE][+-]\d+)$"
_GROUPED_BY_POINTS = r"^-?([1-9]\d{0,2}(\.\d{3})+|\d+)(,\d+([eE][+-]?\d+)?)?$"
_SHIELDED = r'^="(.*)"$'  # how some exports keep Excel from dropping leading zeros
_SAMPLE_ROWS = 300  # set by hand: enough to show how a column is written
_NULLABLE = {
    pa.bool_(): pd.BooleanDtype(),
    **dict.fromkeys((pa.int16(), pa.int32(), pa.int64()), pd.Int64Dtype()),
}


def is_table(file: File) -> bool:
    """Whether a file's name marks it as delimited text or a workbook."""
    return file.name.lower().endswith(_TEXT + WORKBOOKS)


def read_table(
    file: File, sheet: str | None, encoding: str | None, *, workbook: bool = False
) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """The rows of a table, and notes on how it was read. A ``workbook`` may have any name."""
    if file.suffix.lower() in WORKBOOKS or workbook:
        require_no_encoding(file.name, encoding)
        cells = _read_workbook(file, sheet)
    elif sheet is None:
        cells = _read_delimited(file, encoding)
    else:
        raise InputError(f"{file.name} is a text file, so it has no layer {sheet!r}. Name none.")
    columns, notes = _data_rows(cells, file.name)
    names, renamed = distinct_names(list(cells.header), file.name)
    named = {
        name: column
        for name, written, column in zip(names, cells.header, columns, strict=True)
        if written.strip() or column.null_count < len(column)
    }
    each = watched(named.items(), f"Reading the numbers of {file.name}", len(cells.columns[0]))
    typed = {name: _typed(column) for name, column in each}
    if commas := _comma_columns(named, cells.separator):
        notes += (Note("decimal_commas", file=file.name, names=list(commas)),)
    return to_frame(pa.table(typed | commas)), cells.notes + renamed + notes


def to_frame(table: pa.Table) -> pd.DataFrame:
    """Whole numbers and booleans keep their type where some are blank, and so every digit."""
    frame = table.to_pandas()
    for name, column in zip(table.column_names, table.columns, strict=True):
        if 0 < column.null_count < len(column) and column.type in _NULLABLE:
            frame[name] = column.to_pandas(types_mapper=_NULLABLE.get)
    return frame


def retyped(column: pd.Series) -> pd.Series:
    """A column of text as numbers, if that is all it holds now that some cells are gone."""
    if pd.api.types.infer_dtype(column) != "string":
        return column
    typed = _typed(
        pa.chunked_array([pa.array(column.astype(object), pa.string(), from_pandas=True)])
    )
    return to_frame(pa.table({"": typed}))[""].set_axis(column.index).rename(column.name)


def _data_rows(cells: Cells, owner: str) -> tuple[list[pa.ChunkedArray], tuple[Note, ...]]:
    """Trimmed columns, null where blank, without empty rows and repeats of the header."""
    each = watched(cells.columns, f"Tidying the cells of {owner}", len(cells.columns[0]))
    columns = [pc.utf8_trim_whitespace(column) for column in each]
    blanks = [pc.equal(column, "") for column in columns]
    # Where files were joined end to end, a later header may still carry its byte-order mark.
    unmarked = [pc.utf8_ltrim(columns[0], "\ufeff"), *columns[1:]]
    is_header = reduce(pc.and_, map(pc.equal, unmarked, map(str.strip, cells.header)))
    keep = pc.invert(pc.or_(reduce(pc.and_, blanks), is_header))
    columns = [
        pc.if_else(blank, None, column) if pc.any(blank).as_py() else column
        for column, blank in zip(columns, blanks, strict=True)
    ]
    if not pc.all(keep).as_py():
        columns = [column.filter(keep) for column in columns]
    notes: tuple[Note, ...] = ()
    if title := [text for row in cells.title if (text := tidy(" ".join(row)))]:
        notes += (Note("title_skipped", rows=len(title), file=owner),)
    if repeats := pc.sum(is_header).as_py():
        notes += (Note("header_repeated", repeats=repeats, file=owner),)
    return columns, notes


def _all_match(column: pa.ChunkedArray, pattern: str) -> bool:
    """Whether every value matches. The first rows settle it quickly for most text."""

    def match(part: pa.ChunkedArray) -> bool:
        return bool(pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py())

    first = pc.unique(column[:_SAMPLE_ROWS])
    return match(first) and match(pc.unique(column) if len(first) < _SAMPLE_ROWS / 3 else column)


def _typed(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Integers or floats if every value is plainly one and no two values would become one."""
    if column.null_count < len(column) and _all_match(column, _SHIELDED):
        return pc.replace_substring_regex(column, _SHIELDED, r"\1")
    if _all_match(column, f"^{_WHOLE}$"):
        return column.cast(pa.int64())
    if not _all_match(column, _PLAIN):
        return column
    numbers = column.cast(pa.float64())
    if pc.count_distinct(column[:_SAMPLE_ROWS]).as_py() < _SAMPLE_ROWS / 3:
        fractions = pc.unique(column).to_pandas().dropna()
        fractions = fractions[~fractions.str.fullmatch(r"-?\d+(\.0)?")]
        if fractions.astype(float).duplicated().any():  # codes such as 250.1 and 250.10
            return column
    return numbers


def _comma_columns(
    columns: dict[str, pa.ChunkedArray], separator: str | None
) -> dict[str, pa.ChunkedArray]:
    """The columns written with decimal commas, as numbers.

    "1,234" and "1.234" could be either kind, so they follow the rest of the file. Where that
    shows nothing, semicolons between the cells mean decimal commas.
    """
    marks = {
        name: decimal_marks(column.drop_null()[:_SAMPLE_ROWS].to_pylist())
        for name, column in columns.items()
    }
    in_file = set().union(*marks.values())
    if separator is None:  # a workbook's true numbers have points whatever its language
        in_file -= {"."}
    if not in_file and separator == ";":
        has_comma = (pc.any(pc.match_substring(each, ",")).as_py() for each in columns.values())
        places = (columns[name] for name in coordinate_columns(columns))
        has_point = (pc.any(pc.match_substring(each, ".")).as_py() for each in places)
        # Programs drop the last zero of a fraction, and not that of 2.900.
        has_zero = (
            pc.any(pc.match_substring_regex(c, r"\.\d\d0$")).as_py() for c in columns.values()
        )
        in_file = {","} if any(has_comma) or (any(has_zero) and not any(has_point)) else set()
    # A column with points and no comma is taken for thousands only where that is likely.
    coordinates = {
        name for pair in coordinate_pairs(columns) if are_degrees(*pair) for name in pair
    }
    converted = {}
    for name, column in columns.items():
        sign = "," if separator == "," or name in coordinates else "[.,]"
        if (
            (marks[name] or in_file) == {","}
            and _all_match(column, _GROUPED_BY_POINTS)
            and pc.any(pc.match_substring_regex(column, sign)).as_py()
        ):
            plain = pc.replace_substring(pc.replace_substring(column, ".", ""), ",", ".")
            converted[name] = plain.cast(pa.float64())
    return converted
