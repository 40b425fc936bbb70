"""The scan statistic (Kulldorff, 1997): its candidates, and their highest likelihood ratio."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import xlogy

from geoppp._util.arrays import Floats, Ints
from geoppp._util.threads import compiled
from geoppp.stats.pairs import Neighbours

MIN_CASES = 2  # in a cluster, as in SaTScan
# These three trade the size of the table against the tightness of its bounds. No result depends
# on them.
BINS = 256
LEVEL_STEP = 1.08
CASE_PARTS = 16  # of a case: the unit of the table


def log_ratio(cases: Floats, expected: Floats, total: float, controls: float = 0) -> Floats:
    """The log likelihood ratio of a cluster. ``total`` and ``controls`` are those of the whole map.

    With c of the C cases inside, where E are expected, the Poisson ratio is

        c log(c / E) + (C − c) log((C − c) / (C − E)).

    The space-time permutation model uses it too (Kulldorff and others 2005). The Bernoulli ratio
    adds the same expression for the controls.
    """

    def poisson(inside: Floats, mean: Floats, everywhere: float) -> Floats:
        outside, rest = (everywhere - inside).clip(0), (everywhere - mean).clip(1e-300)
        return xlogy(inside, inside / mean) + xlogy(outside, outside / rest)

    ratio = poisson(cases, expected, total)
    if not controls:
        return ratio
    of_controls = expected * controls / total
    return ratio + poisson((expected + of_controls - cases).clip(0), of_controls, controls)


@dataclass(frozen=True, eq=False)
class ExcessBounds:
    """How far a count may pass its expectation while its ratio stays within each level.

    The ratio is convex in (c, E), so that excess is concave in E, and the smaller of its values at
    the ends of a bin holds throughout the bin.
    """

    levels: Floats  # (l,) from 0
    excess: Ints  # (l, BINS) in CASE_PARTS
    scale: float  # the bin of E is scale × E^¼

    @classmethod
    def of(cls, most_expected: float, total: float, controls: float) -> "ExcessBounds":
        steps = math.ceil(math.log(max(total, 50)) / math.log(LEVEL_STEP))
        levels = np.append(0, LEVEL_STEP ** np.arange(steps))
        scale = (BINS - 1e-3) / most_expected**0.25
        edges = ((np.arange(BINS + 1) / scale) ** 4).clip(1e-100, total)
        most = np.minimum(total, edges * (1 + controls / total) if controls else total) - edges
        low = np.zeros((len(levels), BINS + 1))
        width = np.minimum(most, levels[:, None] + np.sqrt(2 * levels[:, None] * edges))
        for _ in range(8):
            width /= 2
            ratios = log_ratio(edges + low + width, edges, total, controls)
            low += width * (ratios < levels[:, None])
        excess = np.maximum(np.minimum(low[:, :-1], low[:, 1:]), MIN_CASES - 0.1 - edges[1:])
        return cls(levels, (CASE_PARTS * excess).astype(np.int32), scale)


EQUALLY_FAR = 1e-6  # metres: for the rounding in coordinates


@dataclass(frozen=True, eq=False)
class Spells:
    """Runs of consecutive steps of time. A step is a day, or a month, that has events."""

    before: Floats  # (t + 1,) the events in earlier steps
    last_end: Ints  # (t,) the last step of the longest spell that starts at each
    first_end: int  # no spell ends before this step
    skipped: int = 0  # earlier steps, which no spell reaches and the arrays leave out

    @classmethod
    def whole(cls, total: int) -> "Spells":
        """The one spell of a scan in space alone."""
        return cls(np.array([0.0, total]), np.zeros(1, np.int64), 0)

    @classmethod
    def of(
        cls, opens: Floats, closes: Floats, events: Ints, max_days: float, prospective: bool
    ) -> "Spells":
        """From the day on which each step opens, and that on which it is over."""
        last_end = closes.searchsorted(opens + max_days, "right") - 1
        skipped = int(last_end.searchsorted(len(opens) - 1)) if prospective else 0
        before = np.append(0.0, np.cumsum(events[skipped:]))
        first_end = len(opens) - skipped - 1 if prospective else 0
        return cls(before, last_end[skipped:] - skipped, first_end, skipped)

    @cached_property
    def first_start(self) -> Ints:
        """The first step (t,) of the longest spell that ends at each."""
        return self.last_end.searchsorted(np.arange(len(self.last_end)))

    @cached_property
    def most_events(self) -> float:
        return float((self.before[self.last_end + 1] - self.before[:-1]).max())


class Circles(NamedTuple):
    """The c circles about one centre, from the smallest."""

    members: Ints  # locations, the nearest first
    sizes: Ints  # (c,) how many of them each circle holds
    shares: Floats  # (c,) of the population
    radii: Floats  # (c,)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Every circle and spell. One expects its share of the population times the spell's cases."""

    xy: Floats  # (s, 2) locations
    share: Floats  # (s,) of the population
    total: int  # cases
    controls: int  # 0 but for the Bernoulli model
    spells: Spells
    max_share: float
    max_radius: float | None

    @cached_property
    def bounds(self) -> ExcessBounds:
        most = (self.max_share + 1e-6) * self.spells.most_events
        return ExcessBounds.of(most, self.total, self.controls)

    @cached_property
    def diameter(self) -> float:
        return math.hypot(*np.ptp(self.xy, axis=0))

    def circles(self, centre: int) -> Circles:
        """Locations that are equally far from the centre enter together."""
        members, distance = self._neighbours.around(centre)
        shares = self.share[members].cumsum()
        is_last = np.ones(len(members), dtype=bool)
        np.greater(distance[1:] - distance[:-1], EQUALLY_FAR, out=is_last[:-1])
        (last,) = is_last[: shares.searchsorted(self.max_share * (1 + 1e-10), "right")].nonzero()
        return Circles(members, last + 1, shares[last], distance[last])

    @cached_property
    def _neighbours(self) -> Neighbours:
        reach = min(self.max_radius or math.inf, self.diameter)
        return Neighbours.of(self.xy, reach + EQUALLY_FAR)


