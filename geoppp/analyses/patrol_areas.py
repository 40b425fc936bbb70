"""The compact areas, or runs of street, that expect most events; and a test on later ones."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import shapely
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from geoppp._util import progress
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.days import moments_of
from geoppp._util.errors import FitError, InputError
from geoppp._util.grid import Grid
from geoppp._util.notes import Note
from geoppp.regression.rates.data import RateData
from geoppp.regression.rates.rows import Period, Rows, period_ends
from geoppp.regression.rates.smoothed import SmoothedParts, smoothed_parts
from geoppp.space.area_support import build_quadrature
from geoppp.space.cells import cell_areas
from geoppp.space.cuts import default_grid
from geoppp.space.sampler import resolve_covariates
from geoppp.space.street_support import build_street_quadrature
from geoppp.space.streets import ON_CENTRE_LINE, StreetStudy
from geoppp.space.study import Study
from geoppp.space.support import Support
from geoppp.space.window import Window
from geoppp.stats.kernels import MIN_SITES, density_per_m2, likeliest_bandwidth
from geoppp.stats.pairs import distinct_sites
from geoppp.stats.squares import Squares, best_squares, credible_scores, grid_squares

OURS, SQUARES, KERNEL = "these hotspots", "the busiest squares", "a kernel map"
# Set by hand.
TESTED_SHARE, TESTED_DAYS = 1 / 4, 182  # of the period, and at most, that are kept back
MIN_TESTED = 30  # events before and after the day that parts them
SPARE_SQUARES = 1.5  # tried for each run of street, as a run may hold only part of its square's


@dataclass(frozen=True, eq=False)
class Past:
    """The events that areas are chosen from."""

    study: Study  # with a window, and any times
    located: StreetStudy | None  # the same events, if they are on streets
    harm: Floats  # (n,)

    @property
    def window(self) -> Window:
        assert self.study.window is not None
        return self.study.window

    def only(self, kept: Bools) -> "Past":
        located = self.located and self.located.keep(kept, "")
        return Past(self.study.keep(kept, ""), located, self.harm[kept])


class Chosen(NamedTuple):
    """h areas in rank order, each within one of the squares."""

    squares: Squares  # their mass is what each area expects
    shapes: np.ndarray  # (h,) polygons, or lines
    total: float  # what the whole window expects
    notes: tuple[Note, ...]
    is_of_lines: bool = False

    def holding(self, xy: Floats) -> Ints:
        """The area of each event (n, 2), or −1."""
        area = self.squares.holding(xy)
        if self.is_of_lines:
            (rows,) = np.nonzero(area >= 0)
            is_on = shapely.dwithin(
                self.shapes[area[rows]], shapely.points(xy[rows]), ON_CENTRE_LINE
            )
            area[rows[~is_on]] = -1
        return area


def choose_areas(past: Past, size: float, count: int, seed: int) -> Chosen:
    """By the smoothed map, whose share for an address stays at that address."""
    support, parts = _forecast(past, size, seed)
    xy, notes = past.study.xy, parts.notes
    at_events = parts.of_events * credible_scores(xy, past.harm, size)
    in_pieces = parts.of_pieces * past.harm.mean()
    total = float(at_events.sum() + in_pieces.sum())
    progress.report("Placing the hotspots")
    if past.located is None:
        grid = support.grid
        density = sum_by(support.cell, in_pieces, grid.size) / (grid.dx * grid.dy)
        squares = best_squares(xy, at_events, lambda xy: density[grid.cell_of(xy)], size, count)
        return Chosen(
            squares,
            shapely.intersection(shapely.box(*squares.bounds), past.window.union),
            total,
            notes,
        )
    xy, mass = np.vstack([xy, support.xy]), np.append(at_events, in_pieces)
    squares = best_squares(
        xy, mass, lambda xy: np.zeros(len(xy)), size, round(SPARE_SQUARES * count)
    )
    lines, square = (
        np.asarray(past.located.streets.network.table.geometry.array),
        squares.holding(xy),
    )
    tree, usual = shapely.STRtree(lines), total / shapely.length(lines).sum()
    found = [
        _busiest_run(
            shapely.intersection(lines[tree.query(box)], box),
            xy[square == at],
            mass[square == at],
            usual,
        )
        for at, box in enumerate(shapely.box(*squares.bounds))
    ]
    runs, masses = (
        np.array([run for run, _ in found], object),
        np.array([held for _, held in found]),
    )
    best = np.argsort(-masses, kind="stable")[: min(count, np.count_nonzero(masses))]
    return Chosen(
        Squares(squares.corners[best], masses[best], size), runs[best], total, notes, True
    )


def _forecast(past: Past, size: float, seed: int) -> tuple[Support, SmoothedParts]:
    """Cells finer than the areas caught no more later events, in validation/patrols.py's cities."""
    study, located = past.study, past.located
    cell_size = max(size, default_grid(past.window).dx)
    sampler = resolve_covariates([], None, study, event_columns=False)
    support: Support
    if located is None:
        support, points = build_quadrature(study, sampler, exposure=None, cell_size=cell_size)
    else:
        support, points = build_street_quadrature(
            located, sampler, exposure=None, cell_size=size / 2
        )
    rows = Rows.single(len(study.xy))
    if (times := study.times) is not None:
        period = Period.cut(times.name, *period_ends(None, times), times.precision, hourly=False)
        rows = Rows.in_period(period, times) if len(period.years) > 1 else rows
    kept = points.piece >= 0
    data = RateData(
        study.keep(kept, ""),
        sampler,
        support,
        rows.in_cells(rows.of_event[kept]),
        points.keep(kept),
    )
    of_events = np.zeros(len(kept))
    try:
        parts = smoothed_parts(data, seed)
    except FitError as error:
        note = Note("hotspots_by_counts", reason=str(error))
        return support, SmoothedParts(of_events + 1, 0 * support.weight, (note,))
    of_events[kept] = parts.of_events
    return support, parts._replace(of_events=of_events)


