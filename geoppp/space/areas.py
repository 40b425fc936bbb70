"""A table's rows matched to the polygons of a window, and the polygons that have no row."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError
from geoppp._util.notes import Note
from geoppp.io.counts import bound_columns, is_line_list
from geoppp.io.crs import CrsLike, choose_frame
from geoppp.io.filters import conditions_of, filter_rows
from geoppp.io.inputs import InputLayer, with_origin
from geoppp.io.joins import AreaCodes
from geoppp.io.layers import read_layer
from geoppp.io.names import distinct_texts, matching_columns, renumbered
from geoppp.io.sources import Source
from geoppp.space.borders import Borders
from geoppp.space.strata import is_unknown
from geoppp.space.window import Window

NEARLY_WHOLE = 0.95  # of a polygon, set by hand: with this much in another, it lies in that
# Set by hand.
_SMALL = 2  # events: among areas with so few, it is no surprise that others have none
_MIN_AREAS = 5  # with rows, to show that
_MIN_DUE = 20  # events that the areas with no row must lack, to be a gap in the records
_MIN_REPEATS = 10  # further rows of an area that must go as its first does, in a line list


def polygons_round_centres(source: Source, crs: CrsLike) -> tuple[Source, gpd.GeoSeries | None]:
    """A window as it is or, if it holds points, the ground nearest to each; and those points."""
    layer = read_layer(source, crs=crs, role="window", kind="polygon")
    if not (layer.table.geom_type == "Point").all():
        return with_origin(layer), None
    frame = choose_frame(shapely.get_coordinates(layer.table.geometry.array), layer.table.crs)
    points = frame.project(layer.table.geometry)
    if len(set(shapely.to_wkb(points))) < max(len(points), 2):
        raise InputError(
            f"The areas of {layer.name} must be two or more, each with its own centre."
        )
    every = shapely.multipoints(points)
    ground = every.convex_hull.buffer(shapely.minimum_bounding_radius(every) / len(points) ** 0.5)
    cells = shapely.get_parts(shapely.voronoi_polygons(every, extend_to=ground, ordered=True))
    shapes = gpd.GeoSeries(shapely.intersection(cells, ground), layer.table.index, frame.crs)
    notes = (*layer.notes, Note("areas_round_centres", source=layer.name))
    table = layer.table.set_geometry(shapes)
    return with_origin(replace(layer, table=table, notes=notes)), layer.table.geometry


def matched_areas(layer: InputLayer, window: Window) -> tuple[gpd.GeoDataFrame, Ints, list[Note]]:
    """The window's areas, each with its code; and that of each row of a table, or −1."""
    count = str(layer.count)
    codes = AreaCodes.found(window.table, window.name, layer, [count, *bound_columns(count)])
    area, named = codes.of_rows(layer.table), codes.of_polygons >= 0
    shapes = window.table[[codes.ours, "geometry"]][named]
    if shapes[codes.ours].duplicated().any() or len(codes.keys) < len(shapes):
        shapes = shapes.set_geometry(shapes.make_valid()).dissolve(codes.of_polygons[named])
    shapes = renumbered(shapes)
    notes = [codes.note(layer.name, window.name)]
    events = np.nan_to_num(layer.table[count].to_numpy(float), nan=1)
    if (area < 0).any():
        notes += _unmatched_notes(layer, codes.theirs, area, events, shapes[codes.ours])
    kept = ~filtered_out(layer, codes.of_rows, area, shapes, window, codes.of_polygons)
    if not kept.all():
        notes.append(Note("window_cut", kept=kept.sum(), total=len(kept), source=window.name))
    return renumbered(shapes[kept]), np.append(np.cumsum(kept) - 1, -1)[area], notes


def _unmatched_notes(
    layer: InputLayer, column: str, area: Ints, events: Floats, codes: pd.Series
) -> list[Note]:
    """Codes that match nothing, beside areas that have no row, may be two names for one place."""
    label, texts = distinct_texts(layer.table[column][area < 0])
    lost = sum_by(label + 1, events[area < 0], len(texts) + 1)[1:]
    named = [t for t, n, no in zip(texts, lost, is_unknown(texts), strict=True) if n and not no]
    source, rows, count = layer.name, np.sum(area < 0), int(events[area < 0].sum())
    absent, totals = _absent(area, len(codes)), sum_by(area + 1, events, len(codes) + 1)[1:]
    if named and absent.any() and (_lists_every_area(totals[~absent]) or lost.sum() > totals.sum()):
        finding = Note(
            "area_codes_differ",
            codes=named,
            absent=list(codes[absent]),
            source=source,
            name=column,
            events=count,
        )
        return [unless_accepted(finding)]
    texts = texts or ["a blank"]
    if not count:
        return [Note("area_codes_unused", rows=rows, codes=texts, source=source, name=column)]
    return [
        Note("area_codes_unknown", rows=rows, codes=texts, source=source, name=column, events=count)
    ]


