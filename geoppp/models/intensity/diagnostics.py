"""Reasons to doubt the estimates of a model of rates, which the fit refuses or warns of."""

from collections.abc import Sequence

import numpy as np

from geoppp.basics.arrays import Bools, Floats, Ints, sum_by
from geoppp.basics.errors import FitError, counted, listed
from geoppp.gis.quadrature.support import Support
from geoppp.models.intensity.clustering import ClusteringFit
from geoppp.notes.note import Note
from geoppp.stats.core.estimating import inverse, sandwich, weighted_squares
from geoppp.stats.core.inference import critical_value
from geoppp.stats.core.newton import Evaluation, solve
from geoppp.stats.intensity.equation import IntensityEquation
from geoppp.stats.intensity.likelihood import PoissonLikelihood
from geoppp.stats.intensity.residuals import IndependentCounts, fit_overdispersion, score_variance

# Judgements of when a note is due.
TINY = 0.1  # of the exposure of a typical zone
HIGH_RATE = 10.0  # times the rate of the whole window
MANY = 5  # events
MATERIAL = 0.5  # standard errors by which a slope moves: its interval then covers 92%
FEWEST_PATCHES = 10  # with fewer polygons the exposure is likely a raster, and cells are the zones
DISAGREEMENT = 4.0  # standard errors between two methods' estimates; chance all but never gives it
LITTLE_KEPT = 0.1  # of the information that the events' own places would give

NONE_KEPT = 1e-10  # for rounding


def disagreement_notes(
    clustering: ClusteringFit, equation: IntensityEquation, change: Floats, terms: Sequence[str]
) -> tuple[Note, ...]:
    """If the formula is right all methods estimate the same thing, so a wide gap says it is not."""
    start = clustering.equation
    poisson = np.diag(inverse(start.sensitivity))
    if (np.abs(change) < DISAGREEMENT * np.sqrt(poisson)).all():
        return ()
    weighted, plain = (part.weights @ inverse(part.sensitivity).T for part in (equation, start))
    variance = np.sum((weighted - plain) * clustering.counts.times(weighted - plain), axis=0)
    (far,) = np.nonzero(np.abs(change) > DISAGREEMENT * np.sqrt(variance.clip(poisson)))
    return (Note("methods_disagree", terms=np.array(terms)[far]),) if len(far) else ()


def require_information(likelihood: PoissonLikelihood, terms: Sequence[str], noun: str) -> None:
    """Refuse terms that totals cannot show. ``noun`` is what each total is of."""
    if (groups := len(likelihood.events)) < len(terms):
        raise FitError(
            f"The counts of {counted(groups, noun)} are too few for the {len(terms)} terms of "
            f"the formula. Use fewer terms, or more {noun}s."
        )
    totals, points = _information(likelihood, likelihood.start().ravel())
    scale = np.sqrt(np.diag(points))
    values, vectors = np.linalg.eigh(totals / np.outer(scale, scale))
    if len(terms) > 1 and values[0] < NONE_KEPT:
        names = np.array(terms[1:])[np.abs(vectors[:, 0]) > 0.05]
        raise FitError(
            f"The {noun}s' totals cannot show the effect of {listed(names)}: averaged over each "
            f"{noun}, it is the same everywhere or collinear. Remove a term, or use smaller "
            f"{noun}s."
        )


def totals_notes(
    likelihood: PoissonLikelihood,
    equation: IntensityEquation,
    peaks: list[Floats],
    terms: Sequence[str],
    noun: str,
) -> tuple[Note, ...]:
    """Name the terms that vary mostly within groups, where totals hardly see them; and warn of a
    lower peak that lies outside the intervals, and fits about as well as the first."""
    (estimate, *rivals), notes = peaks, []
    totals, points = _information(likelihood, estimate)
    if (blurred := np.diag(inverse(points)) < LITTLE_KEPT * np.diag(inverse(totals))).any():
        names = np.array(terms[1:])[blurred]
        notes.append(Note("totals_blur_terms", terms=names, most=LITTLE_KEPT, noun=noun))
    for rival in rivals:
        counts = IndependentCounts(fit_overdispersion(equation).variances(equation.expected))
        variances = np.diag(sandwich(equation.sensitivity, score_variance(equation, counts)))
        apart = ((rival - estimate) ** 2 / variances)[1:]
        term = 1 + int(apart.argmax())
        inflation = variances[term] / inverse(equation.sensitivity)[term, term]
        deviance = 2 * (likelihood.parts(estimate) - likelihood.parts(rival)).sum()
        if deviance / inflation <= critical_value() ** 2 <= apart.max():
            notes.append(Note("totals_two_peaks", term=terms[term], other=rival[term], noun=noun))
    return tuple(notes)


