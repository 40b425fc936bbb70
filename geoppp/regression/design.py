"""The design matrix of a formula, in space or in space and time."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser import types as parsed

from geoppp._util.arrays import Bools, Floats
from geoppp._util.errors import FitError, InputError, listed
from geoppp._util.limits import MAX_TERMS, require_room
from geoppp._util.notes import Note
from geoppp.regression.expressions import ORIGIN, Expression
from geoppp.regression.formula import INTERCEPT, Formula, Term

COLLINEAR = 1e-6  # the share of a column that the earlier ones must leave; well above rounding


@dataclass(frozen=True, eq=False)
class Design:
    """A formula with the classes, centres and knots that it learned. It has q columns."""

    formula: Formula
    columns: tuple[str, ...]  # the first is the intercept
    term_columns: Mapping[str, range]  # by the label of each term, the intercept's too
    classes: Mapping[str, tuple[str, ...]]  # of each categorical factor; the first is its base
    memory: dict[str, Any]
    basis_keys: Mapping[str, tuple[Any, ...]]  # of each factor that makes several columns
    part_of: tuple["Design", Bools] | None = None  # a whole design, and which columns these are

    @classmethod
    def learn(
        cls,
        formula: Formula,
        data: pd.DataFrame,
        unit: str = "events",
        events: pd.DataFrame | None = None,
    ) -> tuple["Design", Floats]:
        """The design and its matrix (n, q), from data with no missing value.

        ``unit`` is the plural noun for the rows, for messages. If the rows are not the events,
        ``events`` gives the centres and knots, so that those do not change with a grid.
        """
        memory: dict[str, Any] = {}
        values = _factor_values(formula, data, memory, unit)
        if events is not None and memory:
            memory = {}
            _factor_values(formula, events, memory, None)
            values = _factor_values(formula, data, memory, unit)
        classes = _classes_in(values)
        if events is not None and classes:
            classes = _rebased(formula, classes, _factor_values(formula, events, memory, None))
        _require_workable(formula, values, classes, len(data), unit)
        matrix, columns, term_columns = _encode_factors(formula, values, classes, len(data))
        _require_defined(matrix, columns, unit)
        require_full_rank(matrix, columns, unit)
        return cls(formula, columns, term_columns, classes, memory, _basis_keys(values)), matrix

    def matrix(self, data: pd.DataFrame) -> Floats:
        """The matrix (n, q) for other data.

        A row is NaN where a covariate is missing, is outside a function's domain, or is of a
        class that the fit never saw.
        """
        if self.part_of:
            return self.part_of[0].matrix(data)[:, self.part_of[1]]
        if not len(data):
            return np.empty((0, len(self.columns)))
        require_room(len(data), len(self.columns), "places", copies=2)
        values = _factor_values(self.formula, data, self.memory, None)
        unusable = data[list(self.formula.names)].isna().any(axis=1).to_numpy()
        for text, value in values.items():
            if isinstance(value, pd.Categorical) != (text in self.classes):
                kind = "classes" if text in self.classes else "numbers"
                raise InputError(f"{text!r} must hold {kind} here too, as it did in the fit.")
            if text in self.classes:
                unusable = unusable | ~value.isin(self.classes[text])
        matrix = _encode_factors(self.formula, values, self.classes, len(data))[0]
        matrix[unusable | ~np.isfinite(matrix).all(axis=1)] = np.nan
        return matrix

    def only(self, kept: Bools) -> "Design":
        """With some of the columns. A term may be left with none."""
        before = np.append(0, np.cumsum(kept))
        spans = {t: range(before[s.start], before[s.stop]) for t, s in self.term_columns.items()}
        columns = tuple(itertools.compress(self.columns, kept))
        return replace(self, columns=columns, term_columns=spans, part_of=(self, kept))

    @property
    def notes(self) -> tuple[Note, ...]:
        return tuple(
            Note("base_class", term=text, base=names[0]) for text, names in self.classes.items()
        )


def _factor_values(
    formula: Formula, data: pd.DataFrame, memory: dict[str, Any], unit: str | None
) -> dict[str, Any]:
    factors, data = {factor.text: factor for factor in formula.factors}, formula.values(data)
    return {text: factor.evaluate(data, memory, unit) for text, factor in factors.items()}


def _classes_in(values: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    return {
        text: tuple(value.remove_unused_categories().categories)
        for text, value in values.items()
        if isinstance(value, pd.Categorical)
    }


def _rebased(
    formula: Formula, classes: dict[str, tuple[str, ...]], at_events: Mapping[str, Any]
) -> dict[str, tuple[str, ...]]:
    """With each factor's base the first class that has events in the most cells of its terms.

    A ratio to a class with no events would be infinite.
    """
    filled = {text: pd.Series(0, names) for text, names in classes.items()}
    for term in formula.terms:
        values = {factor.text: at_events[factor.text] for factor in term.factors}
        if texts := [text for text in values if text in classes]:
            cells = pd.DataFrame({t: v for t, v in values.items() if _is_discrete(v)})
            cells = cells.drop_duplicates()
            for text in texts:
                filled[text] += cells[text].value_counts().reindex(classes[text])
    bases = {text: str(counts.idxmax()) for text, counts in filled.items()}
    return {text: tuple(dict.fromkeys([bases[text], *names])) for text, names in classes.items()}


def _is_discrete(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return bool(np.isin(value, (0, 1)).all())
    return isinstance(value, pd.Categorical)


def _basis_keys(values: Mapping[str, Any]) -> dict[str, tuple[Any, ...]]:
    return {text: tuple(value) for text, value in values.items() if isinstance(value, Mapping)}


def _encode_factors(
    formula: Formula, values: dict[str, Any], classes: Mapping[str, tuple[str, ...]], rows: int
) -> tuple[Floats, tuple[str, ...], dict[str, range]]:
    """Have formulaic form the products and contrasts of factors that are already worked out."""
    context = {
        text: pd.Series(value.set_categories(classes[text])) if text in classes else value
        for text, value in values.items()
    }
    terms = [parsed.Term([parsed.Factor("1", eval_method="literal")])] + [
        parsed.Term([parsed.Factor(factor.text, eval_method="lookup") for factor in term.factors])
        for term in formula.terms
    ]
    encoded = formulaic.SimpleFormula(terms, _ordering="none").get_model_matrix(
        pd.DataFrame(index=range(rows)), context=context, output="numpy", na_action="ignore"
    )
    spec = encoded.model_spec
    labels = [INTERCEPT, *(term.label for term in formula.terms)]
    spans = [range(span.start, span.stop) for span in spec.term_slices.values()]
    matrix = np.ascontiguousarray(encoded.__wrapped__, dtype=float)
    return matrix, tuple(spec.column_names), dict(zip(labels, spans, strict=True))


def _require_workable(
    formula: Formula,
    values: dict[str, Any],
    classes: Mapping[str, tuple[str, ...]],
    rows: int,
    unit: str,
) -> None:
    if INTERCEPT in values:
        raise InputError(f"A covariate cannot be called {INTERCEPT!r}. Write I({INTERCEPT}).")
    widths = {text: len(keys) for text, keys in _basis_keys(values).items()}
    for text, names in classes.items():
        if len(names) < 2:
            raise FitError(f"{text!r} is {listed(names)} at all the {unit}. Remove it.")
        widths[text] = len(names) - 1
    sizes = {t.label: prod(widths.get(f.text, 1) for f in t.factors) for t in formula.terms}
    columns = 1 + sum(sizes.values())
    if columns > MAX_TERMS:
        widest = max(sizes, key=sizes.__getitem__)
        raise InputError(
            f"The formula makes {columns:,} columns, past the limit of {MAX_TERMS}; {widest!r} "
            f"makes {sizes[widest]:,} of them. Is it an identifier, or numbers stored as text?"
        )
    require_room(rows, columns, unit)


def _require_defined(matrix: Floats, columns: tuple[str, ...], unit: str) -> None:
    undefined = (~np.isfinite(matrix)).sum(axis=0)
    if undefined.any():
        raise InputError(
            f"The term {columns[undefined.argmax()]!r} is infinite or undefined at "
            f"{undefined.max():,} of {len(matrix):,} {unit}. Look for a division by zero."
        )


def _qr_triangle(matrix: Floats) -> Floats:
    """R of its QR decomposition."""
    blocks = np.array_split(matrix, len(matrix) // 4096 + 1)
    return np.asarray(np.linalg.qr(np.vstack([np.linalg.qr(block, "r") for block in blocks]), "r"))


def require_full_rank(matrix: Floats, columns: tuple[str, ...], unit: str) -> None:
    """Name the first column that the earlier ones explain, and those that explain it."""
    if len(matrix) < len(columns):
        raise FitError(f"{len(matrix)} {unit} are too few for {len(columns)} terms.")
    triangle = _qr_triangle(matrix)
    norms = np.linalg.norm(triangle, axis=0)
    if (is_explained := np.abs(np.diag(triangle)) <= COLLINEAR * norms).any():
        index = int(is_explained.argmax())
        weights = np.linalg.solve(triangle[:index, :index], triangle[:index, index])
        involved = np.flatnonzero(np.abs(weights) * norms[:index] > 1e-4 * norms[index])
        if not (others := [columns[other] for other in involved if other]):
            raise FitError(
                f"The term {columns[index]!r} is the same, or almost, at all the {unit}, so it is "
                "collinear with the intercept. Remove it, or use scale() if it does vary."
            )
        raise FitError(
            f"The term {columns[index]!r} is collinear with {listed(others)}: their effects "
            "cannot be told apart. Remove one of them."
        )


def factors_of(term: Term, *, time: bool) -> Term:
    """The term's factors that are functions of time, or else its others."""
    return Term(tuple(factor for factor in term.factors if bool(factor.time_functions) == time))


