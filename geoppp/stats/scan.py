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
    """Runs of consecutive steps of time. A step is a day, a week, a month or a year."""

    before: Floats  # (t + 1,) the events expected in earlier steps
    last_end: Ints  # (t,) the last step of the longest spell that starts at each
    first_end: int  # no spell ends before this step
    skipped: int = 0  # earlier steps, which no spell reaches and the arrays leave out

    @classmethod
    def whole(cls, total: int) -> "Spells":
        """The one spell of a scan in space alone."""
        return cls(np.array([0.0, total]), np.zeros(1, np.int64), 0)

    @classmethod
    def of(
        cls, opens: Floats, closes: Floats, events: Floats, max_days: float, prospective: bool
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
        return float((self.before[self.last_end + 1] - self.before[:-1]).max(initial=1))


@dataclass(frozen=True, eq=False)
class Expectation:
    """The cases expected at s locations in each step of the whole period, as a sum of k products.

    One product serves where all places share one course over time, and seven where each has its
    own share of each weekday.
    """

    by_place: Floats  # (s, k)
    by_step: Floats  # (steps, k)

    @classmethod
    def of(cls, table: Floats) -> "Expectation":
        """From a table (s, steps), by Gaussian elimination. Each census needs about one product."""
        rest, by_place, by_step = table.copy(), list[Floats](), list[Floats]()
        while not by_place or np.abs(rest).max() > 1e-13 * table.max():
            place, step = np.unravel_index(np.abs(rest).argmax(), rest.shape)
            by_place.append(rest[:, step] / (rest[place, step] or 1))
            by_step.append(rest[place].copy())
            rest -= np.outer(by_place[-1], by_step[-1])
        return cls(np.column_stack(by_place), np.column_stack(by_step))

    def block(self, places: Ints, steps: slice = slice(None)) -> Floats:
        return (self.by_place[places] @ self.by_step[steps].T).clip(0)

    def of_places(self, steps: slice = slice(None)) -> Floats:
        """Each location's total (s,) over these steps."""
        return (self.by_place @ self.by_step[steps].sum(axis=0)).clip(0)

    def of_steps(self, places: Ints | slice = slice(None)) -> Floats:
        """Each step's total over these locations."""
        return (self.by_step @ self.by_place[places].sum(axis=0)).clip(0)


class Circles(NamedTuple):
    """The c circles about one centre, from the smallest."""

    members: Ints  # locations, the nearest first
    sizes: Ints  # (c,) how many of them each circle holds
    shares: Floats  # (c,) of the population
    radii: Floats  # (c,)


@dataclass(frozen=True, eq=False)
class Candidates:
    """Every circle and spell.

    Without an ``expectation``, one expects its share of the population times the spell's cases.
    """

    xy: Floats  # (s, 2) locations
    share: Floats  # (s,) of the population
    total: int  # cases
    controls: int  # 0 but for the Bernoulli model
    spells: Spells
    max_share: float
    max_radius: float | None
    expectation: Expectation | None = None
    usual_share: Floats | None = None  # (s,) a circle may also be within max_share by these
    sources: Floats | None = None  # (m, 2) the only centres

    @property
    def centres(self) -> Floats:
        return self.xy if self.sources is None else self.sources

    @cached_property
    def factors(self) -> tuple[Floats, Floats]:
        """(s, k) and (t + 1, k): their product is what a location expects before a step."""
        if self.expectation is None:
            return self.share[:, None].copy(), self.spells.before[:, None].copy()
        by_step = self.expectation.by_step[self.spells.skipped :]
        before = np.pad(by_step, ((1, 0), (0, 0))).cumsum(axis=0)
        return np.ascontiguousarray(self.expectation.by_place), np.ascontiguousarray(before)

    @cached_property
    def bounds(self) -> ExcessBounds:
        return ExcessBounds.of((1 + 1e-6) * self.spells.most_events, self.total, self.controls)

    @cached_property
    def diameter(self) -> float:
        return math.hypot(*np.ptp(np.vstack([self.xy, self.centres]), axis=0))

    def circles(self, centre: int) -> Circles:
        """Locations that are equally far from the centre enter together."""
        members, distance = self._around(centre)
        shares, limit = self.share[members].cumsum(), self.max_share * (1 + 1e-10)
        fitting = int(shares.searchsorted(limit, "right"))
        if self.usual_share is not None and fitting < len(members):
            usual = self.usual_share[members].cumsum()
            fitting = max(fitting, int(usual.searchsorted(limit, "right")), 1)
        is_last = np.ones(len(members), dtype=bool)
        np.greater(distance[1:] - distance[:-1], EQUALLY_FAR, out=is_last[:-1])
        (last,) = is_last[:fitting].nonzero()
        return Circles(members, last + 1, shares[last], distance[last])

    def _around(self, centre: int) -> tuple[Ints, Floats]:
        if self.sources is None:
            return self._neighbours.around(centre)
        distance = np.hypot(*(self.xy - self.sources[centre]).T)
        within = np.count_nonzero(distance <= (self.max_radius or math.inf) + EQUALLY_FAR)
        members = np.argsort(distance)[:within]
        return members, distance[members]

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
    """r sets of cases. With no ``events_before``, ``table`` has counts: (s, r), or (s, t, r).

    Otherwise it has rows for each location's events, in order of location, and holds each event's
    step of time. A step that is negative lies before every spell, or is of no event.
    """

    table: Ints
    events_before: Ints | None = None  # (s + 1,)

    @classmethod
    def of_events(cls, place: Ints, step: Ints, of_set: Ints, shape: tuple[int, int]) -> "CaseSets":
        """``shape`` is (s, r). A location has as many rows as any set has events there."""
        order = np.argsort(group := place * shape[1] + of_set)
        sizes = np.bincount(group, minlength=math.prod(shape))
        before = np.append(0, sizes.reshape(shape).max(axis=1).cumsum())
        row = before[place[order]] + np.arange(len(order)) - (sizes.cumsum() - sizes).repeat(sizes)
        table = np.full((before[-1] + 1, shape[1]), -1, np.int32)
        table[row, of_set[order]] = step[order]
        return cls(table, before)


class BestRatios:
    """Each set's ``best`` ratio so far, and the circle, start and end of the last improvement.

    The search is exact, but works out few ratios. It takes the circles about a centre in rings, and
    their spells in boxes of starts and ends. If the cases in the largest candidate of a box would
    not beat a set's best ratio even against the expectation of its smallest, the box is passed
    over. Otherwise it is halved. That test is on whole numbers, and runs over all the sets
    together.
    """

    def __init__(self, candidates: Candidates, cases: CaseSets) -> None:
        spells, bounds, sets = candidates.spells, candidates.bounds, cases.table.shape[-1]
        self.best, self.winner = np.zeros(sets), np.zeros(3, np.int64)
        self._level, self._lowest = np.zeros(sets, np.int64), bounds.excess[0][:, None]
        self._limits = self._lowest.repeat(sets, axis=1)
        # The time goes on reading these, so they are as narrow as they can be.
        table = cases.table
        if table.ndim == 3:
            table = table.cumsum(axis=1, dtype=np.int32).reshape(len(table), -1)
        is_small = max(table.max(), -table.min()) < 2**15
        table = np.ascontiguousarray(table, np.int16 if is_small else np.int32)
        running = np.zeros((len(spells.before), sets), np.int32)
        by_step = running[1:] if cases.events_before is None else running[1:].copy()
        self._arguments: tuple[Any, ...] = (
            table, *_slots(table, cases.events_before), *candidates.factors,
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
    by_place: Floats,
    factors_before: Floats,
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
    factors = by_place.shape[1]
    in_circle, least, most = np.zeros(factors), np.zeros(steps + 1), np.zeros(steps + 1)

    def expect(low: int, high: int, expected_before: Floats) -> None:
        """Add these members to the circle, and total what it expects over time."""
        for member in range(low, high):
            for factor in range(factors):
                in_circle[factor] += by_place[members[member], factor]
        for step in range(steps + 1):
            expected = 0.0
            for factor in range(factors):
                expected += in_circle[factor] * factors_before[step, factor]
            expected_before[step] = expected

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
                for slot in range(len(counts)):
                    by_slot[slot] += counts[slot]
        for step in range(steps if len(rows) else 0):
            earlier, added, later = running[step], by_step[step], running[step + 1]
            for one in range(sets):
                later[one] = earlier[one] + added[one]

    def cases_of(site: int, one: int, start: int, end: int) -> int:
        if not len(rows):
            earlier = table[site, (start - 1) * sets + one] if start else 0
            return table[site, end * sets + one] - earlier
        cases = 0
        for row in range(rows[site], rows[site + 1]):
            cases += start <= table[row, one] <= end
        return cases

    def settle(one: int, inner: int, circle: int, start: int, end: int, bound: int) -> None:
        """Work out one set's ratios in a spell, from the ring's outer circle inward."""
        cases = np.int64(running[end + 1, one] - running[start, one])
        mean = most[end + 1] - most[start]
        while cases >= MIN_CASES and cases * CASE_PARTS > bound:
            if cases > mean * (1 + 1e-9) > 0:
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
                for factor in range(factors):
                    in_spell = factors_before[end + 1, factor] - factors_before[start, factor]
                    mean -= by_place[members[member], factor] * in_spell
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
        taken = sizes[inner - 1] if inner else 0
        take_in(taken, sizes[outer])
        expect(taken, sizes[inner], least)
        expect(sizes[inner], sizes[outer], most)
        in_one_step = most_events
        for step in range(steps):
            in_one_step = min(in_one_step, max(least[step + 1] - least[step], 0.0))
        held = push(0, 0, steps - 1, first_end, steps - 1)
        while held:
            held -= 1
            start, last_start = boxes[held, 0], boxes[held, 1]
            end, last = boxes[held, 2], boxes[held, 3]
            is_one_spell = start == last_start and end == last
            min_expected = max(least[end + 1] - least[last_start], in_one_step)
            max_expected = max(most[last + 1] - most[start], 0.0)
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
            starts, ends = before[last_start] - before[start], before[last + 1] - before[end + 1]
            if end == last or starts > ends:
                middle = (start + last_start) // 2
                held = push(held, start, middle, end, last)
                held = push(held, middle + 1, last_start, end, last)
            else:
                middle = (end + last) // 2
                held = push(held, start, last_start, middle + 1, last)
                held = push(held, start, last_start, end, middle)
        inner = outer + 1
