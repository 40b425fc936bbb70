"""Whether an intervention worked: its areas and days are read, and set against other ground."""

import datetime
import re
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats, Ints, distinct_rows, sum_by
from geoppp._util.days import day_text, days_of
from geoppp._util.errors import FitError, InputError, counted, is_number, listed
from geoppp._util.notes import Note
from geoppp._util.threads import blas_on_one_thread
from geoppp.analyses.before_after_result import BeforeAfter
from geoppp.analyses.evaluation import evaluate
from geoppp.analyses.trial import BUFFER, CONTROL, TREATED, Trial
from geoppp.io.crs import CrsLike, Frame
from geoppp.io.harm import Harm, harm_of
from geoppp.io.inputs import InputLayer, is_counted, with_origin
from geoppp.io.layers import read_layer
from geoppp.io.names import matching_columns
from geoppp.io.sources import Source
from geoppp.io.times import JOINED, event_time_columns, table_times, time_columns
from geoppp.regression.error_methods import Method
from geoppp.regression.expressions import Expression
from geoppp.regression.rates.data import RateData
from geoppp.regression.rates.fit import IntensityFit, fit_intensity
from geoppp.space.copies import CountedGround, Ground, cut_into_sites
from geoppp.space.covariates import Polygons
from geoppp.space.support import Totals
from geoppp.space.window import Window, load_window, load_zones

# Set by hand.
MAX_TREATED_SHARE = 0.99  # of the window: more leaves nothing to compare with
MIN_ZONES = 12  # untreated polygons of the window, to serve as the places compared with
SLIVER = 0.02  # of a polygon, which is only a border drawn twice


@dataclass(frozen=True, eq=False)
class Areas:
    """Polygons that do not overlap: the treated ones, the rings round them, and any controls."""

    polygons: np.ndarray
    role: Ints
    starts: Floats  # infinite for a control
    treated: Window  # whose rows are the first of these
    controls: Window | None
    notes: tuple[Note, ...]

    @classmethod
    def of(
        cls,
        treated: Window,
        starts: Floats,
        buffer: float,
        controls: Window | None,
        notes: tuple[Note, ...],
    ) -> "Areas":
        """Ground near two areas is in the ring of the first to start."""
        polygons, roles, days = list(treated.polygons), [TREATED] * len(starts), list(starts)
        taken = treated.union
        for day in np.unique(starts) if buffer else ():
            ring = shapely.union_all(treated.polygons[starts == day]).buffer(buffer) - taken
            polygons, roles, days = [*polygons, ring], [*roles, BUFFER], [*days, day]
            taken |= ring
        if controls:
            if (controls.union & treated.union).area > SLIVER * min(controls.area, treated.area):
                raise InputError(
                    f"The control areas, {controls.name}, overlap the treated area. Give only "
                    "polygons that were not treated (controls=, --controls)."
                )
            clear = list(shapely.difference(controls.polygons, taken))
            polygons, roles = polygons + clear, roles + [CONTROL] * len(clear)
            days += [np.inf] * len(clear)
        notes += (Note("buffer_ring", buffer=buffer),) if buffer else ()
        shapes = np.array(polygons, object)
        return cls(shapes, np.array(roles), np.array(days), treated, controls, notes)

    def of_role(self, *roles: int) -> shapely.Geometry:
        return shapely.union_all(self.polygons[np.isin(self.role, roles)])

    def covariates(self, window: Window, frame: Frame) -> dict[str, Polygons]:
        """``treated`` and any ``buffer``, which are 0 or 1."""
        near = self.of_role(TREATED, BUFFER)
        rest = shapely.envelope(window.union | near).buffer(1000, join_style="mitre") - near
        shapes = [self.treated.union, near - self.treated.union, rest]
        table = gpd.GeoDataFrame(
            {"treated": [1, 0, 0], "buffer": [0, 1, 0]}, geometry=shapes, crs=frame.crs
        )
        layer = InputLayer(table[~table.is_empty], (), self.treated.name, self.treated.paths)
        names = ["treated", "buffer"] if BUFFER in self.role else ["treated"]
        areas = with_origin(layer)
        return {name: Polygons(areas, name) for name in names}


