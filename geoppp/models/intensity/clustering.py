"""The clustering of the events about the composite likelihood fit."""

import math
from dataclasses import asdict, dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from geoppp.basics import progress
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, require_positive, suggest
from geoppp.gis.quadrature.cell_size import MOST_BOX_CELLS
from geoppp.gis.study.study import Study
from geoppp.notes.note import Note
from geoppp.stats.clustering.contrast import SHAPES
from geoppp.stats.clustering.count_covariance import CellCorrelation, CountCovariance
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

FEWEST_CELLS = 2000  # in the window; by trial, fewer hide the shapes of its polygons from g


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
) -> tuple[int, tuple[Note, ...]]:
    """Into how many a side the cells asked for must be cut to measure clustering, with a note."""
    require_positive("cell_size", cell_size)
    assert study.window is not None
    west, south, east, north = study.window.bounds
    finest = math.sqrt((east - west) * (north - south) / MOST_BOX_CELLS)
    coarsest = max(math.sqrt(study.window.area / FEWEST_CELLS), finest)
    if cell_size is None or cell_size <= coarsest:
        return 1, ()
    if isinstance(pcf, PairCorrelation):
        return 1, (Note("cells_coarse_for_pcf", size=cell_size),) if is_clustered(pcf) else ()
    division = math.ceil(cell_size / coarsest)
    return division, (Note("cells_divided", size=cell_size, finer=cell_size / division),)


@dataclass(frozen=True, eq=False)
class ClusteringFit:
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
        progress.report("Measuring K")
        return MeasuredK.of(self._floored, self._sites, self.equation.events.place)

    @property
    def is_masked(self) -> bool:
        """Whether the events lie on too few sites for a pair correlation to be fitted."""
        return self._corrected is None

    @property
    def corrected(self) -> Clustering:
        """With what the fit absorbed put back, for the errors. It settles the family."""
        return self._corrected or Clustering(INDEPENDENT, np.zeros(len(self.pieces.cell)))

    @cached_property
    def by_contrast(self) -> Clustering:
        """The minimum-contrast fit in that family."""
        pcf = self.corrected.pcf
        if self.is_fixed or not is_clustered(pcf) or self._is_beyond_k:
            return self.corrected
        usual = self.measured.fit((pcf.family, pcf.nu))
        return Clustering.of(usual, self._floored, self._repeat_power)

    @cached_property
    def counts(self) -> CountCovariance:
        """V at the composite likelihood's means, which gives the other methods their weights."""
        return self.covariance(self.equation.expected, self.by_contrast)

    def covariance(self, mean: Floats, clustering: Clustering) -> CountCovariance:
        pcf = clustering.pcf
        return CountCovariance(self.pieces, mean, pcf, clustering.repeats, self._correlations)

    @cached_property
    def _correlations(self) -> dict[PairCorrelation, CellCorrelation]:
        return {}

    @cached_property
    def _corrected(self) -> Clustering | None:
        choice = self.choice
        if isinstance(choice, PairCorrelation):
            nugget = choice.nugget * self.pieces.crowding
            return Clustering(choice, nugget * self.equation.expected / self.pieces.area)
        curve = self._curve
        progress.report("Fitting the pair correlation")
        shapes = SHAPES if choice == "auto" else [(choice, 0.5 if choice == "matern" else None)]
        return fit_corrected(curve, self.equation.design, self._repeat_power, shapes)

    @property
    def _is_beyond_k(self) -> bool:
        """Whether K stops short of the clustering's scale, as in a thin or crowded window."""
        pcf = self.corrected.pcf
        return bool(pcf.variance) and self._floored.k_range < pcf.scale / 2

    @cached_property
    def _sites(self) -> Sites:
        return Sites.of(self.xy)

    @cached_property
    def _curve(self) -> ResidualCurve:
        progress.report("Measuring the clustering")
        weighting = Weighting.even(self.pieces, self.equation.expected)
        return ResidualCurve.of(weighting, self._sites, self.equation.events.place)

    @cached_property
    def _floored(self) -> Weighting:
        return Weighting.floored(self.pieces, self.equation.expected, self.equation.events.place)

    @cached_property
    def _repeat_power(self) -> float:
        intensity = (self.equation.expected / self.pieces.area)[self.equation.events.place]
        return repeat_power(intensity, self._sites.others_at_site())

    @property
    def notes(self) -> tuple[Note, ...]:
        if self.is_fixed:
            return ()
        if self.is_masked:
            return (Note("too_few_sites_for_pcf", reason=self.masking),)
        if not is_clustered(self.corrected.pcf):
            return (*self._curve.notes, Note("no_clustering"))
        pcf = self.by_contrast.pcf
        note = Note("pcf_fitted", pcf=pcf)
        if self.choice == "auto":
            note = Note("pcf_family_chosen", family=pcf.family)
        if self._is_beyond_k:
            return (note, Note("k_too_short", reach=self._floored.k_range), *self._curve.notes)
        return (note, *(self.measured.notes or self._curve.notes))

    @property
    def masking(self) -> Note:
        """Why `is_masked` leaves no pair correlation."""
        return Note("events_masked", events=len(self.xy), sites=len(self._sites.xy))

    @property
    def settings(self) -> dict[str, object]:
        pcf = asdict(self.by_contrast.pcf)
        named = {f"pcf_{name}": value for name, value in pcf.items() if name != "family"}
        return {"pcf": pcf["family"], **named, "pcf_fitted": not self.is_fixed}

    def table(self) -> pd.DataFrame:
        """The pair correlation and K by distance, as fitted and as measured."""
        r, k, pcf = self.measured.r, self.measured.k, self.by_contrast.pcf
        half = max(smoothing_distance(len(self.xy) / self.pieces.area.sum()), 2 * r[1])
        if self.pieces.length is not None:
            half = max(half, self.pieces.grid.dx / 2)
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
