"""The errors of a regression whose residuals, summed over regions, follow a latent field.

The estimates stay as they are. The regions' mean residuals have their Poisson variance, plus
multiples of it, of the identity and of covariances of several lengths. Those multiples maximise
the restricted likelihood, and may be zero, so the errors are near the ordinary ones where nothing
clusters. What the terms vary within regions is taken to be independent between them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg
from scipy.special import expit

from geoppp._util.arrays import Floats
from geoppp.stats.estimating import critical_value
from geoppp.stats.placebo import Placebos, Regions, RegionSums
from geoppp.stats.tiling import effective_count

MAX_STEPS = 30  # a budget of time; five are usual
TOLERANCE = 0.02  # the last step, in squared standard errors of the variances


class Maximum(NamedTuple):
    variances: Floats  # (c,) θ
    uncertainty: Floats  # (c, c) their covariance
    unseen: Floats  # (c,) how large each θ may be, and yet not show
    signal: Floats  # (n,) the posterior mean of what is not Poisson noise
    squares: Floats  # (n, n) the posterior mean of its products


@dataclass(frozen=True, eq=False)
class ScoreField:
    """Of q terms that are orthonormal, so that their scores have the Poisson variance I."""

    regions: Regions
    sums: RegionSums
    fit: Maximum
    parts: Floats  # (c, q, q) what one of each θ adds to the variance of the scores
    within: Floats  # (n, q) the scores of what the terms vary within regions
    within_excess: Floats  # (q, q) their variance beyond Poisson's

    @classmethod
    def of(cls, regions: Regions, sums: RegionSums) -> "ScoreField":
        root = np.sqrt(sums.weights)
        terms, residuals = sums.totals / root[:, None], sums.residuals / root
        fields = regions.exponentials * np.outer(root, root)
        kernels = np.array([np.eye(len(root)), np.diag(sums.weights), *fields])
        within = sums.scores - terms * residuals[:, None]
        usual = np.eye(terms.shape[1]) - terms.T @ terms
        fit = restricted_maximum(kernels, terms, residuals)
        parts = terms.T @ kernels @ terms
        return cls(regions, sums, fit, parts, within, _power(within.T @ within - usual, 1))

    @property
    def excess(self) -> Floats:
        """The variance (q, q) of the scores beyond I."""
        return np.tensordot(self.fit.variances, self.parts, 1) + self.within_excess

    def error_of(self, mix: Floats) -> tuple[float, float]:
        """The variance of a combination (q,) of the scores, and its degrees of freedom.

        A field too faint to show may still be there, which matters for a term as broad as the map.
        And the model gives the mean over all such fields. The one at hand may be worse, as when a
        peak of it lies where most events do. So a slope's interval also holds that of covariates
        like it, set against the posterior of this field.
        """
        slopes, within = self.parts @ mix @ mix, float(self.within_excess @ mix @ mix)
        variance = mix @ mix + slopes @ self.fit.variances + within
        variance += np.max(slopes * self.fit.unseen)
        noise = slopes @ self.fit.uncertainty @ slopes / 2  # Satterthwaite's
        noise += within**2 / max(float(effective_count((self.within @ mix) ** 2)), 1)
        degrees = float(np.clip(variance**2 / (noise + 1e-300), 1, 1e12))
        if abs(mix[0]) < np.abs(mix).max():
            likewise = mix @ mix + self._among_like_terms(mix) + within
            variance = max(variance, likewise * (critical_value() / critical_value(degrees)) ** 2)
        return float(variance), degrees

    def _among_like_terms(self, mix: Floats) -> float:
        """What the field adds to the score of a random covariate that is as broad as this one."""
        sums, root = self.sums, np.sqrt(self.sums.weights)
        x, covariance = Placebos(self.regions, sums, 0).fitted(np.linalg.solve(sums.basis.T, mix))
        others = sums.totals / root[:, None] @ linalg.null_space(mix[None])
        like = covariance * np.outer(root, root)
        like -= others @ (others.T @ like)
        like -= like @ others @ others.T
        return float(np.sum(like * self.fit.squares) / np.trace(like) * x.between * (mix @ mix))


def joint_excess(fields: list[ScoreField]) -> Floats:
    """The excess (j q, j q) of several regressions' scores, correlated as their fields are."""
    signals = np.array([each.fit.signal for each in fields])
    signals /= np.linalg.norm(signals, axis=1, keepdims=True).clip(1e-300)
    correlation, roots = signals @ signals.T, np.vstack([_power(f.excess, 0.5) for f in fields])
    np.fill_diagonal(correlation, 1)
    return np.kron(correlation, np.ones_like(fields[0].excess)) * (roots @ roots.T)


def restricted_maximum(kernels: Floats, terms: Floats, values: Floats) -> Maximum:
    """For ``values`` (n,) with the covariance I + Σ θ kernel (c, n, n), beside ``terms`` (n, q).

    It is Fisher's scoring, each step of which is a regression with no negative coefficient.
    """
    from scipy.optimize import nnls

    vectors, shares, _ = np.linalg.svd(terms, full_matrices=False)
    fitted = vectors[:, shares > 1e-6][:, : len(values) // 2]
    scale = 1 / np.trace(kernels, axis1=1, axis2=2)
    scaled, variances = (kernels * scale[:, None, None]).astype(np.float32), np.zeros(len(kernels))
    for step in range(MAX_STEPS):
        covariance = np.tensordot(variances, kernels, 1)
        precision = linalg.inv(whole := np.eye(len(values)) + covariance)
        moved = precision @ fitted
        precision -= moved @ np.linalg.solve(fitted.T @ moved, moved.T)
        weights, products = precision @ values, scaled @ precision.astype(np.float32)
        information = np.tensordot(products, products, ((1, 2), (2, 1))).astype(float) / 2
        information += 1e-4 * np.diag(np.diag(information) + 1e-20)  # for single precision
        score = (weights @ kernels @ weights - np.tensordot(kernels, precision)) * scale / 2
        upper = linalg.cholesky(information)
        target = upper @ (variances / scale) + linalg.solve_triangular(upper, score, trans="T")
        change = nnls(upper, target)[0] * scale - variances
        if np.sum((upper @ (change / scale)) ** 2) < TOLERANCE or step == MAX_STEPS - 1:
            break
        variances = (variances + change / (1 + step // 5)).clip(0)  # shorter steps end any cycle
    used, uncertainty = np.ix_(variances > 0, variances > 0), np.zeros_like(information)
    uncertainty[used] = np.linalg.inv(information[used])
    # Akaike's weight of this model, against the one with no field, scales what the field adds.
    gain = values @ values - np.sum((values @ fitted) ** 2) - values @ weights
    gain -= np.linalg.slogdet(whole)[1] + np.linalg.slogdet(fitted.T @ moved)[1]
    share, signal = expit(gain / 2 - np.count_nonzero(variances)), covariance @ weights
    squares = np.outer(signal, signal) + covariance - covariance @ precision @ covariance
    uncertainty *= np.outer(share * scale, share * scale)
    unseen = (1 - share) * scale * np.sqrt(2 / np.pi / np.diag(information))  # a half-normal's mean
    return Maximum(share * variances, uncertainty, unseen, signal, share * squares)


def _power(matrix: Floats, power: float) -> Floats:
    """Of a symmetric matrix, without its negative eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values.clip(0) ** power) @ vectors.T
