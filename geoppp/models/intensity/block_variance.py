"""Guan's block variance and the thinned bootstrap on an intensity fit's polygon window.

Sources are the blocks wholly inside the part of the window that has an intensity. Targets are all
the blocks that meet the window, and the field is zero outside it.
"""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from geoppp import se
from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.bounds import longer_side
from geoppp.basics.errors import FitError, InputError, counted
from geoppp.basics.text import amount
from geoppp.gis.cells.overlay import cell_areas
from geoppp.gis.study.window import Window
from geoppp.models.regression.block_errors import refuse_within_cell, smallest_size
from geoppp.models.regression.block_size import (
    LEAST_BLOCKS,
    SIZE_ARGUMENT,
    BlockSize,
    block_areas,
    degrees_text,
    paper_note,
)
from geoppp.models.regression.methods import method_name
from geoppp.stats.blocks.block_variance import (
    Moves,
    WeightedIntensity,
    block_excess,
    thinned_bootstrap,
)
from geoppp.stats.blocks.jackknife import whitener
from geoppp.stats.blocks.size import Dependence, Layout, candidate_sizes
from geoppp.stats.core.estimating import Uncertainty, is_positive_definite, sandwich
from geoppp.stats.core.tiling import Tiling, degrees_of_freedom, effective_count

if TYPE_CHECKING:
    from geoppp.models.intensity.result import IntensityFit

WHOLE_SOURCE = 0.995  # of a source block has an intensity: tracts seldom meet without slivers
WANTED_SOURCES = 9
FEWEST_MOVED = 20  # in the source blocks, and after thinning
MOST_WEIGHT = 2.0  # the sum of 1/λ over the sources' events, over their area
MOST_EXACT_EVENTS = 100_000  # more are moved to the nearest node of a lattice as fine as the cells
MOST_ENTRIES = 30_000_000  # sites times the sources that hold each
MOST_DRAWS = 50_000_000  # thinnings times replicates times columns

_TITLES = {"blocks": "block variance", "thinned-bootstrap": "thinned bootstrap"}

Moved = se.Blocks | se.ThinnedBootstrap


@dataclass(frozen=True, eq=False)
class _UsableArea:
    """The window, and the cells in which some of it has no intensity."""

    window: Window
    gaps_xy: Floats  # (g, 2)
    gaps: Floats  # (g, 1) m²

    @classmethod
    def of(cls, fit: "IntensityFit") -> "_Ground":
        window, pieces = fit._study.window, fit._quadrature
        assert window is not None
        used = np.bincount(pieces.cell, pieces.area * 1e6, pieces.grid.size)
        gaps = cell_areas(window.union, pieces.grid).ravel() - used
        cells = np.flatnonzero(gaps > 1e-6 * pieces.grid.dx * pieces.grid.dy)
        return cls(window, pieces.grid.centres(cells), gaps[cells, None])

    def tiling(self, size: float, overlap: float = 0.0) -> Tiling:
        return Tiling.covering(self.window.bounds, size, overlap)

    def sources(self, tiling: Tiling) -> Bools:
        gaps = tiling.totals(self.gaps, self.gaps_xy)[:, 0]
        return block_areas(self.window, tiling) - gaps >= WHOLE_SOURCE * tiling.size**2

    def fitting(self, size: float) -> int:
        """How many sources of this side fit without overlap."""
        return int(self.sources(self.tiling(size)).sum())


def score_uncertainty(
    fit: "IntensityFit", method: Moved, layout: Layout, dependence: Dependence
) -> Uncertainty:
    """The sandwich of Guan's (2), for whichever estimating function the fit solved."""
    equation = fit._equation
    score = sum_uncertainty(fit, equation.weights, method, layout, dependence)
    return replace(score, covariance=sandwich(equation.sensitivity, score.covariance))


def sum_uncertainty(
    fit: "IntensityFit", values: Floats, method: Moved, layout: Layout, dependence: Dependence
) -> Uncertainty:
    """Of the sum over events of Z, whose ``values`` (m, q) are given on the fit's pieces."""
    ground, overlap = _UsableArea.of(fit), getattr(method, "overlap", 0.0)
    size = _size(fit, method, ground, layout, dependence)
    tiling, plain = ground.tiling(size.metres, overlap), ground.tiling(size.metres)
    targets = plain.corners()[block_areas(ground.window, plain) > 0]
    xy, notes = _places(fit, tiling)
    moves = Moves.between(xy, tiling, ground.sources(tiling), targets)

    pieces, mean = fit._quadrature, fit._equation.expected
    cells = [np.bincount(pieces.cell, mean * each, pieces.grid.size) for each in values.T]
    field = WeightedIntensity(
        pieces.grid, np.column_stack(cells) / (pieces.grid.dx * pieces.grid.dy)
    )
    intensity = mean / (pieces.area * 1e6)
    at_events = intensity[fit._equation.event_piece]
    notes += _check_weights(moves, at_events, size.metres)
    if isinstance(method, se.Blocks):
        excess = block_excess(field, moves, at_events)
    else:
        excess, note = _bootstrap_excess(fit, method, field, moves, intensity, size.chosen)
        notes += (note,)
    poisson = (values.T * mean) @ values
    name = method_name(method)
    label = f"{_TITLES[name]} over {size.describe(moves.sources, overlap)}"
    settings = {"se": name, **vars(method), **size.settings(moves.sources)}
    del settings["size"]
    if not size.chosen:
        _refuse_indefinite(poisson + excess, name)
        notes += (paper_note(), *size.notes())
        return Uncertainty(poisson + excess, label, math.inf, settings, notes)
    degrees = degrees_of_freedom(np.ones((moves.sources, len(poisson))), tiling)
    covariance = _corrected(poisson, excess * (1 + 1 / degrees[0])) * size.correction
    label += f", {degrees_text(degrees)}"
    return Uncertainty(covariance, label, degrees, settings, notes + size.notes())


