"""Signs that dates tell of how the events were recorded, and not of when they happened."""

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.days import YEAR_DAYS, day_text, moments_of
from geoppp.models.formulas.parsing import Formula
from geoppp.models.intensity.rows import Period
from geoppp.notes.note import Note

# Judgements.
MISSED = 15  # events, over the counts' dispersion: chance all but never leaves out so many
THIN, NEARLY_EMPTY = 0.25, 0.1  # shares of the usual rate: within the period, and at its ends
NEARBY_STEPS = 28  # days or months on each side of a gap, which give the usual rate
NEARBY_SPANS = 12  # likewise weeks or months, beside one that has few events
HEAP_Z = 5.0
FIRST_DAY_RATIO, MIDNIGHT_RATIO = 1.3, 2.0  # to other days, and to other full hours
SEASONS_APART = 2 * YEAR_DAYS - 1  # in a shorter period, a trend may be the season


def recording_notes(
    in_cells: Floats, days: Floats, period: Period, formula: Formula
) -> tuple[Note, ...]:
    """From the count (T,) in each cell of the period, and the events' dates."""
    steps = period.stretches(period.precision.replace("clock", "day"))
    counts = steps.totals(in_cells)
    dispersion = _dispersion(counts)
    first, stop = (_thin_end(each, dispersion) for each in (counts, counts[::-1]))
    stop = max(len(counts) - stop, first + 1)
    notes = []
    if first or stop < len(counts):
        filled = f"{day_text(steps.edges[first])}/{day_text(steps.edges[stop] - 1)}"
        outside = int(counts.sum() - counts[first:stop].sum())
        notes.append(Note("period_not_filled", period=period.text, filled=filled, events=outside))
    counts, edges = counts[first:stop], steps.edges[first : stop + 1]
    if gaps := _gaps(counts, edges, dispersion, 7 if steps.every == "day" else 1):
        notes.append(Note("gaps_in_record", gaps=gaps))
    if steps.every == "day":
        notes += _first_day_notes(counts, edges[:-1], dispersion)
    if period.precision == "clock":
        notes += midnight_notes(days, period.name, formula)
    return (*notes, *season_notes(period.stop - period.start, formula))


def midnight_notes(days: Floats, name: str, formula: Formula) -> list[Note]:
    minute = np.round(days % 1 * 1440, 3)
    on_the_hour = np.bincount((minute[minute % 60 == 0] // 60).astype(int), minlength=24)
    events, usual = on_the_hour[0], np.median(on_the_hour[1:])
    if events < max(MIDNIGHT_RATIO * usual, usual + HEAP_Z * np.sqrt(usual + 4)):
        return []
    if formula.is_hourly:
        return [Note("many_midnights", rows=events, total=len(days), name=name)]
    return [Note("midnights_unused", rows=events, total=len(days), name=name)]


def season_notes(length: float, formula: Formula) -> list[Note]:
    """For a period of that many days. A product with a place is set against other places."""
    functions = {function for function, _, _ in formula.time_calls}
    crossed = {f.text for term in formula.terms if len(term.factors) > 1 for f in term.factors}
    terms = [
        term.label
        for term in formula.terms
        if len(term.factors) == 1
        and term.factors[0].time_functions & {"trend", "after"}
        and term.label not in crossed
    ]
    if terms and length < SEASONS_APART and not functions & {"season", "month"}:
        return [Note("change_may_be_season", terms=terms)]
    return []


def _dispersion(counts: Floats) -> float:
    """Of one step's count about its neighbours', so that trends and gaps hardly raise it."""
    pairs = counts[1:] + counts[:-1]
    return max(float(np.sum(np.diff(counts) ** 2) / max(pairs.sum(), 1)), 1.0)


def _thin_end(counts: Floats, dispersion: float) -> int:
    """How many of the first steps are nearly empty: the cut that best parts two rates."""
    if len(counts) < 3:
        return 0
    early, steps = np.cumsum(counts)[:-1], np.arange(1, len(counts))
    late, rate = counts.sum() - early, counts.mean()
    usual = late / (len(counts) - steps) * steps
    is_thin = (early <= NEARLY_EMPTY * usual) & (rate * steps - early >= MISSED * dispersion)
    fit = early * np.log(early.clip(1) / steps) + late * np.log(late.clip(1) / steps[::-1])
    return int(steps[is_thin][fit[is_thin].argmax()]) if is_thin.any() else 0


def _gaps(counts: Floats, edges: Floats, dispersion: float, span: int) -> list[str]:
    """Runs with no event, and spans with few, where the rate on both sides promised many."""
    gap = np.zeros(len(counts), bool)
    for first, stop in _runs(counts == 0):
        sides = (counts[max(first - NEARBY_STEPS, 0) : first], counts[stop : stop + NEARBY_STEPS])
        usual = min((side.mean() for side in sides if len(side)), default=0)
        gap[first:stop] = usual * (stop - first) >= MISSED * dispersion
    sums = pd.Series(counts).rolling(span).sum()
    behind, ahead = (
        each.rolling(NEARBY_SPANS * span, min_periods=1).median().shift(span).sort_index()
        for each in (sums, sums[::-1])
    )
    usual = np.fmin(behind, ahead)
    thin = (sums <= THIN * usual) & (usual - sums >= 2 * MISSED * dispersion)
    for last in np.flatnonzero(thin):
        own = slice(last - span + 1, last + 1)
        gap[own] |= counts[own] <= 2 * THIN * usual[last] / span
    days = [(day_text(edges[first]), day_text(edges[stop] - 1)) for first, stop in _runs(gap)]
    return [" to ".join(dict.fromkeys(ends)) for ends in days]


def _runs(marked: Bools) -> list[list[int]]:
    """The first step of each run of marked ones, and the step after its last."""
    return np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2).tolist()


def _first_day_notes(counts: Floats, days: Floats, dispersion: float) -> list[Note]:
    is_first = pd.DatetimeIndex(moments_of(days)).day == 1
    if is_first.sum() < 2:
        return []
    others = counts[~is_first]
    events, usual = counts[is_first].sum(), others.mean() * is_first.sum()
    spread = np.sqrt(usual * min(dispersion, _dispersion(others)) + 4)
    if events < max(FIRST_DAY_RATIO * usual, usual + HEAP_Z * spread):
        return []
    return [Note("many_first_days", events=int(events), usual=usual)]
