"""Times that are written in UTC or with an offset, put on the clock of a named time zone."""

import re
from difflib import get_close_matches
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp.basics.errors import InputError
from geoppp.gis.values.clocks import CLOCK
from geoppp.gis.values.dates import is_named_as_utc, read_dates
from geoppp.gis.values.names import name_words
from geoppp.notes.note import Note

_TIME_WORD = re.compile(r"\w*(date|time|stamp|datum|zeit)\w*|dat|dt|ts|at|on|when|epoch|fecha|data")
_SAMPLE_ROWS = 300  # a judgement: enough to show how a column is written


def find_zone(name: object) -> ZoneInfo:
    """The time zone that timezone= names, in any letter case."""
    if isinstance(name, ZoneInfo):
        return name
    zones = {zone.casefold(): zone for zone in available_timezones()}
    key = str(name).strip().casefold().replace(" ", "_")
    if key in zones and key not in ("est", "mst"):  # those two have no summer time
        return ZoneInfo(zones[key])
    cities = [folded for folded in sorted(zones) if folded.endswith(f"/{key}")]
    near = cities or get_close_matches(key, [zone for zone in zones if "/" in zone], 1, 0.8)
    hint = f" Did you mean {zones[near[0]]!r}?" if near else ""
    raise InputError(
        f"timezone= (--timezone) cannot be {name!r}. Name a region and a city, such as "
        f"'America/New_York' or 'Europe/Madrid'.{hint}"
    )


def may_have_zone(series: pd.Series) -> bool:
    """Whether a column shows offsets from UTC, or is numbers under a name for times."""
    if is_named_as_utc(series.name):
        return True
    if types.is_datetime64_any_dtype(series):
        return series.dt.tz is not None
    filled = series.dropna()
    sample = [str(value).strip() for value in filled.iloc[:: len(filled) // _SAMPLE_ROWS + 1]]
    if any(re.fullmatch(r"\d{9,19}(\.\d+)?", text) for text in sample):
        return any(map(_TIME_WORD.fullmatch, name_words(series.name)))
    return any((clock := CLOCK.search(text)) and clock["zone"] for text in sample)


def on_local_clock(
    series: pd.Series, name: str, zone: ZoneInfo
) -> tuple[pd.Series, tuple[Note, ...]]:
    """The column on the zone's clock. Without notes, nothing had to change."""
    times = read_dates(series, name)
    zoned = np.isfinite(times.offsets) & times.timed
    if not zoned.any():
        return series, ()
    local = times.instants.dt.tz_localize("UTC").dt.tz_convert(zone)
    if is_named_as_utc(name):  # it keeps its zone, or its name would have it converted again
        return local.where(zoned), (*times.notes, Note("times_to_zone", name=name, zone=str(zone)))
    local = local.dt.tz_localize(None).where(zoned, times.written)
    if (untimed := ~times.timed & local.notna().to_numpy()).any():  # as text, they stay untimed
        local = local.dt.strftime("%Y-%m-%d %H:%M:%S").mask(untimed, local.dt.strftime("%Y-%m-%d"))
    notes = (*times.notes, Note("times_to_zone", name=name, zone=str(zone)))
    if bare := (times.timed & ~zoned).sum():
        notes += (Note("some_times_without_zone", rows=bare, name=name),)
    return local.rename(series.name), notes
