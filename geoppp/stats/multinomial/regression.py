"""Multinomial regression of the type of an event (Hessellund, Xu, Guan and Waagepetersen, 2019).

There are p types, of which the last is the baseline, and q terms. The k = (p − 1) q coefficients
run through the terms of the first type, then those of the second, and so on.
"""

import operator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, partial, reduce

import numpy as np

from geoppp._util.arrays import Floats, Ints, distinct_rows, row_blocks, sum_by
from geoppp._util.errors import FitError
from geoppp._util.progress import tracked
from geoppp._util.threads import threaded
from geoppp.stats.estimating import Evaluation, inverse, solve

PILOT_SITES = 25_000  # a time budget: with many times more, a fit to so many gives the start
LAST_STEP = 0.01  # standard errors: too short a step to change the sensitivity of so many sites


@dataclass(frozen=True, eq=False)
class TypedSites:
    """Events gathered into m sites. Those of a site share their place and their covariates."""

    xy: Floats  # (m, 2)
    design: Floats  # (m, q)
    counts: Floats  # (m, p)


def gather(xy: Floats, design: Floats, types: Ints, type_count: int) -> tuple[TypedSites, Ints]:
    """The sites of n events, from south to north, and the site of each event."""
    first, site = distinct_rows(xy[:, 1], xy[:, 0], *design.T[1:])
    counts = np.zeros((len(first), type_count))
    np.add.at(counts.reshape(-1), site * type_count + types, 1.0)
    return TypedSites(xy.take(first, axis=0), design.take(first, axis=0), counts), site


def log_probabilities(design: Floats, estimate: Floats) -> Floats:
    """The log of each type's probability (n, p), equation (3.3)."""
    return np.ascontiguousarray(_logs_by_type(design.T, estimate).T)


