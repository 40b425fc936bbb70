"""One band of a raster file or of an in-memory surface, read a block at a time."""

import os
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyproj

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, counted, listed, suggest
from geoppp.gis.covariates.netcdf import degree_axes
from geoppp.gis.crs import WGS84, parse_crs
from geoppp.gis.formats.sources import existing_path, parse_address
from geoppp.notes.note import Note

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
        found = _file_band(existing_path(given.path, "raster").resolve(), given.layer or "", band)
        return found if given.crs is None else _in_crs(found, given.crs)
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
    transform = (grid.dx, 0.0, grid.west, 0.0, -grid.dy, grid.north)
    return Band(name, surface.crs, transform, grid.shape, array=array)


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
        if axes := degree_axes(dataset, path):
            if axes == "latitude first":
                transform = transform[3:] + transform[:3]
            if crs is None:
                crs, notes = WGS84, (*notes, Note("raster_in_degrees", raster=path.name))
        return Band(path.name, crs, transform, dataset.shape, notes, path, address, number)


def _in_crs(band: Band, crs: str) -> Band:
    """The band in the CRS that follows its path, whichever it had."""
    given, note = parse_crs(crs), Note("crs_of_path", source=band.name, crs=crs)
    if band.crs and not (given and band.crs.equals(given, ignore_axis_order=True)):
        note = Note("crs_replaced", source=band.name, own=band.crs.name, crs=crs)
    return replace(band, crs=given, notes=(*band.notes, note))


def _zipped_rasters(path: Path) -> dict[str, str]:
    """The address of each raster in a zip, by its name without the suffix."""
    try:
        with zipfile.ZipFile(path) as archive:
            entries = [name for name in archive.namelist() if "__MACOSX" not in name]
    except (zipfile.BadZipFile, OSError) as error:
        raise InputError(f"{path.name} cannot be read as a zip ({error}). Get it again.") from None
    found = [name for name in entries if name.lower().endswith(_ZIPPED_RASTERS)]
    if not found:
        raise InputError(f"{path.name} holds no raster, but {listed(entries, 5) or 'nothing'}.")
    stems = [Path(name).stem for name in found]
    names = stems if len(set(stems)) == len(stems) else found
    return {name: f"/vsizip/{{{path}}}/{entry}" for name, entry in zip(names, found, strict=True)}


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
