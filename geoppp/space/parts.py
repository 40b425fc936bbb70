"""Rows that are one area, and each repeat its whole population or count.

They are the parts of a polygon that was split, or copies that a join made. They show in an
identifier whose repeats also repeat the value, more often than chance would have it.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from pandas.api import types

from geoppp._util.accept import if_accepted, unless_accepted
from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.notes import Note
from geoppp.io.formats import EXPORT_KEYS
from geoppp.io.names import attribute_columns, column_key, name_words
from geoppp.space.window import Window

# Set by hand.
_NEARLY_ALL = 0.9  # of an identifier's repeats also repeat the value
_SUSPECT, _CHANCE = 0.1, 1e-3  # that they would do so by themselves: a sign, and a proof
_IDENTIFYING = 0.25  # a column of names has a value for this share of the shapes
VARIED = 0.5  # values that are equal more often than this cannot show a copy
_MIN_AREAS = 3  # fewer values may only mark zones of high and low density

_CODE_WORD = re.compile(
    r"\w*(id|code|cd|fips|no|nr|num|key)\d*|(tract|block|zip|zcta)\w*|ward|district|county"
)
_PART_WORD = re.compile(r"part\w*|piece|seq\w*|uid|uuid|globalid|shape|leng\w*|perimeter|sqkm|km2")


class Ties(NamedTuple):
    """How the rows that share a label also share a value above zero."""

    group: Ints  # for each row, a number from 0 for its label and value together
    repeats: int  # rows that repeat both
    share: float  # of the labels with several rows, those that have one value
    usual: float  # how often two groups have equal values

    @classmethod
    def of(cls, label: Ints, values: Floats) -> "Ties":
        """A label of -1 is a blank."""
        label = np.where(label < 0, -1 - np.arange(len(label)), label)
        group = pd.factorize(label + 1j * np.nan_to_num(values, nan=-1))[0]
        some = values > 0
        first = np.flatnonzero(some)[np.unique(group[some], return_index=True)[1]]
        by_label = pd.DataFrame({"group": group, "some": some}).groupby(label)
        several = (by_label.size() > 1) & by_label["some"].any()
        share = (by_label["group"].nunique()[several] == 1).mean() if several.any() else 0.0
        sizes = np.unique(values[first], return_counts=True)[1]
        usual = (sizes @ (sizes - 1) + 2) / (len(first) * (len(first) - 1) + 2)
        return cls(group, int(some.sum()) - len(first), float(share), float(usual))

    @property
    def chance(self) -> float:
        """That nearly every label would have one value by itself, or 1 if they do not."""
        return (
            self.usual**self.repeats if self.share >= _NEARLY_ALL and self.usual < VARIED else 1.0
        )

    @property
    def are_suspect(self) -> bool:
        return self.chance < _SUSPECT

    @property
    def are_beyond_chance(self) -> bool:
        return self.chance < _CHANCE


def whole_areas(
    table: pd.DataFrame, column: str, values: Floats, source: str, joins: Iterable[Note] = ()
) -> tuple[Ints, tuple[Note, ...]]:
    """A number for each row's area, which it shares where ``values`` are the whole area's.

    ``joins`` are any notes on tables whose rows went to several polygons.
    """
    names = [name for name in attribute_columns(table) if name != column]
    names = [name for name in names if all(map(types.is_hashable, table[name].head(100)))]
    names = [name for name in names if not _spells(table[name], values)]
    codes = [name for name in names if _is_code(table[name], name)]
    labels = {name: pd.factorize(table[name])[0] for name in codes or names}
    has_own = any(labels[name].max() + 1 == len(table) and not _is_of_part(name) for name in codes)
    joined = [
        note.values["key"]
        for note in joins
        if note.kind == "joined_rows_shared" and column in note.values.get("columns", ())
    ]
    for name in sorted(labels, key=lambda name: (name not in joined, -labels[name].max())):
        ties = Ties.of(labels[name], values)
        if not ties.repeats or (name not in joined and _are_divided(ties.group, values)):
            continue
        areas = int(ties.group.max()) + 1
        is_fine = areas >= _IDENTIFYING * len(table)
        if not codes:  # a measurement may stand in for a name, unless it follows from the values
            is_plain = abs(table[name].rank().corr(pd.Series(values, table.index).rank())) < 0.9
            is_found = ties.are_beyond_chance and is_fine and is_plain
        else:
            # Small counts are often equal, but parts with counts of their own would have zeros too.
            hold = ties.are_suspect or (ties.share >= _NEARLY_ALL and (values == 0).any())
            is_named = hold and is_fine and not has_own
            others = table[[each for each in names if each != name and not _is_of_part(each)]]
            is_found = ties.are_beyond_chance or (is_named and _mostly_agree(others, ties.group))
        if name in joined or (is_found and areas >= _MIN_AREAS):
            is_certain = name in joined or (areas > len(table) / 2 if has_own else is_fine)
            finding = Note(
                "parts_repeat_value", polygons=len(table), areas=areas, source=source, key=name,
                name=column,
            )  # fmt: skip
            if record := if_accepted(finding) if is_certain else unless_accepted(finding):
                return np.arange(len(table)), (record,)
            note = Note("parts_as_one", areas=areas, source=source, key=name, name=column)
            return ties.group, (note,)
    return np.arange(len(table)), ()


def exposure_shares(
    layer: Window, column: str, values: Floats, joins: Iterable[Note] = ()
) -> tuple[Floats, tuple[Note, ...]]:
    """The share of its value that each polygon has: for a part, its share of the whole area."""
    whole, notes = whole_areas(layer.table, column, values, layer.name, joins)
    area = shapely.area(layer.polygons)
    return area / sum_by(whole, area)[whole], notes


def _is_code(series: pd.Series, name: str) -> bool:
    if not types.is_numeric_dtype(series):
        return not types.is_datetime64_any_dtype(series)
    return any(map(_CODE_WORD.fullmatch, name_words(name)))


def _spells(series: pd.Series, values: Floats) -> bool:
    """Whether a column only writes the values out again, as "1,200 residents" does."""
    texts = series.head(100).astype(object).map(str).str.replace(r"\.0$|\D", "", regex=True)
    return bool(np.mean(pd.to_numeric(texts, errors="coerce") == values[:100].round()) > 0.5)


def _is_of_part(name: str) -> bool:
    """Whether a column only numbers or measures the rows or the parts."""
    return column_key(name) in (*EXPORT_KEYS, "area") or any(
        map(_PART_WORD.fullmatch, name_words(name))
    )


def _mostly_agree(table: pd.DataFrame, group: Ints) -> bool:
    """Whether at least half of the columns have one value in each group."""
    return 2 * (table.groupby(group).nunique().max() <= 1).sum() >= len(table.columns)


def _are_divided(group: Ints, values: Floats) -> bool:
    """Fractions in the parts alone show that a whole number was already split among them."""
    is_part, is_fraction = np.bincount(group)[group] > 1, values % 1 > 0
    return bool(is_fraction[is_part].any() and not (is_part.all() or is_fraction[~is_part].any()))
