"""The standard errors of a multitype model, in space and over time, and its residuals."""

import math
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from geoppp import se
from geoppp._util import progress
from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.errors import FitError
from geoppp._util.notes import Note
from geoppp._util.progress import tracked
from geoppp._util.threads import threaded
from geoppp.io.names import find_column, slugs
from geoppp.io.sources import Source
from geoppp.io.times import table_times
from geoppp.regression.design import Design, Products, require_separable
from geoppp.regression.formula import Formula
from geoppp.regression.rates.data import midnight_notes, season_notes
from geoppp.regression.rates.rows import clock_notes, period_ends, require_precise
from geoppp.space.sampler import EventColumn, Sampler
from geoppp.space.study import Study
from geoppp.space.zones import residual_zones, with_columns
from geoppp.stats.estimating import (
    Uncertainty,
    centred,
    critical_value,
    inverse,
    share_scores,
    weighted_sums,
    whitening,
)
from geoppp.stats.field.scores import ScoreField, joint_excess
from geoppp.stats.multinomial.pcf_ratios import Ratios
from geoppp.stats.multinomial.regression import MultinomialEquation
from geoppp.stats.multinomial.sandwich import (
    RatioEstimate,
    choose_bandwidth,
    choose_range,
    corrected,
    estimate_ratios,
    longest_range,
    mend_correlations,
    ratio_covariance,
    zone_variances,
)
from geoppp.stats.placebo import Regions, deciding_mixes, multinomial_sums, with_variances
from geoppp.stats.time_series import EventResiduals, Inflations


@dataclass(frozen=True, eq=False, kw_only=True)
class RatioUncertainty(Uncertainty):
    ratios: Ratios


def field_uncertainty(equation: MultinomialEquation, regions: Regions) -> Uncertainty:
    """Poisson's covariance, plus what a field in each type's odds against the baseline adds."""
    sums, poisson = multinomial_sums(equation, regions.label), inverse(equation.sensitivity)
    fields = list(
        tracked(threaded(partial(ScoreField.of, regions), sums), "Standard errors", len(sums))
    )
    terms = len(poisson) // len(sums)
    blocks = [poisson[at : at + terms, at : at + terms] for at in range(0, len(poisson), terms)]
    roots = [whitening(inverse(block)) for block in blocks]  # from the orthonormal terms
    covariance = poisson + block_diag(*roots) @ joint_excess(fields) @ block_diag(*roots).T
    centres = np.array([np.linalg.inv(root)[0] * root[0, 0] for root in roots])
    contrasts = [np.vstack([centre, np.eye(terms)[1:]]) for centre in centres]
    each = zip(fields, contrasts, roots, strict=True)
    errors = [[field.error_of(row @ root) for row in rows] for field, rows, root in each]
    variances, degrees = np.transpose(errors, (2, 0, 1))
    covariance = with_variances(covariance, block_diag(*contrasts), variances.ravel())
    label = "allow for clustering and for broad patterns, by a field fitted to the residuals"
    settings = {
        "se": "field",
        "fewest_degrees_of_freedom": round(float(min(degrees.min(), 1e6)), 1),
    }
    whole = Uncertainty(covariance, label, settings=settings, from_blocks=False)
    return centred(whole, centres, variances, degrees)


def made_definite(
    result: RatioUncertainty, equation: MultinomialEquation, method: se.PCFRatios
) -> RatioUncertainty:
    """For a ``method`` that was asked for, and whose covariance is not positive definite."""
    # The naive estimator is indefinite even on the paper's own data, yet its variances are wanted.
    poisson = inverse(equation.sensitivity)
    if not method.refined and (mended := mend_correlations(result.covariance, poisson)) is not None:
        return replace(result, covariance=mended, notes=(*result.notes, Note("ratios_mended")))
    raise FitError(
        "The covariance from PCF ratios is not positive definite with a range of "
        f"{result.settings['max_distance']:g} m, as can happen when types are rare or strongly "
        "segregated. Use se='jackknife' (--se jackknife), or a shorter max_distance."
    )


def _is_tuned(method: se.PCFRatios) -> bool:
    """Whether anything is left to geoppp. If not, the estimator is exactly the paper's."""
    return method.max_distance is None or method.bandwidth is None


def tuned_ratios(
    equation: MultinomialEquation, method: se.PCFRatios, commonest: int, seed: int
) -> RatioEstimate:
    progress.report("Measuring the clustering")
    reach = method.max_distance or choose_range(equation, seed)
    reach = max(reach, method.bandwidth or 0)
    bandwidth = method.bandwidth or choose_bandwidth(reach)
    # Refining holds one type's ratio fixed. The commonest keeps the baseline out of the errors.
    reference = commonest if _is_tuned(method) else equation.sites.counts.shape[1] - 1
    return estimate_ratios(
        equation, reach, bandwidth, refined=method.refined, reference=reference, seed=seed
    )


