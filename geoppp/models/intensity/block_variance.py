"""Guan's block variance and the thinned bootstrap on an intensity fit's polygon window.

Sources are the blocks wholly inside the part of the window that has an intensity. Targets are all
the blocks that meet the window, and the field is zero outside it.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geoppp import se
from geoppp.basics.arrays import Bools, Floats, sum_by
from geoppp.basics.bounds import longer_side
from geoppp.basics.errors import FitError, InputError, counted
from geoppp.basics.text import amount
from geoppp.basics.units import KM2
from geoppp.gis.cells.overlay import cell_areas
from geoppp.gis.quadrature.support import Support
from geoppp.gis.study.window import Window
from geoppp.models.regression import block_size
from geoppp.models.regression.block_errors import dependence_of, refuse_within_cell
from geoppp.models.regression.methods import method_name
from geoppp.models.regression.solution import Solution
from geoppp.notes.note import Note
from geoppp.stats.blocks import block_variance as guan
from geoppp.stats.blocks.jackknife import whitener
from geoppp.stats.blocks.lines import SpreadEvents
from geoppp.stats.blocks.size import Dependence, candidate_sizes
from geoppp.stats.core.cell_parts import CellParts
from geoppp.stats.core.estimating import Uncertainty, is_positive_definite, sandwich
from geoppp.stats.core.tiling import Tiling, degrees_of_freedom, effective_count
from geoppp.stats.intensity.equation import IntensityEquation

# Judgements, tried on the studies in validation/; the last three are budgets of memory.
WHOLE_SOURCE = 0.995  # of a source block has an intensity: tracts seldom meet without slivers
WHOLE_WITH_STREETS = 0.9  # of one on streets, which leave out parks. The gaps widen the errors
WANTED_SOURCES = 9
FEWEST_MOVED = 20  # in the source blocks, and after thinning
MOST_WEIGHT = 2.0  # the sum of 1/λ over the sources' events, over their area
LEAST_WEIGHT_ON_STREETS = 0.75  # likewise: with less, the clusters lie outside the sources
MOST_EXACT_EVENTS = 100_000  # more are moved to the nearest node of a lattice as fine as the cells
MOST_ENTRIES = 30_000_000  # sites times the sources that hold each
MOST_DRAWS = 50_000_000  # thinnings times replicates times columns

_TITLES = {"blocks": "block variance", "thinned-bootstrap": "thinned bootstrap"}

Moved = se.Blocks | se.ThinnedBootstrap


@dataclass(frozen=True, eq=False)
class MovedBlocks:
    """The parts of an intensity fit that these methods need."""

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
        return block_size.block_areas(self.window, tiling) - gaps >= whole * tiling.size**2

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
        used = np.bincount(pieces.cell, pieces.area, grid.size)
        gaps = cell_areas(self.window.union, grid).ravel() - used
        cells = np.flatnonzero(gaps > 1e-6 * grid.dx * grid.dy)
        return gaps[cells, None], grid.centres(cells)


def score_uncertainty(fit: MovedBlocks, method: Moved) -> Uncertainty:
    """The sandwich of Guan's (2), for whichever estimating function the fit solved."""
    values = (fit.equation.weights, fit.equation.event_weights)
    score = sum_uncertainty(fit, *values, method, dependence_of(fit.solution))
    return replace(score, covariance=sandwich(fit.equation.sensitivity, score.covariance))


