"""A solved regression before any standard errors."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Self

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp._util.arrays import Floats
from geoppp._util.notes import Note
from geoppp.io.content import Layer, Picture, Section, Shading, Table, VectorLayer
from geoppp.io.sources import Source
from geoppp.regression.design import Design
from geoppp.regression.empty_classes import EmptyClasses
from geoppp.regression.error_methods import FieldErrors, Method
from geoppp.regression.formula import Formula
from geoppp.report.disclosure import Disclosure
from geoppp.report.rate_unit import RateUnit
from geoppp.report.result import Reporting
from geoppp.space.sampler import Sampler
from geoppp.space.study import Study
from geoppp.space.zones import Surface
from geoppp.stats.estimating import EstimatingEquation, Uncertainty
from geoppp.stats.placebo import Placebos, Regions
from geoppp.stats.prediction import Folds, Likelihood, make_folds
from geoppp.stats.subsampling import Layout

AMPLE_PER_TERM = 10  # events; the usual rule of thumb. A fit with fewer is pointed out


@dataclass(frozen=True, kw_only=True)
class Wording:
    """How summaries, layers, plots and the report speak of one model."""

    model: str  # its name in the ``run`` table
    title: str
    heading: tuple[str, ...]  # the first lines of the summary
    opening: str = ""  # of the findings
    measure: str  # what exp(coefficient) is a ratio of: "odds" or "rate"
    against: str = ""  # what that is compared with, as it follows "odds ratio"
    unit: RateUnit | None = None  # in which rates are shown, if it is rates that are modelled
    response: str  # what `Solution.response` gives, in the unit that is stored
    surfaces: Mapping[str, tuple[str, str]]  # by band, what it is of and its layer's description
    surface_legend: str = ""
    surface_caption: str
    residual_styles: tuple[Shading, ...]
    methods: str
    citation: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Solution(ABC):
    """The k estimates of a model, and the data that they were estimated from."""

    study: Study  # holds only the events that were used
    sampler: Sampler
    event_data: pd.DataFrame  # the covariates at those events
    design: Design
    estimate: Floats  # (k,)
    equation: EstimatingEquation
    poisson: Floats  # (k, k): the covariance if events were independent
    layout: Layout  # the places of `likelihood`, weighted by their information
    smallest_block: float = 0.0  # metres
    default_errors: Method = field(default_factory=FieldErrors)  # what "auto" stands for
    outcomes: tuple[Mapping[str, str], ...] = ({},)  # the labels of what `response` predicts
    labels: Mapping[str, list[str]]  # the columns that say what each coefficient is
    tables: tuple[Table, ...] = ()  # the model's own, for the GeoPackage
    wording: Wording
    settings: Mapping[str, object]
    seed: int
    has_points: bool = True  # or else each row of the study is a polygon or a segment, with a count
    notes: tuple[Note, ...]  # all but those of the study, the sampler and the design
    empty: EmptyClasses | None = None  # the classes whose rate is 0, if there are any

    @property
    def n_events(self) -> int:
        return len(self.study.xy)

    @property
    def names(self) -> list[str]:
        return [": ".join(parts) for parts in zip(*self.labels.values(), strict=True)]

    @property
    def estimated(self) -> "Solution":
        """Without the columns of empty classes, as `equation` is."""
        return self

    @property
    def composite(self) -> "Solution | None":
        """That by composite likelihood, if a latent field was asked for."""
        return None

    def under(self, method: Method | None) -> Self:
        """With the estimates that errors by ``method`` belong to."""
        return self

    def event_terms(self) -> Floats:
        """The sum (n, q) of the terms of the events in each row of the study."""
        return self.design.matrix(self.event_data)

    def finest_terms(self) -> Floats:
        """Those sums by whatever the events are told apart by, which may be finer than a row."""
        return self.event_terms()

    def folds(self, count: int, block_size: float | None, seed: int | None) -> Folds:
        """Folds of the places of `likelihood`."""
        events = self.likelihood(self.design.formula.keeping(()))[1].events
        seed = self.seed if seed is None else seed
        return make_folds(self.layout.xy, events, count, block_size, seed)

    def standard_form(self) -> tuple["Solution", Floats]:
        """The model in coefficients that the user's choices do not change, such as a baseline, and
        the matrix (k, k) that turns them into its own. Only its errors are worked out."""
        return self, np.eye(len(self.estimate))

    def errors(self, method: Method, in_space: Callable[["Solution"], Uncertainty]) -> Uncertainty:
        """By a method that allows for clustering, which ``in_space`` applies to any solution."""
        return in_space(self)

    def model_checks(self, errors: Uncertainty) -> list[Reporting]:
        """What every output includes. Their headings go before the findings on the terms."""
        return []

    def model_layers(self, errors: Uncertainty) -> list[Layer]:
        """What only this model adds to the GeoPackage."""
        return []

    def model_plots(self, errors: Uncertainty) -> dict[str, Picture]:
        """By kind, the plots that this model adds, or draws in its own way."""
        return {}

    def model_sections(self, errors: Uncertainty, disclosure: Disclosure) -> list[Section]:
        """What only this model adds to the report."""
        return []

    @abstractmethod
    def refit(self, formula: Formula) -> Self:
        """The solution for some of the terms, on the same events."""

    @abstractmethod
    def likelihood(self, formula: Formula) -> tuple[Design, Likelihood]:
        """Of a formula on the same data, with terms standardised over the events."""

    @abstractmethod
    def model_errors(self, method: Method | None) -> Uncertainty:
        """By a method that only this model has or, for None, by its usual sandwich."""

    @abstractmethod
    def place_weights(self) -> Floats:
        """How finely the placebos must follow each place of the equation."""

    @abstractmethod
    def placebos(self, regions: Regions, replicates: int) -> list[Placebos]:
        """One for each run of q coefficients."""

    @abstractmethod
    def response(self, matrix: Floats, errors: Uncertainty) -> dict[str, Floats]:
        """What rows (n, q) of the design predict, by name, each with _se, _low and _high."""

    @abstractmethod
    def surface(self, errors: Uncertainty) -> Surface: ...

    @abstractmethod
    def residuals(self, errors: Uncertainty, zones: Source | None) -> gpd.GeoDataFrame: ...

    @abstractmethod
    def event_layer(self, errors: Uncertainty) -> VectorLayer | None: ...

    @abstractmethod
    def pcf_table(self, errors: Uncertainty) -> pd.DataFrame:
        """The pair correlation by distance."""

    @abstractmethod
    def pcf_picture(self, errors: Uncertainty) -> Picture: ...
