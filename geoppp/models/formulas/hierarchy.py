"""Other formulas on a fit's own data, and which of its terms may go."""

import ast
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats, as_list, sum_by
from geoppp.basics.errors import InputError, suggest
from geoppp.models.formulas.design import Design
from geoppp.models.formulas.parsing import Formula, Term, squeezed
from geoppp.stats.prediction.folds import Folds, make_folds
from geoppp.stats.prediction.held_out import CountLikelihood, Likelihood, TypeLikelihood


def is_marginal(lower: Term, higher: Term) -> bool:
    """Whether ``higher`` builds on ``lower``, as a:b does on a, and I(a**2) does too."""
    return _powers(lower) < _powers(higher)


def removable(formula: Formula, keep: Iterable[str] = ()) -> list[str]:
    """The labels of the terms that no other builds on, but for those to keep."""
    return [
        term.label
        for term in formula.terms
        if term.label not in keep and not any(is_marginal(term, other) for other in formula.terms)
    ]


def with_margins(formula: Formula, labels: Iterable[str]) -> list[str]:
    """Those labels, and those of the terms that they build on, in the formula's order."""
    chosen = [term for term in formula.terms if term.label in set(labels)]
    return [
        term.label
        for term in formula.terms
        if term in chosen or any(is_marginal(term, other) for other in chosen)
    ]


def without(formula: Formula, label: str) -> Formula:
    return formula.keeping(term.label for term in formula.terms if term.label != label)


def kept_terms(formula: Formula, keep: str | Iterable[str]) -> list[str]:
    """The labels of the terms that ``keep`` names: as terms, or by a covariate that they read."""
    labels = []
    for name in as_list(keep):
        bare = squeezed(str(name))
        found = [term.label for term in formula.terms if squeezed(term.label) == bare]
        found = found or [t.label for t in formula.terms if bare in map(squeezed, t.names)]
        if not found:
            hint = suggest(name, [term.label for term in formula.terms])
            raise InputError(f"keep= (--keep) names {name!r}, which is not in the formula. {hint}")
        labels += found
    return with_margins(formula, labels)


def likelihood_of(fit: Any, formula: Formula) -> tuple[Design, Likelihood]:
    """The likelihood of a formula on the fit's data, with terms standardised over the events."""
    events = len(fit._event_data)
    if fit._model == "multitype":
        design, matrix = Design.learn(formula, fit._event_data)
        counts = np.eye(len(fit._types))[fit._codes]
        return design, TypeLikelihood(_standardised(matrix, matrix), counts)
    quadrature = fit._quadrature
    data = pd.concat([fit._event_data, quadrature.data], ignore_index=True)
    design, matrix = Design.learn(formula, data, "places", fit._event_data)
    matrix, pieces = _standardised(matrix, matrix[:events]), len(quadrature.weight)
    sums = sum_by(quadrature.event_piece, matrix[:events], pieces)
    return design, CountLikelihood(matrix[events:], quadrature.weight, sums)


def folds_of(fit: Any, count: int, block_size: float | None, seed: int | None) -> Folds:
    """Folds of the places of `likelihood_of`: the events, or the pieces of the window."""
    if fit._model == "multitype":
        xy, events = fit._study.xy, np.ones(fit.n_events)
    else:
        xy, events = fit._quadrature.xy, fit._equation.counts.astype(float)
    return make_folds(xy, events, count, block_size, fit._seed if seed is None else seed)


def _standardised(matrix: Floats, at_events: Floats) -> Floats:
    centre, spread = at_events.mean(axis=0), at_events.std(axis=0)
    spread = np.where(np.ptp(at_events, axis=0) > 0, spread, matrix.std(axis=0))
    centre[0], spread[0] = 0, 1
    return (matrix - centre) / spread


def _powers(term: Term) -> Counter[str]:
    """The whole power to which a term raises each thing that it multiplies."""
    return sum((_node_powers(factor.tree) for factor in term.factors), Counter[str]())


def _node_powers(node: ast.expr) -> Counter[str]:
    match node:
        case ast.Call(func=ast.Name(id="I" | "C"), args=[inner, *_]):
            return _node_powers(inner)
        case ast.BinOp(op=ast.Mult()):
            return _node_powers(node.left) + _node_powers(node.right)
        case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=int(power))) if power > 0:
            return Counter({key: own * power for key, own in _node_powers(node.left).items()})
    return Counter([ast.unparse(node)])