def _first_days(treated: Window, date: object) -> tuple[Floats, tuple[Note, ...]]:
    text = str(date)[:10] if isinstance(date, datetime.date) else str(date).strip()
    if re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text):
        day = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if not pd.isna(day):
            return np.full(len(treated.polygons), float(days_of(day))), ()
    if not matching_columns(treated.table, text):
        treated.require_agreed(text)
        raise InputError(
            "date (--date) must be year-month-day, such as 2023-06-01, or a column of the treated "
            f"areas, not {date!r}."
        )
    times = table_times(treated.table, text, "the treated areas")
    if blank := int(np.isnan(times.days).sum()):
        raise InputError(
            f"{times.name!r} has no first day for {counted(blank, 'treated area')}. Fill it in, or "
            "remove the areas that were never treated."
        )
    return np.floor(times.days), times.notes


def _require_inside(areas: Window, window: Window, noun: str) -> None:
    if not shapely.area(areas.union & window.union):
        raise InputError(
            f"The {noun}, {areas.name}, lies outside the window. Check that it is the right "
            "file, and that its CRS is the one its coordinates are in."
        )


def _last_day(areas: Areas, window: Window) -> float:
    """The day from which no ground is untreated, if there is one."""
    order = np.argsort(areas.starts, kind="stable")
    shares = np.cumsum(shapely.area(areas.polygons[order] & window.union)) / window.area
    day = np.append(areas.starts[order], np.inf)[np.searchsorted(shares, MAX_TREATED_SHARE)]
    if day == areas.starts.min():
        raise InputError(
            f"The treated area, {areas.treated.name}, fills the window with its buffer, so nothing "
            "is left to compare it with. Pick only the treated polygons, or a smaller buffer "
            "(--buffer)."
        )
    return float(day)


def _area_of_zones(areas: Areas, zones: np.ndarray, roles: tuple[int, ...]) -> tuple[Ints, int]:
    """Each zone's row among the areas of those roles, or -1; and how many zones are split."""
    (rows,) = np.nonzero(np.isin(areas.role, roles))
    row, zone = shapely.STRtree(zones).query(areas.polygons[rows], "intersects")
    row = rows[row]
    share = shapely.area(areas.polygons[row] & zones[zone]) / shapely.area(zones[zone])
    kind = distinct_rows(areas.role, areas.starts)[1]
    shares = np.zeros((len(zones), kind.max() + 1))
    np.add.at(shares, (zone, kind[row]), share)
    area, order = np.full(len(zones), -1), np.argsort(share)
    area[zone[order]] = row[order]
    area[shares.max(axis=1) < 0.5] = -1
    return area, int(((shares > SLIVER) & (shares < 1 - SLIVER)).any(axis=1).sum())


def _counted_ground(data: RateData, totals: Totals, areas: Areas) -> tuple[CountedGround, Ints]:
    """With each site's row of the areas."""
    window, length = data.study.window, data.support.length
    assert window is not None
    if length is None:
        shapes = window.polygons
        area, split = _area_of_zones(areas, shapes, (TREATED, BUFFER, CONTROL))
        if split:
            raise InputError(
                "The treated areas, their buffer or the controls cut across "
                f"{counted(split, 'polygon')} with counts, whose events cannot be divided. Give "
                "whole polygons, and no buffer (buffer=0, --buffer 0)."
            )
    else:  # a segment is shown as a disc as wide as it is long
        shapes = shapely.buffer(shapely.points(data.xy), sum_by(totals.group, length) / 2)
        drawn = replace(window, polygons=areas.polygons)
        area = drawn.holding(data.support.xy[totals.main_piece])
    (sites,), size = np.nonzero(area >= 0), sum_by(totals.group, data.weight)
    starts = areas.starts[area[sites]]
    return CountedGround(shapes, data.xy, size, totals.place, sites, starts), area[sites]


