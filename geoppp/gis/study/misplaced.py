"""Signs that events are not where they should be: swapped axes, lost signs, wrong units."""

import math
from collections.abc import Callable

import numpy as np
import pyproj

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.errors import InputError
from geoppp.gis.crs import WGS84, Frame
from geoppp.gis.reading.layers import InputLayer, swap_advice
from geoppp.gis.study.window import Window
from geoppp.notes.note import Note

# All the thresholds in this module are judgements.
_NEAR_MISS = 25.0  # metres outside the window that a gap or a simplified border may explain
_STRAY_SPREADS = 20  # a stray lies this many times farther out than 95% of the events
_FOOT = 1200 / 3937  # metres in a US survey foot; the international one differs by 2 in a million
_MEND_REACH = 2  # a mended stray lies within this many spreads of the middle of the events
_COMPASS = (
    "north",
    "north-east",
    "east",
    "south-east",
    "south",
    "south-west",
    "west",
    "north-west",
)


def explain_outside(
    layer: InputLayer,
    own_xy: Floats,
    outside: Bools,
    frame: Frame,
    window: Window,
    given: pyproj.CRS | None,
) -> tuple[Note, ...]:
    """Say why events may have missed the window. If all or most did so by a swap, refuse.

    ``given`` is the CRS that crs= names.
    """
    crs, missed = layer.table.crs, own_xy[outside]
    swapped = (window.locate(frame.transform_from(missed[:, ::-1], crs)) >= 0).sum()
    # Where x and y span the same numbers, as in a local plot, a swap lands inside by chance.
    corners = frame.transform_to(np.reshape(window.bounds, (2, 2)), crs)
    by_chance = corners.min(axis=0).max() < corners.max(axis=0).min()
    inside = len(own_xy) - len(missed)
    if swapped > len(own_xy) / 2 and (not by_chance or swapped == len(missed) > 4 * inside):
        raise InputError(
            f"The axes of {layer.name} look swapped: {inside:,} of its {len(own_xy):,} events lie "
            f"in the window, and {swapped:,} more would with x and y exchanged. {swap_advice()}"
        )
    slips = _slips(
        missed, crs, lambda xy: window.locate(frame.transform_from(xy, crs)) >= 0, corners
    )
    if not inside:
        advice = (
            "Check that they cover the same place, and that each has the right CRS (crs=, --crs)."
        )
        if given is not None and window.table.crs == given:
            advice += (
                f" Any input with no CRS was taken to be in {given.name}; to give one its own, "
                'end its path with "|crs=EPSG:4326" or the like.'
            )
        raise InputError(
            f"None of the {len(own_xy):,} events of {layer.name} lies in the window. The events "
            f"are near {_rough_position(np.median(own_xy, axis=0), crs)} and {window.name} is near "
            f"{_rough_position(corners.mean(axis=0), crs)}, both in "
            f"{crs.name if crs else 'plain metres'}. {' '.join([*slips, advice])}"
        )
    notes = slips
    if swapped and not by_chance:
        notes += (Note("inside_if_swapped", events=swapped),)
    near = (window.locate(frame.transform_from(missed, crs), _NEAR_MISS) >= 0).sum()
    if near > len(missed) / 2:
        notes += (Note("just_outside", events=near, reach=_NEAR_MISS),)
    return notes


def find_strays(xy: Floats, crs: pyproj.CRS | None) -> tuple[Bools, tuple[Note, ...]]:
    """Which events lie far from all the rest, where there is no window to exclude them."""
    offsets = xy - np.quantile(xy, 0.5, axis=0, method="lower")
    if crs is not None and crs.is_geographic:
        offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
    distance = np.hypot(*offsets.T)
    spread = np.quantile(distance, 0.95, method="lower")
    strays = (distance > _STRAY_SPREADS * spread) & (spread > 0) & (len(xy) >= 20)
    if not strays.any():
        return strays, ()
    east, north = offsets[distance.argmax()]
    direction = _COMPASS[round(math.atan2(east, north) / math.tau * 8) % 8]
    note = Note("stray_events", events=strays.sum(), direction=direction)
    middle, reach = np.median(xy, axis=0), _MEND_REACH * spread
    box = np.array([middle - reach, middle + reach])
    slips = _slips(xy[strays], crs, lambda xy: np.hypot(*(xy - middle).T) <= reach, box)
    return strays, (note, *slips)


def _slips(
    lost: Floats, crs: pyproj.CRS | None, fits: Callable[[Floats], Bools], corners: Floats
) -> tuple[Note, ...]:
    """The slips of sign or unit whose undoing makes points (n, 2) fit the study area.

    ``corners`` (2, 2) bound that area in ``crs``. Where it lies near the origin, a change of sign
    or scale lands in it by chance, so none is blamed.
    """
    size = np.ptp(corners, axis=0)
    clear = np.abs(corners.mean(axis=0)) > 2 * size  # for each axis, whether zero is well away
    mends = {}
    for axes in ((0,), (1,), (0, 1)):
        if clear[list(axes)].all():
            names = ("longitude", "latitude") if crs and crs.is_geographic else ("x", "y")
            slip = f"the sign of {' and '.join(names[axis] for axis in axes)} changed"
            mends[f"{slip}, as when a minus sign is lost"] = lost * np.where(
                np.isin((0, 1), axes), -1, 1
            )
    if crs is not None and crs.is_projected:
        in_metres = crs.axis_info[0].unit_conversion_factor == 1
        if clear.any():
            unit, factor = ("feet", _FOOT) if in_metres else ("metres", 1 / _FOOT)
            mends[f"their coordinates read as {unit}"] = lost * factor
        degrees = np.where((np.abs(lost) <= (180, 90)).all(axis=1, keepdims=True), lost, np.nan)
        mends["their coordinates read as degrees"] = Frame(crs, "").transform_from(degrees, WGS84)
    found = {slip: fits(xy).sum() for slip, xy in mends.items()}
    return tuple(Note("inside_if_mended", events=n, slip=slip) for slip, n in found.items() if n)


def _rough_position(xy: Floats, crs: pyproj.CRS | None) -> str:
    """A place to about 100 m."""
    if crs is not None and crs.is_geographic:
        return f"({xy[0]:.3f}, {xy[1]:.3f})"
    step = round(100 / crs.axis_info[0].unit_conversion_factor, -2) if crs else 100
    x, y = np.round(xy / step) * step if step and np.abs(xy).max() > 1000 else xy
    return f"({x:.0f}, {y:.0f})"
