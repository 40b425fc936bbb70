"""What the kernel maps share: their result's base class, their grid, and their pooled forms.

A pooled map is made from the counts of pools alone, so it shows no event's place and no small
count.
"""

import math
from abc import abstractmethod
from collections.abc import Collection
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

import numpy as np

from geoppp._util.arrays import Floats, sum_by
from geoppp._util.errors import FitError, InputError, counted, require_positive
from geoppp._util.grid import Grid
from geoppp._util.limits import MAX_CELLS
from geoppp._util.notes import Note
from geoppp.io.content import Layer, Section
from geoppp.io.crs import CrsLike
from geoppp.io.sources import Source
from geoppp.report.disclosure import Disclosure
from geoppp.report.record import Report, aligned
from geoppp.report.result import Request, Saved
from geoppp.report.segments import SegmentCounts, street_graph
from geoppp.space.cells import cell_areas, cell_within
from geoppp.space.cuts import default_grid, sparse_window_notes
from geoppp.space.network import middles
from geoppp.space.street_support import MAX_SPANS, evenly_cut
from geoppp.space.study import Study, load_study, with_outline
from geoppp.space.window import Window
from geoppp.space.zones import Surface
from geoppp.stats.kernels import CELLS_PER_BANDWIDTH, MIN_SITES, density_per_m2, too_narrow
from geoppp.stats.pairs import distinct_sites
from geoppp.stats.pooling import pool_labels
from geoppp.stats.streets import HeatMap


@dataclass(frozen=True, eq=False, repr=False)
class KernelMap(Saved):
    """What the two kernel maps share.

    Attributes
    ----------
    bandwidth : float
        The standard deviation of the Gaussian kernel, in metres.
    """

    bandwidth: float
    _study: Study
    _surface: Surface
    _analysis_notes: tuple[Note, ...]

    def __post_init__(self) -> None:
        for band in self._surface.bands.values():
            band.flags.writeable = False

    @property
    def n_events(self) -> int:
        """The number of events used."""
        return len(self._study.xy)

    def surface(self) -> Surface:
        """Give the map as arrays.

        Returns
        -------
        Surface
            A density has the band ``intensity``. A risk map has ``log_risk``, ``probability``,
            ``p_pointwise`` and ``p_adjusted``.
        """
        return self._surface

    def _options(self, request: Request) -> Collection[str]:
        return ("include",)

    @property
    def _window(self) -> Window:
        assert self._study.window is not None
        return self._study.window

    @property
    def _settings(self) -> dict[str, Any]:
        return {
            "bandwidth": self.bandwidth,
            "cell_size": self._surface.grid.dx,
            "working_crs": self._study.frame.description,
        }

    def _report(self, request: Request) -> Report:
        disclosure, study = request.disclosure, self._study
        shown = disclosure.pooled(self, self._without_small_counts)
        return Report(
            shown._heading(),
            aligned(list(shown._facts().items())),
            (*study.notes, *shown._analysis_notes),
            json=lambda: shown._json(disclosure),
            layers=shown._layers,
            sections=lambda: shown._sections(disclosure),
            title=self._title(),
            model=self._model,
            n_events=self.n_events,
            study=study,
            inputs=study.inputs,
            paths=study.paths,
            settings=self._settings,
        )

    def _heading(self) -> list[str]:
        cells = f"cells of {self._surface.grid.dx:,g} m"
        return [self._title(), f"Bandwidth {self.bandwidth:,g} m, {cells}"]

    def _json(self, disclosure: Disclosure) -> dict[str, object]:
        return {}

    @abstractmethod
    def _without_small_counts(self, min_count: int) -> Self:
        """A map that marks no place with fewer events than ``min_count``."""

    @property
    @abstractmethod
    def _model(self) -> str: ...

    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _facts(self) -> dict[str, str]: ...

    @abstractmethod
    def _layers(self) -> list[Layer]: ...

    @abstractmethod
    def _sections(self, disclosure: Disclosure) -> list[Section]: ...


def load_mapped(
    events: Source,
    window: Source | None,
    bandwidth: float | None,
    cell_size: float | None,
    crs: CrsLike,
    piles: float = 0.0,
) -> tuple[Study, Window]:
    """Check the arguments of a kernel map, and read its events and window."""
    require_positive("bandwidth", bandwidth)
    require_positive("cell_size", cell_size)
    study = with_outline(load_study(events, window, crs, piles=piles))
    assert study.window is not None
    return study, study.window


