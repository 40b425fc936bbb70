"""The standard errors that only a model of rates has."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geoppp import se
from geoppp._util import progress
from geoppp._util.arrays import Bools, Floats, Ints, sum_by
from geoppp._util.errors import FitError, InputError, counted
from geoppp._util.grid import KM2, longer_side
from geoppp._util.notes import Note
from geoppp._util.text import amount
from geoppp.regression.empty_classes import zeroed
from geoppp.regression.error_methods import method_name
from geoppp.regression.errors import (
    MIN_BLOCKS,
    SIZE_ARGUMENT,
    BlockSize,
    block_areas,
    degrees_text,
    dependence_of,
    refuse_within_cell,
)
from geoppp.regression.rates.clustering import ClusteringFit
from geoppp.regression.rates.estimate import RateEstimate, carried, in_spatial_terms
from geoppp.regression.rates.rows import Period
from geoppp.regression.solution import Solution
from geoppp.space.cells import cell_areas
from geoppp.space.support import Support
from geoppp.space.window import Window
from geoppp.stats import subsampling as jackknife
from geoppp.stats.block_variance import (
    Moves,
    SpreadEvents,
    WeightedIntensity,
    block_excess,
    thinned_bootstrap,
)
from geoppp.stats.clustering import pcf_degrees
from geoppp.stats.convolution import CellParts
from geoppp.stats.estimating import (
    Uncertainty,
    contrast_degrees,
    critical_value,
    inverse,
    is_positive_definite,
    sandwich,
)
from geoppp.stats.pair_correlation import FAMILIES, correlation_range, is_clustered
from geoppp.stats.placebo import with_variances
from geoppp.stats.poisson import Terms
from geoppp.stats.score_equation import (
    EquationByRow,
    IndependentCounts,
    IntensityEquation,
    score_variance,
)
from geoppp.stats.subsampling import Dependence, candidate_sizes, whitener
from geoppp.stats.tiling import Tiling, degrees_of_freedom, effective_count
from geoppp.stats.time_series import CountResiduals, Inflation, Inflations

# Set by hand, and tried on the studies in validation/; the last three are budgets of memory.
WHOLE_SOURCE = 0.995  # of a source block has an intensity: tracts seldom meet without slivers
WHOLE_WITH_STREETS = 0.9  # of one on streets, which leave out parks. The gaps widen the errors
WANTED_SOURCES = 9
MIN_MOVED = 20  # in the source blocks, and after thinning
MAX_WEIGHT_RATIO = 2.0  # the sum of 1/λ over the sources' events, over their area
MIN_STREET_WEIGHT_RATIO = 0.75  # likewise: with less, the clusters lie outside the sources
MAX_EXACT_EVENTS = 100_000  # more are moved to the nearest node of a lattice as fine as the cells
MAX_ENTRIES = 30_000_000  # sites times the sources that hold each
MAX_DRAWS = 50_000_000  # thinnings times replicates times columns

_TITLES = {"blocks": "block variance", "thinned-bootstrap": "thinned bootstrap"}

Moved = se.Blocks | se.ThinnedBootstrap


@dataclass(frozen=True, eq=False)
class MovedBlocks:
    """What Guan's block variance and the thinned bootstrap need of an intensity fit.

    Sources are the blocks wholly inside the part of the window that has an intensity. Targets are
    all the blocks that meet the window, and the field is zero outside it.
    """

    solution: Solution
    support: Support
    equation: IntensityEquation
    fallback: str  # what an error offers in their place

    @property
    def window(self) -> Window:
        assert self.solution.study.window is not None
        return self.solution.study.window

    def tiling(self, size: float, overlap: float = 0.0) -> Tiling:
        return Tiling.covering(self.window.bounds, size, overlap)

    def sources(self, tiling: Tiling) -> Bools:
        gaps = tiling.totals(*self._gaps)[:, 0]
        whole = WHOLE_WITH_STREETS if self.spread else WHOLE_SOURCE
        return block_areas(self.window, tiling) - gaps >= whole * tiling.size**2

    def fitting(self, size: float) -> int:
        """How many sources of this side fit without overlap."""
        return int(self.sources(self.tiling(size)).sum())

    @cached_property
    def spread(self) -> SpreadEvents | None:
        """The events as they are moved, if they lie on streets."""
        pieces, model = self.support, self.solution
        if pieces.length is None:
            return None
        streets = CellParts(pieces.grid, pieces.cell, pieces.area, pieces.length)
        places = (pieces.xy, self.equation.events.place, model.study.xy, self.window.bounds)
        return SpreadEvents.of(streets, *places, model.seed)

    @property
    def parts(self) -> CellParts:
        """The pieces over each of which the intensity is even."""
        pieces = self.support
        return (
            self.spread.cells if self.spread else CellParts(pieces.grid, pieces.cell, pieces.area)
        )

    @cached_property
    def _gaps(self) -> tuple[Floats, Floats]:
        """The m² of the window (g, 1) that have no intensity, and their cells' centres (g, 2)."""
        pieces, grid = self.parts, self.parts.grid
        has_rate = self.spread is not None or zeroed(self.equation.expected) > 0
        used = np.bincount(pieces.cell, pieces.area * has_rate, grid.size)
        gaps = cell_areas(self.window.union, grid).ravel() - used
        cells = np.flatnonzero(gaps > 1e-6 * grid.dx * grid.dy)
        return gaps[cells, None], grid.centres(cells)


