"""A file of counts with its rows added up by shape, and count polygons with their window."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import if_accepted, unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError, counted
from geoppp._util.notes import Note, distinct
from geoppp.io.columns import as_covariate, as_numbers
from geoppp.io.counts import (
    as_counts,
    bound_columns,
    dimension_of,
    is_line_list,
    one_for_each_event,
    refuse_counts,
    tested_columns,
)
from geoppp.io.crs import CrsLike, Frame
from geoppp.io.formats import EXPORT_KEYS
from geoppp.io.inputs import InputLayer, is_by_area, with_origin
from geoppp.io.layers import read_attributes, read_layer
from geoppp.io.names import attribute_columns, column_key, matching_columns, renumbered
from geoppp.io.numbers import refusing_codes
from geoppp.io.sources import Source
from geoppp.space.areas import absent_notes, filtered_out, made_of, matched_areas
from geoppp.space.parts import VARIED, Ties, whole_areas
from geoppp.space.strata import (
    combined,
    dividing_columns,
    labels_of,
    same_people,
    some_cells,
    without_totals,
)
from geoppp.space.study import Study, notes_on_crs
from geoppp.space.window import (
    Window,
    load_window,
    make_polygons,
    remove_overlaps,
    shape_keys,
    union_of,
)

_REPEATING = 0.25  # set by hand: of the rows repeat an exposure, where chance would not


@dataclass(frozen=True, eq=False)
class CountRows:
    """The r rows of a file of counts, and its n distinct polygons or lines. One may have no row."""

    name: str
    noun: str  # for a shape, in messages
    column: str
    table: gpd.GeoDataFrame  # n rows: the columns on which a shape's rows agree, and its total
    rows: pd.DataFrame  # under their numbers in the file, from 0
    shape_of_row: Ints  # (r,)
    interval: Ints  # (r,) of time, or 0 without it
    least: Floats  # (r,) the count or, if it is suppressed, the least that it can be; NaN if blank
    most: Floats
    divided_by: tuple[str, ...] = ()  # the columns that tell apart one shape's rows of an interval
    is_line_list: bool = False

    @classmethod
    def of(
        cls,
        layer: InputLayer,
        interval: Ints | None,
        areas: tuple[gpd.GeoDataFrame, Ints] | None = None,
    ) -> tuple[Self, tuple[Note, ...]]:
        """For a plain table, ``areas`` has the shapes, and that of each row or −1."""
        rows, column = renumbered(layer.table), str(layer.count)
        shapes, shape = areas or (None, distinct_shapes(rows))
        interval = 0 * shape if interval is None else interval
        least = most = rows[column].to_numpy(float)
        if set(names := bound_columns(column)) <= set(rows):
            least, most = (rows.pop(name).fillna(rows[column]).to_numpy(float) for name in names)
        noun = "segment" if dimension_of(rows) == 1 else "polygon"
        texts = {name: kind for name, kind in rows.dtypes.items() if kind == "str"}
        rows = rows.astype(dict.fromkeys(texts, "category"))  # whose labels are then found once
        file = cls(layer.name, noun, column, shapes, rows, shape, interval, least, most)
        file = replace(file, is_line_list=is_line_list(layer)).rows_only(shape >= 0)
        notes: tuple[Note, ...] = ()
        if not file.is_line_list:
            file, notes = file._each_event_once(tested_columns(layer.notes))
        table = _agreed(file.rows, file.shape_of_row)
        table = table.astype({name: kind for name, kind in texts.items() if name in table})
        if shapes is not None:
            table = table[[name for name in table if not matching_columns(shapes, name)]]
            table = shapes.join(table.set_axis(np.unique(file.shape_of_row)))
        table[column] = sum_by(file.shape_of_row, file.rows[column].to_numpy(float), len(table))
        values = pd.DataFrame(file.rows.drop(columns="geometry", errors="ignore"))
        file = replace(file, table=table, rows=values)
        if noun == "polygon" and shapes is None:
            file, on_parts = file._with_parts_joined(layer.notes)
            notes += on_parts
        return file, notes + _row_notes(file)

    def _each_event_once(self, tested: tuple[str, str] | None) -> tuple[Self, tuple[Note, ...]]:
        """Without rows of totals, and rows that repeat others."""
        if not self.has_strata:
            return self, ()
        amounts = [self.column, *(tested or ())[1:]]
        file = replace(self, divided_by=tuple(dividing_columns(self.rows, self.cell, amounts)))
        ends = (np.fmax(self.least, 0), self.most)
        kept, notes = without_totals(self.rows, file.divided_by, self.cell, ends, self.name)
        file = file.rows_only(kept)
        kept, more = _without_copies(file) if tested is None else (kept[kept], ())
        return file.rows_only(kept), notes + more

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

    @property
    def events(self) -> Floats:
        """Likewise, with a suppressed count at its highest."""
        return sum_by(self.shape_of_row, self.most, len(self.table))

    @cached_property
    def absent(self) -> Bools:
        """The shapes (n,) that have no row, and so no events."""
        return np.bincount(self.shape_of_row, minlength=len(self.table)) == 0

    @cached_property
    def cell(self) -> Ints:
        """A label (r,) for each row's shape and interval together."""
        return self.interval * (self.shape_of_row.max(initial=0) + 1) + self.shape_of_row

    @cached_property
    def has_strata(self) -> bool:
        """Whether a shape has several rows for one interval, as for each sex."""
        return len(pd.unique(self.cell)) < len(self.cell)

    @property
    def bounds(self) -> tuple[Floats, Floats]:
        """Of each count. "<5" is not 0 in a table that writes out its zeros, or leaves them out."""
        sizes = np.bincount(self.shape_of_row, minlength=len(self.table))
        is_positive = bool((self.most == 0).any() or sizes.min() < sizes.max())
        unsaid = np.isnan(self.least) & ~np.isnan(self.most)
        return np.where(unsaid, np.minimum(float(is_positive), self.most), self.least), self.most

    def only(self, kept: Bools) -> Self:
        """With only some of the shapes (n,)."""
        file = replace(self, least=self.bounds[0]).rows_only(kept[self.shape_of_row])
        shape = (np.cumsum(kept) - 1)[file.shape_of_row]
        return replace(file, table=renumbered(self.table[kept]), shape_of_row=shape)

    def rows_only(self, kept: Bools) -> Self:
        """With only some of the rows (r,). The table stays as it is."""
        if kept.all():
            return self
        arrays: Any = {
            n: getattr(self, n)[kept] for n in ("shape_of_row", "interval", "least", "most")
        }
        return replace(self, rows=self.rows[kept], **arrays)

    def by_shape(self, column: str, *, is_exposure: bool) -> tuple[pd.Series, tuple[Note, ...]]:
        """A column's value for each shape. An exposure that differs among its rows is added up."""
        if column in self.table:
            values, notes = as_covariate(self.table[column], column)
            if self.absent.any() and (self.most != 0).all():
                notes += (
                    unless_accepted(Note("zero_rows_dropped", name=column, source=self.name)),
                )
            return values, notes
        if not is_exposure:
            raise InputError(
                f"{column!r} differs between rows for one {self.noun} of {self.name}, whose counts "
                "are added up, so it cannot be a covariate. Standardise by it (strata=, --strata), "
                "keep one of its values (where=, --where), or fit each (fit_groups, --by)."
            )
        people, _, notes = self.people(column)
        _, first, cell = np.unique(self.cell, return_index=True, return_inverse=True)
        sums = pd.Series(sum_by(cell, people)).groupby(self.shape_of_row[first])
        if varying := (sums.max() > (1 + 1e-9) * sums.min()).sum():
            raise InputError(
                f"The exposure {column!r} changes from date to date in "
                f"{counted(varying, self.noun)} of {self.name}, and a model with time takes one "
                f"exposure for each {self.noun}. Give its mean over the period, or leave out time= "
                "(--time) to have it added up."
            )
        return sums.max(), (*notes, self.added_up(column))

    def added_up(self, column: str) -> Note:
        return Note(
            "exposure_strata_added" if self.interval.any() else "exposure_rows_added",
            name=column,
            noun=self.noun,
        )

    def people(self, column: str) -> tuple[Floats, list[str], tuple[Note, ...]]:
        """Each row's exposure, and the columns whose classes have people of their own.

        Where each cause, or the like, has the whole exposure, only one's rows keep theirs.
        """
        people, notes = as_amounts(self.rows[column], column)
        names = [name for name in self.divided_by if name != column]
        if shared := same_people(self.rows, names, self.cell, people):
            names = [name for name in names if name not in shared]
            key = combined(self.cell, (labels_of(self.rows[name]) for name in names))
            people = np.where(pd.Index(key).duplicated(), 0, people)
            notes += tuple(Note("exposure_same_for_each", name=column, by=by) for by in shared)
        rows = some_cells(self.cell)
        ties, most = (
            Ties.of(self.cell[rows], people[rows]),
            pd.Series(self.cell[rows]).value_counts().max(),
        )
        if ties.repeats > _REPEATING * (people[rows] > 0).sum() and most * ties.usual < _REPEATING:
            notes += (unless_accepted(Note("exposure_rows_repeat", name=column, noun=self.noun)),)
        return people, names, notes


