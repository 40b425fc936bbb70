"""Log-linear intensities from coefficients that a user states, on the quadrature of a fit."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, is_number, require_choice
from geoppp.gis.covariates.sampler import resolve_covariates
from geoppp.gis.quadrature.build import build_quadrature
from geoppp.gis.quadrature.support import Support
from geoppp.gis.study.study import Study
from geoppp.models.formulas.design import Design
from geoppp.models.formulas.parsing import INTERCEPT, Formula, Term, parse_formula
from geoppp.models.formulas.time_terms import ORIGIN
from geoppp.notes.note import Note

_OF_COLUMN = re.compile(r"(?<=\))\[[\w.]+\](?=:|$)")  # as in season(date)[sin]


def model_intensities(
    study: Study, models: Sequence[Any], covariates: Mapping[str, Any] | None, exposure: str | None
) -> tuple[Support, list[Floats], tuple[Note, ...]]:
    """The quadrature, each model's expected counts (m,) on it, and the notes."""
    formula = formula_of(models)
    if formula.dated_names:
        raise InputError("Terms of time need the days to draw from, as period= (--period).")
    quadrature, notes = pieces_for(study, formula, covariates, exposure)
    design, matrix = Design.learn(formula, quadrature.data, "cells")
    with np.errstate(over="ignore"):
        expected = [quadrature.weight * np.exp(matrix @ vector_of(m, design)) for m in models]
    return quadrature, expected, notes


def pieces_for(
    study: Study, formula: Formula, covariates: Mapping[str, Any] | None, exposure: str | None
) -> tuple[Support, tuple[Note, ...]]:
    names = [name for name in formula.names if name not in formula.dated_names]
    names += [] if exposure is None else [exposure]
    sampler = resolve_covariates(names, covariates, study, event_columns=False)
    quadrature, _ = build_quadrature(study, sampler, exposure=exposure, cell_size=None)
    return quadrature, (*sampler.notes, *quadrature.notes)


def formula_of(models: Sequence[Mapping[str, float]]) -> Formula:
    for model in models:
        if INTERCEPT not in model:
            raise InputError(
                f"The coefficients {dict(model)} have no {INTERCEPT!r}: the log of the events per "
                "km², or per unit of exposure, where every term is zero."
            )
        for term, value in model.items():
            if not is_number(value) or not math.isfinite(value):
                raise InputError(f"The coefficient of {term!r} must be a number, not {value!r}.")
    terms = dict.fromkeys(
        _OF_COLUMN.sub("", str(term)) for model in models for term in model if term != INTERCEPT
    )
    return parse_formula("~ " + " + ".join(["1", *terms]), response=False)


def vector_of(model: Mapping[str, float], design: Design) -> Floats:
    """The coefficients in the order of the design's columns. Those not given are zero."""
    if design.memory.keys() - {ORIGIN}:
        raise InputError(
            "scale(), poly() and bs() take their centres from events, and there are none yet. "
            "Write the arithmetic out, as in I((income - 60) / 25)."
        )
    spans = {_factors(t): design.term_columns[t.label] for t in design.formula.terms}
    given = {0: model[INTERCEPT]}
    for text in (text for text in model if text != INTERCEPT):
        if _OF_COLUMN.search(text):
            require_choice("A coefficient's name", text, design.columns)
            given[design.columns.index(text)] = model[text]
            continue
        terms = parse_formula(f"~ {text}", response=False).terms
        columns = [column for term in terms for column in spans.get(_factors(term), ())]
        if len(columns) != 1 or any(f.text in design.classes for f in terms[0].factors):
            raise InputError(
                f"The term {text!r} does not make just one column of numbers. Give each "
                "coefficient a term of its own, such as a:b, I(land_use == 'Industrial') or "
                "season(date)[sin]."
            )
        if columns[0] in given:
            raise InputError(f"The term {text!r} has two coefficients. Give it once.")
        given[columns[0]] = model[text]
    return np.array([given.get(column, 0.0) for column in range(len(design.columns))], float)


def _factors(term: Term) -> frozenset[str]:
    return frozenset(factor.text for factor in term.factors)
