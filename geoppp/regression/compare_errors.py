"""Every standard error that suits a fit, side by side, and the error against the block size."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geoppp import se
from geoppp._util.errors import FitError, InputError
from geoppp._util.grid import longer_side
from geoppp._util.notes import Note
from geoppp.io.content import Bullets, Picture, Section, Table
from geoppp.regression.error_methods import METHODS, NEED_POINTS, SUITED, Method
from geoppp.regression.errors import MIN_BLOCKS
from geoppp.regression.fitted import Fitted, uncertainty_of
from geoppp.regression.solution import Solution
from geoppp.report.drawings import Curve, CurvePlot, IntervalPlot, Panel
from geoppp.report.record import Report, aligned, decimals
from geoppp.report.result import Request
from geoppp.stats import subsampling as jackknife
from geoppp.stats.estimating import Uncertainty, coefficient_table
from geoppp.stats.subsampling import MIN_EFFECTIVE_BLOCKS
from geoppp.stats.tiling import Tiling

# What one figure can show.
COMPARED_SIZES = 8
MAX_COMPARED_BLOCKS = 1000
MAX_PANELS = 24


@dataclass(frozen=True, eq=False)
class ErrorComparison:
    """The tables, plots and report section. Each part is worked out when it is first used."""

    fit: Fitted

    @classmethod
    def of(cls, fit: Fitted) -> "ErrorComparison":
        """Of the coefficients that have errors, which those of empty classes do not."""
        model = fit.solution
        if not model.empty:
            return cls(fit)
        return cls(Fitted(model.estimated, fit.se, uncertainty_of(model.estimated, fit.se)))

    @property
    def _model(self) -> Solution:
        """With the estimates that the papers' errors belong to."""
        return self.fit.solution.under(se.Poisson())

    @cached_property
    def _outcomes(self) -> dict[str, Uncertainty | Note]:
        """By method: its uncertainty, or why it has none. The fit's own keeps its settings."""
        fit, outcomes = self.fit, dict[str, Uncertainty | Note]()
        known = {each.uncertainty.settings.get("se"): each for each in (fit.composite, fit) if each}
        if "field" in known and not fit.has_field:
            outcomes["field"] = fit.uncertainty
        for name in SUITED[fit.solution.wording.model]:
            if name in NEED_POINTS and not fit.solution.has_points:
                continue
            try:
                errors = (known.get(name) or Fitted.of(self._model, _method(name))).uncertainty
            except (FitError, InputError) as error:
                outcomes[name] = Note("not_compared", method=name, reason=str(error))
            else:
                outcomes[name] = errors
        return outcomes

    @property
    def _errors(self) -> dict[str, Uncertainty]:
        return {name: each for name, each in self._outcomes.items() if not isinstance(each, str)}

    @property
    def _notes(self) -> list[Note]:
        return [each for each in self._outcomes.values() if isinstance(each, Note)]

    @property
    def by_method(self) -> pd.DataFrame:
        """A column for each method. ``attrs["notes"]`` has their settings and any refusal."""
        columns = {name: np.sqrt(np.diag(each.covariance)) for name, each in self._errors.items()}
        table = pd.DataFrame({**self._model.labels, "estimate": self._model.estimate, **columns})
        if self.fit.has_field:
            table[["estimate_field", "field"]] = self.fit.coefficients[["estimate", "se"]]
        table.attrs["notes"] = [*self._labels, *map(str, self._notes)]
        return table

    @cached_property
    def by_block_size(self) -> pd.DataFrame:
        """The jackknife's error and interval for each coefficient, at each of several sizes."""
        model, tables = self._model, []
        for tiling in _tilings(model):
            deletions = jackknife.delete_blocks(model.equation, tiling)
            spread = jackknife.spread(deletions)
            numbers = coefficient_table(model.estimate, spread.covariance, spread.degrees)
            blocks = {"block_size": tiling.size, "blocks": len(deletions.blocks)}
            more = {"degrees": spread.degrees, "se_poisson": np.sqrt(np.diag(model.poisson))}
            tables.append(pd.DataFrame({**model.labels, **blocks, **numbers, **more}))
        return pd.concat(tables, ignore_index=True)

    def method_plot(self) -> IntervalPlot:
        model, tables = self._model, []
        places = {"panel": model.labels["term"], "row": model.labels.get("type", "")}
        each = {name: (model.estimate, errors) for name, errors in self._errors.items()}
        if self.fit.has_field:
            each = {"field": (self.fit.solution.estimate, self.fit.uncertainty), **each}
        for name, (estimate, errors) in each.items():
            numbers = coefficient_table(estimate, errors.covariance, errors.degrees)
            ends = {"low": numbers["ci_low"], "high": numbers["ci_high"]}
            series = {"series": name} | ({} if "type" in model.labels else {"row": name})
            tables.append(pd.DataFrame({**places, **series, "estimate": estimate, **ends}))
        table = _first_terms(pd.concat(tables), "panel")
        if "type" not in model.labels:
            table = table.assign(series="")
        return IntervalPlot(table, "Estimate and 95% interval, by each method")

    def block_size_plot(self) -> CurvePlot:
        table = _first_terms(self.by_block_size, "term")
        table = table.assign(ratio=table.se / table.se_poisson, type=table.get("type", "jackknife"))
        panels = []
        for term, rows in table.groupby("term", sort=False):
            curves = [
                Curve(str(kind), part.block_size.to_numpy(), part.ratio.to_numpy())
                for kind, part in rows.groupby("type", sort=False)
            ]
            labels = ("Block size (m)", "Error over Poisson error")
            panels.append(Panel(str(term), curves, *labels, reference=1, log_x=True))
        return CurvePlot(panels)

    def _report(self, request: Request) -> Report:
        table = self.by_method.drop(columns=list(self._model.labels))
        table = table if self.fit.has_field else table.drop(columns="estimate")
        rows = [
            [name, *map(decimals, row)]
            for name, row in zip(self.fit.solution.names, table.to_numpy(), strict=True)
        ]
        return Report(
            body=["Standard errors by method", *aligned([["", *table], *rows])],
            notes=self._notes,
            json=lambda: {"errors": self.by_method, "errors_by_block_size": self.by_block_size},
            layers=lambda: [
                Table("errors", self.by_method, "Standard errors by each method that applies"),
                Table("errors_by_block_size", self.by_block_size, "Jackknife errors by block size"),
            ],
            sections=self._sections,
        )

    @property
    def _labels(self) -> list[str]:
        return [f"{name}: {errors.label}" for name, errors in self._errors.items()]

    def _sections(self) -> list[Section]:
        parts: list[str | Bullets | Table | Picture] = [
            "The methods rest on different assumptions. A finding that holds under all but the "
            "Poisson errors does not depend on the choice. Poisson errors ignore clustering.",
            Table("errors", self.by_method, "Standard errors by each method that applies."),
            Bullets([*self._labels, *self._notes]),
            Picture(self.method_plot, "The interval for each coefficient, by each method."),
            Picture(
                self.block_size_plot,
                "Jackknife errors rise with the block size until blocks hold whole clusters. The "
                "largest blocks are few, so the right-hand end of each curve is noisy.",
            ),
        ]
        return [Section("Standard errors compared", parts)]


def _method(name: str) -> Method:
    """Its defaults, except that subsampling without overlap would repeat the jackknife."""
    return se.Subsampling(overlap=0.5) if name == "subsampling" else METHODS[name]()


def _tilings(model: Solution) -> list[Tiling]:
    """From small blocks to the largest that the jackknife can use."""
    layout, min_blocks = model.layout, len(model.estimate) + 1
    side = longer_side(layout.bounds) or 1.0
    most, fewest = (
        side / layout.size_for(count)
        for count in (
            max(MAX_COMPARED_BLOCKS, 2 * min_blocks),
            max(MIN_EFFECTIVE_BLOCKS, min_blocks),
        )
    )
    across = np.geomspace(most, fewest, COMPARED_SIZES).round()
    sizes = [size for size in np.unique(side / across) if size >= model.smallest_block]
    tilings = [Tiling.covering(layout.bounds, size) for size in sizes]
    if tilings := [each for each in tilings if each.labels(model.equation.xy)[1] >= MIN_BLOCKS]:
        return tilings
    raise FitError("Too few blocks: the data fill fewer than four, whatever their size.")


def _first_terms(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """The rows of as many terms as one figure can show."""
    return table[table[column].isin(table[column].unique()[:MAX_PANELS])]
