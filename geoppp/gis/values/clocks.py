"""Times of day and offsets from UTC, as they are written after a date or on their own."""

import re

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp.basics.arrays import Floats
from geoppp.gis.values.names import distinct_texts
from geoppp.gis.values.number_text import NO_VALUE

DAY_SECONDS = 86_400
CLOCK = re.compile(
    r"(?:^|,? |T| at |(?<=[a-z]{3}\d{4}):)(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r"(?: ?(?P<half>[ap])\.?m\.?)?"
    r"(?: ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?))?$",
    re.IGNORECASE | re.ASCII,
)


def clock_seconds(clock: re.Match[str]) -> float:
    """Seconds since midnight, or NaN for a time that no clock shows."""
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"] and hour <= 12:
        hour = hour % 12 + 12 * (clock["half"].lower() == "p")
    total = 3600 * hour + 60 * minute + second
    return total if minute < 60 and second < 61 and total <= DAY_SECONDS else np.nan


def utc_offset(zone: str | None) -> float:
    """Seconds ahead of UTC, or NaN for a time with no zone."""
    if zone is None or zone[0] not in "+-":
        return np.nan if zone is None else 0.0
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    return 60.0 * minutes * (-1 if zone[0] == "-" else 1)


def times_of_day(series: pd.Series) -> tuple[Floats, Floats] | None:
    """Each row's seconds since midnight and offset from UTC, if the column holds only clocks.

    Those are "21:30", "9:30 PM" and "21h30", or whole numbers such as 2130.
    """
    no_offsets = np.full(len(series), np.nan)
    if types.is_timedelta64_dtype(series):
        seconds = series.dt.total_seconds().to_numpy()
        within = not ((seconds < 0) | (seconds > DAY_SECONDS)).any()
        return (seconds % DAY_SECONDS, no_offsets) if within else None
    if types.is_datetime64_any_dtype(series):
        return None
    codes, texts = distinct_texts(series)
    written = {entry: text for entry, text in enumerate(texts) if text.casefold() not in NO_VALUE}
    if all(re.fullmatch("[0-9]{1,4}", text) for text in written.values()):
        numbers = [int(text) for text in written.values()]
        if max(numbers, default=0) < 100 or all(1900 <= number <= 2100 for number in numbers):
            return None  # hours, minutes or years
        written = {at: f"{int(text) // 100}:{int(text) % 100:02}" for at, text in written.items()}
    parsed = np.full((2, len(texts) + 1), np.nan)
    for entry, text in written.items():
        clock = CLOCK.fullmatch(text)
        if clock is None or np.isnan(second := clock_seconds(clock)):
            return None
        parsed[:, entry] = second % DAY_SECONDS, utc_offset(clock["zone"])
    return parsed[0, codes], parsed[1, codes]