def score_uncertainty(fit: MovedBlocks, method: Moved) -> Uncertainty:
    """The sandwich of Guan's (2), for whichever estimating function the fit solved."""
    values = (fit.equation.weights, fit.equation.event_weights)
    score = sum_uncertainty(fit, *values, method, dependence_of(fit.solution))
    return replace(score, covariance=sandwich(fit.equation.sensitivity, score.covariance))


def sum_uncertainty(
    fit: MovedBlocks, values: Floats, event_values: Floats, method: Moved, dependence: Dependence
) -> Uncertainty:
    """Of the sum of Z, which has ``values`` (m, q) on the pieces and ``event_values`` (n, q)."""
    overlap = getattr(method, "overlap", 0.0)
    size = _size(fit, method, dependence)
    tiling, plain = fit.tiling(size.metres, overlap), fit.tiling(size.metres)
    targets = plain.corners()[block_areas(fit.window, plain) > 0]
    xy, notes = _places(fit, tiling)
    moves = Moves.between(xy, tiling, fit.sources(tiling), targets)

    parts, mean, event_piece = fit.parts, fit.equation.expected, fit.equation.events.place
    part = fit.spread.of_piece if fit.spread else np.arange(len(mean))
    cells = sum_by(parts.cell[part], values * mean[:, None], parts.grid.size)
    field = WeightedIntensity(parts.grid, cells / (parts.grid.dx * parts.grid.dy))
    intensity = (sum_by(part, mean) / parts.area)[part]
    at_events = intensity[event_piece]
    notes += _check_weights(moves, at_events, size.metres, fit.fallback)
    if isinstance(method, se.Blocks):
        excess = block_excess(field, moves, at_events)
    else:
        excess, note = _bootstrap_excess(fit, method, field, moves, intensity, size.chosen)
        notes += (note,)
    if fit.spread:
        excess += fit.spread.excess_within(values, mean, event_values, event_piece)
        notes += (Note("blocks_on_streets", size=parts.grid.dx),)
        if (share := _weight_ratio(moves, at_events, size.metres)) < MIN_STREET_WEIGHT_RATIO:
            notes += (Note("blocks_miss_events", share=share, fallback=fit.fallback),)
    poisson = (values.T * mean) @ values
    name = method_name(method)
    label = f"{_TITLES[name]} over {size.describe(moves.sources, overlap)}"
    settings = {"se": name, **vars(method), **size.settings(moves.sources)}
    del settings["size"]
    if not size.chosen:
        _refuse_indefinite(poisson + excess, name, fit.fallback)
        notes += (Note("published_estimator", argument=SIZE_ARGUMENT), *size.notes())
        return Uncertainty(poisson + excess, label, math.inf, settings, notes)
    degrees = degrees_of_freedom(np.ones((moves.sources, len(poisson))), tiling)
    covariance = _corrected(poisson, excess * (1 + 1 / degrees[0])) * size.correction
    label += f", {degrees_text(degrees)}"
    return Uncertainty(covariance, label, degrees, settings, notes + size.notes())


