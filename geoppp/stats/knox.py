"""The near-repeat test: pairs by distance and lag, against shuffled dates (Knox, 1964)."""

import math
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from geoppp._util.arrays import Floats, Ints, distinct_rows
from geoppp._util.threads import compiled, parallel_map
from geoppp.stats.pairs import Pairs, sweep, sweep_cost

MAX_TICKS = 2**31 - 2
PER_METRE = 1e6  # distances are rounded to this, for the rounding in coordinates
PACKED = 4  # counts that share a word, a byte each


@dataclass(frozen=True, eq=False)
class Timeline:
    """Times as whole ticks, so that a lag on a band's edge falls on the same side in any unit."""

    ticks: Ints  # (n,) from the first event
    per_day: float

    @classmethod
    def of(cls, days: Floats) -> "Timeline":
        """Ticks are seconds or, over more than 68 years, tens of seconds and so on."""
        elapsed = days - days.min()
        coarser = math.ceil(math.log10(max(elapsed.max() * 86_400 / MAX_TICKS, 1)))
        per_day = 86_400 / 10**coarser
        return cls(np.rint(elapsed * per_day).astype(np.int32), per_day)

    def limits(self, lags: Floats) -> Ints:
        """The fewest ticks that are at least each of the ``lags``, in days."""
        nearest = np.rint(lags * self.per_day)
        return (nearest + (nearest / self.per_day < lags)).clip(max=MAX_TICKS + 1).astype(np.int32)

    def pairs_under(self, limits: Ints) -> Ints:
        """The number of pairs, at any distance, whose lag is under each limit."""
        ticks = np.sort(self.ticks).astype(np.int64)
        later = ticks.searchsorted(ticks + limits[:, None]) - np.arange(1, len(ticks) + 1)
        return later.sum(axis=1)


@dataclass(frozen=True, eq=False)
class PairCounts:
    """For d bands of distance, e limits of lag and r arrangements."""

    under: Ints  # (d, e, r) with a lag under the limit
    at_any_lag: Ints  # (d,)
    at_one_place: Ints  # (e, r) the part of ``under`` that is at no distance
    tied: Ints  # (r,) at one place and time


