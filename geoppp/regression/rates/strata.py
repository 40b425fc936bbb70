"""The rates of the strata, and any suppressed counts, fitted together with a model's terms.

The estimates are those of a Poisson regression with a level for each stratum. But the levels go
into the exposure, so that the likelihood and its errors never have a row for each stratum.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from geoppp._util.arrays import Floats
from geoppp._util.errors import FitError
from geoppp.regression.rates.data import RateData
from geoppp.stats.estimating import summing_matrix
from geoppp.stats.poisson import Terms
from geoppp.stats.standardising import MAX_STEPS, Risk, Standardised, widening

SETTLED = 1e-7  # standard errors that the last step may move the slopes


def with_strata_fitted(
    data: RateData, terms: Terms, peak: Callable[[RateData, Terms], Floats]
) -> tuple[RateData, Floats | None]:
    """The data at the joint estimate, and the `RateEstimate.widening` of the errors.

    ``peak`` gives the estimate for an exposure and counts that are taken as known.
    """
    assert data.people is not None
    people, cases = data.people, data.people.state.cases
    if len(people.state.rates) == 1 and not (cases.least < cases.most).any():
        return data, None
    crude = replace(terms, weight=terms.weight / people.factor, course=None)
    estimate = peak(data, terms)
    for _ in range(MAX_STEPS):
        state, moments, at_counts = _at(data, crude, estimate)
        data = data.standardised(state)
        assert data.people is not None
        terms = replace(crude, weight=crude.weight * data.people.factor, course=data.course)
        sums = terms.expected(estimate).information
        sums *= state.counts.sum() / sums[0, 0]
        whole = sums[1:, 1:] - np.outer(sums[0, 1:], sums[0, 1:]) / sums[0, 0]
        wider = widening(whole, state.information(moments, at_counts, sums[1:, 1:]))
        step = wider @ wider @ (peak(data, terms) - estimate)[1:]  # Newton's, on the profile
        estimate[1:] += step
        if step @ whole @ step < SETTLED**2:
            moves = np.eye(len(estimate))
            moves[1:, 1:], moves[0, 1:] = wider, sums[0, 1:] @ (moves[1:, 1:] - wider) / sums[0, 0]
            return data, moves
    raise FitError("The rates of the strata did not settle. Use fewer strata or fewer terms.")


def _at(data: RateData, crude: Terms, estimate: Floats) -> tuple[Standardised, Floats, Floats]:
    """The strata at this estimate, with the arguments of their `Standardised.information`."""
    assert data.people is not None
    people, mean = data.people, crude.expected(estimate)
    person_time, cases = people.state.person_time, people.state.cases
    adder = summing_matrix(people.area, len(people.mean), 1 / people.mean[people.area])
    risk = Risk(adder @ mean.places, mean.rows / crude.row_weight[:, None])
    moments = [
        adder
        @ (mean.places * place[:, None])
        @ (person_time.spans @ (risk.of_cells * row[:, None])).T
        for place, row in zip(mean.of_places.T, mean.of_rows.T, strict=True)
    ]
    hidden, events = cases.only(cases.least < cases.most), mean.by_place[:, None]
    in_areas = adder @ (mean.of_places * events) / (adder @ events).clip(1e-300)
    at_counts = (in_areas[hidden.area] * mean.of_rows[hidden.cell])[:, 1:]
    return Standardised.of(person_time, cases, risk), np.stack(moments, axis=2), at_counts
