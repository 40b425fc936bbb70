"""A table, such as a census or a table of counts, matched to polygons by an identifier."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import geopandas as gpd
import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Ints
from geoppp._util.errors import InputError, listed
from geoppp._util.notes import Note
from geoppp.io.formats import EXPORT_KEYS
from geoppp.io.inputs import InputLayer, sampled_rows, with_origin
from geoppp.io.layers import read_attributes, read_layer
from geoppp.io.names import (
    attribute_columns,
    column_key,
    distinct_texts,
    find_column,
    fold,
    free_name,
    matching_columns,
)
from geoppp.io.numbers import read_numerals
from geoppp.io.sources import Source
from geoppp.io.tables import retyped

_CENSUS_PREFIX = re.compile(r"^\d{3}[0-9a-z]{2,4}us(?=\w)")  # the summary level, as in 1400000US
_SAMPLE = 50_000  # rows, a budget of time
# Set by hand.
_MATCHED_SHARE = 0.5  # two columns match if this share of the shorter one does
_DISTINCT_SHARE = 0.9  # a column with a smaller share of distinct values is no identifier


@dataclass(frozen=True)
class _Match:
    ours: str  # the polygons' column
    theirs: str  # the table's
    rows: Ints  # for each polygon, its row of the table or -1


@takes_accept
def join_table(
    polygons: Source,
    table: Source,
    *,
    on: str | Sequence[str] | None = None,
    accept: Accept = (),
) -> gpd.GeoDataFrame:
    """Add a table's columns to polygons, such as census counts to their tracts.

    Identifiers match whatever their case, leading zeros or census prefix ("1400000US"), and a
    second header row of labels is skipped.

    Parameters
    ----------
    polygons : path or GeoDataFrame
        The boundaries.
    table : path or DataFrame
        One row for each identifier.
    on : str or pair of str, optional
        The column of identifiers in both, or a pair: the polygons' column, then the table's. Left
        out, it is the only pair that matches.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    GeoDataFrame
        Every polygon, with blanks if it has no row. What did not match on each side is in
        ``attrs["notes"]``, and in the notes of any fit that takes the result as its window.

    Examples
    --------
    >>> import geoppp, pandas as pd, geopandas as gpd, shapely
    >>> squares = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)]
    >>> tracts = gpd.GeoDataFrame({"GEOID": ["06001400100", "06001400200"]}, geometry=squares)
    >>> census = pd.DataFrame({"GEO_ID": ["1400000US06001400200", "1400000US06001400100"],
    ...                        "residents": [2001, 3038]})
    >>> geoppp.join_table(tracts, census).residents.tolist()
    [3038, 2001]
    """
    layer = read_layer(polygons, role="polygons", kind="polygon", needs_crs=False)
    return with_origin(joined_layer(layer, table, on), crs_pending=not layer.declares_crs)


def joined_layer(layer: InputLayer, source: Source, on: str | Sequence[str] | None) -> InputLayer:
    """``layer`` with the columns of the table at ``source``."""
    other = read_table(source, "joined")
    match = _only_match(layer, other) if on is None else _named_match(layer, other, on)
    table, rows = layer.table.copy(deep=False), match.rows
    notes = [*layer.notes, *other.notes, *_match_notes(layer, other, match)]
    added = {}
    for name in other.table.columns:
        column = other.table[name]
        if types.is_integer_dtype(column) and (rows < 0).any():
            column = column.astype("Int64")
        column = column.reindex(rows).set_axis(table.index)
        if not (namesakes := matching_columns(table, name)):
            added[name] = column
        elif name != match.theirs and _keys(column) != _keys(table[namesakes[0]]):
            new = free_name(f"{name}_joined", [*table.columns, *added])
            added[new] = column
            notes.append(
                Note("joined_numbers_renamed", name=name, table=other.name, new=new)
                if np.isfinite(read_numerals(column).values).any()
                else Note("joined_text_renamed", name=name, table=other.name, new=new)
            )
    if shared := pd.Series(rows[rows >= 0]).duplicated(keep=False).sum():
        key, names = match.ours, list(added)
        notes.append(Note("joined_rows_shared", polygons=shared, key=key, columns=names))
    table = pd.concat([table, pd.DataFrame(added, index=table.index)], axis="columns")
    return replace(layer, table=table, notes=tuple(notes), paths=layer.paths + other.paths)


def read_table(source: Source, role: str) -> InputLayer:
    """Its own columns, without a first row that has words above columns of numbers."""
    other = read_attributes(source, role=role)
    names = attribute_columns(other.table)
    table = pd.DataFrame(other.table[names]).reset_index(drop=True)
    has_words = [bool(re.search(r"[^\W\d]{3}", str(cell))) for cell in table.iloc[0].dropna()]
    if len(table) > 2 and len(has_words) > 1 and np.mean(has_words) > 0.9:
        head = table.head(200)
        if any(_is_label_over_numbers(head[name]) for name in names):
            table = table.iloc[1:].reset_index(drop=True)
            table = pd.DataFrame({name: retyped(table[name]) for name in names})
            note = Note("label_row_skipped", table=other.name)
            return replace(other, table=table, notes=(*other.notes, note))
    return replace(other, table=table)


def _is_label_over_numbers(column: pd.Series) -> bool:
    numerals = read_numerals(column)
    words = numerals.unreadable_rows
    return bool(words[0] and not words[1:].any() and np.isfinite(numerals.values).any())


def _keys(column: pd.Series) -> list[str]:
    """Each row's identifier as it is compared, and "" for a blank."""
    codes, keys = _distinct_keys(column)
    return np.array([*keys, ""], dtype=object)[codes].tolist()


