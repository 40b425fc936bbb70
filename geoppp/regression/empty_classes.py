"""Classes with no events, whose rate is 0.

The likelihood of such a class rises for ever as its coefficient falls. So that coefficient is held
at `LOG_ZERO`, as an offset, and estimators and errors see only the other columns. Their results are
then laid out in the whole design again, and the class gets an exact upper limit.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from geoppp._util.arrays import Bools, Floats
from geoppp.stats.estimating import CONFIDENCE, Uncertainty, delta_errors, inverse
from geoppp.stats.poisson import LOG_ZERO, Terms


def find_empty(terms: Terms, at_events: Floats) -> tuple[Bools, Bools]:
    """Which columns (k,) mark a class with no events, and which others can be estimated.

    ``at_events`` (k,) is 0 for a column that is 0 wherever an event was. A product with an empty
    class is neither.
    """
    empty, free = np.zeros(len(at_events), bool), np.ones(len(at_events), bool)
    unseen, sides = np.flatnonzero(at_events == 0), (terms.of_places, terms.of_rows)

    def lies_within(column: np.integer, other: np.integer) -> bool:
        return all(side[side[:, column] != 0, other].all() for side in sides)

    for column in unseen:
        if any(lies_within(column, other) for other in np.flatnonzero(empty)):
            free[column] = False
        elif all(np.isin(side[:, column], (0, 1)).all() for side in sides):
            empty[column], free[column] = True, False
    return empty, free


@dataclass(frozen=True, eq=False)
class EmptyClasses:
    """Of the k columns of a fitted design, e mark a class with no events."""

    empty: Bools  # (k,)
    free: Bools  # (k,) those that were estimated
    expected: Floats  # (e,) the events that each would have with a ratio of 1
    compared: Floats  # (e,) the events that this figure rests on

    @classmethod
    def of(cls, empty: Bools, free: Bools, information: Floats) -> "EmptyClasses":
        """From the ``information`` (k, k) of the whole design."""
        held = np.diag(information)[empty]
        gradients = information[np.ix_(empty, free)] / held[:, None]
        errors = delta_errors(gradients, inverse(information[np.ix_(free, free)]))
        return cls(empty, free, held / np.exp(LOG_ZERO), 1 / errors**2)

    @property
    def upper_limits(self) -> Floats:
        """Of the ratios (e,), from the binomial split of events between a class and its base.

        It is exact for independent events where the classes are the only term. With other terms,
        the base counts as many events as would give its rate the same Poisson error.
        """
        tail = (1 - CONFIDENCE) / 2
        return self.compared * np.expm1(-np.log(tail) / self.compared) / self.expected

    @property
    def log_chances(self) -> Floats:
        """Of no event in each (e,), were its ratio 1."""
        return -self.compared * np.log1p(self.expected / self.compared)

    def upper_factors(self, rows: Floats) -> Floats:
        """By which rates (n,) rise if the classes are at their limits, from their mean terms."""
        return np.prod(1 + rows[:, self.empty] * self.upper_limits / np.exp(LOG_ZERO), axis=1)

    def covariance(self, of_free: Floats) -> Floats:
        """(k, k), with zeros for what was not estimated."""
        whole = np.zeros((len(self.free),) * 2)
        whole[np.ix_(self.free, self.free)] = of_free
        return whole

    def errors(self, of_free: Uncertainty) -> Uncertainty:
        degrees = np.full(len(self.free), np.inf)
        degrees[self.free] = of_free.degrees
        shared: dict[str, Any] = {n: getattr(of_free, n) for n in Uncertainty.__annotations__}
        whole = _WholeUncertainty(**shared, of_free=of_free, free=self.free)
        return replace(whole, covariance=self.covariance(of_free.covariance), degrees=degrees)

    @property
    def table(self) -> pd.DataFrame:
        """By column, the rows of the table of coefficients that were not estimated."""
        limits, p_values = self.upper_limits, np.minimum(2 * np.exp(self.log_chances), 1)
        logs = {"estimate": -np.inf, "ci_low": -np.inf, "ci_high": np.log(limits)}
        ratios = {"ratio": 0.0, "ratio_low": 0.0, "ratio_high": limits, "p_value": p_values}
        table = pd.DataFrame(logs | ratios, np.flatnonzero(self.empty))
        return table.reindex(np.flatnonzero(~self.free))

    def marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table with a row for each column, with those rows in place of its own."""
        numbers = table.columns.drop("term")
        table.loc[~self.free, numbers] = self.table.reindex(columns=numbers)
        return table


@dataclass(frozen=True, eq=False, kw_only=True)
class _WholeUncertainty(Uncertainty):
    of_free: Uncertainty
    free: Bools

    def degrees_at(self, rows: Floats) -> float | Floats:
        return self.of_free.degrees_at(rows[:, self.free])


def zeroed(values: Floats) -> Floats:
    """Rates or expected counts, with 0 for those of an empty class."""
    return np.where(values < np.exp(LOG_ZERO / 2), 0.0, values)
