"""Backward selection on Wald tests, and the record of how a fit's terms were chosen."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd

from geoppp.basics import progress
from geoppp.basics.errors import InputError, is_number, listed
from geoppp.basics.text import p_text
from geoppp.models.formulas import hierarchy
from geoppp.models.results.text import aligned, decimals
from geoppp.output.content import Layer, Picture, Section, Table

if TYPE_CHECKING:
    from geoppp.models.fit import Fit

AnyFit = TypeVar("AnyFit", bound="Fit")
CAUTION = (
    "The terms were chosen on these same events, so the intervals and p-values are optimistic."
)


@dataclass(frozen=True, eq=False)
class Choice:
    """One round of choosing terms. ``table`` has a row for each term that was a candidate."""

    name: str  # of its table in a GeoPackage, and of its key in JSON
    title: str
    method: str  # a sentence
    table: pd.DataFrame
    settings: Mapping[str, object]
    pictures: tuple[Picture, ...] = ()

    @property
    def outcome(self) -> str:
        removed = self.table["term"][~self.table["kept"]]
        return f"{self.title} removed {listed(removed, most=30) if len(removed) else 'no term'}."


@dataclass(frozen=True, eq=False)
class Selection:
    """How a fit's terms were chosen, in the form that ``include=`` takes."""

    choices: tuple[Choice, ...]

    @property
    def notes(self) -> tuple[str, ...]:
        return (*(f"{choice.method} {choice.outcome}" for choice in self.choices), CAUTION)

    @property
    def settings(self) -> dict[str, object]:
        return {name: dict(choice.settings) for name, choice in self._named.items()}

    def summary(self) -> str:
        parts = [[choice.title, *_lines(choice.table)] for choice in self.choices]
        return "\n\n".join("\n".join(lines) for lines in parts)

    @property
    def _named(self) -> dict[str, Choice]:
        """By name; a second round of one kind is numbered."""
        names = [choice.name for choice in self.choices]
        return {
            f"{name}_{index + 1}" if name in names[:index] else name: choice
            for index, (name, choice) in enumerate(zip(names, self.choices, strict=True))
        }

    def _json(self) -> dict[str, Any]:
        return {name: choice.table for name, choice in self._named.items()}

    def _layers(self) -> list[Layer]:
        return [Table(name, choice.table, choice.title) for name, choice in self._named.items()]

    def _sections(self) -> list[Section]:
        return [
            Section(
                c.title, [f"{c.method} {c.outcome}", Table(c.name, c.table), *c.pictures, CAUTION]
            )
            for c in self.choices
        ]


def select(fit: AnyFit, level: float, keep: str | Iterable[str]) -> AnyFit:
    """Remove the least significant term that no other builds on, refit, and repeat."""
    require_share("level= (--select-level)", level, closed=False)
    formula = fit._design.formula
    if fit._selection and len(hierarchy.kept_terms(formula, keep)) == len(formula.terms):
        return fit  # an earlier round left nothing to remove
    forced, current = forced_terms(fit, keep), fit
    rows: list[tuple[str, bool, object]] = []  # term, whether it is kept, and its last test
    while True:
        formula = current._design.formula
        progress.report("Selecting terms", len(rows) / len(fit._design.formula.terms))
        tests = {label: current.test(label) for label in hierarchy.removable(formula, forced)}
        worst = max(tests, key=lambda label: tests[label].p_value, default=None)
        if worst is None or tests[worst].p_value <= level:
            break
        rows.append((worst, False, tests[worst]))
        current = current._refit(hierarchy.without(formula, worst))
    rows += [(term.label, True, tests.get(term.label)) for term in formula.terms]
    table = pd.DataFrame([row[:2] for row in rows], columns=["term", "kept"])
    for column in ("statistic", "df", "p_value"):
        table[column] = [getattr(test, column, np.nan) for *_, test in rows]
    method = f"Terms were removed one at a time while a Wald test gave p above {level:g}."
    if fit._uncertainty.settings["se"] == "poisson":
        method += " The tests took events for independent, so clustering keeps too many terms."
    settings = {"from": fit._design.formula.text, "level": float(level), "keep": forced}
    choice = Choice(
        "selection", "Backward selection", method, table.astype({"df": "Int64"}), settings
    )
    return recorded(fit, current, choice)


def forced_terms(fit: "Fit", keep: str | Iterable[str]) -> list[str]:
    """The labels of the terms that must stay. Some must be left to choose from."""
    formula = fit._design.formula
    forced = hierarchy.kept_terms(formula, keep)
    if len(forced) == len(formula.terms):
        reason = "keep= (--keep) holds every term of" if forced else "there is no term in"
        raise InputError(f"There is nothing to choose from: {reason} {formula.text!r}.")
    return forced


def recorded(original: "Fit", result: AnyFit, choice: Choice) -> AnyFit:
    """``result``, knowing that ``choice`` made it from ``original``."""
    earlier = original._selection.choices if original._selection else ()
    return replace(result, _selection=Selection((*earlier, choice)))


def require_share(name: str, value: object, *, closed: bool) -> None:
    if not is_number(value) or not (0 < value < 1 or (closed and value == 1)):
        most = "at most 1" if closed else "below 1"
        raise InputError(f"{name} must be above 0 and {most}, not {value!r}.")


def _lines(table: pd.DataFrame) -> list[str]:
    formats: dict[str, Any] = {
        "term": str,
        "kept": lambda kept: "yes" if kept else "no",
        "df": str,
        "p_value": p_text,
    }
    columns = [
        [
            name,
            *(
                "" if pd.isna(value) else formats.get(name, decimals)(value)
                for value in table[name]
            ),
        ]
        for name in table
    ]
    return aligned(list(zip(*columns, strict=True)))