def count_sites(xy: Floats) -> int:
    """The number of distinct places, if they are enough to choose a bandwidth from."""
    if (sites := len(distinct_sites(xy)[0])) < MIN_SITES:
        raise FitError(
            f"The events lie at only {counted(sites, 'place')}, too few to choose a bandwidth "
            "from. Give one in metres (bandwidth=, --bandwidth)."
        )
    return sites


def map_grid(
    window: Window, bandwidth: float, cell_size: float | None
) -> tuple[Grid, tuple[Note, ...]]:
    """The grid of a kernel map, with a note if its cell size was not given."""
    west, south, east, north = window.bounds
    box, fine_enough = (east - west) * (north - south), bandwidth / CELLS_PER_BANDWIDTH
    if box / fine_enough**2 > 0.8 * MAX_CELLS:
        raise too_narrow(bandwidth, box)
    if cell_size is not None:
        if cell_size > (longest := max(east - west, north - south)):
            raise InputError(
                f"Cells of {cell_size:,g} m are wider than the window, which is {longest:,.4g} m "
                "across. Use a smaller cell size (cell_size=, --cell-size)."
            )
        notes = (Note("cells_wider_than_kernel", size=cell_size),) if cell_size > bandwidth else ()
        return Grid.covering(window.bounds, cell_size), notes
    unit = 10.0 ** (math.floor(math.log10(fine_enough)) - 1)
    size = min(default_grid(window).dx, float(f"{fine_enough // unit * unit:.2g}"))
    grid = Grid.covering(window.bounds, size)
    return grid, (Note("cell_size_chosen", size=f"{size:g}"), *sparse_window_notes(window, grid))


def pooled_density(
    xy: Floats,
    bandwidth: float,
    grid: Grid,
    window: Window,
    areas: Floats,
    min_count: int,
    harm: Floats,
) -> Floats:
    """Events per m² (rows, columns), from the counts of pools of cells alone.

    Each pool's events are spread evenly over it. The kernel of a large pool is about as wide as
    the pool, so that its edges do not show.
    """
    cells = np.flatnonzero(areas > 0)
    cell = cell_within(xy, grid, areas)
    events, harm = (sum_by(cell, each, grid.size)[cells] for each in (cell >= 0, harm))
    pool = pool_labels(grid, cells, events[:, None], min_count)
    centres, area = grid.centres(cells), areas.ravel()[cells]
    share = area / sum_by(pool, area)[pool]
    offsets = centres - sum_by(pool, share[:, None] * centres)[pool]
    variance = sum_by(pool, share * (offsets**2).mean(axis=1))
    doublings = np.log2(np.sqrt(variance).clip(bandwidth) / bandwidth).round()[pool]
    weights, inside = share * sum_by(pool, harm)[pool], partial(cell_areas, window.union)
    density = np.zeros(grid.shape)
    for times in np.unique(doublings):
        members = doublings == times
        density += density_per_m2(
            centres[members], bandwidth * 2**times, grid, inside, weights[members]
        )
    return density


def pooled_heat(
    counts: SegmentCounts, bandwidth: float, grid: Grid, min_count: int, harm: Floats
) -> HeatMap:
    """From the counts of pools of segments alone, each spread evenly along its streets."""
    edges = counts.streets.edges
    bounds = evenly_cut(edges.offsets, max(bandwidth / 3, edges.offsets[-1] / MAX_SPANS))
    middle, length = middles(bounds), np.diff(bounds)
    segment = edges.segment[edges.edge_at(middle)]
    cell = np.zeros(len(counts.observed), np.int64)
    cell[segment] = grid.cell_of(edges.xy_at(middle))
    pool = pool_labels(grid, cell, counts.observed[:, None], min_count)
    of_events = pool[edges.segment[edges.edge_at(counts.position)]]
    totals = sum_by(pool, counts.observed) + sum_by(of_events, harm - 1, pool.max() + 1)
    weights = totals.clip(0)[pool[segment]] * length
    weights /= sum_by(pool[segment], length)[pool[segment]]
    return HeatMap.of(street_graph(edges), middle, bandwidth, weights)