def _size(
    fit: "IntensityFit", method: Moved, ground: _UsableArea, layout: Layout, dependence: Dependence
) -> BlockSize:
    if method.size is not None:
        size = BlockSize.given(method.size, dependence, SIZE_ARGUMENT)
        refuse_within_cell(fit, method.size)
        if (count := ground.fitting(method.size)) < LEAST_BLOCKS:
            raise InputError(
                f"Too few blocks: the window holds {counted(count, 'whole block')} of "
                f"{amount(method.size)}, and at least {LEAST_BLOCKS} are needed. Use "
                f"smaller blocks ({SIZE_ARGUMENT}), or se='jackknife' (--se jackknife), which "
                "uses the blocks at the window's edge too."
            )
        return size
    sizes = candidate_sizes(layout)
    if fitting := [size for size in sizes if ground.fitting(size) >= WANTED_SOURCES]:
        return BlockSize.best(fitting, dependence)
    side = longer_side(layout.bounds)
    for size in side / np.round(side / sizes[0] * np.array([1.25, 1.5, 2, 3, 4])):
        if size >= smallest_size(fit) and ground.fitting(size) >= WANTED_SOURCES:
            return BlockSize.best([float(size)], dependence)
    raise FitError(
        f"Too few blocks: fewer than {WANTED_SOURCES} whole blocks of a useful size fit inside "
        "the window, away from its holes and from places with no exposure or covariates. Use "
        "se='jackknife' (--se jackknife), which uses partial blocks too."
    )


def _places(fit: "IntensityFit", tiling: Tiling) -> tuple[Floats, tuple[str, ...]]:
    """The events' places. The lattice for many events lies alike in every block."""
    xy, grid = fit._study.xy, fit._quadrature.grid
    if min(len(xy), max(MOST_EXACT_EVENTS, grid.size)) * tiling.depth**2 > MOST_ENTRIES:
        raise InputError(
            f"An overlap of {1 - tiling.step / tiling.size:.3g} puts each of {len(xy):,} events in "
            f"{tiling.depth**2} blocks, which is too many. Use less (overlap=, --overlap)."
        )
    if len(xy) <= MOST_EXACT_EVENTS:
        return xy, ()
    pitch, corner = tiling.step / math.ceil(tiling.step / grid.dx), (tiling.west, tiling.south)
    note = f"For the errors, events were moved to a lattice of {amount(pitch)}."
    return corner + (np.floor((xy - corner) / pitch) + 0.5) * pitch, (note,)


def _bootstrap_excess(
    fit: "IntensityFit",
    method: se.ThinnedBootstrap,
    field: WeightedIntensity,
    moves: Moves,
    intensity: Floats,
    corrected: bool,
) -> tuple[Floats, str]:
    """B − A by Guan's (7). Corrected, it takes away each event's own part and not its mean."""
    lowest = intensity.min()
    retention = lowest / intensity[fit._equation.event_piece]
    left = moves.by_site(retention)[moves.site].sum()
    if left < FEWEST_MOVED:
        raise FitError(
            f"Thinning to the lowest fitted intensity, {lowest * 1e6:.3g} events per km², leaves "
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
    covariance, own = thinned_bootstrap(
        field, moves, retention, method.thinnings, method.replicates,
        np.random.default_rng(fit._seed),
    )  # fmt: skip
    excess = (covariance - (own if corrected else lowest * field.square_integral)) / lowest**2
    return excess, f"Each thinning kept about {left:,.0f} of the {len(retention):,} events."


def _corrected(poisson: Floats, excess: Floats) -> Floats:
    """Their sum, with no contrast left below its Poisson variance by the noise in ``excess``."""
    root = whitener(poisson)
    values, vectors = np.linalg.eigh(root @ excess @ root.T)
    back = np.linalg.solve(root, vectors)
    return poisson + (back * values.clip(0)) @ back.T


def _check_weights(moves: Moves, intensity: Floats, size: float) -> tuple[str, ...]:
    """Events weigh 1/λ, which should add up to the sources' area and not rest on a few of them."""
    advice = "Use se='jackknife' (--se jackknife)."
    held = np.isin(moves.event_site, moves.site)
    if held.sum() < FEWEST_MOVED:
        raise FitError(
            f"The whole blocks of {amount(size)} inside the window hold only "
            f"{counted(held.sum(), 'event')}, too few to show how events cluster. {advice}"
        )
    excess = moves.by_site(1 / intensity)[moves.site].sum() / (moves.sources * size**2)
    if excess > MOST_WEIGHT:
        raise FitError(
            "This method weighs each event by one over its fitted intensity, and the weights add "
            f"up to {excess:,.1f} times what they should. Many events lie where the model expects "
            f"almost none, as in a business district with few residents. {advice}"
        )
    if effective_count(1 / intensity[held]) >= FEWEST_MOVED:
        return ()
    return (
        "A few events in places of very low fitted intensity carry most of the weight in this "
        f"method, so its errors are unsteady. {advice}",
    )


def _refuse_indefinite(covariance: Floats, name: str) -> None:
    if not is_positive_definite(covariance):
        raise FitError(
            f"The {_TITLES[name]} gave a negative variance, as it can when blocks are few or the "
            f"intensity is very uneven. Use smaller blocks, give no size ({SIZE_ARGUMENT}), or "
            "use se='jackknife' (--se jackknife)."
        )
