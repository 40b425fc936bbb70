"""Prediction in blocks of the map left out of a fit: to compare formulas and screen terms."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np
import pandas as pd

from geoppp._util.arrays import Bools, Floats, as_list
from geoppp._util.errors import FitError, InputError, listed, require_share
from geoppp._util.notes import Note
from geoppp.io.content import Picture, Section, Table
from geoppp.regression.design import Design
from geoppp.regression.fitted import Fitted, Round
from geoppp.regression.formula import (
    Formula,
    forced_terms,
    has_response,
    parse_formula,
    removable,
    with_margins,
    without,
)
from geoppp.report.drawings import Curve, CurvePlot, Panel
from geoppp.report.record import Report, aligned
from geoppp.report.result import Noted, Request
from geoppp.stats.prediction import Folds, Likelihood, held_out_scores, path, penalty_grid, refitted

READING = (
    "The gain says how much better than a flat map a model predicts events that it was not fitted "
    "to, as a log score per event. A model whose difference is within about two errors of zero "
    "predicts as well as the fit."
)


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Noted):
    """How well formulas predict parts of the map that they never saw, from `Fit.cross_validate`.

    Pass it in ``include=`` to save it with the fit.

    Examples
    --------
    In the simulated city, income helps to tell the types apart:

    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> fit = geoppp.fit_multitype(events, "offense ~ log(income)", window=tracts)
    >>> scores = fit.cross_validate()
    >>> print(scores.summary())
    Cross-validation on 5 folds of 1,105 m blocks...
    >>> print(scores.notes[0])
    Cross-validation's block size was chosen automatically: 1,105 m.
    >>> bool(scores.table.set_index("model").difference["without log(income)"] < 0)
    True
    """

    _table: pd.DataFrame
    _heading: str
    _notes: tuple[Note, ...]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each ``model``, with ``gain``, ``gain_se``, ``difference``, ``difference_se``.

        The gain is the log score per held-out event, over that of the intercept alone. The
        difference is from the fit's own gain.
        """
        return self._table.copy()

    def _report(self, request: Request) -> Report:
        rows = [["model", "gain", "se", "difference", "se"]]
        rows += [[name, *(f"{v:.4f}" for v in values)] for name, *values in self._table.to_numpy()]
        lead = (
            "Each model was refitted without one part of the map at a time, and scored on that "
            f"part. {READING}"
        )
        section = Section("Cross-validation", [lead, Table("", self.table, f"{self._heading}.")])
        return Report(
            [self._heading, READING],
            aligned(rows),
            self._notes,
            json=lambda: {"cross_validation": self._table},
            layers=lambda: [Table("cross_validation", self.table, self._heading)],
            sections=lambda: [section],
        )


def cross_validate(
    fit: Fitted,
    formulas: str | Iterable[str] | None,
    folds: int,
    block_size: float | None,
    seed: int | None,
) -> CrossValidation:
    """Score the fit's formula beside ``formulas``, or beside itself less each term in turn."""
    others = _alternatives(fit, formulas)
    blocks = fit.solution.folds(folds, block_size, seed)
    null = _scores(fit, fit.formula.keeping(()), blocks)
    scores = {"as fitted": _scores(fit, fit.formula, blocks)}
    notes = [Note("fold_blocks_chosen", size=blocks.size)] if block_size is None else []
    if fit.solution.settings.get("method", "cl") != "cl":
        notes.append(Note("cross_validated_by_cl"))
    if fit.selection:
        notes.append(Note("cross_validated_after_selection"))
    for name, formula in others.items():
        try:
            scores[name] = _scores(fit, formula, blocks)
        except FitError as error:
            notes.append(Note("model_not_scored", model=name, reason=str(error)))
    columns = np.hstack(list(scores.values()))
    table = pd.DataFrame({"model": list(scores)})
    table["gain"], table["gain_se"] = blocks.per_event(columns - null)
    table["difference"], table["difference_se"] = blocks.per_event(columns - columns[:, :1])
    heading = f"Cross-validation on {blocks.count} folds of {blocks.size:,.0f} m blocks"
    return CrossValidation(table, heading, tuple(notes))


def _alternatives(fit: Fitted, formulas: str | Iterable[str] | None) -> dict[str, Formula]:
    fitted = fit.formula
    if formulas is None:
        if not fitted.terms and not fit.selection:
            raise InputError(f"{fitted.text!r} has no term whose predictions could be tested.")
        return {f"without {t}": without(fitted, t) for t in removable(fitted)}
    parsed = {}
    for text in as_list(formulas):
        named = has_response(text)
        formula = parse_formula(text, response=named and fitted.response is not None)
        if named and str(formula.response).casefold() != str(fitted.response).casefold():
            raise InputError(
                f"The formula {text!r} must model {fitted.response!r}, as the fit does."
            )
        if unknown := [name for name in formula.names if name not in fit.solution.event_data]:
            raise InputError(
                f"The formula {text!r} reads {listed(unknown)}, which the fit did not. Fit a "
                "formula with every covariate first, so that all models see the same events."
            )
        parsed[text.strip()] = replace(formula, reaches=fitted.reaches)
    return parsed


