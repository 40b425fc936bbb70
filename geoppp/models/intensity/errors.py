"""The standard errors that only a model of rates has: its sandwiches, and those over time."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from geoppp.basics import progress
from geoppp.basics.arrays import Floats, Ints
from geoppp.basics.errors import FitError
from geoppp.models.intensity.clustering import ClusteringFit
from geoppp.models.intensity.estimate import RateEstimate, in_spatial_terms
from geoppp.models.intensity.rows import Period
from geoppp.notes.note import Note
from geoppp.stats.blocks import jackknife
from geoppp.stats.clustering.fitting import pcf_degrees
from geoppp.stats.clustering.pair_correlation import FAMILIES, correlation_range, is_clustered
from geoppp.stats.core.estimating import (
    Uncertainty,
    contrast_degrees,
    inverse,
    is_positive_definite,
    sandwich,
)
from geoppp.stats.core.inference import critical_value
from geoppp.stats.core.tiling import Tiling
from geoppp.stats.intensity.equation import EquationByRow, IntensityEquation
from geoppp.stats.intensity.expected import Terms
from geoppp.stats.intensity.residuals import IndependentCounts, score_variance
from geoppp.stats.periods.inflation import CountResiduals, Inflation, Inflations
from geoppp.stats.placebo.calibration import with_variances

BLOCKS_OF_TIME = 12  # a judgement: few enough to hold slow changes, and enough for a variance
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
    patches = area / (4 * math.pi * reach**2) if pcf.variance else math.inf
    label = f"sandwich with a {family}"
    return Uncertainty(covariance, label, degrees, settings, notes, False, patches)


def overdispersed_uncertainty(fit: RateEstimate) -> Uncertainty:
    """The sandwich that takes totals to be independent."""
    equation, spread, noun = fit.equation, fit.overdispersion, fit.data.noun
    counts = IndependentCounts(spread.variances(equation.expected))
    covariance = sandwich(equation.sensitivity, score_variance(equation, counts))
    groups, terms = equation.design.shape
    if groups == terms:
        label, note = (
            "Poisson, which takes events to be independent",
            Note("counts_saturated", noun=noun),
        )
        return Uncertainty(covariance, label, settings={"se": "poisson"}, notes=(note,))
    return Uncertainty(
        covariance,
        f"overdispersion, with a variance of {spread.linear:.3g} μ + {spread.quadratic:.2g} μ² "
        "for a count of mean μ",
        groups - terms,
        {
            "se": "overdispersion",
            "variance_linear": spread.linear,
            "variance_quadratic": spread.quadratic,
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
    bread, expected = inverse(equation.sensitivity), equation.mean
    carry = bread @ mix.T @ between.sensitivity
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
