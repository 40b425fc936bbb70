"""The estimates of a model of rates.

The terms of place are fitted first, to the events of the whole period. That fit measures the
clustering, which gives the weighted methods their weights and the terms of place their errors. A
model with rows then adds their terms.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from geoppp._util import progress
from geoppp._util.arrays import Bools, Floats, sum_by
from geoppp._util.errors import FitError, InputError, counted, listed
from geoppp._util.notes import Note
from geoppp.regression.design import Design, Products, factors_of, without_time
from geoppp.regression.empty_classes import EmptyClasses, find_empty
from geoppp.regression.formula import Formula
from geoppp.regression.rates.clustering import (
    ClusteringFit,
    disagreement_notes,
    require_information,
    tiny_exposure_notes,
    totals_notes,
)
from geoppp.regression.rates.data import RateData
from geoppp.regression.rates.rows import Period
from geoppp.regression.rates.strata import with_strata_fitted
from geoppp.report.segments import SegmentCounts, SegmentPieces
from geoppp.space.street_support import StreetSupport
from geoppp.space.support import Points, Totals
from geoppp.stats.estimating import Diverging, inverse
from geoppp.stats.pair_correlation import PairCorrelation, is_clustered
from geoppp.stats.poisson import LOG_ZERO, Expected, PoissonLikelihood, Terms
from geoppp.stats.quasi_likelihood import composite_weights, fit_quasi
from geoppp.stats.score_equation import IntensityEquation, Overdispersion, fit_overdispersion

ESTIMATORS = {
    "field": "a latent field",
    "cl": "composite likelihood",
    "wcl": "weighted composite likelihood",
    "ql": "quasi-likelihood",
}
DIVERGING_SHARE = 0.02  # of the fastest coefficient's speed: a message names those with more
UNEXPLAINED = 1e-9  # for rounding: of the sum of squares of a term that other terms span


class Estimator(NamedTuple):
    """As `fit_intensity` was given them."""

    method: str = "field"
    pcf: str | PairCorrelation = "auto"


class FormulaTerms(NamedTuple):
    """A formula's k columns on some data."""

    products: Products
    terms: Terms  # at the pieces and the rows
    at_events: Floats  # (n, k). Those of a total are at its group's main piece

    def likelihood(self, data: RateData) -> PoissonLikelihood:
        group = data.observed.group if isinstance(data.observed, Totals) else None
        return PoissonLikelihood(self.terms, data.events.sums(self.at_events, len(data.xy)), group)


@dataclass(frozen=True, eq=False)
class RateEstimate:
    """The k coefficients, and what the errors, residuals and maps are worked out from."""

    data: RateData
    estimator: Estimator
    products: Products
    terms: Terms
    coefficients: Floats  # (k,)
    equation: IntensityEquation
    clustering: ClusteringFit | None = None  # which totals cannot show
    notes: tuple[Note, ...] = ()
    without_rows: "RateEstimate | None" = None  # the first fit, if this is not it
    empty: EmptyClasses | None = None  # if there are any, `equation` lacks their columns
    estimated: "RateEstimate | None" = None  # and this is the fit without those
    widening: Floats | None = None  # (k, k) turns errors into those that allow for any strata

    @property
    def design(self) -> Design:
        return self.products.design

    @property
    def period(self) -> Period:
        assert self.data.rows.period is not None
        return self.data.rows.period

    @property
    def spatial(self) -> "RateEstimate":
        """The fit of the terms of place alone."""
        return self.without_rows or self.estimated or self

    @cached_property
    def in_pieces(self) -> Expected:
        """The events that each piece and row expects."""
        if isinstance(self.data.observed, Points) and not self.empty:
            return self.equation.mean
        return self.terms.expected(self.coefficients)

    @cached_property
    def place_equation(self) -> IntensityEquation:
        """That of the terms of place, expecting what the whole model does over all the rows."""
        if self.without_rows is None:
            return self.equation
        equation = self.without_rows.equation
        return replace(equation, mean=Expected.in_places(equation.design, self.equation.expected))

    def equation_at(self, coefficients: Floats) -> IntensityEquation:
        """The composite likelihood's, at other coefficients."""
        totals = self.data.observed
        group = totals.group if isinstance(totals, Totals) else None
        sums = self.data.events.sums(self.equation.event_weights, len(self.data.xy))
        mean = PoissonLikelihood(self.terms, sums, group).moments(coefficients).mean
        return replace(self.equation, mean=mean)

    def widened(self, covariance: Floats) -> Floats:
        """That of the estimates, from one that took the strata's rates and all counts as known."""
        return covariance if self.widening is None else self.widening @ covariance @ self.widening.T

    @cached_property
    def row_counts(self) -> Floats:
        """The events (r,) in each row."""
        events = self.data.events
        return sum_by(events.row, events.count, len(self.terms.row_weight))

    @cached_property
    def segments(self) -> SegmentPieces | None:
        """The events by segment, if they are on streets."""
        data, support, observed = self.data, self.data.support, self.data.observed
        if not isinstance(support, StreetSupport):
            return None
        segment, network, equation = support.segment, support.streets.network, self.spatial.equation
        (_, piece, share), count = observed.shares(), len(network.table)
        events = sum_by(segment[piece], share, count).round(9)
        length = sum_by(segment, support.length * data.scale, count)
        of_place = observed.of_places(segment)
        position = observed.position if isinstance(observed, Points) else network.middles[of_place]
        assert position is not None
        # The residuals add up to zero against each term, which must not give a hidden count away.
        sums = sum_by(of_place, equation.weights * equation.expected[:, None], count)
        sums /= sum_by(of_place, equation.expected, count).clip(1e-300)[:, None]
        counts = SegmentCounts(data.study, support.streets, events, length, position, sums)
        return SegmentPieces(counts, segment)

    @cached_property
    def overdispersion(self) -> Overdispersion:
        return fit_overdispersion(self.spatial.equation)


