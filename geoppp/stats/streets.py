"""Estimators on a network: the heat kernel, the K function and concentration."""

import heapq
import math
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.linalg import splu

from geoppp._util import progress
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import InputError
from geoppp._util.grid import KM
from geoppp._util.progress import tracked
from geoppp._util.threads import compiled, threaded
from geoppp.stats.kernels import ChosenBandwidth


@dataclass(frozen=True, eq=False)
class Graph:
    """k links laid end to end. A place on them is its position: metres from the first's start."""

    bounds: Floats  # (k + 1,) rising positions
    nodes: Ints  # (k, 2) at the start and the end of each link, numbered from 0 with no gap

    @property
    def total(self) -> float:
        return float(self.bounds[-1])

    @cached_property
    def length(self) -> Floats:
        return np.diff(self.bounds)

    def link_at(self, position: Floats) -> Ints:
        return (self.bounds.searchsorted(position, "right") - 1).clip(0, len(self.nodes) - 1)


# Elements to a bandwidth. With the most the error is about 0.2%, and with the fewest 3%.
MIN_ELEMENTS, MAX_ELEMENTS = 4, 20
AMPLE_ELEMENTS, ELEMENT_LIMIT = 200_000, 8_000_000  # budgets of time and memory, in all
HEAT_STEPS = 20  # the polynomial then errs by about 10⁻⁸ of the peak
_ROUNDING = 1e-7  # of one event's peak: less than this is that error


@dataclass(frozen=True, eq=False)
class Elements:
    """A graph's links, cut evenly. A function on them is linear between its values at the nodes."""

    fine: Graph

    @classmethod
    def of(cls, graph: Graph, step: float) -> "Elements":
        count = np.ceil(graph.length / step).astype(np.int64).clip(1)
        link = np.repeat(np.arange(len(count)), count)
        part = np.arange(len(link)) - (np.cumsum(count) - count)[link]
        bounds = np.append(graph.bounds[link] + (graph.length / count)[link] * part, graph.total)
        new = graph.nodes.max() + np.cumsum(part > 0)
        at_ends = np.column_stack([part == 0, part == count[link] - 1])
        return cls(Graph(bounds, np.where(at_ends, graph.nodes[link], new[:, None] + [0, 1])))

    @classmethod
    def for_bandwidth(cls, graph: Graph, bandwidth: float) -> "Elements":
        if (narrowest := MIN_ELEMENTS * graph.total / ELEMENT_LIMIT) > bandwidth:
            raise InputError(
                f"A bandwidth of {bandwidth:g} m is too narrow for {graph.total / KM:,.0f} km of "
                f"street. Use {1.06 * narrowest:.2g} m or more (bandwidth=, --bandwidth)."
            )
        ends = bandwidth / MAX_ELEMENTS, bandwidth / MIN_ELEMENTS
        return cls.of(graph, float(np.clip(graph.total / AMPLE_ELEMENTS, *ends)))

    @cached_property
    def mass(self) -> Floats:
        """The metres of street that each node stands for."""
        return sum_by(self.fine.nodes.ravel(), self.fine.length.repeat(2) / 2)

    def reading(self, position: Floats) -> sparse.csr_array:
        """The matrix (n, nodes) that gives a function's values at some positions."""
        element = self.fine.link_at(position)
        along = (position - self.fine.bounds[element]) / self.fine.length[element]
        shares, starts = np.column_stack([1 - along, along]), np.arange(0, 2 * len(along) + 1, 2)
        parts = (shares.ravel(), self.fine.nodes[element].ravel(), starts)
        return sparse.csr_array(parts, shape=(len(along), len(self.mass)))

    def integrals(self, values: Floats) -> Floats:
        """Of a function over each element."""
        return values[self.fine.nodes].mean(axis=1) * self.fine.length

    def diffused(self, events: Floats, bandwidth: float, steps: int = HEAT_STEPS) -> Floats:
        """Events per metre (nodes, k), from the ``events`` (nodes, k) that start at each node.

        This is the heat kernel on a network (McSwiggan, Baddeley and Nair, 2017), by finite
        elements.

        Each event is a unit of heat that spreads along the streets until its variance on a single
        line would be σ². With the elements' masses M and conductances S, that is exp(−σ² M⁻¹S / 2).
        It is taken as a polynomial in one implicit step, so that one sparse factorisation serves
        every term.
        """
        stride = 1.4 / steps  # near the best share of the time for one step
        (first, second), mass = self.fine.nodes.T, self.mass[:, None]
        conductance = stride * bandwidth**2 / 2 / self.fine.length
        between = sparse.coo_array((conductance, (first, second)), shape=(len(mass),) * 2)
        between = (between + between.T).tocsc()
        matrix = (sparse.diags_array(self.mass + between.sum(axis=0)) - between).tocsc()
        options = {"SymmetricMode": True}
        factors = splu(matrix, "MMD_AT_PLUS_A", 0, relax=1, panel_size=1, options=options)

        def shifted_step(values: Floats) -> Floats:
            """An implicit step, whose eigenvalues are moved from (0, 1) to (−1, 1)."""
            return 2 * factors.solve(mass * values) - values

        points = chebyshev.chebpts1(steps + 1)
        weights = chebyshev.chebfit(points, np.exp((points - 1) / (points + 1) / stride), steps)
        weights /= weights.sum()  # so that no event is lost
        before: Floats = events / mass
        now = shifted_step(before)
        total = weights[0] * before + weights[1] * now
        for weight in weights[2:]:
            before, now = now, 2 * shifted_step(now) - before
            total += weight * now
        return np.where(total > _ROUNDING / bandwidth, total, 0)