def _size(fit: MovedBlocks, method: Moved, dependence: Dependence) -> BlockSize:
    if method.size is not None:
        size = BlockSize.given(method.size, dependence, SIZE_ARGUMENT)
        refuse_within_cell(fit.solution, method.size)
        if (count := fit.fitting(method.size)) < MIN_BLOCKS:
            raise InputError(
                f"Too few blocks: the window holds {counted(count, 'whole block')} of "
                f"{amount(method.size)}, and at least {MIN_BLOCKS} are needed. Use "
                f"smaller blocks ({SIZE_ARGUMENT}), or {fit.fallback}, which "
                "uses the blocks at the window's edge too."
            )
        return size
    sizes = candidate_sizes(fit.solution.layout)
    if fitting := [size for size in sizes if fit.fitting(size) >= WANTED_SOURCES]:
        return BlockSize.best(fitting, dependence)
    side = longer_side(fit.window.bounds)
    for size in side / np.round(side / sizes[0] * np.array([1.25, 1.5, 2, 3, 4])):
        if size >= fit.solution.smallest_block and fit.fitting(size) >= WANTED_SOURCES:
            return BlockSize.best([float(size)], dependence)
    raise FitError(
        f"Too few blocks: fewer than {WANTED_SOURCES} whole blocks of a useful size fit inside "
        "the window, away from its holes and from places with no exposure or covariates. Use "
        f"{fit.fallback}, which uses partial blocks too."
    )


def _places(fit: MovedBlocks, tiling: Tiling) -> tuple[Floats, tuple[Note, ...]]:
    """The events' places. The lattice for many events lies alike in every block."""
    xy, grid = fit.spread.xy if fit.spread else fit.solution.study.xy, fit.support.grid
    if min(len(xy), max(MAX_EXACT_EVENTS, grid.size)) * tiling.depth**2 > MAX_ENTRIES:
        raise InputError(
            f"An overlap of {1 - tiling.step / tiling.size:.3g} puts each of {len(xy):,} events in "
            f"{tiling.depth**2} blocks, which is too many. Use less (overlap=, --overlap)."
        )
    if len(xy) <= MAX_EXACT_EVENTS:
        return xy, ()
    pitch, corner = tiling.step / math.ceil(tiling.step / grid.dx), (tiling.west, tiling.south)
    note = Note("events_moved_to_lattice", pitch=pitch)
    return corner + (np.floor((xy - corner) / pitch) + 0.5) * pitch, (note,)


def _bootstrap_excess(
    fit: MovedBlocks,
    method: se.ThinnedBootstrap,
    field: WeightedIntensity,
    moves: Moves,
    intensity: Floats,
    corrected: bool,
) -> tuple[Floats, Note]:
    """B − A by Guan's (7). Corrected, it takes away each event's own part and not its mean."""
    lowest = intensity[zeroed(intensity) > 0].min()
    retention = lowest / intensity[fit.equation.events.place]
    left = moves.by_site(retention)[moves.site].sum()
    if left < MIN_MOVED:
        rate = "" if fit.spread else f", {lowest * KM2:.3g} events per km²,"
        raise FitError(
            f"Thinning to the lowest fitted intensity{rate} leaves "
            f"about {counted(round(left), 'event')} of {len(retention):,} in the blocks, too few "
            "to resample. Use se='blocks' (--se blocks), the bootstrap's limit, which needs no "
            "thinning."
        )
    draws = max(method.replicates * field.values.shape[1], len(retention))
    if method.thinnings * draws > MAX_DRAWS:
        raise InputError(
            f"{method.thinnings:,} thinnings of {method.replicates:,} replicates would take too "
            "much memory. Use fewer, or se='blocks' (--se blocks), which is their limit."
        )
    covariance, diagonal = thinned_bootstrap(
        field, moves, retention, method.thinnings, method.replicates,
        np.random.default_rng(fit.solution.seed),
    )  # fmt: skip
    excess = (covariance - (diagonal if corrected else lowest * field.square_integral)) / lowest**2
    return excess, Note("thinning_kept", kept=left, events=len(retention))


