"""Where the points of the working CRS fall among a raster's pixels."""

from dataclasses import dataclass, replace

import numpy as np
import pyproj

from geoppp.basics.arrays import Floats
from geoppp.basics.bounds import Bounds, lattice
from geoppp.basics.errors import InputError
from geoppp.basics.units import KM2
from geoppp.gis.covariates.bands import Band, Block
from geoppp.gis.crs import CrsLike, Frame, located_on_earth, parse_crs

NEARLY_LINEAR = 1e-6  # a judgement, in pixels: a mapping this close to linear is taken as linear


@dataclass(frozen=True)
class Lines:
    """The pixel borders of a raster that runs along the axes of the working CRS."""

    x: float  # any corner of a pixel
    y: float
    dx: float
    dy: float


@dataclass(frozen=True, eq=False)
class Placement:
    """The map from the working CRS to pixel coordinates, which is continuous over the study."""

    frame: Frame
    crs: pyproj.CRS | None  # the raster's, or None if it is the working CRS
    transform: tuple[float, ...]
    meridian: float | None = None  # for a raster in degrees, the study's longitude as it counts
    is_density: bool = False  # the values are per km², and not per pixel

    def position(self, xy: Floats) -> Floats:
        """The column and row (n, 2) of each point, counted in pixels from the raster's corner."""
        x, y = (xy if self.crs is None else self.frame.transform_to(xy, self.crs)).T
        a, b, c, d, e, f = self.transform
        with np.errstate(invalid="ignore"):  # a point that the raster's CRS cannot hold
            if self.meridian is not None:
                x = x - 360 * np.round((x - self.meridian) / 360)
            x, y = x - c, y - f
            return np.column_stack([e * x - b * y, a * y - d * x]) / (a * e - b * d)

    def pixel_area(self, xy: Floats) -> Floats:
        """The area in m² that a value is a count for, at each point: a pixel's, or a km²."""
        return np.full(len(xy), KM2) if self.is_density else self.ground_area(xy)

    def ground_area(self, xy: Floats) -> Floats:
        """The area in m² of a pixel at each point."""
        here = self.position(xy)
        east, north = (self.position(xy + step) - here for step in np.eye(2))
        with np.errstate(invalid="ignore"):
            return 1 / np.abs(east[:, 0] * north[:, 1] - east[:, 1] * north[:, 0])

    def block(self, bounds: Bounds, shape: tuple[int, int]) -> Block:
        """The pixels that ``bounds`` can reach. It is empty if they miss the raster."""
        position = self.position(lattice(bounds, 21))
        position = position[np.isfinite(position).all(axis=1)]
        if not len(position):
            return 0, 0, 0, 0
        left, top = np.clip(position.min(axis=0) - 2, 0, shape[::-1]).astype(int).tolist()
        right, bottom = np.clip(position.max(axis=0) + 3, 0, shape[::-1]).astype(int).tolist()
        return top, bottom, left, right

    def lines(self, bounds: Bounds) -> Lines | None:
        """The pixel borders, if they run north and east at even spacing across ``bounds``."""
        a, b, c, d, e, f = self.transform
        if self.crs is None:
            return Lines(c, f, abs(a), abs(e)) if b == d == 0 else None
        xy = lattice(bounds, 3)
        position = self.position(xy)
        if not np.isfinite(position).all() or (xy[-1] == xy[0]).any():
            return None
        per_metre = (position[-1] - position[0]) / (xy[-1] - xy[0])
        if np.abs(position[0] + (xy - xy[0]) * per_metre - position).max() > NEARLY_LINEAR:
            return None
        return Lines(*(xy[0] - position[0] % 1 / per_metre), *np.abs(1 / per_metre))


def place(band: Band, frame: Frame, declared: CrsLike, bounds: Bounds) -> Placement:
    """Place a band in the frame. ``declared`` is the CRS of inputs that carry none."""
    crs = _crs_of(band, frame, declared)
    same = crs is frame.crs or crs == frame.crs
    placement = Placement(frame, None if same else crs, band.transform)
    if crs is None or not crs.is_geographic:
        return placement
    longitude = frame.transform_to(lattice(bounds, 3)[4:5], crs)[0, 0]
    a, b, c = band.transform[:3]
    middle = c + (a * band.shape[1] + b * band.shape[0]) / 2
    return replace(placement, meridian=longitude - 360 * np.round((longitude - middle) / 360))


def _crs_of(band: Band, frame: Frame, declared: CrsLike) -> pyproj.CRS | None:
    crs = band.crs if band.crs is frame.crs else located_on_earth(band.crs)
    if frame.crs is None:
        if crs is not None:
            raise InputError(
                f"The raster ({band.name}) is in {crs.name}, but the other inputs are in plain "
                "metres. Name their CRS (crs=, --crs) in place of 'local'."
            )
        return None
    if (crs := crs or parse_crs(declared)) is None:
        raise InputError(
            f"The raster ({band.name}) has no CRS. Name it (crs=, --crs), end its path with "
            "|crs=CRS, or save the raster with one."
        )
    return crs
