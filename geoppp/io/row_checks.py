"""Rows that are one event written twice, and rows that have no location.

Different events at one place are normal, so a repeat counts only with an identifier, or in a run.
Rows with no location are counted by cause, and by type in case some types lose more.
"""

import math
import re
from collections.abc import Iterable, Sequence

import geopandas as gpd
import numpy as np
import pandas as pd
from pandas.api import types
from scipy.special import bdtrc

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import counted
from geoppp._util.notes import Note
from geoppp._util.progress import LONG_ROWS, report
from geoppp.io.columns import are_few, as_labels
from geoppp.io.coordinates import row_numbers
from geoppp.io.formats import EXPORT_KEYS
from geoppp.io.names import attribute_columns, column_key, find_column, name_words
from geoppp.io.tables import coordinate_columns

# Set by hand.
_DISTINCT = 0.9  # an identifier has at least this share of distinct values, repeats apart
_PASTED_ROWS = 20  # so many rows that recur in the same order were pasted twice
_MIN_ROWS = 10  # in fewer, any column may look like an identifier

_EVENT_ID = re.compile(
    r"id|uid|uuid|ccn|dr no|(crime|incident|case|event|report|record|call) ?(id|no|num|number|ref)"
)
_PLACE_WORD = re.compile(r"[xy]\w*|\w*(lat|lon|lng|coord|address|block|site|zip|postcode)\w*")


def site_numbers(xy: Floats) -> Ints:
    """The number, from 0, of each point's distinct place."""
    key = xy[:, 0] + math.e * xy[:, 1]  # irrational, so that places on a lattice rarely tie
    ordered = np.sort(key)
    tied = ordered[1:][ordered[1:] == ordered[:-1]]
    # Hashing is slow where nearly all places differ, so only those that may not are hashed.
    shared = pd.Series(key).isin(tied).to_numpy() if 4 * len(tied) < len(key) else ~np.isnan(key)
    site, places = np.empty(len(key), np.int64), xy[shared]
    site[shared], sites = pd.factorize(places[:, 0] + 1j * places[:, 1])
    site[~shared] = len(sites) + np.arange(len(key) - len(places))
    return site


def repeat_notes(table: pd.DataFrame, xy: Floats | None, source: str) -> tuple[Note, ...]:
    """Warn of rows that repeat an earlier one, where more than chance or geocoding must do it."""
    if len(table) < _MIN_ROWS:
        return ()
    if len(table) > LONG_ROWS:
        report("Looking for repeated rows")
    site = np.zeros(len(table), int) if xy is None else site_numbers(xy)
    columns = attribute_columns(table)
    for name in (name for name in columns if _EVENT_ID.fullmatch(" ".join(name_words(name)))):
        repeated = (_first_alike(table, [name], site) >= 0) & table[name].notna().to_numpy()
        if repeated.any() and _identifies(table[name][~repeated]):
            return (_identified_note(repeated, source, name),)
    # An export numbers its rows afresh, so that number differs between two copies of an event.
    columns = [name for name in columns if column_key(name) not in EXPORT_KEYS]
    first = _first_alike(table, columns, site)
    if not (repeated := first >= 0).any():
        return ()
    places = coordinate_columns(columns)
    for name in columns:
        known = repeated & table[name].notna().to_numpy()
        is_place = name in places or any(map(_PLACE_WORD.fullmatch, name_words(name)))
        if is_place or _are_times(table[name]):
            continue
        if known.any() and _identifies(table[name][~repeated]):
            return (_identified_note(known, source, name),)
    if _longest_run(first) >= _PASTED_ROWS:
        return (Note("rows_pasted_twice", rows=repeated.sum(), total=len(table), source=source),)
    return ()


def first_of_each(
    table: pd.DataFrame, unique: str | Sequence[str], xy: Floats | None, source: str
) -> tuple[Bools, tuple[Note, ...]]:
    """Which rows to keep: for each value of the columns, the first that has a location, if any.

    ``xy`` is NaN where a row has none. Rows with a blank in those columns are all kept.
    """
    asked = unique if isinstance(unique, list | tuple) else [unique]
    names = [find_column(table, name, source) for name in asked]
    keys = pd.DataFrame({name: _keys(table[name], name) for name in names})
    blank = (keys < 0).any(axis=1).to_numpy()
    place = np.zeros(len(table)) if xy is None else xy[:, 0] + 1j * xy[:, 1]
    order = np.argsort(np.isnan(place), kind="stable")
    group = keys.groupby(names, sort=False).ngroup().to_numpy()
    kept_row = order[np.unique(group[order], return_index=True)[1]][group]
    keep = (kept_row == np.arange(len(table))) | blank
    notes = [Note("unique_kept", rows=(~keep).sum(), total=len(table), source=source, names=names)]
    if blank.any():
        notes.append(Note("unique_blank", rows=blank.sum(), names=names))
    if moved := (~keep & ~np.isnan(place) & (place != place[kept_row])).sum():
        notes.append(Note("unique_elsewhere", rows=moved, names=names))
    return keep, tuple(notes)