def sum_uncertainty(
    fit: MovedBlocks, values: Floats, own: Floats, method: Moved, dependence: Dependence
) -> Uncertainty:
    """Of the sum of Z, which has ``values`` (m, q) on the pieces and its ``own`` at the events."""
    overlap = getattr(method, "overlap", 0.0)
    size = _size(fit, method, dependence)
    tiling, plain = fit.tiling(size.metres, overlap), fit.tiling(size.metres)
    targets = plain.corners()[block_size.block_areas(fit.window, plain) > 0]
    xy, notes = _places(fit, tiling)
    moves = guan.Moves.between(xy, tiling, fit.sources(tiling), targets)

    parts, mean, event_piece = fit.parts, fit.equation.expected, fit.equation.events.place
    part = fit.spread.of_piece if fit.spread else np.arange(len(mean))
    cells = sum_by(parts.cell[part], values * mean[:, None], parts.grid.size)
    field = guan.WeightedIntensity(parts.grid, cells / (parts.grid.dx * parts.grid.dy))
    intensity = (sum_by(part, mean) / parts.area)[part]
    at_events = intensity[event_piece]
    notes += _check_weights(moves, at_events, size.metres, fit.fallback)
    if isinstance(method, se.Blocks):
        excess = guan.block_excess(field, moves, at_events)
    else:
        excess, note = _bootstrap_excess(fit, method, field, moves, intensity, size.chosen)
        notes += (note,)
    if fit.spread:
        excess += fit.spread.excess_within(values, mean, own, event_piece)
        notes += (Note("blocks_on_streets", size=parts.grid.dx),)
        if (share := _weight_ratio(moves, at_events, size.metres)) < LEAST_WEIGHT_ON_STREETS:
            notes += (Note("blocks_miss_events", share=share, fallback=fit.fallback),)
    poisson = (values.T * mean) @ values
    name = method_name(method)
    label = f"{_TITLES[name]} over {size.describe(moves.sources, overlap)}"
    settings = {"se": name, **vars(method), **size.settings(moves.sources)}
    del settings["size"]
    if not size.chosen:
        _refuse_indefinite(poisson + excess, name, fit.fallback)
        notes += (Note("published_estimator", argument=block_size.SIZE_ARGUMENT), *size.notes())
        return Uncertainty(poisson + excess, label, math.inf, settings, notes)
    degrees = degrees_of_freedom(np.ones((moves.sources, len(poisson))), tiling)
    covariance = _corrected(poisson, excess * (1 + 1 / degrees[0])) * size.correction
    label += f", {block_size.degrees_text(degrees)}"
    return Uncertainty(covariance, label, degrees, settings, notes + size.notes())


def _size(fit: MovedBlocks, method: Moved, dependence: Dependence) -> block_size.BlockSize:
    if method.size is not None:
        size = block_size.BlockSize.given(method.size, dependence, block_size.SIZE_ARGUMENT)
        refuse_within_cell(fit.solution, method.size)
        if (count := fit.fitting(method.size)) < block_size.LEAST_BLOCKS:
            raise InputError(
                f"Too few blocks: the window holds {counted(count, 'whole block')} of "
                f"{amount(method.size)}, and at least {block_size.LEAST_BLOCKS} are needed. Use "
                f"smaller blocks ({block_size.SIZE_ARGUMENT}), or {fit.fallback}, which "
                "uses the blocks at the window's edge too."
            )
        return size
    sizes = candidate_sizes(fit.solution.layout)
    if fitting := [size for size in sizes if fit.fitting(size) >= WANTED_SOURCES]:
        return block_size.BlockSize.best(fitting, dependence)
    side = longer_side(fit.window.bounds)
    for size in side / np.round(side / sizes[0] * np.array([1.25, 1.5, 2, 3, 4])):
        if size >= fit.solution.smallest_block and fit.fitting(size) >= WANTED_SOURCES:
            return block_size.BlockSize.best([float(size)], dependence)
    raise FitError(
        f"Too few blocks: fewer than {WANTED_SOURCES} whole blocks of a useful size fit inside "
        "the window, away from its holes and from places with no exposure or covariates. Use "
        f"{fit.fallback}, which uses partial blocks too."
    )


def _places(fit: MovedBlocks, tiling: Tiling) -> tuple[Floats, tuple[Note, ...]]:
    """The events' places. The lattice for many events lies alike in every block."""
    xy, grid = fit.spread.xy if fit.spread else fit.solution.study.xy, fit.support.grid
    if min(len(xy), max(MOST_EXACT_EVENTS, grid.size)) * tiling.depth**2 > MOST_ENTRIES:
        raise InputError(
            f"An overlap of {1 - tiling.step / tiling.size:.3g} puts each of {len(xy):,} events in "
            f"{tiling.depth**2} blocks, which is too many. Use less (overlap=, --overlap)."
        )
    if len(xy) <= MOST_EXACT_EVENTS:
        return xy, ()
    pitch, corner = tiling.step / math.ceil(tiling.step / grid.dx), (tiling.west, tiling.south)
    note = Note("events_moved_to_lattice", pitch=pitch)
    return corner + (np.floor((xy - corner) / pitch) + 0.5) * pitch, (note,)


