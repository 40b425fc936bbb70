"""Folds made of whole spatial blocks, so that a test set's neighbours stay out of its training."""

from dataclasses import dataclass

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.bounds import bounds_of
from geoppp.basics.errors import InputError, counted, require_count, require_positive
from geoppp.stats.core.tiling import Tiling, effective_count, size_for_count

BLOCKS_PER_FOLD = 6  # a judgement: their effective number, when the size is chosen here


@dataclass(frozen=True, eq=False)
class Folds:
    """The block and the fold of each of m places."""

    count: int
    size: float  # of a block, in metres
    block: Ints  # (m,)
    fold: Ints  # (m,)
    events: Floats  # (blocks,)

    def per_event(self, values: Floats) -> tuple[Floats, Floats]:
        """Totals of the blocks' ``values`` (blocks, r) per event, and their standard errors."""
        total, blocks = self.events.sum(), max(2.0, float(effective_count(self.events)))
        mean = values.sum(axis=0) / total
        squares = ((values - self.events[:, None] * mean) ** 2).sum(axis=0)
        return mean, np.sqrt(squares * blocks / (blocks - 1)) / total


def make_folds(xy: Floats, events: Floats, count: int, size: float | None, seed: int) -> Folds:
    """Deal the blocks of places (m, 2) to folds, so that each has a like share of ``events`` (m,).

    Blocks are dealt from the fullest down, a round at a time, in a random order in each round.
    """
    require_count("The number of folds", count, 2)
    require_positive("block_size", size)
    require_count("seed", seed, 0)
    bounds, used = bounds_of(xy), events > 0
    size = size or size_for_count(bounds, xy[used], events[used], BLOCKS_PER_FOLD * count)
    block, blocks = Tiling.covering(bounds, size).labels(xy)
    totals = sum_by(block, events, blocks)
    if (filled := int((totals > 0).sum())) < count:
        raise InputError(
            f"The events lie in only {counted(filled, 'block')} of {size:,.0f} m, too few for "
            f"{count} folds. Use smaller blocks (block_size=, --cv-block-size) or fewer folds."
        )
    rng = np.random.default_rng(seed)
    dealt = rng.permuted(np.tile(np.arange(count), (blocks // count + 1, 1)), axis=1).ravel()
    fold = np.empty(blocks, np.int64)
    fold[np.argsort(-totals, kind="stable")] = dealt[:blocks]
    return Folds(count, float(size), block, fold[block], totals)
