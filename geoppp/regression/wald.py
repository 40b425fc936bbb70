"""Wald tests of terms and of linear contrasts, and backward selection by them."""

import ast
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from geoppp._util import progress
from geoppp._util.arrays import Floats
from geoppp._util.errors import FitError, InputError, require_share, suggest
from geoppp._util.notes import Note
from geoppp.regression.empty_classes import EmptyClasses
from geoppp.regression.expressions import Expression
from geoppp.regression.fitted import Fitted, Round
from geoppp.regression.formula import forced_terms, kept_terms, matching_label, removable, without
from geoppp.stats.estimating import contrast_degrees, wald_test

Hypothesis = str | Sequence[str] | Sequence[float] | Sequence[Sequence[float]] | Floats


@dataclass(frozen=True)
class WaldTest:
    """A test of several coefficients or sums at once, from `Fit.test` or `Totals.test`.

    Attributes
    ----------
    hypothesis : str
        What was tested.
    statistic : float
        The Wald statistic, on the scale of chi-squared.
    df : int
        The number of restrictions.
    p_value : float
        The chance of so large a statistic if the hypothesis is true.

    Examples
    --------
    Does income go with the mix of the four types at all?

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_multitype(events, "offense ~ log(income)", window=tracts)
    >>> test = fit.test("income")
    >>> test.df, test.p_value < 0.05
    (3, True)
    """

    hypothesis: str
    statistic: float
    df: int
    p_value: float

    def __str__(self) -> str:
        return (
            f"{self.hypothesis}: Wald statistic {self.statistic:.2f} on {self.df} df, "
            f"p = {self.p_value:.3g}"
        )


def wald(fit: Fitted, hypothesis: Hypothesis) -> WaldTest:
    """Test the restrictions that ``hypothesis`` states, all at once."""
    parts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(parts, list | tuple) and parts and all(isinstance(p, str) for p in parts):
        rows = np.vstack([_restrictions(fit, str(part).strip()) for part in parts])
        text = ", ".join(map(str, parts))
    else:
        rows, text = _matrix_restrictions(hypothesis, len(fit.solution.estimate)), "The contrasts"
    rows = _independent(rows, text)
    if (empty := fit.solution.empty) and rows[:, :-1][:, ~empty.free].any():
        return _with_empty_classes(fit, empty, rows, text)
    return _test(fit, rows, text)


def _with_empty_classes(fit: Fitted, empty: EmptyClasses, rows: Floats, text: str) -> WaldTest:
    """Each class with no events adds its deviance, and one degree of freedom."""
    is_held = rows[:, :-1][:, ~empty.free].any(axis=1)
    if (np.count_nonzero(rows[is_held], axis=1) > 1).any():
        raise InputError(
            f"The hypothesis {text!r} reads a class with no events, whose coefficient is not "
            "finite. Test that class, or its whole term, against 0."
        )
    deviances = -2 * empty.log_chances[rows[:, :-1][:, empty.empty].any(axis=0)]
    rest = WaldTest(text, 0, 0, 1) if is_held.all() else _test(fit, rows[~is_held], text)
    df = rest.df + len(deviances)
    matched = special.chdtri(rest.df, rest.p_value) if rest.df else 0.0  # its F, as chi-squared
    p_value = special.chdtrc(df, matched + deviances.sum()) if df else 1.0
    return WaldTest(text, rest.statistic + float(deviances.sum()), df, float(p_value))


def _test(fit: Fitted, rows: Floats, text: str) -> WaldTest:
    contrasts, covariance = rows[:, :-1], fit.uncertainty.covariance
    typical = contrast_degrees(contrasts, fit.uncertainty)
    hotelling = fit.uncertainty.from_blocks
    if hotelling and typical < len(rows):
        raise FitError(
            f"{text} sets {len(rows)} restrictions, but the standard errors rest on only "
            f"{typical:.0f} degrees of freedom. Test fewer at a time, or use smaller blocks."
        )
    statistic, p_value = wald_test(
        contrasts @ fit.solution.estimate - rows[:, -1],
        contrasts @ covariance @ contrasts.T,
        typical,
        hotelling,
    )
    return WaldTest(text, statistic, len(rows), p_value)


def _restrictions(fit: Fitted, text: str) -> Floats:
    """Rows (c, k + 1): each contrast, then the value that it is said to have."""
    design, names = fit.solution.design, fit.solution.names
    types = len(names) // len(design.columns)
    each_type, identity = np.eye(types), np.eye(len(design.columns))
    if columns := _named_columns(fit, text):
        contrasts = np.kron(each_type, identity[columns])
        return np.column_stack([contrasts, np.zeros(len(contrasts))])
    if (rows := _equation(text, design.columns)) is not None:
        return np.column_stack([np.kron(each_type, rows[:, :-1]), np.tile(rows[:, -1], types)])
    if (rows := _equation(text, names)) is not None:
        return rows
    hint = suggest(text, [*design.term_columns, *names])
    raise InputError(
        f"Cannot read the hypothesis {text!r}. Give a term, a covariate, or a linear equation in "
        f"the coefficients such as '{names[-1]} = 0'. {hint}"
    )


