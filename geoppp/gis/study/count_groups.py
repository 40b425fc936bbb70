"""Counts by polygon, split by the values of a column of theirs or of the window."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely

from geoppp.basics.arrays import Bools
from geoppp.basics.errors import InputError, suggest
from geoppp.basics.limits import MAX_GROUPS
from geoppp.gis.crs import CrsLike
from geoppp.gis.reading.comparisons import operand, split_date_part
from geoppp.gis.reading.layers import InputLayer, Source, read_layer, with_origin
from geoppp.gis.study.counts import distinct_shapes, left_out_notes, read_counts
from geoppp.gis.study.grouping import Group
from geoppp.gis.study.window import load_window
from geoppp.gis.values.coercion import as_labels
from geoppp.gis.values.names import fold, matching_columns
from geoppp.notes.note import Note


class CountGroups(NamedTuple):
    groups: list[Group]
    sizes: dict[str, int]  # the events in each
    splits_window: bool  # no polygon is in two groups
    notes: tuple[Note, ...]


def split_counts(events: Source, window: Source, by: str, crs: CrsLike) -> CountGroups:
    """Each group has its own rows and, if the window has the column too, its own part of that."""
    if not isinstance(by, str):
        raise InputError(f"by= must name one column, not {by!r}.")
    layer = read_counts(events, crs)
    zones = read_layer(window, crs=crs, role="window", kind="polygon")
    (labels, notes), (of_zones, zone_notes) = _labels(layer, by), _labels(zones, by)
    if labels is None and of_zones is not None:
        labels = _labels_by_place(layer, zones, by, crs)
        notes = (*zone_notes, Note("grouped_by_window", by=by))
    if labels is None:
        columns = [name for each in (layer, zones) for name in each.table if name != "geometry"]
        raise InputError(f"by= (--by) is {by!r}, which is no column. {suggest(by, columns)}")
    if len(names := labels.cat.categories) > MAX_GROUPS:
        raise InputError(
            f"by= (--by) is {by!r}, which has {len(names):,} values, past the limit of "
            f"{MAX_GROUPS:,} groups."
        )
    counts, polygon = layer.table[layer.count].to_numpy(), distinct_shapes(layer.table)
    notes += left_out_notes(counts, labels.isna().to_numpy(), f"with no {by!r}")
    groups, sizes = [], {}
    for name in names:
        rows = _is(labels, name)
        ground = np.zeros(len(zones.table), bool) if of_zones is None else _is(of_zones, name)
        part = replace(zones, table=zones.table[ground]) if ground.any() else zones
        own = replace(layer, table=layer.table[rows])
        groups.append(Group(name, with_origin(own), with_origin(part)))
        sizes[name] = int(np.nansum(counts[rows]))
    apart = bool(labels.groupby(polygon).nunique().max() <= 1)
    return CountGroups(groups, sizes, apart, layer.notes + notes)


def _labels(layer: InputLayer, by: str) -> tuple[pd.Series | None, tuple[Note, ...]]:
    name, part = split_date_part(by)
    if not matching_columns(layer.table, name):
        return None, ()
    column = operand(layer.table, name, part, layer.name)
    labels, notes = as_labels(column.series, by)
    return labels.reset_index(drop=True), (*column.notes, *notes)


def _labels_by_place(layer: InputLayer, zones: InputLayer, by: str, crs: CrsLike) -> pd.Series:
    """The window's label at a point of each polygon. Its fit leaves out one that straddles."""
    frame, window, _ = load_window(with_origin(zones), crs)
    labels = _labels(replace(zones, table=window.table), by)[0]
    assert labels is not None
    points = shapely.point_on_surface(frame.project(layer.table.geometry))
    return labels.reindex(window.locate(shapely.bounds(points)[:, :2])).reset_index(drop=True)


def _is(labels: pd.Series, name: str) -> Bools:
    matches = np.array([fold(label) == fold(name) for label in labels.cat.categories] + [False])
    return matches[labels.cat.codes.to_numpy()]
