"""Counts per polygon or per pixel, spread over the pieces so that their totals are kept."""

import re

import numpy as np
import shapely

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError
from geoppp.gis.cells.overlay import Mesh, coverage
from geoppp.gis.covariates.polygons import ZoneField
from geoppp.gis.covariates.rasters import RasterField
from geoppp.gis.covariates.sampler import Field
from geoppp.gis.quadrature.polygon_cuts import Patches

STRIP_PIXELS = 1_000_000  # a memory budget: pixels overlaid at once
_NOT_A_COUNT = re.compile(
    r"dens(ity|(?![a-z]))|(?<![a-z])(per|rate|pct|percent|share)(?![a-z])", re.I
)


def require_counts(name: str, field: Field) -> None:
    """Refuse an exposure whose field cannot hold counts."""
    if not isinstance(field, ZoneField | RasterField) or field.labels is not None:
        held = "a distance or a density" if field.labels is None else "classes"
        raise InputError(
            f"The exposure {name!r} holds {held}, but must be a count for each polygon or pixel, "
            "such as its residents (exposure=, --exposure)."
        )


def is_named_as_density(name: str) -> bool:
    """A density passes for counts, and only its name can give it away."""
    return bool(_NOT_A_COUNT.search(name))


def refuse_negative(name: str, counts: Floats) -> None:
    if (counts < 0).any():
        raise InputError(
            f"The exposure {name!r} goes down to {np.nanmin(counts):g}, but a count cannot be "
            "negative. If that is a code for no data, make it blank in the file."
        )


def rescaling(raster: RasterField, patches: Patches, sampled: Floats) -> Floats:
    """The factor for each patch that turns its ``sampled`` total of a raster into the true one.

    What lies in a patch so small that sampling found nothing goes to the rest of its zone or,
    failing that, of the window.
    """
    true, factor = _patch_totals(raster, patches), np.ones(len(sampled))
    for group in (np.arange(len(sampled)), patches.member[0], np.zeros(len(sampled), int)):
        have, want = np.bincount(group, sampled * factor), np.bincount(group, true)
        factor *= np.divide(want, have, out=np.ones(len(have)), where=have > 0)[group]
    return factor


def _patch_totals(raster: RasterField, patches: Patches) -> Floats:
    """Each patch's exact share of the pixels' counts, by an overlay in the raster's own grid."""
    west, south, east, north = patches.layers[0].bounds
    # Straight edges bend in another CRS.
    bendable = shapely.segmentize(patches.polygons, max(east - west, north - south) / 200)
    polygons = shapely.transform(bendable, lambda xy: raster.placement.position(xy) * [1, -1])
    left, bottom, right, top = shapely.total_bounds(polygons)
    left, top = int(np.floor(left)), int(np.ceil(top))
    mesh = Mesh(left, top, np.arange(right - left + 1), np.arange(top - bottom + 1))
    cover, totals = coverage(polygons, mesh), np.zeros(len(polygons))
    step = max(1, STRIP_PIXELS // len(mesh.across))
    for start in range(0, len(mesh.down), step):
        parts = cover.parts(start, start + step)
        counts = np.nan_to_num(raster.of_pixels(parts.row - top, parts.column + left))
        totals += np.bincount(parts.polygon, counts * parts.area, minlength=len(totals))
    return totals
