"""Whether an intervention in one area worked."""

import datetime
import re
from typing import Any

import geopandas as gpd
import pandas as pd
import shapely

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.errors import FitError, InputError, is_number, listed
from geoppp._util.notes import Note
from geoppp.io.crs import CrsLike
from geoppp.io.inputs import InputLayer, with_origin
from geoppp.io.layers import read_layer
from geoppp.io.sources import Source
from geoppp.io.times import JOINED, event_time_columns, time_columns
from geoppp.regression.error_methods import Method
from geoppp.regression.expressions import Expression
from geoppp.regression.rates.fit import IntensityFit, fit_intensity
from geoppp.space.covariates import Polygons
from geoppp.space.window import load_window, load_zones

_MAX_TREATED_SHARE = (
    0.99  # set by hand: a treated area that covers more of the window leaves no comparison
)


def _treatment_areas(
    treated: Source, window: Source, buffer: float, crs: CrsLike, notes: tuple[Note, ...]
) -> gpd.GeoDataFrame:
    """The treated area, any ring round it, and the rest. ``treated`` and ``buffer`` are 0 or 1."""
    frame, zones, _ = load_window(window, crs)
    area, read = load_zones(treated, frame, crs, "treated area")
    notes += read
    near = area.union.buffer(buffer) if buffer else area.union
    if not shapely.area(area.union & zones.union):
        raise InputError(
            f"The treated area, {area.name}, lies outside the window. Check that it is the right "
            "file, and that its CRS is the one its coordinates are in."
        )
    if shapely.area(near & zones.union) > _MAX_TREATED_SHARE * zones.area:
        raise InputError(
            f"The treated area, {area.name}, fills the window with its buffer, so nothing is left "
            "to compare it with. Pick only the treated polygons, or a smaller buffer (--buffer)."
        )
    rest = shapely.envelope(zones.union | near).buffer(1000, join_style="mitre") - near
    shapes = [area.union, near - area.union, rest]
    table = gpd.GeoDataFrame(
        {"treated": [1, 0, 0], "buffer": [0, 1, 0]}, geometry=shapes, crs=frame.crs
    )
    notes += (Note("buffer_ring", buffer=buffer),) if buffer else ()
    return with_origin(InputLayer(table[~table.is_empty], notes, area.name, area.paths))


def _find_dates(events: pd.DataFrame) -> list[str]:
    """The one column of dates, or else the year, the month and the day."""
    if len(dated := event_time_columns(events)) == 1:
        return dated[0][:3]
    names = listed(name for (name,) in dated)
    problem = f"Several columns hold dates: {names}." if dated else "No column holds dates."
    raise InputError(f"{problem} Name the one that says when each event happened (time=, --time).")


DEFAULT_BUFFER = 200.0  # metres; about two blocks, as is usual in studies of displacement


@takes_accept
def before_after(
    events: Source,
    *,
    window: Source,
    treated: Source,
    date: str | datetime.date,
    buffer: float = DEFAULT_BUFFER,
    time: Any = None,
    period: Any = None,
    se: str | Method = "auto",
    crs: CrsLike = None,
    exposure: str | None = None,
    accept: Accept = (),
) -> IntensityFit:
    """Compare an area before and after a day, against the rest of the window.

    This is `fit_intensity` with ``~ (treated + buffer) * after(time, date)``. Whatever moves the
    whole window alike, such as the season, cancels.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event. It is read by `read_events`, so a list, folder or pattern of files
        will do too. Dated counts by polygon serve as well, if whole polygons were treated and
        ``buffer`` is 0.
    window : path or GeoDataFrame
        Polygons within which every event was recorded: the treated area and the rest.
    treated : path or GeoDataFrame
        Polygons: where the intervention was.
    date : str or date
        Its first day, such as "2023-06-01".
    buffer : float
        The width in metres of a ring round the treated area, to which events may have moved. It
        gets its own estimate, and is no part of the comparison. 0 is no ring.
    time : str or list of str, optional
        The column of dates, or the columns to join. It is needed if the events have more than one.
    period, se, crs
        As for `fit_intensity`.
    exposure : str, optional
        A column of the window, such as people per polygon. Rates are then per unit of it, and
        polygons that have none are left out. It is the same before and after.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    IntensityFit
        Its `~IntensityFit.change` gives the result as a table, and ``plot("change")`` shows whether
        the areas moved together before.

    Examples
    --------
    In the simulated city, patrols cut the rate by 30%:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> fit = geoppp.before_after(city / "calls.csv", window=city / "tracts.gpkg",
    ...                           treated=city / "patrols.geojson", date="2023-01-01")
    >>> row = fit.change().iloc[0]
    >>> bool(row.change_low < -30 < row.change_high < 0)
    True
    """
    if not is_number(buffer) or not 0 <= buffer < float("inf"):
        raise InputError(f"buffer (--buffer) must be 0 or more metres, not {buffer!r}.")
    day = str(date)[:10] if isinstance(date, datetime.date) else str(date).strip()
    if not re.fullmatch(r"\d{4}-\d\d(-\d\d)?", day):
        raise InputError(f"date (--date) must be year-month-day, such as 2023-06-01, not {date!r}.")
    table = with_origin(read_layer(events, crs=crs, role="events", kind="point"))
    columns = _find_dates(table) if time is None else time_columns(table, time)
    name = Expression.lookup(JOINED if len(columns) > 1 else columns[0]).source
    options: Any = {"window": window, "time": columns, "period": period, "se": se, "crs": crs}
    options |= {"exposure": exposure, "method": "cl"}  # a field would not move the change

    def fit(width: float, *notes: Note) -> IntensityFit:
        areas = _treatment_areas(treated, window, width, crs, notes)
        names = ["treated", "buffer"] if width else ["treated"]
        formula = f"~ ({' + '.join(names)}) * after({name}, {day!r})"
        covariates = {each: Polygons(areas, each) for each in names}
        result = fit_intensity(table, formula, covariates=covariates, **options)
        if result.change()["change"].isna().any():
            raise FitError(
                "The treated area has no events, or no area has any from that day, so there is no "
                "change to estimate. Check the area and the date."
            )
        return result

    try:
        return fit(buffer)
    except FitError:  # if the ring is not the cause, this fails too
        if not buffer:
            raise
        return fit(0, Note("buffer_too_empty", buffer=buffer))
