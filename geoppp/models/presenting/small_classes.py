"""Coefficients that give a small count away, as that of a class with three events does."""

from geoppp.basics.arrays import Floats
from geoppp.basics.errors import InputError
from geoppp.gis.values.coercion import as_labels
from geoppp.gis.values.names import find_column
from geoppp.models.regression.solution import Solution
from geoppp.models.results.disclosure import Disclosure


def small_class(model: Solution, disclosure: Disclosure) -> str | None:
    """In words, any type or class whose count the coefficients give, and may not be shown."""

    def by_type() -> dict[str, Floats]:
        terms, events = model.finest_terms(), model.study.events
        if (response := model.design.formula.response) is None:
            return {"": terms}
        labels = as_labels(events[find_column(events, response)], response)[0]
        return {f" of {kind!r}": terms[(labels == kind).to_numpy()] for kind in labels.unique()}

    return disclosure.small_class(by_type, model.design.columns)


def require_no_small_class(model: Solution, disclosure: Disclosure) -> None:
    if found := small_class(model, disclosure):
        raise InputError(
            f"min_count= (--min-count) is {disclosure.min_count}, but the coefficients would give "
            f"away the count of {found}. Merge that type or class with another (merge=, --merge), "
            "leave it out (where=, --where), use a simpler formula, or lower the limit."
        )
