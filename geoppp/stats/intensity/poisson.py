"""The composite likelihood of a log-linear intensity (Guan, Jalilian and Waagepetersen 2015)."""

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.stats.core.newton import Evaluation, solve


def fit_poisson(design: Floats, weight: Floats, event_sum: Floats) -> Floats:
    """The coefficients β (k,) that maximise (3): Σ z(event)·β − Σ weight exp(z(piece)·β).

    ``design`` (m, k) holds z at the pieces, with the intercept first, and ``weight`` (m,) their
    area or exposure. ``event_sum`` (k,) is the sum of z over the events. Scaling a piece's weight
    and its events' z by w(u) gives the weighted composite likelihood of §3.2.
    """
    count = event_sum[0]
    centre = event_sum / count
    centre[0] = 0.0
    centred = design - centre  # the events' terms then sum to (count, 0, ..., 0)
    first = np.eye(len(centre))[0]

    def evaluate(estimate: Floats) -> Evaluation:
        mean = weight * np.exp(centred @ estimate)
        sensitivity = centred.T @ (centred * mean[:, None])
        objective = count * estimate[0] - sensitivity[0, 0]
        return Evaluation(count * first - sensitivity[0], sensitivity, objective)

    estimate, _ = solve(evaluate, first * np.log(count / weight.sum()))
    return estimate - first * (centre @ estimate)
