"""Simulated settings like real work, on which every kind of standard error is measured.

All lie in the simulated city: an irregular window with a lake, and covariates that are constant on
each of its 83 tracts. About 2,500 events are drawn each time.
"""

from dataclasses import dataclass
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree
from scipy.special import softmax

import geoppp
from geoppp._util.grid import Grid
from geoppp.stats.simulation import draw_field, lognormal_factor
from sample_data import make_city
from sample_data.make_city import BOUNDS, PIXEL

TERMS = ["Intercept", "log(income)", "renters"]
INTENSITY = [-2.8, -0.6, 1.2]  # log events per resident
MULTITYPE = {"Theft": [0.0, 0.0, 0.0], "Assault": [2.4, -0.8, 0.5], "Burglary": [-1.2, 0.3, -1.2]}
CELL_SIZE = 125.0  # metres: coarse, to keep the studies cheap


@dataclass(frozen=True)
class Setting:
    fields: tuple[tuple[float, float], ...] = ()  # log-Gaussian factors: variance, scale in metres
    snapped: bool = False  # to the nearest address in the same tract
    repeats: float = 0.0  # the mean number of further events that follow one at its own place


SETTINGS = {
    "no clustering": Setting(),
    "snapped, no clustering": Setting(snapped=True),
    "clustered": Setting(((0.6, 150.0),)),
    "snapped, clustered": Setting(((0.6, 150.0),), snapped=True),
    "repeat addresses": Setting(((0.3, 150.0),), snapped=True, repeats=0.5),
    "two scales": Setting(((0.8, 50.0), (0.12, 500.0))),  # no pair-correlation family fits
}


def fit_intensity(setting: str, random: np.random.Generator, **options):
    """An intensity fit to fresh events of a setting. ``options`` go to `geoppp.fit_intensity`."""
    xy = _draw(SETTINGS[setting], _rates(), random)
    options = {"exposure": "population", "cell_size": CELL_SIZE, **options}
    return geoppp.fit_intensity(_events(xy), f"~ {_RIGHT}", window=_tracts(), **options)


def fit_multitype(setting: str, random: np.random.Generator, **options):
    """A multitype fit to fresh events. Each type clusters on its own."""
    shares = softmax(_design() @ np.transpose(list(MULTITYPE.values())), axis=1)
    places = [_draw(SETTINGS[setting], _rates() * share, random) for share in shares.T]
    events = _events(np.vstack(places))
    events["offense"] = np.repeat(list(MULTITYPE), [len(xy) for xy in places])
    options = {"baseline": "Theft", **options}
    return geoppp.fit_multitype(events, f"offense ~ {_RIGHT}", window=_tracts(), **options)


def realised(setting: Setting, random: np.random.Generator, share: float = 1.0):
    """Fresh events, the tracts, and the truth behind the events: for each part of a pixel in a
    tract, its ``x``, ``y``, ``tract`` and ``residents``, and the ``events`` that it expects."""
    _, tract, centres = _pixels()
    mean, tracts = _means(setting, share * _rates(), random), _tracts()
    residents = (tracts.population / tracts.area).to_numpy()[tract] * _overlaps()
    events = mean * _overlaps() / PIXEL**2 * (1 + setting.repeats)
    truth = pd.DataFrame(centres, columns=["x", "y"])
    truth = truth.assign(tract=tract, residents=residents, events=events)
    return _events(_points(setting, mean, random)), tracts, truth


def scored(fit) -> pd.DataFrame:
    """The coefficients of either fit, with ``truth``, ``covered`` and ``slope`` columns."""
    table = fit.coefficients
    rows = (
        [MULTITYPE[kind] for kind in table["type"]] if "type" in table else [INTENSITY] * len(table)
    )
    truth = [row[TERMS.index(term)] for row, term in zip(rows, table.term, strict=True)]
    covered = (table.ci_low <= truth) & (table.ci_high >= truth)
    return table.assign(truth=truth, covered=covered, slope=table.term != "Intercept")


_RIGHT = " + ".join(TERMS[1:])
_city = cache(make_city.make_city)


@cache
def _tracts() -> gpd.GeoDataFrame:
    return _city().tracts[["population", "income", "renters", "geometry"]]


@cache
def _design() -> np.ndarray:
    tracts = _tracts()
    return np.column_stack([np.ones(len(tracts)), np.log(tracts.income), tracts.renters])


@cache
def _rates() -> np.ndarray:
    """Events per m² in each tract."""
    return (_tracts().population / _tracts().area).to_numpy() * np.exp(_design() @ INTENSITY)


@cache
def _pixels() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pixel, the tract and the pixel's centre of each pair that meets."""
    centres = make_city.pixel_centres()
    boxes = shapely.box(*(centres - PIXEL / 2).T, *(centres + PIXEL / 2).T)
    tract, pixel = shapely.STRtree(boxes).query(_tracts().geometry, "intersects")
    return pixel, tract, centres[pixel]


@cache
def _overlaps() -> np.ndarray:
    """The m² that each of those pairs shares."""
    _, tract, centres = _pixels()
    boxes = shapely.box(*(centres - PIXEL / 2).T, *(centres + PIXEL / 2).T)
    return shapely.area(boxes & np.asarray(_tracts().geometry.array)[tract])


@cache
def _addresses() -> KDTree:
    """With a third coordinate that keeps each event in its own tract."""
    addresses = _city().addresses
    return KDTree(np.column_stack([addresses, 1e5 * make_city.tract_of(_city(), addresses)]))


def _draw(setting: Setting, rates: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return _points(setting, _means(setting, rates, random), random)


def _means(setting: Setting, rates: np.ndarray, random: np.random.Generator) -> np.ndarray:
    pixel, tract, _ = _pixels()
    mean = rates[tract] * PIXEL**2 / (1 + setting.repeats)
    for variance, scale in setting.fields:
        field = draw_field(Grid.covering(BOUNDS, PIXEL), scale, random).ravel()[pixel]
        mean = mean * lognormal_factor(field, np.sqrt(variance))
    return mean


def _points(setting: Setting, mean: np.ndarray, random: np.random.Generator) -> np.ndarray:
    _, tract, centres = _pixels()
    rows = np.repeat(np.arange(len(mean)), random.poisson(mean))
    xy = centres[rows] + random.uniform(-PIXEL / 2, PIXEL / 2, (len(rows), 2))
    inside = shapely.contains_xy(np.asarray(_tracts().geometry.array)[tract[rows]], xy)
    xy, tract = xy[inside], tract[rows][inside]
    if setting.snapped:
        xy = _city().addresses[_addresses().query(np.column_stack([xy, 1e5 * tract]))[1]]
    return np.repeat(xy, random.geometric(1 / (1 + setting.repeats), len(xy)), axis=0)


def _events(xy: np.ndarray) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(geometry=shapely.points(xy), crs=make_city.CRS)
