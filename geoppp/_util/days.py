"""Times are held as days since 1970 began, on the clock that the events were recorded by."""

from typing import Any

import numpy as np

from geoppp._util.arrays import Floats

YEAR_DAYS = 365.25
_DAY = np.timedelta64(86_400_000_000, "us")


def days_of(moments: Any) -> Floats:
    """Of datetimes with no zone. A null gives NaN."""
    return (np.asarray(moments, "datetime64[us]") - np.datetime64(0, "us")) / _DAY


def moments_of(days: Floats | float) -> Any:
    """Datetimes to the nearest second. NaN gives NaT."""
    return np.round(np.multiply(days, 86_400.0)).astype("datetime64[s]")


def following(moments: Any) -> Any:
    """The next hour, day, month or year, whichever is the unit of these datetimes."""
    unit: Any = np.datetime_data(moments.dtype)[0]
    return moments + np.timedelta64(1, unit)


def day_text(days: float) -> str:
    """Such as 2024-01-31."""
    return str(moments_of(np.floor(days)).astype("datetime64[D]"))


def calendar_part(days: Floats, part: str) -> Floats:
    """The "year", "month" (1 to 12), "weekday" (1 for Monday) or "hour" (0 to 23) of each."""
    if part == "weekday":
        return (np.floor(days) + 3) % 7 + 1  # 1970 began on a Thursday
    if part == "hour":
        return np.floor(days % 1 * 24 + 1e-7) % 24
    months = moments_of(np.floor(days)).astype("datetime64[M]").astype(float)
    return np.where(
        np.isnan(days), np.nan, months // 12 + 1970 if part == "year" else months % 12 + 1
    )
