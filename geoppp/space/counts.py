"""A file of counts with its rows added up by shape, and count polygons with their window."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import if_accepted, unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError, counted
from geoppp._util.notes import Note
from geoppp.io.columns import as_covariate, as_numbers
from geoppp.io.crs import CrsLike, Frame
from geoppp.io.events import as_counts, dimension_of, refuse_counts
from geoppp.io.formats import EXPORT_KEYS
from geoppp.io.inputs import InputLayer, with_origin
from geoppp.io.layers import read_layer
from geoppp.io.names import column_key, matching_columns, renumbered
from geoppp.io.sources import Source
from geoppp.space.parts import VARIED, Ties, whole_areas
from geoppp.space.study import Study, notes_on_crs
from geoppp.space.window import Window, load_window, make_polygons, remove_overlaps, shape_keys

# Set by hand.
_NEARLY_ALL = 0.9  # of the shapes have one exposure for each cause or the like, if it is shared
_REPEATING = 0.25  # of the rows repeat an exposure, where chance would not


@dataclass(frozen=True, eq=False)
class CountRows:
    """The r rows of a file of counts, and its n distinct polygons or lines."""

    name: str
    noun: str  # for a shape, in messages
    column: str
    table: gpd.GeoDataFrame  # n rows: the columns on which a shape's rows agree, and its total
    rows: pd.DataFrame  # under their numbers in the file, from 0
    shape_of_row: Ints  # (r,)
    interval: Ints  # (r,) of time, or 0 without it

    @classmethod
    def of(cls, layer: InputLayer, interval: Ints | None) -> tuple[Self, tuple[Note, ...]]:
        rows, column = renumbered(layer.table), str(layer.count)
        shape = distinct_shapes(rows)
        interval = 0 * shape if interval is None else interval
        kept, notes = _without_copies(rows, column, interval * len(rows) + shape, layer.name)
        rows, shape, interval = rows[kept], shape[kept], interval[kept]
        table = _agreed(rows, shape)
        table[column] = sum_by(shape, rows[column].to_numpy(float))
        noun = "segment" if dimension_of(table) == 1 else "polygon"
        values = pd.DataFrame(rows.drop(columns="geometry"))
        counts = cls(layer.name, noun, column, table, values, shape, interval)
        if noun == "polygon":
            counts, on_parts = counts._with_parts_joined(layer.notes)
            notes += on_parts
        return counts, notes + _row_notes(counts)

    def _with_parts_joined(self, joins: tuple[Note, ...]) -> tuple[Self, tuple[Note, ...]]:
        """One shape for the parts of an area that each repeat its counts."""
        whole, notes = whole_areas(self.table, self.column, self.counts, self.name, joins)
        if (is_first := ~pd.Index(whole).duplicated()).all():
            return self, notes
        table, joined = _agreed(self.table, whole), self.only(is_first)
        parts = pd.Series(shapely.make_valid(np.asarray(self.table.geometry.array))).groupby(whole)
        table = table.set_geometry(parts.agg(shapely.union_all).to_numpy(), crs=table.crs)
        differing = self.table.columns.difference(table.columns)
        return replace(joined, table=table, rows=joined.rows.drop(columns=differing)), notes

    @property
    def counts(self) -> Floats:
        """Each shape's total (n,), which is NaN if any of its rows is blank."""
        return self.table[self.column].to_numpy(float)

    @cached_property
    def has_strata(self) -> bool:
        """Whether a shape has several rows for one interval, as for each sex."""
        return bool(pd.Index(self._cell).has_duplicates)

    def only(self, kept: Bools) -> Self:
        """With only some of the shapes (n,)."""
        rows = kept[self.shape_of_row]
        return replace(
            self,
            table=renumbered(self.table[kept]),
            rows=self.rows[rows],
            shape_of_row=(np.cumsum(kept) - 1)[self.shape_of_row[rows]],
            interval=self.interval[rows],
        )

    def by_shape(self, column: str, *, is_exposure: bool) -> tuple[pd.Series, tuple[Note, ...]]:
        """A column's value for each shape. An exposure that differs among its rows is added up."""
        if column in self.table:
            return as_covariate(self.table[column], column)
        if not is_exposure:
            raise InputError(
                f"{column!r} differs between rows for one {self.noun} of {self.name}, whose counts "
                "are added up, so it cannot be a covariate. Keep one of its values (where=, "
                "--where), or fit each (fit_groups, --by)."
            )
        numbers, notes = as_numbers(self.rows[column], column)
        if (numbers < 0).any():
            raise InputError(
                f"The exposure {column!r} goes down to {numbers.min():g}, but a count cannot be "
                "negative. If that is a code for no data, name it (missing=, --missing)."
            )
        numbers, once = self._for_the_same_people_once(numbers, column)
        notes += once
        ties, rows = Ties.of(self._cell, numbers.to_numpy(float)), np.bincount(self._cell).max()
        if ties.repeats > _REPEATING * (numbers > 0).sum() and rows * ties.usual < _REPEATING:
            notes += (unless_accepted(Note("exposure_rows_repeat", name=column, noun=self.noun)),)
        _, first, cell = np.unique(self._cell, return_index=True, return_inverse=True)
        in_cells = pd.Series(sum_by(cell, numbers.to_numpy(float)))
        sums = in_cells.groupby(self.shape_of_row[first])
        if varying := (sums.max() > (1 + 1e-9) * sums.min()).sum():
            raise InputError(
                f"The exposure {column!r} changes from date to date in "
                f"{counted(varying, self.noun)} of {self.name}, and a model with time takes one "
                f"exposure for each {self.noun}. Give its mean over the period, or leave out time= "
                "(--time) to have it added up."
            )
        added = Note(
            "exposure_strata_added" if self.interval.any() else "exposure_rows_added",
            name=column,
            noun=self.noun,
        )
        return sums.max(), (*notes, added)

    def _for_the_same_people_once(
        self, people: pd.Series, column: str
    ) -> tuple[pd.Series, tuple[Note, ...]]:
        """Where each cause, or the like, has the whole exposure, only one's rows keep theirs."""
        notes: tuple[Note, ...] = ()
        for name in self.rows.columns.difference([*self.table.columns, column], sort=False):
            level = pd.factorize(self.rows[name].astype(str))[0]
            totals = people.groupby([self._cell, level]).sum()
            in_cells = totals[totals > 0].groupby(level=0)
            several = in_cells.size() > 1
            equal = np.isclose(in_cells.min(), in_cells.max())[several]
            if several.mean() > 0.5 and equal.mean() >= _NEARLY_ALL:
                fullest = dict(totals.groupby(level=0).idxmax().tolist())
                people = people.where(level == pd.Series(self._cell).map(fullest).to_numpy(), 0)
                notes += (Note("exposure_same_for_each", name=column, by=name),)
        return people, notes

    @property
    def _cell(self) -> Ints:
        """A label (r,) for each row's shape and interval together."""
        return self.interval * len(self.table) + self.shape_of_row


