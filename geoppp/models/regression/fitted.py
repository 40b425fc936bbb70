"""A solved regression with its standard errors: what the checks and the writers work from."""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Generic, Self, TypeVar

import geopandas as gpd
import pandas as pd

from geoppp import se
from geoppp.basics.progress import report
from geoppp.models.formulas.parsing import Formula
from geoppp.models.regression.block_errors import block_uncertainty
from geoppp.models.regression.history import Round, Selection
from geoppp.models.regression.methods import Method
from geoppp.models.regression.placebo import placebo_uncertainty
from geoppp.models.regression.solution import Solution
from geoppp.models.results.surface import Surface
from geoppp.notes.note import Note, distinct
from geoppp.stats.core.estimating import Uncertainty
from geoppp.stats.core.inference import coefficient_table

Model = TypeVar("Model", bound=Solution, covariant=True)


def uncertainty_of(solution: Solution, method: Method | None) -> Uncertainty:
    """By ``method``, which suits the model. None is "auto"."""
    method = method or solution.default_errors
    if isinstance(method, se.Poisson):
        label = "Poisson, which takes events to be independent"
        return Uncertainty(solution.poisson, label, settings={"se": "poisson"})
    return solution.errors(method, partial(_in_space, method))


def _in_space(method: Method, solution: Solution) -> Uncertainty:
    if isinstance(method, se.Placebo):
        return placebo_uncertainty(solution, method)
    if isinstance(method, se.Jackknife | se.Subsampling):
        return block_uncertainty(solution, method)
    return solution.own_errors(method)


@dataclass(frozen=True, eq=False)
class Fitted(Generic[Model]):
    solution: Model
    se: Method | None  # as it was asked for
    uncertainty: Uncertainty
    selection: Selection | None = None  # how the terms were chosen, if they were

    @classmethod
    def of(cls, solution: Model, method: Method | None) -> Self:  # type: ignore[misc]
        return cls(solution, method, uncertainty_of(solution, method))

    def with_se(self, method: Method | None) -> Self:
        return replace(self, se=method, uncertainty=uncertainty_of(self.solution, method))

    def refit(self, formula: Formula) -> Self:
        """With some of the terms, and the same choice of errors."""
        return replace(self, solution=self.solution.refit(formula)).with_se(self.se)

    def after(self, choosing: Round) -> Self:
        """Knowing that one more round of choosing terms led to it."""
        earlier = self.selection.rounds if self.selection else ()
        return replace(self, selection=Selection((*earlier, choosing)))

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
        return pd.DataFrame({**model.labels, **table}, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        names = self.solution.names
        return pd.DataFrame(self.uncertainty.covariance, names, names, copy=True)

    @property
    def notes(self) -> tuple[Note, ...]:
        model = self.solution
        notes = [*model.study.notes, *model.sampler.notes, *model.design.notes]
        notes += model.sampler.code_notes(self.formula.bare_names, model.event_data)
        notes += [*model.notes, *self.uncertainty.notes]
        return distinct([*notes, *(self.selection.notes if self.selection else ())])

    @property
    def settings(self) -> dict[str, object]:
        """Every choice, made by the user or from the data, as plain JSON values."""
        return {
            "model": self.solution.wording.model,
            "formula": self.formula.text,
            "crs": self.solution.study.frame.description,
            **self.solution.settings,
            **self.uncertainty.settings,
            **(self.selection.settings if self.selection else {}),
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
