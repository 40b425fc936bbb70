"""Intervals from the coefficients of placebos: random covariates, unrelated to the events.

Let x be a term less its regression on the others, scaled so that Σ w x² = 1, and e the residuals.
Were the true coefficient h below the estimate, x would have a score of h, and a placebo z that is
treated likewise would have a + h b, where a = Σ z e and b = Σ w z x. The half-width is the h that
only 5% of placebos reach, so it inverts the score test. Placebos are Gaussian fields whose
covariance is fitted to x. Only a, b and Σ w z² matter, so those are drawn and the fields never
are.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special
from scipy.linalg import null_space

from geoppp._util.arrays import Floats, Ints, sum_by
from geoppp._util.threads import threaded
from geoppp.stats.convolution import CellParts, Convolution
from geoppp.stats.estimating import (
    CONFIDENCE,
    Evaluation,
    critical_value,
    inverse,
    orthonormal_basis,
    solve,
    weighted_squares,
    weighted_sums,
    whitening,
)
from geoppp.stats.multinomial.regression import MultinomialEquation
from geoppp.stats.score_equation import IntensityEquation
from geoppp.stats.tiling import effective_count


def with_variances(covariance: Floats, contrasts: Floats, variances: Floats) -> Floats:
    """Change a covariance (k, k) so that independent contrasts (c, k) have ``variances`` (c,).

    Only the diagonal of the contrasts' precision changes, which is the smallest change by Kullback
    and Leibler's measure (Dempster, 1972). Scaling rows and columns would instead undo the
    cancelling by which a sum of collinear terms is known well.
    """
    shared = covariance @ contrasts.T / np.sqrt(variances)
    before = contrasts @ shared / np.sqrt(variances)[:, None]
    precision = np.linalg.inv(before)

    def evaluate(added: Floats) -> Evaluation:
        values, vectors = np.linalg.eigh(precision + np.diag(added))
        after = (vectors / values) @ vectors.T
        if values[0] <= 0:  # the solver then halves its step
            return Evaluation(np.full(len(added), np.nan), after)
        return Evaluation(np.diag(after) - 1, after**2, np.log(values).sum() - added.sum())

    # The start gives each contrast about its variance, were they independent.
    start = (1 - 1 / np.diag(before)).clip(0)
    after = np.linalg.inv(precision + np.diag(solve(evaluate, start, 1e-6)[0]))
    regression = shared @ precision
    changed = covariance + regression @ (after - before) @ regression.T
    return (changed + changed.T) / 2


# Set in validation/placebo.py: twice the regions gave the same intervals, and fewer steps leave
# more weight on the lengths that the data say little about.
HALVINGS, LENGTHS, STEPS = 8, 12, 20
MIN_REGIONS = 12  # set by hand: for placebos to be of use
NEARBY = 0.1  # of the map's extent: the standard deviation of the weights of `Regions.nearby`


@dataclass(frozen=True, eq=False)
class Regions:
    """n compact regions of m places, smaller where the places weigh more.

    A field's covariance is a sum of Gaussian ones, Σ θ_l exp(−r²/2ℓ_l²), over a geometric series of
    lengths ℓ. Such sums take in the exponential, Matérn and Cauchy families, and fields of several
    scales.
    """

    label: Ints  # (m,)
    extent: float  # the root mean square distance between two places
    lengths: Floats  # (LENGTHS,) ℓ
    kernels: Floats  # (LENGTHS, n, n) the covariances of the regions' means
    waves: Floats  # (n, n − 1) contrasts whose values are almost uncorrelated in any field
    loads: Floats  # (n − 1, LENGTHS) the variance of each under each kernel
    nearby: Floats  # (n, n) each row averages over the regions about one

    @classmethod
    def of(cls, xy: Floats, weight: Floats, label: Ints) -> "Regions":
        """From the labels that `split_places` gives, if there are several."""
        share = sum_by(label, weight)
        centre = sum_by(label, xy * weight[:, None]) / share[:, None]
        spread = sum_by(label, ((xy - centre[label]) ** 2).sum(axis=1) * weight) / share / 2
        share = share / share.sum()
        squared = ((centre[:, None] - centre) ** 2).sum(axis=2)
        extent, nearest = np.sqrt(share @ squared @ share), np.partition(squared, 1)[:, 1]
        lengths = np.geomspace(np.sqrt(np.quantile(nearest, 0.1)) / 4, 1.5 * extent, LENGTHS)
        # Averaging over regions of Gaussian shape lowers and widens a Gaussian covariance.
        length_squares = lengths[:, None, None] ** 2
        widened = length_squares + spread[:, None] + spread
        kernels = np.maximum(-squared / 2 / widened, -40)
        np.exp(kernels, out=kernels)
        kernels *= np.divide(length_squares, widened, out=widened)
        root = np.sqrt(share)
        centring = (np.eye(len(root)) - np.outer(root, root)) * root
        smooth = centring @ np.exp(-np.sqrt(squared) / extent) @ centring.T
        waves = np.linalg.eigh(smooth)[1][:, 1:] * root[:, None]
        loads = np.column_stack([(waves * (kernel @ waves)).sum(axis=0) for kernel in kernels])
        nearby = np.exp((-squared / (2 * (NEARBY * extent) ** 2)).clip(-40))
        nearby /= nearby.sum(axis=1, keepdims=True)
        return cls(label, float(extent), lengths, kernels, waves, loads.clip(1e-14), nearby)

    @cached_property
    def exponentials(self) -> Floats:
        """Covariances (j, n, n) at every other length, mixed to be about exponential."""
        squares = (self.lengths / self.lengths[::-2, None]) ** 2
        weights = np.sqrt(squares) * np.exp(-squares / 2)
        return np.tensordot(weights / weights.sum(axis=1, keepdims=True), self.kernels, 1)

    def covariance_like(self, values: Floats, others: Floats) -> Floats:
        """That (n, n) of the field most likely to give ``values`` (n,), up to a factor, once some
        combination of ``others`` (n, j) is added to it.

        The steps raise Whittle's likelihood of the waves, and keep every θ positive.
        """
        observed, known, weights = values @ self.waves, self.waves.T @ others, np.ones(LENGTHS)
        for step in range(STEPS):
            variances = self.loads @ weights
            if step % 5 == 0:
                root = np.sqrt(variances)
                fitted = known @ np.linalg.lstsq(known / root[:, None], observed / root)[0]
                squares = (observed - fitted) ** 2 + (1e-12 * np.mean(observed**2) or 1.0)
            weights *= (squares / variances**2) @ self.loads / (1 / variances @ self.loads)
        return np.tensordot(weights / weights.sum(), self.kernels, 1)

    def covariance_at(self, length: float) -> Floats:
        """That (n, n) of a field whose ℓ is about ``length``."""
        place = np.interp(np.log(length), np.log(self.lengths), np.arange(LENGTHS))
        return np.tensordot((1 - np.abs(np.arange(LENGTHS) - place)).clip(0), self.kernels, 1)


def split_places(xy: Floats, weight: Floats) -> Ints:
    """Label places (m, 2) by halving each part again and again, across its longer spread."""
    label = np.zeros(len(xy), np.int64)
    axes = [np.array(axis, float) for axis in xy.T]

    def centred_squares(axis: Floats) -> Floats:
        axis -= (sum_by(label, axis * weight, len(total)) / total)[label]
        return sum_by(label, axis**2 * weight, len(total))

    for level in range(HALVINGS):
        total = sum_by(label, weight, 1 << level).clip(1e-300)
        across, up = threaded(centred_squares, axes, len(xy))
        # Rounding must not decide a square part's axis, nor part places that lie on one line.
        label = 2 * label + (np.where((1.001 * across >= up)[label], *axes) > 1e-3)
    return (np.cumsum(np.bincount(label) > 0) - 1)[label]


@dataclass(frozen=True, eq=False)
class RegionSums:
    """A fitted model as a weighted regression of residuals on q terms, summed over n regions.

    The terms x are made orthonormal under the weights w, with the intercept first.
    """

    basis: Floats  # (q, q) turns the model's terms into those
    constant: float  # the value of the first
    squares: Floats  # (n, q, q) Σ w x xᵀ
    scores: Floats  # (n, q) Σ e x, for residuals e
    derivatives: Floats  # (n, q) how fast Σ e falls as each coefficient rises
    sensitivity: Floats  # (q, q)

    @property
    def totals(self) -> Floats:
        """Σ w x (n, q)."""
        return self.squares[:, 0] / self.constant

    @property
    def weights(self) -> Floats:
        """Σ w (n,)."""
        return (self.totals[:, 0] / self.constant).clip(1e-300)

    @property
    def residuals(self) -> Floats:
        """Σ e (n,)."""
        return self.scores[:, 0] / self.constant


def intensity_sums(equation: IntensityEquation, label: Ints) -> RegionSums:
    weight, count = equation.expected * equation.damping, int(label.max()) + 1
    basis, regions = orthonormal_basis(equation.design, weight), _rows_by_region(label)
    residual = equation.whitened
    if residual is None:
        residual = equation.damping * (equation.counts - equation.expected)
    # An event's own covariates may differ from its piece's, as a distance does.
    events = equation.events
    differences = equation.event_weights - equation.weights[events.place]
    scores = sum_by(label, equation.design * residual[:, None])
    scores += weighted_sums(label[events.place], count, events.count, differences)
    derivatives = sum_by(label, equation.weights * equation.expected[:, None]) @ basis
    squares = np.stack(
        [
            weighted_squares(equation.design.take(rows, axis=0) @ basis, weight[rows])
            for rows in regions
        ]
    )
    sensitivity = basis.T @ equation.sensitivity @ basis
    return RegionSums(basis, basis[0, 0], squares, scores @ basis, derivatives, sensitivity)


def multinomial_sums(equation: MultinomialEquation, label: Ints) -> list[RegionSums]:
    """One for each type but the baseline."""
    counts, probability, totals = equation.sites.counts, equation.probabilities, equation.totals
    mixes = _mixes(equation)

    def in_region(rows: Ints) -> tuple[Floats, Floats]:
        p, n = probability.take(rows, axis=0)[:, :-1].T, totals[rows]
        residuals = mixes @ (counts.take(rows, axis=0)[:, :-1].T - n * p)
        return n * (mixes**2 @ p - (mixes @ p) ** 2).clip(0), residuals

    return _regressions(equation.sites.design, totals, label, in_region)


def deciding_mixes(equation: MultinomialEquation) -> Iterator[tuple[Floats, Floats]]:
    """For each type but the baseline, the mix (p − 1,) of the types' residuals that decides its
    odds against that; and the variance of that mix for one event at each site."""
    probability = equation.probabilities[:, :-1]
    for mix in _mixes(equation):
        yield mix, (probability @ mix**2 - (probability @ mix) ** 2).clip(0)


def regression_sums(design: Floats, weight: Floats, residual: Floats, label: Ints) -> RegionSums:
    """For residuals (m,) of variance ``weight``, once the terms (m, q) are fitted to them."""
    (sums,) = _regressions(
        design, weight, label, lambda rows: (weight[None, rows], residual[None, rows])
    )
    return sums


def _mixes(equation: MultinomialEquation) -> Floats:
    terms = equation.sites.design.shape[1]
    rows = inverse(equation.sensitivity[::terms, ::terms])
    return rows / np.diag(rows)[:, None]


def _regressions(
    design: Floats, typical: Floats, label: Ints, in_region: Callable[[Ints], tuple[Floats, Floats]]
) -> list[RegionSums]:
    """j regressions on the same terms, given their weights and residuals (j, r) at some rows.

    The sums are of terms that are orthonormal under the ``typical`` weights, which keeps digits.
    """
    common = orthonormal_basis(design, typical)

    def sums(rows: Ints) -> tuple[Floats, Floats]:
        terms, (weights, residuals) = design.take(rows, axis=0) @ common, in_region(rows)
        return np.stack([weighted_squares(terms, weight) for weight in weights]), residuals @ terms

    parts = zip(*threaded(sums, _rows_by_region(label), len(label)), strict=True)
    regressions = []
    for squares, scores in zip(*(np.stack(part, axis=1) for part in parts), strict=True):
        basis = whitening(squares.sum(axis=0))
        squares, scores, basis = basis.T @ squares @ basis, scores @ basis, common @ basis
        scores, derivatives = scores - squares @ scores.sum(axis=0), squares[:, 0] / basis[0, 0]
        regressions.append(
            RegionSums(basis, basis[0, 0], squares, scores, derivatives, np.eye(len(basis)))
        )
    return regressions


def _rows_by_region(label: Ints) -> list[Ints]:
    order = np.argsort(label.astype(np.min_scalar_type(label.max())), kind="stable")
    return np.split(order, np.cumsum(np.bincount(label))[:-1])


# Set on the tuning data of validation/placebo.py, and on trial seeds of the simulations.
WIDTH_FACTORS = (0.9, 0.95)  # on the even and local half-widths, as the larger of two is too large
TOO_BROAD = 4.0  # degrees of freedom. With fewer the fitted covariance is too rough to trust
BROAD_LENGTH = 0.2  # of the map's extent: ℓ of the field that combinations of terms are ranked by
MIN_GAP = 0.02  # 1 − |b| is taken to be at least this, so that a half-width is finite


class Margin(NamedTuple):
    """A 95% half-width in errors under the weights w, and the degrees of freedom of its t."""

    width: float
    degrees: float


@dataclass(frozen=True, eq=False)
class TermInRegions:
    """x, in n regions."""

    mix: Floats  # (q,) of the orthonormal terms
    means: Floats  # (n,)
    derivatives: Floats  # (n,) so that b = Σ z derivatives
    between: float  # Σ w x² of the means
    within: float  # the rest of it
    within_scores: Floats  # (n,) of that rest. They are taken to be independent


@dataclass(frozen=True, eq=False)
class Placebos:
    """The placebos of one regression."""

    regions: Regions
    sums: RegionSums
    replicates: int
    # The variance of a for the term with these coefficients, where regions are too coarse for it.
    fine_variance: Callable[[Floats], float] | None = None

    @property
    def means(self) -> Floats:
        """Of the model's terms (q,), under the weights."""
        return np.linalg.inv(self.sums.basis)[0] * self.sums.constant

    def margin(self, contrast: Floats) -> Margin:
        """For a contrast (q,) of the slopes: the wider of those among even and local placebos."""
        x, covariance = self.fitted(contrast)
        even, local = self.even_and_local(x, covariance)
        width: float = max(WIDTH_FACTORS[0] * even.width, WIDTH_FACTORS[1] * local.width)
        if self.fine_variance:
            variance = self.fine_variance(self.sums.basis @ x.mix) * (1 + 2 / even.degrees)
            width = float(critical_value(even.degrees)) * variance**0.5 * max(width / even.width, 1)
        return Margin(float(width * max(TOO_BROAD / even.degrees, 1)), even.degrees)

    def fitted(self, contrast: Floats) -> tuple[TermInRegions, Floats]:
        """The x of a contrast (q,), and the covariance (n, n) of even placebos like it."""
        mix = np.linalg.solve(self.sums.sensitivity.T, self.sums.basis.T @ contrast)
        mix /= np.sqrt(mix @ self.sums.sensitivity @ mix)
        x, means = self.covariate(mix), self.sums.totals / self.sums.weights[:, None]
        others = means @ null_space(np.vstack([np.eye(len(mix))[0], mix]))
        return x, self.regions.covariance_like(x.means, others)

    def even_and_local(self, x: TermInRegions, covariance: Floats) -> tuple[Margin, Margin]:
        size = self.local_size(x)
        return self.against(x, covariance), self.against(x, covariance * np.outer(size, size))

    def local_size(self, x: TermInRegions) -> Floats:
        """The standard deviation (n,) of placebos that stand out from the usual where x does.

        They guard against a term that varies most just where the residuals do, as downtown. The
        usual is the median over regions, since a mean under w would follow such a peak.
        """
        squares = self.regions.nearby @ (x.means - np.median(x.means)) ** 2
        return np.sqrt(squares / squares.mean().clip(1e-300) + 1e-6)

    def level(self, length: float) -> Margin:
        """For the overall level, which no placebo resembles: from the broadest that do vary."""
        covariance = self.regions.covariance_at(length * self.regions.extent)
        mean, squares = self._leftover(covariance)
        degrees, residuals = max(mean**2 / squares, 1.0), self.sums.residuals
        variance = float(residuals @ covariance @ residuals / mean)
        return Margin(float(critical_value(degrees) * np.sqrt(max(variance, 0))), degrees)

    def broadest(self, count: int) -> Floats:
        """The contrasts (count, q) of the combinations of terms that vary most broadly."""
        totals = self.sums.totals[:, 1:]
        covariance = self.regions.covariance_at(BROAD_LENGTH * self.regions.extent)
        mixes = np.linalg.eigh(totals.T @ covariance @ totals)[1][:, ::-1][:, :count]
        return np.pad(mixes.T @ np.linalg.inv(self.sums.basis[1:, 1:]), ((0, 0), (1, 0)))

    def covariate(self, mix: Floats) -> TermInRegions:
        """The combination ``mix`` (q,) of the orthonormal terms."""
        sums = self.sums
        means = sums.totals @ mix / sums.weights
        between = max(float(sums.weights @ means**2), 1e-12)
        rest = sums.scores @ mix - means * sums.residuals
        within = max(float(mix @ mix) - between, 0.0)
        return TermInRegions(mix, means, sums.derivatives @ mix, between, within, rest)

    def against(self, x: TermInRegions, covariance: Floats) -> Margin:
        """Among placebos whose means in the regions have a multiple of this covariance (n, n)."""
        weights, totals = self.sums.weights, self.sums.totals
        first, second, third = _normals(self.replicates)
        # z is two fields that fix a and b, and a rest whose sum of squares is nearly chi-squared.
        sums = np.column_stack([self.sums.residuals, x.derivatives])
        joint = sums.T @ covariance @ sums
        root = np.linalg.cholesky(joint + np.diag(1e-9 * np.diag(joint) + 1e-30))
        fields, draws = covariance @ np.linalg.solve(root, sums.T).T, np.stack([first, second])
        leftover = weights[:, None] * fields - totals @ (totals.T @ fields)
        known = fields.T @ leftover
        mean, squares = self._leftover(covariance)
        rest = max(mean - np.trace(known), 1e-9 * mean)
        spread = squares - 2 * np.sum(leftover * (covariance @ leftover)) + np.sum(known**2)
        cube = 2 / 9 * np.clip(spread / rest**2, 0, 1)  # Wilson and Hilferty's approximation
        chi = rest * (1 - cube + third * np.sqrt(cube)).clip(0) ** 3

        along = weights * x.means / np.sqrt(x.between + x.within)
        norm = np.sum(draws * (known @ draws), axis=0) + chi + (along @ fields @ draws) ** 2
        scale = x.between / (mean + along @ covariance @ along)
        norm = np.sqrt((scale * norm + x.within) / (x.between + x.within))
        a = first * np.sqrt(scale * joint[0, 0] + x.within_scores @ x.within_scores) / norm
        b = root[1] @ draws * np.sqrt(scale) / norm
        # The two ends of the interval differ. The further one serves for both.
        ends = np.sort(a / np.maximum(1 + np.outer((1, -1), b), MIN_GAP))
        width = max(np.interp(CONFIDENCE * (len(a) - 1), np.arange(len(a)), end) for end in ends)
        return Margin(float(width), float(np.clip(1 / np.mean(b**2 + 1e-12) - 1, 1, 1e6)))

    def _leftover(self, covariance: Floats) -> tuple[float, float]:
        """The mean and half the variance of Σ w z², once z is regressed on all the terms."""
        weights, totals = self.sums.weights, self.sums.totals
        product = covariance @ totals
        absorbed, whole = totals.T @ product, weights @ np.diag(covariance)
        squares = weights @ covariance**2 @ weights - 2 * np.sum(weights @ product**2)
        mean = max(whole - np.trace(absorbed), 1e-9 * whole)
        return float(mean), float(max(squares + np.sum(absorbed**2), 1e-12 * mean**2))


