"""Pair correlation functions, their minimum-contrast fit to K, and the covariance of counts.

The families are those of Guan, Jalilian and Waagepetersen (2015), §6.2 and §7.
"""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import InputError, is_number, require_choice, require_positive
from geoppp._util.grid import Grid
from geoppp._util.text import amount
from geoppp._util.threads import threaded
from geoppp.stats.convolution import CellParts, Convolution

FAMILIES = {"thomas": "Thomas", "matern": "Matérn", "cauchy": "Cauchy", "lgcp": "log-Gaussian"}
MAX_NU = 20.0  # set by hand: Matérn is then all but Thomas, and K_ν soon overflows
MAX_LOG_VARIANCE = 20.0  # set by hand, for "lgcp", where g(0) = exp(variance)


@dataclass(frozen=True)
class PairCorrelation:
    """How many times more often than by chance two events lie r metres apart: g(r).

    Call it on distances to get g. With σ² the variance, α the scale and x = r / α:

    ========  ====================================
    "thomas"  g = 1 + σ² exp(−x²)
    "matern"  g = 1 + σ² x^ν K_ν(x) / (2^(ν−1) Γ(ν))
    "cauchy"  g = 1 + σ² (1 + x²)^(−3/2)
    "lgcp"    g = exp(σ² exp(−x))
    ========  ====================================

    A Thomas process with κ parents per m² and dispersal ω has σ² = 1/(4πω²κ) and α = 2ω.

    Parameters
    ----------
    family : {"thomas", "matern", "cauchy", "lgcp"}
        The shape of the curve.
    variance : float
        The strength of the clustering. Zero is none.
    scale : float
        Its range, in metres.
    nu : float, optional
        The smoothness ν of "matern" alone; by default 0.5.
    nugget : float
        The jump of the K function at distance zero, in m², that events at one address make. It is
        no part of g(r).

    Examples
    --------
    >>> import geoppp
    >>> g = geoppp.PairCorrelation("thomas", variance=2.0, scale=50.0)
    >>> g([0, 50, 500]).round(3)
    array([3.   , 1.736, 1.   ])
    """

    family: str
    variance: float
    scale: float
    nu: float | None = None
    _: KW_ONLY
    nugget: float = 0.0

    def __post_init__(self) -> None:
        require_choice("family", self.family, FAMILIES)
        require_positive("scale", self.scale, optional=False)
        require_positive("nu", self.nu)
        _require_not_negative("variance", self.variance)
        _require_not_negative("nugget", self.nugget)
        if self.family != "matern" and self.nu is not None:
            raise InputError(f"nu shapes only the 'matern' family, not {self.family!r}. Omit it.")
        if self.nu is not None and self.nu > MAX_NU:
            raise InputError(
                f"nu can be at most {MAX_NU:g}, not {self.nu!r}. The 'thomas' family is its limit."
            )
        if self.family == "lgcp" and self.variance > MAX_LOG_VARIANCE:
            raise InputError(
                f"The variance of 'lgcp' can be at most {MAX_LOG_VARIANCE:g}, not "
                f"{self.variance!r}. It is the variance of the log intensity: log g(0)."
            )
        if self.family == "matern":
            object.__setattr__(self, "nu", float(self.nu or 0.5))
        for name in ("variance", "scale", "nugget"):
            object.__setattr__(self, name, float(getattr(self, name)))

    def __call__(self, r: ArrayLike) -> Floats:
        """g at the distances ``r``, in metres."""
        try:
            distances = np.asarray(r, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"r must hold distances in metres, not {r!r}.") from None
        if not (distances >= 0).all():
            raise InputError(f"r must hold distances of zero or more, not {distances.min():g}.")
        return 1 + covariance(self, distances)

    def __str__(self) -> str:
        parts = [f"variance {self.variance:.3g}", f"scale {amount(self.scale)}"]
        if self.nu is not None:
            parts.append(f"nu {self.nu:g}")
        if self.nugget:
            parts.append(f"nugget {amount(self.nugget, 'm²')}")
        return f"{FAMILIES[self.family]} ({', '.join(parts)})"


