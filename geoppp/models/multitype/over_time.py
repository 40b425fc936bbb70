"""Dates in a multitype model, and errors that allow for the mix of types drifting in time."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats, Ints
from geoppp.gis.covariates.polygons import EventColumn
from geoppp.gis.covariates.sampler import Sampler
from geoppp.gis.study.study import Study
from geoppp.gis.values.event_times import table_times
from geoppp.gis.values.names import find_column
from geoppp.models.formulas.design import Design
from geoppp.models.formulas.parsing import Formula
from geoppp.models.formulas.products import Products, require_separable
from geoppp.models.intensity.recording import midnight_notes, season_notes
from geoppp.models.intensity.rows import period_ends, require_precise
from geoppp.notes.note import Note
from geoppp.stats.core.estimating import Uncertainty, inverse
from geoppp.stats.core.inference import critical_value
from geoppp.stats.multitype.multinomial import MultinomialEquation
from geoppp.stats.periods.inflation import EventResiduals, Inflations
from geoppp.stats.placebo.calibration import with_variances
from geoppp.stats.placebo.sums import deciding_mixes

_HALF = {"month": 15.0, "year": 182.0}  # days from the start of such a date to its middle


def with_dates(sampler: Sampler, study: Study, formula: Formula) -> Sampler:
    """The sampler with the formula's columns of dates too, as days."""
    require_separable(formula)
    columns, notes = dict(sampler.columns), list[Note]()
    for name in formula.dated_names:
        column = find_column(study.events, name, "the events")
        own = formula.keeping(term.label for term in formula.terms if name in term.names)
        times = table_times(study.events, column)
        times = times.only(np.isfinite(times.days))
        if len(times.days):
            start, stop = period_ends(None, times)
            require_precise(own, times.name, times.precision, start, stop)
            notes += [*times.notes, *season_notes(stop - start, own)]
        if hourly := own.is_hourly:
            notes += midnight_notes(times.days[times.timed], column, own)
        columns[name] = EventColumn(
            column, None, partial(_days, hourly, _HALF.get(times.precision, 0.0))
        )
    names = (*sampler.names, *formula.dated_names)
    return replace(sampler, names=names, columns=columns, notes=(*sampler.notes, *notes))


def _days(hourly: bool, half: float, series: pd.Series) -> Floats:
    times = table_times(series.to_frame(), str(series.name))
    return np.where(times.timed | (not hourly), times.days + half, np.nan)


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
    residuals = (np.eye(equation.probabilities.shape[1])[codes] - equation.probabilities[site])[
        :, :-1
    ]
    found = []
    for kind, (mix, weight) in enumerate(deciding_mixes(equation)):
        bread = poisson[kind * terms : (kind + 1) * terms, kind * terms : (kind + 1) * terms]
        own = (equation.xy[site], weight[site], residuals @ mix)
        found += _inflations(products, data, own, bread, replicates)
    at = (timed + terms * np.arange(len(poisson) // terms)[:, None]).ravel()
    factors, freedom = np.transpose(found)
    variances, before = factors * np.diag(poisson)[at], np.diag(errors.covariance)[at]
    degrees = np.broadcast_to(errors.degrees, len(poisson)).copy()
    wider = variances * critical_value(freedom) ** 2 > before * critical_value(degrees[at]) ** 2
    degrees[at[wider]], variances = freedom[wider], np.where(wider, variances, before)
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
    own: tuple[Floats, Floats, Floats],
    bread: Floats,
    replicates: int,
) -> list[tuple[float, float]]:
    """For each column of time. Each is measured along its own dates."""
    formula, found = products.design.formula, {}
    of_places, of_times = products.of_places(data), products.of_times(data)
    for name in formula.dated_names:
        timed = np.array(
            [j for j in np.flatnonzero(products.timed) if name in products.term_of(j).names]
        )
        steps = np.floor(data[name].to_numpy() * (24 if formula.is_hourly else 1) + 1e-7)
        _, first, cell = np.unique(steps, return_index=True, return_inverse=True)
        crossed, times = timed[products.crossed[timed]], of_times[first][:, timed]
        sides = (times, of_places[:, crossed], np.searchsorted(timed, crossed))
        inflations = Inflations(EventResiduals(*own, cell), *sides, replicates)
        means = np.average(of_places[:, timed], axis=0, weights=own[1])
        for column in timed:
            if column in crossed:
                found[column] = inflations.of_product(bread[column, crossed])
            else:
                found[column] = inflations.of_time(times @ (means * bread[column, timed]))
    return [found[column] for column in sorted(found)]
