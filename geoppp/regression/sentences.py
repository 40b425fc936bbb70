"""Coefficients as ratios for a step, in plain sentences and in the summary."""

import ast
import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.days import day_text, moments_of
from geoppp._util.errors import FitError
from geoppp._util.text import amount, joined, p_text, ratio_text, significant
from geoppp.io.date_order import MONTHS
from geoppp.regression.expressions import first_day_after, time_function
from geoppp.regression.fitted import Fitted
from geoppp.regression.formula import INTERCEPT, Formula, Term
from geoppp.regression.solution import Solution
from geoppp.regression.wald import wald
from geoppp.report.drawings import LARGEST_LOG
from geoppp.report.record import Report, aligned, decimals
from geoppp.space.distances import DistanceField
from geoppp.stats.estimating import SIGNIFICANCE

SAMPLED_EVENTS = 20_000  # a budget of time: so many, evenly spaced, show how much a term varies


@dataclass(frozen=True)
class Step:
    """How far one column of the design moves, as a table says it and as a sentence begins."""

    size: float
    label: str
    subject: str = ""
    is_chosen: bool = False  # from the spread of the data, so that any other size would be as true


def column_steps(model: Solution, like: Solution | None = None) -> dict[str, Step]:
    """By the name of each column that a ratio describes. Sizes are those of ``like``, if given.

    A curve's columns have none, and nor do terms that share a covariate, unless all are of 0 and 1.
    """
    design, data, steps = model.design, model.event_data, dict[str, Step]()
    matrix = design.matrix(data.iloc[:: math.ceil(len(data) / SAMPLED_EVENTS)])
    for term in design.formula.terms:
        columns, tied = design.term_columns[term.label], [term, *_partners(design.formula, term)]
        is_binary = all(
            np.isin(matrix[:, design.term_columns[t.label]], (0, 1)).all() for t in tied
        )
        if len(term.factors) > 1:
            term_steps = [Step(1.0, "1 vs 0")] * len(columns) if is_binary else []
        elif len(tied) > 1 and not is_binary:
            term_steps = []
        else:
            term_steps = _steps_of(model, term, matrix[:, columns])
        steps |= {design.columns[at]: step for at, step in zip(columns, term_steps, strict=False)}
    shared = {} if like is None or like is model else column_steps(like)
    return steps | {
        name: step
        for name, step in shared.items()
        if name in steps and step.is_chosen and steps[name].is_chosen
    }


def _partners(formula: Formula, term: Term) -> list[Term]:
    """The other terms that read what it reads."""
    return [t for t in formula.terms if t is not term and _subjects(t) & _subjects(term)]


def ratio_table(fit: Fitted, like: Solution | None = None) -> pd.DataFrame:
    """The coefficients, with each one's ``step``, its ``size``, and as text its ``ratio`` and
    ``interval`` for that. All are blank where there is no step.

    An intercept has no ratio. If it stands alone, those hold the rate or the odds themselves.
    """
    table, steps = fit.coefficients, column_steps(fit.solution, like)
    table["step"] = [steps[name].label if name in steps else "" for name in table["term"]]
    table["size"] = [steps[name].size if name in steps else np.nan for name in table["term"]]
    logs = table[["estimate", "ci_low", "ci_high"]].to_numpy()
    worded: Callable[[float], str]
    if is_intercept_alone(table):
        logs, worded = logs + log_factor(like or fit.solution), significant
    else:
        logs, worded = logs * table[["size"]].to_numpy(), ratio_text
    values = (np.exp(logs.clip(-LARGEST_LOG, LARGEST_LOG)) * (logs != -np.inf)).tolist()
    table["ratio"] = ["" if math.isnan(ratio) else worded(ratio) for ratio, _, _ in values]
    table["interval"] = [
        "" if math.isnan(ratio) else f"{worded(low)} to {worded(high)}"
        for ratio, low, high in values
    ]
    if fit.has_field and fit.composite:
        table["ratio_cl"] = ratio_table(fit.composite, like)["ratio"]
    return table


def ratios(fit: Fitted) -> pd.DataFrame:
    """Those of the summary and the report, as numbers."""
    table = ratio_table(fit).query("step != ''").reset_index(drop=True)
    logs = table[["estimate", "ci_low", "ci_high"]].mul(table["size"], axis=0)
    table[["ratio", "ratio_low", "ratio_high"]] = np.exp(logs.clip(upper=LARGEST_LOG))
    return table.filter(["type", "term", "step", "ratio", "ratio_low", "ratio_high", "p_value"])