def _keys(series: pd.Series, name: str) -> Ints:
    """A number for each distinct value, or -1 for a blank. 7 and "007" are one value."""
    if types.is_numeric_dtype(series) or types.is_datetime64_any_dtype(series):
        return pd.factorize(series)[0]
    return as_labels(series, name)[0].cat.codes.to_numpy(int)


def _identified_note(repeated: Bools, source: str, name: str) -> Note:
    column = name if re.fullmatch(r"\w+", name) else f'"{name}"'
    return Note(
        "rows_repeat_identifier", rows=repeated.sum(), total=len(repeated), source=source,
        name=name, column=column,
    )  # fmt: skip


def _first_alike(table: pd.DataFrame, columns: Iterable[str], site: Ints) -> Ints:
    """For each row, the first earlier one at its site that is equal in ``columns``, or else -1."""
    rows, group = np.arange(len(table)), site
    for name in columns:
        shared = np.bincount(group)[group] > 1  # rows that are already alone need no more work
        rows, group = rows[shared], group[shared]
        if not len(rows):
            break
        values = table[name].iloc[rows]
        codes = pd.factorize(values.map(str) if values.dtype == object else values)[0] + 1
        group = pd.factorize(group * (codes.max() + 1) + codes)[0]
    first = np.full(len(table), -1)
    _, starts, places = np.unique(group, return_index=True, return_inverse=True)
    first[rows] = rows[starts[places]]
    return np.where(first == np.arange(len(table)), -1, first)


def _identifies(series: pd.Series) -> bool:
    """Whether nearly every row has a value of its own, which is no measurement or address."""
    values = series.dropna()
    if len(values) < _MIN_ROWS / 2 or (types.is_float_dtype(values) and (values % 1).any()):
        return False
    if values.dtype == object:
        values = values.map(str)
    return values.nunique() >= _DISTINCT * len(values)


def _are_times(series: pd.Series) -> bool:
    """Several victims of one incident share its place and time."""
    sample = series.dropna().head(20).astype(object).map(str)
    return bool(sample.str.contains(r"\d:\d\d|^\d+[-/.]\d+[-/.]\d+$").all())


def _longest_run(first: Ints) -> int:
    """The most rows in a row that repeat as many earlier rows in a row."""
    follows = (first[:-1] >= 0) & (np.diff(first) == 1)
    breaks = np.flatnonzero(~np.concatenate([[False], follows, [False]]))
    return int(np.diff(breaks).max())


# Set by hand.
_MANY = 0.1  # to lose more than this share of the rows is a warning
_EXCESS, _CHANCE = 0.05, 0.001  # a class loses this much more than the rest, and not by chance
_MAX_WARNINGS, _MAX_NAMED = 4, 8  # columns that are warned of, and classes named for each
_TYPE_WORD = re.compile(
    r"\w*(type|offen[cs]e|crime|categor|status|diagnos|disease|class)\w*|cases?"
)


def is_located(xy: Floats, table: gpd.GeoDataFrame) -> Bools:
    """False for what geocoders write when they fail: blanks, zeros and numbers such as 999."""
    located = np.isfinite(xy[:, 0]) & np.isfinite(xy[:, 1])
    if table.crs is not None and table.crs.is_geographic:
        located &= (np.abs(xy[:, 0]) <= 360) & (np.abs(xy[:, 1]) <= 90)
    zero = xy == 0
    if not zero.any():
        return located
    others = xy[located & ~zero.any(axis=1)]
    far = np.zeros(2, dtype=bool)  # for each axis, whether zero lies well beyond the other points
    if len(others) >= 20:  # this, and twice the spread of the middle 90%, are set by hand
        low, high = np.quantile(others, [0.05, 0.95], axis=0)
        far = np.maximum(low, -high) > 2 * (high - low).max()
    if table.crs is None:  # the corner of a local plot is a real place
        return located & ~(zero.all(axis=1) & far.any())
    return located & ~zero.all(axis=1) & ~(zero & far).any(axis=1)


