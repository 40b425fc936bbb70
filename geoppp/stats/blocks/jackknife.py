"""The block jackknife for an estimating equation with k coefficients.

Leaving out block b moves the estimate by one Newton step, (H − H_b)⁻¹ U_b, where U_b and H_b are
the block's score and sensitivity. The covariance is the sum of those steps' outer products.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Bools, Floats, Ints
from geoppp.basics.progress import report
from geoppp.stats.core.estimating import EstimatingEquation
from geoppp.stats.core.tiling import Tiling, degrees_of_freedom

MOST_LEVERAGE = 0.8  # a judgement: a block with more of a contrast's information decides it
_BATCH_VALUES = 1 << 22  # a memory budget: values of the sensitivities held at once
_NULL = 1e-8  # for rounding: a contrast with a smaller share of the usual variance has none


@dataclass(frozen=True, eq=False)
class Deletions:
    """What leaving out each of G blocks does. Steps are in units of the Poisson errors."""

    tiling: Tiling
    root: Floats  # (k, k): turns those units into coefficients', as steps @ root
    blocks: Ints  # (G,) numbers in the tiling
    steps: Floats  # (G, k)
    shares: Floats  # (G, k): each coefficient's expected squared step, were events independent
    unseen: Floats  # (k, k): the information in contrasts that single blocks decide


@dataclass(frozen=True, eq=False)
class Spread:
    covariance: Floats  # (k, k)
    degrees: Floats  # (k,)
    borrowed: Bools  # (k,): whether much of the variance rests on the other coefficients'


def whitener(sensitivity: Floats) -> Floats:
    """R with R H Rᵀ = I, whatever the units of the coefficients."""
    scale = np.sqrt(np.diag(sensitivity))
    values, vectors = np.linalg.eigh((sensitivity + sensitivity.T) / 2 / np.outer(scale, scale))
    return (vectors / np.sqrt(values)).T / scale


def delete_blocks(equation: EstimatingEquation, tiling: Tiling) -> Deletions:
    """Leave out each block that holds a place."""
    root = whitener(equation.sensitivity)
    whole = root @ equation.sensitivity @ root.T
    blocks, steps, shares, unseen = [], [], [], np.zeros_like(whole)
    for numbers, scores, sensitivities in _batches(equation, tiling):
        leverages = root @ sensitivities @ root.T
        inverses, growth, held = _invert(whole - leverages, np.linalg.norm(leverages, axis=(1, 2)))
        blocks.append(numbers)
        steps.append(np.einsum("bij,bj->bi", inverses, scores @ root.T))
        shares.append((root * (growth @ root)).sum(axis=1).clip(0))
        unseen += held
    return Deletions(
        tiling, root, np.concatenate(blocks), np.vstack(steps), np.vstack(shares), unseen
    )


def spread(deletions: Deletions, correction: float = 1.0) -> Spread:
    """The coefficients' covariance: the sum of the steps' outer products, times ``correction``.

    The blocks say nothing of a contrast that one of them decides, such as that of a category
    within it. It takes its Poisson variance times the mean inflation of the other contrasts, so
    the covariance is always positive definite.
    """
    tiling, root = deletions.tiling, deletions.root
    weight = (tiling.step / tiling.size) ** 2  # one over the number of blocks that hold a place
    squares = deletions.steps.T @ deletions.steps * (weight * correction)
    unseen = weight * deletions.unseen
    inflation = max(np.trace(squares) / max(len(root) - np.trace(unseen), 1.0), 1.0)
    values, vectors = np.linalg.eigh(squares / inflation + unseen)
    null = vectors[:, values < _NULL]
    assumed = root.T @ (unseen + null @ null.T) @ root
    covariance = root.T @ squares @ root + inflation * assumed
    # The mean inflation comes from all the blocks, so the assumed part is shared among them.
    shares = weight * deletions.shares + np.diag(assumed) / len(deletions.shares)
    return Spread(
        (covariance + covariance.T) / 2,
        degrees_of_freedom(shares, tiling),
        np.diag(assumed) > 0.25 * (root**2).sum(axis=0),
    )


def _batches(equation: EstimatingEquation, tiling: Tiling) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Numbers, scores and sensitivities of the occupied blocks, a bounded number at a time."""
    room = max(_BATCH_VALUES // equation.sensitivity.size, 1)
    for layer, (labels, blocks) in enumerate(tiling.layers(equation.xy)):
        for start in range(0, len(blocks), room):
            report("Leaving out blocks", (layer + start / len(blocks)) / tiling.depth**2)
            numbers = blocks[start : start + room]
            inside = (labels >= start) & (labels < start + room)
            yield numbers, *equation.sums(np.where(inside, labels - start, -1), len(numbers))


def _invert(remainders: Floats, norms: Floats) -> tuple[Floats, Floats, Floats]:
    """Inverses of I − A_b (G, k, k) on the contrasts that the other blocks inform.

    Also what each inverse has over the identity there, and the information in the other contrasts.
    ``norms`` (G,) bounds the leverages A_b.
    """
    size = remainders.shape[1]
    inverses, unseen = np.empty_like(remainders), np.zeros((size, size))
    safe = norms < MOST_LEVERAGE
    inverses[safe] = np.linalg.inv(remainders[safe])
    growth = np.empty_like(inverses)
    growth[safe] = inverses[safe] - np.eye(size)
    for block in np.flatnonzero(~safe):
        left, values, right = np.linalg.svd(remainders[block])
        seen = values > 1 - MOST_LEVERAGE
        inverses[block] = (right[seen].T / values[seen]) @ left[:, seen].T
        growth[block] = inverses[block] - right[seen].T @ right[seen]
        unseen += (right[~seen].T * (1 - values[~seen])) @ right[~seen]
    return inverses, growth, unseen