# Set by timing, and no result depends on them.
# The first two are steps in the root of an expected count.
RING_WIDTH = 0.2
WIDEST_BOX = 0.7
RING_GROWTH = 1.6


@dataclass(frozen=True, eq=False)
class CaseSets:
    """r sets of cases. With no ``events_before``, ``table`` (s, r) has each location's count.

    Otherwise it has a row for each event, in order of location, and holds the event's step of
    time. A step that is negative lies before every spell.
    """

    table: Ints
    events_before: Ints | None = None  # (s + 1,)


class BestRatios:
    """Each set's ``best`` ratio so far, and the circle, start and end of the last improvement.

    The search is exact, but works out few ratios. It takes the circles about a centre in rings, and
    their spells in boxes of starts and ends. If the cases in the largest candidate of a box would
    not beat a set's best ratio even against the expectation of its smallest, the box is passed
    over. Otherwise it is halved. That test is on whole numbers, and runs over all the sets
    together.
    """

    def __init__(self, candidates: Candidates, cases: CaseSets) -> None:
        spells, bounds, sets = candidates.spells, candidates.bounds, cases.table.shape[1]
        self.best, self.winner = np.zeros(sets), np.zeros(3, np.int64)
        self._level, self._lowest = np.zeros(sets, np.int64), bounds.excess[0][:, None]
        self._limits = self._lowest.repeat(sets, axis=1)
        # The time goes on reading these, so they are as narrow as they can be.
        is_small = max(cases.table.max(), -cases.table.min()) < 2**15
        table: Ints = np.ascontiguousarray(cases.table, np.int16 if is_small else np.int32)
        running = np.zeros((len(spells.before), sets), np.int32)
        by_step = running[1:] if cases.events_before is None else running[1:].copy()
        self._arguments: tuple[Any, ...] = (
            table, *_slots(table, cases.events_before),
            spells.before, spells.first_start, spells.last_end, spells.first_end,
            float(candidates.total), float(candidates.controls),
            bounds.levels, bounds.excess, bounds.scale, spells.most_events,
            self._limits, self._level, self.best, self.winner, by_step, running,
        )  # fmt: skip

    def search(self, circles: Circles) -> None:
        _search(circles.members, circles.sizes, circles.shares, *self._arguments)

    def forget(self) -> None:
        self.best[:], self._level[:], self._limits[:] = 0, 0, self._lowest


def _slots(table: Ints, events_before: Ints | None) -> tuple[Ints, Ints, Ints]:
    """Each location's rows; its places in a list of slots; and the slots, as step × r + set."""
    if events_before is None:
        return np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0, np.uint32)
    sets, counted = table.shape[1], table >= 0
    slots = (table * np.int32(sets) + np.arange(sets, dtype=np.int32))[counted].view(np.uint32)
    return events_before, np.append(0, counted.sum(axis=1).cumsum())[events_before], slots


