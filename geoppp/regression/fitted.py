"""A solved regression with its standard errors, and the record of how its terms were chosen."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp import se
from geoppp._util.errors import FitError
from geoppp._util.notes import Note, distinct
from geoppp._util.progress import report
from geoppp._util.text import joined, p_text
from geoppp.io.content import Picture, Section, SectionPart, Table
from geoppp.regression.design import Design
from geoppp.regression.error_methods import Method
from geoppp.regression.errors import block_uncertainty, placebo_uncertainty
from geoppp.regression.formula import Formula, Reach
from geoppp.regression.solution import Solution
from geoppp.report.record import Report, aligned, decimals
from geoppp.space.zones import Surface
from geoppp.stats.estimating import Uncertainty, coefficient_table, critical_value

CAUTION = Note("selected_on_same_events")
Model = TypeVar("Model", bound=Solution, covariant=True)


@dataclass(frozen=True, eq=False)
class Round:
    """One round of choosing terms. ``table`` has a row for each term that was a candidate."""

    name: str  # of its table in a GeoPackage, and of its key in JSON
    title: str
    method: Note
    table: pd.DataFrame
    settings: Mapping[str, object]
    pictures: tuple[Picture, ...] = ()

    @property
    def note(self) -> Note:
        if removed := list(self.table["term"][~self.table["kept"]]):
            return Note("terms_removed", method=self.method, title=self.title, terms=removed)
        return Note("no_term_removed", method=self.method, title=self.title)

    @property
    def lines(self) -> list[str]:
        formats: dict[str, Callable[[Any], str]] = {"term": str, "df": str, "p_value": p_text}
        formats["kept"] = lambda kept: "yes" if kept else "no"
        columns = [
            [name, *("" if pd.isna(v) else formats.get(name, decimals)(v) for v in values)]
            for name, values in self.table.items()
        ]
        return ["", self.title, *aligned(list(zip(*columns, strict=True)))]

    @property
    def report(self) -> Report:
        """Without the note and the lines, which the fit's summary has."""
        parts: list[SectionPart] = [self.note, Table(self.name, self.table), *self.pictures]
        return Report(
            json=lambda: {self.name: self.table},
            layers=lambda: [Table(self.name, self.table, self.title)],
            sections=lambda: [Section(self.title, [*parts, CAUTION])],
        )


def uncertainty_of(solution: Solution, method: Method | None) -> Uncertainty:
    """By ``method``, which suits the model. None is "auto"."""
    if solution.empty:
        return solution.empty.errors(uncertainty_of(solution.estimated, method))
    method = method or solution.default_errors
    if isinstance(method, se.Poisson):
        label = "Poisson, which takes events to be independent"
        errors = Uncertainty(solution.poisson, label, settings={"se": "poisson"})
    else:
        errors = solution.errors(method, partial(_in_space, method))
    return _allowing_for_radii(errors, solution.design)


def _allowing_for_radii(errors: Uncertainty, design: Design) -> Uncertainty:
    factors, reaches = np.ones(len(design.columns)), design.formula.reaches
    for term in design.formula.terms:
        for name in reaches.keys() & term.names:
            factors[design.term_columns[term.label]] *= reaches[name].widening
    factors = np.resize(factors, len(errors.covariance))
    return replace(errors, covariance=errors.covariance * np.outer(factors, factors))


def _in_space(method: Method, solution: Solution) -> Uncertainty:
    if isinstance(method, se.Placebo):
        return placebo_uncertainty(solution, method)
    if isinstance(method, se.Jackknife | se.Subsampling):
        return block_uncertainty(solution, method)
    return solution.model_errors(method)