def as_amounts(series: pd.Series, name: str) -> tuple[Floats, tuple[Note, ...]]:
    """People or expected counts, with NaN where they are blank."""
    numbers, notes = as_numbers(series, name)
    if (numbers < 0).any():
        raise InputError(
            f"The exposure {name!r} goes down to {numbers.min():g}, but a count cannot be "
            "negative. If that is a code for no data, name it (missing=, --missing)."
        )
    return numbers.to_numpy(float), refusing_codes(notes)


@dataclass(frozen=True, eq=False)
class PolygonCounts:
    """Counts in n distinct polygons that do not overlap."""

    study: Study  # the window, with no event
    file: CountRows
    layer: Window  # those polygons, with the file's table of them
    drawn_area: Floats  # (n,) m², with whatever a polygon lost to others that overlap it

    @cached_property
    def of_window(self) -> Ints | None:
        """If these polygons are made of the window's, the polygon of each of those, or −1."""
        assert self.study.window is not None
        return made_of(self.layer, self.study.window)

    @cached_property
    def described(self) -> Window:
        """The polygons, with the columns of the window too wherever those have one value."""
        assert self.study.window is not None
        if (whole := self.of_window) is None:
            return self.layer
        ours, theirs = self.layer.table, self.study.window.table
        theirs = theirs[[name for name in theirs if not matching_columns(ours, name)]]
        theirs = _agreed(theirs[whole >= 0], np.unique(whole[whole >= 0], return_inverse=True)[1])
        return replace(self.layer, table=ours.join(theirs.set_axis(np.unique(whole[whole >= 0]))))

    def absent_notes(self, exposure: Floats) -> tuple[Note, ...]:
        file = self.file
        if not file.absent.any():
            return ()
        return tuple(absent_notes(self.described, file.events, file.absent, exposure, file.name))


