"""Lines that are the carriageways of one road, and so share its length.

They run side by side, and have one name or are one-way in opposite directions.
"""

import re
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from pandas.api import types

from geoppp._util.accept import if_accepted, unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.grid import KM
from geoppp._util.notes import Note
from geoppp.io.names import attribute_columns, column_key, distinct_texts, fold, name_words
from geoppp.io.numbers import NO_VALUE
from geoppp.space.cells import Geometries, edges_of, single_parts

# Set by hand, in metres. Carriageways lie beyond the first and within the second, or the third if
# they are one-way and have one name. No block of houses fits between them.
_NARROWEST_GAP, _USUAL_GAP, _WIDEST_GAP = 2.0, 30.0, 60.0
_PARALLEL = 0.94  # the cosine of the widest angle between them, 20°
_MUCH, _NEARLY_ALL = 0.05, 0.9  # of the length, for lines with no column that could settle it

_ONE_WAY = re.compile(r"\w*one-?way\w*|dir(of)?travel|traveldir\w*|trafdir|directionality")
_TWO_WAY = re.compile(r"no?|false|0|b|2|tw|(both|two|bi).*")
_REVERSED = re.compile(r"-1|t|tf|a|(reverse|against|backward|in opposite).*")
_NAME_WORD = re.compile(r"\w*name\d?|street|stn[a-z]m|nom|nombre|nome|naam|strasse|rue|calle")
_NOT_A_NAME = re.compile(r"type|class\w*|from|to|city|alt|old")
_BOUND = re.compile(r"\(?\b((north|south|east|west|in|out) ?bound|[nsew]b)\b\)?")


class _Beside(NamedTuple):
    """Places where one segment runs along another. Each pair comes both ways round."""

    one: Ints
    other: Ints
    length: Floats  # metres
    gap: Floats
    opposed: Bools  # they are drawn in opposite directions


def length_shares(table: gpd.GeoDataFrame, source: str) -> tuple[Floats, tuple[Note, ...]]:
    """The share (s,) of each segment's length that is street: a half for a carriageway."""
    name, way = _names(table), _directions(table)
    lines = shapely.simplify(
        np.asarray(table.geometry.array), _NARROWEST_GAP / 2, preserve_topology=False
    )
    length = shapely.length(lines)
    if way is not None:
        lines[way == 0] = shapely.LineString()
    widest = _USUAL_GAP if way is None else _WIDEST_GAP
    one, other, beside, gap, opposed = _side_by_side(lines, widest)
    is_named = (name[one] >= 0) & (name[one] == name[other])
    is_unnamed = (name[one] < 0) & (name[other] < 0) & _are_alike(table, one, other)
    is_near = gap <= _USUAL_GAP
    if way is None:
        paired, doubtful = is_named & is_near, is_unnamed & is_near
    else:
        against = way[one] * way[other] * np.where(opposed, -1, 1)
        paired = is_named | (against < 0) & is_unnamed & is_near
        doubtful = np.zeros(len(one), dtype=bool)
    notes: tuple[Note, ...] = ()
    against_all, of_all = beside[doubtful & opposed].sum(), beside[doubtful].sum()
    if against_all > max(_MUCH * length.sum(), _NEARLY_ALL * of_all):
        notes += (unless_accepted(Note("lines_in_pairs", source=source, length=against_all / KM)),)
    others = sum_by(one[paired], beside[paired], len(length)) / length.clip(1e-9)
    share = np.interp(others, np.arange(4), 1 / np.arange(1, 5))
    if not (twice := float((1 - share) @ length)):
        return share, notes
    if record := if_accepted(Note("carriageways_found", source=source, length=twice / KM)):
        return np.ones(len(length)), (*notes, record)
    return share, (*notes, Note("carriageways_as_one", source=source, length=twice / KM))


def _side_by_side(lines: Geometries, widest: float) -> _Beside:
    parts, row = single_parts(lines)
    part, start, end = edges_of(parts)
    length = np.hypot(*(end - start).T).clip(1e-9)
    heading = (end - start) / length[:, None]
    low, high = np.minimum(start, end) - widest / 2, np.maximum(start, end) + widest / 2
    boxes = shapely.box(*low.T, *high.T)
    first, second = shapely.STRtree(boxes).query(boxes)
    cosine = (heading[first] * heading[second]).sum(axis=1)
    first, second, cosine = (each[np.abs(cosine) > _PARALLEL] for each in (first, second, cosine))
    # The ends of the second edge, along the first (real part) and to its left (imaginary).
    tail, head = (
        (xy[second] - start[first]) @ (1, 1j) / (heading[first] @ (1, 1j)) for xy in (start, end)
    )
    near, far = np.sort([tail.real, head.real], axis=0).clip(0, length[first])
    gap = np.abs((tail + (head - tail) * ((near + far) / 2 - tail.real) / (head - tail).real).imag)
    run = (far > near) & (gap > _NARROWEST_GAP) & (gap <= widest)
    one, other = row[part[first[run]]], row[part[second[run]]]
    return _Beside(one, other, (far - near)[run], gap[run], cosine[run] < 0)


def _names(table: pd.DataFrame) -> Ints:
    """A number for each row's street, or -1 if it has no name."""
    columns = [
        name
        for name in _text_columns(table)
        if any(map(_NAME_WORD.fullmatch, name_words(name)))
        and not any(map(_NOT_A_NAME.fullmatch, name_words(name)))
    ]
    if not columns:
        return np.full(len(table), -1)
    codes, texts = distinct_texts(table[max(columns, key=lambda name: table[name].nunique())])
    keys = pd.Series([fold(_BOUND.sub("", text.casefold())).strip(" ,-") for text in texts])
    return np.append(pd.factorize(keys.mask(keys.isin(NO_VALUE)))[0], -1)[codes]


def _directions(table: pd.DataFrame) -> Ints | None:
    """1 where traffic goes only as a line is drawn, -1 only against that, and otherwise 0."""
    for name in attribute_columns(table):
        if _ONE_WAY.fullmatch(column_key(name)) and table[name].notna().any():
            codes, texts = distinct_texts(table[name].map(str, na_action="ignore"))
            keys = [text.casefold().removesuffix(".0") for text in texts]
            is_one_way = [key not in NO_VALUE and not _TWO_WAY.fullmatch(key) for key in keys]
            sign = [-1 if _REVERSED.fullmatch(key) else 1 for key in keys]
            return np.append(np.multiply(is_one_way, sign), 0)[codes]
    return None


def _are_alike(table: pd.DataFrame, one: Ints, other: Ints) -> Bools:
    """Whether two segments agree in each column of text that is not a segment's own identifier."""
    alike = np.ones(len(one), dtype=bool)
    for name in _text_columns(table):
        codes = pd.factorize(table[name])[0]
        if codes.max() + 1 < len(table) and not _ONE_WAY.fullmatch(column_key(name)):
            alike &= codes[one] == codes[other]
    return alike


def _text_columns(table: pd.DataFrame) -> list[str]:
    kinds = ("string", "categorical")
    return [name for name in attribute_columns(table) if types.infer_dtype(table[name]) in kinds]
