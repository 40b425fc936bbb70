"""A solved intensity model on streets: the same solution, told by segment and per km."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats, sum_by
from geoppp.basics.units import KM
from geoppp.gis.quadrature.streets import StreetQuadrature
from geoppp.gis.streets.edges import middles
from geoppp.models.formulas.parsing import Formula
from geoppp.models.intensity.rates import CountedUnits, FittedPieces
from geoppp.models.intensity.residuals import Shares, residual_columns
from geoppp.models.intensity.solution import IntensitySolution, unit_at
from geoppp.models.results.disclosure import Disclosure
from geoppp.models.segments.concentration import Concentration
from geoppp.models.segments.table import SegmentCounts, SegmentPieces
from geoppp.models.streets import presentation
from geoppp.models.streets.drawing import draw_on_streets
from geoppp.notes.note import Note
from geoppp.output.content import Layer, Picture, Section, VectorLayer
from geoppp.stats.clustering.pair_correlation import PairCorrelation
from geoppp.stats.core.cell_parts import CellParts
from geoppp.stats.core.estimating import Uncertainty

LONGEST_UNIT = 250.0  # a judgement, in metres: the smoothed map cuts a longer segment into parts


@dataclass(frozen=True, eq=False, kw_only=True)
class StreetSolution(IntensitySolution):
    quadrature: StreetQuadrature
    segment_pieces: SegmentPieces = field()
    concentration: Concentration

    @classmethod
    def of(cls, plain: IntensitySolution, like: "StreetSolution | None" = None) -> "StreetSolution":
        """From a solution on a street quadrature. ``like`` is another on the same events."""
        quadrature = plain.quadrature
        assert isinstance(quadrature, StreetQuadrature)
        pieces = like.segment_pieces if like else _segment_pieces(plain, quadrature)
        concentration = like.concentration if like else Concentration.of(pieces.counts, plain.seed)
        own: dict[str, Any] = {
            "wording": presentation.street_wording(plain, pieces.counts, concentration),
            "settings": {
                **plain.settings,
                "cell_size": quadrature.map_grid.dx,
                "clustering_cell_size": quadrature.grid.dx,
                "snap": quadrature.streets.snap,
            },
            "segment_pieces": pieces,
            "tables": (concentration.layer,),
            "notes": (*plain.notes, Note("segments_show_addresses")),
        }
        same = {each.name: getattr(plain, each.name) for each in fields(plain)}
        return cls(**same | own, concentration=concentration)

    def refit(self, formula: Formula) -> "StreetSolution":
        return self.of(super().refit(formula), self)

    @cached_property
    def fitted_pieces(self) -> FittedPieces:
        pieces, grid = self.quadrature, self.quadrature.map_grid
        cells = CellParts(grid, grid.cell_of(pieces.xy), pieces.area, pieces.length)
        return FittedPieces(cells, self.equation.design, pieces.weight, self.equation.expected)

    @cached_property
    def counted_units(self) -> CountedUnits:
        """Segments, with the long ones in equal parts."""
        quadrature, length = self.quadrature, self.quadrature.streets.network.length
        along = middles(quadrature.spans.bounds)[quadrature.span]
        along -= (np.cumsum(length) - length)[quadrature.segment]
        parts = np.ceil(length / LONGEST_UNIT)
        part = np.floor(along * (parts / length)[quadrature.segment]).clip(0)
        unit = np.unique(quadrature.segment + 1j * part, return_inverse=True)[1]
        event, piece, share = quadrature.event_shares()
        return CountedUnits(unit, unit[piece], share, partial(unit_at, quadrature, unit), event)

    def covariates_at(self, xy: Floats) -> tuple[pd.DataFrame, Floats]:
        """Those of the nearest street, which are null if that is too far or was left out."""
        quadrature, points = self.quadrature, self.quadrature.place(xy)
        is_off = points.piece < 0
        data = points.data.mask(pd.Series(is_off), axis=0)
        density = (KM * quadrature.weight / quadrature.length)[points.piece]
        return data, np.where(is_off, np.nan, density)

    def site_sampler(
        self, expected: Floats, pcf: PairCorrelation
    ) -> Callable[[np.random.Generator], Floats]:
        return partial(draw_on_streets, self.quadrature, expected, pcf)

    def segments(self, errors: Uncertainty) -> gpd.GeoDataFrame:
        pieces, counts = self.segment_pieces, self.segment_pieces.counts
        whole = np.arange(len(pieces.segment)), np.ones(len(pieces.segment))
        shares = Shares(pieces.segment, *whole, len(counts.observed))
        found, notes = residual_columns(
            self.equation, self.clustering, errors, counts.observed, shares
        )
        expected = pieces.totals(self.equation.expected)
        columns = {"expected": expected, "intensity": expected / counts.km / self.years}
        if self.exposure is not None:
            exposure = pieces.totals(self.quadrature.weight)
            columns["rate"] = expected / self.years / np.where(exposure > 0, exposure, np.nan)
        return counts.table(
            columns | {name: 1.0 * found[name] for name in ("residual", "z")}, notes
        )

    def own_layers(self, errors: Uncertainty) -> list[Layer]:
        return [self._layer(errors)]

    def own_plots(self, errors: Uncertainty) -> dict[str, Picture]:
        """Without a window, the segments are all the zones that there are."""
        expected, residuals = presentation.street_pictures(
            self.segment_pieces.counts, partial(self._layer, errors), self.unit
        )
        plots = {"surface": expected, "segments": residuals}
        return plots if self.quadrature.streets.has_window else plots | {"residuals": residuals}

    def own_sections(self, errors: Uncertainty, disclosure: Disclosure) -> list[Section]:
        counts, layer = self.segment_pieces.counts, disclosure.layer(self._layer(errors))
        return presentation.street_sections(counts, layer, self.concentration, self.unit)

    def _layer(self, errors: Uncertainty) -> VectorLayer:
        layer = presentation.fit_segment_layer(self.segments(errors), self.exposure)
        return replace(layer, revealing=self.segment_pieces.counts.revealing("residual", "z"))


def _segment_pieces(solution: IntensitySolution, quadrature: StreetQuadrature) -> SegmentPieces:
    segment, count = quadrature.segment, len(quadrature.streets.network.table)
    _, piece, share = quadrature.event_shares()
    observed, length = (
        sum_by(segment[piece], share, count),
        sum_by(segment, quadrature.length, count),
    )
    # The residuals add up to zero against each term, which must not give a hidden count away.
    expected = solution.equation.expected
    terms = sum_by(segment, solution.equation.weights * expected[:, None], count)
    sums = terms / sum_by(segment, expected, count).clip(1e-300)[:, None]
    places = (observed.round(9), length, quadrature.event_position, sums)
    return SegmentPieces(SegmentCounts(solution.study, quadrature.streets, *places), segment)
