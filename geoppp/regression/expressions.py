"""The expressions in a formula, such as ``log(income)``. They are interpreted, never run.

The functions of a date, such as ``trend(date)``, take dates as days since 1970.
"""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from keyword import iskeyword
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import basis_spline, poly

from geoppp._util.arrays import Floats
from geoppp._util.days import YEAR_DAYS, calendar_part, days_of, following, moments_of
from geoppp._util.errors import InputError, listed, require_count, suggest
from geoppp._util.limits import MAX_TERMS, require_room
from geoppp.io.dates import PART_NAMES
from geoppp.io.names import fold
from geoppp.io.numbers import is_padded

CALENDAR_PARTS = ("year", "month", "weekday", "hour")
TIME_FUNCTIONS = ("trend", "season", "after", *CALENDAR_PARTS)
CYCLES = ("season", "month", "weekday", "hour")
ORIGIN = "first day"  # the key in a design's memory of the day from which trends count
MAX_HARMONICS = 26  # the last is a cycle of a fortnight


def time_function(node: ast.AST) -> str | None:
    """The name of the function of time that a node calls, if it calls one."""
    match node:
        case ast.Call(func=ast.Name(id=name)) if name in TIME_FUNCTIONS:
            return name
    return None


def time_calls(tree: ast.AST) -> list[tuple[str, str, ast.Call]]:
    """Each call of a function of time: its name, the name of its dates, and the call."""
    calls = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and (function := time_function(node)):
            if not node.args or not isinstance(node.args[0], ast.Name):
                raise InputError(
                    f"{ast.unparse(node)} in the formula must start with the name of a column of "
                    f"dates, as in {function}(date)."
                )
            calls.append((function, node.args[0].id, node))
    return calls


def time_values(call: ast.Call, days: Floats, memory: dict[str, Any]) -> Any:
    """Numbers (n,), or a dict of several columns. Trends and seasons take each day's noon."""
    function, noon = time_function(call), np.floor(days) + 0.5
    if function == "after":
        return np.where(np.isnan(days), np.nan, days >= first_day_after(call))
    if function == "season":
        return _season(noon, _only_argument(call, "harmonics", 1))
    if len(call.args) > 1 or call.keywords:
        raise InputError(
            f"{function}() takes only a date, but the formula has {ast.unparse(call)}."
        )
    if function == "trend":
        if ORIGIN not in memory:
            memory[ORIGIN] = float(np.floor(np.nanmin(days)))
        return (noon - memory[ORIGIN]) / YEAR_DAYS
    return calendar_part(days, str(function))


def calendar_classes(part: str, numbers: Floats) -> pd.Categorical:
    """Years, months, weekdays or hours as classes, in the calendar's order."""
    names = PART_NAMES.get(part)
    if names is None:
        return pd.Categorical(numbers).rename_categories(lambda number: f"{number:.0f}")
    return pd.Categorical.from_codes(np.nan_to_num(numbers).astype(int) - 1, list(names))


def first_day_after(call: ast.Call) -> float:
    """The day from which ``after(date, '2023-06-01')`` is 1."""
    text = _only_argument(call, "day", None)
    if isinstance(text, str) and re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text):
        day = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if not pd.isna(day):
            return float(days_of(day))
    raise InputError(
        f"Cannot read the day in {ast.unparse(call)}. Write it in quotes as year-month-day, as in "
        f"after({ast.unparse(call.args[0])}, '2023-06-01')."
    )


def _only_argument(call: ast.Call, keyword: str, default: object) -> Any:
    given = [*call.args[1:], *(option.value for option in call.keywords)]
    if len(given) > 1 or any(option.arg != keyword for option in call.keywords):
        raise InputError(f"{ast.unparse(call)} takes only a date and its {keyword}.")
    return default if not given else getattr(given[0], "value", ast.unparse(given[0]))


def _season(days: Floats, harmonics: int) -> dict[str, Floats]:
    require_count("The number of harmonics in season()", harmonics, 1)
    if harmonics > MAX_HARMONICS:
        raise InputError(f"season() takes at most {MAX_HARMONICS} harmonics, not {harmonics}.")
    year = moments_of(days).astype("datetime64[Y]")
    start, end = days_of(year), days_of(following(year))
    angle = 2 * np.pi * (days - start) / (end - start)
    return {
        f"{wave.__name__}{harmonic if harmonic > 1 else ''}": wave(harmonic * angle)
        for harmonic in range(1, harmonics + 1)
        for wave in (np.sin, np.cos)
    }


