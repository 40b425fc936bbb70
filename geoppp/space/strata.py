"""The columns that divide an area's rows, such as age and sex, and their classes in two tables."""

import re
from collections.abc import Iterable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError, listed
from geoppp._util.notes import Note
from geoppp.io.columns import program_blanks
from geoppp.io.formats import EXPORT_KEYS
from geoppp.io.names import attribute_columns, column_key, distinct_texts, fold, name_words

_SAMPLE = 20_000  # rows, a budget of time
# Set by hand.
_NEARLY_ALL = 0.9  # of an area's rows, for a rule to hold of the table
_ROUNDING = 0.05  # by which a published total may differ from the sum of its rows
_MIN_SUMS = 5  # areas in which a class must be the sum of the others, if its name does not say so

_TIME_WORD = re.compile(r"year|yr|month|(iso|epi)?week|date|day|quarter|period|time|start")
_TOTAL = re.compile(r"(all|both)( \w+)?|(\w+ )?totals?( \w+)?|persons|people|overall")
_UNKNOWN = re.compile(r"|u|unk(nown)?.*|not (known|stated|recorded)|ns|missing|unspecified|\?")
_NUMBER = re.compile(r"\d+(?:\.\d+)?")
_BELOW = re.compile(r"(?:(<=|≤)|<|under|below|less than) ?\d")
_ABOVE = re.compile(r"\+|>|≥|over|above|older|plus|more|inf")


def labels_of(column: pd.Series) -> Ints:
    """A number from 0 for each distinct value, blanks included."""
    if column.dtype == object and not all(map(types.is_hashable, column.head(100))):
        column = column.astype(str)
    return pd.factorize(column, use_na_sentinel=False)[0]


def combined(first: Ints, others: Iterable[Ints]) -> Ints:
    """A number for each combination of labels. Not every number is used."""
    key = first.astype(np.int64)
    for labels in others:
        if int(key.max(initial=0)) >= 1 << 31:
            key = pd.factorize(key)[0]
        key = key * (labels.max(initial=0) + 1) + labels
    return key


def some_cells(cell: Ints) -> Ints:
    """All the rows of enough cells to show how a long table is laid out."""
    if len(cell) <= _SAMPLE:
        return np.arange(len(cell))
    picked = np.random.default_rng(0).random(1 << 16) < _SAMPLE / len(cell)
    picked[cell[0] % len(picked)] = True
    return np.flatnonzero(picked[cell % len(picked)])


def is_of_time(table: pd.DataFrame, name: str) -> bool:
    words = name_words(name)
    is_named = any(map(_TIME_WORD.fullmatch, words)) and "age" not in words
    return is_named or types.is_datetime64_any_dtype(table[name])


def dividing_columns(table: pd.DataFrame, cell: Ints, amounts: Sequence[str]) -> list[str]:
    """The fewest columns of classes that tell apart the rows of a ``cell``, dates first."""
    rows = some_cells(cell)
    table, key = table.take(rows), pd.factorize(cell[rows])[0]
    most = np.bincount(key).max()
    names = [n for n in attribute_columns(table) if column_key(n) not in EXPORT_KEYS]
    labels = {name: labels_of(table[name]) for name in names if name not in amounts}

    def order(name: str) -> tuple[bool, bool, int]:
        return not is_of_time(table, name), types.is_numeric_dtype(table[name]), labels[name].max()

    found: list[str] = []
    for name in sorted(labels, key=order):
        finer = pd.factorize(combined(key, [labels[name]]))[0]
        are_classes = not all(order(name)[:2]) or labels[name].max() < max(2 * most, 20)
        if finer.max() > key.max() and are_classes:
            found, key = [*found, name], finer
    return found


def without_totals(
    table: pd.DataFrame, names: Sequence[str], cell: Ints, ends: tuple[Floats, Floats], source: str
) -> tuple[Bools, tuple[Note, ...]]:
    """The rows to keep, where a class such as "All ages" holds the others of its column again.

    ``ends`` are the least and the most that each row's amount can be.
    """
    kept, notes = np.ones(len(table), dtype=bool), []
    for name in names:
        label, texts = distinct_texts(table[name])
        label, texts = label % (len(texts) + 1), [*texts, ""]
        least, most = (sum_by(label, np.nan_to_num(end) * kept, len(texts)) for end in ends)
        is_as_large = most >= (1 - _ROUNDING) * (least.sum() - least)
        is_no_larger = least <= (1 + _ROUNDING) * (most.sum() - most)
        for code in np.flatnonzero(is_as_large & (most > 0) & (most < most.sum())):
            finding = Note("class_holds_others", name=name, label=texts[code], source=source)
            if not _TOTAL.fullmatch(fold(texts[code])):
                is_sum = is_no_larger[code] and np.count_nonzero(most) > 2
                if not (is_sum and _is_sum(label == code, cell, ends[0] * kept)):
                    continue
            if is_no_larger[code]:
                kept &= label != code
                notes.append(
                    Note("total_rows_left_out", name=name, label=texts[code], source=source)
                )
            else:
                notes.append(unless_accepted(finding))
            break
    return kept, tuple(notes)