def _bootstrap_excess(
    fit: MovedBlocks,
    method: se.ThinnedBootstrap,
    field: guan.WeightedIntensity,
    moves: guan.Moves,
    intensity: Floats,
    corrected: bool,
) -> tuple[Floats, Note]:
    """B − A by Guan's (7). Corrected, it takes away each event's own part and not its mean."""
    lowest = intensity.min()
    retention = lowest / intensity[fit.equation.events.place]
    left = moves.by_site(retention)[moves.site].sum()
    if left < FEWEST_MOVED:
        rate = "" if fit.spread else f", {lowest * KM2:.3g} events per km²,"
        raise FitError(
            f"Thinning to the lowest fitted intensity{rate} leaves "
            f"about {counted(round(left), 'event')} of {len(retention):,} in the blocks, too few "
            "to resample. Use se='blocks' (--se blocks), the bootstrap's limit, which needs no "
            "thinning."
        )
    if (
        method.thinnings * max(method.replicates * field.values.shape[1], len(retention))
        > MOST_DRAWS
    ):
        raise InputError(
            f"{method.thinnings:,} thinnings of {method.replicates:,} replicates would take too "
            "much memory. Use fewer, or se='blocks' (--se blocks), which is their limit."
        )
    covariance, own = guan.thinned_bootstrap(
        field, moves, retention, method.thinnings, method.replicates,
        np.random.default_rng(fit.solution.seed),
    )  # fmt: skip
    excess = (covariance - (own if corrected else lowest * field.square_integral)) / lowest**2
    return excess, Note("thinning_kept", kept=left, events=len(retention))


def _corrected(poisson: Floats, excess: Floats) -> Floats:
    """Their sum, with no contrast left below its Poisson variance by the noise in ``excess``."""
    root = whitener(poisson)
    values, vectors = np.linalg.eigh(root @ excess @ root.T)
    back = np.linalg.solve(root, vectors)
    return poisson + (back * values.clip(0)) @ back.T


def _weight_ratio(moves: guan.Moves, intensity: Floats, size: float) -> float:
    return float(moves.by_site(1 / intensity)[moves.site].sum() / (moves.sources * size**2))


def _check_weights(
    moves: guan.Moves, intensity: Floats, size: float, fallback: str
) -> tuple[Note, ...]:
    """Events weigh 1/λ, which should add up to the sources' area and not rest on a few of them."""
    held = np.isin(moves.event_site, moves.site)
    if held.sum() < FEWEST_MOVED:
        raise FitError(
            f"The whole blocks of {amount(size)} inside the window hold only "
            f"{counted(held.sum(), 'event')}, too few to show how events cluster. Use {fallback}."
        )
    excess = _weight_ratio(moves, intensity, size)
    if excess > MOST_WEIGHT:
        raise FitError(
            "This method weighs each event by one over its fitted intensity, and the weights add "
            f"up to {excess:,.1f} times what they should. Many events lie where the model expects "
            f"almost none, as in a business district with few residents. Use {fallback}."
        )
    few = effective_count(1 / intensity[held]) < FEWEST_MOVED
    return (Note("few_events_carry_weight", fallback=fallback),) if few else ()


def _refuse_indefinite(covariance: Floats, name: str, fallback: str) -> None:
    if not is_positive_definite(covariance):
        raise FitError(
            f"The {_TITLES[name]} gave a negative variance, as it can when blocks are few or the "
            "intensity is very uneven. Use smaller blocks, give no size "
            f"({block_size.SIZE_ARGUMENT}), or use {fallback}."
        )
