"""An intervention's sites, set against like places or against given ground."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import compress
from operator import add
from typing import NamedTuple, Self

import numpy as np
import shapely
from scipy import sparse

from geoppp._util import progress
from geoppp._util.arrays import Bools, Floats, Ints, distinct_rows, sum_by
from geoppp._util.grid import Bounds, longer_side
from geoppp.regression.rates.rows import Period
from geoppp.space.copies import OFF_LATTICE, CountedGround, Ground, Places
from geoppp.stats.matching import Errors, Excess, Histories, Levels, log_ratio, match

TREATED, BUFFER, CONTROL = range(3)
COPIES = 4000  # a budget of time
MAX_SHOWN = 60  # of the places compared with
# Set by hand.
SIZE_RATIO, SIZE_CLASSES = 6, 4  # sites whose areas differ by more are matched apart
LAST_DAYS = 31  # the time before is halved until the last interval is no longer
MIN_SEPARATE = 3  # untreated places
MIN_LATER = 5  # events in those


class Incomparable(Exception):
    """Too few untreated places have events."""


class Course(NamedTuple):
    """The totals in each of the period's cells, for sites that started on one day."""

    day: float
    own: Floats  # (T,)
    compared: Floats  # (T,) scaled to add up to what was expected
    events: Floats  # (T, 2) the counts behind each


@dataclass(frozen=True, eq=False)
class Contrast:
    """Some sites, with the events or weights that they would have had from their first day on."""

    sites: Ints  # (s,)
    expected: Floats  # (s,)
    errors: Errors
    courses: tuple[Course, ...]
    busier: Floats  # (s,) each one's count over that of the busiest untreated place
    places: tuple[shapely.Geometry, ...] = ()  # apart from each other, those with the most weight

    def __add__(self, other: Self) -> Self:
        arrays = {
            name: np.append(getattr(self, name), getattr(other, name))
            for name in ("sites", "expected", "busier")
        }
        return replace(
            self,
            **arrays,
            errors=self.errors + other.errors,
            courses=self.courses + other.courses,
            places=self.places + other.places,
        )


@dataclass(frozen=True, eq=False)
class Group:
    """Sites that start on one day and are of about one size, and the places set beside them."""

    sites: Ints
    day: float
    own: Places
    anywhere: Places
    untreated: Places  # whose members end on the day that they stop being so
    gap: Floats  # (2,) between centres, in sides of the window, beyond which places do not overlap