def ratio_uncertainty(
    equation: MultinomialEquation, method: se.PCFRatios, commonest: int, seed: int
) -> RatioUncertainty:
    estimate = tuned_ratios(equation, method, commonest, seed)
    reach, bandwidth = float(estimate.ratios.r[-1]), float(estimate.bandwidth)
    progress.report("Working out the standard errors")
    covariance, sampling_error = ratio_covariance(equation, estimate.ratios, seed)
    kind = "refined" if method.refined else "naive"
    settings: dict[str, object] = {
        "se": "pcf-ratios",
        "max_distance": reach,
        "bandwidth": bandwidth,
        "refined": method.refined,
        "refined_beyond": estimate.constraint_start,
    }
    notes: list[Note] = []
    degrees: float | Floats = math.inf
    if _is_tuned(method):
        covariance, degrees = corrected(equation, covariance, reach, seed)
        settings["fewest_degrees_of_freedom"] = round(float(np.min(degrees)), 1)
        chosen = [] if method.max_distance else [f"a range of {reach:g} m"]
        chosen += [] if method.bandwidth else [f"a bandwidth of {bandwidth:g} m"]
        notes.append(Note("ratios_tuned", chosen=" and ".join(chosen)))
    # Smoothed over much of the study area, every ratio tends to 1 and the errors to Poisson's.
    given = method.max_distance or method.bandwidth
    if given and bandwidth > longest_range(equation, seed) / 2:
        notes.append(Note("ratios_oversmoothed", bandwidth=bandwidth))
    if estimate.cell_size:
        settings["pair_cell_size"] = estimate.cell_size
        notes.append(Note("ratios_on_grid", size=estimate.cell_size))
    if sampling_error:
        settings["sampling_error"] = sampling_error
        notes.append(Note("pairs_sampled", error=max(sampling_error, 0.001)))
    label = f"allow for clustering up to {reach:g} m ({kind} PCF ratios, bandwidth {bandwidth:g} m)"
    parts = (covariance, label, degrees, settings, tuple(notes))
    return RatioUncertainty(*parts, from_blocks=False, ratios=estimate.ratios)


_HALF = {"week": 3.0, "month": 15.0, "year": 182.0}  # days from the start of each to its middle


def with_dates(sampler: Sampler, study: Study, formula: Formula) -> Sampler:
    """The sampler with the formula's columns of dates too, as days."""
    require_separable(formula)
    columns, notes = dict(sampler.columns), list[Note]()
    for name in formula.dated_names:
        column = find_column(study.events, name, "the events")
        dated = formula.keeping(term.label for term in formula.terms if name in term.names)
        times = table_times(study.events, column)
        strays = times.days[times.strays]
        times = times.only(np.isfinite(times.days) & ~times.strays)
        if len(strays):
            notes.append(Note("dates_stray", rows=len(strays), name=column))
        if len(times.days):
            start, stop = period_ends(None, times)
            require_precise(dated, times.name, times.precision, start, stop)
            notes += [*times.notes, *clock_notes(dated, times), *season_notes(stop - start, dated)]
        if hourly := dated.is_hourly:
            notes += midnight_notes(times.days[times.timed], column, dated)
        columns[name] = EventColumn(
            column, None, partial(_days, hourly, _HALF.get(times.precision, 0.0), strays)
        )
    names = (*sampler.names, *formula.dated_names)
    return replace(sampler, names=names, columns=columns, notes=(*sampler.notes, *notes))


def _days(hourly: bool, half: float, strays: Floats, series: pd.Series) -> Floats:
    times = table_times(series.to_frame(), str(series.name))
    is_known = (times.timed | (not hourly)) & ~np.isin(times.days, strays)
    return np.where(is_known, times.days + half, np.nan)


