"""A fitted model as plain text."""

from geoppp.basics.text import p_text
from geoppp.models.presenting.steps import is_intercept_alone, level_name, ratio_table
from geoppp.models.regression.fitted import Fitted
from geoppp.models.regression.solution import Solution
from geoppp.models.results.report import Report
from geoppp.models.results.text import aligned, decimals

_OF_STEPS = "Each ratio is for the step beside it. Estimates are logs, for one unit of the term."


def fit_summary(fit: Fitted, like: Solution | None = None) -> Report:
    """With the steps and the unit of ``like``, if given, so that the two can be compared."""
    wording, model = fit.solution.wording, like or fit.solution
    heading = list(wording.heading)
    if wording.unit:
        heading.append(f"Overall rate: {wording.unit.overall(model.wording.unit)}")
    heading += [f"Formula: {fit.formula.text}", f"Standard errors: {fit.uncertainty.label}"]
    chosen = fit.selection.lines if fit.selection else []
    return Report(heading, [*_lines(fit, model), *chosen], fit.notes)


def _lines(fit: Fitted, like: Solution) -> list[str]:
    """The coefficients, under a heading for each type."""
    table, measure = ratio_table(fit, like), like.wording.measure
    shown = {"step": "step", "ratio": f"{measure} ratio", "interval": "95% interval"}
    legend = _OF_STEPS
    if is_intercept_alone(table):
        shown = {"ratio": measure, "interval": "95% interval"}
        legend = f"{level_name(like)} are under {measure!r}. Estimates are logs."
    rows, kind = [["term", "estimate", "se", "Poisson se", "p", *shown.values()]], None
    for row in table.to_dict("records"):
        if row.get("type") != kind:
            rows.append([kind := row["type"]])
        numbers = [
            *(decimals(row[name]) for name in ("estimate", "se", "se_poisson")),
            p_text(row["p_value"]),
        ]
        rows.append(
            [f"  {row['term']}" if kind else row["term"], *numbers, *(row[name] for name in shown)]
        )
    return [*aligned(rows), legend]
