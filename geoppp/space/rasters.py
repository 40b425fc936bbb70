"""A raster as a covariate: the pixel at each point, read only where it is needed."""

import os
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from geoppp._util.accept import unless_accepted
from geoppp._util.arrays import Floats, Ints, by_blocks
from geoppp._util.errors import InputError, counted, listed, suggest
from geoppp._util.grid import KM2, Bounds, lattice
from geoppp._util.limits import MAX_TERMS
from geoppp._util.notes import Note
from geoppp.io.coordinates import imposed_crs_note
from geoppp.io.crs import WGS84, CrsLike, Frame, located_on_earth, parse_crs
from geoppp.io.sources import existing_path, parse_address
from geoppp.space.covariates import Raster
from geoppp.space.study import Study


def _degree_axes(dataset: Any, path: Path) -> str | None:
    """Either "longitude first" or "latitude first", if the axes' CF units are degrees."""
    if dataset.driver != "netCDF":
        return None
    units = {
        key.removesuffix("#units"): unit.lower()
        for key, unit in dataset.tags().items()
        if key.endswith("#units")
    }
    east, north = (  # as "degrees_east" or "degreeE"
        [name for name, unit in units.items() if re.fullmatch(f"degrees?[_ ]*({way})", unit)]
        for way in ("east|e", "north|n")
    )
    if len(east) != 1 or len(north) != 1:
        return None
    left, _, right, _ = dataset.bounds
    for name, order in ((east[0], "longitude first"), (north[0], "latitude first")):
        values = _axis(path, name)
        if len(values) == dataset.width:
            # GDAL may move longitudes past 180 by a whole turn.
            offset = (values.mean() - (left + right) / 2 + 180) % 360 - 180
            if abs(offset) < abs(right - left) / dataset.width:
                return order
    return None


def _axis(path: Path, name: str) -> np.ndarray:
    import rasterio
    from rasterio.errors import RasterioError

    try:
        with (
            warnings.catch_warnings(action="ignore"),
            rasterio.open(f'NETCDF:"{path}":{name}') as axis,
        ):
            return axis.read(1).ravel()
    except RasterioError:
        return np.empty(0)


_ZIPPED_RASTERS = (".tif", ".tiff", ".asc", ".img", ".bil", ".flt", ".grd", ".jp2", "hdr.adf")

Block = tuple[int, int, int, int]  # first row, row past the last, first column, column past


@dataclass(frozen=True, eq=False)
class Band:
    """Where a band's pixels lie, and where to get them."""

    name: str  # for messages
    crs: pyproj.CRS | None
    transform: tuple[float, ...]  # x = a column + b row + c, y = d column + e row + f
    shape: tuple[int, int]
    notes: tuple[Note, ...] = ()
    path: Path | None = None
    address: str = ""  # what GDAL opens: the path, or one of the rasters in the file
    number: int = 1
    array: Floats | None = None  # the pixels, if they are not in a file

    def read(self, blocks: Sequence[Block]) -> Iterator[Floats]:
        """Each block's values with scale and offset applied, and NaN where there is no data."""
        if self.path is None:
            assert self.array is not None
            yield from (self.array[top:bottom, left:right] for top, bottom, left, right in blocks)
            return
        with _opened(self.address, self.name) as dataset:
            scale, offset = dataset.scales[self.number - 1], dataset.offsets[self.number - 1]
            for block in blocks:
                stored = dataset.read(self.number, window=(block[:2], block[2:]), masked=True)
                values = stored.astype(np.result_type(stored.dtype, np.float32)).filled(np.nan)
                if (scale, offset) != (1, 0):
                    # A code for no data stays as it is stored, so that it can still be known.
                    scaled = values.astype(float) * scale + offset
                    values = np.where(is_nodata_code(values), values, scaled)
                yield values


def is_nodata_code(values: Floats) -> Any:
    """Whether each value is one that GIS programs write for no data, and nothing else would."""
    codes = (-9999, -99999, -999999, -32767, -32768, -(2**31))
    return np.isin(values, codes) | (np.abs(values) > 1e30)


