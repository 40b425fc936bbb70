"""The functions of a date in a formula, such as ``trend(date)``. Dates are days since 1970."""

import ast
import re
from typing import Any

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.days import YEAR_DAYS, calendar_part, days_of, following, moments_of
from geoppp.basics.errors import InputError, require_count
from geoppp.gis.values.dates import PART_NAMES

CALENDAR_PARTS = ("year", "month", "weekday", "hour")
TIME_FUNCTIONS = ("trend", "season", "after", *CALENDAR_PARTS)
CYCLES = ("season", "month", "weekday", "hour")
ORIGIN = "first day"  # the key in a design's memory of the day from which trends count
MOST_HARMONICS = 26  # a judgement: the last is a cycle of a fortnight


def time_function(node: ast.AST) -> str | None:
    """The name of the function of time that a node calls, if it calls one."""
    match node:
        case ast.Call(func=ast.Name(id=name)) if name in TIME_FUNCTIONS:
            return name
    return None


def time_calls(tree: ast.AST) -> list[tuple[str, str, ast.Call]]:
    """Each call of a function of time: its name, the name of its dates, and the call."""
    calls = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Call) and (function := time_function(node)):
            if not node.args or not isinstance(node.args[0], ast.Name):
                raise InputError(
                    f"{ast.unparse(node)} in the formula must start with the name of a column of "
                    f"dates, as in {function}(date)."
                )
            calls.append((function, node.args[0].id, node))
    return calls


def time_values(call: ast.Call, days: Floats, memory: dict[str, Any]) -> Any:
    """Numbers (n,), or a dict of several columns. Trends and seasons take each day's noon."""
    function, noon = time_function(call), np.floor(days) + 0.5
    if function == "after":
        return np.where(np.isnan(days), np.nan, days >= first_day_after(call))
    if function == "season":
        return _season(noon, _only_argument(call, "harmonics", 1))
    if len(call.args) > 1 or call.keywords:
        raise InputError(
            f"{function}() takes only a date, but the formula has {ast.unparse(call)}."
        )
    if function == "trend":
        if ORIGIN not in memory:
            memory[ORIGIN] = float(np.floor(np.nanmin(days)))
        return (noon - memory[ORIGIN]) / YEAR_DAYS
    return calendar_part(days, str(function))


def calendar_classes(part: str, numbers: Floats) -> pd.Categorical:
    """Years, months, weekdays or hours as classes, in the calendar's order."""
    names = PART_NAMES.get(part)
    if names is None:
        return pd.Categorical(numbers).rename_categories(lambda number: f"{number:.0f}")
    return pd.Categorical.from_codes(np.nan_to_num(numbers).astype(int) - 1, list(names))


def first_day_after(call: ast.Call) -> float:
    """The day from which ``after(date, '2023-06-01')`` is 1."""
    text = _only_argument(call, "day", None)
    if isinstance(text, str) and re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text):
        day = pd.to_datetime(text, format="ISO8601", errors="coerce")
        if not pd.isna(day):
            return float(days_of(day))
    raise InputError(
        f"Cannot read the day in {ast.unparse(call)}. Write it in quotes as year-month-day, as in "
        f"after({ast.unparse(call.args[0])}, '2023-06-01')."
    )


def _only_argument(call: ast.Call, keyword: str, default: object) -> Any:
    given = [*call.args[1:], *(option.value for option in call.keywords)]
    if len(given) > 1 or any(option.arg != keyword for option in call.keywords):
        raise InputError(f"{ast.unparse(call)} takes only a date and its {keyword}.")
    return default if not given else getattr(given[0], "value", ast.unparse(given[0]))


def _season(days: Floats, harmonics: int) -> dict[str, Floats]:
    require_count("The number of harmonics in season()", harmonics, 1)
    if harmonics > MOST_HARMONICS:
        raise InputError(f"season() takes at most {MOST_HARMONICS} harmonics, not {harmonics}.")
    year = moments_of(days).astype("datetime64[Y]")
    start, end = days_of(year), days_of(following(year))
    angle = 2 * np.pi * (days - start) / (end - start)
    return {
        f"{wave.__name__}{harmonic if harmonic > 1 else ''}": wave(harmonic * angle)
        for harmonic in range(1, harmonics + 1)
        for wave in (np.sin, np.cos)
    }
