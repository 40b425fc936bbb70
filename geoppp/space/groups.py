"""A study split by the values of a column of its events, its counts or its window."""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Bools, Ints
from geoppp._util.errors import InputError, suggest
from geoppp._util.limits import MAX_GROUPS
from geoppp._util.notes import Note
from geoppp.io.columns import as_labels
from geoppp.io.crs import CrsLike, Frame
from geoppp.io.filters import operand, split_date_part
from geoppp.io.incidents import require_one_value
from geoppp.io.inputs import InputLayer, with_origin
from geoppp.io.joins import AreaCodes
from geoppp.io.layers import read_layer
from geoppp.io.names import find_column, fold, matching_columns
from geoppp.io.sources import Source
from geoppp.space.counts import distinct_shapes, left_out_notes, read_counts
from geoppp.space.location_checks import losses_by
from geoppp.space.study import Study
from geoppp.space.window import Window, load_window


@dataclass(frozen=True)
class Group:
    """The inputs of one group's fit, in memory."""

    label: str
    events: gpd.GeoDataFrame
    window: gpd.GeoDataFrame | None


@dataclass(frozen=True)
class Grouping:
    """``study`` holds the events that have a group, and ``labels`` the group of each."""

    study: Study
    labels: pd.Series
    groups: list[Group]
    splits_window: bool
    notes: tuple[Note, ...]


def split_study(study: Study, by: str) -> Grouping:
    """Groups by a column of the window, which is then split too, or else of the events."""
    name, part = _parse_by(by)
    window = study.window
    in_events = bool(matching_columns(study.events, name))
    in_window = window is not None and part is None and bool(matching_columns(window.table, name))
    if not (in_events or in_window):
        raise _no_column(by, name, [study.events, *([window.table] if window else [])])
    zones, notes = None, tuple[Note, ...]()
    if in_events:
        column = operand(study.events, name, part, "the events")
        require_one_value(study.notes, column.name)
        labels, notes = as_labels(column.series, by)
        notes = (*column.notes, *notes)
    if window is not None and in_window:
        by_zone, zone_notes = as_labels(window.table[find_column(window.table, name)], by)
        located = by_zone.take(study.zone).reset_index(drop=True)
        if not in_events or _agreement(labels, located) > 0.5:
            zones, labels, notes = by_zone, located, zone_notes
            notes += (Note("grouped_by_window", by=by),)
            if blank := by_zone.isna().sum():
                notes += (Note("polygons_without_group", polygons=blank, by=by),)
        else:
            notes += (Note("grouped_by_events", by=by),)
    _require_few_groups(labels, by)
    if in_events:
        notes += _losses_by_group(study, by, name, part)
    known = labels.notna().to_numpy()
    study, labels = study.keep(known, f"with no {by!r}"), labels[known].reset_index(drop=True)
    return Grouping(study, labels, _groups(study, labels, zones), zones is not None, notes)


def _parse_by(by: object) -> tuple[str, str | None]:
    if not isinstance(by, str):
        raise InputError(f"by= must name one column, not {by!r}.")
    return split_date_part(by)


def _no_column(by: str, name: str, tables: list[pd.DataFrame]) -> InputError:
    columns = [column for table in tables for column in table if column != "geometry"]
    return InputError(f"by= (--by) is {by!r}, which is no column. {suggest(name, columns)}")


def _require_few_groups(labels: pd.Series, by: str) -> None:
    if len(labels.cat.categories) > MAX_GROUPS:
        raise InputError(
            f"by= (--by) is {by!r}, which has {len(labels.cat.categories):,} values, past the "
            f"limit of {MAX_GROUPS:,} groups. For dates, try 'year({split_date_part(by)[0]})'."
        )


def _losses_by_group(study: Study, by: str, name: str, part: str | None) -> tuple[Note, ...]:
    """Count the events left out before the split, since a group lost whole leaves no trace."""
    if not study.losses:
        return ()
    column = find_column(study.events, name)
    tables = [study.events[[column]], *(loss.rows[[column]] for loss in study.losses)]
    values = operand(pd.concat(tables, ignore_index=True), name, part, "the events").series
    ends = np.cumsum([0, *map(len, tables)])
    kept, *lost = (values.iloc[start:stop] for start, stop in pairwise(ends))
    return losses_by(
        kept, [(each.reason, rows) for each, rows in zip(study.losses, lost, strict=True)], by
    )


