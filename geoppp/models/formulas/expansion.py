"""How many terms a formula has once its products and powers are written out."""

from formulaic.parser.types import ASTNode

from geoppp.basics.errors import InputError
from geoppp.basics.limits import MAX_TERMS

Terms = set[frozenset[str]]  # each term is the set of its factors

# Budgets of time.
_MOST_ON_THE_WAY = 5 * MAX_TERMS  # terms before "-" has removed any
_MOST_PRODUCTS = 1_000_000  # formulaic forms all tⁿ products for the nth power of t terms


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
        if len(terms) > _MOST_ON_THE_WAY:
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
    if len(terms) > MAX_TERMS and len(base) ** min(power, MAX_TERMS) > _MOST_PRODUCTS:
        raise _too_many()
    if power > MAX_TERMS or len(base) ** power > _MOST_PRODUCTS:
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
