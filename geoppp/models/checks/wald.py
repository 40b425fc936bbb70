"""Wald tests of terms and of linear contrasts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, InputError, suggest
from geoppp.models.formulas.expressions import Expression
from geoppp.models.formulas.parsing import squeezed
from geoppp.stats.core.inference import wald_test

if TYPE_CHECKING:
    from geoppp.models.fit import Fit

Hypothesis = str | Sequence[str] | Sequence[float] | Sequence[Sequence[float]] | Floats


@dataclass(frozen=True)
class WaldTest:
    """The chi-squared ``statistic`` of a ``hypothesis`` of ``df`` restrictions, and ``p_value``.

    >>> fit.test("log(income)").p_value < 0.05
    True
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


def wald(fit: "Fit", hypothesis: Hypothesis) -> WaldTest:
    """Test the restrictions that ``hypothesis`` states, all at once."""
    parts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(parts, list | tuple) and parts and all(isinstance(p, str) for p in parts):
        rows = np.vstack([_restrictions(fit, str(part).strip()) for part in parts])
        text = ", ".join(map(str, parts))
    else:
        rows, text = _matrix_restrictions(hypothesis, len(fit._estimate)), "The contrasts"
    rows = _independent(rows, text)
    contrasts, covariance = rows[:, :-1], fit._uncertainty.covariance
    # Each coefficient's degrees of freedom count by its share of a contrast's variance.
    shares = contrasts**2 * np.diag(covariance)
    shares = (shares / shares.sum(axis=1, keepdims=True)).mean(axis=0)
    doubt = float((shares / fit._uncertainty.degrees).sum())
    typical = 1 / doubt if doubt else np.inf
    hotelling = fit._uncertainty.from_blocks
    if hotelling and typical < len(rows):
        raise FitError(
            f"{text} sets {len(rows)} restrictions, but the standard errors rest on only "
            f"{typical:.0f} degrees of freedom. Test fewer at a time, or use smaller blocks."
        )
    statistic, p_value = wald_test(
        contrasts @ fit._estimate - rows[:, -1],
        contrasts @ covariance @ contrasts.T,
        typical,
        hotelling,
    )
    return WaldTest(text, statistic, len(rows), p_value)


def _restrictions(fit: "Fit", text: str) -> Floats:
    """Rows (c, k + 1): each contrast, then the value that it is said to have."""
    design, names = fit._design, fit._names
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


def _named_columns(fit: "Fit", text: str) -> list[int]:
    """The columns of the term ``text``, or else of every term that reads that covariate."""
    design, bare = fit._design, squeezed(text)
    for label, columns in design.term_columns.items():
        if squeezed(label) == bare:
            return list(columns)
    terms = [term for term in design.formula.terms if text.strip("`") in term.names]
    return [column for term in terms for column in design.term_columns[term.label]]


def _equation(text: str, names: Sequence[str]) -> Floats | None:
    """The rows of ``a = b`` or ``a = b = c``, linear in ``names``; None if ``text`` is not that."""
    aliases = {name: f"_coefficient_{index}" for index, name in enumerate(names)}
    known = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    plain = re.sub(rf"(?<!\w)`?({known})`?(?!\w)", lambda match: aliases[match[1]], text)
    # A linear function is known by its values at zero and at each unit vector. One more checks it.
    size = len(names)
    probes = np.vstack([np.zeros(size), np.eye(size), np.sin(np.arange(size) + 4)])
    table = pd.DataFrame(probes, columns=list(aliases.values()))
    texts = re.split("==?", plain if "=" in plain else f"{plain} = 0")
    try:
        sides = [Expression.parse(side.strip()).evaluate(table, {}, None) for side in texts]
        gaps = -np.diff(np.array(sides, dtype=float), axis=0)
    except (InputError, KeyError, TypeError, ValueError):
        return None
    contrasts, values = gaps[:, 1:-1] - gaps[:, :1], -gaps[:, 0]
    linear = np.isfinite(gaps).all() and np.allclose(contrasts @ probes[-1] - values, gaps[:, -1])
    return np.column_stack([contrasts, values]) if linear else None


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
