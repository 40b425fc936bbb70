"""Delimited text as offices save it: any common encoding and separator, under any title."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.csv

from geoppp.basics.errors import InputError, counted
from geoppp.gis.formats.encodings import read_utf8
from geoppp.gis.formats.headers import coordinate_pairs, header_row, names_places
from geoppp.gis.formats.sources import File, open_bytes, require_within_limit
from geoppp.notes.note import Note

_SEPARATORS = "\t;|,"  # on a tie the first wins, since commas also occur in numbers
_FEED, _RETURN = ord("\n"), ord("\r")
SAMPLE_LINES = 200  # a judgement: enough to find the separator, and the header below any title
_BATCH_ROWS = 50_000  # a memory budget: rows held as Python objects at once


@dataclass(frozen=True)
class Cells:
    """A table before any column is given a type."""

    title: list[list[str]]  # the rows above the header
    header: list[str]
    columns: list[pa.ChunkedArray]  # of text, one for each cell of the header
    separator: str | None  # None for a spreadsheet
    notes: tuple[Note, ...]


def read_delimited(file: File, encoding: str | None) -> Cells:
    """Split a text file into cells."""
    _require_few_lines(file)
    data, notes = read_utf8(file, encoding)
    sample = list(islice(_lines(data), SAMPLE_LINES))
    separator = _separator(sample)
    rows, ends = _sample_rows(sample, separator)
    if not any(cell.strip() for row in rows for cell in row):
        raise InputError(f"{file.name} is empty.")
    place = header_row(rows)
    header, skip = rows[place], ends[place]
    columns = None
    if not any(f'{separator} "' in line for line in sample):
        columns = _regular_columns(data, separator, len(header), skip)
    if columns is None or len(columns[0]) != _count_lines(data) - skip:
        columns, more = _irregular_columns(data, file.name, separator, len(header), skip)
        notes += more
    title = [row for row in rows[:place] if not "".join(row).startswith("sep=")]
    return Cells(title, header, columns, separator, notes)


def to_columns(rows: Iterator[list[str]], width: int) -> list[pa.ChunkedArray]:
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
        named = any(names_places(row) or coordinate_pairs(row) for row in rows[:30])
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
        columns = to_columns(rows(), width)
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
