"""Backward selection on Wald tests."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from geoppp.basics import progress
from geoppp.basics.errors import require_share
from geoppp.models.checks.wald import wald
from geoppp.models.formulas import hierarchy
from geoppp.models.regression.fitted import Fitted
from geoppp.models.regression.history import Round
from geoppp.notes.note import Note


def select(fit: Fitted, level: float, keep: str | Iterable[str]) -> Fitted:
    """Remove the least significant term that no other builds on, refit, and repeat."""
    require_share("level= (--select-level)", level, whole=False)
    full = fit.formula
    if fit.selection and len(hierarchy.kept_terms(full, keep)) == len(full.terms):
        return fit  # an earlier round left nothing to remove
    forced = hierarchy.forced_terms(full, keep)
    rows: list[tuple[str, bool, object]] = []  # term, whether it is kept, and its last test
    while True:
        progress.report("Selecting terms", len(rows) / len(full.terms))
        tests = {label: wald(fit, label) for label in hierarchy.removable(fit.formula, forced)}
        worst = max(tests, key=lambda label: tests[label].p_value, default=None)
        if worst is None or tests[worst].p_value <= level:
            break
        rows.append((worst, False, tests[worst]))
        fit = fit.refit(hierarchy.without(fit.formula, worst))
    rows += [(term.label, True, tests.get(term.label)) for term in fit.formula.terms]
    table = pd.DataFrame([row[:2] for row in rows], columns=["term", "kept"])
    for column in ("statistic", "df", "p_value"):
        table[column] = [getattr(test, column, np.nan) for *_, test in rows]
    doubt = Note("selected_by_poisson_tests") if fit.is_poisson else None
    method = Note("backward_selection", level=level, doubt=doubt)
    settings = {"from": full.text, "level": float(level), "keep": forced}
    table = table.astype({"df": "Int64"})
    return fit.after(Round("selection", "Backward selection", method, table, settings))
