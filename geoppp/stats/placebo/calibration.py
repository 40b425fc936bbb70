"""The covariance that is nearest to another and has given variances."""

import numpy as np

from geoppp.basics.arrays import Floats
from geoppp.stats.core import newton


def with_variances(covariance: Floats, contrasts: Floats, variances: Floats) -> Floats:
    """Change a covariance (k, k) so that independent contrasts (c, k) have ``variances`` (c,).

    Only the diagonal of the contrasts' precision changes, which is the least change by Kullback
    and Leibler's measure (Dempster, 1972). Scaling rows and columns would instead undo the
    cancelling by which a sum of collinear terms is known well.
    """
    shared = covariance @ contrasts.T / np.sqrt(variances)
    before = contrasts @ shared / np.sqrt(variances)[:, None]
    precision = np.linalg.inv(before)

    def evaluate(added: Floats) -> newton.Evaluation:
        values, vectors = np.linalg.eigh(precision + np.diag(added))
        after = (vectors / values) @ vectors.T
        if values[0] <= 0:  # the solver then halves its step
            return newton.Evaluation(np.full(len(added), np.nan), after)
        return newton.Evaluation(np.diag(after) - 1, after**2, np.log(values).sum() - added.sum())

    # The start gives each contrast about its variance, were they independent.
    start = (1 - 1 / np.diag(before)).clip(0)
    after = np.linalg.inv(precision + np.diag(newton.solve(evaluate, start, 1e-6)[0]))
    regression = shared @ precision
    changed = covariance + regression @ (after - before) @ regression.T
    return (changed + changed.T) / 2
