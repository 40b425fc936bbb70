"""Counts by polygon or by street segment, as totals over groups of the pieces of a support.

A count is of its whole shape, and cannot be split. So a shape is used whole or not at all.
"""

from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError
from geoppp._util.grid import KM, KM2, Grid
from geoppp._util.notes import Note, distinct
from geoppp.io.names import find_column, free_name, matching_columns, renumbered
from geoppp.space.area_support import AreaSupport, build_quadrature, figure_text
from geoppp.space.cells import Mesh, coverage
from geoppp.space.counts import CountRows, PolygonCounts, left_out_notes
from geoppp.space.cuts import cut_window
from geoppp.space.parts import exposure_shares
from geoppp.space.rasters import RasterField
from geoppp.space.sampler import (
    Field,
    Labels,
    Sampler,
    SegmentField,
    ZoneField,
    coded,
    resolve_covariates,
)
from geoppp.space.street_support import build_street_quadrature
from geoppp.space.streets import ON_CENTRE_LINE, StreetStudy
from geoppp.space.study import Study
from geoppp.space.support import Support, Totals
from geoppp.space.window import Window, shape_keys

# Set by hand.
MAX_MISSING = 0.05  # of a shape: about what simplified borders and coastal pixels take
SLIGHT = 1e-3  # a smaller share is not worth a note
_MIN_KNOWN, _PART = 1 - MAX_MISSING, f"over {MAX_MISSING:.0%}"
# These notes of the support count events by their places, or pieces that may not be used, or
# are about a pair correlation.
_RESTATED = (
    "area_unusable",
    "events_unusable",
    "streets_unusable",
    "exposure_total",
    "clustering_by_blocks",
)


class Counted(NamedTuple):
    study: Study  # with a row and a point for each shape that is used
    sampler: Sampler
    support: Support
    group: Ints  # (m,) each piece's shape, among those that are used
    whole: Floats  # the weight of each of those, with any of it that has no piece
    used: Bools  # of all the shapes


def polygon_totals(
    counted: PolygonCounts,
    names: Sequence[str],
    covariates: Mapping[str, Any] | None,
    classes: Collection[str],
    exposure: str | None,
    cell_size: float | None,
    people: Floats | None = None,
) -> Counted:
    """Cut the polygons into pieces. Those that are used become the study's window.

    ``people`` is each polygon's exposure, if that came from a table.
    """
    sampled = _sample(counted, names, covariates, exposure, classes, people)
    counts, drawn = counted.file.events, counted.drawn_area
    inside, known, overlap_notes = _overlaps(sampled)
    support, polygon = _cut(sampled, sampled.sampler.names, cell_size)
    have, area = (sum_by(polygon, v, len(counts)) for v in (support.weight, support.area))
    whole, is_short = have, bool((area < (1 - 1e-9) * known).any())
    if exposure is None:
        whole = inside / KM2
    elif exposure in sampled.columns:
        whole = np.nan_to_num(sampled.columns[exposure])
    elif is_short:
        plain, of_plain = _cut(sampled, (exposure,), cell_size)
        whole = sum_by(of_plain, plain.weight, len(counts))

    faults = {
        f"{_PART} under other polygons": shapely.area(counted.layer.polygons) < _MIN_KNOWN * drawn,
        f"{_PART} outside the window": inside < _MIN_KNOWN * drawn,
        f"no value of {exposure!r} in {_PART} of the area": known < _MIN_KNOWN * drawn,
        f"an exposure {exposure!r} of zero": whole == 0,
        f"a covariate missing in {_PART} of the area": have < _MIN_KNOWN * whole,
    }
    is_partial = (known < (1 - SLIGHT) * drawn) | (have < (1 - SLIGHT) * whole)
    unexposed = (whole == 0) & (known > 0)
    used, notes = usable_shapes(
        counts, "polygon", inside <= SLIGHT * drawn, unexposed, faults, is_partial
    )
    notes += counted.absent_notes(whole)
    if exposure is None:
        notes += (Note("counts_per_area"),)
    else:
        notes += (Note("exposure_total", name=exposure, total=figure_text(whole[used].sum())),)
        if is_short:
            notes += _blank_pixel_notes(
                counted, sampled.sampler.fields[exposure], support.grid, exposure, used
            )
    notes += overlap_notes + tuple(note for note in support.notes if note.kind not in _RESTATED)
    notes += _conflict_notes(sampled, support.data, polygon, used, whole)
    support = replace(support, zone=(np.cumsum(used) - 1)[polygon], data=support.data[list(names)])
    study = _study_of(counted, used, notes)
    return Counted(study, sampled.sampler, *_of_used(support, polygon, used, whole))


