"""Sums over a fit's events, with errors that allow for their clustering about its intensity."""

import geopandas as gpd
import numpy as np
import pandas as pd

from geoppp import se
from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, InputError, counted, listed
from geoppp.models.intensity.block_variance import MovedBlocks, sum_uncertainty
from geoppp.models.intensity.solution import RateSolution
from geoppp.models.regression.methods import Method, resolve_method
from geoppp.models.sums.result import Totals
from geoppp.models.sums.statistic import Statistic, point_values
from geoppp.notes.note import Note
from geoppp.stats.blocks.size import measure_dependence, summing
from geoppp.stats.core.estimating import is_positive_definite


def fit_total(solution: RateSolution, statistic: Statistic, choice: str | Method) -> Totals:
    """The sum over a fit's events of a function of place, with Guan's variance (section 3.2)."""
    method = resolve_method(choice, "intensity")
    if not isinstance(method, se.Blocks | se.ThinnedBootstrap):
        raise InputError(
            f"A total's errors come from se='blocks' or 'thinned-bootstrap', not {choice!r}. For "
            "errors that need no fitted intensity, use geoppp.subsample."
        )
    equation = solution.fit.place_equation
    names, at_events, at_pieces, notes = _values(solution, statistic)
    poisson = (at_pieces.T * equation.expected) @ at_pieces
    if not is_positive_definite(poisson):
        raise FitError(
            f"One of {listed(names)} is zero on all the model's cells, or follows from the others. "
            "Leave it out, or use a smaller cell_size if it marks a very small area."
        )
    residuals = (
        at_pieces * (equation.counts - equation.expected)[:, None] / np.sqrt(np.diag(poisson))
    )
    dependence = measure_dependence(solution.layout, equation.xy, summing(residuals))
    blocks = MovedBlocks(solution, solution.data.support, equation, "geoppp.subsample")
    notes = (*solution.study.notes, *solution.sampler.notes, *notes)
    heading = f"Sums over {counted(solution.n_events, 'event')}"
    errors = sum_uncertainty(blocks, at_pieces, at_events, method, dependence)
    return Totals(heading, tuple(names), at_events.sum(axis=0), errors, notes)


def _values(
    solution: RateSolution, statistic: Statistic
) -> tuple[list[str], Floats, Floats, tuple[Note, ...]]:
    """The names, the values at the events (n, q) and on the pieces (m, q), and the notes."""
    data, xy, count = solution.data.observed.data, solution.study.xy, solution.n_events
    try:
        names, at_events, notes = point_values(statistic, _places(solution, data, xy))
    except (AttributeError, KeyError) as error:
        raise InputError(
            f"The statistic failed: {error}. Its table has only the geometry and the fit's "
            f"covariates ({listed(data.columns) or 'none'}). To sum a column of the events, use "
            "geoppp.subsample."
        ) from error
    data = pd.concat([data, solution.data.support.data])
    again, values, _ = point_values(
        statistic, _places(solution, data, np.vstack([xy, solution.equation.xy]))
    )
    if again != names or not np.allclose(values[:count], at_events, rtol=1e-9, atol=0):
        raise InputError(
            "The statistic must treat each place on its own, but its values change with the other "
            "rows of the table, as a median, a rank or a length does. Put a fixed number there."
        )
    return names, at_events, values[count:], notes


def _places(solution: RateSolution, data: pd.DataFrame, xy: Floats) -> gpd.GeoDataFrame:
    return gpd.GeoDataFrame(
        data.reset_index(drop=True), geometry=solution.study.frame.points(xy).array
    )
