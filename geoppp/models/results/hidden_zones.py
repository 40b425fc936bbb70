"""Zones with hidden counts, and the other areas in a file whose counts would give those back."""

from dataclasses import dataclass

import numpy as np
import shapely

from geoppp.basics.arrays import Bools, Floats
from geoppp.gis.cells.overlay import Geometries
from geoppp.models.results.small_counts import is_small, rows_to_hide, total_reveals
from geoppp.output.content import Counts

_SLIVER = 1e-3  # of a zone's area: less is a difference in how borders were drawn; a judgement


@dataclass(frozen=True, eq=False)
class HiddenZones:
    counts: Counts
    rows: Bools  # (r,) those that are hidden
    min_count: int

    def revealing(self, areas: Geometries, observed: Floats) -> Bools:
        """The areas whose count, set against those of the zones under them, leaves a small one."""
        polygons, sums = self.counts.zones, self.counts.sums
        assert polygons is not None and sums is not None
        totals, found = self.counts.values.sum(axis=1), np.zeros(len(areas), bool)
        area, zone = shapely.STRtree(polygons).query(areas, "intersects")
        overlap = shapely.intersection(areas[area], polygons[zone])
        share = shapely.area(overlap) / shapely.area(polygons[zone])
        for index, count in enumerate(observed):
            inside, touched = np.zeros((2, len(totals)), bool)
            inside[zone[(area == index) & (share > 1 - _SLIVER)]] = True
            touched[zone[(area == index) & (share > _SLIVER)]] = True
            gaps = [count - totals[inside & ~self.rows].sum(), totals[touched].sum() - count]
            found[index] = is_small(np.array(gaps), self.min_count).any()
            if not found[index] and (inside == touched).all() and (inside & self.rows).any():
                more = np.column_stack([sums, inside])
                found[index] = self._reveals(inside, more)
                sums = sums if found[index] else more
        return found

    def _reveals(self, inside: Bools, sums: Floats) -> bool:
        """Whether the total of the zones ``inside`` may not be known, beside these ``sums``."""
        parts = (self.counts.values[self.rows & side] for side in (inside, ~inside))
        return any(total_reveals(part, self.min_count).any() for part in parts) or bool(
            (rows_to_hide(self.counts.values, self.min_count, sums, self.rows) != self.rows).any()
        )
