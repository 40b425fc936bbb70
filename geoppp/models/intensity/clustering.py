"""The composite likelihood fit that every method starts from, and the clustering about it."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geoppp.basics import progress
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, counted, require_positive, suggest
from geoppp.gis.quadrature.cell_size import MOST_BOX_CELLS
from geoppp.gis.study.study import Study
from geoppp.stats.clustering.contrast import SHAPES
from geoppp.stats.clustering.count_covariance import CountCovariance
from geoppp.stats.clustering.fitting import Clustering, MeasuredK, fit_corrected, repeat_power
from geoppp.stats.clustering.k_function import ring_correlation, smoothing_distance
from geoppp.stats.clustering.pair_correlation import (
    FAMILIES,
    INDEPENDENT,
    PairCorrelation,
    excess,
    is_clustered,
)
from geoppp.stats.clustering.residual_k import ResidualCurve
from geoppp.stats.clustering.weighting import Weighting
from geoppp.stats.core.cell_parts import CellParts
from geoppp.stats.core.sites import Sites
from geoppp.stats.intensity.equation import IntensityEquation

FEWEST_CELLS = 2000  # in the window; fewer hide the shapes of its polygons from g
NO_CLUSTERING = (
    "The events show no clustering beyond what the formula explains, so they are taken to be "
    "independent: the estimates and the default errors are Poisson's."
)


def require_pcf(pcf: object) -> None:
    """Refuse what ``pcf=`` cannot be."""
    choices = ["auto", *FAMILIES]
    if isinstance(pcf, str) and pcf not in choices:
        raise InputError(f"There is no pair correlation called {pcf!r}. {suggest(pcf, choices)}")
    if not isinstance(pcf, str | PairCorrelation):
        raise InputError(
            f"pcf must be 'auto', a family such as 'thomas' or a geoppp.PairCorrelation, "
            f"not {pcf!r}."
        )


def divide_cells(
    study: Study, cell_size: float | None, pcf: str | PairCorrelation
) -> tuple[int, tuple[str, ...]]:
    """Into how many a side the cells asked for must be cut to measure clustering, with a note."""
    require_positive("cell_size", cell_size)
    assert study.window is not None
    west, south, east, north = study.window.bounds
    finest = math.sqrt((east - west) * (north - south) / MOST_BOX_CELLS)
    coarsest = max(math.sqrt(study.window.area / FEWEST_CELLS), finest)
    if cell_size is None or cell_size <= coarsest:
        return 1, ()
    if isinstance(pcf, PairCorrelation):
        note = (
            f"Cells of {cell_size:,g} m are coarse for this window. The standard errors are too "
            "small if the clustering and the covariates both vary within a cell."
        )
        return 1, (note,) * is_clustered(pcf)
    division = math.ceil(cell_size / coarsest)
    return division, (
        f"Cells of {cell_size:,g} m are too coarse to measure clustering, so the fit cut them "
        f"into cells of {cell_size / division:,.4g} m. The surface has the cells that were asked "
        "for.",
    )


@dataclass(frozen=True, eq=False)
class FirstStep:
    """The clustering is measured and fitted only when something asks for it, and then once."""

    pieces: CellParts
    xy: Floats  # (n, 2) the events
    equation: IntensityEquation  # of the composite likelihood
    choice: str | PairCorrelation  # as pcf= gave it

    @property
    def is_fixed(self) -> bool:
        return isinstance(self.choice, PairCorrelation)

    @cached_property
    def measured(self) -> MeasuredK:
        return MeasuredK.of(self._floored, self._sites, self.equation.event_piece)

    @property
    def is_masked(self) -> bool:
        """Whether the events lie on too few sites for a pair correlation to be fitted."""
        return self._restored is None

    @property
    def restored(self) -> Clustering:
        """The clustering that the standard errors take. It settles the family too."""
        return self._restored or Clustering(INDEPENDENT, np.zeros(len(self.pieces.cell)))

    @cached_property
    def clustering(self) -> Clustering:
        """The minimum-contrast fit in that family."""
        pcf = self.restored.pcf
        if self.is_fixed or not is_clustered(pcf) or self._is_beyond_k:
            return self.restored
        usual = self.measured.fit((pcf.family, pcf.nu))
        return Clustering.of(usual, self._floored, self._repeat_power)

    @cached_property
    def counts(self) -> CountCovariance:
        """V at this step's means, from which the weighted methods take their weights."""
        return self.covariance(self.equation.expected, self.clustering)

    def covariance(self, mean: Floats, clustering: Clustering) -> CountCovariance:
        return CountCovariance(self.pieces, mean, clustering.pcf, clustering.repeats)

    @cached_property
    def _restored(self) -> Clustering | None:
        choice = self.choice
        if isinstance(choice, PairCorrelation):
            return Clustering(choice, choice.nugget * self.equation.expected / self.pieces.area)
        curve = self._curve
        progress.report("Fitting the pair correlation")
        shapes = SHAPES if choice == "auto" else [(choice, 0.5 if choice == "matern" else None)]
        return fit_corrected(curve, self.equation.design, self._repeat_power, shapes)

    @property
    def _is_beyond_k(self) -> bool:
        """Whether K stops short of the clustering's scale, as in a thin or crowded window."""
        pcf = self.restored.pcf
        return bool(pcf.variance) and self._floored.k_range < pcf.scale / 2

    @cached_property
    def _sites(self) -> Sites:
        return Sites.of(self.xy)

    @cached_property
    def _curve(self) -> ResidualCurve:
        weighting = Weighting.even(self.pieces, self.equation.expected)
        return ResidualCurve.of(weighting, self._sites, self.equation.event_piece)

    @cached_property
    def _floored(self) -> Weighting:
        return Weighting.floored(self.pieces, self.equation.expected, self.equation.event_piece)

    @cached_property
    def _repeat_power(self) -> float:
        intensity = (self.equation.expected / self.pieces.area)[self.equation.event_piece]
        return repeat_power(intensity, self._sites.others_at_site())

    @property
    def notes(self) -> tuple[str, ...]:
        if self.is_fixed:
            return ()
        if self.is_masked:
            return (
                f"The {len(self.xy):,} events lie on only {counted(len(self._sites.xy), 'site')}, "
                "as when they are moved to a grid or to the centres of zones, so no pair "
                "correlation can be fitted. The estimates are those of method='cl', and any "
                "simulations take the events to be independent.",
            )
        if not is_clustered(self.restored.pcf):
            return (*self._curve.notes, NO_CLUSTERING)
        pcf = self.clustering.pcf
        found = f"The fitted pair correlation is {pcf}."
        if self.choice == "auto":
            found = f"Of the four families of pair correlation, {pcf.family!r} fits best: {pcf}."
        if self._is_beyond_k:
            short = (
                f"K reaches only {self._floored.k_range:,.0f} m here, short of the clustering, so "
                "the pair correlation was fitted to the residuals alone."
            )
            return (found, short, *self._curve.notes)
        return (found, *(self.measured.notes or self._curve.notes))

    @property
    def settings(self) -> dict[str, object]:
        pcf = asdict(self.clustering.pcf)
        named = {f"pcf_{name}": value for name, value in pcf.items() if name != "family"}
        return {"pcf": pcf["family"], **named, "pcf_fitted": not self.is_fixed}

    def table(self) -> pd.DataFrame:
        """The pair correlation and K by distance, as fitted and as measured."""
        r, k, pcf = self.measured.r, self.measured.k, self.clustering.pcf
        half = max(smoothing_distance(len(self.xy) / self.pieces.area.sum()), 2 * r[1])
        inner, outer = (r - half).clip(0), (r + half).clip(max=r[-1])
        measured = ring_correlation(inner, outer, np.interp(inner, r, k), np.interp(outer, r, k))
        poisson = math.pi * r**2
        return pd.DataFrame(
            {
                "r": r,
                "g": pcf(r),
                "g_empirical": measured,
                "k": k,
                "k_fitted": poisson + excess(pcf, r),
                "k_poisson": poisson,
            }
        )
