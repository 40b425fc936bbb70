"""The places that results are given for: zones, the cells of a map, and the user's own rows."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geoppp._util.arrays import Floats, Ints
from geoppp._util.errors import InputError, counted, listed
from geoppp._util.grid import Grid
from geoppp._util.notes import Note, warnings_first
from geoppp.io.crs import parse_crs
from geoppp.io.inputs import InputLayer, notes_of, with_origin
from geoppp.io.names import beside
from geoppp.io.sources import Source
from geoppp.space.cells import cell_areas
from geoppp.space.cuts import FEW_CELLS, MAX_BOX_CELLS
from geoppp.space.location_checks import datum_notes
from geoppp.space.study import Study
from geoppp.space.window import Window, load_zones

MAP_CELLS = 60_000  # in the bounding box of a surface: set by hand, to look smooth


def residual_zones(
    study: Study, zones: Source | None, locate: Callable[[Window], Ints] | None = None
) -> tuple[Window, Ints, tuple[Note, ...]]:
    """The zones, by default the window's; the zone of each event, or −1; and the notes on them.

    ``locate`` finds the events' zones, if their places alone do not tell.
    """
    if zones is None:
        if study.window is None or study.zone is None:
            raise InputError(
                "Residuals need zones, and this fit has no window. Give polygons as zones= "
                "(--zones), or fit with window= (--window)."
            )
        return study.window, study.zone, ()
    frame = replace(study.frame, met={})
    layer, notes = load_zones(zones, frame, study.crs)
    notes += datum_notes(frame, study.bounds)
    zone = layer.locate(study.xy) if locate is None else locate(layer)
    if (zone < 0).all():
        raise InputError(
            f"No event lies in the zones of {layer.name}. Check their CRS and extent. If they "
            'carry no CRS, name it by ending their path with "|crs=EPSG:4326" or the like.'
        )
    if outside := int((zone < 0).sum()):
        notes += (Note("events_in_no_zone", events=outside, zones=layer.name),)
    if (
        outside > len(zone) / 2
        and study.crs is not None
        and layer.table.crs == parse_crs(study.crs)
    ):
        notes += (Note("most_in_no_zone", zones=layer.name),)
    return layer, zone, notes


def map_cells(study: Study, cell_size: float | None) -> tuple[Grid, Ints, Floats]:
    """A grid over the window or else the events' hull, its cells inside that, and their centres."""
    if study.window is not None:
        region = study.window.union
    else:
        region = shapely.convex_hull(shapely.linestrings(np.vstack([study.xy, study.xy[:1]])))
        region = region.buffer(max(region.length / 1000, 1.0))
    if cell_size is None:
        cell_size = _map_cell_size(region)
    grid = Grid.covering(region.bounds, cell_size)
    cells = np.flatnonzero(cell_areas(region, grid))
    centres = grid.centres(cells)
    shapely.prepare(region)
    inside = shapely.intersects_xy(region, *centres.T)
    return grid, cells[inside], centres[inside]


def _map_cell_size(region: shapely.Geometry) -> float:
    """Finer than usual where the region hardly fills its bounding box, as islands do."""
    box = region.envelope.area
    usual = float(f"{math.sqrt(box / MAP_CELLS):.1g}")
    needed = math.sqrt(max(region.area / FEW_CELLS, box / MAX_BOX_CELLS))
    return min(usual, float(f"{needed:.2g}"))


def unpredicted(values: Floats) -> tuple[Note, ...]:
    """A note that counts the points whose prediction is NaN."""
    missing = int(np.isnan(values).sum())
    return (Note("no_prediction", points=missing),) if missing else ()


def with_columns(
    rows: gpd.GeoDataFrame,
    columns: Mapping[str, Any],
    notes: Iterable[Note] = (),
    zones: Window | None = None,
) -> gpd.GeoDataFrame:
    """The user's rows with results beside them. The table carries its notes, for `notes_of`."""
    table, renamed = beside(rows, pd.DataFrame(columns, copy=False))
    table.attrs = {}
    name, paths = (zones.name, zones.paths) if zones else ("the points", ())
    earlier = () if zones else notes_of(rows)
    return with_origin(InputLayer(table, warnings_first([*earlier, *notes, *renamed]), name, paths))


@dataclass(frozen=True, eq=False, repr=False)
class Surface(Mapping[str, Floats]):
    """Maps on one north-up grid, as from `IntensityFit.surface`.

    It reads like the dict of its ``bands``. `Raster` takes one as a covariate.

    Attributes
    ----------
    bands : dict of arrays
        Each array (rows, columns) by its name. It is NaN outside the window.
    crs : pyproj.CRS or None
        The working CRS, or None for plain metres.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> surface = geoppp.kernel_density(events, window=tracts, bandwidth=200,
    ...                                 cell_size=100).surface()
    >>> surface["intensity"].ndim, surface.transform.a
    (2, 100.0)
    >>> list(surface.to_frame())
    ['intensity', 'geometry']
    """

    grid: Grid
    crs: pyproj.CRS | None
    bands: Mapping[str, Floats]

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __getitem__(self, name: str) -> Floats:
        return self.bands[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.bands)

    def __len__(self) -> int:
        return len(self.bands)

    def __repr__(self) -> str:
        cells = f"{self.grid.rows:,} by {counted(self.grid.columns, 'cell')} of {self.grid.dx:g} m"
        return f"<Surface of {cells}: {listed(self.bands)}>"

    @property
    def transform(self) -> Any:
        """The affine transform from (column, row) to (x, y), as rasterio takes it."""
        from rasterio.transform import Affine

        return Affine(*self.grid.transform)

    def to_frame(self) -> gpd.GeoDataFrame:
        """Turn the grid into points.

        Returns
        -------
        GeoDataFrame
            A point at the centre of each cell that has a value, with a column for each band.
        """
        columns = {name: band.ravel() for name, band in self.bands.items()}
        cells = np.flatnonzero(np.any([~np.isnan(band) for band in columns.values()], axis=0))
        points = gpd.points_from_xy(*self.grid.centres(cells).T, crs=self.crs)
        values = {name: band[cells] for name, band in columns.items()}
        return gpd.GeoDataFrame(values, geometry=points)


def surface_of_cells(
    grid: Grid, crs: pyproj.CRS | None, cells: Ints, values: Mapping[str, Floats]
) -> Surface:
    """A surface from the values of some cells."""
    bands = {name: np.full(grid.shape, np.nan) for name in values}
    for name, band in bands.items():
        band.flat[cells] = values[name]
    return Surface(grid, crs, bands)
