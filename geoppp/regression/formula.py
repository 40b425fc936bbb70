"""Formulas in Wilkinson notation, read into a response and terms."""

import ast
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Token

from geoppp._util.arrays import as_list
from geoppp._util.errors import InputError, suggest
from geoppp._util.limits import MAX_TERMS
from geoppp.regression.expressions import Expression, Spelling, time_calls

Terms = set[frozenset[str]]  # each term is the set of its factors

# Budgets of time.
_MAX_INTERIM_TERMS = 5 * MAX_TERMS  # terms before "-" has removed any
_MAX_PRODUCTS = 1_000_000  # formulaic forms all tⁿ products for the nth power of t terms


def require_expandable(tree: object) -> None:
    """Refuse a formula with too many terms, by a count that stops as soon as there are."""
    if len(_terms(tree)) > MAX_TERMS + 2:  # with the response and the intercept
        raise _too_many()


def _terms(node: object) -> Terms:
    if not isinstance(node, ASTNode):
        return {frozenset([str(node)])}
    symbol, sides = node.operator.symbol, [_terms(argument) for argument in node.args]
    match symbol, sides:
        case "-", [left, right]:
            return left - right
        case ":", [left, right]:
            return _products(left, right)
        case "*" | "/" | "in", [left, right]:
            return left | right | _products(left, right)
        case "**", [left, _]:
            return _power(left, str(list(node.args)[1]))
    return set().union(*sides)


def _products(left: Terms, right: Terms) -> Terms:
    terms: Terms = set()
    for term in left:
        terms.update(term | other for other in right)
        if len(terms) > _MAX_INTERIM_TERMS:
            raise _too_many()
    return terms


def _power(base: Terms, exponent: str) -> Terms:
    if not (exponent.isascii() and exponent.isdigit()):
        raise InputError(
            "A power in a formula must be a whole number, as in (a + b + c)^2. For arithmetic, "
            "write I(a^0.5)."
        )
    power, terms = int(exponent), base
    for _ in range(min(power, len(base)) - 1):
        terms = _products(terms, base)
    if len(terms) > MAX_TERMS and len(base) ** min(power, MAX_TERMS) > _MAX_PRODUCTS:
        raise _too_many()
    if power > MAX_TERMS or len(base) ** power > _MAX_PRODUCTS:
        raise InputError(
            f"The power {exponent} in the formula is too high to expand. Use a lower one, or "
            "write every product as a * b * c."
        )
    return terms


def _too_many() -> InputError:
    return InputError(
        f"The formula expands past the limit of {MAX_TERMS} terms. Use a lower power, or fewer "
        "products."
    )


INTERCEPT = "Intercept"
# Beside its own errors, formulaic lets these out on text that is no formula.
_PARSER_ERRORS = (
    FormulaicError, SyntaxError, ValueError, LookupError, RecursionError, TypeError,
    AttributeError, StopIteration, MemoryError,
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Term:
    """A product of factors."""

    factors: tuple[Expression, ...]

    @property
    def label(self) -> str:
        return ":".join(factor.text for factor in self.factors)

    @property
    def text(self) -> str:
        """As it is written in a formula."""
        return ":".join(factor.source for factor in self.factors)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for factor in self.factors for name in factor.names))


PLAUSIBLE_GAP = 7.35  # the 95% point of the likelihood ratio of a threshold (Hansen, 2000)


@dataclass(frozen=True)
class Reach:
    """The radii that were tried for a `Near` covariate."""

    radii: tuple[float, ...]
    statistics: tuple[float, ...]  # chi-squared, of each against no effect
    widening: float = 1.0  # of the standard errors, for the choice

    @property
    def radius(self) -> float:
        return self.radii[np.argmax(self.statistics)]

    @property
    def table(self) -> pd.DataFrame:
        table = pd.DataFrame({"radius": self.radii, "statistic": self.statistics})
        is_worse = table["statistic"] < max(self.statistics) - PLAUSIBLE_GAP
        return table.assign(chosen=table["radius"] == self.radius, plausible=~is_worse)


