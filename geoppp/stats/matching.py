"""What treated sites would have had after a day, from untreated places with a like history.

However the sites were picked from the earlier events, places with the same earlier events go on
alike. So later counts are regressed on earlier ones among untreated places, which may overlap.
"""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.special import gammaln

from geoppp._util.arrays import Floats, sum_by
from geoppp.stats.estimating import Evaluation, critical_value, p_values, solve, weighted_squares

# The columns of `_terms`. Those from RECENT on are of shares of the earlier events.
LEVEL, LUCK, NEAR, FAR, SIZE, RECENT = range(1, 7)
# Set on trial seeds of the Chicago, Vancouver and simulated cells of validation/interventions.py.
WIDTHS = {LEVEL: 1.0, LUCK: 0.2, FAR: 0.7, RECENT: 0.1}  # of the weights of likeness
LEVEL_SD, LUCK_SD, SHARE_SD = 0.07, 0.3, 5.0  # of the priors on the slopes
PRIOR_FACTORS = 4.0 ** np.arange(-3, 2)  # by which the data may scale their variances
STEADYING = 80.0  # events that are added to a place's own when shares are taken
TYPICAL_EXCESS = 0.05  # a squared coefficient of variation, which only sets the weights
ODD_PLACES = 2.5  # the busiest few may not bend what surroundings suggest
# Budgets.
_SHAPES = 2.0 ** np.arange(-10, 10, 1.5)  # of the gamma distributions that the prior mixes
MAX_PAIRED = 700  # places whose pairs are looked at
REGIONS = np.array(
    [1 / 100, 1 / 36, 1 / 13, 1 / 5]
)  # lengths of shared change, in sides of the window
GRID = 128  # cells along that side


@dataclass(frozen=True, eq=False)
class Histories:
    """k places. Their earlier events are in b intervals, of which the first is half the time."""

    xy: Floats  # (k, 2) in the unit square
    earlier: Floats  # (k, b)
    harm: Floats  # (k,) their weights, which average 1 over the window
    size: Floats  # (k,) in the events that it would have had, were those spread evenly
    around: Floats  # (k, 2, 2) by band: the earlier events, and those after the first interval
    around_size: Floats  # (k, 2)
    later: Floats  # (k,) the events from the day on, or their weights
    span: Floats  # (k,) the share of the later time for which it was seen
    cover: Floats  # (k,) how many separate places it stands for: under 1 if it overlaps others

    @property
    def count(self) -> Floats:
        return np.asarray(self.earlier.sum(axis=1))

    def busiest(self, rank: float) -> float:
        """The earlier count that so many separate places reach."""
        order = np.argsort(-self.count)
        return float(self.count[order[np.searchsorted(np.cumsum(self.cover[order])[:-1], rank)]])

    @property
    def surroundings(self) -> Floats:
        """(k, 3) the logs of the near band's density, of the far band's and of the size."""
        far = (self.around[:, 1, 0] + 1) / (self.around_size[:, 1] + 1)
        near = (self.around[:, 0, 0] + 1) / (self.around_size[:, 0] + 1 / far)
        return np.log(np.column_stack([near, far, self.size.clip(1e-9)]))


def _ridge_poisson(
    design: Floats, counts: Floats, weight: Floats, offset: Floats, precision: Floats
) -> tuple[Floats, Floats]:
    """The coefficients, of which the first is the intercept, and their information."""

    def evaluate(coefficients: Floats) -> Evaluation:
        logs, pull = (design @ coefficients + offset).clip(max=50), precision * coefficients
        mean = np.exp(logs)
        return Evaluation(
            design.T @ (weight * (counts - mean)) - pull,
            weighted_squares(design, weight * mean) + np.diag(precision),
            float(weight @ (counts * logs - mean) - pull @ coefficients / 2),
        )

    start = np.zeros(design.shape[1])
    start[0] = np.log(weight @ counts / (weight @ np.exp(offset)))
    coefficients, last = solve(evaluate, start, 1e-4)
    return coefficients, last.sensitivity


