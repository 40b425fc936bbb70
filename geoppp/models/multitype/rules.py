"""The types of a multitype model: which can be fitted, and in what order."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import FitError, InputError, counted, listed
from geoppp.basics.limits import MAX_COEFFICIENTS, MAX_TYPES
from geoppp.models.regression.solution import AMPLE_PER_TERM
from geoppp.notes.note import Note


def type_counts(labels: pd.Series) -> dict[str, int]:
    return {str(name): count for name, count in labels.value_counts(sort=False).items() if count}


def tally(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{name!r}: {count:,}" for name, count in counts.items())


def require_types(labels: pd.Series, column: str) -> None:
    counts = type_counts(labels)
    if len(counts) < 2:
        found = f"only the type {listed(counts)}" if counts else "no type"
        raise InputError(
            f"The column {column!r} holds {found} among the usable events, and a multitype model "
            "compares two or more. For events of one type, use fit_intensity (geoppp intensity)."
        )
    if len(counts) > MAX_TYPES:
        raise InputError(
            f"The column {column!r} holds {len(counts):,} types, past the limit of {MAX_TYPES}. "
            "Group them, or pick some with where= (--where). For the mean of a number, use "
            "bootstrap_marks (geoppp marks)."
        )


def rare_types(labels: pd.Series, baseline: str | None, fewest: int) -> dict[str, int]:
    """The types with too few events. Leaving one out does not bias the odds between the others."""
    counts = type_counts(labels)
    rare = {name: count for name, count in counts.items() if count < fewest}
    if baseline is not None and counts.get(baseline, 0) < fewest:
        raise FitError(
            f"The baseline {baseline!r} has {counted(counts.get(baseline, 0), 'usable event')}, "
            f"too rare to fit: this formula needs {fewest}. Choose a commoner baseline."
        )
    if len(counts) - len(rare) < 2:
        raise FitError(
            f"Some types are too rare to fit ({tally(rare)}): this formula needs {fewest} events "
            "of each of two types. Merge rare types, or use fewer terms."
        )
    return rare


def arrange_types(
    labels: pd.Series, baseline: str, terms: int
) -> tuple[tuple[str, ...], list[Note]]:
    """The types with the baseline last, and the notes on them."""
    counts, notes = type_counts(labels), []
    if (coefficients := (len(counts) - 1) * terms) > MAX_COEFFICIENTS:
        raise InputError(
            f"{len(counts)} types and {terms} terms make {coefficients:,} coefficients, past the "
            f"limit of {MAX_COEFFICIENTS:,}. Group the types, or use fewer terms."
        )
    if few := {name: count for name, count in counts.items() if count < AMPLE_PER_TERM * terms}:
        notes.append(Note("few_events_of_types", ample=AMPLE_PER_TERM, counts=tally(few)))
    return (*(name for name in counts if name != baseline), baseline), notes


def separation(direction: Floats, types: tuple[str, ...], columns: tuple[str, ...]) -> str:
    """Name the types and terms whose coefficients run away."""
    speeds = np.abs(direction).reshape(-1, len(columns))[:, 1:]  # the intercept only follows
    kinds, terms = (np.unique(at) for at in np.nonzero(speeds >= 0.2 * speeds.max()))
    return (
        f"Separation: some values of {listed(columns[term + 1] for term in terms)} tell "
        f"{listed(types[kind] for kind in kinds)} from the baseline {types[-1]!r} without fail, as "
        "when a class has no event of one type, so the odds ratio is zero or infinite. Merge "
        "classes or types, or remove the term."
    )
