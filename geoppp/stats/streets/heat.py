"""The heat kernel on a network (McSwiggan, Baddeley and Nair, 2017), by finite elements.

Each event is a unit of heat that spreads along the streets until its variance on a single line
would be σ². With the elements' masses M and conductances S, that is exp(−σ² M⁻¹S / 2). It is taken
as a polynomial in one implicit step, so that one sparse factorisation serves every term.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.sparse.linalg import splu

from geoppp.basics.arrays import Floats, sum_by
from geoppp.basics.errors import InputError
from geoppp.basics.units import KM
from geoppp.stats.streets.graph import Graph

# Elements to a bandwidth. With the most the error is about 0.2%, and with the fewest 3%.
FEWEST_ELEMENTS, MOST_ELEMENTS = 4, 20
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
        if (least := FEWEST_ELEMENTS * graph.total / ELEMENT_LIMIT) > bandwidth:
            raise InputError(
                f"A bandwidth of {bandwidth:g} m is too narrow for {graph.total / KM:,.0f} km of "
                f"street. Use {1.06 * least:.2g} m or more (bandwidth=, --bandwidth)."
            )
        ends = bandwidth / MOST_ELEMENTS, bandwidth / FEWEST_ELEMENTS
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
        """Events per metre (nodes, k), from the ``events`` (nodes, k) that start at each node."""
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
