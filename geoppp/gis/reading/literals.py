"""Which of a filter's values describe the study, and which may belong to one person."""

import re

import pandas as pd

from geoppp.basics.private import MANY_ROWS
from geoppp.gis.values.names import name_words

# Judgements. In a large file even a surname has many rows, but few for the column's size.
_ROWS_A_CLASS, _CLASS_SHARE = 10, 0.1
_LONGEST_PERIOD = 30  # years: dates that span more are taken for dates of birth
_BIRTH_WORD = re.compile(r"\w*(dob|birth|born|naissance|nacimiento|nasci|geburt|geboorte)\w*|bday")
_ROUND = re.compile(r"[+-]?[0.]*\d\.?\d?[0.]*|\d\d?:[03]0")  # 65, 50000, 0.25, 18:30


def is_shared(rows: float, total: int, distinct: int) -> bool:
    """Whether a value that ``rows`` have is a class, in a column of ``distinct`` values."""
    is_class = total >= _ROWS_A_CLASS * distinct or rows >= _CLASS_SHARE * total
    return rows >= MANY_ROWS and is_class


def is_round(value: str) -> bool:
    return bool(_ROUND.fullmatch(value))


def dates_the_events(column: pd.Series, name: str) -> bool:
    """Whether a bound on this column of dates is one of the study's period."""
    if any(map(_BIRTH_WORD.fullmatch, name_words(name))):
        return False
    some = column.iloc[:: max(1, len(column) // 200)].astype(str)
    years = some.str.extract(r"(?<!\d)((?:19|20)\d\d)(?!\d)", expand=False).astype(float)
    return not years.quantile(0.95) - years.quantile(0.05) > _LONGEST_PERIOD