def _is_sum(is_total: Bools, cell: Ints, amounts: Floats) -> bool:
    cell, amounts = pd.factorize(cell)[0], np.nan_to_num(amounts)
    total, others = sum_by(cell, amounts * is_total), sum_by(cell, amounts * ~is_total)
    agree = np.isclose(total, others, 0.001)[total + others > 1]
    return bool(len(agree) >= _MIN_SUMS and agree.mean() >= _NEARLY_ALL)


def same_people(table: pd.DataFrame, names: Sequence[str], cell: Ints, people: Floats) -> list[str]:
    """Those of the dividing columns whose classes each have the same people, as causes do."""
    rows, found = some_cells(cell), list[str]()
    labels = {name: labels_of(table[name].take(rows)) for name in names}
    for name in names:
        others = (labels[each] for each in names if each != name)
        groups = pd.Series(people[rows]).groupby(combined(cell[rows], others))
        several = (groups.size() > 1) & (groups.max() > 0)
        if several.any() and (groups.min() == groups.max())[several].mean() >= _NEARLY_ALL:
            found.append(name)
    return found


def is_unknown(texts: Sequence[str]) -> Bools:
    """Which labels say only that the class or the area was not recorded, or are of a total."""
    keys = map(fold, texts)
    are_named = [bool(_UNKNOWN.fullmatch(key) or _TOTAL.fullmatch(key)) for key in keys]
    return program_blanks(texts) | np.array(are_named, dtype=bool)


class Classes(NamedTuple):
    """The classes of a column that the cases and the population share."""

    names: list[str]
    of_cases: dict[str, int]  # by folded label; one that was not recorded has none
    of_people: dict[str, int]

    @classmethod
    def matched(cls, cases: pd.Series, people: pd.Series, source: str) -> "Classes":
        """Labels match as they are, or by their first letters, or as ages in bands."""
        theirs = {fold(text): text for text in distinct_texts(people)[1]}
        texts = distinct_texts(cases)[1]
        ours = {fold(t): t for t, lost in zip(texts, is_unknown(texts), strict=True) if not lost}
        place = {key: number for number, key in enumerate(theirs)}
        if ours.keys() <= theirs.keys() or not theirs:
            return cls(list(theirs.values()), place, place)
        if in_bands := cls._in_bands(ours, theirs, "age" in str(people.name).casefold()):
            return in_bands
        alike = {key: _starting_alike(key, theirs) for key in ours}
        if lost := [ours[key] for key, found in alike.items() if len(found) != 1]:
            raise InputError(
                f"The cases have the {people.name!r} {listed(lost, 4)}, which is not among those "
                f"of {source}: {listed(theirs.values(), 6)}. Give both the same classes (merge=, "
                "--merge), or name a code for no value (missing=, --missing)."
            )
        return cls(list(theirs.values()), {k: place[found[0]] for k, found in alike.items()}, place)

    @classmethod
    def _in_bands(
        cls, ours: Iterable[str], theirs: Iterable[str], is_age: bool
    ) -> "Classes | None":
        """The population's bands, joined wherever one of the cases' runs across their border."""
        cases, people = ({key: band_of(key) for key in side} for side in (ours, theirs))
        ends, starts = np.array(list(cases.values())), np.array(list(people.values()))
        is_single = starts[:, 1] == starts[:, 0] + 1
        if np.isnan(ends).any() or np.isnan(starts).any() or (is_single.all() and not is_age):
            return None
        limit = np.inf if is_single.all() else starts[:, 1].max()
        if ends[:, 0].min() < starts[:, 0].min() or ends[:, 0].max() >= limit:
            return None
        cuts = np.unique(starts[:, 0])
        cuts = cuts[~((ends[:, :1] < cuts) & (cuts < ends[:, 1:])).any(axis=0)]
        names = [f"{low:g}-{high - 1:g}" for low, high in pairwise(cuts)]
        places = [
            {key: int(np.searchsorted(cuts, band[0], "right")) - 1 for key, band in side.items()}
            for side in (cases, people)
        ]
        return cls([*names, f"{cuts[-1]:g}+"], *places)


def class_numbers(column: pd.Series, numbers: dict[str, int]) -> Ints:
    """The number of each row's label, or −1."""
    codes, texts = distinct_texts(column)
    return np.array([*(numbers.get(fold(text), -1) for text in texts), -1])[codes]


def band_of(key: str) -> tuple[float, float]:
    """Where a band such as "40-59", "under 5" or "85+" starts and stops, or NaN."""
    numbers = [float(text) for text in _NUMBER.findall(key)]
    words = re.sub(r"\b(aged?|years?|yrs?|y|old|to|and|or)\b", "", re.sub(r"\d|_", " ", key))
    if below := _BELOW.search(key):
        return 0.0, numbers[0] + bool(below[1])
    if len(numbers) == 1 and _ABOVE.search(key):
        return numbers[0], np.inf
    if not 1 <= len(numbers) <= 2 or re.search(r"[^\W\d]", words):
        return np.nan, np.nan
    if key.endswith(")"):  # as R's cut() and pandas write bands
        return numbers[0], numbers[-1]
    return numbers[0], np.floor(numbers[-1]) + 1


def _starting_alike(key: str, others: Iterable[str]) -> list[str]:
    """As "f" and "female" do."""
    pairs = ((sorted((key, other), key=len), other) for other in others)
    alike = [other for (short, long), other in pairs if short.isalpha() and long.startswith(short)]
    return [key] if key in others else alike