def is_clustered(pcf: PairCorrelation) -> bool:
    return bool(pcf.variance or pcf.nugget)


def covariance(pcf: PairCorrelation, r: Floats) -> Floats:
    """c(r) = g(r) − 1."""
    x = np.minimum(r / pcf.scale, 1e100)
    if pcf.family == "thomas":
        return pcf.variance * np.exp(-(x**2))
    if pcf.family == "cauchy":
        return pcf.variance * (1 + x**2) ** -1.5
    if pcf.nu is not None:
        return pcf.variance * _matern(x, pcf.nu)
    return np.expm1(pcf.variance * np.exp(-x))


def excess(pcf: PairCorrelation, r: Floats) -> Floats:
    """K(r) − πr² in m²: the nugget, and the integral of g − 1 over a disc of radius r."""
    x = np.minimum(r / pcf.scale, 1e100)
    return pcf.nugget + pcf.scale**2 * disc_integral(pcf.family, pcf.nu, pcf.variance, x)


def disc_integral(family: str, nu: float | None, variance: float, x: Floats) -> Floats:
    """The integral of g − 1 over discs of radius x, at a scale of 1."""
    if family == "thomas":
        return -math.pi * variance * np.expm1(-(x**2))
    if family == "cauchy":
        return -2 * math.pi * variance * np.expm1(-0.5 * np.log1p(x**2))
    if nu is not None:
        return 4 * math.pi * nu * variance * (1 - _matern(x, nu + 1))
    # exp(σ² exp(−x)) − 1 is a sum of exponentials, each of which integrates in closed form.
    order = np.arange(1.0, variance + 7 * math.sqrt(variance) + 9)
    scaled = np.multiply.outer(x, order)
    within = -np.expm1(-scaled) - scaled * np.exp(-scaled)
    return 2 * math.pi * within @ (np.cumprod(variance / order) / order**2)


def correlation_range(pcf: PairCorrelation, beyond: float) -> float:
    """The distance past which lies the share ``beyond`` of the integral of g − 1."""
    x = np.append(np.geomspace(1e-2, 1e12, 400), 1e100)
    within = disc_integral(pcf.family, pcf.nu, pcf.variance, x)
    return pcf.scale * float(x[np.argmax(within >= (1 - beyond) * within[-1])])


def _matern(x: Floats, nu: float) -> Floats:
    """The Matérn correlation, which is 1 at x = 0."""
    if nu == 0.5:
        return np.exp(-x)
    if nu == 1.5:
        return (1 + x) * np.exp(-x)
    safe = np.clip(x, 1e-12, 800.0)
    return np.where(x > 0, safe**nu * special.kv(nu, safe) / (2 ** (nu - 1) * math.gamma(nu)), 1.0)


def _require_not_negative(name: str, value: object) -> None:
    if not is_number(value) or not 0 <= float(value) < math.inf:
        raise InputError(f"{name} must be a number of zero or more, not {value!r}.")


INDEPENDENT = PairCorrelation("thomas", 0.0, 1.0)  # g = 1


Shape = tuple[str, float | None]  # a family and, for "matern", its nu

# Those that Guan, Jalilian and Waagepetersen (2015) compare in §6.2, and the one of §7.
SHAPES: tuple[Shape, ...] = (
    ("thomas", None),
    ("matern", 0.25),
    ("matern", 0.5),
    ("matern", 1.0),
    ("cauchy", None),
    ("lgcp", None),
)
STARTING_SCALES = 10  # set by hand: scales tried for the start of each fit
_STEP = 1e-6  # of the contrast's finite differences
NEGLIGIBLE_VARIANCE = 1e-3  # set by hand: a part that adds less of a count's variance is dropped