def is_intercept_alone(table: pd.DataFrame) -> bool:
    return bool((table["term"] == INTERCEPT).all())


def log_factor(model: Solution) -> float:
    """What turns the log of a stored rate into that of a shown one."""
    return math.log(model.wording.unit.factor) if model.wording.unit else 0.0


def level_name(model: Solution, subject: str = "") -> str:
    """What an intercept gives when it stands alone."""
    wording = model.wording
    return f"Events {wording.unit.text}" if wording.unit else f"Odds{subject}{wording.against}"


def readable_terms(terms: pd.Series) -> pd.Series:
    """The names of a design's columns, with "land[T.Park]" as "land = Park"."""
    return terms.str.replace(r"\[T\.(.*?)\](?=:|$)", r" = \1", regex=True)


def _subjects(term: Term) -> set[tuple[str, str]]:
    """What a term reads. The trend and the season of one date are different things."""
    return {
        (name, function)
        for factor in term.factors
        for name in factor.names
        for function in factor.time_functions or [""]
    }


def _steps_of(model: Solution, term: Term, values: Floats) -> list[Step]:
    """Of a term of one factor, from its columns (n, c) at the events."""
    tree, label = term.factors[0].tree, term.label
    if label in model.design.classes:
        base, *others = model.design.classes[label]
        name = term.names[0] if _is_call(tree, "C") else label
        return [
            Step(1.0, f"vs {base}", f"Having {name} = {other}, rather than {base},")
            for other in others
        ]
    if values.shape[1] > 1:
        return []
    if time_function(tree) == "trend":
        return [Step(1.0, "+1 year", "Each year that passes")]
    if isinstance(tree, ast.Call) and time_function(tree) == "after":
        day = day_text(first_day_after(tree))
        return [Step(1.0, "vs before", f"The time from {day}, rather than before,")]
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "log":
        inner = term.names[0] if _is_call(tree, "log") else label[len("log(") : -1]
        subject = _distance(model, inner) or f"value of {inner}{_aside(model, term)}"
        if np.ptp(values) >= math.log(2):
            return [Step(math.log(2), "doubling", f"Twice the {subject}", True)]
        return [Step(math.log(1.1), "+10%", f"A rise of 10% in the {subject}", True)]
    if reach := model.design.formula.reaches.get(label):
        metres, features = amount(reach.radius), label.replace("_", " ").removeprefix("near ")
        return [Step(1.0, f"within {metres}", f"Being within {metres} of {features}")]
    if np.isin(values, (0, 1)).all():
        return [Step(1.0, "1 vs 0", f"Having {label} at 1, rather than 0,")]
    return [_rise(model, term, values)]


def _rise(model: Solution, term: Term, values: Floats) -> Step:
    step = max(_round_step(float(values.std())), 0.0 if (values % 1).any() else 1.0)
    size = f"{step:,.0f}" if step >= 1 else f"{step:g}"
    if distance := _distance(model, term.label):
        return Step(step, f"+{size} m", f"A rise of {size} m in the {distance}", True)
    return Step(step, f"+{size}", f"A rise of {size} in {term.label}{_aside(model, term)}", True)


def _aside(model: Solution, term: Term) -> str:
    distances = [name for name in term.names if _distance(model, name)]
    return f", where {distances[0]} is a distance in metres," if distances else ""


def _distance(model: Solution, name: str) -> str | None:
    """Words for a covariate that is a distance, lest "more police" be read for "further"."""
    if name in model.sampler.radii or not isinstance(model.sampler.fields.get(name), DistanceField):
        return None
    words = name.replace("_", " ")
    if words.casefold().startswith("distance "):
        return words
    return name if name.casefold().startswith("dist") else f"distance to {name}"


def _is_call(tree: ast.expr, function: str) -> bool:
    """Whether the expression is ``function`` of a bare name."""
    match tree:
        case ast.Call(func=ast.Name(id=name), args=[ast.Name(), *_]):
            return name == function
    return False


def _round_step(spread: float) -> float:
    """The number like 1, 2 or 5 that is nearest to a standard deviation."""
    if not spread:
        return 1.0
    power = 10.0 ** math.floor(math.log10(spread))
    return min((power * m for m in (1, 2, 5, 10)), key=lambda step: abs(math.log(step / spread)))


