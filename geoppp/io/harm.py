"""Harm scores: how much each event counts for, from a column of its own or a table by type."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.arrays import Floats
from geoppp._util.errors import InputError, counted, listed
from geoppp._util.notes import Note
from geoppp.io.columns import as_numbers
from geoppp.io.joins import read_table
from geoppp.io.names import attribute_columns, distinct_texts, find_column, fold, matching_columns


class Harm(NamedTuple):
    scores: Floats  # (n,)
    name: str | None = None  # of the column or the table; None if every event counts as 1
    notes: tuple[Note, ...] = ()
    paths: tuple[Path, ...] = ()


def harm_of(events: pd.DataFrame, weight: Any) -> Harm:
    """``weight`` is None, a column of the events, or a table or a dict of scores by type."""
    if weight is None:
        return Harm(np.ones(len(events)))
    if isinstance(weight, str) and (matching_columns(events, weight) or not Path(weight).suffix):
        name = find_column(events, weight, "the events")
        values, notes = as_numbers(events[name], name)
        harm = Harm(values.to_numpy(float), name, notes)
    else:
        harm = _by_type(events, weight)
    if (
        bad := np.count_nonzero(~np.isfinite(harm.scores) | (harm.scores < 0))
    ) or not harm.scores.any():
        fault = (
            f"blank or negative for {counted(int(bad), 'event')}" if bad else "0 for every event"
        )
        raise InputError(
            f"The harm score {harm.name!r} is {fault}. Give each event a score of 0 or more, or "
            "leave out those that have none (where=, --where)."
        )
    return harm


def _by_type(events: pd.DataFrame, source: Any) -> Harm:
    if isinstance(source, Mapping | pd.Series):
        source = pd.Series(source, name="harm").rename_axis("type").reset_index()
    layer = read_table(source, "harm")
    table = layer.table
    if table.shape[1] != 2:
        raise InputError(
            f"A table of harm scores must have two columns, the type and then its score. "
            f"{layer.name} has {listed(table)}."
        )
    kind, score = sorted(table, key=lambda name: types.is_numeric_dtype(table[name]))
    values, notes = as_numbers(table[score], score)
    codes, texts = distinct_texts(table[kind])
    by_type = values[codes >= 0].groupby(np.array(list(map(fold, texts)))[codes[codes >= 0]])
    if (differs := by_type.nunique() > 1).any():
        raise InputError(f"{layer.name} has several scores for {listed(differs.index[differs])}.")
    scores = by_type.first()

    def scores_by(column: pd.Series) -> Floats:
        codes, texts = distinct_texts(column)
        return np.append(scores.reindex(map(fold, texts)).to_numpy(float), np.nan)[codes]

    sample = events.iloc[:: len(events) // 2000 + 1]
    names = matching_columns(events, kind) + attribute_columns(events)
    names = [name for name in names if all(map(types.is_hashable, sample[name]))]
    column = max(names, key=lambda name: np.isfinite(scores_by(sample[name])).sum(), default=None)
    if column is None or np.isnan(found := scores_by(events[column])).all():
        raise InputError(
            f"No column of the events has the types of {layer.name}: {listed(texts, 6)}."
        )
    if np.isnan(found).any():
        lacking = distinct_texts(events[column][np.isnan(found)])[1] or ["a blank"]
        raise InputError(
            f"{layer.name} has no harm score for the {column!r} {listed(lacking, 6)}. Give each a "
            "score, which may be 0, or leave those events out (where=, --where)."
        )
    note = Note("harm_by_type", name=column, source=layer.name)
    return Harm(found, score, (*layer.notes, *notes, note), layer.paths)