def _ground(data: RateData, order: Ints, areas: Areas) -> tuple[Ground, Ints]:
    """With each site's row of the areas. Whole polygons of the window are set beside its others."""
    window, zone, zones = data.study.window, data.study.zone, None
    assert window is not None and zone is not None
    grid = Ground.pixels(window)
    density = 1.0 * (window.holding(pixels := grid.centres()) >= 0)
    if data.support.exposure:
        density[density > 0] = np.nan_to_num(data.support.covariates_at(pixels[density > 0])[1])
    sites, owner = cut_into_sites(areas.polygons, window.union)
    size = sum_by(data.support.zone, data.weight, len(window.polygons))
    shapes, size, zone = window.polygons[size > 0], size[size > 0], np.cumsum(size > 0)[zone] - 1
    area, split = _area_of_zones(areas, shapes, (TREATED,))
    (whole,), others = np.nonzero(area >= 0), areas.role[owner] != TREATED
    is_covered = (
        shapely.area(shapes[whole]).sum() > (1 - SLIVER) * shapely.area(sites[~others]).sum()
    )
    if (
        not split
        and is_covered
        and len(shapes) >= MIN_ZONES + np.sum(areas.starts[area[whole]] == areas.starts.min())
    ):
        size *= density.sum() * grid.dx**2 / size.sum()
        centres, starts = (
            shapely.get_coordinates(shapely.centroid(shapes)),
            areas.starts[area[whole]],
        )
        zones = CountedGround(shapes, centres, size, zone[order], whole, starts)
        sites, owner = (
            np.append(shapes[whole], sites[others]),
            np.append(area[whole], owner[others]),
        )
    return Ground(data.study.xy[order], grid, density, sites, areas.starts[owner], zones), owner


