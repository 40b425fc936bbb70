"""What the two kernel maps share: their grid, and the face of their results."""

import math
import os
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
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
from geoppp.models.results.saving import Record, save_geopackage, save_report
from geoppp.models.results.surface import Surface
from geoppp.models.results.text import Noted, Summary, aligned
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
    _min_count: int = field(default=1, kw_only=True)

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
        shown = Disclosure(min_count=min_count)
        result = self._hiding(shown)
        parts = (result._layers(), result._record())
        return save_geopackage(path, *parts, include=include, overwrite=overwrite, disclosure=shown)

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
        shown = Disclosure(min_count=min_count)
        result = self._hiding(shown)
        parts = (result._title(), result._sections(), result._record())
        save_report(path, *parts, include=include, overwrite=overwrite, disclosure=shown)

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

    def _summary_parts(self) -> Summary:
        smoothing = f"Bandwidth {self.bandwidth:,g} m, cells of {self._surface.grid.dx:,g} m"
        notes = (*self._study.notes, *self._own_notes)
        return Summary([self._title(), smoothing], aligned(list(self._facts().items())), notes)

    def _hiding(self, disclosure: Disclosure) -> Self:
        disclosure.require_enough(self.n_events)
        if disclosure.least <= self._min_count:
            return self
        return replace(self._without_small_counts(disclosure.least), _min_count=disclosure.least)

    @abstractmethod
    def _without_small_counts(self, least: int) -> Self:
        """A map that marks no place with fewer events than ``least``."""

    def _record(self) -> Record:
        study, notes = self._study, self._summary_parts().notes
        return Record(self._model, study.inputs, study.paths, self._settings, notes, self.n_events)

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
    def _sections(self) -> list[Section]: ...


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
