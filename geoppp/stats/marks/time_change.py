"""Changes of time that make a Poisson process homogeneous (Garner and Politis, §3.2 and §5).

Each gives the estimated cumulative intensity Λ at ``times`` (n,), as a share of its total over
the period from 0 to ``span``.
"""

import numpy as np

from geoppp.basics.arrays import Floats

MAX_KNOTS = 1_000_000  # a memory budget: pieces of the estimated intensity


def piecewise(times: Floats, span: float, bandwidth: float) -> Floats:
    """Method 1: the intensity is constant on pieces of about twice the bandwidth."""
    pieces = int(np.clip(round(span / (2 * bandwidth)), 1, MAX_KNOTS))
    counts, knots = np.histogram(times, pieces, (0, span))
    return _share(times, knots, counts)


def smoothed(times: Floats, span: float, bandwidth: float) -> Floats:
    """Method 2: the intensity is the rate over the part of the period within the bandwidth."""
    steps = int(np.clip(100 * span / bandwidth, 100, MAX_KNOTS))
    knots = np.linspace(0, span, steps + 1)
    middles, reach = (knots[1:] + knots[:-1]) / 2, max(bandwidth, span / steps)
    low, high = (middles - reach).clip(min=0), (middles + reach).clip(max=span)
    ordered = np.sort(times)
    counts = np.searchsorted(ordered, high, side="right") - np.searchsorted(ordered, low)
    return _share(times, knots, counts / (high - low))


def _share(times: Floats, knots: Floats, rates: Floats) -> Floats:
    return np.interp(times, knots, np.append(0, np.cumsum(rates)) / rates.sum())
