"""The standard errors that suit any regression.

The jackknife and subsampling need no model: they use square blocks of the study area. The choice
and checks of a block size are shared with the other block methods. Placebo errors are set beside
the model's sandwich.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely
from scipy.linalg import block_diag

from geoppp import se
from geoppp._util import progress
from geoppp._util.arrays import Floats, sum_by
from geoppp._util.errors import FitError, InputError, counted
from geoppp._util.grid import Bounds, longer_side
from geoppp._util.notes import Note
from geoppp._util.text import amount
from geoppp._util.threads import side_by_side
from geoppp.regression.error_methods import method_name
from geoppp.regression.solution import Solution
from geoppp.space.window import Window
from geoppp.stats import subsampling as jackknife
from geoppp.stats.estimating import (
    Uncertainty,
    centred,
    contrast_degrees,
    critical_value,
    inverse,
    is_positive_definite,
    sandwich,
)
from geoppp.stats.placebo import (
    MIN_REGIONS,
    TOO_BROAD,
    Margin,
    Placebos,
    Regions,
    half_width,
    split_places,
    with_variances,
)
from geoppp.stats.subsampling import (
    MIN_SHARE,
    Dependence,
    candidate_sizes,
    choose_size,
    measure_dependence,
    subsampling_covariance,
)
from geoppp.stats.tiling import Tiling

MIN_BLOCKS = 4  # two by two
MIN_CAPTURED = 0.75  # of the variance: with less, errors are over 13% too small
SIZE_ARGUMENT = "size=, --block-size"


@dataclass(frozen=True)
class BlockSize:
    """A side in metres, and the share of the variance that blocks of it capture."""

    metres: float
    captured: float
    chosen: bool  # from the data, in which case the methods correct their bias

    @classmethod
    def given(cls, size: float, dependence: Dependence, argument: str) -> "BlockSize":
        refuse_large(size, dependence.bounds, argument)
        return cls(float(size), dependence.captured(size), False)

    @classmethod
    def best(cls, sizes: list[float], dependence: Dependence) -> "BlockSize":
        size = choose_size(sizes, dependence)
        return cls(size, dependence.captured(size), True)

    @property
    def correction(self) -> float:
        """The factor that restores the variance between blocks, if the size was chosen."""
        return 1 / self.captured if self.chosen else 1.0

    def describe(self, blocks: int, overlap: float = 0.0) -> str:
        overlapping = f" that overlap by {100 * overlap:g}%" if overlap else ""
        return f"{counted(blocks, 'block')} of {amount(self.metres)}{overlapping}"

    def settings(self, blocks: int) -> dict[str, object]:
        return {
            "block_size": self.metres,
            "block_size_chosen": self.chosen,
            "blocks": int(blocks),
            "block_correction": self.correction,
        }

    def notes(self, argument: str = SIZE_ARGUMENT) -> tuple[Note, ...]:
        size, raised = self.metres, float(np.sqrt(self.correction) - 1)
        if self.chosen:
            raising = Note("block_errors_raised", share=raised) if raised >= 0.005 else None
            warning = Note("clusters_fill_blocks") if self.captured <= MIN_SHARE else None
            return (Note("block_size_chosen", size=size, raising=raising, warning=warning),)
        if self.captured >= MIN_CAPTURED:
            return ()
        return (Note("blocks_too_small", size=size, missed=1 - self.captured, argument=argument),)


def refuse_large(size: float, bounds: Bounds, argument: str) -> None:
    """Refuse a block that would hold the whole study area."""
    if size >= (side := longer_side(bounds)):
        west, south, east, north = bounds
        raise InputError(
            f"A block of {amount(size)} is as large as the study area or larger: that measures "
            f"{amount(east - west)} by {amount(north - south)}. Use about {amount(side / 5)}, or "
            f"give no size ({argument}) to have one chosen."
        )


def refuse_few(blocks: int, columns: int, noun: str, size: float, argument: str) -> None:
    """Refuse a given size that leaves too few blocks for a covariance of so many ``columns``."""
    if blocks < (needed := max(MIN_BLOCKS, columns + 1)):
        raise InputError(
            f"Too few blocks: a size of {amount(size)} gives {counted(blocks, 'block')}, and the "
            f"errors of {counted(columns, noun)} need at least {needed:,}. Use smaller blocks, or "
            f"give no size ({argument}) to have one chosen."
        )


def degrees_text(degrees: Floats) -> str:
    low, high = (f"{end:,.0f}" for end in (degrees.min(), degrees.max()))
    return f"t intervals on {low if low == high else f'{low} to {high}'} degrees of freedom"


def block_areas(window: Window, tiling: Tiling) -> Floats:
    """The area in m² that each block has of the window. A sliver from rounding counts as none."""
    corners = tiling.corners()
    boxes = shapely.box(*corners.T, *(corners + tiling.size).T)
    shapely.prepare(window.union)
    whole = shapely.contains_properly(window.union, boxes)
    cut = ~whole & shapely.intersects(window.union, boxes)
    areas = whole * tiling.size**2
    areas[cut] = shapely.area(shapely.intersection(boxes[cut], window.union))
    return areas * (areas > 1e-9 * tiling.size**2)


# When a note is due; set by hand.
FEW_DEGREES = 3
LOW_RATIO = 0.85  # of an error to its Poisson error
CLUSTERED_SHARE = 0.96  # blocks of independent events capture more of the variance than this


def block_uncertainty(solution: Solution, method: se.Jackknife | se.Subsampling) -> Uncertainty:
    """The uncertainty of the coefficients, from the spread of their scores over blocks."""
    layout, dependence = solution.layout, dependence_of(solution)
    if method.size is None:
        size = BlockSize.best(candidate_sizes(layout, len(solution.estimate)), dependence)
    else:
        size = BlockSize.given(method.size, dependence, SIZE_ARGUMENT)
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
            f"{amount(cell)}. Give the size in metres, or none ({SIZE_ARGUMENT})."
        )


def _left_out(
    solution: Solution, method: se.Jackknife | se.Subsampling, size: BlockSize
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
    label = f"{name} over {size.describe(blocks, overlap)}, {degrees_text(spread.degrees)}"
    return Uncertainty(spread.covariance, label, spread.degrees, settings, notes)


def _spread_notes(
    solution: Solution, spread: jackknife.Spread, size: BlockSize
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


def _refuse_too_few(solution: Solution, size: BlockSize) -> None:
    _, blocks = Tiling.covering(solution.layout.bounds, size.metres).labels(solution.equation.xy)
    if not size.chosen:
        refuse_few(blocks, len(solution.estimate), "coefficient", size.metres, SIZE_ARGUMENT)
    elif blocks < MIN_BLOCKS:
        raise FitError(
            f"Too few blocks: however they are cut, the data fill only {counted(blocks, 'block')}. "
            "Check the coordinates and the cell size. If events are independent, use "
            "se='poisson' (--se poisson)."
        )


def _published_subsampling(
    solution: Solution, method: se.Subsampling, size: BlockSize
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
            f"({SIZE_ARGUMENT})."
        )
    return Uncertainty(
        covariance,
        f"subsampling over {size.describe(blocks, method.overlap)}",
        settings={"se": "subsampling", **size.settings(blocks), "overlap": method.overlap},
        notes=(Note("published_estimator", argument=SIZE_ARGUMENT), *size.notes()),
    )


def _score_variance(solution: Solution, tiling: Tiling) -> tuple[Floats, int]:
    """The score's variance and the number of blocks. With no window, places stand in for area."""
    equation, window = solution.equation, solution.study.window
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


