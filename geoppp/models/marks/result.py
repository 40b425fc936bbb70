"""The result of a bootstrap of marks."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import counted
from geoppp.models.marks.data import Marks
from geoppp.models.results.references import LOCAL_BOOTSTRAP
from geoppp.models.results.report import Report
from geoppp.models.results.result import Request, Saved
from geoppp.models.results.text import coefficient_lines
from geoppp.output.content import (
    Figure,
    Layer,
    Picture,
    Section,
    SectionPart,
    Table,
    caution_section,
    finding_section,
    methods_section,
)
from geoppp.output.drawings.plots import Curve, CurvePlot, IntervalPlot, Panel
from geoppp.output.figures.figure import as_figure
from geoppp.output.numbers import significant
from geoppp.stats.core.estimating import Uncertainty
from geoppp.stats.core.inference import coefficient_table, critical_value
from geoppp.stats.marks.block_size import Trial

METHODS_TEXT = (
    "Means were resampled in blocks (Garner and Politis, 2016), and intervals use t quantiles on "
    "the effective number of blocks. The marks are taken to have one mean throughout, and not to "
    "affect where or when events occur."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class MarkMeans(Saved):
    """Means of marks, or functions of them, with bootstrap errors, from `bootstrap_marks`.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> means = geoppp.bootstrap_marks(city / "incidents.csv", "loss", replicates=200)
    >>> print(means.summary())
    Means of marks at 3,660 events, resampled in space...
    >>> print(means.notes[1])
    The block size was chosen from the data...
    >>> means.n_events, means.replicates.shape, means.covariance.shape
    (3660, (200, 1), (1, 1))
    >>> list(means.coefficients)
    ['term', 'estimate', 'se', 'ci_low', 'ci_high']
    >>> means.plot().savefig("block-size.png")
    >>> means.to_geopackage("marks.gpkg")
    ['coefficients', 'covariance', 'block_sizes', 'run', ...]
    >>> means.to_html("marks.html")
    """

    _marks: Marks
    _terms: tuple[str, ...]
    _estimate: Floats  # (r,)
    _independent: Floats  # (r,) the errors if marks were independent
    _draws: Floats  # (replicates, r)
    _trials: tuple[Trial, ...]
    _uncertainty: Uncertainty

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each ``term``'s ``estimate``, ``se`` and 95% interval, ``ci_low`` to ``ci_high``."""
        errors = self._uncertainty
        numbers = coefficient_table(self._estimate, errors.covariance, errors.degrees)
        return pd.DataFrame({"term": self._terms, **numbers}, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the estimates."""
        terms = list(self._terms)
        return pd.DataFrame(self._uncertainty.covariance, terms, terms, copy=True)

    @property
    def replicates(self) -> pd.DataFrame:
        """The estimates in each replicate, with no correction."""
        return pd.DataFrame(self._draws, columns=list(self._terms), copy=True)

    @property
    def n_events(self) -> int:
        """The number of events that were used."""
        return len(self._marks.xy)

    def plot(self) -> Figure:
        """Draw each standard error against the block size.

        Returns
        -------
        matplotlib.figure.Figure
            A panel for each term. Its curve should level off.
        """
        return as_figure(self._block_size_plot())

    def _block_size_plot(self) -> CurvePlot:
        panels = []
        for index, (term, rows) in enumerate(self._block_sizes().groupby("term", sort=False)):
            sizes, level = rows["block_size"].to_numpy(), np.ones(len(rows))
            curves = [
                Curve("corrected", sizes, rows["se_corrected"].to_numpy()),
                Curve("uncorrected", sizes, rows["se"].to_numpy()),
                Curve("if independent", sizes, level * self._independent[index], dashed=True),
            ]
            label = f"Block size ({self._marks.unit})"
            panels.append(Panel(str(term), curves, label, "Standard error", 0.0))
        return CurvePlot(panels)

    def _report(self, request: Request) -> Report:
        marks, errors = self._marks, self._uncertainty
        return Report(
            self._heading,
            coefficient_lines(self.coefficients),
            errors.notes,
            json=lambda: {"coefficients": self.coefficients},
            layers=self._layers,
            sections=self._sections,
            title="Means of marks",
            model="marks",
            n_events=self.n_events,
            inputs=marks.inputs,
            paths=marks.paths,
            settings={"model": "marks", "columns": list(marks.columns), **errors.settings},
        )

    @property
    def _heading(self) -> list[str]:
        along = f"time, by {self._marks.time!r}" if self._marks.time else "space"
        return [
            f"Means of marks at {counted(self.n_events, 'event')}, resampled in {along}",
            f"Standard errors: {self._uncertainty.label}",
        ]

    def _block_sizes(self) -> pd.DataFrame:
        rows = [
            (term, trial.size, trial.blocks, variance**0.5, (variance * inflation) ** 0.5)
            for trial in self._trials
            for term, variance, inflation in zip(
                self._terms, trial.variance, trial.inflation, strict=True
            )
        ]
        return pd.DataFrame(rows, columns=["term", "block_size", "blocks", "se", "se_corrected"])

    def _layers(self) -> list[Layer]:
        covariance = self.covariance.reset_index(names="term", allow_duplicates=True)
        return [
            Table("coefficients", self.coefficients, "Estimates with 95% intervals"),
            Table("covariance", covariance, "Covariance of the estimates"),
            Table("block_sizes", self._block_sizes(), "Standard errors at each block size tried"),
        ]

    def _sections(self) -> list[Section]:
        table = self.coefficients.assign(independent=self._independent)
        for name in ("estimate", "ci_low", "ci_high"):
            table[name] = list(map(significant, table[name], table["se"]))
        what, errors = self._heading
        means = {column: f"The mean of {column}" for column in self._marks.columns}
        sentences = [
            f"{means.get(row.term, row.term)} is {row.estimate} (95% interval {row.ci_low} to "
            f"{row.ci_high})."
            for row in table.itertuples()
        ]
        reading = (
            f"{what}. Events that are near one another often have similar values, so they say "
            "less about the mean than independent ones would. The intervals allow for that."
        )
        estimates: list[SectionPart] = [
            Picture(self._interval_plot, "Read the blue intervals."),
            Table("coefficients", table, headings={"independent": "Error if independent"}),
        ]
        by_size = Picture(
            self._block_size_plot,
            "The error grows with the block size until blocks hold all the dependence. If the "
            "corrected curve is still rising at the right, the interval may be too narrow.",
        )
        return [
            finding_section(*sentences),
            caution_section(reading),
            Section("Estimates", estimates, role="lead"),
            methods_section("Methods", f"{METHODS_TEXT} {errors}.", LOCAL_BOOTSTRAP),
            Section("Errors by block size", [by_size], role="appendix"),
        ]

    def _interval_plot(self) -> IntervalPlot:
        names = {"term": "panel", "ci_low": "low", "ci_high": "high"}
        own = self.coefficients.rename(columns=names).assign(
            row="", series="Allowing for dependence"
        )
        margin = critical_value() * self._independent
        ends = {"low": self._estimate - margin, "high": self._estimate + margin}
        table = pd.concat([own, own.assign(series="As if events were independent", **ends)])
        return IntervalPlot(table, "Estimate and 95% interval", zero=False)