def open_band(source: object, band: int | str) -> Band:
    """Describe a band of a raster file, or of anything with ``grid``, ``crs`` and ``bands``."""
    if isinstance(source, str | os.PathLike):
        given = parse_address(source, None, "raster")
        if given.subsets or given.missing or given.encoding:
            raise InputError(f"Only |layername= and |crs= apply to a raster, unlike in {source!r}.")
        read = _file_band(existing_path(given.path, "raster").resolve(), given.layer or "", band)
        if given.crs is None:
            return read
        note = imposed_crs_note(read.crs, given.crs, read.name)
        return replace(read, crs=parse_crs(given.crs), notes=(*read.notes, note))
    if all(hasattr(source, member) for member in ("grid", "crs", "bands")):
        return _memory_band(source, band)
    raise InputError(
        f"A raster must be the path of a file or the surface() of a result, not a "
        f"{type(source).__name__}."
    )


def _memory_band(surface: Any, band: int | str) -> Band:
    grid, names, name = surface.grid, list(surface.bands), "a surface in memory"
    array = np.asarray(surface.bands[names[_band_number(band, names, name) - 1]], dtype=float)
    if array.shape != grid.shape:
        raise InputError(f"The surface has {array.shape} values for a grid of {grid.shape} cells.")
    return Band(name, surface.crs, grid.transform, grid.shape, array=array)


def _file_band(path: Path, layer: str, band: int | str) -> Band:
    address = _address(path, layer)
    with _opened(address, path.name) as dataset:
        if dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(
                f"{path.name} does not say where its pixels lie. Georeference it, or keep its "
                "world file beside it."
            )
        number = _band_number(band, dataset.descriptions, path.name)
        if "complex" in dataset.dtypes[number - 1]:
            raise InputError(f"{path.name} holds complex numbers. Save it with real values.")
        notes: tuple[Note, ...] = ()
        if dataset.count > 1:
            notes = (Note("band_used", raster=path.name, bands=dataset.count, band=number),)
        crs = pyproj.CRS.from_wkt(dataset.crs.to_wkt()) if dataset.crs else None
        transform = tuple(dataset.transform)[:6]
        if axes := _degree_axes(dataset, path):
            if axes == "latitude first":
                transform = transform[3:] + transform[:3]
            if crs is None:
                crs, notes = WGS84, (*notes, Note("raster_in_degrees", raster=path.name))
        return Band(path.name, crs, transform, dataset.shape, notes, path, address, number)


def _zipped_rasters(path: Path) -> dict[str, str]:
    """The address of each raster in a zip, by its name without the suffix."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [name for name in archive.namelist() if "__MACOSX" not in name]
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{path.name} cannot be read as a zip ({error}). Get it again.") from None
    rasters = [name for name in entries if name.lower().endswith(_ZIPPED_RASTERS)]
    if not rasters:
        raise InputError(f"{path.name} holds no raster, but {listed(entries, 5) or 'nothing'}.")
    stems = [Path(name).stem for name in rasters]
    names = stems if len(set(stems)) == len(stems) else rasters
    return {name: f"/vsizip/{{{path}}}/{entry}" for name, entry in zip(names, rasters, strict=True)}


def _address(path: Path, layer: str) -> str:
    """A zip, a GeoPackage or a netCDF file may hold several rasters; ``layer`` names one."""
    if path.suffix.lower() == ".zip":
        several = _zipped_rasters(path)
        if len(several) == 1 and not layer:
            return next(iter(several.values()))
        layer = layer if layer in several or not layer else Path(layer).stem
    else:
        with _opened(str(path), path.name) as dataset:
            several = {address.rpartition(":")[2]: address for address in dataset.subdatasets}
            if dataset.count:
                several[dataset.tags().get("IDENTIFIER", "")] = str(path)
                if not layer:
                    return str(path)
    if layer in several:
        return several[layer]
    if not layer:
        raise InputError(
            f"{path.name} holds several rasters ({listed(several)}). Name one, as in "
            f"'{path.name}|layername={next(iter(several), 'NAME')}'."
        )
    advice = suggest(layer, filter(None, several)) or "Leave out |layername=."
    raise InputError(f"There is no raster {layer!r} in {path.name}. {advice}")


def _band_number(band: int | str, names: Sequence[str | None], raster: str) -> int:
    if band in names:
        return names.index(band) + 1
    if isinstance(band, str):
        advice = suggest(band, filter(None, names)) or "Give the band's number."
        raise InputError(f"There is no band named {band!r} in {raster}. {advice}")
    if band > len(names):
        raise InputError(
            f"There is no band {band} in {raster}: it has {counted(len(names), 'band')}."
        )
    return band


@contextmanager
def _opened(address: str, name: str) -> Iterator[Any]:
    import rasterio
    from rasterio.errors import NotGeoreferencedWarning, RasterioError

    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
            dataset = rasterio.open(address)
        with dataset:
            yield dataset
    except RasterioError as error:
        raise InputError(
            f"{name} cannot be read as a raster ({error.__cause__ or error}). If it is a "
            "layer of points, lines or polygons, use Distance, Density or Polygons (--distance, "
            "--density, --polygons)."
        ) from error


NEARLY_LINEAR = 1e-6  # set by hand, in pixels: a mapping this close to linear is taken as linear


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

    def counted_area(self, xy: Floats) -> Floats:
        """The area in m² that a value is a count for, at each point: a pixel's, or a km²."""
        return np.full(len(xy), KM2) if self.is_density else self.pixel_area(xy)

    def pixel_area(self, xy: Floats) -> Floats:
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