@dataclass(frozen=True, eq=False)
class Formula:
    """The response, if there is one, and the terms after the intercept."""

    response: str | None
    terms: tuple[Term, ...]
    reaches: Mapping[str, Reach] = field(default_factory=dict)  # by the name of a distance

    def values(self, data: pd.DataFrame) -> pd.DataFrame:
        """The covariates as the terms read them: a distance that has a radius is 1 within it."""
        near = {n: 1.0 * (data[n] <= r.radius) for n, r in self.reaches.items() if n in data}
        return data.assign(**near) if near else data

    @property
    def text(self) -> str:
        left = "" if self.response is None else Expression.lookup(self.response).source + " "
        return f"{left}~ {' + '.join(term.text for term in self.terms) or '1'}"

    @property
    def factors(self) -> list[Expression]:
        return [factor for term in self.terms for factor in term.factors]

    @property
    def names(self) -> tuple[str, ...]:
        """The covariates that the terms read."""
        return tuple(dict.fromkeys(name for term in self.terms for name in term.names))

    @property
    def time_calls(self) -> list[tuple[str, str, ast.Call]]:
        """Each call of a function of time: its name, the name of its dates, and the call."""
        return [call for factor in self.factors for call in time_calls(factor.tree)]

    @property
    def dated_names(self) -> tuple[str, ...]:
        """The columns of dates that the terms read."""
        return tuple(dict.fromkeys(name for _, name, _ in self.time_calls))

    @property
    def undated_names(self) -> list[str]:
        return [name for name in self.names if name not in self.dated_names]

    @property
    def class_names(self) -> set[str]:
        """The covariates anywhere inside C(), whose pixels must not be averaged."""
        calls = [
            f
            for f in self.factors
            if isinstance(f.tree, ast.Call) and ast.unparse(f.tree.func) == "C"
        ]
        return {name for factor in calls for name in factor.names}

    @property
    def is_hourly(self) -> bool:
        return any(function == "hour" for function, _, _ in self.time_calls)

    @property
    def bare_names(self) -> tuple[str, ...]:
        """The covariates that some term takes as they stand, with no function."""
        trees = [factor.tree for factor in self.factors]
        return tuple(dict.fromkeys(tree.id for tree in trees if isinstance(tree, ast.Name)))

    @property
    def coded_names(self) -> set[str]:
        """The covariates whose own values are classes, as in C(zone) but not C(income > 50)."""
        names = set()
        for tree in (factor.tree for factor in self.factors):
            match tree:
                case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
                    names.add(name)
        return names

    def with_classes(self, texts: Collection[str]) -> "Formula":
        """The formula with those factors inside C()."""

        def wrapped(factor: Expression) -> Expression:
            source = factor.source.removeprefix("{").removesuffix("}")
            return Expression.parse(f"C({source})") if factor.text in texts else factor

        return replace(self, terms=tuple(Term(tuple(map(wrapped, t.factors))) for t in self.terms))

    def keeping(self, labels: Iterable[str]) -> "Formula":
        """The formula with only the terms of those labels."""
        kept = set(labels)
        return replace(self, terms=tuple(term for term in self.terms if term.label in kept))


def _squeezed(label: str) -> str:
    """A term's label without the spaces and backticks that users may or may not type."""
    return label.replace(" ", "").replace("`", "")


def matching_label(text: str, labels: Iterable[str]) -> str | None:
    """The label that a user means. Spaces count only where they tell two apart."""
    alike = [label for label in labels if _squeezed(label) == _squeezed(text)]
    exact = [label for label in alike if label.replace("`", "") == text.replace("`", "").strip()]
    return next(iter(exact or alike), None)


def has_response(text: object) -> bool:
    """Whether anything stands on the left of a formula's ``~``."""
    return isinstance(text, str) and "~" in text and bool(text.partition("~")[0].strip())


