"""Gaussian kernel densities in the plane, and their automatic bandwidths.

Kernel sums are made by linear binning and one convolution (Wand, 1994). The bandwidth is chosen by
cross-validation, in a way that repeated addresses and rounded locations cannot drive to zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array, csgraph

from geoppp._util import progress
from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import InputError
from geoppp._util.grid import Bounds, Grid
from geoppp._util.limits import MAX_CELLS
from geoppp.stats.convolution import Convolution
from geoppp.stats.pairs import distinct_sites

CELLS_PER_BANDWIDTH = 3  # set by hand: fewer would let binning show
KERNEL_REACH = 7.0  # set by hand, in bandwidths: the kernel is 2e-11 of its peak there


@dataclass(frozen=True)
class Binning:
    """Each point shared among the four cell centres around it, in proportion to nearness."""

    grid: Grid
    cells: Ints  # (n, 4) north-west, north-east, south-west, south-east
    shares: Floats  # (n, 4), each row summing to one

    @classmethod
    def of(cls, xy: Floats, grid: Grid) -> "Binning":
        """A point beyond the outermost centres is moved onto them."""
        across = ((xy[:, 0] - grid.west) / grid.dx - 0.5).clip(0, grid.columns - 1)
        down = ((grid.north - xy[:, 1]) / grid.dy - 0.5).clip(0, grid.rows - 1)
        column = np.minimum(across.astype(np.int64), grid.columns - 2)
        row = np.minimum(down.astype(np.int64), grid.rows - 2)
        east, south = across - column, down - row
        west, north = 1 - east, 1 - south
        cells = (row * grid.columns + column)[:, None] + [0, 1, grid.columns, grid.columns + 1]
        shares = np.column_stack([north * west, north * east, south * west, south * east])
        return cls(grid, cells, shares)

    def take(self, points: Ints) -> "Binning":
        return Binning(self.grid, self.cells[points], self.shares[points])

    def totals(self, weights: Floats | Ints | None = None) -> Floats:
        """The points' weights gathered on the grid (rows, columns)."""
        shares = self.shares if weights is None else self.shares * weights[:, None]
        return sum_by(self.cells.ravel(), shares.ravel(), self.grid.size).reshape(self.grid.shape)

    def interpolate(self, field: Floats) -> Floats:
        """A field (rows, columns) at each point."""
        return np.einsum("nc,nc->n", field.ravel()[self.cells], self.shares)


@dataclass(frozen=True, eq=False)
class CroppedGrid:
    """The rows and columns of a grid that the kernels of some points reach, closed up.

    Sums on that smaller grid are those of the whole, so a city's events cost the same in a country.
    """

    whole: Grid
    rows: Ints
    columns: Ints
    binning: Binning  # of the points, on the smaller grid

    @classmethod
    def of(cls, binning: Binning, bandwidth: float) -> "CroppedGrid":
        whole = binning.grid
        reach = Convolution.reaching(whole, KERNEL_REACH * bandwidth).reach
        indices, kept, places = np.divmod(binning.cells, whole.columns), [], []
        for index, count, lags in zip(indices, whole.shape, reach, strict=True):
            before = np.append(0, np.bincount(index.ravel(), minlength=count).cumsum())
            lines = np.arange(count)
            is_near = before[(lines + lags + 1).clip(max=count)] > before[(lines - lags).clip(0)]
            kept.append(np.flatnonzero(is_near))
            places.append(np.cumsum(is_near)[index] - 1)
        grid = replace(whole, rows=len(kept[0]), columns=len(kept[1]))
        cells = places[0] * grid.columns + places[1]
        return cls(whole, kept[0], kept[1], Binning(grid, cells, binning.shares))

    def part(self, field: NDArray[Any]) -> NDArray[Any]:
        """A field of the whole grid, on the smaller."""
        return field[np.ix_(self.rows, self.columns)]

    def padded(self, field: Floats, fill: float) -> Floats:
        """A field of the smaller grid, on the whole."""
        whole = np.full(self.whole.shape, fill, float)
        whole[np.ix_(self.rows, self.columns)] = field
        return whole