FUNCTIONS = ("C", "I", "log", "log1p", "sqrt", "scale", "poly", "bs", *TIME_FUNCTIONS)
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.float_power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
}
_JOINS = ast.BitAnd | ast.BitOr
_NODES = (ast.BinOp, ast.UnaryOp, ast.Compare, ast.Call, ast.keyword, ast.List, ast.Constant)
_QUOTED = "\"[^\"]*\"|'[^']*'"
_DOMAINS = {
    "log": (np.log, np.less_equal, 0, "zero or negative", "Use log1p() or sqrt() if it can be 0"),
    "log1p": (np.log1p, np.less_equal, -1, "-1 or less", "Use the value as it is, or scale()"),
    "sqrt": (np.sqrt, np.less, 0, "negative", "Use the value as it is, or scale()"),
}


@dataclass(frozen=True)
class Spelling:
    """Text as Python reads it: odd names have aliases, and ``^`` has become a power."""

    python: str
    names: Mapping[str, str]  # by alias
    power: str  # as it was written

    @classmethod
    def of(cls, text: str) -> "Spelling":
        aliases: dict[str, str] = {}

        def plain(match: re.Match[str]) -> str:
            if not match[0].startswith("`"):
                return "**" if match[0] == "^" else match[0]
            if (name := match[0][1:-1]).isascii() and name.isidentifier() and not iskeyword(name):
                return name
            return aliases.setdefault(name, f"_odd_name_{len(aliases)}")

        python = re.sub(rf"`[^`]*`|{_QUOTED}|\^", plain, text)
        names = {alias: name for name, alias in aliases.items()}
        return cls(python, names, "**" if "**" in text else "^")

    def restore(self, part: str) -> str:
        """A part of ``python``, spelt as it was written."""

        def written(match: re.Match[str]) -> str:
            if match[0] in self.names:
                return f"`{self.names[match[0]]}`"
            return self.power if match[0] == "**" else match[0]

        return re.sub(rf"{_QUOTED}|\w+|\*\*", written, part)


@dataclass(frozen=True, eq=False)
class Expression:
    """One factor of a formula."""

    text: str  # its label in tables
    source: str  # as it is written in a formula
    tree: ast.expr

    @classmethod
    def parse(cls, text: str) -> "Expression":
        """Read an expression in which odd names stand in backticks and ``^`` is a power."""
        spelling = Spelling.of(text)
        try:
            tree = ast.parse(spelling.python, mode="eval")
        except (SyntaxError, ValueError):
            raise InputError(f"Cannot read {text!r} in the formula.") from None
        for node in ast.walk(tree.body):
            _check(node, text)
            if isinstance(node, ast.Name):
                node.id = spelling.names.get(node.id, node.id)
        return cls(text, text if isinstance(tree.body, ast.Call) else f"{{{text}}}", tree.body)

    @classmethod
    def lookup(cls, name: str) -> "Expression":
        return cls(name, name if name.isidentifier() else f"`{name}`", ast.Name(name))

    @property
    def names(self) -> tuple[str, ...]:
        """The covariates that it reads."""
        return tuple(dict.fromkeys(_names(self.tree)))

    @property
    def time_functions(self) -> set[str]:
        return {function for function, _, _ in time_calls(self.tree)}

    def evaluate(self, data: pd.DataFrame, memory: dict[str, Any], unit: str | None) -> Any:
        """Floats (n,), a categorical, or a dict of several columns.

        What ``scale``, ``poly`` and ``bs`` learn at their first call stays in ``memory``.
        With ``unit``, the plural noun for the rows, a value outside a function's domain is an
        error. Without it, it gives NaN.
        """
        try:
            with np.errstate(all="ignore"):
                value = _Interpreter(data, memory, unit).as_it_stands(self.tree)
                if isinstance(value, pd.Categorical | Mapping):
                    return value
                return np.broadcast_to(_numbers(value, self.tree), len(data))
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, OverflowError) as error:
            reason = str(error).rstrip(".")
            raise InputError(f"Cannot work out {self.text!r} in the formula: {reason}.") from None