def _scores(fit: Fitted, formula: Formula, blocks: Folds) -> Floats:
    likelihood = fit.solution.likelihood(formula)[1]
    try:
        return held_out_scores(likelihood, blocks)
    except FitError as error:
        raise FitError(
            f"{formula.text!r} cannot be fitted without one of the folds, as happens when a class "
            f"or a type lies within one. {error} Merge classes, or use smaller blocks "
            "(block_size=, --cv-block-size)."
        ) from None


def screen(
    fit: Fitted,
    l1_ratio: float,
    keep: str | Iterable[str],
    folds: int,
    block_size: float | None,
    seed: int | None,
) -> Fitted:
    """Keep the terms of the sparsest elastic net that predicts about as well as the best."""
    require_share("l1_ratio= (--l1-ratio)", l1_ratio)
    formula = fit.formula
    if empty := fit.solution.empty:  # a class with no events keeps its term
        spans = fit.solution.design.term_columns
        keep = [*as_list(keep), *(term for term in spans if not empty.free[spans[term]].all())]
    forced = forced_terms(formula, keep)
    blocks = fit.solution.folds(folds, block_size, seed)
    design, likelihood = fit.solution.likelihood(formula)
    free = _columns(design, forced)
    penalties = penalty_grid(likelihood, free, l1_ratio)
    net = partial(path, free=free, l1_ratio=l1_ratio, penalties=penalties)

    def relaxed(training: Likelihood) -> list[Floats]:
        """For each penalty, the refit of the terms that it keeps: the model that a user gets."""
        refit = cache(lambda labels: refitted(training, _columns(design, labels), penalties[-1]))
        return [refit(_kept(design, estimate)) for estimate in net(training)]

    try:
        scores = held_out_scores(likelihood, blocks, relaxed)
    except FitError as error:
        raise FitError(f"The screen failed without one of its folds. {error}") from None
    loss, margin = blocks.per_event(scores - scores[:, [scores.sum(axis=0).argmax()]])
    chosen = int(np.argmax(loss >= -margin))
    table = _term_table(design, net(likelihood), penalties, chosen)
    method = Note("elastic_net", folds=blocks.count, size=blocks.size, penalty=penalties[chosen])
    settings = {
        "from": formula.text,
        "l1_ratio": float(l1_ratio),
        "keep": forced,
        "folds": blocks.count,
        "block_size": blocks.size,
        "penalty": float(penalties[chosen]),
    }
    pictures = (_picture(penalties, loss, margin),)
    if not table["kept"].all():
        fit = fit.refit(formula.keeping(table["term"][table["kept"]]))
    return fit.after(Round("screen", "The elastic-net screen", method, table, settings, pictures))


def _columns(design: Design, labels: Iterable[str]) -> Bools:
    """Which columns belong to the intercept or to those terms."""
    columns = [0, *(column for label in labels for column in design.term_columns[label])]
    return np.isin(np.arange(len(design.columns)), columns)


def _effects(design: Design, estimate: Floats) -> dict[str, float]:
    """The size of each term's largest standardised coefficient."""
    largest = np.abs(estimate.reshape(-1, len(design.columns))).max(axis=0)
    spans = {term.label: design.term_columns[term.label] for term in design.formula.terms}
    return {label: largest[span].max() if span else np.inf for label, span in spans.items()}


def _kept(design: Design, estimate: Floats) -> tuple[str, ...]:
    active = [label for label, size in _effects(design, estimate).items() if size]
    return tuple(with_margins(design.formula, active))


def _term_table(
    design: Design, estimates: list[Floats], penalties: Floats, chosen: int
) -> pd.DataFrame:
    """Each term's effect at the chosen penalty, and the penalty at which it first has one."""
    sizes = pd.DataFrame([_effects(design, estimate) for estimate in estimates])
    kept = _kept(design, estimates[chosen])
    rows = [
        (label, label in kept, size[chosen], penalties[size > 0].max(initial=0))
        for label, size in sizes.items()
    ]
    table = pd.DataFrame(rows, columns=["term", "kept", "effect", "entry_penalty"])
    return table.sort_values(["effect", "entry_penalty"], ascending=False, ignore_index=True)


def _picture(penalties: Floats, loss: Floats, margin: Floats) -> Picture:
    curve = Curve("score", penalties, loss, loss - margin, loss + margin)
    panel = Panel("", [curve], "Penalty", "Log score less the best", 0.0, log_x=True)
    caption = "The largest penalty whose band of one standard error reaches zero was chosen."
    return Picture(partial(CurvePlot, [panel]), caption)
