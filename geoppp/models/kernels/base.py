"""What the two kernel maps share: their grid, and the face of their results."""

import math
import os
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, InputError, counted, require_positive
from geoppp.basics.grid import Grid
from geoppp.basics.limits import MAX_CELLS
from geoppp.gis.crs import CrsLike
from geoppp.gis.quadrature.cell_size import default_grid, sparse_window_notes
from geoppp.gis.reading.layers import Source
from geoppp.gis.study.study import Study, load_study
from geoppp.gis.study.window import Window
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.results.report import Report
from geoppp.models.results.result import Noted, Request, write
from geoppp.models.results.surface import Surface
from geoppp.models.results.text import aligned
from geoppp.notes.note import Note
from geoppp.output.content import Figure, Layer, Section
from geoppp.stats.core.sites import distinct_sites
from geoppp.stats.kernels.bandwidth import FEWEST_SITES
from geoppp.stats.kernels.smoothing import CELLS_PER_BANDWIDTH, too_narrow


@dataclass(frozen=True, eq=False, repr=False)
class KernelMap(Noted):
    """What the two kernel maps share.

    Attributes
    ----------
    bandwidth : float
        The standard deviation of the Gaussian kernel, in metres.
    """

    bandwidth: float
    _study: Study
    _surface: Surface
    _own_notes: tuple[Note, ...]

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

    @abstractmethod
    def plot(self) -> Figure:
        """The map, as a matplotlib figure."""

    def to_geopackage(
        self,
        path: str | os.PathLike[str],
        *,
        include: Iterable[Any] = (),
        overwrite: bool = False,
        min_count: int | None = None,
    ) -> list[str]:
        """Write the map as styled layers for QGIS. No event's location is written.

        Parameters
        ----------
        path : path
            The file to write, ending in ``.gpkg``.
        include : list
            A density's hotspots and score, to save too.
        overwrite : bool
            Replace a file that exists. An input is never replaced.
        min_count : int, optional
            Hide counts from 1 to one less than this, and what would reveal them. A density is made
            from pools of that many events. A risk map is blank where it rests on fewer.

        Returns
        -------
        list of str
            The names of the layers written.
        """
        options: Any = {"include": include, "overwrite": overwrite, "min_count": min_count}
        return write(self, geopackage=path, **options)

    def to_html(
        self,
        path: str | os.PathLike[str],
        *,
        include: Iterable[Any] = (),
        overwrite: bool = False,
        min_count: int | None = None,
    ) -> None:
        """Write a report in one file.

        Parameters
        ----------
        path : path
            The file to write, ending in ``.html``.
        include, overwrite, min_count
            As for `to_geopackage`.
        """
        write(self, page=path, include=include, overwrite=overwrite, min_count=min_count)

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
            (*study.notes, *shown._own_notes),
            json=lambda: shown._json(disclosure),
            layers=shown._layers,
            sections=lambda: shown._sections(disclosure),
            title=self._title(),
            model=self._model,
            n_events=self.n_events,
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
    def _without_small_counts(self, least: int) -> Self:
        """A map that marks no place with fewer events than ``least``."""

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
) -> tuple[Study, Window]:
    """Check the arguments of a kernel map, and read its events and window."""
    require_positive("bandwidth", bandwidth)
    require_positive("cell_size", cell_size)
    if window is None:
        raise InputError("A kernel map needs the polygons of the study area (window=, --window).")
    study = load_study(events, window, crs)
    assert study.window is not None
    return study, study.window


def count_sites(xy: Floats) -> int:
    """The number of distinct places, if they are enough to choose a bandwidth from."""
    if (sites := len(distinct_sites(xy)[0])) < FEWEST_SITES:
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
