"""Where each map lands on the ground in QGIS, with and without the plugin."""

import shutil

import geopandas as gpd
import numpy as np
import pyogrio
import pytest
import shapely

import geoppp

WEST, SOUTH, WIDTH, HEIGHT = 440_000, 4_630_000, 3000, 2000  # in UTM zone 16N
UNITS = {"degrees": ("EPSG:4326", 1e-5), "feet": ("EPSG:3435", 3.28), "local": (None, 1)}  # in 1 m
SLACK = 150  # metres: a cell, and the gap between the edge and the outermost event
QUICK = {"se": "poisson"}
GRID = {"cell_size": 100}
KINDS = {
    "intensity": lambda events, **o: geoppp.fit_intensity(events, "~ a", **QUICK, **GRID, **o),
    "multitype": lambda events, **o: geoppp.fit_multitype(events, "kind ~ a", **QUICK, **o),
    "density": lambda events, **o: geoppp.kernel_density(events, bandwidth=300, **GRID, **o),
    "risk": lambda events, **o: geoppp.relative_risk(
        events, "kind", case="x", bandwidth=400, permutations=19, **GRID, **o
    ),
    "groups": lambda events, **o: geoppp.fit_groups(
        geoppp.fit_intensity, events, "~ a", by="kind", **QUICK, **GRID, **o
    ),
}
MAPS = {
    "intensity": {"residuals", "intensity", "intensity_se"},
    "multitype": {"residuals", "probabilities"}
    | {f"probability_{kind}{ending}" for kind in "xy" for ending in ("", "_se")},
    "density": {"intensity"},
    "risk": {"log_risk", "probability", "p_pointwise", "p_adjusted"},
    "groups": {"residuals_x", "residuals_y"},
}


def town(crs):
    """Events spread evenly over three districts in a row."""
    xy = np.random.default_rng(0).random((400, 2)) * [WIDTH, HEIGHT] + [WEST, SOUTH]
    events = gpd.GeoDataFrame({"kind": ["x", "y"] * 200}, geometry=shapely.points(xy))
    edges = WEST + np.linspace(0, WIDTH, 4)
    boxes = shapely.box(edges[:-1], SOUTH, edges[1:], SOUTH + HEIGHT)
    window = gpd.GeoDataFrame({"a": [1.0, 3.0, 2.0]}, geometry=boxes)
    return [each.set_crs(32616).to_crs(crs) if crs else each for each in (events, window)]


@pytest.mark.parametrize("units", UNITS)
@pytest.mark.parametrize("kind", KINDS)
def test_each_map_lies_over_the_study_area(qgis, kind, units, tmp_path):
    crs, metre = UNITS[units]
    events, window = town(crs)
    result = KINDS[kind](events, window=window, crs=None if crs else "local")
    result.to_geopackage(tmp_path / "out.gpkg", **({"events": True} if kind == "multitype" else {}))
    (tmp_path / "sent on").mkdir()
    path = shutil.move(tmp_path / "out.gpkg", tmp_path / "sent on")
    vectors = set(pyogrio.list_layers(path)[:, 0])
    in_place = pytest.approx(list(window.total_bounds), abs=SLACK * metre)
    for way in ("by_plugin", "by_project", "by_hand_with_plugin", "by_hand"):
        places = qgis("places", path=path, way=way, crs=crs)
        assert set(places) == MAPS[kind], way
        for name, bounds in places.items():
            # Beside layers in another CRS, GDAL 3.12 gives a raster none. QGIS then marks it.
            may_lack_crs = way == "by_hand" and "residuals" in vectors and name not in vectors
            assert bounds == in_place or (may_lack_crs and bounds is None), (way, name)
