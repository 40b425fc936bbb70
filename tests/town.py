"""Small street networks in plain metres, and events on them."""

import geopandas as gpd
import numpy as np
import shapely

from geoppp.io.crs import choose_frame
from geoppp.space.network import build_network, read_streets

BLOCK = 100.0


def lines(*paths, **columns):
    shapes = [shapely.LineString(p) if isinstance(p, list) else p for p in paths]
    return gpd.GeoDataFrame(columns, geometry=shapes)


def points(xy, **columns):
    return gpd.GeoDataFrame(columns, geometry=shapely.points(np.asarray(xy, float)))


def boxes(*bounds, **columns):
    return gpd.GeoDataFrame(columns, geometry=[shapely.box(*each) for each in bounds])


def grid_town(blocks=8, crooked=0.0, seed=0):
    """A segment for each side of a block, with ``avenue`` 1 for those that run north."""
    corners = BLOCK * np.stack(np.meshgrid(*[np.arange(blocks + 1.0)] * 2), -1)
    corners += np.random.default_rng(seed).normal(0, crooked, corners.shape)
    start = np.vstack([corners[:, :-1].reshape(-1, 2), corners[:-1].reshape(-1, 2)])
    end = np.vstack([corners[:, 1:].reshape(-1, 2), corners[1:].reshape(-1, 2)])
    shapes = shapely.linestrings(np.stack([start, end], axis=1))
    return gpd.GeoDataFrame({"avenue": np.repeat([0.0, 1.0], len(start) // 2)}, geometry=shapes)


def scatter(streets, count, seed=0, rate=1.0):
    """Events (count, 2) on the centre lines, and the row of each."""
    random, weight = np.random.default_rng(seed), streets.length.to_numpy() * rate
    row = random.choice(len(streets), count, p=weight / weight.sum())
    along = random.uniform(0.001, 0.999, count)
    shapes = shapely.line_interpolate_point(
        streets.geometry.to_numpy()[row], along, normalized=True
    )
    return shapely.get_coordinates(shapes), row


def network_of(streets):
    """The network, and the kinds of all its notes."""
    network, notes = build_network(
        read_streets(streets, "local"), choose_frame(np.zeros((1, 2)), None)
    )
    return network, {note.kind: note for note in (*notes, *network.route_notes)}