def _place(band: Band, study: Study, is_density: bool) -> Placement:
    frame, bounds = study.frame, study.bounds
    crs = _crs_of(band, frame, study.crs)
    same = crs is frame.crs or crs == frame.crs
    placement = Placement(frame, None if same else crs, band.transform, is_density=is_density)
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


# Budgets of memory and time, in pixels.
HELD_PIXELS = 4_200_000  # a study area with no more than this is kept in memory
SURVEYED_PIXELS = 200_000_000  # one with more is only checked at the events and a few other places
TILE = 1024  # the side of what is read at once
# Set by hand.
FEW_VALUES = 32  # a raster of no more whole numbers than this may be classes, so is not averaged
SUSPECT_CODES = (-999, -128, 255, 999, 9999, 32767, 65535)  # may mean no data, or be real
ON_BORDER = 1e-7  # pixels: keeps a point on a border from rounding to the wrong side


@dataclass(frozen=True, eq=False)
class RasterField:
    """A band placed in the working CRS. Classes come out as their places in ``labels``."""

    band: Band
    placement: Placement
    pixel: float  # side in metres of a square as large as a pixel
    lines: Lines | None
    held: tuple[Block, Floats] | None = None
    is_classes: bool = False  # its values must never be blended
    codes: Mapping[int, int] | None = None
    labels: tuple[str, ...] | None = None

    def at(self, xy: Floats) -> Floats:
        """The pixel at each point (n, 2), or NaN."""
        return self.of_pixels(*by_blocks(self._pixels, xy, f"Reading {self.band.name}").T)

    def of_pixels(self, row: Ints, column: Ints) -> Floats:
        """The value of each pixel, or NaN where it has none or is beyond the raster."""
        values = self._stored(row, column)
        values[is_nodata_code(values)] = np.nan
        if self.codes is None:
            return values
        known, places = np.array(sorted(self.codes.items()), dtype=float).T
        nearest = np.searchsorted(known, values).clip(0, len(known) - 1)
        return np.where(known[nearest] == values, places[nearest], np.nan)

    def _pixels(self, xy: Floats) -> Ints:
        """Rows and columns (n, 2). A point on a border takes the later, as in GDAL, if any."""
        position = np.nan_to_num(self.placement.position(xy), nan=-1e9).clip(-1e9, 1e9)
        position -= 0.5 * (np.abs(position - self.band.shape[::-1]) <= ON_BORDER)
        return np.floor(position[:, ::-1] + ON_BORDER).astype(np.int64)

    def _stored(self, row: Ints, column: Ints) -> Floats:
        rows, columns = self.band.shape
        if self.placement.meridian is not None and self._columns_round_globe:
            column = column % self._columns_round_globe
        values = np.full(len(row), np.nan)
        wanted = (row >= 0) & (row < rows) & (column >= 0) & (column < columns)
        if self.held is not None:
            (top, bottom, left, right), pixels = self.held
            held = (row >= top) & (row < bottom) & (column >= left) & (column < right)
            values[held] = pixels[row[held] - top, column[held] - left]
            wanted &= ~held
        if wanted.any():
            values[wanted] = _read_scattered(self.band, row[wanted], column[wanted])
        return values

    @property
    def _columns_round_globe(self) -> int:
        """For an unrotated raster in degrees, the columns that would go once round the Earth."""
        step, skew = self.band.transform[:2]
        return round(360 / abs(step)) if skew == 0 else 0


