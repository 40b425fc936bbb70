"""Whether an intervention in one area worked."""

import datetime
import re
from typing import Any

from geoppp.basics.errors import FitError, InputError, is_number
from geoppp.gis.covariates.specs import Polygons
from geoppp.gis.crs import CrsLike
from geoppp.gis.reading.layers import Source, read_layer, with_origin
from geoppp.gis.values.joined_times import JOINED, time_columns
from geoppp.models.formulas.expressions import Expression
from geoppp.models.intensity.fit import fit_intensity
from geoppp.models.intensity.result import IntensityFit
from geoppp.models.interventions.treatment import find_dates, treatment_areas
from geoppp.models.regression.methods import Method
from geoppp.notes.note import Note

DEFAULT_BUFFER = 200.0  # metres; about two blocks, as is usual in studies of displacement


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
    columns = find_dates(table) if time is None else time_columns(table, time)
    name = Expression.lookup(JOINED if len(columns) > 1 else columns[0]).source
    options: Any = {"window": window, "time": columns, "period": period, "se": se, "crs": crs}

    def fit(width: float, *notes: Note) -> IntensityFit:
        areas = treatment_areas(treated, window, width, crs, notes)
        names = ["treated", "buffer"] if width else ["treated"]
        formula = f"~ ({' + '.join(names)}) * after({name}, {day!r})"
        covariates = {each: Polygons(areas, each) for each in names}
        return fit_intensity(table, formula, covariates=covariates, exposure=exposure, **options)

    try:
        return fit(buffer)
    except FitError:  # if the ring is not the cause, this fails too
        if not buffer:
            raise
        return fit(0, Note("buffer_too_empty", buffer=buffer))
