"""The one reader: a path or a table in, a GeoDataFrame with a known CRS out."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geoppp.basics.errors import InputError
from geoppp.gis.crs import LOCAL, CrsLike, is_local, parse_crs
from geoppp.gis.formats.files import read_file
from geoppp.gis.formats.sources import Source, require_within_limit, split_source
from geoppp.gis.reading.coordinates import Places, find_places, geometry_column
from geoppp.gis.values.names import distinct_names
from geoppp.notes.note import Note, recognised

__all__ = ["InputLayer", "Source", "notes_of", "read_attributes", "read_layer", "with_origin"]

_ORIGIN = "geoppp"  # the key in DataFrame.attrs for the name, the path and the notes' records
_NAME_THE_CRS = 'Name the CRS with crs= (--crs), such as "EPSG:32618"'
_LATER_INPUTS = {  # by role, for what is read after a fit, by a method that has no crs=
    "points": 'Name the CRS by passing geoppp.read_events(points, crs="EPSG:32618") or the like',
    "zones": "Save them with their CRS, or name it for the whole fit with crs= (--crs)",
}


@dataclass(frozen=True)
class InputLayer:
    """An input as it was read. Once it has geometry, a CRS of None means local metres."""

    table: gpd.GeoDataFrame
    notes: tuple[Note, ...]
    name: str
    path: Path | None


def read_layer(
    source: Source | shapely.Geometry,
    *,
    crs: CrsLike = None,
    layer: str | None = None,
    role: str = "layer",
    kind: str | None = None,
    x: str | None = None,
    y: str | None = None,
) -> InputLayer:
    """Read ``source`` with flat geometry in a column called "geometry", and its rows all kept.

    ``crs`` applies only if the source carries none. ``role`` names the input in messages, and
    ``kind`` ("point" or "polygon") picks among the layers of a file.
    """
    given = parse_crs(crs)
    if isinstance(source, shapely.Geometry):
        source = gpd.GeoSeries([source])
    if isinstance(source, gpd.GeoSeries):
        source = gpd.GeoDataFrame(geometry=source)
    if isinstance(source, pd.DataFrame) and source.attrs.get(_ORIGIN, {}).get("local"):
        crs = LOCAL
    read = read_attributes(source, layer=layer, role=role, kind=kind)
    table = read.table
    places = find_places(table, x, y, read.name)
    own = places.crs
    if own and given and given.is_geographic and len(places.columns) == 2:
        own = given  # columns called longitude and latitude say degrees, but not which datum
    geometry = places.geometry
    if shapely.has_z(geometry).any():
        geometry = shapely.force_2d(geometry)
    own, notes = _settle_crs(replace(places, crs=own), crs, read.name, role)
    ready = geometry_column(table) == "geometry" and geometry is places.geometry
    if not (ready and own is table.crs):
        table = pd.DataFrame(table)
        if len(places.columns) == 1:
            table = table.drop(columns=places.columns[0])
        table = table.rename(columns={"geometry": "geometry (attribute)"})
        table = gpd.GeoDataFrame(table, geometry=gpd.array.GeometryArray(geometry, crs=own))
    return replace(read, table=table, notes=read.notes + places.notes + notes)


def read_attributes(
    source: Source, *, layer: str | None = None, role: str = "layer", kind: str | None = None
) -> InputLayer:
    """Read ``source`` with tidy column names, without looking for geometry or a CRS."""
    if isinstance(source, pd.DataFrame):
        if layer is not None:
            raise InputError(f"layer={layer!r} does not apply to a table that is already read.")
        origin: dict[str, Any] = source.attrs.get(_ORIGIN, {})
        table, notes, name = source.copy(deep=False), notes_of(source), origin.get("name")
        path = Path(origin["path"]) if origin.get("path") else None
        name, table.attrs = name or f"the {role} table", {}
    else:
        path, layer = split_source(source, layer, role)
        table, notes = read_file(path, layer, kind)
        name, path = path.name + (f"|layername={layer}" if layer else ""), path.absolute()
    require_within_limit(len(table), f"The {role} table has")
    if not len(table):
        raise InputError(f"There are no rows in {name}.")
    names, renamed = distinct_names(list(table.columns), name)
    if names != list(table.columns):
        active = geometry_column(table)
        place = None if active is None else list(table.columns).index(active)
        table = pd.DataFrame(table).set_axis(names, axis="columns")
        if place is not None:
            table = gpd.GeoDataFrame(table, geometry=names[place])
    return InputLayer(table, notes + renamed, name, path)


def with_origin(layer: InputLayer) -> gpd.GeoDataFrame:
    """The layer's table, carrying its notes, name and path for whichever function reads it next."""
    table = layer.table.copy(deep=False)
    table.attrs["notes"] = [str(note) for note in layer.notes]  # plain types, as users save tables
    table.attrs[_ORIGIN] = {
        "name": layer.name,
        "path": layer.path and str(layer.path),
        "local": isinstance(table, gpd.GeoDataFrame) and table.crs is None,
        "notes": [list(note.stored()) for note in layer.notes],
    }
    return table


