"""Sums over events or pairs, with subsampling errors (Biscio and Waagepetersen, 2018)."""

import inspect
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from geoppp._util.accept import Accept, takes_accept
from geoppp._util.arrays import Floats, sum_by
from geoppp._util.errors import (
    FitError,
    InputError,
    counted,
    listed,
    require_overlap,
    require_positive,
)
from geoppp._util.grid import Grid, longer_side
from geoppp._util.limits import MAX_TERMS
from geoppp._util.notes import Note
from geoppp.io.columns import as_covariate
from geoppp.io.crs import CrsLike
from geoppp.io.names import find_column
from geoppp.io.sources import Source
from geoppp.regression.errors import BlockSize, block_areas, degrees_text, refuse_few, refuse_large
from geoppp.regression.wald import WaldTest
from geoppp.report.record import Report, coefficient_lines
from geoppp.report.result import Noted, Request
from geoppp.space.cells import cell_areas
from geoppp.space.completeness import require_complete
from geoppp.space.study import load_study
from geoppp.space.window import Window
from geoppp.stats.estimating import (
    CONFIDENCE,
    Uncertainty,
    coefficient_table,
    is_positive_definite,
    wald_test,
)
from geoppp.stats.pairs import Pairs, sweep
from geoppp.stats.subsampling import (
    Dependence,
    Layout,
    candidate_sizes,
    centred,
    jackknife_covariance,
    measure_dependence,
    subsampling_covariance,
    summing,
)
from geoppp.stats.tiling import Tiling, degrees_of_freedom

Statistic = str | Sequence[str] | Callable[..., Any]


def point_values(
    statistic: Statistic, table: pd.DataFrame
) -> tuple[list[str], Floats, tuple[Note, ...]]:
    """The names (q), the values (n, q) and the notes of a statistic of the rows of ``table``."""
    if callable(statistic):
        _check_arity(statistic, 1, "the events. For a statistic of pairs, give max_distance")
        return *_checked(statistic(table.copy()), len(table), "event"), ()
    names = [statistic] if isinstance(statistic, str) else statistic
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"statistic must be a function, a column's name or a list of names, not {statistic!r}."
        )
    columns, notes = {}, list[Note]()
    for name in (find_column(table, name) for name in names):
        columns[name], more = as_covariate(table[name], name)
        notes += more
    return *_checked(columns, len(table), "event"), tuple(notes)


def _pair_values(
    statistic: Statistic,
    table: pd.DataFrame,
    xy: Floats,
    max_distance: float,
    tiling: Tiling | None,
) -> tuple[list[str], Floats, Floats | None]:
    """The names, each event's half of its pairs (n, q), and each block's sum over the pairs in it.

    A pair's value is the sum of the statistic over its two orders.
    """
    if not callable(statistic):
        raise InputError(f"With max_distance, statistic must be a function, not {statistic!r}.")
    _check_arity(statistic, 3, "the first events, the second events and their distances")
    names: list[str] = []
    lock = threading.Lock()  # the user's function need not be safe in threads

    def visit(pairs: Pairs) -> Floats:
        if not len(pairs.first):
            return np.zeros(())
        with lock:
            one, other = (table.take(rows).reset_index(drop=True) for rows in pairs[:2])
            values = []
            for first, second in ((one, other), (other, one)):
                result = statistic(first.copy(), second.copy(), pairs.distance.copy())
                given, each = _checked(result, len(first), "pair")
                names[:] = names or given
                if given != names:
                    raise InputError(f"The statistic gave {listed(names)}, then {listed(given)}.")
                values.append(each)
        both = values[0] + values[1]
        sums = sum_by(pairs.first, both / 2, len(xy)) + sum_by(pairs.second, both / 2, len(xy))
        if tiling is None:
            return sums
        return np.vstack([sums, tiling.totals(both, xy[pairs.first], xy[pairs.second])])

    totals = sweep(xy, max_distance, visit)
    if not names:
        raise InputError(
            f"No two events lie within {max_distance:g} m of each other. max_distance is in metres."
        )
    return names, totals[: len(xy)], totals[len(xy) :] if tiling else None


def in_row_order(values: Any, index: pd.Index) -> Any:
    """A series with the labels of ``index`` in another order, as after a sort, is put back."""
    if not isinstance(values, pd.Series) or values.index.equals(index):
        return values
    labels = values.index
    same = len(labels) == len(index) and labels.is_unique and index.is_unique
    return values.loc[index] if same and labels.isin(index).all() else values


