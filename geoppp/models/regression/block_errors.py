"""Model-free standard errors for either kind of fit, from square blocks of the study area."""

from typing import TYPE_CHECKING, cast

import numpy as np

from geoppp import se
from geoppp.basics.arrays import Floats, sum_by
from geoppp.basics.errors import FitError, InputError, counted, listed
from geoppp.basics.text import amount
from geoppp.models.regression.block_size import (
    LEAST_BLOCKS,
    SIZE_ARGUMENT,
    BlockSize,
    block_areas,
    degrees_text,
    paper_note,
    refuse_few,
)
from geoppp.models.regression.methods import method_name
from geoppp.stats.blocks import jackknife
from geoppp.stats.blocks.size import Dependence, Layout, candidate_sizes, measure_dependence
from geoppp.stats.blocks.subsampling import subsampling_covariance
from geoppp.stats.core.estimating import Uncertainty, is_positive_definite, sandwich
from geoppp.stats.core.tiling import Tiling

if TYPE_CHECKING:
    from geoppp.models.fit import Fit
    from geoppp.models.intensity.result import IntensityFit

FEW_DEGREES = 3
LOW_RATIO = 0.85  # of an error to its Poisson error
CLUSTERED_SHARE = 0.96  # blocks of independent events capture more of the variance than this


def resampled_uncertainty(
    fit: "Fit", method: se.Jackknife | se.Subsampling | se.Blocks | se.ThinnedBootstrap
) -> Uncertainty:
    """The uncertainty of a fit's coefficients by any of the four block methods."""
    layout = layout_of(fit)
    dependence = dependence_of(fit, layout)
    if isinstance(method, se.Blocks | se.ThinnedBootstrap):
        from geoppp.models.intensity.block_variance import score_uncertainty

        return score_uncertainty(cast("IntensityFit", fit), method, layout, dependence)
    if method.size is None:
        size = BlockSize.best(candidate_sizes(layout, len(fit._estimate)), dependence)
    else:
        size = BlockSize.given(method.size, dependence, SIZE_ARGUMENT)
        refuse_within_cell(fit, method.size)
    if isinstance(method, se.Subsampling) and not size.chosen:
        return _published_subsampling(fit, method, size, layout)
    return _left_out(fit, method, size, layout)


def layout_of(fit: "Fit") -> Layout:
    """Where a fit's information lies. Expected counts serve best, as they do not cluster."""
    study = fit._study
    if fit._model == "intensity":
        equation = cast("IntensityFit", fit)._equation
        return Layout(study.bounds, equation.xy, equation.expected)
    return Layout(study.bounds, study.xy, np.ones(len(study.xy)))


def dependence_of(fit: "Fit", layout: Layout) -> Dependence:
    equation = fit._equation
    root = jackknife.whitener(equation.sensitivity)
    return measure_dependence(
        layout, equation.xy, lambda labels, count: equation.scores(labels, count) @ root.T
    )


def smallest_size(fit: "Fit") -> float:
    """No block may be smaller than an intensity model's cells."""
    if fit._model != "intensity":
        return 0.0
    grid = cast("IntensityFit", fit)._quadrature.grid
    return max(grid.dx, grid.dy) * (1 - 1e-9)


def refuse_within_cell(fit: "Fit", size: float) -> None:
    if size < (cell := smallest_size(fit)):
        raise InputError(
            f"Blocks of {amount(size)} are smaller than the model's cells of "
            f"{amount(cell)}. Give the size in metres, or none ({SIZE_ARGUMENT})."
        )


def _left_out(
    fit: "Fit", method: se.Jackknife | se.Subsampling, size: BlockSize, layout: Layout
) -> Uncertainty:
    """The jackknife, which is also subsampling once the scores are freed of their leverage."""
    overlap = getattr(method, "overlap", 0.0)
    tiling = Tiling.covering(layout.bounds, size.metres, overlap).widened()
    _refuse_too_few(fit, size, Tiling.covering(layout.bounds, size.metres))
    deletions = jackknife.delete_blocks(fit._equation, tiling)
    spread = jackknife.spread(deletions, size.correction)
    blocks, name = len(deletions.blocks), method_name(method)
    notes = size.notes() + _spread_notes(fit, spread, size)
    settings = {"se": name, **size.settings(blocks)}
    if isinstance(method, se.Subsampling):
        settings["overlap"] = overlap
        name = "jackknife-corrected subsampling"
        if not overlap:
            notes += ("With no size and no overlap, subsampling equals the jackknife.",)
    label = f"{name} over {size.describe(blocks, overlap)}, {degrees_text(spread.degrees)}"
    return Uncertainty(spread.covariance, label, spread.degrees, settings, notes)