def without_time(formula: Formula) -> Formula:
    return formula.keeping(t.label for t in formula.terms if not factors_of(t, time=True).factors)


def require_separable(formula: Formula) -> None:
    for factor in formula.factors:
        if factor.time_functions and len(factor.names) > 1:
            raise InputError(
                f"{factor.text!r} mixes a date with another name inside one function. Write a "
                "product of a place and a time with * or :, as in treated * trend(date)."
            )


@dataclass(frozen=True, eq=False)
class Products:
    """A design whose k columns are each a function of place times a function of time."""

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
        at_events = _factor_values(formula, events, memory, None)
        values = _factor_values(_side(formula, False), places, memory, "places")
        values |= _factor_values(_side(formula, True), times, memory, "days")
        classes = _rebased(formula, _classes_in(values), at_events)
        _require_workable(formula, values, classes, len(places) + len(times), "places and days")
        first = {text: _rows(value, [0]) for text, value in values.items()}
        _, columns, spans = _encode_factors(formula, first, classes, 1)
        return cls(Design(formula, columns, spans, classes, memory, _basis_keys(values)))

    def require_full_rank(self, of_places: Floats, of_times: Floats) -> None:
        columns = self.design.columns
        _require_defined(of_places, columns, "places")
        _require_defined(of_times, columns, "days")
        left, right = _qr_triangle(of_places), _qr_triangle(of_times)
        pairs = np.vstack([left * row for row in right] + [np.zeros((len(columns),) * 2)])
        require_full_rank(pairs, columns, "places and days")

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
        if design.part_of:
            return Products(design.part_of[0])._part(data, time)[:, design.part_of[1]]
        values = _factor_values(_side(design.formula, time), data, design.memory, None)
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
        options = {factor.text: self._options(factor) for factor in design.formula.factors}
        for term in design.formula.terms:
            texts = [factor.text for factor in term.factors]
            rows = np.array([*itertools.product(*(range(len(options[text])) for text in texts))])
            chosen = dict.fromkeys(options, 0 * rows[:, 0]) | dict(zip(texts, rows.T, strict=True))
            values = {text: _rows(options[text], chosen[text]) for text in options}
            matrix = _encode_factors(design.formula, values, design.classes, len(rows))[0]
            for column, text in itertools.product(design.term_columns[term.label], texts):
                picks[column, text] = sorted(set(chosen[text][matrix[:, column] != 0]))
        return picks

    def _options(self, factor: Expression) -> Any:
        """A row for each of its classes or columns, in which that one alone is 1."""
        if classes := self.design.classes.get(factor.text):
            return pd.Categorical(classes, classes)
        keys = self.design.basis_keys.get(factor.text)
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
