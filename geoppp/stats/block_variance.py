"""Fast block variance estimators, and the thinned block bootstrap.

Guan, Y. (undated). Fast block variance estimation procedures for inhomogeneous spatial point
processes. Manuscript, Yale University. Equation numbers are from this paper.

Guan, Y. and Loh, J. M. (2007). A thinned block bootstrap variance estimation procedure for
inhomogeneous spatial point patterns. JASA 102, 1377–1386.

Both estimate the variance B of a sum of Z(x) over events, by moving the events of each source
block to each target block. With Z = λ⁽¹⁾/λ the sum is the score, and the field Zλ is λ⁽¹⁾.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.grid import Bounds, Grid
from geoppp._util.progress import tracked
from geoppp.stats.convolution import CellParts
from geoppp.stats.estimating import summing_matrix
from geoppp.stats.pairs import distinct_sites
from geoppp.stats.tiling import Tiling


@dataclass(frozen=True, eq=False)
class WeightedIntensity:
    """Zλ per m², constant on each cell and zero outside the window."""

    grid: Grid
    values: Floats  # (cells, q)

    def at(self, xy: Floats) -> Floats:
        west, south, east, north = self.grid.bounds
        x, y = xy.T
        inside = (west <= x) & (x <= east) & (south <= y) & (y <= north)
        return self.values[self.grid.cell_of(xy)] * inside[:, None]

    @property
    def square_integral(self) -> Floats:
        """∫ (Zλ)(Zλ)ᵀ."""
        return self.values.T @ self.values * (self.grid.dx * self.grid.dy)


@dataclass(frozen=True, eq=False)
class Moves:
    """The events of the source blocks, as e entries: one for each site and source that holds it."""

    event_site: Ints  # (n,)
    site: Ints  # (e,)
    source: Ints  # (e,)
    offsets: Floats  # (e, 2) from the source's corner
    sources: int
    targets: Floats  # (k, 2) corners

    @classmethod
    def between(cls, xy: Floats, tiling: Tiling, usable: Bools, targets: Floats) -> "Moves":
        """From the blocks of ``tiling`` that are ``usable`` to those with corners ``targets``."""
        sites, event_site, _ = distinct_sites(xy)
        site, block = tiling.members(sites)
        site, block = site[usable[block]], block[usable[block]]
        offsets = sites[site] - tiling.corners()[block]
        source = usable.cumsum()[block] - 1
        return cls(event_site, site, source, offsets, int(usable.sum()), targets)

    def by_site(self, values: Floats | Bools) -> Floats:
        """Sums of the events' ``values`` (n,) at each site."""
        return sum_by(self.event_site, values)

    def fields(self, field: WeightedIntensity) -> Iterator[Floats]:
        """The field (e, q) at the entries when they are moved to each target in turn."""
        for corner in tracked(self.targets, "Moving blocks", len(self.targets)):
            yield field.at(self.offsets + corner)


def block_excess(field: WeightedIntensity, moves: Moves, intensity: Floats) -> Floats:
    """V̂₁ − V̂₂ (q, q), equations (15) and (16) in the form of Appendix A.

    ``intensity`` (n,) is λ at the events, per m². With sources that do not overlap, these are (9)
    and (10). B is this plus ∫ Z Zᵀ λ.
    """
    weights, squares = moves.by_site(1 / intensity), moves.by_site(intensity**-2)
    by_source = summing_matrix(moves.source, moves.sources, weights[moves.site])
    by_site = summing_matrix(moves.site, len(squares), np.sqrt(squares)[moves.site])
    self_pairs = squares[moves.site]
    first, second = np.zeros((2, field.values.shape[1], field.values.shape[1]))
    for values in moves.fields(field):
        sums, sites = by_source @ values, by_site @ values
        first += sums.T @ sums - (values.T * self_pairs) @ values
        second += np.outer(sums.sum(axis=0), sums.sum(axis=0)) - sites.T @ sites
    return first / moves.sources - second / moves.sources**2


def thinned_bootstrap(
    field: WeightedIntensity,
    moves: Moves,
    retention: Floats,
    thinnings: int,
    replicates: int,
    random: np.random.Generator,
) -> tuple[Floats, Floats]:
    """The covariance (q, q) of S in (6), and the part of it that pairs each event with itself.

    Each event is kept with its probability in ``retention`` (n,), as in (5). The sources may not
    overlap. As the counts grow the first tends to (8), and the second to its last two terms.
    """
    kept = [moves.by_site(random.random(len(retention)) < retention) for _ in range(thinnings)]
    matrices = [summing_matrix(moves.source, moves.sources, each[moves.site]) for each in kept]
    by_source = sparse.vstack(matrices).tocsr()
    by_source.eliminate_zeros()
    mean_kept = np.mean(kept, axis=0)[moves.site]
    columns = field.values.shape[1]
    statistics, self_pairs = (
        np.zeros((thinnings, replicates, columns)),
        np.zeros((columns, columns)),
    )
    first_row = np.arange(thinnings)[:, None] * moves.sources
    for values in moves.fields(field):
        drawn = first_row + random.integers(moves.sources, size=(thinnings, replicates))
        statistics += (by_source @ values).take(drawn, axis=0)
        self_pairs += (values.T * mean_kept) @ values
    deviations = (statistics - statistics.mean(axis=1, keepdims=True)).reshape(-1, columns)
    covariance = deviations.T @ deviations / (thinnings * (replicates - 1))
    return covariance, self_pairs * (moves.sources - 1) / moves.sources**2


# Set by hand.
_BREADTHS = 3.0  # a cell's side, over the area per metre of street: a city block and a half
_SPARSE = 0.15  # a cell with less than this share of the usual street is partly a hole


@dataclass(frozen=True, eq=False)
class SpreadEvents:
    """Events on streets as events in the plane, for the methods that move blocks of them.

    A moved block's streets do not fall on those of its target. So each site goes to a random place
    in a cell a few streets wide, where the intensity is even. What varies within those cells is not
    moved: the variance that it adds is measured from the pairs of events in each.
    """

    cells: CellParts  # c cells that hold streets, each as one piece
    of_piece: Ints  # (m,) the one of those that each piece of street is in
    xy: Floats  # (n, 2)

    @classmethod
    def of(
        cls,
        streets: CellParts,
        middles: Floats,
        event_piece: Ints,
        xy: Floats,
        bounds: Bounds,
        seed: int,
    ) -> "SpreadEvents":
        assert streets.length is not None
        area = streets.area.sum()
        grid = Grid.covering(
            bounds, min(_BREADTHS * area / streets.length.sum(), math.sqrt(area) / 8)
        )
        cell, of_piece = np.unique(grid.cell_of(middles), return_inverse=True)
        covered = (sum_by(of_piece, streets.area) / _SPARSE).clip(max=grid.dx * grid.dy)
        sites, site, _ = distinct_sites(xy)
        within = np.random.default_rng(seed).uniform(-0.5, 0.5, sites.shape) * grid.dx
        moved = grid.centres(cell)[of_piece[event_piece]] + within[site]
        return cls(CellParts(grid, cell, covered), of_piece, moved)

    def excess_within(
        self, values: Floats, mean: Floats, at_events: Floats, event_piece: Ints
    ) -> Floats:
        """Σ d dᵀ (q, q) over pairs of events in a cell, where d is Z less its mean there."""
        cell_means = (
            sum_by(self.of_piece, values * mean[:, None]) / sum_by(self.of_piece, mean)[:, None]
        )
        cell = self.of_piece[event_piece]
        deviations = at_events - cell_means[cell]
        sums = sum_by(cell, deviations)
        return sums.T @ sums - deviations.T @ deviations