def _spread_notes(fit: "Fit", spread: jackknife.Spread, size: BlockSize) -> tuple[str, ...]:
    """Name the coefficients whose errors the blocks measure poorly."""
    low = np.diag(spread.covariance) < LOW_RATIO**2 * np.diag(fit._poisson)
    clustered = size.captured < CLUSTERED_SHARE
    doubts = {
        "rest on very few blocks, so the intervals are much wider than twice the standard error "
        "on each side.": spread.degrees < FEW_DEGREES,
        "cannot all be measured from so few blocks as inform them. The rest is the Poisson "
        "error, raised as much as the other terms' are.": spread.borrowed,
        "are below their Poisson errors, though events cluster. That happens by chance when blocks "
        "are few: compare other methods (compare_se(), --compare-se).": low & clustered,
    }
    names = np.array(fit._names)
    return tuple(
        f"The errors of {listed(names[which], most=6)} {doubt}"
        for doubt, which in doubts.items()
        if which.any()
    )


def _refuse_too_few(fit: "Fit", size: BlockSize, tiling: Tiling) -> None:
    _, blocks = tiling.labels(fit._equation.xy)
    if not size.chosen:
        refuse_few(blocks, len(fit._estimate), "coefficient", size.metres, SIZE_ARGUMENT)
    elif blocks < LEAST_BLOCKS:
        raise FitError(
            f"Too few blocks: however they are cut, the data fill only {counted(blocks, 'block')}. "
            "Check the coordinates and the cell size. If events are independent, use "
            "se='poisson' (--se poisson)."
        )


def _published_subsampling(
    fit: "Fit", method: se.Subsampling, size: BlockSize, layout: Layout
) -> Uncertainty:
    """Biscio and Waagepetersen's (4.3) of the score, in the sandwich of their (5.2)."""
    equation = fit._equation
    _refuse_too_few(fit, size, Tiling.covering(layout.bounds, size.metres))
    tiling = Tiling.covering(layout.bounds, size.metres, method.overlap)
    variance, blocks = _score_variance(fit, tiling)
    covariance = sandwich(equation.sensitivity, variance)
    if not is_positive_definite(covariance - 1e-8 * fit._poisson):
        raise FitError(
            f"Blocks of {amount(size.metres)} cannot measure every error: a category or a "
            "rare type lies in too few of them. Use smaller blocks, or give no size "
            f"({SIZE_ARGUMENT})."
        )
    return Uncertainty(
        covariance,
        f"subsampling over {size.describe(blocks, method.overlap)}",
        settings={"se": "subsampling", **size.settings(blocks), "overlap": method.overlap},
        notes=(paper_note(), *size.notes()),
    )


def _score_variance(fit: "Fit", tiling: Tiling) -> tuple[Floats, int]:
    """The score's variance and the number of blocks. With no window, places stand in for area."""
    equation, window = fit._equation, fit._study.window
    labels, count = tiling.labels(equation.xy)
    examples = np.empty((count, 2))  # a place for each label
    examples[labels] = equation.xy
    scores = equation.scores(labels, count)
    if window is not None:
        totals, areas = tiling.totals(scores, examples), block_areas(window, tiling)
        return subsampling_covariance(totals, areas, window.area), int(np.count_nonzero(areas))
    label, block = tiling.members(examples)
    occupied, block = np.unique(block, return_inverse=True)
    totals = sum_by(block, scores[label], len(occupied))
    places = sum_by(block, np.bincount(labels)[label].astype(float), len(occupied))
    return subsampling_covariance(totals, places, len(labels)), len(occupied)
