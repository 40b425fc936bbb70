"""Text files and workbooks as DataFrames: plain numbers become numbers, and the rest stays text."""

from functools import reduce

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from geoppp.basics.errors import InputError
from geoppp.basics.progress import watched
from geoppp.gis.formats.delimited import Cells, read_delimited
from geoppp.gis.formats.headers import are_degrees, coordinate_pairs
from geoppp.gis.formats.sources import UNPACKERS, File, require_no_encoding
from geoppp.gis.formats.workbooks import read_workbook
from geoppp.gis.values.names import distinct_names, tidy
from geoppp.gis.values.number_text import decimal_marks
from geoppp.notes.note import Note

_WORKBOOKS = (".xlsx", ".xlsm")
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
_SAMPLE_ROWS = 300  # a judgement: enough to show how a column is written
_NULLABLE = {
    pa.bool_(): pd.BooleanDtype(),
    **dict.fromkeys((pa.int16(), pa.int32(), pa.int64()), pd.Int64Dtype()),
}


def is_table(file: File) -> bool:
    """Whether a file's name marks it as delimited text or a workbook."""
    return file.name.lower().endswith(_TEXT + _WORKBOOKS)


def read_table(
    file: File, sheet: str | None, encoding: str | None, *, workbook: bool = False
) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """The rows of a table, and notes on how it was read. A ``workbook`` may have any name."""
    if file.suffix.lower() in _WORKBOOKS or workbook:
        require_no_encoding(file.name, encoding)
        cells = read_workbook(file, sheet)
    elif sheet is None:
        cells = read_delimited(file, encoding)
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
    return all(
        pc.all(pc.match_substring_regex(part, pattern), min_count=0).as_py()
        for part in (column[:_SAMPLE_ROWS], column)
    )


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
    if not in_file and separator == ";":
        has_comma = (pc.any(pc.match_substring(each, ",")).as_py() for each in columns.values())
        in_file = {","} if any(has_comma) else set()
    # A column with points and no comma is taken for thousands only where that is likely.
    coordinates = {
        name for pair in coordinate_pairs(columns) if are_degrees(*pair) for name in pair
    }
    converted = {}
    for name, column in columns.items():
        sign = "," if separator == "," or name in coordinates else "[.,]"
        if (
            (marks[name] or (separator and in_file)) == {","}
            and _all_match(column, _GROUPED_BY_POINTS)
            and pc.any(pc.match_substring_regex(column, sign)).as_py()
        ):
            plain = pc.replace_substring(pc.replace_substring(column, ".", ""), ",", ".")
            converted[name] = plain.cast(pa.float64())
    return converted