def unlocated_notes(
    table: gpd.GeoDataFrame, xy: Floats, located: Bools, noun: str, source: str
) -> tuple[Note, ...]:
    """Count the rows that are not ``located``, by cause and by type."""
    lost = ~located
    count = Note(
        "many_without_location" if lost.mean() > _MANY else "no_location",
        points=counted(lost.sum(), noun),
        total=len(table),
        source=source,
    )
    return (*_by_class(table, lost, noun), *_causes(table, xy, located), count)


def _causes(table: gpd.GeoDataFrame, xy: Floats, located: Bools) -> list[Note]:
    """What would make impossible degrees fall among the others."""
    rest = ~located & np.isfinite(xy).all(axis=1) & xy.all(axis=1)
    if not rest.any():
        return []
    low, high = np.quantile(xy[located], [0.01, 0.99], axis=0, method="nearest")
    margin = max((high - low).max(), 0.1)

    def fits(values: Floats) -> Bools:
        return (values >= low - margin) & (values <= high + margin)

    shifted = np.any([fits(xy / 10.0**power) for power in range(16)], axis=0)
    causes = {
        "have longitude and latitude the wrong way round": fits(xy[:, ::-1]).all(axis=1),
        "have lost a decimal point": shifted.all(axis=1),
        "look like feet or metres among degrees": (np.abs(xy) > 1000).all(axis=1)
        & (xy[:, 0] != xy[:, 1]),
    }
    notes = []
    for cause, rows in causes.items():
        if (rows := rows & rest).any():
            at = ""
            if table.index.dtype.kind == "i":
                at = f" ({row_numbers(np.asarray(table.index)[rows])})"
            notes.append(Note("impossible_because", rows=rows.sum(), cause=cause, at=at))
        rest &= ~rows
    return notes


def _by_class(table: pd.DataFrame, lost: Bools, noun: str) -> list[Note]:
    """The loss in the column likeliest to hold types, and in any where it is uneven."""
    names = [name for name in table.columns if _holds_classes(table[name])]
    names.sort(key=lambda name: (not is_named_as_type(name), types.is_numeric_dtype(table[name])))
    warnings, routine = [], []
    for name in names:
        labels = as_labels(table[name], name)[0]
        counts = pd.Series(lost).groupby(labels.array, observed=True).agg(["sum", "size"])
        counts = counts[counts["sum"] > 0].sort_values("sum", ascending=False, kind="stable")
        if len(worst := counts[_is_uneven(counts, lost)]):
            others = f"{lost.sum() - worst['sum'].sum():,} of {len(lost) - worst['size'].sum():,}"
            losses = _spelt(worst, noun)
            warnings.append(Note("unlocated_lopsided", cells_of=name, losses=losses, others=others))
        elif name == names[0] and len(counts):
            routine.append(Note("unlocated_by_class", cells_of=name, losses=_spelt(counts, noun)))
    return warnings[:_MAX_WARNINGS] + routine


def is_named_as_type(name: str) -> bool:
    return any(map(_TYPE_WORD.fullmatch, name_words(name)))


def _holds_classes(series: pd.Series) -> bool:
    if series.dtype.name == "geometry" or types.is_datetime64_any_dtype(series):
        return False
    if types.is_float_dtype(series) and (series.dropna() % 1 != 0).any():
        return False
    if series.dtype == object and types.infer_dtype(series).startswith(("mixed", "bytes")):
        return False
    return (classes := series.nunique()) > 1 and are_few(classes, series.count())


def _is_uneven(counts: pd.DataFrame, lost: Bools) -> Bools:
    """The classes that vanish, or that lose more than the other rows' rate can explain."""
    gone, size = counts["sum"].to_numpy(), counts["size"].to_numpy()
    rate = (lost.sum() - gone + 0.5) / (len(lost) - size + 1)
    unlikely = bdtrc(gone - 1, size, rate) < _CHANCE / max(len(counts), 1)
    return ((gone == size) & (size > 1)) | (unlikely & (gone > 2) & (gone / size > rate + _EXCESS))


def _spelt(counts: pd.DataFrame, noun: str) -> str:
    parts = [
        f"all {counted(size, noun)} of {label!r}"
        if gone == size
        else f"{gone:,} of the {size:,} of {label!r}"
        for label, gone, size in counts.head(_MAX_NAMED).itertuples()
    ]
    return ", ".join(parts) + (", and some of others" if len(counts) > _MAX_NAMED else "")