def parse_formula(text: str, *, response: bool) -> Formula:
    """Read ``type ~ a + b`` if there must be a response, or else ``~ a + b``."""
    example = "offense ~ income + renters" if response else "~ income + renters"
    if not isinstance(text, str):
        raise InputError(f"The formula must be text such as {example!r}, not {text!r}.")
    # formulaic rewrites calls by Python's grammar, which would drop the brackets of (a - 1)^2.
    spelling = Spelling.of(text)
    try:
        tree = DefaultFormulaParser().get_ast(spelling.python)
        require_expandable(tree)
        parsed = formulaic.Formula(spelling.python)
    except InputError:
        raise
    except _PARSER_ERRORS as error:
        reason = spelling.restore(str(error)).partition("\n")[0].partition(". ")[0].rstrip(".")
        fix = f"Write it like {example!r}, with backticks round names that hold spaces or signs."
        if "operator" in reason and set(reason) & set("<>="):
            fix = "Put a comparison inside I(), as in I(distance < 500)."
        raise InputError(f"Cannot read the formula {text!r}: {reason}. {fix}") from None
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", parsed)
    if not isinstance(right, formulaic.SimpleFormula):
        raise InputError(f"The formula {text!r} has several parts. Write it like {example!r}.")
    if left is not None and not response:
        raise InputError(
            f"The formula {text!r} has a left-hand side, but an intensity model has none. Write "
            f"it like {example!r}, and pick one type of event with where= (--where)."
        )
    terms = [
        Term(tuple(_expression(factor, spelling) for factor in term.factors))
        for term in right
        if str(term) != "1"
    ]
    if len(terms) == len(right):
        raise InputError(f"The formula {text!r} removes the intercept, which every model needs.")
    column = _response(left, text, example) if response else None
    kept = {"0", "1", column, *(factor.expr for term in right for factor in term.factors)}
    _refuse_arithmetic(tree, kept, text)
    formula = Formula(column and spelling.names.get(column, column), tuple(terms))
    if formula.response in formula.names:
        raise InputError(f"{formula.response!r} stands on both sides of the formula {text!r}.")
    _refuse_bare_dates(formula)
    return formula


def _refuse_bare_dates(formula: Formula) -> None:
    dated = {id(call.args[0]) for _, _, call in formula.time_calls}
    for factor in formula.factors:
        called = {id(node.func) for node in ast.walk(factor.tree) if isinstance(node, ast.Call)}
        for node in ast.walk(factor.tree):
            is_bare = id(node) not in dated | called
            if isinstance(node, ast.Name) and is_bare and node.id in formula.dated_names:
                raise bare_date_error(node.id)


def bare_date_error(name: str) -> InputError:
    return InputError(
        f"{name!r} holds dates, which a formula cannot use as they are. Write trend({name}), "
        f"season({name}), after({name}, '2023-06-01'), or year, month, weekday or hour of it."
    )


def _response(left: object, text: str, example: str) -> str:
    if isinstance(left, formulaic.SimpleFormula) and len(left) == 1:
        first, *others = left[0].factors
        if not others and first.eval_method is Factor.EvalMethod.LOOKUP:
            return first.expr
    raise InputError(
        f"The formula {text!r} must start with the column that holds the type of each event, "
        f"like {example!r}."
    )


def _refuse_arithmetic(node: object, kept: Collection[str | None], text: str) -> None:
    """Refuse what looks like arithmetic, but which the notation reads as something else."""
    fault = None
    if isinstance(node, Token) and node.token not in kept:
        fault = "- removes a term, and does not subtract. For a difference, write I(a - b)"
    elif isinstance(node, ASTNode):
        symbol, arguments = node.operator.symbol, list(node.args)
        if symbol == "/":
            fault = "/ does not divide. For a ratio, write I(a / b); for b within a, write a + a:b"
        elif symbol == "**":
            if len(node.to_terms()) < 2:
                fault = "a power of one term is just that term. For a square, write I(a^2)"
            arguments = arguments[:1]
        for argument in () if fault else arguments:
            _refuse_arithmetic(argument, kept, text)
    if fault:
        raise InputError(f"In the formula {text!r}, {fault}.")


def _expression(factor: Factor, spelling: Spelling) -> Expression:
    if factor.eval_method is Factor.EvalMethod.LOOKUP:
        return Expression.lookup(spelling.names.get(factor.expr, factor.expr))
    expression = Expression.parse(spelling.restore(factor.expr))
    if not expression.names:
        raise InputError(
            f"{factor.expr!r} in the formula names no covariate. Put arithmetic inside I(), and "
            "a name that starts with a digit in backticks."
        )
    return expression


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
        label = matching_label(str(name), [term.label for term in formula.terms])
        covariate = matching_label(str(name), formula.names)
        matches = [label] if label else [t.label for t in formula.terms if covariate in t.names]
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