def estimate_rates(data: RateData, formula: Formula, estimator: Estimator) -> RateEstimate:
    progress.report("Fitting")
    if data.people is None or not formula.terms:
        return _estimate(data, formula, estimator)
    learned = learn_terms(data, formula)
    data, widening = with_strata_fitted(
        data, learned.terms, lambda data, terms: _peak(data, learned._replace(terms=terms))
    )
    return replace(_estimate(data, formula, estimator), widening=widening)


def _peak(data: RateData, learned: FormulaTerms) -> Floats:
    return _maxima(learned.likelihood(data), learned.products.design, data)[0]


def _estimate(data: RateData, formula: Formula, estimator: Estimator) -> RateEstimate:
    if data.rows.period is None:
        return _fit_places(data, formula, estimator)
    spatial = _fit_places(data.without_rows(), without_time(formula), estimator)
    progress.report("Fitting over time")
    learned = learn_terms(data, formula)
    spatial = _with_crossed_places(spatial, learned)
    fit = _composite(data, learned, estimator)[0]
    if spatial.equation.place_weights is not None:
        fit = _with_weights_of(spatial, fit)
    return replace(fit, clustering=spatial.clustering, notes=spatial.notes, without_rows=spatial)


def learn_terms(data: RateData, formula: Formula) -> FormulaTerms:
    """Those that can be estimated. Any class with no events is held at a rate of 0."""
    products, terms, at_events = learned = _all_terms(data, formula)
    empty, free = _empty_columns(data, learned)
    if not empty.any():
        return learned
    terms = terms.holding(empty).of_columns(free)
    return FormulaTerms(Products(products.design.only(free)), terms, at_events[:, free])


def with_empty_classes(fit: RateEstimate) -> RateEstimate:
    """The fit with the columns that `learn_terms` kept from the estimator."""
    if fit.design.part_of is None:
        return fit
    products, terms, _ = learned = _all_terms(fit.data, fit.design.formula)
    empty, free = _empty_columns(fit.data, learned)
    coefficients = LOG_ZERO * empty
    coefficients[free] = fit.coefficients
    classes = EmptyClasses.of(empty, free, terms.expected(coefficients).information)
    note = Note("classes_without_events", terms=list(compress(products.design.columns, empty)))
    whole = replace(fit, products=products, terms=terms, coefficients=coefficients)
    return replace(whole, notes=(*fit.notes, note), empty=classes, estimated=fit)


def _empty_columns(data: RateData, learned: FormulaTerms) -> tuple[Bools, Bools]:
    terms, events, at_events = learned.terms, data.events, learned.at_events
    if isinstance(data.observed, Totals):  # an event may have been anywhere in its group
        in_groups = sum_by(data.observed.group, np.abs(terms.of_places))
        at_events = in_groups[events.place] * terms.of_rows[events.row]
    return find_empty(terms, events.count @ (at_events != 0))