def _corrected(poisson: Floats, excess: Floats) -> Floats:
    """Their sum, with no contrast left below its Poisson variance by the noise in ``excess``."""
    root = whitener(poisson)
    values, vectors = np.linalg.eigh(root @ excess @ root.T)
    back = np.linalg.solve(root, vectors)
    return poisson + (back * values.clip(0)) @ back.T


def _weight_ratio(moves: Moves, intensity: Floats, size: float) -> float:
    return float(moves.by_site(1 / intensity)[moves.site].sum() / (moves.sources * size**2))


def _check_weights(moves: Moves, intensity: Floats, size: float, fallback: str) -> tuple[Note, ...]:
    """Events weigh 1/λ, which should add up to the sources' area and not rest on a few of them."""
    held = np.isin(moves.event_site, moves.site)
    if held.sum() < MIN_MOVED:
        raise FitError(
            f"The whole blocks of {amount(size)} inside the window hold only "
            f"{counted(held.sum(), 'event')}, too few to show how events cluster. Use {fallback}."
        )
    excess = _weight_ratio(moves, intensity, size)
    if excess > MAX_WEIGHT_RATIO:
        raise FitError(
            "This method weighs each event by one over its fitted intensity, and the weights add "
            f"up to {excess:,.1f} times what they should. Many events lie where the model expects "
            f"almost none, as in a business district with few residents. Use {fallback}."
        )
    few = effective_count(1 / intensity[held]) < MIN_MOVED
    return (Note("few_events_carry_weight", fallback=fallback),) if few else ()


def _refuse_indefinite(covariance: Floats, name: str, fallback: str) -> None:
    if not is_positive_definite(covariance):
        raise FitError(
            f"The {_TITLES[name]} gave a negative variance, as it can when blocks are few or the "
            "intensity is very uneven. Use smaller blocks, give no size "
            f"({SIZE_ARGUMENT}), or use {fallback}."
        )


BLOCKS_OF_TIME = 12  # few enough to hold slow changes, and enough for a variance
NEGLIGIBLE_SHARE = 1e-6  # of a coefficient's Poisson variance; for rounding


def pcf_uncertainty(
    clustering: ClusteringFit, equation: IntensityEquation, poisson: Floats
) -> Uncertainty:
    """S⁻¹ fᵀ V f S⁻ᵀ (Guan, Jalilian and Waagepetersen 2015, (22) without the taper)."""
    if clustering.is_masked:
        raise FitError(f"{clustering.masking} Use se='jackknife' (--se jackknife).")
    pcf, notes = clustering.corrected.pcf, clustering.notes
    settings = {"se": "pcf", **clustering.settings}
    if not is_clustered(pcf):
        return Uncertainty(poisson, "Poisson, with no clustering", math.inf, settings, notes)
    progress.report("Working out the standard errors")
    counts = clustering.covariance(equation.expected, clustering.corrected)
    covariance = sandwich(equation.sensitivity, score_variance(equation, counts))
    if not is_positive_definite(covariance):
        raise FitError(
            f"The covariance with the pair correlation {pcf} is not positive definite. Remove "
            "terms that are almost collinear, or use se='jackknife' (--se jackknife)."
        )
    family = f"{FAMILIES[pcf.family]} pair correlation"
    if clustering.is_fixed:
        return Uncertainty(covariance, f"sandwich with a fixed {family}", math.inf, settings)
    degrees = pcf_degrees(np.diag(poisson) / np.diag(covariance))
    settings |= {
        "se_pcf_variance": pcf.variance,
        "se_pcf_scale": pcf.scale,
        "se_pcf_nugget": pcf.nugget,
        "fewest_degrees_of_freedom": round(float(degrees.min()), 1),
    }
    notes += (Note("absorbed_clustering", degrees=degrees.min()),)
    area, reach = clustering.pieces.area.sum(), correlation_range(pcf, 0.5)
    if pcf.variance and reach > math.sqrt(area) / 4:
        notes += (Note("clustering_spans_window"),)
    label = f"sandwich with a {family}"
    return Uncertainty(covariance, label, degrees, settings, notes, from_blocks=False)