def _busiest_run(
    streets: np.ndarray, xy: Floats, mass: Floats, usual: float
) -> tuple[shapely.Geometry, float]:
    """The connected streets with most mass, less any ends with under the ``usual`` a metre."""
    lines = shapely.get_parts(shapely.union_all(streets[shapely.length(streets) > 0]))
    if not len(lines := lines[shapely.length(lines) > 0]):
        return shapely.LineString(), 0.0
    held = sum_by(shapely.STRtree(lines).nearest(shapely.points(xy)), mass, len(lines))
    ends = shapely.get_coordinates(shapely.get_point(lines[:, None], [0, -1]))
    node = np.unique(np.round(ends / ON_CENTRE_LINE) @ (1, 1j), return_inverse=True)[1].reshape(
        -1, 2
    )
    links = sparse.coo_array((np.ones(len(node)), node.T), (node.max() + 1,) * 2)
    run = connected_components(links, directed=False)[1][node[:, 0]]
    kept = run == sum_by(run, held).argmax()
    is_quiet = held < min(
        usual, held[kept].sum() / shapely.length(lines[kept]).sum()
    ) * shapely.length(lines)
    while (
        ends := kept
        & is_quiet
        & (np.bincount(node[kept].ravel(), None, node.max() + 1)[node] == 1).any(axis=1)
    ).any():
        kept &= ~ends
    return shapely.line_merge(shapely.multilinestrings(lines[kept])), float(held[kept].sum())


def backtest(past: Past, size: float, count: int, seed: int) -> pd.DataFrame | None:
    """Choose areas in three ways without the latest events, and count those that each catches."""
    times = past.study.times
    assert times is not None
    edges = Period.cut(times.name, *period_ends(None, times), times.precision, hourly=False).edges
    start = edges[
        np.searchsorted(edges, edges[-1] - min(TESTED_SHARE * np.ptp(edges), TESTED_DAYS)).clip(
            max=len(edges) - 2
        )
    ]
    is_later = times.days >= start
    if min(is_later.sum(), (~is_later).sum()) < MIN_TESTED or not past.harm[~is_later].any():
        return None
    progress.report("Testing on the latest events")
    earlier, xy, harm = past.only(~is_later), past.study.xy[is_later], past.harm[is_later]
    areas = {
        OURS: choose_areas(earlier, size, count, seed).holding(xy),
        SQUARES: grid_squares(earlier.study.xy, earlier.harm, size, count).holding(xy),
    }
    if kernel := _kernel_squares(earlier, size, count):
        areas[KERNEL] = kernel.holding(xy)
    caught = np.array(list(areas.values())) >= 0
    dates = dict(zip(("start", "end"), moments_of(np.array([start, edges[-1]])), strict=True))
    figures = {
        "events": len(xy),
        "caught": caught.sum(axis=1),
        "share": caught @ harm / max(harm.sum(), 1e-300),
    }
    return pd.DataFrame({"method": list(areas), **dates, **figures})


def _kernel_squares(past: Past, size: float, count: int) -> Squares | None:
    """The highest cells of the automatic kernel map, if there can be one."""
    xy, window = past.study.xy, past.window
    if len(distinct_sites(xy)[0]) < MIN_SITES:
        return None
    areas = partial(cell_areas, window.union)
    try:
        grid = Grid.covering(
            tuple(size * np.add(np.floor(np.divide(window.bounds, size)), [0, 0, 1, 1])), size
        )
        bandwidth = likeliest_bandwidth(xy, window.bounds, window.area, areas).size
        density = density_per_m2(xy, bandwidth, grid, areas, past.harm).ravel()
    except InputError:  # it would take too many cells
        return None
    return grid_squares(grid.centres(), np.nan_to_num(density) * areas(grid).ravel(), size, count)