def _named_columns(fit: Fitted, text: str) -> list[int]:
    """The columns of the term ``text``, or else of every term that reads that covariate."""
    design = fit.solution.design
    if label := matching_label(text, design.term_columns):
        return list(design.term_columns[label])
    terms = [term for term in design.formula.terms if text.strip("`") in term.names]
    return [column for term in terms for column in design.term_columns[term.label]]


def _equation(text: str, names: Sequence[str]) -> Floats | None:
    """The rows of ``a = b`` or ``a = b = c``, linear in ``names``; None if ``text`` is not that."""
    aliases = {name: f"_coefficient_{index}" for index, name in enumerate(names)}
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"(?<!\w)`?({known})`?(?!\w)", lambda match: aliases[match[1]], text)
    texts = re.split("==?", plain if "=" in plain else f"{plain} = 0")
    try:
        trees = [Expression.parse(side.strip()).tree for side in texts]
        with np.errstate(all="ignore"):
            gaps = np.diff([_linear(tree, list(aliases.values())) for tree in trees], axis=0)
    except (TypeError, ValueError):
        return None
    return np.column_stack([-gaps[:, :-1], gaps[:, -1]]) if np.isfinite(gaps).all() else None


def _linear(node: ast.expr, names: list[str]) -> Floats:
    """The multiple of each name in an expression, then its constant. ValueError if not linear.

    formulaic's parser of constraints refuses -0.5, 1e-3 and log(2), and misreads a = b = 0.
    """
    unit, part = np.eye(len(names) + 1), Expression("", "", node)
    if not part.names:
        return unit[-1] * float(part.evaluate(pd.DataFrame(index=[0]), {}, None)[0])
    match node:
        case ast.Name():
            return unit[names.index(node.id)]
        case ast.Call(func=ast.Name(id="I"), args=[inner]) | ast.UnaryOp(ast.UAdd(), inner):
            return _linear(inner, names)
        case ast.UnaryOp(ast.USub(), inner):
            return -_linear(inner, names)
        case ast.BinOp():
            left, right = _linear(node.left, names), _linear(node.right, names)
            if isinstance(node.op, ast.Add | ast.Sub):
                return left + right if isinstance(node.op, ast.Add) else left - right
            if isinstance(node.op, ast.Mult) and not left[:-1].any():
                return left[-1] * right
            if isinstance(node.op, ast.Mult | ast.Div) and not right[:-1].any():
                return left * right[-1] if isinstance(node.op, ast.Mult) else left / right[-1]
    raise ValueError("not linear")


def _matrix_restrictions(hypothesis: object, size: int) -> Floats:
    try:
        contrasts = np.atleast_2d(np.asarray(hypothesis, dtype=float))
    except (TypeError, ValueError):
        contrasts = np.empty((0, 0))
    if contrasts.shape[1:] != (size,) or not np.isfinite(contrasts).all():
        raise InputError(
            f"A hypothesis is text, a list of texts, or a matrix of contrasts with {size} columns, "
            f"one for each coefficient; not {hypothesis!r}."
        )
    return np.column_stack([contrasts, np.zeros(len(contrasts))])


def _independent(rows: Floats, text: str) -> Floats:
    """Without the restrictions that follow from the others."""
    kept = rows[:0]
    for row in rows:
        if np.linalg.matrix_rank(trial := np.vstack([kept, row])) > len(kept):
            kept = trial
    if not len(kept) or np.linalg.matrix_rank(kept[:, :-1]) < len(kept):
        raise InputError(f"The hypothesis {text!r} restricts nothing, or contradicts itself.")
    return kept


def select(fit: Fitted, level: float, keep: str | Iterable[str]) -> Fitted:
    """Remove the least significant term that no other builds on, refit, and repeat."""
    require_share("level= (--select-level)", level, whole=False)
    full = fit.formula
    if fit.selection and len(kept_terms(full, keep)) == len(full.terms):
        return fit  # an earlier round left nothing to remove
    forced = forced_terms(full, keep)
    rows: list[tuple[str, bool, object]] = []  # term, whether it is kept, and its last test
    while True:
        progress.report("Selecting terms", len(rows) / len(full.terms))
        tests = {label: wald(fit, label) for label in removable(fit.formula, forced)}
        worst = max(tests, key=lambda label: tests[label].p_value, default=None)
        if worst is None or tests[worst].p_value <= level:
            break
        rows.append((worst, False, tests[worst]))
        fit = fit.refit(without(fit.formula, worst))
    rows += [(term.label, True, tests.get(term.label)) for term in fit.formula.terms]
    table = pd.DataFrame([row[:2] for row in rows], columns=["term", "kept"])
    for column in ("statistic", "df", "p_value"):
        table[column] = [getattr(test, column, np.nan) for *_, test in rows]
    warning = Note("selected_by_poisson_tests") if fit.is_poisson else None
    method = Note("backward_selection", level=level, warning=warning)
    settings = {"from": full.text, "level": float(level), "keep": forced}
    table = table.astype({"df": "Int64"})
    return fit.after(Round("selection", "Backward selection", method, table, settings))