def segment_totals(
    file: CountRows,
    located: StreetStudy,
    names: Sequence[str],
    covariates: Mapping[str, Any] | None,
    classes: Collection[str],
    exposure: str | None,
    cell_size: float | None,
) -> Counted:
    """Cut the streets into pieces. ``located`` has the file's lines for its streets."""
    study, network = located.study, located.streets.network
    assert study.window is not None
    line, table, on_columns = network.table.index.to_numpy(), network.table, list[Note]()
    for name in names:
        if name not in (covariates or ()) and matching_columns(file.rows, name):
            column = find_column(file.rows, name)
            if column not in table:
                values, more = file.by_shape(column, is_exposure=name == exposure)
                table, on_columns = table.assign(**{column: values}), [*on_columns, *more]
    streets = replace(located.streets, network=replace(network, table=table))
    sampler = resolve_covariates(
        names, covariates, study, event_columns=False, classes=classes, streets=streets
    )
    people = sampler.fields.get(exposure or "")
    if not isinstance(people, SegmentField | None):
        raise InputError(
            f"The exposure {exposure!r} must be a column of {file.name}: with counts by segment, "
            "one by polygon or pixel would only be a guess at each segment's. Add that column, or "
            "leave out exposure= (--exposure) for rates per km."
        )
    on_columns += _taken_once_notes(file, exposure, on_columns)
    sampler = replace(sampler, notes=distinct([*sampler.notes, *on_columns]))
    support, _ = build_street_quadrature(
        replace(located, streets=streets), sampler, exposure=exposure, cell_size=cell_size
    )

    count, shape = len(file.table), line[support.segment]
    drawn = np.nan_to_num(shapely.length(study.frame.project_or_none(file.table.geometry)))
    inside, have = sum_by(line, network.length, count), sum_by(shape, support.drawn_length, count)
    km = network.whole_length * network.share / KM
    whole = sum_by(line, km if people is None else people.values, count)
    faults = {
        f"{_PART} outside the window or along other lines": inside < _MIN_KNOWN * drawn,
        f"no value of {exposure!r}": np.isnan(whole),
        f"an exposure {exposure!r} of zero": whole == 0,
        f"a covariate missing on {_PART} of the length": have < _MIN_KNOWN * drawn,
    }
    used, notes = usable_shapes(
        file.events, file.noun, inside == 0, whole == 0, faults, have < (1 - SLIGHT) * drawn
    )
    if exposure is not None:
        notes += (Note("exposure_total", name=exposure, total=figure_text(whole[used].sum())),)
    notes += tuple(note for note in support.notes if note.kind not in _RESTATED)
    xy = network.edges.xy_at(network.middles[used[line]])
    study = replace(
        study,
        events=renumbered(file.table[used]),
        xy=xy,
        zone=study.window.locate(xy, 2 * ON_CENTRE_LINE),
        notes=study.notes + notes,
    )
    return Counted(study.with_datum_notes(), sampler, *_of_used(support, shape, used, whole))


def without_slivers(support: Support, totals: Totals, names: Collection[str]) -> Support:
    """With the named covariates made constant in each group where they all but are.

    Two drawings of one border leave such slivers, which would forbid a product with time.
    """
    data, main = support.data.copy(deep=False), totals.main_piece[totals.group]
    for name in names:
        usual = data[name].take(main).reset_index(drop=True)
        differing = sum_by(totals.group, support.weight * (data[name] != usual).to_numpy())
        is_slight = differing <= SLIGHT * sum_by(totals.group, support.weight)
        data[name] = data[name].mask(is_slight[totals.group], usual)
    return replace(support, data=data)


def usable_shapes(
    counts: Floats,
    noun: str,
    outside: Bools,
    unexposed: Bools,
    faults: Mapping[str, Bools],
    is_partial: Bools,
    may_be_quiet: bool = False,
) -> tuple[Bools, tuple[Note, ...]]:
    """The shapes whose count and extent are both known, and notes that count the others."""
    blank, empty = ~outside & np.isnan(counts), ~outside & unexposed & (counts == 0)
    notes = []
    if outside.any():
        events = int(np.nansum(counts[outside]))
        notes.append(
            Note("count_polygons_outside", polygons=outside.sum(), noun=noun, events=events)
        )
    if blank.any():
        notes.append(Note("count_polygons_blank", polygons=blank.sum(), noun=noun))
    if empty.any():
        notes.append(Note("count_polygons_empty", polygons=empty.sum(), noun=noun))
    used = ~(outside | blank | empty)
    for reason, lost in faults.items():
        notes += left_out_notes(counts, used & lost, f"with {reason}", noun)
        used &= ~lost
    is_quiet = not np.nansum(counts)
    if is_quiet and not (may_be_quiet and used.any()):
        raise InputError("Every count is zero or blank, so there are no events to analyse.")
    if not (is_quiet or counts[used].any()):
        raise InputError(
            f"No {noun} with events is left. {' '.join(notes)} Check that the window and "
            f"the covariates cover whole {noun}s, and that each has the right CRS."
        )
    if partial := (used & is_partial).sum():
        notes.append(
            Note("count_polygons_nearly_whole", polygons=partial, most=MAX_MISSING, noun=noun)
        )
    return used, tuple(notes)


