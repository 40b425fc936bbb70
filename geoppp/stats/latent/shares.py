"""Smoothed probabilities of types, from the posterior of each type's field."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import expit, logit

from geoppp.basics.arrays import Floats, Ints
from geoppp.stats.core.estimating import summing_matrix
from geoppp.stats.latent.beliefs import ShareBelief
from geoppp.stats.latent.likelihoods import UnitShares, logistic_means
from geoppp.stats.latent.posterior import Posterior
from geoppp.stats.latent.units import LatentRows


class SharePlaces(NamedTuple):
    rows: LatentRows
    trend: Floats  # (n, types) the fitted probabilities, or NaN
    unit: Ints  # (n,) −1 in a cell with no event


class _AtPlaces(NamedTuple):
    mean: Floats
    slope: Floats  # of the mean, in the latent value
    of_effect: Floats  # the variance from the effect of the place's cell


def smoothed_shares(
    posteriors: Sequence[Posterior[UnitShares]], places: SharePlaces, means: sparse.csr_array | None
) -> list[ShareBelief]:
    """Of each type at the n places, or of the ``means`` (m, n) of those.

    There is a posterior for each type or, of two types, for the first.
    """
    count = len(places.unit)
    means = sparse.eye_array(count, format="csr") if means is None else means
    each = [
        _at(found, places, trend) for found, trend in zip(posteriors, places.trend.T, strict=False)
    ]
    total = 1.0 if len(each) == 1 else sum(one.mean for one in each)
    # The places in one cell share its effect.
    cell = np.unique(
        np.where(places.unit < 0, -1 - np.arange(count), places.unit), return_inverse=True
    )[1]
    by_cell = summing_matrix(cell, count, 1.0).T
    beliefs = []
    for found, one in zip(posteriors, each, strict=True):
        slopes, effects = (
            means.multiply(v / total).tocsr() for v in (one.slope, np.sqrt(one.of_effect))
        )
        variance = found.variance_of(places.rows.combined(slopes))
        variance += (effects @ by_cell).power(2).sum(axis=1)
        mean = np.where(means.sum(axis=1) > 0, means @ (one.mean / total), np.nan)
        beliefs.append(ShareBelief.of(mean, variance))
    if len(beliefs) == 1:
        beliefs.append(ShareBelief(1 - beliefs[0].mean, beliefs[0].size))
    return beliefs


def _at(found: Posterior[UnitShares], places: SharePlaces, trend: Floats) -> _AtPlaces:
    """A cell's own events move the odds of all its places alike."""
    seen, units, rows = found.likelihood, found.units, places.rows
    smooth = logistic_means(seen.offset + units.values(found.mean), found.rough_variance)[0]
    size = seen.totals + seen.shape
    own = (seen.observed + seen.shape * smooth) / size
    following = seen.shape / size * smooth * (1 - smooth) / (own * (1 - own))
    change, following, size = (
        np.append(values, empty)[places.unit]
        for values, empty in ((logit(own) - logit(smooth), 0), (following, 1), (size, seen.shape))
    )
    chance, slope = logistic_means(logit(trend) + rows.values(found.mean), found.variance_of(rows))
    mean = expit(logit(chance) + change)
    spread = mean * (1 - mean)
    return _AtPlaces(
        mean, spread * following * slope / (chance * (1 - chance)), spread / (size + 1)
    )