def overdispersed_uncertainty(fit: RateEstimate) -> Uncertainty:
    """The sandwich that takes totals to be independent."""
    equation, dispersion, noun = fit.equation, fit.overdispersion, fit.data.noun
    counts = IndependentCounts(dispersion.variances(equation.expected))
    covariance = sandwich(equation.sensitivity, score_variance(equation, counts))
    groups, terms = equation.design.shape
    if groups == terms:
        label = "Poisson, which takes events to be independent"
        notes = (Note("counts_saturated", noun=noun),)
        return Uncertainty(covariance, label, settings={"se": "poisson"}, notes=notes)
    return Uncertainty(
        covariance,
        f"overdispersion, with a variance of {dispersion.linear:.3g} μ + "
        f"{dispersion.quadratic:.2g} μ² for a count of mean μ",
        groups - terms,
        {
            "se": "overdispersion",
            "variance_linear": dispersion.linear,
            "variance_quadratic": dispersion.quadratic,
        },
        (Note("polygons_taken_as_independent", polygons=groups, noun=noun),),
        from_blocks=False,
    )


@dataclass(frozen=True, eq=False)
class Part:
    """One part's share of the covariance (k, k), and each coefficient's 1 / degrees there."""

    covariance: Floats
    inverse_degrees: Floats

    def variance_per_degree(self, rows: Floats) -> Floats:
        """Of combinations (n, k): their variance in this part, over their degrees of freedom."""
        shares = rows**2 * np.diag(self.covariance)
        mean = shares @ self.inverse_degrees / shares.sum(axis=1).clip(1e-300)
        return np.sum(rows @ self.covariance * rows, axis=1) * mean


@dataclass(frozen=True, eq=False, kw_only=True)
class SpaceTimeUncertainty(Uncertainty):
    spatial: Uncertainty
    carry: Floats  # (k, q) how the spatial fit's errors move the estimates
    parts: tuple[Part, ...]  # the two that concern time

    def degrees_at(self, rows: Floats) -> Floats:
        moved = rows @ self.carry
        per_degree = np.sum(moved @ self.spatial.covariance * moved, axis=1)
        per_degree /= self.spatial.degrees_at(moved)
        per_degree += sum(part.variance_per_degree(rows) for part in self.parts)
        total = np.sum(rows @ self.covariance * rows, axis=1)
        return total / per_degree.clip(1e-12 * total)


def space_time_uncertainty(
    fit: RateEstimate, spatial: Uncertainty, replicates: int
) -> SpaceTimeUncertainty:
    """From the errors of the ``spatial`` fit.

    The score has three nearly independent parts. One compares places over the whole period, and
    takes those errors. One compares times over the whole map. The last is what remains: how places
    change against each other.
    """
    progress.report("Allowing for clustering in time")
    equation, between = fit.equation, fit.spatial.equation
    mix = in_spatial_terms(between, equation)
    bread, expected, carry = inverse(equation.sensitivity), equation.mean, carried(fit)
    rest = expected.place_means - between.design @ mix
    covariance = carry @ spatial.covariance @ carry.T
    per_degree = np.diag(covariance) / [
        contrast_degrees(row[None] + 1e-150, spatial) for row in carry
    ]
    covariance += sandwich(equation.sensitivity, rest.T @ (rest * expected.by_place[:, None]))
    parts = _time_parts(fit.terms, equation, replicates)
    covariance += sum(part.covariance for part in parts)
    per_degree += sum(part.variance_per_degree(np.eye(len(bread))) for part in parts)
    degrees = np.diag(covariance) / per_degree.clip(1e-12 * np.diag(covariance))
    settings = {**spatial.settings, "in_time": "spectrum and placebos"}
    settings["fewest_degrees_of_freedom"] = round(float(min(degrees.min(), 1e6)), 1)
    return SpaceTimeUncertainty(
        (covariance + covariance.T) / 2,
        f"{spatial.label}; and allow for clustering in time",
        degrees,
        settings,
        spatial.notes,
        from_blocks=False,
        spatial=spatial,
        carry=carry,
        parts=parts,
    )


