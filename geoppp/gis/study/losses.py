"""The events that were left out, by type or by group, and whether one of those bore the loss."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from geoppp.basics.arrays import Bools, Floats
from geoppp.gis.values.coercion import as_labels
from geoppp.notes.note import Note

# Judgements. A class that keeps less than this share of what the others keep has its odds or rate
# lowered by as much, which counts if chance would do that less often than the level.
_KEPT_RATIO, _LEVEL, _FEWEST_LOST = 0.95, 0.001, 3
_MOST_NAMED = 12


@dataclass(frozen=True, eq=False)
class Loss:
    reason: str  # it follows "left out"
    rows: pd.DataFrame


def losses_by(
    kept: pd.Series, lost: Sequence[tuple[str, pd.Series]], name: str
) -> tuple[Note, ...]:
    """Notes on the ``lost`` values of the column ``name``, each with its reason."""
    lost = [(reason, values) for reason, values in lost if values.notna().any()]
    if not lost:
        return ()
    parts = [kept, *(values for _, values in lost)]
    labels, _ = as_labels(pd.concat(parts, ignore_index=True), name)
    stage = np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    totals = labels.value_counts(sort=False)
    gone = labels[stage == 0].value_counts(sort=False) == 0
    counts = [labels[stage == index].value_counts(sort=False) for index in range(1, len(parts))]
    return tuple(
        loss_note(count, totals, gone, name, reason)
        for (reason, _), count in zip(lost, counts, strict=True)
        if count.any()
    )


def loss_note(lost: pd.Series, totals: pd.Series, gone: pd.Series, name: str, reason: str) -> Note:
    """By class: the events ``lost`` for one reason, of ``totals``, and whether none is left."""
    hit = lost[lost > 0]
    order = (hit / totals[hit.index]).sort_values(ascending=False, kind="stable").index

    def tally(classes: Iterable[str]) -> str:
        texts = [f"{each!r}: {lost[each]:,} of {totals[each]:,}" for each in classes]
        more = f", and {len(texts) - _MOST_NAMED:,} more" if len(texts) > _MOST_NAMED else ""
        return ", ".join(texts[:_MOST_NAMED]) + more

    advice = None
    if gone[order].any():
        advice = Note("class_lost", counts=tally(order[gone[order].to_numpy()]))
    elif _is_lopsided(lost.to_numpy(float), totals.to_numpy(float)).any():
        advice = Note("loss_lopsided")
    return Note("lost_by_class", name=name, reason=reason, counts=tally(order), advice=advice)


def _is_lopsided(lost: Floats, total: Floats) -> Bools:
    """Each class against all the others, by the likelihood ratio test of their two shares."""

    def log_likelihood(lost: Floats, total: Floats) -> Floats:
        share = lost / np.maximum(total, 1)
        return special.xlogy(lost, share) + special.xlogy(total - lost, 1 - share)

    others_lost, others = lost.sum() - lost, total.sum() - total
    apart = log_likelihood(lost, total) + log_likelihood(others_lost, others)
    statistic = 2 * (apart - log_likelihood(lost + others_lost, total + others))
    keeps_less = (total - lost) * others < _KEPT_RATIO * (others - others_lost) * total
    return keeps_less & (lost >= _FEWEST_LOST) & (statistic > special.chdtri(1, _LEVEL / len(lost)))