def _logs_by_type(terms: Floats, estimate: Floats) -> Floats:
    """Those (p, n) from terms (q, n). Sums over types are far faster with a row for each."""
    odds = np.zeros((len(estimate) // len(terms) + 1, terms.shape[1]))
    np.matmul(estimate.reshape(-1, len(terms)), terms, out=odds[:-1])
    odds -= odds.max(axis=0)
    odds -= np.log(np.exp(odds).sum(axis=0))
    return odds


def logit_errors(design: Floats, estimate: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Each probability's log odds against all other types (n, p), and its error by (4.1)."""
    terms, rows = design.shape[1], np.arange(len(design))
    others = len(estimate) // terms
    blocks = np.zeros((terms, others + 1, others + 1, terms))
    blocks[:, :-1, :-1] = covariance.reshape(others, terms, others, terms).transpose(1, 0, 2, 3)
    probability = np.exp(log_probabilities(design, estimate)).clip(1e-300)
    rest = probability @ (1 - np.eye(others + 1))
    # The covariance O of the log odds against the baseline, (n, p, p).
    odds = np.einsum("nijb,nb->nij", np.tensordot(design, blocks, 1), design)
    # Type i has the gradient (e_i − p) / (1 − p_i). Expanding its square would lose every digit
    # for a type that is almost certain, so the likeliest type's is formed as it stands.
    with_mean = np.einsum("nij,nj->ni", odds, probability)
    pooled = np.einsum("ni,ni->n", with_mean, probability)[:, None]
    likeliest = probability.argmax(axis=1)
    variance = (np.einsum("nii->ni", odds) - 2 * with_mean + pooled) / rest.clip(0.5) ** 2
    gradient = -probability / rest[rows, likeliest, None]
    gradient[rows, likeliest] = 1
    product = np.einsum("nij,nj->ni", odds, gradient)
    variance[rows, likeliest] = np.einsum("ni,ni->n", product, gradient)
    return np.log(probability / rest), np.sqrt(variance.clip(0))


@dataclass(frozen=True, eq=False)
class MultinomialEquation:
    """The score (3.7) at its root."""

    sites: TypedSites
    estimate: Floats  # (k,)
    sensitivity: Floats  # (k, k)

    @property
    def xy(self) -> Floats:
        return self.sites.xy

    @cached_property
    def probabilities(self) -> Floats:
        """Of each type at each site (m, p)."""
        design, probabilities = self.sites.design, np.empty_like(self.sites.counts)

        def fill(rows: slice) -> None:
            probabilities[rows] = np.exp(_logs_by_type(design[rows].T, self.estimate)).T

        list(threaded(fill, row_blocks(len(design), len(self.estimate))))
        return probabilities

    @cached_property
    def totals(self) -> Floats:
        """The number of events at each site (m,)."""
        return self.sites.counts @ np.ones(self.sites.counts.shape[1])

    def scores(self, labels: Ints, count: int) -> Floats:
        """The score (count, k) of the sites with each label. Sites labelled −1 are skipped."""
        residuals = self.sites.counts.T[:-1] - self.totals * self.probabilities.T[:-1]
        bins, terms = labels + 1, np.ascontiguousarray(self.sites.design.T)
        sums = [sum_by(bins, kind * term, count + 1) for kind in residuals for term in terms]
        return np.column_stack(sums)[1:]

    def sums(self, labels: Ints, count: int) -> tuple[Floats, Floats]:
        """Those scores, and the sensitivities (count, k, k) of the same sites."""
        size = len(self.estimate)
        scores, sensitivities = np.zeros((count, size)), np.zeros((count, size, size))
        order = np.argsort(labels, kind="stable")
        edges = labels[order].searchsorted(np.arange(count + 1))
        for label in np.flatnonzero(np.diff(edges)):
            rows = order[edges[label] : edges[label + 1]]
            part = evaluate(self.sites.design[rows], self.sites.counts[rows], self.estimate)
            scores[label], sensitivities[label] = part.score, part.sensitivity
        return scores, sensitivities


def fit_multinomial(sites: TypedSites) -> MultinomialEquation:
    """Maximise the conditional composite likelihood (3.4). The first term is the intercept."""
    estimate, last = _maximum(sites)
    return MultinomialEquation(sites, estimate, last.sensitivity)


def _maximum(sites: TypedSites) -> tuple[Floats, Evaluation]:
    """From the types' overall odds or, if the sites are very many, from a fit to a few of them."""
    totals = np.ones(len(sites.counts)) @ sites.counts
    start = np.zeros((len(totals) - 1, sites.design.shape[1]))
    start[:, 0] = np.log(totals[:-1] / totals[-1])
    at_all_sites = partial(evaluate, sites.design, sites.counts)
    if (spacing := len(sites.xy) // PILOT_SITES) >= 8:
        at_few_sites = partial(evaluate, sites.design[::spacing], sites.counts[::spacing])
        with suppress(FitError):  # the few may lack a rare class or type, or be separated by it
            pilot, _ = solve(at_few_sites, start.ravel(), 0.1)
            estimate, last = solve(at_all_sites, pilot, LAST_STEP)
            return estimate + inverse(last.sensitivity) @ last.score, last
    return solve(at_all_sites, start.ravel())


def evaluate(design: Floats, counts: Floats, estimate: Floats) -> Evaluation:
    """The score (3.7), the sensitivity (3.11) and the log likelihood (3.4)."""
    terms = design.shape[1]

    def part(rows: slice) -> Evaluation:
        z, observed = (np.ascontiguousarray(each[rows].T) for each in (design, counts))
        logs = _logs_by_type(z, estimate)
        probability, total = np.exp(logs[:-1]), observed.sum(axis=0)
        score = (observed[:-1] - total * probability) @ z.T
        weighted = ((np.sqrt(total) * probability)[:, None] * z).reshape(len(estimate), -1)
        sensitivity = -(weighted @ weighted.T)
        for kind, variance in enumerate(total * probability * (1 - probability)):
            block = slice(kind * terms, (kind + 1) * terms)
            sensitivity[block, block] = (z * variance) @ z.T
        likelihood = float(np.vdot(observed, logs))
        return Evaluation(score.ravel(), sensitivity, likelihood)

    blocks = row_blocks(len(design), len(estimate))
    parts = threaded(part, blocks)
    if len(design) >= 8 * PILOT_SITES:  # or it is over too soon to watch
        parts = tracked(parts, "Fitting", len(blocks))
    return reduce(lambda total, more: Evaluation(*map(operator.add, total, more)), parts)