def count_close_pairs(
    xy: Floats, ticks: Ints, distances: Floats, limits: Ints, *, manhattan: bool
) -> PairCounts:
    """``ticks`` is (n, r). ``distances`` (d,) are the upper ends of bands that start from zero."""
    groups, sets = -(-len(limits) // PACKED), ticks.shape[1]
    padded = np.resize(limits, (groups, PACKED))
    spans = np.column_stack([ticks.min(axis=1), ticks.max(axis=1)])

    def visit(pairs: Pairs) -> Floats:
        counts = np.zeros((len(distances) + 1, groups * PACKED + 2, sets), np.int64)
        _count(pairs.first, pairs.second, xy, manhattan, distances, ticks, spans, padded, counts)
        return counts  # type: ignore[return-value]

    reach = distances[-1] + 1 / PER_METRE
    counts = np.asarray(sweep(xy, reach, visit, "Counting pairs"), np.int64)
    counts[0] += counts[-1]
    under = counts[:, : len(limits)]
    return PairCounts(under[:-1], counts[:-1, -1, 0], under[-1], counts[-1, -2])


@compiled
def _count(
    first: Ints,
    second: Ints,
    xy: Floats,
    manhattan: bool,
    distances: Floats,
    ticks: Ints,
    spans: Ints,
    limits: Ints,
    counts: Ints,
) -> None:
    """The last row takes the pairs at one place; the last two columns, ties and all lags."""
    bands, groups, sets, longest = len(distances), len(limits), ticks.shape[1], limits.max()
    words, held = np.zeros((bands + 1, groups, sets), np.uint32), np.zeros(bands + 1, np.int64)

    def unpack(band: int) -> None:
        for group in range(groups):
            for byte in range(PACKED):
                for one in range(sets):
                    count = words[band, group, one] >> 8 * byte & 255
                    counts[band, group * PACKED + byte, one] += count
        words[band], held[band] = 0, 0

    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        across, up = abs(xy[i, 0] - xy[j, 0]), abs(xy[i, 1] - xy[j, 1])
        distance = across + up if manhattan else math.sqrt(across**2 + up**2)
        distance, band = np.rint(distance * PER_METRE) / PER_METRE, 0
        for edge in range(bands):
            band += distance >= distances[edge]
        if band == bands:
            continue
        if across == 0 and up == 0:
            band = bands
        counts[band, -1, 0] += 1
        if max(spans[i, 0] - spans[j, 1], spans[j, 0] - spans[i, 1]) >= longest:
            continue
        if band == bands:
            for one in range(sets):
                counts[band, groups * PACKED, one] += ticks[i, one] == ticks[j, one]
        for group in range(groups):
            a, b, c, d = limits[group, 0], limits[group, 1], limits[group, 2], limits[group, 3]
            for one in range(sets):
                lag = np.int32(abs(np.int32(ticks[i, one] - ticks[j, one])))
                bits = (lag < a) | (lag < b) << 8 | (lag < c) << 16 | (lag < d) << 24
                words[band, group, one] += np.uint32(bits)
        held[band] += 1
        if held[band] == 255:
            unpack(band)
    for band in range(bands + 1):
        unpack(band)


SAME_PLACE = 1.0  # metres: a first band no wider than this is of repeats at one address
# Set by hand, checked by validation/near_repeats.py.
INTERVAL_BANDS, INTERVAL_LAGS = 8, 3  # an interval, in widest bands of days and in longest lags
WANTED_INTERVALS = 3  # for which an interval may shrink to half of that
PART_DISTANCES = 10  # the minimum side of a part of the map, in longest distances
INTERVAL_EVENTS, PART_EVENTS = 30, 200  # on average, in an interval and in an interval of a part


@dataclass(frozen=True, eq=False)
class Strata:
    """Which events may swap their dates.

    Each of n events is in one of m incidents. Dates are shuffled in each grouping in turn.

    Shuffling dates over the whole map and period takes any difference between the trends of two
    places for contagion. Within an interval of time and a part of the map, trends have little room
    to differ. Shorter intervals allow for faster trends, but take more of the contagion itself for
    a trend.

    To take less of it, the dates are then shuffled again within squares as wide as the first band
    of distance. Each square keeps its number of events in each interval, and so its own trend.
    """

    incident: Ints  # (n,)
    groupings: tuple[Ints, ...]  # (m,) each
    intervals: int = 1
    interval_days: float = 0.0
    parts: int = 1
    neighbours: int = 0  # pairs of events at one place, in one interval and in different incidents

    @classmethod
    def whole(cls, events: int) -> "Strata":
        return cls(np.arange(events), (np.zeros(events, np.int64),))

    @classmethod
    def local(
        cls, xy: Floats, days: Floats, incident: Ints, distances: Floats, lags: Floats
    ) -> "Strata":
        """For bands with these upper ends.

        Only incidents with as many records swap, so the dates stay the same set.
        """
        _, first, records = np.unique(incident, return_index=True, return_counts=True)
        period, widest = usual_span(days), np.diff(lags, prepend=0).max()
        fitting = period / max(INTERVAL_BANDS * widest, INTERVAL_LAGS * lags[-1])
        intervals = max(round(fitting), min(WANTED_INTERVALS, int(2 * fitting)))
        intervals = max(1, min(intervals, len(first) // INTERVAL_EVENTS))
        interval = _slices(days, period, intervals)
        sides = np.array([usual_span(values) for values in xy.T])
        most_parts = max(1, len(first) / intervals / PART_EVENTS)
        side = max(PART_DISTANCES * distances[-1], (sides.prod() / most_parts) ** 0.5)
        cuts = (sides // max(side, sides.max() / most_parts)).clip(1).astype(int)
        part = [_slices(*along)[first] for along in zip(xy.T, sides, cuts, strict=True)]
        groupings = [distinct_rows(interval[first], *part, records)[1]]
        if intervals > 1 and distances[0] > SAME_PLACE:
            square = (xy[first] - xy.min(axis=0)) // distances[0]
            groupings.append(distinct_rows(*square.T, *part, records)[1])
        neighbours = pairs_among(same_place_and(xy, interval)) - pairs_among(incident)
        sizes = (intervals, period / intervals, int(cuts.prod()), neighbours)
        return cls(incident, tuple(groupings), *sizes)

    def shuffled(self, ticks: Ints, rng: np.random.Generator, sets: int) -> Ints:
        """Arrangements (n, sets) of the events' times."""
        row = np.arange(len(self.groupings[0]))  # of each incident in the table
        table = np.empty((len(row), sets), ticks.dtype)
        table[self.incident] = ticks[:, None]
        for group in self.groupings:
            order = np.argsort(group, kind="stable")
            table, row = table[row[order]], np.argsort(order)
            for rows in np.split(table, np.flatnonzero(np.diff(group[order])) + 1):
                if len(rows) > 1:
                    rng.permuted(rows, axis=0, out=rows)
        return table[row[self.incident]]


def same_place_and(xy: Floats, values: Floats | Ints) -> Ints:
    """A number (n,) from 0 that events share if they have one place and one value."""
    return distinct_rows(*xy.T, values)[1]


def pairs_among(group: Ints) -> int:
    """The number of pairs that are in one group."""
    sizes = np.bincount(group)
    return int(sizes @ (sizes - 1)) // 2


def usual_span(values: Floats) -> float:
    """Their range, unless a few strays make that half as long again as the others suggest."""
    low, high = np.quantile(values, [0.02, 0.98])
    whole = float(np.ptp(values))
    return whole if whole <= 1.5 * (high - low) or high == low else float(high - low)


def _slices(values: Floats, span: float, count: int) -> Ints:
    """So many equal slices of the `usual_span`, and more of that length for any strays."""
    if count == 1:
        return np.zeros(len(values), np.int64)
    start = values.min() if span == np.ptp(values) else np.quantile(values, 0.02)
    return np.floor((values - start) / span * count * (1 - 1e-12)).astype(np.int64)


SHUFFLES_AT_ONCE, TIMES_AT_ONCE = 256, 40_000_000  # budgets of memory
TREND_BINS, TREND_SHUFFLES, SAMPLED_DATES = 32, 12, 100_000  # budgets of time
MIN_DEVIATION = 0.35  # set by hand, for the square root of a count: a Poisson count's is 0.5


@dataclass(frozen=True, eq=False)
class KnoxTest:
    """The edges of the bands rise, and the last may be infinite."""

    xy: Floats
    timeline: Timeline
    distances: Floats
    days: Floats
    manhattan: bool
    strata: Strata | None  # None shuffles all the dates together


@dataclass(frozen=True, eq=False)
class KnoxTable:
    """For d bands of distance and e of days."""

    counts: Floats  # (d, e, 1 + shuffles), with the observed first
    expected: Floats  # (d, e)
    within_incidents: int  # pairs that are in the first cell of every arrangement

    @property
    def p_values(self) -> Floats:
        return (self.counts >= self.counts[..., :1]).mean(axis=2)


class Reach(NamedTuple):
    """A block of cells from the shortest lag, and what it shows."""

    bands: slice  # of distance
    lags: int  # how many bands of days
    ratio: float
    p_value: float  # allowing for the choice among all such blocks


def knox_table(test: KnoxTest, shuffles: int, seed: int) -> KnoxTable:
    events, size = len(test.xy), _batch_size(test)
    batches = list(enumerate(min(size, shuffles + 1 - at) for at in range(0, shuffles + 1, size)))
    done = parallel_map(partial(_count_batch, test, seed), batches, "Shuffling the dates")
    at_any_lag, all_pairs = done[0].at_any_lag, math.comb(events, 2)
    in_time = test.timeline.pairs_under(test.timeline.limits(upper_ends(test.days)))
    by_distance = np.append(at_any_lag, all_pairs - at_any_lag.sum())
    by_lag = np.diff(in_time, prepend=0, append=all_pairs)

    # The bands beyond the last ends hold what the margins leave.
    under = np.concatenate([part.under for part in done], axis=2)
    if test.strata and test.strata.intervals > 1:  # in whole pairs, so that ties stay ties
        under[..., 1:] += np.rint(_pairs_from_trends(test, test.strata, seed)).astype(int)[
            ..., None
        ]
    counts = np.zeros((len(by_distance), len(by_lag), shuffles + 1))
    counts[:-1, :-1] = np.diff(under, axis=1, prepend=0)
    counts[-1, :-1] = by_lag[:-1, None] - counts[:-1, :-1].sum(axis=0)
    counts[:, -1] = by_distance[:, None] - counts[:, :-1].sum(axis=1)

    within = pairs_among(test.strata.incident) if test.strata else 0
    if test.strata and within:
        counts[0, :-1] = _without_collisions(counts[0, :-1], done, within, test.strata.neighbours)
    by_distance[0] -= within
    by_lag[0] -= within
    expected = np.outer(by_distance, by_lag / max(all_pairs - within, 1))
    expected[0, 0] += within
    if test.strata:
        counts = counts.clip(0)
        # No ratio is to be infinite merely because the shuffles are few.
        expected = np.maximum(counts[..., 1:].mean(axis=2), counts[..., 0] / (shuffles + 1))
    asked = _asked(test.distances), _asked(test.days)
    starts_at_zero = test.distances[0] == test.days[0] == 0
    return KnoxTable(counts[asked], expected[asked], within if starts_at_zero else 0)


def strongest_reaches(test: KnoxTest, table: KnoxTable) -> list[Reach]:
    """The block of cells that stands out most at the same place, if that is a band, and nearby.

    Each block is scored by the standardised root of its count, and the p-values are from the best
    score in each shuffle. Open bands, and pairs within an incident, are left out.
    """
    bands, lags = (int(np.isfinite(edges[1:]).sum()) for edges in (test.distances, test.days))
    split = int(test.distances[1] <= SAME_PLACE)
    cells = np.dstack([table.counts, table.expected])[:bands, :lags]
    cells[0, 0] -= table.within_incidents
    blocks = np.concatenate([part.cumsum(axis=0) for part in np.split(cells, [split])]).cumsum(1)
    roots = np.sqrt(blocks[..., :-1].clip(0) + 3 / 8)
    spread = roots.std(axis=2, keepdims=True).clip(MIN_DEVIATION)
    scores = (roots - roots.mean(axis=2, keepdims=True)) / spread
    best, reaches = scores.max(axis=(0, 1)), []
    for low, high in ((0, split), (split, bands)):
        if low < high:
            band, lag = divmod(int(scores[low:high, :, 0].argmax()), lags)
            observed, expected = blocks[low + band, lag, [0, -1]]
            ratio = observed / expected if expected > 0 else math.nan
            p_value = float(np.mean(best >= scores[low + band, lag, 0]))
            place = slice(low, low + band + 1)
            reaches.append(Reach(place, lag + 1, ratio, p_value))
    return reaches


def knox_seconds(test: KnoxTest, shuffles: int) -> float:
    """Roughly the time on one core. The nanoseconds were measured on benchmarks/scans.py."""
    words = math.ceil(len(upper_ends(test.days)) / PACKED)
    stays = test.strata and len(test.strata.groupings) == 1  # each date in its interval
    in_reach = min(1, 3 / test.strata.intervals) if test.strata and stays else 1
    each = 0.2 * words * in_reach + 20 / _batch_size(test)
    pairs = sweep_cost(test.xy, upper_ends(test.distances)[-1])
    return ((pairs * each + 20 * len(test.xy)) * shuffles + 40 * pairs) / 1e9


def upper_ends(edges: Floats) -> Floats:
    """The edges that end a band which is counted: those between zero and infinity."""
    return edges[(edges > 0) & np.isfinite(edges)]


def _asked(edges: Floats) -> slice:
    """The user's bands among those that cover all values."""
    first = int(edges[0] > 0)
    return slice(first, first + len(edges) - 1)


def _batch_size(test: KnoxTest) -> int:
    return int(np.clip(TIMES_AT_ONCE // len(test.xy), 1, SHUFFLES_AT_ONCE))


def _count_batch(test: KnoxTest, seed: int, batch: tuple[int, int]) -> PairCounts:
    """The first arrangement of the first batch is the observed one."""
    (index, sets), ticks = batch, test.timeline.ticks
    strata = test.strata or Strata.whole(len(ticks))
    table = strata.shuffled(ticks, np.random.default_rng([seed, index]), sets)
    if index == 0:
        table[:, 0] = ticks
    ends = upper_ends(test.distances), test.timeline.limits(upper_ends(test.days))
    return count_close_pairs(test.xy, table, *ends, manhattan=test.manhattan)


def _pairs_from_trends(test: KnoxTest, strata: Strata, seed: int) -> Floats:
    """The pairs (d, e) under each limit of lag that smooth trends make and the shuffles lose.

    A shuffle flattens each place's trend into steps, so fewer of its dates are close. The loss is
    how much more the `_smooth_closeness` of nearby events adds up to in the data than in shuffles.
    It errs high, since steps keep a little closeness that is not smooth.
    """
    ticks, ordered = test.timeline.ticks, np.sort(test.timeline.ticks)
    cuts = ordered[np.arange(1, TREND_BINS) * len(ticks) // TREND_BINS]
    dates = strata.shuffled(ticks, np.random.default_rng([seed, 0, 1]), 1 + TREND_SHUFFLES)
    dates[:, 0] = ticks
    in_bins, ends = cuts.searchsorted(dates, "right").astype(np.uint8), upper_ends(test.distances)

    def visit(pairs: Pairs) -> Floats:
        across, up = np.abs(test.xy[pairs.first] - test.xy[pairs.second]).T
        apart = across + up if test.manhattan else np.sqrt(across**2 + up**2)
        band = ends.searchsorted(np.rint(apart * PER_METRE) / PER_METRE, "right")
        excess = np.zeros((len(ends) + 1, TREND_BINS, TREND_BINS))
        _tally_bins(pairs.first, pairs.second, band, in_bins, excess)
        return excess

    excess = sweep(test.xy, ends[-1] + 1 / PER_METRE, visit, "Allowing for trends")[:-1]
    sample = ordered[:: len(ticks) // SAMPLED_DATES + 1].astype(np.int64)
    in_bin, curves = cuts.searchsorted(sample, "right"), min(strata.intervals, 3)
    limits = test.timeline.limits(upper_ends(test.days))
    closeness = [_smooth_closeness(sample, in_bin, curves, limit) for limit in limits]
    return np.tensordot(excess, closeness, ((1, 2), (1, 2))) / TREND_SHUFFLES


def _smooth_closeness(ticks: Ints, in_bin: Ints, curves: int, limit: int) -> Floats:
    """Whether two dates are under the limit apart, projected on a line or a parabola in each.

    It is given (bins, bins) by the bins of the two. Where a place's trend has that shape, it has
    the mean that closeness itself has; but contagion hardly raises it. The ``ticks`` rise.
    """
    basis = np.vander(np.linspace(-1, 1, TREND_BINS), curves)
    values, running = basis[in_bin], basis[in_bin].cumsum(axis=0)
    later = running[ticks.searchsorted(ticks + limit) - 1] - running
    to_bins = basis @ np.linalg.pinv(values.T @ values)
    return to_bins @ (values.T @ later + later.T @ values) @ to_bins.T


@compiled
def _tally_bins(first: Ints, second: Ints, band: Ints, bins: Ints, excess: Floats) -> None:
    """By the bins of its two dates, each pair counts for the data and against each shuffle."""
    shuffles = bins.shape[1] - 1
    for pair in range(len(first)):
        i, j = first[pair], second[pair]
        excess[band[pair], bins[i, 0], bins[j, 0]] += shuffles
        for one in range(1, shuffles + 1):
            excess[band[pair], bins[i, one], bins[j, one]] -= 1


def _without_collisions(
    nearest: Floats, done: list[PairCounts], within: int, neighbours: int
) -> Floats:
    """The counts (e, r) in the first band of distance, had no two incidents met.

    A shuffle can put two incidents at one place and time, where the data would show one. Such
    pairs are shared among the lags as the other pairs at that place are.
    """
    collisions = np.concatenate([part.tied for part in done]) - within
    at_place = np.diff(np.concatenate([part.at_one_place for part in done], 1), axis=0, prepend=0)
    at_place[0] -= within + collisions
    moved = at_place * (collisions / (neighbours - collisions).clip(1))
    moved[0] -= collisions
    return nearest + moved
