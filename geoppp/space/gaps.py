"""Gaps in a record: places and runs of days with next to no events, where many were due.

An outbreak, a season or a cluster leaves emptiness too, but fades into it. A gap in the records is
abrupt: right up to its edge, events come as steadily as anywhere. So each test here asks that the
emptiness be sharply bounded, and that it be beyond chance given how uneven the recorded part is.
The thresholds are tried in validation/refusals.py.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import special

from geoppp._util.arrays import Bools, Floats, Ints, sum_by

LEVEL = 1e-7  # strict, since every zone and every run of days is tried
THIN = 0.2  # a run of days with less than this share of the usual rate has next to no events
MATERIAL = 0.01  # a gap that would hold less than this share of the events changes nothing
_SLACK, _FILLED = 1 / 3, 0.75  # of the events due in a cell, and of the cells that must have those
_EVEN = 5 / 6  # the same share of cells, for a part that is evenly filled
_MAX_CELLS, _MIN_CELLS, _EVENTS_A_CELL = 40, 6, 5
_STRAYS = 0.03  # of the events: so few beyond a gap do not show that the record goes on
_STEADY = 0.75  # of the usual time between events
_BAND = 0.15  # the share of an area that is its edge
_EDGE_EVENTS, _EDGE_DAYS, _EDGE_LEVEL = 30, 60, 1e-4  # beside a gap, to show that it is abrupt
_SHORTEST_DAYS, _MAX_RUNS = 5, 4


def is_beyond_chance(counts: Floats, sizes: Floats, events: float, size: float) -> bool:
    """Whether so few ``events`` in a ``size`` are, given the counts of cells of other sizes.

    Cells are taken to be negative binomial, with the dispersion that these show. Their rate is
    itself an estimate, whose variance is added.
    """
    cells, due = len(counts), sizes * counts.sum() / sizes.sum()
    squares = np.sum((counts - due) ** 2) * cells / max(cells - 1, 1)
    excess = max((squares - due.sum()) / (due @ due), 1 / max(cells, _MIN_CELLS) ** 2)
    shape = 1 / (excess * (min(sizes.mean() / size, 1) + 1 / cells) + 1 / counts.sum())
    mean = size * counts.sum() / sizes.sum()
    return bool(special.betainc(shape, events + 1, shape / (shape + mean)) < LEVEL)


class Edge(IntEnum):
    """How plainly events stop at a border."""

    NONE = 0  # they do not fill what is within it, or chance explains the rest
    SOFT = 1  # they fill it, but fade towards the border
    REACHED = 2  # on the whole, they come right up to it
    EVEN = 3  # and nearly all that is within it has its share, unlike among clusters
    SHARP = 4  # they come up to it all along


def edge_of(places: Floats, counts: Floats, empty: Bools) -> Edge:
    """That between the ``empty`` places (m, 2) and the others.

    The places are equally likely to have events, and ``counts`` (m,) has those nearest to each.
    """
    from scipy.spatial import KDTree

    strays, inside, counts = counts[empty].sum(), places[~empty], counts[~empty]
    cell = equal_cells(inside, np.clip(counts.sum() / _EVENTS_A_CELL, _MIN_CELLS, _MAX_CELLS))
    held, sizes = sum_by(cell, counts), np.bincount(cell).astype(float)
    if np.mean(held > 0) < _FILLED or not is_beyond_chance(held, sizes, strays, empty.sum()):
        return Edge.NONE
    distance = KDTree(places[empty]).query(inside)[0]
    band = distance <= np.quantile(distance, _BAND) * (1 + 1e-9)
    if counts[band].mean() < _SLACK * counts.mean():
        return Edge.SOFT
    cell = equal_cells(inside[band], min(counts.sum() * _BAND / _EVENTS_A_CELL, 2 * _MIN_CELLS))
    rates = sum_by(cell, counts[band]) / np.bincount(cell) / counts.mean()
    is_sharp = len(rates) >= _MIN_CELLS and np.quantile(rates, 1 - _FILLED) >= _SLACK
    if is_sharp and np.median(rates) >= 2 * _SLACK:
        return Edge.SHARP
    return Edge.EVEN if np.mean(held >= _SLACK * sizes * counts.mean()) >= _EVEN else Edge.REACHED


def is_filled(counts: Floats, lengths: Floats, share: float) -> bool:
    """Whether this ``share`` of a series, in up to a dozen parts, has events as they are due."""
    held, sizes = _in_parts(counts, lengths, min(counts.sum() / _EVENTS_A_CELL / 2, 2 * _MIN_CELLS))
    return bool(np.mean(held >= _SLACK * sizes * held.sum() / sizes.sum()) >= share)


def _in_parts(counts: Floats, lengths: Floats, parts: float) -> tuple[Floats, Floats]:
    starts = (lengths.cumsum() - lengths) * int(max(parts, _MIN_CELLS)) // lengths.sum()
    part = np.unique(starts, return_inverse=True)[1]
    return sum_by(part, counts), sum_by(part, lengths)


def is_steady(xy: Floats, days: Floats) -> bool:
    """Whether neighbouring events (n, 2) are as far apart in time as any, unlike in outbreaks."""
    from scipy.spatial import KDTree

    rank = np.searchsorted(np.sort(days), days)
    nearest = KDTree(xy).query(xy, k=min(_EVENTS_A_CELL + 1, len(xy)))[1][:, 1:]
    others = np.random.default_rng(0).integers(len(xy), size=nearest.shape)
    near, usual = (np.abs(rank[each] - rank[:, None]).sum() for each in (nearest, others))
    return bool(near >= _STEADY * usual)


def equal_cells(places: Floats, cells: float) -> Ints:
    """A cell for each place (m, 2), made by halving across the longer side."""
    cells = int(min(cells, len(places)))
    if cells < 2:
        return np.zeros(len(places), np.int64)
    order = np.argsort(places[:, np.ptp(places, axis=0).argmax()], kind="stable")
    near, far = np.split(order, [len(places) * (half := cells // 2) // cells])
    cell = np.empty(len(places), np.int64)
    cell[near], cell[far] = (
        equal_cells(places[near], half),
        half + equal_cells(places[far], cells - half),
    )
    return cell


class Gap(NamedTuple):
    first: int  # step
    stop: int  # the step after its last
    events: float
    due: float  # the events that it would have at the usual rate


def gaps_in(counts: Floats, lengths: Floats, *, has_control: bool) -> Iterator[Gap]:
    """The abrupt gaps in the counts of steps of time with these lengths, in days.

    Without other places as a control, a season is told from a gap only by the days at its edge.
    """
    outside, between_ends, runs = (
        np.ones(len(counts), bool),
        np.ones(len(counts), bool),
        list[slice](),
    )
    while len(runs) < _MAX_RUNS and (run := _thinnest_run(counts, lengths, outside)):
        runs.append(run)
        outside[run] = False
        between_ends[run] = run.start > 0 and run.stop < len(counts)
    for run in runs:
        recorded = between_ends.copy()
        recorded[run] = False
        if gap := _as_gap(counts, lengths, recorded, run, has_control):
            yield gap


def _thinnest_run(counts: Floats, lengths: Floats, among: Bools) -> slice | None:
    """By the likelihood ratio of a tenth of the rate. Beyond it, stray events join it."""
    rest = among
    for _ in range(2):  # the second time, the rate is that outside the run
        scores = 0.9 * counts[rest].sum() / lengths[rest].sum() * lengths - np.log(10) * counts
        first, stop = best_run(np.where(among, scores, -np.abs(scores).sum()))
        rest = among.copy()
        rest[first:stop] = False
        if not counts[rest].any() or scores[first:stop].sum() < -np.log(LEVEL) / 2:
            return None
    if counts[:first].sum() <= _STRAYS * min(counts.sum(), scores[first:stop].sum()):
        first = 0
    if counts[stop:].sum() <= _STRAYS * min(counts.sum(), scores[first:stop].sum()):
        stop = len(counts)
    return slice(first, stop)


def best_run(scores: Floats) -> tuple[int, int]:
    """The first step of the run with the highest total, and the step after its last."""
    totals = np.append(0, scores.cumsum())
    stop = int((totals - np.minimum.accumulate(totals)).argmax())
    return int(totals[: stop + 1].argmin()), stop


def _as_gap(
    counts: Floats, lengths: Floats, recorded: Bools, run: slice, has_control: bool
) -> Gap | None:
    first, stop, events, length = run.start, run.stop, counts[run].sum(), lengths[run].sum()
    series = counts[recorded], lengths[recorded]
    if not series[0].any() or length < _SHORTEST_DAYS or not is_filled(*series, 0.9):
        return None
    rate = series[0].sum() / series[1].sum()
    days = _EDGE_EVENTS / rate if has_control else min(_EDGE_EVENTS / rate, _EDGE_DAYS)
    days = max(days, min(7, series[1].sum() / _MIN_CELLS))
    edge = int(np.ceil(days / lengths[recorded].mean()))
    inward = min(edge, stop - first)
    sides = [
        (slice(max(first - edge, 0), first), slice(first, first + inward)),
        (slice(stop, stop + edge), slice(stop - inward, stop)),
    ]
    for outside, inside in sides:
        if lengths[outside].any():
            beside, within = (
                counts[part].sum() / lengths[part].sum() for part in (outside, inside)
            )
            chance = special.betainc(
                counts[outside].sum(), within * lengths[outside].sum() + 1, 0.5
            )
            if (
                beside < rate / 2
                or within > _SLACK * beside
                or not (has_control or chance < _EDGE_LEVEL)
            ):
                return None
            rate = min(rate, beside)
    if events > THIN * rate * length or rate * length < MATERIAL * counts.sum():
        return None
    is_gap = is_beyond_chance(*_in_parts(*series, series[1].sum() / length), events, length)
    return Gap(first, stop, events, rate * length) if is_gap else None


_PARTLY, _PARTLY_LEVEL = 0.7, 1e-3  # of its neighbours' rate, and the chance of so steep a step
_NEIGHBOURS, _LAG_DAYS, _LEAST_CHANGE = 3, 28, 0.1


def short_ends(counts: Floats, lengths: Floats) -> Iterator[Gap]:
    """A first or last week, month or year that is only partly there.

    Of days, only the last four weeks can be, as when reports have yet to come in.
    """
    steps, is_daily = len(counts), lengths.min() < 7
    if not is_daily and (due := _due_if_short(counts, lengths)):
        yield Gap(0, 1, counts[0], due)
    span = _LAG_DAYS if is_daily else 1
    late, days = (sum_by(np.arange(steps) // span, each[::-1]) for each in (counts, lengths))
    if due := _due_if_short(late[: steps // span], days[: steps // span]):
        yield Gap(steps - span, steps, late[0], due)


def _due_if_short(counts: Floats, lengths: Floats) -> float:
    """The events due in the first step, if it falls short of the next as no other step does."""
    if len(counts) <= _NEIGHBOURS or not counts[1 : _NEIGHBOURS + 1].all():
        return 0.0
    due = (counts / lengths)[1 : _NEIGHBOURS + 1].min() * lengths[0]
    changes = np.diff(np.log((counts + 0.5) / lengths))[1:]
    spread = np.sqrt(max(np.mean(changes**2), 2 / due, _LEAST_CHANGE**2))
    chance = special.stdtr(len(changes) + _NEIGHBOURS, np.log((counts[0] + 0.5) / due) / spread)
    return float(due) if counts[0] < _PARTLY * due and chance < _PARTLY_LEVEL else 0.0
