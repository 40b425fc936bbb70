"""The warning that events cover only part of their window.

A void is a part of the window too large and too empty to be chance, a park or a quiet suburb.
Events count by their distinct places, or sites, since repeats at an address say little more of
where events were recorded. The thresholds for a void were set by trial on the real data that
docs/methods/warnings.md lists, whole, by type, thinned at random and filtered by district.
"""

import math
import re
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api import types

from geoppp._util.arrays import Bools, Floats, Ints, distinct_rows, sum_by
from geoppp._util.grid import Grid
from geoppp._util.notes import Note
from geoppp._util.progress import report
from geoppp.space.cells import overlay
from geoppp.space.study import Study
from geoppp.space.window import Window

_NEARLY_EMPTY = 0.02  # of what an even spread would put there: some events are wrongly placed
_RADIUS = 0.12  # of the disc, as a share of the side of a square as large as the window
_SITES_IN_DISC = 16  # with few sites the disc grows, until an even spread would put so many in it
_MIN_SWEPT = 0.08  # of the window, for one connected swept area to count
_MAX_PATCHES = 4  # events in more separate patches are clusters, and each counts as one site
_SITES_IN_POLYGON = 10  # expected in a polygon, for its emptiness to count
_IN_STRIP = 0.005  # the share of the sites that an empty strip may hold
# A void's minimum share of the window, and of sites expected in it at the rate of the rest.
_MOST_OF_IT, _WELL_ATTESTED = (0.5, 50), (0.25, 500)
_STRIP, _WHOLE_POLYGONS = (0.3, 40), (0.09, 100)
_ASKEW = 1e-6  # radians, lest a straight street and its sites all lie on one of the lines
_CELLS_TO_RADIUS, _MAX_CELLS, _DIRECTIONS = 8, 250_000, 18  # budgets of time


@dataclass(frozen=True, eq=False)
class AtRisk:
    """The window in m small pieces, each weighted by its area or its exposure."""

    xy: Floats  # (m, 2)
    zone: Ints  # (m,) polygon of the window
    weight: Floats  # (m,) in any unit, above zero
    measure: str = "area"  # what that is, unless it is an exposure

    @classmethod
    def evenly(cls, window: Window) -> "AtRisk":
        grid = _grid(window, _RADIUS * math.sqrt(window.area))
        zone, cell, area = overlay(window.polygons, grid)
        kept = area > 0
        return cls(grid.centres(cell[kept]), zone[kept], area[kept])

    @property
    def share(self) -> Floats:
        return self.weight / self.weight.sum()


def find_void(sites: Floats, site_zone: Ints, at_risk: AtRisk, window: Window) -> Bools:
    """The pieces (m,) that the sites (s, 2) plainly do not cover. Mostly there are none."""
    share, tally = at_risk.share, _Tally.of(sites, at_risk, window)
    swept = tally.swept()

    def is_plain(void: Bools, minimum: tuple[float, int]) -> bool:
        part = share[void].sum()
        return bool(part >= minimum[0] and tally.effective_sites * part >= minimum[1] * (1 - part))

    if is_plain(swept, _MOST_OF_IT) or is_plain(swept, _WELL_ATTESTED):
        return swept
    if is_plain(swept & _empty_polygons(site_zone, at_risk, len(window.polygons)), _WHOLE_POLYGONS):
        return swept
    step = 1 + int(_IN_STRIP * len(sites))
    strips = [_empty_strip(sites, at_risk, step, each) for each in tally.open_directions(step)]
    if strips and is_plain(strip := max(strips, key=lambda void: share[void].sum()), _STRIP):
        return strip | swept
    return np.zeros(len(share), dtype=bool)


