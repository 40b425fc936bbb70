"""The window cut wherever a polygon covariate changes."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely

from geoppp.basics.arrays import Floats, Ints
from geoppp.gis.cells.overlay import Geometries, areal
from geoppp.gis.covariates.polygons import ZoneField
from geoppp.gis.study.window import Window


@dataclass(frozen=True)
class Patches:
    """Polygons that tile the window, each within one polygon of every layer."""

    polygons: Geometries
    layers: tuple[Window, ...]  # the window comes first
    member: Ints  # (layers, patches) each patch's polygon in each layer, or -1 if it has none

    def polygon_in(self, field: ZoneField) -> Ints:
        """Each patch's polygon in the layer that ``field`` is a column of."""
        return self.member[[layer is field.layer for layer in self.layers].index(True)]

    def locate(self, xy: Floats, zone: Ints) -> Ints:
        """The patch of each point (n, 2), or -1 if no patch joins the polygons it lies in."""
        if len(self.layers) == 1:
            return zone
        others = [layer.locate(xy) for layer in self.layers[1:]]
        return match_rows(list(self.member), [zone, *others])


def cut_window(window: Window, fields: Iterable[object]) -> Patches:
    """Cut the window by each other layer that ``fields`` draw on."""
    others = {id(f.layer): f.layer for f in fields if isinstance(f, ZoneField) and not f.is_window}
    polygons, member = window.polygons, np.arange(len(window.polygons))[None]
    for layer in others.values():
        patch, polygon = shapely.STRtree(layer.polygons).query(polygons, predicate="intersects")
        shared = areal(shapely.intersection(polygons[patch], layer.polygons[polygon]))
        covered = np.bincount(patch, shapely.area(shared), minlength=len(polygons))
        short = np.flatnonzero(covered < shapely.area(polygons) * (1 - 1e-9))
        spans = zip(np.searchsorted(patch, short), np.searchsorted(patch, short + 1), strict=True)
        cover = [shapely.union_all(layer.polygons[polygon[start:stop]]) for start, stop in spans]
        rest = areal(shapely.difference(polygons[short], np.array(cover, dtype=object)))
        polygons = np.concatenate([shared, rest])
        member = np.vstack([member[:, [*patch, *short]], [*polygon, *[-1] * len(short)]])
        kept = shapely.area(polygons) > 0
        polygons, member = polygons[kept], member[:, kept]
    return Patches(polygons, (window, *others.values()), member)


def row_keys(columns: list[Ints | Floats]) -> Ints:
    """One number for each distinct row of ``columns``, rising with the first, which is whole."""
    key = columns[0].astype(np.int64)
    for column in columns[1:]:
        if column.dtype.kind == "f":
            column = np.unique(column, return_inverse=True)[1]
        column = column - column.min(initial=0)
        count = int(column.max(initial=0)) + 1
        if int(np.abs(key).max(initial=0)) * count >= 2**62:
            key = np.unique(key, return_inverse=True)[1]
        key = key * count + column
    return key


def match_rows(known: list[Ints | Floats], sought: list[Ints | Floats]) -> Ints:
    """For each row of the columns ``sought``, an equal row of ``known``, or -1."""
    pairs: Iterable[Any] = zip(known, sought, strict=True)
    keys = row_keys([np.concatenate(pair) for pair in pairs])
    have, want = np.split(keys, [len(known[0])])
    order = np.argsort(have, kind="stable")
    found = order[np.searchsorted(have[order], want).clip(max=len(have) - 1)]
    return np.where(have[found] == want, found, -1)
