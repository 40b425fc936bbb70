"""The scan of a fitted intensity: clusters that its covariates do not explain."""

import math
from functools import partial

import numpy as np
import shapely

from geoppp.basics.arrays import Floats, Ints, sum_by
from geoppp.basics.errors import counted
from geoppp.gis.study.study import Study
from geoppp.models.scans.answer import answer
from geoppp.models.scans.poisson import SPATIAL_SCAN
from geoppp.models.scans.question import Question, ScanOptions, ScanWording
from geoppp.models.scans.result import Scan
from geoppp.models.scans.rows import Locations, noted
from geoppp.notes.note import Note
from geoppp.stats.clustering.fitting import Clustering
from geoppp.stats.core.cell_parts import CellParts
from geoppp.stats.intensity.equation import IntensityEquation
from geoppp.stats.scans.clustered import CellField, ClusteredCases
from geoppp.stats.scans.nulls import poisson_cases
from geoppp.stats.scans.tally import CaseSets

MOST_SCANNED_CELLS = 2500  # a budget of time
_CLASSICAL = "the covariates explained all the variation, and events were independent"


def scan_fitted_points(
    study: Study,
    pieces: CellParts,
    equation: IntensityEquation,
    clustering: Clustering | None,
    options: ScanOptions,
) -> Scan:
    """On squares made of the fit's cells. ``clustering`` is None if none could be fitted."""
    assert study.window is not None
    step = max(1, math.floor(math.sqrt(len(np.unique(pieces.cell)) / MOST_SCANNED_CELLS)))
    while len(np.unique(pieces.coarsened(step).cell)) > MOST_SCANNED_CELLS:
        step += 1
    squares = pieces.coarsened(step)
    grid, (cells, of_piece) = squares.grid, np.unique(squares.cell, return_inverse=True)
    mean, xy = equation.expected.clip(1e-300), grid.centres(cells)
    expected = sum_by(of_piece, mean)

    def averaged(values: Floats) -> Floats:
        return sum_by(of_piece, values * mean[:, None]) / expected[:, None]

    counts = sum_by(of_piece, equation.counts)
    totals = IntensityEquation.of_counts(
        xy, averaged(equation.design), expected * counts.sum() / mean.sum(), counts
    )
    if clustering is None:
        null, how = ClusteredCases.measured(totals), _measured("cell")
    else:
        pcf, repeats = clustering.pcf, averaged(clustering.repeats[:, None])[:, 0]
        null = ClusteredCases(
            totals, CellField.of(grid, cells, pcf) if pcf.variance else None, repeats
        )
        how = "events clustered all over the map as much as the fit found"
    half = np.array([grid.dx, grid.dy]) / 2
    shapes = shapely.box(*(xy - half).T, *(xy + half).T)
    study = noted(study, Note("scan_on_cells", cells=len(cells), size=grid.dx))
    return answer(_question(study, Locations(xy, shapes, "cell"), null, how), options)


def scan_fitted_counts(study: Study, equation: IntensityEquation, options: ScanOptions) -> Scan:
    """On the count polygons, which are the study's window."""
    assert study.window is not None
    locations, null = (
        Locations.of_polygons(study.window.polygons),
        ClusteredCases.measured(equation),
    )
    return answer(_question(study, locations, null, _measured("polygon")), options)


def _measured(noun: str) -> str:
    return f"counts varied all over the map as much as these {noun}s' do, and neighbours as alike"


def _question(study: Study, locations: Locations, null: ClusteredCases, how: str) -> Question:
    cases: Ints = null.equation.counts.astype(np.int64)
    share, total = null.equation.expected / null.equation.expected.sum(), int(cases.sum())
    is_clustered = null.field or null.log_variance or null.repeats.any()
    if is_clustered:
        study = noted(study, Note("scan_clustering_absorbs"))
    else:
        how = "events clustered as the fit says, which is not at all"
    title = f"Scan of {counted(total, 'event')} for clusters that the fit does not explain"
    return Question(
        study=study,
        locations=locations,
        share=share,
        cases=cases,
        observed=CaseSets(cases[:, None]),
        null=partial(poisson_cases, share, total),
        clustered=null if is_clustered else None,
        wording=ScanWording(title, "event", "the expected events", _CLASSICAL, SPATIAL_SCAN, how),
        settings={"model": "Poisson", "expected": "from the fit"},
    )