@dataclass(frozen=True, eq=False)
class PolygonCounts:
    """Counts in n distinct polygons that do not overlap."""

    study: Study  # the window, with no event
    file: CountRows
    layer: Window  # those polygons, with the file's table of them
    drawn_area: Floats  # (n,) m², with whatever a polygon lost to others that overlap it


def read_counts(events: Source, crs: CrsLike) -> InputLayer:
    """A result of `read_events` for which `is_counted` holds."""
    layer = read_layer(events, crs=crs, role="events", kind="polygon")
    return as_counts(layer, str(layer.count))


def load_counts(
    events: Source, window: Source | shapely.Geometry, crs: CrsLike, interval: Ints | None = None
) -> PolygonCounts:
    """Read counts by polygon and their window. ``interval`` is that of each row, if it is dated."""
    layer = read_counts(events, crs)
    if dimension_of(layer.table) == 1:
        refuse_counts(layer)
    file, row_notes = CountRows.of(layer, interval)
    frame, zones, notes = load_window(_one_row_each(window, file.column, crs), crs)
    table, counts = file.table, file.counts
    drawn, shapes, more = _placed(table, frame, layer.name)
    notes += row_notes + more
    notes += left_out_notes(counts, drawn == 0, "for having no shape, or impossible coordinates")
    covered = (drawn > 0) & shapely.is_empty(shapes)
    notes += left_out_notes(counts, covered, "for lying wholly under other polygons with counts")
    kept = ~shapely.is_empty(shapes)
    file, shapes = file.only(kept), shapes[kept]
    polygons = Window(file.table, shapes, shapely.union_all(shapes), layer.name, layer.paths)
    study = study_of_counts(layer, frame, zones, notes, crs)
    return PolygonCounts(study, file, polygons, drawn[kept])


def study_of_counts(
    layer: InputLayer, frame: Frame, window: Window, notes: tuple[Note, ...], crs: CrsLike
) -> Study:
    """With no row yet."""
    study = Study(
        frame=frame,
        events=layer.table[:0],
        xy=np.empty((0, 2)),
        window=window,
        zone=np.empty(0, dtype=int),
        notes=layer.notes + notes,
        inputs={"events": layer.name, "window": window.name},
        paths=layer.paths + window.paths,
        crs=crs,
        count=layer.count,
    )
    return replace(study, notes=study.notes + notes_on_crs(study))


