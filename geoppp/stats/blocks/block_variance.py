"""Guan's block variance and Guan and Loh's (2007) thinned block bootstrap.

Both estimate the variance B of a sum of Z(x) over events, by moving the events of each source
block to each target block. With Z = λ⁽¹⁾/λ the sum is the score, and the field Zλ is λ⁽¹⁾.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from geoppp.basics.arrays import Bools, Floats, Ints, sum_by
from geoppp.basics.grid import Grid
from geoppp.basics.progress import tracked
from geoppp.stats.core.estimating import summing_matrix
from geoppp.stats.core.sites import distinct_sites
from geoppp.stats.core.tiling import Tiling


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
    own = squares[moves.site]
    first, second = np.zeros((2, field.values.shape[1], field.values.shape[1]))
    for values in moves.fields(field):
        sums, sites = by_source @ values, by_site @ values
        first += sums.T @ sums - (values.T * own) @ values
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
    statistics, own = np.zeros((thinnings, replicates, columns)), np.zeros((columns, columns))
    first_row = np.arange(thinnings)[:, None] * moves.sources
    for values in moves.fields(field):
        drawn = first_row + random.integers(moves.sources, size=(thinnings, replicates))
        statistics += (by_source @ values).take(drawn, axis=0)
        own += (values.T * mean_kept) @ values
    deviations = (statistics - statistics.mean(axis=1, keepdims=True)).reshape(-1, columns)
    covariance = deviations.T @ deviations / (thinnings * (replicates - 1))
    return covariance, own * (moves.sources - 1) / moves.sources**2
