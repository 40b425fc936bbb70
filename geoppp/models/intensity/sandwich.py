"""The standard errors of an intensity model."""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from geoppp import se
from geoppp.basics import progress
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError
from geoppp.models.intensity.clustering import FirstStep
from geoppp.stats.clustering.fitting import pcf_degrees
from geoppp.stats.clustering.pair_correlation import FAMILIES, correlation_range, is_clustered
from geoppp.stats.core.estimating import Uncertainty, is_positive_definite, sandwich

if TYPE_CHECKING:
    from geoppp.models.intensity.result import IntensityFit


def uncertainty(fit: "IntensityFit", *, automatic: bool) -> Uncertainty:
    """By the fit's pair correlation or, if it has none and ``automatic`` allows, the jackknife."""
    if not fit._first.is_masked:
        return _by_pcf(fit)
    if not automatic:
        raise FitError(
            f"{fit._first.notes[0].partition('. ')[0]}. Use se='jackknife' (--se jackknife)."
        )
    fallback = fit._errors(se.Jackknife())
    note = "With no pair correlation, the standard errors are from the jackknife."
    return replace(fallback, notes=(*fit._first.notes, note, *fallback.notes))


def _by_pcf(fit: "IntensityFit") -> Uncertainty:
    """S⁻¹ fᵀ V f S⁻ᵀ (Guan, Jalilian and Waagepetersen 2015, (22) without the taper)."""
    first, equation, pcf = fit._first, fit._equation, fit._first.restored.pcf
    settings = {"se": "pcf", **first.settings}
    if not is_clustered(pcf):
        return Uncertainty(
            fit._poisson, "Poisson, with no clustering", math.inf, settings, first.notes
        )
    progress.report("Working out the standard errors")
    spread = equation.weights.T @ fit._counts.times(equation.weights)
    covariance = sandwich(equation.sensitivity, spread)
    if not is_positive_definite(covariance):
        raise FitError(
            f"The covariance with the pair correlation {pcf} is not positive definite. Remove "
            "terms that are almost collinear, or use se='jackknife' (--se jackknife)."
        )
    label = f"sandwich with a {'fixed ' * first.is_fixed}{FAMILIES[pcf.family]} pair correlation"
    if first.is_fixed:
        return Uncertainty(covariance, label, math.inf, settings)
    degrees = pcf_degrees(np.diag(fit._poisson) / np.diag(covariance))
    settings |= {
        "se_pcf_variance": pcf.variance,
        "se_pcf_scale": pcf.scale,
        "se_pcf_nugget": pcf.nugget,
        "fewest_degrees_of_freedom": round(float(degrees.min()), 1),
    }
    return Uncertainty(
        covariance,
        label,
        degrees,
        settings,
        first.notes + _notes(first, degrees),
        from_blocks=False,
    )


def _notes(first: FirstStep, degrees: Floats) -> tuple[str, ...]:
    pcf = first.restored.pcf
    notes = [
        "A fitted intensity absorbs some of the clustering. The standard errors use a second "
        f"fit that restores that part: {pcf}. The intervals use t quantiles on "
        f"{degrees.min():,.0f} or more degrees of freedom."
    ]
    if pcf.variance and correlation_range(pcf, 0.5) > math.sqrt(first.pieces.area.sum()) / 4:
        notes.append(
            "The clustering reaches across much of the window, as when the formula misses a broad "
            "trend. The standard errors are then rough, and may be too small."
        )
    return tuple(notes)