def _check(node: ast.AST, text: str) -> None:
    if isinstance(node, ast.Call):
        name = node.func.id if isinstance(node.func, ast.Name) else ast.unparse(node.func)
        if name not in FUNCTIONS:
            raise InputError(
                f"A formula cannot call {name!r}. It can call {listed(FUNCTIONS, 20)}."
            )
    sides = [node.left, *node.comparators] if isinstance(node, ast.Compare) else []
    if any(isinstance(side, ast.BinOp) and isinstance(side.op, _JOINS) for side in sides):
        raise InputError(
            f"In {text!r}, & and | bind more tightly than a comparison. Put each comparison in "
            "brackets, as in I((a > 3) & (b < 2))."
        )
    chained = isinstance(node, ast.Compare) and len(node.ops) > 1
    if chained or not isinstance(node, (*_NODES, *_OPERATORS, ast.Name, ast.Load)):
        raise InputError(
            f"{text!r} is not allowed in a formula, which takes names, numbers, arithmetic and "
            "single comparisons. Put a name with dots, spaces or signs in backticks: `pop.2020`."
        )


def _names(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.Name):
        yield node.id
    for child in ast.iter_child_nodes(node):
        if not (isinstance(node, ast.Call) and child is node.func):
            yield from _names(child)


def _numbers(value: Any, node: ast.expr) -> Any:
    if isinstance(value, pd.Categorical):
        names = [str(name) for name in value.categories]
        if any(map(is_padded, names)) and all(name.isdecimal() for name in names):
            return np.array([*map(float, names), np.nan])[value.codes]  # "07" is still 7
        raise InputError(
            f"{ast.unparse(node)!r} holds classes ({listed(value.categories, 4)}), not numbers, "
            "so the formula cannot calculate with it. Use it as it is."
        )
    if isinstance(value, str | Mapping):
        kind = "is text" if isinstance(value, str) else "makes several columns"
        raise InputError(f"{ast.unparse(node)} {kind}, where the formula needs a number.")
    return np.asarray(value, dtype=float)


def _class_place(classes: pd.Categorical, value: object, node: ast.expr) -> int:
    """The place among the classes of the one that ``value`` names, whatever its case."""
    names = [class_name(name) for name in classes.categories]
    for place, name in enumerate(names):
        if fold(name) == fold(value):
            return place
    wanted = class_name(value)
    raise InputError(f"{ast.unparse(node)!r} has no class {wanted!r}. {suggest(wanted, names)}")


def _apply(sign: ast.AST, left: Any, right: Any) -> Any:
    """A comparison with an undefined value is undefined too, not false."""
    return np.where(np.isnan(left) | np.isnan(right), np.nan, _OPERATORS[type(sign)](left, right))