_CLASSES = {"year": "in {}", "month": "in {}", "weekday": "on {}", "hour": "from {}:00"}


def cycle_sentence(fit: Fitted, term: Term) -> str | None:
    """For a term that is one season() or one part of the calendar, and otherwise None."""
    solution, function = fit.solution, time_function(term.factors[0].tree)
    design, columns = solution.design, solution.design.term_columns[term.label]
    slopes = solution.estimate.reshape(-1, len(design.columns))[:, columns]
    if function in _CLASSES:
        times = [_CLASSES[function].format(name) for name in design.classes[term.label]]
        logs = np.column_stack([np.zeros(len(slopes)), slopes])
    elif function == "season":
        days = np.arange(365) + 0.5
        values = term.factors[0].evaluate(pd.DataFrame({term.names[0]: days}), {}, None)
        dates = pd.DatetimeIndex(moments_of(days))
        times = [f"about {date.day} {MONTHS[date.month - 1]}" for date in dates]
        logs = slopes @ np.array(list(values.values()))
    else:
        return None
    none = ""
    if solution.empty and function in _CLASSES:
        has_events = np.append(True, solution.empty.free[columns])
        if not has_events.all():
            none = f" There are no events {joined(list(compress(times, ~has_events)), 'or')}."
        times, logs = list(compress(times, has_events)), logs[:, has_events]
    if len(times) == 1:
        return f"All the events are {times[0]}."
    subjects = [
        f"The odds of {kind['type']} are" if kind else "The rate is" for kind in solution.outcomes
    ]
    lowest = "lowest above 0" if none else "lowest"
    extremes = " ".join(
        f"{subject} highest {times[row.argmax()]}, at {ratio_text(np.exp(np.ptp(row)))} times "
        f"the {lowest}, {times[row.argmin()]}."
        for subject, row in zip(subjects, logs, strict=False)  # the baseline has no row
    )
    return extremes + none


def findings(fit: Fitted, with_changes: bool = True) -> list[str]:
    """A sentence or two for each term, or for each class of a term.

    Those with no clear link come last, and share a sentence if there are several.
    """
    design, table, steps = fit.solution.design, ratio_table(fit), column_steps(fit.solution)
    sentences, compared = [], set() if with_changes else _compared_factors(fit)
    unclear = {}
    for term in design.formula.terms:
        if {factor.text for factor in term.factors} <= compared:
            continue
        if reason := _why_not_alone(fit, term):
            sentences.append(f"{reason} {_joint_test(fit, term)}")
            continue
        for column in design.term_columns[term.label]:
            rows, step = table.iloc[column :: len(design.columns)], steps[design.columns[column]]
            sentence = _sentence(step, rows, fit.solution.wording.measure)
            if ((rows["ci_low"] > 0) | (rows["ci_high"] < 0) | (rows["ratio"] == "0")).any():
                sentences.append(sentence + _other_radii(design.formula, term))
            else:
                unclear[readable_terms(rows["term"]).iloc[0]] = sentence
    if len(unclear) > 1:
        return [*sentences, f"There is no clear link with {joined(list(unclear), 'or')}."]
    return [*sentences, *unclear.values()]


def _other_radii(formula: Formula, term: Term) -> str:
    if (reach := formula.reaches.get(term.label)) is None or len(reach.radii) == 1:
        return ""
    plausible = reach.table.query("plausible")["radius"]
    if len(plausible) == 1:
        return " The other radii that were tried fit clearly worse."
    return f" The reach could be from {amount(plausible.min())} to {amount(plausible.max())}."


def _compared_factors(fit: Fitted) -> set[str]:
    """Those of the terms with after(), of which a model's headlines tell."""
    terms = [
        t for t in fit.formula.terms if any(time_function(f.tree) == "after" for f in t.factors)
    ]
    design = fit.solution.design
    matrix, spans = design.matrix(fit.solution.event_data[:SAMPLED_EVENTS]), design.term_columns
    steps = [term for term in terms if np.isin(matrix[:, spans[term.label]], (0, 1)).all()]
    return {factor.text for term in steps for factor in term.factors}