@compiled
def _search(
    members: Ints,
    sizes: Ints,
    shares: Floats,
    table: Ints,
    rows: Ints,
    slots_before: Ints,
    slots: Ints,
    before: Floats,
    first_start: Ints,
    last_end: Ints,
    first_end: int,
    total: float,
    controls: float,
    levels: Floats,
    excess: Ints,
    scale: float,
    most_events: float,
    limits: Ints,
    level: Ints,
    best: Floats,
    winner: Ints,
    by_step: Ints,
    running: Ints,
) -> None:
    steps, sets = by_step.shape
    by_slot, boxes = by_step.reshape(-1), np.empty((128, 4), np.int64)

    def poisson(inside: float, mean: float, everywhere: float) -> float:
        ratio, outside = inside * math.log(max(inside, 1e-300) / mean), everywhere - inside
        return ratio + outside * math.log(max(outside, 1e-300) / (everywhere - mean))

    def take_in(low: int, high: int) -> None:
        """Add these members' cases, and total them over time."""
        for member in range(low, high):
            site = members[member]
            if len(rows):
                of_site = slots[slots_before[site] : slots_before[site + 1]]
                for slot in range(len(of_site)):
                    by_slot[of_site[slot]] += 1
            else:
                counts = table[site]
                for one in range(sets):
                    by_slot[one] += counts[one]
        for step in range(steps if len(rows) else 0):
            earlier, added, later = running[step], by_step[step], running[step + 1]
            for one in range(sets):
                later[one] = earlier[one] + added[one]

    def cases_of(site: int, one: int, start: int, end: int) -> int:
        if not len(rows):
            return table[site, one]
        cases = 0
        for row in range(rows[site], rows[site + 1]):
            cases += start <= table[row, one] <= end
        return cases

    def settle(one: int, inner: int, circle: int, start: int, end: int, bound: int) -> None:
        """Work out one set's ratios in a spell, from the ring's outer circle inward."""
        cases = np.int64(running[end + 1, one] - running[start, one])
        while cases >= MIN_CASES and cases * CASE_PARTS > bound:
            mean = shares[circle] * (before[end + 1] - before[start])
            if cases > mean * (1 + 1e-9):
                ratio = poisson(1.0 * cases, mean, total)
                if controls:
                    others = mean * controls / total
                    ratio += poisson(max(mean + others - cases, 0.0), others, controls)
                if ratio >= best[one]:
                    best[one], winner[0], winner[1], winner[2] = ratio, circle, start, end
            if circle == inner:
                break
            for member in range(sizes[circle - 1], sizes[circle]):
                cases -= cases_of(members[member], one, start, end)
            circle -= 1
        reached = level[one]
        while reached + 1 < len(levels) and levels[reached + 1] < best[one]:
            reached += 1
        if reached > level[one]:
            level[one] = reached
            for row in range(len(limits)):
                limits[row, one] = excess[reached, row]

    def push(held: int, start: int, last_start: int, end: int, last: int) -> int:
        """Stack a box, cut to the spells that are allowed, if there are any."""
        end, last = max(end, start), min(last, last_end[last_start])
        if end > last:
            return held
        start, last_start = max(start, first_start[end]), min(last_start, last)
        boxes[held, 0], boxes[held, 1], boxes[held, 2], boxes[held, 3] = (
            start, last_start, end, last,
        )  # fmt: skip
        return held + (start <= last_start)

    for slot in range(len(by_slot)):
        by_slot[slot] = 0
    inner = 0
    while inner < len(sizes):
        widest = (math.sqrt(shares[inner] * most_events) + RING_WIDTH) ** 2 / most_events
        widest = min(widest, RING_GROWTH * shares[inner])
        outer = inner
        while outer + 1 < len(sizes) and shares[outer + 1] <= widest:
            outer += 1
        take_in(sizes[inner - 1] if inner else 0, sizes[outer])
        held = push(0, 0, steps - 1, first_end, steps - 1)
        while held:
            held -= 1
            start, last_start = boxes[held, 0], boxes[held, 1]
            end, last = boxes[held, 2], boxes[held, 3]
            is_one_spell = start == last_start and end == last
            min_expected = shares[inner] * max(before[end + 1] - before[last_start], 1.0)
            max_expected = shares[outer] * (before[last + 1] - before[start])
            if (
                is_one_spell
                or sets == 1
                or math.sqrt(max_expected) - math.sqrt(min_expected) < WIDEST_BOX
            ):
                limit = limits[int(scale * math.sqrt(math.sqrt(min_expected)))]
                base = np.int32(CASE_PARTS * min_expected)
                earlier, later, may_win = running[start], running[last + 1], False
                for one in range(sets):
                    parts = (later[one] - earlier[one]) * CASE_PARTS
                    may_win |= np.int32(parts - limit[one]) > base  # type: ignore[assignment]
                if not may_win:
                    continue
                if is_one_spell:
                    for one in range(sets):
                        if (later[one] - earlier[one]) * CASE_PARTS > limit[one] + base:
                            settle(one, inner, outer, start, end, limit[one] + base)
                    continue
            if before[last_start] - before[start] > before[last + 1] - before[end + 1]:
                middle = (start + last_start) // 2
                held = push(held, start, middle, end, last)
                held = push(held, middle + 1, last_start, end, last)
            else:
                middle = (end + last) // 2
                held = push(held, start, last_start, middle + 1, last)
                held = push(held, start, last_start, end, middle)
        inner = outer + 1
