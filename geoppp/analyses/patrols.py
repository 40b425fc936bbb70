"""Hotspots to patrol: from a file of events to ranked and named areas."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Ints, sum_by
from geoppp._util.days import calendar_part
from geoppp._util.errors import InputError, require_count, require_positive
from geoppp._util.grid import KM
from geoppp._util.notes import Note, distinct
from geoppp._util.text import joined
from geoppp._util.threads import blas_on_one_thread
from geoppp.analyses.patrol_areas import Chosen, Past, backtest, choose_areas
from geoppp.analyses.patrols_report import PatrolAreas, Patrols
from geoppp.io.crs import WGS84, CrsLike
from geoppp.io.harm import harm_of
from geoppp.io.sources import Source
from geoppp.io.times import EventTimes, event_time_columns
from geoppp.report.naming import street_names, zone_names, zones_beside
from geoppp.space.streets import DEFAULT_SNAP, load_street_study, require_snap
from geoppp.space.study import Study, load_study, read_times, with_outline
from geoppp.space.window import Window, load_zones
from geoppp.stats.smoothed_ratios import borrowed_shares

MAX_AREAS = 1000  # a budget of time
BUSY_HOURS, BUSY_DAYS = 4, 2  # set by hand: half a shift; a weekend
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")


def _dated(study: Study, time: object) -> Study:
    """With the times that were named or, without those, of the only column that has dates."""
    if time is not None:
        study, times = read_times(study, time)
        return replace(study, times=times)
    found = event_time_columns(study.events)
    if len(found) == 1:
        with suppress(InputError):
            dated = _dated(study, found[0])
            return replace(dated, notes=(*dated.notes, Note("dates_found", names=found[0])))
    note = Note("dates_not_used", names=[name for names in found for name in names])
    return replace(study, notes=(*study.notes, note)) if found else study


def _names(
    past: Past, chosen: Chosen, zones: Window | None, area: Ints
) -> tuple[list[str], list[Note]]:
    """Each by its busiest streets and its zone, as far as there are any."""
    parts: list[list[str | None]] = [[None] * len(chosen.shapes)]
    notes: list[Note] = []
    if past.located is not None:
        network = past.located.streets.network
        of_lines, notes = street_names(network.table, network.name)
        tree, inside = shapely.STRtree(network.table.geometry.array), area >= 0
        streets = pd.Series(of_lines[tree.nearest(shapely.points(past.study.xy[inside]))])
        busiest = streets.groupby(area[inside]).agg(
            lambda each: " and ".join(each.value_counts().index[:2])
        )
        parts.append(busiest.reindex(range(len(chosen.shapes)), fill_value="").tolist())
    if zones is not None and len(zones.polygons) > 1:
        named, more = (zones_beside if chosen.is_of_lines else zone_names)(chosen.shapes, zones)
        parts, notes = [*parts, named], notes + more
    names = [", ".join(filter(None, each)) for each in zip(*parts, strict=True)]
    return [name or f"Hotspot {rank}" for rank, name in enumerate(names, 1)], notes


def _busiest_times(times: EventTimes, area: Ints, count: int) -> dict[str, list[str]]:
    """An area with few events has much the same as all the events do."""

    def first_of_busiest(part: str, known: Any, cycle: int, length: int) -> Ints:
        phase = calendar_part(times.days[known], part).astype(int) % cycle
        table = np.bincount((area[known] + 1) * cycle + phase, None, (count + 1) * cycle).reshape(
            -1, cycle
        )
        usual = np.tile(table.sum(axis=0) + 0.5, (count, 1))
        shares = borrowed_shares(1.0 * table[1:], usual / usual.sum(axis=1, keepdims=True)).mean
        return np.asarray(np.argmax(sum(np.roll(shares, -lag, 1) for lag in range(length)), axis=1))

    columns = {}
    if times.precision == "clock" and "hour" not in times.in_utc:
        firsts = first_of_busiest("hour", times.timed, 24, BUSY_HOURS)
        columns["busiest_hours"] = [
            f"{h:02}:00 to {(h + BUSY_HOURS - 1) % 24 + 1:02}:00" for h in firsts
        ]
    if (
        times.precision in ("clock", "day")
        and "weekday" not in times.in_utc
        and np.ptp(times.days) >= 13
    ):
        firsts = first_of_busiest("weekday", slice(None), 7, BUSY_DAYS)
        columns["busiest_days"] = [
            joined([WEEKDAYS[(day - 1 + lag) % 7] for lag in range(BUSY_DAYS)]) for day in firsts
        ]
    return columns


def _table(
    past: Past, chosen: Chosen, names: list[str], area: Ints, is_weighted: bool
) -> gpd.GeoDataFrame:
    count, frame = len(names), past.study.frame
    events = np.bincount(area + 1, minlength=count + 1)[1:]
    columns: dict[str, Any] = {"rank": np.arange(1, count + 1), "name": names, "observed": events}
    if is_weighted:
        columns |= {"observed": sum_by(area + 1, past.harm, count + 1)[1:], "events": events}
    columns |= {"expected": chosen.squares.mass, "share": chosen.squares.mass / chosen.total}
    if chosen.is_of_lines:
        columns["length_km"] = shapely.length(chosen.shapes) / KM
    if past.study.times is not None:
        columns |= _busiest_times(past.study.times, area, count)
    if frame.crs is not None:
        middles = frame.transform_to(chosen.squares.corners + chosen.squares.size / 2, WGS84).round(
            4
        )
        columns |= {"latitude": middles[:, 1], "longitude": middles[:, 0]}
    return gpd.GeoDataFrame(columns, geometry=chosen.shapes, crs=frame.crs)


@takes_accept
def hotspots(
    events: Source,
    *,
    window: Source | None = None,
    top: int = 20,
    size: float = 250.0,
    time: str | Sequence[str] | None = None,
    weight: Any = None,
    streets: Source | None = None,
    snap: float = DEFAULT_SNAP,
    zones: Source | None = None,
    crs: CrsLike = None,
    seed: int = 0,
    accept: Accept = (),
) -> PatrolAreas:
    """Rank the compact areas in which most events are to be expected.

    They are squares, placed wherever they hold most of the smoothed map of the events. With dates,
    recent events weigh more, and the method is tested on the latest months.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event, as `read_events` takes them.
    window : path or GeoDataFrame, optional
        Polygons. Events outside them are left out. By default, an outline of the events.
    top : int
        The number of areas.
    size : float
        The side of each square, in metres.
    time : str or list of str, optional
        The column of dates, or a list of columns. By default the only one that has dates, if any.
    weight : str, path, DataFrame or dict, optional
        A column of harm scores, or a table of them by type. The areas are then those of most harm.
    streets, snap
        Centre lines, and the metres by which an event may be moved onto one. Each area is then the
        busiest run of connected street in its square.
    zones : path or GeoDataFrame, optional
        Polygons that name the areas. By default the window's.
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    seed : int
        The same seed gives the same result.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    PatrolAreas
        The areas and, with dates, the test.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> found = geoppp.hotspots(city / "incidents.csv", top=5)
    >>> found.areas["rank"].tolist(), found.backtest.method.tolist()
    ([1, 2, 3, 4, 5], ['these hotspots', 'the busiest squares', 'a kernel map'])
    """
    require_count("top= (--top)", top, 1)
    if top > MAX_AREAS:
        raise InputError(f"top= (--top) may be at most {MAX_AREAS:,}, not {top:,}.")
    require_positive("size= (--size)", size, optional=False)
    require_count("seed", seed, 0)
    require_snap(streets, snap)
    located = None
    if streets is None:
        study = with_outline(_dated(load_study(events, window, crs), time))
    else:
        located = load_street_study(
            events, window, streets, snap, crs, lambda each: _dated(each, time)
        )
        study = located.study
    harm = harm_of(study.events, weight)
    naming, notes = (study.window if window is not None else None), list(harm.notes)
    if zones is not None:
        naming, more = load_zones(zones, study.frame, crs)
        if not naming.union.intersects(Past(study, None, harm.scores).window.union):
            raise InputError(f"No zone of {naming.name} is near the events. Check their CRS.")
        notes += more
    past = Past(study, located, harm.scores)
    with blas_on_one_thread():
        chosen = choose_areas(past, float(size), top, seed)
        tested = None if study.times is None else backtest(past, float(size), top, seed)
    area = chosen.holding(study.xy)
    names, on_names = _names(past, chosen, naming, area)
    if len(names) < top:
        notes.append(Note("hotspots_fewer", areas=len(names)))
    if study.times is not None and tested is None:
        notes.append(Note("hotspots_untested"))
    if study.times is not None and study.times.in_utc:
        notes.append(Note("busiest_hours_in_utc", name=study.times.name))
    paths = study.paths + harm.paths + (naming.paths if naming else ())
    study = replace(
        study, notes=distinct([*study.notes, *notes, *chosen.notes, *on_names]), paths=paths
    )
    settings = {
        "top": top,
        "size": float(size),
        "time": study.times and study.times.name,
        "weight": harm.name,
        "seed": seed,
    }
    table = _table(past, chosen, names, area, harm.name is not None)
    return PatrolAreas(
        Patrols(
            replace(past, study=study.with_datum_notes()), table, area, tested, naming, settings
        )
    )
