"""Multinomial regression of the type of an event (Hessellund, Xu, Guan and Waagepetersen, 2019).

There are p types, of which the last is the baseline, and q terms. The k = (p − 1) q coefficients
run through the terms of the first type, then those of the second, and so on.
"""

import operator
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.stats.core import newton
from geoppp.stats.core.threads import threaded

BLOCK_VALUES = 1 << 19  # a memory budget: rows are taken in blocks of about this many values


@dataclass(frozen=True, eq=False)
class TypedSites:
    """Events gathered into m sites. Those of a site share their place and their covariates."""

    xy: Floats  # (m, 2)
    design: Floats  # (m, q)
    counts: Floats  # (m, p)


def gather(xy: Floats, design: Floats, types: Ints, type_count: int) -> tuple[TypedSites, Ints]:
    """The sites of n events, from south to north, and the site of each event."""
    fingerprint = design @ np.cos(np.arange(design.shape[1]))
    order = np.lexsort((fingerprint, xy[:, 0], xy[:, 1]))
    starts = np.zeros(len(order), bool)
    starts[0] = True
    for column in (*xy.T, *design.T):
        starts[1:] |= np.diff(column[order]) != 0
    site = np.empty(len(order), np.int64)
    site[order] = np.cumsum(starts) - 1
    first = order[starts]
    counts = np.bincount(site * type_count + types, minlength=len(first) * type_count)
    return TypedSites(xy[first], design[first], counts.reshape(-1, type_count).astype(float)), site


def log_probabilities(design: Floats, estimate: Floats) -> Floats:
    """The log of each type's probability (n, p), equation (3.3)."""
    odds = estimate.reshape(-1, design.shape[1]) @ design.T
    odds = np.vstack([odds, np.zeros(len(design))])
    odds -= odds.max(axis=0)
    return np.ascontiguousarray((odds - np.log(np.exp(odds).sum(axis=0))).T)


def logit_errors(design: Floats, estimate: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """Each probability's log odds against all other types (n, p), and its error by (4.1)."""
    terms = design.shape[1]
    others = len(estimate) // terms
    blocks = covariance.reshape(others, terms, others, terms).transpose(1, 0, 2, 3)

    def part(rows: slice) -> tuple[Floats, Floats]:
        z = design[rows]
        probability = np.exp(log_probabilities(z, estimate)).clip(1e-300)
        rest = probability @ (1 - np.eye(others + 1))
        # The covariance of the log odds against the baseline, (n, p - 1, p - 1).
        odds = np.einsum("nijb,nb->nij", np.tensordot(z, blocks, 1), z)
        errors = np.empty_like(probability)
        for kind in range(others + 1):
            gradient = -probability[:, :others] / rest[:, [kind]]
            gradient[:, kind : kind + 1] = 1
            product = np.einsum("ni,nij->nj", gradient, odds)
            errors[:, kind] = np.einsum("ni,ni->n", product, gradient)
        return np.log(probability / rest), np.sqrt(errors.clip(0))

    logits, errors = zip(*threaded(part, _blocks(len(design), blocks[0].size)), strict=True)
    return np.vstack(logits), np.vstack(errors)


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
        return np.exp(log_probabilities(self.sites.design, self.estimate))

    @cached_property
    def totals(self) -> Floats:
        """The number of events at each site (m,)."""
        return self.sites.counts.sum(axis=1)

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
    totals = sites.counts.sum(axis=0)
    start = np.zeros((len(totals) - 1, sites.design.shape[1]))
    start[:, 0] = np.log(totals[:-1] / totals[-1])
    estimate, last = newton.solve(
        lambda estimate: evaluate(sites.design, sites.counts, estimate), start.ravel()
    )
    return MultinomialEquation(sites, estimate, last.sensitivity)


def evaluate(design: Floats, counts: Floats, estimate: Floats) -> newton.Evaluation:
    """The score (3.7), the sensitivity (3.11) and the log likelihood (3.4)."""
    terms = design.shape[1]

    def part(rows: slice) -> newton.Evaluation:
        z, observed = design[rows], counts[rows]
        logs = log_probabilities(z, estimate)
        probability, total = np.exp(logs[:, :-1]), observed.sum(axis=1, keepdims=True)
        score = (observed[:, :-1] - total * probability).T @ z
        weighted = np.einsum("ni,na->nia", np.sqrt(total) * probability, z).reshape(len(z), -1)
        sensitivity = -(weighted.T @ weighted)
        for kind, variance in enumerate((total * probability * (1 - probability)).T):
            block = slice(kind * terms, (kind + 1) * terms)
            sensitivity[block, block] = (z.T * variance) @ z
        likelihood = float(np.einsum("ni,ni->", observed, logs))
        return newton.Evaluation(score.ravel(), sensitivity, likelihood)

    parts = threaded(part, _blocks(len(design), len(estimate)))
    return reduce(lambda total, more: newton.Evaluation(*map(operator.add, total, more)), parts)


def _blocks(rows: int, width: int) -> list[slice]:
    step = max(BLOCK_VALUES // width, 256)
    return [slice(start, start + step) for start in range(0, max(rows, 1), step)]
