"""Coefficients that give a small count away, as that of a class with three events does."""

from geoppp.basics.errors import InputError
from geoppp.gis.values.coercion import as_labels
from geoppp.gis.values.names import find_column
from geoppp.models.regression.solution import Solution
from geoppp.models.results.small_counts import isolating_column


def small_class(model: Solution, min_count: int) -> str | None:
    """In words, any type or class with 1 to ``min_count`` − 1 events and a coefficient of its own.

    The fit makes the expected count of such a class equal the observed one.
    """
    if min_count == 1:
        return None
    terms, events, response = model.event_terms(), model.study.events, model.design.formula.response
    by_type = {"": terms}
    if response is not None:
        labels = as_labels(events[find_column(events, response)], response)[0]
        by_type = {f" of {kind!r}": terms[(labels == kind).to_numpy()] for kind in labels.unique()}
    for kind, own in by_type.items():
        if own[:, 0].sum() < min_count:
            return f"the few events{kind}"
        if (column := isolating_column(own, min_count)) is not None:
            return f"the few events{kind} that {model.design.columns[column]!r} sets apart"
    return None


def require_no_small_class(model: Solution, min_count: int) -> None:
    if found := small_class(model, min_count):
        raise InputError(
            f"min_count= (--min-count) is {min_count}, but the coefficients would give away the "
            f"count of {found}. Merge that type or class with another (merge=, --merge), leave it "
            "out (where=, --where), use a simpler formula, or lower the limit."
        )