def _information(likelihood: PoissonLikelihood, estimate: Floats) -> tuple[Floats, Floats]:
    """That on the slopes (k − 1, k − 1) in the totals, and in the events' own places."""
    groups, pieces = likelihood.moments(estimate).mean, likelihood.terms.expected(estimate)
    centre = groups.by_place @ groups.of_places / groups.by_place.sum()
    totals, points = (
        weighted_squares(mean.of_places - centre, mean.by_place)[1:, 1:]
        for mean in (groups, pieces)
    )
    return totals, points


def tiny_exposure_notes(
    support: Support,
    equation: IntensityEquation,
    estimate: Floats,
    terms: Sequence[str],
) -> tuple[Note, ...]:
    """Point out zones with hardly any exposure and many events, such as a mall. It is a warning if
    their removal moves a slope, or a lone intercept."""
    if (exposure := support.exposure) is None:
        return ()
    zone = _zones(support)
    exposures, events = np.bincount(zone, support.weight), np.bincount(zone, equation.counts)
    typical = exposures @ exposures / exposures.sum()  # that of the average resident's zone
    high = events >= np.maximum(MANY, HIGH_RATE * exposures * events.sum() / exposures.sum())
    tiny = high & (exposures < TINY * typical)
    if not tiny.any():
        return ()
    count, amount = int(tiny.sum()), exposures[tiny].sum()
    note = Note("tiny_exposures", zones=count, exposure=exposure, amount=amount, times=HIGH_RATE)
    try:
        change, errors = _without(equation, zone, tiny)
    except FitError:
        return (Note("tiny_exposures_decide", found=note),)
    moves = np.abs(change / errors)
    term = 1 + int(moves[1:].argmax()) if len(terms) > 1 else 0
    if moves[term] < MATERIAL:
        return (Note("tiny_exposures_harmless", found=note),)
    old, new = estimate[term], estimate[term] + change[term]
    return (Note("tiny_exposures_move", found=note, term=terms[term], old=old, new=new),)


def _zones(support: Support) -> Ints:
    """Each piece's polygon of the window or else of the covariates; failing those, its cell."""
    for zone in (support.zone, support.patch):
        if len(np.unique(zone)) >= FEWEST_PATCHES:
            return zone
    return support.cell


def _without(equation: IntensityEquation, zone: Ints, left_out: Bools) -> tuple[Floats, Floats]:
    """The change (k,) in the estimates without some zones, and their errors then.

    The errors are Poisson's, or those that take the zones for independent if they are larger.
    """
    mean = np.where(left_out[zone], 0, equation.expected)
    observed = sum_by(zone[equation.events.place], equation.event_weights, len(left_out))
    observed[left_out] = 0
    total = observed.sum(axis=0)

    def weighted(change: Floats) -> Floats:
        return equation.weights * (mean * np.exp(equation.design @ change))[:, None]

    def evaluate(change: Floats) -> Evaluation:
        sensitivity = weighted(change).T @ equation.design
        return Evaluation(total - sensitivity[:, 0], sensitivity)

    change, last = solve(evaluate, np.zeros(len(total)), tolerance=0.01)
    bread, expected = inverse(last.sensitivity), weighted(change)
    influences = (observed - sum_by(zone, expected, len(left_out))) @ bread.T
    poisson = np.diag(bread @ (expected.T @ equation.weights) @ bread.T)
    return change, np.sqrt(np.maximum(poisson, (influences**2).sum(axis=0)))