@dataclass(frozen=True, eq=False)
class Contrast:
    """Σ weight² [(base + model)^power − (base + observed)^power]² over t distances."""

    r: Floats  # (t,) increasing, above zero
    observed: Floats  # (t,) K − πr²
    base: Floats  # (t,)
    power: float
    weight: Floats  # (t,)
    atom: float  # K(0), which bounds the nugget
    longest_scale: float
    spacing: float  # about 1/λ in m²: an excess of this size doubles a count's variance

    def fit(self, shape: Shape) -> tuple[PairCorrelation, float]:
        """The best pair correlation of one shape, and its contrast."""
        from scipy.optimize import leastsq

        low, high = math.log(self.r[0] / 2), math.log(self.longest_scale)
        target = (self.base + self.observed) ** self.power

        def unpack(free: Sequence[float]) -> tuple[float, float, float]:
            """The variance, scale and nugget. Sines keep the last two within their bounds."""
            peak = math.exp(min(max(free[0], -30.0), MAX_LOG_VARIANCE - 1))  # g(0) − 1
            scale = math.exp(low + (high - low) * math.sin(free[1]) ** 2)
            nugget = self.atom * math.sin(free[-1]) ** 2
            return math.log1p(peak) if shape[0] == "lgcp" else peak, scale, nugget

        @lru_cache(maxsize=1)  # the Jacobian starts from the point that was tried last
        def misfit(free: tuple[float, ...]) -> Floats:
            variance, scale, nugget = unpack(free)
            model = nugget + scale**2 * disc_integral(*shape, variance, self.r / scale)
            return self.weight * ((self.base + model) ** self.power - target)

        def jacobian(free: Floats) -> Floats:
            """By a fixed step. MINPACK's is in proportion, so it is all rounding near a bound."""
            here, steps = misfit(tuple(free)), _STEP * np.eye(len(free))
            return np.column_stack([misfit(tuple(free + step)) - here for step in steps]) / _STEP

        free, _, result, *_ = leastsq(
            lambda free: misfit(tuple(free)).copy(),  # MINPACK writes into what it is given
            self._start(shape, low, high),
            Dfun=jacobian,
            full_output=True,
            ftol=1e-7,
            factor=1.0,
        )
        variance, scale, nugget = unpack(free)
        mass = scale**2 * disc_integral(*shape, variance, self.r[-1:] / scale)[0]
        negligible = NEGLIGIBLE_VARIANCE * self.spacing
        variance = variance if mass > negligible else 0.0
        nugget = nugget if nugget > negligible else 0.0
        pcf = PairCorrelation(shape[0], variance, scale, shape[1], nugget=nugget)
        return pcf, float(result["fvec"] @ result["fvec"])

    def _start(self, shape: Shape, low: float, high: float) -> Floats:
        """The best of a few scales, each with the variance that suits the linearised contrast."""
        share = (np.arange(STARTING_SCALES) + 0.5) / STARTING_SCALES
        scales = np.exp(low + (high - low) * share)[:, None]
        family, nu = ("matern", 0.5) if shape[0] == "lgcp" else shape
        smooth = np.maximum(self.base + self.observed, self.base)
        slope = self.weight * smooth ** (self.power - 1)
        curves = slope * scales**2 * disc_integral(family, nu, 1.0, self.r / scales)
        target = slope * (self.observed - self.atom / 2)
        peaks = (curves @ target / (curves**2).sum(axis=1)).clip(1e-4)
        best = ((peaks[:, None] * curves - target) ** 2).sum(axis=1).argmin()
        start = [math.log(peaks[best]), math.asin(math.sqrt(share[best]))]
        return np.array([*start, math.pi / 4] if self.atom else start)


def k_contrast(r: Floats, k: Floats, atom: float, spacing: float) -> Contrast:
    """The usual contrast, ∫ [K(r)^¼ − K̂(r)^¼]² dr, for evenly spaced r."""
    poisson = math.pi * r**2
    weight = np.ones(len(r))
    return Contrast(r, k.clip(0) - poisson, poisson, 0.25, weight, atom, 10 * r[-1], spacing)


