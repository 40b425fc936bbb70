"""Values on a grid, as results give them and as `Raster` takes them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import geopandas as gpd
import numpy as np
import pyproj

from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.errors import counted, listed
from geoppp.basics.grid import Grid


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

        return Affine(self.grid.dx, 0, self.grid.west, 0, -self.grid.dy, self.grid.north)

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
