"""Signs that events are not where they should be: swapped axes, strays, default addresses."""

import math

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.errors import InputError
from geoppp.gis.crs import Frame
from geoppp.gis.reading.layers import InputLayer, swap_advice
from geoppp.gis.study.window import Window
from geoppp.notes.note import Note

# All the thresholds in this module are judgements.
_NEAR_MISS = 25.0  # metres outside the window that a gap or a simplified border may explain
_STRAY_SPREADS = 20  # a stray lies this many times farther out than 95% of the events
_CROWD_SHARE, _CROWD_EVENTS, _CROWD_FACTOR = 0.01, 20, 5  # the least that a crowded site holds


def explain_outside(
    layer: InputLayer, own_xy: Floats, outside: Bools, frame: Frame, window: Window
) -> tuple[Note, ...]:
    """Say why events may have missed the window. If all or most did so by a swap, refuse."""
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
    if not inside:
        raise InputError(
            f"None of the {len(own_xy):,} events of {layer.name} lies in the window. The events "
            f"are near {_position(np.median(own_xy, axis=0), crs)} and {window.name} is near "
            f"{_position(corners.mean(axis=0), crs)}, both in {crs.name if crs else 'plain metres'}"
            ". Check that they cover the same place, and that each has the right CRS (crs=, --crs)."
        )
    notes: tuple[Note, ...] = ()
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
    # This is one event's place, so it is given only as closely as it takes to tell from the rest.
    digits = 1 - math.floor(math.log10(distance.max()))
    position = _position(xy[distance.argmax()].round(digits), crs)
    return strays, (Note("stray_events", events=strays.sum(), position=position),)


def crowded_sites(xy: Floats, events: gpd.GeoDataFrame) -> tuple[Note, ...]:
    """Point out sites with several times the events of the sixth busiest, and 1% of them all."""
    site, _ = pd.factorize(xy[:, 0] + 1j * xy[:, 1])
    counts = np.bincount(site)
    busiest = np.sort(counts)[::-1][:6]
    usual = busiest[-1] if len(busiest) > 1 else 0
    least = max(_CROWD_EVENTS, _CROWD_SHARE * len(xy), _CROWD_FACTOR * usual)
    notes = []
    for crowded in sorted(np.flatnonzero(counts >= least), key=lambda each: -counts[each]):
        point = events.geometry.iloc[int(np.argmax(site == crowded))]
        position, count = _position(np.array([point.x, point.y]), events.crs), counts[crowded]
        notes.append(Note("crowded_site", position=position, events=count, share=count / len(xy)))
    return tuple(notes)


def _position(xy: Floats, crs: pyproj.CRS | None) -> str:
    """A place to about 100 m, since notes may be shared where addresses may not."""
    if crs is not None and crs.is_geographic:
        return f"({xy[0]:.3f}, {xy[1]:.3f})"
    step = round(100 / crs.axis_info[0].unit_conversion_factor, -2) if crs else 100
    x, y = np.round(xy / step) * step if step and np.abs(xy).max() > 1000 else xy
    return f"({x:.0f}, {y:.0f})"