def _time_parts(terms: Terms, equation: IntensityEquation, replicates: int) -> tuple[Part, Part]:
    bread, expected = inverse(equation.sensitivity), equation.mean
    timed, crossed = np.flatnonzero(terms.by_row), np.flatnonzero(terms.crossed)
    residuals = CountResiduals(equation)
    sides = (
        terms.of_rows[:, timed],
        expected.of_places[:, crossed],
        np.searchsorted(timed, crossed),
    )
    inflations = Inflations(residuals, *sides, replicates)
    # The mean over places of z − z̄ at each time, as it moves the estimates.
    totals = expected.over_places(expected.of_places) * terms.of_rows
    totals -= expected.over_places(expected.place_means)
    influences = totals / expected.by_row.clip(1e-300)[:, None] * terms.by_row @ bread.T
    of_times = influences.T @ (influences * expected.by_row[:, None])
    within = expected.within_places * np.outer(terms.by_row, terms.by_row)
    of_products = bread @ within @ bread.T - of_times
    floor = NEGLIGIBLE_SHARE * np.diag(inverse(expected.information))

    order = [*np.setdiff1d(timed, crossed), *crossed]
    base = inflations.spectrum.covariance(influences)
    in_time = _calibrated(
        of_times,
        base,
        _independent(of_times, order, floor),
        lambda j: inflations.of_time(influences[:, j]),
    )
    # Shocks that the whole map shares move its level too.
    level = Inflation(*inflations.spectrum.inflation(np.ones(len(influences))))
    shocks, before = (level.factor - 1) / equation.counts.sum(), in_time.covariance[0, 0]
    in_time.covariance[0, 0] += shocks
    in_time.inverse_degrees[0] = (before * in_time.inverse_degrees[0] + shocks / level.degrees) / (
        before + shocks + 1e-300
    )

    chosen = _independent(of_products, crossed, floor)
    return in_time, _calibrated(
        of_products, None, chosen, lambda j: inflations.of_product(bread[j, crossed])
    )


def _calibrated(
    poisson: Floats, base: Floats | None, chosen: Ints, measure: Callable[[int], Inflation]
) -> Part:
    """The covariance nearest to ``base``, or to a multiple of the Poisson one, in which the
    chosen coefficients have the inflation that is measured for them."""
    if not len(chosen):
        return Part(np.zeros_like(poisson), np.zeros(len(poisson)))
    factors, degrees = np.transpose([measure(column) for column in chosen])
    base = np.median(factors) * poisson if base is None else base
    inverse_degrees = np.full(len(poisson), np.mean(1 / degrees))
    inverse_degrees[chosen] = 1 / degrees
    variances = factors * np.diag(poisson)[chosen]
    return Part(with_variances(base, np.eye(len(poisson))[chosen], variances), inverse_degrees)


def _independent(covariance: Floats, candidates: Iterable[int], floor: Floats) -> Ints:
    """In order, each coefficient that has variance which the earlier ones do not explain."""
    chosen, left = [], covariance.copy()
    for column in candidates:
        if left[column, column] > floor[column]:
            chosen.append(column)
            left -= np.outer(left[column], left[column]) / left[column, column]
    return np.array(chosen, int)


def with_blocks_of_time(
    in_space: Uncertainty, equation: IntensityEquation, period: Period
) -> Uncertainty:
    """Each coefficient takes the wider of its intervals by blocks of the map and of the period,
    as MacKinnon, Nielsen and Webb (2024) advise for clustering in two ways."""
    length, blocks = period.stop - period.start, min(BLOCKS_OF_TIME, len(period.middles))
    if blocks < 2:
        return in_space
    line = np.column_stack([period.middles - period.start, 0 * period.middles])
    tiling = Tiling.covering((0, 0, length, 0), length / blocks)
    in_time = jackknife.spread(jackknife.delete_blocks(EquationByRow(equation, line), tiling))
    variances = np.array([np.diag(in_space.covariance), np.diag(in_time.covariance)])
    degrees = np.array(np.broadcast_arrays(in_space.degrees, in_time.degrees))
    wider = (variances * critical_value(degrees) ** 2).argmax(axis=0), np.arange(len(degrees.T))
    both = in_space.covariance + in_time.covariance
    # A term of time is often below its Poisson error over blocks of the map alone.
    return replace(
        in_space,
        covariance=with_variances(both, np.eye(len(both)), variances[wider]),
        label=f"{in_space.label}; or over {blocks} blocks of time, where that is wider",
        degrees=degrees[wider],
        settings={**in_space.settings, "blocks_of_time": blocks},
        notes=tuple(note for note in in_space.notes if note.kind != "errors_below_poisson"),
    )
