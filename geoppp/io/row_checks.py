"""The places of rows. Those with none are counted by cause, and by type in case some lose more."""

import math
import re

import geopandas as gpd
import numpy as np
import pandas as pd
from pandas.api import types
from scipy.special import bdtrc

from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import counted
from geoppp._util.notes import Note
from geoppp.io.columns import are_few, as_labels
from geoppp.io.coordinates import row_numbers
from geoppp.io.names import name_words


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
