"""Signs that the events' places are wrong, and which classes lost the events left out.

The signs are a CRS that does not fit, a rough datum shift, swapped axes, lost signs, wrong units,
and events piled on a few sites. Thresholds are set by hand, unless their comment says otherwise.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyproj
from scipy import special

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Bools, Floats, Ints
from geoppp._util.errors import InputError
from geoppp._util.grid import Bounds, longer_side
from geoppp._util.notes import Note
from geoppp.io.columns import as_labels
from geoppp.io.coordinates import swap_advice
from geoppp.io.crs import WGS84, Frame
from geoppp.io.inputs import InputLayer, sampled_rows
from geoppp.io.times import guess_times
from geoppp.space.window import Window

# Some countries use one UTM zone well beyond its bounds, as Norway does.
_BEYOND_AREA = 10.0  # degrees outside the area that a CRS is meant for
_SMALLEST_PLOT = 5.0  # metres across; in degrees, that is a province
# The usual shifts between NAD83, ETRS89, OSGB36 and WGS 84 are good to 4 m or better.
_ROUGH_SHIFT = 5.0  # metres


def misfit_notes(
    frame: Frame, crs: pyproj.CRS | None, bounds: Bounds, name: str
) -> tuple[Note, ...]:
    """Whether an input, with these ``bounds`` in the working CRS, can be in the ``crs`` given."""
    x, y = centre = np.reshape(bounds, (2, 2)).mean(axis=0)
    size = longer_side(bounds)
    like_degrees = abs(x) <= 180 and abs(y) <= 90 and 0 < size < _SMALLEST_PLOT
    if like_degrees and np.hypot(x, y) > 2 * size:  # a real plot has its origin at hand
        unit = "plain metres" if crs is None else f"metres of {crs.name}"
        return (
            unless_accepted(Note("metres_look_like_degrees", unit=unit, source=name, size=size)),
        )
    if crs is None or crs.area_of_use is None:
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


_NEAR_MISS = 25.0  # metres outside the window that a gap or a simplified border may explain
_STRAY_SPREADS = 20  # a stray lies this many times farther out than 95% of the events
_FOOT = 1200 / 3937  # metres in a US survey foot; the international one differs by 2 in a million
_MEND_REACH = 2  # a mended stray lies within this many spreads of the middle of the events
_COMPASS = "north north-east east south-east south south-west west north-west"


def explain_outside(
    layer: InputLayer,
    file_xy: Floats,
    outside: Bools,
    frame: Frame,
    window: Window,
    given: pyproj.CRS | None,
) -> tuple[Note, ...]:
    """Say why events may have missed the window. If all or most did so by a swap, refuse.

    ``given`` is the CRS that crs= names.
    """
    if not outside.any():
        return ()
    crs, missed = layer.table.crs, file_xy[outside]
    swapped = (window.locate(frame.transform_from(missed[:, ::-1], crs)) >= 0).sum()
    # Where x and y span the same numbers, as in a local plot, a swap lands inside by chance.
    corners = frame.transform_to(np.reshape(window.bounds, (2, 2)), crs)
    by_chance = corners.min(axis=0).max() < corners.max(axis=0).min()
    inside = len(file_xy) - len(missed)
    if swapped > len(file_xy) / 2 and (not by_chance or swapped == len(missed) > 4 * inside):
        raise InputError(
            f"The axes of {layer.name} look swapped: {inside:,} of its {len(file_xy):,} events lie "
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
            f"None of the {len(file_xy):,} events of {layer.name} lies in the window. The events "
            f"are near {_rough_position(np.median(file_xy, axis=0), crs)} and {window.name} is "
            f"near {_rough_position(corners.mean(axis=0), crs)}, both in "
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
    direction = compass_point(offsets[distance.argmax()])
    note = Note("stray_events", events=strays.sum(), direction=direction)
    middle, reach = np.median(xy, axis=0), _MEND_REACH * spread
    box = np.array([middle - reach, middle + reach])
    slips = _slips(xy[strays], crs, lambda xy: np.hypot(*(xy - middle).T) <= reach, box)
    return strays, (note, *slips)


def compass_point(offset: Floats) -> str:
    return _COMPASS.split()[round(math.atan2(*offset) / math.tau * 8) % 8]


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
    mended = {slip: fits(xy).sum() for slip, xy in mends.items()}
    return tuple(Note("inside_if_mended", events=n, slip=slip) for slip, n in mended.items() if n)


def _rough_position(xy: Floats, crs: pyproj.CRS | None) -> str:
    """A place to about 100 m."""
    if crs is not None and crs.is_geographic:
        return f"({xy[0]:.3f}, {xy[1]:.3f})"
    step = round(100 / crs.axis_info[0].unit_conversion_factor, -2) if crs else 100
    x, y = np.round(xy / step) * step if step and np.abs(xy).max() > 1000 else xy
    return f"({x:.0f}, {y:.0f})"


# Set by trial on the real data that docs/methods/warnings.md lists.
_PILE_STEP = 8  # a default address has so many times the events of the busiest ordinary one
_PILE_EVENTS, _PILED_EVENTS, _PILED_SHARE, _MAX_PILES, _MIN_SITES = 10, 20, 0.01, 25, 30
_OUTBREAK_DAYS = 90  # that hold the middle half of its events, at most
_LONE_SITES, _EVENTS_A_SITE, _MAX_SITES = 0.2, 3, 1000
_MIN_POLYGONS, _ONE_SITE_POLYGONS = 10, 0.9


def are_at_centres(site: Ints, zone: Ints | None) -> bool:
    """Whether all the events were moved to a grid, or to the centres of zones."""
    is_one_each = zone is not None and _is_one_site_a_polygon(site, zone)
    return is_one_each or _are_all_piles(np.bincount(site))


def default_addresses(site: Ints, events: pd.DataFrame) -> Ints:
    """The sites that stand far above all the others, unless their dates show an outbreak."""
    counts = np.bincount(site)
    order = np.flatnonzero(counts >= _PILE_EVENTS)
    order = order[np.argsort(-counts[order], kind="stable")][:_MAX_PILES]
    busiest = np.append(counts[order], np.delete(counts, order).max(initial=1))
    steps = np.flatnonzero(busiest[:-1] >= _PILE_STEP * busiest[1:])
    piles = order[: steps[-1] + 1 if len(steps) else 0]
    least = max(_PILED_EVENTS, _PILED_SHARE * len(site))
    if counts[piles].sum() < least or len(counts) < _MIN_SITES + len(piles):
        return piles[:0]
    rows = sampled_rows(len(site), 50_000)
    if (times := guess_times(events.take(rows))) is None:
        return piles
    quartiles = pd.Series(times.days).groupby(np.where(np.isin(site, piles), site, -1)[rows])
    spread = quartiles.quantile(0.75) - quartiles.quantile(0.25)
    return piles[~(spread.reindex(piles) < min(spread[-1] / 2, _OUTBREAK_DAYS)).to_numpy()]


def _are_all_piles(counts: Ints) -> bool:
    few = len(counts) <= min(_MAX_SITES, counts.sum() / _EVENTS_A_SITE)
    return bool(few and np.mean(counts == 1) <= _LONE_SITES)


def _is_one_site_a_polygon(site: Ints, zone: Ints) -> bool:
    """This finds rare events at the centres of many zones, where no pile is high."""
    events = np.bincount(zone)
    sites = np.bincount(zone[np.unique(site, return_index=True)[1]])
    shared = sites[events > 1]
    return len(shared) >= _MIN_POLYGONS and bool(np.mean(shared == 1) >= _ONE_SITE_POLYGONS)


# Set by hand. A class that keeps less than this share of what the others keep has its odds or rate
# lowered by as much, which counts if chance would do that less often than the level.
_KEPT_RATIO, _LEVEL, _MIN_LOST = 0.95, 0.001, 3
_MAX_NAMED = 12


@dataclass(frozen=True, eq=False)
class Loss:
    reason: str  # it follows "left out"
    rows: pd.DataFrame


def losses_by(
    kept: pd.Series, lost: Sequence[tuple[str, pd.Series]], name: str
) -> tuple[Note, ...]:
    """Notes on the ``lost`` values of the column ``name``, each with its reason."""
    lost = [(reason, values) for reason, values in lost if values.notna().any()]
    if not lost:
        return ()
    parts = [kept, *(values for _, values in lost)]
    labels, _ = as_labels(pd.concat(parts, ignore_index=True), name)
    stage = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    totals = labels.value_counts(sort=False)
    gone = labels[stage == 0].value_counts(sort=False) == 0
    counts = [labels[stage == index].value_counts(sort=False) for index in range(1, len(parts))]
    return tuple(
        loss_note(count, totals, gone, name, reason)
        for (reason, _), count in zip(lost, counts, strict=True)
        if count.any()
    )


def loss_note(lost: pd.Series, totals: pd.Series, gone: pd.Series, name: str, reason: str) -> Note:
    """By class: the events ``lost`` for one reason, of ``totals``, and whether none is left."""
    hit = lost[lost > 0]
    order = (hit / totals[hit.index]).sort_values(ascending=False, kind="stable").index

    def tally(classes: Iterable[str]) -> str:
        texts = [f"{each!r}: {lost[each]:,} of {totals[each]:,}" for each in classes]
        more = f", and {len(texts) - _MAX_NAMED:,} more" if len(texts) > _MAX_NAMED else ""
        return ", ".join(texts[:_MAX_NAMED]) + more

    advice = None
    if gone[order].any():
        advice = Note("class_lost", counts=tally(order[gone[order].to_numpy()]))
    elif keeps_less(lost.to_numpy(float), totals.to_numpy(float), _KEPT_RATIO, _LEVEL).any():
        advice = Note("loss_lopsided")
    return Note("lost_by_class", name=name, reason=reason, counts=tally(order), advice=advice)


def keeps_less(lost: Floats | Ints, total: Floats | Ints, ratio: float, level: float) -> Bools:
    """Each class against all the others, by the likelihood ratio test of their two shares."""

    def log_likelihood(lost: Floats | Ints, total: Floats | Ints) -> Floats:
        share = lost / np.maximum(total, 1)
        return special.xlogy(lost, share) + special.xlogy(total - lost, 1 - share)

    others_lost, others = lost.sum() - lost, total.sum() - total
    apart = log_likelihood(lost, total) + log_likelihood(others_lost, others)
    statistic = 2 * (apart - log_likelihood(lost + others_lost, total + others))
    is_less = (total - lost) * others < ratio * (others - others_lost) * total
    return is_less & (lost >= _MIN_LOST) & (statistic > special.chdtri(1, level / len(lost)))