def _all_terms(data: RateData, formula: Formula) -> FormulaTerms:
    """An event that several pieces share has the mean of its terms in those."""
    support, rows, observed, shared = data.support, data.rows, data.observed, data.observed.shared
    tables = [support.data, observed.data, *([] if shared is None else [shared.data])]
    places = pd.concat(tables, ignore_index=True)
    of_rows: Floats
    if rows.period is None:
        design, matrix = Design.learn(formula, places, "places", data.event_data)
        products, of_rows = Products(design), np.ones((1, matrix.shape[1]))
    else:
        products = Products.learn(formula, places, rows.table, data.event_data, rows.period.start)
        matrix, of_rows = products.of_places(places), products.of_times(rows.table)
    of_places, at_events, in_shares = np.split(matrix, np.cumsum([len(t) for t in tables[:2]]))
    if rows.period is not None:
        products.require_full_rank(of_places, of_rows)
    if isinstance(observed, Totals):
        _require_whole_groups(observed, products, of_places, data.noun)
    elif data.n_events < (columns := matrix.shape[1]):
        raise FitError(
            f"Only {counted(data.n_events, 'event')} can be used, too few for the {columns} terms "
            "of the formula. Use fewer terms, or more events."
        )
    if at_one := _always_one(data, products.design, of_places, at_events):
        return _all_terms(data, formula.with_classes(at_one))
    if shared is not None and len(shared.event):
        means = sum_by(shared.event, in_shares * shared.share[:, None])
        at_events = at_events.copy()
        at_events[shared.event] = means[shared.event]
    if products.timed.any():
        at_events = at_events * of_rows[rows.of_event]
    terms = Terms(of_places, of_rows, data.weight, rows.weight, products.timed, products.crossed)
    terms = replace(terms, course=data.course)
    return FormulaTerms(products, terms, at_events)


def _always_one(data: RateData, design: Design, of_places: Floats, at_events: Floats) -> list[str]:
    """The terms of 0 and 1 that have no event at 0. As classes, their base can be 1."""
    if isinstance(totals := data.observed, Totals):
        at_events = of_places[np.isin(totals.group, totals.place[totals.count > 0])]
    factors = {factor.text for factor in design.formula.factors}
    return [
        name
        for name, column, values in zip(design.columns, of_places.T, at_events.T, strict=True)
        if name in factors and (values == 1).all() and set(np.unique(column)) == {0, 1}
    ]


def in_spatial_terms(spatial: IntensityEquation, equation: IntensityEquation) -> Floats:
    """M (q, k), such that z̄ is, as nearly as can be, the spatial fit's q terms times M."""
    weighted = spatial.design.T * equation.expected
    return inverse(weighted @ spatial.design) @ (weighted @ equation.design)


def carried(fit: RateEstimate) -> Floats:
    """How (k, q) the coefficients of the spatial fit move those of the whole model."""
    between = fit.spatial.equation
    mix = in_spatial_terms(between, fit.equation)
    return inverse(fit.equation.sensitivity) @ mix.T @ between.sensitivity


def _fit_places(data: RateData, formula: Formula, estimator: Estimator) -> RateEstimate:
    learned = learn_terms(data, formula)
    columns = learned.products.design.columns
    if isinstance(data.observed, Totals):
        likelihood = learned.likelihood(data)
        require_information(likelihood, columns, data.noun)
        fit, rivals = _composite(data, learned, estimator)
        peaks = [fit.coefficients, *rivals]
        notes = totals_notes(likelihood, fit.equation, peaks, columns, data.noun)
        return replace(fit, notes=notes)
    fit = _composite(data, learned, estimator)[0]
    clustering = ClusteringFit(data.cells, data.study.xy, fit.equation, estimator.pcf)
    fit = replace(fit, clustering=clustering)
    if estimator.method != "cl":
        fit = replace(fit, notes=clustering.notes)
        if is_clustered(clustering.by_contrast.pcf):
            fit = _reweighted(fit, clustering)
    notes = tiny_exposure_notes(data.support, fit.equation, fit.coefficients, columns)
    return replace(fit, notes=fit.notes + notes)


def _composite(
    data: RateData, learned: FormulaTerms, estimator: Estimator
) -> tuple[RateEstimate, list[Floats]]:
    """The Poisson likelihood's estimate, from which every method starts, and any lower peaks."""
    likelihood, events, at_events = learned.likelihood(data), data.events, learned.at_events
    coefficients, *rivals = _maxima(likelihood, learned.products.design, data)
    mean = likelihood.moments(coefficients).mean
    if isinstance(data.observed, Totals):
        at_events = mean.of_places[events.place] * mean.of_rows[events.row]
    equation = IntensityEquation(data.xy, mean, events, at_events)
    parts = (learned.products, learned.terms, coefficients, equation)
    return RateEstimate(data, estimator, *parts), rivals