# Set by hand: how closely the grid must follow g − 1.
NEGLIGIBLE_TAIL = 1e-8  # the share of the integral of g − 1 that may lie beyond the padding
AVERAGED_LAGS = 16  # beyond this many cells, g − 1 at the centres is as good as its average
RESOLVED = 0.01  # centres will do if they miss the integral of g − 1 by less than this share
PAIRED_CELLS = 64  # a budget of time: a zone with more is summed by FFT
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True, eq=False)
class CellCorrelation:
    """g − 1 between the cells of a grid."""

    convolution: Convolution
    quadrant: Floats  # at lags of 0, 1, ... rows and columns
    spectrum: Floats

    @classmethod
    def on(cls, grid: Grid, pcf: PairCorrelation) -> "CellCorrelation":
        """The paper's values at the cells' centres, or averages where the cells are too coarse."""
        convolution = Convolution.reaching(grid, correlation_range(pcf, NEGLIGIBLE_TAIL))
        rows, columns = (np.arange(reach + 1) for reach in convolution.reach)
        quadrant = _table(pcf, rows * grid.dy, columns * grid.dx)
        near = quadrant[:AVERAGED_LAGS, :AVERAGED_LAGS]
        averages = _averages(pcf, grid, near.shape)
        if abs(_mirrored(near - averages).sum()) > RESOLVED * _mirrored(quadrant).sum():
            near[:] = averages
        return cls(convolution, quadrant, convolution.kernel_spectrum(_mirrored(quadrant)))

    def times(self, fields: Floats) -> Floats:
        """Σ_v [g(u − v) − 1] field(v) at each cell u of fields (..., rows, columns)."""
        return self.convolution.apply(self.spectrum, fields)

    def wrapped_spectrum(self, convolution: Convolution) -> Floats:
        """The spectrum of g − 1 wrapped round the edges of a grid with less padding."""
        kernel = _mirrored(self.quadrant)
        (rows, columns), (height, width) = self.convolution.lags, convolution.padded
        place = (rows[:, None] % height * width + columns % width).ravel()
        wrapped = sum_by(place, kernel.ravel(), height * width)
        return convolution.spectrum(wrapped.reshape(height, width)).real

    def pair_sums(self, cell: Ints, values: Floats) -> Floats:
        """`pair_sum` of each row of k cells and values (n, k), from all its pairs."""
        row, column = np.divmod(cell, self.convolution.grid.columns)
        kernel, total = np.pad(self.quadrant, (0, 1)), np.zeros(len(cell))
        for index in range(cell.shape[1]):
            down = np.abs(row - row[:, index, None]).clip(max=len(kernel) - 1)
            across = np.abs(column - column[:, index, None]).clip(max=len(kernel.T) - 1)
            total += values[:, index] * (kernel[down, across] * values).sum(axis=1)
        return total

    def pair_sum(self, cell: Ints, values: Floats) -> float:
        """Σ_ij values_i values_j [g − 1] over some cells, at the cost of their bounding box."""
        grid = self.convolution.grid
        row, column = (index - index.min() for index in np.divmod(cell, grid.columns))
        box = Grid(0.0, 0.0, grid.dx, grid.dy, int(row.max()) + 1, int(column.max()) + 1)
        totals = sum_by(row * box.columns + column, values, box.size).reshape(box.shape)
        local = Convolution.reaching(box)
        spectrum = local.spectrum(totals)
        products = local.correlate(spectrum, spectrum)
        kernel = np.zeros(box.shape)
        shared = tuple(map(slice, np.minimum(box.shape, self.quadrant.shape)))
        kernel[shared] = self.quadrant[shared]
        return float(np.vdot(products, _mirrored(kernel)))


