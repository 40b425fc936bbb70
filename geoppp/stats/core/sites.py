"""The distinct places of events, many of which may share an address."""

import numpy as np

from geoppp.basics.arrays import Floats, Ints


def distinct_sites(xy: Floats) -> tuple[Floats, Ints, Ints]:
    """The distinct places (s, 2), each point's place, and the number of points at each."""
    keys = xy[:, 0] + 1j * xy[:, 1]
    places, site, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.column_stack([places.real, places.imag]), site, counts