def with_drift(
    errors: Uncertainty,
    equation: MultinomialEquation,
    design: Design,
    data: pd.DataFrame,
    site: Ints,
    codes: Ints,
    replicates: int,
) -> Uncertainty:
    """Errors from space alone, with those of the terms of time widened where they must be."""
    products, terms = Products(design), len(design.columns)
    if not products.timed.any():
        return errors
    poisson, timed = inverse(equation.sensitivity), np.flatnonzero(products.timed)
    probabilities = equation.probabilities[site]
    residuals = (np.eye(probabilities.shape[1])[codes] - probabilities)[:, :-1]
    inflations = []
    for kind, (mix, weight) in enumerate(deciding_mixes(equation)):
        bread = poisson[kind * terms : (kind + 1) * terms, kind * terms : (kind + 1) * terms]
        events = (equation.xy[site], weight[site], residuals @ mix)
        inflations += _inflations(products, data, events, bread, replicates)
    at = (timed + terms * np.arange(len(poisson) // terms)[:, None]).ravel()
    factors, time_degrees = np.transpose(inflations)
    variances, before = factors * np.diag(poisson)[at], np.diag(errors.covariance)[at]
    degrees = np.broadcast_to(errors.degrees, len(poisson)).copy()
    wider = (
        variances * critical_value(time_degrees) ** 2 > before * critical_value(degrees[at]) ** 2
    )
    degrees[at[wider]], variances = time_degrees[wider], np.where(wider, variances, before)
    # What most of them gain is added to every contrast of them, and not only to each.
    common = max(float(np.median((variances - before) / np.diag(poisson)[at])), 0.0)
    added = poisson[:, at] @ inverse(poisson[np.ix_(at, at)]) @ poisson[at]
    covariance = with_variances(
        errors.covariance + common * added, np.eye(len(poisson))[at], variances
    )
    label = f"{errors.label}; and allow for clustering in time"
    settings = {**errors.settings, "in_time": "spectrum and placebos"}
    return replace(errors, covariance=covariance, label=label, degrees=degrees, settings=settings)


def _inflations(
    products: Products,
    data: pd.DataFrame,
    events: tuple[Floats, Floats, Floats],
    bread: Floats,
    replicates: int,
) -> list[tuple[float, float]]:
    """For each column of time. Each is measured along its own dates."""
    formula, by_column = products.design.formula, {}
    of_places, of_times = products.of_places(data), products.of_times(data)
    for name in formula.dated_names:
        timed = np.array(
            [j for j in np.flatnonzero(products.timed) if name in products.term_of(j).names]
        )
        steps = np.floor(data[name].to_numpy() * (24 if formula.is_hourly else 1) + 1e-7)
        _, first, cell = np.unique(steps, return_index=True, return_inverse=True)
        crossed, times = timed[products.crossed[timed]], of_times[first][:, timed]
        sides = (times, of_places[:, crossed], np.searchsorted(timed, crossed))
        inflations = Inflations(EventResiduals(*events, cell), *sides, replicates)
        means = np.average(of_places[:, timed], axis=0, weights=events[1])
        for column in timed:
            if column in crossed:
                by_column[column] = inflations.of_product(bread[column, crossed])
            else:
                by_column[column] = inflations.of_time(times @ (means * bread[column, timed]))
    return [by_column[column] for column in sorted(by_column)]


FORCED = 1e-5  # a residual that the fit leaves less than this share of its variance is zero


def multitype_residuals(
    study: Study,
    equation: MultinomialEquation,
    types: tuple[str, ...],
    site: Ints,
    ratios: Ratios | None,
    zones: Source | None,
    seed: int,
) -> gpd.GeoDataFrame:
    """``site`` is each event's. Without ``ratios``, events are taken to be independent."""
    layer, zone, notes = residual_zones(study, zones)
    table = layer.table
    site_zone = np.empty(len(equation.xy), np.int64)
    site_zone[site] = zone
    observed = sum_by(site_zone + 1, equation.sites.counts, len(table) + 1)[1:].astype(np.int64)
    expected = weighted_sums(site_zone + 1, len(table) + 1, equation.totals, equation.probabilities)
    expected = expected[1:]
    variance, sampled = zone_variances(equation, ratios, site_zone, len(table), seed)
    left = unabsorbed_shares(equation, site_zone, len(table))
    of_residual, totals = np.where(left > FORCED, variance * left, np.nan), observed.sum(axis=1)

    def scores(kind: int) -> Floats:
        return share_scores(observed[:, kind], totals, expected[:, kind], of_residual[:, kind])

    scored = threaded(scores, range(len(types)), len(site) * len(types))
    z = np.column_stack(list(tracked(scored, "Scoring the residuals", len(types))))
    parts = {"observed": observed, "expected": expected, "residual": observed - expected, "z": z}
    columns = {
        f"{part}_{slug}": values[:, kind]
        for kind, slug in enumerate(slugs(types))
        for part, values in parts.items()
    }
    if undefined := int(((variance <= 0) & (expected > 0)).any(axis=1).sum()):
        notes += (Note("residual_variance_undefined", zones=undefined),)
    if sampled:
        notes += (Note("residual_pairs_sampled"),)
    return with_columns(table, columns, notes, layer)


def unabsorbed_shares(equation: MultinomialEquation, zone: Ints, zones: int) -> Floats:
    """One less the leverage (zones, p): the share of a count's variance that its residual keeps.

    The fit absorbs dᵀ S⁻¹ d for independent events, where d is the expected count's gradient.
    """
    p, design, bread = equation.probabilities, equation.sites.design, inverse(equation.sensitivity)
    types, label = p.shape[1], zone + 1
    couples = list(combinations(range(types), 2))

    def shared(couple: tuple[int, int]) -> Floats:
        weight = equation.totals * p[:, couple[0]] * p[:, couple[1]]
        return weighted_sums(label, zones + 1, weight, design)[1:]

    # The slope of a type's expected count in each type's coefficients. Those of a count sum to 0.
    slopes = np.zeros((types, zones, types, design.shape[1]))
    for (i, j), sums in zip(couples, threaded(shared, couples, p.size), strict=True):
        slopes[i, :, j] = slopes[j, :, i] = -sums
    shares = np.zeros((zones, types))
    for kind, slope in enumerate(slopes):
        slope[:, kind] = -slope.sum(axis=1)
        gradient, whole = slope[:, :-1].reshape(zones, -1), slope[:, kind, 0]
        absorbed = np.sum(gradient @ bread * gradient, axis=1)
        np.divide(whole - absorbed, whole, out=shares[:, kind], where=whole > 0)
    return shares