def keep_apart(grouping: Grouping) -> bool:
    """Whether the groups lie in areas of their own: a site's neighbours are then of its group.

    The numbers of sites, and a quarter of the mixing that chance would give, are set by hand.
    """
    from scipy.spatial import KDTree

    rows = np.column_stack([grouping.study.xy, grouping.labels.cat.codes])
    sites = np.unique(rows, axis=0)
    if len(sites) < 20:
        return False
    sample = sites[:: max(1, len(sites) // 5000)]
    nearest = KDTree(sites[:, :2]).query(sample[:, :2], k=2)[1]
    mixed = np.mean(sites[nearest[:, 0], 2] != sites[nearest[:, 1], 2])
    shares = np.bincount(sites[:, 2].astype(int)) / len(sites)
    return bool(mixed < 0.25 * (1 - shares @ shares))  # 1 - Σ share² is the rate by chance


def _agreement(first: pd.Series, second: pd.Series) -> float:
    folded = [labels.cat.rename_categories(fold).astype(object) for labels in (first, second)]
    return float((folded[0] == folded[1]).mean())


def _groups(study: Study, labels: pd.Series, zones: pd.Series | None) -> list[Group]:
    window = study.window
    if window is not None and zones is not None:
        window = replace(window, table=_without_overlaps(window, study.frame))
    groups, merged = [], tuple(note for note in study.notes if note.kind == "incident_rows_differ")
    for label in labels.cat.categories:
        rows = study.events[(labels == label).to_numpy()]
        events = with_origin(
            InputLayer(rows, merged, study.inputs["events"], study.paths, vetted=True)
        )
        polygons = None
        if window is not None:
            part = window.table if zones is None else window.table[(zones == label).to_numpy()]
            polygons = with_origin(InputLayer(part, (), window.name, window.paths))
        groups.append(Group(label, events, polygons))
    return groups


def _without_overlaps(window: Window, frame: Frame) -> gpd.GeoDataFrame:
    """The window's table, less any area that a polygon lost to another and so to its group."""
    table = window.table.copy()
    drawn = shapely.area(frame.project(table.geometry))
    trimmed = ~np.isclose(shapely.area(window.polygons), drawn, rtol=1e-9, atol=0)
    table.loc[trimmed, "geometry"] = shapely.transform(
        window.polygons[trimmed], lambda xy: frame.transform_to(xy, table.crs)
    )
    return table


class CountGroups(NamedTuple):
    groups: list[Group]
    sizes: dict[str, int]  # the events in each
    splits_window: bool  # no polygon is in two groups
    notes: tuple[Note, ...]


def split_counts(events: Source, window: Source, by: str, crs: CrsLike) -> CountGroups:
    """Each group has its own rows and, if the window has the column too, its own part of that."""
    _parse_by(by)
    layer = read_counts(events, crs)
    zones = read_layer(window, crs=crs, role="window", kind="polygon")
    (labels, notes), (of_zones, zone_notes) = _labels(layer, by), _labels(zones, by)
    is_own, of_rows = labels is not None, _polygon_of_rows(layer, zones)
    if labels is None and of_zones is not None:
        is_plain = layer.area is not None
        labels = of_zones.reindex(of_rows) if is_plain else _labels_by_place(layer, zones, by, crs)
        notes = (*zone_notes, Note("grouped_by_window", by=by))
    if labels is None:
        raise _no_column(by, by, [layer.table, zones.table])
    _require_few_groups(labels, by)
    counts, polygon = layer.table[layer.count].to_numpy(), of_rows
    notes += left_out_notes(counts, labels.isna().to_numpy(), f"with no {by!r}")
    groups, sizes = [], {}
    for name in labels.cat.categories:
        rows = _is(labels, name)
        in_group = np.zeros(len(zones.table), bool) if of_zones is None else _is(of_zones, name)
        part = replace(zones, table=zones.table[in_group]) if in_group.any() else zones
        of_group = replace(layer, table=layer.table[rows])
        if is_own and not split_date_part(by)[1]:  # so that other groups' areas are not its zeros
            quoted = name.replace("'", "''")
            of_group = layer.filtered(f"`{by}` = '{quoted}'", rows, ())
        groups.append(Group(name, with_origin(of_group), with_origin(part)))
        sizes[name] = int(np.nansum(counts[rows]))
    apart = bool(labels.reset_index(drop=True).groupby(polygon).nunique().max() <= 1)
    return CountGroups(groups, sizes, apart, layer.notes + notes)


def _polygon_of_rows(layer: InputLayer, zones: InputLayer) -> Ints:
    """A number for each row's shape. For a table by area, it is the first of those zones, or −1."""
    if layer.area is None:
        return distinct_shapes(layer.table)
    codes = AreaCodes.found(zones.table, zones.name, layer, [str(layer.count)])
    return np.append(codes.first_polygons, -1)[codes.of_rows(layer.table)]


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
