"""The global envelope test that orders curves by extreme rank length."""

from typing import NamedTuple

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.stats.core.inference import CONFIDENCE


class RankEnvelope(NamedTuple):
    """A 95% band (t,). The observed curve leaves it somewhere only if ``p_value`` ≤ 0.05."""

    low: Floats
    high: Floats
    p_value: float


def rank_envelope(observed: Floats, simulated: Floats) -> RankEnvelope:
    """Compare a curve (t,) with s simulated ones (s, t), at all t distances together."""
    curves = np.vstack([observed, simulated])
    # At each distance, a curve's rank from the nearer end. Tied curves share the mildest rank.
    from_below = np.column_stack([np.sort(c).searchsorted(c, "right") for c in curves.T])
    from_above = np.column_stack([np.sort(-c).searchsorted(-c, "right") for c in curves.T])
    ranks = np.sort(np.minimum(from_below, from_above), axis=1)
    # Rows in dictionary order: the most extreme rank decides, then how often it is reached.
    _, group, sizes = np.unique(ranks, axis=0, return_inverse=True, return_counts=True)
    as_extreme = np.cumsum(sizes)[group.ravel()] / len(curves)
    ordinary = curves[as_extreme > 1 - CONFIDENCE + 1e-12]
    return RankEnvelope(ordinary.min(axis=0), ordinary.max(axis=0), float(as_extreme[0]))