def half_width(margin: Margin, unit: float, poisson: float) -> float:
    """On a coefficient's scale, given its error under the weights and its Poisson error.

    The Poisson part of a variance is known, so it is a floor, and it needs the t quantile only as
    far as the term is too broad.
    """
    normal, student = critical_value(), critical_value(margin.degrees)
    known = max(1 - TOO_BROAD / margin.degrees, 0) * (student**2 - normal**2) * poisson**2
    return float(np.sqrt(max((margin.width * unit) ** 2 - known, (normal * poisson) ** 2)))


@lru_cache(maxsize=2)
def _normals(count: int) -> Floats:
    """Hammersley's points, which fill space more evenly than random ones, as three normals.

    The first is positive, since a placebo and its negative are alike. The second takes both signs,
    so that a term and its negative get the same interval.
    """
    shares = np.zeros((3, count))
    shares[0] = 0.5 + (np.arange(count) + 0.5) / (2 * count)
    for row, base in ((1, 2), (2, 3)):
        digits = math.ceil(math.log(count + 1, base))
        for place in range(digits):
            shares[row] += np.arange(count) // base**place % base / base ** (place + 1)
        shares[row] += 0.5 / base**digits
    normals = special.ndtri(shares)
    return np.hstack([normals, normals * [[1], [-1], [1]]])


