"""Numbers in cells: as text, and as codes for a missing value.

Text may be "1,234", "1.234,5", "12%", "$40", "−3" or "(X)". A code is certain if it cannot be a
measurement, and suspect if it only stands apart. The lists of codes and the gaps are set by hand.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np
import pandas as pd

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.notes import Note
from geoppp.io.names import distinct_texts

SPECIAL_MISSING = frozenset(f".{letter}" for letter in "_" + ascii_lowercase)  # of SAS and Stata
# What spreadsheets, databases and statistical offices write where there is no number.
NO_VALUE = frozenset(
    {"", "-", "--", "–", "—", ".", "..", "...", ":", "?", "*", "**", "***", "*****", "(x)", "n"}
    | {"na", "n/a", "n.a.", "<na>", "nan", "null", "<null>", "(null)", "none", "\\n", "missing"}
    | {"#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#null!", "#name?", "unknown", "suppressed"}
    | {"inf", "+inf", "-inf", "infinity", "-infinity", "∞", "-∞", "nat", "na_real_", "na_integer_"}
    | SPECIAL_MISSING
)

# By decimal mark: digits, perhaps grouped in thousands (or lakhs), a fraction, an exponent.
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:\d+|[1-9]\d{{0,2}}"
        rf"(?:(?:[{group} '’]\d{{3}})+|(?:[{group}]\d\d)+[{group}]\d{{3}}))"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, group in (".,", ",.")
}
_PLAIN_FORMS = str.maketrans("−–－＋．，％０１２３４５６７８９", "---+.,%0123456789")
_UNIT = re.compile(r" ?[$€£¥%°] ?")
_OPEN_ENDED = re.compile(r"[1-9]\d{0,2}(,\d{3})+[+-]")  # the US census's "250,000+" and "2,500-"


@dataclass(frozen=True)
class Numerals:
    """A column of text, read as numbers. Each array has one entry for each distinct text."""

    texts: list[str]
    values: Floats  # NaN where there is no number
    unreadable: Bools  # neither a number nor a way of writing "no value"
    codes: np.ndarray  # each row's entry, or -1 for a null

    @property
    def rows(self) -> Floats:
        """The number in each row."""
        return np.append(self.values, np.nan)[self.codes]

    @property
    def unreadable_rows(self) -> Bools:
        return np.append(self.unreadable, False)[self.codes]

    def where(self, mask: Bools) -> list[str]:
        """The distinct texts that ``mask`` picks, sorted."""
        return sorted({self.texts[entry] for entry in np.flatnonzero(mask)})


def read_numerals(series: pd.Series) -> Numerals:
    """Read each distinct text of a column, with the decimal mark that the column itself shows."""
    codes, texts = distinct_texts(series)
    mark = decimal_mark(texts)
    values = np.array([to_number(text, mark) for text in texts], dtype=float)
    unreadable = np.isnan(values)
    for entry in np.flatnonzero(unreadable):
        unreadable[entry] = texts[entry].casefold() not in NO_VALUE
    return Numerals(texts, values, unreadable, codes)


def to_number(text: str, mark: str) -> float:
    """The number that ``text`` spells with this decimal mark, or NaN."""
    if not _NUMBER[mark].fullmatch(text):
        text = _bare(text)
        if not _NUMBER[mark].fullmatch(text):
            return np.nan
    return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))


def decimal_mark(texts: list[str]) -> str:
    """The decimal mark that a column's distinct texts show, or else a point."""
    return "," if decimal_marks(texts[:5000]) == {","} else "."


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that some of ``texts`` must have. "1,234" could have either."""
    marks = set()
    for text in map(_bare, texts):
        fitting = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(text)]
        if len(fitting) == 1:
            marks.add(fitting[0])
    return marks


def is_padded(text: str) -> bool:
    """Whether text is digits with a leading zero."""
    return text.isdigit() and len(text) > 1 and text[0] == "0"


def _bare(text: str) -> str:
    """``text`` without its unit, and with a plain minus sign."""
    text = text.translate(_PLAIN_FORMS)
    text = _UNIT.sub("", text).removeprefix("'")
    if text.startswith("(") and text.endswith(")"):  # an accountant's negative
        return "-" + text[1:-1]
    return text[:-1] if _OPEN_ENDED.fullmatch(text) else text


# The American Community Survey's annotations, which are never measurements.
_CENSUS_CODES = -111_111_111.0 * np.array([2, 3, 5, 6, 8, 9])
# Codes that could be measurements, and count as missing only when far below all the rest.
_NINES = (-99.0, -999.0, -9999.0, -99999.0, -999999.0, -9999999.0, -99999999.0, -32768.0)
# What surveys write for "refused", "not known" and "does not apply": 88, 997, 9999, 999.9.
_SURVEY_CODES = frozenset(
    [float(digit * length) for digit in "789" for length in range(2, 11)]
    + [float(digit * length) for digit in "56" for length in range(3, 11)]
    + [float("9" * length + last) for last in ("6", "7", "8") for length in range(1, 10)]
    + [float("9" * length + last) for last in (".9", ".99") for length in range(2, 7)]
    + [32767.0, 65535.0, 2147483647.0]
)
_LONG_CODES = [code for code in _SURVEY_CODES if code > 500]
_TWO_DIGITS = 77  # the least such code
_GAP = 2  # a code lies more than this many times as far from zero as any real value
_HEAP_ROWS, _HEAP_FACTOR = 5, 4  # or it has this many rows, and times as many as real values have


def certain_codes(values: Floats) -> Bools:
    """Which values cannot be measurements."""
    coded = np.abs(values) > 1e38  # infinite, or the largest single-precision number
    if (values <= _NINES[0]).any():
        low = np.flatnonzero(values < -1e8)
        coded[low] |= np.isclose(values[low, None], _CENSUS_CODES, rtol=1e-6).any(axis=1)
        nines = np.isin(values, _NINES)
        lowest = np.nanmin(values, where=~coded & ~nines, initial=0.0)
        coded |= nines & (values < 10 * lowest)
    return coded


def coded_note(name: str, codes: Floats) -> Note:
    """The record that ``codes``, one for each row that has one, were taken as missing."""
    verb = "was" if len(codes) == 1 else "were"
    return Note("no_data_code", name=name, values=len(codes), codes=_spelt(codes), verb=verb)


def suspect_codes(values: Floats, *, classes: bool = False) -> Bools:
    """Which values look like codes, and stand apart from the rest of their column."""
    finite = values[np.isfinite(values)]
    if not _may_hold_codes(finite):
        return np.zeros(len(values), dtype=bool)
    distinct, counts = np.unique(finite, return_counts=True)
    codes = [*_above(distinct, counts), *_below(distinct, classes), *_heaped(distinct, counts)]
    return np.isin(values, codes)


def suspect_codes_note(name: str, codes: Floats) -> Note:
    """The warning that ``codes``, one for each row that has one, were used as they stand."""
    first = _spelt(codes[:1])
    return Note(
        "possible_no_data_code", name=name, rows=len(codes), codes=_spelt(codes), first=first
    )


def refusing_codes(notes: Iterable[Note]) -> tuple[Note, ...]:
    """For numbers that an answer rests on: refuse a suspect code that is hardly a real value."""

    def settled(note: Note) -> Note:
        if note.kind != "possible_no_data_code":
            return note
        name, codes, rows, first = (note.values[key] for key in ("name", "codes", "rows", "first"))
        size = abs(float(first))
        if size < min(_LONG_CODES) and (size < _TWO_DIGITS or rows < _HEAP_ROWS):
            return note
        return unless_accepted(
            Note("no_data_code_used", name=name, codes=codes, rows=rows, first=first)
        )

    return tuple(map(settled, notes))


def _may_hold_codes(values: Floats) -> bool:
    """Whether the values vary, and have a code at either end or a long one: a look with no sort."""
    if not len(values) or (low := values.min()) == (high := values.max()):
        return False
    ends = np.abs(_rounded(np.array([low, high]))).tolist()
    if any(end in _SURVEY_CODES or end in range(1, 10) or -end in _NINES for end in ends):
        return True
    sizes = np.abs(values)
    return bool(np.isin(sizes[sizes >= min(_LONG_CODES)], _LONG_CODES).any())


def _spelt(codes: Floats) -> str:
    return ", ".join(f"{code:.10g}" for code in np.unique(_rounded(codes)))


def _rounded(values: Floats) -> Floats:
    """Without what single precision adds to 999.9."""
    return np.where(np.abs(values) < 1e5, values.clip(-1e5, 1e5).round(2), values)


def _above(distinct: Floats, counts: Ints) -> Floats:
    """The codes at the top of the sorted values, down to the last that has a gap below it."""
    digits = {7, 8, 9} if 9 in distinct and not (distinct % 1).any() else set()
    start = len(distinct)
    for place in range(len(distinct) - 1, 0, -1):
        code, below = float(_rounded(distinct[place])), distinct[place - 1]
        if code not in _SURVEY_CODES and code not in digits:
            break
        usual = counts[max(0, place - 5) : place].max()
        heaped = counts[place] >= max(_HEAP_ROWS, _HEAP_FACTOR * usual) and code > 9
        if code > _GAP * max(below, 0) or heaped:
            start = place
    return distinct[start:]


def _below(distinct: Floats, classes: bool) -> Floats:
    """The negative codes at the bottom of the sorted values."""
    stop = int(distinct[0] in _NINES)
    for place in range(len(distinct) - 1):
        size, above = -float(_rounded(distinct[place])), distinct[place + 1]
        if size not in _SURVEY_CODES and size not in range(1, 10) and -size not in _NINES:
            break
        if size > 9:
            apart = size > -_GAP * min(above, 0)
        else:  # -1 or -9 among counts or codes, but not a scale that runs through zero
            scale = (
                place > 0 and distinct[0] == -(place + 1) and distinct[0] <= -min(3, distinct[-1])
            )
            signs = distinct[-1] == 1 == -distinct[0] and not (classes and above == 0)
            apart = above >= 0 and not scale and not signs
        if apart:
            stop = place + 1
    return distinct[:stop]


def _heaped(distinct: Floats, counts: Ints) -> Floats:
    """A long code amid measurements, such as an income of 9999, that many rows share."""
    is_code = np.isin(np.abs(distinct), _LONG_CODES)
    real = counts[~is_code & (distinct != 0)]
    if len(real) < 20:
        return distinct[:0]
    return distinct[is_code & (counts >= max(_HEAP_ROWS, _HEAP_FACTOR * real.max()))]