def _distinct_keys(column: pd.Series) -> tuple[Ints, list[str]]:
    codes, texts = distinct_texts(column)
    return codes, list(map(_key, texts))


@lru_cache(maxsize=1 << 14)  # a long table's codes are looked at several times
def _key(text: str) -> str:
    return fold(_CENSUS_PREFIX.sub("", fold(text)).removesuffix(".0"))


def _rows_of(ours: list[str], theirs: list[str]) -> Ints:
    row = {key: place for place, key in reversed(list(enumerate(theirs))) if key}
    return np.array([row.get(key, -1) for key in ours])


def _named_match(layer: InputLayer, other: InputLayer, on: object) -> _Match:
    pair = list(on) if isinstance(on, list | tuple) else [on, on]
    if len(pair) != 2 or not all(isinstance(name, str) for name in pair):
        raise InputError(
            f"on= must be a column or a pair, such as ('GEOID', 'GEO_ID'), not {on!r}."
        )
    ours = find_column(layer.table, pair[0], layer.name)
    theirs = find_column(other.table, pair[1], other.name)
    wanted, keys = _keys(layer.table[ours]), _keys(other.table[theirs])
    rows = _rows_of(wanted, keys)
    if (rows < 0).all():
        raise InputError(
            f"No {ours!r} of {layer.name}, such as {_examples(layer.table[ours])}, is among the "
            f"{theirs!r} of {other.name}, such as {_examples(other.table[theirs])}. Check that "
            "they are of the same places and year, or name other columns (on=, --join-on)."
        )
    used = other.table[pd.Series(keys).isin(set(wanted) - {""})].astype(str).drop_duplicates()
    if (again := pd.Series(keys)[used.index].duplicated()).any():
        raise InputError(
            f"{other.name} has several different rows for the {theirs!r} "
            f"{_examples(used[theirs][again])}. Keep one row for each, for instance by ending "
            'its path with "|subset=year = 2021". A table of people by year or by age goes in as '
            "population= (--population)."
        )
    return _Match(ours, theirs, rows)


def _only_match(layer: InputLayer, other: InputLayer) -> _Match:
    """Pairs of columns that give each polygon the same row are one match."""
    ours = {name: _keys(layer.table[name]) for name in _identifiers(layer.table)}
    matches = []
    for theirs in _identifiers(other.table):
        column = other.table[theirs].dropna()
        if column.nunique() < _DISTINCT_SHARE * len(column):
            continue
        keys = _keys(other.table[theirs])
        for name, wanted in ours.items():
            rows, distinct = _rows_of(wanted, keys), len(set(wanted) - {""})
            min_matches = max(_MATCHED_SHARE * min(distinct, len(column)), min(2, len(wanted)))
            if len(set(rows[rows >= 0])) >= min_matches:
                matches.append(_Match(name, theirs, rows))
    if not matches:
        shared = [name for name in ours if matching_columns(other.table, name)]
        hint = (
            f"{shared[0]!r} is in both, but few of its values match or they repeat. "
            if shared
            else ""
        )
        raise InputError(
            f"No column of {layer.name} ({listed(ours)}) matches one of {other.name} "
            f"({listed(other.table.columns)}) that has one row for each value. {hint}Name the "
            "columns with on= (--join-on A=B). A table of people by year or by age goes in as "
            "population= (--population)."
        )
    best = max(matches, key=lambda match: len(set(match.rows[match.rows >= 0])))
    if rivals := [m for m in matches if ((m.rows != best.rows) & (m.rows >= 0)).any()]:
        pairs = listed(f"{match.ours}={match.theirs}" for match in (best, *rivals))
        raise InputError(
            f"{other.name} could be joined to {layer.name} by any of {pairs}. Choose one with "
            "on= (--join-on)."
        )
    return _named_match(layer, other, (best.ours, best.theirs))


def _identifiers(table: pd.DataFrame) -> list[str]:
    """The columns that could be identifiers: not measurements, nor an export's row numbers."""
    return [
        name
        for name in attribute_columns(table)
        if column_key(name) not in EXPORT_KEYS
        and not (
            types.is_float_dtype(table[name]) and (table[name].head(_SAMPLE).dropna() % 1).any()
        )
        and all(map(types.is_hashable, table[name].head(100)))
    ]