@dataclass(frozen=True, eq=False)
class Trial:
    """n rows of events and s sites. A control's start is infinite."""

    ground: Ground | CountedGround
    role: Ints  # (s,)
    period: Period
    stop: float  # the day after the last on which any ground was untreated
    cell: Ints  # (n,) of the period
    count: Floats  # (n,) as it would be if the exposure never changed
    harm: Floats  # (n,) the weight of each of a row's events
    bounds: Bounds
    seed: int = 0
    is_poisson: bool = False  # whether to take events to be independent
    growth: Floats | float = 1.0  # (n,) a row's exposure, over the mean of its place's

    @cached_property
    def days(self) -> Floats:
        return self.period.middles[self.cell]

    @cached_property
    def values(self) -> Floats:
        return self.count * self.harm * (self.days < self.stop)

    @cached_property
    def unit(self) -> float:
        """The Poisson variance of a total, over its mean."""
        return float(self.values @ self.harm / self.values.sum())

    @cached_property
    def closes(self) -> Floats:
        """(n,) the day on which the ground under each row stops being untreated."""
        return np.append(self.ground.starts, np.inf)[self.ground.site_of_row]

    def totals(self, values: Floats) -> Floats:
        """(s, 2) before each site's first day, and from then on."""
        label = 2 * (self.ground.site_of_row + 1) + (self.days >= self.closes)
        return sum_by(label, values * (self.days < self.stop), 2 * len(self.role) + 2).reshape(
            -1, 2
        )[1:]

    def seen(self, *, weighted: bool) -> Floats:
        """The `totals` of the events as they were recorded, or of their weights."""
        return self.totals((self.values if weighted else self.count) * self.growth)

    def sites(self, role: int) -> Ints:
        return np.flatnonzero((self.role == role) & (self.ground.starts < self.stop))

    def estimate(self, contrast: Contrast) -> tuple[Floats, float]:
        """The log of observed over expected with its limits, and the p-value."""
        observed, errors = self.totals(self.values)[contrast.sites, 1].sum(), contrast.errors
        variance = errors.variance(self.values * self.harm)
        return log_ratio(observed, contrast.expected.sum(), variance, errors.degrees, self.unit)

    def groups(self, role: int) -> Iterator[Group]:
        sites, ground = self.sites(role), self.ground
        is_copied = not ground.are_zones(sites)
        area, earlier = shapely.area(ground.sites[sites]), self.totals(self.count)[sites, 0] + 1
        size = (np.log(area.max() / area) / np.log(SIZE_RATIO)).astype(int)
        size = size.clip(max=SIZE_CLASSES - 1) * is_copied
        label = distinct_rows(ground.starts[sites], size)[1]
        random = np.random.default_rng([self.seed, role])
        for each in range(label.max() + 1):
            progress.report("Finding like places", each / (label.max() + 1))
            rows, share = sites[label == each], earlier[label == each].sum() / earlier.sum()
            day = float(ground.starts[rows[0]])
            before = self.count * (self.days < day)
            values = np.column_stack([before, before * (self._interval(day) > 0)])
            anywhere, free = ground.copies(rows, day, values, int(COPIES * share**0.5), random)
            held = free.members.tocoo()
            is_seen = self.days[held.col] < np.minimum(free.until[held.row], self.closes[held.col])
            members = sparse.csr_array((held.data * is_seen, held.coords), held.shape)
            bounds = shapely.bounds(ground.sites[rows])
            sides = np.average(bounds[:, 2:] - bounds[:, :2], 0, earlier[label == each])
            gap = (1 - OFF_LATTICE) * sides / longer_side(self.bounds) * is_copied
            own = ground.own(rows, values, random)
            yield Group(rows, day, own, anywhere, replace(free, members=members), gap)

    def like_places(self, group: Group) -> Contrast:
        day, places, is_later = group.day, group.untreated, self.days >= group.day
        seen = places.members @ (self.count * is_later) * places.cover.clip(max=1)
        if places.cover.clip(max=1).sum() < MIN_SEPARATE or seen.sum() < MIN_LATER:
            raise Incomparable
        own, untreated = self._histories(group.own, day), self._histories(places, day)
        course = sum_by(self._interval(day), self.count)[: own.earlier.shape[1]]
        levels = Levels.of(self._histories(group.anywhere, day))
        found = match(own, untreated, levels, course / course.sum(), self.unit, group.gap)
        excess = Excess() if self.is_poisson else found.excess
        load = found.influence * np.sqrt(
            1 + (found.variance + excess.own) * found.fitted / self.unit
        )
        moved = found.influence * found.fitted
        errors = Errors(
            float((found.own_variance + excess.own) @ found.expected**2) + found.prior_variance,
            load @ places.members * is_later,
            excess.on_map(own.xy, found.expected) - excess.on_map(untreated.xy, moved),
            max(found.separate - 1, 2),
        )
        left = self._still_open(places.until, moved / untreated.span) / found.expected.sum()
        compared = found.influence @ places.members / np.where(left > 0, left, np.inf)[self.cell]
        shown = _apart(places, found.weight * found.fitted / places.cover, 2 * len(group.sites) + 4)
        courses = (self._course(group, compared),)
        return Contrast(group.sites, found.expected, errors, courses, found.busier, shown)

    def plainly(self, group: Group, is_control: Bools) -> Contrast:
        """By the ratio of later to earlier events in some rows (n,)."""
        is_later = self.days >= group.day
        sides = self.values[:, None] * np.column_stack([~is_later, is_later])
        earlier, later = is_control @ sides
        if not (earlier and later):
            raise Incomparable
        ratio, own = later / earlier, group.own.members @ sides[:, 0]
        expected, share = ratio * own, own.sum() / earlier
        excess = Excess() if self.is_poisson else self._plain_excess(group, sides)
        # A control area varies as a whole, and other ground in squares the size of the sites.
        xy, site = self._in_square(self.ground.xy), self.ground.site_of_row
        side = np.sqrt(shapely.area(self.ground.sites[group.sites]).mean())
        squares = np.where(site[:, None] < 0, self.ground.xy // side, 0)
        unit = distinct_rows(site, *squares.T)[1]
        mean = is_control * self.values * ratio / (1 + ratio)
        load = share * np.sqrt(1 + excess.own * sum_by(unit, mean)[unit] / (1 + ratio) / self.unit)
        inside = group.own.members.sum(axis=0) * ~is_later
        errors = Errors(
            excess.own * float(expected @ expected),
            is_control * load * np.where(is_later, 1, -ratio) + ratio * inside,
            excess.on_map(self._in_square(group.own.xy), expected)
            - excess.on_map(xy, share * mean),
            max(group.untreated.cover.clip(max=1).sum() - 1, 2),
        )
        courses = (self._course(group, share * is_control),)
        return Contrast(group.sites, expected, errors, courses, np.zeros(len(own)))

    def _plain_excess(self, group: Group, sides: Floats) -> Excess:
        """From how far the untreated places change unlike each other."""
        places = group.untreated
        earlier, later = (places.members @ sides).T
        span, used = self._span(places, group.day), earlier + later > 0
        if not (earlier.any() and later.any()):
            raise Incomparable
        ratio = (span * (places.cover @ later) / (places.cover @ (earlier * span)))[used]
        mean = (earlier + later)[used] * ratio / (1 + ratio)
        residual, poisson = later[used] - ratio * earlier[used], self.unit * (1 + ratio) * mean
        xy = self._in_square(places.xy[used])
        return Excess.of(xy, residual, mean, poisson, places.cover[used], group.gap)

    def _course(self, group: Group, compared: Floats) -> Course:
        inside, cells = group.own.members.sum(axis=0), len(self.period.middles)
        events = self.count[:, None] * np.column_stack([inside, compared != 0])
        own, others = (sum_by(self.cell, self.values * w, cells) for w in (inside, compared))
        return Course(group.day, own, others, sum_by(self.cell, events, cells))

    def _interval(self, day: float) -> Ints:
        """(n,) of the earlier time, each half as long as the last; and then the later time."""
        length = day - self.period.start
        halvings = max(int(np.ceil(np.log2(length / LAST_DAYS))), 2)
        edges = np.append(day - length / 2.0 ** np.arange(1, halvings + 1), day)
        return np.searchsorted(edges, self.days, "right")

    def _histories(self, places: Places, day: float) -> Histories:
        before, interval = self.count * (self.days < day), self._interval(day)
        rows = np.arange(len(before))
        by_interval = sparse.csr_array((before, (rows, interval)))[:, : interval.max()]
        evenly, harm = before.sum() / self.ground.whole_size, before * self.harm
        return Histories(
            self._in_square(places.xy),
            (places.members @ by_interval).toarray(),
            places.members @ harm * before.sum() / harm.sum(),
            evenly * places.size,
            places.around,
            evenly * places.around_size,
            places.members @ (self.values * (self.days >= day)),
            self._span(places, day),
            places.cover,
        )

    def _span(self, places: Places, day: float) -> Floats:
        """The share of the later events that are due before each place stops being untreated."""
        middles, cells = self.period.middles, len(self.period.middles)
        still = self._still_open(self.closes, self.count * (self.days < day))
        is_open = (self.days >= day) & (self.days < self.closes)
        due = np.cumsum(sum_by(self.cell, self.values * is_open, cells) / still.clip(1))
        return (np.append(0, due)[np.searchsorted(middles, places.until)] / due[-1]).clip(1e-6)

    def _still_open(self, until: Floats, values: Floats) -> Floats:
        """(T,) the sum of the values whose day has not come by each cell of the period."""
        middles = self.period.middles
        closing = sum_by(np.searchsorted(middles, until), values, len(middles) + 1)
        return np.cumsum(closing[::-1])[-2::-1]

    def _in_square(self, xy: Floats) -> Floats:
        return np.asarray((xy - self.bounds[:2]) / longer_side(self.bounds))


def total(contrasts: list[Contrast]) -> Contrast:
    return reduce(add, contrasts)


def _apart(places: Places, weight: Floats, count: int) -> tuple[shapely.Geometry, ...]:
    """The heaviest places that do not overlap."""
    shown: list[shapely.Geometry] = []
    count = min(count, MAX_SHOWN)
    for row in np.argsort(-weight, kind="stable")[: 30 * count]:
        shapely.prepare(outline := places.outline(row))
        met = compress(shown, shapely.intersects(outline, shown))
        if all((outline & other).area < OFF_LATTICE * outline.area for other in met):
            shown.append(outline)
        if len(shown) == count:
            break
    return tuple(shown)
