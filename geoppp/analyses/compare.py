"""The latest period in each zone, against earlier ones and against what was to be expected."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util import progress
from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Bools, sum_by
from geoppp._util.errors import InputError, require_choice, require_count
from geoppp._util.threads import blas_on_one_thread
from geoppp.analyses.compare_data import Periods, choose_periods, load_tally
from geoppp.analyses.compare_report import ALL, COUNTS, PAST, RANGE, Shown
from geoppp.io import content
from geoppp.io.crs import CrsLike
from geoppp.io.sources import Source
from geoppp.report.figures import as_figure
from geoppp.report.record import Report
from geoppp.report.result import Request, Saved
from geoppp.stats.count_forecast import CountForecast, forecast_parts, forecast_total
from geoppp.stats.time_series import FALSE_DISCOVERIES, false_discovery_rates


@dataclass(frozen=True, eq=False, repr=False)
class PeriodComparison(Saved):
    """The latest period against earlier ones, from `compare_periods`.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> result = geoppp.compare_periods(city / "incidents.csv", zones=city / "tracts.gpkg",
    ...                                 time="date", by="offense", days=91)
    >>> print(result.summary())
    In the 91 days to 2023-12-31 there were...
    >>> len(result.table) == 83 * (len(result.totals) - 1)
    True
    >>> bool(result.totals.latest.iloc[-1] == result.table.latest.sum()), result.n_events
    (True, 3660)
    >>> print(result.notes[-1])
    The latest period ends on 2023-12-31...
    >>> result.plot().savefig("compare.png")
    >>> result.to_geopackage("compare.gpkg")[0]
    'comparison'
    >>> result.to_html("compare.html")
    >>> written = result.to_csv("compare")
    """

    _shown: Shown

    @property
    def table(self) -> gpd.GeoDataFrame:
        """The zones, with a row for each and for each class of ``by``.

        ``latest``, ``previous`` and ``year_before`` count the events, and are null for days that
        are not on record. ``change`` is from the previous count to the latest, in percent.
        ``expected`` is forecast from all the days before the latest period, and 95% of counts lie
        from ``expected_low`` to ``expected_high``, both included. ``z`` and ``p_value`` are of the
        row alone. ``unusual`` is true where ``q_value``, which allows for all the rows, is at most
        0.05.
        """
        return self._shown.table.copy()

    @property
    def totals(self) -> pd.DataFrame:
        """The same figures for all the zones together: for each class of ``by``, and for "All"."""
        return self._shown.totals.copy()

    @property
    def n_events(self) -> int:
        """The number of events used, in the latest period and in the years before."""
        return int(self._shown.periods.tally.events.sum())

    def plot(self, kind: str = "map") -> content.Figure:
        """Draw the zones, or the course of the total.

        Parameters
        ----------
        kind : {"map", "timeline"}
            The zones against what was expected, with the unusual ones outlined; or all the events
            in each period, with the range that was expected for the latest.

        Returns
        -------
        matplotlib.figure.Figure
            The map or the plot.
        """
        require_choice("kind", kind, ("map", "timeline"))
        return as_figure(self._shown.map() if kind == "map" else self._shown.timeline())

    def _report(self, request: Request) -> Report:
        return replace(self._shown, disclosure=request.disclosure).report()


@takes_accept
def compare_periods(
    events: Source,
    *,
    zones: Source,
    time: str | Sequence[str],
    days: int = 28,
    end: Any = None,
    by: str | None = None,
    crs: CrsLike = None,
    accept: Accept = (),
) -> PeriodComparison:
    """Set each zone's latest count against earlier ones, and say which counts are unusual.

    The range to be expected follows the trend and the season of the days before, and allows for
    how much such counts have varied. Up to five years of them are used.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event, as `read_events` takes them. For dated counts by polygon, give
        ``read_events(polygons, count=...)``.
    zones : path or GeoDataFrame
        Polygons, such as police beats. Events outside them are left out.
    time : str or list of str
        A column of dates, or a list of columns, such as a date and a clock.
    days : int
        The length of each period. Dates that are weeks or months make it a whole number of those.
    end : str or date, optional
        The last day of the latest period. By default the last that is wholly on record.
    by : str, optional
        A column of the events, such as the offence. Each zone has a row for each of its values.
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    PeriodComparison
        The table, its totals, and their map.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> table = geoppp.compare_periods(city / "calls.csv", zones=city / "tracts.gpkg",
    ...                                time="date", end="2022-06-30").table
    >>> list(table)[-12:-5]
    ['zone', 'latest', 'previous', 'year_before', 'expected', 'expected_low', 'expected_high']
    >>> int(table.unusual.sum())
    0
    """
    require_count("days= (--days)", days, 1)
    if zones is None:
        raise InputError("A comparison needs polygons, such as police beats, as zones= (--zones).")
    progress.report("Reading the events")
    with blas_on_one_thread():
        periods = choose_periods(load_tally(events, zones, time, by, crs), days, end)
        tally, classes = periods.tally, [ALL]
        kind = np.zeros(len(tally.zone), np.int64)
        if tally.labels is not None:
            labels = tally.labels.cat.remove_unused_categories()
            classes, kind = list(map(str, labels.cat.categories)), labels.cat.codes.to_numpy()
        each = progress.tracked(range(len(classes)), "Forecasting the counts", len(classes))
        totals, rows = zip(*(_of_class(periods, kind == at) for at in each), strict=True)
        if len(classes) > 1:
            totals += (next(_of_class(periods, kind >= 0)),)
    by_zone = pd.concat(rows).sort_index(kind="stable")
    return PeriodComparison(Shown(periods, _tested(by_zone), _tested(pd.concat(totals)), classes))


def _of_class(periods: Periods, rows: Bools) -> Iterator[pd.DataFrame]:
    """The figures of some ``rows`` of the tally: in all, and then by zone."""
    tally, zones = periods.tally, len(periods.tally.zones.polygons)
    zone, cell, events = tally.zone[rows], tally.cell[rows], tally.events[rows]
    steps, earlier = periods.steps(sum_by(cell, events, len(tally.totals))), cell < periods.first
    past = steps.counts(zone[earlier], cell[earlier], events[earlier], zones)
    counts = pd.DataFrame({PAST: past.sum(axis=1)})
    for name, stop in periods.stops.items():
        inside = (cell >= stop - periods.length) & (cell < stop)
        counts[name] = sum_by(zone, events * inside, zones) if periods.is_known(stop) else np.nan
    total = forecast_total(past.sum(axis=0), steps)
    yield _figures(counts.sum(skipna=False).to_frame().T, total)
    yield _figures(counts, forecast_parts(past, steps, total))


def _figures(counts: pd.DataFrame, forecast: CountForecast) -> pd.DataFrame:
    latest, previous = counts["latest"].to_numpy(), counts["previous"]
    table = counts.astype({name: "Int64" if counts[name].hasnans else np.int64 for name in COUNTS})
    table = table.assign(**dict(zip(RANGE, (forecast.mean, *forecast.ends()), strict=True)))
    change = 100 * (latest / previous.where(previous > 0) - 1)
    return table.assign(change=change, z=forecast.scores(latest), p_value=forecast.p_values(latest))


def _tested(table: pd.DataFrame) -> pd.DataFrame:
    table = table.reset_index(drop=True)
    q_values = false_discovery_rates(table["p_value"].to_numpy())
    is_outside = ~table["latest"].between(table["expected_low"], table["expected_high"])
    return table.assign(q_value=q_values, unusual=(q_values <= FALSE_DISCOVERIES) & is_outside)