def _of_used(
    support: Support, shape: Ints, used: Bools, whole: Floats
) -> tuple[Support, Ints, Floats, Bools]:
    """Each piece has its ``shape``, and each shape its ``whole`` weight."""
    return support.only(used[shape]), (np.cumsum(used) - 1)[shape[used[shape]]], whole[used], used


def _taken_once_notes(file: CountRows, exposure: str | None, notes: Iterable[Note]) -> list[Note]:
    is_added = any(note.kind in ("exposure_rows_added", "exposure_strata_added") for note in notes)
    if exposure is None or is_added or not file.has_strata or file.is_line_list:
        return []
    return [Note("exposure_taken_once", name=exposure, noun=file.noun)]


@dataclass(frozen=True, eq=False)
class _Sampled:
    """Count polygons with the covariates and the exposure of a model."""

    counted: PolygonCounts
    exposure: str | None
    sampler: Sampler
    index: ZoneField  # the number of the count polygon at each place
    columns: Mapping[str, Floats]  # the names that are the polygons' own columns, with their values


def _sample(
    counted: PolygonCounts,
    names: Sequence[str],
    covariates: Mapping[str, Any] | None,
    exposure: str | None,
    classes: Collection[str],
    people: Floats | None,
) -> _Sampled:
    """Find each name among ``covariates``, else the window's columns, else the counts'."""
    window = counted.study.window
    assert window is not None
    given = covariates if isinstance(covariates, Mapping) else {}
    sought = [name for name in names if people is None or name != exposure]
    of_counts = [
        name
        for name in sought
        if name not in given
        and not matching_columns(window.table, name)
        and matching_columns(counted.file.rows, name)
    ]
    others = [name for name in sought if name not in of_counts]
    sampler = resolve_covariates(
        others, covariates, counted.study, event_columns=False, classes=classes, exposure=exposure
    )
    twin = _twins_in_window(counted)

    def field(values: Floats, labels: Labels = None, column: str = "") -> ZoneField:
        """On the window's own polygons if they are the same, which spares an overlay."""
        if (twin < 0).any():
            return ZoneField(counted.layer, np.append(values, np.nan), labels, False, column=column)
        in_window = np.full(len(window.polygons) + 1, np.nan)
        in_window[twin] = values
        return ZoneField(window, in_window, labels, True, column=column)

    fields, notes, columns = dict(sampler.fields), list(sampler.notes), {}
    for name in of_counts:
        column = find_column(counted.file.rows, name)
        series, more = counted.file.by_shape(column, is_exposure=name == exposure)
        columns[name], labels = coded(series)
        if name == exposure and labels is None:
            shares, on_parts = exposure_shares(
                counted.layer, column, columns[name], counted.study.notes
            )
            columns[name], more = columns[name] * shares, more + on_parts
        fields[name] = field(columns[name], labels, column)
        notes += more
    if people is None or exposure is None:
        notes += _taken_once_notes(counted.file, exposure, notes)
    else:
        fields[exposure], columns[exposure] = field(people), people
    sampler = replace(sampler, names=tuple(names), fields=fields, notes=distinct(notes))
    return _Sampled(counted, exposure, sampler, field(np.arange(len(twin), dtype=float)), columns)


def _twins_in_window(counted: PolygonCounts) -> Ints:
    """For each count polygon, the window's polygon of the very same shape, or −1."""
    assert counted.study.window is not None
    in_window = pd.Index(shape_keys(counted.study.window.polygons))
    return in_window.get_indexer(shape_keys(counted.layer.polygons))


def _cut(
    sampled: _Sampled, names: tuple[str, ...], cell_size: float | None
) -> tuple[AreaSupport, Ints]:
    """Pieces that have these names' values and lie in one count polygon, and that polygon."""
    sampler, index = sampled.sampler.only(names), free_name("count polygon", names)
    fields = {index: sampled.index, **sampler.fields}
    sampler = replace(sampler, names=tuple(fields), fields=fields)
    support, _ = build_quadrature(
        sampled.counted.study, sampler, exposure=sampled.exposure, cell_size=cell_size
    )
    return support, support.data[index].to_numpy(int)