def _check_arity(function: Callable[..., Any], count: int, arguments: str) -> None:
    try:
        inspect.signature(function).bind(*range(count))
    except TypeError:
        raise InputError(
            f"The statistic must take {counted(count, 'argument')}: {arguments}."
        ) from None
    except ValueError:  # built in, with no signature to check
        return


def _checked(result: Any, rows: int, noun: str) -> tuple[list[str], Floats]:
    columns = _as_columns(result)
    if not 0 < len(columns) <= MAX_TERMS:
        raise InputError(f"The statistic has {len(columns):,} columns. Give 1 to {MAX_TERMS}.")
    values = np.empty((rows, len(columns)))
    for index, (name, column) in enumerate(columns):
        column = in_row_order(column, pd.RangeIndex(rows))
        if np.shape(column) != (rows,):
            raise InputError(
                f"The statistic must give a value for each {noun}, and geoppp adds them up: "
                f"{name!r} has shape {np.shape(column)} for {counted(rows, noun)}. To count "
                f"{noun}s, give 1 for each."
            )
        series = pd.Series(column).infer_objects()
        if not pd.api.types.is_numeric_dtype(series) or pd.api.types.is_complex_dtype(series):
            raise InputError(
                f"The statistic {name!r} must be numbers, but it holds {listed(series[:3])}. To "
                "count a class, use a comparison such as events.offense == 'Theft'."
            )
        values[:, index] = series.to_numpy(float, na_value=np.nan)
        if bad := int(np.sum(~np.isfinite(values[:, index]))):
            raise InputError(
                f"The statistic {name!r} is missing or infinite for {counted(bad, noun)}. Give "
                "those 0 if they add nothing, or leave them out of the events."
            )
    names = [name for name, _ in columns]
    if len(set(names)) < len(names):
        raise InputError(f"The statistic's columns need different names, not {listed(names)}.")
    return names, values


def _as_columns(result: Any) -> list[tuple[str, Any]]:
    if isinstance(result, pd.DataFrame | Mapping):
        return [(str(name), column) for name, column in result.items()]
    if np.ndim(result) == 2:
        return [(f"total {i + 1}", column) for i, column in enumerate(np.asarray(result).T)]
    return [("total", result)]