def read_counts(events: Source, crs: CrsLike) -> InputLayer:
    """A result of `read_events` for which `is_counted` holds."""
    if is_by_area(events):
        layer = read_attributes(events, role="events")
    else:
        layer = read_layer(events, crs=crs, role="events", kind="polygon")
    return as_counts(layer, str(layer.count))


def load_counts(
    events: Source,
    window: Source | shapely.Geometry | None,
    crs: CrsLike,
    interval: Ints | None = None,
) -> PolygonCounts:
    """Read counts by polygon and their window. ``interval`` is that of each row, if it is dated.

    Counts that have shapes are their own window by default.
    """
    layer = read_counts(events, crs)
    if dimension_of(layer.table) == 1:
        refuse_counts(layer)
    if layer.area is not None and (window is None or window is events):
        raise InputError(
            f"The rows of {layer.name} have no places of their own. Give the boundaries of their "
            "areas as window= (--window)."
        )
    window = events if window is None else window
    frame, zones, notes = load_window(_one_row_each(window, str(layer.count), crs), crs)
    if layer.area is None:
        file, row_notes = CountRows.of(layer, interval)
    else:
        shapes, area, on_codes = matched_areas(layer, zones)
        file, row_notes = CountRows.of(layer, interval, (shapes, area))
        row_notes, layer = (*on_codes, *row_notes), replace(layer, table=file.table)
    counted = _on_shapes(
        file, study_of_counts(layer, frame, zones, notes + row_notes, crs), layer.area is None
    )
    return _with_bare_polygons(counted, layer) if layer.area is None else counted


def _on_shapes(file: CountRows, study: Study, are_own: bool) -> PolygonCounts:
    """Unless the shapes are the file's own, they are the window's, whose faults are on record."""
    drawn, shapes, notes = _placed(file.table, study.frame, file.name)
    notes = notes if are_own else ()
    counts, kept = file.counts, ~shapely.is_empty(shapes)
    notes += left_out_notes(counts, drawn == 0, "for having no shape, or impossible coordinates")
    covered = (drawn > 0) & ~kept
    notes += left_out_notes(counts, covered, "for lying wholly under other polygons with counts")
    file, shapes = file.only(kept), shapes[kept]
    polygons = Window(file.table, shapes, union_of(shapes), file.name, study.paths)
    study = replace(study, notes=distinct([*study.notes, *notes]))
    return PolygonCounts(study, file, polygons, drawn[kept])


