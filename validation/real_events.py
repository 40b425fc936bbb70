"""The real events of the studies of intervals, each with a model that an analyst might fit to them.

The rules of the default errors were set on `TUNING` alone.
"""

import os
from functools import cache
from pathlib import Path

import geopandas as gpd
import numpy as np
import shapely

import geoppp

TUNING = ("DC 2017", "bei", "chorley", "gorillas", "imdepi", "Vancouver")
HELD_OUT = ("DC 2024", "Chicago", "clmfires", "nbfires", "lansing", "burkitt")
UNTYPED = ("bei", "burkitt")
CELLS_ACROSS = 80  # finer than the finest placebo, and coarse enough for many runs
SAMPLES = Path(__file__).parents[1] / "sample_data"


@cache
def base_fit(name: str, method: str):
    """The model without a placebo. ``method`` is "multitype", "cl", "wcl" or "ql"."""
    events, options, terms, column, exposure = inputs_of(name)
    options = {**options, "se": "poisson"}
    if method == "multitype":
        return geoppp.fit_multitype(events, f"{column} ~ {terms}", **options)
    window = options["window"]
    bounds = (window.to_crs(window.estimate_utm_crs()) if window.crs else window).total_bounds
    size = float(np.max(bounds[2:] - bounds[:2]) / CELLS_ACROSS)
    options |= {"exposure": exposure, "method": method, "cell_size": size}
    return geoppp.fit_intensity(events, f"~ {terms}", **options)


@cache
def inputs_of(name: str):
    """The events, the options of both models, the terms, the column of types and any exposure."""
    return _LOADERS[name]()


def reference_file(*parts: str) -> Path:
    if not (folder := os.environ.get("GEOPPP_REFERENCE_DATA")):
        raise SystemExit("These data need GEOPPP_REFERENCE_DATA. Or use --only with bei.")
    return Path(folder, *parts)


def _dc(file: str, column: str, where: str | None = None):
    events = geoppp.read_events(reference_file("dc", file), where=where)
    window = gpd.read_file(reference_file("dc", "tracts.gpkg"))
    return events, {"window": window}, "renters + log(income)", column, "population"


def _bei():
    folder = SAMPLES / "bei"
    window = gpd.read_file(folder / "plot.gpkg").set_crs(None, allow_override=True)
    rasters = {name: folder / f"{name}.tif" for name in ("elev", "grad")}
    options = {"window": window, "covariates": rasters, "crs": "local"}
    return folder / "trees.csv", options, "elev + grad", None, None


def _chorley():
    folder = SAMPLES / "chorley"
    distance = {"incinerator": geoppp.Distance(folder / "incinerator.gpkg")}
    options = {"window": gpd.read_file(folder / "region.gpkg"), "covariates": distance}
    return folder / "cases.gpkg", options, "log(incinerator)", "cancer", None


def _gorillas():
    folder = SAMPLES / "gorillas"
    rasters = {name: folder / f"{name}.tif" for name in ("elevation", "waterdist")}
    options = {"window": gpd.read_file(folder / "sanctuary.gpkg"), "covariates": rasters}
    return folder / "nests.gpkg", options, "elevation + waterdist", "group", None


def _imdepi():
    events = geoppp.read_events(reference_file("imdepi", "cases.csv"), crs="EPSG:3035")
    window = gpd.read_file(reference_file("imdepi", "districts.gpkg"))
    return events, {"window": window}, "log(popdensity)", "type", "population"


def _vancouver():
    events = geoppp.read_events(reference_file("vancouver", "vancouver_thefts.csv.gz"), crs=32610)
    window = gpd.read_file(reference_file("vancouver", "vancouver_neighbourhoods.geojson"))
    return events, {"window": window[["name", "geometry"]]}, "1", "TYPE", None


def _chicago():
    folder = reference_file("chicago_assaults")
    where = "year(date) = 2019 and loc_cat in ('street', 'residence', 'retail', 'open space')"
    events = geoppp.read_events(folder / "chicago_aggravated_assaults.csv.gz", where=where)
    window = gpd.read_file(folder / "chicago_police_districts.kml")
    return events, {"window": window[["Name", "geometry"]]}, "1", "loc_cat", None


def from_spatstat(name: str):
    """The events and the window of a data set in validation/data."""
    folder = Path(__file__).parent / "data"
    outline = shapely.from_wkt((folder / f"{name}.wkt").read_text())
    events = geoppp.read_events(folder / f"{name}.csv.gz", crs="local")
    return events, {"window": gpd.GeoDataFrame(geometry=[outline]), "crs": "local"}


def _burkitt():
    events = geoppp.read_events(reference_file("burkitt", "cases.csv"), crs="local")
    window = gpd.read_file(reference_file("burkitt", "window.gpkg"))
    options = {"window": window.set_crs(None, allow_override=True), "crs": "local"}
    return events, options, "1", None, None


_LOADERS = {
    "DC 2017": lambda: _dc("incidents.csv", "offense"),
    "DC 2024": lambda: _dc("portal_export_2024.csv", "OFFENSE", "OFFENSE != 'ARSON'"),
    "bei": _bei,
    "chorley": _chorley,
    "gorillas": _gorillas,
    "imdepi": _imdepi,
    "Vancouver": _vancouver,
    "Chicago": _chicago,
    "clmfires": lambda: (*from_spatstat("clmfires"), "1", "cause", None),
    "nbfires": lambda: (*from_spatstat("nbfires"), "1", "kind", None),
    "lansing": lambda: (*from_spatstat("lansing"), "1", "species", None),
    "burkitt": _burkitt,
}