@dataclass(frozen=True, eq=False)
class Levels:
    """Empirical Bayes: a place's earlier rate, less the luck that is in its count.

    The rate is what its surroundings suggest, times a factor from a mixture of gamma distributions.
    That needs no later events, so it is fitted to treated ground too, and knows the busiest places.
    """

    coefficients: Floats
    centre: Floats
    mixture: Floats  # the chance of each of _SHAPES

    @classmethod
    def of(cls, places: Histories) -> "Levels":
        centre = np.average(places.surroundings, axis=0, weights=places.cover)
        design, offset = cls._terms(places, centre)
        usual = places.count.clip(max=max(places.busiest(ODD_PLACES), 1))
        weight, precision = places.cover / places.cover.mean(), np.array([0, 4, 4, 25.0])
        coefficients, _ = _ridge_poisson(design, usual, weight, offset, precision)
        mean = np.exp(design @ coefficients + offset)
        chances = _negative_binomials(places.count, mean)
        # The candidates have log variances that are normal. Busy surroundings count for more.
        middles, spreads = (
            v.ravel() for v in np.meshgrid(np.arange(-7, 6, 0.35), [0.4, 1, 1.5, 2, 3])
        )
        mixtures = np.exp(-0.5 * ((np.log(_SHAPES)[:, None] + middles) / spreads) ** 2)
        mixtures /= mixtures.sum(axis=0)
        weight = places.cover * np.sqrt(mean)
        # Counts far from the mean tell the candidates apart, and busy places are well sampled.
        telling = weight * ((places.count - mean) ** 2 - places.count) ** 2 / (1 + mean) ** 4
        weight *= telling.sum() / (telling @ (weight / places.cover.clip(max=1)))
        scores = weight @ np.log(chances @ mixtures + 1e-300) - spreads
        mixture = mixtures @ np.exp(scores - scores.max())
        # One place may be unlike all the others, and a count far out is then believed.
        odd = 1 / (len(_SHAPES) * places.cover.sum())
        return cls(coefficients, centre, mixture / mixture.sum() + odd)

    @staticmethod
    def _terms(places: Histories, centre: Floats) -> tuple[Floats, Floats]:
        logs = places.surroundings
        return np.column_stack([np.ones(len(logs)), logs - centre]), logs[:, 1] + logs[:, 2]

    def at(self, places: Histories) -> tuple[Floats, Floats]:
        """The posterior means (k,), as counts, and the variances over their squares."""
        design, offset = self._terms(places, self.centre)
        mean, count = np.exp(design @ self.coefficients + offset), places.count
        chances = _negative_binomials(count, mean) * self.mixture + 1e-300
        means = (_SHAPES + count[:, None]) / (_SHAPES / mean[:, None] + 1)
        chances /= chances.sum(axis=1, keepdims=True)
        squares = (chances * means**2 * (1 + 1 / (_SHAPES + count[:, None]))).sum(axis=1)
        level = (chances * means).sum(axis=1)
        return level, squares / level**2 - 1


def _negative_binomials(count: Floats, mean: Floats) -> Floats:
    """The chance (k, shapes) of each count, over its largest."""
    count, mean = count[:, None], mean[:, None]
    logs = gammaln(count + _SHAPES) - gammaln(_SHAPES)
    logs -= _SHAPES * np.log1p(mean / _SHAPES) + count * np.log1p(_SHAPES / mean)
    return np.asarray(np.exp(logs - logs.max(axis=1, keepdims=True)))