@dataclass(frozen=True, eq=False, repr=False)
class Totals(Noted):
    """Sums over events with their errors, from `subsample` or `IntensityFit.total`.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> totals = geoppp.subsample(events, ["loss", "response_minutes"], window=tracts)
    >>> print(totals.summary())
    Sums over 3,660 events...
    >>> print(totals.notes[1])
    Subsampling takes each sum's expected value per km² to be the same all over the window...
    >>> totals.covariance.shape, totals.ellipsoid().shape
    ((2, 2), (2, 2))
    >>> totals.test(totals.coefficients.estimate).p_value
    1.0
    """

    _heading: str
    _names: tuple[str, ...]
    _estimate: Floats  # (q,)
    _uncertainty: Uncertainty
    _notes: tuple[Note, ...]

    @property
    def coefficients(self) -> pd.DataFrame:
        """Each ``term``'s sum as ``estimate``, its ``se``, and ``ci_low`` to ``ci_high``.

        The interval is a 95% one, for the sum's expected value.
        """
        spread = self._uncertainty
        numbers = coefficient_table(self._estimate, spread.covariance, spread.degrees)
        return pd.DataFrame({"term": self._names, **numbers}, copy=True)

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the sums."""
        names = list(self._names)
        return pd.DataFrame(self._uncertainty.covariance, names, names, copy=True)

    def _report(self, request: Request) -> Report:
        heading = [self._heading, f"Standard errors: {self._uncertainty.label}"]
        notes = (*self._notes, *self._uncertainty.notes)
        return Report(heading, coefficient_lines(self.coefficients), notes)

    def test(self, expected: float | Sequence[float]) -> WaldTest:
        """Test that the sums have given expected values.

        Parameters
        ----------
        expected : float or list of float
            A value for each sum.

        Returns
        -------
        WaldTest
            The values lie in the 95% confidence ellipsoid when its ``p_value`` is 0.05 or more.
        """
        count = len(self._names)
        try:
            if isinstance(expected, pd.Series) and set(expected.index) == set(self._names):
                expected = expected[list(self._names)]
            values = np.atleast_1d(np.asarray(expected, dtype=float))
        except (TypeError, ValueError):
            values = np.array([np.nan])
        if values.shape != (count,) or not np.isfinite(values).all():
            raise InputError(
                f"expected must be {counted(count, 'number')}, for {listed(self._names)}, not "
                f"{expected!r}."
            )
        covariance, degrees = self._joint()
        statistic, p_value = wald_test(self._estimate - values, covariance, degrees)
        said = (f"{name} = {value:g}" for name, value in zip(self._names, values, strict=True))
        return WaldTest(", ".join(said), statistic, count, p_value)

    def ellipsoid(self) -> pd.DataFrame:
        """Give the 95% confidence ellipsoid about the estimates.

        Returns
        -------
        DataFrame
            Its semi-axes, a vector in each row, longest first. The ellipsoid is the estimates plus
            every combination of the rows whose weights have squares that add to 1 or less.
        """
        covariance, degrees = self._joint()
        count = len(covariance)
        bound = special.chdtri(count, 1 - CONFIDENCE)
        if np.isfinite(degrees):
            left = degrees - count + 1
            bound = special.fdtri(count, left, CONFIDENCE) * degrees * count / left
        # The singular values of a Cholesky factor stay exact when the sums' units differ widely.
        vectors, lengths, _ = np.linalg.svd(np.linalg.cholesky(covariance))
        return pd.DataFrame((vectors * lengths * np.sqrt(bound)).T, columns=list(self._names))

    def _joint(self) -> tuple[Floats, float]:
        covariance, degrees = self._uncertainty.covariance, np.min(self._uncertainty.degrees)
        if degrees < len(covariance):
            raise FitError(
                f"An ellipsoid for {len(covariance)} sums needs as many degrees of freedom, and "
                f"the blocks give {degrees:.1f}. Use fewer sums, or smaller blocks."
            )
        if not is_positive_definite(covariance):
            raise FitError(
                f"There is no ellipsoid, as one of {listed(self._names)} is constant or follows "
                "from the others. Leave it out."
            )
        return covariance, float(degrees)


ARGUMENT = "block_size="
CELLS = 10_000  # in the window, for measuring how far dependence reaches; set by hand


@takes_accept
def subsample(
    events: Source,
    statistic: Statistic,
    *,
    window: Source,
    block_size: float | None = None,
    overlap: float = 0.0,
    crs: CrsLike = None,
    max_distance: float | None = None,
    accept: Accept = (),
) -> Totals:
    """The sum of a statistic over events, with errors from its spread over square blocks.

    It takes the expected sum per km² to be even. To allow for a trend, use `IntensityFit.total`.

    Parameters
    ----------
    events : path, GeoDataFrame or DataFrame
        One row for each event. It is read by `read_events`, so a list, folder or pattern of files
        will do too.
    statistic : str, list of str or callable
        One or more numeric columns, or a function of the events' table that gives a value for each
        event: an array, or a table or dict of several. The table's geometry is in metres.
    window : path or GeoDataFrame
        Polygons within which every event was recorded.
    block_size : float, optional
        The side of a block in metres. With it, the covariance is equation (4.3) of Biscio and
        Waagepetersen (2018). Without it, the size is chosen, the bias is corrected and intervals
        use t quantiles.
    overlap : float
        The share of its area that a block has in common with the next.
    crs : str or CRS, optional
        The CRS of inputs that carry none, such as "EPSG:27700". "local" means plain metres.
    max_distance : float, optional
        Sum over the ordered pairs of distinct events within this many metres, so that each pair
        counts twice. ``statistic`` is then a function ``(first, second, distance)``.
    accept : str or list of str, optional
        The kinds of refusal to lift, as a refusal names them: your word that the data are right.

    Returns
    -------
    Totals
        The sums, with intervals for their expected values.

    Examples
    --------
    >>> import geoppp
    >>> city = geoppp.sample_city()
    >>> events, tracts = city / "incidents.csv", city / "tracts.gpkg"
    >>> def counts(table):
    ...     return {kind: table.offense == kind for kind in ("Robbery", "Theft")}
    >>> totals = geoppp.subsample(events, counts, window=tracts)
    >>> totals.coefficients.estimate.tolist()
    [440.0, 1586.0]
    >>> totals.test([100, 3000]).p_value < 0.05  # outside the confidence ellipsoid
    True
    """
    require_positive("block_size", block_size)
    require_positive("max_distance", max_distance)
    require_overlap(overlap)
    study = require_complete(load_study(events, window, crs))
    if study.window is None:
        raise InputError("subsample needs a window: the polygons in which events were recorded.")
    table, tiling = study.events.set_geometry(study.frame.points(study.xy).array), None
    if block_size is not None:
        refuse_large(block_size, study.window.bounds, ARGUMENT)
        tiling = Tiling.covering(study.window.bounds, block_size, overlap)
    heading = f"Sums over {counted(len(table), 'event')}"
    if max_distance is None:
        names, values, notes = point_values(statistic, table)
        totals = tiling.totals(values, study.xy) if tiling else None
    else:
        names, values, totals = _pair_values(statistic, table, study.xy, max_distance, tiling)
        heading = f"Sums over the pairs within {max_distance:g} m of {len(table):,} events"
        notes = (Note("blocks_lose_pairs"),) if (block_size or math.inf) < 10 * max_distance else ()
    if tiling is None or totals is None:
        errors = total_uncertainty(values, study.xy, study.window, overlap, len(names))
    else:
        errors = _published(values, study.xy, study.window, tiling, totals, overlap)
    _refuse_flat(names, values, errors)
    notes = (*study.notes, *notes, Note("sums_assume_no_trend"))
    return Totals(heading, tuple(names), values.sum(axis=0), errors, notes)


def total_uncertainty(
    values: Floats, xy: Floats, window: Window, overlap: float = 0.0, joint: int = 0
) -> Uncertainty:
    """Of the sums of ``values`` (n, q) at the events ``xy``, with a chosen block size.

    Each sum's expected value must be even over the window. Blocks will outnumber ``joint``.
    """
    layout, dependence = _dependence(values, xy, window)
    size = BlockSize.best(candidate_sizes(layout, joint), dependence)
    tiling = Tiling.covering(window.bounds, size.metres, overlap).widened()
    areas = block_areas(window, tiling)
    covariance, shares = jackknife_covariance(tiling.totals(values, xy), areas, window.area)
    degrees = np.full(values.shape[1], degrees_of_freedom(shares, tiling))
    blocks = int(np.count_nonzero(areas))
    return Uncertainty(
        covariance * size.correction,
        f"subsampling over {size.describe(blocks, overlap)}, {degrees_text(degrees)}",
        degrees,
        {"se": "subsampling", **size.settings(blocks), "overlap": overlap},
        size.notes(),
    )


def _published(
    values: Floats, xy: Floats, window: Window, tiling: Tiling, totals: Floats, overlap: float
) -> Uncertainty:
    plain = block_areas(window, Tiling.covering(window.bounds, tiling.size))
    refuse_few(int(np.count_nonzero(plain)), values.shape[1], "sum", tiling.size, ARGUMENT)
    size = BlockSize.given(tiling.size, _dependence(values, xy, window)[1], ARGUMENT)
    areas = block_areas(window, tiling)
    return Uncertainty(
        subsampling_covariance(totals, areas, window.area),
        f"subsampling over {size.describe(int(np.count_nonzero(areas)), overlap)}",
        notes=(Note("published_estimator", argument=ARGUMENT), *size.notes(ARGUMENT)),
    )


def _dependence(values: Floats, xy: Floats, window: Window) -> tuple[Layout, Dependence]:
    """From each cell's total, less its area's share of the whole."""
    cell = max(math.sqrt(window.area / CELLS), longer_side(window.bounds) / 1000)
    grid = Grid.covering(window.bounds, cell)
    areas, labels = cell_areas(window.union, grid).ravel(), grid.cell_of(xy)
    cells = np.union1d(np.flatnonzero(areas), labels)
    deviations = centred(sum_by(cells.searchsorted(labels), values, len(cells)), areas[cells])
    scale = np.linalg.norm(deviations, axis=0)
    layout = Layout(window.bounds, grid.centres(cells), areas[cells])
    scores = summing(deviations / np.where(scale > 0, scale, 1))
    return layout, measure_dependence(layout, layout.xy, scores)


def _refuse_flat(names: list[str], values: Floats, errors: Uncertainty) -> None:
    flat = np.diag(errors.covariance) <= 1e-20 * (values**2).sum(axis=0)
    if flat.any():
        raise FitError(
            f"The sum of {listed(np.array(names)[flat])} is the same in every block, so the blocks "
            "say nothing of its error. Check that the statistic is not zero for all events."
        )
