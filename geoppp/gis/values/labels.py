"""Which texts of a column are classes, and which of those a note may name."""

import re
from collections.abc import Sequence

import numpy as np

from geoppp.basics.arrays import Bools
from geoppp.basics.limits import MAX_TYPES
from geoppp.gis.values.number_text import NO_VALUE, SPECIAL_MISSING

# What R, SAS, Stata, Python, databases and Excel write for a missing value. No person types them.
_PROGRAM_BLANKS = (
    {"NA", "<NA>", "NA_character_", "NaN", "nan", "NaT", ".", "NULL", "null", "\\N"}
    | {"<Null>", "<null>", "(null)", "#N/A", "#DIV/0!", "#VALUE!", "#REF!", "#NUM!", "#NULL!"}
    | {text for code in SPECIAL_MISSING for text in (code, code.upper())}
)
# What people write, for a missing value or for a class of its own.
_PERHAPS_BLANK = (NO_VALUE - {"", "n", "inf"}) | {
    *("unk", "not known", "don't know", "dk", "refused", "not stated", "not recorded", "no data")
}


def program_blanks(texts: Sequence[str]) -> Bools:
    """Which of a column's distinct texts mean "missing". Beside "EU" and "AF", "NA" does not."""
    blank = np.array([text in _PROGRAM_BLANKS for text in texts], dtype=bool)
    if "NA" in texts:
        others = [
            text for text, is_blank in zip(texts, blank, strict=True) if text and not is_blank
        ]
        alike = sum(bool(re.fullmatch("[A-Z]{2}", text)) for text in others)
        if alike > len(others) / 2:
            blank &= np.array(texts) != "NA"
    return blank


def perhaps_blank(labels: Sequence[str]) -> list[str]:
    """The classes that may be a way of writing "no value". Beside "+", "-" is a result."""
    signs = {"-"} if "+" in labels else set()
    return [label for label in labels if label.casefold() in _PERHAPS_BLANK - signs]


def are_few(classes: int, rows: int) -> bool:
    """Whether a column's values are types, which notes may name, and not names or addresses.

    Notes reach files that are shared without the events. The ratios are judgements.
    """
    return classes <= min(MAX_TYPES, rows / 3) or classes <= min(10 * MAX_TYPES, rows / 200)
