"""Names of columns and classes: as people type them, in their order, and as results add them."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

import pandas as pd

from geoppp._util.arrays import Ints
from geoppp._util.errors import InputError, listed, suggest
from geoppp._util.notes import Note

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


def attribute_columns(table: pd.DataFrame) -> list[str]:
    """The columns that hold no geometry."""
    return [name for name, kind in table.dtypes.items() if kind.name != "geometry"]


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


_BELOW = r"<=?|≤|\b(?:under|below|less than|fewer than|younger than|up to)"
_ABOVE = r">=?|≥|\b(?:over|above|more than|older than|at least)"
_LEAD_IN = re.compile(rf"(?:(?P<below>{_BELOW})|(?P<above>{_ABOVE}))? ?[$€£]?$")
_AMOUNT = re.compile(r"(?:[1-9]\d{0,2}(?:,\d{3})+(?!\d)|\d+)(?:\.\d+)?", re.ASCII)
_INTERVAL = re.compile(r"[\[(] ?(-?(?:inf|\d+(?:\.\d+)?(?:e[+-]?\d+)?)) ?[,;]", re.ASCII)


def in_natural_order(keys: list[str]) -> list[str]:
    """Folded labels, sorted by the numbers in them and otherwise by the alphabet."""
    try:
        return sorted(sorted(keys), key=float)
    except ValueError:
        return sorted(sorted(keys), key=_place)


def _place(key: str) -> tuple[str, float, int, str]:
    """The words before the first number, that number, the side of it, and the rest."""
    if interval := _INTERVAL.match(key):  # as R's cut() and pandas write bands
        return "", float(interval[1]), 0, key
    amount = _AMOUNT.search(key)
    if amount is None:
        return key, -math.inf, 0, ""
    words, rest = key[: amount.start()], key[amount.end() :]
    lead_in = _LEAD_IN.search(words)
    assert lead_in is not None  # every part of it is optional
    side = -1 if lead_in["below"] else 1 if lead_in["above"] else 0
    rest = re.sub(r"\d+", lambda digits: digits[0].zfill(20), rest)
    return words[: lead_in.start()].rstrip(), float(amount[0].replace(",", "")), side, rest


LONGEST_SLUG = 40  # set by hand: still readable as the heading of a column
SUFFIXES = ("_se", "_low", "_high")  # results append these to a slug


def slugs(labels: Iterable[object]) -> list[str]:
    """A distinct lower-case name for each label, whatever the order in which they come.

    Letters of any script are kept. Labels that would share a name are numbered, and no name is
    another one plus a suffix that results add.

    >>> slugs(["Other theft", "Vol à l'étalage", "A/B", "A&B", "盗窃", "?"])
    ['other_theft', 'vol_a_l_etalage', 'a_b_2', 'a_b', '盗窃', 'type']
    """
    texts = [str(label) for label in labels]
    stems = [_stem(text) for text in texts]
    names = [""] * len(texts)
    taken: set[str] = set()
    for index in sorted(range(len(texts)), key=lambda i: (stems[i], texts[i])):
        stem = stems[index]
        names[index] = _numbered(stem, taken | set(stems)) if stem in taken else stem
        taken.update(names[index] + suffix for suffix in ("", *SUFFIXES))
    return names


def free_name(stem: str, names: Iterable[object]) -> str:
    """``stem``, or ``stem`` and a number if one of ``names`` has it in any letter case."""
    return _numbered(stem, {str(name).casefold() for name in names})


def double_quoted(name: str) -> str:
    """A name as SQL and QGIS's expressions take it."""
    return '"' + name.replace('"', '""') + '"'


def _numbered(stem: str, taken: set[str]) -> str:
    name, number = stem, 1
    while name.casefold() in taken:
        number += 1
        name = f"{stem}_{number}"
    return name


def _stem(text: str) -> str:
    decomposed = unicodedata.normalize("NFKD", text).casefold()
    unaccented = unicodedata.normalize("NFC", re.sub("(?<=[a-z])[\u0300-\u036f]+", "", decomposed))
    kept = "".join(c if unicodedata.category(c)[0] in "LMN" else " " for c in unaccented)
    return "_".join(kept.split())[:LONGEST_SLUG].rstrip("_") or "type"


def beside(original: pd.DataFrame, results: pd.DataFrame) -> tuple[pd.DataFrame, tuple[Note, ...]]:
    """The user's columns followed by the results, row for row, with a note for each one renamed.

    Names are compared without regard to case, as a GeoPackage compares them. Only the user's
    are changed. The table has the index of ``original``, and its geometry if it has one.

    >>> table, notes = beside(pd.DataFrame({"Z": [120]}), pd.DataFrame({"z": [-0.4]}))
    >>> list(table), notes
    (['Z_input', 'z'], ("The column 'Z' is called 'Z_input' in the results, ...",))
    """
    given = [str(name) for name in original.columns]
    taken = {str(name).casefold(): str(name) for name in results.columns}
    names, notes = [], []
    for old in given:
        name = old
        if (rival := taken.get(old.casefold())) is not None:
            name = free_name(f"{old}_input", [*given, *taken])
            notes.append(Note("result_column_clash", old=old, new=name, rival=rival))
        taken[name.casefold()] = name
        names.append(name)
    table = original.set_axis(names, axis="columns")
    # The class is asked, since a plain table would answer with a column of that name.
    if hasattr(type(original), "active_geometry_name") and (
        geometry := original.active_geometry_name
    ):
        table = table.set_geometry(names[given.index(str(geometry))])
    return pd.concat([table, results.set_axis(original.index)], axis="columns"), tuple(notes)