class Excess(NamedTuple):
    """The variance of a count beyond Poisson's, over its squared mean."""

    own: float = 0.0
    shared: Floats = np.zeros(len(REGIONS))  # with other places, over each of REGIONS

    @classmethod
    def of(
        cls,
        xy: Floats,
        residual: Floats,
        mean: Floats,
        poisson: Floats,
        weight: Floats,
        gap: Floats,
    ) -> "Excess":
        """By weighted moments. Places overlap unless they are ``gap`` (2,) apart in x or in y."""
        from scipy.optimize import nnls

        total = TYPICAL_EXCESS
        for _ in range(3):
            use = weight * (mean / (poisson + max(total, TYPICAL_EXCESS) * mean**2)) ** 2
            total = max(float(use @ (residual**2 - poisson) / (use @ mean**2)), 0.0)
        weight = weight * mean / (poisson + total * mean**2)
        sums = np.cumsum(weight * mean)
        rows = np.searchsorted(sums, (np.arange(MAX_PAIRED) + 0.5) * sums[-1] / MAX_PAIRED)
        rows, times = np.unique(rows, return_counts=True)
        first, second = np.triu_indices(len(rows), 1)
        steps = np.abs(xy[rows[first]] - xy[rows[second]])
        (apart,) = np.nonzero((steps >= gap).any(axis=1))
        first, second, squares = first[apart], second[apart], (steps[apart] ** 2).sum(axis=1)
        if not total or not len(squares):
            return cls(total)
        relative, root = (residual / mean)[rows], np.sqrt(times[first] * times[second])
        kernels = root[:, None] * np.exp(-0.5 * squares[:, None] / REGIONS**2)
        shared = nnls(kernels, root * relative[first] * relative[second])[0]
        shared *= total / max(shared.sum(), total)
        return cls(max(total - shared.sum(), 0.0), shared)

    def on_map(self, xy: Floats, events: Floats) -> Floats:
        """How far a signed sum of counts moves with each region's change, (regions, GRID, GRID)."""
        cell = (xy * GRID).astype(int).clip(0, GRID - 1) @ [GRID, 1]
        return np.sqrt(self.shared)[:, None, None] * sum_by(cell, events, GRID**2).reshape(GRID, -1)


@dataclass(frozen=True, eq=False)
class Errors:
    """The parts of the error of (observed − expected) in some sites, but for its Poisson noise.

    Those of several sets of sites add up, though they rest on the same comparison.
    """

    apart: float  # a variance that nothing else shares
    by_row: Floats  # (n,) how far the error moves with each row of events
    by_region: Floats  # from `Excess.on_map`
    degrees: float  # of freedom

    def __add__(self, other: Self) -> Self:
        parts: Any = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        larger = max(self, other, key=lambda errors: errors.apart)
        return replace(self, **parts | {"degrees": larger.degrees})

    def variance(self, squares: Floats) -> float:
        """``squares`` (n,) is the Poisson variance of each row."""
        steps = np.subtract.outer(np.arange(GRID), np.arange(GRID)) / GRID
        kernels = np.exp(-0.5 * (steps / REGIONS[:, None, None]) ** 2)
        regional = np.sum(self.by_region * (kernels @ self.by_region @ kernels))
        return float(self.apart + self.by_row**2 @ squares + regional)


@dataclass(frozen=True, eq=False)
class Match:
    """The regression for s sites among k untreated places."""

    expected: Floats  # (s,)
    own_variance: Floats  # (s,) of each one's level, over its square
    fitted: Floats  # (k,)
    variance: Floats  # (k,) likewise
    weight: Floats  # (k,) of each place in the regression
    influence: Floats  # (k,) how far the sites' total moves with each place's later count
    prior_variance: float  # of that total, from slopes that the places leave open
    excess: Excess
    separate: float  # how many separate places the weights amount to
    busier: Floats  # (s,) each site's earlier count over that of the busiest untreated place


