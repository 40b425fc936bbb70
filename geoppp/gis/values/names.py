"""Column names and text as people type them: in any case, with stray spaces."""

import re
import unicodedata
from collections import Counter

import pandas as pd

from geoppp.basics.arrays import Ints
from geoppp.basics.errors import InputError, listed, suggest
from geoppp.notes.note import Note

_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\u00ad"))
_TYPOGRAPHY = str.maketrans("‘’“”‐–—", "''\"\"---")


def tidy(value: object) -> str:
    """Text with single spaces and composed accents. A whole number loses its ".0"."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return " ".join(unicodedata.normalize("NFC", str(value)).translate(_INVISIBLE).split())


def fold(value: object) -> str:
    """What labels are matched by: `fold_text`, and for a code of digits no leading zeros."""
    text = fold_text(value)
    return (text.lstrip("0") or "0") if text.isdigit() else text


def fold_text(value: object) -> str:
    """What is left of text without case, spacing, typography and a closing full stop."""
    text = unicodedata.normalize("NFKC", tidy(value)).translate(_TYPOGRAPHY).casefold()
    return re.sub(r"(?<=[^\W\d])\.$", "", text)


def distinct_texts(series: pd.Series, sort: bool = False) -> tuple[Ints, list[str]]:
    """Each row's place among the column's distinct values, or -1 for a null, and those as text."""
    try:
        codes, distinct = pd.factorize(series, sort=sort)
    except TypeError:
        raise InputError(
            f"The column {series.name!r} holds lists. It must have one value in each row."
        ) from None
    return codes, [tidy(value) for value in distinct.tolist()]


def column_key(name: object) -> str:
    """What is left of a column's name when case, spaces and underscores are set aside."""
    return re.sub(r"[ _]", "", fold_text(name))


def name_words(name: object) -> list[str]:
    """The words of a name such as "REPORT_DAT" or "reportDate", in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


def matching_columns(table: pd.DataFrame, name: object) -> list[str]:
    """The column called ``name`` or, failing that, those that differ only in case or spaces."""
    if name in list(table.columns):
        return [str(name)]
    key = column_key(name)
    return [column for column in table.columns if column_key(column) == key]


def find_column(table: pd.DataFrame, name: object, owner: str = "the table") -> str:
    """The one column that ``name`` stands for."""
    matches = matching_columns(table, name)
    if len(matches) > 1:
        raise InputError(
            f"{name!r} could be any of the columns {listed(matches)} of {owner}. "
            "Spell it exactly as one of them."
        )
    if not matches:
        choices = [column for column in table.columns if column != "geometry"]
        raise InputError(
            f"There is no column {name!r} in {owner}. {suggest(name, choices)}".strip()
        )
    return matches[0]


def renumbered(table: pd.DataFrame) -> pd.DataFrame:
    """The rows numbered from 0. An index with a name, as dissolve() leaves, becomes a column."""
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return (table.reset_index(named) if named else table).reset_index(drop=True)


def distinct_names(header: list[object], owner: str) -> tuple[list[str], tuple[Note, ...]]:
    """Tidy names, one for each column. A repeated name is numbered, so that none is guessed."""
    names = [tidy(name) or f"column {place}" for place, name in enumerate(header, start=1)]
    counts = Counter(names)
    renamed = [
        f"{name} (column {place})" if counts[name] > 1 else name
        for place, name in enumerate(names, start=1)
    ]
    changed = [new for new, old in zip(renamed, names, strict=True) if new != old]
    return renamed, (Note("columns_share_name", source=owner, names=changed),) if changed else ()