def _maxima(likelihood: PoissonLikelihood, design: Design, data: RateData) -> list[Floats]:
    try:
        return likelihood.maxima()
    except Diverging as error:
        speed = np.abs(error.direction[1:])  # the intercept only follows the others
        terms = listed(compress(design.columns[1:], speed > DIVERGING_SHARE * speed.max()))
        fault, example = "no event lies", "all are at a covariate's highest value"
        remedy = "take that area out of the window"
        if isinstance(data.observed, Totals):
            fault = "the counts are fitted best with no event"
            example = "a class that shares its polygons with others has none"
        if data.rows.period is not None:
            example, remedy = "an area has none before a date", "change the period"
        raise FitError(
            f"Separation: {fault} at some values of {terms}, as when {example}, so the rate ratio "
            f"is zero or infinite. Merge classes, {remedy}, or remove the term."
        ) from None


def _reweighted(fit: RateEstimate, clustering: ClusteringFit) -> RateEstimate:
    """The estimate by "wcl" or "ql", from the composite likelihood's."""
    start, piece, whitened = fit.equation, fit.equation.events.place, None
    damping = composite_weights(clustering.counts)
    weights: Floats
    if fit.estimator.method == "wcl":
        weights = start.design * damping[:, None]
        at_events = start.event_weights * damping[piece, None]
        terms = Terms.of_pieces(start.design, damping * start.expected)
        likelihood = PoissonLikelihood(terms, start.events.sums(at_events, len(damping)))
        change = _maxima(likelihood, fit.design, fit.data)[0]
    else:
        # An event's covariates may differ from its piece's, as a distance does.
        apart = (start.event_weights - start.design[piece]) / (
            1 + clustering.counts.repeats[piece, None]
        )
        change, weights, whitened = fit_quasi(
            start.design, start.counts, apart.sum(axis=0), clustering.counts
        )
        at_events = weights[piece] + apart
    mean = Expected.in_places(start.design, start.expected * np.exp(start.design @ change))
    equation = IntensityEquation(
        start.xy, mean, start.events, at_events, weights, damping, whitened
    )
    notes = disagreement_notes(clustering, equation, change, fit.design.columns)
    coefficients = fit.coefficients + change
    return replace(fit, coefficients=coefficients, equation=equation, notes=fit.notes + notes)


def _with_weights_of(spatial: RateEstimate, fit: RateEstimate) -> RateEstimate:
    """A fit with rows, by the weighted method of the spatial fit, whose f − z it borrows."""
    weighted, mix = spatial.equation, in_spatial_terms(spatial.equation, fit.equation)
    assert spatial.clustering is not None
    plain = spatial.clustering.equation.event_weights
    at_events = fit.equation.event_weights + (weighted.event_weights - plain) @ mix
    shift = (weighted.weights - weighted.design) @ mix
    coefficients, equation = fit.equation.shifted(fit.terms, fit.coefficients, shift, at_events)
    return replace(fit, coefficients=coefficients, equation=equation)


def _with_crossed_places(spatial: RateEstimate, learned: FormulaTerms) -> RateEstimate:
    """The spatial fit, with the places of any product such as a:after(date) that lacks its a.

    Such a product is estimated partly from a's level, so it needs that level's error.
    """
    design, root = learned.products.design, np.sqrt(spatial.in_pieces.by_place)[:, None]
    for term in design.formula.terms:
        span = design.term_columns[term.label]
        if not learned.terms.crossed[span].any():
            continue
        columns, known = learned.terms.of_places[:, span] * root, spatial.terms.of_places * root
        rest = columns - known @ np.linalg.lstsq(known, columns)[0]
        if np.sum(rest**2) > UNEXPLAINED * np.sum(columns**2):
            formula = spatial.design.formula
            formula = replace(formula, terms=(*formula.terms, factors_of(term, time=False)))
            try:
                spatial = _fit_places(spatial.data, formula, spatial.estimator)
            except FitError:
                raise FitError(
                    f"The product {term.label} needs its places as a term of their own. Write it "
                    "with * in place of :, and leave out any term that then repeats it."
                ) from None
    return spatial


def _require_whole_groups(totals: Totals, products: Products, of_places: Floats, noun: str) -> None:
    """Refuse a product with time that would move a group's events about within it."""
    for column in np.flatnonzero(products.crossed):
        differs = of_places[:, column] != totals.of_places(of_places[:, column])[totals.group]
        if split := len(np.unique(totals.group[differs])):
            term = products.term_of(column)
            raise InputError(
                f"{factors_of(term, time=False).label!r} varies within {counted(split, noun)}, and "
                f"a count cannot be split, so {term.label} cannot be fitted. Give it one value for "
                f"each {noun}. For before_after, treat whole {noun}s, with buffer=0 (--buffer 0)."
            )
