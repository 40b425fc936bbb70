"""Ratios of observed to expected counts, which borrow from neighbouring areas and other periods."""

import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import sparse, special

from geoppp._util.arrays import Floats
from geoppp._util.grid import Grid, bounds_of, longer_side
from geoppp.stats.field.fit import fit_field
from geoppp.stats.field.likelihood import UnitCounts
from geoppp.stats.field.prior import Scales, Units, interpolation, node_grid
from geoppp.stats.posterior_rates import RatePosterior, smoothed_totals

NODES_ACROSS = (24, 64)  # a budget of time: between these, they are as close as small areas are
# How far an area's periods may differ, as a coefficient of variation, whose prior is flat.
_VARIATIONS = np.geomspace(0.005, 10, 35)


@dataclass(frozen=True, eq=False)
class _AreaCounts(UnitCounts):
    # Set on simulations of validation/rates.py. A few dozen areas seldom show that a variance is
    # nil, and if it were taken to be, the intervals would be far too narrow.
    prior: ClassVar = (0.15, 0.3)


def smoothed_in_space(
    observed: Floats, expected: Floats, xy: Floats, area: Floats, seed: int
) -> RatePosterior:
    """Of the ratios of a areas: a latent field at their centres, and an effect of each."""
    side = max(longer_side(bounds_of(xy)), math.sqrt(area.max()))
    spacing = float(np.clip(math.sqrt(np.quantile(area, 0.25)), *side / np.flip(NODES_ACROSS)))
    around = np.add(bounds_of(xy), spacing * np.array([-1, -1, 1, 1]))
    nodes = node_grid(Grid.covering(tuple(around), spacing), spacing)
    rows = sparse.hstack([interpolation(xy, nodes), sparse.eye_array(len(xy))], "csr")
    units = Units(rows, np.ones((len(xy), 1)), Scales.on(nodes), 0 * area, (len(xy),))
    offset = np.log(expected * observed.sum() / expected.sum())
    seen: UnitCounts = _AreaCounts(observed, offset, 1.0)
    posterior = fit_field(units, seen, seed)
    sizes = sparse.diags_array(observed + posterior.likelihood.shapes, format="csr")
    return smoothed_totals(posterior, sizes).per(expected)


class BorrowedShares(NamedTuple):
    """The posterior (a, t) of each area's shares."""

    mean: Floats
    variance: Floats
    borrowed: Floats  # the part of the mean that is from the usual shares


def borrowed_shares(observed: Floats, usual: Floats) -> BorrowedShares:
    """Each area's events (a, t) have Dirichlet shares about the ``usual`` ones (a, t)."""
    totals, seen = observed.sum(axis=1, keepdims=True), observed > 0
    weights = observed.shape[1] / _VARIATIONS**2  # in events, that an area's own are set against
    shares, counts = usual[seen], observed[seen]
    logs = [
        np.sum(special.gammaln(weight) - special.gammaln(weight + totals))
        - np.sum(special.gammaln(weight * shares) - special.gammaln(weight * shares + counts))
        for weight in weights
    ]
    chances = special.softmax(logs + np.log(_VARIATIONS))
    share, square, borrowed = np.zeros((3, *observed.shape))
    for weight, chance in zip(weights[chances > 1e-6], chances[chances > 1e-6], strict=True):
        mean = (weight * usual + observed) / (weight + totals)
        share += chance * mean
        square += chance * mean * (mean + (1 - mean) / (weight + totals + 1))
        borrowed += chance * weight * usual / (weight + totals)
    return BorrowedShares(share, (square - share**2).clip(1e-6 * share**2), borrowed / share)


def smoothed_in_time(whole: RatePosterior, observed: Floats, expected: Floats) -> RatePosterior:
    """Of the ratios (a × t,) in each period, given those over the ``whole`` of them."""
    in_periods = observed.sum(axis=0) + 0.5
    usual = (expected * in_periods / expected.sum(axis=0).clip(1e-300)).clip(1e-100)
    share = borrowed_shares(observed, usual / usual.sum(axis=1, keepdims=True))
    of_whole = whole.log_variance + special.zeta(2, whole.shape)
    of_period = share.borrowed**2 * (1 / in_periods - 1 / in_periods.sum())
    events = (whole.mean * expected.sum(axis=1))[:, None] * share.mean
    return RatePosterior(
        (events / np.where(expected > 0, expected, np.nan)).ravel(),
        (of_whole[:, None] + of_period).ravel(),
        (share.mean**2 / share.variance).ravel(),
    )