BROAD_COMBINATIONS = 3  # of each type's terms, such as the trend in a spline; set by hand
# What the sandwich says of its own intervals does not hold for these.
SUPERSEDED = {
    "absorbed_clustering", "clustering_spans_window", "block_size_chosen",
    "errors_from_few_blocks", "errors_borrowed", "errors_below_poisson",
    "polygons_taken_as_independent",
}  # fmt: skip


def regions_of(solution: Solution) -> Regions | None:
    """There are none if the events lie at very few places."""
    xy, weight = solution.equation.xy, solution.place_weights()
    label = split_places(xy, weight)
    return Regions.of(xy, weight, label) if label.max() + 1 >= MIN_REGIONS else None


@dataclass(frozen=True, eq=False)
class PlaceboWidths:
    """Half-widths from the placebos alone, for a solution's k coefficients."""

    placebos: list[Placebos]  # of each type
    unit: Floats  # (k, k) the inverse of the sensitivity
    poisson: Floats

    @classmethod
    def on(cls, solution: Solution, regions: Regions, replicates: int) -> "PlaceboWidths":
        placebos = solution.placebos(regions, replicates)
        unit = inverse(solution.equation.sensitivity)
        return cls(placebos, unit, solution.poisson)

    def __call__(self, kind: int, contrast: Floats) -> Margin:
        """Of a contrast (q,) of one type's slopes."""
        span = slice(kind * len(contrast), (kind + 1) * len(contrast))
        margin = self.placebos[kind].margin(contrast)
        unit, poisson = (
            contrast @ each[span, span] @ contrast for each in (self.unit, self.poisson)
        )
        return Margin(half_width(margin, math.sqrt(unit), math.sqrt(poisson)), margin.degrees)

    def widened(self, kind: int, contrast: Floats, own: Margin, sandwich: Uncertainty) -> Margin:
        """The wider of the placebos' ``own`` margin and the sandwich's."""
        other = _margin(sandwich, np.kron(np.eye(len(self.placebos))[kind], contrast))
        return own if own.width >= other.width else Margin(other.width, own.degrees)