def _match_notes(layer: InputLayer, other: InputLayer, match: _Match) -> list[Note]:
    matched = match.rows >= 0
    spare = ~pd.Series(_keys(other.table[match.theirs])).isin(
        set(_keys(layer.table[match.ours])) - {""}
    )
    notes = [
        Note(
            "table_joined", table=other.name, source=layer.name, ours=match.ours,
            theirs=match.theirs, matched=matched.sum(), polygons=len(matched), spare=spare.sum(),
            rows=len(spare),
        )
    ]  # fmt: skip
    if not matched.all():
        keys = _examples(layer.table[match.ours][~matched])
        notes.append(
            Note("polygons_unmatched", polygons=(~matched).sum(), table=other.name, keys=keys)
        )
    return notes


def _examples(column: pd.Series) -> str:
    return listed(distinct_texts(column)[1], most=3) or "blanks"


@dataclass(frozen=True, eq=False)
class AreaCodes:
    """How the rows of a long table, of which an area may have many, name the polygons."""

    ours: str  # the polygons' column
    theirs: str  # the table's
    keys: dict[str, int]  # the number of each area, by its code as that is compared
    of_polygons: Ints  # the area of each, or −1 if it has no code

    @classmethod
    def found(
        cls, polygons: pd.DataFrame, owner: str, other: InputLayer, amounts: Sequence[str]
    ) -> "AreaCodes":
        """By the columns that the table's ``area`` names, or else by the only pair that matches."""
        theirs, _, ours = (part.strip() for part in (other.area or "").partition("="))
        if matching_columns(other.table, other.area):
            theirs, ours = str(other.area), ""
        names = [find_column(other.table, theirs, other.name)] if theirs else []
        names = names or [name for name in _identifiers(other.table) if name not in amounts]
        own = [find_column(polygons, ours, owner)] if ours else _identifiers(polygons)
        sample = other.table[names].take(sampled_rows(len(other.table), _SAMPLE))
        tried = [cls._between(polygons, name, each) for name in own for each in names]
        ranks = {codes: codes._rank(sample, bool(theirs), bool(ours)) for codes in tried}
        if not any(rank[1] for rank in ranks.values()):
            held = f"Its {names[0]!r} has {_examples(sample[names[0]])}. " if theirs else ""
            raise InputError(
                f"No column of {owner} ({listed(own)}) has the codes of the areas in {other.name} "
                f"({listed(names)}). {held}Check that they are of the same places, and name the "
                "two columns (area=, --area COL=WINDOW_COL) or call them alike."
            )
        best = max(tried, key=ranks.__getitem__)
        rivals = [each for each in tried if ranks[each][0] == ranks[best][0] and ranks[each][1]]
        if rivals := [each for each in rivals if each._differs(best, sample)]:
            pairs = listed(f"{each.theirs}={each.ours}" for each in (best, *rivals))
            raise InputError(
                f"The areas of {other.name} could be matched to {owner} by any of {pairs}. Choose "
                "one (area=, --area), or keep only that column of codes."
            )
        return best

    def note(self, source: str, window: str) -> Note:
        return Note(
            "areas_matched", source=source, window=window, ours=self.ours, theirs=self.theirs
        )

    @property
    def first_polygons(self) -> Ints:
        """Of each area."""
        return np.unique(np.append(self.of_polygons, -1), return_index=True)[1][1:]

    def of_rows(self, table: pd.DataFrame) -> Ints:
        """The area of each, or −1."""
        codes, keys = _distinct_keys(table[self.theirs])
        return np.array([*(self.keys.get(key, -1) for key in keys), -1])[codes]

    @classmethod
    def _between(cls, polygons: pd.DataFrame, ours: str, theirs: str) -> "AreaCodes":
        own = _keys(polygons[ours])
        keys = {key: number for number, key in enumerate(dict.fromkeys(filter(None, own)))}
        return cls(ours, theirs, keys, np.array([keys.get(key, -1) for key in own]))

    def _rank(self, table: pd.DataFrame, is_named: bool, both_are: bool) -> tuple[bool, int]:
        """Whether the columns are called alike, and how many areas they match if they will do."""
        keys = set(_distinct_keys(table[self.theirs])[1]) - {""}
        matched, alike = (
            len(keys & self.keys.keys()),
            column_key(self.ours) == column_key(self.theirs),
        )
        if both_are or (is_named and alike):
            return matched > 0, matched
        are_small = all(key.isdigit() and len(key) < 4 for key in keys)  # as ages and weeks are
        is_code = is_named or len(self.keys) >= _MATCHED_SHARE * len(self.of_polygons)
        is_match = matched >= _MATCHED_SHARE * min(len(keys), len(self.keys)) and matched > 0
        will_do = is_code and is_match and (is_named or alike or not are_small)
        return (alike, matched) if will_do else (False, 0)

    def _differs(self, other: "AreaCodes", table: pd.DataFrame) -> bool:
        """Whether any row's polygon by the other lies outside its area by these."""
        ours, theirs = self.of_rows(table), other.of_rows(table)
        both = (ours >= 0) & (theirs >= 0)
        return bool((self.of_polygons[other.first_polygons][theirs[both]] != ours[both]).any())