@dataclass(frozen=True, eq=False)
class HeatMap:
    elements: Elements
    values: Floats  # events per metre at each node

    @classmethod
    def of(
        cls, graph: Graph, position: Floats, bandwidth: float, weights: Floats | None = None
    ) -> "HeatMap":
        elements = Elements.for_bandwidth(graph, bandwidth)
        weights = np.ones(len(position)) if weights is None else weights
        events = (weights @ elements.reading(position))[:, None]
        return cls(elements, elements.diffused(events, bandwidth)[:, 0])

    def at(self, position: Floats) -> Floats:
        return self.elements.reading(position) @ self.values


# Set by hand.
ADDRESS_FOLDS = 5
_ADDRESS = 20.0  # metres of street: near duplicates must be left out together
_BANDWIDTH_STEP = 2**0.5  # the ratio between the bandwidths that are tried
_ROUGH_ELEMENTS, _ROUGH_STEPS = 2, 10  # enough to compare bandwidths


def heat_bandwidth(graph: Graph, position: Floats, area: float) -> ChosenBandwidth:
    """The bandwidth that best predicts some addresses from the others.

    The streets serve ``area`` m². The search starts from the mean spacing of the addresses, to no
    less than a quarter of it.
    """
    address_length = min(_ADDRESS, graph.total / len(position))
    addresses, address = np.unique(position // address_length, return_inverse=True)
    fold = np.random.default_rng(0).permutation(len(addresses))[address] % ADDRESS_FOLDS
    spacing = min(graph.total / len(addresses), math.sqrt(area / len(addresses)))
    narrowest = max(spacing / 4, _ADDRESS / 2, 2 * MIN_ELEMENTS * graph.total / ELEMENT_LIMIT)
    steps = max(math.floor(math.log(math.sqrt(area) / 2 / narrowest, _BANDWIDTH_STEP)), 0)

    @cache
    def likelihood(step: int) -> float:
        progress.report("Choosing the bandwidth")
        if not 0 <= step <= steps:
            return -math.inf
        return held_out_likelihood(graph, position, fold, narrowest * _BANDWIDTH_STEP**step)

    best = min(4, steps)
    while (better := max((best, best - 1, best + 1), key=likelihood)) != best:
        best = better
    size = float(f"{narrowest * _BANDWIDTH_STEP**best:.3g}")
    return ChosenBandwidth(size, len(addresses), best == steps, best == 0)


def held_out_likelihood(
    graph: Graph, position: Floats, fold: np.ndarray, bandwidth: float
) -> float:
    """Σ log λ at each fold's events, by the others' map with one more event spread evenly."""
    elements = Elements.of(graph, bandwidth / _ROUGH_ELEMENTS)
    reading = elements.reading(position)
    training = reading.T @ (fold[:, None] != np.arange(ADDRESS_FOLDS))
    maps = elements.diffused(training, bandwidth, _ROUGH_STEPS)
    return float(np.log((reading @ maps)[np.arange(len(fold)), fold] + 1 / graph.total).sum())


_SITES_AT_ONCE = 2000  # a budget of memory
_SAME_DISTANCE = 1e-5  # metres, for rounding: an event at a node is reached before the way forks


class PathSums(NamedTuple):
    k: Floats  # (t,) in metres, or (s, t) for each site's part
    site: Ints  # (n,) of each event
    furthest: Floats  # (n,) how far the streets lead from each, if that is within the largest r


def k_along(
    graph: Graph,
    counted: Bools,
    position: Floats,
    weights: Floats,
    r: Floats,
    by_site: bool = False,
) -> PathSums:
    """K at distances r (t,) in any order. Paths may use any link, but L is the ``counted`` ones.

    The correction is that of Ang, Baddeley and Nair (2012).

    With weights w = 1/λ, shortest paths d, and m(u, t) the number of places at distance t from u,

        K(r) = Σ_{i≠j} w_i w_j 1(d_ij ≤ r) / m(x_i, d_ij) / |L|,

    which is r for independent events on any network. The search from each site stops at the largest
    r.
    """
    places, site = np.unique(position, return_inverse=True)
    totals, squares = sum_by(site, weights), sum_by(site, weights**2)
    link, (radii, column) = graph.link_at(places), np.unique(r, return_inverse=True)
    first_site = link.searchsorted(np.arange(len(graph.nodes) + 1))
    legs = np.argsort(graph.nodes.ravel(), kind="stable")
    first_leg = np.append(0, np.cumsum(np.bincount(graph.nodes.ravel())))
    network = (graph.nodes.astype(np.int64), graph.length, counted, first_leg, legs)
    sites = (first_site, link, places - graph.bounds[link], totals, squares)

    def some(begin: int) -> tuple[Floats, Floats]:
        rings, furthest = _ring_sums(
            *network, *sites, radii, begin, min(begin + _SITES_AT_ONCE, len(places))
        )
        return (rings if by_site else rings.sum(axis=0, keepdims=True)), furthest

    starts = range(0, len(places), _SITES_AT_ONCE)
    chunks = tracked(threaded(some, starts), "Counting pairs along the streets", len(starts))
    rings, furthest = map(np.concatenate, zip(*chunks, strict=True))
    k = rings.cumsum(axis=1)[:, column] / graph.length[counted].sum()
    return PathSums(k if by_site else k.sum(axis=0), site, furthest[site])


@compiled
def _ring_sums(
    nodes: Ints,
    length: Floats,
    counted: Bools,
    first_leg: Ints,
    legs: Ints,
    first_site: Ints,
    site_link: Ints,
    along: Floats,
    totals: Floats,
    squares: Floats,
    radii: Floats,
    begin: int,
    end: int,
) -> tuple[Floats, Floats]:
    """For each site from ``begin`` to ``end``: its terms by the first radius that holds them, and
    how far the streets lead. From each end of a link, one place moves away until the two meet."""
    unreached, limit = 1e300, radii[-1] + _SAME_DISTANCE
    rings, furthest = np.zeros((end - begin, len(radii))), np.zeros(end - begin)
    distance, seen_from = np.full(len(first_leg) - 1, unreached), np.full(len(length), -1)
    settled, links = np.empty(len(distance), np.int64), np.empty(len(length), np.int64)
    starts, stops = np.empty(2 * len(length) + 2), np.empty(2 * len(length) + 2)
    for site in range(begin, end):
        home, offset = site_link[site], along[site]
        queue = [(offset, nodes[home, 0]), (length[home] - offset, nodes[home, 1])]
        heapq.heapify(queue)
        seen_from[home], links[0], link_count, node_count = site, home, 1, 0
        while queue and queue[0][0] <= limit:  # Dijkstra's search
            metres, node = heapq.heappop(queue)
            if distance[node] < unreached:
                continue
            distance[node], settled[node_count] = metres, node
            node_count += 1
            for leg in legs[first_leg[node] : first_leg[node + 1]]:
                link, other = leg // 2, nodes[leg // 2, 1 - leg % 2]
                if distance[other] == unreached:
                    heapq.heappush(queue, (metres + length[link], other))
                if seen_from[link] != site:
                    seen_from[link], links[link_count] = site, link
                    link_count += 1

        moving = 0
        for part in range(link_count + 1):  # the site cuts its own link in two
            link = links[max(part - 1, 0)]
            low, high, span = distance[nodes[link, 0]], distance[nodes[link, 1]], length[link]
            if part == 0:
                high, span = 0.0, offset
            elif part == 1:
                low, span = 0.0, span - offset
            meeting = min((low + high + span) / 2, min(low, high) + span)
            for start in (low, high):
                if counted[link] and start < meeting:
                    starts[moving], stops[moving] = start, meeting
                    moving += 1
        started, stopped = np.sort(starts[:moving]), np.sort(stops[:moving])
        furthest[site - begin] = stopped[-1] if moving else 0.0

        for link in links[:link_count]:
            low, high = distance[nodes[link, 0]], distance[nodes[link, 1]] + length[link]
            for other in range(first_site[link], first_site[link + 1]):
                apart = min(low + along[other], high - along[other])
                if link == home:
                    apart = min(apart, abs(along[other] - offset))
                if apart <= limit:
                    at = max(apart - _SAME_DISTANCE, _SAME_DISTANCE)
                    places = max(np.searchsorted(started, at) - np.searchsorted(stopped, at), 1)
                    pairs = totals[site] * totals[other] - (squares[site] if other == site else 0)
                    ring = min(np.searchsorted(radii, apart - _SAME_DISTANCE), len(radii) - 1)
                    rings[site - begin, ring] += pairs / places
        distance[settled[:node_count]] = unreached
    return rings, furthest


_DRAW_WORK, _DRAW_RANGE = 400_000, (2, 200)  # a budget of time: segments times draws, and draws


def length_holding(counts: Floats, length: Floats, shares: Floats) -> Floats:
    """The share of the ``length`` (s,) that holds each share of the events (Weisburd, 2015).

    The densest segments go first.
    """
    (hit,) = np.nonzero(counts)
    order = hit[np.argsort(-counts[hit] / length[hit], kind="stable")]
    events, metres = (np.append(0, np.cumsum(each[order])) for each in (counts, length))
    return np.interp(shares, events / events[-1], metres / length.sum())


def length_holding_by_chance(
    events: int, length: Floats, shares: Floats, seed: int, junctions: sparse.csr_array, shared: int
) -> Floats:
    """Its mean when as many events fall evenly along the streets. Few events look concentrated.

    ``shared`` of them then move to a junction, of which each segment has a share (s, j).
    """
    random, draws = np.random.default_rng(seed), []
    nearby = length @ (junctions > 0)
    for _ in range(np.clip(_DRAW_WORK // len(length), *_DRAW_RANGE)):
        counts = 1.0 * random.multinomial(events - shared, length / length.sum())
        if shared:
            counts += junctions @ random.multinomial(shared, nearby / nearby.sum())
        draws.append(length_holding(counts, length, shares))
    return np.mean(draws, axis=0)
