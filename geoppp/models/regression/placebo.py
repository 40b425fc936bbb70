"""Placebo standard errors for any regression, set beside the model's own sandwich."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from geoppp import se
from geoppp.basics import progress
from geoppp.basics.arrays import Floats
from geoppp.models.regression.solution import Solution
from geoppp.notes.note import Note
from geoppp.stats.core.estimating import Uncertainty, inverse
from geoppp.stats.core.inference import critical_value
from geoppp.stats.placebo.calibration import with_variances
from geoppp.stats.placebo.margins import Margin, Placebos, half_width
from geoppp.stats.placebo.regions import Regions, split_places

# Set on the tuning data of validation/placebo.py, and on trial seeds of the simulations.
MOST_WIDENING = 1.25  # by the sandwich, of a placebo interval that rests on enough of the map
AMPLE_DEGREES = 10.0  # that much
# Judgements.
TOO_BROAD = 3.5  # degrees of freedom: an interval is then 1.5 times as wide as a normal one
FEWEST_REGIONS = 12
BROAD_COMBINATIONS = 3  # of each type's terms, such as the trend in a spline
# What the sandwich says of its own intervals does not hold for these.
SUPERSEDED = {
    "absorbed_clustering", "clustering_spans_window", "block_size_chosen",
    "errors_from_few_blocks", "errors_borrowed", "errors_below_poisson",
}  # fmt: skip


@dataclass(frozen=True, eq=False, kw_only=True)
class PlaceboUncertainty(Uncertainty):
    """Each type's first coefficient is here its level at the mean of the terms."""

    sandwich: Uncertainty
    means: Floats  # (types, q) of the terms, with 0 for the intercept
    variances: Floats  # (types, q)
    doubts: Floats  # (types, q) one over the degrees of freedom

    def degrees_at(self, rows: Floats) -> Floats:
        """Each part's degrees of freedom count by its share of a prediction's variance."""
        total, doubt = np.zeros((2, len(rows)))
        for means, variances, doubts in zip(self.means, self.variances, self.doubts, strict=True):
            squares = (rows - means) ** 2
            total, doubt = total + squares @ variances, doubt + squares @ (variances * doubts)
        return total / doubt.clip(1e-12 * total)


@dataclass(frozen=True, eq=False)
class PlaceboWidths:
    """Half-widths from the placebos alone, for a solution's k coefficients."""

    placebos: list[Placebos]  # of each type
    unit: Floats  # (k, k) the inverse of the sensitivity
    poisson: Floats

    @classmethod
    def of(cls, solution: Solution, replicates: int) -> "PlaceboWidths | None":
        """There are none if the events lie at very few places."""
        xy, weight = solution.equation.xy, solution.place_weights()
        if (label := split_places(xy, weight)).max() + 1 < FEWEST_REGIONS:
            return None
        return cls.on(solution, Regions.of(xy, weight, label), replicates)

    @classmethod
    def on(cls, solution: Solution, regions: Regions, replicates: int) -> "PlaceboWidths":
        placebos = solution.placebos(regions, replicates)
        return cls(placebos, inverse(solution.equation.sensitivity), solution.poisson)

    def __call__(self, kind: int, contrast: Floats) -> Margin:
        """Of a contrast (q,) of one type's coefficients. One with the intercept is its level."""
        own = slice(kind * len(contrast), (kind + 1) * len(contrast))
        placebos = self.placebos[kind]
        margin = placebos.level() if contrast[0] else placebos.margin(contrast)
        unit, poisson = (contrast @ each[own, own] @ contrast for each in (self.unit, self.poisson))
        return Margin(half_width(margin, math.sqrt(unit), math.sqrt(poisson)), margin.degrees)


def placebo_uncertainty(solution: Solution, method: se.Placebo) -> Uncertainty:
    """The placebos' intervals, widened where the sandwich's are wider. It gives the correlations.

    Placebos know nothing of the events, so they miss how a strong covariate's own peaks hold most
    of the clustering. The sandwich sees that, and misses broad patterns in the residuals.
    """
    sandwich = solution.own_errors(None)
    if (widths := PlaceboWidths.of(solution, method.replicates)) is None:
        return sandwich
    progress.report("Trying placebos")
    means = np.array([each.means for each in widths.placebos])
    types, terms = means.shape
    covariance = sandwich.covariance
    if terms > 2:
        broad = [each.broadest(min(BROAD_COMBINATIONS, terms - 1)) for each in widths.placebos]
        covariance = _calibrated(covariance, broad, widths, sandwich)[0]
    contrasts = [np.vstack([row, np.eye(terms)[1:]]) for row in means]
    covariance, variances, degrees = _calibrated(covariance, contrasts, widths, sandwich)
    means[:, 0] = 0
    doubts = 1 / degrees
    too_broad = (degrees < TOO_BROAD) & (np.arange(terms) > 0)
    notes = [note for note in sandwich.notes if note.kind not in SUPERSEDED]
    notes.append(Note("placebo_intervals", sandwich=sandwich.label))
    if too_broad.any():
        names = np.array(solution.design.columns)[too_broad.any(axis=0)]
        notes.append(Note("covariate_too_broad", terms=names))
    shares = np.column_stack([np.ones(types), means[:, 1:] ** 2]) * variances
    degrees[:, 0] = shares.sum(axis=1) / (shares / degrees).sum(axis=1)
    settings = {**sandwich.settings, "se": "placebo", "replicates": int(method.replicates)}
    settings |= {"sandwich": sandwich.settings["se"]}
    settings |= {"fewest_degrees_of_freedom": round(float(degrees.min()), 1)}
    label = "allow for clustering and for broad patterns, by placebo covariates"
    common = (covariance, label, degrees.ravel(), settings, tuple(notes))
    return PlaceboUncertainty(
        *common,
        from_blocks=False,
        sandwich=sandwich,
        means=means,
        variances=variances,
        doubts=doubts,
    )


def _calibrated(
    covariance: Floats, contrasts: list[Floats], widths: PlaceboWidths, sandwich: Uncertainty
) -> tuple[Floats, Floats, Floats]:
    """The covariance that gives each type's contrasts their intervals; their variances; degrees."""
    found = [[widths(kind, row) for row in rows] for kind, rows in enumerate(contrasts)]
    width, degrees = np.reshape(found, (-1, 2)).T
    matrix = block_diag(*contrasts)
    shares = matrix**2 * np.diag(sandwich.covariance)
    doubt = (shares / sandwich.degrees).sum(axis=1) / shares.sum(axis=1)
    other_degrees = 1 / doubt.clip(1e-6)
    other = critical_value(other_degrees) * np.sqrt(
        np.sum(matrix @ sandwich.covariance * matrix, 1)
    )
    is_level = np.concatenate([rows[:, 0] != 0 for rows in contrasts])
    most = np.where((degrees >= AMPLE_DEGREES) & ~is_level, MOST_WIDENING * width, np.inf)
    degrees = np.where(
        other > width, np.minimum(other_degrees, degrees.clip(AMPLE_DEGREES)), degrees
    )
    variances = (other.clip(width, most) / critical_value(degrees)) ** 2
    shape = (len(contrasts), -1)
    changed = with_variances(covariance, matrix, variances)
    return changed, variances.reshape(shape), degrees.reshape(shape)
