"""The axes of a netCDF grid, which often names no CRS and may have latitude across."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np


def degree_axes(dataset: Any, path: Path) -> str | None:
    """ "longitude first" or "latitude first" if the CF units of the axes are degrees, else None."""
    if dataset.driver != "netCDF":
        return None
    units = {
        key[:-6]: unit.lower() for key, unit in dataset.tags().items() if key.endswith("#units")
    }
    east = [
        name for name, unit in units.items() if unit.startswith("degree") and _ends(unit, "east")
    ]
    north = [
        name for name, unit in units.items() if unit.startswith("degree") and _ends(unit, "north")
    ]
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


def _ends(unit: str, direction: str) -> bool:
    return unit.removeprefix("degree").removeprefix("s").lstrip("_ ") in (direction, direction[0])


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
