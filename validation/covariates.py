"""Made-up covariates in the forms that users give them: rasters, facilities and polygons."""

from dataclasses import dataclass
from functools import cache

import geopandas as gpd
import numpy as np
import shapely
from scipy.spatial import KDTree

import geoppp
from geoppp._util.arrays import sum_by
from geoppp._util.grid import Grid, longer_side
from geoppp.space.zones import Surface
from validation.made_up import FEWEST_TRACTS, NAME, smooth_noise
from validation.real_events import base_fit

BREADTHS = {"fine": 50, "broad": 15, "very broad": 5}  # the window's width over the smoothing's
KINDS = (*BREADTHS, "binary", "distance", "tracts")
PIXELS_ACROSS, FACILITIES = 200, 30


@dataclass(frozen=True, eq=False)
class Ground:
    """A data set's usable events and its window, in the working CRS."""

    events: gpd.GeoDataFrame
    xy: np.ndarray
    pixels: Grid
    inside: np.ndarray  # (m, 2) the centres of those in the window
    tracts: gpd.GeoDataFrame
    tract: np.ndarray  # of each event, and then of each of those centres
    crs: object

    def noise(self, xy: np.ndarray, breadth: float, random: np.random.Generator) -> np.ndarray:
        at = (xy - self.pixels.bounds[:2]) / longer_side(self.pixels.bounds)
        return smooth_noise(at, 1 / breadth, random)

    def covariate(self, kind: str, random: np.random.Generator):
        """The covariate, its term, and the term's values at the events and over the window."""
        places = np.vstack([self.xy, self.inside])
        if kind == "distance":
            # Facilities lie outside the window too, or its edge would always be far from them.
            corners = np.reshape(self.pixels.bounds, (2, 2))
            low, high = corners + np.ptp(corners, axis=0) * [[-0.5], [0.5]]
            count = FACILITIES * 4 * self.pixels.size // len(self.inside)
            sites = random.uniform(low, high, (count, 2))
            layer = gpd.GeoDataFrame(geometry=shapely.points(sites), crs=self.crs)
            covariate, term = geoppp.Distance(layer), f"log({NAME})"
            values = np.log(KDTree(sites).query(places)[0])
        elif kind == "tracts":  # a field of any of the breadths, averaged over each
            values = self.noise(places, random.choice([50, 15]), random)[len(self.xy) :]
            count, inner = len(self.tracts), self.tract[len(self.xy) :]
            means = sum_by(inner, values, count) / np.bincount(inner, minlength=count).clip(1)
            covariate = geoppp.Polygons(self.tracts.assign(value=means), "value")
            term, values = NAME, means[self.tract]
        else:
            pixels = self.noise(self.pixels.centres(), BREADTHS.get(kind, 15), random)
            if kind == "binary":
                inner = pixels[self.pixels.cell_of(self.inside)]
                pixels = 1.0 * (pixels > np.quantile(inner, random.uniform(0.5, 0.8)))
            surface = Surface(self.pixels, self.crs, {NAME: pixels.reshape(self.pixels.shape)})
            covariate, term, values = (
                geoppp.Raster(surface),
                NAME,
                pixels[self.pixels.cell_of(places)],
            )
        return covariate, term, *np.split(values, [len(self.xy)])


@cache
def ground_of(name: str, model: str) -> Ground:
    study = base_fit(name, "cl" if model == "intensity" else model)._fitted.solution.study
    window, random = study.window, np.random.default_rng(0)
    side = longer_side(window.bounds) / PIXELS_ACROSS
    pixels = Grid.covering(np.add(window.bounds, [-side, -side, side, side]), side)
    inside = pixels.centres()[shapely.contains_xy(window.union, *pixels.centres().T)]
    polygons = window.polygons
    if len(polygons) < FEWEST_TRACTS:
        seeds = [random.choice(each, FEWEST_TRACTS // 2) for each in (study.xy, inside)]
        seeds = shapely.multipoints(np.vstack(seeds) + random.normal(0, side, (FEWEST_TRACTS, 2)))
        polygons = shapely.get_parts(shapely.voronoi_polygons(seeds, extend_to=window.union))
    tracts = gpd.GeoDataFrame(geometry=polygons, crs=study.frame.crs)
    tract = tracts.sindex.nearest(shapely.points(np.vstack([study.xy, inside])), False)[1]
    return Ground(study.events, study.xy, pixels, inside, tracts, tract, study.frame.crs)