def _why_not_alone(fit: Fitted, term: Term) -> str | None:
    """Why no single ratio describes the term, if that is so."""
    design = fit.solution.design
    others = [other.label for other in _partners(fit.formula, term)]
    if len(term.factors) > 1:
        return f"The term {term.label} lets the link with one covariate depend on another."
    if others:
        return f"The term {term.label} must be read together with {' and '.join(others)}."
    if sentence := cycle_sentence(fit, term):
        return sentence
    if len(design.term_columns[term.label]) > 1 and term.label not in design.classes:
        return f"The term {term.label} is a curve, which no single ratio describes."
    return None


def _joint_test(fit: Fitted, term: Term) -> str:
    try:
        p_value = wald(fit, term.label).p_value
    except FitError:  # too few blocks for so many coefficients
        return "The term's coefficients are too many to test together with these standard errors."
    link = "a clear link" if p_value <= SIGNIFICANCE else "no clear link"
    return f"Taken as a whole, the term shows {link} (p-value {p_text(p_value)})."


def _sentence(step: Step, rows: pd.DataFrame, measure: str) -> str:
    clear, unclear, typed = [], [], "type" in rows
    for row in rows.itertuples():
        ratio = math.exp(min(step.size * row.estimate, LARGEST_LOG))
        figures = f"(ratio {row.ratio}, 95% interval {row.interval})"
        if row.estimate == -np.inf:
            chance = " That could be chance." if row.ci_high >= 0 else ""
            return f"{step.subject} goes with no events at all {figures}.{chance}"
        if row.ci_low <= 0 <= row.ci_high:
            unclear.append(row.type if typed else f"events {figures}")
        else:
            subject = f"{measure} of {row.type if typed else 'events'}"
            clear.append(f"{_amount(ratio, plural=typed)} {subject} {figures}")
    claims = [f"goes with {joined(clear)}."] if clear else []
    if len(unclear) > 2:
        unclear = ["the other types" if clear else "any type"]
    if unclear:
        claims.append(f"has no clear link with the {measure} of {joined(unclear, 'or')}.")
    return f"{step.subject} {' It '.join(claims)}"


def _amount(ratio: float, plural: bool) -> str:
    if not 0.01 <= ratio < 2:
        return f"{ratio_text(ratio)} times the"
    size = 100 * abs(ratio - 1)
    words = f"{size:.0f}%" if size >= 1 else f"{size:.1g}%"
    article = "" if plural else "an " if words[0] == "8" or words in ("11%", "18%") else "a "
    return f"{article}{words} {'higher' if ratio > 1 else 'lower'}"


_OF_STEPS = "Each ratio is for the step beside it. Estimates are logs, for one unit of the term."


def fit_summary(fit: Fitted, like: Solution | None = None) -> Report:
    """With the steps and the unit of ``like``, if given, so that the two can be compared."""
    wording, model = fit.solution.wording, like or fit.solution
    heading = list(wording.heading)
    if wording.unit:
        heading.append(f"Overall rate: {wording.unit.overall(model.wording.unit)}")
    heading += [f"Formula: {fit.formula.text}", f"Standard errors: {fit.uncertainty.label}"]
    chosen = [line for each in fit.selection for line in each.lines]
    return Report(heading, [*_lines(fit, model), *chosen], fit.notes)


def _lines(fit: Fitted, like: Solution) -> list[str]:
    """The coefficients, under a heading for each type."""
    table, measure = ratio_table(fit, like), like.wording.measure
    shown = {"step": "step", "ratio": f"{measure} ratio", "interval": "95% interval"}
    legend = [_OF_STEPS]
    if is_intercept_alone(table):
        shown = {"ratio": measure, "interval": "95% interval"}
        legend = [f"{level_name(like)} are under {measure!r}. Estimates are logs."]
    logs = {"estimate": "estimate", "se": "se", "se_poisson": "Poisson se"}
    if fit.has_field and not is_intercept_alone(table):
        logs = {"estimate": "estimate", "se": "se", "estimate_cl": "by CL", "se_cl": "se"}
        legend.append(
            "CL is the fit with no latent field. It compares the whole map, and not neighbours."
        )
    rows, kind = [["term", *logs.values(), "p", *shown.values()]], None
    for row in table.to_dict("records"):
        if row.get("type") != kind:
            rows.append([kind := row["type"]])
        numbers = [*(decimals(row[name]) for name in logs), p_text(row["p_value"])]
        rows.append(
            [f"  {row['term']}" if kind else row["term"], *numbers, *(row[name] for name in shown)]
        )
    return [*aligned(rows), *legend]
