"""The face that both kinds of fitted model share."""

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import TYPE_CHECKING, Any, ClassVar, Self

import pandas as pd

from geoppp import se
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import require_choice
from geoppp.models.checks.wald import Hypothesis, WaldTest, wald
from geoppp.models.choosing import Choosing
from geoppp.models.formulas.design import Design
from geoppp.models.formulas.parsing import Formula
from geoppp.models.regression.methods import Method, resolve_method
from geoppp.models.results.surface import Surface
from geoppp.models.results.text import Summarised, coefficient_lines, summary_text
from geoppp.stats.core.estimating import EstimatingEquation, Uncertainty
from geoppp.stats.core.inference import coefficient_table

if TYPE_CHECKING:
    from geopandas import GeoDataFrame
    from matplotlib.figure import Figure

    from geoppp.gis.covariates.sampler import Sampler
    from geoppp.gis.reading.layers import Source
    from geoppp.gis.study.study import Study
    from geoppp.models.checks.backward import Selection
    from geoppp.models.checks.effects import Effects


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit(Choosing, Summarised):
    """A fitted model with k coefficients. It never changes: each table is a fresh copy."""

    _model: ClassVar[str]  # "multitype" or "intensity"

    _study: "Study"  # holds only the events that were used
    _sampler: "Sampler"
    _design: Design
    _estimate: Floats  # (k,)
    _equation: EstimatingEquation
    _poisson: Floats  # (k, k): the covariance if events were independent
    _se: Method | None  # as it was asked for; None is "auto"
    _uncertainty: Uncertainty
    _seed: int
    _model_notes: tuple[str, ...] = ()  # all but those of the study, sampler, design and errors
    _selection: "Selection | None" = None  # how the terms were chosen, if they were

    @property
    def coefficients(self) -> pd.DataFrame:
        """Estimates with their errors, p-values and 95% intervals; ``ratio`` is exp(estimate).

        >>> list(fit.coefficients.columns[:5])
        ['type', 'term', 'estimate', 'se', 'se_poisson']
        """
        errors = self._uncertainty
        numbers = coefficient_table(
            self._estimate, errors.covariance, errors.degrees, self._poisson
        )
        return pd.DataFrame({**self._labels, **numbers}, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates, in the order of `coefficients`.

        >>> list(fit.covariance.columns[:2])
        ['Assault: Intercept', 'Assault: log(income)']
        """
        return pd.DataFrame(self._uncertainty.covariance, self._names, self._names, copy=True)

    @property
    def n_events(self) -> int:
        """The number of events that the fit used.

        >>> fit.n_events
        3660
        """
        return len(self._study.xy)

    @property
    def notes(self) -> list[str]:
        """Everything that was left out, with its reason, and every automatic choice.

        >>> any("UTM zone 16N" in note for note in fit.notes)
        True
        """
        parts = (self._study, self._sampler, self._design)
        notes = [note for part in parts for note in part.notes]
        notes += self._sampler.code_notes(self._design.formula.bare_names, self._event_data)
        notes += [*self._model_notes, *self._uncertainty.notes]
        return list(dict.fromkeys([*notes, *(self._selection.notes if self._selection else ())]))

    def summary(self) -> str:
        """The coefficient table as text, with the notes.

        >>> print(fit.summary())
        Multitype regression of 3,660 events...
        """
        return summary_text(*self._summary_parts(), self.notes)

    def with_se(self, se: str | Method) -> Self:
        """The same fit with other standard errors. Nothing is refitted.

        >>> table = fit.with_se("poisson").coefficients
        >>> bool((table.se == table.se_poisson).all())
        True
        """
        method = resolve_method(se, self._model)
        return replace(self, _se=method, _uncertainty=self._errors(method))

    def test(self, hypothesis: Hypothesis) -> WaldTest:
        """A Wald test, with the fit's standard errors, as ``statistic``, ``df`` and ``p_value``.

        ``hypothesis`` is a term or covariate, all of whose coefficients are said to be zero; a
        linear equation in the names of `covariance`; a list of those, tested together; or a
        matrix of contrasts. An equation in bare terms is said to hold for every type.

        >>> fit.test("log(income)").df
        3
        >>> fit.test("Robbery: renters = Assault: renters").df
        1
        """
        return wald(self, hypothesis)

    def compare_se(self, by: str = "method") -> pd.DataFrame:
        """Every standard error that applies, side by side; or, ``by="block-size"``, the jackknife's
        at a range of block sizes.

        >>> table = fit.compare_se()
        >>> "jackknife" in table and len(table) == len(fit.coefficients)
        True
        """
        from geoppp.models.checks.compare_errors import ErrorComparison

        require_choice("by", by, ("method", "block-size"))
        comparison = ErrorComparison(self)
        return comparison.by_method if by == "method" else comparison.by_block_size

    def effect(self, names: str | Sequence[str] | None = None) -> "Effects":
        """Predictions, with 95% bands, as each covariate varies and the others stay typical.

        The result has ``table``, ``plot()`` and ``summary()``. By default it has every covariate.

        >>> curve = fit.effect("income").table.query("type == 'Assault'")
        >>> bool(curve.estimate.is_monotonic_decreasing)
        True
        """
        from geoppp.models.checks.effects import effects

        return effects(self, names)

    def plot(self, kind: str = "coefficients") -> "Figure":
        """A matplotlib figure.

        ``kind`` is "coefficients", "pcf", "residuals", "surface", "effects", "errors" or
        "block-size".

        >>> fit.plot("residuals").savefig("residuals.png")
        """
        from geoppp.models.presenting.plots import plot

        return plot(self, kind)

    def to_geopackage(
        self,
        path: str | PathLike[str],
        *,
        zones: "Source | None" = None,
        events: bool = True,
        include: Iterable[Any] = (),
        overwrite: bool = False,
    ) -> list[str]:
        """Write the residuals, surfaces and tables as styled layers, and return their names.

        ``events=False`` leaves out the layer of event locations. ``include`` adds the results of
        checks, such as those of `effect` and `cross_validate`, or "errors" for `compare_se`.

        >>> "residuals" in fit.to_geopackage("result.gpkg")
        True
        """
        from geoppp.models.presenting.files import write_files

        return write_files(
            self, geopackage=path, zones=zones, events=events, include=include, overwrite=overwrite
        )[0]

    def to_html(
        self,
        path: str | PathLike[str],
        *,
        zones: "Source | None" = None,
        include: Iterable[Any] = (),
        overwrite: bool = False,
    ) -> None:
        """Write a report in one file that needs no network and shows no event's location.

        >>> fit.to_html("report.html")
        """
        from geoppp.models.presenting.files import write_files

        write_files(self, report=path, zones=zones, include=include, overwrite=overwrite)

    @property
    @abstractmethod
    def pcf(self) -> Any: ...

    @abstractmethod
    def predict(self, points: "Source") -> "GeoDataFrame": ...

    @abstractmethod
    def surface(self) -> Surface: ...

    @abstractmethod
    def residuals(self, zones: "Source | None" = None) -> "GeoDataFrame": ...

    @abstractmethod
    def _pcf_errors(self, method: se.PCF | se.PCFRatios | None) -> Uncertainty:
        """By the model's own sandwich. For None, by the jackknife where that cannot be had."""

    @abstractmethod
    def _refit(self, formula: Formula) -> Self:
        """The fit of some of the terms to the same events, with the same choice of errors."""

    @abstractmethod
    def _response(self, matrix: Floats) -> dict[str, Floats]:
        """What rows (n, q) of the design predict, by name, each with _se, _low and _high."""

    @property
    @abstractmethod
    def _event_data(self) -> pd.DataFrame:
        """The covariates at the events that were used."""

    @property
    @abstractmethod
    def _heading(self) -> list[str]:
        """The first lines of the summary."""

    @property
    @abstractmethod
    def _model_settings(self) -> Mapping[str, object]: ...

    def _errors(self, method: Method | None) -> Uncertainty:
        """The uncertainty by ``method``, which suits the model. It may not read `_uncertainty`."""
        if isinstance(method, se.Poisson):
            label = "Poisson, which takes events to be independent"
            return Uncertainty(self._poisson, label, settings={"se": "poisson"})
        if method is None or isinstance(method, se.PCF | se.PCFRatios):
            return self._pcf_errors(method)
        from geoppp.models.regression.block_errors import resampled_uncertainty

        return resampled_uncertainty(self, method)

    def _pcf_table(self) -> pd.DataFrame:
        """The pair correlation by distance, for the GeoPackage and the plot."""
        return self.pcf

    @property
    def _response_label(self) -> str:
        """What `_response` gives, for an axis."""
        if self._model == "multitype":
            return "Probability"
        exposure = self._model_settings["exposure"]
        return f"Events per unit of {exposure}" if exposure else "Events per km²"

    @property
    def _labels(self) -> dict[str, list[str]]:
        """The columns that say what each coefficient is."""
        return {"term": list(self._design.columns)}

    @property
    def _names(self) -> list[str]:
        return [": ".join(parts) for parts in zip(*self._labels.values(), strict=True)]

    @property
    def _settings(self) -> dict[str, object]:
        """Every choice, made by the user or from the data, as plain JSON values."""
        return {
            "model": self._model,
            "formula": self._design.formula.text,
            "crs": self._study.frame.description,
            **self._model_settings,
            **self._uncertainty.settings,
            **(self._selection.settings if self._selection else {}),
            "seed": self._seed,
        }

    def _summary_parts(self) -> tuple[list[str], list[str]]:
        heading = [
            *self._heading,
            f"Formula: {self._design.formula.text}",
            f"Standard errors: {self._uncertainty.label}",
        ]
        ratio = "odds ratio" if self._model == "multitype" else "rate ratio"
        body = coefficient_lines(self.coefficients, ratio)
        if self._selection is None:
            return heading, body
        from geoppp.models.checks.backward import CAUTION

        return [*heading, CAUTION], [*body, "", self._selection.summary()]
