"""A design in space and time, each of whose columns is a function of place times one of time."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Bools, Floats
from geoppp.basics.errors import InputError
from geoppp.models.formulas import design as designs
from geoppp.models.formulas.design import Design
from geoppp.models.formulas.expressions import Expression
from geoppp.models.formulas.parsing import Formula, Term
from geoppp.models.formulas.time_terms import ORIGIN


def factors_of(term: Term, *, time: bool) -> Term:
    """The term's factors that are functions of time, or else its others."""
    return Term(tuple(factor for factor in term.factors if bool(factor.time_functions) == time))


def without_time(formula: Formula) -> Formula:
    return formula.keeping(t.label for t in formula.terms if not factors_of(t, time=True).factors)


def require_separable(formula: Formula) -> None:
    for factor in (factor for term in formula.terms for factor in term.factors):
        if factor.time_functions and len(factor.names) > 1:
            raise InputError(
                f"{factor.text!r} mixes a date with another name inside one function. Write a "
                "product of a place and a time with * or :, as in treated * trend(date)."
            )


@dataclass(frozen=True, eq=False)
class Products:
    """Takes the k columns of a design apart."""

    design: Design

    @classmethod
    def learn(
        cls,
        formula: Formula,
        places: pd.DataFrame,
        times: pd.DataFrame,
        events: pd.DataFrame,
        origin: float,
    ) -> "Products":
        """For every pair of a row of ``places`` and one of ``times``. ``events`` set any knots."""
        memory: dict[str, Any] = {ORIGIN: origin}
        designs.factor_values(formula, events, memory, None)
        values = designs.factor_values(_side(formula, False), places, memory, "places")
        values |= designs.factor_values(_side(formula, True), times, memory, "days")
        classes = designs.classes_in(values)
        designs.require_workable(formula, values, classes, len(places), "places and days")
        first = {text: _rows(value, [0]) for text, value in values.items()}
        _, columns, spans = designs.encode_factors(formula, first, classes, 1)
        return cls(Design(formula, columns, spans, classes, memory, designs.several_in(values)))

    def require_full_rank(self, of_places: Floats, of_times: Floats) -> None:
        columns = self.design.columns
        designs.require_defined(of_places, columns, "places")
        designs.require_defined(of_times, columns, "days")
        left, right = designs.triangle_of(of_places), designs.triangle_of(of_times)
        pairs = np.vstack([left * row for row in right] + [np.zeros((len(columns),) * 2)])
        designs.require_full_rank(pairs, columns, "places and days")

    def of_places(self, data: pd.DataFrame) -> Floats:
        """The part (n, k) of each column that depends on the place; 1 if none does."""
        return self._part(data, False)

    def of_times(self, data: pd.DataFrame) -> Floats:
        """Likewise for the time. A row is NaN in a year that the fit never saw."""
        return self._part(data, True)

    @cached_property
    def timed(self) -> Bools:
        """Which columns (k,) depend on time."""
        return self._having(True)

    @cached_property
    def crossed(self) -> Bools:
        """Which columns (k,) depend on both time and place."""
        return self.timed & self._having(False)

    def term_of(self, column: int | np.integer) -> Term:
        spans = self.design.term_columns
        return next(term for term in self.design.formula.terms if column in spans[term.label])

    def _having(self, time: bool) -> Bools:
        depends = np.zeros(len(self.design.columns), bool)
        for term in self.design.formula.terms:
            columns = self.design.term_columns[term.label]
            depends[columns] = bool(factors_of(term, time=time).factors)
        return depends

    def _part(self, data: pd.DataFrame, time: bool) -> Floats:
        design = self.design
        values = designs.factor_values(_side(design.formula, time), data, design.memory, None)
        matrix = np.ones((len(data), len(design.columns)))
        for term in design.formula.terms:
            for factor in factors_of(term, time=time).factors:
                value = values[factor.text]
                if isinstance(value, pd.Categorical):
                    value = value.set_categories(design.classes[factor.text])
                for column in design.term_columns[term.label]:
                    matrix[:, column] *= _picked(value, self._picks[column, factor.text])
        return matrix

    @cached_property
    def _picks(self) -> dict[tuple[int, str], list[int]]:
        """For a column and a factor, which of the factor's classes or columns it is made of.

        formulaic decides the contrasts, so it is shown every combination within each term.
        """
        design, picks = self.design, {}
        factors = {f.text: f for term in design.formula.terms for f in term.factors}
        options = {text: self._options(factor) for text, factor in factors.items()}
        for term in design.formula.terms:
            texts = [factor.text for factor in term.factors]
            rows = np.array([*itertools.product(*(range(len(options[text])) for text in texts))])
            chosen = dict.fromkeys(options, 0 * rows[:, 0]) | dict(zip(texts, rows.T, strict=True))
            values = {text: _rows(options[text], chosen[text]) for text in options}
            matrix = designs.encode_factors(design.formula, values, design.classes, len(rows))[0]
            for column, text in itertools.product(design.term_columns[term.label], texts):
                picks[column, text] = sorted(set(chosen[text][matrix[:, column] != 0]))
        return picks

    def _options(self, factor: Expression) -> Any:
        """A row for each of its classes or columns, in which that one alone is 1."""
        if classes := self.design.classes.get(factor.text):
            return pd.Categorical(classes, classes)
        keys = self.design.several.get(factor.text)
        return np.ones(1) if keys is None else dict(zip(keys, np.eye(len(keys)), strict=True))


def _side(formula: Formula, time: bool) -> Formula:
    return replace(formula, terms=tuple(factors_of(term, time=time) for term in formula.terms))


def _picked(value: Any, picks: list[int]) -> Floats:
    if isinstance(value, pd.Categorical):
        return np.append(np.isin(np.arange(len(value.categories)), picks), np.nan)[value.codes]
    return list(value.values())[picks[0]] if isinstance(value, Mapping) else value


def _rows(value: Any, rows: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: np.asarray(column)[rows] for key, column in value.items()}
    return value[rows]