def match(
    sites: Histories, untreated: Histories, levels: Levels, course: Floats, unit: float, gap: Floats
) -> Match:
    """``course`` (b,) is the window's share of earlier events in each interval.

    The Poisson variance of a later total is ``unit`` times its mean.
    """
    (own, own_variance), (level, variance) = levels.at(sites), levels.at(untreated)
    shares, targets = own / own.sum(), _terms(sites, own, course)
    centre = np.append(0, (shares @ targets)[1:])
    design, targets = _terms(untreated, level, course) - centre, targets - centre
    theirs, ours = (terms[:, list(WIDTHS)] / list(WIDTHS.values()) for terms in (design, targets))
    squares = (theirs**2).sum(axis=1)[:, None] + (ours**2).sum(axis=1) - 2 * theirs @ ours.T
    kernel = (1 + squares / 10) ** -5.5 * untreated.cover[:, None]
    likeness = kernel @ (shares / (level @ kernel))

    rough = level * untreated.span
    rough *= likeness @ untreated.later / (likeness @ rough)
    spread, repeats = unit + (variance + TYPICAL_EXCESS) * rough, 1 / untreated.cover.clip(max=1)
    weight = likeness / spread
    weight *= weight @ rough / (weight**2 @ (rough * spread * repeats))  # to be the information
    precision = np.full(design.shape[1], SHARE_SD**-2)
    precision[:RECENT] = [0, LEVEL_SD**-2, LUCK_SD**-2, *[LEVEL_SD**-2] * 3]
    offset = np.log(level * untreated.span)
    fit = partial(_ridge_poisson, design, untreated.later, weight, offset)
    coefficients, information = fit(precision)
    precision = _rescaled(precision, information - np.diag(precision), information @ coefficients)
    coefficients, information = fit(precision)

    fitted = np.exp(design @ coefficients + offset)
    leverage = len(precision) - np.linalg.inv(information).diagonal() @ precision
    separate = float((weight @ fitted) ** 2 / ((weight * fitted) ** 2 @ repeats))
    residual = (untreated.later - fitted) / np.sqrt(max(1 - leverage / separate, 0.5))
    known = unit * fitted + variance * fitted**2
    excess = Excess.of(untreated.xy, residual, fitted, known, likeness, gap)
    expected = own * np.exp(targets @ coefficients)
    direction = np.linalg.solve(information, expected @ targets)
    return Match(
        expected,
        own_variance,
        fitted,
        variance,
        weight,
        weight * (design @ direction),
        float(direction**2 @ precision),
        excess,
        separate,
        sites.count / (untreated.busiest(0.5) + 1),
    )


def _rescaled(precision: Floats, information: Floats, score: Floats) -> Floats:
    """With the priors of levels, and those of shares, each scaled by its posterior mean.

    Where places keep their levels the slopes are then near zero, and add little noise.
    """
    pairs = np.array([(a, b) for a in PRIOR_FACTORS for b in PRIOR_FACTORS])
    factors = pairs[:, 1 * (np.arange(len(score)) >= RECENT)]
    totals = information + (precision / factors)[:, None] * np.eye(len(score))
    logs = score @ np.linalg.inv(totals) @ score - np.linalg.slogdet(totals)[1]
    logs -= np.log(factors[:, 1:]).sum(axis=1)
    chances = np.exp((logs - logs.max()) / 2)
    return np.asarray(precision / np.average(np.sqrt(factors), 0, chances) ** 2)


def _terms(places: Histories, level: Floats, course: Floats) -> Floats:
    """1, the level, the count over that, the surroundings, and the spread over time and harm.

    That over time is the excess share of events in the last half, the last quarter and so on.
    """
    count, (around, recent) = places.count, places.around.sum(axis=1).T
    excess = np.cumsum((places.earlier - count[:, None] * course)[:, :0:-1], axis=1)[:, ::-1]
    shares = excess / (count[:, None] + STEADYING)
    rise = (recent - around * (1 - course[0])) / (around + STEADYING)
    harm = np.log((places.harm + STEADYING) / (count + STEADYING))
    ones, luck = np.ones(len(level)), np.log((count + 1) / (level + 1))
    return np.column_stack([ones, np.log(level), luck, places.surroundings, shares, rise, harm])


def log_ratio(
    observed: float, expected: float, variance: float, degrees: float, unit: float
) -> tuple[Floats, float]:
    """The log of observed over expected with its 95% limits, and the p-value.

    ``variance`` is all but the observed total's Poisson noise, which is ``unit`` times its mean.
    """
    steady, estimated = max(observed, unit / 2), variance / expected**2
    error = np.sqrt(unit / steady + estimated)
    degrees *= (error**2 / max(estimated, 1e-12)) ** 2  # Satterthwaite's
    log = np.log(steady / expected)
    logs = log + np.array([0, -1, 1]) * critical_value(degrees) * error
    logs[:2] = logs[:2] if observed else -np.inf
    return logs, float(p_values(log / error, degrees))