@dataclass(frozen=True, eq=False)
class _Tally:
    """The weight at risk and the sites on a coarse grid."""

    cell: Ints  # (m,) of each piece
    weight: Floats  # (rows, columns) the share of the weight
    count: Ints  # (rows, columns) of sites
    reach: int  # the radius of the disc, in cells

    @classmethod
    def of(cls, sites: Floats, at_risk: AtRisk, window: Window) -> "_Tally":
        radius = math.sqrt(window.area * max(_RADIUS**2, _SITES_IN_DISC / (math.pi * len(sites))))
        grid = _grid(window, radius)
        cell = grid.cell_of(at_risk.xy)
        weight = sum_by(cell, at_risk.share, grid.size).reshape(grid.shape)
        count = np.bincount(grid.cell_of(sites), minlength=grid.size).reshape(grid.shape)
        return cls(cell, weight, count, max(1, round(radius / grid.dx)))

    def swept(self) -> Bools:
        """The pieces that a wide disc can sweep while staying nearly empty: an opening."""
        observed, even = self._in_discs(self.count), self._in_discs(self.weight)
        centres = (self.weight > 0) & (observed <= _NEARLY_EMPTY * self.count.sum() * even)
        swept = self._in_discs(centres) > 0
        if self.weight[swept].sum() < _MIN_SWEPT:
            return np.zeros(len(self.cell), dtype=bool)
        from scipy import ndimage

        component, _ = ndimage.label(swept)
        swept &= (np.bincount(component.ravel(), self.weight.ravel()) >= _MIN_SWEPT)[component]
        return swept.ravel()[self.cell]

    @cached_property
    def effective_sites(self) -> int:
        """The sites or, if it takes many separate patches to hold nine in ten, those patches."""
        from scipy import ndimage

        patch, _ = ndimage.label(ndimage.maximum_filter(self.count, size=self.reach // 2 + 1))
        held = np.sort(np.bincount(patch.ravel(), self.count.ravel()))[::-1].cumsum()
        patches = int(np.searchsorted(held, 0.9 * held[-1])) + 1
        return int(held[-1]) if patches <= _MAX_PATCHES else patches

    def open_directions(self, step: int) -> list[Floats]:
        """Those across which a strip with no more than ``step`` sites may be wide enough to count.

        Cells go into bands as wide as they are. A strip reaches at most three bands beyond those
        that lie wholly inside it.
        """
        row, column = np.nonzero((self.weight > 0) | (self.count > 0))
        weight, count, directions = self.weight[row, column], self.count[row, column], []
        for angle in np.linspace(0, np.pi, _DIRECTIONS, endpoint=False) + _ASKEW:
            along = math.cos(angle) * column - math.sin(angle) * row
            band = (along - along.min()).astype(np.int64) + 1
            at_risk, sites = np.bincount(band, weight).cumsum(), np.bincount(band, count).cumsum()
            stop = (sites.searchsorted(sites + step, "right") + 2).clip(max=len(sites) - 1)
            if (at_risk[stop] - at_risk[(np.arange(len(sites)) - 3).clip(0)]).max() >= _STRIP[0]:
                directions.append(np.array([math.cos(angle), math.sin(angle)]))
        return directions

    def _in_discs(self, field: Floats | Ints | Bools) -> Floats:
        """The sum over the disc about each cell, a row of the disc at a time."""
        (rows, columns), reach = field.shape, self.reach
        before = np.pad(field.astype(float), ((reach, reach), (reach + 1, reach))).cumsum(axis=1)
        sums = np.zeros(field.shape)
        for down in range(2 * reach + 1):
            half = int(math.sqrt((reach + 0.25) ** 2 - (down - reach) ** 2))
            line = before[down : down + rows]
            sums += line[:, reach + half + 1 :][:, :columns] - line[:, reach - half :][:, :columns]
        return sums


def _empty_polygons(site_zone: Ints, at_risk: AtRisk, polygons: int) -> Bools:
    """The pieces of polygons in which many sites are expected, and nearly none lie."""
    expected = len(site_zone) * np.bincount(at_risk.zone, at_risk.share, polygons)
    observed = np.bincount(site_zone, minlength=polygons)
    return ((expected >= _SITES_IN_POLYGON) & (observed <= _NEARLY_EMPTY * expected))[at_risk.zone]


def _empty_strip(sites: Floats, at_risk: AtRisk, step: int, direction: Floats) -> Bools:
    """The pieces between the two lines across a direction that hold most of the window, and fewer
    than ``step`` sites. One line may lie outside the window."""
    lines = np.concatenate([[-np.inf], np.sort(sites @ direction), [np.inf]])
    place = np.searchsorted(lines, at_risk.xy @ direction)
    behind = np.bincount(place, at_risk.weight, len(lines)).cumsum()
    first = np.argmax(behind[step:] - behind[:-step])
    return (place > first) & (place <= first + step)


def _grid(window: Window, radius: float) -> Grid:
    west, south, east, north = window.bounds
    finest = math.sqrt((east - west) * (north - south) / _MAX_CELLS)
    return Grid.covering(window.bounds, max(radius / _CELLS_TO_RADIUS, finest))


_MAX_SITES = 100_000  # a budget of time
# Set by hand.
_MIN_SITES = 5  # fewer have no extent to speak of
_SPILL = 0.1  # a class with less than this share of the usual rate only has its neighbours' events
_MAX_LOST = 0.05  # the share of the events that a subset may leave outside
_MAX_VOID_KEPT = 0.3  # the share of a subset that may still be void, and of the void that may stay
_MAX_VALUES = 12  # in a filter that someone will type


@dataclass(frozen=True)
class _Subset:
    filter: str
    share: float  # of the window's weight
    effort: tuple[int, bool]  # the values to type, and whether they are amounts rather than names


def with_coverage(
    study: Study, at_risk: AtRisk | None = None, exposure: str | None = None
) -> Study:
    """The study with a first note if its events fill only part of the window.

    ``at_risk`` leaves out what has no exposure or no covariate. By default it is the whole window.
    """
    window = study.window
    if window is None or study.zone is None:
        return study
    report("Looking for areas with no events")
    first, _ = distinct_rows(*study.xy.T)
    if len(first) < _MIN_SITES:
        return study
    first = first[:: 1 + len(first) // _MAX_SITES]
    at_risk = at_risk or AtRisk.evenly(window)
    void = find_void(study.xy[first], study.zone[first], at_risk, window)
    if not void.any():
        return study
    table = pd.DataFrame(window.table.drop(columns="geometry"))
    subsets = [_subset(table[name], study.zone, at_risk, void) for name in table]
    if subset := min(filter(None, subsets), key=lambda each: each.effort, default=None):
        share, fix = subset.share, Note("subset_that_fits", subset=subset.filter)
    else:
        share, fix = float(at_risk.share[~void].sum()), Note("subset_unknown")
    note = Note(
        "part_of_window",
        share="less than 1%" if share < 0.01 else f"only about {share:.0%}",
        measure=at_risk.measure if exposure is None else f"exposure {exposure!r}",
        fix=fix,
    )
    return replace(study, notes=(note, *study.notes))


def _subset(column: pd.Series, zone: Ints, at_risk: AtRisk, void: Bools) -> _Subset | None:
    """The filter on one column that keeps the events and drops the void, if there is one."""
    is_number = types.is_numeric_dtype(column) and not types.is_bool_dtype(column)
    if not is_number and types.infer_dtype(column) not in ("string", "categorical"):
        return None
    if is_number and (column.dropna() % 1 != 0).any():
        return None
    code, values = pd.factorize(column, sort=True)

    def by_value(rows: Ints, weights: Floats | None = None) -> Floats:
        totals = np.bincount(code[rows] + 1, weights, len(values) + 1)
        return totals[1:].astype(float)  # blanks match no filter

    events, weight = by_value(zone) / len(zone), by_value(at_risk.zone, at_risk.share)
    empty = by_value(at_risk.zone, at_risk.share * void)
    kept = (events > _SPILL * weight / at_risk.share[~void].sum().clip(1e-9)) | (empty < weight / 2)
    most_void = _MAX_VOID_KEPT * min(weight[kept].sum(), at_risk.share[void].sum())
    if events[kept].sum() < 1 - _MAX_LOST or empty[kept].sum() > most_void:
        return None
    negated = (~kept).sum() < kept.sum() and (code >= 0).all()
    named = values[~kept if negated else kept]
    if not 0 < len(named) <= _MAX_VALUES:
        return None
    texts = [f"{value:.0f}" if is_number else _quoted(str(value), "'") for value in named]
    name = str(column.name)
    name = name if re.fullmatch(r"[^\W\d]\w*", name) else _quoted(name, '"')
    if len(texts) == 1:
        text = f"{name} {'!=' if negated else '='} {texts[0]}"
    else:
        text = f"{name} {'not in' if negated else 'in'} ({', '.join(texts)})"
    return _Subset(text, float(weight[kept].sum()), (len(named), is_number))


def _quoted(text: str, mark: str) -> str:
    return mark + text.replace(mark, 2 * mark) + mark
