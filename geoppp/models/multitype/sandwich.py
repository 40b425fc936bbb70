"""The standard errors of a multitype model, and the choice that "auto" makes."""

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from geoppp import se
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, counted
from geoppp.stats.core.estimating import Uncertainty, is_positive_definite
from geoppp.stats.multitype import ratio_tuning
from geoppp.stats.multitype.pcf_ratios import Ratios
from geoppp.stats.multitype.ratio_variance import (
    RatioEstimate,
    estimate_ratios,
    mend_correlations,
    ratio_covariance,
)

if TYPE_CHECKING:
    from geoppp.models.multitype.result import MultitypeFit


@dataclass(frozen=True, eq=False, kw_only=True)
class RatioUncertainty(Uncertainty):
    ratios: Ratios


def uncertainty(fit: "MultitypeFit", method: se.PCFRatios | None) -> Uncertainty:
    """By ``method``; or, for None, by tuned PCF ratios where they work and else the jackknife."""
    result = _by_ratios(fit, method or se.PCFRatios())
    if is_positive_definite(result.covariance):
        return result
    # The naive estimator is indefinite even on the paper's own data, yet its variances are wanted.
    naive = method is not None and not method.refined
    if naive and (mended := mend_correlations(result.covariance, fit._poisson)) is not None:
        note = (
            "The naive PCF ratios give a covariance that is not quite positive definite. Its "
            "standard errors are kept and its correlations were mended. For tests of several "
            "coefficients and for predictions, use the refined ratios or the jackknife."
        )
        return replace(result, covariance=mended, notes=(*result.notes, note))
    failure = "The covariance from PCF ratios is not positive definite"
    if method is not None:
        raise FitError(
            f"{failure} with a range of {result.settings['max_distance']:g} m, as can happen when "
            "types are rare or strongly segregated. Use se='jackknife' (--se jackknife), or a "
            "shorter max_distance."
        )
    fallback = fit._errors(se.Jackknife())
    note = f"{failure} for these data, so the standard errors are from the jackknife."
    return replace(fallback, notes=(note, *fallback.notes))


def automatic_ratios(fit: "MultitypeFit") -> Ratios:
    """The ratios that "auto" would use, for a fit whose errors have none."""
    return _estimate(fit, se.PCFRatios()).ratios


def residual_notes(variance: Floats, expected: Floats, sampled: bool) -> tuple[str, ...]:
    notes = []
    if undefined := int(((variance <= 0) & (expected > 0)).any(axis=1).sum()):
        notes.append(
            f"In {counted(undefined, 'zone')} the estimated variance of a residual is not "
            "positive, so its z is null."
        )
    if sampled:
        notes.append("The variances of the residuals come from a sample of the pairs of events.")
    return tuple(notes)


def _is_tuned(method: se.PCFRatios) -> bool:
    """Whether anything is left to geoppp. If not, the estimator is exactly the paper's."""
    return method.max_distance is None or method.bandwidth is None


def _estimate(fit: "MultitypeFit", method: se.PCFRatios) -> RatioEstimate:
    equation = fit._equation
    reach = method.max_distance or ratio_tuning.choose_range(equation, fit._seed)
    reach = max(reach, method.bandwidth or 0)
    bandwidth = method.bandwidth or ratio_tuning.choose_bandwidth(reach)
    # Refining holds one type's ratio fixed. The commonest keeps the baseline out of the errors.
    counts = equation.sites.counts.sum(axis=0)
    commonest = min(range(len(counts)), key=lambda kind: (-counts[kind], fit._types[kind]))
    reference = commonest if _is_tuned(method) else len(counts) - 1
    return estimate_ratios(
        equation, reach, bandwidth, refined=method.refined, reference=reference, seed=fit._seed
    )


def _by_ratios(fit: "MultitypeFit", method: se.PCFRatios) -> RatioUncertainty:
    estimate = _estimate(fit, method)
    reach, bandwidth = float(estimate.ratios.r[-1]), float(estimate.bandwidth)
    covariance, sampling_error = ratio_covariance(fit._equation, estimate.ratios, fit._seed)
    kind = "refined" if method.refined else "naive"
    settings: dict[str, object] = {
        "se": "pcf-ratios",
        "max_distance": reach,
        "bandwidth": bandwidth,
        "refined": method.refined,
        "refined_beyond": estimate.constraint_start,
    }
    notes: list[str] = []
    degrees: float | Floats = math.inf
    if _is_tuned(method):
        covariance, degrees = ratio_tuning.corrected(fit._equation, covariance, reach, fit._seed)
        settings["fewest_degrees_of_freedom"] = round(float(np.min(degrees)), 1)
        notes.append(_tuning_note(method, reach, bandwidth))
    if method.max_distance or method.bandwidth:
        notes += _smoothing_notes(fit, bandwidth)
    if estimate.cell_size:
        settings["pair_cell_size"] = estimate.cell_size
        notes.append(
            "There are too many pairs of events to take one by one, so for the pair correlations "
            f"each event was moved to the centre of a cell of {estimate.cell_size:.3g} m."
        )
    if sampling_error:
        settings["sampling_error"] = sampling_error
        notes.append(
            "The standard errors use a sample of the pairs of events. Its error is about "
            f"{max(sampling_error, 0.001):.1%} of a standard error at most."
        )
    label = f"allow for clustering up to {reach:g} m ({kind} PCF ratios, bandwidth {bandwidth:g} m)"
    return RatioUncertainty(
        covariance,
        label,
        degrees,
        settings,
        tuple(notes),
        from_blocks=False,
        ratios=estimate.ratios,
    )


def _smoothing_notes(fit: "MultitypeFit", bandwidth: float) -> tuple[str, ...]:
    """Smoothed over much of the study area, every ratio tends to 1 and the errors to Poisson's."""
    if bandwidth <= ratio_tuning.longest_range(fit._equation, fit._seed) / 2:
        return ()
    return (
        f"A bandwidth of {bandwidth:g} m is wide for this study area and smooths the clustering "
        "away, so the standard errors may be much too small. Give shorter lengths, in metres, or "
        "none (max_distance=, --max-distance; bandwidth=, --bandwidth).",
    )


def _tuning_note(method: se.PCFRatios, reach: float, bandwidth: float) -> str:
    chosen = [f"a range of {reach:g} m"] * (method.max_distance is None)
    chosen += [f"a bandwidth of {bandwidth:g} m"] * (method.bandwidth is None)
    return f"For the standard errors, geoppp chose {' and '.join(chosen)} from the data."