def _absent(area: Ints, count: int) -> Bools:
    return np.bincount(area + 1, minlength=count + 1)[1:] == 0


def _lists_every_area(totals: Floats) -> bool:
    """Whether a table writes out areas with no events, or has too many in each for any to lack."""
    return bool(np.any(totals == 0) or (len(totals) >= _MIN_AREAS and np.all(totals > _SMALL)))


def filtered_out(
    layer: InputLayer,
    area_of: Callable[[pd.DataFrame], Ints],
    area: Ints,
    areas: pd.DataFrame,
    window: Window,
    of_polygons: Ints,
) -> Bools:
    """The areas that have no row because a filter went by place, and not for want of events."""
    absent, out = _absent(area, len(areas)), np.zeros(len(areas), dtype=bool)
    for where, sample in layer.unused.filters if absent.any() else ():
        tried = area_of(sample)
        sample, tried = sample[tried >= 0], tried[tried >= 0]
        for condition in conditions_of(sample, where):
            passed, rows = (
                sum_by(tried, condition.met, len(areas)),
                np.bincount(tried, None, len(areas)),
            )
            if ((passed > 0) & (passed < rows)).any() or _drops_zeros(layer, sample, condition.met):
                continue
            picked = passed > 0
            if all(matching_columns(window.table, name) for name in condition.columns):
                with suppress(InputError):
                    met = filter_rows(window.table, condition.text, window.name)[0]
                    picked |= sum_by(of_polygons + 1, met, len(areas) + 1)[1:] > 0
            elif is_line_list(layer) and len(tried) - np.count_nonzero(rows) < _MIN_REPEATS:
                continue
            out |= absent & ~picked
    return out


def _drops_zeros(layer: InputLayer, sample: pd.DataFrame, met: Bools) -> bool:
    if layer.count not in sample:
        return False
    return bool((pd.to_numeric(sample[layer.count], errors="coerce")[~met] == 0).all())


def polygon_holding(parts: np.ndarray, wholes: Window) -> Ints:
    """For each of some polygons, the one of ``wholes`` that it lies in, or −1."""
    whole = wholes.holding(shapely.get_coordinates(shapely.point_on_surface(parts)))
    others = wholes.polygons[whole]
    doubtful = (whole >= 0) & ~shapely.equals_exact(parts, others)
    shared = shapely.area(shapely.intersection(parts[doubtful], others[doubtful]))
    whole[np.flatnonzero(doubtful)[shared < NEARLY_WHOLE * shapely.area(parts[doubtful])]] = -1
    return whole


def made_of(polygons: Window, window: Window) -> Ints | None:
    """If each polygon is made of whole ones of the window, the polygon of each of those, or −1."""
    whole, count = polygon_holding(window.polygons, polygons), len(polygons.polygons)
    filled = sum_by(whole + 1, shapely.area(window.polygons), count + 1)[1:]
    is_filled = filled >= NEARLY_WHOLE * shapely.area(polygons.polygons)
    if not is_filled.all():  # the others may lie beyond the window
        shapely.prepare(window.union)
        middles = shapely.point_on_surface(polygons.polygons[~is_filled])
        if not is_filled.any() or shapely.intersects(window.union, middles).any():
            return None
    return whole


def absent_notes(
    areas: Window, totals: Floats, absent: Bools, exposure: Floats, source: str
) -> Iterable[Note]:
    """An area with no row has no events, unless the table seems to cover only part of the map."""
    exposure, listed = np.nan_to_num(exposure), ~absent & (exposure > 0) & np.isfinite(totals)
    if not absent.any() or not listed.any():
        return
    due = exposure * absent * totals[listed].sum() / exposure[listed].sum()
    is_gap = _lists_every_area(totals[listed]) and due.sum() >= _MIN_DUE
    if (totals[listed] > 0).all():  # even at the lowest rate that any area has
        is_gap &= exposure[absent].sum() * (totals / exposure.clip(1e-300))[listed].min() > np.log(
            1e3
        )
    *districts, polygons = Borders(areas).divisions
    for division in districts:
        is_bare = sum_by(division.code, ~absent) == 0
        others = ~is_bare[division.code]
        is_gap |= due[~others].sum() >= _MIN_DUE and absent[others].mean() < 0.5 < is_bare.sum()
    if is_gap:
        names = polygons.names(sum_by(polygons.code, absent) > 0)
        yield unless_accepted(
            Note("areas_not_listed", due=round(due.sum()), areas=names, source=source)
        )
    yield Note("areas_without_rows", polygons=absent.sum(), source=source)