@dataclass(frozen=True)
class Smoother:
    """Convolution with a Gaussian density per m², whose standard deviation is ``deviation``."""

    convolution: Convolution
    deviation: float
    spectrum: Floats

    @classmethod
    def of(cls, grid: Grid, bandwidth: float, binnings: int = 1) -> "Smoother":
        """Each linear binning or interpolation adds a variance of cell²/6, which is taken off."""
        deviation = math.sqrt(bandwidth**2 - binnings * grid.dx * grid.dy / 6)
        convolution = Convolution.reaching(grid, KERNEL_REACH * bandwidth)
        kernel = np.exp(-0.5 * (convolution.lag_distances() / deviation) ** 2)
        spectrum = convolution.kernel_spectrum(kernel / (2 * math.pi * deviation**2))
        return cls(convolution, deviation, spectrum)

    def __call__(self, totals: Floats) -> Floats:
        """Σ_v k(u − v) totals(v) at each cell u, for totals (..., rows, columns) of one sign."""
        return np.maximum(self.convolution.apply(self.spectrum, totals), 0)

    def self_contribution(self, binning: Binning) -> Floats:
        """What each point adds to the sum at its own place, when binned and interpolated."""
        grid = binning.grid
        x, y = np.array([0, 1, 0, 1]) * grid.dx, np.array([0, 0, 1, 1]) * grid.dy
        squared = (x[:, None] - x) ** 2 + (y[:, None] - y) ** 2
        kernel = np.exp(-0.5 * squared / self.deviation**2) / (2 * math.pi * self.deviation**2)
        return np.einsum("nc,nc->n", binning.shares @ kernel, binning.shares)