def _margin(errors: Uncertainty, contrast: Floats) -> Margin:
    degrees, variance = (
        contrast_degrees(contrast[None], errors),
        contrast @ errors.covariance @ contrast,
    )
    return Margin(float(critical_value(degrees) * np.sqrt(variance)), degrees)


def placebo_uncertainty(solution: Solution, method: se.Placebo) -> Uncertainty:
    """The placebos' intervals, widened where the sandwich's are wider. It gives the correlations.

    Placebos know nothing of the events, so they miss how a strong covariate's own peaks hold most
    of the clustering. The sandwich sees that, and misses broad patterns in the residuals.
    """
    standard, back = solution.standard_form()

    def placebos() -> PlaceboWidths | None:
        regions = regions_of(standard)
        return PlaceboWidths.on(standard, regions, method.replicates) if regions else None

    sandwich, widths = side_by_side(lambda: standard.model_errors(None), placebos)
    if widths is None:
        return sandwich if standard is solution else solution.model_errors(None)
    progress.report("Trying placebos")
    return from_standard_form(_combined(standard, widths, sandwich, method), back)


def from_standard_form(errors: Uncertainty, back: Floats) -> Uncertainty:
    degrees = np.array([contrast_degrees(row[None], errors) for row in back])
    return replace(errors, covariance=back @ errors.covariance @ back.T, degrees=degrees)


def _combined(
    solution: Solution, widths: PlaceboWidths, sandwich: Uncertainty, method: se.Placebo
) -> Uncertainty:
    means = np.array([each.means for each in widths.placebos])
    terms, covariance = means.shape[1], sandwich.covariance
    if terms > 2:
        broad = [each.broadest(min(BROAD_COMBINATIONS, terms - 1)) for each in widths.placebos]
        covariance = _calibrated(covariance, broad, widths, sandwich)[0]
    contrasts = [np.vstack([row, np.eye(terms)[1:]]) for row in means]
    covariance, variances, degrees = _calibrated(covariance, contrasts, widths, sandwich)
    notes = [note for note in sandwich.notes if note.kind not in SUPERSEDED]
    notes.append(Note("placebo_intervals", sandwich=sandwich.settings["se"]))
    if (too_broad := (degrees[:, 1:] < TOO_BROAD).any(axis=0)).any():
        names = np.array(solution.design.columns[1:])[too_broad]
        notes.append(Note("covariate_too_broad", terms=names))
    settings = {**sandwich.settings, "se": "placebo", "replicates": int(method.replicates)}
    settings |= {"sandwich": sandwich.settings["se"]}
    settings |= {"fewest_degrees_of_freedom": round(float(min(degrees.min(), 1e6)), 1)}
    label = "allow for clustering and for broad patterns, by placebo covariates"
    errors = Uncertainty(covariance, label, math.inf, settings, tuple(notes), from_blocks=False)
    return centred(errors, means, variances, degrees)


def _calibrated(
    covariance: Floats, contrasts: list[Floats], widths: PlaceboWidths, sandwich: Uncertainty
) -> tuple[Floats, Floats, Floats]:
    """The covariance that gives each type's contrasts their intervals; their variances; degrees."""
    margins = [  # no placebo resembles a constant, so a level keeps the sandwich's
        _margin(sandwich, np.kron(np.eye(len(contrasts))[kind], row))
        if row[0]
        else widths.widened(kind, row, widths(kind, row), sandwich)
        for kind, rows in enumerate(contrasts)
        for row in rows
    ]
    width, final_degrees = np.reshape(margins, (len(contrasts), -1, 2)).transpose(2, 0, 1)
    variances = (width / critical_value(final_degrees)) ** 2
    changed = with_variances(covariance, block_diag(*contrasts), variances.ravel())
    return changed, variances, final_degrees