@dataclass(frozen=True)
class _Interpreter:
    data: pd.DataFrame
    memory: dict[str, Any]
    unit: str | None

    def value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant():
                return node.value
            case ast.List():
                return [self.value(item) for item in node.elts]
            case ast.Name():
                column = self.data[node.id]
                if isinstance(column.dtype, pd.CategoricalDtype):
                    return column.array
                return column.to_numpy(float)
            case ast.UnaryOp():
                return _OPERATORS[type(node.op)](self.numbers(node.operand))
            case ast.BinOp():
                return _apply(node.op, self.numbers(node.left), self.numbers(node.right))
            case ast.Compare():
                return self.compare(node.ops[0], node.left, node.comparators[0])
        assert isinstance(node, ast.Call)
        return self.call(node)

    def as_it_stands(self, node: ast.expr) -> Any:
        """Its value where classes may stand. A month is one there, and elsewhere a number."""
        if (part := time_function(node)) in CALENDAR_PARTS:
            return calendar_classes(str(part), self.value(node))
        return self.value(node)

    def numbers(self, node: ast.expr) -> Any:
        return _numbers(self.value(node), node)

    def compare(self, sign: ast.cmpop, left: ast.expr, right: ast.expr) -> Any:
        if isinstance(sign, ast.Eq | ast.NotEq):
            for subject, other in ((left, right), (right, left)):
                if not isinstance(other, ast.Constant):
                    continue
                classes = (self.as_it_stands if isinstance(other.value, str) else self.value)(
                    subject
                )
                if isinstance(classes, pd.Categorical):
                    codes = np.where(classes.isna(), np.nan, classes.codes)
                    return _apply(sign, codes, _class_place(classes, self.value(other), subject))
        return _apply(sign, self.numbers(left), self.numbers(right))

    def call(self, node: ast.Call) -> Any:
        name, text = ast.unparse(node.func), ast.unparse(node)
        if not node.args:
            raise InputError(f"{text} in the formula needs a covariate between its brackets.")
        subject, *rest = node.args
        if name in TIME_FUNCTIONS:
            return time_values(node, self.numbers(subject), self.memory)
        arguments = [self.value(argument) for argument in rest]
        options = {str(option.arg): self.value(option.value) for option in node.keywords}
        if name == "C":
            return self.classes(subject, *arguments, **options)
        if name in _LEARNERS:
            state = self.memory.setdefault(text, {})
            return _LEARNERS[name](self.numbers(subject), state, *arguments, **options)
        if arguments or options:
            raise InputError(f"{name}() takes one value, but the formula has {text}.")
        return self.value(subject) if name == "I" else self.within_domain(name, subject)

    def classes(self, subject: ast.expr, /, base: object = None) -> pd.Categorical:
        """``C(x, base="A")``: x as classes, compared with the class ``base`` or else the first."""
        values = self.as_it_stands(subject)
        values = values if isinstance(values, pd.Categorical) else _numbers(values, subject)
        classes = pd.Categorical(values).rename_categories(class_name)
        if not self.unit:  # after learning, the design holds the classes' order
            return classes
        if undefined := classes.isna().sum():
            raise InputError(
                f"{ast.unparse(subject)!r} is undefined at {undefined:,} of {len(classes):,} "
                f"{self.unit}. Look for a division by zero."
            )
        classes = classes.remove_unused_categories()
        names = list(classes.categories)
        first = names.pop(0 if base is None else _class_place(classes, base, subject))
        return classes.set_categories([first, *names])

    def within_domain(self, name: str, subject: ast.expr) -> Any:
        function, outside, bound, fault, remedy = _DOMAINS[name]
        values, text = self.numbers(subject), ast.unparse(subject)
        bad = outside(values, bound)
        if self.unit and bad.any():
            raise InputError(
                f"{name}({text}) is undefined: {text} is {fault} at {bad.sum():,} of "
                f"{bad.size:,} {self.unit} (its lowest value is {np.nanmin(values):g}). {remedy}."
            )
        return function(np.where(bad, np.nan, values))


def class_name(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _scale(values: Any, state: dict[str, Any], /) -> Any:
    if not state:
        state.update(mean=values.mean(), spread=values.std(ddof=1) or 1.0)
    return (values - state["mean"]) / state["spread"]


def _poly(values: Any, state: dict[str, Any], /, degree: int = 1) -> Any:
    _require_columns("The degree of poly()", degree, 1, values, state)
    columns = np.asarray(poly(values, degree=degree, _state=state))
    return {power + 1: columns[:, power] for power in range(degree)}


def _spline(
    values: Any,
    state: dict[str, Any],
    /,
    df: int | None = None,
    knots: list[float] | None = None,
    degree: int = 3,
) -> Any:
    """A B-spline basis, level beyond the values that it was learned from."""
    require_count("The degree of bs()", degree, 1)
    _require_columns("The df of bs()", degree if df is None else df, degree, values, state)
    basis = basis_spline(values, df, knots, degree, extrapolation="clip", _state=state)
    return {key: np.where(np.isnan(values), np.nan, column) for key, column in basis.items()}


def _require_columns(
    what: str, count: int, minimum: int, values: Any, state: dict[str, Any]
) -> None:
    require_count(what, count, minimum)
    if not state and count > (most := min(MAX_TERMS, len(np.unique(values)) - 1)):
        raise InputError(f"{what} is {count}, but this covariate can support at most {most}.")
    if not state:
        require_room(np.size(values), count, "rows")


_LEARNERS: dict[str, Callable[..., Any]] = {"scale": _scale, "poly": _poly, "bs": _spline}