def _overlaps(sampled: _Sampled) -> tuple[Floats, Floats, tuple[Note, ...]]:
    """Each polygon's m² in the window; those of them with an exposure; a note on the rest of it."""
    counted = sampled.counted
    window, count = counted.study.window, len(counted.file.counts)
    assert window is not None
    people = sampled.sampler.fields.get(sampled.exposure or "")
    patches = cut_window(window, [sampled.index, people])
    polygon = patches.values_of(sampled.index)
    area, has_count = shapely.area(patches.polygons), ~np.isnan(polygon)
    if not has_count.any():
        raise InputError(
            f"None of the polygons of {counted.layer.name} lies in the window. Check that they "
            "cover the same place, and that each has the right CRS (crs=, --crs)."
        )
    is_known = np.ones(len(area), dtype=bool)
    if isinstance(people, ZoneField):
        is_known = ~np.isnan(patches.values_of(people))
    inside, known = (
        sum_by(polygon[has_count].astype(int), v[has_count], count) for v in (area, area * is_known)
    )
    bare = sum_by(patches.member[0], area * ~has_count, len(window.polygons))
    km2, share = bare.sum() / KM2, bare.sum() / window.area
    notes: tuple[Note, ...] = ()
    if share > MAX_MISSING or (bare > shapely.area(window.polygons) / 2).any():
        notes = (Note("ground_without_counts", area=km2, share=share),)
    elif share > SLIGHT:
        notes = (Note("slivers_without_counts", area=km2, share=share),)
    return inside, known, notes


def _blank_pixel_notes(
    counted: PolygonCounts, raster: Field, grid: Grid, exposure: str, used: Bools
) -> tuple[Note, ...]:
    """Population rasters leave water and empty land blank, but so they do what they do not map."""
    if not isinstance(raster, RasterField):
        return ()
    parts = coverage(counted.layer.polygons, Mesh.of(grid)).parts(0, grid.rows)
    blank = sum_by(parts.polygon, parts.area * np.isnan(raster.at(parts.xy)), len(used))
    if not (polygons := (used & (blank > MAX_MISSING * counted.drawn_area)).sum()):
        return ()
    return (Note("exposure_pixels_blank", name=exposure, polygons=polygons, most=MAX_MISSING),)


def _conflict_notes(
    sampled: _Sampled, data: pd.DataFrame, polygon: Ints, used: Bools, whole: Floats
) -> tuple[Note, ...]:
    """Warn where a column of the window was used, and the counts have another of that name."""
    counted, exposure, notes = sampled.counted, sampled.exposure, []
    for name, field in sampled.sampler.fields.items():
        is_column = isinstance(field, ZoneField) and field.is_window and field.labels is None
        if (
            name in sampled.columns
            or not is_column
            or not matching_columns(counted.file.rows, name)
        ):
            continue
        try:
            column = find_column(counted.file.rows, name)
            theirs = counted.file.table[column].to_numpy(float)
        except (KeyError, ValueError):
            theirs = np.full(len(used), np.inf)
        low = high = whole
        if name != exposure:
            values = data[name].groupby(polygon)
            low, high = values.agg(["min", "max"]).reindex(range(len(used))).to_numpy().T
        slack = MAX_MISSING * (whole if name == exposure else np.nanmax(high) - np.nanmin(low))
        if (used & ((theirs < low - slack) | (theirs > high + slack))).any():
            notes.append(Note("column_of_both", name=name, source=counted.layer.name))
    return tuple(notes)


def _study_of(counted: PolygonCounts, used: Bools, notes: tuple[Note, ...]) -> Study:
    """The polygons that are used, with the window's columns too if they are its polygons."""
    study, layer, twin = counted.study, counted.layer, _twins_in_window(counted)[used]
    assert study.window is not None
    table, polygons = renumbered(layer.table[used]), layer.polygons[used]
    if (twin >= 0).all():
        names = [name for name in study.window.table if not matching_columns(table, name)]
        table = table.join(renumbered(study.window.table[names].take(twin)))
    union = layer.union if used.all() else shapely.union_all(polygons)
    return replace(
        study,
        events=table,
        xy=shapely.get_coordinates(shapely.point_on_surface(polygons)),
        window=Window(table, polygons, union, layer.name, layer.paths),
        zone=np.arange(len(table)),
        notes=study.notes + notes,
    ).with_datum_notes()