def notes_of(table: pd.DataFrame) -> tuple[Note, ...]:
    """The notes that a table carries from its reading. A user's own attrs are not those."""
    if _ORIGIN not in table.attrs:
        return ()
    return recognised(table.attrs.get("notes", ()), table.attrs[_ORIGIN].get("notes", ()))


def _settle_crs(
    places: Places, crs: CrsLike, name: str, role: str
) -> tuple[pyproj.CRS | None, tuple[Note, ...]]:
    """The layer's CRS, after checking that its coordinates could be in it."""
    geometry, columns, own, given = places.geometry, places.columns, places.crs, parse_crs(crs)
    if own is None and is_local(crs):
        return None, ()
    chosen = own or given
    if own and not own.is_geographic:
        return own, ()
    corners = shapely.bounds(geometry[:: max(1, len(geometry) // 5000)])[:, :2]
    corners = corners[np.isfinite(corners).all(axis=1) & corners.any(axis=1)]
    if not len(corners) and chosen:
        return chosen, ()
    x, y = np.median(corners, axis=0) if len(corners) else (np.nan, np.nan)
    like_degrees = abs(x) <= 360 and abs(y) <= 90
    if chosen is None:
        hint = "They could be longitude and latitude, which is EPSG:4326. " if like_degrees else ""
        advice = _LATER_INPUTS.get(role, f'{_NAME_THE_CRS}, or say "local" for plain metres')
        raise InputError(
            f"There is no CRS for {name}, whose coordinates are near ({x:.7g}, {y:.7g}). {hint}"
            f"{advice}."
        )
    if like_degrees and not chosen.is_geographic:
        return chosen, (Note("looks_like_degrees", source=name, x=x, y=y, crs=chosen.name),)
    if like_degrees and y < -60:  # the Antarctic Treaty's border
        x, y = round(float(x), 2), round(float(y), 2)  # a note keeps no more than it shows
        return chosen, (Note("in_antarctic", source=name, x=x, y=y, advice=swap_advice(columns)),)
    if like_degrees or not chosen.is_geographic:
        return chosen, ()
    if abs(x) <= 90 and abs(y) <= 360:
        raise InputError(
            f"The axes of {name} look swapped: the latitudes are near {y:.5g}, and none can pass "
            f"90. {swap_advice(columns)}"
        )
    if own and (is_local(crs) or (given and not given.is_geographic)):
        return given, (Note("crs_overrules_degrees", source=name),)
    raise InputError(
        f"The coordinates of {name} should be degrees, but are near ({x:.7g}, {y:.7g}). "
        f"{_LATER_INPUTS.get(role, _NAME_THE_CRS)}, or check their decimal marks."
    )


def swap_advice(columns: tuple[str, ...] = ()) -> Note:
    """How to put swapped axes right."""
    if len(columns) == 2:
        return Note("how_to_swap_columns", x=columns[0], y=columns[1])
    return Note("how_to_swap_axes")