# Set on the tuning data of validation/placebo.py.
GRID_LENGTHS = 14  # Gaussian covariances, from half a cell to beyond the map
# The term's own scores are taken to depend over this share of the map's extent or, if further,
# this many times the distance at which its variogram is half its variance.
LOCAL_LENGTH, LOCAL_RANGES = 0.15, 2.5


@dataclass(frozen=True, eq=False)
class WhitenedScores:
    """The variance of a placebo's score against the quasi-likelihood's residuals, on its grid.

    Those residuals have their broad patterns filtered out. Summed over regions, they are mostly
    noise from the regions' borders, which a smooth covariate never meets.
    """

    pieces: CellParts
    equation: IntensityEquation
    extent: float

    def __call__(self, mix: Floats) -> float:
        """For the term with coefficients ``mix`` (q,): that of a stationary field like it or, if
        larger, that of its own scores, which shows a term that is rough where the residuals are."""
        from scipy.optimize import lsq_linear

        equation, gather = self.equation, self.pieces.gather
        x, weight = equation.design @ mix, equation.expected * equation.damping
        weights = gather(weight)
        means = gather(weight * x) / weights.clip(1e-300)
        assert equation.whitened is not None
        within = np.sum((gather(equation.whitened * x) - means * self._residuals) ** 2)
        lags, variogram = self._variogram(means, weights)
        emphasis = 1 / (variogram + 1e-9 * variogram.max() + 1e-300) / np.sqrt(lags)
        shapes = -np.expm1(-0.5 * (lags[:, None] / self._lengths) ** 2)
        scaled = shapes * (emphasis / emphasis.max())[:, None]
        target = variogram * emphasis
        parts = lsq_linear(scaled, target, (0, np.inf), "bvls").x / emphasis.max()
        half = np.sum(weights * means**2) / weights.sum() / 2
        reach = np.interp(half, np.maximum.accumulate(variogram), lags)
        length = max(LOCAL_LENGTH * self.extent, LOCAL_RANGES * reach)
        (of_scores,) = self._smoothed_squares(means * self._residuals, np.array([length]))
        return float(within + max(parts @ self._quadratic_forms, of_scores))

    def _variogram(self, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Distances out to half the grid, and half the mean squared difference at each."""
        grid, points = self.pieces.grid, []
        for lag in np.unique(np.geomspace(1, max(*grid.shape, 2) / 2, 10).astype(int)):
            squares = total = 0.0
            for x, w in ((values, weights), (values.T, weights.T)):
                pairs = w[lag:] * w[:-lag]
                squares += np.sum(pairs * (x[lag:] - x[:-lag]) ** 2) / 2
                total += pairs.sum()
            points.append((lag * math.sqrt(grid.dx * grid.dy), squares / (total or 1.0)))
        lags, variogram = np.transpose(points)
        return lags, variogram

    @cached_property
    def _lengths(self) -> Floats:
        return np.geomspace(self.pieces.grid.dx / 2, 1.5 * self.extent, GRID_LENGTHS)

    @cached_property
    def _residuals(self) -> Floats:
        assert self.equation.whitened is not None
        return self.pieces.gather(self.equation.whitened)

    @cached_property
    def _quadratic_forms(self) -> Floats:
        """The variance of Σ z e for a field z of each length."""
        return self._smoothed_squares(self._residuals, self._lengths)

    def _smoothed_squares(self, field: Floats, lengths: Floats) -> Floats:
        """Σ field(u) field(v) exp(−|u − v|²/2ℓ²) for each of the ``lengths`` ℓ."""
        whole, grid = Convolution.reaching(self.pieces.grid), self.pieces.grid
        spectrum = whole.spectrum(field)
        down, across = (
            np.exp(-0.5 * (lags * side / lengths[:, None]) ** 2)
            for lags, side in zip(whole.lags, (grid.dy, grid.dx), strict=True)
        )
        return np.sum(down @ whole.correlate(spectrum, spectrum) * across, axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class StreetPlacebos(Placebos):
    """Placebos that take one value along each whole street, as the class of a road does.

    Fields over the plane treat what varies within a region as independent between regions. But a
    busy street runs through many, and so does its class.
    """

    by_street: RegionSums

    def margin(self, contrast: Floats) -> Margin:
        """The wider of that among fields and that among whole streets, if there are enough."""
        fields, weights = super().margin(contrast), self.by_street.weights
        streets = float(effective_count(weights))
        if streets < MIN_REGIONS:
            return fields
        x = replace(self, sums=self.by_street).covariate(self.fitted(contrast)[0].mix)
        squares = self.by_street.residuals**2
        even, local = x.between / weights.sum() * squares.sum(), x.means**2 @ squares
        variance = max(even, local) + x.within_scores @ x.within_scores
        width = float(critical_value(streets - 1) * np.sqrt(variance))
        return fields if width <= fields.width else Margin(width, min(fields.degrees, streets - 1))