@dataclass(frozen=True, eq=False)
class Fitted(Generic[Model]):
    solution: Model
    se: Method | None  # as it was asked for
    uncertainty: Uncertainty
    selection: tuple[Round, ...] = ()  # how the terms were chosen, if they were

    @classmethod
    def of(cls, solution: Model, method: Method | None) -> Self:  # type: ignore[misc]
        solution = solution.under(method)
        return cls(solution, method, uncertainty_of(solution, method))

    def with_se(self, method: Method | None) -> Self:
        return replace(self.of(self.solution, method), selection=self.selection)

    def refit(self, formula: Formula) -> Self:
        """With some of the terms, and the same choice of errors."""
        return replace(self, solution=self.solution.refit(formula)).with_se(self.se)

    def after(self, choosing: Round) -> Self:
        """With one more round of choosing terms. A second round of one kind is numbered."""
        if any(each.name == choosing.name for each in self.selection):
            choosing = replace(choosing, name=f"{choosing.name}_{len(self.selection) + 1}")
        return replace(self, selection=(*self.selection, choosing))

    @property
    def formula(self) -> Formula:
        return self.solution.design.formula

    @property
    def is_poisson(self) -> bool:
        return self.uncertainty.settings["se"] == "poisson"

    @property
    def coefficients(self) -> pd.DataFrame:
        model, errors = self.solution, self.uncertainty
        table = coefficient_table(model.estimate, errors.covariance, errors.degrees, model.poisson)
        frame = pd.DataFrame({**model.labels, **table}, copy=True)
        if math.isfinite(errors.events):
            down, up = errors.margins(table["ci_high"][0] - model.estimate[0])
            ends = model.estimate[0] + np.array([-down, up])
            frame.loc[0, ["ci_low", "ci_high"]] = ends
            frame.loc[0, ["ratio_low", "ratio_high"]] = np.exp(ends.clip(max=700))
        frame = model.empty.marked(frame) if model.empty else frame
        if self.composite is not None:
            frame[["estimate_cl", "se_cl"]] = self.composite.coefficients[["estimate", "se"]]
        return frame

    @cached_property
    def composite(self) -> "Fitted | None":
        """The fit by composite likelihood, to set beside the default one."""
        if self.se is not None or (solution := self.solution.composite) is None:
            return None
        try:
            errors = uncertainty_of(solution, None) if self.has_field else self.uncertainty
        except FitError:
            errors = Uncertainty(np.nan * solution.poisson, "")
        return Fitted(solution, se.Placebo(), errors)

    @property
    def has_field(self) -> bool:
        """Whether the estimates are those of a latent field."""
        return self.solution.settings.get("method") == "field"

    @property
    def radii(self) -> pd.DataFrame:
        reaches = {name: reach.table for name, reach in self._reaches.items()}
        table = pd.concat(reaches or {"": Reach((1.0,), (1.0,)).table[:0]}, names=["covariate"])
        return table.reset_index(0).reset_index(drop=True)

    @property
    def covariance(self) -> pd.DataFrame:
        names, estimated = self.solution.names, self.solution.estimated.names
        table = pd.DataFrame(self.uncertainty.covariance, names, names, copy=True)
        return table.loc[estimated, estimated].reindex_like(table) if self.solution.empty else table

    @property
    def notes(self) -> tuple[Note, ...]:
        model = self.solution
        notes = [*model.study.notes, *model.sampler.notes, *model.design.notes]
        notes += model.sampler.code_notes(self.formula.bare_names, model.event_data)
        notes += [*model.notes, *self.uncertainty.notes, *(each.note for each in self.selection)]
        for name, reach in self._reaches.items():
            if len(reach.radii) > 1:
                among = joined([f"{each:,g}" for each in reach.radii])
                notes.append(Note("radius_chosen", name=name, radius=reach.radius, among=among))
        if differing := self._differing_terms:
            notes.append(Note("field_differs", terms=differing))
        return distinct([*notes, CAUTION] if self.selection else notes)

    @property
    def _reaches(self) -> dict[str, Reach]:
        """Of the `Near` covariates that the terms read."""
        return {n: r for n, r in self.formula.reaches.items() if n in self.formula.names}

    @property
    def _differing_terms(self) -> list[str]:
        """Those whose two estimates differ by more than chance, by Hausman's test."""
        if not self.has_field:
            return []
        table = self.coefficients[1:]
        variance = np.fmax(table["se_cl"] ** 2 - table["se"] ** 2, table["se"] ** 2)
        gap = (table["estimate"] - table["estimate_cl"]).abs()
        return list(table["term"][gap > critical_value() * np.sqrt(variance)])

    @property
    def settings(self) -> dict[str, object]:
        """Every choice, made by the user or from the data, as plain JSON values."""
        radii = {name: reach.radius for name, reach in self._reaches.items()}
        return {
            "model": self.solution.wording.model,
            "formula": self.formula.text,
            "crs": self.solution.study.frame.description,
            **({"radii": radii} if radii else {}),
            **self.solution.settings,
            **self.uncertainty.settings,
            **{each.name: dict(each.settings) for each in self.selection},
            "seed": self.solution.seed,
        }

    @cached_property
    def window_residuals(self) -> gpd.GeoDataFrame:
        """In the window's own polygons. Each output shares this table, so none may change it."""
        report("Working out the residuals")
        return self.solution.residuals(self.uncertainty, None)

    @cached_property
    def usual_surface(self) -> Surface:
        """On the usual cells, and shared likewise."""
        report("Working out the maps")
        return self.solution.surface(self.uncertainty)
