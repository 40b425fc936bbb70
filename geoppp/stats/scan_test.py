"""The Monte Carlo test of a scan, under independent or clustered cases."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import fft, sparse

from geoppp._util.arrays import Floats, Ints
from geoppp._util.grid import Grid, bounds_of, longer_side
from geoppp._util.threads import parallel_map
from geoppp.stats.pair_correlation import CellCorrelation, PairCorrelation
from geoppp.stats.scan import EQUALLY_FAR, RING_WIDTH, BestRatios, Candidates, CaseSets, log_ratio
from geoppp.stats.score_equation import IntensityEquation, fit_overdispersion

Null = Callable[[np.random.Generator, int], CaseSets]  # draws so many sets, of the same total


def poisson_cases(share: Floats, total: int, rng: np.random.Generator, sets: int) -> CaseSets:
    """Each case falls on a location by its share of the population."""
    return CaseSets(rng.multinomial(total, share, sets).T)


def relabelled_cases(people: Ints, total: int, rng: np.random.Generator, sets: int) -> CaseSets:
    """The cases are a random choice among the cases and the controls."""
    return CaseSets(rng.multivariate_hypergeometric(people, total, sets).T)


def redated_cases(
    observed: CaseSets, rng: np.random.Generator, sets: int, classes: Ints | None = None
) -> CaseSets:
    """The events keep their places, and their dates are shuffled, within any ``classes`` (n,)."""
    steps = observed.table[:, 0]
    classes = np.zeros(len(steps), np.int64) if classes is None else classes
    table = np.full((sets, len(steps)), -1, np.int32)
    for label in np.unique(classes):
        (events,) = np.nonzero(classes == label)
        counted = steps[events][steps[events] >= 0]
        for row in table:
            row[events[rng.choice(len(events), len(counted), replace=False)]] = counted
    return CaseSets(table.T, observed.events_before)


SPARSE = 0.2  # set by timing: cases for each location and step, below which they go one by one


@dataclass(frozen=True, eq=False)
class DatedCases:
    """Each case falls on a location and a step by what those expect."""

    expected: Floats  # (s, t) in the steps of the spells
    total: int  # cases, with those of earlier steps
    holds_steps: bool  # each step keeps its total, which is what it expects

    def observed(self, counts: Ints) -> CaseSets:
        """Counts (s, t), in the form that the replicates have."""
        if not self._is_sparse:
            return CaseSets(counts[..., None])
        place, step = np.divmod(np.arange(counts.size).repeat(counts.ravel()), counts.shape[1])
        cases = CaseSets.of_events(place, step, 0 * place, (len(counts), 1))
        # Its length sets the size of a batch, so it gets the rows that replicates will need.
        means = self.expected.sum(axis=1)
        spare = max(int((means + 4 * np.sqrt(means) + 1).sum()) - len(cases.table), 0)
        return replace(cases, table=np.pad(cases.table, ((0, spare), (0, 0)), constant_values=-1))

    def __call__(self, rng: np.random.Generator, sets: int) -> CaseSets:
        (places, steps), by_step = self.expected.shape, self.expected.sum(axis=0)
        totals = np.tile(np.rint(by_step).astype(np.int64), (sets, 1))
        if not self.holds_steps:
            chances = np.append(by_step / self.total * (1 - 1e-12), 0)  # the last takes the rest
            totals = rng.multinomial(self.total, chances, sets)[:, :-1]
        shares = (self.expected / by_step.clip(1e-300)).T
        if not self._is_sparse:
            table = np.empty((places, steps, sets), np.int32)
            for index, share in enumerate(shares):
                table[:, index] = rng.multinomial(totals[:, index], share).T
            return CaseSets(table)
        sizes = totals.sum(axis=0)
        drawn = [rng.choice(places, n, p=p) for n, p in zip(sizes, shares, strict=True) if n]
        step, of_set = np.divmod(np.arange(totals.size).repeat(totals.T.ravel()), sets)
        return CaseSets.of_events(np.concatenate([step[:0], *drawn]), step, of_set, (places, sets))

    @property
    def _is_sparse(self) -> bool:
        return bool(self.expected.mean() < SPARSE)


# Set by hand.
REFIT_STEPS = 4
FIELD_SIDE = 64  # cells along the longer side of a map of polygons
RANGES = 6  # tried for their correlation, each half the last, from a quarter of that side
MAX_COMPARED = 2000  # polygons whose residuals measure it


@dataclass(frozen=True, eq=False)
class CellField:
    """A log-Gaussian field of mean 1 whose covariance between cells is g − 1."""

    cell: Ints  # (s,) on the padded grid
    padded: tuple[int, int]
    kernel: Floats  # the spectrum that turns white noise into its log
    log_variance: float

    @classmethod
    def of(cls, grid: Grid, cell: Ints, pcf: PairCorrelation) -> "CellField":
        correlation = CellCorrelation.on(grid, pcf)
        padded, (row, column) = correlation.convolution.padded, np.divmod(cell, grid.columns)
        log_covariance = np.log1p(fft.irfft2(correlation.spectrum, padded).clip(0))
        spectrum = fft.rfft2(log_covariance).real.clip(0)
        variance = float(fft.irfft2(spectrum, padded)[0, 0])
        return cls(row * padded[1] + column, padded, np.sqrt(spectrum), variance)

    def __call__(self, rng: np.random.Generator) -> Floats:
        logs = fft.irfft2(fft.rfft2(rng.standard_normal(self.padded)) * self.kernel, self.padded)
        return np.exp(logs.ravel()[self.cell] - self.log_variance / 2)


@dataclass(frozen=True, eq=False)
class ClusteredCases:
    """A null hypothesis for s locations: cases cluster as a fit says, and none stands apart.

    The expected counts are multiplied by a random field, and by an independent gamma effect for
    whatever clusters within a location. The fit's terms would absorb some of that, so it is taken
    out.
    """

    equation: IntensityEquation
    field: CellField | None
    repeats: Floats  # (s,) the variance that is added to a count, over its mean
    log_variance: float = 0.0  # of a further log-normal effect of each location

    @classmethod
    def measured(cls, equation: IntensityEquation) -> "ClusteredCases":
        """From the overdispersion of the counts, part of which neighbours may share."""
        spread, mean = fit_overdispersion(equation), equation.expected
        bounds = bounds_of(equation.xy)
        variance, scale = _shared_variance(equation, spread.variances(mean), longer_side(bounds))
        field, shared = None, min(variance, spread.quadratic)
        if shared > 0:
            grid = Grid.covering(bounds, longer_side(bounds) / FIELD_SIDE)
            pcf = PairCorrelation("lgcp", float(np.log1p(shared)), scale)
            field = CellField.of(grid, grid.cell_of(equation.xy), pcf)
        unshared = np.log1p(spread.quadratic) - (field.log_variance if field else 0)
        return cls(equation, field, np.full(len(mean), spread.linear - 1), max(unshared, 0.0))

    def __call__(self, rng: np.random.Generator, sets: int) -> CaseSets:
        rates = np.tile(self.equation.expected, (sets, 1))
        if self.field:
            rates *= [self.field(rng) for _ in range(sets)]
        if self.log_variance:
            rates *= rng.lognormal(-self.log_variance / 2, self.log_variance**0.5, rates.shape)
        if self.repeats.any():
            repeats = self.repeats.clip(1e-9)
            rates = rng.gamma(rates / repeats, repeats).clip(1e-200)
        total = int(self.equation.counts.sum())
        return CaseSets(rng.multinomial(total, self._refitted(rates)).T)

    def _refitted(self, rates: Floats) -> Floats:
        """Shares (sets, s) that differ from the fit's in nothing that its terms could follow."""
        design, share = self.equation.design, self.equation.expected / self.equation.expected.sum()
        root = np.sqrt(share)[:, None]
        columns = design * root
        columns /= np.linalg.norm(columns, axis=0).clip(1e-300)
        vectors, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        basis = vectors[:, sizes > 1e-8 * sizes[0]] / root
        shares = rates / rates.sum(axis=1, keepdims=True)
        for _ in range(REFIT_STEPS if basis.shape[1] > 1 else 0):
            shares *= np.exp(((share - shares) @ basis @ basis.T).clip(-0.5, 0.5))
            shares /= shares.sum(axis=1, keepdims=True)
        return shares


