"""The subsampling variance of an additive statistic (Biscio and Waagepetersen, 2018)."""

import numpy as np

from geoppp.basics.arrays import Floats


def subsampling_covariance(totals: Floats, areas: Floats, area: float) -> Floats:
    """The covariance (q, q) of the statistic on a window of ``area``, by equation (4.3).

    ``totals`` (G, q) is the statistic on each block, and ``areas`` (G,) is what each block has of
    the window. A block cut by the window's edge weighs in by its area, so with whole blocks this
    is ``area`` times (4.3) exactly.
    """
    deviations = centred(totals, areas)
    return deviations.T @ deviations * (area / areas.sum())


def jackknife_covariance(totals: Floats, areas: Floats, area: float) -> tuple[Floats, Floats]:
    """The same from leaving out each block, and the blocks' expected shares (G,) of it.

    A block pulls the mean towards itself, by its share of the window. This undoes that.
    """
    rest = 1 - areas / area
    steps = centred(totals, areas) / rest[:, None]
    return steps.T @ steps * (area / areas.sum()), areas / rest


def centred(totals: Floats, areas: Floats) -> Floats:
    """What each block's total (G, q) has over its area's share of them all."""
    return totals - np.outer(areas / areas.sum(), totals.sum(axis=0))
