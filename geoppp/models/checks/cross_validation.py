"""How well a fit's formula, and others, predict in blocks of the map that they never saw."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats, as_list
from geoppp.basics.errors import FitError, InputError, listed
from geoppp.models.formulas import hierarchy
from geoppp.models.formulas.parsing import Formula, parse_formula
from geoppp.models.regression.fitted import Fitted
from geoppp.models.results.report import Report
from geoppp.models.results.result import Noted, Request
from geoppp.models.results.text import aligned
from geoppp.notes.note import Note
from geoppp.output.content import Layer, Section, Table
from geoppp.stats.prediction.folds import Folds
from geoppp.stats.prediction.held_out import held_out_scores

READING = (
    "The gain is the log score per held-out event, over that of the intercept alone. A model whose "
    "difference is within about two errors of zero predicts as well as the fit."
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
        return Report(
            [self._heading, READING],
            aligned(rows),
            self._notes,
            self._json,
            self._layers,
            self._sections,
        )

    def _json(self) -> dict[str, Any]:
        return {"cross_validation": self._table}

    def _layers(self) -> list[Layer]:
        return [Table("cross_validation", self.table, self._heading)]

    def _sections(self) -> list[Section]:
        lead = (
            "Each model was refitted without one part of the map at a time, and scored on that "
            f"part. {READING}"
        )
        return [Section("Cross-validation", [lead, Table("", self.table, f"{self._heading}.")])]


def cross_validate(
    fit: Fitted,
    formulas: str | Iterable[str] | None,
    folds: int,
    block_size: float | None,
    seed: int | None,
) -> CrossValidation:
    """Score the fit's formula beside ``formulas``, or beside itself less each term in turn."""
    own = fit.formula
    others = _alternatives(fit, formulas)
    blocks = fit.solution.folds(folds, block_size, seed)
    null, scores = _scores(fit, own.keeping(()), blocks), {"as fitted": _scores(fit, own, blocks)}
    notes = list(_notes(fit, blocks, block_size))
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
    own = fit.formula
    if formulas is None:
        if not own.terms and not fit.selection:
            raise InputError(f"{own.text!r} has no term whose predictions could be tested.")
        return {f"without {t}": hierarchy.without(own, t) for t in hierarchy.removable(own)}
    parsed = {}
    for text in as_list(formulas):
        named = isinstance(text, str) and bool(text.partition("~")[0].strip()) and "~" in text
        formula = parse_formula(text, response=named and own.response is not None)
        if named and str(formula.response).casefold() != str(own.response).casefold():
            raise InputError(f"The formula {text!r} must model {own.response!r}, as the fit does.")
        if unknown := [name for name in formula.names if name not in fit.solution.event_data]:
            raise InputError(
                f"The formula {text!r} reads {listed(unknown)}, which the fit did not. Fit a "
                "formula with every covariate first, so that all models see the same events."
            )
        parsed[text.strip()] = formula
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


def _notes(fit: Fitted, blocks: Folds, block_size: float | None) -> Iterable[Note]:
    if block_size is None:
        yield Note("fold_blocks_chosen", size=blocks.size)
    if fit.solution.settings.get("method", "cl") != "cl":
        yield Note("cross_validated_by_cl")
    if fit.selection:
        yield Note("cross_validated_after_selection")