def distinct_shapes(table: gpd.GeoDataFrame) -> Ints:
    """A number for each row's shape, in the order in which the shapes first come."""
    shapes = shape_keys(np.asarray(table.geometry.array))
    missing = np.flatnonzero(pd.isna(shapes))
    shapes[missing] = list(missing)  # such rows are not one polygon
    return pd.factorize(shapes)[0]


def left_out_notes(
    counts: Floats, lost: Bools, reason: str, noun: str = "polygon"
) -> tuple[Note, ...]:
    if not lost.any():
        return ()
    events = int(np.nansum(counts[lost]))
    return (
        Note(
            "count_polygons_left_out", polygons=lost.sum(), noun=noun, events=events, reason=reason
        ),
    )


def _one_row_each(window: Source | shapely.Geometry, column: str, crs: CrsLike) -> gpd.GeoDataFrame:
    """The window. If it is the counts' own file, that may have a row for each year or sex."""
    layer = read_layer(window, crs=crs, role="window", kind="polygon")
    if matching_columns(layer.table, column):
        layer = replace(layer, table=_agreed(layer.table, distinct_shapes(layer.table)))
    return with_origin(layer)


def _agreed(rows: gpd.GeoDataFrame, polygon: Ints) -> gpd.GeoDataFrame:
    """A row for each polygon, without the columns that differ among a polygon's rows."""
    first = np.unique(polygon, return_index=True)[1]
    if len(first) == len(rows):
        return rows.copy()
    codes = {name: pd.factorize(rows[name].astype(str))[0] for name in rows if name != "geometry"}
    varying = [name for name, code in codes.items() if (code != code[first][polygon]).any()]
    return renumbered(rows.drop(columns=varying).take(first))


def _placed(
    table: gpd.GeoDataFrame, frame: Frame, name: str
) -> tuple[Floats, np.ndarray, tuple[Note, ...]]:
    """Each polygon's area as drawn, and its shape in metres once none overlap. It may be empty."""
    shapes = frame.project_or_none(table.geometry)
    shapes, notes = make_polygons(shapes, name)
    drawn = shapely.area(shapes)
    if not (some := drawn > 0).any():
        raise InputError(f"No polygon of {name} has any area here. Check its CRS.")
    shapes[some], more = remove_overlaps(shapes[some], shapely.union_all(shapes), name)
    shapes[~some] = shapely.Polygon()
    return drawn, shapes, notes + more


def _without_copies(
    rows: gpd.GeoDataFrame, column: str, cell: Ints, source: str
) -> tuple[Bools, tuple[Note, ...]]:
    """Which rows to keep, where a join or a paste repeated the count of a shape and interval."""
    ties, kept = Ties.of(cell, rows[column].to_numpy(float)), np.ones(len(rows), dtype=bool)
    if not ties.repeats or ties.usual >= VARIED:
        return kept, ()
    names = [name for name in rows if column_key(name) not in (*EXPORT_KEYS, "geometry")]
    values = rows[names].astype(str).assign(geometry=cell)
    copies, is_certain = values.duplicated().to_numpy(), True
    if ties.are_suspect:
        repeats, sizes = pd.Index(ties.group).duplicated(), np.unique(cell, return_counts=True)[1]
        # A join gives shapes unequal numbers of rows, and a table by sex or year equal ones.
        is_join = ties.are_beyond_chance and sizes.min() < sizes.max()
        copies, is_certain = repeats, is_join or (copies == repeats).all()
    elif values[~copies].drop(columns=column).duplicated().any():  # rows are batches of events
        return kept, ()
    if not copies.any():
        return kept, ()
    finding = Note("count_rows_repeat", rows=copies.sum(), source=source, name=column)
    if record := if_accepted(finding) if is_certain else unless_accepted(finding):
        return kept, (record,)
    return ~copies, (Note("count_rows_taken_once", rows=copies.sum(), source=source),)


def _row_notes(file: CountRows) -> tuple[Note, ...]:
    """Say that rows were added up, and warn where that may miss some events."""
    notes, rows, sizes = [], file.rows, np.bincount(file.shape_of_row)
    if file.has_strata:
        by = ", date by date" if file.interval.any() else ""
        notes.append(
            Note(
                "count_rows_added",
                rows=len(rows),
                polygons=len(sizes),
                source=file.name,
                noun=file.noun,
                by=by,
            )
        )
    if sizes.min() < sizes.max():
        notes.append(
            Note("count_rows_uneven", fewest=sizes.min(), most=sizes.max(), noun=file.noun)
        )
    return tuple(notes)