def working_grid(grid: Grid, bandwidth: float) -> tuple[Grid, tuple[slice, slice]]:
    """A grid fine enough for the bandwidth, and where the centres of ``grid`` lie in it.

    It has a cell to spare on each side, so that points at the edge are binned like any other.
    """
    times = math.ceil(CELLS_PER_BANDWIDTH * max(grid.dx, grid.dy) / bandwidth - 1e-9) | 1
    rows, columns = grid.rows * times + 2, grid.columns * times + 2
    if rows * columns > MAX_CELLS:
        raise too_narrow(bandwidth, grid.size * grid.dx * grid.dy)
    dx, dy = grid.dx / times, grid.dy / times
    centres = slice(1 + times // 2, -1, times)
    return Grid(grid.west - dx, grid.north + dy, dx, dy, rows, columns), (centres, centres)


def too_narrow(bandwidth: float, box: float) -> InputError:
    """The error for a bandwidth that no allowed grid over ``box`` m² can resolve."""
    enough = 3.2 * CELLS_PER_BANDWIDTH * math.sqrt(box / MAX_CELLS)
    return InputError(
        f"A bandwidth of {bandwidth:g} m is too narrow for a window this large: it would take "
        f"more than {MAX_CELLS:,} cells. Bandwidths are in metres; {enough:.2g} or more will do "
        "(bandwidth=, --bandwidth)."
    )


def share_inside(smoother: Smoother, areas: Floats) -> Floats:
    """∫_W k(u − v) dv, given each cell's area in W. It is kept above zero far outside W."""
    inside = smoother(areas)
    return np.maximum(inside, 1e-12 * inside.max())


def edge_corrected(smoother: Smoother, totals: Floats, areas: Floats) -> Floats:
    """Events per m²: Σ k(u − xᵢ) / ∫_W k(u − v) dv (Diggle, 1985)."""
    return smoother(totals) / share_inside(smoother, areas)


# Set by hand, tried on the simulated patterns of validation/bandwidth.py.
ADDRESS_STEP = 25.0  # metres: the longest step between two records of one address
ADDRESS_SPACING = 1 / 8  # nor is that step longer than this share of the sites' mean spacing
ADDRESS_RADIUS = 0.4  # in such steps
FEW_RECORDS, FEW_RECORDS_RADIUS = 10, 0.5  # an address with so few sites may be wider
CLUMP_SITES = (3, 6, 12, 24)  # minimum sizes tried, as chance makes small clumps of exact sites
MIN_CLUMPS = 8  # to tell how they are spaced
MAX_CLUMP_RADIUS = 0.15  # a clump's radius is at most this share of the way to the next
MIN_EVENNESS, MIN_EVENNESS_Z = (
    0.6,
    3.5,
)  # the minimum evenness of false clumps, and its minimum z-score


@dataclass(frozen=True, eq=False)
class FalseClumps:
    """Sites that are one place in all but their last digits.

    Each site of such a clump predicts the others, which drives a cross-validated bandwidth down.
    Two signs tell it from a true cluster. It may be no larger than an address. Or the clumps may
    keep their distance from one another, as the centres of squares and of zones do, and those of
    clusters do not.
    """

    snapped: Floats  # (n, 2) the points, with each clump at its own centre
    rounding: float | None = None  # metres between the clumps, if they are evenly spaced


def false_clumps(xy: Floats, area: float) -> FalseClumps:
    """Those among the points (n, 2) of a window of ``area`` m²."""
    sites, site, _ = distinct_sites(xy)
    spacing = math.sqrt(area / len(sites))
    if (even := _even_clumps(sites, _address_step(spacing), spacing)) is not None:
        return replace(even, snapped=even.snapped[site])
    return FalseClumps(snapped_addresses(xy, area))


def snapped_addresses(xy: Floats, area: float, slack: float = 1.0) -> Floats:
    """The points with near duplicates at their centre. ``slack`` scales the size of an address."""
    sites, site, _ = distinct_sites(xy)
    step = slack * _address_step(math.sqrt(area / len(sites)))
    group = linked(sites, step)
    centres, sizes, radii = _outlined(sites, group)
    is_address = radii <= step * np.where(sizes <= FEW_RECORDS, FEW_RECORDS_RADIUS, ADDRESS_RADIUS)
    return np.where(is_address[group, None], centres[group], sites)[site]


def _address_step(spacing: float) -> float:
    return min(ADDRESS_STEP, ADDRESS_SPACING * spacing)


def linked(xy: Floats, reach: float) -> Ints:
    """A group for each point (n, 2), shared along any chain of steps of up to about ``reach``.

    Points are first rounded to a quarter of that, so that a dense clump has few pairs.
    """
    from scipy.spatial import KDTree

    nodes, node, _ = distinct_sites(np.round((xy - xy.min(axis=0)) * 4 / reach))
    first, second = KDTree(nodes).query_pairs(4, output_type="ndarray").T
    steps = coo_array((np.ones(len(first), bool), (first, second)), (len(nodes), len(nodes)))
    return csgraph.connected_components(steps, directed=False)[1].astype(np.int64)[node]


def _outlined(xy: Floats, group: Ints) -> tuple[Floats, Ints, Floats]:
    """Each group's centre, its size, and the root mean square distance from that centre."""
    sizes = np.bincount(group)
    centres = sum_by(group, xy) / sizes[:, None]
    return centres, sizes, np.sqrt(sum_by(group, ((xy - centres[group]) ** 2).sum(axis=1)) / sizes)


def _even_clumps(sites: Floats, reach: float, spacing: float) -> FalseClumps | None:
    """Tight and evenly spaced clumps, if any appear as the step grows from ``reach``."""
    from scipy.spatial import KDTree

    best, best_z = None, MIN_EVENNESS_Z
    while reach < spacing:
        centres, sizes, radii = _outlined(sites, linked(sites, reach))
        for min_sites in CLUMP_SITES:
            if (clumps := sizes >= min_sites).sum() < MIN_CLUMPS:
                break
            radius = float(np.median(radii[clumps]))
            apart = KDTree(centres[clumps]).query(centres[clumps], k=[2, 3])[0]
            if radius > MAX_CLUMP_RADIUS * np.median(apart[:, 0]):
                continue
            if (z := _evenness_score(apart, reach + 2 * radius)) > best_z:
                # Twice the radius is a step that takes in the clumps' fringes.
                best, best_z = (max(reach, 2 * radius), float(np.median(apart))), z
        reach *= 2
    if best is None:
        return None
    group = linked(sites, best[0])
    return FalseClumps(_outlined(sites, group)[0][group], rounding=best[1])


def _evenness_score(apart: Floats, closest: float) -> float:
    """The z-score of the clumps' evenness, or zero if that is slight.

    ``apart`` (c, 2) holds d₁ and d₂, the distances to each clump's two nearest. Clumps nearer than
    ``closest``, d₀, would have been linked. Evenness is the mean of (d₁² − d₀²) / (d₂² − d₀²). For
    centres placed independently, at any density, that is uniform from 0 to 1. On a lattice it is 1.
    """
    first, second = (apart**2 - closest**2).clip(0).T
    evenness = float(np.mean(first / np.where(second > 0, second, np.inf)))
    return (evenness - 0.5) * math.sqrt(12 * len(apart)) if evenness >= MIN_EVENNESS else 0.0


BANDWIDTH_STEP = 2**0.25  # set by hand: the ratio between the bandwidths that are tried
PATIENCE = 4  # set by hand: steps past the best before the search stops
MAX_TRIAL_CELLS = 1_500_000  # a time budget: cells in the grid of the narrowest bandwidth
MIN_SITES = 5  # set by hand: to choose a bandwidth from
GAIN_KEPT = 0.5  # set by hand: the minimum share of a bandwidth's gain not owed to clumps
ADDRESS_SLACK = 2.0  # set by hand: once near duplicates are known to mislead, wider ones go too
# Of a lattice's spacing s. Its smoothed map then ripples by 2 exp(−2π²h²/s²), or 1.4%, each way.
ROUNDING_SHARE = 0.5

CellAreas = Callable[[Grid], Floats]  # the m² of each cell (rows, columns) inside the window


@dataclass(frozen=True)
class ChosenBandwidth:
    size: float  # metres, to three digits
    sites: int  # that it was chosen from
    is_widest: bool  # of those tried
    is_narrowest: bool
    merged: int = 0  # sites that were taken for near duplicates of others
    rounding: float | None = None  # metres between the places that events were rounded to


def likeliest_bandwidth(
    xy: Floats, bounds: Bounds, area: float, cell_areas: CellAreas
) -> ChosenBandwidth:
    """The cross-validated bandwidth for events (n, 2) in a window of ``area`` m².

    It is chosen again if it owes most of its gain over a flat map to false clumps: no narrower
    than the rounding allows or, for near duplicates, with each address as one site.
    """

    def choose(points: Floats, narrowest: float = 0.0) -> ChosenBandwidth:
        sites = len(distinct_sites(points)[0])
        tried = candidates(bounds, area, sites)
        if narrowest > tried[-1]:
            tried = np.append(tried[tried > narrowest], narrowest)
        best = cross_validated(points, tried, bounds, cell_areas)
        ends = bool(best == tried[0]), bool(best == tried[-1])
        return ChosenBandwidth(float(f"{best:.3g}"), sites, *ends)

    plain = choose(xy)
    if plain.is_widest:
        return plain
    clumps = false_clumps(xy, area)
    if not MIN_SITES <= len(distinct_sites(clumps.snapped)[0]) < plain.sites:
        return plain
    grid = _trial_grid(bounds, plain.size)
    areas = cell_areas(grid)
    gain, kept = (_gain(points, plain.size, grid, areas) for points in (xy, clumps.snapped))
    if kept >= GAIN_KEPT * gain:
        return plain
    if clumps.rounding is None:
        chosen = choose(snapped_addresses(xy, area, ADDRESS_SLACK))
        return replace(chosen, merged=plain.sites - chosen.sites)
    if plain.size >= (narrowest := ROUNDING_SHARE * clumps.rounding):
        return plain
    return replace(choose(xy, narrowest), rounding=clumps.rounding)


def _gain(xy: Floats, bandwidth: float, grid: Grid, areas: Floats) -> float:
    """The left-out likelihood, less that of a flat map from which each site is left out too."""
    sites, _, counts = distinct_sites(xy)
    flat = counts @ np.log((len(xy) - counts + 1) / areas.sum()) - len(xy)
    return left_out_likelihood(sites, counts, bandwidth, grid, areas) - float(flat)


def _trial_grid(bounds: Bounds, bandwidth: float) -> Grid:
    return working_grid(Grid.covering(bounds, bandwidth / CELLS_PER_BANDWIDTH), bandwidth)[0]


def candidates(bounds: Bounds, area: float, sites: int) -> Floats:
    """Falling bandwidths, from half the window's size to a quarter of the sites' mean spacing."""
    box = (bounds[2] - bounds[0]) * (bounds[3] - bounds[1])
    resolved = CELLS_PER_BANDWIDTH * math.sqrt(box / MAX_TRIAL_CELLS)
    narrowest = max(math.sqrt(area / sites) / 4, resolved)
    widest = max(math.sqrt(area) / 2, narrowest)
    steps = math.floor(math.log(widest / narrowest, BANDWIDTH_STEP))
    return widest / BANDWIDTH_STEP ** np.arange(1 + steps)


def cross_validated(xy: Floats, bandwidths: Floats, bounds: Bounds, cell_areas: CellAreas) -> float:
    """The one of the falling ``bandwidths`` that best predicts each site from all the others."""
    sites, _, counts = distinct_sites(xy)
    scores: list[float] = []
    for bandwidth in bandwidths:
        progress.report("Choosing the bandwidth", len(scores) / len(bandwidths))
        grid = _trial_grid(bounds, bandwidth)
        scores.append(left_out_likelihood(sites, counts, bandwidth, grid, cell_areas(grid)))
        if len(scores) - np.argmax(scores) > PATIENCE:
            break
    return float(bandwidths[np.argmax(scores)])


def left_out_likelihood(
    sites: Floats, counts: Ints, bandwidth: float, grid: Grid, areas: Floats
) -> float:
    """Σ_s n_s log λ₋ₛ(x_s) − ∫_W λ (Loader, 1999, §5.3), leaving out all n_s events of a site.

    λ₋ₛ has one more event spread over the window, so that no lone site decides the bandwidth.
    """
    binning, smoother = Binning.of(sites, grid), Smoother.of(grid, bandwidth, binnings=2)
    sums, inside = smoother(binning.totals(counts)), share_inside(smoother, areas)
    others = np.maximum(binning.interpolate(sums) - counts * smoother.self_contribution(binning), 0)
    left_out = others / binning.interpolate(inside) + 1 / areas.sum()
    return float(counts @ np.log(left_out) - (sums / inside * areas).sum())


def oversmoothed(xy: Floats, count: float) -> float:
    """Terrell's (1990) widest bandwidth that could be best for ``count`` points in the plane.

    The spread is that of the distinct sites.
    """
    deviation = math.sqrt(distinct_sites(xy)[0].var(axis=0, ddof=1).mean())
    return deviation * (625 / (384 * count)) ** (1 / 6)


_FAR = 1e-8  # of one event's peak: a smaller sum is the transform's rounding error


def density_per_m2(
    xy: Floats, bandwidth: float, grid: Grid, cell_areas: CellAreas, weights: Floats | None = None
) -> Floats:
    """The value at each cell's centre or, if cells are wider than the bandwidth, its mean."""
    fine, centres = working_grid(grid, bandwidth)
    areas = cell_areas(fine)
    totals = Binning.of(xy, fine).totals(weights)
    smooth = edge_corrected(Smoother.of(fine, bandwidth), totals, areas)
    if max(grid.dx, grid.dy) <= bandwidth:
        return smooth[centres]
    blocks = (grid.rows, centres[0].step, grid.columns, centres[1].step)
    events, area = (v[1:-1, 1:-1].reshape(blocks).sum(axis=(1, 3)) for v in (smooth * areas, areas))
    return events / np.where(area > 0, area, np.inf)


def effective_counts(xy: Floats, bandwidth: float, grid: Grid) -> Floats:
    """(Σk)² / Σk² at each cell's centre: on how many of the events a kernel sum there rests."""
    narrow = bandwidth / math.sqrt(2)  # that of k²
    fine, centres = working_grid(grid, narrow)
    totals = Binning.of(xy, fine).totals()
    first, second = (
        2 * math.pi * each**2 * Smoother.of(fine, each)(totals)[centres]
        for each in (bandwidth, narrow)
    )
    return first**2 / second.clip(_FAR)
