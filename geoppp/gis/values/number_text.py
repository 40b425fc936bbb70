"""Numbers written as text: "1,234", "1.234,5", "12%", "$40", "−3", "(X)"."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from string import ascii_lowercase

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats
from geoppp.gis.values.names import distinct_texts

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