def _with_bare_polygons(counted: PolygonCounts, layer: InputLayer) -> PolygonCounts:
    """If the counts are of the window's own polygons, any others of those have no events."""
    window, file, frame = counted.study.window, counted.file, counted.study.frame
    assert window is not None
    if (whole := counted.of_window) is None or (whole >= 0).all():
        return counted
    middles = shapely.get_coordinates(shapely.point_on_surface(window.polygons))
    bare = counted.layer.holding(middles) < 0

    def polygon_of(rows: pd.DataFrame) -> Ints:
        points = shapely.point_on_surface(frame.project_or_none(rows.geometry))
        return window.holding(shapely.bounds(points)[:, :2])

    own = np.arange(len(bare))
    bare &= ~filtered_out(layer, polygon_of, own[~bare], window.table, window, own)
    if not bare.any():
        return counted
    added = window.table[["geometry"]][bare].assign(**{file.column: 0.0})
    added = added.to_crs(file.table.crs) if added.crs != file.table.crs else added
    for name in file.table.columns.difference(added.columns):
        if namesakes := matching_columns(window.table, name):
            added[name] = window.table[namesakes[0]][bare]
    table = pd.concat([file.table, added], ignore_index=True)
    shapes = np.append(counted.layer.polygons, window.polygons[bare])
    polygons = replace(counted.layer, table=table, polygons=shapes, union=union_of(shapes))
    drawn = np.append(counted.drawn_area, shapely.area(window.polygons[bare]))
    return PolygonCounts(counted.study, replace(file, table=table), polygons, drawn)


def tested_people(events: Source, window: Source | None, crs: CrsLike) -> gpd.GeoDataFrame:
    """Positives and negatives that were counted by area, each as a point in the middle of it."""
    counted = load_counts(events, window, crs)
    file, study = counted.file, counted.study
    middles = gpd.GeoSeries(shapely.point_on_surface(counted.layer.polygons), crs=study.frame.crs)
    rows = gpd.GeoDataFrame(file.rows, geometry=middles.array[file.shape_of_row])
    notes = (*study.notes, Note("tested_at_middles"))
    layer = one_for_each_event(InputLayer(rows, notes, file.name, study.paths), file.column)
    return with_origin(replace(layer, table=renumbered(layer.table), vetted=True))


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
        filters=layer.unused.filters,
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
    first = np.flatnonzero(~pd.Index(polygon).duplicated())
    first = first[np.argsort(polygon[first])]
    if len(first) == len(rows):
        return renumbered(rows.take(first))
    place = (np.cumsum(np.bincount(polygon) > 0) - 1)[polygon]
    some = some_cells(polygon)

    def varies(name: str) -> bool:
        if pd.Series(labels_of(rows[name].take(some))).groupby(polygon[some]).nunique().max() > 1:
            return True
        code = labels_of(rows[name])
        return bool((code != code[first][place]).any())

    varying = [name for name in attribute_columns(rows) if varies(name)]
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
    shapes[some], more = remove_overlaps(shapes[some], union_of(shapes[some]), name)
    shapes[~some] = shapely.Polygon()
    return drawn, shapes, notes + more


def _without_copies(file: CountRows) -> tuple[Bools, tuple[Note, ...]]:
    """Which rows to keep, where a join or a paste repeated the count of a shape and interval."""
    rows, column, cell, source = file.rows, file.column, file.cell, file.name
    counts, kept, some = rows[column].to_numpy(float), np.ones(len(rows), bool), some_cells(cell)
    is_long = len(some) < len(rows) and not Ties.of(cell[some], counts[some]).are_suspect
    if (
        is_long
        and np.diff(np.sort(combined(cell, (labels_of(rows[n]) for n in file.divided_by)))).all()
    ):
        return kept, ()
    ties = Ties.of(cell, counts)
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
    """Say that rows were added up, and that some are lacking."""
    notes, sizes = [], np.bincount(file.shape_of_row)
    if file.is_line_list:
        return ()
    if file.has_strata:
        by = Note("count_rows_divided", names=file.divided_by) if file.divided_by else None
        notes.append(
            Note(
                "count_rows_added", rows=len(file.rows), polygons=np.count_nonzero(sizes),
                source=file.name, noun=file.noun, divided=by,
                by=", date by date" if file.interval.any() else "",
            )
        )  # fmt: skip
    if (fewest := sizes[sizes > 0].min()) < sizes.max():
        notes.append(Note("count_rows_uneven", fewest=fewest, most=sizes.max(), noun=file.noun))
    return tuple(notes)