@dataclass(frozen=True, eq=False)
class CountCovariance:
    """The covariance V of the counts in m pieces, applied by FFT and never formed.

    Guan, Jalilian and Waagepetersen (2015), §5.2, with a term for events that share an address:

        V_ij = μ_i (1 + repeats_i) 1(i = j) + μ_i μ_j [g(u_i − u_j) − 1].
    """

    pieces: CellParts
    mean: Floats  # (m,) μ
    pcf: PairCorrelation
    repeats: Floats  # (m,) the mean number of other events at an event's address
    known: dict[PairCorrelation, CellCorrelation] = field(default_factory=dict)  # on this grid

    @property
    def correlation(self) -> CellCorrelation:
        if self.pcf not in self.known:
            self.known[self.pcf] = CellCorrelation.on(self.pieces.grid, self.pcf)
        return self.known[self.pcf]

    def times(self, weights: Floats) -> Floats:
        """V f for the columns f of ``weights`` (m, k): each count's covariance with Σ f Y."""
        product = weights * (1 + self.repeats)[:, None]
        if self.pcf.variance:
            pieces, correlation = self.pieces, self.correlation

            def between_cells(values: Floats) -> Floats:
                return pieces.spread(correlation.times(pieces.gather(self.mean * values)))

            for column, values in enumerate(threaded(between_cells, weights.T, weights.size)):
                product[:, column] += values
        product *= self.mean[:, None]
        return product

    def of_totals(self, zone: Ints, piece: Ints, share: Floats, zones: int) -> Floats:
        """The variance (zones,) of the count in each zone, which holds a share of some pieces."""
        mean: Floats = share * self.mean[piece]
        variance = sum_by(zone, mean * (1 + self.repeats[piece]), zones)
        if not self.pcf.variance:
            return variance
        size = self.pieces.grid.size
        key, entry = np.unique(
            zone.astype(np.int64) * size + self.pieces.cell[piece], return_inverse=True
        )
        cell, mean = key % size, sum_by(entry, mean)
        cells = np.bincount(key // size, minlength=zones)
        first = np.cumsum(cells) - cells
        for count in np.unique(cells[cells > 0]):
            (some,) = np.nonzero(cells == count)
            rows = first[some, None] + np.arange(count)
            if count <= PAIRED_CELLS:
                variance[some] += self.correlation.pair_sums(cell[rows], mean[rows])
            else:
                variance[some] += [self.correlation.pair_sum(cell[row], mean[row]) for row in rows]
        return variance


def _table(pcf: PairCorrelation, down: Floats, across: Floats) -> Floats:
    """g − 1 at lags (rows, columns). A Bessel function is slow, so square cells use symmetry."""
    side = min(len(down), len(across))
    distance = np.hypot(down[:, None], across)
    if not np.array_equal(down[:side], across[:side]):
        return covariance(pcf, distance)
    mirrored = np.zeros(distance.shape, bool)
    mirrored[:side, :side] = np.tri(side, k=-1, dtype=bool)
    table = np.zeros(distance.shape)
    table[~mirrored] = covariance(pcf, distance[~mirrored])
    table[:side, :side] += np.triu(table[:side, :side], 1).T
    return table


def _averages(pcf: PairCorrelation, grid: Grid, lags: tuple[int, ...]) -> Floats:
    """The mean of g − 1 between a point in one cell and a point in another, at each lag."""
    (y, down), (x, across) = _tents(lags[0], grid.dy, pcf), _tents(lags[1], grid.dx, pcf)
    return down @ _table(pcf, y, x) @ across.T


def _tents(lags: int, side: float, pcf: PairCorrelation) -> tuple[Floats, Floats]:
    """Nodes (t,) along one axis, and weights (lags, t) for the distance between two cells' points.

    That distance has a triangular density about the lag. The nodes crowd toward zero, where
    g peaks.
    """
    halvings = int(np.clip(np.log2(side / pcf.scale) + 3, 1, 40))
    edges = np.concatenate([[0], 0.5 ** np.arange(halvings, 0, -1), np.arange(1, lags + 1)])
    half = np.diff(edges)[:, None] / 2
    nodes = (edges[:-1, None] + half * (1 + _NODES)).ravel()
    weights = (1 - np.abs(nodes - np.arange(lags)[:, None])).clip(0) * (half * _WEIGHTS).ravel()
    weights[0] *= 2  # lag 0 takes in the negative distances too
    return nodes * side, weights


def _mirrored(quadrant: Floats) -> Floats:
    rows, columns = (np.abs(np.arange(1 - count, count)) for count in quadrant.shape)
    return quadrant[rows][:, columns]
