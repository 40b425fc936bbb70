"""The CRS of one input: its own or the one that was named, if its coordinates could be in that."""

import numpy as np
import pyproj
import shapely

from geoppp.basics.errors import InputError
from geoppp.gis.crs import CrsLike, is_local, parse_crs
from geoppp.gis.reading.coordinates import Places
from geoppp.notes.note import Note

Settled = tuple[pyproj.CRS | None, tuple[Note, ...]]

_NAME_THE_CRS = 'Name the CRS with crs= (--crs), such as "EPSG:32618"'
_LATER_INPUTS = {  # by role, for what is read after a fit, by a method that has no crs=
    "points": 'Name the CRS by passing geoppp.read_events(points, crs="EPSG:32618") or the like',
    "zones": "Save them with their CRS, or name it for the whole fit with crs= (--crs)",
}
_FOR_ONE_FILE = "For this file alone, end its path with |crs=CRS."


def settle_crs(places: Places, crs: CrsLike, name: str, role: str) -> Settled:
    """The layer's CRS, after checking that its coordinates could be in it."""
    columns, own, given = places.columns, places.crs, parse_crs(crs)
    if own is None and is_local(crs):
        return None, ()
    chosen = own or given
    if own and not own.is_geographic:
        return own, ()
    x, y = _middle(places)
    if np.isnan(x) and chosen:
        return chosen, ()
    like_degrees = abs(x) <= 360 and abs(y) <= 90
    if chosen is None:
        hint = "They could be longitude and latitude, which is EPSG:4326. " if like_degrees else ""
        advice = _LATER_INPUTS.get(role, f'{_NAME_THE_CRS}, or say "local" for plain metres')
        raise InputError(
            f"There is no CRS for {name}, whose coordinates are near ({x:.7g}, {y:.7g}). {hint}"
            f"{advice}. {_FOR_ONE_FILE}"
        )
    east, north = round(x, 2), round(y, 2)  # a median is some event's own coordinate
    if like_degrees and not chosen.is_geographic:
        return chosen, (Note("looks_like_degrees", source=name, x=east, y=north, crs=chosen.name),)
    if like_degrees and y < -60:  # the Antarctic Treaty's border
        swap = swap_advice(columns)
        return chosen, (Note("in_antarctic", source=name, x=east, y=north, advice=swap),)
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
        f"{_LATER_INPUTS.get(role, _NAME_THE_CRS)}, or check their decimal marks. {_FOR_ONE_FILE}"
    )


def impose_crs(places: Places, crs: str, name: str, role: str) -> Settled:
    """The CRS that follows a path. It is meant for this file, so it overrules the file's own."""
    own, given = places.crs, parse_crs(crs)
    x, y = _middle(places)
    like_degrees = abs(x) <= 360 and abs(y) <= 90
    if own and own.is_geographic and like_degrees and not (given and given.is_geographic):
        raise InputError(
            f"The coordinates of {name} are degrees, so they cannot be in {crs}. |crs= says what "
            "a file's CRS is, and converts nothing; leave it out."
        )
    chosen, notes = settle_crs(Places(places.geometry, places.columns, None, ()), crs, name, role)
    differs = own and not (given and own.equals(given, ignore_axis_order=True))
    if own and differs and len(places.columns) == 1 and (like_degrees or not own.is_geographic):
        return chosen, (Note("crs_replaced", source=name, own=own.name, crs=crs), *notes)
    return chosen, (Note("crs_of_path", source=name, crs=crs), *notes)


def swap_advice(columns: tuple[str, ...] = ()) -> Note:
    """How to put swapped axes right."""
    if len(columns) == 2:
        return Note("how_to_swap_columns", x=columns[0], y=columns[1])
    return Note("how_to_swap_axes")


def _middle(places: Places) -> tuple[float, float]:
    geometry = places.geometry
    corners = shapely.bounds(geometry[:: max(1, len(geometry) // 5000)])[:, :2]
    corners = corners[np.isfinite(corners).all(axis=1) & corners.any(axis=1)]
    x, y = np.median(corners, axis=0) if len(corners) else (np.nan, np.nan)
    return float(x), float(y)
