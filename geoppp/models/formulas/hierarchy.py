"""Which of a formula's terms build on others, and so which may go."""

import ast
from collections import Counter
from collections.abc import Iterable

from geoppp.basics.arrays import as_list
from geoppp.basics.errors import InputError, suggest
from geoppp.models.formulas.parsing import Formula, Term, squeezed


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
        matches = [term.label for term in formula.terms if squeezed(term.label) == bare]
        matches = matches or [t.label for t in formula.terms if bare in map(squeezed, t.names)]
        if not matches:
            hint = suggest(name, [term.label for term in formula.terms])
            raise InputError(f"keep= (--keep) names {name!r}, which is not in the formula. {hint}")
        labels += matches
    return with_margins(formula, labels)


def forced_terms(formula: Formula, keep: str | Iterable[str]) -> list[str]:
    """`kept_terms`, which must leave some to choose from."""
    forced = kept_terms(formula, keep)
    if len(forced) == len(formula.terms):
        reason = "keep= (--keep) holds every term of" if forced else "there is no term in"
        raise InputError(f"There is nothing to choose from: {reason} {formula.text!r}.")
    return forced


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
            return Counter({key: inner * power for key, inner in _node_powers(node.left).items()})
    return Counter([ast.unparse(node)])
