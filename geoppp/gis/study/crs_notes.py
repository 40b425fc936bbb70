"""What may be wrong with the CRSs of a study: one that does not fit, or a guessed datum shift."""

import numpy as np
import pyproj

from geoppp.basics.bounds import Bounds, longer_side
from geoppp.gis.crs import Frame
from geoppp.notes.note import Note

# Judgements. Countries stretch one UTM zone over their neighbours' ground, as Norway does.
_BEYOND_AREA = 10.0  # degrees outside the area that a CRS is meant for
_SMALLEST_PLOT = 5.0  # metres across; in degrees, that is a province
# The usual shifts between NAD83, ETRS89, OSGB36 and WGS 84 are good to 4 m or better.
_ROUGH_SHIFT = 5.0  # metres


def misfit_notes(
    frame: Frame, crs: pyproj.CRS | None, bounds: Bounds, name: str
) -> tuple[Note, ...]:
    """Whether an input, with these ``bounds`` in the working CRS, can be in the ``crs`` given."""
    x, y = centre = np.reshape(bounds, (2, 2)).mean(axis=0)
    if crs is None:
        size = longer_side(bounds)
        like_degrees = abs(x) <= 180 and abs(y) <= 90 and 0 < size < _SMALLEST_PLOT
        if like_degrees and np.hypot(x, y) > 2 * size:  # a real plot has its origin at hand
            return (Note("local_looks_like_degrees", source=name, size=size),)
        return ()
    if crs.area_of_use is None:
        return ()
    longitude, latitude = frame.degrees(centre)
    west, south, east, north = crs.area_of_use.bounds
    width = (east - west) % 360 or 360
    sideways = abs((longitude - west - width / 2 + 180) % 360 - 180) - width / 2
    if max(sideways, south - latitude, latitude - north) <= _BEYOND_AREA:
        return ()
    return (Note("crs_out_of_area", source=name, crs=crs.name, x=longitude, y=latitude),)


def datum_notes(frame: Frame, bounds: Bounds) -> tuple[Note, ...]:
    """Warn of each input so far whose place beside the first rests on a rough datum shift.

    Inputs on one datum are shifted alike, so however rough that is, they still line up.
    """
    if frame.source is None:
        return ()
    centre, notes = np.reshape(bounds, (2, 2)).mean(axis=0), []
    for crs in list(frame.met):
        if crs.datum == frame.source.datum:
            continue
        error = max(frame.shift_error(centre, each) for each in (crs, frame.source))
        if np.isinf(error):
            notes.append(Note("datum_shift_unknown", first=crs.name, second=frame.source.name))
        elif error > _ROUGH_SHIFT:
            notes.append(
                Note("datum_shift_rough", first=crs.name, second=frame.source.name, error=error)
            )
    return tuple(notes)
