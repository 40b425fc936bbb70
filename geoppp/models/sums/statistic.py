"""A user's additive statistic: its values at events or pairs, checked and named."""

import inspect
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError, counted, listed
from geoppp.basics.limits import MAX_TERMS
from geoppp.gis.values.coercion import as_covariate
from geoppp.gis.values.names import find_column
from geoppp.notes.note import Note
from geoppp.stats.core.pairs import Pairs, sweep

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


def pair_totals(
    statistic: Statistic,
    table: pd.DataFrame,
    xy: Floats,
    max_distance: float,
    gather: Callable[[Pairs, Floats], Floats],
) -> tuple[list[str], Floats]:
    """The names, and the sum of ``gather`` over chunks of pairs with their values (c, q).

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
                found, each = _checked(result, len(first), "pair")
                names[:] = names or found
                if found != names:
                    raise InputError(f"The statistic gave {listed(names)}, then {listed(found)}.")
                values.append(each)
        return gather(pairs, values[0] + values[1])

    totals = sweep(xy, max_distance, visit)
    if not names:
        raise InputError(
            f"No two events lie within {max_distance:g} m of each other. max_distance is in metres."
        )
    return names, totals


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