def _shared_variance(
    equation: IntensityEquation, variances: Floats, side: float
) -> tuple[float, float]:
    """The variance and scale of the exponential covariance that best fits pairs of residuals."""
    some = slice(None, None, -(-len(variances) // MAX_COMPARED))
    xy, mean, root = equation.xy[some], equation.expected[some], np.sqrt(variances[some])
    residual, scaled_mean = (equation.counts[some] - mean) / root, mean / root
    distance = np.hypot(*(values[:, None] - values for values in xy.T))
    np.fill_diagonal(distance, np.inf)
    fits = [(0.0, 0.0, side)]
    for scale in side / 4 / 2.0 ** np.arange(RANGES if side else 0):
        pattern = np.exp(-distance / scale) * np.outer(scaled_mean, scaled_mean)
        product, size = residual @ pattern @ residual, (pattern**2).sum()
        if product > 0 and size > 0:
            fits.append((product**2 / size, product / size, scale))
    return max(fits)[1:]


# Set by hand, checked by validation/scans.py.
MIN_REGRESSED = 199  # replicates; the data always weigh as one beside so many
SIZE_STEP = 4  # between the shares of the circles, from a quarter of the map down to one location
LEVELLED_WEIGHT = 0.2  # in that rule
COVERINGS = 40  # how many times the circles of one size cover the map, if there are enough


@dataclass(frozen=True, eq=False)
class Unevenness:
    """Measures that match replicates to the data, so no fitted clustering is taken on trust.

    How strong a map's best cluster is depends on how uneven the whole map is, and the fitted
    clustering knows that only roughly. So the unevenness of each replicate is measured in circles
    of several sizes, the log of its best ratio is regressed on those measures, and the ratio is
    moved along the regression to the data's own. Two measures at each size tell heavy tails from
    light ones.

    A very strong cluster would explain itself that way. So it is all done again with each map's
    strongest circle levelled, and the two p-values are joined by a weighted Bonferroni rule.
    """

    share: Floats  # (s,)
    circles: list[sparse.csr_array]  # (circles, s) of each size
    weights: list[Floats]  # (circles,) likewise

    @classmethod
    def of(cls, candidates: Candidates) -> "Unevenness":
        count = len(candidates.xy)
        steps = np.arange(1, math.floor(math.log(count / 1.5, SIZE_STEP)) + 1)
        shares = 1.0 / SIZE_STEP**steps
        strides = np.maximum(count * shares // COVERINGS, 1).astype(int)
        members: list[list[Ints]] = [[] for _ in shares]
        for centre in range(count):
            about = candidates.circles(centre)
            for index in np.flatnonzero(centre % strides == 0):
                fitting = about.shares.searchsorted(shares[index] * (1 + 1e-9))
                members[index].append(
                    about.members[: about.sizes[fitting - 1] if fitting else 1].copy()
                )
        circles = []
        for rows in members:
            columns, starts = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
            parts = (np.ones(len(columns)), columns, starts)
            circles.append(sparse.csr_array(parts, shape=(len(rows), count)))
        weights = [candidates.share[::stride] for stride in strides]
        each = sparse.eye_array(count, format="csr")
        return cls(candidates.share, [*circles, each], [*weights, candidates.share])

    def __call__(self, table: Ints) -> Floats:
        """The measures (r, 2, k) of counts (s, r): as they are, and levelled."""
        return np.stack([self._measures(1.0 * table), self._measures(self._levelled(table))], 1)

    def _measures(self, counts: Floats) -> Floats:
        """The logs (r, 2 × sizes) of the mean root residual and of Pearson's."""
        total, measures = counts[:, 0].sum(), []
        for circles, weight in zip(self.circles, self.weights, strict=True):
            observed, expected = circles @ counts, (circles @ self.share * total)[:, None]
            measures.append(weight @ np.abs(np.sqrt(observed + 3 / 8) - np.sqrt(expected + 3 / 8)))
            measures.append(weight @ ((observed - expected) ** 2 / expected))
        return np.log(np.transpose(measures) + 1e-9)

    def _levelled(self, table: Ints) -> Floats:
        """The counts, with those in each set's strongest circle cut to the rate outside it."""
        counts, total = table.astype(float), table[:, 0].sum()
        best, inside = np.zeros(counts.shape[1]), np.zeros(counts.shape, dtype=bool)
        for circles in self.circles:
            observed, expected = circles @ counts, (circles @ self.share * total)[:, None]
            ratios = log_ratio(np.maximum(observed, expected), expected, total)
            (better,) = np.nonzero(ratios.max(axis=0) > best)
            best[better] = ratios.max(axis=0)[better]
            inside[:, better] = circles[ratios.argmax(axis=0)[better]].toarray().T > 0
        cases, share = (counts * inside).sum(axis=0), self.share @ inside
        due = (total - cases).clip(1) * share / (1 - share).clip(1e-9)
        counts *= np.where(inside, due / cases.clip(1), 1)
        return counts * total / counts.sum(axis=0)


def as_uneven(maxima: Floats, measures: Floats, best: float, observed: Floats) -> Floats:
    """The ``maxima`` (r,) of replicates, had their ``measures`` (r, k) been as ``observed`` (k,).

    The data, with their ``best`` ratio, are in the regression too, which stops it from reaching
    far beyond the replicates.
    """
    design = np.column_stack([np.ones(len(maxima) + 1), np.vstack([observed, measures]) - observed])
    logs = np.log(np.append(best, maxima).clip(0.1))
    root = np.append(math.sqrt(len(maxima) / MIN_REGRESSED), np.ones(len(maxima)))
    slopes = np.linalg.lstsq(design * root[:, None], logs * root, rcond=1e-6)[0][1:]
    return np.exp(logs[1:] - design[1:, 1:] @ slopes)


SETS_AT_ONCE, VALUES_AT_ONCE = 1000, 20_000_000  # budgets of memory
TASK_SECONDS = 5.0  # set by hand: work that repays drawing the replicates again
TIED_RATIO = 1e-8  # for rounding: equal ratios may be summed in different orders
SAMPLED_CENTRES = 24  # set by hand: enough to tell the time within a half


class Cluster(NamedTuple):
    source: int  # of its centre
    centre: Floats  # (2,)
    members: Ints
    radius: float
    steps: slice  # of the whole period
    expected: float
    llr: float


@dataclass(frozen=True, eq=False)
class Scanned:
    """Each centre's best cluster, and the best ratio in each replicate."""

    candidates: Candidates
    llr: Floats  # (centres,)
    radius: Floats  # (centres,)
    winner: Ints  # (centres, 3) the number of members, start and end
    maxima: Floats  # (replicates,)
    adjusted: list[Floats]  # those of any clustered null, made as uneven as the data in two ways

    def p_values(self, ratios: Floats) -> tuple[Floats, Floats]:
        """Under the null, and allowing for clustering, which never makes a cluster rarer."""
        classical = rank_p_values(ratios, self.maxima)
        if not self.adjusted:
            return classical, classical
        plain, levelled = (rank_p_values(ratios, maxima) for maxima in self.adjusted)
        joined = np.minimum(plain / (1 - LEVELLED_WEIGHT), levelled / LEVELLED_WEIGHT)
        return classical, joined.clip(classical, 1)

    def clusters(
        self, fewest: int, above: float, is_wanted: Callable[[Cluster], bool] = lambda _: True
    ) -> list[Cluster]:
        """In rank order, each sharing no location with an earlier one.

        After the first ``fewest``, only those with a ratio over ``above`` are wanted.
        """
        from scipy.spatial import KDTree

        xy, centres = self.candidates.xy, self.candidates.centres
        (by_place, before), skipped = self.candidates.factors, self.candidates.spells.skipped
        to_taken, clusters = np.full(len(centres), np.inf), list[Cluster]()
        # Of the centres that give one cluster, that with the fewest members comes first.
        for centre in np.lexsort((self.radius, self.winner[:, 0], -self.llr.round(7))).tolist():
            if self.llr[centre] <= (above if len(clusters) >= fewest else 0):
                break
            if to_taken[centre] <= (radius := self.radius[centre]) + EQUALLY_FAR / 2:
                continue
            size, start, end = self.winner[centre]
            members = np.sort(self.candidates.circles(centre).members[:size])
            expected = by_place[members].sum(axis=0) @ (before[end + 1] - before[start])
            steps = slice(skipped + start, skipped + end + 1)
            cluster = Cluster(
                centre, centres[centre], members, radius, steps, expected, self.llr[centre]
            )
            if is_wanted(cluster):
                to_taken = np.minimum(to_taken, KDTree(xy[members]).query(centres)[0])
                clusters.append(cluster)
        return clusters


def rank_p_values(ratios: Floats, maxima: Floats) -> Floats:
    """The share of the replicates, and of the data, whose best ratio is at least each of these."""
    below = np.sort(maxima).searchsorted(ratios - TIED_RATIO * (1 + ratios))
    return (1 + len(maxima) - below) / (1 + len(maxima))


def scan_cases(
    candidates: Candidates,
    observed: CaseSets,
    null: Null,
    replicates: int,
    seed: int,
    clustered: Null | None = None,
) -> Scanned:
    """The work is shared out by null, by batch of replicates and by group of centres."""
    centres = len(candidates.centres)
    drawn: list[tuple[Null, int, Unevenness | None]] = [(null, replicates, None)]
    if clustered is not None:
        uneven = Unevenness.of(candidates)
        drawn.append((clustered, max(replicates, MIN_REGRESSED), uneven))
    seconds = _batch_seconds(candidates, observed, _batches(observed, replicates)[0])
    groups = min(math.ceil(seconds / TASK_SECONDS), centres)
    tasks = [
        _Task(
            draw,
            measure if group == 0 else None,
            (seed, index, batch),
            sets,
            range(group, centres, groups),
        )
        for index, (draw, count, measure) in enumerate(drawn)
        for batch, sets in enumerate(_batches(observed, count))
        for group in range(groups)
    ]
    work = partial(_run_task, candidates, observed)
    done = parallel_map(work, tasks, "Scanning for clusters", heavy=groups > 1)
    winners = np.zeros((centres, 5))
    for task, part in zip(tasks[:groups], done, strict=False):
        winners[task.centres] = part.winners
    by_batch = (done[first : first + groups] for first in range(0, len(done), groups))
    best = np.concatenate([np.max([part.best for part in batch], axis=0) for batch in by_batch])
    adjusted = []
    if clustered is not None:
        measures = np.vstack([part.measures for part in done if part.measures is not None])
        for way, of_data in enumerate(uneven(observed.table)[0]):
            top = winners[:, 0].max()
            adjusted.append(as_uneven(best[replicates:], measures[:, way], top, of_data))
    llr, radius, winner = winners[:, 0], winners[:, 1], winners[:, 2:].astype(int)
    return Scanned(candidates, llr, radius, winner, best[:replicates], adjusted)


def scan_seconds(candidates: Candidates, observed: CaseSets, replicates: int) -> float:
    """Roughly the time on one core."""
    batches = _batches(observed, replicates)
    return _batch_seconds(candidates, observed, batches[0]) * replicates / batches[0]


def affordable_radius(
    candidates: Candidates, observed: CaseSets, replicates: int, seconds: float
) -> float | None:
    """A round radius at which the scan would take no longer than that, if there is one."""
    radius = min(candidates.max_radius or math.inf, candidates.diameter)
    while (radius := float(f"{radius / 2:.1g}")) >= 1:
        if scan_seconds(replace(candidates, max_radius=radius), observed, replicates) <= seconds:
            return radius
    return None


class _Task(NamedTuple):
    draw: Null
    measure: Unevenness | None
    seed: tuple[int, int, int]  # the user's, and the numbers of the null and the batch
    sets: int
    centres: range


class _TaskResult(NamedTuple):
    best: Floats  # (sets,) about these centres
    winners: Floats  # (centres, 5) in the data: each one's ratio, radius, size, start and end
    measures: Floats | None


def _batches(observed: CaseSets, replicates: int) -> list[int]:
    size = int(np.clip(VALUES_AT_ONCE // observed.table.size, 1, SETS_AT_ONCE))
    return [min(size, replicates - first) for first in range(0, replicates, size)]


def _run_task(candidates: Candidates, observed: CaseSets, task: _Task) -> _TaskResult:
    """The first batch scans the data too, while it has the circles."""
    cases = task.draw(np.random.default_rng(task.seed), task.sets)
    drawn = BestRatios(candidates, cases)
    in_data = None if any(task.seed[1:]) else BestRatios(candidates, observed)
    winners = np.zeros((len(task.centres), 5))
    for index, centre in enumerate(task.centres):
        circles = candidates.circles(centre)
        drawn.search(circles)
        if in_data is not None:
            in_data.forget()
            in_data.search(circles)
            if in_data.best[0]:
                circle, *spell = in_data.winner
                size, radius = circles.sizes[circle], circles.radii[circle]
                winners[index] = in_data.best[0], radius, size, *spell
    return _TaskResult(drawn.best, winners, task.measure(cases.table) if task.measure else None)


def _batch_seconds(candidates: Candidates, observed: CaseSets, sets: int) -> float:
    """From a sample of centres. Each step's nanoseconds were measured on benchmarks/scans.py."""
    spells, count = candidates.spells, len(candidates.centres)
    steps, nanoseconds = len(spells.last_end), []
    is_listed = observed.events_before is not None
    rows = steps * (2 if spells.first_end else 6) if steps > 1 else 1
    for centre in np.unique(np.linspace(0, count - 1, SAMPLED_CENTRES).astype(int)).tolist():
        members, sizes, shares, _ = candidates.circles(centre)
        nanoseconds.append(50_000 + 80.0 * len(members))
        if len(sizes):
            rings = min(len(sizes), 1 + math.sqrt(shares[-1] * spells.most_events) / RING_WIDTH)
            adding = shares[-1] * spells.before[-1] if is_listed else 0.3 * sizes[-1] * steps
            nanoseconds[-1] += sets * adding + rings * rows * (60 + 0.25 * sets)
    return float(np.mean(nanoseconds)) * count / 1e9