def _trial(fit: IntensityFit, areas: Areas, last_day: float, harm: Floats) -> tuple[Trial, Ints]:
    """With each site's row of the areas."""
    solution = fit._fitted.solution
    data, period, window = solution.data, solution.fit.period, solution.study.window
    assert window is not None
    for day in np.unique(areas.starts[areas.starts < period.stop]):
        if day <= period.start or day not in period.edges:
            rule = f"be the first of a {period.precision}"
            rule = "have part of the period before it" if day <= period.start else rule
            raise InputError(
                f"The first day {day_text(day)} must {rule}. The events run from {period.text}."
            )
    if areas.starts.min() >= period.stop:
        raise InputError(f"No area starts within the events' period, {period.text}.")
    ground: Ground | CountedGround
    order = np.arange(len(harm))
    if isinstance(data.observed, Totals):
        ground, owner = _counted_ground(data, data.observed, areas)
    else:
        order = np.argsort(data.study.xy[:, 0], kind="stable")
        ground, owner = _ground(data, order, areas)
    growth = np.ones(len(order))
    if course := data.course:
        piece = (
            data.observed.shares()[1] if isinstance(ground, CountedGround) else data.events.place
        )
        growth = (course[0][piece] * course[1][data.events.row]).sum(axis=1)[order]
    trial = Trial(
        ground,
        areas.role[owner],
        period,
        min(last_day, period.stop),
        data.events.row[order],
        data.events.count[order] / growth,
        harm[order],
        window.bounds,
        solution.seed,
        fit._fitted.is_poisson,
        growth,
    )
    return trial, owner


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
    controls: Source | None = None,
    weight: str | None = None,
    seed: int = 0,
    accept: Accept = (),
) -> BeforeAfter:
    """Compare an area before and after a day, against untreated places that were as busy.

    Places that are picked for a bad spell fall back by themselves. So the treated shapes are copied
    all over the untreated ground, and the copies with like earlier counts, recent course and
    surroundings say what would have happened anyway. If no place is nearly as busy, it refuses.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event. It is read by `read_events`, so a list, folder or pattern of files
        will do too. Dated counts by polygon or by area serve as well, if whole polygons were
        treated and ``buffer`` is 0.
    window : path or GeoDataFrame
        Polygons within which every event was recorded: the treated area and the rest.
    treated : path or GeoDataFrame
        Polygons: where the intervention was.
    date : str or date
        Its first day, such as "2023-06-01"; or the column of ``treated`` with each area's own. An
        area serves for comparison only until it starts.
    buffer : float
        The width in metres of a ring round the treated area, to which events may have moved. It
        gets its own estimate, and is no part of the comparison. 0 is no ring.
    time : str or list of str, optional
        The column of dates, or the columns to join. It is needed if the events have more than one.
    period, crs, seed
        As for `fit_intensity`.
    se : str or a method of `geoppp.se`
        The errors of the plain comparison with the rest of the window. "poisson" also makes the
        other intervals take events to be independent.
    exposure : str, optional
        A column of the window, such as people per polygon. Rates are then per unit of it, and
        polygons that have none are left out.
    controls : path or GeoDataFrame, optional
        Polygons to compare with, in place of the places found. The change is then the treated
        area's ratio of after to before, over theirs.
    weight : str, optional
        The events' column of harm scores, which are 0 or more. The change is then in their total.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    BeforeAfter
        Its `~BeforeAfter.change` gives the result as a table, and ``plot("change")`` shows whether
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
    table: Any = events
    if not is_counted(events):
        table = with_origin(read_layer(events, crs=crs, role="events", kind="point"))
    if weight is not None and is_counted(table):
        raise InputError(
            "weight= (--weight) needs a row for each event, and these events are counts. Leave it "
            "out, or give the events themselves."
        )
    columns = _find_dates(table) if time is None else time_columns(table, time)
    name = Expression.lookup(JOINED if len(columns) > 1 else columns[0]).source
    frame, zones, _ = load_window(window, crs)
    sites, notes = load_zones(treated, frame, crs, "treated area")
    starts, more = _first_days(sites, date)
    _require_inside(sites, zones, "treated area")
    given = None
    if controls is not None:
        given, read = load_zones(controls, frame, crs, "control area")
        _require_inside(given, zones, "control area")
        more += read
    options: Any = {"window": window, "time": columns, "period": period, "se": se, "crs": crs}
    options |= {"exposure": exposure, "seed": seed, "method": "cl"}  # a field would not move it

    def plain_fit(width: float, *others: Note) -> tuple[IntensityFit, Areas, float]:
        areas = Areas.of(sites, starts, width, given, (*notes, *more, *others))
        last_day = _last_day(areas, zones)
        if np.ptp(starts):
            return fit_intensity(table, **options), areas, last_day
        covariates = areas.covariates(zones, frame)
        formula = f"~ ({' + '.join(covariates)}) * after({name}, {day_text(starts[0])!r})"
        fit = fit_intensity(table, formula, covariates=covariates, **options)
        if fit.change()["change"].isna().any():
            raise FitError(
                "The treated area has no events, or no area has any from that day, so there is no "
                "change to estimate. Check the area and the date."
            )
        return fit, areas, last_day

    try:
        fit, areas, last_day = plain_fit(buffer)
    except FitError:  # if the ring is not the cause, this fails too
        if not buffer:
            raise
        fit, areas, last_day = plain_fit(0, Note("buffer_too_empty", buffer=buffer))
    data = fit._fitted.solution.data
    harm = harm_of(data.study.events, weight) if weight else Harm(np.ones(len(data.events.count)))
    trial, owner = _trial(fit, areas, last_day, harm.scores)
    with blas_on_one_thread():
        found = evaluate(trial, has_controls=given is not None)
    notes = (*found.notes, *areas.notes, *harm.notes)
    if late := int((starts >= trial.stop).sum()):
        notes += (Note("areas_start_late", areas=late, day=day_text(trial.stop - 1)),)
    if trial.stop < trial.period.stop:
        notes += (Note("all_started", day=day_text(trial.stop)),)
    return BeforeAfter(
        fit._fitted, replace(found, notes=notes), sites, owner, given, harm.name or ""
    )
