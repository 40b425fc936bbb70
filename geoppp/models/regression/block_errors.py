"""Model-free standard errors for either kind of fit, from square blocks of the study area."""

import numpy as np

from geoppp import se
from geoppp.basics.arrays import Floats, sum_by
from geoppp.basics.errors import FitError, InputError, counted
from geoppp.basics.text import amount
from geoppp.models.regression import block_size
from geoppp.models.regression.methods import method_name
from geoppp.models.regression.solution import Solution
from geoppp.notes.note import Note
from geoppp.stats.blocks import jackknife
from geoppp.stats.blocks.size import Dependence, candidate_sizes, measure_dependence
from geoppp.stats.blocks.subsampling import subsampling_covariance
from geoppp.stats.core.estimating import Uncertainty, is_positive_definite, sandwich
from geoppp.stats.core.tiling import Tiling

# Judgements of when a note is due.
FEW_DEGREES = 3
LOW_RATIO = 0.85  # of an error to its Poisson error
CLUSTERED_SHARE = 0.96  # blocks of independent events capture more of the variance than this


def block_uncertainty(solution: Solution, method: se.Jackknife | se.Subsampling) -> Uncertainty:
    """The uncertainty of the coefficients, from the spread of their scores over blocks."""
    layout, dependence = solution.layout, dependence_of(solution)
    if method.size is None:
        size = block_size.BlockSize.best(
            candidate_sizes(layout, len(solution.estimate)), dependence
        )
    else:
        size = block_size.BlockSize.given(method.size, dependence, block_size.SIZE_ARGUMENT)
        refuse_within_cell(solution, method.size)
    _refuse_too_few(solution, size)
    if isinstance(method, se.Subsampling) and not size.chosen:
        return _published_subsampling(solution, method, size)
    return _left_out(solution, method, size)


def dependence_of(solution: Solution) -> Dependence:
    equation = solution.equation
    root = jackknife.whitener(equation.sensitivity)
    return measure_dependence(
        solution.layout, equation.xy, lambda labels, count: equation.scores(labels, count) @ root.T
    )


def refuse_within_cell(solution: Solution, size: float) -> None:
    if size < (cell := solution.smallest_block):
        raise InputError(
            f"Blocks of {amount(size)} are smaller than the model's cells of "
            f"{amount(cell)}. Give the size in metres, or none ({block_size.SIZE_ARGUMENT})."
        )


def _left_out(
    solution: Solution, method: se.Jackknife | se.Subsampling, size: block_size.BlockSize
) -> Uncertainty:
    """The jackknife, which is also subsampling once the scores are freed of their leverage."""
    overlap = getattr(method, "overlap", 0.0)
    tiling = Tiling.covering(solution.layout.bounds, size.metres, overlap).widened()
    deletions = jackknife.delete_blocks(solution.equation, tiling)
    spread = jackknife.spread(deletions, size.correction)
    blocks, name = len(deletions.blocks), method_name(method)
    notes = size.notes() + _spread_notes(solution, spread, size)
    settings = {"se": name, **size.settings(blocks)}
    if isinstance(method, se.Subsampling):
        settings["overlap"] = overlap
        name = "jackknife-corrected subsampling"
        if not overlap:
            notes += (Note("subsampling_is_jackknife"),)
    label = (
        f"{name} over {size.describe(blocks, overlap)}, {block_size.degrees_text(spread.degrees)}"
    )
    return Uncertainty(spread.covariance, label, spread.degrees, settings, notes)


def _spread_notes(
    solution: Solution, spread: jackknife.Spread, size: block_size.BlockSize
) -> tuple[Note, ...]:
    """Name the coefficients whose errors the blocks measure poorly."""
    low = np.diag(spread.covariance) < LOW_RATIO**2 * np.diag(solution.poisson)
    names, notes = np.array(solution.names), []
    if (few := spread.degrees < FEW_DEGREES).any():
        notes.append(Note("errors_from_few_blocks", terms=names[few]))
    if spread.borrowed.any():
        notes.append(Note("errors_borrowed", terms=names[spread.borrowed]))
    if low.any() and size.captured < CLUSTERED_SHARE:
        notes.append(Note("errors_below_poisson", terms=names[low]))
    return tuple(notes)


def _refuse_too_few(solution: Solution, size: block_size.BlockSize) -> None:
    _, blocks = Tiling.covering(solution.layout.bounds, size.metres).labels(solution.equation.xy)
    if not size.chosen:
        block_size.refuse_few(
            blocks, len(solution.estimate), "coefficient", size.metres, block_size.SIZE_ARGUMENT
        )
    elif blocks < block_size.LEAST_BLOCKS:
        raise FitError(
            f"Too few blocks: however they are cut, the data fill only {counted(blocks, 'block')}. "
            "Check the coordinates and the cell size. If events are independent, use "
            "se='poisson' (--se poisson)."
        )


def _published_subsampling(
    solution: Solution, method: se.Subsampling, size: block_size.BlockSize
) -> Uncertainty:
    """Biscio and Waagepetersen's (4.3) of the score, in the sandwich of their (5.2)."""
    equation = solution.equation
    tiling = Tiling.covering(solution.layout.bounds, size.metres, method.overlap)
    variance, blocks = _score_variance(solution, tiling)
    covariance = sandwich(equation.sensitivity, variance)
    if not is_positive_definite(covariance - 1e-8 * solution.poisson):
        raise FitError(
            f"Blocks of {amount(size.metres)} cannot measure every error: a category or a "
            "rare type lies in too few of them. Use smaller blocks, or give no size "
            f"({block_size.SIZE_ARGUMENT})."
        )
    return Uncertainty(
        covariance,
        f"subsampling over {size.describe(blocks, method.overlap)}",
        settings={"se": "subsampling", **size.settings(blocks), "overlap": method.overlap},
        notes=(Note("published_estimator", argument=block_size.SIZE_ARGUMENT), *size.notes()),
    )


def _score_variance(solution: Solution, tiling: Tiling) -> tuple[Floats, int]:
    """The score's variance and the number of blocks. With no window, places stand in for area."""
    equation, window = solution.equation, solution.study.window
    labels, count = tiling.labels(equation.xy)
    examples = np.empty((count, 2))  # a place for each label
    examples[labels] = equation.xy
    scores = equation.scores(labels, count)
    if window is not None:
        totals, areas = tiling.totals(scores, examples), block_size.block_areas(window, tiling)
        return subsampling_covariance(totals, areas, window.area), int(np.count_nonzero(areas))
    label, block = tiling.members(examples)
    occupied, block = np.unique(block, return_inverse=True)
    totals = sum_by(block, scores[label], len(occupied))
    places = sum_by(block, np.bincount(labels)[label].astype(float), len(occupied))
    return subsampling_covariance(totals, places, len(labels)), len(occupied)