def load_raster(
    raster: Raster, study: Study, *, is_classes: bool
) -> tuple[RasterField, tuple[Note, ...]]:
    """Open a raster over the study area, and check the values it has there."""
    band, bounds = open_band(raster.source, raster.band), study.bounds
    placement = _place(band, study, bool(raster.per_km2))
    block = placement.block(bounds, band.shape)
    size = (block[1] - block[0]) * (block[3] - block[2])
    if size == 0:
        raise InputError(
            f"The raster ({band.name}) does not reach the study area. Check that it is the right "
            "file, and that its CRS is the one its coordinates are in; |crs=CRS after its path "
            "names another."
        )
    pixel = float(np.sqrt(placement.pixel_area(lattice(bounds, 3)[4:5])[0]))
    held = None
    if size <= HELD_PIXELS or band.path is None:
        [pixels] = band.read([block])
        held = block, pixels
    field = RasterField(band, placement, pixel, placement.lines(bounds), held)

    if held is not None:
        seen = _distinct(held[1])
    elif size <= SURVEYED_PIXELS or raster.categories or is_classes:
        seen = np.concatenate([_distinct(pixels) for pixels in band.read(_tiles(block))])
    else:
        seen = _distinct(
            field._stored(*field._pixels(np.vstack([study.xy, lattice(bounds, 15)])).T)
        )
    seen = np.unique(seen)
    undeclared, seen = seen[is_nodata_code(seen)], seen[~is_nodata_code(seen)]
    if not len(seen):
        raise InputError(
            f"The raster ({band.name}) has no data in the study area. Check that it is the right "
            "file and band, and that its CRS is the one its coordinates are in."
        )
    notes = band.notes + tuple(Note("no_data_pixels", raster=band.name, code=c) for c in undeclared)
    if not (raster.categories or is_classes):
        notes += _suspect_code_notes(band.name, seen)
    is_classes |= len(seen) <= FEW_VALUES and bool((seen % 1 == 0).all())
    field = replace(field, is_classes=is_classes)
    return (_with_categories(field, raster, seen) if raster.categories else field), notes


def _distinct(pixels: Floats) -> Floats:
    """The distinct values or, if they are too many to be classes, enough from each end."""
    values = np.unique(pixels[~np.isnan(pixels)]).astype(float)
    most = 10 * MAX_TERMS
    return values if len(values) <= 2 * most else np.concatenate([values[:most], values[-most:]])


def _suspect_code_notes(name: str, seen: Floats) -> tuple[Note, ...]:
    """Refuse a usual code for no data that lies far from all the other values ``seen``."""
    if len(seen) <= 2:
        return ()
    return tuple(
        unless_accepted(
            Note("possible_no_data_pixels", raster=name, code=code, low=rest[0], high=rest[-1])
        )
        for code, rest in ((seen[0], seen[1:]), (seen[-1], seen[:-1]))
        if code in SUSPECT_CODES and np.abs(rest - code).min() > np.ptp(rest)
    )


def _with_categories(field: RasterField, raster: Raster, seen: Floats) -> RasterField:
    name, given = field.band.name, raster.categories
    if (seen % 1 != 0).any() or (given is True and len(seen) > MAX_TERMS):
        raise InputError(
            f"The raster ({name}) does not hold classes: those are at most {MAX_TERMS} whole "
            f"numbers, and it has many values from {seen[0]:g} to {seen[-1]:g}. Leave out "
            "categories=, or reclassify it."
        )
    present = [int(code) for code in seen]
    if not isinstance(given, Mapping):
        given = {code: str(code) for code in (present if isinstance(given, bool | None) else given)}
    if unknown := [code for code in present if code not in given]:
        raise InputError(
            f"The raster ({name}) has codes that categories= does not list: {listed(unknown)}. "
            "Add them, or declare a code that means no data as the raster's nodata value."
        )
    labels = tuple(dict.fromkeys(map(str, given.values())))
    codes = {int(code): labels.index(str(label)) for code, label in given.items()}
    return replace(field, is_classes=True, codes=codes, labels=labels)


def _tiles(block: Block) -> list[Block]:
    top, bottom, left, right = block
    return [
        (row, min(row + TILE, bottom), column, min(column + TILE, right))
        for row in range(top, bottom, TILE)
        for column in range(left, right, TILE)
    ]


def _read_scattered(band: Band, row: Ints, column: Ints) -> Floats:
    """Read single pixels, from the smallest part of each tile that holds some."""
    tile = row // TILE * (band.shape[1] // TILE + 1) + column // TILE
    order = np.argsort(tile, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(tile[order])) + 1)
    blocks = [
        (int(row[g].min()), int(row[g].max()) + 1, int(column[g].min()), int(column[g].max()) + 1)
        for g in groups
    ]
    values = np.empty(len(row))
    for pixels, group, block in zip(band.read(blocks), groups, blocks, strict=True):
        values[group] = pixels[row[group] - block[0], column[group] - block[2]]
    return values
